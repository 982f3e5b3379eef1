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
    """What the allocation of a set of patients tends to. Whatever is not defined is NaN."""

    target: Array  # (K,) the mean of π
    gradient: Array  # (K, K, d); [k] is Ĝ_k, the mean of ∂π/∂θ_k
    sigma2: Array  # (K, K), the variance that comes from the fit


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
        if mass is None:
            mass = np.ones(len(x)) / len(x)
        self.mass = mass[:, None]
        self.rule = rule
        self.covariance = covariance
        self.x = model.own(x)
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
            self._shares_by_arm = np.ascontiguousarray(self.shares.T)
            self._slopes_by_arm = np.ascontiguousarray(rule.spread(slopes).T)
            self._pi_by_arm = np.ascontiguousarray(self.pi.T)
        else:
            assert isinstance(rule, FixedRule)
            self.defined = np.ones(len(x), bool)
            self.pi = np.tile(rule.planned_shares, (len(x), 1))

    @np.errstate(all="ignore")
    def limit(self, members: Array | None = None) -> Limit:
        """Over all the rows, or over those with the indices `members`.

        The target v is the mean of π (Theorem 2.1 of the paper). Ĝ_k is the mean of ∂π/∂θ_k, where by the chain rule
        ∂π_j/∂θ_k = (1 − Kf) R_j (δ_jk − R_k) c_k x, with the floor f and the rule's shares R and slopes c.

        The paper's Σ̂₂ = Σ_k Ĝ_k V̂_k Ĝ_kᵀ (Remark 3.2) takes the arms' estimates as independent. Here it is n AAᵀ,
        with A = Σ_k Ĝ_k L_k for θ̂_k's loadings L_k, which holds for common slopes too. Each log φ̂_k adds a like term
        to A.
        """

        def of_members(values: Array, axis: int = 0) -> Array:
            return values if members is None else values.take(members, axis)

        rule = self.rule
        arms = rule.layout.arms
        terms = self.x.shape[1]
        unknown = Limit(np.full(arms, np.nan), np.full((arms, arms, terms), np.nan), np.full((arms, arms), np.nan))
        if self.has_theory and isinstance(rule, FixedRule):
            fill = 0.0 if rule.independent else np.nan
            return Limit(rule.planned_shares, np.full_like(unknown.gradient, fill), np.full((arms, arms), fill))
        defined = of_members(self.defined).astype(float)
        if not defined.any():
            return unknown
        mass = of_members(self.mass[:, 0])
        if not self.has_theory:
            return replace(unknown, target=mass @ of_members(self.pi) / mass.sum())

        assert isinstance(rule, SmoothRule)
        x = of_members(self.x)
        shares = of_members(self._shares_by_arm, 1)
        slopes = of_members(self._slopes_by_arm, 1)
        mass = mass / mass.sum()
        target = of_members(self._pi_by_arm, 1) @ mass
        gradient = np.empty_like(unknown.gradient)
        by_dispersion = np.empty((arms, arms))
        weighted = shares * (rule.free * mass)
        for k in range(arms):
            by_score = weighted * (np.eye(arms)[:, [k]] - shares[k])  # ∂π/∂score_k times the mass, (K, n)
            gradient[k] = (by_score * slopes[k]) @ x
            by_dispersion[:, k] = rule.dispersion_slope * (by_score @ defined)

        covariance = self.covariance
        if not covariance.known[0, rule.active].all():
            return Limit(target, gradient, unknown.sigma2)
        loadings = (gradient @ covariance.theta[0]).sum(axis=0) + by_dispersion @ covariance.log_dispersion[0]
        return Limit(target, gradient, self.scale * loadings @ loadings.T)

    def stratum_sigma(self, limit: Limit, share: float) -> Array:
        """Σ_S = diag(v_S) − v_Sᵀv_S + 2PΣ₂ (K, K), for a set S that holds a `share` P of the patients.

        It is Theorem 2.2 of the paper, for a whole stratum. No formula is known under the doubly adaptive coin.
        """
        sigma = multinomial(limit.target) + 2 * share * limit.sigma2
        return np.full_like(sigma, np.nan) if self.gamma else sigma

    @np.errstate(all="ignore")
    def sigma(self, sigma1: Array, limit: Limit) -> Array:
        """Σ (K, K), the limit of n Var(N/n). It is Σ₁ + 2Σ₂, from the draws and from the fit (Remark 3.2 of the paper).

        Under the doubly adaptive coin it is P + Σ₁ − A (docs/explanation/allocation.md), where

            A = E[diag π − πᵀπ], the variance `within` patients,
            Λ = γ(1 − Kf) E[diag R − RᵀR] diag(1/v), the coin's `pull`, and P solves
            (Λ + I/2)P + P(Λ + I/2)ᵀ = A + (I + Λ)Σ₂ + Σ₂(I + Λ)ᵀ.
        """
        plain = sigma1 + 2 * limit.sigma2
        if not self.gamma or not np.isfinite(plain).all():
            return plain
        assert isinstance(self.rule, SmoothRule)
        within = multinomial(self.pi, self.mass)
        identity = np.eye(len(plain))
        sensitivity = multinomial(self.shares, self.mass * self.defined[:, None])
        pull = self.gamma * self.rule.free * sensitivity * np.where(limit.target > 0, 1 / limit.target, 0.0)
        drive = (identity + pull) @ limit.sigma2
        if not np.isfinite(drive).all():
            return np.full_like(plain, np.nan)
        steered = linalg.solve_continuous_lyapunov(pull + identity / 2, within + drive + drive.T)
        sigma = steered + sigma1 - within
        if np.linalg.eigvalsh(sigma)[0] < -1e-12:
            # Observed proportions far from the target can make Σ₁ − A negative; at the target it cannot be.
            sigma = steered + multinomial(limit.target) - within
        return sigma


def after_burn_in(target: Array, sigma1: Array, sigma2: Array, b: float, share: float = 1.0) -> tuple[Array, Array]:
    """The mean (K,) of a stratum's proportions, and its size times their variance (K, K), allowing for the burn-in.

    A share b of patients were allocated in the burn-in, and the stratum is a `share` P of the trial. With the target v
    and equal shares e, the mean is be + (1 − b)v. The variance is (1 − b)Σ₁ + 2P(1 − b + b ln b)Σ₂, plus

        b(1 − P) [diag e − eᵀe + (1 − b)(v − e)ᵀ(v − e)],

    as the urn levels the whole trial and not a stratum, and a stratum's part in the burn-in is itself random. The
    paper's limit is the case b = 0, which overstates the variance in a trial of ordinary size.
    """
    equal = np.full(len(target), 1 / len(target))
    lean = target - equal
    from_start = b * (1 - share) * (multinomial(equal) + (1 - b) * np.outer(lean, lean))
    from_draws = (1 - b) * sigma1
    from_fit = 2 * share * (1 - b + special.xlogy(b, b)) * sigma2
    return b * equal + (1 - b) * target, from_start + from_draws + from_fit
