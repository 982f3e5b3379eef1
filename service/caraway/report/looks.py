"""What a look finds."""

import math
from typing import Any

import numpy as np

from caraway.errors import LookNotPlanned, LooksFinished, NoNewInformation
from caraway.report.analysis import Analysis
from caraway.report.comparisons import standardise
from caraway.stats.boundaries import next_boundary, spent


@np.errstate(all="ignore")
def assess(analysis: Analysis, final: bool) -> dict[str, Any]:
    design, cohort, earlier = analysis.design, analysis.cohort, analysis.snapshot.looks
    if earlier and earlier[-1]["final"]:
        raise LooksFinished
    # Frozen at the first look: an amendment must not rewrite what has been spent.
    planned = earlier[0]["planned_information"] if earlier else design.planned_information
    if planned is None:
        setting = "monitoring.max_events" if design.censored else "max_patients"
        raise LookNotPlanned(f"A look needs the design's {setting}. An amendment can set it.")
    information = int((cohort.responded * cohort.extra if design.censored else cohort.responded).sum())
    if not information or (earlier and information <= earlier[-1]["information"] and not final):
        counted = "events" if design.censored else "responses"
        raise NoNewInformation(f"There are no new {counted} to look at, so no alpha was spent.")
    monitoring, fraction = design.monitoring, information / planned
    final, alpha = final or fraction >= 1, monitoring.alpha / (len(design.arms) - 1)
    history = [(each["information_fraction"], each["boundary"]) for each in earlier]
    boundary = next_boundary(monitoring.spending, alpha, history, fraction, final)
    z = analysis.score_z if monitoring.statistic == "score" else standardise(analysis).difference().z
    higher = design.response.better == "higher"
    return {
        "number": len(earlier) + 1,
        "final": final,
        "information": information,
        "planned_information": planned,
        "information_fraction": fraction,
        "statistic": monitoring.statistic,
        "alpha_spent": alpha if final else spent(monitoring.spending, alpha, fraction),
        "boundary": boundary,
        "comparisons": [
            {"arm": arm, "versus": design.arms[0], **_verdict(value, boundary, higher, final)}
            for arm, value in zip(design.arms[1:], z[0].tolist(), strict=True)
        ],
    }


def _verdict(z: float, boundary: float, higher_is_better: bool, final: bool) -> dict[str, Any]:
    if not math.isfinite(z):
        return {"z": None, "crossed": False, "decision": "not_estimable"}
    if abs(z) < boundary:
        return {"z": z, "crossed": False, "decision": "not_significant" if final else "continue"}
    return {"z": z, "crossed": True, "decision": "arm_better" if (z > 0) == higher_is_better else "arm_worse"}
