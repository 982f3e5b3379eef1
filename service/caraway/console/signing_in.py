"""Signing in and out: with a password, a token, a link or the provider."""

import base64
import json
import re
import secrets
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from fastapi import Response
from starlette.concurrency import run_in_threadpool

from caraway.access import credentials, links, sign_ins, stash, throttle
from caraway.access.accounts import Account, any_accounts
from caraway.console.routing import CODE_PAGE, PublicPage, Visiting, pages, require_csrf
from caraway.console.visits import COOKIE, Visit, redirect
from caraway.errors import Forbidden, Invalid, Refusal, Unauthenticated

if TYPE_CHECKING:
    from caraway.access.provider import Provider

public = pages("/console", PublicPage)
router = pages("/console")

DEVICE_COOKIE = "caraway-device"
FLOW_COOKIE = "caraway-flow"


def _or_new(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]{43}", key) else secrets.token_urlsafe(32)


def _source(visit: Visit) -> throttle.Source:
    client = visit.request.client
    return throttle.Source(_or_new(visit.request.cookies.get(DEVICE_COOKIE, "")), client.host if client else "")


def _remembered(visit: Visit, response: Response, source: throttle.Source) -> Response:
    return visit.set_cookie(response, DEVICE_COOKIE, source.device, int(throttle.REMEMBERED.total_seconds()))


def own_page(address: Any) -> str:
    """Only to a page of our own, whatever the link said."""
    return address if isinstance(address, str) and address.startswith("/console/") else "/console"


def _open_page(visit: Visit, template: str, refusal: Refusal | None = None, **values: Any) -> Response:
    # Until sign-in the cookie stands for nobody. It only ties this form to this browser.
    key = _or_new(visit.key)
    return visit.set_cookie(visit.render(template, refusal, key, **values), COOKIE, key)


def _arrive(visit: Visit, key: str, then: Any, source: throttle.Source) -> Response:
    """The browser gets a new key, and what it had failed to send goes with it, if this is the same person."""
    gate = visit.service
    then = own_page(then)
    if before := sign_ins.owner(gate, visit.key):
        if before == sign_ins.owner(gate, key):
            stash.put(gate, key, "earlier key", visit.key)
            if unsent := stash.get(gate, visit.key, "unsent", once=True):
                stash.put(gate, key, "unsent", unsent)
                then = "/console/unsent"
        sign_ins.sign_out(gate, visit.key)
    # The next page may be open to anyone, as an invitation's is, and so would not ask for the code.
    onward = redirect(CODE_PAGE, then=then) if sign_ins.signed_in(gate, key).awaits_code else redirect(then)
    return _remembered(visit, visit.set_cookie(onward, COOKIE, key), source)


def _form(visit: Visit, refusal: Refusal | None = None, unsaved: str = "", then: str = "") -> Response:
    people = any_accounts(visit.service)
    return _open_page(visit, "sign_in.html", refusal, unsaved=unsaved, then=then, people=people)


@public.get("/sign-in")
def sign_in_form(visit: Visiting, unsaved: str = "", then: str = "") -> Response:
    return _form(visit, None, unsaved, then)


@public.post("/sign-in")
def sign_in(visit: Visiting) -> Response:
    form = visit.form
    source = _source(visit)
    try:
        if "token" in form:
            key = sign_ins.with_token(visit.service, form["token"])
        else:
            key = sign_ins.with_password(visit.service, form.get("email", ""), form.get("password", ""), source)
    except Refusal as refusal:
        return _form(visit, refusal, then=form.get("then", ""))
    return _arrive(visit, key, form.get("then"), source)


@router.get("/code")
def code_form(visit: Visiting, then: str = "") -> Response:
    return visit.render("code.html", then=then) if visit.signed_in.awaits_code else redirect(own_page(then))


@router.post("/code")
def give_code(visit: Visiting, then: str = "") -> Response:
    source = _source(visit)
    try:
        if visit.signed_in.awaits_code:
            credentials.give_code(visit.service, visit.signed_in, visit.form.pop("code", ""), source)
    except Unauthenticated:
        raise
    except Refusal as refusal:
        return visit.render("code.html", refusal, then=then)
    return _remembered(visit, redirect(own_page(then)), source)


