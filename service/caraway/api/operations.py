"""What an operator's tools ask for."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel

from caraway import __version__, errors
from caraway.access.tokens import admit_to_metrics
from caraway.api.problems import refusals
from caraway.api.routing import bearer_hash
from caraway.trials.operation.health import Troubles
from caraway.web import request_log

router = APIRouter(tags=["Operation"])


class Health(BaseModel):
    status: Literal["ok"]
    version: str
    warnings: list[Literal["ledger_damaged", "mail_waiting", "mail_given_up"]] = []
    """What needs an operator, though the service works. Left out if there is none. `/metrics` has the details."""


@router.get("/health", responses=refusals(errors.Unavailable), response_model_exclude_defaults=True)
def health(request: Request) -> Health:
    """200 if the database takes a write, otherwise 503."""
    service = request.app.state.service
    service.probe.check()
    troubles = Troubles.of(service.database)
    found = {
        "ledger_damaged": troubles.damage,
        "mail_waiting": troubles.mail_waiting,
        "mail_given_up": troubles.mail_given_up,
    }
    warnings = [name for name, trouble in found.items() if trouble]
    return Health.model_validate({"status": "ok", "version": __version__, "warnings": warnings})


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {}}}, **refusals(errors.Unauthenticated, errors.Forbidden)},
)
def metrics(request: Request) -> Response:
    """Prometheus metrics, for CARAWAY_METRICS_TOKEN or an administrator. Nothing by site or arm."""
    admit_to_metrics(request.app.state.service, bearer_hash(request))
    try:
        troubles = Troubles.of(request.app.state.service.database)
    except errors.Unavailable:
        troubles = None
    return request_log.metrics(troubles)
