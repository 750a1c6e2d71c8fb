import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import tsmsm_econ as tm
from tests.support import KEYS, assert_close, make_factor_free_panel, make_msm
from tsmsm_econ.exceptions import PanelError, WeightWarning


@pytest.fixture(scope="module")
def leaving():
    data = make_factor_free_panel(300, 6)
    data["coin"] = (np.random.default_rng(0).random(len(data)) < expit(data.x / 2 - 2.5)) * 1
    return data.assign(gone=data.groupby("id").coin.cummax())


def make_censored_ipw(data, column):
    return tm.IPW.from_formula("a ~ x", data, **KEYS, censoring=f"{column} ~ x", stabilize=False)


def test_the_censoring_model_stops_at_the_first_dropout(leaving):
    at_risk = leaving.groupby("id").gone.cumsum() <= 1
    stay = 1 - smf.logit("gone ~ x", leaving[at_risk]).fit(disp=0).predict(leaving)
    alone = tm.IPW.from_formula("a ~ x", leaving, **KEYS, stabilize=False)
    with pytest.warns(WeightWarning):
        ratio = make_censored_ipw(leaving, "gone").fit().weights / alone.fit().weights
    assert_close(ratio, (1 / stay.where(at_risk, 1)).groupby(leaving.id).cumprod(), rtol=1e-6)


def test_an_indicator_that_the_data_contradict_is_rejected(leaving):
    with pytest.raises(PanelError, match="1 - there"):
        make_censored_ipw(leaving.assign(there=1 - leaving.gone), "there")
    row = leaving.query("gone == 1 and coin == 0").iloc[0]
    with pytest.raises(
        PanelError, match=f"0 after an earlier 1.*id={row.id:.0f} and t={row.t:.0f}"
    ):
        make_censored_ipw(leaving, "coin")
    row = leaving.query("gone == 1").iloc[0]
    with pytest.raises(PanelError, match=f"after dropout.*id={row.id:.0f} and t={row.t:.0f}"):
        make_msm(leaving, "y ~ a", propensity=make_censored_ipw(leaving, "gone"), history=1)


def test_balance_is_under_the_weights_that_the_fit_used():
    data = make_factor_free_panel(400, 6).assign(
        w=lambda d: np.where((d.a == 1) & (d.x > 0.5), 0.3, 1)
    )
    options = {"propensity": "a ~ x", "history": 1, "weights": "w", "adjust": False}
    results = make_msm(data, "y ~ a", **options).fit(reps=0)
    used, on = results.ipw.weights.to_numpy() * data.w, data.a == 1
    gap = np.average(data.x[on], weights=used[on]) - np.average(data.x[~on], weights=used[~on])
    pooled_sd = np.sqrt((data.x[on].var() + data.x[~on].var()) / 2)
    assert_close(results.ipw.balance().loc["x", "weighted"], gap / pooled_sd)


def test_censoring_takes_the_whole_past_and_dropouts_whose_treatment_is_missing(leaving):
    data = leaving[leaving.groupby("id").gone.cumsum() <= 1]
    stay = 1 - smf.logit("gone ~ x", data).fit(disp=0).predict(data)
    data = data.assign(a=data.a.where(data.gone == 0))
    weights = [
        tm.IPW.from_formula("a ~ x", data, **KEYS, history=1, stabilize=False, censoring=c)
        .fit()
        .weights
        for c in ("gone ~ x", None)
    ]
    assert_close(
        weights[0] / weights[1], (1 / stay[data.gone == 0]).groupby(data.id).cumprod(), rtol=1e-6
    )


@pytest.mark.parametrize("subset", ["t == 5", "gone == 0"])
def test_a_subset_keeps_the_dropouts_in_the_censoring_model(leaving, subset):
    data = leaving[leaving.groupby("id").gone.cumsum() <= 1]
    options = {**KEYS, "history": 1, "censoring": "gone ~ x"}
    expected = tm.IPW.from_formula("a ~ x", data, **options).fit().weights
    actual = tm.IPW.from_formula("a ~ x", data, **options, subset=subset).fit().weights
    assert_close(actual, expected[data.eval(subset).to_numpy()])
