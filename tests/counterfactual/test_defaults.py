"""The automatic choices of `Counterfactual`, against simulated truths and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import tsmsm_econ as tm
from tests.counterfactual.test_counterfactual import make_model, make_staggered_panel
from tests.dgp import simulators, staggered
from tests.support import ignore_warnings, save_and_load
from tsmsm_econ.counterfactual import factors
from tsmsm_econ.exceptions import EstimationError, FormulaError, TsmsmWarning
from tsmsm_econ.inference.estimates import Estimates, UnionEstimates
from tsmsm_econ.results.base import to_json_dict

pytestmark = ignore_warnings("past-short", "controls-unlike", "controls-few")


def simulate_frame(simulate, *options, seed=0):
    return simulators.make_long_frame(*simulate(np.random.default_rng(seed), *options))


def get_summary(results):
    return to_json_dict(results)


def make_union(values, std_errs):
    components = [
        Estimates(np.array([value]), np.array([[std_err]]), np.array([np.inf]))
        for value, std_err in zip(values, std_errs, strict=True)
    ]
    return UnionEstimates.from_components(components)


def test_the_critical_value_falls_from_two_sided_to_one_sided():
    two_sided, one_sided = stats.norm.isf([0.025, 0.05])
    actual = [
        np.ravel(make_union([0.0, gap], [1.0, 1.0]).compute_interval(0.05)) for gap in (0.0, 9.0)
    ]
    assert_allclose(actual, [[-two_sided, two_sided], [-one_sided, 9 + one_sided]])


@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(0.5, 2), st.floats(0.001, 0.4))
def test_the_pvalue_inverts_the_interval(first, second, std_err, alpha):
    values, std_errs = np.array([first, second]), [1.0, std_err]
    for bound in np.ravel(make_union(values, std_errs).compute_interval(alpha)):
        assert_allclose(make_union(values - bound, std_errs).pvalue, alpha, rtol=1e-8)


def test_the_default_interval_spans_both_levels_settings_in_every_output(tmp_path):
    specified = make_model(simulate_frame(staggered.simulate_convergence, 400))
    default, without_levels, with_levels = (
        specified.fit(levels=levels, reps=29, seed=0) for levels in (None, False, True)
    )
    effect, single = default.atet(), without_levels.atet()
    lower, upper = effect.conf_int()
    assert (effect.estimate, effect.std_err) == (single.estimate, single.std_err)
    assert lower < with_levels.atet().estimate < single.conf_int()[0]
    assert lower < 0 < single.conf_int()[0] < upper
    assert single.pvalue < 0.05 < effect.pvalue
    assert default.bracket() == without_levels.bracket() == (lower, upper)
    rows = get_summary(default)["effects"]
    assert (rows["ATET"]["lower"], rows["ATET"]["pvalue"]) == (lower, effect.pvalue)
    assert_allclose(rows["ATET with levels=True"]["estimate"], with_levels.atet().estimate)
    table = tm.compare({"default": default, "single": without_levels}).to_frame()
    assert ["*" in text for text in table.loc["ATET"]] == [False, True]

    loaded = save_and_load(default, tmp_path)
    study = loaded.event_study(range(-2, 10))
    scenario = loaded.scenario(1, start=12)
    for same in (loaded.atet(), study.average(), scenario.effect(), loaded.atet(by="cohort")):
        assert_allclose(np.ravel(same.conf_int()), [lower, upper])
    assert_allclose(study.conf_int().loc[0:7], loaded.atet(by="time").conf_int())
    assert (study.conf_int(uniform=True).lower < study.conf_int().lower).loc[0:7].all()


def test_the_default_interval_covers_after_a_transitory_dip():
    specified = make_model(simulate_frame(staggered.simulate_dip, 0.3, 0, 500))
    default, single = (specified.fit(levels=k, reps=19, seed=0).atet() for k in (None, False))
    assert default.conf_int()[0] < 0 < single.conf_int()[0]


def test_a_dip_in_a_random_walk_is_not_taken_as_transitory():
    data = simulate_frame(staggered.simulate_dip, 0, 1, 300, -1, False)
    rows = get_summary(make_model(data).fit(reps=0))["effects"]
    assert abs(rows["ATET if a dip is transitory"]["estimate"] - rows["ATET"]["estimate"]) < 0.4
    assert rows["ATET under parallel trends"]["estimate"] < -2


@pytest.mark.parametrize("method", ["forecast", "synthetic"])
def test_proportional_growth_is_detected(method):
    specified = make_model(simulate_frame(staggered.simulate_growing_counts, 0.05, 160))
    default, additive = (specified.fit(method=method, scale=k, reps=0) for k in (None, "additive"))
    assert abs(default.atet().estimate) < 3 < additive.atet().estimate
    assert "proportional" in default.summary().as_text()


def test_a_drifting_random_walk_keeps_the_additive_scale():
    y, a = staggered.simulate_hidden_level(np.random.default_rng(0), 12)
    walk = np.random.default_rng(1).normal(size=y.shape).cumsum(axis=1)
    data = simulators.make_long_frame(30 + np.arange(22) + walk, a)
    assert "proportional" not in make_model(data).fit(reps=0).summary().as_text()


def test_the_proportional_scale_is_near_poisson_imputation():
    data = simulate_frame(staggered.simulate_growing_counts, 0.03, 24)
    poisson = smf.glm("y ~ C(id) + C(t)", data[data.a == 0], family=sm.families.Poisson()).fit()
    expected = (data.y - poisson.predict(data))[data.a == 1].mean()
    actual = make_model(data).fit(method="parallel", scale="proportional", reps=0).atet().estimate
    assert_allclose(actual, expected, atol=0.005 * data.y[data.a == 1].mean())
    with pytest.raises(EstimationError, match="scale='additive'"):
        make_model(data.assign(y=data.y * (data.t != 3))).fit(scale="proportional", reps=0)


@pytest.mark.parametrize("method", ["parallel", "factors", "synthetic"])
def test_seasons_are_absorbed_in_every_method(method):
    specified = make_model(simulate_frame(staggered.simulate_entity_seasons, 4, 8))
    options = {"method": method, "rank": 0, "reps": 0}
    default, ignored = (specified.fit(cycle=k, **options).atet().estimate for k in (None, 1))
    assert abs(default) < 0.3 < ignored


def test_absorbed_seasons_match_entity_by_season_effects():
    data = simulate_frame(staggered.simulate_entity_seasons, 4, 8).eval("season = t % 4")
    data["x"] = np.random.default_rng(1).normal(size=len(data)) + data.season * (data.id < 15)
    actual, expected = (
        make_model(data.eval("y = y + x"), formula).fit(method="parallel", reps=49, seed=0)
        for formula in ("y ~ x", "y ~ x + FixedEffects(id, season)")
    )
    assert_allclose([actual.params, actual.bse], [expected.params, expected.bse], rtol=0.05)
    assert_allclose(actual.atet().estimate, expected.atet().estimate, atol=0.05)
    assert_allclose(actual.atet().std_err, expected.atet().std_err, rtol=0.15)


def test_cells_in_a_season_without_a_past_are_dropped_and_counted():
    data = make_staggered_panel().query("id >= 4 or t >= 12 or t % 4 != 3")
    with pytest.warns(TsmsmWarning, match=r"identify 8 exposed cells \(20%\)"):
        results = make_model(data.query("id >= 4 or t >= 12 or t % 4 != 0")).fit(cycle=4, reps=0)
    assert not results.cell_effects.loc[[0, 3]].index.isin([12, 15, 16], level="t").any()


def test_donor_weights_are_refitted_after_attrition():
    data = simulate_frame(staggered.simulate_donor_attrition)
    remaining = data[data.id.isin(data.id[(data.t == 31) & data.y.notna()])]
    actual, expected = (make_model(d).fit(method="synthetic", reps=0) for d in (data, remaining))
    assert "Donors that leave" in actual.summary().as_text()
    assert_allclose(*(fit.atet(where="t == 31").estimate for fit in (actual, expected)), atol=0.3)


@pytest.mark.parametrize("options", [{}, {"carryover": 1}, {"status_quo": 0}])
def test_a_missing_treatment_between_equal_values_is_an_absent_row(options):
    data = make_staggered_panel()
    is_missing = data.eval("(id == 20 & t in [9, 10]) | (id == 0 & t in [5, 14])")
    frames = (data.assign(a=data.a.mask(is_missing)), data[~is_missing])
    missing, absent = (make_model(d, **options).fit(method="parallel", reps=0) for d in frames)
    pd.testing.assert_frame_equal(*(f.event_study().summary_frame() for f in (missing, absent)))
    assert missing.nobs == len(data) - 4


def test_rises_and_falls_are_averaged_per_unit():
    data = (
        make_staggered_panel()
        .eval("a = a * (t < 16) * (2 * (id % 2) - 1) * w")
        .eval("y = 0.1 * z + 2 * a")
    )
    results = make_model(data, treatment_type="continuous").fit(method="parallel", reps=0)
    assert results.atet().name == "ATET per unit"
    assert_allclose(results.atet().estimate, 2, atol=0.05)
    assert_allclose(results.event_study([0, 1]).estimate, 2, atol=0.1)
    assert_allclose(results.event_study([-1, 0], exit=True).estimate, [2, 0], atol=0.1)
    assert_allclose(get_summary(results)["event_study"]["0"]["estimate"], 2, atol=0.1)
    assert results.atet(where="a > 0").name == results.atet(per_unit=False).name == "ATET"


def test_the_summary_has_the_mean_effect_since_the_switch_after_returns():
    data = make_staggered_panel()
    pulse = make_model(data.assign(a=data.groupby("id")["a"].diff().fillna(0))).fit(reps=0)
    actual = get_summary(pulse)["effects"]["Mean effect since the switch"]["estimate"]
    assert_allclose(actual, make_model(data).fit(reps=0).atet().estimate)


def test_unconverged_factors_lower_an_automatic_rank_and_reject_a_given_one(monkeypatch):
    converged = property(lambda imputer: imputer.rank < 2, lambda *_: None)
    monkeypatch.setattr(factors.FactorImputer, "converged", converged)
    monkeypatch.setattr(factors, "select_rank", lambda *_: 3)
    assert make_model(make_staggered_panel()).fit(method="factors", reps=0).rank == 1
    with pytest.raises(EstimationError, match="did not converge at rank=2"):
        make_model(make_staggered_panel()).fit(method="factors", rank=2, reps=0)


@pytest.mark.parametrize("shock_sd", [0, 0.5])
def test_the_standard_error_of_one_large_treated_cluster_matches_the_closed_form(shock_sd):
    variances = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = staggered.simulate_uneven_clusters(rng, [40], [2] * 40, shock_sd)
        results = make_model(data).fit(method="parallel", cluster="g", reps=49, seed=seed)
        variances.append(results.atet().std_err ** 2)
    expected = (1 / 16 + 1 / 8) * (shock_sd**2 * (1 + 1 / 40) + 1 / 40 + 1 / 80)
    assert 0.8 < np.sqrt(np.mean(variances) / expected) < 1.35


def test_a_lead_outcome_sets_the_anticipation_and_a_lead_covariate_is_rejected():
    data = make_staggered_panel().eval("y = 0.1 * z + a")
    default, explicit = (
        make_model(data, "lead(y, 2) ~ 1", anticipation=k).fit(method="parallel", reps=0).atet()
        for k in (None, 0)
    )
    assert_allclose(default.estimate, 1, atol=0.05)
    assert explicit.estimate < 1 - 2 / 14  # Two of at most 14 control cells hold the effect.
    with pytest.raises(FormulaError, match="reads a later value"):
        make_model(data, confounders="lead(x)")


def test_a_lagged_outcome_sets_the_carryover_under_a_status_quo():
    data = make_staggered_panel().eval("a = a * (t < 15)")
    default, explicit = (
        make_model(data, "diff(y) ~ 1", status_quo=0, carryover=k).fit(method="parallel", reps=0)
        for k in (None, 1)
    )
    pd.testing.assert_series_equal(default.cell_effects, explicit.cell_effects)


def test_the_forecast_is_stable_with_three_controls_and_gaps():
    errors = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        a = np.outer(np.arange(5) < 2, np.arange(14) >= 9)
        data = simulators.make_long_frame(rng.normal(size=a.shape), 1.0 * a)
        data = data[(rng.random(len(data)) > 0.2) | (data.id == 4)]
        errors.append(make_model(data).fit(reps=0).atet().estimate)
    assert np.abs(errors).max() < 2.5


def test_the_forecasts_pretrend_tests_detect_anticipation():
    data = make_staggered_panel(60, switchers=24)
    data["y"] += 1.5 * ((data.id < 24) & (data.t >= 10 + data.id % 3))
    results = make_model(data).fit(reps=29, seed=0)
    test = results.event_study(range(-5, 3)).pretrend_test()
    assert max(test.pvalue, results.placebo().pvalue) < 0.01
    assert float(test.note.split("alone, the p-value is ")[1].rstrip(".")) > 0.05
