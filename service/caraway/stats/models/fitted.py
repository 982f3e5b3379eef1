"""A model with the data that it is fitted to."""

from functools import cached_property

import numpy as np

from caraway.stats.cohort import Cohort
from caraway.stats.models.covariance import Covariance, covariance
from caraway.stats.models.fitting import fit_all
from caraway.stats.models.model import Fit, Model
from caraway.stats.models.samples import Samples


class Fitted:
    """Each part is computed when it is first asked for.

    `fit` is the fit of the cohort's responses if that is at hand, and `start` one to start from if not.
    """

    def __init__(self, model: Model, cohort: Cohort, fit: Fit | None = None, start: Fit | None = None) -> None:
        self.model = model
        self.cohort = cohort
        self._fit = fit
        self._start = start

    @cached_property
    @np.errstate(all="ignore")
    def samples(self) -> Samples:
        return Samples(self.model, self.cohort)

    @cached_property
    def fit(self) -> Fit:
        return self._fit or fit_all(self.samples, self._start)

    @property
    def fit_at_hand(self) -> Fit | None:
        """`fit`, if it costs nothing."""
        return self._fit or vars(self).get("fit")

    @cached_property
    def covariance(self) -> Covariance:
        return covariance(self.samples, self.fit)
