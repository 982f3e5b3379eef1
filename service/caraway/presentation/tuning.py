"""A search for a design, in sentences and tables."""

import csv
from collections.abc import Iterator
from typing import IO, Any

from caraway.design import Design
from caraway.presentation.text import Columns, Grid, grid_of, number, percent
from caraway.simulation.results import MonteCarloMean
from caraway.simulation.tuning.results import Adapting, TunedDesign, Tuning

#: Settings that say nothing at these values.
UNREMARKABLE = {"gamma": 0, "update_every": 1, "factors": []}
#: A difference in patients below this share is within what the approximation can tell.
ABOUT_THE_SAME = 0.015

Labelled = tuple[str, TunedDesign]


def tuning_heading(tuning: Tuning) -> str:
    return (
        f"{len(tuning.tried):,} designs in {tuning.trials:,} simulated trials, seed {tuning.seed}, "
        f"Caraway {tuning.version}. ± is the Monte Carlo standard error."
    )


def settings_of(design: dict[str, Any]) -> str:
    settings = dict(design["allocation"])
    rule = settings.pop("rule")
    if rule == "blocks" and len(set(settings["weights"])) == 1:
        return "equal allocation in blocks"
    settings["burn_in"] = design.get("burn_in")
    stated = {name: value for name, value in settings.items() if value not in (None, UNREMARKABLE.get(name))}
    return ", ".join([rule, *(f"{name} {_setting(value)}" for name, value in stated.items())])


