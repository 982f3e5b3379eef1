"""The further outcomes: harms, secondary outcomes, and an early one that steers."""

from collections.abc import Sequence

import numpy as np

from caraway.design import testing
from caraway.design.hypotheses import Hypothesis
from caraway.design.response import FurtherOutcome
from caraway.report import effects
from caraway.report.analysis import Analysis
from caraway.report.arms import arm_events, arm_reports, arm_responses, common_variance
from caraway.report.comparisons import compare
from caraway.report.schema import Comparison, OutcomeArm, OutcomeInSubgroup, OutcomeReport, SteeringModel
from caraway.stats.linalg import Array


def outcome_report(analysis: Analysis, gradient: Array) -> OutcomeReport:
    """`analysis` is of a further outcome, and `gradient` is Ĝ (K, K, d) of the model that allocates."""
    outcome = analysis.response
    assert isinstance(outcome, FurtherOutcome)
    places = range(len(analysis.design.subgroups or ()))
    return OutcomeReport.of(
        name=outcome.name,
        harm=bool(outcome.harm),
        steers=analysis.steers,
        measure=outcome.kind.measure,
        responded=analysis.responded.sum(),
        arms=_counts(analysis, np.ones((1, analysis.n), bool)),
        comparisons=_unadjusted(analysis, [*analysis.compared, *analysis.among_the_rest()]),
        subgroups=[_in_subgroup(analysis, place) for place in places] or None,
        model=_steering_model(analysis, gradient) if analysis.steers else None,
    )


def _unadjusted(analysis: Analysis, hypotheses: Sequence[Hypothesis]) -> list[Comparison]:
    """An adjusted p-value would pass for a claim."""
    return compare(analysis, hypotheses, untested=hypotheses)


def _in_subgroup(analysis: Analysis, place: int) -> OutcomeInSubgroup:
    design = analysis.design
    name = design.partition.names[place]
    in_everyone = [*analysis.compared, *analysis.among_the_rest(name)]
    return OutcomeInSubgroup(
        name=name,
        arms=_counts(analysis, analysis.cohort.subgroup == place),
        comparisons=_unadjusted(analysis, [testing.in_subgroup(design, overall, place) for overall in in_everyone]),
    )


def _counts(analysis: Analysis, members: Array) -> list[OutcomeArm]:
    """Among some patients, (1, n). They need no estimate, so that a rare harm always has them."""
    on_record, counted = (
        cohort.seen_with(responded=cohort.responded & members) for cohort in (analysis.cohort, analysis.evidence.cohort)
    )
    arms = analysis.design.arms
    columns = {
        "enrolled": np.bincount(on_record.arm[members], minlength=len(arms)),
        "responded": arm_responses(analysis, on_record),
        "events": arm_events(analysis, on_record),
        "counted": arm_responses(analysis, counted),
        "counted_events": arm_events(analysis, counted),
    }
    return [
        OutcomeArm.of(arm=arm, **{name: None if values is None else values[k] for name, values in columns.items()})
        for k, arm in enumerate(arms)
    ]


def _steering_model(analysis: Analysis, gradient: Array) -> SteeringModel:
    return SteeringModel.of(
        terms=analysis.terms,
        arms=arm_reports(analysis, gradient, effects.standardise(analysis).means[0]),
        joint_variance=common_variance(analysis),
    )
