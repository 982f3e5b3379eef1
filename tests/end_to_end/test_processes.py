"""Workers outlive a full temporary folder, and no process outlives the one that started it."""

import errno
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

from tests.support.api import Api, design, ok
from tests.support.clusters import until
from tests.support.disks import with_small_disk
from tests.support.server import CARAWAY, Server, environment
from tests.support.trials import any_scenario, patients, run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's /proc")

WITHOUT_GRACE = (sys.executable, "-c", "from caraway import cli; cli.serving.GRACE = 0; cli.main()")


def living(group):
    """The command lines of a process group."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.getpgid(int(folder.name)) == group and (line := (folder / "cmdline").read_text()):
                found.append(line)
    return found


def through_each_worker(server, request):
    """The other is stopped meanwhile, and each request has a new connection."""
    replies = []
    for other in server.workers():
        os.kill(other, signal.SIGSTOP)
        until(lambda other=other: "(stopped)" in Path(f"/proc/{other}/status").read_text())
        with httpx.Client(base_url=server.url, timeout=60, trust_env=False) as http:
            replies.append(request(Api(http)))
        os.kill(other, signal.SIGCONT)
    return replies


def test_workers_outlive_a_full_temporary_folder_and_then_count_for_each_other(sqlite_url, tmp_path):
    (folder := tmp_path / "small").mkdir()
    server = Server(sqlite_url, tmp_path, "--workers", "2", program=(*with_small_disk(folder, "64k"), *CARAWAY))
    server.environment["TMPDIR"] = str(folder)
    try:
        server.launch()
        until(lambda: server.log.read_text().count("Application startup complete") == 2, 120)
        workers, ballast = server.workers(), Path(f"/proc/{server.process.pid}/root{folder}/ballast")
        with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
            ballast.write_bytes(bytes(100_000))
        for path in ("/health", "/health", "/metrics"):
            assert [each.status_code for each in through_each_worker(server, lambda api, to=path: api.get(to))] == [
                200
            ] * 2
        assert server.log.read_text().count("metrics cannot be written") == 2
        ballast.unlink()
        # The second request on a connection is answered only after the first has been counted.
        through_each_worker(server, lambda api: [ok(api.get("/v1/trials")) for _ in range(2)])
        for text in through_each_worker(server, lambda api: api.get("/metrics").text):
            assert 'caraway_requests_total{method="GET",route="/health",status="200"} 4.0' in text
        assert server.workers() == workers
    finally:
        server.kill()


@pytest.mark.parametrize(("workers", "ending"), [(1, signal.SIGTERM), (2, signal.SIGTERM), (1, signal.SIGKILL)])
def test_a_rerandomisation_ends_with_the_server(lite, serve, sqlite_url, workers, ending):
    lite.create(burn_in=5)
    run(lite, patients(design(), 100))
    server = serve(sqlite_url, "--workers", str(workers), program=WITHOUT_GRACE)
    group, expected = server.process.pid, 1 if workers == 1 else workers + 1
    with ThreadPoolExecutor(1) as pool:
        pool.submit(server.api.post, "rerandomisations", {"replicates": 20_000})
        until(lambda: sum("spawn_main" in line for line in living(group)) == expected)
        server.process.send_signal(ending)
        until(lambda: not living(group), 120)
    assert lite.items("rerandomisations") == []


def test_a_simulation_that_is_terminated_leaves_no_process_and_keeps_the_good_file(tmp_path):
    (tmp_path / "scenario.json").write_text(json.dumps(any_scenario(design(), 20)))
    (tmp_path / "good").write_text("yesterday's")
    command = [*CARAWAY, "simulate", "scenario.json", "--replicates", "100000000", "--jobs", "2", "--csv", "good"]
    process = subprocess.Popen(command, cwd=tmp_path, env=environment(), start_new_session=True)
    try:
        until(lambda: any(path.stat().st_size for path in tmp_path.glob(".good.*")), 120)
        process.terminate()
        until(lambda: not living(process.pid))
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["good", "scenario.json"]
    assert (tmp_path / "good").read_text() == "yesterday's"
