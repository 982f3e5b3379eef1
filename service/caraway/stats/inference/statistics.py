"""The z statistics that looks and the re-randomisation test act on, and the estimates that go with them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from caraway.stats.allocation.rules import Rule
from caraway.stats.cohort import Cohort
from caraway.stats.inference.design_based import Comparison, SurvivalComparison, compare_means, compare_times
from caraway.stats.inference.margins import widened
from caraway.stats.inference.score import compare_arms
from caraway.stats.inference.standardised import Contrast, Standardised
from caraway.stats.inference.weighting import Pair
from caraway.stats.linalg import Array
from caraway.stats.models.covariance import Covariance, covariance
from caraway.stats.models.fitting import fit_all
from caraway.stats.models.model import Fit, Model
from caraway.stats.models.samples import Samples


class Evidence:
    """What B trials' data say, each part computed when it is first asked for. Results are (B, K − 1).

    `fit` is the fit of the cohort's responses if that is at hand, and `start` one to start from if not.
    """

    def __init__(
        self,
        model: Model,
        rule: Rule,
        cohort: Cohort,
        horizon: float | None = None,
        fit: Fit | None = None,
        start: Fit | None = None,
    ) -> None:
        self.model = model
        self.rule = rule
        self.cohort = cohort
        self.horizon = horizon
        self._fit = fit
        self._start = start

    @cached_property
    @np.errstate(all="ignore")
    def samples(self) -> Samples:
        return Samples(self.model, self.cohort)

    @cached_property
    def fit(self) -> Fit:
        return self._fit or fit_all(self.samples, self._start)

    @cached_property
    def covariance(self) -> Covariance:
        return covariance(self.samples, self.fit)

    @cached_property
    def comparisons(self) -> list[Comparison]:
        if self.model.family.extra == "event":
            return compare_times(self.rule, self.cohort, self.horizon)
        return compare_means(self.rule, self.cohort, self.samples, self.fit)

    @cached_property
    def score_z(self) -> Array:
        return compare_arms(self.model, self.cohort, self._fit or vars(self).get("fit"))

    @cached_property
    @np.errstate(all="ignore")
    def concurrent_effects(self) -> Contrast:
        """Standardised effects, each from a fit to the patients who could have had both arms."""
        cohort = self.cohort
        columns = []
        by_patients: dict[bytes, Contrast] = {}
        for arm in range(1, self.model.arms):
            concurrent = cohort.concurrent(arm)
            if (key := concurrent.tobytes()) not in by_patients:
                own = self
                if (cohort.responded & ~concurrent).any():
                    own = Evidence(self.model, self.rule, cohort.seen_with(responded=cohort.responded & concurrent))
                by_patients[key] = Standardised(self.model, own.fit, own.covariance, cohort.x, concurrent).difference()
            found = by_patients[key]
            columns.append([each[:, arm - 1] for each in (found.estimate, found.std_error, found.freedom)])
        return Contrast(*np.stack(columns, axis=-1))

    @np.errstate(all="ignore")
    def z(self, statistic: str, null: float = 0.0) -> Array:
        """`null` is a value of the `tested_effect`. The score and log-rank tests know only 0."""
        if null:
            effect = self.tested_effect(statistic, null)
            return replace(effect, estimate=effect.estimate - null).z
        if statistic == "design_based":
            return np.stack([each.z for each in self.comparisons], axis=1)
        return self.score_z if statistic == "score" else self.concurrent_effects.z

    def effect(self, statistic: str, null: float = 0.0) -> Contrast:
        """The difference of means that goes with a statistic, and with a test of that `null`."""
        if statistic == "design_based":
            found = _contrast([(each.difference.estimate, each.difference.std_error) for each in self.comparisons])
        else:
            found = self.concurrent_effects
        if not null or self.model.family.name != "binomial":
            return found
        errors = [
            widened(error, Pair.of(self.cohort, arm), self.cohort.y, null)
            for arm, error in enumerate(found.std_error.T, 1)
        ]
        return replace(found, std_error=np.stack(errors, axis=1))

    def tested_effect(self, statistic: str, null: float = 0.0) -> Contrast:
        """The same, but for the design-based test of censored times, minus the log hazard ratio."""
        if statistic != "design_based" or self.model.family.extra != "event":
            return self.effect(statistic, null)
        ratios = [each.log_hazard_ratio for each in self.comparisons if isinstance(each, SurvivalComparison)]
        return _contrast([(-log_ratio, std_error) for log_ratio, std_error in ratios])


def _contrast(by_arm: list[tuple[Array, Array]]) -> Contrast:
    estimate, std_error = np.stack(by_arm, axis=-1)
    return Contrast(estimate, std_error, np.full_like(estimate, np.inf))
