"""Opening the service."""

from caraway.errors import Invalid, Unavailable
from caraway.settings import Settings
from caraway.store.database import Database, parse_url, require_file
from caraway.store.keys import KeyFile
from caraway.trials.service import Service


def open_service(settings: Settings) -> Service:
    """Over a database that is migrated already."""
    tokens = (
        token.get_secret_value().strip() if token else "" for token in (settings.admin_token, settings.metrics_token)
    )
    admin_token, metrics_token = (token or None for token in tokens)
    key_file = KeyFile(settings.key_file) if settings.key_file else None
    return Service(Database(settings.database_url), admin_token, metrics_token, key_file, settings)


def migrate_and_open(settings: Settings, create: bool = True) -> Service:
    from caraway.store.migrate import migrate  # workers start without Alembic

    if not create:
        require_file(parse_url(settings.database_url))
    try:
        migrate(settings.database_url)
    except (Unavailable, OSError) as error:
        # No trial's data is in play yet, so the driver's own words are safe to show.
        cause = str(getattr(error.__cause__, "orig", error)).strip().splitlines()[0]
        place = parse_url(settings.database_url).set(query={}).render_as_string()
        raise Invalid.field("CARAWAY_DATABASE_URL", f"cannot open {place}: {cause}") from None
    return open_service(settings)
