"""Covariate-adjusted response-adaptive randomisation for live clinical trials.

The public Python surface is what `__all__` names. Every submodule is internal, and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from caraway.client import CarawayError, Client, Report
    from caraway.simulation.public import plan, simulate, tune

__version__ = "0.3.0"
__all__ = ["CarawayError", "Client", "Report", "__version__", "plan", "simulate", "tune"]

# Loaded on first use, which keeps NumPy out of `caraway --help`.
_HOMES = {
    **dict.fromkeys(("CarawayError", "Client", "Report"), "client"),
    **dict.fromkeys(("plan", "simulate", "tune"), "simulation.public"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'caraway' has no attribute {name!r}")
    return getattr(import_module(f"caraway.{_HOMES[name]}"), name)
