"""What a new trial's design has, and one that an earlier release stored may lack."""

from typing import Any

from caraway.design.trial import Design
from caraway.errors import Invalid

#: An added arm with so many times the greatest weight is surely on another scale than the others.
OUT_OF_SCALE = 10


def as_created(design: Design) -> Design:
    """For whatever creates a trial, or simulates one that might be created. Doing it twice changes nothing more."""
    defaults = design.allocation.new_defaults
    if not defaults:
        return design
    fields = design.model_dump()
    fields["allocation"] |= defaults
    return Design.parse(fields)


def _check_added_weights(before: Design, after: Design) -> None:
    """Whoever wrote 50:50, which is stored as 1:1, may well add an arm with the weight 50."""
    if after.allocation.rule != "blocks" or len(after.arms) == len(before.arms):
        return
    weights = after.allocation.weights or []
    if max(weights) >= OUT_OF_SCALE * max(weights[: len(before.arms)]):
        ratio = ":".join(f"{weight:g}" for weight in weights)
        message = f"would make the ratio {ratio}. Give a weight on the others' scale; a later amendment can change it"
        raise Invalid.field("add_arms", message)


def filled_in_by_amendment(before: Design, after: Design) -> dict[str, Any]:
    """The rule's settings that an amendment gains, and records as its own, when it first makes the ratio unequal.

    Only a new amendment comes here, so it also refuses what one on record may have done.
    """
    _check_added_weights(before, after)
    return {} if before.allocation.ratio_wanders else after.allocation.new_defaults
