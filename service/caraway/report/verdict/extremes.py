"""The best and the worst arm of a trial with no control."""

from collections.abc import Iterator, Sequence

from caraway.design import Design
from caraway.report.look_schema import Look
from caraway.report.schema import Report
from caraway.report.verdict.changes import has_same_data
from caraway.report.verdict.findings import ArmVerdict, Extreme


def extremes(pairs: Sequence[ArmVerdict], report: Report, design: Design, looks: Sequence[Look]) -> Iterator[Extreme]:
    """Of two arms, the verdict on the pair says it all."""
    if design.has_control or len(design.arms) < 3:
        return
    for is_best in (True, False):
        extreme = _at_a_look(is_best, pairs, report, design, looks) or _by_pairs(is_best, pairs, design)
        if extreme:
            yield extreme


def _at_a_look(
    is_best: bool, pairs: Sequence[ArmVerdict], report: Report, design: Design, looks: Sequence[Look]
) -> Extreme | None:
    """The first such finding stands, as a crossing does."""
    found = [look.best if is_best else look.worst for look in looks]
    for look, arm in zip(looks, found, strict=True):
        if arm is not None:
            latest = looks[-1]
            is_same = all(has_same_data(verdict, latest, report, design) for verdict in pairs if arm in verdict.pair)
            is_same = is_same or latest.number in (report.only_settled_since or ())
            return Extreme(
                arm=arm,
                is_best=is_best,
                look=look,
                unconfirmed_at=None if found[-1] == arm else latest,
                changed_since=None if is_same else latest,
            )
    return None


def _by_pairs(is_best: bool, pairs: Sequence[ArmVerdict], design: Design) -> Extreme | None:
    """An arm that is shown to be better than each of the others, or worse."""
    for arm in design.arms:
        extreme = Extreme(arm, is_best)
        if sum(map(extreme.implies, pairs)) == len(design.arms) - 1:
            return extreme
    return None
