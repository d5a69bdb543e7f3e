"""load_model and save_model."""

import errno
import io
import os
import struct
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io as spio
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from support.models import random_matrices, random_model
from support.responses import abcde, response

from pymor_spa import InputError, MissingExtraError, SPAWarning, load_model, save_model
from pymor_spa.examples import convection_diffusion_model

A, B, C, D = random_matrices(0, 4, 2, 3)
MATRICES = {'A': sps.csc_matrix(A), 'B': B, 'C': C, 'D': D}


def assert_holds_the_matrices(model):
    for loaded, expected in zip(abcde(model), (A, B, C, D, np.eye(4)), strict=True):
        np.testing.assert_allclose(loaded, expected, rtol=1e-15)


def matrix_market(matrix):
    stream = io.BytesIO()
    spio.mmwrite(stream, matrix)
    return stream.getvalue()


def save_hdf5(group, variables):
    for name, value in variables.items():
        if isinstance(value, dict):
            save_hdf5(group.create_group(name), value)
        elif sps.issparse(value):
            node = group.create_group(name)
            node.attrs['MATLAB_sparse'] = np.uint64(value.shape[0])
            node.update(data=value.data, ir=value.indices.astype('u8'), jc=value.indptr.astype('u8'))
        else:
            group[name] = np.atleast_2d(value).T


@pytest.mark.parametrize('suffix', ['.mat', '.npz', '.MAT'])
@pytest.mark.parametrize('model', [random_model(0, mass=True, discrete=True), convection_diffusion_model(5)])
def test_round_trip_is_exact(tmp_path, suffix, model):
    save_model(model, tmp_path / f'model{suffix}')
    loaded = load_model(tmp_path / f'model{suffix}')
    assert (loaded.sampling_time, loaded.A.sparse) == (model.sampling_time, model.A.sparse)
    for after, before in zip(abcde(loaded), abcde(model), strict=True):
        np.testing.assert_array_equal(after, before)
    assert os.listdir(tmp_path) == [f'model{suffix}']


def test_format_version_1(tmp_path):
    """Spells out what this version writes, so that later ones keep reading it."""
    sparse = {f'A_{part}': getattr(MATRICES['A'], part) for part in ('data', 'indices', 'indptr', 'shape')}
    rest = {'B': B, 'C': C, 'D': D, 'sampling_time': 0.5, 'pymor_spa_format': 1.0}
    np.savez(tmp_path / 'old.npz', **sparse, A_format='csc', **rest)
    spio.savemat(tmp_path / 'old.mat', {'A': MATRICES['A'], **rest})
    for name in ('old.npz', 'old.mat'):
        assert_holds_the_matrices(load_model(tmp_path / name))
        assert load_model(tmp_path / name).sampling_time == 0.5
    spio.savemat(tmp_path / 'new.mat', {**MATRICES, 'pymor_spa_format': 2})
    with pytest.raises(InputError, match='Upgrade'):
        load_model(tmp_path / 'new.mat')


def test_pymor_reads_our_files(tmp_path):
    save_model(LTIModel.from_matrices(**MATRICES), tmp_path / 'model.mat')
    assert_holds_the_matrices(LTIModel.from_mat_file(str(tmp_path / 'model.mat')))


def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def interrupted(stream, *_, **__):
        stream.write(b'partial')
        raise KeyboardInterrupt

    (tmp_path / 'model.mat').write_bytes(b'old')
    monkeypatch.setattr(spio, 'savemat', interrupted)
    with pytest.raises(KeyboardInterrupt):
        save_model(random_model(0), tmp_path / 'model.mat')
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b'old']


@pytest.mark.parametrize('version', ['4', '5', '7', '7.3'])
@pytest.mark.parametrize('style', ['upper', 'lower', 'struct'])
def test_matlab_files(tmp_path, version, style):
    path, variables = tmp_path / 'model.mat', {**MATRICES, 'Ts': 0.25}
    if style == 'lower':
        variables = {name.lower(): value for name, value in variables.items()}
    if style == 'struct' and version != '4':
        variables = {'sys': variables, 'options': {'tolerance': 1}}
    if version == '7.3':
        with h5py.File(path, 'w', userblock_size=512) as file:
            save_hdf5(file, variables)
    else:
        spio.savemat(path, variables, format='4' if version == '4' else '5', do_compression=version == '7')
    assert_holds_the_matrices(load_model(path))
    assert (load_model(path).sampling_time, load_model(path, sampling_time=0).sampling_time) == (0.25, 0)


