"""One round of the link.

Nothing is remembered between rounds. A repeated enrolment gets the first allocation, and the status
that is written back says which patient a record is. So a round may be killed anywhere, and the next finishes its work.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from caraway.client.arguments import Json
from caraway.client.http import Client
from caraway.client.redcap.checking import check_dictionary
from caraway.client.redcap.link import WITHDRAWN, RedcapLink
from caraway.client.redcap.records import Record, read_records
from caraway.client.redcap.server import RedcapError
from caraway.client.transport import CarawayError
from caraway.design import Outcome
from caraway.design.fields import fold
from caraway.design.outcomes import OutcomeKind

RANDOMISED = "Randomised as "
REFUSED = "Not randomised: "
SUBGROUP_CLOSED = "this patient's subgroup takes no more patients"
IN_DOUBT = (
    "A patient with this id is randomised already, with another site, other covariates or another response. Do not "
    "enter them again: ask the trial's office"
)
NOW_RULED_OUT = (
    "An arm was ruled out only after this patient was randomised. Give no treatment yet: ask the trial's office"
)
#: Few enough that a nurse soon sees the arm, and that a locked form holds up little else.
WRITTEN_AT_A_TIME = 50
#: Any other failure ends the round.
REFUSALS_OF_A_RECORD = (409, 422)


@dataclass
class Round:
    """What was done, and what needs a person. It holds ids and fields' names, and no value or arm."""

    counts: Counter[str] = field(default_factory=Counter)
    notices: list[tuple[str, str]] = field(default_factory=list)


def sync(link: RedcapLink) -> Round:
    for finding in check_dictionary(link):
        if finding.stops:
            raise RedcapError(f"{finding.field} {finding.message}. `caraway redcap check` lists all such faults.")
    return _Sync(link).run()


def _status(patient: Json) -> str:
    when = f" at {patient['enrolled_at'][:16].replace('T', ' ')} UTC" if "enrolled_at" in patient else ""
    kit = f"; kit {patient['kit']}" if "kit" in patient else ""
    receipt = f"; receipt {patient['ledger_hash']}" if "ledger_hash" in patient else ""
    return f"{RANDOMISED}{patient['id']}{when}{kit}{receipt}"


def _is_status_of(status: str, patient_id: str) -> bool:
    """Whether the link wrote it for a patient of that id, whatever its receipt."""
    return bool(re.match(rf"{re.escape(fold(RANDOMISED + patient_id))}( at \d|;|$)", fold(status)))


def _is_newly_ruled_out(record: Record, patient: Json) -> bool:
    """Whether their arm may be one that the record has ruled out since. In a blinded trial, any may be theirs."""
    newly = set(record.ruled_out.arms) - set(patient.get("ineligible") or ())
    return patient["arm"] in newly if "arm" in patient else bool(newly)


def _obstacles(record: Record) -> list[str]:
    """To randomising it."""
    withdrawn = ["it is marked as withdrawn"] if record.withdrawal in ("yes", "in_doubt") else []
    return [*record.problems, *record.ruled_out.doubts, *withdrawn]


def _on_record(patient: Json | None, name: str | None) -> Json | None:
    """The trial's response to an outcome. A patient who has just been enrolled is given as None."""
    if patient is None:
        return None
    response: Json | None = (patient["outcomes"][name] if name else patient)["response"]
    return response


def _outcome(kind: OutcomeKind, response: Json | None) -> Outcome | None:
    if response is None:
        return None
    return kind.stored(response["value"], response.get("exposure"), response.get("event"))


