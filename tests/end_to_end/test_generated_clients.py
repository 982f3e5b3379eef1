"""Clients are generated from the committed specifications, as an integrator would, and call a real server."""

import gzip
import json
import re
import shutil
from io import BytesIO
from typing import Literal

import httpx
import jsonschema_rs
import pytest
from pydantic import BaseModel

from caraway.api.portability import make_portable
from tests.support.api import TOKEN, design
from tests.support.generated import CORE, FULL, GENERATORS, ROOT, PythonClient, run_tool, same_json
from tests.support.server import Server

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    server = Server(f"sqlite:///{folder / 'caraway.db'}", folder).start()
    yield server.url
    server.kill()


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    return PythonClient(FULL, tmp_path_factory.mktemp("full_client"))


@pytest.fixture(scope="module")
def core(tmp_path_factory):
    return PythonClient(CORE, tmp_path_factory.mktemp("core_client"))


def assert_no_warning(client):
    assert client.generation.returncode == 0, client.generation.stdout
    assert client.generation.stdout.splitlines() == [f"Generating {client.folder}"]


def model_of(client, content):
    """The class of a JSON body. The generator drops the underscores from a name such as Page_Look_."""
    (name,) = re.findall(r"#/components/schemas/(\w+)", json.dumps(content["schema"]))
    return getattr(client.models, name.replace("_", ""))


@pytest.mark.parametrize("which", ["full", "core"])
def test_python_is_generated_with_no_warning_and_every_operation(request, which):
    client = request.getfixturevalue(which)
    assert_no_warning(client)
    assert client.generated_operations() == set(client.operations)
    for name in client.operations:
        assert callable(client.operation(name).sync_detailed)


@pytest.mark.parametrize("specification", [FULL, CORE], ids=["full", "core"])
def test_typescript_is_generated_with_no_warning_and_compiles_strictly(specification, tmp_path):
    modules = GENERATORS / "node_modules"
    if not (shutil.which("node") and modules.is_dir()):
        pytest.skip("openapi-typescript needs Node, and `npm ci --prefix tests/generators`")
    (tmp_path / "node_modules").symlink_to(modules)
    shutil.copy(GENERATORS / "program.ts", tmp_path)
    generation = run_tool(modules / ".bin/openapi-typescript", specification, "--output", "caraway.ts", cwd=tmp_path)
    # It prints its version and the file that it wrote. Any other line is a warning.
    assert (generation.returncode, len(generation.stdout.splitlines())) == (0, 2), generation.stdout
    types = (tmp_path / "caraway.ts").read_text()
    for path in json.loads(specification.read_text())["paths"].values():
        for operation in path.values():
            assert f'operations["{operation["operationId"]}"]' in types
    options = ["--strict", "--noEmit", "--skipLibCheck", "--target", "es2022", "--module", "preserve"]
    compilation = run_tool(modules / ".bin/tsc", *options, "program.ts", cwd=tmp_path)
    assert (compilation.returncode, compilation.stdout) == (0, "")


