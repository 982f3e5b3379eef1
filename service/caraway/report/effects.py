"""What the model says of the arms: standardised effects and ratios, and Wald tests."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from caraway.design.hypotheses import adjusted
from caraway.report.analysis import Analysis
from caraway.report.schema import Effect, OverallEffect, Ratio, Test
from caraway.stats.cohort import Question
from caraway.stats.distributions import two_sided
from caraway.stats.inference.standardised import Contrast, Standardised
from caraway.stats.inference.statistics import Evidence
from caraway.stats.inference.wald import arms_agree
from caraway.stats.linalg import Array


class _InStratum(Standardised):
    """Where a design-based comparison is too small for an interval, the model's has no standard error either."""

    def __init__(self, evidence: Evidence, members: Array) -> None:
        super().__init__(evidence.model, evidence.fit, evidence.covariance, evidence.cohort.x.take(members, axis=1))
        pairs = [comparison.pair.within(members) for comparison in evidence.comparisons]
        self._has_intervals = np.stack([evidence.has_intervals(pair) for pair in pairs], axis=1)

    def _contrast(self, values: Array, slope: Array, questions: Sequence[Question] | None) -> Contrast:
        contrast = super()._contrast(values, slope, questions)
        return replace(contrast, std_error=np.where(self._has_intervals, contrast.std_error, np.nan))


def standardise(analysis: Analysis, members: Array | None = None) -> Standardised:
    evidence = analysis.evidence
    if members is not None:
        return _InStratum(evidence, members)
    return Standardised(evidence.model, evidence.fit, evidence.covariance, evidence.cohort.x)


def _wald_columns(analysis: Analysis, difference: Contrast) -> dict[str, Array]:
    margin = difference.margin
    p = two_sided(difference.z)
    return {
        "estimate": difference.estimate,
        "std_error": difference.std_error,
        "lower": difference.estimate - margin,
        "upper": difference.estimate + margin,
        "p_value": p,
        "adjusted_p_value": adjusted(analysis.compared, p),
    }


def effects(analysis: Analysis, means: Standardised) -> list[Effect]:
    return [
        Effect.of(**row)
        for row in analysis.rows(**_wald_columns(analysis, means.difference(analysis.evidence.questions)))
    ]


def overall_effects(analysis: Analysis, means: Standardised) -> list[OverallEffect]:
    difference = means.difference(analysis.evidence.questions)
    p = two_sided(analysis.evidence.score_z)
    score = {
        "score_z": analysis.evidence.score_z,
        "score_p_value": p,
        "adjusted_score_p_value": adjusted(analysis.compared, p),
    }
    return [
        OverallEffect.of(**row)
        for row in analysis.rows(**_wald_columns(analysis, difference), wald_z=difference.z, **score)
    ]


def ratios(analysis: Analysis, means: Standardised) -> list[Ratio]:
    log = means.log_ratio(analysis.evidence.questions)
    estimate, lower, upper = np.exp([log.estimate, log.estimate - log.margin, log.estimate + log.margin])
    return [Ratio.of(**row) for row in analysis.rows(estimate=estimate, lower=lower, upper=upper)]


def tests(analysis: Analysis) -> list[Test]:
    no_difference = _test(analysis, "no_difference", slopes_only=False)
    if not analysis.evidence.model.has_interaction:
        return [no_difference]
    return [no_difference, _test(analysis, "no_interaction", slopes_only=True)]


def _test(analysis: Analysis, name: str, slopes_only: bool) -> Test:
    evidence = analysis.evidence
    result = arms_agree(evidence.model, evidence.fit, evidence.covariance, slopes_only)
    df = result.df.item()
    return Test.of(
        name=name,
        statistic=result.statistic.item(),
        df=None if np.isnan(df) else int(df),
        denominator_df=result.denominator_df.item(),
        p_value=result.p_value.item(),
    )
