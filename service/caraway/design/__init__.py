"""What a protocol fixes: arms, covariates, response and rule, validated and with every default filled in."""

from caraway.design.covariates import Categorical, Continuous
from caraway.design.outcomes import Outcome
from caraway.design.trial import Design

__all__ = ["Categorical", "Continuous", "Design", "Outcome"]
