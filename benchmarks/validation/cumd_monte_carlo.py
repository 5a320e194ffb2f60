"""CUMD in Designs I and II, beside Tables 1, 3 and 4 of Hayakawa and Yamagata (2022)."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Settings, markdown, verdict
from benchmarks.validation._cumd_cells import NULLS, PAPER, SEARCH, THEOREM_2, Cell
from panel_eiv.core.hypothesis import Z_95
from panel_eiv.simulation.results import MonteCarlo

TESTS = {"t": "beta", "classical_error": "classical", "no_break": "no break"}


def _scores(run: MonteCarlo) -> dict[str, Any]:
    """Rejection rates in percent, and the spread of the first slope."""
    beta = run.draws[run.draws["term"] == next(iter(run.truth))].set_index("replication")
    rejected = (beta["estimate"] - beta["truth"]).abs() > Z_95 * beta["std_error"]
    warned = run.fits.set_index("replication")["warnings"].map(bool)[beta.index]
    classical = run.test_draws.query("test == 'classical_error'").set_index("replication")
    tests = run.tests.set_index("test")
    return dict(100 * tests["rejection"]) | {
        "t": 100 * rejected.mean(),
        "quiet": int((~warned).sum()),
        "quiet t": 100 * rejected[~warned].mean(),
        "quiet classical": 100 * (classical["pval"][beta.index] < 0.05)[~warned].mean(),
        "failed": int(run.counts["failed"].item()),
        "unscored": int(tests["unavailable"].get("score", 0)),
        "mean": beta["estimate"].mean(),
        "sd": beta["estimate"].std(),
        "quartiles": " ".join(f"{q:.2f}" for q in beta["estimate"].quantile([0.25, 0.5, 0.75])),
    }


def _keys(cell: Cell) -> dict[str, Any]:
    return {
        "design": "I" * cell.design,
        "T": cell.years,
        "N": f"{cell.firms:,}",
        "panel": "unbalanced" if cell.unbalanced else "balanced",
        "omega": f"{cell.omega:g}",
    }


def _holds(cell: Cell, rate: float) -> bool:
    rate = round(rate, 6)
    return 2.5 <= rate <= 8.5 if cell.firms >= 1000 else rate <= 12


def _marked(cell: Cell, rate: float) -> str:
    return f"{rate:.1f}" if _holds(cell, rate) else f"**{rate:.1f}**"


def _null_tables(scores: dict[Cell, dict[str, Any]]) -> tuple[str, str]:
    sizes, remedies = [], []
    for cell, own in scores.items():
        sizes.append(
            _keys(cell)
            | {"failed": own["failed"], "beta's quartiles": own["quartiles"]}
            | {title: _marked(cell, own[key]) for key, title in TESTS.items()}
            | {"fit": own["overidentification"]}
        )
        remedies.append(
            _keys(cell)
            | {"quiet fits": own["quiet"], "their t": own["quiet t"]}
            | {"their classical": own["quiet classical"]}
            | {'t, `cov_type="minima"`': _marked(cell, own["minima"])}
            | {"score test": _marked(cell, own["score"]), "no score": own["unscored"]}
        )
    return markdown(pd.DataFrame(sizes), 1), markdown(pd.DataFrame(remedies), 1)


def _paper_table(settings: Settings) -> str:
    rows = []
    for cell, paper in PAPER.items():
        own, row = _scores(cell.run(settings)), _keys(cell)
        del row["design"], row["omega"]
        row |= {"kappa": f"{cell.kappa:g}", "break": f"{cell.break_size or ''}"}
        row |= {"failed": own["failed"], "quartiles": own["quartiles"]}
        for key, title in ({"mean": "mean", "sd": "SD"} | TESTS | {"score": "score"}).items():
            digits = 3 if key in ("mean", "sd") else 1
            theirs = paper.get("size" if key == "t" else key)
            ours = "" if np.isnan(own[key]) else f"{own[key]:.{digits}f}"
            row[title] = ours if theirs is None else f"{ours} ({theirs:.{digits}f})"
        rows.append(row)
    return markdown(pd.DataFrame(rows))


def section(settings: Settings) -> str:
    scores = {cell: _scores(cell.run(settings)) for cell in NULLS}
    sizes, remedies = _null_tables(scores)
    theorem, search = _scores(THEOREM_2.run(settings)), _scores(SEARCH.run(settings))

    def aim(key: str) -> str:
        held = sum(_holds(cell, own[key]) for cell, own in scores.items())
        return f"{held} of {len(scores)} cells ({verdict(held == len(scores))})"

    error = 100 * np.sqrt(0.05 * 0.95 / settings.replications)
    return f"""## CUMD in the paper's designs

`python -m benchmarks validation cumd_monte_carlo`

Synthetic data from Hayakawa and Yamagata's (2022) Designs I and II, with their chi-square shocks:
{settings.replications} replications a cell, and the lowest minimum from the default 20 starts. The
cells are a part of the paper's grid: no 15 years, no 250 firms, and Design II only with kappa 0.
Rates are percent rejections at 5%, among fits that converged;
a true 5% has a simulation error of {error:.1f} points.

### Size

kappa is 0 and nothing breaks, and the fit allows for a break after half the years, so one fit tests
all three nulls. beta is the first regime's slope of x, which is 1. "fit" is the Satorra-Bentler
test. The aim is 2.5-8.5 from 1,000 firms, and at most 12 at 500; **bold** misses it.

{sizes}

The aim holds for beta's t test in {aim("t")}, for classical error in {aim("classical_error")}, \
and for no break in {aim("no_break")}.

### Warnings and remedies

The [manual](cumd.md#how-far-to-trust-the-tests) gives the cause. These are the same draws; quiet
fits are those with no warning.

{remedies}

The aim holds with `cov_type="minima"` in {aim("minima")}, and for the profile's score test in \
{aim("score")}.

### Beside the paper

Design I, omega 0. The paper's Tables 1, 3 and 4 are in brackets. "classical" is power where kappa
is 0.3, and "no break" is power.

{_paper_table(settings)}

- In the first of these cells, the paper's own standard errors (`cov_type="paper"`) reject the true
  beta in {theorem["t"]:.1f}% of draws.
- With the date searched for and no true break (T = {SEARCH.years}, N = {SEARCH.firms:,},
  unbalanced, omega {SEARCH.omega}), the break test rejects in {search["no_break"]:.1f}% of draws;
  {search["failed"]} fits failed.
"""
