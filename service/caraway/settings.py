"""Settings, read from the environment."""

from pathlib import Path

from pydantic import SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="CARAWAY_", env_ignore_empty=True)

    database_url: str = "sqlite:///caraway.db"
    admin_token: SecretStr | None = None
    metrics_token: SecretStr | None = None
    key_file: Path | None = None
