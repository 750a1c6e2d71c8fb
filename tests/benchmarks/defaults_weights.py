"""What the defaults of the weights cost where their problem is absent, and cover where it is not.

"Before" is the explicit option that gives the textbook estimator. The true effect is 1 throughout.
`--only` picks rows by a regular expression.
"""

from tests.benchmarks.common import KEYS, TWO_WAY, parse_arguments, tm

import re
from functools import partial
from unittest.mock import patch

import numpy as np
from tests.benchmarks.default_costs import measure_effect, print_comparison, print_header
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from tests.dgp import simulators
from tests.dgp.weights import simulate_panel

REPS = 19
PROPENSITY = "a ~ lag(a) + x"
LAGGED = "y ~ a + lag(a)"
LAGGED_TWO_WAY = TWO_WAY + " + lag(a)"
RANDOMISED = {"confounding": 0, "x_effect": 0}
ABSORBING = {"is_absorbing": True, "entity_count": 200, "period_count": 10}
PERSISTENT = RANDOMISED | {"persistence": 4}
ALL, WINDOW = {"history": "all"}, {"history": 2}
DOSE = {"propensity": "a ~ x", "treatment_type": "continuous"}


def measure_fit(data, formula, seed, *, ipw=None, **options):
    """Fit an `MSM`. Its propensity is an `IPW` with the options `ipw`."""
    options = {"propensity": PROPENSITY, **options}
    if ipw is not None:
        options["propensity"] = tm.IPW.from_formula(options["propensity"], data, **KEYS, **ipw)
    model = tm.MSM.from_formula(formula, data, **KEYS, **options)
    # Draws with an effective size under 10 are counted too, as they were before that limit.
    with patch("tsmsm_econ.weights.diagnostics.MIN_EFFECTIVE_SIZE", 0):
        results = model.fit(reps=REPS, seed=seed)
    return measure_effect(results.contrast([1], [0]), 1, REPS)


def compare_fits(formula, design, shared, before, seed):
    data = simulate_panel(seed, **design)
    data["w"] = np.exp(np.sin(data.id))
    data["selected_w"] = np.where((data.a == 1) & (data.x > 0), 0.3, 1)
    before = {"adjust": False, **shared, **before}
    return measure_fit(data, formula, seed, **before), measure_fit(data, formula, seed, **shared)


def compare_real_outcome(name, assignment, seed):
    data = simulators.add_treatment(
        np.random.default_rng(seed), simulators.load_real_outcome(name), assignment
    )
    fit = partial(measure_fit, data, LAGGED_TWO_WAY, seed, propensity="a ~ lag(a) + lag(diff(y))")
    return fit(adjust=False, **ALL), fit()


def compare_trends(seed):
    data, rng = (
        simulate_panel(seed, entity_count=300, period_count=8),
        np.random.default_rng([seed, 1]),
    )
    data["v"] = rng.normal(size=300)[data.id]
    starts = (rng.random(len(data)) < expit(0.7 * data.v - 2)) & (data.t > 0)
    data["a"] = starts.groupby(data.id).cummax() * 1
    data["y"] = data.a + 0.3 * data.v * data.t + rng.normal(size=len(data))
    fit = partial(measure_fit, data, TWO_WAY, seed, propensity="a ~ v + TimeEffects")
    return fit(adjust=False), fit()


def compare_forest(design, seed):
    """Use clustered errors, since a replicate would refit five forests."""
    data = simulate_panel(seed, **design)
    method = RandomForestClassifier(10, random_state=0)
    weights = tm.IPW.from_formula(PROPENSITY, data, **KEYS, method=method)
    models = (
        tm.MSM.from_formula(LAGGED, data, **KEYS, propensity=weights, adjust=adjust)
        for adjust in (False, None)
    )
    return [measure_effect(model.fit(cov_type="cluster").ate(), 1) for model in models]


def compare_ordered(is_ordered, seed):
    data, rng = simulate_panel(seed, period_count=10), np.random.default_rng([seed, 1])
    rank = np.digitize(0.7 * data.x + rng.logistic(size=len(data)), [-0.7, 0.7])
    data["a"] = rank if is_ordered else np.array([0, 2, 1])[rank]
    data["y"] = data.a + data.x + rng.normal(size=len(data))
    fit = partial(measure_fit, data, "y ~ a", seed, propensity="a ~ x")
    options = {"treatment_type": "ordered"}
    return fit(ipw=options | {"method": "logit"}), fit(ipw=options)


