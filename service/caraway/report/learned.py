"""The learned rule: what the trial would now give to whom, and what choosing so has gained."""

import numpy as np

from caraway.design import Design
from caraway.report.analysis import Analysis
from caraway.report.rule_groups import rule_groups
from caraway.report.schema import LearnedRule, RuleGain, RuleGroup
from caraway.stats.allocation.rules.base import eligible
from caraway.stats.inference.learned import LEAST_SCORED, best_arms, gains
from caraway.stats.linalg import Array

TOO_FEW = (
    "Too few patients have been allocated by a fit and have responded. The burn-in does not count, nor do patients "
    f"who were allocated elsewhere, and a gain over an arm needs {LEAST_SCORED} such responses on it."
)


def learned_rule(analysis: Analysis) -> tuple[LearnedRule | None, str | None]:
    """The rule, or why there is none. A design with no covariates has neither."""
    design = analysis.design
    if not design.covariates:
        return None, None
    if obstacle := _obstacle(design):
        return None, obstacle
    past_fits = analysis.snapshot.past_fits
    if not any(past_fits.fits):
        return None, TOO_FEW if design.allocation.update_every else _uses_no_fit(design)

    cohort = analysis.cohort
    predicted = _means(analysis, past_fits.predictors(design, cohort.x[0]))
    found = gains(cohort, predicted[:, None], design.direction, design.response.kind.extra_field == "exposure")
    if np.isnan(found.estimate).all():
        return None, TOO_FEW
    alpha = design.monitoring.two_sided_alpha
    estimate = found.estimate[:, 0]
    margin = found.margin(alpha)[:, 0]
    over_each_arm = [
        RuleGain.of(
            versus=arm,
            patients=found.included[k].sum(),
            estimate=estimate[k],
            std_error=found.std_error[k, 0],
            lower=estimate[k] - margin[k],
            upper=estimate[k] + margin[k],
        )
        for k, arm in enumerate(design.arms)
    ]
    rule = LearnedRule.of(
        patients=found.patients[0],
        gains=over_each_arm,
        personalising_helps=bool(found.personalising_helps(alpha)[0]),
        groups=_present_rule(analysis),
    )
    return rule, None


def _obstacle(design: Design) -> str | None:
    if design.response.kind.compares_hazards:
        return "The gain from choosing each patient's arm is not estimated for censored times."
    if design.model.common:
        return "The design's model has common slopes, so it always finds one arm best for every patient."
    return None


def _uses_no_fit(design: Design) -> str:
    return (
        f"The {design.allocation.rule} rule allocates without a fit, so no prediction was recorded before each "
        "patient. Judging the last fit on the patients that made it would overstate its gain."
    )


def _means(analysis: Analysis, eta: Array) -> Array:
    """(K, n) from predictors (n, K)."""
    return np.where(np.isnan(eta.T), np.nan, analysis.model.family.link.mean(eta.T))


def _present_rule(analysis: Analysis) -> list[RuleGroup]:
    """By the latest fit, among the arms that are still open, for the enrolled patients that it can choose for."""
    design = analysis.design
    cohort = analysis.cohort
    predicted = _means(analysis, analysis.model.predictors(analysis.fit, cohort.x)[0])
    not_dropped = np.array([arm not in analysis.snapshot.dropped for arm in design.arms])
    is_open = eligible(cohort.barred[0], np.arange(len(design.arms))) & not_dropped
    choice = best_arms(design.direction * predicted, is_open.T)
    has_choice = choice.any(axis=0)
    if not has_choice.any():
        return []
    return rule_groups(design, cohort.x[0, has_choice], cohort.levels[0, has_choice], choice[:, has_choice])
