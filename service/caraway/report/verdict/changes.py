"""Whether the data are still those on which the looks concluded."""

import math

from caraway.design import Design
from caraway.report.look_schema import Look
from caraway.report.schema import Report, SurvivalComparison
from caraway.report.verdict.findings import ArmVerdict, ChangedData, Conclusion
from caraway.report.verdict.from_data import nominal_conclusion
from caraway.report.verdict.from_looks import rows_about


def changed_data(verdict: ArmVerdict, report: Report, design: Design) -> ChangedData | None:
    latest = verdict.later_look or verdict.look
    if latest is None or not _is_settled(verdict, latest):
        return None
    if latest.number in (report.only_settled_since or ()):
        # Time passes without anything having changed. It is news only if the finding no longer holds.
        settled = ChangedData(verdict, latest, nominal_conclusion(verdict, design), has_only_settled=True)
        return settled if settled.undermines and not has_same_data(verdict, latest, report, design) else None
    is_same = has_same_data(verdict, latest, report, design)
    change = ChangedData(verdict, latest, nominal_conclusion(verdict, design), is_certain=is_same is not None)
    if is_same is None:
        return change if change.undermines else None
    return None if is_same else change


def _is_settled(verdict: ArmVerdict, latest: Look) -> bool:
    """The data of an open question are meant to change, and those of a retired test are no longer to be judged."""
    if verdict.is_retired and not latest.final:
        return False
    if verdict.conclusion is Conclusion.TOO_SMALL:
        return latest.final
    return verdict.conclusion is not Conclusion.UNDECIDED


def has_same_data(verdict: ArmVerdict, look: Look, report: Report, design: Design) -> bool | None:
    """None if the report cannot tell."""
    comparison = verdict.comparison
    ((_, row),) = rows_about(verdict, [look])
    if look.statistic == "design_based":
        ratio = comparison.hazard_ratio if isinstance(comparison, SurvivalComparison) else None
        if ratio and row.hazard_ratio and not _is_same(row.hazard_ratio, ratio):
            return False
        return _is_same(row.estimate, comparison.estimate)
    if verdict.subgroup is None:
        effect = next(effect for effect in report.effects if {effect.arm, effect.versus} == verdict.pair)
        return _is_same(row.estimate, effect.estimate)
    # The report lacks the model's estimate in a subgroup, so only a change in the amount of data shows.
    return False if look.arm is None and look.information != _information(report, design) else None


def _information(report: Report, design: Design) -> int:
    if design.response.kind.information_unit == "events":
        return round(sum(arm.events_compared or 0 for arm in report.arms))
    return sum(arm.responses_compared for arm in report.arms)


def _is_same(then: float | None, now: float | None) -> bool:
    if then is None or now is None:
        return then is now
    return math.isclose(then, now, rel_tol=1e-5, abs_tol=1e-9)
