"""One size for a trial, from what each of its hypotheses needs."""

from typing import Literal

from caraway.design.hypotheses import Hypothesis
from caraway.formats.nullable import Number, Part
from caraway.simulation.best_arm import BestArmPlan
from caraway.simulation.power import EffectPlan
from caraway.simulation.theory import Theory

#: An effect that needs this many times the patients of the plainest one is taken to be meant as none.
NEGLIGIBLE = 100


class HypothesisPlan(EffectPlan):
    """By the statistic of the looks, at its own alpha, and with none recycled. Patients are the whole trial's."""

    subgroup: str | None
    """Null for everyone."""
    alpha: float
    """With the plan's sides."""
    share: Number
    """Of the scenario's patients, who are in the subgroup."""
    planned_share: float

    @classmethod
    def about(cls, theory: Theory, hypothesis: Hypothesis, effect: EffectPlan) -> "HypothesisPlan":
        world = theory.world
        return cls(
            **dict(effect),
            subgroup=hypothesis.subgroup,
            alpha=hypothesis.two_sided_alpha / theory.design.monitoring.as_two_sided(1.0),
            share=world.mass[world.members(hypothesis.question.subgroup)].sum() if hypothesis.subgroup else 1.0,
            planned_share=hypothesis.share,
        )

    @property
    def name(self) -> str:
        return f"{self.arm} vs {self.versus}" + (f" in {self.subgroup}" if self.subgroup else "")


class TrialSize(Part):
    criterion: Literal["each_effect", "each_effect_in_a_subgroup", "best_arm"]
    """What has the wanted power. No size gives that to a true null, or to a harm that the plan does not test for."""
    patients_needed: int
    events_needed: int | None
    set_by: str
    """The hypothesis that needs the most patients, or the best arm."""
    negligible: list[str]
    """Hypotheses that were left out, as each needs over 100 times the patients of the plainest effect."""


def trial_size(hypotheses: list[HypothesisPlan], best_arm: BestArmPlan | None) -> TrialSize | None:
    """None if there is nothing to find.

    Where a subgroup has an effect, the tests in everyone are left out, as effects may cancel there.
    """
    needs = [(hypothesis, needed) for hypothesis in hypotheses if (needed := hypothesis.patients_needed)]
    if not needs:
        return None
    most = NEGLIGIBLE * min(needed for _, needed in needs)
    if best_arm and best_arm.patients_needed and best_arm.patients_needed <= most:
        return TrialSize(
            criterion="best_arm",
            patients_needed=best_arm.patients_needed,
            events_needed=best_arm.events_needed,
            set_by=best_arm.arm,
            negligible=[],
        )
    in_subgroups = [(hypothesis, needed) for hypothesis, needed in needs if hypothesis.subgroup and needed <= most]
    counted = in_subgroups or [(hypothesis, needed) for hypothesis, needed in needs if needed <= most]
    hardest, patients = max(counted, key=lambda need: need[1])
    return TrialSize(
        criterion="each_effect_in_a_subgroup" if in_subgroups else "each_effect",
        patients_needed=patients,
        events_needed=hardest.events_needed,
        set_by=hardest.name,
        negligible=[hypothesis.name for hypothesis, needed in needs if needed > most],
    )
