"""Covariates, and the model terms that they make."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, Tag, model_validator

from caraway.design.fields import (
    Level,
    Name,
    Positive,
    Strict,
    absent,
    as_text,
    distinct,
    fold,
    listing,
    narrow,
    nested,
    tagged,
)
from caraway.stats.linalg import Array

IMPORT_COLUMNS = ("patient_id", "arm", "site", "response", "exposure", "event")


def _free_name(name: str) -> str:
    if fold(name) in ("intercept", *IMPORT_COLUMNS):
        raise ValueError(f"must not be one of the reserved names: intercept, {', '.join(IMPORT_COLUMNS)}")
    if "," in name:
        raise ValueError("must not hold a comma, which separates names in ?by=")
    return name


CovariateName = Annotated[Name, AfterValidator(_free_name)]


def as_number(value: Any) -> float | None:
    """A finite JSON number as a float."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) + 0.0 if abs(value) <= 1.7e308 else None


def not_text(value: Any) -> str:
    """What to add to a refusal if text was sent for a number."""
    if not isinstance(value, str) or not value.strip():
        return ""
    if re.fullmatch(r"[-+]?\d{1,3}([,.' ]\d{3})+([.,]\d+)?", value.strip()) and set(value) & set(",' "):
        return ". Write thousands with no separator, and decimals with a point"
    if re.fullmatch(r"-?\d+(\.\d+)?", value):
        return ", but text was sent: leave out the quotation marks"
    return ", but text was sent"


def limits(low: float | None, high: float | None) -> list[str]:
    return [f"{word} {limit:.15g}" for word, limit in (("at least", low), ("at most", high)) if limit is not None]


class Described(Strict):
    label: Name | None = Field(None, exclude_if=absent)
    """What people call it, on forms and in reports."""
    unit: Name | None = Field(None, exclude_if=absent)
    """What it is measured in, such as mmHg or days."""

    def title(self, otherwise: str) -> str:
        return (self.label or otherwise) + (f" ({self.unit})" if self.unit else "")


class Adjusting(Described):
    steers: bool | None = Field(None, exclude_if=absent)
    """False keeps it out of the model that allocates. It still adjusts the comparisons, and can stratify or define a
    subgroup."""


