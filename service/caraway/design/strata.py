"""Cells of a design's factors."""

from collections.abc import Sequence

import numpy as np

from caraway.design.fields import fold, listing
from caraway.design.trial import Design
from caraway.errors import Invalid
from caraway.stats.linalg import Array

MOST_STRATA = 100

#: A cell's level of each factor, and the indices of its patients.
Cell = tuple[dict[str, str], Array]


def cells(design: Design, levels: Array, by: Sequence[str] | None) -> list[Cell]:
    """The cells that occur in `levels` (n, F), in the order of their levels. By default, of all but the site."""
    factors = {fold(name): name for name in design.factors}
    asked = [name for name in design.factors if name != "site"] if by is None else by
    if any(fold(name) not in factors for name in asked):
        allowed = listing(design.factors) or "none"
        raise Invalid.field("by", f"must list categorical covariates or site; this design has: {allowed}")
    names = list(dict.fromkeys(factors[fold(name)] for name in asked))
    if not names or not len(levels):
        return []
    codes = levels.T[[list(design.factors).index(name) for name in names]]
    codes = np.ascontiguousarray(codes, np.min_scalar_type(codes.max()))  # NumPy sorts small integers in linear time
    order = np.lexsort(codes[::-1])
    groups = np.split(order, np.flatnonzero(np.diff(codes.take(order, axis=1)).any(axis=0)) + 1)
    return [
        ({name: design.factors[name][code] for name, code in zip(names, codes[:, members[0]], strict=True)}, members)
        for members in groups
    ]


def largest(strata: list[Cell], sizes: Sequence[float]) -> list[Cell]:
    """At most MOST_STRATA of them, in their order."""
    return [strata[index] for index in sorted(np.argsort(np.negative(sizes), kind="stable")[:MOST_STRATA])]
