"""What makes an instrument invalid or weak."""

from collections.abc import Sequence

import numpy as np

from panel_eiv.core.errors import SpecificationError
from panel_eiv.core.expression import Expression
from panel_eiv.core.formula import parse_variable
from panel_eiv.core.model_data import Effects, has_firm_effects

WEAK_FIRST_STAGE = 10


def check_instruments(
    instruments: Sequence[str], mismeasured: set[str], effects: Effects = None
) -> list[str]:
    """Refuse instruments that hold the error, and note the assumption that a lag needs."""
    notes = []
    for text in instruments:
        variable = parse_variable(text)
        if not (shared := mismeasured & {variable.name, *variable.expression.names}):
            continue
        if variable.name in shared or _moves_with(variable.expression, shared):
            raise SpecificationError(
                f"The instrument '{text}' holds the error in '{min(shared)}', so it is not valid. "
                "Use a variable whose error is independent of it."
            )
        if has_firm_effects(effects):
            raise SpecificationError(
                f"'{text}' is not a valid instrument with effects='{effects}': firm means "
                "mix every year's error into both it and the regressor. Use lagged_iv, which "
                "takes differences, or drop the instrument or the firm effects."
            )
        notes.append(
            f"'{text}' is a valid instrument only if the error in {min(shared)} does not persist. "
            "If it does, as is likely for Tobin's q, the bias of least squares remains."
        )
    return notes


def _moves_with(expression: Expression, names: set[str]) -> bool:
    """Whether it changes with this year's values of those columns, while all lags stay put."""
    trials = np.array([-1e6, -3.0, 0.5, 2.0, 7.0, 1e6])
    values = expression.evaluate(
        lambda name: trials if name in names else np.array([2.5]), lambda *_: np.array([1.5])
    )
    return len(np.unique(values)) > 1
