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
    cohort = (snapshot.whole or snapshot).cohort
    closed = snapshot.status == "closed"
    for planned in next_looks(analysis.design, snapshot.looks, cohort, closed, snapshot.dropped):
        name = "The final look" if planned.final else f"The look planned at {planned.information_fraction:.0%}"
        name += f" for {planned.arm}" if planned.arm else ""
        if planned.due:
            yield "look_due", f"{name} is due. Reading this report does not take it."


def about_data(analysis: Analysis) -> Warnings:
    n = analysis.n
    waiting = analysis.n - int(analysis.responded.sum())
    if analysis.design.test:
        yield "practice_trial", "This is a practice trial. Its patients are not real."
    if not n:
        yield "no_patients", "Nobody is enrolled yet."
    yield from _outlying(analysis)
    if unknown := [f"{name} for {each.sum()}" for name, each in analysis.snapshot.unknown.items() if each.any()]:
        yield (
            "unknown_covariates",
            f"Not yet known: {listing(unknown)} of the patients. The model uses the design's stand-in value for them, "
            "which can blur its coefficients. The design-based comparisons do not need the true ones.",
        )
    if waiting > MANY_OUTSTANDING * n:
        yield (
            "outstanding_responses",
            (
                f"{waiting} of {n} responses are outstanding. The comparisons take them to be missing at random within "
                "each arm, and Σ̂ is only a guide."
            ),
        )
    if analysis.design.censored and waiting > MANY_WITHOUT_FOLLOW_UP * n:
        yield (
            "missing_follow_up",
            (
                f"{waiting} of {n} patients have no follow-up on record. Reporting only events biases every result "
                "toward short times: record a censored time for everyone who is still free of the event."
            ),
        )


def _outlying(analysis: Analysis) -> Warnings:
    response = analysis.design.response
    if response.family == "binomial" or response.levels:
        return
    values = analysis.cohort.y[analysis.cohort.responded]
    low, high = response.usual_range(values)
    if len(far := values[(values < low) | (values > high)]):
        shown = listing((f"{value:.6g}".replace("-", "−") for value in sorted(set(far.tolist()))), 5)
        yield (
            "outlying_response",
            (
                f"{'One response lies' if len(far) == 1 else f'{len(far)} responses lie'} far from the others, or "
                f"outside the declared range: {shown}. A slip or a code for a missing value misleads both allocation "
                "and this report. Correct it, or if it is right, declare a range that holds it."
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
        dropped += (
            f" and added {listing(added)}"
            if (added := [each.name for each in analysis.design.added_arms or ()])
            else ""
        )
        yield (
            "amended_allocation",
            (
                f"An amendment changed the allocation{dropped}. The target, and Σ̂ where there is one, are those of the "
                "present rule, as if it had always applied. Intervals and p-values do not allow for a change "
                "prompted by interim results."
            ),
        )
    if added_arms := analysis.design.added_arms:
        plan = analysis.design.monitoring
        yield (
            "added_alpha",
            f"An added arm is tested with an alpha of its own. Over all the arms, the looks' chance of a false finding "
            f"is therefore up to {100 * (plan.alpha + sum(each.alpha or 0 for each in added_arms)):.3g}%.",
        )
    changed = {name for each in snapshot.amendments if each["enrolled"] for name in each["changes"]}
    if sizes := " and ".join(sorted(changed & {"max_patients", "max_events"})):
        yield (
            "amended_size",
            f"An amendment changed {sizes}. If unblinded results prompted it, the type I error is not protected.",
        )
    counts = {mark.replace("_", " "): len(patients) for mark, patients in snapshot.marked.items() if patients}
    if counts:
        fate = (
            f"{snapshot.excluded} are left out of this report"
            if snapshot.excluded
            else "all are analysed as randomised"
        )
        yield "deviations", f"Patients on record as {', '.join(f'{k}: {v}' for k, v in counts.items())}; {fate}."
