"""A scenario written out, so that a protocol's reader could simulate it again."""

from collections.abc import Iterator
from typing import Any

from caraway.presentation.monitoring import plan_sentences
from caraway.presentation.text import Grid, Json

CONDITIONS = {
    "drift": "Drift in η",
    "shape": "Weibull shape",
    "overdispersion": "Overdispersion",
    "site_sd": "SD of sites' effects",
    "delay": "Delay, in patients",
    "missing": "Share of responses lost",
    "exposure": "Exposure",
    "censoring": "Censoring",
    "accrual": "Patients per unit of time",
    "drop_arms": "Arms dropped, at a share of patients",
    "ineligible": "Share of patients ineligible for an arm",
    "unknown": "Share of patients with a covariate not yet known",
}


def _text(value: Any) -> str:
    if isinstance(value, dict) and "distribution" in value:
        settings = {name: each for name, each in value.items() if name != "distribution"}
        return _text(value["value"]) if "value" in value else f"{value['distribution']} ({_text(settings)})"
    if isinstance(value, dict):
        return ", ".join(f"{name} {_text(each)}" for name, each in value.items() if each not in (None, []))
    if isinstance(value, list):
        return "/".join(map(_text, value))
    return f"{value:.6g}".replace("-", "−") if isinstance(value, float) else str(value)


def _covariate(covariate: Json, scenario: Json) -> str:
    table = scenario["table"] or {}
    source = _text(scenario["covariates"].get(covariate["name"], f"resampled from {table.get('path')}"))
    return f"{source}; {_text({key: each for key, each in covariate.items() if key not in ('name', 'type')})}"


def _design(design: Json, looks: list[float]) -> Iterator[list[str]]:
    yield ["Model", _text(design["response"])]
    yield ["Allocation", _text({**design["allocation"], "burn_in": design["burn_in"]})]
    yield [
        "Monitoring",
        " ".join([*plan_sentences(design), *(([f"Looks are taken at {_text(looks)}."]) if looks else [])]),
    ]


def _arm(truth: Json) -> str:
    terms = truth["coefficients"] | {f"{name}²": value for name, value in truth["squares"].items()}
    return _text(terms | {key: truth[key] for key in ("dispersion", "shape", "overdispersion")}) or "all 0"


def _world(world: Json, table: Json | None) -> dict[str, str]:
    rows = {f"Coefficients of η: {arm}": _arm(truth) for arm, truth in world["truth"].items()}
    rows = rows or {"Responses": f"each resampled patient's own in {table and table['path']}, whatever the arm"}
    return rows | {
        label: _text(world[key]) for key, label in CONDITIONS.items() if world[key] and _text(world[key]) != "0"
    }


def assumption_grids(scenario: Json) -> Iterator[Grid]:
    design = scenario["design"]
    rows = [
        ["Patients", f"{scenario['patients']:,}"],
        ["Arms", ", ".join(design["arms"]) + "; the first is the control"],
    ]
    rows += [[f"Covariate {each['name']}", _covariate(each, scenario)] for each in design["covariates"]]
    rows += [["Interaction", " × ".join(pair)] for pair in design.get("interactions", ())]
    rows += [["Added arm", _text(each)] for each in design.get("added_arms", ())]
    if design["sites"]:
        shares = scenario["covariates"].get("site", "as in the table if it has them" if scenario["table"] else "equal")
        rows.append(["Sites", f"{len(design['sites'])}; {_text(shares)}"])
    yield Grid("Patients", ["What", "Assumed"], rows, labels=2)
    first = list(_design(design, scenario["looks"]))
    rows = [[design["id"], *row] for row in first]
    for other in scenario["alternatives"]:
        rows += [[other["id"], *row] for row in _design(other, scenario["looks"]) if row not in first]
    title = "Designs: the first, and how the others differ" if scenario["alternatives"] else "Design"
    yield Grid(title, ["Design", "What", "Assumed"], rows, labels=3)
    (name, base), *others = ((name, _world(world, scenario["table"])) for name, world in scenario["truths"].items())
    rows = [[name, *row] for row in base.items()]
    for name, world in others:
        rows += [
            [name, label, world.get(label, "none")] for label in base | world if world.get(label) != base.get(label)
        ]
    yield Grid(
        "Truths: the first, and how the others differ" if others else "Truth", ["Truth", "What", "Assumed"], rows, 3
    )
