"""A design, and the world in which it is supposed to run."""

import math
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from caraway.design import Continuous, Design
from caraway.design.amendment import Changes
from caraway.design.creation import as_created
from caraway.design.fields import Count, Key, Name, Strict, Text, absent, distinct, fold, listing, nested
from caraway.design.monitoring import MOST_LOOKS
from caraway.design.response import MAX_OUTCOMES
from caraway.design.subgroups import MAX_SUBGROUPS
from caraway.design.trial import MAX_ARMS, MAX_TERMS
from caraway.errors import Invalid
from caraway.formats.tables.mappings import Mapping
from caraway.simulation import arrival_checks
from caraway.simulation.arrival_checks import Faults
from caraway.simulation.conditions import (
    NO_DELAY,
    Censoring,
    Delays,
    FilledIn,
    Loss,
    OutcomeWorld,
    Spread,
    Truth,
    TruthByArm,
    Visits,
)
from caraway.simulation.distributions import Constant, Distribution, Levels, Quantity
from caraway.simulation.rates import in_coefficients
from caraway.simulation.tuning.settings import TuneSettings
from caraway.simulation.variants import laid_on, under_a_truth, with_outcome
from caraway.stats.allocation.rules import RULES, FixedRule, SettingError

MAX_PATIENTS = 100_000
DELAYS = (0.0, math.inf)
EXPOSURES = (1e-12, math.inf)
OF_THE_RESPONSE = ("slopes", "variance", "window_days", "visit_gap_days")
OVERRIDABLE = ("id", "title", "allocation", "burn_in", "monitoring", *OF_THE_RESPONSE)
#: The settings of the data as they arrive, and of further outcomes. They are written out only where they are used.
ARRIVAL = ("patients_per_day", "delay_if", "loss", "visit_days", "filled_in", "adjust_for", "outcomes")
#: What one named truth may change.
WORLD = (
    *("truth", "drift", "shape", "overdispersion", "site_sd", "delay", "missing", "exposure", "censoring", "accrual"),
    *("drop_arms", "drop_in_subgroups", "ineligible", "unknown", *ARRIVAL),
)
#: The name of the scenario's own truth.
BASE = "base"

FilePath = Annotated[str, Field(max_length=4096)]
#: The fields in which a design or a world differs from the scenario's own.
Differences = Annotated[dict[Key, Any], Field(max_length=100)]
Drops = Annotated[dict[Key, Annotated[float, Field(gt=0, lt=1)]], Field(max_length=MAX_ARMS)]


def _given_as(mapping: Any) -> str:
    return "<path>" if isinstance(mapping, str) else "<mapping>"


class PatientTable(Strict):
    path: FilePath
    """Relative to the scenario's file."""
    response: Text | None = None
    """A column of responses. Patients then keep their own whatever their arm, and the scenario has no `truth`."""
    event: Text | None = None
    """The column of events, if it has another name."""
    exposure: Text | None = None
    """The column of exposures, if it has another name."""
    mapping: (
        Annotated[Annotated[FilePath, Tag("<path>")] | Annotated[Mapping, Tag("<mapping>")], Discriminator(_given_as)]
        | None
    ) = None
    """How to read the file: a mapping, or the path of one. With a mapping and no `truth`, the responses are the
    table's."""
    incomplete: Literal["refuse", "skip"] = "refuse"
    """`skip` leaves out the rows that lack a covariate."""
    encoding: Text | None = None
    """The file's text encoding."""
    decimal: Literal["point", "comma"] | None = None
    """`point` or `comma`."""
    sheet: Text | None = None
    """The sheet of a workbook."""


def _as_table(value: Any) -> Any:
    return {"path": value} if isinstance(value, str) else value


def _check_means(arm: str, truth: Truth, design: Design) -> Faults:
    try:
        in_coefficients(truth, design)
    except Invalid as invalid:
        yield f"truth.{arm}.{invalid.errors[0]['field']}", invalid.errors[0]["message"]


