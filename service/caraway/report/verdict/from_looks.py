"""What the planned looks have concluded."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from caraway.report.look_schema import Look, LookComparison
from caraway.report.verdict.findings import CROSSINGS, ArmVerdict, Conclusion, SeriesVerdict, StoppingEstimate

#: An arm, its comparator and its subgroup.
HypothesisName = tuple[str, str, str | None]


def name_of(hypothesis: ArmVerdict | LookComparison) -> HypothesisName:
    return hypothesis.arm, hypothesis.versus, hypothesis.subgroup


def rows_about(verdict: ArmVerdict, looks: Sequence[Look]) -> list[tuple[Look, LookComparison]]:
    return [(look, row) for look in looks for row in look.comparisons if name_of(row) == name_of(verdict)]


def by_looks(verdict: ArmVerdict, looks: Sequence[Look]) -> ArmVerdict:
    """A first crossing stands, whatever a later look finds, and even if the test has since been retired."""
    findings = [(look, row) for look, row in rows_about(verdict, looks) if row.decision != "retired"]
    if not findings:
        return replace(verdict, conclusion=Conclusion.RETIRED if verdict.is_retired else Conclusion.UNDECIDED)
    latest, latest_row = findings[-1]
    for look, row in findings:
        if row.crossed:
            return replace(
                verdict,
                conclusion=CROSSINGS[row.decision],
                look=look,
                conflicts={"arm_better", "arm_worse"} <= {other.decision for _, other in findings},
                later_look=None if latest is look else latest,
                is_confirmed=latest_row.decision == row.decision,
            )
    futile_at = next((look for look, row in findings if row.decision == "futile"), None)
    return replace(
        verdict, conclusion=_without_a_crossing(verdict, latest, latest_row), look=latest, futile_at=futile_at
    )


def _without_a_crossing(verdict: ArmVerdict, latest: Look, row: LookComparison) -> Conclusion:
    if verdict.is_retired and not latest.final:
        return Conclusion.RETIRED
    if row.decision == "futile":
        return Conclusion.FUTILE
    if row.z is None and row.estimate is None and verdict.subgroup is not None:
        return Conclusion.TOO_SMALL
    if latest.final:
        return Conclusion.UNTESTED if row.z is None else Conclusion.NOT_SHOWN
    return Conclusion.UNDECIDED


def series_verdicts(arms: Sequence[ArmVerdict], looks: Sequence[Look]) -> list[SeriesVerdict]:
    series = []
    for added_arm in dict.fromkeys(look.arm for look in looks):
        its_looks = [look for look in looks if look.arm == added_arm]
        its_arms = [verdict for verdict in arms if verdict.look and verdict.look.arm == added_arm]
        series.append(SeriesVerdict(its_looks, its_arms))
    return sorted(series, key=lambda each: not any(verdict.is_significant for verdict in each.arms))


def stops(looks: Sequence[Look]) -> dict[HypothesisName, tuple[Look, LookComparison]]:
    """For each test that has stopped, by a crossing or at the final look, where it did. Later looks only repeat it."""
    first: dict[HypothesisName, tuple[Look, LookComparison]] = {}
    for look in looks:
        for row in look.comparisons:
            if row.overall_p_value is not None:
                first.setdefault(name_of(row), (look, row))
    return first


def stopping_estimates(arms: Sequence[ArmVerdict], looks: Sequence[Look]) -> Iterator[StoppingEstimate]:
    """Only those that differ from the plain estimate, which takes an earlier look."""
    verdicts = {name_of(verdict): verdict for verdict in arms}
    for name, (look, row) in stops(looks).items():
        if name in verdicts and any(other.number < look.number and other.arm == look.arm for other in looks):
            yield StoppingEstimate(look, row, verdicts[name])
