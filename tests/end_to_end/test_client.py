import httpx
import numpy as np
import pytest

import caraway
from caraway.client import transport
from tests.support.api import TOKEN, design
from tests.support.trials import patients


class Unreliable(httpx.BaseTransport):
    """Loses the next replies after the service has acted."""

    def __init__(self):
        self.real, self.losses = httpx.HTTPTransport(), []

    def handle_request(self, request):
        response = self.real.handle_request(request)
        if not self.losses:
            return response
        response.close()
        if (loss := self.losses.pop()) == "cut":
            raise httpx.ReadError("cut")
        return httpx.Response(loss, text="<html>proxy</html>")


def test_a_trial_through_the_client_over_a_bad_line(serve, sqlite_url, monkeypatch):
    monkeypatch.setattr(transport.time, "sleep", lambda seconds: None)
    server, line = serve(sqlite_url), Unreliable()
    frame = patients(design(), 120)
    with caraway.Client(server.url, TOKEN, retries=2) as client:
        client._http = httpx.Client(base_url=server.url, headers=client._http.headers, transport=line)
        client.create_trial(design(max_patients=500))
        assert (
            client.import_patients("t", frame.rename(columns={"response": "cured"}), response="cured")["imported"]
            == 120
        )
        line.losses = ["cut", 502]
        assert client.enrol("t", "new", frame.loc[0, ["age", "sex"]])["number"] == 121
        assert [each["id"] for each in client.patients("t", outstanding=True)] == ["new"]
        line.losses = ["cut"]
        client.respond("t", "new", np.int64(1))
        line.losses = ["cut"]
        with pytest.raises(caraway.CarawayError) as lost:
            client.take_look("t")
        assert (lost.value.code, len(client.request("GET", "trials/t/looks")["items"])) == ("unreachable", 1)
        with pytest.raises(caraway.CarawayError) as refusal:
            client.enrol("t", "other", {"age": np.nan, "sex": "male"})
        assert (refusal.value.status, refusal.value.errors[0]["field"]) == (422, "covariates.age")
        with pytest.raises(caraway.CarawayError, match="id is missing"):
            client.enrol("t", np.nan, {"age": 50, "sex": "male"})
        report = client.report("t", by=["sex"])
    assert report == server.api.report()
    assert (
        report.coefficients.set_index(["arm", "term"]).estimate["treatment", "age"]
        == report["arms"][1]["coefficients"][1]["estimate"]
    )
    assert (
        report.strata.set_index(["stratum.sex", "arm"]).estimate["male", "treatment"]
        == report["strata"][1]["effects"][0]["estimate"]
    )
    tables = (
        report.arms,
        report.allocation,
        report.effects,
        report.ratios,
        report.tests,
        report.baseline,
        report.warnings,
    )
    assert [len(table) for table in tables] == [2, 2, 1, 1, 2, 6, len(report["warnings"])]
