"""Tables as instruments and simulators write them, and workbooks."""

import sys

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.data import TEST_FILES

from pymor_spa import InputError, MissingExtraError, SPAWarning, load_samples, save_samples

FILES = TEST_FILES / 'instruments'
F = np.array([10.0, 100, 1000, 10_000])
H = 1 / (1 + 1j * F / 100)
SPICE = 1 / (1 + 0.002j * np.pi * F)
PARTS = {'f': F, 're': H.real, 'im': H.imag, 'neg': -H.imag, 'mag': abs(H), 'db': 20 * np.log10(abs(H))}
PARTS |= {'deg': np.angle(H, deg=True), 'lag': -np.angle(H, deg=True), 'other': F**0.5, 'k': np.arange(4)}


def table(header, row):
    return header + '\n' + ''.join(row.format(**{k: v[i] for k, v in PARTS.items()}) + '\n' for i in range(4))


def load(folder, content, name='sweep.txt', **options):
    (folder / name).write_text(content, 'utf-8')
    return load_samples(folder / name, **options)


def assert_response(samples, values=H):
    np.testing.assert_allclose(samples.s, 2j * np.pi * F)
    np.testing.assert_allclose(samples.Hs.ravel(), values, rtol=1e-5)


@pytest.mark.parametrize(
    ('name', 'options', 'values'),
    [
        *(
            (name, {}, H)
            for name in (
                *('minus_im.txt', 'minus_zim.csv', 'biologic.mpt', 'speaker.zma', 'eis_primes.txt', 'rew_space.txt'),
                *('comsol_complex.txt', 'bode100_v3.csv'),
            )
        ),
        ('ltspice_polar.txt', {'unit': 'Hz'}, H),
        ('moku_one_dbm.csv', {}, 10**2.5 * H),
        ('gain_dbv.csv', {}, 10**2.5 * H),
        ('digilent.csv', {'trace': 'channel 2'}, H),
        ('moku.csv', {'trace': 'Math'}, H),
        ('moku.csv', {'trace': 'Channel B'}, 10**0.2 * H),
        ('ngspice_print.txt', {'unit': 'Hz'}, SPICE),
        ('ngspice_wrdata_db_ph.txt', {'unit': 'Hz', 'columns': 'db_phase', 'phase_unit': 'rad'}, SPICE),
    ],
)
def test_files(name, options, values):
    assert_response(load_samples(FILES / name, **options), values)


@pytest.mark.parametrize(
    ('header', 'row'),
    [
        ('f/Hz;Z′ (Ω);−Z″ (Ω)', '{f};{re};{neg}'),
        ("Hz,Z'(a),Z''(b)", '{f},{re},{im}'),
        ("Hz,Z',-Z''", '{f},{re},{neg}'),
        ('Hz,"Z\'","Z"""', '{f},{re},{im}'),
        ('Freq (Hz),Z (Ω),-Phase (°)', '{f},{mag},{lag}'),
        ('Hz,Zmod,Neg. phase (deg)', '{f},{mag},{lag}'),
        ('Hz,CH1 - Gain,CH1 - Phase (deg)', '{f},{mag},{deg}'),
        ('Hz,Re (-),Im (-)', '{f},{re},{im}'),
        ('Hz,Re(Z),Im(Z),-Im(Z)', '{f},{re},{im},{neg}'),
        *((f'Hz,Magnitude ({unit}),deg', '{f},{db},{deg}') for unit in ('dBΩ', 'dBµV', 'dBFS', 'dBohm', 'dB SPL')),
        ('Hz\tV(out)', '{f:e}\t{re:e},{im:e}'),
        ('Hz,H', '{f},({re}{im:+}j)'),
        ('Hz,H', '{f},{re} - {neg}i'),
        ('Hz,V(neg)', '{f},{re}{im}i'),
        ('Hz;H', '{f};{mag}∠{deg}°'),
        ('Start,Stop,Points\n10,10000,4\nDate,2024,5,12\nHz,re,im', '{f},{re},{im}'),
        ('Start freq (Hz),Amplitude,Phase (deg)\n10,1,0\n\nHz,re,im', '{f},{re},{im}'),
        ('Frequency Hz Gain dB Phase deg', '{f} {db} {deg}'),
        ('Frequency in Hz   Real part of H   Imaginary part of H', '{f} {re} {im}'),
        ('#,Frequency (Hz),Amplitude (Vpp),Magnitude,Phase (°)', '{k},{f},0.2,{mag},{deg}'),
        ('Hz\tTrace 1 Real part 1\tTrace 1 Imag part 1', '{f}\t{re}\t{im}'),
        ('Hz   Trace 1 Real part 1   Trace 1 Imag part 1', '{f} {re} {im}'),
        ('freq,re,im\nHz,,', '{f},{re},{im}'),
        ('Hz,re,im,re', '{f},{re},{im},{re:.20e}'),
        ('Hz,dB,mag,deg,Coherence', '{f},{db},{mag},{deg},n/a'),
    ],
)
def test_general_rules(tmp_path, header, row):
    assert_response(load(tmp_path, table(header, row), 'sweep.xyz'))


