"""What a link is told, and what it finds out about both ends."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

from pydantic import Field

from caraway.client.http import Client
from caraway.client.redcap.server import Redcap, RedcapError
from caraway.client.transport import CarawayError
from caraway.design import Design
from caraway.design.columns import OutcomeColumns, outcome_columns
from caraway.design.fields import Name, Strict, fold
from caraway.formats.tables.cells import code_of
from caraway.formats.tables.mappings import Mapping, column_kinds, covariate_named, titles_of

FieldName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,120}$")]
EVENT = "redcap_event_name"
INSTRUMENT = "redcap_repeat_instrument"
INSTANCE = "redcap_repeat_instance"
GROUP = "redcap_data_access_group"
INELIGIBLE = "ineligible"
WITHDRAWN = "withdrawn"
KEYS = (EVENT, INSTRUMENT, INSTANCE, GROUP)


class LinkSettings(Strict):
    """A link's file. Tokens are not in it."""

    url: Annotated[str, Field(max_length=2000)]
    """Of REDCap's API."""
    trial: Name
    mapping: Name
    """The name of one that the trial has stored."""
    confirm: FieldName
    """The field that is 1 once a patient is to be randomised."""
    status: FieldName
    """A text field, for the receipt or the reason for a refusal."""
    arm: FieldName | None = None
    """A field for the arm. A blinded trial has none."""
    receipt: FieldName | None = None
    """A notes field, for the signed receipt."""
    ineligible: FieldName | dict[Name, FieldName | list[FieldName]] | Literal[False] | None = None
    """A field that names the arms which a patient may not get, or for each arm the fields whose yes rules it out.
    Default: the field `ineligible`, if the project has one. False is for one that means something else."""


def choices_of(text: str) -> dict[str, str]:
    """From `code, label | code, label`."""
    pairs = (choice.partition(",") for choice in re.split(r"\||\n", text))
    return {code.strip(): label.strip() for code, _, label in pairs if code.strip()}


def box_title(field: str, code: str) -> str:
    """The column in which an export has one box of a checkbox field."""
    return f"{field}___{re.sub('[^a-z0-9_]', '_', code.lower())}"


@dataclass(frozen=True)
class DictionaryField:
    name: str
    form: str
    type: str
    choices: dict[str, str]
    validation: str = ""
    limits: tuple[str, str] = ("", "")

    @classmethod
    def of(cls, row: dict[str, str]) -> "DictionaryField":
        kind = row["field_type"]
        listed = choices_of(row["select_choices_or_calculations"]) if kind in ("radio", "dropdown", "checkbox") else {}
        fixed = {"yesno": {"1": "Yes", "0": "No"}, "truefalse": {"1": "True", "0": "False"}}
        limits = row.get("text_validation_min", ""), row.get("text_validation_max", "")
        validation = row.get("text_validation_type_or_show_slider_number", "")
        return cls(row["field_name"], row["form_name"], kind, fixed.get(kind, listed), validation, limits)


