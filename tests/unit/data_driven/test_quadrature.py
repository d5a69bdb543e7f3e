"""QuadSPAReductor and QuadBTReductor."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymor.models.iosys import LinearDelayModel, LTIModel
from pymor.models.transfer_function import TransferFunction
from pymor.operators.numpy import NumpyMatrixOperator
from support.models import random_matrices, random_model
from support.outputs import logged
from support.responses import abcd, assert_same_response, axis, is_stable, peak, response
from support.textbook import balanced, textbook_spa

from pymor_spa import (
    InputError,
    QuadBTReductor,
    QuadSPAReductor,
    SPAWarning,
    clenshaw_curtis_rule,
    gauss_legendre_rule,
    sample,
    sample_adaptively,
    to_control,
    trapezoid_rule,
)
from pymor_spa.data_driven.quadrature.data_matrices import DataMatrices
from pymor_spa.models.samples import response_of

seeds, ports = st.integers(0, 10**6), st.integers(1, 3)
OMEGA = np.geomspace(1e-3, 1e3, 200)
BOTH = pytest.mark.parametrize(('reductor', 's0'), [(QuadSPAReductor, 0), (QuadBTReductor, np.inf)])


@given(seeds, ports, ports, st.integers(0, 3), st.booleans())
def test_data_matrices_are_products_of_the_factors(seed, m, p, shared, reciprocal):
    (A, B, C, D), rng = random_matrices(seed, 6, m, p), np.random.default_rng(seed)
    omega = rng.permutation(np.geomspace(0.1, 10, 9))
    rules = trapezoid_rule(omega[: 4 + shared]), trapezoid_rule(omega[4:])
    inverses = np.linalg.inv(1j * omega[:, None, None] * np.eye(6) - A)
    samples = response_of(omega, C @ inverses @ B + D, -C @ inverses @ inverses @ B)
    if reciprocal:
        samples, rules, inverse = samples.reciprocal(), tuple(rule.reciprocal() for rule in rules), np.linalg.inv(A)
        A, B, C, D = inverse, inverse @ B, -C @ inverse, D - C @ inverse @ B

    def factor(rule, A, C):
        rows = np.vstack(
            [np.sqrt(w / np.pi) * C @ np.linalg.inv(1j * x * np.eye(6) - A) for x, w in np.transpose(rule)]
        )
        return np.vstack([rows.real, rows.imag])

    Lt, U, data = factor(rules[0], A, C), factor(rules[1], A.T, B.T).T, DataMatrices(samples, rules, D)
    identity = np.eye(U.shape[1])
    hankel = data.hankel(identity)
    for ours, expected in (
        (hankel, Lt @ U),
        (data.shifted(identity, hankel), Lt @ A @ U),
        (data.LtB, Lt @ B),
        (data.CU, C @ U),
    ):
        np.testing.assert_allclose(ours, expected, atol=1e-11 * abs(expected).max())


@BOTH
@pytest.mark.parametrize(('m', 'p'), [(1, 1), (2, 3)])
def test_converges_to_the_matrix_method(reductor, s0, m, p):
    fom = random_model(1, 10, m, p)
    points, errors = axis(fom), []
    expected = response(textbook_spa(fom, 4, s0), points)
    for decades, count in ((2, 60), (4, 600), (6, 3000)):
        rom = reductor(np.logspace(-decades, decades, count), fom).reduce(4)
        errors.append(peak(response(rom, points) - expected) / peak(expected))
    assert errors[0] > 10 * errors[1] > 100 * errors[2] and errors[2] < 1e-5


@BOTH
@pytest.mark.parametrize(
    'rules',
    [
        (clenshaw_curtis_rule(1, 70), clenshaw_curtis_rule(1.2, 81)),
        (clenshaw_curtis_rule(1, 70),) * 2,
        (gauss_legendre_rule(1e-8, 1e8, 1500), clenshaw_curtis_rule(1, 70)),
    ],
    ids=['different', 'coinciding', 'Gauss-Legendre'],
)
def test_other_rules(reductor, s0, rules):
    fom = random_model(2, 8, 2, 1)
    quad = reductor(None, fom, rules=rules)
    np.testing.assert_allclose(quad.hsv()[:6], balanced(fom)[1][:6], rtol=1e-6)
    assert_same_response(quad.reduce(3), textbook_spa(fom, 3, s0), 1e-6)


@BOTH
def test_given_derivatives(reductor, s0):
    fom, rule = random_model(3, 8, 1, 2), clenshaw_curtis_rule(1, 70)
    s, Hs = sample(fom, -rule.nodes)
    dHs = np.array([fom.transfer_function.eval_dtf(point) for point in s])
    known = {'feedthrough': abcd(fom)[3]} if s0 else {'dc_gain': response(fom, [0])[0]}
    assert_same_response(
        reductor(s, Hs, dHs=dHs, rules=(rule, rule), **known).reduce(3), textbook_spa(fom, 3, s0), 1e-6
    )
    assert_same_response(reductor(s[::18], Hs[::18], dHs=dHs[::18], **known).reduce(8), fom, 1e-6)
    with pytest.raises(InputError, match='derivatives'):
        reductor(s, Hs, rules=(rule, rule), **known)


def test_every_form_of_input_gives_one_model():
    fom, calls = random_model(4, 8, 2, 3), []
    s, Hs = sample(fom, np.append(0, OMEGA))
    order = np.random.default_rng(0).permutation(2 * len(s))

    def function(point):
        calls.append(point)
        return response(fom, [point])[0]

    expected = QuadSPAReductor(s, Hs).reduce(4)
    for arguments in (
        (s.imag, Hs),
        (np.append(s, s.conj())[order], np.vstack([Hs, Hs.conj()])[order]),
        (sample(fom, s),),
        (control.frd(np.moveaxis(Hs, 0, -1), s.imag),),
        (OMEGA, fom),
        (OMEGA, fom.transfer_function),
        (OMEGA, to_control(fom)),
        (np.append(-OMEGA, OMEGA), function),
    ):
        assert_same_response(QuadSPAReductor(*arguments).reduce(4), expected)
    assert len(calls) == len(set(calls)) == len(s)
    assert_same_response(expected, fom, 1e-12, [0])


def test_delay_and_parameters():
    A, Ad, B, C = (NumpyMatrixOperator(np.array([[x]])) for x in (-2.0, -0.5, 1.0, 5.0))
    fom = LinearDelayModel(A, (Ad,), (0.3,), B, C)
    function = TransferFunction(
        1, 1, lambda s, mu: np.array([[5 / (s + 2 + 0.5 * np.exp(-mu['tau'][0] * s))]]), parameters={'tau': 1}
    )
    rom = QuadSPAReductor(OMEGA, function, mu=0.3).reduce(3)
    assert_same_response(QuadSPAReductor(OMEGA, fom).reduce(3), rom)
    assert response(rom, [0]).item() == pytest.approx(2, rel=1e-13)
    assert peak(response(rom, 1j * OMEGA) - sample(fom, OMEGA).Hs) < 0.02


@BOTH
def test_unknown_limit_is_estimated_and_logged(reductor, s0):
    fom = random_model(5, 8)
    with logged('pymor.spa.Quad') as messages:
        rom = reductor(*sample(fom, np.geomspace(0.01, 100, 200))).reduce(4)
    assert 'Estimated' in messages[0]
    assert_same_response(rom, fom, 1e-9, [min(s0, 1e15)])


def test_feedthrough_of_a_descriptor_model_is_not_its_d():
    fom = LTIModel.from_matrices(-np.eye(2), np.ones((2, 1)), np.array([[1.0, 3.0]]), E=np.diag([1.0, 0.0]))
    assert abcd(QuadBTReductor(OMEGA, fom).reduce(1))[3].item() == pytest.approx(3)


def test_doubtful_estimate_warns():
    with pytest.warns(SPAWarning, match='dc_gain'):
        QuadSPAReductor(*sample(random_model(5), np.linspace(1, 1.1, 20))).reduce(1)


@pytest.mark.slow
@pytest.mark.parametrize('gramians', ['quadrature', 'interpolant'])
@pytest.mark.parametrize('reductor', [QuadSPAReductor, QuadBTReductor])
@pytest.mark.parametrize(('rate', 'gain'), [(1e10, 1), (1, 1e-10), (1e-10, 1e10)])
def test_rescaling(reductor, gramians, rate, gain):
    s, Hs = sample(random_model(6), OMEGA)
    plain, scaled = reductor(s, Hs, gramians=gramians), reductor(rate * s, gain * Hs, gramians=gramians)
    np.testing.assert_allclose(scaled.hsv()[:8], gain * plain.hsv()[:8], rtol=1e-8)
    expected = response(plain.reduce(tol=0.3), s)
    assert peak(response(scaled.reduce(tol=0.3 * gain), rate * s) / gain - expected) < 1e-8 * peak(expected)


def test_tol_works_on_the_tail_sum():
    reductor = QuadSPAReductor(OMEGA, random_model(7))
    r, values = reductor.reduce(tol=0.1).order, reductor.hsv()
    assert 2 * values[r:].sum() <= 0.1 < 2 * values[r - 1 :].sum()
    with pytest.raises(InputError, match='cannot be met'):
        reductor.reduce(tol=1e-30)


@BOTH
def test_unstable_result_is_repaired(reductor, s0):
    fom = random_model(8, 6)
    s, Hs = sample(fom, np.append(0, OMEGA))
    quad = reductor(
        s, Hs + (0.03 / (s**2 - 0.2 * s + 4))[:, None, None], **({'feedthrough': abcd(fom)[3]} if s0 else {})
    )
    with pytest.warns(SPAWarning, match='unstable, with 2'):
        raw = quad.reduce(8, stable=False)
    with pytest.warns(SPAWarning, match='Moved 2 unstable poles.* was .* now'):
        repaired = quad.reduce(8)
    assert not is_stable(raw) and is_stable(repaired) and repaired.order == 8
    assert_same_response(repaired, raw, 1e-12, [min(s0, 1e15)])
    assert_same_response(repaired, raw, 0.05, s)


@pytest.mark.parametrize(
    ('s', 'Hs', 'message'),
    [
        (OMEGA, np.ones((2, 2, 200)), r'\(200,\).*\(2, 2, 200\).*axis'),
        (OMEGA, np.ones(199), r'\(200,\).*\(199,\)'),
        ([1, 2, 3, 4], [1, np.nan, 1, 1], 'NaN or inf at index 1'),
        ([1, 2, np.inf, 4], [1, 1, 1, 1], 'NaN or inf'),
        ([1j, 2j, 0.1 + 3j, 4j], [1, 1, 1, 1], 'off the imaginary axis'),
        ([1, 2, 3, 4, 4], [1, 1, 1, 1, 2], 'duplicate'),
        ([1, 2, 3, 4, -4], [1, 1, 1, 1j, 1j], 'conjugate'),
        ([0, 1, 2, 3], [1, 1, 1, 1], 'Too few samples'),
        (OMEGA, None, 'Hs is missing'),
        (OMEGA, ['a'] * 200, 'numbers'),
        (OMEGA, random_model(0, discrete=True), 'discrete'),
        (np.arange(1.0, 1e6), lambda s: 1 / 0, 'limit'),
    ],
)
def test_bad_samples_are_named(s, Hs, message):
    with pytest.raises(InputError, match=message):
        QuadSPAReductor(s, Hs)


@pytest.mark.parametrize('gramians', ['quadrature', 'interpolant'])
def test_order_beyond_the_data(gramians):
    with pytest.raises(InputError, match='Too few samples for r = 7'):
        QuadSPAReductor(OMEGA[90:96], random_model(0, 12, 1, 1), gramians=gramians).reduce(7)
    for count in (40, 2000):
        with pytest.raises(InputError, match='largest usable r is 4'):
            QuadSPAReductor(np.geomspace(0.01, 100, count), random_model(0, 4), gramians=gramians).reduce(5)
    with pytest.raises(InputError, match='rank is 0'):
        QuadSPAReductor(OMEGA, np.ones(200), gramians=gramians).reduce(1)


@given(seeds, ports, ports, st.booleans(), st.booleans())
def test_interpolant_recovers_the_matrix_method_from_few_samples(seed, m, p, spa, known):
    fom, omega = random_model(seed, 7, m, p), np.geomspace(0.1, 3, 16)
    reductor = QuadSPAReductor if spa else QuadBTReductor
    rom = reductor(*((omega, fom) if known else sample(fom, omega)), gramians='interpolant').reduce(3)
    assert_same_response(rom, textbook_spa(fom, 3, 0 if spa else np.inf), 1e-5)


def test_unconfirmed_resonance_of_the_interpolant_warns():
    def sharp(s):
        return 1 / (s**2 + 1e-4 * s + 2) + 1 / (s**2 + s + 1)

    with pytest.warns(SPAWarning, match='resonance at ω = 1.414'):
        QuadSPAReductor([0.5, 1, 2, 3], sharp, gramians='interpolant').hsv()
    assert QuadSPAReductor(np.arange(1, 9), sharp, gramians='interpolant').hsv()[0] == pytest.approx(3536, rel=1e-3)


@BOTH
@pytest.mark.parametrize('multiplicity', [2, 3, 6, 10])
def test_interpolant_with_multiple_poles(reductor, s0, multiplicity):
    A = np.eye(multiplicity, k=-1) - np.eye(multiplicity)
    fom = LTIModel.from_matrices(A, np.eye(multiplicity, 1), np.eye(1, multiplicity, multiplicity - 1), np.eye(1) / 2)
    samples = sample_adaptively(fom, (0.1, 10))
    assert len(samples.s) == 30
    assert_same_response(reductor(*samples, gramians='interpolant').reduce(2), textbook_spa(fom, 2, s0), 1e-7)
