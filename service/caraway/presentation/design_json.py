"""For callers that hold a design as JSON."""

from __future__ import annotations

from typing import TYPE_CHECKING

from caraway.presentation.text import Json

if TYPE_CHECKING:
    from caraway.design import Design


def as_design(design: Design | Json) -> Design:
    """Only to describe its outcome and its monitoring: a stand-in takes the place of a rule that is hidden."""
    from caraway.design import Design  # NumPy would slow `caraway --help`

    if isinstance(design, Design):
        return design
    return Design.model_validate({"allocation": {"rule": "complete"}, **design})
