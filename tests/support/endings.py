"""Trials of simulated patients whose results are laid down, for reading their verdicts."""

import html
import re
from contextlib import nullcontext
from unittest import mock

import pandas as pd
from typer.testing import CliRunner

from caraway.cli import app
from caraway.client import Client
from tests.support.api import TOKEN, ok
from tests.support.trials import any_design

WHY = {"reason": "because"}
MARKER = {"name": "marker", "type": "categorical", "levels": ["pos", "neg", "unknown"], "label": "PD-L1"}
SUBGROUPS = [
    {"name": "positive", "where": {"marker": ["pos"]}, "share": 0.5},
    {"name": "negative", "where": {"marker": ["neg"]}, "share": 0.5},
]


def create(api, arms=("Placebo", "Drug"), rule="complete", **changes):
    api.create(any_design("gaussian", rule=rule, arms=list(arms), covariates=[]) | changes)


def create_with_subgroups(api, arms=("Placebo", "Drug"), **changes):
    create(api, arms, **{"covariates": [MARKER], "subgroups": SUBGROUPS} | changes)


def upload(api, table):
    first = ok(api.get("progress"))["enrolled"]
    ok(api.upload(table.assign(patient_id=range(first, first + len(table)))), 201)


def add(api, each, marker=None, **means):
    """So many more patients on each arm, whose responses lie 1 either side of its mean."""
    rows = [(arm, mean + (-1) ** index) for index in range(each) for arm, mean in means.items()]
    table = pd.DataFrame(rows, columns=["arm", "response"])
    upload(api, table.assign(marker=marker) if marker else table)


def enrol(api, count, marker=None, **means):
    first = ok(api.get("progress"))["enrolled"]
    covariates = {"marker": marker} if marker else {}
    for number in range(first, first + count):
        arm = ok(api.post("patients", {"id": str(number), "covariates": covariates}), 201)["arm"]
        ok(api.respond(str(number), means[arm] + (-1) ** number), 201)


def look(api, **request):
    return ok(api.post("looks", request), 201)


def amend(api, **changes):
    ok(api.post("amendments", changes | WHY), 201)


def lead(api, **options):
    """The summary's paragraphs."""
    page = api.get("report.html", **options).text
    section = re.search('aria-label="Summary">(.*?)</section>', page, re.DOTALL)[1]
    return [html.unescape(text) for text in re.findall("<p>(.*?)</p>", section, re.DOTALL)]


def verdict(api, **options):
    return lead(api, **options)[0]


def terminal(api, *arguments):
    """The command's output, from a client whose requests stay in this process."""
    client = Client("http://testserver", TOKEN)
    client._http = api
    with mock.patch("caraway.cli.monitoring.connected", lambda _: nullcontext(client)):
        result = CliRunner().invoke(app, list(arguments))
    assert result.exit_code == 0, result.output
    return " ".join(result.output.split())
