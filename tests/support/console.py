"""The console without a browser."""

import html
import re

from fastapi.testclient import TestClient

from tests.support.api import TOKEN, ok

PASSWORD = "four unrelated garden words"


def csrf_in(response):
    return re.search('name="csrf" value="(\\w+)"', response.text)[1]


def sign_in(http, token=TOKEN):
    page = http.post("/console/sign-in", data={"token": token, "csrf": csrf_in(http.get("/console/sign-in"))})
    assert page.status_code == 200
    return csrf_in(page)


def submit(http, page, button, **typed):
    """Send the form that has this button, with its hidden fields."""
    forms = re.findall(r'<form method="post" action="(.*?)"(.*?)</form>', page.text, re.DOTALL)
    action, inner = next(each for each in forms if f">{button}</button>" in each[1])
    hidden = re.findall(r'<input type="hidden" name="(.*?)" value="(.*?)">', inner, re.DOTALL)
    return http.post(html.unescape(action), data={name: html.unescape(text) for name, text in hidden} | typed)


class Browser(TestClient):
    def __init__(self, api, address="192.0.2.1"):
        super().__init__(api.http.app, client=(address, 1))

    def choose_password(self, link, password=PASSWORD):
        return submit(self, self.get(link), "Save and sign in", password=password, again=password)

    def sign_in(self, email, password=PASSWORD):
        return submit(self, self.get("/console/sign-in"), "Sign in", email=email, password=password)

    def post_form(self, path, **form):
        return self.post(path, data={**form, "csrf": csrf_in(self.get("/console/sign-in"))})

    @property
    def is_in(self):
        return self.get("/console").url.path not in ("/console/sign-in", "/console/code")


def invite(api, email, role, site=None, trial="t"):
    person = {"email": email, "name": email.partition("@")[0].title(), "role": role, "site": site}
    return ok(api.post("/v1/invitations", {"trial": trial, "people": [person]}), 201)["invited"][0]


def join(api, email, role, site=None):
    browser = Browser(api)
    assert browser.choose_password(invite(api, email, role, site)["link"]).status_code == 200
    return browser


def as_token(api):
    """A browser that is signed in with this caller's token."""
    browser = Browser(api)
    sign_in(browser, api.token)
    return browser


def words(page):
    """What a page's main part says."""
    inner = page.text.partition("<main")[2].partition(">")[2].partition("</main>")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", inner)).split())