def _setting(value: Any) -> str:
    if isinstance(value, list):
        return "/".join(map(_setting, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _rate(figure: MonteCarloMean) -> str:
    return f"{percent(figure.mean)} ± {100 * (figure.mc_error or 0):.1f}"


def _amount(figure: MonteCarloMean | None, digits: int = 4) -> str:
    return "" if figure is None else f"{number(figure.mean, digits)} ± {number(figure.mc_error, 1)}"


def _size(figure: MonteCarloMean, scale: float = 1.0) -> str:
    """Without its sign, which the sentence puts in words."""
    return f"{scale * abs(figure.mean or 0):.1f} ± {scale * (figure.mc_error or 0):.1f}"


def tuning_sentences(tuning: Tuning, design: Design) -> Iterator[str]:
    yield _recommendation(tuning)
    yield _worth(tuning, design)
    if not tuning.reached:
        yield _what_would_reach(tuning)
    smallest = tuning.smallest
    if smallest and smallest.patients < tuning.recommended.patients:
        yield (
            f"A smaller trial can have that power too: {smallest.patients:,} patients, with "
            f"{settings_of(smallest.design)}, give {_rate(smallest.power)}."
        )


def _recommendation(tuning: Tuning) -> str:
    best = tuning.recommended
    described = f"{best.patients:,} patients, with {settings_of(best.design)}"
    figures = f"Its power is {_rate(best.power)}, and its type I error {_rate(best.type_i_error)}."
    wanted = f"{100 * tuning.wanted_power:g}% power"
    if tuning.reached:
        return f"The best for its patients with {wanted}: {described}. {figures}"
    return f"No design was found that has {wanted} and keeps the type I error. The best is {described}. {figures}"


def _worth(tuning: Tuning, design: Design) -> str:
    adapting = tuning.adapting
    if adapting is None:
        return "No adaptive design was tried."
    is_recommended = adapting.adaptive == tuning.recommended
    subject = (
        "this design" if is_recommended else f"the nearest adaptive design ({settings_of(adapting.adaptive.design)})"
    )
    trade = f"Against equal allocation, {subject} {_spares(adapting, tuning, design)}, and {_costs(adapting)}."
    if instead := tuning.worth_it_instead:
        return (
            f"Adapting is worth it here, but with other settings. {trade} With {settings_of(instead.adaptive.design)}, "
            f"it {_spares(instead, tuning, design)}, and {_costs(instead)}."
        )
    if tuning.worth_adapting:
        return f"Adapting is worth it here. {trade}"
    if is_recommended:
        advice = "Prefer equal allocation, unless the trial will have so many patients anyway."
    elif not adapting.adaptive.keeps_type_i_error:
        advice = f"But its type I error is too high, at {_rate(adapting.adaptive.type_i_error)}."
    elif adapting.is_worth_it:
        advice = (
            f"But the search could not show that it has {100 * tuning.wanted_power:g}% power with the type I error "
            "kept. More replicates or more patients may change that."
        )
    else:
        return f"Adapting is not worth it here. {trade}"
    return f"Adapting is not worth it here. {trade} {advice}"


def _spares(adapting: Adapting, tuning: Tuning, design: Design) -> str:
    spared = adapting.failures_spared
    failures = tuning.equal_allocation.failures
    if spared and failures:
        verb = "spares" if (spared.mean or 0) >= 0 else "adds"
        preposition = "of" if verb == "spares" else "to"
        return f"{verb} {_size(spared)} {preposition} its {failures.mean:,.0f} failures"
    gained = adapting.response_gained
    verb = "improves" if (gained.mean or 0) >= 0 else "worsens"
    unit = f" {design.response.unit}" if design.response.unit else ""
    return f"{verb} the mean response by {number(abs(gained.mean or 0), 2)} ± {number(gained.mc_error, 1)}{unit}"


def _costs(adapting: Adapting) -> str:
    gained = adapting.power_gained
    power = f"{'gains' if (gained.mean or 0) >= 0 else 'costs'} {_size(gained, 100)} points of power"
    ratio = adapting.patients_for_the_same_power
    if ratio is None or abs(ratio - 1) < ABOUT_THE_SAME:
        return power
    patients = f"{abs(ratio - 1):.0%} {'more' if ratio > 1 else 'fewer'} patients"
    return f"{power}: it needs about {patients} for the same power"


def _what_would_reach(tuning: Tuning) -> str:
    if not tuning.recommended.keeps_type_i_error:
        return "Even this design exceeds the type I error, so look at the statistic and at how the responses arrive."
    if larger := tuning.would_reach:
        return f"With {larger.patients:,} patients the same design has a power of {_rate(larger.power)}."
    if tuning.patients_needed:
        return f"It would need about {tuning.patients_needed:,} patients, which was not simulated."
    return "The power is too low to say how many patients would do. `caraway plan` can tell."


def labelled_designs(tuning: Tuning) -> list[Labelled]:
    """Each once, with all that it is."""
    roles = [
        ("recommended" if tuning.reached else "best found", tuning.recommended),
        ("equal", tuning.equal_allocation),
        ("as given", tuning.as_given),
        ("nearest adaptive", None if tuning.recommended.design.get("burn_in") else _adaptive(tuning)),
        ("smallest", tuning.smallest),
        ("larger", tuning.would_reach),
    ]
    designs: list[TunedDesign] = []
    for tuned in (*(tuned for _, tuned in roles), *tuning.frontier):
        if tuned and tuned not in designs:
            designs.append(tuned)
    return [(", ".join(role for role, other in roles if other == tuned) or "frontier", tuned) for tuned in designs]


def _adaptive(tuning: Tuning) -> TunedDesign | None:
    return tuning.adapting.adaptive if tuning.adapting else None


def designs_grid(tuning: Tuning) -> Grid:
    best = tuning.recommended
    rows = labelled_designs(tuning)
    columns: Columns[Labelled] = {
        "Design": lambda row: row[0],
        "Allocation": lambda row: settings_of(row[1].design),
        "Patients": lambda row: f"{row[1].patients:,}",
        "On average": lambda row: f"{row[1].mean_patients.mean:,.0f}",
        "Power": lambda row: _rate(row[1].power),
        "Type I error": lambda row: _rate(row[1].type_i_error) + ("" if row[1].keeps_type_i_error else ", too high"),
        "Failures" if best.failures else "Mean response": lambda row: _amount(row[1].failures or row[1].mean_response),
    }
    if all(tuned.mean_patients.mean == tuned.patients for _, tuned in rows):
        del columns["On average"]
    note = (
        f"All figures are from trials that the search did not see: {tuning.replicates:,} for each power. Power is the "
        f"chance of a true finding. The type I error is familywise, for a level of {100 * tuning.alpha:g}%, and is the "
        "larger of those without and with drift."
    )
    return grid_of("The designs side by side", columns, rows, labels=2, note=note)


def nulls_grid(tuning: Tuning, design: Design) -> Grid:
    arms = f"Every arm is like {design.arms[0]}"
    if design.null:
        arms = f"Every other arm is worse than {design.arms[0]} by the margin"
    rows = [
        [name, arms, number(null["drift"]), _rate(tuning.recommended.type_i_errors[name])]
        for name, null in tuning.nulls.items()
    ]
    header = ["Null", "Truth", "Drift in η", "Type I error"]
    return Grid("The chosen design under the nulls", header, rows, labels=2)


def write_tried(tuning: Tuning, file: IO[str]) -> None:
    """As CSV, with the search's own figures."""
    writer = csv.writer(file)
    writer.writerow(["allocation", "patients", "trials", "power", "mean_response"])
    for tried in tuning.tried:
        writer.writerow(
            [settings_of(tried.model_dump()), tried.patients, tried.trials, tried.power, tried.mean_response]
        )
