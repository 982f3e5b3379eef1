"""Tables of a plan and of a simulation."""

from collections.abc import Iterator

from caraway.presentation.text import UNKNOWN, Grid, Json, element, number, percent, stratum_name

OVERALL = "All patients"


def designs_of(result: Json) -> list[Json]:
    return [result, *result["alternatives"]]


def plan_grids(plan: Json) -> Iterator[Grid]:
    for design in designs_of(plan):
        name = design["design"]
        groups = [
            (OVERALL, 1.0, design),
            *((stratum_name(each["covariates"]), each["share"], each) for each in design["strata"]),
        ]
        yield Grid(
            f"{name}: allocation in the limit",
            ["Patients", "Share", "Arm", "Target", "Σ"],
            [
                [label, percent(share), arm, number(element(part["target"], k)), number(element(part["sigma"], k, k))]
                for label, share, part in groups
                for k, arm in enumerate(plan["arms"])
            ],
        )
        yield Grid(
            f"{name}: n × variance of each coefficient (V)",
            ["Term", *plan["arms"]],
            [
                [term, *(number(element(each, j, j)) for each in design["variance"])]
                for j, term in enumerate(plan["terms"])
            ],
        )
        outcomes = {"Mean response": design["mean_response"], "Expected failures": design["expected_failures"]}
        yield Grid(
            f"{name}: outcomes of {plan['patients']} patients",
            ["", "This design", "Equal allocation"],
            [
                [label, number(each["design"], 4), number(each["equal_allocation"], 4)]
                for label, each in outcomes.items()
                if each
            ],
        )
        yield Grid(
            f"{name}: asymptotic power",
            ["Comparison", "Difference", "SE", "Power", f"Patients for {percent(plan['wanted_power'], 0)}"],
            [
                [
                    _versus(each),
                    number(each["difference"]),
                    number(each["std_error"]),
                    percent(each["power"]),
                    number(each["patients_needed"]),
                ]
                for each in design["effects"]
            ],
        )


def _versus(effect: Json) -> str:
    return f"{effect['arm']} vs {effect['versus']}"


def _with_error(value: float | None, error: float | None, digits: int = 3) -> str:
    return UNKNOWN if value is None else f"{number(value, digits)} ({number(error, 2)})"


def _mean(estimate: Json, digits: int = 3) -> str:
    return _with_error(estimate["mean"], estimate["mc_error"], digits)


def _rate(estimate: Json) -> str:
    return UNKNOWN if estimate["mean"] is None else f"{percent(estimate['mean'])} ({percent(estimate['mc_error'])})"


def _characteristics(design: Json) -> dict[str, str]:
    rows = {"Given their best arm": _rate(design["best_arm"]), "Mean response": _mean(design["response"], 4)}
    for effect in design["effects"]:
        kind, name = "type I error" if effect["rejection_is"] == "type_i_error" else "power", _versus(effect)
        rows |= {
            f"{name}: {kind}, score test": _rate(effect["rejection"]["score"]),
            f"{name}: {kind}, Wald test": _rate(effect["rejection"]["wald"]),
            f"{name}: true effect": number(effect["truth"]),
            f"{name}: bias, standardised": _mean(effect["bias"], 2),
            f"{name}: bias, raw difference": _mean(effect["raw_bias"], 2),
            f"{name}: coverage": _rate(effect["coverage"]),
        }
    if len(design["effects"]) > 1:
        rows["Any rejection after Holm, score test"] = _rate(design["any_rejection"]["score"])
    if looks := design["looks"]:
        rows |= {f"First crossing at look {index}": _rate(each) for index, each in enumerate(looks["stopping"], 1)}
        rows |= {"Any boundary crossed": _rate(looks["rejection"]), "Expected sample size": _mean(looks["sample_size"])}
    for part, label in (("firth", "Firth's fit"), ("fallback", "the fallback")):
        rows[f"Trials that allocated by {label}"] = _rate(design[part]["trials"])
        rows[f"Patients allocated by {label}"] = _rate(design[part]["patients"])
    return rows


def simulation_grids(result: Json) -> Iterator[Grid]:
    designs = designs_of(result)
    columns = [_characteristics(design) for design in designs]
    yield Grid(
        "Operating characteristics",
        ["", *(design["design"] for design in designs)],
        [[label, *(column[label] for column in columns)] for label in columns[0]],
    )
    for design in designs:
        groups = [
            (OVERALL, design["allocation"]),
            *((stratum_name(each["covariates"]), each) for each in design["strata"]),
        ]
        yield Grid(
            f"{design['design']}: share of patients on each arm",
            ["Patients", "Arm", "Mean", "Target", "SD", "SD, limit", "SD, with burn-in", "2.5%, 50%, 97.5%"],
            [
                [label, arm, *_allocation_cells(part, k)]
                for label, part in groups
                for k, arm in enumerate(result["arms"])
            ],
            labels=2,
        )
        yield Grid(
            f"{design['design']}: coefficients",
            ["Arm", "Term", "Truth", "Bias", "Coverage"],
            [
                [each["arm"], each["term"], number(each["truth"]), _mean(each["bias"], 2), _rate(each["coverage"])]
                for each in design["coefficients"]
            ],
            labels=2,
        )


def _allocation_cells(part: Json, k: int) -> list[str]:
    target, sd, with_burn_in = (
        number(element((part["theory"] or {}).get(key), k)) for key in ("target", "sd", "sd_with_burn_in")
    )
    return [
        _with_error(part["mean"][k], part["mc_error"][k]),
        target,
        _with_error(part["sd"][k], part["sd_mc_error"][k]),
        sd,
        with_burn_in,
        ", ".join(number(value, 2) for value in part["quantiles"][k][::2]),
    ]


def simulation_heading(result: Json) -> str:
    return (
        f"{result['replicates']:,} simulated trials of {result['patients']:,} patients; seed {result['seed']}, "
        f"Caraway {result['version']}. Monte Carlo errors are in brackets."
    )


def simulation_sentences(result: Json) -> Iterator[str]:
    for design in designs_of(result):
        rates = " and ".join(
            f"{'a type I error' if each['rejection_is'] == 'type_i_error' else 'power'} of "
            f"{percent(each['rejection']['score']['mean'])} for {each['arm']}"
            for each in design["effects"]
        )
        size = (
            f" With its looks it uses {number(design['looks']['sample_size']['mean'])} patients on average."
            if design["looks"]
            else ""
        )
        yield (
            f"Design {design['design']} ({design['rule']}) gives {percent(design['best_arm']['mean'])} of patients the "
            f"arm that is best for them, with {rates}.{size}"
        )
