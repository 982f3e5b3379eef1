"""Planned looks and the re-randomisation test."""

from fastapi import Response

from caraway import errors
from caraway.api import routing
from caraway.api.routing import PAGE, Analysing, Limit, Position, replies
from caraway.formats.views import Page
from caraway.report.look_schema import Rerandomisation
from caraway.trials.results import looks, rerandomisation
from caraway.trials.results.rerandomisation import NewRerandomisation
from caraway.web.lanes import long_work

router = routing.router("/v1/trials/{trial}", "Monitoring")


@router.post(
    "/looks",
    **replies(
        errors.LookNotPlanned,
        errors.NoNewInformation,
        errors.NotEstimable,
        errors.LooksFinished,
        errors.KeyConflict,
        status=201,
        retry=looks.Look,
    ),
)
@long_work
def take_look(context: Analysing, body: looks.NewLook | None = None) -> Response:
    """Freeze the report, spend alpha, and say whether each comparison crosses the boundary. It stops nothing."""
    return routing.stored(*looks.take_look(context, body or looks.NewLook()))


@router.get("/looks", **replies())
def list_looks(context: Analysing, limit: Limit = PAGE, after: Position = 0) -> Page[looks.Look]:
    """The looks taken so far."""
    return looks.list_looks(context, limit, after)


@router.get("/looks/{look}", **replies(errors.LookNotFound))
@long_work
def read_look(context: Analysing, look: int) -> looks.FrozenLook:
    """One look, with the report that it froze."""
    return looks.read_look(context, look)


@router.post(
    "/rerandomisations",
    **replies(errors.NotRerandomisable, errors.Busy, errors.KeyConflict, status=201, retry=Rerandomisation),
)
def rerandomise(context: Analysing, body: NewRerandomisation | None = None) -> Response:
    """Run and record the re-randomisation test. It can take minutes, while the trial goes on enrolling."""
    return routing.stored(*rerandomisation.rerandomise(context, body or NewRerandomisation()))


@router.get("/rerandomisations", **replies())
def list_rerandomisations(context: Analysing, limit: Limit = PAGE, after: Position = 0) -> Page[Rerandomisation]:
    """The re-randomisation tests run so far."""
    return rerandomisation.list_rerandomisations(context, limit, after)
