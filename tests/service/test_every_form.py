"""Every form of the console: with nothing changed, sent twice, and sent from an old page.

The forms are found by following every link and sending every form, so a new one is covered unasked. If it needs a
value that cannot be guessed, or can be reached only in some state, a test here fails and says so.
"""

import json
import re
import shutil
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple, get_args
from unittest import mock
from urllib.parse import parse_qs, urlsplit

import pyotp
import pytest
from argon2 import PasswordHasher
from fastapi.routing import iter_route_contexts

from caraway.audit.receipts import KeptReceipt
from caraway.store.backup import back_up
from caraway.trials.recovery.restoring import restore
from tests.support.api import design, ok, open_api
from tests.support.console import PASSWORD, Browser, invite, words
from tests.support.forms import form_with, forms_on, links_on
from tests.support.kits import kit_list, stock_up
from tests.support.trials import patients, run

ARMS, WHY = ["a", "b", "c"], {"reason": "because"}
BODY = design(arms=ARMS, sites=["north", "south", "east"], max_patients=200, allocation={"rule": "complete"})
KITS = kit_list(ARMS, 30)
#: These sign a browser in or out, and change no record. The tests of accounts cover them.
SIGNING_IN = {f"/console/{page}" for page in ("sign-in", "sign-out", "code", "forgotten", "link", "role")}
#: These lead to another form, or only check.
ONLY_A_STEP = {"Review", "Review the design", "Review the file", "Go on", "Read the sample", "Check only"}
ONLY_A_STEP |= {"Read the sample again"}
#: Every request for an arm is recorded.
STORES_EVERY_TIME = {"Show the treatment"}
CLAIMS = re.compile(
    r"\bSaved\b|is recorded\. Pack|^(?!.*Nothing was changed).*(\d is received|newly marked|New kits at)"
)
DENIES = re.compile(
    "not saved|Nothing was changed|did not work|check this|(issued|done) before|is randomised", re.IGNORECASE
)

#: What two people would type, by the field's name or by the button and the name. The rest is guessed.
TYPED = {
    "password": (PASSWORD, PASSWORD),
    "new_password": ("five quite other long words", "six wholly different short words"),
    "email": ("first@example.org", "second@example.org"),
    "people": ("First,first@example.org,Monitor", "Second,second@example.org,Monitor"),
    "role": ("monitor", "monitor"),
    "covariates.age": ("61", "62"),
    "max_patients": ("300", "400"),
    "target": ("30", "40"),
    "response.due_days": ("30", "40"),
    "replicates": ("9", "19"),
    "expiry": ("2099-01-01", "2099-01-01"),
    **{f"kits.{arm}": ("20", "30") for arm in ARMS},
    ("Review the design", "arms"): ("a\nb", "c\nd"),
    ("Review the design", "response.family"): ("binomial", "binomial"),
    ("Review the file", "file"): tuple(json.dumps(design(id=name)).encode() for name in ("one", "two")),
    ("Save", "file"): (b"patient_id,response\nwaiting,1", b"patient_id,response\nwaiting,0"),
    ("Check only", "file"): (b"patient_id,response\nwaiting,1", b"patient_id,response\nwaiting,0"),
    ("Go on", "file"): (b"record_id\nx", b"patient_id\nx"),
    ("Import", "file"): tuple(kit_list(ARMS, 20, seed, "L2").to_csv(index=False).encode() for seed in (1, 2)),
    "kind": ("responses", "responses"),
    ("Save the mapping", "name"): ("theirs", "theirs"),
    ("Mark them for good", "kits"): (KITS.code[0], KITS.code[1]),
    ("Ship them", "kits"): (KITS.code[88], KITS.code[89]),
    ("Review", "site"): ("north", "north"),
    ("Write off", f"lost.{'0' * 64}"): ("yes", "yes"),
    ("Record the allocation", "arm"): ("a", "b"),
}
#: Optional fields that a form is for.
ALSO_FILLED = {"max_patients", "target", "response.due_days", "covariates.age", *(f"kits.{arm}" for arm in ARMS)}


class Way(NamedTuple):
    """To a form: a page's address, and the buttons to press from there, the form's own last."""

    address: str
    buttons: tuple
    route: tuple


