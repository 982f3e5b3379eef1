"""Putting the report together."""

from collections.abc import Sequence

import numpy as np

from caraway.design.strata import MOST_STRATA, cells, largest
from caraway.report import warnings
from caraway.report.analysis import Analysis
from caraway.report.arms import arm_reports, joint_variance
from caraway.report.proportions import allocation_report, stratum_fields
from caraway.report.schema import Report, ReportWarning, Stratum


@np.errstate(all="ignore")
def build_report(analysis: Analysis, by: Sequence[str] | None = None) -> Report:
    snapshot, limit = analysis.snapshot, analysis.proportions.limit()
    arms = arm_reports(analysis, limit.gradient)
    notes = [
        *warnings.about_data(analysis),
        *warnings.about_fits(analysis, arms),
        *warnings.about_allocation(analysis),
        *warnings.about_conduct(analysis),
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
        strata=[Stratum.of(covariates=levels, **stratum_fields(analysis, members)) for levels, members in strata],
        warnings=[ReportWarning(code=code, message=message) for code, message in notes],
    )
