"""Measure the defaults for effects that propagate, and the size of their tests.

"Before" is the same fit as earlier releases read it: without `Feedback` or the duration term.
"""

import contextlib
from functools import cache, partial
from unittest import mock

import numpy as np
import statsmodels.api as sm
from tests.benchmarks.common import (
    KEYS,
    TWO_WAY,
    parse_arguments,
    print_table_header,
    map_seeds,
    print_row,
)
from tests.benchmarks.default_costs import measure_effect, print_comparison, print_header
from tests.dgp.policy_simulator import (
    compute_sustained_effect,
    draw_counts,
    make_frame,
    simulate_chain_panel,
    simulate_lagged_outcome,
)
from scipy.signal import lfilter
from scipy.special import expit

import tsmsm_econ as tm
from tsmsm_econ.msm.feedback import Feedback

REPS = 19


@contextlib.contextmanager
def disable_propagation():
    with (
        mock.patch("tsmsm_econ.msm.compiler.find_feedback", return_value=Feedback()),
        mock.patch("tsmsm_econ.msm.controls.adjusts_for_outcome", return_value=False),
        mock.patch("tsmsm_econ.msm.selection._add_duration_term", lambda analysis: analysis),
    ):
        yield


def measure_both(estimate, truth):
    with disable_propagation():
        before = measure_effect(estimate(), truth)
    return before, measure_effect(estimate(), truth)


def fit_clustered(formula, data, **options):
    model = tm.MSM.from_formula(formula, data, **KEYS, treatment="a", **options)
    return model.fit(cov_type="cluster")


def measure_error_correction(seed, rho):
    """With rho = 0 the first period's effect is the long run, as earlier releases assumed."""
    data = simulate_lagged_outcome(seed, 80, 15, entity_sd=0, rho=rho)
    return measure_both(
        lambda: fit_clustered("diff(y) ~ a + lag(y)", data).long_run(), 1 / (1 - rho)
    )


def measure_controls(seed, rho):
    data = simulate_lagged_outcome(seed, 80, 15, entity_sd=0, rho=rho)
    options = {"adjust": "lag(y)", "history": 2}
    return measure_both(lambda: fit_clustered("y ~ a", data, **options).long_run(), 1 / (1 - rho))


def draw_events(rng, a, previous, slope):
    return rng.random(len(a)) < expit(-2 + 0.7 * a + slope * previous)


def draw_static_counts(rng, a, previous):
    return rng.poisson(np.exp(0.5 + 0.4 * a))


LINKS = {
    "logit, no persistence": partial(draw_events, slope=0),
    "logit, persistent": partial(draw_events, slope=3),
    "Poisson, no persistence": draw_static_counts,
    "Poisson, persistent": draw_counts,
    "Poisson, persistent and overdispersed": partial(draw_counts, dispersion=0.7),
}


@cache
def compute_truth(design):
    return compute_sustained_effect(LINKS[design], size=1_000_000)


def measure_link(seed, design):
    data, is_binary = simulate_chain_panel(seed, 150, 12, LINKS[design]), "logit" in design
    formula = "y ~ a + lag(y)" if is_binary else "y ~ a + np.log1p(lag(y))"
    family = sm.families.Binomial() if is_binary else sm.families.Poisson()
    return measure_both(
        lambda: fit_clustered(formula, data, family=family).contrast("11111", "00000"),
        compute_truth(design),
    )


def simulate_adoption(seed, growth, rho=0.0):
    """Return a panel with random and permanent adoption, and the treated cells' mean effect."""
    rng, (entity_count, period_count) = np.random.default_rng(seed), (60, 20)
    start = np.where(np.arange(entity_count) < 30, rng.integers(6, 16, entity_count), 99)
    duration = np.arange(period_count) - start[:, None]
    effect = (duration >= 0) * (1 + growth * duration)
    errors = lfilter([1], [1, -rho], rng.normal(size=(entity_count, period_count + 20)))[:, 20:]
    y = effect + rng.normal(size=(entity_count, 1)) + errors
    return make_frame(a=1 * (duration >= 0), y=y), effect[duration >= 0].mean()


def measure_duration(seed, growth):
    data, truth = simulate_adoption(seed, growth)
    model = tm.TensorMSM.from_formula(TWO_WAY, data, **KEYS, treatment="a", history=2)
    results = model.fit(reps=REPS, seed=seed)
    before = after = measure_effect(results.atet("never"), truth, REPS)
    if "cum(a)" in results.params:
        with disable_propagation():
            before = measure_effect(model.fit(reps=REPS, seed=seed).atet("never"), truth, REPS)
    return before, after


def rejects_history(seed, growth, rho):
    results = fit_clustered(TWO_WAY, simulate_adoption(seed, growth, rho)[0], history=1)
    return results.test_history().pvalue < 0.05


def warns_of_mediator(seed, entity_count, period_count, response):
    """The covariate is a persistent confounder, which earlier treatment moves by `response`."""
    rng, shape = np.random.default_rng(seed), (entity_count, period_count + 10)
    x, a, level = np.zeros(shape), np.zeros(shape), rng.normal(size=entity_count)
    for t in range(1, shape[1]):
        x[:, t] = level + 0.6 * x[:, t - 1] + response * a[:, t - 1] + rng.normal(size=entity_count)
        a[:, t] = rng.random(entity_count) < expit(x[:, t] / 2 + 2 * a[:, t - 1] - 1)
    data = make_frame(a=a[:, 10:], x=x[:, 10:], y=(a + x + rng.normal(size=shape))[:, 10:])
    model = tm.MSM.from_formula("y ~ a + lag(a) + x", data, **KEYS, treatment="a")
    return any(w.code == "mediator-held" for w in model.fit(reps=0).contrast("11", "00").warnings)


def main():
    options = parse_arguments(__doc__, draws=100, jobs=1)
    comparisons = [
        *(
            ("error correction", f"rho {r}", partial(measure_error_correction, rho=r))
            for r in (0, 0.6)
        ),
        *(("lags among controls", f"rho {r}", partial(measure_controls, rho=r)) for r in (0, 0.6)),
        *(("lags under a link", design, partial(measure_link, design=design)) for design in LINKS),
        *(("duration term", f"growth {g}", partial(measure_duration, growth=g)) for g in (0, 0.2)),
    ]
    print_header()
    for name, design, measure in comparisons:
        if options.only in name:
            print_comparison(name, design, measure, options.draws, options.jobs)
    rates = [
        ("test_history", "constant effect", rejects_history, 0, 0),
        ("test_history", "constant effect, errors' rho 0.7", rejects_history, 0, 0.7),
        ("test_history", "growth 0.2", rejects_history, 0.2, 0),
        ("mediator-held", "no response, 100 x 20", warns_of_mediator, 100, 20, 0),
        ("mediator-held", "no response, 500 x 8", warns_of_mediator, 500, 8, 0),
        ("mediator-held", "response 0.3, 100 x 20", warns_of_mediator, 100, 20, 0.3),
    ]
    print_table_header("check", "design", "draws", "rejects or warns")
    for name, design, rejects, *design_options in rates:
        if options.only in name:
            rate = map_seeds(rejects, 2 * options.draws, options.jobs, *design_options).mean()
            print_row(name, design, 2 * options.draws, f"{rate:.1%}")


if __name__ == "__main__":
    main()
