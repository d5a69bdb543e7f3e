"""Sparse models of any size, for trying the reductors."""

from functools import reduce

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array, Matrix

#: The bar is of steel, which has this Young's modulus in Pa, ...
_YOUNGS_MODULUS = 210e9
#: ... this Poisson's ratio, ...
_POISSONS_RATIO = 0.3
#: ... and this density in kg/m³.
_DENSITY = 7850.0
#: The bar is this thick, in m.
_BAR_THICKNESS = 0.02
#: The package is this wide, in m, ...
_PACKAGE_WIDTH = 0.016
#: ... and this high.
_PACKAGE_HEIGHT = 0.002
#: Each of its layers, from the bottom up, has a conductivity and a heat capacity by volume.
_LAYER_MATERIALS = (
    (0.5, 1.8e6),  # board
    (10.0, 2.4e6),  # substrate
    (1.0, 1.6e6),  # mould
    (380.0, 3.4e6),  # copper lid
)
#: The dies have the conductivity and the heat capacity of silicon.
_SILICON = (130.0, 1.7e6)


def heat_model(points: int = 100, *, dimension: int = 2) -> LTIModel:
    """Return heat conduction in the unit square or cube, by finite differences, with the boundary held at zero.

    Two heaters (the inputs) warm patches in opposite corners. Two sensors (the outputs) average the temperature
    around the first heater and around the centre. The states are the temperatures on the grid, in C order.

    Parameters
    ----------
    points
        Grid points in each direction, at least 5. The order is `points**dimension`.
    dimension
        1, 2 or 3.

    Examples
    --------
    >>> from pymor_spa.examples import heat_model
    >>> heat_model(10, dimension=3).order
    1000
    """
    return _transport_model(points, dimension, 0.0, 'heat')


def convection_diffusion_model(points: int = 100, *, velocity: float = 100.0) -> LTIModel:
    """Return the square of `heat_model` with a vortex that stirs it. A is nonsymmetric, with complex poles.

    Parameters
    ----------
    points
        Grid points in each direction, at least 5.
    velocity
        The speed of the flow at the middle of the sides. The diffusivity is 1.

    Examples
    --------
    >>> from pymor_spa.examples import convection_diffusion_model
    >>> convection_diffusion_model(30).order
    900
    """
    return _transport_model(points, 2, velocity, 'convection_diffusion')


