import numpy as np
import pytest

import panel_eiv as pe
from panel_eiv.core import arrays
from panel_eiv.core.model_data import model_data
from panel_eiv.inference import cumulants
from panel_eiv.inference.identification import identification_test, identification_warnings
from panel_eiv.inference.monomials import products
from panel_eiv.inference.partialling import partial_model


def partialled(formula, data, effects=None):
    return partial_model(model_data(formula, data), effects)


def test_every_cumulant_of_a_poisson_variable_is_its_mean():
    bell_numbers = np.array([1.0, 1, 2, 5, 15, 52, 203, 877, 4140])
    found = cumulants.monomials(1, 8).cumulants(bell_numbers)[0]
    np.testing.assert_allclose(found, [0, *np.ones(8)], atol=1e-9)


def test_cumulants_invert_and_differentiate():
    basis = cumulants.monomials(3, 5)
    rng = np.random.default_rng(0)
    moments = products(rng.gamma(2, size=(50, 3)) / 2, basis.powers).mean(axis=0)
    values, derivative = basis.cumulants(moments)
    np.testing.assert_allclose(basis.moments(values), moments)
    step = 1e-6 * rng.standard_normal(len(basis)) * (basis.degree > 0)
    numerical = (basis.cumulants(moments + step)[0] - basis.cumulants(moments - step)[0]) / 2
    np.testing.assert_allclose(derivative @ step, numerical, atol=1e-11)


def test_blocks_of_rows_change_nothing(monkeypatch):
    part = partialled("inv ~ me(q) + cf", pe.simulate("igmm-panel", firms=50), "both")
    whole = cumulants.sample_moments(part, 5)
    monkeypatch.setattr(arrays, "_BLOCK_ROWS", 7)
    np.testing.assert_allclose(cumulants.sample_moments(part, 5).influence, whole.influence)


def test_the_third_order_test_is_a_squared_t_statistic():
    data = pe.simulate("igmm-cross-section", n=500, mismeasured=1)
    y, x = (data[["y", "x1"]] - data[["y", "x1"]].mean()).to_numpy().T
    moment = y * x * x
    influence = moment - moment.mean() - np.mean(x * x) * y - 2 * np.mean(x * y) * x
    test = identification_test(partialled("y ~ me(x1)", data), order=3)
    assert (test.stat, test.df) == (pytest.approx(moment.sum() ** 2 / (influence**2).sum()), 1)


def test_one_normal_regressor_of_two_leaves_the_model_unidentified():
    rng = np.random.default_rng(0)
    data = pe.simulate("igmm-cross-section", n=8000)
    assert identification_test(partialled("y ~ me(x1) + me(x2) + z1 + z2", data)).pval < 1e-6
    normal = rng.standard_normal(len(data))
    data = data.assign(y=data["y"] + normal, v=normal + rng.standard_normal(len(data)))
    test = identification_test(partialled("y ~ me(x1) + me(v) + z1 + z2", data))
    assert test.df == 9
    assert "Weak identification" in identification_warnings(test)[0]


def test_two_demeaned_years_are_not_mistaken_for_evidence():
    part = partialled("inv ~ me(q) + cf", pe.simulate("igmm-panel", years=2), "both")
    assert "exactly symmetric" in identification_warnings(identification_test(part))[0]
