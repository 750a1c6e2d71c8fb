import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import tsmsm_econ as tm
from tests.dgp import simulators
from tests.support import (
    OUTCOME_PROPENSITY,
    TWO_WAY,
    assert_close,
    drop_random_rows,
    make_factor_free_panel,
    make_msm,
    make_tensor_msm,
    make_unweighted_msm,
    read_reference,
)
from tsmsm_econ.dynamics import panel_var
from tsmsm_econ.exceptions import EstimationError, InferenceWarning
from tsmsm_econ.regression.incidental import EntityFit

DYNAMIC = TWO_WAY + " + lag(a) + lag(y)"
CONTRAST = 2.76  # 111 against 000 at a persistence of 0.6: 1 + 1.1 + 0.66.


def make_dynamic_panel(entities, periods, factors=0, seed=0):
    return simulators.simulate_dynamic(
        np.random.default_rng(seed), entities, periods, 0.6, factors, 0.0
    )


@pytest.mark.parametrize("periods", [9, 300], ids=["short", "long"])
def test_the_lag_sums_are_those_of_each_entitys_projection(periods):
    rng, entities = np.random.default_rng(0), 60_000 // periods
    observed_periods = np.delete(np.arange(periods), 3)
    variance = np.where(observed_periods == periods - 1, 4.0, 1.0)
    features = np.column_stack([np.ones(len(observed_periods)), np.cos(observed_periods)])
    features = features[:, : 1 + (periods > 9)]
    projection = np.eye(len(observed_periods)) - features @ np.linalg.pinv(features)
    apart = np.subtract.outer(observed_periods, observed_periods)
    expected = np.bincount(apart[apart > 0], (projection * variance)[apart > 0])
    expected *= entities * np.trace(projection) / np.trace(projection * variance)
    residuals = rng.normal(size=(entities, len(observed_periods))) * variance**0.5 @ projection
    fit = EntityFit(
        np.arange(entities).repeat(len(observed_periods)),
        np.tile(observed_periods, entities),
        np.ones(residuals.size),
        np.tile(features, (entities, 1)),
    )
    actual = fit.compute_lag_sums(residuals.reshape(-1, 1))[:, 0]
    assert_close(actual, expected[: len(actual)], atol=0.03 * np.abs(expected).max())


@pytest.mark.parametrize("noisy", ["last period", "first half", "each entity's last"])
def test_variances_that_differ_over_time_do_not_bias_the_correction(noisy):
    rng, entities, periods = np.random.default_rng(0), 4000, 9
    last = rng.integers(6, periods, entities) if noisy == "each entity's last" else periods - 1
    level, y, a = rng.normal(size=entities), *np.zeros((2, entities, 20 + periods))
    for t in range(1, 20 + periods):
        noise_sd = 1 + 1.5 * (t < 24 if noisy == "first half" else t - 20 == last)
        a[:, t] = rng.random(entities) < expit(2 * level + 1 - y[:, t - 1])
        y[:, t] = 0.4 * y[:, t - 1] + a[:, t] + level + noise_sd * rng.normal(size=entities)
    data = simulators.make_long_frame(y[:, 20:], a[:, 20:])
    data = data[data.t <= np.broadcast_to(last, entities)[data.id]]
    results = make_unweighted_msm(data, TWO_WAY + " + lag(y)").fit(
        bias_correction="analytic", cov_type="cluster"
    )
    assert_close(results.params, [1, 0.4], atol=0.07)


def test_a_large_correction_is_remarked_on_and_a_small_one_is_not():
    def get_summaries(entities, periods):
        model = make_unweighted_msm(make_dynamic_panel(entities, periods), DYNAMIC)
        fits = (model.fit(cov_type="cluster", bias_correction=c) for c in ("analytic", None))
        return " ".join(str(next(fits).summary()).split()), next(fits).atet().estimate

    text, before = get_summaries(6000, 8)
    assert f"Without the bias correction: a {before:.4g}" in text
    assert "Without the bias correction" not in get_summaries(10, 150)[0]


@pytest.mark.parametrize("hard", [False, True], ids=["plain", "gaps, weights, unequal noise"])
def test_the_autoregressive_coefficient_loses_its_nickell_bias(hard):
    rng = np.random.default_rng(0)
    y = simulators.simulate_autoregression(
        rng, 4000, 9, 0.6, "heteroskedastic" if hard else "normal"
    )
    data = simulators.make_long_frame(y, rng.integers(2, size=y.shape)).assign(
        w=lambda d: 1 + d.id % 3 + d.t % 2
    )
    model = make_unweighted_msm(
        drop_random_rows(data) if hard else data,
        TWO_WAY + " + lag(y)",
        weights="w" if hard else None,
    )
    assert model.fit(reps=0, bias_correction=None).params["lag(y)"] < 0.42
    assert model.fit(reps=0, bias_correction="analytic").params["lag(y)"] == pytest.approx(
        0.6, abs=0.03
    )


