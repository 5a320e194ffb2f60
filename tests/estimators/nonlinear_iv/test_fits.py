"""Recovery of known truths, influence values, and what must not change a fit."""

import numpy as np
import pandas as pd
import pytest

import panel_eiv as pe
from benchmarks.validation.nonlinear_iv import change_of_units
from panel_eiv.core import arrays
from panel_eiv.simulation import find_design

PANEL = "inv ~ me(q) + cf"


def fit(data, formula="y ~ me(x)", **options):
    return pe.nonlinear_iv(formula, data, **({"instruments": ["z"]} | options))


@pytest.mark.parametrize("u", ["normal", "gamma"])
@pytest.mark.parametrize("model", ["polynomial", "rational", "logit", "probit"])
def test_the_papers_designs_are_recovered(model, u):
    design = find_design(f"nonlinear-iv-{model}", n=8000, u=u)
    data, truth = pe.simulate(design), pd.Series(design.truth)
    for label, options in design.estimators.items():
        result = fit(data, **{k: v for k, v in options.items() if k != "estimator"})
        largest = ((result.params - truth) / result.std_errors).abs().max()
        assert largest > 8 if label == "Naive" else largest < 3.5


@pytest.mark.parametrize(
    ("model", "method"), [("polynomial", "residual"), ("logit", "residual"), ("logit", "paper")]
)
def test_a_panel_with_controls_and_year_effects_is_recovered(model, method):
    design = find_design("nonlinear-iv-panel", firms=2500, model=model)
    result = fit(pe.simulate(design), PANEL, model=model, method=method, effects="time")
    truth = pd.Series(design.truth)[result.params.index]
    assert (abs(result.params - truth) < 3 * result.std_errors).all()
    assert "splines" in result.notes[0]
    assert not result.warnings


@pytest.mark.parametrize(
    ("model", "options", "tolerance"),
    [
        ("polynomial", {"effects": "time"}, 0.15),
        ("polynomial", {"method": "naive"}, 0.02),
        ("logit", {}, 0.15),
        ("logit", {"method": "paper"}, 0.3),
    ],
)
def test_influence_matches_reweighting_firms(model, options, tolerance, reweighted):
    """They differ by how weights respond to a firm, which vanishes only in large samples."""
    panel, firms = pe.simulate("nonlinear-iv-panel", firms=1200, years=3, model=model), range(1, 7)

    def joined(data, field):
        result = fit(data, PANEL, model=model, **options)
        parts = [getattr(part, field) for part in (result, result.auxiliary) if part]
        return pd.concat(parts, axis=int(field == "influence"))

    influence = joined(panel, "influence")
    changes = reweighted(lambda data: joined(data, "params"), panel, firms)
    gaps = np.sqrt(((changes - influence.loc[firms]) ** 2).mean()) / influence.std()
    assert gaps.max() < tolerance


def test_the_papers_polynomial_has_errors_of_the_right_size():
    run = pe.montecarlo("nonlinear-iv-polynomial", estimators="Paper", n=4000, replications=40)
    assert (run.table["std_error"] / run.table["sd"]).between(0.65, 1.5).all()


def test_a_line_with_a_binary_instrument_is_two_stage_least_squares():
    from linearmodels.iv import IV2SLS

    frame = pe.simulate("nonlinear-iv-panel").frame.assign(z=lambda f: (f["z"] > 0) * 1.0)
    result = fit(frame, "inv ~ me(q)", cluster="firm")
    outside = IV2SLS.from_formula("inv ~ 1 + [q ~ z]", frame)
    outside = outside.fit(cov_type="clustered", clusters=frame["firm"])
    np.testing.assert_allclose(result.params, outside.params[result.params.index], rtol=1e-9)
    np.testing.assert_allclose(result.std_errors, outside.std_errors[["q", "Intercept"]], 1e-7)


def test_the_naive_polynomial_is_least_squares():
    data = pe.simulate("nonlinear-iv-polynomial")
    result = pe.nonlinear_iv("y ~ me(x)", data, model="polynomial", method="naive")
    outside = pe.ols("y ~ x + I(x^2)", data)
    np.testing.assert_allclose(result.params, outside.params.iloc[[1, 2, 0]], rtol=1e-9)
    np.testing.assert_allclose(result.influence, outside.influence.iloc[:, [1, 2, 0]], atol=1e-12)


