"""A report in sentences and tables."""

from collections.abc import Iterator, Sequence

from caraway.presentation.text import UNKNOWN, Grid, Json, element, interval, number, p_value, percent, stratum_name

TESTS = {"no_difference": "All arms are alike", "no_interaction": "The effect is the same for all patients"}
DECISIONS = {
    "continue": "Boundary not crossed: continue",
    "arm_better": "Boundary crossed: better than control",
    "arm_worse": "Boundary crossed: worse than control",
    "arms_differ": "Boundary crossed: the arms differ, but not the same way for all patients",
    "not_significant": "Boundary not crossed",
    "not_estimable": "Cannot be estimated",
}


def _p(value: float | None) -> str:
    return "p < 0.001" if value is not None and value < 0.001 else f"p = {p_value(value)}"


def sentences(report: Json, design: Json, looks: Sequence[Json] = ()) -> Iterator[str]:
    yield f"Of {report['enrolled']:,} patients enrolled, {report['responded']:,} have a response."
    for k, effect in enumerate(report["effects"], 1):
        if effect["lower"] is not None:
            yield _about_effect(report, design, k)
    for test in report["tests"]:
        if test["name"] == "no_interaction" and test["p_value"] is not None:
            evidence = "some" if test["p_value"] < 0.05 else "no clear"
            yield f"There is {evidence} evidence that the effect depends on the covariates ({_p(test['p_value'])})."
    if (target := report["allocation"]["target"]) and report["enrolled"]:
        shares = ", ".join(f"{percent(share, 0)} {arm}" for share, arm in zip(target, design["arms"], strict=True))
        yield f"For patients like those enrolled, the rule now aims at {shares}."
    if looks:
        look = looks[-1]
        crossed = [
            f"{each['arm']} ({DECISIONS[each['decision']].partition(': ')[2]})"
            for each in look["comparisons"]
            if each["crossed"]
        ]
        finding = f"the boundary was crossed for {', '.join(crossed)}" if crossed else "no boundary was crossed"
        share = percent(look["information_fraction"], 0)
        yield f"At look {look['number']}, with {share} of the information, {finding}."


def _about_effect(report: Json, design: Json, k: int) -> str:
    effect, measure = report["effects"][k - 1], report["measure"]
    arm, control = (report["arms"][index]["standardised_mean"] for index in (k, 0))
    values = [effect[key] for key in ("estimate", "lower", "upper")]
    if measure == "risk":
        measure, means, unit = "chance of a response of 1", (percent(arm), percent(control)), " percentage points"
        estimate, lower, upper = (f"{100 * value:.1f}".replace("-", "−") for value in values)
    else:
        means, unit = (number(arm), number(control)), ""
        estimate, lower, upper = map(number, values)
    p = effect["adjusted_score_p_value" if design["monitoring"]["statistic"] == "score" else "adjusted_p_value"]
    favoured = (
        effect["arm"] if (effect["estimate"] > 0) == (design["response"]["better"] == "higher") else effect["versus"]
    )
    agreed = effect["lower"] * effect["upper"] > 0 and (effect["score_z"] or 0) * effect["estimate"] >= 0
    clear = p is not None and p < design["monitoring"]["alpha"] and agreed
    reading = f"This favours {favoured}" if clear else "This does not show which is better"
    adjusted = ", adjusted for the number of arms" if len(report["effects"]) > 1 else ""
    return (
        f"The {measure} is estimated at {means[0]} on {effect['arm']} and {means[1]} on {effect['versus']}, a "
        f"difference of {estimate}{unit} (95% interval {lower} to {upper}). {reading} (nominal {_p(p)}{adjusted})."
    )


def effect_grids(report: Json) -> Iterator[Grid]:
    several = len(report["effects"]) > 1
    yield Grid(
        "Standardised effects against control",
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
        "Effects by stratum",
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
        "Wald tests",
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


def allocation_grids(report: Json) -> Iterator[Grid]:
    part = report["allocation"]
    yield Grid(
        "Patients by arm",
        ["Arm", "Enrolled", "Responded", "Outstanding", "Share", "Target", "95% band", "Σ̂"],
        [
            [
                arm["name"],
                *(number(arm[key]) for key in ("enrolled", "responded", "outstanding")),
                *(percent(element(part[key], k)) for key in ("observed", "target")),
                f"{percent(part['lower'][k])} to {percent(part['upper'][k])}" if part["lower"] else UNKNOWN,
                number(element(part["sigma"], k, k)),
            ]
            for k, arm in enumerate(report["arms"])
        ],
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


def model_grids(report: Json) -> Iterator[Grid]:
    def cell(row: Json, k: int) -> str:
        mean = element(row["mean"], k)
        return (
            f"{number(mean)} ({number(element(row['sd'], k))})"
            if row["level"] is None
            else f"{row['count'][k]:,} ({percent(mean, 0)})"
        )

    yield Grid(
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
    yield Grid(
        "Coefficients",
        ["Arm", "Term", "Estimate", "SE", "95% interval"],
        [
            [
                arm["name"] + " (Firth)" * (arm["estimator"] == "firth"),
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


def look_grid(looks: Sequence[Json]) -> Grid:
    return Grid(
        "Planned looks",
        ["Look", "Arm", "Finding", "Information", "z", "Boundary"],
        [
            [
                f"{look['number']}{' (final)' * look['final']}",
                each["arm"],
                DECISIONS[each["decision"]],
                percent(look["information_fraction"], 0),
                number(each["z"]),
                f"±{number(look['boundary'])}",
            ]
            for look in looks
            for each in look["comparisons"]
        ],
        labels=3,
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
