"""A monitoring plan in words, and the tables of its looks."""

from collections.abc import Callable, Iterator, Sequence

from caraway.presentation.text import Grid, Json, Scale, exact, interval, number, p_value, percent

SPENDING = {"obrien_fleming": "O'Brien–Fleming type", "pocock": "Pocock type"}
DECISIONS = {
    "continue": "Boundary not crossed: continue",
    "futile": "Futility boundary crossed",
    "non_inferior": "Boundary crossed: non-inferior to {versus}",
    "arm_better": "Boundary crossed: better than {versus}",
    "arm_worse": "Boundary crossed: worse than {versus}",
    "arms_differ": "Boundary crossed: the arms differ, but not in one direction throughout",
    "not_significant": "Boundary not crossed",
    "not_estimable": "Cannot be estimated",
}

#: Each heading, and how a look and one of its comparisons fill its cell.
Columns = dict[str, Callable[[Json, Json], str]]


def direction(design: Json) -> int:
    return 1 if design["response"]["better"] == "higher" else -1


def margin_text(design: Json) -> str:
    margin = design["monitoring"]["margin"]
    family = design["response"]["family"]
    if family == "exponential":
        return f"a hazard ratio of {exact(margin)}"
    return f"{100 * margin:.6g} percentage points" if family == "binomial" else exact(margin) + Scale.of(design).unit


def plan_sentences(design: Json, taken: Sequence[Json] = ()) -> list[str]:
    plan = design["monitoring"]
    censored = design["response"]["family"] == "exponential"
    sides = "one" if plan.get("sides") == 1 else "two"
    statistic = plan["statistic"].replace("_", "-").replace("w", "W")
    aim = f"non-inferiority, with a margin of {margin_text(design)}" if plan.get("margin") else None
    aim = aim or ("benefit" if sides == "one" else "a difference")
    added = design.get("added_arms", ())
    taken = [look for look in taken if not look.get("arm")]
    split = f", split equally over the {'first ' * bool(added)}arms" if len(design["arms"]) - len(added) > 2 else ""
    said = [f"The {statistic} test is for {aim}, at a {sides}-sided level of {100 * plan['alpha']:.6g}%{split}."]
    size = plan.get("max_events") if censored else design["max_patients"]
    size = taken[0]["planned_information"] if taken else size
    whole = f"{size:,} {'events' if censored else 'responses'}" if size else "the information"
    if looks := plan.get("looks"):
        moments = ", ".join(f"{100 * each:.3g}%" for each in looks)
        said.append(f"Looks are planned at {moments} and 100% of {whole}, with {SPENDING[plan['spending']]} spending.")
    elif looks is not None:
        said.append(f"One look is planned, at {whole}.")
    if futility := plan.get("futility"):
        said.append(
            f"A futility boundary, which does not bind, keeps {100 * futility['power']:.6g}% power by "
            f"{SPENDING[futility['spending']]} spending."
        )
    for arm in added:
        size = arm.get("max_events" if censored else "max_patients")
        own = (
            f", over {size:,} {'events' if censored else 'responses'} of patients who could have had it" if size else ""
        )
        said.append(
            f"The arm {arm['name']} was added after {arm['after']:,} patients. It has a level of "
            f"{100 * arm['alpha']:.6g}% and looks of its own{own}."
        )
    return said


def look_name(look: Json) -> str:
    notes = ", ".join(["final"] * look["final"] + ((["a deviation"]) if look.get("deviation") else []))
    return f"{look['number']} ({notes})" if notes else str(look["number"])


def look_grids(looks: Sequence[Json], design: Json) -> Iterator[Grid]:
    sign = direction(design)
    one_sided = design["monitoring"].get("sides") == 1
    scale = Scale.of(design)

    def grid(title: str, columns: Columns, needs: str = "arm", labels: int = 2) -> Grid:
        rows = [
            [look_name(look), each["arm"], *(cell(look, each) for cell in columns.values())]
            for look in looks
            for each in look["comparisons"]
            if each.get(needs) is not None
        ]
        return Grid(title, ["Look", "Arm", *columns], rows, labels)

    def having(key: str, columns: Columns) -> Columns:
        known = any(part.get(key) is not None for look in looks for part in (look, *look["comparisons"]))
        return columns if known else {}

    def bound(value: float | None) -> str:
        """On the scale of z."""
        return number(value and sign * value)

    findings: Columns = {
        "Finding": lambda look, each: DECISIONS[each["decision"]].format(versus=each["versus"]),
        "Information": lambda look, each: percent(look["information_fraction"], 0),
        "z": lambda look, each: number(each["z"]),
        "Boundary": lambda look, each: bound(look["boundary"]) if one_sided else f"±{number(look['boundary'])}",
        **having("futility_boundary", {"Futility boundary": lambda look, each: bound(look["futility_boundary"])}),
    }
    yield grid("Looks", findings, labels=3)
    unit = scale.in_units
    ratios: Columns = {
        "Hazard ratio": lambda look, each: number(each["hazard_ratio"]),
        "Its repeated interval": lambda look, each: interval(each, "repeated_hazard_ratio_"),
    }
    trend: Columns = {"Conditional power, at the trend": lambda look, each: percent(each.get("conditional_power"), 0)}
    hoped: Columns = {"At the planned effect": lambda look, each: percent(each.get("planned_conditional_power"), 0)}
    estimates: Columns = {
        **having("hazard_ratio", ratios),
        "Difference": lambda look, each: scale.difference(each["estimate"]),
        "Repeated interval": lambda look, each: scale.interval(each, "repeated_"),
        **having("conditional_power", trend),
        **having("planned_conditional_power", hoped),
    }
    yield grid(f"Estimates at each look{unit}", estimates, "std_error")
    ratios = {
        "Hazard ratio": lambda look, each: number(each["adjusted_hazard_ratio"]),
        "Its interval": lambda look, each: interval(each, "adjusted_hazard_ratio_"),
    }
    adjusted: Columns = {
        **having("adjusted_hazard_ratio", ratios),
        "Difference": lambda look, each: scale.difference(each["adjusted_estimate"]),
        "Interval": lambda look, each: scale.interval(each, "adjusted_"),
        f"{'One' if one_sided else 'Two'}-sided p": lambda look, each: p_value(each["overall_p_value"]),
    }
    stopping = grid(f"Adjusted for stopping{unit}", adjusted, "overall_p_value")
    # An arm's first crossing stands, so later looks only repeat it.
    yield stopping._replace(rows=list({row[1]: row for row in reversed(stopping.rows)}.values())[::-1])
