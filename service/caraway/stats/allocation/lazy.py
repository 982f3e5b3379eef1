"""The same arms as `Randomiser` gives, from far fewer exact fits. For simulation, where a draw is known in advance."""

import numpy as np

from caraway.stats.allocation.randomiser import Randomiser
from caraway.stats.allocation.rules import Rule
from caraway.stats.allocation.rules.adaptive import SmoothRule, clearance
from caraway.stats.linalg import Array
from caraway.stats.models.fitting import refit
from caraway.stats.models.model import Model
from caraway.stats.models.running import RunningFits

#: The most that one arm's running fit may move a chance. Comparisons weight by the chances, so they must stay close.
WIDEST = 0.01
ROUNDING = 1e-7


class LazyRandomiser(Randomiser):
    """Allocates by running fits, and refits exactly only where their error could put the draw on another arm.

    Responses may only be added, and `probabilities` holds only through `for_draw`.
    """

    _running: RunningFits | None = None
    #: The replicates and arms (m,) that only the last draw may have had refitted, and their coefficients (m, d) before.
    _before_draw: tuple[Array, Array, Array] | None = None

    @staticmethod
    def suits(model: Model, rule: Rule) -> bool:
        """Whether the error of a running fit, and its effect on the rule, have bounds."""
        if not isinstance(rule, SmoothRule) or rule.update_every > 1 or rule.gamma:
            return False
        return bool(np.isfinite(rule.steepness + model.family.bend))

    def _add_rows(self, which: Array, patients: Array, rows: Array, y: Array, extra: Array) -> None:
        super()._add_rows(which, patients, rows, y, extra)
        if self._running:
            theta = self._running.add(which, rows, y, extra)
            self.fit_in_use.coefficients.reshape(-1, self.model.parameters)[which] = theta

    def _start_running(self) -> RunningFits:
        return RunningFits(self.samples())

    def _move_on(self, replicates: Array) -> None:
        """Left until a draw needs it."""

    def for_draw(self, x: Array, levels: Array, barred: Array | None, draw: Array) -> tuple[Array, Array]:
        """Probabilities (B, K) and phase (B,), with which the draw (B,) chooses the arm that exact fits would.

        An error of e_k in η_k moves any cumulative probability by at most e_k times the rule's steepness, times what
        the floor leaves free. The arm is certain if the draw is further from every boundary than the sum of those
        margins.
        """
        self._before_draw = None
        probabilities, phase = self.probabilities(x, levels, barred)
        if not self.adaptive.any():
            return probabilities, phase
        assert isinstance(self.rule, SmoothRule)
        self._running = self._running or self._start_running()
        # An arm that is barred, or has yet to get its burn-in, takes no floor, so more may be left to adapt.
        free = self.rule.free if barred is None and not self.rule.layout.added else 1.0
        margins = self._running.errors(x) * (self.rule.steepness * free)  # (K, B)
        certain = clearance(probabilities, draw) > margins.sum(axis=0) + ROUNDING
        doubtful_arms = (margins > WIDEST) | ~certain
        doubtful_models = doubtful_arms.any(axis=0)[:, None] if self.model.common else doubtful_arms.T
        which = np.flatnonzero(doubtful_models & self._stale & self.adaptive[:, None])
        if not len(which):
            return probabilities, phase
        arms, replicates = np.nonzero((margins <= WIDEST) & ~certain)
        self._before_draw = (replicates, arms, self.model.by_arm(self.fit_in_use.coefficients)[replicates, arms])
        self._refit_exactly(self._running, which)
        return self.probabilities(x, levels, barred)

    def predictors_before_draw(self, x: Array) -> Array:
        """A refit that the draw prompted would tell of the patient's arm, so there the running fit stands."""
        eta = super().predictors_before_draw(x)
        if self._before_draw is not None:
            replicates, arms, coefficients = self._before_draw
            running = np.vecdot(coefficients, self.model.own(x[replicates]))
            eta[replicates, arms] = np.where(np.isnan(eta[replicates, arms]), np.nan, running)
        return eta

    def _refit_exactly(self, running: RunningFits, which: Array) -> None:
        fit = self.fit
        in_use = self.fit_in_use
        p = self.model.parameters
        close = which[np.isfinite(running.doubt[which])]  # the running fit is the best start
        fit.coefficients.reshape(-1, p)[close] = in_use.coefficients.reshape(-1, p)[close]
        running.samples.fitted[close] = -1
        refit(running.samples, fit, which)
        self._stale.reshape(-1)[which] = False
        in_use.take_from(fit, np.divmod(which, self.model.groups))
        running.restart(fit, which)
