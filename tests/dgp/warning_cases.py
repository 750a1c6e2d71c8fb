"""For each code, a small analysis that triggers it, and the same one with the advice applied.

A case is a function of a seed and of `apply_fix`. The tests and false_alarms.py share the table.
Failed replicates are injected with a mock.
"""

import dataclasses
import io
import itertools
import warnings
from unittest import mock

import numpy as np
import pytest

import tsmsm_econ as tm
from tests.dgp import simulators
from tests.dgp.instruments import simulate_instrumented
from tsmsm_econ.msm.estimator import JointEstimator

KEYS = {"entity": "id", "time": "t"}
EFFECTS = " + EntityEffects + TimeEffects"
LAGGED = "y ~ a + lag(a)"
CASES = {}


def run_case(code, seed, apply_fix):
    """Return what a case gives, and the Python warnings that it raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = CASES[code](seed, apply_fix)
    return result, [w.message for w in caught if isinstance(w.message, tm.exceptions.TsmsmWarning)]


def register_case(function):
    CASES[function.__name__.replace("_", "-")] = function
    return function


def make_factor_free_panel(seed, entities=60, periods=12, **dgp_options):
    options = {"factors": 0, "effect_sd": 0, "seed": seed, **dgp_options}
    return tm.simulate.hidden_factors(entities, periods, **options).data


def make_dynamic_panel(seed, entities, periods, persistence=0.6, factors=0):
    return simulators.simulate_dynamic(
        np.random.default_rng(seed), entities, periods, persistence, factors, 0.0
    )


def make_staggered_panel(seed, entities=30, periods=18, switchers=8, first=12):
    start = np.where(np.arange(entities) < switchers, first + np.arange(entities) % 3, periods)
    a = (np.arange(periods) >= start[:, None]) * 1.0
    y = simulators.simulate_autoregression(np.random.default_rng(seed), entities, periods, 0.5)
    return simulators.make_long_frame(y + 2 * a, a)


def make_msm(data, formula="y ~ a", **options):
    return tm.MSM.from_formula(formula, data, **KEYS, treatment="a", **options)


def make_tensor_msm(data, **options):
    options = {"propensity": "a ~ lag(a) + x", "history": 2, **options}
    return tm.TensorMSM.from_formula("y ~ a" + EFFECTS, data, **KEYS, **options)


def make_ipw(data, formula="a ~ lag(a) + x", **options):
    return tm.IPW.from_formula(formula, data, **KEYS, **{"history": 1, **options})


def make_counterfactual(data, **options):
    return tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a", **options)


def fit_parallel(data, **options):
    return make_counterfactual(data, **options).fit(method="parallel", reps=0)


def make_rds(frame, values, attributes):
    """An RDS file of `frame`, whose last column is `values` with these attributes of R's."""
    rdata = pytest.importorskip("rdata")
    convert = rdata.conversion.ConverterFromPythonToR()
    column = convert.convert_to_r_object(values)
    info = dataclasses.replace(column.info, attributes=True, object="class" in attributes)
    r_attributes = convert.convert_to_r_attributes({k: np.array(v) for k, v in attributes.items()})
    # Symbols are numbered as they are met, so the column comes before the frame's attributes.
    data = convert.convert_to_r_data(frame.set_axis(frame.columns.astype(object), axis=1))
    data.object.value[-1] = dataclasses.replace(column, info=info, attributes=r_attributes)
    return rdata.unparser.unparse_data(data)


def read_contents(contents, **options):
    raw = contents.encode() if isinstance(contents, str) else contents
    return tm.read_panel(io.BytesIO(raw), **KEYS, **options)


@register_case
def file_values(seed, apply_fix):
    read_contents(f"id,t,y\nA,1,2\nA,2,{3 if apply_fix else '#REF!'}\n")


@register_case
def file_encoding(seed, apply_fix):
    raw = "id,t,y\nEspaña,1,2\nEspaña,2,3\n".encode("cp1252")
    read_contents(raw, encoding="cp1252" if apply_fix else None)


