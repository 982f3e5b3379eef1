"""The covariance of the estimates, joint over arms and with log φ̂ as one more parameter."""

from dataclasses import dataclass

import numpy as np

from caraway.stats.linalg import Array, apply, definite_root, pseudo_inverse, root, solve, transpose
from caraway.stats.models.families.base import PowerVariance
from caraway.stats.models.model import FIRTH, UNFITTED, Fit, Model
from caraway.stats.models.samples import Rows, Samples


@dataclass(frozen=True)
class Covariance:
    """Held as a square root: each estimate's error is its row of loadings times q independent standard normals.

    Quadratic forms then keep the digits that they would lose to an ill-conditioned matrix, and are never negative.
    """

    theta: Array  # (B, K, d, q)
    log_dispersion: Array  # (B, K, q)
    known: Array  # (B, K); the loadings are 0 where this is false
    freedom: Array  # (B, K) residual degrees of freedom, infinite where φ is fixed
    information: Array  # (B, K, d, d) summed over the arm's responders
    group: Array  # (K,) as in Model

    def standard_errors(self) -> Array:
        """Of the coefficients (B, K, d): the length of each one's row of loadings."""
        return np.where(self.known[:, :, None], np.sqrt((self.theta**2).sum(axis=3)), np.nan)

    def pooled_freedom(self, loadings: Array) -> Array:
        """Satterthwaite's degrees of freedom (B, …) for estimates with loadings (B, …, q).

        ν = 1 / Σ_g s_g²/ν_g, where s_g is model g's share of the estimate's variance and ν_g its residual freedom.
        """
        groups = self.group.max() + 1
        by_model = loadings.reshape(*loadings.shape[:-1], groups, -1)
        variances = (by_model**2).sum(axis=-1)
        freedom = np.expand_dims(self.freedom[:, :groups], tuple(range(1, variances.ndim - 1)))
        shares = variances / variances.sum(axis=-1, keepdims=True)
        return 1 / np.where(shares > 0, shares**2 / freedom, 0.0).sum(axis=-1)


@np.errstate(all="ignore")
def covariance(samples: Samples, fit: Fit, weights: Array | None = None) -> Covariance:
    """φA⁻¹ (Corollary 3.1 of the paper), or the sandwich A⁻¹BA⁻¹ (Remark 3.4), which has no small-sample factor.

    A = Σ w_i z_i z_iᵀ is the information and B = Σ u_i² z_i z_iᵀ the "meat", for rows z_i with weight w_i and score u_i
    at unit dispersion. Both are (S, p, p) in the samples' own basis, and the root is then turned to that of θ.

    With `weights` (S, n) the rows are a distribution of covariates, not patients, and every moment is the model's.
    """
    model = samples.model
    rows = samples.rows()
    family = model.family
    p = model.parameters
    dispersion = fit.dispersion.reshape(-1, 1)
    eta = samples.predictors(fit)
    share = rows.present if weights is None else weights
    weight = family.weight(eta, rows.y, rows.extra) * share
    information = rows.gram(weight) + rows.filler
    score = family.derivatives(eta, rows.y, rows.extra)[0] * share
    meat = rows.gram(score**2 if weights is None else dispersion * weight)
    robust = _is_robust(model, fit.estimator.ravel())
    loadings = _loadings(rows, information, meat, dispersion, robust)
    # The last row is log φ̂'s, and the last column the part of its error that is independent of θ̂'s.
    stacked = np.zeros((len(eta), p + 1, p + 1))
    stacked[:, :p, :p] = samples.to_theta @ loadings
    freedom = np.full(len(eta), np.inf)
    if family.estimates_dispersion:
        observed_score = score if weights is None else None
        slope, independent = _dispersion_influence(rows, eta, dispersion, share, information, meat, observed_score)
        stacked[:, p, :p] = apply(transpose(loadings), slope)
        stacked[:, p, p] = independent
        stacked[:, p] = np.nan_to_num(stacked[:, p], posinf=0.0, neginf=0.0)
        freedom = (rows.count - rows.rank).astype(float)
    has_errors = (fit.estimator.ravel() != UNFITTED) & np.isfinite(stacked).all(axis=(1, 2))
    if weights is None:
        # With no residual freedom every score is 0, and so would be the sandwich.
        has_errors &= ~robust | (rows.count > rows.rank)
    stacked[~has_errors] = 0.0
    return _by_arm(model, samples, stacked, has_errors, freedom, weight / dispersion)


def _is_robust(model: Model, estimator: Array) -> Array:
    # Under separation the scores are near 0, and a sandwich of them would claim near certainty.
    return model.sandwich & (estimator != FIRTH)


