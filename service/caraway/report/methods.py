"""The versions of the methods. A new look is taken with the newest, and one on record is verified with its own.

To change what a look computes or records, extend the newest class under the next number, and list it in `METHODS`.
"""

from typing import Any, ClassVar

from caraway.design.hypotheses import LookSeries
from caraway.formats.nullable import plain
from caraway.report.advice import add_advice
from caraway.report.analysis import Analysis
from caraway.report.build import build_report
from caraway.report.look_schema import LookComparison
from caraway.report.looks import Assessment, Method, Occasion
from caraway.report.method_1 import Method1
from caraway.report.schedule import RecordedLook
from caraway.stats.inference.statistics import Evidence, Findings, TemperedEvidence


class Method2(Method):
    """It compares concurrent patients only, and brings the design-based statistic, margins, futility and advice."""

    number = 2
    statistics = ("design_based", "score", "wald")
    evidence = Evidence
    #: The fields that its reports' comparisons have. One that a report gains later is not on these looks' record.
    compared: ClassVar[frozenset[str]] = frozenset(
        {
            *("arm", "versus", "patients", "estimate", "std_error", "lower", "upper", "mean", "control_mean"),
            *("z", "p_value", "adjusted_p_value", "heterogeneity_p_value", "anytime_lower", "anytime_upper"),
            *("ratio", "ratio_lower", "ratio_upper"),
            *("horizon", "hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"),
            *("win_probability", "win_probability_lower", "win_probability_upper"),
            *("distribution", "control_distribution"),
        }
    )

    def findings(self, analysis: Analysis, series: LookSeries) -> Findings:
        design = analysis.design
        return analysis.evidence.about(series.questions).findings(design.monitoring.statistic, design.null)

    def compare(self, analysis: Analysis, occasion: Occasion) -> list[LookComparison]:
        comparisons = super().compare(analysis, occasion)
        add_advice(comparisons, analysis, occasion)
        return comparisons

    def record(self, look: Assessment) -> RecordedLook:
        futility = plain(look.occasion.taken.futility)
        return {**look.essentials(), "futility_boundary": futility, "deviation": look.deviation}

    def checked_in_report(self, analysis: Analysis) -> dict[str, Any]:
        comparisons: dict[str, Any] = {"comparisons": {"__all__": set(self.compared)}}
        checked = build_report(analysis).model_dump(include={**comparisons, "strata": {"__all__": comparisons}})
        # Its reports did not compare the other arms once the control was dropped.
        return {**checked, "comparisons": checked["comparisons"][: len(analysis.compared)]}


class Method3(Method2):
    """It holds the design-based tails, tests a hazard ratio's margin by its score, and ties times split by rounding."""

    number = 3
    evidence = TemperedEvidence


METHODS: dict[int, Method] = {method.number: method for method in (Method1(), Method2(), Method3())}


def newest_method() -> Method:
    return METHODS[max(METHODS)]
