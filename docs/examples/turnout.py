"""Election-day registration and turnout."""

from matplotlib import pyplot
from page import format_effect, parse_arguments, print_table

import tsmsm_econ as tm

KEYS = {"entity": "state", "time": "year", "treatment": "edr"}
CHOICES = {
    "the default, a forecast": {},
    "`levels=True`": {"levels": True},
    '`method="factors", rank=2`': {"method": "factors", "rank": 2},
    '`method="parallel"`': {"method": "parallel"},
}


def main() -> None:
    """Print the table and draw the figure."""
    args = parse_arguments(__doc__)
    data, bootstrap = tm.datasets.load_turnout(), {"reps": args.reps, "seed": 0}
    model = tm.Counterfactual.from_formula("turnout ~ mail_in + motor", data, **KEYS)
    fits = {name: model.fit(**fit_options, **bootstrap) for name, fit_options in CHOICES.items()}
    rows = [[name, format_effect(fit.atet())] for name, fit in fits.items()]
    formula = "turnout ~ edr + mail_in + EntityEffects + TimeEffects"
    two_way = tm.MSM.from_formula(formula, data, **KEYS).fit(**bootstrap)
    rows.append(["two-way fixed effects, with `MSM`", format_effect(two_way.atet(versus="never"))])
    tensor = tm.TensorMSM.from_formula(formula, data, **KEYS, history=1, adjust=False).fit(
        heterogeneity="entity", **bootstrap
    )
    rows.append(["the same formula, with `TensorMSM`", format_effect(tensor.atet(versus="never"))])
    print_table(["model", "effect on the treated, points (standard error)"], rows)

    default = fits["the default, a forecast"]
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    default.event_study().plot(ax=axes[0], uniform=True)
    default.plot_counterfactual("WI", ax=axes[1])
    figure.savefig(args.figures / "turnout.png", dpi=100)

    figure, axes = pyplot.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    tensor.plot_selection(ax=axes[0])
    tensor.atet(versus="never", by="entity").plot(ax=axes[1])
    figure.savefig(args.figures / "turnout_tensor.png", dpi=100)
    print(tensor.heterogeneity())


if __name__ == "__main__":
    main()
