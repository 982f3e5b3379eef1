"""What a response family provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Literal, TypeVar

import numpy as np

from caraway.stats.linalg import Array
from caraway.stats.models.links import LINKS


class Family(ABC):
    """A distribution with its link.

    Likelihood methods work per patient at unit dispersion, on arrays of any one shape. They take the linear predictor
    `eta`, and the response as `y` and `extra`, which `Cohort` defines.
    """

    name: ClassVar[str]
    #: The first is the default.
    links: ClassVar[tuple[str, ...]]
    #: What a response may be, in words for a refusal.
    support: ClassVar[str]
    #: What the likelihood takes `extra` for; None if it makes no use of it.
    extra: ClassVar[Literal["exposure", "event"] | None] = None
    #: Whether a response is 0 or 1.
    is_binary: ClassVar[bool] = False
    estimates_dispersion: ClassVar[bool] = False
    needs_alpha: ClassVar[bool] = False
    needs_levels: ClassVar[bool] = False
    #: Whether `log_variance` depends on how long a patient is followed.
    needs_follow_up: ClassVar[bool] = False
    #: Whether the MLE can be infinite. Such a family defines `side` and `weight_slope`.
    can_separate: ClassVar[bool] = False
    #: What trialists call the mean.
    measure: ClassVar[str] = "mean"

    def __init__(
        self, link: str | None = None, alpha: float | None = None, scores: Sequence[float] | None = None
    ) -> None:
        self.link = LINKS[link or self.links[0]]
        self.alpha = alpha or 0.0
        self.scores = np.array(scores or (), float)

    @property
    def usual_strength(self) -> float | None:
        """How hard a rule leans by default; None where η has the response's units, so that no one value could suit."""
        return 1.0 if self.link.unitless else None

    @property
    def concave(self) -> bool:
        """Whether the observed information is never negative."""
        return True

    @property
    def linear(self) -> bool:
        """Whether one Newton step is exact."""
        return False

    @property
    def bend(self) -> float:
        """A bound on |d log w/dη|, for the observed information w. Simulation is faster where there is one."""
        return 0.0 if self.linear else np.inf

    @abstractmethod
    def admits(self, value: float) -> bool:
        """Whether a finite number is a possible response."""

    @abstractmethod
    def log_likelihood(self, eta: Array, y: Array, extra: Array) -> Array:
        """Up to terms free of η."""

    @abstractmethod
    def derivatives(self, eta: Array, y: Array, extra: Array) -> tuple[Array, Array]:
        """The score u = ∂l/∂η and the observed information −∂²l/∂η²."""

    @abstractmethod
    def weight(self, eta: Array, y: Array, extra: Array) -> Array:
        """The information in η that standard errors and Jeffreys' penalty use."""

    @abstractmethod
    def log_variance(self, eta: Array, follow_up: float | None = None) -> tuple[Array, Array]:
        """The log of the variance that one patient brings to a mean, and its derivative in η."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, mean: Array, dispersion: Array) -> Array:
        """Simulated responses, uncensored."""

    def sampled_mean(self, mean: Array, dispersion: Array) -> Array:
        """The true mean of what `sample` gives."""
        return mean

    def pooled_mean(self, y: Array, extra: Array, present: Array) -> Array:
        """A mean for a whole sample (S, n) to start a fit from."""
        return (y * present).sum(axis=1) / present.sum(axis=1)

    def informative(self, y: Array) -> Array:
        """Which responses carry any information."""
        return np.ones(y.shape, bool)

    def side(self, y: Array, extra: Array) -> Array:
        """+1 where the likelihood never falls as η grows, −1 where it never falls as η shrinks, otherwise 0."""
        raise NotImplementedError

    def weight_slope(self, eta: Array, extra: Array) -> Array:
        """d log weight/dη."""
        raise NotImplementedError

    def penalty_terms(self, eta: Array, y: Array, extra: Array) -> tuple[Array, ...]:
        """For Firth's fit: the `derivatives`, the `weight`, the `weight_slope`, and that slope's derivative."""
        slope = self.weight_slope(eta, extra)
        # The last only steers a step and does not move the solution, so a difference quotient will do.
        change = (self.weight_slope(eta + 1e-6, extra) - slope) * 1e6
        return *self.derivatives(eta, y, extra), self.weight(eta, y, extra), slope, change

    def log_harm(self, eta: Array, higher_is_better: bool) -> tuple[Array, Array]:
        """The log of a patient's expected harm, and its derivative in η. The harm is μ, or 1/μ if higher is better."""
        sign = -1.0 if higher_is_better else 1.0
        return sign * self.link.log_mean(eta), sign * self.link.relative_slope(eta)

    def events(self, y: Array, extra: Array) -> Array | None:
        """Each response's events, where they and not the patients decide how good the asymptotics are."""
        return None

    def pearson(self, eta: Array, y: Array, extra: Array) -> Array:
        """Squared Pearson residuals, u²/w. In a GLM that is (y − μ)²/V(μ)."""
        score = self.derivatives(eta, y, extra)[0]
        return score * score / self.weight(eta, y, extra)


class PowerVariance(Family):
    """A family with Var Y = φV(μ), where V = μ^power and φ is estimated."""

    power: ClassVar[int]
    estimates_dispersion = True

    def _precision(self, mean: Array) -> Array | float:
        """1/V(μ)."""
        return mean**-self.power if self.power else 1.0

    def derivatives(self, eta: Array, y: Array, extra: Array) -> tuple[Array, Array]:
        """u = (y − μ)μ′/V, and the observed information μ′²/V − u(μ″/μ′ − d log V/dη)."""
        mean = self.link.mean(eta)
        slope = self.link.slope(eta)
        gain = slope * self._precision(mean)
        score = (y - mean) * gain
        return score, slope * gain - score * (self.link.curvature(eta) - self._variance_slope(eta))

    def weight(self, eta: Array, y: Array, extra: Array) -> Array:
        """The expected information, μ′²/V."""
        return self.link.slope(eta) ** 2 * self._precision(self.link.mean(eta))

    def _variance_slope(self, eta: Array) -> Array:
        """d log V/dη."""
        return self.power * self.link.relative_slope(eta) if self.power else np.zeros_like(eta)

    def log_variance(self, eta: Array, follow_up: float | None = None) -> tuple[Array, Array]:
        value = self.power * self.link.log_mean(eta) if self.power else np.zeros_like(eta)
        return value, self._variance_slope(eta)

    def pearson_variance(self, eta: Array, dispersion: Array) -> Array:
        """Var(r²/φ) under the model, from the fourth cumulant φ³V(VV″ + V′²)."""
        if not self.power:
            return np.full_like(eta, 2.0)
        return 2 + dispersion * self.power * (2 * self.power - 1) * self.link.mean(eta) ** (self.power - 2)


FAMILIES: dict[str, type[Family]] = {}
F = TypeVar("F", bound=type[Family])


def register(family: F) -> F:
    FAMILIES[family.name] = family
    return family
