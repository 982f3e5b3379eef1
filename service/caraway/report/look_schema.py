"""A look, as the API and the pages show it."""

from pydantic import Field

from caraway.design.fields import absent
from caraway.design.monitoring import Statistic
from caraway.formats.views import View
from caraway.stats.inference.decisions import LookDecision


class LookComparison(View):
    """A look taken under version 0.1.0 has nothing after `decision`."""

    arm: str
    versus: str
    z: float | None
    """Positive where the arm's responses are larger than the null has them. With a margin, the null lies there."""
    estimate: float | None
    """The difference from control: design-based, or under the model's statistics standardised."""
    crossed: bool
    """An efficacy boundary. Futility is not a crossing."""
    decision: LookDecision
    """arms_differ: the boundary is crossed, but z and the estimate point opposite ways. retired: a test in everyone,
    once either arm has stopped in a subgroup."""
    subgroup: str | None = None
    """Null for everyone. Looks under methods 1 and 2 lack this and the next five."""
    information_fraction: float | None = None
    """The hypothesis's own, which may pass 1. Without subgroups it is the look's."""
    boundary: float | None = None
    """Its own, for efficacy. Null if it has no test at this look."""
    alpha: float | None = None
    """The level at which it was tested, over all looks: after recycling, and with the plan's sides."""
    probability_better: float | None = None
    """Φ(z), signed so that it is of benefit. With a margin, it is of being no worse than that."""
    boundary_probability: float | None = None
    """Φ(boundary), which `probability_better` must reach to cross for benefit."""
    followed_to: float | None = None
    """For censored times: the shorter of the two arms' longest follow-ups. The decision holds up to that time."""
    std_error: float | None = None
    conditional_power: float | None = None
    """The chance of crossing for benefit at a later look, if the present trend is the truth. Null at the final look."""
    planned_conditional_power: float | None = None
    """The same at the effect for which the futility boundary was drawn."""
    repeated_lower: float | None = None
    repeated_upper: float | None = None
    """With `repeated_lower`, an interval that holds at all the looks at once. An unbounded end is null."""
    adjusted_estimate: float | None = None
    """Median-unbiased. It and the next three allow for stopping, and are null until a crossing or the final look."""
    adjusted_lower: float | None = None
    adjusted_upper: float | None = None
    overall_p_value: float | None = None
    """With the plan's sides, and not adjusted for other arms."""
    hazard_ratio: float | None = None
    """This and the rest are for censored times, under the design-based statistic."""
    repeated_hazard_ratio_lower: float | None = None
    repeated_hazard_ratio_upper: float | None = None
    adjusted_hazard_ratio: float | None = None
    adjusted_hazard_ratio_lower: float | None = None
    adjusted_hazard_ratio_upper: float | None = None


class Look(View):
    number: int
    arm: str | None = Field(None, exclude_if=absent)
    """For a look at an added arm. Its information is that of the patients who could have had it."""
    final: bool
    information: int
    """Responses, or events for censored times."""
    planned_information: int
    information_fraction: float
    statistic: Statistic
    method: int = 1
    """The version of the statistic's computation. 2 compares concurrent patients only, and 3 holds the tails too."""
    alpha_spent: float
    """For each comparison, up to and including this look. With subgroups, the most that all together have spent."""
    boundary: float
    """With subgroups, that of a single test with all the alpha. Each comparison is then decided by its own."""
    futility_boundary: float | None
    """On the scale where larger is better. Null without one, and at the final look."""
    deviation: str | None
    """What departs from the plan."""
    reason: str | None
    key: str | None = Field(None, exclude_if=absent)
    comparisons: list[LookComparison]
    best: str | None = None
    """With no control: the arm that crosses `best_boundary` against every other, if one does. `worst` likewise."""
    worst: str | None = None
    best_boundary: float | None = None
    """With no control: the boundary that is not adjusted for the number of pairs."""
    as_of: str | None = Field(None, exclude_if=absent)
    """Where an outcome has a window or a visit gap: the time from which they were reckoned."""
    ledger_position: int
    time: str


class RerandomisedComparison(View):
    arm: str
    versus: str
    z: float | None
    p_value: float | None
    adjusted_p_value: float | None
    mc_error: float | None
    subgroup: str | None = Field(None, exclude_if=absent)
    """Left out for a test in everyone."""


class Rerandomisation(View):
    replicates: int
    seed: int
    statistic: Statistic
    comparisons: list[RerandomisedComparison]
    data_position: int
    """The ledger position up to which the trial was tested."""
    as_of: str | None = Field(None, exclude_if=absent)
    """As a look's."""
    software: str
    key: str | None = Field(None, exclude_if=absent)
    ledger_position: int
    time: str
