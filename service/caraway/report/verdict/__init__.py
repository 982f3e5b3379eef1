"""What a report concludes. Pages and the terminal put it in words, and judge nothing again."""

from caraway.report.verdict.findings import (
    ArmVerdict,
    ChangedData,
    Conclusion,
    Departure,
    Extreme,
    Halt,
    HarmSignal,
    HeterogeneityVerdict,
    SeriesVerdict,
    StoppingEstimate,
    SubgroupVerdict,
    TrialVerdict,
    VerdictBasis,
)
from caraway.report.verdict.from_looks import stops
from caraway.report.verdict.reaching import reach_verdict

__all__ = [
    "ArmVerdict",
    "ChangedData",
    "Conclusion",
    "Departure",
    "Extreme",
    "Halt",
    "HarmSignal",
    "HeterogeneityVerdict",
    "SeriesVerdict",
    "StoppingEstimate",
    "SubgroupVerdict",
    "TrialVerdict",
    "VerdictBasis",
    "reach_verdict",
    "stops",
]
