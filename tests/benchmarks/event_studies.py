"""Event studies: the size and power of their tests, honest intervals, and anticipation.

--only takes any of reference, pretrend, carryover, honest, anticipation and speed. --methods takes
some of the methods' names, and event_study.
"""

import json
import time
from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np
import pandas as pd
from tests.benchmarks.common import (
    KEYS,
    parse_arguments,
    print_table_header,
    format_mean,
    map_seeds,
    print_row,
)

import tsmsm_econ as tm
from tests.dgp import simulators
from tsmsm_econ.counterfactual.estimator import MethodName

PERIODS, SLOPE, CARRYOVER_EFFECT, STEP, CURVE = 18, 0.1, 0.5, 0.5, 0.1
SETTINGS = [(source, switchers) for source in ("simulated", "real") for switchers in (5, 50)]


def simulate_outcome(seed, source, switchers, first=12):
    """An outcome, and each cell's periods since a switch at a random time; NaN for controls."""
    rng = np.random.default_rng([seed, switchers])
    if source == "simulated":
        y = simulators.simulate_autoregression(rng, switchers + 50, PERIODS, 0.5)
    else:  # Only GDP has entities enough for 50 switchers.
        y = simulators.load_real_outcome(
            ("GDP", "wages", "unemployment")[seed % 3 if switchers < 50 else 0]
        )
        y = rng.permutation(y)[:, rng.integers(y.shape[1] - PERIODS) :][:, :PERIODS]
    start = np.where(np.arange(len(y)) < switchers, first + rng.integers(3, size=len(y)), np.nan)
    return y, np.arange(PERIODS) - start[:, None]


def fit_model(data, method, reps, seed, *, full_bootstrap=False, **options):
    """Fit a model. To save time, only its refits have replicates, unless `full_bootstrap`."""
    model = tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a", **options)
    results = model.fit(method=method, reps=reps * full_bootstrap, seed=seed)
    return replace(results, _fit=results._with_options(reps, None))


def run_study(y, since, method, reps, seed, *, full_bootstrap=False, **options):
    data, horizons = simulators.make_long_frame(y, 1.0 * (since >= 0)), range(-5, 3)
    if method == "event_study":
        options |= {"propensity": "a ~ 1", "controls": "never-treated", "horizons": horizons}
        return tm.event_study("y", data, **KEYS, reps=reps, seed=seed, **options)
    return fit_model(
        data, method, reps, seed, full_bootstrap=full_bootstrap, **options
    ).event_study(horizons)


def rejects_pretrend(seed, method, reps, source, switchers, slope):
    y, since = simulate_outcome(seed, source, switchers)
    y = y + slope * np.nan_to_num(since)
    return run_study(y, since, method, reps, seed).pretrend_test().pvalue < 0.05


def rejects_carryover(seed, method, reps, source, switchers, carryover_effect):
    y, since = simulate_outcome(seed, source, switchers, first=8)
    a, after = np.isin(since, (0, 1, 2)), np.isin(since, (3, 4))
    data = simulators.make_long_frame(y + a + carryover_effect * after, 1.0 * a)
    # A method that needs an unbroken past treats every later cell as exposed.
    options = {"status_quo": 0} if method in ("parallel", "factors") else {}
    return fit_model(data, method, reps, seed, **options).test_carryover(reps=reps).pvalue < 0.05


def measure_honest_coverage(seed, method, reps, source, switchers):
    """Coverage with one earlier step that every later one equals, and with a parabola.

    The forecast's earlier steps are a placebo's, so its violation is a steady trend.
    """
    y, since = simulate_outcome(seed, source, switchers)
    steps = (since >= -2) + np.fmax(since + 1, 0)
    biases = {
        ("relative", 1): 2 * SLOPE * np.nan_to_num(since) if method == "forecast" else STEP * steps,
        ("smooth", CURVE): CURVE / 2 * np.fmax(since + 5, 0) ** 2,
    }
    covered = []
    for (kind, bound), bias in biases.items():
        needs_replicates = method == "forecast" and kind == "relative"
        biased_study = run_study(
            y + bias, since, method, reps, seed, full_bootstrap=needs_replicates
        )
        lower, upper = biased_study.honest(kind, bound, [0, 1]).summary_frame().iloc[0]
        covered.append(lower <= 0 <= upper)
    return covered


def measure_anticipation_bias(seed, method):
    y, since = simulate_outcome(seed, "simulated", 50)
    return [
        run_study(y + (since >= -2), since, method, 0, seed, anticipation=k).average().estimate - 1
        for k in (0, 2)
    ]


def compare_with_r():
    values = json.loads((simulators.REFERENCE.parent / "event_studies/honest_did.json").read_text())
    print_table_header("HonestDiD", "intervals", "worst end, % of the length")
    for kind, key, bound in (
        ("relative", "relative_magnitudes", "Mbar"),
        ("smooth", "smoothness", "M"),
    ):
        gaps = []
        for case in values[key]:
            data = values["data"][case["data"]]
            before, after = len(data["pre_periods"]), len(data["post_periods"])
            estimates = pd.Series(data["betahat"], [*range(-1 - before, -1), *range(after)])
            horizons = range(1 if case["target"] == "first" else after)
            bounds = tm.honest_bounds(
                estimates, data["sigma"], kind=kind, bounds=case[bound], horizons=horizons
            )
            ends = np.array([case["lb"], case["ub"]])
            gaps.append(np.abs(bounds.summary_frame().to_numpy() - ends).max() / np.ptp(ends))
        print_row(kind, len(gaps), f"{100 * max(gaps):.2f}")


