"""Placebo treatments on state turnout, where hidden factors confound."""

import warnings

import joblib
import numpy as np
import pandas as pd
from page import parse_arguments, print_table
from scipy import special, stats

import tsmsm_econ as tm

KEYS = {"entity": "state", "time": "year"}
TWO_WAY = "turnout ~ law + EntityEffects + TimeEffects"
TURNOUT_LAGS = " + lag(turnout) + lag(turnout, 2)"
MODEL_NAMES = ("two-way fixed effects", "the same, with two lags of turnout", "tensor MSM")


def extract_factors(turnout: pd.DataFrame) -> np.ndarray:
    """Return the sum of two principal components, net of state and year means, with s.d. 1."""
    within = turnout.to_numpy() - turnout.to_numpy().mean(axis=0)
    left, singular_values, right = np.linalg.svd(within - within.mean(axis=1, keepdims=True))
    factors = left[:, :2] * singular_values[:2] @ right[:2]
    return factors / factors.std()


def measure_placebo_draw(
    turnout: pd.DataFrame, strength: float, seed: int, reps: int
) -> list[tuple[float, bool, bool]]:
    """Draw a placebo treatment. Return each model's ATET, and whether it rejects 0 and warns."""
    rng, factors = np.random.default_rng(seed), extract_factors(turnout)
    treatment, previous = np.zeros(turnout.shape), rng.integers(2, size=len(turnout))
    for period in range(turnout.shape[1]):
        log_odds = 2 * previous - 1 + strength * factors[:, period]
        previous = treatment[:, period] = rng.random(len(turnout)) < special.expit(log_odds)
    data = turnout.stack().rename("turnout").reset_index().assign(law=treatment.ravel())
    models = (
        tm.MSM.from_formula(TWO_WAY, data, **KEYS, treatment="law"),
        tm.MSM.from_formula(f"{TWO_WAY} + lag(law){TURNOUT_LAGS}", data, **KEYS, treatment="law"),
        tm.TensorMSM.from_formula(TWO_WAY, data, **KEYS, propensity="law ~ lag(law)", history=2),
    )
    measures = []
    for model in models:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            atet = model.fit(reps=reps, seed=seed).atet()
        rejects = abs(atet.estimate) > stats.t.isf(0.025, reps - 1) * atet.std_err
        measures.append((atet.estimate, rejects, bool(caught)))
    return measures


def main() -> None:
    """Print a table for a placebo treatment that depends on the factors, and one that does not."""
    args = parse_arguments(__doc__)
    turnout = tm.datasets.load_turnout().pivot(index="state", columns="year", values="turnout")
    draw_count, reps = (1, 5) if args.quick else (100, 9)
    for title, strength in (("confounded law", 1.0), ("random law", 0.0)):
        tasks = (
            joblib.delayed(measure_placebo_draw)(turnout, strength, seed, reps)
            for seed in range(draw_count)
        )
        by_model = np.array(joblib.Parallel(args.jobs)(tasks)).transpose(1, 2, 0)
        rows = [
            [
                name,
                f"{atet.mean():+.2f}",
                f"{np.sqrt(np.mean(atet**2)):.2f}",
                f"{rejects.mean():.0%}",
                f"{warned.mean():.0%}",
            ]
            for name, (atet, rejects, warned) in zip(MODEL_NAMES, by_model, strict=True)
        ]
        print_table([title, "bias", "RMSE", "rejected at 5%", "warned"], rows)


if __name__ == "__main__":
    main()
