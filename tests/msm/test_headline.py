"""One estimand leads a fit, says what it covers, and is what tests and refits are about."""

import re

import numpy as np
import pytest
import statsmodels.api as sm

import tsmsm_econ as tm
from tests.support import (
    TWO_WAY,
    assert_close,
    make_factor_free_panel,
    make_msm,
    make_tensor_msm,
    make_unweighted_msm,
    simulate_placebo_treatment,
)
from tsmsm_econ.exceptions import (
    FormulaError,
    InferenceWarning,
    WeightWarning,
)


def collapse_whitespace(printable):
    return " ".join(str(printable).split())


@pytest.fixture(scope="module")
def turnout():
    data = tm.datasets.load_turnout().rename(
        columns={"state": "id", "year": "t", "edr": "a", "turnout": "y"}
    )
    return data, make_tensor_msm(data, propensity=None, treatment="a", history=2)


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")
def test_refits_and_tests_are_about_the_summarys_effect(turnout):
    data, model = turnout
    results = model.fit(rank=0, reps=20, seed=0)
    never = results.atet("never").estimate
    assert never == pytest.approx(-0.398, abs=1e-3)
    assert_close(results.sensitivity(rank=[0], reps=0)["estimate"], never)
    dropped = results.leave_one_out()
    without = make_tensor_msm(data, propensity=None, treatment="a", history=2, subset="id != 'ME'")
    assert_close(dropped.loc["ME", "estimate"], without.fit(rank=0, reps=0).atet("never").estimate)
    assert_close(dropped["estimate"] - dropped["change"], never)
    assert "against never" in dropped.plot().axes[0].get_xlabel()
    full = model.fit(rank=2, penalty=0.3, reps=20, seed=0)
    assert_close(full.test_factors().estimate, full.atet("never").estimate - never)
    other = make_tensor_msm(
        data, "mail_in ~ a + EntityEffects + TimeEffects", propensity=None, treatment="a", history=2
    )
    assert_close(
        results.placebo("mail_in").estimate, other.fit(rank=0, reps=0).atet("never").estimate
    )
    table = pytest.importorskip("stargazer.stargazer").Stargazer([results]).render_html()
    assert "ATET against never" in table
    assert "-0.398" in table


def test_an_effect_against_never_says_what_it_covers(turnout):
    assert "no treatment in the last 2 periods" in collapse_whitespace(
        turnout[1].fit(rank=0, reps=0).summary()
    )
    data = simulate_placebo_treatment(40, 14, 0.5, "coin flip")
    results = make_unweighted_msm(data, "y ~ a + lag(y)", history=2).fit(reps=0)
    assert "no treatment in the whole past" in collapse_whitespace(results.atet("never"))
    without_window = make_unweighted_msm(data, "y ~ a + lag(y)").fit(reps=0)
    assert_close(results.atet("never").estimate, without_window.atet("never").estimate)


@pytest.mark.parametrize("history", [1, 2, 3])
def test_the_long_run_counts_the_treatment_before_the_window(history):
    data, formula = simulate_placebo_treatment(60, 30, 0.7, "coin flip"), TWO_WAY + " + lag(y)"
    actual = make_tensor_msm(data, formula, propensity=None, treatment="a", history=history).fit(
        rank=0, reps=0, bias_correction=None
    )
    explicit = make_unweighted_msm(data, formula + f" + lag(a, range(1, {history + 1}))").fit(
        reps=0, bias_correction=None
    )
    assert_close(actual.long_run().estimate, explicit.long_run().estimate)
    assert_close(actual.dynamic_effects(6).estimate, explicit.dynamic_effects(6).estimate)


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.SpecificationWarning")
@pytest.mark.parametrize("term", ["lag(y)", "standardize(lag(y))", "lag(single)"])
def test_the_long_run_counts_outcome_lags_that_are_only_controls(term):
    data, formula = simulate_placebo_treatment(60, 30, 0.7, "coin flip"), TWO_WAY + " + lag(y)"
    data = data.assign(single=data.y.astype("float32"))
    actual = make_unweighted_msm(data, formula, adjust=term, history=1).fit(
        reps=0, bias_correction=None
    )
    explicit = make_unweighted_msm(data, formula + " + lag(a) + lag(y, 2)").fit(
        reps=0, bias_correction=None
    )
    assert_close(actual.long_run().estimate, explicit.long_run().estimate, rtol=1e-5)


