"""Comparing a project's dictionary with the design and the mapping."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from caraway.client.redcap.ineligibility import faults_in_dictionary
from caraway.client.redcap.link import EVENT, GROUP, KEYS, WITHDRAWN, DictionaryField, RedcapLink
from caraway.client.redcap.server import csv_rows
from caraway.design import Categorical, Continuous, Design
from caraway.design.columns import outcome_columns, outcomes_by_column
from caraway.design.fields import fold, listing
from caraway.formats.tables import cells
from caraway.formats.tables.mappings import Days, Filled, cell_for, column_kinds, covariate_named, labels_of, levels_of
from caraway.formats.tables.records import WRONG, means_no_event

#: Names of fields that may hold what the link should carry, with how to have it carried.
TELLING_NAMES = {
    re.compile("ineligib|contra_?ind"): "if it rules out an arm, name it in the link's `ineligible`",
    re.compile("withdr[ae]w"): "if it marks a withdrawal, name it as `withdrawn` in the mapping's `columns`",
    re.compile("^(randomised_in_error|unblinded)$"): "record that in Caraway",
}


class ProjectFinding(NamedTuple):
    #: Whether the link refuses to run until it is mended.
    stops: bool
    field: str
    message: str


def check_dictionary(link: RedcapLink) -> list[ProjectFinding]:
    absent = [
        title
        for title in (*link.exported, link.settings.receipt)
        if title and title not in KEYS and not link.column(title)
    ]
    if absent:
        return [
            ProjectFinding(True, title, f"is not a field of the project; {_naming(link, title)} can name another")
            for title in absent
        ]
    findings = list(_link_fields(link))
    if [fold(title) for title in link.titles("patient_id")] != [link.key]:
        findings.append(
            ProjectFinding(True, link.key, "must be the mapping's patient_id, as it is the project's record id")
        )
    for name in link.names[1:]:
        findings += _column(link, name)
        findings += _rows(link, name)
    findings += [ProjectFinding(True, *fault) for fault in faults_in_dictionary(link)]
    return [*findings, *_outcomes(link), *_overlooked(link)]


def _naming(link: RedcapLink, title: str) -> str:
    settings = link.settings
    own = (settings.confirm, settings.status, settings.arm, settings.receipt, *link.ineligibility_titles)
    return "the link's file" if title in own else "the mapping's `columns`"


def ignored_fields(link: RedcapLink) -> list[DictionaryField]:
    """Each field of the project that the link neither reads nor writes."""
    used = {field.name for title in (*link.exported, link.settings.receipt or "") if (field := link.column(title))}
    return [field for field in link.fields.values() if field.name not in used and field.type != "descriptive"]


def _overlooked(link: RedcapLink) -> Iterator[ProjectFinding]:
    """Those ignored fields of which the mapping, or their own name, suggests that they matter."""
    mapped = {fold(title): name for name in link.mapping.columns for title in link.titles(name)}
    for field in ignored_fields(link):
        remedy = next((remedy for words, remedy in TELLING_NAMES.items() if words.search(field.name)), None)
        if field.name in mapped:
            yield ProjectFinding(False, field.name, f"is ignored, as the link does not carry {mapped[field.name]}")
        elif remedy:
            yield ProjectFinding(False, field.name, f"is ignored; {remedy}")


def _outcomes(link: RedcapLink) -> Iterator[ProjectFinding]:
    """What the link would leave out of the further outcomes, or take for the primary."""
    primary, *further = outcome_columns(link.design)
    if further and link.mapping.gives_away(primary):
        yield ProjectFinding(
            True, "response", "is mapped to something else, so the mapping must name the primary's field"
        )
    for columns in further:
        if columns not in link.outcomes:
            message = "is an outcome with no field, so the link does not carry it; the mapping's `columns` can name one"
            yield ProjectFinding(False, columns.value, message)
        elif columns.exposure and columns.exposure not in link.names:
            yield ProjectFinding(False, columns.exposure, "has no field, so every exposure is taken as 1")


def check_access(link: RedcapLink) -> list[ProjectFinding]:
    """What takes further requests to find out."""
    header = next(csv_rows(link.export()), [])
    findings = [
        ProjectFinding(
            True, title, "is left out of exports: give the token full export rights, and no data access group"
        )
        for title in link.exported
        if header and fold(title) not in header
    ]
    if "site" in link.names and link.titles("site") == [GROUP]:
        groups = link.redcap.groups()
        if groups is None:
            findings.append(ProjectFinding(False, GROUP, "was not checked, as the token may not list the groups"))
        findings += [
            ProjectFinding(False, GROUP, f"has the group {group}, which is none of the trial's sites")
            for group in groups or ()
            if not isinstance(meaning_of(link, "site", group), str)
        ]
    if unserved := [site for site in link.design.sites if site not in link.clients]:
        findings.append(
            ProjectFinding(
                False, "CARAWAY_TOKEN", f"has no token for: {listing(unserved)}. Their records are left alone"
            )
        )
    return findings


def _link_fields(link: RedcapLink) -> Iterator[ProjectFinding]:
    """Of those that the link's own file names."""
    settings = link.settings
    columns = link.columns
    if "1" not in columns[settings.confirm].choices:
        yield ProjectFinding(True, settings.confirm, "must be a field whose yes has the code 1")
    written = [name for name in (settings.status, settings.arm, settings.receipt) if name]
    read = {fold(title) for name in link.names for title in link.titles(name)}
    read |= {settings.confirm, *link.ineligibility_titles}
    for name in written:
        field = columns[name]
        if name in read or written.count(name) > 1:
            yield ProjectFinding(True, name, "must be a field of its own, as the link writes to it")
        elif name != settings.arm or not field.choices:
            if field.type not in ("text", "notes") or field.validation:
                yield ProjectFinding(True, name, "must be a text or notes field with no validation")
        elif field.type == "box" or None in map(link.arm_code, link.design.arms):
            yield ProjectFinding(
                True, name, "must have one choice for each arm, labelled with its name or coded as in the mapping"
            )
        if not set(link.events_of(settings.confirm)) <= set(link.events_of(name)):
            yield ProjectFinding(True, name, f"must be on a form of every event that has {settings.confirm}")
    if link.design.blinded and settings.arm:
        yield ProjectFinding(True, settings.arm, "must be left out of the link, as the trial is blinded")
    if not link.design.blinded and not settings.arm:
        yield ProjectFinding(False, "arm", "is not set in the link, so sites must look the arm up in Caraway")


