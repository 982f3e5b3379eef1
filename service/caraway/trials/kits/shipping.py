"""Moving kits. Each step is safe to send twice."""

from typing import Annotated, Any

from pydantic import Field

from caraway.access.roles import Permission
from caraway.design.fields import Level, Strict, fold, listing
from caraway.errors import Invalid, KitConflict, ShipmentNotFound
from caraway.formats.views import Page, View, page_of
from caraway.ledger.kinds.kits import Receiving, Shipping, usable_after
from caraway.ledger.parts.kits import Ending, Kit, Shipment
from caraway.ledger.state import TrialState
from caraway.supply.resupply import Demand
from caraway.trials.kits.stock import require_kits, sees
from caraway.trials.patients.views import Acknowledgement, receipt_fields
from caraway.trials.service import Context, reading, writing

Codes = Annotated[list[Level], Field(max_length=50_000)]


class NewShipment(Strict):
    site: Level | None = None
    """Required if the design has sites."""
    kits: Annotated[Codes, Field(min_length=1)]


class Receipt(Strict):
    damaged: Codes = []


class ShipmentView(Acknowledgement):
    number: int
    site: str | None
    kits: list[str]
    """Empty for a monitor or manager, until the trial is closed."""
    count: int
    unusable: dict[str, Ending]
    """Those of `kits` that have been taken out of use, such as by a recall on the way."""
    shipped_at: str
    received_at: str | None


class ProposalView(View):
    site: str | None
    kits: list[str]
    """With `site`, the body of a shipment."""
    lacking: list[str]
    """Arms of which the depot has too few. There are then no `kits`, as the rest alone would tell."""
    out_of_stock: bool
    """Whether enrolment there is being refused."""


def named_kits(context: Context, state: TrialState, codes: list[str], field: str) -> list[Kit]:
    require_kits(state)
    found = {code: state.kits.find(code) for code in codes}
    if unknown := [code for code, kit in found.items() if not (kit and sees(context.caller, state, kit))]:
        raise Invalid.field(field, f"must be codes of your kits, and these are not: {listing(unknown, 5)}")
    return sorted({kit for kit in found.values() if kit})


def _view(context: Context, state: TrialState, shipment: Shipment, **receipt: Any) -> ShipmentView:
    codes = shipment.kits if context.caller.sees_kits(state.conduct.status) else []
    unusable = {code: ending for code in codes if (ending := state.kits[code].ending)}
    fields = shipment._asdict() | {"kits": codes, "count": len(shipment.kits), "unusable": unusable}
    return ShipmentView(**fields, **receipt)


def ship(context: Context, request: NewShipment) -> tuple[ShipmentView, bool]:
    with writing(context, Permission.SUPPLY) as writer:
        state = writer.state
        kits = named_kits(context, state, request.kits, "kits")
        site = state.design.check_site(request.site)
        codes = [kit.code for kit in kits]
        number = kits[0].shipment
        earlier = state.kits.shipments[number - 1] if number else None
        if earlier and earlier.is_parcel(site, codes):
            return _view(context, state, earlier), False
        change = Shipping(len(state.kits.shipments) + 1, site, codes)
        writer.admit(change)
        # This is no rule of the entry, as a restore must be able to record an old shipment again.
        if old := [kit.code for kit in kits if kit.expiry <= usable_after(state, state.today)]:
            raise KitConflict(f"These kits are too near their expiry, so nothing was shipped: {listing(old, 5)}.")
        place = writer.append(change)
        return _view(context, state, state.kits.shipments[-1], **receipt_fields(context, place)), True


def _own(context: Context, state: TrialState) -> list[Shipment]:
    require_kits(state)
    return [shipment for shipment in state.kits.shipments if context.caller.site in (None, shipment.site)]


def shipments_on_the_way(context: Context) -> list[ShipmentView]:
    with reading(context, Permission.VIEW) as state:
        return [_view(context, state, sent) for sent in _own(context, state) if not sent.received_at]


def list_shipments(context: Context, limit: int, after: int) -> Page[ShipmentView]:
    with reading(context, Permission.VIEW) as state:
        page = page_of(_own(context, state), limit, after)
        return Page(items=[_view(context, state, sent) for sent in page.items], next=page.next)


def receive(context: Context, number: int, request: Receipt) -> ShipmentView:
    with writing(context, Permission.DISPENSE) as writer:
        state = writer.state
        receipt = {}
        if (sent := next((parcel for parcel in _own(context, state) if parcel.number == number), None)) is None:
            raise ShipmentNotFound
        if not set(map(fold, request.damaged)) <= set(map(fold, sent.kits)):
            raise Invalid.field("damaged", "may list only kits of this shipment")
        damaged = named_kits(context, state, request.damaged, "damaged")
        if sent.received_at is None:
            codes = [kit.code for kit in damaged]
            place = writer.append(Receiving(number, sent.site, sent.kits, codes))
            receipt = receipt_fields(context, place, **({"kits": codes, "status": "damaged"} if codes else {}))
        elif any("damaged" not in kit.endings for kit in damaged):
            raise KitConflict("This shipment was received already. Mark those kits as damaged now.")
        return _view(context, state, state.kits.shipments[number - 1], **receipt)


def list_proposals(context: Context, limit: int, after: int) -> Page[ProposalView]:
    with reading(context, Permission.SUPPLY) as state:
        require_kits(state)
        demand = None if state.conduct.status == "closed" else Demand.of(state)
    found = sorted(demand.proposals() if demand else (), key=lambda proposal: not proposal.out_of_stock)
    return page_of([ProposalView(**proposal._asdict()) for proposal in found], limit, after)
