"""What each command does: call the library and print."""

import json
import re
import time
import warnings
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import numpy as np
from pymor.core.logger import log_levels

from pymor_spa.analysis.comparison import Comparison, compare_with_surrogate, format_rows
from pymor_spa.analysis.original import source_of
from pymor_spa.analysis.surrogate import find_surrogate
from pymor_spa.analysis.sweep import EXACT_ORDER
from pymor_spa.cli.arguments import MODEL_METHODS, UsageError
from pymor_spa.cli.options import (
    DAMPING,
    READING,
    STRUCTURE,
    band_unit,
    check_options,
    chosen_method,
    fit_options,
    given,
    model_options,
)
from pymor_spa.cli.passivity import passivity
from pymor_spa.control import to_control
from pymor_spa.errors import InputError, warn
from pymor_spa.examples import heat_model
from pymor_spa.io.file_samples import FileSamples
from pymor_spa.io.files import existing, output_path, writing
from pymor_spa.io.models import UNDAMPED, load_model
from pymor_spa.io.samples import holds_samples, load_samples
from pymor_spa.io.saving import SUFFIXES, is_netlist, save_model
from pymor_spa.io.simulators.blocks import block_form
from pymor_spa.io.simulators.pins import network_at_pins
from pymor_spa.io.simulators.spice import check_continuous, foster_lines, foster_table
from pymor_spa.io.tables.headings import FREQUENCY_UNITS
from pymor_spa.models.convert.to_lti import as_lti
from pymor_spa.models.metadata import ADDED_DAMPING, NETWORK, metadata_of, ports_of
from pymor_spa.models.state_space import StateSpace
from pymor_spa.progress import progress
from pymor_spa.reductors.fit import fit
from pymor_spa.reductors.lrspa import LRSPAReductor, bounds_of
from pymor_spa.reductors.quad import QuadBTReductor, QuadSPAReductor
from pymor_spa.spa.balance.order import tail_sums

_PICTURES = ('.png', '.pdf', '.svg')
#: Rounding may carry an error past a sharp bound by these fractions of the bound and of the peak gain.
_BOUND_SLACK, _GAIN_SLACK = 1e-3, 1e-9


def run(arguments: Namespace) -> None:
    with log_levels({'pymor': 'WARNING' if arguments.quiet else 'INFO'}), progress('pymor-spa', log_all=True):
        figures, text = {'demo': demo, 'reduce': reduce, 'hsv': hsv}[arguments.command](arguments)
    figures['warnings'] = arguments.warnings
    print(json.dumps(_finite(figures), indent=2) if arguments.json else text)


def demo(_: Namespace) -> tuple[dict[str, Any], str]:
    import control  # slow to import, and not needed by the other commands

    fom, start = heat_model(120), time.perf_counter()
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(8)
    figures, rows, _surrogate = _summary(
        'spa', source_of(fom, [rom], None, reductor), rom, reductor, time.perf_counter() - start, quick=True
    )
    step = control.step_response(to_control(rom)[0, 0], np.linspace(0, 1, 201))
    final, steady = float(step.outputs[-1]), float(fom.transfer_function.eval_tf(0)[0, 0].real)
    rows.append(('Step response', f'settles at {final:.6f}; the full model at {steady:.6f}'))
    return {**figures, 'step_final': final, 'steady_state': steady}, format_rows(rows)


