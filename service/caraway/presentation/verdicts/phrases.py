"""The phrases that every kind of verdict uses."""

from collections.abc import Iterable, Iterator, Sequence

from caraway.design import Design
from caraway.presentation.monitoring import margin_text
from caraway.presentation.text import joined, percent
from caraway.presentation.times import up_to
from caraway.report.look_schema import Look
from caraway.report.verdict import ArmVerdict, Conclusion, Extreme, VerdictBasis

FINDINGS = {
    Conclusion.BETTER: "{arm} is better than {versus}",
    Conclusion.WORSE: "{arm} is worse than {versus}",
    Conclusion.DIFFERS: "{arm} differs from {versus}, though not in one direction throughout",
    Conclusion.NON_INFERIOR: "{arm} is non-inferior to {versus}",
}
#: How a verdict opens that rests on no look. Its findings follow.
WITHOUT_LOOKS = {
    VerdictBasis.ANYTIME_INTERVALS: (
        "No looks are planned. By the any-time intervals, which hold however often the report is read,"
    ),
    VerdictBasis.SINGLE_TEST: (
        "No looks were planned. Tested once, which is valid if the results did not prompt the closing,"
    ),
}


def finding(verdict: ArmVerdict, design: Design) -> str:
    """Of a significant result."""
    reach = up_to(verdict.holds_to, design.response)
    if not design.has_control or verdict.versus != design.arms[0]:
        return _between_equals(verdict) + reach
    margin = f", within a margin of {margin_text(design)}" if design.monitoring.margin else ""
    return FINDINGS[verdict.conclusion].format(arm=verdict.arm, versus=verdict.versus) + reach + margin


def standing(extreme: Extreme, design: Design) -> str:
    rank = "best" if extreme.is_best else "worst"
    return f"{extreme.arm} is the {rank} of the {len(design.arms)} arms{up_to(extreme.holds_to, design.response)}"


def _between_equals(verdict: ArmVerdict) -> str:
    """The same words, whichever of the two the design lists first."""
    if order := verdict.better_and_worse:
        return " is better than ".join(order)
    return f"{joined(sorted(verdict.pair))} differ, though not in one direction throughout"


def findings(arms: Iterable[ArmVerdict], design: Design) -> str:
    """Of those whose results are significant. Empty if there is none."""
    return "; ".join(finding(verdict, design) for verdict in arms if verdict.is_significant)


def subject(verdict: ArmVerdict, design: Design) -> str:
    """The hypothesis, as far as its patients need not be said."""
    return verdict.arm if design.has_control else pair_name(verdict)


def pair_name(verdict: ArmVerdict) -> str:
    return " against ".join(sorted(verdict.pair))


def aim(arms: str, design: Design) -> str:
    control = design.arms[0]
    if design.monitoring.margin:
        return f"non-inferiority of {arms} to {control}"
    if design.monitoring.sides == 1:
        return f"a benefit of {arms} over {control}"
    return f"that {arms} differs from {control}"


def named(arms: Sequence[ArmVerdict], conclusion: Conclusion) -> list[str]:
    return [verdict.arm for verdict in arms if verdict.conclusion is conclusion]


def are(arms: Sequence[str]) -> str:
    return f"{joined(arms)} {'are' if len(arms) > 1 else 'is'}"


def have(arms: Sequence[str]) -> str:
    return f"{joined(arms)} {'have' if len(arms) > 1 else 'has'}"


def look_name(look: Look) -> str:
    name = "the final look" if look.final else f"look {look.number}"
    return f"{name} for {look.arm}" if look.arm else name


def at_look(look: Look) -> str:
    return f"At {look_name(look)}, with {percent(look.information_fraction, 0)} of the information"


def without_repeats(sentences: Iterable[str], looks: Sequence[Look]) -> Iterator[str]:
    """A look is described once for all the sentences in a row that are about it."""
    previous = None
    for sentence in sentences:
        opening = next((at_look(look) for look in looks if sentence.startswith(at_look(look))), None)
        yield sentence.replace(opening, "At that look", 1) if opening and opening == previous else sentence
        previous = opening


def after_crossing(verdict: ArmVerdict, design: Design) -> Iterator[str]:
    """What the looks after its first crossing found."""
    first = verdict.look
    later = verdict.later_look
    if first is None or later is None:
        return
    name = subject(verdict, design)
    if verdict.conflicts:
        yield (
            f"But a later look crossed the opposite boundary for {name}, so its results conflict. By the "
            f"plan the crossing at look {first.number} stands, but it should not be relied on."
        )
    elif verdict.is_confirmed:
        yield f"{at_look(later)}, the finding for {name} was the same."
    else:
        yield (
            f"{at_look(later)}, that finding for {name} was not repeated. By the plan the crossing at look "
            f"{first.number} stands, but the later data weaken it."
        )


def harm(arms: Sequence[ArmVerdict]) -> Iterator[str]:
    if arms:
        yield (
            "The plan is one-sided and has no boundary for harm, but the data point to harm from "
            f"{joined([verdict.arm for verdict in arms])}: see the estimates below."
        )


def among_the_rest(pairs: Sequence[ArmVerdict], design: Design) -> Iterator[str]:
    """Of the other arms, once the control has been dropped."""
    if not pairs:
        return
    shown = findings(pairs, design)
    if not shown:
        shown = f"{joined(sorted(pairs[0].pair))} are not" if len(pairs) == 1 else "no two of them are"
        shown += " shown to differ"
    elif not all(verdict.is_significant for verdict in pairs):
        shown += "; the other pairs are undecided"
    yield f"The other arms are compared with each other, outside the plan. By the any-time intervals, {shown}."
