"""The README's model with every default, on DGPs that are independent of `tm.simulate`.

Each row reports the rank chosen, the bias and the coverage of the ATET and of 111 against 000, and
how often the fit or those effects warned. `--quick 1` takes a few minutes, and `--only` picks
rows by a regular expression.
"""

from tests.benchmarks.common import (
    KEYS,
    TWO_WAY,
    parse_arguments,
    covers_truth,
    print_table_header,
    map_seeds,
    print_row,
    tm,
)

import itertools
import re
import warnings
import zlib
from functools import partial

import numpy as np
from tests.dgp import simulators

PROPENSITY = "a ~ lag(a) + lag(y) + lag(y, 2)"
ASSIGNMENTS = ("coin flip", "dips")
REAL = ("GDP", "wages", "unemployment", "turnout")
# The codes by which a warning names a cause of poor coverage.
CAUSES = {
    "errors-withheld": "few",
    "panel-short": "short",
    "weights-extreme": "weights",
}


def simulate_on_autoregression(rng, entities, periods, persistence, assignment, noise="normal"):
    return simulators.add_treatment(
        rng,
        simulators.simulate_autoregression(rng, entities, periods, persistence, noise),
        assignment,
    )


def simulate_on_real(rng, name, periods, assignment):
    outcome = simulators.load_real_outcome(name)
    start = rng.integers(outcome.shape[1] - periods + 1)
    return simulators.add_treatment(rng, outcome[:, start : start + periods], assignment)


def simulate_on_shuffled(rng, name):
    outcome = simulators.load_real_outcome(name)
    mixed = rng.permutation(outcome.ravel()).reshape(outcome.shape)
    return simulators.add_treatment(rng, mixed / mixed.std(), "coin flip")


def simulate_additive(simulate, rng, **options):
    """Return the data, options and true effects of a DGP with homogeneous effects."""
    truth = (simulators.EFFECTS[0], sum(simulators.EFFECTS))
    return simulate(rng, **options), {}, truth


def simulate_weak_factor(rng, strength, feedback):
    data = simulators.simulate_weak_factor(rng, 100, 50, strength, feedback)
    return data, {}, (simulators.EFFECTS[0], sum(simulators.EFFECTS))


def simulate_dynamic(
    rng, entities, periods, persistence, factors=0, factor_autocorrelation=0.0, rank="auto"
):
    data = simulators.simulate_dynamic(
        rng, entities, periods, persistence, factors, factor_autocorrelation
    )
    now, later = simulators.EFFECTS
    truth = (now, now + (persistence * now + later) * (1 + persistence))
    return data, {"rank": rank}, truth


def list_bias_designs():
    """List DGPs with weak factors, and short panels in which past outcomes drive treatment."""
    designs = {}
    for feedback, strength in itertools.product((False, True), (0, 0.1, 0.15, 0.25, 0.5, 1)):
        name = f"weak factor of {strength}" + ", feedback" * feedback
        designs[name] = partial(simulate_weak_factor, strength=strength, feedback=feedback)
    for t, persistence in itertools.product((12, 20), (0.6, 0.9)):
        designs[f"feedback, 500 x {t}, persistence {persistence}"] = partial(
            simulate_dynamic, entities=500, periods=t, persistence=persistence
        )
    for name, options in {
        "150 x 20, two factors": {"entities": 150, "periods": 20, "factors": 2},
        "500 x 20, two factors": {"entities": 500, "periods": 20, "factors": 2},
        "500 x 12, two factors": {"entities": 500, "periods": 12, "factors": 2},
        "150 x 30, two persistent factors": {
            "entities": 150,
            "periods": 30,
            "factors": 2,
            "factor_autocorrelation": 0.8,
        },
        "150 x 20, rank 2 imposed on none": {"entities": 150, "periods": 20, "rank": 2},
    }.items():
        designs[f"feedback, {name}"] = partial(simulate_dynamic, persistence=0.6, **options)
    # The same panels with a default turned off. These rows are not expected to cover.
    for name, option, value in (
        ("weak factor of 0", "treatment_rank", 0),
        ("weak factor of 0.15", "treatment_rank", 0),
        ("feedback, 500 x 12, persistence 0.9", "bias_correction", None),
    ):
        designs[f"{name}; {option}={value}"] = partial(
            simulate_with_options, designs[name], {option: value}
        )
    return designs


def simulate_doses(rng, kind, name=None, assignment=None):
    """The first effect is the mean slope, or that of level 1."""
    if name is None:
        data, propensity = simulators.simulate_doses(rng, kind), "a ~ lag(a) + x"
    else:
        data = simulators.add_doses(
            rng, simulators.load_real_outcome(name)[:, -30:], kind, assignment
        )
        propensity = PROPENSITY
    options = {"model": {"treatment_type": kind, "propensity": propensity}}
    return data, options, (simulators.EFFECTS[0], sum(simulators.EFFECTS))


def list_dose_designs(quick):
    designs = {}
    for kind in ("continuous", "ordered", "categorical"):
        designs[f"{kind}, 150 x 50, two factors"] = partial(simulate_doses, kind=kind)
        names = ("GDP", "wages") if simulators.REFERENCE.exists() and not quick else ()
        for name, assignment in itertools.product(names, ASSIGNMENTS):
            designs[f"{kind}, real {name}, {assignment}"] = partial(
                simulate_doses, kind=kind, name=name, assignment=assignment
            )
    return designs


def simulate_with_options(simulate, options, rng):
    data, design_options, truth = simulate(rng)
    return data, design_options | options, truth


