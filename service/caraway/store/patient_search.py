"""Finding patients in the plain tables, with no need to load their trial. An arm is never taken from here."""

from typing import NamedTuple

import sqlalchemy as sa

from caraway.design.fields import UNPRINTABLE, fold
from caraway.design.guards import bare_code, reads_as, skeleton
from caraway.store.schema import given_kits, patients


class PatientRow(NamedTuple):
    id: str
    number: int
    current_site: str | None
    #: Of the entry that brought the patient in.
    ledger_position: int


class KitRow(NamedTuple):
    code: str
    #: Of the entry in which it was handed out.
    ledger_position: int
    holder: PatientRow


_PATIENT = [patients.c[name] for name in PatientRow._fields]


def _comparable(text: str) -> str:
    """No id has such characters, and a driver would fail on some of them."""
    return fold(UNPRINTABLE.sub("\ufffd", text))


class PatientSearch(NamedTuple):
    connection: sa.Connection
    trial: str
    #: None for every site.
    site: str | None

    def _within(self) -> sa.ColumnElement[bool]:
        at_site = sa.true() if self.site is None else patients.c.current_site == self.site
        return (patients.c.trial == self.trial) & at_site

    def _patients(self, condition: sa.ColumnElement[bool], most: int) -> list[PatientRow]:
        query = sa.select(*_PATIENT).where(self._within(), condition).order_by(patients.c.folded_id).limit(most)
        return [PatientRow(*row) for row in self.connection.execute(query)]

    def with_id(self, text: str) -> PatientRow | None:
        rows = self._patients(patients.c.folded_id == _comparable(text), most=1)
        return rows[0] if rows else None

    def with_similar_id(self, text: str, most: int) -> list[PatientRow]:
        return self._patients(patients.c.id_skeleton == skeleton(text), most)

    def with_id_holding(self, text: str, most: int) -> list[PatientRow]:
        return self._patients(patients.c.folded_id.contains(_comparable(text), autoescape=True), most)

    def kits_coded(self, text: str) -> list[KitRow]:
        """Those that were handed out, and whose code the text can be read as."""
        return self._kits(self._within(), text)

    def has_moved_away(self, text: str) -> bool:
        """Whether it is the id or the kit of a patient who was randomised at this site, and is now at another."""
        if self.site is None:
            return False
        randomised_here = (patients.c.trial == self.trial) & (patients.c.site == self.site)
        moved = randomised_here & (patients.c.current_site != self.site)
        by_id = sa.select(patients.c.number).where(moved, patients.c.folded_id == _comparable(text))
        return bool(self.connection.scalar(by_id) or self._kits(moved, text))

    def _kits(self, among: sa.ColumnElement[bool], text: str) -> list[KitRow]:
        of_holder = (given_kits.c.trial == patients.c.trial) & (given_kits.c.number == patients.c.number)
        query = (
            sa.select(given_kits.c.code, given_kits.c.ledger_position, *_PATIENT)
            .join_from(given_kits, patients, of_holder)
            .where(among, given_kits.c.bare_code == bare_code(text))
            .order_by(given_kits.c.code)
        )
        rows = self.connection.execute(query)
        return [KitRow(code, position, PatientRow(*holder)) for code, position, *holder in rows if reads_as(text, code)]

    def kits_of(self, patient: PatientRow) -> list[str]:
        """The latest last."""
        theirs = (given_kits.c.trial == self.trial) & (given_kits.c.number == patient.number)
        query = sa.select(given_kits.c.code).where(theirs).order_by(given_kits.c.ledger_position)
        return list(self.connection.scalars(query))
