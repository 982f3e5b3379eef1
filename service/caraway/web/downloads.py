"""Files that both doors hand out. A trial's id holds only characters that are safe in a header."""

from starlette.responses import Response, StreamingResponse

from caraway.trials import exports, reporting
from caraway.trials.designs import current_design
from caraway.trials.history import Filters, history_table
from caraway.trials.kits import stock
from caraway.trials.service import Context

CSV, JSON_LINES = "text/csv", "application/x-ndjson"


def attachment(context: Context, ending: str) -> dict[str, str]:
    practice = "practice-" * bool(current_design(context).test)
    return {"Content-Disposition": f'attachment; filename="{practice}{context.trial}{ending}"'}


def table(context: Context) -> Response:
    return Response(exports.export_table(context), headers=attachment(context, ".csv"), media_type=CSV)


def history(context: Context, filters: Filters) -> Response:
    return Response(history_table(context, filters), headers=attachment(context, "-history.csv"), media_type=CSV)


def kits(context: Context, unblinded: bool) -> Response:
    text = stock.accountability(context, unblinded)
    return Response(text, headers=attachment(context, "-kits" + "-unblinded" * unblinded + ".csv"), media_type=CSV)


def bundle(context: Context) -> Response:
    pieces = exports.export_bundle(context)
    return StreamingResponse(pieces, headers=attachment(context, ".jsonl"), media_type=JSON_LINES)


def report(context: Context, options: reporting.ReportOptions) -> Response:
    from caraway.presentation.pages import report_page  # matplotlib is slow to import

    page = report_page(reporting.illustrated_report(context, options))
    return Response(
        page, headers=attachment(context, "-coded" * options.coded + "-report.html"), media_type="text/html"
    )


def open_report(context: Context) -> Response:
    from caraway.presentation.pages import open_report_page

    page = open_report_page(reporting.open_report(context).model_dump())
    return Response(page, headers=attachment(context, "-open-report.html"), media_type="text/html")
