"""Putting the report together."""

from collections.abc import Sequence

import numpy as np

from caraway.design.strata import MOST_STRATA, cells, largest
from caraway.report import comparisons, warnings
from caraway.report.analysis import Analysis
from caraway.report.arms import arm_reports, joint_variance
from caraway.report.proportions import allocation_report, stratum_fields
from caraway.report.schema import Report, ReportWarning, Stratum
from caraway.stats.linalg import Array


@np.errstate(all="ignore")
def build_report(analysis: Analysis, by: Sequence[str] | None = None) -> Report:
    snapshot, limit = analysis.snapshot, analysis.proportions.limit()
    means = comparisons.standardise(analysis)
    arms, effects = arm_reports(analysis, limit.gradient, means.means[0]), comparisons.overall_effects(analysis, means)
    notes = [
        *warnings.about_data(analysis),
        *warnings.about_fits(analysis, arms),
        *warnings.about_allocation(analysis),
        *warnings.about_conduct(analysis),
        *warnings.about_inference(analysis, effects),
    ]
    strata = cells(analysis.design, analysis.cohort.levels[0], by)
    if len(strata) > MOST_STRATA:
        notes.append(("strata_cut", f"Only the {MOST_STRATA} largest of {len(strata)} strata are shown."))
        strata = largest(strata, [len(members) for _, members in strata])
    return Report.of(
        trial=analysis.design.id,
        ledger_position=snapshot.position,
        status=snapshot.status,
        design_version=snapshot.design_version,
        enrolled=analysis.n,
        responded=analysis.responded.sum(),
        outstanding=analysis.n - analysis.responded.sum(),
        terms=analysis.design.terms,
        arms=arms,
        joint_variance=joint_variance(analysis) if analysis.model.common else None,
        allocation=allocation_report(analysis, limit),
        strata=[_stratum(analysis, *cell) for cell in strata],
        measure=analysis.model.family.measure,
        effects=effects,
        ratios=comparisons.ratios(analysis, means),
        tests=comparisons.tests(analysis),
        baseline=comparisons.baseline(analysis),
        warnings=[ReportWarning(code=code, message=message) for code, message in notes],
    )


def _stratum(analysis: Analysis, levels: dict[str, str], members: Array) -> Stratum:
    means = comparisons.standardise(analysis, members)
    effects, ratios = comparisons.effects(analysis, means), comparisons.ratios(analysis, means)
    return Stratum.of(covariates=levels, **stratum_fields(analysis, members), effects=effects, ratios=ratios)
