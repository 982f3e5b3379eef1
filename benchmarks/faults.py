"""Enrolment under faults, on loopback: python -m benchmarks.faults

Needs Linux and PostgreSQL's server programs, and may take two hours. The tests run a short version.
"""

import argparse
import os
import random
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import cycle
from pathlib import Path

import httpx
from threadpoolctl import threadpool_limits

from benchmarks.pages import rewrite, table
from caraway.audit.verify import verify
from caraway.store.keys import KeyFile
from tests.support.api import Api, design, ok
from tests.support.clusters import replicated, until
from tests.support.console import PASSWORD, invite, submit
from tests.support.databases import outsider
from tests.support.kits import kit_list, stock_up
from tests.support.mail import MailServer
from tests.support.server import Server
from tests.support.trials import ADAPTIVE

RULES = ("softmax", "blocks", "thompson", "minimisation", "rsihr")
SUBGROUPS = [{"name": "women", "where": {"sex": ["female"]}}, {"name": "men", "where": {"sex": ["male"]}}]
FURTHER_OUTCOMES = [
    {"name": "early", "family": "binomial", "better": "higher"},
    {"name": "harm", "family": "binomial", "better": "lower"},
]
#: For each outcome, in the order of sending: the chance that a patient's is sent, and of a 1 on each arm.
CHANCES = {
    "early": {"sent": 0.9, "control": 0.4, "treatment": 0.55},
    "harm": {"sent": 0.3, "control": 0.1, "treatment": 0.15},
    "response": {"sent": 0.8, "control": 0.4, "treatment": 0.6},
}
DATABASES = ("SQLite", "PostgreSQL")
PATIENTS = 100_000
PATIENTS_TO_A_FAULT = 2500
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


class Trial:
    """What one trial's site has been told. Every second trial has kits, and in every fifth a nurse gets mail.

    Two in three have subgroups and further outcomes. If their rule is adaptive, the early outcome steers it.
    """

    def __init__(self, index, size):
        self.id = f"t{index}"
        self.size = size
        self.rule = RULES[index % len(RULES)]
        self.has_kits = index % 2 == 0
        self.nurse = f"nurse{index}@example.org" if index % 5 == 0 else None
        self.has_subgroups_and_outcomes = index % 3 != 1
        self.allocations = {}
        #: By outcome, and then by patient.
        self.responses = {outcome: {} for outcome in (CHANCES if self.has_subgroups_and_outcomes else ["response"])}

    def design(self):
        body = design(id=self.id, allocation={"rule": self.rule})
        if self.has_kits:
            body["kits"] = {}
        if self.has_subgroups_and_outcomes:
            body |= {"subgroups": SUBGROUPS, "outcomes": FURTHER_OUTCOMES}
            if self.rule in ADAPTIVE:
                body["allocation"]["outcome"] = "early"
        return body

    def begin(self, admin, mail):
        arms = admin.create(self.design())["arms"]
        if self.has_kits:
            self.arm_of = stock_up(admin, kit_list(arms, self.size), [None], self.size).to_dict()
        self.token = admin.as_role("site").token
        if self.nurse:
            invite(admin, self.nurse, "site", trial=self.id)
            with httpx.Client(base_url=admin.http.base_url, follow_redirects=True, trust_env=False) as browser:
                page = browser.get(mail.link_for(self.nurse))
                assert submit(browser, page, "Save and sign in", password=PASSWORD, again=PASSWORD).is_success

    def arm_in(self, reply):
        return self.arm_of[reply["kit"]] if self.has_kits else reply["arm"]

    def check_stored(self, api, connection):
        stored, told = api.items("patients"), {name: self.arm_in(reply) for name, reply in self.allocations.items()}
        assert [patient["number"] for patient in stored] == list(range(1, self.size + 1))
        seen = Api(api.http, self.token, self.id).items("patients")
        assert [self.allocations[each["id"]].items() <= each.items() for each in seen] == [True] * self.size
        assert {patient["id"]: patient["arm"] for patient in stored} == told
        assert dict(connection.exec_driver_sql(f"SELECT id, arm FROM patients WHERE trial = '{self.id}'").all()) == told
        for outcome in self.responses:
            self.check_responses(outcome, stored, connection)
        if self.has_subgroups_and_outcomes:
            subgroup_of = {each["where"]["sex"][0]: each["name"] for each in SUBGROUPS}
            assert all(patient["subgroup"] == subgroup_of[patient["covariates"]["sex"]] for patient in stored)
        if self.has_kits:
            assert len({reply["kit"] for reply in self.allocations.values()}) == self.size

    def check_responses(self, outcome, patients, connection):
        """What was acknowledged is what the API gives, and what the plain table holds."""
        told = {name: reply["value"] for name, reply in self.responses[outcome].items()}
        is_primary = outcome == "response"
        records = {patient["id"]: patient if is_primary else patient["outcomes"][outcome] for patient in patients}
        assert {name: record["response"]["value"] for name, record in records.items() if record["response"]} == told
        rows = "responses" if is_primary else f"(SELECT * FROM further_responses WHERE outcome = '{outcome}') AS own"
        query = f"SELECT id, value FROM patients JOIN {rows} USING (trial, number) WHERE trial = '{self.id}'"
        assert dict(connection.exec_driver_sql(query).all()) == told

    def check_mail(self, messages):
        """A message may come twice, but then under one id."""
        own = {each["Message-ID"]: each.get_content() for each in messages if each["To"] == self.nurse}
        named = [text.split()[1] for text in own.values() if "was randomised" in text]
        assert sorted(named) == sorted(self.allocations)

    def seconds_to_verify(self, api, keys):
        ok(api.post("close", {"reason": "End of the run"}))
        acknowledged = (self.allocations, *self.responses.values())
        receipts = [reply["receipt"] for replies in acknowledged for reply in replies.values()]
        lines, start = api.get("bundle").content.splitlines(), time.process_time()
        verdict = verify(lines, receipts, keys)
        assert (verdict.fault, verdict.draws_checked, verdict.signatures_checked) == (None, True, len(receipts) + 1)
        return time.process_time() - start


