"""What the commands that call a running service share."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from caraway.errors import Refusal

if TYPE_CHECKING:
    from caraway.client import Client

Trial = Annotated[str, typer.Argument(help="The trial's id.", show_default=False)]
Url = Annotated[
    str | None, typer.Option(help="The service's address. Default: CARAWAY_URL, or this machine's port 8000.")
]


@contextmanager
def connected(url: str | None) -> Iterator["Client"]:
    """There is no option for the token, as a command's arguments can be seen by other users of the machine."""
    from caraway.client import CarawayError, Client

    token = os.environ.get("CARAWAY_TOKEN") or os.environ.get("CARAWAY_ADMIN_TOKEN")
    try:
        with Client(url, token) as client:
            yield client
    except CarawayError as error:
        raise Refusal(error.detail, error.errors) from None
