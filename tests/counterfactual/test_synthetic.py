import json
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import tsmsm_econ as tm
from tests.counterfactual.test_counterfactual import add_reversals, make_model, make_staggered_panel
from tests.support import (
    assert_close,
    drop_random_rows,
    ignore_warnings,
    read_reference,
    save_and_load,
)
from tsmsm_econ.cli import main
from tsmsm_econ.counterfactual.synthetic import fit_ridge_weights, fit_sparse_weights
from tsmsm_econ.exceptions import PanelError


def fit_synthetic(data, formula="y ~ 1", reps=0, cluster=None, n_jobs=None, **options):
    fit_options = {"reps": reps, "seed": 0, "cluster": cluster, "n_jobs": n_jobs}
    return make_model(data, formula, **options).fit(method="synthetic", **fit_options)


def test_proposition_99_agrees_with_r():
    expected = read_reference("event_studies/synthdid_prop99.json")["sdid"]
    data, keys = read_reference("csv/california_prop99.csv"), {"entity": "State", "time": "Year"}
    ours = tm.Counterfactual.from_formula("PacksPerCapita ~ 1", data, **keys, treatment="treated")
    res = ours.fit(method="synthetic", reps=0)
    # R's solver stops a little short of the optimum.
    assert_close(res.atet().estimate, expected["estimate"], atol=0.005)
    assert_close(res.atet(by="time").estimate, list(expected["effect_curve"].values()), atol=0.05)
    assert_close(res.donor_weights(), pd.Series(expected["unit_weights"]).sort_index(), atol=0.005)
    assert_close(res.time_weights(), list(expected["time_weights"].values()), atol=1e-5)
    placebos, theirs = res.placebo_entities(), pd.Series(expected["placebo_refit"]["estimates"])
    assert_close(placebos.estimates[theirs.index], theirs, atol=0.1)
    assert np.sum(placebos.estimates.abs() > -placebos.estimate) == np.sum(theirs.abs() > 15.6)


@given(st.integers(1, 30), st.integers(1, 60), st.sampled_from([0, 1e-3, 1, 100]))
def test_the_solvers_meet_the_conditions_for_an_optimum(rows, count, ridge):
    rng = np.random.default_rng([rows, count])
    columns, target = rng.normal(size=(rows, count)).cumsum(0), rng.normal(size=rows).cumsum()
    penalty, row_weights = ridge * rng.uniform(1, 3, count), np.ones(rows)
    if ridge:
        weights = fit_ridge_weights(columns, target, penalty)
    else:
        weights = fit_sparse_weights(columns, target, row_weights := rng.uniform(1, 3, rows))
    errors = columns @ weights - target
    slope = (
        row_weights * (errors - np.average(errors, weights=row_weights)) @ columns
        + penalty * weights
    )
    assert weights.min() >= 0
    assert_close(weights.sum(), 1)
    assert_close(slope[weights > 1e-9], slope.min(), atol=1e-5)


def test_each_cohort_is_the_papers_weighted_regression_against_those_who_never_switch():
    data = make_staggered_panel()
    res, cohort = fit_synthetic(data), data[(data.id >= 8) | (data.id % 3 == 1)]
    donors, times = res.donor_weights(4), res.time_weights(4)
    weight = cohort.id.map(donors).fillna(1 / 3) * cohort.t.map(times).fillna(1 / 5)
    two_way = smf.wls("y ~ a + C(id) + C(t)", cohort, weights=weight + 1e-12).fit()
    assert_close(res.atet(by="cohort").estimate[13], two_way.params["a"], rtol=1e-6)
    assert_close(fit_synthetic(cohort).atet().estimate, two_way.params["a"], rtol=1e-6)
    assert (list(donors.index), list(times.index)) == (list(range(8, 30)), list(range(13)))


def test_covariates_are_taken_out_with_their_two_way_coefficients():
    data = make_staggered_panel()
    slope = smf.ols("y ~ x + C(id) + C(t)", data[data.a == 0]).fit().params["x"]
    res = fit_synthetic(data, "y ~ x", reps=19)
    assert_close(res.params["x"], slope)
    assert_close(
        res.cell_effects,
        fit_synthetic(data.assign(y=data.y - slope * data.x)).cell_effects,
        atol=1e-7,
    )
    assert_close(
        res.bse, make_model(data, "y ~ x").fit(method="parallel", reps=19, seed=0).bse, rtol=1e-6
    )


@ignore_warnings("controls-unlike")
def test_it_follows_a_hidden_trend_through_gaps_and_weights():
    data = make_staggered_panel(80, persistence=0)
    loading = np.random.default_rng(0).uniform(-1, 1, 80)
    data = data.assign(y=data.y + 2 * np.where(data.id < 8, 0.5, loading[data.id]) * data.t)
    data = drop_random_rows(data)
    res = fit_synthetic(data, "y ~ x", weights="w")
    assert abs(res.atet().estimate - 2) < 0.6
    assert make_model(data).fit(method="parallel", reps=0).atet().estimate > 8
    assert "Missing cells, interpolated" in res.summary().as_text()


