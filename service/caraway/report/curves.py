"""The numbers behind the report's plots. Whatever cannot be estimated is NaN."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from caraway.design import Categorical, Continuous, testing
from caraway.design.hypotheses import Hypothesis, questions_of
from caraway.report.allocation_history import steering_covariates
from caraway.report.analysis import Analysis
from caraway.report.boundary_curves import BoundaryCurve as BoundaryCurve
from caraway.report.boundary_curves import next_boundaries
from caraway.report.chances import ChanceCurve, chance_curves
from caraway.report.comparisons import anytime_interval, nominal_interval
from caraway.report.proportions import band, why_no_band
from caraway.report.ranking import mean_on
from caraway.stats.allocation.proportions import multinomial
from caraway.stats.allocation.rules.base import eligible
from caraway.stats.inference.design_based import ArmContrast, SurvivalContrast
from caraway.stats.inference.sequences import LEAST_RESPONSES
from caraway.stats.inference.survival import Survival
from caraway.stats.linalg import Array

POINTS = 300
PATIENTS_AVERAGED = 200
READINGS = 40
COVARIATE_VALUES = 41
MOST_TICKS = 7
#: With no control, more pairs than this are cut to those of the leading arm.
MOST_PAIRS = 6
#: With more comparisons in subgroups than this, only those in everyone are followed over the trial.
MOST_IN_SUBGROUPS = 12


@dataclass(frozen=True)
class AllocationCurve:
    #: The sizes (P) at which the arms' shares (K, P) are read.
    patients: Array
    observed: Array
    target: Array
    #: The sizes (B) that have a band, and its two ends (K, 2, B). B may be 0.
    band_patients: Array
    band: Array


@dataclass(frozen=True)
class CovariateCurve:
    covariate: Continuous | Categorical
    #: The covariate's values or level numbers (V), and each arm's probability there (K, V).
    values: Array
    target: Array


@dataclass(frozen=True)
class IntervalSequence:
    """An arm's difference from another among the first so many patients, with their responses as now known."""

    arm: str
    versus: str
    #: None for everyone.
    subgroup: str | None
    #: The sizes (R), the estimates (R), and the two ends (2, R) of each kind of interval.
    enrolled: Array
    estimate: Array
    nominal: Array
    anytime: Array


@dataclass(frozen=True)
class SurvivalCurve:
    arm: str
    arm_index: int
    #: The curve's corners.
    times: Array
    survival: Array
    #: At the panel's ticks.
    at_risk: Array


@dataclass(frozen=True)
class SurvivalPanel:
    """The curves of arms that were open to the same patients, with the comparator's first."""

    patients: int
    ticks: Array
    curves: list[SurvivalCurve]
    horizons: list[float]
    #: None for everyone.
    subgroup: str | None


@dataclass(frozen=True)
class ReportCurves:
    allocation: AllocationCurve | None = None
    chances: list[ChanceCurve] = field(default_factory=list)
    covariates: list[CovariateCurve] = field(default_factory=list)
    boundaries: list[BoundaryCurve] = field(default_factory=list)
    sequences: list[IntervalSequence] = field(default_factory=list)
    survival: list[SurvivalPanel] = field(default_factory=list)


@np.errstate(all="ignore")
def curves(analysis: Analysis) -> ReportCurves:
    if not analysis.n:
        return ReportCurves()
    design = analysis.design
    shown = _shown(analysis)
    comparisons = dict(zip(shown, analysis.evidence.about(questions_of(shown)).comparisons, strict=True))
    sequences = [_sequence(analysis, hypothesis, comparisons[hypothesis]) for hypothesis in _followed(analysis, shown)]
    return ReportCurves(
        allocation=_allocation_over_time(analysis),
        chances=chance_curves(analysis.snapshot),
        covariates=[_across(analysis, covariate) for covariate in _steering_covariates(analysis)],
        boundaries=[curve for series in design.look_series for curve in next_boundaries(analysis, series)],
        sequences=[sequence for sequence in sequences if sequence],
        survival=_survival_panels(comparisons),
    )


def _shown(analysis: Analysis) -> list[Hypothesis]:
    """The report's comparisons, each with the alpha that its table gives it: in everyone, then by subgroup."""
    tested = testing.by_subgroup(analysis.design, analysis.compared)
    in_everyone = [hypothesis for hypothesis in tested if hypothesis.subgroup is None] or analysis.compared
    return [*in_everyone, *(hypothesis for hypothesis in tested if hypothesis.subgroup is not None)]


