"""Distributionally robust optimisation for Pyomo. Importing it registers every plugin."""

from pyomo_odr import solvers, transforms  # noqa: F401
from pyomo_odr.backends import register_backend
from pyomo_odr.components.chance import ChanceConstraint
from pyomo_odr.components.covariance_input import FactorCovariance
from pyomo_odr.components.cvar import WorstCaseCVaR
from pyomo_odr.components.expectation import WorstCaseExpectation
from pyomo_odr.components.maximum import maximum, minimum
from pyomo_odr.components.moment_set import MomentSet
from pyomo_odr.components.psd import PSDConstraint
from pyomo_odr.components.robust import RobustConstraint
from pyomo_odr.components.soc import SOCConstraint
from pyomo_odr.components.uncertainty_set import UncertaintySet
from pyomo_odr.components.wasserstein_set import WassersteinSet
from pyomo_odr.components.worst_case import WorstCase
from pyomo_odr.diagnostics.explain import explain_infeasibility
from pyomo_odr.diagnostics.explanation import Explanation
from pyomo_odr.errors import ODRError
from pyomo_odr.export import write
from pyomo_odr.plots import plot_bounds, plot_convergence
from pyomo_odr.version import __version__ as __version__

__all__ = [
    "ChanceConstraint",
    "Explanation",
    "FactorCovariance",
    "MomentSet",
    "ODRError",
    "PSDConstraint",
    "RobustConstraint",
    "SOCConstraint",
    "UncertaintySet",
    "WassersteinSet",
    "WorstCase",
    "WorstCaseCVaR",
    "WorstCaseExpectation",
    "explain_infeasibility",
    "maximum",
    "minimum",
    "plot_bounds",
    "plot_convergence",
    "register_backend",
    "write",
]