def reduce(arguments: Namespace) -> tuple[dict[str, Any], str]:
    _check_outputs(arguments)
    original, method = _load(arguments, for_samples='fit')
    _check_subcircuit(original, arguments)
    start, r, tol = time.perf_counter(), arguments.order, arguments.tol
    if r is None and tol is None and arguments.modes is None and method != 'fit':
        raise UsageError('-r or --tol is required, except to fit samples. The command hsv helps to choose')
    if method == 'fit':
        reductor, rom = None, fit(original, r=r, tol=tol, **fit_options(arguments, original))
    else:
        reductor = _reductor(original, method, arguments)
        if arguments.modes:
            rom = reductor.reduce_to_modes(arguments.modes)
        else:
            rom = reductor.reduce(r, tol, s0=np.inf) if method == 'bt' else reductor.reduce(r, tol)
    seconds = time.perf_counter() - start
    if arguments.output:  # before the check and the plots, so that trouble there does not lose the model
        _check_unused(arguments.output, arguments)
        save_model(rom, arguments.output, ports=arguments.ports)
    options, quick = check_options(arguments), arguments.check == 'quick'
    source = source_of(original, [rom], None, reductor) if method in MODEL_METHODS else original
    figures, rows, surrogate = _summary(method, source, rom, reductor, seconds, quick=quick, **options)
    if (is_passive := passivity(original, rom, fit_options(arguments, original).get('passive'))) is not None:
        figures['passive'] = is_passive
        rows.insert(3, ('Passive', 'yes' if is_passive else 'no, although the samples are; fit with --passive'))
    figures |= ports_of(rom)
    rows[1:1] = [(key.capitalize(), ', '.join(names)) for key, names in ports_of(rom).items()]
    if arguments.plot:
        from pymor_spa.analysis.plots.report import reduction_figure

        marks, unit = [figures['worst_frequency'], *options.get('band', ())], band_unit(arguments)
        balanced = None if arguments.modes else reductor
        figure = reduction_figure(arguments.file.name, source, rom, balanced, surrogate, marks=marks, unit=unit)
        _save_figure(figure, arguments)
    tables = [format_rows(rows)]
    if arguments.modes:
        table = cast(Any, reductor).modes
        figures['modes'] = {key: value.tolist() for key, value in asdict(table).items() if key != 'error_bound'}
        tables.append(str(table))
    if arguments.ports == 'impedance' and rom.dim_input == 1 and (foster := foster_table(block_form(as_lti(rom)))):
        figures['foster'] = {'resistances': [R for R, _ in foster], 'time_constants': [tau for _, tau in foster]}
        tables.append('\n'.join(['Foster table', *foster_lines(foster)]))
    return figures, '\n\n'.join(tables)


def hsv(arguments: Namespace) -> tuple[dict[str, Any], str]:
    _check_outputs(arguments)
    if arguments.method == 'fit':
        raise InputError('fit has no Hankel values. Use --method quadspa or quadbt.')
    original, method = _load(arguments, for_samples='quadbt')
    reductor = _reductor(original, method, arguments)
    values = reductor.hsv()
    kind = 'bound' if method in MODEL_METHODS else 'estimate'
    bounds = _bounds(reductor, check_options(arguments)) if kind == 'bound' else tail_sums(np.append(values, 0))
    bounds = np.append(bounds, np.full(len(values), np.nan))[: len(values)]
    values, bounds = values[: arguments.count], bounds[: arguments.count]
    if arguments.plot:
        from pymor_spa.analysis.plots.report import hsv_figure

        _save_figure(hsv_figure(arguments.file.name, reductor), arguments)
    lines = [f'{k + 1:5}  {value:12.4e}  {bounds[k]:14.4e}'.replace(' nan', 'none') for k, value in enumerate(values)]
    text = '\n'.join([f'Order  Hankel value  {f"Error {kind}":>14}', *lines])
    return {'method': method, 'hsv': values.tolist(), f'error_{kind}s': bounds.tolist()}, text


def _load(arguments: Namespace, *, for_samples: str) -> tuple[Any, str]:
    structure = {STRUCTURE[flag]: value for flag, value in given(arguments, *STRUCTURE).items()}
    is_samples = holds_samples(arguments.file, expects_model=bool(structure))
    if is_samples:
        existing(arguments.file)
    method = chosen_method(arguments, is_samples, for_samples)
    if is_samples:
        return load_samples(arguments.file, **given(arguments, *READING)), method
    with warnings.catch_warnings():
        if given(arguments, *DAMPING):
            warnings.filterwarnings('ignore', re.escape(UNDAMPED))
        model = load_model(arguments.file, sampling_time=arguments.sampling_time, **structure)
    if model.parametric:
        raise InputError(
            f'The model has the parameters {", ".join(model.parameters)}. Save it for one value first, in Python: '
            'save_model(load_model(file), new_file, mu=...).'
        )
    return model, method


def _reductor(original: Any, method: str, arguments: Namespace) -> Any:
    if method in MODEL_METHODS:
        return LRSPAReductor(original, **model_options(arguments))
    reductor = QuadSPAReductor if method == 'quadspa' else QuadBTReductor
    return reductor(original, gramians=arguments.gramians or 'quadrature', **given(arguments, 'dc_gain'))


def _bounds(reductor: LRSPAReductor, options: dict[str, Any]) -> Any:
    """Return the error bound of each order, or NaN where the `options` of the check leave none."""
    bounds = bounds_of(reductor)
    return np.full(len(bounds), np.nan) if options.get('relative') else bounds


