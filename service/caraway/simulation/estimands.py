"""The true values that simulated trials' estimates are held to."""

import copy

import numpy as np

from caraway.design import Design
from caraway.design.hypotheses import questions_of
from caraway.errors import Invalid
from caraway.simulation.expectations import Expectations
from caraway.simulation.outcomes import simulated_outcome
from caraway.simulation.population import DrawnPatients
from caraway.stats.cohort import Question
from caraway.stats.inference.design_based import ArmContrast
from caraway.stats.inference.statistics import Evidence
from caraway.stats.linalg import Array

#: Patients' effects cancel if their average is below this share of their average size. Quadrature leaves a little.
CANCELLED = 1e-3
#: A truth this near to the margin, as a share of it, was meant to lie on it.
AT_THE_MARGIN = 0.02
#: A subgroup with less of the patients could not fill a trial once the others have closed.
RAREST_SUBGROUP = 1e-3


def _within(world: Expectations, subgroup: int) -> Expectations:
    """The same world, with only a subgroup's patients."""
    members = world.points.subgroup == subgroup
    share = world.mass[members].sum()
    if share < RAREST_SUBGROUP:
        name = world.scenario.design.partition.names[subgroup]
        raise Invalid.field("covariates", f"must put at least {RAREST_SUBGROUP:.1%} of patients in the subgroup {name}")
    part = copy.copy(world)
    part.points = DrawnPatients(*(values[members] for values in world.points))
    part.mass = world.mass[members] / share
    part.means = world.means[members]
    return part


class _Patients:
    """Everyone, or a subgroup."""

    def __init__(self, world: Expectations) -> None:
        self.world = world
        self._outcome = simulated_outcome(world.truth)
        self.table = self._outcome.mean_table(world)
        shifts, weights = world.shifts()
        #: E μ_k over the covariates, the whole trial and all sites that could be, (K,).
        self.means = weights @ [world.mass @ world.truth.means(world.points.x, shift) for shift in shifts]

    def effect(self, question: Question) -> float:
        return float(self.means[question.arm] - self.means[question.comparator])

    def effects_cancel(self, question: Question) -> bool:
        world = self.world
        size = world.mass @ np.abs(world.means[:, question.arm] - world.means[:, question.comparator])
        return bool(abs(self.effect(question)) <= CANCELLED * size)

    def largest_gap(self, question: Question) -> float:
        """Between the two arms' η, in any of these patients."""
        eta = self.world.truth.predictors(self.world.points.x)
        return float(np.abs(eta[:, question.arm] - eta[:, question.comparator]).max())

    def log_hazard_ratio(self, question: Question) -> float:
        ratios = self._outcome.log_hazard_ratios(self.world, [question])
        assert ratios is not None
        return float(ratios[0])


class Estimands:
    """Differences between arms, averaged over the population's covariates and not over one trial's."""

    @np.errstate(all="ignore")
    def __init__(self, world: Expectations) -> None:
        scenario = world.scenario
        design = scenario.design
        self._outcome = simulated_outcome(world.truth)
        self._compares_hazards = design.response.kind.compares_hazards
        # Restricted means vary with each trial's horizon, and any mean with its patients' times and sites.
        self._vary_by_trial = self._compares_hazards or bool(scenario.drift or scenario.site_sd)
        groups: dict[int | None, _Patients] = {None: _Patients(world)}
        groups |= {place: _Patients(_within(world, place)) for place in range(len(design.subgroups or ()))}
        self._tables = {place: patients.table for place, patients in groups.items()}

        compared = questions_of(design.comparisons)
        asked = {question._replace(subgroup=place): groups[place] for question in compared for place in groups}
        self._alike = {question: _are_alike(question, patients, groups[None]) for question, patients in asked.items()}
        self._effects = {question: patients.effect(question) for question, patients in asked.items()}
        # The log-rank test's null is of whole curves, and not of means.
        self._no_effect = {
            question: self._alike[question] or (not self._compares_hazards and patients.effects_cancel(question))
            for question, patients in asked.items()
        }
        self._log_ratios = {
            question: 0.0 if self._alike[question] else patients.log_hazard_ratio(question)
            for question, patients in asked.items()
            if self._compares_hazards
        }

        #: These three are of the design's comparisons in everyone.
        self.effects = np.array([self._effects[question] for question in compared])
        self.no_effect = [self._no_effect[question] for question in compared]
        self.log_hazard_ratios = None
        if self._compares_hazards:
            self.log_hazard_ratios = np.array([self._log_ratios[question] for question in compared])

    @np.errstate(all="ignore")
    def of(self, comparison: ArmContrast, shift: Array) -> Array:
        """The mean of E[μ_arm − μ_comparator | u_i] over a comparison's patients i, (B,).

        The `shift` u (B, n) is what the time and the site at which each enrolled added to η.
        """
        question = comparison.question
        included = comparison.pair.included
        if self._alike[question]:
            return np.zeros(len(included))
        if not self._vary_by_trial:
            return np.full(len(included), self._effects[question])
        table = self._tables[question.subgroup]
        comparator, treated = (self._outcome.true_means(table, comparison, arm, shift) for arm in question.sides)
        return (treated - comparator).sum(axis=1, where=included) / included.sum(axis=1)

    def on_hazard_scale(self, design: Design) -> bool:
        """Whether a design's looks test minus the log hazard ratio, and not a difference."""
        return self._compares_hazards and design.monitoring.statistic == "design_based"

    def overall(self, design: Design, question: Question) -> float:
        """The effect that a design's looks test, over the whole trial."""
        return -self._log_ratios[question] if self.on_hazard_scale(design) else self._effects[question]

    def tested(self, design: Design, evidence: Evidence, shift: Array) -> Array:
        """The same for the patients whom a look compares, (B, questions) or (questions,)."""
        if self._compares_hazards or design.monitoring.statistic != "design_based":
            return np.array([self.overall(design, question) for question in evidence.questions])
        return np.stack([self.of(comparison, shift) for comparison in evidence.comparisons], axis=1)

    def benefit(self, design: Design, question: Question) -> float:
        """`overall` on the scale where larger is better, and exactly 0 if there is no effect."""
        return 0.0 if self._no_effect[question] else design.direction * self.overall(design, question)

    def is_null(self, design: Design, question: Question) -> bool:
        """Whether it would be an error to reject the plan's null."""
        no_effect = self._no_effect[question]
        if not design.null and (no_effect or design.monitoring.sides != 1):
            return no_effect
        beyond_the_null = design.direction * (self.overall(design, question) - design.null)
        return bool(beyond_the_null <= AT_THE_MARGIN * abs(design.null))

    def extremes(self, design: Design) -> tuple[Array, Array]:
        """With no control: whether each arm is truly better than every other, and whether worse, both (K,)."""
        arms = len(design.arms)
        beats = np.zeros((arms, arms), bool)
        for question in questions_of(design.comparisons):
            benefit = self.benefit(design, question)
            beats[question.arm, question.comparator] = benefit > 0
            beats[question.comparator, question.arm] = benefit < 0
        return beats.sum(axis=1) == arms - 1, beats.sum(axis=0) == arms - 1


def _are_alike(question: Question, patients: _Patients, everyone: _Patients) -> bool:
    """Whether two arms are truly the same for these patients.

    Coefficients that are meant to cancel in a subgroup are often rounded, so there a small gap counts as none.
    """
    truth = patients.world.truth
    if question.subgroup is None:
        return truth.alike(question.arm, question.comparator)
    no_gap = patients.largest_gap(question) <= CANCELLED * everyone.largest_gap(question)
    return no_gap and truth.spread_alike(question.arm, question.comparator)
