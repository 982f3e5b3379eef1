"""A candidate's figures from fresh trials, under the truth and under each null."""

import math
from collections.abc import Iterable

from caraway.simulation.tuning.bench import Bench, estimate_of
from caraway.simulation.tuning.candidates import Candidate
from caraway.simulation.tuning.results import TunedDesign
from caraway.simulation.tuning.worth import as_mean, failures

#: Monte Carlo errors by which a fresh figure may miss its target. The type I error has more, as it is the worse of two.
POWER_SLACK = 2.0
ERROR_SLACK = 2.5


class Confirmation:
    def __init__(self, truth: Bench, nulls: dict[str, Bench], replicates: int, alpha: float) -> None:
        self.truth = truth
        self._nulls = nulls
        self._replicates = replicates
        self._alpha = alpha

    def simulate(self, candidates: Iterable[Candidate], closely: bool = False) -> None:
        """Each null gets half the trials, unless the candidate may be recommended and is looked at `closely`."""
        candidates = list(candidates)
        self.truth.bring_up_to(candidates, self._replicates)
        for null in self._nulls.values():
            null.bring_up_to(candidates, self._replicates if closely else math.ceil(self._replicates / 2))

    def has_power(self, candidate: Candidate, wanted: float) -> bool:
        return self.truth.scores[candidate].power.moved(POWER_SLACK) >= wanted

    def keeps_error(self, candidate: Candidate) -> bool:
        alpha = self._alpha
        scores = [null.scores[candidate] for null in self._nulls.values()]
        return all(
            score["error"].mean <= alpha + ERROR_SLACK * math.sqrt(alpha * (1 - alpha) / score.trials)
            for score in scores
        )

    def result(self, candidate: Candidate) -> TunedDesign:
        score = self.truth.scores[candidate]
        errors = {name: null.scores[candidate]["error"] for name, null in self._nulls.items()}
        failed = failures(candidate.design, score)
        return TunedDesign(
            design=candidate.design.model_dump(exclude_none=True),
            patients=candidate.patients,
            power=as_mean(score.power),
            type_i_error=as_mean(max(errors.values())),
            type_i_errors={name: as_mean(error) for name, error in errors.items()},
            keeps_type_i_error=self.keeps_error(candidate),
            mean_response=as_mean(score["mean_response"]),
            failures=None if failed is None else as_mean(estimate_of(failed)),
            mean_patients=as_mean(score["patients"]),
        )
