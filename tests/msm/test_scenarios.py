import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import tsmsm_econ as tm
from tests.dgp.policy_simulator import PolicyDGP
from tests.support import (
    KEYS,
    TWO_WAY,
    assert_close,
    ignore_warnings,
    make_panel,
    make_tensor_msm,
    make_unweighted_msm,
    save_and_load,
)
from tsmsm_econ.exceptions import DataWarning, FormulaError, PanelError, SupportWarning

pytestmark = ignore_warnings("mediator-held", "panel-short", "support-histories")
TRUE_FORMULA = "y ~ a + lag(a) + lag(y) + x + EntityEffects + TimeEffects"
RESPONSE = "x ~ lag(x) + lag(a)"
FALL = "lag(y) < lag(y, 2)"


def make_low_noise_model(dose=False):
    """Return a DGP and its model, with so little noise in y that the fit is nearly exact."""
    dgp = PolicyDGP(0, 200, 14, rho=0.5, phi=0.5, factors=0, effect_sd=0, dose=dose)
    dgp.shocks[1] *= 1e-7
    dgp.x, dgp.a, dgp.y = dgp.run()
    kind = "continuous" if dose else "binary"
    return dgp, make_unweighted_msm(dgp.data, TRUE_FORMULA, treatment_type=kind)


def simulate_reference(dgp, slopes, policy, start):
    """Simulate y by its true equation and x by a fitted one, as changes from observed values."""
    x, a, y = dgp.x.copy(), dgp.a.copy(), dgp.y.copy()
    for t in range(start, y.shape[1]):
        before = [
            (simulated - observed)[:, t - 1]
            for simulated, observed in ((x, dgp.x), (a, dgp.a), (y, dgp.y))
        ]
        x[:, t] += slopes @ before[:2]
        a[:, t] = policy(t, x, a, y)
        y[:, t] += 0.5 * before[2] + 0.7 * (x - dgp.x)[:, t] + 0.5 * before[1]
        y[:, t] += (a - dgp.a)[:, t]
    return a, y


@pytest.mark.parametrize(
    ("dose", "rule", "policy"),
    [
        (False, FALL, lambda t, x, a, y: y[:, t - 1] < y[:, t - 2]),
        (
            False,
            "(x > 0.5) | (diff(lag(y)) < -1)",
            lambda t, x, a, y: (x[:, t] > 0.5) | (y[:, t - 1] - y[:, t - 2] < -1),
        ),
        (False, "cum(lag(a)) < 5", lambda t, x, a, y: a[:, :t].sum(axis=1) < 5),
        (False, "1 - lag(a) * a", lambda t, x, a, y: 1 - a[:, t - 1] * a[:, t]),
        (True, "a + 1", lambda t, x, a, y: a[:, t] + 1),
        (
            True,
            "(-0.3 * lag(y) + x).clip(-1, 1)",
            lambda t, x, a, y: (x[:, t] - 0.3 * y[:, t - 1]).clip(-1, 1),
        ),
    ],
)
def test_a_rule_equals_simulating_the_equations_directly(dose, rule, policy):
    dgp, model = make_low_noise_model(dose)
    lags = sm.add_constant(np.column_stack([dgp.x[:, :-1].ravel(), dgp.a[:, :-1].ravel()]))
    slopes = sm.OLS(dgp.x[:, 1:].ravel(), lags).fit().params[1:]
    outcomes = (
        model.fit(reps=0, bias_correction=None).scenario(rule, start=4, responses=RESPONSE).outcomes
    )
    a, y = simulate_reference(dgp, slopes, policy, 4)
    assert_close(outcomes["treatment"], a[:, 1:].ravel(), atol=1e-5)
    assert_close(outcomes["scenario"], y[:, 1:].ravel(), atol=1e-5)
    assert np.abs(y - dgp.y).mean() > 0.3


