"""Entries about kits, from the list to the patient."""

from collections.abc import Collection
from datetime import date, timedelta
from typing import Self

from caraway.design.fields import fold, listing
from caraway.errors import KitConflict, NoKits, OutOfStock, StockUnchecked
from caraway.ledger.entry import Place
from caraway.ledger.facts import TrialFacts
from caraway.ledger.kinds.base import Body, Change, Unsound, register, require
from caraway.ledger.kinds.responses import enrolled
from caraway.ledger.parts.kits import Ending, Kit, Shipment
from caraway.ledger.parts.patients import HandedOut, Patient
from caraway.ledger.parts.recovery import Loss


def usable_after(state: TrialFacts, day: str) -> str:
    """A kit can be handed out on that day only if it expires after this one."""
    assert state.design.kits
    return (date.fromisoformat(day) + timedelta(state.design.kits.expiry_margin_days)).isoformat()


def needed_arms(state: TrialFacts, ineligible: Collection[str] | None, *more: str) -> set[str]:
    """A site must have every one of these, or a refusal would tell which the patient has."""
    return set(state.conduct.openings.open_arms).difference(ineligible or ()).union(more)


def barred_when_randomised(state: TrialFacts, patient: Patient) -> list[str]:
    """An arm that was dropped in their subgroup only later may be theirs, so its stock still counts."""
    return state.conduct.barred_arms(patient.as_randomised, patient.ineligible, patient.design_version)


def require_stock(state: TrialFacts, site: str | None, day: str, ineligible: Collection[str] | None, *own: str) -> None:
    """Before any draw. Refusing only when the drawn arm is out would pass that arm on to the next patient."""
    if state.recovery.stock_unchecked:
        raise StockUnchecked
    kits = state.kits
    after = usable_after(state, day)
    if kits.overlooked_lots:
        on_the_shelf = (kit for kit in kits if kit.site == site and kit.status == "in_stock")
        if any(fold(kit.lot) in kits.overlooked_lots for kit in on_the_shelf):
            raise OutOfStock
    if kits.has_each(site, needed_arms(state, None, *own), after):
        return
    here = [kit for kit in kits if kit.site == site and kit.status not in ("depot", "shipped")]
    # Once kits have been handed out, serving a patient who cannot have an arm would show that it is the one to have
    # run out, and so what the last patient got. An arm that the site never had shows nothing.
    telling = {kit.arm for kit in here} if any(kit.patient for kit in here) else set()
    if not kits.has_each(site, needed_arms(state, set(ineligible or ()) - telling, *own), after):
        raise OutOfStock


def has_lost_kit(patient: Patient, loss: Loss) -> bool:
    """Whether the kit that a lost entry gave them, if it gave one, is on their record again."""
    given = {fold(kit.code) for kit in patient.kits}
    return not loss.gave_kit or (bool(given) and set(map(fold, loss.kits)) <= given)


def require_on_treatment(patient: Patient) -> None:
    if patient.withdrawn or patient.randomised_in_error:
        raise KitConflict("This patient has withdrawn, or was randomised in error, so gets no more kits.")


def _known(state: TrialFacts, codes: list[str]) -> list[Kit]:
    found = [kit for code in codes if (kit := state.kits.find(code))]
    require(len({kit.code for kit in found}) == len(codes), "it names a kit twice, or one that is in no list")
    return found


