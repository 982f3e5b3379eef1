"""The kinds of outcome. Each reads a value, counts information, compares arms and finds the words.

A family says how responses are modelled, and a kind what they are. Code elsewhere asks `design.response.kind`, and does
not test which kind it has.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeVar

from caraway.design.covariates import Categorical, as_number, limits, not_text
from caraway.design.fields import fold, nested
from caraway.errors import Invalid
from caraway.stats.cohort import Question
from caraway.stats.inference.design_based import ArmContrast, compare_means, compare_times
from caraway.stats.inference.statistics import Evidence
from caraway.stats.linalg import Array

if TYPE_CHECKING:
    from caraway.design.response import Response

#: What a table's cell holds.
Cell = Literal["number", "truth", "level"]


class Outcome(NamedTuple):
    value: float
    #: The exposure, the event indicator, or an ordinal level's place from 1. Otherwise 1.
    extra: float = 1.0


class OutcomeKind:
    """A measurement on a scale. Every other kind says only how it differs."""

    #: The families that model it. One that no kind names is a measurement.
    families: ClassVar[tuple[str, ...]] = ()

    # What is entered.
    cell: ClassVar[Cell] = "number"
    #: The field that a response has beside `value`, with what its cell holds and whether it must be given.
    extra_field: ClassVar[Literal["exposure", "event"] | None] = None
    extra_cell: ClassVar[Cell] = "number"
    extra_is_required: ClassVar[bool] = False
    #: The field whose 0 and 1 the design's `labels` put in words.
    labelled_field: ClassVar[Literal["value", "event"] | None] = None
    is_whole_number: ClassVar[bool] = False
    #: Whether a response may be followed by a later one, as a censored time is.
    has_follow_ups: ClassVar[bool] = False

    # What is analysed.
    #: Whether the mean is a chance, so that a margin is a difference of two and is shown in per cent.
    is_proportion: ClassVar[bool] = False
    #: Whether arms are compared by their hazards. A margin is then a hazard ratio, and means are restricted.
    compares_hazards: ClassVar[bool] = False
    #: What a trial's information is counted in, and the design's field that plans it.
    information_unit: ClassVar[Literal["responses", "events"]] = "responses"
    size_field: ClassVar[Literal["max_patients", "max_events"]] = "max_patients"

    # What it is called.
    #: The quantity that arms are compared by.
    measure: ClassVar[str] = "mean"
    #: On a form, if the design gives it no label.
    value_title: ClassVar[str] = "Response"
    #: What comes before "p" or "test", with its space.
    test_prefix: ClassVar[str] = ""

    def __init__(self, response: "Response") -> None:
        self.response = response

    def check_description(self) -> None:
        """Raise unless the design's labels, unit and range suit this kind."""
        if self.response.labels is not None and self.labelled_field is None:
            family = self.response.family
            raise nested("labels", f"are for a binary response or a censored time's event, and not for {family}")

    @property
    def allowed(self) -> str:
        """What a value may be, in words for a refusal."""
        return ", ".join([self.response.distribution.support, *limits(self.response.min, self.response.max)])

    @property
    def largest_difference(self) -> float:
        """Between two arms' means."""
        return math.inf

    @property
    def needs_queries(self) -> bool:
        """Whether a value can be allowed, and yet be far enough out to look like a slip."""
        return self.cell == "number" and None in (self.response.min, self.response.max)

    def read(self, value: Any, exposure: Any = None, event: Any = None) -> Outcome:
        """What somebody has sent, checked."""
        errors = {}
        outcome = None
        try:
            outcome = self._read_value(value)
        except ValueError as error:
            errors["value"] = str(error)
        extras = {"exposure": exposure, "event": event}
        for name, given in extras.items():
            if given is not None and name != self.extra_field:
                errors[name] = f"is not used by {self.response.family}"
        if self.extra_field:
            try:
                extra = self._read_extra(extras[self.extra_field])
                outcome = outcome and Outcome(outcome.value, extra)
            except ValueError as error:
                errors[self.extra_field] = str(error)
        if errors or outcome is None:
            raise Invalid([{"field": field, "message": message} for field, message in errors.items()])
        return outcome

    def _read_value(self, value: Any) -> Outcome:
        response = self.response
        number = as_number(value)
        if (
            number is None
            or (response.min is not None and number < response.min)
            or (response.max is not None and number > response.max)
            or not response.distribution.admits(number)
        ):
            raise ValueError(f"must be {self.allowed}{not_text(value)}")
        return Outcome(number)

    def _read_extra(self, given: Any) -> float:
        """For a kind that has an `extra_field`."""
        raise NotImplementedError

    def coded(self, value: Any) -> Any:
        """0 or 1 for one of the labels. Anything else stays as it is."""
        if isinstance(value, str):
            for code, label in (self.response.labels or {}).items():
                if fold(label) == fold(value):
                    return int(code)
        return value

    def fields(self, outcome: Outcome) -> dict[str, Any]:
        """An outcome as the API and the ledger write it."""
        return {"value": outcome.value}

    def stored(self, value: Any, exposure: float | None = None, event: bool | None = None) -> Outcome:
        """The reverse of `fields`."""
        return Outcome(value)

    def follows(self, earlier: Outcome, later: Outcome) -> bool:
        """Whether `later` is a further follow-up of the patient, and so no correction."""
        return False

    def awaits_follow_up(self, outcome: Outcome) -> bool:
        return False

    def label_of(self, outcome: Outcome) -> str | None:
        """The design's word for it, if it has one."""
        if self.response.labels is None or self.labelled_field is None:
            return None
        return self.response.labels["1" if self.fields(outcome)[self.labelled_field] else "0"]

    def information(self, responded: Array, extra: Array) -> Array:
        """What each patient brings to a look, in `information_unit`. Both arrays are (…, n)."""
        return responded

    def distance_of(self, margin: float) -> float:
        """How far a margin lies from no difference, on the scale that is tested."""
        return margin

    def compare_arms(self, evidence: Evidence, questions: Sequence[Question]) -> list[ArmContrast]:
        """The design-based comparison of each later arm with the control."""
        return compare_means(evidence.rule, evidence.weights.cohort, questions, evidence.samples, evidence.fit)


