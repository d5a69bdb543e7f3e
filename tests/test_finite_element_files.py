"""The files of CalculiX, Abaqus, Ansys and Nastran, and loads and sensors on their nodes."""

import json
import tempfile
import zipfile
from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.io as spio
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from support import calculix
from support.data import data_file
from support.fem_files import (
    CALCULIX,
    DAMPING,
    DOF,
    MAPPING,
    PUNCH,
    K,
    M,
    boeing,
    by_node,
    card,
    dmig,
    frequencies,
    market,
    matrices,
    triplets,
    write,
)

from pymor_spa import (
    InputError,
    LRSPAReductor,
    SPAWarning,
    balred,
    compare,
    load_model,
    load_samples,
    plot_bode,
    plot_response,
    plot_step,
    save_model,
    second_order_model,
    to_control,
)
from pymor_spa.analysis.plots.report import reduction_figure
from pymor_spa.cli import main

pytestmark = pytest.mark.filterwarnings('ignore:The file has M and K but no damping')


def assert_matrices(model, damping=0 * K, mass=M, stiffness=K):
    np.testing.assert_array_equal(matrices(model), [mass, stiffness, damping])


@pytest.mark.parametrize('element', ['C3D8', 'C3D8I'])
def test_against_calculix(tmp_path, element):
    bar = calculix.clamped_bar(tmp_path, element=element)
    for path in (bar.path, bar.path.with_suffix('.mas'), tmp_path):
        model = load_model(path, loads=[f'{bar.tip}.z'], sensors=[f'{bar.tip}.{axis}' for axis in '1y3'])
        np.testing.assert_allclose(frequencies(model)[: calculix.MODES], bar.frequencies, rtol=2e-6)
        np.testing.assert_allclose(model.transfer_function.eval_tf(0)[:, 0], bar.deflection, rtol=2e-6)
    with pytest.raises(InputError, match=f'node {bar.clamped}, which is not in the matrices: it is fixed'):
        load_model(bar.path, loads=[f'{bar.clamped}.z'])
    for name in ('bar.inp', 'bar.frd', 'solved.frd'):
        with pytest.raises(InputError, match='MATRIXSTORAGE'):
            load_model(tmp_path / name)


@pytest.mark.parametrize('cells', [(6, 2, 1), (20, 2, 2)])
def test_reduction_against_calculix(tmp_path, cells):
    """The larger bar is projected."""
    bar, rom = calculix.clamped_bar(tmp_path, cells), tmp_path / 'rom.mat'
    ports = [f'--load={bar.tip}.z', *(f'--sensor={bar.tip}.{axis}' for axis in 'xyz')]
    assert main(['reduce', str(bar.path), *ports, '--damping-ratio', '0.01', '-r', '16', '-q', '-o', str(rom)]) == 0
    reduced = load_model(rom)
    np.testing.assert_allclose(reduced.transfer_function.eval_tf(0)[:, 0], bar.deflection, rtol=2e-6)
    first = min(reduced.poles(), key=abs)
    assert abs(first) == pytest.approx(2 * np.pi * bar.frequencies[0], rel=2e-6)
    assert -first.real / abs(first) == pytest.approx(0.01, rel=1e-4)

    reductor = LRSPAReductor(load_model(bar.path, loads=[f'{bar.tip}.{axis}' for axis in 'zy']), damping_ratio=0.01)
    modal = reductor.reduce_to_modes(4)
    np.testing.assert_allclose(reductor.modes.frequencies, 2 * np.pi * np.array(bar.frequencies[:4]), rtol=2e-6)
    np.testing.assert_allclose(modal.transfer_function.eval_tf(0)[:, 0], np.array(bar.deflection)[[2, 1]], rtol=2e-6)
    assert to_control(modal).input_labels == [f'load_{bar.tip}_z', f'load_{bar.tip}_y']