@pytest.fixture(scope="module")
def fits():
    data, bootstrap_options = make_panel(), {"reps": 8, "seed": 0}
    levels = make_panel(treatment_type="categorical")
    levels["a"] = levels["a"].map({0: "none", 1: "loan", 2: "grant"})
    kinds = {"treatment_type": "categorical", "reference": "none"}
    doses = make_panel(treatment_type="continuous")
    counts = data.assign(y=np.random.default_rng(0).poisson(np.exp(data["a"] / 2)))
    lagged = "y ~ a + lag(a) + lag(y, range(1, 3)) + EntityEffects"
    return {
        "tensor": (
            make_tensor_msm(data).fit(
                rank=1, n_factors=1, heterogeneity="both", penalty=0.3, **bootstrap_options
            ),
            1,
            0,
        ),
        "lags": (make_unweighted_msm(data, lagged).fit(cov_type="cluster"), 1, 0),
        "jackknife": (
            make_unweighted_msm(data, lagged).fit(bias_correction="jackknife", **bootstrap_options),
            1,
            0,
        ),
        "cum": (
            make_unweighted_msm(data, "y ~ a * lag(a) + cum(a)").fit(**bootstrap_options),
            1,
            0,
        ),
        "levels": (
            make_tensor_msm(levels, history=2, **kinds).fit(
                rank=1, penalty=0.3, **bootstrap_options
            ),
            "grant",
            "none",
        ),
        "dose": (
            make_unweighted_msm(
                doses, "y ~ a + I(a**2) + lag(a) + lag(y)", treatment_type="continuous"
            ).fit(**bootstrap_options),
            1.0,
            0.0,
        ),
        "link": (
            make_unweighted_msm(counts, "y ~ a + lag(a)", family=sm.families.Poisson()).fit(
                **bootstrap_options
            ),
            1,
            0,
        ),
    }


NAMES = ["tensor", "lags", "jackknife", "cum", "levels", "dose", "link"]


@pytest.mark.parametrize("name", NAMES)
def test_the_observed_policy_returns_the_observed_outcomes(fits, name):
    res = fits[name][0]
    observed = res.scenario("observed").outcomes
    for policy in ("observed", "a", observed["treatment"]):
        assert_close(
            res.scenario(policy).outcomes["scenario"], res.fittedvalues + res.resid, atol=1e-10
        )


@pytest.mark.parametrize("name", NAMES)
def test_a_sustained_level_equals_the_contrast_also_once_loaded(fits, name, tmp_path):
    res, on, off = fits[name]
    for result in (res, save_and_load(res, tmp_path)):
        actual = result.scenario(on, start=12, versus=off).effect(by="time")
        cells = {"by": "time"} if name == "tensor" else {"where": "t == 13"}
        expected = res.contrast([on, on], [off, off], **cells).summary_frame().iloc[-1]
        assert_close(actual.estimate[13], expected.estimate, rtol=1e-6)
        if name != "tensor":  # There the intervals of a few periods hold random draws.
            assert_close(actual.std_err[13], expected.std_err, rtol=1e-5)


def test_a_sustained_level_equals_the_dynamic_effects(fits):
    res = fits["lags"][0]
    actual = res.scenario(1, start=5, versus=0).effect(by="time").summary_frame()
    expected = res.dynamic_effects(8, cumulative=True).summary_frame()
    assert_close(actual[["estimate", "std_err"]], expected[["estimate", "std_err"]], rtol=1e-6)
    one_off = res.scenario(1, start=5, end=5, versus=0).effect(by="time").estimate
    assert_close(one_off, res.dynamic_effects(8).estimate)
    res = fits["tensor"][0]
    actual = res.scenario(1, start=8, versus=0).effect(by="time").estimate[12]
    assert_close(actual, res.contrast("11111", "00000", by="time").estimate[12])


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_row_order_and_labels_change_nothing(seed):
    data = PolicyDGP(seed, 20, 10, factors=0).data
    other = data.sample(frac=1, random_state=seed).assign(
        id=lambda d: "c" + (99 - d["id"]).astype(str),
        t=lambda d: pd.to_datetime((1990 + d["t"]).astype(str)),
    )
    actual = [
        make_unweighted_msm(frame, TRUE_FORMULA)
        .fit(reps=0)
        .scenario(f"({FALL}) | (x > 1)", start=start, responses=[RESPONSE])
        .effect(by="time")
        .estimate
        for frame, start in ((data, 4), (other, "1994-01-01"))
    ]
    assert_close(*actual)


def test_a_dated_path_and_where_change_only_the_selected_cells(fits):
    res = fits["lags"][0]
    index = pd.MultiIndex.from_product([range(6, 14), [3]], names=["t", "id"])
    by_path = res.scenario(pd.Series(1, index)).outcomes
    picked = res.scenario(1, start=6, where="id == 3")
    pd.testing.assert_frame_equal(by_path, picked.outcomes)
    moved = by_path["scenario"] - by_path["observed"]
    assert set(moved[moved != 0].index.get_level_values("id")) == {3}
    assert_close(picked.effect().estimate, moved[3].loc[6:].mean())
    assert picked.support().loc["policy", "cells"] == 8


