"""The long run's interval is Fieller's, and gives way to a finite horizon if it is unbounded."""

import numpy as np
import pytest
from scipy import stats

import tsmsm_econ as tm
from tests.dgp.dynamic_panels import make_frame, simulate_linear
from tests.support import TWO_WAY, assert_close, make_unweighted_msm, read_reference, save_and_load
from tsmsm_econ.exceptions import EstimationError, InferenceWarning

DYNAMIC = TWO_WAY + " + lag(y)"


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_the_bounds_are_where_the_linear_restriction_is_just_rejected(alpha):
    model = make_unweighted_msm(simulate_linear(0, 40, 20, 0.8), "y ~ a + lag(y) + EntityEffects")
    results = model.fit(bias_correction=None, cov_type="cluster", cov_kwds={"df_adjust": False})
    effect, covariance = results.long_run(), results.cov_params().to_numpy()
    lower, upper = effect.conf_int(alpha)
    assert upper - effect.estimate > 1.05 * (effect.estimate - lower)
    for bound in (lower, upper):
        restriction = np.array([1, bound])  # a - bound * (1 - lag) = 0
        std_err = np.sqrt(restriction @ covariance @ restriction)
        statistic = abs(restriction @ results.params - bound) / std_err
        assert_close(statistic, stats.t.isf(alpha / 2, 39), rtol=1e-4)
    assert_close(effect.pvalue, results.pvalues["a"], rtol=1e-2, atol=0)


def test_an_unbounded_interval_gives_way_to_a_finite_horizon(tmp_path):
    models = (
        make_unweighted_msm(simulate_linear(seed, 30, 21, 0.98), DYNAMIC) for seed in range(20)
    )
    fits = (model.fit(reps=29, seed=0) for model in models)
    results = next(f for f in fits if f.params["lag(y)"] < 1 < f.conf_int().iloc[1, 1])
    for result in (results, save_and_load(results, tmp_path)):
        with pytest.warns(InferenceWarning, match="do not bound the long run"):
            effect = result.long_run()
        assert effect.name == "Effect of 11 periods of treatment"
        slope, root = results.params
        assert_close(effect.estimate, slope * (1 - root**11) / (1 - root))


def test_a_jackknife_whose_coefficients_are_explosive_has_no_long_run():
    fits = (
        make_unweighted_msm(simulate_linear(seed, 100, 14, 0.99), DYNAMIC).fit(
            reps=0, bias_correction="jackknife"
        )
        for seed in range(20)
    )
    with pytest.raises(EstimationError, match="no limit"):
        next(fit for fit in fits if fit.params["lag(y)"] > 1).long_run()


def test_the_democracy_panel_gives_the_published_figures_or_a_finite_horizon():
    model = tm.MSM.from_formula(
        "y ~ dem + lag(y, range(1, 5)) + EntityEffects + TimeEffects",
        read_reference("csv/dem.csv"),
        entity="wbcode2",
        time="year",
        treatment="dem",
    )
    published = model.fit(cov_type="cluster", bias_correction=None)
    assert_close(
        [published.params["dem"], published.long_run().estimate], [0.787, 21.24], atol=5e-4
    )
    default = model.fit(cov_type="cluster")
    assert "Without the bias correction: dem 0.78" in " ".join(default.summary().notes)
    with pytest.warns(InferenceWarning, match="25 periods"):
        lower, upper = default.long_run().conf_int()
    assert upper - lower < 60


def test_a_lead_outcome_drops_the_cells_just_before_an_adoption():
    rng = np.random.default_rng(0)
    start = np.where(np.arange(600) < 400, rng.integers(33, 37, 600), 99)
    a = 1.0 * (np.arange(40) >= start[:, None])
    data = make_frame(y=a + 0.3 * rng.normal(size=a.shape), a=a)
    formula = "lead(y, 2) ~ a + EntityEffects + TimeEffects"
    default = make_unweighted_msm(data, formula).fit(reps=0)
    textbook = make_unweighted_msm(data, formula, anticipation=0).fit(reps=0)
    assert_close(default.atet().estimate, 1, atol=0.075)  # Three standard errors.
    assert textbook.atet().estimate < 0.7
    assert textbook.nobs - default.nobs == 2 * 400
    assert "anticipation" in str(default.summary())
