"""The service's speed against a real server, on both databases: python -m benchmarks.service

Needs CARAWAY_TEST_DATA and CARAWAY_TEST_POSTGRES_URL, as the tests do, Linux for the memory figures, and git for an
earlier release.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

from benchmarks.pages import publish, table
from benchmarks.releases import unpacked
from benchmarks.serving import (
    COVARIATES,
    DATABASES,
    DESIGN,
    IDS,
    ORDINARY,
    RESPONSE,
    ROUNDS,
    Line,
    cpu_seconds,
    ist,
    load,
    medians,
    protected,
    seconds,
    serving,
)
from caraway.design import Design
from caraway.stats.allocation.rules import RULES
from tests.support import oracle
from tests.support.api import ok, refused
from tests.support.databases import outsider
from tests.support.kits import kit_list, stock_up


def latency(database, release):
    with (
        serving(database) as server,
        serving(database, checkout=release) as released,
        protected(database) as guarded,
        serving(database, program=(sys.executable, str(Path(__file__).with_name("baseline.py")))) as bare,
    ):
        load(guarded, "large", ist(20_000))
        signed = Line(guarded, guarded.api.as_role("site").token)
        waiting = ist(2000 + ROUNDS).copy()
        waiting.loc[2000:, RESPONSE] = pd.NA
        load(server, "middle", waiting)
        separated = waiting.assign(
            **{RESPONSE: waiting[RESPONSE].mask(waiting.drowsy.eq(1) & waiting[RESPONSE].notna(), 1)}
        )
        load(server, "separated", separated)
        load(server, "large", ist(20_000))
        load(released, "large", ist(20_000))
        theirs = Line(bare)
        ours = Line(server)
        site = Line(server, server.api.as_role("site").token)
        earlier = Line(released)
        earlier_site = Line(released, released.api.as_role("site").token)
        # No server is asked twice running, as its second request would find the processor's caches warm.
        works = {
            "baseline": lambda turn: theirs.call("/rows", {"id": f"n{turn}", "covariates": COVARIATES}),
            "large": lambda turn: ours.enrol("large"),
            "large, released": lambda turn: earlier.enrol("large"),
            "site": lambda turn: site.enrol("large"),
            "site, released": lambda turn: earlier_site.enrol("large"),
            "response": lambda turn: ours.call(
                "/v1/trials/middle/responses", {"patient": str(2001 + turn), "value": turn % 2}
            ),
            "signed": lambda turn: signed.enrol("large"),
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


def at_scale(database, times):
    with serving(database) as server:
        idle, frame = server.peak_megabytes(), ist(19_435 * times)
        load(server, "first", ist(200), DESIGN)  # libraries that load on first use are not the work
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


def requests():
    columns = []
    for database in DATABASES:
        with unpacked("0.1.0") as release:
            took = latency(database, release)
        names = {
            "large": "Enrolment at 20,000 patients",
            "large, released": "The same in release 0.1.0",
            "site": "Enrolment with a site's token",
            "site, released": "That in release 0.1.0",
            "signed": "With a site's token, a key file and mail",
            "response": "A response and its refit, at 2,000",
            "firth": "The same under separation",
        }
        cells = {
            text: f"{took[name] / took['baseline']:.2f}× ({1e3 * took[name]:.1f} ms)" for name, text in names.items()
        }
        columns.append({"Baseline": f"{1e3 * took['baseline']:.1f} ms", **cells})
    return side_by_side("Request", columns)


def side_by_side(title, columns):
    return table([title, *DATABASES], [[key, *(column[key] for column in columns)] for key in columns[0]])


def growth():
    """Each rule's enrolment in a trial of 50,000, against trials of about 200."""
    columns = []
    for database in DATABASES:
        columns.append({})
        for rule in RULES:
            with serving(database) as server:
                factors = {"factors": ["sex"]} if rule in ("blocks", "minimisation", "urn") else {}
                design, line = {**ORDINARY, "allocation": {"rule": rule, **factors}}, Line(server)
                for trial, size in (("large", 50_000), *((f"small{index}", 200) for index in range(10))):
                    load(server, trial, ist(size), design)
                works = {
                    "small": lambda turn, line=line: line.enrol(f"small{turn % 10}"),
                    "large": lambda turn, line=line: line.enrol("large"),
                }
                small, large = medians(works, ROUNDS // 2).values()
            columns[-1][f"`{rule}`"] = f"{large / small:.2f}×"
    return side_by_side("Rule", columns)


def large_trials():
    columns = []
    for database in DATABASES:
        runs = [pd.DataFrame([at_scale(database, times) for times in (1, 10)]) for _ in range(3)]
        one, ten = pd.concat(runs).groupby(level=0).median().to_dict("records")
        names = {"import": "Import", "report": "Report", "first": "First request after a restart"}
        cells = {text: f"{one[name]:.3g} s; {ten[name] / one[name]:.1f}×" for name, text in names.items()}
        cells["Memory above idle"] = f"{one['growth']:.0f} MB; {ten['growth'] / one['growth']:.1f}×"
        cells["The report against statsmodels' fits, on IST"] = f"{one['report'] / one['statsmodels']:.1f}×"
        cells["The restart itself"] = f"{one['start']:.1f} s"
        columns.append({**cells, "Peak memory at ten times IST": f"{ten['memory']:.0f} MB"})
    return side_by_side("On IST; and how many times that at ten times IST", columns)


def refit():
    ours, theirs, difference = refit_alone()
    return table(
        ["Caraway", "statsmodels", "Ratio", "Largest difference"],
        [[f"{1e3 * ours:.2f} ms", f"{1e3 * theirs:.2f} ms", f"{theirs / ours:.0f}×", f"{difference:.0e}"]],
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
            return f"{took[name]:.2f} s ({took[name] / took['imported']:.1f}×)"

        cells = *map(against_the_import, ("live", "at")), f"{1e3 * took['failed']:.0f} ms"
        rows.append([database, f"{took['imported']:.2f} s", *cells])
    header = ["Imported", "One by one", "A report with `?at=`", "After a failed commit"]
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
        rows.append([database, f"{plain:.2f} s", f"{ours:.2f} s", f"{ours / plain:.2f}×"])
    return table(["Database", "Plain", "Mapped", "Ratio"], rows)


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
        ratio = f"{ours / plain:.2f}×"
        rows.append([database, f"{1e3 * plain:.1f} ms", f"{1e3 * ours:.1f} ms", ratio])
    return table(["Database", "`softmax`", "`thompson`", "Ratio"], rows)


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
        ratio = f"{ours / plain:.2f}×"
        rows.append([database, f"{1e3 * plain:.1f} ms", f"{1e3 * ours:.1f} ms", ratio, f"{stocking:.1f} s"])
    return table(["Database", "No kits", "20,000 kits", "Ratio", "Listing, shipping and receiving"], rows)


def cpu_for_each(server, works, blocks=30, size=40):
    """Blocks of each work in turn, as the kernel counts in hundredths of a second. The first ones warm up."""
    used = np.zeros((blocks + 1, len(works)))
    for block, (place, work) in product(range(blocks + 1), enumerate(works)):
        start = cpu_seconds(server)
        for turn in range(block * size, (block + 1) * size):
            work(turn)
        used[block, place] = cpu_seconds(server) - start
    return used[1:].mean(axis=0) / size


def outcomes():
    """Each further outcome is a copy of the response, on record for 2,000 patients. The first of them steers."""
    names = [f"outcome{number}" for number in range(8)]
    further = [{**ORDINARY["response"], "name": name, "due_days": 30} for name in names]
    frame = ist(3300).copy()
    frame.loc[2000:, RESPONSE] = pd.NA
    rows = []
    for database in DATABASES:
        with serving(database) as server:
            load(server, "one", frame)
            design = {**ORDINARY, "outcomes": further, "allocation": {"outcome": names[0]}}
            load(server, "eight", frame.assign(**dict.fromkeys(names, frame[RESPONSE])), design)
            assert all(counts["responded"] > 1900 for counts in ok(server.api.get("progress"))["outcomes"])
            line = Line(server)

            def respond(outcome, turn, line=line):
                body = {"patient": str(2001 + turn), "value": turn % 2, "outcome": outcome}
                line.call("/v1/trials/eight/responses", body)

            works = [lambda _, trial=trial, line=line: line.enrol(trial) for trial in ("one", "eight")]
            one, eight = cpu_for_each(server, works)
            steering, other = cpu_for_each(server, [partial(respond, name) for name in names[:2]], blocks=15)
        enrolments = [f"{1e3 * one:.2f} ms", f"{1e3 * eight:.2f} ms", f"{eight / one:.2f}×"]
        rows.append([database, *enrolments, f"{1e3 * steering:.2f} ms", f"{1e3 * other:.2f} ms"])
    header = ["Enrolment, one outcome", "With eight more", "Ratio", "A response that steers", "One that does not"]
    return table(["Database", *header], rows)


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
    publish(
        [requests, growth, refit, large_trials, restart, mapped, thompson, outcomes, kits, crowd, neighbours],
    )
