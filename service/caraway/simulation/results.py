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
    """At the study's `quantile_levels`, to within 1/2000."""
    quantiles_mc_error: ByArmAndQuantile
    theory: SharesInTheory | None
    """What `plan` expects. Null for a scenario that it refuses."""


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
    """How often the trial's last fit needed it."""


class SimulatedCoefficient(Part):
    arm: str
    term: str
    truth: Number
    """The scenario's coefficient, which a wrong model does not aim at."""
    bias: MonteCarloMean
    coverage: MonteCarloMean
    estimated_in: int


class SimulatedContrast(Part):
    """An arm against the control, or with no control against another."""

    arm: str
    versus: str
    subgroup: str | None = Field(None, exclude_if=absent)
    rejection_is: Literal["type_i_error", "power"]
    """`type_i_error` if the plan's null is true, or is missed by under 2% of the margin."""

    @property
    def is_null(self) -> bool:
        return self.rejection_is == "type_i_error"


class SimulatedComparison(SimulatedContrast):
    """Design-based, in trials run to the end."""

    truth: Number
    """The difference of means in the population, at the sites and times at which the comparison's patients enrolled,
    averaged over trials. For censored times, means are restricted to the `horizon`."""
    true_hazard_ratio: Number
    """For censored times: the ratio that Cox's model aims at, with follow-up complete."""
    bias: MonteCarloMean
    """This and `coverage` are against each trial's own truth, with intervals at the design's alpha."""
    coverage: MonteCarloMean
    estimated_in: int
    """The trials that gave an interval, over which `coverage` is taken."""
    rejection: MonteCarloMean
    """Of the plan's null, tested once and with no adjustment for other arms."""
    heterogeneity_rejection: MonteCarloMean | None
    """How often the effect is found to depend on the covariates."""
    hazard_ratio_rejection: MonteCarloMean | None
    """How often the hazard ratio's interval excludes 1."""
    anytime_miss: MonteCarloMean | None
    """With `read_every`: how often the any-time interval misses at some reading, once both arms have 20 responses."""
    nominal_miss: MonteCarloMean | None
    """The same for the ordinary interval."""


class ModelRejections(Part):
    score: MonteCarloMean
    wald: MonteCarloMean


class SimulatedEffect(SimulatedContrast):
    """Model-based, in trials run to the end."""

    truth: Number
    """The difference of unrestricted means, over the whole trial and all the sites that there could be."""
    bias: MonteCarloMean
    """This and `coverage` are of the standardised effect and its 95% interval."""
    raw_bias: MonteCarloMean
    """Of the plain difference between the arms' averages."""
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
    """With no control: a best arm was found."""
    harm: MonteCarloMean
    futility: MonteCarloMean
    no_crossing: MonteCarloMean
    arms_differ: MonteCarloMean
    """A boundary was crossed, but not in one direction throughout, as when hazards cross. With no control: a pair
    crossed, and no arm was found best."""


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
    """Of the estimate that allows for stopping. The adjusted figures are null with subgroups, or with no control."""
    early_bias: MonteCarloMean
    """This and the next are among the trials in which it crossed before the final look."""
    early_adjusted_bias: MonteCarloMean
    too_high: MonteCarloMean
    """How often the estimate is above the truth."""
    adjusted_too_high: MonteCarloMean
    adjusted_coverage: MonteCarloMean


