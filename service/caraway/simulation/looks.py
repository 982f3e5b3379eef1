"""Simulated trials under their monitoring plan. A look changes no allocation, so it is cut from the whole trial."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from caraway.design import Design
from caraway.design.hypotheses import LookSeries
from caraway.design.monitoring import needed_for
from caraway.simulation.estimands import Estimands
from caraway.simulation.runner import Inputs, follow_up_at
from caraway.simulation.scenario import Scenario
from caraway.stats.inference import tails
from caraway.stats.inference.boundaries import Looks, Taken
from caraway.stats.inference.decisions import can_be_taken, decide
from caraway.stats.inference.stagewise import StoppedTrials
from caraway.stats.inference.statistics import Evidence
from caraway.stats.linalg import Array

#: The endings that are crossings, with the decisions that make them. With several arms, the first that applies counts.
CROSSINGS = {"benefit": ("arm_better", "non_inferior"), "harm": ("arm_worse",), "arms_differ": ("arms_differ",)}
ENDINGS = (*CROSSINGS, "futility", "no_crossing")

Measures = dict[str, Array]


class Seen(NamedTuple):
    """B trials at one look, or with a first axis at each of L."""

    enrolled: Array  # (B,)
    #: Bit l is set if the trial took planned look l before this one.
    history: Array
    fraction: Array
    #: For each hypothesis, (B, H). `not_estimable` in a trial that does not take the look.
    decision: Array
    #: z on the scale where larger is better.
    benefit: Array
    #: Of the tested effect: the estimate less the truth, and its standard error.
    error: Array
    std_error: Array
    #: The m by which z and its intervals allow for the tails.
    tail_size: Array


class _Course:
    """The order in which finished trials learnt what they know, and one series of looks along the way."""

    def __init__(
        self, scenario: Scenario, design: Design, series: LookSeries, final: Evidence, inputs: Inputs, truth: Estimands
    ) -> None:
        self.scenario = scenario
        self.design = design
        self.series = series
        self.final = final
        self.inputs = inputs
        self.truth = truth
        cohort = final.cohort
        #: When each response is whole, counted in patients enrolled.
        self.complete = inputs.arrival + cohort.y * scenario.accrual if scenario.accrual else inputs.arrival
        self.order = np.argsort(self.complete, axis=1, kind="stable")
        self.information = np.take_along_axis(series.information_by_patient(cohort), self.order, axis=1).cumsum(axis=1)
        self.planned = series.planned_information or cohort.size - series.opened_after
        #: The responses or events at which each interim look falls.
        self.needed = [needed_for(fraction, self.planned) for fraction in scenario.schedule(design)]

    def _at(self, needed: int) -> tuple[Array, Evidence]:
        """The patients enrolled and the evidence when so much was known, or at the end if it never was."""
        cohort = self.final.cohort
        arrival = self.inputs.arrival
        accrual = self.scenario.accrual
        n = cohort.size
        reached = self.information[:, -1:] >= needed
        last = np.where(reached, (self.information >= needed).argmax(axis=1)[:, None], n - 1)
        last_patient = np.take_along_axis(self.order, last, axis=1)
        moment = np.where(reached, np.take_along_axis(self.complete, last_patient, axis=1), np.inf)
        enrolled = np.minimum(moment, n - 1).astype(int) + 1
        chance = cohort.chance * (np.arange(n) < enrolled)[:, :, None]
        if accrual:
            y, event = follow_up_at(moment, accrual, arrival, cohort.y, cohort.extra)
            responded = cohort.responded & (arrival < moment)
            then = cohort.seen_with(chance=chance, responded=responded, y=np.where(responded, y, 1.0), extra=event)
        else:
            responded = cohort.responded & (np.argsort(self.order, axis=1) <= last)
            then = cohort.seen_with(chance=chance, responded=responded)
        return enrolled[:, 0], self.design.evidence(then)

    def looks_in(self, history: int) -> Looks:
        """The interim looks that a trial with this history has taken."""
        looks: Looks = ()
        for place, needed in enumerate(self.needed):
            if history >> place & 1:
                looks += (self.series.boundaries.look(looks, needed / self.planned, False),)
        return looks

    def _boundaries(self, history: Array, fraction: Array, final: bool) -> Array:
        """A `Taken` for each trial, (B, 3). It is worked out once for trials that are alike."""
        cases, case_of = np.unique(np.column_stack([history, fraction]), axis=0, return_inverse=True)
        plan = self.series.boundaries
        looks = [plan.look(self.looks_in(int(earlier)), now, final) for earlier, now in cases.tolist()]
        return np.reshape(looks, (-1, len(Taken._fields)))[case_of.ravel()]

    def _look(
        self, enrolled: Array, evidence: Evidence, due: Array, history: Array, fraction: Array, final: bool
    ) -> tuple[Seen, Array]:
        """A look in the trials in which it is `due`, and which of them could take it."""
        design = self.design
        statistic = design.monitoring.statistic
        evidence = evidence.about(self.series.questions)
        z, estimate = evidence.findings(statistic, design.null)
        z = np.where(due[:, None], z, np.nan)
        taken = can_be_taken(z)
        boundaries = np.full((len(z), len(Taken._fields)), np.nan)
        boundaries[taken] = self._boundaries(history[taken], fraction[taken], final)
        _, efficacy, futility = boundaries.T[:, :, None]
        decision = decide(design.claim, z, estimate, efficacy, futility, final).decision
        effect = evidence.tested_effect(statistic, design.null)
        error = effect.estimate - self.truth.tested(design, evidence, self.inputs.shift)
        std_error = effect.std_error
        tail_size = evidence.tail_sizes(statistic)
        return Seen(enrolled, history, fraction, decision, design.direction * z, error, std_error, tail_size), taken

    def looks(self) -> Iterator[Seen]:
        """Each planned look, whatever the earlier ones decided."""
        total = self.information[:, -1]
        trials = len(total)
        history = np.zeros(trials, int)
        for place, needed in enumerate(self.needed):
            # In a very small trial, two planned looks may fall on one response.
            is_new = needed < self.planned and needed not in self.needed[:place]
            due = is_new & (total >= needed)
            seen, taken = self._look(*self._at(needed), due, history, np.full(trials, needed / self.planned), False)
            yield seen
            history = history | taken.astype(int) << place
        enrolled = np.full(trials, self.final.cohort.size)
        evidence = self.final
        # With a plan, a trial that counts events ends when it has them all.
        if self.series.outcome.information_unit == "events" and self.design.monitoring.looks is not None:
            enrolled, evidence = self._at(self.planned)
            total = np.minimum(total, self.planned)
        fraction = np.maximum(total, 1) / self.planned
        seen, _ = self._look(enrolled, evidence, np.ones(trials, bool), history, fraction, True)
        yield seen


@np.errstate(all="ignore")
def follow_plan(scenario: Scenario, design: Design, final: Evidence, inputs: Inputs, truth: Estimands) -> Measures:
    """An added arm has looks of its own, so it has a part only in the measures by arm."""
    courses = [_Course(scenario, design, series, final, inputs, truth) for series in design.look_series]
    of_trial, by_arm = zip(*map(_follow, courses), strict=True)
    return of_trial[0] | {name: np.hstack([measures[name] for measures in by_arm]) for name in by_arm[0]}


def _follow(course: _Course) -> tuple[Measures, Measures]:
    """Measures of the trial, and by arm.

    A trial stops once any arm has crossed, or every arm has been found futile. A futile arm is tested no more.
    """
    seen = Seen(*map(np.array, zip(*course.looks(), strict=True)))
    looks, trials = seen.enrolled.shape
    crossings = np.array([np.isin(seen.decision, decisions) for decisions in CROSSINGS.values()])  # (3, L, B, H)
    given_up = np.logical_or.accumulate(seen.decision == "futile")
    heeded = crossings & ~given_up
    ends = np.asarray(heeded.any(axis=(0, 3)) | given_up.all(axis=2))
    ends[-1] = True
    stop = ends.argmax(axis=0)
    early = stop < looks - 1

    at_stop = Seen(*(values[stop, np.arange(trials)] for values in seen))
    crossings_at_stop = heeded[:, stop, np.arange(trials)]
    arm_crossed = crossings_at_stop.any(axis=0)
    crossed = arm_crossed.any(axis=1)
    ending = np.select([*crossings_at_stop.any(axis=2), early], [*CROSSINGS, "futility"], "no_crossing")

    # Designs share one table's columns, however many looks each has.
    scenario = course.scenario
    places = np.arange(max(len(scenario.schedule(design)) for design in scenario.designs) + 1)
    stopped_at = np.where(places < looks, stop[:, None] == places, np.nan)
    of_trial = {
        "crossed_at_look": stopped_at * crossed[:, None],
        "crossed": crossed,
        "sample_size": at_stop.enrolled,
        "futile_at_look": stopped_at * (ending == "futility")[:, None],
        "crossed_ignoring_futility": crossings.any(axis=(0, 1, 3)),
        **{f"ended_in_{name}": ending == name for name in ENDINGS},
    }
    return of_trial, {"arm_crossed": arm_crossed, **_estimates(course, at_stop, arm_crossed & early[:, None])}


def _estimates(course: _Course, seen: Seen, crossed_early: Array) -> Measures:
    """As a final look at the moment of stopping would give them.

    With a margin for the hazard ratio, Cox's standard error stands in for inverting the score test.
    """
    plan = course.series.boundaries
    direction = course.design.direction
    # A final look on no new information takes the last look's place.
    places_before = np.searchsorted(np.divide(course.needed, course.planned), seen.fraction)
    histories = seen.history & ((1 << places_before) - 1)
    correction = np.empty_like(seen.benefit)
    tail = np.empty_like(seen.benefit)
    z_at_truth = tails.tempered(direction * seen.error / seen.std_error, seen.tail_size)
    for history in np.unique(histories):
        alike = histories == history
        benefit = seen.benefit[alike]
        outcomes = StoppedTrials(plan.stages(course.looks_in(history)), benefit, seen.fraction[alike, None])
        correction[alike] = outcomes.correction(0.5)
        tail[alike] = outcomes.tail(benefit - z_at_truth[alike])
    adjusted = seen.error + direction * tails.reach(correction, seen.tail_size) * seen.std_error
    return {
        "stopping_error": seen.error,
        "adjusted_error": adjusted,
        "early_error": np.where(crossed_early, seen.error, np.nan),
        "early_adjusted_error": np.where(crossed_early, adjusted, np.nan),
        "stopping_too_high": np.heaviside(seen.error, 0.5),
        "adjusted_too_high": np.heaviside(adjusted, 0.5),
        "adjusted_covered": np.heaviside(np.minimum(tail, 1 - tail) - plan.alpha, 1),
    }
