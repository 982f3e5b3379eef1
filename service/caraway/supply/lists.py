"""Whether a kit list gives the arms away, to someone who sees only codes, lots and expiry dates."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from operator import attrgetter

import numpy as np
from scipy import special

from caraway.design.fields import fold, listing
from caraway.ledger.parts.kits import Kit

#: For each of some fifty tests of association, so that a random list is hardly ever refused.
LEVEL = 1e-6
#: For a pattern that is perfect. A short list can show one by chance, and needs new codes all the same.
LEVEL_IF_PERFECT = 0.005
#: How many places along the list a pattern is looked for, and how many characters from each end of a code.
REACH = 8


def _associated(values: Sequence[Hashable], arms: Sequence[str]) -> bool:
    """By Pearson's χ². Rare values are pooled, as its approximation fails for them."""
    common = {value for value, count in Counter(values).items() if count >= 5}
    cells = Counter(zip((value if value in common else None for value in values), arms, strict=True))
    rows = {row for row, _ in cells}
    columns = set(arms)
    if min(len(rows), len(columns)) < 2:
        return False
    counts = np.array([[cells[row, column] for column in columns] for row in rows])
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic = ((counts - expected) ** 2 / np.maximum(expected, 1)).sum()
    return bool(special.chdtrc((len(rows) - 1) * (len(columns) - 1), statistic) < LEVEL)


def _in_order(code: str) -> str:
    """So that 9 comes before 10. It is text, as sorting a long list by anything else holds up every other thread."""
    return re.sub(r"0*(\d+)", lambda number: f"\0{len(number[1]):03}{number[1]}", code)


def _arms_by(keys: Sequence[str], arms: Sequence[str]) -> list[str]:
    return [arms[index] for index in sorted(range(len(keys)), key=keys.__getitem__)]


def _is_a_sequence(arms: Sequence[str]) -> bool:
    """One arm after another, or the arms in turn. In a random order either has chance K! Π nₖ!/n!."""
    counts = Counter(arms)
    log_chance = sum(math.lgamma(n + 1) for n in (len(counts), *counts.values())) - math.lgamma(len(arms) + 1)
    in_runs = sum(a != b for a, b in pairwise(arms)) < len(counts)
    in_turn = all(a == b for a, b in zip(arms, arms[len(counts) :], strict=False))
    return (in_runs or in_turn) and log_chance < math.log(LEVEL_IF_PERFECT)


def _about_codes(kits: Sequence[Kit]) -> Iterator[str]:
    codes = [kit.code for kit in kits]
    arms = [kit.arm for kit in kits]
    names = set(arms)
    if all({name for name in names if fold(name) in fold(kit.code)} == {kit.arm} for kit in kits):
        yield "they hold the arms' names"
    ordered = _arms_by([_in_order(code) for code in codes], arms)
    if _is_a_sequence(ordered) or any(_associated(ordered[:-lag], ordered[lag:]) for lag in range(1, REACH + 1)):
        yield "in the order of the codes, the arms follow a pattern"
    if _is_a_sequence(_arms_by([code[::-1] for code in codes], arms)):
        yield "their endings tell the arm"
    if _associated([len(code) for code in codes], arms):
        yield "their length tells the arm"
    for place in range(REACH):
        for side, end in ((1, "start"), (-1, "end")):
            if _associated([code[::side][place : place + 1] for code in codes], arms):
                yield f"character {place + 1} from the {end} tells the arm"


def _is_lopsided(arms: Counter[str]) -> bool:
    """Lists follow the allocation's lean, which the usual floors keep short of this."""
    return arms.total() >= 10 and max(arms.values()) >= 0.9 * arms.total()


def leaks(known: Sequence[Kit], new: Sequence[Kit]) -> Iterator[tuple[str, str]]:
    """Each a column and a cause. A site meets all of a trial's kits, so the new ones are judged with the others too."""
    everything = [*known, *new]
    for columns in (("lot",), ("expiry",), ("lot", "expiry")):
        arms = defaultdict[object, Counter[str]](Counter)
        label = attrgetter(*columns)
        for kit in everything:
            arms[label(kit)][kit.arm] += 1
        # With only one lot, its proportions are the trial's own.
        telling = {each for each, own in arms.items() if len(own) == 1 or (len(arms) > 1 and _is_lopsided(own))}
        if shown := sorted(
            {" with ".join(getattr(kit, name) for name in columns) for kit in new if label(kit) in telling}
        ):
            yield columns[0], f"gives the arm away, as all or nearly all kits of {listing(shown, 3)} are of one arm"
            return
    # A list that is nearly all one arm must not be told from the earlier ones.
    lists = [
        new,
        *([everything] if known and max(Counter(kit.arm for kit in new).values()) >= 0.9 * len(new) else []),
    ]
    if cause := next((cause for kits in lists for cause in _about_codes(kits)), None):
        yield "code", f"gives the arm away: {cause}. Use random codes, in a list that mixes the arms"
