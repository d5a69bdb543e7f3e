"""compare and the plots give the original the damping that the reductor added."""

import numpy as np
import pytest
import scipy.linalg as spla
from support import cases
from support.responses import response
from support.structures import free_chain

from pymor_spa import (
    InputError,
    LRSPAReductor,
    SPAWarning,
    compare,
    load_model,
    plot_bode,
    plot_error,
    plot_step,
    save_model,
    second_order_model,
    to_control,
)
from pymor_spa.examples import cantilever_model


@pytest.mark.slow
@pytest.mark.parametrize('options', [{'damping_ratio': 0.02}, {'rayleigh': (20, 1e-6)}])
@pytest.mark.parametrize('is_free', [False, True])
def test_compare_gives_the_original_the_same_damping(method, options, is_free, tmp_path):
    chain = free_chain(10, 80)
    M, K = chain.M.matrix, chain.K.matrix + np.diag(np.eye(80)[-1]) * 1e9 * (not is_free)
    fom = second_order_model(M, cases.printed(K, 10), chain.B.matrix)
    rom = LRSPAReductor(fom, **options).reduce(12)
    squares, modes = spla.eigh(fom.K.matrix, M)
    squares[:is_free] = 0
    alpha, beta = options.get('rayleigh', (0, 0))
    damping = alpha + beta * squares + 2 * options.get('damping_ratio', 0) * np.sqrt(squares)
    points = 1j * np.geomspace(100, 1e5, 3000)
    exact = (modes[0] ** 2 / (squares + points[:, None] * damping + points[:, None] ** 2)).sum(axis=1)
    error = abs(exact - response(rom, points)[:, 0, 0]).max()
    save_model(rom, tmp_path / 'rom.npz')
    for model in (rom, load_model(tmp_path / 'rom.npz')):
        comparison = compare(fom, model)
        assert comparison.worst_error == pytest.approx(error, rel=0.02) and comparison.original_order == 160


@pytest.mark.slow
def test_plots_give_the_original_the_same_damping():
    fom = cantilever_model(1)
    rom = LRSPAReductor(fom, damping_ratio=0.05).reduce(12)
    gain, error = (line.get_ydata() for line in plot_error(fom, {'rom': rom}).lines)
    assert error.max() < 0.01 * gain.max() < 1e-6
    original, reduced = (line.get_ydata() for line in plot_step(fom, rom).lines)
    assert abs(original - reduced).max() < 0.01 * original.max()
    assert plot_bode(fom, [rom], band=(100, 1e4))[0, 0].lines[0].get_ydata().max() < -80
    with pytest.raises(InputError, match='different damping'):
        plot_error(fom, [rom, LRSPAReductor(fom, damping_ratio=0.01).reduce(4)])


def test_original_that_the_user_has_damped_is_not_damped_again():
    fom = second_order_model(M := np.eye(3), K := np.diag([1.0, 4, 9]), np.ones(3))
    rom = LRSPAReductor(fom, rayleigh=(0, 0.1)).reduce(6)
    assert compare(second_order_model(M, K, np.ones(3), damping=0.1 * K), rom).worst_error < 1e-12
    with pytest.warns(SPAWarning, match='original has no damping, but the reduced model has'):
        compare(fom, to_control(rom))
