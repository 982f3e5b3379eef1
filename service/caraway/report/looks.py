"""What a look finds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from caraway.design import Design
from caraway.design.fields import listing
from caraway.errors import Invalid, LookNotPlanned, LooksFinished, NoNewInformation, NotEstimable
from caraway.formats.nullable import plain
from caraway.report import schedule
from caraway.report.analysis import Analysis
from caraway.report.effects import standardise
from caraway.stats.inference.boundaries import Looks, Taken, conditional_power, spent
from caraway.stats.inference.score import compare_arms
from caraway.stats.inference.stagewise import Outcomes
from caraway.stats.linalg import Array

#: How a look's statistics are computed. A change needs a new number, as `verify` recomputes every look on record.
METHOD = 2

Row = dict[str, Any]


def boundaries_of(looks: Sequence[schedule.Look]) -> Looks:
    return tuple(
        Taken(each["information_fraction"], each["boundary"], -math.inf if futility is None else futility)
        for each in looks
        for futility in [each["futility_boundary"]]
    )


def _statistics(analysis: Analysis, method: int) -> tuple[Array, Array]:
    """z and the estimate. Method 1 used every control, concurrent or not, and another floor under the sandwich."""
    design = analysis.design
    cohort = analysis.cohort
    statistic = design.monitoring.statistic
    if method == METHOD:
        return analysis.evidence.z(statistic, design.null)[0], analysis.evidence.effect(statistic).estimate[0]
    effect = standardise(analysis).difference()
    everyone = cohort.seen_with(chance=np.ones_like(cohort.chance))
    z = effect.z if statistic == "wald" else compare_arms(analysis.model, everyone, analysis.fit, by_follow_up=False)
    return z[0], effect.estimate[0]


@np.errstate(all="ignore")
def assess(analysis: Analysis, final: bool, method: int = METHOD, arm: str | None = None) -> dict[str, Any]:
    """Of an added `arm`, or else of the arms with which the trial began."""
    snapshot = analysis.snapshot
    design = analysis.design.plan_of(arm)
    if arm is not None and design is analysis.design:
        added = listing(design.arms[len(design.first_arms) :]) or "there is none"
        raise Invalid.field("arm", f"must be left out, or be an arm that was added: {added}")
    earlier = schedule.looks_at(arm, snapshot.looks)
    columns = analysis.design.compared_in(arm)
    if earlier and earlier[-1]["final"]:
        raise LooksFinished
    planned = schedule.planned_information(design, earlier)
    gained = snapshot.information(arm)
    if planned is None:
        if arm:
            raise LookNotPlanned(f"The amendment that added {arm} gave it no planned size, so it has no looks.")
        raise LookNotPlanned(f"A look needs the design's {design.size_setting}. An amendment can set it.")
    if not gained or (earlier and gained <= earlier[-1]["information"] and not final):
        counted = "events" if design.censored else "responses"
        raise NoNewInformation(f"There are no new {counted} to look at, so no alpha was spent.")
    plan = design.boundaries
    fraction = gained / planned
    final = final or fraction >= 1
    taken = plan.look(boundaries_of(earlier), fraction, final)
    z, estimate = (each[columns] for each in _statistics(analysis, method))
    if not np.isfinite(z).any():
        raise NotEstimable
    rows = [
        {"arm": name, "versus": design.arms[0], **_verdict(design, z[k], estimate[k], taken, final)}
        for k, name in enumerate(design.first_arms[1:])
    ]
    look: dict[str, Any] = {
        "number": len(snapshot.looks) + 1,
        "final": final,
        "information": gained,
        "planned_information": planned,
        "information_fraction": fraction,
        "statistic": design.monitoring.statistic,
        "method": method,
        "alpha_spent": plan.sides * spent(plan.spending, plan.alpha, 1.0 if final else fraction),
        "boundary": taken.efficacy,
        "comparisons": rows,
    }
    if method > 1:
        _advise(analysis, arm, rows, design.direction * z, taken, final)
        look["futility_boundary"] = taken.futility
        look["deviation"] = schedule.deviation(design, None if arm else snapshot.first_planned, earlier, look)
    return plain(look | ({"arm": arm} if arm else {}))


def _verdict(design: Design, z: float, estimate: float, taken: Taken, final: bool) -> Row:
    benefit = design.direction * z
    crossed = (benefit if design.monitoring.sides == 1 else abs(z)) >= taken.efficacy
    if not math.isfinite(z):
        decision = "not_estimable"
    elif not crossed:
        decision = "not_significant" if final else "futile" if benefit <= taken.futility else "continue"
    elif design.monitoring.margin:
        decision = "non_inferior"
    elif z * estimate < 0:
        # The score's sign can mislead under an interaction, and the log-rank test's where survival curves cross.
        decision = "arms_differ"
    else:
        decision = "arm_better" if benefit > 0 else "arm_worse"
    return {"z": z, "estimate": estimate, "crossed": crossed, "decision": decision}


def _advise(analysis: Analysis, arm: str | None, rows: list[Row], benefit: Array, taken: Taken, final: bool) -> None:
    """Add what a committee asks for to each comparison."""
    design = analysis.design.plan_of(arm)
    earlier = schedule.looks_at(arm, analysis.snapshot.looks)
    plan = design.boundaries
    before = boundaries_of(earlier)
    # Each value is the estimate, moved by so many standard errors toward benefit.
    moves = {"repeated": np.outer([np.nan, -1, 1], np.full(len(rows), taken.efficacy))}
    stopped = np.array([final or row["crossed"] for row in rows])
    outcomes = Outcomes(
        plan.stages(before) if stopped.any() else [], np.where(stopped, benefit, np.nan), taken.fraction
    )
    moves["adjusted"] = np.array([outcomes.correction(tail) for tail in (0.5, plan.alpha, 1 - plan.alpha)])
    columns = {
        "overall_p_value": outcomes.p_value(plan.sides),
        **_intervals(analysis, analysis.design.compared_in(arm), moves),
    }
    ahead = schedule.pending(design, [each.fraction for each in (*before, taken)])
    later = () if final else plan.following((*before, taken), ahead)[len(before) + 1 :]
    for k, row in enumerate(rows):
        row |= {name: values[k] for name, values in columns.items()}
        drifts = {"conditional_power": benefit[k] / math.sqrt(taken.fraction), "planned_conditional_power": plan.drift}
        for name, drift in drifts.items():
            known = (
                later
                and drift is not None
                and math.isfinite(benefit[k])
                and not {row["arm"], row["versus"]} & set(analysis.snapshot.dropped)
            )
            row[name] = conditional_power(benefit[k], taken.fraction, later, drift) if known else None
        # The ordering knows no outcome after a crossing, so an arm's first one stands.
        first = next((look["comparisons"][k] for look in earlier if look["comparisons"][k]["crossed"]), None)
        row |= {name: first.get(name) for name in columns if first and name.startswith(("adjusted", "overall"))}


def _intervals(analysis: Analysis, own: list[int], moves: dict[str, Array]) -> dict[str, Array]:
    """For some comparisons, from moves (3, comparisons): those of a point and of two ends."""
    design = analysis.design
    evidence = analysis.evidence
    effect = evidence.effect(design.monitoring.statistic, design.null).of(own)
    columns = {"std_error": effect.std_error[0]}
    most = design.response.largest_difference
    for kind, move in moves.items():
        point, *ends = np.clip(effect.estimate + design.direction * move * effect.std_error, -most, most)
        columns |= {f"{kind}_lower": np.minimum(*ends), f"{kind}_upper": np.maximum(*ends)}
        columns |= {"adjusted_estimate": point} if kind == "adjusted" else {}
    if design.tests_hazards:
        ratio = evidence.tested_effect("design_based").of(own)
        columns["hazard_ratio"] = np.exp(-ratio.estimate[0])
        for kind, move in moves.items():
            point, *ends = np.exp(-ratio.estimate - design.direction * move * ratio.std_error)
            name = f"{kind}_hazard_ratio"
            columns |= {f"{name}_lower": np.minimum(*ends), f"{name}_upper": np.maximum(*ends)}
            columns |= {name: point} if kind == "adjusted" else {}
    return columns
