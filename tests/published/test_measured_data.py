"""Reading and fitting public measurements."""

import numpy as np
import pytest
import skrf
from support.data import data_file
from support.responses import abcd, is_stable, modal_response, poles
from support.samples import quietly, rms_error, swept_violation

from pymor_spa import fit, load_samples
from pymor_spa.models.state_space import StateSpace
from pymor_spa.response.passivity import is_passive


@pytest.mark.parametrize(
    'name', ['Agilent_E5071B.s4p', '190ghz_tx_measured.S2P', 'cst_example_4ports.s4p', 'LFCN-2352+_Plus25degC.s2p']
)
def test_measured_files(name):
    path, network = data_file(f'measured/{name}'), skrf.Network()
    network.read_touchstone(str(path))
    np.testing.assert_allclose(load_samples(path).s, 2j * np.pi * network.f)
    np.testing.assert_allclose(load_samples(path).Hs, network.s)


@pytest.mark.parametrize(
    ('name', 'states', 'error'), [('190ghz_tx_measured.S2P', 42, 1.29e-2), ('cst_example_4ports.s4p', 60, 5.36e-2)]
)
def test_beats_vector_fitting(name, states, error):
    s, Hs = load_samples(data_file(f'measured/{name}'))
    rom = fit(s, Hs, states, weights='uniform')
    assert is_stable(rom) and rms_error(rom, s, Hs) <= error


def test_real_vibration_at_a_given_order():
    s, Hs = load_samples(data_file('vibration/measured_frf.csv'))
    rom = quietly(s, Hs, 14)
    assert abs(modal_response(rom, 1j * abs(poles(rom).imag))).max() < 2.3 * abs(Hs).max()


@pytest.mark.filterwarnings('ignore:The best model found')
@pytest.mark.parametrize('step', [1, 2])
def test_measured_vibration_has_no_invented_resonance(step):
    s, Hs = (part[::step] for part in load_samples(data_file('vibration/measured_frf.csv')))
    rom = fit(s, Hs)
    assert abs(modal_response(rom, 1j * abs(poles(rom).imag))).max() < 3 * abs(Hs).max()
    assert rms_error(rom, s, Hs) < 0.1


def test_measured_filter():
    s, Hs = load_samples(data_file('measured/Agilent_E5071B.s4p'))
    free, rom = fit(s, Hs, 88), fit(s, Hs, 88, passive='scattering')
    assert not is_passive(StateSpace(*abcd(free)), 'scattering') and swept_violation(free, 'scattering') > 0
    assert swept_violation(rom, 'scattering') < 0 and rms_error(rom, s, Hs) < 1.5 * rms_error(free, s, Hs)
