"""Simulated trials that do as their looks say. docs/reference/scenarios.md tells what each decision stops."""

from typing import NamedTuple

import numpy as np

from caraway.design import Design
from caraway.design.hypotheses import Hypothesis
from caraway.simulation.course import Course, Found, Seen
from caraway.simulation.estimands import Estimands
from caraway.simulation.inputs import NEVER, Inputs, enrolment_ends
from caraway.simulation.scenario import Scenario
from caraway.stats.inference import tails
from caraway.stats.inference.family import NO_ARM
from caraway.stats.inference.stagewise import StoppedTrials
from caraway.stats.inference.statistics import Evidence
from caraway.stats.linalg import Array

#: The endings that are crossings, with the decisions that make them. With several arms, the first that applies counts.
CROSSINGS = {"benefit": ("arm_better", "non_inferior"), "harm": ("arm_worse",), "arms_differ": ("arms_differ",)}
ENDINGS = (*CROSSINGS, "futility", "no_crossing")
#: The measures that have a column for each of `every_hypothesis`.
BY_HYPOTHESIS = (
    *("arm_crossed", "stopping_error", "adjusted_error", "early_error", "early_adjusted_error"),
    *("stopping_too_high", "adjusted_too_high", "adjusted_covered", "crossed_for_benefit", "found_futile"),
)

Measures = dict[str, Array]


def every_hypothesis(scenario: Scenario) -> list[Hypothesis]:
    """Designs share one table's columns. Theirs differ only in whether they have the tests in everyone."""
    return max((design.hypotheses for design in scenario.designs), key=len)


def columns_of(scenario: Scenario, design: Design) -> list[int]:
    """Where a design's hypotheses are among `every_hypothesis`."""
    questions = [hypothesis.question for hypothesis in every_hypothesis(scenario)]
    return [questions.index(hypothesis.question) for hypothesis in design.hypotheses]


def has_adjusted_estimates(design: Design) -> bool:
    """Not with subgroups, where each trial has boundaries of its own, nor with no control, where no pair ends it."""
    return design.has_control and not design.subgroups


class Followed(NamedTuple):
    measures: Measures
    #: Those that the looks call for while some series of them goes on, as `Inputs.stops`.
    stops: Array


class Monitored:
    """B finished trials under their plan. An added arm has looks of its own, and no part in how the trial ends."""

    def __init__(self, design: Design, final: Evidence, inputs: Inputs, truth: Estimands) -> None:
        self.design = design
        self.inputs = inputs
        self.scenario = inputs.population.scenario
        cohort = final.cohort
        size = enrolment_ends(design, inputs)
        if (size < cohort.size).any():
            enrolled = np.arange(cohort.size) < size[:, None]
            chance = cohort.chance * enrolled[:, :, None]
            final = design.evidence(cohort.seen_with(chance=chance, responded=cohort.responded & enrolled))
        self.is_null = np.array([truth.is_null(design, hypothesis.question) for hypothesis in design.hypotheses])
        self.courses = [Course(design, series, final, size, inputs, truth) for series in design.look_series]
        self.found = [course.decide(obeyed=True) for course in self.courses]

    def ignoring_futility(self) -> Measures:
        """Of trials in which no look stops anything, and every hypothesis is tested at every look."""
        found = self.found
        if self.design.subgroups and self.design.monitoring.everyone:
            found = [course.decide(obeyed=False) for course in self.courses]
        crossed = [np.asarray(_crossings(series).any(axis=(0, 1))) for series in found]
        return {
            "crossed_ignoring_futility": np.any(crossed[0], axis=1),
            "familywise_error_ignoring_futility": (np.hstack(crossed) & self.is_null).any(axis=1),
        }

    def obeyed(self) -> Followed:
        """It is true of a trial up to the first stop that it was not run with."""
        conducts = [_Conduct(course, found) for course, found in zip(self.courses, self.found, strict=True)]
        by_series = [conduct.by_hypothesis() for conduct in conducts]
        by_hypothesis = {name: np.hstack([measures[name] for measures in by_series]) for name in BY_HYPOTHESIS}
        measures = conducts[0].of_trial()
        measures["familywise_error"] = (by_hypothesis["arm_crossed"] & self.is_null).any(axis=1)
        shape = (len(self.inputs.draw), len(every_hypothesis(self.scenario)))
        for name, values in by_hypothesis.items():
            measures[name] = np.full(shape, np.nan)
            measures[name][:, columns_of(self.scenario, self.design)] = values
        stops = np.min([conduct.stops() for conduct in conducts], axis=0)
        last_size = np.max([conduct.sample_size for conduct in conducts], axis=0)
        return Followed(measures, np.where(stops < last_size[:, None, None], stops, NEVER))


def _crossings(found: Found) -> Array:
    """For each of `CROSSINGS`, (3, L, B, H)."""
    return np.array([np.isin(found.decision, decisions) for decisions in CROSSINGS.values()])