def compare_with_did():
    values = json.loads((simulators.REFERENCE.parent / "event_studies/mpdta.json").read_text())
    data = pd.read_csv(simulators.REFERENCE / "mpdta.csv")
    data = data.assign(id=data.countyreal, t=data.year, y=data.lemp)
    data["a"] = data.t >= data["first.treat"].replace(0, np.inf)
    print_table_header("mpdta", "worst gap of the aggregates")
    for r in values["did"]:
        controls = "never-treated" if r["control_group"] == "nevertreated" else "not-yet-treated"
        options = {"controls": controls, "anticipation": r["anticipation"], "reps": 0}
        run = partial(tm.event_study, "y", data, **KEYS, propensity="a ~ 1", **options)
        pooled, cohorts = run(horizons=range(4)), run(horizons=range(4), by="cohort").average()
        balanced = run(horizons=[0, 1], balanced=True).average(weights="equal")
        gaps = [
            pooled.average().estimate - r["simple"]["att"],
            pooled.average(weights="equal").estimate - r["dynamic"]["att"],
            balanced.estimate - r["dynamic_balance_e_1"]["att"],
            *(cohorts.estimate.loc[r["group"]["groups"]] - r["group"]["att_by"]),
        ]
        print_row(f"did, {controls}, anticipation={r['anticipation']}", f"{np.abs(gaps).max():.0e}")
    study = fit_model(data, "parallel", 0, 0).event_study(range(4))
    ours, r = [study.average().estimate, *study.estimate], values["fect"]
    print_row("fect", f"{np.abs(np.subtract(ours, [r['att'], *r['att_by'][-4:]])).max():.0e}")


def print_speed(methods):
    rng = np.random.default_rng(0)
    since = (
        np.arange(36) - np.where(np.arange(200) < 80, rng.integers(23, 27, 200), np.nan)[:, None]
    )
    y = simulators.simulate_autoregression(rng, 200, 36, 0.5) + (since >= 0)
    data, horizons = simulators.make_long_frame(y, 1.0 * (since >= 0)), range(-11, 10)
    print_table_header("CPU seconds of honest: 200 x 36, 499 replicates", "relative", "smooth")
    for method in methods:
        if method == "event_study":
            study = tm.event_study("y", data, **KEYS, propensity="a ~ 1", horizons=horizons)
        else:
            study = fit_model(data, method, 499, 0, full_bootstrap=True).event_study(horizons)
        times = [time.process_time()]
        for kind in ("relative", "smooth"):
            repr(study.honest(kind, (0, 0.5, 1, 1.5, 2), range(10)))  # With the breakdown.
            times.append(time.process_time())
        print_row(method, *(f"{seconds:.2f}" for seconds in np.diff(times)))


def main():
    everything = " ".join([*get_args(MethodName), "event_study"])
    args = parse_arguments(__doc__, draws=300, power=40, reps=29, methods=everything)
    methods = args.methods.split()
    only = args.only or "reference pretrend carryover honest anticipation speed"
    names = [f"{source}, {switchers} switchers" for source, switchers in SETTINGS]
    if "reference" in only:
        compare_with_r()
        compare_with_did()
    for test, size in ((rejects_pretrend, SLOPE), (rejects_carryover, CARRYOVER_EFFECT)):
        if test.__name__.removeprefix("rejects_") not in only:
            continue
        print_table_header(
            f"{test.__name__.removeprefix('rejects_')}: % rejected, null (violation of {size})",
            *names,
        )
        for method in (m for m in methods if test is rejects_pretrend or m != "event_study"):
            shares = [
                [
                    100
                    * map_seeds(test, n, args.jobs, method, args.reps, *setting, violation).mean()
                    for n, violation in ((args.draws, 0), (args.power, size))
                ]
                for setting in SETTINGS
            ]
            print_row(method, *(f"{null:.1f} ({power:.0f})" for null, power in shares))
    if "honest" in only:
        print_table_header("honest: % covered at the bound, relative and smooth", *names)
        for method in methods:
            runs = (
                map_seeds(measure_honest_coverage, args.draws, args.jobs, method, args.reps, *s)
                for s in SETTINGS
            )
            print_row(
                method,
                *("{:.1f}, {:.1f}".format(*100 * coverage.mean(axis=0)) for coverage in runs),
            )
    if "anticipation" in only:
        print_table_header(
            "bias, for an effect of 1 that begins two periods early", "default", "anticipation=2"
        )
        for method in methods:
            print_row(
                method,
                *map(format_mean, map_seeds(measure_anticipation_bias, 50, args.jobs, method).T),
            )
    if "speed" in only:
        print_speed(methods)


if __name__ == "__main__":
    main()