def _followed(analysis: Analysis, shown: list[Hypothesis]) -> list[Hypothesis]:
    """Those that get a plot over the trial. The intervals hold for all at once, so choosing by the results is safe."""
    design = analysis.design
    if not design.has_control and not analysis.versus and len(shown) > MOST_PAIRS:
        leader = _leading_arm(analysis)
        return [hypothesis for hypothesis in shown if leader in hypothesis.question.sides]
    if len(design.partition.names) * len(analysis.compared) > MOST_IN_SUBGROUPS:
        shown = [hypothesis for hypothesis in shown if hypothesis.subgroup is None]
    return [hypothesis for hypothesis in shown if not analysis.snapshot.is_retired(hypothesis)]


def _leading_arm(analysis: Analysis) -> int:
    design = analysis.design
    comparisons = analysis.evidence.comparisons
    means = np.array([mean_on(arm, comparisons).mean for arm in range(len(design.arms))])
    return int(np.nan_to_num(design.direction * means, nan=-np.inf).argmax())


def _finite(values: ArrayLike) -> Array:
    """With NaN for an infinity, which no plot can show."""
    numbers = np.asarray(values, float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _spaced(n: int, most: int) -> Array:
    """Up to `most` evenly spaced indices, from 0 to n − 1."""
    return np.unique(np.linspace(0, n - 1, most).round().astype(int))


def _allocation_over_time(analysis: Analysis) -> AllocationCurve:
    """The band at each size comes from the present fit."""
    snapshot = analysis.snapshot
    sizes = _spaced(analysis.n, POINTS) + 1
    is_on_arm = analysis.cohort.arm[0, :, None] == np.arange(analysis.model.arms)
    counts = is_on_arm.cumsum(axis=0)[sizes - 1]
    limit = analysis.proportions.limit()
    sigma1 = multinomial(analysis.enrolled / analysis.n)
    in_burn_in = snapshot.phases["burn_in"]
    banded_sizes = sizes[:0] if why_no_band(snapshot) else sizes[sizes > in_burn_in]
    bands = [band(limit, sigma1, size, in_burn_in) for size in banded_sizes]
    return AllocationCurve(
        patients=sizes,
        observed=counts.T / sizes,
        target=_finite(limit.target),
        band_patients=banded_sizes,
        band=_finite([(at_size.lower, at_size.upper) for at_size in bands]).T,
    )


def _steering_covariates(analysis: Analysis) -> list[Continuous | Categorical]:
    names = steering_covariates(analysis.snapshot)
    if not names or not analysis.proportions.defined.any():
        return []
    return [covariate for covariate in analysis.design.covariates if covariate.name in names]


def _across(analysis: Analysis, covariate: Continuous | Categorical) -> CovariateCurve:
    """Each arm's π with this covariate set to each value in turn, averaged over the enrolled patients' others."""
    design = analysis.design
    sample = _spaced(analysis.n, PATIENTS_AVERAGED)
    columns, sites = design.disassemble(analysis.cohort.x[0], analysis.cohort.levels[0])
    position = design.covariates.index(covariate)
    observed = columns[position]
    if isinstance(covariate, Continuous):
        values: Array = np.linspace(observed.min(), observed.max(), COVARIATE_VALUES)
    else:
        values = np.arange(len(covariate.levels))
    stopped = _stopped_arms(analysis)
    # Another value may put a patient in another subgroup, so only their own ineligibility goes with them.
    barred = analysis.cohort.barred[0] & ~stopped[analysis.cohort.subgroup[0]]
    sample_columns = [column[sample] for column in columns]
    targets = []
    for value in values:
        sample_columns[position] = np.full(len(sample), value)
        sample_barred = barred[sample]
        if isinstance(covariate, Categorical) and (observed == value).any():
            # A level may itself be why an arm is barred, so it goes with what its own patients could have.
            sample_barred = np.resize(barred[observed == value], len(sample))
        x, levels = design.assemble(sample_columns, sites[sample])
        if stopped.any():
            sample_barred = sample_barred | stopped[design.partition.place_of(sample_columns)]
        targets.append(_mean_chances(analysis, x, levels, sample_barred))
    return CovariateCurve(covariate, _finite(values), _finite(targets).T)


def _stopped_arms(analysis: Analysis) -> Array:
    """As `Cohort.barred`, those that each subgroup no longer gets. The last place, NO_SUBGROUP's, has none."""
    design = analysis.design
    closures = analysis.snapshot.closures
    by_subgroup = [[arm for arm in design.arms if closures.stops(arm, name)] for name in design.partition.names]
    return np.array([*map(design.barred, by_subgroup), 0])


def _mean_chances(analysis: Analysis, x: Array, levels: Array, barred: Array) -> Array:
    """(K,), over those who could still be randomised; NaN if none could."""
    has_choice = eligible(barred, analysis.snapshot.rule.active).sum(axis=1) >= 2
    if not has_choice.any():
        return np.full(analysis.model.arms, np.nan)
    return analysis.rule_at(x[has_choice], levels[has_choice], barred[has_choice]).pi.mean(axis=0)


def _sequence(analysis: Analysis, hypothesis: Hypothesis, comparison: ArmContrast) -> IntervalSequence | None:
    responses_so_far = comparison.pair.observed[:, 0].cumsum(axis=1)
    ready = np.flatnonzero(responses_so_far.min(axis=0) >= LEAST_RESPONSES)
    if not len(ready):
        return None
    first = ready[0]
    last = np.flatnonzero(comparison.pair.included[0])[-1]
    sizes = first + 1 + _spaced(last - first + 1, READINGS)
    readings = [comparison.within(np.arange(size)) for size in sizes[:-1]]
    readings.append((comparison.pair, comparison.difference))
    anytime = np.hstack([anytime_interval(analysis, hypothesis, pair, difference) for pair, difference in readings])
    if not np.isfinite(anytime[0]).any():
        return None
    return IntervalSequence(
        arm=hypothesis.arm,
        versus=hypothesis.comparator,
        subgroup=hypothesis.subgroup,
        enrolled=sizes,
        estimate=_finite(np.hstack([difference.estimate for _, difference in readings])),
        nominal=_finite(np.hstack([nominal_interval(analysis, pair, difference) for pair, difference in readings])),
        anytime=_finite(anytime),
    )


def _survival_panels(comparisons: dict[Hypothesis, ArmContrast]) -> list[SurvivalPanel]:
    by_patients: dict[tuple[str | None, bytes], SurvivalPanel] = {}
    for hypothesis, comparison in comparisons.items():
        if not isinstance(comparison, SurvivalContrast) or not comparison.pair.enough[0]:
            continue
        survival = comparison.survival
        patients = (hypothesis.subgroup, comparison.pair.included.tobytes())
        if patients not in by_patients:
            ticks = _round_times(survival.times[0, -1])
            size = int(comparison.pair.patients[0, 0])
            by_patients[patients] = SurvivalPanel(size, ticks, [], [], hypothesis.subgroup)
        panel = by_patients[patients]
        drawn = {curve.arm for curve in panel.curves}
        for side, arm in enumerate((hypothesis.comparator, hypothesis.arm)):
            if arm not in drawn:
                panel.curves.append(_survival_curve(arm, hypothesis.question.sides[side], side, survival, panel.ticks))
        if np.isfinite(comparison.horizon[0]):
            panel.horizons.append(float(comparison.horizon[0]))
    return list(by_patients.values())


def _survival_curve(arm: str, arm_index: int, side: int, survival: Survival, ticks: Array) -> SurvivalCurve:
    """Thinned to the corners that a plot can show."""
    falls = np.flatnonzero(survival.events[side, 0])
    if len(falls):
        falls = falls[_spaced(len(falls), 2 * POINTS)]
    heights = np.r_[1.0, survival.curves[side, 0, falls]]
    return SurvivalCurve(
        arm=arm,
        arm_index=arm_index,
        times=_finite(np.r_[0.0, survival.times[0, falls], survival.longest[side]]),
        survival=_finite(np.r_[heights, heights[-1]]),
        at_risk=survival.patients_at_risk_at(ticks[None])[side, 0],
    )


def _round_times(end: float) -> Array:
    """Up to MOST_TICKS round times, from 0 to `end`."""
    magnitude = 10.0 ** np.floor(np.log10(max(end, 1e-300) / MOST_TICKS))
    steps = np.array([1, 2, 2.5, 5, 10]) * magnitude
    step = steps[(steps * MOST_TICKS > end).argmax()]
    times = np.arange(MOST_TICKS) * step
    return times[times <= end]
