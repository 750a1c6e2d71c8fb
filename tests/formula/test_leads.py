import pickle

import pytest
import statsmodels.formula.api as smf

import tsmsm_econ as tm
from tests.support import KEYS, assert_close, make_factor_free_panel, make_unweighted_msm
from tsmsm_econ.exceptions import FormulaError, SpecificationWarning

DATA = make_factor_free_panel().sort_values(["id", "t"])
AHEAD = DATA.assign(**{f"next_{c}": DATA.groupby("id")[c].shift(-1) for c in "axy"})


@pytest.mark.parametrize("kind", ["binary", "continuous"])
def test_a_later_treatment_is_a_column_that_stays_as_observed(kind):
    model = make_unweighted_msm(DATA, "y ~ a * lead(a)", treatment_type=kind)
    expected = smf.ols("y ~ a * next_a", AHEAD).fit().params
    slope = expected["a"] + expected["a:next_a"] * AHEAD.next_a.mean()
    for candidate in (model, pickle.loads(pickle.dumps(model))):
        results = candidate.fit(reps=0)
        assert_close(results.params, expected)
        assert_close(results.ate().estimate, slope)


@pytest.mark.parametrize("column", "xy")
def test_a_later_outcome_or_confounder_has_a_coefficient(column):
    results = make_unweighted_msm(DATA, f"y ~ a + lead({column})").fit(reps=0)
    assert_close(results.params, smf.ols(f"y ~ a + next_{column}", AHEAD).fit().params)


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")
def test_a_counterfactual_takes_a_later_covariate_only_as_a_column():
    data = AHEAD.eval("a = (id < 20) & (t > 8)")

    def estimate_atet(formula):
        model = tm.Counterfactual.from_formula(formula, data, **KEYS, treatment="a")
        return model.fit(method="parallel", reps=0).atet().estimate

    controls = smf.ols("y ~ next_x + C(id) + C(t)", data.query("not a").dropna()).fit()
    treated = data.query("a").dropna()
    assert_close(estimate_atet("y ~ next_x"), (treated.y - controls.predict(treated)).mean())
    assert_close(estimate_atet("y ~ lead(x)"), estimate_atet("y ~ next_x"))
    with pytest.raises(FormulaError, match="anticipation="):
        estimate_atet("y ~ lead(a)")


def test_a_scenario_does_not_read_the_future():
    results = make_unweighted_msm(DATA, "y ~ a").fit(reps=0)
    with pytest.raises(FormulaError, match="reads the future"):
        results.scenario("lead(x) > 0")
    with pytest.raises(FormulaError, match="reads the future"):
        results.scenario("x > 0", responses=["x ~ lag(a) + lead(a)"])
    with pytest.warns(SpecificationWarning, match=r"lead\(a\)"):
        make_unweighted_msm(DATA, "y ~ a + lead(a)").fit(reps=0).scenario(1).effect()
