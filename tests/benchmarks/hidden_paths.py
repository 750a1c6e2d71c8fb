"""The default tensor model, with treatments simulated on real and on simulated outcomes.

The groups of rows, which `--only` selects by a regular expression:

    bed         Two leading components of a real outcome drive the treatment ("plain"), or three
                do, with resampled AR(3) errors and measurement error ("hard").
    short       Factors and feedback on few periods; independent random walks.
    coin, no factor, few, adoption
                Designs in which the latent factors can only cost precision, or switches are rare.
    slopes      Entities' effects have a standard deviation s, and selection g on them.
    robust      A nonlinear confounder; effects that grow with an entity's variance.

Nothing was tuned on the outcomes in `HELD_OUT`. To compare two releases on the same draws, run one
with `--save FILE` and the other with `--baseline FILE`.
"""

from tests.benchmarks.common import (
    KEYS,
    TWO_WAY,
    parse_arguments,
    covers_truth,
    print_table_header,
    map_seeds,
    print_row,
    tm,
)

import itertools
import json
import re
import zlib
from functools import partial
from pathlib import Path

import numpy as np
from tests.dgp import simulators

PROPENSITY = "a ~ lag(a) + lag(y) + lag(y, 2)"
TUNING = ("turnout", "GDP", "wages", "unemployment")
TUNING += ("inflation", "co2", "female_suicide", "tuberculosis")
HELD_OUT = ("hours", "cigarettes", "Penn", "corporate_tax", "violent_crime")
OUTCOMES = TUNING + HELD_OUT if simulators.REFERENCE.exists() else TUNING[:1]


def simulate_two_factors(rng, name, **treatment):
    signal, remainder = simulators.split_factors(simulators.load_real_outcome(name))
    return simulators.add_confounded_treatment(
        rng, signal + simulators.simulate_fitted_ar2(rng, remainder), signal, **treatment
    )


def simulate_hard(rng, name):
    signal, remainder = simulators.split_factors(simulators.load_real_outcome(name), 3)
    outcome = (
        signal + simulators.resample_errors(rng, remainder) + 0.3 * rng.normal(size=signal.shape)
    )
    return simulators.add_confounded_treatment(
        rng, outcome, signal, persistence=3, intercept_sd=0.5
    )


def simulate_on_real(rng, name, entity_count=None, **treatment):
    outcome = rng.permutation(simulators.load_real_outcome(name))[:entity_count]
    return simulators.add_confounded_treatment(rng, outcome, **treatment)


def simulate_autoregression(rng, shape, persistence):
    return simulators.add_confounded_treatment(
        rng, simulators.simulate_autoregression(rng, *shape, persistence)
    )


def simulate_few_with_factor(rng, shape):
    factor = np.outer(rng.normal(size=shape[0]), np.cos(np.linspace(0, 5, shape[1])))
    return simulators.add_confounded_treatment(
        rng, factor + simulators.simulate_autoregression(rng, *shape, 0.5), factor
    )


def simulate_feedback(rng, shape, factor_count, factor_autocorrelation):
    """The outcome's lag of 0.6 adds to the effect one period later."""
    data = simulators.simulate_dynamic(rng, *shape, 0.6, factor_count, factor_autocorrelation)
    return data.assign(effect=1.0, lagged_effect=simulators.EFFECTS[1] + 0.6)


def simulate_adoption(rng, name, trigger):
    if name == "AR(1)":
        return simulators.simulate_adoption(
            rng, simulators.simulate_autoregression(rng, 100, 30, 0.7), trigger
        )
    return simulators.simulate_adoption(rng, simulators.load_real_outcome(name), trigger)


def simulate_variance_effects(rng):
    scale = np.exp(0.6 * rng.normal(size=100))
    outcome = scale[:, None] * simulators.simulate_autoregression(rng, 100, 30, 0.5)
    data = simulators.add_confounded_treatment(rng, outcome)
    lagged = data.groupby("id").a.shift(fill_value=0)
    effect = (scale / scale.mean()).repeat(30)
    shift = (effect - 1) * (simulators.EFFECTS[0] * data.a + simulators.EFFECTS[1] * lagged)
    return data.assign(y=data.y + shift, effect=effect)


