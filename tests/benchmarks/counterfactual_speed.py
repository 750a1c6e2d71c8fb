"""`Counterfactual`'s CPU time against other packages', and its file sizes, with every default.

Each of `MEASURES` returns a label and a ratio, which meets its target at 1 or more. `--large` adds
the other methods on a million cells, which take several minutes each.
"""

from tests.benchmarks.common import KEYS, print_table_header, get_peak_bytes, print_row, tm

import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

os.environ["RAYON_NUM_THREADS"] = "1"  # The peers' parts in Rust.
from tests.dgp import staggered, simulators

METHODS = ("parallel", "synthetic", "forecast", "factors")


def make_staggered_panel(entities):
    arrays = staggered.simulate_hidden_level(np.random.default_rng(0), 10, entities, 20)
    return simulators.make_long_frame(*arrays)


def fit_model(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a")
        return model.fit(seed=0, **options)


def measure_speed_ratio(peer, method, data, repeats=1):
    """The peer's best CPU time over ours, from the DataFrame to the ATET with its error."""

    def measure_cpu_seconds(function, data):
        start = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            function(data)
        return time.process_time() - start

    functions = (peer, lambda data: fit_model(data, method=method).atet())
    for function in functions:  # Pays for imports and compilation.
        measure_cpu_seconds(function, data[data["id"] < 30])
    theirs, ours = (
        min(measure_cpu_seconds(estimator, data) for _ in range(repeats)) for estimator in functions
    )
    return theirs / ours


def compare_with_did2s():
    import pyfixest

    def peer(data):
        return pyfixest.did2s(data, "y", "~ 0 | id + t", "~ a", "a", "id")

    label = '`"parallel"` on 3,000 x 30: speed over pyfixest\'s `did2s`'
    return label, measure_speed_ratio(peer, "parallel", make_staggered_panel(3000))


def compare_with_diff_diff(entities=39, periods=31, switchers=1):
    import diff_diff

    rng, first = np.random.default_rng(0), periods - 12
    y = simulators.simulate_autoregression(rng, entities, periods, 0.9)
    a = np.outer(np.arange(entities) < switchers, np.arange(periods) >= first)
    data = simulators.make_long_frame(y, 1.0 * a).eval("group = 1 * (id < @switchers)")

    def peer(data):
        keys = {"outcome": "y", "treatment": "group", "unit": "id", "time": "t"}
        later = list(range(first, periods))
        return diff_diff.SyntheticDiD(seed=0).fit(data, **keys, post_periods=later)

    label = f'`"synthetic"` on {entities} x {periods}: speed over diff-diff\'s'
    return label, measure_speed_ratio(peer, "synthetic", data, repeats=2)


def compare_with_diff_diff_large():
    return compare_with_diff_diff(200, 40, 10)


def measure_saved_size(method="parallel", entities=3000):
    """The allowance is 3 times the data in Parquet, and 8 bytes x reps x (entities + periods)."""
    data = make_staggered_panel(entities)
    with tempfile.TemporaryDirectory() as directory:
        fit_model(data, method=method).save(path := Path(directory, "fit.tsmsm"))
        ratio = (3 * len(data.to_parquet()) + 8 * 499 * (entities + 30)) / path.stat().st_size
    return f'`"{method}"` on {entities:,} x 30: the allowance over the saved size', ratio


def measure_tenfold_growth(method):
    """With 49 replicates, as the time of each counts alike."""
    fit_model(make_staggered_panel(30), method=method, reps=2)
    measure_cpu_seconds = []
    for entities in (500, 5000):
        data, start = make_staggered_panel(entities), time.process_time()
        fit_model(data, method=method, reps=49).atet()
        measure_cpu_seconds.append(time.process_time() - start)
    return f'`"{method}"`: 12 over the time of ten times the cells', 12 * measure_cpu_seconds[
        0
    ] / measure_cpu_seconds[1]


def measure_peak_bytes(method, reps):
    fit_model(make_staggered_panel(33_334), method=method, reps=reps).summary().as_text()
    return get_peak_bytes()


def measure_million_cells(method, reps=499):
    """Measure a separate process's peak memory, with the data, the fit and its summary."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        peak = pool.apply(measure_peak_bytes, (method, reps))
    return f'`"{method}"` on a million cells: 1 GB over the peak', 1e9 / peak


MEASURES = (
    compare_with_did2s,
    compare_with_diff_diff,
    compare_with_diff_diff_large,
    measure_saved_size,
    *(partial(measure_saved_size, method, 500) for method in METHODS[1:]),
    *(partial(measure_tenfold_growth, method) for method in METHODS),
    partial(measure_million_cells, "parallel"),
)


def main(large=False):
    print_table_header("`Counterfactual`", "ratio, which should be 1 or more")
    slow = [partial(measure_million_cells, method) for method in METHODS[1:] if large]
    for measure in (*MEASURES, *slow):
        label, ratio = measure()
        print_row(label, f"{ratio:.2f}")


if __name__ == "__main__":
    main("--large" in sys.argv)
