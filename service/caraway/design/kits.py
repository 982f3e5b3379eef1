"""How a trial with blinded kits keeps its sites stocked."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from caraway.design.fields import WHOLE, Strict, nested


class KitPlan(Strict):
    stock_per_arm: Annotated[int, Field(ge=2, le=10_000), WHOLE] = 4
    """The kits of each arm up to which a site is filled."""
    resupply_every: Annotated[int, Field(ge=1, le=10_000), WHOLE] = 2
    """A site is refilled once it has used so many kits, of whichever arms."""
    expiry_margin_days: Annotated[int, Field(ge=0, le=3650), WHOLE] = 30
    """A kit is not handed out once it has only this long left. Allow for the time that a patient takes to use it."""

    @model_validator(mode="after")
    def _keeps_the_blind(self) -> Self:
        if self.resupply_every < 2:
            raise nested("resupply_every", "must be at least 2, or each new kit would be of the last patient's arm")
        if self.resupply_every > self.stock_per_arm:
            raise nested("resupply_every", "must be at most stock_per_arm, or an arm could run out before a resupply")
        return self
