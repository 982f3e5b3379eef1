"""Random sequences of operations, against a naive model that is rebuilt from the ledger before each one."""

import tempfile
from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from scipy.special import softmax

from caraway.trials.holding.cache import Cache
from tests.support import oracle
from tests.support.api import design, ok, open_api
from tests.support.bundles import assert_sound
from tests.support.trials import categorical

pytestmark = pytest.mark.slow

ARMS, WHY, BURN_IN = ["a", "b", "c"], {"reason": "because"}, 3
SEXES, VALUES, PICKS = st.sampled_from(["female", "male"]), st.sampled_from([0, 1]), st.integers(0, 40)


class Naive:
    def __init__(self, entries):
        self.patients, self.status, self.dropped, self.adaptive = {}, "open", [], False
        for entry in entries:
            kind, body = entry["kind"], entry["body"]
            if kind in ("trial", "amendment"):
                self.design, self.dropped = body["design"], body.get("dropped_arms", [])
            elif kind in ("pause", "resume", "close"):
                self.status = {"pause": "paused", "resume": "open", "close": "closed"}[kind]
            elif kind in ("allocation", "manual_allocation", "import"):
                for each in body.get("patients", [body]):
                    sex = each["covariates"]["sex"]
                    self.patients[each["patient"]] = {
                        "arm": each["arm"],
                        "sex": sex,
                        "first": sex,
                        "own": kind == "allocation",
                        "value": each.get("value"),
                        "withdrawn": False,
                    }
            elif kind.startswith("response"):
                self.patients[body["patient"]]["value"] = body.get("value")
            elif kind == "covariate_correction":
                self.patients[body["patient"]]["sex"] = body["covariates"]["sex"]
            elif kind == "withdrawal":
                self.patients[body["patient"]]["withdrawn"] = True
            self.open_arms = [arm for arm in ARMS if arm not in self.dropped]
            self.adaptive |= all(len(self.responders(arm)) >= BURN_IN for arm in self.open_arms)

    def responders(self, arm):
        return [each for each in self.patients.values() if each["arm"] == arm and each["value"] is not None]

    def log_odds(self, arm, sex):
        rows = self.responders(arm)
        if sex not in {each["sex"] for each in rows}:
            return np.nan
        x = np.array([[1.0, each["sex"] != sex] for each in rows])
        return oracle.logistic(x[:, : 1 + x[:, 1].any()], np.array([each["value"] for each in rows], float))[0]

    def probabilities(self, sex):
        if self.adaptive:
            floor, eta = (
                self.design["allocation"]["floor"],
                np.array([self.log_odds(arm, sex) for arm in self.open_arms]),
            )
            weights = np.ones(len(eta)) if np.isnan(eta).any() else floor + (1 - len(eta) * floor) * softmax(eta)
        else:
            counts = np.array(
                [sum(each["own"] and each["arm"] == arm for each in self.patients.values()) for arm in self.open_arms]
            )
            weights = np.maximum((BURN_IN if counts.min() < BURN_IN else counts.min() + 3) - counts, 0)
        return dict.fromkeys(ARMS, 0) | dict(zip(self.open_arms, weights / weights.sum(), strict=True))


