"""The versions of the methods. A new look is taken with the newest, and one on record is verified with its own.

To change what a look computes or records, extend the newest class under the next number, and list it in `METHODS`.
"""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from caraway.design import Design
from caraway.design.hypotheses import LookSeries
from caraway.errors import NotEstimable
from caraway.formats.nullable import plain
from caraway.report.advice import add_advice
from caraway.report.analysis import Analysis
from caraway.report.build import build_report
from caraway.report.courses import history_of, own_courses, shared_course
from caraway.report.look_schema import LookComparison
from caraway.report.looks import Assessment, Method, Occasion
from caraway.report.method_1 import Method1
from caraway.report.schedule import RecordedLook, counted_patients
from caraway.report.snapshot import Snapshot
from caraway.stats.cohort import Cohort
from caraway.stats.inference.boundaries import Taken
from caraway.stats.inference.family import NO_ARM, Looked, look_at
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
        add_advice(comparisons, analysis, occasion, [shared_course(occasion)] * len(comparisons))
        return comparisons

    def record(self, look: Assessment) -> RecordedLook:
        futility = plain(look.taken.futility)
        return {**look.essentials(), "futility_boundary": futility, "deviation": look.deviation}

    def checked_in_report(self, analysis: Analysis) -> dict[str, Any]:
        comparisons: dict[str, Any] = {"comparisons": {"__all__": set(self.compared)}}
        checked = build_report(analysis, learns=False).model_dump(
            include={**comparisons, "strata": {"__all__": comparisons}}
        )
        # Its reports did not compare the other arms once the control was dropped.
        return {**checked, "comparisons": checked["comparisons"][: len(analysis.compared)]}


class Method3(Method2):
    """It holds the design-based tails, tests a hazard ratio's margin by its score, and ties times split by rounding.

    It brings subgroups and trials with no control, and counts no patients who came after the control was dropped.
    It adjusts for the covariates as randomised, and counts only the responses that have settled.
    """

    number = 3
    evidence = TemperedEvidence
    corrected = False
    compared = Method2.compared | {"probability_better", "followed_to"}

    def can_test(self, design: Design) -> bool:
        return True

    def counted(self, snapshot: Snapshot) -> Cohort:
        return counted_patients(snapshot.design, snapshot.counted(), snapshot.dropped)

    def assess_on(self, analysis: Analysis, occasion: Occasion) -> Assessment:
        design = analysis.design
        series = occasion.series
        family = series.family(design.claim, design.has_control)
        findings = self.findings(analysis, series)
        looked = look_at(
            family,
            history_of(occasion),
            findings.z,
            findings.estimate,
            np.array([occasion.fraction]),
            series.own_fractions(analysis.evidence.cohort, occasion.planned_information),
            occasion.final,
            retired=np.array([list(map(analysis.snapshot.is_retired, series.hypotheses))]),
        )
        if not looked.taken[0]:
            raise NotEstimable
        comparisons = [_decided(design, series, findings, looked, k) for k in range(len(series.hypotheses))]
        if design.response.kind.compares_hazards:
            _add_follow_up(comparisons, analysis.evidence.about(series.questions))
        if family.has_subgroups:
            add_advice(comparisons, analysis, occasion, own_courses(occasion, looked))
        else:
            add_advice(comparisons, analysis, occasion, [shared_course(occasion)] * len(comparisons))
        return Assessment(
            occasion,
            self.number,
            comparisons,
            taken=Taken(*looked.history.taken[0, -1].tolist()),
            alpha_spent=occasion.alpha_spent(family.unadjusted if family.has_subgroups else series.boundaries),
            best=None if looked.best[0] == NO_ARM else design.arms[looked.best[0]],
            worst=None if looked.worst[0] == NO_ARM else design.arms[looked.worst[0]],
            best_boundary=plain(looked.best_boundary[0]),
        )

    def record(self, look: Assessment) -> RecordedLook:
        return {**super().record(look), **look.ranks(), "as_of": look.occasion.snapshot.stated_date}

    def checked_in_report(self, analysis: Analysis) -> dict[str, Any]:
        comparisons: dict[str, Any] = {"comparisons": {"__all__": set(self.compared)}}
        of_subgroup = dict.fromkeys(("name", "patients", "enrolled", "responded", "closed", "dropped_arms"), True)
        means = {"means": {"__all__": {"arm", "mean", "lower", "upper"}}}
        of_outcome = {"name": True, "arms": True} | comparisons
        checked = {
            **comparisons,
            "strata": {"__all__": comparisons},
            "subgroups": {"__all__": of_subgroup | means | comparisons},
            "ranking": {"__all__": {"arm", "mean", "std_error"}},
            "outcomes": {"__all__": of_outcome | {"responded": True, "subgroups": {"__all__": of_outcome}}},
        }
        return build_report(analysis, learns=False).model_dump(include=checked)


def _decided(design: Design, series: LookSeries, findings: Findings, looked: Looked, place: int) -> LookComparison:
    hypothesis = series.hypotheses[place]
    decision = plain(looked.decision[0, place])
    # A retired test's z would read as evidence, though its patients were chosen by the results.
    z = math.nan if decision == "retired" else findings.z[0, place]
    boundary = looked.boundary[0, place]
    return LookComparison(
        arm=hypothesis.arm,
        versus=hypothesis.comparator,
        subgroup=hypothesis.subgroup,
        z=plain(z),
        estimate=plain(findings.estimate[0, place]),
        crossed=plain(looked.crossed[0, place]),
        decision=decision,
        information_fraction=plain(looked.fractions[0, place]),
        boundary=plain(boundary),
        alpha=plain(series.boundaries.sides * looked.alpha[0, place]),
        probability_better=plain(special.ndtr(design.direction * z)),
        boundary_probability=plain(special.ndtr(boundary)),
    )


def _add_follow_up(comparisons: list[LookComparison], evidence: Evidence) -> None:
    for comparison, contrast in zip(comparisons, evidence.survival_comparisons, strict=True):
        comparison.followed_to = plain(contrast.followed_to[0])


METHODS: dict[int, Method] = {method.number: method for method in (Method1(), Method2(), Method3())}


def newest_method() -> Method:
    return METHODS[max(METHODS)]
