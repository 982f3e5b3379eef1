"""What every page has to hand: who is signed in, the posted form, and rendering."""

import hmac
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cache, cached_property
from typing import Any
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

import jinja2
from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from caraway.access import sign_ins, stash
from caraway.access.roles import Caller, Permission, Sight, record_of
from caraway.access.sign_ins import SignIn
from caraway.console import explanations, refusals
from caraway.design import Design
from caraway.design.trial import MAX_SITES, trial_key
from caraway.errors import (
    ChangedMeanwhile,
    Forbidden,
    Refusal,
    Unavailable,
)
from caraway.ledger.entry import timestamp
from caraway.ledger.kinds.patients import require_enrolling, require_room
from caraway.presentation.labels import outcome_sentence, title_of
from caraway.presentation.monitoring import counts_events, plan_sentences
from caraway.presentation.templating import environment, moment
from caraway.report.due import every_outcome, has_due_dates
from caraway.trials.conduct.designs import current_design
from caraway.trials.conduct.sites import SiteView, list_sites
from caraway.trials.patients.finding import NOTES
from caraway.trials.patients.views import GivenKitView
from caraway.trials.service import Context, Service, reading

COOKIE = "caraway"
JUST_DRAWN = timedelta(minutes=30)


@cache
def _templates() -> jinja2.Environment:
    made = environment("caraway.console")
    made.globals |= {
        "Permission": Permission,
        "Sight": Sight,
        "NOTES": NOTES,
        "explanations": explanations,
        "refusals": refusals,
    }
    helpers = (counts_events, plan_sentences, outcome_sentence, title_of, record_of, every_outcome, has_due_dates)
    made.globals |= {helper.__name__: helper for helper in helpers}
    return made


def link(path: str, **query: Any) -> str:
    given = urlencode({name: value for name, value in query.items() if value})
    return path + (f"?{given}" if given else "")


def redirect(path: str, **query: Any) -> Response:
    return RedirectResponse(link(path, **query), 303)


def csrf_token(key: str) -> str:
    return hmac.new(key.encode(errors="replace"), b"csrf", "sha256").hexdigest()


