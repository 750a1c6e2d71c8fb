"""The scale test, censored horizons, lead covariates and the command's flags, at their limits."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsmsm_econ as tm
from tsmsm_econ.cli import main

KEYS = {"entity": "id", "time": "t"}
pytestmark = pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")


def make_frame(**columns):
    index = pd.MultiIndex.from_product(map(range, columns["y"].shape), names=["id", "t"])
    return pd.DataFrame({k: 1.0 * v.ravel() for k, v in columns.items()}, index).reset_index()


def simulate_counts(seed):
    """Counts grow by 5% a period. Large entities switch, with no effect."""
    rng = np.random.default_rng(seed)
    size = np.sort(rng.lognormal(4, 0.8, 60))[:, None] * np.ones(24)
    is_switcher = (np.arange(60) >= 30) & (np.arange(60) % 2 == 0)
    return make_frame(
        y=rng.poisson(size * np.exp(0.05 * np.arange(24))),
        a=is_switcher[:, None] & (np.arange(24) >= 14),
        x=rng.normal(size=size.shape),
        size=size,
    )


def fit_model(data, weights=None, **options):
    model = tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a", weights=weights)
    return model.fit(**{"method": "synthetic", "reps": 0, **options})


def test_one_negative_outcome_keeps_the_proportional_scale():
    data = simulate_counts(0)
    data.loc[3, "y"] = -1
    expected = fit_model(data, scale="proportional").atet().estimate
    assert_allclose(fit_model(data).atet().estimate, expected)
    assert abs(fit_model(data, scale="additive").atet().estimate - expected) > 2


@pytest.mark.parametrize("seed", range(5))
def test_size_weights_keep_the_proportional_scale(seed):
    assert "Scale" in fit_model(simulate_counts(seed), weights="size").model.summary_rows


@pytest.mark.parametrize("factor", [-1, 1e-6, 1e9])
def test_the_estimate_is_equivariant_to_the_outcomes_units(factor):
    data = simulate_counts(1)
    actual = fit_model(data.assign(y=factor * data.y)).atet().estimate
    assert_allclose(actual, factor * fit_model(data).atet().estimate, rtol=1e-5)


@pytest.mark.parametrize("reps", [0, 5])
def test_a_horizon_with_two_uncensored_controls_has_no_estimate(reps):
    rng = np.random.default_rng(0)
    start = np.append(2 + np.arange(60) % 5, [99, 99])
    data = make_frame(y=rng.normal(size=(62, 12)), a=np.arange(12) >= start[:, None])
    options = {"propensity": "a ~ 1", "horizons": [1, 6], "reps": reps, "seed": 0}
    study = tm.event_study("y", data, **KEYS, **options)
    assert study.estimate.isna().tolist() == [False, True]
    assert study.average().estimate == pytest.approx(study.estimate[1])
    assert "No estimate at horizons 6" in str(study)
    assert tm.event_study("y", data, **KEYS, **options, controls="any").estimate.notna().all()


def test_triangulate_accepts_a_lead_covariate():
    data = simulate_counts(0)
    options = {**KEYS, "treatment": "a", "estimators": ["two-way", "parallel"], "reps": 0}
    actual = tm.triangulate("lead(y) ~ lead(x)", data, horizons=[0, 1], **options)
    expected = tm.triangulate("y ~ x", data[data.t > 0], horizons=[1, 2], **options)
    assert_allclose(actual.summary_frame()["estimate"], expected.summary_frame()["estimate"])
    assert list(tm.triangulate("y ~ lead(x)", data, **options).effects) == ["parallel"]


def run_command(tmp_path, capsys, data, flags):
    data.to_csv(path := tmp_path / "panel.csv", index=False)
    arguments = [str(path), "--entity", "id", "--time", "t", "--format", "json", "--seed", "0"]
    assert main([*arguments, *flags.split()]) == 0
    return json.loads(capsys.readouterr().out)["effects"]["ATET"]


def test_the_command_passes_the_counterfactual_options(tmp_path, capsys):
    data = simulate_counts(0)
    flags = "--outcome y~1 --treatment a --model counterfactual --reps 3"
    actual = run_command(tmp_path, capsys, data, f"{flags} --no-levels --scale additive --cycle 2")
    options = {"levels": False, "scale": "additive", "cycle": 2, "reps": 3, "seed": 0}
    expected = fit_model(data, method="forecast", **options).atet()
    assert_allclose([actual["estimate"], actual["pvalue"]], [expected.estimate, expected.pvalue])


def test_the_command_passes_the_textbook_tensor_options(tmp_path, capsys):
    data = tm.simulate.hidden_factors(40, 12, factors=0, seed=0).data
    formula = "y~a+lag(y)+EntityEffects+TimeEffects"
    flags = f"--outcome {formula} --propensity a~lag(a)+x --rank 0 --reps 0"
    actual = run_command(tmp_path, capsys, data, f"{flags} --adjust none --bias-correction none")
    model = tm.TensorMSM.from_formula(formula, data, **KEYS, propensity="a~lag(a)+x", adjust=False)
    expected = model.fit(rank=0, reps=0, bias_correction=None).atet().estimate
    assert_allclose(actual["estimate"], expected)
