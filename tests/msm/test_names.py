"""A column's name changes nothing."""

import functools
import warnings

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import tsmsm_econ as tm
from tests.support import assert_close, make_factor_free_panel, make_unweighted_msm
from tsmsm_econ.exceptions import FormulaError

ROLES = ("id", "t", "y", "a", "x", "z")
AWKWARD = ["gdp", "gdp growth", "gdp.1", "T", "1", "log", "a", "x", "time", "entity", "lag(x)"]
AWKWARD += ["Intercept", "a:x", "x[0]", "é", "it's", "a ~ b", "first(x)", "level", "class"]


@functools.cache
def compute_numbers(names):
    data = make_factor_free_panel(30, 9)
    data = data.assign(z=np.cos(data.id * data.t) + data.a / 3)[list(ROLES)].set_axis(names, axis=1)
    keys = {"entity": names[0], "time": names[1]}
    y, a, x, z = (f"Q({name!r})" for name in names[2:])
    propensity = f"{a} ~ {x} + {z}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.exceptions.TsmsmWarning)
        formula = f"{y} ~ {a} + {a}:Q({names[1]!r}) + EntityEffects + TimeEffects"
        model = tm.TensorMSM.from_formula(formula, data, **keys, propensity=propensity, history=2)
        results = model.fit(rank=0, treatment_rank=0, bias_correction=None, cov_type="cluster")
        bounds = results.confounding_bounds(benchmark=names[4]).summary_frame()
        study = tm.event_study(names[2], data, **keys, propensity=propensity, horizons=[0], reps=0)
        arrays = [results.params, results.bse, results.atet(by=names[1]).estimate, study.estimate]
        arrays += [results.ipw.balance(), bounds[["r2_treatment", "r2_outcome"]]]
    return np.concatenate([np.ravel(array) for array in arrays]), [w.code for w in results.warnings]


@settings(max_examples=6)
@example(["entity", "T", "1", "a", "gdp", "gdp growth"])
@example(["time", "entity", "x", "a ~ b", "Intercept", "lag(x)"])
@given(st.lists(st.sampled_from(AWKWARD), min_size=6, max_size=6, unique=True))
def test_a_columns_name_changes_nothing(names):
    (values, codes), (expected, usual) = compute_numbers(tuple(names)), compute_numbers(ROLES)
    assert_close(values, expected)
    assert codes == usual


def test_a_benchmark_is_a_column_or_a_term_and_not_a_word_in_one():
    data = make_factor_free_panel().assign(
        T=lambda d: np.sin(d.id * d.t), kind=lambda d: np.where(d.x > 1, "x", "T")
    )

    def compute_shares(frame, formula, name):
        results = make_unweighted_msm(frame, formula).fit(cov_type="cluster")
        return results.confounding_bounds(benchmark=name).summary_frame()["r2_outcome"]

    renamed = data.assign(u=data["T"], v=data.x, kind=data.x > 1)
    for name, twin in (("T", "u"), ("x", "v"), ("np.tanh(x)", "v")):
        assert_close(
            compute_shares(data, "y ~ a + T + np.tanh(x) + C(kind)", name),
            compute_shares(renamed, "y ~ a + u + np.tanh(v) + C(kind)", twin),
        )
    with pytest.raises(FormulaError, match="must be a confounder"):
        compute_shares(data, "y ~ a + np.tanh(x)", "np")