def test_effects_of_entities_that_never_switch_are_named_as_extrapolated():
    data = make_factor_free_panel(30, 20).assign(
        a=lambda d: d.a.where(d.id != 7, 1), id=lambda d: "c" + d.id.astype(str)
    )
    results = make_tensor_msm(data, propensity=None, treatment="a", history=1).fit(
        rank=1, penalty=0.3, reps=0
    )
    assert "are extrapolated: 'c7'" in collapse_whitespace(results.summary())
    by_entity = results.atet(by="entity")
    assert by_entity.estimate.index[by_entity.estimate.isna()].tolist() == ["c7"]
    assert "NaN for 1 group" in collapse_whitespace(by_entity)
    assert "is extrapolated" in collapse_whitespace(results.ate(where="id == 'c7'"))
    by_scenario = results.scenario(0).effect(by="entity")
    assert by_scenario.estimate.notna().all()
    assert "for 'c7' is extrapolated" in collapse_whitespace(by_scenario)


def test_an_effect_that_few_entities_identify_prints_its_degrees_of_freedom():
    model = make_unweighted_msm(
        make_factor_free_panel(40, 14).assign(a=lambda d: d.a * (d.id < 5)), TWO_WAY
    )
    results = model.fit(reps=30, seed=0)
    df = results.t_test("a").df_denom
    assert df < 6
    for printed in (results.atet(), results.summary(), tm.compare([results])):
        assert f"as few as {df:.1f} degrees of freedom" in collapse_whitespace(printed)


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.SupportWarning")
def test_with_one_treated_entity_the_advice_works_or_says_that_nothing_will():
    data = make_factor_free_panel(30, 40).assign(a=lambda d: (d.id == 0) * (d.t >= 20))
    model = make_unweighted_msm(data, TWO_WAY)
    with pytest.warns(InferenceWarning, match="resample='time', cov_kwds={'block': ") as caught:
        model.fit(reps=20, seed=0)
    block = {"block": int(re.search(r"'block': (\d+)", str(caught[0].message))[1])}
    assert model.fit(reps=20, seed=0, resample="time", cov_kwds=block).atet("never").std_err > 0
    for resample in ("entity", "time"):
        with pytest.warns(InferenceWarning) as caught:
            make_unweighted_msm(data, TWO_WAY + " + lag(a)").fit(reps=20, seed=0, resample=resample)
        (advice,) = (str(w.message) for w in caught if "(coefficients)" in str(w.message))
        assert "No other resample= helps" in advice


def test_refits_keep_their_warnings():
    results = make_msm(make_factor_free_panel(60, 20, confounding=0.9), "y ~ a", history=1).fit(
        reps=0
    )
    with pytest.warns(
        tm.exceptions.TsmsmWarning, match="In the refit with rank=0, history=6"
    ) as caught:
        table = results.sensitivity(history=[1, 6])
    assert WeightWarning in {warning.category for warning in caught}
    assert "weights-extreme" in table["warnings"].iloc[1]
    data = make_factor_free_panel().assign(
        z=lambda d: (d.id < 2) * np.where(d.id == 0, d.a, 1 - d.a) * (d.t > 5)
    )
    results = make_msm(data, "y ~ a", propensity="a ~ z", history=1).fit(reps=0)
    with pytest.warns(tm.exceptions.SeparationWarning, match="without 0 and 1 more"):
        assert "Separation" in results.leave_one_out().loc[1, "warnings"]


def test_a_rare_outcome_has_a_placebo():
    rng, data = np.random.default_rng(0), make_factor_free_panel(400, 20)
    data = data.assign(y=rng.binomial(1, 0.004, len(data)), other=rng.binomial(1, 0.004, len(data)))
    results = make_unweighted_msm(data, "y ~ a", family=sm.families.Binomial()).fit(
        cov_type="cluster"
    )
    assert_close(
        results.placebo("other").estimate,
        make_unweighted_msm(data, "other ~ a").fit(reps=0).params["a"],
    )
    assert "lag(y" in results.placebo().null
    with pytest.raises(FormulaError, match="own outcome"):
        results.placebo("y")


def test_options_for_standard_errors_are_checked_alike_with_and_without_them():
    model = make_unweighted_msm(make_factor_free_panel(), "y ~ a")
    assert np.isnan(model.fit(reps=0, cov_kwds={"block": 3}).bse).all()
    with pytest.raises(ValueError, match="no column 'nonsense'"):
        model.fit(cov_type=None, cluster="nonsense")


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.SupportWarning")
def test_one_stop_among_many_starts_does_not_change_the_headline():
    data = make_factor_free_panel(60, 20).assign(a=lambda d: (d.t > 3 + d.id // 2) * 1)
    data.loc[15, "a"] = 0
    assert (
        tm.compare([make_unweighted_msm(data, TWO_WAY).fit(reps=0)]).to_frame().index[0]
        == "ATET against never"
    )