class GivenKit(Body):
    code: str
    #: With the UTC day on which it was drawn. Neither is there for a kit that was picked by hand.
    draw: float | None = None
    day: str | None = None

    def admit(
        self, state: TrialFacts, site: str | None, arm: str, ineligible: Collection[str] | None, format: int
    ) -> None:
        (kit,) = _known(state, [self.code])
        anywhere = self.draw is None and state.kits.was_used_in_a_lost_entry(kit)
        if kit.patient:
            raise KitConflict("That kit was given to another patient.")
        if not (kit.shipment or anywhere):
            raise KitConflict(
                "That kit never left the depot. If a restore lost its shipment, record the shipment first."
            )
        if kit.arm != arm:
            raise KitConflict("That kit is of another arm. Mark it as lost, and say what happened in the reason.")
        require(anywhere or kit.site == site, "its kit is at another site")
        if self.draw is None:
            return
        day = self.day or ""
        if format >= 3:
            require_stock(state, site, day, ineligible, arm)
        elif not state.kits.has_each(site, needed_arms(state, ineligible, arm), usable_after(state, day)):
            raise OutOfStock

    def recompute(self, state: TrialFacts, site: str | None, arm: str) -> None:
        if self.draw is not None:
            after = usable_after(state, self.day or "")
            picked = 0 <= self.draw < 1 and state.kits.pick(site, arm, after, self.draw)
            require(picked == self.code, "its kit is not the one that its draw picks")

    def apply(self, state: TrialFacts, patient_id: str, key: str | None, place: Place) -> None:
        patient = state.patients.to_change(patient_id)
        # One that was picked by hand may have been recalled since.
        kit = state.kits[self.code]
        status = kit.status if kit.endings else "dispensed"
        site = kit.site if kit.shipment else patient.current_site
        state.kits.put(kit._replace(status=status, site=site, patient=patient.id, dispensed_at=place.time))
        state.kits.handed_out += 1
        patient.kits += (HandedOut(self.code, key, place),)


class OfKits(Change):
    since = 2

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        if not state.design.kits:
            raise NoKits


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
    #: Folded. Their kits come in as recalled.
    recalled_lots: list[str] = []

    @classmethod
    def of(cls, state: TrialFacts, kits: list[ListedKit], key: str | None) -> Self:
        lots = set(map(fold, {kit.lot for kit in kits}))
        return cls(kits, key, sorted(lots & state.kits.recalled_lots))

    def needs_format(self) -> int:
        return 3 if self.recalled_lots else 2

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        codes = {fold(kit.code) for kit in self.kits}
        require(len(codes) == len(self.kits) and not any(map(state.kits.find, codes)), "a kit is listed twice")
        require({kit.arm for kit in self.kits} <= set(state.design.arms), "a kit is of an unknown arm")
        if format >= 3:
            expected = self.of(state, self.kits, self.key).recalled_lots
            require(self.recalled_lots == expected, "it brings a recalled lot back into use")

    def apply(self, state: TrialFacts, place: Place) -> None:
        new = (Kit(kit.code, kit.arm, kit.lot, kit.expiry) for kit in self.kits)
        state.kits.put(*(kit.ended("recalled") if fold(kit.lot) in self.recalled_lots else kit for kit in new))
        state.kits.set_aside(state.kits.used_in_lost_entries)
        lots = set(map(fold, {kit.lot for kit in self.kits}))
        state.kits.overlooked_lots |= (lots & state.kits.recalled_lots) - set(self.recalled_lots)
        if self.key:
            state.kits.generated = state.kits.generated | {self.key: [kit.code for kit in self.kits]}


@register
class Shipping(OfKits):
    kind = "shipment"

    number: int
    site: str | None
    kits: list[str]

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        require(self.number == len(state.kits.shipments) + 1, "the shipment's number is not the next")
        require(state.design.check_site(self.site) == self.site, "unknown site")
        parcel = _known(state, self.kits)
        if gone := [kit.code for kit in parcel if not state.kits.can_be_shipped(kit)]:
            raise KitConflict(f"These kits are not at the depot, so nothing was shipped: {listing(gone, 5)}.")
        overlooked = {kit.lot for kit in parcel if fold(kit.lot) in state.kits.overlooked_lots}
        if format >= 3 and overlooked:
            raise KitConflict(f"These lots were recalled, so recall them again: {listing(sorted(overlooked), 5)}.")

    def apply(self, state: TrialFacts, place: Place) -> None:
        kits = state.kits
        after = usable_after(state, place.time[:10])
        parcel = (kits[code]._replace(site=self.site, shipment=self.number) for code in self.kits)
        kits.put(*(kit._replace(status="shipped") if kit.status == "depot" else kit for kit in parcel))
        kits.shipments += (Shipment(self.number, self.site, self.kits, place.time),)
        kits.levels = kits.levels | {self.site: {arm: kits.held(self.site, arm, after) for arm in state.design.arms}}


