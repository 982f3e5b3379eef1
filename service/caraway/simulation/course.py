"""What a finished trial's looks saw and decided. Each is cut from the whole trial, as it stood at that moment."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from caraway.design import Design
from caraway.design.hypotheses import LookSeries
from caraway.design.monitoring import needed_for
from caraway.simulation.estimands import Estimands
from caraway.simulation.inputs import Inputs, planned_stops
from caraway.simulation.timeline import Timeline
from caraway.stats.inference.boundaries import Looks
from caraway.stats.inference.family import History, look_at
from caraway.stats.inference.statistics import Evidence
from caraway.stats.linalg import Array


class Seen(NamedTuple):
    """B trials at one look, or with a first axis at each of L."""

    enrolled: Array  # (B,)
    fraction: Array
    #: The rest are for each hypothesis, (B, H). z is NaN in a trial that does not take the look.
    own_fractions: Array
    z: Array
    estimate: Array
    #: Of the tested effect: the estimate less the truth, and its standard error.
    error: Array
    std_error: Array
    #: The m by which z and its intervals allow for the tails.
    tail_size: Array


class Found(NamedTuple):
    """What B trials' L looks decide. Each is (L, B), but for `decision`, which is (L, B, H)."""

    decision: Array
    #: Whether a crossing or futility has settled the hypothesis, at this look or before, (L, B, H).
    settled: Array
    #: Bit l is set if the trial took planned look l before this one.
    history: Array
    #: Places among the arms, or NO_ARM.
    best: Array
    worst: Array


class Moment(NamedTuple):
    """Each (B, 1)."""

    time: Array
    enrolled: Array
    #: The place of the last response, in the order in which they settle.
    last: Array


class Course:
    """The order in which finished trials learnt what they know, and one series of looks along the way.

    `size` (B,) is how many patients each enrolled, if no look ended it.
    """

    def __init__(
        self, design: Design, series: LookSeries, final: Evidence, size: Array, inputs: Inputs, truth: Estimands
    ) -> None:
        scenario = inputs.population.scenario
        self.scenario = scenario
        self.design = design
        self.series = series
        self.final = final
        self.size = size
        self.inputs = inputs
        self.truth = truth
        cohort = final.cohort
        self.timeline = Timeline(design, inputs, cohort)
        self.order = np.argsort(self.timeline.settled, axis=1, kind="stable")
        self.information = np.take_along_axis(series.information_by_patient(cohort), self.order, axis=1).cumsum(axis=1)
        self.planned = series.planned_information or cohort.size - series.opened_after
        #: The responses or events at which each interim look falls.
        self.needed = [needed_for(fraction, self.planned) for fraction in scenario.schedule(design)]
        #: Which hypotheses are of a subgroup, (H,).
        self.in_subgroup = np.array([question.subgroup is not None for question in series.questions])

    def when(self, needed: int) -> Moment:
        """When so much information has settled, or at the end if it never does."""
        reached = self.information[:, -1:] >= needed
        last = np.where(reached, (self.information >= needed).argmax(axis=1)[:, None], self.final.cohort.size - 1)
        last_patient = np.take_along_axis(self.order, last, axis=1)
        moment = np.where(reached, np.take_along_axis(self.timeline.settled, last_patient, axis=1), np.inf)
        return Moment(moment, np.minimum(moment, self.size[:, None] - 1).astype(int) + 1, last)

    def at(self, needed: int) -> tuple[Array, Evidence]:
        """The patients enrolled by then, and the evidence."""
        moment, enrolled, last = self.when(needed)
        then = self.timeline.counted(moment, enrolled)
        if not self.timeline.accrual:
            # Several responses may come at one moment, and the look does not wait for the rest of them.
            then = then.seen_with(responded=then.responded & (np.argsort(self.order, axis=1) <= last))
        return enrolled[:, 0], self.design.evidence(then, start=self.final.fitted.fit_at_hand)

    def _see(self, enrolled: Array, evidence: Evidence, due: Array, fraction: Array) -> Seen:
        design = self.design
        statistic = design.monitoring.statistic
        evidence = evidence.about(self.series.questions)
        z, estimate = evidence.findings(statistic, design.null)
        effect = evidence.tested_effect(statistic, design.null)
        own_fractions = np.broadcast_to(fraction[:, None], z.shape)
        if design.subgroups:
            own_fractions = self.series.own_fractions(evidence.cohort, self.planned)
        return Seen(
            enrolled=enrolled,
            fraction=fraction,
            own_fractions=own_fractions,
            z=np.where(due[:, None], z, np.nan),
            estimate=estimate,
            error=effect.estimate - self.truth.tested(design, evidence, self.inputs.shift),
            std_error=effect.std_error,
            tail_size=evidence.tail_sizes(statistic),
        )

    @cached_property
    def seen(self) -> Seen:
        """At each planned look, whatever the earlier ones decided."""
        total = self.information[:, -1]
        trials = len(total)
        looks = []
        for place, needed in enumerate(self.needed):
            # In a very small trial, two planned looks may fall on one response.
            is_new = needed < self.planned and needed not in self.needed[:place]
            due = is_new & (total >= needed)
            looks.append(self._see(*self.at(needed), due, np.full(trials, needed / self.planned)))
        enrolled = self.size
        evidence = self.final
        # With a plan, a trial that counts events ends when it has them all.
        if self.series.outcome.information_unit == "events" and self.design.monitoring.looks is not None:
            enrolled, evidence = self.at(self.planned)
            total = np.minimum(total, self.planned)
        looks.append(self._see(enrolled, evidence, np.ones(trials, bool), np.maximum(total, 1) / self.planned))
        return Seen(*map(np.array, zip(*looks, strict=True)))

    def decide(self, obeyed: bool) -> Found:
        """If the looks are `obeyed`, an arm stops in a subgroup once settled there, and its test in everyone ends."""
        design = self.design
        family = self.series.family(design.claim, design.has_control)
        looks, trials, hypotheses = self.seen.z.shape
        history = History.empty(trials, hypotheses)
        taken = np.zeros(trials, int)
        settled = np.zeros((trials, hypotheses), bool)
        found = []
        for place, columns in enumerate(zip(*self.seen, strict=True)):
            seen = Seen(*columns)
            retired = self._retired(seen.enrolled, settled & obeyed)
            final = place == looks - 1
            look = look_at(family, history, seen.z, seen.estimate, seen.fraction, seen.own_fractions, final, retired)
            settled = settled | look.crossed | (look.decision == "futile")
            found.append(Found(look.decision, settled, taken, look.best, look.worst))
            history = look.history
            taken = taken | look.taken.astype(int) << place
        return Found(*map(np.array, zip(*found, strict=True)))

    def _retired(self, enrolled: Array, settled: Array) -> Array:
        """The tests in everyone (B, H) of which an arm has stopped in some subgroup, by a look or by the scenario."""
        sides = np.array([question.sides for question in self.series.questions])  # (H, 2)
        first_planned_stop = planned_stops(self.scenario).min(axis=0)[sides].min(axis=1)
        same_arm = sides[:, 1, None] == sides[:, 1]
        by_a_look = (settled & self.in_subgroup) @ same_arm
        return ~self.in_subgroup & (by_a_look | (first_planned_stop < enrolled[:, None]))

    def looks_in(self, history: int) -> Looks:
        """The interim looks that a trial with this history has taken, if its hypotheses share their boundaries."""
        looks: Looks = ()
        for place, needed in enumerate(self.needed):
            if history >> place & 1:
                looks += (self.series.boundaries.look(looks, needed / self.planned, False),)
        return looks
