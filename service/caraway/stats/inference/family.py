"""One look at all the hypotheses that share an alpha, in B trials. The service, `verify` and the simulator ask here."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from caraway.stats.cohort import Question
from caraway.stats.inference.boundaries import Boundaries, Looks, Taken
from caraway.stats.inference.decisions import Claim, can_be_taken, decide
from caraway.stats.inference.own_boundaries import own_boundaries
from caraway.stats.linalg import Array

#: In place of the best or the worst arm.
NO_ARM = -1


@dataclass(frozen=True)
class HypothesisFamily:
    """What a plan fixes about H hypotheses."""

    claim: Claim
    questions: tuple[Question, ...]
    #: Each one's own alpha in one tail, before any is recycled.
    alphas: tuple[float, ...]
    #: Those of the first hypothesis. Without subgroups, all have the same.
    boundaries: Boundaries
    #: Whether the questions are every pair of arms, of which a look may find the best and the worst.
    ranks: bool = False

    @property
    def has_subgroups(self) -> bool:
        return any(question.subgroup is not None for question in self.questions)

    @property
    def unadjusted(self) -> Boundaries:
        """For efficacy, of a single test that has all the alpha."""
        return replace(self.boundaries, alpha=sum(self.alphas), beta=None)


class History(NamedTuple):
    """What B trials' L looks leave to the next."""

    #: The trial's fraction, and the efficacy and futility boundaries at it, (B, L, 3). NaN for a look not taken.
    #: With subgroups, efficacy is the unadjusted boundary, and decides nothing.
    taken: Array
    #: Each hypothesis's information, (B, L, H). NaN where it had no test.
    fractions: Array
    #: The alpha in one tail at which each was first rejected, (B, H). NaN if it has not been.
    rejected_at: Array

    @classmethod
    def empty(cls, trials: int, hypotheses: int) -> Self:
        nothing = np.full((trials, hypotheses), np.nan)
        return cls(np.empty((trials, 0, len(Taken._fields))), np.empty((trials, 0, hypotheses)), nothing)

    def of_trials(self, chosen: Array) -> "History":
        return History(*(values[chosen] for values in self))


class Looked(NamedTuple):
    """What a look finds. The first five are (B, H)."""

    #: Each a `LookDecision`.
    decision: Array
    crossed: Array
    #: The efficacy boundary, and the alpha in one tail that it follows from. NaN where there is no test.
    boundary: Array
    alpha: Array
    #: Each one's own information. Without subgroups it is the trial's.
    fractions: Array
    #: Whether the trial could take the look, (B,). If not, it has spent nothing.
    taken: Array
    #: Places among the design's arms, or NO_ARM, and the boundary that they crossed or NaN, (B,).
    best: Array
    worst: Array
    best_boundary: Array
    #: With this look, for the next.
    history: History


@np.errstate(all="ignore")
def look_at(
    family: HypothesisFamily,
    history: History,
    z: Array,
    estimate: Array,
    fraction: Array,
    own_fractions: Array,
    final: Array | bool,
    retired: Array | bool = False,
) -> Looked:
    """`z`, `estimate`, `own_fractions` and `retired` are (B, H), and the trial's `fraction` and `final` are (B,).

    A hypothesis whose z is NaN has no test, and spends nothing. So a trial that takes no look now has NaN throughout.
    `own_fractions` count only with subgroups.
    """
    final = np.broadcast_to(final, fraction.shape)
    z = np.where(np.isfinite(z) & np.logical_not(retired), z, np.nan)
    tested = np.isfinite(z)
    taken = can_be_taken(z)
    fraction = np.where(taken, fraction, np.nan)
    if family.has_subgroups:
        now = _unadjusted_looks(family, history, fraction, final)
        if family.boundaries.beta:
            now[taken & ~final, 2] = 0.0
        boundary, alpha = _recycle(family, history, z, fraction, own_fractions, final)
    else:
        now = _shared_looks(family.boundaries, history, fraction, final)
        own_fractions = np.broadcast_to(fraction[:, None], z.shape)
        boundary = np.where(tested, now[:, 1, None], np.nan)
        alpha = np.where(tested, family.alphas, np.nan)
    crossed, decision = decide(family.claim, z, estimate, boundary, now[:, 2, None], final[:, None])
    best_boundary = np.full(len(z), np.nan)
    best, worst = np.full((2, len(z)), NO_ARM)
    if family.ranks:
        best_boundary = _unadjusted_looks(family, history, fraction, final)[:, 1]
        best, worst = _best_and_worst(family, z, estimate, best_boundary)
    after = History(
        taken=np.concatenate([history.taken, now[:, None]], axis=1),
        fractions=np.concatenate([history.fractions, np.where(tested, own_fractions, np.nan)[:, None]], axis=1),
        rejected_at=np.where(crossed & np.isnan(history.rejected_at), alpha, history.rejected_at),
    )
    decision = np.where(retired, "retired", decision)
    return Looked(decision, crossed, boundary, alpha, own_fractions, taken, best, worst, best_boundary, after)


