"""What a new trial's design has, and one that an earlier release stored may lack."""

from typing import Any

from caraway.design.trial import Design


def as_created(design: Design) -> Design:
    """For whatever creates a trial, or simulates one that might be created. Doing it twice changes nothing more."""
    defaults = design.allocation.new_defaults
    if not defaults:
        return design
    fields = design.model_dump()
    fields["allocation"] |= defaults
    return Design.parse(fields)


def filled_in_by_amendment(before: Design, after: Design) -> dict[str, Any]:
    """The rule's settings that an amendment gains, and records as its own, when it first makes the ratio unequal."""
    return {} if before.allocation.ratio_wanders else after.allocation.new_defaults
