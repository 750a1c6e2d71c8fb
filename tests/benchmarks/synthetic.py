"""The intervals of `method="synthetic"`. Every treatment is a placebo."""

from tests.benchmarks.common import (
    KEYS,
    parse_arguments,
    covers_truth,
    print_table_header,
    map_seeds,
    print_row,
    tm,
)

import zlib

import numpy as np

from tests.dgp import staggered, simulators


def make_model(seed, simulate, *names):
    rng = np.random.default_rng([seed, zlib.crc32(repr(names).encode())])
    data = simulators.make_long_frame(*simulate(rng, *names))
    return tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a")


def simulate_random_adoption(rng, name, switchers):
    y = staggered.load_outcome(name)
    return y, staggered.draw_adoption(
        rng, lambda t: 0 * y[:, t], y.shape, y.shape[1] // 3, switchers
    )


def simulate_paper_design(rng, name, switchers):
    y, a = staggered.simulate_paper_design(rng, name)
    a[rng.permutation(np.flatnonzero(a[:, -1]))[switchers:]] = 0
    return y, a


def measure_interval(seed, reps, *design):
    effect = make_model(seed, *design).fit(method="synthetic", reps=reps, seed=seed).atet()
    return covers_truth(effect, 0, reps), effect.estimate, effect.std_err


def print_coverage(args):
    print_table_header("world, switchers", "covered", "worst outcome", "standard error over RMSE")
    rows = [(simulate_paper_design, ("baseline", "penn.democracy"), count) for count in (1, 10)]
    rows += [(simulate_random_adoption, staggered.HELD_OUT, count) for count in (1, None)]
    for simulate, names, count in rows:
        covered, error, std_err = np.array(
            [
                map_seeds(measure_interval, args.seeds, args.jobs, args.reps, simulate, n, count)
                for n in names
            ]
        ).T
        ratios = np.sqrt(np.mean(std_err**2, axis=0) / np.mean(error**2, axis=0))
        shares = (f"{share:.1%}" for share in (covered.mean(), covered.mean(axis=0).min()))
        print_row(f"{simulate.__name__}, {count or '35%'}", *shares, np.sort(ratios).round(2))


if __name__ == "__main__":
    print_coverage(parse_arguments(__doc__, seeds=100, reps=29))
