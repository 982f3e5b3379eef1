"""A consistent copy of a live SQLite database."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from caraway.errors import Invalid
from caraway.store.database import parse_url, require_file


def back_up(url: str, destination: Path) -> None:
    """Copies one snapshot, while writers go on. Copying the file by hand would miss whatever is still in the WAL."""
    parsed = parse_url(url)
    if parsed.get_backend_name() != "sqlite":
        raise Invalid.field(
            "CARAWAY_DATABASE_URL", "names PostgreSQL, which pg_dump backs up: see the manual's page on deployment"
        )
    require_file(parsed)
    source = Path(str(parsed.database))
    try:
        os.close(os.open(destination, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    except OSError as error:
        raise Invalid.field(str(destination), f"cannot be created: {error.strerror}") from None
    try:
        with closing(sqlite3.connect(source, timeout=30)) as live, closing(sqlite3.connect(destination)) as copy:
            live.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")  # so that the copy is one file
            (finding,) = copy.execute("PRAGMA integrity_check").fetchone()
            if finding != "ok":
                raise sqlite3.DatabaseError(finding)
    except sqlite3.Error as error:
        destination.unlink()
        raise Invalid.field(str(source), f"could not be copied: {error}") from None
