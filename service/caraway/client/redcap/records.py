"""A project's export, read as one record for each patient."""

import re
from dataclasses import dataclass
from typing import Any, Literal

from caraway.client.redcap.checking import meaning_of
from caraway.client.redcap.ineligibility import RuledOut, ruled_out
from caraway.client.redcap.link import EVENT, INSTANCE, INSTRUMENT, WITHDRAWN, RedcapLink
from caraway.client.redcap.server import RedcapError, csv_rows, malformed
from caraway.design import Outcome
from caraway.design.columns import OutcomeColumns
from caraway.design.trial import Values
from caraway.errors import Invalid, TooLarge
from caraway.formats.tables import cells
from caraway.formats.tables.mappings import Filled
from caraway.formats.tables.records import WRONG, Table, TableOptions

#: It is in doubt while its form is not complete, or its code has no meaning.
Withdrawal = Literal["yes", "no", "in_doubt"]


@dataclass(frozen=True)
class RecordResponse:
    """What a record holds of one outcome."""

    outcome: Outcome | None
    happened_at: str | None
    #: What keeps it from being read. None has a value.
    problems: list[str]
    #: Whether it is empty on a complete form, and not just missing from a form that is being edited.
    cleared: bool


@dataclass(frozen=True)
class Record:
    #: As REDCap writes it.
    id: str
    site: str | None
    covariates: Values
    #: What keeps the patient from being randomised. None has a value.
    problems: list[str]
    #: By the name of each outcome that the link carries; None for the primary.
    responses: dict[str | None, RecordResponse]
    #: Whether the covariates' forms are complete.
    settled: bool
    confirmed: bool
    ruled_out: RuledOut
    #: None where the record does not say.
    withdrawal: Withdrawal | None
    #: What the link's own fields hold, and the keys of the row that has them; None if no row can.
    status: str
    arm: str
    place: dict[str, str] | None


def read_records(link: RedcapLink) -> list[Record]:
    data = link.export()
    lines = csv_rows(data)
    header = next(lines, [link.key])
    if next(lines, None) is None:
        # One line that is no header is an error's text, and not an empty project.
        if link.key not in header:
            raise malformed("record")
        return []
    also = [*link.exported, *(key for key in (EVENT, INSTRUMENT, INSTANCE) if key in header)]
    boxes = tuple(f"{link.columns[title].name}___" for title in link.ineligibility_titles)
    also += [title for title in header if title.startswith(boxes)]
    # A patient's rows need not agree on a withdrawal, so it is read row by row.
    names = [name for name in link.names if name != WITHDRAWN or not link.carries_withdrawals]
    try:
        table = Table(data, link.design, TableOptions(ids="as_written"), names, (), link.mapping, also)
    except TooLarge as large:
        raise RedcapError(f"REDCap's export cannot be read. {large.detail}") from None
    except Invalid as invalid:
        raise _unreadable(invalid) from None
    return _RecordReader(link, table, also).records()


def _unreadable(invalid: Invalid) -> RedcapError:
    """The first error is enough, and a row's number would mean nothing to the reader."""
    error = invalid.errors[0]
    cause = "; the token may lack full export rights" if "among the columns" in error["message"] else ""
    # What is listed as the columns could be a patient's row.
    message = re.sub(r"columns \(.*", "columns", error["message"], flags=re.DOTALL)
    place = error.get("column") or ("a row" if "row" in error else f"the {error['field']}")
    return RedcapError(f"REDCap's export cannot be read: {place} {message}{cause}.")


