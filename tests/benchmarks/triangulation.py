"""`triangulate` where every estimator is right, its backtest where some are not, and its time.

`--only` picks tables: sound, backtest and time.
"""

from tests.benchmarks.common import (
    KEYS,
    parse_arguments,
    covers_truth,
    print_table_header,
    format_mean,
    map_seeds,
    print_row,
    tm,
)

import re
import time

import numpy as np
import pandas as pd
from tests.dgp import staggered
from tests.dgp import simulators

from tsmsm_econ.triangulation.plans import ESTIMATORS

SHAPE, FIRST, HORIZONS = (80, 22), 12, range(3)


def simulate_panel(rng, name):
    """Simulate a placebo treatment, adopted at random or for the reason that `name` gives."""
    level, slope = rng.normal(size=(2, SHAPE[0]))
    y = simulators.simulate_autoregression(rng, *SHAPE, 0.9 if name == "dips" else 0)
    y += np.outer(level, np.ones(SHAPE[1]))
    if name == "hidden trends":
        y += 0.15 * np.outer(slope, np.arange(SHAPE[1]))

    def score(t):
        dip = -staggered.standardise(y[:, t - 1] - y[:, t - 3])
        return {"sound": 0 * level, "dips": dip, "hidden trends": slope}.get(name, level)

    return simulators.make_long_frame(y, staggered.draw_adoption(rng, score, SHAPE, FIRST))


def run_triangulation(data, reps):
    options = {"treatment": "a", "horizons": HORIZONS, "reps": reps, "seed": 0}
    return tm.triangulate("y ~ 1", data, **KEYS, **options)


def measure_draw(seed, reps):
    study = run_triangulation(
        simulate_panel(np.random.default_rng(seed), "sound").eval("y = y + a"), reps
    )
    assert study.summary_frame()["cells"].nunique() == 1
    return [
        [effect.estimate - 1, covers_truth(effect, 1, reps)] for effect in study.effects.values()
    ]


def print_coverage(args):
    measures = map_seeds(measure_draw, args.draws, args.jobs, args.reps)
    print_table_header("estimator", "bias", "covered")
    for name, (errors, covered) in zip(ESTIMATORS, measures.transpose(1, 2, 0), strict=True):
        print_row(name, format_mean(errors), f"{covered.mean():.0%}")


def measure_errors(seed, name):
    return run_triangulation(simulate_panel(np.random.default_rng(seed), name), 0).summary_frame()[
        "estimate"
    ]


def print_backtest(args):
    print_table_header("world", *ESTIMATORS, "ranked first, and its RMSE over the best")
    for name in ("dips", "hidden trends", "hidden levels"):
        errors = pd.DataFrame(
            map_seeds(measure_errors, args.draws, args.jobs, name), None, ESTIMATORS
        )
        rmse, picks = (errors**2).mean() ** 0.5, []
        for seed in range(args.panels):
            study = run_triangulation(simulate_panel(np.random.default_rng([1, seed]), name), 0)
            first = study.backtest(args.laws, seed, reps=0, n_jobs=args.jobs).index[0]
            picks.append(f"{first} {rmse[first] / rmse.min():.2f}")
        print_row(name, *(f"{value:.2f}" for value in rmse), ", ".join(picks))


def print_times(args):
    counties = pd.read_csv(simulators.REFERENCE / "mpdta.csv")
    counties["law"] = 1 * counties["first.treat"].between(1, counties["year"])
    smoking = pd.read_csv(simulators.REFERENCE / "california_prop99.csv")
    panels = {
        "turnout": (tm.datasets.load_turnout(), "turnout", "state", "year", "edr"),
        "democracy": (tm.datasets.load_democracy(), "log_gdp", "country", "year", "democracy"),
        "Proposition 99": (smoking, "PacksPerCapita", "State", "Year", "treated"),
        "mpdta": (counties, "lemp", "countyreal", "year", "law"),
    }
    print_table_header(
        "panel", "seconds", "CPU seconds of the main process", "estimators that answer"
    )
    for name, (data, outcome, entity, period, treatment) in panels.items():
        start, cpu = time.perf_counter(), time.process_time()
        study = tm.triangulate(
            f"{outcome} ~ 1", data, entity=entity, time=period, treatment=treatment
        )
        spent = time.perf_counter() - start, time.process_time() - cpu
        print_row(name, *(f"{seconds:.0f}" for seconds in spent), len(study.results))


if __name__ == "__main__":
    args = parse_arguments(__doc__, draws=40, reps=9, panels=3, laws=30)
    for name, table in {
        "sound": print_coverage,
        "backtest": print_backtest,
        "time": print_times,
    }.items():
        if re.search(args.only, name):
            table(args)
