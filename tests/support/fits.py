"""Driving the statistical core on arrays."""

import numpy as np

from caraway.design import Design
from caraway.stats.cohort import Cohort
from caraway.stats.inference.losses import Weights
from caraway.stats.inference.statistics import TemperedEvidence
from caraway.stats.models.covariance import covariance
from caraway.stats.models.families import FAMILIES
from caraway.stats.models.fitting import fit_all
from caraway.stats.models.model import ESTIMATORS, Model
from caraway.stats.models.samples import Samples
from tests.support.trials import extra_of


class WithoutLosses(TemperedEvidence):
    """For comparing with an oracle that weights by the chances alone."""

    weighting = Weights


@np.errstate(all="ignore")
def samples_of(x, y, family="binomial", link=None, extra=None, alpha=None, sandwich=False):
    cohort = Cohort(1, 1, x.shape[1], 0)
    cohort.extend(x[None], np.zeros((1, len(x), 0)), np.zeros((1, len(x)), int), 1.0)
    cohort.y[:], cohort.extra[:], cohort.responded[:] = y, 1 if extra is None else extra, True
    return Samples(Model(FAMILIES[family](link, alpha), 1, x.shape[1], sandwich=sandwich), cohort)


class Fitted:
    """One sample's fit."""

    def __init__(self, x, y, *arguments, **options):
        samples = samples_of(x, y, *arguments, **options)
        self.model, self.fit = samples.model, fit_all(samples)
        self.theta = self.model.coefficients(self.fit)[0, 0]
        self.errors = covariance(samples, self.fit).standard_errors()[0, 0]
        self.estimator, self.dispersion = ESTIMATORS[self.fit.estimator[0, 0]], self.fit.dispersion[0, 0]

    def predict(self, x):
        return self.model.predictors(self.fit, np.array(x, float)[None])[0, :, 0]


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns]).astype(float)


def loaded(body, frame):
    """A randomiser that holds a table's patients and responses."""
    design = Design.parse(body)
    randomiser, extra = design.randomiser(), extra_of(frame)
    x, levels = design.encode(frame.to_dict("records"), frame.get("site", [None] * len(frame)))
    randomiser.admit_imported(x[None], levels[None], frame.arm.map(design.arms.index).to_numpy()[None])
    randomiser.revise(np.arange(len(frame)), frame.response.to_numpy(), 1.0 if extra is None else extra)
    randomiser.refit()
    randomiser.advance(randomiser.everyone)
    return randomiser


def next_probabilities(body, frame):
    """For a man of 61."""
    return loaded(body, frame).probabilities(*Design.parse(body).encode([{"age": 61, "sex": "male"}], [None]))[0][0]
