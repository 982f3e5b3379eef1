"""The field types that designs, scenarios and requests share."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    ValidationError,
    WithJsonSchema,
)
from pydantic_core import PydanticCustomError

from caraway.errors import Invalid

# Control characters, unpaired surrogates, line separators and the overrides that make text read backwards.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u2028\u2029\u202a-\u202e\u2066-\u2069\ufffe\uffff]")
INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x3000: 0x20}
MAX_NAME = 100
#: Of a heading, a code, or a name as it was typed, which may have spaces around it and its accents apart.
LONGEST_TEXT = 500
#: Of a date or a time.
LONGEST_TIME = 64


class Strict(BaseModel):
    """Refuses unknown fields, NaN, and values of another JSON type."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @classmethod
    def parse(cls, data: Any) -> Self:
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise Invalid.from_pydantic(error.errors()) from None


def nested(field: str, message: str) -> PydanticCustomError:
    """An error that a model's validator lays on one of its fields."""
    return PydanticCustomError("nested", "{message}", {"field": field, "message": message})


def trim(text: str) -> str:
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", INVISIBLE.sub("", text)).strip()


def narrow(text: str) -> str:
    """East Asian keyboards have letters and digits of their own, which mean the same."""
    return text if text.isascii() else text.translate(FULL_WIDTH)


def fold(text: str) -> str:
    """The form in which names and ids are compared."""
    return trim(text).casefold()


def as_text(value: Any) -> Any:
    """Levels and ids are text, but JSON writers send 1 and true for "1" and "true"."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer() and abs(value) < 1e15):
        return str(int(value))
    return value


def check_name(text: str) -> str:
    text = trim(text)
    if not 0 < len(text) <= MAX_NAME or UNPRINTABLE.search(text):
        raise ValueError(f"must be 1 to {MAX_NAME} characters, without control characters")
    return text


def check_patient_id(text: str) -> str:
    text = check_name(text)
    # Clients and proxies rewrite such paths, which would address another patient.
    if {"", ".", ".."} & set(text.split("/")):
        raise ValueError('must not be "." or "..", nor have such a part or an empty one between slashes')
    return text


def check_sentence(text: str) -> str:
    text = trim(text)
    if not 0 < len(text) <= 2000 or UNPRINTABLE.search(re.sub("[\r\n\t]", " ", text)):
        raise ValueError("must be 1 to 2000 characters, without control characters")
    return text


def check_short(value: Any) -> Any:
    """For a field that takes text among other types."""
    if isinstance(value, str) and len(value) > LONGEST_TEXT:
        raise ValueError(f"may be at most {LONGEST_TEXT} characters")
    return value


def distinct(names: list[str]) -> list[str]:
    seen = set()
    for name in names:
        if fold(name) in seen:
            raise ValueError(f'must be distinct without regard to case, but "{name}" is given twice')
        seen.add(fold(name))
    return names


def listing(names: Iterable[str], most: int = 20) -> str:
    names = list(names)
    listed = ", ".join(names[:most])
    return f"{listed} and {len(names) - most} more" if len(names) > most else listed


def tagged(field: str, *tags: str) -> Discriminator:
    """Choose a union's member, tagged <like this>, by one of its fields."""

    def tag(value: Any) -> str:
        chosen = value.get(field) if isinstance(value, dict) else getattr(value, field, None)
        return f"<{chosen}>"

    return Discriminator(
        tag, custom_error_type="unknown_kind", custom_error_message=f"must have a `{field}` of: {', '.join(tags)}"
    )


def absent(value: Any) -> bool:
    return value is None


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _id_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


_TEXT = {"type": "string", "minLength": 1, "maxLength": MAX_NAME}
Name = Annotated[str, AfterValidator(check_name), WithJsonSchema(_TEXT)]
Level = Annotated[Name, BeforeValidator(as_text)]
PatientId = Annotated[str, BeforeValidator(_id_text), AfterValidator(check_patient_id), WithJsonSchema(_TEXT)]
Sentence = Annotated[str, AfterValidator(check_sentence), WithJsonSchema({**_TEXT, "maxLength": 2000})]
#: A key that is looked up among a design's names as it stands.
Key = Annotated[str, Field(max_length=MAX_NAME)]
Text = Annotated[str, Field(max_length=LONGEST_TEXT)]
#: One JSON value, whose type is checked once the design is known.
Scalar = Annotated[
    Any,
    AfterValidator(check_short),
    WithJsonSchema({"type": ["string", "number", "boolean", "null"], "maxLength": LONGEST_TEXT}),
]
Positive = Annotated[float, Field(gt=0)]
WHOLE = BeforeValidator(_whole)
Count = Annotated[int, Field(ge=1, le=10_000_000), WHOLE]