def meaning_of(link: RedcapLink, name: str, code: str) -> Any:
    """As a table would read it: None for missing, and `WRONG` for a code that it would refuse."""
    design = link.design
    mapping = link.mapping
    meanings = {cells.code_of(written): meaning for written, meaning in mapping.values.get(name, {}).items()}
    try:
        if cells.code_of(code) in meanings:
            return cell_for(design, name, meanings[cells.code_of(code)])
        if cells.code_of(code) in map(cells.code_of, mapping.not_applicable):
            return meaning_of(link, name, "") if "" in meanings else None
        if cells.code_of(code) in map(cells.code_of, mapping.missing):
            return None
        kind = column_kinds(design)[name]
        if kind == "number":
            return cell_for(design, name, cells.typed_number(code))
        if mapping.gives_codes(name):
            return WRONG
        covariate = covariate_named(design, name)
        if kind == "truth" or (isinstance(covariate, Categorical) and covariate.is_yes_or_no):
            return cell_for(design, name, bool(cells.Truths([code]).read(code)))
        return cell_for(design, name, code)
    except ValueError:
        return WRONG


def _words(design: Design, name: str) -> dict[str, Any]:
    """What a choice's label would mean, if it is one of the design's own words."""
    if column_kinds(design)[name] == "truth":
        return {fold(label): float(code) for code, label in (labels_of(design, name) or {}).items()}
    return {fold(level): level for level in levels_of(design, name)}