def list_designs():
    """Map each row's name to a function from a generator to a panel."""
    designs = {}
    for name in OUTCOMES:
        label = name + " (held out)" * (name in HELD_OUT)
        designs[f"bed: {label}, plain"] = partial(simulate_two_factors, name=name)
        designs[f"bed: {label}, hard"] = partial(simulate_hard, name=name)
    for shape, count, factor_autocorrelation in (
        ((500, 12), 2, 0),
        ((300, 8), 1, 0),
        ((300, 8), 1, 0.8),
    ):
        designs[
            f"short: {shape[0]} x {shape[1]}, {count} factors of memory {factor_autocorrelation}"
        ] = partial(
            simulate_feedback,
            shape=shape,
            factor_count=count,
            factor_autocorrelation=factor_autocorrelation,
        )
    designs["short: random walks"] = partial(simulate_autoregression, shape=(80, 30), persistence=1)
    checked = [name for name in OUTCOMES if name in ("turnout", "GDP", "hours", "cigarettes")]
    for name in checked:
        designs[f"coin: {name}"] = partial(simulate_on_real, name=name, coin=True)
    for shape, persistence in (((500, 14), 0.5), ((150, 20), 0.9), ((50, 40), 0.5)):
        designs[f"no factor: {shape[0]} x {shape[1]}, persistence {persistence}"] = partial(
            simulate_autoregression, shape=shape, persistence=persistence
        )
    designs["few: 5 x 60"] = partial(simulate_autoregression, shape=(5, 60), persistence=0.9)
    designs["few: 10 x 100, a factor"] = partial(simulate_few_with_factor, shape=(10, 100))
    designs["few: 20 x 60, a factor"] = partial(simulate_few_with_factor, shape=(20, 60))
    designs["few: 12 of turnout"] = partial(simulate_on_real, name="turnout", entity_count=12)
    for name, trigger in itertools.product(("AR(1)", *checked[1:3]), ("dip", "level", "trend")):
        designs[f"adoption: {name}, {trigger}"] = partial(
            simulate_adoption, name=name, trigger=trigger
        )
    for name, (effect_sd, selection_on_gains) in itertools.product(
        checked[:3], ((0.5, 0), (1, 0.7))
    ):
        designs[f"slopes: {name}, s = {effect_sd}, g = {selection_on_gains}"] = partial(
            simulate_two_factors,
            name=name,
            effect_sd=effect_sd,
            selection_on_gains=selection_on_gains,
        )
    designs["robust: nonlinear confounder"] = partial(
        simulators.simulate_nonlinear_confounder, entity_count=100, period_count=30
    )
    designs["robust: effects grow with the variance"] = simulate_variance_effects
    return designs


def make_model(seed, name, simulate):
    data = simulate(np.random.default_rng([seed, zlib.crc32(name.encode())]))
    propensity = "a ~ lag(a) + x" if "x" in data else PROPENSITY
    return data, tm.TensorMSM.from_formula(TWO_WAY, data, **KEYS, propensity=propensity, history=2)


def measure_draw(seed, name, simulate, reps):
    """Return the factor count, the cells' mean squared error, and each effect's error and cover."""
    data, model = make_model(seed, name, simulate)
    results = model.fit(reps=reps, seed=seed)
    cells = data.set_index(["id", "t"]).loc[results.resid.index]
    lagged_effect = cells.get("lagged_effect", simulators.EFFECTS[1] * cells.effect)
    truths = cells.query("a == 1").effect.mean(), (cells.effect + lagged_effect).mean()
    measures = [results.n_factors, np.mean((results.cell_effects - cells.effect) ** 2)]
    for effect, truth in zip((results.atet(), results.contrast("11", "00")), truths, strict=True):
        measures += [effect.estimate - truth, covers_truth(effect, truth, reps) if reps else np.nan]
    return measures


def compute_rmses(draws):
    """Return the RMSE of the ATET, of the contrast and of the cells' effects."""
    return np.sqrt(np.mean([draws[:, 2] ** 2, draws[:, 4] ** 2, draws[:, 1]], axis=1))


def print_design(name, draws, baseline):
    """Print a row, and return its coverages and its RMSEs over the baseline's."""
    rmses, coverages = compute_rmses(draws), np.mean(draws[:, [3, 5]], axis=0)
    ratios = rmses / compute_rmses(np.array(baseline)[: len(draws)]) if baseline else rmses * np.nan
    cells = [f"{draws[:, 0].mean():.1f}"]
    for errors, rmse, coverage in zip(draws[:, [2, 4]].T, rmses, coverages, strict=False):
        cells += [f"{errors.mean():+.3f}, {rmse:.3f}", f"{coverage:.0%}"]
    print_row(name, *cells, f"{rmses[2]:.3f}", ", ".join(f"{ratio:.2f}" for ratio in ratios))
    return np.append(coverages, np.log(ratios))


def main():
    args = parse_arguments(__doc__, seeds=100, reps=19, save="", baseline="")
    baselines = json.loads(Path(args.baseline).read_text()) if args.baseline else {}
    effects = ("ATET: bias, RMSE", "covered", "contrast: bias, RMSE", "covered")
    print_table_header(
        "design", "factors", *effects, "cells' RMSE", "the three RMSEs over the baseline's"
    )
    saved, groups = {}, {}
    for name, simulate in list_designs().items():
        if re.search(args.only, name):
            draws = map_seeds(measure_draw, args.seeds, args.jobs, name, simulate, args.reps)
            summary = print_design(name, draws, baselines.get(name))
            groups.setdefault(name.partition(":")[0], []).append(summary)
            saved[name] = draws.tolist()
            if args.save:
                Path(args.save).write_text(json.dumps(saved))
    print_table_header(
        "group", "ATET covered", "contrast covered", "geometric mean of the RMSEs' ratios"
    )
    for group, summaries in groups.items():
        means = np.mean(summaries, axis=0)
        ratios = ", ".join(f"{ratio:.2f}" for ratio in np.exp(means[2:]))
        print_row(group, f"{means[0]:.1%}", f"{means[1]:.1%}", ratios)


if __name__ == "__main__":
    main()