@register
class Receiving(OfKits):
    kind = "shipment_receipt"
    after_closing = True

    number: int
    site: str | None
    #: A restore knows the shipment by these, as its number may have been used again.
    kits: list[str]
    damaged: list[str]

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        if not 1 <= self.number <= len(state.kits.shipments):
            raise Unsound("there is no such shipment")
        sent = state.kits.shipments[self.number - 1]
        require(
            sent.received_at is None and sent.is_parcel(self.site, self.kits), "it was received already, or is another"
        )
        require(set(self.damaged) <= set(sent.kits), "a damaged kit was not in the shipment")

    def apply(self, state: TrialFacts, place: Place) -> None:
        kits = state.kits
        index = self.number - 1
        damaged = set(self.damaged)
        parcel = [kits[code] for code in kits.shipments[index].kits]
        kits.put(*(kit._replace(status="in_stock") for kit in parcel if kit.status == "shipped"))
        kits.put(*(kit.ended("damaged") for kit in parcel if kit.code in damaged))
        received = kits.shipments[index]._replace(received_at=place.time)
        kits.shipments = (*kits.shipments[:index], received, *kits.shipments[index + 1 :])


@register
class KitMarking(OfKits):
    kind = "kit_status"
    after_closing = True

    kits: list[str]
    status: Ending
    reason: str
    #: One that is recalled as a whole.
    lot: str | None = None
    #: Whoever did it was told that it would show the arms.
    despite_blinding: bool = False

    def needs_format(self) -> int:
        return 3 if self.lot or self.despite_blinding else 2

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        _known(state, self.kits)

    def apply(self, state: TrialFacts, place: Place) -> None:
        kits = state.kits
        kits.put(*(kits[code].ended(self.status) for code in self.kits))
        if self.lot:
            kits.recall_lot(self.lot)
        elif self.status == "recalled":
            # Naming every kit of a lot recalls the lot. Format 2 has no other way to say so.
            touched = set(map(fold, {kits[code].lot for code in self.kits}))
            whole = touched - set(map(fold, {kit.lot for kit in kits if "recalled" not in kit.endings}))
            kits.recalled_lots |= whole
            kits.overlooked_lots -= whole

    @classmethod
    def made_good(cls, state: TrialFacts, loss: Loss) -> bool:
        """A restore marks them again by itself, if they are listed and its receipt says how."""
        named = [state.kits.find(code) for code in loss.kits]
        return bool(loss.lots or named) and all(kit and kit.endings for kit in named)


@register
class Dispensing(OfKits):
    """A replacement or a repeat. The first kit comes with the allocation."""

    kind = "dispensing"

    patient: str
    key: str
    reason: str
    kit: GivenKit

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        patient = enrolled(state, self.patient)
        require(self.key not in (given.key for given in patient.kits), "its key was used before")
        if self.kit.draw is None:
            # By hand, it may have come from any site's shelf.
            (kit,) = _known(state, [self.kit.code])
            self.kit.admit(state, kit.site, patient.arm, patient.ineligible, format)
            return
        if format >= 3:
            require_on_treatment(patient)
        self.kit.admit(state, patient.current_site, patient.arm, barred_when_randomised(state, patient), format)

    def recompute(self, state: TrialFacts) -> None:
        patient = enrolled(state, self.patient)
        self.kit.recompute(state, patient.current_site, patient.arm)

    def apply(self, state: TrialFacts, place: Place) -> None:
        self.kit.apply(state, self.patient, self.key, place)

    @classmethod
    def made_good(cls, state: TrialFacts, loss: Loss) -> bool:
        patient = state.patients.find(loss.patient or "")
        return bool(patient and loss.kits and has_lost_kit(patient, loss))
