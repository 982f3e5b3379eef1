"""Entries about sites, and about patients who move between them."""

from typing import ClassVar

from caraway.design.fields import fold
from caraway.errors import Invalid
from caraway.ledger.entry import Place
from caraway.ledger.facts import TrialFacts
from caraway.ledger.kinds.base import Change, register, require
from caraway.ledger.kinds.responses import enrolled


class OfASite(Change):
    since = 2

    site: str
    reason: str

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        require(self.site in state.design.sites, "its site is not one of the design's")


class Switch(OfASite):
    suspends: ClassVar[bool]
    overwrites = True

    def subjects(self) -> set[str]:
        return {f"whether {self.site} may enrol"}

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.sites.set(self.site, state.sites[self.site]._replace(suspended=self.suspends))


@register
class Suspension(Switch):
    kind = "site_suspension"
    suspends = True


@register
class Resumption(Switch):
    kind = "site_resumption"
    suspends = False


@register
class SiteDetails(OfASite):
    """All three, as they are from now on."""

    kind = "site_details"
    overwrites = True

    name: str | None
    time_zone: str | None
    target: int | None

    def subjects(self) -> set[str]:
        return {f"the details of {self.site}"}

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        if format < 3 or not self.name or self.name == state.sites[self.site].name:
            return
        others = [site for site in state.design.sites if site != self.site]
        taken = {fold(name) for site in others for name in (site, state.sites[site].name or site)}
        if fold(self.name) in taken:
            raise Invalid.field("name", "is that of another site")

    def apply(self, state: TrialFacts, place: Place) -> None:
        now = state.sites[self.site]._replace(name=self.name, time_zone=self.time_zone, target=self.target)
        state.sites.set(self.site, now)


@register
class Transfer(OfASite):
    kind = "transfer"
    overwrites = True

    patient: str
    before: str

    def subjects(self) -> set[str]:
        return {f"the site of patient {self.patient}"}

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        require(enrolled(state, self.patient).current_site == self.before, "the patient was at another site")

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.patients.to_amend(self.patient, place).transferred_to = self.site
