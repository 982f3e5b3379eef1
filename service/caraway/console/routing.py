"""What happens before every page: the sign-in is checked, and the form is read and checked against forgery."""

import hmac
from contextlib import suppress
from dataclasses import replace
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.datastructures import UploadFile
from starlette.types import Message

from caraway.access import sign_ins, stash
from caraway.access.credentials import needs_authenticator
from caraway.access.usage import note_use
from caraway.console.limits import check_lengths
from caraway.console.visits import Visit, csrf_token, redirect
from caraway.errors import Forbidden, Invalid, KitNotFound, PatientNotFound, Refusal, Unauthenticated
from caraway.formats.jsontext import MAX_JSON_BYTES
from caraway.formats.tables.sheets import MAX_TABLE_BYTES
from caraway.store.schema import grants
from caraway.web.bodies import read_body
from caraway.web.lanes import Handler, LanedRoute, briefly

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self' data:; form-action 'self'; "
        "frame-ancestors 'none'; base-uri 'none'"
    ),
    "Referrer-Policy": "no-referrer",
}
CODE_PAGE = "/console/code"
AUTHENTICATOR_PAGE = "/console/account/authenticator"


def require_csrf(visit: Visit, given: str) -> None:
    def is_of(key: str | None) -> bool:
        return bool(key and hmac.compare_digest(given.encode(errors="replace"), csrf_token(key).encode()))

    if not (is_of(visit.key) or is_of(visit.earlier_key)):
        raise Forbidden("This form is out of date, or came from another site. Go back, reload the page and try again.")


async def _read_form(visit: Visit, limit: int) -> None:
    body = await read_body(visit.request, limit)

    async def receive() -> Message:
        return {"type": "http.request", "body": body}

    async with Request(visit.request.scope, receive).form(max_files=1, max_fields=5000) as form:
        check_lengths((name, value) for name, value in form.multi_items() if isinstance(value, str))
        for name, value in form.multi_items():
            if isinstance(value, UploadFile):
                visit.upload = (value.filename or "", await value.read())
            else:
                visit.form[name] = value
    await briefly(require_csrf, visit, visit.form.get("csrf", ""))


def _address(visit: Visit) -> str:
    return f"{visit.request.url.path}?{visit.request.url.query}".rstrip("?")


def _way_back(visit: Visit) -> str:
    return _address(visit) if visit.request.method == "GET" and visit.request.url.path != "/console" else ""


async def _hold_unsent(visit: Visit) -> bool:
    """Keeps a form whose sign-in has expired, for when the same person is back. A file is not kept."""
    if visit.trial or visit.request.url.path.startswith("/console/new"):
        with suppress(Refusal):
            owner = await briefly(sign_ins.owner, visit.service, visit.key)
            if owner:
                await _read_form(visit, MAX_JSON_BYTES)
                if not visit.upload[0]:
                    form = {name: text for name, text in visit.form.items() if name not in ("csrf", "password")}
                    unsent = {"action": _address(visit), "form": form}
                    await briefly(stash.put, visit.service, visit.key, "unsent", unsent)
                    return True
    return False


async def _in_any_role(visit: Visit, handle: Handler) -> Response:
    """A link in a mail, or a patient at their other site, must not depend on which role a person last chose."""
    while True:
        try:
            return await handle(visit.request)
        except (Forbidden, PatientNotFound, KitNotFound):
            if not visit.other_roles:
                raise
            role, *others = visit.other_roles
            visit.request.scope["visit"] = visit = replace(visit, role=role, other_roles=others)


class PublicPage(LanedRoute):
    async def admit(self, visit: Visit) -> Response | None:
        """Runs before the body is read. It may answer in the page's place."""
        return None

    async def prepare(self, visit: Visit) -> None:
        """Runs after the form is read."""

    def guarded(self, handle: Handler) -> Handler:
        async def page(request: Request) -> Response:
            request.scope["visit"] = visit = Visit(request)
            response = await self._answer(visit, handle)
            response.headers.update(HEADERS)
            return response

        return page

    async def _answer(self, visit: Visit, handle: Handler) -> Response:
        try:
            check_lengths([*visit.request.path_params.items(), *visit.request.query_params.multi_items()])
            if instead := await self.admit(visit):
                return instead
            if visit.request.method == "POST":
                await _read_form(visit, MAX_JSON_BYTES + MAX_TABLE_BYTES * self.path.endswith("/upload"))
            await self.prepare(visit)
            return await _in_any_role(visit, handle)
        except Unauthenticated:
            if visit.request.method != "POST" or self.path.endswith("/sign-out"):
                return redirect("/console/sign-in", then=_way_back(visit))
            return redirect(
                "/console/sign-in", unsaved="kept" if not visit.form and await _hold_unsent(visit) else "lost"
            )
        except RequestValidationError as error:
            return visit.render("refused.html", Invalid.from_pydantic(error.errors()))
        except Refusal as refusal:
            return visit.render("refused.html", refusal)


class SignedInPage(PublicPage):
    async def admit(self, visit: Visit) -> Response | None:
        if not visit.key:
            raise Unauthenticated
        visit.sign_in = sign_in = await briefly(sign_ins.signed_in, visit.service, visit.key)
        if sign_in.awaits_code:
            owed = CODE_PAGE
        else:
            owed = AUTHENTICATOR_PAGE * bool(sign_in.account and needs_authenticator(visit.service, sign_in.account))
        if owed and visit.request.url.path not in (owed, "/console/sign-out"):
            return redirect(owed, then=_way_back(visit))
        return None

    async def prepare(self, visit: Visit) -> None:
        """A form is sent in the role in which it was opened, even if another tab has chosen another since."""
        sign_in = visit.signed_in
        wanted = visit.form.get("as")
        roles = sign_in.at(visit.trial) if sign_in.account else sign_in.roles
        visit.role = role = next((held for held in roles if wanted in (None, held.grant_id)), None)
        visit.other_roles = roles[1:] if visit.request.method == "GET" else []
        if role and role.grant_id:
            await briefly(note_use, visit.service, grants, role.grant_id)


def pages(prefix: str = "/console/trials/{trial}", kind: type[APIRoute] = SignedInPage) -> APIRouter:
    return APIRouter(prefix=prefix, route_class=kind, include_in_schema=False)


async def _visit(request: Request) -> Visit:
    return request.scope["visit"]


Visiting = Annotated[Visit, Depends(_visit)]
