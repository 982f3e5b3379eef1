"""What a simulated trial has on record at a moment, and what its comparisons count.

A moment is counted in patients: the first enrols at 0, and the next at 1.
"""

import numpy as np

from caraway.design import Design
from caraway.simulation.inputs import NEVER, Inputs
from caraway.simulation.late_covariates import Covariates, are_filled_in, corrected
from caraway.simulation.scenario import Scenario
from caraway.stats.cohort import Cohort
from caraway.stats.inference.settling import after_window, before_gap
from caraway.stats.linalg import Array

#: In patients. The event that prompts a look must not be lost to rounding.
ROUNDING = 1e-7


def follow_up_at(
    moment: Array | int, scenario: Scenario, arm: Array, arrival: Array, y: Array, event: Array
) -> tuple[Array, Array, Array]:
    """Censored times (B, n) as they are known at a moment: whether there is any news, the time, and the event.

    A patient's record runs as far behind the calendar as their delay, so the time known is
    min(y, (moment − arrival)/accrual), and an event is known only once all of y has passed. Until then, a patient on an
    arm with visits is known only up to the last of them.
    """
    accrual = scenario.patients_per_unit
    assert accrual
    complete = arrival + y * accrual <= moment
    passed = (moment - arrival) / accrual
    has_news = arrival < moment
    if scenario.visit_days:
        design = scenario.design
        gaps = np.array([scenario.visit_days.get(name, 0.0) for name in design.arms]) / design.response.days_in_unit
        gap = gaps[arm]
        passed = np.where(gap > 0, np.floor(passed / gap + ROUNDING) * gap, passed)
        has_news &= complete | (passed > 0)
    return has_news, np.where(complete, y, passed), event * complete


def for_analysis(inputs: Inputs, allocated: Cohort) -> Cohort:
    """These patients once their last response to the primary outcome is in, with the covariates that are analysed."""
    own = inputs.responses().given(allocated.arm)
    responded = own.arrival != NEVER
    cohort = allocated.seen_with(
        responded=responded, y=np.where(responded, own.y, 1.0), extra=np.where(responded, own.extra, 1.0)
    )
    if not inputs.population.scenario.unknown:
        return cohort
    return cohort.seen_with(**_analysed(inputs, cohort, responded)._asdict())


def _analysed(inputs: Inputs, cohort: Cohort, whole: Array) -> Covariates:
    """When the responses that are `whole` (B, n) have come."""
    scenario = inputs.population.scenario
    enrolled = np.s_[:, : cohort.size]
    first = inputs.as_randomised.at(enrolled)
    if scenario.adjust_for == "as_randomised":
        return first
    filled = are_filled_in(scenario, inputs.fill_draw[enrolled], cohort.arm, cohort.y)
    so_far = {name: is_filled & whole for name, is_filled in filled.items()}
    return corrected(scenario, inputs.true_covariates.at(enrolled), first, so_far)


class Timeline:
    """Of the primary outcome. `cohort` is as `for_analysis` gives it, and a moment is (B, 1)."""

    def __init__(self, design: Design, inputs: Inputs, cohort: Cohort) -> None:
        self.inputs = inputs
        self.cohort = cohort
        self.scenario = inputs.population.scenario
        self.accrual = self.scenario.patients_per_unit
        self.turn = np.arange(cohort.size)
        self.arrival = inputs.responses().given(cohort.arm).arrival
        #: Both in patients.
        self.window = self.scenario.patients_in(design.response.window_days)
        self.gap = (design.response.visit_gap_days or 0) * (self.scenario.daily_rate or 0)
        length = cohort.y * self.accrual if self.accrual else 0
        #: When each response is whole, and when it counts as information.
        self.complete = self.arrival + length
        self.settled = np.maximum(self.complete, self.turn + length + self.window + self.gap)

    def on_record(self, moment: Array, enrolled: Array) -> Cohort:
        """Those beyond the first `enrolled` (B, 1) have no chance of any arm."""
        cohort = self.cohort
        then = cohort.seen_with(chance=cohort.chance * (self.turn < enrolled)[:, :, None])
        if self.scenario.filled_in:
            whole = cohort.responded & (self.complete <= moment)
            then = then.seen_with(**_analysed(self.inputs, cohort, whole)._asdict())
        if not self.accrual:
            return then.seen_with(responded=cohort.responded & (self.arrival <= moment))
        has_news, y, event = follow_up_at(moment, self.scenario, cohort.arm, self.arrival, cohort.y, cohort.extra)
        responded = cohort.responded & has_news
        return then.seen_with(responded=responded, y=np.where(responded, y, 1.0), extra=event)

    def counted(self, moment: Array, enrolled: Array) -> Cohort:
        """The same, after the design's window or visit gap."""
        cohort = self.on_record(moment, enrolled)
        elapsed = moment - self.turn
        if self.window:
            return after_window(cohort, elapsed, self.window)
        if self.gap and self.accrual:
            return before_gap(cohort, (elapsed + ROUNDING) / self.accrual, self.gap / self.accrual)
        return cohort

    def after_last_patient(self) -> Cohort:
        """What is counted just before the next would enrol."""
        enrolled = np.full((self.cohort.replicates, 1), self.cohort.size)
        return self.counted(enrolled if self.accrual else enrolled - 1, enrolled)
