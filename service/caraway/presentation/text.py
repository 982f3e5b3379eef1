"""Numbers as text, and the tables that both the terminal and the pages show."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

UNKNOWN = "–"
Json = Mapping[str, Any]
Row = TypeVar("Row")


class Grid(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: How many leading columns hold words. The rest hold numbers, and are set to the right.
    labels: int = 1
    #: How to read it. It stands under the table.
    note: str = ""


#: Each heading, and how a row fills its cell.
Columns = dict[str, Callable[[Row], str]]


def grid_of(title: str, columns: Columns[Row], rows: Iterable[Row], labels: int = 1, note: str = "") -> Grid:
    cells = [[cell(row) for cell in columns.values()] for row in rows]
    return Grid(title, list(columns), cells, labels, note)


def number(value: Any, digits: int = 3) -> str:
    """To so many significant digits, but with every digit before the point."""
    if value is None:
        return UNKNOWN
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) or 10 ** (digits - 1) <= abs(value) < 1e9 or value == 0:
        text = f"{value:,.0f}"
    elif 1e-5 <= abs(value) < 1e-4 and digits < 3:
        text = f"{value:.{digits + 3}f}"
    else:
        text = f"{value:#.{digits}g}".removesuffix(".")
    return text.replace("-", "−")


def exact(value: Any) -> str:
    """A covariate or a response as it was entered."""
    if value is None:
        return "not yet known"
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def percent(value: float | None, decimals: int = 1) -> str:
    return UNKNOWN if value is None else f"{100 * value:.{decimals}f}%"


def probability(value: float | None) -> str:
    """Of a claim, which no trial makes certain."""
    if value is not None and value > 0.999:
        return ">99.9%"
    if value is not None and value < 0.001:
        return "<0.1%"
    return percent(value)


def p_value(value: float | None) -> str:
    if value is None:
        return UNKNOWN
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def p_statement(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {p_value(value)}"


def interval(lower: float | None, upper: float | None, show: Callable[[float], str] = number) -> str:
    """One missing end is unbounded. With both missing there is no interval."""
    if lower is None:
        return UNKNOWN if upper is None else f"{show(upper)} or less"
    return f"{show(lower)} or more" if upper is None else f"{show(lower)} to {show(upper)}"


def joined(names: Sequence[str], conjunction: str = "and") -> str:
    """Such as "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def stratum_name(levels: Mapping[str, str]) -> str:
    return ", ".join(f"{name}: {level}" for name, level in levels.items())


def element(values: Any, *index: int) -> Any:
    """Of a vector or matrix that may be null as a whole."""
    for position in index:
        values = None if values is None else values[position]
    return values
