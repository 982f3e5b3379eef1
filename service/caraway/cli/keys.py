"""Commands that work on the key file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from caraway.errors import Invalid, KeyUnavailable

if TYPE_CHECKING:
    from caraway.store.keys import Keyring

app = typer.Typer(name="keys", no_args_is_help=True, help="Make and rotate the keys that encrypt secrets and sign.")


def _announce(keyring: "Keyring") -> None:
    print(f"The public key, for whoever checks receipts: {keyring.current.signer.public.verifier_key}")
    print("Back the file up, apart from the database. Without it, no trial can enrol or prove its draws.")


@app.command()
def new(file: Annotated[Path, typer.Argument(help="A new file.", show_default=False)]) -> None:
    """Make a key file. Name it in CARAWAY_KEY_FILE, and the next start encrypts every trial's secret."""
    from caraway.store.keys import KeyFile

    key_file = KeyFile(file)
    keyring = key_file.create()
    print(f"Wrote {key_file.path}. Name it in CARAWAY_KEY_FILE, and restart the service.")
    _announce(keyring)


@app.command()
def rotate() -> None:
    """Add a key to CARAWAY_KEY_FILE, and encrypt every secret with it. The service can go on serving."""
    from caraway.settings import Settings
    from caraway.trials.operation.keys import encrypt_secrets, locked_trials
    from caraway.trials.startup import migrate_and_open

    service = migrate_and_open(Settings(), create=False)
    if service.vault.key_file is None:
        raise Invalid.field("CARAWAY_KEY_FILE", "must name the key file. `caraway keys new FILE` makes the first")
    try:
        locked = locked_trials(service.database, service.vault.keyring())
    except KeyUnavailable as trouble:
        raise Invalid.field("keys", f"cannot be rotated, as {trouble.cause}") from None
    keyring = service.vault.key_file.rotate()
    encrypt_secrets(service.database, keyring)
    print(f"Key {keyring.current.id} now signs and encrypts. The earlier keys stay in the file.")
    _announce(keyring)
    if locked:
        print(f"No key in the file opens the secrets of these trials, which were left as they are: {', '.join(locked)}")
        raise typer.Exit(1)
