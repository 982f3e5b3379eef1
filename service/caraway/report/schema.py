"""The report's fields. Lists per arm follow the design's order, and whatever cannot be estimated is null."""

from typing import Any, Literal

from pydantic import Field

from caraway.design.fields import absent
from caraway.formats.nullable import Matrix, Number, Part, Vector


class Coefficient(Part):
    term: str
    estimate: Number
    std_error: Number
    lower: Number
    upper: Number


class ArmReport(Part):
    name: str
    enrolled: int
    responded: int
    outstanding: int
    events: Number
    """Responses of 1, counts or uncensored times; null for the other families."""
    counted: int | None = Field(None, exclude_if=absent)
    counted_events: Number = Field(None, exclude_if=absent)
    """With `counted`, under a window or a visit gap: the responses and the events that comparisons count so far."""
    standardised_mean: Number
    """The fitted mean on this arm, averaged over all enrolled patients."""
    estimator: Literal["mle", "firth"] | None
    dispersion: Number
    coefficients: list[Coefficient]
    information: Matrix
    """Î_k of Remark 3.2(a)."""
    variance: Matrix
    """V̂_k, which is n times the covariance of the coefficients."""
    arm_scaled_variance: Matrix
    """(N_k/n) V̂_k, of Remark 3.1."""
    gradient: Matrix
    """Ĝ_k of Remark 3.2(b), K × d. Null for the primary outcome's model where another outcome steers."""

    @property
    def responses_compared(self) -> int:
        return self.responded if self.counted is None else self.counted

    @property
    def events_compared(self) -> float | None:
        return self.events if self.counted is None else self.counted_events


class AllocationReport(Part):
    observed: Vector
    target: Vector
    probability_best: list[float | None] | None = Field(None, exclude_if=absent)
    """Under thompson: each arm's chance of being the best open one at a patient's covariates, averaged over the
    enrolled."""
    sigma1: Matrix
    sigma2: Matrix
    sigma: Matrix
    """Σ̂ of Remark 3.2(c)."""
    expected: Vector
    """The target, allowing for the burn-in."""
    lower: Vector
    upper: Vector
    """With `lower`, the 95% band around `expected` in which `observed` should lie."""


class AllocationChange(Part):
    """One thing that an amendment did."""

    kind: Literal["settings", "arm_added", "arm_dropped", "subgroup_closed"]
    ledger_position: int
    time: str
    after_patient: int
    """How many had been enrolled."""
    arm: str | None
    subgroup: str | None
    """Null for a change that holds for everyone."""
    settings: dict[str, Any]
    """Their new values."""
    earlier_settings: dict[str, Any]
    """What they were until then, if they were set."""
    reason: str | None
    """With `arm` and any weights, null in a coded report."""


class AllocationHistory(Part):
    """How all the patients were allocated, whomever `exclude` leaves out."""

    rule: str
    adaptive: bool
    outcome: str | None = Field(None, exclude_if=absent)
    """The further outcome that steers. Left out where the primary one does."""
    settings: dict[str, Any]
    """As they now stand, with an adaptive rule's `floor` and `update_every`."""
    steering_covariates: list[str]
    """Those by which an adaptive rule tells patients apart. A fixed rule balances over the `factors` in `settings`."""
    burn_in: int | None
    """The responses that each arm needs before the rule adapts."""
    adapted_after: int | None
    """How many patients came before the first whom the adaptive rule allocated. Null until there is one."""
    fits: int
    """How many successive fits have allocated a patient."""
    least_chance: Number
    greatest_chance: Number
    """With `least_chance`, of any open arm for a patient after the burn-in. Under a fixed rule, the planned shares."""
    imported: int
    manual: int
    in_burn_in: int
    by_the_rule: int
    by_the_fallback: int
    """With the four before it, every patient once. The fallback serves where the rule cannot be evaluated."""
    changes: list[AllocationChange]


class StratumComparison(Part):
    """Design-based: it weights each patient by their chance of their arm, and holds even if the model is wrong."""

    arm: str
    versus: str
    patients: int
    """Those to whom both arms were open, whichever they got."""
    estimate: Number
    """The arm's mean in those patients less that of `versus`. For censored times, the means are restricted ones."""
    std_error: Number
    lower: Number
    upper: Number
    """With `lower`, the nominal interval at the design's level: 1 − alpha, or 1 − 2 alpha if that is one-sided."""


