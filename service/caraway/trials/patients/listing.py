"""Reading patients and progress."""

import base64
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from copy import copy

from pydantic import Field

from caraway.access.roles import Caller, Permission
from caraway.design import Design
from caraway.design.fields import absent, fold
from caraway.design.outcomes import OutcomeKind
from caraway.errors import Invalid, PatientNotFound
from caraway.formats.views import Page, View
from caraway.ledger.parts.conduct import Status
from caraway.ledger.parts.patients import Patient
from caraway.ledger.state import TrialState
from caraway.report.due import Due, every_outcome, has_due_dates
from caraway.report.pooled import (
    Completeness,
    OutcomeCount,
    SubgroupCount,
    outcome_count,
    subgroup_counts,
    subgroups_of,
)
from caraway.report.schedule import ending_series, looks_at, next_looks_of, planned_information
from caraway.trials.conduct.designs import ClosuresView, closures_shown
from caraway.trials.patients.views import (
    Backdrop,
    GivenKitView,
    PatientView,
    patient_view,
    receipt_fields,
    why_unusable,
)
from caraway.trials.service import Context, reading

CountsByOutcome = dict[str | None, Counter[str]]


class Tally(View):
    enrolled: int
    responded: int | None = None
    outstanding: int | None = None
    """Those with no response who have not withdrawn."""
    overdue: int | None = None
    """Where the response has `due_days`, `window_days` or `visit_gap_days`."""
    outcomes: list[OutcomeCount] | None = None
    """The same counts for each further outcome. Their values are not pooled: a harm's could point to an arm."""
    withdrawn: int
    unblinded: int
    last_enrolled_at: str | None


class SiteProgress(Tally):
    site: str


class NextLook(View):
    number: int
    final: bool
    information_fraction: float
    needs: int
    """Responses, or events for censored times."""
    information: int
    due: bool
    arm: str | None = Field(None, exclude_if=absent)
    """If it is a look at an added arm."""


class Progress(ClosuresView, Tally):
    """Pooled over arms. A token for one site sees that site alone."""

    status: Status
    max_patients: int | None
    mean_response: float | None = None
    """Null for censored times, whose mean would mislead."""
    events: int | None = None
    """For censored times."""
    sites: list[SiteProgress]
    subgroups: list[SubgroupCount] | None = None
    """In a design that has them, for a role that sees covariates."""
    design_version: int | None = None
    dropped_arms: list[str] | None = None
    next_look: NextLook | None = None
    """Where the design has a schedule of looks, until the final one is taken."""


def read_patient(context: Context, patient_id: str) -> PatientView:
    with reading(context, Permission.VIEW, confirmed=True) as state:
        design = state.design
        patient = context.patient(state, patient_id)
        view = patient_view(context, Backdrop.of(state), patient)
        if view.kits is not None:
            view.given_kits = [
                GivenKitView(
                    code=kit.code,
                    drawn_at=kit.place.time,
                    unusable=why_unusable(state, kit.code),
                    **receipt_fields(context, kit.place, patient=patient.id, kit=kit.code),
                )
                for kit in patient.kits
            ]
    context.record_patient_read(design, view.id)
    return view


def list_patients(
    context: Context,
    limit: int,
    after: str | None,
    outstanding: bool = False,
    newest_first: bool = False,
    overdue: bool = False,
    outcome: str | None = None,
) -> Page[PatientView]:
    """The two filters take a patient for any outcome, unless one is named."""
    caller = context.caller
    if (outstanding or overdue) and not caller.sees_data:
        raise Invalid.field("outstanding" if outstanding else "overdue", "is not open to a role that sees no responses")
    if outcome is not None and not (outstanding or overdue):
        raise Invalid.field("outcome", "is used only with outstanding or overdue")
    with reading(context, Permission.VIEW, confirmed=True) as state:
        backdrop = Backdrop.of(state)
        design, _, due = backdrop
        patients = _visible(caller, state)
        names = every_outcome(design) if outcome is None else [design.check_outcome(outcome)]
        if overdue and not has_due_dates(design, names):
            path = f"outcomes.{names[0]}" if names[0] else "response"
            raise Invalid.field("overdue", f"needs the design's {path}.due_days. An amendment can set it")
        if not caller.sees_results:
            # An imported file is often grouped by arm, so its order would tell.
            patients.sort(key=lambda patient: (0 if patient.phase == "imported" else patient.number, fold(patient.id)))
        if newest_first:
            patients.reverse()
        if after:
            last = _from_cursor(context, state, after)
            patients = patients[next(index for index, listed in enumerate(patients) if listed is last) + 1 :]
        if outstanding:
            patients = [patient for patient in patients if any(map(patient.is_outstanding, names))]
        if overdue:
            patients = [patient for patient in patients if any(due.is_overdue(patient, name) for name in names)]
        shown = list(map(copy, patients[:limit]))
    # Signing a long page would hold up enrolment.
    items = [patient_view(context, backdrop, patient) for patient in shown]
    if caller.is_unblinded(design):
        context.record_read("patients", count=len(items))
    # The cursor is a patient's id, as a number would tell a site how many the others have enrolled.
    cursor = base64.urlsafe_b64encode(items[-1].id.encode()).decode().rstrip("=") if len(patients) > limit else None
    return Page(items=items, next=cursor)


