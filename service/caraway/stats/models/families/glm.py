"""The families of generalised linear models."""

from typing import ClassVar

import numpy as np
from scipy import special

from caraway.stats.linalg import Array
from caraway.stats.models.families.base import Family, PowerVariance, register


@register
class Binomial(Family):
    """l = y log μ + (1 − y) log(1 − μ), and w = μ′²/(μ(1 − μ)).

    Under the logit these reduce to u = y − μ and w = μ(1 − μ), which are far quicker. The other links go by μ′/μ and
    μ′/(1 − μ), which they keep exact in the tails.
    """

    name = "binomial"
    links: ClassVar[tuple[str, ...]] = ("logit", "probit", "cloglog")
    support = "0 or 1"
    is_binary = True
    can_separate = True
    measure = "risk"

    @property
    def bend(self) -> float:
        return 1.0 if self.link.name == "logit" else np.inf

    def admits(self, value: float) -> bool:
        return value in (0, 1)

    def log_likelihood(self, eta: Array, y: Array, extra: Array) -> Array:
        if self.link.name == "logit":
            return self.link.log_mean((2 * y - 1) * eta)
        return np.where(y > 0, self.link.log_mean(eta), self.link.log_complement(eta))

    def derivatives(self, eta: Array, y: Array, extra: Array) -> tuple[Array, Array]:
        if self.link.name == "logit":
            mean = self.link.mean(eta)
            return y - mean, mean * (1 - mean)
        score = np.where(y > 0, self.link.relative_slope(eta), -self.link.hazard(eta))
        return score, score * (score - self.link.curvature(eta))

    def weight(self, eta: Array, y: Array, extra: Array) -> Array:
        if self.link.name == "logit":
            return self.link.slope(eta)
        return self.link.relative_slope(eta) * self.link.hazard(eta)

    def weight_slope(self, eta: Array, extra: Array) -> Array:
        if self.link.name == "logit":
            return self.link.curvature(eta)
        return 2 * self.link.curvature(eta) - self.link.relative_slope(eta) + self.link.hazard(eta)

    def penalty_terms(self, eta: Array, y: Array, extra: Array) -> tuple[Array, ...]:
        if self.link.name != "logit":
            return super().penalty_terms(eta, y, extra)
        mean = self.link.mean(eta)
        weight = self.link.slope(eta)
        return y - mean, weight, weight, 1 - 2 * mean, -2 * weight

    def side(self, y: Array, extra: Array) -> Array:
        return 2 * y - 1

    def pooled_mean(self, y: Array, extra: Array, present: Array) -> Array:
        """With half a success and half a failure more, so that η is finite."""
        return ((y * present).sum(axis=1) + 0.5) / (present.sum(axis=1) + 1)

    def log_variance(self, eta: Array, follow_up: float | None = None) -> tuple[Array, Array]:
        link = self.link
        return link.log_mean(eta) + link.log_complement(eta), link.relative_slope(eta) - link.hazard(eta)

    def log_harm(self, eta: Array, higher_is_better: bool) -> tuple[Array, Array]:
        """The harm is the chance of the worse response."""
        if higher_is_better:
            return self.link.log_complement(eta), -self.link.hazard(eta)
        return super().log_harm(eta, higher_is_better)

    def events(self, y: Array, extra: Array) -> Array:
        return y

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: Array) -> Array:
        return (rng.random(mean.shape) < mean).astype(float)