class Comparison(StratumComparison):
    mean: Number
    control_mean: Number
    """With `mean`, the two arms' weighted means, of the kind that the report's `measure` names."""
    z: Number
    """Positive where the arm's responses are the larger. For censored times, of the adjusted log-rank test."""
    p_value: Number
    adjusted_p_value: Number
    """By Holm's method, over the first arms' hypotheses. An added arm has an alpha of its own. With subgroups, it is
    null for a comparison in everyone that the plan does not test, or has retired."""
    probability_better: Number = None
    """That the arm is better than `versus`, under a flat prior: Φ(z), signed by `better`. It allows for no looks."""
    anytime_lower: Number
    anytime_upper: Number
    """With `anytime_lower`, an interval that holds however often the report is read, and for all arms at once."""
    ratio: Number
    ratio_lower: Number
    ratio_upper: Number
    heterogeneity_p_value: Number
    """Its null is one difference of means for all patients, whatever their covariates."""

    @property
    def is_at_odds(self) -> bool:
        """Whether the test and the estimate point opposite ways, as they can where survival curves cross."""
        return (self.z or 0) * (self.estimate or 0) < 0


class SurvivalComparison(Comparison):
    horizon: Number
    """The time to which the means are restricted."""
    followed_to: Number = None
    """The shorter of the two arms' longest follow-ups, as counted. The test says nothing of later times."""
    hazard_ratio: Number
    hazard_ratio_lower: Number
    hazard_ratio_upper: Number


class OrdinalComparison(Comparison):
    win_probability: Number
    """That a patient does better on the arm than another does on the control. A tie counts half."""
    win_probability_lower: Number
    win_probability_upper: Number
    distribution: Vector
    control_distribution: Vector
    """With `distribution`, the weighted share at each level."""


AnyComparison = SurvivalComparison | OrdinalComparison | Comparison


class SubgroupMean(Part):
    arm: str
    mean: Number
    lower: Number
    upper: Number
    """With `lower`, the nominal interval at the design's level. Null where the arm's responses do not vary."""


class SubgroupReport(Part):
    """Its members are so by their covariates as randomised. A comparison needs 10 of their responses on each arm."""

    name: str
    patients: int
    enrolled: list[int]
    responded: list[int]
    closed: bool
    dropped_arms: list[str]
    """Those that were dropped in this subgroup alone."""
    means: list[SubgroupMean]
    comparisons: list[AnyComparison]
    """As the report's own."""


class OutcomeArm(Part):
    arm: str
    enrolled: int
    responded: int
    events: Number
    """Responses of 1, counts or uncensored times; null for the other families."""
    counted: int
    counted_events: Number
    """With `counted`, what comparisons count: all that is on record, but for a window or a visit gap."""


class OutcomeInSubgroup(Part):
    name: str
    arms: list[OutcomeArm]
    comparisons: list[AnyComparison]


class SteeringModel(Part):
    """The model that allocates, which the report's `allocation` and its targets follow."""

    terms: list[str]
    arms: list[ArmReport]
    joint_variance: Matrix


class OutcomeReport(Part):
    """A further outcome. The plan's error control does not reach it, so no p-value is adjusted."""

    name: str
    harm: bool
    steers: bool
    measure: str
    responded: int
    arms: list[OutcomeArm]
    comparisons: list[AnyComparison]
    """Design-based, and of the same pairs as the report's own."""
    subgroups: list[OutcomeInSubgroup] | None = Field(None, exclude_if=absent)
    model: SteeringModel | None = Field(None, exclude_if=absent)
    """Only for the outcome that steers."""


class RankedArm(Part):
    arm: str
    mean: Number
    """Design-based, from the arm's comparison that has the most patients."""
    std_error: Number
    probability_best: Number
    probability_worst: Number
    """With `probability_best`, under a flat prior. They allow for no looks, and so decide nothing."""


class Ratio(Part):
    """Of standardised means, with its 95% interval."""

    arm: str
    versus: str
    estimate: Number
    lower: Number
    upper: Number


class Effect(Ratio):
    """The arm's standardised mean less the control's, with its 95% interval and Wald test."""

    std_error: Number
    p_value: Number
    adjusted_p_value: Number
    """By Holm's method, over the first arms. An added arm has an alpha of its own, so its p-value is left as it is."""


class OverallEffect(Effect):
    wald_z: Number
    score_z: Number
    score_p_value: Number
    """Among concurrent patients. Its null is that the arm and the control are alike."""
    adjusted_score_p_value: Number


class Test(Part):
    name: Literal["no_difference", "no_interaction"]
    """The null of this Wald test: that the arms agree in all their coefficients, or in their slopes."""
    statistic: Number
    """χ², or F if there is a `denominator_df`."""
    df: int | None
    denominator_df: Number
    p_value: Number


class Baseline(Part):
    """A continuous covariate, or one level of a categorical one, by arm."""

    covariate: str
    level: str | None
    count: list[int]
    """For a continuous covariate, those whose value is known."""
    mean: Vector
    """For a level, its share of the arm."""
    sd: Vector


class Stratum(Part):
    covariates: dict[str, str]
    enrolled: int
    observed: Vector
    target: Vector
    probability_best: list[float | None] | None = Field(None, exclude_if=absent)
    sigma: Matrix
    """Remark 3.2(d), for the stratum."""
    comparisons: list[StratumComparison] | None = Field(None, exclude_if=absent)
    effects: list[Effect]
    ratios: list[Ratio]