def _column(link: RedcapLink, name: str) -> Iterator[ProjectFinding]:
    source = link.mapping.columns.get(name, name)
    kind = column_kinds(link.design)[name]
    for title in link.titles(name):
        field = link.column(title)
        if field is None or isinstance(source, Filled):
            continue
        if isinstance(source, Days) or kind == "date":
            if not field.validation.startswith("date"):
                yield ProjectFinding(True, title, "must be validated as a date")
        elif field.choices:
            yield from _choices(link, name, title, field)
        elif name == WITHDRAWN and field.validation.startswith("date"):
            yield ProjectFinding(True, title, f'is a date, so the mapping must give {name} as {{"filled": "{title}"}}')
        elif field.type not in ("text", "calc", "slider", "sql") or field.validation.startswith(("date", "time")):
            yield ProjectFinding(True, title, f"cannot hold {name}, as it is a {field.validation or field.type} field")
        elif field.type == "text" and (kind != "number" or not field.validation):
            yield ProjectFinding(False, title, f"is free text, so REDCap will take what {name} cannot be")
        elif kind == "number":
            yield from _limits(link.design, name, title, field)


def _choices(link: RedcapLink, name: str, title: str, field: DictionaryField) -> Iterator[ProjectFinding]:
    words = _words(link.design, name)
    is_event = any(name == columns.event for columns in link.outcomes)
    if is_event and means_no_event(name, title) and not link.mapping.gives_codes(name):
        yield ProjectFinding(
            True, title, "is named as if 1 meant no event; the mapping's `values` must say what its codes mean"
        )
    for code, label in field.choices.items():
        meaning = meaning_of(link, name, code)
        is_reversed = fold(label) in ("no", "yes") and meaning == (fold(label) == "no")
        if meaning is WRONG:
            yield ProjectFinding(
                True, title, f"has the choice {code} ({label}), which the mapping gives no meaning as {name}"
            )
        elif meaning is not None and words.get(fold(label), meaning) != meaning:
            yield ProjectFinding(
                True, title, f"has the choice {code} labelled {label}, but it would be read as something else"
            )
        elif is_reversed and not link.mapping.gives_codes(name):
            yield ProjectFinding(
                True, title, f"codes {label} as {code}; the mapping's `values` must say what that means"
            )


def _limits(design: Design, name: str, title: str, field: DictionaryField) -> Iterator[ProjectFinding]:
    covariate = covariate_named(design, name)
    columns = outcomes_by_column(design).get(name)
    if isinstance(covariate, Continuous):
        least = covariate.min
        most = covariate.max
        allowed = covariate.allowed
    elif columns and name == columns.value:
        response = design.outcome(columns.outcome)
        least = response.min
        most = response.max
        allowed = response.kind.allowed
    else:
        return
    # A limit that the field does not have stays text.
    low, high = map(cells.typed_number, field.limits)
    takes_less = least is not None and (isinstance(low, str) or low < least)
    takes_more = most is not None and (isinstance(high, str) or high > most)
    if takes_less or takes_more:
        yield ProjectFinding(False, title, f"takes values that the design refuses: it must be {allowed}")


def _rows(link: RedcapLink, name: str) -> Iterator[ProjectFinding]:
    conditions = link.mapping.conditions(name)
    title = link.titles(name)[-1]
    events = link.events_of(title)
    for column, codes in conditions.items():
        possible = events if column == EVENT else getattr(link.column(column), "choices", None)
        if column == EVENT and link.form_events is None:
            yield ProjectFinding(True, EVENT, "is in the mapping's `rows`, but the project has no events")
        elif possible and (odd := [code for code in codes if cells.code_of(code) not in map(cells.code_of, possible)]):
            yield ProjectFinding(
                True, column, f"is never {listing(odd)} where {title} is filled in, so no row would count"
            )
    columns = outcomes_by_column(link.design).get(name)
    if columns is None or name != columns.value:
        return
    if len(events) > 1 and EVENT not in conditions and link.mapping.rows.get(name) != {}:
        stops = not link.design.outcome(columns.outcome).kind.has_follow_ups
        yield ProjectFinding(stops, title, f"is in several events; the mapping's `rows` must choose one by {EVENT}")
    if not set(link.status_of(title)) & set(conditions):
        yield ProjectFinding(
            False, title, "is taken even from a form that is not complete; the mapping's `rows` can ask for status 2"
        )
