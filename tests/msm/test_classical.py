import numpy as np
import pytest
import statsmodels.formula.api as smf

import tsmsm_econ as tm
from tests.support import (
    LAGS,
    add_lags,
    assert_close,
    drop_random_rows,
    make_factor_free_panel,
    make_msm,
    make_tensor_msm,
    make_unweighted_msm,
    read_reference,
)


def test_the_published_within_estimate():
    golden = read_reference("golden/dem_logit_within.json")["within"]
    model = tm.MSM.from_formula(
        "y ~ dem + lag(y, range(1, 5)) + EntityEffects + TimeEffects",
        read_reference("csv/dem.csv"),
        entity="wbcode2",
        time="year",
        treatment="dem",
    )
    results = model.fit(cov_type="cluster", bias_correction=None)
    assert results.nobs == golden["n"]
    assert_close(results.params, list(golden["coef"].values()))
    assert_close(results.bse, list(golden["se_stata"].values()))
    assert_close(results.atet().std_err, golden["se_stata"]["dem"])
    uncorrected = model.fit(
        cov_type="cluster", cov_kwds={"use_correction": False}, bias_correction=None
    )
    assert_close(uncorrected.bse, list(golden["se_cr0"].values()))


@pytest.mark.parametrize(("ours", "theirs"), [("", ""), (" + TimeEffects", " + C(t)")])
def test_rank_zero_is_the_classical_model_is_weighted_least_squares(ours, theirs):
    data = drop_random_rows(make_factor_free_panel()).assign(size=lambda d: 1 + d.id % 3)
    textbook = {"cov_type": "cluster", "cov_kwds": {"df_adjust": False}, "bias_correction": None}
    first = make_msm(data, LAGS + ours, adjust=False, weights="size").fit(**textbook)
    second = make_tensor_msm(data, LAGS + ours, adjust=False, weights="size").fit(
        rank=0, **textbook
    )
    frame = add_lags(data, 2).assign(w=first.ipw.weights).dropna(subset="w").reset_index()
    expected = smf.wls("y ~ a + a1 + a2" + theirs, frame, weights=frame.w * frame["size"]).fit(
        cov_type="cluster", cov_kwds={"groups": frame["id"]}, use_t=True
    )
    for results in (first, second):
        assert results.nobs == expected.nobs
        for name in ("params", "bse", "tvalues", "pvalues"):
            assert_close(getattr(results, name)[-3:], getattr(expected, name)[-3:])
        assert_close(results.conf_int(0.1)[-3:], expected.conf_int(0.1)[-3:])
        assert_close(results.cov_params().iloc[-3:, -3:], expected.cov_params().iloc[-3:, -3:])
        assert_close(results.fittedvalues, expected.fittedvalues)
        assert_close(results.resid, expected.resid)
    assert_close(first.t_test("a + lag(a, 2) = 1").pvalue, expected.t_test("a + a2 = 1").pvalue)
    assert_close(
        first.wald_test("lag(a) = 1, a = 1").pvalue,
        expected.wald_test("a1 = 1, a = 1", scalar=True).pvalue,
    )
    assert_close(first.contrast("111", "000").std_err, expected.t_test("a + a1 + a2").sd.item())


def test_weighting_recovers_every_lag_where_the_unweighted_fit_fails():
    data = make_factor_free_panel(4000, 30, confounding=0.4)
    truth = [1.0, 0.5 + 0.5, 0.25 + 0.25]
    # The treatment before the window confounds too, so the window takes in all that matter.
    formula = "y ~ a + lag(a, range(1, 6))"
    weighted = make_msm(data, formula, history=6).fit(cov_type=None).dynamic_effects(2).estimate
    naive = (
        make_unweighted_msm(data, formula, history=6).fit(cov_type=None).dynamic_effects(2).estimate
    )
    assert np.abs(weighted - truth).max() < 0.06
    assert np.abs(naive - truth).max() > 0.4


@pytest.mark.parametrize("by_entity", [False, True])
def test_adjustment_is_regression_with_residuals(by_entity):
    data = drop_random_rows(make_factor_free_panel(30, 32, outcome_feedback=0.1), 0.02)
    formula = "y ~ a + TimeEffects" + " + EntityEffects" * by_entity
    model = make_tensor_msm(data, formula, propensity="a ~ lag(a) + x + lag(y)")
    results = model.fit(rank=0, cov_type=None, bias_correction=None)
    frame = add_lags(data, 4).assign(w=results.ipw.weights).loc[results.resid.index].reset_index()
    effects = " + C(t)" + " + C(id)" * by_entity
    weights = 1.0 if by_entity else frame.w
    for lag in range(3):
        earlier = " + ".join(f"a{j} + x{j} + y{j + 1}" for j in range(lag + 1, 4))
        for name in (f"x{lag}", f"y{lag + 1}"):
            frame["r" + name] = (
                smf.wls(f"{name} ~ {earlier}{effects}", frame, weights=weights).fit().resid
            )
    controls = "rx0 + rx1 + rx2 + ry1 + ry2 + ry3 + a3 + x3 + y4"
    expected = smf.wls(f"y ~ a + a1 + a2 + {controls}{effects}", frame, weights=frame.w).fit()
    assert list(results.params.index) == ["a", "lag(a)", "lag(a, 2)"]
    assert_close(results.params, expected.params[["a", "a1", "a2"]])
    assert_close(results.fittedvalues, expected.fittedvalues)


def test_cluster_errors_under_adjustment_count_the_confounders_regressions():
    data = make_factor_free_panel(40, 12).assign(w=1.0)

    def fit(frame, cov_type):
        model = make_unweighted_msm(
            frame, "y ~ a + TimeEffects", history=3, adjust="x", weights="w"
        )
        return model.fit(
            cov_type=cov_type, cov_kwds={"use_correction": False} if cov_type else None
        )

    # The sandwich is the sum of squared derivatives with respect to each cluster's weight.
    results = fit(data, "cluster")
    nudged = [fit(data.assign(w=1 + 1e-6 * (data.id == i)), None).params for i in range(40)]
    assert_close(
        results.bse,
        np.linalg.norm((np.array(nudged) - results.params.to_numpy()) / 1e-6, axis=0),
        rtol=1e-5,
    )
