"""A warning about minimisation that keeps an unequal ratio only in the long run."""

from itertools import pairwise

from caraway.report.analysis import Analysis
from caraway.report.warnings.trial import Warnings
from caraway.stats.allocation.rules.virtual_arms import MAX_VIRTUAL_ARMS


def about_ratio(analysis: Analysis) -> Warnings:
    snapshot = analysis.snapshot
    *replaced, present = snapshot.allocation_plans
    starts = [0, *(amendment["enrolled"] for amendment in snapshot.amendments)]
    used = [plan for plan, (start, end) in zip(replaced, pairwise(starts), strict=True) if end > start]
    if not any(plan.ratio_wanders for plan in [*used, present]):
        return
    message = (
        "Minimisation in an unequal ratio without virtual arms keeps the ratio only in the long run. A patient's "
        "chance of an arm depends on how early they came, so if responses drift over time, the comparisons can be "
        "biased, and false findings too common."
    )
    if not (snapshot.rule_changes or snapshot.phases["imported"] or snapshot.phases["manual"]):
        message += " A re-randomisation test is not affected, and is possible until the allocation is amended."
    if present.ratio_wanders and snapshot.status != "closed":
        message += " For later patients, amend the allocation to `virtual_arms: true`"
        if not present.could_take_virtual_arms:
            message += f", with weights in whole numbers that add up to at most {MAX_VIRTUAL_ARMS}"
        message += "."
    yield "wandering_ratio", message
