"""Coverage of 95% intervals, and the size and power of the tests, with Monte Carlo errors."""

from tests.benchmarks.common import (
    KEYS,
    LAGS,
    parse_arguments,
    covers_truth,
    print_table_header,
    map_seeds,
    print_row,
    format_share,
    make_tensor_msm,
    tm,
)

import numpy as np
from scipy import stats

PLAIN = {"factors": 0, "effect_sd": 0}
SMALL = {"entities": 100, "periods": 30}
# Each row: the DGP, and the options of fit. A rank of None stands for the classical MSM.
AVERAGES = {
    "classical MSM, 100 x 30": (SMALL | PLAIN | {"stickiness": 0.0}, None),
    "100 x 30, constant effects": (SMALL | {"effect_sd": 0}, {"rank": 2}),
    "100 x 30, varying effects": (SMALL, {"rank": 3}),
    "100 x 30, rank by cross-validation": (SMALL, {}),
    "500 x 12": ({"entities": 500, "periods": 12}, {"rank": 3}),
    "10 x 200": ({"entities": 10, "periods": 200}, {"rank": 3}),
    "120 x 30, unbalanced": ({"entities": 120, "periods": 30}, {"rank": 3}),
    "100 x 30, sticky, driven by past outcomes": (
        SMALL | {"stickiness": 1.5, "outcome_feedback": 0.2},
        {"rank": 3},
    ),
    "100 x 30, serial correlation 0.6": (SMALL | {"serial_correlation": 0.6}, {"rank": 3}),
    "500 x 20, no factors, rank 0": (PLAIN | {"entities": 500, "periods": 20}, {"rank": 0}),
    "500 x 12, sticky, driven by past outcomes (warns)": (
        {"entities": 500, "periods": 12, "stickiness": 1.5, "outcome_feedback": 0.2},
        {"rank": 3},
    ),
}
GROUPS = {
    "by entity, 30 x 100, entity draws": ((30, 100), "entity", "entity"),
    "by entity, 30 x 100, blocks of periods": ((30, 100), "entity", "time"),
    "by period, 10 x 200, blocks of periods": ((10, 200), "time", "time"),
    "by period, 10 x 200, entity draws": ((10, 200), "time", "entity"),
}
SHORT = {"entities": 150, "periods": 20}
FEEDBACK = {"outcome_feedback": 0.3}
PERSISTENT = {"entities": 150, "periods": 30, "effect_sd": 0, "persistence": 0.95}
STRONG = PERSISTENT | {"factors": 6}
# Treatment does not move the confounder, so that no effect outlasts three periods.
NULL = PLAIN | {"entities": 150, "periods": 30, "confounder_response": (0, 0)}
TESTS = {
    "`test_factors`, rank 2 given, no factors": ("factors", SMALL | PLAIN, {"rank": 2}),
    "`test_factors`, the same, past outcomes drive treatment": (
        "factors",
        SMALL | PLAIN | FEEDBACK,
        {"rank": 2},
    ),
    "`test_factors`, hidden factors (power)": ("factors", SMALL, {"rank": 3}),
    "`test_history`, 150 x 30, true null": ("history", NULL, {}),
    "`test_history`, the same, serial correlation 0.6": (
        "history",
        NULL | {"serial_correlation": 0.6},
        {},
    ),
    "`test_history`, the same, past outcomes drive treatment": ("history", NULL | FEEDBACK, {}),
    "`test_history`, outcome persistence 0.8 (power)": (
        "history",
        NULL | {"outcome_persistence": 0.8},
        {},
    ),
    "`placebo`, 150 x 20, entity effects": ("placebo", SHORT | PLAIN, {"rank": 0}),
    "`placebo`, the same, past outcomes drive treatment": (
        "placebo",
        SHORT | PLAIN | FEEDBACK,
        {"rank": 0},
    ),
    "`placebo`, the same, classical MSM": ("placebo", SHORT | PLAIN | FEEDBACK, None),
    "`placebo`, persistent factors, tensor model": (
        "placebo",
        PERSISTENT | {"persistence": 0.8},
        {"rank": 2},
    ),
    "`placebo`, 2 persistent factors, classical MSM (power)": ("placebo", PERSISTENT, None),
    "`placebo`, the same, no entity effects (power)": ("placebo", PERSISTENT, None),
    "`placebo`, 6 persistent factors, classical MSM (power)": ("placebo", STRONG, None),
    "`placebo`, 6 factors, no entity effects (power)": ("placebo", STRONG, None),
}


