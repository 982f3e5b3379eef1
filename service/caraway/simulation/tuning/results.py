"""What a search finds. The names and order of the fields are those of its JSON."""

from typing import Any

from caraway.formats.nullable import Number, Part
from caraway.simulation.results import MonteCarloMean


class TunedDesign(Part):
    """Its figures are from trials that the search did not see."""

    design: dict[str, Any]
    patients: int
    """The most that it enrols."""
    power: MonteCarloMean
    """The chance of a true finding, in trials that obey their looks."""
    type_i_error: MonteCarloMean
    """Familywise, and the larger of `type_i_errors`."""
    type_i_errors: dict[str, MonteCarloMean]
    """Under each null."""
    keeps_type_i_error: bool
    mean_response: MonteCarloMean
    """The true mean, on the arms that they got, of the patients who were enrolled."""
    failures: MonteCarloMean | None
    """For a binary response."""
    mean_patients: MonteCarloMean
    """Fewer than `patients` if looks can stop the trial."""


class TriedDesign(Part):
    """The search's own figures, which flatter those that it picked."""

    allocation: dict[str, Any]
    burn_in: int | None
    patients: int
    trials: int
    power: float
    mean_response: float


class Adapting(Part):
    """An adaptive design against equal allocation, with the same number of patients."""

    adaptive: TunedDesign
    power_gained: MonteCarloMean
    response_gained: MonteCarloMean
    """Positive is better."""
    failures_spared: MonteCarloMean | None
    patients_for_the_same_power: Number
    """As a multiple of equal allocation's, by the normal approximation. Null if the powers are too extreme to say."""
    is_worth_it: bool


class Tuning(Part):
    version: str
    seed: int
    replicates: int
    """The trials behind each power."""
    trials: int
    """All that were simulated."""
    wanted_power: float
    alpha: float
    """The familywise error that the design allows."""
    reached: bool
    """Whether `recommended` has the wanted power and keeps that error. If not, it is the best that was found."""
    worth_adapting: bool
    recommended: TunedDesign
    equal_allocation: TunedDesign
    as_given: TunedDesign
    """The scenario's own design, with as many patients as those two."""
    adapting: Adapting | None
    """For `recommended` if that adapts, and otherwise for the adaptive design that came nearest."""
    worth_it_instead: Adapting | None
    """If `recommended` costs more than it spares: the best for patients on the frontier that does not, if any."""
    frontier: list[TunedDesign]
    """From the most powerful to the best for patients."""
    smallest: TunedDesign | None
    """With a range of patients: the smallest trial found that has the wanted power."""
    patients_needed: int | None
    """If the power was not reached: about how many patients `recommended` would need."""
    would_reach: TunedDesign | None
    """`recommended` with that many, unless they are too many to simulate."""
    tried: list[TriedDesign]
    nulls: dict[str, dict[str, Any]]
    """How each differs from the scenario."""
    scenario: dict[str, Any]
