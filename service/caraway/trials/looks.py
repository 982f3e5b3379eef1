"""Planned looks. A look freezes the report and spends alpha. It advises, and never stops the trial."""

import json
from typing import Any, Literal

from caraway.access.roles import Permission
from caraway.design.fields import Strict
from caraway.design.trial import Statistic
from caraway.errors import LookNotFound
from caraway.formats.nullable import plain
from caraway.formats.views import Page, View, page_of
from caraway.ledger import kinds
from caraway.report import Analysis, Report, Snapshot, build_report
from caraway.report.looks import assess
from caraway.store.chains import LEDGER
from caraway.trials.service import Context, reading, writing


class NewLook(Strict):
    final: bool = False
    """Spend all that is left. A look at or past the planned information is final in any case."""


class Comparison(View):
    arm: str
    versus: str
    z: float | None
    estimate: float | None
    """The difference from control: design-based, or under the model's statistics standardised."""
    crossed: bool
    decision: Literal["continue", "arm_better", "arm_worse", "arms_differ", "not_significant", "not_estimable"]
    """arms_differ: the boundary is crossed, but z and the estimate point opposite ways."""


class Look(View):
    number: int
    final: bool
    information: int
    """Responses, or events for censored times."""
    planned_information: int
    information_fraction: float
    statistic: Statistic
    method: int = 1
    """The version of the statistic's computation. 2 compares concurrent patients only."""
    alpha_spent: float
    """For each comparison, up to and including this look."""
    boundary: float
    comparisons: list[Comparison]
    ledger_position: int
    time: str


class FrozenLook(Look):
    report: Report


def take_look(context: Context, request: NewLook) -> Look:
    with writing(context, Permission.ANALYSE) as writer:
        analysis = Analysis(Snapshot.of(writer.state))
        body = assess(analysis, request.final)
        report = build_report(analysis)
        report.ledger_position += 1  # the look's own entry, which changes nothing in the report
        writer.append(kinds.monitoring.Look(**plain(body), report=report.model_dump()))
        return Look(**writer.state.monitoring.looks[-1])


def _looks(context: Context) -> list[dict[str, Any]]:
    with reading(context, Permission.ANALYSE) as state:
        return list(state.monitoring.looks)


def list_looks(context: Context, limit: int, after: int) -> Page[Look]:
    page = page_of([Look(**each) for each in _looks(context)], limit, after)
    context.record_read("looks")
    return page


def read_look(context: Context, number: int) -> FrozenLook:
    looks = _looks(context)
    if not 1 <= number <= len(looks):
        raise LookNotFound
    position = looks[number - 1]["ledger_position"]
    with context.service.database.connect() as connection:
        (entry,) = LEDGER.read(connection, context.trial, position, position)
    context.record_read("look", number=number)
    return FrozenLook(**looks[number - 1], report=json.loads(entry.body)["report"])
