"""load_samples and save_samples."""

import pickle

import numpy as np
import pytest
import scipy.io as spio
from hypothesis import given
from hypothesis import strategies as st

from pymor_spa import InputError, SPAWarning, load_samples, save_samples

S, H = 2j * np.pi * np.array([500, 1500]), np.array([10j, -0.1])
CLEAN = 'freq_hz,re,im\n500,0,10\n1500,-0.1,0\n'


def load(folder, content, name='sweep.csv', **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_samples(folder / name, **options)


def assert_expected(samples, values=H):
    np.testing.assert_allclose(samples.s, S, rtol=1e-12)
    np.testing.assert_allclose(samples.Hs, np.reshape(values, (2, 1, 1)) if values.ndim == 1 else values, atol=1e-12)


@pytest.mark.parametrize(
    'content',
    [
        CLEAN,
        CLEAN.upper(),
        *(CLEAN.encode(encoding) for encoding in ('utf-8-sig', 'utf-16', 'utf-16-be', 'utf-32')),
        CLEAN.replace('\n', '\r'),
        CLEAN.replace(',', '\t'),
        CLEAN.replace('\n', ',,\r\n,,,\r\n'),
        'Frequency (kHz);Gain [dB];Phase [deg]\n1,5;-20;180\n0,5;20;90\n',
        'Prüfstand 3, 12.05.2024\n# 1 2 3\n\nFréquence [MHz];|H|;Phase (°)\n5e-4;10;90\n1,5E-3;0,1;-180\n'.encode(
            'cp1252'
        ),
        '# Frequency (Hz)  Real  Imag\n  500  0  1.0D+01\n 1500  −0.1  0\n',
        'f,mag,phase\nHz,dB,deg\n500,20,90\n1500,-20,180\n',
        ',Time,Im(S21),Re(S21),FreqHz\n0,noon,10,0,500\n1,later,0,-0.1,1500\n',
        '"Freq (Hz)","Re","Im"\n"500","0","10"\n"1,500.0","-0.1","0"\n',
        'sep=;\nHz;re;im\n500;0;10\n1.500;-0,1;0\n',
        '!CSV A.01.01\nBEGIN CH1_DATA\nFreq(Hz),S11(DB),S11(DEG)\n500,20,90\n1500,-20,180\nEND\n',
        f'omega (rad/s) abs angle_rad\n{S[0].imag} 10 {np.pi / 2}\n{S[1].imag} 0.1 {np.pi}',
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    assert_expected(load(tmp_path, content))


@pytest.mark.parametrize(
    'frequency', ['w (rad/s)', 'freq_rads', 'Angular frequency [radians per second]', 'ω', 'f_radps']
)
@pytest.mark.parametrize('phase', ['Phase (radians)', 'arg [rad] S21', 'S21_rad'])
def test_radians_in_frequency_and_phase(tmp_path, frequency, phase):
    rows = f'{S[0].imag},10,{np.pi / 2}\n{S[1].imag},0.1,{np.pi}'
    assert_expected(load(tmp_path, f'{frequency},Gain (rad/s per V),{phase}\n{rows}'))


def test_units_and_layout_from_arguments(tmp_path):
    rows = '0.5 20 90\n1.5 -20 180\n'
    assert_expected(load(tmp_path, rows, unit='khz', phase_unit='deg', columns='db_phase'))
    assert_expected(load(tmp_path, 'freq gain phase\n' + rows, unit='kHz', phase_unit='deg', columns='db_phase'))
    with pytest.warns(SPAWarning, match='no header'):
        assert_expected(load(tmp_path, CLEAN.partition('\n')[2], unit='Hz'))


def test_channels_in_any_order(tmp_path):
    samples = load(tmp_path, 'Hz,ReH21,ImH21,H11_im,H11_re\n500,1,2,3,4\n1500,5,6,7,8\n')
    assert_expected(samples, np.array([[[4 + 3j], [1 + 2j]], [[8 + 7j], [5 + 6j]]]))


@pytest.mark.parametrize(
    ('content', 'options', 'message'),
    [
        (CLEAN.replace('_hz', ''), {}, "Hz or rad/s.*unit='Hz'"),
        ('1,2,3\n2,3,4\n', {}, 'Hz or rad/s'),
        (CLEAN, {'unit': 'rad/s'}, 'the file says Hz'),
        ('Hz,mag,phase\n1,2,3\n', {}, 'deg or rad.*phase_unit'),
        ('Hz,gain,deg\n1,2,3\n2,-2,3\n', {}, 'line 3: the magnitude is negative'),
        (CLEAN.replace('0,10', 'n/a,10'), {}, r"sweep\.csv, line 2: 'n/a' in column 2"),
        (CLEAN.replace('500,0,10', 'oops,oops,oops'), {}, "line 2: 'oops'"),
        (CLEAN.replace('-0.1', 'nan'), {}, "line 3: 'nan'"),
        (CLEAN.replace('-0.1', ''), {}, "line 3: ''"),
        (CLEAN.replace('1500', '#N/A'), {}, "line 3: '#N/A'"),
        (CLEAN[:-4], {}, 'line 3.*truncated'),
        (CLEAN.replace('-0.1', '-0,1'), {}, 'line 3: there are 4 cells'),
        ('Hz\tre\tim\n1,500\t1\t2\n', {}, 'line 2.*decimals or thousands'),
        ('Hz,H11_re,H11_im,H22_re,H22_im\n1,2,3,4,5\n', {}, 'H12 is missing'),
        ('Hz,re,im,re,im\n1,2,3,4,5\n', {}, 'Name the channels'),
        ('Hz,re,mag\n1,2,3\n', {}, 'counterpart'),
        ('', {}, 'no row'),
        (b'PK\3\4', {}, 'workbook'),
    ],
)
def test_bad_tables_are_named(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content, **options)


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 3, 11]), st.integers(1, 3), st.sampled_from(['csv', 'mat', 'npz']))
def test_round_trip_is_exact(tmp_path_factory, seed, p, m, suffix):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp('samples') / f'sweep.{suffix}'
    s, Hs = 1j * np.sort(rng.uniform(0, 1e9, 3)), rng.standard_normal((3, p, 2 * m)).view(complex)
    save_samples((s, Hs), path)
    np.testing.assert_array_equal(load_samples(path).s, s)
    np.testing.assert_array_equal(load_samples(path).Hs, Hs)


