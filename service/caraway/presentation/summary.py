"""A report's opening sentences. The first gives the verdict, and no other says which arm is better."""

from collections.abc import Iterator, Sequence

from caraway.presentation.monitoring import direction, margin_text
from caraway.presentation.text import Json, Scale, interval, level, number, p_statement, percent, two_sided_alpha

#: In each of the two arms. With 3 of 3 against 0 of 3, p is 0.014, where Fisher's exact test gives 0.1.
FEWEST_FOR_A_VERDICT = 10


def heading(report: Json) -> str:
    return "Final report" if report["status"] == "closed" else "Interim report"


def sentences(report: Json, design: Json, looks: Sequence[Json]) -> Iterator[str]:
    if looks and not looks[-1]["comparisons"]:
        yield "This plan treats the control differently, so what its looks found is only in the uncoded report."
    elif report["responded"]:
        plans = (
            [look for look in looks if look.get("arm") == arm]
            for arm in dict.fromkeys(look.get("arm") for look in looks)
        )
        yield " ".join(_plans_verdict(report, design, each) for each in plans) or _verdict_without_looks(report, design)
    if departing := [str(look["number"]) for look in looks if look.get("deviation")]:
        which = f"Looks {', '.join(departing)}" if departing[1:] else f"Look {departing[0]}"
        yield f"{which} departed from the monitoring plan, so the verdict may not keep its error rate."
    yield from _adjusted(report, design, looks)
    events = sum(arm["events"] for arm in report["arms"]) if _is_censored(report) else None
    yield (
        f"Of {report['enrolled']:,} patients enrolled, {report['responded']:,} have a response"
        + ("." if events is None else f", and {events:,.0f} have had {_event(design)}.")
        + (f" The trial was closed on {report['closed_at'][:10]}." if report.get("closed_at") else "")
    )
    # Beside a plan's verdict, the any-time interval would be a second one.
    anytime = not (looks or _has_plan(report, design) or report["status"] == "closed")
    for comparison in report["comparisons"]:
        if findings := list(_findings(report, design, comparison, anytime)):
            yield " ".join(findings)
    yield from _heterogeneity(report, design)
    if (target := report["allocation"]["target"]) and report["enrolled"] and report["status"] != "closed":
        shares = ", ".join(f"{percent(share, 0)} {arm}" for share, arm in zip(target, design["arms"], strict=True))
        yield f"For patients like those enrolled, the rule now aims at {shares}."


def _event(design: Json) -> str:
    labels = design["response"].get("labels")
    return "the event" + (f" ({labels['1']})" if labels else "")


def _is_censored(report: Json) -> bool:
    return bool(report["measure"] == "mean time")


def _has_plan(report: Json, design: Json) -> bool:
    plan = design["monitoring"]
    return bool(plan.get("margin") or (plan.get("max_events") if _is_censored(report) else design["max_patients"]))


def _at(look: Json) -> str:
    name = "the final look" if look["final"] else f"look {look['number']}"
    name += f" for {look.get('arm')}" if look.get("arm") else ""
    return f"At {name}, with {percent(look['information_fraction'], 0)} of the information"


