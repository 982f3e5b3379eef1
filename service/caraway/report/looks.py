"""What a look finds."""

import math
from typing import Any

import numpy as np

from caraway.errors import LookNotPlanned, LooksFinished, NoNewInformation, NotEstimable
from caraway.formats.nullable import plain
from caraway.report.analysis import Analysis
from caraway.report.effects import standardise
from caraway.stats.inference.boundaries import next_boundary, spent
from caraway.stats.inference.score import compare_arms
from caraway.stats.linalg import Array

#: How a look's statistics are computed. A change needs a new number, as `verify` recomputes every look on record.
METHOD = 2


def planned_information(analysis: Analysis) -> int | None:
    """Frozen at the first look: an amendment must not rewrite what has been spent."""
    looks = analysis.snapshot.looks
    return looks[0]["planned_information"] if looks else analysis.design.planned_information


def information(analysis: Analysis) -> int:
    cohort = analysis.cohort
    return int((cohort.responded * cohort.extra if analysis.design.censored else cohort.responded).sum())


def boundary_at(analysis: Analysis, fraction: float, final: bool) -> float:
    design, earlier = (
        analysis.design,
        [(each["information_fraction"], each["boundary"]) for each in analysis.snapshot.looks],
    )
    return next_boundary(design.monitoring.spending, design.alpha_per_comparison, earlier, fraction, final)


def _statistics(analysis: Analysis, method: int) -> tuple[Array, Array]:
    """z and the estimate. Method 1 used every control, concurrent or not, and another floor under the sandwich."""
    statistic, cohort = analysis.design.monitoring.statistic, analysis.cohort
    if method == METHOD:
        return analysis.evidence.z(statistic), analysis.evidence.estimate(statistic)
    effect, everyone = standardise(analysis).difference(), cohort.seen_with(chance=np.ones_like(cohort.chance))
    z = effect.z if statistic == "wald" else compare_arms(analysis.model, everyone, analysis.fit, by_follow_up=False)
    return z, effect.estimate


@np.errstate(all="ignore")
def assess(analysis: Analysis, final: bool, method: int = METHOD) -> dict[str, Any]:
    design, earlier = analysis.design, analysis.snapshot.looks
    if earlier and earlier[-1]["final"]:
        raise LooksFinished
    planned, gained = planned_information(analysis), information(analysis)
    if planned is None:
        setting = "monitoring.max_events" if design.censored else "max_patients"
        raise LookNotPlanned(f"A look needs the design's {setting}. An amendment can set it.")
    if not gained or (earlier and gained <= earlier[-1]["information"] and not final):
        counted = "events" if design.censored else "responses"
        raise NoNewInformation(f"There are no new {counted} to look at, so no alpha was spent.")
    monitoring, fraction = design.monitoring, gained / planned
    final, alpha = final or fraction >= 1, design.alpha_per_comparison
    boundary = boundary_at(analysis, fraction, final)
    z, estimate = _statistics(analysis, method)
    if not np.isfinite(z).any():
        raise NotEstimable
    higher = design.response.better == "higher"
    return {
        "number": len(earlier) + 1,
        "final": final,
        "information": gained,
        "planned_information": planned,
        "information_fraction": fraction,
        "statistic": monitoring.statistic,
        "method": method,
        "alpha_spent": alpha if final else spent(monitoring.spending, alpha, fraction),
        "boundary": boundary,
        "comparisons": [
            {"arm": arm, "versus": design.arms[0], **_verdict(z[0, k], estimate[0, k], boundary, higher, final)}
            for k, arm in enumerate(design.arms[1:])
        ],
    }


def _verdict(z: float, estimate: float, boundary: float, higher_is_better: bool, final: bool) -> dict[str, Any]:
    crossed = abs(z) >= boundary
    if not math.isfinite(z):
        decision = "not_estimable"
    elif not crossed:
        decision = "not_significant" if final else "continue"
    elif z * estimate < 0:
        # The score's sign can mislead under an interaction, and the log-rank test's where survival curves cross.
        decision = "arms_differ"
    else:
        decision = "arm_better" if (z > 0) == higher_is_better else "arm_worse"
    return plain({"z": z, "estimate": estimate, "crossed": crossed, "decision": decision})
