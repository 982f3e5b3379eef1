"""Further kits for a patient."""

from caraway.access.roles import Permission
from caraway.design.fields import Level, fold
from caraway.errors import KeyConflict
from caraway.ledger.kinds.base import require_not_closed
from caraway.ledger.kinds.kits import Dispensing, GivenKit, barred_when_randomised, require_on_treatment
from caraway.trials.conduct.lifecycle import Reason
from caraway.trials.kits.drawing import draw_kit, notifying_supply_of_stock_outs, require_stock
from caraway.trials.kits.stock import find_kit, require_kits
from caraway.trials.patients.views import Acknowledgement, Unusable, receipt_fields, why_unusable
from caraway.trials.service import Context, writing


class NewKit(Reason):
    key: Level
    """Your own name for this dispensing, such as "week 4". The same key again gives the same kit."""
    kit: Level | None = None
    """For an administrator: one that was given by hand, as in an outage. Nothing is then drawn."""


class Dispensed(Acknowledgement):
    patient: str
    kit: str
    kit_unusable: Unusable | None = None
    """Only if the kit has been marked so or has expired, as it may have before a retry. Do not hand it out."""


def dispense(context: Context, patient_id: str, request: NewKit) -> tuple[Dispensed, bool]:
    """A kit of the patient's own arm, and whether it is new."""
    # Anyone else could learn a patient's arm by trying kits.
    permission = Permission.MANAGE if request.kit else Permission.DISPENSE
    with notifying_supply_of_stock_outs(context), writing(context, permission) as writer:
        state = writer.state
        require_kits(state)
        patient = context.patient(state, patient_id)
        earlier = next((given for given in patient.kits if given.key == request.key), None)
        if earlier and request.kit and fold(request.kit) != fold(earlier.code):
            raise KeyConflict(f"Kit {earlier.code} was recorded with this key. Another kit needs another key.")
        if earlier is None:
            require_not_closed(state)
            if request.kit:
                kit = GivenKit(find_kit(context, state, request.kit).code)
            else:
                require_on_treatment(patient)
                require_stock(state, patient.current_site, barred_when_randomised(state, patient), patient.arm)
                kit = draw_kit(writer, patient.current_site, patient.arm)
            writer.append(Dispensing(patient.id, request.key, request.reason, kit))
        code, _, place = earlier or patient.kits[-1]
        unusable = why_unusable(state, code)
    view = Dispensed(patient=patient.id, kit=code, **receipt_fields(context, place, patient=patient.id, kit=code))
    if unusable:
        view.kit_unusable = unusable
    return view, earlier is None