def cantilever_model(cells: int = 3, *, clamped: bool = True) -> SecondOrderModel:
    """Return an undamped steel bar of 500 × 40 × 20 mm, meshed with cubic trilinear elements. Units are SI.

    The inputs are two forces on a corner of the tip, along the width and the thickness, and the outputs are that
    corner's displacements. The unknowns are the displacements of all nodes in x, then in y, then in z. Like most
    exports the model has no damping, so pass `damping_ratio` or `rayleigh` to the reductor.

    Parameters
    ----------
    cells
        Elements through the thickness. The number of unknowns is about `150 * cells**3`.
    clamped
        Whether the other end is held. Otherwise the bar is free, and has six rigid-body modes.

    Examples
    --------
    >>> from pymor_spa import LRSPAReductor
    >>> from pymor_spa.examples import cantilever_model
    >>> LRSPAReductor(cantilever_model(2), damping_ratio=0.01).reduce(8).order
    8
    """
    if not isinstance(cells, int | np.integer) or cells < 1:
        raise InputError(f'cells must be a positive integer, not {cells!r}.')
    h = _BAR_THICKNESS / cells

    def integrals(count: int, first: int) -> dict[tuple[bool, bool], Matrix]:
        """Return the integrals of products of hat functions along one axis, by which of the two is differentiated."""
        ends = [sps.eye(count, count + 1, k, format='csc')[:, first:] for k in (0, 1)]
        mean = (ends[0] + ends[1]) / 2
        slope = (ends[1] - ends[0]) / h
        factors = {False: mean, True: slope}
        products = {(i, j): h * factors[i].T @ factors[j] for i in factors for j in factors}
        products[False, False] += h**2 / 12 * products[True, True]
        return products

    axes = [integrals(25 * cells, int(clamped)), integrals(2 * cells, 0), integrals(cells, 0)]

    def integral(i: int | None, j: int | None) -> Matrix:
        """Return the integrals of ∂ᵢφ ∂ⱼψ over the bar, for all shape functions. `None` stands for no derivative."""
        return reduce(sps.kron, [axis[k == i, k == j] for k, axis in enumerate(axes)])

    shear = _YOUNGS_MODULUS / (2 * (1 + _POISSONS_RATIO))
    lame = 2 * shear * _POISSONS_RATIO / (1 - 2 * _POISSONS_RATIO)
    laplacian = sum(integral(k, k) for k in range(3))
    delta = np.eye(3)
    blocks = [
        [lame * integral(i, j) + shear * (integral(j, i) + laplacian * delta[i, j]) for j in range(3)] for i in range(3)
    ]
    K = sps.bmat(blocks, 'csc')
    M = sps.kron(sps.identity(3), _DENSITY * integral(None, None), 'csc')

    n = K.shape[0]
    B = np.zeros((n, 2))
    B[2 * n // 3 - 1, 0] = 1  # the last node, in y
    B[n - 1, 1] = 1  # the last node, in z
    return SecondOrderModel.from_matrices(M, sps.csc_matrix(K.shape), (K + K.T) / 2, B, B.T, name='cantilever')


def package_model(cells: int = 16) -> LTIModel:
    """Return a chip package of 16 × 16 × 2 mm by finite volumes, with its cooling as parameters. Units are SI.

    Two dies lie in a mould, between a substrate on a board and a copper lid. The inputs are their powers, and the
    outputs their mean temperatures above the ambient. The parameters `top` and `bottom` are the film coefficients of
    the lid and the board, in W/(m² K). The states are the temperatures of the cells, in C order by x, y and z.

    Parameters
    ----------
    cells
        Cells along each side, a multiple of 8. The height has half as many, so the order is `cells**3 / 2`.

    Examples
    --------
    >>> from pymor_spa.examples import package_model
    >>> fom = package_model(8)
    >>> fom.order, sorted(fom.parameters)
    (256, ['bottom', 'top'])
    """
    if not isinstance(cells, int | np.integer) or cells < 8 or cells % 8:
        raise InputError(f'cells must be a positive multiple of 8, not {cells!r}.')
    shape = (cells, cells, cells // 2)
    steps = np.array([_PACKAGE_WIDTH, _PACKAGE_WIDTH, 2 * _PACKAGE_HEIGHT]) / cells
    x, y, z = np.indices(shape).reshape(3, -1)

    # The dies are placed on a floor plan of 8 × 8 tiles, in the layer of the mould.
    tile_x = 8 * x // cells
    tile_y = 8 * y // cells
    layer = 8 * z // cells
    large_die = np.isin(tile_x, (1, 2, 3)) & (tile_y >= 2) & (tile_y < 7)
    small_die = np.isin(tile_x, (5, 6)) & np.isin(tile_y, (1, 2))
    dies = np.array([large_die, small_die]) & (layer == 2)
    conductivity, capacity = np.where(dies.any(axis=0)[:, None], _SILICON, np.array(_LAYER_MATERIALS)[layer]).T

    def conduction(axis: int) -> Matrix:
        """Return the conductance matrix of the faces between neighbours along one axis."""
        line = sps.diags([-1.0, 1.0], [0, 1], (shape[axis] - 1, shape[axis]))
        jumps = reduce(sps.kron, [line if k == axis else sps.identity(shape[k]) for k in range(3)]).tocsr()
        resistances = abs(jumps) @ (steps[axis] ** 2 / (2 * steps.prod() * conductivity))
        return jumps.T @ sps.diags(1 / resistances) @ jumps

    A = NumpyMatrixOperator(sps.csc_matrix(-sum(map(conduction, range(3)))))
    for name, level in (('top', z.max()), ('bottom', 0)):
        areas = sps.diags(steps[0] * steps[1] * (z == level), format='csc')
        A -= ProjectionParameterFunctional(name) * NumpyMatrixOperator(areas)
    C = dies / dies.sum(axis=1, keepdims=True)
    E = sps.diags(steps.prod() * capacity, format='csc')
    return LTIModel(A, NumpyMatrixOperator(C.T), NumpyMatrixOperator(C), E=NumpyMatrixOperator(E), name='package')


def _transport_model(points: int, dimension: int, velocity: float, name: str) -> LTIModel:
    """Return diffusion in the unit interval, square or cube. A velocity adds a vortex, and needs the square."""
    if not isinstance(points, int | np.integer) or points < 5 or dimension not in (1, 2, 3):
        raise InputError(f'Pass at least 5 points and a dimension of 1, 2 or 3, not {points!r} and {dimension!r}.')
    h = 1 / (points + 1)
    coordinates = (np.indices((points,) * dimension).reshape(dimension, -1) + 1) * h

    def along(axis: int, stencil: list[float]) -> Matrix:
        line = sps.diags(stencil, [-1, 0, 1], shape=(points, points))
        return reduce(sps.kron, [line if k == axis else sps.identity(points) for k in range(dimension)])

    def patch(low: float, high: float) -> Array:
        return np.all((low <= coordinates) & (coordinates <= high), axis=0).astype(float)

    A = sum(along(axis, [1.0, -2.0, 1.0]) for axis in range(dimension)) / h**2
    if velocity:
        x, y = 2 * coordinates - 1
        for axis, flow in enumerate((y * (1 - x**2), -x * (1 - y**2))):
            speed = sps.diags(velocity * flow)
            slope = along(axis, [-0.5 / h, 0.0, 0.5 / h])
            A = A - (speed @ slope + slope @ speed) / 2  # skew-symmetric, so stable on every grid
    A = sps.csc_matrix(A)
    A.eliminate_zeros()
    B = 100 * np.column_stack([patch(0.1, 0.3), patch(0.6, 0.9)])
    C = np.array([sensor / sensor.sum() for sensor in (patch(0.1, 0.4), patch(0.4, 0.6))])
    return LTIModel.from_matrices(A, B, C, name=name)
