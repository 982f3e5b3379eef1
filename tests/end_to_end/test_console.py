"""A trial from sign-in to report, in Chromium."""

import base64
import io
import os
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
from playwright.sync_api import expect
from pypdf import PdfReader

from tests.support.api import TOKEN, design, ok
from tests.support.browser import Person
from tests.support.trials import patients, run

pytestmark = pytest.mark.slow

MARKUP = '<img src=x onerror="alert(1)">$^$'


def create_trial(admin):
    admin.click("New trial")
    admin.fill(
        Id="Relief",
        Title="Pain relief, with simulated patients",
        Planned_size="300",
        Arms="control\ntreatment",
        Sites="north\nsouth",
    )
    admin.fill(admin.page.get_by_role("group", name="Covariate 1"), Name="age", Least="18", Most="100")
    admin.fill(admin.page.get_by_role("group", name="Covariate 2"), Name="sex", Levels="female, male")
    admin.fill(Family="binomial", Which_response_is_better="higher")
    admin.page.get_by_label("Blinded").check()
    admin.sees("From a form", "new")
    admin.click("Review the design")
    admin.sees("higher is better", "review-design")
    admin.click("Create the trial")
    admin.sees("By site")


def issue_tokens(admin):
    admin.click("Tokens")
    tokens = {}
    for role, site in (
        ("site", "north"),
        ("pharmacist", "north"),
        ("monitor", ""),
        ("statistician", ""),
        ("manager", ""),
    ):
        admin.fill(Name=f"Trial {role}", Role=role, Site=site)
        admin.click("Issue")
        admin.sees(f"The token for Trial {role}")
        tokens[role] = admin.page.locator("#issued").inner_text()
    admin.sees("Revoke", "tokens")
    return tokens


def enrol_by_keyboard(nurse):
    keyboard = nurse.page.keyboard
    expect(nurse.page.get_by_label("Patient id")).to_be_focused()
    for text in ("N/001", "540", "f"):
        keyboard.type(text)
        keyboard.press("Tab")
    keyboard.press("Enter")
    nurse.sees("at most 100", "enrol")
    nurse.fill(age="54,5")
    keyboard.press("Enter")
    nurse.sees("54.5", "confirm")
    nurse.page.get_by_label("I have checked").press("Space")
    nurse.page.get_by_role("button", name="Randomise").dblclick()
    nurse.sees("Allocation concealed", "allocation")


def test_a_blinded_trial_from_sign_in_to_report(browser, serve, sqlite_url, tmp_path):
    server = serve(sqlite_url)
    api, admin = server.api, Person(browser, server.url, TOKEN)
    api.trial = "relief"
    create_trial(admin)
    tokens = issue_tokens(admin)
    # Without scripts, so that it is the server that makes a double click enrol once.
    nurse = Person(browser, server.url, tokens["site"], java_script_enabled=False)
    enrol_by_keyboard(nurse)
    (patient,) = api.items("patients")

    nurse.click("Outstanding")
    nurse.sees("Outstanding responses", "outstanding")
    nurse.click("N/001")
    nurse.sees("Record the response", "patient")
    nurse.fill(Response="1")
    nurse.click("Record")
    nurse.click("Correct the response")
    nurse.fill(Response="0", Reason="Misread the form")
    nurse.sees("Saved", "correction")
    nurse.click("Save the correction")
    nurse.click("Emergency unblinding")
    assert not re.search("control|(?<!the )treatment", nurse.page.content())
    nurse.fill(Reason="Suspected overdose")
    nurse.click("Show the treatment")
    nurse.sees(f"allocated to {patient['arm']}", "unblinded")
    assert ok(api.get("patients/N/001"))["response"] == {"value": 0}

    frame = patients(design(sites=["north", "south"]), 160, effect=0.9)
    run(api, frame, delay=6)
    admin.click("Upload")
    (tmp_path / "late.csv").write_text(frame.tail(3)[["patient_id", "response"]].to_csv(index=False, sep=";"), "utf-16")
    admin.fill(The_table_holds="responses")
    admin.page.get_by_label("File", exact=True).set_input_files(tmp_path / "late.csv")
    admin.click("Save")
    admin.sees("New responses: 3", "upload")

    chemist = Person(browser, server.url, tokens["pharmacist"])
    chemist.sees("What to dispense", "dispensing")
    chemist.fill(Patient_id="n/001")
    chemist.click("Find")
    chemist.sees(f"Dispense {patient['arm']}", "dispense")
    monitor = Person(browser, server.url, tokens["monitor"])
    monitor.sees("161 enrolled", "progress")
    monitor.page.goto("/console/trials/relief/report")
    monitor.sees("may not see", "refused")

    statistician = Person(browser, server.url, tokens["statistician"])
    statistician.click("Looks")
    statistician.page.get_by_label("The protocol plans").check()
    statistician.click("Take the look")
    statistician.sees("53%", "looks")
    statistician.click("Ledger")
    statistician.sees("Suspected overdose", "ledger")
    statistician.click("Report")
    statistician.sees("Of 161 patients enrolled, 158 have a response.", "report")
    assert (
        statistician.page.locator("figure img").evaluate_all("all => all.map(each => each.naturalWidth > 0)")
        == [True] * 8
    )
    with statistician.page.expect_download() as download:
        statistician.click("Download the report")
    download.value.save_as(tmp_path / "report.html")
    statistician.page.goto((tmp_path / "report.html").as_uri())
    statistician.sees("At look 1", "report-file")

    manager = Person(browser, server.url, tokens["manager"])
    manager.sees("1 patient has been unblinded", "progress-manager")
    manager.click("See by whom, and why")
    manager.sees("Suspected overdose", "history")
    manager.click("N/001")
    manager.sees("Transfer to another site", "patient-manager")
    manager.click("Sites")
    manager.click("north")
    manager.click("Suspend its enrolment")
    manager.fill(Reason="Audit")
    manager.sees("It can still record responses", "sites")
    manager.click("Suspend the site")
    nurse.click("Enrol")
    nurse.sees("enrolment is suspended")

    admin.click("Manage")
    admin.click("Pause enrolment")
    admin.fill(Reason="Committee review")
    admin.sees("Close the trial", "manage")
    admin.click("Pause")
    admin.sees("Paused")
    admin.click("Tokens")
    admin.page.get_by_label("Revoke Trial site").click()
    admin.sees("Revoked")
    nurse.click("Patients")
    nurse.sees("Sign in")
    admin.click("Patients")
    admin.sees("Next page", "patients")
    admin.click("Caraway")
    admin.sees("Pain relief", "trials")


