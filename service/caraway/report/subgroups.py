"""Does the treatment work in each of the subgroups that the protocol fixed?"""

import numpy as np

from caraway.design import testing
from caraway.design.hypotheses import Hypothesis, questions_of
from caraway.report.analysis import Analysis
from caraway.report.comparisons import compare, critical_value
from caraway.report.ranking import mean_on
from caraway.report.schema import Comparison, SubgroupMean, SubgroupReport


def compare_all(analysis: Analysis) -> tuple[list[Comparison], list[SubgroupReport] | None]:
    """The comparisons in everyone, and those in the subgroups.

    The hypotheses that the plan tests are adjusted together. A test in everyone that is none of them has no adjusted
    p-value, which would pass for a claim.
    """
    if not analysis.design.subgroups:
        return compare(analysis, analysis.compared), None
    tested = testing.by_subgroup(analysis.design, analysis.compared)
    analysis.evidence.prepare(questions_of([*analysis.compared, *tested]) if analysis.n else ())
    retired = [hypothesis for hypothesis in tested if analysis.snapshot.is_retired(hypothesis)]
    rows = dict(zip(tested, compare(analysis, tested, untested=retired), strict=True))
    overall = [row for hypothesis, row in rows.items() if hypothesis.subgroup is None]
    overall = overall or compare(analysis, analysis.compared, untested=analysis.compared)
    return overall, [_subgroup(analysis, place, rows) for place in range(len(analysis.design.subgroups))]


def _subgroup(analysis: Analysis, place: int, rows: dict[Hypothesis, Comparison]) -> SubgroupReport:
    name = analysis.design.partition.names[place]
    closures = analysis.snapshot.closures
    hypotheses = [hypothesis for hypothesis in rows if hypothesis.subgroup == name]
    the_rest = [testing.in_subgroup(analysis.design, overall, place) for overall in analysis.among_the_rest(name)]
    members = analysis.cohort.subgroup[0] == place
    arms = analysis.cohort.arm[0]
    size = len(analysis.design.arms)
    return SubgroupReport.of(
        name=name,
        patients=members.sum(),
        enrolled=np.bincount(arms[members], minlength=size).tolist(),
        responded=np.bincount(arms[members & analysis.cohort.responded[0]], minlength=size).tolist(),
        closed=name in closures.closed,
        dropped_arms=list(closures.dropped.get(name, ())),
        means=[_mean(analysis, arm, hypotheses) for arm in range(size)],
        comparisons=[rows[hypothesis] for hypothesis in hypotheses] + compare(analysis, the_rest),
    )


def _mean(analysis: Analysis, arm: int, hypotheses: list[Hypothesis]) -> SubgroupMean:
    name = analysis.design.arms[arm]
    if not analysis.n:
        return SubgroupMean(arm=name, mean=None, lower=None, upper=None)
    evidence = analysis.evidence.about(questions_of(hypotheses))
    mean, std_error, pair = mean_on(arm, evidence.comparisons)
    critical = critical_value(analysis)
    if analysis.design.response.kind.is_proportion:
        lower, upper = evidence.chance_interval(pair, np.array([mean]), np.array([std_error]), critical)[:, 0]
    else:
        margin = evidence.reach(pair, critical)[0] * std_error
        lower = mean - margin
        upper = mean + margin
    return SubgroupMean.of(arm=name, mean=mean, lower=lower, upper=upper)
