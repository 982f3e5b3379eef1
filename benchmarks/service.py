"""The service's speed against a real server, on both databases: python -m benchmarks.service

Needs CARAWAY_TEST_DATA and CARAWAY_TEST_POSTGRES_URL, as the tests do, and Linux, for the memory figures.
"""

import http.client
import json
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from itertools import count, product
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

from benchmarks.pages import publish, table
from caraway.design import Design
from tests.support import oracle
from tests.support.api import TOKEN, ok, refused
from tests.support.databases import outsider, postgresql_schema
from tests.support.kits import kit_list, stock_up
from tests.support.server import Server
from tests.support.trials import categorical, continuous

DESIGN = {
    "id": "ist",
    "arms": ["no_aspirin", "aspirin"],
    "covariates": [
        continuous("age_years"),
        categorical("sex", "female", "male"),
        categorical("consciousness", "alert", "drowsy", "unconscious"),
        continuous("systolic_bp_mmhg"),
    ],
    "response": {"family": "binomial", "better": "lower"},
}
#: For the smaller trials. Among their few unconscious patients the outcome is separated, which is timed on its own.
ORDINARY = {
    **DESIGN,
    "covariates": [*DESIGN["covariates"][:2], *map(continuous, ("systolic_bp_mmhg", "delay_hours", "drowsy"))],
}
RESPONSE = "dead_or_dependent_6m"
COVARIATES = {"age_years": 70, "sex": "male", "systolic_bp_mmhg": 150, "delay_hours": 12, "drowsy": 0}
DATABASES, ROUNDS = ("SQLite", "PostgreSQL"), 400
IDS = count()


@cache
def ist(rows=19_435):
    """The International Stroke Trial, cut or repeated to a size."""
    frame = pd.read_csv(Path(os.environ["CARAWAY_TEST_DATA"]) / "ist.csv", dtype={RESPONSE: "Int64"})
    frame["drowsy"] = (frame.consciousness != "alert").astype(int)
    return frame.iloc[np.arange(rows) % len(frame)].assign(patient_id=np.arange(rows) + 1)


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(works, rounds):
    """In turn, so that a change in the machine's mood falls on all alike."""
    times = np.array(
        [[seconds(lambda work=work, turn=turn: work(turn)) for work in works.values()] for turn in range(rounds)]
    )
    return dict(zip(works, np.median(times, axis=0), strict=True))


class Line:
    """One kept-alive connection. A heavier client would add the same time to both sides, and flatter the ratios."""

    def __init__(self, server, token=TOKEN):
        self.connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=120)
        self.headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}

    def call(self, path, body=None):
        self.connection.request("POST" if body else "GET", path, body and json.dumps(body).encode(), self.headers)
        reply = self.connection.getresponse()
        text = reply.read()
        if reply.status == 503:  # as any client would; the wait counts
            return self.call(path, body)
        assert reply.status == (201 if body else 200), text
        return None

    def enrol(self, trial):
        self.call(f"/v1/trials/{trial}/patients", {"id": f"n{next(IDS)}", "covariates": COVARIATES})


@contextmanager
def serving(database, **options):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        source = (
            nullcontext(f"sqlite:///{folder}/b.db")
            if database == "SQLite"
            else postgresql_schema(os.environ["CARAWAY_TEST_POSTGRES_URL"])
        )
        server = Server(stack.enter_context(source), folder, **options)
        stack.callback(server.kill)
        yield server.start()


def load(server, trial, frame, design=ORDINARY):
    """Create a trial and import into it; the seconds that the import took."""
    server.api.create(design, id=trial)
    text = frame.to_csv(index=False)
    return seconds(lambda: ok(server.api.upload(text, response=RESPONSE), 201))


def latency(database):
    with (
        serving(database) as server,
        serving(database, program=(sys.executable, str(Path(__file__).with_name("baseline.py")))) as bare,
    ):
        small = [f"small{index}" for index in range(20)]
        for trial in small:
            load(server, trial, ist(200))
        waiting = ist(2000 + ROUNDS).copy()
        waiting.loc[2000:, RESPONSE] = pd.NA
        load(server, "middle", waiting)
        separated = waiting.assign(
            **{RESPONSE: waiting[RESPONSE].mask(waiting.drowsy.eq(1) & waiting[RESPONSE].notna(), 1)}
        )
        load(server, "separated", separated)
        load(server, "large", ist(20_000))
        ours, theirs, site = Line(server), Line(bare), Line(server, server.api.as_role("site").token)
        works = {
            "baseline": lambda turn: theirs.call("/rows", {"id": f"n{turn}", "covariates": COVARIATES}),
            "small": lambda turn: ours.enrol(small[turn % len(small)]),
            "large": lambda turn: ours.enrol("large"),
            "site": lambda turn: site.enrol("large"),
            "response": lambda turn: ours.call(
                "/v1/trials/middle/responses", {"patient": str(2001 + turn), "value": turn % 2}
            ),
            "firth": lambda turn: ours.call(
                "/v1/trials/separated/responses",
                {"patient": str(2001 + turn), "value": max(turn % 2, int(waiting.drowsy.iloc[2000 + turn]))},
            ),
        }
        return medians(works, ROUNDS)


