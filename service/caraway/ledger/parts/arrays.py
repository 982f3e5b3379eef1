"""The state as the statistical core needs it. It catches up when asked for, so a load fills it in one sweep."""

from itertools import groupby

import numpy as np

from caraway.ledger import fits
from caraway.ledger.parts.conduct import Conduct, RuleVersion
from caraway.ledger.parts.patients import Patient, Patients
from caraway.ledger.parts.steering import Steering
from caraway.stats.allocation.randomiser import Randomiser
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
        known = self.randomiser.cohort.size
        for _, run in groupby(patients.all[known:], _alike):
            self._add(conduct, list(run))
        self._use(conduct.rules[-1])
        corrected = [each for each in patients.all[known:] if each.covariates is not each.as_randomised]
        for patient in corrected + [patients.all[index] for index in patients.new_covariates if index < known]:
            randomiser.correct(patient.number - 1, *conduct.design.encode([patient.covariates], [patient.site]))
        answered = [patients.all[index] for index in sorted(patients.new_outcomes) if index < known]
        if answered := answered + [each for each in patients.all[known:] if each.responses]:
            self._set_outcomes(answered)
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
        x, levels = conduct.design.encode([each.as_randomised for each in run], [each.site for each in run])
        index = {arm: place for place, arm in enumerate(conduct.design.arms)}
        columns = (x[None], levels[None], np.array([[index[each.arm] for each in run]]))
        barred = None
        if any(each.ineligible for each in run):
            barred = np.array([[conduct.design.barred(each.ineligible) for each in run]])
        if run[0].phase == "imported":
            self.randomiser.admit_imported(*columns, barred)
        elif run[0].phase == "manual":
            self.randomiser.admit(*columns, barred)
        else:
            adapted = np.array([run[0].phase in FITTED])
            probabilities = [each.probabilities for each in run]
            block_draws = [each.block_draw for each in run]
            self.randomiser.enrol_many(*columns, np.array([probabilities]), np.array([block_draws]), adapted, barred)

    def _set_outcomes(self, changed: list[Patient]) -> None:
        randomiser = self.randomiser
        if gone := [each.number - 1 for each in changed if not each.responses]:
            randomiser.revise(np.array(gone), None)
        if not (changed := [each for each in changed if each.responses]):
            return
        indices = np.array([each.number - 1 for each in changed])
        outcomes = [each.outcome or () for each in changed]
        y, extra = (np.array([outcome[part] for outcome in outcomes], float) for part in (0, 1))
        if len(changed) > FEW or randomiser.cohort.responded[0, indices].any():
            randomiser.revise(indices, y, extra)
        else:
            for each in zip(indices[:, None], y[:, None], extra[:, None], strict=True):
                randomiser.respond(randomiser.everyone, *each)


def _alike(patient: Patient) -> tuple[int, object]:
    """Equal for neighbours who can be added together. Each import is a run of its own."""
    phase = patient.phase
    return patient.design_version, patient.place if phase == "imported" else phase in FITTED or phase
