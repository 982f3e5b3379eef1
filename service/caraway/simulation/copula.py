"""Outcomes that go together in a patient. Each is its own family's quantile of a normal score, so its margin stays."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from caraway.errors import Invalid
from caraway.simulation.truth import TrueModel
from caraway.stats.linalg import Array

Streams = Sequence[np.random.Generator]


def normal_scores(streams: Streams, shape: tuple[int, ...]) -> Array:
    """Independent ones, (B, …)."""
    return np.stack([rng.standard_normal(shape) for rng in streams])


def correlated(streams: Streams, scores: Array, correlation: float) -> Array:
    return correlation * scores + np.sqrt(1 - correlation**2) * normal_scores(streams, scores.shape[1:])


def responses_at(truth: TrueModel, means: Array, scores: Array) -> Array:
    """Uncensored responses (B, n, K), which rise with their normal scores. A time is exponential."""
    from scipy import stats  # slow to import

    family = truth.family
    dispersion = truth.dispersion
    below = special.ndtr(scores).clip(1e-15, 1 - 1e-15)
    match family.name:
        case "binomial":
            return (below > 1 - means).astype(float)
        case "gaussian":
            return means + np.sqrt(dispersion) * scores
        case "exponential":
            return -means * special.log_ndtr(-scores)
        case "gamma":
            return np.maximum(special.gammaincinv(1 / dispersion, below) * dispersion * means, np.finfo(float).tiny)
        case "inverse_gaussian":
            return stats.invgauss.ppf(below, means * dispersion, scale=1 / dispersion)
        case "poisson" | "negative_binomial":
            # One this near to Poisson's cannot be told from it.
            alpha = np.maximum(family.alpha + truth.overdispersion, 1e-8)
            return stats.nbinom.ppf(below, 1 / alpha, 1 / (1 + alpha * means))
    raise Invalid.field("correlation", f"cannot be simulated for {family.name}")
