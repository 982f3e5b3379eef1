"""`verify` refuses an entry exactly when the service refuses the request that would have made it.

Each step builds a request, and beside it, with no check at all, the entry that the request asks for.
"""

import random
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest

from caraway.audit.entries import Auditor
from caraway.errors import Refusal
from caraway.ledger.draw import draw, kit_draw
from caraway.ledger.entry import Entry
from caraway.ledger.kinds import conduct, kits, patients, recovery, responses, sites
from caraway.ledger.kinds.base import Unsound
from caraway.ledger.parts.recovery import Loss
from caraway.stats.allocation.randomiser import choose
from caraway.store.chains import LEDGER
from tests.support.api import SECRET, design
from tests.support.kits import kit_list, stock_up

ARMS = ["a", "b", "c"]
SITES = ["north", "south"]
COVARIATES = {"age": 50.0, "sex": "female"}
#: Everyone here is in the first.
SUBGROUPS = [{"name": "women", "where": {"sex": ["female"]}}, {"name": "men", "where": {"sex": ["male"]}}]
REASON = "because"
STEPS = 70


def ledger_of(api, start=1):
    with api.service.database.connect() as connection:
        return list(LEDGER.read(connection, api.trial, start, 10**6))


class Requests:
    """Each method gives an HTTP method, a path, a body and the entry's change."""

    def __init__(self, state, rng):
        self.state = state
        self.rng = rng
        self.site = rng.choice(SITES)
        self.new_id = f"p{len(state.patients)}"
        self.patient = rng.choice(state.patients.all) if state.patients.all else None
        self.ineligible = sorted(rng.sample(ARMS, rng.choice([0, 0, 1, 2]))) or None
        self.happened_at = rng.choice([None, None, "2020-01-01"])
        self.outcome = rng.choice([None, "early", "early", "unknown"]) if state.design.outcomes else None

    def _drawn_kit(self, site, arm):
        """The right one if the shelf has any, and otherwise one that is not there."""
        state = self.state
        if not state.design.kits:
            return None
        uniform = kit_draw(SECRET, state.kits.handed_out + 1)
        after = kits.usable_after(state, state.today)
        if state.kits.has_each(site, {arm}, after):
            return kits.GivenKit(state.kits.pick(site, arm, after, uniform), uniform, state.today)
        return kits.GivenKit(next(kit.code for kit in state.kits if kit.arm == arm), uniform, state.today)

    def enrol(self):
        state = self.state
        number = len(state.patients) + 1
        # With no arm left there are no probabilities to work out.
        probabilities, phase = np.full((1, len(ARMS)), 1 / len(ARMS)), "fixed"
        with np.errstate(invalid="ignore"), suppress(IndexError):
            probabilities, phase = state.next_probabilities(COVARIATES, self.site, self.ineligible)
        uniform = draw(SECRET, number)
        arm = ARMS[choose(probabilities, np.array([uniform]))[0]]
        change = patients.AllocationEntry(
            patient=self.new_id,
            site=self.site,
            covariates=COVARIATES,
            arm=arm,
            number=number,
            phase=phase,
            fit=None,
            probabilities=probabilities[0].tolist(),
            draw=uniform,
            design_version=state.conduct.design_version,
            software="test",
            ineligible=self.ineligible,
            kit=self._drawn_kit(self.site, arm),
        )
        body = {"id": self.new_id, "site": self.site, "covariates": COVARIATES, "ineligible": self.ineligible or []}
        return "POST", "patients", body, change

    def allocate_by_hand(self):
        arm = self.rng.choice(ARMS)
        body = {"id": self.new_id, "site": self.site, "covariates": COVARIATES, "arm": arm, "reason": REASON}
        body["ineligible"] = self.ineligible or []
        change = patients.ManualAllocationEntry(
            self.new_id, self.site, COVARIATES, arm, REASON, ineligible=self.ineligible
        )
        return "POST", "manual-allocations", body, change

    def import_two(self):
        ids = [self.new_id, f"{self.new_id}-twin"]
        rows = [patients.ImportedPatient(patient_id, self.site, COVARIATES, "a") for patient_id in ids]
        table = "patient_id,site,age,sex,arm\n" + "".join(f"{row.patient},{self.site},50,female,a\n" for row in rows)
        return "POST", "imports", table, patients.Import(rows)

    def respond(self):
        value = self.rng.choice([0.0, 1.0, 2.0])
        body = {"patient": self.patient.id, "value": value, "happened_at": self.happened_at, "outcome": self.outcome}
        return "POST", "responses", body, responses.ResponseEntry(**body)

    def correct_response(self):
        value = self.rng.choice([0.0, 1.0, 2.0])
        body = {"value": value, "happened_at": self.happened_at, "outcome": self.outcome, "reason": REASON}
        change = responses.ResponseCorrectionEntry(self.patient.id, before=self._on_record(), **body)
        return "PUT", f"patients/{self.patient.id}/response", body, change

    def retract_response(self):
        body = {"outcome": self.outcome, "reason": REASON}
        change = responses.ResponseRetraction(self.patient.id, self._on_record(), **body)
        return "PUT", f"patients/{self.patient.id}/response", {**body, "value": None}, change

    def _on_record(self):
        outcome = self.patient.responses_to(self.outcome).outcome
        return {"value": outcome.value if outcome else 0.0}

    def withdraw(self):
        path = f"patients/{self.patient.id}/withdrawal"
        return "POST", path, {"reason": REASON}, patients.Withdrawal(self.patient.id, REASON)

    def amend_size(self):
        changes = {"max_patients": max(1, len(self.state.patients) + self.rng.choice([-1, 0, 1, 30, 30]))}
        return (
            "POST",
            "amendments",
            {**changes, "reason": REASON},
            conduct.AmendmentEntry.of(self.state, changes, REASON),
        )

    def add_site(self):
        changes = {"add_sites": ["east"]}
        return (
            "POST",
            "amendments",
            {**changes, "reason": REASON},
            conduct.AmendmentEntry.of(self.state, changes, REASON),
        )

    def stop_in_a_subgroup(self):
        subgroup = self.rng.choice(["women", "men"])
        drop = {"drop_arms": [self.rng.choice(ARMS)], "subgroup": subgroup}
        changes = self.rng.choice([drop, drop, drop, {"close_subgroups": [subgroup]}])
        conduct_so_far = self.state.conduct
        dropped = {name: list(arms) for name, arms in conduct_so_far.closures.dropped.items()}
        closed = {*conduct_so_far.closures.closed, *changes.get("close_subgroups", ())}
        if changes is drop and subgroup not in closed:
            dropped[subgroup] = sorted({*dropped.get(subgroup, ()), *drop["drop_arms"]})
        change = conduct.AmendmentEntry(
            reason=REASON,
            changes=changes,
            design=self.state.design.model_dump(),
            dropped_arms=[],
            enrolled=len(self.state.patients),
            dropped_in_subgroups=dropped,
            closed_subgroups=[name for name in ("women", "men") if name in closed],
        )
        return "POST", "amendments", {**changes, "reason": REASON}, change

    def rename_site(self):
        name = self.rng.choice(["East", "South", "North"])
        change = sites.SiteDetails(self.site, REASON, name, None, None)
        return "PUT", f"sites/{self.site}", {"name": name, "reason": REASON}, change

    def switch_site(self):
        if self.state.sites[self.site].suspended:
            return "POST", f"sites/{self.site}/resumption", {"reason": REASON}, sites.Resumption(self.site, REASON)
        return "POST", f"sites/{self.site}/suspension", {"reason": REASON}, sites.Suspension(self.site, REASON)

    def pause(self):
        return "POST", "pause", {"reason": REASON}, conduct.Pause(REASON)

    def resume(self):
        return "POST", "resume", {"reason": REASON}, conduct.Resume(REASON)

    def close(self):
        return "POST", "close", {"reason": REASON}, conduct.Close(REASON)

    def write_off(self):
        hashes = [loss.hash for loss in self.state.recovery.losses] or ["f" * 64]
        return "POST", "write-offs", {"hashes": hashes, "reason": REASON}, recovery.WriteOff(hashes, REASON)

    def ship(self):
        codes = [self.rng.choice(list(self.state.kits)).code]
        change = kits.Shipping(len(self.state.kits.shipments) + 1, self.site, codes)
        return "POST", "shipments", {"site": self.site, "kits": codes}, change

    def dispense(self):
        body = {"key": f"visit {self.state.head.position}", "reason": REASON}
        kit = self._drawn_kit(self.patient.current_site, self.patient.arm)
        return "POST", f"patients/{self.patient.id}/kits", body, kits.Dispensing(self.patient.id, kit=kit, **body)

    def dispense_by_hand(self):
        body = {"key": f"visit {self.state.head.position}", "reason": REASON}
        code = self.rng.choice(list(self.state.kits)).code
        change = kits.Dispensing(self.patient.id, kit=kits.GivenKit(code), **body)
        return "POST", f"patients/{self.patient.id}/kits", {**body, "kit": code}, change

    def any(self, is_late):
        offered = [*[self.enrol] * 5, *[self.resume] * 2, self.allocate_by_hand, self.import_two, self.pause]
        offered += [self.amend_size, self.rename_site, self.switch_site, self.write_off]
        if "east" not in self.state.design.sites:
            offered.append(self.add_site)
        if self.patient:
            offered += [self.respond, self.respond, self.correct_response, self.withdraw]
        if self.state.design.kits:
            offered.append(self.ship)
        if self.state.design.kits and self.patient:
            offered += [self.dispense, self.dispense, self.dispense_by_hand]
        if self.state.design.subgroups:
            offered += [self.stop_in_a_subgroup] * 3
        if self.state.design.outcomes and self.patient:
            offered += [self.respond, self.respond, self.correct_response, self.retract_response] * 4
        if is_late:
            offered += [self.close] * 3
        return self.rng.choice(offered)()


