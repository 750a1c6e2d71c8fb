"""The automatic weights and controls on designs for which a window is wrong or does not fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier

import tsmsm_econ as tm
from tests.dgp.weights import simulate_panel

KEYS = {"entity": "id", "time": "t"}
EFFECTS = " + EntityEffects + TimeEffects"
DOSE = {"propensity": "a ~ x", "treatment_type": "continuous"}


def fit_msm(formula, data, **options):
    return tm.MSM.from_formula(formula, data, **KEYS, **options).fit(cov_type=None)


def simulate_adoption(entity_count, period_count, *, entity_selection=0.0):
    """Return an absorbing `a`, driven by a fixed `v`, a varying `x` and the entity's `level`."""
    rng = np.random.default_rng(0)
    v, level = rng.normal(size=(2, entity_count, 1))
    x, noise = rng.normal(size=(2, entity_count, period_count))
    x = x.cumsum(axis=1) / 2
    entity, time = np.indices(x.shape)
    probability = expit(0.5 * (v + x) + entity_selection * level - 1.5) * (time > 0)
    a = np.maximum.accumulate(rng.random(x.shape) < probability, axis=1) * 1.0
    columns = {"id": entity, "t": time, "a": a, "v": v, "x": x, "level": level, "noise": noise}
    return pd.DataFrame({k: np.broadcast_to(c, x.shape).ravel() for k, c in columns.items()})


def test_weights_per_entity_match_a_weighted_regression_with_dummies():
    data = simulate_panel(entity_count=40, period_count=5)
    data["total"] = data.groupby("id").a.cumsum()
    weights = tm.IPW.from_probabilities(
        data, **KEYS, treatment="a", probability="p", stabilize=False
    )
    inverse = 1 / data.p.where(data.a == 1, 1 - data.p)
    products = inverse.groupby(data.id).transform("prod")
    expected = smf.wls("y ~ total + C(id) + C(t)", data, weights=products).fit().params["total"]
    assert_allclose(fit_msm("y ~ cum(a)" + EFFECTS, data, propensity=weights).params, [expected])


@pytest.mark.parametrize("period_count", [2, 6])
def test_trends_that_vary_with_a_baseline_confounder_are_balanced(period_count):
    data = simulate_adoption(40_000 // period_count, period_count)
    data["y"] = data.a + data.level + 3 * data.v * data.t / period_count + data.noise
    options = {"propensity": "a ~ v + x + TimeEffects"}
    assert fit_msm("y ~ a" + EFFECTS, data, **options, adjust=False).params["a"] > 1.3
    assert_allclose(fit_msm("y ~ a" + EFFECTS, data, **options).params["a"], 1, atol=0.1)


def test_absorbing_treatment_keeps_the_effects_after_its_first_period():
    data = simulate_adoption(1000, 12)
    data["y"] = data.groupby("id").a.shift(fill_value=0) + data.level + data.x + data.noise
    assert fit_msm("y ~ a" + EFFECTS, data, propensity="a ~ v + x").params["a"] > 0.4


def test_adoption_may_depend_on_the_entity_effect():
    data = simulate_adoption(3000, 8, entity_selection=1.5)
    data["y"] = data.a + data.level + 2 * data.x + data.noise
    results = fit_msm("y ~ a" + EFFECTS, data, propensity="a ~ v + x + TimeEffects")
    assert_allclose(results.params["a"], 1, atol=0.08)


def test_constant_weights_do_not_change_a_cumulative_model():
    data, options = simulate_panel(feedback=-0.5, period_count=5), {"propensity": "a ~ lag(a) + x"}
    expected = fit_msm("y ~ cum(a)", data, **options).contrast("111", "000")
    actual = fit_msm("y ~ cum(a)", data.assign(w=2.0), **options, weights="w")
    assert_allclose(actual.contrast("111", "000").estimate, expected.estimate)


def test_dose_without_a_period_before_the_window_has_total_effects():
    data = simulate_panel(entity_count=5000, period_count=2, is_dose=True, feedback=-0.5)
    params = fit_msm("y ~ a + lag(a)", data, **DOSE).params
    assert_allclose(params[["a", "lag(a)"]], [1, -0.5], atol=0.06)


def test_persistent_treatment_needs_no_period_before_the_window():
    data = simulate_panel(entity_count=2000, period_count=2, persistence=4)
    assert fit_msm("y ~ a + lag(a)", data, propensity="a ~ lag(a, fill=0) + x").nobs == 2000


def test_dose_in_a_cross_section_drops_rows_without_the_confounder():
    data = simulate_panel(entity_count=300, period_count=1, is_dose=True)
    data.loc[::3, "x"] = np.nan
    results, expected = fit_msm("y ~ a", data, **DOSE), smf.ols("y ~ a + x", data).fit()
    assert_allclose([results.nobs, results.params["a"]], [200, expected.params["a"]])


def test_period_controls_leave_a_trend_its_coefficient():
    data = simulate_panel(entity_count=500, period_count=8)
    data["y"] += 0.5 * data.t + (data.t == 6)
    weights = tm.IPW.from_formula("a ~ x + lag(a)", data, **KEYS, pooled=False)
    actual = fit_msm("y ~ a + lag(a) + t", data, propensity=weights)
    expected = fit_msm("y ~ a + lag(a) + t", data, propensity=weights, history=2, adjust=False)
    assert_allclose(actual.params, expected.params, atol=0.05)


def test_overfitted_classifier_is_adjusted_for():
    data, forest = simulate_panel(), RandomForestClassifier(5, random_state=0)
    weights = tm.IPW.from_formula("a ~ lag(a) + x", data, **KEYS, method=forest)
    assert_allclose(fit_msm("y ~ a", data, propensity=weights).params["a"], 1, atol=0.15)


@pytest.mark.parametrize("subset", ["id < 150 and t > 3", "(t > 3) & (id < 150)"])
def test_censored_subset_equals_the_filtered_entities(subset):
    data = simulate_panel(entity_count=300, period_count=6)
    data["gone"] = 1 * ((data.id % 5 == 0) & (data.t == 2))
    data = data.query("id % 5 > 0 or t <= 2").assign(y=lambda d: d.y.where(d.gone == 0))

    def estimate_params(frame, query):
        weights = tm.IPW.from_formula("a ~ x", frame, **KEYS, censoring="gone ~ x")
        return fit_msm("y ~ a", frame, propensity=weights, subset=query).params

    assert_allclose(estimate_params(data, subset), estimate_params(data.query("id < 150"), "t > 3"))
