"""How a scenario's responses really come about, which need not be as the design's model says."""

import copy

import numpy as np

from caraway.design.fields import fold
from caraway.errors import Invalid
from caraway.simulation.conditions import Truth
from caraway.simulation.rates import in_coefficients
from caraway.simulation.scenario import Scenario
from caraway.stats.linalg import Array

#: Beyond these a whole number cannot be drawn, and a square overflows.
LARGEST_COUNT = 1e12
LARGEST_MEAN = 1e150


class TrueModel:
    """Where responses are resampled, the arms are alike and no figure here is used."""

    def __init__(self, scenario: Scenario) -> None:
        design = scenario.design
        by_name = {fold(arm): in_coefficients(truth, design) for arm, truth in scenario.truth.items()}
        arms = [by_name.get(fold(arm), Truth(coefficients={"intercept": 1})) for arm in design.arms]
        shared = scenario.overdispersion or 0.0

        def by_term(values: dict[str, float]) -> list[float]:
            return [values.get(term, 0.0) for term in design.terms]

        self.scenario = scenario
        self.family = design.response.distribution
        #: Each (K, d).
        self.theta = np.array([by_term(arm.coefficients) for arm in arms])
        self.squares = np.array([by_term(arm.squares) for arm in arms])
        #: Each (K,).
        self.dispersion = np.array([arm.dispersion or 1.0 for arm in arms])
        self.shape = np.array([arm.shape or scenario.shape or 1.0 for arm in arms])
        self.overdispersion = np.array([shared if arm.overdispersion is None else arm.overdispersion for arm in arms])

    def alike(self, arm: int, other: int = 0) -> bool:
        """Whether an arm truly is the other over again."""
        same_means = all(np.array_equal(part[arm], part[other]) for part in (self.theta, self.squares))
        return same_means and self.spread_alike(arm, other)

    def spread_alike(self, arm: int, other: int) -> bool:
        """Whether two arms' responses vary in the same way about a mean."""
        return all(part[arm] == part[other] for part in (self.dispersion, self.shape, self.overdispersion))

    def departures(self) -> list[str]:
        """The scenario's fields that take it outside the paper's theory."""
        scenario = self.scenario
        departs = {
            "table.response": scenario.resampled,
            **{f"truth.{arm}.squares": row.any() for arm, row in zip(scenario.design.arms, self.squares, strict=True)},
            **{f"truth.{arm}.shape": truth.shape not in (None, 1) for arm, truth in scenario.truth.items()},
            **{f"truth.{arm}.overdispersion": truth.overdispersion for arm, truth in scenario.truth.items()},
            "shape": (self.shape != 1).any(),
            "overdispersion": self.overdispersion.any(),
            "site_sd": scenario.site_sd,
            "drop_arms": scenario.drop_arms,
            "drop_in_subgroups": scenario.drop_in_subgroups,
            "ineligible": scenario.ineligible,
            "loss": scenario.loss,
            "filled_in": scenario.filled_in,
            "design.added_arms": scenario.design.added_arms,
            "design.response.levels": self.family.needs_levels,
        }
        return [field for field, holds in departs.items() if holds]

    def of_arms(self, arms: list[int]) -> "TrueModel":
        """The same for some arms alone, in that order."""
        truth = copy.copy(self)
        truth.theta = self.theta[arms]
        truth.squares = self.squares[arms]
        truth.dispersion = self.dispersion[arms]
        truth.shape = self.shape[arms]
        truth.overdispersion = self.overdispersion[arms]
        return truth

    @np.errstate(all="ignore")
    def predictors(self, x: Array) -> Array:
        """η_k = θ_k·x + squares_k·x², (…, K) for terms x (…, d): half way through enrolment and at an average site."""
        curved = self.squares.any(axis=0)
        return x @ self.theta.T + x[..., curved] ** 2 @ self.squares[:, curved].T

    def means(self, x: Array, shift: Array | float = 0.0) -> Array:
        """True means (…, K) at unit exposure, with `shift` (…) added to every arm's η."""
        return self.family.sampled_mean(self.model_means(x, shift), self.dispersion)

    @np.errstate(all="ignore")
    def model_means(self, x: Array, shift: Array | float = 0.0) -> Array:
        """The same, but for an ordinal response those of the normal variable behind it."""
        kind = self.scenario.design.response.kind
        means = self.family.link.mean(self.predictors(x) + np.asarray(shift)[..., None])
        usable = np.abs(means) < (LARGEST_COUNT if kind.is_whole_number else LARGEST_MEAN)
        if not kind.is_proportion and not self.family.linear:
            usable &= means > 0
        usable_by_arm = usable.reshape(-1, len(self.theta)).all(axis=0)
        if not usable_by_arm.all():
            raise self._impossible_mean(int(usable_by_arm.argmin()))
        return means

    def _impossible_mean(self, arm: int) -> Invalid:
        scenario = self.scenario
        in_use = {"squares": self.squares[arm].any(), "drift": scenario.drift, "site_sd": scenario.site_sd}
        suspects = ["the covariates' center and scale", *(name for name, used in in_use.items() if used)]
        message = f"give some patients a mean that {self.family.name} cannot have; check {', and '.join(suspects)}"
        return Invalid.field(f"truth.{scenario.design.arms[arm]}.coefficients", message)

    def sample(self, rng: np.random.Generator, mean: Array) -> Array:
        """One trial's responses from the family, with means (n, K).

        Overdispersion δ multiplies each mean by a gamma frailty with variance δ/(1 + α). A family whose variance is
        μ + αμ² then has μ + (α + δ)μ².
        """
        if self.overdispersion.any():
            variance = np.maximum(self.overdispersion / (1 + self.family.alpha), 1e-12)
            mean = rng.gamma(1 / variance, variance * mean)
        return self.family.sample(rng, mean, self.dispersion)
