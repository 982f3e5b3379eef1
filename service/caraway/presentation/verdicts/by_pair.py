"""The verdict of a trial with no control. Its words do not depend on the order of the arms in the design."""

from collections.abc import Iterator, Sequence
from itertools import chain

from caraway.design import Design
from caraway.presentation.text import joined
from caraway.presentation.verdicts.phrases import (
    WITHOUT_LOOKS,
    after_crossing,
    at_look,
    finding,
    have,
    look_name,
    pair_name,
    standing,
    without_repeats,
)
from caraway.report.look_schema import Look
from caraway.report.verdict import ArmVerdict, Conclusion, Extreme, TrialVerdict, VerdictBasis

#: More pairs than this are counted, and not named.
MOST_NAMED = 3


def conclusions(verdict: TrialVerdict, design: Design) -> str:
    pairs = sorted(verdict.arms, key=pair_name)
    if verdict.basis is VerdictBasis.LOOKS:
        looks = verdict.series[0].looks
        opening = list(without_repeats(_look_sentences(verdict, pairs, looks, design), looks))
    else:
        opening = list(_without_looks(verdict, pairs, design))
    if verdict.dropped:
        opening.append(f"{have(sorted(verdict.dropped))} been dropped.")
    return " ".join(opening)


def _without_looks(verdict: TrialVerdict, pairs: Sequence[ArmVerdict], design: Design) -> Iterator[str]:
    found = [standing(extreme, design) for extreme in verdict.extremes]
    found += _findings(pairs, verdict, design)
    if not found:
        shown = "yet shown" if verdict.basis is VerdictBasis.ANYTIME_INTERVALS else "shown"
        yield f"{WITHOUT_LOOKS[verdict.basis]} no arm is {shown} to differ from another."
        return
    yield f"{WITHOUT_LOOKS[verdict.basis]} {'; '.join(found)}."
    if rest := _still_open(verdict, pairs):
        yield f"No difference is shown {_between(rest)}."


def _look_sentences(
    verdict: TrialVerdict, pairs: Sequence[ArmVerdict], looks: Sequence[Look], design: Design
) -> Iterator[str]:
    for extreme in verdict.extremes:
        yield from _extreme(extreme, design)
    for look in looks:
        if found := _findings([pair for pair in pairs if pair.look is look], verdict, design):
            yield f"{at_look(look)}, the boundary was crossed: {'; '.join(found)}."
    yield from chain.from_iterable(after_crossing(pair, design) for pair in pairs if not pair.is_confirmed)
    yield from _uncrossed(verdict, _still_open(verdict, pairs), looks[-1], design)


def _extreme(extreme: Extreme, design: Design) -> Iterator[str]:
    if extreme.look is None:
        yield f"Taking the looks together, {standing(extreme, design)}."
        return
    way = "better" if extreme.is_best else "worse"
    yield f"{at_look(extreme.look)}, {standing(extreme, design)}: it was shown to be {way} than every other."
    if extreme.unconfirmed_at:
        yield (
            f"{at_look(extreme.unconfirmed_at)}, that was not repeated. By the plan the finding at look "
            f"{extreme.look.number} stands, but the later data weaken it."
        )
    if extreme.changed_since:
        yield f"This report's data on {extreme.arm} are not those of {look_name(extreme.changed_since)}."


def _findings(pairs: Sequence[ArmVerdict], verdict: TrialVerdict, design: Design) -> list[str]:
    """But for those that go without saying once an arm is the best or the worst."""
    news = [pair for pair in pairs if not any(extreme.implies(pair) for extreme in verdict.extremes)]
    return sorted(finding(pair, design) for pair in news if pair.is_significant)


def _still_open(verdict: TrialVerdict, pairs: Sequence[ArmVerdict]) -> list[ArmVerdict]:
    """A pair with the best or the worst arm in it is settled by that finding."""
    settled = {extreme.arm for extreme in verdict.extremes}
    return [pair for pair in pairs if not pair.is_significant and not pair.pair & settled]


def _between(pairs: Sequence[ArmVerdict]) -> str:
    if len(pairs) > MOST_NAMED:
        return f"in {len(pairs)} other pairs of arms"
    return ", or ".join(f"between {joined(sorted(pair.pair))}" for pair in pairs)


def _uncrossed(verdict: TrialVerdict, pairs: Sequence[ArmVerdict], latest: Look, design: Design) -> Iterator[str]:
    tested = [pair for pair in pairs if pair.conclusion is not Conclusion.UNTESTED]
    has_best = any(extreme.is_best for extreme in verdict.extremes)
    is_every_pair = len(tested) == len(verdict.arms) > 1
    if tested:
        between = "between any two arms" if is_every_pair else _between(tested)
        yield f"{at_look(latest)}, no difference was shown {between}."
    if tested and latest.final:
        yield "That is not proof that those arms are equally good."
    if untested := [pair for pair in pairs if pair.conclusion is Conclusion.UNTESTED]:
        yield f"{at_look(latest)}, no test could be made {_between(untested)}."
    if not (has_best or is_every_pair) and len(design.arms) > 2:
        yield "No arm is shown to be the best."
    if latest.final or not pairs:
        return
    if verdict.is_final:
        yield "The final look has not been taken."
    elif not has_best and any(pair.halt is None for pair in pairs):
        yield "The monitoring plan says to continue."
