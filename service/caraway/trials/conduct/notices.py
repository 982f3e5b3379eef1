"""Who is told what by mail. A message never holds an arm, a covariate or a response, nor free text that could."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import NamedTuple
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from caraway.access.accounts import IN_FORCE
from caraway.access.roles import SITE_ROLES, Caller
from caraway.ledger.kinds import Change, conduct, kits, patients
from caraway.ledger.parts.sites import Site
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
    #: The grant of whoever acted. Telling only them would tell nobody.
    by_grant: str | None = None

    def of_trial(self, trial_id: str, is_practice: bool | None) -> "Notice":
        """The trial's title is left out, as it often names the arms."""
        practice = " (practice trial)" if is_practice else ""
        return self._replace(subject=f"{trial_id}{practice}: {self.subject}")


def _to_supply(state: TrialState, site: str | None, subject: str, text: str, occasion: object) -> Notice:
    """Once for each occasion."""
    who = state.sites[site].name or site or "The site"
    once = f"{state.trial} {subject} {site} {occasion}"
    return Notice(["supply"], subject, f"{who} {text}.", "kits", once=once, otherwise=["admin"])


def _last_shipment(state: TrialState, site: str | None) -> int:
    return max((shipment.number for shipment in state.kits.shipments if shipment.site == site), default=0)


def out_of_stock(state: TrialState, site: str | None) -> Notice:
    """Each parcel that is sent or received makes a new occasion: one on its way may end this stock-out, or may not."""
    on_the_way = sum(shipment.site == site and not shipment.received_at for shipment in state.kits.shipments)
    text = "cannot randomise or dispense, for lack of kits"
    if state.kits.overlooked_lots:
        text += ". More kits of a recalled lot were listed, so that lot must be recalled again"
    if on_the_way:
        text += ". A shipment to it has not been received yet"
    notice = _to_supply(state, site, "a site is out of stock", text, (_last_shipment(state, site), on_the_way))
    return notice.of_trial(state.design.id, state.design.test)


def _about_kits(state: TrialState, change: Change) -> Iterator[Notice]:
    touched: list[str] = []
    if isinstance(change, patients.AllocationEntry | patients.ManualAllocationEntry | kits.Dispensing) and change.kit:
        touched = [change.kit.code]
    elif isinstance(change, kits.KitMarking):
        touched = change.kits
    elif isinstance(change, kits.Receiving):
        touched = change.damaged
    elif isinstance(change, kits.Shipping):
        yield Notice(
            ["dispenser"], "kits are on their way", f"Shipment {change.number} has been sent.", "kits", change.site
        )
    shipped = [kit for code in touched if (kit := state.kits[code]).has_left_depot]
    holders = (state.patients.find(kit.patient or "") for kit in shipped)
    for site in {kit.site for kit in shipped} | {patient.current_site for patient in holders if patient}:
        if isinstance(change, kits.KitMarking) and change.status == "recalled":
            yield Notice(SITE_ROLES, "kits are recalled", "Some of your site's kits must not be used.", "kits", site)
        if state.conduct.status != "closed" and needed_at(state, site):
            yield _to_supply(state, site, "a resupply is due", "needs kits", _last_shipment(state, site))


def _happened(patient_id: str, site: str | None, details: Site, what: str, time: str, actor: str) -> str:
    moment = datetime.fromisoformat(time).astimezone(ZoneInfo(details.time_zone or "UTC"))
    where = f" at {details.name or site}" if site else ""
    return f"Patient {patient_id}{where} was {what} on {moment:%Y-%m-%d at %H:%M %Z}, by {actor}."


def unblinded(change: patients.UnblindingEntry, site: str | None, details: Site, time: str, caller: Caller) -> Notice:
    text = _happened(change.patient, site, details, "unblinded", time, caller.actor)
    if change.unconfirmed:
        text += " This is unconfirmed: they were signed in, but their organisation did not confirm that it was they."
    text += " The history gives their reason."
    page = "history?kind=unblinding"
    return Notice(["manager"], "a patient was unblinded", text, page, otherwise=["admin"], by_grant=caller.grant_id)


def _randomised(state: TrialState, change: patients.AllocationEntry, actor: str) -> Notice:
    text = _happened(change.patient, change.site, state.sites[change.site], "randomised", state.head.time, actor)
    page = f"patient?{urlencode({'id': change.patient})}"
    return Notice(SITE_ROLES, "a patient was randomised", text, page, change.site)


def _subgroups_closed(state: TrialState) -> Iterator[Notice]:
    """By the amendment just made. A subgroup's name is left out, as it tells of covariates and may of arms."""
    before = state.conduct.closed_subgroups_at(state.conduct.design_version - 1)
    if set(state.conduct.openings.closed_subgroups) <= set(before):
        return
    subject = "a subgroup is closed"
    text = "A subgroup takes no more patients. Check which before you ask anyone for consent."
    yield Notice(["manager"], subject, text, "")
    sites: list[str | None] = [*state.design.sites] or [None]
    for site in sites:
        yield Notice(["site"], subject, text, "enrol", site)


def _looks_due(state: TrialState) -> Iterator[Notice]:
    for look in next_looks_of(state):
        if not look.due:
            continue
        # An added arm is known by its place, as mail names no arm.
        place = state.design.arms.index(look.arm) if look.arm else 0
        if look.arm:
            name = "a look at an added arm"
        elif look.final:
            name = "the final look"
        else:
            name = f"look {look.number}"
        text = f"By the monitoring plan, {name} is now due."
        once = f"{state.trial} look {place} {look.needs}"
        yield Notice(["statistician"], f"{name} is due", text, "looks", once=once, otherwise=["admin"])


def notices_of(state: TrialState, changes: Sequence[Change], actor: str) -> list[Notice]:
    """`state` has taken in the changes."""
    notices: list[Notice] = []
    for change in changes:
        notices += _about_kits(state, change)
        if isinstance(change, patients.AllocationEntry):
            notices.append(_randomised(state, change, actor))
        elif isinstance(change, conduct.AmendmentEntry):
            notices += _subgroups_closed(state)
    if not all(isinstance(change, patients.AllocationEntry) for change in changes):
        notices += _looks_due(state)
    return [notice.of_trial(state.design.id, state.design.test) for notice in notices]


#: Built once, as building it would cost an enrolment more than running it.
_GRANTS = sa.select(grants.c.id, grants.c.account, grants.c.role).where(
    IN_FORCE,
    grants.c.trial.is_(None) | (grants.c.trial == sa.bindparam("trial")),
    grants.c.site.is_(None) | (grants.c.site == sa.bindparam("site")),
)


def recipients(connection: sa.Connection, trial: str, notice: Notice) -> set[str]:
    """Their accounts' ids."""
    rows = connection.execute(_GRANTS, {"trial": trial, "site": notice.site}).all()
    holders = [row for row in rows if row.role in notice.roles]
    if all(row.id == notice.by_grant for row in holders):
        holders += [row for row in rows if row.role in notice.otherwise]
    return {row.account for row in holders}


def queue_notices(connection: sa.Connection, public_url: str | None, trial: str, notices: Iterable[Notice]) -> None:
    """In the transaction that stores their cause."""
    for notice in notices:
        link = f"\n{public_url}/console/trials/{trial}/{notice.page}\n" if public_url else ""
        for account in recipients(connection, trial, notice):
            outbox.queue(connection, account, notice.subject, f"{notice.text}\n{link}", notice.once)
