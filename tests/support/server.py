"""A real server on loopback."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx

from tests.support.api import TOKEN, Api

CARAWAY = (sys.executable, "-m", "caraway")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def environment(**settings):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("CARAWAY_")}
    return {**kept, "COLUMNS": "200", **{f"CARAWAY_{name.upper()}": value for name, value in settings.items() if value}}


def caraway(*arguments, cwd=None, **settings):
    command = [*CARAWAY, *map(str, arguments)]
    return subprocess.run(command, env=environment(**settings), cwd=cwd, capture_output=True, text=True, timeout=300)


class Server:
    def __init__(self, database_url, folder, *arguments, token=TOKEN, program=CARAWAY, **settings):
        self.port, self.folder, self.process = free_port(), folder, None
        self.url, self.log = f"http://127.0.0.1:{self.port}", folder / f"server-{self.port}.log"
        self.command = [*program, "serve", "--port", str(self.port), *arguments]
        # A killed server cannot tidy up its temporary folder.
        self.environment = {**environment(database_url=database_url, admin_token=token), "TMPDIR": str(folder)}
        self.environment |= {f"CARAWAY_{name.upper()}": value.format(url=self.url) for name, value in settings.items()}
        self.api = Api(httpx.Client(base_url=self.url, timeout=60, trust_env=False))

    def launch(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                self.command, env=self.environment, cwd=self.folder, stdout=log, stderr=log, start_new_session=True
            )
        return self

    def wait(self, seconds=90):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and self.process.poll() is None:
            with suppress(httpx.TransportError):
                if self.api.http.get("/health").status_code == 200:
                    return self
            time.sleep(0.02)
        raise AssertionError(f"the server did not start:\n{self.log.read_text()}")

    def start(self):
        return self.launch().wait()

    def peak_megabytes(self):
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[1]) / 1024

    def workers(self):
        children = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children").read_text().split()
        return [int(child) for child in children if "spawn_main" in Path(f"/proc/{child}/cmdline").read_text()]

    def kill(self):
        """With no chance to finish anything, workers included."""
        if self.process:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.process = None
