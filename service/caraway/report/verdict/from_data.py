"""What the report's own data show, with no look."""

import math

from caraway.design import Design
from caraway.report.schema import Comparison, SurvivalComparison
from caraway.report.verdict.findings import ArmVerdict, Conclusion

#: In each of the two arms. With fewer, p is rough: 3 of 3 against 0 of 3 gives 0.083, and Fisher's exact test 0.1.
FEWEST_FOR_A_VERDICT = 10


def by_anytime_interval(verdict: ArmVerdict, design: Design) -> Conclusion:
    lower = verdict.comparison.anytime_lower
    upper = verdict.comparison.anytime_upper
    if lower is None or upper is None or lower <= 0 <= upper:
        return Conclusion.UNDECIDED
    return _which_way(verdict.comparison, design, is_larger=lower > 0)


def by_single_test(verdict: ArmVerdict, design: Design) -> Conclusion:
    comparison = verdict.comparison
    if comparison.z is None or comparison.adjusted_p_value is None or has_too_few(verdict):
        return Conclusion.UNTESTED
    return _nominal_difference(verdict, design)


def has_too_few(verdict: ArmVerdict) -> bool:
    return min(verdict.responses) < FEWEST_FOR_A_VERDICT


def nominal_conclusion(verdict: ArmVerdict, design: Design) -> Conclusion:
    """If the data were tested once, with no allowance for looks."""
    if design.monitoring.margin:
        is_within = _is_within_margin(verdict.comparison, design, design.monitoring.margin)
        return Conclusion.NON_INFERIOR if is_within else Conclusion.NOT_SHOWN
    return _nominal_difference(verdict, design)


def seems_harmful(verdict: ArmVerdict, design: Design) -> bool:
    if design.monitoring.sides != 1 or verdict.look is None or verdict.is_significant:
        return False
    return _nominal_difference(verdict, design) is Conclusion.WORSE


def _nominal_difference(verdict: ArmVerdict, design: Design) -> Conclusion:
    comparison = verdict.comparison
    p_value = comparison.adjusted_p_value
    if comparison.z is None or p_value is None or p_value > verdict.thresholds.nominal_alpha:
        return Conclusion.NOT_SHOWN
    return _which_way(comparison, design, is_larger=comparison.z > 0)


def _which_way(comparison: Comparison, design: Design, is_larger: bool) -> Conclusion:
    """For an arm whose responses are shown to be larger than its comparator's, or smaller."""
    if comparison.is_at_odds:
        return Conclusion.DIFFERS
    return Conclusion.BETTER if is_larger == (design.direction > 0) else Conclusion.WORSE


def _is_within_margin(comparison: Comparison, design: Design, margin: float) -> bool:
    """Whether the nominal interval's worse end is."""
    larger_is_better = design.direction > 0
    if isinstance(comparison, SurvivalComparison):
        if larger_is_better:
            return (comparison.hazard_ratio_upper or math.inf) < margin
        return (comparison.hazard_ratio_lower or 0) > min(margin, 1 / margin)
    worse_end = comparison.lower if larger_is_better else comparison.upper
    return worse_end is not None and design.direction * worse_end > -margin
