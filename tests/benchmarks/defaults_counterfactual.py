"""What `Counterfactual`'s automatic choices cost and gain. No treatment has an effect.

`--only` picks tables by a regular expression: forecast, seasons, donors, clusters and pretrend.
"""

from tests.benchmarks.common import (
    KEYS,
    parse_arguments,
    print_table_header,
    map_seeds,
    print_row,
    tm,
)
from tests.benchmarks.default_costs import measure_effect, print_comparison, print_header

import re
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

from tests.dgp import staggered, simulators
from tsmsm_econ.counterfactual import variance
from tsmsm_econ.counterfactual.synthetic import Cohort
from tsmsm_econ.inference.estimates import get_components

REPS = 19


def randomise_treatment(rng, y):
    return y, staggered.draw_adoption(rng, lambda t: np.zeros(len(y)), y.shape, y.shape[1] // 2)


def simulate_autoregression(rng, persistence):
    return randomise_treatment(rng, simulators.simulate_autoregression(rng, 80, 22, persistence))


def load_outcome(rng, name):
    path = simulators.REFERENCE.parent / "outcomes" / f"{name}.csv"
    return randomise_treatment(rng, np.loadtxt(path, delimiter=","))


def make_model(seed, simulate, *options):
    data = simulate(np.random.default_rng(seed), *options)
    data = simulators.make_long_frame(*data) if isinstance(data, tuple) else data
    return tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a")


def measure_fit(model, seed, reps=REPS, **options):
    return measure_effect(model.fit(reps=reps, seed=seed, **options).atet(), 0, reps)


def measure_forecast(design, seed):
    """Compare with levels=False and scale="additive", the first component of an additive fit."""
    model = make_model(seed, *design)
    results = model.fit(reps=REPS, seed=seed)
    after = measure_effect(results.atet(), 0, REPS)
    if "Scale" in results.model.summary_rows:
        return measure_fit(model, seed, levels=False, scale="additive"), after
    values = results.atet()
    before = replace(values, estimates=get_components(values.estimates)[0])
    return measure_effect(before, 0, REPS), after


def measure_seasons(design, seed):
    model = make_model(seed, *design[1:])
    return [measure_fit(model, seed, method=design[0], cycle=cycle) for cycle in (1, None)]


def measure_donors(design, seed):
    model = make_model(seed, *design)
    with patch.object(Cohort, "split_by_attrition", lambda cohort: [(0, cohort)]):
        before = measure_fit(model, seed, method="synthetic")
    return before, measure_fit(model, seed, method="synthetic")


def measure_clusters(design, seed):
    model = make_model(seed, staggered.simulate_uneven_clusters, *design)
    with patch.object(variance, "_MAX_SIZE_RATIO", np.inf):
        before = measure_fit(model, seed, 49, method="parallel", cluster="g")
    return before, measure_fit(model, seed, 49, method="parallel", cluster="g")


def simulate_random_attrition(rng):
    y, a = randomise_treatment(rng, simulators.simulate_autoregression(rng, 40, 24, 0.5))
    a[:, 12:] = a[:, -1:]
    y[(rng.random(40) < 0.25) & (a[:, -1] == 0), -3:] = np.nan
    return y, a


def measure_pretrend(seed, anticipated_effect):
    y, a = simulate_autoregression(np.random.default_rng(seed), 0.5)
    y += anticipated_effect * np.maximum(a, np.roll(a, -2, axis=1))
    results = make_model(seed, lambda rng: (y, a)).fit(reps=REPS, seed=seed)
    return results.event_study(range(-5, 3)).pretrend_test().pvalue < 0.05


FORECAST_DESIGNS = {
    "absent: randomised, white noise": (simulate_autoregression, 0),
    "absent: randomised, random walk": (simulate_autoregression, 1),
    "absent: randomised, violent crime": (load_outcome, "violent_crime"),
    "absent: randomised, corporate tax": (load_outcome, "corporate_tax"),
    "absent: large constant counts switch": (staggered.simulate_growing_counts, 0),
    "ambiguous: a hidden level": (staggered.simulate_hidden_level, 12, 80),
    "ambiguous: an observed dip in an AR(1)": (staggered.simulate_dip, 0, 0.6, 100, -1, False),
    "present: low levels converge": (staggered.simulate_convergence,),
    "present: the level of wages": (staggered.simulate_placebo_adoption, "wages", "level"),
    "present: a transitory dip, slow walk": (staggered.simulate_dip, 0.15, 0, 150),
    "present: a transitory dip, fast walk": (staggered.simulate_dip, 1, 0, 150),
    "present: large growing counts switch": (staggered.simulate_growing_counts,),
}
SEASON_DESIGNS = {
    "absent: parallel": ("parallel", simulate_autoregression, 0.5),
    "present: parallel": ("parallel", staggered.simulate_entity_seasons, 4, 6, 1, 0, 40),
    "present: synthetic": ("synthetic", staggered.simulate_entity_seasons, 4, 6, 1, 0, 40),
}
DONOR_DESIGNS = {
    "absent: random attrition": (simulate_random_attrition,),
    "present: steep donors leave": (staggered.simulate_donor_attrition,),
}
CLUSTER_DESIGNS = {
    "absent: 1 x 4 treated, 30 x 4 controls": ([4], [4] * 30, 0.5),
    "present: 1 x 40, 40 x 2, no shocks": ([40], [2] * 40, 0),
    "present: 1 x 40, 40 x 2, shocks": ([40], [2] * 40, 0.5),
    "present: 1 x 40, 40 x 2, persistent shocks": ([40], [2] * 40, 0.3, 0.7),
    "present: 2 x 30 and 12 x 1, 40 x 2, shocks": ([30] * 2 + [1] * 12, [2] * 40, 0.5),
    "present: 3 x 20 and 17 x 2, both arms, shocks": (*[[20] * 3 + [2] * 17] * 2, 0.5),
}
TABLES = {
    "forecast": (measure_forecast, FORECAST_DESIGNS),
    "seasons": (measure_seasons, SEASON_DESIGNS),
    "donors": (measure_donors, DONOR_DESIGNS),
    "clusters": (measure_clusters, CLUSTER_DESIGNS),
}

if __name__ == "__main__":
    args = parse_arguments(__doc__, seeds=100, jobs=1)
    print_header()
    for name, (measure, designs) in TABLES.items():
        for label, design in designs.items():
            if re.search(args.only, f"{name} {label}"):
                print_comparison(name, label, partial(measure, design), args.seeds, args.jobs)
    if re.search(args.only, "pretrend"):
        print_table_header(
            "effect in the last two periods", "draws", "the forecast's pre-trend test rejects"
        )
        for effect, count in ((0, args.seeds), (1, args.seeds // 4)):
            print_row(
                effect,
                count,
                f"{map_seeds(measure_pretrend, count, args.jobs, effect).mean():.0%}",
            )
