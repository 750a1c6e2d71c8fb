"""CPU time and peak memory of every public call, and their growth with entities and with periods.

Each call runs on 150 x 40, 1,500 x 40 and 150 x 400, from its input to printed or drawn output,
with every default but four replicates. `--gaps 0.05` deletes that share of rows, `--memory 1`
repeats each call under tracemalloc, and `--only` is a regular expression for the cases' names.
"""

from tests.benchmarks.common import KEYS, TWO_WAY, parse_arguments, print_row, print_table_header

import contextlib
import io
import re
import tempfile
import time
import tracemalloc
import warnings
from collections import Counter
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm
from scipy.special import expit

import tsmsm_econ as tm
from tsmsm_econ import cli

SHAPES = ((150, 40), (1500, 40), (150, 400))
PROPENSITY, DYNAMIC = "a ~ lag(a) + x", TWO_WAY + " + lag(y)"
FEW = {"reps": 4, "seed": 0}
CLUSTERED = {"cov_type": "cluster"}
FAMILIES = {
    "Poisson": ("count", sm.families.Poisson()),
    "logit": ("event", sm.families.Binomial()),
    "probit": ("event", sm.families.Binomial(sm.families.links.Probit())),
    "gamma": ("size", sm.families.Gamma(sm.families.links.Log())),
    "negative binomial": ("count", "negative-binomial"),
}
ERRORS = {
    "entity clusters": CLUSTERED,
    "group clusters": CLUSTERED | {"cluster": "group"},
    "two-way clusters": CLUSTERED | {"cluster": ["id", "t"]},
    "Driscoll-Kraay": {"cov_type": "driscoll-kraay"},
    "bootstrap": FEW,
    "block bootstrap": FEW | {"resample": "time"},
    "two-way bootstrap": FEW | {"resample": "both"},
}
METHODS = ("forecast", "parallel", "factors", "synthetic")
# Expressions on a fit, `res`, by the name of the case that fits it.
RESULT_CALLS = {
    "TensorMSM": """
        summary(); atet(); atet(by="entity").plot(); atet(by="time").plot(); ate(); long_run()
        contrast([1, 1], [0, 0]); dynamic_effects().plot(); predict(); heterogeneity()
        diagnostics(); test_factors(); test_history(reps=4); placebo(reps=4); t_test("a = 0")
        sensitivity(history=[1], reps=4); scenario(1, start=10).effect(); targeting().plot()
        best_rule({"never": 0, "low": "lag(y) < 0"}); plot_factors(); plot_heterogeneity()
        plot_selection(); plot_counterfactual(0); model.plot_treatment(); model.history_support()
        """,
    "MSM, lag(y)": """
        summary(); long_run(); dynamic_effects(10); confounding_bounds()
        leave_one_out(by="region").plot()
        """,
    "IPW, logit": "summary(); balance(); plot_balance(); plot_overlap(); plot_weights()",
    "Counterfactual, forecast": """
        summary(); atet(by="entity"); event_study(range(-5, 6)).plot(uniform=True); predict()
        event_study(range(-5, 6)).honest(); bracket(); placebo(reps=9); placebo_entities(draws=4)
        plot_counterfactual(); leave_one_out(by="region")
        """,
    "Counterfactual, synthetic": "summary(); donor_weights(0); plot_weights(0)",
    "triangulate": "summary_frame(); plot(); backtest(draws=2, reps=4)",
}