def statsmodels_fits(frame):
    known = frame.dropna(subset=RESPONSE)
    arms = [(rows[RESPONSE].to_numpy(float), oracle.terms(DESIGN, rows)) for _, rows in known.groupby("arm")]
    return lambda turn: [sm.GLM(y, x, sm.families.Binomial()).fit() for y, x in arms]


def restart_times(server, first):
    return medians({"kill": lambda turn: server.kill(), "start": lambda turn: server.start(), "first": first}, 3)


@cache
def at_scale(database, times):
    with serving(database) as server:
        idle, frame = server.peak_megabytes(), ist(19_435 * times)
        found = {"import": load(server, "ist", frame, DESIGN)}
        line = Line(server)
        found |= medians(
            {"report": lambda turn: line.call("/v1/trials/ist/report"), "statsmodels": statsmodels_fits(frame)},
            40 // times + 1,
        )
        found |= {"memory": server.peak_megabytes(), "growth": server.peak_megabytes() - idle}
        patient = {"age_years": 70, "sex": "male", "consciousness": "alert", "systolic_bp_mmhg": 150}
        return found | restart_times(server, lambda turn: ok(server.api.enrol(f"next{turn}", **patient), 201))


def refit_alone():
    """Seconds for one more response to an arm that has about 1,000, and the largest difference in a coefficient."""
    design, frame = Design.parse(ORDINARY), ist(1400).dropna(subset=RESPONSE)[:1100]
    x, y, trial = oracle.terms(ORDINARY, frame), frame[RESPONSE].to_numpy(float), design.randomiser()
    trial.admit(x[None], np.zeros((1, len(x), 1)), np.zeros((1, len(x)), int))
    trial.revise(np.arange(900), y[:900], 1.0)
    trial.refit()
    ours, theirs = [], []

    def add(n):
        trial.respond(trial.everyone, np.array([n]), y[n : n + 1], np.ones(1))
        ours.append(trial.refit().coefficients[0, 0].copy())

    def fit(n):
        theirs.append(sm.GLM(y[: n + 1], x[: n + 1], sm.families.Binomial()).fit().params)

    times = [
        [seconds(lambda work=work, n=n: work(n)) for n in range(start, start + 20)]
        for start in range(900, 1100, 20)
        for work in (add, fit)
    ]
    return np.median(times[::2]), np.median(times[1::2]), np.abs(np.subtract(ours, theirs)).max()


def judged(value, limit, text):
    return text if value <= limit else f"{text}, **missed**"


def targets():
    columns = []
    for database in DATABASES:
        took, one, ten = latency(database), at_scale(database, 1), at_scale(database, 10)

        def against(name, other, limit, source=took):
            ratio = source[name] / source[other]
            return judged(ratio, limit, f"{ratio:.2f}× ({1e3 * source[name]:.1f} ms)")

        def growth(name, one=one, ten=ten):
            return judged(ten[name] / one[name], 10, f"{ten[name] / one[name]:.1f}×")

        columns.append(
            {
                ("Baseline", ""): f"{1e3 * took['baseline']:.2f} ms",
                ("Enrolment at 200 patients", "2× the baseline"): against("small", "baseline", 2),
                ("Enrolment at 20,000", "1.3× that at 200"): against("large", "small", 1.3),
                ("The same with a site's token", "2× the baseline"): against("site", "baseline", 2),
                ("Response and refit at 2,000", "3× the baseline"): against("response", "baseline", 3),
                ("The same under separation", "3× the baseline"): against("firth", "baseline", 3),
                ("Report on IST", "1× statsmodels' fits"): against("report", "statsmodels", 1, one),
                ("Import of IST", "5 s"): judged(one["import"], 5, f"{one['import']:.2f} s"),
                ("First request after a restart", "2 s"): judged(one["first"], 2, f"{one['first']:.2f} s"),
                ("The restart itself", ""): f"{one['start']:.1f} s",
                ("Ten times IST: import", "10×"): growth("import"),
                ("Ten times IST: report", "10×"): growth("report"),
                ("Ten times IST: first request", "10×"): growth("first"),
                ("Ten times IST: memory above idle", "10×"): growth("growth"),
                ("Ten times IST: peak memory", "1 GB"): judged(ten["memory"], 1000, f"{ten['memory']:.0f} MB"),
            }
        )
    return table(["Work", "At most", *DATABASES], [[*key, *(column[key] for column in columns)] for key in columns[0]])


