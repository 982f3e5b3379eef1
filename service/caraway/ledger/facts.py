"""All that is known of a trial at some entry. Each kind of entry is judged by these facts, and changes them."""

import numpy as np

from caraway.design import Design
from caraway.design.trial import Values
from caraway.ledger.entry import Entry, Place
from caraway.ledger.parts.arrays import Arrays
from caraway.ledger.parts.conduct import Conduct, RuleVersion
from caraway.ledger.parts.kits import Kits
from caraway.ledger.parts.monitoring import Analyses
from caraway.ledger.parts.patients import Patients
from caraway.ledger.parts.recovery import Recovery
from caraway.ledger.parts.sites import Sites
from caraway.ledger.parts.steering import Steering
from caraway.stats.allocation.randomiser import PHASES, Randomiser
from caraway.stats.linalg import Array


class TrialFacts:
    """A part other than `patients` holds only values that are replaced whole, so that a shallow copy can undo."""

    def __init__(self, first: Entry, design: Design, secret_sha256: str, randomiser: type[Randomiser]) -> None:
        self.trial = first.trial
        self.head = Place(first.position, first.kind, first.time, first.hash)
        #: The trial's own time. It follows the clock, but never runs backward.
        self.time = first.time
        #: Salted, and shown only to those who can read the ledger.
        self.first_hash = first.hash
        self.conduct = Conduct(
            design,
            rules=(RuleVersion(design, []),),
            planned_size=design.max_patients,
            first_planned=design.planned_information,
            commitments=(secret_sha256,),
        )
        self.patients = Patients(design.allocation.outcome)
        self.steering = Steering(adaptive=design.adapts and not design.burn_in)
        self.monitoring = Analyses()
        self.recovery = Recovery()
        self.sites = Sites()
        self.kits = Kits()
        self._randomiser_type = randomiser
        self._arrays: Arrays | None = None

    @property
    def design(self) -> Design:
        return self.conduct.design

    @property
    def today(self) -> str:
        """The UTC day of the trial's own time."""
        return self.time[:10]

    def caught_up_randomiser(self) -> Randomiser:
        """The state as arrays. They take in only now what has been applied since the last call."""
        self._arrays = self._arrays or Arrays(self.conduct, self._randomiser_type)
        try:
            return self._arrays.catch_up(self.conduct, self.patients, self.steering)
        except BaseException:
            self._arrays = None
            raise

    def next_probabilities(
        self, covariates: Values, site: str | None, ineligible: list[str] | None = None
    ) -> tuple[Array, str]:
        barred_arms = self.conduct.barred_arms(covariates, ineligible)
        barred = np.array([self.design.barred(barred_arms)]) if barred_arms else None
        x, levels = self.design.encode([covariates], [site])
        probabilities, phase = self.caught_up_randomiser().probabilities(x, levels, barred)
        return probabilities, PHASES[phase[0]]
