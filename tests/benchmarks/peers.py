"""Bias and RMSE against other estimators, each against the truth of its own estimand."""

from tests.benchmarks.common import (
    KEYS,
    LAGS,
    TWO_WAY,
    parse_arguments,
    print_table_header,
    map_seeds,
    make_tensor_msm,
    print_row,
    tm,
)

import numpy as np
import pyfector

METHODS = (
    "tensor MSM",
    "classical MSM",
    "two-way fixed effects",
    "pyfector `ife`",
    "pyfector `mc`",
)
WORLDS = {
    "hidden factors, lagged effects": ({}, True),
    "hidden factors, no lagged effects (pyfector's model)": (
        {"confounder_response": (0, 0)},
        False,
    ),
    "no hidden factors, lagged effects (the classical MSM's)": (
        {"factors": 0, "effect_sd": 0},
        True,
    ),
    "neither (two-way fixed effects')": (
        {"factors": 0, "effect_sd": 0, "confounder_response": (0, 0)},
        False,
    ),
}


def measure_errors(seed, options, lagged):
    simulation = tm.simulate.hidden_factors(
        **options, lag_effects=(0.5, 0.25) if lagged else (0, 0), seed=seed
    )
    data = simulation.data
    models = (
        make_tensor_msm(simulation),
        tm.MSM.from_formula(LAGS, data, **KEYS, propensity=simulation.propensity, history=3),
        tm.MSM.from_formula(TWO_WAY + " + x", data, **KEYS, treatment="a"),
    )
    fits = [model.fit(cov_type=None) for model in models]
    errors = [fit.atet().estimate - simulation.atet(cells=fit.resid.index) for fit in fits]
    # pyfector imputes a treated cell from untreated ones, given its x. That is the current
    # treatment's effect if there is no carryover. With carryover its estimand is the effect
    # against no treatment at all, x as observed. Both errors are reported.
    past = data.groupby("id")["a"]
    lagged_effect = lagged * (0.5 * past.shift(1) + 0.25 * past.shift(2))[data["a"] == 1].mean()
    for method in ("ife", "mc"):
        peer = pyfector.fect(
            data, "y", "a", ("id", "t"), X=["x"], method=method, r=(0, 5), CV=True, n_jobs=1, seed=0
        )
        errors.append(peer.att_avg - simulation.atet())
    return [*errors, errors[3] - lagged_effect, errors[4] - lagged_effect]


if __name__ == "__main__":
    args = parse_arguments(__doc__, seeds=10)
    print_table_header("world: bias / RMSE", *METHODS, "`ife` against never", "`mc` against never")
    for name, (options, lagged) in WORLDS.items():
        estimator_errors = map_seeds(measure_errors, args.seeds, args.jobs, options, lagged).T
        print_row(
            name, *(f"{e.mean():+.3f} / {np.sqrt(np.mean(e**2)):.3f}" for e in estimator_errors)
        )
