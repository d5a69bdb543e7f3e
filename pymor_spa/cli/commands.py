"""What each command does: call the library and print.

Each command returns its result twice: as a dictionary for --json, and as text.
"""

import json
import re
import time
import warnings
from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np
from pymor.core.logger import log_levels

from pymor_spa.analysis.comparison import Comparison, compare_with_surrogate, format_rows
from pymor_spa.analysis.original import original_response
from pymor_spa.analysis.surrogate import find_surrogate
from pymor_spa.analysis.sweep import MAX_CERTIFIED_ORDER
from pymor_spa.cli.arguments import MODEL_METHODS, UsageError
from pymor_spa.cli.options import (
    DAMPING_FLAGS,
    SAMPLE_FILE_FLAGS,
    STRUCTURE_KEYWORDS,
    band_unit,
    chosen_method,
    comparison_options,
    fit_options,
    given,
    model_options,
)
from pymor_spa.cli.outputs import check_may_write, check_outputs, check_subcircuit, save_figure
from pymor_spa.cli.passivity import passivity_verdict
from pymor_spa.control import to_control
from pymor_spa.errors import InputError, warn
from pymor_spa.examples import heat_model
from pymor_spa.io.containers.second_order import UNDAMPED_WARNING
from pymor_spa.io.file_samples import FileSamples
from pymor_spa.io.files import existing
from pymor_spa.io.models import load_model
from pymor_spa.io.samples import holds_samples, load_samples
from pymor_spa.io.saving import save_model
from pymor_spa.io.simulators.blocks import block_form
from pymor_spa.io.simulators.spice import foster_lines, foster_table
from pymor_spa.io.tables.headings import FREQUENCY_UNITS
from pymor_spa.models.convert.to_lti import as_lti
from pymor_spa.models.metadata import ADDED_DAMPING, metadata_of, ports_of
from pymor_spa.models.state_space import StateSpace
from pymor_spa.progress import progress
from pymor_spa.reductors.fit import fit
from pymor_spa.reductors.lrspa import LRSPAReductor, bounds_of
from pymor_spa.reductors.quad import QuadBTReductor, QuadSPAReductor
from pymor_spa.spa.balance.order import tail_sums

#: Rounding may carry an error past a sharp bound by this fraction of the bound, ...
_BOUND_TOLERANCE = 1e-3
#: ... plus this fraction of the peak gain.
_GAIN_TOLERANCE = 1e-9

#: The name and the text of each line of a printed summary.
_Rows = list[tuple[str, str]]


def run(arguments: Namespace) -> None:
    """Run the command that the arguments name, and print its result."""
    command = {'demo': demo, 'reduce': reduce, 'hsv': hsv}[arguments.command]
    with log_levels({'pymor': 'WARNING' if arguments.quiet else 'INFO'}), progress('pymor-spa', log_all=True):
        result, text = command(arguments)
    result['warnings'] = arguments.warnings
    print(json.dumps(_json_safe(result), indent=2) if arguments.json else text)


def demo(_arguments: Namespace) -> tuple[dict[str, Any], str]:
    """Reduce a built-in heat model, and simulate the step response of the result."""
    import control  # slow to import, and not needed by the other commands

    fom = heat_model(120)
    start = time.perf_counter()
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(8)
    source = original_response(fom, [rom], None, reductor)
    seconds = time.perf_counter() - start
    result, rows, _ = _summary('spa', source, rom, reductor, seconds, quick=True)

    step = control.step_response(to_control(rom)[0, 0], np.linspace(0, 1, 201))
    final = float(step.outputs[-1])
    steady = float(fom.transfer_function.eval_tf(0)[0, 0].real)
    rows.append(('Step response', f'settles at {final:.6f}; the full model at {steady:.6f}'))
    return {**result, 'step_final': final, 'steady_state': steady}, format_rows(rows)


