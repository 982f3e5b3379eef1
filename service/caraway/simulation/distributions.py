"""The distributions that a scenario can name. Each turns uniform numbers into values, within bounds."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, Tag, model_validator
from scipy import special

from caraway.design.fields import Positive, Strict, nested, tagged
from caraway.design.trial import MAX_SITES
from caraway.stats.linalg import Array

UNBOUNDED = (-math.inf, math.inf)


class Numeric(Strict):
    distribution: str

    def cdf(self, value: Array) -> Array:
        raise NotImplementedError

    def quantile(self, p: Array) -> Array:
        raise NotImplementedError

    def mass_within(self, bounds: tuple[float, float]) -> float:
        return float(np.diff(self.cdf(np.array(bounds)))[0])

    def draw(self, u: Array, bounds: tuple[float, float] = UNBOUNDED) -> Array:
        """F⁻¹(F(low) + u (F(high) − F(low))) for uniform u: truncated to the bounds, and not piled up on them."""
        low, high = self.cdf(np.array(bounds))
        p = np.clip(low + u * (high - low), 1e-300, 1 - 1e-16)
        return np.clip(self.quantile(p), *bounds)


class Normal(Numeric):
    distribution: Literal["normal"]
    mean: float
    sd: Positive

    def cdf(self, value: Array) -> Array:
        return special.ndtr((value - self.mean) / self.sd)

    def quantile(self, p: Array) -> Array:
        return self.mean + self.sd * special.ndtri(p)


class LogNormal(Numeric):
    distribution: Literal["lognormal"]
    meanlog: float
    sdlog: Positive

    def cdf(self, value: Array) -> Array:
        return special.ndtr((np.log(np.maximum(value, 1e-300)) - self.meanlog) / self.sdlog)

    def quantile(self, p: Array) -> Array:
        return np.exp(self.meanlog + self.sdlog * special.ndtri(p))


class Uniform(Numeric):
    distribution: Literal["uniform"]
    low: float
    high: float

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low >= self.high:
            raise nested("high", "must be greater than low")
        return self

    def cdf(self, value: Array) -> Array:
        return np.clip((value - self.low) / (self.high - self.low), 0, 1)

    def quantile(self, p: Array) -> Array:
        return self.low + p * (self.high - self.low)


class Exponential(Numeric):
    distribution: Literal["exponential"]
    mean: Positive

    def cdf(self, value: Array) -> Array:
        return -np.expm1(-np.maximum(value, 0) / self.mean)

    def quantile(self, p: Array) -> Array:
        return -self.mean * np.log1p(-p)


class Constant(Numeric):
    distribution: Literal["constant"]
    value: float

    def mass_within(self, bounds: tuple[float, float]) -> float:
        return float(bounds[0] <= self.value <= bounds[1])

    def draw(self, u: Array, bounds: tuple[float, float] = UNBOUNDED) -> Array:
        return np.full(u.shape, self.value)


class Levels(Strict):
    distribution: Literal["categorical"]
    probabilities: list[Annotated[float, Field(ge=0, le=1)]] = Field(max_length=MAX_SITES)
    """In the order of the design's levels."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if abs(sum(self.probabilities) - 1) > 1e-3:
            raise nested("probabilities", f"must sum to 1, not {sum(self.probabilities):.4g}")
        return self

    @property
    def masses(self) -> Array:
        return np.array(self.probabilities) / sum(self.probabilities)

    def draw(self, u: Array, bounds: tuple[float, float] = UNBOUNDED) -> Array:
        """Level numbers. Rounding may leave the masses' sum short of 1, and the last possible level takes the rest."""
        last_possible = np.flatnonzero(self.masses)[-1]
        return np.minimum(self.masses.cumsum().searchsorted(u, side="right"), last_possible)


def _number_is_constant(value: Any) -> Any:
    return {"distribution": "constant", "value": value} if type(value) in (int, float) else value


_NUMERIC = ("normal", "lognormal", "uniform", "exponential", "constant")
_Numeric = (
    Annotated[Normal, Tag("<normal>")]
    | Annotated[LogNormal, Tag("<lognormal>")]
    | Annotated[Uniform, Tag("<uniform>")]
    | Annotated[Exponential, Tag("<exponential>")]
    | Annotated[Constant, Tag("<constant>")]
)
#: A number, or a distribution of numbers.
Quantity = Annotated[_Numeric, tagged("distribution", *_NUMERIC), BeforeValidator(_number_is_constant)]
Distribution = Annotated[
    _Numeric | Annotated[Levels, Tag("<categorical>")], tagged("distribution", *_NUMERIC, "categorical")
]
