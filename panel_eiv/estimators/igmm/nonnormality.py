"""Ben-Moshe's diagnostic: how far a second derivative of the log characteristic function moves.

For jointly normal (y, x) it is flat, and the slope is not identified.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from panel_eiv.core.hypothesis import Z_95
from panel_eiv.estimators.igmm.moments import CharacteristicMoments
from panel_eiv.inference.partialling import Partialled

_FREQUENCIES = np.linspace(0.125, 1.25, 10)


def nonnormality(part: Partialled, names: Sequence[str]) -> pd.DataFrame:
    """H for the pair (y, x_j) along x_j's own axis, standardised, with 95% pointwise bands.

    Its real part responds to kurtosis and its imaginary part to skewness. Both are zero if the
    true regressor is normal or the slope is zero.
    """
    moments = CharacteristicMoments(part, part.scale)
    tables = []
    for k, name in enumerate(names):
        axis = np.eye(1 + len(names))[1 + k]
        values = moments.evaluate(axis, _FREQUENCIES).values[:, k]
        influence = moments.influence(axis, _FREQUENCIES, slice(k, k + 1))[:, :, 0]
        for label, side in (("skewness", np.imag), ("kurtosis", np.real)):
            value = np.append(0.0, side(values) * (-1 if label == "skewness" else 1))
            reach = np.append(0.0, Z_95 * np.linalg.norm(side(influence), axis=1))
            columns = {"frequency": np.append(0.0, _FREQUENCIES), "value": value}
            bands = {"lower": value - reach, "upper": value + reach}
            tables.append(pd.DataFrame({"term": f"{name} ({label})", **columns, **bands}))
    return pd.concat(tables, ignore_index=True)
