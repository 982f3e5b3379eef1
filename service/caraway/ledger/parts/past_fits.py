"""The fit that was in use for each patient, kept small until a report asks what it predicted."""

from array import array
from collections import defaultdict
from dataclasses import dataclass, replace
from math import nan

import numpy as np

from caraway.design import Design
from caraway.design.trial import Values
from caraway.ledger.fits import Record
from caraway.stats.linalg import Array
from caraway.stats.models.model import MLE, Fit, Model

#: Its numbers as doubles: each model's coefficients, and then its undetermined directions. After them come the number
#: of parameters in a model, and how many such directions each model has.
PackedFit = tuple[bytes, *tuple[int, ...]]


def pack(record: Record) -> PackedFit:
    """A tenth of the record's size, and nothing that the garbage collector must follow."""
    numbers = array("d")
    layout = [len(record[0]["coefficients"])]
    for model in record:
        numbers.fromlist(model["coefficients"] if model["estimator"] else [nan] * layout[0])
        for direction in model["undetermined"]:
            numbers.fromlist(direction)
        layout.append(len(model["undetermined"]))
    return (numbers.tobytes(), *layout)


def _unpack(packed: list[bytes], parameters: int, undetermined: list[int]) -> Fit:
    """Fits of one layout as a batch, good only for predicting. A model that had no fit has NaN for coefficients."""
    rows = np.frombuffer(b"".join(packed)).reshape(len(packed), -1, parameters)
    shape = (len(packed), len(undetermined))
    coefficients = np.empty((*shape, parameters))
    null = np.zeros((*shape, parameters, max(undetermined)))
    row = 0
    for group, directions in enumerate(undetermined):
        coefficients[:, group] = rows[:, row]
        null[:, group, :, :directions] = rows[:, row + 1 : row + 1 + directions].swapaxes(1, 2)
        row += 1 + directions
    return Fit(coefficients, np.full(shape, MLE), np.full(shape, np.nan), null)


@dataclass(frozen=True)
class PastFits:
    #: For each patient; None if no fit allocated them.
    fits: list[PackedFit | None]
    #: The covariates as randomised of those whose covariates have since been corrected, by index.
    as_randomised: dict[int, Values]
    #: Which of those patients a report keeps, and the order in which it has the arms.
    kept: Array | slice
    arms: list[int] | slice

    def keeping(self, patients: Array) -> "PastFits":
        return replace(self, kept=patients)

    def terms(self, design: Design, x: Array) -> Array:
        """The terms (n, d) with which the kept patients were randomised, given x (n, d), their terms now."""
        return self._terms_of_all(design, x)[self.kept]

    def _terms_of_all(self, design: Design, x: Array) -> Array:
        terms = np.zeros((len(self.fits), x.shape[1]))
        terms[self.kept] = x
        if self.as_randomised:
            covariates = list(self.as_randomised.values())
            terms[list(self.as_randomised)] = design.encode(covariates, [None] * len(covariates))[0]
        return terms

    def predictors(self, design: Design, x: Array) -> Array:
        """η (n, K) of the kept patients, whose terms are now x (n, d), as each one's own fit gave it then.

        It is NaN where that fit did not determine it, or is from before the arm was added.
        """
        if not any(self.fits):
            return np.full((len(x), len(design.arms)), np.nan)
        terms = self._terms_of_all(design, x)
        by_layout = defaultdict(list)
        for patient, packed in enumerate(self.fits):
            if packed:
                by_layout[packed[1:]].append((patient, packed[0]))
        eta = np.full((len(terms), len(design.arms)), np.nan)
        for (parameters, *undetermined), alike in by_layout.items():
            patients = [patient for patient, _ in alike]
            fit = _unpack([numbers for _, numbers in alike], parameters, undetermined)
            model = _model_of(fit, design.model)
            eta[patients, : model.arms] = model.predictors(fit, terms[patients, None])[:, 0]
        return eta[self.kept][:, self.arms]


def _model_of(fit: Fit, latest: Model) -> Model:
    """With the arms that there were when the fit was made."""
    _, groups, parameters = fit.coefficients.shape
    return replace(latest, arms=parameters - latest.terms + 1 if latest.common else groups)
