"""Allowing for what blocks and minimisation balance over."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from caraway.design import Design
from caraway.stats.inference.factors import cell_numbers
from tests.support import weighted
from tests.support.fits import loaded
from tests.support.trials import any_design, patients


def with_sites(count, rule, family="gaussian", factors=("site", "sex"), **changes):
    allocation = {} if rule == "complete" else {"factors": list(factors)}
    return any_design(family, rule=rule, sites=[f"s{n}" for n in range(count)], allocation=allocation, **changes)


def compared(body, frame):
    return Design.parse(body).evidence(loaded(body, frame).cohort).comparisons[0]


@pytest.mark.parametrize("levels", [3, 5000])
def test_patients_share_a_cell_only_with_the_same_levels_in_the_same_trial(levels):
    codes = np.random.default_rng(0).choice([0, 1, levels], (3, 40, 7))
    keys = [(trial, *row[[0, 2, 3, 4, 5, 6]]) for trial in range(3) for row in codes[trial]]
    numbers = cell_numbers(codes, [0, 2, 3, 4, 5, 6]).ravel()
    assert pd.factorize(numbers)[0].tolist() == pd.factorize(pd.Series(keys))[0].tolist()
    assert len(set(keys)) < len(keys)
    assert numbers.max() <= len(keys)


@pytest.mark.parametrize(
    ("rule", "factors", "formula"),
    [
        ("blocks", ["site"], "site"),
        ("blocks", ["site", "sex"], "site * sex"),
        ("minimisation", ["site", "sex"], "site"),
    ],
)
def test_large_sites_that_differ_give_the_analysis_of_covariance(rule, factors, formula):
    body = with_sites(5, rule, factors=factors)
    frame = patients(body, 600)
    frame["response"] += frame.site.str[1].astype(int) * np.where((frame.sex == "male") & ("*" in formula), -0.5, 0.5)
    theirs = smf.ols(f"response ~ arm + age + sex + {formula}", frame).fit()
    ours, unadjusted = compared(body, frame).difference, compared(with_sites(5, "complete"), frame).difference
    estimate, error = theirs.params["arm[T.treatment]"], theirs.bse["arm[T.treatment]"]
    assert abs(ours.estimate[0] - estimate) < 0.1 * error < abs(unadjusted.estimate[0] - estimate)
    assert ours.std_error[0] == pytest.approx(error, rel=0.04)
    assert unadjusted.std_error[0] > 1.4 * error


@pytest.mark.parametrize(
    ("rule", "factors", "sites"),
    [("complete", [], 5), ("blocks", ["sex"], 5), ("minimisation", ["sex"], 5), ("blocks", ["site"], 60)],
    ids=["no balance", "blocks of a term", "minimisation of a term", "one patient a site"],
)
def test_nothing_changes_where_there_is_nothing_to_allow_for(rule, factors, sites):
    body = with_sites(sites, rule, factors=factors)
    frame = weighted.as_imported(patients(body, 60), body["arms"]).assign(site=np.resize(body["sites"], 60))
    frame["response"] += frame.site.str[1].astype(int)
    ours, theirs = compared(body, frame).difference, weighted.augmented(body, frame, "treatment")
    assert_allclose([ours.estimate[0], ours.std_error[0]], [theirs.estimate, theirs.std_error])


def null_trials(body, site_sd, replicates=400, n=120):
    """Allocated by the design's rule, with a tenth of the responses lost. Sites differ, and the arms do not."""
    design, rng, sites = Design.parse(body), np.random.default_rng(0), len(body["sites"])
    randomiser, shape = design.randomiser(replicates), (replicates, n)
    levels = np.dstack([rng.integers(2, size=shape), rng.integers(sites, size=shape)])
    x = np.dstack([np.ones(shape), rng.normal(size=shape), levels[:, :, 0]])
    for i in range(n):
        chances = randomiser.probabilities(x[:, i], levels[:, i])[0]
        arm = (rng.random(replicates) < chances[:, 1]).astype(int)
        randomiser.enrol(x[:, i], levels[:, i], arm, chances, rng.random(replicates))
    cohort = randomiser.cohort
    eta = 0.5 * x[:, :, 2] + np.take_along_axis(rng.normal(0, site_sd, (replicates, sites)), levels[:, :, 1], axis=1)
    cohort.y[:] = rng.exponential(np.exp(eta)) if design.response.kind.compares_hazards else rng.normal(eta)
    cohort.responded[:] = rng.random(shape) > 0.1
    return design.evidence(cohort).comparisons[0]


@pytest.mark.parametrize("rule", ["blocks", "minimisation"])
@pytest.mark.parametrize(("sites", "site_sd"), [(6, 1), (30, 1), (30, 0)])
def test_z_has_unit_variance_whether_sites_are_few_or_many_and_differ_or_not(rule, sites, site_sd):
    # Ignoring sites that differ this much gives about 0.75. The Monte Carlo error is 0.035.
    assert null_trials(with_sites(sites, rule), site_sd).z.std() == pytest.approx(1, abs=0.11)


@pytest.mark.parametrize("rule", ["blocks", "minimisation"])
def test_the_errors_of_censored_times_allow_for_sites_too(rule):
    found = null_trials(with_sites(6, rule, "exponential", response={"horizon": 2}), site_sd=1.5)
    z = [found.z, found.difference.z, np.divide(*found.survival.log_hazard_ratio())]
    assert_allclose(np.std(z, axis=1), 1, atol=0.11)
