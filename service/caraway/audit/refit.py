"""Checking a recorded fit against a refit that shares no arithmetic with the service, wherever statsmodels has one."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from caraway.ledger.fits import Record
from caraway.stats.cohort import Cohort
from caraway.stats.families import Family
from caraway.stats.fitting import fit_all
from caraway.stats.linalg import Array
from caraway.stats.model import ESTIMATORS, Model
from caraway.stats.samples import Samples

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
    "poisson": families.Poisson,
    "negative_binomial": families.NegativeBinomial,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
    # Censored exponential times have the likelihood of Poisson events over those times, with η negated.
    "exponential": families.Poisson,
}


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
            x, y, extra = (
                model.rows(cohort.x[0, members], cohort.arm[0, members]),
                cohort.y[0, members],
                cohort.extra[0, members],
            )
            case = (recorded, x.tobytes(), y.tobytes(), extra.tobytes())
            if self._checked.get(group) != case:
                with warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore")
                    if not self._group_agrees(recorded, x, y, extra, cohort, members):
                        return False
                self._checked[group] = case
        return True

    def _group_agrees(
        self, recorded: dict[str, Any], x: Array, y: Array, extra: Array, cohort: Cohort, members: Array
    ) -> bool:
        if not len(y):
            return recorded["estimator"] is None
        family, eta = self.model.family, x @ recorded["coefficients"]
        theirs = _by_statsmodels(family, x, y, extra, eta) if recorded["estimator"] == "mle" else None
        self.refits["statsmodels" if theirs else "caraway"] += 1
        estimator, fitted, dispersion, rank = theirs or self._by_own_solver(x, cohort, members)
        if estimator is None or recorded["estimator"] != estimator:
            return recorded["estimator"] == estimator
        informative, undetermined = family.informative(y), np.reshape(recorded["undetermined"], (-1, x.shape[1])).T
        scale = max(
            np.abs(fitted[informative]).max(), float(family.link.unitless), 1e-6 * np.abs(y).max() * family.linear
        )
        claimed = np.nan if recorded["dispersion"] is None else recorded["dispersion"]
        rounding = 1e-16 * np.mean(y**2 / np.exp(family.log_variance(eta)[0])) if family.estimates_dispersion else 0.0
        return bool(
            np.abs(eta - fitted)[informative].max() <= TOLERANCE * scale
            and np.isclose(claimed, dispersion, rtol=10 * TOLERANCE, atol=rounding, equal_nan=True)
            and undetermined.shape[1] == x.shape[1] - rank
            and (np.abs(x @ undetermined) <= TOLERANCE * np.abs(x).max(axis=0) @ np.abs(undetermined))[
                informative
            ].all()
        )

    def _by_own_solver(self, x: Array, cohort: Cohort, members: Array) -> tuple[str | None, Array, float, int]:
        samples, group = Samples(self.model, cohort, members[None]), self.model.group[cohort.arm[0, members][0]]
        fit = fit_all(samples)
        return (
            ESTIMATORS[fit.estimator[0, group]],
            x @ fit.coefficients[0, group],
            fit.dispersion[0, group],
            samples.rows().rank[group],
        )


def _by_statsmodels(
    family: Family, x: Array, y: Array, extra: Array, start: Array
) -> tuple[str, Array, float, int] | None:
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
    return "mle", basis @ result.params, dispersion if np.isfinite(dispersion) else np.nan, rank
