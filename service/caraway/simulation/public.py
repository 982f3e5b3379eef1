"""`caraway.plan`, `caraway.simulate` and `caraway.tune`."""

from typing import Any

from caraway.simulation.planning import make_plan
from caraway.simulation.population import Source, load
from caraway.simulation.study import run_study
from caraway.simulation.tuning.tuner import run_tuning


def plan(scenario: Source) -> dict[str, Any]:
    """The asymptotic answers for a scenario, as `caraway plan --json` prints them.

    `scenario` is a JSON or TOML file's path, or the same as a dict. A bad one raises a ValueError that names the field.
    """
    return make_plan(load(scenario)).model_dump()


def simulate(
    scenario: Source,
    replicates: int = 1000,
    seed: int | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Simulate a scenario, and return what `caraway simulate --json` prints.

    Uses every core unless `jobs` says otherwise, or the Dask cluster at the address `scheduler`. The same seed gives
    the same result either way. Without a seed one is made up, and returned with the result. With `progress`, a
    long run says on standard error how far it has got.
    """
    return run_study(load(scenario), replicates, seed, jobs, scheduler, progress=progress).as_dict()


def tune(
    scenario: Source,
    replicates: int = 2000,
    seed: int | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Search for the design that is best for a scenario's patients, and return what `caraway tune --json` prints.

    `replicates` fresh trials stand behind each power that it gives, and the search's effort is in proportion. The other
    arguments are those of `simulate`.
    """
    return run_tuning(load(scenario), replicates, seed, jobs, scheduler, progress).model_dump()
