"""What a trial gains by giving each patient the arm that it thought best for them, over giving one arm to all.

Each patient is scored by the fit from before their own draw. Scoring the last fit on the patients that made it would
find a gain even where the arms are alike. Where allocation used no fit, one is made now from the earlier patients.
"""

import math
from dataclasses import dataclass

import numpy as np

from caraway.stats.cohort import Cohort
from caraway.stats.distributions import normal_critical_value
from caraway.stats.inference.augmented import bounds_of
from caraway.stats.linalg import Array
from caraway.stats.models.fitted import Fitted
from caraway.stats.models.model import Model

#: A gain over an arm needs so many scored responses on that arm.
LEAST_SCORED = 10
#: Predictions that agree to this share of their size are tied.
TIED = 1e-9
#: The first refit has so many patients an arm, two for each term, or a share of them all, whichever is most.
FIRST_REFIT = 10
FIRST_SHARE = 1 / 16
MOST_BY_SHARE = 500
#: Each refit has about this many times the patients of the last.
GROWTH = 1.25
#: A large trial has only this number over its patients, but at least so many: its rule changes slowly.
REFITS_TIMES_PATIENTS = 30_000
FEWEST_REFITS = 2


def refit_sizes(model: Model, patients: int) -> list[int]:
    """After how many patients each refit comes. There are at most 13, each as many times the size of the last."""
    by_share = min(FIRST_SHARE * patients, MOST_BY_SHARE)
    first = max(model.arms * max(FIRST_REFIT, 2 * model.terms), by_share)
    if patients <= first:
        return []
    wanted = math.ceil(math.log(patients / first, GROWTH))
    affordable = max(REFITS_TIMES_PATIENTS // patients, FEWEST_REFITS)
    sizes = np.geomspace(first, patients, min(wanted, affordable), endpoint=False)
    return sizes.round().astype(int).tolist()


@np.errstate(all="ignore")
def refitted_predictors(model: Model, cohort: Cohort, order: Array) -> Array:
    """η (B, n, K) of the patients in `order`, each from a fit to some who come before them in it. Elsewhere it is NaN.

    A fit may use responses that came later than the patient, as neither their arm nor their response moved those.
    """
    eta = np.full((cohort.replicates, cohort.size, model.arms), np.nan)
    sizes = refit_sizes(model, len(order))
    fit = None
    for size, end in zip(sizes, [*sizes[1:], len(order)], strict=False):
        fit = Fitted(model, cohort.copy(order[:size]), start=fit).fit
        scored = order[size:end]
        eta[:, scored] = model.predictors(fit, cohort.x.take(scored, axis=1))
    return eta


def best_arms(benefit: Array, is_open: Array) -> Array:
    """d (K, …): 1 for the open arm with the most predicted benefit, and 0 throughout where none has a prediction.

    Arms that tie share equally, so that nothing depends on their order. Both arguments are (K, …).
    """
    candidates = is_open & np.isfinite(benefit)
    most = np.where(candidates, benefit, -np.inf).max(axis=0)
    is_best = candidates & (benefit >= most - TIED * np.abs(most))
    return is_best / np.maximum(is_best.sum(axis=0), 1)


@dataclass(frozen=True)
class Gains:
    """Over each single arm, in B trials. Positive is better, whichever way the response runs."""

    choice: Array  # (K, B, n) d, the successive rules
    included: Array  # (K, B, n) scored patients to whom the arm was open
    estimate: Array  # (K, B); NaN with too few responses
    std_error: Array  # (K, B); 0 if the rules never chose another arm

    @property
    def patients(self) -> Array:
        """(B,)."""
        return self.included.any(axis=0).sum(axis=1)

    def margin(self, two_sided_alpha: float) -> Array:
        return normal_critical_value(two_sided_alpha) * self.std_error

    def personalising_helps(self, two_sided_alpha: float) -> Array:
        """Whether the gain over every arm that was open is above 0, (B,). As all must be, alpha is not split."""
        is_shown = self.estimate > self.margin(two_sided_alpha)
        was_open = self.included.any(axis=2)
        return np.logical_and(np.all(is_shown | ~was_open, axis=0), self.patients > 0)

    @np.errstate(all="ignore")
    def true_values(self, benefit: Array) -> Array:
        """What the estimates aim at, (K, B), given each patient's true mean benefit on each arm (K, B, n)."""
        differences = (self.choice * benefit).sum(axis=0) - benefit
        return _mean(differences, self.included)


@np.errstate(all="ignore")
def gains(cohort: Cohort, predicted: Array, direction: float, has_exposure: bool) -> Gains:
    """`predicted` (K, B, n) is m, each arm's mean by the fit from before the patient; NaN where there was none.

    A patient is scored if they have a response, and some open arm had a prediction. With g_k = m_k + 1{A = k} r/q_k
    and D_k = Σ_j d_j g_j − g_k, the gain over arm k is the mean of D_k over the N scored patients to whom it was open,
    and its standard error is √Σ(D_k − mean)²/N. The residual r is y − m, or (y − tm)/t̄ with exposures t.
    """
    chance = np.ascontiguousarray(np.moveaxis(cohort.chance, 2, 0))
    is_open = chance > 0
    choice = best_arms(direction * predicted, is_open)
    has_rule = choice.any(axis=0)
    scored = has_rule & cohort.responded
    given = has_rule & (cohort.arm == np.arange(len(chance))[:, None, None])
    observed = given & scored
    weight = np.where(observed, 1 / _chance_among_responders(chance, given, observed), 0.0)

    exposure = cohort.extra if has_exposure else 1.0
    typical_exposure = _weighted_mean(exposure, weight) if has_exposure else 1.0
    fitted = _tamed(predicted, is_open, bounds_of(cohort.y / exposure, cohort.responded))
    residual = np.where(observed, (cohort.y - exposure * fitted) / typical_exposure, 0.0)
    scores = direction * (fitted + weight * residual)

    included = scored & is_open
    differences = (choice * scores).sum(axis=0) - scores
    estimate = _mean(differences, included)
    variance = _mean((differences - estimate[..., None]) ** 2, included) / included.sum(axis=2)
    enough = observed.sum(axis=2) >= LEAST_SCORED
    return Gains(choice, included, np.where(enough, estimate, np.nan), np.where(enough, np.sqrt(variance), np.nan))


def _chance_among_responders(chance: Array, given: Array, observed: Array) -> Array:
    """q_k = p_k ρ_k / Σ_j p_j ρ_j, (K, B, n), where ρ_k is the share of arm k that has responded, weighted by 1/p.

    It is the chance p itself once every response is in.
    """
    responding = _weighted_mean(observed, np.where(given, 1 / chance, 0.0))
    joint = chance * np.nan_to_num(responding, nan=1.0)
    return joint / joint.sum(axis=0)


def _tamed(predicted: Array, is_open: Array, bounds: tuple[Array, Array]) -> Array:
    """Predictions (K, B, n) within the responses' range, as an early fit can be wild.

    An arm with none takes the mean of the other open arms'. Any value would do, as the weighted residual corrects it.
    """
    known = is_open & np.isfinite(predicted)
    clipped = np.where(known, np.clip(predicted, *bounds), 0.0)
    return np.where(known, clipped, clipped.sum(axis=0) / np.maximum(known.sum(axis=0), 1))


def _weighted_mean(values: Array | float, weight: Array) -> Array:
    return (values * weight).sum(axis=2, keepdims=True) / weight.sum(axis=2, keepdims=True)


def _mean(values: Array, included: Array) -> Array:
    return np.where(included, values, 0.0).sum(axis=2) / included.sum(axis=2)
