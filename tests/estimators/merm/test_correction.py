from math import factorial

import numpy as np
import pytest

from panel_eiv.estimators.merm.correction import ErrorLaw
from panel_eiv.inference.monomials import exponents


def test_gamma_follows_the_papers_recursion():
    law, cumulants = ErrorLaw(1, 6), np.array([0.3, 0.1, 0.2, -0.1, 0.4])
    moment = {k: value / factorial(k) for (k,), value in law.moments(cumulants).items()}
    gamma = {}
    for k in range(2, 7):
        gamma[k] = moment[k] - sum(moment[k - j] * gamma[j] for j in range(2, k - 1))
    expected = [1, 0, *(-gamma[k] * factorial(k) for k in range(2, 7))]
    assert law.correction(cumulants).weights[0] == pytest.approx(expected)
    assert moment[4] * 24 == pytest.approx(0.2 + 3 * 0.3**2)


def test_two_errors_match_the_papers_table():
    law = ErrorLaw(2, 4, correlated=True)
    cumulants = np.random.default_rng(0).random(law.size)
    m = law.moments(cumulants)
    weight = dict(zip(exponents(2, 4), law.correction(cumulants).weights[0], strict=True))
    assert -weight[3, 1] == pytest.approx(m[3, 1] - 6 * m[2, 0] * m[1, 1])
    assert -weight[2, 2] == pytest.approx(m[2, 2] - 2 * m[2, 0] * m[0, 2] - 4 * m[1, 1] ** 2)
    assert (law.size, ErrorLaw(2, 4).size) == (12, 6)


def test_exponential_scale_matches_example_5_1():
    x, omega, second, third, fourth = np.array([-1.0, 0.5]), 0.3, 0.2, 0.05, 0.25
    parameters = np.array([second, third, fourth - 3 * second**2, omega])
    weights = ErrorLaw(1, 4, x=x).correction(parameters).by_row()
    e2, e3, e4 = (np.exp(k * omega * x) for k in (2, 3, 4))
    assert -weights[2] / 2 == pytest.approx(second / 2 * e2 - e4 * omega**2 * second**2)
    assert -weights[3] / 6 == pytest.approx(third / 6 * e3 - e4 * omega * second**2)
    assert -weights[4] / 24 == pytest.approx(e4 * (fourth - 6 * second**2) / 24)