@register_case
def cells_left_out(seed, apply_fix):
    data = make_factor_free_panel(seed).assign(w=lambda d: d.id.where(d.id > 9))
    return make_msm(data).fit(reps=0).atet(weights="w", where="id > 9" if apply_fix else None)


@register_case
def mediator_held(seed, apply_fix):
    formula = LAGGED if apply_fix else LAGGED + " + x"
    model = make_msm(
        make_factor_free_panel(seed),
        formula,
        propensity="a ~ lag(a) + x",
        history=2,
        adjust=apply_fix,
    )
    return model.fit(reps=0).contrast("11", "00")


@register_case
def past_short(seed, apply_fix):
    data = make_staggered_panel(seed)
    return make_counterfactual(data if apply_fix else data[data.t > 7]).fit(reps=0)


@register_case
def weights_extreme(seed, apply_fix):
    return make_ipw(make_factor_free_panel(seed, 100, 30), history=1 if apply_fix else 25).fit()


@register_case
def levels_unbalanced(seed, apply_fix):
    data = make_factor_free_panel(seed, 200, treatment_type="categorical", confounding=1)
    data["a"] = data.a.map({0: 0, 1: 2, 2: 1})
    weights = make_ipw(
        data, "a ~ x", treatment_type="categorical" if apply_fix else "ordered", method="logit"
    )
    return weights.fit()


@register_case
def propensity_separated(seed, apply_fix):
    data = make_factor_free_panel(seed).eval("sure = a * (x > 1)")
    return make_ipw(data, "a ~ x" if apply_fix else "a ~ x + sure").fit()


@register_case
def panel_short(seed, apply_fix):
    model = make_tensor_msm(
        make_factor_free_panel(seed, 100, 18, factors=1), history=2 if apply_fix else 4
    )
    return model.fit(rank=1, reps=0)


@register_case
def errors_withheld(seed, apply_fix):
    data = make_factor_free_panel(seed, periods=30).eval("one = id == 0")
    return make_msm(data, "y ~ a" if apply_fix else "y ~ a:C(one)").fit(reps=9, seed=seed)


@register_case
def replicates_failed(seed, apply_fix):
    collect, calls = JointEstimator.collect_arrays, itertools.count()

    def collect_or_fail(self, estimate):
        if next(calls) == 3 and not apply_fix:
            raise np.linalg.LinAlgError("Singular matrix")
        return collect(self, estimate)

    with mock.patch.object(JointEstimator, "collect_arrays", collect_or_fail):
        return make_msm(make_factor_free_panel(seed)).fit(reps=12, seed=seed)


@register_case
def instruments_weak(seed, apply_fix):
    data = simulate_instrumented(seed, strength=1 if apply_fix else 0.03)
    return tm.IV.from_formula("y ~ [a ~ z] + EntityEffects", data, **KEYS).fit()


@register_case
def errors_persist(seed, apply_fix):
    data = make_factor_free_panel(seed, 10, 120).assign(a=lambda d: (d.t + 7 * d.id) // 25 % 2)
    data["y"] = data.groupby("id")["y"].cumsum()
    return make_msm(data).fit(resample="entity" if apply_fix else "time", reps=9, seed=seed)


@register_case
def support_histories(seed, apply_fix):
    model = make_msm(make_staggered_panel(seed), LAGGED)
    return model.fit(reps=0).contrast("11" if apply_fix else "10", "00")


@register_case
def controls_few(seed, apply_fix):
    data = make_staggered_panel(seed).query("id < 11 or t < 17")
    return fit_parallel(data, subset="t < 17" if apply_fix else None)


@register_case
def controls_unlike(seed, apply_fix):
    data = make_staggered_panel(seed).eval("y = y + 15 * (id == 2)")
    return fit_parallel(data, subset="id != 2" if apply_fix else None)
