"""Parameter functionals as plain data, which can be stored, and read back without running any code.

A formula is a number, `['parameter', name, index]`, or the name of a NumPy function followed by its arguments.
"""

from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from pymor.analyticalproblems import expressions
from pymor.parameters import functionals
from pymor.parameters.base import Mu

from pymor_spa.errors import InputError

#: These NumPy functions stand for the binary operators of pyMOR's expressions.
_OPERATORS = {'+': 'add', '-': 'subtract', '*': 'multiply', '/': 'divide', '**': 'power'}
#: A formula may call these NumPy functions of one argument.
_FUNCTIONS = 'negative abs sign sqrt exp exp2 log log2 log10 sin cos tan arcsin arccos arctan sinh cosh tanh'
#: Each function that a formula may call takes so many arguments.
_ARITY = dict.fromkeys(_OPERATORS.values(), 2) | dict.fromkeys(_FUNCTIONS.split(), 1)


class Formula(functionals.ParameterFunctional):
    """A parameter functional that evaluates a formula.

    `sizes` has the numbers of components of the parameters that the formula may use.
    """

    def __init__(self, formula: Any, sizes: dict[str, int], name: str | None = None) -> None:
        self.formula = formula
        self.sizes = sizes
        self.name = name
        self.parameters_own = {name: sizes[name] for name in _parameters_in(formula, sizes)}

    def evaluate(self, mu: Mu | None = None) -> float:
        return float(_value(self.formula, mu))


def formula_of(item: Any) -> Any:
    """Translate a number, a parameter functional or one of pyMOR's expressions."""
    match item:
        case Real():
            return float(item)
        case Formula():
            return item.formula
        case functionals.ProjectionParameterFunctional():
            return ['parameter', item.parameter, int(item.index)]
        case functionals.ConstantParameterFunctional():
            return formula_of(item.constant_value)
        case functionals.ConjugateParameterFunctional():
            return formula_of(item.functional)
        case functionals.ProductParameterFunctional():
            return reduce(lambda a, b: ['multiply', a, b], map(formula_of, item.factors))
        case functionals.LincombParameterFunctional():
            pairs = zip(item.coefficients, item.functionals, strict=True)
            terms = (['multiply', formula_of(coefficient), formula_of(term)] for coefficient, term in pairs)
            return reduce(lambda a, b: ['add', a, b], terms)
        case functionals.ExpressionParameterFunctional():
            return formula_of(item.expression_obj)
        case expressions.Constant():
            return formula_of(item.value)
        case expressions.BaseConstant():
            return {'pi': np.pi, 'e': np.e}[item.numpy_symbol]
        case expressions.Parameter(dim=1):
            return ['parameter', item.name, 0]
        case expressions.Indexed(base=expressions.Parameter()):
            return ['parameter', item.base.name, int(np.ravel(item.index)[0]) % item.base.dim]
        case expressions.Neg():
            return ['negative', formula_of(item.operand)]
        case expressions.BinaryOp() if item.numpy_symbol in _OPERATORS:
            return [_OPERATORS[item.numpy_symbol], formula_of(item.first), formula_of(item.second)]
        case expressions.UnaryFunctionCall() if item.numpy_symbol in _ARITY:
            return [item.numpy_symbol, formula_of(item.arg)]
    raise InputError(
        f'A coefficient holds a {type(item).__name__}, which cannot be stored as a formula. Use an '
        'ExpressionParameterFunctional with arithmetic and elementary functions of single components.'
    )


def _parameters_in(formula: Any, sizes: dict[str, int]) -> set[str]:
    """Return the names of the parameters that a formula uses. Raise if it is not well formed."""
    match formula:
        case float() | int():
            return set()
        case ['parameter', str(name), int(index)] if 0 <= index < sizes.get(name, 0):
            return {name}
        case [str(function), *arguments] if _ARITY.get(function) == len(arguments):
            return set().union(*(_parameters_in(argument, sizes) for argument in arguments))
    raise InputError(f'{ascii(formula)[:80]} is no formula in the parameters {sizes}.')


def _value(formula: Any, mu: Any) -> Any:
    if not isinstance(formula, list):
        return np.float64(formula)
    function, *arguments = formula
    if function == 'parameter':
        name, index = arguments
        return np.float64(mu[name][index])
    return getattr(np, function)(*(_value(argument, mu) for argument in arguments))
