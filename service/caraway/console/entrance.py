"""Signing in and out, and the first pages."""

import secrets
from importlib import resources

from fastapi import Response
from fastapi.responses import RedirectResponse

from caraway.access import sign_ins
from caraway.console.visits import COOKIE, PublicPage, Visit, Visiting, pages
from caraway.errors import Refusal
from caraway.presentation.templating import stylesheet
from caraway.trials import designs, patients

public, router = pages("", PublicPage), pages("/console")

LANDING = {"site": "/enrol", "pharmacist": "/patients", "statistician": "/report"}


def _static(name: str) -> str:
    return resources.files(__package__).joinpath("static", name).read_text("utf-8")


@public.get("/")
def root() -> Response:
    return RedirectResponse("/console", 303)


@public.get("/console/style.css")
def style() -> Response:
    return Response(stylesheet() + _static("console.css"), media_type="text/css")


@public.get("/console/script.js")
def script() -> Response:
    return Response(_static("console.js"), media_type="text/javascript")


def _with_cookie(visit: Visit, response: Response, key: str) -> Response:
    response.set_cookie(
        COOKIE, key, path="/console", httponly=True, samesite="lax", secure=visit.request.url.scheme == "https"
    )
    return response


@public.get("/console/sign-in")
def sign_in_form(visit: Visiting, unsaved: bool = False) -> Response:
    # Until sign-in the cookie stands for nobody. It only ties this form to this browser.
    key = visit.key if visit.key.isascii() and len(visit.key) == 43 else secrets.token_urlsafe(32)
    return _with_cookie(visit, visit.render("sign_in.html", key=key, unsaved=unsaved), key)


@public.post("/console/sign-in")
def sign_in(visit: Visiting) -> Response:
    try:
        key = sign_ins.sign_in(visit.service, visit.form.pop("token", ""))
    except Refusal as refusal:
        return visit.render("sign_in.html", refusal, unsaved=False)
    # Only to a page of our own, whatever the link said.
    then = visit.form.get("then", "")
    return _with_cookie(visit, RedirectResponse(then if then.startswith("/console/trials/") else "/console", 303), key)


@router.post("/sign-out")
def sign_out(visit: Visiting) -> Response:
    sign_ins.sign_out(visit.service, visit.key)
    response = RedirectResponse("/console/sign-in", 303)
    response.delete_cookie(COOKIE, path="/console")
    return response


@router.get("")
def home(visit: Visiting, after: str | None = None) -> Response:
    caller = visit.caller
    if caller.trial:
        return RedirectResponse(f"/console/trials/{caller.trial}{LANDING.get(caller.role, '')}", 303)
    return visit.render("trials.html", page=designs.list_trials(visit.service, caller, 100, after))


@router.get("/trials/{trial}")
def overview(visit: Visiting) -> Response:
    return visit.render(
        "progress.html", progress=patients.progress(visit.context), design=designs.read_design(visit.context)
    )
