"""Agreement with R on a simulated panel. tests/fixtures/r_values.R computed the stored values."""

import json

import numpy as np
import pytest
from statsmodels.genmod.families import Binomial, Poisson

import tsmsm_econ as tm
from tests.fixtures.cases import FIXTURE_DIRECTORY, load_panel
from tests.support import KEYS, assert_close, ignore_warnings, make_unweighted_msm

R_VALUES = json.loads((FIXTURE_DIRECTORY / "r_values.json").read_text())
LAST_TREATMENT = "lag(a, fill=0)"
UNSCALED = {"use_correction": False}
STATA_SCALING = {"df_adjust": False}

pytestmark = ignore_warnings("weights-extreme", "levels-unbalanced", "mediator-held")


@pytest.fixture
def data():
    return load_panel("short")


def get_final_weights(model):
    return model.fit().weights.groupby("id").last()


def assert_fit_equals_r(results, expected, rtol=1e-6):
    assert_close(results.params, expected["estimates"], rtol=rtol)
    assert_close(results.bse, expected["std_errs"], rtol=rtol)


@pytest.mark.parametrize("name", R_VALUES["msm"])
def test_stabilised_weights_and_the_weighted_regression(data, name):
    options = {"method": name} if name in ("logit", "probit") else {"treatment_type": name}
    if name == "continuous":
        data["a"] += np.sin(7 * data["y"])
    elif name in ("categorical", "ordered"):
        data["a"] += data["count"] % 2
    weights = tm.IPW.from_formula(
        f"a ~ {LAST_TREATMENT} + x", data, **KEYS, numerator=f"a ~ {LAST_TREATMENT}", **options
    )
    model = tm.MSM.from_formula(
        f"y ~ a + {LAST_TREATMENT}", data, **KEYS, propensity=weights, history="all", adjust=False
    )
    expected = R_VALUES["msm"][name]
    assert_close(get_final_weights(weights), expected["weights"], rtol=1e-5)
    assert_fit_equals_r(model.fit(cov_type="cluster", cov_kwds=UNSCALED), expected, rtol=1e-5)


def test_the_weights_of_an_absorbing_treatment(data):
    data["a"] = (data["a"] * (data["count"] % 3 == 0)).groupby(data["id"]).cummax()
    weights = tm.IPW.from_formula("a ~ x", data, **KEYS, numerator="a ~ 1", absorbing=True)
    assert_close(get_final_weights(weights), R_VALUES["absorbing_weights"], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "formula", "options", "cov_kwds"),
    [
        ("two_way", "y ~ a + x + EntityEffects + TimeEffects", {}, STATA_SCALING),
        ("weighted", "y ~ a + x + EntityEffects + TimeEffects", {"weights": "size"}, STATA_SCALING),
        ("trends", "y ~ a + x + EntityTrends + TimeEffects", {}, UNSCALED),
        ("region_periods", "y ~ a + x + EntityEffects + FixedEffects(region, t)", {}, UNSCALED),
        ("poisson", "count ~ a + x + EntityEffects + TimeEffects", {"family": Poisson()}, UNSCALED),
        ("logit", "event ~ a + x", {"family": Binomial()}, UNSCALED),
    ],
)
def test_regressions_with_clustered_errors(data, name, formula, options, cov_kwds):
    results = make_unweighted_msm(data, formula, **options).fit(
        cov_type="cluster", cov_kwds=cov_kwds, bias_correction=None
    )
    assert_fit_equals_r(results, R_VALUES["regressions"][name])


@pytest.mark.parametrize("controls", R_VALUES["did"])
def test_callaway_and_santannas_aggregates(data, controls):
    data["a"] = data["t"] >= np.array([np.inf, 4, 6, 9])[data["id"] % 4]
    study = tm.event_study(
        "y", data, **KEYS, propensity="a ~ 1", horizons=range(8), controls=controls, reps=0
    )
    assert_close(study.estimate, R_VALUES["did"][controls]["horizons"])
    assert_close(study.average().estimate, R_VALUES["did"][controls]["average"])
