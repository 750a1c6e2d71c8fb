"""Formulas, frames and queries that could be read otherwise than they were meant."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import tsmsm_econ as tm
from tests.support import KEYS, assert_close, make_factor_free_panel, make_unweighted_msm
from tsmsm_econ.exceptions import EstimationError, FormulaError, PanelError
from tsmsm_econ.panel.index import Panel

DATA = make_factor_free_panel(30, 12).assign(z=lambda d: np.cos(d["y"] * 99))


def fit_msm(data, formula, **options):
    return make_unweighted_msm(data, formula, **options).fit(cov_type="cluster")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + x**2", r"I\(x\*\*2\)"),
        ("y ~ a + x*x", r"I\(x\*\*2\)"),
        ("y ~ a + x^2", r"I\(x\*\*2\)"),
        ("y ~ a + x-z", r"I\(x-z\).*Q\('x-z'\)"),
        ("y - lag(y) ~ a", r"I\(y - lag\(y\)\)"),
        ("y ~ a + x/z", r"I\(x / z\).*x \+ x:z"),
        ("y ~ a + x+z", r"Q\('x\+z'\)"),
        ("y ~ a + class", r"Q\('class'\)"),
        ("y ~ a + real gdp", r"Q\('real gdp'\)"),
    ],
)
def test_a_term_that_would_vanish_names_its_spelling(formula, message):
    with pytest.raises(FormulaError, match=message):
        make_unweighted_msm(
            DATA.assign(**dict.fromkeys(["x-z", "x+z", "class", "real gdp"], 1.0)), formula
        )


def test_operators_that_mean_what_they_say_still_work():
    assert list(fit_msm(DATA, "y ~ (a + x + z)**2 - x:z - 1").params.index) == [
        "a",
        "x",
        "z",
        "a:x",
        "a:z",
    ]
    assert list(fit_msm(DATA.assign(**{"x+z": 1.0}), "y ~ a + x + z").params.index[2:]) == [
        "x",
        "z",
    ]
    assert "C(a)[1]:x" in fit_msm(DATA, "y ~ C(a) / x").params.index
    named = DATA.rename(columns={"a": "in"})
    model = tm.TensorMSM.from_formula(
        "y ~ Q('in')", named, **KEYS, propensity="Q('in') ~ x", history=2
    )
    assert model.exog_names[-1] == "lag(Q('in'))"


@pytest.mark.parametrize("term", ["C(code)", "FixedEffects(code)"])
@pytest.mark.parametrize(
    "codes", [np.array(["1.1", "1.10", "1", "1.0", "2"]), 10**17 + np.arange(5)]
)
def test_codes_stay_apart(codes, term):
    data = DATA.assign(code=codes[DATA["id"] % 5])
    assert_close(
        fit_msm(data, f"y ~ a + {term}").params["a"],
        smf.ols("y ~ a + C(id % 5)", data).fit().params["a"],
    )


def test_polars_categories_keep_their_kind_and_order():
    pl = pytest.importorskip("polars")
    data = pl.DataFrame({name: DATA[name].to_numpy() for name in DATA}).with_columns(
        kind=(pl.col("id") % 3).cast(pl.String).cast(pl.Categorical),
        grade=(pl.col("t") % 3).cast(pl.String).cast(pl.Enum(["2", "0", "1"])),
        flag=pl.when(pl.col("t") > 0).then(pl.col("x") > 0),
    )
    actual = fit_msm(data, "y ~ a + kind + grade", subset="flag")
    assert list(actual.params.index[1:5]) == ["kind[T.1]", "kind[T.2]", "grade[T.0]", "grade[T.1]"]
    assert actual.nobs == len(DATA.query("t > 0 and x > 0"))


def test_a_column_comes_before_our_word_for_it():
    data = DATA.assign(time=np.where(DATA["t"] < 6, "early", "late"))
    assert list(fit_msm(data, "y ~ a * C(time)").atet(by="time").estimate.index) == [
        "early",
        "late",
    ]


@pytest.mark.parametrize(
    "times",
    [
        [f"{2001 + week // 52}w{week % 52 + 1}" for week in range(46, 58)],
        [f"{2004 + week // 53}-W{week % 53 + 1:02}" for week in range(46, 58)],
        [pd.Timestamp(2001 + w // 52, 1, 1) + pd.Timedelta(weeks=w % 52) for w in range(46, 58)],
    ],
)
def test_weeks_are_consecutive_over_new_year(times):
    assert fit_msm(DATA.assign(t=[times[t] for t in DATA["t"]]), "y ~ a + lag(a)").nobs == 30 * 11


@pytest.mark.parametrize(
    ("times", "step", "lag_count"),
    [
        ((2011 + DATA["t"] // 3) * 100 + 1 + DATA["t"] % 3, "1 month (3 gaps)", 8),
        ((2011 + DATA["t"] // 2) * 10 + 1 + DATA["t"] % 2, "1 quarter (5 gaps)", 6),
    ],
)
def test_gaps_are_counted_in_the_summary(times, step, lag_count):
    results = fit_msm(DATA.assign(t=times), "y ~ a + lag(a)")
    assert step in str(results.summary())
    assert results.nobs == 30 * lag_count


@pytest.mark.parametrize(
    ("days", "step"),
    [
        (pd.bdate_range("2024-01-01", periods=12), "1 business day"),
        (pd.bdate_range("2024-01-01", periods=12).astype(str), "1 business day"),
        (pd.bdate_range("2024-03-25", periods=14).delete([4, 5]), "1 business day (2 holidays)"),
        (pd.bdate_range("2024-01-07", periods=12, freq="C", weekmask="1111001"), "1 business day"),
        (pd.bdate_range("2024-01-01", periods=12, freq="C", weekmask="1111110"), "1 business day"),
    ],
)
def test_business_days_are_consecutive(days, step):
    results = fit_msm(DATA.assign(t=days[DATA["t"]]), "y ~ a + lag(a)")
    assert_close(results.params, fit_msm(DATA, "y ~ a + lag(a)").params)
    assert step in str(results.summary())


@pytest.mark.parametrize(
    ("days", "step"),
    [
        (pd.bdate_range("2024-01-01", periods=5), "1 day"),
        (pd.date_range("2024-01-01", periods=15).delete(5), "1 day (1 gap)"),
        (pd.bdate_range("2024-01-01", periods=40).delete(range(10, 20)), "1 business day (1 gap)"),
        (pd.bdate_range("2024-01-01", periods=6, freq="C", weekmask="1010100"), "1 day (5 gaps)"),
    ],
)
def test_other_missing_days_are_gaps(days, step):
    assert Panel.from_frame(pd.DataFrame({"id": 0, "t": days}), **KEYS).period_description == step


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (DATA["t"] * (1 + (DATA["id"] == 3)), "no two rows are that close in 3, "),
        (DATA["t"] * (1 + (DATA["id"] > 3)), "irregular.*as in 4, 5, 6"),
    ],
)
def test_lags_on_incompatible_calendars_raise_and_name_the_entities(times, message):
    with pytest.raises(PanelError, match=message):
        fit_msm(DATA.assign(t=times), "y ~ a + lag(a)")
    assert fit_msm(DATA.assign(t=times), "y ~ a").nobs == len(DATA)


def test_random_nonresponse_is_not_another_calendar():
    frame = pd.DataFrame({"id": np.arange(40_000) // 8, "t": np.arange(40_000) % 8})
    panel = Panel.from_frame(frame.sample(frac=0.6, random_state=0), **KEYS)
    has_no_lags = np.bincount(panel.entity, panel.find_lag_indices(1) >= 0) == 0
    assert (has_no_lags & (np.bincount(panel.entity) > 3)).any()
    panel.check_spacing()


def test_an_unused_level_raises_only_if_it_is_the_reference():
    def fit_levels(levels, **options):
        data = DATA.assign(a=pd.Categorical(np.array(["low", "high"])[DATA["a"]], levels))
        return fit_msm(data, "y ~ a", treatment_type="categorical", **options).params["a[T.high]"]

    expected = fit_msm(DATA, "y ~ a").params["a"]
    assert_close(fit_levels(["low", "none", "high"]), expected)
    assert_close(fit_levels(["none", "low", "high"], reference="low"), expected)
    with pytest.raises(PanelError, match="reference level 'none'.*reference="):
        fit_levels(["none", "low", "high"])


DTYPES = ["int8", "uint8", "int32", "float32", "Int8", "Int64", "Float64", "object"]
QUERIES = [
    "k * k > 1000",
    "k != 0",
    "k - 50 < 0",
    "~(k >= 40)",
    "k / 8 > 2 or k == 3",
    "k in [0, 99]",
]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 127) | st.none(), min_size=5, max_size=5),
    st.sampled_from(DTYPES),
    st.sampled_from(QUERIES),
)
def test_a_query_picks_the_same_rows_whatever_the_dtype(values, dtype, query):
    values = [v or 0 for v in values] if "int" in dtype else [7, *values[1:]]
    frame = pd.DataFrame({"id": 0, "t": range(5), "k": pd.Series(values, dtype=dtype)})
    twin = pd.DataFrame({"k": np.array(values, dtype=float)})
    assert list(Panel.from_frame(frame, **KEYS).query(query, {}, "subset")) == list(
        twin.eval(query)
    )


def test_booleans_in_queries():
    frame = pd.DataFrame(
        {
            "id": 0,
            "t": range(3),
            "b": [True, False, True],
            "c": [True, None, False],
        }
    )
    panel = Panel.from_frame(frame, **KEYS)
    for query, rows in {
        "b + b > 1": [0, 2],
        "~b": [1],
        "c": [0],
        "c != 1": [1, 2],
        "b and not c": [2],
    }.items():
        assert list(np.flatnonzero(panel.query(query, {}, "subset"))) == rows


@pytest.mark.parametrize("effects", ["", " + EntityEffects"])
def test_raw_polynomial_trends_are_the_centred_fit(effects):
    formula = "y ~ a + t + I(t**2) + I(t**3)" + effects
    raw, centred = (fit_msm(DATA.assign(t=DATA["t"] + start), formula) for start in (1990, -6))
    assert_close(
        [raw.params["a"], raw.bse["a"]], [centred.params["a"], centred.bse["a"]], rtol=1e-6
    )
    with pytest.raises(FormulaError, match="collinear"):
        fit_msm(DATA.query("t < 3").eval("t = t + 1990"), formula)


def test_text_that_is_mostly_formatted_numbers_is_no_category():
    for text in ([f"{i} 234" for i in range(1, 360)] + [":"], [f"{i}.3 p" for i in range(360)]):
        with pytest.raises(PanelError, match="looks numeric"):
            make_unweighted_msm(DATA.assign(x=text), "y ~ a + x")


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")
def test_any_classifier_gets_its_columns_and_the_weights():
    from sklearn.calibration import CalibratedClassifierCV
    from sklearn.compose import make_column_transformer
    from sklearn.ensemble import StackingClassifier
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    def make_learner(*columns):
        return make_pipeline(
            make_column_transformer((StandardScaler(), list(columns))), LogisticRegression()
        )

    def predict_probability(method, formula="a ~ x + z"):
        data = DATA.eval("w = 1 + 4 * a")
        return (
            tm.IPW.from_formula(
                formula, data, **KEYS, method=method, history=1, sampling_weights="w"
            )
            .fit()
            .propensity
        )

    for method in (
        make_learner("x"),
        CalibratedClassifierCV(make_learner("x"), cv=2),
        StackingClassifier([("one", make_learner("x"))], cv=2),
    ):
        assert_close(
            predict_probability(method).mean(), predict_probability("logit").mean(), atol=0.05
        )
    assert predict_probability("logit").mean() > DATA["a"].mean() + 0.2
    with pytest.raises(FormulaError, match="needs a term"):
        predict_probability(LogisticRegression(), "a ~ 1")
    with pytest.raises(EstimationError, match="Pipeline failed"):
        predict_probability(make_learner("absent"))


@pytest.mark.parametrize(
    "name",
    ["5y", "2nd_round", "1990", "gdp (%)", "R&D", "men's", "cost$", "# firms", "in", "1st.x"],
)
@pytest.mark.parametrize(
    "formula", ["y ~ a + {}", "{} ~ a", "y ~ a + I(Q('x') * lag({}))", "y ~ a + FixedEffects({})"]
)
def test_a_name_that_python_would_not_allow_points_to_q(name, formula):
    with pytest.raises(FormulaError) as caught:
        make_unweighted_msm(DATA.assign(**{name: DATA["z"]}), formula.format(name))
    assert f"Q({name!r})" in str(caught.value)


@pytest.mark.parametrize(
    "term", ["C(t, 'u')", "C(t, [])", "C(t, levels=3)", "FixedEffects(t @/ t)"]
)
def test_a_malformed_term_is_a_formula_error(term):
    with pytest.raises(FormulaError):
        make_unweighted_msm(DATA, f"y ~ a + {term}")
