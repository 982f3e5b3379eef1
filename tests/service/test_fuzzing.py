"""Spoilt mappings, tables and kit lists are taken whole, or refused with a cause and nothing stored."""

import json
from itertools import count

import pytest
from hypothesis import given

from tests.support.api import design, faults, ok
from tests.support.bundles import assert_sound
from tests.support.console import sign_in
from tests.support.fuzzing import ODD_TEXTS, fuzzed, randoms, spoilt_json, spoilt_table
from tests.support.kits import kit_list, stock_up

EXPORT = (
    "id,visit,group,centre,years,gender,start,seen,died,score,box___1,form_complete\n"
    "a1,baseline,A,north,61.5,1,2020-01-01,,,,0,0\n"
    "a1,week 4,,,,,,2020-02-01,,2,1,2\n"
    "a2,baseline,B,south,47,2,03/01/2020,,,,0,0\n"
    "a2,week 4,,,,,,2020-02-03 10:30,2020-02-02,1,0,2\n"
    "a3,baseline,B,north,70,2,2020-01-05,,,,0,0\n"
    "a3,week 4,,,,,,,,-99,0,1\n"
)
COLUMNS = {"patient_id": "id", "arm": "group", "site": "centre", "age": "years", "sex": "gender"}
VALUES = {"arm": {"A": "control", "B": "treatment"}, "sex": {"1": "female", "2": "male", "9": None}}
#: For each family, what else its design needs, its columns, and its response's codes.
RESPONSES = {
    "binomial": ({"labels": {"0": "ill", "1": "well"}}, {"response": "box___1"}, {"0": False, "1": "well"}),
    "ordinal": ({"levels": ["bad", "fair", "good"]}, {"response": "score"}, {"1": "bad", "2": "good"}),
    "poisson": ({}, {"response": "score", "exposure": {"from": "start", "to": "seen"}}, {"7": 0}),
    "exponential": ({}, {"response": {"from": "start", "to": ["died", "seen"]}, "event": {"filled": "died"}}, None),
}
WORDS = [
    *EXPORT.partition("\n")[0].split(","),
    *(*COLUMNS, "response", "event", "exposure", "happened_at", "withdrawn", "encoding", "sheet", "decimal"),
    *({"filled": "died"}, {"from": "seen", "to": "start"}),
]


def head(api):
    return api.items("ledger")[-1]["hash"]


def is_taken(api, send):
    before, reply = head(api), send()
    if not reply.is_success:
        problem = reply.json()
        assert reply.status_code in (409, 413, 422), problem
        assert problem["errors"] or reply.status_code != 422
        assert all(each["message"] and {"field", "row"} & each.keys() for each in problem.get("errors", ()))
        assert 0 < len(problem["detail"]) < 3000
    assert (head(api) != before) == (reply.status_code == 201), reply.text
    return reply.is_success


@pytest.mark.parametrize("family", RESPONSES)
def test_a_spoilt_mapping_or_a_spoilt_table_read_through_one(lite, family):
    settings, columns, codes = RESPONSES[family]
    body = design(sites=["north", "south"], response={"family": family, "better": "higher", **settings})
    good = {
        "columns": {**COLUMNS, **columns, "happened_at": "start"},
        "values": VALUES | ({"response": codes} if codes else {}),
        "missing": ["-99"],
        "rows": {"response": {"visit": ["week 4"], "form_complete": "2"}},
        "dates": "dmy",
    }
    numbers = count()

    def read(mapping, table):
        lite.create(body, id=f"t{next(numbers)}")
        if not is_taken(lite, lambda: lite.request("PUT", "mappings/m", content=json.dumps(mapping))):
            return []
        ok(lite.put("mappings/m", ok(lite.get("mappings/m"))))
        is_taken(lite, lambda: lite.upload(table, mapping="m"))
        is_taken(lite, lambda: lite.upload(table, "responses/batch", mapping="m"))
        return lite.items("patients")

    @fuzzed()
    @given(randoms)
    def attempt(random):
        for patient in read(spoilt_json(random, good, WORDS), EXPORT) + read(good, spoilt_table(random, EXPORT)):
            assert 0 <= patient["covariates"]["age"] <= 120
            assert (patient["arm"] in body["arms"], patient["site"] in body["sites"]) == (True, True)

    assert [bool(each["response"]) for each in read(good, EXPORT)] == [True, True, False]
    attempt()


