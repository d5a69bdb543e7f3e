"""The exports of CalculiX, against its own frequencies and deflections."""

import numpy as np
import pytest
from support import calculix
from support.fem_files import frequencies

from pymor_spa import InputError, LRSPAReductor, load_model, to_control
from pymor_spa.cli import main

pytestmark = pytest.mark.filterwarnings('ignore:The file has M and K but no damping')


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
