"""Names, notes and errors are accurate, and are stated once."""

import re

import numpy as np
import pytest

import tsmsm_econ as tm
from tests.support import KEYS, TWO_WAY, assert_close, make_factor_free_panel, make_unweighted_msm
from tsmsm_econ.diagnostics import CODES, make_diagnostic
from tsmsm_econ.exceptions import FormulaError, PanelError
from tsmsm_econ.formula.names import merge_nested_lags
from tsmsm_econ.results.notes import format_table_notes

pytestmark = pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")

DATA = make_factor_free_panel(40, 12).assign(law=lambda d: 1 * ((d.id < 4) & (d.t >= 6)))


def fit_formula(formula, data=DATA, **options):
    return make_unweighted_msm(data, formula).fit(cov_type="cluster", **options)


def make_counterfactual(formula, data=DATA, **options):
    return tm.Counterfactual.from_formula(formula, data, **KEYS, treatment="law", **options)


@pytest.mark.parametrize(
    "make_model",
    [
        lambda: make_unweighted_msm(DATA, TWO_WAY + " | lag(x)"),
        lambda: make_unweighted_msm(DATA, "y ~ a | id + t | a ~ x"),
        lambda: tm.TensorMSM.from_formula("y ~ a", DATA, **KEYS, propensity="a ~ x | id"),
        lambda: make_counterfactual("y ~ x | id"),
        lambda: make_counterfactual("y ~ 1", confounders="x | id"),
        lambda: tm.event_study("y", DATA, **KEYS, propensity="a ~ x | id"),
        lambda: tm.triangulate("y ~ x | id", DATA, **KEYS, treatment="law"),
    ],
)
def test_a_top_level_pipe_is_rejected_with_the_bracket_syntax(make_model):
    with pytest.raises(FormulaError, match=r"fixest.*\[a ~ z1"):
        make_model()


@pytest.mark.parametrize("term", ["I((x > 1) | (x < 0))", "(b | c)", "Q('x|z')"])
def test_a_nested_pipe_is_accepted(term):
    assert (
        len(
            fit_formula(
                f"y ~ a + {term}", DATA.assign(b=DATA.x > 1, c=DATA.x < 0, **{"x|z": DATA.x})
            ).params
        )
        == 3
    )


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("lag(y)", "lag(y)"),
        ("lag(lag(y, 2), 3)", "lag(y, 5)"),
        ("a:C(lag(lag(Q('g)')), k=2))[T.1]", "a:C(lag(Q('g)'), 3))[T.1]"),
        ("lag(lag(y, fill=0))", "lag(lag(y, fill=0))"),
        ("flag(lag(y))", "flag(lag(y))"),
    ],
)
def test_nested_lags_are_merged(name, expected):
    assert merge_nested_lags(name) == expected


def test_spellings_of_a_lag_share_a_row():
    terms = ["lag(x)", "lag(x, 1)", "lag(x, range(1, 2))", "lag(x, k=1)", "lag(lag(x, 0))"]
    fits = [fit_formula(f"y ~ a + {term}") for term in terms]
    names = [fit.params.index[-1] for fit in fits]
    assert names == ["lag(x)", "lag(x, 1)", "lag(x, 1)", "lag(x, k=1)", "lag(x, 1)"]
    assert tm.compare(fits).to_frame().loc["lag(x)"].nunique() == 1
    frame = tm.compare(fits, keep="lag(x, 1)", rename={"lag(x, 1)": "Lag"}).to_frame()
    assert frame.loc["Lag"].nunique() == 1


@pytest.mark.parametrize(
    "restriction",
    [
        "lag(a,2) = lag(a,1)",
        "lag( a , 2 )-1e0*lag (a)",
        "lag(lag(a)) = lag(a)",
        ["lag(a,2)=lag(a)"],
    ],
)
def test_restrictions_accept_equivalent_spellings(restriction):
    fit = fit_formula("y ~ a + lag(a) + lag(a, 2)")
    expected = fit.t_test("lag(a, 2) = lag(a)").pvalue
    assert_close([fit.t_test(restriction).pvalue], [expected])
    assert_close(fit.wald_test(restriction).pvalue, fit.wald_test("lag(a, 2) = lag(a)").pvalue)


