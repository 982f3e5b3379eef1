"""What an operator's tools ask for."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel

from caraway import __version__, errors
from caraway.access.tokens import admit_to_metrics
from caraway.api.problems import refusals
from caraway.api.routing import bearer_hash
from caraway.web import request_log

router = APIRouter(tags=["Operation"])


class Health(BaseModel):
    status: Literal["ok"]
    version: str


@router.get("/health", responses=refusals(errors.Unavailable))
def health(request: Request) -> Health:
    """200 if the database takes a write, otherwise 503."""
    request.app.state.service.probe.check()
    return Health(status="ok", version=__version__)


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {}}}, **refusals(errors.Unauthenticated, errors.Forbidden)},
)
def metrics(request: Request) -> Response:
    """Prometheus metrics by route, for CARAWAY_METRICS_TOKEN or an administrator. Nothing by trial, site or arm."""
    admit_to_metrics(request.app.state.service, bearer_hash(request))
    return request_log.metrics()
