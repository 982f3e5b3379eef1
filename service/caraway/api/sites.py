"""Sites, transfers and the history: the daily running, which needs no arm."""

from typing import Annotated

from fastapi import Depends, Response

from caraway import errors
from caraway.api import routing
from caraway.api.routing import PAGE, Limit, Overseeing, Position, Running, Viewing, file_reply, replies
from caraway.design.fields import Key, Text
from caraway.formats.views import Page
from caraway.trials.conduct import history, sites
from caraway.trials.conduct.lifecycle import Reason
from caraway.trials.patients.views import PatientView
from caraway.web import downloads
from caraway.web.lanes import long_work

router = routing.router("/v1/trials/{trial}", "Sites and history")

OF_A_SITE = (errors.SiteNotFound, errors.TrialClosed)


@router.get("/sites", **replies())
def list_sites(context: Viewing, limit: Limit = PAGE, after: Position = 0) -> Page[sites.SiteView]:
    """The trial's sites. A token for one site sees that site alone."""
    return sites.list_sites(context, limit, after)


@router.post("/sites/{site:path}/suspension", **replies(*OF_A_SITE))
def suspend_site(context: Running, site: Text, body: Reason) -> sites.ChangedSite:
    """Stop enrolment at one site. Its responses, corrections and unblindings are still accepted."""
    return sites.set_suspended(context, site, True, body)


@router.post("/sites/{site:path}/resumption", **replies(*OF_A_SITE))
def resume_site(context: Running, site: Text, body: Reason) -> sites.ChangedSite:
    """Let a suspended site enrol again."""
    return sites.set_suspended(context, site, False, body)


@router.put("/sites/{site:path}", **replies(*OF_A_SITE))
def describe_site(context: Running, site: Text, body: sites.Details) -> sites.ChangedSite:
    """Rename a site, or set its time zone or its target."""
    return sites.describe(context, site, body)


@router.post("/patients/{id:path}/transfer", **replies(errors.PatientNotFound, errors.TrialClosed))
def transfer(context: Running, id: Text, body: sites.NewSite) -> PatientView:
    """Move a patient's care to another site. Their allocation and their stratum stay."""
    return sites.transfer(context, id, body)


async def _filters(site: Text | None = None, patient: Text | None = None, kind: Key | None = None) -> history.Filters:
    return history.Filters.parse({"site": site, "patient": patient, "kind": kind})


Filters = Annotated[history.Filters, Depends(_filters)]


@router.get("/history", **replies(errors.PatientNotFound))
@long_work
def read_history(
    context: Overseeing, filters: Filters, limit: Limit = PAGE, after: Position = 0
) -> Page[history.Event]:
    """Who changed what, from what, when and why. It holds no arm."""
    return history.history(context, filters, limit, after)


@router.get("/history.csv", **file_reply(downloads.CSV, errors.PatientNotFound))
@long_work
def export_history(context: Overseeing, filters: Filters) -> Response:
    """The same as a table."""
    return downloads.history(context, filters)