@pytest.mark.parametrize(
    ("response", "meaning", "change"),
    [
        ({"family": "binomial", "labels": {"0": "ill", "1": "well"}}, "well", {"labels": {"0": "ill", "1": "cured"}}),
        ({"family": "poisson"}, 50, {"max": 10}),
    ],
)
def test_a_mapping_that_an_amendment_has_outdated_is_named_as_the_cause(lite, response, meaning, change):
    lite.create(response={**response, "better": "higher"})
    ok(lite.put("mappings/m", {"values": {"response": {"W": meaning}}}), 201)
    ok(lite.post("amendments", {"response": change, "reason": "r"}), 201)
    table = "patient_id,arm,age,sex,response\np,control,50,male,W\n"
    assert "response's code W" in faults(lite.upload(table, mapping="m"))["mapping"]


def test_a_month_of_expiry_that_does_not_exist_is_refused_in_plain_words(lite):
    lite.create(kits={})
    found = faults(lite.upload("code,arm,lot,expiry\nA,control,L,13/2099\nB,treatment,L,0000-01\n", "kits"))
    assert found == {(row, "expiry"): "is not a date that exists" for row in (2, 3)}


def test_a_spoilt_kit_list(lite):
    arms, numbers = design()["arms"], count()
    good = kit_list(arms, 6).to_csv(index=False)
    order = {"key": "first", "kits": dict.fromkeys(arms, 6), "lot": "L1", "expiry": "2099-06-30"}

    @fuzzed(2)
    @given(randoms)
    def attempt(random):
        lite.create(id=f"t{next(numbers)}", kits={})
        options = random.choice([{}, {}, {"dates": "dmy"}, {"encoding": random.choice([*ODD_TEXTS, "utf-16", "hex"])}])
        is_taken(lite, lambda: lite.upload(spoilt_table(random, good), "kits", **options))
        is_taken(lite, lambda: lite.upload(spoilt_table(random, good), "kits"))
        is_taken(lite, lambda: lite.post("kit-lists", content=json.dumps(spoilt_json(random, order, arms))))
        kits = lite.items("kits")
        assert len({kit["code"].casefold() for kit in kits}) == len(kits)
        assert all(kit["arm"] in arms and kit["lot"] and not kit["expiring"] for kit in kits)

    attempt()
    assert is_taken(lite, lambda: lite.upload(kit_list(arms, 6, seed=1, lot="L2"), "kits"))
    assert_sound(lite)


def test_a_spoilt_form_of_the_console(lite):
    lite.create(sites=["north", "south"], kits={})
    codes = stock_up(lite, kit_list(design()["arms"], 20), ["north"], 4).index
    csrf, why = sign_in(lite.http), {"reason": "r"}
    chosen = {"column.patient_id": "id", "column.age": "years", "column.response": "score", "if.0": "visit"}
    chosen |= {"is.0": "week 4", "code.response.score.1": "=0", "code.response.score.2": "=1", "missing": "-99"}
    forms = {
        "kits?action=make": {
            "key": "k",
            "kits.control": "5",
            "kits.treatment": "5",
            "lot": "L",
            "expiry": "2099-01-01",
        },
        "kits?action=ship": {"site": "south", "kits": "\n".join(codes[-4:])},
        "kits?action=receive&number=2": {f"damaged.{codes[-1]}": "on"},
        "kits?action=mark": {"kits": codes[0], "status": "lost", **why},
        "sites?action=add": {"add_sites.0": "east", **why},
        "sites?action=describe&site=north": {"name": "North", "time_zone": "UTC", "target": "9", **why},
        "people?action=invite": {"people": "Ann,ann@example.org,site,north\nBo\tbo@example.org\tmanager"},
        "mappings/upload": {"sample": EXPORT, "code.response.score.-99": "missing", "dates": "dmy", **chosen},
    }

    def status(page, form):
        before = head(lite)
        reply = lite.http.post(f"/console/trials/t/{page}", data={**form, "csrf": csrf}, follow_redirects=False)
        assert reply.status_code < 400 or head(lite) == before
        return reply.status_code

    @fuzzed(2)
    @given(randoms)
    def attempt(random):
        page, form = random.choice(list(forms.items()))
        name = random.choice(list(form))
        odd = spoilt_table(random, EXPORT) if name == "sample" else random.choice([*ODD_TEXTS, *WORDS[:12]])
        assert status(page, form | {name: odd}) in (200, 303, 409, 422)

    assert {status(page, form) for page, form in forms.items()} == {200, 303}
    attempt()
