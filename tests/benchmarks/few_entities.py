"""The size of the default test with few entities, a persistent treatment and persistent errors.

python -m tests.benchmarks.few_entities [--draws 300] [--reps 49] [--only MSM|TensorMSM|warning]
"""

from tests.benchmarks import common
import numpy as np
import pandas as pd
from tests.benchmarks.common import KEYS, TWO_WAY, tm

# Entities, periods, the errors' AR(1) coefficient, and the probability of a switch per period.
DESIGNS = [
    (5, 60, 0.9, 0.05),
    (5, 200, 0.5, 0.05),
    (6, 120, 1.0, 0.02),
    (8, 40, 0.7, 0.1),
    (8, 120, 0.3, 0.05),
    (8, 400, 0.7, 0.05),
    (12, 120, 0.99, 0.01),
    (12, 120, 0.0, 0.05),
]
TENSOR_DESIGNS = [(6, 60, 0.9, 0.05), (12, 120, 0.99, 0.02)]
BY_TIME = {"blocks": {"resample": "time"}, "Driscoll-Kraay": {"cov_type": "driscoll-kraay"}}


def simulate_panel(seed, entities, periods, root, probability):
    """Simulate a panel in which the treatment has no effect."""
    rng = np.random.default_rng([seed, entities, periods])
    errors = rng.normal(size=(entities, periods))
    errors[:, 0] /= np.sqrt(1 - root**2) if root < 1 else 1
    for t in range(1, periods):
        errors[:, t] += root * errors[:, t - 1]
    switches = rng.random(errors.shape) < np.append(0.5, np.full(periods - 1, probability))
    entity, time = np.indices(errors.shape).reshape(2, -1)
    treated = switches.cumsum(axis=1).ravel() % 2
    return pd.DataFrame({"id": entity, "t": time, "a": treated, "y": errors.ravel()})


def measure_draw(seed, kind, design, reps, options):
    """Say whether the test rejects or is withheld, whether blocks are drawn, and if it warns."""
    data = simulate_panel(seed, *design)
    if kind == "MSM":
        model = tm.MSM.from_formula(TWO_WAY, data, **KEYS, treatment="a")
    else:
        model = tm.TensorMSM.from_formula(TWO_WAY, data, **KEYS, propensity="a ~ lag(a)", history=2)
    results = model.fit(reps=reps, seed=seed, **options)
    pvalue, codes = results.atet().pvalue, {warning.code for warning in results.warnings}
    by_time = "blocks of" in str(results.summary()).partition("bootstrap over")[2][:30]
    return pvalue < 0.05, np.isnan(pvalue), by_time, "errors-persist" in codes


def main():
    args = common.parse_arguments(__doc__, draws=300, reps=49)
    columns = ("entities", "periods", "root", "switches")
    for kind, designs in {"MSM": DESIGNS, "TensorMSM": TENSOR_DESIGNS}.items():
        if args.only in ("", kind):
            common.print_table_header(
                f"{kind}: {columns[0]}", *columns[1:], "rejected", "withheld", "blocks"
            )
            for design in designs:
                measures = common.map_seeds(
                    measure_draw, args.draws, args.jobs, kind, design, args.reps, {}
                )
                common.print_row(*design, *map(common.format_share, measures.T[:3]))
    if args.only in ("", "warning"):
        common.print_table_header(
            "errors", *columns, "rejected", "`errors-persist`", "rejected without it"
        )
        for name, options in BY_TIME.items():
            for design in [(12, 120, root, 0.05) for root in (0.0, 0.5, 0.9)]:
                measures = common.map_seeds(
                    measure_draw, args.draws, args.jobs, "MSM", design, args.reps, options
                )
                rejects, warns = measures[:, 0], measures[:, 3]
                common.print_row(
                    name,
                    *design,
                    *map(common.format_share, (rejects, warns, rejects * (1 - warns))),
                )


if __name__ == "__main__":
    main()
