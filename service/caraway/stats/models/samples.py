"""The responders that each model is fitted to, packed and well conditioned.

The solver never sees the covariates themselves, only Z = XT with roughly orthonormal columns and β = Rθ. That makes
its tolerances free of units, drops aliased terms, and keeps the digits that normal equations in X would lose.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from caraway.stats.cohort import Cohort, widen
from caraway.stats.linalg import Array, apply, as_index, cross, estimable, every, some, transpose, whiten
from caraway.stats.models.families import Family
from caraway.stats.models.model import Fit, Model

UNSETTLED, OVERLAPPING, SEPARATED = range(3)
SEPARATION_TOLERANCE = 1e-9
# A new row this far outside the whitened cloud calls for a new basis.
FAR = 50.0
SPARE_ROWS = 16
NO_FILLER = np.zeros(())


@dataclass(frozen=True)
class Rows:
    """S samples padded to one length. Padding has z = 0, so it adds nothing to a score or an information matrix."""

    family: Family
    z: Array  # (S, p, n)
    y: Array  # (S, n)
    extra: Array  # (S, n), or (S, 1) of ones
    count: Array  # (S,)
    filler: Array  # (S, p, p), 1 on the diagonal for aliased terms, so that matrices can be inverted

    def take(self, which: Array) -> "Rows":
        """By a mask."""
        if every(which):
            return self
        count = self.count[which]
        n = count.max(initial=1)
        return Rows(
            self.family, self.z[which, :, :n], self.y[which, :n], self.extra[which, :n], count, self.filler[which]
        )

    @cached_property
    def present(self) -> Array:
        """Which rows are not padding, (S, n)."""
        return np.arange(self.y.shape[1]) < self.count[:, None]

    @property
    def rank(self) -> Array:
        """How many terms are not aliased, (S,)."""
        return self.z.shape[1] - self.filler.sum(axis=(1, 2)).astype(int)

    def project(self, beta: Array) -> Array:
        """Zβ (S, n), for β (S, p)."""
        return (beta[:, None, :] @ self.z)[:, 0]

    def predictors(self, beta: Array) -> Array:
        """η (S, n), which is Zβ but in the padding."""
        eta = self.project(beta)
        # The inverse link has no mean at the padding's η of 0.
        return eta if self.family.link.increasing else eta + ~self.present

    def gram(self, weight: Array) -> Array:
        """ZᵀWZ (S, p, p), with the weights (S, n) on W's diagonal."""
        return cross(self.z * weight[:, None, :], self.z)

    def total(self, values: Array) -> Array:
        """The sum (S,) of values (S, n), without the padding's."""
        return values.sum(axis=1, where=self.present)


