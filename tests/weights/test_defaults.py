"""The default window and controls, against statsmodels and the simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import tsmsm_econ as tm
from tests.dgp.weights import simulate_panel
from tests.support import (
    KEYS,
    PROPENSITY,
    TWO_WAY,
    add_lags,
    assert_close,
    ignore_warnings,
    save_and_load,
)
from tsmsm_econ.exceptions import EstimationError
from tsmsm_econ.weights import propensity

pytestmark = ignore_warnings("weights-extreme", "support-histories")
DATA = simulate_panel(entity_count=60, period_count=8, lag_effect=1).eval("z = id % 3")
LAGGED = "y ~ a + lag(a)"


def fit_msm(formula, data=DATA, *, cov_type=None, **options):
    model = tm.MSM.from_formula(formula, data, **KEYS, **{"propensity": PROPENSITY, **options})
    return model.fit(cov_type=cov_type)


def make_ipw(formula=PROPENSITY, data=DATA, **options):
    return tm.IPW.from_formula(formula, data, **KEYS, **options)


def join_weights(results, data=DATA):
    return add_lags(data, 2).assign(w=results.ipw.weights).dropna(subset="w").reset_index()


@pytest.mark.parametrize(
    ("formula", "history"),
    [("y ~ a", 1), ("y ~ a + lag(x, 3)", 1), ("y ~ a * lag(a, 2)", 3), ("y ~ cum(a)", "all")],
)
def test_the_window_follows_the_longest_lag_of_the_treatment(formula, history):
    assert_close(fit_msm(formula).ipw.weights, make_ipw(history=history).fit().weights)


def test_an_explicit_history_wins_on_the_model_or_on_the_weights():
    expected = make_ipw().fit().weights
    for formula in (LAGGED, TWO_WAY):
        assert_close(fit_msm(formula, history="all").ipw.weights, expected)
        assert_close(fit_msm(formula, history=None).ipw.weights, expected)
        assert_close(fit_msm(formula, propensity=make_ipw(history="all")).ipw.weights, expected)
    assert_close(
        fit_msm(LAGGED, propensity=make_ipw(history=3)).params, fit_msm(LAGGED, history=3).params
    )
    with pytest.raises(ValueError, match="history='all'.*history=2"):
        fit_msm(LAGGED, propensity=make_ipw(history="all"), history=2)
    with pytest.raises(ValueError, match="'auto', 'all'"):
        fit_msm(LAGGED, history="whole")


def test_an_unweighted_regression_gets_no_window_and_no_controls():
    results = fit_msm(TWO_WAY, DATA.eval("w = z + 1"), propensity=None, treatment="a", weights="w")
    expected = smf.wls("y ~ a + C(id) + C(t)", DATA, weights=DATA.z + 1).fit()
    assert results.nobs == len(DATA)
    assert_close(results.params["a"], expected.params["a"])


@pytest.mark.parametrize(
    ("terms", "options", "is_adjusted"),
    [
        ("EntityEffects", {}, True),
        ("C(id)", {}, True),
        ("EntityTrends", {}, True),
        ("FixedEffects(id // 2)", {}, True),
        ("1", {"weights": "z"}, True),
        ("C(z) + C(t)", {}, False),
        ("FixedEffects(z, t)", {}, False),
    ],
)
def test_adjustment_is_automatic_with_entity_effects_or_fixed_weights(terms, options, is_adjusted):
    formula = f"{LAGGED} + {terms}"
    expected = fit_msm(formula, history=2, adjust=is_adjusted, **options)
    assert_close(fit_msm(formula, **options).params, expected.params)


@pytest.mark.parametrize(
    ("weight_options", "history", "controls"),
    [
        ({}, 2, "a1"),
        ({}, "all", "a1"),
        ({"stabilize": False}, 2, "1"),
        ({"pooled": False}, 1, "C(t)"),
        ({"numerator": "z"}, 1, "z"),
        ({"numerator": "C(z) + TimeEffects"}, "all", "C(z) + C(t)"),
        ({"numerator": "lag(a)"}, 2, "a1 + a2"),
        ({"numerator": "lag(a) * z"}, 1, "a1 * z"),
    ],
    ids=str,
)
def test_the_terms_of_the_numerator_are_controls(weight_options, history, controls):
    options = {"propensity": make_ipw(**weight_options), "history": history}
    results = fit_msm("y ~ a", **options)
    frame = join_weights(results)
    for actual, terms in ((results, controls), (fit_msm("y ~ a", **options, adjust=False), "1")):
        expected = smf.wls(f"y ~ a + {terms}", frame, weights=frame.w).fit()
        assert_close(actual.params["a"], expected.params["a"])


def test_effects_under_a_link_average_over_the_controls_of_the_numerator():
    data = DATA.eval("y = 1 * (y > 1)")
    options = {"propensity": make_ipw(data=data, numerator="lag(a) + z"), "history": 1}
    results = fit_msm("y ~ a", data, **options, family=sm.families.Binomial())
    frame = join_weights(results, data)
    logit = smf.glm(
        "y ~ a + a1 + z", frame, family=sm.families.Binomial(), var_weights=frame.w
    ).fit()
    expected = logit.predict(frame.assign(a=1)) - logit.predict(frame.assign(a=0))
    assert_close(results.ate().estimate, expected.mean(), rtol=1e-6)


def test_a_varying_covariate_in_the_numerator_does_not_block_the_lagged_effect():
    data = simulate_panel(entity_count=2000, period_count=8, feedback=-0.8)
    results = fit_msm(LAGGED, data, propensity=make_ipw(data=data, numerator="lag(a) + x"))
    assert_close(results.params[["a", "lag(a)"]], [1, -0.8], atol=0.1)


def test_entity_effects_in_the_numerator_enter_the_outcome_model():
    weights = make_ipw(PROPENSITY + " + EntityEffects", numerator="EntityEffects")
    expected = fit_msm("y ~ a + EntityEffects", propensity=weights)
    assert_close(fit_msm("y ~ a", propensity=weights).params, expected.params)


def test_a_persistent_treatment_keeps_its_effective_size():
    data = simulate_panel(entity_count=300, persistence=7, lag_effect=1)
    results, marginal = fit_msm("y ~ a", data), fit_msm("y ~ a", data, adjust=False)
    frame = join_weights(results, data)
    assert_close(
        results.params["a"], smf.wls("y ~ a + a1", frame, weights=frame.w).fit().params["a"]
    )
    assert results.ipw.ess > 5 * marginal.ipw.ess


def test_the_summary_gives_a_distant_textbook_estimate_after_loading_too(tmp_path):
    data = simulate_panel(persistence=2.5, lag_effect=1)
    textbook = fit_msm("y ~ a", data, history="all", adjust=False).atet().estimate
    assert f"gives {textbook:.4g}." in " ".join(
        str(save_and_load(fit_msm("y ~ a", data, cov_type="cluster"), tmp_path).summary()).split()
    )
    randomised = simulate_panel(confounding=0, persistence=0)
    assert "textbook" not in str(fit_msm("y ~ a", randomised, cov_type="cluster").summary())


def test_a_formula_for_a_dose_adjusts_and_an_ipw_weights():
    data = simulate_panel(is_dose=True)
    data = data.eval("a = a + sin(t)").eval("y = y + 3 * sin(t)")
    options = {"propensity": "a ~ x + TimeEffects", "treatment_type": "continuous"}
    results = fit_msm("y ~ a", data, **options)
    expected = smf.ols("y ~ a + a1 + x + x1 + C(t)", add_lags(data, 1).reset_index()).fit()
    assert results.ipw is None
    assert_close(results.params["a"], expected.params["a"])
    weights = make_ipw("a ~ x + TimeEffects", data, treatment_type="continuous")
    textbook = fit_msm("y ~ a", data, **options, adjust=False)
    assert_close(fit_msm("y ~ a", data, propensity=weights).params, textbook.params)


@pytest.mark.parametrize("history", [3, "all"])
def test_a_subset_selects_outcomes_and_keeps_the_earlier_factors(history):
    expected = fit_msm(LAGGED, DATA.assign(y=DATA.y.where(DATA.t >= 3)), history=history)
    assert_close(fit_msm(LAGGED, subset="t >= 3", history=history).params, expected.params)
    weights = make_ipw(subset="t >= 3", history=history).fit().weights
    assert_close(weights, expected.ipw.weights.loc[:, 3:])
    expected = fit_msm(LAGGED, DATA.query("z > 0"), subset="t >= 3", history=history)
    assert_close(
        fit_msm(LAGGED, subset="z > 0 and t >= 3", history=history).params, expected.params
    )


def test_an_absorbing_treatment_is_detected_and_weighted_over_the_whole_past():
    data = simulate_panel(is_absorbing=True, period_count=10)
    weights = make_ipw("a ~ x", data, absorbing=True, history="all")
    results = fit_msm("y ~ a", data, propensity="a ~ x")
    assert_close(results.ipw.weights, weights.fit().weights)
    assert "until treatment starts" in str(results.summary())
    pooled = make_ipw("a ~ x", data, absorbing=False, history=1).fit()
    assert_close(pooled.params, smf.logit("a ~ x", data).fit(disp=0).params)
    windowed = fit_msm("y ~ a", data, propensity="a ~ x", history=1)
    frame = join_weights(windowed, data).fillna({"a1": -1})
    assert_close(
        windowed.params["a"], smf.wls("y ~ a + C(a1)", frame, weights=frame.w).fit().params["a"]
    )


def test_a_treatment_that_is_constant_within_entities_is_not_absorbing():
    data = DATA.assign(a=DATA.id % 2)
    results = make_ipw("a ~ x", data, history=1).fit()
    assert_close(results.params, smf.logit("a ~ x", data).fit(disp=0).params)


def test_a_cross_section_takes_the_confounders_as_ordinary_controls():
    data = simulate_panel(period_count=1).eval("size = 1 + id % 2")
    results = fit_msm("y ~ a", data, propensity="a ~ x", weights="size")
    expected = smf.wls("y ~ a + x", data, weights=data["size"] * results.ipw.weights.to_numpy())
    assert_close(results.params["a"], expected.fit().params["a"])
    data = simulate_panel(period_count=1, is_dose=True)
    results = fit_msm("y ~ a", data, propensity="a ~ x", treatment_type="continuous")
    assert_close(results.params["a"], smf.ols("y ~ a + x", data).fit().params["a"])


def test_a_known_probability_stands_for_the_confounders_with_entity_effects():
    data = simulate_panel(entity_count=1500, period_count=8, feedback=-0.5)
    weights = tm.IPW.from_probabilities(data, **KEYS, treatment="a", probability="p")
    options = {"propensity": weights, "history": 2}
    assert fit_msm(TWO_WAY + " + lag(a)", data, **options, adjust=False).params["a"] > 1.08
    assert_close(fit_msm(TWO_WAY + " + lag(a)", data, **options).params["a"], 1, atol=0.08)


def test_an_effective_size_under_ten_is_rejected_but_the_weights_can_be_inspected():
    data = DATA.assign(p=np.where((DATA.id == 4) & (DATA.t == 5), np.abs(1 - DATA.a - 1e-5), 0.5))
    weights = tm.IPW.from_probabilities(data, **KEYS, treatment="a", probability="p", history=1)
    assert weights.fit().ess < 2
    with pytest.raises(EstimationError, match="effective sample size.*id=4 and t=5.*adjust="):
        fit_msm("y ~ a", data, propensity=weights)


def test_a_propensity_model_that_stops_early_is_rejected(monkeypatch):
    fit = propensity.fit_binary
    monkeypatch.setattr(propensity, "fit_binary", lambda *a: replace(fit(*a), converged=False))
    with pytest.raises(EstimationError, match="propensity model.*did not converge"):
        make_ipw(history=1).fit()


@pytest.mark.parametrize("level_count", [2, 3])
def test_class_weights_inside_a_pipeline_do_not_distort_the_propensity(level_count):
    pytest.importorskip("sklearn")
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    data, rng = simulate_panel(entity_count=300), np.random.default_rng(1)
    treated = expit(0.7 * data.x - 2)
    data["a"] = rng.binomial(1, treated) * rng.integers(1, level_count, len(data))
    expected = np.where(data.a > 0, treated / (level_count - 1), 1 - treated)
    for class_weight in ("balanced", None):
        method = make_pipeline(StandardScaler(), LogisticRegression(class_weight=class_weight))
        options = {"treatment_type": "categorical", "history": 1, "method": method}
        results = make_ipw("a ~ x", data, **options).fit()
        assert np.abs(results.propensity - expected).mean() < 0.02
        assert ("recalibrated" in str(results.summary())) == bool(class_weight)


@given(st.integers(0, 1000), st.floats(-5, 5))
def test_an_effect_of_a_numerator_term_and_the_row_order_do_not_move_the_estimate(seed, slope):
    changed = DATA.assign(y=DATA.y + slope * DATA.z).sample(frac=1, random_state=seed)
    actual, expected = (
        fit_msm(LAGGED, data, propensity=make_ipw(data=data, numerator="lag(a) + z")).params["a"]
        for data in (changed, DATA)
    )
    assert_close(actual, expected)
