"""The console without a browser."""

import re

from tests.support.api import TOKEN


def csrf_in(response):
    return re.search('name="csrf" value="(\\w+)"', response.text)[1]


def sign_in(http, token=TOKEN):
    page = http.post("/console/sign-in", data={"token": token, "csrf": csrf_in(http.get("/console/sign-in"))})
    assert page.status_code == 200
    return csrf_in(page)