class Scenario(Spread):
    design: Annotated[Design, AfterValidator(as_created)]
    """The design to be studied."""
    patients: Annotated[Count, Field(le=MAX_PATIENTS)]
    """The size of each simulated trial, up to 100,000."""
    covariates: dict[Key, Distribution] = Field({}, max_length=MAX_TERMS + 1)
    """A distribution for each covariate that no table supplies. Sites are equally likely, unless `site` has one too."""
    table: Annotated[PatientTable, BeforeValidator(_as_table)] | None = None
    """A file of patients whose rows are resampled for the other covariates. It cannot be used over HTTP."""
    truth: TruthByArm = {}
    """How each arm truly responds. Required, unless the table or `truths` supplies the responses."""
    delay: Quantity = NO_DELAY
    """How many more patients enrol before a response comes: a number or a distribution. Default: those who enrol in the
    response's `window_days`, or 0."""
    delay_if: Delays = []
    """Cases that have a delay of their own, such as `[{ at_least = 1, delay = 0 }]`."""
    patients_per_day: Annotated[float, Field(ge=1e-9, le=1e9)] | None = None
    """The rate of enrolment, which turns the design's days into patients."""
    visit_days: Visits = {}
    """For censored times, by arm: the days between visits. Events are known at once, and other follow-up only at a
    visit."""
    loss: Loss = {}
    """By arm and term: the log odds that a response never comes, or for censored times the log hazard of loss."""
    missing: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The chance that a response never comes."""
    exposure: Quantity | None = None
    """For counts: a number or a distribution. Default 1."""
    censoring: Censoring | None = None
    """For censored times: a fixed `follow_up`, and a `rate` of loss to follow-up."""
    drift: float = 0.0
    """The change in every arm's linear predictor from the first patient to the last. `truth` holds half way."""
    site_sd: Annotated[float, Field(ge=0, le=1e9)] = 0.0
    """The standard deviation of a normal effect of each site on the linear predictor, drawn afresh for each trial."""
    accrual: Annotated[float, Field(ge=1e-9, le=1e9)] | None = None
    """For censored times: the patients who enrol in each unit of the response's time."""
    drop_arms: Drops = {}
    """Arms that are dropped whatever the results, each with the share of `patients` enrolled by then: `{ low_dose = 0.5
    }`."""
    drop_in_subgroups: dict[Key, Drops] = Field({}, max_length=MAX_SUBGROUPS)
    """The same by subgroup: `{ negative = { low_dose = 0.5 } }`."""
    ineligible: dict[Key, Annotated[float, Field(gt=0, lt=1)]] = Field({}, max_length=MAX_ARMS)
    """By arm: the share of patients who may not get it, chosen at random."""
    unknown: dict[Key, Annotated[float, Field(gt=0, le=1)]] = Field({}, max_length=MAX_TERMS)
    """By covariate: the share of patients who enrol before it is known. It is known by the next patient, unless it is
    `filled_in`."""
    filled_in: dict[Key, FilledIn] = Field({}, max_length=MAX_TERMS)
    """By `unknown` covariate: `shares` lists cases, each with the `share` in whom it comes with the response. For the
    rest it never comes. A categorical one has the level `until_then` meanwhile."""
    adjust_for: Literal["as_randomised", "corrected"] = "as_randomised"
    """The covariates for which comparisons adjust: `as_randomised`, as a real look does, or `corrected`."""
    outcomes: dict[Key, OutcomeWorld] = Field({}, max_length=MAX_OUTCOMES)
    """How the design's further outcomes come about, by name. One that is left out is not simulated."""
    kits_per_patient: Annotated[float, Field(ge=1, le=1000)] = 1.0
    """The average number, with repeats and replacements, from which the kits to pack are worked out."""
    read_every: Count | None = None
    """Reads the report after each so many patients, to see how often an interval ever misses."""
    looks: list[Annotated[float, Field(gt=0, le=1)]] = Field([], max_length=MOST_LOOKS)
    """The information fractions at which interim looks are really taken. Default: as each design plans them."""
    power: Annotated[float, Field(ge=0.5, lt=1)] = 0.8
    """The power for which `plan` gives the sample size. A design with a futility boundary has that boundary's by
    default."""
    alternatives: list[Differences] = Field([], max_length=16)
    """Up to 16 other designs to compare on the same patients."""
    truths: dict[Name, Differences] = Field({}, max_length=32)
    """Up to 32 other worlds to try, by name, each with the fields that differ."""
    tune: TuneSettings | None = Field(None, exclude_if=absent)
    """What `caraway tune` is to search."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for checks in (self._check_covariates, self._check_source, self._check_truth, self._check_conduct):
            for field, message in checks():
                raise nested(field, message)
        try:
            self._check_designs()
            if self.truth or self.resampled:
                _ = self._further  # building them checks them
            if self.truths:
                _ = self.worlds
        except Invalid as invalid:
            raise nested(invalid.errors[0]["field"], invalid.errors[0]["message"]) from None
        return self

    def _check_designs(self) -> None:
        ids = [design.id for design in self.designs]
        try:
            distinct(ids)
        except ValueError as error:
            raise nested("alternatives", f"ids {error}") from None
        for design in self.designs:
            for field, message in self._check_looks(design):
                raise nested(field, message)
            self._check_open_arms(design)
            steering = design.allocation.outcome
            if steering and steering not in self.outcomes and (self.truth or self.resampled):
                raise nested(f"outcomes.{steering}", f"is required, as it steers design {design.id}")

    def _check_open_arms(self, design: Design) -> None:
        try:
            Changes(drop_arms=list(self.drop_arms)).applied(design, [])
            for enrolled, dropped in {0: [], **self.amendments}.items():
                if len(design.rule(dropped, enrolled).active) < 2:
                    raise Invalid.field("drop_arms", "must leave at least two arms open at all times")
        except SettingError as error:
            raise nested(f"design.allocation.{error.setting}", f"with the arms open at some time, {error}") from None
        except ValueError as error:
            problem = error.errors[0]["message"] if isinstance(error, Invalid) else "must name arms of the design"
            raise nested("drop_arms", f"in design {design.id}: {problem}") from None

    def _check_covariates(self) -> Faults:
        covariates = {covariate.name: covariate for covariate in self.design.covariates}
        if not self.table:
            for name in covariates.keys() - self.covariates.keys():
                yield f"covariates.{name}", "is required, unless a table supplies it"
        for name, distribution in self.covariates.items():
            field = f"covariates.{name}"
            covariate = covariates.get(name)
            levels = self.design.factors.get(name)
            if covariate is None and levels is None:
                yield field, f"is not a covariate of the design, which has: {listing(covariates) or 'none'}"
            elif isinstance(distribution, Levels) == isinstance(covariate, Continuous):
                yield f"{field}.distribution", "must be categorical" if levels else "must not be categorical"
            elif isinstance(distribution, Levels):
                if len(distribution.probabilities) != len(levels or ()):
                    yield f"{field}.probabilities", f"must be one for each of: {listing(levels or ())}"
            elif isinstance(covariate, Continuous) and not distribution.mass_within(covariate.bounds) > 1e-6:
                yield field, "lies outside the design's min and max"

    def _check_source(self) -> Faults:
        if self.resampled:
            for name in ("truth", "shape", "overdispersion", "site_sd", "drift", "exposure", "censoring"):
                if getattr(self, name):
                    yield name, "must be left out, as the table's patients have their own responses"
        elif not (self.truth or self.truths):
            yield "truth", "is required, unless the table names a `response` column"
        for name in ("event", "exposure"):
            if getattr(self.table, name, None) and not self.resampled:
                yield f"table.{name}", "is used only with a `response` column"
            if getattr(self.table, name, None) and name != self.design.response.kind.extra_field:
                yield f"table.{name}", f"is not used by {self.design.response.family}"

    def _check_truth(self) -> Faults:
        design = self.design
        family = design.response.distribution
        if self.resampled or (self.truths and not self.truth):
            return
        spreads: dict[str, Spread] = {"": self, **{f"truth.{arm}.": truth for arm, truth in self.truth.items()}}
        for place, spread in spreads.items():
            for name, extra in (("shape", "event"), ("overdispersion", "exposure")):
                if getattr(spread, name) is not None and design.response.kind.extra_field != extra:
                    yield place + name, f"is not used by {family.name}"
        if self.site_sd and not design.sites:
            yield "site_sd", "needs a design with sites"
        continuous = [covariate.name for covariate in design.covariates if isinstance(covariate, Continuous)]
        if sorted(map(fold, self.truth)) != sorted(map(fold, design.arms)):
            strangers = [arm for arm in self.truth if fold(arm) not in map(fold, design.arms)]
            left_out = [arm for arm in design.arms if fold(arm) not in map(fold, self.truth)]
            field = ".".join(["truth", *(strangers or left_out)[:1]])
            yield field, f"truth must name each arm once, and no other: {listing(design.arms)}"
        for arm, truth in self.truth.items():
            yield from _check_means(arm, truth, design)
            for term in truth.coefficients.keys() - set(design.terms):
                yield f"truth.{arm}.coefficients.{term}", f"is not a term; the design has: {listing(design.terms)}"
            for name in truth.squares.keys() - set(continuous):
                names = listing(continuous) or "none"
                yield f"truth.{arm}.squares.{name}", f"is not a continuous covariate; the design has: {names}"
            if family.estimates_dispersion and truth.dispersion is None:
                yield f"truth.{arm}.dispersion", f"is required by {family.name}"
            if not family.estimates_dispersion and truth.dispersion not in (None, 1):
                yield f"truth.{arm}.dispersion", f"is not used by {family.name}"

    def _check_conduct(self) -> Faults:
        family = self.design.response.distribution
        extra_field = self.design.response.kind.extra_field
        limit = self.design.max_patients
        if limit and self.patients > limit:
            yield "patients", f"must not exceed the design's max_patients, {limit}"
        if self.exposure and extra_field != "exposure":
            yield "exposure", f"is not used by {family.name}"
        for name in ("censoring", "accrual"):
            if getattr(self, name) and extra_field != "event":
                yield name, f"is not used by {family.name}"
        delays = {f"delay_if.{index}.delay": case.delay for index, case in enumerate(self.delay_if)}
        for field, delay in {"delay": self.delay, **delays}.items():
            if not delay.mass_within(DELAYS) > 1e-6:
                yield field, "must not be negative"
        if self.exposure and not self.exposure.mass_within(EXPOSURES) > 1e-6:
            yield "exposure", "must be positive"
        for arm in self.ineligible.keys() - set(self.design.arms):
            yield f"ineligible.{arm}", f"is not an arm; the design has: {listing(self.design.arms)}"
        yield from arrival_checks.faults(self)
        yield from self._check_added_arms()
        yield from self._check_drops_in_subgroups()
        if self.looks != sorted(set(self.looks)):
            yield "looks", "must increase"

    def _check_drops_in_subgroups(self) -> Faults:
        design = self.design
        names = [subgroup.name for subgroup in design.subgroups or ()]
        for name, drops in self.drop_in_subgroups.items():
            if name not in names:
                yield f"drop_in_subgroups.{name}", f"is not a subgroup; the design has: {listing(names) or 'none'}"
            for arm in drops.keys() - set(design.arms):
                yield f"drop_in_subgroups.{name}.{arm}", f"is not an arm; the design has: {listing(design.arms)}"
        if self.drop_in_subgroups:
            left = [arm for arm in design.first_arms if fold(arm) not in map(fold, self.drop_arms)]
            if all(len(set(left) - set(self.drop_in_subgroups.get(name, ()))) < 2 for name in names):
                yield "drop_in_subgroups", "must leave two of the first arms open in some subgroup"

    def _check_added_arms(self) -> Faults:
        for added in self.design.added_arms or ():
            if added.after >= self.patients:
                yield "design.added_arms", f"must open before the last patient, and {added.name} does not"
            if self.design.monitoring.looks is not None and not self.design.series_of(added.name).planned_information:
                yield "design.added_arms", f"must give {added.name} a planned size, for its looks"

    def _check_looks(self, design: Design) -> Faults:
        field = "looks" if self.looks else "design.monitoring.looks"
        limit = design.max_patients
        if design.response.kind.size_field == "max_events":
            if self.looks and not design.monitoring.max_events:
                yield field, f"need monitoring.max_events in design {design.id}, as its times are censored"
        elif limit and any(look * limit > self.patients for look in self.schedule(design)):
            yield field, f"are fractions of max_patients, {limit}, and one would come after the last patient"

    @cached_property
    def worlds(self) -> dict[str, "Scenario"]:
        """One scenario for each truth, starting with this one's own if it has one."""
        base = {BASE: self} if self.truth or self.resampled else {}
        if base and BASE in self.truths:
            raise Invalid.field(f"truths.{BASE}", "needs another name, as that one stands for the scenario's own truth")
        return base | {name: self._world(name, changes) for name, changes in self.truths.items()}

    def _world(self, name: str, changes: dict[str, Any]) -> "Scenario":
        for field in changes.keys() - set(WORLD):
            raise Invalid.field(f"truths.{name}.{field}", f"is not one of: {', '.join(WORLD)}")
        try:
            return Scenario.parse(under_a_truth(self, changes))
        except Invalid as invalid:
            raise laid_on(f"truths.{name}", invalid) from None

    def assumptions(self) -> dict[str, Any]:
        """With every default filled in, and each alternative and truth written out in full."""
        return self.model_dump(by_alias=True, exclude=set(WORLD) | {"power"}) | {
            "alternatives": [design.model_dump() for design in self.designs[1:]],
            "truths": {name: world._assumed() for name, world in self.worlds.items()},
        }

    def _assumed(self) -> dict[str, Any]:
        unused = set(ARRIVAL) - self.model_fields_set
        assumed = self.model_dump(include=set(WORLD) - unused) | {"delay": self.usual_delay.model_dump()}
        for name in self.outcomes:
            assumed["outcomes"][name]["delay"] = self.of_outcome(name).usual_delay.model_dump()
        return assumed

    def of_outcome(self, name: str | None) -> "Scenario":
        """The same patients, with that outcome as their response."""
        return self if name is None else self._further[name]

    @cached_property
    def _further(self) -> dict[str, "Scenario"]:
        return {name: self._with_outcome(name) for name in self.outcomes}

    def _with_outcome(self, name: str) -> "Scenario":
        try:
            return Scenario.parse(with_outcome(self, name))
        except Invalid as invalid:
            raise laid_on(f"outcomes.{name}", invalid) from None

    @property
    def daily_rate(self) -> float | None:
        """Patients a day, if the scenario has a calendar."""
        unit = self.design.response.days_in_unit
        return self.accrual / unit if self.accrual and unit else self.patients_per_day

    @property
    def patients_per_unit(self) -> float | None:
        """Of a censored time. With it, the trial knows only the follow-up that has passed."""
        response = self.design.response
        if self.patients_per_day and response.kind.has_follow_ups and response.days_in_unit:
            return self.patients_per_day * response.days_in_unit
        return self.accrual

    def patients_in(self, days: float | None) -> int:
        """How many are enrolled before so many days have passed. With no calendar, none."""
        return math.ceil((days or 0) * (self.daily_rate or 0) - 1e-9)

    @property
    def usual_delay(self) -> Quantity:
        """Of a response that no case of `delay_if` fits."""
        if "delay" in self.model_fields_set:
            return self.delay
        return Constant(distribution="constant", value=self.patients_in(self.design.response.window_days))

    @cached_property
    def designs(self) -> list[Design]:
        return [self.design, *(self._alternative(index, changes) for index, changes in enumerate(self.alternatives))]

    def _alternative(self, index: int, changes: dict[str, Any]) -> Design:
        for name in changes.keys() - set(OVERRIDABLE):
            raise Invalid.field(f"alternatives.{index}.{name}", f"is not one of: {', '.join(OVERRIDABLE)}")
        fields = self.design.model_dump(exclude={"id", "title"})
        changes = dict(changes)
        fields["response"] |= {name: changes.pop(name) for name in OF_THE_RESPONSE if name in changes}
        rule = changes["allocation"].get("rule") if isinstance(changes.get("allocation"), dict) else None
        if isinstance(rule, str) and rule in RULES and (issubclass(RULES[rule], FixedRule) or rule == "urn"):
            fields["burn_in"] = None
        try:
            return as_created(Design.parse({**fields, **changes}))
        except Invalid as invalid:
            raise laid_on(f"alternatives.{index}", invalid) from None

    @property
    def resampled(self) -> bool:
        """Whether the responses are the table's."""
        table = self.table
        return bool(table and (table.response or (table.mapping and not (self.truth or self.truths))))

    def schedule(self, design: Design) -> list[float]:
        """The fractions at which a design's interim looks are taken."""
        fractions = self.looks if "looks" in self.model_fields_set else design.monitoring.looks
        return [fraction for fraction in fractions or () if fraction < 1]

    @property
    def has_looks(self) -> bool:
        """Subgroups, and the best of arms with no control, are decided by a look, if only by the final one."""
        if self.looks or self.design.subgroups or not self.design.has_control:
            return True
        return any(design.monitoring.looks is not None for design in self.designs)

    def looks_stop_arms(self, design: Design) -> bool:
        """Whether a look can stop an arm in a trial that goes on."""
        gives_up_arms = design.monitoring.futility and len(design.hypotheses) > 1
        return bool(self.schedule(design) and (design.subgroups or gives_up_arms))

    def enrolled_at(self, share: float) -> int:
        return math.ceil(share * self.patients - 1e-9)  # 0.55 × 100 is just over 55

    @property
    def wanted_power(self) -> float:
        futility = self.design.monitoring.futility
        return futility.power if futility and "power" not in self.model_fields_set else self.power

    @cached_property
    def amendments(self) -> dict[int, list[str]]:
        """The arms that have been dropped by each number of patients at which one is dropped or added."""
        when = {self.design.check_arm(arm): self.enrolled_at(share) for arm, share in self.drop_arms.items()}
        sizes = [*when.values(), *(added.after for added in self.design.added_arms or ())]
        return {size: [arm for arm in when if when[arm] <= size] for size in sizes}