def fit_model(simulation, options, reps, seed, data=None, formula=LAGS):
    if options is None:
        model = tm.MSM.from_formula(
            formula, simulation.data, **KEYS, propensity=simulation.propensity, history=3
        )
        return model.fit(reps=reps, seed=seed)
    return make_tensor_msm(simulation, data).fit(**options, reps=reps, seed=seed)


def measure_averages(seed, name, reps):
    shape, options = AVERAGES[name]
    simulation = tm.simulate.hidden_factors(**shape, seed=seed)
    data = simulation.data
    if "unbalanced" in name:
        rng = np.random.default_rng(seed)
        entry, leaving = rng.integers(0, 10, size=(2, 120))[:, data["id"]]
        data = data[
            (data["t"] >= entry) & (data["t"] < 30 - leaving // 2) & (rng.random(len(data)) > 0.02)
        ]
    results = fit_model(
        simulation, options, reps, seed, data, "y ~ a + lag(a) + lag(a, 2) + TimeEffects"
    )
    cells, measures = results.resid.index, []
    for effect, truth in (
        (results.atet(), simulation.atet(cells=cells)),
        (results.contrast("111", "000"), simulation.contrast("111", "000", cells=cells)),
    ):
        measures += [covers_truth(effect, truth, reps), effect.estimate - truth, effect.std_err]
    return measures


def measure_groups(seed, name, reps):
    shape, by, resample = GROUPS[name]
    simulation = tm.simulate.hidden_factors(*shape, seed=seed)
    results = fit_model(simulation, {"rank": 3, "resample": resample}, reps, seed)
    effect = results.ate(by=by)
    truth = (
        simulation.data.set_index(["id", "t"])["true_effect"][results.resid.index]
        .groupby(KEYS[by])
        .mean()
    )
    pointwise, simultaneous = (
        truth.between(*effect.conf_int(uniform=u).to_numpy().T) for u in (False, True)
    )
    path = [simulation.contrast(h, "000", cells=results.resid.index) for h in ("001", "010", "100")]
    band = results.dynamic_effects().conf_int(uniform=True)
    return (
        pointwise.mean(),
        simultaneous.all(),
        ((band["lower"] < path) & (path < band["upper"])).all(),
    )


def run_tests(seed, name, reps):
    kind, shape, options = TESTS[name]
    simulation = tm.simulate.hidden_factors(**shape, seed=seed)
    formula = LAGS.replace(" + EntityEffects", "") if "no entity effects" in name else LAGS
    results = fit_model(
        simulation, options, reps if kind == "factors" else 2, seed, formula=formula
    )
    if kind == "history":
        test = results.test_history(reps=reps)
        return abs(test.statistic) > stats.t.isf(0.025, 1 / (1 / test.df + 1 / (reps - 1)))
    return (
        results.test_factors() if kind == "factors" else results.placebo(reps=reps)
    ).pvalue < 0.05


if __name__ == "__main__":
    args = parse_arguments(__doc__, seeds=300, reps=99)

    def rows(function, table):
        for name in table:
            if args.only in f"{function.__name__} {name}":
                yield name, map_seeds(function, args.seeds, args.jobs, name, args.reps).T

    print_table_header(
        "world",
        "ATET: covered, %",
        "bias, s.d., mean standard error",
        "contrast: covered, %",
        "bias, s.d., mean standard error",
    )
    for name, measures in rows(measure_averages, AVERAGES):
        cells = [
            (format_share(c), f"{e.mean():+.3f}, {e.std():.3f}, {s.mean():.3f}")
            for c, e, s in (measures[:3], measures[3:])
        ]
        print_row(name, *cells[0], *cells[1])
    print_table_header(
        "effects", "each interval, %", "simultaneous band, %", "band of the dynamic effects, %"
    )
    for name, measures in rows(measure_groups, GROUPS):
        print_row(name, *map(format_share, measures))
    print_table_header("test at the 5% level", "rejected, %")
    for name, measures in rows(run_tests, TESTS):
        print_row(name, format_share(measures))
