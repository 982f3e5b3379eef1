"""Generated requests, valid and not, over the whole specification."""

import json
import os
from pathlib import Path

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance

from tests.support.api import TOKEN, design
from tests.support.server import Server
from tests.support.trials import patients, run

# Without `security`, so that no request is spent on a spoilt token.
SPEC = schemathesis.openapi.from_dict(
    json.loads(
        (Path(__file__).parents[2] / "openapi/openapi.json").read_text(),
        object_hook=lambda part: {key: value for key, value in part.items() if key != "security"},
    )
)
OPERATIONS = {result.ok().label: result.ok() for result in SPEC.get_all_operations()}
EXAMPLES = int(os.environ.get("CARAWAY_TEST_FUZZ_EXAMPLES", "10"))


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    server = Server(None, tmp_path_factory.mktemp("fuzz")).start()
    server.api.create(design(id="example", sites=["north", "south"], burn_in=4, max_patients=999))
    run(server.api, patients(design(sites=["north"]), 20))
    # This makes re-randomisation refuse at once, where it would otherwise run for minutes.
    by_hand = {"id": "N-001", "site": "north", "arm": "control", "covariates": {"age": 1, "sex": "male"}, "reason": "r"}
    server.api.post("manual-allocations", by_hand)
    yield server
    server.kill()


@pytest.mark.parametrize("label", OPERATIONS)
def test_no_request_gives_a_500_or_an_undocumented_reply(live, label):
    operation = OPERATIONS[label]

    @settings(max_examples=EXAMPLES, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
    @given(operation.as_strategy() | operation.as_strategy(generation_mode=schemathesis.GenerationMode.NEGATIVE))
    def attempt(case):
        # Otherwise nearly every request would stop at "no such trial". Closing it would stop all those that follow.
        if "trial" in (case.path_parameters or {}) and not case.path.endswith("/close"):
            case.path_parameters["trial"] = "example"
        response = case.call(base_url=live.url, headers={"Authorization": f"Bearer {TOKEN}"})
        assert response.status_code != 401
        case.validate_response(response, checks=[not_a_server_error, response_schema_conformance])

    attempt()