@pytest.mark.parametrize(
    ("formula", "dropped_count"), [("y ~ a + lag(a)", 0), ("y ~ a + lag(y)", 4)]
)
@pytest.mark.parametrize("absent", [True, False])
def test_a_gap_is_counted_and_not_bridged(formula, dropped_count, absent):
    data = make_panel()
    gap = (data["id"] == 2) & (data["t"] == 8)
    data = data[~gap] if absent else data.assign(a=data["a"].mask(gap))
    res = make_unweighted_msm(data, formula).fit(reps=0)
    assert not res.scenario(1, start=9).outcomes["scenario"].isna().any()
    dropped_count += (
        dropped_count and not absent
    )  # Its outcome is there, so the next cell is in the sample.
    if not dropped_count:
        assert not res.scenario(1, start=5).outcomes["scenario"].isna().any()
        return
    scenario = res.scenario(1, start=5)
    assert scenario.outcomes["scenario"].isna().sum() == dropped_count
    assert f"{dropped_count} rows, first at id=2 and t={14 - dropped_count}" in " ".join(
        str(scenario.effect()).split()
    )
    with pytest.warns(DataWarning, match="cells-left-out"):
        res.scenario(1, start=5, where="id < 3")


@pytest.mark.parametrize(
    ("policy", "options", "error", "message"),
    [
        ("lead(x) > 0", {}, FormulaError, "reads the future"),
        ("diff(y) < 0", {}, FormulaError, "own outcome"),
        ("x > 0", {}, FormulaError, "'x', which the treatment may move"),
        ("lag(y).rank(pct=True) < 0.5", {}, FormulaError, "compares each row"),
        ("lag(y)", {}, ValueError, "no level of 'a'"),
        (2, {}, ValueError, "no level of 'a'"),
        ("always", {}, ValueError, "no level of 'a'"),
        (1, {"start": 14}, PanelError, "outside the panel"),
        (1, {"start": 8, "end": 7}, PanelError, "before start"),
        (1, {"where": "id == 99"}, PanelError, "none of the model's cells"),
        (pd.Series({(99, 3): 1}), {}, PanelError, "id=99"),
        (pd.Series({3: 1}), {}, PanelError, "indexed by"),
        ("x > 0", {"responses": ["x ~ a"]}, FormulaError, "not known yet"),
        ("x > 0", {"responses": [RESPONSE]}, ValueError, "cov_type='bootstrap'"),
    ],
)
def test_bad_input_is_rejected(fits, policy, options, error, message):
    with pytest.raises(error, match=message):
        fits["lags"][0].scenario(policy, **options)


def test_a_rule_on_the_outcome_is_rejected_under_a_link_and_follows_its_transform(fits):
    with pytest.raises(FormulaError, match="link"):
        fits["link"][0].scenario(FALL)
    data = make_panel().assign(level=lambda d: np.exp(d["y"]))
    res = make_unweighted_msm(
        data, "np.log(level) ~ a + lag(a) + lag(y, range(1, 3)) + EntityEffects"
    ).fit(reps=0)
    actual = res.scenario("lag(np.log(level)) < 1", start=5).effect().estimate
    assert_close(actual, fits["lags"][0].scenario("lag(y) < 1", start=5).effect().estimate)
    with pytest.raises(FormulaError, match=r"lag\(np.log\(level\)\)"):
        res.scenario("lag(level) < 3")


def test_the_delta_method_agrees_with_the_bootstrap_on_a_rule():
    model = make_unweighted_msm(PolicyDGP(1, 150, 12, rho=0.5, factors=0).data, "y ~ a + lag(y)")
    errors = [
        model.fit(**options).scenario("lag(y) < 2", start=3, versus=0).effect().std_err
        for options in ({"cov_type": "cluster"}, {"reps": 199, "seed": 0})
    ]
    assert 0.6 < errors[0] / errors[1] < 1.2  # The delta method takes the cells as given.


