"""The open report. It is never shown an arm, a probability or a fit, so it can hold nothing by arm."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

from pydantic import Field

from caraway.design import Categorical, Continuous, Design, Outcome
from caraway.design.fields import absent
from caraway.design.trial import Values
from caraway.formats.nullable import Number, Part
from caraway.ledger.parts.patients import Patient
from caraway.ledger.parts.sites import Sites
from caraway.ledger.state import TrialState
from caraway.report.due import Due, days_until_due, has_due_dates


class Completeness(NamedTuple):
    """Of one further outcome of one patient. It has no value, not even whether there was an event."""

    responded: bool
    outstanding: bool
    overdue: bool
    corrections: int

    @classmethod
    def all_of(cls, patient: Patient, due: Due) -> list["Completeness"]:
        """In the design's order."""
        return [cls.of(patient, due, name) for name in due.design.outcome_names]

    @classmethod
    def of(cls, patient: Patient, due: Due, name: str) -> "Completeness":
        responses = patient.responses_to(name)
        return cls(bool(responses), patient.is_outstanding(name), due.is_overdue(patient, name), responses.corrections)

    @staticmethod
    def summed(patients: Sequence[Patient], due: Due, name: str | None) -> Counter[str]:
        """Each field over these patients, for any outcome. Dates are worked out only for those who are awaited."""
        records = [patient.responses_to(name) for patient in patients]
        silent = [patient for patient, responses in zip(patients, records, strict=True) if not responses.standing]
        awaited = []
        if has_due_dates(due.design, [name]):
            # Only a censored time can be followed by a later one.
            awaited = list(patients) if due.design.outcome(name).kind.extra_field == "event" else silent
        return Counter(
            responded=len(patients) - len(silent),
            outstanding=sum(patient.is_outstanding(name) for patient in silent),
            overdue=sum(due.is_overdue(patient, name) for patient in awaited),
            corrections=sum(responses.corrections for responses in records),
        )


class Blinded(NamedTuple):
    """As much of a patient as the open report may know."""

    site: str | None
    #: None for one who was imported with no date: imports may come one file to an arm.
    day: str | None
    covariates: Values
    outcome: Outcome | None
    withdrawn: bool
    randomised_in_error: bool
    manual: bool
    response_corrections: int
    covariate_corrections: int
    unblindings: int
    imported: bool
    overdue: bool
    #: As `Cohort.subgroup` has it.
    subgroup: int
    further: Sequence[Completeness] = ()

    @classmethod
    def all_of(cls, state: TrialState, now: str) -> list["Blinded"]:
        due = Due.of(state, now)
        subgroups = subgroups_of(state.design, state.patients.all)
        return [cls.of(patient, due, subgroup) for patient, subgroup in zip(state.patients, subgroups, strict=True)]

    @classmethod
    def of(cls, patient: Patient, due: Due, subgroup: int) -> "Blinded":
        imported = patient.phase == "imported"
        entered_at = None if imported else patient.place.time
        randomised_at = patient.randomised_at or entered_at
        return cls(
            site=patient.current_site,
            day=randomised_at[:10] if randomised_at else None,
            covariates=patient.covariates,
            outcome=patient.outcome,
            withdrawn=patient.withdrawn,
            randomised_in_error=patient.randomised_in_error,
            manual=patient.phase == "manual",
            response_corrections=patient.responses.corrections,
            covariate_corrections=patient.covariate_corrections,
            unblindings=patient.unblindings or patient.unblinded,
            imported=imported,
            overdue=due.is_overdue(patient),
            subgroup=subgroup,
            further=Completeness.all_of(patient, due),
        )


def subgroups_of(design: Design, patients: Sequence[Patient]) -> list[int]:
    return design.subgroups_of([patient.as_randomised for patient in patients]).tolist()


class OutcomeCount(Part):
    """How complete a further outcome is. It does not say which one steers."""

    name: str
    label: str
    responded: int
    outstanding: int
    overdue: int | None
    """Null if the outcome has no due dates."""
    completeness: Number
    corrections: int
    """With retractions."""


def outcome_count(design: Design, name: str, enrolled: int, counts: Mapping[str, int]) -> OutcomeCount:
    """`counts` has the sum over the enrolled of each field of `Completeness`."""
    return OutcomeCount(
        name=name,
        label=design.outcome(name).title(name),
        responded=counts["responded"],
        outstanding=counts["outstanding"],
        overdue=counts["overdue"] if has_due_dates(design, [name]) else None,
        completeness=counts["responded"] / enrolled if enrolled else None,
        corrections=counts["corrections"],
    )


def _outcome_counts(design: Design, patients: Sequence[Blinded]) -> list[OutcomeCount]:
    counts = []
    for place, name in enumerate(design.outcome_names):
        records = [patient.further[place] for patient in patients]
        sums = {field: sum(map(attrgetter(field), records)) for field in Completeness._fields}
        counts.append(outcome_count(design, name, len(patients), sums))
    return counts


class Counts(Part):
    enrolled: int
    imported: int
    manual: int
    responded: int
    outstanding: int
    """Those with no response who have not withdrawn."""
    overdue: int
    completeness: Number
    """The share of the enrolled who have a response."""
    withdrawn: int
    withdrawn_without_response: int
    randomised_in_error: int
    response_corrections: int
    """With retractions."""
    covariate_corrections: int
    unblinded: int
    """Patients. `unblindings` counts every time."""
    unblindings: int
    last_enrolled_on: str | None
    outcomes: list[OutcomeCount] | None = Field(None, exclude_if=absent)
    """In a design with further outcomes. The counts of responses above are the primary one's."""


class SiteCounts(Counts):
    site: str
    name: str
    target: int | None


