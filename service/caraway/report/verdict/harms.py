"""Harms to which a committee's eye is drawn. The plan does not test them, so they conclude nothing."""

from collections.abc import Iterator, Sequence

from caraway.design import Design
from caraway.report.schema import Comparison, OutcomeArm, OutcomeReport, Report
from caraway.report.verdict.findings import HarmSignal
from caraway.report.verdict.from_data import FEWEST_FOR_A_VERDICT


def harm_signals(report: Report, design: Design) -> list[HarmSignal]:
    """At the design's level, nominally. The subgroups share it, and add only what does not show in everyone."""
    alpha = design.monitoring.two_sided_alpha
    signals = []
    for outcome in report.outcomes or ():
        if not outcome.harm:
            continue
        in_everyone = list(_signals(outcome, None, outcome.arms, outcome.comparisons, alpha, design))
        signals += in_everyone
        seen = {(signal.worse.arm, signal.better.arm) for signal in in_everyone}
        subgroups = outcome.subgroups or ()
        for subgroup in subgroups:
            here = _signals(outcome, subgroup.name, subgroup.arms, subgroup.comparisons, alpha / len(subgroups), design)
            signals += [signal for signal in here if (signal.worse.arm, signal.better.arm) not in seen]
    return signals


def can_be_judged(arms: Sequence[OutcomeArm]) -> bool:
    return all(arm.counted >= FEWEST_FOR_A_VERDICT for arm in arms)


def _signals(
    outcome: OutcomeReport,
    subgroup: str | None,
    arms: Sequence[OutcomeArm],
    comparisons: Sequence[Comparison],
    alpha: float,
    design: Design,
) -> Iterator[HarmSignal]:
    counts = {arm.arm: arm for arm in arms}
    higher_is_worse = design.outcome(outcome.name).better == "lower"
    for comparison in comparisons:
        arm = counts[comparison.arm]
        other = counts[comparison.versus]
        excess = _clear_excess(comparison, alpha)
        if excess and can_be_judged([arm, other]):
            worse, better = (arm, other) if (excess > 0) == higher_is_worse else (other, arm)
            yield HarmSignal(outcome.name, subgroup, worse, better, comparison)


def _clear_excess(comparison: Comparison, alpha: float) -> float:
    """Positive if the arm's responses are clearly the larger, negative if the smaller, and otherwise 0."""
    if comparison.z is not None and comparison.p_value is not None:
        return comparison.z if comparison.p_value <= alpha else 0.0
    # Every patient on one arm has had it and none on the other, which leaves no variance for a test.
    means = {round(mean, 6) for mean in (comparison.mean, comparison.control_mean) if mean is not None}
    return (comparison.estimate or 0.0) if means == {0, 1} else 0.0
