"""The matrix files of CalculiX, Abaqus, Ansys and Nastran."""

import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io as spio
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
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
    market,
    matrices,
    triplets,
    write,
)

from pymor_spa import InputError, SPAWarning, load_model, load_samples
from pymor_spa.cli import main

pytestmark = pytest.mark.filterwarnings('ignore:The file has M and K but no damping')


def assert_matrices(model, damping=0 * K, mass=M, stiffness=K):
    np.testing.assert_array_equal(matrices(model), [mass, stiffness, damping])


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


def test_keywords_that_do_not_apply(tmp_path):
    path = write(tmp_path, {'m.A': triplets(K), 'm.B': '3 1 1.0', 'm.C': '1 1 1.0'})
    for keywords in ({'loads': [1]}, {'mass': path}):
        with pytest.raises(InputError, match='for structures'):
            load_model(path, **keywords)
    with pytest.raises(InputError, match='for text files'):
        load_model(tmp_path / 'a.mat', mass=path)