def test_implied_quantities_match_the_design():
    result = fit(pe.simulate("nonlinear-iv-polynomial", n=20_000), model="polynomial", degree=3)
    implied, truth = result.auxiliary, [1 - 1.5 * 1.25, 0.25, 0.25]
    assert list(implied.params.index) == [
        "average_effect[x]",
        "error_variance[x]",
        "unpredicted_variance[x]",
    ]
    assert (abs(implied.params - truth) < 3 * implied.std_errors).all()
    assert implied.std_errors.max() < 0.03


def test_zero_curvature_can_be_tested():
    data = pe.simulate("nonlinear-iv-polynomial")
    data["y"] = data["z"] + np.random.default_rng(1).normal(size=len(data))
    result = fit(data, model="polynomial")
    assert abs(result.params["x^2"]) < 2 * result.std_errors["x^2"] < 0.1


def test_every_way_to_write_a_function_agrees():
    data, start = pe.simulate("nonlinear-iv-rational"), {"b": 0, "c": 0, "a": 0}
    added = fit(data, model="polynomial", degree=1, function="c / (1 + x^2)^2", start={"c": 0})
    for function in (
        "a + b * x + c / (1 + x^2)^2",
        lambda v: v["a"] + v["b"] * v["x"] + v["c"] / (1 + v["x"] ** 2) ** 2,
    ):
        whole = fit(data, model="nonlinear", function=function, start=start)
        np.testing.assert_allclose(whole.params, added.params, rtol=1e-4)
        np.testing.assert_allclose(whole.std_errors, added.std_errors, rtol=1e-4)


def test_a_function_may_have_a_kink_and_use_a_control():
    z, u, error, residual, cf, size = np.random.default_rng(0).normal(size=(6, 10_000))
    q = z + 0.3 * cf + 0.5 * u
    y = 1 + (1 + 0.4 * cf) * np.maximum(q, 0) + 0.2 * size + 0.5 * residual
    data = pd.DataFrame({"y": y, "q": q + 0.5 * error, "cf": cf, "size": size, "z": z})
    options = {"function": "a + (b + c * cf) * max(q, 0)", "start": {"a": 0, "b": 0, "c": 0}}
    result = fit(data, "y ~ me(q) + cf + size", model="nonlinear", **options)
    assert list(result.params.index) == ["a", "b", "c", "size"]
    assert (abs(result.params - [1, 1, 0.4, 0.2]) < 3 * result.std_errors).all()
    assert result.std_errors.max() < 0.03


def test_a_function_that_is_a_polynomial_frees_only_the_moments_it_can():
    panel, start = pe.simulate("nonlinear-iv-panel"), {"b": 0, "c": 0, "a": 0}
    own = fit(panel, PANEL, model="nonlinear", function="a + b * q + c * q^2", start=start)
    assert "up to moment 3" in own.notes[-1]
    built_in = fit(panel, PANEL, model="polynomial")
    assert (abs(own.params.to_numpy() - built_in.params) < 0.2 * built_in.std_errors).all()


def test_units_change_only_the_parametrisation():
    assert change_of_units() < 1e-6


@pytest.mark.parametrize("model", ["polynomial", "logit"])
def test_row_order_blocks_and_controls_units_change_nothing(model, monkeypatch):
    frame = pe.simulate("nonlinear-iv-panel", firms=200, model=model).frame
    before = fit(frame, PANEL, model=model, cluster="firm")
    monkeypatch.setattr(arrays, "_BLOCK_ROWS", 300)
    moved = frame.iloc[::-1].assign(cf=lambda f: 1e4 * f["cf"] + 1e6, z=lambda f: 5 - f["z"] / 100)
    after, slopes = fit(moved, PANEL, model=model, cluster="firm"), ["q", "cf"]
    np.testing.assert_allclose(after.params[slopes] * [1, 1e4], before.params[slopes], rtol=1e-6)
    np.testing.assert_allclose(after.tstats[slopes], before.tstats[slopes], rtol=1e-6)


def test_a_second_measurement_is_an_instrument():
    data = pe.simulate("nonlinear-iv-polynomial")
    data.loc[:9, "x"] = np.nan
    second = pe.nonlinear_iv("y ~ me(x, z)", data, model="polynomial", degree=3)
    assert second.nobs == 990
    pd.testing.assert_series_equal(second.params, fit(data, model="polynomial", degree=3).params)


def test_tuning_hardly_moves_the_residual_form():
    data = pe.simulate("nonlinear-iv-logit")
    default = fit(data, model="logit")
    for options in ({"bandwidth": 0.12}, {"bandwidth": 0.6, "trimming": 0.05}, {"order": 6}):
        gap = (fit(data, model="logit", **options).params - default.params).abs()
        assert ((gap > 0) & (gap < 0.5 * default.std_errors)).all()
