"""The boundaries that a series' next look would have, at each fraction at which it could be taken."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from caraway.design.hypotheses import Hypothesis, LookSeries
from caraway.design.openings import Openings
from caraway.report.analysis import Analysis
from caraway.report.courses import history_of
from caraway.report.looks import Occasion
from caraway.report.schedule import boundaries_of, counted_patients, looks_at, planned_information
from caraway.stats.inference.family import look_at
from caraway.stats.linalg import Array

FRACTIONS_AHEAD = 20


@dataclass(frozen=True)
class BoundaryCurve:
    #: An added arm, or None for the first arms.
    arm: str | None
    #: With subgroups, the hypotheses' own. They are empty where there is no telling.
    fractions: Array
    efficacy: Array
    futility: Array
    present_fraction: float
    #: One for each of `hypotheses`.
    present_z: Array
    #: Those of the series that have these boundaries, and their places among a look's comparisons.
    hypotheses: list[Hypothesis]
    places: list[int]
    #: None for everyone.
    subgroup: str | None


def next_boundaries(analysis: Analysis, series: LookSeries) -> Iterator[BoundaryCurve]:
    design = analysis.design
    snapshot = analysis.snapshot
    looks = looks_at(series.added_arm, snapshot.looks)
    planned = planned_information(series, looks)
    if planned is None or snapshot.findings_withheld:
        return
    cohort = snapshot.informing
    information = series.information(counted_patients(design, cohort, snapshot.dropped))
    occasion = Occasion(snapshot, series, looks, False, information, planned)
    z = _finite(analysis.evidence.about(series.questions).z(design.monitoring.statistic, design.null)[0])
    if design.subgroups:
        yield from _own_curves(occasion, series.own_fractions(cohort, planned)[0], z)
    else:
        yield _shared_curve(occasion, z)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def _fractions_ahead(occasion: Occasion) -> Array:
    """The trial's, from its last look to its end."""
    looks = occasion.earlier
    if looks and looks[-1]["final"]:
        return np.empty(0)
    reached = looks[-1]["information_fraction"] if looks else 0.0
    return np.linspace(reached, 1, FRACTIONS_AHEAD + 1)[1:]


def _shared_curve(occasion: Occasion, z: Array) -> BoundaryCurve:
    series = occasion.series
    taken = boundaries_of(occasion.earlier)
    fractions = _fractions_ahead(occasion)
    ahead = [series.boundaries.look(taken, fraction, fraction >= 1) for fraction in fractions.tolist()]
    return BoundaryCurve(
        arm=series.added_arm,
        fractions=fractions,
        efficacy=_finite(np.array([look.efficacy for look in ahead])),
        futility=_finite(np.array([look.futility for look in ahead])),
        present_fraction=occasion.fraction,
        present_z=z,
        hypotheses=list(series.hypotheses),
        places=list(range(len(z))),
        subgroup=None,
    )


def _own_curves(occasion: Occasion, present: Array, z: Array) -> Iterator[BoundaryCurve]:
    """One for each set of a subgroup's hypotheses that have the same boundaries. A retired test has none.

    `present` holds their own fractions.
    """
    series = occasion.series
    fractions, efficacy, futility = _own_boundaries_ahead(occasion, present)
    alike = defaultdict(list)
    for place, hypothesis in enumerate(series.hypotheses):
        if not occasion.snapshot.is_retired(hypothesis):
            alike[hypothesis.subgroup, present[place], efficacy[:, place].round(6).tobytes()].append(place)
    for places in alike.values():
        first = places[0]
        is_known = np.isfinite(efficacy[:, first])
        yield BoundaryCurve(
            arm=series.added_arm,
            fractions=fractions[is_known, first],
            efficacy=efficacy[is_known, first],
            futility=futility[is_known],
            present_fraction=float(present[first]),
            present_z=z[places],
            hypotheses=[series.hypotheses[place] for place in places],
            places=places,
            subgroup=series.hypotheses[first].subgroup,
        )


def _own_boundaries_ahead(occasion: Occasion, present: Array) -> tuple[Array, Array, Array]:
    """Own fractions and efficacy boundaries (F, H), and futility (F,), at F looks that could come next.

    Each hypothesis has the alpha that it has now, and goes on filling at its pace so far. That pace is no guide once a
    subgroup has closed, nor for a hypothesis whose arm has stopped, so these have no boundary ahead.
    """
    snapshot = occasion.snapshot
    series = occasion.series
    design = snapshot.design
    ahead = _fractions_ahead(occasion)
    if not occasion.information or Openings(design, snapshot.dropped, snapshot.closures).closed_subgroups:
        ahead = ahead[:0]
    fractions = np.outer(ahead, present) / occasion.fraction
    if not len(ahead):
        return fractions, fractions, ahead
    history = history_of(occasion).of_trials(np.zeros(len(ahead), int))
    has_stopped = [
        any(snapshot.is_stopped(arm, hypothesis.subgroup) for arm in (hypothesis.arm, hypothesis.comparator))
        for hypothesis in series.hypotheses
    ]
    has_grown = fractions > np.fmax.reduce(history.fractions, axis=1, initial=0.0)
    # A z of 0 crosses nothing, and so passes no alpha on.
    z = np.where(has_grown & np.logical_not(has_stopped), 0.0, np.nan)
    looked = look_at(series.family(design.claim, design.has_control), history, z, z, ahead, fractions, ahead >= 1)
    return fractions, looked.boundary, _finite(looked.history.taken[:, -1, 2])
