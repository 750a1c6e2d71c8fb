import numpy as np
import pytest
from scipy.signal import lfilter

import tsmsm_econ as tm
from tests.support import (
    add_lags,
    assert_close,
    ignore_warnings,
    make_factor_free_panel,
    make_tensor_msm,
    make_unweighted_msm,
    read_reference,
)
from tsmsm_econ.exceptions import EstimationError, FormulaError, PanelError, SpecificationWarning


@pytest.mark.parametrize("options", [{"cov_type": "cluster"}, {"reps": 99, "seed": 0}])
def test_the_published_long_run_and_25th_year(options):
    formula = "y ~ dem + lag(y, range(1, 5)) + EntityEffects + TimeEffects"
    model = tm.MSM.from_formula(
        formula, read_reference("csv/dem.csv"), entity="wbcode2", time="year", treatment="dem"
    )
    results = model.fit(**options, bias_correction=None)
    limit, path = results.long_run(), results.dynamic_effects(24, cumulative=True)
    assert_close(
        limit.estimate, read_reference("golden/dem_logit_within.json")["within"]["long_run"]
    )
    assert round(path.estimate[24], 1) == 16.9
    denominator = 1 - results.params[1:].sum()
    gradient = np.array([1, *[limit.estimate] * 4]) / denominator
    delta = np.sqrt(gradient @ results.cov_params() @ gradient)
    assert limit.std_err == pytest.approx(delta, rel=0.2 if "reps" in options else 1e-6)
    assert 4 < path.std_err[24] < limit.std_err


def test_lags_of_the_outcome_propagate_effects_however_they_are_written():
    data = make_factor_free_panel(60, 30)
    results = make_unweighted_msm(data, "y ~ a + lag(a) + lag(y) + lag(y, 2)").fit(cov_type=None)
    _, now, before, one, two = results.params
    path = [now, before + one * now]
    for _ in range(4):
        path.append(one * path[-1] + two * path[-2])
    assert_close(results.dynamic_effects(5).estimate, path)
    assert_close(results.contrast("1010", "0001").estimate, path[3] + path[1] - path[0])
    assert_close(results.long_run().estimate, (now + before) / (1 - one - two))
    respelled = make_unweighted_msm(data, "y ~ a + lag(a) + lag(diff(y)) + I(2 * lag(y))").fit(
        cov_type=None
    )
    assert_close(respelled.dynamic_effects(5).estimate, path)
    frame = add_lags(data, 2).loc[results.resid.index]
    assert_close(results.predict() - results.predict("000"), frame[["a0", "a1", "a2"]] @ path[:3])
    with pytest.warns(SpecificationWarning, match="holds"):
        make_unweighted_msm(data, "y ~ a + I(lag(y) ** 2)").fit(cov_type=None).dynamic_effects(2)


def test_the_long_run_follows_by_where_and_weights():
    data = make_factor_free_panel().assign(g=lambda d: d.id % 2, size=lambda d: 1 + 2 * (d.id % 2))
    results = make_unweighted_msm(data, "y ~ a + a:g + lag(y)").fit(cov_type=None)
    now, extra, rho = results.params[["a", "a:g", "lag(y)"]]
    limits = np.array([now, now + extra]) / (1 - rho)
    assert_close(results.long_run(by="g").estimate, limits)
    assert_close(results.long_run(where="g == 1").estimate, limits[1])
    assert_close(results.long_run(weights="size").estimate, limits @ [0.25, 0.75])
    assert abs(extra) > 1e-3


def test_a_propagated_effect_is_that_of_the_earlier_cell():
    data = make_factor_free_panel(40, 20).assign(z=lambda d: np.cos(d.t + d.id))
    results = make_unweighted_msm(data, "y ~ a + a:z + lag(y)").fit(cov_type=None)
    actual = results.contrast("10", "00", where="t > 2").estimate
    earlier = results.cell_effects.groupby("id").shift()
    assert_close(
        actual, results.params["lag(y)"] * earlier[earlier.index.get_level_values("t") > 2].mean()
    )


def test_propagated_lags_and_adjustment_do_not_count_a_path_twice():
    data = make_factor_free_panel(600, 30, outcome_feedback=0.2)
    data["y"] = data.groupby("id").y.transform(lambda y: lfilter([1], [1, -0.6], y))
    fits = [
        make_tensor_msm(data, f, propensity="a ~ lag(a) + x + lag(y)").fit(rank=0, cov_type=None)
        for f in ("y ~ a", "y ~ a + lag(y)")
    ]
    # Two estimators of one path. Counting the lag twice would add 0.6.
    assert_close(fits[1].dynamic_effects().estimate, fits[0].dynamic_effects().estimate, atol=0.03)
    assert "through the reported lags alone" in " ".join(str(fits[1].long_run()).split())
    for request in (fits[0].long_run, fits[0].scenario(1, start=20).effect):
        with pytest.raises(FormulaError, match="only controls"):
            request()


@ignore_warnings("mediator-held", "support-histories")
def test_a_propagated_history_is_averaged_over_cells_that_have_lived_through_it():
    data = make_factor_free_panel(40, 10).assign(
        z=lambda d: d.t - d.t.min() + 1.0, g=lambda d: d.id % 2
    )
    results = make_unweighted_msm(data, "y ~ a + a:z + lag(y)").fit(cov_type=None)
    now, slope, rho = results.params[["a", "a:z", "lag(y)"]]
    # Only the last four periods have six before them. The first period is not in the sample.
    expected = rho**6 * (now + slope * np.mean([2, 2, 3, 4]))
    assert_close(results.contrast("1000000", "0000000").estimate, expected, atol=0)
    assert_close(results.dynamic_effects(6).estimate[6], expected, atol=0)
    assert results.predict("1000000").notna().sum() == 4 * 40
    with pytest.raises(PanelError, match="so long a past"):
        results.contrast("1" * 11, "0" * 11)
    with pytest.raises(ValueError, match="horizon=9 or less"):
        results.dynamic_effects(10)
    steady = make_unweighted_msm(data, "y ~ a + a:g + lag(y)").fit(cov_type=None)
    now, extra, rho = steady.params[["a", "a:g", "lag(y)"]]
    beyond = steady.dynamic_effects(15)
    assert_close(beyond.estimate[15], rho**15 * (now + extra / 2), atol=0)
    assert "beyond the panel" in " ".join(str(beyond).split())


def test_no_dose_is_made_up_for_the_periods_before_the_panel():
    data = make_factor_free_panel(30, 8)
    data["a"] = np.random.default_rng(0).uniform(size=len(data)) * (data.id > 1)
    data["y"] = data.groupby("id").a.transform(lambda a: lfilter([1], [1, -0.8], a))
    model = make_unweighted_msm(data, "y ~ a + lag(y)", treatment_type="continuous")
    expected = data.y[(data.t > data.t.min()) & (data.a > 0)].mean()
    assert_close(model.fit(cov_type=None).atet(versus="never").estimate, expected)


def test_effects_without_a_limit_are_rejected():
    data = make_factor_free_panel(30, 30).assign(y=lambda d: d.y + 1.3**d.t)
    with pytest.raises(EstimationError, match="explosive"):
        make_unweighted_msm(data, "y ~ a + lag(y)").fit(cov_type=None).long_run()
    with pytest.raises(FormulaError, match="for ever"):
        make_unweighted_msm(data, "y ~ cum(a)").fit(cov_type=None).long_run()