class _Conduct:
    """What a committee makes of one series of looks. Only the first crossing or futility of a hypothesis counts."""

    def __init__(self, course: Course, found: Found) -> None:
        self.course = course
        self.design = course.design
        self.found = found
        looks, trials = found.best.shape
        self.trials = np.arange(trials)
        is_new = np.diff(found.settled, axis=0, prepend=False)
        crossings = _crossings(found) & is_new
        if not self.design.has_control:
            ends = found.best != NO_ARM
        elif self.design.subgroups:
            ends = found.settled[:, :, course.in_subgroup].all(axis=2)
        else:
            ends = crossings.any(axis=(0, 3)) | found.settled.all(axis=2)
        ends[-1] = True
        #: The look at which each trial ends, (B,), and whether it comes to each look, (L, B).
        self.stop = ends.argmax(axis=0)
        self.reached = np.arange(looks)[:, None] <= self.stop
        self.sample_size = course.seen.enrolled[self.stop, self.trials]
        #: The look that settles each hypothesis, and the look that gives it up, as masks (L, B, H).
        self.settles = is_new & self.reached[:, :, None]
        self.gives_up = self.settles & (found.decision == "futile")
        #: For each of `CROSSINGS`, (3, B, H).
        self.crossed = (crossings & self.settles).any(axis=1)

    def of_trial(self) -> Measures:
        looks = len(self.reached)
        crossed = self.crossed.any(axis=(0, 2))
        if self.design.has_control:
            concluded = crossed
            early = self.stop < looks - 1
            ending = np.select([*self.crossed.any(axis=2), early], [*CROSSINGS, "futility"], "no_crossing")
        else:
            concluded = self.found.best[self.stop, self.trials] != NO_ARM
            ending = np.select([concluded, crossed], ["benefit", "arms_differ"], "no_crossing")

        # Designs share one table's columns, however many looks each has.
        scenario = self.course.scenario
        places = np.arange(max(len(scenario.schedule(design)) for design in scenario.designs) + 1)
        stopped_at = np.where(places < looks, self.stop[:, None] == places, np.nan)
        return {
            "crossed_at_look": stopped_at * concluded[:, None],
            "crossed": crossed,
            "sample_size": self.sample_size,
            "futile_at_look": stopped_at * (ending == "futility")[:, None],
            **{f"ended_in_{name}": ending == name for name in ENDINGS},
            **({} if self.design.has_control else self._ranking()),
        }

    def _ranking(self) -> Measures:
        """Whether some look calls each arm the best, and the worst, and whether one is called so wrongly."""
        arms = np.arange(len(self.design.arms))
        truly_best, truly_worst = self.course.truth.extremes(self.design)
        best = ((self.found.best[:, :, None] == arms) & self.reached[:, :, None]).any(axis=0)
        worst = ((self.found.worst[:, :, None] == arms) & self.reached[:, :, None]).any(axis=0)
        return {
            "called_best": best,
            "called_worst": worst,
            "wrong_best": (best & ~truly_best).any(axis=1),
            "wrong_worst": (worst & ~truly_worst).any(axis=1),
        }

    def stops(self) -> Array:
        """As `Inputs.stops`. An arm that has stopped in every subgroup stops for the patients in none."""
        course = self.course
        stopping = self.settles if self.design.subgroups else self.gives_up
        moments = np.where(stopping, course.seen.enrolled[:, :, None], NEVER).min(axis=0)
        stops = np.full_like(course.inputs.stops, NEVER)
        for question, moment in zip(course.series.questions, moments.T, strict=True):
            if question.subgroup is not None:
                stops[:, question.subgroup, question.arm] = moment
            elif not self.design.subgroups:
                stops[:, :, question.arm] = moment[:, None]
        if self.design.subgroups:
            stops[:, -1] = stops[:, :-1].max(axis=1)
        return stops

    def _last_tests(self) -> Array:
        """The look whose estimate stands for each hypothesis, (B, H). Without subgroups it is the trial's last."""
        last = np.broadcast_to(self.stop[:, None], self.crossed.shape[1:])
        if not self.design.subgroups:
            return last
        before_retiring = np.maximum((self.found.decision != "retired").sum(axis=0) - 1, 0)
        return np.where(self.settles.any(axis=0), self.settles.argmax(axis=0), np.minimum(last, before_retiring))

    def by_hypothesis(self) -> Measures:
        last_tests = self._last_tests()
        error = np.take_along_axis(self.course.seen.error, last_tests[None], axis=0)[0]
        crossed = self.crossed.any(axis=0)
        crossed_early = crossed & (last_tests < len(self.reached) - 1)
        adjusted, covered = self._adjusted()
        return {
            "arm_crossed": crossed,
            "stopping_error": error,
            "adjusted_error": adjusted,
            "early_error": np.where(crossed_early, error, np.nan),
            "early_adjusted_error": np.where(crossed_early, adjusted, np.nan),
            "stopping_too_high": np.heaviside(error, 0.5),
            "adjusted_too_high": np.heaviside(adjusted, 0.5),
            "adjusted_covered": covered,
            "crossed_for_benefit": self.crossed[0],
            "found_futile": self.gives_up.any(axis=0),
        }

    def _adjusted(self) -> tuple[Array, Array]:
        """The adjusted estimate's error and whether its interval covers, as a final look at stopping would give them.

        With a margin for the hazard ratio, Cox's standard error stands in for inverting the score test.
        """
        course = self.course
        seen = Seen(*(values[self.stop, self.trials] for values in course.seen))
        correction = np.full_like(seen.z, np.nan)
        tail = np.full_like(seen.z, np.nan)
        if not has_adjusted_estimates(self.design):
            return correction, tail
        plan = course.series.boundaries
        direction = self.design.direction
        # A final look on no new information takes the last look's place.
        places_before = np.searchsorted(np.divide(course.needed, course.planned), seen.fraction)
        histories = self.found.history[self.stop, self.trials] & ((1 << places_before) - 1)
        z_at_truth = tails.tempered(direction * seen.error / seen.std_error, seen.tail_size)
        for history in np.unique(histories):
            alike = histories == history
            benefit = direction * seen.z[alike]
            outcomes = StoppedTrials(plan.stages(course.looks_in(history)), benefit, seen.fraction[alike, None])
            correction[alike] = outcomes.correction(0.5)
            tail[alike] = outcomes.tail(benefit - z_at_truth[alike])
        adjusted = seen.error + direction * tails.reach(correction, seen.tail_size) * seen.std_error
        return adjusted, np.heaviside(np.minimum(tail, 1 - tail) - plan.alpha, 1)
