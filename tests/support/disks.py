"""A disk that a test can fill. Only the process that is given it sees it, and it ends with that process."""

import shutil
import subprocess

import pytest


def with_small_disk(folder, size, **user):
    """What to put before a command, so that it finds a disk of this size at `folder`."""
    mount = f'mount -t tmpfs -o size={size},mode=700 tmpfs "$0" && exec "$@"'
    prefix = ["unshare", "--map-current-user", "--keep-caps", "--mount", "sh", "-c", mount, str(folder)]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], cwd=folder, **user).returncode:
        pytest.skip("needs Linux's user namespaces")
    return prefix
