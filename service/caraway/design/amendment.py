"""What may change in a running trial."""

from typing import Annotated

from pydantic import Field

from caraway.design.allocation import RuleSettings
from caraway.design.fields import Count, Level, Strict, fold, listing
from caraway.design.trial import MAX_ARMS, MAX_SITES, Design
from caraway.errors import Invalid
from caraway.stats.allocation.rules import SettingError


class Changes(Strict):
    add_sites: Annotated[list[Level], Field(max_length=MAX_SITES)] = []
    drop_arms: Annotated[list[Level], Field(max_length=MAX_ARMS)] = []
    """They get no more patients, and stay in the analysis."""
    allocation: RuleSettings | None = None
    """Only the settings that change. The rule itself cannot."""
    max_patients: Count | None = None
    max_events: Count | None = None

    def applied(self, design: Design, dropped: list[str]) -> tuple[Design, list[str]]:
        """The design and the dropped arms after these changes. Applying them twice changes nothing more."""
        if self.add_sites and not design.sites:
            raise Invalid.field("add_sites", "needs a design with sites, as earlier patients would have none")
        fields, sites = design.model_dump(), set(map(fold, design.sites))
        fields["sites"] += [site for site in self.add_sites if fold(site) not in sites]
        fields["allocation"] |= self.allocation.model_dump() if self.allocation else {}
        fields["max_patients"] = self.max_patients or design.max_patients
        fields["monitoring"]["max_events"] = self.max_events or design.monitoring.max_events
        amended, leaving = Design.parse(fields), set(map(fold, [*dropped, *self.drop_arms]))
        dropped = [arm for arm in design.arms if fold(arm) in leaving]
        if len(dropped) < len(leaving):
            raise Invalid.field("drop_arms", f"must be among: {listing(design.arms)}")
        if len(design.arms) - len(dropped) < 2:
            raise Invalid.field("drop_arms", "must leave at least two arms; pause or close the trial instead")
        try:
            amended.rule(dropped)
        except SettingError as error:
            raise Invalid.field(f"allocation.{error.setting}", str(error)) from None
        return amended, dropped
