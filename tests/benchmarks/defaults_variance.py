"""Cost and coverage of the small-sample critical values, against `df_adjust=False`.

python -m tests.benchmarks.defaults_variance [--draws 150] [--only REGEX]
"""

from tests.benchmarks.common import (
    KEYS,
    TWO_WAY,
    parse_arguments,
    print_table_header,
    map_seeds,
    print_row,
    tm,
)

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from tests.benchmarks.default_costs import measure_effect, print_comparison, print_header
from scipy import stats

OUTCOMES = Path(__file__).resolve().parents[3] / "shared" / "reference" / "outcomes"
REPS = 19
CLUSTER = {"cov_type": "cluster", "cluster": "state"}
BOOTSTRAP = {"reps": REPS, "cluster": "state"}
BOTH = {"cov_type": "cluster", "cluster": ["state", "t"]}
KERNEL = {"cov_type": "driscoll-kraay"}


def make_sizes(count, log_sd):
    return np.ceil(np.exp(log_sd * stats.norm.ppf((np.arange(count) + 0.5) / count) + 1))


def make_frame(**tables):
    entity, time = np.indices(tables["y"].shape)
    columns = {"id": entity, "t": time, "state": entity} | tables
    return pd.DataFrame({k: np.broadcast_to(v, entity.shape).ravel() for k, v in columns.items()})


