"""Which arms are still open to whom, after what amendments have dropped and closed."""

from collections.abc import Sequence
from typing import NamedTuple

from caraway.design.subgroups import Closures
from caraway.design.trial import Design
from caraway.errors import SubgroupClosed


class Openings(NamedTuple):
    design: Design
    #: For everyone.
    dropped: Sequence[str]
    closures: Closures

    def arms_in(self, subgroup: str | None) -> list[str]:
        """Those that a new patient could get. None stands for the patients who are in no subgroup."""
        arms = [arm for arm in self.design.arms if arm not in self.dropped]
        if subgroup is None:
            return arms
        left = [arm for arm in arms if not self.closures.stops(arm, subgroup)]
        return left if len(left) >= 2 else []

    @property
    def closed_subgroups(self) -> list[str]:
        """Those that take no patients. One with too few arms is not told apart, so any role may see this."""
        return [subgroup.name for subgroup in self.design.subgroups or () if not self.arms_in(subgroup.name)]

    @property
    def open_arms(self) -> list[str]:
        """Those that some new patient could get."""
        design = self.design
        if not (design.subgroups and design.partition.holds_everyone):
            return self.arms_in(None)
        open_somewhere = {arm for subgroup in design.partition.names for arm in self.arms_in(subgroup)}
        return [arm for arm in design.arms if arm in open_somewhere]

    def require_choice(self, subgroup: str | None, ineligible: Sequence[str] | None) -> None:
        """Raise unless a new patient has two arms to be randomised between."""
        arms = self.arms_in(subgroup)
        if not arms:
            raise SubgroupClosed(f"The subgroup {subgroup} takes no more patients, so this one was not randomised.")
        if not ineligible:
            return
        self.design.check_choice_left(ineligible, self.dropped)
        if len(set(arms) - set(ineligible)) < 2:
            raise SubgroupClosed(
                f"The subgroup {subgroup} has fewer than two open arms that this patient may get, so they were not "
                "randomised."
            )