def printed(person, name):
    pdf = person.page.pdf(format="A4")
    if folder := os.environ.get("CARAWAY_TEST_SCREENSHOTS"):
        (Path(folder) / f"{name}.pdf").write_bytes(pdf)
    pages = [" ".join(page.extract_text().split()) for page in PdfReader(io.BytesIO(pdf)).pages]
    assert all(f"Page {number} of {len(pages)}" in text for number, text in enumerate(pages, 1))
    return ["UNBLINDED: for the closed session only" in text for text in pages]


def test_a_monitored_trial_from_its_plan_to_the_committees_papers(browser, serve, sqlite_url, tmp_path):
    server = serve(sqlite_url)
    api, admin = server.api, Person(browser, server.url, TOKEN)
    admin.click("New trial")
    admin.fill(Id="t", Title="Simulated patients", Arms="control\ntreatment", Sites="north\nsouth")
    admin.fill(admin.page.get_by_role("group", name="Covariate 1"), Name="age", Kind="continuous")
    admin.fill(admin.page.get_by_role("group", name="Covariate 2"), Name="sex", Levels="female, male")
    admin.fill(Family="binomial", Which_response_is_better="higher")
    admin.click("Monitoring plan")
    admin.fill(Interim_looks="0.4, 0.7", Test="1", Futility_boundary="0.8")
    admin.click("Review the design")
    admin.sees("fractions of the planned size", "new-plan")
    admin.fill(Planned_size="300")
    admin.click("Review the design")
    admin.sees("one-sided level of 2.5%. Looks are planned at 40%, 70% and 100% of 300 responses")
    admin.click("Create the trial")
    admin.sees("Look 1 is planned at 120 responses")

    frame = patients(design(sites=["north", "south"]), 215, effect=0.95)
    ok(api.upload(frame[:40]), 201)
    statistician = Person(browser, server.url, api.as_role("statistician").token)
    statistician.click("Looks")
    statistician.page.get_by_label("The protocol plans").check()
    statistician.click("Take the look")
    statistician.sees("the plan had its next at 40%", "look-deviation")
    assert api.items("looks") == []
    statistician.fill(**{"Why is it taken now?": "The committee asked, after a safety signal"})
    statistician.page.get_by_label("Record this look as a deviation").check()
    statistician.click("Take the look")
    statistician.sees("The reason given: The committee asked")
    ok(api.upload(frame[40:120]), 201)
    ok(api.post("looks"), 201)
    ok(api.upload(frame[120:200]), 201)
    run(api, frame[200:], delay=4)
    ok(api.post("patients/p214/withdrawal", {"reason": "Moved away"}))
    statistician.click("Progress")
    statistician.sees("Look 3 is due", "due")
    statistician.click("Go to Looks")
    statistician.page.get_by_label("The protocol plans").check()
    statistician.click("Take the look")
    statistician.sees("Conditional power", "looks-planned")

    statistician.click("Report")
    statistician.click("For a committee: data cut-off and coded arms")
    statistician.page.get_by_label("Letters for the arms").check()
    statistician.click("Show that report")
    statistician.sees("Allocated to B", "report-coded")
    assert "treatment" not in statistician.page.content()
    assert all(printed(statistician, "report-coded"))
    monitor = Person(browser, server.url, api.as_role("monitor").token)
    monitor.click("Open report")
    monitor.sees("215 patients have been enrolled", "open-report")
    for name, unblinded in (("report", True), ("open-report", False)):
        (tmp_path / f"{name}.html").write_text(api.get(f"{name}.html").text)
        monitor.page.goto((tmp_path / f"{name}.html").as_uri())
        marks = printed(monitor, name)
        assert (set(marks), len(marks) > 3) == ({unblinded}, unblinded)


