"""Reports, the ledger and exports. All but the open report are unblinded."""

from typing import Annotated

from fastapi import Query, Request, Response

from caraway import errors
from caraway.api import routing
from caraway.api.routing import PAGE, Analysing, Limit, Position, Viewing, file_reply, replies
from caraway.formats.views import Page
from caraway.report import Report
from caraway.report.pooled import OpenReport
from caraway.trials.results import audit, probabilities, reporting
from caraway.web import downloads
from caraway.web.lanes import long_work

router = routing.router("/v1/trials/{trial}", "Results")


@router.get("/report", **replies())
@long_work
def read_report(context: Analysing, options: Annotated[reporting.ReportOptions, Query()]) -> Report:
    """The interim report. It answers at every stage, and spends no alpha."""
    return reporting.report(context, options)


@router.get("/open-report", **replies())
@long_work
def read_open_report(context: Viewing) -> OpenReport:
    """Recruitment and conduct, with nothing by arm. For the blinded roles."""
    return reporting.open_report(context)


@router.get("/arm-codes", **replies())
def read_arm_codes(context: Analysing) -> reporting.ArmCodes:
    """The key to a report with `coded=true`."""
    return reporting.arm_codes(context)


@router.post("/probabilities", **replies(errors.SubgroupClosed))
@long_work
def read_probabilities(context: Analysing, query: probabilities.ReportQuery) -> probabilities.Probabilities:
    """What the next such patient would get, and each arm's prediction. Nobody is enrolled, and no draw is used."""
    return probabilities.probabilities(context, query)


@router.get("/ledger", **replies())
@long_work
def read_ledger(context: Analysing, limit: Limit = PAGE, after: Position = 0) -> Page[audit.EntryView]:
    """Every change to the trial, in order."""
    return audit.read_ledger(context, limit, after, whole_fits=True)


@router.get("/access-log", **replies())
@long_work
def read_access_log(context: Analysing, limit: Limit = PAGE, after: Position = 0) -> Page[audit.EntryView]:
    """Every unblinded read of the trial, and every change to its tokens."""
    return audit.read_access_log(context, limit, after)


@router.get("/report.html", **file_reply("text/html"))
@long_work
def export_report(context: Analysing, options: Annotated[reporting.ReportOptions, Query()]) -> Response:
    """The report as one self-contained page, with plots."""
    return downloads.report(context, options)


@router.get("/open-report.html", **file_reply("text/html"))
@long_work
def export_open_report(context: Viewing) -> Response:
    """The open report as one self-contained page."""
    return downloads.open_report(context)


@router.get("/export.csv", **file_reply(downloads.CSV))
@long_work
def export_table(context: Analysing, options: Annotated[reporting.ReportOptions, Query()]) -> Response:
    """The analysis table: one row for each patient. With a report's options, the rows behind that report."""
    return downloads.table(context, options)


@router.get("/bundle", **file_reply(downloads.JSON_LINES, errors.KeyUnavailable))
def export_bundle(context: Analysing, request: Request) -> Response:
    """The whole ledger and access log, for `caraway verify`. A closed trial's holds its secret."""
    reply = downloads.bundle(context)
    if request.headers.get("accept") == routing.BYTES:
        reply.headers["content-type"] = routing.BYTES
    return reply
