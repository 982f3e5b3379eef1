"""From a packer's file to kits."""

import re
from collections.abc import Callable, Collection
from functools import partial
from itertools import pairwise
from typing import Any, Literal

from pydantic import ConfigDict

from caraway.design import Design
from caraway.design.columns import heading
from caraway.design.fields import Strict, Text, fold, listing
from caraway.errors import Invalid
from caraway.formats.expiries import perhaps_swapped, read_expiry
from caraway.formats.tables import cells
from caraway.formats.tables.mappings import Mapping
from caraway.formats.tables.records import WRONG, Table, TableOptions, read_sheet
from caraway.formats.tables.sheets import refuse
from caraway.formats.tables.workbooks import Dated
from caraway.ledger.parts.kits import Kit
from caraway.supply.headings import ALL_HEADINGS, COLUMNS, find_columns

#: As a spreadsheet shows a number that it has made of 24E05. No label is printed so.
SCIENTIFIC = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)
RANGE = re.compile(r"(?P<prefix>\D*)(?P<first>\d{1,18})\s*(?:-|–|to|\.\.)\s*(?P=prefix)(?P<last>\d{1,18})")
REMARKS = re.compile(r".*(status|state|disposition|condition|comment|remark|note).*")
UNUSABLE = re.compile(
    r"\b(?<!not )(?<!no )(damaged|destroyed|quarantined?|rejected|void(ed)?|recalled|returned|lost|missing|retained"
    r"|retention|sampled?|on hold|do not use|not released|unreleased|blocked|scrapped|dispensed|failed"
    r"|expired|broken|withdrawn)\b|^(hold|fail|reject)$"
)
#: Headings that are a question about each kit, with the answers that rule it out.
FLAGS = (
    (re.compile(r"(is_|q[acp]_)?(released|usable|approved|passed)\W*(_.*y.*n.*)?"), ("n", "no", "false", 0)),
    (
        re.compile(r"(is_)?(damaged|destroyed|quarantined?|rejected|void|recalled|retained|on_hold)\W*(_.*y.*n.*)?"),
        ("y", "yes", "true", "x", 1),
    ),
)
#: What people type for "as above" or "not known yet".
PLACEHOLDER = re.compile(r"""[-–—"'“”〃?]+|same|(same )?as above|see above|ditto|tb[acd]|unknown|pending|none""")
IF_RIGHT = "if it is right give ids=as_written"
IN_EVERY_ROW = "is missing; fill it in for every kit, with no merged cells, and delete any row that is no kit"


class ListOptions(Strict):
    model_config = ConfigDict(strict=False)  # query parameters are text

    mapping: Text | None = None
    """The name of one of the trial's mappings. Any other option overrides it."""
    code: Text | None = None
    """The column of kits' codes, if its heading is not a usual one."""
    arm: Text | None = None
    """The same for the arms."""
    lot: Text | None = None
    """The same for the lots."""
    expiry: Text | None = None
    """The same for the expiry dates."""
    dates: Literal["dmy", "mdy"] | None = None
    """Whether the day or the month comes first, in dates that end with the year."""
    encoding: Text | None = None
    """The text encoding, needed only where the file leaves it ambiguous."""
    sheet: Text | None = None
    """The workbook's sheet, needed only where several have the columns."""
    ids: Literal["checked", "as_written"] = "checked"
    """With as_written, a code or a lot such as 12E45 is not taken for one that a program has rewritten."""
    dry_run: bool = False
    """Check the list and say how it was read, but store nothing."""


def _named_columns(options: ListOptions, mapping: Mapping) -> dict[str, str]:
    named = {name: source for name in COLUMNS if isinstance(source := mapping.columns.get(name), str)}
    chosen = {name: title for name in COLUMNS if (title := getattr(options, name))}
    if (
        mapping.gives_codes("arm")
        and "arm" in named
        and heading(chosen.get("arm", named["arm"])) != heading(named["arm"])
    ):
        raise Invalid.field("arm", "must be left out, as the mapping's codes for it are those of another column")
    return named | chosen