def reduce(arguments: Namespace) -> tuple[dict[str, Any], str]:
    """Reduce a model or fit samples, save the result, and compare it with the original."""
    check_outputs(arguments)
    original, method = _load(arguments, default_for_samples='fit')
    check_subcircuit(original, arguments)
    start = time.perf_counter()
    rom, reductor = _reduced_model(original, method, arguments)
    seconds = time.perf_counter() - start
    if arguments.output:  # before the check and the plots, so that trouble there does not lose the model
        check_may_write(arguments.output, arguments)
        save_model(rom, arguments.output, ports=arguments.ports)

    options = comparison_options(arguments)
    quick = arguments.check == 'quick'
    source = original_response(original, [rom], None, reductor) if method in MODEL_METHODS else original
    result, rows, surrogate = _summary(method, source, rom, reductor, seconds, quick=quick, **options)
    is_passive = passivity_verdict(original, rom, fit_options(arguments, original).get('passive'))
    if is_passive is not None:
        result['passive'] = is_passive
        rows.insert(3, ('Passive', 'yes' if is_passive else 'no, although the samples are; fit with --passive'))
    result |= ports_of(rom)
    rows[1:1] = [(key.capitalize(), ', '.join(names)) for key, names in ports_of(rom).items()]

    if arguments.plot:
        from pymor_spa.analysis.plots.report import reduction_figure

        marks = [result['worst_frequency'], *options.get('band', ())]
        unit = band_unit(arguments)
        balanced = None if arguments.modes else reductor
        figure = reduction_figure(arguments.file.name, source, rom, balanced, surrogate, marks=marks, unit=unit)
        save_figure(figure, arguments)

    tables = [format_rows(rows)]
    if arguments.modes:
        modes = reductor.modes
        result['modes'] = {key: value.tolist() for key, value in asdict(modes).items() if key != 'error_bound'}
        tables.append(str(modes))
    is_one_port_impedance = arguments.ports == 'impedance' and rom.dim_input == 1
    foster = foster_table(block_form(as_lti(rom))) if is_one_port_impedance else None
    if foster:
        result['foster'] = {'resistances': [R for R, _ in foster], 'time_constants': [tau for _, tau in foster]}
        tables.append('\n'.join(['Foster table', *foster_lines(foster)]))
    return result, '\n\n'.join(tables)


def hsv(arguments: Namespace) -> tuple[dict[str, Any], str]:
    """List the Hankel singular values, with the error bound or estimate of each order."""
    check_outputs(arguments)
    if arguments.method == 'fit':
        raise InputError('fit has no Hankel values. Use --method quadspa or quadbt.')
    original, method = _load(arguments, default_for_samples='quadbt')
    reductor = _reductor(original, method, arguments)
    values = reductor.hsv()
    if method in MODEL_METHODS:
        kind = 'bound'
        bounds = _error_bounds(reductor, comparison_options(arguments))
    else:
        kind = 'estimate'
        bounds = tail_sums(np.append(values, 0))
    bounds = np.append(bounds, np.full(len(values), np.nan))[: len(values)]  # one for each value
    values = values[: arguments.count]
    bounds = bounds[: arguments.count]

    if arguments.plot:
        from pymor_spa.analysis.plots.report import hsv_figure

        save_figure(hsv_figure(arguments.file.name, reductor), arguments)

    header = 'Order  Hankel value  ' + f'Error {kind}'.rjust(14)
    lines = [f'{k + 1:5}  {value:12.4e}  {bounds[k]:14.4e}'.replace(' nan', 'none') for k, value in enumerate(values)]
    return {'method': method, 'hsv': values.tolist(), f'error_{kind}s': bounds.tolist()}, '\n'.join([header, *lines])


def _load(arguments: Namespace, *, default_for_samples: str) -> tuple[Any, str]:
    """Return the model or the samples in the input file, and the method for them."""
    structure = {STRUCTURE_KEYWORDS[flag]: value for flag, value in given(arguments, *STRUCTURE_KEYWORDS).items()}
    is_samples = holds_samples(arguments.file, expects_model=bool(structure))
    if is_samples:
        existing(arguments.file)
    method = chosen_method(arguments, is_samples, default_for_samples)
    if is_samples:
        return load_samples(arguments.file, **given(arguments, *SAMPLE_FILE_FLAGS)), method
    with warnings.catch_warnings():
        if given(arguments, *DAMPING_FLAGS):
            warnings.filterwarnings('ignore', re.escape(UNDAMPED_WARNING))
        model = load_model(arguments.file, sampling_time=arguments.sampling_time, **structure)
    if model.parametric:
        raise InputError(
            f'The model has the parameters {", ".join(model.parameters)}. Save it for one value first, in Python: '
            'save_model(load_model(file), new_file, mu=...).'
        )
    return model, method


