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
NEARLY_ALL = 0.9


def _associated(values: Sequence[Hashable], arms: Sequence[str]) -> bool:
    """By Pearson's χ² = Σ (O − E)² / max(E, 1), on (rows − 1)(columns − 1) degrees of freedom.

    O counts the kits, with a row for each value and a column for each arm. E is a row's total times a column's, over
    the number of kits. Rare values share a row, as the approximation fails for them.
    """
    common = {value for value, count in Counter(values).items() if count >= 5}
    pooled = (value if value in common else None for value in values)
    cells = Counter(zip(pooled, arms, strict=True))
    rows = {row for row, _ in cells}
    columns = set(arms)
    if min(len(rows), len(columns)) < 2:
        return False
    counts = np.array([[cells[row, column] for column in columns] for row in rows])
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic = ((counts - expected) ** 2 / np.maximum(expected, 1)).sum()
    degrees_of_freedom = (len(rows) - 1) * (len(columns) - 1)
    return bool(special.chdtrc(degrees_of_freedom, statistic) < LEVEL)


def _in_order(code: str) -> str:
    """So that 9 comes before 10. It is text, as sorting a long list by anything else holds up every other thread."""
    return re.sub(r"0*(\d+)", _with_length_first, code)


def _with_length_first(number: re.Match[str]) -> str:
    digits = number[1]
    return f"\0{len(digits):03}{digits}"


def _arms_by(keys: Sequence[str], arms: Sequence[str]) -> list[str]:
    order = sorted(range(len(keys)), key=keys.__getitem__)
    return [arms[index] for index in order]


def _is_a_sequence(arms: Sequence[str]) -> bool:
    """One arm after another, or the arms in turn.

    In a random order either has chance K! Π nₖ!/n!, for n kits of K arms, of which nₖ are of arm k.
    """
    counts = Counter(arms)
    log_chance = sum(math.lgamma(n + 1) for n in (len(counts), *counts.values())) - math.lgamma(len(arms) + 1)
    changes_of_arm = sum(arm != following for arm, following in pairwise(arms))
    in_runs = changes_of_arm < len(counts)
    a_round_later = arms[len(counts) :]
    in_turn = all(arm == later for arm, later in zip(arms, a_round_later, strict=False))
    return (in_runs or in_turn) and log_chance < math.log(LEVEL_IF_PERFECT)


def _arms_named_in(code: str, arms: set[str]) -> set[str]:
    return {arm for arm in arms if fold(arm) in fold(code)}


def _about_codes(kits: Sequence[Kit]) -> Iterator[str]:
    codes = [kit.code for kit in kits]
    arms = [kit.arm for kit in kits]
    names = set(arms)
    if all(_arms_named_in(kit.code, names) == {kit.arm} for kit in kits):
        yield "they hold the arms' names"
    ordered = _arms_by([_in_order(code) for code in codes], arms)
    if _is_a_sequence(ordered) or any(_associated(ordered[:-lag], ordered[lag:]) for lag in range(1, REACH + 1)):
        yield "in the order of the codes, the arms follow a pattern"
    reversed_codes = [code[::-1] for code in codes]
    if _is_a_sequence(_arms_by(reversed_codes, arms)):
        yield "their endings tell the arm"
    if _associated([len(code) for code in codes], arms):
        yield "their length tells the arm"
    for place in range(REACH):
        for end, texts in (("start", codes), ("end", reversed_codes)):
            characters = [text[place : place + 1] for text in texts]
            if _associated(characters, arms):
                yield f"character {place + 1} from the {end} tells the arm"


def _is_lopsided(arms: Counter[str]) -> bool:
    """Lists follow the allocation's lean, which the usual floors keep short of this."""
    return arms.total() >= 10 and max(arms.values()) >= NEARLY_ALL * arms.total()


def _telling_labels(all_kits: Sequence[Kit], new: Sequence[Kit], columns: Sequence[str]) -> list[str]:
    """The new kits' values in those columns, where all or nearly all kits that have them are of one arm."""
    label_of = attrgetter(*columns)
    arms_by_label = defaultdict[object, Counter[str]](Counter)
    for kit in all_kits:
        arms_by_label[label_of(kit)][kit.arm] += 1
    # With only one lot, its proportions are the trial's own.
    has_several = len(arms_by_label) > 1
    telling = {label for label, arms in arms_by_label.items() if len(arms) == 1 or (has_several and _is_lopsided(arms))}
    given_away = [kit for kit in new if label_of(kit) in telling]
    return sorted({" with ".join(getattr(kit, column) for column in columns) for kit in given_away})


def _is_nearly_one_arm(kits: Sequence[Kit]) -> bool:
    arms = Counter(kit.arm for kit in kits)
    return max(arms.values()) >= NEARLY_ALL * len(kits)


def leaks(listed: Sequence[Kit], new: Sequence[Kit]) -> Iterator[tuple[str, str]]:
    """Each a column and a cause. A site meets all of a trial's kits, so the new ones are judged with the others too."""
    all_kits = [*listed, *new]
    for columns in (("lot",), ("expiry",), ("lot", "expiry")):
        if labels := _telling_labels(all_kits, new, columns):
            yield columns[0], f"gives the arm away, as all or nearly all kits of {listing(labels, 3)} are of one arm"
            return
    lists = [new]
    if listed and _is_nearly_one_arm(new):
        # Such a list must not be told from the earlier ones.
        lists.append(all_kits)
    for kits in lists:
        if cause := next(_about_codes(kits), None):
            yield "code", f"gives the arm away: {cause}. Use random codes, in a list that mixes the arms"
            return