def typed_into(form, button, person, page):
    typed = {}
    for control in form.controls:
        given = TYPED.get((button, control.name)) or TYPED.get(control.name)
        if control.name == "code":
            typed["code"] = pyotp.TOTP(re.search('id="secret">(\\w+)', page.text)[1]).now()
        elif control.type == "hidden" or not (
            control.required or control.name in ALSO_FILLED or (button, control.name) in TYPED
        ):
            continue
        elif given and (not control.options or given[person] in control.options):
            typed[control.name] = given[person]
        elif control.type == "checkbox":
            typed[control.name] = control.value
        elif control.options:
            others = [each for each in control.options if each not in ("", control.value)]
            keeps = control.name.startswith(("column.", "allocation.")) and control.value
            typed[control.name] = control.value if keeps else others[person % len(others)]
        else:
            typed[control.name] = ("first", "second")[person]
    return typed


class World:
    """A copy of the prepared service, with two administrators of the whole service at their browsers."""

    def __init__(self, api, cookies):
        self.api, self.people = api, [Browser(api) for _ in cookies]
        for browser, jar in zip(self.people, cookies, strict=True):
            browser.cookies.update(jar)

    def open(self, way, person):
        """The form, and what this person would type into it."""
        browser = self.people[person]
        page = browser.get(way.address)
        for button in way.buttons[:-1]:
            form = form_with(page, button)
            page = form.send(browser, button, **typed_into(form, button, person, page))
        form = form_with(page, way.buttons[-1])
        return form, typed_into(form, way.buttons[-1], person, page)

    def stored(self):
        queries = ("hash FROM ledger", "hash, revoked_at FROM tokens", "id, revoked_at FROM grants", "* FROM links")
        with self.api.service.database.connect() as connection:
            return [connection.exec_driver_sql(f"SELECT {each}").all() for each in (*queries, "* FROM accounts")]

    def facts(self, way):
        """What the trial's records say now, each by its path."""
        if not (trial := re.match(r"/console/trials/(\w+)", way.address)):
            return {}
        self.api.trial = trial[1]
        read = {name: self.api.get(name).json() for name in ("", "sites", "patients", "mappings/theirs")}
        return dict(leaves(read | {"status": ok(self.api.get("progress"))["status"]}))


def leaves(value, path=()):
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(each, (*path, key))
    else:
        yield path, value


def prepare(api):
    """Between them, the trials are in every state in which some form is shown."""
    api.create(BODY, id="paused")
    api.create(BODY, id="restored")
    restore(api.service, [], [KeptReceipt("0" * 64, "restored")], None, dry_run=False)
    api.create(BODY, id="plain", response={"family": "binomial", "better": "higher", "label": "Cure"})
    run(api, patients(BODY, 60))
    ok(api.enrol("waiting", "north"), 201)
    ok(api.post("sites/east/suspension", WHY))
    api.as_role("monitor")
    invitations = [invite(api, "staff@example.org", "site", site, "plain") for site in ("north", "south")]
    Browser(api).choose_password(invitations[0]["link"])
    api.create(BODY, id="kits", kits={})
    stock_up(api, KITS, ["north"], 4)
    ok(api.post("shipments", {"site": "south", "kits": list(KITS.code[12:24])}), 201)
    ok(api.enrol("given", "north"), 201)
    people = [Browser(api) for _ in range(2)]
    for name, browser in zip(("one", "two"), people, strict=True):
        browser.choose_password(invite(api, f"{name}@example.org", "admin", trial=None)["link"])
    return [browser.cookies for browser in people]


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    folder, numbers = tmp_path_factory.mktemp("forms"), count()
    with mock.patch("caraway.access.passwords.HASHER", PasswordHasher(1, 8, 1)):
        with open_api(url := f"sqlite:///{folder}/live.db") as api:
            cookies = prepare(api)
            back_up(url, folder / "prepared.db")

        @contextmanager
        def copy():
            path = shutil.copy(folder / "prepared.db", folder / f"{next(numbers)}.db")
            with open_api(f"sqlite:///{path}") as api:
                yield World(api, cookies)

        yield copy


def route_of(form):
    address = urlsplit(form.action)
    template = re.sub(r"(?<=/trials/)\w+", "{trial}", address.path)
    return template, parse_qs(address.query).get("action", [None])[0]


def pages_of(browser):
    """Of links that differ only in their values, as to patients, the first and the last on each page are followed."""
    waiting, found = ["/console", "/console/trials/kits/emergency?find=given"], {}
    while waiting:
        address = waiting.pop(0)
        page = found[address] = browser.get(address)
        by_shape = {}
        for link in links_on(page):
            if link.startswith("/console") and not re.search(r"\.\w+|bundle|after=|report", link):
                by_shape.setdefault(re.sub(r"=[^&]*", "", link), []).append(link)
        ends = (link for links in by_shape.values() for link in (links[0], links[-1]))
        waiting += [link for link in dict.fromkeys(ends) if link not in found and link not in waiting]
    return found