def refit():
    ours, theirs, difference = refit_alone()
    ratio = judged(10, theirs / ours, f"{theirs / ours:.0f}×")
    return table(
        ["Caraway", "statsmodels", "Ratio (target: 10×)", "Largest difference"],
        [[f"{1e3 * ours:.2f} ms", f"{1e3 * theirs:.2f} ms", ratio, f"{difference:.0e}"]],
    )


def loading(database, size=20_000):
    """An import is one entry. A trial that enrolled its own patients has two for each."""
    with serving(database) as server:
        frame = ist(size).fillna({RESPONSE: 0})
        load(server, "imported", frame)
        server.api.create(ORDINARY, id="live")
        line = Line(server)
        for n, patient in enumerate(frame[list(COVARIATES)].to_dict("records")):
            line.call("/v1/trials/live/patients", {"id": f"p{n}", "covariates": patient})
            line.call("/v1/trials/live/responses", {"patient": f"p{n}", "value": int(frame[RESPONSE].iloc[n])})
        times = []
        for _, trial in product(range(5), ("imported", "live")):
            server.kill()
            server.start()
            times.append(seconds(lambda trial=trial: Line(server).enrol(trial)))
        found, line = {"imported": np.median(times[::2]), "live": np.median(times[1::2])}, Line(server)
        found |= medians({"at": lambda turn: line.call(f"/v1/trials/live/report?at={2 * size - turn}")}, 5)
        line.enrol("live")
        with outsider(server.environment["CARAWAY_DATABASE_URL"]) as connection:
            failed = [after_a_failed_commit(server, connection, line) for _ in range(5)]
        return found | {"failed": np.median(failed)}


def after_a_failed_commit(server, connection, line):
    """The entry is made, and then its table is not there."""
    connection.exec_driver_sql("ALTER TABLE patients RENAME TO away")
    refused(server.api.enrol(f"n{next(IDS)}", **COVARIATES), 503, "unavailable")
    connection.exec_driver_sql("ALTER TABLE away RENAME TO patients")
    return seconds(lambda: line.enrol("live"))


def restart():
    rows = []
    for database in DATABASES:
        took = loading(database)

        def against_the_import(name, took=took):
            ratio = took[name] / took["imported"]
            return judged(ratio, 5, f"{took[name]:.2f} s ({ratio:.1f}×)")

        cells = *map(against_the_import, ("live", "at")), f"{1e3 * took['failed']:.0f} ms"
        rows.append([database, f"{took['imported']:.2f} s", *cells])
    header = ["Imported", "One by one (at most 5×)", "A report with `?at=` (at most 5×)", "After a failed commit"]
    return table(["Database", *header], rows)


def mapped():
    """The same patients, under other names and with numbers for their levels and for what is missing."""
    frame, levels = ist(), {"arm": DESIGN["arms"], **Design.parse(DESIGN).factors}
    codes = {name: {str(code): level for code, level in enumerate(each, 1)} for name, each in levels.items()}
    theirs = frame.replace({name: {level: code for code, level in each.items()} for name, each in codes.items()})
    theirs = theirs.fillna({RESPONSE: -99}).assign(status=2).add_prefix("x_")
    columns = {name: f"x_{name}" for name in ("patient_id", "arm", *(each["name"] for each in DESIGN["covariates"]))}
    mapping = {"columns": columns | {"response": f"x_{RESPONSE}"}, "values": codes, "missing": ["-99"]}
    tables = [(frame.to_csv(index=False), {"response": RESPONSE}), (theirs.to_csv(index=False), {"mapping": "m"})]
    rows = []
    for database in DATABASES:
        with serving(database) as server:
            times = []
            for turn, (text, options) in enumerate(tables * 7):
                server.api.create(DESIGN, id=f"t{turn}")
                ok(server.api.put("mappings/m", mapping | {"rows": {"response": {"x_status": "2"}}}), 201)
                times.append(seconds(lambda text=text, options=options: ok(server.api.upload(text, **options), 201)))
        plain, ours = np.median(times[::2]), np.median(times[1::2])
        rows.append([database, f"{plain:.2f} s", f"{ours:.2f} s", judged(ours / plain, 1.5, f"{ours / plain:.2f}×")])
    return table(["Database", "Plain", "Mapped", "Ratio (at most 1.5×)"], rows)


