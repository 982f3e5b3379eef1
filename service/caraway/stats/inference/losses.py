"""What the design-based comparisons weight by, with or without an allowance for the patients who are lost."""

from functools import cached_property

from caraway.stats.cohort import Cohort
from caraway.stats.inference.censoring import Uncensored, uncensored
from caraway.stats.inference.responding import weighted_for_loss


class Weights:
    """Each patient's chance of their arm, and no more."""

    def __init__(self, counted: Cohort) -> None:
        self._counted = counted

    @cached_property
    def cohort(self) -> Cohort:
        """With the chances by which to weight."""
        return self._counted

    @cached_property
    def uncensored(self) -> Uncensored | None:
        """For censored times."""
        return None


class WeightsForLoss(Weights):
    """Also their chance of having a response, and of not being censored."""

    @cached_property
    def cohort(self) -> Cohort:
        return weighted_for_loss(self._counted)

    @cached_property
    def uncensored(self) -> Uncensored | None:
        return uncensored(self.cohort)
