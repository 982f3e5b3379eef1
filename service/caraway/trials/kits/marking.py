"""Taking kits out of use, for good. It is safe to send twice."""

from caraway.access.roles import Permission
from caraway.design.fields import Level, fold, listing
from caraway.errors import Forbidden, Invalid
from caraway.ledger.kinds.kits import KitMarking
from caraway.ledger.parts.kits import MANY, Ending, Kit
from caraway.ledger.state import TrialState
from caraway.supply.withdrawals import singles_out_arms
from caraway.trials.conduct.lifecycle import Reason
from caraway.trials.kits.shipping import Codes, named_kits
from caraway.trials.kits.stock import require_kits, sees
from caraway.trials.patients.views import Acknowledgement, receipt_fields
from caraway.trials.service import Context, reading, writing, writing_at_length

#: With more kits than this in the trial, going through them takes longer than the database should stay locked.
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
    kits: list[str] | None = None
    """Those that were changed, unless a `lot` was recalled. A restore needs one or the other from a kept reply."""
    lot: str | None = None


def _chosen(context: Context, state: TrialState, request: NewStatus) -> list[Kit]:
    if bool(request.kits) == bool(request.lot):
        raise Invalid.field("kits", "must be given, or else a lot, but not both")
    if not request.lot:
        return named_kits(context, state, request.kits, "kits")
    if not (kits := [kit for kit in state.kits.of_lot(request.lot) if sees(context.caller, state, kit)]):
        raise Invalid.field("lot", "is not that of any of your kits")
    return kits


def _shows_arms(state: TrialState, marked: list[Kit]) -> bool:
    at_sites = [kit for kit in marked if kit.has_left_depot]
    if not at_sites or state.conduct.status == "closed":
        return False
    return singles_out_arms([kit for kit in state.kits if kit.has_left_depot], at_sites, state.conduct.dropped)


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
    with reading(context, permission) as state:
        require_kits(state)
        hold = writing_at_length if len(state.kits) > QUICK_KITS else writing
    if request.status == "recalled" and not supplying:
        raise Forbidden("Only supply may recall kits.")
    with hold(context, permission) as writer:
        state = writer.state
        kits = _chosen(context, state, request)
        new = [kit for kit in kits if request.status not in kit.endings]
        # Only for those who know the arms, as the refusal itself would tell anyone else.
        shows_arms = supplying and _shows_arms(state, new)
        if shows_arms and not request.despite_blinding:
            raise _warning(new)
        lot = kits[0].lot if request.lot and request.status == "recalled" else None
        codes = sorted(kit.code for kit in new)
        place = None
        if new or (lot and fold(lot) not in state.kits.recalled_lots):
            place = writer.append(KitMarking(codes, request.status, request.reason, lot, shows_arms))
    reply = {"changed": len(new), "unchanged": len(kits) - len(new)}
    if place is None:
        return Marked.model_validate(reply)
    told = {"lot": lot} if lot else {"kits": codes}
    return Marked.model_validate(reply | told | receipt_fields(context, place, **told))