def compare_classifier(class_weight, seed):
    """Use clustered errors, since a replicate would refit five classifiers."""
    data, rng = simulate_panel(seed, entity_count=300), np.random.default_rng([seed, 1])
    data["a"] = rng.binomial(1, expit(0.5 * data.x - 2))
    data["y"] = data.a * (1 + data.x) + data.x + rng.normal(size=len(data))
    method = LogisticRegression(class_weight=class_weight)
    weights = tm.IPW.from_formula("a ~ x", data, **KEYS, method=method)

    def fit():
        model = tm.MSM.from_formula("y ~ a", data, **KEYS, propensity=weights, adjust=False)
        return measure_effect(model.fit(cov_type="cluster").ate(), 1)

    with patch("tsmsm_econ.weights.propensity.MISSPECIFICATION_LEVEL", 0):
        before = fit()
    return before, fit()


def make_case(formula, design, shared, before):
    return partial(compare_fits, formula, design, shared, before)


NOT_ABSORBING = ALL | {"ipw": {"absorbing": False}}
ROWS = {
    "history": {
        "absent: randomised": make_case(LAGGED, RANDOMISED, {}, ALL),
        "40 periods": make_case(LAGGED, {"period_count": 40, "confounding": 0.7}, {}, ALL),
    },
    "adjust, entity effects": {
        "absent: randomised": make_case(LAGGED_TWO_WAY, RANDOMISED, {}, ALL),
        "feedback": make_case(LAGGED_TWO_WAY, {"feedback": -0.5}, {}, WINDOW),
        "absent: violent crime, coin flip": partial(
            compare_real_outcome, "violent_crime", "coin flip"
        ),
        "cigarettes, after dips": partial(compare_real_outcome, "cigarettes", "dips"),
    },
    "adjust, `weights=`": {
        "absent: randomised": make_case(LAGGED, RANDOMISED, {"weights": "w"}, ALL),
        "weights depend on a and x": make_case(LAGGED, {}, {"weights": "selected_w"}, {}),
    },
    "numerator": {
        "absent: no lagged effect": make_case("y ~ a", {}, WINDOW, {}),
        "lagged effect": make_case("y ~ a", {"lag_effect": 1}, WINDOW, {}),
        "absent: autocorrelation 0.76": make_case("y ~ a", PERSISTENT, {}, ALL),
    },
    "dose": {
        "absent: randomised": make_case(LAGGED, RANDOMISED | {"is_dose": True}, DOSE, ALL),
        "confounded": make_case(LAGGED, {"is_dose": True}, DOSE, WINDOW),
    },
    "absorbing": {
        "absent: randomised": make_case("y ~ a", ABSORBING | RANDOMISED, {}, NOT_ABSORBING),
        "absent: entity effects": make_case(TWO_WAY, ABSORBING | RANDOMISED, {}, NOT_ABSORBING),
        "confounded": make_case(
            "y ~ a + TimeEffects", ABSORBING, {"propensity": "a ~ x"}, NOT_ABSORBING
        ),
    },
    "weights per entity": {
        "absent: 25 periods": make_case(
            TWO_WAY, ABSORBING | RANDOMISED | {"period_count": 25}, {}, NOT_ABSORBING
        ),
        "absent: cum(a)": make_case(LAGGED_TWO_WAY + " + cum(a)", RANDOMISED, {}, ALL),
        "trends vary with a confounder": compare_trends,
    },
    "ordered to multinomial": {
        "absent: one index": partial(compare_ordered, True),
        "no one index": partial(compare_ordered, False),
    },
    "adjust, random forest": {
        "absent: randomised": partial(compare_forest, RANDOMISED),
        "confounded": partial(compare_forest, {}),
    },
    "recalibration": {
        "absent: no class weight": partial(compare_classifier, None),
        "balanced class weight": partial(compare_classifier, "balanced"),
    },
}

if __name__ == "__main__":
    args = parse_arguments(__doc__, draws=120, jobs=1)
    print_header()
    for default_name, designs in ROWS.items():
        for design_name, measure_draw in designs.items():
            if re.search(args.only, f"{default_name}: {design_name}"):
                print_comparison(default_name, design_name, measure_draw, args.draws, args.jobs)
