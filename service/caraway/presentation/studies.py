"""A simulation's sentences and tables."""

from collections.abc import Iterator

from caraway.presentation.text import UNKNOWN, Grid, Json, element, number, percent, stratum_name

OVERALL = "All patients"


def designs_of(result: Json) -> list[Json]:
    return [result, *result["alternatives"]]


def truths_of(result: Json) -> list[Json]:
    return [result, *result["truths"]]


def cases(result: Json) -> list[tuple[str, Json]]:
    """Each design under each truth, with as much of a name as tells them apart."""
    by_truth = bool(result["truths"])
    by_design = bool(result["alternatives"]) or not result["truths"]
    return [
        (": ".join([truth["truth_name"]] * by_truth + [design["design"]] * by_design), design)
        for truth in truths_of(result)
        for design in designs_of(truth)
    ]


def as_conducted(design: Json) -> Json:
    """The figures of trials that stop as the plan says, or without looks of trials run to the end."""
    return design["looks"] or design


def has_best_arm(result: Json) -> bool:
    """Not where every arm ties for every patient, as any design then scores 100%."""
    return bool(result["best_arm"]["mean"] < 1 or any(each["truth"] for each in result["comparisons"]))


def versus(effect: Json) -> str:
    return f"{effect['arm']} vs {effect['versus']}"


def _with_error(value: float | None, error: float | None, digits: int = 3) -> str:
    return UNKNOWN if value is None else f"{number(value, digits)} ({number(error, 2)})"


def _mean(estimate: Json, digits: int = 3) -> str:
    return _with_error(estimate["mean"], estimate["mc_error"], digits)


def _rate(estimate: Json | None) -> str:
    return (
        UNKNOWN
        if not estimate or estimate["mean"] is None
        else f"{percent(estimate['mean'])} ({percent(estimate['mc_error'])})"
    )


def _true_effect(comparison: Json) -> str:
    if comparison["true_hazard_ratio"] is not None:
        return f"HR {number(comparison['true_hazard_ratio'])}"
    return number(comparison["truth"])


def _characteristics(design: Json, k: int) -> dict[str, str]:
    looks = design["looks"]
    whole = design["comparisons"][k]
    conducted = as_conducted(design)
    own = as_conducted(design)["comparisons"][k]
    found = {"True effect": _true_effect(whole)}
    found |= {"Type I error": "", "Power": "", _kind(own): _rate(own["rejection"])}
    if looks:
        found |= {
            "Any crossing, futility ignored": _rate(looks["rejection_ignoring_futility"]),
            "Stops for futility": percent(looks["endings"]["futility"]["mean"]),
            "Expected size": number(looks["sample_size"]["mean"]),
        }
    found["On their best arm"] = percent(conducted["best_arm"]["mean"]) if has_best_arm(design) else UNKNOWN
    found["Bias"] = number(own["bias"]["mean"], 2)
    if looks:
        return found | {
            "Adjusted bias": number(own["adjusted_bias"]["mean"], 2),
            "Adjusted coverage": percent(own["adjusted_coverage"]["mean"]),
        }
    return found | {"Coverage": percent(own["coverage"]["mean"])}


def operating_characteristics(result: Json) -> Grid:
    """One row for each truth, design and comparison. A column that says nothing is left out."""
    several = len(result["arms"]) > 2
    rows = [
        {"Case": label, **({"Arm": arm} if several else {}), **_characteristics(design, k)}
        for label, design in cases(result)
        for k, arm in enumerate(result["arms"][1:])
    ]
    designs = (result["scenario"]["design"], *result["scenario"]["alternatives"])
    futility = any("futility" in each["monitoring"] for each in designs)
    header = [
        name for name in rows[0] if {row[name] for row in rows} - {"", UNKNOWN} and (futility or "futility" not in name)
    ]
    return Grid("Operating characteristics", header, [[row[name] for name in header] for row in rows], 1 + several)


def _details(design: Json) -> dict[str, str]:
    rows = {"Mean response": _mean(as_conducted(design)["response"], 4)}
    if len(design["effects"]) > 1:
        for test in ("design_based", "score"):
            rows[f"Any rejection after Holm, {test.replace('_', '-')} test"] = _rate(design["any_rejection"][test])
    for part, label in (("firth", "Firth's fit"), ("fallback", "the fallback")):
        rows[f"Trials that allocated by {label}"] = _rate(design[part]["trials"])
        rows[f"Patients allocated by {label}"] = _rate(design[part]["patients"])
    return rows


def _stopping_grids(result: Json) -> Iterator[Grid]:
    monitored = [(label, design["looks"]) for label, design in cases(result) if design["looks"]]
    endings = {"benefit": "Benefit", "harm": "Harm", "futility": "Futility", "no_crossing": "No crossing"}
    yield Grid(
        "How trials end",
        ["Case", *endings.values(), "Crossing at each look", "Futility at each look"],
        [
            [
                label,
                *(_rate(looks["endings"][name]) for name in endings),
                ", ".join(percent(each["mean"]) for each in looks["stopping"]),
                ", ".join(percent(each["futility"]["mean"]) for each in looks["stopping"][:-1]) or UNKNOWN,
            ]
            for label, looks in monitored
        ],
    )
    biases = {
        "bias": "Bias",
        "adjusted_bias": "Adjusted",
        "early_bias": "Bias if it crosses early",
        "early_adjusted_bias": "Adjusted",
    }
    scale = ", of minus the log hazard ratio" if any(looks["scale"] != "difference" for _, looks in monitored) else ""
    yield Grid(
        f"The estimate at stopping{scale}",
        ["Case", "Arm", *biases.values(), "Too high", "Adjusted"],
        [
            [
                *(label, each["arm"], *(_mean(each[key], 2) for key in biases)),
                *(percent(each[key]["mean"]) for key in ("too_high", "adjusted_too_high")),
            ]
            for label, looks in monitored
            for each in looks["comparisons"]
        ],
        labels=2,
    )