class RedcapLink:
    """Both ends as they stand now. It is made afresh for each round, as either may have been changed."""

    def __init__(self, settings: LinkSettings, redcap: Redcap, clients: list[Client]) -> None:
        self.settings = settings
        self.redcap = redcap
        trial = settings.trial
        design = clients[0].design(trial)
        # A site is not told the rule, and reading a table does not need it.
        for_tables = {name: design[name] for name in ("id", "arms", "covariates", "response", "sites", "blinded")}
        self.design = Design.parse(
            {**for_tables, "outcomes": design.get("outcomes"), "allocation": {"rule": "complete"}}
        )
        #: The confirmation field stands for them all.
        self.criteria = [criterion["name"] for criterion in design.get("eligibility", ())]
        self.clients = {self._site_of(client): client for client in clients}
        project = redcap.project()
        fields = list(map(DictionaryField.of, redcap.dictionary()))
        if not fields:
            raise RedcapError("REDCap's dictionary is empty.", lasting=True)
        self.key = fields[0].name
        self.fields = {field.name: field for field in fields}
        self.form_events = redcap.form_events() if project.has_events else None
        stored = Mapping.parse(clients[0].mapping(trial, settings.mapping))
        missing = [*stored.missing, *choices_of(project.missing_data_codes)]
        # The file's own format does not apply to the API's replies.
        form = {"decimal": "point", "encoding": "utf-8", "dates": None}
        columns = {"patient_id": self.key} | stored.columns
        self.mapping = stored.model_copy(update={"missing": missing, "columns": columns, **form}).with_events(
            self.design
        )

    def _site_of(self, client: Client) -> str | None:
        progress = client.progress(self.settings.trial)
        if "design_version" in progress or len(progress["sites"]) > 1:
            raise CarawayError(
                "The link takes only site tokens, so that it sees no more than a site may.", code="forbidden"
            )
        return str(progress["sites"][0]["site"]) if progress["sites"] else None

    @cached_property
    def columns(self) -> dict[str, DictionaryField]:
        """By the name that an export gives each."""
        columns: dict[str, DictionaryField] = {}
        for field in self.fields.values():
            if field.type == "checkbox":
                box = DictionaryField(field.name, field.form, "box", {"1": "Checked", "0": "Unchecked"})
                for code in field.choices:
                    columns[box_title(field.name, code)] = box
            elif field.type != "descriptive":
                columns[field.name] = field
            status = f"{field.form}_complete"
            columns[status] = DictionaryField(
                status, field.form, "status", {"0": "Incomplete", "1": "Unverified", "2": "Complete"}
            )
        return columns

    def column(self, title: str) -> DictionaryField | None:
        return self.columns.get(fold(title))

    def status_of(self, title: str) -> list[str]:
        """The column that says whether a column's form is complete, if it is on a form."""
        return [f"{field.form}_complete"] if (field := self.column(title)) else []

    def events_of(self, title: str) -> list[str]:
        field = self.column(title)
        return [row["unique_event_name"] for row in self.form_events or () if field and row["form"] == field.form]

    @cached_property
    def outcomes(self) -> list[OutcomeColumns]:
        """Those that it carries: the primary, and each that the mapping speaks of or a field is named for."""
        primary, *further = outcome_columns(self.design)
        return [primary, *filter(self._carries, further)]

    def _carries(self, columns: OutcomeColumns) -> bool:
        has_field = any(map(self.column, columns.names))
        return self.mapping.speaks_of(columns) or (has_field and not self.mapping.gives_away(columns))

    @cached_property
    def names(self) -> list[str]:
        """Those of our columns that the link reads."""
        names = ["patient_id"]
        if self._reads_site():
            names.append("site")
        names += [covariate.name for covariate in self.design.covariates]
        for columns in self.outcomes:
            names += [
                name
                for name in columns.names
                if name in columns.needed or name in self.mapping.columns or self.column(name)
            ]
        if self._reads_withdrawals():
            names.append(WITHDRAWN)
        return names

    def _reads_withdrawals(self) -> bool:
        if covariate_named(self.design, WITHDRAWN):
            return False
        return WITHDRAWN in self.mapping.columns or self.column(WITHDRAWN) is not None

    @property
    def carries_withdrawals(self) -> bool:
        return WITHDRAWN in self.names and column_kinds(self.design)[WITHDRAWN] == "truth"

    @cached_property
    def arms_field(self) -> str | None:
        """The one that names the arms which a patient may not get."""
        setting = self.settings.ineligible
        if setting is not None:
            return setting if isinstance(setting, str) else None
        if covariate_named(self.design, INELIGIBLE):
            return None
        if source := self.mapping.columns.get(INELIGIBLE):
            return fold(titles_of(source)[0])
        return INELIGIBLE if INELIGIBLE in self.fields else None

    @cached_property
    def barring_columns(self) -> dict[str, list[str]]:
        """By arm as the link's file spells it, the columns whose yes rules it out."""
        setting = self.settings.ineligible
        by_arm = setting if isinstance(setting, dict) else {}
        return {arm: [titles] if isinstance(titles, str) else titles for arm, titles in by_arm.items()}

    @cached_property
    def ineligibility_titles(self) -> list[str]:
        if self.arms_field is None:
            return [title for titles in self.barring_columns.values() for title in titles]
        field = self.fields.get(self.arms_field)
        if field and field.type == "checkbox":
            return [box_title(field.name, code) for code in field.choices]
        return [self.arms_field]

    def _reads_site(self) -> bool:
        sites = self.design.sites
        if not sites:
            return False
        if len(self.clients) != 1 or "site" in self.mapping.columns:
            return True
        # A project with no groups and a link with one token can only mean that site.
        return len(sites) > 1 and self.redcap.groups() != []

    def titles(self, name: str) -> list[str]:
        return titles_of(self.mapping.columns.get(name, name))

    @cached_property
    def exported(self) -> list[str]:
        """Every column that a round needs."""
        settings = self.settings
        titles = []
        for name in self.names:
            titles += self.titles(name)
            titles += self.mapping.conditions(name)
        titles += [*self.ineligibility_titles, settings.confirm, settings.status]
        if settings.arm:
            titles.append(settings.arm)
        statuses = [status for title in titles for status in self.status_of(title)]
        return list(dict.fromkeys([self.key, *titles, *statuses]))

    def export(self) -> bytes:
        fields = (field.name for title in self.exported if (field := self.column(title)))
        return self.redcap.records(dict.fromkeys(fields))

    def arm_code(self, arm: str) -> str | None:
        """What stands for an arm in its field; None unless exactly one choice does."""
        field = self.columns[self.settings.arm or ""]
        if not field.choices:
            return arm
        codes = [code for code, label in field.choices.items() if fold(label) == fold(arm)]
        if not codes:
            meanings = self.mapping.values.get("arm", {})
            mapped = {code_of(code) for code, meaning in meanings.items() if fold(str(meaning)) == fold(arm)}
            wanted = mapped or {code_of(arm)}
            codes = [code for code in field.choices if code_of(code) in wanted]
        if len(codes) != 1:
            return None
        # People act on the label, so it must not name another arm in this one's place.
        label = fold(field.choices[codes[0]])
        named = {name for name in self.design.arms if re.search(rf"(?<!\w){re.escape(fold(name))}(?!\w)", label)}
        return codes[0] if arm in named or not named else None
