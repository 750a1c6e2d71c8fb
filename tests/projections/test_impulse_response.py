"""`local_projections` against fixest, and against the responses of a simulated VAR."""

import numpy as np
import pytest
import scipy

import tsmsm_econ as tm
from tests.dgp.instruments import simulate_instrumented, simulate_var, to_frame
from tests.support import KEYS, assert_close, read_reference
from tsmsm_econ.exceptions import FormulaError, InferenceWarning, PanelError

EFFECTS = "EntityEffects + TimeEffects"
FORMULA = f"y ~ a + lag(a) + lag(y) + {EFFECTS}"
DATA = simulate_var(0, 60)[0]


def project(formula=FORMULA, data=DATA, **options):
    return tm.local_projections(formula, data, **KEYS, treatment="a", **options)


def test_reference_values_are_reproduced():
    reference = read_reference("dynamic/local_projections.json")
    data = read_reference("csv/dem.csv").set_index(["wbcode2", "year"])
    formula = f"y ~ tradewb + lag(y, range(1, 5)) + {EFFECTS}"
    options = {"treatment": "tradewb", "horizons": range(9), "bias_correction": None}
    actual = tm.local_projections(formula, data, **options).summary_frame()
    expected = [
        [
            row["coefficients"][0],
            row["std_errors"][0],
            *row["treatment_conf_int"],
            row["observation_count"],
        ]
        for row in reference["horizons"]
    ]
    assert_close(actual[["estimate", "std_err", "lower", "upper", "cells"]], expected, rtol=1e-6)
    unscaled = tm.local_projections(formula, data, **options, cov_kwds={"use_correction": False})
    assert_close(unscaled.cov(), reference["joint_covariance"]["matrix"], rtol=1e-6)


@pytest.mark.parametrize("feedback", [0, -0.2])
def test_the_default_removes_nickell_bias(feedback):
    data, expected = simulate_var(1, 2000, feedback=feedback)
    plain = project(data=data, horizons=range(6), bias_correction=None).estimate
    corrected = project(data=data, horizons=range(6)).estimate
    assert abs(corrected - expected).max() < abs(plain - expected).max() / 4


def test_a_horizon_with_instruments_is_the_iv_of_its_long_difference():
    data = simulate_instrumented(3, 40, 10, strength=0.2, root=0.5)
    right_side = f"[a ~ z] + lag(y) + {EFFECTS}"
    with pytest.warns(InferenceWarning, match="weak"):
        curve = project(f"y ~ {right_side}", data, horizons=[-1, 0, 1, 50], bias_correction=None)
    model = tm.IV.from_formula(f"I(lead(y) - lag(y)) ~ {right_side}", data, **KEYS)
    with pytest.warns(InferenceWarning, match="weak"):
        expected = model.fit(bias_correction=None)
    assert_close(curve.conf_int().loc[1], expected.conf_int().loc["a"])
    assert_close(curve.estimate, [0, curve.estimate[0], expected.params["a"], np.nan])
    assert curve.conf_int(uniform=True).lower[1] < curve.conf_int().lower[1]
    assert curve.plot(uniform=True).axes[0].get_ylabel().startswith("Response of y")


def test_each_state_has_its_own_response_and_they_can_be_compared():
    data = DATA.assign(state=np.where(DATA.id < 30, "low", "high"))
    data["y"] *= 1 + (data.state == "high")
    curve = project(data=data, horizons=range(3), by="state")
    expected = project(data=data, horizons=range(3), subset="state == 'low'", bias_correction=None)
    plain = project(data=data, horizons=range(3), by="state", bias_correction=None)
    assert_close(plain.std_err["low"], expected.std_err)
    assert_close(curve.estimate[:, 0], [2, 1], rtol=0.1)
    assert curve.test_equal().pvalue < 1e-6


def test_bad_input_names_the_cause():
    with pytest.raises(FormulaError, match="Exactly one regressor"):
        project("y ~ a + I(a ** 2)")
    with pytest.raises(PanelError, match="shorter horizons"):
        project(horizons=[30])


def test_a_permanent_treatment_gets_its_sustained_response():
    rng = np.random.default_rng(0)
    a = 1.0 * (np.arange(70) >= rng.integers(52, 80, (2000, 1)))
    y = scipy.signal.lfilter(
        [1], [1, -0.7], a + rng.normal(size=(2000, 1)) + rng.normal(size=a.shape)
    )
    curve = project(f"y ~ a + lag(y) + {EFFECTS}", to_frame(y=y, a=a), horizons=[0, 3, 6])
    assert_close(curve.estimate, np.cumsum(0.7 ** np.arange(7))[[0, 3, 6]], rtol=0.06)
