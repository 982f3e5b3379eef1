"""How each kind of outcome is drawn, and what is true of it in the limit.

A kind needs a class here only if its family's `sample` cannot draw it, or if its arms are not compared by their means.
Shapes: B trials of n patients, K arms, and the P points of `Expectations`.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from caraway.design.outcomes import CensoredTime, OrdinalOutcome, OutcomeKind
from caraway.errors import Invalid
from caraway.simulation import hazards
from caraway.simulation.conditions import Censoring
from caraway.simulation.copula import Streams, normal_scores, responses_at
from caraway.simulation.expectations import Expectations
from caraway.simulation.truth import TrueModel
from caraway.stats.cohort import Question
from caraway.stats.inference.design_based import ArmContrast, SurvivalContrast
from caraway.stats.linalg import Array
from caraway.stats.models.families.glm import Ordinal

SHIFTS = 201
HORIZONS = 1201
#: A log horizon this far beyond every η restricts nothing, or everything.
HORIZON_REACH = 14


class MeanTable(NamedTuple):
    """A function of one number for each arm, tabulated once so that no trial has to integrate over the population."""

    grid: Array
    by_arm: list[Array]

    def at(self, arm: int, points: Array) -> Array:
        return np.interp(points, self.grid, self.by_arm[arm])


class SimulatedOutcome:
    """A response that its family draws, and whose arms are compared by their means."""

    #: Whether the truth's coefficients are the ones that the design's model estimates.
    has_true_coefficients: ClassVar[bool] = True

    def __init__(self, truth: TrueModel) -> None:
        self.truth = truth

    def draw(
        self, streams: Streams, means: Array, exposure: Array, loss_draw: Array, scores: Array | None = None
    ) -> tuple[Array, Array]:
        """Each patient's `Outcome` on each arm, as its value and its extra, both (B, n, K).

        `means` (B, n, K) are the model's at unit exposure. `exposure` and the uniform `loss_draw` are (B, n).
        Normal `scores` (B, n, K), if given, set each response's place in its distribution.
        """
        extra = np.broadcast_to(exposure[:, :, None], means.shape)
        if scores is not None:
            return responses_at(self.truth, means * extra, scores), extra
        try:
            values = [self.truth.sample(rng, mean) for rng, mean in zip(streams, means * extra, strict=True)]
        except ValueError as error:
            message = f"with the exposure and the design's alpha, is too extreme to simulate: {error}"
            raise Invalid.field("truth", message) from None
        return np.stack(values), extra

    def expected_values(self, world: Expectations) -> Array:
        """The response at which the model's information is its expected information, (P, K)."""
        return world.means

    def events_per_patient(self, world: Expectations, chances: Array) -> float | None:
        """With `chances` (P, K) of each arm. None where a trial's information is counted in responses."""
        return None

    def log_hazard_ratios(self, world: Expectations, pairs: Sequence[Question] | None = None) -> Array | None:
        """Where arms are compared so. By default, of each later arm to the first."""
        return None

    def design_based_limit(self, world: Expectations, chances: Array) -> tuple[Array, Array]:
        """The effects that the design-based test is of, and n times their variances, both (K − 1,).

        The variance is the larger of the two that stats.inference.weighting estimates,

            own = Var(μ_k − μ_0) + E[σ²_k/π_k + σ²_0/π_0]      pooled = E[σ²_k/π_0 + σ²_0/π_k],

        where a patient has the chance π_k of arm k, and there the mean μ_k and the variance σ²_k. That is per unit of
        mean exposure, and divided by the share who respond.
        """
        truth = self.truth
        mass = world.mass
        eta = truth.predictors(world.points.x)
        exposure = world.points.exposure[:, None]
        slope = truth.family.link.slope(eta) * exposure / (mass @ exposure)
        noise = slope**2 / truth.family.weight(eta, world.means, exposure)
        noise = noise * truth.dispersion / (1 - truth.scenario.missing)
        gaps = world.means[:, 1:] - world.means[:, :1]
        effects = mass @ gaps
        own = mass @ ((gaps - effects) ** 2 + noise[:, 1:] / chances[:, 1:] + noise[:, :1] / chances[:, :1])
        pooled = mass @ (noise[:, 1:] / chances[:, :1] + noise[:, :1] / chances[:, 1:])
        return effects, np.maximum(own, pooled)

    def mean_table(self, world: Expectations) -> MeanTable:
        """For `true_means`: E μ_k(η + u) over the covariates, at each shift u that drift and sites can make."""
        scenario = self.truth.scenario
        family = self.truth.family
        shifts = np.linspace(-1, 1, SHIFTS) * (abs(scenario.drift) / 2 + 6 * scenario.site_sd)
        means = [
            family.sampled_mean(family.link.mean(eta + shifts[:, None]), dispersion) @ mass
            for (eta, mass), dispersion in zip(world.binned_predictors(), self.truth.dispersion, strict=True)
        ]
        return MeanTable(shifts, means)

    def true_means(self, table: MeanTable, comparison: ArmContrast, arm: int, shift: Array) -> Array:
        """An arm's mean as `comparison` defines it, for patients whose η has `shift` added. Both are (B, n)."""
        return table.at(arm, shift)


