"""The allocation rule and its settings."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field

from caraway.design.fields import Count, Name, Positive, Strict, absent, nested
from caraway.stats.allocation.rules import RULES, Layout, Rule, SettingError
from caraway.stats.allocation.rules.virtual_arms import whole_ratio


class RuleSettings(Strict):
    """A rule takes only the settings that it uses."""

    strength: Positive | None = Field(None, exclude_if=absent)
    """T in softmax, ratio and probit. Default 1, but required under the identity and inverse links. In thompson
    it is the power of the chance of being best, and defaults to 0.5."""
    floor: Annotated[float, Field(ge=0)] | None = Field(None, exclude_if=absent)
    """The least probability of any arm once the trial is adaptive. Default 0.4/K."""
    gamma: Annotated[float, Field(ge=0, le=100)] | None = Field(None, exclude_if=absent)
    """The doubly adaptive coin's exponent. Default 0, which is no such coin."""
    g: Literal["logistic", "normal"] | None = Field(None, exclude_if=absent)
    """G in the ratio rule."""
    contrast: Literal["mean", "link"] | None = Field(None, exclude_if=absent)
    """The scale on which neyman and rsihr compare arms."""
    follow_up: Positive | None = Field(None, exclude_if=absent)
    """The planned follow-up τ, for neyman and rsihr with censored times."""
    update_every: Count | None = Field(None, exclude_if=absent)
    """Allocation moves to a new fit after this many responses. Default 1."""
    weights: list[Annotated[float, Field(ge=1e-6, le=1e6)]] | None = Field(None, exclude_if=absent, max_length=16)
    """The allocation ratio, in the order of the arms, for complete, blocks and minimisation."""
    factors: list[Name] | None = Field(None, exclude_if=absent, max_length=65)
    """What blocks and minimisation balance over: categorical covariates (default: all) and site. The urn has
    one urn in each of their cells. With another adaptive rule they stratify its start (default: none)."""
    factor_weights: dict[Name, Annotated[float, Field(ge=1e-6, le=1e6)]] | None = Field(
        None, exclude_if=absent, max_length=65
    )
    """How much each factor counts in minimisation. Default 1."""
    control_share: Annotated[float, Field(gt=0, lt=1)] | None = Field(None, exclude_if=absent)
    """The control's fixed probability once the trial is adaptive. The rule shares the rest among the other arms."""
    balls: Annotated[float, Field(ge=1e-6, le=1e6)] | None = Field(None, exclude_if=absent)
    """Of each arm, with which an urn starts. Default 1."""
    block_sizes: list[Count] | None = Field(None, exclude_if=absent, min_length=1, max_length=16)
    """Equally likely block sizes. Default: 2, 3 and 4 times the sum of the weights, put in lowest terms."""
    coin: Annotated[float, Field(gt=0, le=1)] | None = Field(None, exclude_if=absent)
    """Minimisation's probability for the preferred arm. Default 0.8, or 2/3 with no factors."""
    virtual_arms: bool | None = Field(None, exclude_if=absent)
    """Minimisation runs over equal virtual arms, so that unequal `weights` hold at each place in the sequence. A new
    trial has it filled in, if its ratio is one of small whole numbers."""


def _in_lowest_terms(weights: list[float]) -> list[float]:
    if not all(weight.is_integer() for weight in map(float, weights)):
        return weights
    divisor = math.gcd(*map(int, weights))
    return [weight / divisor for weight in weights]


class AllocationPlan(RuleSettings):
    rule: str = Field("softmax", json_schema_extra={"enum": list(RULES)})
    outcome: Name | None = Field(None, exclude_if=absent)
    """One of the design's `outcomes`, which then steers in the response's place."""

    def completed(self, layout: Layout) -> "AllocationPlan":
        """With the rule's defaults filled in."""
        if self.rule not in RULES:
            raise nested("allocation.rule", f"must be one of: {', '.join(RULES)}")
        given = self.model_dump(exclude={"rule", "outcome"})
        if self.rule == "blocks" and self.weights and not self.block_sizes:
            # 50:50 is a ratio, and no block of 100. A stored design has its sizes written out, so it stays as it is.
            given["weights"] = _in_lowest_terms(self.weights)
        defaults = RULES[self.rule].defaults(layout, given)
        family = layout.family
        where = f"the {self.rule} rule with the {family.name} family and {family.link.name} link"
        takes = dict.fromkeys([*defaults, *RULES[self.rule].optional])
        for name in given:
            if name not in takes:
                raise nested(
                    f"allocation.{name}", f"is not used by {where}, which takes: {', '.join(takes) or 'nothing'}"
                )
        settings = {**defaults, **given}
        for name, value in settings.items():
            if value is None:
                raise nested(f"allocation.{name}", f"is required by {where}, as it is in the response's units")
        try:
            RULES[self.rule](layout, settings)
        except SettingError as error:
            raise nested(f"allocation.{error.setting}", str(error) + self._advice(error.setting)) from None
        return AllocationPlan(rule=self.rule, outcome=self.outcome, **settings)

    def _advice(self, setting: str) -> str:
        lowest = _in_lowest_terms(self.weights) if self.weights else None
        if setting != "block_sizes" or not lowest or lowest == self.weights:
            return ""
        return f". For smaller blocks, give the weights as {', '.join(f'{weight:g}' for weight in lowest)}"

    @property
    def ratio_wanders(self) -> bool:
        """Whether a patient's chance of an arm depends on their place in the sequence, which comparisons ignore."""
        return self.rule == "minimisation" and len(set(self.weights or ())) > 1 and not self.virtual_arms

    @property
    def could_take_virtual_arms(self) -> bool:
        return self.ratio_wanders and whole_ratio(self.weights or ()) is not None

    @property
    def new_defaults(self) -> dict[str, Any]:
        """What a new trial gets. Validation must not fill these in, as a stored design goes on without them."""
        return {"virtual_arms": True} if self.virtual_arms is None and self.could_take_virtual_arms else {}

    def build(self, layout: Layout) -> Rule:
        return RULES[self.rule](layout, self.model_dump(exclude={"rule", "outcome"}))
