"""Response families. Importing a module here registers its families."""

from caraway.stats.models.families import glm  # noqa: F401
from caraway.stats.models.families.base import FAMILIES, Family

__all__ = ["FAMILIES", "Family"]