def test_a_whole_trial_runs_through_the_generated_client(full, url):
    m = full.models
    admin = full.caller(url, TOKEN)
    plan = design(
        id="whole",
        sites=["north"],
        burn_in=5,
        max_patients=60,
        outcomes=[{"name": "relapse", "family": "exponential", "better": "higher"}],
    )
    created = admin(201, "create_trial", body=m.Design.from_dict(plan))
    assert [type(covariate) for covariate in created.covariates] == [m.Continuous, m.Categorical]

    def as_role(role, **scope):
        issued = admin(201, "issue_token", body=m.NewToken(role, m.NewTokenRole(role), trial="whole", **scope))
        assert isinstance(issued, m.IssuedToken)
        return full.caller(url, issued.token)

    def patient(id, age=50, sex="female"):
        return m.Enrolment(id, covariates=m.EnrolmentCovariates.from_dict({"age": age, "sex": sex}))

    def table(text):
        return full.types.File(BytesIO(text.encode()))

    site = as_role("site", site="north")
    statistician = as_role("statistician")

    # An id may hold what has a meaning in a path.
    odd = "01/7 #a?"
    first = site(201, "enrol", "whole", body=patient(odd))
    assert isinstance(first, m.Allocation)
    assert first.arm in plan["arms"]
    assert first.probabilities is full.types.UNSET
    assert site(200, "enrol", "whole", body=patient(odd)) == first

    recorded = site(201, "respond", "whole", body=m.NewResponse(odd, 1))
    assert isinstance(recorded, m.RecordedResponse)
    assert site(200, "respond", "whole", body=m.NewResponse(odd, True)) == recorded
    assert site(201, "respond", "whole", body=m.NewResponse(odd, 30, outcome="relapse", event=0)).event is False
    assert site(201, "respond", "whole", body=m.NewResponse(odd, 45, outcome="relapse", event=True)).event is True

    corrected = site(200, "correct_response", "whole", odd, body=m.ResponseCorrection("Misread", value=0))
    assert isinstance(corrected.response, m.ResponseValue)
    assert corrected.response.value == 0
    later = m.ResponseCorrection("Misread", outcome="relapse", value=54)
    relapse = site(200, "correct_response", "whole", odd, body=later).outcomes["relapse"].response
    assert (relapse.value, relapse.event) == (54, True)

    rows = ["patient_id,response"]
    for number in range(40):
        site(201, "enrol", "whole", body=patient(f"P-{number}", 30 + number, ["female", "male"][number % 2]))
        rows.append(f"P-{number},{int(number % 3 == 0)}")
    batch = site(201, "respond_in_batch", "whole", body=table("\n".join(rows)))
    assert isinstance(batch, m.BatchResult)
    assert batch.recorded == 40
    assert site(200, "respond_in_batch", "whole", body=table("\n".join(rows))).unchanged == 40

    query = m.ReportQuery(covariates=m.ReportQueryCovariates.from_dict({"age": 50, "sex": "male"}))
    asked = statistician(200, "read_probabilities", "whole", body=query)
    assert isinstance(asked, m.Probabilities)
    assert sum(asked.probabilities[arm] for arm in plan["arms"]) == pytest.approx(1)

    look = statistician(201, "take_look", "whole", body=m.NewLook(key="first"))
    assert isinstance(look.comparisons[0], m.LookComparison)
    assert statistician(200, "take_look", "whole", body=m.NewLook(key="first")) == look
    assert statistician(409, "take_look", "whole").code == "no_new_information"

    report = statistician(200, "read_report", "whole")
    assert isinstance(report, m.Report)
    assert (report.enrolled, report.responded) == (41, 41)
    assert isinstance(report.outcomes[0], m.OutcomeReport)
    assert len(statistician(200, "export_table", "whole").splitlines()) == 42
    assert look.ledger_position < len(statistician(200, "export_bundle", "whole").payload.readlines())

    as_bytes = {"Authorization": f"Bearer {TOKEN}", "Accept": "application/octet-stream"}
    bundle = httpx.get(f"{url}/v1/trials/whole/bundle", headers=as_bytes, trust_env=False)
    assert bundle.headers["content-type"] == as_bytes["Accept"]

    # What a blinded role is not told is missing from the reply, which must still parse.
    monitor = as_role("monitor")
    assert monitor(200, "read_design", "whole").allocation is full.types.UNSET
    assert monitor(200, "read_patient", "whole", odd).arm is full.types.UNSET
    assert isinstance(monitor(200, "read_open_report", "whole"), m.OpenReport)

    admin(200, "pause", "whole", body=m.Reason("Review"))
    problems = {
        "unauthenticated": full.caller(url, "revoked")(401, "read_report", "whole"),
        "forbidden": site(403, "read_report", "whole"),
        "patient_not_found": site(404, "respond", "whole", body=m.NewResponse("nobody", 1)),
        "patient_conflict": site(409, "enrol", "whole", body=patient(odd, age=51)),
        "response_conflict": site(409, "respond", "whole", body=m.NewResponse(odd, 1)),
        "trial_paused": site(409, "enrol", "whole", body=patient("late")),
        "invalid": site(422, "enrol", "whole", body=patient("old", age=500)),
    }
    for code, problem in problems.items():
        assert isinstance(problem, m.Problem)
        assert problem.code == code
    assert problems["invalid"].errors[0].field == "covariates.age"
    (fault,) = site(422, "respond_in_batch", "whole", body=table("patient_id,response\nP-0,maybe\n")).errors
    assert (fault.row, fault.column) == (2, "response")


