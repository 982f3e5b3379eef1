"""The state as the statistical core needs it. It catches up when asked for, so a load fills it in one sweep."""

from itertools import compress, groupby

import numpy as np

from caraway.design import Outcome
from caraway.ledger import fits
from caraway.ledger.parts.conduct import Conduct, RuleVersion
from caraway.ledger.parts.patients import Patient, Patients
from caraway.ledger.parts.steering import Steering
from caraway.stats.allocation.randomiser import Randomiser
from caraway.stats.linalg import Array
from caraway.stats.models.model import Fit

#: Up to this many first responses are added one by one, which keeps the samples that a refit starts from.
FEW = 32
FITTED = ("adaptive", "fallback")


class Arrays:
    def __init__(self, conduct: Conduct, randomiser: type[Randomiser]) -> None:
        self.rule = conduct.rules[0]
        design = self.rule.design
        self.randomiser = randomiser(design.model, self.rule.build(), design.burn_in or 0)
        self._adopted = Steering()

    def catch_up(self, conduct: Conduct, patients: Patients, steering: Steering) -> Randomiser:
        randomiser = self.randomiser
        known = randomiser.cohort.size
        for _, run in groupby(patients.all[known:], _alike):
            self._add(conduct, list(run))
        self._use(conduct.rules[-1])
        corrected = [patient for patient in patients.all[known:] if patient.covariates is not patient.as_randomised]
        for patient in corrected + [patients.all[index] for index in patients.new_covariates if index < known]:
            randomiser.correct(patient.number - 1, *conduct.design.encode([patient.covariates], [patient.site]))
        steers = patients.steering_outcome
        answered = [patients.all[index] for index in sorted(patients.new_outcomes) if index < known]
        answered += [patient for patient in patients.all[known:] if patient.responses_to(steers)]
        if answered:
            self._set_outcomes({patient.number - 1: patient.responses_to(steers).outcome for patient in answered})
        patients.new_outcomes.clear()
        patients.new_covariates.clear()
        if steering.fit is not self._adopted.fit:
            randomiser.adopt(self._fit(steering.fit))
        if steering.fit_in_use is not self._adopted.fit_in_use:
            latest = steering.fit_in_use is steering.fit
            randomiser.fit_in_use = randomiser.fit.copy() if latest else self._fit(steering.fit_in_use)
        randomiser.adaptive[0] = steering.adaptive
        self._adopted.fit = steering.fit
        self._adopted.fit_in_use = steering.fit_in_use
        return randomiser

    def forget_fit(self) -> None:
        """After a refit that was never stored."""
        self._adopted.fit = []

    def _fit(self, record: fits.Record | None) -> Fit:
        model = self.randomiser.model
        return model.widened(fits.from_record(record)) if record else model.no_fit()

    def _use(self, rule: RuleVersion) -> None:
        if rule is not self.rule:
            if len(rule.design.arms) > self.randomiser.model.arms:
                self.randomiser.add_arms(rule.design.model)
            self.rule = rule
            self.randomiser.rule = rule.build()

    def _add(self, conduct: Conduct, run: list[Patient]) -> None:
        self._use(conduct.rules[run[0].design_version - 1])
        x, levels = conduct.design.encode([patient.as_randomised for patient in run], [patient.site for patient in run])
        index = {arm: place for place, arm in enumerate(conduct.design.arms)}
        columns = (x[None], levels[None], np.array([[index[patient.arm] for patient in run]]))
        subgroups = conduct.design.subgroups_of([patient.as_randomised for patient in run])
        barred = _barred(conduct, run, subgroups)
        if run[0].phase == "imported":
            self.randomiser.admit_imported(*columns, barred)
        elif run[0].phase == "manual":
            self.randomiser.admit(*columns, barred)
        else:
            adapted = np.array([run[0].phase in FITTED])
            probabilities = [patient.probabilities for patient in run]
            block_draws = [patient.block_draw for patient in run]
            self.randomiser.enrol_many(*columns, np.array([probabilities]), np.array([block_draws]), adapted, barred)
        self.randomiser.cohort.subgroup[0, -len(run) :] = subgroups

    def _set_outcomes(self, changed: dict[int, Outcome | None]) -> None:
        """By the patient's index."""
        randomiser = self.randomiser
        if gone := [index for index, outcome in changed.items() if outcome is None]:
            randomiser.revise(np.array(gone), None)
        if not (outcomes := [outcome for outcome in changed.values() if outcome]):
            return
        indices = np.array([index for index, outcome in changed.items() if outcome])
        y = np.array([outcome.value for outcome in outcomes], float)
        extra = np.array([outcome.extra for outcome in outcomes], float)
        if len(outcomes) > FEW or randomiser.cohort.responded[0, indices].any():
            randomiser.revise(indices, y, extra)
        else:
            for response in zip(indices[:, None], y[:, None], extra[:, None], strict=True):
                randomiser.respond(randomiser.everyone, *response)


def _barred(conduct: Conduct, run: list[Patient], subgroups: Array) -> Array | None:
    """`Cohort.barred` (1, m): each patient's ineligibility, and what had been dropped in their subgroup by then."""
    design = conduct.design
    version = run[0].design_version - 1
    dropped_in = conduct.closures_by_version[version].dropped
    if not (dropped_in or any(patient.ineligible for patient in run)):
        return None
    own = np.array([design.barred(patient.ineligible) for patient in run])
    barred = own.copy()
    for subgroup, arms in dropped_in.items():
        members = subgroups == design.partition.names.index(subgroup)
        # A file in which the subgroup has patients on an arm is from before the arm was dropped there.
        in_the_file = {patient.arm for patient in compress(run, members) if patient.phase == "imported"}
        barred[members] |= design.barred([arm for arm in arms if arm not in in_the_file])
    # An allocation by hand is recorded even if no arm was left, and a patient's chances must add up to 1.
    rule = conduct.rules[version]
    open_arms = design.barred(rule.design.arms) & ~design.barred(rule.dropped)
    barred = np.where(open_arms & ~barred, barred, own)
    return barred[None] if barred.any() else None


def _alike(patient: Patient) -> tuple[int, object]:
    """Equal for neighbours who can be added together. Each import is a run of its own."""
    if patient.phase == "imported":
        return patient.design_version, patient.place
    return patient.design_version, "fitted" if patient.phase in FITTED else patient.phase
