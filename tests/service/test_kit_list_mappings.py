"""Building a mapping for a packer's list in the console."""

from tests.support.api import ok
from tests.support.console import as_token, csrf_in, submit, words
from tests.support.kits import BODY

LIST = "Label,Fill,Lot Number,Good until\nK-7,P,L1,01/06/2099\nK-8,A,L1,01/06/2099\n"
COLUMNS = {"column.code": "Label", "column.lot": "Lot Number", "column.expiry": "Good until", "dates": "dmy"}
ARMS = {"column.arm": "Fill", "code.arm.Fill.P": "=placebo", "code.arm.Fill.A": "=active"}


def sample_page(browser):
    start = browser.get("/console/trials/t/mappings")
    assert 'name="kind"' in start.text
    form = {"csrf": csrf_in(start), "kind": "kits"}
    return browser.post("/console/trials/t/mappings/upload", data=form, files={"file": ("kits.csv", LIST)})


def test_a_list_is_read_by_a_mapping_that_was_built_from_it(lite):
    lite.create(BODY)
    browser = as_token(lite)
    page = sample_page(browser)
    assert '<option value="Lot Number" selected>' in page.text
    assert "column.patient_id" not in page.text
    assert "Say what each code" in words(submit(browser, page, "Read the sample", **COLUMNS, **{"column.arm": "Fill"}))
    twice = submit(browser, page, "Read the sample", **COLUMNS | {"column.lot": "Label"})
    assert "Lot: must be a column of the sample that holds nothing else" in words(twice)
    page = submit(browser, page, "Read the sample", **COLUMNS, **ARMS)
    assert "Kit's code: K-7 Lot: L1 Expiry date: 01/06/2099" in words(page)
    assert "Saved" in words(submit(browser, page, "Save the mapping", **COLUMNS, **ARMS, name="packer", save="yes"))
    ok(lite.upload(LIST, "kits", mapping="packer"), 201)
    kits = {kit["code"]: (kit["arm"], kit["lot"], kit["expiry"]) for kit in lite.items("kits")}
    assert kits == {"K-7": ("placebo", "L1", "2099-06-01"), "K-8": ("active", "L1", "2099-06-01")}


def test_a_manager_is_not_asked_about_arms_and_cannot_store_their_codes(lite):
    lite.create(BODY)
    browser = as_token(lite.as_role("manager"))
    page = submit(browser, sample_page(browser), "Read the sample", **COLUMNS, **ARMS)
    assert "column.arm" not in page.text
    submit(browser, page, "Save the mapping", **COLUMNS, **ARMS, name="packer", save="yes")
    stored = ok(lite.get("mappings/packer"))
    assert stored["columns"] == {"code": "Label", "lot": "Lot Number", "expiry": "Good until"}
    assert stored["values"] == {}


def test_a_trial_without_kits_is_not_asked(lite):
    lite.create()
    assert 'name="kind"' not in as_token(lite).get("/console/trials/t/mappings").text
