import numpy as np
import pytest
from scipy import stats

from tests.support import (
    assert_close,
    make_factor_free_panel,
    make_panel,
    make_tensor_msm,
    make_unweighted_msm,
)
from tsmsm_econ.exceptions import EstimationError, InferenceWarning
from tsmsm_econ.inference.estimates import Estimates


def test_each_method_follows_its_definition():
    draws = np.random.default_rng(0).exponential(size=(999, 1))
    actual = Estimates.from_draws(np.array([1.0]), draws, np.array([np.inf]))
    quantiles = np.quantile(draws, [0.05, 0.95])
    assert_close(
        np.ravel(actual.compute_interval(0.1)), 1 + stats.norm.ppf([0.05, 0.95]) * draws.std(ddof=1)
    )
    assert_close(np.ravel(actual.compute_interval(0.1, "percentile")), quantiles)
    assert_close(np.ravel(actual.compute_interval(0.1, "basic")), 2 - quantiles[::-1])


def test_a_uniform_band_is_sidaks_when_independent_and_pointwise_when_identical():
    zeros, df = np.zeros(10), np.full(10, np.inf)
    sidak = stats.norm.isf((1 - 0.95**0.1) / 2)
    assert_close(
        Estimates(zeros, np.eye(10), df).compute_interval(0.05, uniform=True)[1], sidak, rtol=0.01
    )
    assert_close(
        Estimates(zeros, np.ones((1, 10)), df).compute_interval(0.05, uniform=True)[1],
        1.96,
        rtol=0.01,
    )


def test_few_entities_get_blocks_of_periods_and_students_t():
    model = make_unweighted_msm(make_factor_free_panel(8, 125), "y ~ a + x")
    options = {"reps": 40, "seed": 0, "cov_kwds": {"df_adjust": False}}
    by_time, by_entity = (model.fit(resample=how, **options) for how in ("auto", "entity"))
    assert "25 blocks of 5 periods" in str(by_time.summary())
    for results, df in ((by_time, 24), (by_entity, 7)):
        effect = results.atet()
        assert_close(
            effect.conf_int()[1], effect.estimate + stats.t.ppf(0.975, df) * effect.std_err
        )
    assert model.fit(reps=5, cov_kwds={"block": 25}).df_resid == 4
    assert (
        "entities"
        in str(make_unweighted_msm(make_factor_free_panel(), "y ~ a").fit(reps=5).summary()).split(
            "bootstrap over"
        )[1][:20]
    )


def test_a_coarser_cluster_sees_shocks_that_entities_share():
    data = make_factor_free_panel(200, 6).assign(region=lambda d: d.id // 10)
    data["y"] += 3 * data.a * np.random.default_rng(0).normal(size=20)[data.region]
    model = make_unweighted_msm(data, "y ~ a + x")
    sandwich = model.fit(cov_type="cluster", cluster="region")
    assert sandwich.bse["a"] > 2 * model.fit(cov_type="cluster").bse["a"]
    assert model.fit(cluster="region", seed=0).bse["a"] == pytest.approx(
        sandwich.bse["a"], rel=0.15
    )
    assert sandwich.df_resid == 19
    with pytest.raises(ValueError, match="changes within one.*id=0"):
        model.fit(cluster="t")


def test_an_entity_specific_coefficient_gets_no_error_from_entity_draws():
    model = make_unweighted_msm(make_factor_free_panel(12, 120), "y ~ a:C(id) + x + EntityEffects")
    with pytest.warns(InferenceWarning, match="resample='time'"):
        results = model.fit(resample="entity", reps=20, seed=0)
    with pytest.warns(InferenceWarning):
        assert results.atet(by="entity").std_err.isna().all()
    assert results.atet().std_err > 0
    assert results.bse.isna().sum() == 12
    assert (
        model.fit(resample="time", reps=99, seed=0)
        .atet(by="entity")
        .std_err.between(0.1, 0.4)
        .all()
    )


@pytest.mark.parametrize(
    ("by", "column", "shape"), [("entity", "id", (40, 40)), ("time", "t", (25, 60))]
)
def test_the_interval_for_one_resampled_unit_covers(by, column, shape):
    # Effects vary by this mode alone, so nearly all of the error is in its loadings.
    data = make_panel(*shape, factors=0, effect_sd=0)
    loadings = np.random.default_rng(0).normal(size=60)
    data["y"] += data.a * loadings[data[column]]
    effect = make_tensor_msm(data, history=1).fit(rank=1, resample=by, reps=60, seed=0).atet(by=by)
    z = (effect.estimate - 1 - loadings[effect.estimate.index]) / effect.std_err
    assert 0.6 < z.std() < 1.3


def test_lagged_effects_with_factors_warn_on_a_short_panel():
    results = make_tensor_msm(make_panel(60, 12)).fit(rank=2, penalty=0.3, cov_type=None)
    assert "can cover far less than stated" in " ".join(str(results.summary()).split())
    with pytest.warns(InferenceWarning, match="too short"):
        results.contrast("111", "000")
    assert "too short" not in str(
        make_tensor_msm(make_panel(60, 30)).fit(rank=2, penalty=0.3, cov_type=None).summary()
    )


def test_plots_draw_the_intervals_that_conf_int_gives():
    effect = (
        make_tensor_msm(make_panel()).fit(rank=2, penalty=0.3, reps=30, seed=0).dynamic_effects()
    )
    band, bars = effect.plot(uniform=True, method="basic").axes[0].collections
    assert_close(
        [segment[:, 1] for segment in bars.get_segments()], effect.conf_int(method="basic")
    )
    assert_close(
        band.get_paths()[0].vertices[:, 1].max(),
        effect.conf_int(method="basic", uniform=True)["upper"].max(),
    )


def test_tests_of_coefficients_agree_with_their_pvalues_where_few_entities_identify_them():
    data = make_factor_free_panel()
    formula = "y ~ a + a:I(1 * (id < 5)) + a:I(1 * (id == 7)) + x"
    with pytest.warns(InferenceWarning, match="NaN"):
        results = make_unweighted_msm(data, formula).fit(reps=50, seed=0)
    rows = np.eye(5)
    for i in (1, 2):
        assert_close(results.t_test(rows[i]).pvalue, results.pvalues.iloc[i])
    assert results.t_test(rows[2]).df_denom < 6 < 30 < results.t_test(rows[1]).df_denom
    with pytest.raises(EstimationError, match="too few units"):
        results.wald_test(rows[2:4])
