"""Conic programs and one adapter a solver: nothing here knows of Pyomo or of moment sets.

The names exported here are what a back end of your own needs.
"""

from pyomo_odr.backends.program import (
    Backend,
    Cones,
    ConicProgram,
    ConicSolution,
    ProgramSize,
    Settings,
    Status,
)
from pyomo_odr.backends.registry import get_backend, register_backend

__all__ = [
    "Backend",
    "Cones",
    "ConicProgram",
    "ConicSolution",
    "ProgramSize",
    "Settings",
    "Status",
    "get_backend",
    "register_backend",
]
