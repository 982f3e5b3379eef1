import json
import re
import subprocess

from tests.support.api import TOKEN, Api, ok, refused
from tests.support.server import Server, caraway

PRINTED = r"caraway_[\w-]{43}"


def test_servers_started_at_once_migrate_once_and_make_one_token(database_url, tmp_path):
    servers = [Server(database_url, tmp_path, token=None).launch() for _ in range(3)]
    try:
        tokens = re.findall(PRINTED, "".join(server.wait().log.read_text() for server in servers))
        assert len(tokens) == 1
        for server in servers:
            assert ok(Api(server.api.http, tokens[0]).get("/v1/trials"))["items"] == []
            refused(server.api.get("/v1/trials"), 401, "unauthenticated")
    finally:
        for server in servers:
            server.kill()


def test_the_demo_has_its_own_database_and_prints_a_line_that_works(serve, sqlite_url, tmp_path):
    log = serve(sqlite_url, "--demo", token=None).log.read_text()
    reply = subprocess.run(re.search("curl .*", log)[0], shell=True, capture_output=True, text=True, check=True)
    assert json.loads(reply.stdout)["phase"] == "adaptive"
    assert sorted(path.name for path in tmp_path.glob("*.db")) == ["caraway-demo.db"]


def test_logs_and_metrics_hold_nothing_of_a_patient(serve, sqlite_url):
    server = serve(sqlite_url)
    api = server.api
    api.create(arms=["armalpha", "armbeta"], id="trialname")
    reply = api.enrol("patientname", age=47.125, sex="female")
    api.enrol("patientname", age=947.125, sex="female")
    ok(api.get("patients/patientname"))
    api.get("/patientname")
    metrics = api.get("/metrics").text
    assert 'caraway_requests_total{method="POST",route="/v1/trials/{trial}/patients",status="201"} 1.0' in metrics
    log = server.log.read_text()
    assert not re.search(f"armalpha|armbeta|patientname|trialname|47\\.125|female|{TOKEN}", log + metrics)
    lines = [json.loads(line) for line in log.splitlines() if line.startswith("{")]
    assert [line["status"] for line in lines if line.get("request_id") == reply.headers["x-request-id"]] == [201]


def test_a_database_that_cannot_be_opened_is_explained(tmp_path):
    result = caraway("serve", database_url=f"sqlite:///{tmp_path}/no/such/folder.db")
    assert result.returncode == 2
    assert "CARAWAY_DATABASE_URL: cannot open" in result.stderr
    assert "Traceback" not in result.stderr


def test_a_public_address_with_a_path_is_refused_at_the_start(sqlite_url):
    done = caraway("serve", database_url=sqlite_url, public_url="https://example.org/trials")
    assert (done.returncode, "CARAWAY_PUBLIC_URL: must have no path" in done.stderr) == (2, True)
