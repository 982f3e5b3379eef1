"""What a simulation study finds. The names and order of the fields are those of its JSON."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from caraway import __version__
from caraway.design.fields import absent
from caraway.formats.nullable import Number, Part, plain
from caraway.simulation.scenario import Scenario
from caraway.simulation.tally import QUANTILES

ByArm = Annotated[list[float | None], BeforeValidator(plain)]
ByArmAndQuantile = Annotated[list[list[float | None]], BeforeValidator(plain)]


class MonteCarloMean(Part):
    """Over the trials in which a measure has a value. A rate is the mean of a yes or no."""

    mean: Number
    mc_error: Number


class MonteCarloSpread(MonteCarloMean):
    sd: Number
    sd_mc_error: Number


class OutcomeMean(MonteCarloMean):
    """A further outcome's mean over a trial's patients, as observed."""

    name: str


class SharesInTheory(Part):
    share: Number
    """The part of the trial that these patients are."""
    target: ByArm
    sd: ByArm
    mean_with_burn_in: ByArm
    sd_with_burn_in: ByArm


class SimulatedShares(Part):
    """The share of patients on each arm."""

    mean: ByArm
    mc_error: ByArm
    sd: ByArm
    sd_mc_error: ByArm
    quantiles: ByArmAndQuantile
    quantiles_mc_error: ByArmAndQuantile
    theory: SharesInTheory | None


class _OfAStratum(Part):
    covariates: dict[str, str]


# The last base's fields come first.
class SimulatedStratum(SimulatedShares, _OfAStratum):
    pass


class FallbackUse(Part):
    trials: MonteCarloMean
    patients: MonteCarloMean


class FirthUse(FallbackUse):
    at_end: MonteCarloMean


class SimulatedCoefficient(Part):
    arm: str
    term: str
    truth: Number
    bias: MonteCarloMean
    coverage: MonteCarloMean
    estimated_in: int


class SimulatedContrast(Part):
    """An arm against the control, or with no control against another."""

    arm: str
    versus: str
    subgroup: str | None = Field(None, exclude_if=absent)
    rejection_is: Literal["type_i_error", "power"]

    @property
    def is_null(self) -> bool:
        return self.rejection_is == "type_i_error"


class SimulatedComparison(SimulatedContrast):
    """Design-based, in trials run to the end."""

    truth: Number
    true_hazard_ratio: Number
    bias: MonteCarloMean
    coverage: MonteCarloMean
    estimated_in: int
    rejection: MonteCarloMean
    heterogeneity_rejection: MonteCarloMean | None
    hazard_ratio_rejection: MonteCarloMean | None
    anytime_miss: MonteCarloMean | None
    nominal_miss: MonteCarloMean | None


class ModelRejections(Part):
    score: MonteCarloMean
    wald: MonteCarloMean


class SimulatedEffect(SimulatedContrast):
    """Model-based, in trials run to the end."""

    truth: Number
    bias: MonteCarloMean
    raw_bias: MonteCarloMean
    coverage: MonteCarloMean
    estimated_in: int
    rejection: ModelRejections


class FamilywiseRejections(Part):
    """Of any arm, after Holm's adjustment."""

    design_based: MonteCarloMean
    score: MonteCarloMean
    wald: MonteCarloMean


class StopsAtLook(Part):
    information_fraction: float
    mean: Number
    """The share of trials that stop here by crossing a boundary."""
    mc_error: Number
    futility: MonteCarloMean


class SimulatedEndings(Part):
    benefit: MonteCarloMean
    harm: MonteCarloMean
    futility: MonteCarloMean
    no_crossing: MonteCarloMean
    arms_differ: MonteCarloMean
    """A boundary was crossed, but not in one direction throughout, as when hazards cross."""


class SimulatedHypothesis(SimulatedContrast):
    subgroup: str | None = None
    """Null for everyone."""
    null_is_true: bool
    truth: Number
    """The effect that is tested, on the looks' `scale`."""
    rejection: MonteCarloMean
    rejection_for_benefit: MonteCarloMean
    futility: MonteCarloMean


class SimulatedRank(Part):
    """How often a look calls an arm the best, and the worst."""

    arm: str
    is_best: bool
    """Whether it truly is better than every other. Of arms that tie, none is."""
    is_worst: bool
    best: MonteCarloMean
    worst: MonteCarloMean