class Samples:
    """B × G samples, that of replicate b and model g at b·G + g, with what is known of each one's separation."""

    def __init__(self, model: Model, cohort: Cohort, include: Array | None = None) -> None:
        """`include` (B, n) says whom to fit: by default, all who have responded."""
        self.model = model
        size = cohort.replicates * model.groups
        p = model.parameters
        include = cohort.responded if include is None else include
        in_group = model.group[cohort.arm][:, None, :] == np.arange(model.groups)[:, None]
        members = include[:, None, :] & in_group  # (B, G, n)
        self.count = members.sum(axis=2).ravel()
        capacity = self.count.max() + SPARE_ROWS

        # Masks and `take` move the rows several times faster than arrays of indices would.
        filled = np.arange(capacity) < self.count[:, None]
        places = np.arange(include.size).reshape(include.shape)
        source = np.broadcast_to(places[:, None], members.shape)[members]
        #: Whose each row is.
        self.patient = np.zeros((size, capacity), np.int32)
        self.patient[filled] = np.broadcast_to(np.arange(include.shape[1]), members.shape)[members]
        self.x, self.z = np.zeros((2, size, p, capacity))
        self.y, self.extra = np.ones((2, size, capacity))
        terms = model.rows(cohort.x.reshape(-1, cohort.x.shape[2]).take(source, axis=0), cohort.arm.take(source))
        for j in range(p):
            self.x[:, j][filled] = terms[:, j]
        self.y[filled] = cohort.y.take(source)
        self.extra[filled] = cohort.extra.take(source)

        #: T and R, with θ = Tβ and β = Rθ.
        self.to_theta = np.zeros((size, p, p))
        self.to_beta = np.zeros((size, p, p))
        #: As in `Fit` and in `Rows`.
        self.null = np.zeros((size, p, p))
        self.filler = np.zeros((size, p, p))
        self.separation = np.full(size, UNSETTLED)
        #: For a separated sample, a direction in β along which its likelihood never falls.
        self.direction = np.zeros((size, p))
        #: The Hessian at the last maximum likelihood fit, and how many rows that had; −1 if it no longer holds.
        self.hessian = np.zeros((size, p, p))
        self.fitted = np.zeros(size, int)
        self._rebase(slice(None))

    def rows(self, which: Array | slice = slice(None)) -> Rows:
        """Of some samples, cut to the length of the longest."""
        which = as_index(which) if isinstance(which, np.ndarray) else which
        count = self.count[which]
        n = count.max(initial=1)
        extra = self.extra[which, : n if self.model.family.extra else 1]
        return Rows(self.model.family, self.z[which, :, :n], self.y[which, :n], extra, count, self.filler[which])

    def newest(self, which: Array, count: Array) -> Rows:
        """The last `count` (m,) rows of some samples. The Hessian that they are added to has the filler already."""
        if len(which) == 1:
            only = as_index(which)
            end = self.count[which].item()
            new = slice(end - count.item(), end)
            return Rows(
                self.model.family, self.z[only, :, new], self.y[only, new], self.extra[only, new], count, NO_FILLER
            )
        place = np.arange(count.max())
        at = (which[:, None], np.minimum((self.count[which] - count)[:, None] + place, self.y.shape[1] - 1))
        z = transpose(self.z[at[0], :, at[1]]) * (place < count[:, None])[:, None]
        return Rows(self.model.family, z, self.y[at], self.extra[at], count, NO_FILLER)

    def _places(self, patients: int) -> tuple[Array, Array]:
        """The `places` of all rows, and which are not padding."""
        present = self.rows().present
        return self.places(np.arange(len(present)), patients), present

    def pack(self, values: Array, padding: float = 0.0) -> Array:
        """Per-patient values (B, n) laid out like `rows().y`."""
        places, present = self._places(values.shape[1])
        return np.where(present, values.take(places), padding) if values.size else np.full(present.shape, padding)

    def unpack(self, packed: Array, patients: int) -> Array:
        """The reverse of `pack`, with 0 for a patient who is in no sample."""
        places, present = self._places(patients)
        values = np.zeros((len(present) // self.model.groups, patients))
        values.reshape(-1)[places[present]] = packed[present]
        return values

    def follow_up(self, which: Array, y: Array, extra: Array) -> Array:
        """Take later follow-ups for the rows (m, n) of some samples, and return how many of each one's have moved.

        A new event can end separation, but not start it.
        """
        present = np.arange(y.shape[1]) < self.count[which, None]
        known = np.s_[which, : y.shape[1]]
        times = np.where(present, y, 1.0)
        events = np.where(present, extra, 1.0)
        new_events = events != self.extra[known]
        moved = (times != self.y[known]) | new_events
        self.y[known] = times
        self.extra[known] = events
        self.separation[which[(self.separation[which] == SEPARATED) & new_events.any(axis=1)]] = UNSETTLED
        self.fitted[which] = -1
        return np.count_nonzero(moved, axis=1)

    def places(self, which: Array, patients: int) -> Array:
        """Where the patient of each row (m, n) of some samples stands in a flattened (B, n)."""
        replicate = which[:, None] // self.model.groups
        return self.patient[which, : self.count[which].max(initial=1)] + patients * replicate

    def predictors(self, fit: Fit) -> Array:
        """η (S, n) at a fit, laid out like `rows().y`."""
        return self.rows().predictors(apply(self.to_beta, fit.coefficients.reshape(-1, self.model.parameters)))

    def append(self, which: Array, patients: Array, x: Array, y: Array, extra: Array) -> None:
        """Add one row x (m, p) to each of m distinct samples."""
        at = as_index(which)
        slot = self.count[which]
        if some(slot == self.y.shape[1]):
            size = self.y.shape[1] * 2
            self.x = widen(self.x, 2, size)
            self.z = widen(self.z, 2, size)
            self.y = widen(self.y, 1, size, 1)
            self.extra = widen(self.extra, 1, size, 1)
            self.patient = widen(self.patient, 1, size)
        z = (x[:, None, :] @ self.to_theta[at])[:, 0]
        self.x[which, :, slot] = x
        self.z[which, :, slot] = z
        self.y[which, slot] = y
        self.extra[which, slot] = extra
        self.patient[which, slot] = patients
        self.count[at] += 1
        # Overlap survives any row that adds no new direction; separation, any row that falls on the right side.
        separated = self.separation[at] == SEPARATED
        if some(separated):
            shift = (z * self.direction[which]).sum(axis=1)
            push = margin(self.model.family.side(y, extra), shift)
            self.separation[which[separated & ~(push >= -SEPARATION_TOLERANCE)]] = UNSETTLED
        basis_holds = np.abs(z).max(axis=1) < FAR
        null = self.null[at]
        if some(null):
            basis_holds &= estimable(x[:, None, :], null)[:, 0]
        if not every(basis_holds):
            self._rebase(which[~basis_holds])

    def _rebase(self, which: Array | slice) -> None:
        """Whiten some samples afresh, so that ZᵀZ = nI and a step in β is about as long as the change in η.

        What was known in the old basis is forgotten.
        """
        n = self.count[which].max()
        x = self.x[which, :, :n]
        informative = self.model.family.informative(self.y[which, :n])[:, None, :]
        z, to_theta, to_beta, null = whiten(x if informative.all() else x * informative)
        if not informative.all():
            # An event at time 0 has a score but no information: it counts only where the others determine its η.
            determined = estimable(transpose(x), null)[:, None, :]
            z = np.where(informative, z, (transpose(to_theta) @ x) * determined)
        spread = np.sqrt(np.maximum(self.count[which], 1))[:, None, None]
        z *= spread
        self.z[which, :, :n] = z
        self.to_theta[which] = to_theta * spread
        self.to_beta[which] = to_beta / spread
        self.null[which] = null
        self.filler[which] = (to_beta == 0) * np.eye(self.model.parameters)
        self.separation[which] = UNSETTLED
        self.fitted[which] = -1
        self.hessian[which] = np.eye(self.model.parameters)

    def start(self, which: Array, rows: Rows) -> Array:
        """β with no covariate effects: a start that depends on the data alone."""
        family = self.model.family
        eta = family.link.predictor(family.pooled_mean(rows.y, rows.extra, rows.present))
        return apply(self.to_beta[which], eta[:, None] * self.model.constant)


def margin(side: Array, shift: Array) -> Array:
    """How far a shift in η goes the way that a row's likelihood never falls; negative if it goes any other way."""
    return np.where(side == 0, -np.abs(shift), side * shift)