@pytest.mark.parametrize('ports', [1, 2, 5])
def test_touchstone_round_trip(tmp_path, ports):
    Hs = np.random.default_rng(0).standard_normal((2, ports, 2 * ports)).view(complex)
    save_samples((S, Hs), tmp_path / f'sweep.s{ports}p')
    assert_expected(load_samples(tmp_path / f'sweep.s{ports}p'), Hs)


def test_matlab_layout(tmp_path):
    Hs = np.arange(6.0).reshape(2, 3, 1) + 1j
    spio.savemat(tmp_path / 'named.mat', {'data': {'Freq_kHz': [0.5, 1.5], 'H': np.moveaxis(Hs, 0, -1)}})
    spio.savemat(tmp_path / 'bare.mat', {'f': [500, 1500], 'H': H})
    assert_expected(load_samples(tmp_path / 'named.mat'), Hs)
    assert_expected(load_samples(tmp_path / 'bare.mat', unit='Hz'))
    with pytest.raises(InputError, match='Hz or rad/s'):
        load_samples(tmp_path / 'bare.mat')


TWO_PORT = np.array([[[1, 3], [2, 4]], [[5, 7], [6, 8]]])
RECORDS = '0.5 1 0 2 0 3 0 4 0\n', '1.5 5 0 6 0 7 0 8 0\n'
VERSION_2 = (
    '[Version] 2.0\n# kHz Z RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n[Number of Frequencies] 2\n'
    '[Reference]\n50 75\n[Network Data]\n{}[End]\n'
)


@pytest.mark.parametrize(
    ('name', 'content', 'values'),
    [
        ('a.s2p', '! 25 °C\n# kHz S RI R 50\n' + ''.join(RECORDS) + '0.5 1 0.5 20 0.3\n', TWO_PORT),
        ('a.S2P', '# RI R 50 KHZ\n' + ''.join(RECORDS[::-1]), TWO_PORT),
        ('a.s2p', '# kHz Y RI R 50\n' + ''.join(RECORDS), TWO_PORT / 50),
        ('a.s1p', '# Hz S DB\n500 20 90\n1500 -20 180 ! end\n', H),
        ('a.ts', VERSION_2.format(''.join(RECORDS)), TWO_PORT.swapaxes(1, 2)),
    ],
)
def test_touchstone(tmp_path, name, content, values):
    assert_expected(load(tmp_path, content.encode('utf-16'), name), values)


@pytest.mark.parametrize(
    ('name', 'content', 'message'),
    [
        ('a.s2p', '# kHz S RI\n' + RECORDS[0] + RECORDS[1][:9], 'line 3.*truncated'),
        ('a.s2p', '# kHz S RI\n' + RECORDS[0].replace('3', 'x'), "line 2: 'x'"),
        ('a.s1p', '# kHz S RI\n' + RECORDS[0], 'line 2: a frequency needs 3'),
        ('a.ts', VERSION_2.format(RECORDS[0]), '1 of 2 frequencies'),
        ('a.s99999p', '# kHz S RI\n1 2 3\n', 'limit'),
        ('a.s2p', pickle.dumps({'not': 'loaded'}), 'option line is missing'),
    ],
)
def test_bad_touchstone_files_are_named(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content, name)
