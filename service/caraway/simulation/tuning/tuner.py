"""A search from start to end: screen the candidates, spend trials on the contenders, and confirm on fresh ones."""

import math
from collections.abc import Iterable
from contextlib import nullcontext

import numpy as np
from pydantic_core import to_jsonable_python

from caraway import __version__
from caraway.design import Design
from caraway.errors import Invalid
from caraway.simulation.arrival_checks import check_rate
from caraway.simulation.inputs import new_seed
from caraway.simulation.parallel import one_thread
from caraway.simulation.population import Population
from caraway.simulation.progress import showing_progress
from caraway.simulation.scenario import MAX_PATIENTS, Scenario
from caraway.simulation.study import check_options
from caraway.simulation.tuning import candidates
from caraway.simulation.tuning.bench import Bench, Machines
from caraway.simulation.tuning.candidates import Candidate
from caraway.simulation.tuning.confirming import Confirmation
from caraway.simulation.tuning.figures import worth_finding
from caraway.simulation.tuning.nulls import changed, null_worlds
from caraway.simulation.tuning.results import Adapting, TriedDesign, Tuning
from caraway.simulation.tuning.search import Standings
from caraway.simulation.tuning.settings import TuneSettings
from caraway.simulation.tuning.worth import size_ratio, weigh

USUAL_POWERS = (0.9, 0.8)
#: The share of `replicates` that every candidate gets.
SCREENING = 1 / 8
#: Then, round by round: how many contenders there are, and the multiple of `replicates` that each is brought up to.
ROUNDS = ((10, 0.5), (5, 1.0), (3, 2.0))
#: So many of the screened are also tried with other starts.
OTHER_STARTS_FOR = 3
ON_THE_FRONTIER = 4
#: Nobody would choose a design whose power is further below the wanted one.
FRONTIER_REACH = 0.3
MOST_FINALISTS = 3
SIZES_IN_A_RANGE = 7
#: The search's trials are numbered from here, and the fresh ones from 0, which are those that `simulate` would run.
SEARCH_STREAM = 2**40
#: Hours of work for one core.
MOST_SIMULATED_PATIENTS = 2_000_000_000
#: A larger trial is only estimated, and not simulated, beyond so many times the patients.
MOST_GROWTH = 5


