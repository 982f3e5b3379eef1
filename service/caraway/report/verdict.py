"""What a report concludes. Pages and the terminal put it in words, and judge nothing again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from caraway.design import Design
from caraway.report import look_schema
from caraway.report.look_schema import Look
from caraway.report.schema import Comparison, Report, SurvivalComparison

#: In each of the two arms. With fewer, p is rough: 3 of 3 against 0 of 3 gives 0.083, and Fisher's exact test 0.1.
FEWEST_FOR_A_VERDICT = 10


class VerdictBasis(Enum):
    """What the conclusions rest on, or why there are none."""

    LOOKS = auto()
    #: With no plan, while the trial is open.
    ANYTIME_INTERVALS = auto()
    #: With no plan, once the trial is closed.
    SINGLE_TEST = auto()
    NO_LOOK_YET = auto()
    NO_RESPONSES = auto()
    TOO_FEW_RESPONSES = auto()
    #: From a coded report, where what the looks found would name the control.
    WITHHELD = auto()


class Conclusion(Enum):
    BETTER = auto()
    WORSE = auto()
    #: The test and the estimate point opposite ways, as where survival curves cross.
    DIFFERS = auto()
    NON_INFERIOR = auto()
    FUTILE = auto()
    #: The last test that there will be found nothing.
    NOT_SHOWN = auto()
    #: The last test that there will be could not be made.
    UNTESTED = auto()
    UNDECIDED = auto()


CROSSINGS = {
    "arm_better": Conclusion.BETTER,
    "arm_worse": Conclusion.WORSE,
    "arms_differ": Conclusion.DIFFERS,
    "non_inferior": Conclusion.NON_INFERIOR,
}


@dataclass(frozen=True)
class Thresholds:
    """What one comparison's p-values are held against."""

    #: For a look's overall p-value, with the plan's sides.
    alpha: float
    #: The same on two sides. An interval that allows for stopping is at one less this.
    two_sided_alpha: float
    #: For the report's `adjusted_p_value`, which is two-sided.
    nominal_alpha: float
    #: Whether that p-value is Holm's, over several arms.
    after_holm: bool
    #: Whether the arm was added, and so has an alpha beside the plan's.
    is_own: bool


@dataclass(frozen=True)
class ArmVerdict:
    comparison: Comparison
    thresholds: Thresholds
    conclusion: Conclusion
    #: The look whose finding stands: the first that crossed a boundary, or else the latest.
    look: Look | None = None
    #: Whether looks have crossed both the boundary of benefit and that of harm.
    conflicts: bool = False
    #: The latest look at the arm, if it came after the first crossing, and whether it found the same.
    later_look: Look | None = None
    is_confirmed: bool = False

    @property
    def arm(self) -> str:
        return self.comparison.arm

    @property
    def is_significant(self) -> bool:
        return self.conclusion in CROSSINGS.values()


@dataclass(frozen=True)
class SeriesVerdict:
    """Of the arms that are looked at together: the first arms, or one that was added."""

    looks: list[Look]
    arms: list[ArmVerdict]


@dataclass(frozen=True)
class ChangedData:
    """An arm on which the looks have concluded, and whose data are no longer those of the latest."""

    verdict: ArmVerdict
    since: Look
    #: What the report's own data would show, if they were tested once with no allowance for looks.
    nominal: Conclusion

    @property
    def undermines(self) -> bool:
        return self.verdict.is_significant and self.nominal is not self.verdict.conclusion


@dataclass(frozen=True)
class StoppingEstimate:
    """An arm's estimate, allowing for the looks before the one at which it stopped."""

    look: Look
    comparison: look_schema.LookComparison
    thresholds: Thresholds


@dataclass(frozen=True)
class HeterogeneityVerdict:
    """Of the arm whose effect depends most clearly on the covariates."""

    arm: str
    p_value: float
    after_holm: bool
    is_significant: bool


@dataclass(frozen=True)
class TrialVerdict:
    basis: VerdictBasis
    is_final: bool
    #: One for each comparison, in the design's order.
    arms: list[ArmVerdict]
    #: Those with a crossing first, and otherwise in the order of their first looks.
    series: list[SeriesVerdict]
    #: The looks that departed from the plan, which put the error rate in doubt.
    deviations: list[Look]
    stopping_estimates: list[StoppingEstimate]
    heterogeneity: HeterogeneityVerdict | None
    changed: list[ChangedData]
    #: Whether the report is a sensitivity analysis, without some of the patients whom the looks had.
    excludes_patients: bool
    #: The arms that get no more patients. The control may be one.
    dropped: list[str]
    #: Under a one-sided plan, whose looks cannot find harm: the arms that are nominally worse than the control.
    seem_harmful: list[str]


