"""Whether a look on record is the one that the data gave, under the version of the methods that it names."""

from datetime import datetime

from msgspec.structs import asdict

from caraway.ledger.entry import timestamp
from caraway.ledger.kinds.base import alike, require
from caraway.ledger.kinds.monitoring import LookEntry
from caraway.ledger.state import TrialState
from caraway.report import Snapshot
from caraway.report.looks import is_recent
from caraway.report.methods import METHODS
from caraway.report.schedule import before_closing

#: By how much two machines' floats may differ.
TOLERANCE = 1e-6


def _is_a_time(text: str) -> bool:
    """In the ledger's own form, which sorts as text."""
    try:
        return timestamp(datetime.fromisoformat(text)) == text
    except (ValueError, OverflowError):
        return False


def check_look(state: TrialState, look: LookEntry, entered: str) -> None:
    """`state` is the trial just before the look, and `entered` the time of its entry. Raises Unsound."""
    require(look.method in METHODS, "its method is one that only a later release of Caraway knows")
    method = METHODS[look.method]
    superseded = any(earlier["method"] > look.method for earlier in state.monitoring.looks)
    require(look.statistic in method.statistics and not superseded, "it names a method that was no longer in use")
    require(method.can_test(state.design), "it names a method that cannot test the design's hypotheses")

    if look.as_of is not None:
        require(_is_a_time(look.as_of), "its date is not a time")
        require(look.as_of >= before_closing(state, state.head.time), "its date is before the entry that it follows")
        require(is_recent(look.as_of, before_closing(state, entered)), "its date is not that on which it was entered")

    analysis = method.analyse(Snapshot.of(state, look.as_of))
    recomputed = method.record(method.assess(analysis, look.final, look.arm))
    require(alike(recomputed, asdict(look), TOLERANCE), "its boundary or statistics are not those that the data give")
    compared = method.checked_in_report(analysis)
    require(alike(compared, look.report, TOLERANCE), "its report's comparisons are not those that the data give")
