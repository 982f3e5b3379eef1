"""The shapes that replies share."""

from typing import Generic, TypeVar

from pydantic import BaseModel, ConfigDict

T = TypeVar("T")


class View(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Page(View, Generic[T]):
    items: list[T]
    next: str | None
    """Pass it as `after` for the next page; null on the last."""


def page_of(items: list[T], limit: int, after: int) -> Page[T]:
    end = after + limit
    return Page(items=items[after:end], next=str(end) if end < len(items) else None)
