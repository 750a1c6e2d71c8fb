"""Two-way errors, survey weights, omitted confounders, and the cost of further effects.

`--only` picks tables by a regular expression: shocks, survey, bounds and speed.
"""

from tests.benchmarks.common import (
    KEYS,
    TWO_WAY,
    parse_arguments,
    covers_truth,
    print_table_header,
    format_mean,
    map_seeds,
    print_row,
    measure_seconds,
    tm,
)

import re
import warnings

import numpy as np

from tests.dgp import simulators
from tests.msm.test_robustness import simulate_survey as survey_world

REPS = 39
ERRORS = {
    "entity clusters": {"cov_type": "cluster"},
    "two-way clusters": {"cov_type": "cluster", "cluster": ["id", "t"]},
    "Driscoll-Kraay": {"cov_type": "driscoll-kraay"},
    '`resample="both"`': {"resample": "both", "reps": REPS},
}


def simulate_period_shocks(rng, entities, periods, factors=0):
    """Each period's shock affects entities unequally, in the treatment and in the outcome alike.

    The two shocks are independent, so the estimate is unbiased, but its errors are not independent
    across entities. With factors, which would absorb that, the shock is to the effect.
    """
    exposure = rng.normal(size=(entities, 1))
    shocks = rng.normal(size=(2, periods))
    hidden = rng.normal(size=(entities, factors)) @ rng.normal(size=(factors, periods))
    index = hidden / 2 if factors else exposure * shocks[0]
    a = 1.0 * (index + rng.logistic(size=index.shape) > 0)
    y = simulators.simulate_autoregression(rng, entities, periods, 0.3) + hidden + a
    return simulators.make_long_frame(y + (a / 2 if factors else exposure) * shocks[1], a)


def measure_coverage(seed, entities, periods, factors):
    data = simulate_period_shocks(np.random.default_rng(seed), entities, periods, factors)
    if not factors:
        model = tm.MSM.from_formula(TWO_WAY, data, **KEYS, treatment="a")
        fits = [model.fit(**options, seed=seed) for options in ERRORS.values()]
        return [
            covers_truth(fit.atet(), 1, reps)
            for fit, reps in zip(fits, [10**6] * 3 + [REPS], strict=True)
        ]
    model = tm.TensorMSM.from_formula(TWO_WAY, data, **KEYS, treatment="a", history=1)
    entity, both = (
        covers_truth(model.fit(resample=dimension, reps=15, seed=seed).atet(), 1, 15)
        for dimension in ("entity", "both")
    )
    return entity, np.nan, np.nan, both


def print_shocks(args):
    print_table_header("covered", *ERRORS)
    for *design, share in ((60, 40, 0, 1), (100, 20, 0, 1), (60, 40, 1, 3)):
        coverage = map_seeds(measure_coverage, args.seeds // share, args.jobs, *design).mean(axis=0)
        name = f"{design[0]} x {design[1]}" + (", tensor model" if design[2] else "")
        print_row(name, *("" if np.isnan(x) else f"{x:.1%}" for x in coverage))


def measure_survey_errors(seed):
    data, errors = survey_world(np.random.default_rng(seed), 5000), []
    for options in ({}, {"weights": "w"}, {"sampling_weights": "w"}):
        model = tm.MSM.from_formula("y ~ a", data, **KEYS, propensity="a ~ x", history=1, **options)
        fit = model.fit(reps=0)
        errors += [fit.ate().estimate - 1, fit.ipw.balance().loc["x", "weighted"]]
    return errors


def print_survey(args):
    print_table_header("survey weights", "bias", "balance")
    errors = map_seeds(measure_survey_errors, args.seeds // 3, args.jobs).T
    for i, name in enumerate(("left out", "as `weights`", "as `sampling_weights`")):
        print_row(name, *map(format_mean, errors[2 * i : 2 * i + 2]))


def measure_bounds(seed, factors):
    """The confounder's true shares are known: it is independent of everything else."""
    rng = np.random.default_rng(seed)
    hidden = rng.normal(size=(100, factors)) @ rng.normal(size=(factors, 40))
    omitted, noise = rng.normal(size=(2, 100, 40))
    a = hidden / 2 + omitted / 2 + noise
    y = simulators.simulate_autoregression(rng, 100, 40, 0) + hidden + a + omitted / 2
    model = tm.TensorMSM.from_formula(
        TWO_WAY,
        simulators.make_long_frame(y, a),
        **KEYS,
        treatment="a",
        treatment_type="continuous",
        history=1,
    )
    fit = model.fit(reps=15, seed=seed)
    effect, residual_variance = fit.ate(), 0.25 * (1 - 0.2)
    lower, upper = fit.confounding_bounds("ate").bounds(
        0.2, residual_variance / (1 + residual_variance)
    )
    margin = effect.conf_int()[1] - effect.estimate
    return fit.rank, effect.estimate, lower, lower - margin < 1 < upper + margin


def print_bounds(args):
    print_table_header(
        "true effect 1", "mean rank", "estimate", "lower bound", "with its interval, covered"
    )
    for factors in (0, 2):
        rank, estimate, lower, holds = map_seeds(
            measure_bounds, args.seeds // 6, args.jobs, factors
        ).mean(axis=0)
        print_row(
            f"{factors} factors", f"{rank:.1f}", f"{estimate:.3f}", f"{lower:.3f}", f"{holds:.0%}"
        )


def print_speed(args):
    data = tm.simulate.hidden_factors(2000, 30, seed=0).data.sample(frac=0.9, random_state=0)
    data["region"] = data["id"] % 20
    print_table_header(
        "2,000 x 30, a tenth missing: seconds", "two-way", "with trends and region by year", "ratio"
    )
    for name, options in (("cluster", {"cov_type": "cluster"}), ("49 replicates", {"reps": 49})):
        times = [
            measure_seconds(
                lambda f=TWO_WAY + " + x" + terms, o=options: tm.MSM.from_formula(
                    f, data, **KEYS, treatment="a"
                ).fit(**o),
                3,
            )
            for terms in ("", " + EntityTrends + FixedEffects(region, t)")
        ]
        print_row(name, *(f"{t:.2f}" for t in times), f"{times[1] / times[0]:.1f}")


if __name__ == "__main__":
    args = parse_arguments(__doc__, seeds=300)
    warnings.simplefilter("ignore")
    for table in (print_shocks, print_survey, print_bounds, print_speed):
        if re.search(args.only, table.__name__):
            table(args)
