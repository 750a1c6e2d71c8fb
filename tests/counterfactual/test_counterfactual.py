import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import tsmsm_econ as tm
from tests.dgp import simulators, staggered
from tests.support import (
    KEYS,
    assert_close,
    drop_random_rows,
    ignore_warnings,
    make_tensor_msm,
    read_reference,
    save_and_load,
)
from tsmsm_econ.cli import main
from tsmsm_econ.exceptions import (
    FormulaError,
    InferenceWarning,
    PanelError,
    SpecificationWarning,
    SupportWarning,
)

METHODS = [{}, {"method": "parallel"}, {"method": "factors", "rank": 1}]


def make_staggered_panel(entities=30, periods=18, switchers=8, seed=0, persistence=0.5):
    """Entities 0, 1, ... switch in periods 12, 13 and 14 in turn, with an effect of 2."""
    rng = np.random.default_rng(seed)
    start = np.where(np.arange(entities) < switchers, 12 + np.arange(entities) % 3, periods)
    a = (np.arange(periods) >= start[:, None]) * 1.0
    data = simulators.make_long_frame(
        simulators.simulate_autoregression(rng, entities, periods, persistence), a
    )
    x, z = rng.normal(size=(2, len(data)))
    return data.assign(x=x, z=z, y=data.y + 2 * data.a + 0.5 * x, w=1 + data.id % 3, g=data.id // 2)


def make_model(data, formula="y ~ 1", **options):
    return tm.Counterfactual.from_formula(formula, data, **KEYS, treatment="a", **options)


def estimate_atet(data, formula="y ~ 1", fit=None, **options):
    return make_model(data, formula, **options).fit(reps=0, **fit or {}).atet().estimate


def add_reversals(data):
    return data.assign(a=data.a.where(~((data.id < 4) & (data.t > 15)), 0))


def test_parallel_is_weighted_least_squares_on_the_control_cells():
    data = drop_random_rows(add_reversals(make_staggered_panel()))
    fit = make_model(data, "y ~ x", weights="w", carryover=1).fit(method="parallel", reps=0)
    cells = data.set_index(["id", "t"]).sort_index()
    before = cells.a.reindex([(i, t - 1) for i, t in cells.index]).to_numpy()
    exposed = (cells.a == 1) | (before == 1)
    untreated = cells[~exposed].reset_index()
    ols = smf.wls("y ~ x + C(id) + C(t)", untreated, weights=untreated.w).fit()
    gaps = cells.y - ols.predict(cells.reset_index()).to_numpy()
    assert_close(fit.cell_effects, gaps[exposed])
    assert_close(fit.params["x"], ols.params["x"])
    assert_close(fit.atet().estimate, gaps[cells.a == 1].mean())
    assert_close(
        fit.atet(weights="w").estimate,
        np.average(gaps[cells.a == 1], weights=cells.w[cells.a == 1]),
    )
    assert fit.nobs == len(data)


def test_parallel_and_factors_agree_with_pyfector():
    pyfector = pytest.importorskip("pyfector")
    data = add_reversals(make_staggered_panel())
    peer = pyfector.fect(data, "y", "a", ("id", "t"), X=["x"], method="fe", n_jobs=1)
    assert_close(
        estimate_atet(data, "y ~ x", {"method": "parallel"}, carryover=0), peer.att_avg, atol=1e-4
    )
    turnout, keys = tm.datasets.load_turnout(), ("state", "year")
    peer = pyfector.fect(turnout, "turnout", "edr", keys, X=["mail_in", "motor"], r=2, CV=False)
    ours = tm.Counterfactual.from_formula(
        "turnout ~ mail_in + motor", turnout, entity="state", time="year", treatment="edr"
    )
    assert_close(
        ours.fit(method="factors", rank=2, reps=0).atet().estimate, peer.att_avg, atol=0.05
    )


def test_proposition_99():
    ours = tm.Counterfactual.from_formula(
        "PacksPerCapita ~ 1",
        read_reference("csv/california_prop99.csv"),
        entity="State",
        time="Year",
        treatment="treated",
    )
    assert_close(ours.fit(method="parallel", reps=0).atet().estimate, -27.35, atol=0.005)
    effect = ours.fit(reps=49, seed=0).atet()
    assert -21 < effect.estimate < -14  # Synthetic control gives -19.6, and synthetic DID -15.6.
    assert 4 < effect.std_err < 12  # The placebo standard error of synthetic DID is about 9.


def test_horizons_and_cohorts_are_means_of_the_cells_effects():
    data = add_reversals(make_staggered_panel())
    fit = make_model(data).fit(reps=0)
    cells = fit.cell_effects.reset_index().assign(start=lambda d: 12 + d.id % 3)
    events = fit.event_study([0, 2, 5, 40]).summary_frame()
    assert_close(
        events.estimate, cells.groupby(cells.t - cells.start).effect.mean().reindex(events.index)
    )
    assert events.switchers.tolist() == [8, 8, 3, 0]
    assert events.controls.tolist() == [22, 22, 22, 0]
    treated = cells.merge(data).query("a == 1")
    assert_close(fit.atet(by="cohort").estimate, treated.groupby("start").effect.mean())
    assert_close(fit.atet(where="t > 14").estimate, treated.query("t > 14").effect.mean())
    assert fit.event_study().estimate.index.tolist() == list(range(-10, 6))
    assert_close(fit.predict()[fit.cell_effects.index] + fit.cell_effects, cells.merge(data).y)


@pytest.mark.parametrize("fit", METHODS)
@given(st.integers(0, 29), st.floats(-3, 3), st.sampled_from([1e-6, -1.0, 1e5]))
def test_units_labels_order_and_constants_change_nothing(fit, entity, constant, unit):
    data = drop_random_rows(make_staggered_panel())
    other = data.assign(
        y=unit * (data.y + constant * (data.id == entity) + np.sin(data.t)),
        x=100 * data.x + 7,
        id="c" + (99 - data.id).astype(str),
        t=1900 + 4 * data.t,
    )[::-1]
    rtol = 1e-3 if "rank" in fit else 1e-7
    assert_close(
        estimate_atet(other, "y ~ x", fit) / unit, estimate_atet(data, "y ~ x", fit), rtol=rtol
    )


@pytest.mark.parametrize("fit", METHODS)
def test_nothing_after_a_switch_affects_the_imputed_outcomes(fit):
    data = drop_random_rows(make_staggered_panel())
    later = data.t > 12 + data.id % 3
    other = data.assign(y=data.y + data.a * data.t**2, z=data.z + 9 * data.a * later)
    fits = [
        make_model(d, "y ~ x", confounders="z").fit(reps=9, seed=0, **fit) for d in (data, other)
    ]
    assert_close(*(result.predict() for result in fits))


def test_a_constant_changes_no_standard_error_and_neither_do_jobs():
    data = make_staggered_panel()
    moved = data.assign(y=data.y + 2 * data.id.isin([0, 20]))
    first = make_model(data, "y ~ x", confounders="z").fit(reps=12, seed=1)
    second = make_model(moved, "y ~ x", confounders="z").fit(reps=12, seed=1, n_jobs=2)
    assert_close(first.event_study().std_err, second.event_study().std_err, rtol=1e-6)


def test_the_forecast_follows_dips_hidden_factors_and_a_moved_confounder():
    errors = []
    for seed in range(6):
        data, truth = staggered.simulate_growing_effect(np.random.default_rng(seed))
        fits = (
            make_model(drop_random_rows(data), confounders="x").fit(reps=0),
            make_model(data).fit(method="parallel", reps=0),
        )
        errors.append([fit.event_study(range(15)).estimate - truth[:15] for fit in fits])
    forecast, parallel = (np.mean(errors, axis=0) / truth[:15])[:, :5].mean(axis=1)
    assert abs(forecast) < 0.05 < 0.2 < abs(parallel)
    assert np.abs(np.mean(errors, axis=0)[0] / truth[:15]).max() < 0.1


def test_a_confounder_that_triggers_the_switch_is_used_in_the_same_period():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 16))
    a = np.repeat(x[:, 12:13] > 0.7, 16, axis=1) * (np.arange(16) >= 12) * 1.0
    data = simulators.make_long_frame(2 * x + 0.3 * rng.normal(size=x.shape), a).assign(x=x.ravel())
    for fit in ({}, {"method": "parallel"}):
        with_it, without = (
            make_model(data, confounders=c).fit(reps=0, **fit).event_study([0]).estimate[0]
            for c in ("x", None)
        )
        assert abs(with_it) < 0.12
        assert without > 3