def test_the_default_corrects_a_short_panels_contrast_under_estimated_weights():
    model = make_tensor_msm(make_dynamic_panel(6000, 12), propensity=OUTCOME_PROPENSITY)
    raw, default = (model.fit(rank=0, reps=0, bias_correction=c) for c in (None, "auto"))
    assert raw.contrast("111", "000").estimate < CONTRAST - 0.25
    assert default.contrast("111", "000").estimate == pytest.approx(CONTRAST, abs=0.07)
    assert "analytic (outcome and confounders)" in str(default.summary())


@pytest.mark.parametrize("factors", [0, 2], ids=["spare factors", "real factors"])
def test_it_holds_with_factors(factors):
    errors = [
        make_tensor_msm(make_dynamic_panel(300, 20, factors, seed), propensity=OUTCOME_PROPENSITY)
        .fit(rank=2, penalty=0.3, reps=0)
        .contrast("111", "000")
        .estimate
        - CONTRAST
        for seed in range(6)
    ]
    assert abs(np.mean(errors)) < 0.1


def test_a_short_panels_contrast_keeps_the_effects_through_the_confounder():
    errors = []
    for seed in range(12):
        truth = tm.simulate.hidden_factors(800, 12, confounder_response=(0.5, 0.8), seed=seed)
        results = make_tensor_msm(truth.data).fit(rank=3, penalty=0.3, cov_type=None)
        errors.append(
            results.contrast("111", "000").estimate
            - truth.contrast("111", "000", cells=results.resid.index)
        )
    assert abs(np.mean(errors)) < 0.065  # Half the bias of least squares.


def test_weights_do_not_bias_the_confounders_regressions_with_entity_effects():
    data = make_factor_free_panel(4000, 25, confounding=0.8, confounder_response=(0, 0))
    results = make_tensor_msm(data).fit(rank=0, cov_type=None)
    assert abs(results.contrast("111", "000").estimate - 1.75) < 0.06  # Weighted, it is 0.15.


@pytest.mark.parametrize("correction", ["analytic", "jackknife"])
def test_cluster_errors_are_the_estimators_derivatives(correction):
    model = make_unweighted_msm(make_dynamic_panel(60, 12), TWO_WAY, adjust="lag(y)", history=2)
    results = model.fit(
        cov_type="cluster", cov_kwds={"use_correction": False}, bias_correction=correction
    )
    estimator = results._analysis.make_estimator()
    entity, centre = estimator.design.row_entity, results.params.to_numpy()
    slopes = [
        (estimator.fit(1 + 1e-3 * (entity == i)).coefficients - centre) / 1e-3 for i in range(60)
    ]
    assert_close(results.bse, np.linalg.norm(slopes, axis=0), rtol=0.02)


@pytest.mark.parametrize("correction", ["analytic", "jackknife"])
def test_replicates_are_corrected_and_the_long_run_follows(correction):
    model = make_unweighted_msm(make_dynamic_panel(1500, 20), DYNAMIC)
    limit, raw = (
        model.fit(reps=30, seed=0, bias_correction=c).long_run() for c in (correction, None)
    )
    assert raw.conf_int()[1] < 1.5 / 0.4
    assert limit.estimate == pytest.approx(1.5 / 0.4, abs=3 * limit.std_err)
    assert abs(limit.draws.mean() - limit.estimate) < limit.std_err < limit.estimate - raw.estimate


def test_the_jackknife_is_twice_the_whole_minus_the_mean_of_the_halves():
    data = make_dynamic_panel(40, 11).assign(y1=lambda d: d.groupby("id").y.shift())
    whole, early, late = (
        smf.ols("y ~ a + y1 + C(id) + C(t)", data.query(segment)).fit().params[["a", "y1"]]
        for segment in ("t > 0", "0 < t <= 5", "t > 5")
    )
    actual = make_unweighted_msm(data, TWO_WAY + " + y1").fit(reps=0, bias_correction="jackknife")
    assert_close(actual.params, 2 * whole - (early + late) / 2)
    limits = [segment["a"] / (1 - segment["y1"]) for segment in (whole, early, late)]
    assert_close(actual.long_run().estimate, 2 * limits[0] - (limits[1] + limits[2]) / 2)
    lagged_effects = [segment["a"] * segment["y1"] for segment in (whole, early, late)]
    assert_close(
        (actual.predict("10") - actual.predict("00")).dropna(),
        2 * lagged_effects[0] - (lagged_effects[1] + lagged_effects[2]) / 2,
    )


@pytest.mark.parametrize("propensity", [None, "a ~ lag(a)"])
def test_the_jackknife_corrects_a_logit_with_entity_effects(propensity):
    rng, data = np.random.default_rng(0), make_factor_free_panel(1200, 17)
    data = data.assign(a=rng.integers(2, size=len(data)))
    data["y"] = rng.binomial(1, expit(data.a - 0.5 + 0.5 * np.cos(data.id)))
    model = make_msm(
        data,
        "y ~ a + EntityEffects",
        propensity=propensity,
        treatment="a",
        history=1,
        family=sm.families.Binomial(),
    )
    raw, corrected = (model.fit(reps=2, seed=0, bias_correction=c) for c in (None, "jackknife"))
    assert raw.params["a"] - corrected.params["a"] > 0.05
    assert corrected.params["a"] == pytest.approx(1, abs=0.07)
    assert abs(corrected.resid.groupby("id").mean()).max() < 0.02


