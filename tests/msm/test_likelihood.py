"""The default tensor fit against simulated truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import tsmsm_econ as tm
from tests.dgp import simulators
from tests.support import (
    KEYS,
    OUTCOME_PROPENSITY,
    TWO_WAY,
    drop_random_rows,
    ignore_warnings,
    make_factor_free_panel,
    make_panel,
    make_tensor_msm,
)
from tsmsm_econ.exceptions import EstimationError, InferenceWarning
from tsmsm_econ.likelihood import optimizer

pytestmark = pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.SupportWarning")


def simulate_moderated(seed=0, shape=(150, 24)):
    """The effect is 1 + x, and x drives treatment."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=shape)
    a = 1.0 * (rng.random(shape) < expit(x - 0.5))
    y = simulators.simulate_autoregression(rng, *shape, 0) + x + a * (1 + x)
    return simulators.make_long_frame(y, a).assign(x=x.ravel())


def test_a_short_panel_with_feedback_and_factors_has_no_nickell_bias():
    data = simulators.simulate_dynamic(np.random.default_rng(0), 800, 12, 0.6, 2, 0.0)
    model = make_tensor_msm(data, propensity=OUTCOME_PROPENSITY, history=2)
    results = model.fit(reps=0)
    assert results.atet().estimate == pytest.approx(1, abs=0.1)
    assert results.long_run().estimate == pytest.approx(1.5 / 0.4, rel=0.15)
    assert abs(model.fit(rank=0, treatment_rank=0, reps=0).atet().estimate - 1) > 0.25


@pytest.mark.parametrize("formula", [TWO_WAY, TWO_WAY + " + lag(y)", "y ~ a + TimeEffects"])
def test_effects_run_past_the_window_through_the_outcome_and_the_confounder(formula):
    options = {"factors": 0, "effect_sd": 0, "outcome_persistence": 0.6, "noise": 0.5}
    truth = tm.simulate.hidden_factors(300, 30, seed=0, **options)
    results = make_tensor_msm(truth.data, formula, propensity=truth.propensity).fit(reps=5, seed=0)
    path = results.dynamic_effects(7, cumulative=True).estimate
    expected = [truth.contrast("1" * length, "0" * length) for length in range(1, 9)]
    assert_allclose(path, expected, rtol=0.1)
    # The direct effects add up to 1.75, and the confounder adds 0.5 / (1 - 0.5).
    assert results.long_run().estimate == pytest.approx(2.75 / 0.4, rel=0.1)
    assert_allclose(results.dynamic_effects(200, True).estimate[200], results.long_run().estimate)
    scenario = results.scenario(1, start=20, versus=0).effect(by="time")
    assert_allclose(scenario.estimate[:8], path)


def test_coefficients_are_total_effects_inside_the_window():
    results = make_tensor_msm(
        make_factor_free_panel(outcome_persistence=0.5), propensity="a ~ x + lag(y)"
    ).fit(reps=5, seed=0)
    one_off = results.dynamic_effects()
    assert_allclose(results.params, one_off.estimate)
    assert_allclose(results.bse, one_off.std_err, rtol=0.02)


def test_averages_use_the_cells_confounders_also_once_loaded(tmp_path):
    data = simulate_moderated()
    results = make_tensor_msm(data, history=1).fit(reps=19, seed=0)
    results.save(tmp_path / "fit")
    treated = data.query("a == 1 and t > 0")
    for result in (results, tm.load(tmp_path / "fit")):
        assert result.atet().estimate == pytest.approx(1 + treated.x.mean(), abs=0.12)
        expected = 1 + treated.query("x < 0").x.mean()
        assert result.atet(where="x < 0").estimate == pytest.approx(expected, abs=0.15)
        assert result.ate().estimate == pytest.approx(1, abs=0.12)
        assert "effect varies with x" in " ".join(str(result.summary()).split())
    assert (
        make_tensor_msm(data, history=1).fit(heterogeneity=None, reps=0).cell_effects.std() < 1e-9
    )


@pytest.mark.parametrize("structure", ["saturated", "count"])
def test_an_effect_that_needs_two_treated_periods_is_detected(structure):
    rng, shape = np.random.default_rng(0), (150, 24)
    a = 1.0 * (rng.random(shape) < 0.5)
    data = simulators.make_long_frame(
        a * np.roll(a, 1, axis=1) + simulators.simulate_autoregression(rng, *shape, 0), a
    )
    results = make_tensor_msm(data, propensity="a ~ lag(a)", history=2, structure=structure).fit(
        reps=9, seed=0
    )
    effects = [results.contrast(history, "00") for history in ("01", "10", "11")]
    assert_allclose([effect.estimate for effect in effects], [0, 0, 1], atol=0.12)
    assert all(0.02 < effect.std_err < 0.12 for effect in effects)
    assert "effect varies with earlier treatments" in " ".join(str(results.summary()).split())