@pytest.fixture(scope="module")
def ways(fresh):
    found = {}

    def note(address, pressed, page):
        new = []
        for form in forms_on(page):
            for button in form.buttons:
                key = route_of(form), re.sub(r"\b(Ship to|Take away|Shipment) .*", r"\1", button)
                is_own = any(control.name == "sure" for control in form.controls) and "my own" in page.text
                if key not in found and key[0][0] not in SIGNING_IN and not (is_own and "people" in form.action):
                    found[key] = Way(address, (*pressed, button), key[0])
                    new.append(found[key])
        return new

    with fresh() as world:
        pages = pages_of(world.people[0])
    # The trial that is under way comes first, so that a form is tried where it can work.
    in_order = sorted(pages, key=lambda address: ("/plain" not in address, "/restored" in address))
    waiting = [way for address in in_order for way in note(address, (), pages[address])]
    while waiting:
        way = waiting.pop()
        if way.buttons[-1] in ONLY_A_STEP or "account" in way.address:
            with fresh() as world:
                form, typed = world.open(way, 0)
                waiting += note(way.address, way.buttons, form.send(world.people[0], way.buttons[-1], **typed))
    return list(found.values())


def test_every_route_that_takes_a_form_is_reached(ways, lite):
    routes = set()
    for route in iter_route_contexts(lite.http.app.routes):
        if route.path_format.startswith("/console") and "POST" in route.methods:
            actions = get_args(route.endpoint.__annotations__.get("action")) or [None]
            routes |= {(route.path_format, action) for action in actions if route.path_format not in SIGNING_IN}

    def alike(found):
        """The People page is the same within a trial and outside."""
        return {(re.sub(r"/trials/{trial}(?=/people)", "", path), action) for path, action in found}

    assert alike(routes) == alike(way.route for way in ways)


def check_truth(way, page, has_stored):
    text = words(page)
    assert page.status_code < 500, way
    if has_stored:
        assert page.status_code == 200 and not re.search("not saved|Nothing was changed", text), (way, text)
    else:
        assert not CLAIMS.search(text), (way, text)
        assert way.buttons[-1] in ONLY_A_STEP or DENIES.search(text), (way, text)


def test_with_nothing_changed_nothing_is_stored_or_said_to_be(fresh, ways):
    edits = 0
    for way in ways:
        with fresh() as world:
            form, typed = world.open(way, 0)
            empty = {
                each.name for each in form.controls if each.required and (each.type == "checkbox" or not each.value)
            }
            before = world.stored()
            page = form.send(world.people[0], way.buttons[-1], **{name: typed[name] for name in empty})
            check_truth(way, page, world.stored() != before)
            shows_values = any(each.value for each in form.controls if each.type in ("text", "select"))
            if shows_values and empty == {"reason"}:
                edits += 1
                assert world.stored() == before, way
    assert edits >= 4


def test_sent_twice_a_form_stores_once_and_says_so(fresh, ways):
    for way in ways:
        button = way.buttons[-1]
        with fresh() as world:
            form, typed = world.open(way, 0)
            before = world.stored()
            page = form.send(world.people[0], button, **typed)
            once = world.stored()
            assert page.status_code == 200, f"{way} needs a value in TYPED: {words(page)}"
            assert (once != before) == (button not in ONLY_A_STEP), way
            check_truth(way, page, once != before)
            page = form.send(world.people[0], button, **typed)
            assert (world.stored() != once) == (button in STORES_EVERY_TIME), way
            check_truth(way, page, world.stored() != once)


def test_a_form_from_an_old_page_undoes_nothing(fresh, ways):
    contested = 0
    for way in (way for way in ways if "account" not in way.address):
        button = way.buttons[-1]
        with fresh() as world:
            old_form, old_typed = world.open(way, 0)
            at_first = world.facts(way)
            form, typed = world.open(way, 1)
            form.send(world.people[1], button, **typed)
            theirs = {path: value for path, value in world.facts(way).items() if at_first.get(path) != value}
            before = world.stored()
            page = old_form.send(world.people[0], button, **old_typed)
            check_truth(way, page, world.stored() != before)
            assert theirs.items() <= world.facts(way).items(), way
            contested += "After you opened that page" in words(page)
    assert contested >= 8
