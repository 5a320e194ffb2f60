"""Reasons to distrust a fit, each with a remedy, and notes on what was done."""

import numpy as np

from panel_eiv.core.arrays import Array
from panel_eiv.core.errors import counted, listing
from panel_eiv.core.hypothesis import Z_95
from panel_eiv.estimators.cumd.fit import Fit
from panel_eiv.estimators.cumd.labels import label, mismeasured_slopes
from panel_eiv.estimators.cumd.newton import Status
from panel_eiv.estimators.cumd.selection import Search, bic
from panel_eiv.estimators.cumd.tables import variance_parts

_WIDENED = 1.5
_CLEARLY_NEGATIVE = -3.0
_FIRMS_PER_PARAMETER = 5
_MANY_STARTS = 10
# On the scale where each variable has unit variance.
_WIDE_ERROR = 0.5
_HUGE_VARIANCE = 10.0
_HUGE_ARMA = 5.0
_NEGATIVE_SHARE = -0.1
_SIMPLIFY = "Try other ARMA orders (or 'bic'), classical=True, or another omega."


def failure(fit: Fit) -> str:
    """Why no start converged."""
    if fit.runs.status[fit.best] == Status.STALLED:
        cause = "stalled where the implied covariance stops being positive definite"
    else:
        cause = f"ran off along a ridge, with {_largest(fit, fit.best)}"
    return (
        f"No minimum was found from {counted(len(fit.runs.value), 'start')}: the best {cause}. "
        f"Do not use these estimates, and raise starts. {_SIMPLIFY}"
    )


def doubts(fit: Fit, std_errors: Array) -> list[str]:
    """``std_errors`` are the observed-Hessian ones, on the scale of ``fit.theta``."""
    checks = [
        _not_lowest(fit) if fit.rank else _rival(fit, std_errors),
        _ridge(fit),
        _negative(fit, std_errors),
        _weak(fit, std_errors),
    ]
    if not fit.rank and fit.minima[fit.best] == 1 and len(fit.runs.value) >= _MANY_STARTS:
        checks.append(
            f"Only one of {len(fit.runs.value)} starts reached this minimum, so there may be a "
            "lower one that none reached. Raise starts."
        )
    if fit.sample.firms < _FIRMS_PER_PARAMETER * fit.model.size:
        checks.append(
            f"Too few firms: with {fit.sample.firms:,} for {fit.model.size} parameters, standard "
            "errors and tests are unreliable. Use more firms, or fewer years or regressors."
        )
    return [text for text in checks if text]


def _not_lowest(fit: Fit) -> str:
    return (
        f"This is not the lowest minimum (objective {fit.value:.5g} against "
        f"{fit.at_minimum(0).value:.5g}). Say so when you report it, and why you prefer it."
    )


def _rival(fit: Fit, std_errors: Array) -> str | None:
    """Another point that fits about as well, and has a slope outside the confidence interval."""
    names, units = label(fit.model, fit.sample)
    runs, slopes = fit.runs, mismeasured_slopes(fit.model)
    wide_errors = np.sqrt(std_errors**2 + np.diag(fit.between_minima))
    apart = np.abs(runs.theta[:, slopes] - fit.theta[slopes]) / std_errors[slopes]
    excess, farthest = fit.correction * (runs.value - fit.value), apart.max(axis=1)
    if len(tied := np.flatnonzero((excess < Z_95**2) & (farthest > Z_95))):
        run = tied[excess[tied].argmin()]
    elif (wide_errors > _WIDENED * std_errors)[slopes].any():
        minima = list(fit.minima)
        run = minima[np.argmax(fit.chances * farthest[minima] ** 2)]
    else:
        return None
    k = slopes[apart[run].argmax()]
    found, remedy = "a point on a ridge", "Look"
    if runs.status[run] == Status.CONVERGED:
        found = "another minimum"
        remedy = (
            f"Allowing for the other minima (cov_type='minima') makes it "
            f"{wide_errors[k] * units[k]:.2g}. Report that, look"
        )
    return (
        f"A near-tie with a different slope: {found} has objective {runs.value[run]:.5g} against "
        f"{fit.value:.5g}, and {names[k]} = {runs.theta[run, k] * units[k]:.3g} against "
        f"{fit.theta[k] * units[k]:.3g}. The analytic standard error, "
        f"{std_errors[k] * units[k]:.2g}, hides this. {remedy} at the objective with profile=True, "
        "or add years or firms."
    )


