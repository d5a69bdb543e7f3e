"""Models that are hard on some method: circuits beside one QZ decomposition, and the refusal of unstable models."""

import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from harness import header, isolated, load, print_setup, row, side_by_side, timed
from pymor.models.iosys import LTIModel

from pymor_spa import LRSPAReductor, UnstableModelError
from pymor_spa.examples import convection_diffusion_model
from pymor_spa.pencils.pencil import Pencil


def generated(name, *arguments):
    from support import cases

    return LTIModel.from_matrices(*getattr(cases, name)(*arguments))


def two_copies_of_mna_1():
    A, B, _, _, E = load('MNA_1').to_matrices()
    B = np.tile(B[:, :4], (2, 1))
    return LTIModel.from_matrices(sps.block_diag([A, A], 'csc'), B, B.T, E=sps.block_diag([E, 1.37 * E], 'csc'))


def changed(build, sign, shift):
    A, B, C, D, E = build().to_matrices()
    return LTIModel.from_matrices(sps.csc_matrix(sign * A + shift * sps.identity(len(B))), B, C, D, E)


def ours(fom):
    LRSPAReductor(fom).reduce(120)


def qz(fom):
    spla.qz(fom.A.matrix.toarray(), fom.E.matrix.toarray())


def refusal(fom):
    with suppress(UnstableModelError):
        LRSPAReductor(fom).reduce(12)
        raise RuntimeError('The model was not refused.')


def factorization(fom):
    A, *_, E = fom.to_matrices()
    return timed(Pencil(A, E).factorize, 1, 1j)[0]


warnings.simplefilter('ignore')  # the circuit has no C, and its copies have equal values

if __name__ == '__main__':
    print_setup()
    header('Circuit, r = 120', 'ours, s', 'peak, GB', 'QZ, s', 'QZ / ours')
    for name, build in (('Coupled lines', partial(generated, 'coupled_lines')), ('Two MNA_1', two_copies_of_mna_1)):
        row(name, *side_by_side((build, ours), (build, qz), 1))
    header('Refused model', 'seconds', 'one complex factorization, s')
    for name, build in (
        ('Convection-diffusion, wrong sign', partial(changed, partial(convection_diffusion_model, 170), -1, 0)),
        ('anemometer, wrong sign', partial(changed, partial(load, 'anemometer'), -1, 0)),
        ('Rail, wrong sign', partial(changed, partial(load, 'rail_79841'), -1, 0)),
        ('navier_stokes_500, wrong sign', partial(changed, partial(load, 'navier_stokes_500'), -1, 0)),
        ('Slow flow, A + 4000 I', partial(changed, partial(convection_diffusion_model, 150, velocity=10), 1, 4000)),
    ):
        row(name, isolated(build, refusal, 3)[0], isolated(build, factorization)[2])
