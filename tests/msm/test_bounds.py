import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot

from tests.support import (
    TWO_WAY,
    add_lags,
    assert_close,
    make_factor_free_panel,
    make_msm,
    make_panel,
    make_tensor_msm,
    make_unweighted_msm,
)
from tsmsm_econ.exceptions import EstimationError, FormulaError


@pytest.mark.filterwarnings("ignore:divide by zero")  # In sensemakr.
def test_least_squares_gives_sensemakrs_values():
    sensemakr = pytest.importorskip("sensemakr")
    data = make_factor_free_panel(confounding=0.3, noise=4)
    ours = (
        make_unweighted_msm(data, TWO_WAY + " + x")
        .fit(cov_type="cluster")
        .confounding_bounds(benchmark="x")
    )
    ols = smf.ols("y ~ a + x + C(id) + C(t)", data).fit()
    dose = smf.ols("a ~ x + C(id) + C(t)", data).fit()
    # Its interface for fitted models fails under pandas 3, so it gets their statistics.
    shares = [sensemakr.partial_r2(t_statistic=m.tvalues["x"], dof=m.df_resid) for m in (dose, ols)]
    fitted = {
        "estimate": float(ols.params["a"]),
        "se": float(ols.bse["a"]),
        "dof": int(ols.df_resid),
    }
    assert_close(
        ours.robustness_value,
        sensemakr.robustness_value(t_statistic=ols.tvalues[["a"]].to_numpy(), dof=ols.df_resid),
    )
    for k in (1, 2, 3):
        peer = sensemakr.ovb_partial_r2_bound(r2dxj_x=shares[0], r2yxj_dx=shares[1], kd=k).iloc[0]
        lower = sensemakr.adjusted_estimate(peer["r2dz_x"], peer["r2yz_dx"], **fitted)
        row = ours.summary_frame().loc[f"{k}x x", ["r2_treatment", "r2_outcome", "lower"]]
        assert_close(row, [peer["r2dz_x"], peer["r2yz_dx"], lower])


@pytest.mark.parametrize("history", ["01", "11"])
def test_the_bound_is_attained_by_one_omitted_regressor(history):
    data = add_lags(make_factor_free_panel(), 1).dropna().assign(w=lambda d: np.exp(np.sin(d["y"])))
    data = data.assign(total=lambda d: d["a1"] - d["a"] * (history == "11"))
    short, long = (
        smf.wls(f"y ~ a + total{z}", data, weights=data["w"]).fit() for z in ("", " + x")
    )
    r2_treatment = (
        1 - short.normalized_cov_params.loc["a", "a"] / long.normalized_cov_params.loc["a", "a"]
    )
    full = make_factor_free_panel().assign(w=lambda d: np.exp(np.sin(d["y"])))
    fit = make_unweighted_msm(full, "y ~ a + lag(a)", weights="w").fit(cov_type="cluster")
    result = fit.confounding_bounds(lambda r: r.contrast(history, "00"))
    assert_close(result.bounds(r2_treatment, 1 - long.ssr / short.ssr)[0], long.params["a"])
    assert_close(result.bounds(*[result.robustness_value] * 2)[0], 0)
    assert_close(result.summary_frame()["interval_lower"].iloc[1], 0)


def test_at_rank_two_the_bound_at_the_true_strength_matches_the_longer_model():
    data = make_panel(100, 30, effect_sd=0, confounder_response=(0, 0), lag_effects=(0, 0))
    options = {"propensity": None, "treatment": "a", "history": 1}
    short, long = (
        make_tensor_msm(data, TWO_WAY + term, **options).fit(rank=2, penalty=0.15, reps=0)
        for term in ("", " + x")
    )
    strength = long.confounding_bounds(benchmark="x").summary_frame().loc["1x x"]
    shares = (
        strength["r2_treatment"] / (1 + strength["r2_treatment"]),
        1 - long.resid.var() / short.resid.var(),
    )
    assert short.atet().estimate > long.atet().estimate + 0.3
    assert_close(short.confounding_bounds().bounds(*shares)[0], long.atet().estimate, atol=0.06)


def test_weights_do_not_hide_a_benchmarks_strength():
    result = (
        make_tensor_msm(make_factor_free_panel(200), history=2)
        .fit(rank=0, reps=5)
        .confounding_bounds(lambda r: r.contrast("11", "00"), "x")
    )
    assert result.summary_frame().loc["1x x", "r2_treatment"] > 0.03
    assert "1x x" in [text.get_text() for text in result.plot().axes[0].texts]
    pyplot.close("all")


def test_effects_that_are_not_linear_in_the_outcomes_are_rejected():
    data = make_factor_free_panel()
    lagged = make_unweighted_msm(data, "y ~ a + lag(y)", history=2).fit(reps=0)
    logit = make_unweighted_msm(data, "I(y > 1) ~ a", family=sm.families.Binomial()).fit(reps=0)
    assert np.isnan(lagged.confounding_bounds().robustness_value_alpha)
    for error, message, call in (
        (EstimationError, "lags of the outcome", lambda: lagged.confounding_bounds("long_run")),
        (ValueError, "logit link", logit.confounding_bounds),
        (ValueError, "one effect", lambda: lagged.confounding_bounds(lagged.dynamic_effects(1))),
        (ValueError, "of this fit", lambda: lagged.confounding_bounds(logit.atet())),
        (
            FormulaError,
            "adjust=True",
            lambda: make_msm(data).fit(reps=0).confounding_bounds(benchmark="x"),
        ),
        (ValueError, "share from 0 to 1", lambda: lagged.confounding_bounds().bounds(5, 5)),
    ):
        with pytest.raises(error, match=message):
            call()
