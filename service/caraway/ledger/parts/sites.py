"""What has happened to each site. It is known by its name in the design for good, as that is its stratum."""

from typing import NamedTuple

from msgspec import Struct


class Site(NamedTuple):
    #: What pages call it, if it has been renamed.
    name: str | None = None
    time_zone: str | None = None
    target: int | None = None
    suspended: bool = False


class Sites(Struct):
    changed: dict[str, Site] = {}

    def __getitem__(self, site: str | None) -> Site:
        return self.changed.get(site or "") or Site()

    def set(self, site: str, now: Site) -> None:
        self.changed = self.changed | {site: now}
