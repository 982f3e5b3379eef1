"""Where each kit is, and the shipments."""

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Literal, NamedTuple

from caraway.design.fields import fold

Ending = Literal["damaged", "lost", "recalled", "returned"]
KitStatus = Literal["depot", "shipped", "in_stock", "dispensed", "set_aside", Ending]
#: From so many changes on, sorting every shelf anew is quicker than moving each kit.
MANY = 1000


class Kit(NamedTuple):
    code: str
    arm: str
    lot: str
    expiry: str
    status: KitStatus = "depot"
    site: str | None = None
    shipment: int | None = None
    patient: str | None = None
    dispensed_at: str | None = None
    #: Each that it has had, so that a late retry does not undo a later one.
    endings: tuple[Ending, ...] = ()

    @property
    def ending(self) -> Ending | None:
        """A recall matters to whoever holds the kit, whatever has happened to it since."""
        if "recalled" in self.endings:
            return "recalled"
        return self.endings[-1] if self.endings else None

    @property
    def has_left_depot(self) -> bool:
        """One that a patient has may have no shipment, if a restore lost it."""
        return bool(self.shipment or self.patient)

    @property
    def contents(self) -> tuple[str, str, str]:
        """What a list says of it, besides its code."""
        return self.arm, self.lot, self.expiry

    def ended(self, ending: Ending) -> "Kit":
        return self._replace(status=ending, endings=(*self.endings, ending))


class Shipment(NamedTuple):
    number: int
    site: str | None
    kits: list[str]
    shipped_at: str
    received_at: str | None = None

    def is_parcel(self, site: str | None, kits: list[str]) -> bool:
        return self.site == site and self.kits == kits


class Shelf(list[tuple[str, str]]):
    """Expiry dates and codes in order, so that those which last long enough are its end."""

    def first_usable(self, after: str) -> int:
        return bisect_right(self, after, key=lambda dated: dated[0])

    def count_usable(self, after: str) -> int:
        return len(self) - self.first_usable(after)

    def usable(self, after: str) -> list[str]:
        return [code for _, code in self[self.first_usable(after) :]]


class Kits:
    def __init__(self) -> None:
        self._by_code: dict[str, Kit] = {}
        self._shelves: dict[tuple[KitStatus, str | None, str], Shelf] = defaultdict(Shelf)
        self.shipments: tuple[Shipment, ...] = ()
        #: By site and arm, what was there or on its way just after the site's last shipment.
        self.levels: dict[str | None, dict[str, int]] = {}
        #: The codes of each list that Caraway made, by its key.
        self.generated: dict[str, list[str]] = {}
        #: It numbers the draws.
        self.handed_out = 0
        #: Folded. A recall holds for kits that are listed later, too.
        self.recalled_lots: frozenset[str] = frozenset()
        #: Of those, the ones of which format 2 let further kits in as if they were sound.
        self.overlooked_lots: frozenset[str] = frozenset()
        #: The folded codes that entries lost in a restore had used. Their list may have been lost as well.
        self.used_in_lost_entries: frozenset[str] = frozenset()
        self._before: dict[str, Kit | None] | None = None

    def __iter__(self) -> Iterator[Kit]:
        return iter(self._by_code.values())

    def __len__(self) -> int:
        return len(self._by_code)

    def __getitem__(self, code: str) -> Kit:
        return self._by_code[fold(code)]

    def find(self, code: str) -> Kit | None:
        return self._by_code.get(fold(code))

    def shelf(self, status: KitStatus, site: str | None, arm: str) -> Shelf:
        return self._shelves[status, site, arm]

    def of_lot(self, lot: str) -> list[Kit]:
        spellings = {spelling for spelling in {kit.lot for kit in self} if fold(spelling) == fold(lot)}
        return [kit for kit in self if kit.lot in spellings]

    def was_used_in_a_lost_entry(self, kit: Kit) -> bool:
        """Its shipment may have been lost too, so it can be anywhere."""
        return fold(kit.code) in self.used_in_lost_entries

    def can_be_shipped(self, kit: Kit) -> bool:
        """A shipment that a restore lost is recorded again whole, even with the kits that were used from it."""
        return kit.status == "depot" or (not kit.shipment and self.was_used_in_a_lost_entry(kit))

    def held(self, site: str | None, arm: str, after: str) -> int:
        """At the site or on the way there, and expiring after that day."""
        return sum(self.shelf(status, site, arm).count_usable(after) for status in ("in_stock", "shipped"))

    def has_each(self, site: str | None, arms: Iterable[str], after: str) -> bool:
        return all(self.shelf("in_stock", site, arm).count_usable(after) for arm in arms)

    def pick(self, site: str | None, arm: str, after: str, draw: float) -> str:
        """Of the usable ones in the order of expiry and code, the one that a draw in [0, 1) falls on."""
        shelf = self.shelf("in_stock", site, arm)
        _, code = shelf[shelf.first_usable(after) + int(draw * shelf.count_usable(after))]
        return code

    def put(self, *kits: Kit) -> None:
        changed: dict[str, Kit | None] = {fold(kit.code): kit for kit in kits}
        if self._before is not None:
            for key in changed:
                self._before.setdefault(key, self._by_code.get(key))
        self._set(changed)

    def recall_lot(self, lot: str) -> None:
        self.recalled_lots |= {fold(lot)}
        self.overlooked_lots -= {fold(lot)}
        self.put(*(kit.ended("recalled") for kit in self.of_lot(lot) if "recalled" not in kit.endings))

    def set_aside(self, codes: Collection[str]) -> None:
        """They are never drawn, and can still be recorded as given by hand."""
        self.used_in_lost_entries |= set(map(fold, codes))
        in_use = (kit for code in codes if (kit := self.find(code)) and not (kit.patient or kit.endings))
        self.put(*(kit._replace(status="set_aside") for kit in in_use))

    def _set(self, changed: dict[str, Kit | None]) -> None:
        one_by_one = len(changed) < MANY
        for key, kit in changed.items():
            old = self._by_code.pop(key, None)
            if kit:
                self._by_code[key] = kit
            if old and one_by_one:
                shelf = self.shelf(old.status, old.site, old.arm)
                del shelf[bisect_left(shelf, (old.expiry, old.code))]
            if kit and one_by_one:
                insort(self.shelf(kit.status, kit.site, kit.arm), (kit.expiry, kit.code))
        if not one_by_one:
            self._shelve_anew()

    def _shelve_anew(self) -> None:
        self._shelves.clear()
        # Two sorts by plain text hold up other threads far less than one by pairs.
        for kit in sorted(sorted(self, key=attrgetter("code")), key=attrgetter("expiry")):
            self.shelf(kit.status, kit.site, kit.arm).append((kit.expiry, kit.code))

    @contextmanager
    def tentatively(self) -> Iterator[None]:
        """Every other attribute is replaced whole or, like the two that hold the kits, restored here."""
        attributes = dict(vars(self))
        changed: dict[str, Kit | None] = {}
        self._before = changed
        try:
            yield
        except BaseException:
            vars(self).update(attributes)
            self._set(changed)
            raise
        finally:
            self._before = None
