import numpy as np
import pandas as pd
import pytest

from tsmsm_econ.exceptions import PanelError
from tsmsm_econ.panel.index import Panel

MONTHS = pd.period_range("2000-01", periods=24, freq="M")
STATA = [f"{month.year}m{month.month}" for month in MONTHS]


def select_rows(times, query):
    panel = Panel.from_frame(pd.DataFrame({"id": "07", "t": times}).iloc[::-1], "id", "t")
    return list(np.flatnonzero(panel.query(query, {}, "subset")))


@pytest.mark.parametrize(
    ("times", "query", "first", "last"),
    [
        (STATA, "t >= '2000m6'", 5, 23),
        (MONTHS.strftime("%b %Y"), "'Mar 2000' < t <= 'Feb 2001'", 3, 13),
        (pd.Categorical(MONTHS.astype(str)), "t < '2000-04'", 0, 2),
        (MONTHS.astype(str), "t >= '2001'", 12, 23),
        (MONTHS.to_timestamp(), "t <= 2000", 0, 11),
        (MONTHS.to_timestamp(), "t.dt.year > 2000 and t < '2001-03-15'", 12, 14),
        (MONTHS, "2000 < t", 12, 23),
        (np.arange(24).astype(str), "t > 8 and t != 23 and id == '07'", 9, 22),
        (pd.Categorical(np.arange(24)), "t >= 3 and `t` not in [3, 4] and id == 7", 5, 23),
    ],
)
def test_queries_go_by_time_however_it_is_formatted(times, query, first, last):
    assert select_rows(times, query) == list(range(first, last + 1))


@pytest.mark.parametrize(
    ("query", "message"), [("t != 2000", "in quotes"), ("t > '2000'", "one of its own values")]
)
def test_a_comparison_without_a_meaning_is_rejected(query, message):
    with pytest.raises(PanelError, match=message):
        select_rows(STATA, query)


NUMBERS = pd.DataFrame(
    {"id": 1, "t": range(6), "n": [2, 10, 9, 100, 30, 7], "m": [10, 9, 9, 20, 4, 8]}
)


@pytest.mark.parametrize("dtype", [str, object, "string", "category"])
@pytest.mark.parametrize(
    "query",
    [
        "@cut >= n",
        "n in @some",
        "n > m",
        "n == m",
        "t < n < 2 * @cut",
        "n + m > 19",
        "-n < -8",
        "abs(n - 9) < 2",
        "n.between(7, 30, inclusive='left')",
        "n.gt(other=m)",
        "n > n.median()",
        "n == n.max()",
        "`n` < 1e1 & m != 9",
    ],
)
def test_numeric_text_picks_the_rows_of_its_numbers(query, dtype):
    text = NUMBERS.astype({"n": str, "m": str}).astype({"n": dtype, "m": dtype})
    scope = {"cut": 9, "some": [7, 100]}
    expected = NUMBERS.eval(query, engine="python", local_dict=scope)
    assert list(Panel.from_frame(text, "id", "t").query(query, scope, "where")) == list(expected)


DAYS = pd.to_datetime(["2000-09-01", "2000-10-01", "2000-11-01"])


@pytest.mark.parametrize(
    ("values", "query", "rows"),
    [
        ([2, 10, 9], "x == '10' or x in ['9']", [1, 2]),
        (["2", "10", "9"], "x == '2' or x > 9", [0, 1]),
        (["2", "10", "9"], "x > '5' and not x.str.startswith('9')", [1]),
        (["1.1", "1.10", "2"], "x == '1.10'", [1]),
        (DAYS, "x == '2000-10-01'", [1]),
        (DAYS.date, "x >= '2000-10-01'", [1, 2]),
        (DAYS.to_period("M"), "x != '2000-10'", [0, 2]),
        (DAYS.astype(str), "x < @day", [0]),
        (DAYS, "x == @year", [0, 1, 2]),
        (["2000m10", "2000m9", None], "t >= x", [1]),
    ],
)
def test_each_comparison_follows_the_types_of_its_operands(values, query, rows):
    frame = pd.DataFrame({"id": 1, "t": STATA[8:11], "x": values})
    actual = Panel.from_frame(frame, "id", "t").query(
        query, {"day": DAYS[1], "year": 2000}, "where"
    )
    assert list(np.flatnonzero(actual)) == rows


def test_a_name_that_needs_backticks():
    frame = NUMBERS.assign(**{"5yr": np.float32(0.1)})
    with pytest.raises(PanelError, match="as `5yr`"):
        Panel.from_frame(frame, "id", "t").query("5yr > 0", {}, "where")


@pytest.mark.parametrize("dtype", ["float16", "float32", "Float32", "float[pyarrow]"])
@pytest.mark.parametrize(
    "query",
    ["x > 0.1", "0.7 <= x", "x in [0.1, 0.3]", "x.between(0.1, @cut)", "abs(x) > 0.1", "z == x"],
)
def test_low_precision_columns_select_the_rows_of_their_decimal_values(query, dtype):
    values = [0.1, 0.3, 0.7, -0.1, 0.0, 0.2]
    frame, scope = NUMBERS.assign(x=values, z=values), {"cut": 0.3}
    actual = Panel.from_frame(frame.astype({"x": dtype}), "id", "t").query(query, scope, "where")
    assert list(actual) == list(frame.eval(query, engine="python", local_dict=scope))
