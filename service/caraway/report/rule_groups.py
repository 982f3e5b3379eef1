"""A rule that chooses each patient's arm, told as a few groups of patients."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from caraway.design import Design
from caraway.design.covariates import Categorical, Continuous
from caraway.report.schema import CovariateRange, RuleGroup
from caraway.stats.linalg import Array

#: A group is split at most so many times over, and only if that describes this share of all patients better.
MOST_SPLITS = 2
LEAST_IMPROVEMENT = 0.02

Where = dict[str, list[str] | CovariateRange]


class Split(NamedTuple):
    #: How many patients would get the arm that most of their part does.
    agreeing: float
    covariate: str
    #: Each part's condition, and a mask of its patients.
    parts: list[tuple[list[str] | CovariateRange, Array]]


def rule_groups(design: Design, x: Array, levels: Array, choice: Array) -> list[RuleGroup]:
    """The leaves of a small greedy tree, for patients with terms (n, d), levels (n, F) and chosen arms (K, n)."""
    codes, _ = design.disassemble(x, levels)
    steering = [
        (covariate, code)
        for covariate, code in zip(design.covariates, codes, strict=True)
        if covariate.steers is not False
    ]
    least_improvement = LEAST_IMPROVEMENT * len(x)

    def describe(members: Array, where: Where, splits_left: int) -> Iterator[RuleGroup]:
        chosen = choice.take(members, axis=1)
        counts = chosen.sum(axis=1)
        if splits_left and len(members) - counts.max() >= least_improvement:
            splits = [_split(covariate, code[members], chosen) for covariate, code in steering]
            best = max(splits, key=lambda split: split.agreeing)
            if best.agreeing - counts.max() >= least_improvement:
                for condition, inside in best.parts:
                    narrowed = {**where, best.covariate: _both(where.get(best.covariate), condition)}
                    yield from describe(members[inside], narrowed, splits_left - 1)
                return
        yield RuleGroup.of(where=where, patients=len(members), shares=counts / len(members))

    return list(describe(np.arange(len(x)), {}, MOST_SPLITS))


def _split(covariate: Categorical | Continuous, codes: Array, choice: Array) -> Split:
    if isinstance(covariate, Categorical):
        return _by_level(covariate, codes, choice)
    return _at_a_cut(covariate, codes, choice)


def _counts(bins: Array, choice: Array) -> Array:
    """Of each arm in each bin, (K, bins)."""
    return np.stack([np.bincount(bins, chosen) for chosen in choice])


def _by_level(covariate: Categorical, codes: Array, choice: Array) -> Split:
    """Levels go together if most of their patients would get the same arm."""
    counts = _counts(codes, choice)
    favoured = counts.argmax(axis=0)
    levels_by_arm: dict[int, list[int]] = {}
    for level in np.flatnonzero(counts.any(axis=0)).tolist():
        levels_by_arm.setdefault(favoured[level], []).append(level)
    split = Split(counts.max(axis=0).sum(), covariate.name, [])
    arm_of_patient = favoured[codes]
    for arm, levels in levels_by_arm.items():
        split.parts.append(([covariate.levels[level] for level in levels], arm_of_patient == arm))
    return split


def _at_a_cut(covariate: Continuous, values: Array, choice: Array) -> Split:
    """At a round number: a multiple of the power of ten that lies between a thirtieth and a third of the SD."""
    spread = values.std()
    if not 1e-9 * np.abs(values).max() < spread < math.inf:
        return Split(0.0, covariate.name, [])
    decimals = -math.floor(math.log10(spread / 3))
    # Undoing the centring can leave a value just under the round number that it was.
    steps = np.floor(values * 10.0**decimals + 1e-6)
    bins = (steps - steps.min()).astype(int)
    up_to = _counts(bins, choice).cumsum(axis=1)
    below = up_to[:, :-1]
    agreeing = below.max(axis=0) + (up_to[:, -1:] - below).max(axis=0)
    equally_good = np.flatnonzero(agreeing == agreeing.max())
    last_below = equally_good[len(equally_good) // 2]
    cut = round(float(steps.min() + last_below + 1) / 10.0**decimals, decimals)
    lower_part = (CovariateRange.of(below=cut), bins <= last_below)
    upper_part = (CovariateRange.of(at_least=cut), bins > last_below)
    return Split(agreeing.max(), covariate.name, [lower_part, upper_part])


def _both(earlier: list[str] | CovariateRange | None, later: list[str] | CovariateRange) -> list[str] | CovariateRange:
    """Two conditions on one covariate, of which the later is the narrower at the end that it names."""
    if isinstance(earlier, CovariateRange) and isinstance(later, CovariateRange):
        return earlier.model_copy(update=later.model_dump(exclude_none=True))
    return later
