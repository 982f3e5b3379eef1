"""Between exact fits: one Newton step from the last, by running sums, with a bound on how far it can be out.

At the exact fit β₀, let g be the score and H the information of all rows, the newer ones included. The step is
δ = H⁻¹g, and its length is λ = √(gᵀδ). A family's `bend` b bounds |d log w/dη| for a row's information w, so moving
every η by at most D/b changes H by a factor of at most e^D. With M = b λ max_i ‖z_i‖ and all norms under H⁻¹, that
gives D ≤ −log(1 − M) at the true maximum β̂, and for any row z

    |z·(β₀ + δ − β̂)| ≤ ‖z‖ λ (D/M − 1).

This is the argument of generalised self-concordance. For the normal linear model b is 0, and the sums are exact.
"""

import numpy as np

from caraway.stats.linalg import Array, apply, invert, invert_definite
from caraway.stats.models.model import MLE, Fit
from caraway.stats.models.samples import Samples

#: The solver's H is from one tiny step before β₀. This much more in M allows for that.
SLACK = 2e-3


class RunningFits:
    """For each of S samples. The samples' axis comes last, as NumPy is slow along a short one."""

    def __init__(self, samples: Samples) -> None:
        size = len(samples.count)
        p = samples.model.parameters
        self.samples = samples
        #: β₀, g and H⁻¹.
        self.exact = np.zeros((p, size))
        self.score = np.zeros((p, size))
        self.inverse = np.zeros((p, p, size))
        #: The samples' basis at the exact fit.
        self.to_theta = np.zeros((p, p, size))
        #: max_i ‖z_i‖². A new row can only shrink the older ones' norms.
        self.reach = np.zeros(size)
        #: λ (D/M − 1); not finite where there is no bound.
        self.doubt = np.full(size, np.inf)

    def restart(self, fit: Fit, which: Array) -> None:
        """From exact fits of these samples."""
        samples = self.samples
        is_mle = fit.estimator.reshape(-1)[which] == MLE
        self.doubt[which] = 0.0
        samples.fitted[which[~is_mle]] = -1
        which = which[is_mle]
        theta = fit.coefficients.reshape(len(self.doubt), -1)[which]
        inverse = invert(samples.hessian[which])
        z = samples.rows(which).z
        self.exact[:, which] = apply(samples.to_beta[which], theta).T
        self.score[:, which] = 0.0
        self.inverse[..., which] = inverse.transpose(1, 2, 0)
        self.to_theta[..., which] = samples.to_theta[which].transpose(1, 2, 0)
        self.reach[which] = np.einsum("spn,spn->sn", inverse @ z, z).max(axis=1)

    def add(self, which: Array, x: Array, y: Array, extra: Array) -> Array:
        """Take in a row x (m, p) that each of m samples has just been given, and return their coefficients (m, p).

        With z the row in the samples' basis, and u and w its score and information at β₀, g gains uz. By Sherman and
        Morrison's formula H⁻¹ loses w H⁻¹z zᵀH⁻¹/(1 + w zᵀH⁻¹z). The coefficients are those of β₀ + δ.
        """
        family = self.samples.model.family
        to_theta = self.to_theta.take(which, -1)
        z = np.einsum("im,ijm->jm", x.T, to_theta)
        exact = self.exact.take(which, -1)
        inverse = self.inverse.take(which, -1)
        residual, weight = family.derivatives((z * exact).sum(axis=0), y, extra)
        lever = (inverse * z).sum(axis=1)
        norm = (lever * z).sum(axis=0)
        shrink = 1 / (1 + weight * norm)
        inverse -= lever[:, None] * (lever * weight * shrink)
        score = self.score.take(which, -1) + z * residual
        self.inverse[..., which] = inverse
        self.score[:, which] = score
        self.reach[which] = np.maximum(self.reach[which], norm * shrink)
        return (to_theta * (exact + self._step(which, inverse, score))).sum(axis=1).T

    def _step(self, which: Array, inverse: Array, score: Array) -> Array:
        """δ (p, m) from some samples' H⁻¹ and g. It brings their doubt up to date."""
        bend = self.samples.model.family.bend
        step = (inverse * score).sum(axis=1)
        length = np.sqrt((score * step).sum(axis=0))
        movement = bend * (length * np.sqrt(self.reach[which]) + SLACK)  # M
        relative_error = -np.log1p(-movement) / movement - 1 if bend else 0.0
        doubt = length * relative_error
        # There are no sums for Firth's fit, and a new basis makes them void.
        void = (self.samples.fitted[which] < 0) | ~np.isfinite(self.doubt[which] + doubt)
        self.doubt[which] = np.where(void, np.inf, doubt)
        return step

    @np.errstate(all="ignore")
    def errors(self, x: Array) -> Array:
        """The most by which each arm's η (K, B) is out, for patients with terms x (B, d); not finite if unknown."""
        model = self.samples.model
        errors = []
        for arm, group in enumerate(model.group):
            of_arm = slice(group, None, model.groups)
            rows = model.rows(x, np.full(len(x), arm))
            z = np.einsum("ib,ijb->jb", rows.T, self.to_theta[..., of_arm])
            norm = np.sqrt(np.einsum("ib,ijb,jb->b", z, self.inverse[..., of_arm], z))
            errors.append(norm * self.doubt[of_arm])
        return np.array(errors)


class FollowedFits(RunningFits):
    """Of censored exponential times, which grow while their patients are followed.

    At β₀ a row's information is its time by its hazard, and its score is that less its event. So the rows that are
    still followed add to g and H at a steady rate, and time can pass without a look at any of them. H only grows, so
    the reach holds.
    """

    def __init__(self, samples: Samples) -> None:
        super().__init__(samples)
        self.information = np.zeros_like(self.inverse)
        #: What g and H gain in a unit of time.
        self.score_rate = np.zeros_like(self.score)
        self.information_rate = np.zeros_like(self.inverse)

    def restart_rates(self, which: Array, followed: Array) -> None:
        """After `restart`. `followed` (m, n) says which of the samples' rows still grow."""
        rows = self.samples.rows(which)
        hazard = np.exp(-rows.predictors(self.exact[:, which].T)) * followed
        self.information[..., which] = self.samples.hessian[which].transpose(1, 2, 0)
        self.score_rate[:, which] = apply(rows.z, hazard).T
        self.information_rate[..., which] = rows.gram(hazard).transpose(1, 2, 0)

    def pass_time(self, time: float) -> None:
        self.score += time * self.score_rate
        self.information += time * self.information_rate

    def change(self, which: Array, x: Array, time: Array, event: Array, starts: bool) -> None:
        """In each of m samples a row x (m, p) starts or ceases to be followed, and gains this time and event."""
        z = np.einsum("im,ijm->jm", x.T, self.to_theta.take(which, -1))
        score_rate = z * np.exp(-(z * self.exact.take(which, -1)).sum(axis=0))
        information_rate = score_rate[:, None] * z
        sign = 1 if starts else -1
        self.score[:, which] += time * score_rate - event * z
        self.information[..., which] += time * information_rate
        self.score_rate[:, which] += sign * score_rate
        self.information_rate[..., which] += sign * information_rate
        if starts:
            norm = np.einsum("im,ijm,jm->m", z, self.inverse.take(which, -1), z)
            self.reach[which] = np.maximum(self.reach[which], norm)

    def coefficients(self) -> Array:
        """Those of β₀ + δ (S, p), once a step's changes are all in."""
        self.inverse = invert_definite(self.information)
        step = self._step(np.arange(len(self.doubt)), self.inverse, self.score)
        return (self.to_theta * (self.exact + step)).sum(axis=1).T
