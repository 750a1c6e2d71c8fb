import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import tsmsm_econ as tm
from tests.support import (
    KEYS,
    PROPENSITY,
    add_lags,
    assert_close,
    drop_random_rows,
    make_factor_free_panel,
    make_msm,
    read_reference,
)
from tsmsm_econ.exceptions import PanelError, SeparationWarning, WeightWarning


def predict_observed_probability(formula, frame):
    p = smf.logit(formula, frame).fit(disp=0, tol=1e-12).predict(frame)
    return p.where(frame["a"] == 1, 1 - p)


def lag_series(series, lag):
    entity, time = (series.index.get_level_values(level) for level in (0, 1))
    return series.reindex(pd.MultiIndex.from_arrays([entity, time - lag])).to_numpy()


def test_whole_past_weights_equal_r_on_blackwell():
    past = "Q('d.gone.neg') ~ Q('d.gone.neg.l1') + Q('d.gone.neg.l2')"
    golden = read_reference("golden/blackwell_msm.json")["den"]
    full = past + "".join(f" + Q('{name}')" for name in list(golden)[3:])
    actual = tm.IPW.from_formula(
        full, read_reference("csv/blackwell.csv"), entity="demName", time="time", numerator=past
    ).fit()
    expected = read_reference("golden/blackwell_weights.csv").set_index(["demName", "time"])
    assert_close(actual.weights.loc[expected.index], expected["sw"], rtol=1e-6)
    assert_close(actual.propensity.loc[expected.index], expected["p_den"], rtol=1e-6)
    assert_close(actual.params, list(golden.values()), rtol=1e-6)


def test_whole_past_weights_equal_r_on_haartdat():
    actual = tm.IPW.from_formula(
        "haartind ~ sex + age + Q('cd4.sqrt')",
        read_reference("csv/haartdat.csv"),
        entity="patient",
        time="fuptime",
        numerator="haartind ~ sex + age",
        absorbing=False,
    ).fit()
    expected = read_reference("golden/haartdat_ipwtm_weights.csv").set_index(["patient", "fuptime"])
    assert_close(actual.weights.loc[expected.index], expected["sw_all"], rtol=1e-6)


@pytest.mark.parametrize("adjust", [False, True])
def test_window_weights_equal_a_calculation_by_hand(adjust):
    data = drop_random_rows(make_factor_free_panel())
    frame = add_lags(data, 3).dropna(subset="a1")
    denominator = predict_observed_probability("a ~ a1 + x", frame)
    expected = pd.Series(1.0, frame.index)
    for lag in range(3):
        terms = ["1", "a1", "a2", "a3"][: 3 - lag + adjust]
        expected *= lag_series(
            predict_observed_probability("a ~ " + " + ".join(terms), frame) / denominator, lag
        )
    actual = make_msm(data, adjust=adjust).fit(cov_type=None).ipw.weights
    assert actual.index.equals(expected.dropna().index)
    assert_close(actual, expected.dropna())


def test_the_whole_past_starts_again_after_a_gap_and_says_so():
    data = make_factor_free_panel().query("not (id == 3 and t == 5)")
    frame = add_lags(data, 1).dropna(subset="a1")
    ratio = predict_observed_probability("a ~ a1", frame) / predict_observed_probability(
        "a ~ a1 + x", frame
    )
    entity, time = (frame.index.get_level_values(level) for level in (0, 1))
    actual = tm.IPW.from_formula(PROPENSITY, data, **KEYS).fit()
    assert_close(actual.weights, ratio.groupby([entity, (entity == 3) & (time > 5)]).cumprod())
    assert "after 1 gap" in str(actual.summary())


def test_a_known_policy_unstabilised_and_truncated():
    data = make_factor_free_panel()
    probability = data["true_propensity"].where(data["a"] == 1, 1 - data["true_propensity"])
    expected = (1 / probability / probability.groupby(data["id"]).shift()).dropna()
    options = {"treatment": "a", "probability": "true_propensity", "history": 2, "stabilize": False}
    actual = tm.IPW.from_probabilities(data, **KEYS, **options).fit()
    assert_close(actual.weights, expected)
    assert_close(actual.ess, expected.sum() ** 2 / (expected**2).sum())
    clipped = tm.IPW.from_probabilities(data, **KEYS, **options, truncate=0.05).fit()
    assert_close(clipped.weights, expected.clip(*expected.quantile([0.05, 0.95])))
    assert clipped._summary_rows["Weights clipped"] == "78"


def test_a_known_policy_must_allow_what_happened():
    data = make_factor_free_panel().assign(
        p=lambda d: np.where((d.id == 2) & (d.t == 4), 1 - d.a, 0.5)
    )
    with pytest.raises(PanelError, match="id=2 and t=4"):
        tm.IPW.from_probabilities(data, **KEYS, treatment="a", probability="p")


def test_subset_restricts_the_fit_after_lags_are_formed():
    data = make_factor_free_panel()
    actual = tm.IPW.from_formula(PROPENSITY, data, **KEYS, subset="t >= 6", history=1).fit()
    frame = add_lags(data, 1).query("t >= 6")
    assert_close(actual.params, smf.logit("a ~ a1 + x", frame).fit(disp=0).params)
    assert len(actual.weights) == len(frame)


def test_separation_warns_and_shows_in_the_summary():
    data = make_factor_free_panel().assign(z=lambda d: d.a * (d.x > 1.5))
    with pytest.warns(SeparationWarning):
        results = make_msm(data, propensity="a ~ lag(a) + x + z").fit(reps=10, seed=0)
    assert "Separation" in str(results.summary())
    assert np.isfinite(results.bse).all()


def test_a_small_effective_sample_warns_and_shows_in_the_summary():
    with pytest.warns(WeightWarning):
        results = make_msm(
            make_factor_free_panel(60, 40, confounding=1.0), "y ~ cum(a)", history=None
        ).fit(cov_type=None)
    assert "effective sample size is small" in str(results.summary())
