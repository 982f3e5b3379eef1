"""The rules that are smooth functions of the fitted models."""

from typing import Any

import numpy as np

from caraway.stats.allocation.rules.adaptive import SmoothRule
from caraway.stats.allocation.rules.base import Layout, SettingError, Settings, register
from caraway.stats.linalg import Array
from caraway.stats.models.links import LINKS


@register
class Softmax(SmoothRule):
    """R_k ∝ exp(T z_k), where z is η signed so that larger is better."""

    name = "softmax"

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        self.gain = layout.sign * float(settings["strength"])

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        return {"strength": layout.family.usual_strength, **super().defaults(layout, given)}

    @property
    def steepness(self) -> float:
        return abs(self.gain) / 4

    def scores(self, eta: Array) -> tuple[Array, Array]:
        return self.gain * eta, np.full_like(eta, self.gain)


@register
class Ratio(Softmax):
    """R_k ∝ G(T z_k), with G the logistic or the normal distribution function."""

    name = "ratio"

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        return {**super().defaults(layout, given), "g": "logistic"}

    @property
    def steepness(self) -> float:
        return abs(self.gain) / 4 if self.settings["g"] == "logistic" else np.inf

    def scores(self, eta: Array) -> tuple[Array, Array]:
        g = LINKS["logit" if self.settings["g"] == "logistic" else "probit"]
        z = self.gain * eta
        return g.log_mean(z), self.gain * g.relative_slope(z)


@register
class Probit(Softmax):
    """R_k = Φ(T(z_k − z_other))."""

    name = "probit"

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        if len(layout.active) != 2:
            raise SettingError("rule", f"probit compares exactly two arms, and the design has {len(layout.active)}")

    @property
    def steepness(self) -> float:
        return abs(self.gain) / np.sqrt(2 * np.pi)

    def scores(self, eta: Array) -> tuple[Array, Array]:
        phi = LINKS["probit"]
        lead = self.gain * (eta - eta[..., ::-1])
        return phi.log_mean(lead), self.gain * (phi.relative_slope(lead) + phi.hazard(lead))


@register
class Neyman(SmoothRule):
    """R_k ∝ √s_k, where s_k is the variance that a patient on arm k brings to the contrast."""

    name = "neyman"
    dispersion_slope = 0.5

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        censored = {"follow_up": None} if layout.family.extra == "event" else {}
        return {"contrast": "mean", **censored, **super().defaults(layout, given)}

    @property
    def steepness(self) -> float:
        family = self.layout.family
        # An estimated dispersion moves the shares too. Otherwise |c| is largest for censored times, and at most 2.
        return 0.5 if np.isfinite(family.bend) and not family.estimates_dispersion else np.inf

    def scores(self, eta: Array) -> tuple[Array, Array]:
        family = self.layout.family
        value, slope = family.log_variance(eta, self.settings.get("follow_up"))
        if self.settings["contrast"] == "link":
            value = value - 2 * family.link.log_slope(eta)
            slope = slope - 2 * family.link.curvature(eta)
        return value / 2, slope / 2


@register
class Rsihr(Neyman):
    """R_k ∝ √(s_k/c_k), where c_k is the expected harm (Rosenberger, Stallard, Ivanova, Harper and Ricks)."""

    name = "rsihr"

    def scores(self, eta: Array) -> tuple[Array, Array]:
        value, slope = super().scores(eta)
        harm, harm_slope = self.layout.family.log_harm(eta, self.layout.higher_is_better)
        return value - harm / 2, slope - harm_slope / 2
