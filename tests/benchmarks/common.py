"""What the benchmark scripts share. Importing it first holds every library to one thread."""

import os

for _name in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{_name}_NUM_THREADS"] = "1"
os.environ["POLARS_MAX_THREADS"] = "1"

import argparse  # noqa: E402
import time  # noqa: E402
import warnings  # noqa: E402
from pathlib import Path  # noqa: E402

import joblib  # noqa: E402
import numpy as np  # noqa: E402
from scipy import stats  # noqa: E402

import tsmsm_econ as tm  # noqa: E402

KEYS = {"entity": "id", "time": "t"}
TWO_WAY = "y ~ a + EntityEffects + TimeEffects"
LAGS = "y ~ a + lag(a) + lag(a, 2) + EntityEffects + TimeEffects"


def parse_arguments(description, **defaults):
    parser = argparse.ArgumentParser(description=description)
    for name, default in {"jobs": 2, "only": "", **defaults}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    return parser.parse_args()


def make_tensor_msm(simulation, data=None, history=3, **options):
    data = simulation.data if data is None else data
    return tm.TensorMSM.from_formula(
        TWO_WAY, data, **KEYS, propensity=simulation.propensity, history=history, **options
    )


def map_seeds(function, seeds, jobs, *args):
    """Return function(seed, *args) for each seed, as rows of an array."""
    tasks = (joblib.delayed(_call_without_warnings)(function, seed, *args) for seed in range(seeds))
    return np.array(joblib.Parallel(jobs)(tasks), dtype=float)


def covers_truth(effect, truth, reps):
    """Whether the 95% interval holds the truth; NaN if it is withheld.

    A standard error from few replicates is noisy, so Student's t on their number takes the place of
    the normal quantile. That lets short runs stand for the default of 499.
    """
    low, high = np.asarray(effect.conf_int()).T
    half_width = (high - low) / 2 * stats.t.isf(0.025, reps - 1) / stats.norm.isf(0.025)
    return np.nan if np.isnan(half_width).any() else abs(effect.estimate - truth) < half_width


def measure_seconds(function, repeats=5):
    """The best time of several, after a call that warms every cache."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def get_peak_bytes():
    """This process's peak on Linux. `getrusage` would start from its parent's."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_table_header(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def format_mean(values, digits=3):
    return (
        f"{np.mean(values):+.{digits}f} ({np.std(values, ddof=1) / len(values) ** 0.5:.{digits}f})"
    )


def format_share(values):
    return f"{100 * values.mean():.1f} ({100 * values.std() / len(values) ** 0.5:.1f})"


def _call_without_warnings(function, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args)
