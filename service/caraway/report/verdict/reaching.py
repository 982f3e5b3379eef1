"""From a report and its looks to the verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from caraway.design import Design
from caraway.design.hypotheses import Hypothesis
from caraway.design.subgroups import Closures
from caraway.report.look_schema import Look
from caraway.report.schema import Comparison, Report, SubgroupReport
from caraway.report.verdict import from_data, from_looks
from caraway.report.verdict.changes import changed_data
from caraway.report.verdict.departures import departure
from caraway.report.verdict.extremes import extremes
from caraway.report.verdict.findings import (
    ArmVerdict,
    Conclusion,
    Halt,
    HeterogeneityVerdict,
    SubgroupVerdict,
    Thresholds,
    TrialVerdict,
    VerdictBasis,
)
from caraway.report.verdict.follow_up import extreme_within_follow_up, within_follow_up
from caraway.report.verdict.harms import harm_signals


def reach_verdict(report: Report, design: Design, looks: Sequence[Look]) -> TrialVerdict:
    """`looks` are those taken by the report's ledger position."""
    if report.versus is not None:
        raise ValueError("The verdict is of the plan's own hypotheses, so it needs the report without `versus`.")
    basis = _basis(report, design, looks)
    arms = [_judged(verdict, basis, design, looks) for verdict in _of_the_plan(report, design)]
    arms = [within_follow_up(verdict, design, looks) for verdict in arms]
    best_and_worst = [
        extreme_within_follow_up(extreme, arms, design, looks) for extreme in extremes(arms, report, design, looks)
    ]
    subgroups = report.subgroups or ()
    return TrialVerdict(
        basis=basis,
        is_final=report.status == "closed",
        arms=arms,
        series=from_looks.series_verdicts(arms, looks) if basis is VerdictBasis.LOOKS else [],
        deviations=[look for look in looks if look.deviation],
        departure=departure(arms, best_and_worst, looks),
        stopping_estimates=list(from_looks.stopping_estimates(arms, looks)),
        heterogeneity=_heterogeneity(report, design),
        changed=[change for verdict in arms if (change := changed_data(verdict, report, design))],
        excludes_patients=sum(arm.randomised for arm in report.flow or ()) > report.enrolled,
        corrects_covariates=bool(report.covariates and report.corrected_patients),
        dropped=report.dropped_arms,
        seem_harmful=[verdict for verdict in arms if from_data.seems_harmful(verdict, design)],
        subgroups=[_subgroup_verdict(subgroup, arms) for subgroup in subgroups],
        in_no_subgroup=report.enrolled - sum(subgroup.patients for subgroup in subgroups) if subgroups else 0,
        extremes=best_and_worst,
        outside_the_plan=list(_outside_the_plan(report, design)),
        harm_signals=harm_signals(report, design),
    )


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
    if all(map(from_data.has_too_few, _of_the_plan(report, design))):
        return VerdictBasis.TOO_FEW_RESPONSES
    return VerdictBasis.SINGLE_TEST


def _comparisons(report: Report) -> Iterator[tuple[Comparison, SubgroupReport | None]]:
    for comparison in report.comparisons or ():
        yield comparison, None
    for subgroup in report.subgroups or ():
        for comparison in subgroup.comparisons:
            yield comparison, subgroup


def _of_the_plan(report: Report, design: Design) -> Iterator[ArmVerdict]:
    """Still to be judged. An earlier report lacks the arms that were added since."""
    rows = {
        (comparison.arm, comparison.versus, subgroup.name if subgroup else None): (comparison, subgroup)
        for comparison, subgroup in _comparisons(report)
    }
    for hypothesis in design.hypotheses:
        if row := rows.get((hypothesis.arm, hypothesis.comparator, hypothesis.subgroup)):
            yield _undecided(*row, _thresholds(design, hypothesis), report)


def _outside_the_plan(report: Report, design: Design) -> Iterator[ArmVerdict]:
    """No look tests these pairs, so only an interval that holds at any time can judge them."""
    if not design.has_control:
        return
    level = design.monitoring.two_sided_alpha
    thresholds = Thresholds(design.monitoring.alpha, level, level, after_holm=len(design.arms) > 3, is_own=False)
    for comparison, subgroup in _comparisons(report):
        is_untested_average = subgroup is None and design.subgroups and not design.monitoring.everyone
        if comparison.versus != design.arms[0] and not is_untested_average:
            verdict = _undecided(comparison, subgroup, thresholds, report)
            if not verdict.is_retired:
                yield replace(verdict, conclusion=from_data.by_anytime_interval(verdict, design))


