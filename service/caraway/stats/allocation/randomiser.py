"""The allocation procedure. The service, the simulator and the re-randomisation test all drive this one class."""

import numpy as np

from caraway.stats.allocation.rules import AdaptiveRule, FixedRule, Rule
from caraway.stats.allocation.rules.adaptive import Knowledge
from caraway.stats.allocation.rules.base import eligible
from caraway.stats.allocation.schedule import burn_in_is_over, count_down
from caraway.stats.allocation.start import block_urn
from caraway.stats.cohort import Cohort, widen
from caraway.stats.linalg import Array, every, some
from caraway.stats.models.fitting import refit
from caraway.stats.models.model import UNFITTED, Fit, Model
from caraway.stats.models.samples import Samples

BURN_IN, ADAPTIVE, FALLBACK, FIXED = range(4)
PHASES = ("burn_in", "adaptive", "fallback", "fixed")
#: With no floor a probability can underflow, but the arm was still open.
LEAST_CHANCE = 1e-100


def choose(probabilities: Array, draw: Array) -> Array:
    """The first arm (B,) whose cumulative probability exceeds the draw, for probabilities (B, K) and draws (B,)."""
    passed = (probabilities.T.cumsum(axis=0) <= draw).sum(axis=0)
    if every(passed < probabilities.shape[1]):
        return passed
    # Rounding can leave the last sum a little under 1.
    last = probabilities.shape[1] - 1 - (probabilities[:, ::-1] > 0).argmax(axis=1)
    return np.minimum(passed, last)


def knowledge(model: Model, rule: Rule, fit: Fit, cohort: Cohort, responded: Array, burn_in: int) -> Knowledge:
    """What an adaptive rule goes by. `responded` (B, K) counts each arm's responses."""
    if not rule.layout.added:
        return Knowledge(model, fit, cohort)
    # The fit in use may be from before the arm had a response.
    unfitted = fit.estimator[:, model.group] == UNFITTED
    if model.common:
        unfitted |= model.by_arm(fit.null)[:, :, 0].any(axis=2)  # its intercept is undetermined
    is_added = np.array([arm in rule.layout.added for arm in range(model.arms)])
    return Knowledge(model, fit, cohort, waiting=is_added & ((responded < burn_in) | unfitted))