def _shared_looks(plan: Boundaries, history: History, fraction: Array, final: Array) -> Array:
    """A `Taken` for each trial, (B, 3). It is worked out once for trials that are alike."""
    now = np.full((len(fraction), len(Taken._fields)), np.nan)
    known: dict[tuple[bytes, float, bool], Taken] = {}
    for trial in np.flatnonzero(np.isfinite(fraction)):
        record = history.taken[trial]
        case = (record.tobytes(), float(fraction[trial]), bool(final[trial]))
        if case not in known:
            earlier: Looks = tuple(Taken(*look) for look in record[np.isfinite(record[:, 0])].tolist())
            known[case] = plan.look(earlier, *case[1:])
        now[trial] = known[case]
    return now


def _unadjusted_looks(family: HypothesisFamily, history: History, fraction: Array, final: Array) -> Array:
    """The same for a single test that has all the alpha, and no futility."""
    plan = family.unadjusted
    fractions = np.column_stack([history.taken[:, :, 0], fraction])
    times = spending_times(fractions, fractions, final)
    efficacy = own_boundaries(plan.spending, plan.sides, np.full(len(final), plan.alpha), fractions, times)[:, -1]
    return np.column_stack([fraction, efficacy, np.where(np.isnan(fraction), np.nan, -np.inf)])


def spending_times(own_fractions: Array, trial_fractions: Array, final: Array) -> Array:
    """For N tests at L looks, (N, L). A subgroup that fills early must keep alpha for the looks that are to come."""
    times = np.minimum(own_fractions, trial_fractions)
    times[final, -1] = 1.0
    return times


def _recycle(
    family: HypothesisFamily, history: History, z: Array, fraction: Array, own_fractions: Array, final: Array
) -> tuple[Array, Array]:
    """Each hypothesis's boundary and alpha (B, H), by Holm's weighted procedure in Maurer and Bretz's sequential form.

    A rejection in either direction passes on all the hypothesis's alpha, and stands whatever later data show. The
    others' boundaries are then those that they would have had with so much alpha from the start.
    """
    plan = family.boundaries
    weights = np.array(family.alphas)
    extremity = family.claim.direction * z if plan.sides == 1 else np.abs(z)
    fractions = np.concatenate([history.fractions, own_fractions[:, None]], axis=1)
    trial_fractions = np.column_stack([history.taken[:, :, 0], fraction])
    rejected_at = history.rejected_at.copy()
    boundary, alpha = np.full((2, *z.shape), np.nan)
    to_test = np.isfinite(z)
    while to_test.any():
        standing = np.isnan(rejected_at)
        recycled = weights * (weights.sum() / (standing * weights).sum(axis=1, keepdims=True))
        alpha[to_test] = np.where(standing, recycled, rejected_at)[to_test]
        trial, hypothesis = np.nonzero(to_test)
        own = fractions[trial, :, hypothesis]
        times = spending_times(own, trial_fractions[trial], final[trial])
        boundary[to_test] = own_boundaries(plan.spending, plan.sides, alpha[to_test], own, times)[:, -1]
        rejected = standing & (extremity >= boundary)
        rejected_at[rejected] = alpha[rejected]
        to_test = rejected.any(axis=1, keepdims=True) & np.isnan(rejected_at) & np.isfinite(z)
    return boundary, alpha


def _best_and_worst(family: HypothesisFamily, z: Array, estimate: Array, boundary: Array) -> tuple[Array, Array]:
    """The arm that is better than every other at the unadjusted boundary, and the one that is worse, (B,)."""
    decision = decide(family.claim, z, estimate, boundary[:, None], -np.inf, False).decision
    arm, comparator = np.array([(question.arm, question.comparator) for question in family.questions]).T
    arms = np.arange(max(arm.max(), comparator.max()) + 1)
    better = (decision == "arm_better")[:, :, None]
    worse = (decision == "arm_worse")[:, :, None]

    def in_every_pair(as_arm: Array, as_comparator: Array) -> Array:
        pairs = as_arm & (arm[:, None] == arms) | as_comparator & (comparator[:, None] == arms)
        found = pairs.sum(axis=1) == len(arms) - 1
        return np.where(found.any(axis=1), found.argmax(axis=1), NO_ARM)

    return in_every_pair(better, worse), in_every_pair(worse, better)
