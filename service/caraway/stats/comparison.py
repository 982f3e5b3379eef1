"""The z statistics that looks and the re-randomisation test act on."""

import numpy as np

from caraway.stats.cohort import Cohort
from caraway.stats.covariance import covariance
from caraway.stats.effects import Standardised
from caraway.stats.fitting import fit_all
from caraway.stats.linalg import Array
from caraway.stats.model import Model
from caraway.stats.samples import Samples
from caraway.stats.score import compare_arms


@np.errstate(all="ignore")
def z_statistics(
    statistic: str, model: Model, cohort: Cohort, enrolled: Array | None = None, responded: Array | None = None
) -> Array:
    """Each later arm against the control, (B, K − 1), on all the data or on those that two masks (B, n) leave."""
    if statistic == "score":
        return compare_arms(model, cohort, responded)
    samples = Samples(model, cohort, responded)
    fit = fit_all(samples)
    return Standardised(model, fit, covariance(samples, fit), cohort.x, enrolled).difference().z
