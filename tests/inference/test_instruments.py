import numpy as np
import pandas as pd
import pytest

import panel_eiv as pe
from panel_eiv.core.expression import parse_expression


@pytest.fixture(scope="module")
def panel():
    frame = pe.simulate("nonlinear-iv-panel", firms=300).frame
    return pe.Panel(frame.assign(q=np.exp(frame["q"] / 3)), "firm", "year")


def test_an_expression_knows_which_years_it_reads():
    found = parse_expression("lag(diff(a), 2) / b + lag(b)").dated_names()
    assert found == {("a", 2), ("a", 3), ("b", 0), ("b", 1)}


@pytest.mark.parametrize("estimator", [pe.merm, pe.nonlinear_iv])
@pytest.mark.parametrize(
    ("term", "instruments"),
    [
        ("log(q)", ["q"]),
        ("q, log(q)", []),
        ("diff(q)", ["lag(q)"]),
        ("lag(q)", ["z * lag(q)"]),
        ("lag(q)", ["diff(q)"]),
    ],
)
def test_an_instrument_that_holds_the_error_is_refused(panel, estimator, term, instruments):
    with pytest.raises(pe.PanelEIVError, match="holds the error in 'q'"):
        estimator(f"inv ~ me({term}) + cf", panel, instruments=instruments)


@pytest.mark.parametrize("estimator", [pe.merm, pe.nonlinear_iv])
@pytest.mark.parametrize(
    ("term", "instruments"),
    [("log(q)", ["lag(q)"]), ("q, lag(q)", []), ("diff(q)", ["lag(q, 2)"])],
)
def test_another_year_of_the_proxy_comes_with_its_assumption(panel, estimator, term, instruments):
    fit = estimator(f"inv ~ me({term}) + cf", panel, instruments=instruments)
    assert any("only if the error in q does not persist" in note for note in fit.notes)


def test_a_lag_as_a_second_measurement_is_refused_with_firm_effects(panel):
    with pytest.raises(pe.PanelEIVError, match="Use lagged_iv"):
        pe.merm("inv ~ me(q, lag(q)) + cf", panel, effects="both")


@pytest.mark.parametrize("estimator", [pe.cumd, pe.cumulant, pe.igmm, pe.merm])
def test_a_control_made_from_a_transformed_proxy_is_warned_of(panel, estimator):
    with pytest.warns(pe.PanelEIVWarning, match="is built from 'q', as is the mismeasured"):
        estimator("inv ~ me(log(q)) + I(log(q)**2)", panel)


@pytest.mark.parametrize("separate", [False, True])
def test_instruments_must_tell_two_regressors_apart(separate):
    """Each regressor is well predicted either way, so its own first stage shows nothing."""
    z1, z2, *noise = np.random.default_rng(0).standard_normal((7, 3000))
    first, second = z1 + z2 + noise[0], z1 + (-z2 if separate else z2) + noise[1]
    columns = {"y": first + second + noise[2], "a": first + noise[3], "b": second + noise[4]}
    frame = pd.DataFrame(columns | {"z1": z1, "z2": z2})
    fit = pe.merm("y ~ me(a) + me(b)", frame, instruments=["z1", "z2"], order=2)
    assert any("Weak instruments" in warning for warning in fit.warnings) != separate
    assert (fit.tests["identification"].pval < 0.001) == separate