def _bound(reductor: LRSPAReductor, rom: Any, options: dict[str, Any]) -> float:
    return reductor.modes.error_bound if reductor.modes else float(_bounds(reductor, options)[rom.order - 1])


def _summary(
    method: str, original: Any, rom: Any, reductor: Any, seconds: float, *, quick: bool, **options: Any
) -> tuple[dict[str, Any], list[tuple[str, str]], StateSpace | None]:
    """Return the figures, the rows to print, and the surrogate for the plots to share."""
    start = time.perf_counter()
    needs_surrogate = method in MODEL_METHODS and original.order > EXACT_ORDER
    surrogate = find_surrogate(original) if needs_surrogate else None
    comparison = compare_with_surrogate(original, rom, surrogate, quick=quick, **options)
    # Rigid-body modes are no surprise.
    if not comparison.stable and not (ADDED_DAMPING in metadata_of(rom) and as_lti(rom).poles().real.max() <= 0):
        hint = '' if rom.sampling_time else ' If the model is in discrete time, pass --sampling-time.'
        warn(f'The original has unstable or marginally stable poles, and the reduced model keeps them.{hint}')
    figures = {'method': method, **asdict(comparison), 'error_bound': None}
    rows = [('Method', method), *comparison.rows()]
    if isinstance(original, FileSamples) and original.unit != 'rad/s':
        rows = _in_unit(rows, comparison.worst_frequency, original.unit)
    if method in MODEL_METHODS and not np.isnan(bound := _bound(reductor, rom, options)):
        figures['error_bound'] = bound
        rows.append(('Error bound', f'{bound:.3e}'))
        _warn_above_bound(comparison, bound)
    figures.update(seconds=seconds, check_seconds=time.perf_counter() - start)
    return figures, [*rows, ('Time', f'{seconds:.2f} s, and {figures["check_seconds"]:.2f} s to check')], surrogate


def _in_unit(rows: list[tuple[str, str]], omega: float, unit: str) -> list[tuple[str, str]]:
    place = f'{omega:.4g} rad/s'
    return [(name, text.replace(place, f'{place} = {omega / FREQUENCY_UNITS[unit]:.4g} {unit}')) for name, text in rows]


def _warn_above_bound(comparison: Comparison, bound: float) -> None:
    error = comparison.worst_error
    peak_gain = error / comparison.relative_error if error else 0.0
    if error > (1 + _BOUND_SLACK) * bound + _GAIN_SLACK * peak_gain:
        warn(
            f'The error found, {error:.3e}, exceeds the error bound, {bound:.3e}. Rounding or inaccurate Gramians have '
            'spoilt the bound, so do not rely on it. Try another order, or a better scaled model.'
        )


def _check_outputs(arguments: Namespace) -> None:
    for path, suffixes in ((getattr(arguments, 'output', None), SUFFIXES), (arguments.plot, _PICTURES)):
        if path is not None:
            _check_unused(output_path(path, suffixes), arguments)


def _check_subcircuit(original: Any, arguments: Namespace) -> None:
    """Refuse before the reduction what would be refused after it."""
    if arguments.output is None or not is_netlist(arguments.output):
        if arguments.ports:
            raise InputError('--ports is for a SPICE subcircuit. Leave it out, or pass -o with a .cir or .sp file.')
    elif isinstance(original, FileSamples):
        network_at_pins(original.network, arguments.ports, None, original.Hs.shape[1:])
    else:
        check_continuous(original.sampling_time)
        network_at_pins(
            metadata_of(original).get(NETWORK), arguments.ports, None, (original.dim_output, original.dim_input)
        )


def _check_unused(path: Path, arguments: Namespace) -> None:
    if path.exists() and arguments.file.exists() and path.samefile(arguments.file):
        raise InputError(f'{path} is the input file. Choose another name for the output.')
    if path.exists() and not arguments.force:
        raise InputError(f'{path} exists. Choose another name, or pass --force to replace it.')


def _save_figure(figure: Any, arguments: Namespace) -> None:
    _check_unused(arguments.plot, arguments)
    with writing(arguments.plot) as stream:
        figure.savefig(stream, format=arguments.plot.suffix[1:].lower(), dpi=110)


def _finite(value: Any) -> Any:
    """JSON has no infinity, so write null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
