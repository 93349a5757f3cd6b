"""The paper's three ADMMs, which move the directions of the reduced forms."""

from pyomo_odr.core.methods.admm.iteration import Step, admm_steps

__all__ = ["Step", "admm_steps"]
