"""A user's regression function, as checked text or as a Python function."""

from collections.abc import Mapping

import numpy as np

from panel_eiv.core.arrays import Array
from panel_eiv.core.errors import SpecificationError
from panel_eiv.core.model_data import ModelData
from panel_eiv.core.user_function import Function, Scope, compiled, require_own_names

_STEP = 1e-5


class UserFunction:
    """Differentiated numerically, so it may have kinks. ``used`` are the controls it reads."""

    def __init__(self, function: Function, start: Mapping[str, float], data: ModelData) -> None:
        self.function = compiled(function)
        self.names, self.start = list(start), np.array(list(start.values()))
        self.regressor = data.x_names[0]
        self.columns = dict(zip(data.w_names, data.w.T, strict=True))
        require_own_names(start, [data.y_name, self.regressor, *self.columns])
        scope = self._scope(self.start, data.x[:, 0], slice(None))
        self._apply(scope, data.y.shape)
        if idle := [name for name in (self.regressor, *self.names) if name not in scope.read]:
            raise SpecificationError(
                f"The function does not depend on '{idle[0]}'. Use it there, or remove it."
            )
        self.used = [name for name in self.columns if name in scope.read]

    def values(self, theta: Array, x: Array, rows: slice) -> Array:
        """``x`` is nodes x rows."""
        return self._apply(self._scope(theta, x, rows), x.shape)

    def slope(self, theta: Array, x: Array, rows: slice, k: int) -> Array:
        step = np.zeros(len(theta))
        step[k] = _STEP * max(abs(theta[k]), abs(self.start[k]) or 1e-2)
        change = self.values(theta + step, x, rows) - self.values(theta - step, x, rows)
        return change / (2 * step[k])

    def _scope(self, theta: Array, x: Array, rows: slice) -> Scope:
        columns = {name: column[rows] for name, column in self.columns.items()}
        parameters = dict(zip(self.names, theta, strict=True))
        return Scope({self.regressor: x, **columns, **parameters})

    def _apply(self, scope: Scope, shape: tuple[int, ...]) -> Array:
        given = self.function(scope)
        values = np.asarray(None if isinstance(given, list | tuple) else given)
        if values.dtype.kind not in "biuf" or values.shape not in (shape, ()):
            raise SpecificationError(
                f"The function must work element by element on arrays, but for shape {shape} it "
                f"gave {values.dtype} values of shape {values.shape}."
            )
        return np.broadcast_to(values, shape).astype(float, copy=False)
