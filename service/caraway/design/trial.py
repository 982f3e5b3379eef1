"""A whole design."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from caraway.design import intake, testing
from caraway.design.allocation import AllocationPlan
from caraway.design.columns import check_outcome_columns
from caraway.design.covariates import Covariate
from caraway.design.encoding import TermEncoding
from caraway.design.encoding import Values as Values
from caraway.design.fields import Count, Level, Name, Sentence, Strict, absent, distinct, fold, listing, nested
from caraway.design.guards import Criterion
from caraway.design.hypotheses import Hypothesis, LookSeries, adjusted, questions_of
from caraway.design.kits import KitPlan
from caraway.design.monitoring import Monitoring
from caraway.design.outcomes import Outcome
from caraway.design.platform import AddedArm
from caraway.design.response import MAX_OUTCOMES, FurtherOutcome, Response
from caraway.design.subgroups import MAX_SUBGROUPS, Partition, Subgroup, check_names
from caraway.errors import Invalid, TrialNotFound
from caraway.stats.allocation.randomiser import Randomiser
from caraway.stats.allocation.rules import RULES, AdaptiveRule, Layout, Rule
from caraway.stats.cohort import NO_SUBGROUP, Cohort
from caraway.stats.inference.boundaries import Boundaries
from caraway.stats.inference.decisions import Claim
from caraway.stats.inference.statistics import CURRENT_EVIDENCE, Evidence
from caraway.stats.linalg import Array
from caraway.stats.models.model import Fit, Model

MAX_ARMS = 16
MAX_TERMS = 64
MAX_SITES = 5000
#: The part of its equal share that an arm which is behind is expected to keep.
USUAL_LEAN = 0.6
TRIAL_ID = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"


def _check_id(text: str) -> str:
    if not re.fullmatch(TRIAL_ID, text):
        raise ValueError(
            "must be up to 64 letters, digits, hyphens, dots and underscores, with a letter or digit first"
        )
    return text


def _check_distinct(field: str, names: list[str]) -> None:
    try:
        distinct(names)
    except ValueError as error:
        raise nested(field, f"names {error}") from None


class Design(Strict):
    id: Annotated[str, AfterValidator(_check_id)] = Field(json_schema_extra={"pattern": TRIAL_ID, "maxLength": 64})
    """The trial's name in addresses and commands: up to 64 letters, digits, dots, hyphens and underscores."""
    title: Sentence | None = None
    """The name that pages show."""
    arms: Annotated[list[Level], Field(min_length=2, max_length=MAX_ARMS), AfterValidator(distinct)]
    """2 to 16 names. The first is the control. Every list by arm follows this order."""
    control: bool | None = Field(None, exclude_if=absent)
    """False for a trial with no control, in which every pair of arms is compared."""
    covariates: list[Covariate] = Field([], max_length=MAX_TERMS)
    """What is recorded of each patient at enrolment."""
    interactions: list[Annotated[list[Name], Field(min_length=2, max_length=2)]] | None = Field(
        None, exclude_if=absent, max_length=MAX_TERMS
    )
    """Pairs of covariates whose products enter the model, such as `[["age", "sex"]]`."""
    subgroups: list[Subgroup] | None = Field(None, exclude_if=absent, max_length=MAX_SUBGROUPS)
    """Up to 12 groups of patients, which may not overlap. The plan tests each arm in each of them."""
    response: Response
    """The primary outcome, which the plan tests, and its model."""
    outcomes: list[FurtherOutcome] | None = Field(None, exclude_if=absent, max_length=MAX_OUTCOMES)
    """Up to 8 further outcomes: early, secondary or harmful."""
    allocation: AllocationPlan = Field(default_factory=AllocationPlan)
    """The rule that randomises patients, and its settings. Default: `softmax`."""
    burn_in: Count | None = None
    """The responses that each arm needs before allocation adapts. Default: 5 for each term that steers, and at least
    20. The `urn` rule has none by default."""
    max_patients: Count | None = None
    """The planned size. Enrolment stops there."""
    sites: Annotated[list[Level], Field(max_length=MAX_SITES), AfterValidator(distinct)] = []
    """The sites' names. If there are any, every patient has one."""
    blinded: bool = False
    """Whether each patient's arm is hidden from site staff."""
    kits: KitPlan | None = Field(None, exclude_if=absent)
    """Gives sites a kit's code in place of the arm, and makes the trial `blinded`. `{}` takes the defaults."""
    monitoring: Monitoring = Field(default_factory=Monitoring)
    """The hypothesis and the interim looks. Default: a two-sided test at 5%."""
    eligibility: list[Criterion] | None = Field(None, exclude_if=absent, max_length=50)
    """Criteria that must be confirmed before a patient is randomised, each with a `name` and a `text`."""
    patient_id_format: Name | None = Field(None, exclude_if=absent)
    """The form of a patient's id, such as `AA-999`, where A is a letter, 9 a digit, and anything else itself."""
    test: bool | None = Field(None, exclude_if=absent)
    """True marks a practice trial, on every page and file."""
    added_arms: list[AddedArm] | None = Field(None, exclude_if=absent, max_length=MAX_ARMS)
    """The last of `arms`, which joined the running trial. An amendment sets this, or a scenario that plans them."""

    @model_validator(mode="before")
    @classmethod
    def _null_is_default(cls, data: Any) -> Any:
        optional = ("covariates", "allocation", "sites", "monitoring")
        if isinstance(data, dict):
            return {key: value for key, value in data.items() if value is not None or key not in optional}
        return data

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.kits and not self.blinded and "blinded" in self.model_fields_set:
            raise nested("blinded", "must be true or left out with kits, or sites would be shown each kit's arm")
        self.blinded |= bool(self.kits)
        self._check_interactions()
        self._complete_added_arms()
        self._check_terms()
        self._check_outcomes()
        check_outcome_columns(self)
        self.allocation = self.allocation.completed(self._layout(()))
        if self.allocation.outcome and not self.adapts:
            raise nested(
                "allocation.outcome", f"is not used by the {self.allocation.rule} rule, which ignores responses"
            )
        self._complete_burn_in()
        if self.monitoring.max_events is not None and not self._counts_events:
            raise nested("monitoring.max_events", "is used only with censored times; other families use max_patients")
        _check_distinct("eligibility", self._criteria)
        if self.patient_id_format and not set(self.patient_id_format) & {"A", "9"}:
            raise nested("patient_id_format", "must have an A for each letter or a 9 for each digit, such as AA-999")
        testing.check_plan(self)
        self._check_subgroups()
        self.monitoring.check_margin(self.response.kind)
        self.monitoring.check_size(self.planned_information, self.size_setting)
        return self

    def _check_interactions(self) -> None:
        names = [covariate.name for covariate in self.covariates]
        pairs = [frozenset(pair) for pair in self.interactions or ()]
        for index, pair in enumerate(pairs):
            field = f"interactions.{index}"
            if len(pair) < 2 or not pair <= set(names):
                raise nested(field, f"must be two different covariates of: {listing(names) or 'none'}")
            if pair in pairs[:index]:
                raise nested(field, "is given twice")

    def _complete_added_arms(self) -> None:
        added = self.added_arms or []
        first = len(self.first_arms)
        if first < 2 or [arm.name for arm in added] != self.arms[first:]:
            raise nested("added_arms", "must name the last of the arms, in their order, and leave at least two")
        for arm in added:
            arm.alpha = arm.alpha or self.monitoring.alpha / (first - 1)
            if self.max_patients and self.max_patients > arm.after:
                arm.max_patients = arm.max_patients or self.max_patients - arm.after
            if arm.max_events and not self._counts_events:
                raise nested("added_arms", "take max_events only with censored times")

    def _check_terms(self) -> None:
        if len(self.terms) > MAX_TERMS:
            raise nested("covariates", f"make {len(self.terms)} terms with the intercept, and the limit is {MAX_TERMS}")
        _check_distinct("covariates", [covariate.name for covariate in self.covariates])
        _check_distinct("covariates", self.terms)

    def _check_outcomes(self) -> None:
        names = self.outcome_names
        _check_distinct("outcomes", names)
        covariates = {fold(covariate.name) for covariate in self.covariates}
        for index, name in enumerate(names):
            if fold(name) in covariates:
                raise nested(f"outcomes.{index}.name", "is that of a covariate, and a table's column could be either")
        try:
            self.allocation.outcome = self.check_outcome(self.allocation.outcome)
        except Invalid as invalid:
            raise nested("allocation.outcome", invalid.errors[0]["message"]) from None

    def _check_subgroups(self) -> None:
        if self.subgroups:
            check_names(self.subgroups)
            # Making the partition checks it.
            _check_distinct("subgroups", self.partition.names)

    def _complete_burn_in(self) -> None:
        terms = len(self.steering_terms)
        if self.allocation.update_every:
            self.burn_in = self.burn_in or max(20, 5 * terms)
            if self.burn_in <= terms:
                raise nested("burn_in", f"must exceed the number of terms, {terms}")
        elif self.burn_in is not None and not self.adapts:
            raise nested("burn_in", f"is not used by the {self.allocation.rule} rule, which ignores responses")

    def check_ready(self) -> None:
        """A scenario may leave its size for `plan` to find. A trial may not."""
        if self.monitoring.looks is not None and self.planned_information is None:
            raise Invalid.field("monitoring.looks", f"are fractions of {self.size_setting}, which must be given too")

    # Its outcomes. Each is known by its name, and the primary response by None.

    @property
    def outcome_names(self) -> list[str]:
        return [outcome.name for outcome in self.outcomes or ()]

    def outcome(self, name: str | None) -> Response:
        if name is None:
            return self.response
        return next(outcome for outcome in self.outcomes or () if outcome.name == name)

    def check_outcome(self, name: str | None) -> str | None:
        """In the design's spelling. The primary one may be called "response"."""
        if name is None or fold(name) == "response":
            return None
        for spelt in self.outcome_names:
            if fold(spelt) == fold(name):
                return spelt
        known = listing(["response", *self.outcome_names])
        raise Invalid.field("outcome", f'is "{name}", but the trial has no such outcome. It has: {known}')

    def read_response(self, outcome: str | None, value: Any, exposure: Any = None, event: Any = None) -> Outcome:
        """What somebody has sent, checked. A refusal names a further outcome."""
        try:
            return self.outcome(outcome).kind.read(value, exposure, event)
        except Invalid as invalid:
            if outcome is None:
                raise
            errors = [{**error, "message": f"of the outcome {outcome} {error['message']}"} for error in invalid.errors]
            raise Invalid(errors) from None

    @property
    def steering_outcome(self) -> Response:
        return self.outcome(self.allocation.outcome)

    # How patients are allocated.

    @property
    def first_arms(self) -> list[str]:
        return self.arms[: max(len(self.arms) - len(self.added_arms or ()), 0)]

    @property
    def adapts(self) -> bool:
        return issubclass(RULES[self.allocation.rule], AdaptiveRule)

    @property
    def planned_shares(self) -> dict[str, float]:
        """The ratio of the arms, as shares. An adaptive rule starts out equal."""
        weights = self.allocation.weights or [1.0] * len(self.arms)
        return {arm: weight / sum(weights) for arm, weight in zip(self.arms, weights, strict=True)}

    @property
    def shelf_size(self) -> int:
        """The kits up to which a site is filled. For an adaptive rule it allows for a lean such as 70:30."""
        assert self.kits
        rarest = USUAL_LEAN / len(self.arms) if self.adapts else min(self.planned_shares.values())
        return self.kits.shelf_size(len(self.arms), rarest)

    @cached_property
    def model(self) -> Model:
        """The one that allocates, whose fits the ledger records. It takes all the terms, and uses those that steer."""
        errors = getattr(RULES[self.allocation.rule], "needs_errors", False)
        steering = self._encoding.steering
        unused = len(self.terms) - len(steering)
        used = tuple(steering) if unused else None
        return replace(
            self._model_of(self.steering_outcome, len(steering)), keeps_errors=errors, used=used, unused=unused
        )

    def adjusting_model(self, outcome: str | None = None) -> Model:
        """The one that an outcome's comparisons use, which has every term. It is `model` itself where that will do."""
        if outcome == self.allocation.outcome and not self.model.used:
            return self.model
        return self._model_of(self.outcome(outcome), len(self.terms))

    def _model_of(self, response: Response, terms: int) -> Model:
        common = response.slopes == "common"
        return Model(response.distribution, len(self.arms), terms, common, response.variance == "sandwich")

    def _layout(self, dropped: Collection[str], enrolled: float = math.inf) -> Layout:
        joined = [arm for arm in self.added_arms or () if arm.after <= enrolled]
        opened = [*self.first_arms, *(arm.name for arm in joined)]
        response = self.steering_outcome
        return Layout(
            response.distribution,
            response.better == "higher",
            len(self.arms),
            tuple(index for index, arm in enumerate(self.arms) if arm in opened and arm not in dropped),
            tuple(self.factors),
            response.slopes == "common",
            tuple(self.arms.index(arm.name) for arm in joined),
            max((arm.after for arm in joined), default=0),
        )

    def rule(self, dropped: Collection[str] = (), enrolled: float = math.inf) -> Rule:
        """With the arms that have been added by the time that so many are `enrolled`."""
        return self.allocation.build(self._layout(dropped, enrolled))

    def randomiser(self, replicates: int = 1, capacity: int = 64) -> Randomiser:
        return Randomiser(self.model, self.rule((), 0), self.burn_in or 0, replicates, capacity)

    # What is tested.

    @property
    def has_control(self) -> bool:
        return self.control is not False

    @cached_property
    def partition(self) -> Partition:
        """Only for a design with subgroups."""
        return Partition(self.subgroups or (), self.covariates, bool(self.monitoring.everyone))

    @cached_property
    def comparisons(self) -> list[Hypothesis]:
        """Those in everyone, which a report shows and `evidence` answers. With subgroups the plan tests others."""
        return testing.comparisons(self)

    @cached_property
    def look_series(self) -> list[LookSeries]:
        """That of the first arms, and then one for each added arm."""
        return [testing.look_series(self, added) for added in (None, *(self.added_arms or ()))]

    def series_of(self, arm: str | None) -> LookSeries:
        """An added arm's own. For any other arm, or None, that of the first arms."""
        return next((series for series in self.look_series if series.added_arm == arm), self.look_series[0])

    @property
    def hypotheses(self) -> list[Hypothesis]:
        """All that the plan tests."""
        return [hypothesis for series in self.look_series for hypothesis in series.hypotheses]

    def hypothesis_of(self, arm: str) -> Hypothesis:
        """The arm against the first, in everyone."""
        return next(hypothesis for hypothesis in self.comparisons if hypothesis.arm == arm)

    def adjusted(self, p: Array) -> Array:
        """The p-values of `comparisons`, after Holm's adjustment."""
        return adjusted(self.comparisons, p)

    @property
    def boundaries(self) -> Boundaries:
        """Those of the first arms."""
        return self.look_series[0].boundaries

    @property
    def planned_information(self) -> int | None:
        """That of the first arms."""
        return self.monitoring.max_events if self._counts_events else self.max_patients

    @property
    def size_setting(self) -> str:
        return "monitoring.max_events" if self._counts_events else "max_patients"

    @property
    def _counts_events(self) -> bool:
        return self.response.kind.size_field == "max_events"

    @property
    def direction(self) -> int:
        """What puts a difference on the scale where larger is better."""
        return 1 if self.response.better == "higher" else -1

    @property
    def claim(self) -> Claim:
        return Claim(self.direction, self.monitoring.sides or 2, non_inferiority=bool(self.monitoring.margin))

    @property
    def tests_hazards(self) -> bool:
        return self.response.kind.compares_hazards and self.monitoring.statistic == "design_based"

    @property
    def null(self) -> float:
        """The difference from control under the plan's null. For censored times, minus the log hazard ratio."""
        margin = self.monitoring.margin
        return -self.direction * self.response.kind.distance_of(margin) if margin else 0.0

    def evidence(
        self,
        cohort: Cohort,
        fit: Fit | None = None,
        start: Fit | None = None,
        version: type[Evidence] | None = None,
        outcome: str | None = None,
    ) -> Evidence:
        """About `comparisons`, for a cohort that holds that outcome.

        `fit` and `start` are of `model`, so they are of no use where the comparisons have another.
        """
        version = version or CURRENT_EVIDENCE
        model = self.adjusting_model(outcome)
        if model is not self.model:
            fit = start = None
        response = self.outcome(outcome)
        questions = questions_of(self.comparisons)
        return version(model, response.kind, self.rule(), cohort, questions, response.horizon, fit, start)

    # What is sent about a patient.

    @cached_property
    def _spellings(self) -> dict[str, dict[str, str]]:
        return {"arm": {fold(arm): arm for arm in self.arms}, "site": {fold(site): site for site in self.sites}}

    @property
    def _criteria(self) -> list[str]:
        return [criterion.name for criterion in self.eligibility or ()]

    def check_new_patient(self, patient_id: str, confirmed: Collection[str]) -> list[str] | None:
        """The criteria's names, for the record, if there are any."""
        criteria = self._criteria
        intake.check_id_and_criteria(patient_id, self.patient_id_format, confirmed, criteria)
        return criteria or None

    def check_arm(self, arm: Any) -> str:
        return intake.as_spelt("arm", arm, self._spellings["arm"])

    def check_ineligible(self, given: Sequence[Any]) -> list[str] | None:
        """In the design's order and spelling."""
        try:
            named = {self.check_arm(arm) for arm in given}
        except Invalid:
            raise Invalid.field("ineligible", f"may list only arms: {listing(self.arms)}") from None
        return [arm for arm in self.arms if arm in named] or None

    def check_choice_left(self, ineligible: Sequence[str], dropped: Collection[str]) -> None:
        if len(set(self.arms) - {*ineligible, *dropped}) < 2:
            raise Invalid.field("ineligible", "must leave at least two open arms, or there is nothing to randomise")

    def check_site(self, site: Any) -> str | None:
        if self.sites:
            return intake.as_spelt("site", site, self._spellings["site"])
        if site is not None:
            raise Invalid.field("site", "must be left out, as the design has no sites")
        return None

    def check_covariates(self, given: Mapping[str, Any], any_size: bool = False) -> Values:
        """Covariates bound by name, in the design's order and spelling. With `any_size`, ranges do not apply."""
        return intake.read_covariates(self.covariates, given, any_size)

    # Patients as arrays.

    @cached_property
    def _encoding(self) -> TermEncoding:
        return TermEncoding(self.covariates, self.interactions or (), self.sites)

    @property
    def terms(self) -> list[str]:
        return self._encoding.terms

    @property
    def steering_terms(self) -> list[str]:
        """Those of `model`."""
        return [self.terms[place] for place in self._encoding.steering]

    @property
    def factors(self) -> dict[str, list[str]]:
        """The levels of each categorical covariate and of the site, in the order of `Cohort.levels`."""
        return self._encoding.factors

    def levels_of(self, column: str) -> list[str]:
        return (self.response.levels if column == "response" else self.factors.get(column)) or []

    def barred(self, ineligible: Sequence[str] | None) -> int:
        """As `Cohort.barred` has them."""
        return sum(1 << self.arms.index(arm) for arm in ineligible or ())

    def encode(self, patients: Sequence[Values], sites: Sequence[str | None]) -> tuple[Array, Array]:
        return self._encoding.encode(patients, sites)

    def subgroups_of(self, patients: Sequence[Values]) -> Array:
        """As `Cohort.subgroup` has them, (n,)."""
        if not self.subgroups:
            return np.full(len(patients), NO_SUBGROUP)
        return self.partition.place_of(self._encoding.codes(patients))

    def subgroup_of(self, covariates: Values) -> str | None:
        if not self.subgroups:
            return None
        place = self.subgroups_of([covariates])[0]
        return None if place == NO_SUBGROUP else self.subgroups[place].name

    def assemble(self, codes: Sequence[Array], site: Array) -> tuple[Array, Array]:
        return self._encoding.assemble(codes, site)

    def disassemble(self, x: Array, levels: Array) -> tuple[list[Array], Array]:
        return self._encoding.disassemble(x, levels)


def trial_key(trial_id: str) -> str:
    """The form in which a trial's id is stored and looked up."""
    key = trial_id.strip().lower()
    if not re.fullmatch(TRIAL_ID, key):
        raise TrialNotFound
    return key
