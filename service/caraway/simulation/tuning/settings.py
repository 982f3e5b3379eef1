"""A scenario's `[tune]` table."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from caraway.design.fields import Count, Key, Strict, absent, listing, nested

#: What a search may vary.
VARIABLE = ("rule", "strength", "floor", "control_share", "burn_in", "update_every", "gamma", "outcome")

Tried = Annotated[list[Any], Field(min_length=1, max_length=100)]


class TuneSettings(Strict):
    power: Annotated[float, Field(ge=0.5, lt=1)] | None = Field(None, exclude_if=absent)
    """The power wanted under the scenario's own truth. Default: the scenario's or its futility boundary's. Failing
    those it is 0.9 if some design has that much, and otherwise 0.8."""
    patients: Annotated[list[Count], Field(min_length=2, max_length=2)] | None = Field(None, exclude_if=absent)
    """The fewest and the most patients to consider. Default: the scenario's number."""
    vary: dict[Key, Tried] | None = Field(None, exclude_if=absent, max_length=100)
    """The values to try for any of `rule`, `strength`, `floor`, `control_share` (0 is none), `burn_in`, `update_every`,
    `gamma` and `outcome`. Other settings stay as the design has them."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.patients and self.patients[0] > self.patients[1]:
            raise nested("patients", "must give the fewest first, and then the most")
        for name in self.vary or ():
            if name not in VARIABLE:
                raise nested(f"vary.{name}", f"is not one of: {listing(VARIABLE)}")
        return self
