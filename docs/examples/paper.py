"""Mandal and Parkes' simulation study."""

import warnings
from collections.abc import Callable
from typing import Any

import joblib
import numpy as np
from matplotlib import pyplot
from page import parse_arguments, print_table

import tsmsm_econ as tm
from tsmsm_econ.simulate import Simulation

KEYS = {"entity": "id", "time": "t"}
PUBLISHED = {
    ("narrow", "simple"): ("8.69", "0.64"),
    ("narrow", "complex"): ("8.31", "0.90"),
    ("wide", "simple"): ("over 1e6", "not given"),
    ("wide", "complex"): ("over 1e6", "not given"),
}


def compute_relative_error(results: tm.MSMResults, simulation: Simulation) -> float:
    """The paper's measure: the squared error of the ATET over the squared truth."""
    return (results.atet().estimate / simulation.atet(cells=results.resid.index) - 1) ** 2


def fit_default(simulation: Simulation, history: int = 5, **fit: Any) -> float:
    """The tensor model with adjustment and, unless told, every default."""
    model = tm.TensorMSM.from_formula(
        "y ~ a", simulation.data, **KEYS, propensity=simulation.propensity, history=history
    )
    return compute_relative_error(model.fit(**fit, cov_type=None), simulation)


def fit_algorithm_1(
    simulation: Simulation, history: int = 5, rank: int = 10, steps: int = 500
) -> float:
    """The pure tensor model under the known policy, with the authors' settings."""
    policy = tm.IPW.from_probabilities(
        simulation.data, **KEYS, treatment="a", probability="true_propensity"
    )
    model = tm.TensorMSM.from_formula(
        "y ~ 0", simulation.data, **KEYS, propensity=policy, history=history, adjust=False
    )
    settings = {"step": 0.02, "max_iter": steps, "bound": 200}
    return compute_relative_error(
        model.fit(rank=rank, solver="pgd", solver_options=settings, cov_type=None), simulation
    )


def fit_msm_by_period(simulation: Simulation) -> float:
    """A weighted regression on five treatments in each period.

    With ten entities many of these are not identified, which tm.MSM rejects. The baseline takes
    the minimum-norm solution.
    """
    policy = tm.IPW.from_probabilities(
        simulation.data, **KEYS, treatment="a", probability="true_propensity", history=5
    )
    weights = policy.fit().weights
    root = np.sqrt(weights.unstack().to_numpy())
    y, a = (simulation.data.pivot(index="id", columns="t", values=name).to_numpy() for name in "ya")
    effects = []
    for t in range(4, y.shape[1]):
        design = np.column_stack([a[:, t - 4 : t + 1], np.ones(len(a))]) * root[:, [t - 4]]
        effects.append(np.linalg.lstsq(design, y[:, t] * root[:, t - 4], rcond=None)[0][4])
    return (
        np.average(effects, weights=a[:, 4:].sum(axis=0)) / simulation.atet(cells=weights.index) - 1
    ) ** 2


def measure_draw(
    method: Callable[..., float], seed: int, setting: dict[str, Any], **more: Any
) -> float:
    """Return the error on one simulated panel, or NaN if the fit rejects its weights.

    The weights are extreme in these DGPs, so their warnings are ignored.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.exceptions.TsmsmWarning)
        try:
            return method(tm.simulate.mandal_parkes(**setting, seed=seed), **more)
        except tm.exceptions.EstimationError as error:
            if "effective sample size" not in str(error):
                raise
            print(f"Skipped {method.__name__} on seed {seed} of {setting | more}: extreme weights.")
            return np.nan


def main() -> None:
    """Print the table and draw the figure."""
    args = parse_arguments(__doc__)
    steps = 3 if args.quick else 500

    def compute_mean_error(
        method: Callable[..., float], seeds: int, setting: dict[str, Any], **more: Any
    ) -> float:
        panels = (
            joblib.delayed(measure_draw)(method, seed, setting, **more)
            for seed in range(1 if args.quick else seeds)
        )
        return float(np.nanmean(joblib.Parallel(args.jobs)(panels)))

    rows = []
    for (panel_shape, policy), published in list(PUBLISHED.items())[: 1 if args.quick else None]:
        text = {"world": panel_shape, "policy": policy}
        authors = text | {"constants": "authors"}
        method_errors = (
            compute_mean_error(fit_msm_by_period, 10, authors),
            compute_mean_error(fit_algorithm_1, 4, authors, steps=steps),
            compute_mean_error(fit_default, 10, authors),
            compute_mean_error(fit_default, 10, text),
        )
        rows.append(
            [f"{panel_shape}, {policy}", *published, *(f"{value:.2g}" for value in method_errors)]
        )
    head = ["setting", "MSM, published", "Algorithm 1, published", "MSM", "Algorithm 1", "default"]
    print_table([*head, "default, the text's constants"], rows)

    figure, axes = pyplot.subplots(1, 4, figsize=(12, 3.1), layout="constrained", sharey=True)
    narrow = {"constants": "authors"}
    choices = (
        {"rank": [5], "history": [2]}
        if args.quick
        else {"rank": range(5, 15), "history": range(2, 9)}
    )
    for ax, (name, values) in zip(axes, choices.items(), strict=False):
        ours = [
            compute_mean_error(fit_default, 4, narrow, **{"rank": 2, "penalty": 0.3, name: v})
            for v in values
        ]
        theirs = [
            compute_mean_error(fit_algorithm_1, 2, narrow, steps=steps, **{name: v}) for v in values
        ]
        ax.plot(values, theirs, "s-", color="#D55E00", label="Algorithm 1")
        ax.plot(values, ours, "o-", color="#0072B2", label="adjusted ALS")
        ax.set_xlabel(name)
        print_table(
            [name, *values],
            [
                ["Algorithm 1", *(f"{e:.2g}" for e in theirs)],
                ["adjusted ALS", *(f"{e:.1g}" for e in ours)],
            ],
        )
    sizes = [100] if args.quick else [50, 200, 800, 3200]
    for ax, (grown, fixed) in zip(
        axes[2:], (("entities", "periods"), ("periods", "entities")), strict=True
    ):
        errors = [compute_mean_error(fit_default, 10, {grown: size, fixed: 10}) for size in sizes]
        ax.plot(sizes, errors, "o-", color="#0072B2")
        ax.set(xscale="log", xlabel=f"{grown}, with 10 {fixed}")
        print_table(
            [f"{grown}, with 10 {fixed}", *sizes], [["default", *(f"{e:.1g}" for e in errors)]]
        )
    axes[0].set(yscale="log", ylabel="normalised squared error")
    axes[0].legend(frameon=False)
    figure.savefig(args.figures / "paper.png", dpi=100)


if __name__ == "__main__":
    main()
