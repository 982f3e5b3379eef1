"""The reports of one trial, and their verdict. No I/O."""

from caraway.report.analysis import Analysis
from caraway.report.build import build_report
from caraway.report.schema import Report
from caraway.report.snapshot import Snapshot

__all__ = ["Analysis", "Report", "Snapshot", "build_report"]
