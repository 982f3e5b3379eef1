"""Drawing a kit for a patient."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import sqlalchemy as sa

from caraway.access.roles import Permission
from caraway.design.trial import Values
from caraway.errors import OutOfStock, Unavailable
from caraway.ledger.draw import kit_draw
from caraway.ledger.kinds import kits
from caraway.ledger.kinds.kits import GivenKit, usable_after
from caraway.ledger.state import TrialState
from caraway.store.schema import accounts
from caraway.trials.conduct.notices import Notice, out_of_stock, queue_notices, recipients
from caraway.trials.holding.writer import Writer
from caraway.trials.service import Context, reading


def require_stock(state: TrialState, site: str | None, ineligible: Collection[str] | None, *own: str) -> None:
    """The ledger's rule, with a notice for supply on its refusal."""
    try:
        kits.require_stock(state, site, state.today, ineligible, *own)
    except OutOfStock as refusal:
        refusal.notice = out_of_stock(state, site)
        raise


def draw_kit(writer: Writer, site: str | None, arm: str) -> GivenKit:
    """At random: if the oldest went first, a site could tell arms apart by which kit was passed over."""
    state = writer.state
    uniform = kit_draw(writer.secret, state.kits.handed_out + 1)
    code = state.kits.pick(site, arm, usable_after(state, state.today), uniform)
    return GivenKit(code, uniform, state.today)


@contextmanager
def notifying_supply_of_stock_outs(context: Context) -> Iterator[None]:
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


def stock_out(
    context: Context, site: str | None, covariates: Values | None = None, ineligible: list[str] | None = None
) -> StockOut | None:
    """What an enrolment there would be refused for. Whoever is told this will not try, so supply is told too."""
    try:
        with notifying_supply_of_stock_outs(context), reading(context, Permission.TREAT) as state:
            on_its_way = any(shipment.site == site and not shipment.received_at for shipment in state.kits.shipments)
            if state.design.kits and state.conduct.status == "open":
                barred = state.conduct.barred_arms(covariates, ineligible) if covariates else ineligible
                require_stock(state, site, barred)
    except OutOfStock as refusal:
        assert isinstance(refusal.notice, Notice)
        with context.service.database.connect() as connection:
            told = accounts.c.id.in_(recipients(connection, context.trial, refusal.notice))
            people = connection.execute(sa.select(accounts.c.name, accounts.c.email).where(told)).all()
        return StockOut(on_its_way, sorted(f"{name} ({email})" for name, email in people))
    return None
