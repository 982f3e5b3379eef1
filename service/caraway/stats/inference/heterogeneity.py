"""Whether the difference of two arms' means depends on the covariates, without trusting the model.

Each patient gives g = m + r/q for each arm, and the difference of the two is unbiased for their own effect. That is
regressed on the terms, and the slopes are tested twice, as the mean's variance is taken twice.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from caraway.stats.inference.augmented import Augmented
from caraway.stats.linalg import Array, apply, cross, pseudo_inverse


class Heterogeneity(NamedTuple):
    """p-values, (B,)."""

    #: χ², with a sandwich of each patient's own residual. Right in the limit, but liberal where residuals have heavy
    #: tails: the largest of them are seldom seen on an arm that such patients seldom get.
    sandwich: Array
    #: F, with both arms' residuals pooled and taken about fits that differ by a constant, as the null says they do.
    pooled: Array

    @property
    def p_value(self) -> Array:
        return np.maximum(self.sandwich, self.pooled)


@np.errstate(all="ignore")
def heterogeneity(comparison: Augmented, basis: Array) -> Heterogeneity:
    """`basis` (B, d, n) holds the terms, orthonormal over the comparison's patients, with the intercept first."""
    pair = comparison.pair
    fitted, residual, leverage = comparison.residuals
    modelled = fitted[1] - fitted[0]
    noise = residual / pair.q
    left = 1 - leverage
    coefficients = apply(basis, modelled + noise[1] - noise[0])
    slopes = basis[:, 1:]
    df = np.count_nonzero(slopes.any(axis=2), axis=1)

    def wald(variances: Array) -> tuple[Array, Array]:
        inverse = pseudo_inverse(cross(slopes * variances[:, None], slopes))
        return np.vecdot(coefficients[:, 1:], apply(inverse, coefficients[:, 1:])), inverse

    noise /= left
    sandwich, _ = wald((modelled + noise[1] - noise[0] - (coefficients[:, None] @ basis)[:, 0]) ** 2)
    # The fits meet where a pooled one would lie: nearer to that of the arm which such patients mostly get.
    gap = (modelled - coefficients[:, :1] * basis[:, 0]) * comparison.relative_exposure / pair.chance.sum(axis=0)
    restricted = residual + pair.observed * np.stack([-gap * pair.chance[1], gap * pair.chance[0]])
    variances = (restricted**2 / left).sum(axis=0) / (pair.q[0] * pair.q[1])
    pooled, inverse = wald(variances)
    # The degrees of freedom of the Wishart matrix that varies as much as this covariance does.
    shares = ((inverse @ slopes) * slopes).sum(axis=1) * variances
    freedom = df * (df + 1) / np.vecdot(shares, shares)
    return Heterogeneity(special.chdtrc(df, sandwich), special.fdtrc(df, freedom, pooled / df))
