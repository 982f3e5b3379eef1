"""The rules that are smooth functions of the fitted models."""

from typing import Any

import numpy as np

from caraway.stats.allocation.rules.adaptive import SmoothRule
from caraway.stats.allocation.rules.base import Layout, SettingError, Settings, register
from caraway.stats.linalg import Array
from caraway.stats.models.links import LINKS


@register
class Softmax(SmoothRule):
    """R_k ∝ exp(T z_k), where z is η signed so that larger is better and T is the strength (the paper's Section 2.2).

    With a logistic model, two arms and T = 1 it is Rosenberger, Vidyashankar and Agarwal's odds-ratio rule.
    """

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
class RatioRule(Softmax):
    """R_k ∝ G(T z_k), with G the logistic or the normal distribution function (the paper's Section 2.2)."""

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
class ProbitRule(Softmax):
    """R_k = Φ(T(z_k − z_other)). With common slopes it is Bandyopadhyay and Biswas's rule, whose T is our 1/T."""

    name = "probit"

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        if len(layout.active) != 2:
            raise SettingError("rule", f"probit compares exactly two arms, and the design has {len(layout.active)}")

    @property
    def steepness(self) -> float:
        return abs(self.gain) / np.sqrt(2 * np.pi)

    def scores(self, eta: Array) -> tuple[Array, Array]:
        """Each score moves with both predictors, so c_k = TΦ′/(Φ(1 − Φ)) at the lead, which is T(Φ′/Φ + Φ′/(1 − Φ))."""
        phi = LINKS["probit"]
        lead = self.gain * (eta - eta[..., ::-1])
        return phi.log_mean(lead), self.gain * (phi.relative_slope(lead) + phi.hazard(lead))


@register
class Neyman(SmoothRule):
    """R_k ∝ √s_k, which gives the most power at each x.

    s_k = φ_k V(μ_k) is the variance that a patient on arm k brings to the contrast. Where that is on the link's scale,
    the delta method divides it by μ′(η_k)².
    """

    name = "neyman"
    dispersion_slope = 0.5

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        follow_up = {"follow_up": None} if layout.family.needs_follow_up else {}
        return {"contrast": "mean", **follow_up, **super().defaults(layout, given)}

    @property
    def steepness(self) -> float:
        family = self.layout.family
        # An estimated dispersion moves the shares too. Otherwise |c| is largest for censored times, and at most 2.
        return 0.5 if np.isfinite(family.bend) and not family.estimates_dispersion else np.inf

    def scores(self, eta: Array) -> tuple[Array, Array]:
        family = self.layout.family
        log_variance, slope = family.log_variance(eta, self.settings.get("follow_up"))
        if self.settings["contrast"] == "link":
            log_variance = log_variance - 2 * family.link.log_slope(eta)
            slope = slope - 2 * family.link.curvature(eta)
        return log_variance / 2, slope / 2


@register
class Rsihr(Neyman):
    """R_k ∝ √(s_k/c_k), with c_k the expected harm: the least harm for a given power.

    It is Rosenberger, Stallard, Ivanova, Harper and Ricks's rule.
    """

    name = "rsihr"

    def scores(self, eta: Array) -> tuple[Array, Array]:
        score, slope = super().scores(eta)
        log_harm, harm_slope = self.layout.family.log_harm(eta, self.layout.higher_is_better)
        return score - log_harm / 2, slope - harm_slope / 2