@one_thread()
def run_tuning(
    population: Population,
    replicates: int,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Tuning:
    check_options(replicates, seed, jobs)
    space = _Space(population.scenario)
    planned = space.planned_trials(replicates)
    if planned * space.patients > MOST_SIMULATED_PATIENTS:
        message = (
            f"would simulate about {planned:,} trials of {space.patients:,} patients for {len(space.screened)} designs,"
            f" and the limit is {MOST_SIMULATED_PATIENTS:,} patients in all. Vary less, or ask for fewer replicates"
        )
        raise Invalid.field("tune", message)
    with showing_progress(planned) if progress else nullcontext(lambda trials: None) as advance:
        machines = Machines(jobs, scheduler, advance)
        return _Tuner(population, space, replicates, new_seed() if seed is None else seed, machines).run()


class _Space:
    """What there is to search. More patients give more power and more to learn from, so it is searched at the most."""

    def __init__(self, scenario: Scenario) -> None:
        if scenario.resampled or not scenario.truth:
            raise Invalid.field("truth", "is needed to tune: it is the world in which the power is wanted")
        self._scenario = scenario
        self.settings = scenario.tune or TuneSettings()
        self.fewest, self.patients = self.settings.patients or (scenario.patients, scenario.patients)
        if self.patients > MAX_PATIENTS:
            raise Invalid.field("tune.patients", f"must be at most {MAX_PATIENTS:,}")
        if self.settings.patients and scenario.design.added_arms:
            raise Invalid.field(
                "tune.patients", "cannot be a range with added arms, which each have a size of their own"
            )
        vary = self.settings.vary
        searched = candidates.usual_search(scenario) if vary is None else candidates.asked_for(scenario.design, vary)
        self.as_given = self.at_size(scenario.design, self.patients)
        self.equal = self.at_size(candidates.equal_allocation(scenario.design), self.patients)
        self.at_size(scenario.design, self.fewest)
        self.screened = self.runnable([self.equal.design, scenario.design, *scenario.designs[1:], *searched])

    def at_size(self, design: Design, patients: int) -> Candidate:
        sized = candidates.resized(self._scenario, design, patients)
        sized.check_ready()
        scenario = changed(self._scenario, design=sized, patients=patients)
        check_rate(scenario)
        return Candidate.of(scenario.design, patients)

    def runnable(self, designs: Iterable[Design]) -> list[Candidate]:
        """Without those that the scenario rules out, as dropping arms does a `control_share`."""
        found = []
        for design in designs:
            try:
                found.append(self.at_size(design.model_copy(update={"id": self._scenario.design.id}), self.patients))
            except Invalid:
                continue
        return list(dict.fromkeys(found))

    @property
    def powers(self) -> tuple[float, ...]:
        scenario = self._scenario
        if self.settings.power:
            return (self.settings.power,)
        is_stated = "power" in scenario.model_fields_set or scenario.design.monitoring.futility
        return (scenario.wanted_power,) if is_stated else USUAL_POWERS

    def planned_trials(self, replicates: int) -> int:
        """About."""
        screening = SCREENING * (len(self.screened) + 2 * OTHER_STARTS_FOR)
        rounds = sum(min(count, len(self.screened)) * multiple / 2 for count, multiple in ROUNDS)
        confirming = 2 * (ON_THE_FRONTIER + 3) + 1
        sizes = 5 if self.fewest < self.patients else 0
        return math.ceil(replicates * (screening + rounds + confirming + sizes))


class _Tuner:
    def __init__(self, population: Population, space: _Space, replicates: int, seed: int, machines: Machines) -> None:
        self._scenario = population.scenario
        self._space = space
        self._replicates = replicates
        self._seed = seed
        design = self._scenario.design
        self._alpha = min(sum(series.alpha for series in design.look_series), 1.0)
        self._search = Bench(population, {}, seed, SEARCH_STREAM, machines)
        self._sizing = Bench(population, {}, seed, SEARCH_STREAM, machines)
        _, targets = self._search.world(space.patients)
        if not worth_finding(targets, design)[0].any():
            raise Invalid.field("truth", "has no effect for the plan to find, so no design has any power")
        self._nulls = null_worlds(population)
        fresh = Bench(population, {}, seed, 0, machines)
        nulls = {name: Bench(population, changes, seed, 0, machines) for name, changes in self._nulls.items()}
        self._benches = [self._search, self._sizing, fresh, *nulls.values()]
        self._fresh = Confirmation(fresh, nulls, replicates, self._alpha)
        self._standings = Standings(self._search.scores, design.direction, space.powers)

    def _share(self, multiple: float) -> int:
        return math.ceil(multiple * self._replicates)

    def _spend_trials(self) -> None:
        space = self._space
        self._search.bring_up_to(space.screened, self._share(SCREENING))
        if space.settings.vary is None:
            leaders = self._standings.contenders(OTHER_STARTS_FOR)
            others = [design for leader in leaders for design in candidates.other_starts(leader.design)]
            self._search.bring_up_to(space.runnable(others), self._share(SCREENING))
        for count, multiple in ROUNDS:
            self._search.bring_up_to(self._standings.contenders(count), self._share(multiple))

    def _winner(self, wanted: float) -> tuple[Candidate, bool]:
        """The first finalist that fresh trials bear out. Failing that, the most powerful that keeps the error."""
        for finalist in self._standings.finalists()[:MOST_FINALISTS]:
            self._fresh.simulate([finalist], closely=True)
            if self._fresh.has_power(finalist, wanted) and self._fresh.keeps_error(finalist):
                return finalist, True
        for candidate in [*self._standings.by_power()[:MOST_FINALISTS], self._space.equal]:
            self._fresh.simulate([candidate], closely=True)
            if self._fresh.keeps_error(candidate):
                return candidate, self._fresh.truth.scores[candidate].power.mean >= wanted
        return self._space.equal, False

    def _smallest(self, wanted: float) -> Candidate | None:
        """The most powerful settings, at the least of some sizes in the range that has the power. By bisection."""
        space = self._space
        design = self._standings.by_power()[0].design
        sizes = np.unique(np.linspace(space.fewest, space.patients, SIZES_IN_A_RANGE).round().astype(int)).tolist()
        while len(sizes) > 1:
            middle = (len(sizes) - 1) // 2
            candidate = space.at_size(design, sizes[middle])
            self._sizing.bring_up_to([candidate], self._replicates)
            is_enough = self._sizing.scores[candidate].power.mean >= wanted
            sizes = sizes[: middle + 1] if is_enough else sizes[middle + 1 :]
        smallest = space.at_size(design, sizes[0])
        self._fresh.simulate([smallest])
        return smallest if self._fresh.has_power(smallest, wanted) and self._fresh.keeps_error(smallest) else None

    def _larger(self, winner: Candidate, wanted: float) -> tuple[int | None, Candidate | None]:
        power = self._fresh.truth.scores[winner].power
        ratio = size_ratio(winner.design, power.moved(-1), wanted)
        if not ratio > 1:
            return None, None
        needed = 10 * math.ceil(ratio * winner.patients / 10)
        if ratio > MOST_GROWTH or needed > MAX_PATIENTS or winner.design.added_arms:
            return needed, None
        larger = self._space.at_size(winner.design, needed)
        self._fresh.simulate([larger])
        return needed, larger

    def _unbeaten(self, shown: list[Candidate], winner: Candidate) -> list[Candidate]:
        """By the fresh figures. The winner stays even if they put another a little ahead."""
        scores = {candidate: self._fresh.truth.scores[candidate] for candidate in shown}
        afresh = Standings(scores, winner.design.direction, USUAL_POWERS)
        kept = dict.fromkeys([*afresh.frontier(2 * len(shown)), winner])
        return sorted(kept, key=lambda candidate: -scores[candidate].power.mean)

    def _against_equal(self, candidate: Candidate) -> Adapting:
        scores = self._fresh.truth.scores
        return weigh(candidate.design, self._fresh.result(candidate), scores[candidate], scores[self._space.equal])

    def _worth_it_instead(self, frontier: list[Candidate], wanted: float) -> Adapting | None:
        """The winner spends all the power that it may, so a more powerful design can be worth it where that is not."""
        fresh = self._fresh
        for candidate in reversed(frontier):
            if candidate.design.adapts and fresh.has_power(candidate, wanted) and fresh.keeps_error(candidate):
                adapting = self._against_equal(candidate)
                if adapting.is_worth_it:
                    return adapting
        return None

    def run(self) -> Tuning:
        space = self._space
        fresh = self._fresh
        self._spend_trials()
        wanted = self._standings.wanted_power
        winner, reached = self._winner(wanted)
        ranked = [winner, *self._standings.finalists(), *self._standings.by_power()]
        adaptive = next((candidate for candidate in ranked if candidate.design.adapts), None)
        frontier = self._standings.frontier(ON_THE_FRONTIER, wanted - FRONTIER_REACH)
        shown = [winner, space.equal, space.as_given, adaptive or winner, *frontier]
        fresh.simulate(shown)
        unbeaten = self._unbeaten(shown, winner)
        adapting = adaptive and self._against_equal(adaptive)
        is_worth_it = bool(adapting and adapting.is_worth_it and winner.design.adapts)
        instead = self._worth_it_instead(unbeaten, wanted) if winner.design.adapts and not is_worth_it else None
        smallest = self._smallest(wanted) if reached and space.fewest < space.patients else None
        needed, larger = (None, None) if reached else self._larger(winner, wanted)
        return Tuning(
            version=__version__,
            seed=self._seed,
            replicates=self._replicates,
            trials=sum(score.trials for bench in self._benches for score in bench.scores.values()),
            wanted_power=wanted,
            alpha=self._alpha,
            reached=reached,
            worth_adapting=is_worth_it or instead is not None,
            recommended=fresh.result(winner),
            equal_allocation=fresh.result(space.equal),
            as_given=fresh.result(space.as_given),
            adapting=adapting,
            worth_it_instead=instead,
            frontier=[fresh.result(candidate) for candidate in unbeaten],
            smallest=smallest and fresh.result(smallest),
            patients_needed=needed,
            would_reach=larger and fresh.result(larger),
            tried=self._tried(),
            nulls=to_jsonable_python(self._nulls),
            scenario=self._scenario.assumptions(),
        )

    def _tried(self) -> list[TriedDesign]:
        return [
            TriedDesign(
                allocation=candidate.design.allocation.model_dump(),
                burn_in=candidate.design.burn_in,
                patients=candidate.patients,
                trials=score.trials,
                power=score.power.mean,
                mean_response=score["mean_response"].mean,
            )
            for candidate, score in self._search.scores.items()
        ]
