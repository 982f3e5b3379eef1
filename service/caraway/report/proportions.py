"""The allocation proportions against their target: overall, by stratum, and at one covariate value."""

import numpy as np

from caraway.report.analysis import Analysis, Snapshot
from caraway.report.schema import AllocationReport
from caraway.stats.allocation.proportions import Limit, after_burn_in, multinomial
from caraway.stats.allocation.rules import AdaptiveRule, FixedRule
from caraway.stats.distributions import critical_value
from caraway.stats.linalg import Array


def has_sigma(snapshot: Snapshot) -> bool:
    return not snapshot.outside_the_theory and (not isinstance(snapshot.rule, FixedRule) or snapshot.rule.independent)


def why_no_band(snapshot: Snapshot) -> str | None:
    adaptive = isinstance(snapshot.rule, AdaptiveRule)
    reasons = {
        f"{snapshot.outside_the_theory}, so the paper's Σ does not apply": snapshot.outside_the_theory,
        "the rule balances the arms, so the paper's Σ does not apply": not has_sigma(snapshot),
        "gamma is above 0": adaptive and snapshot.rule.settings.get("gamma"),
        "the restricted start is stratified": adaptive and snapshot.rule.factors,
        "patients were imported": snapshot.phases["imported"],
        "patients were allocated by hand": snapshot.phases["manual"],
        "an amendment changed the allocation": snapshot.rule_changes or snapshot.dropped,
        "patients are excluded": snapshot.excluded,
        "nobody has been allocated since the burn-in": adaptive and snapshot.phases["burn_in"] == snapshot.cohort.size,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def band(limit: Limit, sigma1: Array, n: int, in_burn_in: int) -> tuple[Array, Array, Array]:
    expected, variance = after_burn_in(limit.target, sigma1, limit.sigma2, in_burn_in / n)
    margin = critical_value(np.array(np.inf)) * np.sqrt(np.maximum(np.diag(variance), 0.0) / n)
    return expected, np.maximum(expected - margin, 0.0), np.minimum(expected + margin, 1.0)


def allocation_report(analysis: Analysis, limit: Limit) -> AllocationReport:
    snapshot = analysis.snapshot
    n = analysis.n
    observed = analysis.enrolled / n
    sigma1 = multinomial(observed)
    expected, lower, upper = (
        [None] * 3 if not n or why_no_band(snapshot) else band(limit, sigma1, n, snapshot.phases["burn_in"])
    )
    return AllocationReport.of(
        observed=observed,
        target=limit.target,
        probability_best=analysis.probability_best(),
        sigma1=sigma1 if has_sigma(snapshot) else None,
        sigma2=limit.sigma2,
        sigma=analysis.proportions.sigma(sigma1, limit),
        expected=expected,
        lower=lower,
        upper=upper,
    )


def stratum_fields(analysis: Analysis, members: Array) -> dict[str, object]:
    limit = analysis.proportions.limit(members)
    return {
        "enrolled": len(members),
        "observed": np.bincount(analysis.cohort.arm[0, members], minlength=analysis.model.arms) / len(members),
        "target": limit.target,
        "probability_best": analysis.probability_best(members),
        "sigma": analysis.proportions.stratum_sigma(limit, len(members) / analysis.n),
    }


@np.errstate(all="ignore")
def at_covariates(analysis: Analysis, x: Array, levels: Array, barred: Array) -> tuple[Array, Array]:
    """π(θ̂, x) and Remark 3.2(d), for one row of terms (1, d)."""
    rule = analysis.rule_at(x, levels, barred)
    limit = rule.limit()
    share = (analysis.cohort.x[0] == x).all(axis=1).sum() / max(analysis.n, 1)
    return limit.target, rule.stratum_sigma(limit, share)