def test_an_unnamed_frequency_does_not_hide_the_other_headings(tmp_path):
    assert_response(load(tmp_path, table('x,Re,-Im', '{f},{re},{neg}'), unit='Hz', columns='re_im'))


def test_surplus_columns_without_a_header(tmp_path):
    assert_response(load(tmp_path, table('', '{f} {re} {im} 0 1'), unit='Hz', columns='re_im'))
    with pytest.raises(InputError, match='4 columns and no header'):  # the real part may be the constant
        load(tmp_path, table('', '{f} 0 {im} {other}'), unit='Hz', columns='re_im')


def test_pages_of_a_printout_and_a_second_sweep(tmp_path):
    lines = table('Hz re im', '{f} {re} {im}').splitlines(keepends=True)
    assert_response(load(tmp_path, ''.join([*lines[:2], '\f\n', lines[0], '-----\n', *lines[2:]])))
    with pytest.raises(InputError, match='line 6: another sweep'):
        load(tmp_path, ''.join(2 * lines))


TRACES = table('Hz,CH10 dB,CH10 deg,CH1 dB,Phase (deg)', '{f},{other},nan,{db},{deg}')


def test_trace(tmp_path):
    assert_response(load(tmp_path, TRACES, trace='ch1'))
    own_axes = table('Hz,A re,A im,Hz,B re,B im', '{other},1,{k},{f},{re},{im}')
    assert_response(load(tmp_path, own_axes, trace='B'))