def test_best_rule_is_each_scenario_minus_its_cost(fits):
    res, rules = fits["jackknife"][0], {"never": 0, "always": 1, "after a fall": FALL}
    table = res.best_rule(rules, cost=0.5, start=4, maximize=False)
    observed = res.scenario("observed").outcomes.query("t >= 4")["treatment"].mean()
    for name, rule in rules.items():
        scenario = res.scenario(rule, start=4)
        share = scenario.outcomes.query("t >= 4")["treatment"].mean()
        value = -scenario.effect().estimate - 0.5 * (share - observed)
        assert_close(table.loc[name, ["value", "treated_share"]], [value, share])
    assert list(table.index) == ["never", "after a fall", "always"]
    assert ((table["upper"] - table["value"]) / table["std_err"] > 2.1).all()
    assert table.plot().axes[0].get_yticklabels()[0].get_text() == "never"


def test_support_counts_a_history_that_no_cell_has_had():
    data = make_panel(100, 12, factors=0)
    data["a"] = (data["t"] >= data["id"] % 15) * 1
    res = tm.MSM.from_formula("y ~ a + lag(a)", data, **KEYS, treatment="a").fit(reps=0)
    scenario = res.scenario(0, start=11)
    stops = (data.query("t == 10")["a"] == 1).sum()
    assert scenario.support().loc["policy", "rare_history"] == stops
    with pytest.warns(SupportWarning, match="extrapolates"):
        scenario.effect()


@pytest.mark.parametrize("effect_sd", [0, 1])
def test_targeting_earns_a_gain_only_where_effects_differ(effect_sd):
    dgp = PolicyDGP(3, 120, 40, factors=0, effect_sd=effect_sd)
    res = make_tensor_msm(dgp.data, TWO_WAY, propensity="a ~ lag(a) + x + lag(y)", history=2).fit(
        reps=0
    )
    targeting, true = res.targeting(), 1.5 * (dgp.gain - dgp.gain.mean())
    gain = targeting.gain(0.25)
    assert abs(gain.estimate - np.sort(true)[-30:].mean()) < 2.5 * gain.std_err < 0.6
    assert targeting.gain(1).estimate == pytest.approx(0, abs=1e-12)
    if effect_sd:
        assert np.corrcoef(targeting.ranking.sort_index(), true)[0, 1] > 0.9
    assert targeting.plot().axes[0].get_xlabel() == "share"


def test_a_scenario_is_drawn_for_one_entity_or_all(fits):
    scenario = fits["tensor"][0].scenario(1, start=8, versus=0)
    lines = scenario.plot(3).axes[0].lines
    assert_close(lines[1].get_ydata(), scenario.outcomes.loc[3, "scenario"])
    assert scenario.plot().axes[0].get_title("left") == "Mean of 40 entities"


def test_terms_fitted_on_the_judging_periods_earn_no_gain():
    gains = []
    for seed in range(4):
        data = make_panel(60, 24, seed, factors=0, effect_sd=0, confounding=0)
        formula = "y ~ a:C(id) + x + EntityEffects"
        res = make_unweighted_msm(data, formula, propensity="a ~ 1", adjust=False).fit(reps=0)
        gains.append(res.targeting().gain(0.25).estimate)
    assert abs(np.mean(gains)) < 0.2  # Ranking on all periods would gain about 0.5.


@pytest.mark.parametrize(
    ("terms", "responses", "words"),
    [
        ("x", ["x ~ before + lag(a)"], "reads 'before', which the treatment may move"),
        ("x + before", [RESPONSE, "before ~ lag(y)"], "before is a lag of the outcome"),
        ("C(high)", ["high ~ lag(a)"], "reads high, which has 2 values"),
    ],
)
def test_responses_that_would_miss_or_double_a_path_are_rejected(terms, responses, words):
    data = make_panel().assign(
        before=lambda d: d.groupby("id").y.shift(), high=lambda d: 1 * (d.x > 0)
    )
    res = make_unweighted_msm(data, f"y ~ a + {terms}").fit(reps=0)
    with pytest.raises(FormulaError, match=words):
        res.scenario(1, responses=responses)


def test_a_gain_needs_a_propensity_or_adjustment():
    targeting = make_unweighted_msm(make_panel(), "y ~ a + EntityEffects").fit(reps=0).targeting()
    assert repr(targeting) == repr(targeting.ranking)
    with pytest.raises(ValueError, match="propensity="):
        targeting.gain(0.25)
