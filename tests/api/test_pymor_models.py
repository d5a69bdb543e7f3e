"""What a user of pyMOR does with a result: `with_`, `solve` and its inputs, and models of other classes."""

import control
import numpy as np
import pytest
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.analyticalproblems.functions import ExpressionFunction
from pymor.core.pickle import dumps, loads
from pymor.models.basic import InstationaryModel

from pymor_spa import InputError, LRSPAReductor, ParametricReductor, SPAWarning, compare, fit, sample, to_control
from pymor_spa.examples import heat_model, package_model

TIMING = {'T': 0.5, 'time_stepper': ImplicitEulerTimeStepper(10)}


@pytest.fixture(scope='module')
def named():
    plant = control.tf([24], [1, 10, 35, 50, 24], inputs='force', outputs='position', name='arm')
    return LRSPAReductor(plant).reduce(2)


def test_names_survive_with_(named):
    for changed in (named.with_(**TIMING), named.with_(A=2 * named.A), loads(dumps(named)).with_(**TIMING)):
        system = to_control(changed)
        assert (system.input_labels, system.output_labels, system.name) == (['force'], ['position'], 'arm')


def test_what_with_has_changed_is_forgotten(named):
    assert to_control(named.with_(C=2 * named.C)).output_labels == ['y[0]']
    assert to_control(named.with_(sampling_time=0.1)).dt == 0.1
    assert to_control(named.with_(name='leg')).name != 'arm'
    assert to_control(named).name == 'arm'


def test_range_survives_with_unless_the_dynamics_change():
    fom = package_model(8)
    rom, far = ParametricReductor(fom, fom.parameters.space(100, 200)).reduce(4), {'top': 1, 'bottom': 150}
    with pytest.warns(SPAWarning, match='outside the range'):
        LRSPAReductor(rom.with_(**TIMING), far)
    assert LRSPAReductor(rom.with_(A=2 * rom.A), far).reduce(2).order == 2


@pytest.mark.parametrize('call', [LRSPAReductor, to_control, fit, lambda m: compare(m, m), lambda m: sample(m, [1.0])])
def test_instationary_model_is_pointed_to_to_lti(call):
    plate = heat_model(5)
    model = InstationaryModel(
        initial_data=plate.solution_space.zeros(),
        operator=-plate.A,
        rhs=plate.B.as_range_array()[0],
        output_functional=plate.C,
        **TIMING,
    )
    with pytest.raises((TypeError, InputError), match=r'\.to_lti\(\)'):
        call(model)


@pytest.mark.parametrize(
    'u', ['[1, -2]', np.array([1.0, -2.0]), '[sin(9 * t[0]), 1]', ExpressionFunction('[t[0], 2 * t[0]]', variable='t')]
)
def test_reconstruct_takes_the_inputs_of_solve(u):
    """The reconstructed states give the reduced model's outputs, feedthrough included."""
    fom = heat_model(8).with_(**TIMING)
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(2)
    states, outputs = rom.solve(input=u), rom.output(input=u)
    for full in (reductor.reconstruct(states, u), reductor.reconstruct(states, input=u)):
        np.testing.assert_allclose(fom.C.apply(full).to_numpy(), outputs, atol=1e-12)
    last = reductor.reconstruct(states[-1], input=u, times=0.5)
    np.testing.assert_allclose(fom.C.apply(last).to_numpy()[:, 0], outputs[:, -1], atol=1e-12)


@pytest.mark.parametrize(
    ('arguments', 'message'),
    [
        ({'x': np.ones(3)}, r'shape \(2,\) or \(2, count\), not \(3,\)'),
        ({'u': ['a', 'b']}, 'must hold numbers, not str'),
        ({'u': '[t[0], 1]'}, 'times='),
        ({'u': '[1, 2, 3]'}, 'must give 2 values'),
        ({'u': '[1, 2'}, 'must give 2 values'),
        ({'u': [1, 2], 'input': [1, 2]}, 'one of them'),
    ],
)
def test_reconstruct_says_what_is_wrong(arguments, message):
    reductor = LRSPAReductor(heat_model(5))
    reductor.reduce(2)
    with pytest.raises(InputError, match=message):
        reductor.reconstruct(**{'x': np.ones(2)} | arguments)
