"""Warnings about which responses have arrived, and which of them the comparisons count."""

import numpy as np

from caraway.design.fields import listing
from caraway.report.analysis import Analysis
from caraway.report.schema import Comparison
from caraway.report.warnings.trial import Warnings
from caraway.stats.inference import unevenness
from caraway.stats.inference.settling import after_window


def about_arrivals(analysis: Analysis) -> Warnings:
    if not analysis.n:
        return
    yield from _about_corrections(analysis)
    if analysis.response.window_days or analysis.response.visit_gap_days:
        yield from _not_counted(analysis)
        yield from _undated(analysis)
        yield from _longer_than_possible(analysis)
    else:
        yield from _uneven_reporting(analysis)
    yield from _uneven_loss(analysis)
    yield from _about_weights(analysis)


def _about_corrections(analysis: Analysis) -> Warnings:
    snapshot = analysis.snapshot
    number = len(snapshot.looks)
    if corrected := snapshot.corrections_since.get(number):
        yield (
            "corrected_since_look",
            f"Since look {number}, responses have been corrected or retracted for {corrected} of its patients. The "
            "look stands on the data that it had, and this report has the new. Compare it with the look's own report.",
        )
    if snapshot.corrected:
        yield (
            "corrected_covariates",
            "This is a sensitivity analysis: it adjusts for the covariates as corrected. That biases a comparison if "
            "a result can decide whose are corrected. The looks use the covariates as randomised.",
        )


def _not_counted(analysis: Analysis) -> Warnings:
    response = analysis.response
    counted = analysis.evidence.cohort
    on_record = response.kind.information(analysis.cohort.responded, analysis.cohort.extra).sum()
    held_back = int(on_record - response.kind.information(counted.responded, counted.extra).sum())
    if response.window_days:
        patients = analysis.n - int(counted.patients.sum())
        left_out = f"{patients} patients, {held_back} of them with a response, whose {response.window_days:g} days"
        left_out += " had not passed" if analysis.snapshot.closed_at else " have not passed"
        is_any = patients > 0
    else:
        left_out = f"the last {response.visit_gap_days:g} days of follow-up, with {held_back} of the events on record"
        is_any = held_back > 0
    if is_any and analysis.snapshot.closed_at:
        yield (
            "closed_early",
            f"The comparisons leave out {left_out} when the trial was closed. Nothing could be entered after that, so "
            "they will never be counted.",
        )
    elif is_any:
        yield (
            "not_yet_counted",
            f"The comparisons and looks leave out {left_out}. To close the trial now would leave them out for good.",
        )


def _undated(analysis: Analysis) -> Warnings:
    if undated := np.isnan(analysis.snapshot.records.randomised_on).sum():
        yield (
            "undated_patients",
            f"No date of randomisation is on record for {undated} of the patients, who were allocated elsewhere. "
            "Their responses are counted as they stand, which can bias the comparisons if they are recent patients. "
            "Give `happened_at` with any others.",
        )


def _longer_than_possible(analysis: Analysis) -> Warnings:
    """Comparisons cut such a time to the gap without a word, and allocation takes it as it is."""
    response = analysis.response
    if not (response.visit_gap_days and response.days_in_unit):
        return
    elapsed = analysis.snapshot.records.days_until(analysis.snapshot.as_of)
    # A time may have been rounded up to a whole unit.
    too_long = analysis.cohort.responded & ((analysis.cohort.y - 1) * response.days_in_unit > elapsed)
    if count := too_long.sum():
        yield (
            "impossible_times",
            f"For {count} of the patients, the time on record is longer than they have been in the trial. Check that "
            f"it was entered in {response.unit}, and correct it.",
        )


