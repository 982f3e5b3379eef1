"""The commands of the REDCap link."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from caraway.cli.connecting import Url
from caraway.cli.printing import AsJson, say, show, show_json
from caraway.errors import Invalid, Refusal
from caraway.formats.documents import read_document

if TYPE_CHECKING:
    from caraway.client.redcap.link import RedcapLink
    from caraway.client.redcap.syncing import Round

app = typer.Typer(
    name="redcap", no_args_is_help=True, help="Randomise from a REDCap project, and bring its responses in."
)

LinkFile = Annotated[Path, typer.Argument(help="The link's settings, in JSON or TOML.", show_default=False)]
COUNTS = ("randomised", "responses", "corrected", "retracted", "withdrawn")


@contextmanager
def _linking(file: Path, url: str | None) -> Iterator[Callable[[], "RedcapLink"]]:
    from caraway.client import CarawayError, Client
    from caraway.client.redcap.link import LinkSettings, RedcapLink
    from caraway.client.redcap.server import Redcap, RedcapError

    settings = LinkSettings.parse(read_document(file))
    tokens = os.environ.get("CARAWAY_TOKEN", "").replace(",", " ").split()
    if not tokens:
        raise Invalid.field("CARAWAY_TOKEN", "must hold a site token for each site, with spaces or commas between")
    if not (redcap_token := os.environ.get("CARAWAY_REDCAP_TOKEN", "").strip()):
        raise Invalid.field("CARAWAY_REDCAP_TOKEN", "must hold the project's API token")
    try:
        with ExitStack() as stack:
            stack.callback((redcap := Redcap(settings.url, redcap_token)).close)
            clients = [stack.enter_context(Client(url, token)) for token in tokens]
            yield lambda: RedcapLink(settings, redcap, clients)
    except (RedcapError, CarawayError) as error:
        raise Refusal(str(error)) from None


@app.command()
def check(link: LinkFile, url: Url = None, as_json: AsJson = False) -> None:
    """Compare the project's dictionary with the design and the mapping. Exits with 1 if the link cannot run."""
    from caraway.client.redcap.checking import check_access, check_dictionary, ignored_fields

    with _linking(link, url) as connect:
        findings = check_dictionary(both := connect())
        findings += [] if any(each.stops for each in findings) else check_access(both)
        ignored = ignored_fields(both)
    stops = any(each.stops for each in findings)
    if as_json:
        listed = [each._asdict() for each in findings]
        show_json({"ready": not stops, "findings": listed, "ignored": [field.name for field in ignored]})
    else:
        by_form = groupby(ignored, attrgetter("form"))
        rows = [[form, ", ".join(field.name for field in fields)] for form, fields in by_form]
        show("Fields that the link ignores", ["Form", "Fields"], rows, 2)
        show("Findings", ["", "Field", ""], [["Fault" if each.stops else "Note", *each[1:]] for each in findings], 3)
        say("\nThe link cannot run until each fault is mended." if stops else "\nThe link is ready.", "bold")
    raise typer.Exit(int(stops))


def _tell(done: "Round", said: set[tuple[str, str]], as_json: bool) -> None:
    notices = [each for each in done.notices if each not in said]
    if as_json:
        listed = [{"record": record, "message": message} for record, message in notices]
        return show_json({**{name: done.counts[name] for name in COUNTS}, "notices": listed})
    for record, message in notices:
        _line(f"Record {record!r} {message.rstrip('.')}.")
    return _line(", ".join(f"{done.counts[name]} {name}" for name in COUNTS) + f"; {len(done.notices)} to look at.")


def _line(text: str, err: bool = False) -> None:
    printable = "".join(each if each.isprintable() else " " for each in text)
    typer.echo(f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} {printable}", err=err)


@app.command()
def sync(
    link: LinkFile,
    every: Annotated[
        float | None, typer.Option(min=1, help="Go on for ever, with so many seconds between rounds.")
    ] = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Randomise the confirmed records, write back, and bring in responses. Exits with 1 if a record needs a person."""
    from caraway.client import CarawayError
    from caraway.client.redcap import syncing
    from caraway.client.redcap.server import RedcapError

    with _linking(link, url) as connect:
        if every is None:
            _tell(done := syncing.sync(connect()), set(), as_json)
            raise typer.Exit(int(bool(done.notices)))
        said: set[tuple[str, str]] | None = None
        while True:
            try:
                done = syncing.sync(connect())
                if done.counts or set(done.notices) != said:
                    _tell(done, said or set(), as_json)
                said = set(done.notices)
            except (RedcapError, CarawayError) as error:
                if error.lasting if isinstance(error, RedcapError) else error.code in ("unauthenticated", "forbidden"):
                    raise
                _line(f"This round failed, and the next will try again. {error}", err=True)
            time.sleep(every)
