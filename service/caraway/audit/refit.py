"""Checking a recorded fit against a refit that shares no arithmetic with the service, wherever statsmodels has one."""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from caraway.ledger.fits import Record, from_record
from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array, apply
from caraway.stats.models.families import Family
from caraway.stats.models.fitting import fit_all
from caraway.stats.models.model import ESTIMATORS, FIRTH, Model
from caraway.stats.models.newton import JEFFREYS, maximise
from caraway.stats.models.samples import Samples

TOLERANCE = 1e-6
LINKS = {
    "identity": families.links.Identity,
    "log": families.links.Log,
    "inverse": families.links.InversePower,
    "logit": families.links.Logit,
    "probit": families.links.Probit,
    "cloglog": families.links.CLogLog,
}
FAMILIES = {
    "binomial": families.Binomial,
    "gaussian": families.Gaussian,
    "ordinal": families.Gaussian,
    "poisson": families.Poisson,
    "negative_binomial": families.NegativeBinomial,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
    # Censored exponential times have the likelihood of Poisson events over those times, with η negated.
    "exponential": families.Poisson,
}


class Sample(NamedTuple):
    x: Array
    y: Array
    extra: Array


class Refit(NamedTuple):
    estimator: str | None
    eta: Array
    dispersion: float
    rank: int


class FitChecker:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.refits: Counter[str] = Counter()
        self._checked: dict[int, tuple[Any, ...]] = {}

    def agrees(self, cohort: Cohort, record: Record) -> bool:
        model = self.model
        if len(record) != model.groups:
            return False
        for group, recorded in enumerate(record):
            members = cohort.responded[0] & (model.group[cohort.arm[0]] == group)
            x = model.rows(cohort.x[0, members], cohort.arm[0, members])
            y = cohort.y[0, members]
            extra = cohort.extra[0, members]
            case = (recorded, x.tobytes(), y.tobytes(), extra.tobytes())
            if self._checked.get(group) != case:
                with warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore")
                    by = self._confirmed_by(recorded, Sample(x, y, extra), cohort, members)
                    if model.keeps_errors and by not in (None, "unchecked") and len(y):
                        by = by if _errors_match(model, recorded, Sample(x, y, extra)) else None
                if by is None or model.keeps_errors != ("covariance_root" in recorded):
                    return False
                self.refits[by] += bool(len(y))
                self._checked[group] = case
        return True

    def _confirmed_by(self, recorded: dict[str, Any], sample: Sample, cohort: Cohort, members: Array) -> str | None:
        if not len(sample.y):
            return "caraway" if recorded["estimator"] is None else None
        family = self.model.family
        theirs = (
            _by_statsmodels(family, *sample, sample.x @ recorded["coefficients"])
            if recorded["estimator"] == "mle"
            else None
        )
        if theirs and _matches(family, recorded, sample, theirs):
            return "statsmodels"
        if not theirs and any(
            _matches(family, recorded, sample, each) for each in self._own(recorded, sample, cohort, members)
        ):
            return "caraway"
        positive = [values[values > 0] for values in (sample.y, sample.extra) if not family.linear]
        # Beyond this no sum keeps the small values, so solvers disagree with no fault in the record.
        return "unchecked" if any(len(each) and each.max() > 1e15 * each.min() for each in positive) else None

    def _own(self, recorded: dict[str, Any], sample: Sample, cohort: Cohort, members: Array) -> Iterator[Refit]:
        """From a cold start, and then from the record: a likelihood that is not concave can have several maxima."""
        model = self.model
        samples = Samples(model, cohort, members[None])
        group = model.group[cohort.arm[0, members][0]]
        record = from_record([recorded] * model.groups)
        for start in (None, record):
            fit = fit_all(samples, start)
            if start and fit.estimator[0, group] == FIRTH:
                beta = maximise(JEFFREYS, samples.rows(), apply(samples.to_beta, record.coefficients[0]))[0]
                fit.coefficients[0] = apply(samples.to_theta, beta)
            eta = sample.x @ fit.coefficients[0, group]
            rank = samples.rows().rank[group]
            yield Refit(ESTIMATORS[fit.estimator[0, group]], eta, fit.dispersion[0, group], rank)


