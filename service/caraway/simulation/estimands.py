"""The true values that simulated trials' estimates are held to."""

import numpy as np

from caraway.design import Design
from caraway.simulation.expectations import Expectations
from caraway.simulation.outcomes import simulated_outcome
from caraway.stats.inference.design_based import ArmContrast
from caraway.stats.inference.statistics import Evidence
from caraway.stats.linalg import Array

#: Patients' effects cancel if their average is below this share of their average size. Quadrature leaves a little.
CANCELLED = 1e-3
#: A truth this near to the margin, as a share of it, was meant to lie on it.
AT_THE_MARGIN = 0.02


class Estimands:
    """Differences from the control, averaged over the population's covariates and not over one trial's."""

    @np.errstate(all="ignore")
    def __init__(self, world: Expectations) -> None:
        scenario = world.scenario
        self._truth = world.truth
        self._outcome = simulated_outcome(world.truth)
        self._table = self._outcome.mean_table(world)
        self._compares_hazards = scenario.design.response.kind.compares_hazards
        # Restricted means vary with each trial's horizon, and any mean with its patients' times and sites.
        self._vary_by_trial = self._compares_hazards or bool(scenario.drift or scenario.site_sd)
        shifts, weights = world.shifts()
        means = weights @ [world.mass @ world.truth.means(world.points.x, shift) for shift in shifts]
        #: E(μ_k − μ_0) over the covariates, the whole trial and all sites that could be, (K − 1,).
        self.effects = means[1:] - means[0]
        #: For each later arm, whether the test's null of no difference is true.
        self.no_effect = self._no_effect(world)
        self.log_hazard_ratios = self._outcome.log_hazard_ratios(world)

    def _no_effect(self, world: Expectations) -> list[bool]:
        alike = np.array([world.truth.alike(arm) for arm in range(1, len(self.effects) + 1)])
        if self._compares_hazards:
            return alike.tolist()  # the log-rank test's null is of whole curves, and not of means
        sizes = world.mass @ np.abs(world.means[:, 1:] - world.means[:, :1])
        cancelled = np.abs(self.effects) <= CANCELLED * sizes
        return (alike | cancelled).tolist()

    @np.errstate(all="ignore")
    def of(self, comparison: ArmContrast, arm: int, shift: Array) -> Array:
        """The mean of E[μ_k − μ_0 | u_i] over a comparison's patients i, (B,).

        The `shift` u (B, n) is what the time and the site at which each enrolled added to η.
        """
        included = comparison.pair.included
        if self._truth.alike(arm):
            return np.zeros(len(included))
        if not self._vary_by_trial:
            return np.full(len(included), self.effects[arm - 1])
        control = self._outcome.true_means(self._table, comparison, 0, shift)
        treated = self._outcome.true_means(self._table, comparison, arm, shift)
        return (treated - control).sum(axis=1, where=included) / included.sum(axis=1)

    def on_hazard_scale(self, design: Design) -> bool:
        """Whether a design's looks test minus the log hazard ratio, and not a difference."""
        return self._compares_hazards and design.monitoring.statistic == "design_based"

    def overall(self, design: Design) -> Array:
        """The effect that a design's looks test, over the whole trial, (K − 1,)."""
        if self.on_hazard_scale(design):
            assert self.log_hazard_ratios is not None
            return -self.log_hazard_ratios
        return self.effects

    def tested(self, design: Design, evidence: Evidence, shift: Array) -> Array:
        """The same for the patients whom a look compares, (B, K − 1) or (K − 1,)."""
        if self._compares_hazards or design.monitoring.statistic != "design_based":
            return self.overall(design)[[question.arm - 1 for question in evidence.questions]]
        by_arm = [self.of(comparison, comparison.question.arm, shift) for comparison in evidence.comparisons]
        return np.stack(by_arm, axis=1)

    def is_null(self, design: Design, arm: int) -> bool:
        """Whether it would be an error to reject the plan's null."""
        no_effect = self.no_effect[arm - 1]
        if not design.null and (no_effect or design.monitoring.sides != 1):
            return no_effect
        beyond_the_null = design.direction * (self.overall(design)[arm - 1] - design.null)
        return bool(beyond_the_null <= AT_THE_MARGIN * abs(design.null))
