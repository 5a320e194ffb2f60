"""Products of powers of several variables, and their means over partialled residuals."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from panel_eiv.core.arrays import Array, add_by_group, row_blocks
from panel_eiv.inference.partialling import Partialled

Exponent = tuple[int, ...]


@cache
def exponents(variables: int, order: int) -> tuple[Exponent, ...]:
    """Every monomial up to ``order``, by rising degree, so that a lower order's list leads."""
    return tuple(
        tuple(chosen.count(variable) for variable in range(variables))
        for degree in range(order + 1)
        for chosen in combinations_with_replacement(range(variables), degree)
    )


def products(values: Array, powers: Sequence[Exponent]) -> Array:
    """Rows x monomials of the columns of ``values``."""
    result = np.ones((len(values), len(powers)), order="F")
    for column, wanted in zip(values.T, np.transpose(powers), strict=True):
        power = np.ones(len(values))
        for exponent in range(1, wanted.max() + 1):
            power *= column
            for position in np.flatnonzero(wanted == exponent):
                result[:, position] *= power
    return result


def product_means(
    part: Partialled, scale: Array, powers: Sequence[Exponent]
) -> tuple[Array, Array]:
    """The monomials' means in the residuals over ``scale``, and each cluster's influence on them.

    ``powers`` starts with the constant, and holds every monomial that divides one of its own.
    """
    rows, (clusters, controls, _) = len(part.residuals), part.scores.shape
    influence, with_controls = np.zeros((clusters, len(powers))), np.zeros((controls, len(powers)))
    for block in row_blocks(rows):
        values = np.ascontiguousarray(products(part.residuals[block] / scale, powers))
        add_by_group(influence, part.effects.cluster[block], values)
        by_year = part.effects.block_year_sums(values, block)
        with_controls += np.vstack([part.controls[block].T @ values, by_year])
    means = influence.sum(axis=0) / rows
    # A residual moves a monomial by its exponent times the monomial one power lower.
    position, table = {power: k for k, power in enumerate(powers)}, np.array(powers)
    slopes = np.empty((controls, len(scale), len(powers)))
    for variable, unit in enumerate(np.eye(len(scale), dtype=int)):
        lowered = [position[tuple(power)] for power in np.maximum(table - unit, 0).tolist()]
        slopes[:, variable] = with_controls[:, lowered] * table[:, variable] / scale[variable]
    scores, response = part.scores.reshape(clusters, -1), slopes.reshape(-1, len(powers))
    for block in row_blocks(clusters):
        sums = influence[block]
        sums -= np.outer(sums[:, 0], means) + scores[block] @ response
        sums /= rows
    return means, influence