def reach_verdict(report: Report, design: Design, looks: Sequence[Look]) -> TrialVerdict:
    """`looks` are those taken by the report's ledger position."""
    basis = _basis(report, design, looks)
    arms = [_judge(comparison, basis, report, design, looks) for comparison in report.comparisons or ()]
    return TrialVerdict(
        basis=basis,
        is_final=report.status == "closed",
        arms=arms,
        series=_series(arms, looks) if basis is VerdictBasis.LOOKS else [],
        deviations=[look for look in looks if look.deviation],
        stopping_estimates=_stopping_estimates(design, looks),
        heterogeneity=_heterogeneity(report, design),
        changed=[change for verdict in arms if (change := _changed_data(verdict, report, design))],
        excludes_patients=sum(arm.randomised for arm in report.flow or ()) > report.enrolled,
        dropped=_dropped(report),
        seem_harmful=[verdict.arm for verdict in arms if _seems_harmful(verdict, design)],
    )


def _dropped(report: Report) -> list[str]:
    """Those at which the amended rule aims no patients at all."""
    was_amended = any(warning.code == "amended_allocation" for warning in report.warnings)
    if not was_amended or report.allocation.target is None:
        return []
    return [arm.name for arm, share in zip(report.arms, report.allocation.target, strict=True) if share == 0]


def _basis(report: Report, design: Design, looks: Sequence[Look]) -> VerdictBasis:
    if looks and not looks[-1].comparisons:
        return VerdictBasis.WITHHELD
    if not report.responded:
        return VerdictBasis.NO_RESPONSES
    if looks:
        return VerdictBasis.LOOKS
    if design.monitoring.margin or design.planned_information:
        return VerdictBasis.NO_LOOK_YET
    if report.status != "closed":
        return VerdictBasis.ANYTIME_INTERVALS
    on_control, *on_others = (arm.responded for arm in report.arms)
    if min(on_control, max(on_others)) < FEWEST_FOR_A_VERDICT:
        return VerdictBasis.TOO_FEW_RESPONSES
    return VerdictBasis.SINGLE_TEST


def _thresholds(design: Design, arm: str) -> Thresholds:
    series = design.series_of(arm)
    hypothesis = design.hypothesis_of(arm)
    return Thresholds(
        alpha=series.alpha / len(series.hypotheses),
        two_sided_alpha=hypothesis.two_sided_alpha,
        nominal_alpha=design.monitoring.as_two_sided(series.alpha),
        after_holm=len(series.hypotheses) > 1,
        is_own=hypothesis.added,
    )


def _judge(
    comparison: Comparison, basis: VerdictBasis, report: Report, design: Design, looks: Sequence[Look]
) -> ArmVerdict:
    thresholds = _thresholds(design, comparison.arm)
    if basis is VerdictBasis.LOOKS:
        return _by_looks(comparison, thresholds, looks)
    if basis is VerdictBasis.ANYTIME_INTERVALS:
        conclusion = _by_anytime_interval(comparison, design)
    elif basis is VerdictBasis.SINGLE_TEST:
        responses = report.arms[design.arms.index(comparison.arm)].responded
        conclusion = _by_single_test(comparison, design, thresholds, responses)
    else:
        conclusion = Conclusion.UNDECIDED
    return ArmVerdict(comparison, thresholds, conclusion)


def _by_looks(comparison: Comparison, thresholds: Thresholds, looks: Sequence[Look]) -> ArmVerdict:
    """An arm's first crossing stands, whatever a later look finds."""
    findings = [(look, row) for look in looks for row in look.comparisons if row.arm == comparison.arm]
    if not findings:
        return ArmVerdict(comparison, thresholds, Conclusion.UNDECIDED)
    latest, latest_row = findings[-1]
    for look, row in findings:
        if row.crossed:
            conflicts = {"arm_better", "arm_worse"} <= {other.decision for _, other in findings}
            later_look = None if latest is look else latest
            is_confirmed = latest_row.decision == row.decision
            conclusion = CROSSINGS[row.decision]
            return ArmVerdict(comparison, thresholds, conclusion, look, conflicts, later_look, is_confirmed)
    if latest_row.decision == "futile":
        conclusion = Conclusion.FUTILE
    elif latest.final:
        conclusion = Conclusion.UNTESTED if latest_row.z is None else Conclusion.NOT_SHOWN
    else:
        conclusion = Conclusion.UNDECIDED
    return ArmVerdict(comparison, thresholds, conclusion, latest)


def _by_anytime_interval(comparison: Comparison, design: Design) -> Conclusion:
    lower = comparison.anytime_lower
    upper = comparison.anytime_upper
    if lower is None or upper is None or lower <= 0 <= upper:
        return Conclusion.UNDECIDED
    return _which_way(comparison, design, is_larger=lower > 0)


def _by_single_test(comparison: Comparison, design: Design, thresholds: Thresholds, responses: int) -> Conclusion:
    if comparison.z is None or comparison.adjusted_p_value is None or responses < FEWEST_FOR_A_VERDICT:
        return Conclusion.UNTESTED
    return _nominal_difference(comparison, design, thresholds)