@register
class Gaussian(PowerVariance):
    """l = −(y − μ)²/2. Under the identity link that is least squares, which one Newton step solves."""

    name = "gaussian"
    links: ClassVar[tuple[str, ...]] = ("identity", "log")
    support = "a finite number"
    power = 0

    @property
    def concave(self) -> bool:
        return self.linear

    @property
    def linear(self) -> bool:
        return self.link.name == "identity"

    def admits(self, value: float) -> bool:
        return True

    def log_likelihood(self, eta: Array, y: Array, extra: Array) -> Array:
        return -0.5 * (y - self.link.mean(eta)) ** 2

    def derivatives(self, eta: Array, y: Array, extra: Array) -> tuple[Array, Array]:
        return (y - eta, np.ones_like(eta)) if self.linear else super().derivatives(eta, y, extra)

    def pooled_mean(self, y: Array, extra: Array, present: Array) -> Array:
        return super().pooled_mean(y if self.linear else np.abs(y), extra, present)

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: Array) -> Array:
        return mean + np.sqrt(dispersion) * rng.standard_normal(mean.shape)


@register
class Ordinal(Gaussian):
    """A linear model of the levels' scores. A simulated response is the score nearest to a normal variable."""

    name = "ordinal"
    links = ("identity",)
    support = "one of the levels"
    measure = "mean score"
    needs_levels = True

    @property
    def usual_strength(self) -> float:
        """1 on a scale of five steps of 1, and the same lean for the same share of any other."""
        return float(4 / np.ptp(self.scores))

    @property
    def _cuts(self) -> Array:
        """Midway between neighbouring scores."""
        return (self.scores[1:] + self.scores[:-1]) / 2

    def nearest_levels(self, values: Array) -> Array:
        """The level of each value of the normal variable, counted from 0."""
        return np.searchsorted(self._cuts, values)

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: Array) -> Array:
        return self.scores[self.nearest_levels(super().sample(rng, mean, dispersion))]

    def sampled_mean(self, mean: Array, dispersion: Array) -> Array:
        """s_1 + Σ_j (s_{j+1} − s_j) Φ((μ − c_j)/√φ), for the scores s and the cuts c between them."""
        steps = zip(np.diff(self.scores), self._cuts, strict=True)
        return self.scores[0] + sum(step * special.ndtr((mean - cut) / np.sqrt(dispersion)) for step, cut in steps)


@register
class Poisson(Family):
    """Counts with mean μ = exposure × e^η. The formulas hold for any α in Var Y = μ + αμ²; here α is 0.

    l = yη − (y + 1/α) log(1 + αμ), which tends to yη − μ. So u = (y − μ)/(1 + αμ) and w = μ/(1 + αμ).
    """

    name = "poisson"
    links: ClassVar[tuple[str, ...]] = ("log",)
    support = "a whole number, 0 or more"
    extra = "exposure"
    can_separate = True
    measure = "rate"

    @property
    def bend(self) -> float:
        return 1.0

    def admits(self, value: float) -> bool:
        return value >= 0 and value == int(value)

    def log_likelihood(self, eta: Array, y: Array, extra: Array) -> Array:
        mean = extra * np.exp(eta)
        if not self.alpha:
            return y * eta - mean
        return y * eta - (y + 1 / self.alpha) * np.log1p(self.alpha * mean)

    def derivatives(self, eta: Array, y: Array, extra: Array) -> tuple[Array, Array]:
        mean = extra * np.exp(eta)
        if not self.alpha:
            return y - mean, mean
        spread = 1 + self.alpha * mean
        return (y - mean) / spread, mean * (1 + self.alpha * y) / spread**2

    def weight(self, eta: Array, y: Array, extra: Array) -> Array:
        mean = extra * np.exp(eta)
        return mean / (1 + self.alpha * mean)

    def weight_slope(self, eta: Array, extra: Array) -> Array:
        return 1 / (1 + self.alpha * extra * np.exp(eta))

    def side(self, y: Array, extra: Array) -> Array:
        return np.where(y == 0, -1.0, 0.0)

    def pooled_mean(self, y: Array, extra: Array, present: Array) -> Array:
        """With half an event more, so that η is finite."""
        return ((y * present).sum(axis=1) + 0.5) / (extra * present).sum(axis=1)

    def log_variance(self, eta: Array, follow_up: float | None = None) -> tuple[Array, Array]:
        """At unit exposure."""
        excess = self.alpha * np.exp(eta)
        return eta + np.log1p(excess), 1 + excess / (1 + excess)

    def events(self, y: Array, extra: Array) -> Array:
        return y

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: Array) -> Array:
        if self.alpha:
            mean = rng.gamma(1 / self.alpha, self.alpha * mean)
        return np.asarray(rng.poisson(mean), float)


