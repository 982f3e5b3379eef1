"""The ASGI application: the doors, put together."""

import gc
import logging
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext

from fastapi import FastAPI, Response
from threadpoolctl import threadpool_limits

from caraway import __version__, console
from caraway.api import (
    access,
    conduct,
    keys,
    kits,
    mappings,
    monitoring,
    operations,
    people,
    plans,
    problems,
    results,
    sites,
    specification,
    trials,
)
from caraway.mail.sending import in_background
from caraway.settings import Settings
from caraway.trials.service import Service
from caraway.trials.startup import open_service
from caraway.web.request_log import Observe


def create_app(service: Service) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        service = app.state.service
        sending_mail = in_background(service.database, service.relay) if service.relay else nullcontext()
        with sending_mail:
            yield
        app.state.service.database.close()

    app = FastAPI(
        title="Caraway",
        version=__version__,
        description=specification.DESCRIPTION,
        license_info={"name": "MIT", "identifier": "MIT"},
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
        # Telemetry carries URLs, and URLs hold patient ids.
        telemetry={
            "tracing": False,
            "metrics": False,
            "logs": False,
            "operation_spans": False,
            "auto_configure": False,
        },
    )
    app.state.service = service
    for door in (trials, mappings, results, monitoring, conduct, kits, sites, access, people, plans, keys, operations):
        app.include_router(door.router)
    console.install(app)
    problems.install(app)
    specification.install(app)
    app.add_middleware(Observe, failure=_failure)
    return app


def _failure() -> Response:
    return problems.problem(500, "internal_error", "The request failed. Quote its X-Request-Id to the administrator.")


def worker() -> FastAPI:
    """What each of `caraway serve`'s processes runs."""
    # The matrices are small: BLAS threads would only fight the workers for cores.
    threadpool_limits(1)
    # An enrolment gives up the interpreter many times, and behind a long import would wait this long for each turn.
    sys.setswitchinterval(0.0005)
    # No line of the log names a thread, a process or a place in the source, and finding them out takes time.
    logging.logThreads = False
    logging.logProcesses = False
    logging.logMultiprocessing = False
    logging._srcfile = None  # the way that Python's logging HOWTO gives
    app = create_app(open_service(Settings()))
    # Patients hold no cycles, and sweeping them over and over would make a large import slower than linear.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
    return app