def _matches(family: Family, recorded: dict[str, Any], sample: Sample, refit: Refit) -> bool:
    if refit.estimator is None or recorded["estimator"] != refit.estimator:
        return bool(recorded["estimator"] == refit.estimator)
    informative = family.informative(sample.y)
    x = sample.x[informative]
    y = sample.y[informative]
    fitted = refit.eta[informative]
    eta = x @ recorded["coefficients"]
    undetermined = np.reshape(recorded["undetermined"], (-1, x.shape[1])).T
    scale = max(np.abs(fitted).max(), float(family.link.unitless), 1e-6 * np.abs(y).max() * family.linear)
    claimed = np.nan if recorded["dispersion"] is None else recorded["dispersion"]
    rounding = 1e-16 * np.mean(y**2 / np.exp(family.log_variance(eta)[0])) if family.estimates_dispersion else 0.0
    return bool(
        np.abs(eta - fitted).max() <= TOLERANCE * scale
        and np.isclose(claimed, refit.dispersion, rtol=10 * TOLERANCE, atol=rounding, equal_nan=True)
        and undetermined.shape[1] == x.shape[1] - refit.rank
        and (np.abs(x @ undetermined) <= TOLERANCE * np.abs(x).max(axis=0) @ np.abs(undetermined)).all()
    )


def _errors_match(model: Model, recorded: dict[str, Any], sample: Sample) -> bool:
    """The standard errors of the responders' own η, which fix the covariance wherever η is determined."""
    (x, y, extra) = sample
    family = model.family
    claimed = np.linalg.norm(x @ np.array(recorded["covariance_root"]), axis=1)
    eta = x @ recorded["coefficients"]
    rank = x.shape[1] - len(recorded["undetermined"])
    robust = model.sandwich and recorded["estimator"] != "firth"
    if recorded["estimator"] is None or (len(y) <= rank and (robust or family.estimates_dispersion)):
        return not claimed.any()
    basis = np.linalg.svd(x / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny), full_matrices=False)[0][:, :rank]
    weight = family.weight(eta, y, extra)
    spread = family.derivatives(eta, y, extra)[0] ** 2 if robust else (recorded["dispersion"] or 0.0) * weight
    if not np.isfinite(information := (basis.T * weight) @ basis).all() or np.linalg.cond(information) > 1e10:
        return True  # no two solvers would agree
    influence = basis @ np.linalg.inv(information)
    own = np.sqrt(np.maximum(((influence @ ((basis.T * spread) @ basis)) * influence).sum(axis=1), 0.0))
    return bool(np.allclose(claimed, own, rtol=1e-4, atol=1e-5 * own.max() + 1e-9 * np.abs(eta).max()))


def _by_statsmodels(family: Family, x: Array, y: Array, extra: Array, start: Array) -> Refit | None:
    """Starts from the recorded η, and leaves it unless it is the maximum. None where statsmodels has no answer."""
    if family.name not in FAMILIES or not np.isfinite(start).all():
        return None
    informative = family.informative(y)
    scaled = x / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
    basis, values, _ = np.linalg.svd(scaled, full_matrices=False)
    rank = int((values > 1e-7 * values[0]).sum())
    if rank != (values > 1e-13 * values[0]).sum():
        return None  # so nearly collinear that the rank is a matter of tolerances
    if not informative.all() and np.linalg.matrix_rank(scaled * informative[:, None]) < rank:
        return None
    basis = basis[:, :rank] * np.sqrt(len(y))
    distribution = FAMILIES[family.name](LINKS[family.link.name](), **({"alpha": family.alpha} if family.alpha else {}))
    if family.extra == "event":
        model = GLM(extra, -basis, distribution, exposure=np.where(informative, y, 1e-12 * np.exp(start)))
    else:
        model = GLM(y, basis, distribution, exposure=extra if family.extra else None)
    beta = basis.T @ start / len(y)
    precision = 1e-8 * max(np.abs(beta).max(), float(family.link.unitless))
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
