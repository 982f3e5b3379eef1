"""Counts of requests, summed over the workers, and what needs an operator.

prometheus_client shares its own through mapped files, and a write to one on a full disk kills the process. Here each
worker counts in memory and copies the counts to its file by ordinary writes, which only fail.
"""

import logging
import secrets
import struct
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from io import FileIO
from itertools import accumulate
from pathlib import Path

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from caraway.trials.operation.health import Troubles

#: Names the folder that the workers share. It is the variable that operators know from prometheus_client.
FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
BOUNDS = (0.005, 0.025, 0.1, 0.5, 2.5, 10.0)
#: "method route status", the requests in each bucket and beyond the last, and their seconds. None straddles a block.
RECORD = struct.Struct("192s8d")

Series = dict[str, list[float]]

log = logging.getLogger(__name__)


def _read_counts(path: Path) -> Iterator[tuple[str, list[float]]]:
    data = path.read_bytes()
    end_of_whole_records = len(data) - len(data) % RECORD.size
    for padded_key, *values in RECORD.iter_unpack(data[:end_of_whole_records]):
        if key := padded_key.rstrip(b"\0"):
            yield key.decode(), values


def _add_to(sums: Series, key: str, values: list[float]) -> None:
    so_far = sums.get(key, [0.0] * len(values))
    sums[key] = [value + total for value, total in zip(values, so_far, strict=True)]


class Metrics:
    """Only the event loop's thread may call `count`."""

    def __init__(self, folder: str | None) -> None:
        self._path = Path(folder, f"{secrets.token_hex(8)}.counts") if folder else None
        self._file: FileIO | None = None
        self._series: Series = {}
        self._offsets: dict[str, int] = {}
        self._unsaved: set[str] = set()

    def count(self, method: str, route: str, status: int, seconds: float) -> None:
        key = f"{method} {route} {status}"
        values = self._series.setdefault(key, [0.0] * (len(BOUNDS) + 2))
        values[bisect_left(BOUNDS, seconds)] += 1
        values[-1] += seconds
        if self._path:
            failed_before = bool(self._unsaved)
            self._offsets.setdefault(key, len(self._offsets) * RECORD.size)
            self._unsaved.add(key)
            try:
                self._save(self._path)
            except OSError:
                if not failed_before:
                    log.warning("metrics cannot be written to the temporary folder, so their sums will be short")

    def _save(self, path: Path) -> None:
        self._file = self._file or FileIO(path, "w")
        for key in sorted(self._unsaved, key=self._offsets.__getitem__):
            self._file.seek(self._offsets[key])
            record = RECORD.pack(key.encode(), *self._series[key])
            if self._file.write(record) != RECORD.size:
                raise OSError
            self._unsaved.remove(key)

    def _of_all_workers(self) -> Iterator[tuple[str, list[float]]]:
        """Those that have ended too, so that no count goes down."""
        yield from self._series.copy().items()
        if self._path is None:
            return
        for path in self._path.parent.glob("*.counts"):
            if path != self._path:
                with suppress(OSError):
                    yield from _read_counts(path)

    def collect(self) -> list[Metric]:
        by_status: Series = {}
        by_route: Series = {}
        for key, values in self._of_all_workers():
            method_and_route, _, _ = key.rpartition(" ")
            _add_to(by_status, key, values)
            _add_to(by_route, method_and_route, values)
        requests = CounterMetricFamily("caraway_requests", "Requests answered.", labels=["method", "route", "status"])
        for key, (*counts, _) in sorted(by_status.items()):
            requests.add_metric(key.split(), sum(counts))
        seconds = HistogramMetricFamily("caraway_request_seconds", "Time to answer.", labels=["method", "route"])
        for key, (*counts, total) in sorted(by_route.items()):
            buckets = zip([*map(str, BOUNDS), "+Inf"], accumulate(counts), strict=True)
            seconds.add_metric(key.split(), list(buckets), total)
        return [requests, seconds]

    def text(self) -> bytes:
        return prometheus.generate_latest(self)


def trouble_text(troubles: Troubles) -> bytes:
    return prometheus.generate_latest(_TroubleCollector(troubles))


class _TroubleCollector:
    def __init__(self, troubles: Troubles) -> None:
        self._troubles = troubles

    def collect(self) -> Iterator[Metric]:
        damage, waiting, given_up = self._troubles
        entries = GaugeMetricFamily("caraway_damaged_entry", "A damaged trial's entry at fault.", labels=["trial"])
        for trial, position in damage.items():
            entries.add_metric([trial], position)
        yield entries
        yield GaugeMetricFamily("caraway_mail_waiting", "Messages that failed, and will be tried again.", waiting)
        yield GaugeMetricFamily("caraway_mail_given_up", "Messages that the server refused for good.", given_up)