@pytest.mark.parametrize("name", ["ab", "lag(a, 3)", "a:x", "C(g)[T.1]"])
def test_a_restriction_reports_its_unknown_name(name):
    with pytest.raises(FormulaError, match=re.escape(f"names '{name}', which is not")):
        fit_formula("y ~ a + lag(a)").t_test(f"a + {name} = 0")


@pytest.mark.parametrize("code", CODES)
def test_table_notes_omit_advice_and_codes(code):
    notes = format_table_notes(["A note. Use f()."], [make_diagnostic(code, True, "A finding.")])
    assert notes == ["A note.", "Warning: A finding."]


def test_a_note_shared_by_several_estimates_is_printed_once():
    fit = fit_formula(TWO_WAY, DATA.assign(a=DATA.a * (DATA.id < 4)))
    for table in (fit.summary(), tm.compare([fit], effects=["atet", "ate"])):
        assert " ".join(table.notes).count("carry the estimate") == 1


@pytest.mark.parametrize(
    ("terms", "expected"), [("a", "1"), ("a + lag(a, 2)", "3"), ("cum(a)", "whole past")]
)
def test_an_unweighted_summary_reports_the_window_of_its_terms(terms, expected):
    text = str(fit_formula(f"y ~ {terms}").summary())
    assert re.search(rf"History +{expected} ", text)
    assert "extrapolated" not in text


def test_the_jackknife_explains_its_long_run():
    fit = fit_formula(TWO_WAY + " + lag(y)", bias_correction="jackknife")
    assert "corrects this effect directly" in " ".join(fit.long_run().notes)
    assert "jackknife" not in " ".join(fit.atet().notes)


@pytest.mark.parametrize("controls", ["censored", "any", "not-yet-treated", "never-treated"])
@pytest.mark.parametrize("is_missing", [DATA.id < 4, DATA.id >= 4], ids=["switchers", "controls"])
def test_an_event_study_reports_missing_covariates(controls, is_missing):
    data = DATA.assign(x=DATA.x.mask(is_missing))
    with pytest.raises(PanelError, match="missing treatment or term"):
        tm.event_study("y", data, **KEYS, propensity="law ~ x", controls=controls, reps=0)


@pytest.mark.parametrize("term", ["C(g)", "g", "late", "late:x"])
def test_a_value_found_only_in_exposed_cells_is_reported(term):
    data = DATA.assign(late=DATA.law * (DATA.x > DATA.x.median()))
    data["g"] = np.select([data.late == 1, data.x > 0], ["annexed", "metro"], "rural")
    with pytest.raises(FormulaError, match="only in exposed cells"):
        make_counterfactual(f"y ~ {term}", data).fit(method="parallel", reps=0)


@pytest.mark.parametrize(
    ("method", "test_name", "required_count"),
    [
        ("forecast", "honest", 6),
        ("forecast", "pretrend_test", 3),
        ("parallel", "honest", 3),
        ("parallel", "pretrend_test", 2),
    ],
)
def test_a_holdout_reports_the_periods_that_it_requires(method, test_name, required_count):
    def run_test(period_count):
        data = DATA.assign(law=1 * ((DATA.id < 12) & (DATA.t >= period_count)))
        fit = make_counterfactual("y ~ 1", data).fit(method=method, reps=19, seed=0)
        getattr(fit.event_study(), test_name)()

    run_test(required_count)
    with pytest.raises(PanelError, match=f"with {required_count} control periods"):
        run_test(required_count - 1)


def test_a_table_rounds_doses():
    model = tm.MSM.from_formula("y ~ x", DATA, **KEYS, treatment="x", treatment_type="continuous")
    curve = model.fit(cov_type="cluster").dose_response([1 / 3, 2 / 3])
    assert tm.compare([curve]).to_frame().index[0] == "dose 0.333333"