def test_effects_follow_a_moderator_that_the_treatment_moves():
    rng, shape = np.random.default_rng(0), (300, 24)
    x, a = rng.normal(size=shape), np.zeros(shape)
    for t in range(shape[1]):
        x[:, t] += 0.8 * a[:, t - 1]
        a[:, t] = rng.random(shape[0]) < expit(x[:, t] - 0.4)
    y = 0.3 * simulators.simulate_autoregression(rng, *shape, 0) + a * (1 + x)
    results = make_tensor_msm(simulators.make_long_frame(y, a).assign(x=x.ravel()), history=2).fit(
        reps=5, seed=0
    )
    # x has a mean of 0.8 after a treated period, and otherwise of 0.
    effects = [results.contrast(history, "00").estimate for history in ("01", "10", "11")]
    assert_allclose([*effects, results.long_run().estimate], [1, 0, 1.8, 1.8], atol=0.06)
    assert_allclose((results.predict("11") - results.predict("00")).mean(), effects[2])
    scenario = results.scenario(1, start=20, versus=0).effect(where="t == 21")
    expected = results.contrast("11", "00", where="t == 21").estimate
    assert_allclose(scenario.estimate, expected, rtol=1e-3)


@ignore_warnings("mediator-held")
@pytest.mark.parametrize("term", ["a:lag(y)", "a:lag(a)", "a:x"])
def test_a_needless_interaction_with_the_past_adds_no_bias(term):
    data = simulators.simulate_dynamic(np.random.default_rng(0), 800, 12, 0.6, 0, 0.0)
    data["x"] = data.groupby("id").y.shift() + np.random.default_rng(1).normal(size=len(data))
    results = make_tensor_msm(
        data, f"{TWO_WAY} + lag(y) + {term}", propensity=OUTCOME_PROPENSITY + " + x", history=2
    ).fit(reps=0)
    assert_allclose(results.dynamic_effects().estimate, [1, 1.1], atol=0.12)


def test_effects_can_end_where_the_errors_are_a_moving_average():
    rng, shape = np.random.default_rng(0), (400, 30)
    a = 1.0 * (rng.random(shape) < 0.5)
    data = simulators.make_long_frame(a + 0.5 * np.roll(a, 1, axis=1) + rng.normal(size=shape), a)
    results = make_tensor_msm(
        data, TWO_WAY.replace("y", "diff(y)", 1), propensity="a ~ lag(a)"
    ).fit(reps=0)
    assert_allclose(results.dynamic_effects(5).estimate, [1, -0.5, -0.5, 0, 0, 0], atol=0.1)


def test_an_outcome_with_a_lead_gets_least_squares_and_says_so():
    model = make_tensor_msm(
        make_factor_free_panel(200, 20), TWO_WAY.replace("y", "lead(y)", 1), history=1
    )
    assert "by weighted least squares" in str(model.fit(reps=0).summary().notes)
    with pytest.raises(EstimationError, match="reads later periods"):
        model.fit(n_factors=1, reps=0)


def test_entities_that_never_switch_do_not_move_an_average():
    rng, shape = np.random.default_rng(0), (140, 30)
    share = np.r_[rng.uniform(0.2, 0.8, 60), np.ones(50), np.zeros(30)][:, None]
    a = 1.0 * (rng.random(shape) < share)
    effect = np.broadcast_to(1 - 8 * (share - 0.5), shape)
    data = simulators.make_long_frame(
        effect * a + simulators.simulate_autoregression(rng, *shape, 0), a
    )
    results = make_tensor_msm(data, propensity="a ~ lag(a)", history=1).fit(reps=0)
    assert results.atet().estimate == pytest.approx(effect[:60][a[:60] == 1].mean(), abs=0.2)
    for average in (results.atet, results.ate):
        assert_allclose(average().estimate, average(where="id < 60").estimate, atol=1e-6)
    assert_allclose(results.cell_effects.loc[60:], results.cell_effects.loc[:59].mean())
    assert "leave out the 80 entities" in " ".join(str(results.summary()).split())


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.WeightWarning")
@pytest.mark.parametrize("options", [{}, {"truncate": 0.0001}], ids=["overlap", "shaped IPW"])
def test_a_correct_propensity_removes_a_nonlinear_confounder(options):
    data = simulators.simulate_nonlinear_confounder(np.random.default_rng(0), 600, 30)
    ipw = tm.IPW.from_formula("a ~ lag(a) + x", data, **KEYS, **options)
    sizes = {"n_factors": 0, "heterogeneity": None, "reps": 0}
    weighted = make_tensor_msm(data, propensity=ipw, history=1).fit(**sizes)
    unweighted = make_tensor_msm(data, propensity=None, treatment="a", adjust="x", history=1).fit(
        **sizes
    )
    assert weighted.atet().estimate == pytest.approx(1, abs=0.1)
    assert abs(unweighted.atet().estimate - 1) > 0.2


