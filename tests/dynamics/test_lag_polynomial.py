"""Impulse responses and long-run ratios from a coefficient vector and its covariance."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from tests.support import assert_close
from tsmsm_econ.dynamics.lag_polynomial import estimate_impulse_response, estimate_long_run
from tsmsm_econ.exceptions import EstimationError
from tsmsm_econ.inference.estimates import Estimates

# The coefficients of a, lag(a), x, lag(y) and lag(y, 2).
COEFFICIENTS = np.array([1.0, -0.4, 3.0, 0.5, 0.2])
LAG_MATRICES = (np.eye(5)[:2], np.eye(5)[3:])
FACTOR = np.random.default_rng(0).normal(0, 0.03, (3, 5))
COVARIANCE = FACTOR.T @ FACTOR  # Singular, as with three clusters.


def make_estimates(value=COEFFICIENTS, factor=FACTOR):
    return Estimates(value, factor, np.full(5, 20.0))


def simulate_response(coefficients, horizon):
    outcomes = [0.0, 0.0]
    for direct in [*coefficients[:2], *np.zeros(horizon)]:
        outcomes.append(direct + coefficients[3] * outcomes[-1] + coefficients[4] * outcomes[-2])
    return np.array(outcomes[2 : horizon + 3])


@pytest.mark.parametrize("horizon", [0, 1, 6])
def test_the_impulse_response_matches_the_recursion_and_its_derivatives(horizon):
    actual = estimate_impulse_response(make_estimates(), *LAG_MATRICES, horizon)
    jacobian = approx_fprime(COEFFICIENTS, simulate_response, args=(horizon,), centered=True)
    jacobian = jacobian.reshape(horizon + 1, -1)
    assert_close(actual.value, simulate_response(COEFFICIENTS, horizon))
    assert_close(actual.cov, jacobian @ COVARIANCE @ jacobian.T, rtol=1e-6)


def test_the_long_run_interval_inverts_the_t_test():
    actual = estimate_long_run(make_estimates(), *LAG_MATRICES)
    assert_close(actual.value, [simulate_response(COEFFICIENTS, 400).sum()])
    for (bound,) in actual.compute_interval(0.05):
        restriction = np.array([1, 1, 0, bound, bound])
        std_err = np.sqrt(restriction @ COVARIANCE @ restriction)
        assert_close(abs(restriction @ COEFFICIENTS - bound) / std_err, stats.t.isf(0.025, 20))


def test_the_long_run_is_unbounded_near_a_unit_root_and_rejected_beyond_it():
    imprecise = estimate_long_run(make_estimates(factor=np.eye(5)), *LAG_MATRICES)
    assert np.isinf(imprecise.compute_interval(0.05)).all()
    with pytest.raises(EstimationError, match="explosive"):
        estimate_long_run(make_estimates(2 * COEFFICIENTS), *LAG_MATRICES)


def test_a_static_model_has_the_sum_of_its_lags_as_the_long_run():
    actual = estimate_long_run(make_estimates(), LAG_MATRICES[0], np.empty((0, 5)))
    assert_close([actual.value[0], actual.cov.item()], [0.6, COVARIANCE[:2, :2].sum()])
