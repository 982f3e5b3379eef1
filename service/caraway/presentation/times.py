"""Follow-up, windows and visit gaps in words."""

import math

from caraway.design.response import Response
from caraway.presentation.text import exact


def up_to(time: float | None, response: Response) -> str:
    """Such as " up to month 7.3", or nothing for None. It is rounded down, so as to claim no more than was seen."""
    if time is None:
        return ""
    step = 10.0 ** min(math.floor(math.log10(time)) - 2, 0)
    reached = f"{math.floor(time / step + 1e-9) * step:.12g}"
    if response.unit and response.days_in_unit:
        return f" up to {response.unit.lower().removesuffix('s')} {reached}"
    return f" up to {reached} {response.unit}" if response.unit else f" up to time {reached}"


def days(count: float) -> str:
    return f"{exact(count)} day{'' if count == 1 else 's'}"


def settling(response: Response) -> str:
    """Such as "settled 90 days after randomisation". Empty if a response counts at once."""
    if response.window_days:
        return f"settled {days(response.window_days)} after randomisation"
    if response.visit_gap_days:
        return f"followed up at least every {days(response.visit_gap_days)}"
    return ""
