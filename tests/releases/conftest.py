import subprocess

import pytest

from benchmarks.releases import COMMITS, ROOT, unpacked


@pytest.fixture(scope="package", params=COMMITS)
def version(request):
    """Of an earlier release."""
    return request.param


@pytest.fixture(scope="package")
def checkout(version):
    """That release's own code."""
    search = subprocess.run(["git", "cat-file", "-e", COMMITS[version]], cwd=ROOT, capture_output=True)
    if search.returncode:
        pytest.skip("the earlier releases are not in this folder's git history")
    with unpacked(version) as folder:
        yield folder