def _reduced_model(original: Any, method: str, arguments: Namespace) -> tuple[Any, Any]:
    """Return the reduced model, and the reductor that has made it, which is `None` for a fit."""
    r = arguments.order
    tol = arguments.tol
    if method == 'fit':
        return fit(original, r=r, tol=tol, **fit_options(arguments, original)), None
    if r is None and tol is None and arguments.modes is None:
        raise UsageError('-r or --tol is required, except to fit samples. The command hsv helps to choose')
    reductor = _reductor(original, method, arguments)
    if arguments.modes:
        return reductor.reduce_to_modes(arguments.modes), reductor
    if method == 'bt':
        return reductor.reduce(r, tol, s0=np.inf), reductor
    return reductor.reduce(r, tol), reductor


def _reductor(original: Any, method: str, arguments: Namespace) -> Any:
    if method in MODEL_METHODS:
        return LRSPAReductor(original, **model_options(arguments))
    reductor_class = QuadSPAReductor if method == 'quadspa' else QuadBTReductor
    return reductor_class(original, gramians=arguments.gramians or 'quadrature', **given(arguments, 'dc_gain'))


def _error_bounds(reductor: LRSPAReductor, options: dict[str, Any]) -> Any:
    """Return the error bound of each order, or NaN where the `options` of the comparison leave none."""
    bounds = bounds_of(reductor)
    return np.full(len(bounds), np.nan) if options.get('relative') else bounds


def _error_bound(reductor: LRSPAReductor, rom: Any, options: dict[str, Any]) -> float:
    """Return the error bound of the reduced model, or NaN."""
    if reductor.modes:
        return reductor.modes.error_bound
    return float(_error_bounds(reductor, options)[rom.order - 1])


def _summary(
    method: str, original: Any, rom: Any, reductor: Any, seconds: float, *, quick: bool, **options: Any
) -> tuple[dict[str, Any], _Rows, StateSpace | None]:
    """Compare with the original. Return the result for --json, the rows to print, and the surrogate for the plots."""
    start = time.perf_counter()
    needs_surrogate = method in MODEL_METHODS and original.order > MAX_CERTIFIED_ORDER
    surrogate = find_surrogate(original) if needs_surrogate else None
    comparison = compare_with_surrogate(original, rom, surrogate, quick=quick, **options)
    if not comparison.stable:
        _warn_of_unstable_poles(rom)

    result = {'method': method, **asdict(comparison), 'error_bound': None}
    rows = [('Method', method), *comparison.rows()]
    if isinstance(original, FileSamples) and original.unit != 'rad/s':
        rows = _with_frequency_in_unit(rows, comparison.worst_frequency, original.unit)
    bound = _error_bound(reductor, rom, options) if method in MODEL_METHODS else np.nan
    if not np.isnan(bound):
        result['error_bound'] = bound
        rows.append(('Error bound', f'{bound:.3e}'))
        _warn_above_bound(comparison, bound)

    check_seconds = time.perf_counter() - start
    result.update(seconds=seconds, check_seconds=check_seconds)
    rows.append(('Time', f'{seconds:.2f} s, and {check_seconds:.2f} s to check'))
    return result, rows, surrogate


def _with_frequency_in_unit(rows: _Rows, omega: float, unit: str) -> _Rows:
    """Wherever the rows give the frequency `omega`, add its value in this unit."""
    angular = f'{omega:.4g} rad/s'
    both = f'{angular} = {omega / FREQUENCY_UNITS[unit]:.4g} {unit}'
    return [(name, text.replace(angular, both)) for name, text in rows]


def _warn_of_unstable_poles(rom: Any) -> None:
    """Warn that a model is not stable, unless its only such poles are rigid-body modes, which are no surprise."""
    has_only_rigid_body_modes = ADDED_DAMPING in metadata_of(rom) and as_lti(rom).poles().real.max() <= 0
    if has_only_rigid_body_modes:
        return
    hint = '' if rom.sampling_time else ' If the model is in discrete time, pass --sampling-time.'
    warn(f'The original has unstable or marginally stable poles, and the reduced model keeps them.{hint}')


def _warn_above_bound(comparison: Comparison, bound: float) -> None:
    error = comparison.worst_error
    peak_gain = error / comparison.relative_error if error else 0.0
    if error > (1 + _BOUND_TOLERANCE) * bound + _GAIN_TOLERANCE * peak_gain:
        warn(
            f'The error found, {error:.3e}, exceeds the error bound, {bound:.3e}. Rounding or inaccurate Gramians have '
            'spoilt the bound, so do not rely on it. Try another order, or a better scaled model.'
        )


def _json_safe(value: Any) -> Any:
    """Replace infinities and NaN by `None`, since JSON has neither."""
    if isinstance(value, dict):
        return {key: _json_safe(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_safe(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