@ignore_warnings("mediator-held")
@pytest.mark.parametrize(
    ("term", "nuisance"),
    [
        ("EntityTrends", "sin(id) * t"),
        ("FixedEffects(id % 5, t)", "3 * sin(id % 5 * t)"),
        ("FixedEffects(id, t % 2)", "3 * sin(id) * (t % 2)"),
        ("z", "3 * z"),
    ],
)
def test_what_the_formula_controls_for_does_not_confound(term, nuisance):
    rng = np.random.default_rng(0)
    data = simulators.make_long_frame(
        simulators.simulate_autoregression(rng, 150, 24, 0.5), np.zeros((150, 24))
    )
    data["z"] = rng.normal(size=len(data)) + np.sin(data.id)
    shift = data.eval(nuisance)
    data["a"] = 1.0 * (rng.random(len(data)) < expit(shift / shift.std()))
    data["y"] += shift + data.a
    model = make_tensor_msm(
        drop_random_rows(data, 0.02), f"{TWO_WAY} + {term}", propensity="a ~ lag(y)", history=2
    )
    results = model.fit(n_factors=0, reps=0)
    assert_allclose(results.dynamic_effects().estimate, [1, 0], atol=0.12)


def test_sampling_weights_count_as_copies_of_entities():
    data = make_factor_free_panel(60, 20).eval("copies = 1 + id % 2")
    repeated = pd.concat([data, data.query("copies == 2").eval("id = id + 100")])
    sizes = {"rank": 0, "heterogeneity": "entity", "reps": 0}
    weighted = make_tensor_msm(data, sampling_weights="copies").fit(**sizes).params
    assert_allclose(weighted, make_tensor_msm(repeated).fit(**sizes).params, atol=0.01)
    assert np.abs(weighted - make_tensor_msm(data).fit(**sizes).params).max() > 0.02


def test_factors_do_not_absorb_a_treatment_that_few_groups_share():
    data = make_factor_free_panel(90, 30)
    schedules = np.random.default_rng(0).integers(2, size=(3, 30))
    data["a"] = schedules[data.id % 3, data.t]
    data["y"] = data.a + np.random.default_rng(1).normal(size=len(data))
    results = make_tensor_msm(data, propensity="a ~ lag(a)", history=1).fit(reps=0)
    assert results.treatment_rank == 0
    assert results.atet().estimate == pytest.approx(1, abs=0.15)


def test_treatment_rank_0_removes_the_factors_from_the_treatments_equation():
    model = make_tensor_msm(
        simulators.simulate_weak_factor(np.random.default_rng(0), 100, 50, 0.2, False),
        propensity=OUTCOME_PROPENSITY,
    )
    shared, separate = (model.fit(treatment_rank=rank, reps=0) for rank in ("auto", 0))
    assert (shared.treatment_rank, separate.treatment_rank) == (shared.n_factors, 0)
    assert abs(shared.atet().estimate - 1) < separate.atet().estimate - 1 - 0.03


@pytest.mark.parametrize("shape", [(3, 60), (300, 4)], ids=["few entities", "few periods"])
@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")
def test_a_panel_that_is_too_small_gets_the_classical_model_and_says_so(shape):
    model = make_tensor_msm(make_factor_free_panel(*shape), history=2)
    results = model.fit(reps=0)
    assert_allclose(results.params, model.fit(rank=0, reps=0).params)
    assert "The fit is the classical model, rank=0. The likelihood needs" in str(
        results.summary().notes
    )
    with pytest.raises(EstimationError, match="The likelihood needs"):
        model.fit(heterogeneity="entity", reps=0)


def test_a_likelihood_that_does_not_converge_is_never_reported(monkeypatch):
    monkeypatch.setattr(optimizer, "_RESTART_STEPS", (1,))
    model = make_tensor_msm(make_factor_free_panel())
    assert "did not converge" in str(model.fit(reps=0).summary().notes)
    with pytest.raises(EstimationError, match="did not converge"):
        model.fit(n_factors=1, reps=0)


def test_as_many_factors_as_the_panel_can_identify_warn():
    with pytest.warns(InferenceWarning, match="the most that this panel can identify"):
        make_tensor_msm(make_panel(400, 6, factors=3, effect_sd=0), history=2).fit(reps=0)


@ignore_warnings("panel-short")
@pytest.mark.parametrize("resample", ["entity", "time"])
def test_standard_errors_match_least_squares_where_that_is_efficient(resample):
    rng, shape = np.random.default_rng(0), (60, 60)
    a = 1.0 * (rng.random(shape) < 0.5)
    data = simulators.make_long_frame(a + simulators.simulate_autoregression(rng, *shape, 0), a)
    results = make_tensor_msm(data, propensity="a ~ 1", history=1).fit(
        resample=resample, reps=99, seed=0
    )
    assert 0.9 < results.atet().std_err / (2 / 60) < 1.5


def test_compare_tells_a_likelihood_fit_from_the_classical_model():
    model = make_tensor_msm(simulate_moderated(shape=(60, 20)), history=1)
    fits = {"default": model.fit(reps=0), "classical": model.fit(rank=0, reps=0)}
    assert tm.compare(fits).to_frame().loc["Heterogeneity"].tolist() == ["confounders", ""]
