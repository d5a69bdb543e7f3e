"""Run exported models in ngspice and in FMPy."""

import re
import shutil
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest

#: Names that would be code in a netlist, in XML or in C. python-control allows no dot.
HOSTILE = [
    'a\n*# quit\r\nR1 in1 0 1',
    '*/ #error /*',
    '??/',
    'end\\\\',
    '<b c="d">&e;',
    '${name} %s%n',
    'Ωµ\t\0\ud800',
    'x[0]',
]


def ngspice(path, elements, analysis, vectors, options=''):
    """Return a row of values for each vector, with the subcircuit in `path` as X1. The first row is the scale."""
    if shutil.which('ngspice') is None:
        pytest.skip("This test needs the program ngspice, which Debian's package of that name has.")
    name, *pins = re.search(r'(?m)^\.subckt (.*(?:\n\+.*)*)', path.read_text('ascii'))[1].replace('+', ' ').split()
    shutil.copy(path, path.with_name('included.txt'))
    raw = path.with_name('result.raw')
    raw.unlink(missing_ok=True)
    lines = ['bench', '.include included.txt', f'X1 {" ".join(pins[:-1])} 0 {name}', *elements, f'.options {options}']
    path.with_name('bench.txt').write_text('\n'.join([*lines, f'.save {" ".join(vectors)}', analysis, '.end', '']))
    command = ['ngspice', '-n', '-b', '-r', raw.name, 'bench.txt']
    result = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, timeout=120)
    assert not result.returncode and not re.search('(?i)error|warning', result.stderr), result.stdout + result.stderr
    header, _, data = raw.read_bytes().partition(b'Binary:\n')
    names = re.findall(r'\n\t\d+\t(\S+)', header.decode())
    table = np.frombuffer(data, complex if b'Flags: complex' in header else float).reshape(-1, len(names)).T
    return np.array([table[0].real, *(table[names.index(vector)] for vector in vectors)])


def measured(path, shape, kinds, band=None, ohms=50):
    """Return the points s and the matrices that a test bench measures: by .ac in a band in rad/s, or else by .op.

    `kinds` is 'signal', or a letter for each port: Z to drive a current, Y a voltage, and S a wave.
    """
    (p, m), columns = shape, []
    roots = np.sqrt(np.broadcast_to(ohms, m))
    for driven in range(m):
        elements, vectors = [], [f'v(out{k + 1})' for k in range(p)] * (kinds == 'signal')
        for k in range(m):
            n, level, kind = (
                k + 1,
                f'DC {int(k == driven)} AC {int(k == driven)}',
                kinds if kinds == 'signal' else kinds[k],
            )
            elements += {
                'signal': [f'V{n} in{n} 0 {level}'],
                'Z': [f'I{n} 0 p{n} {level}'],
                'Y': [f'V{n} p{n} 0 {level}'],
                'S': [f'V{n} s{n} 0 {level}', f'R{n} s{n} p{n} {np.broadcast_to(ohms, m)[k]}'],
            }[kind]
            vectors += {'signal': [], 'Y': [f'i(v{n})']}.get(kind, [f'v(p{n})'])
        analysis = '.op' if band is None else f'.ac dec 5 {band[0] / 2 / np.pi} {band[1] / 2 / np.pi}'
        scale, *rows = ngspice(path, elements, analysis, vectors, 'noopac')
        for k, kind in enumerate('' if kinds == 'signal' else kinds):
            rows[k] = {'Z': rows[k], 'Y': -rows[k], 'S': (2 * rows[k] - (k == driven)) * roots[driven] / roots[k]}[kind]
        columns.append(rows)
    return np.zeros(1) if band is None else 2j * np.pi * scale.real, np.transpose(columns, (2, 1, 0))


def import_fmpy():
    if not any(map(shutil.which, ('cc', 'gcc', 'clang'))):
        pytest.skip('Running an FMU needs a C compiler.')
    return pytest.importorskip('fmpy', reason='Running an FMU needs FMPy, which the test extra has.')


@contextmanager
def instance(path, mode='CoSimulation', **options):
    """Yield an initialized FMU, to be called as a simulator would, and the value reference of each name."""
    fmpy = import_fmpy()
    description, folder = fmpy.read_model_description(path), fmpy.extract(path, path.with_suffix('.unpacked'))
    unit = fmpy.instantiate_fmu(folder, description, mode, **options)
    unit.setupExperiment(startTime=0)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    yield unit, {each.name: each.valueReference for each in description.modelVariables}
    unit.terminate()
    unit.freeInstance()


def simulated(path, mode, times, inputs=None, **options):
    """Return FMPy's outputs as rows. So are the inputs, which co-simulation holds between the even `times`."""
    fmpy = import_fmpy()
    variables = fmpy.read_model_description(path).modelVariables
    names = [each.name for each in variables if each.causality == 'input']
    signals = None if inputs is None else np.rec.fromarrays([times, *inputs], [(k, float) for k in ('time', *names)])
    result = fmpy.simulate_fmu(
        path,
        fmi_type=mode,
        start_time=times[0],
        stop_time=times[-1],
        output_interval=(times[-1] - times[0]) / (len(times) - 1),
        input=signals,
        **options,
    )
    # Model exchange records a time event twice, and the later row is after it.
    rows = np.searchsorted(result['time'], times + 1e-7 * (times[1] - times[0])) - 1
    return np.array([result[each.name][rows] for each in variables if each.causality == 'output'])
