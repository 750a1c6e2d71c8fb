"""Double robustness, the event study's coverage, and the test of equal effects."""

from tests.benchmarks.common import (
    KEYS,
    parse_arguments,
    print_table_header,
    format_mean,
    map_seeds,
    print_row,
    format_share,
    tm,
)


import numpy as np
from scipy import special

from tests.dgp import dip

HORIZONS = [-6, -4, 0, 3, 6]


def measure_robustness(seed):
    """x^2 drives treatment and outcome. One model or the other leaves it out."""
    rng = np.random.default_rng(seed)
    data = tm.simulate.hidden_factors(200, 15, factors=0, seed=seed).data
    x = rng.uniform(-2, 2, len(data))
    probability = special.expit(0.4 * x + 0.6 * (x**2 - 4 / 3))
    a = rng.binomial(1, probability)
    data = data.assign(x=x, a=a, p=probability, y=a + x + x**2 + rng.normal(size=len(x)))
    data["cubic"] = data["y"] + x**3
    true_weights = tm.IPW.from_probabilities(data, **KEYS, treatment="a", probability="p")

    def measure_bias(formula, **options):
        return (
            tm.TensorMSM.from_formula(formula, data, **KEYS, history=2, **options)
            .fit(rank=0, cov_type=None)
            .atet()
            .estimate
            - 1
        )

    return (
        measure_bias("y ~ a", treatment="a"),
        measure_bias("y ~ a + I(x ** 2)", propensity="a ~ x"),
        measure_bias("y ~ a + x", propensity=true_weights),
        measure_bias("y ~ a", propensity="a ~ x"),
        measure_bias("cubic ~ a", treatment="a"),
        measure_bias("cubic ~ a", propensity="a ~ x + I(x ** 2)"),
    )


def measure_event_study(seed):
    data, truth = dip.dip_world(100, 30, seed)
    truth = truth.reindex(HORIZONS, fill_value=0)
    study = tm.event_study(
        "y", data, **KEYS, propensity=dip.PROPENSITY, horizons=HORIZONS, reps=99, seed=seed
    )
    naive = tm.event_study(
        "y", data, **KEYS, propensity="a ~ 1", horizons=HORIZONS, adjust=False, reps=0
    )
    return (
        study.estimate - truth,
        naive.estimate - truth,
        truth.between(*study.conf_int().to_numpy().T),
    )


def measure_event_errors(seed):
    """The estimates alone, which are cheap enough for many more panels."""
    data, truth = dip.dip_world(100, 30, seed)
    study = tm.event_study("y", data, **KEYS, propensity=dip.PROPENSITY, horizons=HORIZONS, reps=0)
    return study.estimate - truth.reindex(HORIZONS, fill_value=0)


def rejects_equality(seed, difference, tensor):
    data = tm.simulate.hidden_factors(90, 25, factors=int(tensor), effect_sd=0, seed=seed).data
    data = data.assign(
        region=data["id"] % 3, y=data["y"] + difference * data["a"] * (data["id"] % 3 == 0)
    )
    formula = "y ~ a * C(region) - C(region) + EntityEffects + TimeEffects"
    model = tm.TensorMSM.from_formula(formula, data, **KEYS, propensity="a ~ lag(a) + x", history=2)
    return (
        model.fit(rank=int(tensor), penalty=0.3, reps=99, seed=seed)
        .atet(by="region")
        .test_equal()
        .pvalue
        < 0.05
    )


if __name__ == "__main__":
    args = parse_arguments(__doc__, seeds=300)
    print_table_header("the nonlinear term is missing from", "bias (Monte Carlo error)")
    names = (
        "x^2: no weights or controls (naive)",
        "x^2: the propensity model only",
        "x^2: the outcome model only, with a known policy",
        "x^2: both",
        "x^3, which moves the outcome alone: naive",
        "x^3: the outcome model only",
    )
    for name, errors in zip(
        names, map_seeds(measure_robustness, args.seeds // 3, args.jobs).T, strict=True
    ):
        print_row(name, format_mean(errors))
    errors, naive, covered = map_seeds(measure_event_study, args.seeds, args.jobs).transpose(
        1, 2, 0
    )
    print_table_header("event study, horizon", *HORIZONS)
    print_row("bias", *map(format_mean, errors))
    more = map_seeds(measure_event_errors, 10 * args.seeds, args.jobs)
    print_row(f"bias, over {len(more):,} panels", *map(format_mean, more.T))
    print_row("bias of the unweighted comparison", *map(format_mean, naive))
    print_row("covered, %", *map(format_share, covered))
    print_table_header("`test_equal`, rejected at 5%", "no difference", "a difference of 0.5")
    for tensor in (False, True):
        print_row(
            f"rank {int(tensor)}",
            *(
                format_share(
                    map_seeds(rejects_equality, args.seeds // (3 if d else 1), args.jobs, d, tensor)
                )
                for d in (0, 0.5)
            ),
        )
