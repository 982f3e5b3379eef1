"""Uploading a table of responses or patients."""

from functools import partial

from fastapi import Response

from caraway.access.roles import Permission
from caraway.console import table_advice
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.design.columns import outcome_columns
from caraway.errors import Invalid, Refusal
from caraway.formats.tables.mappings import labels_of
from caraway.ledger.kinds.conduct import MOST_MAPPINGS
from caraway.trials.tables import batches, imports, mappings
from caraway.trials.tables.counts import has_two_levels
from caraway.web.lanes import long_work

router = pages()

COLUMNS = ("patient_id", "response", "exposure", "event", "happened_at")
OPTIONS = ("mapping", *COLUMNS, "decimal", "dates", "encoding", "sheet", "ids")
#: Those that only a table of patients has.
OF_PATIENTS = ("arm", "site", "incomplete")


def _page(visit: Visit, refusal: Refusal | None = None, result: object = None) -> Response:
    names = [mapping.name for mapping in mappings.list_mappings(visit.context, MOST_MAPPINGS, 0).items]
    design = visit.design
    return visit.render(
        "upload.html",
        refusal and table_advice.on_upload_page(refusal, visit.caller.may(Permission.RUN)),
        result=result,
        mappings=names,
        further=outcome_columns(design)[1:],
        titles={
            name: design.outcome(design.check_outcome(name)).title(name) for name in ("response", *design.outcome_names)
        },
        extras=[
            name for name in ("exposure", "event") if any(getattr(columns, name) for columns in outcome_columns(design))
        ],
        labels=partial(labels_of, design),
    )


@router.get("/upload")
def upload_form(visit: Visiting) -> Response:
    visit.require(Permission.TREAT)
    return _page(visit, result=visit.held("upload"))


def _read(visit: Visit, dry_run: bool) -> imports.ImportResult | batches.BatchResult:
    options = visit.fields(*OPTIONS) | {"dry_run": dry_run}
    if "no_exposure" in visit.form:
        options["exposure"] = ""
    _, data = visit.upload
    if visit.form.get("kind") == "patients":
        if visit.fields("outcome"):
            raise Invalid.field("outcome", "is for responses only; a table of patients has a column for each outcome")
        options |= visit.fields(*OF_PATIENTS)
        if "no_response" in visit.form:
            options["response"] = ""
        return imports.import_patients(visit.context, data, imports.ImportOptions.parse(options))
    options |= visit.fields("outcome")
    return batches.respond_in_batch(visit.context, data, batches.BatchOptions.parse(options))


@router.post("/upload")
@long_work
def upload(visit: Visiting) -> Response:
    visit.require(Permission.TREAT)
    dry_run = "dry_run" in visit.form
    try:
        # A value that looks like a slip, or a column with only one answer, is queried before it can steer.
        outcomes = [visit.design.response, *(visit.design.outcomes or ())]
        may_warn = any(outcome.kind.needs_queries or has_two_levels(outcome) for outcome in outcomes)
        must_query = may_warn and "sure" not in visit.form
        result = _read(visit, dry_run=dry_run or must_query)
        if result.dry_run and not dry_run and not result.warnings:
            result = _read(visit, dry_run=False)
    except Refusal as refusal:
        return _page(visit, refusal)
    if result.dry_run:
        return _page(visit, result=result.model_dump())
    return visit.hand_over("upload", result.model_dump(mode="json"), lambda result: _page(visit, result=result))
