"""Where each kit is, and the shipments."""

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

from caraway.design.fields import fold

Ending = Literal["damaged", "lost", "recalled", "returned"]
KitStatus = Literal["depot", "shipped", "in_stock", "dispensed", Ending]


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
        return self.endings[-1] if self.endings else None


class Shipment(NamedTuple):
    number: int
    site: str | None
    kits: list[str]
    shipped_at: str
    received_at: str | None = None


class Shelf(list[tuple[str, str]]):
    """Expiry dates and codes in order, so that those which last long enough are its end."""

    def first_usable(self, after: str) -> int:
        return bisect_right(self, after, key=lambda each: each[0])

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
        self._before: dict[str, Kit | None] | None = None

    def __iter__(self) -> Iterator[Kit]:
        return iter(self._by_code.values())

    def __getitem__(self, code: str) -> Kit:
        return self._by_code[fold(code)]

    def find(self, code: str) -> Kit | None:
        return self._by_code.get(fold(code))

    def shelf(self, status: KitStatus, site: str | None, arm: str) -> Shelf:
        return self._shelves[status, site, arm]

    def held(self, site: str | None, arm: str, after: str) -> int:
        """At the site or on the way there, and expiring after that day."""
        return self.shelf("in_stock", site, arm).count_usable(after) + self.shelf("shipped", site, arm).count_usable(
            after
        )

    def has_each(self, site: str | None, arms: Iterable[str], after: str) -> bool:
        return all(self.shelf("in_stock", site, arm).count_usable(after) for arm in arms)

    def pick(self, site: str | None, arm: str, after: str, draw: float) -> str:
        """Of the usable ones in the order of expiry and code, the one that a draw in [0, 1) falls on."""
        shelf = self.shelf("in_stock", site, arm)
        return shelf[shelf.first_usable(after) + int(draw * shelf.count_usable(after))][1]

    def put(self, kit: Kit) -> None:
        if self._before is not None:
            self._before.setdefault(fold(kit.code), self.find(kit.code))
        self._set(fold(kit.code), kit)

    def _set(self, key: str, kit: Kit | None) -> None:
        if old := self._by_code.pop(key, None):
            shelf = self.shelf(old.status, old.site, old.arm)
            del shelf[bisect_left(shelf, (old.expiry, old.code))]
        if kit:
            self._by_code[key] = kit
            insort(self.shelf(kit.status, kit.site, kit.arm), (kit.expiry, kit.code))

    @contextmanager
    def tentatively(self) -> Iterator[None]:
        whole, changed = (self.shipments, self.levels, self.generated, self.handed_out), dict[str, Kit | None]()
        self._before = changed
        try:
            yield
        except BaseException:
            self.shipments, self.levels, self.generated, self.handed_out = whole
            for key, kit in changed.items():
                self._set(key, kit)
            raise
        finally:
            self._before = None
