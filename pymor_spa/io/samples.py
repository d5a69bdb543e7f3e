"""Sample files."""

from pathlib import Path
from typing import Any

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.frequency.samples import Samples, checked_samples, frequencies, unpack
from pymor_spa.io import touchstone
from pymor_spa.io.files import PathLike, check_bytes, decode, existing, output_path, reading, writing
from pymor_spa.io.headings import FREQUENCY_UNITS, PHASE_UNITS, frequency_unit, parse_heading, settled_unit
from pymor_spa.io.tables import LAYOUTS, read_table, write_table
from pymor_spa.io.variables import SUFFIXES, read_variables, variable_names, write_variables

TABLE_SUFFIXES = ('.csv', '.tsv', '.txt', '.dat')

_MOST_TEXT_BYTES = 500_000_000
_VALUES = ('Hs', 'H', 'G', 'response', 'ResponseData')
_POINTS = (
    's',
    'omega',
    *(f'{name}{unit}' for unit in ('_rad_s', '_hz', '_khz', '_mhz', '_ghz', '') for name in ('frequency', 'freq', 'f')),
    'w',
)


def load_samples(
    path: PathLike, *, unit: str | None = None, phase_unit: str | None = None, columns: str | None = None
) -> Samples:
    """Read a frequency response from a Touchstone, .mat or .npz file, or from a text table.

    Returns `(s, Hs)` with s = iω in rad/s. A unit that neither the file nor an argument states is never guessed.

    Parameters
    ----------
    path
        The file. Any name that does not end in .sNp, .ts, .mat or .npz is read as a table.
    unit
        The unit of frequency, if the file does not say: `'rad/s'`, `'Hz'`, `'kHz'`, `'MHz'` or `'GHz'`.
    phase_unit
        `'deg'` or `'rad'`, if a table's header does not say.
    columns
        What follows the frequency in a table, if its header does not say: `'re_im'`, `'mag_phase'` or `'db_phase'`.

    Raises
    ------
    InputError
        If the file is damaged or ambiguous. The message names the file and, in text, the line.
    """
    unit = None if unit is None else frequency_unit(unit)
    for name, value, choices in (('phase_unit', phase_unit, PHASE_UNITS), ('columns', columns, LAYOUTS)):
        if value is not None and value not in choices:
            raise InputError(f'{name} must be one of {", ".join(choices)}, not {value!r}.')
    path = existing(path)
    with reading(path):
        if path.suffix.lower() in SUFFIXES:
            return _from_variables(path, unit)
        check_bytes('it', path.stat().st_size, _MOST_TEXT_BYTES)
        data = path.read_bytes()
        if data.startswith((b'PK\3\4', b'\xd0\xcf\x11\xe0')):
            raise InputError('this is a workbook or an archive, not text. Save the sheet as CSV.')
        if touchstone.SUFFIX.fullmatch(path.suffix):
            return checked_samples(*touchstone.read_touchstone(decode(data), path.suffix, unit))
        return read_table(decode(data), unit, phase_unit, columns)


def save_samples(samples: Any, path: PathLike) -> None:
    """Write `(s, Hs)` or a `FrequencyResponseData` to a .csv, .txt, .mat, .npz or Touchstone (.sNp) file.

    An existing file is replaced, but only once the new one is complete.

    Examples
    --------
    >>> import tempfile
    >>> from pymor_spa import load_samples, sample, save_samples
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_samples(sample(lambda s: 1 / (s + 1), [1, 2]), f'{folder}/lag.csv')
    ...     load_samples(f'{folder}/lag.csv').Hs.ravel()
    array([0.5-0.5j, 0.2-0.4j])
    """
    samples, suffix = checked_samples(*unpack(samples, None)), Path(path).suffix.lower()
    is_touchstone = touchstone.SUFFIX.fullmatch(suffix) is not None
    path = output_path(path, [suffix] if is_touchstone else ['.csv', '.txt', *SUFFIXES])
    if suffix in SUFFIXES:
        write_variables(path, samples._asdict())
        return
    with writing(path) as stream:
        if is_touchstone:
            touchstone.write_touchstone(stream, samples, suffix)
        else:
            write_table(stream, samples)


def holds_samples(path: Path) -> bool:
    """Tell a sample file from a model file."""
    if path.suffix.lower() not in SUFFIXES or not path.is_file():
        return path.suffix.lower() in TABLE_SUFFIXES or touchstone.SUFFIX.fullmatch(path.suffix) is not None
    with reading(path):
        names = variable_names(path)
    return not names & {'a', 'k'} and bool(names & {name.lower() for name in _VALUES})


def _from_variables(path: Path, unit: str | None) -> Samples:
    everything = read_variables(path, (*_VALUES, *_POINTS))
    variables = everything.holding(*_VALUES)
    name = None if variables is None else variables.name(*_POINTS)
    if variables is None or name is None:
        raise InputError(
            f'it holds {everything.listing()}, but samples need s (or omega, or freq_hz) and Hs (or H). From a MATLAB '
            "frd object: [H, omega] = frdata(chgFreqUnit(sys, 'rad/s')); save('samples.mat', 'omega', 'H')"
        )
    points = variables.get(name)
    stated = 'rad/s' if np.iscomplexobj(points) and np.imag(points).any() else parse_heading(name).unit
    omega = frequencies(points, name) * FREQUENCY_UNITS[settled_unit(stated, unit, 'unit')]
    values = np.asarray(variables.get(*_VALUES))
    # MATLAB puts the frequency last. It also drops trailing dimensions of length 1.
    is_ours = variables.name(*_VALUES) == 'Hs'
    if values.ndim > 1 and values.shape[-1] == len(omega) and not (is_ours and len(values) == len(omega)):
        values = np.moveaxis(values, -1, 0)
    return checked_samples(omega, values[:, :, None] if values.ndim == 2 else values)
