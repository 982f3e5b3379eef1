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
    columns = [list(design.factors).index(name) for name in names]
    codes = levels.T[columns]
    codes = np.ascontiguousarray(codes, np.min_scalar_type(codes.max()))  # NumPy sorts small integers in linear time
    order = np.lexsort(codes[::-1])
    ends_a_cell = np.diff(codes.take(order, axis=1)).any(axis=0)
    strata = []
    for members in np.split(order, np.flatnonzero(ends_a_cell) + 1):
        cell_codes = zip(names, codes[:, members[0]], strict=True)
        cell_levels = {name: design.factors[name][code] for name, code in cell_codes}
        strata.append((cell_levels, members))
    return strata


def largest(strata: list[Cell], sizes: Sequence[float]) -> list[Cell]:
    """At most MOST_STRATA of them, in their order."""
    largest_first = np.argsort(np.negative(sizes), kind="stable")
    return [strata[index] for index in sorted(largest_first[:MOST_STRATA])]
