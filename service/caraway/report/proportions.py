"""The allocation proportions against their target: overall, by stratum, and at one covariate value."""

from typing import NamedTuple

import numpy as np

from caraway.report.analysis import Analysis
from caraway.report.schema import AllocationReport
from caraway.report.snapshot import Snapshot
from caraway.stats.allocation.proportions import Limit, after_burn_in, multinomial
from caraway.stats.allocation.rules import AdaptiveRule, FixedRule
from caraway.stats.distributions import critical_value
from caraway.stats.linalg import Array


class ShareBand(NamedTuple):
    """Where the arms' shares should lie. Each is (K)."""

    expected: Array
    lower: Array
    upper: Array


def has_sigma(snapshot: Snapshot) -> bool:
    balances = isinstance(snapshot.rule, FixedRule) and not snapshot.rule.independent
    return not snapshot.outside_the_theory and not balances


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


def band(limit: Limit, sigma1: Array, n: int, in_burn_in: int) -> ShareBand:
    """The 95% band v_k ± 1.96 √(Σ_kk/n) for the shares of n patients, cut to lie from 0 to 1.

    v (K) and Σ (K, K) are the shares' limit and its variance, allowing for the patients who came in the burn-in.
    """
    expected, variance = after_burn_in(limit.target, sigma1, limit.sigma2, in_burn_in / n)
    margin = critical_value(np.array(np.inf)) * np.sqrt(np.maximum(np.diag(variance), 0.0) / n)
    return ShareBand(expected, np.maximum(expected - margin, 0.0), np.minimum(expected + margin, 1.0))


def allocation_report(analysis: Analysis, limit: Limit) -> AllocationReport:
    snapshot = analysis.snapshot
    observed = analysis.enrolled / analysis.n
    sigma1 = multinomial(observed)
    if analysis.n and not why_no_band(snapshot):
        band_fields = band(limit, sigma1, analysis.n, snapshot.phases["burn_in"])._asdict()
    else:
        band_fields = dict.fromkeys(ShareBand._fields)
    return AllocationReport.of(
        observed=observed,
        target=limit.target,
        probability_best=analysis.probability_best(),
        sigma1=sigma1 if has_sigma(snapshot) else None,
        sigma2=limit.sigma2,
        sigma=analysis.proportions.sigma(sigma1, limit),
        **band_fields,
    )


@np.errstate(all="ignore")
def at_covariates(analysis: Analysis, x: Array, levels: Array, barred: Array) -> tuple[Array, Array]:
    """π(θ̂, x), (K), and the variance (K, K) of the paper's Remark 3.2(d), for one row of terms (1, d)."""
    proportions = analysis.rule_at(x, levels, barred)
    limit = proportions.limit()
    own = analysis.model.own
    patients_alike = (own(analysis.cohort.x[0]) == own(x)).all(axis=1).sum()
    return limit.target, proportions.stratum_sigma(limit, patients_alike / max(analysis.n, 1))
