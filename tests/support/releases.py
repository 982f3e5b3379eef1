"""The real server of an earlier release."""

import sys
from contextlib import contextmanager

from benchmarks.releases import search_path
from tests.support.api import SECRET
from tests.support.server import Server

# So that a test draws the same arms on every run.
WITH_A_KNOWN_SECRET = f"""
import runpy
from caraway.ledger import draw
draw.new_secret = lambda: {SECRET!r}
runpy.run_module("caraway", run_name="__main__")
"""


@contextmanager
def earlier_server(checkout, database_url, folder):
    server = Server(database_url, folder, program=(sys.executable, "-c", WITH_A_KNOWN_SECRET))
    server.environment |= search_path(checkout)
    try:
        yield server.start().api
    finally:
        server.kill()
