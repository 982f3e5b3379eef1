"""Whether a report differs from a look only because time has passed, and more responses have settled."""

from dataclasses import replace

import numpy as np

from caraway.design.hypotheses import LookSeries
from caraway.report.analysis import Analysis
from caraway.report.schedule import RecordedLook, looks_at


def only_settled_since(analysis: Analysis) -> list[int]:
    """The numbers of the latest looks that today's records give again, if they are counted as at the look's date."""
    snapshot = analysis.snapshot
    if not (analysis.waits and analysis.n):
        return []
    numbers = []
    for series in analysis.design.look_series:
        for latest in looks_at(series.added_arm, snapshot.looks)[-1:]:
            is_older = (latest.get("as_of") or snapshot.as_of) < snapshot.as_of
            if is_older and latest["comparisons"] and _is_found_again(analysis, series, latest):
                numbers.append(latest["number"])
    return numbers


def _is_found_again(analysis: Analysis, series: LookSeries, look: RecordedLook) -> bool:
    design = analysis.design
    counted_then = replace(analysis.snapshot, as_of=look["as_of"]).counted()
    findings = design.evidence(counted_then).about(series.questions).findings(look["statistic"], design.null)
    rows = {(row["arm"], row["versus"], row["subgroup"]): row for row in look["comparisons"]}
    for place, hypothesis in enumerate(series.hypotheses):
        row = rows[hypothesis.arm, hypothesis.comparator, hypothesis.subgroup]
        recorded = np.array([row["z"], row["estimate"]], float)
        again = [findings.z[0, place], findings.estimate[0, place]]
        if row["decision"] != "retired" and not np.allclose(recorded, again, atol=1e-9, equal_nan=True):
            return False
    return True
