"""What both kinds of event study share, and the options of the one that imputes."""

import pickle
from typing import get_args

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tsmsm_econ as tm
from tests.dgp import simulators
from tests.support import (
    KEYS,
    assert_close,
    drop_random_rows,
    ignore_warnings,
    read_reference,
    save_and_load,
)
from tsmsm_econ.counterfactual.estimator import MethodName

pytestmark = ignore_warnings("past-short", "controls-unlike")
METHODS = [*get_args(MethodName), "event_study"]


def make_cohort_panel(effect=lambda since: 0, spell=99, seed=0, first=10):
    """48 x 16. The first 24 entities switch in three cohorts, for `spell` periods."""
    entity = np.arange(48)[:, None]
    since = np.where(entity < 24, np.arange(16) - first - entity % 3, np.nan)
    y = 0.2 * simulators.simulate_autoregression(np.random.default_rng(seed), 48, 16, 0.3)
    data = simulators.make_long_frame(
        y + np.nan_to_num(effect(since)), 1 * (since >= 0) * (since < spell)
    )
    return data.assign(since=since.ravel(), g=data.id % 2, w=1 + data.id % 5, pair=data.id // 2)


def fit_model(data, method="parallel", reps=19, cluster=None, n_jobs=None, **options):
    model = tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a", **options)
    return model.fit(method=method, reps=reps, seed=0, cluster=cluster, n_jobs=n_jobs)


def run_study(data, method, horizons=range(-4, 3), reps=19, anticipation=0, **options):
    if method != "event_study":
        return fit_model(data, method, reps, anticipation=anticipation).event_study(
            horizons, **options
        )
    options |= {"horizons": horizons, "anticipation": anticipation, "controls": "never-treated"}
    return tm.event_study("y", data, **KEYS, propensity="a ~ 1", reps=reps, seed=0, **options)


def impute_with_ols(data, control):
    data = data[data.id.isin(data.id[control])]
    fitted = smf.ols("y ~ C(id) + C(t)", data[control.loc[data.index]]).fit()
    return data.assign(gap=data.y - fitted.predict(data))


def load_mpdta():
    data = read_reference("csv/mpdta.csv").rename(
        columns={"countyreal": "id", "year": "t", "lemp": "y"}
    )
    return data.assign(a=data.t >= data["first.treat"].replace(0, np.inf))


@pytest.mark.parametrize("number", range(4))
def test_the_aggregates_are_those_of_rs_did(number):
    r, data = read_reference("event_studies/mpdta.json")["did"][number], load_mpdta()
    controls = {"nevertreated": "never-treated", "notyettreated": "not-yet-treated"}
    options = {"controls": controls[r["control_group"]], "anticipation": r["anticipation"]}

    def run(horizons=range(4), **more):
        options.update(propensity="a ~ 1", horizons=horizons, reps=0)
        return tm.event_study("y", data, **KEYS, **options, **more)

    pooled, cohorts, balanced = run(), run(by="cohort"), run([0, 1], balanced=True)
    assert_close(pooled.average().estimate, r["simple"]["att"])
    assert_close(pooled.average(weights="equal").estimate, r["dynamic"]["att"])
    assert_close(cohorts.average().estimate.loc[r["group"]["groups"]], r["group"]["att_by"])
    cells = pd.DataFrame(r["att_gt"]).query("time >= group")
    assert_close(cohorts.estimate.dropna(), cells["att"])
    assert_close(balanced.estimate, r["dynamic_balance_e_1"]["att_by"][-2:])
    assert_close(balanced.average(weights="equal").estimate, r["dynamic_balance_e_1"]["att"])


def test_errors_and_the_pretest_are_near_rs_and_imputation_is_didimputations():
    r, data = read_reference("event_studies/mpdta.json"), load_mpdta()
    pooled = run_study(data, "event_study", range(4), reps=149)
    # 149 replicates leave 6% of noise in a standard error, and twice that in a Wald statistic.
    assert_close(pooled.average().std_err, r["did"][0]["simple"]["se"], rtol=0.15)
    assert_close(pooled.average(weights="equal").std_err, r["did"][0]["dynamic"]["se"], rtol=0.15)
    test = run_study(data, "event_study", range(-4, 0), reps=149, by="cohort").pretrend_test()
    assert test.df[0] == 5
    assert_close(5 * test.statistic, r["did"][0]["pretest_wald"], rtol=0.3)
    imputed = run_study(data, "parallel", range(4), reps=0)
    assert_close(imputed.estimate, r["didimputation"]["event_study"]["estimate"], atol=1e-6)
    assert_close(
        imputed.average().estimate, r["didimputation"]["overall"]["estimate"][0], atol=1e-6
    )


@pytest.mark.parametrize("method", METHODS)
def test_anticipated_effects_are_estimated_and_are_no_pretrend(method):
    data = make_cohort_panel(lambda since: since >= -2)
    actual = run_study(data, method, range(-6, 3), anticipation=2)
    assert_close(actual.estimate.loc[-2:], np.ones(5), atol=0.25)
    assert abs(actual.average().estimate - 1) < 0.15
    assert run_study(data, method, reps=0).average().estimate < 0.85
    test = actual.pretrend_test()
    assert test.pvalue > 0.01
    assert test.placebo.estimate.index.max() <= -3
    assert abs(actual.honest(horizons=-2).estimate - 1) < 0.25
    with pytest.raises(ValueError, match="horizons up to -3"):
        actual.pretrend_test(-2)


@pytest.mark.parametrize("method", METHODS)
def test_a_weak_trend_is_detected_and_allowed_for_at_a_tight_bound(method, request):
    actual = run_study(make_cohort_panel(lambda since: 0.15 * np.fmax(since + 6, 0)), method)
    test = actual.pretrend_test()
    assert test.pvalue < 0.05
    assert test.equivalence > test.placebo.estimate.abs().max()
    for kind, bound in (("relative", 2), ("smooth", 0.02)):
        if (method, kind) == ("forecast", "smooth"):
            reason = "The interval ends at -0.002 here. It covers for 36 of the first 40 seeds."
            request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
        lower, upper = actual.honest(kind, bound, [0, 1]).summary_frame().iloc[0]
        assert lower < 0 < upper


@pytest.mark.parametrize("method", METHODS)
def test_a_trend_is_detected_and_allowed_for(method):
    actual = run_study(make_cohort_panel(lambda since: 0.3 * np.fmax(since + 6, 0)), method)
    test = actual.pretrend_test()
    assert test.pvalue < 0.05
    assert test.equivalence > test.placebo.estimate.abs().max()
    # The bounds leave slack of two standard errors or more, so that no one draw decides this.
    for kind, bound in (("relative", 2), ("smooth", 0.1)):
        bounds = actual.honest(kind, bound, [0, 1])
        lower, upper = bounds.summary_frame().iloc[0]
        assert lower < 0 < upper
    assert upper < bounds.estimate
    assert actual.honest(bounds=0, horizons=[0, 1]).summary_frame()["lower"].item() > 0


def test_the_test_and_the_bounds_use_held_out_prediction_errors():
    data = make_cohort_panel(lambda since: since >= 0)
    actual = fit_model(data).event_study(range(-3, 3), weights="w")
    gaps = impute_with_ols(data, ~(data.since >= -3)).query("since >= -3")
    means = gaps.eval("gap * w").groupby(gaps.since).sum() / gaps.groupby("since").w.sum()
    assert_close(actual.pretrend_test().placebo.estimate, means.loc[:-1])
    assert_close(actual.honest(horizons=1).estimate, means[1] - means[-1])
    one = actual.pretrend_test(-1)
    assert_close(one.equivalence, abs(one.estimate) + stats.t.isf(0.05, one.df) * one.std_err)


@pytest.mark.parametrize("method", ["parallel", "synthetic"])
def test_averages_groups_and_balance_equal_means_of_cells(method):
    data = drop_random_rows(make_cohort_panel(lambda since: (since >= 0) * (1 + since)), 0.03)
    results = fit_model(data, method, cluster="pair", sampling_weights="w")
    cells = data.join(results.cell_effects, ["id", "t"]).dropna(subset="effect")
    cells["since"] = cells.t - cells.groupby("id").t.transform("min")

    def compute_weighted_mean(cells, by):
        return (
            cells.eval("effect * w").groupby([cells[c] for c in by]).sum()
            / cells.groupby(by).w.sum()
        )

    whole, atet = results.event_study().average(), results.atet()
    assert_close([whole.estimate, whole.std_err], [atet.estimate, atet.std_err])
    groups = results.event_study(range(3), by="g")
    expected = compute_weighted_mean(cells.query("since < 3"), ["g", "since"])
    assert_close(groups.estimate, expected)
    assert_close(groups.average(weights="equal").estimate, expected.groupby("g").mean())
    assert groups.test_equal().df[0] == 3
    assert "g, horizon 1, 2" in tm.compare({"A": groups}).to_frame().index
    balanced_cells = cells[
        cells.query("since < 5").groupby("id").size().reindex(cells.id).to_numpy() == 5
    ]
    assert_close(
        results.event_study(range(5), balanced=True).estimate,
        compute_weighted_mean(balanced_cells, ["since"]).iloc[:5],
    )
    actual = results.event_study(range(-4, 3), balanced=True)
    assert_close(actual.estimate.loc[0:], [1, 2, 3], atol=0.2)
    assert actual.pretrend_test().equivalence < 0.3
    assert abs(actual.honest(horizons=2).estimate - 3) < 0.2
    table = tm.compare({"A": actual.average()}).to_frame()
    assert f"{actual.average().estimate:.3f}" in table.loc["Effect of the switch, averaged", "A"]


def test_a_group_is_a_subset_with_a_separate_propensity():
    data = make_cohort_panel(seed=1).assign(x=lambda d: np.sin(d.id + d.t))
    options = {**KEYS, "propensity": "a ~ x", "horizons": [-3, 1], "reps": 0, "weights": "w"}
    groups = tm.event_study("y", data, **options, by="g").estimate
    assert_close(groups.loc[1], tm.event_study("y", data, **options, subset="g == 1").estimate)
    with pytest.raises(ValueError, match="compares within groups"):
        tm.event_study("y", data, **options, by="id")


def test_a_status_quo_makes_every_untreated_cell_a_control():
    data = make_cohort_panel(lambda since: since >= 0, spell=2, first=6)
    data["a"] |= (data.id % 8 == 0) & (data.t < 3) | (data.id == 47)
    results, gaps = fit_model(data, status_quo=0), impute_with_ols(data, data.a == 0)
    assert_close(results.atet().estimate, gaps.query("a == 1").gap.mean())
    assert_close(
        results.event_study([0, 1]).estimate, gaps.query("a == 1").groupby("since").gap.mean()[-2:]
    )
    assert "never at the status quo), 1 entity: 47" in " ".join(results.summary().notes)
    assert tm.compare({"A": results}).to_frame().loc["Status quo", "A"].startswith("0")
    mirrored = fit_model(data.assign(a=1 - data.a), reps=0, status_quo=1)
    assert_close(mirrored.atet().estimate, results.atet().estimate)
    named = data.assign(a=np.where(data.a, "grant", "off"))
    levels = fit_model(named, reps=0, treatment_type="categorical", status_quo="off")
    assert_close(levels.atet().estimate, results.atet().estimate)
    assert np.isfinite(results.event_study().pretrend_test().pvalue)


def test_exits_are_held_out_and_a_carryover_is_detected():
    data = make_cohort_panel(lambda since: (since >= 0) * (since < 3), spell=2, first=6)
    results, gaps = (
        fit_model(data, status_quo=0),
        impute_with_ols(data, ~data.since.between(0, 4)),
    )
    exits = results.event_study(exit=True)
    assert exits.estimate.index.tolist() == [-2, -1, 0, 1, 2]
    assert_close(exits.estimate, gaps.groupby("since").gap.mean().loc[0:4])
    assert results.test_carryover().pvalue < 0.001
    longer = fit_model(data, status_quo=0, carryover=1).test_carryover()
    assert longer.pvalue > 0.05
    assert_close(longer.placebo.estimate, exits.estimate.loc[1:])
    with pytest.raises(ValueError, match="cannot go with exit=True"):
        exits.honest()


@pytest.mark.parametrize(
    ("method", "carryover"), [("synthetic", None), ("synthetic", 0), ("forecast", None)]
)
def test_a_carryover_is_detected_by_the_methods_that_need_an_unbroken_past(method, carryover):
    data = make_cohort_panel(lambda since: (since >= 0) * (since < 3), spell=2, first=8)
    results = fit_model(data, method, reps=0, carryover=carryover)
    assert_close(results.event_study(range(-2, 3), exit=True).estimate, [1, 1, 1, 0, 0], atol=0.2)
    test = results.test_carryover(reps=19)
    assert test.pvalue < 0.001
    assert_close(test.placebo.estimate, [1, 0], atol=0.2)


def test_every_exit_counts_but_no_cell_that_anticipates_the_next_spell():
    data = make_cohort_panel(spell=2)
    data["a"] |= (data.id < 24) & data.t.isin([0, 1])
    exits = fit_model(data, reps=0, status_quo=0).event_study([0], exit=True)
    assert exits.summary_frame()["cells"].item() == 48

    data = make_cohort_panel(lambda since: np.isin(since, (-1, 0, 1, 3, 4)), spell=2, first=6)
    data["a"] |= data.since == 4
    exits = fit_model(data, reps=0, anticipation=1).event_study([0, 1], exit=True)
    assert exits.summary_frame()["cells"].tolist() == [48, 24]
    assert_close(exits.estimate, [0, 0], atol=0.2)


@pytest.mark.parametrize(
    ("method", "options"), [("forecast", {}), ("synthetic", {}), ("parallel", {"status_quo": 0})]
)
def test_brackets_placebos_and_scenarios_leave_anticipated_cells_out(method, options):
    data = make_cohort_panel(lambda since: 3.0 * (since == -1) + (since >= 0)).query(
        "id < 9 or id >= 24"
    )
    data["a"] |= (data.id == 47) & (data.t < 2)
    data["y"] += (data.id == 47) & (data.t < 2)
    results = fit_model(data, method, anticipation=1, **options)
    placebos = results.placebo_entities(draws=4)
    assert_close([placebos.estimate, placebos.path[-1]], [1, 3], atol=0.25)
    assert_close(placebos.estimates, np.zeros(4), atol=0.25)
    effect = results.scenario(1, start=13).effect(by="time")
    assert_close(effect.estimate, np.ones(3), atol=0.25)
    assert "taken to be anticipated" in " ".join(repr(effect).split())
    if method == "forecast":
        assert_close(results.bracket(), [1, 1], atol=0.3)


def test_plots_count_the_switchers_and_take_a_label_and_a_colour():
    results = fit_model(make_cohort_panel(lambda since: since >= 0))
    actual = results.event_study(range(-3, 6))
    counts = [text.get_text() for text in actual.plot().axes[0].texts]
    assert counts == [*["24"] * 7, "16", "8", "switchers"]
    ax = actual.honest(bounds=[1, 2]).plot(label="first", color="black").axes[0]
    later = actual.honest(bounds=[2, 3], horizons=1)
    later.plot(ax=ax, label="second")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["no bias", "1", "2", "3"]
    assert [text.get_text() for text in ax.get_legend().texts] == ["first", "second"]
    bars = np.array(ax.collections[-1].get_segments())
    assert_close(bars[1:, :, 1], later.summary_frame())
    assert bars[:, 0, 0].round().tolist() == [0, 2, 3]
    with pytest.raises(ValueError, match="another kind"):
        actual.honest("smooth").plot(ax=ax)
    ax = results.plot_counterfactual(label="imputed", color="green").axes[0]
    assert (ax.lines[-1].get_label(), ax.lines[-1].get_color()) == ("imputed", "green")


@pytest.mark.parametrize("method", ["parallel", "synthetic"])
def test_rises_and_cuts_of_a_dose_add_up_per_unit(method):
    data = make_cohort_panel().eval("a = 5 + a * (2 * g - 1) * w").eval("y = y + 2 * a")
    results = fit_model(data, method, treatment_type="continuous")
    actual = results.event_study(per_unit=True)
    assert_close(actual.estimate.loc[0:], np.full(6, 2), atol=0.1)
    assert_close(actual.average().estimate, results.atet(per_unit=True).estimate)
    assert actual.pretrend_test().equivalence < 0.1
    assert abs(actual.honest().estimate - 2) < 0.1
    assert "effects by horizon are per unit" in " ".join(results.summary().notes)


@pytest.mark.parametrize(("method", "status_quo"), [("parallel", 0), ("synthetic", None)])
def test_loaded_results_average_but_do_not_refit(method, status_quo, tmp_path):
    data = make_cohort_panel(spell=3)
    data["a"] |= (data.id == 30) & (data.t < 2)
    results = fit_model(data, method, anticipation=1, status_quo=status_quo, carryover=1)
    loaded, original = save_and_load(results, tmp_path), results.event_study()
    assert str(loaded.summary()) == str(results.summary())
    assert_close(loaded.event_study(exit=True).std_err, results.event_study(exit=True).std_err)
    for again in (loaded.event_study(), pickle.loads(pickle.dumps(original))):
        assert_close(again.average().conf_int(), original.average().conf_int())
        for refit in (again.pretrend_test, again.honest, loaded.test_carryover):
            with pytest.raises(ValueError, match="Loaded results cannot refit"):
                refit()


@settings(max_examples=3)
@given(
    st.integers(0, 99), st.sampled_from(["parallel", "event_study"]), st.sampled_from([1e-4, 50])
)
def test_row_order_and_units_change_nothing(seed, method, unit):
    data = make_cohort_panel()
    other = data.sample(frac=1, random_state=seed).assign(
        y=lambda d: unit * d.y, t=lambda d: d.t + 9
    )
    first, second = (run_study(d, method, reps=9) for d in (data, other))
    assert_close(second.pretrend_test().pvalue, first.pretrend_test().pvalue, rtol=1e-5)
    assert_close(second.honest().summary_frame() / unit, first.honest().summary_frame(), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda d: fit_model(d, "forecast", status_quo=0),
            "status_quo= is not for method='forecast'",
        ),
        (
            lambda d: fit_model(d, "synthetic", status_quo=0),
            "status_quo= is not for method='synthetic'",
        ),
        (lambda d: fit_model(d, status_quo=0, switch="off"), "cannot go with switch='off'"),
        (lambda d: fit_model(d, status_quo=2), "0 or 1"),
        (lambda d: fit_model(d, anticipation=-1), "anticipation must be"),
        (lambda d: fit_model(d, anticipation=14), "lower the rank or the anticipation"),
        (lambda d: fit_model(d, reps=0).test_carryover(), "no exit"),
        (lambda d: run_study(d, "parallel", reps=0).honest(), "needs standard errors"),
        (lambda d: run_study(d, "event_study", reps=0).pretrend_test(), "needs standard errors"),
        (lambda d: run_study(d, "parallel", reps=0).average(9), "among those with an estimate"),
        (lambda d: run_study(d, "parallel", reps=0, by="g").honest(), "cannot go with by="),
        (lambda d: run_study(d, "parallel", range(9), 0, balanced=True), "leaves nothing"),
        (lambda d: run_study(d, "event_study", range(9), 0, balanced=True), "leaves nothing"),
        (lambda d: run_study(d, "event_study", [-1, 0], 5).pretrend_test(), "nothing to test"),
        (lambda d: run_study(d, "event_study", [-3, 0], 5).honest(), "none at -2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(make_cohort_panel())


@pytest.mark.parametrize("failure_case", ["weights", "attrition"])
def test_a_shock_common_to_all_is_no_effect_without_adjustment(failure_case):
    data = make_cohort_panel(lambda since: 1.0 * (since >= 0)).eval("y = y + 5 * (t >= 12)")
    options = {"propensity": "a ~ TimeEffects", "adjust": False, "horizons": [1], "reps": 0}
    if failure_case == "weights":
        data, options["weights"] = data.eval("w = 1 + 5 * (id < 24) * (id % 3 == 0)"), "w"
    else:
        data = data.query("id < 30 or t < 13")
    actual = tm.event_study("y", data, **KEYS, controls="never-treated", **options)
    assert_close(actual.estimate, 1, atol=0.2)


def test_an_absent_row_may_hide_a_switch_as_a_missing_treatment_does():
    data = make_cohort_panel(lambda since: 1.0 * (since >= -2))
    hidden = (data.since == 0) & (data.id % 2 == 0)
    missing = data.assign(a=data.a.mask(hidden), y=data.y.mask(hidden))
    both = (run_study(d, "event_study", reps=0, anticipation=2) for d in (data[~hidden], missing))
    assert_close(*(result.estimate for result in both))
    imputed = run_study(data[~hidden], "parallel", reps=0)
    assert "For 12 of the 24 switches" in " ".join(repr(imputed).split())


@pytest.mark.parametrize("method", ["parallel", "event_study"])
def test_anticipation_defaults_to_the_outcomes_lead(method):
    def estimate_effect(**options):
        data = make_cohort_panel(lambda since: 1.0 * (since >= 0))
        if method == "parallel":
            model = tm.Counterfactual.from_formula(
                "lead(y, 2) ~ 1", data, **KEYS, treatment="a", **options
            )
            return model.fit(method=method, reps=0).atet().estimate
        options |= {"propensity": "a ~ 1", "controls": "never-treated", "horizons": [0]}
        return tm.event_study("lead(y, 2)", data, **KEYS, reps=0, **options).estimate.item()

    assert_close(estimate_effect(), 1, atol=0.15)
    assert_close(estimate_effect(), estimate_effect(anticipation=2))
    assert estimate_effect(anticipation=0) < 0.9
