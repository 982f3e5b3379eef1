"""Making a lost entry's change again, in a ledger that has gone another way since."""

from msgspec.structs import astuple, replace

from caraway.ledger.entry import Entry
from caraway.ledger.kinds import Change, conduct, kits, monitoring, patients, read_change, recovery, responses
from caraway.ledger.kinds.base import Unsound, require
from caraway.ledger.parts.recovery import Loss
from caraway.ledger.state import TrialState


def left_to_do(state: TrialState, change: Change, entry: Entry, shared: int) -> Change | None:
    """None if the trial says the same already, or the restore stands for it. Raises Unsound if it cannot be done.

    `shared` is the last position that the two histories have in common.
    """
    if isinstance(change, monitoring.LookEntry | monitoring.RerandomisationEntry | recovery.Restore):
        raise Unsound("it speaks of data as they were in the other history")
    if isinstance(change, conduct.Pause | conduct.Resume | conduct.NewSecret):
        return None
    if isinstance(change, conduct.Close):
        return None if state.conduct.status == "closed" else replace(change, redone=True)
    if isinstance(change, conduct.AmendmentEntry):
        again = conduct.AmendmentEntry.of(state, change.changes, change.reason)
        if again.changes_nothing(state):
            return None
        # Whoever amended in its stead may have meant to decide otherwise.
        since = [amendment for amendment in state.conduct.amendments if amendment["ledger_position"] > shared]
        require(not (since and entry.hash in state.recovery.missing), "another amendment was made in its stead")
        return again
    if isinstance(change, responses.ResponseBatch):
        left = [response for response in change.responses if not _has_had(state, response)]
        return responses.ResponseBatch(left) if left else None
    if isinstance(change, patients.Import):
        return patients.Import(change.patients)  # its mapping's position was in the other history
    if isinstance(change, kits.OfKits):
        return _about_kits(state, change)
    if _holds(state, change):
        if isinstance(change, patients.AllocationEntry | patients.ManualAllocationEntry) and change.kit:
            # The patient may have been recorded again without it.
            return _about_kits(state, kits.Dispensing(change.patient, entry.hash, "Lost in a restore", change.kit))
        return None
    if isinstance(change, patients.AllocationEntry):
        reason = f"Allocated by the service at {entry.time}, in the lost entry {entry.hash}"
        return patients.ManualAllocationEntry(
            change.patient,
            change.site,
            change.covariates,
            change.arm,
            reason,
            entry.time,
            change.ineligible,
            change.kit and kits.GivenKit(change.kit.code),
        )
    return change


def _about_kits(state: TrialState, change: kits.OfKits) -> Change | None:
    if isinstance(change, kits.Dispensing):
        given = getattr(state.kits.find(change.kit.code), "patient", None) == change.patient
        return None if given else replace(change, kit=kits.GivenKit(change.kit.code))
    if isinstance(change, kits.KitList):
        new = [kit for kit in change.kits if not _is_listed(state, kit)]
        return kits.KitList.of(state, new, change.key) if new else None
    if isinstance(change, kits.Shipping | kits.Receiving):
        sent = next(
            (shipment for shipment in state.kits.shipments if shipment.is_parcel(change.site, change.kits)), None
        )
        if isinstance(change, kits.Shipping):
            return None if sent else replace(change, number=len(state.kits.shipments) + 1)
        if sent is None:
            raise Unsound("its shipment is not on record")
        if not sent.received_at:
            return replace(change, number=sent.number)
        return kits.KitMarking(change.damaged, "damaged", "On receipt, as a restore found") if change.damaged else None
    if isinstance(change, kits.KitMarking) and change.lot:
        # The lot's kits may be others in this history.
        return replace(
            change, kits=[kit.code for kit in state.kits.of_lot(change.lot) if "recalled" not in kit.endings]
        )
    return change


def _is_listed(state: TrialState, listed: kits.ListedKit) -> bool:
    kit = state.kits.find(listed.code)
    return kit is not None and (kit.code, *kit.contents) == astuple(listed)


def _has_had(state: TrialState, response: responses.ResponseEntry | responses.BatchedResponse) -> bool:
    responses.require_outcome(state, response.outcome)
    patient = state.patients.find(response.patient)
    outcome = responses.outcome_of(state, response, response.outcome)
    return patient is not None and patient.responses_to(response.outcome).has_had(outcome)


def _holds(state: TrialState, change: Change) -> bool:
    if (patient := state.patients.find(getattr(change, "patient", ""))) is None:
        return False
    if isinstance(change, patients.Arrival):
        same_covariates = change.covariates in (patient.as_randomised, patient.covariates)
        return patient.arm == change.arm and patient.site == change.site and same_covariates
    if isinstance(change, responses.ResponseEntry):
        return _has_had(state, change)
    if isinstance(change, responses.ResponseCorrectionEntry):
        responses.require_outcome(state, change.outcome)
        return patient.responses_to(change.outcome).outcome == responses.outcome_of(state, change, change.outcome)
    if isinstance(change, patients.CovariateCorrectionEntry):
        return patient.covariates == change.covariates
    if isinstance(change, responses.ResponseRetraction):
        on_record = patient.responses_to(change.outcome)
        return not on_record or (change.latest_only and on_record.retracted_because is not None)
    return isinstance(change, patients.Withdrawal | patients.RandomisationError) and getattr(patient, change.mark)


def losses_in(entry: Entry, shared: int) -> list[Loss]:
    """For an entry whose change cannot be made again. The kits that it used must still not be drawn."""
    change = read_change(entry)
    patient = getattr(change, "patient", None)
    loss = Loss(
        entry.hash, shared, entry.kind, entry.time, patient, conflict=True, outcome=getattr(change, "outcome", None)
    )
    if isinstance(change, patients.Arrival):
        loss.arm = change.arm
    if isinstance(change, patients.AllocationEntry | patients.ManualAllocationEntry | kits.Dispensing) and change.kit:
        loss.kits = [change.kit.code]
    elif isinstance(change, kits.KitMarking):
        loss.kits = change.kits
        loss.ending = change.status
        loss.lots = [change.lot] if change.lot else []
    elif isinstance(change, kits.Receiving) and change.damaged:
        loss.kits = change.damaged
        loss.ending = "damaged"
    elif isinstance(change, recovery.WriteOff):
        loss.kits = change.kits
    elif isinstance(change, recovery.Restore):
        # What an earlier restore found lost is lost in this history too.
        return [loss, *(replace(earlier, after=shared) for earlier in change.lost)]
    return [loss]
