"""Simulated trials as CSV: one row for each truth, replicate and design."""

from collections.abc import Iterator
from itertools import product
from typing import TextIO

from caraway import __version__
from caraway.formats.tables.writing import SafeWriter
from caraway.simulation.measures import Measures, Targets


class RowWriter:
    def __init__(self, file: TextIO) -> None:
        self._writer = SafeWriter(file)
        self._started = False

    def __call__(self, targets: Targets, seed: int, chunk: range, results: list[Measures]) -> None:
        if not self._started:
            self._started = True
            truth_heading = ["truth"] if targets.name else []
            self._writer.write(
                [*truth_heading, "design", "replicate", "seed", "version", *_headings(targets, results[0])]
            )
        truth = [targets.name] if targets.name else []
        for index, replicate in enumerate(chunk):
            for design, measures in zip(targets.scenario.designs, results, strict=True):
                row = [*truth, design.id, replicate + 1, seed, __version__]
                for values in measures.values():
                    row += values[index].ravel().tolist()
                self._writer.write(row)


def _headings(targets: Targets, measures: Measures) -> Iterator[str]:
    """One for each element of each measure, such as `coefficient.control.age`."""
    design = targets.scenario.design
    strata = ["/".join(stratum.values()) for stratum in targets.strata]
    special_axes = {
        "allocation": [design.arms],
        "stratum_allocation": [strata, design.arms],
        "coefficient": [design.arms, design.terms],
        "coefficient_covered": [design.arms, design.terms],
    }
    for name, values in measures.items():
        if name in special_axes:
            axes = special_axes[name]
        elif name.endswith("_at_look"):
            axes = [[str(look + 1) for look in range(values.shape[1])]]
        elif values.ndim > 1:
            axes = [design.arms[1:]]
        else:
            axes = []
        for labels in product(*axes):
            yield ".".join((name, *labels))
