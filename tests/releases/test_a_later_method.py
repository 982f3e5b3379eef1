"""A release that brings a new version of the methods goes on verifying the looks of the older ones."""

import gzip
import json

import pytest

from caraway.audit.verify import verify
from caraway.design import Design, trial
from caraway.report.methods import METHODS, Method3, newest_method
from caraway.stats.inference.statistics import TemperedEvidence
from tests.releases.test_releases import RELEASES
from tests.support.api import design, ok
from tests.support.bundles import assert_sound, bundle_of, verdict_on
from tests.support.trials import patients


class Shrunken(TemperedEvidence):
    def z(self, statistic, null=0.0):
        return 0.9 * super().z(statistic, null)


class Method4(Method3):
    number = 4
    evidence = Shrunken


def release_method_4(monkeypatch):
    monkeypatch.setitem(METHODS, 4, Method4())
    monkeypatch.setattr(trial, "CURRENT_EVIDENCE", Shrunken)


def test_reports_and_simulations_compute_as_the_newest_method_does():
    any_design = Design.parse(design())
    assert type(any_design.evidence(any_design.randomiser().cohort)) is newest_method().evidence


def test_released_bundles_still_verify(monkeypatch):
    release_method_4(monkeypatch)
    methods = set()
    for path in (path for release in RELEASES for path in release.glob("*.jsonl.gz")):
        lines = gzip.decompress(path.read_bytes()).splitlines()
        looks = [line["body"] for line in map(json.loads, lines) if line.get("kind") == "look"]
        if looks:
            verdict = verify(lines, [])
            assert verdict.sound, (path, verdict.fault)
            methods |= {look.get("method", 1) for look in looks}
    assert methods >= {1, 2}


def test_a_running_trial_takes_its_next_look_with_the_new_method(lite, monkeypatch):
    body = design(max_patients=200)
    lite.create(body)
    ok(lite.upload(patients(body, 100)), 201)
    before = ok(lite.post("looks"), 201)
    with monkeypatch.context() as later_release:
        release_method_4(later_release)
        after = ok(lite.post("looks", {"final": True}), 201)
        assert (before["method"], after["method"]) == (3, 4)
        assert after["comparisons"][0]["z"] == pytest.approx(0.9 * before["comparisons"][0]["z"])
        assert ok(lite.get("looks/2"))["report"]["comparisons"][0]["z"] == after["comparisons"][0]["z"]
        assert_sound(lite)
    assert "only a later release" in verdict_on(bundle_of(lite)).fault
