"""Lanes for requests, so that no kind of work can take the threads and connections that another needs.

A request waits for its lane without a thread, and without holding anything.

| Lane | Threads in each worker | For |
|---|---|---|
| Emergency | 8, with connections of their own | Finding a patient, and unblinding them |
| Long | 2 | Looks, reports, exports, tables and lists |
| Ordinary | 8 for each trial | All else. A trial that is being loaded holds up only its own requests |
"""

from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextvars import ContextVar
from enum import Enum
from functools import partial, wraps
from inspect import iscoroutinefunction
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from anyio import CapacityLimiter, to_thread
from anyio.lowlevel import RunVar
from fastapi import Request, Response
from fastapi.routing import APIRoute

from caraway.store.database import IN_EMERGENCY

T = TypeVar("T")
Endpoint = TypeVar("Endpoint", bound=Callable[..., Any])
Handler = Callable[[Request], Coroutine[Any, Any, Response]]


class Lane(Enum):
    EMERGENCY = "emergency"
    LONG = "long"
    ORDINARY = "ordinary"


THREADS = {Lane.EMERGENCY: 8, Lane.LONG: 2, Lane.ORDINARY: 8}

_trial: ContextVar[str | None] = ContextVar("trial", default=None)
#: A limiter belongs to its event loop, and lasts while any request has it.
_limiters: RunVar[WeakValueDictionary[tuple[Lane, str | None], CapacityLimiter]] = RunVar("limiters")


def in_lane(lane: Lane) -> Callable[[Endpoint], Endpoint]:
    """Goes below a route's own decorator."""

    def mark(endpoint: Endpoint) -> Endpoint:
        vars(endpoint)["lane"] = lane
        return endpoint

    return mark


emergency = in_lane(Lane.EMERGENCY)
long_work = in_lane(Lane.LONG)


def _limiter(lane: Lane) -> CapacityLimiter | None:
    """Ordinary work outside any trial has the server's usual threads."""
    trial = _trial.get() if lane is Lane.ORDINARY else None
    if lane is Lane.ORDINARY and trial is None:
        return None
    limiters = _limiters.get(None)
    if limiters is None:
        limiters = WeakValueDictionary()
        _limiters.set(limiters)
    limiter = limiters.get((lane, trial))
    if limiter is None:
        limiter = CapacityLimiter(THREADS[lane])
        limiters[lane, trial] = limiter
    return limiter


async def briefly(function: Callable[..., T], *arguments: Any) -> T:
    """For the short steps before a request's own work, such as checking its token."""
    limiter = _limiter(Lane.EMERGENCY) if IN_EMERGENCY.get() else None
    return await to_thread.run_sync(function, *arguments, limiter=limiter)


async def ordinarily(function: Callable[..., T], *arguments: Any) -> T:
    return await to_thread.run_sync(function, *arguments, limiter=_limiter(Lane.ORDINARY))


async def at_length(pieces: Iterator[str]) -> AsyncIterator[str]:
    """Each piece is made in the long lane, which a slow download thus does not hold."""
    while True:
        piece = await to_thread.run_sync(next, pieces, None, limiter=_limiter(Lane.LONG))
        if piece is None:
            return
        yield piece


def _on_a_thread(endpoint: Callable[..., Any], lane: Lane) -> Callable[..., Any]:
    @wraps(endpoint)
    async def queued(**arguments: Any) -> Any:
        return await to_thread.run_sync(partial(endpoint, **arguments), limiter=_limiter(lane))

    return queued


class LanedRoute(APIRoute):
    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        self.lane = getattr(endpoint, "lane", Lane.ORDINARY)
        if not iscoroutinefunction(endpoint):
            endpoint = _on_a_thread(endpoint, self.lane)
        super().__init__(path, endpoint, **options)

    def guarded(self, handle: Handler) -> Handler:
        """Wraps the endpoint's handler in whatever must come before it."""
        return handle

    def get_route_handler(self) -> Handler:
        handle = self.guarded(super().get_route_handler())

        async def laned(request: Request) -> Response:
            _trial.set(request.path_params.get("trial", "").strip().lower() or None)
            IN_EMERGENCY.set(self.lane is Lane.EMERGENCY)
            return await handle(request)

        return laned
