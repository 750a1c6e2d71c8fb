"""Small-sample critical values, against dense matrices, R, statsmodels and simulated truth."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tsmsm_econ as tm
from tests.support import KEYS, TWO_WAY, assert_close, get_reference_path
from tsmsm_econ.exceptions import FormulaError
from tsmsm_econ.inference.bootstrap import ReplicateLog
from tsmsm_econ.inference.estimates import Estimates
from tsmsm_econ.inference.small_sample import ClusterDesign, compute_factor_share, compute_fixed_b
from tsmsm_econ.regression.absorb import FixedEffects
from tsmsm_econ.results.effect import Effect

SIZES = [1] * 6 + [2] * 5 + [4, 4, 6, 12, 30]
CLUSTER = {"cov_type": "cluster", "cluster": "state"}
SCHEMES = [
    CLUSTER,
    {"cluster": "state", "reps": 9, "seed": 0},
    CLUSTER | {"cluster": ["state", "t"]},
]


def make_panel(seed, sizes=SIZES, periods=6):
    """Half of the states adopt a placebo treatment. A state's entities share shocks."""
    rng, state = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    entity, time = np.indices((len(state), periods)).reshape(2, -1)
    state = state[entity]
    start = np.where(np.arange(len(sizes)) % 2, rng.integers(2, periods - 1, len(sizes)), periods)
    x, y = (
        rng.normal(size=(2, len(state))) + rng.normal(size=(2, len(sizes), periods))[:, state, time]
    )
    columns = {"id": entity, "t": time, "state": state, "a": 1 * (time >= start[state])}
    return pd.DataFrame(columns | {"x": x, "y": y})


def make_msm(data, formula=TWO_WAY, **options):
    return tm.MSM.from_formula(formula, data, **KEYS, treatment="a", **options)


def make_design(data, regressors, outcome="y", weight=None):
    entity, time, state = (pd.factorize(data[name], sort=True)[0] for name in ("id", "t", "state"))
    effects = FixedEffects(entity, time, by_entity=True, by_time=True)
    weight = np.ones(len(data)) if weight is None else weight
    residuals = effects.demean(data[[outcome]].to_numpy(float), weight)[:, 0]
    return ClusterDesign.from_regression(
        data[regressors].to_numpy(float), effects, weight, residuals, state
    )


def compute_scores(data, errors):
    """Return the errors of the coefficient on a, and their uncorrected cluster variances."""
    dummies = [pd.get_dummies(data[name], dtype=float) for name in ("id", "t", "state")]
    design = np.hstack([data[["a", "x"]], *dummies[:2]])
    solver = np.linalg.pinv(design)
    scores = dummies[2].to_numpy().T * solver[0] @ (errors - design @ (solver @ errors))
    return solver[0] @ errors, np.sum(scores**2, axis=0)


def test_the_retained_share_equals_that_of_the_dense_hat_matrix():
    data = make_panel(0)
    design = replace(make_design(data, ["a", "x"]), correlation=0.0)
    influence, variances = compute_scores(data, np.eye(len(data)))
    assert_close(design.compute_moments(np.eye(2))[0][0], variances.sum() / (influence @ influence))


def test_independent_errors_give_nearly_clubsandwichs_interval():
    expected = json.loads(get_reference_path("dynamic/cr2.json").read_text())
    data = pd.read_csv(get_reference_path("csv/favara_imbs.csv")).dropna(subset="Dl_hpi")
    data = data.rename(columns={"county": "id", "year": "t", "state_n": "state"})
    design = make_design(data.sort_values(["id", "t"]), ["inter_bra"], "Dl_hpi")
    share, df = replace(design, correlation=0.0).compute_moments(np.eye(1))
    std_err = expected["cr0"]["std_error"] / np.sqrt(share)
    assert_close(std_err, expected["cr2"]["std_error"], rtol=0.005)
    assert_close(
        2 * stats.t.isf(0.025, df) * std_err, np.ptp(expected["cr2"]["conf_int"]), rtol=0.015
    )


