"""Compare three estimators where hidden factors drive treatment and outcome."""

from matplotlib import pyplot
from page import parse_arguments

import tsmsm_econ as tm


def main() -> None:
    """Draw the figure."""
    args, simulation = parse_arguments(__doc__), tm.simulate.hidden_factors(seed=0)
    keys = {"entity": "id", "time": "t", "history": 3}
    formula = "y ~ a + lag(a) + lag(a, 2) + EntityEffects + TimeEffects"
    models = {
        "two-way fixed effects": tm.MSM.from_formula(
            formula, simulation.data, **keys, treatment="a"
        ),
        "classical MSM": tm.MSM.from_formula(
            formula, simulation.data, **keys, propensity=simulation.propensity
        ),
        "tensor MSM": tm.TensorMSM.from_formula(
            formula, simulation.data, **keys, propensity=simulation.propensity
        ),
    }
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for i, ((name, model), colour) in enumerate(
        zip(models.items(), ("#E69F00", "#D55E00", "#0072B2"), strict=True)
    ):
        fit = model.fit(reps=args.reps, seed=0, n_jobs=args.jobs)
        path = fit.dynamic_effects().summary_frame()
        left.errorbar(
            path.index + 0.08 * (i - 1),
            path["estimate"],
            path["upper"] - path["estimate"],
            fmt="o",
            color=colour,
            label=name,
        )
    cells = fit.cell_effects.index
    truth = [simulation.contrast(history, "000", cells=cells) for history in ("001", "010", "100")]
    left.hlines(
        truth, path.index - 0.2, path.index + 0.2, color="black", linewidth=1, label="truth"
    )
    left.set(
        xticks=path.index,
        xlabel="periods after a one-off treatment",
        ylabel="mean effect, 95% interval",
    )
    left.legend(frameon=False)
    right.plot(
        simulation.data.set_index(["id", "t"])["true_effect"][cells],
        fit.cell_effects,
        ".",
        color="#0072B2",
        markersize=2,
        alpha=0.4,
    )
    right.axline((0, 0), slope=1, color="black", linewidth=1)
    right.set(xlabel="each cell's true effect", ylabel="the tensor MSM's estimate")
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(args.figures / "overview.png", dpi=100)


if __name__ == "__main__":
    main()
