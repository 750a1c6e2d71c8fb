"""`Counterfactual` with every default, against synthetic DID and pyfector on the same draws.

`--only` picks tables by a regular expression: laws, aside, level, paper, coverage, few, placebo,
growing, traps, noisy, studies, speed and scaling. pyfector's two cross-validated methods are slow,
so they get the first `--slow` draws of a row, and are set against synthetic DID on those.
"""

from tests.benchmarks.common import (
    KEYS,
    parse_arguments,
    covers_truth,
    print_table_header,
    format_mean,
    map_seeds,
    print_row,
    measure_seconds,
    make_tensor_msm,
    tm,
)
from tests.benchmarks.default_costs import measure_effect

import itertools
import re
import time
import tracemalloc
import warnings
import zlib

import numpy as np
import pandas as pd
import pyfector
from diff_diff import utils as diff_diff

from tests.dgp import staggered, simulators
from tsmsm_econ.results.base import to_json_dict

SELECTIONS = ("dip", "level")
OURS = {"default": {}, "`levels=True`": {"levels": True}, '`"factors"`': {"method": "factors"}}
PEERS = ("fe", "ife", "mc")
BLENDS = (0.25, 0.5, 0.75)  # The default's share in a mean with synthetic DID.


def make_model(data, **options):
    return tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a", **options)


def make_rng(seed, *names):
    return np.random.default_rng([seed, zlib.crc32(repr(names).encode())])


def fit_synthetic_did(y, a):
    """Each cell's effect: cohort by cohort against the never treated, with R's default penalties.

    These are the three steps of `diff_diff.SyntheticDiD.fit`, without its standard errors.
    """
    start, periods, effects = (a == 0).sum(axis=1), y.shape[1], np.full(y.shape, np.nan)
    controls = y[start == periods].T
    for first in np.unique(start[start < periods]):
        cohort, before, after = start == first, controls[:first], controls[first:]
        treated, noise = y[cohort].mean(axis=0), np.diff(before, axis=0).std(ddof=1)
        penalty, stop = (cohort.sum() * len(after)) ** 0.25 * noise, {"min_decrease": 1e-5 * noise}
        units = diff_diff.compute_sdid_unit_weights(before, treated[:first], penalty, **stop)
        times = diff_diff.compute_time_weights(before, after, 1e-6 * noise, **stop)
        gaps = treated - controls @ units
        effects[cohort, first:] = gaps[first:] - gaps[:first] @ times
    return effects


def fit_fect(data, method, **options):
    return pyfector.fect(
        data, "y", "a", ("id", "t"), method=method, r=(0, 5), n_jobs=1, seed=0, **options
    )


def measure_errors(seed, slow, simulate, *names):
    """The true effect is 0, so each estimate is its error."""
    y, a = simulate(make_rng(seed, *names), *names)
    data = simulators.make_long_frame(y, a)
    model = make_model(data)
    peer, fit = np.nanmean(fit_synthetic_did(y, a)), model.fit(reps=0)
    default_estimate = fit.atet().estimate
    with_levels = to_json_dict(fit)["effects"]["ATET with levels=True"]["estimate"]
    factors = model.fit(method="factors", reps=0).atet().estimate if seed < slow else np.nan
    estimates = [
        peer,
        default_estimate,
        with_levels,
        factors,
        *(share * default_estimate + (1 - share) * peer for share in BLENDS),
    ]
    return estimates + [
        fit_fect(data, m).att_avg if seed < slow or m == "fe" else np.nan for m in PEERS
    ]


def print_accuracy(args, title, simulate, rows):
    """Tabulate RMSE over synthetic DID's, with the geometric mean."""
    rivals = [*(f"blend {share}" for share in BLENDS), *(f"pyfector `{m}`" for m in PEERS)]
    print_table_header(title, "synthetic DID's RMSE", *OURS, *rivals, "default's bias")
    table = []
    for names in rows:
        peer, *others = map_seeds(
            measure_errors, args.seeds, args.jobs, args.slow, simulate, *names
        ).T
        ran = [~np.isnan(rmse) for rmse in others]
        table.append(
            [
                np.sqrt(e[k] @ e[k] / (peer[k] @ peer[k])) if k.any() else np.nan
                for e, k in zip(others, ran, strict=True)
            ]
        )
        ratios = (f"{ratio:.2f}" for ratio in table[-1])
        label = ", ".join(map(str, names))
        print_row(label, f"{np.sqrt(np.mean(peer**2)):.3f}", *ratios, format_mean(others[0]))
    print_row("geometric mean", "", *(f"{x:.2f}" for x in np.exp(np.log(table).mean(axis=0))), "")


def measure_interval(seed, reps, *names):
    data = simulators.make_long_frame(
        *staggered.simulate_placebo_adoption(make_rng(seed, *names), *names)
    )
    effect = make_model(data).fit(reps=reps, seed=seed).atet()
    return measure_effect(effect, 0, reps)[2], effect.estimate, effect.std_err


