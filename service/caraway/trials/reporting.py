"""The interim report, and the probabilities that a patient would get."""

from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, ConfigDict

from caraway.access.roles import Permission
from caraway.design.fields import Level, Strict
from caraway.errors import Invalid
from caraway.formats.nullable import Matrix
from caraway.formats.views import View
from caraway.ledger.state import replay
from caraway.report import Analysis, Report, Snapshot, build_report
from caraway.report.curves import curves
from caraway.report.proportions import at_covariates
from caraway.stats.allocation.rules.balancing import OverFactors
from caraway.store.chains import LEDGER
from caraway.trials.enrolment import Covariates
from caraway.trials.service import Context, reading
from caraway.trials.views import Phase


def _names(lists: list[str]) -> list[str]:
    return [name.strip() for text in lists for name in text.split(",") if name.strip()]


Names = Annotated[list[str], AfterValidator(_names)]


class ReportOptions(Strict):
    model_config = ConfigDict(strict=False)  # query parameters are text

    at: int | None = None
    """A ledger position: the report as the trial stood then."""
    by: Names | None = None
    """The strata: categorical covariates and `site`, separated by commas. Default: all categorical covariates."""
    exclude: Names = []
    """For a sensitivity analysis: any of `withdrawn`, `randomised_in_error` and `manual`, separated by commas."""


class Query(Strict):
    covariates: Covariates = {}
    site: Level | None = None
    """Needed only where the rule balances over sites."""


class Probabilities(View):
    phase: Phase
    probabilities: dict[str, float]
    """What the next such patient would get."""
    target: dict[str, float] | None
    """π(θ̂, x) at the latest fit; null while that cannot be estimated."""
    sigma: Matrix
    """Remark 3.2(d)."""


def snapshot(context: Context, at: int | None = None) -> Snapshot:
    with reading(context, Permission.ANALYSE) as state:
        if at is None or at == state.head.position:
            return Snapshot.of(state)
        if not 1 <= at <= state.head.position:
            raise Invalid.field("at", f"must be a ledger position from 1 to {state.head.position}")
    with context.service.database.connect() as connection:
        past = replay(LEDGER.read(connection, context.trial, 1, at))
    assert past is not None
    return Snapshot.of(past)


def analyse(context: Context, options: ReportOptions) -> Analysis:
    """Works on a copy, so that the trial goes on enrolling meanwhile."""
    analysis = Analysis(snapshot(context, options.at).without(options.exclude))
    context.record_read("report", ledger_position=analysis.snapshot.position)
    return analysis


def report(context: Context, options: ReportOptions) -> Report:
    return build_report(analyse(context, options), options.by)


def illustrated_report(context: Context, options: ReportOptions) -> dict[str, Any]:
    """The report, with all else that its page shows."""
    analysis = analyse(context, options)
    return {
        "report": build_report(analysis, options.by).model_dump(),
        "design": analysis.design.model_dump(),
        "looks": analysis.snapshot.looks,
        "time": analysis.snapshot.time,
        "curves": curves(analysis),
    }


def probabilities(context: Context, query: Query) -> Probabilities:
    with reading(context, Permission.ANALYSE) as state:
        design, rule = state.design, state.randomiser.rule
        covariates = design.check_covariates(query.covariates)
        needs_site = isinstance(rule, OverFactors) and "site" in rule.settings["factors"]
        site = design.check_site(query.site) if needs_site or query.site else None
        next_patient, phase = state.next_probabilities(covariates, site)
        copy = Snapshot.of(state)
    target, sigma = at_covariates(Analysis(copy), design.encode([covariates], [site])[0])
    context.record_read("probabilities", ledger_position=copy.position)
    return Probabilities.model_validate(
        {
            "phase": phase,
            "probabilities": dict(zip(design.arms, next_patient[0].tolist(), strict=True)),
            "target": dict(zip(design.arms, target, strict=True)) if np.isfinite(target).all() else None,
            "sigma": sigma,
        }
    )