class Continuous(Adjusting):
    """Enters the model as (value − center)/scale, and with knots as a natural cubic spline of that."""

    name: CovariateName
    """The name by which enrolments and tables give it."""
    type: Literal["continuous"]
    """`continuous` or `categorical`."""
    center: float = 0.0
    """Subtracted from the value before it enters the model."""
    scale: Positive = 1.0
    """Divides the centred value."""
    min: float | None = None
    """A smaller value is refused."""
    max: float | None = None
    """A larger value is refused."""
    knots: list[float] | None = Field(None, exclude_if=absent, min_length=3, max_length=12)
    """3 to 12 rising values, which turn the straight line into a natural cubic spline. Put them where the patients are,
    as at the 10th, 50th and 90th percentiles."""
    if_missing: float | None = Field(None, exclude_if=absent)
    """Lets a patient enrol before the value is known. The model uses this one until a correction gives the real one."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise nested("max", "must be greater than min")
        if self.knots and not all(1e-9 < (b - a) / self.scale < 1e15 for a, b in pairwise(self.knots)):
            raise nested("knots", "must rise")
        # The spline divides by the gaps that are left after centring, which rounding can close.
        centred = [(knot - self.center) / self.scale for knot in self.knots or ()]
        if not all(0 < b - a < math.inf for a, b in pairwise(centred)):
            raise nested("knots", "are too far from center to be told apart")
        if self.knots and not all(map(self.holds, self.knots)):
            raise nested("knots", "must lie between min and max")
        if self.if_missing is not None:
            try:
                self.check(self.if_missing)
            except ValueError as error:
                raise nested("if_missing", str(error)) from None
        return self

    @property
    def terms(self) -> list[str]:
        return [self.name, *(f"{self.name}[spline {j}]" for j in range(1, len(self.knots or ()) - 1))]

    @property
    def unbounded(self) -> "Continuous":
        return Continuous(name=self.name, type=self.type, center=self.center, scale=self.scale)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        low = -math.inf if self.min is None else self.min
        high = math.inf if self.max is None else self.max
        return low, high

    @property
    def allowed(self) -> str:
        return ", ".join(["a number", *limits(self.min, self.max)])

    def holds(self, value: Any) -> bool:
        return value is None or bool(self.bounds[0] <= value <= self.bounds[1])

    def check(self, value: Any) -> float:
        number = as_number(value)
        low, high = self.bounds
        if number is None or not low <= number <= high or not math.isfinite((number - self.center) / self.scale):
            raise ValueError(f"must be {self.allowed}{not_text(value)}")
        return number

    def codes(self, values: Sequence[Any]) -> Array:
        codes = np.array(values, float)
        return codes if self.if_missing is None else np.nan_to_num(codes, nan=self.if_missing)

    def encode(self, codes: Array) -> Array:
        """The terms (…, len(terms)) of values (…)."""
        line = ((codes - self.center) / self.scale)[..., None]
        if not self.knots:
            return line
        return np.concatenate([line, _spline(line, (np.array(self.knots) - self.center) / self.scale)], axis=-1)


def _spline(u: Array, knots: Array) -> Array:
    """Harrell's basis of a natural cubic spline, from u (…, 1) to (…, k − 2), for knots t_1 < … < t_k.

    Up to the last knot, term j is [(u − t_j)₊³ − (u − t_{k−1})₊³ (t_k − t_j)/(t_k − t_{k−1})] / (t_k − t_1)². Past it
    the term goes on as the tangent, as cubes would cancel badly.
    """
    inner = knots[:-2]
    before, last = knots[-2:]
    ratio = (last - inner) / (last - before)
    inside = np.minimum(u, last)
    curve = np.maximum(inside - inner, 0) ** 3 - ratio * np.maximum(inside - before, 0) ** 3
    slope = 3 * (last - inner) * (before - inner)
    return (curve + slope * np.maximum(u - last, 0)) / (last - knots[0]) ** 2


class Categorical(Adjusting):
    """Enters the model as one indicator for each level after the first."""

    name: CovariateName
    """The name by which enrolments and tables give it."""
    type: Literal["categorical"]
    """`continuous` or `categorical`."""
    levels: Annotated[list[Level], Field(min_length=2, max_length=64), AfterValidator(distinct)]
    """The 2 to 64 values of a categorical covariate. The first is the reference."""

    #: A level that means "not known" serves instead.
    if_missing: ClassVar[float | None] = None

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

    @property
    def allowed(self) -> str:
        return f"one of: {listing(self.levels, 64)}"

    @cached_property
    def _spellings(self) -> dict[str, str]:
        spellings = {fold(level): level for level in self.levels}
        for no, yes in (("no", "yes"), ("false", "true"), ("0", "1")):
            if set(spellings) == {no, yes}:
                noes = dict.fromkeys(("no", "false"), spellings[no])
                yeses = dict.fromkeys(("yes", "true"), spellings[yes])
                return spellings | noes | yeses
        return spellings

    @property
    def is_yes_or_no(self) -> bool:
        return len(self.levels) == 2 and {"no", "yes", "false", "true"} <= self._spellings.keys()

    @cached_property
    def _index(self) -> dict[str, int]:
        return {level: index for index, level in enumerate(self.levels)}

    def _spelt(self, text: str) -> str | None:
        return self._spellings.get(text) or self._spellings.get(narrow(text))

    def check(self, value: Any) -> str:
        text = as_text(value)
        level = self._spelt(fold(str(text))) if isinstance(text, str | float) else None
        if level is None:
            raise ValueError(f"must be {self.allowed}")
        return level

    def code(self, value: str) -> int:
        return self._index[value]

    def codes(self, values: Sequence[Any]) -> Array:
        return np.array([self._index[value] for value in values], int)

    def encode(self, codes: Array) -> Array:
        """The indicators (…, levels − 1) of levels' numbers (…)."""
        return codes[..., None] == np.arange(1, len(self.levels))


Covariate = Annotated[
    Annotated[Continuous, Tag("<continuous>")] | Annotated[Categorical, Tag("<categorical>")],
    tagged("type", "continuous", "categorical"),
]
