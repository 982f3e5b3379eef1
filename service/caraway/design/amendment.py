"""What may change in a running trial."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from caraway.design.allocation import RuleSettings
from caraway.design.covariates import Described
from caraway.design.fields import Count, Key, Level, Strict, fold, listing, nested
from caraway.design.intake import as_spelt
from caraway.design.openings import Openings
from caraway.design.platform import ArmToAdd, NewArm
from caraway.design.response import MAX_OUTCOMES, FurtherOutcome, Meaning, Response
from caraway.design.subgroups import MAX_SUBGROUPS, Closures
from caraway.design.trial import MAX_ARMS, MAX_SITES, MAX_TERMS, Design
from caraway.errors import Invalid
from caraway.stats.allocation.rules import SettingError


def _by_name(covariates: Any) -> Any:
    """A list is taken too, as the design has them so."""
    if not isinstance(covariates, list):
        return covariates
    if not all(isinstance(covariate, dict) and isinstance(covariate.get("name"), str) for covariate in covariates):
        return covariates
    by_name = {}
    for covariate in covariates:
        description = dict(covariate)
        name = description.pop("name")
        by_name[name] = description
    return by_name


def _same_outcome_steers(settings: Any) -> Any:
    if isinstance(settings, dict) and "outcome" in settings:
        raise nested("outcome", "cannot be amended: the burn-in and every fit on record are of the outcome that steers")
    return settings


def _require_labels_in_place(path: str, response: Response, meaning: Meaning) -> None:
    before = response.labels or {}
    after = meaning.labels or {}
    if any(fold(label) == fold(after.get("0" if code == "1" else "1", "")) for code, label in before.items()):
        raise Invalid.field(f"{path}.labels", "must not change places: that would reverse every response on record")


def _was_added_so(fields: dict[str, Any], arm: ArmToAdd) -> bool:
    """Whether the design has this very arm from an earlier amendment."""
    plan = arm.model_dump(exclude={"weight"})
    weights = dict(zip(map(fold, fields["arms"]), fields["allocation"].get("weights", ()), strict=False))
    same_plan = any(plan.items() <= added.items() for added in fields.get("added_arms", ()))
    return same_plan and arm.weight in (None, weights.get(fold(arm.name)))


def _add_arm(fields: dict[str, Any], arm: ArmToAdd, enrolled: int, place: str) -> None:
    settings = fields["allocation"]
    if fold(arm.name) in map(fold, fields["arms"]):
        if not _was_added_so(fields, arm):
            raise Invalid.field(f"{place}.name", "is that of an arm which the trial has already")
        return
    if arm.weight and "weights" not in settings:
        raise Invalid.field(f"{place}.weight", f"is not used by the {settings['rule']} rule")
    fields["arms"].append(arm.name)
    fields.setdefault("added_arms", []).append({**arm.model_dump(exclude={"weight"}), "after": enrolled})
    if "weights" in settings:
        before = sum(settings["weights"])
        settings["weights"].append(arm.weight or 1.0)
        after = sum(settings["weights"])
        if "block_sizes" in settings:
            settings["block_sizes"] = [round(size / before * after) for size in settings["block_sizes"]]


def _check_plan(design: Design, arm: str, enrolled: int) -> None:
    limit = design.max_patients
    if limit and enrolled + (design.hypothesis_of(arm).planned_patients or 1) > limit:
        raise Invalid.field("max_patients", f"must be raised, as it leaves too few patients for the arm {arm}")
    if design.monitoring.looks is not None and design.series_of(arm).planned_information is None:
        raise Invalid.field("add_arms", f"must give the arm's {design.response.kind.size_field}, for its looks")


def _spelt_arms(design: Design, names: list[str]) -> list[str]:
    """Arms to drop, in the design's order and spelling."""
    folded = set(map(fold, names))
    arms = [arm for arm in design.arms if fold(arm) in folded]
    if len(arms) < len(folded):
        raise Invalid.field("drop_arms", f"must be among: {listing(design.arms)}")
    return arms


