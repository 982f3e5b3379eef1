"""Each arm's model."""

import numpy as np

from caraway.report.analysis import Analysis
from caraway.report.schema import ArmReport, Coefficient
from caraway.stats.distributions import critical_value
from caraway.stats.linalg import Array
from caraway.stats.models.model import ESTIMATORS


def joint_variance(analysis: Analysis, arms: slice = slice(None)) -> Array:
    """n Cov(θ̂) over some arms, NaN in the rows and columns of what is not identified."""
    known = np.isfinite(analysis.model.coefficients(analysis.fit)[0]) & analysis.covariance.known[0, :, None]
    loadings = np.where(known[:, :, None], analysis.covariance.theta[0], np.nan)[arms]
    loadings = loadings.reshape(-1, loadings.shape[-1])
    return analysis.n * loadings @ loadings.T


def arm_events(analysis: Analysis) -> Array | None:
    cohort = analysis.cohort
    events = analysis.model.family.events(cohort.y, cohort.extra)
    return None if events is None else cohort.by_arm(events * cohort.responded, analysis.model.arms)[0]


def arm_reports(analysis: Analysis, gradient: Array, means: Array) -> list[ArmReport]:
    model = analysis.model
    fit = analysis.fit
    covariance = analysis.covariance
    n = analysis.n
    estimates = model.coefficients(fit)[0]
    errors = np.where(np.isfinite(estimates), covariance.standard_errors()[0], np.nan)
    margins = errors * critical_value(covariance.freedom[0])[:, None]
    events = arm_events(analysis)
    reports = []
    for k, name in enumerate(analysis.design.arms):
        variance = joint_variance(analysis, slice(k, k + 1))
        estimator = ESTIMATORS[fit.estimator[0, model.group[k]]] if analysis.responded[k] else None
        coefficients = [
            Coefficient(term=term, estimate=value, std_error=error, lower=value - margin, upper=value + margin)
            for term, value, error, margin in zip(
                analysis.design.terms, estimates[k], errors[k], margins[k], strict=True
            )
        ]
        report = ArmReport.of(
            name=name,
            enrolled=analysis.enrolled[k],
            responded=analysis.responded[k],
            outstanding=analysis.enrolled[k] - analysis.responded[k],
            events=None if events is None else events[k],
            standardised_mean=means[k],
            estimator=estimator,
            dispersion=fit.dispersion[0, model.group[k]] if estimator else None,
            coefficients=coefficients,
            information=covariance.information[0, k] / n if estimator else None,
            variance=variance,
            arm_scaled_variance=variance * analysis.enrolled[k] / n,
            gradient=gradient[k],
        )
        reports.append(report)
    return reports