def _plans_verdict(report: Json, design: Json, looks: Sequence[Json]) -> str:
    """An arm's first crossing stands, whatever a later look finds."""
    findings = {"arm_better": "is better than", "arm_worse": "is worse than", "arms_differ": "differs from"}
    findings["non_inferior"] = "is non-inferior to"
    margin = design["monitoring"].get("margin")
    said = []
    decided = set()
    last = looks[-1]
    for look in looks:
        if crossed := [each for each in look["comparisons"] if each["crossed"] and each["arm"] not in decided]:
            decided |= {each["arm"] for each in crossed}
            found = (
                f"{each['arm']} {findings[each['decision']]} {each['versus']}"
                + (", though not in one direction throughout" if each["decision"] == "arms_differ" else "")
                + (f", within a margin of {margin_text(design)}" if margin else "")
                for each in crossed
            )
            said.append(f"{_at(look)}, the boundary was crossed: {'; '.join(found)}.")
    verdicts = {(each["arm"], each["decision"]) for look in looks for each in look["comparisons"]}
    for arm in design["arms"][1:]:
        if {(arm, "arm_better"), (arm, "arm_worse")} <= verdicts:
            said.append(f"But a later look crossed the opposite boundary for {arm}, so its results conflict.")
    if futile := [
        each["arm"] for each in last["comparisons"] if each["decision"] == "futile" and each["arm"] not in decided
    ]:
        decided |= set(futile)
        said.append(
            f"{_at(last)}, the futility boundary was crossed for {', '.join(futile)}, so the plan advises giving "
            f"{'them' if futile[1:] else 'it'} up. That advice does not bind."
        )
    if left := [each["arm"] for each in last["comparisons"] if each["arm"] not in decided]:
        which = f" for {', '.join(left)}" if decided or ("added_arms" in design and not last.get("arm")) else ""
        if last["final"]:
            aim = "benefit" if design["monitoring"].get("sides") == 1 else "a difference from control"
            advice = f"so the trial does not show {'non-inferiority' if margin else aim}" + (
                " there" if decided else ""
            )
        elif report["status"] == "closed":
            advice = "and the final look has not been taken"
        else:
            advice = "so the monitoring plan says to continue"
        said.append(f"{_at(last)}, no boundary was crossed{which}, {advice}.")
    return " ".join(said)


def _added_alphas(design: Json) -> dict[str, float]:
    return {arm["name"]: arm["alpha"] for arm in design.get("added_arms", ())}


def _adjusted(report: Json, design: Json, looks: Sequence[Json]) -> Iterator[str]:
    """Only where it differs from the plain estimate, which takes an earlier look."""
    scale = Scale.of(design)
    said = set()
    for look, each in ((taken, row) for taken in looks for row in taken["comparisons"]):
        if each.get("overall_p_value") is None or each["arm"] in said:
            continue
        said.add(each["arm"])
        p = f"{'one' if design['monitoring'].get('sides') == 1 else 'two'}-sided {p_statement(each['overall_p_value'])}"
        if each.get("adjusted_hazard_ratio") is not None:
            value = f"hazard ratio is {number(each['adjusted_hazard_ratio'])}"
            ends = interval(each, "adjusted_hazard_ratio_")
        else:
            value = f"difference is {scale.difference(each['adjusted_estimate'])}{scale.unit}"
            ends = scale.interval(each, "adjusted_")
        whole = design["monitoring"]["alpha"]
        if (alpha := _added_alphas(design).get(each["arm"], whole / len(look["comparisons"]))) != whole:
            p += f", to be held against {alpha:.3g}"
        ends = f"{100 * (1 - two_sided_alpha(design) * alpha / whole):.4g}% interval {ends}"
        if any(other["number"] < look["number"] and other.get("arm") == look.get("arm") for other in looks):
            yield f"Adjusted for stopping at look {look['number']}, {each['arm']}'s {value} ({ends}; {p})."


def _verdict_without_looks(report: Json, design: Json) -> str:
    closed = report["status"] == "closed"
    if _has_plan(report, design):
        then = "The final look can still be taken." if closed else "Until one is, the figures below decide nothing."
        return f"No planned look has been taken, so the monitoring plan has no verdict. {then}"
    control, *others = (arm["responded"] for arm in report["arms"])
    if closed and min(control, max(others)) < FEWEST_FOR_A_VERDICT:
        return (
            "No looks were planned, and there are too few responses for a test to be trusted, so there is no verdict."
        )
    findings = (
        _finding(report, design, each, arm) for each, arm in zip(report["comparisons"], report["arms"][1:], strict=True)
    )
    found = "; ".join(filter(None, findings))
    if closed:
        basis = "No looks were planned. Tested once, which is valid if the results did not prompt the closing"
    else:
        basis = "No looks are planned. By the any-time intervals, which hold however often the report is read"
    return f"{basis}, {found or ('no arm is shown' if closed else 'no arm is yet shown') + ' to differ from control'}."