def _loadings(rows: Rows, information: Array, meat: Array | None, dispersion: Array, robust: Array) -> Array:
    """A root (S, p, p) of β̂'s covariance: √φ root(A⁻¹), or A⁻¹ root(B) for the samples (S,) that are `robust`."""
    inverse = solve(information, np.broadcast_to(np.eye(information.shape[1]), information.shape))
    kept = 1 - np.diagonal(rows.filler, axis1=1, axis2=2)
    loadings = definite_root(inverse) * (kept * np.sqrt(dispersion))[:, :, None]
    if meat is None or not robust.any():
        return loadings
    return np.where(robust[:, None, None], inverse @ root(meat), loadings)


def coefficient_loadings(samples: Samples, fit: Fit, which: Array) -> Array:
    """`covariance`'s root for the coefficients of some samples alone, (m, p, p); 0 where there is none."""
    model = samples.model
    rows = samples.rows(which)
    theta = fit.coefficients.reshape(-1, model.parameters)[which]
    estimator = fit.estimator.ravel()[which]
    eta = rows.predictors(apply(samples.to_beta[which], theta))
    robust = _is_robust(model, estimator)
    information = rows.gram(model.family.weight(eta, rows.y, rows.extra)) + rows.filler
    meat = None
    if robust.any():
        score = model.family.derivatives(eta, rows.y, rows.extra)[0] * rows.present
        meat = rows.gram(score**2)
    dispersion = fit.dispersion.reshape(-1, 1)[which]
    loadings = samples.to_theta[which] @ _loadings(rows, information, meat, dispersion, robust)
    has_errors = (estimator != UNFITTED) & np.isfinite(loadings).all(axis=(1, 2))
    has_errors &= ~robust | (rows.count > rows.rank)
    return np.where(has_errors[:, None, None], loadings, 0.0)


def _dispersion_influence(
    rows: Rows, eta: Array, dispersion: Array, share: Array, information: Array, meat: Array, score: Array | None
) -> tuple[Array, Array]:
    """Write log φ̂'s error as b·(β̂ − β) plus an independent part. Return b (S, p) and that part's deviation (S,).

    The error is mean(e) + D·(β̂ − β), where e = r²/φ − 1 for Pearson residuals r and D = −mean(z d log V/dη).
    Regressing e on the scores uz, whose sum is A(β̂ − β), gives the coefficients c = B⁺ Σ e u z. So b = Ac/n + D, and
    the residual is the independent part. The moments are the data's, which assumes no fourth moment, or with no `score`
    the model's.
    """
    family = rows.family
    assert isinstance(family, PowerVariance)
    count = share.sum(axis=1, keepdims=True)
    variance_slope = family.log_variance(eta)[1] * share
    if score is None:
        score_by_excess = dispersion * variance_slope
        squared_excess = family.pearson_variance(eta, dispersion) * share
    else:
        excess = (family.pearson(eta, rows.y, rows.extra) / dispersion - 1) * share
        score_by_excess = score * excess
        squared_excess = excess**2
    joint = apply(rows.z, score_by_excess)
    regression = apply(pseudo_inverse(meat), joint)
    slope = (apply(information, regression) - apply(rows.z, variance_slope)) / count
    unexplained = squared_excess.sum(axis=1) - (regression * joint).sum(axis=1)
    return slope, np.sqrt(np.maximum(unexplained, 0.0)) / count[:, 0]


def _by_arm(
    model: Model, samples: Samples, stacked: Array, has_errors: Array, freedom: Array, weight: Array
) -> Covariance:
    """Lay the samples' roots (S, p + 1, p + 1) out by arm. Models are independent, so each gets columns of its own."""
    groups = model.groups
    p = model.parameters
    blocks = stacked.reshape(-1, groups, p + 1, 1, p + 1) * np.eye(groups)[:, None, :, None]
    blocks = blocks.reshape(-1, groups, p + 1, groups * (p + 1))
    x = samples.x[:, :, : weight.shape[1]]
    if model.common:
        of_arms = []
        for columns in model.column:
            on_arm = x[:, columns[0]]
            terms = x[:, columns]
            of_arms.append((terms * (weight * on_arm)[:, None]) @ transpose(terms))
        information = np.stack(of_arms, axis=1)
    else:
        information = ((x * weight[:, None]) @ transpose(x)).reshape(-1, groups, p, p)
    return Covariance(
        theta=model.by_arm(blocks[:, :, :p]),
        log_dispersion=blocks[:, model.group, p],
        known=has_errors.reshape(-1, groups)[:, model.group],
        freedom=freedom.reshape(-1, groups)[:, model.group],
        information=information,
        group=model.group,
    )
