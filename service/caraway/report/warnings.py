"""Everything that a reader should know before trusting the numbers. docs/report.md lists the codes."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from caraway.design.fields import listing
from caraway.report.analysis import Analysis
from caraway.report.arms import arm_events
from caraway.report.proportions import why_no_band
from caraway.report.schema import ArmReport, OverallEffect
from caraway.stats.allocation.rules import AdaptiveRule
from caraway.stats.distributions import two_sided
from caraway.stats.inference.score import drift

Warnings = Iterator[tuple[str, str]]

MANY_OUTSTANDING = 0.2
MANY_WITHOUT_FOLLOW_UP = 0.1
OVERDISPERSED, OVERDISPERSION_LEVEL = 1.2, 0.01
DRIFT_LEVEL = 0.01
#: Below this many events in an arm, simulation finds the tests liberal: see docs/calibration.md.
FEW_EVENTS = 100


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
    samples, model = analysis.samples, analysis.model
    rows = samples.rows()
    eta = samples.predictors(analysis.fit)
    chi_square, freedom = rows.total(model.family.pearson(eta, rows.y, rows.extra)), rows.count - rows.rank
    high = (chi_square > OVERDISPERSED * freedom) & (special.chdtrc(freedom, chi_square) < OVERDISPERSION_LEVEL)
    for group in np.flatnonzero(high & (freedom > 0) & (analysis.fit.estimator[0] > 0)):
        where = "the joint model" if model.common else f"arm {analysis.design.arms[group]}"
        effect = (
            "The sandwich variance allows for it." if model.sandwich else "Standard errors and p-values are too small."
        )
        ratio = chi_square[group] / freedom[group]
        yield "overdispersion", f"Counts are overdispersed in {where}: Pearson's χ²/df is {ratio:.2f}. {effect}"


def about_data(analysis: Analysis) -> Warnings:
    n, waiting = analysis.n, analysis.n - int(analysis.responded.sum())
    if not n:
        yield "no_patients", "Nobody is enrolled yet."
    if waiting > MANY_OUTSTANDING * n:
        yield "outstanding_responses", f"{waiting} of {n} responses are outstanding, so Σ̂ is only a guide."
    if analysis.design.censored and waiting > MANY_WITHOUT_FOLLOW_UP * n:
        yield (
            "missing_follow_up",
            (
                f"{waiting} of {n} patients have no follow-up on record. Reporting only events biases the fit toward "
                "short times: record a censored time for everyone who is still free of the event."
            ),
        )


def about_allocation(analysis: Analysis) -> Warnings:
    snapshot = analysis.snapshot
    if isinstance(snapshot.rule, AdaptiveRule):
        if not snapshot.adaptive:
            yield "burn_in", f"Allocation does not adapt until every arm has {analysis.design.burn_in} responses."
        undefined = int((~analysis.proportions.defined).sum())
        if snapshot.phases["fallback"] or (undefined and (snapshot.adaptive or undefined < analysis.n)):
            yield (
                "fallback",
                (
                    f"At the present fit the rule cannot be evaluated for {undefined} of the {analysis.n} enrolled. "
                    f"Such patients get equal probabilities, as {snapshot.phases['fallback']} have so far."
                ),
            )
    if analysis.n and (reason := why_no_band(snapshot)):
        yield "no_band", f"There is no band around the observed proportions, as {reason}."


def about_conduct(analysis: Analysis) -> Warnings:
    snapshot = analysis.snapshot
    if snapshot.rule_changes:
        dropped = f" and dropped {listing(snapshot.dropped)}" if snapshot.dropped else ""
        yield (
            "amended_allocation",
            (
                f"An amendment changed the allocation{dropped}. The target and Σ̂ are those of the present rule, "
                "as if it had always applied. Intervals and p-values do not allow for a change "
                "prompted by interim results."
            ),
        )
    if any("max_patients" in each["changes"] and each["enrolled"] for each in snapshot.amendments):
        yield (
            "amended_size",
            ("An amendment changed max_patients. If unblinded results prompted it, the type I error is not protected."),
        )
    counts = {mark.replace("_", " "): len(patients) for mark, patients in snapshot.marked.items() if patients}
    if counts:
        fate = (
            f"{snapshot.excluded} are left out of this report"
            if snapshot.excluded
            else "all are analysed as randomised"
        )
        yield "deviations", f"Patients on record as {', '.join(f'{k}: {v}' for k, v in counts.items())}; {fate}."


def about_inference(analysis: Analysis, effects: list[OverallEffect]) -> Warnings:
    if analysis.n and (unknown := [effect.arm for effect in effects if effect.estimate is None]):
        yield (
            "no_effect_estimate",
            (
                f"The effect of {listing(unknown)} is not estimated yet: it needs that arm's and the control's fitted "
                "mean for every enrolled patient."
            ),
        )
    if all(effect.p_value is None and effect.score_p_value is None for effect in effects):
        return
    p = two_sided(drift(analysis.samples, analysis.fit, analysis.n))[0]
    if p < DRIFT_LEVEL:
        yield (
            "drift",
            (
                f"Responses drift with the order of enrolment (p = {p:.2g}). That can bias the effects, and the Wald "
                "and score tests with them. The re-randomisation test stays valid."
            ),
        )
    for effect in effects:
        if (effect.score_z or 0) * (effect.estimate or 0) < 0 and (effect.score_p_value or 0) < 0.05:
            yield (
                "opposite_directions",
                (
                    f"For {effect.arm} the score test finds a difference from control, but in the other direction than "
                    "the standardised effect. That suggests an arm that is better for some patients and worse for "
                    "others: read the effects by stratum."
                ),
            )
    yield from _few_events(analysis)
    yield (
        "nominal_p_values",
        (
            "The p-values and intervals are nominal: they do not allow for repeated looks. Reading the report spends "
            "no alpha; a planned look does."
        ),
    )


def _few_events(analysis: Analysis) -> Warnings:
    events, binary = arm_events(analysis), analysis.design.response.family == "binomial"
    if events is None:
        return
    events = np.where(analysis.responded, np.minimum(events, analysis.responded - events) if binary else events, np.inf)
    if events.min() < FEW_EVENTS:
        counted = "patients with the rarer response" if binary else "events"
        adaptive = " After adaptive allocation they tend to overstate the evidence." * bool(
            analysis.snapshot.phases["adaptive"]
        )
        yield (
            "few_events",
            (
                f"Arm {analysis.design.arms[events.argmin()]} has {events.min():.0f} {counted}. Below {FEW_EVENTS}, "
                f"intervals and Wald tests are rough.{adaptive} The score test is the better guide."
            ),
        )