def test_a_covariate_that_shares_the_hidden_trend_keeps_its_coefficient():
    data = make_staggered_panel(100, 30, 20)
    trend = np.random.default_rng(1).normal(size=100)[data.id] * data.t / 5
    data = data.assign(x=data.x + trend, y=data.y + 1.5 * trend)
    assert make_model(data, "y ~ x").fit(method="parallel", reps=0).params["x"] > 1
    assert_close(make_model(data, "y ~ x").fit(reps=0).params["x"], 0.5, atol=0.07)


def test_the_rank_is_recovered():
    data, rng = make_staggered_panel(80, 18, 20, persistence=0), np.random.default_rng(0)
    hidden = (rng.normal(size=(80, 2)) @ rng.normal(size=(2, 18))).ravel()
    ranks = [
        make_model(data.assign(y=data.y + size * hidden), "y ~ x")
        .fit(method="factors", reps=0)
        .rank
        for size in (0, 2)
    ]
    assert ranks == [0, 2]


@pytest.mark.parametrize("switchers", [1, 3, 40])
def test_standard_errors_match_the_closed_form_for_any_number_of_switchers(switchers):
    squares = []
    for seed in range(12):
        data = make_staggered_panel(100, 18, 0, seed, persistence=0)
        data["a"] = (data.id < switchers) & (data.t >= 12)
        fit = make_model(data, "y ~ x").fit(method="parallel", reps=60, seed=seed)
        squares.append(fit.atet().std_err ** 2)
    exact = (1 / 12 + 1 / 6) * (1 / switchers + 1 / (100 - switchers))
    assert_close(np.mean(squares) ** 0.5, exact**0.5, rtol=0.15)


