"""The parts of a verdict."""

from dataclasses import dataclass
from enum import Enum, auto

from caraway.report.look_schema import Look, LookComparison
from caraway.report.schema import Comparison, OutcomeArm


class VerdictBasis(Enum):
    """What the conclusions rest on, or why there are none."""

    LOOKS = auto()
    #: With no plan, while the trial is open.
    ANYTIME_INTERVALS = auto()
    #: With no plan, once the trial is closed.
    SINGLE_TEST = auto()
    NO_LOOK_YET = auto()
    NO_RESPONSES = auto()
    TOO_FEW_RESPONSES = auto()
    #: From a coded report, where what the looks found would name the control.
    WITHHELD = auto()


class Conclusion(Enum):
    BETTER = auto()
    WORSE = auto()
    #: The test and the estimate point opposite ways, as where survival curves cross.
    DIFFERS = auto()
    NON_INFERIOR = auto()
    FUTILE = auto()
    #: The last test that there will be found nothing.
    NOT_SHOWN = auto()
    #: The last test that there will be could not be made.
    UNTESTED = auto()
    UNDECIDED = auto()
    #: A subgroup has too few responses for a test, so far or for good.
    TOO_SMALL = auto()
    #: A test in everyone, once one of its arms has stopped in a subgroup.
    RETIRED = auto()


class Halt(Enum):
    """Why a comparison gets no more patients."""

    SUBGROUP_CLOSED = auto()
    ARM_DROPPED = auto()
    COMPARATOR_DROPPED = auto()


CROSSINGS = {
    "arm_better": Conclusion.BETTER,
    "arm_worse": Conclusion.WORSE,
    "arms_differ": Conclusion.DIFFERS,
    "non_inferior": Conclusion.NON_INFERIOR,
}


@dataclass(frozen=True)
class Thresholds:
    """What one comparison's p-values are held against."""

    #: For a look's overall p-value, with the plan's sides.
    alpha: float
    #: The same on two sides. An interval that allows for stopping is at one less this.
    two_sided_alpha: float
    #: For the report's `adjusted_p_value`, which is two-sided.
    nominal_alpha: float
    #: Whether that p-value is Holm's, over several hypotheses.
    after_holm: bool
    #: Whether the arm was added, and so has an alpha beside the plan's.
    is_own: bool


@dataclass(frozen=True)
class ArmVerdict:
    """Of one hypothesis: an arm against another, in a subgroup or in everyone."""

    comparison: Comparison
    #: None for everyone.
    subgroup: str | None
    thresholds: Thresholds
    #: On the arm and on its comparator, in those patients.
    responses: tuple[int, int]
    halt: Halt | None
    is_retired: bool
    conclusion: Conclusion = Conclusion.UNDECIDED
    #: The look whose finding stands: the first that crossed a boundary, or else the latest.
    look: Look | None = None
    #: Whether looks have crossed both the boundary of benefit and that of harm.
    conflicts: bool = False
    #: The latest look at the arm, if it came after the first crossing, and whether it found the same.
    later_look: Look | None = None
    is_confirmed: bool = False
    #: With no crossing: the first look that found it futile, if one did.
    futile_at: Look | None = None
    #: For censored times: how far the finding holds, if follow-up had not reached the design's horizon.
    holds_to: float | None = None

    @property
    def arm(self) -> str:
        return self.comparison.arm

    @property
    def versus(self) -> str:
        return self.comparison.versus

    @property
    def pair(self) -> set[str]:
        return {self.arm, self.versus}

    @property
    def better_and_worse(self) -> tuple[str, str] | None:
        """The two arms in that order, if one is shown to be the better."""
        if self.conclusion is Conclusion.BETTER:
            return self.arm, self.versus
        return (self.versus, self.arm) if self.conclusion is Conclusion.WORSE else None

    @property
    def is_significant(self) -> bool:
        return self.conclusion in CROSSINGS.values()


@dataclass(frozen=True)
class SeriesVerdict:
    """Of the arms that are looked at together: the first arms, or one that was added."""

    looks: list[Look]
    arms: list[ArmVerdict]


@dataclass(frozen=True)
class SubgroupVerdict:
    name: str
    arms: list[ArmVerdict]
    closed: bool
    #: In this subgroup alone. The control may be one.
    dropped: list[str]


@dataclass(frozen=True)
class Extreme:
    """An arm that is shown to be the best, or the worst, in a trial with no control."""

    arm: str
    is_best: bool
    #: The first look that found it. None where it follows from the verdicts on the pairs.
    look: Look | None = None
    #: The latest look, if it came after that one and did not find the same.
    unconfirmed_at: Look | None = None
    #: The latest look, if the arm's data are no longer those that it had.
    changed_since: Look | None = None
    #: As that of an arm's verdict.
    holds_to: float | None = None

    def implies(self, pair: ArmVerdict) -> bool:
        order = pair.better_and_worse
        return order is not None and order[0 if self.is_best else 1] == self.arm


