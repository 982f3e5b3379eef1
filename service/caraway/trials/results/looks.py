"""Planned looks. A look freezes the report and spends alpha. It advises, and never stops the trial."""

import json
import time

from caraway.access.roles import Permission
from caraway.design.fields import Level, Sentence, Strict
from caraway.errors import Invalid, KeyConflict, LookNotFound
from caraway.formats.views import Page, page_of
from caraway.ledger import kinds
from caraway.ledger.state import TrialState
from caraway.report import Report, Snapshot, build_report
from caraway.report.look_schema import Look as Look
from caraway.report.looks import LONGEST_LAG, is_recent
from caraway.report.methods import newest_method
from caraway.report.schedule import RecordedLook, before_closing
from caraway.report.snapshot import looks_of
from caraway.store.chains import LEDGER
from caraway.trials.service import Context, reading, writing, writing_at_length

#: Seconds of work for which the database may stay locked.
QUICK = 0.1


class NewLook(Strict):
    final: bool = False
    """Spend all that is left. A look at or past the planned information is final in any case."""
    reason: Sentence | None = None
    """Why it is taken now. Give one for a look that departs from the plan."""
    arm: Level | None = None
    """An arm that was added, which has looks of its own. Otherwise the look is at the first arms."""
    key: Level | None = None
    """Your own name for this look. Without one, a look that is sent again may spend alpha again."""


class FrozenLook(Look):
    report: Report


def _taken_already(state: TrialState, request: NewLook) -> Look | None:
    recorded = next((look for look in looks_of(state) if request.key and look["key"] == request.key), None)
    if recorded is None:
        return None
    earlier = Look(**recorded)
    arm = request.arm and state.design.check_arm(request.arm)
    if earlier.arm != arm or (request.final and not earlier.final):
        raise KeyConflict(f"Look {earlier.number} was taken with this key, and is not the look asked for.")
    return earlier


def _work_out(snapshot: Snapshot, request: NewLook, needs_reason: bool) -> kinds.monitoring.LookEntry:
    method = newest_method()
    analysis = method.analyse(snapshot)
    arm = request.arm and analysis.design.check_arm(request.arm)
    look = method.assess(analysis, request.final, arm)
    if needs_reason and not request.reason and (deviation := look.deviation):
        raise Invalid.field("reason", f"is needed, as the look departs from the plan. {deviation.removesuffix('.')}")
    body = {**method.record(look), "reason": request.reason}
    # The frozen report is that at the look's own entry.
    analysis.snapshot.looks.append(body)
    report = build_report(analysis)
    report.ledger_position += 1
    return kinds.monitoring.LookEntry(**body, report=report.model_dump(), key=request.key)


def _is_stale(look: kinds.monitoring.LookEntry, state: TrialState) -> bool:
    """Whether the clock has jumped since its date was taken, so that `verify` might refuse it."""
    return look.as_of is not None and not is_recent(look.as_of, before_closing(state, state.time), LONGEST_LAG / 2)


def take_look(context: Context, request: NewLook, needs_reason: bool = False) -> tuple[Look, bool]:
    """The look, and whether it is new. With `needs_reason`, a deviation is not taken until it has one.

    It is worked out while the trial goes on. If the data change meanwhile, it is done again with the trial held.
    """
    with reading(context, Permission.ANALYSE, confirmed=True) as state:
        earlier = _taken_already(state, request)
        seen = state.head
        snapshot = Snapshot.of(state, state.time)
    if earlier is None:
        started = time.monotonic()
        change = _work_out(snapshot, request, needs_reason)
        hold = writing_at_length if time.monotonic() - started > QUICK else writing
        with hold(context, Permission.ANALYSE) as writer:
            if (earlier := _taken_already(writer.state, request)) is None:
                if writer.state.head != seen or _is_stale(change, writer.state):
                    change = _work_out(Snapshot.of(writer.state, writer.state.time), request, needs_reason)
                place = writer.append(change)
                taken = writer.state.monitoring.looks[-1]
        if earlier is None:
            return Look(**taken | {"ledger_position": place.position, "time": place.time}), True
    context.record_read("look", number=earlier.number)
    return earlier, False


def _looks(context: Context) -> list[RecordedLook]:
    with reading(context, Permission.ANALYSE) as state:
        return looks_of(state)


def list_looks(context: Context, limit: int, after: int) -> Page[Look]:
    page = page_of([Look(**look) for look in _looks(context)], limit, after)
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
