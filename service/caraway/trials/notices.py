"""Who is told what by mail. A message never holds an arm, a covariate or a response, nor free text that could."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from caraway.access.accounts import IN_FORCE
from caraway.access.roles import SITE_ROLES
from caraway.ledger.kinds import Change, patients
from caraway.ledger.state import TrialState
from caraway.mail import outbox
from caraway.report.schedule import next_looks_of
from caraway.store.schema import grants


class Notice(NamedTuple):
    roles: Sequence[str]
    subject: str
    text: str
    page: str
    site: str | None = None
    once: str | None = None
    #: Who is told if nobody has one of the roles.
    otherwise: Sequence[str] = ()


def _notices(state: TrialState, changes: Sequence[Change], actor: str) -> Iterator[Notice]:
    for change in changes:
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


def _holders(connection: sa.Connection, trial: str, roles: Sequence[str], site: str | None) -> set[str]:
    here = (grants.c.trial == trial) | grants.c.trial.is_(None), grants.c.site.is_(None) | (grants.c.site == site)
    return set(connection.scalars(sa.select(grants.c.account).where(IN_FORCE, grants.c.role.in_(roles), *here)))


def queue_notices(
    connection: sa.Connection, public_url: str, state: TrialState, changes: Sequence[Change], actor: str
) -> None:
    """In the transaction that stores the changes. The trial's title is left out, as it often names the arms."""
    for notice in _notices(state, changes, actor):
        subject = f"{state.design.id}{' (practice trial)' * bool(state.design.test)}: {notice.subject}"
        body = f"{notice.text}\n\n{public_url}/console/trials/{state.trial}/{notice.page}\n"
        told = _holders(connection, state.trial, notice.roles, notice.site)
        for account in told or _holders(connection, state.trial, notice.otherwise, None):
            outbox.queue(connection, account, subject, body, notice.once)
