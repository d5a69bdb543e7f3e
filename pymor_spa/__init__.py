"""Singular perturbation approximation for pyMOR and python-control."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymor_spa.analysis.comparison import Comparison, compare
    from pymor_spa.analysis.plots.bode import plot_bode
    from pymor_spa.analysis.plots.single import plot_error, plot_hsv, plot_poles, plot_response, plot_step
    from pymor_spa.control import balred, to_control
    from pymor_spa.data_driven.loewner.adaptive import sample_adaptively
    from pymor_spa.data_driven.quadrature.rules import (
        QuadratureRule,
        clenshaw_curtis_rule,
        gauss_legendre_rule,
        trapezoid_rule,
    )
    from pymor_spa.errors import (
        ConvergenceError,
        EvaluationError,
        ImproperModelError,
        InputError,
        MissingExtraError,
        NoErrorBoundError,
        SingularModelError,
        SPAError,
        SPAWarning,
        UnstableModelError,
    )
    from pymor_spa.io.models import load_model
    from pymor_spa.io.samples import load_samples, save_samples
    from pymor_spa.io.saving import save_model
    from pymor_spa.models.convert.structures import second_order_model
    from pymor_spa.models.convert.to_lti import from_control
    from pymor_spa.models.samples import Samples
    from pymor_spa.models.transforms.reciprocal import reciprocal
    from pymor_spa.parametric.check import RangeCheck
    from pymor_spa.reductors.controller import reduce_controller
    from pymor_spa.reductors.fit import fit
    from pymor_spa.reductors.lrspa import LRSPAReductor
    from pymor_spa.reductors.parametric import ParametricReductor
    from pymor_spa.reductors.quad import QuadBTReductor, QuadSPAReductor
    from pymor_spa.response.sampling import sample
    from pymor_spa.spa.compress.pymor_solvers.fast_lyapunov import FastLyapunovSolver
    from pymor_spa.spa.modes.contributions import ModeTable

# Names load on first use, so that the command line's help need not wait for SciPy and pyMOR.
_MODULES = {
    'analysis.plots.bode': ('plot_bode',),
    'analysis.comparison': ('Comparison', 'compare'),
    'analysis.plots.single': ('plot_error', 'plot_hsv', 'plot_poles', 'plot_response', 'plot_step'),
    'spa.compress.pymor_solvers.fast_lyapunov': ('FastLyapunovSolver',),
    'errors': (
        'ConvergenceError',
        'EvaluationError',
        'ImproperModelError',
        'InputError',
        'MissingExtraError',
        'NoErrorBoundError',
        'SingularModelError',
        'SPAError',
        'SPAWarning',
        'UnstableModelError',
    ),
    'data_driven.loewner.adaptive': ('sample_adaptively',),
    'data_driven.quadrature.rules': ('QuadratureRule', 'clenshaw_curtis_rule', 'gauss_legendre_rule', 'trapezoid_rule'),
    'models.samples': ('Samples',),
    'response.sampling': ('sample',),
    'control': ('balred', 'to_control'),
    'io.models': ('load_model',),
    'io.saving': ('save_model',),
    'io.samples': ('load_samples', 'save_samples'),
    'parametric.check': ('RangeCheck',),
    'reductors.controller': ('reduce_controller',),
    'reductors.fit': ('fit',),
    'reductors.lrspa': ('LRSPAReductor',),
    'reductors.parametric': ('ParametricReductor',),
    'reductors.quad': ('QuadBTReductor', 'QuadSPAReductor'),
    'spa.modes.contributions': ('ModeTable',),
    'models.convert.to_lti': ('from_control',),
    'models.transforms.reciprocal': ('reciprocal',),
    'models.convert.structures': ('second_order_model',),
}

__all__ = [name for names in _MODULES.values() for name in names]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            import_module('pymor')  # under MPI the workers stay in this import, and must leave none of ours half done
            return getattr(import_module(f'{__name__}.{module}'), name)
    raise AttributeError(f'module {__name__!r} has no attribute {name!r}')


def __dir__() -> list[str]:
    return sorted(__all__)
