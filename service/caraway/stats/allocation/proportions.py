"""Where the allocation proportions are heading, and their variance (Remark 3.2 of the paper), for one trial."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from caraway.stats.allocation.rules import FixedRule, Rule, SmoothRule
from caraway.stats.linalg import Array
from caraway.stats.models.covariance import Covariance
from caraway.stats.models.model import Fit, Model


def multinomial(p: Array, mass: Array | float = 1.0) -> Array:
    """diag(p) − pᵀp for p (K,), or its sum over the rows of p (n, K) with weights `mass` (n, 1)."""
    rows = np.atleast_2d(p)
    return np.diag((rows * mass).sum(axis=0)) - rows.T @ (rows * mass)


@dataclass(frozen=True)
class Limit:
    """For a set of patients. Whatever is not defined is NaN."""

    target: Array  # (K,) the mean of π
    gradient: Array  # (K, K, d); [k] is Ĝ_k, the mean of ∂π/∂θ_k
    sigma2: Array  # (K, K)


class Proportions:
    """The rule at one fit, over patients with terms x (n, d), or over a distribution that gives each row a `mass`.

    `scale` is the n in V = n Cov(θ̂). Where the theory does not apply, π and whether it is defined are `given`, and
    there is only a target.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        model: Model,
        rule: Rule,
        fit: Fit,
        covariance: Covariance,
        x: Array,
        scale: float,
        mass: Array | None = None,
        given: tuple[Array, Array] | None = None,
    ) -> None:
        self.mass = (np.ones(len(x)) / len(x) if mass is None else mass)[:, None]
        self.rule = rule
        self.covariance = covariance
        self.x = x
        self.scale = scale
        self.gamma = rule.gamma if isinstance(rule, SmoothRule) else 0.0
        self.has_theory = given is None
        if given:
            self.pi, self.defined = given
        elif isinstance(rule, SmoothRule):
            eta = model.predictors(fit, x[None])[0]
            shares, slopes, self.defined = rule.shares(eta, fit.dispersion[0, model.group])
            self.shares = rule.spread(shares)
            self.pi = rule.with_floor(shares)
            # Arms by patients, as NumPy is slow along a short last axis.
            self._by_arm = [np.ascontiguousarray(each.T) for each in (self.shares, rule.spread(slopes), self.pi)]
        else:
            assert isinstance(rule, FixedRule)
            self.defined = np.ones(len(x), bool)
            self.pi = np.tile(rule.planned_shares, (len(x), 1))

    @np.errstate(all="ignore")
    def limit(self, members: Array | None = None) -> Limit:
        def of(values: Array, axis: int = 0) -> Array:
            return values if members is None else values.take(members, axis)

        rule = self.rule
        x = of(self.x)
        arms = rule.layout.arms
        terms = x.shape[1]
        unknown = Limit(np.full(arms, np.nan), np.full((arms, arms, terms), np.nan), np.full((arms, arms), np.nan))
        if not self.has_theory:
            mass = of(self.mass[:, 0])
            return replace(unknown, target=mass @ of(self.pi) / mass.sum()) if of(self.defined).any() else unknown
        if isinstance(rule, FixedRule):
            fill = 0.0 if rule.independent else np.nan
            return Limit(rule.planned_shares, np.full_like(unknown.gradient, fill), np.full((arms, arms), fill))
        assert isinstance(rule, SmoothRule)
        defined = of(self.defined).astype(float)
        mass = of(self.mass[:, 0])
        if not defined.any():
            return unknown
        shares, slopes, pi = (of(each, 1) for each in self._by_arm)
        mass = mass / mass.sum()
        gradient = np.empty_like(unknown.gradient)
        by_dispersion = np.empty((arms, arms))
        weighted = shares * (rule.free * mass)
        for k in range(arms):
            change = weighted * (np.eye(arms)[:, [k]] - shares[k])
            gradient[k] = (change * slopes[k]) @ x
            by_dispersion[:, k] = rule.dispersion_slope * (change @ defined)
        loadings = (gradient @ self.covariance.theta[0]).sum(axis=0) + by_dispersion @ self.covariance.log_dispersion[0]
        sigma2 = self.scale * loadings @ loadings.T if self.covariance.known[0, rule.active].all() else unknown.sigma2
        return Limit(pi @ mass, gradient, sigma2)

    def stratum_sigma(self, limit: Limit, share: float) -> Array:
        """Σ_S of a set that holds `share` of the patients. No formula is known under the doubly adaptive coin."""
        sigma = multinomial(limit.target) + 2 * share * limit.sigma2
        return np.full_like(sigma, np.nan) if self.gamma else sigma

    @np.errstate(all="ignore")
    def sigma(self, sigma1: Array, limit: Limit) -> Array:
        """Σ1 + 2Σ2 or, under the doubly adaptive coin, P + B with P from a Lyapunov equation."""
        plain = sigma1 + 2 * limit.sigma2
        if not self.gamma or not np.isfinite(plain).all():
            return plain
        assert isinstance(self.rule, SmoothRule)
        within = multinomial(self.pi, self.mass)
        identity = np.eye(len(plain))
        response = multinomial(self.shares, self.mass * self.defined[:, None])
        pull = self.gamma * self.rule.free * response * np.where(limit.target > 0, 1 / limit.target, 0.0)
        drive = (identity + pull) @ limit.sigma2
        if not np.isfinite(drive).all():
            return np.full_like(plain, np.nan)
        steered = linalg.solve_continuous_lyapunov(pull + identity / 2, within + drive + drive.T)
        sigma = steered + sigma1 - within
        if np.linalg.eigvalsh(sigma)[0] < -1e-12:
            # Observed proportions far from the target can make B̂ negative; at the target it cannot be.
            sigma = steered + multinomial(limit.target) - within
        return sigma


def after_burn_in(target: Array, sigma1: Array, sigma2: Array, b: float, share: float = 1.0) -> tuple[Array, Array]:
    """The mean of a stratum's proportions, and its size times their variance, when a share b of patients were allocated
    in the burn-in. `share` is the stratum's part of the trial.

    The urn levels the whole trial and not a stratum, and a stratum's part in the burn-in is itself random.
    """
    equal = np.full(len(target), 1 / len(target))
    start = b * (1 - share) * (multinomial(equal) + (1 - b) * np.outer(target - equal, target - equal))
    variance = start + (1 - b) * sigma1 + 2 * share * (1 - b + special.xlogy(b, b)) * sigma2
    return b * equal + (1 - b) * target, variance
