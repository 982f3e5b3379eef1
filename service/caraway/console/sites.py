"""Sites, and the history."""

from typing import Annotated, Any, Literal

from fastapi import Query, Response

from caraway.access.roles import Permission
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.errors import Invalid, PatientNotFound, Refusal
from caraway.formats.tables.cells import typed_count
from caraway.presentation.history import Wording
from caraway.trials.conduct import history, lifecycle, sites
from caraway.web import downloads
from caraway.web.lanes import long_work

router = pages()

PAGE = 100


def _page(visit: Visit, site: str | None, refusal: Refusal | None = None) -> Response:
    visit.require(Permission.RUN)
    return visit.render(
        "sites.html", refusal, chosen=visit.sites.get(site or ""), zones=list(sites.time_zones().values())
    )


@router.get("/sites")
def site_list(visit: Visiting, site: str | None = None) -> Response:
    return _page(visit, site)


@router.post("/sites")
def change_site(visit: Visiting, action: Literal["add", "describe", "suspend", "resume"], site: str = "") -> Response:
    visit.require(Permission.RUN)
    context = visit.context
    reason = visit.fields("reason")
    try:
        if action == "add":
            amendment = lifecycle.Amendment.parse({"add_sites": [visit.form.get("add_sites.0", "")], **reason})
            if not lifecycle.amend(context, amendment)[1]:
                raise Invalid.field("add_sites.0", "is that of a site which the trial has already")
        elif action == "describe":
            fields: dict[str, Any] = dict.fromkeys(("name", "time_zone", "target")) | visit.fields("name", "time_zone")
            fields |= {name: typed_count(text) for name, text in visit.fields("target").items()}
            sites.describe(context, site, sites.Details.parse(fields | reason))
        else:
            sites.set_suspended(context, site, action == "suspend", lifecycle.Reason.parse(reason))
    except Refusal as refusal:
        return _page(visit, site, refusal)
    return visit.done("sites")


def _filters(visit: Visit) -> history.Filters:
    query = visit.request.query_params
    return history.Filters.parse(
        {name: query[name] for name in history.Filters.model_fields if query.get(name, "").strip()}
    )


@router.get("/history")
@long_work
def history_page(visit: Visiting, after: Annotated[int, Query(ge=0, le=10**9)] = 0) -> Response:
    filters = _filters(visit)
    page = None
    refusal = None
    try:
        page = history.history(visit.context, filters, PAGE, after)
    except PatientNotFound as missing:
        refusal = missing
    shown = {
        "page": page,
        "filters": filters.model_dump(),
        "kinds": {kind: kind.replace("_", " ").capitalize() for kind in history.SHOWN},
        "wording": Wording(visit.design, visit.site_names),
    }
    return visit.render("history.html", refusal, None, **shown)


@router.get("/history.csv")
@long_work
def history_file(visit: Visiting) -> Response:
    return downloads.history(visit.context, _filters(visit))
