from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

from tests.support import (
    assert_close,
    make_factor_free_panel,
    make_msm,
    make_panel,
    make_tensor_msm,
    make_unweighted_msm,
)
from tsmsm_econ.exceptions import EstimationError
from tsmsm_econ.inference.bootstrap import draw_multipliers, run_bootstrap
from tsmsm_econ.inference.clusters import CovarianceOptions, Units, hash_labels
from tsmsm_econ.inference.parallel import Workers


def test_multipliers_are_independent_unit_exponentials():
    draws = draw_multipliers(hash_labels(range(200)), 0, range(500))
    assert stats.kstest(draws.ravel(), "expon").pvalue > 0.01
    for correlation, size in ((np.corrcoef(draws), 200), (np.corrcoef(draws.T), 500)):
        off = correlation[np.triu_indices_from(correlation, 1)]
        assert off.std() == pytest.approx(size**-0.5, rel=0.05)


def test_a_replicate_estimates_the_weights_again():
    data = make_factor_free_panel()
    results = make_msm(data, "y ~ a", propensity="a ~ x", history=1).fit(reps=3, seed=5)
    weights = draw_multipliers(hash_labels(range(60)), 5, [2])[0][data["id"]]

    def predict_probability(formula):
        p = (
            smf.glm(formula, data, family=sm.families.Binomial(), var_weights=weights)
            .fit()
            .fittedvalues
        )
        return p.where(data.a == 1, 1 - p)

    expected = smf.wls(
        "y ~ a", data, weights=weights * predict_probability("a ~ 1") / predict_probability("a ~ x")
    ).fit()
    assert_close(
        results._fit.uncertainty.parameter_draws.coefficients[2], expected.params, rtol=1e-7
    )


def test_bootstrap_errors_approach_cluster_errors():
    model = make_unweighted_msm(make_factor_free_panel(200, 8), "y ~ a + x + TimeEffects")
    ratio = model.fit(reps=600, seed=0).bse / model.fit(cov_type="cluster").bse
    assert np.abs(ratio - 1).max() < 0.08


def test_one_seed_gives_the_same_errors_for_any_number_of_jobs():
    model = make_tensor_msm(make_panel())
    one, two, other = (
        model.fit(rank=2, reps=12, seed=s, n_jobs=n) for s, n in ((3, 1), (3, 2), (4, 1))
    )
    np.testing.assert_array_equal(one.atet().draws, two.atet().draws)
    np.testing.assert_array_equal(one.bse, two.bse)
    assert other.atet().estimate == one.atet().estimate
    assert other.atet().std_err != one.atet().std_err


def estimate_or_fail(limit, multipliers):
    if multipliers[0] > limit:
        raise np.linalg.LinAlgError("Singular matrix")
    return {"value": multipliers[:1]}


def test_failed_replicates_are_counted_and_too_many_is_an_error():
    units = Units("entity", np.arange(3), pd.Index([*"abc"]), 3, "3 entities", None, "id")
    options = CovarianceOptions("bootstrap", "entity", None, None, 0, 200, True, True, None)
    values, log = run_bootstrap(partial(estimate_or_fail, 3.0), units, options, Workers())
    is_success = draw_multipliers(hash_labels("abc"), 0, range(200))[:, 0] <= 3
    assert len(log.failures) == (~is_success).sum() > 0
    np.testing.assert_array_equal(log.success_indices, np.flatnonzero(is_success))
    np.testing.assert_array_equal(log.draw_multipliers(slice(None))[:, :1], values["value"])
    with pytest.raises(EstimationError, match="of 200 bootstrap replicates failed.*Singular"):
        run_bootstrap(partial(estimate_or_fail, 1.0), units, options, Workers())


def test_the_bar_shows_when_requested_and_not_in_a_pipe(capsys):
    model = make_msm(make_factor_free_panel())
    model.fit(reps=5)
    assert capsys.readouterr().err == ""
    model.fit(reps=5, progress=True)
    assert "Bootstrap" in capsys.readouterr().err