def print_coverage(args, switchers):
    print_table_header(f"switchers: {switchers or '35%'}", "covered", "RMSE", "mean standard error")
    for names in itertools.product(staggered.TUNED_ON, SELECTIONS):
        extra = (switchers,) if switchers else ()
        covered, error, std_err = map_seeds(
            measure_interval, args.seeds, args.jobs, args.reps, *names, *extra
        ).T
        spreads = (f"{np.sqrt(np.mean(error**2)):.3f}", f"{std_err.mean():.3f}")
        print_row(", ".join(names), f"{covered.mean():.1%}", *spreads)


def rejects_placebo(seed, reps, method, drift):
    rng = make_rng(seed, method)
    y, a = staggered.simulate_hidden_level(rng, 20, entities=60)
    y += simulators.simulate_autoregression(rng, 60, 30, 0.5)
    if method == "factors":
        y += (rng.normal(size=(60, 2)) + a[:, -1:]) @ rng.normal(size=(2, 30))
    since = np.arange(30) - (a == 0).sum(axis=1, keepdims=True)
    y += drift * a[:, -1:] * np.maximum(since + 4, 0)
    fit = make_model(simulators.make_long_frame(y, a)).fit(method=method, reps=0, seed=seed)
    return fit.placebo(reps=reps).pvalue < 0.05