class ComparisonAtStopping(SimulatedContrast):
    rejection: MonteCarloMean
    bias: MonteCarloMean
    adjusted_bias: MonteCarloMean
    early_bias: MonteCarloMean
    early_adjusted_bias: MonteCarloMean
    too_high: MonteCarloMean
    adjusted_too_high: MonteCarloMean
    adjusted_coverage: MonteCarloMean


class SimulatedLooks(Part):
    """Trials that stop as their plan says."""

    statistic: str
    stopping: list[StopsAtLook]
    endings: SimulatedEndings
    rejection: MonteCarloMean
    rejection_ignoring_futility: MonteCarloMean
    sample_size: MonteCarloMean
    best_arm: MonteCarloMean
    response: MonteCarloMean
    outcomes: list[OutcomeMean] | None = Field(None, exclude_if=absent)
    scale: Literal["difference", "minus_log_hazard_ratio"]
    comparisons: list[ComparisonAtStopping]
    familywise_error: MonteCarloMean
    """The chance of rejecting any null that is true."""
    familywise_error_ignoring_futility: MonteCarloMean
    hypotheses: list[SimulatedHypothesis]
    ranking: list[SimulatedRank] | None = Field(None, exclude_if=absent)
    """These three are for a trial with no control."""
    wrong_best: MonteCarloMean | None = Field(None, exclude_if=absent)
    wrong_worst: MonteCarloMean | None = Field(None, exclude_if=absent)


class SimulatedLearnedRule(Part):
    """In trials run to the end."""

    coverage: MonteCarloMean
    """The share of a trial's intervals, one for each arm, that hold what its own successive rules truly gained."""
    personalising_helps: MonteCarloMean


class KitsToPack(Part):
    arm: str
    expected: Number
    handed_out: int
    """The most that 97.5% of trials hand out."""
    at_sites: int
    needed: int


class SimulationWarning(Part):
    code: str
    message: str


class SimulatedDesign(Part):
    """One design under one truth."""

    design: str
    rule: str
    allocation: SimulatedShares
    strata: list[SimulatedStratum]
    best_arm: MonteCarloMean
    response: MonteCarloSpread
    outcomes: list[OutcomeMean] | None = Field(None, exclude_if=absent)
    burn_in: MonteCarloMean
    responses_in_time: MonteCarloMean
    """The share of the patients whose steering response comes in before the last one is enrolled."""
    warnings: list[SimulationWarning] = []
    firth: FirthUse
    fallback: FallbackUse
    coefficients: list[SimulatedCoefficient]
    comparisons: list[SimulatedComparison]
    effects: list[SimulatedEffect]
    interaction_rejection: MonteCarloMean | None
    any_rejection: FamilywiseRejections
    learned_rule: SimulatedLearnedRule | None
    looks: SimulatedLooks | None
    kits: list[KitsToPack] | None = Field(None, exclude_if=absent)
    wrong_model: str | None = Field(None, exclude_if=absent)
    """With `steers: false`: why the coefficients have no truth, and an adaptive rule's shares no theory of their SD."""

    @property
    def as_conducted(self) -> "SimulatedLooks | SimulatedDesign":
        """The figures of trials that stop as the plan says, or without looks of trials run to the end."""
        return self.looks or self

    @property
    def has_best_arm(self) -> bool:
        """Not where every arm ties for every patient, as any design then scores 100%."""
        return self.best_arm.mean != 1 or any(comparison.truth for comparison in self.comparisons)


@dataclass(frozen=True)
class SimulatedTruth:
    truth_name: str
    #: The scenario's own design, and then its alternatives.
    designs: list[SimulatedDesign]

    def as_dict(self) -> dict[str, Any]:
        first, *alternatives = (design.model_dump() for design in self.designs)
        return {**first, "truth_name": self.truth_name, "alternatives": alternatives}


@dataclass(frozen=True)
class Study:
    scenario: Scenario
    seed: int
    replicates: int
    truths: list[SimulatedTruth]
    version: str = __version__

    @property
    def arms(self) -> list[str]:
        return self.scenario.design.arms

    @property
    def has_several_truths(self) -> bool:
        return len(self.truths) > 1

    def as_dict(self) -> dict[str, Any]:
        """The first design under the first truth lies at the top level, and the others in lists beside it."""
        first, *others = (truth.as_dict() for truth in self.truths)
        return plain(
            {
                "version": self.version,
                "seed": self.seed,
                "replicates": self.replicates,
                "patients": self.scenario.patients,
                "arms": self.arms,
                "quantile_levels": QUANTILES,
                **first,
                "truths": others,
                "scenario": self.scenario.assumptions(),
            }
        )
