"""Any DataFrame gives the same answer as its clean twin."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tsmsm_econ as tm
from tests.support import PROPENSITY, TWO_WAY, assert_close, make_panel, make_tensor_msm
from tsmsm_econ.exceptions import PanelError
from tsmsm_econ.panel.index import Panel

CLEAN = make_panel(30, 14).drop([17, 200, 201])
CLEAN.loc[90, "x"] = np.nan


def make_time_mapper(values):
    return lambda t: pd.Series(list(values))[t].set_axis(t.index)


TIMES = {
    "1": lambda t: t.astype(float),
    "5": lambda t: (5 * t - 20).astype(str),
    "2": lambda t: (2 * t + 1990).astype("Int64"),
    "0.25": lambda t: 2000 + t / 4,
    "1 month": make_time_mapper(
        pd.date_range("2003-11-01", periods=14, freq="MS") + pd.offsets.MonthEnd()
    ),
    "1 year": make_time_mapper(pd.period_range("1990", periods=14, freq="Y")),
    "1 quarter": make_time_mapper(pd.period_range("2001Q3", periods=14, freq="Q").astype(str)),
    "4 weeks": make_time_mapper(pd.date_range("2001-01-01", periods=14, freq="28D").date),
    "1 day": make_time_mapper(pd.date_range("2021-03-22", periods=14, tz="Europe/Paris")),
    "2 months": make_time_mapper(
        pd.period_range("2001-07", periods=14, freq="2M").strftime("%Y%m").astype(int)
    ),
    "1 week": make_time_mapper([*range(200146, 200154), *range(200201, 200207)]),
    "3 quarters": make_time_mapper(
        pd.period_range("2001Q2", periods=14, freq="3Q").strftime("%Y.%q").astype(float)
    ),
    "1 hour": make_time_mapper(
        pd.date_range("2021-03-27 20:00", periods=14, freq="h", tz="Europe/Paris").astype(str)
    ),
    "2 quarters": make_time_mapper(
        pd.Categorical(pd.period_range("1999-01", periods=14, freq="6M").strftime("%b %Y"))
    ),
}
ENTITIES = [
    lambda i: i,
    lambda i: 100 - i,
    lambda i: "c" + i.astype(str),
    lambda i: (i * 7 % 30).astype("category"),
]
TREATMENTS = [float, bool, "boolean", "Int8", object, "category", str, "int64[pyarrow]"]
NUMBERS = [float, "Float64", object, "double[pyarrow]", "string"]


@functools.cache
def fit_reference(rank):
    return make_tensor_msm(CLEAN).fit(rank=rank, cov_type=None).atet().estimate


@settings(max_examples=30)
@given(
    st.sampled_from(list(TIMES)),
    st.sampled_from(ENTITIES),
    st.sampled_from(TREATMENTS),
    st.sampled_from(NUMBERS),
    st.sampled_from([1, -1e-6, 1e7]),
    st.integers(0, 99),
    st.booleans(),
)
def test_row_order_labels_dtypes_and_units_change_nothing(
    step, entity, treatment, numbers, unit, order, indexed
):
    data = CLEAN.assign(
        id=entity(CLEAN.id),
        t=TIMES[step](CLEAN.t),
        a=CLEAN.a.astype(treatment),
        y=(unit * (CLEAN.y + 50)).astype(numbers),
        x=(CLEAN.x / unit).astype(numbers),
    ).sample(frac=1, random_state=order)
    keys = {} if indexed else {"entity": "id", "time": "t"}
    model = tm.TensorMSM.from_formula(
        TWO_WAY,
        data.set_index(["id", "t"]) if indexed else data,
        **keys,
        propensity=PROPENSITY,
        history=3,
    )
    for rank, tolerance in ((0, 1e-8), (2, 1e-4)):
        assert_close(
            model.fit(rank=rank, cov_type=None).atet().estimate / unit,
            fit_reference(rank),
            atol=tolerance,
        )


@pytest.mark.parametrize("step", TIMES)
def test_the_step_is_the_largest_that_divides_every_gap(step):
    panel = Panel.from_frame(CLEAN.assign(t=TIMES[step](CLEAN.t)), "id", "t")
    assert panel.period_description == step
    np.testing.assert_array_equal(panel.period, CLEAN.t)


def test_polars_and_names_with_special_characters():
    polars = pytest.importorskip("polars")
    names = {"y": "PIB réel", "a": "d.gone", "x": "lag"}
    data = polars.from_pandas(CLEAN.rename(columns=names))
    options = {"propensity": "Q('d.gone') ~ lag(Q('d.gone')) + lag"}
    model = make_tensor_msm(
        data, "Q('PIB réel') ~ Q('d.gone') + EntityEffects + TimeEffects", **options
    )
    assert_close(model.fit(rank=0, cov_type=None).atet().estimate, fit_reference(0))
    with pytest.raises(ValueError, match=r"Q\('d.gone'\)"):
        make_tensor_msm(data, "Q('PIB réel') ~ d.gone", **options)


@pytest.mark.parametrize("codes", [("no", "yes"), (1, 2)])
def test_the_line_that_recodes_a_treatment_works(codes):
    data = CLEAN.assign(a=np.array(codes)[CLEAN.a])
    with pytest.raises(PanelError) as error:
        make_tensor_msm(data)
    exec(str(error.value).split("recode it with ")[1])
    assert list(data["a"]) == list(CLEAN["a"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": CLEAN.t**2 + 10 * CLEAN.t}, "irregular.*rank"),
        ({"t": "03/04/20" + (10 + CLEAN.t).astype(str)}, "pd.to_datetime"),
        (
            {"x": CLEAN.x.astype(object).where(CLEAN.x < 2, "..")},
            r"'x' looks numeric but holds the text '\.\.'",
        ),
        ({"x": CLEAN.x.abs().map("${:.2f}".format)}, "'x' looks numeric"),
        (
            {"id": CLEAN.id.astype(str).where(CLEAN.t > 0, CLEAN.id.astype(str) + " ")},
            "several ways",
        ),
        ({"id": ("c" + CLEAN.id.astype(str)).where(CLEAN.index != 3, "C0.")}, "'C0.', 'c0'"),
    ],
)
def test_what_cannot_be_read_safely_is_rejected(change, message):
    with pytest.raises(PanelError, match=message):
        make_tensor_msm(CLEAN.assign(**change))
