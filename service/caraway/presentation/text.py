"""Numbers as text, and the tables that both the terminal and the pages show."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

UNKNOWN = "–"
Json = Mapping[str, Any]


class Grid(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: How many leading columns hold words. The rest hold numbers, and are set to the right.
    labels: int = 1


def number(value: Any, digits: int = 3) -> str:
    if value is None:
        return UNKNOWN
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) or 10 ** (digits - 1) <= abs(value) < 1e9 or value == 0:
        return f"{value:,.0f}".replace("-", "−")
    text = f"{value:.{digits + 3}f}" if 1e-5 <= abs(value) < 1e-4 and digits < 3 else f"{value:#.{digits}g}"
    return text.removesuffix(".").replace("-", "−")


def exact(value: Any) -> str:
    """A covariate or a response as it was entered."""
    return f"{value:.15g}" if isinstance(value, float) else "not yet known" if value is None else str(value)


def percent(value: float | None, decimals: int = 1) -> str:
    return UNKNOWN if value is None else f"{100 * value:.{decimals}f}%"


def p_value(value: float | None) -> str:
    return UNKNOWN if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def p_statement(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {p_value(value)}"


def interval(row: Json, prefix: str = "", show: Callable[[float], str] = number) -> str:
    lower = row[f"{prefix}lower"]
    upper = row[f"{prefix}upper"]
    return UNKNOWN if lower is None or upper is None else f"{show(lower)} to {show(upper)}"


def two_sided_alpha(design: Json) -> float:
    return float(design["monitoring"]["alpha"] * (2 if design["monitoring"].get("sides") == 1 else 1))


def level(design: Json) -> str:
    """Of the design-based intervals."""
    return f"{100 * (1 - two_sided_alpha(design)):.6g}%"


class Scale(NamedTuple):
    """How a design's means and differences read. Risks are percentages."""

    name: str
    #: For headings, such as "risk".
    short: str
    factor: float = 1.0
    #: Of a difference, with a space before it.
    unit: str = ""

    @classmethod
    def of(cls, design: Json) -> "Scale":
        response = design["response"]
        label = response.get("label")
        labels = response.get("labels")
        family = response["family"]
        unit = f" {response['unit']}" if "unit" in response else ""
        if family == "binomial":
            what = labels["1"] if labels else "a response of 1" + (f" for {label}" if label else "")
            return cls(f"chance of {what}", "risk" + (f" of {what}" if labels else ""), 100.0, " percentage points")
        if family == "exponential":
            return cls("restricted mean time", "restricted mean time", unit=unit)
        name = (
            "rate" if family in ("poisson", "negative_binomial") else "mean" + (" score" if family == "ordinal" else "")
        )
        name += f"{' of' * (name != 'mean')} {label}" if label else ""
        return cls(name, name, unit=unit)

    @property
    def in_units(self) -> str:
        return f", in{self.unit}" if self.unit else ""

    def mean(self, value: float | None) -> str:
        return number(value) if self.factor == 1 else percent(value)

    def difference(self, value: float | None) -> str:
        return number(value) if self.factor == 1 or value is None else f"{self.factor * value:.1f}".replace("-", "−")

    def interval(self, row: Json, prefix: str = "") -> str:
        return interval(row, prefix, self.difference)


def stratum_name(levels: Json) -> str:
    return ", ".join(f"{name}: {level}" for name, level in levels.items())


def element(values: Any, *index: int) -> Any:
    """Of a vector or matrix that may be null as a whole."""
    for each in index:
        values = None if values is None else values[each]
    return values
