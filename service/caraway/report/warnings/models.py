"""Warnings about the models, and about what they say of the arms."""

import numpy as np
from scipy import special

from caraway.design import Continuous
from caraway.design.fields import listing
from caraway.report.analysis import Analysis
from caraway.report.arms import arm_events, arm_responses
from caraway.report.schema import ArmReport, Comparison, OverallEffect, SurvivalComparison
from caraway.report.warnings.trial import Warnings
from caraway.stats.cohort import Question
from caraway.stats.inference import misfit
from caraway.stats.inference.score import AddedVariables

OVERDISPERSED = 1.2
#: For every check of the model. They are many, and should seldom cry wolf.
LEVEL = 0.01
#: Below this many events in an arm, simulation finds the Wald tests liberal: see docs/explanation/calibration.md.
FEW_EVENTS = 100
#: In the design-based standard errors. Both estimates use the same patients, so chance seldom parts them so far.
DISAGREEMENT = 1.5


def about_fits(analysis: Analysis, arms: list[ArmReport]) -> Warnings:
    in_the_fit = arm_responses(analysis, analysis.fitted.cohort)
    for arm, responses in zip(arms, in_the_fit, strict=True):
        yield from _about_one_fit(arm, responses)
    if analysis.response.kind.extra_field == "exposure":
        yield from _overdispersion(analysis)


def about_steering(analysis: Analysis, arms: list[ArmReport]) -> Warnings:
    """Of a further outcome that steers. They have a code of their own, as the others are read as the primary's."""
    name = analysis.response.label or analysis.outcome
    for _, message in about_fits(analysis, arms):
        yield "steering_model", f"Of the outcome that steers, “{name}”: {message}"


def _about_one_fit(arm: ArmReport, responses: int) -> Warnings:
    unidentified = [coefficient.term for coefficient in arm.coefficients if coefficient.estimate is None]
    if not responses:
        lacking = "settled responses" if arm.responded else "responses"
        yield "no_responses", f"Arm {arm.name} has no {lacking}, so nothing is estimated for it yet."
    elif arm.estimator is None:
        yield "no_fit", f"The model of arm {arm.name} could not be fitted. Check its data for extreme values."
    elif unidentified:
        yield (
            "unidentified",
            f"In arm {arm.name} the responses do not identify {listing(unidentified)}: a level has not "
            "been seen there yet, or covariates are constant or collinear.",
        )
    if arm.estimator == "firth":
        yield (
            "firth",
            f"Arm {arm.name} has no maximum likelihood estimate (separation), so Firth's penalised fit is "
            "used. Its Wald intervals are rough.",
        )
    if any(coefficient.estimate is not None and coefficient.std_error is None for coefficient in arm.coefficients):
        yield "no_variance", f"Arm {arm.name} has too few responses, or too extreme ones, for standard errors."
    if arm.dispersion == 0:
        yield "zero_dispersion", f"The model fits arm {arm.name} exactly, so its standard errors are 0."


def _overdispersion(analysis: Analysis) -> Warnings:
    """Pearson's χ² = Σ (y − μ̂)²/V(μ̂) of each fit, against its responses less its rank."""
    samples = analysis.fitted.samples
    model = analysis.fitted.model
    fit = analysis.fitted.fit
    rows = samples.rows()
    eta = samples.predictors(fit)
    chi_square = rows.total(model.family.pearson(eta, rows.y, rows.extra))
    freedom = rows.count - rows.rank
    testable = (freedom > 0) & (fit.estimator[0] > 0)
    large = chi_square > OVERDISPERSED * freedom
    significant = special.chdtrc(freedom, chi_square) < LEVEL
    effect = "The sandwich variance allows for it." if model.sandwich else "The model's standard errors are too small."
    for group in np.flatnonzero(testable & large & significant):
        where = "the joint model" if model.common else f"arm {analysis.design.arms[group]}"
        ratio = chi_square[group] / freedom[group]
        yield "overdispersion", f"Counts are overdispersed in {where}: Pearson's χ²/df is {ratio:.2f}. {effect}"


def about_effects(
    analysis: Analysis, arms: list[ArmReport], compared: list[Comparison], effects: list[OverallEffect]
) -> Warnings:
    unestimated = [effect.arm for effect in effects if effect.estimate is None]
    if analysis.n and unestimated:
        yield (
            "no_effect_estimate",
            f"The model has no effect for {listing(unestimated)} yet: it needs that arm's and the control's fitted "
            "mean for every enrolled patient.",
        )
    if all(effect.p_value is None and effect.score_p_value is None for effect in effects):
        return
    yield from _misfit(analysis)
    if analysis.design.response.kind.compares_hazards:
        yield from _extrapolation(analysis, arms)
    for question, effect, comparison in zip(analysis.evidence.questions, effects, compared, strict=True):
        yield from _about_one_effect(analysis, question, effect, comparison)
    yield from _few_events(analysis)