def test_an_outcome_is_described_queried_and_uploaded_through_a_mapping(browser, serve, sqlite_url, tmp_path):
    server = serve(sqlite_url)
    body = design(response={"family": "gaussian", "better": "lower"}, allocation={"strength": 1})
    api, admin = server.api, Person(browser, server.url, TOKEN)
    api.create(body)
    frame = patients(body, 16).assign(happened_at="2020-01-01")
    ok(api.upload(frame.assign(response=frame.response.where(frame.index < 12))), 201)
    admin.page.goto("/console/trials/t/manage")
    admin.click("Describe the outcome and covariates")
    admin.fill(
        Name_of_the_outcome="Pain", Unit="cm", Due_after="84", Label_of_age="Age", Unit_of_age="years", Reason="Clearer"
    )
    admin.sees("Least possible", "describe")
    admin.click("Save the description")
    admin.click("4 overdue")
    admin.sees("due 2020-03-25", "overdue")
    admin.click("p12")
    admin.sees("Age (years)")
    admin.fill(**{"Pain (cm)": "-99"})
    admin.click("Record")
    admin.sees("far from the trial's other responses", "queried")
    admin.page.get_by_label("I have checked the source, and -99 is right").check()
    admin.fill(**{"Pain (cm)": "999"})
    admin.click("Record")
    assert ok(api.get("patients/p12"))["response"] is None
    admin.page.get_by_label("I have checked the source, and 999 is right").check()
    admin.click("Record")
    admin.sees("999 cm")

    (export := tmp_path / "export.csv").write_text(
        "record_id;redcap_event_name;gender;vas\np13;baseline;1;8\np13;week_12;;1,5\np14;baseline;2;7\np14;week_12;;-99\n"
    )
    admin.click("Upload")
    admin.click("build a mapping")
    admin.page.get_by_label("File", exact=True).set_input_files(export)
    admin.click("Go on")
    admin.fill(**{"sex": "gender", "Pain (cm)": "vas"}, Codes_for_a_missing_value="-99")
    admin.click("Read the sample")
    admin.sees("Say what each code below means", "mapping-codes")
    admin.fill(**{"gender “1” means": "=female", "gender “2” means": "=male"})
    admin.click("Read the sample")
    admin.sees("say which rows count")
    admin.fill(**{"Only rows where": "redcap_event_name", "Holds (1)": "week_12"})
    admin.click("Read the sample")
    admin.sees("are 2 patients, and 1 of them have a response", "mapping")
    assert api.items("mappings") == []
    admin.fill(Name_of_the_mapping="redcap")
    admin.click("Save the mapping")
    admin.sees("redcap", "mappings")
    admin.click("Upload")
    admin.fill(The_table_holds="responses", Read_it_with_the_mapping="redcap")
    admin.page.get_by_label("File", exact=True).set_input_files(export)
    admin.click("Save")
    admin.sees("New responses: 1")
    assert [ok(api.get(f"patients/{each}"))["response"] for each in ("p13", "p14")] == [{"value": 1.5}, None]


def test_markup_stays_text_in_pages_and_plots(browser, serve, sqlite_url):
    server = serve(sqlite_url)
    body = design(title=MARKUP, arms=["_control", "</text><script>"], sites=[MARKUP], max_patients=99)
    body["covariates"][1]["levels"][1] = MARKUP[:12] + "$^$"
    frame = patients(body, 90).replace("male", body["covariates"][1]["levels"][1]).replace("p0", MARKUP)
    server.api.create(body)
    ok(server.api.upload(frame), 201)
    person = {"email": "a@example.org", "name": MARKUP, "role": "site", "site": MARKUP}
    ok(server.api.post("/v1/invitations", {"trial": "t", "people": [person]}), 201)
    for action in ("pause", "resume"):
        ok(server.api.post(action, {"reason": MARKUP}))
    admin = Person(browser, server.url, TOKEN)
    admin.sees(MARKUP)
    for page in (
        "",
        "/enrol",
        "/open-report",
        "/history",
        "/sites",
        "/ledger",
        "/tokens",
        "/people",
        f"/patient?id={MARKUP}",
        f"/allocation?id={MARKUP}",
        "/report?by=sex,site",
        "/report",
    ):
        admin.page.goto(f"/console/trials/t{page}")
        admin.sees("<img src=x")
        assert admin.page.locator("img[src=x], main script").count() == 0
    sources = admin.page.locator("figure img").evaluate_all("all => all.map(each => each.src)")
    drawings = [ElementTree.fromstring(base64.b64decode(source.partition(",")[2])) for source in sources]
    texts = {element.text for drawing in drawings for element in drawing.iter() if element.tag.endswith("text")}
    assert {*body["arms"], body["covariates"][1]["levels"][1]} <= texts


def test_the_api_reference_renders(browser, serve, sqlite_url):
    person = Person(browser, serve(sqlite_url).url, TOKEN)
    person.sees("no trials")
    person.page.goto("/docs")
    expect(person.page.get_by_text("/v1/trials/{trial}/report", exact=True)).to_be_visible()
    assert not person.problems