@dataclass(frozen=True)
class ChangedData:
    """An arm on which the looks have concluded, and whose data are no longer those of the latest."""

    verdict: ArmVerdict
    since: Look
    #: What the report's own data would show, if they were tested once with no allowance for looks.
    nominal: Conclusion
    #: False where a change cannot be seen, and all that is known is that the present data undermine the finding.
    is_certain: bool = True
    #: Whether the look's own data are as they were, and only more responses have settled.
    has_only_settled: bool = False

    @property
    def undermines(self) -> bool:
        return self.verdict.is_significant and self.nominal is not self.verdict.conclusion


@dataclass(frozen=True)
class StoppingEstimate:
    """An arm's estimate, allowing for the looks before the one at which it stopped."""

    look: Look
    comparison: LookComparison
    verdict: ArmVerdict

    @property
    def alpha(self) -> float:
        """What its overall p-value is held against. It may have gained alpha from a hypothesis that was rejected."""
        return self.comparison.alpha or self.verdict.thresholds.alpha

    @property
    def two_sided_alpha(self) -> float:
        """Its interval is at one less this."""
        thresholds = self.verdict.thresholds
        return thresholds.two_sided_alpha * self.alpha / thresholds.alpha


@dataclass(frozen=True)
class HeterogeneityVerdict:
    """Of the arm whose effect depends most clearly on the covariates."""

    arm: str
    versus: str
    p_value: float
    after_holm: bool
    is_significant: bool


@dataclass(frozen=True)
class Departure:
    """Where looks departed from the plan: what was found without them, and what rests on them."""

    #: The looks that kept to the plan, came before any of their series that did not, and found something.
    sound: list[Look]
    #: But for those that follow from an arm's being the best or the worst.
    doubted: list[ArmVerdict]
    doubted_extremes: list[Extreme]


@dataclass(frozen=True)
class HarmSignal:
    """A harm in which one arm is nominally worse than another."""

    outcome: str
    #: None for everyone.
    subgroup: str | None
    worse: OutcomeArm
    better: OutcomeArm
    comparison: Comparison


@dataclass(frozen=True)
class TrialVerdict:
    basis: VerdictBasis
    is_final: bool
    #: One for each hypothesis of the plan, in the design's order.
    arms: list[ArmVerdict]
    #: Those with a crossing first, and otherwise in the order of their first looks.
    series: list[SeriesVerdict]
    #: The looks that departed from the plan, which put the error rate in doubt.
    deviations: list[Look]
    departure: Departure
    stopping_estimates: list[StoppingEstimate]
    heterogeneity: HeterogeneityVerdict | None
    changed: list[ChangedData]
    #: Whether the report is a sensitivity analysis, without some of the patients whom the looks had.
    excludes_patients: bool
    #: Whether it is one with the covariates as corrected, where the looks had them as randomised.
    corrects_covariates: bool
    #: The arms that get no more patients. The control may be one.
    dropped: list[str]
    #: Under a one-sided plan, whose looks cannot find harm: where an arm is nominally worse than the control.
    seem_harmful: list[ArmVerdict]
    subgroups: list[SubgroupVerdict]
    #: How many patients are in none of the subgroups, if there are subgroups.
    in_no_subgroup: int
    #: With no control and three or more arms.
    extremes: list[Extreme]
    #: Once the control is dropped: the other arms' pairs, judged by their any-time intervals.
    outside_the_plan: list[ArmVerdict]
    #: Among the further outcomes. No conclusion depends on them.
    harm_signals: list[HarmSignal]

    @property
    def in_everyone(self) -> list[ArmVerdict]:
        return [verdict for verdict in self.arms if verdict.subgroup is None]

    @property
    def opposed(self) -> list[str]:
        """The arms that are better in one subgroup and worse in another. Only that shows that subgroups differ."""
        return [arm for arm, found in self._by_arm.items() if {Conclusion.BETTER, Conclusion.WORSE} <= found]

    @property
    def uneven(self) -> list[str]:
        """The other arms that have a finding in some subgroups, and none in another."""
        findings = set(CROSSINGS.values())
        uneven = [arm for arm, found in self._by_arm.items() if found & findings and found - findings]
        return [arm for arm in uneven if arm not in self.opposed]

    @property
    def _by_arm(self) -> dict[str, set[Conclusion]]:
        """What is concluded of each arm in the subgroups."""
        found: dict[str, set[Conclusion]] = {}
        for verdict in self.arms:
            if verdict.subgroup is not None:
                found.setdefault(verdict.arm, set()).add(verdict.conclusion)
        return found
