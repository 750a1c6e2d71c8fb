import numpy as np
import pandas as pd
import pytest

from tests.support import assert_close, drop_random_rows, make_panel
from tsmsm_econ.exceptions import FormulaError
from tsmsm_econ.formula.expression import Context, Expression, Scope
from tsmsm_econ.formula.formula import Formula, read_context
from tsmsm_econ.panel.index import Panel
from tsmsm_econ.panel.treatment import read_treatment

NAN = np.nan
# Entity p skips 2004; q starts late, with a missing first value. One period is two years.
DATA = pd.DataFrame(
    {
        "id": list("ppppqqq"),
        "t": [2000, 2002, 2006, 2008, 2004, 2006, 2008],
        "x": [1, 2, 4, 8, NAN, 30, 50],
        "a": [0, 1, 1, 0, 1, 0, 1],
    }
).iloc[[4, 0, 6, 2, 1, 5, 3]]


def make_context(data=DATA, **scope):
    panel = Panel.from_frame(data, "id", "t")
    return Context(panel, Scope(scope), read_treatment(panel, "a"))


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("lag(x)", [NAN, 1, NAN, 4, NAN, NAN, 30]),
        ("lag(x, 2)", [NAN, NAN, 2, NAN, NAN, NAN, NAN]),
        ("lag(x, fill=0)", [0, 1, NAN, 4, 0, NAN, 30]),
        ("diff(x)", [NAN, 1, NAN, 4, NAN, NAN, 20]),
        ("lead(x)", [2, NAN, 8, NAN, 30, 50, NAN]),
        ("first(x)", [1, 1, 1, 1, NAN, 30, 30]),
        ("cum(x)", [1, 3, NAN, NAN, NAN, 30, 80]),
        ("cum(x, window=2)", [NAN, 3, NAN, 12, NAN, NAN, 80]),
        ("cum(lag(a))", [NAN, 0, NAN, NAN, NAN, 1, 1]),
        ("np.log2(lag(2 * x))", [NAN, 1, NAN, 3, NAN, NAN, np.log2(60)]),
        ("I(lag(x) > 2)", [NAN, 0, NAN, 1, NAN, NAN, 1]),
        ("x.fillna(7)", [1, 2, 4, 8, 7, 30, 50]),
        ("I((lag(a) > 0) * x.fillna(7))", [NAN, 0, NAN, 8, NAN, 30, 0]),
        ("np.where(np.isnan(x), 7, x)", [1, 2, 4, 8, 7, 30, 50]),
        ("center(lag(x))", np.array([NAN, 1, NAN, 4, NAN, NAN, 30]) - 35 / 3),
    ],
)
def test_terms_go_by_time_and_not_by_row(code, expected):
    assert_close(Expression(code, make_context()).values, expected)


def test_arrays_from_the_callers_scope_follow_the_users_row_order():
    outside = make_context(z=DATA["x"].to_numpy() * 2, frame=DATA)
    assert_close(Expression("lag(z)", outside).values, [NAN, 2, NAN, 8, NAN, NAN, 60])
    assert_close(Expression("I(frame.x + x)", outside).values, [2, 4, 8, 16, NAN, 60, 100])


def test_a_range_of_lags_gives_named_columns():
    formula = Formula("x ~ lag(y, range(1, 4))", make_context(make_panel()))
    design = formula.build_design(np.flatnonzero(formula.complete_row_mask))
    assert design.names == ["Intercept", "lag(y, 1)", "lag(y, 2)", "lag(y, 3)"]


def test_splines_survive_missing_values_and_unused_categories_vanish():
    data = make_panel().assign(
        g=lambda d: pd.Categorical(np.where(d.id % 2, "u", "v"), ["v", "w", "u"])
    )
    formula = Formula("y ~ bs(lag(x), df=4) + g", make_context(data))
    design = formula.build_design(np.flatnonzero(formula.complete_row_mask))
    assert design.values.shape == (40 * 13, 6)
    assert design.names[1] == "g[T.u]"


@pytest.mark.parametrize(
    "code",
    [
        "a",
        "lag(a, 3)",
        "cum(a)",
        "cum(a * x, 4)",
        "diff(a)",
        "I(lag(a * x) * cum(a) ** 2)",
        "first(a)",
    ],
)
def test_a_history_gives_what_rewriting_that_cells_past_gives(code):
    data = drop_random_rows(make_panel(4, 9)).sort_values(["id", "t"]).reset_index(drop=True)
    path = (1, 0, 1)
    actual = Expression(code, make_context(data)).evaluate_history(path)
    for row, (entity, time) in data[["id", "t"]].iterrows():
        rewritten = data.copy()
        for lag, bit in enumerate(path):
            rewritten.loc[(data.id == entity) & (data.t == time - lag), "a"] = bit
        expected = Expression(code, make_context(rewritten)).values[row]
        np.testing.assert_allclose(actual[row], expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a ~ lead(a)", "later treatment"),
        ("x ~ lag(lead(a))", "mixes later treatments"),
        ("x ~ lag(a, -1)", "whole number"),
        ("x ~ a.shift(1)", "by row"),
        ("x ~ a:EntityEffects", "interaction"),
        ("x ~ (a", "Cannot read"),
    ],
)
def test_misleading_terms_are_rejected(formula, message):
    with pytest.raises(FormulaError, match=message):
        Formula(formula, make_context())


def test_a_lagged_category_stays_a_category():
    formula = Formula(
        "y ~ lag(k)", make_context(make_panel().assign(k=lambda d: pd.Categorical(d.t % 3)))
    )
    assert formula.build_design(np.flatnonzero(formula.complete_row_mask)).names[1:] == [
        "lag(k)[T.1]",
        "lag(k)[T.2]",
    ]


def test_a_formula_needs_no_treatment():
    data = make_panel().assign(a_copy=lambda d: d.a * d.x)
    context = read_context(Panel.from_frame(data, "id", "t"), {})
    formula = Formula("y ~ lag(y) + lead(a) + a_copy + FixedEffects(id) + TimeEffects", context)
    design = formula.build_design(np.flatnonzero(formula.complete_row_mask))
    assert design.names == ["lag(y)", "lead(a)", "a_copy"]
    assert formula.entity_effects
    assert formula.time_effects
    assert not design.treatment_columns
    assert not formula.copies
    assert_close(design.evaluate_panel()[design.rows], design.values)
