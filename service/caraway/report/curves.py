"""The numbers behind the report's plots."""

from typing import Any

import numpy as np

from caraway.design import Categorical, Continuous
from caraway.formats.nullable import plain
from caraway.report.analysis import Analysis
from caraway.report.comparisons import anytime, nominal
from caraway.report.looks import boundaries_of
from caraway.report.proportions import band, why_no_band
from caraway.report.schedule import looks_at, planned_information
from caraway.stats.allocation.proportions import multinomial
from caraway.stats.allocation.rules import AdaptiveRule
from caraway.stats.allocation.rules.winners import Urn
from caraway.stats.inference.design_based import Comparison, SurvivalComparison
from caraway.stats.inference.sequences import LEAST_RESPONSES
from caraway.stats.inference.survival import Survival
from caraway.stats.linalg import Array

POINTS = 300
PATIENTS_AVERAGED = 200
READINGS = 40


@np.errstate(all="ignore")
def curves(analysis: Analysis) -> dict[str, Any]:
    if not analysis.n:
        return {"allocation": None, "covariates": [], "boundaries": [], "sequences": [], "survival": []}
    adaptive = isinstance(analysis.snapshot.rule, AdaptiveRule) and analysis.proportions.defined.any()
    # The urn knows only its factors.
    used = analysis.design.allocation.factors if isinstance(analysis.snapshot.rule, Urn) else None
    across = [
        _across(analysis, each)
        for each in analysis.design.covariates
        if adaptive and (used is None or each.name in used)
    ]
    added = analysis.design.arms[len(analysis.design.first_arms) :]
    compared = dict(zip(analysis.design.arms[1:], analysis.evidence.comparisons, strict=True))
    return plain(
        {
            "allocation": _over_time(analysis),
            "covariates": across,
            "boundaries": [each for arm in (None, *added) if (each := _next_boundary(analysis, arm))],
            "sequences": [each for arm in compared if (each := _sequence(analysis, arm, compared[arm]))],
            "survival": _survival(analysis.design.arms[0], compared),
        }
    )


def _spaced(n: int, most: int) -> Array:
    return np.unique(np.linspace(0, n - 1, most).round().astype(int))


def _over_time(analysis: Analysis) -> dict[str, Any]:
    """The band at each size comes from the present fit."""
    sizes = _spaced(analysis.n, POINTS) + 1
    snapshot = analysis.snapshot
    limit = analysis.proportions.limit()
    counts = (analysis.cohort.arm[0, :, None] == np.arange(analysis.model.arms)).cumsum(axis=0)
    start = snapshot.phases["burn_in"]
    sigma1 = multinomial(analysis.enrolled / analysis.n)
    banded = sizes[:0] if why_no_band(snapshot) else sizes[sizes > start]
    return {
        "patients": sizes,
        "observed": (counts[sizes - 1] / sizes[:, None]).T,
        "target": limit.target,
        "band_patients": banded,
        "band": np.array([band(limit, sigma1, size, start)[1:] for size in banded]).T,
    }


def _across(analysis: Analysis, covariate: Continuous | Categorical) -> dict[str, Any]:
    """Each arm's π with this covariate set to each value in turn, averaged over the enrolled patients' others."""
    design = analysis.design
    some = _spaced(analysis.n, PATIENTS_AVERAGED)
    everyone, sites = design.disassemble(analysis.cohort.x[0], analysis.cohort.levels[0])
    own = design.covariates.index(covariate)
    others = [each[some] for each in everyone]
    targets = []
    barred = analysis.cohort.barred[0]
    if isinstance(covariate, Continuous):
        codes: Array = np.linspace(everyone[own].min(), everyone[own].max(), 41)
    else:
        codes = np.arange(len(covariate.levels))
    for code in codes:
        others[own] = np.full(len(some), code)
        # A level may itself be why an arm is barred, so it goes with what its own patients could have.
        alike = barred[everyone[own] == code] if isinstance(covariate, Categorical) else barred[:0]
        kept_from = np.resize(alike, len(some)) if len(alike) else barred[some]
        targets.append(analysis.rule_at(*design.assemble(others, sites[some]), kept_from).pi.mean(axis=0))
    values = covariate.levels if isinstance(covariate, Categorical) else codes
    return {"name": covariate.name, "type": covariate.type, "values": values, "target": np.array(targets).T}