def test_every_example_of_a_json_body_passes_through_its_model(full):
    passed = 0
    for name, operation in full.operations.items():
        for part in [operation.get("requestBody", {}), *operation["responses"].values()]:
            content = part.get("content", {}).get("application/json", {})
            if "example" in content:
                example = content["example"]
                assert same_json(model_of(full, content).from_dict(example).to_dict(), example), name
                passed += 1
    assert passed > len(full.operations)


def send_example(client, call, status, name):
    operation = client.operations[name]
    path = {each["name"]: each["example"] for each in operation.get("parameters", []) if each["in"] == "path"}
    in_order = [path[name] for name in re.findall(r"{(\w+)}", operation["path"])]
    arguments = {}
    for media_type, content in operation.get("requestBody", {}).get("content", {}).items():
        if media_type == "application/json":
            arguments["body"] = model_of(client, content).from_dict(content["example"])
        else:
            arguments["body"] = client.types.File(BytesIO(content["example"].encode()))
    reply = call(status, name, *in_order, **arguments)
    assert type(reply) is model_of(client, operation["responses"][str(status)]["content"]["application/json"])


def test_the_examples_of_the_main_operations_work_as_given(full, core, url):
    for name in ("create_trial", "import_patients", "respond_in_batch"):
        send_example(full, full.caller(url, TOKEN), 201, name)
    send_example(full, full.caller(url, TOKEN), 200, "plan")
    first = ["issue_token", "enrol", "respond"]
    for name in first:
        send_example(core, core.caller(url, TOKEN), 201, name)
    for name in core.operations:
        if name not in first:
            send_example(core, core.caller(url, TOKEN), 200, name)


def test_a_client_generated_from_release_0_2_0_still_works(url, tmp_path):
    released = tmp_path / "openapi.json"
    released.write_bytes(gzip.decompress((ROOT / "tests/releases/0.2.0/openapi.json.gz").read_bytes()))
    old = PythonClient(released, tmp_path / "released_client")
    # That specification had the faults that the tests above look for, so they can fail.
    with pytest.raises(AssertionError):
        assert_no_warning(old)
    assert "respond" not in old.generated_operations()

    m = old.models
    call = old.caller(url, TOKEN)
    call(201, "create_trial", body=m.Design.from_dict(design(id="old")))
    call(201, "issue_token", body=m.NewToken("Monitor", m.NewTokenRole.MONITOR, trial="old"))
    # It has no model of an allocation, so its programs read the reply's bytes.
    body = m.Enrolment("P-1", covariates=m.EnrolmentCovariates.from_dict({"age": 50, "sex": "male"}))
    enrolled = old.operation("enrol").sync_detailed("old", client=old.connect(url, TOKEN), body=body)
    assert call(200, "read_patient", "old", "P-1").arm == json.loads(enrolled.content)["arm"]
    assert call(200, "withdraw", "old", "P-1", body=m.Reason("Moved away")).withdrawn
    assert call(404, "read_patient", "old", "P-2").code == "patient_not_found"
    for name in ("read_design", "read_progress", "list_patients", "read_open_report", "read_history", "read_ledger"):
        call(200, name, "old")


class Delay(BaseModel):
    days: int = 3


class Awkward(BaseModel):
    mixed: list[Literal["all", 1, 0.5, True, None]] = ["all"]
    delay: Delay | int = Delay()
    default: int = 7


def test_a_model_that_the_generator_would_skip_is_mended_and_allows_the_same_values(tmp_path):
    schema = Awkward.model_json_schema(ref_template="#/components/schemas/{model}")
    components = {"schemas": {**schema.pop("$defs"), "Awkward": schema}}
    spec = {"openapi": "3.1.0", "info": {"title": "t", "version": "1"}, "paths": {}, "components": components}
    values = ["all", "none", 1, 2, 0.5, 1.5, True, False, None]

    def allowed():
        validator = jsonschema_rs.validator_for({**schema, "components": components})
        return [value for value in values if validator.is_valid({"mixed": [value]})]

    assert allowed() == ["all", 1, 0.5, True, None]
    make_portable(components["schemas"])
    assert allowed() == ["all", 1, 0.5, True, None]
    assert schema["properties"]["default"]["description"] == "Default: `7`."
    (tmp_path / "openapi.json").write_text(json.dumps(spec))
    client = PythonClient(tmp_path / "openapi.json", tmp_path / "awkward_client")
    assert_no_warning(client)
    assert client.models.Awkward().to_dict() == {}
