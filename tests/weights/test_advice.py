"""Weights that count twice or leave a confounder unbalanced, and advice that can be followed."""

import numpy as np
import pytest

import tsmsm_econ as tm
from tests.support import (
    KEYS,
    assert_close,
    ignore_warnings,
    make_factor_free_panel,
    make_msm,
    make_unweighted_msm,
)
from tsmsm_econ.exceptions import SeparationWarning, WeightWarning


def test_survey_weights_are_rejected_a_second_time_under_any_name():
    data = make_factor_free_panel().assign(
        w=lambda d: np.exp(np.sin(d.id)), other=lambda d: 1 + d.id % 2
    )
    data = data.assign(copy=(1000 * data.w).round(), law=1 * (data.id < 9) * (data.t > 9))
    twice = {"sampling_weights": "w", "weights": "copy"}
    weights = tm.IPW.from_formula("a ~ x", data, **KEYS, sampling_weights="w")
    once = make_unweighted_msm(data, "y ~ a", sampling_weights="w").fit(reps=0)
    for call in (
        lambda: make_unweighted_msm(data, "y ~ a", **twice),
        lambda: once.atet(weights="copy"),
        lambda: make_msm(data, propensity=weights, weights="copy"),
        lambda: tm.event_study("y", data, **KEYS, propensity="a ~ x", **twice),
        lambda: tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="law", **twice),
    ):
        with pytest.raises(ValueError, match="count twice"):
            call()
    assert "twice" not in str(once.atet(weights="other"))
    both = make_unweighted_msm(data, "y ~ a", sampling_weights="w", weights="other")
    product = make_unweighted_msm(data.eval("w = w * other"), "y ~ a", weights="w")
    assert_close(both.fit(reps=0).params, product.fit(reps=0).params)


@pytest.mark.parametrize("history", [3, "all"])
def test_estimated_weights_are_rejected_as_a_column_with_their_model(history):
    data = make_factor_free_panel(confounding=0.2)
    estimated = make_msm(data, history=history).fit(reps=0).ipw.weights
    data = data.join(estimated.rename("w"), on=["id", "t"])
    with pytest.raises(ValueError, match="count twice"):
        make_msm(data, weights="w").fit(reps=0)


@pytest.fixture(scope="module")
def curved():
    data, rng = make_factor_free_panel(1500, 6), np.random.default_rng(0)
    x = rng.exponential(size=len(data)).clip(max=3)
    return data.assign(x=x, a=rng.binomial(1, np.where(x > 0.7, 0.7, 0.15)))


@ignore_warnings("weights-extreme")
@pytest.mark.parametrize("options", [{}, {"numerator": "lag(a)"}, {"pooled": False}])
def test_a_wrong_model_of_a_binary_treatment_warns_of_its_balance(curved, options):
    with pytest.warns(WeightWarning, match="do not balance x") as caught:
        results = tm.IPW.from_formula("a ~ x", curved, **KEYS, history=1, **options).fit()
    if not options:
        assert f"{results.balance().loc['x', 'weighted']:+.2f} standard" in str(caught[0].message)
    tm.IPW.from_formula("a ~ x + I(x > 0.7)", curved, **KEYS, history=1, **options).fit()


@ignore_warnings("weights-extreme")
def test_an_event_study_warns_of_its_balance_too(curved):
    options = {**KEYS, "horizons": [0], "adjust": False, "reps": 0}
    with pytest.warns(WeightWarning, match="do not balance x"):
        tm.event_study("y", curved, propensity="a ~ x", **options)
    tm.event_study("y", curved, propensity="a ~ x + I(x > 0.7)", **options)


@ignore_warnings("weights-extreme")
def test_firth_is_not_advised_where_it_is_rejected():
    data = make_factor_free_panel().eval("sure = a * (x > 1)")
    with pytest.warns(SeparationWarning) as caught:
        tm.IPW.from_formula("a ~ x + sure + TimeEffects", data, **KEYS, history=1).fit()
    assert "firth" not in str(caught[0].message)
