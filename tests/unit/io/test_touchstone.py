"""The finer points of Touchstone: reference impedances, versions and mixed modes."""

import pickle

import numpy as np
import pytest
import skrf
from support.data import TEST_FILES

from pymor_spa import InputError, SPAWarning, load_samples, save_samples

FILES = TEST_FILES / 'instruments'


def load(folder, content, name='sweep.txt', **options):
    (folder / name).write_text(content, 'utf-8')
    return load_samples(folder / name, **options)


def version_2(keywords, data, ports=2, options='S RI R 50'):
    return f'[Version] 2.1\n# Hz {options}\n[Number of Ports] {ports}\n{keywords}\n[Network Data]\n{data}\n[End]\n'


def network_of(path):
    network = skrf.Network()
    network.read_touchstone(str(path))
    return network


@pytest.mark.parametrize('detour', ['.s1p', '.ts', '.csv', '.mat', '.npz'])
def test_reference_impedance_survives(tmp_path, detour):
    s, Hs = samples = pickle.loads(pickle.dumps(load_samples(FILES / 'ref75.s1p')))
    save_samples(samples._replace(s=s, Hs=Hs), tmp_path / f'first{detour}')
    save_samples(load_samples(tmp_path / f'first{detour}'), tmp_path / 'second.s1p')
    np.testing.assert_allclose(network_of(tmp_path / 'second.s1p').z, 75)


def test_reference_impedance_of_each_port(tmp_path):
    samples = load(tmp_path, version_2('[Reference]\n50\n75', '1 1 0 2 0 3 0 4 0'), 'any.name')
    save_samples(samples, tmp_path / 'copy.s2p')
    assert samples.reference_impedance == (50, 75) == tuple(network_of(tmp_path / 'copy.s2p').z0[0])
    np.testing.assert_array_equal(network_of(tmp_path / 'copy.s2p').s, [[[1, 3], [2, 4]]])
    save_samples(tuple(samples), tmp_path / 'copy.s2p', reference_impedance=60)
    assert load_samples(tmp_path / 'copy.s2p').reference_impedance == (60, 60)
    for ohms in (-1, [1, 2, 3], 50j):
        with pytest.raises(InputError, match='positive number of ohms'):
            save_samples(samples, tmp_path / 'copy.s2p', reference_impedance=ohms)


@pytest.mark.parametrize('shape', ['Lower', 'Upper'])
@pytest.mark.parametrize('order', ['21_12', '12_21'])
def test_triangular_two_port(tmp_path, shape, order):
    content = version_2(f'[Two-Port Data Order] {order}\n[Matrix Format] {shape}', '1 1 0 2.25 0 3 0')
    np.testing.assert_array_equal(load(tmp_path, content, 'a.ts').Hs, [[[1, 2.25], [2.25, 3]]])


def test_mixed_mode_ports_keep_the_order_of_the_file(tmp_path):
    content = version_2('[Two-Port Data Order] 12_21\n[Mixed-Mode Order] C1,2 D1,2', '1 1 0 2 0 3 0 4 0')
    save_samples(load(tmp_path, content, 'a.ts'), tmp_path / 'b.s2p')
    np.testing.assert_array_equal(load_samples(tmp_path / 'b.s2p').Hs, [[[1, 2], [3, 4]]])
    assert '[Mixed-Mode Order] C1,2 D1,2' in (tmp_path / 'b.s2p').read_text()


@pytest.mark.parametrize(
    ('parameter', 'expected'),
    [('H', [[10, 3], [2, 0.4]]), ('G', [[0.1, 3], [2, 40]]), ('Z', [[10, 30], [20, 40]])],
)
def test_only_version_1_is_normalized(tmp_path, parameter, expected):
    """H11 and G22 are impedances, H22 and G11 admittances, and the others ratios."""
    samples = load(tmp_path, f'# Hz {parameter} RI R 10\n1 1 0 2 0 3 0 4 0', 'a.s2p')
    np.testing.assert_allclose(samples.Hs[0], expected)
    save_samples(samples, tmp_path / 'b.s2p')
    assert (tmp_path / 'b.s2p').read_text().startswith(f'# Hz {parameter} RI R 10')
    np.testing.assert_allclose(load_samples(tmp_path / 'b.s2p').Hs[0], expected)
    plain = load(tmp_path, version_2('', '1 1 0 2 0 3 0 4 0', options=f'{parameter} RI R 10'), 'c.ts')
    np.testing.assert_allclose(plain.Hs[0], [[1, 3], [2, 4]])


@pytest.mark.parametrize(
    ('content', 'message'),
    [('# Hz H RI\n1 2 3', 'two ports'), (version_2('[Matrix Format] Band', '1 2 3', 1), 'Full, Lower or Upper')],
)
def test_impossible_touchstone_headers(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content, 'a.s1p')


def test_port_impedances_in_comments(tmp_path):
    assert load(tmp_path, '# Hz S RI\n1 0 0\n! Port Impedance 50 0', 'a.s1p').reference_impedance == (50,)
    with pytest.warns(SPAWarning, match='renormalized'):
        load(tmp_path, '# Hz S RI\n1 0 0\n! Port Impedance 377 0', 'a.s1p')