def test_one_treated_cluster_of_copies_has_the_standard_error_of_one_entity():
    data = make_staggered_panel(40, switchers=1)
    copies = pd.concat([data.assign(id=data.id + 100 * k, g=data.id) for k in range(4)])
    one, many = (
        make_model(d).fit(method="parallel", reps=200, seed=0, **fit_options).atet().std_err
        for d, fit_options in ((data, {}), (copies, {"cluster": "g"}))
    )
    assert_close(many, one, rtol=0.15)


def test_the_placebo_finds_anticipation_and_passes_without_it():
    data = make_staggered_panel(60, switchers=20)
    early = data.assign(y=data.y + 1.5 * ((data.id < 20) & (data.t >= 10 + data.id % 3)))
    null, with_effect = (
        make_model(d).fit(method="parallel", reps=99, seed=0) for d in (data, early)
    )
    assert with_effect.placebo().pvalue < 0.001 < 0.05 < null.placebo().pvalue
    by_hand = data.assign(a=(data.id < 20) & (data.t >= 11 + data.id % 3))[data.a == 0]
    assert_close(null.placebo(1).estimate, estimate_atet(by_hand, fit={"method": "parallel"}))
    with pytest.raises(PanelError, match="fewer periods="):
        null.placebo(14)


def test_leaving_out_equals_a_fit_by_hand():
    data = make_staggered_panel()
    table = make_model(data).fit(method="parallel", reps=0).leave_one_out("g")
    assert_close(table.estimate[3], estimate_atet(data[data.g != 3], fit={"method": "parallel"}))


def test_removal_mirrors_adoption_and_the_rest_are_named():
    data = make_staggered_panel()
    data.loc[data.id == 29, "a"] = 1
    fit = make_model(data.assign(a=1 - data.a), switch="off").fit(reps=0)
    assert_close(fit.atet().estimate, estimate_atet(data[data.id != 29]))
    assert "(entity starts untreated), 1 entity: 29." in " ".join(fit.summary().notes)


def test_the_status_quo_is_determined_before_the_subset():
    data = add_reversals(make_staggered_panel(periods=22)).assign(
        keep=lambda d: (d.id > 0) | (d.t > 15)
    )
    fit = make_model(data, subset="keep").fit(reps=0)
    assert re.search(r"too few control cells in the entity +6\b", fit.summary().as_text())
    assert_close(fit.atet().estimate, estimate_atet(data[data.id > 0]))