def catch_up(api, state):
    """Whether the service has written anything new."""
    entries = ledger_of(api, state.head.position + 1)
    for entry in entries:
        state.apply(entry)
    return bool(entries)


def lose_an_allocation(api, state):
    """As a restore from backup would record it."""
    loss = Loss("e" * 64, state.head.position, "allocation", patient=f"p{len(state.patients)}")
    with api.service.database.transaction("test") as connection:
        LEDGER.append(connection, state.write(recovery.Restore(0, [], [loss]), "test"))


class Undo(Exception):
    pass


def verify_accepts(auditor, change):
    """The auditor's state is left as it was."""
    state = auditor.state
    entry = Entry.seal(state.trial, state.head.position + 1, change.kind, "test", change.body(), state.head.hash)
    # Writing it works out the fit that it must carry, if it can be applied at all.
    with suppress(Undo, LookupError, StopIteration), state.tentatively():
        entry = state.write(change, "test")
        raise Undo
    try:
        with suppress(Undo), state.tentatively():
            auditor.check(entry)
            raise Undo
    except (Unsound, Refusal):
        return False
    return True


def walk(api, seed):
    """The refusals that it met, by the kind of entry and the error's code or field."""
    rng = random.Random(seed)
    has_kits = seed % 2 == 0
    body = design(id=f"t{seed}", arms=ARMS, sites=SITES, allocation={"rule": "complete"})
    if seed >= 16:
        body["outcomes"] = [{"name": "early", "family": "gaussian", "better": "higher", "max": 1}]
    elif seed >= 12:
        body["subgroups"] = SUBGROUPS
    api.create(body | {"kits": {}} if has_kits else body)
    if has_kits:
        stock_up(api, kit_list(ARMS, 8), SITES, 3)
    auditor = Auditor(ledger_of(api)[0], [SECRET])
    state = auditor.state
    catch_up(api, state)
    met = Counter()
    for step in range(STEPS):
        if step == STEPS // 2:
            lose_an_allocation(api, state)
        method, path, body, change = Requests(state, rng).any(is_late=step > 0.8 * STEPS)
        is_accepted = verify_accepts(auditor, change)
        reply = api.post(path, content=body) if isinstance(body, str) else api.request(method, path, body)
        is_refused = reply.status_code in (409, 422)
        assert is_refused or reply.is_success, reply.text
        is_written = catch_up(api, state)
        if is_refused or is_written:
            assert is_accepted == is_written, (seed, step, change, reply.text)
        if is_refused:
            problem = reply.json()
            met[change.kind, problem["errors"][0]["field"] if problem.get("errors") else problem["code"]] += 1
    return met


