"""Coverage and speed of `IV`, `DynamicGMM` and `local_projections`.

python -m tests.benchmarks.instruments [--draws 400] [--only iv,gmm,projections,speed]
"""

from tests.benchmarks.common import (
    KEYS,
    map_seeds,
    measure_seconds,
    parse_arguments,
    print_row,
    print_table_header,
)

import warnings

import numpy as np
lazy import pyfixest

import tsmsm_econ as tm
from tests.dgp.instruments import simulate_instrumented, simulate_predetermined, simulate_var

EFFECTS = "EntityEffects + TimeEffects"


def mark_covered(bounds, truth):
    lower, upper = np.asarray(bounds).T
    return (lower <= truth) & (truth <= upper)


def draw_iv(seed, strength, root, instruments):
    data = simulate_instrumented(seed, strength=strength, root=root)
    formula = f"y ~ [a ~ {instruments}] {'+ lag(y)' * bool(root)} + {EFFECTS}"
    fit = tm.IV.from_formula(formula, data, **KEYS).fit()
    is_in_set = any(lower <= 1 <= upper for lower, upper in fit.anderson_rubin())
    response = mark_covered(
        fit.dynamic_effects(3, cumulative=True).conf_int(), np.sum(root ** np.arange(4))
    )
    return mark_covered(fit.conf_int().loc["a"], 1), is_in_set, response[-1], bool(fit.warnings)


def draw_gmm(seed, entities, periods, root, system):
    data = simulate_predetermined(seed, entities, periods, root)
    formula = "y ~ a + lag(y) + TimeEffects"
    model = tm.DynamicGMM.from_formula(formula, data, **KEYS, treatment="a", system=system)
    fit = model.fit()
    covered = [
        mark_covered(item.conf_int(), [1, root]) for item in (fit, model.fit(interval="wald"))
    ]
    return *np.ravel(covered), bool(fit.warnings), fit.params["lag(y)"] - root


def draw_projections(seed, root, feedback, correction):
    data, truth = simulate_var(seed, root=root, feedback=feedback)
    formula = f"y ~ a + lag(y) + {EFFECTS}"
    options = {"treatment": "a", "horizons": range(6), "bias_correction": correction}
    curve = tm.local_projections(formula, data, **KEYS, **options)
    band = mark_covered(curve.conf_int(uniform=True), truth).all()
    return *mark_covered(curve.conf_int(), truth), band, curve.estimate[5] - truth[5]


def print_means(labels, draws):
    print_row(*labels, *(f"{mean:.3f}" for mean in draws.mean(axis=0)))


def time_estimators(entities):
    data = simulate_instrumented(0, entities, 40, root=0.5)
    data["y1"] = data.groupby("id").y.shift()
    formula = f"y ~ y1 + [a ~ z + z2] + {EFFECTS}"
    dynamic = f"y ~ a + lag(y) + {EFFECTS}"
    keys = {**KEYS, "treatment": "a"}
    instruments = "gmm(y, 2, 3) + gmm(a, 2, 3)"
    calls = [
        lambda: tm.IV.from_formula(formula, data, **keys).fit(bias_correction=None).bse,
        lambda: pyfixest.feols("y ~ y1 | id + t | a ~ z + z2", data, vcov={"CRV1": "id"}).se(),
        lambda: tm.IV.from_formula(formula, data, **keys).fit(),
        lambda: tm.DynamicGMM.from_formula(dynamic, data, **keys, instruments=instruments).fit(),
        lambda: tm.local_projections(dynamic, data, **keys, horizons=range(6)),
    ]
    with warnings.catch_warnings(action="ignore"):
        return [f"{measure_seconds(call, 3):.3f}" for call in calls]


def main():
    args = parse_arguments(__doc__, draws=400)
    sections = args.only or "iv,gmm,projections,speed"
    if "iv" in sections:
        print_table_header("strength", "root", "instruments", "a", "set", "horizon 3", "warns")
        for case in [
            (s, r, z) for s in (1, 0.1, 0) for r, z in ((0, "z"), (0, "z + z2"), (0.5, "z"))
        ]:
            print_means(case, map_seeds(draw_iv, args.draws, args.jobs, *case))
    if "gmm" in sections:
        print_table_header(
            "entities",
            "periods",
            "root",
            "system",
            "a",
            "root",
            "Wald a",
            "Wald root",
            "warns",
            "bias",
        )
        for size in ((200, 8), (100, 20), (500, 10)):
            for case in [(*size, root, system) for root in (0.5, 0.9) for system in (False, True)]:
                print_means(case, map_seeds(draw_gmm, args.draws, args.jobs, *case))
    if "projections" in sections:
        print_table_header("root", "feedback", "correction", *range(6), "band", "bias at 5")
        for process in ((0.5, 0), (0.9, 0), (0.8, -0.2)):
            for case in [(*process, correction) for correction in ("auto", "jackknife", None)]:
                print_means(case, map_seeds(draw_projections, args.draws, args.jobs, *case))
    if "speed" in sections:
        print_table_header("entities x 40", "IV", "pyfixest", "corrected IV", "GMM", "projections")
        for entities in (150, 1500):
            print_row(entities, *time_estimators(entities))


if __name__ == "__main__":
    main()
