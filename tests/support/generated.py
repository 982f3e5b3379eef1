"""Clients that the pinned generators make from a specification."""

import json
import os
import subprocess
import sys
from importlib import import_module, util
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
GENERATORS = ROOT / "tests/generators"
FULL = ROOT / "openapi/openapi.json"
CORE = ROOT / "openapi/core.json"


def operations_of(spec):
    """By id, each with its `method` and `path`."""
    return {
        operation["operationId"]: {**operation, "method": method, "path": path}
        for path, operations in spec["paths"].items()
        for method, operation in operations.items()
    }


def run_tool(*command, **options):
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=300, **options)


class PythonClient:
    """What openapi-python-client makes with its default settings, imported under the name of its `folder`."""

    def __init__(self, specification, folder):
        programs = GENERATORS / ".venv/bin"
        if not (programs / "openapi-python-client").exists():
            pytest.skip("openapi-python-client needs `make tests/generators/.venv/installed`")
        self.folder = folder
        self.operations = operations_of(json.loads(specification.read_text()))
        self.generation = run_tool(
            *(programs / "openapi-python-client", "generate", "--fail-on-warning", "--meta", "none"),
            *("--path", specification, "--output-path", folder, "--overwrite"),
            env={**os.environ, "PATH": str(programs)},
        )
        located = util.spec_from_file_location(folder.name, folder / "__init__.py")
        self.package = sys.modules[folder.name] = util.module_from_spec(located)
        located.loader.exec_module(self.package)
        self.models = import_module(f"{folder.name}.models")
        self.types = import_module(f"{folder.name}.types")

    def generated_operations(self):
        return {path.stem for path in self.folder.glob("api/*/*.py")} - {"__init__"}

    def operation(self, name):
        (path,) = self.folder.glob(f"api/*/{name}.py")
        return import_module(f"{self.folder.name}.api.{path.parent.name}.{name}")

    def connect(self, url, token):
        return self.package.AuthenticatedClient(url, token, httpx_args={"trust_env": False})

    def caller(self, url, token):
        """Gives a function that calls an operation, checks the status, and returns the parsed reply."""
        client = self.connect(url, token)

        def call(status, name, *path, **arguments):
            reply = self.operation(name).sync_detailed(*path, client=client, **arguments)
            assert reply.status_code == status, reply.content
            if reply.headers["content-type"].endswith(("/json", "+json")):
                # Nothing was lost or changed on the way into the model.
                assert same_json(reply.parsed.to_dict(), json.loads(reply.content))
            return reply.parsed

        return call


def same_json(parsed, sent):
    """A parsed time is written back with an offset in place of Z."""
    if isinstance(sent, dict):
        return parsed.keys() == sent.keys() and all(same_json(parsed[key], sent[key]) for key in sent)
    if isinstance(sent, list):
        return len(parsed) == len(sent) and all(map(same_json, parsed, sent))
    return parsed == sent or (isinstance(sent, str) and parsed == sent.replace("Z", "+00:00"))
