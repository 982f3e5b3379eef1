"""What a caller's token is checked against."""

from dataclasses import dataclass

from caraway.store.database import Database


@dataclass(repr=False)
class Gate:
    database: Database
    #: From the settings. The database holds the other tokens.
    admin_token: str | None = None
    metrics_token: str | None = None
