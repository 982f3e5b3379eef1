"""A design as JSON, which is how a blinded role's page gets it: with the hidden parts left out."""

from caraway.design import Design
from caraway.presentation.text import Json


def as_design(design: Design | Json) -> Design:
    """Only to describe its outcome and its monitoring: a stand-in takes the place of a rule that is hidden."""
    if isinstance(design, Design):
        return design
    return Design.model_validate({"allocation": {"rule": "complete"}, **design})
