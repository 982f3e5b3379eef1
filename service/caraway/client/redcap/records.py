"""A project's export, read as one record for each patient."""

import re
from dataclasses import dataclass
from itertools import islice

from caraway.client.redcap.link import EVENT, INSTANCE, INSTRUMENT, Link
from caraway.client.redcap.server import RedcapError, csv_rows, malformed
from caraway.design import Outcome
from caraway.design.trial import Values
from caraway.errors import Invalid, TooLarge
from caraway.formats.tables import cells
from caraway.formats.tables.records import WRONG, Table, TableOptions

OF_THE_RESPONSE = ("response", "exposure", "event", "response_happened_at")


@dataclass(frozen=True)
class Record:
    #: As REDCap writes it.
    id: str
    site: str | None
    covariates: Values
    #: What keeps the patient from being randomised, and what keeps the response from being read. Neither has a value.
    problems: list[str]
    response_problems: list[str]
    outcome: Outcome | None
    happened_at: str | None
    #: Whether the response is empty on a complete form, and not just missing from a form that is being edited.
    cleared: bool
    #: Whether the covariates' forms are complete.
    settled: bool
    confirmed: bool
    #: What the link's own fields hold, and the keys of the row that has them; None if no row can.
    status: str
    arm: str
    place: dict[str, str] | None


def read_records(link: Link) -> list[Record]:
    data = link.export()
    header, *first = list(islice(csv_rows(data), 2)) or [[link.key]]
    if not first:
        # One line that is no header is an error's text, and not an empty project.
        if link.key not in header:
            raise malformed("record")
        return []
    also = [*link.exported, *(key for key in (EVENT, INSTRUMENT, INSTANCE) if key in header)]
    try:
        table = Table(data, link.design, TableOptions(ids="as_written"), link.names, (), link.mapping, also)
    except TooLarge as large:
        raise RedcapError(f"REDCap's export cannot be read. {large.detail}") from None
    except Invalid as invalid:
        # The first error is enough, and a row's number would mean nothing to the reader.
        error = invalid.errors[0]
        cause = "; the token may lack full export rights" if "among the columns" in error["message"] else ""
        # What is listed as the columns could be a patient's row.
        message = re.sub(r"columns \(.*", "columns", error["message"], flags=re.S)
        place = error.get("column") or ("a row" if "row" in error else f"the {error['field']}")
        raise RedcapError(f"REDCap's export cannot be read: {place} {message}{cause}.") from None
    return _Reader(link, table, also).records()


class _Reader:
    def __init__(self, link: Link, table: Table, titles: list[str]) -> None:
        self.link = link
        self.table = table
        self.raw = {title: [cell.strip() for cell in table.selection.raw(title)] for title in titles}
        self.counts = table.selection.counts("response")
        table.enough_errors = float("inf")

    def _cell(self, title: str | None, row: int | None) -> str:
        return self.raw[title][row] if title in self.raw and title and row is not None else ""

    def _is_complete(self, title: str, row: int) -> bool:
        return all(self._cell(status, row) == "2" for status in self.link.status_of(title))

    def _own_row(self, rows: list[int]) -> int | None:
        """The one that the link has written to, or else the one that asks it to."""
        settings = self.link.settings
        events = self.link.events_of(self.link.settings.confirm)
        plain = [row for row in rows if not self._cell(INSTRUMENT, row) and self._cell(EVENT, row) in (events or [""])]
        return max(plain, key=lambda row: (bool(self._cell(settings.status, row)), self._confirms(row)), default=None)

    def _confirms(self, row: int) -> bool:
        confirm = self.link.settings.confirm
        return self._cell(confirm, row) == "1" and self._is_complete(confirm, row)

    def records(self) -> list[Record]:
        link = self.link
        table = self.table
        design = self.link.design
        ids = table.ids()
        covariates = table.covariates()
        outcomes = table.outcomes()
        moments = table.dates("response_happened_at")
        sites = table.names("site", design.check_site) if "site" in table else [next(iter(link.clients))] * len(ids)
        response = link.titles("response")[-1]
        found = []
        for index, rows in enumerate(table.selection.groups or ([row] for row in range(len(ids)))):
            faults = [(name, f"{error['column']} {error['message']}") for name, error in table.faults[index]]
            unfilled = [each.name for each in design.covariates if each.name not in covariates[index]]
            faults += [(name, f"{' or '.join(link.titles(name))} is missing") for name in unfilled]
            if ids[index] not in (WRONG, self._cell(link.key, rows[0])):
                faults.append(("patient_id", f"{link.key} must be written in plain letters and digits"))
            if len({self._cell(link.key, row) for row in rows}) > 1:
                clash = f"{link.key} differs from another record's only in case"
                faults += [("patient_id", clash), ("response", clash)]
            titles = [title for each in design.covariates for title in link.titles(each.name)]
            own = self._own_row(rows)
            keys = {title: cell for title in (link.key, EVENT, INSTANCE) if (cell := self._cell(title, own))}
            counted = [row for row in rows if not self.counts or self.counts[row]]
            record = Record(
                id=self._cell(link.key, rows[0]),
                site=None if sites[index] is WRONG else sites[index],
                covariates={name: value for name, value in covariates[index].items() if value is not WRONG},
                problems=[text for name, text in faults if name not in OF_THE_RESPONSE],
                response_problems=[text for name, text in faults if name in OF_THE_RESPONSE],
                outcome=outcomes[index],
                happened_at=moments[index],
                cleared=cells.is_missing(table.cells("response")[index])
                and any(self._is_complete(response, row) for row in counted),
                settled=all(
                    self._is_complete(title, row) for title in titles for row in rows if self._cell(title, row)
                ),
                confirmed=any(map(self._confirms, rows)),
                status=self._cell(link.settings.status, own),
                arm=self._cell(link.settings.arm, own),
                place=keys if own is not None else None,
            )
            found.append(record)
        return found
