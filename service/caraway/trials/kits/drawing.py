"""Drawing a kit for a patient."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import sqlalchemy as sa

from caraway.access.roles import Permission
from caraway.design.fields import fold
from caraway.errors import OutOfStock, StockUnchecked, Unavailable
from caraway.ledger.draw import kit_draw
from caraway.ledger.kinds.kits import GivenKit, needed_arms, usable_after
from caraway.ledger.parts.kits import Kit
from caraway.ledger.state import TrialState
from caraway.store.schema import accounts
from caraway.trials.conduct.notices import Notice, out_of_stock, queue_notices, recipients
from caraway.trials.holding.writer import Writer
from caraway.trials.service import Context, reading


def require_stock(state: TrialState, site: str | None, ineligible: Collection[str] | None, *own: str) -> None:
    """Before any draw. Refusing only when the drawn arm is out would pass that arm on to the next patient."""
    if state.recovery.stock_unchecked:
        raise StockUnchecked
    kits = state.kits
    after = usable_after(state, state.today)
    if kits.overlooked_lots and any(kit.site == site and _is_overlooked(state, kit) for kit in kits):
        raise _out_of_stock(state, site)
    if kits.has_each(site, needed_arms(state, None, *own), after):
        return
    here = [kit for kit in kits if kit.site == site and kit.status not in ("depot", "shipped")]
    # Once kits have been handed out, serving a patient who cannot have an arm would show that it is the one to have
    # run out, and so what the last patient got. An arm that the site never had shows nothing.
    telling = {kit.arm for kit in here} if any(kit.patient for kit in here) else set()
    if not kits.has_each(site, needed_arms(state, set(ineligible or ()) - telling, *own), after):
        raise _out_of_stock(state, site)


def _is_overlooked(state: TrialState, kit: Kit) -> bool:
    return kit.status == "in_stock" and fold(kit.lot) in state.kits.overlooked_lots


def _out_of_stock(state: TrialState, site: str | None) -> OutOfStock:
    refusal = OutOfStock()
    refusal.notice = out_of_stock(state, site)
    return refusal


def draw_kit(writer: Writer, site: str | None, arm: str) -> GivenKit:
    """At random: if the oldest went first, a site could tell arms apart by which kit was passed over."""
    state = writer.state
    u = kit_draw(writer.secret, state.kits.handed_out + 1)
    return GivenKit(state.kits.pick(site, arm, usable_after(state, state.today), u), u, state.today)


@contextmanager
def telling_supply(context: Context) -> Iterator[None]:
    """Around the transaction, as a refusal stores nothing."""
    try:
        yield
    except OutOfStock as refusal:
        service = context.service
        notice = refusal.notice
        if service.mails and isinstance(notice, Notice):
            with suppress(Unavailable), service.database.transaction(f"trial {context.trial}") as connection:
                queue_notices(connection, service.settings.public_url, context.trial, [notice])
        raise


class StockOut(NamedTuple):
    #: Whether a shipment to the site has yet to be received.
    on_its_way: bool
    #: Names and addresses: of supply, or else of the administrators. Tokens have none.
    contacts: list[str]


def stock_out(context: Context, site: str | None, ineligible: Collection[str] | None = None) -> StockOut | None:
    """What an enrolment there would be refused for. Whoever is told this will not try, so supply is told too."""
    try:
        with telling_supply(context), reading(context, Permission.TREAT) as state:
            on_its_way = any(each.site == site and not each.received_at for each in state.kits.shipments)
            if state.design.kits and state.conduct.status == "open":
                require_stock(state, site, ineligible)
    except OutOfStock as refusal:
        assert isinstance(refusal.notice, Notice)
        with context.service.database.connect() as connection:
            told = accounts.c.id.in_(recipients(connection, context.trial, refusal.notice))
            people = connection.execute(sa.select(accounts.c.name, accounts.c.email).where(told)).all()
        return StockOut(on_its_way, sorted(f"{name} ({email})" for name, email in people))
    return None
