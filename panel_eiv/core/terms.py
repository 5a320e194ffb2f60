"""Names of terms: the outcome, and coefficients of some years only, as in ``q[2002-2007]``."""

import re

Span = tuple[int, int]


def regime_term(term: str, span: Span) -> str:
    return f"{term}[{span[0]}-{span[1]}]"


def split_regime(name: str) -> tuple[str, Span | None]:
    """The term, and its years where the name has any."""
    found = re.fullmatch(r"(.+)\[(-?\d+)-(-?\d+)\]", name)
    return (found[1], (int(found[2]), int(found[3]))) if found else (name, None)


def outcome_term(formula: str) -> str:
    """The left side as typed, less the backticks around an odd name."""
    left = formula.partition("~")[0].strip()
    return quoted[1] if (quoted := re.fullmatch(r"`([^`]+)`", left)) else left
