"""Sets of matrix files from finite element codes."""

import zipfile

import numpy as np
import pytest
import scipy.io as spio
import scipy.sparse as sps
from support.responses import abcde

from pymor_spa import InputError, SPAWarning, load_model

K = np.array([[2.0, -1, 0], [-1, 3, -1.5], [0, -1.5, 4]])
M, B = np.diag([1.0, 2, 0]), np.array([[0.0], [1], [0]])
SYMMETRIC = """Stiffness
             5             1             1             2             1
RSA                        3             3             5             0
(4I1)           (5I1)           (1P,3D10.3)         (3D10.3)
F                          1             0
1356
12233
 2.000D+00-1.000D+00 0.300+001
-1.500D+00 4.000D+00
 0.000D+00 1.000D+00 0.000D+00
"""
ENTRIES = [(i + 1, j + 1) for i in range(3) for j in range(3)]


def write(folder, **matrices):
    for name, matrix in matrices.items():
        with (folder / name).open('wb') as stream:
            spio.mmwrite(stream, matrix)


def test_harwell_boeing(tmp_path):
    (tmp_path / 'm_A.rsa').write_text(SYMMETRIC)
    spio.hb_write(tmp_path / 'm_E.hb', sps.csc_matrix(np.triu(K)))
    write(tmp_path, **{'m_B.mtx': B, 'm_C.mtx': B.T})
    A, *_, E = abcde(load_model(tmp_path / 'm_A.rsa'))
    np.testing.assert_array_equal([A, E], [K, np.triu(K)])


@pytest.mark.parametrize(
    ('content', 'message'),
    [
        (SYMMETRIC[: SYMMETRIC.index(' 4.000')], 'line 8.*4 numbers instead of 5'),
        (SYMMETRIC.replace('RSA', 'RSE'), 'assembled'),
        (SYMMETRIC.replace('12233', '12133'), 'both'),
        (SYMMETRIC.replace('12233', '12x33'), 'line 7'),
        (SYMMETRIC.replace('(', ''), 'formats'),
        ('%%MatrixMarket matrix array real symmetric\n3 3\n2.0\n-1.0\n0\n3\n-1.5\n', '6 entries, but there are 5'),
        ('%%MatrixMarket matrix array real skew-symmetric\n3 3\n2.0\n-1.0\n', '3 entries, but there are 2'),
        ('3 3 2\n1 1 5\n2 2 5\n', 'size of the matrix'),
        ('0 0 2.5\n1 1 5\n', 'line 1.*count from 1'),
        ('1 1 2.5\n2 2\n', 'line 2'),
        ('1 1 2.5\n1 1 5\n', 'twice'),
        ('', 'no entries'),
    ],
)
def test_damaged_matrices(tmp_path, content, message):
    (tmp_path / 'm.A').write_text(content)
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / 'm.A')


def test_whole_symmetric_array(tmp_path):
    (tmp_path / 'm.A').write_text('%%MatrixMarket matrix array real symmetric\n% note\n3 3\n2\n-1\n0\n3\n-1.5\n4\n')
    write(tmp_path, **{'m.B': B, 'm.C': B.T})
    np.testing.assert_array_equal(abcde(load_model(tmp_path))[0], K)


@pytest.mark.parametrize('by_node', [False, True])
def test_abaqus(tmp_path, by_node):
    place = {1: '7,1', 2: '7,3', 3: '12,1'}
    for name, X in {'STIF': K, 'MASS': M, 'DMPV': K / 10}.items():
        lines = [
            f'{place[i]}, {place[j]}, {X[i - 1, j - 1]:.15e}' if by_node else f'{i} {j}  {X[i - 1, j - 1]:.15e}'
            for i, j in ENTRIES
            if X[i - 1, j - 1] and (i >= j or not by_node)
        ]
        (tmp_path / f'job_{name}2.mtx').write_text('\n'.join(lines))
    (tmp_path / 'job_B.mtx').write_text('2 1 1.0')
    (tmp_path / 'job_C.mtx').write_text('1 1 1.0')
    value = load_model(tmp_path / 'job_STIF2.mtx').transfer_function.eval_tf(2j)
    np.testing.assert_allclose(value, np.linalg.solve(-4 * M + 0.2j * K + K, B)[:1])


@pytest.mark.parametrize(
    ('pattern', 'extra'), [('m.{}', 'G'), ('{}.mtx', 'constraints'), ('m_{}.mtx', 'J'), ('m.{}.mtx', 'K')]
)
def test_unused_siblings_are_named(tmp_path, pattern, extra):
    write(tmp_path, **{pattern.format(name): X for name, X in {'A': -K, 'B': B, 'C': B.T}.items()})
    write(tmp_path, **{'other_A.mtx': K, 'm.pdf': K, 'm_2_A.mtx': K})
    assert load_model(tmp_path / pattern.format('A')).order == 3
    write(tmp_path, **{pattern.format(extra): B.T})
    with zipfile.ZipFile(tmp_path / 'set.zip', 'w') as archive:
        for name in ('A', 'B', 'C', extra):
            archive.write(tmp_path / pattern.format(name), f'inner/{pattern.format(name)}')
    for name in (pattern.format('A'), 'set.zip'):
        with pytest.warns(SPAWarning, match=f'not used: {pattern.format(extra)}. '):
            load_model(tmp_path / name)


def test_stray_d_beside_a_complete_model(tmp_path):
    spio.savemat(tmp_path / 'm.mat', {'A': -K, 'B': B, 'C': B.T, 'D': sps.csc_matrix(K), 'E': K})
    with pytest.warns(SPAWarning, match=r'D has the shape \(3, 3\).*ignored'):
        assert abcde(load_model(tmp_path / 'm.mat'))[3] == 0
    spio.savemat(tmp_path / 'm.mat', {'A': -K, 'B': B, 'C': B.T, 'D': K})  # here D may be a misnamed E
    with pytest.raises(InputError, match='D has shape'):
        load_model(tmp_path / 'm.mat')
