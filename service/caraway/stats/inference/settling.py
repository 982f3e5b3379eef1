"""Which responses a comparison counts yet. Bad news is often reported sooner than good, and on one arm sooner still.

Each function takes how long ago each patient was randomised, (B, n), in the units of its other argument.
"""

import numpy as np

from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array


def after_window(cohort: Cohort, elapsed: Array, window: float) -> Cohort:
    """With only the patients whose window has passed, whatever has been reported of the others."""
    return _only(cohort, elapsed >= window)


def before_gap(cohort: Cohort, elapsed: Array, gap: float) -> Cohort:
    """Censored times as they stood `gap` ago, since when everyone has been seen. Later events are censored too."""
    longest = elapsed - gap
    cut = cohort.responded & (cohort.y > longest)
    censored = cohort.seen_with(y=np.where(cut, longest, cohort.y), extra=np.where(cut, 0.0, cohort.extra))
    return _only(censored, longest > 0)


def _only(cohort: Cohort, counted: Array) -> Cohort:
    """The others are in no comparison, as if no arm had been open to them."""
    return cohort.seen_with(
        chance=cohort.chance * counted[:, :, None],
        responded=cohort.responded & counted,
        y=np.where(counted, cohort.y, 1.0),
        extra=np.where(counted, cohort.extra, 1.0),
    )
