"""From the command line's flags to the library's keywords. Each is passed only when it was given."""

from argparse import Namespace
from typing import Any

from pymor_spa.cli.arguments import MODEL_METHODS, SAMPLE_METHODS
from pymor_spa.cli.passivity import kind_of
from pymor_spa.errors import InputError
from pymor_spa.io.tables.headings import FREQUENCY_UNITS, frequency_unit

DAMPING = ('damping_ratio', 'rayleigh')
#: The flags for the files of a structure, and the keywords of `load_model` for them.
STRUCTURE = {'load': 'loads', 'sensor': 'sensors', 'mass': 'mass', 'stiffness': 'stiffness', 'damping': 'damping'}
READING = ('unit', 'phase_unit', 'columns', 'trace', 'sheet')

#: The methods on which each flag has an effect.
_METHODS = {
    **dict.fromkeys(('sampling_time', 'stability_margin', 'band', 'relative', *DAMPING, *STRUCTURE), MODEL_METHODS),
    'rigid_modes': MODEL_METHODS,
    'modes': ('spa',),
    **dict.fromkeys(READING, SAMPLE_METHODS),
    'gramians': ('quadspa', 'quadbt'),
    'dc_gain': ('fit', 'quadspa'),
    'passive': ('fit',),
}


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def chosen_method(arguments: Namespace, is_samples: bool, for_samples: str) -> str:
    """Return the method, unless a flag does not go with it."""
    kind, methods = ('samples', SAMPLE_METHODS) if is_samples else ('a model', MODEL_METHODS)
    method = arguments.method or (for_samples if is_samples else 'spa')
    if method not in methods:
        raise InputError(f'--method {method} does not apply to {kind}. Choose from {", ".join(methods)}.')
    for name in given(arguments, *_METHODS):
        if method not in _METHODS[name] and not (name == 'unit' and arguments.band):
            raise InputError(
                f'--{name.replace("_", "-")} has no effect on {kind} with --method {method}. Leave it out.'
            )
    check_options(arguments)  # before a large file is read
    return method


def model_options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, 'stability_margin', 'rigid_modes', *DAMPING) | check_options(arguments)
    if 'rayleigh' in options:
        options['rayleigh'] = tuple(options['rayleigh'])
    if options.pop('relative', False):
        options['balancing'] = 'relative'
    return options


def fit_options(arguments: Namespace, samples: Any) -> dict[str, Any]:
    options = given(arguments, 'dc_gain', 'passive')
    if options.get('passive') is True:
        options['passive'] = kind_of(samples)
        if options['passive'] is None:
            raise InputError(
                'The file does not say what kind of parameters it holds. Pass --passive scattering for S parameters, '
                'or --passive immittance for impedances and admittances.'
            )
    return options


def check_options(arguments: Namespace) -> dict[str, Any]:
    """Return which error counts."""
    options = given(arguments, 'relative')
    if (unit := band_unit(arguments)) is not None:
        low, high = (number * FREQUENCY_UNITS[frequency_unit(own or unit)] for number, own in arguments.band)
        if low >= high:
            raise InputError('The low end of --band must be below its high end. Swap or correct them.')
        options['band'] = low, high
    return options


def band_unit(arguments: Namespace) -> str | None:
    """Return the unit of an end that has none of its own. It is never guessed."""
    if arguments.band is None:
        return None
    unit = arguments.unit or arguments.band[1][1] or arguments.band[0][1]
    if unit is None:
        raise InputError('--band needs a unit. Write it as in --band 5Hz 80Hz or --band 30rad/s 500rad/s.')
    return frequency_unit(unit)
