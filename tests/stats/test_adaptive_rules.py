"""These run over the registries, so a new family or rule is covered without being named."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from caraway.design import Design
from caraway.stats.allocation.proportions import Proportions, multinomial
from caraway.stats.allocation.rules import RULES
from caraway.stats.allocation.rules.smooth import Neyman
from caraway.stats.models.covariance import covariance
from tests.support import oracle
from tests.support.api import ok
from tests.support.fits import loaded, next_probabilities
from tests.support.trials import ADAPTIVE, MODELS, SMOOTH, any_design, categorical, continuous, patients, rules_for

VARIANTS = {"ratio": [{}, {"g": "normal"}], "neyman": [{}, {"contrast": "link"}], "rsihr": [{}, {"contrast": "link"}]}


def every(rules):
    cases = [
        (family, link, rule, settings)
        for family, link in MODELS
        for rule in rules_for(family, rules)
        for settings in VARIANTS.get(rule, [{}])
    ]
    return pytest.mark.parametrize(("family", "link", "rule", "settings"), cases, ids=str)


every_model = pytest.mark.parametrize(("family", "link"), MODELS)


def with_most_arms(family, link, rule, settings, **options):
    arms = ["a", "b"] if rule == "probit" else ["a", "b", "c"]
    return any_design(family, link, rule, allocation=settings, arms=arms, **options)


@every(ADAPTIVE)
def test_probabilities_sum_to_one_and_respect_the_floor_for_any_patient(family, link, rule, settings):
    for more in [{}, *[{"gamma": 3}] * (rule in SMOOTH), *[{"control_share": 0.4}] * (rule != "probit")]:
        body = with_most_arms(family, link, rule, {**settings, "floor": 0.08, **more})
        randomiser = loaded(body, patients(body, 150))
        for age in (-1e300, -1e4, -40, 0.3, 40, 1e4, 1e300):
            p = randomiser.probabilities(np.array([[1, age, 1]]), np.array([[1]]))[0][0]
            assert p.sum() == pytest.approx(1, abs=1e-12)
            assert p.min() >= 0.08
            assert p[0] == more.get("control_share", p[0])


@every(SMOOTH)
@pytest.mark.parametrize("better", ["higher", "lower"])
def test_gradients_match_finite_differences(family, link, rule, settings, better):
    protected = {"control_share": 0.4} if better == "lower" and rule != "probit" else {}
    body = with_most_arms(family, link, rule, settings | protected, better=better)
    randomiser = loaded(body, patients(body, 150))
    fit, x = randomiser.fit, randomiser.cohort.x[0]
    spread = covariance(randomiser.samples(), fit)

    def limit(parameters):
        moved = fit.copy()
        moved.coefficients[0], moved.dispersion[0] = parameters[:, :-1], np.exp(parameters[:, -1])
        return Proportions(randomiser.model, randomiser.rule, moved, spread, x, len(x)).limit()

    at = np.c_[fit.coefficients[0], np.log(fit.dispersion[0])]
    numeric = oracle.jacobian(lambda parameters: limit(parameters).target, at)
    assert_allclose(limit(at).gradient, numeric[:, :, :-1].swapaxes(0, 1), atol=1e-7)
    loadings = np.einsum(
        "jkp,kpq->jq", numeric, np.concatenate([spread.theta[0], spread.log_dispersion[0][:, None]], 1)
    )
    assert_allclose(limit(at).sigma2, len(x) * loadings @ loadings.T, atol=1e-6)


@every(ADAPTIVE)
def test_the_order_of_arms_and_a_covariates_units_change_nothing(family, link, rule, settings):
    body = with_most_arms(family, link, rule, settings | ({"gamma": 1} if rule in SMOOTH else {}))
    frame = patients(body, 150)
    other = {
        **body,
        "arms": body["arms"][::-1],
        "covariates": [continuous("age", scale=1 / 365), categorical("sex", "male", "female")],
    }
    assert_allclose(next_probabilities(body, frame), next_probabilities(other, frame)[::-1], atol=1e-8)


@every([rule for rule in ADAPTIVE if not issubclass(RULES[rule], Neyman)])
@pytest.mark.parametrize("better", ["higher", "lower"])
def test_patients_lean_toward_the_better_arm(family, link, rule, settings, better):
    body = any_design(family, link, rule, better, allocation=settings)
    frame = patients(body, 600, effect=0.8)
    means = frame.groupby("arm").response.mean()[body["arms"]].to_numpy()
    favoured = next_probabilities(body, frame).argmax()
    assert favoured == (means.argmax() if better == "higher" else means.argmin())


@every_model
@pytest.mark.parametrize("better", ["higher", "lower"])
def test_rsihr_gives_the_better_arm_more_than_neyman_does(family, link, better):
    frame = patients(any_design(family, link), 600, effect=0.8)
    means = frame.groupby("arm").response.mean().to_numpy()
    best = means.argmax() if better == "higher" else means.argmin()
    rsihr, neyman = (next_probabilities(any_design(family, link, rule, better), frame) for rule in ("rsihr", "neyman"))
    assert rsihr[best] > neyman[best]


MEANS, PHI = np.array([0.3, 0.8]), np.array([1.0, 4.0])
LOGITS = np.log(MEANS / (1 - MEANS))


@pytest.mark.parametrize(
    ("family", "rule", "settings", "expected"),
    [
        ("binomial", "softmax", {"strength": 2}, (MEANS / (1 - MEANS)) ** 2),
        ("binomial", "ratio", {}, MEANS),
        ("binomial", "ratio", {"g": "normal"}, stats.norm.cdf(LOGITS)),
        ("gaussian", "probit", {"strength": 0.5}, stats.norm.cdf([-0.25, 0.25])),
        ("binomial", "neyman", {"contrast": "link"}, (MEANS * (1 - MEANS)) ** -0.5),
        ("binomial", "rsihr", {}, np.sqrt(MEANS)),
        ("gaussian", "neyman", {}, np.sqrt(PHI)),
        ("gaussian", "rsihr", {}, np.sqrt(PHI * MEANS)),
        ("negative_binomial", "neyman", {}, np.sqrt(MEANS + 0.5 * MEANS**2)),
        ("gamma", "neyman", {}, np.sqrt(PHI) * MEANS),
        ("inverse_gaussian", "neyman", {"contrast": "link"}, np.sqrt(PHI * MEANS)),
        ("exponential", "rsihr", {"follow_up": 2}, np.sqrt(MEANS**3 / (1 - np.exp(-2 / MEANS)))),
    ],
)
def test_rules_have_their_closed_forms(family, rule, settings, expected):
    built = Design.parse(any_design(family, rule=rule, allocation=settings)).rule()
    distribution = built.layout.family
    shares = built.shares(distribution.link.predictor(MEANS), PHI if distribution.estimates_dispersion else np.ones(2))[
        0
    ]
    assert_allclose(shares, expected / expected.sum())


def test_rsihr_falls_back_where_a_fitted_mean_is_not_positive():
    body = any_design("gaussian", rule="rsihr")
    frame = patients(body, 100)
    randomiser = loaded(body, frame.assign(response=frame.response - 50))
    probabilities, phase = randomiser.probabilities(np.array([[1.0, 0, 0]]), np.array([[0]]))
    assert (probabilities.tolist(), phase.tolist()) == ([[0.5, 0.5]], [2])


@pytest.mark.parametrize(
    ("rule", "gamma", "expected"),
    [("rsihr", 0, 0.6039984), ("rsihr", 2, 0.6728408), ("neyman", 0, 0.4834281), ("neyman", 2, 0.3402432)],
)
def test_the_values_of_the_r_package_caradpt(lite, rule, gamma, expected):
    i = np.arange(1, 61)
    on_a = i % 5 < 3
    frame = pd.DataFrame(
        {"patient_id": i, "arm": np.where(on_a, "A", "B"), "z1": 1 * (i % 3 == 0), "z2": (7 * i % 11 - 5) / 5}
    )
    settings = {"floor": 0, "gamma": gamma}
    lite.create(
        any_design(rule=rule, allocation=settings), arms=["A", "B"], covariates=[continuous("z1"), continuous("z2")]
    )
    ok(lite.upload(frame.assign(response=(i * i + 3 * i) % 7 < 2 + 3 * on_a)), 201)
    assert ok(lite.enrol("next", z1=1, z2=0.5), 201)["probabilities"]["A"] == pytest.approx(expected, abs=1e-7)


def test_the_doubly_adaptive_sigma_is_hu_and_zhangs_without_covariates():
    body = any_design(rule="rsihr", allocation={"gamma": 2, "floor": 0}, covariates=[])
    randomiser = loaded(body, patients(body, 200))
    spread = covariance(randomiser.samples(), randomiser.fit)
    rule = Proportions(randomiser.model, randomiser.rule, randomiser.fit, spread, randomiser.cohort.x[0], 200)
    limit = rule.limit()
    sigma1 = multinomial(limit.target)
    # Hu and Zhang (2004), Annals of Statistics 32: Σ1/(1 + 2γ) + 2(1 + γ)Σ2/(1 + 2γ).
    assert_allclose(rule.sigma(sigma1, limit), sigma1 / 5 + 6 / 5 * limit.sigma2)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "inverse_gaussian"])
def test_the_variance_of_the_dispersion_matches_simulation(family):
    design, rng = Design.parse(any_design(family)), np.random.default_rng(0)
    randomiser, n = design.randomiser(1000), 3000
    x = np.stack([np.ones(n), rng.uniform(-1, 1, n), np.arange(n) % 4 < 2], axis=1)
    randomiser.admit(np.tile(x, (1000, 1, 1)), np.zeros((1000, n, 1)), np.tile(np.arange(n) % 2, (1000, 1)))
    y = design.model.family.sample(
        rng, np.tile(np.exp(0.3 * x[:, 1]) if family != "gaussian" else x[:, 1], (1000, 1)), np.array(0.1)
    )
    randomiser.revise(np.arange(n), y, np.ones(n))
    fit = randomiser.refit()
    claimed = (covariance(randomiser.samples(), fit).log_dispersion ** 2).sum(axis=2).mean()
    assert claimed == pytest.approx(np.log(fit.dispersion).var(), rel=0.08)
