"""Two-stage least squares against fixest, the published tables and simulated truths."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tsmsm_econ as tm
from tests.dgp.instruments import simulate_instrumented
from tests.support import KEYS, assert_close, ignore_warnings, read_reference, save_and_load
from tsmsm_econ.exceptions import EstimationError, FormulaError, InferenceWarning

EFFECTS = "EntityEffects + TimeEffects"
DATA = simulate_instrumented(0, 40, 10, root=0.5)
FOUR_LAGS = " + ".join(f"lag({name}, range(1, 5))" for name in ("demreg", "yreg", "tradewbreg"))
BRACKETS = {
    "column_1": "[dem ~ lag(demreg)]",
    "column_2": "[dem ~ lag(demreg, range(1, 5))]",
    "column_6": f"[dem + yreg + tradewbreg ~ {FOUR_LAGS}]",
    "weak_instrument": "[dem ~ lag(demreg)]",
}


def make_iv(formula=f"y ~ lag(y) + [a ~ z + z2] + {EFFECTS}", data=DATA, **options):
    return tm.IV.from_formula(formula, data, **KEYS, **options)


@ignore_warnings("instruments-weak")
@pytest.mark.parametrize("name", BRACKETS)
def test_the_democracy_paper_is_replicated(name):
    expected = read_reference("dynamic/iv.json")["fits"][name]
    model = tm.IV.from_formula(
        f"y ~ lag(y, range(1, 5)) + {BRACKETS[name]} + {EFFECTS}",
        read_reference("dynamic/democracy_waves.csv"),
        entity="wbcode2",
        time="year",
        subset="region == 'AFR'" if name == "weak_instrument" else None,
    )
    fit = model.fit(bias_correction=None)
    published = model.fit(bias_correction=None, cov_kwds={"use_correction": False})
    terms = [f"lag(y, {term[-1]})" if "_lag" in term else term for term in expected["coefficients"]]
    assert fit.nobs == expected["observation_count"]
    columns = {"coefficients": fit.params, "std_errors": fit.bse}
    for key, actual in (columns | {"std_errors_uncorrected": published.bse}).items():
        assert_close(actual[terms], list(expected[key].values()), rtol=1e-6)
    if hansen := expected.get("hansen"):
        assert_close(
            [fit.hansen().statistic, fit.hansen().df, fit.hansen().pvalue],
            list(hansen.values()),
            rtol=1e-6,
        )
    if first_stage := expected.get("first_stage"):
        assert_close(fit.first_stage().f_statistic, first_stage["f_statistic"], rtol=1e-6)
        lower, upper = expected["anderson_rubin"]["interval"]
        np.testing.assert_allclose(
            fit.anderson_rubin(), [(lower or -np.inf, upper or np.inf)], 1e-6
        )
    if effects := expected.get("effects"):
        long_run = published.long_run()
        year_25 = published.dynamic_effects(24, cumulative=True).summary_frame().iloc[-1, :2]
        assert_close(
            [long_run.estimate, long_run.std_err], list(effects["long_run"].values()), rtol=1e-6
        )
        assert_close(year_25, list(effects["year_25"].values()), rtol=1e-6)


@pytest.mark.parametrize(
    ("effects", "peer_effects", "cluster"),
    [(EFFECTS, "| id + t", "id"), ("1", "", "region"), ("TimeEffects", "| t", ["id", "t"])],
)
def test_weights_clusters_and_gaps_match_pyfixest(effects, peer_effects, cluster):
    pyfixest = pytest.importorskip("pyfixest")
    data = DATA.assign(w=1 + DATA.id % 3 + DATA.t / 5, region=DATA.id // 2, x=np.sin(DATA.index))
    data = data.sample(frac=0.8, random_state=0)
    fit = make_iv(f"y ~ x + [a ~ z + z2] + {effects}", data, weights="w").fit(cluster=cluster)
    clusters = {"CRV1": "+".join(np.atleast_1d(cluster))}
    peer = pyfixest.feols(f"y ~ x + [a ~ z + z2] {peer_effects}", data, weights="w", vcov=clusters)
    assert_close(fit.params[["a", "x"]], peer.coef()[["a", "x"]], rtol=1e-6)
    assert_close(fit.bse[["a", "x"]], peer.se()[["a", "x"]], rtol=1e-6)


def test_the_first_stage_and_the_set_match_their_regressions():
    fit = make_iv("y ~ [a ~ z + z2]").fit(bias_correction=None)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.id}, "use_t": True}
    first_stage = smf.ols("a ~ z + z2", DATA).fit(**options)
    assert_close(fit.first_stage().loc["a"], [first_stage.fvalue, first_stage.rsquared])
    for bound in fit.anderson_rubin(0.01)[0]:
        assert_close(
            smf.ols(f"I(y - {bound} * a) ~ z + z2", DATA).fit(**options).fvalue,
            stats.f.isf(0.01, 2, 39),
        )


@pytest.mark.parametrize("correction", ["auto", "jackknife"])
def test_the_correction_removes_nickell_bias(correction):
    model = make_iv(data=simulate_instrumented(1, 2000, 12, 0.4, root=0.5))
    assert model.fit(bias_correction=None).params["lag(y)"] < 0.47
    assert_close(model.fit(bias_correction=correction).params, [0.5, 1], rtol=0.035)


def test_a_weak_instrument_changes_every_interval_of_the_treatment(tmp_path):
    data = simulate_instrumented(3, 40, 10, strength=0.2, root=0.5)
    with pytest.warns(InferenceWarning, match="weak"):
        fit = make_iv(f"y ~ lag(y) + [a ~ z] + {EFFECTS}", data).fit()
    (expected,) = fit.anderson_rubin()
    assert abs(np.mean(expected) - fit.params["a"]) > 0.1 * fit.bse["a"]
    for results in (fit, save_and_load(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
        assert_close(results.conf_int().loc["a"], expected)
        assert_close(results.dynamic_effects().conf_int().loc[0], expected)
        assert results.summary().as_text() == fit.summary().as_text()
    assert_close(fit.conf_int(fit.pvalues["a"]).loc["a", 0], 0, atol=1e-6)
    assert "Anderson-Rubin set for a" in fit.summary().as_text()


@ignore_warnings("instruments-weak")
def test_a_useless_instrument_bounds_nothing():
    data = simulate_instrumented(0, 40, 10, strength=0, root=0.5)
    fit = make_iv(data=data).fit()
    assert np.isinf([fit.conf_int().loc["a"], fit.dynamic_effects(2).conf_int().loc[2]]).all()


@ignore_warnings("instruments-weak")
@given(st.floats(-6, 6), st.floats(-6, 6), st.sampled_from([0.2, 1]))
def test_units_and_row_order_change_nothing(outcome_power, instrument_power, strength):
    data = simulate_instrumented(3, 40, 10, strength, root=0.5)
    scale = 10**outcome_power
    changed = data.assign(y=scale * data.y, z=10**instrument_power * data.z)[::-1]
    expected, actual = (make_iv(data=item).fit() for item in (data, changed))
    assert_close(np.array(actual.anderson_rubin()) / scale, expected.anderson_rubin(), rtol=1e-3)
    assert_close(actual.hansen().statistic, expected.hansen().statistic, rtol=1e-3)


def test_precomputed_lags_propagate_effects():
    data = DATA.assign(previous=DATA.groupby("id").y.shift())
    actual = make_iv(f"y ~ previous + [a ~ z + z2] + {EFFECTS}", data).fit(bias_correction=None)
    assert_close(actual.long_run().estimate, actual.params["a"] / (1 - actual.params["previous"]))


def test_compare_shows_the_tests():
    fit = make_iv().fit()
    table = tm.compare({"IV": fit}).to_frame()["IV"]
    assert table["Hansen p-value"] == f"{fit.hansen().pvalue:.3f}"
    assert table["First-stage F"] == f"{fit.first_stage().f_statistic['a']:.3f}"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [a + z2 ~ z]", "too few instruments: 1 for 2"),
        ("y ~ z + [a ~ z]", "too few instruments: 0 for 1"),
        (f"y ~ [a ~ I(id % 3)] + {EFFECTS}", "absorbed by EntityEffects"),
        ("y ~ 1 | id | a ~ z", "brackets"),
        ("y ~ a", "no instruments"),
        ("y ~ [a ~ a]", "also an instrument"),
        ("y ~ z2:[a ~ z]", "one bracket"),
        ("y ~ [a ~ y]", "contains the outcome"),
        ("y ~ [a ~ z] + C(id)", "Write EntityEffects"),
    ],
)
def test_bad_formulas_name_the_cause(formula, message):
    with pytest.raises(FormulaError, match=message):
        make_iv(formula)


def test_unavailable_results_name_the_cause():
    with pytest.raises(EstimationError, match="more instruments than regressors"):
        make_iv("y ~ [a ~ z]").fit().hansen()
    with pytest.raises(FormulaError, match="unlike 'lag"):
        make_iv("diff(y) ~ lag(y) + [a ~ z]").fit().long_run()


@pytest.mark.parametrize("correction", [None, "auto"])
def test_an_instrument_that_copies_the_treatment_gives_least_squares(correction):
    data = DATA.assign(copy=DATA.a)
    options = {"treatment": "a", "horizons": [0], "bias_correction": correction}
    expected = tm.local_projections(f"y ~ a + lag(y) + {EFFECTS}", data, **KEYS, **options)
    formula = f"y ~ [a ~ copy] + lag(y) + {EFFECTS}"
    fit = make_iv(formula, data).fit(bias_correction=correction)
    assert_close([fit.params["a"], fit.bse["a"]], expected.summary_frame().iloc[0, :2], rtol=1e-3)
    assert_close(
        tm.local_projections(formula, data, **KEYS, **options).estimate, fit.params["a"], rtol=1e-3
    )


@ignore_warnings("instruments-weak")
def test_wald_tests_are_rejected_under_weak_instruments():
    fit = make_iv(data=simulate_instrumented(0, 40, 10, strength=0, root=0.5)).fit()
    with pytest.raises(EstimationError, match="anderson_rubin"):
        fit.t_test("a = 0")
