"""What every page shares: who is signed in, the posted form, protection against forgery, and rendering."""

import hmac
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache, cached_property
from typing import Annotated, Any
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

import jinja2
from fastapi import APIRouter, Depends, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.types import Message

from caraway.access.roles import Caller, Permission
from caraway.access.sign_ins import signed_in
from caraway.design import Design
from caraway.design.trial import MAX_SITES, trial_key
from caraway.errors import Forbidden, Invalid, Refusal, Unauthenticated, describe
from caraway.formats.jsontext import MAX_JSON_BYTES
from caraway.formats.tables.sheets import MAX_TABLE_BYTES
from caraway.presentation.labels import outcome_sentence, title_of
from caraway.presentation.monitoring import plan_sentences
from caraway.presentation.templating import environment, moment
from caraway.trials.designs import current_design
from caraway.trials.service import Context, Service, reading
from caraway.trials.sites import SiteView, list_sites
from caraway.web.bodies import read_body

COOKIE = "caraway"
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self' data:; form-action 'self'; "
        "frame-ancestors 'none'; base-uri 'none'"
    ),
    "Referrer-Policy": "no-referrer",
}


@cache
def _templates() -> jinja2.Environment:
    made = environment("caraway.console")
    made.globals["Permission"] = Permission
    made.globals |= {each.__name__: each for each in (describe, plan_sentences, outcome_sentence, title_of)}
    return made


@dataclass
class Visit:
    request: Request
    signed_in_as: Caller | None = None
    form: dict[str, str] = field(default_factory=dict)
    #: The name and contents of the form's file.
    upload: tuple[str, bytes] = ("", b"")

    @property
    def service(self) -> Service:
        return self.request.app.state.service

    @property
    def key(self) -> str:
        return self.request.cookies.get(COOKIE, "")

    @property
    def caller(self) -> Caller:
        assert self.signed_in_as
        return self.signed_in_as

    @cached_property
    def context(self) -> Context:
        return Context(self.service, self.caller, trial_key(self.request.path_params["trial"]))

    @cached_property
    def design(self) -> Design:
        return current_design(self.context)

    @cached_property
    def status(self) -> str:
        with reading(self.context, Permission.VIEW) as state:
            return state.conduct.status

    @cached_property
    def sites(self) -> dict[str, SiteView]:
        return {each.site: each for each in list_sites(self.context, MAX_SITES, 0).items}

    @cached_property
    def site_names(self) -> dict[str, str]:
        return {site: each.name for site, each in self.sites.items()}

    def local(self, timestamp: str | None, site: str | None) -> str:
        """A time as that site's clocks showed it."""
        zone = self.sites[site].time_zone if site in self.sites and site else None
        if not (timestamp and zone):
            return moment(timestamp)
        return f"{datetime.fromisoformat(timestamp).astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M %Z}"

    def require(self, permission: Permission) -> None:
        """For a page that only shows a form. Use cases check for themselves."""
        self.caller.require(permission, self.context.trial)

    def fields(self, *names: str) -> dict[str, Any]:
        """Those of the form's fields that are filled in."""
        return {name: self.form[name] for name in names if self.form.get(name, "").strip()}

    def url(self, page: str = "", **query: Any) -> str:
        given = urlencode({name: value for name, value in query.items() if value})
        return f"/console/trials/{self.context.trial}/{page}".rstrip("/") + (f"?{given}" if given else "")

    def go_to(self, page: str = "", **query: Any) -> Response:
        return RedirectResponse(self.url(page, **query), 303)

    def render(self, template: str, refusal: Refusal | None = None, key: str | None = None, **values: Any) -> Response:
        faults = {error["field"]: error["message"] for error in (refusal.errors if refusal else ()) if "field" in error}
        shared = {
            "visit": self,
            "user": self.signed_in_as,
            "refusal": refusal,
            "faults": faults,
            "csrf": csrf_token(key or self.key),
        }
        return HTMLResponse(
            _templates().get_template(template).render(shared | values), refusal.status if refusal else 200
        )


def csrf_token(key: str) -> str:
    return hmac.new(key.encode(errors="replace"), b"csrf", "sha256").hexdigest()


async def _read_form(visit: Visit, limit: int) -> None:
    body = await read_body(visit.request, limit)

    async def receive() -> Message:
        return {"type": "http.request", "body": body}

    async with Request(visit.request.scope, receive).form(max_files=1, max_fields=5000) as form:
        for name, value in form.multi_items():
            if isinstance(value, UploadFile):
                visit.upload = (value.filename or "", await value.read())
            else:
                visit.form[name] = value
    if not visit.key or not hmac.compare_digest(visit.form.get("csrf", "").encode(), csrf_token(visit.key).encode()):
        raise Forbidden("This form is out of date, or came from another site. Go back, reload the page and try again.")


class PublicPage(APIRoute):
    async def admit(self, visit: Visit) -> None:
        """Runs before the body is read."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def page(request: Request) -> Response:
            request.scope["visit"] = visit = Visit(request)
            response = await self._answer(visit, handle)
            response.headers.update(HEADERS)
            return response

        return page

    async def _answer(self, visit: Visit, handle: Callable[[Request], Awaitable[Response]]) -> Response:
        try:
            await self.admit(visit)
            if visit.request.method == "POST":
                await _read_form(visit, MAX_JSON_BYTES + MAX_TABLE_BYTES * self.path.endswith("/upload"))
            return await handle(visit.request)
        except Unauthenticated:
            url, posted = visit.request.url, visit.request.method == "POST"
            back = f"{url.path}?{url.query}".rstrip("?") * url.path.startswith("/console/trials/")
            query = urlencode({"unsaved": 1} if posted else {"then": back} if back else {})
            return RedirectResponse(f"/console/sign-in?{query}".rstrip("?"), 303)
        except RequestValidationError as error:
            return visit.render("refused.html", Invalid.from_pydantic(error.errors()))
        except Refusal as refusal:
            return visit.render("refused.html", refusal)


class Page(PublicPage):
    async def admit(self, visit: Visit) -> None:
        if not visit.key:
            raise Unauthenticated
        visit.signed_in_as = await run_in_threadpool(signed_in, visit.service, visit.key)


def pages(prefix: str = "/console/trials/{trial}", kind: type[APIRoute] = Page) -> APIRouter:
    return APIRouter(prefix=prefix, route_class=kind, include_in_schema=False)


async def _visit(request: Request) -> Visit:
    return request.scope["visit"]


Visiting = Annotated[Visit, Depends(_visit)]
