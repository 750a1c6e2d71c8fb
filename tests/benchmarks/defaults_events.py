"""The defaults of `event_study`, `triangulate` and `placebo_entities`, against what they replaced.

`--only` picks tables: censoring, lead, clusters, triangulate and placebo.
"""

from tests.benchmarks.common import (
    KEYS,
    parse_arguments,
    print_table_header,
    map_seeds,
    print_row,
    tm,
)

import re
from functools import partial

import numpy as np
from tests.dgp import simulators
from tests.benchmarks.default_costs import measure_effect, print_comparison, print_header
from scipy import stats
from scipy.special import expit

REPS, HORIZON = 19, 5
PROPENSITY = "a ~ lag(y) + lag(y, 2) + TimeEffects"


def simulate_switching(rng, untreated, effect, selection=0.0, exit_rate=0.0, start_periods=None):
    """Switch on after a fall in the outcome, if `selection` > 0, and off at `exit_rate`."""
    treatment = np.zeros(untreated.shape)
    outcome = untreated.copy()
    for period in range(3, untreated.shape[1]):
        change = outcome[:, period - 1] - outcome[:, period - 2]
        hazard = expit(-2.8 - selection * np.clip(stats.zscore(change), -2.5, 2.5))
        if start_periods is not None:
            hazard = 0.4 * (period in start_periods)
        probability = np.where(treatment[:, period - 1] == 1, 1 - exit_rate, hazard)
        treatment[:, period] = rng.random(len(outcome)) < probability
        outcome[:, period] += effect * treatment[:, period]
    return outcome, treatment


def simulate_untreated(rng, source, shape=(150, 18)):
    if source == "simulated":
        return simulators.simulate_autoregression(rng, *shape, 0.7) + rng.normal(size=(shape[0], 1))
    outcome = simulators.load_real_outcome(source)
    return outcome[:, rng.integers(outcome.shape[1] - shape[1]) :][:, : shape[1]]


def measure_censoring(seed, before="any", source="simulated", effect=1.0, **design):
    rng = np.random.default_rng(seed)
    outcome, treatment = simulate_switching(rng, simulate_untreated(rng, source), effect, **design)
    data = simulators.make_long_frame(outcome, treatment)
    is_switch = np.diff(treatment)[:, :-HORIZON] == 1
    truth = effect * treatment[:, 1 + HORIZON :][is_switch].mean()
    options = {**KEYS, "propensity": PROPENSITY, "horizons": [HORIZON], "reps": REPS, "seed": seed}
    studies = (tm.event_study("y", data, **options, controls=c) for c in (before, "censored"))
    withheld = (np.nan, np.nan, False)  # A horizon without an estimate counts as a miss.
    return [
        withheld if study.estimate.isna().all() else measure_effect(study.average(), truth, REPS)
        for study in studies
    ]


def print_censoring(args):
    designs = {
        "absent: one adoption date": {"start_periods": [8]},
        "absent: random dates, no effect": {"effect": 0},
        "absent: dips, no effect": {"effect": 0, "selection": 1},
        "absent: on and off, dips, no effect": {"effect": 0, "selection": 1, "exit_rate": 0.15},
        "random dates": {},
        "dips": {"selection": 1},
        "dips, from not-yet-treated": {"selection": 1, "before": "not-yet-treated"},
        "on and off, dips": {"selection": 1, "exit_rate": 0.15},
        "CO2, dips, misspecified propensity": {"selection": 1, "source": "co2"},
        "female suicide, dips": {"selection": 1, "source": "female_suicide"},
    }
    for name, design in designs.items():
        print_comparison("controls", name, partial(measure_censoring, **design), args.draws)


def measure_lead(seed, effect, selection):
    rng = np.random.default_rng(seed)
    data = simulators.make_long_frame(
        *simulate_switching(rng, simulate_untreated(rng, "simulated"), effect, selection)
    )
    options = {**KEYS, "propensity": PROPENSITY, "horizons": [1], "reps": REPS, "seed": seed}
    studies = (tm.event_study("lead(y)", data, **options, anticipation=k) for k in (0, None))
    return [measure_effect(study.average(), effect, REPS) for study in studies]


def print_lead(args):
    for name, effect, selection in (("absent: no effect", 0, 0), ("lead(y), dips", 1, 1)):
        measure = partial(measure_lead, effect=effect, selection=selection)
        print_comparison("anticipation", name, measure, args.draws)


