"""Write a model's conic program to a file, for a solver that Pyomo cannot give a semidefinite cone."""

from __future__ import annotations

import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.var import VarData

from pyomo_odr.bridge.extract import extract
from pyomo_odr.bridge.quadratic import factor
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.cbf import cbf_lines
from pyomo_odr.core.directions import completed
from pyomo_odr.core.forms.feasible_set import add_feasible_set
from pyomo_odr.core.forms.transformed import add_form, program_size
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.memory import require_room
from pyomo_odr.core.term import Form
from pyomo_odr.errors import InputError

logger = logging.getLogger("pyomo.odr")
_BYTES_A_COEFFICIENT = 300  # while it is assembled and turned into text


def write(model: Any, filename: str | os.PathLike[str]) -> list[VarData]:
    """Write the model, integers included, in the Conic Benchmark Format.

    A transformed term is written in its form, and any other exactly. A warning names any that may be
    overstated, such as a second stage.

    Args:
        model: A model that `odr_admm` can read.
        filename: A path that ends in `.cbf`.

    Returns:
        The model's variables, in the order of the file's first columns. The later columns are the forms' own.
    """
    if not isinstance(filename, str | os.PathLike) or Path(filename).suffix.lower() != ".cbf":
        raise InputError(
            f"write() makes CBF files, but the file name is {filename!r}. End it in '.cbf'. For Pyomo's own "
            "formats, apply 'dro.socp' or 'dro.nlp' and call model.write()."
        )
    extraction = extract(model)
    problem, builder = extraction.problem, Builder()
    columns = _add_problem(builder, problem)
    if extraction.contradiction is not None:  # a constraint without variables, which has no row
        builder.rows(Cone.NONNEGATIVE, -np.ones(1))
    program = builder.build()

    declared = np.array([variable is not None for variable in extraction.variables])
    order = np.argsort(~np.isin(np.arange(builder.width), columns[declared]), kind="stable")
    program = replace(program, cost=program.cost[order], matrix=sp.csc_array(program.matrix[:, order]))
    integers = np.flatnonzero(problem.integer[declared])
    try:
        with open(filename, "w", encoding="ascii", newline="\n") as file:
            file.writelines(line + "\n" for line in cbf_lines(program, integers, extraction.sense < 0))
    except OSError as error:
        raise InputError(f"The file '{filename}' cannot be written: {error.strerror}.") from None
    return [variable for variable in extraction.variables if variable is not None]


def _add_problem(builder: Builder, problem: Problem) -> Indices:
    formed = [replace(term, form=term.form or Form.COMPACT) for term in problem.terms if term.suits_odr]
    size = program_size(problem, formed).nonzeros
    remedy = "Apply dro.odr_upper first, for a smaller form, or solve with odr_admm."
    require_room(size * _BYTES_A_COEFFICIENT, f"a CBF file of {size:,} coefficients", remedy)
    columns = add_feasible_set(builder, replace(problem, hessian=None)).columns
    if problem.hessian is not None:
        _add_quadratic_cost(builder, problem.hessian, columns)
    for term in formed:
        add_form(builder, completed(term), columns)
    for term in problem.terms:
        if not term.suits_odr and not term.write(builder, columns).exact:
            logger.warning("The CBF file holds a safe form that may overstate '%s'.", term.name)
    return columns


def _add_quadratic_cost(builder: Builder, hessian: sp.csr_array, columns: Indices) -> None:
    """The format has none, but ½‖Fx‖² ≤ c·t is the cone (t + c/2, t − c/2, Fx)."""
    used = np.flatnonzero(hessian.diagonal())
    root = factor(sp.csr_array(hessian[used][:, used]))
    assert root is not None
    unit, bound = hessian.diagonal().max() ** 0.5, builder.variables(1)
    builder.add_cost(bound, unit)
    rows = builder.rows(Cone.SECOND_ORDER, np.r_[unit / 2, -unit / 2, np.zeros(root.shape[0])])
    builder.put(rows[:2], bound)
    builder.add(rows[2:], root, columns[used])
