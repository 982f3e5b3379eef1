"""The enrolled patients of B trials, as arrays."""

import copy
from typing import NamedTuple

import numpy as np

from caraway.stats.linalg import Array

NO_SUBGROUP = -1
#: What a column holds until it is set. Any other holds 0.
BLANK = {"y": 1, "extra": 1, "subgroup": NO_SUBGROUP}


class Question(NamedTuple):
    """Two arms to compare, and in whom. Each is its place in the design."""

    arm: int
    comparator: int = 0
    #: None for everyone.
    subgroup: int | None = None

    @property
    def sides(self) -> list[int]:
        """In the order of the arrays that lead with an axis of two."""
        return [self.comparator, self.arm]


def against_control(arms: int) -> tuple[Question, ...]:
    return tuple(Question(arm) for arm in range(1, arms))


def widen(values: Array, axis: int, size: int, fill: float = 0) -> Array:
    """A copy that is `size` long on one axis, with `fill` in the new places."""
    shape = list(values.shape)
    shape[axis] = size
    wide = np.full(shape, fill, values.dtype) if fill else np.zeros(shape, values.dtype)
    wide[tuple(map(slice, values.shape))] = values
    return wide


class Cohort:
    """Each column is a view of the first `size` patients in storage that doubles when it is full."""

    x: Array  # (B, n, d) terms
    levels: Array  # (B, n, F) the level of each categorical covariate, then the site
    arm: Array  # (B, n)
    chance: Array  # (B, n, K) of each arm, as comparisons weight by it; 0 exactly where the arm was not open
    barred: Array  # (B, n), with bit k set if the patient was ineligible for arm k
    subgroup: Array  # (B, n) its place in the design as they were randomised, or NO_SUBGROUP; only analyses read it
    y: Array  # (B, n), 1 while outstanding, which every family admits
    #: (B, n), the response's second number, here and wherever `extra` is an argument: a count's exposure, a censored
    #: time's event indicator, or an ordinal level's place from 1. It is 1 for any other, and while outstanding.
    extra: Array
    responded: Array  # (B, n)

    def __init__(self, replicates: int, arms: int, terms: int, factors: int, capacity: int = 64) -> None:
        shape = (replicates, capacity)
        self.replicates = replicates
        #: How often an enrolled patient's covariates have changed, for whatever keeps sums of them.
        self.corrections = 0
        self._storage: dict[str, Array] = {
            "x": np.zeros((*shape, terms)),
            "levels": np.zeros((*shape, factors), np.int32),
            "arm": np.zeros(shape, np.int8),
            "chance": np.zeros((*shape, arms)),
            "barred": np.zeros(shape, np.int32),
            "subgroup": np.full(shape, NO_SUBGROUP, np.int8),
            "y": np.ones(shape),
            "extra": np.ones(shape),
            "responded": np.zeros(shape, bool),
        }
        self._show(0)

    @property
    def capacity(self) -> int:
        return self._storage["arm"].shape[1]

    def _grow(self, capacity: int) -> None:
        self._storage = {
            name: widen(values, 1, capacity, fill=BLANK.get(name, 0)) for name, values in self._storage.items()
        }

    def _show(self, size: int) -> None:
        self.size = size
        for name, values in self._storage.items():
            setattr(self, name, values[:, :size])

    def extend(self, x: Array, levels: Array, arm: Array, chance: Array | float, barred: Array | int = 0) -> None:
        """Add m patients to every replicate: x (B, m, d), levels (B, m, F), arm (B, m), chance (B, m, K)."""
        start = self.size
        size = self.size + arm.shape[1]
        if size > self.capacity:
            self._grow(2 * size)
        self._show(size)
        self.x[:, start:] = x
        self.levels[:, start:] = levels
        self.arm[:, start:] = arm
        self.chance[:, start:] = chance
        self.barred[:, start:] = barred

    def add_arms(self, arms: int) -> None:
        """Up to so many. Nobody so far had any chance of the new ones."""
        self._storage["chance"] = widen(self._storage["chance"], 2, arms)
        self._show(self.size)

    def like(self, levels: Array, factors: list[int]) -> Array:
        """Who shares the cell of a patient with `levels` (B, F), (B, n)."""
        return (self.levels[:, :, factors] == levels[:, None, factors]).all(axis=2)

    def copy(self, keep: Array | slice = slice(None)) -> "Cohort":
        """With storage of its own, and only the patients `keep`."""
        twin = copy.copy(self)
        twin._storage = {name: getattr(self, name)[:, keep].copy() for name in self._storage}
        twin._show(twin.capacity)
        return twin

    def of(self, replicates: slice) -> "Cohort":
        """Some of the trials, for reading only."""
        part = self.seen_with(**{name: getattr(self, name)[replicates] for name in self._storage})
        part._storage = {name: getattr(part, name) for name in self._storage}
        part.replicates = len(part.arm)
        return part

    def seen_with(self, **columns: Array) -> "Cohort":
        """The same patients with some columns replaced, for reading only."""
        twin = copy.copy(self)
        vars(twin).update(columns)
        return twin

    @property
    def patients(self) -> Array:
        """Who is counted, (B, n): everyone, but for those whose chances a window or a visit gap has taken away."""
        return self.chance.sum(axis=2) > 0

    def concurrent(self, question: Question) -> Array:
        """Who is in the question's subgroup, and could have had both of its arms, (B, n)."""
        both_open = (self.chance[:, :, question.comparator] > 0) & (self.chance[:, :, question.arm] > 0)
        return both_open if question.subgroup is None else both_open & (self.subgroup == question.subgroup)

    def by_arm(self, values: Array, arms: int) -> Array:
        """Sum per-patient values (B, n) within arms, (B, K)."""
        cell = self.arm + arms * np.arange(self.replicates)[:, None]
        return np.bincount(cell.ravel(), values.ravel(), self.replicates * arms).reshape(-1, arms)
