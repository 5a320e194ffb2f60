"""Warning of a fit that hangs on one cluster."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from panel_eiv.core.arrays import Array
from panel_eiv.core.model_data import ModelData
from panel_eiv.core.result import Result
from panel_eiv.inference.partialling import Partialled

_DOMINANT_SHARE = 0.5


def dominant_cluster(influence: Array, names: Sequence[str], cluster_name: object) -> list[str]:
    """``influence`` is clusters x slopes. Without a ``cluster_name``, clusters are rows."""
    squares = influence**2
    shares = squares / squares.sum(axis=0)
    cluster, term = np.unravel_index(shares.argmax(), shares.shape)
    if not shares[cluster, term] > _DOMINANT_SHARE:
        return []
    return [
        f"One {cluster_name or 'row'} supplies {shares[cluster, term]:.0%} of the "
        f"variance of the slope on {names[term]}, so the estimate and its standard error "
        "hang on it. Find it with influence.abs().idxmax(), check its data, and refit without it."
    ]


def outlier_checked(result: Result) -> Result:
    """Add a warning if a mismeasured regressor's coefficient hangs on one cluster."""
    if result.influence is None or not result.converged:
        return result
    slopes = result.influence[list(result.mismeasured)]
    found = dominant_cluster(slopes.to_numpy(), result.mismeasured, slopes.index.name)
    return replace(result, warnings=(*result.warnings, *found))


def extreme_cluster(part: Partialled, data: ModelData) -> list[str]:
    """A fit can pass through a far outlier, whose influence value is then deceptively small."""
    cubes = part.by_cluster @ np.abs(part.residuals / part.scale) ** 3
    shares = (cubes / cubes.sum(axis=0)).max(axis=0)
    if shares.max() <= _DOMINANT_SHARE:
        return []
    name = (data.y_name, *data.x_names, *data.instrument_names)[shares.argmax()]
    return [
        f"One {data.cluster_labels.name or 'row'} holds {shares.max():.0%} of the third absolute "
        f"moment of {name}, so the fit rests on it, whatever the standard errors say. Check the "
        f"most extreme values of {name}, and refit without them."
    ]
