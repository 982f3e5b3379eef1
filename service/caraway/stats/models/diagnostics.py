"""How much each response sways its own fitted value."""

import numpy as np

from caraway.stats.linalg import Array, solve
from caraway.stats.models.model import Fit
from caraway.stats.models.samples import Samples


@np.errstate(all="ignore")
def leverage(samples: Samples, fit: Fit) -> Array:
    """h_i = w_i z_iᵀ(ZᵀWZ)⁻¹z_i, for rows z_i with weights w_i. It is (S, n), laid out like the samples' rows."""
    rows = samples.rows()
    weight = rows.family.weight(samples.predictors(fit), rows.y, rows.extra)
    information = rows.gram(weight) + rows.filler
    inverse = solve(information, np.broadcast_to(np.eye(samples.model.parameters), information.shape))
    return weight * ((inverse @ rows.z) * rows.z).sum(axis=1)
