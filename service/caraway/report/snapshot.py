"""A copy of a trial at one ledger position."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from caraway.design import Design
from caraway.design.allocation import AllocationPlan
from caraway.design.hypotheses import Hypothesis
from caraway.design.subgroups import Closures
from caraway.errors import Invalid
from caraway.ledger.parts.past_fits import PastFits
from caraway.ledger.parts.patients import Patient
from caraway.ledger.state import TrialState
from caraway.report.records import Records
from caraway.report.schedule import RecordedLook, before_closing, counted_patients, with_deviations
from caraway.stats.allocation.rules import Rule, SmoothRule
from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array
from caraway.stats.models.model import Fit

EXCLUDABLE = ("withdrawn", "randomised_in_error", "manual")


def looks_of(state: TrialState) -> list[RecordedLook]:
    return with_deviations(state.design, state.conduct.first_planned, state.monitoring.looks)


def _date_of_last_entry(state: TrialState) -> str:
    """A look's is the one that it used, so that the report at its position is the one that it froze."""
    used = state.monitoring.looks[-1]["as_of"] if state.head.kind == "look" else None
    return used or state.head.time


def _corrections_since_look(state: TrialState) -> dict[int, int]:
    if not state.monitoring.looks:
        return {}
    look = state.monitoring.looks[-1]
    return {look["number"]: sum(_is_corrected_since(patient, look["ledger_position"]) for patient in state.patients)}


def _is_corrected_since(patient: Patient, position: int) -> bool:
    responses = patient.responses
    if not (responses.corrections and patient.place.position < position < patient.amended[-1].position):
        return False
    return responses.retracted_because is not None or responses.latest.place.position > position