def _spelt_subgroup(design: Design, field: str, name: str) -> str:
    if not design.subgroups:
        raise Invalid.field(field, "must be left out, as the design has no subgroups")
    return as_spelt(field, name, {fold(known): known for known in design.partition.names})


def _as_requested(error: dict[str, Any], paths: list[str]) -> dict[str, Any]:
    """`paths` are where the request has each of the design's outcomes."""
    match error.get("field", "").split("."):
        case ["outcomes", index, *rest]:
            return {**error, "field": ".".join([paths[int(index)], *rest])}
    return error


class Changes(Strict):
    add_sites: Annotated[list[Level], Field(max_length=MAX_SITES)] = []
    """New sites, for a design that has sites."""
    add_arms: Annotated[list[NewArm], Field(max_length=MAX_ARMS)] = []
    """New arms, each as a name, or as a name with its own alpha and planned size."""
    drop_arms: Annotated[list[Level], Field(max_length=MAX_ARMS)] = []
    """Arms that get no more patients. They stay in the analysis."""
    subgroup: Level | None = None
    """Limits `drop_arms` to this subgroup."""
    close_subgroups: Annotated[list[Level], Field(max_length=MAX_SUBGROUPS)] = []
    """Subgroups that take no more patients. They stay in the analysis."""
    allocation: Annotated[RuleSettings | None, BeforeValidator(_same_outcome_steers)] = None
    """The allocation settings that change. The rule itself and the outcome that steers it cannot change."""
    max_patients: Count | None = None
    """A new planned size. After the first look it changes enrolment, but not the information fractions."""
    max_events: Count | None = None
    """The same in events, for censored times."""
    response: Meaning | None = None
    """Changes to the response's description, such as its range. Responses on record stay, even outside a new range."""
    outcomes: Annotated[dict[Key, Meaning], Field(max_length=MAX_OUTCOMES), BeforeValidator(_by_name)] = {}
    """The same for further outcomes, by name."""
    add_outcomes: Annotated[list[FurtherOutcome], Field(max_length=MAX_OUTCOMES)] = []
    """New outcomes. They are awaited of every patient, even those enrolled already, and cannot steer allocation."""
    covariates: Annotated[dict[Key, Described], Field(max_length=MAX_TERMS), BeforeValidator(_by_name)] = {}
    """A new `label` or `unit`, by the covariate's name."""
    clear: Annotated[list[Annotated[str, Field(max_length=200)]], Field(max_length=200)] = []
    """Descriptions to take away, such as `response.max`, `outcomes.early.due_days` or `covariates.age.unit`."""

    def applied(self, design: Design, dropped: list[str], enrolled: int = 0) -> tuple[Design, list[str]]:
        """The design and the dropped arms after these changes. Applying them twice changes nothing more."""
        if self.add_sites and not design.sites:
            raise Invalid.field("add_sites", "needs a design with sites, as earlier patients would have none")
        if self.add_arms and not design.has_control:
            raise Invalid.field("add_arms", "needs a control to compare a new arm with, and this trial has none")
        fields = design.model_dump()
        sites = set(map(fold, design.sites))
        fields["sites"] += [site for site in self.add_sites if fold(site) not in sites]
        for index, arm in enumerate(self.add_arms):
            if fold(arm.name) in set(map(fold, dropped)) - set(map(fold, self._dropped_for_everyone)):
                raise Invalid.field(f"add_arms.{index}.name", "is that of a dropped arm, which cannot be opened again")
            _add_arm(fields, arm, enrolled, f"add_arms.{index}")
        fields["allocation"] |= self.allocation.model_dump() if self.allocation else {}
        fields["max_patients"] = self.max_patients or design.max_patients
        fields["monitoring"]["max_events"] = self.max_events or design.monitoring.max_events
        self._describe(design, fields)
        amended = self._with_outcomes_added(design, fields)
        for name in amended.arms[len(design.arms) :]:
            _check_plan(amended, name, enrolled)
        return amended, self._dropped_from(amended, dropped)

    def _with_outcomes_added(self, design: Design, fields: dict[str, Any]) -> Design:
        """A fault in an outcome is laid on the request's field, and not on the design's."""
        paths = [f"outcomes.{name}" for name in design.outcome_names]
        known = {fold(outcome.name): outcome.model_dump() for outcome in design.outcomes or ()}
        for index, outcome in enumerate(self.add_outcomes):
            added = outcome.model_dump()
            if fold(outcome.name) not in known:
                known[fold(outcome.name)] = added
                fields.setdefault("outcomes", []).append(added)
                paths.append(f"add_outcomes.{index}")
            elif known[fold(outcome.name)] != added:
                raise Invalid.field(f"add_outcomes.{index}.name", "is that of an outcome which the trial has already")
        if len(paths) > MAX_OUTCOMES:
            raise Invalid.field("add_outcomes", f"must leave the trial with at most {MAX_OUTCOMES} further outcomes")
        try:
            return Design.parse(fields)
        except Invalid as invalid:
            raise Invalid([_as_requested(error, paths) for error in invalid.errors]) from None

    def closures_after(self, amended: Design, dropped: list[str], before: Closures) -> Closures:
        """What is stopped in the subgroups, given what `applied` returned. Nothing is ever opened again."""
        closing = {_spelt_subgroup(amended, "close_subgroups", name) for name in self.close_subgroups}
        dropped_in = dict(before.dropped)
        if self.subgroup is not None:
            subgroup = _spelt_subgroup(amended, "subgroup", self.subgroup)
            if not self.drop_arms:
                raise Invalid.field("subgroup", "needs drop_arms beside it. To close a subgroup, use close_subgroups")
            leaving = [arm for arm in _spelt_arms(amended, self.drop_arms) if arm not in dropped]
            if leaving and subgroup not in before.closed:
                dropped_in[subgroup] = _spelt_arms(amended, [*dropped_in.get(subgroup, ()), *leaving])
        names = [subgroup.name for subgroup in amended.subgroups or ()]
        after = Closures(dropped_in, tuple(name for name in names if name in closing or name in before.closed))
        if not Openings(amended, dropped, after).open_arms:
            field = "close_subgroups" if closing else "drop_arms"
            raise Invalid.field(field, "must leave some subgroup open, with two arms; pause or close the trial instead")
        return after

    @property
    def _dropped_for_everyone(self) -> list[str]:
        return self.drop_arms if self.subgroup is None else []

    def _dropped_from(self, amended: Design, already: list[str]) -> list[str]:
        dropped = _spelt_arms(amended, [*already, *self._dropped_for_everyone])
        if len(amended.arms) - len(dropped) < 2:
            raise Invalid.field("drop_arms", "must leave at least two arms; pause or close the trial instead")
        try:
            amended.rule(dropped)
        except SettingError as error:
            raise Invalid.field(f"allocation.{error.setting}", str(error)) from None
        return dropped

    def _describe(self, design: Design, fields: dict[str, Any]) -> None:
        outcomes = {"response": fields["response"]}
        outcomes |= {f"outcomes.{outcome['name']}": outcome for outcome in fields.get("outcomes", ())}
        if self.response:
            _require_labels_in_place("response", design.response, self.response)
            fields["response"] |= self.response.model_dump()
        for name, meaning in self.outcomes.items():
            path = f"outcomes.{name}"
            if path not in outcomes:
                raise Invalid.field(path, f"is not one of: {listing(design.outcome_names) or 'none'}")
            _require_labels_in_place(path, design.outcome(name), meaning)
            outcomes[path] |= meaning.model_dump()
        covariates = {covariate["name"]: covariate for covariate in fields["covariates"]}
        for name, described in self.covariates.items():
            if name not in covariates:
                raise Invalid.field(f"covariates.{name}", f"is not one of: {listing(covariates) or 'none'}")
            covariates[name] |= described.model_dump()
        clearable = {f"{path}.{key}": (part, key) for path, part in outcomes.items() for key in Meaning.model_fields}
        for name, covariate in covariates.items():
            clearable |= {f"covariates.{name}.{key}": (covariate, key) for key in Described.model_fields}
        for path in self.clear:
            if path not in clearable:
                raise Invalid.field("clear", f"may list only: {listing(clearable)}")
            part, key = clearable[path]
            part.pop(key, None)
