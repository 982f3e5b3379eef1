"""A live trial's fit as the ledger writes it: one object for each model.

From format 3 a large fit is abridged. A model that an earlier entry holds already is written as that entry's position.
"""

import math
from collections.abc import Sequence
from typing import Any

from caraway.stats.models.model import ESTIMATORS, Fit

Record = list[dict[str, Any]]
#: A record as an entry has it, which may be abridged.
Written = Sequence[dict[str, Any] | int]
ABRIDGED_SINCE = 3
#: A fit of fewer numbers than this is always written whole, so that each entry can be read by itself.
LARGE = 1000


def is_large(record: Record) -> bool:
    parameters = len(record[0]["coefficients"])
    covariances = parameters**2 if "covariance_root" in record[0] else 0
    return len(record) * (parameters + covariances) >= LARGE


def is_abridged(written: Written) -> bool:
    return int in map(type, written)


def to_record(fit: Fit) -> Record:
    aliased = fit.null.any()
    parts = zip(fit.estimator[0].tolist(), fit.coefficients[0].tolist(), fit.dispersion[0].tolist(), strict=True)
    return [
        {
            "estimator": ESTIMATORS[estimator],
            "coefficients": coefficients,
            "dispersion": dispersion if math.isfinite(dispersion) else None,
            "undetermined": [column.tolist() for column in fit.null[0, group].T if column.any()] if aliased else [],
            **({} if fit.loadings is None else {"covariance_root": fit.loadings[0, group].tolist()}),
        }
        for group, (estimator, coefficients, dispersion) in enumerate(parts)
    ]


def from_record(record: Record) -> Fit:
    fit = Fit.empty(1, len(record), len(record[0]["coefficients"]), "covariance_root" in record[0])
    for group, model in enumerate(record):
        fit.estimator[0, group] = ESTIMATORS.index(model["estimator"])
        fit.coefficients[0, group] = model["coefficients"]
        if fit.loadings is not None:
            fit.loadings[0, group] = model["covariance_root"]
        if model["dispersion"] is not None:
            fit.dispersion[0, group] = model["dispersion"]
        for index, direction in enumerate(model["undetermined"]):
            fit.null[0, group, :, index] = direction
    return fit
