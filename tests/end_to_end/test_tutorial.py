import json
import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support.api import TOKEN, design
from tests.support.server import caraway, environment

ROOT = Path(__file__).parents[2]


def test_the_tutorial_runs_as_printed_in_an_empty_folder(serve, sqlite_url, tmp_path):
    folder = tmp_path / "empty"
    folder.mkdir()
    page = (ROOT / "docs/tutorial.md").read_text()
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    server = serve(sqlite_url)
    settings = environment(url=server.url, token=TOKEN)
    settings["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), settings["PATH"]])
    run = subprocess.run(["sh", "-ec", script], cwd=folder, env=settings, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    said = " ".join(run.stdout.split())
    (tuned,) = re.findall(r"```text\n(.*?)\n```", page, re.DOTALL)
    assert tuned in said
    # The patients are random, so the findings are too. The verdict must speak of each subgroup.
    assert "Subgroup “marker positive” (marker is positive)." in said
    assert "Subgroup “marker negative” (marker is negative)." in said
    assert "Sound: trial marker, 724 entries, 360 patients" in said
    assert "checked against the secret" in said
    assert len((folder / "trial.csv").read_text().splitlines()) == 361
    for name in ("appendix.html", "report.html"):
        sources = re.findall(r'(?:src|href)="(\w*)', (folder / name).read_text())
        assert set(sources) == {"data"}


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
