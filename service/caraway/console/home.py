"""The first pages, and the choice among one's roles."""

from importlib import resources

from fastapi import Response

from caraway.access import sign_ins
from caraway.access.roles import Caller
from caraway.console.routing import PublicPage, Visiting, pages
from caraway.console.visits import redirect
from caraway.errors import Forbidden
from caraway.presentation.templating import stylesheet
from caraway.trials.conduct import designs
from caraway.trials.patients import listing

public = pages("", PublicPage)
router = pages("/console")


def _static(name: str) -> str:
    return resources.files(__package__).joinpath("static", name).read_text("utf-8")


@public.get("/")
def root() -> Response:
    return redirect("/console")


@public.get("/console/style.css")
def style() -> Response:
    return Response(stylesheet() + _static("console.css"), media_type="text/css")


@public.get("/console/script.js")
def script() -> Response:
    return Response(_static("console.js"), media_type="text/javascript")


def _landing(role: Caller) -> Response:
    return redirect(f"/console/trials/{role.trial}{role.record.landing}" if role.trial else "/console")


@router.get("")
def home(visit: Visiting, after: str | None = None) -> Response:
    roles = [role for role in visit.signed_in.roles if role.trial]
    if len(roles) == len(visit.signed_in.roles) == 1:
        return _landing(roles[0])
    own = [(role, designs.list_trials(visit.service, role, 1, None).items[0]) for role in roles]
    own.sort(key=lambda pair: (pair[1].id, pair[0].role, pair[0].site))
    page = visit.role and designs.list_trials(visit.service, visit.role, 100, after)
    return visit.render("trials.html", page=page, own=own)


@router.post("/role")
def choose_role(visit: Visiting) -> Response:
    for role in visit.signed_in.roles:
        if role.grant_id == visit.form.get("grant", ""):
            sign_ins.choose_role(visit.service, visit.signed_in, role)
            return _landing(role)
    raise Forbidden("You no longer have that role.")


@router.get("/trials/{trial}")
def overview(visit: Visiting) -> Response:
    return visit.render(
        "progress.html",
        progress=listing.progress(visit.context),
        design=designs.read_design(visit.context),
        size_for_looks=listing.size_for_looks(visit.context),
    )
