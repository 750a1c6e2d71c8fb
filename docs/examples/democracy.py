"""Democracy and income, on the shipped panel."""

import pandas as pd
from matplotlib import pyplot
from page import format_effect, parse_arguments, print_table

import tsmsm_econ as tm

KEYS = {"entity": "country", "time": "year"}
FIXED_EFFECTS = "EntityEffects + TimeEffects"
GDP_LAGS = "lag(log_gdp, range(1, 5))"
HORIZONS = [0, 5, 10, 20]
CONTRASTS = {
    "democratising": ("001", "000"),
    "staying democratic": ("111", "110"),
    "three years against none": ("111", "000"),
}


def estimate_paths(data: pd.DataFrame, bootstrap: dict[str, int]) -> dict[str, tm.Effect]:
    """Return each estimator's effects by years since democratisation."""
    horizons = range(max(HORIZONS) + 1)
    within = tm.MSM.from_formula(
        f"log_gdp ~ democracy + {GDP_LAGS} + {FIXED_EFFECTS}", data, **KEYS, treatment="democracy"
    ).fit(cov_type="cluster")
    events = tm.event_study(
        "log_gdp",
        data,
        **KEYS,
        propensity=f"democracy ~ {GDP_LAGS} + TimeEffects",
        horizons=range(-10, horizons.stop),
        **bootstrap,
    )
    is_before_switch = (data["democracy"] == 0).groupby(data["country"]).cummin()
    imputation = tm.Counterfactual.from_formula(
        "log_gdp ~ 1",
        data.assign(autocratic_years=is_before_switch.groupby(data["country"]).transform("sum")),
        **KEYS,
        treatment="democracy",
        subset="autocratic_years >= 10",
    )
    return {
        "within model": within.dynamic_effects(horizons[-1], cumulative=True),
        "event study": events,
        "forecast": imputation.fit(**bootstrap).event_study(horizons),
        "parallel trends": imputation.fit(method="parallel", **bootstrap).event_study(horizons),
    }


def main() -> None:
    """Print the tables and draw the figures."""
    args, data = parse_arguments(__doc__), tm.datasets.load_democracy()
    bootstrap = {"reps": args.reps, "seed": 0, "n_jobs": args.jobs}

    paths = estimate_paths(data, bootstrap)
    rows = [
        [name, *(f"{path.estimate[h]:.1f} ({path.std_err[h]:.1f})" for h in HORIZONS)]
        for name, path in paths.items()
    ]
    print_table(["estimator", *(f"year {h}" for h in HORIZONS)], rows)
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained", sharey=True)
    for ax, name in zip(axes, ("within model", "event study", "forecast"), strict=True):
        paths[name].plot(ax=ax)
        ax.set(title=name, xlabel="years", ylabel="100 log GDP per capita, 95% interval")
    figure.savefig(args.figures / "democracy.png", dpi=100)

    tensor = tm.TensorMSM.from_formula(
        f"log_gdp ~ democracy + {FIXED_EFFECTS}",
        data,
        **KEYS,
        propensity="democracy ~ lag(democracy) + lag(log_gdp) + lag(log_gdp, 2)",
        history=3,
    ).fit(**bootstrap)
    rows = [["`atet()`", format_effect(tensor.atet())]]
    for name, (treated, control) in CONTRASTS.items():
        effect = tensor.contrast(treated, control)
        rows.append([f'{name}: `contrast("{treated}", "{control}")`', format_effect(effect)])
    print_table(["effect", "estimate (standard error)"], rows)
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
    tensor.ipw.plot_balance(ax=axes[0])
    tensor.ipw.plot_overlap(ax=axes[1])
    figure.savefig(args.figures / "democracy_diagnostics.png", dpi=100)


if __name__ == "__main__":
    main()
