"""Taking kits out of use, for good. It is safe to send twice."""

from contextlib import AbstractContextManager, suppress

from caraway.access.roles import Permission
from caraway.design.fields import Level, fold, listing
from caraway.errors import Forbidden, Invalid, Unavailable
from caraway.ledger.kinds.kits import KitMarking
from caraway.ledger.parts.kits import MANY, Ending, Kit
from caraway.ledger.state import TrialState
from caraway.supply.withdrawals import singles_out_arms
from caraway.trials.conduct.lifecycle import Reason
from caraway.trials.holding.writer import Writer
from caraway.trials.kits.shipping import Codes, named_kits
from caraway.trials.kits.stock import require_kits, sees
from caraway.trials.patients.views import Acknowledgement, receipt_fields
from caraway.trials.service import Context, reading, writing, writing_at_length

#: Marking more kits than this takes longer than the database should stay locked.
QUICK_KITS = 20 * MANY


class NewStatus(Reason):
    status: Ending
    kits: Codes = []
    lot: Level | None = None
    """Instead of `kits`: every kit of this lot. A recall also holds for those that are listed later."""
    despite_blinding: bool = False
    """Needed if the choice of kits would show their arm to the sites."""


class Marked(Acknowledgement):
    changed: int
    unchanged: int
    status: Ending | None = None
    """This and the next two say what changed, if anything did. A restore needs them from a reply that was kept."""
    kits: list[str] | None = None
    """Empty if a `lot` was recalled."""
    lots: list[str] | None = None
    """Those that are now recalled as a whole."""


def _chosen(context: Context, state: TrialState, request: NewStatus) -> list[Kit]:
    if bool(request.kits) == bool(request.lot):
        raise Invalid.field("kits", "must be given, or else a lot, but not both")
    if not request.lot:
        return named_kits(context, state, request.kits, "kits")
    if not (kits := [kit for kit in state.kits.of_lot(request.lot) if sees(context.caller, state, kit)]):
        raise Invalid.field("lot", "is not that of any of your kits")
    return kits


def _shows_arms(state: TrialState, marked: list[Kit], status: Ending) -> bool:
    at_sites = [kit for kit in marked if kit.has_left_depot]
    if not at_sites or state.conduct.status == "closed":
        return False
    stopped = set(state.design.arms).difference(state.conduct.openings.open_arms)
    return singles_out_arms([kit for kit in state.kits if kit.has_left_depot], at_sites, status, stopped)


def _warning(marked: list[Kit]) -> Invalid:
    lots = listing(sorted({kit.lot for kit in marked}), 5)
    return Invalid.field(
        "despite_blinding",
        "is needed: these kits are not spread over the arms, so sites would see which of their kits and patients share "
        f"an arm. Taking out the whole of their lots ({lots}) keeps the blind. If patients' safety cannot wait for "
        "that, go ahead, and tell the trial's statistician",
    )


def mark(context: Context, request: NewStatus) -> Marked:
    """A dispenser may mark the kits of their own site."""
    supplying = context.caller.may(Permission.SUPPLY)
    permission = Permission.SUPPLY if supplying else Permission.DISPENSE
    if request.status == "recalled" and not supplying:
        raise Forbidden("Only supply may recall kits.")
    with reading(context, permission) as state:
        require_kits(state)
        is_quick = len(_chosen(context, state, request)) <= QUICK_KITS
    if not is_quick:
        # A recall must not wait for a quiet moment, so if another worker comes first it takes the lock after all.
        with suppress(Unavailable):
            return _mark(context, request, writing_at_length(context, permission))
    return _mark(context, request, writing(context, permission))


def _mark(context: Context, request: NewStatus, hold: AbstractContextManager[Writer]) -> Marked:
    with hold as writer:
        state = writer.state
        kits = _chosen(context, state, request)
        new = [kit for kit in kits if request.status not in kit.endings]
        # Only for those who know the arms, as the refusal itself would tell anyone else.
        shows_arms = context.caller.sees_kit_arms and _shows_arms(state, new, request.status)
        if shows_arms and not request.despite_blinding:
            raise _warning(new)
        lot = kits[0].lot if request.lot and request.status == "recalled" else None
        codes = sorted(kit.code for kit in new)
        recalled_before = state.kits.recalled_lots
        if not new and (lot is None or fold(lot) in recalled_before):
            return Marked(changed=0, unchanged=len(kits))
        place = writer.append(KitMarking(codes, request.status, request.reason, lot, shows_arms))
        lots = [lot] if lot else sorted(state.kits.recalled_lots - recalled_before)
    told = {"status": request.status, "kits": [] if lot else codes, "lots": lots}
    counts = {"changed": len(new), "unchanged": len(kits) - len(new)}
    return Marked.model_validate(counts | told | receipt_fields(context, place, **told))