def _ridge(fit: Fit) -> str | None:
    lowest = int(fit.runs.value.argmin())
    unfinished = fit.runs.status[lowest] != Status.CONVERGED
    if unfinished and fit.correction * (fit.value - fit.runs.value[lowest]) > Z_95**2:
        return (
            f"A start that did not converge fits clearly better (objective "
            f"{fit.runs.value[lowest]:.5g} against {fit.value:.5g}), along a ridge with "
            f"{_largest(fit, lowest)}. The minimum shown is only local. {_SIMPLIFY}"
        )
    if _far_out(fit):
        return (
            f"The minimum lies far out on a ridge, with {_largest(fit, fit.best)}: terms nearly "
            f"cancel, and the error processes cannot be told apart. {_sound_minimum(fit)}"
        )
    return None


def _negative(fit: Fit, std_errors: Array) -> str | None:
    names, _ = label(fit.model, fit.sample)
    large = (fit.theta < _CLEARLY_NEGATIVE * std_errors) | (fit.theta < -1)
    negative = [names[k] for k in fit.model.variances if large[k]]
    true = variance_parts(fit)["true_variance"].min(axis=1, initial=0)
    errors = zip(fit.sample.data.x_names, true, strict=True)
    negative += [f"var({name}*)" for name, lowest in errors if lowest < _NEGATIVE_SHARE]
    if not negative:
        return None
    return (
        f"Negative variances, too large for sampling noise: {listing(negative, most=4)}. The model "
        f"does not describe these data. {_sound_minimum(fit)}"
    )


def _sound_minimum(fit: Fit) -> str:
    """The remedy: the lowest minimum that is on no ridge and has no large negative variance."""
    names, units = label(fit.model, fit.sample)
    for other in map(fit.at_minimum, range(len(fit.minima))):
        variances = np.append(
            other.theta[fit.model.variances], variance_parts(other)["true_variance"]
        )
        if other is not fit and variances.min() > _NEGATIVE_SHARE and not _far_out(other):
            return (
                f"minimum={other.rank} gives a sounder fit, with objective {other.value:.5g} "
                f"against {fit.value:.5g} and {names[0]} = {other.theta[0] * units[0]:.3g}. "
            ) + _SIMPLIFY
    return _SIMPLIFY


def _far_out(fit: Fit) -> bool:
    sizes = np.abs(fit.theta)
    return bool(
        (sizes[fit.model.blocks["arma"]] > _HUGE_ARMA).any() or sizes.max() > _HUGE_VARIANCE
    )


def _weak(fit: Fit, std_errors: Array) -> str | None:
    names, _ = label(fit.model, fit.sample)
    for slope in mismeasured_slopes(fit.model):
        if std_errors[slope] > _WIDE_ERROR:
            return (
                f"Weak identification: the objective is almost flat in {names[slope]}, so its "
                "standard error is a poor guide. Look at it with profile=True; add years or firms, "
                "or restrict the model with classical=True or lower ARMA orders."
            )
        if abs(fit.theta[slope]) < Z_95 * std_errors[slope]:
            return (
                f"Weak identification: {names[slope]} may be zero, and its error shows "
                "only through that slope. Do not rely on the error's variances or on the test of "
                "classical error; add years or firms."
            )
    return None


def _largest(fit: Fit, run: int) -> str:
    names, units = label(fit.model, fit.sample)
    theta = fit.runs.theta[run]
    shape = np.abs(theta[: fit.model.nonlinear])
    k = shape.argmax() if shape.max() > _HUGE_ARMA else np.abs(theta).argmax()
    return f"{names[k]} = {theta[k] * units[k]:.3g}"


def notes(search: Search) -> list[str]:
    fit, sample = search.chosen, search.chosen.sample
    texts = [*sample.notes]
    missing = np.isnan(sample.values).mean()
    if sample.omega:
        texts.append(
            f"First stage: ER with omega = {sample.omega:g} down-weights "
            f"{np.mean(sample.moments.weights < 1):.0%} of the firms; {missing:.0%} of the values "
            "are missing. Variances refer to the down-weighted covariance."
        )
    elif missing:
        texts.append(f"First stage: EM, with {missing:.1%} of the values missing.")
    if not fit.converged:
        return texts
    texts.append(
        f"{fit.minima[fit.best]} of {counted(len(fit.runs.value), 'start')} reached the minimum "
        f"shown; distinct minima: {len(fit.minima)}."
    )
    if negative := int(np.sum(fit.theta[fit.model.variances] < 0)):
        texts.append(f"Negative variance estimates: {negative} of {len(fit.model.variances)}.")
    if len(search.fits) > 1:
        failed = sum(not other.converged for other in search.fits.values())
        texts.append(f"Chosen by BIC from {len(search.fits)} models, of which {failed} failed.")
    unbroken = search.unbroken
    if unbroken and unbroken.converged and bic(unbroken, fit.correction) < bic(fit, fit.correction):
        texts.append("The break is at the best date, but BIC prefers the model with no break.")
    return texts
