"""Time, memory and file size against their targets. Times are CPU times of one run on one thread.

`--only NAME` runs one part. `--cells` sets the larger panel of `size`.
"""

from tests.benchmarks.common import (
    KEYS,
    LAGS,
    parse_arguments,
    print_table_header,
    get_peak_bytes,
    print_row,
    make_tensor_msm,
    measure_seconds,
    tm,
)
from functools import partial

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

from tests.benchmarks import counterfactual_speed
from tests.benchmarks.scaling import make_panel
import numpy as np

from tsmsm_econ.simulate import to_long_frame

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
LARGE_FITS = {
    "MSM": lambda simulation: tm.MSM.from_formula(
        LAGS, simulation.data, **KEYS, propensity=simulation.propensity, history=3
    ).fit(reps=0),
    "rank 3": lambda simulation: make_tensor_msm(simulation, history=5).fit(
        rank=3, penalty=0.35, reps=0
    ),
    "every default": lambda simulation: make_tensor_msm(simulation, history=5).fit(reps=0),
}


def measure_cpu_seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def measure_interleaved(*functions, rounds=3):
    """The median time of each. They take turns, so that a busy spell slows them alike."""
    return np.median(
        [[measure_cpu_seconds(function) for function in functions] for _ in range(rounds)], axis=0
    )


def print_ratio(name, ours, other, ratio, target=""):
    print_row(name, ours, other, f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}", target)


def make_completion_problem(seed):
    """One history of 32 is observed in each of 150 x 50 cells; rank 3, unit noise."""
    from tensorly import cp_to_tensor
    from tensorly.decomposition import parafac

    rng = np.random.default_rng(seed)
    a = rng.integers(2, size=(150, 54))
    entity, period = (v.ravel() for v in np.indices((150, 50)))
    history = a[entity[:, None], period[:, None] + np.arange(4, -1, -1)] @ 2 ** np.arange(5)
    shapes = np.column_stack([np.ones((32, 2)), np.arange(32) % 2]) + 0.1 * rng.normal(size=(32, 3))
    tables = rng.normal(size=(150, 3))[entity] * rng.normal(size=(50, 3))[period] * shapes[history]
    y = tables.sum(axis=1) + rng.normal(size=7500)
    dense, mask = np.zeros((2, 150, 50, 32))
    dense[entity, period, history], mask[entity, period, history] = y, 1
    data = to_long_frame({"y": np.hstack([np.zeros((150, 4)), y.reshape(150, 50)]), "a": a})
    fits = {}

    def ours(penalty=0.15):
        options = {"treatment": "a", "history": 5, "adjust": False}
        model = tm.TensorMSM.from_formula("y ~ 0", data, **KEYS, **options)
        fits[penalty] = model.fit(rank=3, penalty=penalty, reps=0)
        return fits[penalty].atet()

    def theirs():
        options = {"n_iter_max": 500, "tol": 1e-6, "init": "random", "random_state": seed}
        fits["theirs"] = parafac(dense, 3, mask=mask, **options)

    ours()
    times = measure_interleaved(
        lambda: [ours() for _ in range(10)], partial(ours, "auto"), theirs, rounds=2
    )
    factors = (fits[0.15].factors.to_tensorly(), fits["auto"].factors.to_tensorly(), fits["theirs"])
    losses = [np.sum(mask * (cp_to_tensor(factor) - dense) ** 2) / 7500 for factor in factors]
    return [*times / [10, 1, 1], *losses]


def time_whole_fit():
    given, validated, theirs, *losses = np.median(
        [make_completion_problem(seed) for seed in range(5)], axis=0
    )
    other = f"TensorLy: {1000 * theirs:,.0f} ms, loss {losses[2]:.3f}"
    for name, taken, loss, target in (
        ("rank 3 on 150 x 50, penalty given", given, losses[0], "30 or more"),
        ("the same, penalty cross-validated", validated, losses[1], "20 or more"),
    ):
        print_ratio(name, f"{1000 * taken:.0f} ms, loss {loss:.3f}", other, theirs / taken, target)


def time_bootstrap():
    """pyfector is given the number of factors, which the default fit selects."""
    import pyfector

    simulation = tm.simulate.hidden_factors(effect_sd=0, seed=0)
    options = {"X": ["x"], "r": 2, "CV": False, "se": True, "nboots": 200, "n_jobs": 1, "seed": 0}
    theirs, ours = measure_interleaved(
        lambda: pyfector.fect(simulation.data, "y", "a", ("id", "t"), **options),
        lambda: make_tensor_msm(simulation).fit(reps=200, seed=0, n_jobs=1).atet(),
    )
    name = "every default on 150 x 50, 200 replicates"
    print_ratio(name, f"{ours:.2f} s", f"pyfector: {theirs:.2f} s", theirs / ours, "2 or more")


