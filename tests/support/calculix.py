"""A clamped steel bar, and what CalculiX exports and computes for it."""

import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

SIZE = (0.2, 0.02, 0.012)
MODES = 6


class Bar(NamedTuple):
    #: The .sti file, with the .mas and the .dof file beside it.
    path: Path
    #: A node at the free end, and one at the clamped end.
    tip: int
    clamped: int
    #: The lowest frequencies in Hz, with seven digits.
    frequencies: np.ndarray
    #: The displacement of the tip in x, y and z under a unit force there in z, with seven digits.
    deflection: np.ndarray


def run(folder, name, deck):
    """Run a deck, and return the text of its .dat file. Skip the test if CalculiX is absent."""
    if shutil.which('ccx') is None:
        pytest.skip("This test needs the program ccx, which Debian's package calculix-ccx has.")
    (folder / f'{name}.inp').write_text(deck)
    result = subprocess.run(['ccx', '-i', name], cwd=folder, capture_output=True, text=True, timeout=120, check=True)
    assert '*ERROR' not in result.stdout, result.stdout
    return (folder / f'{name}.dat').read_text()


def clamped_bar(folder, cells=(8, 2, 1), element='C3D8I'):
    """Export the matrices of the bar to `folder`, and let CalculiX solve it in a second job."""
    numbers = np.arange(1, np.prod(np.add(cells, 1)) + 1).reshape(np.add(cells, 1))
    tip = int(numbers[-1, -1, -1])
    lines = ['*NODE, NSET=NALL']
    for place, number in np.ndenumerate(numbers):
        lines.append(f'{number}, ' + ', '.join(f'{x:.10g}' for x in np.multiply(SIZE, place) / cells))
    lines.append(f'*ELEMENT, TYPE={element}, ELSET=EALL')
    for number, (i, j, k) in enumerate(np.ndindex(*cells), 1):
        corners = [numbers[i + a, j + b, k + c] for c in (0, 1) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
        lines.append(', '.join(map(str, [number, *corners])))
    lines += ['*NSET, NSET=FIX', *(f'{number},' for number in numbers[0].flat), '*NSET, NSET=TIP', f'{tip},']
    lines += ['*MATERIAL, NAME=STEEL', '*ELASTIC', '210e9, 0.3', '*DENSITY', '7850']
    lines += ['*SOLID SECTION, ELSET=EALL, MATERIAL=STEEL', '*BOUNDARY', 'FIX, 1, 3']

    def deck(*steps):
        return '\n'.join([*lines, *(f'*STEP\n{step}\n*END STEP' for step in steps), ''])

    run(folder, 'bar', deck('*FREQUENCY, SOLVER=MATRIXSTORAGE'))
    static = f'*STATIC\n*CLOAD\n{tip}, 3, 1.\n*NODE PRINT, NSET=TIP\nU'
    results = run(folder, 'solved', deck(static, f'*FREQUENCY\n{MODES}, 1e-8'))
    deflection = re.search(rf'displacements.*\s+{tip} (.*)', results)[1].split()
    modes = re.findall(r'(?m)^ +\d+ +\S+ +\S+ +(\S+) +\S+$', results[results.index('E I G E N V A L U E') :])[:MODES]
    return Bar(folder / 'bar.sti', tip, int(numbers[0, 0, 0]), np.array(modes, float), np.array(deflection, float))