class _RecordReader:
    def __init__(self, link: RedcapLink, table: Table, titles: list[str]) -> None:
        self.link = link
        self.table = table
        self.raw = {title: [cell.strip() for cell in table.selection.raw(title)] for title in titles}
        self.counts = {columns: table.selection.counts(columns.value) for columns in link.outcomes}
        self.withdrawal_counts = table.selection.counts(WITHDRAWN) if link.carries_withdrawals else None
        table.enough_errors = float("inf")

    def _cell(self, title: str | None, row: int | None) -> str:
        return self.raw[title][row] if title in self.raw and title and row is not None else ""

    def _is_complete(self, title: str, row: int) -> bool:
        return all(self._cell(status, row) == "2" for status in self.link.status_of(title))

    def _status_row(self, rows: list[int]) -> int | None:
        """The one that the link has written to, or else the one that asks it to."""
        settings = self.link.settings
        events = self.link.events_of(settings.confirm) or [""]
        unrepeated = [row for row in rows if not self._cell(INSTRUMENT, row) and self._cell(EVENT, row) in events]
        return max(
            unrepeated, key=lambda row: (bool(self._cell(settings.status, row)), self._confirms(row)), default=None
        )

    def _confirms(self, row: int) -> bool:
        confirm = self.link.settings.confirm
        return self._cell(confirm, row) == "1" and self._is_complete(confirm, row)

    def records(self) -> list[Record]:
        link = self.link
        table = self.table
        ids = table.ids()
        covariates = table.covariates()
        outcomes = {columns: table.outcomes(columns.outcome) for columns in link.outcomes}
        moments = {columns: table.dates(columns.happened_at or "") for columns in link.outcomes}
        of_responses = {name for columns in link.outcomes for name in columns.names}
        sites = self._sites()
        patients_rows = table.selection.groups or [[row] for row in range(len(ids))]
        records = []
        for index, rows in enumerate(patients_rows):
            faults = self._faults(index, rows, ids[index], covariates[index])
            status_row = self._status_row(rows)
            responses = {
                columns.outcome: RecordResponse(
                    outcome=outcomes[columns][index],
                    happened_at=moments[columns][index],
                    problems=[text for name, text in faults if name in columns.names],
                    cleared=self._is_cleared(columns, index, rows),
                )
                for columns in link.outcomes
            }
            record = Record(
                id=self._cell(link.key, rows[0]),
                site=None if sites[index] is WRONG else sites[index],
                covariates={name: value for name, value in covariates[index].items() if value is not WRONG},
                problems=[text for name, text in faults if name not in of_responses],
                responses=responses,
                settled=self._is_settled(rows),
                confirmed=any(map(self._confirms, rows)),
                ruled_out=self._ruled_out(rows, status_row),
                withdrawal=self._withdrawal(rows),
                status=self._cell(link.settings.status, status_row),
                arm=self._cell(link.settings.arm, status_row),
                place=None if status_row is None else self._keys(status_row),
            )
            records.append(record)
        return records

    def _ruled_out(self, rows: list[int], status_row: int | None) -> RuledOut:
        if not self.link.ineligibility_titles:
            return RuledOut([], [])
        by_row = {row: {title: column[row] for title, column in self.raw.items()} for row in rows}
        return ruled_out(self.link, list(by_row.values()), {} if status_row is None else by_row[status_row])

    def _withdrawal(self, rows: list[int]) -> Withdrawal | None:
        """One visit's yes outweighs another's no."""
        if not self.link.carries_withdrawals:
            return None
        counts = self.withdrawal_counts
        counted = [row for row in rows if not counts or counts[row]]
        said = {self._withdrawal_in(title, row) for title in self.link.titles(WITHDRAWN) for row in counted}
        weightiest_first: tuple[Withdrawal, ...] = ("yes", "in_doubt", "no")
        return next((answer for answer in weightiest_first if answer in said), None)

    def _withdrawal_in(self, title: str, row: int) -> Withdrawal | None:
        mapping = self.link.mapping
        cell = self._cell(title, row)
        if not cell or cells.code_of(cell) in map(cells.code_of, mapping.not_applicable):
            return None
        if isinstance(mapping.columns.get(WITHDRAWN), Filled):
            meaning = WRONG if cells.code_of(cell) in map(cells.code_of, mapping.missing) else 1
        else:
            meaning = meaning_of(self.link, WITHDRAWN, cell)
        if meaning is None:
            return None
        if meaning == 0:
            # An unticked box is no answer.
            return None if "___" in title else "no"
        return "yes" if meaning == 1 and self._is_complete(title, row) else "in_doubt"

    def _sites(self) -> list[Any]:
        if "site" in self.table:
            return self.table.names("site", self.link.design.check_site)
        only_site = next(iter(self.link.clients))
        return [only_site] * len(self.table)

    def _faults(self, index: int, rows: list[int], patient_id: str, covariates: Values) -> list[tuple[str, str]]:
        """Each with the name of our column that it is about."""
        link = self.link
        faults = [(name, f"{error['column']} {error['message']}") for name, error in self.table.faults[index]]
        for covariate in link.design.covariates:
            if covariate.name not in covariates:
                faults.append((covariate.name, f"{' or '.join(link.titles(covariate.name))} is missing"))
        if patient_id not in (WRONG, self._cell(link.key, rows[0])):
            faults.append(("patient_id", f"{link.key} must be written in plain letters and digits"))
        if len({self._cell(link.key, row) for row in rows}) > 1:
            clash = f"{link.key} differs from another record's only in case"
            faults += [("patient_id", clash), *((columns.value, clash) for columns in link.outcomes)]
        return faults

    def _is_cleared(self, columns: OutcomeColumns, index: int, rows: list[int]) -> bool:
        if not cells.is_missing(self.table.cells(columns.value)[index]):
            return False
        title = self.link.titles(columns.value)[-1]
        counts = self.counts[columns]
        counted = [row for row in rows if not counts or counts[row]]
        return any(self._is_complete(title, row) for row in counted)

    def _is_settled(self, rows: list[int]) -> bool:
        for covariate in self.link.design.covariates:
            for title in self.link.titles(covariate.name):
                if not all(self._is_complete(title, row) for row in rows if self._cell(title, row)):
                    return False
        return True

    def _keys(self, row: int) -> dict[str, str]:
        keys = {title: self._cell(title, row) for title in (self.link.key, EVENT, INSTANCE)}
        return {title: cell for title, cell in keys.items() if cell}
