"""What several test modules share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import scipy.linalg
lazy from statsmodels.regression.linear_model import WLS

import tsmsm_econ as tm
from tests.dgp import simulators
from tsmsm_econ.diagnostics import CODES

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT.parent / "shared" / "reference"
KEYS = {"entity": "id", "time": "t"}
TWO_WAY = "y ~ a + EntityEffects + TimeEffects"
LAGS = "y ~ a + lag(a) + lag(a, 2)"
PROPENSITY = "a ~ lag(a) + x"
OUTCOME_PROPENSITY = "a ~ lag(a) + lag(y) + lag(y, 2)"


def make_warning_filter(*codes):
    """A pytest filter that ignores the warnings with these codes."""
    assert set(codes) <= set(CODES)
    return rf"ignore:(?s).*\[({'|'.join(codes)})\]$"


def ignore_warnings(*codes):
    return pytest.mark.filterwarnings(make_warning_filter(*codes))


def get_reference_path(name):
    if not (REFERENCE / name).exists():
        pytest.skip(f"the reference file {name} is not beside the checkout")
    return REFERENCE / name


def read_reference(name):
    path = get_reference_path(name)
    return json.loads(path.read_text()) if path.suffix == ".json" else pd.read_csv(path)


def make_panel(entities=40, periods=14, seed=0, **dgp_options):
    return tm.simulate.hidden_factors(entities, periods, seed=seed, **dgp_options).data


def make_factor_free_panel(entities=60, periods=14, seed=0, **dgp_options):
    """Simulate a panel without latent factors or heterogeneous effects."""
    return make_panel(entities, periods, seed, **{"factors": 0, "effect_sd": 0, **dgp_options})


def simulate_placebo_treatment(entities, periods, persistence, assignment, seed=0):
    """Simulate a DGP of the audit benchmark, with effects of 1 at lag 0 and 0.5 at lag 1."""
    rng = np.random.default_rng(seed)
    return simulators.add_treatment(
        rng, simulators.simulate_autoregression(rng, entities, periods, persistence), assignment
    )


def drop_random_rows(data, share=0.06, seed=1):
    """Drop some rows and shuffle the rest."""
    return data.sample(frac=1 - share, random_state=seed)


def add_lags(data, lags, columns=("a", "x", "y")):
    """Index by (id, t) and add lags by merging on time: a1, a2, x1 and so on."""
    indexed = data.set_index(["id", "t"]).sort_index()
    entity, time = (indexed.index.get_level_values(level) for level in (0, 1))
    for lag in range(lags + 1):
        earlier = indexed[list(columns)].reindex(pd.MultiIndex.from_arrays([entity, time - lag]))
        indexed[[f"{c}{lag}" for c in columns]] = earlier.to_numpy(dtype=float)
    return indexed


def make_msm(data, formula=LAGS, **options):
    return tm.MSM.from_formula(
        formula, data, **KEYS, **{"propensity": PROPENSITY, "history": 3, **options}
    )


def make_unweighted_msm(data, formula, **options):
    return tm.MSM.from_formula(formula, data, **KEYS, treatment="a", **options)


def make_tensor_msm(data, formula=TWO_WAY, **options):
    options = {"propensity": PROPENSITY, "history": 3, **options}
    return tm.TensorMSM.from_formula(formula, data, **KEYS, **options)


def make_full_rank_wls(formula, data, weights):
    """Build statsmodels' WLS without redundant columns, on which its pseudoinverse is inexact."""
    outcome, design = patsy.dmatrices(formula, data, return_type="dataframe")
    _, pivots = scipy.linalg.qr(design, mode="r", pivoting=True)
    independent_columns = np.sort(pivots[: np.linalg.matrix_rank(design)])
    return WLS(outcome, design.iloc[:, independent_columns], weights=weights)


def assert_close(actual, expected, *, rtol=1e-8, atol=1e-10):
    actual, expected = (np.asarray(x, dtype=float) for x in (actual, expected))
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)


def save_and_load(results, directory):
    results.save(directory / "fit.tsmsm")
    return tm.load(directory / "fit.tsmsm")