class _Sync:
    def __init__(self, link: RedcapLink) -> None:
        self.link = link
        self.trial = link.settings.trial
        self.done = Round()
        self.pending: list[dict[str, str]] = []

    def run(self) -> Round:
        # Records first: one that another link randomises meanwhile must not look as if Caraway had lost it.
        records = read_records(self.link)
        patients: dict[str, Json] = {}
        for client in self.link.clients.values():
            patients |= {fold(patient["id"]): patient for patient in client.patients(self.trial)}
        # Responses come before enrolments, which can then lean on them.
        for record in records:
            if patient := patients.get(fold(record.id)):
                with self._refusals_noted(record):
                    self._follow(record, patient)
        try:
            for record in records:
                if fold(record.id) not in patients:
                    self._admit(record)
        except CarawayError:
            # Those who were randomised before the failure must not wait for it to end.
            self._write_back()
            raise
        self._write_back()
        for key in patients.keys() - {fold(record.id) for record in records}:
            self.done.notices.append((patients[key]["id"], "is in the trial, but has no record in REDCap"))
        self.done.notices.sort()
        return self.done

    def _note(self, record: Record, message: str) -> None:
        self.done.notices.append((record.id, message))

    @contextmanager
    def _refusals_noted(self, record: Record, outcome: str | None = None) -> Iterator[None]:
        try:
            yield
        except CarawayError as error:
            if error.status not in REFUSALS_OF_A_RECORD:
                raise
            about = f", for the outcome {outcome}" if outcome else ""
            self._note(record, f"was refused by Caraway{about}: {error.detail}")

    def _admit(self, record: Record) -> None:
        """For a record whose id the trial does not have."""
        client = self.link.clients.get(record.site)
        if record.site and not client:
            return
        if record.status.startswith(RANDOMISED) or record.arm:
            # As after a renaming. Randomised again, the patient could get another arm.
            message = "is marked as randomised, but the trial has no patient with that id. It was left alone"
            if _is_status_of(record.status, record.id):
                message += ". If a restore lost the patient, record them as a manual allocation"
            self._note(record, message)
            return
        if not record.confirmed:
            return
        if record.place is None:
            self._note(record, "is confirmed on a repeating form, to which the link cannot write")
        elif (obstacles := _obstacles(record)) or client is None:
            self._refuse(record, "; ".join(obstacles) or "it has no site")
        else:
            self._enrol(client, record)

    def _enrol(self, client: Client, record: Record) -> None:
        try:
            allocation = client.enrol(
                self.trial,
                record.id,
                record.covariates,
                site=record.site,
                confirmed=self.link.criteria,
                ineligible=record.ruled_out.arms,
            )
        except CarawayError as error:
            if error.status not in REFUSALS_OF_A_RECORD:
                raise
            # The subgroup's name would tell the log of the patient's covariates.
            self._refuse(record, SUBGROUP_CLOSED if error.code == "subgroup_closed" else error.detail)
            return
        self.done.counts["randomised"] += 1
        self._tell(record, dict(allocation))
        self._respond_to_all(client, record, None)

    def _refuse(self, record: Record, reason: str) -> None:
        self._note(record, f"was not randomised: {reason}")
        self._write_status(record, (REFUSED + reason)[:1000].strip())

    def _write_status(self, record: Record, status: str) -> None:
        """A record is tried again in each round, but written to only if something has changed."""
        if record.place and record.status != status:
            self._queue({**record.place, self.link.settings.status: status})

    def _tell(self, record: Record, patient: Json) -> None:
        """Write the allocation back, unless the record shows it already."""
        settings = self.link.settings
        status = _status(patient)
        fields = {settings.status: status}
        arm = ""
        if settings.arm:
            arm = self.link.arm_code(patient["arm"]) or ""
            fields[settings.arm] = arm
        if settings.receipt and "receipt" in patient:
            fields[settings.receipt] = patient["receipt"]
        if record.place and (record.status != status or record.arm != arm):
            self._queue(record.place | fields)

    def _is_the_same(self, record: Record, patient: Json) -> bool:
        """REDCap gives a deleted record's id to the next one, so the id alone proves nothing."""
        if record.site != patient["site"]:
            return False
        if record.covariates not in (patient["covariates_as_randomised"], patient["covariates"]):
            return False
        return all(self._agrees(record, patient, name) for name in record.responses)

    def _agrees(self, record: Record, patient: Json, name: str | None) -> bool:
        kind = self.link.design.outcome(name).kind
        recorded = _outcome(kind, _on_record(patient, name))
        outcome = record.responses[name].outcome
        if recorded is None or recorded == outcome:
            return True
        return outcome is not None and kind.follows(recorded, outcome)

    def _was_recorded_again(self, record: Record, patient: Json) -> bool:
        """After a restore the patient has a new receipt. The arm and the kit that they were given must be the same."""
        kit = re.search(r"; kit (.*?)(; receipt |$)", record.status)
        same_kit = not kit or fold(kit[1]) in map(fold, patient.get("kits", ()))
        same_arm = not record.arm or record.arm == self.link.arm_code(patient["arm"])
        if same_kit and same_arm and self._is_the_same(record, patient):
            return True
        differing = "site, covariates or response" if same_kit and same_arm else "arm or kit"
        message = f"has another receipt than the trial's patient, as after a restore, but not the same {differing}"
        self._note(record, f"{message}. It was left alone")
        return False

    def _may_follow(self, record: Record, patient: Json) -> bool:
        """Whether the record is surely this patient's. If not, a person is told why."""
        if _is_status_of(record.status, patient["id"]):
            return record.status.startswith(_status(patient)) or self._was_recorded_again(record, patient)
        if record.status.startswith(RANDOMISED):
            self._note(record, "has another patient's receipt in its status. It was left alone")
            return False
        if not record.confirmed:
            self._note(record, "has the id of a patient in the trial, but is not confirmed. It was left alone")
            return False
        if not self._is_the_same(record, patient):
            self._note(record, f"was left alone. {IN_DOUBT}")
            self._write_status(record, IN_DOUBT)
            return False
        return True

    def _follow(self, record: Record, patient: Json) -> None:
        """Bring a patient of the trial up to date with their record."""
        client = self.link.clients[patient["site"]]
        if not self._may_follow(record, patient):
            return
        self._show_allocation(record, patient)
        self._withdraw(client, record, patient)
        if record.site not in (None, patient["site"]):
            self._note(record, "is at another site in REDCap than in the trial")
        for problem in record.problems:
            self._note(record, f"keeps what the trial has, as {problem}")
        changed = {name: value for name, value in record.covariates.items() if patient["covariates"][name] != value}
        if changed and not record.settled:
            self._note(record, "has changed covariates on a form that is not complete. They wait until it is")
        elif changed:
            corrected = client.correct_covariates(self.trial, record.id, changed, self._reason(*changed))
            if "subgroup_note" in corrected:
                self._note(record, "has corrected covariates, but stays in the subgroup in which it was randomised")
            self.done.counts["corrected"] += 1
        self._respond_to_all(client, record, patient)

    def _show_allocation(self, record: Record, patient: Json) -> None:
        if _is_newly_ruled_out(record, patient):
            if not (patient["withdrawn"] or patient["randomised_in_error"]):
                message = "rules out an arm that was open to it when it was randomised. Have its treatment reviewed"
                self._note(record, f"{message}, and record a randomisation error if it was ruled out from the start")
            if not record.status.startswith(RANDOMISED):
                # The site has not been told the arm yet, and would act on it.
                self._write_status(record, NOW_RULED_OUT)
                return
        if record.arm and record.arm != self.link.arm_code(patient["arm"]):
            self._note(record, "had another arm in REDCap than it was given, and the right one is written back")
        self._tell(record, patient)

    def _withdraw(self, client: Client, record: Record, patient: Json) -> None:
        """A withdrawal cannot be undone, so it waits for a complete form."""
        if patient["withdrawn"]:
            if record.withdrawal == "no":
                self._note(record, "has withdrawn in the trial, which cannot be undone, but not in REDCap")
        elif record.withdrawal == "in_doubt":
            self._note(record, "has a withdrawal that is unclear, or on a form that is not complete. It waits")
        elif record.withdrawal == "yes":
            with self._refusals_noted(record):
                client.withdraw(self.trial, record.id, self._reason(WITHDRAWN))
                self.done.counts["withdrawn"] += 1

    def _reason(self, *names: str) -> str:
        titles = [title for name in names for title in self.link.titles(name)]
        return f"Changed in REDCap: {', '.join(titles)}"[:2000]

    def _respond_to_all(self, client: Client, record: Record, patient: Json | None) -> None:
        """A refusal of one outcome holds up no other."""
        for name in record.responses:
            with self._refusals_noted(record, name):
                self._respond(client, record, name, _on_record(patient, name))

    def _respond(self, client: Client, record: Record, name: str | None, before: Json | None) -> None:
        response = record.responses[name]
        outcome = response.outcome
        kind = self.link.design.outcome(name).kind
        what = f"a response to {name}" if name else "a response"
        changed = self._reason(name or "response")
        for problem in response.problems:
            self._note(record, f"has {what} that cannot be read: {problem}")
        if response.problems or (outcome is None and before is None):
            return
        if outcome is None:
            if response.cleared:
                reason = f"{changed} is now empty"
                client.correct_response(self.trial, record.id, None, reason, all_follow_ups=True, outcome=name)
                self.done.counts["retracted"] += 1
            else:
                self._note(record, f"has {what} in the trial, and none on a complete form in REDCap. It was kept")
            return
        fields = {**kind.fields(outcome), "happened_at": response.happened_at, "outcome": name}
        recorded = _outcome(kind, before)
        if before and recorded == outcome and response.happened_at in (None, before.get("happened_at")):
            return
        if not recorded or kind.follows(recorded, outcome):
            reply = client.respond(self.trial, record.id, **fields)
            counted_as = "responses"
        else:
            reply = client.correct_response(self.trial, record.id, reason=changed, **fields)
            counted_as = "corrected"
        self.done.counts[counted_as] += 1
        if reply.get("warnings"):
            self._note(record, f"has {what} far from the others. It was recorded: check it")

    def _queue(self, row: dict[str, str]) -> None:
        self.pending.append(row)
        if len(self.pending) >= WRITTEN_AT_A_TIME:
            self._write_back()

    def _write_back(self) -> None:
        rows = self.pending
        self.pending = []
        key = self.link.key
        # Writing to a record that has just been deleted would make a new one.
        existing = self.link.redcap.existing(key, [row[key] for row in rows]) if rows else set()
        self._write([row for row in rows if row[key] in existing])

    def _write(self, rows: list[dict[str, str]]) -> None:
        """One locked form refuses the whole import, so halve it until that one is found."""
        try:
            if rows:
                self.link.redcap.write(rows)
        except RedcapError as error:
            if error.status != 400:
                raise
            if len(rows) == 1:
                message = "could not be written to. Its form may be locked; the link will try again"
                self.done.notices.append((rows[0][self.link.key], message))
                return
            self._write(rows[: len(rows) // 2])
            self._write(rows[len(rows) // 2 :])