@dataclass(frozen=True)
class Snapshot:
    design: Design
    position: int
    status: str
    rule: Rule
    #: With the primary outcome, and the covariates as corrected: all that is on record.
    cohort: Cohort
    records: Records
    #: Of the model that allocates. None where it must be made again.
    fit: Fit | None
    past_fits: PastFits
    adaptive: bool
    phases: Counter[str]
    marked: dict[str, list[int]]
    design_version: int
    dropped: list[str]
    closures: Closures
    rule_changes: int
    amendments: list[dict[str, Any]]
    #: The rule's settings in each version of the design, so one more than there are amendments.
    allocation_plans: list[AllocationPlan]
    looks: list[RecordedLook]
    #: For the number of the latest look: how many of the patients then enrolled have had a response corrected since.
    corrections_since: dict[int, int]
    planned_size: int | None
    first_planned: int | None
    #: Of the last entry, and of the one that closed the trial.
    time: str
    closed_at: str | None
    #: The report's date, from which windows and visit gaps are reckoned. It is never after the closing.
    as_of: str
    #: What the arms' codes follow from.
    key: str
    #: For each covariate that may be missing, whether each patient's still is.
    unknown: dict[str, Array]
    #: Before any patients were left out.
    whole: "Snapshot | None" = None
    coded: bool = False
    findings_withheld: bool = False
    #: Whether comparisons adjust for the covariates as corrected, and not as randomised.
    corrected: bool = False

    @classmethod
    def of(cls, state: TrialState, as_of: str | None = None) -> "Snapshot":
        """`as_of` is a time, and by default that of the last entry."""
        conduct = state.conduct
        patients = state.patients
        randomiser = state.caught_up_randomiser()
        marked: dict[str, list[int]] = {mark: sorted(indices) for mark, indices in patients.marked.items()}
        marked["manual"] = []
        if patients.phases["manual"]:
            marked["manual"] = [patient.number - 1 for patient in patients if patient.phase == "manual"]
        may_be_missing = [covariate.name for covariate in state.design.covariates if covariate.if_missing is not None]
        records = Records.of(patients, state.design)
        cohort = randomiser.cohort
        return cls(
            design=state.design,
            position=state.head.position,
            status=conduct.status,
            rule=conduct.design.rule(conduct.dropped),
            cohort=records.holding(cohort, None) if patients.steering_outcome else cohort.copy(),
            records=records,
            fit=randomiser.fit.copy(),
            past_fits=patients.past_fits(),
            adaptive=state.steering.adaptive,
            phases=patients.phases.copy(),
            marked=marked,
            design_version=conduct.design_version,
            dropped=conduct.dropped,
            closures=conduct.closures,
            rule_changes=conduct.rule_changes,
            amendments=list(conduct.amendments),
            allocation_plans=[rule.design.allocation for rule in conduct.rules],
            looks=looks_of(state),
            corrections_since=_corrections_since_look(state),
            planned_size=conduct.planned_size,
            first_planned=conduct.first_planned,
            key=state.first_hash,
            time=state.head.time,
            closed_at=conduct.closed_at,
            as_of=before_closing(state, as_of or _date_of_last_entry(state)),
            unknown={
                name: np.array([patient.covariates[name] is None for patient in patients], bool)
                for name in may_be_missing
            },
        )

    @property
    def excluded(self) -> int:
        return self.whole.cohort.size - self.cohort.size if self.whole else 0

    def holding(self, outcome: str | None) -> Cohort:
        """`cohort`, with all that is on record of that outcome."""
        return self.cohort if outcome is None else self.records.holding(self.cohort, outcome)

    @property
    def stated_date(self) -> str | None:
        """`as_of`, if any outcome has a window or a visit gap. Otherwise nothing depends on it."""
        outcomes = [self.design.response, *(self.design.outcomes or ())]
        waits = any(outcome.window_days or outcome.visit_gap_days for outcome in outcomes)
        return self.as_of if waits else None

    def counted(self, outcome: str | None = None) -> Cohort:
        """What comparisons of an outcome count, for reading only. A patient who is not counted yet has no chances."""
        cohort = self.holding(outcome)
        if not self.corrected:
            cohort = self.records.as_randomised(cohort, self.design)
        return self.records.settled(cohort, self.design.outcome(outcome), self.as_of)

    @property
    def informing(self) -> Cohort:
        """What looks count, before any patients were left out."""
        return (self.whole or self).counted()

    def information(self, arm: str | None = None) -> int:
        informing = counted_patients(self.design, self.informing, self.dropped)
        return self.design.series_of(arm).information(informing)

    def is_stopped(self, arm: str, subgroup: str | None) -> bool:
        """Whether an arm gets no more patients: of that subgroup, or for None, of any."""
        return arm in self.dropped or (subgroup is not None and self.closures.stops(arm, subgroup))

    def is_retired(self, hypothesis: Hypothesis) -> bool:
        """A test in everyone ends once either arm stops in a subgroup, as later patients were chosen by the results."""
        arms = (hypothesis.arm, hypothesis.comparator)
        return hypothesis.subgroup is None and any(map(self.closures.stops_anywhere, arms))

    def planned_patients(self, hypothesis: Hypothesis) -> int | None:
        """The size to which its any-time interval is tuned, which no amendment moves."""
        planned = hypothesis.planned_patients if hypothesis.added else self.planned_size
        return planned and max(round(planned * hypothesis.share), 1)

    def without(self, marks: Sequence[str]) -> "Snapshot":
        """For a sensitivity analysis."""
        keep = np.ones(self.cohort.size, bool)
        for mark in marks:
            if mark not in EXCLUDABLE:
                raise Invalid.field("exclude", f"must list some of: {', '.join(EXCLUDABLE)}")
            keep[self.marked[mark]] = False
        if keep.all():
            return self
        unknown = {name: missing[keep] for name, missing in self.unknown.items()}
        past_fits = self.past_fits.keeping(keep)
        return replace(
            self,
            cohort=self.cohort.copy(keep),
            records=self.records.keeping(keep),
            past_fits=past_fits,
            unknown=unknown,
            whole=self,
        )

    @property
    def outside_the_theory(self) -> str | None:
        """Why the paper's Σ is not given, though the rule does not balance the arms."""
        if self.design.adapts and not isinstance(self.rule, SmoothRule):
            return f"the {self.rule.name} rule is no fixed function of the fit"
        if self.design.added_arms:
            return "an arm was added"
        if self.cohort.barred.any():
            return "some patients could not have some arms"
        return None