def _kind(comparison: Json) -> str:
    return "Type I error" if comparison["rejection_is"] == "type_i_error" else "Power"


def _side_by_side(design: Json, replicates: int) -> Iterator[list[str]]:
    for ours, model in zip(design["comparisons"], design["effects"], strict=True):
        kind = _kind(ours)
        censored = ours["hazard_ratio_rejection"] is not None
        truths = [number(each["truth"]) for each in (ours, model)]
        counts = [each["estimated_in"] for each in (ours, model)]
        rows = {
            f"{kind} (the model's by the score test)": (_rate(ours["rejection"]), _rate(model["rejection"]["score"])),
            f"{kind}, Wald test": (UNKNOWN, _rate(model["rejection"]["wald"])),
            "Hazard ratio's interval excludes 1": (_rate(ours["hazard_ratio_rejection"]), UNKNOWN),
            "True difference of restricted means": (truths[0] if censored else UNKNOWN, UNKNOWN),
            "True difference of means": (UNKNOWN if censored else truths[0], truths[1]),
            "Trials that gave an interval": [number(each if min(counts) < replicates else None) for each in counts],
            "Bias": (_mean(ours["bias"], 2), _mean(model["bias"], 2)),
            "Bias of the raw difference": (UNKNOWN, _mean(model["raw_bias"], 2)),
            "Coverage": (_rate(ours["coverage"]), _rate(model["coverage"])),
            "Any-time interval ever misses": (_rate(ours["anytime_miss"]), UNKNOWN),
            "Nominal interval ever misses": (_rate(ours["nominal_miss"]), UNKNOWN),
            "Finds that the effect depends on covariates": (
                _rate(ours["heterogeneity_rejection"]),
                _rate(design["interaction_rejection"]),
            ),
        }
        yield from ([versus(ours), label, *cells] for label, cells in rows.items() if set(cells) != {UNKNOWN})


def simulation_grids(result: Json) -> Iterator[Grid]:
    """What follows the operating characteristics. Of the later truths, it covers only stopping and the first design."""
    yield from _stopping_grids(result)
    yield Grid(
        "Kits to pack, if the trial runs to its end",
        ["Case", "Arm", "Handed out, on average", "In 97.5% of trials, at most", "Held at sites", "Needed"],
        [
            [label, each["arm"], *(number(each[key]) for key in ("expected", "handed_out", "at_sites", "needed"))]
            for label, design in cases(result)
            for each in design.get("kits", ())
        ],
        labels=2,
    )
    for label, design in cases(result):
        if not any(design is each for each in (*designs_of(result), *result["truths"])):
            continue
        title = f"{label}: design-based and model-based results" + (
            ", in trials run to the end" if design["looks"] else ""
        )
        rows = list(_side_by_side(design, result["replicates"]))
        yield Grid(title, ["Comparison", "", "Design-based", "Model-based"], rows, labels=2)
    designs = designs_of(result)
    first = f" ({result['truth_name']})" if result["truths"] else ""
    columns = [_details(design) for design in designs]
    yield Grid(
        f"Responses and fits{first}",
        ["", *(design["design"] for design in designs)],
        [[label, *(column[label] for column in columns)] for label in columns[0]],
    )
    for design in designs:
        groups = [
            (OVERALL, design["allocation"]),
            *((stratum_name(each["covariates"]), each) for each in design["strata"]),
        ]
        yield Grid(
            f"{design['design']}: share of patients on each arm{first}",
            ["Patients", "Arm", "Mean", "Target", "SD", "SD, limit", "SD, with burn-in", "2.5%, 50%, 97.5%"],
            [
                [label, arm, *_allocation_cells(part, k)]
                for label, part in groups
                for k, arm in enumerate(result["arms"])
            ],
            labels=2,
        )
        yield Grid(
            f"{design['design']}: the model's coefficients{first}",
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
    each = " under each truth" if result["truths"] else ""
    return (
        f"{result['replicates']:,} simulated trials of {result['patients']:,} patients{each}; seed {result['seed']}, "
        f"Caraway {result['version']}. Monte Carlo errors are in brackets."
    )


def simulation_sentences(result: Json) -> Iterator[str]:
    for design in designs_of(result):
        conducted = as_conducted(design)
        under = f"Under {result['truth_name']}, d" if result["truths"] else "D"
        rates = " and ".join(
            f"{'a type I error' if each['rejection_is'] == 'type_i_error' else 'power'} of "
            f"{percent(each['rejection']['mean'])} for {versus(each)}"
            for each in conducted["comparisons"]
        )
        best = f"gives {percent(conducted['best_arm']['mean'])} of patients the arm that is best for them, with"
        text = f"{under}esign {design['design']} ({design['rule']}) {best if has_best_arm(design) else 'has'} {rates}."
        if design["looks"]:
            text += f" With its looks it uses {number(conducted['sample_size']['mean'])} patients on average."
        yield text
    errors = [
        (each["rejection"]["mean"], label)
        for label, design in cases(result)
        for each in as_conducted(design)["comparisons"]
        if each["rejection_is"] == "type_i_error"
    ]
    if errors and result["truths"]:
        yield f"The largest type I error in the table is {percent(max(errors)[0])} ({max(errors)[1]})."
