"""A scenario written out, so that a protocol's reader could simulate it again."""

from collections.abc import Iterator

from pydantic import BaseModel

from caraway.design import Categorical, Continuous, Design
from caraway.design.response import FurtherOutcome, Response
from caraway.presentation.monitoring import plan_sentences
from caraway.presentation.subgroup_names import conditions_of
from caraway.presentation.text import Grid
from caraway.presentation.times import settling
from caraway.simulation.conditions import Truth
from caraway.simulation.distributions import Constant, Levels, Numeric
from caraway.simulation.scenario import Scenario


def assumption_grids(scenario: Scenario) -> Iterator[Grid]:
    yield _patients_grid(scenario)
    yield _designs_grid(scenario)
    yield _truths_grid(scenario)


def _patients_grid(scenario: Scenario) -> Grid:
    design = scenario.design
    rows = [
        ["Patients", f"{scenario.patients:,}"],
        ["Arms", f"{', '.join(design.arms)}; {'the first is the' if design.has_control else 'there is no'} control"],
    ]
    rows += [[f"Covariate {covariate.name}", _covariate(covariate, scenario)] for covariate in design.covariates]
    rows += [["Interaction", " × ".join(pair)] for pair in design.interactions or ()]
    rows += [[f"Subgroup {each.name}", conditions_of(each.name, design)] for each in design.subgroups or ()]
    rows += [["Added arm", _text(arm)] for arm in design.added_arms or ()]
    if design.sites:
        by_default = "as in the table if it has them" if scenario.table else "equal"
        shares = scenario.covariates.get("site", by_default)
        rows.append(["Sites", f"{len(design.sites)}; {_text(shares)}"])
    return Grid("Patients", ["What", "Assumed"], rows, labels=2)


def _covariate(covariate: Categorical | Continuous, scenario: Scenario) -> str:
    source = scenario.covariates.get(covariate.name) or f"resampled from {_table_path(scenario)}"
    settings = covariate.model_dump(exclude={"name", "type", "steers"})
    role = "; it adjusts the comparisons, and does not steer" if covariate.steers is False else ""
    return f"{_text(source)}; {_text(settings)}{role}"


def _table_path(scenario: Scenario) -> str | None:
    return scenario.table.path if scenario.table else None


def _designs_grid(scenario: Scenario) -> Grid:
    first, *alternatives = scenario.designs
    base = _design_rows(first, scenario.looks)
    rows = [[first.id, *row] for row in base]
    for design in alternatives:
        rows += [[design.id, *row] for row in _design_rows(design, scenario.looks) if row not in base]
    title = "Designs: the first, and how the others differ" if alternatives else "Design"
    return Grid(title, ["Design", "What", "Assumed"], rows, labels=3)


def _design_rows(design: Design, looks: list[float]) -> list[tuple[str, str]]:
    monitoring = plan_sentences(design)
    if looks:
        monitoring.append(f"Looks are taken at {_text(looks)}.")
    return [
        ("Model", _outcome(design.response)),
        *((f"Outcome {outcome.name}", _further_outcome(outcome, design)) for outcome in design.outcomes or ()),
        ("Allocation", _allocation(design)),
        ("Monitoring", " ".join(monitoring)),
    ]


def _outcome(response: Response) -> str:
    settings = _text(response.model_dump(exclude={"name", "harm", "window_days", "visit_gap_days"}))
    return "; ".join(filter(None, [settings, settling(response)]))


def _further_outcome(outcome: FurtherOutcome, design: Design) -> str:
    role = "A harm" if outcome.harm else "A secondary outcome"
    if outcome.name == design.allocation.outcome:
        role += ", which steers the allocation"
    return f"{role}: {_outcome(outcome)}"


def _allocation(design: Design) -> str:
    settings = _text(dict(design.allocation.model_dump(exclude={"outcome"}), burn_in=design.burn_in))
    steering = design.allocation.outcome
    return f"{settings}; steered by the outcome {steering}" if steering else settings


def _truths_grid(scenario: Scenario) -> Grid:
    (first_name, first), *others = scenario.worlds.items()
    base = _world(first)
    rows = [[first_name, label, assumed] for label, assumed in base.items()]
    for name, world in others:
        assumed = _world(world)
        changed = [label for label in base | assumed if assumed.get(label) != base.get(label)]
        rows += [[name, label, assumed.get(label, "none")] for label in changed]
    title = "Truths: the first, and how the others differ" if others else "Truth"
    return Grid(title, ["Truth", "What", "Assumed"], rows, labels=3)


def _world(world: Scenario) -> dict[str, str]:
    """What one truth assumes, by label. A condition that is nil is left out."""
    assumed = {f"Coefficients of η: {arm}": _arm(truth) for arm, truth in world.truth.items()}
    if not assumed:
        assumed["Responses"] = f"each resampled patient's own in {_table_path(world)}, whatever the arm"
    conditions = {
        "Drift in η": world.drift,
        "Weibull shape": world.shape,
        "Overdispersion": world.overdispersion,
        "SD of sites' effects": world.site_sd,
        "Delay, in patients": world.usual_delay,
        "Other delays, by arm and result": "; ".join(map(_text, world.delay_if)),
        "Patients a day": world.patients_per_day,
        "Days between visits": world.visit_days,
        "Coefficients of loss": "; ".join(f"{arm}: {_text(terms) or 'all 0'}" for arm, terms in world.loss.items()),
        "Share of responses lost": world.missing,
        "Exposure": world.exposure,
        "Censoring": world.censoring,
        "Patients per unit of time": world.accrual,
        "Arms dropped, at a share of patients": world.drop_arms,
        "Arms dropped in a subgroup, at a share of patients": world.drop_in_subgroups,
        "Share of patients ineligible for an arm": world.ineligible,
        "Share of patients with a covariate not yet known": world.unknown,
        "Covariates filled in with the response": world.filled_in,
        "Comparisons adjust for": world.adjust_for == "corrected" and "the covariates as corrected",
    }
    for label, condition in conditions.items():
        if condition and _text(condition) != "0":
            assumed[label] = _text(condition)
    for name, outcome in world.outcomes.items():
        own = _world(world.of_outcome(name)) | {"Correlation with the response": _text(outcome.correlation)}
        own.pop("Patients a day", None)
        assumed |= {f"Outcome {name}. {label}": text for label, text in own.items()}
    return assumed


def _arm(truth: Truth) -> str:
    squares = {f"{name}²": value for name, value in truth.squares.items()}
    settings = dict(
        {"means": truth.means} | truth.coefficients | squares,
        dispersion=truth.dispersion,
        shape=truth.shape,
        overdispersion=truth.overdispersion,
    )
    return _text(settings) or "all 0"


def _text(value: object) -> str:
    """A setting under the names that a scenario file gives its parts."""
    match value:
        case Constant():
            return _text(value.value)
        case Numeric() | Levels():
            parameters = value.model_dump(exclude={"distribution"})
            return f"{value.distribution} ({_text(parameters)})"
        case BaseModel():
            return _text(value.model_dump())
        case dict():
            return ", ".join(f"{name} {_text(part)}" for name, part in value.items() if part not in (None, []))
        case list():
            return "/".join(map(_text, value))
        case float():
            return f"{value:.6g}".replace("-", "−")
    return str(value)
