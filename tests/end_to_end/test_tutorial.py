import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.api import TOKEN, design
from tests.support.server import caraway, environment

ROOT = Path(__file__).parents[2]


def test_the_tutorial_runs_as_printed(serve, sqlite_url, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL))
    settings = environment(url=serve(sqlite_url).url, token=TOKEN)
    settings["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), settings["PATH"]])
    run = subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=settings, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "Sound: trial adaptive, 604 entries, 300 patients" in run.stdout
    assert "checked against the secret" in run.stdout
    assert len((tmp_path / "trial.csv").read_text().splitlines()) == 301
    for name in ("simulation.html", "report.html"):
        sources = re.findall(r'(?:src|href)="(\w*)', (tmp_path / name).read_text())
        assert len(sources) >= 4 and set(sources) == {"data"}


def test_tables_and_refusals_on_the_command_line(serve, sqlite_url, tmp_path):
    server = serve(sqlite_url)
    server.api.create(design(response={"family": "gaussian", "better": "lower"}, allocation={"strength": 1}))
    (tmp_path / "in.csv").write_text("patient_id,arm,age,sex,y\n[red]a,control,40,male,\nb,treatment,41,male,\n")

    def run(*arguments):
        return caraway(*arguments, cwd=tmp_path, url=server.url, token=TOKEN)

    refusal = run("import", "t", "in.csv")
    assert (refusal.returncode, refusal.stderr[:30]) == (2, "Error: row 1, column response:")
    assert json.loads(run("import", "t", "in.csv", "-o", "response=y", "--json").stdout)["imported"] == 2
    assert re.search(r"patient +\[red\]a", run("respond", "t", "[red]a", "-2.5").stdout)
    (tmp_path / "late.csv").write_text("patient_id,response\nb,4\n")
    assert json.loads(run("respond", "t", "--file", "late.csv", "--json").stdout)["recorded"] == 1
    assert [each["response"]["value"] for each in server.api.items("patients")] == [-2.5, 4]
    first, again = (run("enrol", "t", "c", "age=50", "sex=male", "--json") for _ in range(2))
    assert (json.loads(first.stdout)["number"], first.stderr) == (3, "")
    assert again.stdout == first.stdout and "randomised already" in again.stderr
