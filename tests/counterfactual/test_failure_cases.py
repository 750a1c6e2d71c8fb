"""Outcomes on which a naive forecast fails: seasons, many zeros, and a noisy switcher."""

import numpy as np
import pytest
from scipy import stats

import tsmsm_econ as tm
from tests.dgp import simulators, staggered
from tests.support import KEYS, assert_close, ignore_warnings
from tsmsm_econ.exceptions import PanelError

pytestmark = ignore_warnings("controls-unlike", "past-short")


def make_model(data, **options):
    return tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a", **options)


def compute_mean_atet(simulate, *options, draws=4):
    panels = (simulate(np.random.default_rng(seed), *options) for seed in range(draws))
    return np.mean(
        [make_model(simulators.make_long_frame(*p)).fit(reps=0).atet().estimate for p in panels]
    )


@pytest.mark.parametrize("cycle", [4, 7])
def test_the_forecast_learns_each_entitys_seasons(cycle):
    # Without seasons, the bias is the switchers' peak of about 0.6.
    assert abs(compute_mean_atet(staggered.simulate_entity_seasons, cycle, 8, 1.0, 0.0, 120)) < 0.2


@pytest.mark.parametrize("seed", [0, 9])
def test_a_slow_wave_does_not_pass_for_seasons(seed):
    data, _ = staggered.simulate_growing_effect(np.random.default_rng(seed))
    assert "own seasons" not in make_model(data).fit(reps=0).summary().as_text()


@pytest.mark.parametrize("kind", ["counts", "amounts"])
def test_quiet_switchers_in_an_outcome_of_many_zeros_show_no_effect(kind):
    assert abs(compute_mean_atet(staggered.simulate_skewed, kind)) < 0.03


def test_the_error_of_one_switcher_grows_with_its_noise():
    def compute_std_err(times, seed):
        data = simulators.make_long_frame(
            *staggered.simulate_noisy_switchers(np.random.default_rng(seed), times)
        )
        return make_model(data).fit(method="parallel", reps=49, seed=0).atet().std_err

    assert (
        3 < np.mean([compute_std_err(4, seed) / compute_std_err(1, seed) for seed in range(4)]) < 5
    )


@pytest.mark.parametrize("method", ["forecast", "parallel"])
def test_entities_observed_once_change_nothing(method):
    data = simulators.make_long_frame(
        *staggered.simulate_hidden_level(np.random.default_rng(0), 8, 30, 4)
    )
    padded = data.reindex(range(len(data) + 20))
    padded.iloc[-20:] = [[100 + i, i % 12, i, 0] for i in range(20)]
    padded = padded.astype({"id": int, "t": int})
    first, second = (
        make_model(d).fit(method=method, reps=19, seed=0).atet() for d in (data, padded)
    )
    assert_close(first.conf_int(), second.conf_int(), rtol=1e-8)


def test_controls_dropped_for_a_missing_outcome_are_named_as_the_cause():
    data = simulators.make_long_frame(
        *staggered.simulate_hidden_level(np.random.default_rng(0), 8, 30, 4)
    )
    with pytest.raises(PanelError, match="no control cells at t 11.*missing outcome"):
        make_model(data.assign(y=data.y.mask((data.t == 11) & (data.a == 0))))


def test_controls_count_by_their_weight():
    a = np.outer(np.arange(60) < 30, np.arange(12) >= 8)
    data = simulators.make_long_frame(np.random.default_rng(0).normal(size=a.shape), 1.0 * a)
    options = {"method": "parallel", "reps": 49, "seed": 0}
    half = make_model(data.eval("w = 1 + 28 * (id == 59)"), weights="w").fit(**options).atet()
    critical_value = (half.conf_int()[1] - half.estimate) / half.std_err
    assert_close(critical_value, stats.t.isf(0.025, 58**2 / (29**2 + 29) - 1))
    with pytest.warns(tm.exceptions.InferenceWarning, match="by their weight"):
        one = make_model(data.assign(g=data.id.clip(upper=35))).fit(**options, cluster="g").atet()
    assert np.isnan(one.std_err)