@pytest.mark.parametrize(
    ('content', 'options', 'message'),
    [
        (TRACES, {}, "several traces: 'CH10', 'CH1'.*trace="),
        (TRACES, {'trace': 'CH3'}, "no heading contains 'CH3'.*'CH10', 'CH1'"),
        (TRACES, {'trace': 2}, 'part of a heading'),
        (TRACES, {'sheet': 'one'}, 'no effect'),
        ((FILES / 'digilent.csv').read_text(), {}, "'Channel 1', 'Channel 2'"),
        (table('Hz V(a) V(b)', '{f} {re}{im}i {re}+1i'), {}, r"'V\(a\)', 'V\(b\)'"),
        (table('Hz,H11 re,H11 im,Hz,H21 re,H21 im', '{other},1,{k},{f},{re},{im}'), {}, 'different frequencies'),
        (table('Hz,-H', '{f},{mag}∠{deg}'), {}, 'minus sign'),
        (table('Hz,H', '{f},{re}{im}i') + '20000,1-xi', {}, "line 6: '1-xi'"),
        (table('Hz re im', '{f} {re} {im}') + '****** 1 2', {}, 'line 6'),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content, **options)


def test_a_redundant_phase_exposes_a_hidden_minus_sign(tmp_path):
    with pytest.warns(SPAWarning, match='disagrees'):
        load(tmp_path, table("Hz,Z',Z'',Phase (deg)", '{f},{re},{neg},{deg}'))


def test_workbook(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / 'sweep.xlsx'
    book.active.append(['Notes', 1])
    sheet = book.create_sheet('Run 1')
    for row in [['Title'], [], [None, 'Frequency\n(Hz)', 'Re', 'Im'], *zip([None] * 4, F, H.real, H.imag, strict=True)]:
        sheet.append(row)
    book.save(path)
    assert_response(load_samples(path))
    book.copy_worksheet(sheet)['C5'] = '=1+1'
    book.save(path)
    assert_response(load_samples(path, sheet='Run 1'))
    for name, message in {None: 'several sheets', 'x': "no sheet 'x'", 'Run 1 Copy': 'line 5'}.items():
        with pytest.raises(InputError, match=message):
            load_samples(path, sheet=name)
    monkeypatch.setitem(sys.modules, 'openpyxl', None)
    with pytest.raises(MissingExtraError, match='pip install openpyxl'):
        load_samples(path)


CELL = 1 + 10 * H


@pytest.mark.parametrize(
    'name',
    [
        *('count_after_header.txt', 'ltspice_step.txt', 'marker_after_header.z', 'numbers_in_preamble.z', 'r_x.csv'),
        *('second_table.txt', 'tagged_block.par', 'z_and_y.mpt', 'zimg.txt'),
    ],
)
def test_the_table_is_found_among_other_lines(name):
    s, Hs = load_samples(FILES / name, **{'unit': 'Hz'} if 'ltspice' in name else {})
    count = 3 if name == 'z_and_y.mpt' else 4
    np.testing.assert_allclose([s, Hs.ravel()], [2j * np.pi * F[:count], CELL[:count]], rtol=2e-4)


NOISE = [
    '',
    'End Comments',
    '4',
    '<Data>',
    'Run 3 of 7',
    '0,3,0,1,300000,0.005,7',
    'Step Information: R=2K  (Step: 1/1)',
]
FOOTERS = [
    '',
    '</Data>',
    'Elapsed time 12 s',
    'CURVE,TABLE\nPt,T,Vf\n0,0.5,0.1\n1,0.6,0.2',
    'T,V\n0.5,0.1',
    'ABORTED,TOGGLE',
]


@given(*[st.lists(st.sampled_from(NOISE), max_size=3)] * 2, st.sampled_from(FOOTERS), st.sampled_from(',;\t'))
def test_whatever_stands_around_the_table(tmp_path_factory, before, between, after, mark):
    content = table('\n'.join([*before, 'Hz,re,im', *between]), '{f},{re},{im}') + after
    assert_response(load(tmp_path_factory.mktemp('table'), content.replace(',', mark)))


@pytest.mark.parametrize(
    ('content', 'message'),
    [
        ('Hz,re,im\n10,1\n20,1,2\n30,1,2', 'line 2: there are 2 cells'),
        ('Hz,re,im\n10,1,2\n20,1,2\n3', 'line 4.*truncated'),
        ('Hz,re,im\n10,1,2\nnan,nan,nan\n30,1,2', "line 3: 'nan'"),
        ('Hz,re,im\n10,1,2\nover,load,error\n30,1,2\n40,1,2', "line 3: 'over load error' interrupts"),
        ('Hz,re,im\nStep 1\n10,1,2\n20,1,2\nStep 2\n10,3,4\n20,3,4', "line 5: 'Step 2' interrupts.*another sweep"),
        ('Hz,re,im\n10,1,2\n20,1,2\n3.0e', 'line 4.*truncated'),
        ('Hz,re,im\n10 1 2\n20,1,2\n30,1,2', 'line 2: there are 1 cells'),
        ('Hz,re,im\n10,1,2\n20,1,2\n30;1;2', 'line 4: there are 1 cells'),
        ('Hz,re,im\n10,1,5,2,5\n20,1,5,2,5\n30,1,2', 'line 2: there are 5 cells'),
        ('Hz,re,im\n0,0,0\n0,0,0', 'only zeros'),
        ('Hz,R (V),X (V)\n1,2,3\n2,2,3', 'does not say'),
        ('    -1\n    58\nNONE\n1 2 3\n4 5 6\n    -1\n', r'Universal File \(UFF\)'),
        ('CITIFILE A.01.00\nNAME DATA\n1 2 3', 'CITIfile'),
        ('MODULAR' + 20 * '\0' + 'x 1 2 3', 'binary file'),
    ],
)
def test_no_row_is_lost_in_silence(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content)


def test_a_second_response_is_mentioned(tmp_path):
    with pytest.warns(SPAWarning, match='table at line 6 is not read'):
        assert_response(
            load(tmp_path, table('Hz,re,im', '{f},{re},{im}') + table('No,t,Hz,dB,deg', '{k},0,{f},{db},{deg}'))
        )


def test_segments_with_one_header_are_joined(tmp_path):
    lines = table('Hz,re,im', '{f},{re},{im}').splitlines()
    assert_response(load(tmp_path, '\n'.join(['<One>', *lines[:3], '</One>', '<Two>', 'Type=2', lines[0], *lines[3:]])))


def test_rows_of_zeros_are_no_dc_gain(tmp_path):
    with pytest.warns(SPAWarning, match='Left out 2 rows.*line 2'):
        assert_response(load_samples(FILES / 'zero_rows.txt'), CELL)
    assert load(tmp_path, table('Hz,dB,deg\n0,0,0', '{f},{db},{deg}')).Hs[0] == 1
    save_samples(([0, 1j], [0, 1j]), tmp_path / 'own.csv')
    assert len(load_samples(tmp_path / 'own.csv').s) == 2


@pytest.mark.parametrize('other', [1 / H, 1e-3 / (1j * F * H), (1j * F * H).conj(), 0 * H, H.round(4)])
def test_columns_that_restate_the_response_are_no_trace(tmp_path, other):
    rows = [f'{f},{z.real},{z.imag},{y.real:.4g},{y.imag:.4g}' for f, z, y in zip(F, H, other, strict=True)]
    assert_response(load(tmp_path, '\n'.join(['Hz,Re(Z)/Ohm,Im(Z)/Ohm,Re(Y)/S,Im(Y)/S', *rows])))


@pytest.mark.parametrize('other', [2 * H, H**2, 1.005 * H])
def test_another_channel_is_a_trace(tmp_path, other):
    rows = [f'{f},{z.real},{z.imag},{y.real},{y.imag},1' for f, z, y in zip(F, H, other, strict=True)]
    with pytest.raises(InputError, match="several traces: 'Z', 'Y'. Choose"):
        load(tmp_path, '\n'.join(['Hz,Re(Z)/Ohm,Im(Z)/Ohm,Re(Y)/Ohm-1,Im(Y)/Ohm-1,|I|/A', *rows]))


@pytest.mark.parametrize(
    ('header', 'row'),
    [
        ('Hz,Phase [deg],CH1 dB,CH1 Phase [deg]', '{f},0,{db},{deg}'),
        ('Hz,Phase [deg],re,im', '{f},0,{re},{im}'),
        ('Hz,Re(Z),Im(Z),Phase(Y)/deg', '{f},{re},{im},{lag}'),
        ('Hz,Conductance,Susceptance', '{f},{re},{im}'),
    ],
)
def test_idle_and_named_columns(tmp_path, header, row):
    assert_response(load(tmp_path, table(header, row)))
