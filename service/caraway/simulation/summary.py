"""One design's simulated trials, summarised beside the theory."""

from collections import defaultdict
from typing import Any

import numpy as np

from caraway.design import Design
from caraway.errors import Invalid
from caraway.simulation.kits import kits_needed
from caraway.simulation.looks import ENDINGS
from caraway.simulation.measures import Measures, Targets
from caraway.simulation.tally import Histogram, Moments
from caraway.simulation.theory import Expectations, Theory
from caraway.stats.allocation.proportions import after_burn_in, multinomial
from caraway.stats.linalg import Array

#: Each field, and the measure that it is the mean of.
AT_STOPPING = {
    "rejection": "arm_crossed",
    "bias": "stopping_error",
    "adjusted_bias": "adjusted_error",
    "early_bias": "early_error",
    "early_adjusted_bias": "early_adjusted_error",
    "too_high": "stopping_too_high",
    "adjusted_too_high": "adjusted_too_high",
    "adjusted_coverage": "adjusted_covered",
}


class Summary:
    def __init__(self, world: Expectations, targets: Targets, design: Design) -> None:
        self.world = world
        self.targets = targets
        self.design = design
        self.n = world.scenario.patients
        self._moments: dict[str, Moments] = defaultdict(Moments)
        self._histograms = {name: Histogram(self.n) for name in ("allocation", "stratum_allocation")}

    def add(self, measures: Measures) -> None:
        for name, values in measures.items():
            self._moments[name].add(values)
        for name, histogram in self._histograms.items():
            histogram.add(measures[name])

    def _of(self, name: str, *index: int) -> dict[str, Any]:
        found = self._moments[name].summary() | (self._histograms[name].summary() if name in self._histograms else {})
        return {key: values[index] for key, values in found.items() if key != "count"}

    def _mean(self, name: str, *index: int, less: float = 0.0) -> dict[str, Any]:
        found = self._of(name, *index)
        return {"mean": found["mean"] - less, "mc_error": found["mc_error"]}

    def _if_measured(self, name: str, *index: int) -> dict[str, Any] | None:
        return self._mean(name, *index) if name in self._moments else None

    def _count(self, name: str, *index: int) -> int:
        return int(self._moments[name].summary()["count"][index])

    @np.errstate(all="ignore")
    def result(self) -> dict[str, Any]:
        try:
            theory = Theory(self.world, self.design)
        except Invalid:
            theory = None  # the design's model is not the true one, which is a fair thing to simulate
        shares = self._of("allocation")
        kits = kits_needed(self.world.scenario, self.design, shares["mean"], shares["quantiles"][:, -1])
        return {
            "design": self.design.id,
            "rule": self.design.allocation.rule,
            "allocation": {**self._of("allocation"), "theory": self._theory(theory, None)},
            "strata": [
                {"covariates": levels, **self._of("stratum_allocation", index), "theory": self._theory(theory, members)}
                for index, (levels, members) in enumerate(self.world.strata)
            ],
            "best_arm": self._mean("best_arm"),
            "response": self._of("response"),
            "burn_in": self._mean("burn_in"),
            "firth": {part: self._mean(f"firth_{part}") for part in ("trials", "patients", "at_end")},
            "fallback": {part: self._mean(f"fallback_{part}") for part in ("trials", "patients")},
            "coefficients": self._coefficients(),
            "comparisons": [self._comparison(arm) for arm in range(1, len(self.design.arms))],
            "effects": [self._effect(arm) for arm in range(1, len(self.design.arms))],
            "interaction_rejection": self._mean("interaction_rejected") if self.design.model.has_interaction else None,
            "any_rejection": {test: self._mean(f"{test}_any") for test in ("design_based", "score", "wald")},
            "looks": self._looks(),
            **({"kits": kits} if kits else {}),
        }

    def _theory(self, theory: Theory | None, members: Array | None) -> dict[str, Any] | None:
        if theory is None:
            return None
        share, limit, sigma = (1.0, theory.limit, theory.sigma) if members is None else theory.stratum(members)
        b = float(self._of("burn_in")["mean"])
        expected, variance = after_burn_in(limit.target, multinomial(limit.target), limit.sigma2, b, share)
        stratified = self.design.adapts and self.design.rule().factors
        holds = np.nan if theory.proportions.gamma or stratified or not theory.proportions.has_theory else 1.0
        return {
            "share": share,
            "target": limit.target,
            "sd": np.sqrt(np.diag(sigma) / (self.n * share)),
            "mean_with_burn_in": expected * holds,
            "sd_with_burn_in": np.sqrt(np.diag(variance) / (self.n * share)) * holds,
        }

    def _coefficients(self) -> list[dict[str, Any]]:
        return [
            {
                "arm": self.design.arms[k],
                "term": self.design.terms[j],
                "truth": truth,
                "bias": self._mean("coefficient", k, j, less=truth),
                "coverage": self._mean("coefficient_covered", k, j),
                "estimated_in": self._count("coefficient_covered", k, j),
            }
            for (k, j), truth in np.ndenumerate(self.world.truth.theta)
            if not (self.world.scenario.resampled or self.design.response.levels)
        ]

    def _about(self, arm: int) -> dict[str, Any]:
        kind = "type_i_error" if self.targets.estimands.is_null(self.design, arm) else "power"
        return {"arm": self.design.arms[arm], "versus": self.design.arms[0], "rejection_is": kind}

    def _comparison(self, arm: int) -> dict[str, Any]:
        k = arm - 1
        ratios = self.targets.estimands.log_hazard_ratios
        return {
            **self._about(arm),
            "truth": 0.0 if self.targets.estimands.no_effect[k] else self._mean("comparison_truth", k)["mean"],
            "true_hazard_ratio": None if ratios is None else np.exp(ratios[k]),
            "bias": self._mean("comparison_error", k),
            "coverage": self._mean("comparison_covered", k),
            "estimated_in": self._count("comparison_covered", k),
            "rejection": self._mean("design_based_rejected", k),
            "heterogeneity_rejection": self._if_measured("heterogeneity_rejected", k),
            "hazard_ratio_rejection": self._if_measured("hazard_ratio_rejected", k),
            "anytime_miss": self._if_measured("anytime_missed", k),
            "nominal_miss": self._if_measured("nominal_missed", k),
        }

    def _effect(self, arm: int) -> dict[str, Any]:
        k = arm - 1
        truth = self.targets.estimands.effects[arm - 1]
        return {
            **self._about(arm),
            "truth": 0.0 if self.targets.estimands.no_effect[k] else truth,
            "bias": self._mean("effect", k, less=truth),
            "raw_bias": self._mean("raw_difference", k, less=truth),
            "coverage": self._mean("effect_covered", k),
            "estimated_in": self._count("effect_covered", k),
            "rejection": {test: self._mean(f"{test}_rejected", k) for test in ("score", "wald")},
        }

    def _looks(self) -> dict[str, Any] | None:
        scenario = self.world.scenario
        if not scenario.has_looks:
            return None
        stopping = [
            {
                "information_fraction": fraction,
                **self._mean("crossed_at_look", index),
                "futility": self._mean("futile_at_look", index),
            }
            for index, fraction in enumerate([*scenario.schedule(self.design), 1.0])
        ]
        return {
            "statistic": self.design.monitoring.statistic,
            "stopping": stopping,
            "endings": {name: self._mean(f"ended_in_{name}") for name in ENDINGS},
            "rejection": self._mean("crossed"),
            "rejection_ignoring_futility": self._mean("crossed_ignoring_futility"),
            "sample_size": self._mean("sample_size"),
            "best_arm": self._mean("best_arm_until_stopping"),
            "response": self._mean("response_until_stopping"),
            "scale": "minus_log_hazard_ratio" if self.design.tests_hazards else "difference",
            "comparisons": [
                self._about(k + 1) | {field: self._mean(name, k) for field, name in AT_STOPPING.items()}
                for k in range(len(self.design.arms) - 1)
            ],
        }
