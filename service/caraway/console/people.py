"""Who has access: people, in a trial or over the whole service, and a trial's tokens."""

import csv
from collections.abc import Callable
from typing import Any, Literal

from fastapi import Response

from caraway.access import grants, tokens
from caraway.access.log import WHOLE_SERVICE
from caraway.access.roles import ROLES, Permission
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.design.fields import fold
from caraway.errors import Invalid, Refusal
from caraway.trials.conduct import designs

router = pages("/console")

ALL = 100_000
COLUMNS = ("name", "email", "role", "site")


def _offered(visit: Visit) -> list[str]:
    """Those that the trial has a use for."""
    has_kits = visit.design.kits is not None
    return [role for role in visit.caller.grants if ROLES[role].for_kits in (None, has_kits)]


def _people(visit: Visit, refusal: Refusal | None = None, sent: Any = None) -> Response:
    visit.caller.require(Permission.RUN, visit.trial or WHOLE_SERVICE)
    listed = grants.list_grants(visit.service, visit.caller, ALL, 0, visit.trial).items
    roles = _offered(visit) if visit.trial else ("admin",)
    queried = refusal is not None and any(grants.IF_ONE_PERSON in error["message"] for error in refusal.errors)
    return visit.render("people.html", refusal, grants=listed, sent=sent, roles=roles, queried=queried)


@router.get("/people")
@router.get("/trials/{trial}/people")
def people_page(visit: Visiting) -> Response:
    return _people(visit, sent=visit.held("people", once=True))


def _listed(visit: Visit) -> dict[int, dict[str, Any]]:
    """By line. Cells are separated as a spreadsheet pastes them, or by commas."""
    roles = {fold(record.title): role for role, record in ROLES.items()}
    sites = {fold(name): site for site, name in visit.site_names.items()} if visit.trial else {}
    people: dict[int, dict[str, Any]] = {}
    for number, line in enumerate(visit.form["people"].splitlines(), 1):
        cells = next(csv.reader([line[:1000]], delimiter="\t" if "\t" in line else ",", skipinitialspace=True), [])
        if any(cell.strip() for cell in cells[len(COLUMNS) :]):
            raise Invalid.field("people", f"has more than a name, an address, a role and a site on line {number}")
        if person := {name: cell.strip() for name, cell in zip(COLUMNS, cells, strict=False) if cell.strip()}:
            for name, known in (("role", roles), ("site", sites)):
                if name in person:
                    person[name] = known.get(fold(person[name]), fold(person[name]))
            if "role" in person and person["role"] not in visit.caller.grants:
                if not people and "@" not in line:  # a spreadsheet's headings
                    continue
                allowed = ", ".join(ROLES[role].title for role in visit.caller.grants if role in _offered(visit))
                raise Invalid.field(f"Line {number}, role", f"must be one of: {allowed}")
            people[number] = person
    return people


def _invite(visit: Visit) -> grants.Invitations:
    in_list = "people" in visit.form
    people = _listed(visit) if in_list else {1: visit.fields(*COLUMNS)}
    try:
        request = grants.NewInvitations.parse(
            {"trial": visit.trial, "people": list(people.values()), "same_person": "same_person" in visit.form}
        )
        return designs.invite(visit.service, visit.caller, request, str(visit.request.base_url), query_known_names=True)
    except Invalid as invalid:
        for error in invalid.errors:
            if len(path := error["field"].split(".")) == 3:
                line = list(people)[int(path[1])]
                error["field"] = f"Line {line}, {path[2]}" if in_list else path[2]
        raise


def _make_links(visit: Visit, action: str, account: str) -> Any:
    visit.require_recent_proof()
    if action == "invite":
        return _invite(visit).model_dump()
    made = grants.recover_account(visit.service, visit.caller, account, str(visit.request.base_url))
    return grants.Invitations(invited=[made], unchanged=[]).model_dump()


def _live_access(visit: Visit) -> tuple[set[str], dict[str, grants.GrantView]]:
    """The ids of all tokens and roles, and the invitations that can still be accepted."""
    listed = grants.list_grants(visit.service, visit.caller, ALL, 0, visit.trial).items
    issued = tokens.list_tokens(visit.service, visit.caller, ALL, None, visit.trial).items
    ids = {access.id for access in listed if not access.revoked_at} | {
        access.id for access in issued if not access.revoked_at
    }
    return ids, {
        grant.id: grant for grant in listed if grant.id in ids and not (grant.accepted_at or grant.needs_new_link)
    }


def _take_away(visit: Visit, page: str, act: Callable[[], None], meant: str) -> Response:
    """Says whose invitations went with it. `meant` is the id of the token, role or person."""
    before, invited_before = _live_access(visit)
    act()
    after, invited_after = _live_access(visit)
    died = (grant for grant in invited_before.values() if grant.id not in invited_after)
    names = sorted({f"{grant.name} ({grant.email})" for grant in died if meant not in (grant.id, grant.account)})
    if not names:
        return visit.done(page, stored=bool(before - after))
    return visit.hand_over("people", {"died": names}, lambda sent: _people(visit, sent=sent))


@router.post("/people")
@router.post("/trials/{trial}/people")
def change_people(visit: Visiting, action: Literal["invite", "revoke", "remove", "recover"], id: str = "") -> Response:
    gate = visit.service
    caller = visit.caller
    caller.require(Permission.RUN, visit.trial or WHOLE_SERVICE)
    try:
        if action == "revoke":
            return _take_away(visit, "people", lambda: grants.revoke_grant(gate, caller, id), id)
        if action == "remove":
            return _take_away(visit, "people", lambda: grants.remove_person(gate, caller, id, visit.trial), id)
        return visit.only_once("people", lambda: _make_links(visit, action, id), lambda sent: _people(visit, sent=sent))
    except Refusal as refusal:
        return _people(visit, refusal)


def _tokens(visit: Visit, refusal: Refusal | None = None, issued: Any = None) -> Response:
    listed = tokens.list_tokens(visit.service, visit.caller, ALL, None, visit.context.trial).items
    return visit.render("tokens.html", refusal, tokens=listed, issued=issued, roles=_offered(visit))


@router.get("/trials/{trial}/tokens")
def token_list(visit: Visiting) -> Response:
    return _tokens(visit, issued=visit.held("tokens", once=True))


@router.post("/trials/{trial}/tokens")
def issue_token(visit: Visiting) -> Response:
    fields = visit.fields("name", "role", "site", "expires_at")
    if "expires_at" in fields:
        fields["expires_at"] += "T23:59:59Z"

    def issue() -> Any:
        visit.require_recent_proof()
        request = tokens.NewToken.parse({**fields, "trial": visit.context.trial})
        return designs.issue_token(visit.service, visit.caller, request).model_dump()

    try:
        return visit.only_once("tokens", issue, lambda issued: _tokens(visit, issued=issued))
    except Refusal as refusal:
        return _tokens(visit, refusal)


@router.post("/trials/{trial}/tokens/revoke")
def revoke_token(visit: Visiting) -> Response:
    visit.require(Permission.RUN)
    token_id = visit.form.get("token", "")
    if token_id == visit.caller.token_id and "sure" not in visit.form:
        return _tokens(visit, Refusal("That is your own token. Tick the box beside it to confirm."))
    return _take_away(visit, "tokens", lambda: tokens.revoke_token(visit.service, visit.caller, token_id), token_id)
