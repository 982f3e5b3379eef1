"""The true values that simulated trials' estimates are held to."""

import numpy as np

from caraway.design import Design
from caraway.simulation.hazards import binned, log_hazard_ratios
from caraway.simulation.theory import Expectations
from caraway.stats.inference.design_based import Comparison, SurvivalComparison
from caraway.stats.inference.statistics import Evidence
from caraway.stats.linalg import Array

SHIFTS = 201
HORIZONS = 1201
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
        self._shifted = bool(scenario.drift or scenario.site_sd)
        shifts, weights = world.shifts()
        overall = weights @ [world.mass @ self._truth.means(world.points.x, shift) for shift in shifts]
        #: Of the means over the whole trial and over all sites that could be, (K − 1,).
        self.effects = overall[1:] - overall[0]
        sizes = world.mass @ np.abs(world.means[:, 1:] - world.means[:, :1])
        # The log-rank test's null is of whole curves, and not of means.
        self.no_effect = [
            self._truth.alike(arm) or (not scenario.design.censored and abs(effect) <= CANCELLED * size)
            for arm, (effect, size) in enumerate(zip(self.effects, sizes, strict=True), 1)
        ]
        self.log_hazard_ratios = log_hazard_ratios(world) if scenario.design.censored else None
        arms = [binned(eta, world.mass) for eta in self._truth.predictors(world.points.x).T]
        if scenario.design.censored:
            # Adding u to η multiplies times by e^u, so one table over log horizons serves every shift.
            least = min(eta[0] for eta, _ in arms)
            most = max(eta[-1] for eta, _ in arms)
            self._grid = np.linspace(least - 14, most + 14, HORIZONS)
            horizons = np.exp(self._grid)[:, None]
            self._table = [
                np.log(self._truth.restricted_means(np.exp(eta), horizons, arm) @ mass)
                for arm, (eta, mass) in enumerate(arms)
            ]
        else:
            self._grid = np.linspace(-1, 1, SHIFTS) * (abs(scenario.drift) / 2 + 6 * scenario.site_sd)
            family = self._truth.family
            self._table = [
                family.sampled_mean(family.link.mean(eta + self._grid[:, None]), dispersion) @ mass
                for (eta, mass), dispersion in zip(arms, self._truth.dispersion, strict=True)
            ]

    @np.errstate(all="ignore")
    def of(self, comparison: Comparison, arm: int, shift: Array) -> Array:
        """For the times and sites at which a comparison's patients enrolled, which added `shift` (B, n) to η. (B,)."""
        included = comparison.pair.included
        if self._truth.alike(arm):
            return np.zeros(len(included))
        if isinstance(comparison, SurvivalComparison):
            at = np.log(comparison.horizon)[:, None] - shift
            control, treated = (np.exp(shift + np.interp(at, self._grid, self._table[each])) for each in (0, arm))
        elif self._shifted:
            control, treated = (np.interp(shift, self._grid, self._table[each]) for each in (0, arm))
        else:
            return np.full(len(included), self.effects[arm - 1])
        return (treated - control).sum(axis=1, where=included) / included.sum(axis=1)

    def overall(self, design: Design) -> Array:
        """The effect that a design's looks test, over the whole trial, (K − 1,)."""
        return -self.log_hazard_ratios if design.tests_hazards and self.log_hazard_ratios is not None else self.effects

    def tested(self, design: Design, evidence: Evidence, shift: Array) -> Array:
        """The same for the patients whom a look compares."""
        if design.censored or design.monitoring.statistic != "design_based":
            return self.overall(design)
        return np.stack([self.of(each, arm, shift) for arm, each in enumerate(evidence.comparisons, 1)], axis=1)

    def is_null(self, design: Design, arm: int) -> bool:
        """Whether it would be an error to reject the plan's null."""
        if not design.null and (self.no_effect[arm - 1] or design.monitoring.sides != 1):
            return bool(self.no_effect[arm - 1])
        return bool(
            design.direction * (self.overall(design)[arm - 1] - design.null) <= AT_THE_MARGIN * abs(design.null)
        )