K = TypeVar("K", bound=OutcomeKind)
_BY_FAMILY: dict[str, type[OutcomeKind]] = {}


def register(kind: type[K]) -> type[K]:
    _BY_FAMILY.update(dict.fromkeys(kind.families, kind))
    return kind


def kind_of(family: str) -> type[OutcomeKind]:
    return _BY_FAMILY.get(family, OutcomeKind)


@register
class BinaryOutcome(OutcomeKind):
    families = ("binomial",)
    cell = "truth"
    labelled_field = "value"
    is_proportion = True
    measure = "risk"

    def check_description(self) -> None:
        for name, harmless in (("min", 0), ("max", 1), ("unit", None)):
            if getattr(self.response, name) not in (None, harmless):
                raise nested(name, "is not used by a binary response; `labels` says what 0 and 1 mean")

    @property
    def allowed(self) -> str:
        labels = self.response.labels
        return f"0 ({labels['0']}) or 1 ({labels['1']})" if labels else super().allowed

    @property
    def largest_difference(self) -> float:
        return 1.0

    def _read_value(self, value: Any) -> Outcome:
        value = self.coded(value)
        return super()._read_value(float(value) if isinstance(value, bool) else value)


@register
class CountOutcome(OutcomeKind):
    """Events over some exposure."""

    families = ("poisson", "negative_binomial")
    extra_field = "exposure"
    is_whole_number = True
    measure = "rate"

    def _read_extra(self, given: Any) -> float:
        exposure = 1.0 if given is None else as_number(given)
        if exposure is None or exposure <= 0:
            raise ValueError(f"must be a positive number{not_text(given)}")
        return exposure

    def fields(self, outcome: Outcome) -> dict[str, Any]:
        return {"value": outcome.value, "exposure": outcome.extra}

    def stored(self, value: Any, exposure: float | None = None, event: bool | None = None) -> Outcome:
        return Outcome(value, 1.0 if exposure is None else exposure)


@register
class OrdinalOutcome(OutcomeKind):
    """A level of an ordered scale, which is modelled by its score."""

    families = ("ordinal",)
    cell = "level"
    measure = "mean score"

    @cached_property
    def scale(self) -> Categorical:
        """The levels are read as a covariate's are."""
        return Categorical.model_construct(name="response", type="categorical", levels=self.response.levels or [])

    @property
    def _scores(self) -> list[float]:
        return self.response.scores or []

    def check_description(self) -> None:
        for name in ("min", "max"):
            if getattr(self.response, name) is not None:
                raise nested(name, "is not used by an ordinal response, which must be one of its levels")
        super().check_description()

    @property
    def allowed(self) -> str:
        return self.scale.allowed

    @property
    def largest_difference(self) -> float:
        return self._scores[-1] - self._scores[0]

    def _read_value(self, value: Any) -> Outcome:
        try:
            return self.stored(self.scale.check(value))
        except ValueError:
            raise ValueError(f"must be {self.allowed}") from None

    def fields(self, outcome: Outcome) -> dict[str, Any]:
        return {"value": self.scale.levels[int(outcome.extra) - 1]}

    def stored(self, value: Any, exposure: float | None = None, event: bool | None = None) -> Outcome:
        place = self.scale.levels.index(value)
        return Outcome(self._scores[place], place + 1.0)


@register
class CensoredTime(OutcomeKind):
    """The time to an event, or for which the patient is known to have been free of it."""

    families = ("exponential",)
    extra_field = "event"
    extra_cell = "truth"
    extra_is_required = True
    labelled_field = "event"
    has_follow_ups = True
    compares_hazards = True
    information_unit = "events"
    size_field = "max_events"
    measure = "restricted mean time"
    value_title = "Time"
    test_prefix = "adjusted log-rank "

    def _read_extra(self, given: Any) -> float:
        event = self.coded(given)
        if event not in (0, 1):
            raise ValueError(
                f"must be 1 (true) if the event happened, or 0 (false) if the time is censored{not_text(event)}"
            )
        return float(event == 1)

    def fields(self, outcome: Outcome) -> dict[str, Any]:
        return {"value": outcome.value, "event": bool(outcome.extra)}

    def stored(self, value: Any, exposure: float | None = None, event: bool | None = None) -> Outcome:
        return Outcome(value, 1.0 if event is None else float(event))

    def follows(self, earlier: Outcome, later: Outcome) -> bool:
        return self.awaits_follow_up(earlier) and later > earlier

    def awaits_follow_up(self, outcome: Outcome) -> bool:
        return not outcome.extra

    def information(self, responded: Array, extra: Array) -> Array:
        return responded * extra

    def distance_of(self, margin: float) -> float:
        return abs(math.log(margin))

    def compare_arms(self, evidence: Evidence, questions: Sequence[Question]) -> list[ArmContrast]:
        return compare_times(evidence.rule, evidence.weights, questions, evidence.horizon, evidence.time_tolerance)
