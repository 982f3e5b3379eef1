"""What the model says of the arms: standardised effects and ratios, and Wald tests."""

import numpy as np

from caraway.report.analysis import Analysis
from caraway.report.schema import Effect, OverallEffect, Ratio, Test
from caraway.stats.distributions import two_sided
from caraway.stats.inference.standardised import Contrast, Standardised
from caraway.stats.inference.wald import arms_agree
from caraway.stats.linalg import Array


def standardise(analysis: Analysis, members: Array | None = None) -> Standardised:
    x = analysis.cohort.x if members is None else analysis.cohort.x.take(members, axis=1)
    return Standardised(analysis.model, analysis.fit, analysis.covariance, x)


def _wald_columns(analysis: Analysis, difference: Contrast) -> dict[str, Array]:
    estimate = difference.estimate
    margin = difference.margin
    p = two_sided(difference.z)
    interval = {"lower": estimate - margin, "upper": estimate + margin}
    return {
        "estimate": estimate,
        "std_error": difference.std_error,
        **interval,
        "p_value": p,
        "adjusted_p_value": analysis.design.adjusted(p),
    }


def effects(analysis: Analysis, means: Standardised) -> list[Effect]:
    return [Effect.of(**row) for row in analysis.rows(**_wald_columns(analysis, means.difference()))]


def overall_effects(analysis: Analysis, means: Standardised) -> list[OverallEffect]:
    difference = means.difference()
    p = two_sided(analysis.evidence.score_z)
    score = {
        "score_z": analysis.evidence.score_z,
        "score_p_value": p,
        "adjusted_score_p_value": analysis.design.adjusted(p),
    }
    return [
        OverallEffect.of(**row)
        for row in analysis.rows(**_wald_columns(analysis, difference), wald_z=difference.z, **score)
    ]


def ratios(analysis: Analysis, means: Standardised) -> list[Ratio]:
    log = means.log_ratio()
    estimate, lower, upper = np.exp([log.estimate, log.estimate - log.margin, log.estimate + log.margin])
    return [Ratio.of(**row) for row in analysis.rows(estimate=estimate, lower=lower, upper=upper)]


def tests(analysis: Analysis) -> list[Test]:
    model = analysis.model
    names = ["no_difference", *(["no_interaction"] if model.has_interaction else [])]
    found = []
    for name in names:
        result = arms_agree(model, analysis.fit, analysis.covariance, name == "no_interaction")
        fields = {field: values.item() for field, values in result._asdict().items()}
        found.append(Test.of(name=name, **fields | {"df": None if np.isnan(fields["df"]) else int(fields["df"])}))
    return found
