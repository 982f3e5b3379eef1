"""Subgroups that a protocol fixes in advance, and what a committee has closed in them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Discriminator, Field, Tag

from caraway.design.covariates import Categorical, Continuous
from caraway.design.fields import Key, Level, Strict, absent, fold, listing, nested
from caraway.stats.cohort import NO_SUBGROUP
from caraway.stats.linalg import Array

MAX_SUBGROUPS = 12
#: By so much may shares miss 1, as three of 0.33 do.
ROUNDING = 0.0101

Share = Annotated[float, Field(ge=0.001, le=1)]


class Range(Strict):
    model_config = ConfigDict(serialize_by_alias=True)

    lowest: float | None = Field(None, alias="from", exclude_if=absent)
    """The least value that is in the subgroup."""
    below: float | None = Field(None, exclude_if=absent)
    """The least value that is above it."""

    @property
    def ends(self) -> tuple[float, float]:
        low = -math.inf if self.lowest is None else self.lowest
        high = math.inf if self.below is None else self.below
        return low, high


def _kind_of_condition(value: Any) -> str | None:
    if isinstance(value, list):
        return "<levels>"
    return "<range>" if isinstance(value, dict | Range) else None


Condition = Annotated[
    Annotated[list[Level], Field(max_length=64), Tag("<levels>")] | Annotated[Range, Tag("<range>")],
    Discriminator(
        _kind_of_condition,
        custom_error_type="unknown_kind",
        custom_error_message='must be a list of levels, or a range such as {"from": 65, "below": 80}',
    ),
]


class Subgroup(Strict):
    name: Level
    """What reports and amendments call it."""
    where: Annotated[dict[Key, Condition], Field(max_length=64)]
    """By covariate: a list of levels, or a range with `from`, `below` or both. A member meets every condition."""
    share: Share | None = Field(None, exclude_if=absent)
    """Its planned share of the patients, against which its looks are measured. Default: an equal part of what is left,
    with one part for any patients in no subgroup."""
    weight: Share | None = Field(None, exclude_if=absent)
    """Its share of alpha. Default: an equal part of what is left, with one part for any test in everyone."""


class Partition:
    """A design's subgroups, checked against its covariates. Some patients may be in none."""

    def __init__(
        self, subgroups: Sequence[Subgroup], covariates: Sequence[Continuous | Categorical], tests_everyone: bool
    ) -> None:
        self.subgroups = subgroups
        self.names = [subgroup.name for subgroup in subgroups]
        self._covariates = {covariate.name: covariate for covariate in covariates}
        for index, subgroup in enumerate(subgroups):
            self._check_conditions(subgroup, f"subgroups.{index}.where")
        self._check_no_overlap()
        self.holds_everyone = self._hold_everyone(list(subgroups), list(self._covariates))
        #: Each subgroup's planned share of the patients.
        self.shares = self._completed("share", None if self.holds_everyone else "the patients in no subgroup")
        #: Each subgroup's share of alpha. The test in everyone, if there is one, has the rest.
        self.weights = self._completed("weight", "the test in everyone" if tests_everyone else None)

    def place_of(self, codes: Sequence[Array]) -> Array:
        """Each patient's subgroup (…), or NO_SUBGROUP, from each covariate's values or level numbers (…)."""
        codes_of = dict(zip(self._covariates, codes, strict=True))
        members = [
            np.all([self._meets(name, condition, codes_of[name]) for name, condition in subgroup.where.items()], axis=0)
            for subgroup in self.subgroups
        ]
        return np.select(members, range(len(members)), NO_SUBGROUP).astype(np.int8)

    def _meets(self, name: str, condition: list[str] | Range, codes: Array) -> Array:
        if isinstance(condition, Range):
            low, high = condition.ends
            return (low <= codes) & (codes < high)
        return np.isin(codes, self._covariates[name].codes(condition))

    def _check_conditions(self, subgroup: Subgroup, place: str) -> None:
        if not subgroup.where:
            raise nested(place, f"of {subgroup.name} must name a covariate. To test in all, set monitoring.everyone")
        for name, condition in subgroup.where.items():
            covariate = self._covariates.get(name)
            if covariate is None:
                raise nested(f"{place}.{name}", f"is not one of the covariates: {listing(self._covariates) or 'none'}")
            if isinstance(covariate, Categorical):
                subgroup.where[name] = _spelt_levels(covariate, condition, subgroup.name, f"{place}.{name}")
            else:
                _check_range(covariate, condition, subgroup.name, f"{place}.{name}")

    def _cases(self, name: str, subgroups: Sequence[Subgroup]) -> list[Any]:
        """Values of a covariate that stand for all it can take, as far as these subgroups can tell."""
        covariate = self._covariates[name]
        if isinstance(covariate, Categorical):
            return covariate.levels
        conditions = [subgroup.where.get(name) for subgroup in subgroups]
        ends = {end for condition in conditions if isinstance(condition, Range) for end in condition.ends}
        low, high = covariate.bounds
        return [low, *(end for end in ends if low < end <= high and math.isfinite(end))]

    def _check_no_overlap(self) -> None:
        for (_, one), (index, other) in combinations(enumerate(self.subgroups), 2):
            both = [one, other]
            if all(
                any(_admits(one, name, case) and _admits(other, name, case) for case in self._cases(name, both))
                for name in one.where.keys() & other.where.keys()
            ):
                message = f"of {other.name} overlaps that of {one.name}, and no patient may be in two subgroups"
                raise nested(f"subgroups.{index}.where", message)

    def _hold_everyone(self, subgroups: list[Subgroup], covariates: list[str]) -> bool:
        """Whether these subgroups leave nobody out, who can differ only in these covariates."""
        telling = [name for name in covariates if any(name in subgroup.where for subgroup in subgroups)]
        if not telling:
            return bool(subgroups)
        name, *others = telling
        admitting = {
            tuple(index for index, subgroup in enumerate(subgroups) if _admits(subgroup, name, case))
            for case in self._cases(name, subgroups)
        }
        return all(self._hold_everyone([subgroups[index] for index in indices], others) for indices in admitting)

    def _completed(self, setting: str, also_for: str | None) -> list[float]:
        """Those that are not given divide the rest equally, with one more part if it is `also_for` something."""
        given = [getattr(subgroup, setting) for subgroup in self.subgroups]
        total = sum(filter(None, given))
        takers = [subgroup.name for subgroup, value in zip(self.subgroups, given, strict=True) if value is None]
        takers += [also_for] if also_for else []
        stated = listing(f"{name} {value:g}" for name, value in zip(self.names, given, strict=True) if value)
        if not takers:
            if given and abs(total - 1) > ROUNDING:
                raise nested("subgroups", f"must have a `{setting}` that adds up to 1, not {total:g}: {stated}")
            return [value / total for value in given]
        # Levels that no subgroup has may be planned never to occur.
        may_take_all = setting == "share" and takers == [also_for]
        if total > 1 + (1e-9 if may_take_all else -1e-3):
            message = (
                f"have a `{setting}` that adds up to {total:g} ({stated}), which leaves none for {listing(takers)}"
            )
            raise nested("subgroups", message)
        return [value or (1 - total) / len(takers) for value in given]


