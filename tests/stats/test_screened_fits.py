"""The quick confirmation of fits must pass ordinary ones, and nothing that the full check would refuse."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from caraway.audit import refit
from caraway.audit.refit import FitChecker
from caraway.audit.scoring import Responders, confirmed, is_plain
from caraway.design import Design
from caraway.ledger.fits import to_record
from caraway.stats.models.model import Model
from tests.support.trials import MODELS, any_design, extra_of, patients

COUNTS = np.array([20, 150, 151, 151, 160])


def growing(family, link, sandwich):
    """One arm's model, its trial and sample, and its record at each of the counts."""
    body = any_design(family, link)
    design = Design.parse(body)
    model = Model(design.model.family, arms=1, terms=3, sandwich=sandwich, keeps_errors=True)
    trial = design.randomiser()
    trial = type(trial)(Model(model.family, 2, 3, sandwich=sandwich, keeps_errors=True), trial.rule, 4)
    frame = patients(body, COUNTS[-1], seed=3)
    x, levels = design.encode(frame[["age", "sex"]].to_dict("records"), [None] * len(frame))
    y = frame.response.to_numpy(float)
    extra = np.ones(len(y)) if extra_of(frame) is None else extra_of(frame)
    trial.admit(x[None], levels[None], np.zeros((1, len(y)), int))
    records = []
    for count in COUNTS:
        trial.revise(np.arange(count), y[:count], extra[:count])
        records.append(to_record(trial.refit())[0])
    return model, trial.cohort, Responders(x, y, extra), records


def forgeries(record, size):
    for term in range(3):
        moved = copy.deepcopy(record)
        moved["coefficients"][term] += size
        yield moved
    yield record | {"dispersion": record["dispersion"] * (1 + 10 * size)}
    yield record | {"covariance_root": (np.array(record["covariance_root"]) * [1, 1, 1 + 1000 * size]).tolist()}


@pytest.mark.parametrize("sandwich", [False, True])
@pytest.mark.parametrize(("family", "link"), MODELS)
def test_it_confirms_true_fits_and_no_forgery_that_a_full_refit_refuses(family, link, sandwich, monkeypatch):
    model, cohort, sample, records = growing(family, link, sandwich)
    assert all(is_plain(model, record) for record in records[1:])
    assert confirmed(model, sample, records, COUNTS).tolist() == [False, True, True, True, True]
    assert not confirmed(model, sample, records[1:3], COUNTS[[2, 4]]).any()

    monkeypatch.setattr(refit, "is_plain", lambda *_: False)
    for size in (1e-9, 2e-8, 2e-7, 1e-5):
        forged = list(forgeries(records[-1], size))
        sure = confirmed(model, sample, forged, np.full(len(forged), COUNTS[-1]))
        in_full = np.array([FitChecker(model).agrees(cohort, [record]) for record in forged])
        assert not (sure & ~in_full).any()
    assert not in_full.any()


def test_a_separated_sample_is_not_confirmed_though_its_score_rounds_to_nothing():
    model = Design.parse(any_design(covariates=[])).model
    sample = Responders(np.ones((50, 1)), np.ones(50), np.ones(50))
    record = {"estimator": "mle", "coefficients": [60.0], "dispersion": 1.0, "undetermined": []}
    assert not confirmed(model, sample, [record], np.array([50])).any()


@pytest.mark.parametrize("size", [-1e300, -1e30, -800.0, 800.0, 1e30, 1e300])
@pytest.mark.parametrize(("family", "link"), MODELS)
def test_a_fit_with_an_absurd_intercept_is_refused(family, link, size):
    model, cohort, _, records = growing(family, link, sandwich=False)
    forged = {name: value for name, value in records[-1].items() if name != "covariance_root"}
    checker = FitChecker(replace(model, keeps_errors=False))
    assert checker.agrees(cohort, [forged])
    assert not checker.agrees(cohort, [forged | {"coefficients": [size, 0.0, 0.0]}])
