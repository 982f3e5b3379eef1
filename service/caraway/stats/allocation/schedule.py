"""When a trial starts to adapt, and when its allocation takes a new fit.

The `Randomiser` follows this for a batch of trials, with arrays, and the ledger for one, with plain numbers: arrays
would be most of a load's time. So the arithmetic here is only what means the same for both.
"""

from collections.abc import Container, Iterable, Sequence
from typing import Any, TypeVar

from caraway.stats.linalg import Array

#: An arm's name, or its number.
Arm = TypeVar("Arm", str, int)
#: For one trial, or (B,) for a batch.
Responses = TypeVar("Responses", int, Array)


def awaited_arms(open_arms: Sequence[Arm], first_arms: Container[Arm]) -> list[Arm]:
    """Those whose responses end the burn-in: the open arms that the trial began with, or if none is left, all."""
    return [arm for arm in open_arms if arm in first_arms] or list(open_arms)


def burn_in_is_over(responded: Iterable[Responses], burn_in: int) -> Any:
    """Whether each awaited arm has its responses. `responded` holds their counts, arm by arm."""
    over: Any = True
    for count in responded:
        over &= count >= burn_in
    return over


def count_down(wait: Responses, responses: Responses | int, update_every: int) -> tuple[Any, Responses]:
    """Whether a new fit is due after so many more responses, and how many to wait for from now on.

    A fit is due when the wait runs out. It then starts again at `update_every`, and a surplus is not carried over.
    """
    left = wait - responses
    due = left <= 0
    return due, left + due * (update_every - left)
