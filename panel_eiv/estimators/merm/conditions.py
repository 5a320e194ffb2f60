"""Which functions of x and the instruments multiply the residual."""

from collections.abc import Sequence
from math import comb, prod

import numpy as np

from panel_eiv.core.arrays import Array
from panel_eiv.inference.monomials import Exponent, exponents


def instrumented(
    variables: int, replicate: Sequence[bool], order: int, x_degree: int
) -> list[Exponent]:
    """Monomials in (x, instruments), as in the paper: cubics, with cross terms above K = 2.

    A second measurement enters only linearly (Example 2.1), so its error need only have mean zero.
    """
    top, none = max(3, x_degree), (0,) * len(replicate)
    chosen = [power + none for power in exponents(variables, x_degree)]
    for k, linear in enumerate(replicate):
        for own in range(1, 2 if linear else top + 1):
            room = min(x_degree, top - own) if linear or order > 2 else 0
            z_power = tuple(own * (j == k) for j in range(len(replicate)))
            chosen += [power + z_power for power in exponents(variables, room)]
    return sorted(chosen, key=sum)


def taylor_shifts(powers: Sequence[Exponent], variables: int, order: int) -> Array:
    """``monomials @ shifts[k]`` is their k-th Taylor coefficient in the first ``variables``."""
    position = {exponent: k for k, exponent in enumerate(powers)}
    terms = exponents(variables, order)
    shifts = np.zeros((len(terms), len(powers), len(powers)))
    for k, term in enumerate(terms):
        for column, exponent in enumerate(powers):
            if factor := prod(map(comb, exponent, term)):
                lower = tuple(p - t for p, t in zip(exponent, term, strict=False))
                shifts[k, position[lower + exponent[variables:]], column] = factor
    return shifts
