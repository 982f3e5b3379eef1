"""The closed and the open report."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from datetime import UTC, datetime
from typing import Annotated, Literal, TypeVar

from pydantic import AfterValidator, ConfigDict, Field

from caraway.access.roles import Permission
from caraway.design.fields import LONGEST_TIME, Level, Strict
from caraway.errors import Forbidden, Invalid
from caraway.formats.views import View
from caraway.ledger.entry import timestamp
from caraway.ledger.parts.sites import Sites
from caraway.ledger.state import TrialState, replay
from caraway.report import Analysis, Report, Snapshot, build_report, coding, pooled
from caraway.report.curves import curves
from caraway.report.illustrated import IllustratedReport
from caraway.report.look_schema import Look
from caraway.report.pooled import Blinded, OpenReport
from caraway.report.verdict import reach_verdict
from caraway.store.chains import LEDGER
from caraway.trials.service import Context, reading, reporting_damage

T = TypeVar("T")


def _names(lists: list[str]) -> list[str]:
    return [name.strip() for text in lists for name in text.split(",") if name.strip()]


#: There is room for the name of every covariate in one text, or in a text each.
CommaSeparated = Annotated[str, Field(max_length=10_000)]
Names = Annotated[list[CommaSeparated], Field(max_length=100), AfterValidator(_names)]


def _end_of(text: str) -> str:
    """A bare date runs to its end, and a time with no zone is UTC."""
    if len(text) <= len("2000-01-01"):
        text += "T23:59:59.999999"
    try:
        moment = datetime.fromisoformat(text)
        return timestamp(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
    except (ValueError, OverflowError):
        raise ValueError("must be a date such as 2026-06-30, or a time such as 2026-06-30T17:00Z") from None


class ReportOptions(Strict):
    model_config = ConfigDict(strict=False)  # query parameters are text

    at: int | None = None
    """A ledger position: the report as the trial stood then."""
    cut_off: Annotated[str, Field(max_length=LONGEST_TIME), AfterValidator(_end_of)] | None = None
    """Instead of `at`: a date or a time. What was entered later is left out."""
    coded: bool = False
    """Letters for the arms' names. `GET /arm-codes` has the key."""
    by: Names | None = None
    """The strata: categorical covariates and `site`, separated by commas. Default: all categorical covariates."""
    versus: Level | None = None
    """An arm to compare the others with, in the control's place. In a coded report, its letter."""
    exclude: Names = []
    """For a sensitivity analysis: any of `withdrawn`, `randomised_in_error` and `manual`, separated by commas."""
    covariates: Literal["as_randomised", "corrected"] = "as_randomised"
    """Those by which the comparisons adjust and the strata go. `corrected` is a sensitivity analysis."""


class ArmCodes(View):
    codes: dict[str, str]
    """The arm that each letter stands for, in every coded report of the trial."""


def _position(context: Context, options: ReportOptions) -> int | None:
    if options.cut_off is None:
        return options.at
    if options.at is not None:
        raise Invalid.field("cut_off", "cannot be given with `at`, which is a cut-off too")
    with context.service.database.connect() as connection:
        position = LEDGER.last_by(connection, context.trial, options.cut_off)
    if position is None:
        raise Invalid.field("cut_off", "must not be before the trial was created")
    return position


def as_it_stood(context: Context, options: ReportOptions, take: Callable[[TrialState], T]) -> T:
    with reading(context, Permission.ANALYSE) as state:
        at = _position(context, options)
        # A cut-off may find an entry that another worker has only just written.
        if at is None or at == state.head.position or (options.cut_off and at > state.head.position):
            return take(state)
        if not 1 <= at <= state.head.position:
            raise Invalid.field("at", f"must be a ledger position from 1 to {state.head.position}")
    with reporting_damage(context):
        past = replay(LEDGER.stream(context.service.database.connect, context.trial, 1, at))
    assert past is not None
    return take(past)


def _date_asked_for(context: Context, options: ReportOptions, state: TrialState) -> str | None:
    """None for `at`, whose date is its entry's."""
    now = context.read_at or state.time
    return None if options.at else min(options.cut_off or now, now)


def _analyse(context: Context, options: ReportOptions, snapshot: Snapshot) -> Analysis:
    """Works on a copy, so that the trial goes on enrolling meanwhile."""
    snapshot = replace(snapshot, corrected=options.covariates == "corrected")
    if options.coded:
        snapshot = coding.coded(snapshot)
    analysis = Analysis(snapshot.without(options.exclude), versus=options.versus)
    context.record_read("coded_report" if options.coded else "report", ledger_position=snapshot.position)
    return analysis


def report(context: Context, options: ReportOptions) -> Report:
    def take(state: TrialState) -> Snapshot:
        return Snapshot.of(state, _date_asked_for(context, options, state))

    snapshot = as_it_stood(context, options, take)
    return build_report(_analyse(context, options, snapshot), options.by)


def illustrated_report(context: Context, options: ReportOptions) -> IllustratedReport:
    def take(state: TrialState) -> tuple[Snapshot, str, list[Blinded], Sites]:
        as_of = _date_asked_for(context, options, state)
        cut_off = as_of or state.head.time
        return Snapshot.of(state, as_of), cut_off, Blinded.all_of(state, cut_off), copy(state.sites)

    snapshot, cut_off, patients, sites = as_it_stood(context, options, take)
    analysis = _analyse(context, options, snapshot)
    closed_report = build_report(analysis, options.by)
    of_the_plan = closed_report
    if analysis.versus or analysis.snapshot.corrected:
        of_the_plan = build_report(Analysis(replace(analysis.snapshot, corrected=False)), options.by)
    looks = [Look.model_validate(look) for look in analysis.snapshot.looks]
    return IllustratedReport(
        report=closed_report,
        design=analysis.design,
        looks=looks,
        verdict=reach_verdict(of_the_plan, analysis.design, looks),
        curves=curves(analysis),
        pooled=pooled.open_report(snapshot.design, snapshot.status, patients, cut_off[:10], sites),
        coded=options.coded,
        produced=context.read_at,
        cut_off=cut_off,
    )


def arm_codes(context: Context) -> ArmCodes:
    with reading(context, Permission.ANALYSE) as state:
        codes = coding.codes(state.design, state.first_hash)
    context.record_read("arm_codes")
    return ArmCodes(codes=codes)


def open_report(context: Context) -> OpenReport:
    caller = context.caller
    with reading(context, Permission.VIEW) as state:
        now = state.time
        if not caller.sees_data:
            raise Forbidden(f"The {caller.role} role may not see responses, even pooled.")
        design = state.design
        status = state.conduct.status
        sites = copy(state.sites)
        patients = [patient for patient in Blinded.all_of(state, now) if caller.site in (None, patient.site)]
    return pooled.open_report(design, status, patients, now[:10], sites, caller.site)
