"""Each numerical piece against a direct calculation."""

from math import comb

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.integrate import quad

import panel_eiv as pe
from benchmarks.validation.nonlinear_iv import population_moments
from panel_eiv.core.arrays import group_matrix
from panel_eiv.estimators.nonlinear_iv.basis import Basis
from panel_eiv.estimators.nonlinear_iv.curve import Controls, build_curve
from panel_eiv.estimators.nonlinear_iv.density import Smoothing, flat_top_transform
from panel_eiv.estimators.nonlinear_iv.first_stage import fit_first_stage
from panel_eiv.estimators.nonlinear_iv.means import Quadrature
from panel_eiv.estimators.nonlinear_iv.polynomial import biorthogonal, deconvolve
from panel_eiv.estimators.nonlinear_iv.specification import Specification, read_sample


def test_the_exact_moments_vanish_for_a_skewed_u():
    assert population_moments() < 1e-10


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_a_polynomial_is_recovered_from_its_conditional_means(degree):
    theta, z = np.array([1.0, -2.0, 0.5, 0.3, -0.2, 0.1])[: degree + 1], Polynomial([0, 1])
    law = [(-0.4, 0.5), (0.1, 0.40625), (1.7, 0.09375)]
    mean_y = sum(mass * Polynomial(theta)(z - u) for u, mass in law)
    mean_xy = sum(mass * (z - u) * Polynomial(theta)(z - u) for u, mass in law)
    np.testing.assert_allclose(deconvolve(mean_y.coef, mean_xy.coef[1:]), theta, atol=1e-12)


def test_the_papers_weights_pick_out_coefficients():
    z = np.linspace(-8, 8, 801)
    products = biorthogonal(z, 4).T @ np.vander(z, 5, increasing=True) * (z[1] - z[0])
    np.testing.assert_allclose(products, np.eye(5), atol=1e-10)


def test_the_binned_density_matches_the_sum_over_pairs():
    z = np.random.default_rng(0).standard_t(4, 300)
    density, gaps = Smoothing().gaussian(z), (z[:, None] - z)[~np.eye(300, dtype=bool)]
    kernel = np.exp(-0.5 * (gaps / density.bandwidth) ** 2) / np.sqrt(2 * np.pi)
    expected = kernel.reshape(300, 299).mean(axis=1) / density.bandwidth
    np.testing.assert_allclose(density.values, expected, atol=1e-4)


def test_the_flat_top_kernel_is_the_papers():
    def area(upper):
        return quad(lambda x: np.exp(-1 / np.cos((x + 2) / 1.9 * np.pi / 2) ** 2), -3.9, upper)[0]

    expected = [1, 1, area(-1.5) / area(-0.1), area(-2.6) / area(-0.1), 0]
    found = flat_top_transform(np.array([0, -0.1, 1.5, 2.6, 3.9]))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def curve_of(model, **options):
    unset = dict.fromkeys(["degree", "function", "start", "order", "effects"])
    specification = Specification(model=model, method="residual", **(unset | options))
    panel = pe.simulate("nonlinear-iv-panel", firms=5, model="logit")
    data = read_sample("inv ~ me(q) + cf", panel, specification, ["z"], None)
    return build_curve(data, specification, Controls.of(data, None), 1.3), data.instruments[:, 0]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("logit", {}),
        ("probit", {}),
        ("polynomial", {"function": "a / (1 + b * q^2)", "start": {"a": 1, "b": 1}}),
        ("nonlinear", {"function": "a * exp(b * cf) * q", "start": {"a": 1, "b": 0}}),
    ],
)
def test_the_slopes_of_the_means_match_differences(model, options):
    curve, z = curve_of(model, **options)
    means, rows = Quadrature(curve, 0.6, 4), slice(None)
    params = np.linspace(0.8, 0.1, len(curve.start) + 3)
    values, slopes = means.linearise(params, z, rows)
    np.testing.assert_allclose(values, means.values(params, z, rows))
    for k, step in enumerate(1e-6 * np.eye(len(params))):
        change = means.values(params + step, z, rows) - means.values(params - step, z, rows)
        np.testing.assert_allclose(slopes[:, k], change / 2e-6, atol=1e-7)


def test_the_quadrature_frees_the_moments_of_u():
    curve, z = curve_of("polynomial", degree=3)
    params = np.array([0, 0, 0, 1, 0, 0.2, 0.3, -0.1])  # g = t^3, then c_2 to c_4
    second = 0.25 * (1 + np.sqrt(2) * 0.2)
    fourth = 0.0625 * (3 + 6 * np.sqrt(2) * 0.2 - np.sqrt(24) * 0.1)
    moments = [1, 0, second, 0.125 * np.sqrt(6) * 0.3, fourth]
    terms = [comb(3, k) * (-1) ** k * z ** (3 - k) for k in range(4)]
    expected = [np.dot(moments[:4], terms), -np.dot(moments[1:], terms)]
    means = Quadrature(curve, 0.5, 4)
    np.testing.assert_allclose(means.values(params, z, slice(None)), expected, atol=1e-12)
    assert means.variance(params) == pytest.approx(second)


def test_the_first_stage_bends_only_as_the_data_ask():
    instrument, control, noise = np.random.default_rng(0).normal(size=(3, 5000))

    def stage(mean, flexible=True):
        rows = group_matrix(np.arange(5000))
        return fit_first_stage(mean + noise, instrument[:, None], control[:, None], flexible, rows)

    assert stage(instrument + control).form == "linear"
    curved = np.sqrt(1 + instrument**2) + np.tanh(2 * control) + 0.2 * instrument * control
    assert np.std(stage(curved).fitted - curved) < 0.15
    assert np.std(stage(curved, flexible=False).fitted - curved) > 0.4


@pytest.mark.parametrize("weighted", [False, True])
def test_a_basis_is_orthonormal_though_its_columns_are_nearly_collinear(weighted):
    x, noise = np.random.default_rng(0).uniform(1, 2, (2, 9000))
    basis = Basis.of([x**k for k in range(5)], noise if weighted else None)
    terms = np.column_stack([basis.combined(unit) for unit in np.eye(5)])
    scaled = terms * noise[:, None] if weighted else terms
    np.testing.assert_allclose(scaled.T @ scaled / len(x), np.eye(5), atol=1e-10)
    np.testing.assert_allclose(basis.means(x), x @ terms / len(x), atol=1e-10)