def list_designs(quick):
    """Map each row's name to a function from a generator to a panel and its truths."""
    sizes = itertools.product((30, 150, 500), (12, 20, 30, 60))
    designs = {}
    for (n, t), persistence, assignment in itertools.product(sizes, (0, 0.9, 1), ASSIGNMENTS):
        if not quick or (n, t) in ((30, 30), (150, 20), (500, 12)):
            designs[f"{n} x {t}, persistence {persistence}, {assignment}"] = partial(
                simulate_on_autoregression,
                entities=n,
                periods=t,
                persistence=persistence,
                assignment=assignment,
            )
    for noise, t, assignment in itertools.product(
        ("heteroskedastic", "heavy tails"), (20, 30), ASSIGNMENTS
    ):
        if not quick or t == 20:
            designs[f"150 x {t}, persistence 0.9, {assignment}, {noise}"] = partial(
                simulate_on_autoregression,
                entities=150,
                periods=t,
                persistence=0.9,
                assignment=assignment,
                noise=noise,
            )
    for name in REAL if simulators.REFERENCE.exists() else REAL[-1:]:
        for t, assignment in itertools.product((20,) if quick else (12, 20, 30), ASSIGNMENTS):
            if t <= simulators.load_real_outcome(name).shape[1]:
                designs[f"real {name}, {t} periods, {assignment}"] = partial(
                    simulate_on_real, name=name, periods=t, assignment=assignment
                )
        designs[f"real {name}, shuffled"] = partial(simulate_on_shuffled, name=name)
    designs = {
        name: partial(simulate_additive, simulate_design)
        for name, simulate_design in designs.items()
    }
    return (
        designs
        | list_dose_designs(quick)
        | {
            name: simulate
            for name, simulate in list_bias_designs().items()
            if not quick or "150 x 20" in name or "0.15" in name
        }
    )


def measure_draw(seed, name, simulate, reps):
    data, options, truths = simulate(
        np.random.default_rng([seed, zlib.crc32(name.split(";")[0].encode())])
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model_options = options.pop("model", {"propensity": PROPENSITY})
            model = tm.TensorMSM.from_formula(TWO_WAY, data, **KEYS, **model_options, history=3)
            results = model.fit(**options, reps=reps, seed=seed)
        except tm.exceptions.TsmsmError:
            return [np.nan] * (9 + len(set(CAUSES.values())))
        kind = model_options.get("treatment_type")
        first = {None: results.atet, "continuous": results.ate}.get(
            kind, partial(results.contrast, [1], [0])
        )
        effects = first(), results.contrast([1, 1, 1], [0, 0, 0])
    warning_codes = {getattr(warning.message, "code", "") for warning in caught}
    causes = {cause for code, cause in CAUSES.items() if code in warning_codes}
    measures = [results.rank, results.treatment_rank, bool(causes)]
    for effect, truth in zip(effects, truths, strict=True):
        measures += [
            effect.estimate - truth,
            effect.std_err,
            covers_truth(effect, truth, reps),
        ]
    return measures + [cause in causes for cause in sorted(set(CAUSES.values()))]


def format_modal_rank(ranks):
    counts = np.bincount(ranks.astype(int))
    return f"{counts.argmax()} in {counts.max() / len(ranks):.0%}"


def print_design(name, measures):
    """Print a row, and return its rank-0 share, its worse coverage and its share warned."""
    is_rejected = np.isnan(measures[:, 0])
    rank, treatment_rank, warned, *columns = measures[~is_rejected].T
    cells = [format_modal_rank(rank), format_modal_rank(treatment_rank)]
    for error, std_err, covered in (columns[:3], columns[3:6]):
        cells += [f"{error.mean():+.3f}, {error.std():.3f}, {np.nanmean(std_err):.3f}"]
        cells += [f"{np.nanmean(covered):.1%}"]
    causes = zip(sorted(set(CAUSES.values())), columns[6:], strict=True)
    warning_shares = [f"{cause} {share.mean():.0%}" for cause, share in causes if share.any()]
    print_row(
        name,
        *cells,
        ", ".join(warning_shares + [f"refused {is_rejected.sum()}"] * int(is_rejected.any())),
    )
    return np.mean(rank == 0), min(np.nanmean(columns[2]), np.nanmean(columns[5])), warned.mean()


if __name__ == "__main__":
    args = parse_arguments(__doc__, seeds=300, reps=15, quick=0)
    seeds = min(args.seeds, 20) if args.quick else args.seeds
    error_header = "bias, s.d., mean standard error"
    print_table_header(
        "world",
        "rank",
        "treatment rank",
        f"ATET: {error_header}",
        "covered",
        f"contrast: {error_header}",
        "covered",
        "warned",
    )
    table = {
        name: print_design(
            name, map_seeds(measure_draw, seeds, args.jobs, name, simulate, args.reps)
        )
        for name, simulate in list_designs(args.quick).items()
        if re.search(args.only, name)
    }
    table = {name: values for name, values in table.items() if ";" not in name}
    zero = [v[0] for name, v in table.items() if name[0].isdigit() or "shuffled" in name]
    good = [warned > 0.5 for _, covered, warned in table.values() if covered >= 0.92]
    print(f"\nWithout factors, rank 0 in {np.mean(zero or [np.nan]):.1%} of panels.")
    print(f"Rows that cover 92% or more: {len(good)}. Of those, most fits warn in {sum(good)}.")
    for name, (_, covered, warned) in table.items():
        if covered < 0.92:
            print(f"Short: {name}: covers {covered:.1%}, warns in {warned:.0%}")