def _extrapolation(analysis: Analysis, arms: list[ArmReport]) -> Warnings:
    counted = analysis.evidence.cohort
    longest = counted.y.max(where=counted.responded, initial=0.0)
    if beyond := [arm.name for arm in arms if (arm.standardised_mean or 0) > longest]:
        yield (
            "extrapolated_mean",
            f"The model's mean time on {listing(beyond)} lies beyond the longest follow-up, {longest:.6g}. It "
            "rests on the hazard staying constant after that, which no data show. Read the restricted means.",
        )


def _about_one_effect(
    analysis: Analysis, question: Question, effect: OverallEffect, comparison: Comparison
) -> Warnings:
    gap = _disagreement(analysis, question, effect, comparison)
    if gap > DISAGREEMENT:
        yield (
            "model_disagrees",
            f"For {effect.arm} the model's estimate lies {gap:.1f} standard errors from the design-based one. "
            "Rely on the design-based one, which does not need the model to be right.",
        )
    at_odds = (effect.score_z or 0) * (effect.estimate or 0) < 0
    if at_odds and (effect.score_p_value or 0) < analysis.design.monitoring.two_sided_alpha:
        yield (
            "opposite_directions",
            f"For {effect.arm} the score test finds a difference from control, but in the other direction than "
            "the standardised effect. That suggests an arm that is better for some patients and worse for "
            "others: read the comparisons by stratum.",
        )


def _misfit(analysis: Analysis) -> Warnings:
    added = AddedVariables(analysis.evidence.samples, analysis.evidence.fit)
    statistic = analysis.design.monitoring.statistic
    advice = "Rely on the design-based comparisons, which do not suffer from it."
    if statistic != "design_based":
        advice += f" This trial's looks use the {statistic} test, which does."
    drift_p_value = misfit.drift(added, analysis.n)
    if drift_p_value < LEVEL:
        message = (
            f"Responses drift with the order of enrolment ({_p_statement(drift_p_value)}), which can bias the model's "
            f"effects and tests. {advice}"
        )
        if analysis.snapshot.phases["imported"]:
            message += " For imported patients, that needs their ratio to have been fixed."
        yield "drift", message
    if faults := _faults_of_shape(analysis, added):
        yield "poor_fit", f"The model fits badly: {'; '.join(faults)}. {advice}"


def _faults_of_shape(analysis: Analysis, added: AddedVariables) -> list[str]:
    design = analysis.design
    straight = [
        covariate.name for covariate in design.covariates if isinstance(covariate, Continuous) and not covariate.knots
    ]
    faults = []
    for name in straight:
        values = analysis.evidence.cohort.x[0, :, design.terms.index(name)]
        # Bonferroni's correction, over the covariates that are checked.
        p_value = len(straight) * misfit.curvature(added, values)
        if p_value < LEVEL:
            faults.append(f"it misses a curve in {name} ({_p_statement(p_value)})")
    if design.response.kind.compares_hazards:
        p_value = misfit.changing_hazard(added)
        if p_value < LEVEL:
            faults.append(f"the hazard is not constant over time ({_p_statement(p_value)})")
    return faults


def _p_statement(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _disagreement(analysis: Analysis, question: Question, effect: OverallEffect, comparison: Comparison) -> float:
    """How far the model's estimate lies from the design-based one, in the latter's standard errors.

    To set like against like, the model's mean times μ (2, n) are restricted to the same horizon τ: μ(1 − exp(−τ/μ)).
    """
    if effect.estimate is None or comparison.estimate is None or comparison.std_error is None:
        return 0.0
    modelled = effect.estimate
    if isinstance(comparison, SurvivalComparison) and comparison.horizon:
        eta = analysis.evidence.model.predictors(analysis.evidence.fit, analysis.evidence.cohort.x)[0]
        means = np.exp(eta.T[question.sides])
        restricted = means * -np.expm1(-comparison.horizon / means)
        on_control, on_arm = restricted.mean(axis=1)
        modelled = float(on_arm - on_control)
    return abs(modelled - comparison.estimate) / comparison.std_error


def _few_events(analysis: Analysis) -> Warnings:
    responses = arm_responses(analysis, analysis.evidence.cohort)
    events = arm_events(analysis, analysis.evidence.cohort)
    if events is None:
        return
    counted = "events"
    if analysis.design.response.kind.is_proportion:
        events = np.minimum(events, responses - events)
        counted = "patients with the rarer response"
    # An arm with no responses has a warning of its own.
    events = np.where(responses, events, np.inf)
    if events.min() < FEW_EVENTS:
        message = (
            f"Arm {analysis.design.arms[events.argmin()]} has {events.min():.0f} {counted}. Below {FEW_EVENTS}, "
            "the model's intervals and Wald tests are rough."
        )
        if analysis.snapshot.phases["adaptive"]:
            message += " After adaptive allocation they tend to overstate the evidence."
        yield "few_events", message
