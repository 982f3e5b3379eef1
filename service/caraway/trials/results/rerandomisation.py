"""The re-randomisation test of a live trial."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from caraway import __version__
from caraway.access.roles import Permission
from caraway.design.fields import WHOLE, Level, Strict
from caraway.design.hypotheses import Hypothesis, adjusted
from caraway.errors import Busy, KeyConflict
from caraway.formats.nullable import plain
from caraway.formats.views import Page, page_of
from caraway.ledger import kinds
from caraway.ledger.state import TrialState
from caraway.report.look_schema import Rerandomisation
from caraway.report.snapshot import Snapshot
from caraway.simulation.rerandomisation import MAX_REPLICATES, Recording, run_test
from caraway.simulation.runner import new_seed
from caraway.store.chains import LEDGER
from caraway.trials.service import Context, reading, writing

_running = threading.Lock()


class NewRerandomisation(Strict):
    replicates: Annotated[int, Field(ge=1, le=MAX_REPLICATES), WHOLE] = 1000
    seed: Annotated[int, Field(ge=0, lt=2**53), WHOLE] | None = None
    """Default: a new one, which is recorded."""
    key: Level | None = None
    """Your own name for this test. It makes a retry safe."""


def _end_with_the_server() -> None:
    """A server that ends by a signal tidies nothing up, so it is for this process to notice."""
    if server := multiprocessing.parent_process():
        server.join()
        os._exit(1)


def _give_way() -> None:
    threading.Thread(target=_end_with_the_server, daemon=True).start()
    threadpool_limits(1)
    if hasattr(os, "nice"):
        os.nice(19)


def _run_already(state: TrialState, request: NewRerandomisation) -> Rerandomisation | None:
    for earlier in state.monitoring.rerandomisations:
        if request.key and earlier["key"] == request.key:
            if earlier["replicates"] != request.replicates or request.seed not in (None, earlier["seed"]):
                raise KeyConflict("A test with other replicates, or another seed, was run with this key.")
            return Rerandomisation(**earlier)
    return None


def rerandomise(context: Context, request: NewRerandomisation) -> tuple[Rerandomisation, bool]:
    """The test, and whether it is new."""
    with reading(context, Permission.ANALYSE, confirmed=True) as state:
        earlier = _run_already(state, request)
        snapshot = Snapshot.of(state, state.time)
    if earlier is None:
        change = _run(context, request, snapshot)
        with writing(context, Permission.ANALYSE) as writer:
            if (earlier := _run_already(writer.state, request)) is None:
                writer.append(change)
                return Rerandomisation(**writer.state.monitoring.rerandomisations[-1]), True
    context.record_read("rerandomisations")
    return earlier, False


def _named(hypothesis: Hypothesis) -> dict[str, Any]:
    names = {"arm": hypothesis.arm, "versus": hypothesis.comparator}
    return names | {"subgroup": hypothesis.subgroup} if hypothesis.subgroup else names


def _run(context: Context, request: NewRerandomisation, snapshot: Snapshot) -> kinds.monitoring.RerandomisationEntry:
    """In a process of its own at the lowest priority, with no lock on the trial meanwhile."""
    position = snapshot.position
    if not _running.acquire(blocking=False):
        raise Busy
    try:
        recording = Recording.of(LEDGER.stream(context.service.database.connect, context.trial, 1, position))
        recording = recording.counting(snapshot.counted())
        recording.check_size(request.replicates)
        seed = new_seed() if request.seed is None else request.seed
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _give_way) as process:
            z, p_values = process.submit(run_test, recording, request.replicates, seed).result()
    finally:
        _running.release()
    hypotheses = recording.design.hypotheses
    columns = {
        "z": z,
        "p_value": p_values,
        "adjusted_p_value": adjusted(hypotheses, p_values),
        "mc_error": np.sqrt(p_values * (1 - p_values) / request.replicates),
    }
    body = {
        "replicates": request.replicates,
        "seed": seed,
        "statistic": recording.design.monitoring.statistic,
        "comparisons": [
            _named(hypothesis) | {name: values[place] for name, values in columns.items()}
            for place, hypothesis in enumerate(hypotheses)
        ],
        "data_position": position,
        "as_of": snapshot.stated_date,
        "software": __version__,
    }
    return kinds.monitoring.RerandomisationEntry(**plain(body), key=request.key)


def list_rerandomisations(context: Context, limit: int, after: int) -> Page[Rerandomisation]:
    with reading(context, Permission.ANALYSE) as state:
        page = page_of([Rerandomisation(**test) for test in state.monitoring.rerandomisations], limit, after)
    context.record_read("rerandomisations")
    return page
