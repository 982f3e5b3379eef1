"""What a scenario may say of the data as they arrive. Each fault is a field, and what is wrong with it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from caraway.design import Categorical, Design
from caraway.design.fields import listing
from caraway.errors import Invalid
from caraway.simulation.conditions import Case

if TYPE_CHECKING:
    from caraway.simulation.scenario import Scenario

Faults = Iterator[tuple[str, str]]


def faults(scenario: "Scenario") -> Faults:
    for checks in (_of_outcomes, _of_the_calendar, _of_delays, _of_loss, _of_late_covariates):
        yield from checks(scenario)


def check_rate(scenario: "Scenario") -> None:
    """A plan needs no rate of enrolment, but a simulated look must know whose days have passed."""
    for design in scenario.designs:
        reads_early = scenario.schedule(design) or scenario.read_every
        for setting in ("window_days", "visit_gap_days"):
            if getattr(design.response, setting) and reads_early and not scenario.daily_rate:
                message = f"is required, to turn the {setting} of design {design.id} into patients"
                raise Invalid.field("patients_per_day", message)


def _strangers(field: str, arms: Iterable[str], design: Design) -> Faults:
    for arm in arms:
        if arm not in design.arms:
            yield f"{field}.{arm}", f"is not an arm; the design has: {listing(design.arms)}"


def _of_cases(field: str, cases: Sequence[Case], design: Design) -> Faults:
    for index, case in enumerate(cases):
        if case.arm is not None and case.arm not in design.arms:
            yield f"{field}.{index}.arm", f"is not an arm; the design has: {listing(design.arms)}"


def _of_outcomes(scenario: "Scenario") -> Faults:
    names = scenario.design.outcome_names
    for name, world in scenario.outcomes.items():
        if name not in names:
            yield f"outcomes.{name}", f"is not one of the design's further outcomes: {listing(names) or 'it has none'}"
        outcome = scenario.design.outcome(name)
        if world.correlation and scenario.resampled:
            yield f"outcomes.{name}.correlation", "must be left out, as the table's patients have their own responses"
        if scenario.daily_rate and outcome.kind.has_follow_ups and not outcome.days_in_unit:
            place = f"design.outcomes.{names.index(name)}.unit"
            yield place, "must be days, weeks, months or years, for its times to follow the scenario's calendar"


def _of_the_calendar(scenario: "Scenario") -> Faults:
    response = scenario.design.response
    if scenario.patients_per_day and scenario.accrual:
        yield "patients_per_day", "must be left out with accrual, which is the same rate in other units"
    if scenario.patients_per_day and response.kind.has_follow_ups and not response.days_in_unit:
        yield "patients_per_day", "needs the response's unit to be days, weeks, months or years; or give accrual"
    if scenario.visit_days and not response.kind.has_follow_ups:
        yield "visit_days", f"is not used by {response.family}"
    if scenario.visit_days and not scenario.daily_rate:
        yield "visit_days", "needs patients_per_day, and a unit of days, weeks, months or years"
    yield from _strangers("visit_days", scenario.visit_days, scenario.design)


def _of_delays(scenario: "Scenario") -> Faults:
    yield from _of_cases("delay_if", scenario.delay_if, scenario.design)
    for index, case in enumerate(scenario.delay_if):
        if scenario.design.response.kind.has_follow_ups and (case.at_least, case.below) != (None, None):
            yield f"delay_if.{index}", "may go only by the arm for censored times; visit_days delays the survivors"


def _of_loss(scenario: "Scenario") -> Faults:
    design = scenario.design
    yield from _strangers("loss", scenario.loss, design)
    for arm, coefficients in scenario.loss.items():
        for term in coefficients.keys() - set(design.terms):
            yield f"loss.{arm}.{term}", f"is not a term; the design has: {listing(design.terms)}"


def _of_late_covariates(scenario: "Scenario") -> Faults:
    design = scenario.design
    covariates = {covariate.name: covariate for covariate in design.covariates}
    for name in scenario.unknown:
        covariate = covariates.get(name)
        if isinstance(covariate, Categorical):
            if name not in scenario.filled_in:
                yield f"unknown.{name}", "is not a covariate with an if_missing; a categorical one needs filled_in"
        elif covariate is None or covariate.if_missing is None:
            yield f"unknown.{name}", "is not a covariate with an if_missing"
    for name, filled in scenario.filled_in.items():
        field = f"filled_in.{name}"
        if name not in scenario.unknown:
            yield field, "must be one of the covariates in unknown, which gives the share who enrol without it"
        covariate = covariates[name]
        if not isinstance(covariate, Categorical):
            if filled.until_then is not None:
                yield f"{field}.until_then", "is not used by a continuous covariate, whose if_missing stands in"
        elif filled.until_then not in covariate.levels:
            yield f"{field}.until_then", f"must be the level that means not known, of: {listing(covariate.levels)}"
        if any(name in subgroup.where for subgroup in design.subgroups or ()):
            yield field, "cannot be simulated for a covariate that defines subgroups"
        yield from _of_cases(f"{field}.shares", filled.shares, design)
    if scenario.adjust_for == "corrected" and not scenario.unknown:
        yield "adjust_for", "changes nothing, as no covariate is unknown at enrolment"
