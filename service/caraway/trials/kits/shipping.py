"""Moving kits, and taking them out of use. Each step is safe to send twice."""

from typing import Annotated

from pydantic import Field

from caraway.access.roles import Permission
from caraway.design.fields import Level, Strict, fold, listing
from caraway.errors import Forbidden, Invalid, KitConflict, ShipmentNotFound
from caraway.formats.views import Page, View, page_of
from caraway.ledger.kinds.kits import KitMarking, Receiving, Shipping, usable_after
from caraway.ledger.parts.kits import Ending, Kit, Shipment
from caraway.ledger.state import TrialState
from caraway.supply.resupply import proposals
from caraway.trials.kits.stock import require_kits, sees, today
from caraway.trials.lifecycle import Reason
from caraway.trials.service import Context, reading, writing
from caraway.trials.views import Acknowledgement, receipt_fields

Codes = Annotated[list[Level], Field(max_length=50_000)]


class NewShipment(Strict):
    site: Level | None = None
    """Required if the design has sites."""
    kits: Annotated[Codes, Field(min_length=1)]


class Receipt(Strict):
    damaged: Codes = []


class NewStatus(Reason):
    status: Ending
    kits: Codes = []
    lot: Level | None = None
    """Instead of `kits`: every kit of this lot."""
    despite_blinding: bool = False
    """Needed to take only a dropped arm's kits from the sites."""


class ShipmentView(Acknowledgement):
    number: int
    site: str | None
    kits: list[str]
    shipped_at: str
    received_at: str | None


class Marked(Acknowledgement):
    changed: int
    unchanged: int


class ProposalView(View):
    site: str | None
    kits: list[str]
    """With `site`, the body of a shipment."""
    lacking: list[str]
    """Arms of which the depot has too few. There are then no `kits`, as the rest alone would tell."""
    out_of_stock: bool
    """Whether enrolment there is being refused."""


def _named(context: Context, state: TrialState, codes: list[str], field: str) -> list[Kit]:
    require_kits(state)
    found = {code: state.kits.find(code) for code in codes}
    if unknown := [code for code, kit in found.items() if not (kit and sees(context.caller, state, kit))]:
        raise Invalid.field(field, f"must be codes of your kits, and these are not: {listing(unknown, 5)}")
    return sorted({kit for kit in found.values() if kit})


def ship(context: Context, request: NewShipment) -> tuple[ShipmentView, bool]:
    with writing(context, Permission.SUPPLY) as writer:
        state = writer.state
        kits, site = _named(context, state, request.kits, "kits"), state.design.check_site(request.site)
        codes, number = [kit.code for kit in kits], kits[0].shipment
        if number and (earlier := state.kits.shipments[number - 1])[1:3] == (site, codes):
            return ShipmentView(**earlier._asdict()), False
        writer.require_not_closed()
        if gone := [kit.code for kit in kits if kit.status != "depot"]:
            raise KitConflict(f"These kits are not at the depot, so nothing was shipped: {listing(gone, 5)}.")
        if old := [kit.code for kit in kits if kit.expiry <= usable_after(state, today())]:
            raise KitConflict(f"These kits are too near their expiry, so nothing was shipped: {listing(old, 5)}.")
        place = writer.append(Shipping(len(state.kits.shipments) + 1, site, codes))
        return ShipmentView(**state.kits.shipments[-1]._asdict(), **receipt_fields(context, place)), True


def _own(context: Context, state: TrialState) -> list[Shipment]:
    require_kits(state)
    return [each for each in state.kits.shipments if context.caller.site in (None, each.site)]


def list_shipments(context: Context, limit: int, after: int) -> Page[ShipmentView]:
    with reading(context, Permission.VIEW) as state:
        return page_of([ShipmentView(**each._asdict()) for each in _own(context, state)], limit, after)


def receive(context: Context, number: int, request: Receipt) -> ShipmentView:
    with writing(context, Permission.DISPENSE) as writer:
        state, receipt = writer.state, {}
        if (sent := next((each for each in _own(context, state) if each.number == number), None)) is None:
            raise ShipmentNotFound
        if not set(map(fold, request.damaged)) <= set(map(fold, sent.kits)):
            raise Invalid.field("damaged", "may list only kits of this shipment")
        damaged = _named(context, state, request.damaged, "damaged")
        if sent.received_at is None:
            place = writer.append(Receiving(number, sent.site, sent.kits, [kit.code for kit in damaged]))
            receipt = receipt_fields(context, place)
        elif any("damaged" not in kit.endings for kit in damaged):
            raise KitConflict("This shipment was received already. Mark those kits as damaged now.")
        return ShipmentView(**state.kits.shipments[number - 1]._asdict(), **receipt)


def mark(context: Context, request: NewStatus) -> Marked:
    """A dispenser may mark the kits of their own site. None of these can be undone."""
    supplying = context.caller.may(Permission.SUPPLY)
    with writing(context, Permission.SUPPLY if supplying else Permission.DISPENSE) as writer:
        state, receipt = writer.state, {}
        if request.status == "recalled" and not supplying:
            raise Forbidden("Only supply may recall kits.")
        if bool(request.kits) == bool(request.lot):
            raise Invalid.field("kits", "must be given, or else a lot, but not both")
        kits = _named(context, state, request.kits, "kits")
        if request.lot:
            lot = fold(request.lot)
            if not (
                kits := sorted(kit for kit in state.kits if fold(kit.lot) == lot and sees(context.caller, state, kit))
            ):
                raise Invalid.field("lot", "is not that of any of your kits")
        new = [kit for kit in kits if request.status not in kit.endings]
        # Only for those who know the arms, as the refusal itself would tell anyone else.
        at_sites = [kit.arm for kit in new if kit.shipment and supplying]
        if len(at_sites) > 1 and set(at_sites) <= set(state.conduct.dropped) and not request.despite_blinding:
            raise Invalid.field(
                "despite_blinding", "is needed: these are all of a dropped arm, and taking them back would show that"
            )
        if new:
            change = KitMarking([kit.code for kit in new], request.status, request.reason)
            receipt = receipt_fields(context, writer.append(change))
        return Marked(changed=len(new), unchanged=len(kits) - len(new), **receipt)


def list_proposals(context: Context, limit: int, after: int) -> Page[ProposalView]:
    with reading(context, Permission.SUPPLY) as state:
        require_kits(state)
        found = [] if state.conduct.status == "closed" else list(proposals(state, today()))
    found.sort(key=lambda each: not each.out_of_stock)
    return page_of([ProposalView(**each._asdict()) for each in found], limit, after)
