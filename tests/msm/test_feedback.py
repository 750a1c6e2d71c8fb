"""Effects that propagate through outcome lags: in differences, in controls, and under links."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from tests.dgp.policy_simulator import (
    compute_sustained_effect,
    draw_counts,
    simulate_chain_panel,
    simulate_lagged_outcome,
)
from tests.support import (
    assert_close,
    ignore_warnings,
    make_tensor_msm,
    make_unweighted_msm,
    save_and_load,
)
from tsmsm_econ.exceptions import FormulaError

pytestmark = ignore_warnings("panel-short")
EFFECTS = " + EntityEffects + TimeEffects"
UNCORRECTED = {"cov_type": "cluster", "bias_correction": None}
LOGIT = {"family": sm.families.Binomial()}


@pytest.fixture(scope="module")
def data():
    frame = simulate_lagged_outcome(0, 40, 25)
    earlier = frame.groupby("id").y.shift
    return frame.assign(
        change=frame.y - earlier(),
        long_change=frame.y - earlier(3),
        y1=earlier(),
        y3=earlier(3),
        level=np.exp(frame.y / 100),
    )


@pytest.mark.parametrize(
    ("formula", "in_levels"),
    [
        ("diff(y) ~ a + lag(y)", "y ~ a + lag(y)"),
        ("I(y - lag(y)) ~ a + lag(y)", "y ~ a + lag(y)"),
        ("change ~ a + y1", "y ~ a + lag(y)"),
        ("diff(y) ~ diff(a) + lag(a) + lag(y)", "y ~ a + lag(a) + lag(y)"),
        ("diff(y) ~ a + lag(y) + lag(diff(y))", "y ~ a + lag(y) + lag(y, 2)"),
        ("I(100 * diff(np.log(level))) ~ a + np.log(lag(level))", "y ~ a + lag(y)"),
        ("diff(y, 3) ~ a + lag(y, 3)", "y ~ a + lag(y, 3)"),
        ("long_change ~ a + y3", "y ~ a + lag(y, 3)"),
    ],
)
def test_an_error_correction_formula_has_the_effects_of_its_form_in_levels(
    data, formula, in_levels
):
    fits = [
        make_unweighted_msm(data, candidate + EFFECTS).fit(**UNCORRECTED)
        for candidate in (formula, in_levels)
    ]
    for request in (
        lambda fit: fit.long_run(),
        lambda fit: fit.dynamic_effects(7),
        lambda fit: fit.scenario(1, start=15, versus=0).effect(),
    ):
        actual, expected = map(request, fits)
        assert_close(actual.estimate, expected.estimate, rtol=1e-6)
        assert_close(actual.std_err, expected.std_err, rtol=1e-4)
        assert_close(actual.conf_int(), expected.conf_int(), rtol=1e-3, atol=1e-6)
        assert actual.name == f"{expected.name}, on the level"


def test_predictions_and_scenario_outcomes_use_the_dependent_variables_scale(data, tmp_path):
    results = save_and_load(make_unweighted_msm(data, "diff(y) ~ a + lag(y)").fit(reps=0), tmp_path)
    expected = results.params["a"] * (1 + results.params["lag(y)"])
    assert_close((results.predict("11") - results.predict("00")).dropna(), expected)
    on, off = (results.scenario(level, start=23).outcomes["scenario"] for level in (1, 0))
    assert_close((on - off).xs(24, level="t"), expected)
    growth = make_unweighted_msm(data, "diff(y) ~ a + lag(diff(y))").fit(reps=0)
    assert growth.long_run().name.endswith("on the change")


def test_the_likelihood_solves_an_error_correction_formula():
    data = simulate_lagged_outcome(1, 100, 30)
    model = make_tensor_msm(
        data, "diff(y) ~ a + lag(y)" + EFFECTS, propensity="a ~ lag(y)", history=2
    )
    results = model.fit(reps=0)
    assert_close(results.dynamic_effects(4).estimate, 0.6 ** np.arange(5), atol=0.15)
    assert results.long_run().estimate == pytest.approx(2.5, abs=0.5)


def test_effects_propagate_through_outcome_lags_among_the_controls():
    data = simulate_lagged_outcome(2, 400, 30, entity_sd=0)
    results = make_unweighted_msm(data, "y ~ a", adjust="lag(y)", history=2).fit(reps=0)
    assert_close(results.dynamic_effects(5).estimate, 0.6 ** np.arange(6), atol=0.06)
    assert results.long_run().estimate == pytest.approx(2.5, abs=0.2)


def test_level_lags_among_the_controls_are_rejected_until_the_formula_has_them(data):
    options = {"adjust": "lag(y, 2)", "history": 1}
    with pytest.raises(FormulaError, match="only controls"):
        make_unweighted_msm(data, "diff(y) ~ a + lag(y)", **options).fit(reps=0).long_run()
    assert (
        make_unweighted_msm(data, "diff(y) ~ a + lag(y) + lag(y, 2)", **options)
        .fit(reps=0)
        .long_run()
        .estimate
        > 1
    )


def make_binary_panel(seed):
    frame = simulate_lagged_outcome(seed, 60, 9, entity_sd=0)
    return frame.assign(y=1 * (frame.y > 1.2))


def enumerate_mean(params, treatments, initial):
    """Sum over every path of outcomes after the two `initial` ones."""
    total = 0.0
    for outcomes in itertools.product((0, 1), repeat=len(treatments)):
        path, probability = [*initial, *outcomes], 1.0
        for period, a in enumerate(treatments):
            second, first, current = path[period : period + 3]
            mean = expit(params @ [1, a, first, a * first, second])
            probability *= mean if current else 1 - mean
        total += probability * outcomes[-1]
    return total


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.lists(st.integers(0, 1), min_size=4, max_size=4))
def test_a_binary_outcome_equals_the_sum_over_its_paths(seed, treatments):
    data = make_binary_panel(seed)
    results = make_unweighted_msm(data, "y ~ a * lag(y) + lag(y, 2)", **LOGIT).fit(reps=0)
    initial = data.pivot(index="id", columns="t", values="y")[[3, 4]].to_numpy()
    on, off = (
        np.array([enumerate_mean(results.params, path, initial_state) for initial_state in initial])
        for path in (treatments, [0] * 4)
    )
    assert_close(results.contrast(treatments, [0] * 4, where="t == 8").estimate, np.mean(on - off))
    assert_close(results.predict(treatments).xs(8, level="t"), on)
    path = pd.Series(np.tile(treatments, 60), pd.MultiIndex.from_product([range(60), range(5, 9)]))
    scenario = results.scenario(path, start=5, versus=0)
    assert_close(scenario.effect(where="t == 8").estimate, np.mean(on - off))


@pytest.mark.parametrize("term", ["lag(y)", "C(lag(y))"])
def test_a_binary_long_run_is_that_of_the_stationary_distribution(term, tmp_path):
    results = make_unweighted_msm(make_binary_panel(0), f"y ~ a + {term}", **LOGIT).fit(
        cov_type="cluster"
    )

    def compute_limit(params):
        entry, stay = (
            expit(
                params["Intercept"]
                + params["a"] * np.array([1, 0])
                + lag * params.filter(like="lag").item()
            )
            for lag in (0, 1)
        )
        return np.subtract(*(entry / (1 + entry - stay)))

    expected = compute_limit(results.params)
    gradient = [
        (compute_limit(results.params + 1e-6 * step) - expected) / 1e-6 for step in np.eye(3)
    ]
    for limit in (results.long_run(), save_and_load(results, tmp_path).long_run()):
        assert_close(limit.estimate, expected, rtol=1e-6)
        assert_close(limit.std_err**2, gradient @ results.cov_params() @ gradient, rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "dispersion"), [(sm.families.Poisson(), 0), ("negative-binomial", 0.7)]
)
def test_a_count_outcome_matches_its_simulated_effect(family, dispersion):
    draw = partial(draw_counts, dispersion=dispersion)
    data, expected = simulate_chain_panel(0, 1500, 12, draw), compute_sustained_effect(draw)
    results = make_unweighted_msm(data, "y ~ a + np.log1p(lag(y))", family=family).fit(reps=0)
    assert results.contrast("11111", "00000").estimate == pytest.approx(expected, rel=0.08)
    assert results.ate().estimate < 0.7 * expected
    limit = compute_sustained_effect(draw, length=15)
    assert results.long_run().estimate == pytest.approx(limit, rel=0.08)
