"""NumPy values as JSON holds them: whatever is not finite is null."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict


def _number(value: Any) -> Any:
    return float(value) if value is not None and math.isfinite(value) else None


def _vector(values: Any) -> Any:
    return np.where(np.isfinite(values), values, np.array(None)).tolist() if isinstance(values, np.ndarray) else values


def _vector_or_null(values: Any) -> Any:
    return None if isinstance(values, np.ndarray) and not np.isfinite(values).any() else _vector(values)


Number = Annotated[float | None, BeforeValidator(_number)]
#: Null as a whole if no element is known.
Vector = Annotated[list[float | None] | None, BeforeValidator(_vector_or_null)]
Matrix = Annotated[list[list[float | None]] | None, BeforeValidator(_vector_or_null)]


class Part(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    @classmethod
    def of(cls, **fields: Any) -> Any:
        """From NumPy values, with NaN for what is unknown."""
        return cls(**fields)


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return _number(value) if isinstance(value, float) else value
