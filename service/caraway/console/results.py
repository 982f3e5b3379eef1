"""The report, looks, the ledger and downloads."""

import json
import secrets
from typing import Annotated, Any

from fastapi import Query, Response
from fastapi.responses import PlainTextResponse

from caraway.access.roles import Permission
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.errors import Refusal
from caraway.formats.tables.cells import typed_count
from caraway.presentation.look_grids import look_grids, rerandomisation_grid
from caraway.presentation.monitoring import plan_sentences, planned_size_name
from caraway.trials.patients import listing
from caraway.trials.results import audit, looks, reporting, rerandomisation
from caraway.web import downloads
from caraway.web.lanes import long_work

router = pages()

Options = Annotated[reporting.ReportOptions, Query()]
PAGE = 50
LONGEST_BODY = 4000
ALL = 10_000


@router.get("/report")
@long_work
def report(visit: Visiting, options: Options) -> Response:
    from caraway.presentation.pages import report_content  # matplotlib is slow to import

    content = report_content(reporting.illustrated_report(visit.context, options))
    return visit.render("report.html", options=options, **content)


@router.get("/report.html")
@long_work
def report_file(visit: Visiting, options: Options) -> Response:
    return downloads.report(visit.context, options)


@router.get("/arm-codes")
def arm_codes(visit: Visiting) -> Response:
    text = "".join(f"{letter}: {arm}\n" for letter, arm in reporting.arm_codes(visit.context).codes.items())
    return PlainTextResponse(text, headers=downloads.attachment(visit.context, "-arm-codes.txt"))


@router.get("/open-report")
@long_work
def open_report(visit: Visiting) -> Response:
    from caraway.presentation.pages import open_report_content

    return visit.render("open_report.html", **open_report_content(reporting.open_report(visit.context)))


@router.get("/open-report.html")
@long_work
def open_report_file(visit: Visiting) -> Response:
    return downloads.open_report(visit.context)


@router.get("/export.csv")
@long_work
def table(visit: Visiting, at: int | None = None, coded: bool = False, exclude: str = "") -> Response:
    return downloads.table(visit.context, reporting.ReportOptions(at=at, coded=coded, exclude=[exclude]))


@router.get("/bundle")
def bundle(visit: Visiting) -> Response:
    return downloads.bundle(visit.context)


def _looks(visit: Visit, refusal: Refusal | None = None) -> Response:
    design = visit.design
    taken = looks.list_looks(visit.context, ALL, 0).items
    tests = rerandomisation.list_rerandomisations(visit.context, ALL, 0).items
    added_arms = [arm.name for arm in design.added_arms or ()]
    # None stands for the first arms, as it does in a look.
    unfinished = {None, *added_arms} - {look.arm for look in taken if look.final}
    ending = listing.final_looks_due(visit.context)
    has_no_size = not taken and not any(series.planned_information for series in design.look_series)
    return visit.render(
        "looks.html",
        refusal,
        plan=plan_sentences(design, taken),
        looks=taken,
        grids=[*look_grids(taken, design), rerandomisation_grid(tests)],
        added_arms=added_arms,
        can_look=bool(unfinished),
        ending=ending,
        all_are_ending=unfinished <= set(ending),
        lacking=planned_size_name(design) if has_no_size else None,
        next=listing.progress(visit.context).next_look,
        retry_key=secrets.token_hex(8),
    )


@router.get("/looks")
def look_list(visit: Visiting) -> Response:
    return _looks(visit)


@router.post("/looks")
def take_look(visit: Visiting) -> Response:
    visit.require(Permission.ANALYSE)
    try:
        if "replicates" in visit.form:
            numbers = {name: typed_count(text) for name, text in visit.fields("replicates", "seed").items()}
            test = rerandomisation.NewRerandomisation.parse(numbers | visit.fields("key"))
            rerandomisation.rerandomise(visit.context, test)
        else:
            # The page names each series whose final look it announced.
            is_final = "final" in visit.form or f"ending.{visit.form.get('arm', '')}" in visit.form
            request = looks.NewLook.parse({"final": is_final, **visit.fields("reason", "arm", "key")})
            looks.take_look(visit.context, request, needs_reason=True)
    except Refusal as refusal:
        return _looks(visit, refusal)
    return visit.done("looks")


def _abridged(body: dict[str, Any]) -> str:
    text = json.dumps(body, ensure_ascii=False)
    return text if len(text) <= LONGEST_BODY else text[:LONGEST_BODY] + " … (the bundle has it all)"


@router.get("/ledger")
@long_work
def ledger(visit: Visiting, after: Annotated[int, Query(ge=0, le=10**9)] = 0, access: bool = False) -> Response:
    read = audit.read_access_log if access else audit.read_ledger
    page = read(visit.context, PAGE, after)
    return visit.render("ledger.html", page=page, after=after, access=access, size=PAGE, abridged=_abridged)