def _next_boundary(analysis: Analysis, arm: str | None) -> dict[str, Any] | None:
    """The boundary that the next look would have, at each fraction at which it could be taken."""
    design = analysis.design.plan_of(arm)
    snapshot = analysis.snapshot
    looks = looks_at(arm, analysis.snapshot.looks)
    columns = analysis.design.compared_in(arm)
    planned = planned_information(design, looks)
    if planned is None or snapshot.findings_withheld:
        return None
    last = looks[-1]["information_fraction"] if looks else 0.0
    fractions = [] if looks and looks[-1]["final"] else np.linspace(last, 1, 21)[1:].tolist()
    ahead = [design.boundaries.look(boundaries_of(looks), fraction, fraction >= 1) for fraction in fractions]
    return {
        "fractions": fractions,
        "boundaries": [each.efficacy for each in ahead],
        "futility": [each.futility for each in ahead],
        "arm": arm,
        "first": columns[0] + 1,
        "now": snapshot.information(arm) / planned,
        "z": analysis.evidence.z(design.monitoring.statistic, design.null)[0, columns],
    }


def _sequence(analysis: Analysis, arm: str, comparison: Comparison) -> dict[str, Any] | None:
    """The intervals from the first so many patients, with their responses as they are now known."""
    ready = np.flatnonzero(comparison.pair.observed[:, 0].cumsum(axis=1).min(axis=0) >= LEAST_RESPONSES)
    if not len(ready):
        return None
    last = np.flatnonzero(comparison.pair.included[0])[-1]
    sizes = ready[0] + 1 + _spaced(last - ready[0] + 1, READINGS)
    parts = [*(comparison.within(np.arange(size)) for size in sizes[:-1]), (comparison.pair, comparison.difference)]
    points = [nominal(analysis, *part) | anytime(analysis, arm, *part) for part in parts]
    columns = {name: np.concatenate([point[name] for point in points]) for name in points[0]}
    return {**columns, "arm": arm, "enrolled": sizes} if np.isfinite(columns["anytime_lower"]).any() else None


def _survival(control: str, compared: dict[str, Comparison]) -> list[dict[str, Any]]:
    """One set of curves for the arms that have the same concurrent controls."""
    sets: dict[bytes, dict[str, Any]] = {}
    for index, (arm, comparison) in enumerate(compared.items(), 1):
        if isinstance(comparison, SurvivalComparison) and comparison.pair.enough[0]:
            survival = comparison.survival
            moments = _round_moments(survival.times[0, -1])
            at_risk = survival.patients_at_risk_at(moments[None])[:, 0]
            lines = [
                {"name": name, "index": place, "at_risk": at_risk[side], **_steps(survival, side)}
                for side, (name, place) in enumerate(((control, 0), (arm, index)))
            ]
            shown = {"moments": moments, "patients": comparison.pair.patients[0, 0], "horizons": [], "arms": lines[:1]}
            shown = sets.setdefault(comparison.pair.included.tobytes(), shown)
            shown["arms"].append(lines[1])
            shown["horizons"].append(comparison.horizon[0])
    return list(sets.values())


def _steps(survival: Survival, side: int) -> dict[str, Array]:
    """A curve's corners, thinned to what a plot can show."""
    falls = np.flatnonzero(survival.events[side, 0])
    falls = falls[_spaced(len(falls), 2 * POINTS)] if len(falls) else falls
    values = np.r_[1.0, survival.curves[side, 0, falls]]
    return {"times": np.r_[0.0, survival.times[0, falls], survival.longest[side]], "values": np.r_[values, values[-1]]}


def _round_moments(end: float) -> Array:
    """Up to seven round times from 0."""
    steps = np.array([1, 2, 2.5, 5, 10]) * 10.0 ** np.floor(np.log10(max(end, 1e-300) / 7))
    moments = np.arange(7) * steps[(steps * 7 > end).argmax()]
    return moments[moments <= end]
