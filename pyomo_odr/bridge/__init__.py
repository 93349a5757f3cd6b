"""From a Pyomo model to arrays, and from a solution back to the model."""

from pyomo_odr.bridge.extract import Extraction, extract
from pyomo_odr.bridge.terms import extract_term

__all__ = ["Extraction", "extract", "extract_term"]
