"""The one result type. Each cluster's influence on the estimates makes all later inference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from panel_eiv.core.arrays import Array
from panel_eiv.core.errors import SpecificationError
from panel_eiv.core.files import PathLike
from panel_eiv.core.hypothesis import HypothesisTest, linear_restrictions, wald
from panel_eiv.core.terms import outcome_term


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimates:
    """Labelled estimates with their covariance. Inference uses the normal distribution.

    ``influence`` is clusters x parameters, and its cross-product is the analytic covariance. It
    is None for a result that was saved without firm-level data.
    """

    params: pd.Series
    cov: pd.DataFrame
    influence: pd.DataFrame | None

    @classmethod
    def from_arrays(
        cls,
        names: Sequence[str],
        params: Array,
        influence: Array,
        clusters: pd.Index,
        *,
        cov: Array | None = None,
        **fields: Any,
    ) -> Self:
        """Label a fit. ``cov`` overrides the influence values' cross-product (a bootstrap does)."""
        terms = pd.Index(list(names))
        return cls(
            params=pd.Series(params, terms, dtype=float, name="estimate"),
            cov=pd.DataFrame(influence.T @ influence if cov is None else cov, terms, terms),
            influence=pd.DataFrame(influence, clusters, terms),
            **fields,
        )

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index, name="std_error")

    @property
    def tstats(self) -> pd.Series:
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        return (2 * ndtr(-self.tstats.abs())).rename("pvalue")

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        if not 0 < level < 1:
            raise SpecificationError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
        half_width = ndtri(0.5 + level / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - half_width, "upper": self.params + half_width})

    def tidy(self) -> pd.DataFrame:
        """A row for each term: term, estimate, std_error, tstat, pvalue, lower, upper (95%)."""
        columns = [self.params.rename("estimate"), self.std_errors, self.tstats, self.pvalues]
        return pd.concat([*columns, self.conf_int()], axis=1).rename_axis("term").reset_index()

    def wald_test(self, restrictions: str | Sequence[str]) -> HypothesisTest:
        """Test linear restrictions, such as ``"q = 0"`` or ``"q = 0, cf = 2 * q"``."""
        matrix, target = linear_restrictions(restrictions, list(self.params.index))
        null = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
        involved = matrix.any(axis=0)
        matrix = matrix[:, involved]
        cov = self.cov.to_numpy()[np.ix_(involved, involved)]
        gap = matrix @ self.params.to_numpy()[involved] - target
        return wald(null, gap, matrix @ cov @ matrix.T)

    def __repr__(self) -> str:
        return self.tidy().to_string(index=False, float_format="{:.5g}".format)

    def _repr_html_(self) -> str:
        return self.tidy().to_html(index=False, float_format="{:.5g}".format, border=0)


class Summary(str):
    """Text that shows as itself at a prompt, whether written ``summary`` or ``summary()``."""

    def __repr__(self) -> str:
        return str(self)

    def __call__(self) -> "Summary":
        return self


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Estimates):
    """A fitted equation. It holds no input data.

    ``params`` are the equation's coefficients; a coefficient that breaks is named by its years,
    as in ``q[2002-2007]``. ``auxiliary`` holds the model's other estimates, and ``details`` its
    tables. ``warnings`` are reasons to distrust the fit; ``notes`` say what was done. A fit that
    has not ``converged`` has no standard errors and no tests.
    """

    estimator: str
    formula: str
    nobs: int
    n_clusters: int
    cov_type: str
    mismeasured: tuple[str, ...] = ()
    span: tuple[int, int] | None = None
    effects: str | None = None
    objective: float = np.nan
    converged: bool = True
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    tests: Mapping[str, HypothesisTest] = field(default_factory=dict)
    auxiliary: Estimates | None = None
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        changes: dict[str, Any] = {
            "converged": bool(self.converged),
            "warnings": tuple(self.warnings),
            "notes": tuple(self.notes),
        }
        if not self.converged:
            changes |= self._without_inference()
        elif not (np.isfinite(self.params).all() and (np.diag(self.cov) > 0).all()):
            changes["warnings"] = changes["warnings"] or (
                "Some estimates or standard errors are undefined: the model is not identified "
                "on this sample. Simplify it, or use more data.",
            )
        for name, value in changes.items():
            object.__setattr__(self, name, value)

    def _without_inference(self) -> dict[str, Any]:
        """Enforced here, so that no estimator can make a failed fit look like a good one."""

        def blank(estimates: Estimates) -> dict[str, Any]:
            influence = None if estimates.influence is None else estimates.influence * np.nan
            return {"cov": estimates.cov * np.nan, "influence": influence}

        reason = "The fit did not converge."
        return blank(self) | {
            "auxiliary": self.auxiliary and replace(self.auxiliary, **blank(self.auxiliary)),
            "tests": {k: HypothesisTest.unavailable(t.null, reason) for k, t in self.tests.items()},
            "warnings": tuple(self.warnings) or (f"{reason} Do not use these estimates.",),
        }

    def save(self, path: PathLike, *, firm_level: bool = True) -> None:
        """Write versioned JSON, for ``load_result``. Influence values are firm-level data."""
        from panel_eiv.core.storage import save_result

        save_result(self, path, firm_level=firm_level)

    @property
    def summary(self) -> Summary:
        return Summary("\n".join([*self._heading(), "", super().__repr__(), "", *self._remarks()]))

    def __repr__(self) -> str:
        return str(self.summary)

    def _repr_html_(self) -> str:
        def paragraph(lines: list[str]) -> str:
            return f"<p>{'<br>'.join(map(escape, lines))}</p>"

        return paragraph(self._heading()) + super()._repr_html_() + paragraph(self._remarks())

    def _heading(self) -> list[str]:
        years = f", {self.span[0]}-{self.span[1]}" if self.span else ""
        return [
            f"{self.estimator}: {self.formula}{'' if self.converged else '  [NOT CONVERGED]'}",
            f"{self.nobs:,} observations in {self.n_clusters:,} clusters{years}; "
            f"effects: {self.effects or 'none'}; standard errors: {self.cov_type}",
        ]

    def _remarks(self) -> list[str]:
        return [
            *(f"Test {name}. {test}" for name, test in self.tests.items()),
            *(f"Note: {note}" for note in self.notes),
            *(f"WARNING: {warning}" for warning in self.warnings),
        ]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        columns = {"b": self.params, "se": self.std_errors, "t": self.tstats, "p": self.pvalues}
        return pd.DataFrame(columns).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return outcome_term(self.formula)

    def __maketables_stat__(self, key: str) -> int | str | None:
        stats: dict[str, int | str] = {"N": self.nobs, "se_type": self.cov_type}
        return stats.get(key)
