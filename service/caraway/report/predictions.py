"""What the model expects of one patient on each arm."""

import numpy as np
from pydantic import Field

from caraway.design.fields import absent
from caraway.formats.nullable import Number, Part
from caraway.report.analysis import Analysis
from caraway.stats.distributions import critical_value
from caraway.stats.linalg import Array


class ArmPrediction(Part):
    arm: str
    outcome: str | None = Field(None, exclude_if=absent)
    """In a trial with further outcomes, what is predicted: one's name, or `response` for the primary."""
    mean: Number
    """The model's mean for such patients: a risk, a rate at unit exposure, a mean or a mean time."""
    lower: Number
    upper: Number
    """With `lower`, the 95% interval of that mean, and not of one patient's response."""


@np.errstate(all="ignore")
def predictions(analysis: Analysis, x: Array) -> list[ArmPrediction]:
    """g⁻¹(η_k), and g⁻¹(η_k ± t‖xL_k‖), for one row of terms (1, d). L_k is a root of the covariance of θ̂_k."""
    fitted = analysis.fitted
    link = fitted.model.family.link
    covariance = fitted.covariance
    eta = fitted.model.predictors(fitted.fit, x[None])[0, 0]
    terms = fitted.model.own(x[0])
    std_error = np.where(covariance.known[0], np.linalg.norm(terms @ covariance.theta[0], axis=-1), np.nan)
    margin = critical_value(covariance.freedom[0]) * std_error
    mean = np.where(np.isnan(eta), np.nan, link.mean(eta))
    ends = link.mean(np.stack([eta - margin, eta + margin]))
    ends[:, np.isnan(eta + margin)] = np.nan
    lower, upper = np.where(link.slope(eta) < 0, ends[::-1], ends)
    # An end that has passed the pole of an inverse link is unbounded.
    lower = np.where(lower <= mean, lower, np.nan)
    upper = np.where(upper >= mean, upper, np.nan)
    outcome = (analysis.outcome or "response") if analysis.design.outcomes else None
    return [
        ArmPrediction.of(arm=arm, outcome=outcome, mean=mean[k], lower=lower[k], upper=upper[k])
        for k, arm in enumerate(analysis.design.arms)
    ]
