"""Bringing kits into a trial: from the packer's list, or as a list for the packer."""

import re
import secrets
from calendar import monthrange
from collections import Counter
from datetime import date
from functools import partial
from operator import attrgetter
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, ConfigDict, Field

from caraway.access.roles import Permission
from caraway.design import Design
from caraway.design.fields import Count, Level, Name, Strict, check_name, fold
from caraway.design.trial import MAX_ARMS
from caraway.errors import Invalid, KitConflict, Unavailable
from caraway.formats.dates import read_date
from caraway.formats.tables import cells
from caraway.formats.tables.mappings import Text
from caraway.formats.tables.records import Table, TableOptions
from caraway.ledger.entry import timestamp
from caraway.ledger.kinds.kits import KitList, ListedKit
from caraway.ledger.parts.kits import Kit
from caraway.supply.lists import leaks
from caraway.trials.kits.stock import require_kits
from caraway.trials.patients.views import Acknowledgement, receipt_fields
from caraway.trials.service import Context, reading, writing_at_length

MOST_KITS = 200_000
#: Nothing that can be taken for something else, and no vowel, so no word and no number such as 1E5.
ALPHABET = "23456789BCDFGHJKMNPRTVWX"
COLUMNS = ("code", "arm", "lot", "expiry")


class ListOptions(Strict):
    model_config = ConfigDict(strict=False)  # query parameters are text

    dates: Literal["dmy", "mdy"] | None = None
    """Whether the day or the month comes first, in dates that end with the year."""
    encoding: Text | None = None
    sheet: Text | None = None


def _unexpired(day: date) -> str:
    if (text := day.isoformat()[:10]) <= timestamp()[:10]:
        raise ValueError("must be in the future")
    return text


def _expiry(text: str) -> str:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise ValueError("must be a date such as 2030-06-30") from None
    return _unexpired(day)


class NewList(Strict):
    key: Name
    """Your own name for this list. It makes a retry safe."""
    kits: Annotated[dict[Level, Count], Field(min_length=1, max_length=MAX_ARMS)]
    """How many of each arm."""
    lot: Name
    expiry: Annotated[str, AfterValidator(_expiry), Field(json_schema_extra={"format": "date", "maxLength": 10})]


class Listed(Acknowledgement):
    imported: int
    unchanged: int
    """Kits that an earlier list brought in already."""
    recalled: int | None = None
    """Of those imported, how many are of a lot that has been recalled. They are recalled too."""


class ListedSoFar(NamedTuple):
    """The kits listed so far. A new list is checked against them with the trial free, as that can take seconds."""

    by_code: dict[str, Kit]
    today: str

    @classmethod
    def read(cls, context: Context) -> "ListedSoFar":
        with reading(context, Permission.SUPPLY, confirmed=True) as state:
            require_kits(state)
            kits = list(state.kits)
            today = state.today
        return cls({fold(kit.code): kit for kit in kits}, today)

    def faults(self, new: list[Kit]) -> list[dict[str, Any]]:
        if len(self.by_code) + len(new) > MOST_KITS:
            raise Invalid.field("kits", f"would be more than the {MOST_KITS:,} that a trial may have")
        found = leaks(list(self.by_code.values()), new) if new else ()
        return [{"field": column, "message": cause} for column, cause in found]


def _store(context: Context, known: ListedSoFar, new: list[Kit], unchanged: int, key: str | None = None) -> Listed:
    if not new:
        return Listed(imported=0, unchanged=unchanged)
    listed = [ListedKit(kit.code, *kit.contents) for kit in sorted(new, key=attrgetter("code"))]
    with writing_at_length(context, Permission.SUPPLY) as writer:
        if len(writer.state.kits) != len(known.by_code):
            raise Unavailable("Another list came meanwhile, and nothing was stored. Send the same request again.")
        change = KitList.of(writer.state, listed, key)
        place = writer.append(change)
    reply = Listed(imported=len(new), unchanged=unchanged, **receipt_fields(context, place))
    if change.recalled_lots:
        reply.recalled = sum(fold(kit.lot) in change.recalled_lots for kit in new)
    return reply


