"""Further kits for a patient, and finding a patient by their kit."""

from caraway.access.roles import Permission
from caraway.design.fields import Level
from caraway.errors import KitConflict, KitNotFound
from caraway.ledger.kinds.kits import Dispensing, GivenKit
from caraway.ledger.parts.kits import Ending
from caraway.trials import corrections
from caraway.trials.kits.drawing import draw_kit, require_stock, telling_supply
from caraway.trials.kits.stock import find_kit, require_kits, require_unused, today
from caraway.trials.lifecycle import Reason
from caraway.trials.service import Context, reading, writing
from caraway.trials.views import Acknowledgement, receipt_fields


class NewKit(Reason):
    key: Level
    """Your own name for this dispensing, such as "week 4". The same key again gives the same kit."""
    kit: Level | None = None
    """For an administrator: one that was given by hand, as in an outage. Nothing is then drawn."""


class Dispensed(Acknowledgement):
    patient: str
    kit: str
    kit_unusable: Ending | None = None
    """Only if the kit has been marked so, as may have happened before a retry. Do not hand it out."""


def dispense(context: Context, patient_id: str, request: NewKit) -> tuple[Dispensed, bool]:
    """A kit of the patient's own arm, and whether it is new."""
    # Anyone else could learn a patient's arm by trying kits.
    permission = Permission.MANAGE if request.kit else Permission.DISPENSE
    with telling_supply(context), writing(context, permission) as writer:
        state, day = writer.state, today()
        require_kits(state)
        patient = context.patient(state, patient_id)
        earlier = next((each for each in patient.kits if each.key == request.key), None)
        if earlier is None:
            writer.require_not_closed()
            if request.kit:
                require_unused(by_hand := find_kit(context, state, request.kit))
                if by_hand.arm != patient.arm:
                    raise KitConflict(
                        "That kit is of another arm. Mark it as lost, and say what happened in the reason."
                    )
                kit = GivenKit(by_hand.code)
            elif patient.withdrawn or patient.randomised_in_error:
                raise KitConflict("This patient has withdrawn, or was randomised in error, so gets no more kits.")
            else:
                require_stock(state, patient.current_site, day, patient.ineligible, patient.arm)
                kit = draw_kit(writer, patient.current_site, patient.arm, day)
            writer.append(Dispensing(patient.id, request.key, request.reason, kit))
        code, _, place = earlier or patient.kits[-1]
        ending = state.kits[code].ending
    view = Dispensed(patient=patient.id, kit=code, **receipt_fields(context, place, patient=patient.id))
    if ending:
        view.kit_unusable = ending
    return view, earlier is None


def holder_of(context: Context, code: str) -> str:
    """The id of the patient who was given a kit. One that is still on the shelf must stay blind."""
    with reading(context, Permission.VIEW) as state:
        patient = state.patients.find(find_kit(context, state, code).patient or "")
        if patient is None or not context.caller.sees_patients_at(patient.current_site):
            raise KitNotFound("None of your patients was given a kit with this code.")
        return patient.id


def unblind_kit(context: Context, code: str, request: Reason) -> corrections.Unblinding:
    context.caller.require(Permission.UNBLIND, context.trial)
    return corrections.unblind(context, holder_of(context, code), request)
