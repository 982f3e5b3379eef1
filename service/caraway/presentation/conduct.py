"""The open report's sentences and tables. The closed report repeats the tables of conduct."""

from collections.abc import Iterator

from caraway.presentation.text import UNKNOWN, Grid, number, percent
from caraway.report.pooled import Counts, OpenReport, OutcomeCount


def enrolment_target(pooled: OpenReport) -> int | None:
    """The trial's planned size is no target for one site."""
    return None if pooled.site else pooled.max_patients


def _patients_have(count: int) -> str:
    return "1 patient has" if count == 1 else f"{count:,} patients have"


def sentences(pooled: OpenReport) -> Iterator[str]:
    yield _enrolment(pooled)
    if not pooled.enrolled:
        return
    yield _responses(pooled)
    if pooled.events is not None:
        planned = f", of the {pooled.max_events:,} planned" if pooled.max_events and not pooled.site else ""
        yield f"{_patients_have(pooled.events)} had the event{planned}."
    yield f"{_patients_have(pooled.withdrawn)} withdrawn, and {_patients_have(pooled.unblinded)} been unblinded."


def _enrolment(pooled: OpenReport) -> str:
    target = enrolment_target(pooled)
    share = f", which is {percent(pooled.enrolled / target, 0)} of the {target:,} planned" if target else ""
    text = f"{_patients_have(pooled.enrolled)} been enrolled{share}."
    if len(pooled.sites) > 1:
        active = sum(site.enrolled > 0 for site in pooled.sites)
        text += f" {active} of {len(pooled.sites)} sites have enrolled."
    return text


def _responses(pooled: OpenReport) -> str:
    response = f"a response for {pooled.outcome}" if pooled.outcome else "a response"
    text = f"{_patients_have(pooled.responded)} {response}, which is {percent(pooled.completeness, 0)} of them."
    if pooled.due_days is not None or pooled.overdue:
        text += f" {_patients_have(pooled.overdue)} one overdue."
    return text


def grids(pooled: OpenReport) -> list[Grid]:
    by_subgroup = [_subgroup_grid(pooled)] if pooled.subgroups else []
    by_outcome = [_outcome_grid(pooled)] if pooled.outcomes else []
    return [_site_grid(pooled), *by_outcome, *by_subgroup, _conduct_grid(pooled)]


def open_report_grids(pooled: OpenReport) -> list[Grid]:
    return [*grids(pooled), _baseline_grid(pooled)]


def _outstanding(counts: Counts | OutcomeCount) -> str:
    return number(counts.outstanding) + (f" ({counts.overdue:,} overdue)" if counts.overdue else "")


def _site_row(name: str, counts: Counts, target: int | None = None) -> list[str]:
    enrolled = number(counts.enrolled)
    if target:
        enrolled += f" of {target:,}"
    further_corrections = sum(outcome.corrections for outcome in counts.outcomes or ())
    return [
        name,
        enrolled,
        f"{counts.responded:,} ({percent(counts.completeness, 0)})" if counts.enrolled else UNKNOWN,
        _outstanding(counts),
        number(counts.withdrawn),
        number(counts.response_corrections + further_corrections + counts.covariate_corrections),
        number(counts.unblinded),
        counts.last_enrolled_on or UNKNOWN,
    ]


def _site_grid(pooled: OpenReport) -> Grid:
    rows = [_site_row(site.name, site, site.target) for site in pooled.sites]
    if len(rows) > 1:
        rows.append(_site_row("All sites", pooled))
    header = ["Site", "Enrolled", "With a response", "Outstanding", "Withdrawn", "Corrections", "Unblinded"]
    return Grid("By site", [*header, "Last enrolment"], rows)


def _outcome_grid(pooled: OpenReport) -> Grid:
    rows = [
        [
            outcome.label,
            f"{outcome.responded:,} ({percent(outcome.completeness, 0)})" if pooled.enrolled else UNKNOWN,
            _outstanding(outcome),
            number(outcome.corrections),
        ]
        for outcome in pooled.outcomes or ()
    ]
    return Grid("Completeness of further outcomes", ["Outcome", "With a response", "Outstanding", "Corrections"], rows)


def _subgroup_grid(pooled: OpenReport) -> Grid:
    rows = [
        [subgroup.name, number(subgroup.enrolled), percent(subgroup.share, 0), percent(subgroup.planned_share, 0)]
        for subgroup in pooled.subgroups
    ]
    if in_none := pooled.enrolled - sum(subgroup.enrolled for subgroup in pooled.subgroups):
        planned = max(1 - sum(subgroup.planned_share for subgroup in pooled.subgroups), 0)
        rows.append(["In no subgroup", number(in_none), percent(in_none / pooled.enrolled, 0), percent(planned, 0)])
    return Grid("Enrolment by subgroup", ["Subgroup", "Enrolled", "Share", "Planned share"], rows)


def _conduct_grid(pooled: OpenReport) -> Grid:
    counts = {
        "Responses outstanding": pooled.outstanding,
        "Patients withdrawn": pooled.withdrawn,
        "Of those, with no response": pooled.withdrawn_without_response,
        "Patients randomised in error": pooled.randomised_in_error,
        "Patients allocated by hand": pooled.manual,
        "Patients imported from elsewhere": pooled.imported,
        "Responses corrected or retracted": pooled.response_corrections,
        "Corrections of covariates": pooled.covariate_corrections,
        "Patients unblinded": pooled.unblinded,
        "Unblindings, with repeats": pooled.unblindings,
    }
    return Grid("Conduct", ["What", "Count"], [[label, number(count)] for label, count in counts.items()])


def _baseline_grid(pooled: OpenReport) -> Grid:
    rows = []
    for covariate in pooled.baseline:
        if covariate.level:
            rows.append(
                [f"{covariate.label}: {covariate.level}", f"{covariate.count:,} ({percent(covariate.mean, 0)})"]
            )
        else:
            rows.append([covariate.label, f"{number(covariate.mean)} ({number(covariate.sd)})"])
    return Grid("Baseline covariates: mean (SD), or patients (share)", ["Covariate", "All patients"], rows)
