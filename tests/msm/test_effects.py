import numpy as np
import pandas as pd
import pytest

from tests.support import (
    add_lags,
    assert_close,
    drop_random_rows,
    make_factor_free_panel,
    make_msm,
    make_panel,
    make_tensor_msm,
    make_unweighted_msm,
)
from tsmsm_econ.exceptions import FormulaError, SpecificationWarning


@pytest.fixture(scope="module")
def data():
    return drop_random_rows(make_panel()).assign(
        region=lambda d: d.id.map(lambda i: "abc"[i % 3]), size=lambda d: 1 + d.id
    )


@pytest.fixture(scope="module")
def results(data):
    return make_tensor_msm(data).fit(rank=2, penalty=0.3, reps=30, seed=0)


def test_effects_are_means_of_cell_effects_and_predictions(data, results):
    frame = data.set_index(["id", "t"]).loc[results.resid.index].assign(e=results.cell_effects)
    treated = frame.query("a == 1")
    assert_close(results.atet().estimate, treated.e.mean())
    assert_close(results.ate().estimate, frame.e.mean())
    assert_close(results.cell_effects, results.predict("1") - results.predict("0"))
    assert_close(results.predict(), results.predict("1").where(frame.a == 1, results.predict("0")))
    assert_close(
        results.contrast("110", "001").estimate,
        (results.predict("110") - results.predict("001")).mean(),
    )
    assert_close(
        results.atet(versus="never").estimate,
        (results.predict() - results.predict("000"))[frame.a == 1].mean(),
    )
    assert_close(results.atet(by="region").estimate, treated.groupby("region").e.mean())
    assert_close(results.ate(by="time").estimate, frame.groupby("t").e.mean())
    assert_close(results.ate(weights="size").estimate, np.average(frame.e, weights=frame["size"]))
    start = 7
    assert_close(
        results.atet(where="t >= @start").estimate,
        treated[treated.index.get_level_values("t") >= start].e.mean(),
    )


def test_dynamic_effects_are_contrasts(results):
    for cumulative, histories in ((False, ["001", "010", "100"]), (True, ["001", "011", "111"])):
        actual = results.dynamic_effects(cumulative=cumulative)
        assert_close(actual.estimate, [results.contrast(h, "000").estimate for h in histories])
        assert_close(actual.std_err, [results.contrast(h, "000").std_err for h in histories])
    by_region = results.dynamic_effects(by="region").estimate
    assert_close(by_region["b", 1], results.contrast("010", "000", where="region == 'b'").estimate)


def test_interactions_are_evaluated_again(data):
    results = make_unweighted_msm(data, "y ~ a * lag(a) + a:C(region)", history=2).fit(
        cov_type="cluster"
    )
    b, frame = results.params, add_lags(data, 1).dropna(subset="a1")
    by_region = frame.region.map({"a": 0, "b": b["a:C(region)[T.b]"], "c": b["a:C(region)[T.c]"]})
    assert_close(results.cell_effects, b["a"] + b["a:lag(a)"] * frame.a1 + by_region)
    assert_close(
        results.contrast("11", "00").estimate,
        b["a"] + b["lag(a)"] + b["a:lag(a)"] + by_region.mean(),
    )


def test_a_cumulative_term_counts_each_period_of_the_history():
    results = make_unweighted_msm(make_factor_free_panel(), "y ~ cum(a)").fit(cov_type="cluster")
    slope = results.params["cum(a)"]
    assert_close(results.contrast("1111", "0001").estimate, 3 * slope)
    assert_close(results.dynamic_effects(3, cumulative=True).estimate, slope * np.arange(1, 5))
    frame = make_factor_free_panel().assign(total=lambda d: d.groupby("id").a.cumsum())
    assert_close(results.atet(versus="never").estimate, slope * frame.query("a == 1").total.mean())


def test_a_confounder_in_the_outcome_formula_warns_for_lagged_effects_only():
    results = make_msm(make_factor_free_panel(), "y ~ a + lag(a) + lag(a, 2) + x").fit(
        cov_type=None
    )
    assert results.atet().estimate == pytest.approx(1, abs=0.3)
    with pytest.warns(SpecificationWarning, match="'x'.*adjust"):
        results.contrast("111", "000")
    with pytest.warns(SpecificationWarning, match="adjust"):
        results.dynamic_effects()


def test_a_fixed_column_that_earlier_treatment_does_not_predict_raises_no_warning():
    data = make_factor_free_panel(200, 14, confounder_response=(0, 0))
    effect = (
        make_unweighted_msm(data, "y ~ a + lag(a) + x + lag(x)").fit(reps=0).contrast("11", "00")
    )
    assert effect.diagnostics().set_index("code").loc["mediator-held", "status"] == "passed"


def test_histories_are_checked(results):
    for pair, message in (
        (("1111", "0000"), "longer"),
        (("11", "0"), "same length"),
        (("1x", "00"), "0s and 1s"),
    ):
        with pytest.raises(ValueError, match=message):
            results.contrast(*pair)
    assert results.dynamic_effects(4).estimate.isna().tolist() == [False] * 3 + [True] * 2
    with pytest.raises(ValueError, match="horizon"):
        make_unweighted_msm(make_factor_free_panel(), "y ~ a").fit(cov_type=None).dynamic_effects()
    without = make_unweighted_msm(make_factor_free_panel(), "y ~ x").fit(cov_type=None)
    with pytest.raises(FormulaError, match="no effects"):
        without.atet()


def test_an_effect_is_floats_alone_and_series_by_group(results):
    one, several = results.atet(), results.atet(by="region")
    low, high = one.conf_int()
    assert isinstance(one.estimate, float)
    assert low < one.estimate < high
    assert_close(one.std_err, one.draws.std())
    assert_close(several.cov(), several.draws.cov())
    assert isinstance(several.pvalue, pd.Series)
    assert list(several.conf_int().index) == list(several.summary_frame().index) == list("abc")


def test_the_summary_accounts_for_every_row(data, results):
    text = results.summary().as_text()
    assert text.index("ATET") < text.index("Coefficient")
    for needed in (
        "Effective sample",
        "Largest weight",
        "Penalty",
        "Converged",
        "failed",
        "never switch",
        "Bias correction",
    ):
        assert needed in text
    dropped = results._fit.outcome_model.sample.dropped
    assert sum(dropped.values()) + results.nobs == len(data)
    assert all(reason in text for reason in dropped)
