"""Enrolment under faults, on loopback: python -m benchmarks.faults

Needs CARAWAY_TEST_POSTGRES_URL, and Linux. The tests run a short version.
"""

import os
import random
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import cycle
from pathlib import Path

import httpx
from threadpoolctl import threadpool_limits

from benchmarks.pages import publish, table
from tests.support.api import design
from tests.support.bundles import bundle_of, verdict_on
from tests.support.databases import outsider, postgresql_schema
from tests.support.server import Server

# A deferred constraint is checked by COMMIT itself, so about one commit in forty really fails.
FAILING_COMMITS = {
    "sqlite": [
        "CREATE TABLE doom (trial TEXT REFERENCES trials (id) DEFERRABLE INITIALLY DEFERRED)",
        "CREATE TRIGGER doom AFTER INSERT ON ledger WHEN random() % 40 = 0 BEGIN INSERT INTO doom VALUES ('none'); END",
    ],
    "postgresql": [
        "CREATE FUNCTION doom() RETURNS trigger LANGUAGE plpgsql AS "
        "$$ BEGIN IF random() < 0.025 THEN RAISE EXCEPTION 'doomed'; END IF; RETURN NULL; END $$",
        "CREATE CONSTRAINT TRIGGER doom AFTER INSERT ON ledger INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION doom()",
    ],
}
CUT = (
    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity "
    "WHERE application_name = current_setting('application_name') AND pid <> pg_backend_pid()"
)


class Storm:
    """Two servers on one PostgreSQL, or two servers of two workers each on one SQLite file."""

    def __init__(self, url, folder, patients, faults, seconds):
        self.url, self.patients, self.faults, self.deadline = url, patients, faults, time.monotonic() + seconds
        self.is_sqlite = url.startswith("sqlite")
        self.servers = [Server(url, folder, "--workers", "2" if self.is_sqlite else "1") for _ in range(2)]
        self.allocations, self.responses, self.events = {}, {}, Counter()

    def until_acknowledged(self, path, body):
        while time.monotonic() < self.deadline:
            try:
                reply = random.choice(self.servers).api.post(path, body)
            except httpx.TransportError:
                self.events["no answer"] += 1
            else:
                if reply.is_success:
                    return reply.json()
                assert (reply.status_code, "retry-after" in reply.headers) == (503, True), reply.text
                self.events["503"] += 1
            time.sleep(0.05)
        raise TimeoutError("the run is out of time")

    def one_patient(self, index):
        rng = random.Random(index)
        covariates = {"age": rng.randint(20, 90), "sex": rng.choice(["female", "male"])}
        reply = self.until_acknowledged("patients", {"id": f"p{index}", "covariates": covariates})
        assert self.allocations.setdefault(reply["id"], reply) == reply, "a duplicate got another answer"
        if rng.random() < 0.8:
            value = rng.random() < (0.6 if reply["arm"] == "treatment" else 0.4)
            self.responses[reply["id"]] = self.until_acknowledged("responses", {"patient": reply["id"], "value": value})

    def kill_server(self, _):
        server = random.choice(self.servers)
        server.kill()
        server.start()

    def kill_worker(self, _):
        with suppress(ProcessLookupError, IndexError):
            os.kill(random.choice(random.choice(self.servers).workers()), signal.SIGKILL)

    def cut_connections(self, connection):
        connection.exec_driver_sql(CUT)

    def run(self):
        with ExitStack() as stack:
            for server in self.servers:
                stack.callback(server.launch().kill)
            for server in self.servers:
                server.wait()
            api, connection = self.servers[0].api, stack.enter_context(outsider(self.url))
            api.create(design())
            for statement in FAILING_COMMITS[connection.dialect.name]:
                connection.exec_driver_sql(statement)
            pool = stack.enter_context(ThreadPoolExecutor(8))
            # Every fifth patient is sent twice at once.
            sent = [
                pool.submit(self.one_patient, index)
                for index in range(self.patients)
                for _ in range(1 + (index % 5 == 0))
            ]
            kinds = cycle([self.kill_worker if self.is_sqlite else self.cut_connections, self.kill_server])
            for moment in sorted(random.sample(range(len(sent) * 9 // 10), self.faults)):
                sent[moment].result()
                (fault := next(kinds))(connection)
                self.events[fault.__name__] += 1
            for each in sent:
                each.result()
            self.servers[0].kill()
            self.check(self.servers[0].start().api, connection)
        return self.events

    def check(self, api, connection):
        stored = api.items("patients")
        assert [patient["number"] for patient in stored] == list(range(1, self.patients + 1))
        assert all(self.allocations[patient["id"]].items() <= patient.items() for patient in stored)
        values = {patient["id"]: patient["response"]["value"] for patient in stored if patient["response"]}
        assert values == {name: reply["value"] for name, reply in self.responses.items()}
        assert dict(connection.exec_driver_sql("SELECT id, arm FROM patients").all()) == {
            name: reply["arm"] for name, reply in self.allocations.items()
        }
        connection.exec_driver_sql("DROP TRIGGER doom" + ("" if self.is_sqlite else " ON ledger"))
        assert api.post("close", {"reason": "End of the run"}).is_success
        receipts = [
            reply["ledger_hash"] for replies in (self.allocations, self.responses) for reply in replies.values()
        ]
        verdict = verdict_on(bundle_of(api), *receipts)
        assert verdict.sound and verdict.draws_checked, verdict.fault


def faults():
    rows = []
    with (
        tempfile.TemporaryDirectory() as folder,
        postgresql_schema(os.environ["CARAWAY_TEST_POSTGRES_URL"]) as postgresql,
    ):
        for name, url in (("SQLite", f"sqlite:///{folder}/f.db"), ("PostgreSQL", postgresql)):
            events = Storm(url, Path(folder), 10_000, faults=20, seconds=3600).run()
            rows.append(
                [name, *(events[key] for key in ("kill_server", "kill_worker", "cut_connections", "503", "no answer"))]
            )
    return table(
        ["Database", "Servers killed", "Workers killed", "Times connections were cut", "503s", "Requests unanswered"],
        rows,
    )


if __name__ == "__main__":
    threadpool_limits(1)
    publish("performance.md", [faults])
