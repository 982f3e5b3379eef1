"""Settings, read from the environment."""

import os
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pydantic import SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from caraway.errors import Invalid

#: Links in mail and the provider's way back must not follow a request's Host header, which its sender chooses.
NEEDS = {"smtp_url": ("mail_from", "public_url"), "oidc_issuer": ("oidc_client_id", "oidc_client_secret", "public_url")}


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="CARAWAY_", env_ignore_empty=True, use_attribute_docstrings=True)

    database_url: str = "sqlite:///caraway.db"
    """A SQLite file, or `postgresql://user:password@host/database`."""
    admin_token: SecretStr | None = None
    """The administrator's token. Make it long and random."""
    metrics_token: SecretStr | None = None
    """A token that can read `/metrics` and nothing else."""
    key_file: Path | None = None
    """The file that `caraway keys new` made. Set it for any real trial."""
    public_url: str | None = None
    """Where people reach the service, such as `https://trials.example.org`. Mail and single sign-on need it."""
    require_authenticator: bool = False
    """Whether everyone with a password must also use an authenticator app."""
    smtp_url: SecretStr | None = None
    """The mail server: `smtp://user:password@host:587` for STARTTLS, `smtps://…`, or `smtp+plain://host:25`."""
    mail_from: str | None = None
    """The sender, such as `Trials Unit <trials@example.org>`."""
    oidc_issuer: str | None = None
    """The address of your OpenID Connect provider."""
    oidc_client_id: str | None = None
    """Caraway's id at that provider."""
    oidc_client_secret: SecretStr | None = None
    """Caraway's secret at that provider."""

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            faults = Invalid.from_pydantic(error.errors()).errors
            raise Invalid([{**fault, "field": f"CARAWAY_{fault['field'].upper()}"} for fault in faults]) from None
        for name, others in NEEDS.items():
            for other in others:
                if getattr(self, name) and not getattr(self, other):
                    raise Invalid.field(f"CARAWAY_{other.upper()}", f"is required with CARAWAY_{name.upper()}")

    @classmethod
    def of_database_alone(cls) -> "Settings":
        """The other settings are not read, so a fault in one of them does not matter."""
        url = os.environ.get("CARAWAY_DATABASE_URL")
        return cls.model_construct(database_url=url) if url else cls.model_construct()

    @field_validator("public_url", "oidc_issuer")
    @classmethod
    def _web_address(cls, text: str | None) -> str | None:
        if text is None:
            return None
        parts = urlsplit(text.strip())
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.fragment:
            raise ValueError("must be an address such as https://trials.example.org")
        return text.strip().rstrip("/")

    @field_validator("public_url")
    @classmethod
    def _at_the_root(cls, text: str | None) -> str | None:
        if text and urlsplit(text).path:
            raise ValueError("must have no path, as Caraway's pages and cookies need a host name of their own")
        return text
