"""Bringing kits into a trial: from the packer's list, or as a list for the packer."""

import secrets
from collections import Counter
from datetime import date
from operator import attrgetter
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, Field

from caraway.access.roles import Permission
from caraway.design import Design
from caraway.design.fields import Count, Level, Name, Strict, fold
from caraway.design.trial import MAX_ARMS
from caraway.errors import Invalid, KitConflict, TrialClosed, Unavailable
from caraway.formats.tables.records import Table
from caraway.ledger.entry import timestamp
from caraway.ledger.kinds.kits import KitList, ListedKit, usable_after
from caraway.ledger.parts.kits import Kit
from caraway.supply.lists import leaks
from caraway.supply.reading import KitTable, ListOptions
from caraway.trials.kits.previews import ListPreview, preview_of
from caraway.trials.kits.stock import require_kits
from caraway.trials.patients.views import Acknowledgement, receipt_fields
from caraway.trials.service import Context, reading, writing_at_length
from caraway.trials.tables.mappings import chosen

MOST_KITS = 200_000
#: Nothing that can be taken for something else, and no vowel, so no word and no number such as 1E5.
ALPHABET = "23456789BCDFGHJKMNPRTVWX"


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
    dry_run: bool | None = None
    """True if nothing was stored. The counts are then what they would be."""
    preview: ListPreview | None = None
    """In a dry run."""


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


def mapping_names(context: Context) -> list[str]:
    """Those that a list may be read with. Supply may use a mapping, though it may not read one."""
    with reading(context, Permission.SUPPLY) as state:
        return sorted(state.conduct.mappings)


def import_list(context: Context, data: bytes, options: ListOptions, with_arms: bool = True) -> Listed:
    """All or nothing. Without `with_arms`, a dry run counts no arms even for a caller who may see them."""
    with reading(context, Permission.SUPPLY) as state:
        require_kits(state)
        design = state.design
        mapping, _ = chosen(state, options.mapping)
        recalled_lots = set(state.kits.recalled_lots)
        last_useless_day = usable_after(state, state.today)
        if options.dry_run and state.conduct.status == "closed":
            raise TrialClosed
    known = ListedSoFar.read(context)
    source = KitTable(data, design, options, mapping, known.by_code)
    kits = source.kits()
    new = _new_kits(source.table, kits, known)
    if not options.dry_run:
        return _store(context, known, new, len(kits) - len(new))
    preview = preview_of(source, kits, last_useless_day, with_arms and context.caller.sees_kit_arms)
    reply = Listed(imported=len(new), unchanged=len(kits) - len(new), dry_run=True, preview=preview)
    if recalled := sum(fold(kit.lot) in recalled_lots for kit in new):
        reply.recalled = recalled
    return reply


def _new_kits(table: Table, kits: list[Kit], known: ListedSoFar) -> list[Kit]:
    new = []
    for index, kit in enumerate(kits):
        if (before := known.by_code.get(fold(kit.code))) is None:
            new.append(kit)
            if kit.expiry <= known.today:
                table.fault(index, "expiry", f"must be in the future, but was read as {kit.expiry}")
        elif before.contents != kit.contents:
            message = "is in an earlier list, with another arm, lot or expiry"
            raise KitConflict(errors=[{**table.place(index, "code"), "message": message}])
    table.finish()
    if faults := known.faults(new):
        raise Invalid(faults)
    return new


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
