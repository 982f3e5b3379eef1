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
    """How hard allocation leans. It multiplies the linear predictor. Default 1, or for `ordinal` 4 over the range of
    the scores. Any other response with an `identity` or `inverse` link must give it, as it then has units. In
    `thompson` it is the power of the chance of being best, by default 0.5."""
    floor: Annotated[float, Field(ge=0)] | None = Field(None, exclude_if=absent)
    """The least probability of any arm once allocation adapts. With K arms it must be below 1/K. Default 0.4/K, or less
    if a `control_share` leaves too little."""
    gamma: Annotated[float, Field(ge=0, le=100)] | None = Field(None, exclude_if=absent)
    """Above 0, the exponent of a doubly adaptive coin, which pulls the arms' shares toward their targets. Default 0."""
    g: Literal["logistic", "normal"] | None = Field(None, exclude_if=absent)
    """The distribution function of the `ratio` rule: `logistic`, the default, or `normal`."""
    contrast: Literal["mean", "link"] | None = Field(None, exclude_if=absent)
    """The scale on which the arms are to be compared: `mean`, the default, or `link`."""
    follow_up: Positive | None = Field(None, exclude_if=absent)
    """The planned follow-up, in the response's units. `neyman` and `rsihr` require it for censored times."""
    update_every: Count | None = Field(None, exclude_if=absent)
    """How many responses, follow-ups or corrections pass before allocation takes a new fit. Default 1."""
    weights: list[Annotated[float, Field(ge=1e-6, le=1e6)]] | None = Field(None, exclude_if=absent, max_length=16)
    """The allocation ratio, in the order of the arms. Default: equal. `blocks` needs whole numbers, and puts them in
    lowest terms unless `block_sizes` is given."""
    factors: list[Name] | None = Field(None, exclude_if=absent, max_length=65)
    """The categorical covariates, and `site`, to stratify or balance by. Default: every categorical covariate for
    `blocks`, `minimisation` and `urn`. Other adaptive rules stratify only their burn-in, and by default not at all."""
    factor_weights: dict[Name, Annotated[float, Field(ge=1e-6, le=1e6)]] | None = Field(
        None, exclude_if=absent, max_length=65
    )
    """How much each factor counts in minimisation, such as `{"stage": 2}`. Default 1."""
    control_share: Annotated[float, Field(gt=0, lt=1)] | None = Field(None, exclude_if=absent)
    """The control's fixed probability once allocation adapts. The rule divides the rest. It needs three arms or more,
    and a `gamma` of 0."""
    balls: Annotated[float, Field(ge=1e-6, le=1e6)] | None = Field(None, exclude_if=absent)
    """The balls of each arm with which an urn starts. More make it lean more slowly. Default 1."""
    block_sizes: list[Count] | None = Field(None, exclude_if=absent, min_length=1, max_length=16)
    """Equally likely sizes, each a multiple of the sum of the weights. Default: 2, 3 and 4 times that sum."""
    coin: Annotated[float, Field(gt=0, le=1)] | None = Field(None, exclude_if=absent)
    """Minimisation's probability for the preferred arm. Default 0.8, or 2/3 with no factors."""
    virtual_arms: bool | None = Field(None, exclude_if=absent)
    """True makes minimisation keep unequal `weights` at each place in the sequence. It is the default in a new trial
    whose ratio is one of small whole numbers."""


def _in_lowest_terms(weights: list[float]) -> list[float]:
    if not all(weight.is_integer() for weight in map(float, weights)):
        return weights
    divisor = math.gcd(*map(int, weights))
    return [weight / divisor for weight in weights]


class AllocationPlan(RuleSettings):
    rule: str = Field("softmax", json_schema_extra={"enum": list(RULES)})
    """How each patient's probabilities are found."""
    outcome: Name | None = Field(None, exclude_if=absent)
    """One of the design's `outcomes`, for an adaptive rule to follow in place of the response."""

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