def thompson():
    """Five arms, six terms and 2,000 patients."""
    arms, rows = [*"abcde"], []
    frame = ist(2000).assign(arm=np.resize(arms, 2000))
    for database in DATABASES:
        with serving(database) as server:
            for rule in ("softmax", "thompson"):
                load(server, rule, frame, {**ORDINARY, "arms": arms, "allocation": {"rule": rule}})
            line = Line(server)
            works = {rule: lambda _, rule=rule, line=line: line.enrol(rule) for rule in ("softmax", "thompson")}
            plain, ours = medians(works, ROUNDS).values()
        ratio = judged(ours / plain, 1.5, f"{ours / plain:.2f}×")
        rows.append([database, f"{1e3 * plain:.1f} ms", f"{1e3 * ours:.1f} ms", ratio])
    return table(["Database", "`softmax`", "`thompson`", "Ratio (at most 1.5×)"], rows)


def kits():
    """All 20,000 are on one site's shelf, which is the most that a draw could have to choose from."""
    rows, listed = [], kit_list(ORDINARY["arms"], 10_000)
    for database in DATABASES:
        with serving(database) as server:
            load(server, "plain", ist(2000))
            load(server, "kits", ist(2000), {**ORDINARY, "kits": {}})
            stocking = seconds(lambda server=server: stock_up(server.api, listed, [None], 10_000))
            line = Line(server)
            works = {trial: lambda _, trial=trial, line=line: line.enrol(trial) for trial in ("plain", "kits")}
            plain, ours = medians(works, ROUNDS).values()
        ratio = judged(ours / plain, 1.3, f"{ours / plain:.2f}×")
        rows.append([database, f"{1e3 * plain:.1f} ms", f"{1e3 * ours:.1f} ms", ratio, f"{stocking:.1f} s"])
    return table(
        ["Database", "No kits", "20,000 kits", "Ratio (at most 1.3×)", "Listing, shipping and receiving"], rows
    )


def spread_of(times):
    return [f"{1e3 * value:.1f}" for value in (np.median(times), np.quantile(times, 0.99), np.max(times))]


def crowd():
    rows = []
    for database in DATABASES:
        with serving(database) as server:
            for index in range(50):
                load(server, f"t{index}", ist(200))
            for trials in (1, 50):

                def client(first, server=server, trials=trials):
                    line = Line(server)
                    return [seconds(lambda turn=turn: line.enrol(f"t{(first + turn) % trials}")) for turn in range(100)]

                start = time.perf_counter()
                with ThreadPoolExecutor(32) as pool:
                    times = np.ravel(list(pool.map(client, range(32))))
                rows.append([database, trials, f"{len(times) / (time.perf_counter() - start):.0f}", *spread_of(times)])
    return table(["Database", "Trials", "Enrolments a second", "Median, ms", "p99, ms", "Longest, ms"], rows)


def neighbours():
    rows = []
    for database in DATABASES:
        with serving(database) as server, ThreadPoolExecutor(1) as pool:
            load(server, "quiet", ist(200))
            texts = {name: ist(19_435 * times).to_csv(index=False) for name, times in (("one", 1), ("ten", 10))}

            def bring(name, api=server.api, texts=texts):
                api.create(DESIGN, id=name)
                ok(api.upload(texts[name], response=RESPONSE), 201)

            for name, work in {
                "nothing": lambda: time.sleep(1),
                "an import of IST": lambda: bring("one"),
                "an import of ten times IST": lambda: bring("ten"),
                "five reports on that": lambda api=server.api: [api.report() for _ in range(5)],
            }.items():
                line, start, busy, times = Line(server), time.perf_counter(), pool.submit(work), []
                while not busy.done():
                    times.append(seconds(lambda line=line: line.enrol("quiet")))
                    time.sleep(0.02)
                busy.result()
                rows.append([database, name, f"{time.perf_counter() - start:.1f}", *spread_of(times)])
    return table(
        ["Database", "Meanwhile, in another trial", "It took, s", "Median, ms", "p99, ms", "Longest, ms"], rows
    )


if __name__ == "__main__":
    threadpool_limits(1)
    publish("performance.md", [targets, refit, restart, mapped, thompson, kits, crowd, neighbours])
