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
    model_config = SettingsConfigDict(env_prefix="CARAWAY_", env_ignore_empty=True)

    database_url: str = "sqlite:///caraway.db"
    admin_token: SecretStr | None = None
    metrics_token: SecretStr | None = None
    key_file: Path | None = None
    public_url: str | None = None
    require_authenticator: bool = False
    smtp_url: SecretStr | None = None
    mail_from: str | None = None
    oidc_issuer: str | None = None
    oidc_client_id: str | None = None
    oidc_client_secret: SecretStr | None = None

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
