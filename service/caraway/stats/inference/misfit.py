"""Score tests of what one trial's models leave out. Each gives a p-value, which is NaN if there is nothing to test."""

import numpy as np
from scipy import special

from caraway.stats.distributions import two_sided
from caraway.stats.inference.score import AddedVariables
from caraway.stats.linalg import Array


def _common_z(score: Array, variance: Array) -> Array:
    usable = np.isfinite(score + variance)
    return score.sum(where=usable) / np.sqrt(variance.sum(where=usable))


@np.errstate(all="ignore")
def drift(added: AddedVariables, patients: int) -> float:
    """A trend in η with the order of enrolment, common to all arms."""
    order = added.samples.pack(np.linspace(-1, 1, patients)[None])
    return float(two_sided(_common_z(*added.test(order, added.samples.model.sandwich))))


@np.errstate(all="ignore")
def curvature(added: AddedVariables, term: Array) -> float:
    """The square of a term (n,), in any arm. The variance is robust, or overdispersion would pass for a curve."""
    score, variance = added.test(added.samples.pack(((term - term.mean()) / term.std())[None] ** 2), robust=True)
    squares = score**2 / variance
    return float(special.chdtrc(np.isfinite(squares).sum() or np.nan, np.nansum(squares)))


@np.errstate(all="ignore")
def changing_hazard(added: AddedVariables) -> float:
    """Weibull's shape, common to all arms, against the exponential's 1.

    With H the fitted cumulative hazard, the score is Σ δ + Σ (δ − H) ln H, and its variance Σ δ + Σ H (ln H)².
    """
    hazard = added.weight
    score, variance = added.test(np.where(hazard > 0, np.log(hazard), 0.0), robust=False)
    events = (added.rows.extra * (hazard > 0)).sum(axis=1)
    return float(two_sided(_common_z(events - score, events + variance)))
