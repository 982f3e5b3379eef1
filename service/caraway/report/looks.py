"""What a look finds. `report.methods` has the versions of the computation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from caraway.design import Design
from caraway.design.fields import listing
from caraway.design.hypotheses import LookSeries
from caraway.design.monitoring import Statistic
from caraway.errors import Invalid, LookNotPlanned, LooksFinished, NoNewInformation, NotEstimable
from caraway.formats.nullable import plain
from caraway.report import schedule
from caraway.report.analysis import Analysis
from caraway.report.look_schema import LookComparison
from caraway.report.snapshot import Snapshot
from caraway.stats.cohort import Cohort
from caraway.stats.inference.boundaries import Boundaries, Taken, spent
from caraway.stats.inference.decisions import can_be_taken, decide
from caraway.stats.inference.statistics import Evidence, Findings

#: The longest that a look may be entered after its date. Any longer, and the date could have been chosen.
LONGEST_LAG = timedelta(hours=1)


def is_recent(as_of: str, time: str, lag: timedelta = LONGEST_LAG) -> bool:
    return timedelta(0) <= datetime.fromisoformat(time) - datetime.fromisoformat(as_of) <= lag


@dataclass(frozen=True)
class Occasion:
    """When a look falls, and so its boundaries. None of it depends on what the look finds."""

    snapshot: Snapshot
    series: LookSeries
    #: The series' looks so far.
    earlier: list[schedule.RecordedLook]
    final: bool
    information: int
    planned_information: int

    @classmethod
    def of(cls, snapshot: Snapshot, arm: str | None, final: bool, counted: Cohort) -> "Occasion":
        """For an added `arm`, or else the arms with which the trial began. Raises if no look can be taken.

        Its information is that of the `counted` patients.
        """
        design = snapshot.design
        series = _series_named(design, arm)
        earlier = schedule.looks_at(arm, snapshot.looks)
        if earlier and earlier[-1]["final"]:
            raise LooksFinished
        planned = schedule.planned_information(series, earlier)
        if planned is None:
            if arm:
                raise LookNotPlanned(f"The amendment that added {arm} gave it no planned size, so it has no looks.")
            raise LookNotPlanned(f"A look needs the design's {design.size_setting}. An amendment can set it.")
        information = series.information(counted)
        nothing_new = earlier and information <= earlier[-1]["information"]
        if not information or (nothing_new and not final):
            unit = series.outcome.information_unit
            raise NoNewInformation(f"There are no new {unit} to look at, so no alpha was spent.")
        return cls(snapshot, series, earlier, final or information >= planned, information, planned)

    @property
    def fraction(self) -> float:
        return self.information / self.planned_information

    @cached_property
    def taken(self) -> Taken:
        """Without subgroups, every hypothesis's boundaries."""
        return self.series.boundaries.look(schedule.boundaries_of(self.earlier), self.fraction, self.final)

    def alpha_spent(self, plan: Boundaries) -> float:
        """Up to and including this look."""
        return plan.sides * spent(plan.spending, plan.alpha, 1.0 if self.final else self.fraction)


def _series_named(design: Design, arm: str | None) -> LookSeries:
    series = design.series_of(arm)
    if series.added_arm != arm:
        added = listing(arm.name for arm in design.added_arms or ()) or "there is none"
        raise Invalid.field("arm", f"must be left out, or be an arm that was added: {added}")
    return series


