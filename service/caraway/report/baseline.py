"""The covariates by arm."""

import numpy as np

from caraway.design import Categorical, Continuous
from caraway.report.analysis import Analysis
from caraway.report.schema import Baseline


def baseline(analysis: Analysis) -> list[Baseline]:
    rows = []
    for covariate in analysis.design.covariates:
        if isinstance(covariate, Categorical):
            rows += _level_shares(analysis, covariate)
        else:
            rows.append(_mean_and_sd(analysis, covariate))
    return rows


def _level_shares(analysis: Analysis, covariate: Categorical) -> list[Baseline]:
    arms = analysis.model.arms
    arm = analysis.cohort.arm[0].astype(int)
    level = analysis.cohort.levels[0, :, list(analysis.design.factors).index(covariate.name)]
    counts = np.bincount(level * arms + arm, minlength=len(covariate.levels) * arms).reshape(-1, arms)
    return [
        Baseline.of(covariate=covariate.name, level=name, count=count.tolist(), mean=count / analysis.enrolled, sd=None)
        for name, count in zip(covariate.levels, counts, strict=True)
    ]


def _mean_and_sd(analysis: Analysis, covariate: Continuous) -> Baseline:
    """In the covariate's own units, and without those whose value is not yet known."""
    arms = analysis.model.arms
    arm = analysis.cohort.arm[0].astype(int)
    measured = ~analysis.snapshot.unknown.get(covariate.name, np.zeros(len(arm), bool))
    scaled = analysis.cohort.x[0, :, analysis.design.terms.index(covariate.name)]
    values = scaled * covariate.scale + covariate.center
    count = np.bincount(arm[measured], minlength=arms)
    mean = np.bincount(arm, values * measured, arms) / count
    sum_of_squares = np.bincount(arm, measured * (values - mean[arm]) ** 2, arms)
    sd = np.sqrt(sum_of_squares / np.maximum(count - 1, 0))
    return Baseline.of(covariate=covariate.name, level=None, count=count.tolist(), mean=mean, sd=sd)
