"""The closed report, with all else that its page shows."""

from dataclasses import dataclass

from caraway.design import Design
from caraway.report.curves import ReportCurves
from caraway.report.look_schema import Look
from caraway.report.pooled import OpenReport
from caraway.report.schema import Report
from caraway.report.verdict import TrialVerdict


@dataclass(frozen=True)
class IllustratedReport:
    report: Report
    #: In a coded report, the design and the looks have the letters too.
    design: Design
    looks: list[Look]
    #: Of the plan's hypotheses, even where the report and the curves compare with another arm.
    verdict: TrialVerdict
    curves: ReportCurves
    pooled: OpenReport
    coded: bool
    #: When it was asked for, and the time up to which it has the data.
    produced: str | None
    cut_off: str