class SimulatedLooks(Part):
    """Trials that stop as their plan says."""

    statistic: str
    """What the looks tested by."""
    stopping: list[StopsAtLook]
    """The chance of ending at each look, by a crossing and for `futility`."""
    endings: SimulatedEndings
    """The chances of ending in `benefit`, `harm`, `futility`, `no_crossing` and `arms_differ`."""
    rejection: MonteCarloMean
    """The chance that any hypothesis of the first arms crosses."""
    rejection_ignoring_futility: MonteCarloMean
    """The same if no look stops anything."""
    sample_size: MonteCarloMean
    """The patients enrolled when the trial stops."""
    best_arm: MonteCarloMean
    """The share of those patients who got their best arm."""
    response: MonteCarloMean
    """Their average response."""
    outcomes: list[OutcomeMean] | None = Field(None, exclude_if=absent)
    """Their average of each further outcome."""
    scale: Literal["difference", "minus_log_hazard_ratio"]
    """Of the truths and biases here: `difference` or `minus_log_hazard_ratio`."""
    comparisons: list[ComparisonAtStopping]
    """The bias of each estimate at stopping, with and without the adjustment for it."""
    familywise_error: MonteCarloMean
    """The chance of rejecting any null that is true, an added arm's included."""
    familywise_error_ignoring_futility: MonteCarloMean
    """The same if no look stops anything. As futility does not bind, this is the one to hold to alpha."""
    hypotheses: list[SimulatedHypothesis]
    """Each hypothesis's `truth`, and its chances of `rejection` and `futility`."""
    ranking: list[SimulatedRank] | None = Field(None, exclude_if=absent)
    """With no control: how often each arm is called the best, and the worst."""
    wrong_best: MonteCarloMean | None = Field(None, exclude_if=absent)
    """With no control: the chance of wrongly calling an arm the best."""
    wrong_worst: MonteCarloMean | None = Field(None, exclude_if=absent)
    """The same for the worst."""


class SimulatedLearnedRule(Part):
    """In trials run to the end."""

    coverage: MonteCarloMean
    """The share of a trial's intervals, one for each arm, that hold what its own successive rules truly gained. A gain
    over an arm that the rules always chose is exactly 0, and is not counted."""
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
    """The design's id."""
    rule: str
    """Its allocation rule."""
    allocation: SimulatedShares
    """Each arm's share of the patients, with its spread, beside what theory expects."""
    strata: list[SimulatedStratum]
    """The same within each stratum."""
    best_arm: MonteCarloMean
    """The share of patients who got the arm with their best true mean, of the arms open to them. A tie counts. An arm
    that a look or `drop_in_subgroups` stopped counts as open, and one in `drop_arms` does not."""
    response: MonteCarloSpread
    """A trial's average response, as observed."""
    outcomes: list[OutcomeMean] | None = Field(None, exclude_if=absent)
    """The same for each further outcome."""
    burn_in: MonteCarloMean
    """The share of patients who were allocated in the burn-in."""
    responses_in_time: MonteCarloMean
    """The share of patients whose steering response comes before enrolment ends."""
    warnings: list[SimulationWarning] = []
    """`late_responses` or `long_burn_in`, if an adaptive design hardly gets to adapt."""
    firth: FirthUse
    """How often allocation used Firth's penalised fit."""
    fallback: FallbackUse
    """How often the rule could not be evaluated."""
    coefficients: list[SimulatedCoefficient]
    """The bias and coverage of each coefficient of the model that allocates."""
    comparisons: list[SimulatedComparison]
    """The `truth`, `bias`, `coverage` and `rejection` of each design-based comparison, tested once and alone."""
    effects: list[SimulatedEffect]
    """The same for the model's own estimates and tests."""
    interaction_rejection: MonteCarloMean | None
    """How often the model finds that the arms' slopes differ."""
    any_rejection: FamilywiseRejections
    """How often any comparison is significant after Holm's adjustment, by each statistic."""
    learned_rule: SimulatedLearnedRule | None
    """The coverage of the learned rule's gains, and how often personalising is said to help."""
    looks: SimulatedLooks | None
    """The results of trials that stop as their looks advise."""
    kits: list[KitsToPack] | None = Field(None, exclude_if=absent)
    """How many kits of each arm to pack."""
    wrong_model: str | None = Field(None, exclude_if=absent)
    """Says why some figures are null, if a covariate that does not steer truly matters."""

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
