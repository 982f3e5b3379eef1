"""Where a scenario and a design's subgroups do not suit each other."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from caraway.design import Categorical, Design
from caraway.design.hypotheses import Hypothesis
from caraway.formats.nullable import Part
from caraway.simulation.expectations import Expectations
from caraway.stats.linalg import Array

#: A true share is far from the planned one if either is this many times the other.
FAR = 1.25
#: Effects cancel if their average is below this part of their average size. The trial then needs four times as many.
CANCELS = 0.5
#: A covariate is worth naming if its levels show this part of the average size of the patients' own effects.
TELLING = 0.25


class PlanNote(Part):
    code: Literal["empty_subgroup", "share_far_from_planned", "effects_cancel"]
    message: str


class CovariateLevels(NamedTuple):
    """A covariate's way of parting the patients."""

    labels: list[str]
    #: Each point's place among the labels, (P,).
    places: Array


def plan_notes(world: Expectations, design: Design) -> list[PlanNote]:
    if design.subgroups:
        return list(_about_shares(world, design))
    if not design.has_control:
        return []  # such a design may have no subgroups
    splits = list(_splits(world, design))
    return [note for comparison in design.comparisons if (note := _about_cancelling(world, design, comparison, splits))]


def _about_shares(world: Expectations, design: Design) -> Iterator[PlanNote]:
    for place, (name, planned) in enumerate(zip(design.partition.names, design.partition.shares, strict=True)):
        share = world.mass[world.members(place)].sum()
        if not share:
            message = f"None of the scenario's patients is in the subgroup {name}, so nothing can be found there."
            yield PlanNote(code="empty_subgroup", message=message)
        elif max(share / planned, planned / share) > FAR:
            message = (
                f"The subgroup {name} has {share:.1%} of the scenario's patients, but its planned `share` is "
                f"{planned:.1%}. Power and size are for the scenario's share."
            )
            yield PlanNote(code="share_far_from_planned", message=message)


def _splits(world: Expectations, design: Design) -> Iterator[CovariateLevels]:
    """By each covariate that could define subgroups: its levels, or the two sides of its mean."""
    codes, _ = design.disassemble(world.points.x, world.points.levels)
    for covariate, values in zip(design.covariates, codes, strict=True):
        if isinstance(covariate, Categorical):
            yield CovariateLevels([f"{covariate.name} is {level}" for level in covariate.levels], values)
        elif covariate.if_missing is None:
            mean = float(world.mass @ values)
            cut = f"{round(mean, 6) + 0.0:.4g}"
            labels = [f"{covariate.name} is below {cut}", f"{covariate.name} is {cut} or more"]
            yield CovariateLevels(labels, (values >= mean).astype(int))


def _about_cancelling(
    world: Expectations, design: Design, pair: Hypothesis, splits: list[CovariateLevels]
) -> PlanNote | None:
    comparator, arm = world.means.T[pair.question.sides]
    benefit = design.direction * world.mass * (arm - comparator)
    if not splits or np.allclose(arm, comparator, rtol=1e-9, atol=0):
        return None
    split = max(splits, key=lambda split: np.abs(np.bincount(split.places, benefit)).sum())
    by_level = np.bincount(split.places, benefit)
    size = np.abs(by_level).sum()
    if abs(benefit.sum()) >= CANCELS * size or size < TELLING * np.abs(benefit).sum():
        return None
    message = (
        f"{pair.arm} is better than {pair.comparator} where {split.labels[by_level.argmax()]}, and worse where "
        f"{split.labels[by_level.argmin()]}, so much of its effect cancels in everyone. Declare `subgroups` in the "
        "design, and the plan tests it in each."
    )
    return PlanNote(code="effects_cancel", message=message)
