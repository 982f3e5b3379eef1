"""Simulated trials as CSV: one row for each truth, replicate and design."""

from collections.abc import Iterator
from itertools import product
from typing import TextIO

from caraway import __version__
from caraway.design import Design
from caraway.design.hypotheses import Hypothesis
from caraway.formats.tables.writing import SafeWriter
from caraway.simulation.looks import BY_HYPOTHESIS, every_hypothesis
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


def _label(design: Design, hypothesis: Hypothesis) -> str:
    """Such as `new`, `new/positive`, or with no control `b_vs_a`."""
    pair = hypothesis.arm if design.has_control else f"{hypothesis.arm}_vs_{hypothesis.comparator}"
    return pair if hypothesis.subgroup is None else f"{pair}/{hypothesis.subgroup}"


def _headings(targets: Targets, measures: Measures) -> Iterator[str]:
    """One for each element of each measure, such as `coefficient.control.age`."""
    design = targets.scenario.design
    strata = ["/".join(stratum.values()) for stratum in targets.strata]
    special_axes = {
        "allocation": [design.arms],
        "stratum_allocation": [strata, design.arms],
        "coefficient": [design.arms, design.steering_terms],
        "coefficient_covered": [design.arms, design.steering_terms],
        "outcome": [list(targets.scenario.outcomes)],
        "outcome_until_stopping": [list(targets.scenario.outcomes)],
        "called_best": [design.arms],
        "called_worst": [design.arms],
    }
    for name, values in measures.items():
        if name in special_axes:
            axes = special_axes[name]
        elif name.endswith("_at_look"):
            axes = [[str(look + 1) for look in range(values.shape[1])]]
        elif values.ndim > 1:
            hypotheses = every_hypothesis(targets.scenario) if name in BY_HYPOTHESIS else design.comparisons
            axes = [[_label(design, hypothesis) for hypothesis in hypotheses]]
        else:
            axes = []
        for labels in product(*axes):
            yield ".".join((name, *labels))