@dataclass(frozen=True)
class Assessment:
    """A look that has been worked out, and is not yet on record."""

    occasion: Occasion
    method: int
    #: One for each of the series' hypotheses. Only the fields that the method has set are recorded.
    comparisons: list[LookComparison]
    #: The boundaries and the alpha that the look records as its own.
    taken: Taken
    alpha_spent: float
    #: With no control.
    best: str | None = None
    worst: str | None = None
    best_boundary: float | None = None

    @property
    def deviation(self) -> str | None:
        occasion = self.occasion
        snapshot = occasion.snapshot
        first_planned = None if occasion.series.added_arm else snapshot.first_planned
        look = {**self.essentials(), **self.ranks()}
        return schedule.deviation(snapshot.design, first_planned, occasion.earlier, look, snapshot.is_stopped)

    def ranks(self) -> schedule.RecordedLook:
        return {"best": self.best, "worst": self.worst, "best_boundary": self.best_boundary}

    def essentials(self) -> schedule.RecordedLook:
        """What every version records."""
        occasion = self.occasion
        fields: schedule.RecordedLook = {
            "number": len(occasion.snapshot.looks) + 1,
            "final": occasion.final,
            "information": occasion.information,
            "planned_information": occasion.planned_information,
            "information_fraction": occasion.fraction,
            "statistic": occasion.snapshot.design.monitoring.statistic,
            "method": self.method,
            "alpha_spent": self.alpha_spent,
            "boundary": self.taken.efficacy,
            "comparisons": [comparison.model_dump(exclude_unset=True) for comparison in self.comparisons],
        }
        if occasion.series.added_arm:
            fields["arm"] = occasion.series.added_arm
        return plain(fields)


class Method(ABC):
    """One version of how looks are computed. `verify` recomputes each look with its own, so none may ever change."""

    number: ClassVar[int]
    #: Those that a design could name under it.
    statistics: ClassVar[tuple[Statistic, ...]]
    #: What its looks and their frozen reports are computed with.
    evidence: ClassVar[type[Evidence]]
    #: Whether it adjusts for the covariates as corrected, and not as randomised.
    corrected: ClassVar[bool] = True

    def analyse(self, snapshot: Snapshot) -> Analysis:
        return Analysis(replace(snapshot, corrected=self.corrected), self.evidence)

    @np.errstate(all="ignore")
    def assess(self, analysis: Analysis, final: bool, arm: str | None = None) -> Assessment:
        """`analysis` is one from `analyse`."""
        snapshot = analysis.snapshot
        return self.assess_on(analysis, Occasion.of(snapshot, arm, final, self.counted(snapshot)))

    def counted(self, snapshot: Snapshot) -> Cohort:
        """The patients whose responses are a look's information."""
        return snapshot.cohort

    def can_test(self, design: Design) -> bool:
        """Whether a release that took looks with it knew such a design."""
        waits = design.response.window_days or design.response.visit_gap_days
        return design.has_control and not (design.subgroups or design.outcomes or waits)

    def assess_on(self, analysis: Analysis, occasion: Occasion) -> Assessment:
        comparisons = self.compare(analysis, occasion)
        alpha_spent = occasion.alpha_spent(occasion.series.boundaries)
        return Assessment(occasion, self.number, comparisons, occasion.taken, alpha_spent)

    def compare(self, analysis: Analysis, occasion: Occasion) -> list[LookComparison]:
        """Decide each hypothesis by the boundaries that they share."""
        series = occasion.series
        taken = occasion.taken
        z, estimate = (values[0] for values in self.findings(analysis, series))
        if not can_be_taken(z):
            raise NotEstimable
        decided = decide(analysis.design.claim, z, estimate, taken.efficacy, taken.futility, occasion.final)
        return [
            LookComparison(
                arm=hypothesis.arm,
                versus=hypothesis.comparator,
                z=plain(z[k]),
                estimate=plain(estimate[k]),
                crossed=plain(decided.crossed[k]),
                decision=plain(decided.decision[k]),
            )
            for k, hypothesis in enumerate(series.hypotheses)
        ]

    @abstractmethod
    def findings(self, analysis: Analysis, series: LookSeries) -> Findings:
        """What its looks decide on."""

    @abstractmethod
    def record(self, look: Assessment) -> schedule.RecordedLook:
        """The fields of a look's entry that follow from the data."""

    @abstractmethod
    def checked_in_report(self, analysis: Analysis) -> dict[str, Any]:
        """The part of a look's frozen report that `verify` recomputes."""
