"""Joint moments and cumulants of partialled residuals, with their influence values.

A moment or cumulant is named by its exponents s, one for each variable, the outcome first. The
moments m(s) are the coefficients of the generating function M, and the cumulants K(s) those of
log M. Multiplying by M is a triangular matrix, so dK = dM / M is one triangular solve.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import comb

from panel_eiv.core.arrays import Array, Codes
from panel_eiv.inference.monomials import exponents, product_means
from panel_eiv.inference.partialling import Partialled
from panel_eiv.inference.regression import triangular_root


class Monomials:
    """All exponents up to a total ``order``, by rising degree; the first is the constant."""

    def __init__(self, variables: int, order: int) -> None:
        self.variables, self.order = variables, order
        self.powers = exponents(variables, order)
        self.exponents: Codes = np.array(self.powers)
        self.degree: Codes = self.exponents.sum(axis=1)
        self.mixed = (self.exponents > 0).sum(axis=1) > 1
        self.unit: Codes = np.eye(variables, dtype=np.intp)
        self._position = {power: k for k, power in enumerate(self.powers)}

    def __len__(self) -> int:
        return len(self.exponents)

    def find(self, exponents: Codes) -> Codes:
        """The positions of the exponents along the last axis."""
        rows = exponents.reshape(-1, self.variables).tolist()
        return np.array([self._position[tuple(row)] for row in rows]).reshape(exponents.shape[:-1])

    @cached_property
    def pairs(self) -> Codes:
        """Variables x variables: the position of each second moment."""
        return self.find(self.unit[:, None] + self.unit)

    @cached_property
    def equations(self) -> Codes:
        """Variables x equations: the positions of s + e_v, for mixed s below the highest order.

        Errors that are independent leave no trace in a mixed cumulant, so the model says that
        K(s + e_y) = sum_j beta_j K(s + e_j).
        """
        base = self.exponents[self.mixed & (self.degree < self.order)]
        return self.find(base + self.unit[:, None])

    @cached_property
    def _product_terms(self) -> tuple[Codes, Codes, Codes, Array]:
        whole, part = np.nonzero((self.exponents[:, None] >= self.exponents).all(axis=2))
        upper, lower = self.exponents[whole], self.exponents[part]
        return whole, part, self.find(upper - lower), comb(upper, lower).prod(axis=1)

    def times(self, series: Array) -> Array:
        """The matrix that multiplies a generating function by ``series``."""
        whole, part, rest, binomial = self._product_terms
        matrix = np.zeros((len(self), len(self)))
        matrix[whole, part] = binomial * series[rest]
        return matrix

    def cumulants(self, moments: Array) -> tuple[Array, Array]:
        """The cumulants, and their derivative in the moments."""
        derivative = solve_triangular(self.times(moments), np.eye(len(self)), lower=True)
        return derivative @ (self.degree * moments) / np.maximum(self.degree, 1), derivative

    def moments(self, cumulants: Array) -> Array:
        """The inverse of ``cumulants``. Its derivative is ``times(moments)``."""
        system = np.diag(np.maximum(self.degree, 1)) - self.times(self.degree * cumulants)
        return solve_triangular(system, 1.0 * (self.degree == 0), lower=True, check_finite=False)


@cache
def monomials(variables: int, order: int) -> Monomials:
    return Monomials(variables, order)


@dataclass(frozen=True)
class SampleMoments:
    """The product moments of residuals divided by ``scale``; ``influence`` is clusters x them."""

    basis: Monomials
    scale: Array
    values: Array
    influence: Array

    @cached_property
    def root(self) -> Array:
        """A matrix with the cross-product of ``influence``, and no more rows than moments."""
        return triangular_root(self.influence)


def sample_moments(part: Partialled, order: int, scale: Array | None = None) -> SampleMoments:
    """Moments that divide by the number of rows. ``scale`` defaults to the standard deviations."""
    scale = part.scale if scale is None else scale
    basis = monomials(len(scale), order)
    values, influence = product_means(part, scale, basis.powers)
    values[basis.degree < 2] = basis.degree[basis.degree < 2] == 0
    influence[:, basis.degree < 2] = 0
    return SampleMoments(basis, scale, values, influence)