class Day(Part):
    date: str
    enrolled: int
    total: int
    """By the end of that day, with all who were imported with no date."""


class PooledCovariate(Part):
    covariate: str
    label: str
    level: str | None
    count: int
    mean: Number
    """For a level, its share."""
    sd: Number


class SubgroupCount(Part):
    name: str
    enrolled: int
    """By their covariates as randomised, over all arms."""
    share: Number
    planned_share: float


def subgroup_counts(design: Design, places: Sequence[int]) -> list[SubgroupCount]:
    """From each patient's subgroup."""
    if not design.subgroups:
        return []
    counts = Counter(places)
    return [
        SubgroupCount(
            name=name,
            enrolled=counts[place],
            share=counts[place] / len(places) if places else None,
            planned_share=design.partition.shares[place],
        )
        for place, name in enumerate(design.partition.names)
    ]


class OpenReport(Counts):
    """Days are UTC. A token for one site sees that site alone."""

    trial: str
    title: str | None
    status: str
    test: bool
    outcome: str | None
    due_days: float | None
    date: str
    site: str | None
    max_patients: int | None
    events: int | None
    """With `max_events`, for censored times."""
    max_events: int | None
    sites: list[SiteCounts]
    recruitment: list[Day]
    """Each day on which anyone was enrolled."""
    baseline: list[PooledCovariate]
    subgroups: list[SubgroupCount] = []


def open_report(
    design: Design, status: str, patients: Sequence[Blinded], date: str, sites: Sites, site: str | None = None
) -> OpenReport:
    return OpenReport(
        **dict(_counts(design, patients)),
        trial=design.id,
        title=design.title,
        status=status,
        test=bool(design.test),
        outcome=design.response.title("") if design.response.label else None,
        due_days=days_until_due(design.response),
        date=date,
        site=site,
        max_patients=design.max_patients,
        events=_events(design, patients),
        max_events=design.monitoring.max_events,
        sites=_site_counts(design, patients, [site] if site else design.sites, sites),
        recruitment=_recruitment(patients),
        baseline=_baseline(design, patients) if patients else [],
        subgroups=subgroup_counts(design, [patient.subgroup for patient in patients]),
    )


def _counts(design: Design, patients: Sequence[Blinded]) -> Counts:
    without_response = [patient for patient in patients if patient.outcome is None]
    responded = len(patients) - len(without_response)
    withdrawn_without_response = sum(patient.withdrawn for patient in without_response)
    return Counts(
        enrolled=len(patients),
        imported=sum(patient.imported for patient in patients),
        manual=sum(patient.manual for patient in patients),
        responded=responded,
        outstanding=len(without_response) - withdrawn_without_response,
        overdue=sum(patient.overdue for patient in patients),
        completeness=responded / len(patients) if patients else None,
        withdrawn=sum(patient.withdrawn for patient in patients),
        withdrawn_without_response=withdrawn_without_response,
        randomised_in_error=sum(patient.randomised_in_error for patient in patients),
        response_corrections=sum(patient.response_corrections for patient in patients),
        covariate_corrections=sum(patient.covariate_corrections for patient in patients),
        unblinded=sum(patient.unblindings > 0 for patient in patients),
        unblindings=sum(patient.unblindings for patient in patients),
        last_enrolled_on=max((patient.day for patient in patients if patient.day), default=None),
        outcomes=_outcome_counts(design, patients) or None,
    )


def _events(design: Design, patients: Sequence[Blinded]) -> int | None:
    kind = design.response.kind
    if kind.information_unit != "events":
        return None
    return sum(not kind.awaits_follow_up(patient.outcome) for patient in patients if patient.outcome)


def _site_counts(design: Design, patients: Sequence[Blinded], shown: Sequence[str], sites: Sites) -> list[SiteCounts]:
    by_site = defaultdict(list)
    for patient in patients:
        by_site[patient.site].append(patient)
    rows = []
    for site in shown:
        details = sites[site]
        counts = _counts(design, by_site[site])
        rows.append(SiteCounts(site=site, name=details.name or site, target=details.target, **dict(counts)))
    return rows


def _recruitment(patients: Sequence[Blinded]) -> list[Day]:
    enrolled_on = Counter(patient.day for patient in patients if patient.day)
    # It starts from those with no date.
    total = len(patients) - enrolled_on.total()
    days = []
    for date, enrolled in sorted(enrolled_on.items()):
        total += enrolled
        days.append(Day(date=date, enrolled=enrolled, total=total))
    return days


def _baseline(design: Design, patients: Sequence[Blinded]) -> list[PooledCovariate]:
    rows = []
    for covariate in design.covariates:
        values = [patient.covariates[covariate.name] for patient in patients]
        if isinstance(covariate, Categorical):
            rows += _level_shares(covariate, values)
        else:
            rows.append(_mean_and_sd(covariate, values))
    return rows


def _level_shares(covariate: Categorical, values: Sequence[float | str | None]) -> list[PooledCovariate]:
    counts = Counter(values)
    return [
        PooledCovariate(
            covariate=covariate.name,
            label=covariate.title(covariate.name),
            level=level,
            count=counts[level],
            mean=counts[level] / len(values),
            sd=None,
        )
        for level in covariate.levels
    ]


def _mean_and_sd(covariate: Continuous, values: Sequence[float | str | None]) -> PooledCovariate:
    """Summed exactly, so that not even the last digit depends on the order of a file that is grouped by arm."""
    numbers = [float(value) for value in values if value is not None]
    return PooledCovariate(
        covariate=covariate.name,
        label=covariate.title(covariate.name),
        level=None,
        count=len(numbers),
        mean=statistics.mean(numbers) if numbers else None,
        sd=statistics.stdev(numbers) if len(numbers) > 1 else None,
    )
