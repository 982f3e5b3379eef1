"""What an operator's tools ask for."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel

from caraway import __version__, errors
from caraway.api.problems import refusals
from caraway.web import observation

router = APIRouter(tags=["Operation"])


class Health(BaseModel):
    status: Literal["ok"]
    version: str


@router.get("/health", responses=refusals(errors.Unavailable))
def health(request: Request) -> Health:
    """200 if the database takes a write, otherwise 503."""
    request.app.state.service.probe.check()
    return Health(status="ok", version=__version__)


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics() -> Response:
    """Prometheus metrics: requests and their times by route. Nothing by trial, site or arm."""
    return observation.metrics()