class Randomiser:
    """B trials of one design that enrol in step. Responses may come at different times in each."""

    def __init__(self, model: Model, rule: Rule, burn_in: int, replicates: int = 1, capacity: int = 64) -> None:
        self.model = model
        self.rule = rule
        self.burn_in = burn_in
        self.everyone = np.arange(replicates)
        terms = model.terms + model.unused
        self.cohort = Cohort(replicates, model.arms, terms, len(rule.layout.factors), capacity)
        #: Each arm's patients (B, K): all of them, those whom this procedure allocated, and those with a response.
        self.enrolled = np.zeros((replicates, model.arms), int)
        self.allocated = np.zeros_like(self.enrolled)
        self.responded = np.zeros_like(self.enrolled)
        #: Whether the burn-in is over, (B,).
        self.adaptive = np.full(replicates, isinstance(rule, AdaptiveRule) and not burn_in)
        self.fit = model.no_fit(replicates)
        #: The fit that allocation uses, which lags behind `fit` when `update_every` is above 1.
        self.fit_in_use = self.fit.copy()
        #: Responses until allocation takes a new fit, (B,).
        self._responses_to_wait = np.zeros(replicates, int)
        #: The models whose data have changed since `fit`, (B, G).
        self._stale = np.zeros((replicates, model.groups), bool)
        self._samples: Samples | None = None
        #: Trials (B,) whose arms are known already, and which need no fit until this is cleared and one is brought in.
        self.replaying: Array | None = None
        #: Imported patients, by the arms that were open then and those that they were barred from.
        self._imported: dict[tuple[frozenset[int], int], Array] = {}
        #: Those patients, and the ones allocated by hand.
        self._admitted: list[slice] = []

    def probabilities(self, x: Array, levels: Array, barred: Array | None = None) -> tuple[Array, Array]:
        """Probabilities (B, K) and phase (B,) for a next patient with terms x (B, d) and levels (B, F).

        `barred` (B,) has bit k set if they may not get arm k.
        """
        return self._probabilities(x, levels, barred, None)

    def for_draw(self, x: Array, levels: Array, barred: Array | None, draw: Array) -> tuple[Array, Array]:
        """`probabilities`, which need be exact only as far as the arm that the draw (B,) chooses."""
        return self._probabilities(x, levels, barred, draw)

    @np.errstate(all="ignore")
    def _probabilities(self, x: Array, levels: Array, barred: Array | None, draw: Array | None) -> tuple[Array, Array]:
        rule = self.rule
        if isinstance(rule, FixedRule):
            return self._balance(rule, x, levels, barred), np.full(len(x), FIXED)
        assert isinstance(rule, AdaptiveRule)
        if not self.adaptive.any():
            return self._start(levels, barred), np.full(len(x), BURN_IN)
        so_far = knowledge(self.model, rule, self.fit_in_use, self.cohort, self.responded, self.burn_in)
        patient = (x[:, None], levels[:, None], None if barred is None else barred[:, None])
        pi, defined = rule.probabilities(so_far, *patient) if draw is None else rule.for_draw(so_far, *patient, draw)
        pi = pi[:, 0]
        phase = np.where(defined[:, 0], ADAPTIVE, FALLBACK)
        if not self.adaptive.all():
            pi = np.where(self.adaptive[:, None], pi, self._start(levels, barred))
            phase = np.where(self.adaptive, phase, BURN_IN)
        return pi, phase

    def predictors_before_draw(self, x: Array) -> Array:
        """η (B, K) of the patient (B, d) whom `for_draw` was just asked about. It owes nothing to their draw.

        It is NaN in the burn-in, and where the fit in use does not determine it.
        """
        eta = self.model.predictors(self.fit_in_use, x[:, None])[:, 0]
        return np.where(self.adaptive[:, None], eta, np.nan)

    def _balance(self, rule: FixedRule, x: Array, levels: Array, barred: Array | None) -> Array:
        """Probabilities (B, K) under a rule that ignores responses."""
        if barred is None:
            return rule.spread(rule.probabilities(self.cohort, x, levels))
        probabilities = np.empty((len(x), self.model.arms))
        for barred_arms in np.unique(barred).tolist():
            narrowed = rule.without(barred_arms)
            alike = barred == barred_arms
            probabilities[alike] = narrowed.spread(narrowed.probabilities(self.cohort, x, levels))[alike]
        return probabilities

    def _start(self, levels: Array, barred: Array | None) -> Array:
        """Probabilities (B, K) in the burn-in.

        There is an urn for each cell of the rule's factors, and for each set of arms that patients are barred from. An
        added arm stands outside the urn, with an equal share of the arms that are open to the patient.
        """
        rule = self.rule
        cohort = self.cohort
        if barred is None and not (rule.factors or rule.layout.added or cohort.barred.any()):
            return rule.spread(block_urn(self.allocated[:, rule.active], self.burn_in))
        barred = np.zeros(len(levels), int) if barred is None else barred
        alike = cohort.like(levels, rule.factors) & (cohort.barred == barred[:, None])
        for patients in self._admitted:
            alike[:, patients] = False
        open_arms = eligible(barred, rule.active)
        in_urn = open_arms & ~np.isin(rule.active, rule.layout.added)
        one_share = 1 / open_arms.sum(axis=1, keepdims=True)
        counts = cohort.by_arm(alike, self.model.arms)[:, rule.active]
        urn = block_urn(counts, 0 if rule.factors else self.burn_in, in_urn)
        shares_held = np.where(in_urn, urn * in_urn.sum(axis=1, keepdims=True), open_arms)
        return rule.spread(shares_held * one_share)

    def enrol(
        self, x: Array, levels: Array, arm: Array, probabilities: Array, block_draw: Array, barred: Array | None = None
    ) -> None:
        """Add one patient to each trial, whom this procedure allocated with these probabilities (B, K)."""
        self.enrol_many(
            x[:, None],
            levels[:, None],
            arm[:, None],
            probabilities[:, None],
            block_draw[:, None],
            self.adaptive,
            None if barred is None else barred[:, None],
        )

    def enrol_many(
        self,
        x: Array,
        levels: Array,
        arm: Array,
        probabilities: Array,
        block_draw: Array,
        adaptive: Array,
        barred: Array | None = None,
    ) -> None:
        """Add m such patients, each array (B, m, …), all of them after the burn-in or all not, as `adaptive` (B,) says.

        The restricted start and the balancing rules make some allocations certain, given the earlier ones. There the
        chance to weight by is the planned share, which is the chance before those were known.
        """
        if isinstance(self.rule, FixedRule):
            sets = np.zeros(arm.shape, int) if barred is None else barred
            for barred_arms in {0} if barred is None else set(sets.ravel().tolist()):
                self.rule.without(barred_arms).record(levels, arm, block_draw, sets == barred_arms)
        planned = self.rule.planned_for(barred)
        chance = np.maximum(probabilities, LEAST_CHANCE * planned)
        if not every(adaptive):
            chance = np.where(adaptive[:, None, None], chance, planned)
        self.cohort.extend(x, levels, arm, chance, 0 if barred is None else barred)
        cells = arm + self.model.arms * self.everyone[:, None]
        counts = np.bincount(cells.ravel(), minlength=self.enrolled.size).reshape(self.enrolled.shape)
        self.enrolled += counts
        self.allocated += counts

    def admit(self, x: Array, levels: Array, arm: Array, barred: Array | None = None) -> None:
        """Add m patients allocated elsewhere: x (B, m, d), levels (B, m, F), arm (B, m)."""
        self._admitted.append(slice(self.cohort.size, self.cohort.size + arm.shape[1]))
        self.cohort.extend(x, levels, arm, self.rule.planned_for(barred), 0 if barred is None else barred)
        np.add.at(self.enrolled, (self.everyone[:, None], arm), 1)

    @np.errstate(all="ignore")
    def admit_imported(self, x: Array, levels: Array, arm: Array, barred: Array | None = None) -> None:
        """As `admit`, for patients whose chances are unknown.

        They are taken to be the arms' shares of the imported who could have had the same arms, in every replicate.
        """
        cohort = self.cohort
        start = self.cohort.size
        arms = np.arange(self.model.arms)
        self.admit(x, levels, arm, barred)
        open_arms = frozenset([*self.rule.layout.active, *np.unique(arm).tolist()])
        for barred_arms in np.unique(cohort.barred[0, start:]).tolist():
            new = start + np.flatnonzero(cohort.barred[0, start:] == barred_arms)
            earlier = self._imported.get((open_arms, barred_arms), new[:0])
            patients = np.concatenate([earlier, new])
            self._imported[open_arms, barred_arms] = patients
            counts = (cohort.arm[:, patients, None] == arms).sum(axis=1)
            if cohort.barred.any():
                # A small group can miss an arm by luck, and must not drop out of its comparison for that.
                possible = np.isin(arms, list(open_arms)) & eligible(np.array(barred_arms), arms)
                counts = np.maximum(counts, np.where(possible, 0.5, 0.0))
            cohort.chance[:, patients] = (counts / counts.sum(axis=1, keepdims=True))[:, None]

    @np.errstate(all="ignore")
    def respond(self, replicates: Array, patients: Array, y: Array, extra: Array) -> None:
        """Record a first response in each of m distinct replicates. Every array is (m,)."""
        cohort = self.cohort
        at = (replicates, patients)
        cohort.y[at] = y
        cohort.extra[at] = extra
        cohort.responded[at] = True
        arm = cohort.arm[at]
        which = replicates * self.model.groups + self.model.group[arm]
        self.responded.reshape(-1)[replicates * self.model.arms + arm] += 1
        self._stale.reshape(-1)[which] = True
        self._add_rows(which, patients, self.model.rows(cohort.x[at], arm), y, extra)

    def _add_rows(self, which: Array, patients: Array, rows: Array, y: Array, extra: Array) -> None:
        """Give each of m distinct samples a row (m, p)."""
        if self._samples is not None:
            self._samples.append(which, patients, rows, y, extra)

    def follow_up(self, y: Array, extra: Array) -> Array:
        """Move censored times on to later follow-ups (B, n), and return how many moved in each replicate.

        The same as `revise`, but the samples keep their basis, as every time was positive already.
        """
        cohort = self.cohort
        if self._samples is None:
            moved = cohort.responded & ((y != cohort.y) | (extra != cohort.extra))
            by_arm = cohort.by_arm(moved, self.model.arms).astype(int)
            by_model = by_arm.sum(axis=1, keepdims=True) if self.model.common else by_arm
        else:
            which = np.arange(self._stale.size)
            places = self._samples.places(which, cohort.size)
            by_model = self._samples.follow_up(which, y.take(places), extra.take(places)).reshape(self._stale.shape)
        np.copyto(cohort.y, y, where=cohort.responded)
        np.copyto(cohort.extra, extra, where=cohort.responded)
        self._stale |= by_model > 0
        return by_model.sum(axis=1)

    def revise(self, patients: Array, y: Array | None, extra: Array | None = None) -> None:
        """Set the responses of some patients in every replicate, or take them away if `y` is None."""
        cohort = self.cohort
        has_response = y is not None
        change = int(has_response) - cohort.responded[:, patients].astype(int)
        np.add.at(self.responded, (self.everyone[:, None], cohort.arm[:, patients]), change)
        cohort.responded[:, patients] = has_response
        cohort.y[:, patients] = y if has_response else 1.0
        cohort.extra[:, patients] = extra if has_response else 1.0
        self._changed(patients)

    def correct(self, patient: int, x: Array, levels: Array) -> None:
        """Replace one patient's covariates in every replicate."""
        self.cohort.x[:, patient] = x
        self.cohort.levels[:, patient] = levels
        self.cohort.corrections += 1
        self._changed(np.array([patient]))

    def _changed(self, patients: Array) -> None:
        self._samples = None
        self._stale[self.everyone[:, None], self.model.group[self.cohort.arm[:, patients]]] = True

    @np.errstate(all="ignore")
    def samples(self) -> Samples:
        """The responders, packed for fitting. New responses are added to them, and any other change packs them anew."""
        if self._samples is None:
            self._samples = Samples(self.model, self.cohort)
        return self._samples

    def refit(self, replicates: Array | None = None) -> Fit:
        """Bring `fit` up to date with the responses, in all replicates or some."""
        stale = self._stale
        if replicates is not None and len(replicates) < len(stale):
            stale = np.zeros_like(stale)
            stale[replicates] = self._stale[replicates]
        which = stale.ravel().nonzero()[0]
        if len(which):
            self._refit(which)
            self._stale.reshape(-1)[which] = False
        return self.fit

    def _refit(self, which: Array) -> None:
        refit(self.samples(), self.fit, which)

    def adopt(self, fit: Fit) -> None:
        """Take a recorded fit of the present data in place of computing one."""
        self.fit = fit
        self._stale[:] = False

    def advance(self, replicates: Array, responses: Array | int = 1) -> None:
        """End the burn-in if it is over, and move allocation to a new fit if one is due.

        Call it after new `responses`, so many in each of some replicates. A fit that allocation would not use is not
        computed here, which is most of a simulation's saving.
        """
        if not isinstance(self.rule, AdaptiveRule):
            return
        if not self.adaptive.all():
            self.adaptive |= burn_in_is_over(self.responded.T[self.rule.layout.first_arms], self.burn_in)
            adapting = self.adaptive[replicates]
            replicates = replicates[adapting]
            responses = np.broadcast_to(responses, adapting.shape)[adapting]
        if self.rule.update_every:
            wait = self._responses_to_wait
            due, wait[replicates] = count_down(wait[replicates], responses, self.rule.update_every)
            if some(due):
                self._move_on(replicates[due])

    def _move_on(self, replicates: Array) -> None:
        if self.replaying is not None:
            replicates = replicates[~self.replaying[replicates]]
        at = slice(None) if len(replicates) == len(self.everyone) else replicates
        self.fit_in_use.take_from(self.refit(replicates), at)

    def amend(self, rule: Rule) -> None:
        """Go on under another rule, from the latest fit and with new blocks."""
        self.rule = rule
        self._responses_to_wait[:] = 0
        self.advance(self.everyone, 0)

    def add_arms(self, model: Model) -> None:
        """Make room for a model with more arms. A new rule must follow."""
        self.model = model
        self._samples = None
        self.cohort.add_arms(model.arms)
        self.enrolled = widen(self.enrolled, 1, model.arms)
        self.allocated = widen(self.allocated, 1, model.arms)
        self.responded = widen(self.responded, 1, model.arms)
        self.fit = model.widened(self.fit)
        self.fit_in_use = model.widened(self.fit_in_use)
        self._stale = widen(self._stale, 1, model.groups)