def _uneven_reporting(analysis: Analysis) -> Warnings:
    response = analysis.response
    records = analysis.snapshot.records
    cohort = analysis.evidence.cohort
    # Reading every patient's dates would be much of a large report's time.
    if not response.kind.has_follow_ups and (cohort.responded.all() or not any(records.randomised_at)):
        return
    elapsed = records.days_until(analysis.snapshot.as_of)
    if not response.kind.has_follow_ups:
        if unevenness.uneven_delays(cohort, elapsed, records.delays(analysis.outcome))[0] < unevenness.LEVEL:
            yield (
                "uneven_reporting",
                "How soon a response is entered depends on the result or on the arm, so those that are in can mislead. "
                "Amend `response.window_days` to the days after randomisation by which every result is known.",
            )
        return
    # With no unit, patients who were randomised at about the same time are compared by their follow-up alone.
    if response.days_in_unit is None:
        elapsed = np.zeros_like(elapsed)
    if unevenness.uneven_follow_up(cohort, elapsed, response.days_in_unit or 1.0)[0] < unevenness.LEVEL:
        unit = "" if response.days_in_unit else ", and `response.unit` to that of the times"
        yield (
            "uneven_reporting",
            "The last news of patients who are free of the event is older on one arm. If events are entered at once, "
            "that arm looks worse than it is. Amend `response.visit_gap_days` to the longest gap between "
            f"visits{unit}.",
        )


def _uneven_loss(analysis: Analysis) -> Warnings:
    response = analysis.response
    snapshot = analysis.snapshot
    cohort = analysis.evidence.cohort
    censored_times = response.kind.has_follow_ups
    if response.due_days and not censored_times:
        cohort = after_window(cohort, snapshot.records.days_until(snapshot.as_of), response.due_days)
    if not unevenness.uneven_loss(cohort, censored_times)[0] < unevenness.LEVEL:
        return
    if censored_times:
        message = (
            "The arms differ in how many patients are censored, or in which. The comparisons allow in part for "
            "censoring that the covariates explain, and for no other, so they may overstate the evidence. Bring the "
            "follow-up up to date, and if visits differ by arm, set `response.visit_gap_days`."
        )
    else:
        message = (
            "The arms differ in how many responses are missing, or in whose. The comparisons allow for loss that the "
            "covariates explain, and for no other. Seek the missing responses, and if they are only late, set "
            "`response.window_days` to cover the delay."
        )
    yield "uneven_loss", message


def _about_weights(analysis: Analysis) -> Warnings:
    """Whoever checks the figures with a plain analysis should know why they differ."""
    weights = analysis.evidence.weights
    for_responding = (weights.cohort.chance != analysis.evidence.cohort.chance).any()
    if for_responding or (analysis.response.kind.has_follow_ups and weights.uncensored):
        who = "has a response" if for_responding else "is censored"
        yield (
            "weighted_for_loss",
            f"On at least one arm, who {who} seems to depend on the covariates. So the design-based comparisons give "
            "more weight to the remaining patients who are like those lost.",
        )


def about_horizons(analysis: Analysis, compared: list[Comparison]) -> Warnings:
    """For a finding, by a look or by the nominal test, that a reader might carry on to the horizon."""
    if not (analysis.n and analysis.response.horizon):
        return
    rows = [row for look in analysis.snapshot.looks for row in look["comparisons"]]
    crossed = {frozenset((row["arm"], row["versus"])) for row in rows if row["crossed"]}
    early = []
    for row, source in zip(compared, analysis.evidence.survival_comparisons, strict=True):
        is_significant = row.p_value is not None and row.p_value < analysis.design.monitoring.two_sided_alpha
        if (is_significant or frozenset((row.arm, row.versus)) in crossed) and unevenness.before_horizon(source)[0]:
            early.append(f"{row.arm} against {row.versus} only up to {source.followed_to[0]:.3g}")
    if early:
        yield (
            "before_horizon",
            f"The test speaks for {listing(early)}, short of the horizon of {analysis.response.horizon:g}. An arm that "
            "leads early can be behind by then. Claim no more than that, or follow the patients on to the horizon.",
        )
