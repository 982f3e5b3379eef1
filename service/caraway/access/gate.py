"""What a caller's token or password is checked against."""

from dataclasses import dataclass, field

from caraway.settings import Settings
from caraway.store.database import Database


@dataclass(repr=False)
class Gate:
    database: Database
    #: From the settings. The database holds the other tokens.
    admin_token: str | None = None
    metrics_token: str | None = None
    settings: Settings = field(default_factory=Settings.model_construct)
    #: When this process last noted the use of each token and grant.
    noted: dict[str, float] = field(default_factory=dict)
    #: The hashes of the tokens that passed their last check in this process.
    accepted: set[str] = field(default_factory=set)

    @property
    def mails(self) -> bool:
        return self.settings.smtp_url is not None
