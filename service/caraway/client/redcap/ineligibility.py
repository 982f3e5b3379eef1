"""The arms that a record rules out. An answer that is missing or unclear never passes for "none"."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from caraway.client.redcap.link import DictionaryField, RedcapLink, box_title
from caraway.design.fields import fold, listing
from caraway.formats.tables import cells

NO_ARM = re.compile(r"none( of (these|them|the above))?|neither|no arms?|not applicable|n/a")
BY_ARM = "give the link's `ineligible` a yes/no field for each arm, or make it false if the field means something else"

#: A row of the export, by column.
Cells = dict[str, str]


class RuledOut(NamedTuple):
    #: In the design's order.
    arms: list[str]
    #: Why there may be more. None has a value.
    doubts: list[str]


def _arm_named(link: RedcapLink, text: str) -> str | None:
    return next((arm for arm in link.design.arms if fold(arm) == fold(text)), None)


def faults_in_dictionary(link: RedcapLink) -> Iterator[tuple[str, str]]:
    """Each a field and what is wrong with it."""
    if link.arms_field:
        yield from _faults_of_arms_field(link, link.fields.get(link.arms_field) or link.columns[link.arms_field])
    for arm, titles in link.barring_columns.items():
        if _arm_named(link, arm) is None:
            yield "ineligible", f"names {arm}, which is none of the arms: {listing(link.design.arms)}"
        for title in titles:
            field = link.columns[title]
            is_yes_or_no = field.choices.keys() == {"0", "1"} and fold(field.choices["1"]) not in ("no", "false")
            if not is_yes_or_no and field.type != "calc":
                yield title, "must be a box, a yes/no field or a calculation, with 1 where the arm is ruled out"


def _faults_of_arms_field(link: RedcapLink, field: DictionaryField) -> Iterator[tuple[str, str]]:
    if field.type not in ("checkbox", "radio", "dropdown", "text", "notes") or field.validation not in (
        "",
        "autocomplete",
    ):
        yield field.name, f"cannot name the arms that a patient may not get; {BY_ARM}"
        return
    for code, label in field.choices.items():
        if not _arm_named(link, label) and not NO_ARM.fullmatch(fold(label)):
            yield field.name, f"has the choice {code} ({label}), which must be an arm's name or None; or {BY_ARM}"


class _Answer(NamedTuple):
    """What one row says in one field."""

    arms: Sequence[str] = ()
    is_given: bool = True
    is_clear: bool = True


UNANSWERED = _Answer(is_given=False)
UNCLEAR = _Answer(is_clear=False)


def _has_missing_code(link: RedcapLink, field: DictionaryField, row: Cells) -> bool:
    """A checkbox field has a further column for each of the project's codes for missing data."""
    ticked = (title for title, cell in row.items() if title.startswith(f"{field.name}___") and cell == "1")
    return any(title not in link.columns for title in ticked)


def _from_choices(link: RedcapLink, field: DictionaryField, row: Cells) -> _Answer:
    if field.type == "checkbox":
        codes = [code for code in field.choices if row[box_title(field.name, code)] == "1"]
    else:
        codes = [row[field.name]] if row[field.name] else []
    if _has_missing_code(link, field, row) or not set(codes) <= field.choices.keys():
        return UNCLEAR
    arms = {code: _arm_named(link, label) for code, label in field.choices.items()}
    # Where there is a choice for none, leaving the field empty does not say that.
    if not codes and None in arms.values():
        return UNANSWERED
    return _Answer([arm for code in codes if (arm := arms[code])])


def _from_text(link: RedcapLink, text: str) -> _Answer:
    if arm := _arm_named(link, text):
        return _Answer([arm])
    if cells.code_of(text) in map(cells.code_of, link.mapping.missing) and text:
        return UNCLEAR
    if not text or NO_ARM.fullmatch(fold(text)):
        return _Answer()
    arms = [_arm_named(link, part) for part in re.split(r"[;,\n]", text) if part.strip()]
    return _Answer([arm for arm in arms if arm], is_clear=None not in arms)


def _from_yes_or_no(link: RedcapLink, arm: str, title: str, row: Cells) -> _Answer:
    if row[title] == "1":
        return _Answer([link.design.check_arm(arm)])
    if _has_missing_code(link, link.columns[title], row):
        return UNCLEAR
    return {"0": _Answer(), "": UNANSWERED}.get(row[title], UNCLEAR)


def _answers(link: RedcapLink, rows: list[Cells]) -> Iterator[tuple[DictionaryField, list[_Answer]]]:
    if link.arms_field:
        field = link.fields[link.arms_field]
        if field.choices:
            yield field, [_from_choices(link, field, row) for row in rows]
        else:
            yield field, [_from_text(link, row[field.name]) for row in rows]
    for arm, titles in link.barring_columns.items():
        for title in titles:
            yield link.columns[title], [_from_yes_or_no(link, arm, title, row) for row in rows]


def ruled_out(link: RedcapLink, rows: list[Cells], confirming: Cells) -> RuledOut:
    """An arm is ruled out by any of a record's rows, and allowed only by a complete form.

    `confirming` is the row that asks for randomisation. An earlier event's form does not stand in for its own.
    """
    arms = set[str]()
    doubts = []
    for field, answers in _answers(link, rows):
        arms.update(arm for answer in answers for arm in answer.arms)
        status = f"{field.form}_complete"
        complete = [answer for answer, row in zip(answers, rows, strict=True) if row[status] == "2"]
        if not all(answer.is_clear for answer in answers):
            doubts.append(f"{field.name} does not say clearly which arms are ruled out")
        elif not complete or confirming.get(status) in ("0", "1"):
            doubts.append(f"{field.name} is on a form that is not complete")
        elif not any(answer.is_given for answer in complete):
            doubts.append(f"{field.name} is missing")
    return RuledOut([arm for arm in link.design.arms if arm in arms], list(dict.fromkeys(doubts)))
