"""Corrections, descriptions and typed values do what the page says, and the history says what they did."""

import json

import pytest

from caraway.design.guards import looks_personal
from tests.support.api import design, faults, ok, open_api, refused
from tests.support.bundles import assert_sound
from tests.support.clock import clock_off_by, in_days
from tests.support.console import as_token, words
from tests.support.forms import form_with
from tests.support.trials import patients, run

WHY, HERE = {"reason": "because"}, "/console/trials/t"
PATIENT, SITES = f"{HERE}/patient?id=p", ["north", "south"]
TIMES = {"family": "exponential", "better": "higher"}
CURE = {"family": "binomial", "better": "higher", "label": "Cure", "labels": {"0": "still ill", "1": "cured"}}


def test_a_correction_from_an_older_page_shows_the_conflict_and_the_present_values(api):
    api.create(response={"family": "poisson", "better": "lower"})
    ok(api.enrol("p"), 201)
    ok(api.respond("p", 3, exposure=1), 201)
    first, second = (as_token(api.as_role("site", name=name)) for name in ("First", "Second"))
    old = form_with(second.get(PATIENT), "Save the correction")
    form_with(first.get(PATIENT), "Save the correction").send(first, value="5", **WHY)
    # A slip brings the form back with the old values, and it must still count as old.
    old = form_with(old.send(second, exposure="two", **WHY), "Save the correction")
    page = old.send(second, exposure="2", **WHY)
    assert (page.status_code, ok(api.get("patients/p"))["response"]) == (409, {"value": 5, "exposure": 1})
    assert all(text in words(page) for text in ("First [", "changed the response of patient p", "Exposure 2"))
    assert "Saved." in words(form_with(page, "Save the correction").send(second, exposure="2", **WHY))
    assert ok(api.get("patients/p"))["response"] == {"value": 5, "exposure": 2}


def test_an_old_page_cannot_lift_a_later_pause_and_is_not_troubled_by_other_changes(lite):
    lite.create(sites=SITES)
    manager = as_token(lite.as_role("manager"))
    ok(lite.post("pause", WHY))
    resuming = form_with(manager.get(f"{HERE}/manage"), "Resume")
    describing = form_with(manager.get(f"{HERE}/sites?site=north"), "Save the site")
    ok(lite.post("resume", WHY))
    ok(lite.post("pause", {"reason": "A death"}))
    ok(lite.put("sites/south", {"target": 5, **WHY}))
    assert (resuming.send(manager, **WHY).status_code, ok(lite.get("progress"))["status"]) == (409, "paused")
    assert "Saved." in words(describing.send(manager, target="9", **WHY))


def test_a_transfer_that_changes_nothing_says_so(lite):
    lite.create(sites=SITES)
    ok(lite.enrol("p", "north"), 201)
    admin = as_token(lite)
    assert "Nothing was changed" in words(form_with(admin.get(PATIENT), "Transfer").send(admin, site="north", **WHY))


def test_a_description_can_be_cleared(lite):
    lite.create(response=CURE)
    ok(lite.post("amendments", {"covariates": {"age": {"label": "Age", "unit": "years"}}, **WHY}), 201)
    admin = as_token(lite)
    emptied = dict.fromkeys(("response.labels.0", "response.labels.1", "covariates.age.unit"), "")
    page = form_with(admin.get(f"{HERE}/manage"), "Save the description").send(admin, **emptied, **WHY)
    now = ok(lite.get(""))
    assert ("Saved." in words(page), "labels" in now["response"], now["response"]["label"]) == (True, False, "Cure")
    assert ("unit" in now["covariates"][0], now["covariates"][0]["label"]) == (False, "Age")
    assert "clear" in faults(lite.post("amendments", {"clear": ["response.family"], **WHY}))
    assert_sound(lite)


def test_a_mapping_that_was_edited_since_it_was_read_is_said_not_to_be_saved(lite):
    lite.create()
    admin = as_token(lite)
    page = form_with(admin.get(f"{HERE}/mappings"), "Go on").send(admin, file=b"record_id\nx")
    page = form_with(page, "Read the sample").send(admin, "Read the sample")
    page = form_with(page, "Save the mapping").send(admin, "Save the mapping", name="m", missing="-99")
    assert ("That was not saved" in words(page), lite.items("mappings")) == (True, [])
    assert "Saved." in words(form_with(page, "Save the mapping").send(admin, "Save the mapping"))
    assert ok(lite.get("mappings/m"))["missing"] == ["-99"]


def test_retracting_a_death_brings_back_the_follow_up_before_it_however_often_it_is_sent(api):
    api.create(response=TIMES)
    ok(api.enrol("p"), 201)
    for time, event in ((30, False), (60, False), (75, True)):
        ok(api.respond("p", time, event=event), 201)

    def retract(**fields):
        return ok(api.put("patients/p/response", {"value": None, **fields}))["response"]

    assert [retract(reason="Another patient died") for _ in range(2)] == [{"value": 60, "event": False}] * 2
    assert (api.report()["responded"], retract(reason="Never seen then")["value"]) == (1, 30)
    ok(api.respond("p", 90, event=False), 201)
    assert retract(all_follow_ups=True, **WHY) is None
    assert_sound(api)


def test_an_entry_keeps_the_site_where_it_happened(lite):
    lite.create(sites=SITES)
    ok(lite.enrol("p", "north"), 201)
    ok(lite.post("patients/p/transfer", {"site": "south", **WHY}))
    ok(lite.respond("p", 1), 201)
    north, south = ([(each["kind"], each["site"]) for each in lite.items("history", site=site)] for site in SITES)
    assert north == [("allocation", "north"), ("transfer", "north")]
    assert south == [("transfer", "north"), ("response", "south")]


