"""The analyses that are on record."""

from typing import Any

from msgspec import Struct


class Analyses(Struct):
    #: Each as its reply has it, without the frozen report.
    looks: tuple[dict[str, Any], ...] = ()
    rerandomisations: tuple[dict[str, Any], ...] = ()
