"""Compare a default with the explicit option that it replaced, on the same simulated panels."""

import numpy as np
from tests.benchmarks.common import print_table_header, map_seeds, print_row
from scipy import stats


def measure_effect(effect, truth, reps=None):
    """Return an effect's error, its 95% interval's width, and whether that covers `truth`.

    With `reps`, the interval is widened by Student's t on that many replicates, so that a short
    bootstrap stands for the default one.
    """
    factor = 1.0 if reps is None else stats.t.isf(0.025, reps - 1) / stats.norm.isf(0.025)
    lower, upper = effect.estimate + factor * (np.asarray(effect.conf_int()) - effect.estimate)
    return effect.estimate - truth, upper - lower, lower <= truth <= upper


def print_header():
    print_table_header(
        "default", "design", "draws", "bias", "coverage", "RMSE ratio", "width ratio"
    )


def print_comparison(default_name, design_name, measure_draw, draw_count, jobs=1):
    """Print one row. `measure_draw(seed)` returns `measure_effect` before and after the change."""
    before, after = map_seeds(measure_draw, draw_count, jobs).transpose(1, 2, 0)
    print_row(
        default_name,
        design_name,
        draw_count,
        f"{np.nanmean(before[0]):+.3f} to {np.nanmean(after[0]):+.3f}",
        f"{before[2].mean():.0%} to {after[2].mean():.0%}",
        f"{np.sqrt(np.nanmean(after[0] ** 2) / np.nanmean(before[0] ** 2)):.2f}",
        f"{np.nanmedian(after[1]) / np.nanmedian(before[1]):.2f}",
    )
