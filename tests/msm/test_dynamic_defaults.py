"""Check the defaults of dynamic models against simulated truths and equivalent spellings."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import tsmsm_econ as tm
from tests.support import save_and_load
from tsmsm_econ.exceptions import FormulaError

KEYS = {"entity": "id", "time": "t"}
EFFECTS = " + EntityEffects + TimeEffects"
LOGIT = {"family": sm.families.Binomial()}
BURN_IN = 20


def simulate_panel(advance, entity_count, period_count, seed=0, *, absorbing=False):
    """Simulate `advance(rng, intercept, treatment, lagged_outcome)` under a random treatment."""
    rng = np.random.default_rng(seed)
    shape = (entity_count, BURN_IN + period_count)
    intercept, outcome = rng.normal(size=entity_count), np.zeros(shape)
    treatment = rng.integers(0, 2, shape)
    if absorbing:
        adoption = BURN_IN + rng.integers(2, 2 * period_count, (entity_count, 1))
        treatment = 1 * (np.arange(shape[1]) >= adoption)
    for period in range(1, shape[1]):
        outcome[:, period] = advance(rng, intercept, treatment[:, period], outcome[:, period - 1])
    index = pd.MultiIndex.from_product(
        [range(entity_count), range(period_count)], names=["id", "t"]
    )
    columns = {"y": outcome[:, BURN_IN:].ravel(), "a": treatment[:, BURN_IN:].ravel()}
    data = pd.DataFrame(columns, index).reset_index()
    return data.assign(
        intercept=intercept[data["id"]], y_lag=data.groupby("id")["y"].shift(), group=data["id"] % 2
    )


def advance_linear(rng, intercept, treatment, lagged):
    return intercept + treatment + 0.8 * lagged + rng.normal(size=len(lagged))


def advance_logit(rng, intercept, treatment, lagged):
    return rng.random(len(lagged)) < expit(intercept - 1 + 0.7 * treatment + 2 * lagged)


def advance_product(rng, intercept, treatment, lagged):
    noise = rng.normal(size=len(lagged))
    return intercept + treatment + (0.4 + 0.3 * treatment) * lagged + noise


def fit_msm(formula, data, fit_options=None, **options):
    options = options if "propensity" in options else {"treatment": "a"} | options
    model = tm.MSM.from_formula(formula, data, **KEYS, **options)
    return model.fit(**(fit_options or {"cov_type": None}))


def test_dynamic_logit_average_effect_is_not_attenuated():
    data = simulate_panel(advance_logit, 5000, 10)
    results = fit_msm("y ~ a + lag(y)" + EFFECTS, data, **LOGIT)
    index = data["intercept"] - 1 + 2 * data["y_lag"]
    expected_ratio = (expit(index + 0.7) - expit(index)).mean() / 0.7
    # The ratio to the coefficient is free of that coefficient's sampling error.
    assert_allclose(results.ate().estimate / results.params["a"], expected_ratio, rtol=0.04)


def test_precomputed_lag_under_a_link_gets_the_same_correction():
    data = simulate_panel(advance_logit, 100, 10)
    in_formula, precomputed = (
        fit_msm(f"y ~ a + {lag}" + EFFECTS, data, **LOGIT) for lag in ("lag(y)", "y_lag")
    )
    assert_allclose(precomputed.params, in_formula.params)
    assert_allclose(precomputed.long_run().estimate, in_formula.long_run().estimate)


def test_horizons_beyond_the_panel_approach_the_long_run_under_a_link():
    data = simulate_panel(advance_logit, 300, 8)
    results = fit_msm("y ~ a + lag(y) + EntityEffects", data, **LOGIT)
    path = results.dynamic_effects(30, cumulative=True).estimate
    assert_allclose(path.iloc[0], results.ate().estimate)
    assert_allclose(path.iloc[-1], results.long_run().estimate, rtol=1e-6)


def test_adjustment_for_a_modelled_lag_allows_long_horizons_under_a_link():
    data = simulate_panel(advance_logit, 300, 12)
    formula = "y ~ a + lag(y)" + EFFECTS
    results = fit_msm(formula, data, propensity="a ~ lag(a) + lag(y)", **LOGIT)
    assert results.long_run().estimate > 1.2 * results.ate().estimate > 0
    deeper = fit_msm(formula, data, propensity="a ~ lag(y) + lag(y, 2)", **LOGIT)
    with pytest.raises(FormulaError, match="only controls"):
        deeper.long_run()


def test_exogenous_adoption_is_not_overcorrected():
    errors = []
    for seed in range(30):
        data = simulate_panel(advance_linear, 200, 8, seed, absorbing=True)
        estimate = fit_msm("y ~ a + lag(y)" + EFFECTS, data).params["a"]
        known_lag = data.assign(y=data["y"] - 0.8 * data["y_lag"])
        errors.append(estimate - fit_msm("y ~ a" + EFFECTS, known_lag).params["a"])
    assert abs(np.mean(errors)) < 0.035


def test_product_of_treatment_and_lag_propagates():
    data = simulate_panel(advance_product, 60, 12)
    results = fit_msm("y ~ a * lag(y) + EntityEffects", data)
    effect, persistence, product = results.params[["a", "lag(y)", "a:lag(y)"]]
    outcome, treatment = (data.pivot(index="id", columns="t")[name].to_numpy() for name in "ya")
    slopes = persistence + product * treatment[:, 1:]
    remainder = outcome[:, 1:] - effect * treatment[:, 1:] - slopes * outcome[:, :-1]
    treated = untreated = outcome[:, 4]
    for period in range(4, 7):
        treated = remainder[:, period] + effect + (persistence + product) * treated
        untreated = remainder[:, period] + persistence * untreated
    expected = np.mean(treated - untreated)
    assert_allclose(results.contrast("111", "000", where="t == 7").estimate, expected)
    assert_allclose(
        results.scenario(1, start=5, versus=0).effect(where="t == 7").estimate, expected
    )
    predicted = results.predict("111") - results.predict("000")
    assert_allclose(predicted.xs(7, level="t").mean(), expected)
    level = remainder.mean()
    limit = (level + effect) / (1 - persistence - product) - level / (1 - persistence)
    assert_allclose(results.long_run().estimate, limit, rtol=0.05)


@pytest.mark.parametrize("lags", ["lag(y):C(group)", "y_lag + y_lag:group"])
def test_long_run_effects_differ_by_group(lags):
    data = simulate_panel(advance_linear, 100, 15)
    results = fit_msm(f"y ~ a + {lags}" + EFFECTS, data)
    first, second = results.params.drop("a")
    persistence = np.array([first, second + first * ("+" in lags)])
    assert_allclose(results.long_run(by="group").estimate, results.params["a"] / (1 - persistence))


@pytest.mark.parametrize(("advance", "options"), [(advance_product, {}), (advance_logit, LOGIT)])
def test_propagated_products_survive_saving(advance, options, tmp_path):
    data = simulate_panel(advance, 150, 12)
    results = fit_msm("y ~ a * lag(y)" + EFFECTS, data, {"reps": 9, "seed": 0}, **options)
    loaded = save_and_load(results, tmp_path)
    assert_allclose(loaded.long_run().summary_frame(), results.long_run().summary_frame())


@pytest.mark.parametrize(
    "formula", ["diff(y) ~ diff(a)", "I(lead(y, 3) - lag(y)) ~ diff(a) + lag(diff(y))"]
)
def test_differenced_absorbing_treatment_leads_with_its_coefficient(formula):
    data = simulate_panel(advance_linear, 100, 15, absorbing=True)
    results = fit_msm(formula + " + TimeEffects", data)
    assert "against never" not in str(results.summary())
    assert_allclose(results.atet().estimate, results.params["diff(a)"])


@pytest.mark.parametrize(("right", "confounders"), [("a + {}", "lag(a)"), ("a", "lag(a) + {}")])
def test_likelihood_reads_a_precomputed_lag_as_written(right, confounders):
    data = simulate_panel(advance_linear, 60, 15)
    estimates = []
    for lag in ("lag(y)", "y_lag"):
        formula, propensity = f"y ~ {right}{EFFECTS}".format(lag), f"a ~ {confounders}".format(lag)
        model = tm.TensorMSM.from_formula(formula, data, **KEYS, propensity=propensity, history=2)
        estimates.append(model.fit(n_factors=0, heterogeneity=None, reps=0).atet().estimate)
    assert_allclose(*estimates, rtol=1e-6)


def test_redundant_period_groups_leave_the_correction_unchanged():
    data = simulate_panel(advance_linear, 100, 6).assign(region=0)
    expected = fit_msm("y ~ a + lag(y)" + EFFECTS, data).params
    actual = fit_msm("y ~ a + lag(y) + EntityEffects + FixedEffects(region, t)", data).params
    assert_allclose(actual, expected, rtol=1e-4)
