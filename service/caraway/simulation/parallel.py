"""Spread tasks over this machine's cores or over a Dask cluster. Results come back in order, a few at a time."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import joblib
from threadpoolctl import threadpool_limits

from caraway.errors import Invalid

C = TypeVar("C")
T = TypeVar("T")

log = logging.getLogger(__name__)


@contextmanager
def one_thread() -> Iterator[None]:
    """BLAS rounds a sum differently on more threads, and a seed must give the same digits."""
    with threadpool_limits(1):
        yield


def _on_one_thread(work: Callable[[C], T], chunk: C) -> T:
    with one_thread():
        return work(chunk)


def spread(work: Callable[[C], T], chunks: Iterable[C], jobs: int | None, scheduler: str | None) -> Iterator[T]:
    task: Callable[[C], T] = partial(_on_one_thread, work)
    if scheduler:
        return _on_cluster(task, chunks, scheduler)
    return joblib.Parallel(jobs or -1, return_as="generator", batch_size=1)(map(joblib.delayed(task), chunks))


def _on_cluster(task: Callable[[C], T], chunks: Iterable[C], address: str) -> Iterator[T]:
    try:
        import distributed
    except ImportError:
        raise Invalid.field(
            "scheduler", 'needs Dask: install Caraway with its extra, as pip install ".[dask]"'
        ) from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Invalid.field("scheduler", f"cannot be reached: {error}") from None
    with client:
        ahead = 2 * max(sum(client.nthreads().values()), 1)
        waiting: deque[Any] = deque()
        for chunk in chunks:
            waiting.append(client.submit(task, chunk, pure=False))
            if len(waiting) > ahead:
                yield _result(client, waiting.popleft())
        while waiting:
            yield _result(client, waiting.popleft())


def _result(client: Any, future: Any) -> Any:
    """No workers is not an error: an adaptive cluster starts them only once it has tasks."""
    while not future.done():
        try:
            return future.result(timeout=2)
        except TimeoutError:
            if not client.nthreads():
                log.warning("The Dask scheduler has no workers. Waiting for one: start it with `dask worker ADDRESS`.")
                break
    return future.result()