@cache
def make_panel(entities, periods, gaps):
    """`a` switches often; a third of the entities adopt `d`, at any of 22 dates."""
    data = tm.simulate.hidden_factors(entities, periods, seed=0).data
    rng = np.random.default_rng(0)
    index = 0.3 * data["a"] + 0.3 * rng.normal(size=entities)[data["id"]]
    adoption = (rng.integers(13, 35, entities) * periods // 40)[data["id"]]
    data = data.assign(
        count=rng.poisson(np.exp(index) * rng.gamma(2, 1, len(data))),
        event=rng.binomial(1, expit(index)),
        size=rng.gamma(4, np.exp(index)),
        group=data["id"] // 5,
        region=data["id"] % 5,
        level=data["a"] + (data["x"] + rng.normal(size=len(data)) > 1),
        z=data["a"] + rng.normal(size=len(data)),
        d=1 * ((data["id"] % 3 == 0) & (data["t"] >= adoption)),
    )
    return data[rng.random(len(data)) >= gaps]


def fit_model(model_class, formula, data, fit_options, **options):
    return model_class.from_formula(formula, data, **KEYS, **options).fit(**fit_options)


def make_fit(model_class, formula, fit_options, **options):
    return partial(fit_model, model_class, formula, fit_options=fit_options, **options)


def write_panel(data, directory, suffix):
    path = Path(directory, f"panel.{suffix}")
    writer = {"csv": data.to_csv, "parquet": data.to_parquet, "dta": data.to_stata}[suffix]
    writer(path)
    return path


def run_command(path):
    options = ["--outcome", TWO_WAY, "--propensity", PROPENSITY, "--reps", "4", "--jobs", "1"]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        cli.main([str(path), "--entity", "id", "--time", "t", "--history", "2", *options])


def save_and_load(results, directory):
    results.save(path := Path(directory, "fit.tsmsm"))
    return tm.load(path)


def list_fits():
    """Yield each estimator's name and a function of the data."""
    make_msm = partial(make_fit, tm.MSM, treatment="a")
    make_tensor = partial(make_fit, tm.TensorMSM, TWO_WAY, propensity=PROPENSITY, history=2)
    yield "TensorMSM", make_tensor(FEW)
    yield "TensorMSM, rank 3", make_tensor(FEW | {"rank": 3})
    yield "MSM, weights", make_fit(tm.MSM, TWO_WAY, FEW, propensity=PROPENSITY, history=2)
    for name, errors in ERRORS.items():
        yield f"MSM, {name}", make_msm(TWO_WAY, errors)
    for name, (outcome, family) in FAMILIES.items():
        yield f"MSM, {name}", make_msm(outcome + TWO_WAY[1:], CLUSTERED, family=family)
    yield "MSM, trends", make_msm("y ~ a + EntityTrends + FixedEffects(region, t)", CLUSTERED)
    yield "MSM, lag(y)", make_msm(DYNAMIC, CLUSTERED)
    yield "MSM, jackknife", make_msm(DYNAMIC, CLUSTERED | {"bias_correction": "jackknife"})
    for method in ("logit", "probit", "cbps", "firth"):
        yield f"IPW, {method}", make_fit(tm.IPW, PROPENSITY, {}, history=2, method=method)
    yield "IPW, entity effects", make_fit(tm.IPW, PROPENSITY + " + EntityEffects", {}, history=2)
    yield "IPW, by period", make_fit(tm.IPW, PROPENSITY, {}, history=2, pooled=False)
    for kind in ("categorical", "ordered", "continuous"):
        yield f"IPW, {kind}", make_fit(tm.IPW, "level ~ x", {}, history=2, treatment_type=kind)
    for method in METHODS:
        fit = make_fit(tm.Counterfactual, "y ~ 1", FEW | {"method": method}, treatment="d")
        yield f"Counterfactual, {method}", fit
    yield "IV", make_fit(tm.IV, "y ~ [a ~ z] + EntityEffects + TimeEffects", {})
    instruments = "gmm(y, 2, 4) + gmm(a, 1, 3)"
    yield "DynamicGMM", make_fit(tm.DynamicGMM, DYNAMIC, {}, instruments=instruments, collapse=True)
    yield "local_projections", partial(tm.local_projections, DYNAMIC, **KEYS, treatment="a")
    options = KEYS | FEW | {"horizons": range(5)}
    yield "event_study", partial(tm.event_study, "y", propensity="d ~ x", **options)
    yield "triangulate", partial(tm.triangulate, "y ~ 1", treatment="d", **options)


def list_cases(directory):
    """Yield each case's name, its untimed set-up from the data, and the timed function."""
    for name, fit in list_fits():
        yield name, lambda data: data, fit
        for call in re.split(r"; |\n +", RESULT_CALLS.get(name, "").strip()):
            if call:
                yield f"{name}: {call}", fit, eval(f"lambda res: res.{call}")
        if name in ("TensorMSM", "Counterfactual, forecast"):
            yield f"{name}: save, load", fit, partial(save_and_load, directory=directory)
            yield f"{name}: compare", fit, lambda res: tm.compare([res, res]).as_latex()
    for suffix in ("csv", "parquet", "dta"):
        write = partial(write_panel, directory=directory, suffix=suffix)
        yield f"read_panel, {suffix}", write, partial(tm.read_panel, **KEYS)
    yield "the command", partial(write_panel, directory=directory, suffix="csv"), run_command


def run_to_output(function, argument):
    str(function(argument))
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def measure_cpu_seconds(function, argument):
    start = time.process_time()
    run_to_output(function, argument)
    return time.process_time() - start


def measure_megabytes(function, argument):
    tracemalloc.start()
    run_to_output(function, argument)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def format_growth(values, digits):
    small, *large = values
    return [
        f"{small:.{digits}f}",
        *(f"{v:.{digits}f} ({v / max(small, 1e-3):.0f}x)" for v in large),
    ]


def print_growth(only, gaps, with_memory, directory):
    shapes = [f"{entities:,} x {periods}" for entities, periods in SHAPES]
    units = ("seconds", "MB")[: 1 + with_memory]
    print_table_header("call", *(f"{unit}, {shape}" for unit in units for shape in shapes))
    inputs, counts = {}, Counter()
    for name, prepare, function in list_cases(directory):
        if not re.search(only, name):
            continue
        # The smallest panel pays for imports and compilation.
        seconds, megabytes = [], []
        for shape in ((60, 40), *SHAPES):
            if (prepare, shape) not in inputs:
                inputs[prepare, shape] = prepare(make_panel(*shape, gaps))
            seconds.append(measure_cpu_seconds(function, inputs[prepare, shape]))
            if with_memory:
                megabytes.append(measure_megabytes(function, inputs[prepare, shape]))
        del seconds[0], megabytes[:1]
        growth = format_growth(seconds, 3) + (format_growth(megabytes, 0) if with_memory else [])
        print_row(name, *growth)
        counts.update(calls=1, linear=max(seconds) <= 12 * seconds[0])
    print(f"\nTime grows at most 12 times in {counts['linear']} of {counts['calls']} calls.")


if __name__ == "__main__":
    args = parse_arguments(__doc__, gaps=0.0, memory=0)
    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as temporary_directory:
        print_growth(args.only, args.gaps, args.memory, temporary_directory)
