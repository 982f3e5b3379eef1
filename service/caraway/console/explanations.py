"""What each family, rule and setting means, for the pages on which it is chosen."""

from collections.abc import Iterator, Mapping
from typing import Any

from caraway.presentation.text import exact, number

FAMILIES = {
    "binomial": "Yes or no, such as recovery by day 28.",
    "gaussian": "A measurement, such as blood pressure.",
    "ordinal": "A step on an ordered scale, such as the modified Rankin scale.",
    "poisson": "A count of events over some time, such as infections.",
    "negative_binomial": "A count that varies much between patients, such as seizures.",
    "gamma": "A positive, skewed amount, such as a cost.",
    "inverse_gaussian": "A positive amount that is more skewed still.",
    "exponential": "The time to an event, which some patients have not had yet.",
}
RULES = {
    "softmax": "Leans toward the arm that looks better for patients like this one. The usual adaptive choice.",
    "ratio": "Leans the same way, in proportion to how well each arm is expected to do. It is gentler.",
    "probit": "Leans by the difference between two arms, more steeply than softmax.",
    "neyman": "Sends more patients to the arm whose responses vary more, for precision. It can favour the worse arm.",
    "rsihr": "Aims at the fewest bad outcomes for a given precision.",
    "thompson": "Leans by each arm's chance of being best for this patient, so it leans harder as evidence grows.",
    "urn": "Play-the-winner, for yes-or-no responses: each success makes its arm likelier. It uses no model.",
    "complete": "A fresh toss for each patient. It ignores responses.",
    "blocks": "Keeps the arms level within each group of like patients. It ignores responses.",
    "minimisation": "Keeps the arms level over many factors at once. It ignores responses.",
    "atkinson": "Balances numeric covariates too, for precision. It ignores responses.",
}
SETTINGS = {
    "strength": "Strength of the lean",
    "floor": "Least chance of any arm",
    "gamma": "Pull toward the target (gamma)",
    "g": "Curve of the ratio",
    "contrast": "Scale of comparison",
    "follow_up": "Planned follow-up",
    "update_every": "Responses between updates",
    "weights": "Ratio of the arms",
    "factors": "Balanced over",
    "factor_weights": "Weights of the factors",
    "control_share": "Control's protected share",
    "balls": "Balls of each arm at the start",
    "block_sizes": "Block sizes",
    "coin": "Chance of the preferred arm",
}


def settings(allocation: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in allocation.items():
        if isinstance(value, list):
            text = (" : " if name == "weights" else ", ").join(map(exact, value)) or "nothing"
        elif isinstance(value, dict):
            text = ", ".join(f"{factor} {exact(weight)}" for factor, weight in value.items())
        else:
            text = min(exact(value), number(value), key=len) if isinstance(value, float) else str(value)
        if name != "rule":
            yield SETTINGS.get(name, name), text
