"""How a scenario's responses really come about, which need not be as the design's model says."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from caraway.design.fields import fold
from caraway.errors import Invalid
from caraway.simulation.scenario import Censoring, Scenario, Truth
from caraway.stats.linalg import Array
from caraway.stats.models.families.glm import Ordinal


class TrueModel:
    """Where responses are resampled, the arms are alike and no figure here is used."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        design = scenario.design
        self.family = design.response.distribution
        by_name = {fold(arm): truth for arm, truth in scenario.truth.items()}
        arms = [by_name.get(fold(arm), Truth(coefficients={"intercept": 1})) for arm in design.arms]
        #: Each (K, d).
        self.theta = np.array([[arm.coefficients.get(term, 0.0) for term in design.terms] for arm in arms])
        self.squares = np.array([[arm.squares.get(term, 0.0) for term in design.terms] for arm in arms])
        #: Each (K,).
        self.dispersion = np.array([arm.dispersion or 1.0 for arm in arms])
        self.shape = np.array([arm.shape or scenario.shape or 1.0 for arm in arms])
        shared = scenario.overdispersion or 0.0
        self.overdispersion = np.array([shared if arm.overdispersion is None else arm.overdispersion for arm in arms])

    def alike(self, arm: int) -> bool:
        """Whether an arm truly is the control over again."""
        parts = (self.theta, self.squares, self.dispersion, self.shape, self.overdispersion)
        return all(np.array_equal(part[arm], part[0]) for part in parts)

    def departures(self) -> Iterator[str]:
        """The scenario's fields that take it outside the paper's theory."""
        scenario = self.scenario
        found = {
            "table.response": scenario.resampled,
            **{f"truth.{arm}.squares": row.any() for arm, row in zip(scenario.design.arms, self.squares, strict=True)},
            **{f"truth.{arm}.shape": own.shape not in (None, 1) for arm, own in scenario.truth.items()},
            **{f"truth.{arm}.overdispersion": own.overdispersion for arm, own in scenario.truth.items()},
            "shape": (self.shape != 1).any(),
            "overdispersion": self.overdispersion.any(),
            "site_sd": scenario.site_sd,
            "drop_arms": scenario.drop_arms,
            "ineligible": scenario.ineligible,
            "design.added_arms": scenario.design.added_arms,
            "design.response.levels": self.family.needs_levels,
        }
        return (field for field, holds in found.items() if holds)

    @np.errstate(all="ignore")
    def predictors(self, x: Array) -> Array:
        """η (…, K), half way through enrolment and at an average site."""
        curved = self.squares.any(axis=0)
        return x @ self.theta.T + x[..., curved] ** 2 @ self.squares[:, curved].T

    def means(self, x: Array, shift: Array | float = 0.0) -> Array:
        """True means (…, K) at unit exposure, with `shift` (…) added to every arm's η."""
        return self.family.sampled_mean(self.model_means(x, shift), self.dispersion)

    @np.errstate(all="ignore")
    def model_means(self, x: Array, shift: Array | float = 0.0) -> Array:
        """The same, but for an ordinal response those of the normal variable behind it."""
        family = self.family
        means = family.link.mean(self.predictors(x) + np.asarray(shift)[..., None])
        usable = np.abs(means) < (1e12 if family.extra == "exposure" else 1e150)
        if family.name != "binomial" and not family.linear:
            usable &= means > 0
        for arm in np.flatnonzero(~usable.reshape(-1, len(self.theta)).all(axis=0)):
            others = {
                "squares": self.squares[arm].any(),
                "drift": self.scenario.drift,
                "site_sd": self.scenario.site_sd,
            }
            suspects = ["the covariates' center and scale", *(name for name, used in others.items() if used)]
            message = f"give some patients a mean that {family.name} cannot have; check {', and '.join(suspects)}"
            raise Invalid.field(f"truth.{self.scenario.design.arms[arm]}.coefficients", message)
        return means

    def restricted_means(self, means: Array, horizon: Array, arm: int) -> Array:
        """E min(T, horizon) for an arm's Weibull times with these means."""
        shape = self.shape[arm]
        return means * special.gammainc(1 / shape, (horizon * special.gamma(1 + 1 / shape) / means) ** shape)

    def responses(
        self, streams: Sequence[np.random.Generator], means: Array, exposure: Array, censor: Array
    ) -> tuple[Array, Array]:
        """Each patient's response on each arm (B, n, K), with its exposure or event. `censor` (B, n) is uniform."""
        if isinstance(self.family, Ordinal):
            places = np.stack(
                [self.family.sample_levels(*each, self.dispersion) for each in zip(streams, means, strict=True)]
            )
            return self.family.scores[places], places + 1.0
        extra = np.broadcast_to(exposure[:, :, None], means.shape)
        try:
            y = np.stack([self._sample(rng, mean) for rng, mean in zip(streams, means * extra, strict=True)])
        except ValueError as error:
            raise Invalid.field(
                "truth", f"with the exposure and the design's alpha, is too extreme to simulate: {error}"
            ) from None
        if self.family.extra != "event":
            return y, extra
        if (self.shape != 1).any():
            y = means * (y / means) ** (1 / self.shape) / special.gamma(1 + 1 / self.shape)
        censoring = self.scenario.censoring or Censoring()
        lost = -np.log1p(-censor) / censoring.rate if censoring.rate else np.full(censor.shape, np.inf)
        end = np.minimum(lost, censoring.follow_up or np.inf)[:, :, None]
        return np.minimum(y, end), (y <= end).astype(float)

    def _sample(self, rng: np.random.Generator, mean: Array) -> Array:
        if self.overdispersion.any():
            # A gamma frailty with this variance, on top of the family's own α, adds just the overdispersion to that α.
            variance = np.maximum(self.overdispersion / (1 + self.family.alpha), 1e-12)
            mean = rng.gamma(1 / variance, variance * mean)
        return self.family.sample(rng, mean, self.dispersion)
