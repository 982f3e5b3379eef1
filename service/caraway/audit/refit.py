"""Checking a recorded fit against a refit that shares no arithmetic with the service, wherever statsmodels has one."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod.generalized_linear_model import GLM

from caraway.audit.counterparts import FAMILIES, counterpart
from caraway.audit.scoring import GREATEST_ETA, TOLERANCE, Responders, confirmed, is_plain, scaled
from caraway.ledger.fits import Record, from_record
from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array, apply
from caraway.stats.models.families import Family
from caraway.stats.models.fitting import fit_all
from caraway.stats.models.model import ESTIMATORS, FIRTH, Model
from caraway.stats.models.newton import JEFFREYS, maximise
from caraway.stats.models.samples import Samples

WRONG_FIT = "its fit is not that of the responses so far"


class AwaitedFit(NamedTuple):
    """One model of an entry's fit, as a plain record."""

    position: int
    group: int
    recorded: dict[str, Any]
    #: The index of the patient whose response the entry adds to this model, if it adds one.
    patient: int | None


class Refit(NamedTuple):
    """A fit is compared by its responders' η (n,), as aliased terms leave the coefficients open."""

    estimator: str | None
    eta: Array
    dispersion: float
    rank: int


class FitChecker:
    def __init__(self, model: Model) -> None:
        self.model = model
        #: How many fits were confirmed by "statsmodels" or by "caraway", and how many went "unchecked".
        self.refits: Counter[str] = Counter()
        #: Each model's last record and data that agreed. Most entries change only one model.
        self._checked: dict[int, tuple[Any, ...]] = {}

    def agrees(self, cohort: Cohort, record: Record) -> bool:
        """Whether a recorded fit is that of one trial's responses."""
        model = self.model
        if len(record) != model.groups:
            return False
        for group, recorded in enumerate(record):
            members = self._members(cohort, group)
            sample = self._sample(cohort, np.flatnonzero(members))
            case = _case(recorded, sample)
            if self._checked.get(group) == case:
                continue
            if is_plain(model, recorded) and self._screen(sample, [recorded], np.array([len(sample.y)]))[0]:
                self.refits["statsmodels"] += 1
            elif not self._agrees_in_full(cohort, recorded, members):
                return False
            self._checked[group] = case
        return True

    def first_wrong(self, cohort: Cohort, fits: list[AwaitedFit]) -> int | None:
        """The position of the first that is wrong. They are in order, and the cohort has all of their responses."""
        by_group = defaultdict(list)
        for fit in fits:
            by_group[fit.group].append(fit)
        positions = [self._first_wrong_of_one_model(cohort, of_model) for of_model in by_group.values()]
        return min(filter(None, positions), default=None)

    def _first_wrong_of_one_model(self, cohort: Cohort, fits: list[AwaitedFit]) -> int | None:
        group = fits[0].group
        members = self._members(cohort, group)
        self._checked[group] = _case(fits[-1].recorded, self._sample(cohort, np.flatnonzero(members)))
        new = np.array([fit.patient for fit in fits if fit.patient is not None], int)
        members[new] = False
        order = np.concatenate([np.flatnonzero(members), new])
        counts = len(order) - len(new) + np.cumsum([fit.patient is not None for fit in fits])
        sure = self._screen(self._sample(cohort, order), [fit.recorded for fit in fits], counts)
        if sure.any():
            self.refits["statsmodels"] += int(sure.sum())
        for index in np.flatnonzero(~sure):
            members[order[: counts[index]]] = True
            try:
                if not self._agrees_in_full(cohort, fits[index].recorded, members):
                    return fits[index].position
            except (ValueError, ArithmeticError):  # its numbers are too wild to work with
                return fits[index].position
        return None

    def _members(self, cohort: Cohort, group: int) -> Array:
        return cohort.responded[0] & (True if self.model.common else cohort.arm[0] == group)

    def _sample(self, cohort: Cohort, patients: Array) -> Responders:
        x = self.model.rows(cohort.x[0].take(patients, axis=0), cohort.arm[0].take(patients))
        return Responders(x, cohort.y[0].take(patients), cohort.extra[0].take(patients))

    def _screen(self, sample: Responders, records: Record, counts: Array) -> Array:
        with _quietly():
            return confirmed(self.model, sample, records, counts)

    def _agrees_in_full(self, cohort: Cohort, recorded: dict[str, Any], members: Array) -> bool:
        model = self.model
        sample = self._sample(cohort, np.flatnonzero(members))
        with _quietly():
            confirmer = self._confirmed_by(recorded, sample, cohort, members)
            if confirmer is None:
                return False
            checks_errors = model.keeps_errors and confirmer != "unchecked" and len(sample.y) > 0
            if checks_errors and not _errors_match(model, recorded, sample):
                return False
        self.refits[confirmer] += 1 if len(sample.y) else 0
        return model.keeps_errors == ("covariance_root" in recorded)

    def _confirmed_by(self, recorded: dict[str, Any], sample: Responders, cohort: Cohort, members: Array) -> str | None:
        """One of the keys of `refits`, or None if the record is wrong."""
        if not len(sample.y):
            return "caraway" if recorded["estimator"] is None else None
        family = self.model.family
        independent = None
        if recorded["estimator"] == "mle":
            independent = _by_statsmodels(family, sample, sample.x @ recorded["coefficients"])
        if independent is None:
            for refit in self._by_caraway(recorded, sample, cohort, members):
                if _matches(family, recorded, sample, refit):
                    return "caraway"
        elif _matches(family, recorded, sample, independent):
            return "statsmodels"
        if not family.linear and (_outruns_precision(sample.y) or _outruns_precision(sample.extra)):
            return "unchecked"
        return None

    def _by_caraway(
        self, recorded: dict[str, Any], sample: Responders, cohort: Cohort, members: Array
    ) -> Iterator[Refit]:
        """From a cold start, and then from the record: a likelihood that is not concave can have several maxima."""
        model = self.model
        samples = Samples(model, cohort, members[None])
        group = model.group[cohort.arm[0, members][0]]
        recorded_fit = from_record([recorded] * model.groups)
        for start in (None, recorded_fit):
            fit = fit_all(samples, start)
            if start and fit.estimator[0, group] == FIRTH:
                # `fit_all` always starts Firth's fit cold.
                beta, _ = maximise(JEFFREYS, samples.rows(), apply(samples.to_beta, start.coefficients[0]))
                fit.coefficients[0] = apply(samples.to_theta, beta)
            eta = sample.x @ fit.coefficients[0, group]
            rank = samples.rows().rank[group]
            yield Refit(ESTIMATORS[fit.estimator[0, group]], eta, fit.dispersion[0, group], rank)


