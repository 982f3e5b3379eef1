"""The learned rule: what the trial would now give to whom, and what choosing so has gained."""

import numpy as np

from caraway.design import Design
from caraway.report.allocation_history import allocated_here
from caraway.report.analysis import Analysis
from caraway.report.rule_groups import rule_groups
from caraway.report.schema import LearnedRule, RuleGain, RuleGroup
from caraway.report.snapshot import Snapshot
from caraway.stats.allocation.rules.base import eligible
from caraway.stats.cohort import NO_SUBGROUP
from caraway.stats.inference.learned import LEAST_SCORED, best_arms, gains, refitted_predictors
from caraway.stats.linalg import Array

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

    cohort = analysis.cohort
    eta = analysis.snapshot.past_fits.predictors(design, cohort.x[0])
    refitted, by_refits = _refitted(analysis)
    eta[refitted] = by_refits
    predicted = _means(analysis, eta)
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


def _refitted(analysis: Analysis) -> tuple[Array, Array]:
    """The patients (m,) who were randomised with no fit, past any burn-in, and their η (m, K) from refits."""
    snapshot = analysis.snapshot
    lacks_fit, turn = (column[snapshot.past_fits.kept] for column in _turns(snapshot.whole or snapshot))
    patients = np.flatnonzero(lacks_fit)
    if not len(patients):
        return patients, np.empty((0, analysis.model.arms))
    needed = np.flatnonzero(turn <= turn[patients].max())
    order = needed[turn[needed].argsort()]
    cohort = analysis.cohort
    if snapshot.past_fits.as_randomised:
        # A later correction may follow from the response.
        cohort = cohort.copy()
        cohort.x[0] = snapshot.past_fits.terms(analysis.design, cohort.x[0])
    return patients, refitted_predictors(analysis.model, cohort, order)[0, patients]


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


def _means(analysis: Analysis, eta: Array) -> Array:
    """(K, n) from predictors (n, K)."""
    by_arm = np.ascontiguousarray(eta.T)
    return np.where(np.isnan(by_arm), np.nan, analysis.model.family.link.mean(by_arm))


def _present_rule(analysis: Analysis) -> list[RuleGroup]:
    """By the latest fit, among the arms that are still open, for the enrolled patients that it can choose for."""
    design = analysis.design
    cohort = analysis.cohort
    predicted = _means(analysis, analysis.model.predictors(analysis.fit, cohort.x)[0])
    is_eligible = eligible(cohort.barred[0], np.arange(len(design.arms))).T
    groups = []
    for subgroup, members in _told_apart(analysis).items():
        goes_on = np.array([not analysis.snapshot.is_stopped(arm, subgroup) for arm in design.arms])
        is_open = is_eligible.take(members, axis=1) & goes_on[:, None]
        choice = best_arms(design.direction * predicted.take(members, axis=1), is_open)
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
