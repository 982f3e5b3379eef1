"""Each arm's model of one outcome."""

import numpy as np

from caraway.report.analysis import Analysis
from caraway.report.schema import ArmReport, Coefficient
from caraway.stats.cohort import Cohort
from caraway.stats.distributions import critical_value
from caraway.stats.linalg import Array
from caraway.stats.models.model import ESTIMATORS


def joint_variance(analysis: Analysis, arms: slice = slice(None)) -> Array:
    """n Cov(θ̂) = n L Lᵀ over the d coefficients of each of some k arms in turn, (kd, kd).

    L (kd, m) holds the coefficients' loadings. What is not identified has NaN in its row and its column.
    """
    fitted = analysis.fitted
    estimated = np.isfinite(fitted.model.coefficients(fitted.fit)[0])
    identified = estimated & fitted.covariance.known[0, :, None]
    loadings = np.where(identified[:, :, None], fitted.covariance.theta[0], np.nan)[arms]
    loadings = loadings.reshape(-1, loadings.shape[-1])
    return analysis.n * loadings @ loadings.T


def common_variance(analysis: Analysis) -> Array | None:
    """Only with common slopes do the arms' coefficients vary together."""
    return joint_variance(analysis) if analysis.fitted.model.common else None


def arm_responses(analysis: Analysis, cohort: Cohort) -> Array:
    """(K)."""
    return np.bincount(cohort.arm[cohort.responded], minlength=len(analysis.design.arms))


def arm_events(analysis: Analysis, cohort: Cohort) -> Array | None:
    """(K), or None for a family that has no events."""
    events = analysis.response.distribution.events(cohort.y, cohort.extra)
    if events is None:
        return None
    return cohort.by_arm(events * cohort.responded, len(analysis.design.arms))[0]


def _coefficients(analysis: Analysis) -> list[list[Coefficient]]:
    """For each arm, θ̂ ± t SE with the 95% quantile t at that arm's degrees of freedom."""
    fitted = analysis.fitted
    estimates = fitted.model.coefficients(fitted.fit)[0]
    errors = np.where(np.isfinite(estimates), fitted.covariance.standard_errors()[0], np.nan)
    margins = errors * critical_value(fitted.covariance.freedom[0])[:, None]
    lower = estimates - margins
    upper = estimates + margins

    def of_arm(k: int) -> list[Coefficient]:
        return [
            Coefficient(
                term=term, estimate=estimates[k, j], std_error=errors[k, j], lower=lower[k, j], upper=upper[k, j]
            )
            for j, term in enumerate(analysis.terms)
        ]

    return [of_arm(k) for k in range(analysis.model.arms)]


def arm_reports(analysis: Analysis, gradient: Array, means: Array) -> list[ArmReport]:
    """`gradient` is Ĝ (K, K, d), and `means` (K) are the standardised ones."""
    fitted = analysis.fitted
    fit = fitted.fit
    coefficients = _coefficients(analysis)
    events = arm_events(analysis, analysis.cohort)
    in_the_fit = arm_responses(analysis, fitted.cohort)
    counted = arm_responses(analysis, analysis.evidence.cohort) if analysis.waits else None
    counted_events = arm_events(analysis, analysis.evidence.cohort) if analysis.waits else None
    reports = []
    for k, name in enumerate(analysis.design.arms):
        group = fitted.model.group[k]
        variance = joint_variance(analysis, slice(k, k + 1))
        estimator = ESTIMATORS[fit.estimator[0, group]] if in_the_fit[k] else None
        report = ArmReport.of(
            name=name,
            enrolled=analysis.enrolled[k],
            responded=analysis.responded[k],
            outstanding=analysis.enrolled[k] - analysis.responded[k],
            events=None if events is None else events[k],
            counted=None if counted is None else counted[k],
            counted_events=None if counted_events is None else counted_events[k],
            standardised_mean=means[k],
            estimator=estimator,
            dispersion=fit.dispersion[0, group] if estimator else None,
            coefficients=coefficients[k],
            information=fitted.covariance.information[0, k] / analysis.n if estimator else None,
            variance=variance,
            arm_scaled_variance=variance * analysis.enrolled[k] / analysis.n,
            gradient=gradient[k] if analysis.steers else None,
        )
        reports.append(report)
    return reports