def measure_clusters(seed, sizes, shared_sd, period_count=5):
    """States with so many counties. The odd-numbered ones adopt, and the effect is 0."""
    rng = np.random.default_rng(seed)
    state = np.repeat(np.arange(len(sizes)), sizes)
    start = np.where(np.arange(len(sizes)) % 2, rng.integers(2, period_count - 1, len(sizes)), 99)
    treatment = 1.0 * (np.arange(period_count) >= start[state, None])
    shocks = shared_sd * rng.normal(size=(len(sizes), period_count)).cumsum(axis=1)[state]
    data = simulators.make_long_frame(shocks + rng.normal(size=treatment.shape), treatment)
    data["state"] = state[data["id"]]
    options = {"propensity": "a ~ TimeEffects", "horizons": [0], "reps": REPS, "seed": seed}
    effect = tm.event_study("y", data, **KEYS, **options, cluster="state").average()
    # No option gives the earlier interval: t on Kish's count if under 10, else on the switchers.
    kish_count = min(arm.sum() ** 2 / (arm @ arm) for arm in (sizes[::2], sizes[1::2]))
    df = (kish_count if kish_count < 10 else len(sizes) // 2) - 1
    half_width = effect.std_err * stats.t.isf(0.025, df) * stats.t.isf(0.025, REPS - 1) / 1.96
    before = effect.estimate, 2 * half_width, abs(effect.estimate) < half_width
    return before, measure_effect(effect, 0, REPS)


def print_clusters(args):
    three_large = np.array([1, 30] * 3 + [1] * 180)
    lognormal = np.ceil(np.exp(1 + 1.4 * stats.norm.ppf(np.arange(0.5, 30) / 30))).astype(int)
    designs = {
        "absent: 60 equal states": (np.full(60, 3), 1, 5),
        "absent: 60 entities, 27 dates": (np.full(60, 1), 1, 30),
        "absent: 3 large of 186, no shared shocks": (three_large, 0, 5),
        "3 large of 186": (three_large, 1, 5),
        "30 states of 1 to 54": (lognormal, 1, 5),
    }
    for name, (sizes, shared_sd, period_count) in designs.items():
        measure = partial(
            measure_clusters, sizes=sizes, shared_sd=shared_sd, period_count=period_count
        )
        print_comparison("critical values", name, measure, 2 * args.draws)


def measure_triangulate(seed, estimator, late_effect):
    rng = np.random.default_rng(seed)
    start = np.where(np.arange(60) % 2, rng.integers(8, 15, 60), 99)
    horizon = np.arange(20) - start[:, None]
    effect = (horizon >= 0) * np.where(horizon < 3, 1, late_effect)
    data = simulators.make_long_frame(
        simulators.simulate_autoregression(rng, 60, 20, 0.5) + effect, 1 * (horizon >= 0)
    )
    options = {"treatment": "a", "horizons": range(3), "estimators": [estimator]}
    study = tm.triangulate("y ~ 1", data, **KEYS, **options, reps=REPS, seed=seed)
    # The row's printed code without its subset is the estimator that it replaced.
    namespace = {"tm": tm, "data": study.data}
    exec(re.sub(r"subset='.*',", "", study.code(estimator)), namespace)
    return [measure_effect(e, 1, REPS) for e in (namespace["effect"], study.effects[estimator])]


def print_triangulate(args):
    for estimator in ("two-way", "dynamic"):
        for name, late_effect in (("absent: constant effect", 1), ("effect 1, then 3", 3)):
            measure = partial(measure_triangulate, estimator=estimator, late_effect=late_effect)
            print_comparison(f"{estimator} row", name, measure, args.draws)


def measure_placebos(seed, method, source, noise_ratio, effect):
    """One switcher and 19 controls, so that a p-value of 0.05 is attainable."""
    rng = np.random.default_rng(seed)
    outcome = rng.permutation(simulate_untreated(rng, source, (20, 20)))[:20]
    outcome[0] += (noise_ratio - 1) * (outcome[0] - outcome[1:].mean(axis=0))
    treatment = np.zeros(outcome.shape)
    treatment[0, 14:] = 1
    data = simulators.make_long_frame(outcome + effect * treatment, treatment)
    model = tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a")
    placebos = model.fit(method=method, reps=0).placebo_entities()
    return placebos.unscaled_pvalue <= 0.05, placebos.pvalue <= 0.05


def print_placebos(args):
    designs = [
        *((method, "simulated", 3, 0) for method in ("forecast", "parallel", "synthetic")),
        ("factors", "simulated", 10, 0),
        ("forecast", "violent_crime", 3, 0),
        ("forecast", "simulated", 1, 4),
    ]
    print_table_header("placebo_entities", "outcome", "noise ratio", "effect", "rejected at 5%")
    for design in designs:
        rates = map_seeds(measure_placebos, args.draws, 1, *design).mean(axis=0)
        print_row(*design, "{:.0%} to {:.0%}".format(*rates))


if __name__ == "__main__":
    args = parse_arguments(__doc__, draws=100)
    tables = {
        "censoring": print_censoring,
        "lead": print_lead,
        "clusters": print_clusters,
        "triangulate": print_triangulate,
    }
    print_header()
    for name, print_table in (tables | {"placebo": print_placebos}).items():
        if re.search(args.only, name):
            print_table(args)
