"""Does the treatment work, and for whom?"""

import numpy as np

from caraway.report.analysis import Analysis
from caraway.report.schema import Baseline, Effect, OverallEffect, Ratio, Test
from caraway.stats.distributions import holm, two_sided
from caraway.stats.inference.standardised import Contrast, Standardised
from caraway.stats.inference.wald import arms_agree
from caraway.stats.linalg import Array


def standardise(analysis: Analysis, members: Array | None = None) -> Standardised:
    x = analysis.cohort.x if members is None else analysis.cohort.x.take(members, axis=1)
    return Standardised(analysis.model, analysis.fit, analysis.covariance, x)


def _rows(analysis: Analysis, **columns: Array) -> list[dict[str, object]]:
    control, *others = analysis.design.arms
    return [
        {"arm": arm, "versus": control, **{name: values[0, k] for name, values in columns.items()}}
        for k, arm in enumerate(others)
    ]


def _wald_columns(difference: Contrast) -> dict[str, Array]:
    estimate, margin, p = difference.estimate, difference.margin, two_sided(difference.z)
    interval = {"lower": estimate - margin, "upper": estimate + margin}
    return {
        "estimate": estimate,
        "std_error": difference.std_error,
        **interval,
        "p_value": p,
        "adjusted_p_value": holm(p),
    }


def effects(analysis: Analysis, means: Standardised) -> list[Effect]:
    return [Effect.of(**row) for row in _rows(analysis, **_wald_columns(means.difference()))]


def overall_effects(analysis: Analysis, means: Standardised) -> list[OverallEffect]:
    difference, p = means.difference(), two_sided(analysis.score_z)
    score = {"score_z": analysis.score_z, "score_p_value": p, "adjusted_score_p_value": holm(p)}
    return [
        OverallEffect.of(**row) for row in _rows(analysis, **_wald_columns(difference), wald_z=difference.z, **score)
    ]


def ratios(analysis: Analysis, means: Standardised) -> list[Ratio]:
    log = means.log_ratio()
    estimate, lower, upper = np.exp([log.estimate, log.estimate - log.margin, log.estimate + log.margin])
    return [Ratio.of(**row) for row in _rows(analysis, estimate=estimate, lower=lower, upper=upper)]


def tests(analysis: Analysis) -> list[Test]:
    model = analysis.model
    # With no covariates, or with common slopes, the model has no interaction to test.
    names = ["no_difference", *(["no_interaction"] if model.terms > 1 and not model.common else [])]
    results = [arms_agree(model, analysis.fit, analysis.covariance, name == "no_interaction") for name in names]
    return [Test.of(name=name, **result._asdict()) for name, result in zip(names, results, strict=True)]


def baseline(analysis: Analysis) -> list[Baseline]:
    design, cohort, enrolled = analysis.design, analysis.cohort, analysis.enrolled
    arm, arms, rows = cohort.arm[0].astype(int), len(design.arms), []
    for covariate in design.covariates:
        if covariate.type == "categorical":
            level = cohort.levels[0, :, list(design.factors).index(covariate.name)]
            counts = np.bincount(level * arms + arm, minlength=len(covariate.levels) * arms).reshape(-1, arms)
            rows += [
                Baseline.of(covariate=covariate.name, level=name, count=count.tolist(), mean=count / enrolled, sd=None)
                for name, count in zip(covariate.levels, counts, strict=True)
            ]
        else:
            values = cohort.x[0, :, design.terms.index(covariate.name)] * covariate.scale + covariate.center
            mean = np.bincount(arm, values, arms) / enrolled
            sd = np.sqrt(np.bincount(arm, (values - mean[arm]) ** 2, arms) / np.maximum(enrolled - 1, 0))
            rows.append(Baseline.of(covariate=covariate.name, level=None, count=enrolled.tolist(), mean=mean, sd=sd))
    return rows
