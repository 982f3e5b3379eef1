"""How far a study has got, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import Progress

#: Where there is no terminal to draw a bar on, as in a job's log, a line is written this often.
SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def showing_progress(total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each number of trials that has been finished."""
    if sys.stderr.isatty():
        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Simulating", total=total)
            yield lambda count: bar.advance(task, count)
        return
    done = 0
    start = time.monotonic()
    last_line = start

    def advance(count: int) -> None:
        nonlocal done, last_line
        done += count
        now = time.monotonic()
        if now - last_line >= SECONDS_BETWEEN_LINES:
            last_line = now
            left = timedelta(seconds=round((now - start) * max(total - done, 0) / done))
            print(
                f"Simulated {done:,} of {max(total, done):,} trials; about {left} to go.", file=sys.stderr, flush=True
            )

    yield advance
