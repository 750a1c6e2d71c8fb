import numpy as np
import pandas as pd
import pytest

import tsmsm_econ as tm
from tests.support import (
    KEYS,
    PROPENSITY,
    add_lags,
    assert_close,
    make_factor_free_panel,
    make_msm,
    make_panel,
    make_tensor_msm,
)
from tsmsm_econ.exceptions import FormulaError


def test_the_factor_test_compares_both_models_in_the_same_replicates():
    model = make_tensor_msm(make_panel(60, 20))
    full, nested = (model.fit(rank=rank, penalty=0.3, reps=40, seed=0) for rank in (3, 0))
    actual = full.test_factors()
    assert_close(actual.estimate, full.atet().estimate - nested.atet().estimate)
    assert_close(actual.std_err, (full.atet().draws - nested.atet().draws).std())
    assert actual.pvalue < 0.01
    assert nested.test_factors().pvalue == 1
    with pytest.raises(ValueError, match="bootstrap"):
        model.fit(rank=1, penalty=0.3, cov_type=None).test_factors()


def test_a_named_placebo_is_the_same_analysis_of_that_column():
    data = make_panel().assign(rain=np.random.default_rng(0).normal(size=560))
    options = {"rank": 1, "penalty": 0.3, "reps": 20, "seed": 0}
    actual = make_tensor_msm(data).fit(**options).placebo("rain")
    expected = make_tensor_msm(data, "rain ~ a + EntityEffects + TimeEffects").fit(**options).atet()
    assert_close([actual.estimate, actual.pvalue], [expected.estimate, expected.pvalue])


def test_the_default_placebo_precedes_every_control_and_spanned_ones_are_rejected():
    data = (
        add_lags(make_factor_free_panel(outcome_feedback=0.2), 2)
        .reset_index()
        .assign(constant=lambda d: d.id**2)
    )
    results = make_tensor_msm(data, propensity=PROPENSITY + " + lag(y)").fit(
        rank=0, cov_type="cluster"
    )
    assert "lag(y, 5)" in results.placebo().null
    for outcome in ("y2", "lag(y, 4)", "x", "constant"):
        with pytest.raises(FormulaError, match="never reject"):
            results.placebo(outcome)
    with pytest.raises(FormulaError, match="own outcome"):
        results.placebo("y")


def test_an_earlier_outcome_is_not_biased_by_entity_effects():
    data = add_lags(make_factor_free_panel(3000, 20, outcome_feedback=0.2), 5).reset_index()
    options = {"propensity": PROPENSITY + " + lag(y)"}
    results = make_tensor_msm(data, **options).fit(rank=0, cov_type="cluster")
    naive = make_tensor_msm(
        data.assign(z=data.y5), "z ~ a + EntityEffects + TimeEffects", **options
    )
    assert naive.fit(rank=0, cov_type="cluster", bias_correction=None).atet().pvalue < 1e-4
    assert results.placebo().pvalue > 0.05
    assert_close(results.placebo("y5").statistic, results.placebo().statistic)


def test_the_placebo_finds_a_persistent_hidden_confounder():
    results = make_msm(make_panel(300, 30, factors=6, persistence=0.95)).fit(cov_type="cluster")
    assert results.placebo().pvalue < 0.01


def test_sensitivity_refits_on_a_common_sample():
    data = make_panel(50, 16)
    results = make_tensor_msm(data).fit(rank=2, penalty=0.3, reps=10, seed=0)
    table = results.sensitivity(rank=[0, 2], history=[2, 4], truncate=[None, 0.05])
    assert isinstance(table, pd.DataFrame)
    assert len(table) == table["estimate"].nunique() == 8
    assert set(table["nobs"]) == {50 * 12}
    late = data.assign(y=data.y.where(data.t >= 4))
    weights = tm.IPW.from_formula(PROPENSITY, late, **KEYS, truncate=0.05)
    expected = (
        make_tensor_msm(late, propensity=weights, history=2)
        .fit(rank=2, penalty=0.3, reps=10, seed=0)
        .atet()
    )
    row = table.query("rank == 2 and history == 2 and truncate == 0.05").iloc[0]
    assert_close(row[["estimate", "std_err"]], [expected.estimate, expected.std_err])
    assert len(table.plot().axes[0].lines) == 5
    assert results.sensitivity(rank=[1], reps=0)["std_err"].isna().all()
    with pytest.raises(ValueError, match="TensorMSM"):
        make_msm(data).fit(cov_type=None).sensitivity(rank=[1])
