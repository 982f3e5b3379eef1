"""Files that both doors hand out. A trial's id holds only characters that are safe in a header."""

from starlette.responses import Response, StreamingResponse

from caraway.access.roles import Permission
from caraway.presentation.history import Wording
from caraway.trials.conduct.designs import current_design, first_design
from caraway.trials.conduct.history import Filters, events
from caraway.trials.conduct.sites import site_names
from caraway.trials.kits import stock
from caraway.trials.results import exports, reporting
from caraway.trials.service import Context
from caraway.web.lanes import at_length

CSV = "text/csv"
HTML = "text/html"
JSON_LINES = "application/x-ndjson"


def attachment(context: Context, ending: str) -> dict[str, str]:
    with context.service.database.connect() as connection:
        design = first_design(connection, context.trial) or {}
    practice = "practice-" if design.get("test") else ""
    return {"Content-Disposition": f'attachment; filename="{practice}{context.trial}{ending}"'}


def table(context: Context, options: reporting.ReportOptions | None = None) -> Response:
    """With `options`, the data of that report."""
    text = exports.export_table(context, options)
    ending = "-coded.csv" if options and options.coded else ".csv"
    return Response(text, headers=attachment(context, ending), media_type=CSV)


def history(context: Context, filters: Filters) -> Response:
    context.caller.require(Permission.OVERSEE, context.trial)
    text = Wording(current_design(context), site_names(context)).table(events(context, filters))
    return Response(text, headers=attachment(context, "-history.csv"), media_type=CSV)


def kits(context: Context, unblinded: bool) -> Response:
    text = stock.accountability(context, unblinded)
    ending = "-kits-unblinded.csv" if unblinded else "-kits.csv"
    return Response(text, headers=attachment(context, ending), media_type=CSV)


def bundle(context: Context) -> Response:
    pieces = exports.export_bundle(context)
    return StreamingResponse(at_length(pieces), headers=attachment(context, ".jsonl"), media_type=JSON_LINES)


def report(context: Context, options: reporting.ReportOptions) -> Response:
    from caraway.presentation.pages import report_page  # matplotlib is slow to import

    page = report_page(reporting.illustrated_report(context, options))
    ending = "-coded-report.html" if options.coded else "-report.html"
    return Response(page, headers=attachment(context, ending), media_type=HTML)


def open_report(context: Context) -> Response:
    from caraway.presentation.pages import open_report_page

    page = open_report_page(reporting.open_report(context))
    return Response(page, headers=attachment(context, "-open-report.html"), media_type=HTML)
