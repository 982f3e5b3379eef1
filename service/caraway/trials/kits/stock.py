"""Kits as each role may see them."""

import io
from collections import Counter
from operator import attrgetter
from typing import Any, NamedTuple

from caraway.access.roles import Caller, Permission, Sight
from caraway.errors import KitNotFound, NoKits
from caraway.formats.tables.writing import SafeWriter
from caraway.formats.views import Page, View, page_of
from caraway.ledger.kinds.kits import usable_after
from caraway.ledger.parts.kits import Ending, Kit, KitStatus
from caraway.ledger.state import TrialState
from caraway.trials.service import Context, reading


class KitView(View):
    code: str
    arm: str | None = None
    lot: str
    expiry: str
    status: KitStatus
    """`set_aside`: an entry that was lost in a restore had used it."""
    site: str | None
    shipment: int | None
    endings: list[Ending]
    """Each that it has been marked with, such as recalled and then returned."""
    expiring: bool
    """Too near its expiry to be handed out."""
    patient: str | None = None
    dispensed_at: str | None = None
    """With `patient`, left out for supply, which knows the arm."""


def require_kits(state: TrialState) -> None:
    if not state.design.kits:
        raise NoKits


def sees(caller: Caller, state: TrialState, kit: Kit) -> bool:
    if not caller.sees_kits(state.conduct.status):
        return False
    # A kit that has been handed out goes with its patient.
    if kit.patient and (patient := state.patients.find(kit.patient)):
        return caller.sees_patients_at(patient.current_site) or caller.covers(kit.site)
    # What is done at the depot could show that an arm has been dropped.
    return caller.sees_kit_arms or (kit.has_left_depot and caller.covers(kit.site))


def find_kit(context: Context, state: TrialState, code: str) -> Kit:
    require_kits(state)
    if (kit := state.kits.find(code)) is None or not sees(context.caller, state, kit):
        raise KitNotFound
    return kit


def _visible(context: Context, state: TrialState) -> list[Kit]:
    require_kits(state)
    if context.caller.sees_kit_arms:
        return list(state.kits)
    return [kit for kit in state.kits if kit.has_left_depot and sees(context.caller, state, kit)]


class Selection(NamedTuple):
    """Kits, and what may be shown of them."""

    kits: list[Kit]
    columns: list[str]
    usable_after: str

    def fields(self, kit: Kit) -> dict[str, Any]:
        known = kit._asdict() | {"expiring": kit.expiry <= self.usable_after}
        return {name: known[name] for name in self.columns}


def _select(context: Context, with_arms: bool, status: KitStatus | None = None) -> Selection:
    """In the order of their codes, as a list may have come grouped by arm."""
    with reading(context, Permission.VIEW, confirmed=True) as state:
        visible = _visible(context, state)
        after = usable_after(state, state.today)
    kits = sorted((kit for kit in visible if status in (None, kit.status)), key=attrgetter("code"))
    hidden = set() if context.caller.sees(Sight.PATIENTS) else {"patient", "dispensed_at"}
    if with_arms:
        context.record_read("kits", count=len(kits))
    else:
        hidden.add("arm")
    return Selection(kits, [name for name in KitView.model_fields if name not in hidden], after)


def list_kits(context: Context, limit: int, after: int, status: KitStatus | None = None) -> Page[KitView]:
    selection = _select(context, context.caller.sees_kit_arms, status)
    page = page_of(selection.kits, limit, after)
    return Page(items=[KitView(**selection.fields(kit)) for kit in page.items], next=page.next)


def shelf_and_recalls(context: Context) -> list[KitView]:
    """What a site has to look after, with the kits that must not be used first."""
    selection = _select(context, with_arms=False)
    kits = [kit for kit in selection.kits if kit.status in ("in_stock", "recalled", "set_aside")]
    kits.sort(key=lambda kit: kit.status == "in_stock")
    return [KitView(**selection.fields(kit)) for kit in kits]


def usable_counts(context: Context, with_arms: bool) -> Counter[tuple[KitStatus, str | None, str | None]]:
    """By status, site and arm. A site's count over all arms tells nothing of them, so any role may have it."""
    caller = context.caller
    with_arms = with_arms and caller.sees_kit_arms
    counts = Counter[tuple[KitStatus, str | None, str | None]]()
    with reading(context, Permission.VIEW) as state:
        require_kits(state)
        after = usable_after(state, state.today)
        sites: list[str | None] = [*state.design.sites] or [None]
        places: list[tuple[KitStatus, str | None]] = [("depot", None)] if caller.sees_kit_arms else []
        for site in filter(caller.covers, sites):
            places += [("in_stock", site), ("shipped", site)]
        for status, site in places:
            for arm in state.design.arms:
                usable = state.kits.shelf(status, site, arm).count_usable(after)
                counts[status, site, arm if with_arms else None] += usable
    if with_arms:
        context.record_read("kits", count=counts.total())
    return counts


def accountability(context: Context, unblinded: bool) -> str:
    if unblinded and not context.caller.sees_kit_arms:
        context.caller.require(Permission.SUPPLY)
    selection = _select(context, unblinded)
    writer = SafeWriter(text := io.StringIO())
    writer.write(selection.columns)
    for kit in selection.kits:
        writer.write((selection.fields(kit) | {"endings": ", ".join(kit.endings)}).values())
    return text.getvalue()


def overlooked_lots(context: Context) -> list[str]:
    """Those that supply must recall again."""
    with reading(context, Permission.SUPPLY) as state:
        return sorted(state.kits.overlooked_lots)
