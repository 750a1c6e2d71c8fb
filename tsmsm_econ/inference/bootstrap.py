"""The multiplier (Bayesian) bootstrap of any function that returns named arrays.

Each resampling unit (entity, cluster or block of periods) gets one Exponential(1) multiplier.
A multiplier depends only on the seed, the replicate index and the unit's label. It is therefore the
same in every worker, under any row order and in any subset of the data, and need not be stored.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from .._typing import Array, FloatArray, IntArray
from ..diagnostics import Diagnostic, check_at_most
from ..exceptions import EstimationError
from ..thresholds import MAX_FAILURE_SHARE
from ..validation import format_count
from .clusters import CovarianceOptions, Units, hash_labels
from .parallel import Workers

type Statistic = Callable[[FloatArray], dict[str, Array]]

# Up to this share, failed replicates are only counted in the summary, and raise no warning.
_MAX_SILENT_FAILURE_SHARE = 0.02
# Unconverged replicates stay near the estimate. Above this share they shrink the standard errors.
_MAX_UNCONVERGED_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class ReplicateLog:
    """The record of one bootstrap run, from which its multipliers can be regenerated.

    Attributes
    ----------
    keys : (units,) a 64-bit hash of each unit's label.
    success_indices : the indices of the replicates that succeeded.
    failures : the error messages of those that failed.
    unconverged_count : the number that did not converge.
    """

    units: Units
    keys: Array
    success_indices: IntArray
    failures: list[str]
    unconverged_count: int
    seed: int

    def draw_multipliers(self, chunk: slice, units: IntArray | slice = slice(None)) -> FloatArray:
        """Return the (replicates, units) multipliers of a `chunk` of the successful replicates."""
        return draw_multipliers(self.keys[units], self.seed, self.success_indices[chunk])

    def make_summary_rows(self) -> dict[str, str]:
        """Return the summary rows for the units, the replicate counts and the seed."""
        rows = {
            "Standard errors": f"bootstrap over {self.units.description}",
            "Replicates used": f"{len(self.success_indices):,}",
            "Replicates failed": f"{len(self.failures):,}",
        }
        if self.unconverged_count:
            rows["Replicates not converged (kept)"] = f"{self.unconverged_count:,}"
        return rows | {"Seed": str(self.seed)}

    def diagnose_replicates(self, remedy: str = "") -> list[Diagnostic]:
        """Check the shares of replicates that failed, and that did not converge."""
        failure_count = len(self.failures)
        share = failure_count / (failure_count + len(self.success_indices))
        unconverged_share = self.unconverged_count / len(self.success_indices)
        if share <= _MAX_SILENT_FAILURE_SHARE and unconverged_share > _MAX_UNCONVERGED_SHARE:
            share = unconverged_share
            max_share = _MAX_UNCONVERGED_SHARE
            message = (
                f"{format_count(self.unconverged_count, 'bootstrap replicate')} did not converge, "
                "so the standard errors may be too small."
            )
            return [check_at_most("replicates-failed", share, max_share, message, remedy)]
        message = (
            f"{format_count(failure_count, 'bootstrap replicate')} failed, and the standard errors "
            f"come from the rest. The first: {''.join(self.failures[:1])}"
        )
        return [check_at_most("replicates-failed", share, _MAX_SILENT_FAILURE_SHARE, message)]


def run_bootstrap(
    statistic: Statistic, units: Units, options: CovarianceOptions, workers: Workers
) -> tuple[dict[str, Array], ReplicateLog]:
    """Call `statistic` with one multiplier for each panel row, in each replicate.

    Return each of its arrays, stacked over the replicates that succeeded, and the log. An optional
    flag named "converged" is counted in the log.
    """
    reps = options.reps
    keys = hash_labels(units.labels)
    shared = (statistic, units.unit, keys, options.seed)
    results = workers.map(_run_replicate, shared, range(reps), "Bootstrap")
    failures = [result for result in results if isinstance(result, str)]
    successes = [result for result in results if not isinstance(result, str)]
    if len(failures) > MAX_FAILURE_SHARE * reps or len(successes) < 2:
        raise EstimationError(
            f"{len(failures)} of {reps} bootstrap replicates failed, too many for the rest to "
            f"give valid standard errors. The first: {failures[0]} Simplify the model, or use "
            "less extreme weights."
        )
    values = {name: np.stack([result[name] for result in successes]) for name in successes[0]}
    numbers = np.flatnonzero([not isinstance(result, str) for result in results])
    unconverged = int(np.sum(~values.get("converged", np.True_)))
    return values, ReplicateLog(
        units=units,
        keys=keys,
        success_indices=numbers,
        failures=failures,
        unconverged_count=unconverged,
        seed=options.seed,
    )


def draw_multipliers(keys: Array, seed: int, replicates: Iterable[int]) -> FloatArray:
    """Return (replicates, units) Exponential(1) multipliers for the units with these `keys`."""
    streams = [np.random.SeedSequence(seed, spawn_key=(int(b),)) for b in replicates]
    bits = np.array([stream.generate_state(1, np.uint64) for stream in streams]) ^ keys
    # SplitMix64's finaliser (Steele, Lea and Flood, 2014) scrambles stream and key together.
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return -np.log(((bits >> np.uint64(12)) + 0.5) / 2.0**52)


def _run_replicate(
    shared: tuple[Statistic, IntArray, Array, int], index: int
) -> dict[str, Array] | str:
    """Return the statistic's arrays in replicate `index`, or the error message if it fails."""
    statistic, unit, keys, seed = shared
    try:
        with np.errstate(all="ignore"):
            result = statistic(draw_multipliers(keys, seed, [index])[0][unit])
    except (EstimationError, np.linalg.LinAlgError) as error:
        return str(error).rstrip(".") + "."
    if not all(np.isfinite(value).all() for value in result.values()):
        return "The estimate was not finite."
    return result
