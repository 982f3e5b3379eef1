"""Entries about kits, from the list to the patient."""

from collections.abc import Collection
from datetime import date, timedelta
from typing import TYPE_CHECKING

from caraway.design.fields import fold
from caraway.ledger.entry import Place
from caraway.ledger.kinds.base import Body, Change, Fault, register, require
from caraway.ledger.kinds.responses import enrolled
from caraway.ledger.parts.kits import Ending, Kit, Shipment
from caraway.ledger.parts.patients import HandedOut

if TYPE_CHECKING:
    from caraway.ledger.state import TrialState


def usable_after(state: "TrialState", day: str) -> str:
    """A kit can be handed out on that day only if it expires after this one."""
    assert state.design.kits
    return (date.fromisoformat(day) + timedelta(state.design.kits.expiry_margin_days)).isoformat()


def needed_arms(state: "TrialState", ineligible: Collection[str] | None, *more: str) -> set[str]:
    """A site must have every one of these, or a refusal would tell which the patient has."""
    return set(state.design.arms).difference(state.conduct.dropped, ineligible or ()).union(more)


def _known(state: "TrialState", codes: list[str]) -> list[Kit]:
    found = [kit for code in codes if (kit := state.kits.find(code))]
    require(len({kit.code for kit in found}) == len(codes), "it names a kit twice, or one that is in no list")
    return found


class GivenKit(Body):
    code: str
    #: With the UTC day on which it was drawn. Neither is there for a kit that was picked by hand.
    draw: float | None = None
    day: str | None = None

    def check(self, state: "TrialState", site: str | None, arm: str, ineligible: Collection[str] | None) -> None:
        (kit,) = _known(state, [self.code])
        require((kit.site, kit.arm) == (site, arm), "its kit is of another arm, or at another site")
        require(kit.shipment and not kit.patient, "its kit was not there to be handed out")
        if self.draw is not None:
            after = usable_after(state, self.day or "")
            require(state.kits.has_each(site, needed_arms(state, ineligible, arm), after), "an arm was out of stock")
            picked = 0 <= self.draw < 1 and state.kits.pick(site, arm, after, self.draw)
            require(picked == self.code, "its kit is not the one that its draw picks")

    def apply(self, state: "TrialState", patient_id: str, key: str | None, place: Place) -> None:
        patient = state.patients.to_change(patient_id)
        # One that was picked by hand may have been recalled since.
        kit = state.kits[self.code]
        status = kit.status if kit.endings else "dispensed"
        state.kits.put(kit._replace(status=status, patient=patient.id, dispensed_at=place.time))
        state.kits.handed_out += 1
        patient.kits += (HandedOut(self.code, key, place),)


class OfKits(Change):
    since = 2

    def check(self, state: "TrialState") -> None:
        super().check(state)
        require(state.design.kits, "the design has no kits")


class ListedKit(Body):
    code: str
    arm: str
    lot: str
    expiry: str


@register
class KitList(OfKits):
    kind = "kit_list"

    kits: list[ListedKit]
    #: Of a list that Caraway made.
    key: str | None = None

    def check(self, state: "TrialState") -> None:
        super().check(state)
        codes = {fold(kit.code) for kit in self.kits}
        require(len(codes) == len(self.kits) and not any(map(state.kits.find, codes)), "a kit is listed twice")
        require({kit.arm for kit in self.kits} <= set(state.design.arms), "a kit is of an unknown arm")

    def apply(self, state: "TrialState", place: Place) -> None:
        for kit in self.kits:
            state.kits.put(Kit(kit.code, kit.arm, kit.lot, kit.expiry))
        if self.key:
            state.kits.generated = state.kits.generated | {self.key: [kit.code for kit in self.kits]}


@register
class Shipping(OfKits):
    kind = "shipment"

    number: int
    site: str | None
    kits: list[str]

    def check(self, state: "TrialState") -> None:
        super().check(state)
        require(self.number == len(state.kits.shipments) + 1, "the shipment's number is not the next")
        require(state.design.check_site(self.site) == self.site, "unknown site")
        require(all(kit.status == "depot" for kit in _known(state, self.kits)), "a kit was not at the depot")

    def apply(self, state: "TrialState", place: Place) -> None:
        kits, after = state.kits, usable_after(state, place.time[:10])
        for code in self.kits:
            kits.put(kits[code]._replace(status="shipped", site=self.site, shipment=self.number))
        kits.shipments += (Shipment(self.number, self.site, self.kits, place.time),)
        kits.levels = kits.levels | {self.site: {arm: kits.held(self.site, arm, after) for arm in state.design.arms}}


@register
class Receiving(OfKits):
    kind, after_closing = "shipment_receipt", True

    number: int
    site: str | None
    #: A restore knows the shipment by these, as its number may have been used again.
    kits: list[str]
    damaged: list[str]

    def check(self, state: "TrialState") -> None:
        super().check(state)
        if not 1 <= self.number <= len(state.kits.shipments):
            raise Fault("there is no such shipment")
        sent = state.kits.shipments[self.number - 1]
        require(
            sent.received_at is None and sent[1:3] == (self.site, self.kits), "it was received already, or is another"
        )
        require(set(self.damaged) <= set(sent.kits), "a damaged kit was not in the shipment")

    def apply(self, state: "TrialState", place: Place) -> None:
        kits, index, damaged = state.kits, self.number - 1, set(self.damaged)
        for kit in (kits[code] for code in kits.shipments[index].kits):
            if kit.code in damaged:
                kits.put(kit._replace(status="damaged", endings=(*kit.endings, "damaged")))
            elif kit.status == "shipped":
                kits.put(kit._replace(status="in_stock"))
        received = kits.shipments[index]._replace(received_at=place.time)
        kits.shipments = (*kits.shipments[:index], received, *kits.shipments[index + 1 :])


@register
class KitMarking(OfKits):
    kind, after_closing = "kit_status", True

    kits: list[str]
    status: Ending
    reason: str

    def check(self, state: "TrialState") -> None:
        super().check(state)
        _known(state, self.kits)

    def apply(self, state: "TrialState", place: Place) -> None:
        for kit in map(state.kits.__getitem__, self.kits):
            state.kits.put(kit._replace(status=self.status, endings=(*kit.endings, self.status)))


@register
class Dispensing(OfKits):
    """A replacement or a repeat. The first kit comes with the allocation."""

    kind = "dispensing"

    patient: str
    key: str
    reason: str
    kit: GivenKit

    def check(self, state: "TrialState") -> None:
        super().check(state)
        patient = enrolled(state, self.patient)
        require(self.key not in (each.key for each in patient.kits), "its key was used before")
        site = (
            patient.current_site if self.kit.draw is not None else getattr(state.kits.find(self.kit.code), "site", None)
        )
        self.kit.check(state, site, patient.arm, patient.ineligible)

    def apply(self, state: "TrialState", place: Place) -> None:
        self.kit.apply(state, self.patient, self.key, place)
