"""The default fit removes the bias that small groups' intercepts cause, in every family."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.discrete.conditional_models import ConditionalLogit

from tests.dgp.dynamic_panels import simulate_glm, simulate_linear
from tests.support import (
    TWO_WAY,
    assert_close,
    drop_random_rows,
    make_unweighted_msm,
    save_and_load,
)
from tsmsm_econ.exceptions import EstimationError

LOGIT = sm.families.Binomial()
PROBIT = sm.families.Binomial(sm.families.links.Probit())


def fit_both(data, formula, **options):
    """Return the uncorrected and the default fit."""
    model = make_unweighted_msm(data, formula, **options)
    return model.fit(reps=0, bias_correction=None), model.fit(reps=0)


@pytest.mark.parametrize(
    ("period_count", "root", "options"),
    [
        (6, 0.5, {}),
        (10, 0.9, {}),
        (25, 0.3, {}),
        (10, 0.8, {"stickiness": 2, "feedback": -0.3}),
    ],
)
def test_the_default_recovers_the_autoregression(period_count, root, options):
    data = simulate_linear(0, 4000, period_count, root, **options)
    uncorrected, default = fit_both(data, TWO_WAY + " + lag(y)")
    assert uncorrected.params["lag(y)"] < root - 0.04
    assert_close(default.params, [1, root], atol=0.035)


def test_gaps_do_not_bias_the_correction_near_a_unit_root():
    data = drop_random_rows(simulate_linear(1, 4000, 12, 0.85), 0.15)
    assert_close(fit_both(data, TWO_WAY + " + lag(y)")[1].params, [1, 0.85], atol=0.035)


@pytest.mark.parametrize(
    ("formula", "term", "expected"),
    [
        ("diff(y) ~ a + lag(y)", "lag(y)", 0.6 - 1),
        ("diff(y, 3) ~ a + lag(a) + lag(a, 2) + lag(y, 3)", "lag(y, 3)", 0.6**3 - 1),
        ("I(lead(y, 2) - lag(y)) ~ a + lag(y)", "a", 0.6**2),
        ("y ~ a + previous", "previous", 0.6),
    ],
)
def test_differences_leads_and_precomputed_lags_are_corrected(formula, term, expected):
    data = simulate_linear(2, 4000, 14, 0.6)
    data["previous"] = data.groupby("id").y.shift()
    uncorrected, default = fit_both(data, formula + " + EntityEffects + TimeEffects")
    assert abs(uncorrected.params[term] - expected) > 0.1
    assert_close(default.params[term], expected, atol=0.035)


def test_dummies_are_corrected_as_absorbed_effects_are():
    data = simulate_linear(3, 60, 10, 0.6)
    absorbed = fit_both(data, TWO_WAY + " + lag(y)")[1]
    dummies = fit_both(data, "y ~ a + lag(y) + C(id) + C(t)")[1]
    assert_close(dummies.params[["a", "lag(y)"]], absorbed.params, rtol=1e-5)


def test_intercepts_that_two_entities_share_are_corrected():
    data = simulate_linear(4, 4000, 8, 0.6, size=2)
    uncorrected, default = fit_both(data, "y ~ a + lag(y) + FixedEffects(group)")
    assert uncorrected.params["lag(y)"] < 0.54
    assert_close(default.params["lag(y)"], 0.6, atol=0.015)


def test_a_static_formula_is_corrected_only_if_the_treatment_responds_to_the_outcome():
    uncorrected, default = fit_both(simulate_linear(5, 4000, 8, 0, 1, -0.5), TWO_WAY)
    assert uncorrected.params["a"] > 1.06
    assert_close(default.params["a"], 1, atol=0.03)
    # With persistent errors, the earlier outcomes are confounders.
    uncorrected, default = fit_both(simulate_linear(5, 1000, 12, 0.6, 1, 0.5), TWO_WAY)
    assert_close(default.params, uncorrected.params, rtol=0, atol=0)
    # The formula omits the lagged effects, which is not feedback.
    uncorrected, default = fit_both(simulate_linear(5, 4000, 8, 0.7, 2), TWO_WAY)
    assert_close(default.params, uncorrected.params, rtol=0, atol=0)


def test_a_logit_agrees_with_the_conditional_logit_and_keeps_its_average_effect(tmp_path):
    data = simulate_glm(0, 800, 5, "logit")
    uncorrected, default = fit_both(data, "y ~ a + EntityEffects", family=LOGIT)
    with pytest.warns(UserWarning, match="no within-group variance"):
        expected = ConditionalLogit(data.y, data[["a"]], groups=data.id).fit(disp=0).params["a"]
    assert uncorrected.params["a"] > expected + 0.2
    assert_close(default.params["a"], expected, atol=0.03)
    assert_close(default.ate().estimate, data.effect.mean(), atol=0.03)
    assert f"a {uncorrected.params['a']:.4g}" in " ".join(default.summary().notes)
    assert_close(save_and_load(default, tmp_path).params, default.params, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("name", "family", "lag", "slope", "persistence"),
    [
        ("logit", LOGIT, "lag(y)", 1.0, 1.0),
        ("probit", PROBIT, "lag(y)", 0.6, 0.7),
        ("poisson", sm.families.Poisson(), "np.log1p(lag(y))", 0.3, 0.5),
    ],
)
def test_feedback_is_corrected_under_a_link(name, family, lag, slope, persistence):
    data = simulate_glm(1, 3000, 12, name, slope, persistence)
    uncorrected, default = fit_both(data, f"{TWO_WAY} + {lag}", family=family)
    assert uncorrected.params[lag] < 0.8 * persistence
    assert_close(default.params, [slope, persistence], rtol=0.08)


def test_the_negative_binomials_dispersion_is_corrected():
    data = simulate_glm(2, 1500, 8, "negative-binomial", 0.3)
    uncorrected, default = fit_both(data, TWO_WAY, family="negative-binomial")
    assert uncorrected.dispersion < 0.4
    assert_close(default.dispersion, 0.5, atol=0.03)


@pytest.mark.parametrize("term", ["z", "C(z)"])
def test_rows_that_a_dummy_predicts_perfectly_are_dropped_and_counted(term):
    data = simulate_glm(3, 60, 8, "logit").assign(z=lambda d: 1 * ((d.y == 0) & (d.t == 3)))
    results = make_unweighted_msm(data, f"y ~ a + {term}", family=LOGIT).fit(reps=0)
    assert_close(
        results.params, smf.logit("y ~ a", data[data.z == 0]).fit(disp=0).params, rtol=1e-6
    )
    assert f"({data.z.sum()} rows)" in " ".join(results.summary().notes)


def test_other_separation_raises_and_names_the_term():
    data = simulate_glm(3, 60, 8, "logit").assign(z=lambda d: (d.y == 0) * (d.t == 3) * d.id)
    with pytest.raises(EstimationError, match="z predicts some outcomes perfectly"):
        make_unweighted_msm(data, "y ~ a + z", family=LOGIT).fit(reps=0)


def test_a_scenarios_response_is_corrected():
    data = simulate_linear(6, 3000, 14, 0.5).rename(columns={"y": "x"})
    data["y"] = data.x + np.random.default_rng(0).normal(size=len(data))
    data["x"] = data.groupby("id").x.shift()  # Now x = 0.5 lag(x) + lag(a) + ...
    data["y"] = data.groupby("id").y.shift()
    results = make_unweighted_msm(data, "y ~ a + x").fit(reps=0)
    response = "x ~ lag(x) + lag(a) + EntityEffects"
    scenario = results.scenario(1, start=4, versus=0, responses=[response])
    # After nine periods; the uncorrected slopes give 1.6.
    assert_close(scenario.effect(where="t == 13").estimate, 2, atol=0.12)