class RuleGain(Part):
    """Of the successive rules over giving everyone one arm. Positive is better, whichever way the response runs."""

    versus: str
    patients: int
    """Those of the rule's patients to whom that arm was open."""
    estimate: Number
    """Null until 10 of them have had that arm."""
    std_error: Number
    lower: Number
    upper: Number
    """With `lower`, the nominal interval at the design's level, as a comparison's is."""


class CovariateRange(Part):
    at_least: float | None = None
    below: float | None = None


class RuleGroup(Part):
    subgroup: str | None = Field(None, exclude_if=absent)
    """Once anything is stopped in a subgroup, each that is not closed has groups of its own. Those without this
    field then hold the patients in no subgroup."""
    where: dict[str, list[str] | CovariateRange]
    """By covariate that steers: some of its levels, or a range. Empty for all patients."""
    patients: int
    shares: list[float]
    """For each arm, the share of these patients for whom the latest fit thinks it the best that is open."""


class LearnedRule(Part):
    """Giving each patient the open arm that the fit in use before their draw thought best."""

    chosen_by: str | None = Field(None, exclude_if=absent)
    """The further outcome whose model chose, if one steers. The gains are always in the primary outcome."""
    patients: int
    """Those for whom a fit chose, and who have a response that has settled."""
    refitted: int = 0
    """Those of them who were imported, or whose rule uses no fit. A fit to earlier patients was made for them now."""
    gains: list[RuleGain]
    personalising_helps: bool
    """Whether the interval of the gain lies above 0 for every arm that was open to any of them."""
    groups: list[RuleGroup]
    """What the trial would now give to whom. The groups are found from the fit, and are no hypotheses."""


class Flow(Part):
    """What became of an arm's patients, before any are left out."""

    arm: str
    randomised: int
    manual: int
    randomised_in_error: int
    unblinded: int
    withdrawn: int
    withdrawn_without_response: int
    responded: int
    unsettled: int | None = Field(None, exclude_if=absent)
    """Under a window or a visit gap: those with a response that no comparison counts yet."""
    analysed: int
    """Those with a response, less the unsettled and any that `exclude` leaves out."""


class ReportWarning(Part):
    code: str
    message: str


class Report(Part):
    trial: str
    ledger_position: int
    status: str
    closed_at: str | None = Field(None, exclude_if=absent)
    as_of: str | None = Field(None, exclude_if=absent)
    """Where an outcome has a window or a visit gap: the time from which they are reckoned."""
    covariates: Literal["corrected"] | None = Field(None, exclude_if=absent)
    """Left out where the comparisons and strata go by the covariates as randomised."""
    corrected_patients: int | None = Field(None, exclude_if=absent)
    """How many have had a covariate corrected or filled in since they were randomised, if any have."""
    only_settled_since: list[int] | None = Field(None, exclude_if=absent)
    """The latest looks, by number, whose own data are unchanged, although more may have settled since."""
    design_version: int
    enrolled: int
    responded: int
    outstanding: int
    """Every missing response, also of the patients who withdrew."""
    terms: list[str]
    """Of the primary outcome's model, which `arms` describes. It allocates, unless one of `outcomes` steers."""
    arms: list[ArmReport]
    joint_variance: Matrix
    """With common slopes, n times the covariance of all arms' coefficients in turn, Kd × Kd. Otherwise null."""
    allocation: AllocationReport
    allocation_history: AllocationHistory | None = Field(None, exclude_if=absent)
    """Only a report that a look froze under version 0.2.0 or earlier lacks it."""
    strata: list[Stratum]
    """Each combination of levels that has patients, or the 100 largest."""
    measure: str
    """What the means are: risk, rate, mean, mean score or mean time."""
    versus: str | None = Field(None, exclude_if=absent)
    """The arm that was asked for in the control's place. The plan does not test these comparisons."""
    dropped_arms: list[str] = []
    comparisons: list[AnyComparison] | None = Field(None, exclude_if=absent)
    """Each later arm against the control, or with no control every pair. Once the control is dropped, the other arms'
    pairs follow, outside the plan. Only a report that a look froze under version 0.1.0 lacks them."""
    subgroups: list[SubgroupReport] | None = Field(None, exclude_if=absent)
    outcomes: list[OutcomeReport] | None = Field(None, exclude_if=absent)
    """The further outcomes, in the design's order."""
    ranking: list[RankedArm] | None = Field(None, exclude_if=absent)
    """In the design's order."""
    learned_rule: LearnedRule | None = None
    no_learned_rule: str | None = Field(None, exclude_if=absent)
    """Why `learned_rule` is null, in a design that has covariates."""
    effects: list[OverallEffect]
    """With `ratios` and `tests`, what the model says."""
    ratios: list[Ratio]
    tests: list[Test]
    baseline: list[Baseline]
    flow: list[Flow] | None = Field(None, exclude_if=absent)
    warnings: list[ReportWarning]
