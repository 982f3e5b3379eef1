"""Commands that work on the database itself."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated

import typer

from caraway.errors import Invalid

app = typer.Typer()

DEMO_DATABASE = "sqlite:///caraway-demo.db"
#: Seconds for which requests under way may go on after SIGTERM.
GRACE = 30


@app.command()
def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on.")] = 8000,
    workers: Annotated[int, typer.Option(min=1, help="How many processes serve.")] = 1,
    demo: Annotated[bool, typer.Option("--demo", help="Serve simulated patients from caraway-demo.db.")] = False,
) -> None:
    """Migrate the database, then serve the API and the console."""
    if demo:
        os.environ["CARAWAY_DATABASE_URL"] = DEMO_DATABASE
    shared_metrics = _folder_for_metrics() if workers > 1 else nullcontext()
    with shared_metrics:
        import uvicorn

        from caraway.web.request_log import LOGGING

        host_in_url = f"[{host}]" if ":" in host else host
        _prepare(f"http://{host_in_url}:{port}", demo)
        uvicorn.run(
            "caraway.server:worker",
            factory=True,
            host=host,
            port=port,
            workers=workers,
            log_config=LOGGING,
            access_log=False,  # its lines hold paths, and paths hold patient ids
            server_header=False,
            ws="none",
            timeout_graceful_shutdown=GRACE,
            timeout_worker_healthcheck=60,
        )


@contextmanager
def _folder_for_metrics() -> Iterator[None]:
    """Shared, so that any worker can report for all."""
    from caraway.web.metrics import FOLDER_VARIABLE

    with ExitStack() as stack:
        try:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="caraway-", ignore_cleanup_errors=True))
            os.environ.setdefault(FOLDER_VARIABLE, folder)
        except OSError:
            print("No temporary folder can be made, so /metrics will count only the worker that answers.")
        yield


def _prepare(address: str, demo: bool) -> None:
    from caraway.access.tokens import generate_admin_token
    from caraway.settings import Settings
    from caraway.trials.operation.demo import seed_demo
    from caraway.trials.operation.health import damage_warning, look_for_damage
    from caraway.trials.operation.keys import protect
    from caraway.trials.startup import migrate_and_open

    service = migrate_and_open(Settings())
    notices = protect(service)
    for trial, position in look_for_damage(service.database).items():
        notices.append(damage_warning(trial, position))
    if demo:
        seed_demo(service)
    token = None if service.admin_token else generate_admin_token(service, replace=demo)
    service.database.close()
    lines = [f"Caraway is starting at {address} (API reference: {address}/docs)", *notices]
    if token:
        lines.append(f"Administrator's token, shown only this once: {token}")
    if demo:
        shown = token or "$CARAWAY_ADMIN_TOKEN"
        lines += [
            "The trial `demo` holds simulated patients. Randomise one more:",
            f'  curl {address}/v1/trials/demo/patients -H "Authorization: Bearer {shown}" '
            """-d '{"id": "try-1", "covariates": {"age": 54, "sex": "female"}}'""",
        ]
    print("\n".join(lines), flush=True)


@app.command()
def backup(destination: Annotated[Path, typer.Argument(help="A new file.", show_default=False)]) -> None:
    """Take a consistent copy of the SQLite database, even while it is being served."""
    from caraway.settings import Settings
    from caraway.store.backup import back_up
    from caraway.store.database import Database
    from caraway.trials.operation.health import all_damage, damage_warning

    url = Settings().database_url
    back_up(url, destination)
    print(f"Copied to {destination}. It holds every trial's arms and secret: keep it as safe as the database.")
    # Before older backups are thrown away, as only one of those can mend it.
    with closing(Database(url, revision=None)) as database:
        for trial, position in all_damage(database):
            print(damage_warning(trial, position), file=sys.stderr)


@app.command()
def reset_admin_token() -> None:
    """Replace a lost administrator's token. The old one stops working at once."""
    from caraway.access.tokens import generate_admin_token
    from caraway.settings import Settings
    from caraway.trials.startup import migrate_and_open

    settings = Settings()
    if settings.admin_token:
        raise Invalid.field("CARAWAY_ADMIN_TOKEN", "is set, and overrides any stored token: change it and restart")
    print(generate_admin_token(migrate_and_open(settings, create=False), replace=True))