def _visible(caller: Caller, state: TrialState) -> list[Patient]:
    return [patient for patient in state.patients if caller.sees_patients_at(patient.current_site)]


def _from_cursor(context: Context, state: TrialState, cursor: str) -> Patient:
    try:
        return context.patient(state, base64.urlsafe_b64decode(cursor + "==").decode())
    except (ValueError, PatientNotFound):
        raise Invalid.field("after", "must be the `next` of an earlier page") from None


def progress(context: Context) -> Progress:
    caller = context.caller
    with reading(context, Permission.VIEW) as state:
        design = state.design
        patients = state.patients.all
        if caller.site:
            patients = [patient for patient in patients if patient.current_site == caller.site]
        by_site = defaultdict(list)
        for patient in patients:
            by_site[patient.current_site].append(patient)
        due = Due.of(state)
        counts = {site: _count_responses(caller, its_patients, due) for site, its_patients in by_site.items()}
        sites = []
        for site in [caller.site] if caller.site else design.sites:
            tally = _tally(caller, design, by_site[site], [counts[site]] if site in counts else [])
            sites.append(SiteProgress(site=site, **tally.model_dump(exclude_unset=True)))
        result = Progress(
            status=state.conduct.status,
            max_patients=design.max_patients,
            sites=sites,
            **closures_shown(caller, state.conduct),
            **_tally(caller, design, patients, counts.values()).model_dump(exclude_unset=True),
        )
        if caller.sees_data:
            _add_outcomes(result, state.design.response.kind, patients)
        if caller.sees_data and state.design.subgroups:
            result.subgroups = subgroup_counts(state.design, subgroups_of(state.design, patients))
        if caller.sees_results:
            result.design_version = state.conduct.design_version
            result.dropped_arms = state.conduct.dropped
        if caller.sees_results and state.design.monitoring.looks is not None:
            planned = next(iter(next_looks_of(state)), None)
            result.next_look = planned and NextLook(**planned._asdict(), due=planned.due)
    return result


def _add_outcomes(result: Progress, kind: OutcomeKind, patients: Sequence[Patient]) -> None:
    outcomes = [patient.responses.latest.outcome for patient in patients if patient.responses]
    result.mean_response = None
    if kind.information_unit == "events":
        result.events = sum(not kind.awaits_follow_up(outcome) for outcome in outcomes)
    elif outcomes:
        result.mean_response = sum(outcome.value / len(outcomes) for outcome in outcomes)


def size_for_looks(context: Context) -> int | None:
    """The responses or events of which the first arms' looks are fractions."""
    with reading(context, Permission.VIEW) as state:
        return planned_information(state.design.series_of(None), looks_at(None, state.monitoring.looks))


def final_looks_due(context: Context) -> list[str | None]:
    """Each an added arm, or None for the first arms."""
    with reading(context, Permission.ANALYSE) as state:
        return ending_series(state)


def _count_responses(caller: Caller, patients: Sequence[Patient], due: Due) -> CountsByOutcome:
    names = every_outcome(due.design) if caller.sees_data else []
    return {name: Completeness.summed(patients, due, name) for name in names}


def _tally(caller: Caller, design: Design, patients: Sequence[Patient], by_site: Collection[CountsByOutcome]) -> Tally:
    """`by_site` has the counts of these patients' sites, so that no response is counted twice."""
    tally = Tally(
        enrolled=len(patients),
        withdrawn=sum(patient.withdrawn for patient in patients),
        unblinded=sum(patient.unblinded for patient in patients),
        last_enrolled_at=patients[-1].place.time if patients else None,
    )
    if caller.sees_data:
        totals = {name: sum((counts[name] for counts in by_site), Counter[str]()) for name in every_outcome(design)}
        tally.responded = totals[None]["responded"]
        tally.outstanding = totals[None]["outstanding"]
        if has_due_dates(design, [None]):
            tally.overdue = totals[None]["overdue"]
        if design.outcomes:
            tally.outcomes = [outcome_count(design, name, len(patients), totals[name]) for name in design.outcome_names]
    return tally
