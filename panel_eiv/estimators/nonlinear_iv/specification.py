"""The options that describe the equation, and the rows and columns that it reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import pandas as pd

from panel_eiv.core.errors import SpecificationError
from panel_eiv.core.formula import parse_formula
from panel_eiv.core.model_data import Effects, ModelData, has_firm_effects
from panel_eiv.core.panel import Panel
from panel_eiv.core.user_function import Function
from panel_eiv.inference.instruments import instrumented_data

ModelName = Literal["linear", "polynomial", "nonlinear", "logit", "probit"]
Method = Literal["residual", "paper", "naive"]


@dataclass(frozen=True, kw_only=True)
class Specification:
    model: ModelName
    method: Method
    degree: int | None
    function: Function | None
    start: Mapping[str, float] | None
    order: int | None
    effects: Effects

    @property
    def binary(self) -> bool:
        return self.model in ("logit", "probit")

    @property
    def polynomial(self) -> bool:
        """Whether the equation is a polynomial and nothing else."""
        return not self.binary and self.function is None

    @property
    def powers(self) -> int:
        """How many powers of the regressor there are, counting the intercept."""
        if self.model == "polynomial":
            return (self.degree or 2) + 1
        return 0 if self.model == "nonlinear" else 2

    def __post_init__(self) -> None:
        takes_function = self.model in ("nonlinear", "polynomial")
        problems = {
            "The option degree belongs to model='polynomial'. Change the model, or remove it.": (
                self.degree is not None and self.model != "polynomial"
            ),
            "The option function belongs to model='nonlinear', or adds a term to "
            "model='polynomial'. Change the model, or remove it.": (
                self.function is not None and not takes_function
            ),
            "model='nonlinear' needs the option function. Add it.": (
                self.model == "nonlinear" and not self.function
            ),
            "The options function and start go together: start names the function's parameters "
            "and gives their first values.": (self.function is None) != (not self.start),
            "A polynomial is corrected exactly, and the naive fit not at all, so the option order "
            "does not apply. Remove it.": (
                self.order is not None and (self.polynomial or self.method == "naive")
            ),
            "method='paper' covers polynomials, logit and probit. For a function of your own the "
            "paper gives no usable weights: use method='residual'.": (
                self.method == "paper" and self.function is not None
            ),
            f"effects='{self.effects}' is not valid here: removing firm means does not remove a "
            "firm effect from a nonlinear equation. Use effects='time', with controls such as "
            "C(sic). For a linear equation, use phase_gmm or lagged_iv.": (
                has_firm_effects(self.effects)
            ),
            "model='nonlinear' takes no effects, since your function holds the intercept. Put "
            "year dummies in the formula, as in C(year).": (
                self.model == "nonlinear" and self.effects is not None
            ),
        }
        for message, found in problems.items():
            if found:
                raise SpecificationError(message)


def read_sample(
    formula: str,
    source: Panel | pd.DataFrame,
    specification: Specification,
    instruments: Sequence[str],
    cluster: str | None,
) -> ModelData:
    """Further measurements in ``me()`` become instruments for the first."""
    parsed = parse_formula(formula)
    if len(parsed.mismeasured) != 1:
        raise SpecificationError(
            f"nonlinear_iv takes one mismeasured regressor, but '{formula}' marks "
            f"{len(parsed.mismeasured)}. Wrap one in me(), or use merm for several."
        )
    first, *others = parsed.mismeasured[0]
    if not (others or instruments) and specification.method != "naive":
        raise SpecificationError(
            "nonlinear_iv needs an instrument. Give instruments=['z'], or a second measurement as "
            f"in me({first.name}, {first.name}2)."
        )
    data = instrumented_data(formula, source, instruments, specification.effects, cluster=cluster)
    if specification.binary:
        data.require_binary_outcome(specification.model)
    return replace(data, intercept=data.intercept or specification.model == "nonlinear")
