"""Kits as each role may see them."""

import io
from typing import Any

from caraway.access.roles import Caller, Permission, Sight
from caraway.errors import KitConflict, KitNotFound, NoKits
from caraway.formats.tables.writing import SafeWriter
from caraway.formats.views import Page, View, page_of
from caraway.ledger.entry import timestamp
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
    site: str | None
    shipment: int | None
    endings: list[Ending]
    """Each that it has been marked with, such as recalled and then returned."""
    expiring: bool
    """Too near its expiry to be handed out."""
    patient: str | None = None
    dispensed_at: str | None = None
    """With `patient`, left out for supply, which knows the arm."""


def today() -> str:
    return timestamp()[:10]


def require_kits(state: TrialState) -> None:
    if not state.design.kits:
        raise NoKits


def sees(caller: Caller, state: TrialState, kit: Kit) -> bool:
    """A kit that has been handed out goes with its patient."""
    if patient := state.patients.find(kit.patient or ""):
        return caller.sees_patients_at(patient.current_site) or caller.site in (None, kit.site)
    # What is done at the depot could show that an arm has been dropped.
    return caller.sees_kit_arms or (kit.shipment is not None and caller.site in (None, kit.site))


def find_kit(context: Context, state: TrialState, code: str) -> Kit:
    require_kits(state)
    if (kit := state.kits.find(code)) is None or not sees(context.caller, state, kit):
        raise KitNotFound
    return kit


def require_unused(kit: Kit) -> None:
    """For a kit that is said to have been given by hand."""
    if kit.patient or not kit.shipment:
        raise KitConflict("That kit was given to another patient, or never left the depot.")


def _hidden(caller: Caller, with_arms: bool) -> set[str]:
    return {*["arm"] * (not with_arms), *["patient", "dispensed_at"] * (not caller.sees(Sight.PATIENTS))}


def _views(context: Context, with_arms: bool, status: KitStatus | None = None) -> list[dict[str, Any]]:
    """In the order of their codes, as a list may have come grouped by arm."""
    with reading(context, Permission.VIEW, confirmed=True) as state:
        require_kits(state)
        kits = [kit for kit in state.kits if status in (None, kit.status) and sees(context.caller, state, kit)]
        after, hidden = usable_after(state, today()), _hidden(context.caller, with_arms)
    if with_arms:
        context.record_read("kits", count=len(kits))
    shown = [name for name in Kit._fields if name not in hidden]
    return [{name: getattr(kit, name) for name in shown} | {"expiring": kit.expiry <= after} for kit in sorted(kits)]


def list_kits(
    context: Context, limit: int, after: int, status: KitStatus | None = None, blinded: bool = False
) -> Page[KitView]:
    page = page_of(_views(context, context.caller.sees_kit_arms and not blinded, status), limit, after)
    return Page(items=[KitView(**each) for each in page.items], next=page.next)


def accountability(context: Context, unblinded: bool) -> str:
    if unblinded and not context.caller.sees_kit_arms:
        context.caller.require(Permission.SUPPLY)
    columns = [name for name in KitView.model_fields if name not in _hidden(context.caller, unblinded)]
    writer = SafeWriter(text := io.StringIO())
    writer.write(columns)
    for kit in _views(context, unblinded):
        writer.write(", ".join(kit[name]) if name == "endings" else kit[name] for name in columns)
    return text.getvalue()
