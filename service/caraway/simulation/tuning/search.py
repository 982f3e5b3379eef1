"""Which candidates get more trials, and which come out on top. Every choice here rests on the search's own trials."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from caraway.simulation.tuning.bench import Score
from caraway.simulation.tuning.candidates import Candidate

#: Monte Carlo errors by which a candidate must clear the wanted power, as the best of many has had luck.
CLEARANCE = 1.0


class Standings:
    def __init__(self, scores: Mapping[Candidate, Score], direction: int, powers: Sequence[float]) -> None:
        """`powers` are those that would do, the most wanted first."""
        self._scores = scores
        self._direction = direction
        self._powers = powers

    def benefit(self, candidate: Candidate) -> float:
        return self._direction * self._scores[candidate]["mean_response"].mean

    def _sure_power(self, candidate: Candidate) -> float:
        return self._scores[candidate].power.moved(-CLEARANCE)

    def by_power(self) -> list[Candidate]:
        return sorted(self._scores, key=self._sure_power, reverse=True)

    @property
    def wanted_power(self) -> float:
        most = self._sure_power(self.by_power()[0])
        return next((power for power in self._powers if power <= most), self._powers[-1])

    def finalists(self) -> list[Candidate]:
        """Those with the wanted power, the best for patients first."""
        wanted = self.wanted_power
        enough = [candidate for candidate in self._scores if self._sure_power(candidate) >= wanted]
        return sorted(enough, key=self.benefit, reverse=True)

    def contenders(self, most: int) -> list[Candidate]:
        """The leader, the most powerful, and those that may gain the most on the leader.

        A candidate's promise is its gain for patients, times the chance that it has the wanted power.
        """
        by_power = self.by_power()
        finalists = self.finalists()
        if not finalists:
            return by_power[:most]
        wanted = self.wanted_power
        to_beat = self.benefit(finalists[0])

        def promise(candidate: Candidate) -> float:
            score = self._scores[candidate]
            gain = self.benefit(candidate) + score["mean_response"].mc_error - to_beat
            return gain * float(special.ndtr((score.power.mean - wanted) / score.power.mc_error))

        promising = sorted(self._scores, key=promise, reverse=True)
        # While a higher power may yet be within reach, those that are nearest to it deserve a second place.
        powerful = by_power[: 1 if wanted == self._powers[0] else max(most // 3, 1)]
        return list(dict.fromkeys([finalists[0], *powerful, *promising]))[:most]

    def frontier(self, most: int, least_power: float = 0.0) -> list[Candidate]:
        """Some of those that no other beats on both counts, from the most powerful to the best for patients."""
        unbeaten: list[Candidate] = []
        for candidate in self.by_power():
            is_of_use = self._scores[candidate].power.mean >= least_power
            if not unbeaten or (is_of_use and self.benefit(candidate) > self.benefit(unbeaten[-1])):
                unbeaten.append(candidate)
        places = np.unique(np.linspace(0, len(unbeaten) - 1, most).round().astype(int))
        return [unbeaten[place] for place in places]