@router.post("/sign-out")
def sign_out(visit: Visiting) -> Response:
    sign_ins.sign_out(visit.service, visit.key)
    response = redirect("/console/sign-in")
    response.delete_cookie(COOKIE, path="/console")
    return response


@router.get("/unsent")
def unsent_form(visit: Visiting) -> Response:
    if unsent := stash.get(visit.service, visit.key, "unsent", once=True):
        return visit.hand_over("unsent", unsent)
    if not (unsent := visit.held("unsent")):
        return redirect("/console")
    # Time has passed, so a patient's details are checked again before the step that cannot be undone.
    return visit.render("unsent.html", action=unsent["action"].removesuffix("/confirm"), fields=unsent["form"])


@public.get("/forgotten")
def forgotten_form(visit: Visiting, sent: bool = False) -> Response:
    return _open_page(visit, "forgotten.html", sent=sent)


@public.post("/forgotten")
def ask_for_reset(visit: Visiting) -> Response:
    links.ask_for_reset(visit.service, visit.form.get("email", ""))
    return redirect("/console/forgotten", sent=1)


def _who_is_here(visit: Visit) -> Account | None:
    with suppress(Unauthenticated):
        if not (sign_in := sign_ins.signed_in(visit.service, visit.key)).awaits_code:
            return sign_in.account
    return None


def _link_page(visit: Visit, key: str, refusal: Refusal | None = None) -> Response:
    offer = links.read(visit.service, key)
    here = _who_is_here(visit)
    return _open_page(visit, "link.html", refusal, offer=offer, theirs=here and here.id == offer.account.id, code=key)


@public.get("/link")
def link_form(visit: Visiting, key: str = "") -> Response:
    return _link_page(visit, key)


@public.post("/link")
def use_link(visit: Visiting, key: str = "") -> Response:
    if "password" not in visit.form and (here := _who_is_here(visit)):
        links.accept(visit.service, key, here)
        return redirect("/console")
    source = _source(visit)
    password = visit.form.get("password", "")
    try:
        if password != visit.form.get("again"):
            raise Invalid.field("again", "must be the same as the first")
        return _arrive(visit, links.open_with_password(visit.service, key, password, source), None, source)
    except Refusal as refusal:
        return _link_page(visit, key, refusal)


def _provider(visit: Visit) -> "Provider":
    from caraway.access.provider import Provider  # Authlib is slow to import, and most services do without it

    if not visit.service.settings.oidc_issuer:
        raise Forbidden("This service has no single sign-on.")
    return Provider(visit.service.settings)


@public.get("/sso")
async def leave_for_provider(visit: Visiting, csrf: str = "", then: str = "", key: str = "") -> Response:
    """Reached by a link, as the content security policy lets no form lead to another site."""
    require_csrf(visit, csrf)
    try:
        address, flow = await _provider(visit).begin()
    except Unauthenticated as refusal:
        return await run_in_threadpool(_form, visit, refusal, then=then)
    held = base64.urlsafe_b64encode(json.dumps({**flow, "then": then[:2000], "key": key[:100]}).encode()).decode()
    return visit.set_cookie(redirect(address), FLOW_COOKIE, held.rstrip("="), 600)


def _flow(visit: Visit) -> dict[str, str]:
    with suppress(ValueError, AttributeError, RecursionError):
        held = json.loads(base64.urlsafe_b64decode(visit.request.cookies.get(FLOW_COOKIE, "") + "=="))
        return {name: str(value) for name, value in held.items()}
    return {}


@public.get("/sso/return")
async def return_from_provider(visit: Visiting) -> Response:
    gate = visit.service
    flow = _flow(visit)
    source = _source(visit)

    def admit() -> Response:
        if flow.get("key"):
            key = links.open_with_provider(gate, flow["key"], issuer, subject, source, proved_at)
        else:
            key = sign_ins.with_provider(gate, issuer, subject, source, proved_at)
        return _arrive(visit, key, flow.get("then"), source)

    try:
        issuer, subject, proved_at = await _provider(visit).finish(flow, visit.request.query_params)
        response = await run_in_threadpool(admit)
    except Refusal as refusal:
        response = await run_in_threadpool(_form, visit, refusal, then=flow.get("then", ""))
    response.delete_cookie(FLOW_COOKIE, path="/console")
    return response