@pytest.mark.parametrize(
    ("change", "category", "message"),
    [
        (lambda d: d[d.t > 7], SpecificationWarning, "too short to reveal"),
        (lambda d: d[(d.id < 11) | (d.t < 17)], SupportWarning, "as few as 3 entities in t 17"),
        (lambda d: d.assign(y=d.y + 30 * (d.id == 2)), SupportWarning, "level .* range in 2\\."),
        (lambda d: d.assign(y=d.y + (d.t - 7) * (d.id == 2)), SupportWarning, "trend .* in 2\\."),
    ],
)
def test_warnings_are_raised_and_kept_in_the_summary(change, category, message):
    with pytest.warns(category, match=message) as caught:
        fit = make_model(change(make_staggered_panel())).fit(reps=0)
    assert f"Warning: {caught[0].message}" in fit.summary().notes


def test_two_controls_give_no_standard_error():
    with pytest.warns(SupportWarning), pytest.warns(InferenceWarning, match="no standard error"):
        assert np.isnan(
            make_model(make_staggered_panel(3, switchers=1)).fit(reps=9, seed=0).atet().std_err
        )


@pytest.mark.parametrize(
    ("change", "options", "fit", "error", "message"),
    [
        (lambda d: d[d.id < 8], {}, {}, PanelError, "no control cells at t 14, 15"),
        (lambda d: d.assign(a=d.id < 8), {}, {}, PanelError, "no switchers"),
        (lambda d: d, {"switch": "off"}, {}, PanelError, "no switchers left.*starts untreated"),
        (lambda d: d.assign(a=d.a * 2), {}, {}, PanelError, "must be binary"),
        (lambda d: d, {"subset": "t > 13"}, {}, PanelError, "too few periods before"),
        (lambda d: d[(d.t > 10) & (d.id % 3 == 0)], {}, {}, PanelError, "too few periods before"),
        (
            lambda d: d.assign(x=d.x * d.a),
            {"formula": "y ~ x"},
            {},
            FormulaError,
            "x varies only in exposed cells",
        ),
        (lambda d: d.assign(z=d.x + d.a), {"formula": "y ~ x + z"}, {}, FormulaError, "collinear"),
        (lambda d: d, {"formula": "y ~ a"}, {}, FormulaError, "contains the treatment"),
        (lambda d: d, {"formula": "y ~ lag(y)"}, {}, FormulaError, "made from the outcome"),
        (lambda d: d, {"carryover": 0}, {}, ValueError, "carryover= is not for"),
        (lambda d: d, {}, {"rank": 2}, ValueError, "goes with method='factors'"),
        (lambda d: d, {}, {"method": "parallel", "levels": True}, ValueError, "levels=True goes"),
    ],
)
def test_bad_input(change, options, fit, error, message):
    with pytest.raises(error, match=message):
        make_model(change(make_staggered_panel()), **options).fit(reps=0, **fit)


@pytest.mark.parametrize("fit", METHODS)
def test_saving_and_pickling_keep_every_number(fit, tmp_path):
    data = drop_random_rows(make_staggered_panel())
    before = data.copy()
    results = pickle.loads(pickle.dumps(make_model(data, "y ~ x"))).fit(
        reps=9, seed=0, cluster="g", **fit
    )
    for again in (save_and_load(results, tmp_path), pickle.loads(pickle.dumps(results))):
        assert again.summary().as_text() == results.summary().as_text()
        assert again.atet(by="w").draws.equals(results.atet(by="w").draws)
        with pytest.raises(ValueError, match="cannot refit"):
            again.leave_one_out()
    assert data.equals(before)