@pytest.mark.parametrize("sizes", [SIZES, [1, 12] + [1] * 18], ids=["uneven", "one large"])
def test_intervals_cover_under_shared_shocks_where_statas_do_not(sizes):
    data, rng = make_panel(1, sizes), np.random.default_rng(0)
    shared = rng.normal(size=(len(sizes), 6, 3000))[data.state, data.t]
    errors, variances = compute_scores(data, shared + rng.normal(size=shared.shape))
    model = make_msm(data, TWO_WAY + " + x")
    uncorrected = model.fit(**CLUSTER, cov_kwds={"use_correction": False}).bse["a"]
    coverages = []
    for df_adjust in (False, True):
        interval = model.fit(**CLUSTER, cov_kwds={"df_adjust": df_adjust}).atet().conf_int()
        coverages.append(
            np.mean(np.abs(errors) < np.ptp(interval) / 2 / uncorrected * np.sqrt(variances))
        )
    assert coverages[0] < 0.9 < 0.93 < coverages[1] < 0.985


@pytest.mark.parametrize("count", [5, 40, 200])
def test_a_mean_of_equal_clusters_has_students_distribution(count):
    entity, time = np.indices((count, 2)).reshape(2, -1)
    effects, ones = FixedEffects(entity, time, by_entity=False, by_time=False), np.ones(2 * count)
    design = ClusterDesign.from_regression(ones[:, None], effects, ones, np.sin(entity), entity)
    share, df = design.compute_moments(np.eye(1))
    assert_close(share, 1 - 1 / count)
    assert_close(df, count - 1, rtol=0.01)


@pytest.mark.parametrize("is_precision", [False, True])
def test_the_working_model_finds_whether_weights_are_inverse_variances(is_precision):
    rng, data = np.random.default_rng(0), make_panel(0, [1] * 100)
    weight = np.exp(rng.normal(size=100))[data.id]
    data["y"] /= np.sqrt(weight) if is_precision else 1
    variance = make_design(data, ["a"], weight=weight).variance
    slope = np.polyfit(np.log(weight), np.log(variance), 1)[0]
    assert_close(slope, -1.0 * is_precision, atol=0.2)


def test_the_explicit_option_gives_statsmodels_tests_and_the_default_keeps_its_errors():
    data = make_panel(0)
    expected = smf.ols("y ~ a + x", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.state}, use_t=True
    )
    model = make_msm(data, "y ~ a + x")
    actual = pickle.loads(pickle.dumps(model.fit(**CLUSTER, cov_kwds={"df_adjust": False})))
    assert_close(actual.conf_int(), expected.conf_int())
    assert_close(actual.t_test("a = x").pvalue, expected.t_test("a = x").pvalue)
    for use_f in (False, True):
        tests = (r.wald_test("a = 0, x = 0", use_f=use_f, scalar=True) for r in (actual, expected))
        assert_close(*(test.pvalue for test in tests))
    default = model.fit(**CLUSTER)
    assert_close(default.bse, expected.bse)
    assert (default.pvalues > expected.pvalues).all()


@pytest.mark.parametrize("options", SCHEMES)
def test_effects_tests_and_saved_results_share_one_adjustment(options):
    results = make_msm(make_panel(2, periods=9), TWO_WAY + " + lag(a)").fit(**options)
    effect = results.contrast("11", "00")
    for result in (results, pickle.loads(pickle.dumps(results))):
        assert_close(result.t_test("a + lag(a) = 0").conf_int()[0], effect.conf_int(), rtol=0.02)
        assert_close(result.wald_test("a = 0").pvalue, results.pvalues["a"], rtol=1e-6)
        assert_close(result.conf_int(), results.conf_int())


def test_a_poisson_fit_with_a_constant_mean_is_adjusted_as_least_squares_is():
    data = make_panel(3)
    data["y"] = 100 + data.y - data.groupby("a").y.transform("mean")
    widths = []
    for family in ({}, {"family": sm.families.Poisson()}):
        results = make_msm(data, "y ~ a", **family).fit(**CLUSTER)
        widths.append(np.ptp(results.conf_int().loc["a"]) / results.bse["a"])
    assert_close(*widths, rtol=1e-4)
    assert widths[0] > 2.2 * stats.t.isf(0.025, len(SIZES) - 1)


