"""Emergency unblinding.

It never waits for a trial to be loaded or free. The plain tables say where the patient's own entry is, that entry says
what their arm is, and the unblinding is appended straight to the ledger. So damage elsewhere does not stop it either.
"""

from dataclasses import dataclass

import sqlalchemy as sa

from caraway.access.roles import Permission
from caraway.design.fields import fold, listing
from caraway.errors import KitConflict, KitNotFound, LedgerDamaged, NoKits, PatientNotFound
from caraway.ledger.entry import Entry, Place, time_after
from caraway.ledger.kinds import Change, kits, patients, read_change, sites
from caraway.ledger.parts.sites import Site
from caraway.store import patient_tables
from caraway.store.chains import ACCESS_LOG, LEDGER, for_emergencies
from caraway.store.damage import note_damage
from caraway.store.patient_search import KitRow, PatientRow, PatientSearch
from caraway.trials.conduct import notices
from caraway.trials.conduct.designs import first_design
from caraway.trials.conduct.lifecycle import Reason
from caraway.trials.patients.finding import NOTES, notes_on, searching
from caraway.trials.patients.views import Acknowledgement, receipt_fields
from caraway.trials.service import Context, reporting_damage


class Unblinding(Acknowledgement):
    id: str
    arm: str
    kit: str | None = None
    """In a trial with kits: the one that was asked for, or else the patient's latest."""


@dataclass(frozen=True)
class Subject:
    """Who is about to be unblinded."""

    patient: PatientRow
    #: The one by which they were asked for.
    kit: KitRow | None
    #: All that they were given, the latest last.
    kits: list[str]
    site: Site

    @property
    def site_name(self) -> str | None:
        return self.site.name or self.patient.current_site


def subject_of(context: Context, patient_id: str | None, kit_code: str | None = None) -> Subject:
    """By either. If both are given, they must belong together."""
    with searching(context, Permission.UNBLIND) as search:
        kit = None if kit_code is None else _given_kit(search, kit_code)
        patient = kit.holder if kit and patient_id is None else search.with_id(patient_id or "")
        if patient is None:
            raise PatientNotFound(_why_not(search, patient_id or ""))
        if kit and kit.holder != patient:
            raise KitConflict("That kit was given to another patient.")
        return Subject(patient, kit, search.kits_of(patient), _site_of(search.connection, context.trial, patient))


def _why_not(search: PatientSearch, text: str) -> str:
    return " ".join(NOTES[note] for note in notes_on(search, text, is_enrolled=False, is_given=False))


def _given_kit(search: PatientSearch, code: str) -> KitRow:
    """One that is still on the shelf must stay blind."""
    alike = search.kits_coded(code)
    meant = [kit for kit in alike if fold(kit.code) == fold(code)] or alike
    if len(meant) > 1:
        raise KitConflict(f"That could be any of these kits, so give its whole code: {listing(k.code for k in meant)}.")
    if meant:
        return meant[0]
    design = first_design(search.connection, search.trial)
    if design and "kits" not in design:
        raise NoKits
    raise KitNotFound(_why_not(search, code) or "None of your patients was given a kit with this code.")


def _site_of(connection: sa.Connection, trial: str, patient: PatientRow) -> Site:
    for details in map(read_change, for_emergencies(connection, trial)):
        if isinstance(details, sites.SiteDetails) and details.site == patient.current_site:
            return Site(details.name, details.time_zone)
    return Site()


def _sound_change(connection: sa.Connection, trial: str, position: int) -> Change:
    entry = LEDGER.at(connection, trial, position)
    if entry is None or not entry.is_sound():
        raise LedgerDamaged.at(trial, position)
    return read_change(entry)


def _arm_of(connection: sa.Connection, trial: str, subject: Subject) -> str:
    """The plain tables are not hashed, so whatever they say is checked against the entries that they point to."""
    patient = subject.patient
    if subject.kit:
        giving = _sound_change(connection, trial, subject.kit.ledger_position)
        if not (
            isinstance(giving, patients.AllocationEntry | patients.ManualAllocationEntry | kits.Dispensing)
            and giving.kit
            and (giving.patient, giving.kit.code) == (patient.id, subject.kit.code)
        ):
            raise LedgerDamaged.at(trial, subject.kit.ledger_position)
    change = _sound_change(connection, trial, patient.ledger_position)
    for arrival in change.patients if isinstance(change, patients.Import) else [change]:
        if isinstance(arrival, patients.Arrival | patients.ImportedPatient) and arrival.patient == patient.id:
            return arrival.arm
    raise LedgerDamaged.at(trial, patient.ledger_position)


def _record(context: Context, subject: Subject, change: patients.UnblindingEntry) -> Entry:
    """Commits the entry and the mail together."""
    service = context.service
    trial = context.trial
    with service.database.transaction(f"trial {trial}") as connection:
        last = LEDGER.last(connection, trial)
        assert last
        last_is_sound = last.is_sound()
        time = time_after(max(last.time if last_is_sound else "", ACCESS_LOG.last_time(connection, trial)))
        previous = last.hash if last_is_sound else last.true_hash()
        entry = Entry.seal(trial, last.position + 1, change.kind, context.caller.actor, change.body(), previous, time)
        LEDGER.append(connection, entry)
        patient_tables.mark_unblinded(connection, trial, subject.patient.number)
        if service.mails or context.caller.at_command_line:
            design = first_design(connection, trial) or {"id": trial}
            notice = notices.unblinded(change, subject.patient.current_site, subject.site, time, context.caller)
            notice = notice.of_trial(design["id"], design.get("test"))
            notices.queue_notices(connection, service.settings.public_url, trial, [notice])
    context.has_stored = True
    if not last_is_sound:
        note_damage(service.database, trial, last.position)
    return entry


def unblind(
    context: Context, patient_id: str | None, request: Reason, kit_code: str | None = None, unconfirmed: bool = False
) -> Unblinding:
    """Every call is recorded, and works on a closed trial too: an emergency can come at any time."""
    subject = subject_of(context, patient_id, kit_code)
    with reporting_damage(context), context.service.database.connect() as connection:
        arm = _arm_of(connection, context.trial, subject)
        context.service.vault.try_keys(connection, context.trial)
    asked_for = subject.kit.code if subject.kit else None
    entry = _record(
        context, subject, patients.UnblindingEntry(subject.patient.id, request.reason, asked_for, unconfirmed)
    )
    place = Place(entry.position, entry.kind, entry.time, entry.hash)
    reply = Unblinding(
        id=subject.patient.id, arm=arm, **receipt_fields(context, place, patient=subject.patient.id, arm=arm)
    )
    if subject.kits:
        reply.kit = asked_for or subject.kits[-1]
    return reply
