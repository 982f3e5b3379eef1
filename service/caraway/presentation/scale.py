"""How a design's means, differences and intervals read."""

from typing import NamedTuple

from caraway.design import Design
from caraway.presentation.text import interval, number, percent


def confidence_level(design: Design) -> str:
    """Of the design-based intervals."""
    return f"{100 * (1 - design.monitoring.two_sided_alpha):.6g}%"


class Scale(NamedTuple):
    """Risks are percentages, and all else is in the response's own units."""

    name: str
    #: For headings, such as "risk".
    short: str
    factor: float = 1.0
    #: Of a difference, with a space before it.
    unit: str = ""

    @classmethod
    def of(cls, design: Design, outcome: str | None = None) -> "Scale":
        response = design.outcome(outcome)
        measure = response.kind.measure
        if response.kind.is_proportion:
            # A risk is of something bad.
            is_harm = response.better == "lower"
            if response.labels:
                # A label may be any part of speech, as "died" and "remission" are.
                what = f"the outcome “{response.labels['1']}”"
                short = f"{measure if is_harm else 'chance'} ({response.labels['1']})"
            else:
                what = f"a response of 1 for {response.label}" if response.label else "a response of 1"
                short = measure if is_harm else "chance of success"
            return cls(f"chance of {what}", short, 100.0, " percentage points")
        name = measure
        # "Mean pain", but "rate of seizures". A time's label names the event, and not what is averaged.
        if response.label and not response.kind.compares_hazards:
            name += f" {response.label}" if measure == "mean" else f" of {response.label}"
        return cls(name, name, unit=f" {response.unit}" if response.unit else "")

    @property
    def in_units(self) -> str:
        return f", in{self.unit}" if self.unit else ""

    def mean(self, value: float | None) -> str:
        return number(value) if self.factor == 1 else percent(value)

    def difference(self, value: float | None) -> str:
        if self.factor == 1 or value is None:
            return number(value)
        return f"{self.factor * value:.1f}".replace("-", "−")

    def interval(self, lower: float | None, upper: float | None) -> str:
        return interval(lower, upper, self.difference)
