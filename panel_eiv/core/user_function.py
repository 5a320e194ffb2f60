"""A user's own function of columns and parameters, as checked text or as a Python function."""

from collections import UserDict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

import numpy as np

from panel_eiv.core.errors import SpecificationError, suggest
from panel_eiv.core.expression import parse_expression

Function = str | Callable[..., Any]


class Scope(UserDict[str, Any]):
    """The values that a function may use. The names that it does use are added to ``read``."""

    def __init__(self, values: Mapping[str, Any], read: set[str] | None = None) -> None:
        super().__init__(values)
        self.read = set() if read is None else read

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise SpecificationError(
                f"The function uses '{name}', which is neither a variable of the equation nor a "
                f"parameter in start. {suggest(name, self)}"
            )
        self.read.add(name)
        value = self.data[name]
        # The function may change its arguments in place.
        return value.copy() if isinstance(value, np.ndarray) else value

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


def compiled(function: Function) -> Callable[[Scope], Any]:
    if callable(function):
        return function
    expression = parse_expression(function)
    return lambda scope: expression.apply(scope.__getitem__, _refuse_lag)


def require_own_names(parameters: Iterable[str], columns: Iterable[str]) -> None:
    if clashes := set(parameters) & set(columns):
        raise SpecificationError(
            f"'{min(clashes)}' names both a parameter and a column. Rename it in start."
        )


def _refuse_lag(values: Any, years: int) -> NoReturn:
    raise SpecificationError(
        "The function cannot take lag() or diff(). Put them in the formula, and name "
        "them here in backticks, as in `lag(cf)`."
    )
