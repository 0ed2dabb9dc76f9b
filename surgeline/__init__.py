"""Surgeline's public Python API. Everything that is not named in `__all__` may change in any release.

This package holds the commands and the test bench. The soft PLC itself is the package `controller_service`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from surgeline_core.errors import BadInputError, RefusedError, RunError, SurgelineError

if TYPE_CHECKING:
    from surgeline.hil.bench import Bench

__all__ = ["BadInputError", "Bench", "RefusedError", "RunError", "SurgelineError"]


def __getattr__(name: str) -> Any:
    """The bench is loaded on first use, so that the command line and the pytest plugin start fast."""
    if name == "Bench":
        return import_module("surgeline.hil.bench").Bench
    raise AttributeError(f"module 'surgeline' has no attribute {name!r}")