def _without_zeros(text: str) -> str:
    return text.lstrip("0") if text.isdigit() else text


def _is_of_remarks(title: str) -> bool:
    return any(form.fullmatch(heading(title)) for form in (REMARKS, *(flag for flag, _ in FLAGS)))


def _objection(title: str, cell: Any) -> str | None:
    """The words of a cell that say that its kit is not to be used."""
    text = cells.shown(cell)
    for flag, answers in FLAGS:
        if flag.fullmatch(heading(title)) and cells.code_of(text) in answers:
            return text
    remark = UNUSABLE.search(fold(text).replace("_", " "))
    return remark[0] if remark else None


class KitTable:
    """`listed` are the trial's kits so far, by folded code. What they hold stands as it is written."""

    def __init__(
        self, data: bytes, design: Design, options: ListOptions, mapping: Mapping | None, listed: dict[str, Kit]
    ) -> None:
        mapping = mapping or Mapping()
        self.listed = listed
        self.checked = options.ids == "checked"
        named = _named_columns(options, mapping)
        titles = [*ALL_HEADINGS, *named.values()]
        words = [*titles, *design.arms, *mapping.values.get("arm", ())]
        encoding = options.encoding or mapping.encoding
        # A packer may head each sheet differently, so any that is wide enough may hold kits.
        sheet = read_sheet(data, titles, words, encoding, options.sheet or mapping.sheet, least_width=len(COLUMNS))
        self.titles = find_columns(sheet, named)
        used = set(map(heading, self.titles.values()))
        self._remarks = [title for title in sheet.header if _is_of_remarks(title) and heading(title) not in used]
        # The rest of a mapping is about patients. A row that does not count is no kit, so none is merged or emptied.
        self._conditions = [each for name in COLUMNS for each in mapping.conditions(name).items()]
        own = Mapping(columns=dict(self.titles), values={"arm": mapping.values.get("arm", {})}, missing=mapping.missing)
        also = [*self._remarks, *(title for title, _ in self._conditions), self.titles["code"]]
        stated = TableOptions(dates=options.dates or mapping.dates)
        self.table = Table(sheet, design, stated, COLUMNS, (), own, also, merges=False)
        self.ignored = [*self.table.ignored, *self._remarks]
        self._kept = self._rows_of_kits()
        self.left_out = len(self.table) - len(self._kept)
        if not self._kept:
            raise refuse("has no row that is a kit, or none that the mapping's `rows` choose")
        self.table.keep(self._kept)

    def _rows_of_kits(self) -> list[int]:
        """Without those that a mapping leaves out, and the header where a printed list repeats it."""
        raw = self.table.selection.raw
        title = fold(self.titles["code"])
        codes = raw(self.titles["code"])
        kept = [index for index, cell in enumerate(codes) if not (isinstance(cell, str) and fold(cell) == title)]
        for title, wanted in self._conditions:
            column = raw(title)
            allowed = set(map(cells.code_of, wanted))
            kept = [index for index in kept if cells.code_of(column[index]) in allowed]
        return kept

    def kits(self) -> list[Kit]:
        """One for each of the table's rows."""
        table = self.table
        lots = {fold(kit.lot) for kit in self.listed.values()}
        columns = (
            self._labels("code", self.listed),
            self._filled("arm", self._read_arm, is_word=lambda cell: fold(cell) in map(fold, table.design.arms)),
            self._labels("lot", lots),
            self._filled("expiry", partial(read_expiry, table.mapping.dates)),
        )
        for index in perhaps_swapped(table.cells("expiry")):
            message = "is a date cell among dates that stayed text, so its day and month may have changed places"
            table.fault(index, "expiry", f"{message}; write them all as 2030-06-30")
        table.finish()
        kits = [Kit(*row) for row in zip(*columns, strict=True)]
        self._check_distinct(kits)
        self._check_remarks(kits)
        if self.checked and not any(fold(kit.code) in self.listed for kit in kits):
            self._check_no_ranges(kits)
        table.finish()
        return kits

    def _filled(self, name: str, read: Callable[[Any], str], is_word: Callable[[str], bool] | None = None) -> list[Any]:
        """`is_word` says whether text such as NA has a meaning there."""

        def read_filled(cell: Any) -> str:
            if cells.is_missing(cell) and not (is_word and is_word(cell)):
                raise ValueError(IN_EVERY_ROW)
            return read(cell)

        return self.table.convert(name, read_filled)

    def _read_arm(self, cell: Any) -> str:
        design = self.table.design
        try:
            return str(cells.read_level(design.check_arm, design.arms, cell))
        except Invalid:
            remedy = "write those names in the list, or choose a mapping in which an administrator has given its codes"
            raise ValueError(f"must be one of: {listing(design.arms)}; {remedy}") from None

    def _labels(self, name: str, known: Collection[str]) -> list[Any]:
        """Codes or lots. A recall finds its kits by them, so they must be just what the label shows."""
        labels = self._filled(name, partial(self._read_label, known), is_word=lambda cell: fold(cell) in known)
        if self.checked:
            spellings = {_without_zeros(label): label for label in known}
            for index, label in enumerate(labels):
                if label is WRONG or not label.isdigit() or label in known:
                    continue
                if (other := spellings.setdefault(_without_zeros(label), label)) != label:
                    message = f"differs from {other} only in leading zeros, which spreadsheets drop"
                    self.table.fault(index, name, f"{message}; save the column as text, or {IF_RIGHT}")
        return labels

    def _read_label(self, known: Collection[str], cell: Any) -> str:
        if isinstance(cell, Dated):
            raise ValueError(f"{cell.why}; make the column text, and enter what the label shows")
        if isinstance(cell, str) and fold(cell) in known:
            return cells.text_of(cell)
        if self.checked and PLACEHOLDER.fullmatch(fold(cells.text_of(cell))):
            raise ValueError(f"looks like a placeholder; enter what the label shows in every row, or {IF_RIGHT}")
        if self.checked and re.fullmatch(r"'\d+", cells.text_of(cell)):
            raise ValueError(f"starts with a spreadsheet's mark for text; remove the apostrophe, or {IF_RIGHT}")
        if SCIENTIFIC.fullmatch(cells.text_of(cell)):
            raise ValueError(
                "is a number that a spreadsheet has made of something else; make the column text, and enter what the "
                "label shows"
            )
        if self.checked and any(form.fullmatch(cells.text_of(cell)) for form in cells.GROUPED.values()):
            raise ValueError(
                f"looks like a number with marks between its thousands; save the column as text, or {IF_RIGHT}"
            )
        return cells.read_id(self.table.sheet.guessed_encoding, self.checked, lambda _: False, cell)

    def _check_distinct(self, kits: list[Kit]) -> None:
        first = dict[str, int]()
        for index, kit in enumerate(kits):
            if (earlier := first.setdefault(fold(kit.code), index)) != index:
                self.table.fault(index, "code", f"is the same kit as in row {self.table.rows[earlier]}")

    def _check_remarks(self, kits: list[Kit]) -> None:
        """A packer's list may keep the rows of kits that must never be shipped."""
        chosen = {heading(title) for title, _ in self._conditions}
        for title in (title for title in self._remarks if heading(title) not in chosen):
            column = self.table.selection.raw(title)
            for index, kit in enumerate(kits):
                remark = _objection(title, column[self._kept[index]])
                if remark and fold(kit.code) not in self.listed:
                    message = f'is called "{remark}" under {title}; delete the row, or that remark if it is usable'
                    self.table.fault(index, "code", message)

    def _check_no_ranges(self, kits: list[Kit]) -> None:
        """A packing summary has a row for each run of kits. Codes with a hyphen hardly ever form such runs."""
        matches = [match for kit in kits if (match := RANGE.fullmatch(kit.code))]
        if len(matches) < max(len(kits), 2):
            return
        ends = [end for run in sorted((int(match["first"]), int(match["last"])) for match in matches) for end in run]
        if all(earlier < later for earlier, later in pairwise(ends)):
            self.table.fault(0, "code", f"looks like a range of kits; give each kit a row, or {IF_RIGHT}")
