"""A report's tables."""

from collections.abc import Callable, Iterator, Sequence

from caraway.presentation.text import (
    UNKNOWN,
    Grid,
    Json,
    Scale,
    element,
    interval,
    level,
    number,
    p_value,
    percent,
    stratum_name,
)

#: Each heading, and how a row fills its cell.
Columns = dict[str, Callable[[Json], str]]

TESTS = {"no_difference": "All arms are alike", "no_interaction": "The effect is the same for all patients"}


def comparison_grids(report: Json, design: Json) -> Iterator[Grid]:
    rows = report["comparisons"]
    scale = Scale.of(design)
    bounds = f"{level(design)} interval"
    censored = report["measure"] == "mean time"
    unit = scale.in_units
    several = len(rows) - len(design.get("added_arms", ())) > 1
    holm: Columns = {"p, Holm": lambda each: p_value(each["adjusted_p_value"])} if several else {}
    tests: Columns = {"Adjusted log-rank p" if censored else "p": lambda each: p_value(each["p_value"]), **holm}
    varies: Columns = (
        {"Heterogeneity p": lambda each: p_value(each["heterogeneity_p_value"])} if report["baseline"] else {}
    )
    patients: Columns = {"Patients": lambda each: number(each["patients"])}
    difference: Columns = {"Difference": lambda each: scale.difference(each["estimate"]), bounds: scale.interval}
    means: Columns = {
        "On the arm": lambda each: scale.mean(each["mean"]),
        f"On {design['arms'][0]}": lambda each: scale.mean(each["control_mean"]),
        **difference,
        "Any-time interval": lambda each: scale.interval(each, "anytime_"),
    }

    def ratio(title: str, key: str) -> Columns:
        return {title: lambda each: number(each[key]), f"Its {bounds}": lambda each: interval(each, f"{key}_")}

    def grid(title: str, columns: Columns) -> Grid:
        return Grid(
            title, ["Arm", *columns], [[each["arm"], *(cell(each) for cell in columns.values())] for each in rows]
        )

    versus = f"against {design['arms'][0]}"
    if censored:
        yield grid(f"Hazards {versus}", patients | ratio("Hazard ratio", "hazard_ratio") | tests | varies)
        horizon: Columns = {"Horizon": lambda each: number(each["horizon"])}
        yield grid(f"Restricted mean times {versus}{unit}", horizon | means | ratio("Ratio", "ratio"))
    else:
        yield grid(f"Differences in {scale.short} {versus}{unit}", patients | means | tests)
        yield grid(
            "Ratios, and whether the difference varies" if varies else "Ratios", ratio("Ratio", "ratio") | varies
        )
    if "levels" in design["response"]:
        wins: Columns = {
            "Win probability": lambda each: percent(each["win_probability"]),
            bounds: lambda each: interval(each, "win_probability_", percent),
        }
        yield grid(f"The chance of doing better than a patient on {design['arms'][0]}", wins)
    by_stratum = patients | difference
    yield Grid(
        f"Differences in {scale.short} by stratum{unit}",
        ["Stratum", "Arm", *by_stratum],
        [
            [stratum_name(stratum["covariates"]), each["arm"], *(cell(each) for cell in by_stratum.values())]
            for stratum in report["strata"]
            for each in stratum["comparisons"]
        ],
        labels=2,
    )


