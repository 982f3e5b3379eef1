"""The numbers behind the report's plots."""

from typing import Any

import numpy as np

from caraway.design import Categorical, Continuous
from caraway.formats.nullable import plain
from caraway.report.analysis import Analysis
from caraway.report.looks import boundary_at, information, planned_information
from caraway.report.proportions import band, why_no_band
from caraway.stats.allocation.proportions import multinomial
from caraway.stats.allocation.rules import AdaptiveRule
from caraway.stats.linalg import Array

POINTS, PATIENTS_AVERAGED = 300, 200


@np.errstate(all="ignore")
def curves(analysis: Analysis) -> dict[str, Any]:
    if not analysis.n:
        return {"allocation": None, "covariates": [], "boundary": None}
    adaptive = isinstance(analysis.snapshot.rule, AdaptiveRule) and analysis.proportions.defined.any()
    across = [_across(analysis, covariate) for covariate in analysis.design.covariates if adaptive]
    return plain({"allocation": _over_time(analysis), "covariates": across, "boundary": _next_boundary(analysis)})


def _spaced(n: int, most: int) -> Array:
    return np.unique(np.linspace(0, n - 1, most).round().astype(int))


def _over_time(analysis: Analysis) -> dict[str, Any]:
    """The band at each size comes from the present fit."""
    sizes, snapshot, limit = _spaced(analysis.n, POINTS) + 1, analysis.snapshot, analysis.proportions.limit()
    counts = (analysis.cohort.arm[0, :, None] == np.arange(analysis.model.arms)).cumsum(axis=0)
    start, sigma1 = snapshot.phases["burn_in"], multinomial(analysis.enrolled / analysis.n)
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
    x, first = analysis.cohort.x[0], analysis.design.terms.index(covariate.terms[0])
    if isinstance(covariate, Continuous):
        codes: Array = np.linspace(x[:, first].min(), x[:, first].max(), 41) * covariate.scale + covariate.center
    else:
        codes = np.arange(len(covariate.levels))
    some, targets = x[_spaced(len(x), PATIENTS_AVERAGED)], []
    for block in covariate.encode(codes):
        some[:, first : first + len(block)] = block
        targets.append(analysis.rule_at(some).pi.mean(axis=0))
    values = covariate.levels if isinstance(covariate, Categorical) else codes
    return {"name": covariate.name, "type": covariate.type, "values": values, "target": np.array(targets).T}


def _next_boundary(analysis: Analysis) -> dict[str, Any] | None:
    """The boundary that the next look would have, at each fraction at which it could be taken."""
    planned, looks = planned_information(analysis), analysis.snapshot.looks
    if planned is None:
        return None
    last = looks[-1]["information_fraction"] if looks else 0.0
    fractions = [] if looks and looks[-1]["final"] else np.linspace(last, 1, 21)[1:].tolist()
    boundaries = [boundary_at(analysis, fraction, fraction >= 1) for fraction in fractions]
    return {"fractions": fractions, "boundaries": boundaries, "now": information(analysis) / planned}
