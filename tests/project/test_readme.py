import json
import re
import subprocess
from pathlib import Path

from tests.support.api import TOKEN
from tests.support.server import environment

README = (Path(__file__).parents[2] / "README.md").read_text()


def test_the_three_calls_work_as_printed(serve):
    server = serve(None, "--demo")
    script = next(block for block in re.findall(r"```sh\n(.*?)```", README, re.DOTALL) if "curl" in block)
    script = script.replace("http://127.0.0.1:8000", server.url).replace("curl ", "curl --fail -w '\\n' ")
    output = subprocess.run(
        ["sh", "-ec", script], env={**environment(), "TOKEN": TOKEN}, capture_output=True, check=True
    )
    allocation, response, report = map(json.loads, output.stdout.splitlines())
    assert allocation["arm"] in ("control", "treatment")
    assert report["ledger_position"] == response["ledger_position"] == allocation["ledger_position"] + 1
