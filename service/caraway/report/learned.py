"""The learned rule: what the trial would now give to whom, and what choosing so has gained."""

from dataclasses import replace

import numpy as np

from caraway.design import Design
from caraway.report.allocation_history import allocated_here
from caraway.report.analysis import Analysis
from caraway.report.rule_groups import rule_groups
from caraway.report.schema import LearnedRule, RuleGain, RuleGroup
from caraway.report.snapshot import Snapshot
from caraway.stats.allocation.rules.base import eligible
from caraway.stats.cohort import NO_SUBGROUP, Cohort
from caraway.stats.inference.learned import LEAST_SCORED, TIED, best_arms, gains, refitted_predictors
from caraway.stats.linalg import Array
from caraway.stats.models.model import Model

TOO_FEW = (
    "Too few patients have responded since there was a fit to choose by. The first patients only start the fit, those "
    f"allocated by hand do not count, and a gain over an arm needs {LEAST_SCORED} of the others' responses on it."
)


def learned_rule(analysis: Analysis) -> tuple[LearnedRule | None, str | None]:
    """The rule, or why there is none. A design with no covariates has neither."""
    design = analysis.design
    if not design.covariates:
        return None, None
    if obstacle := _obstacle(design):
        return None, obstacle
    if not analysis.n:
        return None, TOO_FEW

    # A later correction may follow from the response, so not even a sensitivity analysis uses it here.
    snapshot = replace(analysis.snapshot, corrected=False)
    steering = design.allocation.outcome
    cohort = snapshot.counted()
    eta = snapshot.past_fits.predictors(design, cohort.x[0])
    lacks_fit, turn = (column[snapshot.past_fits.kept] for column in _turns(snapshot.whole or snapshot))
    refitted = np.flatnonzero(lacks_fit)
    if len(refitted):
        guide = snapshot.counted(steering) if steering else cohort
        eta[refitted] = _refits(analysis.model, guide, turn, turn[refitted].max())[refitted]
    predicted = _means(analysis.model, eta)
    if steering:
        predicted = _of_the_primary(design, cohort, turn, _direction(design) * predicted)
    found = gains(cohort, predicted[:, None], design.direction, design.response.kind.extra_field == "exposure")
    if np.isnan(found.estimate).all():
        return None, TOO_FEW
    alpha = design.monitoring.two_sided_alpha
    estimate = found.estimate[:, 0]
    margin = found.margin(alpha)[:, 0]
    over_each_arm = [
        RuleGain.of(
            versus=arm,
            patients=found.included[k].sum(),
            estimate=estimate[k],
            std_error=found.std_error[k, 0],
            lower=estimate[k] - margin[k],
            upper=estimate[k] + margin[k],
        )
        for k, arm in enumerate(design.arms)
    ]
    rule = LearnedRule.of(
        chosen_by=steering,
        patients=found.patients[0],
        refitted=np.count_nonzero(found.included[:, 0, refitted].any(axis=0)),
        gains=over_each_arm,
        personalising_helps=bool(found.personalising_helps(alpha)[0]),
        groups=_present_rule(analysis),
    )
    return rule, None


def _obstacle(design: Design) -> str | None:
    if design.response.kind.compares_hazards:
        return "The gain from choosing each patient's arm is not estimated for censored times."
    if len(design.steering_terms) == 1:
        return "No covariate steers, so the model finds one arm best for every patient."
    if design.model.common:
        return "The design's model has common slopes, so it always finds one arm best for every patient."
    return None


def _direction(design: Design) -> int:
    """Of the outcome that steers."""
    return 1 if design.steering_outcome.better == "higher" else -1


def _refits(model: Model, cohort: Cohort, turn: Array, last_turn: int) -> Array:
    """η (n, K) of the patients up to that turn, each from a fit to some whose turn came before theirs."""
    # No two share a turn, so this sorts them. A turn is left empty by a patient who is excluded.
    by_turn = np.full(turn.max() + 1, -1)
    by_turn[turn] = np.arange(len(turn))
    needed = by_turn[: last_turn + 1]
    return refitted_predictors(model, cohort, needed[needed >= 0])[0]


def _of_the_primary(design: Design, cohort: Cohort, turn: Array, benefit: Array) -> Array:
    """A working model (K, n) of the primary outcome, whose best arm is that of the steering one's `benefit` (K, n).

    Any that uses only earlier patients leaves the gains valid. This one gives every arm the mean of the refits'
    predictions, and the chosen arm just enough more to break the tie.
    """
    model = design.adjusting_model()
    by_arm = _means(model, _refits(model, cohort, turn, turn.max()))
    is_known = np.isfinite(by_arm)
    expected = np.where(is_known, by_arm, 0.0).sum(axis=0) / is_known.sum(axis=0)
    choice = best_arms(benefit, cohort.chance[0].T > 0)
    edge = design.direction * 1000 * TIED * (1 + np.abs(expected))
    return np.where(choice.any(axis=0), expected + edge * (choice > 0), np.nan)


def _turns(snapshot: Snapshot) -> tuple[Array, Array]:
    """For each patient, whether they need a refit, and their turn in the order of the refits.

    That is the order of enrolment. But a file may be sorted by arm or by response, so the imported take their turns
    by lot, the same in every report.
    """
    size = snapshot.cohort.size
    imported = np.delete(np.arange(size), snapshot.marked["manual"])[: snapshot.phases["imported"]]
    lacks_fit = np.zeros(size, bool)
    lacks_fit[imported] = True
    if not snapshot.design.allocation.update_every:
        lacks_fit[allocated_here(snapshot)[snapshot.phases["burn_in"] :]] = True
    turn = np.arange(size)
    turn[imported] = np.random.default_rng(0).permutation(imported)
    return lacks_fit, turn


def _means(model: Model, eta: Array) -> Array:
    """(K, n) from predictors (n, K)."""
    by_arm = np.ascontiguousarray(eta.T)
    return np.where(np.isnan(by_arm), np.nan, model.family.link.mean(by_arm))


def _present_rule(analysis: Analysis) -> list[RuleGroup]:
    """By the latest fit, among the arms that are still open, for the enrolled patients that it can choose for."""
    design = analysis.design
    cohort = analysis.cohort
    predicted = _means(analysis.model, analysis.model.predictors(analysis.fit, cohort.x)[0])
    is_eligible = eligible(cohort.barred[0], np.arange(len(design.arms))).T
    groups = []
    for subgroup, members in _told_apart(analysis).items():
        goes_on = np.array([not analysis.snapshot.is_stopped(arm, subgroup) for arm in design.arms])
        is_open = is_eligible.take(members, axis=1) & goes_on[:, None]
        choice = best_arms(_direction(design) * predicted.take(members, axis=1), is_open)
        has_choice = choice.any(axis=0)
        if has_choice.any():
            patients = members[has_choice]
            x = cohort.x[0].take(patients, axis=0)
            levels = cohort.levels[0].take(patients, axis=0)
            found = rule_groups(design, x, levels, choice.compress(has_choice, axis=1))
            groups += [group.model_copy(update={"subgroup": subgroup}) for group in found]
    return groups


def _told_apart(analysis: Analysis) -> dict[str | None, Array]:
    """All the patients; or, once something is stopped in a subgroup, each subgroup and then those in none."""
    closures = analysis.snapshot.closures
    if not (closures.closed or closures.dropped):
        return {None: np.arange(analysis.n)}
    subgroups = {**dict(enumerate(analysis.design.partition.names)), NO_SUBGROUP: None}
    return {name: np.flatnonzero(analysis.cohort.subgroup[0] == place) for place, name in subgroups.items()}
