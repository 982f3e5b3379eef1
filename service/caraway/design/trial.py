"""A whole design."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from caraway.design.allocation import Allocation
from caraway.design.covariates import Categorical, Continuous, Covariate
from caraway.design.fields import Count, Level, Name, Sentence, Strict, absent, as_text, distinct, fold, listing, nested
from caraway.design.guards import Criterion, fits
from caraway.design.kits import KitPlan
from caraway.design.monitoring import Monitoring
from caraway.design.platform import AddedArm
from caraway.design.response import Response
from caraway.errors import Invalid, TrialNotFound
from caraway.stats.allocation.randomiser import Randomiser
from caraway.stats.allocation.rules import RULES, AdaptiveRule, Layout, Rule
from caraway.stats.cohort import Cohort
from caraway.stats.distributions import holm
from caraway.stats.inference.boundaries import Boundaries
from caraway.stats.inference.statistics import Evidence
from caraway.stats.linalg import Array
from caraway.stats.models.model import Fit, Model

MAX_ARMS = 16
MAX_TERMS = 64
MAX_SITES = 5000
#: The part of its equal share that an arm which is behind is expected to keep.
USUAL_LEAN = 0.6
TRIAL_ID = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
#: None stands for a covariate that is not yet known.
Values = dict[str, float | str | None]


def _check_id(text: str) -> str:
    if not re.fullmatch(TRIAL_ID, text):
        raise ValueError(
            "must be up to 64 letters, digits, hyphens, dots and underscores, with a letter or digit first"
        )
    return text


class Design(Strict):
    id: Annotated[str, AfterValidator(_check_id)] = Field(json_schema_extra={"pattern": TRIAL_ID})
    title: Sentence | None = None
    arms: Annotated[list[Level], Field(min_length=2, max_length=MAX_ARMS), AfterValidator(distinct)]
    """The first is the control."""
    covariates: list[Covariate] = Field([], max_length=MAX_TERMS)
    interactions: list[Annotated[list[Name], Field(min_length=2, max_length=2)]] | None = Field(
        None, exclude_if=absent, max_length=MAX_TERMS
    )
    """Pairs of covariates. The products of their terms are terms too."""
    response: Response
    allocation: Allocation = Field(default_factory=Allocation)
    burn_in: Count | None = None
    """Responses that each arm needs before allocation adapts. Default max(20, 5 × terms)."""
    max_patients: Count | None = None
    sites: Annotated[list[Level], Field(max_length=MAX_SITES), AfterValidator(distinct)] = []
    blinded: bool = False
    kits: KitPlan | None = Field(None, exclude_if=absent)
    """Sites get a kit's code. `{}` takes the defaults, and makes the trial `blinded`."""
    monitoring: Monitoring = Field(default_factory=Monitoring)
    eligibility: list[Criterion] | None = Field(None, exclude_if=absent, max_length=50)
    """What must be confirmed of each patient before they are randomised."""
    patient_id_format: Name | None = Field(None, exclude_if=absent)
    """Such as AA-999, where A is a letter, 9 a digit, and anything else itself."""
    test: bool | None = Field(None, exclude_if=absent)
    """True marks a practice trial, on every page and file."""
    added_arms: list[AddedArm] | None = Field(None, exclude_if=absent, max_length=MAX_ARMS)
    """The last of `arms`, which joined the running trial. An amendment sets it, or a scenario that plans them."""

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
        self._check_added_arms()
        terms = len(self.terms)
        if terms > MAX_TERMS:
            raise nested("covariates", f"make {terms} terms with the intercept, and the limit is {MAX_TERMS}")
        try:
            distinct([covariate.name for covariate in self.covariates])
            distinct(self.terms)
        except ValueError as error:
            raise nested("covariates", f"names {error}") from None
        self.allocation = self.allocation.completed(self._layout(()))
        if self.allocation.update_every:
            self.burn_in = self.burn_in or max(20, 5 * terms)
            if self.burn_in <= terms:
                raise nested("burn_in", f"must exceed the number of terms, {terms}")
        elif self.burn_in is not None and not self.adapts:
            raise nested("burn_in", f"is not used by the {self.allocation.rule} rule, which ignores responses")
        if self.monitoring.max_events is not None and not self.censored:
            raise nested("monitoring.max_events", "is used only with censored times; other families use max_patients")
        try:
            distinct([each.name for each in self.eligibility or ()])
        except ValueError as error:
            raise nested("eligibility", f"names {error}") from None
        if self.patient_id_format and not set(self.patient_id_format) & {"A", "9"}:
            raise nested("patient_id_format", "must have an A for each letter or a 9 for each digit, such as AA-999")
        self.monitoring.check_margin(self.response)
        self.monitoring.check_size(self.planned_information, self.size_setting)
        return self

    def _check_interactions(self) -> None:
        names = [each.name for each in self.covariates]
        pairs = [frozenset(each) for each in self.interactions or ()]
        for index, pair in enumerate(pairs):
            if len(pair) < 2 or not pair <= set(names):
                raise nested(
                    f"interactions.{index}", f"must be two different covariates of: {listing(names) or 'none'}"
                )
            if pair in pairs[:index]:
                raise nested(f"interactions.{index}", "is given twice")

    def _check_added_arms(self) -> None:
        added = self.added_arms or []
        first = len(self.first_arms)
        if first < 2 or [each.name for each in added] != self.arms[first:]:
            raise nested("added_arms", "must name the last of the arms, in their order, and leave at least two")
        for each in added:
            each.alpha = each.alpha or self.monitoring.alpha / (first - 1)
            if self.max_patients and self.max_patients > each.after:
                each.max_patients = each.max_patients or self.max_patients - each.after
            if each.max_events and not self.censored:
                raise nested("added_arms", "take max_events only with censored times")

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

    def plan_of(self, arm: str | None) -> "Design":
        """For monitoring alone: the trial as an added arm's own plan has it. For any other arm, the trial itself."""
        for each in self.added_arms or ():
            if each.name == arm:
                plan = self.monitoring.model_copy(update={"alpha": each.alpha, "max_events": each.max_events})
                own = {"arms": [self.arms[0], arm], "added_arms": None, "max_patients": each.max_patients}
                return self.model_copy(update={**own, "monitoring": plan})
        return self

    def compared_in(self, arm: str | None) -> list[int]:
        """The comparisons that `plan_of` covers, counted from 0."""
        return [self.arms.index(arm) - 1] if arm else list(range(len(self.first_arms) - 1))

    def adjusted(self, p: Array) -> Array:
        """P-values (…, K − 1) after Holm's adjustment among the first arms. An added arm has an alpha of its own."""
        first = len(self.first_arms) - 1
        return np.concatenate([holm(p[..., :first]), p[..., first:]], axis=-1)

    def check_ready(self) -> None:
        """A scenario may leave its size for `plan` to find. A trial may not."""
        if self.monitoring.looks is not None and self.planned_information is None:
            raise Invalid.field("monitoring.looks", f"are fractions of {self.size_setting}, which must be given too")

    @property
    def censored(self) -> bool:
        return self.response.distribution.extra == "event"

    @property
    def alpha_per_comparison(self) -> float:
        """Two-sided."""
        return self.monitoring.two_sided_alpha / (len(self.first_arms) - 1)

    @property
    def boundaries(self) -> Boundaries:
        return self.monitoring.boundaries(len(self.first_arms) - 1)

    @property
    def direction(self) -> int:
        """What puts a difference on the scale where larger is better."""
        return 1 if self.response.better == "higher" else -1

    @property
    def tests_hazards(self) -> bool:
        return self.censored and self.monitoring.statistic == "design_based"

    @property
    def null(self) -> float:
        """The difference from control under the plan's null. For censored times, minus the log hazard ratio."""
        margin = self.monitoring.margin
        return -self.direction * (abs(math.log(margin)) if self.censored else margin) if margin else 0.0

    @property
    def size_setting(self) -> str:
        return "monitoring.max_events" if self.censored else "max_patients"

    @property
    def planned_information(self) -> int | None:
        return self.monitoring.max_events if self.censored else self.max_patients

    @cached_property
    def terms(self) -> list[str]:
        own = {each.name: each.terms for each in self.covariates}
        products = (f"{a}:{b}" for one, other in self.interactions or () for a in own[one] for b in own[other])
        return ["intercept", *(term for covariate in self.covariates for term in covariate.terms), *products]

    @cached_property
    def factors(self) -> dict[str, list[str]]:
        """The levels of each categorical covariate and of the site, in the order of `Cohort.levels`."""
        found = {each.name: each.levels for each in self.covariates if isinstance(each, Categorical)}
        return {**found, "site": self.sites} if self.sites else found

    def levels_of(self, column: str) -> list[str]:
        return (self.response.levels if column == "response" else self.factors.get(column)) or []

    @cached_property
    def model(self) -> Model:
        response = self.response
        common = response.slopes == "common"
        sandwich = response.variance == "sandwich"
        errors = getattr(RULES[self.allocation.rule], "needs_errors", False)
        return Model(response.distribution, len(self.arms), len(self.terms), common, sandwich, errors)

    def _layout(self, dropped: Collection[str], enrolled: float = math.inf) -> Layout:
        joined = [each for each in self.added_arms or () if each.after <= enrolled]
        known = [*self.first_arms, *(each.name for each in joined)]
        response = self.response
        return Layout(
            response.distribution,
            response.better == "higher",
            len(self.arms),
            tuple(index for index, arm in enumerate(self.arms) if arm in known and arm not in dropped),
            tuple(self.factors),
            response.slopes == "common",
            tuple(self.arms.index(each.name) for each in joined),
            max((each.after for each in joined), default=0),
        )

    def rule(self, dropped: Collection[str] = (), enrolled: float = math.inf) -> Rule:
        """With the arms that have been added by the time that so many are `enrolled`."""
        return self.allocation.build(self._layout(dropped, enrolled))

    def randomiser(self, replicates: int = 1, capacity: int = 64) -> Randomiser:
        return Randomiser(self.model, self.rule((), 0), self.burn_in or 0, replicates, capacity)

    def evidence(self, cohort: Cohort, fit: Fit | None = None, start: Fit | None = None) -> Evidence:
        return Evidence(self.model, self.rule(), cohort, self.response.horizon, fit, start)

    @cached_property
    def _spellings(self) -> dict[str, dict[str, str]]:
        return {"arm": {fold(arm): arm for arm in self.arms}, "site": {fold(site): site for site in self.sites}}

    def _match(self, kind: str, given: Any) -> str:
        text = as_text(given)
        names = self._spellings[kind]
        name = names.get(fold(text)) if isinstance(text, str) else None
        if name is None:
            raise Invalid.field(kind, f"must be one of: {listing(names.values())}")
        return name

    def check_new_patient(self, patient_id: str, confirmed: Collection[str]) -> list[str] | None:
        """The criteria's names, for the record, if there are any."""
        errors = []
        form = self.patient_id_format
        if form and not fits(patient_id, form):
            errors.append({"field": "id", "message": f"must look like {form}, where A is a letter and 9 a digit"})
        names = [each.name for each in self.eligibility or ()]
        given = set(map(fold, confirmed))
        if left := [name for name in names if fold(name) not in given]:
            errors.append(
                {"field": "confirmed", "message": f"must list every criterion, and lacks: {listing(left, 50)}"}
            )
        elif len(given) > len(names):
            errors.append(
                {
                    "field": "confirmed",
                    "message": f"may list only the design's criteria: {listing(names, 50) or 'none'}",
                }
            )
        if errors:
            raise Invalid(errors)
        return names or None

    def check_arm(self, arm: Any) -> str:
        return self._match("arm", arm)

    def check_ineligible(self, given: Sequence[Any]) -> list[str] | None:
        """In the design's order and spelling."""
        try:
            named = {self.check_arm(each) for each in given}
        except Invalid:
            raise Invalid.field("ineligible", f"may list only arms: {listing(self.arms)}") from None
        return [arm for arm in self.arms if arm in named] or None

    def check_choice_left(self, ineligible: Sequence[str], dropped: Collection[str]) -> None:
        if len(set(self.arms) - {*ineligible, *dropped}) < 2:
            raise Invalid.field("ineligible", "must leave at least two open arms, or there is nothing to randomise")

    def barred(self, ineligible: Sequence[str] | None) -> int:
        """As `Cohort.barred` has them."""
        return sum(1 << self.arms.index(arm) for arm in ineligible or ())

    def check_site(self, site: Any) -> str | None:
        if not self.sites and site is not None:
            raise Invalid.field("site", "must be left out, as the design has no sites")
        return self._match("site", site) if self.sites else None

    def check_covariates(self, given: Mapping[str, Any], any_size: bool = False) -> Values:
        """Covariates bound by name, in the design's order and spelling. With `any_size`, ranges do not apply."""
        values: Values = {}
        errors = {}
        for covariate in self.covariates:
            try:
                if given.get(covariate.name) is None and covariate.if_missing is not None:
                    values[covariate.name] = None
                    continue
                if given.get(covariate.name) is None:
                    raise ValueError(f"is required, and must be {covariate.allowed}")
                checked = covariate.unbounded if any_size and isinstance(covariate, Continuous) else covariate
                values[covariate.name] = checked.check(given[covariate.name])
            except ValueError as error:
                errors[covariate.name] = str(error)
        for name in given:
            if name not in values and name not in errors:
                known = listing(covariate.name for covariate in self.covariates) or "none"
                errors[name[:100]] = f"is not a covariate of this design, which has: {known}"
        if errors:
            raise Invalid([{"field": f"covariates.{name}", "message": message} for name, message in errors.items()])
        return values

    @cached_property
    def _site_index(self) -> dict[str | None, int]:
        return {site: index for index, site in enumerate(self.sites)}

    def encode(self, patients: Sequence[Values], sites: Sequence[str | None]) -> tuple[Array, Array]:
        """Terms (n, d) and levels (n, F) of checked covariates."""
        codes = [each.codes([values[each.name] for values in patients]) for each in self.covariates]
        return self.assemble(codes, np.array([self._site_index.get(site, 0) for site in sites], int))

    def assemble(self, codes: Sequence[Array], site: Array) -> tuple[Array, Array]:
        """Terms (…, d) and levels (…, F) from each covariate's values or level numbers (…)."""
        x = np.ones((*site.shape, len(self.terms)))
        levels = np.empty((*site.shape, len(self.factors)), np.int32)
        blocks = {each.name: each.encode(code) for each, code in zip(self.covariates, codes, strict=True)}
        products = (
            (blocks[one][..., :, None] * blocks[other][..., None, :]).reshape(*site.shape, -1)
            for one, other in (self.interactions or () if site.size else ())
        )
        term = 1
        factor = 0
        for block in (*blocks.values(), *products):
            x[..., term : term + block.shape[-1]] = block
            term += block.shape[-1]
        for covariate, code in zip(self.covariates, codes, strict=True):
            if isinstance(covariate, Categorical):
                levels[..., factor] = code
                factor += 1
        if self.sites:
            levels[..., factor] = site
        return x, levels

    def disassemble(self, x: Array, levels: Array) -> tuple[list[Array], Array]:
        """The reverse of `assemble`."""
        codes = [
            levels[..., list(self.factors).index(each.name)]
            if isinstance(each, Categorical)
            else x[..., self.terms.index(each.name)] * each.scale + each.center
            for each in self.covariates
        ]
        return codes, levels[..., -1] if self.sites else np.zeros(x.shape[:-1], int)


def trial_key(trial_id: str) -> str:
    """The form in which a trial's id is stored and looked up."""
    key = trial_id.strip().lower()
    if not re.fullmatch(TRIAL_ID, key):
        raise TrialNotFound
    return key
