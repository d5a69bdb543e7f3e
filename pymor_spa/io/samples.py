"""Read and write samples of a frequency response, in any of the known formats."""

from pathlib import Path
from typing import Any

from pymor_spa.errors import InputError
from pymor_spa.io import touchstone
from pymor_spa.io.containers.samples import has_sample_variables, read_sample_variables, write_sample_variables
from pymor_spa.io.containers.variables import SUFFIXES as CONTAINER_SUFFIXES
from pymor_spa.io.fem.matrix_sets import is_matrix_set
from pymor_spa.io.file_samples import FileSamples
from pymor_spa.io.files import PathLike, check_bytes, decode, existing, output_path, reading, writing
from pymor_spa.io.formats import head_text, refuse_other_fem_file, refuse_other_measurement_file
from pymor_spa.io.tables.headings import COMPLEX_FORMS, PHASE_UNITS, frequency_unit
from pymor_spa.io.tables.reader import read_table
from pymor_spa.io.tables.workbooks import looks_like_workbook, sheet_text
from pymor_spa.io.tables.writer import write_table
from pymor_spa.models.convert.mistakes import check_path_last
from pymor_spa.models.network import DEFAULT_REFERENCE_IMPEDANCE, Network, checked_network
from pymor_spa.models.samples import checked_samples, unpack_samples

#: A larger text file or workbook is taken to be the wrong file.
_MAX_TEXT_BYTES = 500_000_000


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
    _check_table_options(phase_unit, columns, trace)
    path = existing(path)
    suffix = path.suffix.lower()
    with reading(path):
        if suffix in CONTAINER_SUFFIXES:
            _refuse_options(f'a {suffix} file', trace=trace, sheet=sheet)
            return read_sample_variables(path, unit)
        text = _read_text(path, sheet)
        if touchstone.is_touchstone(text, suffix):
            _refuse_options('a Touchstone file', trace=trace)
            return touchstone.read_touchstone(text, suffix, unit)
        return read_table(text, suffix, unit=unit, phase_unit=phase_unit, form=columns, trace=trace)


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
    samples = checked_samples(*unpack_samples(samples, None))
    suffix = Path(path).suffix.lower()
    is_touchstone = touchstone.SUFFIX.fullmatch(suffix) is not None
    path = output_path(path, [suffix] if is_touchstone else ['.csv', '.txt', *CONTAINER_SUFFIXES])
    if is_touchstone or reference_impedance is not None:
        network = _network_to_save(network, reference_impedance, samples.Hs.shape[1])

    if suffix in CONTAINER_SUFFIXES:
        write_sample_variables(path, samples, network)
        return
    with writing(path) as stream:
        if is_touchstone and network is not None:
            touchstone.write_touchstone(stream, samples, suffix, network)
        else:
            write_table(stream, samples, network)


def holds_samples(path: Path, *, expects_model: bool = False) -> bool:
    """Tell a sample file from a model file."""
    if path.suffix.lower() not in CONTAINER_SUFFIXES:
        with reading(path):
            return not is_matrix_set(path, is_expected=expects_model)
    if not path.is_file():
        return False
    with reading(path):
        return has_sample_variables(path)


def _read_text(path: Path, sheet: str | None) -> str:
    """Return the content of a text file, or a sheet of a workbook as text. Refuse the formats that are not read."""
    check_bytes('it', path.stat().st_size, _MAX_TEXT_BYTES)
    data = path.read_bytes()
    refuse_other_fem_file(path.name, head_text(data))
    if looks_like_workbook(data):
        return sheet_text(data, sheet, _MAX_TEXT_BYTES)
    refuse_other_measurement_file(data)
    _refuse_options('a text file', sheet=sheet)
    return decode(data)


def _network_to_save(known: Network | None, ohms: Any, ports: int) -> Network:
    """Return the network of the samples, or else S parameters, with the reference impedance `ohms` if it is given."""
    known = known or Network('S', (DEFAULT_REFERENCE_IMPEDANCE,))
    if ohms is None:
        ports_differ = len(set(known.reference)) > 1
        ohms = known.reference if ports_differ else known.reference[0]
    return checked_network(known.parameter, ohms, ports, known.modes)


def _check_table_options(phase_unit: str | None, columns: str | None, trace: str | None) -> None:
    for name, value, choices in (('phase_unit', phase_unit, PHASE_UNITS), ('columns', columns, COMPLEX_FORMS)):
        if value is not None and value not in choices:
            raise InputError(f'{name} must be one of {", ".join(choices)}, not {value!r}.')
    is_text = isinstance(trace, str) and bool(trace.strip())
    if trace is not None and not is_text:
        raise InputError(f"trace must be a part of a heading, such as 'CH2', not {trace!r}.")


def _refuse_options(kind: str, **options: str | None) -> None:
    """Raise if the user has given one of these options, which do not apply to this `kind` of file."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f'{name} has no effect on {kind}. Leave it out.')
