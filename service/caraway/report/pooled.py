"""The open report. It is never shown an arm, a probability or a fit, so it can hold nothing by arm."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from caraway.design import Categorical, Design, Outcome
from caraway.design.trial import Values
from caraway.formats.nullable import Number, Part
from caraway.ledger.parts.patients import Patient
from caraway.ledger.parts.sites import Sites
from caraway.ledger.state import TrialState
from caraway.report.due import Due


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

    @classmethod
    def all_of(cls, state: TrialState, now: str) -> list["Blinded"]:
        due = Due.of(state, now)
        return [cls.of(patient, due) for patient in state.patients]

    @classmethod
    def of(cls, patient: Patient, due: Due) -> "Blinded":
        return cls(
            patient.current_site,
            (patient.randomised_at or patient.place.time * (patient.phase != "imported"))[:10] or None,
            patient.covariates,
            patient.outcome,
            patient.withdrawn,
            patient.randomised_in_error,
            patient.phase == "manual",
            patient.response_corrections,
            patient.covariate_corrections,
            patient.unblindings or patient.unblinded,
            patient.phase == "imported",
            due.is_overdue(patient),
        )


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


def open_report(
    design: Design, status: str, patients: Sequence[Blinded], date: str, sites: Sites, site: str | None = None
) -> OpenReport:
    by_site = defaultdict(list)
    for patient in patients:
        by_site[patient.site].append(patient)
    overall = _counts(patients)
    days = sorted(Counter(each.day for each in patients if each.day).items())
    totals = list(accumulate((count for _, count in days), initial=len(patients) - sum(count for _, count in days)))[1:]
    return OpenReport(
        **dict(overall),
        trial=design.id,
        title=design.title,
        status=status,
        test=bool(design.test),
        outcome=design.response.label and design.response.title(""),
        due_days=design.response.due_days,
        date=date,
        site=site,
        max_patients=design.max_patients,
        events=sum(bool(each.outcome and each.outcome.extra) for each in patients) if design.censored else None,
        max_events=design.monitoring.max_events,
        sites=[
            SiteCounts(
                site=name, name=sites[name].name or name, target=sites[name].target, **dict(_counts(by_site[name]))
            )
            for name in ([site] if site else design.sites)
        ],
        recruitment=[
            Day(date=day, enrolled=count, total=total) for (day, count), total in zip(days, totals, strict=True)
        ],
        baseline=_baseline(design, patients) if patients else [],
    )


def _counts(patients: Sequence[Blinded]) -> Counts:
    responded = sum(each.outcome is not None for each in patients)
    summed = (
        "imported",
        "overdue",
        "manual",
        "withdrawn",
        "randomised_in_error",
        "response_corrections",
        "covariate_corrections",
        "unblindings",
    )
    return Counts(
        **{name: sum(getattr(each, name) for each in patients) for name in summed},
        enrolled=len(patients),
        responded=responded,
        outstanding=sum(each.outcome is None and not each.withdrawn for each in patients),
        completeness=responded / len(patients) if patients else None,
        withdrawn_without_response=sum(each.withdrawn and each.outcome is None for each in patients),
        unblinded=sum(each.unblindings > 0 for each in patients),
        last_enrolled_on=max((each.day for each in patients if each.day), default=None),
    )


def _baseline(design: Design, patients: Sequence[Blinded]) -> list[PooledCovariate]:
    rows = []
    n = len(patients)
    for covariate in design.covariates:
        name = covariate.name
        values = [each.covariates[covariate.name] for each in patients]
        if isinstance(covariate, Categorical):
            counts = Counter(values)
            rows += [
                PooledCovariate(
                    covariate=name,
                    label=covariate.title(name),
                    level=level,
                    count=counts[level],
                    mean=counts[level] / n,
                    sd=None,
                )
                for level in covariate.levels
            ]
        else:
            # Summed exactly, so that not even the last digit depends on the order of a file that is grouped by arm.
            numbers = [float(value) for value in values if value is not None]
            sd = statistics.stdev(numbers) if len(numbers) > 1 else None
            rows.append(
                PooledCovariate(
                    covariate=name,
                    label=covariate.title(name),
                    level=None,
                    count=len(numbers),
                    mean=statistics.mean(numbers) if numbers else None,
                    sd=sd,
                )
            )
    return rows
