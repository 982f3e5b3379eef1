"""Warnings about the models, and about what they say of the arms."""

import numpy as np
from scipy import special

from caraway.design import Continuous
from caraway.design.fields import listing
from caraway.report.analysis import Analysis
from caraway.report.arms import arm_events
from caraway.report.schema import ArmReport, Comparison, OverallEffect, SurvivalComparison
from caraway.report.warnings.trial import Warnings
from caraway.stats.inference import misfit
from caraway.stats.inference.score import AddedVariables

OVERDISPERSED = 1.2
#: For every check of the model. They are many, and should seldom cry wolf.
LEVEL = 0.01
#: Below this many events in an arm, simulation finds the Wald tests liberal: see docs/calibration.md.
FEW_EVENTS = 100
#: In the design-based standard errors. Both estimates use the same patients, so chance seldom parts them so far.
DISAGREEMENT = 1.5


def about_fits(analysis: Analysis, arms: list[ArmReport]) -> Warnings:
    for arm in arms:
        unknown = [each.term for each in arm.coefficients if each.estimate is None]
        if not arm.responded:
            yield "no_responses", f"Arm {arm.name} has no responses, so nothing is estimated for it yet."
        elif arm.estimator is None:
            yield "no_fit", f"The model of arm {arm.name} could not be fitted. Check its data for extreme values."
        elif unknown:
            yield (
                "unidentified",
                (
                    f"In arm {arm.name} the responses do not identify {listing(unknown)}: a level has not "
                    "been seen there yet, or covariates are constant or collinear."
                ),
            )
        if arm.estimator == "firth":
            yield (
                "firth",
                (
                    f"Arm {arm.name} has no maximum likelihood estimate (separation), so Firth's penalised fit is "
                    "used. Its Wald intervals are rough."
                ),
            )
        if any(each.estimate is not None and each.std_error is None for each in arm.coefficients):
            yield "no_variance", f"Arm {arm.name} has too few responses, or too extreme ones, for standard errors."
        if arm.dispersion == 0:
            yield "zero_dispersion", f"The model fits arm {arm.name} exactly, so its standard errors are 0."
    if analysis.model.family.extra == "exposure":
        yield from _overdispersion(analysis)


def _overdispersion(analysis: Analysis) -> Warnings:
    samples = analysis.samples
    model = analysis.model
    rows = samples.rows()
    eta = samples.predictors(analysis.fit)
    chi_square = rows.total(model.family.pearson(eta, rows.y, rows.extra))
    freedom = rows.count - rows.rank
    high = (chi_square > OVERDISPERSED * freedom) & (special.chdtrc(freedom, chi_square) < LEVEL)
    for group in np.flatnonzero(high & (freedom > 0) & (analysis.fit.estimator[0] > 0)):
        where = "the joint model" if model.common else f"arm {analysis.design.arms[group]}"
        effect = (
            "The sandwich variance allows for it." if model.sandwich else "The model's standard errors are too small."
        )
        ratio = chi_square[group] / freedom[group]
        yield "overdispersion", f"Counts are overdispersed in {where}: Pearson's χ²/df is {ratio:.2f}. {effect}"


