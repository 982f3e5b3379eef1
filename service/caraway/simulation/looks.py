"""Simulated trials under their monitoring plan. A look changes no allocation, so it is cut from the whole trial."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from caraway.design import Design
from caraway.design.monitoring import needed_for
from caraway.simulation.estimands import Estimands
from caraway.simulation.runner import NEVER, Inputs, follow_up_at
from caraway.simulation.scenario import Scenario
from caraway.stats.inference.boundaries import Looks, Taken
from caraway.stats.inference.stagewise import Outcomes
from caraway.stats.inference.statistics import Evidence
from caraway.stats.linalg import Array

ENDINGS = ("benefit", "harm", "futility", "no_crossing")


class Seen(NamedTuple):
    """B trials at one look, or with a first axis at each of L."""

    reached: Array  # (B,)
    enrolled: Array
    #: How many looks came before it.
    after: Array
    fraction: Array
    efficacy: Array
    futility: Array
    #: On the scale where larger is better, (B, K − 1).
    z: Array
    #: Of the tested effect: the estimate less the truth, and its standard error.
    error: Array
    std_error: Array


class _Course:
    """The order in which finished trials learnt what they know: of an added `arm`, or else of the first arms."""

    def __init__(
        self, scenario: Scenario, design: Design, final: Evidence, inputs: Inputs, truth: Estimands, arm: str | None
    ) -> None:
        self.scenario = scenario
        self.design = design
        self.final = final
        self.inputs = inputs
        self.truth = truth
        self.own = design.plan_of(arm)
        self.columns = design.compared_in(arm)
        cohort = final.cohort
        arrival = inputs.arrival
        self.complete = arrival + cohort.y * scenario.accrual if scenario.accrual else arrival
        self.order = np.argsort(self.complete, axis=1, kind="stable")
        gained = (arrival != NEVER) * (cohort.extra if design.censored else 1)
        gained = gained * cohort.concurrent(design.arms.index(arm)) if arm else gained
        self.information = np.take_along_axis(gained, self.order, axis=1).cumsum(axis=1)
        self.planned = self.own.planned_information or cohort.size - sum(
            each.after for each in design.added_arms or () if each.name == arm
        )
        self.interim: Looks = ()

    def _at(self, needed: int) -> tuple[Array, Evidence]:
        """The patients enrolled and the evidence when so much was known, or at the end if it never was."""
        cohort = self.final.cohort
        arrival = self.inputs.arrival
        accrual = self.scenario.accrual
        reached = self.information[:, -1:] >= needed
        n = cohort.size
        last = np.where(reached, (self.information >= needed).argmax(axis=1)[:, None], n - 1)
        moment = np.where(
            reached, np.take_along_axis(self.complete, np.take_along_axis(self.order, last, 1), 1), np.inf
        )
        enrolled = np.minimum(moment, n - 1).astype(int) + 1
        known = {"responded": cohort.responded & (np.argsort(self.order, axis=1) <= last)}
        if accrual:
            y, event = follow_up_at(moment, accrual, arrival, cohort.y, cohort.extra)
            responded = cohort.responded & (arrival < moment)
            known = {"responded": responded, "y": np.where(responded, y, 1.0), "extra": event}
        then = cohort.seen_with(chance=cohort.chance * (np.arange(n) < enrolled)[:, :, None], **known)
        return enrolled[:, 0], self.design.evidence(then)

    def _findings(self, evidence: Evidence) -> tuple[Array, Array, Array]:
        design = self.design
        statistic = self.design.monitoring.statistic
        effect = evidence.tested_effect(statistic, design.null)
        truth = self.truth.tested(design, evidence, self.inputs.shift)
        found = design.direction * evidence.z(statistic, design.null), effect.estimate - truth, effect.std_error
        z, error, std_error = (each[:, self.columns] for each in found)
        return z, error, std_error

    def looks(self) -> Iterator[Seen]:
        plan = self.own.boundaries
        total = self.information[:, -1]
        size = len(self.information)
        taken = np.zeros(size, int)
        for fraction in self.scenario.schedule(self.design):
            needed = needed_for(fraction, self.planned)
            # In a very small trial, two planned looks may fall on one response.
            new = needed < self.planned and not (self.interim and needed / self.planned <= self.interim[-1].fraction)
            look = plan.look(self.interim, needed / self.planned, False) if new else Taken(1.0, np.inf)
            self.interim += (look,) * new
            reached = new & (total >= needed)
            (enrolled, evidence) = self._at(needed)
            yield Seen._make((reached, enrolled, taken, *np.outer(look, np.ones(size)), *self._findings(evidence)))
            taken = taken + reached
        enrolled = np.full(size, self.final.cohort.size)
        evidence = self.final
        if self.design.censored and self.design.monitoring.looks is not None:
            (enrolled, evidence) = self._at(self.planned)
            total = np.minimum(total, self.planned)
        ends = zip(taken, np.maximum(total, 1) / self.planned, strict=True)
        last = np.array([plan.look(self.interim[:count], float(fraction), True) for count, fraction in ends])
        yield Seen._make((np.ones(size, bool), enrolled, taken, *last.T, *self._findings(evidence)))


@np.errstate(all="ignore")
def follow_plan(
    scenario: Scenario, design: Design, final: Evidence, inputs: Inputs, truth: Estimands
) -> dict[str, Array]:
    """An added arm has a plan of its own, so it has a part only in the measures by arm."""
    first, *added = (
        _follow(_Course(scenario, design, final, inputs, truth, arm))
        for arm in (None, *design.arms[len(design.first_arms) :])
    )
    return first[0] | {name: np.hstack([each[1][name] for each in (first, *added)]) for name in first[1]}


def _follow(course: _Course) -> tuple[dict[str, Array], dict[str, Array]]:
    """Measures of the trial, and by arm.

    A trial stops once any arm has crossed, or every arm has been found futile. A futile arm is tested no more.
    """
    scenario = course.scenario
    design = course.own
    seen = Seen(*map(np.array, zip(*course.looks(), strict=True)))
    z = np.where(seen.reached[:, :, None], seen.z, np.nan)
    efficacy = seen.efficacy[:, :, None]
    benefit = z >= efficacy
    harm = (z <= -efficacy) & (design.monitoring.sides != 1)
    futile = np.logical_or.accumulate((z <= seen.futility[:, :, None]) & ~benefit & ~harm)
    crossed = (benefit | harm) & ~futile
    ends = np.asarray(crossed.any(axis=2) | futile.all(axis=2))
    ends[-1] = True
    stop = ends.argmax(axis=0)
    trials = np.arange(ends.shape[1])
    at_stop = Seen(*(each[stop, trials] for each in seen))
    won = crossed[stop, trials]
    early = stop < len(ends) - 1
    ending = np.select([(won & (at_stop.z > 0)).any(axis=1), won.any(axis=1), early], [0, 1, 2], 3)
    # Designs share one table's columns, however many looks each has.
    places = np.arange(max(len(scenario.schedule(each)) for each in scenario.designs) + 1)
    stopped = np.where(places < len(ends), stop[:, None] == places, np.nan)
    return {
        "crossed_at_look": stopped * (ending < 2)[:, None],
        "crossed": ending < 2,
        "sample_size": at_stop.enrolled,
        "futile_at_look": stopped * (ending == 2)[:, None],
        "crossed_ignoring_futility": (benefit | harm).any(axis=(0, 2)),
        **{f"ended_in_{name}": ending == index for index, name in enumerate(ENDINGS)},
    }, {"arm_crossed": won, **_estimates(design, course.interim, at_stop, won & early[:, None])}


def _estimates(design: Design, interim: Looks, seen: Seen, crossed_early: Array) -> dict[str, Array]:
    """As a final look at the moment of stopping would give them."""
    plan = design.boundaries
    shift = np.empty_like(seen.z)
    tail = np.empty_like(seen.z)
    # A final look on no new information takes the last look's place.
    after = np.minimum(seen.after, np.searchsorted([each.fraction for each in interim], seen.fraction))
    for count in np.unique(after):
        own = after == count
        outcomes = Outcomes(plan.stages(interim[:count]), seen.z[own], seen.fraction[own, None])
        shift[own] = outcomes.correction(0.5)
        tail[own] = outcomes.tail(seen.z[own] - design.direction * seen.error[own] / seen.std_error[own])
    adjusted = seen.error + design.direction * shift * seen.std_error
    return {
        "stopping_error": seen.error,
        "adjusted_error": adjusted,
        "early_error": np.where(crossed_early, seen.error, np.nan),
        "early_adjusted_error": np.where(crossed_early, adjusted, np.nan),
        "stopping_too_high": np.heaviside(seen.error, 0.5),
        "adjusted_too_high": np.heaviside(adjusted, 0.5),
        "adjusted_covered": np.heaviside(np.minimum(tail, 1 - tail) - plan.alpha, 1),
    }
