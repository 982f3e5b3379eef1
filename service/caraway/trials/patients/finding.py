"""Finding a patient by what somebody has typed. It needs no loaded trial, so it answers in an emergency too."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from caraway.access.roles import Permission, Sight
from caraway.design.fields import fold
from caraway.design.guards import reads_as
from caraway.errors import Forbidden, TrialNotFound
from caraway.formats.views import View
from caraway.ledger.kinds import read_change
from caraway.ledger.kinds.recovery import Restore
from caraway.store.chains import LEDGER, for_emergencies
from caraway.store.patient_search import PatientSearch
from caraway.trials.service import Context

MOST_MATCHES = 20

Note = Literal["transferred", "lost_in_restore"]
NOTES: dict[Note, str] = {
    "transferred": "That is the id or the kit of a patient who has been transferred. Their new site or the trial's "
    "manager can unblind them.",
    "lost_in_restore": "That is the id or the kit of a patient whose entry was lost in a restore from backup. An "
    "administrator must record it again. In an emergency, ask supply for the arm of their kit.",
}


class Match(View):
    patient: str
    site: str | None
    matched: Literal["id", "kit", "similar_id", "part_of_id"]
    kit: str | None
    """The code that matched, of a kit that this patient was given."""

    @property
    def is_exact(self) -> bool:
        return self.matched in ("id", "kit")


class Matches(View):
    items: list[Match]
    """Every exact one, by id or by kit, and then up to 20 others."""
    notes: list[Note]
    """The text is also the id or kit of a patient who has left your site, or whose entry a restore lost."""
    more: bool
    """Whether there are others still. Type more of the id."""

    @property
    def only_patient(self) -> Match | None:
        """If the text can mean nobody else."""
        exact = [match for match in self.items if match.is_exact]
        return exact[0] if len({match.patient for match in exact}) == 1 and not self.notes else None


@contextmanager
def searching(context: Context, permission: Permission) -> Iterator[PatientSearch]:
    """Among the caller's own patients."""
    context.caller.require(permission, context.trial)
    if not context.caller.sees(Sight.PATIENTS):
        raise Forbidden(f"The {context.caller.role} role may not see patients.")
    with context.service.database.connect() as connection:
        if not LEDGER.head(connection, context.trial)[0]:
            raise TrialNotFound
        yield PatientSearch(connection, context.trial, context.caller.site)


def notes_on(search: PatientSearch, text: str, is_enrolled: bool, is_given: bool) -> list[Note]:
    """Why the text may mean a patient who cannot be found. What has been recorded again is lost no more."""
    notes: list[Note] = ["transferred"] if search.has_moved_away(text) else []
    restores = (read_change(entry) for entry in for_emergencies(search.connection, search.trial))
    for loss in (loss for restore in restores if isinstance(restore, Restore) for loss in restore.lost):
        by_id = not is_enrolled and loss.patient and fold(loss.patient) == fold(text)
        by_kit = not is_given and loss.patient and any(reads_as(text, code) for code in loss.kits)
        if by_id or by_kit:
            return [*notes, "lost_in_restore"]
    return notes


def find_patients(context: Context, text: str) -> Matches:
    """One patient's id can be another's kit, so neither kind of match hides the other."""
    caller = context.caller
    with searching(context, Permission.VIEW) as search:
        exact = search.with_id(text)
        kits = search.kits_coded(text) if caller.sees(Sight.KITS) or caller.may(Permission.UNBLIND) else []
        notes = notes_on(search, text, is_enrolled=exact is not None, is_given=bool(kits))
        # One of them may be the exact match, and one more shows that there are more.
        similar = search.with_similar_id(text, MOST_MATCHES + 2)
        holding = search.with_id_holding(text, MOST_MATCHES + 2)
    if kits and not caller.sees(Sight.KITS):
        context.record_read("kit_holder", kit=kits[0].code)
    items = [Match(patient=exact.id, site=exact.current_site, matched="id", kit=None)] if exact else []
    for kit in kits:
        items.append(Match(patient=kit.holder.id, site=kit.holder.current_site, matched="kit", kit=kit.code))
    others = [
        Match(patient=row.id, site=row.current_site, matched="similar_id" if row in similar else "part_of_id", kit=None)
        for row in dict.fromkeys(similar + holding)
        if row != exact
    ]
    return Matches(items=items + others[:MOST_MATCHES], notes=notes, more=len(others) > MOST_MATCHES)


def similar_ids(context: Context, patient_id: str) -> list[str]:
    """Of the caller's patients: the one who has this id, and those whose id could be this one mistyped."""
    with searching(context, Permission.VIEW) as search:
        rows = [search.with_id(patient_id), *search.with_similar_id(patient_id, MOST_MATCHES)]
    return sorted({row.id for row in rows if row})