@dataclass
class Visit:
    request: Request
    sign_in: SignIn | None = None
    #: The role in which this page is seen. Outside a trial a person may have none.
    role: Caller | None = None
    #: The person's other roles in this trial, which are tried if this one does not open the page.
    other_roles: list[Caller] = field(default_factory=list)
    form: dict[str, str] = field(default_factory=dict)
    #: The name and contents of the form's file.
    upload: tuple[str, bytes] = ("", b"")
    #: The label and id of each field, noted as the page is rendered, so that a refusal can use the page's own words.
    labels: dict[str, tuple[str, str]] = field(default_factory=dict)

    @property
    def service(self) -> Service:
        return self.request.app.state.service

    @property
    def key(self) -> str:
        return self.request.cookies.get(COOKIE, "")

    @property
    def caller(self) -> Caller:
        if self.role is None:
            raise Forbidden("None of your roles opens this page.")
        return self.role

    @property
    def signed_in(self) -> SignIn:
        assert self.sign_in
        return self.sign_in

    @property
    def trial(self) -> str | None:
        given = self.request.path_params.get("trial")
        return given and given.strip().lower()

    @cached_property
    def context(self) -> Context:
        trial = trial_key(self.request.path_params["trial"])
        return Context(self.service, self.caller, trial, self.form.get("opened"))

    @cached_property
    def _new_bookmark(self) -> str:
        bookmark = self.context.bookmark if self.trial else None
        return bookmark.sealed() if bookmark else secrets.token_urlsafe(12)

    @property
    def opened(self) -> str:
        """Marks this showing of the page. A form that comes back to be put right still shows the old values."""
        return self.form.get("opened") or self._new_bookmark

    @property
    def each_role(self) -> list[Context]:
        """The person may be at several sites, and must not have to guess which one a patient is at."""
        return [self.context, *(Context(self.service, role, self.context.trial) for role in self.other_roles)]

    @cached_property
    def design(self) -> Design:
        return current_design(self.context)

    @cached_property
    def status(self) -> str:
        with reading(self.context, Permission.VIEW) as state:
            return state.conduct.status

    @cached_property
    def no_enrolment(self) -> str | None:
        """Why this person can randomise nobody just now."""
        with reading(self.context, Permission.VIEW) as state:
            try:
                require_enrolling(state, self.caller.site)
                require_room(state, 1)
            except Refusal as refusal:
                return refusals.sentence(refusal, False)
        return None

    @cached_property
    def sites(self) -> dict[str, SiteView]:
        return {view.site: view for view in list_sites(self.context, MAX_SITES, 0).items}

    @cached_property
    def site_names(self) -> dict[str, str]:
        return {site: view.name for site, view in self.sites.items()}

    @property
    def arms_withheld(self) -> bool:
        """Someone who may see the results of a blinded trial is asked before they are shown an arm."""
        return self.design.blinded and self.caller.sees_results and "arms" not in self.request.query_params

    def is_just_drawn(self, kit: GivenKitView) -> bool:
        """Whether this page answers the request that drew the kit. On any other, "hand out" could give it twice."""
        age = datetime.fromisoformat(self.context.read_at or timestamp()) - datetime.fromisoformat(kit.drawn_at)
        return self.request.query_params.get("drawn") == kit.code and age < JUST_DRAWN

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

    def fields_under(self, prefix: str, *names: str) -> dict[str, Any]:
        """Like `fields`, for names that the form has after a prefix and a dot."""
        given = self.fields(*(f"{prefix}.{name}" for name in names))
        return {path.removeprefix(f"{prefix}."): text for path, text in given.items()}

    def url(self, page: str = "", **query: Any) -> str:
        """Of a page of this trial, or outside one, of the console."""
        root = f"/console/trials/{self.context.trial}" if self.trial else "/console"
        return link(f"{root}/{page}".rstrip("/"), **query)

    def go_to(self, page: str = "", **query: Any) -> Response:
        return redirect(self.url(page, **query))

    def done(self, page: str = "", stored: bool | None = None, **query: Any) -> Response:
        """After a form: go to a page that says whether anything was stored. By default, whether the ledger grew."""
        stored = self.context.has_stored if stored is None else stored
        return self.go_to(page, **query, saved=int(stored), unchanged=int(not stored))

    def set_cookie(self, response: Response, name: str, value: str, seconds: int | None = None) -> Response:
        secure = self.request.url.scheme == "https" or (self.service.settings.public_url or "").startswith("https")
        response.set_cookie(name, value, seconds, path="/console", httponly=True, samesite="lax", secure=secure)
        return response

    def hand_over(
        self, page: str, values: Any, render: Callable[[Any], Response] | None = None, name: str | None = None
    ) -> Response:
        """Redirect to a page that shows `values`, so that neither Back nor a reload sends the form again.

        If the form has done something, give `render`: what it led to is then shown even if it cannot be held.
        """
        name = name or secrets.token_urlsafe(9)
        try:
            stash.put(self.service, self.key, f"{self.url(page)} {name}", values)
        except Unavailable:
            if render is None:
                raise
            return render(values)
        return self.go_to(page, held=name)

    def only_once(self, page: str, act: Callable[[], Any], render: Callable[[Any], Response]) -> Response:
        """For a form that makes something new each time. Sent again, it leads to what the first sending made."""
        sent = f"{self.request.url} {self.opened} {sorted(self.form.items())}"
        name = hmac.new(self.key.encode(errors="replace"), sent.encode(errors="replace"), "sha256").hexdigest()[:16]
        if not stash.claim(self.service, self.key, f"sent {name}"):
            return self.go_to(page, held=name)
        try:
            values = act()
        except BaseException:
            stash.release(self.service, self.key, f"sent {name}")
            raise
        self.form.clear()
        return self.hand_over(page, values, render, name)

    def held(self, page: str, once: bool = False) -> Any:
        """What was handed over to that page, if the address names anything and it is still there."""
        if not (name := self.request.query_params.get("held")):
            return None
        name = f"{self.url(page)} {name}"
        if values := stash.get(self.service, self.key, name, once):
            return values
        if once or not self.earlier_key:
            return None
        return stash.get(self.service, self.earlier_key, name)

    @cached_property
    def earlier_key(self) -> str | None:
        """This person's last sign-in at this browser. Tabs that they opened under it still work."""
        return stash.get(self.service, self.key, "earlier key") if self.sign_in else None

    def require_recent_proof(self) -> None:
        """Before giving access, with which someone at an unattended browser could unblind without the password."""
        if not self.signed_in.may_give_access:
            sign_ins.require_proof(self.service, self.signed_in, self.form.get("password", ""))

    def render(self, template: str, refusal: Refusal | None = None, key: str | None = None, **values: Any) -> Response:
        not_saved = []
        if isinstance(refusal, ChangedMeanwhile):
            # Refilled with what was typed, the form would hide the other change and undo it at the next click.
            not_saved = refusals.typed(str(self.request.url), self.form)
            self.form.clear()
        faults = {error["field"]: error["message"] for error in (refusal.errors if refusal else ()) if "field" in error}
        shared = {
            "visit": self,
            "user": self.role,
            "account": self.sign_in and self.sign_in.account,
            "refusal": refusal,
            "faults": faults,
            "not_saved": not_saved,
            "csrf": csrf_token(key or self.key),
            "link": link,
        }
        return HTMLResponse(
            _templates().get_template(template).render(shared | values), refusal.status if refusal else 200
        )