def test_verify_refuses_each_entry_that_the_service_refuses(lite):
    met = sum((walk(lite, seed) for seed in range(19)), Counter())
    assert met.keys() >= {
        ("allocation", "trial_paused"),
        ("allocation", "trial_full"),
        ("allocation", "trial_closed"),
        ("allocation", "site_suspended"),
        ("allocation", "ineligible"),
        ("allocation", "subgroup_closed"),
        ("amendment", "close_subgroups"),
        ("allocation", "patient_conflict"),
        ("manual_allocation", "ineligible"),
        ("import", "imports_closed"),
        ("response", "happened_at"),
        ("response", "value"),
        ("response", "outcome"),
        ("response_correction", "outcome"),
        ("response_retraction", "outcome"),
        ("response", "response_conflict"),
        ("response_correction", "happened_at"),
        ("amendment", "max_patients"),
        ("amendment", "add_sites.0"),
        ("site_details", "name"),
        ("resume", "losses_outstanding"),
        ("close", "losses_outstanding"),
        ("shipment", "kit_conflict"),
        ("dispensing", "kit_conflict"),
        ("dispensing", "stock_unchecked"),
    }, met


@pytest.mark.parametrize(("format", "is_accepted"), [(1, True), (2, True), (3, False)])
def test_a_newer_rule_does_not_condemn_an_older_ledger(lite, format, is_accepted):
    lite.create(design(arms=ARMS))
    (first,) = ledger_of(lite)
    older = Entry.seal("t", 1, first.kind, first.actor, first.to_json()["body"] | {"format": format}, first.previous)
    change = patients.ManualAllocationEntry("p", None, COVARIATES, "a", REASON, ineligible=["a"])
    assert verify_accepts(Auditor(older, [SECRET]), change) == is_accepted