@settings(max_examples=5)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3), st.sampled_from([SIZES, [1] * 90]))
def test_labels_units_and_the_restrictions_form_change_no_pvalue(seed, scale, sizes):
    data, order = make_panel(seed, sizes), np.random.default_rng(seed).permutation(len(sizes))
    other = data.assign(state=order[data.state], id=-data.id, x=data.x * scale, y=data.y / scale)
    first, second = (make_msm(frame, TWO_WAY + " + x").fit(**CLUSTER) for frame in (data, other))
    assert_close(first.pvalues, second.pvalues, rtol=1e-6)
    assert_close(
        first.wald_test(np.eye(2)).pvalue, first.wald_test([[1, 1], [1, -2]]).pvalue, rtol=1e-6
    )


def test_the_joint_test_of_means_over_equal_clusters_is_hotellings():
    data = make_panel(0, [1] * 12, 4).eval("a = 1 * (t == 1)").eval("x = 1 * (t == 2)")
    table = data.y.to_numpy().reshape(12, 4)
    differences = table[:, 1:3] - table[:, [0, 3]].mean(axis=1, keepdims=True)
    mean = differences.mean(axis=0)
    square = 12 * mean @ np.linalg.solve(np.cov(differences.T), mean)
    results = make_msm(data, "y ~ a + x").fit(cov_type="cluster")
    test = results.wald_test("a = 0, x = 0")
    assert_close(test.df_denom, 10)
    # Stata's (n - 1) / (n - k) is in the covariance, and the adjustment never removes it.
    assert_close(test.pvalue, stats.f.sf(square * 10 / 22 * 45 / 47, 2, 10))


@pytest.mark.parametrize("lags", [4, 19])
def test_fixed_b_critical_values_have_the_right_size(lags):
    series, time = np.random.default_rng(0).normal(size=(20_000, 50)), np.arange(50)
    kernel = (1 - np.abs(time - time[:, None]) / (lags + 1)).clip(0)
    centred = series - series.mean(axis=1, keepdims=True)
    statistics = series.sum(axis=1) / np.sqrt(np.sum(centred @ kernel * centred, axis=1))
    share, df = compute_fixed_b(lags, 50)
    assert_close(
        np.mean(np.abs(statistics) * np.sqrt(share) > stats.t.isf(0.025, df)), 0.05, atol=0.006
    )


def test_a_band_from_few_units_approaches_sidaks_for_independent_estimates():
    scores = np.random.default_rng(0).normal(size=(9, 60))
    estimates = Estimates(np.zeros(60), scores / np.linalg.norm(scores, axis=0), np.full(60, 9.0))
    sidak = stats.t.isf((1 - 0.95 ** (1 / 60)) / 2, 9)
    assert estimates.compute_interval(0.05, uniform=True)[1].max() < 0.95 * sidak
    adjusted = replace(estimates, adjust_test=lambda restriction: (1.0, 9.0))
    assert_close(adjusted.compute_interval(0.05, uniform=True)[1], sidak, rtol=0.02)


def test_factors_with_cluster_loadings_use_the_clusters_degrees_of_freedom():
    entity, time = np.indices((24, 6)).reshape(2, -1)
    effects, state = FixedEffects(entity, time, by_entity=True, by_time=False), entity // 4
    loadings, influence = np.ones((24, 1)), (state == time) - 1 / 6
    assert_close(
        compute_factor_share(loadings, influence, effects, state), (1 - 1 / 6) / (1 - 1 / 24)
    )
    assert compute_factor_share(loadings, influence, effects, entity) == 1


@pytest.mark.parametrize("unconverged", [1, 10])
def test_unconverged_replicates_count_under_replicates_failed(unconverged):
    (check,) = ReplicateLog(None, None, np.arange(50), [], unconverged, 0).diagnose_replicates()
    assert check.code == "replicates-failed"
    assert ("did not converge" in check.message) == (unconverged == 10)


def test_a_comparison_that_the_model_fixes_at_zero_names_the_interaction():
    estimates = Estimates(np.ones(3), np.ones((4, 3)), np.full(3, 9.0))
    effect = Effect("ATET", estimates, pd.Index([*"abc"], name="region"), {}, [], [])
    with pytest.raises(FormulaError, match=r"C\(region\) interacted"):
        effect.test_equal()
