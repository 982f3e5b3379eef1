"""Tables of a plan and of a simulation."""

from collections.abc import Iterator

from caraway.presentation.text import UNKNOWN, Grid, Json, element, number, percent, stratum_name

OVERALL = "All patients"


def designs_of(result: Json) -> list[Json]:
    return [result, *result["alternatives"]]


def has_best_arm(result: Json) -> bool:
    """Not where every arm ties for every patient, as any design then scores 100%."""
    return result["best_arm"]["mean"] < 1 or any(each["rejection_is"] == "power" for each in result["comparisons"])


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
            f"{name}: asymptotic power of the model's Wald test",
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


def _rate(estimate: Json | None) -> str:
    return (
        UNKNOWN
        if not estimate or estimate["mean"] is None
        else f"{percent(estimate['mean'])} ({percent(estimate['mc_error'])})"
    )


def _characteristics(design: Json, best_arm: bool) -> dict[str, str]:
    rows = {"Given their best arm": _rate(design["best_arm"])} if best_arm else {}
    rows["Mean response"] = _mean(design["response"], 4)
    for each in design["comparisons"]:
        rows[f"{_versus(each)}: design-based {_kind(each)}"] = _rate(each["rejection"])
        rows[f"{_versus(each)}: design-based coverage"] = _rate(each["coverage"])
    if len(design["effects"]) > 1:
        for test in ("design_based", "score"):
            rows[f"Any rejection after Holm, {test.replace('_', '-')} test"] = _rate(design["any_rejection"][test])
    if looks := design["looks"]:
        rows |= {f"First crossing at look {index}": _rate(each) for index, each in enumerate(looks["stopping"], 1)}
        rows |= {"Any boundary crossed": _rate(looks["rejection"]), "Expected sample size": _mean(looks["sample_size"])}
    for part, label in (("firth", "Firth's fit"), ("fallback", "the fallback")):
        rows[f"Trials that allocated by {label}"] = _rate(design[part]["trials"])
        rows[f"Patients allocated by {label}"] = _rate(design[part]["patients"])
    return rows


def _kind(comparison: Json) -> str:
    return "type I error" if comparison["rejection_is"] == "type_i_error" else "power"


def _side_by_side(design: Json, replicates: int) -> Iterator[list[str]]:
    for ours, model in zip(design["comparisons"], design["effects"], strict=True):
        null, censored = ours["rejection_is"] == "type_i_error", ours["hazard_ratio_rejection"] is not None
        kind = "Type I error" if null else "Power"
        # Effects that cancel leave the quadrature's error behind.
        truths = [number(0 if null and not censored else each["truth"]) for each in (ours, model)]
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
        yield from ([_versus(ours), label, *cells] for label, cells in rows.items() if set(cells) != {UNKNOWN})


def simulation_grids(result: Json) -> Iterator[Grid]:
    designs = designs_of(result)
    columns = [_characteristics(design, has_best_arm(result)) for design in designs]
    yield Grid(
        "Operating characteristics",
        ["", *(design["design"] for design in designs)],
        [[label, *(column[label] for column in columns)] for label in columns[0]],
    )
    for design in designs:
        title = f"{design['design']}: design-based and model-based results"
        rows = list(_side_by_side(design, result["replicates"]))
        yield Grid(title, ["Comparison", "", "Design-based", "Model-based"], rows, labels=2)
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
            f"{design['design']}: the model's coefficients",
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
            f"{percent(each['rejection']['mean'])} for {_versus(each)}"
            for each in design["comparisons"]
        )
        best = f"gives {percent(design['best_arm']['mean'])} of patients the arm that is best for them, with"
        text = f"Design {design['design']} ({design['rule']}) {best if has_best_arm(result) else 'has'} {rates}."
        if looks := design["looks"]:
            text += (
                f" With its looks it crosses a boundary in {percent(looks['rejection']['mean'])} of trials, and uses "
                f"{number(looks['sample_size']['mean'])} patients on average."
            )
        yield text
