"""The command that checks a bundle."""

import codecs
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from caraway.cli.printing import AsJson, say, show_json
from caraway.errors import Invalid

if TYPE_CHECKING:
    from caraway.audit.receipts import KeptReceipt
    from caraway.audit.verify import Verdict
    from caraway.ledger.notes import PublicKey

app = typer.Typer()


def text_of(path: Path) -> str:
    """Windows' shells save text as UTF-16."""
    try:
        data = path.read_bytes()
        is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except OSError as error:
        raise Invalid.field(str(path), f"cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise Invalid.field(str(path), "must be text in UTF-8") from None


def _given(argument: str) -> str:
    """The argument itself, or the text of the file that it names."""
    return text_of(Path(argument)) if os.path.isfile(argument) else argument


def receipts_from(arguments: Iterable[str]) -> list["KeptReceipt"]:
    from caraway.audit.receipts import read_receipts

    receipts: list[KeptReceipt] = []
    for argument in arguments:
        name = argument if os.path.isfile(argument) else "receipt"
        receipts += read_receipts(_given(argument), name)
    return receipts


def keys_from(arguments: Iterable[str]) -> list["PublicKey"]:
    from caraway.audit.receipts import read_keys

    return [key for argument in arguments for key in read_keys(_given(argument))]


@contextmanager
def _reading(bundle: Path) -> Iterator[Iterable[bytes]]:
    """Its lines, one at a time. A terminal's standard error is shown how far they have been read."""
    with bundle.open("rb") as file:
        if not sys.stderr.isatty():
            yield file
            return
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
            # A pipe has no size.
            task = bar.add_task("Verifying", total=bundle.stat().st_size or None)

            def lines() -> Iterator[bytes]:
                while some_lines := file.readlines(1 << 16):
                    yield from some_lines
                    bar.advance(task, sum(map(len, some_lines)))

            yield lines()


@app.command()
def verify(
    bundle: Annotated[Path, typer.Argument(exists=True, dir_okay=False, show_default=False)],
    receipt: Annotated[
        list[str] | None,
        typer.Option(
            help="A receipt or ledger_hash that the bundle must hold, or a file of them. May be given many times."
        ),
    ] = None,
    key: Annotated[
        list[str] | None,
        typer.Option(help="A public key that must have signed, or a file of them. May be given many times."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check a trial's bundle, with no server. Exits with 0 if it is sound and 1 if not."""
    from threadpoolctl import threadpool_limits

    from caraway.audit.verify import verify

    keys = keys_from(key or ())
    with _reading(bundle) as lines, threadpool_limits(1):
        verdict = verify(lines, receipts_from(receipt or ()), keys)
    if as_json:
        show_json(asdict(verdict))
    elif not verdict.sound:
        say(f"NOT SOUND. {verdict.fault}", "bold red")
    else:
        _show_sound(verdict, keys_given=bool(keys), receipts_given=bool(receipt))
    raise typer.Exit(0 if verdict.sound else 1)


def _show_sound(verdict: "Verdict", keys_given: bool, receipts_given: bool) -> None:
    say(f"Sound: trial {verdict.trial}, {verdict.entries} entries, {verdict.patients} patients.", "bold green")
    theirs = verdict.refits.get("statsmodels", 0)
    ours = verdict.refits.get("caraway", 0)
    say(f"Fits: {theirs} checked with statsmodels, and {ours} for which it has no answer with Caraway's own solver.")
    if verdict.draws_unchecked:
        say(f"Draws: {verdict.draws_unchecked} could NOT be checked, as their secret was lost.", "yellow")
    elif verdict.draws_checked:
        say("Draws: checked against the secret.")
    else:
        say("Draws: not checked until the trial is closed.")
    if keys_given:
        say(f"Signatures: the bundle's, and {verdict.signatures_checked - 1} of receipts.")
    else:
        say("Signatures: not checked, as no --key was given.")
    if receipts_given:
        say(f"Receipts: {verdict.receipts_found} found.")
    else:
        say("Receipts: none given, so a rewritten or shortened ledger could pass.")
    if unchecked := verdict.refits.get("unchecked"):
        say(
            f"{unchecked} fits could NOT be checked, as responses or exposures span over 15 orders of magnitude.",
            "yellow",
        )
    if verdict.entries_lost:
        say(f"Restores from backup lost {verdict.entries_lost} entries, as its `restore` entries say.", "yellow")
    if verdict.clock_set_back:
        say(f"The clock was set back: {verdict.clock_set_back} entries predate the one before them.", "yellow")
    say(f"Last hash: {verdict.head}")