class Storm:
    """Two servers on one PostgreSQL, or two servers of two workers each on one SQLite file.

    `fail_over`, if given, is called halfway.
    """

    def __init__(self, url, folder, patients, trials, faults, seconds, fail_over=None):
        self.url, self.patients, self.faults, self.deadline = url, patients, faults, time.monotonic() + seconds
        self.is_sqlite, self.fail_over, self.events = url.startswith("sqlite"), fail_over, Counter()
        self.trials, self.mail = [Trial(index, patients // trials) for index in range(trials)], MailServer(folder)
        self.keys = KeyFile(folder / "keys.json").create().public_keys
        settings = {"key_file": str(folder / "keys.json"), "public_url": "{url}", **self.mail.settings}
        self.servers = [Server(url, folder, "--workers", "2" if self.is_sqlite else "1", **settings) for _ in range(2)]
        for server in self.servers:
            server.environment["SSL_CERT_FILE"] = str(self.mail.authority)

    def until_acknowledged(self, trial, path, body):
        while time.monotonic() < self.deadline:
            try:
                reply = Api(random.choice(self.servers).api.http, trial.token, trial.id).post(path, body)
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
        rng, trial, name = random.Random(index), self.trials[index % len(self.trials)], f"p{index}"
        covariates = {"age": rng.randint(20, 90), "sex": rng.choice(["female", "male"])}
        reply = self.until_acknowledged(trial, "patients", {"id": name, "covariates": covariates})
        assert trial.allocations.setdefault(name, reply) == reply, "a duplicate got another answer"
        for outcome, replies in trial.responses.items():
            chances = CHANCES[outcome]
            if rng.random() < chances["sent"]:
                body = {"patient": name, "outcome": outcome, "value": rng.random() < chances[trial.arm_in(reply)]}
                replies[name] = self.until_acknowledged(trial, "responses", body)
                assert replies[name]["value"] == body["value"]
                self.events[f"sent {outcome}"] += 1

    def sql(self, *statements):
        with outsider(self.url) as connection:
            return [connection.exec_driver_sql(statement) for statement in statements]

    def kill_server(self):
        server = random.choice(self.servers)
        server.kill()
        server.start()

    def kill_worker(self):
        with suppress(ProcessLookupError, IndexError):
            os.kill(random.choice(random.choice(self.servers).workers()), signal.SIGKILL)

    def cut_connections(self):
        self.sql(CUT)

    def run(self):
        with ExitStack() as stack:
            stack.callback(self.mail.start().stop)
            for server in self.servers:
                stack.callback(server.launch().kill)
            for server in self.servers:
                server.wait()
            for trial in self.trials:
                trial.begin(self.servers[0].api, self.mail)
            self.sql(*FAILING_COMMITS["sqlite" if self.is_sqlite else "postgresql"])
            stack.callback((pool := ThreadPoolExecutor(8)).shutdown, cancel_futures=True)
            self.enrol_everyone(pool)
            self.sql("DROP TRIGGER doom" + ("" if self.is_sqlite else " ON ledger"))
            for server in self.servers:
                server.kill()
            self.check(self.servers[0].start().api)
        return self.events

    def enrol_everyone(self, pool):
        # One patient in five, in every trial, is sent twice at once.
        twice = [index // len(self.trials) % 5 == 0 for index in range(self.patients)]
        sent = [pool.submit(self.one_patient, index) for index in range(self.patients) for _ in range(1 + twice[index])]
        kinds = cycle([self.kill_worker if self.is_sqlite else self.cut_connections, self.kill_server])
        plan = dict(zip(sorted(random.sample(range(len(sent) * 9 // 10), self.faults)), kinds, strict=False))
        for moment, patient in enumerate(sent):
            patient.result()
            for fault in filter(None, (plan.get(moment), moment == len(sent) // 2 and self.fail_over)):
                fault()
                self.events[fault.__name__] += 1

    def check(self, api):
        with outsider(self.url) as connection:
            # A killed worker's messages are held for it for some minutes, which need not be sat out.
            connection.exec_driver_sql("UPDATE outbox SET due_at = created_at WHERE due_at IS NOT NULL")
            until(lambda: not connection.exec_driver_sql("SELECT count(due_at) FROM outbox").scalar(), 900)
            for trial in self.trials:
                api.trial = trial.id
                trial.check_stored(api, connection)
                if trial.nurse:
                    trial.check_mail(self.mail.messages)
                self.events["verifying"] += trial.seconds_to_verify(api, self.keys)


@contextmanager
def with_a_standby():
    """The address of a primary and its synchronous standby, and the failover from one to the other."""
    with replicated() as (primary, standby):

        def fail_over():
            primary.crash()
            standby.promote()

        yield f"postgresql://postgres@{primary.address},{standby.address}/postgres?application_name=storm", fail_over


def weather(database, patients):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        url, fail_over = (
            (f"sqlite:///{folder}/f.db", None) if database == "SQLite" else stack.enter_context(with_a_standby())
        )
        kills = max(patients // PATIENTS_TO_A_FAULT, 2)
        events = Storm(url, Path(folder), patients, trials=10, faults=kills, seconds=14_400, fail_over=fail_over).run()
    counts = (events[key] for key in ("kill_server", "kill_worker", "cut_connections", "fail_over", "503", "no answer"))
    print(row := [database, *counts, f"{events['verifying']:.0f} s"], flush=True)
    return row


def faults(databases=DATABASES, patients=PATIENTS):
    header = ["Servers killed", "Workers killed", "Connections cut", "Failovers", "503s", "Unanswered", "Verifying all"]
    with ProcessPoolExecutor(2) as pool:
        return table(["Database", *header], pool.map(partial(weather, patients=patients), databases))


def main():
    parser = argparse.ArgumentParser(description="With either option, the table is not written into the docs.")
    parser.add_argument("--database", choices=DATABASES, help="only this one; by default both run at once")
    parser.add_argument("--patients", type=int, default=PATIENTS, help="a multiple of 10")
    options = parser.parse_args()
    if options.patients <= 0 or options.patients % 10:
        parser.error("--patients must be a positive multiple of 10, as ten trials share them")
    threadpool_limits(1)
    if options.database or options.patients != PATIENTS:
        print(faults([options.database] if options.database else DATABASES, options.patients))
    else:
        rewrite(faults)


if __name__ == "__main__":
    main()