def _which_way(comparison: Comparison, design: Design, is_larger: bool) -> Conclusion:
    """For an arm whose responses are shown to be larger than the control's, or smaller."""
    if comparison.is_at_odds:
        return Conclusion.DIFFERS
    return Conclusion.BETTER if is_larger == (design.direction > 0) else Conclusion.WORSE


def _changed_data(verdict: ArmVerdict, report: Report, design: Design) -> ChangedData | None:
    """An undecided arm's data are meant to change."""
    latest = verdict.later_look or verdict.look
    if latest is None or verdict.conclusion is Conclusion.UNDECIDED:
        return None
    if _has_same_estimates(latest, verdict.comparison, report):
        return None
    return ChangedData(verdict, latest, _nominal_conclusion(verdict, design))


def _has_same_estimates(look: Look, comparison: Comparison, report: Report) -> bool:
    row = next(row for row in look.comparisons if row.arm == comparison.arm)
    if look.statistic != "design_based":
        effect = next(effect for effect in report.effects if effect.arm == comparison.arm)
        return _is_same(row.estimate, effect.estimate)
    ratio = comparison.hazard_ratio if isinstance(comparison, SurvivalComparison) else None
    if ratio and row.hazard_ratio and not _is_same(row.hazard_ratio, ratio):
        return False
    return _is_same(row.estimate, comparison.estimate)


def _is_same(then: float | None, now: float | None) -> bool:
    if then is None or now is None:
        return then is now
    return math.isclose(then, now, rel_tol=1e-5, abs_tol=1e-9)


def _nominal_conclusion(verdict: ArmVerdict, design: Design) -> Conclusion:
    comparison = verdict.comparison
    if design.monitoring.margin:
        is_within = _is_within_margin(comparison, design, design.monitoring.margin)
        return Conclusion.NON_INFERIOR if is_within else Conclusion.NOT_SHOWN
    return _nominal_difference(verdict.comparison, design, verdict.thresholds)


def _seems_harmful(verdict: ArmVerdict, design: Design) -> bool:
    if design.monitoring.sides != 1 or verdict.look is None or verdict.is_significant:
        return False
    return _nominal_difference(verdict.comparison, design, verdict.thresholds) is Conclusion.WORSE


def _nominal_difference(comparison: Comparison, design: Design, thresholds: Thresholds) -> Conclusion:
    p_value = comparison.adjusted_p_value
    if comparison.z is None or p_value is None or p_value > thresholds.nominal_alpha:
        return Conclusion.NOT_SHOWN
    return _which_way(comparison, design, is_larger=comparison.z > 0)


def _is_within_margin(comparison: Comparison, design: Design, margin: float) -> bool:
    """Whether the nominal interval's worse end is."""
    larger_is_better = design.direction > 0
    if isinstance(comparison, SurvivalComparison):
        if larger_is_better:
            return (comparison.hazard_ratio_upper or math.inf) < margin
        return (comparison.hazard_ratio_lower or 0) > min(margin, 1 / margin)
    worse_end = comparison.lower if larger_is_better else comparison.upper
    return worse_end is not None and design.direction * worse_end > -margin


def _series(arms: Sequence[ArmVerdict], looks: Sequence[Look]) -> list[SeriesVerdict]:
    series = []
    for added_arm in dict.fromkeys(look.arm for look in looks):
        its_looks = [look for look in looks if look.arm == added_arm]
        its_arms = [verdict for verdict in arms if verdict.look and verdict.look.arm == added_arm]
        series.append(SeriesVerdict(its_looks, its_arms))
    return sorted(series, key=lambda each: not any(verdict.is_significant for verdict in each.arms))


def stops(looks: Sequence[Look]) -> dict[str, tuple[Look, look_schema.LookComparison]]:
    """For each arm that has stopped, by a crossing or at the final look, where it did. Later looks only repeat it."""
    first: dict[str, tuple[Look, look_schema.LookComparison]] = {}
    for look in looks:
        for row in look.comparisons:
            if row.overall_p_value is not None:
                first.setdefault(row.arm, (look, row))
    return first


def _stopping_estimates(design: Design, looks: Sequence[Look]) -> list[StoppingEstimate]:
    """Only those that differ from the plain estimate, which takes an earlier look."""
    estimates = []
    for look, row in stops(looks).values():
        if any(other.number < look.number and other.arm == look.arm for other in looks):
            estimates.append(StoppingEstimate(look, row, _thresholds(design, row.arm)))
    return estimates


def _heterogeneity(report: Report, design: Design) -> HeterogeneityVerdict | None:
    p_values = {
        comparison.arm: comparison.heterogeneity_p_value
        for comparison in report.comparisons or ()
        if comparison.heterogeneity_p_value is not None
    }
    if not p_values:
        return None
    arm = min(p_values, key=p_values.__getitem__)
    # Holm's first step.
    p_value = min(1.0, p_values[arm] * len(p_values))
    return HeterogeneityVerdict(
        arm=arm,
        p_value=p_value,
        after_holm=len(p_values) > 1,
        is_significant=p_value <= design.monitoring.two_sided_alpha,
    )