def test_matlab_conventions(tmp_path):
    path = tmp_path / 'model.mat'
    spio.savemat(path, {'A': np.int16([[-2, 1], [0, -3]]), 'B': sps.identity(2, bool), 'D': 0, 'E': [], 'Ts': -1})
    with pytest.warns(SPAWarning, match='transpose of B'):
        model = load_model(path)
    assert model.sampling_time == 1
    np.testing.assert_allclose(response(model, [0])[0], [[1 / 2, 1 / 6], [0, 1 / 3]])


@pytest.mark.parametrize('names', [('E', 'C'), ('D', 'C'), ('C', 'Cp'), ('damping', 'Cv')])
def test_second_order(tmp_path, names):
    M, damping, K = np.diag([1.0, 2, 3, 4]), np.eye(4) / 7, sps.csc_matrix(A @ A.T)
    spio.savemat(tmp_path / 'model.mat', {'M': M, 'K': K, 'B': B, names[0]: damping, names[1]: C})
    expected = (2j if names[1] == 'Cv' else 1) * C @ np.linalg.solve(-4 * M + 2j * damping + K, B)
    np.testing.assert_allclose(load_model(tmp_path / 'model.mat').transfer_function.eval_tf(2j), expected)


@pytest.mark.parametrize('pattern', ['rail.{}', '{}.mtx', 'rail_{}.mtx', 'rail.v2.{}.mtx'])
def test_matrix_market_sets(tmp_path, pattern):
    with zipfile.ZipFile(tmp_path / 'set.zip', 'w') as archive:
        for name, matrix in MATRICES.items():
            (tmp_path / pattern.format(name)).write_bytes(matrix_market(matrix))
            archive.writestr(f'folder/{pattern.format(name)}', matrix_market(matrix).decode().encode('utf-16'))
            archive.writestr(f'__MACOSX/folder/._{pattern.format(name)}', b'\0\5')
    (tmp_path / 'plot.m').write_text('plot(1)')
    for path in ['set.zip', '.', pattern.format('A'), pattern.format('B')] + ['rail'] * (pattern == 'rail.{}'):
        assert_holds_the_matrices(load_model(tmp_path / path))


@pytest.mark.parametrize(
    ('body', 'message'),
    [
        ('% note\n2 2 2\n1 1 -1\n2 2 -1,5\n', r"m\.A, line 5: '-1,5'"),
        ('2 2 2\n1 1 -1\n', 'runcated'),
        ('1 1 1\n1 1 1.5+100\n', r"line 3: '1\.5\+100'"),
        ('1 1 1\n1 1 +-1\n', r"line 3: '\+-1'"),
        ('% note\n2 2 2\n1 1 -1\n3 2 -1\n', 'Line 5'),
        ('2 2 2\n1 1 -1\n2 2 -1 5\n', 'line 4'),
        ('2000000000 2000000000 1\n1 1 -1\n', 'limit'),
        ('2 2 900000000\n1 1 -1\n', 'truncated'),
    ],
)
def test_bad_matrix_market_files(tmp_path, body, message):
    (tmp_path / 'm.A').write_text(f'%%MatrixMarket matrix coordinate real general\n{body}')
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / 'm.A')


def test_plus_signs_in_matrix_market_files(tmp_path):
    for name, number in {'A': '-1.5D+02', 'B': '+2', 'C': '+2.5e+1'}.items():
        (tmp_path / f'm.{name}').write_text(f'%%MatrixMarket matrix array real general\n1 1\n{number}\n')
    assert [matrix.item() for matrix in abcde(load_model(tmp_path))[:3]] == [-150, 2, 25]