def time_two_way():
    import pyfixest

    data = make_panel(1500, 40, gaps=0)

    def fit(formula, family):
        formula += " + EntityEffects + TimeEffects"
        model = tm.MSM.from_formula(formula, data, **KEYS, treatment="a", family=family)
        return model.fit(cov_type="cluster").bse

    for formula, family, peer in (
        ("y ~ a", None, pyfixest.feols),
        ("y ~ a + x", None, pyfixest.feols),
        ("count ~ a", "poisson", pyfixest.fepois),
        ("count ~ a + x", "poisson", pyfixest.fepois),
    ):
        fit_peer = partial(peer, formula + " | id + t", data, vcov={"CRV1": "id"})
        theirs, ours = 1000 * measure_interleaved(fit_peer, partial(fit, formula, family), rounds=9)
        name = f"two-way `{formula}` on 1,500 x 40"
        print_ratio(
            name, f"{ours:.0f} ms", f"pyfixest: {theirs:.0f} ms", theirs / ours, "1 or more"
        )


def time_two_jobs():
    """In wall time. A replicate's time is the difference between a long and a short bootstrap."""
    model = make_tensor_msm(tm.simulate.hidden_factors(effect_sd=0, seed=0))
    rates = []
    for n_jobs in (1, 2):
        short, long = (
            measure_seconds(partial(model.fit, reps=reps, seed=0, n_jobs=n_jobs), repeats=2)
            for reps in (99, 1099)
        )
        rates.append(1000 / (long - short))
    one, two = rates
    name = "replicates a second, two jobs"
    print_ratio(name, f"{two:.0f}", f"one job: {one:.0f}", two / one, "1.7 or more")


def measure_size(name, cells):
    """Print the time and peak memory of one fit. Run it in a new process, to isolate the peak."""
    warnings.simplefilter("ignore")
    LARGE_FITS[name](tm.simulate.hidden_factors(30, 20, seed=0))
    simulation = tm.simulate.hidden_factors(cells // 200, 205, seed=0)
    simulation = SimpleNamespace(
        data=simulation.data, propensity=simulation.propensity
    )  # Without the truth.
    taken = measure_cpu_seconds(lambda: LARGE_FITS[name](simulation).atet())
    print(taken, get_peak_bytes() / 1e9)


def run_subprocess(*command, directory, **environment):
    """Return what it prints, and its CPU time."""
    before = os.times()
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    run = subprocess.run(
        command, cwd=directory, env=environment, check=True, stdout=subprocess.PIPE
    )
    return run.stdout, sum(os.times()[2:4]) - sum(before[2:4])


def print_sizes(cells, names=("MSM", "rank 3")):
    for name in names:
        codes = [f"import speed; speed.measure_size({name!r}, {n})" for n in (cells // 10, cells)]
        runs = [run_subprocess(sys.executable, "-c", c, directory=HERE)[0] for c in codes]
        (small, _), (large, peak) = (map(float, run.split()) for run in runs)
        other = f"a tenth of them: {small:.2f} s"
        print_ratio(
            f"{cells:,} cells, {name}", f"{large:.1f} s", other, large / small, "12 or less"
        )
        print_ratio("its whole process's peak", f"{peak:.2f} GB", "1 GB", peak, "1 or less")


def print_file_sizes():
    simulation = tm.simulate.hidden_factors(300, 50, seed=0)
    data, reps = simulation.data[["id", "t", "y", "a", "x"]], 199
    classical = tm.MSM.from_formula(LAGS, data, **KEYS, propensity=simulation.propensity, history=3)
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "file"
        data.to_parquet(path)
        allowed = 3 * path.stat().st_size + 8 * reps * (300 + 50)
        for name, model in (("MSM", classical), ("TensorMSM", make_tensor_msm(simulation, data))):
            model.fit(reps=reps, seed=0).save(path)
            taken, other = path.stat().st_size, f"allowed: {allowed / 1e6:.2f} MB"
            print_ratio(
                f"a saved {name}", f"{taken / 1e6:.2f} MB", other, taken / allowed, "1 or less"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    args = parse_arguments(__doc__, cells=10**6)
    tables = {
        "whole_fit": time_whole_fit,
        "bootstrap": time_bootstrap,
        "two_way": time_two_way,
        "jobs": time_two_jobs,
        "size": partial(print_sizes, args.cells),
        "files": print_file_sizes,
        "counterfactual": counterfactual_speed.main,
    }
    print_table_header("what", "ours", "against", "ratio", "target")
    if args.only == "defaults":  # Takes minutes, so it runs only by name.
        print_sizes(args.cells, ["every default"])
    for name, print_table in tables.items():
        if args.only in name:
            print_table()
