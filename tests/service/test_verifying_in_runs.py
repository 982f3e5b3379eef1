"""`verify` leaves arithmetic waiting, to do it for many entries at once. It must find the same first fault."""

import copy
import json
import os
import pty
import subprocess
from contextlib import suppress
from functools import cache

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from caraway.audit import backlog
from caraway.audit.bundle import plainly_written
from caraway.audit.verify import verify
from caraway.formats.jsontext import canonical
from caraway.ledger.entry import GENESIS, Entry
from tests.support.api import design, open_api
from tests.support.bundles import bundle_of, rehash, verdict_on
from tests.support.server import CARAWAY, environment
from tests.support.trials import patients, run

RULES = ["softmax", "thompson", "blocks", "minimisation"]


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    """Gives a copy of the bundle of an open trial under some rule, in which entry n is line n."""

    @cache
    def made(rule):
        body = design(allocation={"rule": rule})
        frame = patients(body, 140)
        with open_api(f"sqlite:///{tmp_path_factory.mktemp(rule)}/t.db") as api:
            api.create(body)
            api.upload(frame[:120])
            run(api, frame[120:], delay=2)
            return bundle_of(api)

    return lambda rule: copy.deepcopy(made(rule))


def positions(lines, kind):
    return [line["position"] for line in lines if line.get("kind") == kind]


def nudge_probability(body):
    body["probabilities"][0] += 1e-7


def nudge_fits(body):
    for model in body["fit"]:
        model["coefficients"][0] += 1e-5


def nudge_first_model(body):
    body["fit"][0]["coefficients"][1] += 1e-5


FORGERIES = [
    ("allocation", nudge_probability, "probabilities are not"),
    ("allocation", lambda body: body["probabilities"].append(0.0), "probabilities are not"),
    ("allocation", lambda body: body.update(phase="fallback"), "phase should be"),
    ("response", nudge_fits, "fit is not"),
    ("response", nudge_first_model, "fit is not"),
    ("response", lambda body: body.update(value=1 - body["value"]), "fit is not"),
    ("response", lambda body: body["fit"][1].update(coefficients=[1e300] * 3), "fit is not"),
    ("response", lambda body: body["fit"][1].update(coefficients=["1", 2.0]), "format"),
]


@pytest.mark.parametrize("rule", RULES)
def test_a_forgery_is_named_before_any_later_fault(bundle, rule):
    for turn, (kind, forge, fault) in enumerate(FORGERIES):
        lines = bundle(rule)
        position = positions(lines, kind)[4 + turn]
        forge(lines[position]["body"])
        nudge_fits(lines[positions(lines, "response")[-3]]["body"])
        nudge_probability(lines[positions(lines, "allocation")[-2]]["body"])
        rehash(lines)[positions(lines, "response")[-1]]["salt"] = "damaged"
        verdict = verdict_on(lines)
        assert verdict.fault.startswith(f"Entry {position}: ")
        assert fault in verdict.fault
        assert (verdict.position, verdict.entries, verdict.head) == (
            position,
            position - 1,
            lines[position - 1]["hash"],
        )


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("kind", "forge"), [("allocation", nudge_probability), ("response", nudge_fits)])
def test_the_last_entries_are_checked_too(bundle, rule, kind, forge):
    lines = bundle(rule)
    assert verdict_on(lines).refits == {"statsmodels": 2 + 18}
    position = positions(lines, kind)[-1]
    forge(lines[position]["body"])
    assert verdict_on(rehash(lines)).position == position


@pytest.mark.parametrize("block_draw", [-0.5, 1.0, 1e300])
def test_a_block_draw_that_no_secret_gives_is_named_while_the_secret_is_unknown(bundle, block_draw):
    for turn in (0, -1):
        lines = bundle("blocks")
        position = positions(lines, "allocation")[turn]
        lines[position]["body"]["block_draw"] = block_draw
        assert verdict_on(rehash(lines)).fault == f"Entry {position}: its block's draw is not between 0 and 1"


def test_a_full_backlog_is_settled_before_more_is_read(bundle, monkeypatch):
    monkeypatch.setattr(backlog, "MOST_TEXT", 2000)
    lines = bundle("softmax")
    position = positions(lines, "response")[2]
    nudge_fits(lines[position]["body"])
    unread = (json.dumps(line).encode() for line in rehash(lines))
    assert verify(unread).position == position
    assert json.loads(next(unread))["position"] < position + 10


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


def line_with(body):
    entry = Entry("t", 1, "trial", "admin", "now", "{}", "salt", GENESIS, "hash")
    return canonical(entry.to_json()).replace('"body":{}', f'"body":{body}').encode()


@given(VALUES)
@example(1e-5)
@example(1e16)
@example("\x7f")
def test_a_line_that_is_read_quickly_gives_the_same_entry(value):
    line = line_with(canonical({"value": value}))
    assert plainly_written(line) in (None, Entry.from_json(json.loads(line)))


@pytest.mark.parametrize(
    "value",
    ['{"a":1,"a":1}', '{"b":1,"a":1}', "1.50", "0.00001", "1e16", "1e-7", "-0", '"é"', '"\x7f"', "[" * 20 + "]" * 20],
)
def test_only_canonical_text_is_read_quickly(value):
    assert plainly_written(line_with('{"value":1.5}') + b"\n").body == '{"value":1.5}'
    assert plainly_written(line_with(f'{{"value":{value}}}')) is None


def test_the_command_shows_progress_on_a_terminal(bundle, tmp_path):
    (path := tmp_path / "t.jsonl").write_text("".join(canonical(line) + "\n" for line in bundle("blocks")))
    screen, terminal = pty.openpty()
    command = [*CARAWAY, "verify", path, "--json"]
    shown = b""
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=terminal, env=environment() | {"TERM": "xterm"}
    ) as child:
        os.close(terminal)
        with suppress(OSError):  # which is how a terminal ends
            while text := os.read(screen, 4096):
                shown += text
        assert json.load(child.stdout)["sound"]
    os.close(screen)
    assert b"Verifying" in shown and b"100%" in shown
