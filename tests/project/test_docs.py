"""The manual builds with no warning, needs no network, and names whatever a user can meet."""

import html
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import caraway
from caraway import errors
from caraway.cli import app
from caraway.design import Design
from caraway.design.allocation import AllocationPlan
from caraway.design.monitoring import Futility, Monitoring
from caraway.design.response import Meaning
from caraway.formats.tables.mappings import Mapping
from caraway.presentation.monitoring import DECISIONS
from caraway.settings import Settings
from caraway.simulation.conditions import Truth
from caraway.simulation.scenario import Scenario
from caraway.stats.allocation.rules import RULES
from caraway.stats.models.families import FAMILIES

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WARNINGS = [
    code
    for path in ROOT.glob("service/caraway/report/warnings/*.py")
    for code in re.findall(r'yield \(?\s*"(\w+)",', path.read_text())
]
NAMES = {
    "reference/designs": [
        *(*Design.model_fields, *AllocationPlan.model_fields, *Meaning.model_fields),
        *(*Monitoring.model_fields, *Futility.model_fields, *FAMILIES, *RULES),
    ],
    "how-to/monitoring": DECISIONS,
    "how-to/tables": Mapping.model_fields,
    "explanation/allocation": RULES,
    "reference/scenarios": [*Scenario.model_fields, *Truth.model_fields],
    "reference/report": WARNINGS,
    "reference/api how-to/integrating": [kind.code for kind in errors.Refusal.__subclasses__()],
    "how-to/deployment": [f"CARAWAY_{name.upper()}" for name in Settings.model_fields],
    "reference/commands": [f"caraway {name}" for name in typer.main.get_command(app).commands],
    "reference/python": [
        *(f"caraway.{name}" for name in caraway.__all__),
        *(name for name in vars(caraway.Client) if not name.startswith("_")),
    ],
}


def build(source, site):
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "--nitpicky"]
    return subprocess.run([*command, "--conf-dir", ROOT / "docs", source, site], capture_output=True, text=True)


def written_as_code(page):
    spans = re.findall(r"<code.*?</code>", page.read_text(), re.DOTALL)
    return "".join(f"`{html.unescape(re.sub('<[^>]+>', '', span))}`" for span in spans)


def test_the_site_builds_strictly_reads_offline_and_names_everything(tmp_path):
    built = build(ROOT / "docs", tmp_path)
    assert built.returncode == 0, built.stderr

    for page in tmp_path.rglob("*.html"):
        assert not re.findall(r'<(?:script|link|img|iframe)[^>]*(?:src|href)="(?:https?:)?//', page.read_text())
    for style in tmp_path.rglob("*.css"):
        assert not re.findall(r"""(?:url\(|@import )["']?(?:https?:)?//""", style.read_text())
    assert "<mfrac>" in (tmp_path / "explanation/comparisons.html").read_text()
    assert '"subgroup"' in (tmp_path / "searchindex.js").read_text()

    missing = {}
    for pages, names in NAMES.items():
        assert names
        text = "".join(written_as_code(tmp_path / f"{page}.html") for page in pages.split())
        missing |= {name: pages for name in names if not re.search(f"`{re.escape(name)}[` (]", text)}
    assert missing == {}


def test_a_broken_link_a_bad_formula_and_an_undescribed_field_each_fail_the_build(tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    faults = [
        "[Nowhere](nowhere.md)",
        r"$\nosuchcommand$",
        "```{fields} caraway.simulation.results.MonteCarloMean\n```",
    ]
    (source / "index.md").write_text("\n\n".join(["# Faults", *faults]))
    built = build(source, tmp_path / "site")
    assert built.returncode == 1
    for complaint in ("nowhere", "cannot be rendered", "has no description"):
        assert complaint in built.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_no_table_is_empty(page):
    assert "-->\n<!-- end" not in page.read_text()
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
                for title in re.findall("^#+ (.*)", target.read_text(), re.MULTILINE)
            ]


def test_the_example_design_is_valid():
    example = re.search("```json(.*?)```", (ROOT / "docs/reference/designs.md").read_text(), re.DOTALL)[1]
    assert Design.parse(json.loads(example)).burn_in == 20
