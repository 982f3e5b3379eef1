"""Links, written as the mean μ(η) and its derivatives, and kept on the log scale where tails underflow."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from caraway.stats.linalg import Array


class LinkFunction(ABC):
    """η = g(μ). Every method works element by element, on an array of any shape."""

    name: ClassVar[str]
    increasing: ClassVar[bool] = True
    #: False where η carries the response's units.
    unitless: ClassVar[bool] = True

    @abstractmethod
    def predictor(self, mean: Array) -> Array:
        """η = g(μ)."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """μ(η)."""

    @abstractmethod
    def log_slope(self, eta: Array) -> Array:
        """log |μ′(η)|."""

    @abstractmethod
    def curvature(self, eta: Array) -> Array:
        """μ″(η)/μ′(η)."""

    def slope(self, eta: Array) -> Array:
        """μ′(η)."""
        size = np.exp(self.log_slope(eta))
        return size if self.increasing else -size

    def log_mean(self, eta: Array) -> Array:
        """log μ."""
        return np.log(self.mean(eta))

    def log_complement(self, eta: Array) -> Array:
        """log(1 − μ), for probabilities."""
        return np.log1p(-self.mean(eta))

    def relative_slope(self, eta: Array) -> Array:
        """d log μ/dη."""
        return self.slope(eta) / self.mean(eta)

    def hazard(self, eta: Array) -> Array:
        """−d log(1 − μ)/dη, for probabilities."""
        return np.exp(self.log_slope(eta) - self.log_complement(eta))


class IdentityLink(LinkFunction):
    """μ = η."""

    name = "identity"
    unitless = False

    def predictor(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array) -> Array:
        return eta

    def log_slope(self, eta: Array) -> Array:
        return np.zeros_like(eta)

    def curvature(self, eta: Array) -> Array:
        return np.zeros_like(eta)


class LogLink(LinkFunction):
    """μ = e^η."""

    name = "log"

    def predictor(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def log_mean(self, eta: Array) -> Array:
        return eta

    def log_slope(self, eta: Array) -> Array:
        return eta

    def relative_slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def curvature(self, eta: Array) -> Array:
        return np.ones_like(eta)


class InverseLink(LinkFunction):
    """μ = 1/η."""

    name = "inverse"
    increasing = False
    unitless = False

    def predictor(self, mean: Array) -> Array:
        return 1 / mean

    def mean(self, eta: Array) -> Array:
        # Only positive responses use this link, so a mean that is not positive is no mean at all.
        return np.where(eta > 0, 1 / eta, np.nan)

    def log_slope(self, eta: Array) -> Array:
        return -2 * np.log(eta)

    def curvature(self, eta: Array) -> Array:
        return -2 / eta


class LogitLink(LinkFunction):
    """μ = 1/(1 + e^−η), so μ′ = μ(1 − μ). Logs and slopes go by e^−|η|, which cannot overflow."""

    name = "logit"

    def predictor(self, mean: Array) -> Array:
        return special.logit(mean)

    def mean(self, eta: Array) -> Array:
        # In place: a simulation spends more time here than anywhere else.
        odds = np.exp(-eta)
        odds += 1
        return np.divide(1, odds, out=odds if odds.ndim else None)

    def log_mean(self, eta: Array) -> Array:
        return np.minimum(eta, 0.0) - np.log1p(np.exp(-np.abs(eta)))

    def log_complement(self, eta: Array) -> Array:
        return self.log_mean(-eta)

    def log_slope(self, eta: Array) -> Array:
        return 2 * self.log_mean(eta) - eta

    def slope(self, eta: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def relative_slope(self, eta: Array) -> Array:
        return self.mean(-eta)

    def hazard(self, eta: Array) -> Array:
        return self.mean(eta)

    def curvature(self, eta: Array) -> Array:
        return 1 - 2 * self.mean(eta)


class ProbitLink(LinkFunction):
    """μ = Φ(η), the normal distribution function."""

    name = "probit"

    def predictor(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def log_mean(self, eta: Array) -> Array:
        return special.log_ndtr(eta)

    def log_complement(self, eta: Array) -> Array:
        return special.log_ndtr(-eta)

    def log_slope(self, eta: Array) -> Array:
        return -0.5 * (eta * eta + np.log(2 * np.pi))

    def relative_slope(self, eta: Array) -> Array:
        return self.hazard(-eta)

    def hazard(self, eta: Array) -> Array:
        """Φ′(η)/(1 − Φ(η)), by erfcx(t) = e^(t²) erfc(t), as far out both would underflow."""
        return np.sqrt(2 / np.pi) / special.erfcx(eta / np.sqrt(2))

    def curvature(self, eta: Array) -> Array:
        return -eta


class ComplementaryLogLogLink(LinkFunction):
    """μ = 1 − exp(−e^η)."""

    name = "cloglog"

    def predictor(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-self.hazard(eta))

    def log_mean(self, eta: Array) -> Array:
        # Down there μ is e^η to the last digit, and would soon underflow.
        return np.where(eta < -40, eta, np.log(self.mean(eta)))

    def log_complement(self, eta: Array) -> Array:
        return -self.hazard(eta)

    def log_slope(self, eta: Array) -> Array:
        return eta - self.hazard(eta)

    def relative_slope(self, eta: Array) -> Array:
        return np.exp(self.log_slope(eta) - self.log_mean(eta))

    def hazard(self, eta: Array) -> Array:
        # μ is 1 to the last digit long before the cap, which keeps 0 × ∞ out of the sums.
        return np.exp(np.minimum(eta, 200.0))

    def curvature(self, eta: Array) -> Array:
        return 1 - self.hazard(eta)


LINKS: dict[str, LinkFunction] = {
    link.name: link
    for link in (IdentityLink(), LogLink(), InverseLink(), LogitLink(), ProbitLink(), ComplementaryLogLogLink())
}
