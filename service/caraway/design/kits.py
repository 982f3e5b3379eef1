"""How a trial with blinded kits keeps its sites stocked."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Field, model_validator

from caraway.design.fields import WHOLE, Strict, nested


class KitPlan(Strict):
    stock_per_arm: Annotated[int, Field(ge=2, le=10_000), WHOLE] = 4
    """A site's shelf has room for at least this many kits per arm. The arms share it by their expected use."""
    resupply_every: Annotated[int, Field(ge=1, le=10_000), WHOLE] = 2
    """A site is refilled once it has used this many kits, of any arms. From 2 to `stock_per_arm`."""
    expiry_margin_days: Annotated[int, Field(ge=0, le=3650), WHOLE] = 30
    """A kit with only this many days left is not shipped or handed out. Allow for the time that it takes to use."""

    @model_validator(mode="after")
    def _keeps_the_blind(self) -> Self:
        if self.resupply_every < 2:
            raise nested("resupply_every", "must be at least 2, or each new kit would be of the last patient's arm")
        if self.resupply_every > self.stock_per_arm:
            raise nested("resupply_every", "must be at most stock_per_arm, or an arm could run out before a resupply")
        return self

    @property
    def least_per_arm(self) -> int:
        """An arm that could run out before a resupply was even due would show what the last patients got."""
        return min(self.resupply_every + 1, self.stock_per_arm)

    def shelf_size(self, arms: int, rarest_share: float) -> int:
        """Large enough that the rarest arm's share of it is not under the least, up to twice the usual size."""
        usual = arms * self.stock_per_arm
        return min(max(usual, math.ceil(self.least_per_arm / rarest_share - 1e-9)), 2 * usual)

    def share_out(self, count: int, held: Mapping[str, int], shares: Mapping[str, float]) -> Counter[str]:
        """So many more kits, by arm, to bring a shelf toward the shares.

        Each goes to an arm that is under the least, or else by Huntington and Hill's method of equal proportions: to
        the arm with the largest share/√(n(n + 1)), where n is what it has. That evens out the kits' waiting times.
        """
        added = Counter[str]()

        def claim(arm: str) -> tuple[int, float]:
            has = held.get(arm, 0) + added[arm]
            return max(self.least_per_arm - has, 0), shares[arm] / math.sqrt(max(has * (has + 1), 1))

        for _ in range(count):
            added[max(shares, key=claim)] += 1
        return added
