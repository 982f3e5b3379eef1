"""A truth that is stated in means, turned into the model's coefficients."""

import math

import numpy as np
from scipy import optimize

from caraway.design import Categorical, Design
from caraway.design.fields import listing
from caraway.errors import Invalid
from caraway.simulation.conditions import Truth


def in_coefficients(truth: Truth, design: Design) -> Truth:
    """The same truth without `means`. A refusal's field lies within it."""
    if truth.means is None:
        return truth
    if isinstance(truth.means, dict):
        from_means = _by_level(truth.means, truth, design)
    else:
        from_means = {"intercept": _predictor(truth.means, truth, design, "means")}
    for term in from_means.keys() & truth.coefficients.keys():
        raise Invalid.field(f"coefficients.{term}", "must be left out, as it follows from `means`")
    return truth.model_copy(update={"means": None, "coefficients": from_means | truth.coefficients})


def _by_level(means: dict[str, dict[str, float]], truth: Truth, design: Design) -> dict[str, float]:
    categorical = {each.name: each for each in design.covariates if isinstance(each, Categorical)}
    if len(means) != 1 or not means.keys() <= categorical.keys():
        known = listing(categorical) or "none"
        raise Invalid.field("means", f"must be a number, or name one categorical covariate; the design has: {known}")
    ((name, by_level),) = means.items()
    covariate = categorical[name]
    try:
        spelt = [covariate.check(level) for level in by_level]
    except ValueError:
        spelt = []
    if sorted(spelt) != sorted(covariate.levels):
        raise Invalid.field(f"means.{name}", f"must give each level once: {listing(covariate.levels, 64)}")
    predictors = {
        level: _predictor(mean, truth, design, f"means.{name}.{level}")
        for level, mean in zip(spelt, by_level.values(), strict=True)
    }
    reference, *others = (predictors[level] for level in covariate.levels)
    contrasts = {term: other - reference for term, other in zip(covariate.terms, others, strict=True)}
    return {"intercept": reference, **contrasts}


def _predictor(mean: float, truth: Truth, design: Design, field: str) -> float:
    """The η at which the response has that mean."""
    response = design.response
    family = response.distribution
    if response.scores:
        return _behind_the_levels(mean, truth, design, field)
    if response.kind.is_proportion and not 0 < mean < 1:
        raise Invalid.field(field, "is a chance, and must lie between 0 and 1: 40% is 0.4")
    if not family.linear and mean <= 0:
        raise Invalid.field(field, f"must be positive, as a mean of {family.name} is")
    return float(family.link.predictor(np.array(mean)))


def _behind_the_levels(mean: float, truth: Truth, design: Design, field: str) -> float:
    """An ordinal response is a normal variable cut into levels, whose own mean is not the mean score."""
    family = design.response.distribution
    scores = design.response.scores or []
    lowest = min(scores)
    highest = max(scores)
    dispersion = truth.dispersion or 1.0
    reach = 10 * math.sqrt(dispersion)

    def excess(centre: float) -> float:
        return float(family.sampled_mean(np.array([centre]), np.array([dispersion]))[0]) - mean

    if not lowest + 1e-9 < mean < highest - 1e-9:
        raise Invalid.field(field, f"is a mean score, and must lie between {lowest:g} and {highest:g}")
    return float(optimize.brentq(excess, lowest - reach, highest + reach))
