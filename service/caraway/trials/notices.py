"""Who is told what by mail. A message never holds an arm, a covariate or a response, nor free text that could."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from caraway.access.accounts import IN_FORCE
from caraway.access.roles import SITE_ROLES
from caraway.ledger.kinds import Change, kits, patients
from caraway.ledger.state import TrialState
from caraway.mail import outbox
from caraway.report.schedule import next_looks_of
from caraway.store.schema import grants
from caraway.supply.resupply import needed_at


class Notice(NamedTuple):
    roles: Sequence[str]
    subject: str
    text: str
    page: str
    site: str | None = None
    once: str | None = None
    #: Who is told if nobody has one of the roles.
    otherwise: Sequence[str] = ()


def _named(state: TrialState, notice: Notice) -> Notice:
    """The trial's title is left out, as it often names the arms."""
    practice = " (practice trial)" * bool(state.design.test)
    return notice._replace(subject=f"{state.design.id}{practice}: {notice.subject}")


def _to_supply(state: TrialState, site: str | None, subject: str, text: str) -> Notice:
    """Once, until the site's next shipment."""
    last = max((each.number for each in state.kits.shipments if each.site == site), default=0)
    who, once = state.sites[site].name or site or "The site", f"{state.trial} {subject} {site} {last}"
    return Notice(["supply"], subject, f"{who} {text}.", "kits", once=once, otherwise=["admin"])


def out_of_stock(state: TrialState, site: str | None) -> Notice:
    return _named(
        state, _to_supply(state, site, "a site is out of stock", "had to turn a patient away for lack of kits")
    )


def _about_kits(state: TrialState, change: Change) -> Iterator[Notice]:
    touched: list[str] = []
    if isinstance(change, patients.Allocation | patients.ManualAllocation | kits.Dispensing) and change.kit:
        touched = [change.kit.code]
    elif isinstance(change, kits.KitMarking | kits.Receiving):
        touched = change.kits if isinstance(change, kits.KitMarking) else change.damaged
    elif isinstance(change, kits.Shipping):
        yield Notice(
            ["dispenser"], "kits are on their way", f"Shipment {change.number} has been sent.", "kits", change.site
        )
    shipped = [kit for code in touched if (kit := state.kits[code]).shipment]
    holders = (state.patients.find(kit.patient or "") for kit in shipped)
    for site in {kit.site for kit in shipped} | {patient.current_site for patient in holders if patient}:
        if isinstance(change, kits.KitMarking) and change.status == "recalled":
            yield Notice(SITE_ROLES, "kits are recalled", "Some of your site's kits must not be used.", "kits", site)
        if state.conduct.status != "closed" and needed_at(state, site, state.head.time[:10]):
            yield _to_supply(state, site, "a resupply is due", "needs kits")


def _notices(state: TrialState, changes: Sequence[Change], actor: str) -> Iterator[Notice]:
    for change in changes:
        yield from _about_kits(state, change)
        if isinstance(change, patients.Allocation | patients.Unblinding):
            patient = state.patients.find(change.patient)
            site = patient.current_site if patient else None
            moment = datetime.fromisoformat(state.head.time).astimezone(ZoneInfo(state.sites[site].time_zone or "UTC"))
            when = f"{moment:%Y-%m-%d at %H:%M %Z}"
            who = f"Patient {change.patient}" + f" at {state.sites[site].name or site}" * bool(site)
            if isinstance(change, patients.Allocation):
                text, page = (
                    f"{who} was randomised on {when}, by {actor}.",
                    f"patient?{urlencode({'id': change.patient})}",
                )
                yield Notice(SITE_ROLES, "a patient was randomised", text, page, site)
            else:
                text = f"{who} was unblinded on {when}, by {actor}. The history gives their reason."
                yield Notice(
                    ["manager"], "a patient was unblinded", text, "history?kind=unblinding", otherwise=["admin"]
                )
    if not all(isinstance(change, patients.Allocation) for change in changes):
        for look in (each for each in next_looks_of(state) if each.due):
            # An added arm is known by its place, as mail names no arm.
            place = state.design.arms.index(look.arm) if look.arm else 0
            name = "a look at an added arm" if look.arm else "the final look" if look.final else f"look {look.number}"
            text, once = f"By the monitoring plan, {name} is now due.", f"{state.trial} look {place} {look.needs}"
            yield Notice(["statistician"], f"{name} is due", text, "looks", once=once, otherwise=["admin"])


#: Built once, as building it would cost an enrolment more than running it.
_GRANTS = sa.select(grants.c.account, grants.c.role).where(
    IN_FORCE,
    grants.c.trial.is_(None) | (grants.c.trial == sa.bindparam("trial")),
    grants.c.site.is_(None) | (grants.c.site == sa.bindparam("site")),
)


def _holders(connection: sa.Connection, trial: str, roles: Sequence[str], site: str | None) -> set[str]:
    rows = connection.execute(_GRANTS, {"trial": trial, "site": site}).all() if roles else []
    return {account for account, role in rows if role in roles}


def queue_notices(
    connection: sa.Connection, public_url: str, state: TrialState, changes: Sequence[Change], actor: str
) -> None:
    """In the transaction that stores the changes."""
    for notice in _notices(state, changes, actor):
        queue_notice(connection, public_url, state.trial, _named(state, notice))


def queue_notice(connection: sa.Connection, public_url: str, trial: str, notice: Notice) -> None:
    body = f"{notice.text}\n\n{public_url}/console/trials/{trial}/{notice.page}\n"
    told = _holders(connection, trial, notice.roles, notice.site)
    for account in told or _holders(connection, trial, notice.otherwise, None):
        outbox.queue(connection, account, notice.subject, body, notice.once)
