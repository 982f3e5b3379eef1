"""Putting the report together."""

from collections.abc import Sequence

import numpy as np

from caraway.design.strata import MOST_STRATA, cells, largest
from caraway.report import comparisons, effects, warnings
from caraway.report.allocation_history import allocation_history
from caraway.report.analysis import Analysis
from caraway.report.arms import arm_reports, common_variance
from caraway.report.baseline import baseline
from caraway.report.flow import flow
from caraway.report.learned import learned_rule
from caraway.report.outcomes import outcome_report
from caraway.report.proportions import allocation_report
from caraway.report.ranking import ranking
from caraway.report.schema import Report, ReportWarning, Stratum
from caraway.report.since_looks import only_settled_since
from caraway.report.subgroups import compare_all
from caraway.report.warnings.models import about_steering
from caraway.stats.linalg import Array


@np.errstate(all="ignore")
def build_report(analysis: Analysis, by: Sequence[str] | None = None, learns: bool = True) -> Report:
    """Without `learns` it has no learned rule, whose refits a reader of the comparisons alone need not wait for."""
    snapshot = analysis.snapshot
    limit = analysis.proportions.limit()
    design_based, subgroups = compare_all(analysis)
    means = effects.standardise(analysis)
    arms = arm_reports(analysis, limit.gradient, means.means[0])
    model_effects = effects.overall_effects(analysis, means)
    cautions = warnings.gather(analysis, arms, design_based, model_effects)
    outcomes = []
    for name in analysis.design.outcome_names:
        of_outcome = analysis.of_outcome(name)
        outcomes.append(outcome_report(of_outcome, limit.gradient))
        if steering_model := outcomes[-1].model:
            cautions += about_steering(of_outcome, steering_model.arms)
    strata = cells(analysis.design, analysis.evidence.cohort.levels[0], by)
    if len(strata) > MOST_STRATA:
        cautions.append(("strata_cut", f"Only the {MOST_STRATA} largest of {len(strata)} strata are shown."))
        strata = largest(strata, [len(members) for _, members in strata])
    rule, why_no_rule = learned_rule(analysis) if learns else (None, None)
    responded = analysis.responded.sum()
    return Report.of(
        trial=analysis.design.id,
        ledger_position=snapshot.position,
        status=snapshot.status,
        closed_at=snapshot.closed_at,
        as_of=snapshot.stated_date,
        covariates="corrected" if snapshot.corrected else None,
        corrected_patients=len(snapshot.records.first_recorded) or None,
        only_settled_since=only_settled_since(analysis) or None,
        design_version=snapshot.design_version,
        enrolled=analysis.n,
        responded=responded,
        outstanding=analysis.n - responded,
        terms=analysis.terms,
        arms=arms,
        joint_variance=common_variance(analysis),
        allocation=allocation_report(analysis, limit),
        allocation_history=allocation_history(snapshot),
        strata=[_stratum(analysis, levels, members) for levels, members in strata],
        measure=analysis.response.distribution.measure,
        versus=analysis.versus,
        dropped_arms=snapshot.dropped,
        comparisons=design_based + comparisons.compare(analysis, analysis.among_the_rest()),
        subgroups=subgroups,
        outcomes=outcomes or None,
        ranking=ranking(analysis),
        learned_rule=rule,
        no_learned_rule=why_no_rule,
        effects=model_effects,
        ratios=effects.ratios(analysis, means),
        tests=effects.tests(analysis),
        baseline=baseline(analysis),
        flow=flow(analysis),
        warnings=[ReportWarning(code=code, message=message) for code, message in cautions],
    )


def _stratum(analysis: Analysis, levels: dict[str, str], members: Array) -> Stratum:
    means = effects.standardise(analysis, members)
    limit = analysis.proportions.limit(members)
    enrolled_by_arm = np.bincount(analysis.cohort.arm[0, members], minlength=analysis.model.arms)
    return Stratum.of(
        covariates=levels,
        enrolled=len(members),
        observed=enrolled_by_arm / len(members),
        target=limit.target,
        probability_best=analysis.probability_best(members),
        sigma=analysis.proportions.stratum_sigma(limit, len(members) / analysis.n),
        comparisons=comparisons.in_stratum(analysis, members),
        effects=effects.effects(analysis, means),
        ratios=effects.ratios(analysis, means),
    )