@pytest.mark.parametrize(
    ('folder', 'load', 'order', 'is_free'),
    [
        ('abaqus_beam', '2.y', 14, True),
        ('abaqus_block', 17, 513, True),
        ('ansys_damper', '50.y', 202, False),
        ('ansys_rotor', '345', 345, True),
        ('bcsst11', 1, 1473, False),
        ('nastran_wing', '101.3', 426, True),
    ],
)
def test_real_exports(folder, load, order, is_free):
    path = data_file(f'exports/{folder}')
    model = load_model(path, loads=[load])
    expected = matrices(model)
    assert model.order == order and expected[2].any() == (folder == 'ansys_damper')
    assert all(np.array_equal(X, X.T) for X in expected)
    lowest = frequencies(model)[:7]
    assert (lowest[6] > 5 * lowest[5]) == is_free  # six rigid-body modes, as near to 0 as the digits allow
    reductor = LRSPAReductor(model, damping_ratio=0.01)
    rom = reductor.reduce(r := min(12, order // 3))
    poles = rom.poles()
    assert poles.real.max() <= 0 and np.sum(poles == 0) == 2 * is_free
    assert compare(model, rom).worst_error <= reductor.error_bounds()[r - 1] + 1e-15
    for file in set(path.iterdir()) - set(path.glob('*.mapping')):
        assert all(map(np.array_equal, matrices(load_model(file, loads=[load])), expected))


@pytest.mark.parametrize(
    'files',
    [
        CALCULIX,
        {'job_STIF1.mtx': by_node(K), 'job_MASS1.mtx': by_node(M)},
        {'Kfile.matrix': boeing(K), 'Mfile.matrix': boeing(M, '(ES25.15)'), 'Mfile.mapping': MAPPING},
        {'a_stiff.mmf': market(np.tril(K)), 'a_Mass.mmf': market(M), 'a.mapping': MAPPING},
        {'job.pch': PUNCH},
        {'pasted.pch': PUNCH.replace('  7', '\xa0 7')},
        {'any.txt': f'$ a comment, with a comma\nGRID    7\n        1.\n{PUNCH.lower()}ENDDATA\n'},
        {'K.pch': dmig('ONE', K), 'M.pch': dmig('TWO', M)},
    ],
    ids=lambda files: next(iter(files)),
)
def test_each_format_from_each_file(tmp_path, files):
    write(tmp_path, files)
    with zipfile.ZipFile(tmp_path / 'all.zip', 'w') as archive:
        for name, text in files.items():
            archive.writestr(f'kept/{name}', text.replace('\n', '\r\n').encode('utf-16'))
    for name in ['.', 'all.zip', *list(files)[:2]]:
        model = load_model(tmp_path / name, loads='7.z', sensors=['12.RY', '7.1'])
        assert_matrices(model)
        np.testing.assert_allclose(model.transfer_function.eval_tf(0), np.linalg.inv(K)[[2, 0], 1:2])


@pytest.mark.parametrize(
    'names',
    [
        ('partk07.mtx', 'partm07.mtx', 'partc07.mtx'),
        ('diskStiffnessMatrix.txt', 'diskMassMatrix.txt', 'diskDampingMatrix.txt'),
        ('K.mtx', 'M.mtx', 'C.mtx'),
        ('model.K', 'model.M', 'model.D'),
        ('job_STIF2.mtx', 'job_MASS2.mtx', 'job_DMPV2.mtx'),
    ],
)
def test_siblings(tmp_path, names):
    write(tmp_path, dict(zip(names, map(triplets, (K, M, DAMPING)), strict=True)))
    write(tmp_path, {'readStiffness.m': 'x = 1', 'readMass.m': 'x = 2'})
    for name in ('.', *names):
        assert_matrices(load_model(tmp_path / name, loads=[1]), DAMPING)


def test_siblings_of_other_models_and_source_files_stay_apart(tmp_path):
    write(tmp_path, CALCULIX | {'job.m': 'plot(1)', 'job.c': 'int n;'})
    for step in (1, 2):
        write(tmp_path, {f'a_STIF{step}.mtx': by_node(step * K), f'a_MASS{step}.mtx': by_node(step * M)})
    assert_matrices(load_model(tmp_path / 'job.sti', loads='7.x'))
    assert_matrices(load_model(tmp_path / 'a_MASS2.mtx', loads='7.x'), mass=2 * M, stiffness=2 * K)
    with pytest.raises(InputError, match='several models: a_STIF1.mtx, a_STIF2.mtx, job.sti'):
        load_model(tmp_path, loads='7.x')


@pytest.mark.parametrize('pair', [('a_{}.sti', 'a_{}.mas'), ('a_{}_K.mtx', 'a_{}_M.mtx'), ('K_{}.txt', 'M_{}.txt')])
def test_a_letter_that_is_there_by_chance(tmp_path, pair):
    for size, factor in {'1k': 1, '1m': 2, '1c': 3}.items():
        write(tmp_path, {name.format(size): triplets(factor * X) for name, X in zip(pair, (K, M), strict=True)})
    if pair[0].endswith('.txt'):  # nothing tells which of the two letters is meant
        with pytest.raises(InputError, match='in doubt'):
            load_model(tmp_path / 'K_1k.txt', loads=[1])
    else:
        assert_matrices(load_model(tmp_path / pair[0].format('1k'), loads=[1]))


def test_files_in_doubt_are_named_by_the_user(tmp_path, monkeypatch):
    (tmp_path / 'other').mkdir()
    monkeypatch.chdir(tmp_path / 'other')
    path = write(tmp_path, {'K1.txt': triplets(K), 'M1.txt': triplets(2 * M), 'Mass1.txt': triplets(M)})
    with pytest.raises(InputError, match='mass matrix is in doubt, among M1.txt, Mass1.txt.*--mass'):
        load_model(path, loads=[1])
    assert_matrices(load_model(path, loads=[1], mass='Mass1.txt'))
    write(Path(), {'one': triplets(K), 'two': triplets(M), 'three': triplets(DAMPING), 'two.dof': DOF})
    assert_matrices(load_model(path, loads='7.x', mass='two', damping=Path('three')), DAMPING)
    for start, named in [('one', {'mass': 'two'}), ('two', {'stiffness': 'one'})]:
        assert_matrices(load_model(start, loads='7.x', **named))
    assert_matrices(load_model('.', loads='7.x', mass='two', stiffness='one'))
    with pytest.warns(SPAWarning, match='three is not used'):
        load_model('three', loads='7.x', mass='two', stiffness='one')
    for start, named, message in [
        ('one', {}, 'no two files.*--stiffness'),
        ('.', {}, 'other matrix files.*--stiffness'),
        ('one', {'mass': 'absent'}, 'mass is not a file'),
        ('one', {'mass': 'one', 'stiffness': 'one'}, 'one file is given for two'),
        ('one', {'damping': 0.02}, 'name of a file.*damping_ratio'),
    ]:
        with pytest.raises(InputError, match=message):
            load_model(start, loads='7.x', **named)


@pytest.mark.parametrize('names', [('aK.txt', 'aM.txt', 'aG.txt'), ('a_STIF1.mtx', 'a_MASS1.mtx', 'a_DMPS1.mtx')])
def test_an_unused_matrix_file_is_named(tmp_path, names):
    path = write(tmp_path, dict.fromkeys(names, triplets(K)) | {'aNotes.txt': 'Some words'})
    with pytest.warns(SPAWarning, match=f'not used: {names[2]}. '):
        load_model(path, loads=[1])


@given(st.integers(0, 10**6), st.sampled_from(['abaqus', 'calculix', 'market', 'punch']), st.booleans())
def test_any_order_of_nodes_and_any_half(seed, kind, is_whole):
    rng, n = np.random.default_rng(seed), 7
    X = np.triu(rng.standard_normal((n, n)) * 10.0 ** rng.integers(-9, 9, (n, n)) * (rng.random((n, n)) < 0.6), 1)
    X = X + X.T + np.diag(rng.uniform(1, 2, n))
    places = [(1 + k // 6, 1 + k % 6) for k in rng.permutation(60)[:n].tolist()]
    is_stored = np.triu(rng.random((n, n)) < 0.5, 1)
    is_stored = is_stored | np.tril(~is_stored.T) | is_whole
    pairs = rng.permutation(np.argwhere(X * is_stored))
    if kind == 'abaqus':
        text = ''.join('{},{}, {},{}, {}\n'.format(*places[i], *places[j], X[i, j]) for i, j in pairs)
    elif kind == 'punch':
        text = 'DMIG,X,0,6,2\n' + ''.join(
            card(['X', *places[j], '', *places[i], f'{X[i, j]:.17e}'], 'free') for i, j in pairs
        )
    else:
        text = market(X * is_stored) if kind == 'market' else ''.join(f'{i + 1} {j + 1} {X[i, j]}\n' for i, j in pairs)
    ports = [f'{node}.{direction}' for node, direction in places]
    with tempfile.TemporaryDirectory() as folder:
        model = load_model(write(Path(folder), {'a.sti': text, 'a.mas': text, 'a.dof': '\n'.join(ports)}), loads=ports)
    np.testing.assert_array_equal(model.Cp.matrix @ matrices(model)[1] @ model.B.matrix, X)


def test_halves_in_formats_for_whole_matrices(tmp_path):
    write(tmp_path, {'K.mtx': market(np.triu(K), 'general'), 'M.mtx': market(M, 'general')})
    with pytest.warns(SPAWarning, match='No entry of K.mtx has its mirror image'):
        assert_matrices(load_model(tmp_path, loads=[1]))
    spio.savemat(tmp_path / 'a.mat', {'M': np.tril(M), 'K': sps.csc_array(np.triu(K)), 'C': np.tril(DAMPING)})
    with pytest.warns(SPAWarning, match='mirror image'):
        assert_matrices(load_model(tmp_path / 'a.mat', loads=[1]), DAMPING)


def test_unsymmetric_matrices_stay_as_they_are(tmp_path):
    X = K + np.eye(3, k=2)
    text = ''.join(f'{i + 1} {j + 1} {X[i, j]}\n' for i, j in np.argwhere(X))
    assert_matrices(load_model(write(tmp_path, CALCULIX | {'job.sti': text}), loads='7.x'), stiffness=X)
    path = write(tmp_path, {'a.pch': PUNCH + dmig('BAAX', np.triu(K), form=1)})
    assert_matrices(load_model(path, loads='7.x'), np.triu(K))
    path = write(tmp_path, {'m.A': triplets(K), 'm.B': '3 1 1.0', 'm.C': '1 1 1.0'})
    np.testing.assert_array_equal(load_model(path).A.matrix.toarray(), np.triu(K))


@pytest.mark.parametrize(('symmetry', 'X'), [('symmetric', K), ('skew-symmetric', np.tril(K, -1) - np.triu(K, 1))])
def test_both_halves_in_matrix_market_are_not_doubled(tmp_path, symmetry, X):
    zeros = market(X, symmetry).replace('2 3 -1.5', '2 3 0').replace('2 3 1.5', '2 3 0')
    for text in (market(X, symmetry), market(np.tril(X), symmetry), zeros):
        path = write(tmp_path, {'m.A': text, 'm.B': '3 1 1.0', 'm.C': '1 1 1.0'})
        np.testing.assert_array_equal(load_model(path).A.matrix.toarray(), X)
    with pytest.raises(InputError, match='both halves'):
        load_model(write(tmp_path, {'m.A': market(X + np.eye(3, k=1) / 8, symmetry)}))


@pytest.mark.parametrize('style', ['small', 'large', 'free', 'free large'])
@pytest.mark.parametrize('form', [1, 6])
def test_punch_styles_and_scalar_points(tmp_path, style, form):
    places = [(7, 1), (8, ''), (9, 0)]
    text = ''.join(dmig(name, X, style, form, places) for name, X in {'MAAX': M, 'BAAX': DAMPING, 'KAAX': K}.items())
    text += dmig('VAX', np.ones((3, 1)), style, 9, places)
    model = load_model(write(tmp_path, {'a.pch': text}), loads=['7.x', '8', '9.0'])
    assert_matrices(model, DAMPING)
    np.testing.assert_array_equal(model.B.matrix, np.eye(3))


def test_numbers_of_a_punch_file(tmp_path):
    text = 'DMIG\tK\t0\t6\t1\nDMIG\tK\t1\t1\t\t1\t1\t2.5+3\n\t2\t1\t-.5-2\t\t3\t1\t1.D1\t0.\n'
    model = load_model(
        write(tmp_path, {'a.pch': f'{text}DMIG,M,0,6,1\nDMIG,M,1,1,,1,1,1.,,+A\n+A,2,1,1.'}), loads='1.x'
    )
    np.testing.assert_array_equal(matrices(model)[1][0], [2500, -0.005, 10])


def test_matrices_of_a_punch_file_are_chosen_or_named(tmp_path):
    path = write(tmp_path, {'a.pch': PUNCH + dmig('K4AAX', DAMPING) + dmig('PAX', np.ones((3, 1)), form=9)})
    with pytest.warns(SPAWarning, match='not used: K4AAX, PAX'):
        assert_matrices(load_model(path, loads='7.x'))
    with pytest.raises(InputError, match='PAX has the form 9'):
        load_model(path, loads='7.x', damping='PAX')
    write(tmp_path, {'a.pch': PUNCH + dmig('KVISC', DAMPING)})
    with pytest.raises(InputError, match='stiffness matrix is in doubt, among KAAX, KVISC'):
        load_model(path, loads='7.x')
    assert_matrices(load_model(path, loads='7.x', stiffness='kaax', damping='KVISC'), DAMPING)
    with pytest.raises(InputError, match='nor one of the matrices KAAX, MAAX, KVISC'):
        load_model(path, loads='7.x', stiffness='KGG')
    write(tmp_path, {'a.pch': dmig('KAAX', K), 'b.pch': dmig('MAAX', M)})
    assert_matrices(load_model(path, loads='7.x', mass='b.pch'))


@pytest.mark.parametrize(
    ('files', 'message'),
    [
        ({'a.pch': dmig('KAAX', K)}, 'no mass matrix'),
        ({'a.pch': '$TITLE = displacements\n   1  G  0.0'}, 'without DMIG cards.*EXTOUT'),
        ({'a.bdf': f'{PUNCH}CBAR,1,1,7,12'}, 'with elements or other files'),
        ({'a.bdf': f'{PUNCH}INCLUDE more.pch'}, 'with elements or other files'),
        ({'a.pch': f'{PUNCH}x y z\n*'}, 'line 20: this is no card'),
        ({'a.pch': 'DMIG,K,0,6,2\n,7,1,1.'}, 'line 2.*runs on'),
        ({'a.pch': 'DMIG KAAX 0 6 2'}, 'line 1: this is no card'),
        (CALCULIX | {'job.sti': '1,1,2.\n#DIV/0!,2,1.'}, 'job.sti, line 2'),
        ({'a.pch': PUNCH + dmig('MAAX', M)}, 'line 20.*repeats a header'),
        ({'a.pch': f'{PUNCH}DMIG,BAAX,7,1,,7,1,1.'}, 'line 20.*without a header'),
        ({'a.pch': f'{PUNCH}DMIG,KAAX,7,1,,7,1,1.'}, 'entry of K appears twice'),
        ({'a.pch': f'{PUNCH}DMIG,KAAX,7,1,,7,3,5.'}, 'both halves'),
        ({'a.pch': f'{PUNCH}DMIG,KAAX,8,1,,8,1,1.,2.'}, 'KAAX is complex'),
        ({'a.pch': f'{PUNCH}DMIG,KAAX,8,1,8,1,1.'}, 'line 20.*out of its place'),
        ({'a.pch': f'{PUNCH}DMIG,KAAX,8,1,,8,1,1.D+1,0'}, 'line 20.*out of its place'),
        ({'a.pch': f'{PUNCH}DMIG,KAAX,8,1,,8,1'}, 'line 20.*lacks a value'),
        ({'a.pch': f'{PUNCH}DMIG,KAAX,8,1,,8,7,1.'}, 'line 20.*direction from 0 to 6'),
        ({'a.pch': f'{PUNCH}DMIG,KAAX,8,1,,8,1,1.x'}, 'line 20.*faulty number'),
        ({'a.pch': f'{PUNCH}DMIG,KAAX,8,1,,8,1,1.,,9,1,1.'}, 'line 20.*more than 8 fields'),
        (CALCULIX | {'job.sti': '1 1 2.\n\n1 2 x\n2 2 1.'}, r"job.sti, line 3: '1 2 x'"),
        (CALCULIX | {'job.sti': '1 1 2.\n# note\n1.5 2 1.\n2 2 1.'}, 'job.sti, line 3'),
        (CALCULIX | {'job.sti': '1,1,2.\n1,,2,1.'}, 'job.sti, line 2'),
        (CALCULIX | {'job.sti': '1,0, 1,1, 2.'}, 'job.sti, line 1'),
        (CALCULIX | {'job.sti': '1 1 2,5'}, 'job.sti, line 1'),
        (CALCULIX | {'job.mas': triplets(M[:2, :2])}, 'truncated'),
        (CALCULIX | {'job.dof': DOF[:8]}, 'lists 2 unknowns, but K has 3'),
        (CALCULIX | {'job.dof': DOF.replace('7.3', '7')}, 'job.dof, line 2'),
        (CALCULIX | {'job.mapping': MAPPING.replace(' 2 ', ' 3 ')}, 'job.mapping, line 3'),
        (CALCULIX | {'job.mapping': MAPPING.replace('UZ', 'UY')}, 'unlike the other list'),
        ({'K.txt': by_node(K), 'M.txt': triplets(np.eye(4))}, 'one format'),
        ({'K.txt': market(K), 'M.txt': market(np.eye(4))}, 'of one size'),
        ({'K.txt': market(K), 'M.txt': market(M), 'C.txt': market(np.eye(2))}, r'damping has shape \(2, 2\)'),
        ({'K.txt': market(K), 'M.txt': market(M), 'C.txt': market(K), 'D.txt': market(K)}, 'damping.*in doubt'),
        ({'job.dof': DOF}, 'list of nodes'),
    ],
)
def test_faulty_files(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        load_model(write(tmp_path, files), loads=['7.x' if len(files) < 3 or 'job.sti' in files else 1])


@pytest.mark.parametrize(
    ('name', 'content', 'message'),
    [
        ('a.op4', bytes(range(256)), 'OUTPUT4.*DMIGPCH'),
        ('a.txt', '       3       3       6       2KAA     1P,3E23.16\n       1       1       2\n', 'OUTPUT4'),
        ('a.op2', b'\4\0\0\0\3\0\0\0' * 99, 'Nastran result file'),
        ('a.dat', 'SOL 103\nCEND\nBEGIN BULK\n', 'Nastran input deck'),
        ('a.FULL', b'd\0\0\0\0\0\0\x80\0\xd8\0\0', 'Ansys.*HBMAT'),
        ('a.cdb', '/PREP7\nNBLOCK,6,SOLID\n  1  0  0\n', 'Ansys input deck'),
        ('a.odb', b'\1\0\2', 'Abaqus.*MATRIX OUTPUT'),
        ('a.inp', '*Heading\n*Node\n1, 0., 0.\n', 'input deck.*MATRIXSTORAGE.*MATRIX GENERATE'),
        ('a.frd', '    1C\n 9999\n', 'CalculiX result file'),
    ],
)
def test_other_files_say_what_to_export(tmp_path, capsys, name, content, message):
    path = write(tmp_path, {name: content})
    for load in (load_model, load_samples):
        with pytest.raises(InputError, match=message):
            load(path)
    assert main(['reduce', str(path), '-r', '2', '--damping-ratio', '0.01']) == 1
    assert 'cannot be read. In ' in capsys.readouterr().err


@pytest.mark.parametrize('name', ['a.sim', 'a.frd', 'a.rst', '1k.txt'])
def test_samples_under_such_names_stay_samples(tmp_path, capsys, name):
    text = 'freq_hz re im\n' + ''.join(f'{f} {1 / (1 + f * f)} {-f / (1 + f * f)}\n' for f in range(1, 20))
    path = write(tmp_path, {name: text, '1M.txt': text})
    assert len(load_samples(path).s) == 19 and main(['hsv', str(path), '-q']) == 0


@pytest.mark.parametrize(
    ('files', 'load', 'message'),
    [
        ({}, None, r"B is missing.*loads=\['7.x'\] \(--load 7.x\)"),
        ({}, '8.z', 'node 8, which is not in the matrices: it is fixed, tied to other nodes or unknown'),
        ({}, '7.y', 'direction that is fixed or that the node does not have. Choose from 7.x, 7.z'),
        ({}, 7, 'needs a direction. Choose from 7.x, 7.z'),
        ({}, ['7.z', '7.3'], '7.3 is given twice'),
        ({}, [7.3], 'must list nodes'),
        ({}, [], 'must list nodes'),
        ({}, '7 z', 'must list nodes'),
        ({'job.dof': '7.1\n7.1\n8.1'}, '7.x', 'stands for the unknowns 1, 2'),
        ({'job.dof': '7.1\n7.1\n8.1'}, None, '--load 8.x'),
        ({'job.sti': triplets(np.diag([1e36, 1, 1]))}, '7.x', r'is fixed: its stiffness is 1e\+36'),
        ({'job.sti': triplets(np.diag([1e36, 1, 1]))}, None, '--load 7.z'),
        (dict.fromkeys(['job.sti', 'job.mas'], triplets(np.diag([0, 1, 1]))), '7.x', 'neither stiffness nor mass'),
    ],
)
def test_faulty_loads(tmp_path, files, load, message):
    with pytest.raises(InputError, match=message):
        load_model(write(tmp_path, CALCULIX | files), loads=load)


def test_ports_by_number(tmp_path):
    path = tmp_path / 'a.npz'
    np.savez(path, M=M, K=K)
    with pytest.raises(InputError, match=r'--load 1\).*from 1 to 3'):
        load_model(path)
    for load in (0, 4, '2.x'):
        with pytest.raises(InputError, match='number of an unknown, from 1 to 3'):
            load_model(path, loads=[load])
    np.savez(path, M=M, K=K, B=np.ones((3, 1)), Cv=np.ones((1, 3)), D=[[5]])
    flexibility = np.linalg.inv(K - M / 100)
    for ports, gain in [({'loads': np.array([3])}, flexibility[2, 2]), ({'sensors': [2]}, flexibility[1].sum())]:
        np.testing.assert_allclose(load_model(path, **ports).transfer_function.eval_tf(0.1j), gain)


def test_keywords_that_do_not_apply(tmp_path):
    path = write(tmp_path, {'m.A': triplets(K), 'm.B': '3 1 1.0', 'm.C': '1 1 1.0'})
    for keywords in ({'loads': [1]}, {'mass': path}):
        with pytest.raises(InputError, match='for structures'):
            load_model(path, **keywords)
    with pytest.raises(InputError, match='for text files'):
        load_model(tmp_path / 'a.mat', mass=path)


@pytest.fixture
def named(tmp_path):
    path = write(tmp_path, {'a.pch': PUNCH + dmig('BAAX', DAMPING)})
    return load_model(path, loads=['7.z'], sensors=['7.z', '12.5'])


@pytest.mark.parametrize('name', ['rom.mat', 'rom.npz'])
def test_names_reach_python_control(tmp_path, named, name):
    save_model(LRSPAReductor(named).reduce(2), tmp_path / name)
    for system in (to_control(named), balred(named, 2), to_control(load_model(tmp_path / name))):
        assert (system.input_labels, system.output_labels) == (['load_7_z'], ['sensor_7_z', 'sensor_12_5'])
        connected = control.interconnect([system], inputs='load_7_z', outputs='sensor_7_z', check_unused=False)
        assert connected.dcgain() == pytest.approx(np.linalg.inv(K)[1, 1])


def test_stored_names_are_checked_and_stay_text(tmp_path):
    variables = {'A': -K, 'B': np.ones((3, 1)), 'C': np.ones((1, 3)), 'pymor_spa_sensors': r'$\nothing$'}
    spio.savemat(tmp_path / 'a.mat', variables | {'pymor_spa_loads': '1.x 2.x'})
    with pytest.warns(SPAWarning, match='pymor_spa_loads.*ignored'):
        model = load_model(tmp_path / 'a.mat')
    for ax in (plot_bode(model)[0], plot_step(model, model), plot_response(model, model)):
        ax.figure.canvas.draw()
        assert r'$\nothing$' in ax.get_title() + ax.get_ylabel()
    reduction_figure('', model, model, None, None).savefig(tmp_path / 'a.png')
    plt.close('all')


def test_names_reach_the_plots(named):
    rom = LRSPAReductor(named).reduce(2)
    assert plot_bode(named, output=1)[0].get_title() == 'From load 7.z to sensor 12.5'
    assert plot_step(None, {'small': rom}, output=1).get_ylabel() == 'Sensor 12.5, after a step in load 7.z'
    assert plot_response(named, [rom]).get_title() == 'Loads: 7.z; Sensors: 7.z, 12.5'
    plt.close('all')


def test_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, CALCULIX | {'one': triplets(K), 'two': triplets(M), 'sweep.csv': 'freq_hz,re,im\n1,1,0\n'})
    job = 'job.sti --load 7.z --sensor 7.z --sensor 12.ry --damping-ratio 0.01 -q'
    assert main(f'reduce {job} -r 2 -o rom.mat --json'.split()) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures['loads'], figures['sensors'], figures['warnings']) == (['7.z'], ['7.z', '12.ry'], [])
    np.testing.assert_allclose(load_model('rom.mat').transfer_function.eval_tf(0), np.linalg.inv(K)[1:, 1:2])
    for line, code, text in [
        (f'reduce {job} -r 2', 0, '7.z, 12.ry'),
        ('hsv one --mass two --load 2 --rayleigh 0.1 0', 0, 'Hankel value'),
        ('hsv job.mas', 1, '--load 7.x'),
        ('hsv sweep.csv --load 1', 1, '--load has no effect on samples'),
    ]:
        assert main(line.split()) == code and text in ''.join(capsys.readouterr())
    with pytest.raises(SystemExit):
        main(['hsv', 'job.sti', '--damping', '0'])
    assert 'expected a positive number' in capsys.readouterr().err
    (tmp_path / 'job.mas').unlink()
    assert main(['hsv', 'job.sti']) == 1 and '--mass' in capsys.readouterr().err


@pytest.mark.parametrize('convert', [np.array, np.ndarray.tolist, sps.coo_array])
def test_second_order_model(convert):
    b, c, s = np.array([1.0, 0, 2]), np.array([0.0, 1, 0]), 0.5j
    free, damped = (np.linalg.solve(s * s * M + s * damping + K, b) for damping in (0, DAMPING))
    for others, expected in [
        ({}, b @ free),
        ({'C': c, 'D': np.array([[3]])}, c @ free + 3),
        ({'Cv': c, 'damping': DAMPING}, s * c @ damped),
        ({'C': b, 'Cv': c}, (b + s * c) @ free),
    ]:
        model = second_order_model(*map(convert, (M, K, b)), **{key: convert(X) for key, X in others.items()})
        np.testing.assert_allclose(model.transfer_function.eval_tf(s), [[expected]])
    rom = LRSPAReductor(second_order_model(*map(convert, (M, K, b, c))), damping_ratio=0.02).reduce(2)
    np.testing.assert_allclose(rom.transfer_function.eval_tf(0), c @ np.linalg.solve(K, b))


@pytest.mark.parametrize(
    ('changes', 'message'),
    [
        ({'M': np.eye(2)}, 'of one size'),
        ({'K': K * np.nan}, 'K contains NaN'),
        ({'B': np.ones((1, 3))}, r'B has shape \(1, 3\)'),
        ({'B': np.ones((3, 0))}, '0 inputs'),
        ({'C': np.ones((3, 1))}, 'C has shape'),
        ({'Cv': np.ones(2)}, 'Cv has shape'),
        ({'D': K}, 'D has shape'),
        ({'damping': 0.02}, 'damping_ratio'),
    ],
)
def test_faulty_second_order_models(changes, message):
    with pytest.raises(InputError, match=message):
        second_order_model(**{'M': M, 'K': K, 'B': np.ones(3)} | changes)


def test_a_tuple_of_a_structure_points_to_second_order_model():
    b, B = np.ones(3), np.ones((3, 1))
    for mistake in [(M, K, B), (M, K, B, B.T), (M, K, b, b), (M, K, b, np.ones((2, 3))), (M, DAMPING, K, b, b)]:
        with pytest.raises(InputError, match=r'second_order_model\(M, K, B, C\)'):
            LRSPAReductor(mistake)
    for first_order in [(-K, M, b, b), (-K, M, M, M), (-K, M, M, M, M), (-K, M, b)]:
        assert LRSPAReductor(first_order).hsv().size
