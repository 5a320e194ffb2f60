"""ARMA processes that start from zero, as matrices."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import toeplitz

from panel_eiv.core.arrays import Array


def arma_filter(years: int, ar: Sequence[float], ma: Sequence[float] = ()) -> Array:
    """The process is this matrix times its shocks."""
    backward, forward = (
        toeplitz(np.r_[1, sign * np.array(terms), np.zeros(years)][:years], np.zeros(years))
        for sign, terms in ((-1, ar), (1, ma))
    )
    return np.asarray(np.linalg.solve(backward, forward), dtype=float)
