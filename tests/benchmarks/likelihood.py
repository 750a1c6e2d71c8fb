"""Check the likelihood's optimiser on the test bed: local maxima, and one-step replicates.

Each default fit is set against fits from random loadings, and its replicates against converged
ones.
"""

from tests.benchmarks.common import parse_arguments, print_table_header, map_seeds, print_row

import re
from dataclasses import replace

import numpy as np
from tests.benchmarks.hidden_paths import list_designs, make_model

from tsmsm_econ.likelihood import optimizer

RANDOM_STARTS, REPLICATES = 2, 8


def measure_draw(seed, name, simulate):
    """Return the best random start's gain, its change in the ATET, and two bootstrap variances."""
    model, rng = make_model(seed, name, simulate)[1], np.random.default_rng(seed)
    analysis = model.fit(heterogeneity=None, reps=0)._analysis
    settings = replace(analysis.settings, rank=0, is_saturated=False)
    estimator = replace(analysis, settings=settings).make_estimator()
    point_estimate = estimator.fit()
    maximum = point_estimate.posterior
    equations = maximum.equations
    entity_count = len(equations.weight)

    def compute_shift(posterior, multipliers):
        parameters = estimator.compute_parameters(
            posterior, *estimator.design.compute_cell_weights(multipliers)
        )
        return parameters.coefficients[0, 0] - point_estimate.coefficients[0]

    loadings = rng.normal(size=(RANDOM_STARTS, entity_count, equations.factor_count))
    starts = [optimizer.compute_starting_values(equations, loading) for loading in loadings]
    fits = [maximum, *(optimizer.maximize(equations, start) for start in starts)]
    best = min(fits, key=lambda fit: fit.deviance)
    shifts = []
    for entity_multipliers in rng.exponential(size=(REPLICATES, entity_count)):
        multipliers = entity_multipliers[estimator.design.row_entity]
        start = maximum.with_weights(equations.raw_weight * multipliers[estimator.likelihood.rows])
        one_step, _ = optimizer.take_steps(start, point_estimate.inverse_hessian, max_steps=1)
        converged = optimizer.maximize(start.equations, maximum.parameters)
        shifts.append([compute_shift(fit, multipliers) for fit in (one_step, converged)])
    best_shift = compute_shift(best, np.ones(estimator.design.row_count))
    return maximum.deviance - best.deviance, best_shift, *np.mean(np.square(shifts), axis=0)


def main():
    args = parse_arguments(__doc__, seeds=8)
    draws = [
        map_seeds(measure_draw, args.seeds, args.jobs, name, simulate)
        for name, simulate in list_designs().items()
        if re.search(args.only or "^(bed|short)", name)
    ]
    gain, shift = np.vstack(draws).T[:2]
    moves = np.abs(shift) / np.sqrt(np.mean(draws, axis=1)[:, 3]).repeat(args.seeds)
    ratio = np.exp(np.mean([np.log(np.divide(*draw.mean(axis=0)[2:])) / 2 for draw in draws]))
    print_table_header(
        "fits", "a random start gains over 1", "largest move, in standard errors", "one step's s.d."
    )
    print_row(len(gain), f"{np.mean(gain > 1):.1%}", f"{moves.max():.2f}", f"{ratio:.2f}")


if __name__ == "__main__":
    main()