def _finding(report: Json, design: Json, comparison: Json, arm: Json) -> str | None:
    z, lower, upper = (comparison[key] for key in ("z", "anytime_lower", "anytime_upper"))
    if report["status"] != "closed":
        sign = 0 if lower is None else (lower > 0) - (upper < 0)
    elif z is None or arm["responded"] < FEWEST_FOR_A_VERDICT:
        sign = 0
    else:
        whole = design["monitoring"]["alpha"]
        own = _added_alphas(design).get(comparison["arm"], whole)
        sign = z * (comparison["adjusted_p_value"] <= two_sided_alpha(design) * (own / whole))
    if sign and (z or 0) * (comparison["estimate"] or 0) < 0:
        return f"{comparison['arm']} differs from {comparison['versus']}, though not in one direction throughout"
    better = sign * direction(design) > 0
    return f"{comparison['arm']} is {'better' if better else 'worse'} than {comparison['versus']}" if sign else None


def _bracketed(*details: str) -> str:
    return f" ({'; '.join(filter(None, details))})" if any(details) else ""


def _findings(report: Json, design: Json, comparison: Json, anytime: bool) -> Iterator[str]:
    arm = comparison["arm"]
    control = comparison["versus"]
    scale = Scale.of(design)
    test = "adjusted log-rank " * _is_censored(report)
    added = _added_alphas(design)
    several = " after Holm" if len(report["comparisons"]) - len(added) > 1 else ""
    if arm in added:
        several = (
            f", to be held against its own {two_sided_alpha(design) * added[arm] / design['monitoring']['alpha']:.3g}"
        )
    p = "" if comparison["z"] is None else f"nominal {test}{p_statement(comparison['adjusted_p_value'])}{several}"
    p += " against no difference" if p and design["monitoring"].get("margin") else ""
    subject = f"The {scale.name}"
    event = _event(design)
    if _is_censored(report):
        if comparison["hazard_ratio"] is not None:
            details = _bracketed(f"{level(design)} interval {interval(comparison, 'hazard_ratio_')}", p)
            yield f"The hazard ratio of {arm} to {control} is {number(comparison['hazard_ratio'])}{details}."
        elif p:
            yield f"The hazard ratio of {arm} to {control} cannot be estimated{_bracketed(p)}."
        until = (
            f"{number(comparison['horizon'])}{scale.unit}" if scale.unit else f"time {number(comparison['horizon'])}"
        )
        subject = f"Up to {until}, the mean time without {event}"
        p = ""
    if comparison["estimate"] is not None:
        nominal = f"{level(design)} interval {scale.interval(comparison)}" if comparison["lower"] is not None else ""
        anytime &= comparison["anytime_lower"] is not None
        details = _bracketed(nominal, p, f"any-time interval {scale.interval(comparison, 'anytime_')}" * anytime)
        yield (
            f"{subject} is {scale.mean(comparison['mean'])} on {arm} and {scale.mean(comparison['control_mean'])} on "
            f"{control}, a difference of {scale.difference(comparison['estimate'])}{scale.unit}{details}."
        )
    if (win := comparison.get("win_probability")) is not None:
        ends = f"{level(design)} interval {interval(comparison, 'win_probability_', percent)}"
        yield (
            f"A patient on {arm} does better than one on {control} with probability {percent(win)}, counting ties "
            f"as half{_bracketed(ends * (comparison['win_probability_lower'] is not None))}."
        )


def _heterogeneity(report: Json, design: Json) -> Iterator[str]:
    tested = {each["arm"]: p for each in report["comparisons"] if (p := each["heterogeneity_p_value"]) is not None}
    if not tested:
        return
    arm = min(tested, key=tested.__getitem__)
    several = len(tested) > 1
    p = min(1.0, tested[arm] * len(tested))
    found = p <= two_sided_alpha(design)
    what = "effect" if _is_censored(report) else f"difference in {Scale.of(design).short}"
    null = "one difference in log-rank scores" if _is_censored(report) else "one difference"
    yield (
        f"There is {'some' if found else 'no clear'} evidence that the {what}{f' for {arm}' * (several and found)} "
        f"depends on the covariates ({p_statement(p)}{' after Holm' * several}, against {null} for all patients)."
    )