class Trial(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack = ExitStack()
        self.api = self.stack.enter_context(
            open_api(f"sqlite:///{self.stack.enter_context(tempfile.TemporaryDirectory())}/t.db")
        )
        self.api.create(
            design(arms=ARMS, covariates=[categorical("sex", "female", "male")], burn_in=BURN_IN, max_patients=18)
        )

    def teardown(self):
        with self.stack:
            assert_sound(self.api)

    def pick(self, index):
        return list(self.naive.patients)[index % len(self.naive.patients)]

    def expect(self, response, changes, status=200):
        """A closed trial refuses whatever would change it, and a repeat changes nothing."""
        assert response.status_code == (200 if not changes else 409 if self.naive.status == "closed" else status), (
            response.text
        )
        return response.is_success

    @initialize(rows=st.lists(st.tuples(SEXES, VALUES), min_size=7, max_size=12))
    def import_patients(self, rows):
        table = "".join(f"i{n},{ARMS[n % 3]},{sex},{value}\n" for n, (sex, value) in enumerate(rows))
        ok(self.api.upload("patient_id,arm,sex,response\n" + table), 201)

    @rule(index=st.integers(0, 12), sex=SEXES)
    def enrol(self, index, sex):
        naive, response = self.naive, self.api.enrol(f"p{index}", sex=sex)
        if known := naive.patients.get(f"p{index}"):
            assert response.json().get("arm") == (known["arm"] if known["first"] == sex else None)
        elif naive.status != "open" or len(naive.patients) >= naive.design["max_patients"]:
            assert response.status_code == 409
        else:
            assert ok(response, 201)["probabilities"] == pytest.approx(naive.probabilities(sex), abs=1e-7)
            assert response.json()["number"] == len(naive.patients) + 1

    @rule(index=PICKS, value=VALUES)
    def respond(self, index, value):
        waiting = [name for name, each in self.naive.patients.items() if each["value"] is None]
        if waiting and self.expect(self.api.respond(name := waiting[index % len(waiting)], value), True, 201):
            assert ok(self.api.get(f"patients/{name}"))["response"] == {"value": value}

    @rule(index=PICKS, value=st.sampled_from([0, 1, None]))
    def correct_response(self, index, value):
        name = self.pick(index)
        before, response = (
            self.naive.patients[name]["value"],
            self.api.put(f"patients/{name}/response", {"value": value, **WHY}),
        )
        if before is None and value is not None:
            assert response.status_code == 409
        elif self.expect(response, before != value):
            assert (response.json()["response"] or {}).get("value") == value

    @rule(index=PICKS, sex=SEXES)
    def correct_covariates(self, index, sex):
        name = self.pick(index)
        self.expect(
            self.api.put(f"patients/{name}/covariates", {"covariates": {"sex": sex}, **WHY}),
            self.naive.patients[name]["sex"] != sex,
        )

    @rule(index=PICKS)
    def withdraw_and_unblind(self, index):
        name = self.pick(index)
        self.expect(self.api.post(f"patients/{name}/withdrawal", WHY), not self.naive.patients[name]["withdrawn"])
        assert ok(self.api.post(f"patients/{name}/unblinding", WHY))["arm"] == self.naive.patients[name]["arm"]

    @rule(arm=st.sampled_from(ARMS), sex=SEXES)
    def allocate_by_hand(self, arm, sex):
        body = {"id": f"h{len(self.naive.patients)}", "arm": arm, "covariates": {"sex": sex}, **WHY}
        self.expect(self.api.post("manual-allocations", body), True, 201)

    @rule()
    def pause_or_resume(self):
        self.expect(self.api.post("pause" if self.naive.status == "open" else "resume", WHY), True)

    @precondition(lambda self: len(self.naive.patients) > 16)
    @rule()
    def close(self):
        ok(self.api.post("close", WHY))

    @rule(floor=st.sampled_from([0.0, 0.1, 0.3]), drop=st.booleans())
    def amend(self, floor, drop):
        changes = floor != self.naive.design["allocation"]["floor"] or (drop and not self.naive.dropped)
        self.expect(
            self.api.post("amendments", {"allocation": {"floor": floor}, "drop_arms": ["b"] * drop, **WHY}),
            changes,
            201,
        )

    @rule()
    def restart(self):
        self.api.service.cache = Cache(3)

    @invariant()
    def the_service_agrees_with_the_ledger(self):
        self.naive = naive = Naive(self.api.items("ledger"))
        listed = {
            each["id"]: (
                each["arm"],
                each["covariates"]["sex"],
                each["covariates_as_randomised"]["sex"],
                (each["response"] or {}).get("value"),
                each["withdrawn"],
            )
            for each in self.api.items("patients")
        }
        assert listed == {
            name: tuple(each[key] for key in ("arm", "sex", "first", "value", "withdrawn"))
            for name, each in naive.patients.items()
        }
        asked = ok(self.api.post("probabilities", {"covariates": {"sex": "male"}}))
        assert asked["probabilities"] == pytest.approx(naive.probabilities("male"), abs=1e-7)
        with self.api.service.database.connect() as connection:
            rows = connection.exec_driver_sql(
                "SELECT id, value FROM patients LEFT JOIN responses USING (trial, number)"
            ).all()
        assert dict(rows) == {name: each["value"] for name, each in naive.patients.items()}


TestTrial = Trial.TestCase
TestTrial.settings = settings(max_examples=12, stateful_step_count=35)