def _thresholds(design: Design, hypothesis: Hypothesis) -> Thresholds:
    series = design.series_of(hypothesis.arm)
    nominal_alpha = design.monitoring.as_two_sided(series.alpha)
    return Thresholds(
        alpha=series.alpha * (hypothesis.two_sided_alpha / nominal_alpha),
        two_sided_alpha=hypothesis.two_sided_alpha,
        nominal_alpha=nominal_alpha,
        after_holm=len(series.hypotheses) > 1,
        is_own=hypothesis.added,
    )


def _undecided(
    comparison: Comparison, subgroup: SubgroupReport | None, thresholds: Thresholds, report: Report
) -> ArmVerdict:
    counts = subgroup.responded if subgroup else [arm.responses_compared for arm in report.arms]
    responses = {arm.name: count for arm, count in zip(report.arms, counts, strict=True)}
    closures = _closures(report)
    return ArmVerdict(
        comparison=comparison,
        subgroup=subgroup.name if subgroup else None,
        thresholds=thresholds,
        responses=(responses[comparison.arm], responses[comparison.versus]),
        halt=_halt(comparison, subgroup, report),
        is_retired=subgroup is None and any(map(closures.stops_anywhere, (comparison.arm, comparison.versus))),
    )


def _closures(report: Report) -> Closures:
    subgroups = report.subgroups or ()
    return Closures(
        dropped={subgroup.name: subgroup.dropped_arms for subgroup in subgroups},
        closed=[subgroup.name for subgroup in subgroups if subgroup.closed],
    )


def _halt(comparison: Comparison, subgroup: SubgroupReport | None, report: Report) -> Halt | None:
    if subgroup and subgroup.closed:
        return Halt.SUBGROUP_CLOSED
    dropped = [*report.dropped_arms, *(subgroup.dropped_arms if subgroup else ())]
    if comparison.arm in dropped:
        return Halt.ARM_DROPPED
    return Halt.COMPARATOR_DROPPED if comparison.versus in dropped else None


def _judged(verdict: ArmVerdict, basis: VerdictBasis, design: Design, looks: Sequence[Look]) -> ArmVerdict:
    if basis is VerdictBasis.LOOKS:
        return from_looks.by_looks(verdict, looks)
    if verdict.is_retired:
        return replace(verdict, conclusion=Conclusion.RETIRED)
    if basis not in (VerdictBasis.ANYTIME_INTERVALS, VerdictBasis.SINGLE_TEST):
        return verdict
    if verdict.subgroup is not None and from_data.has_too_few(verdict):
        return replace(verdict, conclusion=Conclusion.TOO_SMALL)
    judge = from_data.by_single_test if basis is VerdictBasis.SINGLE_TEST else from_data.by_anytime_interval
    return replace(verdict, conclusion=judge(verdict, design))


def _subgroup_verdict(subgroup: SubgroupReport, arms: Sequence[ArmVerdict]) -> SubgroupVerdict:
    its_arms = [verdict for verdict in arms if verdict.subgroup == subgroup.name]
    return SubgroupVerdict(subgroup.name, its_arms, subgroup.closed, subgroup.dropped_arms)


def _heterogeneity(report: Report, design: Design) -> HeterogeneityVerdict | None:
    """Over the design's own comparisons in everyone."""
    pairs = {(hypothesis.arm, hypothesis.comparator) for hypothesis in design.comparisons}
    p_values = {
        (comparison.arm, comparison.versus): comparison.heterogeneity_p_value
        for comparison in report.comparisons or ()
        if comparison.heterogeneity_p_value is not None and (comparison.arm, comparison.versus) in pairs
    }
    if not p_values:
        return None
    arm, versus = min(p_values, key=p_values.__getitem__)
    # Holm's first step.
    p_value = min(1.0, p_values[arm, versus] * len(p_values))
    return HeterogeneityVerdict(
        arm=arm,
        versus=versus,
        p_value=p_value,
        after_holm=len(p_values) > 1,
        is_significant=p_value <= design.monitoring.two_sided_alpha,
    )
