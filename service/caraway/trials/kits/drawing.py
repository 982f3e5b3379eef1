"""Drawing a kit for a patient."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from caraway.errors import OutOfStock, Unavailable
from caraway.ledger.draw import kit_draw
from caraway.ledger.kinds.kits import GivenKit, needed_arms, usable_after
from caraway.ledger.state import TrialState
from caraway.trials.notices import Notice, out_of_stock, queue_notice
from caraway.trials.service import Context
from caraway.trials.writer import Writer


def require_stock(state: TrialState, site: str | None, day: str, ineligible: Collection[str] | None, *own: str) -> None:
    """Before any draw. Refusing only when the drawn arm is out would pass that arm on to the next patient."""
    kits, after = state.kits, usable_after(state, day)
    if kits.has_each(site, needed_arms(state, None, *own), after):
        return
    here = [kit for kit in kits if kit.site == site and kit.status not in ("depot", "shipped")]
    # Once kits have been handed out, serving a patient who cannot have an arm would show that it is the one to have
    # run out, and so what the last patient got. An arm that the site never had shows nothing.
    telling = {kit.arm for kit in here} if any(kit.patient for kit in here) else set()
    if not kits.has_each(site, needed_arms(state, set(ineligible or ()) - telling, *own), after):
        refusal = OutOfStock()
        refusal.notice = out_of_stock(state, site)
        raise refusal


def draw_kit(writer: Writer, site: str | None, arm: str, day: str) -> GivenKit:
    """At random: if the oldest went first, a site could tell arms apart by which kit was passed over."""
    state = writer.state
    u = kit_draw(writer.secret, state.kits.handed_out + 1)
    return GivenKit(state.kits.pick(site, arm, usable_after(state, day), u), u, day)


@contextmanager
def telling_supply(context: Context) -> Iterator[None]:
    """Around the transaction, as a refusal stores nothing."""
    try:
        yield
    except OutOfStock as refusal:
        service, notice = context.service, refusal.notice
        if service.mails and isinstance(notice, Notice):
            with suppress(Unavailable), service.database.transaction(f"trial {context.trial}") as connection:
                queue_notice(connection, service.settings.public_url or "", context.trial, notice)
        raise
