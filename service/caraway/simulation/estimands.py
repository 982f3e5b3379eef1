"""The true values that simulated trials' estimates are held to."""

import numpy as np

from caraway.simulation.planning import Expectations
from caraway.stats.inference.design_based import Comparison, SurvivalComparison
from caraway.stats.linalg import Array

BINS, SHIFTS, HORIZONS = 400, 201, 1201
#: Patients' effects cancel if their average is below this share of their average size. Quadrature leaves a little.
CANCELLED = 1e-3


class Estimands:
    """Differences from the control, averaged over the population's covariates and not over one trial's."""

    @np.errstate(all="ignore")
    def __init__(self, world: Expectations) -> None:
        scenario, self._truth = world.scenario, world.truth
        self._shifted = bool(scenario.drift or scenario.site_sd)
        moments, weights = np.polynomial.legendre.leggauss(9 if scenario.drift else 1)
        sites, masses = np.polynomial.hermite_e.hermegauss(9 if scenario.site_sd else 1)
        shifts = np.add.outer(scenario.drift * moments / 2, scenario.site_sd * sites).ravel()
        means = [world.mass @ self._truth.means(world.points.x, shift) for shift in shifts]
        overall = np.outer(weights / 2, masses / masses.sum()).ravel() @ means
        #: Of the means over the whole trial and over all sites that could be, (K − 1,).
        self.effects = overall[1:] - overall[0]
        sizes = world.mass @ np.abs(world.means[:, 1:] - world.means[:, :1])
        #: Whether a rejection is an error, (K − 1,). The log-rank test's null is of whole curves, and not of means.
        self.no_effect = [
            self._truth.alike(arm) or (not scenario.design.censored and abs(effect) <= CANCELLED * size)
            for arm, (effect, size) in enumerate(zip(self.effects, sizes, strict=True), 1)
        ]
        arms = [_binned(eta, world.mass) for eta in self._truth.predictors(world.points.x).T]
        if scenario.design.censored:
            # Adding u to η multiplies times by e^u, so one table over log horizons serves every shift.
            least, most = min(eta[0] for eta, _ in arms), max(eta[-1] for eta, _ in arms)
            self._grid = np.linspace(least - 14, most + 14, HORIZONS)
            horizons = np.exp(self._grid)[:, None]
            self._table = [
                np.log(self._truth.restricted_means(np.exp(eta), horizons, arm) @ mass)
                for arm, (eta, mass) in enumerate(arms)
            ]
        else:
            self._grid = np.linspace(-1, 1, SHIFTS) * (abs(scenario.drift) / 2 + 6 * scenario.site_sd)
            self._table = [self._truth.family.link.mean(eta + self._grid[:, None]) @ mass for eta, mass in arms]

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


def _binned(eta: Array, mass: Array) -> tuple[Array, Array]:
    """The same distribution on a few hundred points, in rising order."""
    bins = np.digitize(eta, np.linspace(eta.min(), eta.max(), BINS))
    total = np.bincount(bins, mass)
    return np.bincount(bins, mass * eta)[total > 0] / total[total > 0], total[total > 0]
