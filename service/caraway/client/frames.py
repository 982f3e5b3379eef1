"""A report's tables as pandas frames."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame


def _frame(rows: Iterable[Mapping[str, Any]]) -> "DataFrame":
    import pandas  # slow to import, and enrolling does not need it

    return pandas.DataFrame([_without_lists(row) for row in rows])


def _without_lists(row: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in row.items() if not isinstance(value, list)}


def _levels(stratum: Mapping[str, Any]) -> dict[str, str]:
    return {f"stratum.{name}": level for name, level in stratum["covariates"].items()}


class Report(Mapping[str, Any]):
    """The report's JSON by key, as in `report["allocation"]["sigma"]`, and its tables by attribute."""

    def __init__(self, data: Mapping[str, Any]) -> None:
        self._data = data

    def __getitem__(self, key: str) -> Any:
        return self._data[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    def __repr__(self) -> str:
        return f"<Report of {self['trial']} at ledger position {self['ledger_position']}: {self['enrolled']} enrolled>"

    def _per_arm(self, part: Mapping[str, Any], *keys: str) -> list[dict[str, Any]]:
        """A row for each arm, from vectors that have a value for each or are null as a whole."""
        rows = []
        for k, arm in enumerate(self["arms"]):
            values = {key: part[key] and part[key][k] for key in keys}
            rows.append({"arm": arm["name"], **values})
        return rows

    @property
    def arms(self) -> "DataFrame":
        keys = (
            "name",
            "enrolled",
            "responded",
            "outstanding",
            "events",
            "standardised_mean",
            "estimator",
            "dispersion",
        )
        return _frame({key: arm[key] for key in keys} for arm in self["arms"])

    @property
    def coefficients(self) -> "DataFrame":
        return _frame({"arm": arm["name"], **term} for arm in self["arms"] for term in arm["coefficients"])

    @property
    def allocation(self) -> "DataFrame":
        return _frame(self._per_arm(self["allocation"], "observed", "target", "expected", "lower", "upper"))

    @property
    def comparisons(self) -> "DataFrame":
        return _frame(self["comparisons"])

    @property
    def stratum_comparisons(self) -> "DataFrame":
        """One row for each stratum and later arm. A factor's column is `stratum.NAME`."""
        return _frame({**_levels(stratum), **row} for stratum in self["strata"] for row in stratum["comparisons"])

    @property
    def outcomes(self) -> "DataFrame":
        """One row for each comparison of each further outcome. Empty if the design has none."""
        return _frame(
            {"outcome": outcome["name"], **row}
            for outcome in self.get("outcomes") or ()
            for row in outcome["comparisons"]
        )

    @property
    def gains(self) -> "DataFrame":
        """Of the learned rule over each single arm. Empty if the report has no such rule."""
        rule = self.get("learned_rule")
        return _frame(rule["gains"] if rule else [])

    @property
    def effects(self) -> "DataFrame":
        return _frame(self["effects"])

    @property
    def ratios(self) -> "DataFrame":
        return _frame(self["ratios"])

    @property
    def tests(self) -> "DataFrame":
        return _frame(self["tests"])

    @property
    def strata(self) -> "DataFrame":
        """One row for each stratum and arm, with the arm's effect there. A factor's column is `stratum.NAME`."""
        rows = []
        for stratum in self["strata"]:
            shares = self._per_arm(stratum, "observed", "target")
            effects = [{"versus": None}, *stratum["effects"]]  # the control has none
            for share, effect in zip(shares, effects, strict=True):
                rows.append({**_levels(stratum), "enrolled": stratum["enrolled"], **share, **effect})
        return _frame(rows)

    @property
    def baseline(self) -> "DataFrame":
        return _frame(
            {"covariate": summary["covariate"], "level": summary["level"], **row}
            for summary in self["baseline"]
            for row in self._per_arm(summary, "count", "mean", "sd")
        )

    @property
    def flow(self) -> "DataFrame":
        return _frame(self["flow"])

    @property
    def warnings(self) -> "DataFrame":
        return _frame(self["warnings"])
