"""How far a finding on censored times reaches. Hazards may cross after the follow-up on which it rests."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from caraway.design import Design
from caraway.report.look_schema import Look
from caraway.report.schema import SurvivalComparison
from caraway.report.verdict.findings import CROSSINGS, ArmVerdict, Conclusion, Extreme
from caraway.report.verdict.from_looks import rows_about


def short_of_horizon(times: Iterable[float | None], design: Design) -> float | None:
    """The longest of these follow-ups, unless it reaches the horizon. A look under earlier methods recorded none."""
    longest = max(filter(None, times), default=None)
    horizon = design.response.horizon
    return longest if longest and horizon and longest < horizon else None


def within_follow_up(verdict: ArmVerdict, design: Design, looks: Sequence[Look]) -> ArmVerdict:
    """A later look that finds the same carries the finding on to its own follow-up."""
    comparison = verdict.comparison
    has_direction = verdict.is_significant and verdict.conclusion is not Conclusion.DIFFERS
    if not (has_direction and isinstance(comparison, SurvivalComparison)):
        return verdict
    times = [comparison.followed_to]
    if verdict.look:
        rows = [row for _, row in rows_about(verdict, looks)]
        times = [row.followed_to for row in rows if CROSSINGS.get(row.decision) is verdict.conclusion]
    return replace(verdict, holds_to=short_of_horizon(times, design))


def extreme_within_follow_up(
    extreme: Extreme, pairs: Sequence[ArmVerdict], design: Design, looks: Sequence[Look]
) -> Extreme:
    """It holds as far as the least followed of the arm's pairs."""
    if extreme.look is None:
        limits = [pair.holds_to for pair in pairs if extreme.implies(pair) and pair.holds_to]
        return replace(extreme, holds_to=min(limits, default=None))
    times = [
        min(row.followed_to or 0 for row in look.comparisons if extreme.arm in (row.arm, row.versus))
        for look in looks
        if (look.best if extreme.is_best else look.worst) == extreme.arm
    ]
    return replace(extreme, holds_to=short_of_horizon(times, design))