@register
class NegativeBinomial(Poisson):
    """Poisson counts whose mean varies between patients as a gamma variable. The design fixes α."""

    name = "negative_binomial"
    needs_alpha = True


@register
class Gamma(PowerVariance):
    """l = −y/μ − log μ, and V = μ²."""

    name = "gamma"
    links: ClassVar[tuple[str, ...]] = ("log", "inverse")
    support = "a positive number"
    power = 2

    @property
    def bend(self) -> float:
        return 1.0 if self.power == 2 and self.link.name == "log" else np.inf

    def admits(self, value: float) -> bool:
        return value > 0

    def log_likelihood(self, eta: Array, y: Array, extra: Array) -> Array:
        return -y / self.link.mean(eta) - self.link.log_mean(eta)

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: Array) -> Array:
        # A very skewed gamma underflows to 0, which is outside the support.
        return np.maximum(rng.gamma(1 / dispersion, dispersion * mean), np.finfo(float).tiny)


@register
class InverseGaussian(Gamma):
    """l = 1/μ − y/(2μ²), and V = μ³."""

    name = "inverse_gaussian"
    power = 3

    @property
    def concave(self) -> bool:
        return self.link.name == "inverse"

    def log_likelihood(self, eta: Array, y: Array, extra: Array) -> Array:
        mean = self.link.mean(eta)
        return (1 - y / (2 * mean)) / mean

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: Array) -> Array:
        return rng.wald(mean, 1 / dispersion)


@register
class CensoredExponential(Family):
    """Right-censored times with mean μ = e^η. With δ the event indicator, l = −δη − y/μ, so u = y/μ − δ.

    The information w = y/μ is the observed one, as censoring times are unknown.
    """

    name = "exponential"
    links: ClassVar[tuple[str, ...]] = ("log",)
    support = "a time, 0 or more"
    extra = "event"
    needs_follow_up = True
    can_separate = True
    measure = "mean time"

    @property
    def bend(self) -> float:
        return 1.0

    def admits(self, value: float) -> bool:
        return value >= 0

    def log_likelihood(self, eta: Array, y: Array, extra: Array) -> Array:
        return -extra * eta - self.weight(eta, y, extra)

    def derivatives(self, eta: Array, y: Array, extra: Array) -> tuple[Array, Array]:
        hazard = self.weight(eta, y, extra)
        return hazard - extra, hazard

    def weight(self, eta: Array, y: Array, extra: Array) -> Array:
        return y * np.exp(-eta)

    def weight_slope(self, eta: Array, extra: Array) -> Array:
        return np.full_like(eta, -1.0)

    def informative(self, y: Array) -> Array:
        return y > 0

    def side(self, y: Array, extra: Array) -> Array:
        return np.where(y > 0, 1 - extra, -extra)

    def pooled_mean(self, y: Array, extra: Array, present: Array) -> Array:
        return (y * present).sum(axis=1) / ((extra * present).sum(axis=1) + 0.5)

    def log_variance(self, eta: Array, follow_up: float | None = None) -> tuple[Array, Array]:
        """The variance is μ²/(1 − exp(−τ/μ)): μ² over the chance of an event within the follow-up τ."""
        assert follow_up is not None
        hazard = follow_up * np.exp(-eta)
        return 2 * eta - np.log(-np.expm1(-hazard)), 2 + hazard / np.expm1(hazard)

    def events(self, y: Array, extra: Array) -> Array:
        return extra

    def sample(self, rng: np.random.Generator, mean: Array, dispersion: Array) -> Array:
        return mean * rng.standard_exponential(mean.shape)
