"""The arms' regression models, and a fit of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from caraway.stats.linalg import Array, estimable, transpose
from caraway.stats.models.families import Family

UNFITTED, MLE, FIRTH = range(3)
ESTIMATORS = (None, "mle", "firth")


@dataclass(frozen=True)
class Fit:
    """The estimates of every model in each of B trials."""

    coefficients: Array  # (B, G, p); where terms are aliased, one solution of many
    estimator: Array  # (B, G), an index into ESTIMATORS
    dispersion: Array  # (B, G)
    null: Array  # (B, G, p, p); the non-zero columns span the directions that the data leave open
    #: (B, G, p, p), with L Lᵀ the coefficients' covariance. Only for a model that `keeps_errors`.
    loadings: Array | None = None

    @classmethod
    def empty(cls, replicates: int, groups: int, parameters: int, keeps_errors: bool = False) -> Self:
        shape = (replicates, groups)
        return cls(
            np.zeros((*shape, parameters)),
            np.full(shape, UNFITTED),
            np.full(shape, np.nan),
            np.zeros((*shape, parameters, parameters)),
            np.zeros((*shape, parameters, parameters)) if keeps_errors else None,
        )

    def copy(self) -> "Fit":
        loadings = None if self.loadings is None else self.loadings.copy()
        return Fit(self.coefficients.copy(), self.estimator.copy(), self.dispersion.copy(), self.null.copy(), loadings)

    def of(self, replicates: Array | slice) -> "Fit":
        parts = (self.coefficients, self.estimator, self.dispersion, self.null)
        loadings = None if self.loadings is None else self.loadings[replicates]
        coefficients, estimator, dispersion, null = (part[replicates] for part in parts)
        return Fit(coefficients, estimator, dispersion, null, loadings)

    def take_from(self, other: "Fit", at: Array | slice | tuple[Array, Array]) -> None:
        """At some replicates, or at some pairs of replicate and model."""
        self.coefficients[at] = other.coefficients[at]
        self.estimator[at] = other.estimator[at]
        self.dispersion[at] = other.dispersion[at]
        self.null[at] = other.null[at]
        if self.loadings is not None and other.loadings is not None:
            self.loadings[at] = other.loadings[at]


@dataclass(frozen=True)
class Model:
    """One GLM per arm or, with common slopes, one joint GLM whose parameters are K intercepts and then the slopes.

    Arm k has g(μ) = η_k = xθ_k. The joint model is that of the paper's Remark 3.3.
    """

    family: Family
    arms: int
    terms: int
    common: bool = False
    sandwich: bool = False
    keeps_errors: bool = False
    #: The places of its `terms` among a patient's, if it has only some of them.
    used: tuple[int, ...] | None = None
    #: How many more a patient has.
    unused: int = 0

    def own(self, x: Array) -> Array:
        """The model's own terms (…, d), out of all of a patient's. Every method here takes all of them."""
        return x if self.used is None else x[..., self.used]

    def no_fit(self, replicates: int = 1) -> Fit:
        return Fit.empty(replicates, self.groups, self.parameters, self.keeps_errors)

    def widened(self, fit: Fit) -> Fit:
        """A fit that may be from before arms were added, of which it then knows nothing."""
        replicates, groups, parameters = fit.coefficients.shape
        if (groups, parameters) == (self.groups, self.parameters):
            return fit
        wide = self.no_fit(replicates)
        # Only a joint model gains parameters, and its new intercepts stand before the slopes.
        new_intercepts = np.arange(self.arms - self.parameters + parameters, self.arms)
        old_parameters = np.delete(np.arange(self.parameters), new_intercepts)
        wide.coefficients[:, :groups, old_parameters] = fit.coefficients
        wide.null[:, :groups, old_parameters[:, None], old_parameters] = fit.null
        wide.estimator[:, :groups] = fit.estimator
        wide.dispersion[:, :groups] = fit.dispersion
        wide.null[:, :, new_intercepts, new_intercepts] = 1.0
        if wide.loadings is not None:
            wide.loadings[:, :groups] = fit.loadings
        return wide

    @cached_property
    def groups(self) -> int:
        return 1 if self.common else self.arms

    @cached_property
    def parameters(self) -> int:
        return self.arms + self.terms - 1 if self.common else self.terms

    @property
    def has_interaction(self) -> bool:
        """Whether the arms have slopes of their own."""
        return self.terms > 1 and not self.common

    @cached_property
    def group(self) -> Array:
        """The model that each arm belongs to, (K,)."""
        return np.zeros(self.arms, int) if self.common else np.arange(self.arms)

    @cached_property
    def column(self) -> Array:
        """Where each arm's terms stand among its model's parameters, (K, d)."""
        column = np.tile(np.arange(self.terms), (self.arms, 1))
        if self.common:
            column += self.arms - 1
            column[:, 0] = np.arange(self.arms)
        return column

    @cached_property
    def constant(self) -> Array:
        """The parameters that give η = 1 for everyone, (p,)."""
        intercepts = self.arms if self.common else 1
        return (np.arange(self.parameters) < intercepts).astype(float)

    def rows(self, x: Array, arm: Array) -> Array:
        """Design-matrix rows (…, p) of patients with terms x (…, d)."""
        x = self.own(x)
        if not self.common:
            return x
        return np.concatenate([np.eye(self.arms)[arm], x[..., 1:]], axis=-1)

    def by_arm(self, values: Array) -> Array:
        """Rearrange (B, G, p, …) as (B, K, d, …)."""
        return values[:, self.group[:, None], self.column] if self.common else values

    def predictors(self, fit: Fit, x: Array) -> Array:
        """η = xθ̂_k (B, n, K) for terms x (B, n, d); NaN where an arm has no fit or its data do not determine η."""
        x = self.own(x)
        # Laid out arm by arm in memory: NumPy is slow along a short last axis.
        coefficients = self.by_arm(fit.coefficients)
        if x.shape[1] == 1:
            eta = np.einsum("bkd,bd->kb", coefficients, x[:, 0], order="C").T[:, None]
        else:
            eta = transpose(coefficients @ transpose(x))
        if not fit.estimator.all():
            eta = np.where(fit.estimator[:, None, self.group] == UNFITTED, np.nan, eta)
        if fit.null.any():
            open_directions = fit.null.any(axis=(0, 1, 2))
            null = self.by_arm(fit.null)[..., open_directions]
            for arm in range(self.arms):
                eta[..., arm][~estimable(x, null[:, arm])] = np.nan
        return eta

    def errors(self, fit: Fit, x: Array) -> Array:
        """The standard errors ‖xL_k‖ (B, n, K) of `predictors`, with L_k arm k's loadings; 0 where it has none."""
        assert fit.loadings is not None
        loadings = self.by_arm(fit.loadings)
        if x.shape[1] != 1:
            return transpose(np.linalg.norm(self.own(x)[:, None] @ loadings, axis=-1))
        # A product of many tiny matrices is slow, so the trials' axis goes last.
        terms = self.own(x)[:, 0].T.copy()
        parts = np.einsum("db,kdqb->qkb", terms, loadings.transpose(1, 2, 3, 0).copy())
        return np.sqrt((parts * parts).sum(axis=0)).T[:, None]

    def coefficients(self, fit: Fit) -> Array:
        """θ̂ (B, K, d), NaN where a coefficient is not identified."""
        fitted = fit.estimator[:, self.group, None] != UNFITTED
        identified = fitted & ~self.by_arm(fit.null).any(axis=3)
        return np.where(identified, self.by_arm(fit.coefficients), np.nan)