def _outruns_precision(values: Array) -> bool:
    """Whether no sum keeps the small values beside the large, so that solvers disagree with no fault in the record."""
    positive = values[values > 0]
    return bool(len(positive) and positive.max() > 1e15 * positive.min())


def _case(recorded: dict[str, Any], sample: Responders) -> tuple[Any, ...]:
    return recorded, sample.x.tobytes(), sample.y.tobytes(), sample.extra.tobytes()


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _matches(family: Family, recorded: dict[str, Any], sample: Responders, refit: Refit) -> bool:
    """Whether the record has the refit's estimator, η and dispersion, and leaves open just what the data leave open.

    The last holds if its undetermined directions N number p − rank, and XN = 0.
    """
    if refit.estimator is None or recorded["estimator"] != refit.estimator:
        return bool(recorded["estimator"] == refit.estimator)
    informative = family.informative(sample.y)
    x = sample.x[informative]
    y = sample.y[informative]
    fitted = refit.eta[informative]
    eta = x @ recorded["coefficients"]
    # A fitted η of 0 gives no scale to be relative to.
    if family.link.unitless:
        least_scale = 1.0
    elif family.linear:
        least_scale = 1e-6 * np.abs(y).max()
    else:
        least_scale = 0.0
    same_eta = np.abs(eta - fitted).max() <= TOLERANCE * max(np.abs(fitted).max(), least_scale)

    claimed = np.nan if recorded["dispersion"] is None else recorded["dispersion"]
    rounding = 1e-16 * np.mean(y**2 / np.exp(family.log_variance(eta)[0])) if family.estimates_dispersion else 0.0
    same_dispersion = np.isclose(claimed, refit.dispersion, rtol=10 * TOLERANCE, atol=rounding, equal_nan=True)

    undetermined = np.reshape(recorded["undetermined"], (-1, x.shape[1])).T
    same_rank = undetermined.shape[1] == x.shape[1] - refit.rank
    moves_no_eta = (np.abs(x @ undetermined) <= TOLERANCE * np.abs(x).max(axis=0) @ np.abs(undetermined)).all()
    return bool(same_eta and same_dispersion and same_rank and moves_no_eta)


