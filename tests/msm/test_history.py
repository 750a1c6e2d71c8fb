import numpy as np
import pytest

from tests.support import (
    LAGS,
    TWO_WAY,
    assert_close,
    make_factor_free_panel,
    make_msm,
    make_tensor_msm,
    make_unweighted_msm,
)

LASTING = {"outcome_persistence": 0.8, "confounder_response": (0, 0)}
PROPENSITY = "a ~ lag(a) + x + lag(y)"


def test_it_is_the_oldest_treatments_total_effect_in_a_longer_window():
    data, options = (
        make_factor_free_panel(100, 25),
        {"rank": 1, "penalty": 0.3, "reps": 15, "seed": 0},
    )
    actual = make_tensor_msm(data, history=2).fit(**options).test_history()
    expected = make_tensor_msm(data, history=3).fit(**options).contrast("100", "000")
    assert_close([actual.estimate, actual.pvalue], [expected.estimate, expected.pvalue])


def test_without_adjustment_the_formula_gains_the_lag():
    data = make_factor_free_panel(100, 25)
    actual = make_msm(data).fit(cov_type="cluster").test_history()
    expected = make_msm(data, LAGS + " + lag(a, 3)", history=4).fit(cov_type="cluster")
    assert_close(actual.statistic, expected.tvalues["lag(a, 3)"])


@pytest.mark.parametrize("term", ["a:lag(a, 2)", "cum(a)", "lag(a, 2)"])
def test_a_term_that_only_mentions_the_lag_does_not_hide_its_effect(term):
    data = make_factor_free_panel(300, 20, lag_effects=(0.5, 1), confounder_response=(0, 0))
    results = make_msm(data, f"y ~ a + lag(a) + {term}", history=2).fit(cov_type="cluster")
    assert results.test_history().estimate == pytest.approx(1, abs=0.25)


def test_it_rejects_a_lasting_effect_and_says_what_is_left_out():
    lasting, brief = (
        make_tensor_msm(make_factor_free_panel(150, 30, **LASTING | more), propensity=PROPENSITY)
        .fit(rank=0, cov_type="cluster")
        .test_history()
        for more in ({}, {"outcome_persistence": 0, "serial_correlation": 0.6})
    )
    assert lasting.pvalue < 0.001 < 0.05 < brief.pvalue
    assert lasting.estimate == pytest.approx(0.8 * (0.25 + 0.8 * 1.3), abs=0.3)
    assert "cover 3 periods only" in lasting.note
    assert "add lag(y) to the formula" in " ".join(str(lasting).split())
    assert brief.note == ""


def test_it_says_when_outcome_lags_already_propagate_the_effect():
    results = make_tensor_msm(
        make_factor_free_panel(100, 25, **LASTING), TWO_WAY + " + lag(y)"
    ).fit(rank=0, cov_type="cluster")
    assert "already carry" in results.test_history().note


def test_it_needs_a_window_and_standard_errors():
    with pytest.raises(ValueError, match="history=None"):
        make_unweighted_msm(make_factor_free_panel(), "y ~ a").fit(
            cov_type="cluster"
        ).test_history()
    with pytest.raises(ValueError, match="reps=499"):
        make_msm(make_factor_free_panel()).fit(reps=0).test_history()


def simulate_adoption(growth, seed=0):
    """Return a panel in which half of the entities adopt permanently, and its mean effect."""
    rng, data = np.random.default_rng(seed), make_factor_free_panel(60, 24)
    start = np.where(np.arange(60) < 30, rng.integers(6, 18, 60), 99)[data.id]
    effect = (data.t >= start) * (1 + growth * (data.t - start))
    outcome = effect + rng.normal(size=60)[data.id] + rng.normal(size=len(data))
    return data.assign(a=1 * (data.t >= start), y=outcome), effect[data.t >= start].mean()


@pytest.mark.parametrize("growth", [0, 0.25])
def test_it_also_tests_the_time_since_the_switch(growth):
    model = make_unweighted_msm(simulate_adoption(growth)[0], TWO_WAY + " + lag(a)", history=2)
    test = model.fit(cov_type="cluster").test_history()
    assert "time since the switch" in test.null
    assert test.pvalue < 1e-4 if growth else test.pvalue > 0.05


@pytest.mark.parametrize("growth", [0, 0.25])
def test_the_default_tensor_follows_an_effect_that_keeps_growing(growth):
    data, expected = simulate_adoption(growth)
    results = make_tensor_msm(data, propensity=None, treatment="a", history=2).fit(reps=0)
    assert results.atet("never").estimate == pytest.approx(expected, abs=0.35)
    assert ("cum(a)" in results.params) == (growth > 0)
    assert results.model.exog_names == list(results.params.index)
