"""The chances that an adaptive rule gave its patients, over the trial."""

from dataclasses import dataclass

import numpy as np

from caraway.report.allocation_history import allocated_here, allocation_changes
from caraway.report.snapshot import Snapshot
from caraway.stats.cohort import NO_SUBGROUP
from caraway.stats.linalg import Array

MOST_RUNS = 60
#: A run holds about so many patients at least, or its mean would follow their covariates and not the trial.
LEAST_IN_A_RUN = 10


@dataclass(frozen=True)
class ChanceCurve:
    """For runs of successive patients. No run spans the end of the burn-in, or an amendment."""

    #: None for everyone, or in a design with subgroups, for the patients in none.
    subgroup: str | None
    #: The numbers of each run's first and last patient, (2, R).
    patients: Array
    #: Each (K, R), over the run's patients to whom the arm was open; NaN if it was to none.
    mean: Array
    least: Array
    greatest: Array


def chance_curves(snapshot: Snapshot) -> list[ChanceCurve]:
    """There are none until a rule has adapted, as the chances are the planned shares until then."""
    snapshot = snapshot.whole or snapshot
    patients = allocated_here(snapshot)
    in_burn_in = snapshot.phases["burn_in"]
    if not snapshot.design.adapts or len(patients) == in_burn_in:
        return []
    breaks = [patients[in_burn_in], *(change.after_patient for change in allocation_changes(snapshot))]
    cohort = snapshot.cohort
    subgroups = {**dict(enumerate(snapshot.design.partition.names)), NO_SUBGROUP: None}
    curves = []
    for place, name in subgroups.items():
        members = patients[cohort.subgroup[0, patients] == place]
        if len(members):
            curves.append(_curve(name, members, cohort.chance[0, members], breaks))
    return curves


def _curve(subgroup: str | None, members: Array, chances: Array, breaks: list[int]) -> ChanceCurve:
    """For patients with indices (n,) and chances (n, K)."""
    size = len(members)
    runs = min(MOST_RUNS, max(size // LEAST_IN_A_RUN, 1))
    starts = np.union1d(np.arange(runs) * size // runs, np.searchsorted(members, breaks))
    starts = starts[starts < size]
    ends = np.append(starts[1:], size) - 1
    is_open = chances > 0
    of_open_arms = np.where(is_open, chances, np.nan)
    with np.errstate(invalid="ignore"):
        mean = np.add.reduceat(chances, starts) / np.add.reduceat(is_open, starts, dtype=int)
    return ChanceCurve(
        subgroup=subgroup,
        patients=members[np.stack([starts, ends])] + 1,
        mean=mean.T,
        least=np.fmin.reduceat(of_open_arms, starts).T,
        greatest=np.fmax.reduceat(of_open_arms, starts).T,
    )