def about_effects(
    analysis: Analysis, arms: list[ArmReport], compared: list[Comparison], effects: list[OverallEffect]
) -> Warnings:
    if analysis.n and (unknown := [effect.arm for effect in effects if effect.estimate is None]):
        yield (
            "no_effect_estimate",
            (
                f"The model has no effect for {listing(unknown)} yet: it needs that arm's and the control's fitted "
                "mean for every enrolled patient."
            ),
        )
    if all(effect.p_value is None and effect.score_p_value is None for effect in effects):
        return
    yield from _misfit(analysis)
    if analysis.design.censored:
        longest = analysis.cohort.y.max(where=analysis.cohort.responded, initial=0.0)
        if beyond := [arm.name for arm in arms if (arm.standardised_mean or 0) > longest]:
            yield (
                "extrapolated_mean",
                (
                    f"The model's mean time on {listing(beyond)} lies beyond the longest follow-up, {longest:.6g}. It "
                    "rests on the hazard staying constant after that, which no data show. Read the restricted means."
                ),
            )
    for k, (effect, comparison) in enumerate(zip(effects, compared, strict=True), 1):
        if (gap := _disagreement(analysis, k, effect, comparison)) > DISAGREEMENT:
            yield (
                "model_disagrees",
                (
                    f"For {effect.arm} the model's estimate lies {gap:.1f} standard errors from the design-based one. "
                    "Rely on the design-based one, which does not need the model to be right."
                ),
            )
        if (effect.score_z or 0) * (effect.estimate or 0) < 0 and (
            effect.score_p_value or 0
        ) < analysis.design.monitoring.two_sided_alpha:
            yield (
                "opposite_directions",
                (
                    f"For {effect.arm} the score test finds a difference from control, but in the other direction than "
                    "the standardised effect. That suggests an arm that is better for some patients and worse for "
                    "others: read the comparisons by stratum."
                ),
            )
    yield from _few_events(analysis)


def _misfit(analysis: Analysis) -> Warnings:
    design = analysis.design
    added = AddedVariables(analysis.samples, analysis.fit)
    statistic = design.monitoring.statistic
    looks = "" if statistic == "design_based" else f" This trial's looks use the {statistic} test, which does."
    rely = f"Rely on the design-based comparisons, which do not suffer from it.{looks}"
    if (p := misfit.drift(added, analysis.n)) < LEVEL:
        proviso = (
            (" For imported patients, that needs their ratio to have been fixed.")
            if (analysis.snapshot.phases["imported"])
            else ""
        )
        yield (
            "drift",
            (
                f"Responses drift with the order of enrolment ({_p(p)}), which can bias the model's effects and tests. "
                f"{rely}{proviso}"
            ),
        )
    names = [each.name for each in design.covariates if isinstance(each, Continuous) and not each.knots]
    curves = {
        name: len(names) * misfit.curvature(added, analysis.cohort.x[0, :, design.terms.index(name)]) for name in names
    }
    faults = [f"it misses a curve in {name} ({_p(p)})" for name, p in curves.items() if p < LEVEL]
    if design.censored and (p := misfit.changing_hazard(added)) < LEVEL:
        faults.append(f"the hazard is not constant over time ({_p(p)})")
    if faults:
        yield "poor_fit", f"The model fits badly: {'; '.join(faults)}. {rely}"


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _disagreement(analysis: Analysis, arm: int, effect: OverallEffect, comparison: Comparison) -> float:
    if effect.estimate is None or comparison.estimate is None or comparison.std_error is None:
        return 0.0
    modelled = effect.estimate
    if isinstance(comparison, SurvivalComparison) and comparison.horizon:
        # Like with like: the model's means, restricted to the same horizon.
        means = np.exp(analysis.model.predictors(analysis.fit, analysis.cohort.x)[0].T[[0, arm]])
        modelled = float(np.diff((means * -np.expm1(-comparison.horizon / means)).mean(axis=1))[0])
    return abs(modelled - comparison.estimate) / comparison.std_error


def _few_events(analysis: Analysis) -> Warnings:
    events = arm_events(analysis)
    binary = analysis.design.response.family == "binomial"
    if events is None:
        return
    events = np.where(analysis.responded, np.minimum(events, analysis.responded - events) if binary else events, np.inf)
    if events.min() < FEW_EVENTS:
        counted = "patients with the rarer response" if binary else "events"
        adaptive = (
            (" After adaptive allocation they tend to overstate the evidence.")
            if (analysis.snapshot.phases["adaptive"])
            else ""
        )
        yield (
            "few_events",
            (
                f"Arm {analysis.design.arms[events.argmin()]} has {events.min():.0f} {counted}. Below {FEW_EVENTS}, "
                f"the model's intervals and Wald tests are rough.{adaptive}"
            ),
        )
