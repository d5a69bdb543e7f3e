"""From the command line's flags to the library's keywords. Each is passed only when it was given."""

from argparse import Namespace
from typing import Any

from pymor_spa.cli.arguments import MODEL_METHODS, SAMPLE_METHODS
from pymor_spa.cli.passivity import passivity_kind
from pymor_spa.errors import InputError
from pymor_spa.io.tables.headings import FREQUENCY_UNITS, frequency_unit

#: These flags add damping to a structure.
DAMPING_FLAGS = ('damping_ratio', 'rayleigh')
#: These flags describe the files of a structure, and become these keywords of `load_model`.
STRUCTURE_KEYWORDS = {
    'load': 'loads',
    'sensor': 'sensors',
    'mass': 'mass',
    'stiffness': 'stiffness',
    'damping': 'damping',
}
#: These flags describe a file of samples, and are keywords of `load_samples`.
SAMPLE_FILE_FLAGS = ('unit', 'phase_unit', 'columns', 'trace', 'sheet')

#: Each flag has an effect only on these methods.
_METHODS_OF_FLAG = {
    **dict.fromkeys(('sampling_time', 'stability_margin', 'band', 'relative'), MODEL_METHODS),
    **dict.fromkeys((*DAMPING_FLAGS, *STRUCTURE_KEYWORDS, 'rigid_modes'), MODEL_METHODS),
    'modes': ('spa',),
    **dict.fromkeys(SAMPLE_FILE_FLAGS, SAMPLE_METHODS),
    'gramians': ('quadspa', 'quadbt'),
    'dc_gain': ('fit', 'quadspa'),
    'passive': ('fit',),
}


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return the values of those of these flags that the user has given."""
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def chosen_method(arguments: Namespace, is_samples: bool, default_for_samples: str) -> str:
    """Return the method, or raise if it does not go with the file or with a flag."""
    if is_samples:
        kind = 'samples'
        methods: tuple[str, ...] = SAMPLE_METHODS
        method = arguments.method or default_for_samples
    else:
        kind = 'a model'
        methods = MODEL_METHODS
        method = arguments.method or 'spa'
    if method not in methods:
        raise InputError(f'--method {method} does not apply to {kind}. Choose from {", ".join(methods)}.')
    for name in given(arguments, *_METHODS_OF_FLAG):
        is_unit_of_band = name == 'unit' and arguments.band is not None
        if method not in _METHODS_OF_FLAG[name] and not is_unit_of_band:
            raise InputError(
                f'--{name.replace("_", "-")} has no effect on {kind} with --method {method}. Leave it out.'
            )
    comparison_options(arguments)  # reports a faulty band before a large file is read
    return method


def model_options(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords for `LRSPAReductor`."""
    options = given(arguments, 'stability_margin', 'rigid_modes', *DAMPING_FLAGS) | comparison_options(arguments)
    if 'rayleigh' in options:
        options['rayleigh'] = tuple(options['rayleigh'])
    if options.pop('relative', False):
        options['balancing'] = 'relative'
    return options


def fit_options(arguments: Namespace, samples: Any) -> dict[str, Any]:
    """Return the keywords for `fit`. A bare --passive takes its kind from the file."""
    options = given(arguments, 'dc_gain', 'passive')
    if options.get('passive') is True:
        options['passive'] = passivity_kind(samples)
        if options['passive'] is None:
            raise InputError(
                'The file does not say what kind of parameters it holds. Pass --passive scattering for S parameters, '
                'or --passive immittance for impedances and admittances.'
            )
    return options


def comparison_options(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords for the comparison that say which error counts: the relative one, or that in a band."""
    options = given(arguments, 'relative')
    default_unit = band_unit(arguments)
    if default_unit is not None:
        low, high = (number * FREQUENCY_UNITS[frequency_unit(unit or default_unit)] for number, unit in arguments.band)
        if low >= high:
            raise InputError('The low end of --band must be below its high end. Swap or correct them.')
        options['band'] = low, high
    return options


def band_unit(arguments: Namespace) -> str | None:
    """Return the unit for an end of --band that has none of its own. It is never guessed."""
    if arguments.band is None:
        return None
    (_, low_unit), (_, high_unit) = arguments.band
    unit = arguments.unit or high_unit or low_unit
    if unit is None:
        raise InputError('--band needs a unit. Write it as in --band 5Hz 80Hz or --band 30rad/s 500rad/s.')
    return frequency_unit(unit)
