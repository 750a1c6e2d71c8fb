"""Doses and levels: bias against the usual estimators, a curve, WeightIt's errors, and a study.

`--only` picks tables by a regular expression: bias, curve, weightit and favara. audit.py has the
coverage.
"""

from tests.benchmarks.common import (
    KEYS,
    TWO_WAY,
    parse_arguments,
    print_table_header,
    format_mean,
    map_seeds,
    print_row,
    make_tensor_msm,
    tm,
)

import re
import warnings

import numpy as np
import pandas as pd

from tests.dgp import simulators
from tests.weights.test_doses import WEIGHTIT, make_weightit_model

LAGGED = TWO_WAY + " + lag(a) + lag(a, 2)"
DOSES = [-2, -1, 1, 2]


def measure_errors(seed, kind):
    simulation = tm.simulate.hidden_factors(150, 50, treatment_type=kind, seed=seed)
    shared = {**KEYS, "treatment_type": kind, "history": 3}
    models = [
        make_tensor_msm(simulation, treatment_type=kind),
        tm.TensorMSM.from_formula(TWO_WAY, simulation.data, treatment="a", adjust="x", **shared),
        tm.MSM.from_formula(LAGGED + " + x", simulation.data, treatment="a", **shared),
        tm.MSM.from_formula(
            LAGGED, simulation.data, propensity=simulation.propensity, adjust=False, **shared
        ),
    ]
    errors, top = [], 1 if kind == "continuous" else 2
    for fit in (model.fit(reps=0) for model in models):
        cells = fit.resid.index
        errors += [
            np.ravel(fit.ate().estimate)[-1] - simulation.contrast([top], [0], cells=cells),
            fit.contrast([top, top], [0, 0]).estimate
            - simulation.contrast([top, top], [0, 0], cells=cells),
        ]
    return errors


def print_bias(args):
    names = ("tensor MSM", "the same, without weights", "two-way fixed effects", "classical MSM")
    print_table_header("bias (Monte Carlo error)", *names)
    for kind in ("continuous", "ordered", "categorical"):
        estimator_errors = map_seeds(measure_errors, args.seeds, args.jobs, kind).T
        first = "mean slope" if kind == "continuous" else "level 2"
        for start, effect in enumerate((first, "two periods")):
            print_row(f"{kind}, {effect}", *map(format_mean, estimator_errors[start::2]))


def measure_curve_errors(seed):
    simulation = tm.simulate.hidden_factors(treatment_type="continuous", curvature=-0.3, seed=seed)
    fit = tm.TensorMSM.from_formula(
        TWO_WAY.replace("~ a", "~ bs(a, 4)"),
        simulation.data,
        **KEYS,
        propensity=simulation.propensity,
        history=3,
        treatment_type="continuous",
    ).fit(reps=0)
    truth = [simulation.contrast([dose], [0], cells=fit.resid.index) for dose in DOSES]
    return truth, fit.dose_response(DOSES).estimate - truth


def print_curve(args):
    truth, error = map_seeds(measure_curve_errors, args.seeds, args.jobs).transpose(1, 2, 0)
    print_table_header("`bs(a, 4)` at the dose", *DOSES)
    print_row("true effect", *(f"{value.mean():.2f}" for value in truth))
    print_row("bias (Monte Carlo error)", *map(format_mean, error))


def print_weightit(args):
    print_table_header("bootstrap over M-estimation standard errors", "least", "mean", "most")
    for case in WEIGHTIT:
        model, expected = make_weightit_model(case)
        fit = model.fit(reps=1999, seed=0, n_jobs=args.jobs)
        ratio = fit.bse.to_numpy() / list(expected["se_mestimation"].values())
        print_row(case, *(f"{x:.2f}" for x in (ratio.min(), ratio.mean(), ratio.max())))


def print_favara(args):
    data = pd.read_csv(simulators.REFERENCE / "favara_imbs.csv")
    keys = {"entity": "county", "time": "year", "treatment": "inter_bra"}
    model = tm.Counterfactual.from_formula(
        "Dl_vloans_b ~ 1", data, **keys, treatment_type="ordered"
    )
    print_table_header("Favara and Imbs", "per unit (standard error)")
    for method in ("parallel", "forecast"):
        fit = model.fit(method=method, cluster="state_n", reps=199, seed=0, n_jobs=args.jobs)
        effect = fit.atet(per_unit=True)
        print_row(f'`"{method}"`', f"{effect.estimate:.3f} ({effect.std_err:.3f})")


if __name__ == "__main__":
    args = parse_arguments(__doc__, seeds=40)
    warnings.simplefilter("ignore")
    for table in (print_bias, print_curve, print_weightit, print_favara):
        if re.search(args.only, table.__name__):
            table(args)
