"""Sample files."""

from pathlib import Path
from typing import Any

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.io import touchstone
from pymor_spa.io.containers.variables import NETWORK_NAME, SUFFIXES, read_variables, variable_names, write_variables
from pymor_spa.io.fem.matrix_sets import is_matrix_set
from pymor_spa.io.file_samples import FileSamples, file_samples
from pymor_spa.io.files import PathLike, check_bytes, decode, existing, output_path, reading, writing
from pymor_spa.io.formats import head_text, refuse_no_table, refuse_unread
from pymor_spa.io.tables.headings import FREQUENCY_UNITS, PHASE_UNITS, frequency_unit, parse_heading, settled_unit
from pymor_spa.io.tables.reader import LAYOUTS, read_table, write_table
from pymor_spa.io.tables.workbooks import OLD_EXCEL_MARK, ZIP_MARK, sheet_text
from pymor_spa.models.convert.mistakes import check_path_last
from pymor_spa.models.network import USUAL_REFERENCE, Network, checked_network
from pymor_spa.models.samples import checked_samples, frequencies, unpack

_MOST_TEXT_BYTES = 500_000_000
_VALUES = ('Hs', 'H', 'G', 'response', 'ResponseData')
_POINTS = (
    's',
    'omega',
    *(f'{name}{unit}' for unit in ('_rad_s', '_hz', '_khz', '_mhz', '_ghz', '') for name in ('frequency', 'freq', 'f')),
    'w',
)


def load_samples(
    path: PathLike,
    *,
    unit: str | None = None,
    phase_unit: str | None = None,
    columns: str | None = None,
    trace: str | None = None,
    sheet: str | None = None,
) -> FileSamples:
    """Read a frequency response from a Touchstone, .mat or .npz file, a text table or an Excel workbook.

    Returns `(s, Hs)` with s = iω in rad/s. A unit that neither the file nor an argument states is never guessed.
    The result also has the attribute `reference_impedance`: for a Touchstone file the ohms of each port, else `None`.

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
    trace
        For a table with several traces: a text, such as `'CH2'`, that only the headings of the wanted one contain.
    sheet
        The name of the sheet, if several sheets of a workbook hold tables.

    Raises
    ------
    InputError
        If the file is damaged or ambiguous. The message names the file and, in text, the line.
    """
    unit = None if unit is None else frequency_unit(unit)
    for name, value, choices in (('phase_unit', phase_unit, PHASE_UNITS), ('columns', columns, LAYOUTS)):
        if value is not None and value not in choices:
            raise InputError(f'{name} must be one of {", ".join(choices)}, not {value!r}.')
    if trace is not None and not (isinstance(trace, str) and trace.strip()):
        raise InputError(f"trace must be a part of a heading, such as 'CH2', not {trace!r}.")
    path = existing(path)
    suffix = path.suffix.lower()
    with reading(path):
        if suffix in SUFFIXES:
            _refuse(f'a {suffix} file', trace=trace, sheet=sheet)
            return _from_variables(path, unit)
        check_bytes('it', path.stat().st_size, _MOST_TEXT_BYTES)
        data = path.read_bytes()
        refuse_unread(path.name, head_text(data))
        if data.startswith((ZIP_MARK, OLD_EXCEL_MARK)):
            text = sheet_text(data, sheet, _MOST_TEXT_BYTES)
        else:
            refuse_no_table(data)
            _refuse('a text file', sheet=sheet)
            text = decode(data)
        if touchstone.is_touchstone(text, suffix):
            _refuse('a Touchstone file', trace=trace)
            return touchstone.read_touchstone(text, suffix, unit)
        return read_table(text, suffix, unit=unit, phase_unit=phase_unit, layout=columns, trace=trace)


def save_samples(samples: Any, path: PathLike, *, reference_impedance: Any = None) -> None:
    """Write `(s, Hs)` or a `FrequencyResponseData` to a .csv, .txt, .mat, .npz or Touchstone (.sNp, .ts) file.

    Samples from a Touchstone file keep their kind of parameter and their reference impedance. Others are written to
    Touchstone as S parameters for 50 Ω. `reference_impedance`, in ohms for all ports or for each, states another one;
    the values are not converted.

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
    check_path_last('save_samples', 'samples', samples, path)
    network = samples.network if isinstance(samples, FileSamples) else None
    samples, suffix = checked_samples(*unpack(samples, None)), Path(path).suffix.lower()
    is_touchstone = touchstone.SUFFIX.fullmatch(suffix) is not None
    path = output_path(path, [suffix] if is_touchstone else ['.csv', '.txt', *SUFFIXES])
    if is_touchstone or reference_impedance is not None:
        known = network or Network('S', (USUAL_REFERENCE,))
        ohms = reference_impedance
        if ohms is None:
            ohms = known.reference if len(set(known.reference)) > 1 else known.reference[0]
        network = checked_network(known.parameter, ohms, samples.Hs.shape[1], known.modes)
    if suffix in SUFFIXES:
        write_variables(path, ({} if network is None else {NETWORK_NAME: network.note()}) | samples._asdict())
        return
    with writing(path) as stream:
        if is_touchstone and network is not None:
            touchstone.write_touchstone(stream, samples, suffix, network)
        else:
            write_table(stream, samples, network)


def holds_samples(path: Path, *, expects_model: bool = False) -> bool:
    """Tell a sample file from a model file."""
    if path.suffix.lower() not in SUFFIXES:
        with reading(path):
            return not is_matrix_set(path, is_expected=expects_model)
    if not path.is_file():
        return False
    with reading(path):
        names = variable_names(path)
    return not names & {'a', 'k'} and bool(names & {name.lower() for name in _VALUES})


def _refuse(kind: str, **options: str | None) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f'{name} has no effect on {kind}. Leave it out.')


def _from_variables(path: Path, unit: str | None) -> FileSamples:
    everything = read_variables(path, (*_VALUES, *_POINTS, NETWORK_NAME))
    variables = everything.holding(*_VALUES)
    name = None if variables is None else variables.name(*_POINTS)
    if variables is None or name is None:
        raise InputError(
            f'it holds {everything.listing()}, but samples need s (or omega, or freq_hz) and Hs (or H). From a MATLAB '
            "frd object: [H, omega] = frdata(chgFreqUnit(sys, 'rad/s')); save('samples.mat', 'omega', 'H')"
        )
    points = variables.get(name)
    stated = 'rad/s' if np.iscomplexobj(points) and np.imag(points).any() else parse_heading(name).unit
    unit = settled_unit(stated, unit, 'unit')
    omega = frequencies(points, name) * FREQUENCY_UNITS[unit]
    values = np.asarray(variables.get(*_VALUES))
    # MATLAB puts the frequency last. It also drops trailing dimensions of length 1.
    is_ours = variables.name(*_VALUES) == 'Hs'
    if values.ndim > 1 and values.shape[-1] == len(omega) and not (is_ours and len(values) == len(omega)):
        values = np.moveaxis(values, -1, 0)
    samples = checked_samples(omega, values[:, :, None] if values.ndim == 2 else values)
    return file_samples(samples, unit, variables.network())
