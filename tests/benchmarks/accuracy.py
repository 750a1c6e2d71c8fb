"""Bias, cell error and the choice of rank under the defaults, in hidden-factor DGPs."""

from tests.benchmarks.common import (
    LAGS,
    KEYS,
    parse_arguments,
    print_table_header,
    format_mean,
    map_seeds,
    print_row,
    make_tensor_msm,
    tm,
)

import numpy as np

WORLDS = {
    "150 x 50": {},
    "150 x 50, no hidden structure": {"factors": 0, "effect_sd": 0},
    "150 x 50, no hidden structure, serial correlation 0.6": {
        "factors": 0,
        "effect_sd": 0,
        "serial_correlation": 0.6,
    },
    "150 x 50, treatment moves the confounder two periods on": {"confounder_response": (0.5, 0.8)},
    "150 x 50, persistent factors drive the confounder too": {
        "persistence": 0.8,
        "confounder_loading": 0.7,
    },
    "150 x 50, sticky treatment driven by past outcomes": {
        "stickiness": 1.5,
        "outcome_feedback": 0.2,
    },
    "500 x 12": {"entities": 500, "periods": 12},
    "15 x 300": {"entities": 15, "periods": 300},
}


def measure_errors(seed, options):
    simulation = tm.simulate.hidden_factors(**options, seed=seed)
    results = make_tensor_msm(simulation).fit(cov_type=None)
    classical = tm.MSM.from_formula(
        LAGS, simulation.data, **KEYS, propensity=simulation.propensity, history=3
    )
    cells = results.cell_effects.index
    truth = simulation.data.set_index(["id", "t"])["true_effect"][cells]
    return (
        results.rank,
        classical.fit(cov_type=None).atet().estimate - simulation.atet(cells=cells),
        results.atet().estimate - simulation.atet(cells=cells),
        results.contrast("111", "000").estimate - simulation.contrast("111", "000", cells=cells),
        np.sqrt(np.mean((results.cell_effects - truth) ** 2)),
    )


if __name__ == "__main__":
    args = parse_arguments(__doc__, seeds=20)
    print_table_header(
        "world",
        "true rank chosen",
        "classical ATET bias",
        "ATET bias",
        "contrast bias",
        "cell RMSE",
    )
    for name, options in WORLDS.items():
        if args.only in name:
            rank, *biases, cell = map_seeds(measure_errors, args.seeds, args.jobs, options).T
            true_rank = options.get("factors", 2) + (options.get("effect_sd", 1) > 0)
            print_row(
                name,
                f"{(rank == true_rank).sum()} of {args.seeds}",
                *map(format_mean, biases),
                f"{cell.mean():.3f}",
            )
