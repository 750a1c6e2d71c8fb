import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.stats import sandwich_covariance

from tests.support import assert_close
from tsmsm_econ.inference.sandwich import compute_cluster_correction, estimate_sandwich

ENTITY, PERIOD = np.indices((30, 20)).reshape(2, -1)


@pytest.fixture(scope="module")
def regression():
    """Return an OLS fit with entity and period shocks, and its scores."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(600, 3))
    values += rng.normal(size=(30, 3))[ENTITY] + rng.normal(size=(20, 3))[PERIOD]
    regressors = sm.add_constant(values[:, 1:])
    fit = sm.OLS(values[:, 0], regressors).fit()
    return fit, fit.resid[:, None] * regressors @ fit.normalized_cov_params


def test_one_way_covariance_equals_statsmodels(regression):
    fit, scores = regression
    correction = compute_cluster_correction(30, 600, 3)
    actual = estimate_sandwich(fit.params, scores, [ENTITY], correction=correction)
    expected = fit.get_robustcov_results("cluster", groups=ENTITY, use_t=True)
    assert_close(actual.cov, expected.cov_params())
    assert_close(actual.pvalue, expected.pvalues)


def test_two_way_covariance_equals_statsmodels(regression):
    fit, scores = regression
    actual = estimate_sandwich(fit.params, scores, [ENTITY, PERIOD])
    expected = sandwich_covariance.cov_cluster_2groups(fit, ENTITY, PERIOD, use_correction=False)
    assert_close(actual.cov, expected[0])
    assert_close(actual.df, 19)


@pytest.mark.parametrize("lags", [0, 3])
def test_driscoll_kraay_covariance_equals_statsmodels(regression, lags):
    fit, scores = regression
    actual = estimate_sandwich(fit.params, scores, [PERIOD], lags=lags)
    expected = sandwich_covariance.cov_nw_groupsum(fit, lags, PERIOD, use_correction=False)
    assert_close(actual.cov, expected)