def _admits(subgroup: Subgroup, name: str, value: Any) -> bool:
    condition = subgroup.where.get(name)
    if isinstance(condition, Range):
        low, high = condition.ends
        return bool(low <= value < high)
    return condition is None or value in condition


def _spelt_levels(covariate: Categorical, condition: list[str] | Range, subgroup: str, place: str) -> list[str]:
    """In the design's order and spelling."""
    if isinstance(condition, Range):
        raise nested(place, f"must be a list of levels, as {covariate.name} is categorical")
    if not condition:
        raise nested(place, f"lists no level, so the subgroup {subgroup} would be empty")
    try:
        named = {covariate.check(level) for level in condition}
    except ValueError:
        raise nested(place, f"of {subgroup} may list only: {listing(covariate.levels, 64)}") from None
    return [level for level in covariate.levels if level in named]


def _check_range(covariate: Continuous, condition: list[str] | Range, subgroup: str, place: str) -> None:
    if not isinstance(condition, Range) or (condition.lowest is None and condition.below is None):
        raise nested(place, f"must have `from`, `below` or both, as {covariate.name} is continuous")
    if covariate.if_missing is not None:
        raise nested(place, "cannot define a subgroup, as `if_missing` lets a patient be randomised without it")
    low, high = condition.ends
    least, most = covariate.bounds
    if low >= high or low > most or high <= least:
        raise nested(place, f"holds no value that {covariate.name} can take, so the subgroup {subgroup} would be empty")


def check_names(subgroups: Sequence[Subgroup]) -> None:
    for index, subgroup in enumerate(subgroups):
        if fold(subgroup.name) == "everyone":
            raise nested(f"subgroups.{index}.name", 'must not be "everyone", which reports call all the patients')


@dataclass(frozen=True)
class Closures:
    """What amendments have stopped in the subgroups. Arms that were dropped for everyone are not here."""

    #: By subgroup, in the design's order of arms.
    dropped: Mapping[str, Sequence[str]] = field(default_factory=dict)
    closed: Sequence[str] = ()

    def stops(self, arm: str, subgroup: str) -> bool:
        return subgroup in self.closed or arm in self.dropped.get(subgroup, ())

    def stops_anywhere(self, arm: str) -> bool:
        return bool(self.closed) or any(arm in arms for arms in self.dropped.values())