def test_a_nurse_sees_their_patients_changes_in_the_trials_words(lite):
    lite.create(sites=SITES, response=CURE, blinded=True)
    ok(lite.enrol("p", "north"), 201)
    ok(lite.respond("p", 1, happened_at=in_days(-1)), 201)
    ok(lite.put("patients/p/response", {"value": 0, "happened_at": in_days(0), "reason": "Wrong line of treatment"}))
    ok(lite.post("patients/p/transfer", {"site": "south", "reason": "Moved house"}))
    ok(lite.post("patients/p/unblinding", {"reason": "Looks like the new drug"}))
    ok(lite.put("sites/north", {"name": "North General", **WHY}))
    pages = as_token(lite.as_role("site", "south")).get(PATIENT), as_token(lite).get(f"{HERE}/history")
    for text in map(words, pages):
        assert f"Cure: cured; date: {in_days(-1)}" in text and f"Cure: still ill; date: {in_days(0)}" in text
        assert "Wrong line of [arm]" in text and "site: North General site: south" in text
    assert "new drug" not in words(pages[0])
    assert "Cure: cured" in lite.get("history.csv").text
    assert "Wrong line" not in words(as_token(lite.as_role("pharmacist", "south")).get(PATIENT))


def test_no_response_is_outstanding_from_a_patient_who_has_withdrawn(lite):
    lite.create()
    for patient in "pq":
        ok(lite.enrol(patient), 201)
    ok(lite.post("patients/p/withdrawal", WHY))
    assert [ok(lite.get(path))["outstanding"] for path in ("progress", "open-report")] == [1, 1]
    assert [each["id"] for each in lite.items("patients", outstanding=True)] == ["q"]
    assert "Outstanding" not in words(as_token(lite).get(PATIENT))


@pytest.mark.parametrize(
    "name", ["Jane O'Neil", "Jane O’Neil", "O'Neil", "O'Neil, Jane", "J. Smith", "Smith, J", "Smith,Jane", "Zoë Weiß"]
)
def test_a_name_is_queried_as_an_id(name):
    assert looks_personal(name)


@pytest.mark.parametrize("code", ["LD-042", "P 001", "LDS-A-01", "north/12", "AB12 3", "A.1", "Site 3 no 4"])
def test_a_code_is_not(code):
    assert not looks_personal(code)


def review(lite, **typed):
    admin = as_token(lite)
    given = {"id": "n", "arms": "a\nb", "response.family": "binomial", "response.better": "higher", **typed}
    return form_with(admin.get("/console/new"), "Review the design").send(admin, **given)


@pytest.mark.parametrize("size", ["1.000", "1,000", "12.000"])
def test_a_size_with_a_mark_for_thousands_is_queried(lite, size):
    assert "Planned size : must be a whole number, in digits alone" in words(review(lite, max_patients=size))
    lite.create(sites=SITES)
    admin = as_token(lite)
    for page, button, name in (("manage", "Amend", "max_patients"), ("sites?site=north", "Save the site", "target")):
        assert form_with(admin.get(f"{HERE}/{page}"), button).send(admin, **{name: size}, **WHY).status_code == 422


@pytest.mark.parametrize("looks", ["40%, 70%", "40%,70%", "40 %; 70 %", "0.4, 70%"])
def test_looks_can_be_typed_in_per_cent(lite, looks):
    page = review(lite, max_patients="200", **{"monitoring.looks": looks, "monitoring.alpha": "2,5%"})
    plan = json.loads(form_with(page, "Create the trial").untouched()["design"])["monitoring"]
    assert (plan["looks"], plan["alpha"]) == ([0.4, 0.7], 0.025)


def test_a_look_that_is_sent_again_with_its_key_spends_no_more_alpha(api):
    api.create(max_patients=200, allocation={"rule": "complete"})
    frame = patients(design(), 61)
    run(api, frame[:60])
    first = ok(api.post("looks", {"key": "first"}), 201)
    test = ok(api.post("rerandomisations", {"key": "first", "replicates": 9}), 201)
    run(api, frame[60:])
    assert (ok(api.post("looks", {"key": "first"})), api.items("looks")) == (first, [first])
    assert ok(api.post("rerandomisations", {"key": "first", "replicates": 9})) == test
    refused(api.post("looks", {"key": "first", "final": True}), 409, "key_conflict")
    refused(api.post("rerandomisations", {"key": "first", "replicates": 19}), 409, "key_conflict")
    assert ok(api.post("looks", {"key": "second"}), 201)["number"] == 2
    assert_sound(api)


def test_a_follow_up_that_is_sent_again_does_not_bring_back_what_was_corrected_away(lite):
    lite.create(response=TIMES)
    ok(lite.enrol("p"), 201)
    nurse = as_token(lite.as_role("site"))
    form = form_with(nurse.get(PATIENT), "Record")
    form.send(nurse, value="60", event="0")
    ok(lite.put("patients/p/response", {"value": 50, **WHY}))
    assert form.send(nurse, value="60", event="0").status_code == 409
    assert ok(lite.get("patients/p"))["response"]["value"] == 50


def test_a_change_that_was_dated_before_the_page_was_read_but_stored_after_is_not_undone(lite):
    lite.create(max_patients=100)
    admin = as_token(lite)
    with clock_off_by(hours=1):
        form = form_with(admin.get(f"{HERE}/manage"), "Amend")
    with open_api(lite.service.database.url.render_as_string()) as other_worker:
        ok(other_worker.post("amendments", {"max_patients": 300, **WHY}), 201)
    assert form.send(admin, max_patients="250", **WHY).status_code == 409
