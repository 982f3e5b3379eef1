"""Arms that join a running trial."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from caraway.design.fields import WHOLE, Count, Level, Strict, absent


class ArmPlan(Strict):
    name: Level
    """What the arm is called."""
    alpha: Annotated[float, Field(ge=1e-6, le=0.25)] | None = Field(None, exclude_if=absent)
    """The type I error of its own comparison, with the plan's sides. It comes on top of the other arms'. Default: what
    each of the first arms has."""
    max_patients: Count | None = Field(None, exclude_if=absent)
    """The planned size of its comparison: the patients, on any arm, for whom both it and the control are open. Default:
    all who are still to enrol."""
    max_events: Count | None = Field(None, exclude_if=absent)
    """For censored times: the planned number of events among those patients."""


class AddedArm(ArmPlan):
    after: Annotated[int, Field(ge=0, le=10_000_000), WHOLE]
    """How many patients came before it."""


class ArmToAdd(ArmPlan):
    weight: Annotated[float, Field(ge=1e-6, le=1e6)] | None = Field(None, exclude_if=absent)
    """Its part in the allocation ratio, under a rule that has `weights`. Default 1."""


def _named(value: Any) -> Any:
    return value if isinstance(value, dict | ArmToAdd) else {"name": value}


NewArm = Annotated[ArmToAdd, BeforeValidator(_named, json_schema_input_type=ArmToAdd | Level)]