def test_absurd_sizes_are_refused(tmp_path):
    with h5py.File(tmp_path / 'huge73.mat', 'w') as file:
        file.create_dataset('A', (10**6, 10**6), 'f8', chunks=(10, 10))
    with zipfile.ZipFile(tmp_path / 'huge.npz', 'w') as archive, archive.open('A.npy', 'w') as member:
        np.lib.format.write_array_header_1_0(member, {'descr': '<f8', 'fortran_order': False, 'shape': (10**6,) * 2})
    spio.savemat(tmp_path / 'huge.mat', {'A': np.ones((7, 9))})
    data = (tmp_path / 'huge.mat').read_bytes()
    (tmp_path / 'huge.mat').write_bytes(data.replace(struct.pack('<2i', 7, 9), struct.pack('<2i', 10**6, 10**6)))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match='limit'):
            load_model(path)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / 'model.npz', **MATRICES)
    with pytest.raises(InputError, match='pickled'):
        load_model(tmp_path / 'model.npz')


def test_ss_object_says_how_to_export(tmp_path):
    fields = np.array([(A,)], dtype=[('a', object)])
    spio.savemat(tmp_path / 'old.mat', {'sys': spio.matlab.MatlabObject(fields, 'ss')})
    with h5py.File(tmp_path / 'hdf5.mat', 'w') as file:
        file.create_dataset('sys', data=np.uint32([1, 2])).attrs['MATLAB_object_decode'] = 3

    def element(kind, payload):
        return struct.pack('<2i', kind, len(payload)) + payload + bytes(-len(payload) % 8)

    ids = element(6, struct.pack('<2i', 13, 0)) + element(5, struct.pack('<2i', 6, 1)) + element(1, b'')
    ids += element(6, struct.pack('<6I', 0xDD000000, 2, 1, 1, 1, 1))
    opaque = element(6, struct.pack('<2i', 17, 0)) + b''.join(element(1, text) for text in (b'sys', b'MCOS', b'ss'))
    header = (tmp_path / 'old.mat').read_bytes()[:128]
    (tmp_path / 'new.mat').write_bytes(header + element(14, opaque + element(14, ids)))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match='dssdata'):
            load_model(path)


@pytest.mark.parametrize(
    ('variables', 'message'),
    [
        ({'A': A}, 'B is missing'),
        ({'x': 1}, "A is missing; there is 'x'"),
        ({'A': A, 'B': B.T, 'C': C}, r'B has shape \(2, 4\)'),
        ({'A': 'text', 'B': B, 'C': C}, 'numeric'),
        ({'one': MATRICES, 'two': MATRICES}, 'several structs'),
    ],
)
def test_unusable_contents_are_named(tmp_path, variables, message):
    spio.savemat(tmp_path / 'model.mat', variables)
    with pytest.raises(InputError, match=rf'model\.mat: .*{message}'):
        load_model(tmp_path / 'model.mat')


@pytest.mark.parametrize('suffix', ['.mat', '.npz'])
def test_files_cut_off_anywhere(tmp_path, suffix):
    path = tmp_path / f'model{suffix}'
    save_model(random_model(0, 2, mass=True, discrete=True), path)
    content = path.read_bytes()
    for length in range(len(content) - 8):  # the last bytes are only a checksum
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match='truncated|missing'):
            load_model(path)


def test_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    h5py.File(tmp_path / 'model.mat', 'w').close()
    monkeypatch.setitem(sys.modules, 'h5py', None)
    with pytest.raises(MissingExtraError, match='pip install h5py'):
        load_model(tmp_path / 'model.mat')


@pytest.mark.parametrize('failure', [MemoryError(), OSError(errno.ENOMEM, 'Cannot allocate memory')])
def test_lack_of_memory_is_not_blamed_on_the_file(tmp_path, monkeypatch, failure):
    def fail(*_, **__):
        raise failure

    spio.savemat(tmp_path / 'model.mat', MATRICES)
    monkeypatch.setattr(spio, 'loadmat', fail)
    with pytest.raises(MemoryError):
        load_model(tmp_path / 'model.mat')


@pytest.mark.parametrize('n', [12_000, 40_000])
@pytest.mark.parametrize(('name', 'message'), [('B', 'inputs.*columns of B'), ('C', 'outputs.*rows of C')])
def test_too_many_ports(tmp_path, n, name, message):
    identity = sps.identity(n, format='csc')
    spio.savemat(tmp_path / 'model.mat', {'A': -identity, 'B': np.ones((n, 1)), 'C': np.ones((1, n)), name: identity})
    with pytest.raises(InputError, match=f'too many {message}') as caught:
        load_model(tmp_path / 'model.mat')
    assert 'damaged' not in str(caught.value)
