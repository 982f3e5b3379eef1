"""Whatever a user can meet is in the docs."""

import json
import re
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
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WARNINGS = [
    code
    for path in ROOT.glob("service/caraway/report/warnings/*.py")
    for code in re.findall(r'yield \(?\s*"(\w+)",', path.read_text())
]


@pytest.mark.parametrize(
    ("pages", "names"),
    [
        ("designs", [*Design.model_fields, *AllocationPlan.model_fields, *FAMILIES, *RULES]),
        ("monitoring", [*Monitoring.model_fields, *Futility.model_fields, *DECISIONS]),
        ("outcomes", Meaning.model_fields),
        ("tables", Mapping.model_fields),
        ("methods", RULES),
        ("simulation", [*Scenario.model_fields, *Truth.model_fields]),
        ("report", WARNINGS),
        ("api integrating", [kind.code for kind in errors.Refusal.__subclasses__()]),
        ("deployment", [f"CARAWAY_{name.upper()}" for name in Settings.model_fields]),
        ("python", [f"caraway {name}" for name in typer.main.get_command(app).commands]),
        ("python", [f"caraway.{name}" for name in caraway.__all__]),
        ("python", [name for name in vars(caraway.Client) if not name.startswith("_")]),
    ],
)
def test_every_name_is_documented(pages, names):
    text = "".join((ROOT / f"docs/{page}.md").read_text() for page in pages.split())
    assert names
    assert [name for name in names if not re.search(f"`{re.escape(name)}[` ]", text)] == []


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
    assert (
        Design.parse(
            json.loads(re.search("```json(.*?)```", (ROOT / "docs/reference/designs.md").read_text(), re.DOTALL)[1])
        ).burn_in
        == 20
    )
