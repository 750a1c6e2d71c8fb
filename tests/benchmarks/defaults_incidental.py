"""What the default correction of incidental-parameter bias gains, and what it costs."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from tests.benchmarks.common import KEYS, TWO_WAY, parse_arguments, tm
from tests.benchmarks.default_costs import measure_effect, print_comparison, print_header
from tests.dgp.dynamic_panels import simulate_glm, simulate_linear
from scipy import stats

REPS = 19
FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
    "negative-binomial": "negative-binomial",
}


def fit_both(data, formula, seed, **options):
    model = tm.MSM.from_formula(formula, data, **KEYS, treatment="a", **options)
    return [
        model.fit(bias_correction=correction, reps=REPS, seed=seed) for correction in (None, "auto")
    ]


def measure_long_run(design, seed):
    """Where the long run is unbounded, the truth is the effect at the horizon that replaces it."""
    root, rows = design[2], []
    for results in fit_both(simulate_linear(seed, *design), TWO_WAY + " + lag(y)", seed):
        try:
            effect = results.long_run()
        except tm.exceptions.EstimationError:  # A root of 1 or more counts as a miss.
            effect = None
        if effect is None:
            rows.append((np.nan, np.nan, False))
            continue
        horizon = np.inf if effect.name.startswith("Long") else int(effect.name.split()[2])
        rows.append(measure_effect(effect, (1 - root**horizon) / (1 - root), REPS))
    return rows


def measure_coefficient(results, term, truth):
    lower, upper = results.conf_int().loc[term]
    width = (upper - lower) * stats.t.isf(0.025, REPS - 1) / stats.norm.isf(0.025)
    error = results.params[term] - truth
    return error, width, abs(error) < width / 2


def measure_linear(design, term, seed):
    formula = TWO_WAY + " + lag(y)" * (design[2] > 0)
    fits = fit_both(simulate_linear(seed, *design), formula, seed)
    return [measure_coefficient(fit, term, 1 if term == "a" else design[2]) for fit in fits]


def measure_glm(design, is_lag, seed):
    _, _, family, slope, persistence = design
    lag = "np.log1p(lag(y))" if family == "poisson" else "lag(y)"
    formula = TWO_WAY + f" + {lag}" * (persistence > 0)
    fits = fit_both(simulate_glm(seed, *design), formula, seed, family=FAMILIES[family])
    target = (lag, persistence) if is_lag else ("a", slope)
    return [measure_coefficient(fit, *target) for fit in fits]


ROWS = [
    ("Nickell, ATET", "absent: 40 x 80, root 0.3", measure_linear, (40, 80, 0.3), "a"),
    ("Nickell, long run", "absent: 40 x 80, root 0.3", measure_long_run, (40, 80, 0.3)),
    ("Nickell, long run", "1,000 x 12, root 0.8", measure_long_run, (1000, 12, 0.8)),
    ("Nickell, long run", "200 x 10, 0.6, feedback", measure_long_run, (200, 10, 0.6, 2, -0.5)),
    ("Nickell, lag", "300 x 10, root 0.9", measure_linear, (300, 10, 0.9), "lag(y)"),
    ("Nickell, ATET", "500 x 8, feedback alone", measure_linear, (500, 8, 0, 1, -0.5), "a"),
    ("logit", "absent: 30 x 60", measure_glm, (30, 60, "logit", 1, 0), False),
    ("logit", "500 x 5", measure_glm, (500, 5, "logit", 1, 0), False),
    ("probit, lag", "200 x 12", measure_glm, (200, 12, "probit", 0.6, 0.7), True),
    ("Poisson, lag", "absent: 20 x 100", measure_glm, (20, 100, "poisson", 0.3, 0.2), False),
    ("Poisson, lag", "200 x 10", measure_glm, (200, 10, "poisson", 0.3, 0.5), True),
]

if __name__ == "__main__":
    options = parse_arguments(__doc__, draws=100)
    print_header()
    for default_name, design_name, measure, *parameters in ROWS:
        if options.only in f"{default_name} {design_name}":
            measure_draw = partial(measure, *parameters)
            print_comparison(default_name, design_name, measure_draw, options.draws, options.jobs)
