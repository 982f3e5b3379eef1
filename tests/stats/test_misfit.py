"""Score tests of what the model leaves out, against statsmodels and numerical derivatives."""

import numpy as np
import pytest
from scipy import linalg, stats

from caraway.design import Design
from caraway.stats.inference import misfit
from caraway.stats.inference.score import AddedVariables
from tests.support import oracle
from tests.support.fits import loaded
from tests.support.trials import MODELS, any_design, extra_of, patients


def added(body, frame):
    evidence = Design.parse(body).evidence(loaded(body, frame).cohort)
    with np.errstate(all="ignore"):
        return AddedVariables(evidence.samples, evidence.fit)


def side_by_side(body, frame):
    """Each arm's terms in columns of their own."""
    return np.hstack([oracle.terms(body, frame) * (frame[["arm"]] == arm).to_numpy() for arm in body["arms"]])


@pytest.mark.parametrize(
    ("family", "link"), [model for model in MODELS if model[0] in ("binomial", "poisson", "negative_binomial")]
)
def test_drift_is_the_score_test_of_one_trend_in_all_arms(family, link):
    body = any_design(family, link, arms=["a", "b", "c"])
    frame = patients(body, 240)
    x, y = side_by_side(body, frame), frame.response.to_numpy()
    fit = oracle.glm(x, y, family, link, extra_of(frame), body["response"].get("alpha"))
    expected = fit.score_test(exog_extra=np.arange(240.0)[:, None], observed=False)[1].item()
    assert misfit.drift(added(body, frame), 240) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("curve", [0, 0.15])
def test_curvature_sums_the_arms_robust_score_tests_of_the_square(curve):
    body = any_design("gaussian")
    frame, total = patients(body, 200), 0
    frame["response"] += curve * np.where(frame.arm == "control", 1, -1) * ((frame.age - 50) / 10) ** 2
    for _, rows in frame.groupby("arm"):
        x = oracle.terms(body, rows)
        fit, square = oracle.glm(x, rows.response.to_numpy(), "gaussian"), x[:, 1] ** 2
        left = square - x @ linalg.lstsq(x, square)[0]
        scores = fit.resid_response * left
        total += scores.sum() ** 2 / max(scores @ scores, fit.scale * left @ left)
    ours = misfit.curvature(added(body, frame), frame.age.to_numpy())
    assert ours == pytest.approx(stats.chi2.sf(total, 2))
    assert (ours < 0.01) == bool(curve)


def test_overdispersion_does_not_pass_for_a_curve():
    body, p = any_design("poisson"), []
    for seed in range(40):
        frame = patients(any_design("negative_binomial", response={"alpha": 2}), 150, seed)
        p.append(misfit.curvature(added(body, frame), frame.age.to_numpy()))
    assert np.mean(np.less(p, 0.05)) < 0.15
    assert 0.35 < np.mean(p) < 0.65


@pytest.mark.parametrize("power", [0.7, 1, 1.4])
def test_a_changing_hazard_is_the_score_test_of_weibulls_shape(power):
    body = any_design("exponential")
    frame = patients(body, 300)
    frame["response"] **= power
    x, time, event = side_by_side(body, frame), frame.response.to_numpy(), frame.event.to_numpy()

    def likelihood(at):
        log_hazard = at[0] * np.log(time) - x @ at[1:]
        return np.sum(event * (np.log(at[0]) + log_hazard) - np.exp(log_hazard))

    def score(at):
        return oracle.jacobian(likelihood, at, 1e-4)

    null = np.r_[1, oracle.glm(x, time, "exponential", extra=event).params]
    z = score(null)[0] * np.sqrt(np.linalg.inv(-oracle.jacobian(score, null, 1e-4))[0, 0])
    assert stats.norm.isf(misfit.changing_hazard(added(body, frame)) / 2) == pytest.approx(abs(z), rel=1e-4)
    assert (abs(z) > 3) == (power != 1)


def test_an_arm_with_no_patients_takes_no_part():
    two, three = (any_design("exponential", arms=arms) for arms in (["a", "b"], ["a", "b", "c"]))
    frame = patients(two, 100)
    found = [
        [misfit.drift(each, 100), misfit.curvature(each, frame.age.to_numpy()), misfit.changing_hazard(each)]
        for each in (added(two, frame), added(three, frame))
    ]
    assert found[1] == pytest.approx(found[0])


@pytest.mark.parametrize("ages", [[50.0], [40.0, 60.0], [40.0, 40.0, 60.0]])
def test_a_covariate_with_under_three_values_has_no_curve_to_test(ages):
    body = any_design("gaussian")
    frame = patients(body, 60).assign(age=np.resize(ages, 60))
    assert np.isnan(misfit.curvature(added(body, frame), frame.age.to_numpy()))
