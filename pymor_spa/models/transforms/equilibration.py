"""Scaling the equations and the states of a pencil, which leaves its transfer function as it is."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps

from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.scaling import pencil_scaling, scaled
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.cayley import continuous_pair
from pymor_spa.pencils.multigrid_pencil import may_be_definite

#: Scaling by less than this would change no pivot and no rank.
_MIN_SCALING_RATIO = 16
#: The rows of a conduction matrix sum to zero, but for rounding and a loss of at most this fraction of the diagonal.
_MAX_RELATIVE_ROW_SUM = 1e-3


def equilibrate_pencil(model: Projection, slowdown: float = 1.0) -> Projection:
    """Scale equations and states so that pivots and ranks can be judged."""
    if _is_conduction(model.system):
        return model
    rows, columns = pencil_scaling(model.system.A, model.system.mass, slowdown)
    if max(rows.max() / rows.min(), columns.max() / columns.min()) <= _MIN_SCALING_RATIO:
        return model
    ratios = rows / columns
    if ratios.max() / ratios.min() <= _MIN_SCALING_RATIO:
        columns = rows  # that keeps a symmetric E symmetric, and a dissipative A dissipative
    return rescaled(model, rows, columns)


def rescaled(model: Projection, rows: Array, columns: Array) -> Projection:
    """Multiply the rows and the columns of A and E by these factors."""
    system = model.system
    keeps_identity = system.E is None and np.all(rows * columns == 1)
    E = None if keeps_identity else scaled(system.mass, rows, columns)
    system = replace(system, A=scaled(system.A, rows, columns), B=rows[:, None] * system.B, C=system.C * columns, E=E)
    return Projection(system, sps.diags(columns), sps.diags(rows)).within(model)


def _is_conduction(system: StateSpace) -> bool:
    """Tell whether the pencil looks like that of heat conduction, whose states all have one unit already.

    Multigrid relies on that unit, as it takes a constant to be smooth.
    """
    A, E = continuous_pair(system)
    if not may_be_definite(A, E):
        return False
    relative_row_sums = abs(A @ np.ones(system.order) / A.diagonal())
    return bool(np.median(relative_row_sums) <= _MAX_RELATIVE_ROW_SUM)
