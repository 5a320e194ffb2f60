import math

import numpy as np
import pytest
from scipy import special

from panel_eiv.core.errors import SpecificationError
from panel_eiv.estimators.merm.series import Series, expand, space
from panel_eiv.inference.monomials import exponents

sympy = pytest.importorskip("sympy")
X = sympy.Symbol("x")

FUNCTIONS = {
    "exp": (np.exp, sympy.exp(X)),
    "expm1": (np.expm1, sympy.exp(X) - 1),
    "log": (np.log, sympy.log(X)),
    "log1p": (np.log1p, sympy.log(1 + X)),
    "sqrt": (np.sqrt, sympy.sqrt(X)),
    "square": (np.square, X**2),
    "sin": (np.sin, sympy.sin(X)),
    "cos": (np.cos, sympy.cos(X)),
    "arctan": (np.arctan, sympy.atan(X)),
    "tanh": (np.tanh, sympy.tanh(X)),
    "expit": (special.expit, 1 / (1 + sympy.exp(-X))),
    "ndtr": (special.ndtr, (1 + sympy.erf(X / sympy.sqrt(2))) / 2),
    "erf": (special.erf, sympy.erf(X)),
    "powers": (lambda x: (x - 3) ** -2 + 2**x + x**1.5, (X - 3) ** -2 + 2**X + X**1.5),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_five_derivatives_equal_the_symbolic_ones(name):
    function, symbolic = FUNCTIONS[name]
    series = function(expand(np.array([[0.7]]), np.ones(1), 5)[0])
    for order in range(6):
        derivative = series.terms.get(order, 0.0) * math.factorial(order)
        assert derivative == pytest.approx(float(symbolic.subs(X, 0.7)), rel=1e-10, abs=1e-12)
        symbolic = symbolic.diff(X)


def test_mixed_derivatives_in_two_variables_and_a_parameter():
    x, y = (v.with_parameters(1) for v in expand(np.array([[0.4, 1.3]]), np.ones(2), 3))
    b = Series(space(2, 3, 1), {0: 0.8, len(exponents(2, 3)): 1.0})
    slope = (np.exp(b * x * y) / (1 + y**2) + np.sin(b * x)).tangent(0)
    sy, sb = sympy.symbols("y b")
    symbolic = (sympy.exp(sb * X * sy) / (1 + sy**2) + sympy.sin(sb * X)).diff(sb)
    for k, (i, j) in enumerate(exponents(2, 3)):
        expected = symbolic.diff(X, i, sy, j, simplify=False).subs({X: 0.4, sy: 1.3, sb: 0.8})
        scale = math.factorial(i) * math.factorial(j)
        assert slope.terms[k] * scale == pytest.approx(float(expected), rel=1e-10)


def test_the_logistic_function_holds_far_in_its_tails():
    series = special.expit(expand(np.array([[-900.0], [900.0]]), np.ones(1), 4)[0])
    assert np.array(list(series.terms.values())).T.tolist() == [[0] * 5, [1, 0, 0, 0, 0]]


@pytest.mark.parametrize(
    "rough", [abs, math.exp, np.mean, np.array, bool, lambda x: x > 0, lambda x: np.maximum(x, 0)]
)
def test_what_cannot_be_differentiated_is_refused(rough):
    with pytest.raises(SpecificationError, match="smooth functions"):
        rough(expand(np.ones((3, 1)), np.ones(1), 2)[0])
