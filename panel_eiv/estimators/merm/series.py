"""Truncated Taylor series, which pass through NumPy's functions and so differentiate them.

The derivatives are exact to rounding at any order, where finite differences lose most digits by
the fourth, and no code is generated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import pi, sqrt
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from panel_eiv.core.arrays import Array
from panel_eiv.core.errors import SpecificationError
from panel_eiv.inference.monomials import Exponent, exponents


def divisors(exponent: Exponent) -> list[tuple[Exponent, Exponent]]:
    """Every way to write the monomial as a product of two."""
    parts = product(*(range(power + 1) for power in exponent))
    return [(part, tuple(e - p for e, p in zip(exponent, part, strict=True))) for part in parts]


@dataclass(frozen=True, eq=False)
class Space:
    """The terms that a series keeps: ``exponents``, then the same times each parameter's change.

    ``splits[k]`` lists the pairs of terms whose product is term k.
    """

    order: int
    exponents: tuple[Exponent, ...]
    degrees: tuple[int, ...]
    splits: tuple[tuple[tuple[int, int], ...], ...]


@cache
def space(variables: int, order: int, parameters: int = 0) -> Space:
    kept = exponents(variables, order)
    position = {exponent: k for k, exponent in enumerate(kept)}
    plain = [tuple((position[a], position[b]) for a, b in divisors(e)) for e in kept]
    splits, degrees = list(plain), [sum(exponent) for exponent in kept]
    for offset in range(len(kept), len(kept) * (parameters + 1), len(kept)):
        for exponent, pairs in zip(kept, plain, strict=True):
            splits.append(tuple(p for i, j in pairs for p in ((i + offset, j), (i, j + offset))))
            degrees.append(sum(exponent) + 1)
    return Space(order, kept, tuple(degrees), tuple(splits))


class Series(NDArrayOperatorsMixin):
    """``terms`` maps a term's position to its coefficient: a number, or one for each row."""

    def __init__(self, within: Space, terms: dict[int, Any]) -> None:
        self.space, self.terms = within, terms

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        target = options.pop("out", (self,))[0]  # a += b makes a new series
        if ufunc not in _RULES or method != "__call__" or options or target is not self:
            _refuse(ufunc.__name__)
        return _RULES[ufunc](*(self.lift(operand) for operand in operands))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.ndim:
            return 1
        if function is not np.where or len(args) != 3 or isinstance(args[0], Series):
            _refuse(function.__name__)
        yes, no = self.lift(args[1]).terms, self.lift(args[2]).terms
        chosen = {k: np.where(args[0], yes.get(k, 0.0), no.get(k, 0.0)) for k in yes | no}
        return Series(self.space, chosen)

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        _refuse("a conversion to an array")

    def __float__(self) -> NoReturn:
        _refuse("a conversion to a number, as in the math module,")

    def __bool__(self) -> NoReturn:
        _refuse("an if statement")

    def lift(self, value: Any) -> "Series":
        return value if isinstance(value, Series) else Series(self.space, {0: value})

    def with_parameters(self, parameters: int) -> "Series":
        """The same series, with room for its derivatives in so many parameters."""
        variables = len(self.space.exponents[0])
        return Series(space(variables, self.space.order, parameters), self.terms)

    def tangent(self, parameter: int) -> "Series":
        """The derivative in a parameter."""
        size = len(self.space.exponents)
        terms = {k % size: c for k, c in self.terms.items() if k // size == parameter + 1}
        return Series(self.space, {0: 0.0} | terms).with_parameters(0)

    def derivative(self, variable: int) -> "Series":
        """The derivative in a variable, which is right to one order fewer."""
        kept, terms = self.space.exponents, {0: 0.0}
        for k, coefficient in self.terms.items():
            if k < len(kept) and (power := kept[k][variable]):
                lower = tuple(p - (v == variable) for v, p in enumerate(kept[k]))
                terms[kept.index(lower)] = power * coefficient
        return Series(self.space, terms).with_parameters(0)


def expand(x: Array, scale: Array, order: int) -> list[Any]:
    """Each column of ``x`` as a series in its own change, measured in units of ``scale``."""
    within = space(x.shape[1], order)
    slopes = [{1 + j: unit} if order else {} for j, unit in enumerate(scale)]
    return [Series(within, {0: column} | slope) for column, slope in zip(x.T, slopes, strict=True)]


def slope_in(series: Series, x: Sequence[Series], variable: int) -> Any:
    """The derivative of ``series`` in one of ``x``, in that variable's own units."""
    return series.derivative(variable) / x[variable].terms[1 + variable]


def _refuse(operation: str) -> NoReturn:
    smooth = ", ".join(ufunc.__name__ for ufunc in _FUNCTIONS)
    raise SpecificationError(
        f"MERM needs smooth functions of the mismeasured variables and the parameters, and cannot "
        f"differentiate {operation} of them. Use arithmetic and these from NumPy and "
        f"scipy.special: {smooth}."
    )


def _add(a: Series, b: Series) -> Series:
    terms = dict(a.terms)
    for k, coefficient in b.terms.items():
        terms[k] = terms[k] + coefficient if k in terms else coefficient
    return Series(a.space, terms)


def _negative(a: Series) -> Series:
    return Series(a.space, {k: -coefficient for k, coefficient in a.terms.items()})


def _multiply(a: Series, b: Series) -> Series:
    left, right, terms = a.terms, b.terms, {}
    for k, pairs in enumerate(a.space.splits):
        if parts := [left[i] * right[j] for i, j in pairs if i in left and j in right]:
            terms[k] = sum(parts[1:], parts[0])
    return Series(a.space, terms)


def _integrate(inner: Series, value: Any, slope: Series | None = None) -> Series:
    """f(inner), from f and f' by the chain rule. Without ``slope``, f' is f itself."""
    degrees, terms = inner.space.degrees, {0: value}
    outer = terms if slope is None else slope.terms
    moved = {i: degrees[i] * coefficient for i, coefficient in inner.terms.items() if i}
    for k, pairs in enumerate(inner.space.splits):
        if parts := [moved[i] * outer[j] for i, j in pairs if i in moved and j in outer]:
            terms[k] = sum(parts[1:], parts[0]) / degrees[k]
    return Series(inner.space, terms)


def _divide(a: Series, b: Series) -> Series:
    terms: dict[int, Any] = {}
    inverse = np.divide(1.0, b.terms[0])
    for k, pairs in enumerate(a.space.splits):
        parts = [b.terms[i] * terms[j] for i, j in pairs if i and i in b.terms and j in terms]
        if parts:
            terms[k] = (a.terms.get(k, 0.0) - sum(parts[1:], parts[0])) * inverse
        elif k in a.terms:
            terms[k] = a.terms[k] * inverse
    return Series(a.space, terms)


def _power(base: Series, exponent: Series) -> Series:
    power = exponent.terms[0]
    if len(exponent.terms) > 1 or np.ndim(power) or power % 1 or abs(power) > 32:
        return np.exp(exponent * np.log(base))
    # Whole powers by multiplication, which holds where the base is zero or negative.
    result = base.lift(1.0)
    for _ in range(abs(int(power))):
        result = _multiply(result, base)
    return result if power >= 0 else _divide(base.lift(1.0), result)


def _expit(a: Any) -> Series:
    shift = np.maximum(a.terms[0], 0.0)  # keeps exp() from overflowing
    odds: Any = np.exp(a - shift)
    return odds / (odds + np.exp(-shift))


def _wave(a: Series, function: np.ufunc, phase: float) -> Series:
    """Sine or cosine, whose derivatives are sines a quarter turn apart."""
    slope = None
    for depth in range(max(a.space.degrees), 0, -1):
        value = np.sin(a.terms[0] + phase + depth * pi / 2)
        slope = a.lift(value) if slope is None else _integrate(a, value, slope)
    return _integrate(a, function(a.terms[0]), slope)


def _with_slope(function: np.ufunc, slope: Callable[[Any], Any]) -> Callable[[Series], Series]:
    return lambda a: _integrate(a, function(a.terms[0]), slope(a))


_FUNCTIONS: dict[np.ufunc, Callable[..., Any]] = {
    np.exp: lambda a: _integrate(a, np.exp(a.terms[0])),
    np.expm1: _with_slope(np.expm1, np.exp),
    np.log: _with_slope(np.log, lambda a: 1 / a),
    np.log1p: _with_slope(np.log1p, lambda a: 1 / (1 + a)),
    np.sqrt: lambda a: a**0.5,
    np.square: lambda a: a * a,
    np.sin: lambda a: _wave(a, np.sin, 0.0),
    np.cos: lambda a: _wave(a, np.cos, pi / 2),
    np.arctan: _with_slope(np.arctan, lambda a: 1 / (1 + a * a)),
    np.tanh: lambda a: 2 * _expit(2 * a) - 1,
    special.expit: _expit,
    special.ndtr: _with_slope(special.ndtr, lambda a: np.exp(-0.5 * a * a) / sqrt(2 * pi)),
    special.erf: _with_slope(special.erf, lambda a: np.exp(-a * a) * (2 / sqrt(pi))),
}
_RULES: dict[np.ufunc, Callable[..., Any]] = _FUNCTIONS | {
    np.add: _add,
    np.subtract: lambda a, b: _add(a, _negative(b)),
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _power,
    np.negative: _negative,
    np.positive: lambda a: a,
    np.isnan: lambda a: np.isnan(a.terms[0]),
}
