"""Unblinded results."""

from typing import Annotated, Any

from fastapi import Query, Response
from pydantic import BaseModel, ConfigDict

from caraway.api import routing
from caraway.api.routing import PAGE, Analysing, Limit, Position, replies
from caraway.report import Report
from caraway.trials import audit, reporting
from caraway.trials.views import Page
from caraway.web import downloads

router = routing.router("/v1/trials/{trial}", "Results")


class ReportOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    at: int | None = None
    """A ledger position: the report as the trial stood then."""
    by: list[str] | None = None
    """The strata: categorical covariates and `site`, separated by commas. Default: all categorical covariates."""
    exclude: list[str] = []
    """For a sensitivity analysis: any of `withdrawn`, `randomised_in_error` and `manual`, separated by commas."""


def _names(lists: list[str]) -> list[str]:
    return [name.strip() for text in lists for name in text.split(",") if name.strip()]


@router.get("/report", **replies())
def read_report(context: Analysing, options: Annotated[ReportOptions, Query()]) -> Report:
    """The interim report. It answers at every stage, and spends no alpha."""
    return reporting.report(context, options.at, options.by and _names(options.by), _names(options.exclude))


@router.post("/probabilities", **replies())
def read_probabilities(context: Analysing, query: reporting.Query) -> reporting.Probabilities:
    """What the next such patient would get. Nobody is enrolled, and no draw is used."""
    return reporting.probabilities(context, query)


@router.get("/ledger", **replies())
def read_ledger(context: Analysing, limit: Limit = PAGE, after: Position = 0) -> Page[audit.EntryView]:
    """Every change to the trial, in order."""
    return audit.read_ledger(context, limit, after)


@router.get("/access-log", **replies())
def read_access_log(context: Analysing, limit: Limit = PAGE, after: Position = 0) -> Page[audit.EntryView]:
    """Every unblinded read of the trial, and every change to its tokens."""
    return audit.read_access_log(context, limit, after)


def _file(media_type: str) -> dict[str, Any]:
    options = replies()
    options["responses"][200] = {"content": {media_type: {"schema": {"type": "string"}}}}
    return {**options, "response_class": Response}


@router.get("/export.csv", **_file(downloads.CSV))
def export_table(context: Analysing) -> Response:
    """The analysis table: one row for each patient."""
    return downloads.table(context)


@router.get("/bundle", **_file(downloads.JSON_LINES))
def export_bundle(context: Analysing) -> Response:
    """The whole ledger and access log, for `caraway verify`. A closed trial's holds its secret."""
    return downloads.bundle(context)
