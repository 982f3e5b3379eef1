"""Whether taking some kits out of use would show their arm to those who see only which kits go."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

from caraway.ledger.parts.kits import Ending, Kit

#: What supply decides on. Damage and loss befall a kit whatever its arm.
BY_DECISION = {"recalled", "returned"}
#: A choice of kits that is less likely than this, were it blind to their arms, is taken to follow them.
LEVEL = 0.02


def singles_out_arms(seen: Sequence[Kit], marked: Collection[Kit], status: Ending, dropped: Collection[str]) -> bool:
    """`seen` are all the kits that have left the depot, and `marked` those of them that are to go now.

    Those that supply has taken out of use before count too, as a recall can be made in parts.
    """
    codes = {kit.code for kit in marked}
    going = [kit for kit in seen if kit.code in codes or BY_DECISION.intersection(kit.endings)]
    staying = [kit for kit in seen if kit.code not in codes and not kit.endings]
    if len(marked) > 1 and all(kit.arm in dropped for kit in marked):
        return True
    # A few kits of one arm are soon damaged or lost by chance, and must not stay in use meanwhile.
    fewest = 2 if status in BY_DECISION else 4
    return _spares_an_arm(marked, going, staying) or _empties_an_arm(marked, going, staying, fewest)


def _spares_an_arm(marked: Collection[Kit], going: Sequence[Kit], staying: Sequence[Kit]) -> bool:
    """Whether some arm is all but left out of the kits that go, by more than chance would explain."""
    for chosen in (marked, going):
        taken = Counter(kit.arm for kit in chosen)
        everything = taken + Counter(kit.arm for kit in staying)
        for arm, count in everything.items():
            expected = len(chosen) * count / everything.total()
            is_spared = taken[arm] <= expected / 10 and any(kit.arm != arm for kit in marked)
            if is_spared and _chance_of_at_most(taken[arm], count, len(chosen), everything.total()) < LEVEL:
                return True
    return False


def _chance_of_at_most(most: int, of_arm: int, drawn: int, total: int) -> float:
    """The hypergeometric distribution function. scipy.stats has it, but takes seconds to import.

    It is the sum over k ≤ most of C(of_arm, k) C(total − of_arm, drawn − k) / C(total, drawn).
    """

    def log_ways(n: int, k: int) -> float:
        return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)

    least = max(0, drawn - (total - of_arm))
    return sum(
        math.exp(log_ways(of_arm, count) + log_ways(total - of_arm, drawn - count) - log_ways(total, drawn))
        for count in range(least, most + 1)
    )


def _empties_an_arm(marked: Collection[Kit], going: Sequence[Kit], staying: Sequence[Kit], fewest: int) -> bool:
    """Whether some site's shelf loses all of one arm, of which it had at least the `fewest`, and nothing of another."""
    lost: dict[str | None, Counter[str]] = defaultdict(Counter)
    left: dict[str | None, set[str]] = defaultdict(set)
    for kit in going:
        lost[kit.site][kit.arm] += 1
    for kit in staying:
        if not kit.patient:
            left[kit.site].add(kit.arm)
    for kit in marked:
        if kit.patient:
            continue
        is_emptied = lost[kit.site][kit.arm] >= fewest and kit.arm not in left[kit.site]
        untouched_arms = left[kit.site] - lost[kit.site].keys()
        if is_emptied and untouched_arms:
            return True
    return False
