"""Emergency unblinding. These pages show nothing that needs the trial to be loaded, free or whole."""

from typing import Any

from fastapi import Response

from caraway.access import sign_ins
from caraway.access.roles import Permission
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit, redirect
from caraway.errors import Busy, Invalid, Refusal, TooManyAttempts, Unavailable
from caraway.trials.conduct import designs
from caraway.trials.conduct.lifecycle import Reason
from caraway.trials.patients import finding, unblinding
from caraway.trials.service import Context
from caraway.web.lanes import emergency

router = pages("/console")

MOST_TRIALS = 1000


def matches_in(roles: list[Context], text: str) -> finding.Matches:
    found = [finding.find_patients(context, text) for context in roles]
    items = {(match.patient, match.matched, match.kit): match for matches in found for match in matches.items}
    exact_first = sorted(items.values(), key=lambda match: not match.is_exact)
    # A patient who has left one of this person's sites may be at another.
    notes = [note for note in finding.NOTES if any(note in matches.notes for matches in found)]
    if len(roles) > 1 and any(match.is_exact for match in exact_first):
        notes = [note for note in notes if note != "transferred"]
    return finding.Matches(items=exact_first, notes=notes, more=any(matches.more for matches in found))


def _render(visit: Visit, template: str, refusal: Refusal | None = None, **values: Any) -> Response:
    with visit.service.database.connect() as connection:
        design = designs.first_design(connection, visit.context.trial) or {"id": visit.context.trial}
    return visit.render(template, refusal, design=design, **values)


@router.get("/emergency")
@emergency
def choose_trial(visit: Visiting) -> Response:
    """One address to keep at the bedside, whatever the trial."""
    roles = [role for role in visit.signed_in.roles if role.may(Permission.UNBLIND)]
    listed = (designs.list_trials(visit.service, role, MOST_TRIALS, None).items for role in roles)
    trials = {trial.id.lower(): trial for items in listed for trial in items}
    if len(trials) == 1:
        return redirect(f"/console/trials/{next(iter(trials))}/emergency")
    return visit.render("emergency_trials.html", trials=trials)


@router.get("/trials/{trial}/emergency")
@emergency
def emergency_page(visit: Visiting, find: str = "", id: str | None = None, kit: str | None = None) -> Response:
    visit.require(Permission.UNBLIND)
    matches = None
    if find.strip():
        matches = matches_in([context for context in visit.each_role if context.caller.may(Permission.UNBLIND)], find)
        if only := matches.only_patient:
            return visit.go_to("emergency", id=only.patient, kit=only.kit)
    subject = unblinding.subject_of(visit.context, id, kit) if id else None
    return _render(visit, "emergency.html", find=find, matches=matches, subject=subject)


@router.post("/trials/{trial}/unblinding")
@emergency
def unblind(visit: Visiting, id: str) -> Response:
    visit.require(Permission.UNBLIND)
    kit = visit.form.get("kit")
    try:
        reason = Reason.parse(visit.fields("reason"))
        if not any(map(str.isalpha, reason.reason)):
            raise Invalid.field("reason", "must say why, in a word or two")
        # The provider may be down, or never say that a sign-in is fresh. A patient cannot wait for it.
        unconfirmed = visit.signed_in.is_unconfirmed
        if not unconfirmed:
            sign_ins.require_proof(visit.service, visit.signed_in, visit.form.get("password", ""))
        revealed = unblinding.unblind(visit.context, id, reason, kit, unconfirmed).model_dump()
    except (Invalid, Busy, TooManyAttempts, Unavailable) as refusal:
        subject = unblinding.subject_of(visit.context, id, kit)
        return _render(visit, "emergency.html", refusal, find="", matches=None, subject=subject)
    return visit.hand_over(
        "unblinding",
        revealed | {"unconfirmed": unconfirmed},
        lambda revealed: _render(visit, "unblinded.html", revealed=revealed),
    )


@router.get("/trials/{trial}/unblinding")
@emergency
def unblinded(visit: Visiting) -> Response:
    """The arm is shown once, so that a blinded colleague who presses Back does not see it."""
    visit.require(Permission.UNBLIND)
    return _render(visit, "unblinded.html", revealed=visit.held("unblinding", once=True))