def model_grids(report: Json) -> Iterator[Grid]:
    several = any(each["adjusted_score_p_value"] != each["score_p_value"] for each in report["effects"])
    yield Grid(
        f"The model's standardised {report['measure']}, against {report['arms'][0]['name']}",
        [
            "Arm",
            "Difference",
            "95% interval",
            "Ratio",
            "95% interval",
            "Score p",
            "Wald p",
            *["Score p, Holm"] * several,
        ],
        [
            [
                *(
                    effect["arm"],
                    number(effect["estimate"]),
                    interval(effect),
                    number(ratio["estimate"]),
                    interval(ratio),
                ),
                *(p_value(effect[key]) for key in ("score_p_value", "p_value", *["adjusted_score_p_value"] * several)),
            ]
            for effect, ratio in zip(report["effects"], report["ratios"], strict=True)
        ],
    )
    yield Grid(
        "The model's effects by stratum",
        ["Stratum", "Arm", "Patients", "Difference", "95% interval", "Wald p"],
        [
            [
                stratum_name(each["covariates"]),
                effect["arm"],
                number(each["enrolled"]),
                number(effect["estimate"]),
                interval(effect),
                p_value(effect["p_value"]),
            ]
            for each in report["strata"]
            for effect in each["effects"]
        ],
        labels=2,
    )
    yield Grid(
        "The model's Wald tests",
        ["Hypothesis", "Statistic", "df", "p"],
        [
            [
                TESTS[test["name"]],
                number(test["statistic"]),
                ", ".join(f"{df:.0f}" for df in (test["df"], test["denominator_df"]) if df is not None) or UNKNOWN,
                p_value(test["p_value"]),
            ]
            for test in report["tests"]
        ],
    )
    yield _coefficient_grid(report)


def allocation_grids(report: Json) -> Iterator[Grid]:
    part = report["allocation"]
    counts = ["enrolled", "responded", "outstanding"]
    counts += ["events"] if report["arms"][0]["events"] is not None else []
    yield Grid(
        "Patients by arm",
        ["Arm", *map(str.capitalize, counts), "Share", "Target", "95% band", "Σ̂"],
        [
            [
                arm["name"],
                *(number(arm[key], 1) for key in counts),
                *(percent(element(part[key], k)) for key in ("observed", "target")),
                f"{percent(part['lower'][k])} to {percent(part['upper'][k])}" if part["lower"] else UNKNOWN,
                number(element(part["sigma"], k, k)),
            ]
            for k, arm in enumerate(report["arms"])
        ],
    )
    groups = [("All patients", part), *((stratum_name(each["covariates"]), each) for each in report["strata"])]
    yield Grid(
        "Each arm's chance of being best for a patient, by the model",
        ["Patients", *(arm["name"] for arm in report["arms"])],
        [[name, *map(percent, each["probability_best"])] for name, each in groups if "probability_best" in each],
    )
    yield Grid(
        "Share of each stratum (target)",
        ["Stratum", *(arm["name"] for arm in report["arms"])],
        [
            [
                stratum_name(each["covariates"]),
                *(
                    f"{percent(share)} ({percent(element(each['target'], k))})"
                    for k, share in enumerate(each["observed"])
                ),
            ]
            for each in report["strata"]
        ],
    )


def baseline_grid(report: Json) -> Grid:
    def cell(row: Json, k: int) -> str:
        mean = element(row["mean"], k)
        return (
            f"{number(mean)} ({number(element(row['sd'], k))})"
            if row["level"] is None
            else f"{row['count'][k]:,} ({percent(mean, 0)})"
        )

    return Grid(
        "Baseline covariates: mean (SD), or patients (share)",
        ["Covariate", *(arm["name"] for arm in report["arms"])],
        [
            [
                ": ".join(filter(None, (row["covariate"], row["level"]))),
                *(cell(row, k) for k in range(len(report["arms"]))),
            ]
            for row in report["baseline"]
        ],
    )


def _coefficient_grid(report: Json) -> Grid:
    return Grid(
        "The model's coefficients",
        ["Arm", "Term", "Estimate", "SE", "95% interval"],
        [
            [
                arm["name"] + (" (Firth)" if arm["estimator"] == "firth" else ""),
                each["term"],
                number(each["estimate"]),
                number(each["std_error"]),
                interval(each),
            ]
            for arm in report["arms"]
            for each in arm["coefficients"]
        ],
        labels=2,
    )


def rerandomisation_grid(tests: Sequence[Json]) -> Grid:
    return Grid(
        "Re-randomisation tests",
        ["Arm", "z", "p", "Monte Carlo error", "p, Holm", "Replicates", "Seed", "Ledger position"],
        [
            [
                each["arm"],
                *(number(each[key]) for key in ("z", "p_value", "mc_error", "adjusted_p_value")),
                *(str(test[key]) for key in ("replicates", "seed", "data_position")),
            ]
            for test in tests
            for each in test["comparisons"]
        ],
    )
