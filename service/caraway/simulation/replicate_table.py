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
        name = [targets.name] if targets.name else []
        if not self._started:
            self._started = True
            self._writer.write(
                [*["truth"] * len(name), "design", "replicate", "seed", "version", *_headings(targets, results[0])]
            )
        for index, replicate in enumerate(chunk):
            for design, measures in zip(targets.scenario.designs, results, strict=True):
                values = [value for each in measures.values() for value in each[index].ravel().tolist()]
                self._writer.write([*name, design.id, replicate + 1, seed, __version__, *values])


def _headings(targets: Targets, measures: Measures) -> Iterator[str]:
    design = targets.scenario.design
    axes = {
        "allocation": [design.arms],
        "stratum_allocation": [["/".join(stratum.values()) for stratum in targets.strata], design.arms],
        "coefficient": [design.arms, design.terms],
        "coefficient_covered": [design.arms, design.terms],
    }
    for name, values in measures.items():
        labels = axes.get(name, [design.arms[1:]] if values.ndim > 1 else [])
        if name.endswith("_at_look"):
            labels = [[str(look + 1) for look in range(values.shape[1])]]
        yield from (".".join((name, *label)) for label in product(*labels))
