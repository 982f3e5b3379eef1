"""Warnings about the data, the allocation and the trial's conduct."""

from collections.abc import Iterator

from caraway.design.fields import listing
from caraway.report.analysis import Analysis
from caraway.report.proportions import why_no_band
from caraway.report.schedule import next_looks
from caraway.stats.allocation.rules import AdaptiveRule

#: Each a code and a message.
Warnings = Iterator[tuple[str, str]]

MANY_OUTSTANDING = 0.2
MANY_WITHOUT_FOLLOW_UP = 0.1


def about_looks(analysis: Analysis) -> Warnings:
    snapshot = analysis.snapshot
    for look in snapshot.looks:
        if look["deviation"]:
            reason = f" The reason given: {look['reason']}" if look["reason"] else ""
            yield "look_deviation", f"Look {look['number']} departs from the plan. {look['deviation']}{reason}"
    closed = snapshot.status == "closed"
    for planned in next_looks(analysis.design, snapshot.looks, snapshot.informing, closed, snapshot.dropped):
        if not planned.due:
            continue
        name = "The final look" if planned.final else f"The look planned at {planned.information_fraction:.0%}"
        if planned.arm:
            name += f" for {planned.arm}"
        yield "look_due", f"{name} is due. Reading this report does not take it."


def about_data(analysis: Analysis) -> Warnings:
    counted = analysis.evidence.cohort
    enrolled = int(counted.patients.sum())
    outstanding = enrolled - int(counted.responded.sum())
    if analysis.design.test:
        yield "practice_trial", "This is a practice trial. Its patients are not real."
    if not analysis.n:
        yield "no_patients", "Nobody is enrolled yet."
    yield from _outlying(analysis)
    unknown = [f"{name} for {missing.sum()}" for name, missing in analysis.snapshot.unknown.items() if missing.any()]
    if unknown:
        yield (
            "unknown_covariates",
            f"Not yet known: {listing(unknown)} of the patients. The model uses the design's stand-in value for them, "
            "which can blur its coefficients. The design-based comparisons do not need the true ones.",
        )
    if outstanding > MANY_OUTSTANDING * enrolled:
        yield (
            "outstanding_responses",
            f"{outstanding} of {enrolled} responses are outstanding. The comparisons take them to be missing at random "
            "within each arm, given the covariates, and Σ̂ is only a guide.",
        )
    if analysis.design.response.kind.has_follow_ups and outstanding > MANY_WITHOUT_FOLLOW_UP * enrolled:
        yield (
            "missing_follow_up",
            f"{outstanding} of {enrolled} patients have no follow-up on record. Reporting only events biases every "
            "result toward short times: record a censored time for everyone who is still free of the event.",
        )


def _outlying(analysis: Analysis) -> Warnings:
    response = analysis.design.response
    if response.kind.cell != "number":
        return
    values = analysis.cohort.y[analysis.cohort.responded]
    low, high = response.usual_range(values)
    outliers = values[(values < low) | (values > high)].tolist()
    if outliers:
        subject = "One response lies" if len(outliers) == 1 else f"{len(outliers)} responses lie"
        distinct = [f"{value:.6g}".replace("-", "−") for value in sorted(set(outliers))]
        yield (
            "outlying_response",
            f"{subject} far from the others, or outside the declared range: {listing(distinct, 5)}. A slip or a code "
            "for a missing value misleads both allocation and this report. Correct it, or if it is right, declare a "
            "range that holds it.",
        )


def about_allocation(analysis: Analysis) -> Warnings:
    snapshot = analysis.snapshot
    if isinstance(snapshot.rule, AdaptiveRule):
        if not snapshot.adaptive:
            design = analysis.design
            awaited = (
                f"responses to the outcome {design.allocation.outcome}" if design.allocation.outcome else "responses"
            )
            yield "burn_in", f"Allocation does not adapt until every arm has {design.burn_in} {awaited}."
        undefined = int((~analysis.proportions.defined).sum())
        awaits_first_fit = not snapshot.adaptive and undefined == analysis.n
        if snapshot.phases["fallback"] or (undefined and not awaits_first_fit):
            yield (
                "fallback",
                f"At the present fit the rule cannot be evaluated for {undefined} of the {analysis.n} enrolled. "
                f"Such patients get equal probabilities, as {snapshot.phases['fallback']} have so far.",
            )
    if analysis.n and (reason := why_no_band(snapshot)):
        yield "no_band", f"There is no band around the observed proportions, as {reason}."


def about_amendments(analysis: Analysis) -> Warnings:
    snapshot = analysis.snapshot
    design = analysis.design
    added_arms = design.added_arms or []
    if snapshot.rule_changes:
        change = "changed the allocation"
        if snapshot.dropped:
            change += f" and dropped {listing(snapshot.dropped)}"
        if added_arms:
            change += f" and added {listing(arm.name for arm in added_arms)}"
        yield (
            "amended_allocation",
            f"An amendment {change}. The target, and Σ̂ where there is one, are those of the present rule, as if it "
            "had always applied. Intervals and p-values do not allow for a change prompted by interim results.",
        )
    if added_arms:
        total_alpha = design.monitoring.alpha + sum(arm.alpha or 0 for arm in added_arms)
        yield (
            "added_alpha",
            "An added arm is tested with an alpha of its own. Over all the arms, the looks' chance of a false finding "
            f"is therefore up to {100 * total_alpha:.3g}%.",
        )
    while_running = [amendment for amendment in snapshot.amendments if amendment["enrolled"]]
    changed = {setting for amendment in while_running for setting in amendment["changes"]}
    words = {"max_events": "the planned events", "max_patients": "the planned size"}
    if sizes := " and ".join(words[setting] for setting in words if setting in changed):
        yield (
            "amended_size",
            f"An amendment changed {sizes}. If unblinded results prompted it, the type I error is not protected.",
        )


def about_conduct(analysis: Analysis) -> Warnings:
    snapshot = analysis.snapshot
    counts = [f"{mark.replace('_', ' ')}: {len(patients)}" for mark, patients in snapshot.marked.items() if patients]
    if not counts:
        return
    fate = f"{snapshot.excluded} are left out of this report" if snapshot.excluded else "all are analysed as randomised"
    yield "deviations", f"Patients on record as {', '.join(counts)}; {fate}."