def test_a_members_weight_counts_as_copies_of_it_would():
    data = make_staggered_panel(switchers=0).assign(a=lambda d: 1 * ((d.id < 2) & (d.t >= 12)))
    mean = (3 * data.y[data.id == 0].to_numpy() + data.y[data.id == 1].to_numpy()) / 4
    pooled = data.assign(y=np.where(data.id < 2, mean[data.t], data.y))
    weighted = fit_synthetic(data.assign(w=1 + 2 * (data.id == 0)), sampling_weights="w")
    assert_close(weighted.atet().estimate, fit_synthetic(pooled).atet().estimate)


@settings(max_examples=6)
@given(st.integers(0, 29), st.sampled_from([1e-6, -1.0, 1e5]))
def test_units_labels_order_and_constants_change_nothing(entity, unit):
    data = drop_random_rows(make_staggered_panel())
    other = data.assign(
        y=unit * (data.y + 3 * (data.id == entity) + 5 * data.a),
        x=100 * data.x + 7,
        id="c" + (99 - data.id).astype(str),
        t=1900 + 4 * data.t,
    )[::-1]
    moved, fit_options = (fit_synthetic(frame, "y ~ x").atet().estimate for frame in (other, data))
    assert_close(moved / unit - 5, fit_options, rtol=1e-6)


@pytest.mark.parametrize("switchers", [1, 20])
def test_standard_errors_match_the_closed_form_given_the_weights(switchers):
    ratios = []
    for seed in range(8):
        data = make_staggered_panel(80, 18, 0, seed, persistence=0)
        data = data.assign(a=(data.id < switchers) & (data.t >= 12), y=data.y - 0.5 * data.x)
        res = fit_synthetic(data, reps=49)
        donors, times = (
            np.sum(weights**2) for weights in (res.donor_weights(), res.time_weights())
        )
        ratios.append(res.atet().std_err ** 2 / (1 / switchers + donors) / (1 / 6 + times))
    assert_close(np.mean(ratios) ** 0.5, 1, rtol=0.15)


def test_it_goes_with_clusters_returns_jobs_saving_tables_and_refits(tmp_path):
    data = drop_random_rows(add_reversals(make_staggered_panel()))
    with joblib.parallel_config("threading"):
        res, again = (fit_synthetic(data, "y ~ x", 9, "g", jobs, carryover=0) for jobs in (1, 2))
    for other in (again, save_and_load(res, tmp_path), pickle.loads(pickle.dumps(res))):
        assert other.summary().as_text() == res.summary().as_text()
        assert other.donor_weights(1).equals(res.donor_weights(1))
    assert "synthetic" in tm.compare([res]).as_text()
    by_hand = fit_synthetic(data[data.w != 3], "y ~ x", carryover=0).atet().estimate
    assert_close(res.leave_one_out("w").estimate[3], by_hand)
    bars = res.plot_weights(1).axes[1].patches
    assert_close([bar.get_height() for bar in bars], res.time_weights(1))


def test_the_command_gives_the_same_numbers(tmp_path, capsys):
    make_staggered_panel().to_csv(file := tmp_path / "panel.csv", index=False)
    flags = "--model counterfactual --method synthetic --entity id --time t --treatment a"
    flags += " --outcome y~x --reps 9 --seed 0 --jobs 1 --format json"
    assert main([str(file), *flags.split()]) == 0
    actual, effect = (
        json.loads(capsys.readouterr().out)["effects"],
        fit_synthetic(make_staggered_panel(), "y ~ x", 9).atet(),
    )
    assert_close(
        [actual["ATET"]["estimate"], actual["ATET"]["std_err"]], [effect.estimate, effect.std_err]
    )


@ignore_warnings("past-short")
def test_one_period_before_the_switch_gives_standard_differences_in_differences():
    data = make_staggered_panel().query("t >= 11 and (id >= 8 or id % 3 == 0)")
    parallel_fit = make_model(data).fit(method="parallel", reps=0)
    assert_close(fit_synthetic(data, reps=5).atet().estimate, parallel_fit.atet().estimate)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda d: fit_synthetic(d, confounders="z"), ValueError, "confounders= cannot go with"),
        (lambda d: fit_synthetic(d, "y ~ EntityTrends"), ValueError, "EntityTrends cannot go with"),
        (lambda d: fit_synthetic(d[d.id < 10]), PanelError, "three donors.* at t 12, 13, 14"),
        (lambda d: fit_synthetic(d).donor_weights(), ValueError, "entity that switches, such as 0"),
        (lambda d: fit_synthetic(d).time_weights(20), ValueError, "entity that switches.*got 20"),
        (lambda d: fit_synthetic(d).time_weights(99), PanelError, "no entity 99"),
        (
            lambda d: make_model(d).fit(reps=0).donor_weights(0),
            ValueError,
            "for method='synthetic'",
        ),
        (lambda d: fit_synthetic(d).bracket(), ValueError, "bracket is for method='forecast'"),
        (lambda d: make_model(d).fit(reps=0).bracket(), ValueError, "needs standard errors"),
        (lambda d: fit_synthetic(d[d.id < 17]).placebo_entities(), PanelError, "there are 9 for 8"),
    ],
)
def test_rejections(call, error, message):
    with pytest.raises(error, match=message):
        call(make_staggered_panel())