class SimulatedLevels(SimulatedOutcome):
    """The truth is of a normal variable behind the levels, and the design's model of their scores."""

    has_true_coefficients = False

    def draw(
        self, streams: Streams, means: Array, exposure: Array, loss_draw: Array, scores: Array | None = None
    ) -> tuple[Array, Array]:
        family = self.truth.family
        assert isinstance(family, Ordinal)
        dispersion = self.truth.dispersion
        if scores is None:
            scores = normal_scores(streams, means.shape[1:])
        places = family.nearest_levels(means + np.sqrt(dispersion) * scores)
        return family.scores[places], places + 1.0


class SimulatedTimes(SimulatedOutcome):
    """Weibull times T with mean μ and shape a, censored at C: the end of follow-up τ, or a loss with hazard c."""

    @property
    def _censoring(self) -> Censoring:
        return self.truth.scenario.censoring or Censoring()

    def draw(
        self, streams: Streams, means: Array, exposure: Array, loss_draw: Array, scores: Array | None = None
    ) -> tuple[Array, Array]:
        """From an exponential time E with the same mean, T = μ (E/μ)^(1/a)/Γ(1 + 1/a)."""
        times, _ = super().draw(streams, means, exposure, loss_draw, scores)
        shape = self.truth.shape
        if (shape != 1).any():
            times = means * (times / means) ** (1 / shape) / special.gamma(1 + 1 / shape)
        censoring = self._censoring
        lost = -np.log1p(-loss_draw) / censoring.rate if censoring.rate else np.full(loss_draw.shape, np.inf)
        end = np.minimum(lost, censoring.follow_up or np.inf)[:, :, None]
        return np.minimum(times, end), (times <= end).astype(float)

    def expected_values(self, world: Expectations) -> Array:
        """For exponential times, E min(T, C) = (1 − e^(−hτ))/h, with h = 1/μ + c."""
        censoring = self._censoring
        hazard = 1 / world.means + censoring.rate
        return -np.expm1(-hazard * (censoring.follow_up or np.inf)) / hazard

    def _event_chances(self, world: Expectations) -> Array:
        """For exponential times, P(T ≤ C) = E min(T, C)/μ, (P, K)."""
        return self.expected_values(world) / world.means

    def events_per_patient(self, world: Expectations, chances: Array) -> float:
        responding = 1 - self.truth.scenario.missing
        return responding * world.mass @ (chances * self._event_chances(world)).sum(axis=1)

    def log_hazard_ratios(self, world: Expectations, pairs: Sequence[Question] | None = None) -> Array:
        return hazards.log_hazard_ratios(world, self._censoring, pairs)

    def design_based_limit(self, world: Expectations, chances: Array) -> tuple[Array, Array]:
        """Of minus the log hazard ratio. With d_k a patient's chance of an event on arm k, its variance is

            4 E[d_k/π_k + d_0/π_0]/(E d_k + E d_0)²,

        divided by the share who respond. With two arms and equal chances that is 4 over the number of events.
        """
        events = self._event_chances(world)
        total = world.mass @ events
        weighted = world.mass @ (events / chances)
        variances = 4 * (weighted[1:] + weighted[0]) / (total[1:] + total[0]) ** 2
        return -self.log_hazard_ratios(world), variances / (1 - self.truth.scenario.missing)

    def mean_table(self, world: Expectations) -> MeanTable:
        """log R_k(h) against log h, where R_k(h) = E min(T, h) over the covariates.

        For one patient that is μ P(1/a, (h Γ(1 + 1/a)/μ)^a), with P the regularised incomplete gamma function.
        """
        arms = world.binned_predictors()
        least = min(eta[0] for eta, _ in arms)
        most = max(eta[-1] for eta, _ in arms)
        log_horizons = np.linspace(least - HORIZON_REACH, most + HORIZON_REACH, HORIZONS)
        horizons = np.exp(log_horizons)[:, None]
        log_means = []
        for shape, (eta, mass) in zip(self.truth.shape, arms, strict=True):
            means = np.exp(eta)
            cumulative_hazard = (horizons * special.gamma(1 + 1 / shape) / means) ** shape
            restricted = means * special.gammainc(1 / shape, cumulative_hazard)
            log_means.append(np.log(restricted @ mass))
        return MeanTable(log_horizons, log_means)

    def true_means(self, table: MeanTable, comparison: ArmContrast, arm: int, shift: Array) -> Array:
        """Adding u to η multiplies times by e^u, so the restricted mean is e^u R_k(h e^(−u))."""
        assert isinstance(comparison, SurvivalContrast)
        return np.exp(shift + table.at(arm, np.log(comparison.horizon)[:, None] - shift))


_BY_KIND: dict[type[OutcomeKind], type[SimulatedOutcome]] = {
    OrdinalOutcome: SimulatedLevels,
    CensoredTime: SimulatedTimes,
}


def simulated_outcome(truth: TrueModel) -> SimulatedOutcome:
    for kind, simulated in _BY_KIND.items():
        if isinstance(truth.scenario.design.response.kind, kind):
            return simulated(truth)
    return SimulatedOutcome(truth)
