"""Whether a look on record is the one that the data gave, under the version of the methods that it names."""

from msgspec.structs import asdict

from caraway.ledger.kinds.base import alike, require
from caraway.ledger.kinds.monitoring import LookEntry
from caraway.ledger.state import TrialState
from caraway.report import Snapshot
from caraway.report.methods import METHODS

#: By how much two machines' floats may differ.
TOLERANCE = 1e-6


def check_look(state: TrialState, look: LookEntry) -> None:
    """`state` is the trial just before the look. Raises Unsound."""
    require(look.method in METHODS, "its method is one that only a later release of Caraway knows")
    method = METHODS[look.method]
    superseded = any(earlier["method"] > look.method for earlier in state.monitoring.looks)
    require(look.statistic in method.statistics and not superseded, "it names a method that was no longer in use")
    require(method.can_test(state.design), "it names a method that cannot test the design's hypotheses")

    analysis = method.analyse(Snapshot.of(state))
    recomputed = method.record(method.assess(analysis, look.final, look.arm))
    require(alike(recomputed, asdict(look), TOLERANCE), "its boundary or statistics are not those that the data give")
    compared = method.checked_in_report(analysis)
    require(alike(compared, look.report, TOLERANCE), "its report's comparisons are not those that the data give")
