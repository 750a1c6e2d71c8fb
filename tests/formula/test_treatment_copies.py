"""Columns that were computed from the treatment give the effects of the terms that they equal."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import tsmsm_econ as tm
from tests.support import KEYS, assert_close, make_unweighted_msm, save_and_load
from tsmsm_econ.exceptions import FormulaError
from tsmsm_econ.formula.formula import Formula, describe_derived_columns, read_context
from tsmsm_econ.panel.index import Panel

pytestmark = pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")

ENTITY_COUNT, PERIOD_COUNT = 60, 12
TREATMENT_TYPES = {"dose": "continuous", "levels": "categorical", "labels": "categorical"}


def make_panel(kind="binary", seed=0):
    rng, shape = np.random.default_rng(seed), (ENTITY_COUNT, PERIOD_COUNT)
    entity, time = np.indices(shape)
    treatments = {
        "binary": (rng.random(shape) < 0.3).cumsum(axis=1) % 2,
        "permanent": 1 * (time >= rng.integers(2, 18, (ENTITY_COUNT, 1))),
        "dose": rng.gamma(4, size=shape),
        "levels": rng.integers(3, size=shape),
        "labels": rng.choice(["high", "low", "none"], shape),
    }
    columns = {"id": entity, "t": time, "a": treatments[kind]}
    columns |= {name: rng.normal(2, 1, shape) for name in "xzy"}
    columns["g"] = np.array(["north", "south", "west"])[entity % 3]
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def shift_column(data, lag=1, column="a"):
    return data.groupby("id")[column].shift(lag)


def accumulate_treatment(data):
    return data.groupby("id").a.cumsum()


def fit_msm(data, formula, kind="binary", **options):
    treatment_type = TREATMENT_TYPES.get(kind, "binary")
    return make_unweighted_msm(data, formula, treatment_type=treatment_type, **options).fit(reps=0)


def read_formula(data, text="y ~ c", kind="binary"):
    treatment_type = TREATMENT_TYPES.get(kind, "binary")
    context = read_context(Panel.from_frame(data, **KEYS), {}, "a", None, treatment_type)
    return Formula(text, context)


def get_effects(results, kind):
    first, second = ("low", "high") if kind == "labels" else (1, 0)
    if kind == "dose":
        first, second = 5, 3
    histories = ([first], [first] * 3, [first, second, first])
    return [results.contrast(history, [second] * len(history)).estimate for history in histories]


COPIES = [
    ("binary", "a:x", lambda d: d.a * d.x),
    ("binary", "a:x:z", lambda d: d.a * d.x * d.z),
    ("binary", "a:I(x / 3 - 1)", lambda d: d.a * (d.x / 3 - 1)),
    ("binary", "a:I(1.0 * (g == 'west'))", lambda d: d.a * (d.g == "west")),
    ("binary", "lag(a)", shift_column),
    ("binary", "lag(a, 7)", lambda d: shift_column(d, 7)),
    ("binary", "cum(a)", accumulate_treatment),
    ("binary", "cum(a):x", lambda d: accumulate_treatment(d) * d.x),
    ("binary", "cum(lag(a))", lambda d: (accumulate_treatment(d) - d.a).where(d.t > 0)),
    ("binary", "I(cum(a, 3) / 3)", lambda d: (d.a + shift_column(d) + shift_column(d, 2)) / 3),
    ("binary", "diff(a)", lambda d: d.a - shift_column(d)),
    ("binary", "a:lag(a)", lambda d: d.a * shift_column(d)),
    ("binary", "a:lag(a):x", lambda d: d.a * shift_column(d) * d.x),
    ("binary", "lag(a * x)", lambda d: shift_column(d) * shift_column(d, 1, "x")),
    ("permanent", "lag(a, 2)", lambda d: shift_column(d, 2)),
    ("permanent", "lag(a):x", lambda d: shift_column(d) * d.x),
    ("permanent", "cum(a)", accumulate_treatment),
    ("dose", "a:x", lambda d: d.a * d.x),
    ("dose", "a:I(1.0 * (g == 'west'))", lambda d: d.a * (d.g == "west")),
    ("dose", "center(a):center(x)", lambda d: (d.a - d.a.mean()) * (d.x - d.x.mean())),
    ("dose", "I(a**2)", lambda d: d.a**2),
    ("dose", "lag(a, 2)", lambda d: shift_column(d, 2)),
    ("dose", "diff(a)", lambda d: d.a - shift_column(d)),
    ("dose", "cum(a)", accumulate_treatment),
    ("levels", "I(1.0 * lag(a))", shift_column),
    ("levels", "I(1.0 * (a == 1)):x", lambda d: (d.a == 1) * d.x),
    ("labels", "lag(a)", shift_column),
    ("labels", "I(1.0 * (a == 'low')):x", lambda d: (d.a == "low") * d.x),
]


@pytest.mark.parametrize(("kind", "term", "compute"), COPIES)
def test_a_copy_has_the_effects_of_its_term(kind, term, compute, tmp_path):
    data = make_panel(kind).assign(c=compute).sample(frac=1, random_state=0)
    if data.c.dtype.kind == "f":
        data["c"] = data.c.astype("float32")
    expected = get_effects(fit_msm(data, f"y ~ a + {term}", kind), kind)
    results = fit_msm(data, "y ~ a + c", kind)
    assert results.params.index[-1].startswith("c")
    assert_close(get_effects(results, kind), expected, atol=1e-6)
    if term in ("a:x", "lag(a)", "diff(a)") or (kind, term) == ("dose", "cum(a)"):
        assert_close(get_effects(save_and_load(results, tmp_path), kind), expected, atol=1e-6)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda d: d.assign(c=shift_column(d, 2).fillna(0)),
        lambda d: d.assign(c=shift_column(d, 2) == 1),
        lambda d: d.assign(c=d.a.shift(2)).dropna(),
        lambda d: d.assign(c=shift_column(d, 2)).query("t > 3").sample(frac=0.9, random_state=0),
        lambda d: (
            d.sample(frac=0.9, random_state=0).sort_index().assign(c=lambda d: shift_column(d, 2))
        ),
    ],
)
def test_a_lag_keeps_its_values_where_the_panel_lacks_the_earlier_row(prepare, tmp_path):
    data = prepare(make_panel())
    expected = smf.ols("y ~ a + c", data.astype({"c": float})).fit().params.to_numpy()
    model = make_unweighted_msm(data, "y ~ a + c")
    results = pickle.loads(pickle.dumps(model)).fit(reps=0)
    for fit in (results, save_and_load(results, tmp_path)):
        assert_close(fit.params, expected)
        assert_close(fit.contrast("111", "000").estimate, expected[1:].sum())


@pytest.mark.parametrize("kind", ["binary", "dose"])
@pytest.mark.parametrize("compute", [accumulate_treatment, lambda d: d.a - shift_column(d)])
def test_sums_and_differences_may_include_dropped_rows(kind, compute):
    data = make_panel(kind).assign(c=compute).query("t > 3").sample(frac=0.9, random_state=0)
    expected = smf.ols("y ~ a + c", data).fit().params
    results = fit_msm(data, "y ~ a + c", kind)
    assert_close(results.params, expected)
    assert_close(results.ate().estimate, expected["a"] + expected["c"], rtol=1e-6)


@pytest.mark.parametrize("term", ["C({})", "{}:x", "lag({})", "I({} * z)"])
def test_a_copy_may_be_part_of_a_term(term):
    data = make_panel().assign(c=shift_column)
    actual, expected = (fit_msm(data, f"y ~ a + {term.format(c)}") for c in ("c", "lag(a)"))
    assert_close(get_effects(actual, "binary"), get_effects(expected, "binary"))


def test_copies_move_in_propensities_and_scenarios():
    data = make_panel().assign(c=shift_column, a_x=lambda d: d.a * d.x)

    def get_estimates(lag, product):
        options = {"propensity": f"a ~ {lag} + z", "history": 2, "adjust": True}
        results = fit_msm(data, f"y ~ a + {lag} + {product}", **options)
        scenario = results.scenario("x > 2", responses=["x ~ lag(a) + lag(x)"])
        return [results.contrast("11", "00").estimate, scenario.effect().estimate]

    assert_close(get_estimates("c", "a_x"), get_estimates("lag(a)", "a:x"))
    with pytest.raises(FormulaError, match="a_x.*contains the current treatment"):
        fit_msm(data, "y ~ a", propensity="a ~ a_x")


def test_a_doses_lag_moves_where_the_panel_lacks_the_earlier_row(tmp_path):
    results = fit_msm(make_panel("dose").assign(c=shift_column).query("t > 3"), "y ~ a + c", "dose")
    for result in (results, save_and_load(results, tmp_path)):
        assert_close(result.contrast([4, 4], [3, 3]).estimate, results.params[["a", "c"]].sum())
        assert_close(result.dynamic_effects(1).estimate, results.params[["a", "c"]], rtol=1e-6)


@pytest.mark.parametrize("model", [tm.MSM, tm.TensorMSM])
def test_an_unknown_function_gives_coefficients_and_no_effects(model, tmp_path):
    data = make_panel("permanent").assign(c=lambda d: accumulate_treatment(d) - d.a)
    results = model.from_formula("y ~ a + c", data, **KEYS, treatment="a", history=1).fit(reps=0)
    for fit in (results, save_and_load(results, tmp_path)):
        assert list(fit.params.index[-2:]) == ["a", "c"]
        assert "Effects are not available" in str(fit.summary())
        for name in ("atet", "ate", "dynamic_effects", "cell_effects"):
            with pytest.raises(FormulaError, match="'c' is a function of the treatment"):
                getattr(fit, name)()


def test_summaries_name_each_term():
    data = make_panel().assign(c=shift_column)
    assert "c = lag(a)" in str(fit_msm(data, "y ~ a + c").summary())
    assert "c = lag(a)" in str(fit_msm(data, "y ~ a", propensity="a ~ c + x").summary())
    assert "c = lag(a)" in str(tm.IPW.from_formula("a ~ c + x", data, **KEYS).fit().summary())


def test_a_column_inside_i_stays_as_observed():
    results = fit_msm(make_panel().eval("c = a * x"), "y ~ a + I(c)")
    assert_close(results.atet().estimate, results.params["a"])


def test_the_note_names_each_term():
    formula = read_formula(
        make_panel().eval("b = a * x").assign(c=shift_column), "y ~ a + b + c + z"
    )
    assert describe_derived_columns([formula]) == [
        "Read as terms in the treatment: b = a:x, c = lag(a)."
    ]
    assert not formula.effects_error


@pytest.mark.parametrize(
    ("kind", "compute"),
    [
        ("permanent", lambda d: accumulate_treatment(d) - d.a),
        ("permanent", lambda d: accumulate_treatment(d) == 1),
        ("permanent", lambda d: accumulate_treatment(d) == 4),
        ("permanent", lambda d: accumulate_treatment(d).between(2, 4)),
        ("permanent", lambda d: accumulate_treatment(d).clip(upper=4).map("year {}".format)),
        ("binary", lambda d: d.groupby("id").a.cummax()),
        ("binary", lambda d: shift_column(d).mask(d.index % 300 == 5, 1 - shift_column(d))),
        ("binary", lambda d: d.a * np.exp(d.x)),
        ("binary", lambda d: shift_column(d) * np.exp(d.x)),
        ("dose", lambda d: np.log(d.a)),
        ("dose", lambda d: d.a > 5),
        ("dose", lambda d: (shift_column(d) - 4) ** 2),
        ("dose", lambda d: d.a * d.root * d.x),
    ],
)
def test_other_functions_of_the_treatment_are_detected(kind, compute):
    data = make_panel(kind).eval("root = a ** 0.5").assign(c=compute)
    assert "'c' is a function of the treatment" in read_formula(data, kind=kind).effects_error


@pytest.mark.parametrize("kind", ["binary", "permanent", "dose", "levels"])
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_independent_columns_are_not_copies(kind, seed):
    data, rng = make_panel(kind, seed), np.random.default_rng(seed + 1)
    adoption = rng.integers(2, 100, ENTITY_COUNT)[data.id]
    data = data.assign(
        policy=data.t >= adoption,
        rare=rng.random(len(data)) < 0.005,
        state_trend=(data.id == 3) * data.t,
        region_year=(data.g == "west") & (data.t == 11),
        confounder=data.a + 0.01 * rng.normal(size=len(data)),
        baseline=data.groupby("id").a.transform("first"),
    )
    terms = "x + g + t + policy + rare + state_trend + region_year + confounder + baseline"
    assert not read_formula(data, f"y ~ {terms}", kind).copies


def test_a_dose_with_one_zero_does_not_gate_other_columns():
    data = make_panel("dose").assign(a=lambda d: d.a.mask(d.index == 5, 0))
    assert not read_formula(data, "y ~ x + z", "dose").copies


def test_period_dummies_and_entity_trends_are_not_copies_under_early_adoption():
    data = make_panel().eval("a = 1 * (t > id % 3)").eval("c = t == 11").eval("b = (id == 3) * t")
    assert not read_formula(data, "y ~ c + b + t").copies


def test_a_later_national_policy_is_not_a_lag():
    data = make_panel().eval("a = 1 * (t > 3)").eval("c = 1 * (t > 7)").eval("b = c * x")
    assert not read_formula(data, "y ~ c + b").copies