def _errors_match(model: Model, recorded: dict[str, Any], sample: Responders) -> bool:
    """Compares the standard errors of the responders' own η, which fix the covariance wherever η is determined.

    The record claims ‖x_i L‖, for its root L. In an orthonormal basis Q of the rows, they should be √(q_i A⁻¹BA⁻¹
    q_iᵀ), with the information A = QᵀWQ. B is φA, or for the sandwich (the paper's Remark 3.4) Qᵀ diag(u²) Q with the
    scores u.
    """
    x, y, extra = sample
    family = model.family
    claimed = np.linalg.norm(x @ np.array(recorded["covariance_root"]), axis=1)
    eta = x @ recorded["coefficients"]
    rank = x.shape[1] - len(recorded["undetermined"])
    robust = model.sandwich and recorded["estimator"] != "firth"
    if recorded["estimator"] is None or (len(y) <= rank and (robust or family.estimates_dispersion)):
        return not claimed.any()
    basis = np.linalg.svd(scaled(x), full_matrices=False)[0][:, :rank]
    weight = family.weight(eta, y, extra)
    information = (basis.T * weight) @ basis
    if not np.isfinite(information).all() or np.linalg.cond(information) > 1e10:
        return True  # no two solvers would agree
    score_variance = family.derivatives(eta, y, extra)[0] ** 2 if robust else (recorded["dispersion"] or 0.0) * weight
    meat = (basis.T * score_variance) @ basis
    influence = basis @ np.linalg.inv(information)
    variances = ((influence @ meat) * influence).sum(axis=1)
    errors = np.sqrt(np.maximum(variances, 0.0))
    return bool(np.allclose(claimed, errors, rtol=1e-4, atol=1e-5 * errors.max() + 1e-9 * np.abs(eta).max()))


def _by_statsmodels(family: Family, sample: Responders, start: Array) -> Refit | None:
    """Starts from the recorded η (n,), and leaves it unless it is the maximum. None where statsmodels has no answer.

    It is given an orthogonal basis of the terms, from their singular values, so neither units nor aliasing trouble it.
    """
    if family.name not in FAMILIES or not np.isfinite(start).all():
        return None
    if family.link.unitless and np.abs(start).max() > GREATEST_ETA:
        return None
    x, y, extra = sample
    informative = family.informative(y)
    terms = scaled(x)
    basis, singular_values, _ = np.linalg.svd(terms, full_matrices=False)
    rank = int((singular_values > 1e-7 * singular_values[0]).sum())
    if rank != (singular_values > 1e-13 * singular_values[0]).sum():
        return None  # so nearly collinear that the rank is a matter of tolerances
    if not informative.all() and np.linalg.matrix_rank(terms * informative[:, None]) < rank:
        return None
    basis = basis[:, :rank] * np.sqrt(len(y))
    distribution = counterpart(family)
    if family.extra == "event":
        # The likelihood is Poisson's, in the events. An exposure cannot be 0, so a time of 0 is made negligible.
        exposure = np.where(informative, y, 1e-12 * np.exp(start))
        model = GLM(extra, -basis, distribution, exposure=exposure)
    else:
        model = GLM(y, basis, distribution, exposure=extra if family.extra else None)
    beta = basis.T @ start / len(y)
    precision = 1e-8 * max(np.abs(beta).max(), 1.0 if family.link.unitless else 0.0)
    try:
        result = model.fit(start_params=beta, tol=precision, tol_criterion="params", maxiter=50, scale=1.0)
    except (ValueError, np.linalg.LinAlgError):
        return None
    if not result.converged or not np.isfinite(result.params).all():
        return None
    dispersion = 1.0
    if family.estimates_dispersion:
        dispersion = result.pearson_chi2 / (len(y) - rank) if len(y) > rank else np.nan
    return Refit("mle", basis @ result.params, dispersion if np.isfinite(dispersion) else np.nan, rank)
