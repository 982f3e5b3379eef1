"""Models whose fit needs only a few totals of the rows, so that its cost does not grow with the trial."""

from abc import ABC, abstractmethod

import numpy as np

from caraway.stats.linalg import Array, definite_root, invert_definite
from caraway.stats.models.model import FIRTH, MLE, Fit, Model

#: Sums of squares lose as many digits as a column's own exceeds what the other columns leave of it.
MOST_INFLATION = 1e6


class Totals(ABC):
    """Of S samples, numbered as in `Samples`."""

    model: Model

    @abstractmethod
    def add(self, which: Array, rows: Array, y: Array) -> None:
        """Give each of m distinct samples a row (m, p)."""

    @abstractmethod
    def refit(self, fit: Fit, which: Array) -> Array:
        """As `fitting.refit` does, for samples (m,) that have a row. Returns which of them (m,) it had to leave out."""


class CellTotals(Totals):
    """A logistic model whose terms are the intercept, and the indicators of at most one categorical covariate.

    With s successes among a cell's n patients, the maximum likelihood estimate of its risk is s/n. That is infinite in
    η if any cell of the arm has only successes or only failures, and then Firth's is (s + ½)/(n + 1) in all of them.
    The samples' axis comes last, as NumPy is slow along a short one.
    """

    def __init__(self, model: Model, replicates: int) -> None:
        cells = model.terms
        self.model = model
        self.patients = np.zeros((cells, replicates * model.groups))
        self.successes = np.zeros_like(self.patients)
        #: Turns the cells' η into coefficients: the first cell's, and then each other's difference from it.
        self.to_theta = np.eye(cells)
        self.to_theta[1:, 0] = -1.0

    @staticmethod
    def suit(model: Model) -> bool:
        """If its terms are those of cells."""
        return model.family.link.name == "logit" and not model.common

    def add(self, which: Array, rows: Array, y: Array) -> None:
        cell = (rows @ np.arange(self.model.terms, dtype=float)).astype(int)
        at = cell * self.patients.shape[1] + which
        self.patients.reshape(-1)[at] += 1
        self.successes.reshape(-1)[at] += y

    @np.errstate(all="ignore")
    def refit(self, fit: Fit, which: Array) -> Array:
        p = self.model.parameters
        patients = self.patients.take(which, axis=1)
        successes = self.successes.take(which, axis=1)
        failures = patients - successes
        seen = patients > 0
        separated = (seen & (successes * failures == 0)).any(axis=0)
        half = separated / 2
        odds = np.where(seen, (successes + half) / (failures + half), 1.0)

        fit.coefficients.reshape(-1, p)[which] = np.log(odds).T @ self.to_theta.T
        fit.estimator.reshape(-1)[which] = np.where(separated, FIRTH, MLE)
        fit.dispersion.reshape(-1)[which] = 1.0
        if p > 1:
            fit.null.reshape(-1, p, p)[which] = self.to_theta * ~seen.T[:, None]
        if fit.loadings is not None:
            # 1/√(nμ(1 − μ)). The sandwich is the same here, as the fit leaves no misfit.
            errors = np.where(seen, (1 + odds) / np.sqrt(patients * odds), 0.0)
            fit.loadings.reshape(-1, p, p)[which] = self.to_theta * errors.T[:, None]
        return np.zeros(len(which), bool)


class SquareTotals(Totals):
    """The normal linear model, from XᵀX, Xᵀy and yᵀy. It leaves out a sample where they lose too many digits."""

    def __init__(self, model: Model, replicates: int) -> None:
        size = replicates * model.groups
        self.model = model
        self.patients = np.zeros(size)
        #: The sums of products of the terms and, in the last row and column, the response.
        self.products = np.zeros((size, model.parameters + 1, model.parameters + 1))

    @staticmethod
    def suit(model: Model) -> bool:
        return model.family.linear and not (model.sandwich and model.keeps_errors)

    def add(self, which: Array, rows: Array, y: Array) -> None:
        row = np.column_stack([rows, y])
        self.patients[which] += 1
        self.products[which] += np.einsum("mi,mj->mij", row, row)

    @np.errstate(all="ignore")
    def refit(self, fit: Fit, which: Array) -> Array:
        p = self.model.parameters
        products = self.products[which]
        inverse = invert_definite(products[:, :p, :p].transpose(1, 2, 0)).transpose(2, 0, 1)
        theta = np.einsum("mij,mj->mi", inverse, products[:, :p, p])
        residual = products[:, p, p] - np.vecdot(theta, products[:, :p, p])
        freedom = self.patients[which] - p
        # Rounding can give a singular matrix an inverse, with huge elements of either sign.
        inflation = np.abs(np.einsum("mii,mii->mi", inverse, products[:, :p, :p])).sum(axis=1)
        precise = (inflation * products[:, p, p] < MOST_INFLATION * residual) & (freedom > 0)

        done = which[precise]
        dispersion = (residual / freedom)[precise]
        fit.coefficients.reshape(-1, p)[done] = theta[precise]
        fit.estimator.reshape(-1)[done] = MLE
        fit.dispersion.reshape(-1)[done] = dispersion
        fit.null.reshape(-1, p, p)[done] = 0.0
        if fit.loadings is not None:
            fit.loadings.reshape(-1, p, p)[done] = definite_root(inverse[precise] * dispersion[:, None, None])
        return ~precise
