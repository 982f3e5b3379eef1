"""How a kit list was read, in the counts that a packer's certificate can be held against."""

from collections import Counter

from caraway.formats.tables import cells
from caraway.formats.views import View
from caraway.ledger.parts.kits import Kit
from caraway.supply.reading import KitTable

MOST_LOTS = 200


class LotCount(View):
    lot: str
    expiry: str
    written: str
    """The expiry as the file has it."""
    kits: int


class ListPreview(View):
    columns: dict[str, str]
    """The file's heading for each of code, arm, lot and expiry."""
    ignored_columns: list[str]
    rows_left_out: int
    """Repeated headers, and rows that the mapping does not choose."""
    first_code: str
    last_code: str
    """In the order of the codes, as that of the file could follow the arms."""
    arms: dict[str, int] | None = None
    """The kits of each arm, for whoever may see kits' arms."""
    lots: list[LotCount]
    """By lot and expiry; the 200 that expire first."""
    too_old: int
    """Kits that expire too soon to be shipped."""


def preview_of(source: KitTable, kits: list[Kit], usable_after: str, with_arms: bool) -> ListPreview:
    written = map(cells.shown, source.table.cells("expiry"))
    lots = Counter((kit.expiry, kit.lot, text) for kit, text in zip(kits, written, strict=True))
    codes = [(len(kit.code), kit.code) for kit in kits]
    preview = ListPreview(
        columns=source.titles,
        ignored_columns=source.ignored,
        rows_left_out=source.left_out,
        first_code=min(codes)[1],
        last_code=max(codes)[1],
        lots=[
            LotCount(lot=lot, expiry=expiry, written=text, kits=count)
            for (expiry, lot, text), count in sorted(lots.items())[:MOST_LOTS]
        ],
        too_old=sum(kit.expiry <= usable_after for kit in kits),
    )
    if with_arms:
        arms = Counter(kit.arm for kit in kits)
        preview.arms = {arm: arms[arm] for arm in source.table.design.arms}
    return preview
