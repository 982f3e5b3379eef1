"""Every kind of entry: what it holds, what it needs and what it changes. docs/reference/ledger.md lists them."""

from caraway.ledger.kinds import conduct, kits, monitoring, patients, recovery, responses, sites
from caraway.ledger.kinds.base import KINDS, Change, Refitting, read_change
from caraway.ledger.kinds.creation import Creation, read_creation

__all__ = [
    "KINDS",
    "Change",
    "Creation",
    "Refitting",
    "conduct",
    "kits",
    "monitoring",
    "patients",
    "read_change",
    "read_creation",
    "recovery",
    "responses",
    "sites",
]
