"""Placebos, scenarios, and the short way to replicates under parallel trends."""

import numpy as np
import pandas as pd
import pytest

from tests.counterfactual.test_counterfactual import add_reversals, make_model, make_staggered_panel
from tests.support import assert_close, drop_random_rows, save_and_load
from tsmsm_econ.counterfactual import variance
from tsmsm_econ.exceptions import PanelError, TsmsmWarning


def fit_parallel(data, formula="y ~ 1", reps=0, cluster=None, **options):
    fit_options = {"reps": reps, "seed": 0, "cluster": cluster}
    return make_model(data, formula, **options).fit(method="parallel", **fit_options)


@pytest.mark.parametrize("method", ["parallel", "synthetic"])
def test_a_placebo_is_a_fit_with_the_treatment_moved_by_hand(method):
    data = make_staggered_panel(16, switchers=1)
    placebos = make_model(data, "y ~ x").fit(method=method, reps=0).placebo_entities()
    moved = data[data.id > 0].assign(a=lambda d: (d.id == 5) & (d.t >= 12))
    by_hand = make_model(moved, "y ~ x").fit(method=method, reps=0)
    assert_close(placebos.estimates[5], by_hand.atet().estimate)
    assert_close(placebos.paths[5].loc[0:], by_hand.cell_effects)
    assert list(placebos.estimates.index) == list(range(1, 16))
    assert placebos.pvalue == 1 / 16
    assert_close(placebos.plot().axes[0].lines[15].get_ydata(), placebos.path)


def test_placebos_move_whole_clusters_and_count_those_that_fail():
    data = make_staggered_panel(16, switchers=2).query("g != 7 or t < 12")
    with pytest.warns(UserWarning, match="1 placebo could not be fitted"):
        placebos = fit_parallel(data, cluster="g").placebo_entities()
    moved = data[data.g > 0].assign(a=lambda d: (d.g == 3) & (d.t >= 12 + d.id % 2))
    assert_close(placebos.estimates[3], fit_parallel(moved).atet().estimate)
    assert np.isnan(placebos.estimates[7])
    assert placebos.pvalue == 1 / 7


def test_placebos_for_several_switchers_have_the_std_dev_of_their_mean():
    data = make_staggered_panel(80, persistence=0, switchers=0)
    data["a"] = (data.id < 10) & (data.t >= 12)
    placebos = fit_parallel(data, "y ~ x").placebo_entities(draws=60)
    assert_close(placebos.estimates.std(), np.sqrt((1 / 12 + 1 / 6) * (1 / 10 + 1 / 60)), rtol=0.25)


def test_a_scenario_gives_each_cell_the_effect_at_its_horizon(tmp_path):
    data = drop_random_rows(make_staggered_panel())
    res, chosen = fit_parallel(data, reps=19), [20, 21]
    scenario = save_and_load(res, tmp_path).scenario(1, start=14, where="id in @chosen")
    events, by_time = res.event_study(range(4)), scenario.effect(by="time")
    assert_close(by_time.summary_frame().iloc[:, :5], events.summary_frame().iloc[:, :5])
    cells = data[data.id.isin(chosen) & (data.t >= 14)]
    shares = cells.t.value_counts(normalize=True).sort_index().to_numpy()
    assert_close(scenario.effect().estimate, shares @ events.estimate)
    assert_close(scenario.effect().std_err ** 2, shares @ events.cov() @ shares)
    changes = scenario.outcomes.eval("scenario - observed")
    assert_close(changes[changes != 0].groupby("t").mean(), events.estimate)
    assert (changes != 0).sum() == len(cells) == scenario.support().loc["policy", "changed"]
    assert "carries over" in repr(scenario.effect())
    assert_close(scenario.plot(20).axes[0].lines[1].get_ydata(), scenario.outcomes.scenario[20])


def test_a_scenario_learns_from_those_who_stayed_and_bridges_no_horizon():
    data = add_reversals(make_staggered_panel()).query("id >= 8 or t != 13 + id % 3")
    res = fit_parallel(data)
    with pytest.warns(TsmsmWarning, match="horizon 1, 6, 7, so .* leaves out 66 cells"):
        scenario = res.scenario(1, start=10)
    cells = res.cell_effects.reset_index().merge(data).query("a == 1")
    expected = cells.groupby(cells.t - 12 - cells.id % 3).effect.mean()
    assert_close(scenario.effect(by="time").estimate, expected)
    assert scenario.outcomes.scenario.isna().sum() == scenario.support().unreached.sum() == 66


def test_a_scenario_matches_the_level_and_the_status_quo():
    data = make_staggered_panel(60, switchers=24)
    first, step = data.id % 2, 1 + data.id // 2 % 2
    data = data.assign(y=data.y + data.a * 10 * (first + 2 * step), a=first + data.a * step)
    scenario = fit_parallel(data.assign(first=first), treatment_type="ordered").scenario(
        2, start=15
    )
    assert_close(scenario.effect(by="first").estimate, [42, 32], atol=1)


@pytest.mark.parametrize(
    ("policy", "options", "error", "message"),
    [
        (1, {"versus": 0}, ValueError, "versus= is not for"),
        (1, {"end": 16}, ValueError, "end= is not for"),
        ("lag(y) < 0", {}, ValueError, "takes a level"),
        (pd.Series([1]), {}, ValueError, "takes a level"),
        (1, {"start": 40}, PanelError, "outside the panel"),
        (0, {}, PanelError, "not at 0 already"),
        (1, {"where": "id == 0"}, PanelError, "no entity that never switched"),
        (1, {"where": "t > 15"}, ValueError, "must pick whole entities"),
    ],
)
def test_bad_scenarios(policy, options, error, message):
    with pytest.raises(error, match=message):
        fit_parallel(make_staggered_panel()).scenario(policy, **{"start": 14} | options)


def test_linear_replicates_equal_whole_refits(monkeypatch):
    data = drop_random_rows(add_reversals(make_staggered_panel())).eval("x = x + 1e4 * t")
    options = {"reps": 9, "cluster": "g", "weights": "w", "carryover": 0}
    short = fit_parallel(data, "y ~ x + z", **options)
    monkeypatch.setattr(variance, "_MAX_LINEAR_PERIODS", 0)
    whole = fit_parallel(data, "y ~ x + z", **options)
    assert_close(short.atet(by="time").draws, whole.atet(by="time").draws, rtol=1e-7)
    assert_close(short.bse, whole.bse, rtol=1e-7)


@pytest.mark.parametrize("held", [0, np.inf])
def test_rounded_draws_in_blocks_give_the_errors_of_exact_ones(monkeypatch, held):
    def compute_std_errs():
        res = make_model(make_staggered_panel(), "y ~ x").fit(method="synthetic", reps=60, seed=0)
        return np.array([res.atet().std_err, *res.event_study(range(-2, 4)).std_err])

    exact = compute_std_errs()
    monkeypatch.setattr(variance, "_MAX_EXACT_VALUES", 0)
    monkeypatch.setattr(variance, "_CHUNK_SIZE", 500)
    monkeypatch.setattr(variance, "_MAX_STORED_VALUES", held)
    assert 0 < np.abs(compute_std_errs() / exact - 1).max() < 0.02
