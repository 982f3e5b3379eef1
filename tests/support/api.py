"""Short ways to call the API, in this process or over a socket."""

from contextlib import contextmanager
from unittest import mock

from fastapi.testclient import TestClient

from caraway.server import create_app
from caraway.settings import Settings
from caraway.store.database import Database
from caraway.store.migrate import migrate
from caraway.trials.service import Service
from caraway.trials.startup import migrate_and_open

TOKEN, SECRET = "administrator-token-for-tests", bytes(range(32))


def design(**changes):
    return {
        "id": "t",
        "arms": ["control", "treatment"],
        "covariates": [
            {"name": "age", "type": "continuous", "center": 50, "scale": 10, "min": 0, "max": 120},
            {"name": "sex", "type": "categorical", "levels": ["female", "male"]},
        ],
        "response": {"family": "binomial", "better": "higher"},
        **changes,
    }


def ok(response, status=200):
    assert response.status_code == status, response.text
    return response.json() if response.content else None


def refused(response, status, code):
    assert (response.status_code, response.json().get("code")) == (status, code), response.text
    assert response.headers["content-type"] == "application/problem+json"
    return response.json()


def faults(response):
    """A 422's messages by field, or by (row, column)."""
    errors = refused(response, 422, "invalid")["errors"]
    return {error.get("field") or (error["row"], error.get("column")): error["message"] for error in errors}


def codes(report):
    return {warning["code"] for warning in report["warnings"]}


class Api:
    """Paths that do not start with a slash are under the trial last created."""

    def __init__(self, http, token=TOKEN, trial="t"):
        self.http, self.token, self.trial = http, token, trial

    @property
    def service(self):
        return self.http.app.state.service

    def request(self, method, path, json=None, **options):
        url = path if path.startswith("/") else f"/v1/trials/{self.trial}/{path}".rstrip("/")
        headers = {"Authorization": f"Bearer {self.token}", **options.pop("headers", {})}
        return self.http.request(method, url, json=json, headers=headers, **options)

    def get(self, path, **params):
        return self.request("GET", path, params=params or None)

    def post(self, path, json=None, **options):
        return self.request("POST", path, json, **options)

    def put(self, path, json):
        return self.request("PUT", path, json)

    def create(self, body=None, **changes):
        filled = ok(self.post("/v1/trials", {**(body or design()), **changes}), 201)
        self.trial = filled["id"]
        return filled

    def enrol(self, id, site=None, **covariates):
        body = {"id": id, "covariates": covariates or {"age": 50, "sex": "female"}}
        return self.post("patients", {**body, "site": site} if site else body)

    def respond(self, patient, value, **extra):
        return self.post("responses", {"patient": patient, "value": value, **extra})

    def upload(self, table, path="imports", **params):
        content = table.to_csv(index=False) if hasattr(table, "to_csv") else table
        return self.post(path, content=content, params=params)

    def report(self, **params):
        return ok(self.get("report", **params))

    def items(self, path, limit=1000, **params):
        found, after = [], {}
        while True:
            page = ok(self.get(path, limit=limit, **params, **after))
            found += page["items"]
            if page["next"] is None:
                return found
            after = {"after": page["next"]}

    def as_role(self, role, site=None, **fields):
        body = {"name": f"{role} {site or ''}", "role": role, "trial": self.trial, "site": site, **fields}
        issued = ok(self.post("/v1/tokens", body), 201)
        other = Api(self.http, issued["token"], self.trial)
        other.token_id = issued["id"]
        return other


#: An application takes longer to build than most tests take to run, and keeps nothing but its service.
SPARE_APPS = []


@contextmanager
def open_api(url, token=TOKEN, key_file=None, **settings):
    """Its trials get a known secret, so that a test draws the same arms on every run."""
    service = migrate_and_open(Settings(database_url=url, admin_token=token, key_file=key_file, **settings))
    app = SPARE_APPS.pop() if SPARE_APPS else create_app(service)
    app.state.service = service
    with mock.patch("caraway.trials.conduct.designs.new_secret", lambda: SECRET), TestClient(app) as http:
        yield Api(http)
    SPARE_APPS.append(app)


def impatient(url, patience=0.3):
    """A service that soon gives up on its database."""
    migrate(url)
    return TestClient(create_app(Service(Database(url, patience), TOKEN)))
