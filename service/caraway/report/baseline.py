"""The covariates by arm."""

import numpy as np

from caraway.report.analysis import Analysis
from caraway.report.schema import Baseline


def baseline(analysis: Analysis) -> list[Baseline]:
    design = analysis.design
    cohort = analysis.cohort
    enrolled = analysis.enrolled
    arm = cohort.arm[0].astype(int)
    arms = len(design.arms)
    rows = []
    for covariate in design.covariates:
        if covariate.type == "categorical":
            level = cohort.levels[0, :, list(design.factors).index(covariate.name)]
            counts = np.bincount(level * arms + arm, minlength=len(covariate.levels) * arms).reshape(-1, arms)
            rows += [
                Baseline.of(covariate=covariate.name, level=name, count=count.tolist(), mean=count / enrolled, sd=None)
                for name, count in zip(covariate.levels, counts, strict=True)
            ]
        else:
            known = ~analysis.snapshot.unknown.get(covariate.name, np.zeros(len(arm), bool))
            values = cohort.x[0, :, design.terms.index(covariate.name)] * covariate.scale + covariate.center
            count = np.bincount(arm[known], minlength=arms)
            mean = np.bincount(arm, values * known, arms) / count
            sd = np.sqrt(np.bincount(arm, known * (values - mean[arm]) ** 2, arms) / np.maximum(count - 1, 0))
            rows.append(Baseline.of(covariate=covariate.name, level=None, count=count.tolist(), mean=mean, sd=sd))
    return rows