def draw_adoption(rng, count, treated_count, periods):
    start = rng.integers(periods // 3, periods - 1, count)
    return (
        1
        * (np.arange(periods) >= start[:, None])
        * (rng.permutation(count) < treated_count)[:, None]
    )


def simulate_states(rng, sizes, treated_count, shared=1.0, periods=8, family=None):
    """States adopt a placebo treatment. Their entities share a random walk of scale `shared`."""
    state = np.repeat(np.arange(len(sizes)), np.asarray(sizes, dtype=int))
    a = draw_adoption(rng, len(sizes), treated_count, periods)[state]
    y = shared * rng.normal(size=(len(sizes), periods)).cumsum(axis=1)[state]
    if family is None:
        y += rng.normal(size=y.shape)
    elif family == "poisson":
        y = rng.poisson(np.exp(2 + y / 5 + rng.normal(size=(len(y), 1))))
    else:
        y = 1 * (y / 2 + rng.logistic(size=y.shape) > 0)
    return make_frame(y=y, a=a, state=state[:, None])


def simulate_weighted(rng, floor):
    """Population weights. An error's variance is `floor` plus one over the population."""
    population = make_sizes(50, 1.0)[:, None]
    y = rng.normal(size=(50, 12)) * np.sqrt(floor + 1 / population)
    return make_frame(y=y, a=draw_adoption(rng, 50, 25, 12), w=population)


def simulate_period_shocks(rng, periods):
    """Entities load on one shock and on one shifter of the treatment in each period."""
    loading = rng.normal(size=(30, 1))
    shocks = loading * rng.normal(size=(2, 1, periods)) + rng.normal(size=(2, 30, periods))
    return make_frame(y=shocks[0], a=1 * (shocks[1] > 0))


def simulate_switching(rng, count, size, periods=20):
    """A placebo treatment switches for whole states, whose entities share shocks."""
    state = np.arange(count * size) // size
    a = (rng.random((count, periods)) < 0.3).cumsum(axis=1)[state] % 2
    y = rng.normal(size=a.shape) + (size > 1) * rng.normal(size=(count, periods))[state]
    return make_frame(y=y, a=a, state=state[:, None])


def simulate_on_real(rng, name, treated_share):
    y = np.loadtxt(OUTCOMES / f"{name}.csv", delimiter=",")
    return make_frame(y=y, a=draw_adoption(rng, len(y), treated_share * len(y), y.shape[1]))


def make_msm(data, formula=TWO_WAY, **options):
    weights = {"weights": "w"} if "w" in data else {}
    return tm.MSM.from_formula(formula, data, **KEYS, treatment="a", **weights, **options)


def make_tensor(data):
    return tm.TensorMSM.from_formula(TWO_WAY, data, **KEYS, propensity="a ~ lag(a)", history=2)


def list_designs():
    """Map (standard errors, design) to a simulator, a model and the options of `fit`."""
    equal = partial(simulate_states, sizes=[3] * 30, treated_count=15)
    uneven = partial(simulate_states, sizes=make_sizes(30, 1.4), treated_count=15)
    linear = {
        "30 equal clusters (cost)": equal,
        "10 equal clusters (cost)": partial(equal, sizes=[3] * 10, treated_count=5),
        "30 clusters of 1 to 54": uneven,
        "the same, no shared shocks": partial(uneven, shared=0),
        "3 treated clusters of 30": partial(equal, treated_count=3),
        "weights, inverse variances (cost)": partial(simulate_weighted, floor=0),
        "weights, nearly equal variances": partial(simulate_weighted, floor=1),
    }
    designs = {}
    for label, options in {"cluster": CLUSTER, "bootstrap": BOOTSTRAP}.items():
        designs |= {(label, name): (design, make_msm, options) for name, design in linear.items()}
    poisson = partial(make_msm, family=sm.families.Poisson())
    logit = partial(make_msm, formula="y ~ a + TimeEffects", family=sm.families.Binomial())
    for family, model in {"poisson": poisson, "logit": logit}.items():
        for name, simulate in {"equal (cost)": equal, "1 to 54": uneven}.items():
            designs["cluster", f"{family}, {name}"] = (
                partial(simulate, family=family),
                model,
                CLUSTER,
            )
    for name in ("violent_crime", "corporate_tax", "female_suicide") if OUTCOMES.exists() else ():
        for label, share in {"half treated (cost)": 0.5, "8% treated": 0.08}.items():
            simulate = partial(simulate_on_real, name=name, treated_share=share)
            designs["cluster", f"{name}, {label}"] = simulate, make_msm, CLUSTER
    short, long = (partial(simulate_period_shocks, periods=count) for count in (15, 100))
    return designs | {
        ("two-way", "30 x 15, period shocks (cost)"): (short, make_msm, BOTH),
        ("two-way", "30 equal clusters (cost)"): (equal, make_msm, BOTH),
        ("two-way", "30 clusters of 1 to 54"): (uneven, make_msm, BOTH),
        ("Driscoll-Kraay", "100 periods (cost)"): (long, make_msm, KERNEL),
        ("Driscoll-Kraay", "15 periods"): (short, make_msm, KERNEL),
        ("likelihood", "48 entities (cost)"): (
            partial(simulate_switching, count=48, size=1),
            make_tensor,
            BOOTSTRAP,
        ),
        ("likelihood", "6 clusters of 8"): (
            partial(simulate_switching, count=6, size=8),
            make_tensor,
            BOOTSTRAP,
        ),
    }


def fit_both(model, options):
    return [model.fit(**options, cov_kwds={"df_adjust": flag}) for flag in (False, True)]


def measure_draw(seed, simulate, make_model, options):
    fits = fit_both(make_model(simulate(np.random.default_rng(seed))), options | {"seed": seed})
    rows = np.array([measure_effect(fit.atet(), 0, options.get("reps")) for fit in fits])
    rows[np.isnan(rows[:, 1]), 2] = 0  # A withheld interval counts as a miss.
    return rows


def measure_joint_tests(seed, count, lag_count):
    """Return whether the Wald test rejects and the band misses, before and after."""
    terms = ["a", *(f"lag(a, {lag})" for lag in range(1, lag_count))]
    data = simulate_switching(np.random.default_rng(seed), count, 1, 20 + lag_count)
    fits = fit_both(make_msm(data, TWO_WAY.replace("a", " + ".join(terms), 1)), CLUSTER)
    bands = [fit.dynamic_effects(lag_count - 1).conf_int(uniform=True) for fit in fits]
    rejects = [fit.wald_test(np.eye(lag_count)).pvalue < 0.05 for fit in fits]
    return rejects, [(band.lower * band.upper > 0).any() for band in bands]


def main():
    args = parse_arguments(__doc__, draws=150, jobs=1)
    print_header()
    for names, (simulate, make_model, options) in list_designs().items():
        if re.search(args.only, " ".join(names)):
            draw = partial(measure_draw, simulate=simulate, make_model=make_model, options=options)
            draw_count = args.draws * 2 // 3 if "reps" in options else args.draws
            print_comparison(*names, draw, draw_count, args.jobs)
    if re.search(args.only, "joint"):
        print_table_header("clusters", "true nulls", "`wald_test` rejects", "the band misses")
        for shape in [(12, 6), (30, 10), (100, 3)]:
            rates = map_seeds(measure_joint_tests, args.draws, args.jobs, *shape).mean(axis=0)
            print_row(*shape, *(f"{before:.1%} to {after:.1%}" for before, after in rates))


if __name__ == "__main__":
    main()