def print_placebo(args):
    print_table_header("`placebo`, rejected at 5%", "true null", "a drift of 0.5 a period")
    for method in ("parallel", "factors"):
        shares = (
            map_seeds(rejects_placebo, seeds, args.jobs, 99, method, drift).mean()
            for seeds, drift in ((args.seeds, 0), (args.seeds // 4, 0.5))
        )
        print_row(f'`"{method}"`', *(f"{share:.1%}" for share in shares))


def measure_path_errors(seed, slow, horizons, loading):
    data, truth = staggered.simulate_growing_effect(make_rng(seed), loading)
    y, a = (data[name].to_numpy().reshape(data["id"].nunique(), -1) for name in ("y", "a"))
    since = a.cumsum(axis=1) - 1
    paths = [
        make_model(data, confounders=confounders).fit(reps=0).event_study(horizons).estimate
        for confounders in ("x", None)
    ]
    effects = fit_synthetic_did(y, a)
    paths.append([effects[since == h].mean() for h in horizons])
    for method in PEERS:
        effects = fit_fect(data, method).eff.T if seed < slow or method == "fe" else y * np.nan
        paths.append([effects[since == h].mean() for h in horizons])
    return np.array(paths) / truth[horizons] - 1


def print_growing_effect(args, loading):
    horizons, printed_horizons = list(range(20)), [0, 2, 5, 10, 15, 19]
    bias = np.nanmean(
        map_seeds(measure_path_errors, args.seeds, args.jobs, args.slow, horizons, loading), axis=0
    )
    print_table_header(
        f"direct selection {loading}: bias over the effect, at horizon", *printed_horizons, "worst"
    )
    names = ('default, `confounders="x"`', "default, without", "synthetic DID")
    for name, path in zip((*names, *(f"pyfector `{m}`" for m in PEERS)), bias, strict=True):
        print_row(
            name, *(f"{x:+.1%}" for x in (*path[printed_horizons], path[np.abs(path).argmax()]))
        )


FAILURE_CASES = {
    "a transitory dip, on a slow walk": (staggered.simulate_dip, 0.15),
    "the same, on a fast walk": (staggered.simulate_dip, 1),
    "the same, on no walk": (staggered.simulate_dip, 0),
    "a jump that fades by half, on a walk": (staggered.simulate_dip, 0.3, 0.5, 300, 1),
    "a transitory dip, 60 entities": (staggered.simulate_dip, 0.3, 0, 60),
    "an observed dip, in a random walk": (staggered.simulate_dip, 0, 1, 300, -1, False),
    "an observed dip, in an AR(1)": (staggered.simulate_dip, 0, 0.6, 300, -1, False),
    "an observed dip, in a walk plus noise": (staggered.simulate_dip, 0.3, 0, 300, -1, False),
    "no dip: a hidden level": (staggered.simulate_hidden_level, 15),
    "12 seasons": (staggered.simulate_entity_seasons, 12),
    "12 seasons, half as strong": (staggered.simulate_entity_seasons, 12, 5, 0.5),
    "12 seasons, three years": (staggered.simulate_entity_seasons, 12, 3),
    "7 seasons, persistent noise": (staggered.simulate_entity_seasons, 7, 6, 1, 0.8),
    "4 seasons": (staggered.simulate_entity_seasons, 4, 6),
    "9 seasons": (staggered.simulate_entity_seasons, 9),
    **{
        f"mostly zeros: {k}": (staggered.simulate_skewed, k)
        for k in ("amounts", "counts", "binary")
    },
}


def measure_failure_case(seed, name):
    simulate, *options = FAILURE_CASES[name]
    y, a = simulate(make_rng(seed, name), *options)
    fit = make_model(simulators.make_long_frame(y, a)).fit(reps=0)
    noise = (
        y[a[:, -1] > 0].var(axis=1).mean() ** 0.5 if simulate is staggered.simulate_skewed else 1
    )
    effects = to_json_dict(fit)["effects"]
    return [effects[name]["estimate"] / noise for name in ("ATET", "ATET if a dip is transitory")]


def print_failure_cases(args):
    print_table_header(
        "world", "bias, in the noise's standard deviations", "if a dip is transitory"
    )
    for name in FAILURE_CASES:
        print_row(
            name, *map(format_mean, map_seeds(measure_failure_case, args.seeds, args.jobs, name).T)
        )


def measure_noisy_interval(seed, reps, *names):
    data = simulators.make_long_frame(
        *staggered.simulate_noisy_switchers(make_rng(seed, *names), *names)
    )
    return covers_truth(
        make_model(data).fit(method="parallel", reps=reps, seed=seed).atet(), 0, reps
    )


def print_noisy_coverage(args):
    print_table_header("switchers' noise over the controls'", "switchers", "covered")
    for names in ((1, 1), (2, 1), (4, 1), (2, 3)):
        covered = map_seeds(measure_noisy_interval, args.seeds, args.jobs, args.reps, *names)
        print_row(*map(str, names), f"{covered.mean():.1%}")


def measure_cost(entities, options):
    """The CPU time and the peak memory of a fit with 19 replicates."""
    y, a = staggered.simulate_hidden_level(make_rng(0), 12, entities, 8)
    y += make_rng(1).normal(size=(entities, 1)) * make_rng(2).normal(size=20)
    data = simulators.make_long_frame(y, a).eval("g = id // 5")
    start = time.process_time()
    make_model(data).fit(reps=19, seed=0, **options)
    spent = time.process_time() - start
    tracemalloc.start()
    make_model(data).fit(reps=19, seed=0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([spent, peak])


def print_scaling(args):
    print_table_header("5,000 entities over 500", "time", "memory")
    for name, options in {
        "default": {},
        "clustered": {"cluster": "g"},
        '`"parallel"`': {"method": "parallel"},
        '`"factors"`': {"method": "factors"},
    }.items():
        measure_cost(50, options)  # Pays for imports and compilation.
        print_row(
            name,
            *(f"{ratio:.1f}" for ratio in measure_cost(5000, options) / measure_cost(500, options)),
        )


def print_studies(args):
    smoking = pd.read_csv(simulators.REFERENCE / "california_prop99.csv")
    models = {
        "turnout": tm.Counterfactual.from_formula(
            "turnout ~ mail_in + motor",
            tm.datasets.load_turnout(),
            entity="state",
            time="year",
            treatment="edr",
        ),
        "Proposition 99": tm.Counterfactual.from_formula(
            "PacksPerCapita ~ 1", smoking, entity="State", time="Year", treatment="treated"
        ),
    }
    choices = OURS | {'`"parallel"`': {"method": "parallel"}}
    print_table_header("ATET (standard error)", *choices)
    for name, model in models.items():
        effects = [
            model.fit(seed=0, n_jobs=args.jobs, **fit_options).atet()
            for fit_options in choices.values()
        ]
        print_row(name, *(f"{e.estimate:.1f} ({e.std_err:.1f})" for e in effects))


def print_speed(args):
    print_table_header("a default fit, 499 replicates, one core", "seconds")
    for entities, periods in ((150, 50), (1500, 50), (10, 500)):
        simulation = staggered.simulate_hidden_level(
            make_rng(0), periods // 3, entities, periods - periods // 3
        )
        model = make_model(simulators.make_long_frame(*simulation))
        print_row(f"{entities:,} x {periods}", f"{measure_seconds(model.fit, 1):.1f}")
    simulation = tm.simulate.hidden_factors(150, 50, seed=0)
    print_row(
        "`TensorMSM` on 150 x 50", f"{measure_seconds(make_tensor_msm(simulation).fit, 1):.1f}"
    )


def make_accuracy_printer(names):
    return lambda args: print_accuracy(
        args,
        "outcome, selection",
        staggered.simulate_placebo_adoption,
        itertools.product(names, SELECTIONS),
    )


TABLES = {
    "laws": make_accuracy_printer(staggered.TUNED_ON),
    "aside": make_accuracy_printer(staggered.HELD_OUT),
    "level": lambda args: print_accuracy(
        args, "periods before any switch", staggered.simulate_hidden_level, [(5,), (10,), (20,)]
    ),
    "paper": lambda args: print_accuracy(
        args, "design", staggered.simulate_paper_design, [(name,) for name in staggered.DESIGNS]
    ),
    "coverage": lambda args: print_coverage(args, None),
    "few": lambda args: [print_coverage(args, switchers) for switchers in (1, 3)],
    "placebo": print_placebo,
    "growing": lambda args: [print_growing_effect(args, loading) for loading in (0, 0.5)],
    "traps": print_failure_cases,
    "noisy": print_noisy_coverage,
    "studies": print_studies,
    "speed": print_speed,
    "scaling": print_scaling,
}

if __name__ == "__main__":
    args = parse_arguments(__doc__, seeds=200, slow=200, reps=29)
    warnings.simplefilter("ignore")
    for name, table in TABLES.items():
        if re.search(args.only, name):
            table(args)
