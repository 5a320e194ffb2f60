"""The linear equation, on data net of controls and effects.

With u = y - x'beta and phi a monomial in x and the instruments, each moment is

    (u y^a - sum_j C(a, j) k_{j+1} y^(a-j)) phi,    j = 1..a,

where k are the residual's cumulants. With instruments a = 0; without, a + degree(phi) < K, which
needs u independent of x. All are polynomials of degree at most K in x, so the correction is exact,
and the means of monomials are all that the search needs of the data.
"""

from collections.abc import Sequence
from math import comb

import numpy as np

from panel_eiv.core.arrays import Array
from panel_eiv.estimators.merm.conditions import instrumented, taylor_shifts
from panel_eiv.estimators.merm.correction import Correction
from panel_eiv.estimators.merm.series import divisors
from panel_eiv.inference.monomials import Exponent, exponents, product_means, products
from panel_eiv.inference.partialling import Partialled
from panel_eiv.inference.regression import independent_columns


class LinearMoments:
    """theta is beta, then the residual's cumulants, all in standard deviations of y and x.

    The residuals in ``partialled`` are those of y, the ``variables`` regressors, and instruments.
    """

    def __init__(
        self, partialled: Partialled, variables: int, replicate: Sequence[bool], order: int
    ) -> None:
        self.variables = variables
        self.scale = partialled.scale
        if replicate:
            basis = instrumented(variables, replicate, order, order - 1)
            kept = independent_columns(
                products(partialled.residuals[:, 1:] / self.scale[1:], basis)
            )
            conditions = [(*basis[k], 0) for k in kept[1:]]
        else:
            conditions = list(exponents(variables + 1, order - 1)[1:])
        self.size = len(conditions)
        self.powers, self.coefficients = _polynomials(conditions, variables)
        outcome_first = [(power[-1], *power[:-1]) for power in self.powers]  # as in the residuals
        self.means, self.mean_influence = product_means(partialled, self.scale, outcome_first)
        self._expansions: dict[int, Array] = {}

    def start(self, slopes: Array) -> Array:
        """theta for the slopes given, with the residual's cumulants that suit them."""
        beta = slopes * self.scale[1 : self.variables + 1] / self.scale[0]
        table = self.coefficients @ self.means
        known = table[0] + beta @ table[1 : self.variables + 1]
        return np.concatenate([beta, np.linalg.lstsq(table[self.variables + 1 :].T, -known)[0]])

    def table(self, theta: Array, correction: Correction) -> Array:
        table = self._expanded(correction.order) @ self.means
        table[:, 0] += theta @ table[:, 1:]
        return table[None]

    def influence(self, theta: Array, correction: Correction) -> Array:
        expanded = np.tensordot(correction.weights[0], self._expanded(correction.order), 1)
        return self.mean_influence @ (expanded[0] + np.tensordot(theta, expanded[1:], 1)).T

    def _expanded(self, order: int) -> Array:
        """Taylor terms x (constant, theta) x moments x monomials."""
        if order not in self._expansions:
            shifts = taylor_shifts(self.powers, self.variables, order)
            self._expansions[order] = self.coefficients @ shifts.transpose(0, 2, 1)[:, None]
        return self._expansions[order]


def _polynomials(conditions: list[Exponent], variables: int) -> tuple[list[Exponent], Array]:
    """The monomials that the moments hold, and their coefficients: (constant, theta) x moments."""

    def times(exponent: Exponent, variable: int, power: int = 1) -> Exponent:
        return tuple(p + power * (v == variable) for v, p in enumerate(exponent))

    y, entries = len(conditions[0]) - 1, []
    for moment, exponent in enumerate(conditions):
        entries.append((0, moment, times(exponent, y), 1))
        entries += [(1 + j, moment, times(exponent, j), -1) for j in range(variables)]
        entries += [
            (variables + j, moment, times(exponent, y, -j), -comb(exponent[y], j))
            for j in range(1, exponent[y] + 1)
        ]
    powers = sorted({part for _, _, exponent, _ in entries for part, _ in divisors(exponent)})
    coefficients = np.zeros((max(e[0] for e in entries) + 1, len(conditions), len(powers)))
    for parameter, moment, exponent, value in entries:
        coefficients[parameter, moment, powers.index(exponent)] = value
    return powers, coefficients
