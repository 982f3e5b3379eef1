"""Request ids, logs and metrics. They name the route's template, never its path, which can hold a patient's id."""

import json
import logging
import os
import re
import secrets
import time
import traceback
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import prometheus_client as prometheus
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from caraway.ledger.entry import timestamp
from caraway.trials.operation.health import Troubles
from caraway.web.metrics import FOLDER_VARIABLE, Metrics, trouble_text

REQUEST_ID: ContextVar[str | None] = ContextVar("request_id", default=None)
LOGGED = ("method", "route", "status", "milliseconds", "error", "trial", "entry")
METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})
HEADERS = [(b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff")]

METRICS = Metrics(os.environ.get(FOLDER_VARIABLE))

log = logging.getLogger("caraway.requests")


class JsonFormatter(logging.Formatter):
    """One JSON object a line. An exception's message can quote data, so only its class and frames are kept."""

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, Any] = {"time": timestamp(), "level": record.levelname.lower(), "message": record.getMessage()}
        if request_id := REQUEST_ID.get():
            line["request_id"] = request_id
        line |= {name: record.__dict__[name] for name in LOGGED if name in record.__dict__}
        error_class, _, trace = record.exc_info or (None, None, None)
        if error_class:
            line["error"] = error_class.__name__
            line["frames"] = [f"{frame.filename}:{frame.lineno}" for frame in traceback.extract_tb(trace)]
        return json.dumps(line)


LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"json": {"()": f"{__name__}.JsonFormatter"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json"}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {"caraway": {"level": "INFO"}, "uvicorn.error": {"level": "INFO"}},
}


class Observe:
    """ASGI middleware. It also answers for any exception that no handler took, with `failure()`."""

    def __init__(self, app: ASGIApp, failure: Callable[[], Response]) -> None:
        self.app = app
        self.failure = failure

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        headers = dict(scope["headers"])
        started = time.perf_counter()
        status = 0
        request_id = headers.get(b"x-request-id", b"")
        if not re.fullmatch(rb"[0-9a-fA-F-]{16,64}", request_id):
            request_id = secrets.token_hex(8).encode()
        REQUEST_ID.set(request_id.decode())

        async def stamped(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], *HEADERS, (b"x-request-id", request_id)]
                if status >= 400 and b"transfer-encoding" in headers:
                    # Otherwise the server would go on reading a refused body that may never end.
                    message["headers"].append((b"connection", b"close"))
            await send(message)

        try:
            await self.app(scope, receive, stamped)
        except Exception:
            log.exception("unhandled error")
            if status:
                raise
            await self.failure()(scope, receive, stamped)
        finally:
            _record(scope, status, time.perf_counter() - started)


def _record(scope: Scope, status: int, seconds: float) -> None:
    method = scope["method"] if scope["method"] in METHODS else "OTHER"
    route = getattr(scope.get("route"), "path_format", "other")
    METRICS.count(method, route, status, seconds)
    milliseconds = round(seconds * 1e3, 1)
    log.info("request", extra={"method": method, "route": route, "status": status, "milliseconds": milliseconds})


def metrics(troubles: Troubles | None) -> Response:
    """With None if the database is down."""
    text = METRICS.text()
    if troubles:
        text += trouble_text(troubles)
    return Response(text, media_type=prometheus.CONTENT_TYPE_PLAIN_0_0_4)
