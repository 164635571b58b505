import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import lambertw

from seqsql.stats.boundary import beta, crossing_level, tuned_rho2
from seqsql.stats.ops import NUMPY


def test_the_value_in_confseqs_tests():
    assert 100 * beta(NUMPY, 100, 0.05, 1 / 12.60056) == pytest.approx(30.35209, abs=1e-5)


def test_the_value_in_growthbooks_tests():
    (n0, sum0, squares0), (n1, sum1, squares1) = (3000, 1396.87, 52377.9767), (3461, 2422.7, 134698.29)
    m0, m1 = sum0 / n0, sum1 / n1
    w0, w1 = (squares0 - n0 * m0**2) / (n0 - 1) / n0, (squares1 - n1 * m1**2) / (n1 - 1) / n1
    error = math.sqrt(w1 / m0**2 + w0 * m1**2 / m0**4)
    rho2 = (-2 * math.log(0.05) + math.log(1 - 2 * math.log(0.05))) / 1000
    assert m1 / m0 - 1 + error * math.sqrt(n0 + n1) * beta(NUMPY, n0 + n1, 0.05, rho2) == pytest.approx(
        1.56516, abs=1e-5
    )


@pytest.mark.parametrize("level", [1e-12, 0.001, 0.05, 0.5, 0.99])
def test_tuning_is_lamberts_w(level):
    assert tuned_rho2(NUMPY, 500.0, level) == pytest.approx(
        (-lambertw(-(level**2) / math.e, -1).real - 1) / 500, rel=1e-11
    )


def test_tuning_gives_the_tightest_bounds():
    best = minimize_scalar(
        lambda x: beta(NUMPY, 1e4, 0.05, x / 1e4), bounds=(1, 100), options={"xatol": 1e-7}
    ).x
    assert (
        1e4 * tuned_rho2(NUMPY, 1e4, 0.05) == pytest.approx(best, rel=1e-5) == pytest.approx(8.212, abs=1e-3)
    )


def test_the_crossing_level_inverts_the_boundary():
    n = np.array([10.0, 1e4, 1e9])
    assert crossing_level(NUMPY, n, beta(NUMPY, n, 0.0123, 0.001) ** 2, 0.001) == pytest.approx(0.0123)


def test_overwhelming_evidence_is_not_a_p_value_of_zero():
    assert 0 < crossing_level(NUMPY, 1e9, 1.0, 0.001) < 1e-290
