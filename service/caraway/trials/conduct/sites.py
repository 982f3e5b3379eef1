"""A site's life, and moving a patient's care. Each change is safe to send twice."""

from functools import cache
from typing import Annotated
from zoneinfo import available_timezones

from pydantic import AfterValidator

from caraway.access.roles import Permission
from caraway.design.fields import Count, Level, Name, fold
from caraway.errors import Invalid, SiteNotFound
from caraway.formats.views import Page, View, page_of
from caraway.ledger.kinds import sites
from caraway.ledger.state import TrialState
from caraway.trials.conduct.lifecycle import Reason
from caraway.trials.patients.views import Acknowledgement, Backdrop, PatientView, patient_view, receipt_fields
from caraway.trials.service import Context, reading, writing


@cache
def time_zones() -> dict[str, str]:
    """By their folded names. The machine's own zone is left out, as it could differ between replicas."""
    return {fold(name): name for name in sorted(available_timezones() - {"localtime", "Factory"})}


def _known_zone(name: str) -> str:
    if fold(name) not in time_zones():
        raise ValueError("must be the name of a time zone, such as Europe/London")
    return time_zones()[fold(name)]


class Details(Reason):
    """A field that is left out stays as it is, and null takes it away."""

    name: Name | None = None
    """What pages call the site. Data, tokens and strata keep its name in the design."""
    time_zone: Annotated[Name, AfterValidator(_known_zone)] | None = None
    target: Count | None = None
    """How many patients it means to enrol. It is no limit."""


class NewSite(Reason):
    site: Level


class SiteView(View):
    site: str
    name: str
    time_zone: str | None
    target: int | None
    suspended: bool


class ChangedSite(SiteView, Acknowledgement):
    pass


def _view(state: TrialState, site: str) -> SiteView:
    return SiteView(site=site, **state.sites[site]._replace(name=state.sites[site].name or site)._asdict())


def _find(state: TrialState, site: str) -> str:
    try:
        return state.design.check_site(site) or ""
    except Invalid:
        raise SiteNotFound from None


def list_sites(context: Context, limit: int, after: int) -> Page[SiteView]:
    with reading(context, Permission.VIEW) as state:
        views = [_view(state, site) for site in state.design.sites if context.caller.site in (None, site)]
    return page_of(views, limit, after)


def set_suspended(context: Context, site: str, suspended: bool, request: Reason) -> ChangedSite:
    with writing(context, Permission.RUN) as writer:
        site = _find(writer.state, site)
        receipt = {}
        if writer.state.sites[site].suspended != suspended:
            kind = sites.Suspension if suspended else sites.Resumption
            receipt = receipt_fields(context, writer.append(kind(site, request.reason)))
        return ChangedSite(**dict(_view(writer.state, site)), **receipt)


def describe(context: Context, site: str, request: Details) -> ChangedSite:
    given = request.model_dump(exclude={"reason"}, exclude_unset=True)
    if not given:
        raise Invalid.field("body", "must change something: name, time_zone or target")
    with writing(context, Permission.RUN) as writer:
        state = writer.state
        receipt = {}
        site = _find(state, site)
        before = state.sites[site]
        now = before._replace(**given)
        if now._replace(name=now.name or site) != before._replace(name=before.name or site):
            change = sites.SiteDetails(site, request.reason, now.name, now.time_zone, now.target)
            receipt = receipt_fields(context, writer.append(change))
        return ChangedSite(**dict(_view(state, site)), **receipt)


def transfer(context: Context, patient_id: str, request: NewSite) -> PatientView:
    """The new site takes the patient over. Their allocation and their stratum stay."""
    with writing(context, Permission.RUN) as writer:
        state = writer.state
        place = None
        patient = context.patient(state, patient_id)
        site = state.design.check_site(request.site)
        if site and patient.current_site and site != patient.current_site:
            place = writer.append(sites.Transfer(site, request.reason, patient.id, patient.current_site))
        design = state.design
        view = patient_view(context, Backdrop.of(state), patient, place)
    context.record_patient_read(design, patient.id)
    return view


def site_names(context: Context) -> dict[str, str]:
    """Of every site, as a transferred patient has been at another than the caller's."""
    with reading(context, Permission.VIEW) as state:
        return {site: state.sites[site].name or site for site in state.design.sites}