def test_the_balanced_democracy_panel_gives_the_published_long_runs():
    data = read_reference("csv/democracy_balanced_l4.csv")
    model = tm.MSM.from_formula(
        "lgdp ~ dem + lag(lgdp, range(1, 5)) + EntityEffects + TimeEffects",
        data,
        entity="id",
        time="year",
        treatment="dem",
    )
    limits = [
        100 * model.fit(reps=0, bias_correction=c).long_run().estimate
        for c in (None, "analytic", "jackknife")
    ]
    assert limits[0] == pytest.approx(16.05, abs=0.005)
    assert 20 < limits[1] < 35
    assert limits[2] == pytest.approx(25, abs=1.5)


@given(st.floats(1e-3, 1e3), st.integers(0, 99))
def test_units_origins_labels_and_row_order_change_nothing(unit, seed):
    data = make_dynamic_panel(40, 22)
    other = data.assign(y=unit * (data.y + 50 * data.id), id=(data.id * 7 + seed) % 40).sample(
        frac=1, random_state=seed
    )
    first, second = (
        make_unweighted_msm(d, DYNAMIC).fit(reps=0, bias_correction="analytic").long_run().estimate
        for d in (data, other)
    )
    assert_close(second / unit, first, rtol=1e-5)


def test_a_correction_that_fails_gives_way_to_the_jackknife_or_raises(monkeypatch):
    model = make_unweighted_msm(make_dynamic_panel(60, 16), DYNAMIC)
    expected = model.fit(reps=9, seed=0, bias_correction="jackknife")
    monkeypatch.setattr(panel_var, "_MAX_ITERATIONS", 0)
    actual = model.fit(reps=9, seed=0)
    assert_close([actual.params, actual.bse], [expected.params, expected.bse])
    assert "half-panel jackknife" in str(actual.summary())
    with pytest.raises(EstimationError, match="bias_correction=None"):
        model.fit(reps=0, bias_correction="analytic")
    with pytest.raises(EstimationError, match="bias_correction=None"):
        make_tensor_msm(make_dynamic_panel(60, 16), propensity=OUTCOME_PROPENSITY).fit(
            rank=1, penalty=0.3, reps=0
        )


def test_factors_in_a_very_short_panel_with_outcome_lags_warn():
    with pytest.warns(
        InferenceWarning, match="too short .7 cells per entity. to tell hidden factors"
    ):
        make_tensor_msm(make_dynamic_panel(500, 12, 2), propensity=OUTCOME_PROPENSITY).fit(
            rank=0, reps=0, bias_correction=None
        )
    results = make_tensor_msm(make_dynamic_panel(500, 12), propensity=OUTCOME_PROPENSITY).fit(
        rank=0, reps=0
    )
    assert "too short" not in str(results.summary())


def test_combinations_that_cannot_work_are_rejected_by_name():
    data = make_factor_free_panel().assign(
        event=lambda d: (d.y > 1) * 1, late=lambda d: (d.t > 11) * d.x
    )
    logit = make_unweighted_msm(data, "event ~ a + EntityEffects", family=sm.families.Binomial())
    for model, options, message in (
        (make_tensor_msm(data), {"bias_correction": "jackknife"}, "needs rank=0"),
        (
            make_tensor_msm(data),
            {"bias_correction": "analytic", "rank": 1, "solver": "pgd"},
            "solver='pgd'",
        ),
        (make_tensor_msm(data), {"bias_correction": "half"}, "must be one of"),
        (make_unweighted_msm(data, "y ~ a"), {"bias_correction": "analytic"}, "has neither"),
        (logit, {"bias_correction": "jackknife", "cov_type": "cluster"}, "Use the bootstrap"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(**options)
    with pytest.raises(EstimationError, match="cannot identify 'late'"):
        make_unweighted_msm(data, TWO_WAY + " + late").fit(bias_correction="jackknife")


def test_selection_on_the_entity_effect_is_not_taken_for_feedback():
    rng = np.random.default_rng(0)
    level, (x, noise), a = (
        rng.normal(size=(6000, 1)),
        rng.normal(size=(2, 6000, 22)),
        np.zeros((6000, 22)),
    )
    for t in range(1, 22):
        a[:, t] = rng.random(6000) < expit(4 * a[:, t - 1] - 2 + 0.5 * x[:, t] + level[:, 0])
    data = simulators.make_long_frame((level + a + x + noise)[:, 10:], a[:, 10:]).assign(
        x=x[:, 10:].ravel()
    )
    assert make_tensor_msm(data).fit(rank=0, reps=0).atet().estimate == pytest.approx(1, abs=0.045)
