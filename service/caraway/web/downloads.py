"""Files that both doors hand out. A trial's id holds only characters that are safe in a header."""

from starlette.responses import Response, StreamingResponse

from caraway.trials import exports
from caraway.trials.service import Context

CSV, JSON_LINES = "text/csv", "application/x-ndjson"


def attachment(context: Context, ending: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{context.trial}{ending}"'}


def table(context: Context) -> Response:
    return Response(exports.export_table(context), headers=attachment(context, ".csv"), media_type=CSV)


def bundle(context: Context) -> Response:
    pieces = exports.export_bundle(context)
    return StreamingResponse(pieces, headers=attachment(context, ".jsonl"), media_type=JSON_LINES)
