"""The z statistics that looks and the re-randomisation test act on."""

import numpy as np

from caraway.stats.cohort import Cohort
from caraway.stats.inference.score import compare_arms
from caraway.stats.inference.standardised import Standardised
from caraway.stats.linalg import Array
from caraway.stats.models.covariance import covariance
from caraway.stats.models.fitting import fit_all
from caraway.stats.models.model import Model
from caraway.stats.models.samples import Samples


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
