"""Earlier releases, taken from git, to be measured beside this code."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parent.parent
COMMITS = {"0.1.0": "a1419d4", "0.2.0": "6fd57a8"}


@contextmanager
def unpacked(version):
    """A folder with that release's files. `serving(database, checkout=folder)` starts its server."""
    with tempfile.TemporaryDirectory() as name:
        checkout = Path(name)
        archive = subprocess.check_output(["git", "archive", COMMITS[version]], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=checkout, check=True)
        # The wheel has them here. Otherwise Python would find the migrations of the code that is installed.
        (checkout / "service/caraway/migrations").symlink_to(checkout / "migrations")
        yield checkout


def search_path(checkout):
    """The variable that makes a new process import `caraway` from that folder."""
    return {"PYTHONPATH": str(Path(checkout, "service"))}


def environment_for(checkout):
    return os.environ | search_path(checkout)
