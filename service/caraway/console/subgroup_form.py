"""The design form's subgroups. Each row is one condition, and rows with the same name make one subgroup."""

import re
from typing import Any, NamedTuple

from caraway.console.visits import Visit
from caraway.design.fields import fold
from caraway.errors import Invalid
from caraway.formats.tables.cells import typed_fraction, typed_number

SUBGROUP_ROWS = 16
SHARES = ("share", "weight")
ENDS = ("from", "below")
#: A design's refusals, in words that suit a single field of a row.
PHRASES = {
    r"^must have a `\w+` that adds up to 1": "must add up to 1 over the subgroups",
    r"^have a `\w+` that adds up to": "adds up over the subgroups to",
    r"^of .+? overlaps that of": "makes the subgroup overlap",
    r"^of .+? may list only": "may list only",
    r"must be a list of levels": "must be left empty, and levels given",
    r"must have `from`, `below` or both": "must be left empty, and a range given",
    r"`if_missing`": "its stand-in value",
}


class ConditionRow(NamedTuple):
    #: Of its fields' names on the form.
    prefix: str
    #: Those that are filled in.
    fields: dict[str, str]

    @property
    def covariate(self) -> str:
        return self.fields["covariate"]

    @property
    def condition(self) -> list[str] | dict[str, float | str]:
        if "levels" in self.fields:
            return self.fields["levels"].split(",")
        return {end: typed_number(self.fields[end]) for end in ENDS if end in self.fields}

    def check(self) -> None:
        for name in ("name", "covariate"):
            if name not in self.fields:
                raise self.fault(name, "is required in a row that is used")
        has_range = bool(self.fields.keys() & ENDS)
        if "levels" in self.fields and has_range:
            raise self.fault("levels", "must be left empty if a range is given")
        if "levels" not in self.fields and not has_range:
            raise self.fault("levels", "is required, or for a number a range")

    def fault(self, name: str, message: str) -> Invalid:
        return Invalid.field(f"{self.prefix}.{name}", message)


class PostedSubgroups:
    def __init__(self, visit: Visit) -> None:
        by_name: dict[str, list[ConditionRow]] = {}
        for number in range(SUBGROUP_ROWS):
            prefix = f"subgroups.{number}"
            if fields := visit.fields_under(prefix, "name", "covariate", "levels", *ENDS, *SHARES):
                row = ConditionRow(prefix, {name: text.strip() for name, text in fields.items()})
                row.check()
                by_name.setdefault(fold(row.fields["name"]), []).append(row)
        #: The rows of each subgroup.
        self._rows = list(by_name.values())

    def as_json(self) -> list[dict[str, Any]]:
        return [_subgroup(rows) for rows in self._rows]

    def place(self, error: dict[str, Any]) -> None:
        """Move a fault of the design's subgroups to the field that it came from, in that field's words."""
        part, _, path = error["field"].partition(".")
        if part != "subgroups":
            return
        error["field"] = self._field_of(path, error["message"])
        for pattern, words in PHRASES.items():
            error["message"] = re.sub(pattern, words, error["message"])

    def _field_of(self, path: str, message: str) -> str:
        if not path:
            # A sum is shown at its last part, and any other fault of the whole list at the last subgroup.
            setting = next((name for name in SHARES if f"a `{name}`" in message), "name")
            return next(f"{rows[0].prefix}.{setting}" for rows in reversed(self._rows) if setting in rows[0].fields)
        index, _, path = path.partition(".")
        rows = self._rows[int(index)]
        if not path.startswith("where"):
            return f"{rows[0].prefix}.{path}"
        # A covariate's name may hold a dot, so the longest that fits is the one.
        named = [row for row in rows if f"{path}.".startswith(f"where.{row.covariate}.")]
        row = max(named, key=lambda row: len(row.covariate), default=rows[0])
        if path.removeprefix(f"where.{row.covariate}.") in ENDS:
            return f"{row.prefix}.{path.rpartition('.')[2]}"
        if message.startswith(("is not one of", "cannot define")):
            return f"{row.prefix}.covariate"
        return next(f"{row.prefix}.{name}" for name in ("levels", *ENDS) if name in row.fields)


def _subgroup(rows: list[ConditionRow]) -> dict[str, Any]:
    first = rows[0]
    where = {}
    for row in rows:
        if row.covariate in where:
            raise row.fault("covariate", "is in another row of this subgroup; a new subgroup needs a name of its own")
        where[row.covariate] = row.condition
        for setting in SHARES:
            if row is not first and setting in row.fields:
                raise row.fault(setting, "belongs in the subgroup's first row alone")
    shares = {setting: typed_fraction(first.fields[setting]) for setting in SHARES if setting in first.fields}
    return {"name": first.fields["name"], "where": where, **shares}
