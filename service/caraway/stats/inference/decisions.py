"""What a look decides of one hypothesis, given its boundaries. `family` finds those."""

from typing import Literal, NamedTuple

import numpy as np

from caraway.stats.linalg import Array

LookDecision = Literal[
    "continue",
    "futile",
    "non_inferior",
    "arm_better",
    "arm_worse",
    "arms_differ",
    "not_significant",
    "not_estimable",
    "retired",
]


class Claim(NamedTuple):
    """What a plan sets out to show."""

    #: 1 if larger responses are better, and −1 if smaller ones are.
    direction: int
    sides: int
    non_inferiority: bool


class Decided(NamedTuple):
    #: Whether z is at or past an efficacy boundary. Futility is not a crossing.
    crossed: Array
    #: Each a `LookDecision`.
    decision: Array


@np.errstate(all="ignore")
def decide(
    claim: Claim, z: Array, estimate: Array, efficacy: Array | float, futility: Array | float, final: Array | bool
) -> Decided:
    """For any number of trials, looks and arms: the arguments are broadcast together.

    `z` and `estimate` are positive where the arm's responses are the larger. The boundaries are on the scale where
    larger is better. docs/how-to/monitoring.md says what each decision means.
    """
    benefit = claim.direction * z
    crossed = (benefit if claim.sides == 1 else np.abs(z)) >= efficacy
    in_order: dict[LookDecision, Array | bool] = {
        "not_estimable": ~np.isfinite(z),
        "non_inferior": crossed & claim.non_inferiority,
        # The score's sign can mislead under an interaction, and the log-rank test's where survival curves cross.
        "arms_differ": crossed & (z * estimate < 0),
        "arm_better": crossed & (benefit > 0),
        "arm_worse": crossed,
        "not_significant": final,
        "futile": benefit <= futility,
    }
    return Decided(crossed, np.select(list(in_order.values()), list(in_order), "continue"))


def can_be_taken(z: Array) -> Array:
    """Whether there is anything to decide, for z (…, hypotheses). If not, no look is taken and no alpha is spent."""
    return np.asarray(np.isfinite(z).any(axis=-1))