def _read_expiry(table: Table, cell: Any) -> str:
    """A label often gives only a month, which means its last day."""
    text = cells.text_of(cell)
    if month := re.fullmatch(r"(?P<y>\d{4})-(?P<m>\d\d)", text) or re.fullmatch(r"(?P<m>\d\d?)/(?P<y>\d{4})", text):
        first = read_date(f"{month['y']}-{month['m']}-01")
        return first.replace(day=monthrange(first.year, first.month)[1]).isoformat()
    return cells.read_date(cell, table.mapping.dates).isoformat()[:10]


def _rows(table: Table) -> list[Kit]:
    def text(cell: Any) -> str:
        return check_name(cells.text_of(cell))

    columns = (
        table.convert("code", partial(cells.read_id, table.sheet.guessed_encoding, True, lambda _: False)),
        table.names("arm", table.design.check_arm),
        table.convert("lot", text),
        table.convert("expiry", partial(_read_expiry, table)),
    )
    table.finish()
    kits = [Kit(*row) for row in zip(*columns, strict=True)]
    first = dict[str, int]()
    for index, kit in enumerate(kits):
        if (earlier := first.setdefault(fold(kit.code), index)) != index:
            table.fault(index, "code", f"is the same kit as in row {table.rows[earlier]}")
    table.finish()
    return kits


def import_list(context: Context, data: bytes, options: ListOptions) -> Listed:
    """All or nothing."""
    with reading(context, Permission.SUPPLY) as state:
        require_kits(state)
        design = state.design
    try:
        table = Table(data, design, TableOptions(**options.model_dump()), COLUMNS)
    except Invalid as invalid:
        # A kit list takes no mapping, and no other names for its columns.
        advice = re.compile("; (a mapping can )?name another.*")
        raise Invalid([{**error, "message": advice.sub("", error["message"])} for error in invalid.errors]) from None
    kits = _rows(table)
    known = ListedSoFar.read(context)
    new = []
    for index, kit in enumerate(kits):
        if (before := known.by_code.get(fold(kit.code))) is None:
            new.append(kit)
            if kit.expiry <= known.today:
                table.fault(index, "expiry", "must be in the future")
        elif before.contents != kit.contents:
            message = "is in an earlier list, with another arm, lot or expiry"
            raise KitConflict(errors=[{**table.place(index, "code"), "message": message}])
    table.finish()
    if faults := known.faults(new):
        raise Invalid(faults)
    return _store(context, known, new, len(kits) - len(new))


def _random_codes(known: ListedSoFar, count: int) -> list[str]:
    """Of 3 billion, so a slip of the finger is hardly ever another kit."""
    codes: dict[str, None] = {}
    while len(codes) < count:
        text = "".join(secrets.choice(ALPHABET) for _ in range(6))
        code = f"{secrets.choice(ALPHABET[8:])}{text[:2]}-{text[2:]}"
        if fold(code) not in known.by_code:
            codes[code] = None
    return list(codes)


def _arms_of(design: Design, request: NewList) -> list[str]:
    """One for each kit."""
    if sum(request.kits.values()) > MOST_KITS:
        raise Invalid.field("kits", f"must be at most {MOST_KITS:,} in all")
    try:
        return [arm for name, count in request.kits.items() for arm in [design.check_arm(name)] * count]
    except Invalid as invalid:
        raise Invalid.field("kits", f"has an arm that {invalid.errors[0]['message']}") from None


def make_list(context: Context, request: NewList) -> Listed:
    """The unblinded accountability export then gives it to the packer."""
    # Before the key is looked up: if a retry is stored between the two, this list is then refused.
    known = ListedSoFar.read(context)
    with reading(context, Permission.SUPPLY, confirmed=True) as state:
        arms = _arms_of(state.design, request)
        made = [state.kits[code] for code in state.kits.generated.get(request.key, ())]
        is_recalled = fold(request.lot) in state.kits.recalled_lots
    if made:
        if Counter(kit.contents for kit in made) != Counter((arm, request.lot, request.expiry) for arm in arms):
            raise KitConflict("Another list was made with this key.")
        return Listed(imported=0, unchanged=len(made))
    if is_recalled:
        raise Invalid.field("lot", "has been recalled")
    # Random codes can fall into a pattern by chance, and are then drawn again.
    for _ in range(5):
        codes = _random_codes(known, len(arms))
        new = [Kit(code, arm, request.lot, request.expiry) for code, arm in zip(codes, arms, strict=True)]
        if not (faults := known.faults(new)):
            return _store(context, known, new, 0, request.key)
    raise Invalid(faults)