def test_compare_takes_fits_and_event_studies():
    data = make_staggered_panel()
    fit = make_model(data, "y ~ x").fit(reps=9, seed=0)
    events = tm.event_study("y", data, **KEYS, propensity="a ~ x", horizons=[-2, 1], reps=0)
    table = tm.compare({"Fit": fit, "Path": fit.event_study([0, 1]), "Switch": events}).to_frame()
    assert [row for row in table.index if row][:5] == [
        "ATET",
        "horizon -2",
        "horizon 0",
        "horizon 1",
        "x",
    ]
    assert table.loc["ATET", "Fit"].startswith(f"{fit.atet().estimate:.3f}")
    assert table.loc["horizon 1", "Switch"] == f"{events.estimate[1]:.3f}"


def test_the_band_is_the_effects_interval_around_the_observed_outcome():
    data = make_staggered_panel()
    fit = make_model(data).fit(reps=19, seed=0)
    band = fit.plot_counterfactual(0).axes[0].collections[0].get_paths()[0].vertices
    bounds = fit.atet(where="id == 0 and t == 15").conf_int()
    observed = data.query("id == 0 and t == 15").y.item()
    assert_close(np.unique(band[band[:, 0] == 15, 1]), observed - np.array(bounds)[::-1])
    assert fit.plot_counterfactual().axes[0].get_xlabel() == "periods since the switch"
    assert not fit.plot_counterfactual(29).axes[0].collections
    assert "test nothing" in fit.event_study().plot(uniform=True).axes[0].get_title("left")


def test_the_command_runs_it(tmp_path, capsys):
    make_staggered_panel().to_csv(file := tmp_path / "panel.csv", index=False)
    flags = [str(file), "--entity", "id", "--time", "t", "--outcome", "y ~ x", "--treatment", "a"]
    model_flags = ["--model", "counterfactual", "--confounders", "z", "--reps", "9", "--seed", "0"]
    assert main([*flags, *model_flags]) == 0
    expected = make_model(make_staggered_panel(), "y ~ x", confounders="z").fit(reps=9, seed=0)
    assert capsys.readouterr().out.strip() == expected.summary().as_text().strip()
    assert main([*flags, *model_flags, "--format", "json"]) == 0
    assert f"{expected.atet().estimate:.9f}"[:-1] in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main([*flags, "--method", "parallel"])
    assert "--method goes with --model counterfactual" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")
def test_the_marginal_structural_models_point_here():
    fit = make_tensor_msm(make_staggered_panel(), propensity=None, treatment="a").fit(
        rank=0, reps=0
    )
    assert any("tm.Counterfactual is made for" in note for note in fit.summary().notes)


@ignore_warnings("past-short")
@pytest.mark.parametrize("late", ["id >= 50", "id < 50"])
def test_a_late_entry_of_controls_or_switchers_is_like_a_late_start_for_all(late):
    data = make_staggered_panel(200, 40, 0)
    slope = np.random.default_rng(0).normal(size=200)[data.id] + (data.id < 50)
    data = data.assign(a=(data.id < 50) & (data.t >= 32), y=data.y + 0.1 * slope * data.t)
    assert_close(
        estimate_atet(data.query(f"t >= 15 or not ({late})")),
        estimate_atet(data.query("t >= 15")),
        atol=1e-6,
    )


def test_a_rare_outcome_gets_no_factors():
    for seed in range(4):
        data = make_staggered_panel(100, 30, 20).assign(
            y=np.random.default_rng(seed).random(3000) < 0.02
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SupportWarning)
            assert make_model(data).fit(method="factors", reps=0).rank == 0


def test_group_trends_drop_their_redundant_column():
    data = make_staggered_panel()
    fit = make_model(data, "y ~ C(w):t").fit(method="parallel", reps=0)
    by_hand = data.assign(one=data.t * (data.w == 1), two=data.t * (data.w == 2))
    assert_close(
        fit.atet().estimate, estimate_atet(by_hand, "y ~ one + two", {"method": "parallel"})
    )
    assert "1 redundant column of the formula dropped." in fit.summary().notes


def test_a_table_says_when_its_atets_differ_in_meaning():
    options = {"data": make_staggered_panel(), **KEYS, "treatment": "a"}
    imputed = tm.Counterfactual.from_formula("y ~ 1", **options).fit(reps=0)
    within = tm.MSM.from_formula("y ~ a + EntityEffects", **options).fit(reps=0)
    assert "since the switch" in tm.compare([imputed, within]).as_latex()
    assert "current period" not in tm.compare([imputed]).as_latex()
