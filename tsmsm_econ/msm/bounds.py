"""Bounds on an effect's omitted-variable bias, following Cinelli and Hazlett (2020).

With the weights w and the loadings fixed, an effect is sum(alpha y): a linear function of the
outcomes y. Let |alpha|^2 = sum(alpha^2 / w), and |e|^2 = sum(w e^2) for the residuals e. An omitted
confounder that explains the share r2_outcome of |e|^2, and the share r2_treatment of |alpha|^2 in
the model that includes it, biases the effect by at most

    |alpha| |e| sqrt(r2_outcome r2_treatment / (1 - r2_treatment)).

In least squares those shares are the partial R-squared with the outcome and with the treatment.
"""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._typing import FloatArray, Label
from ..exceptions import EstimationError, FormulaError
from ..inference.estimates import Estimates
from ..inference.parallel import limit_blas_threads
from ..results.effect import Effect
from ..results.groups import Groups
from ..tables.table import Table
from ..validation import format_list
from .analysis import Analysis
from .controls import compute_total_effects
from .design import MSMDesign
from .effect_diagnostics import ModelEffect
from .effects import FittedModel, MeansAndGradients
from .estimands import Estimand
from .parameters import Parameters
lazy from ..plots.effects import plot_contours
lazy from ..tables.summary import Summary

_MULTIPLES = (1, 2, 3)
_SHARE_NAMES = ["r2_treatment", "r2_outcome"]


def compute_bounds(
    analysis: Analysis,
    fit: FittedModel,
    effect: Effect,
    benchmark: str | Iterable[Label] | None,
    alpha: float,
) -> ConfoundingBounds:
    """Compute |alpha| |e| for `effect`, and the shares that each `benchmark` explains."""
    estimand, groups = _validate_effect(analysis, fit, effect)
    term_gradient, tensor_gradient = _compute_gradients(fit, estimand, groups)
    with limit_blas_threads():
        # The bias correction shifts the coefficients, but not their linear weights on the outcomes.
        settings = analysis.settings
        settings = settings.nested_settings if settings.uses_likelihood else settings
        estimator = replace(analysis, settings=settings, correction=None).make_estimator()
        estimate = estimator.fit()
        design = estimator.add_treatment_controls(estimate.treatment_fit)
        if fit.info.n_factors:
            factors = np.linalg.qr(fit.info.invariant_factors[1])[0][design.cells.time]
            design = replace(design, fixed_effects=design.fixed_effects.with_factors(factors))
        column_count = design.columns.shape[1] - 1
        regressors = np.hstack([design.columns[:, :-1], _make_tensor_columns(design, fit)])
        confounders = design.confounder_regressions
        slopes = [regression.coefficients for regression in estimate.fits[1:]]

        def compute_squared_norms(weight: FloatArray, omitted: list[int]) -> tuple[float, float]:
            """Return |alpha|^2 and |e|^2 in the model without the `omitted` columns."""
            retained = [i for i, item in enumerate(confounders) if item.column not in omitted]
            totals = compute_total_effects(
                np.eye(column_count),
                [confounders[i] for i in retained],
                [slopes[i] for i in retained],
            )
            term_totals = totals[:, design.treatment_columns]
            gradient = np.append(term_totals @ term_gradient, tensor_gradient)
            included = np.delete(np.arange(regressors.shape[1]), omitted)
            columns = np.column_stack([regressors[:, included], design.columns[:, -1]])
            within = design.fixed_effects.demean(columns, weight) * np.sqrt(weight)[:, None]
            norms = np.linalg.norm(within[:, :-1], axis=0) + 1e-300
            u, singular, vt = np.linalg.svd(within[:, :-1] / norms, full_matrices=False)
            is_nonzero = singular > 1e-9
            alpha_coordinates = vt[is_nonzero] @ (gradient[included] / norms) / singular[is_nonzero]
            residuals = within[:, -1] - u[:, is_nonzero] @ (within[:, -1] @ u[:, is_nonzero])
            return float(alpha_coordinates @ alpha_coordinates), float(residuals @ residuals)

        benchmark = [] if benchmark is None else benchmark
        benchmarks = {}
        for name in [benchmark] if isinstance(benchmark, str) else benchmark:
            # Omit the estimated weights: they balance the benchmark, so it would appear weak.
            columns = _find_benchmark_columns(name, analysis.design)
            full = compute_squared_norms(design.user_weight, [])
            short = compute_squared_norms(design.user_weight, columns)
            benchmarks[str(name)] = (max(1 - short[0] / full[0], 0.0), 1 - full[1] / short[1])
        outcome_weight = analysis.make_estimator().get_outcome_weight(estimate)
        scale = float(np.sqrt(np.prod(compute_squared_norms(outcome_weight, []))))
    return ConfoundingBounds(effect.name, effect.estimates, scale, benchmarks, alpha)


def _validate_effect(
    analysis: Analysis, fit: FittedModel, effect: Effect
) -> tuple[Estimand, Groups]:
    """Return the estimand and groups of `effect`, a scalar of `fit` linear in the outcomes."""
    model = fit.outcome_model
    if not model.link.is_linear:
        raise ValueError(
            f"confounding_bounds cannot go with the {model.link.name} link, under which "
            "effects are not linear in the outcomes. Fit by least squares."
        )
    if analysis.settings.rank and (solver := analysis.settings.solver) != "als":
        raise ValueError(f"confounding_bounds cannot go with solver={solver!r}.")
    if len(effect.estimates.value) > 1:
        raise ValueError(
            f"confounding_bounds takes one effect, and {effect.name} has several. Use where= or "
            "contrast()."
        )
    source = effect.estimand_and_groups if isinstance(effect, ModelEffect) else None
    if (
        source is None
        or len(source[0].eligible_mask) != len(model.sample)
        or not np.isclose(
            fit.estimate_effect(*source).estimates.value, effect.estimates.value, 1e-9, 0
        )
    ):
        raise ValueError("confounding_bounds takes an effect of this fit, and no other.")
    estimand = source[0]
    direct_effects = model.list_differences(*estimand.comparisons[0])
    direct_count = 1 if model.has_outcome_lags else model.direct_lag_length
    if model.propagates_effects and (estimand.is_long_run or len(direct_effects) > direct_count):
        raise EstimationError(
            f"{effect.name} is mediated by lags of the outcome, so it is not linear in the "
            "outcomes and has no such bounds. Use the current effect, or one inside the window "
            "with those lags in adjust=."
        )
    return source


def _make_tensor_columns(design: MSMDesign, fit: FittedModel) -> FloatArray:
    """Return the regressors of the history loadings, given the entity and time loadings."""
    cells = design.cells
    parameters = fit.point_estimate
    basis = fit.outcome_model.history_mode.basis
    if parameters.rank == 0:
        return np.empty((len(cells.time), 0))
    products = parameters.entity[0][cells.entity] * parameters.time[0][cells.time]
    return (cells.get_history_values(basis)[:, :, None] * products[:, None]).reshape(
        len(products), -1
    )


def _compute_gradients(
    fit: FittedModel, estimand: Estimand, groups: Groups
) -> tuple[FloatArray, FloatArray]:
    """Return the effect's gradients by the treatment terms' and tensor columns' coefficients."""
    parameters = fit.point_estimate
    tensor_only = Parameters.from_coefficients(0 * parameters.coefficients)
    tensor_only = replace(tensor_only, entity=parameters.entity, time=parameters.time)

    def average_tensor(history: FloatArray) -> MeansAndGradients:
        variant = fit.with_parameters(replace(tensor_only, history=history))
        return variant.average_estimand(estimand, groups)

    # The effect is linear in the history loadings, so a derivative is its value at a basis vector.
    tensor_gradient = []
    for vector in fit.outcome_model.history_mode.basis.T if parameters.rank else ():
        for component in np.eye(parameters.rank):
            values, _ = average_tensor(np.outer(vector, component)[None])
            tensor_gradient.append(values.item())
    _, term_gradients = average_tensor(parameters.history)
    return term_gradients[0], np.array(tensor_gradient)


def _find_benchmark_columns(name: Label, design: MSMDesign) -> list[int]:
    """Return the indices of the columns, lags included, that depend on the confounder `name`."""
    others = [i for i in range(len(design.names)) if i not in design.treatment_columns]
    columns = [i for i in others if str(name) in design.column_sources[i]]
    if not columns:
        candidates = [design.names[i] for i in others]
        raise FormulaError(
            f"The benchmark {name!r} must be a confounder in the outcome formula or among the "
            f"controls, which are: {format_list(candidates, 10) or 'none'}. Add it, or use "
            "adjust=True."
        )
    return columns


@dataclass(frozen=True, eq=False, repr=False)
class ConfoundingBounds:
    """The result of `MSMResults.confounding_bounds`.

    A confounder's strength is measured by two shares. ``r2_outcome`` is the share of the residual
    variance that it explains, and ``r2_treatment`` its share of the treatment variation that
    identifies the effect. In least squares they are its partial R-squared with the outcome and with
    the treatment.

    References
    ----------
    Cinelli and Hazlett (2020), "Making sense of sensitivity", Journal of the Royal Statistical
    Society B 82(1).

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.simulate.hidden_factors(100, 20, factors=0, seed=0).data
    >>> model = tm.MSM.from_formula("y ~ a + x", data, entity="id", time="t", treatment="a")
    >>> result = model.fit(cov_type="cluster").confounding_bounds(benchmark="x")
    >>> result.robustness_value_alpha < result.robustness_value
    True
    """

    _name: str
    _estimates: Estimates
    _scale: float  # |alpha| |e|
    _benchmark_shares: dict[str, tuple[float, float]]  # Each benchmark's shares of |alpha|^2, |e|^2
    _alpha: float

    @property
    def estimate(self) -> float:
        """The point estimate of the effect."""
        return float(self._estimates.value[0])

    @property
    def robustness_value(self) -> float:
        """The smallest common value of both shares at which the effect could be 0."""
        return self._compute_robustness_value(abs(self.estimate))

    @property
    def robustness_value_alpha(self) -> float:
        """The smallest common share at which the interval could contain 0; NaN if no interval."""
        distance = np.maximum(abs(self.estimate) - self._half_width, 0)
        return self._compute_robustness_value(float(distance))

    def bounds(self, r2_treatment: float, r2_outcome: float) -> tuple[float, float]:
        """Bound the effect under a confounder of a given strength.

        Parameters
        ----------
        r2_treatment, r2_outcome : float
            The confounder's two shares, from 0 to 1.

        Returns
        -------
        tuple of float
            The lower and the upper bound, without sampling error.
        """
        for name, share in zip(_SHARE_NAMES, (r2_treatment, r2_outcome), strict=True):
            if not (isinstance(share, numbers.Real) and 0 <= share <= 1):
                raise ValueError(f"{name} must be a share from 0 to 1; got {share!r}.")
        bias = float(self._compute_bias(r2_treatment, r2_outcome))
        return self.estimate - bias, self.estimate + bias

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate the bounds at the robustness values, and at multiples of each benchmark.

        Returns
        -------
        DataFrame
            The shares, the bounds ``lower`` and ``upper``, and ``interval_lower`` and
            ``interval_upper``, which add the fit's sampling error. A multiple that no
            confounder could attain has infinite bounds.
        """
        rows = {
            "robustness value": (self.robustness_value,) * 2,
            f"robustness value at {self._alpha:g}": (self.robustness_value_alpha,) * 2,
        }
        frame = pd.DataFrame.from_dict(rows | self._benchmarks, orient="index")
        frame = frame.set_axis(_SHARE_NAMES, axis=1)
        bias = self._compute_bias(frame["r2_treatment"], frame["r2_outcome"])
        return frame.rename_axis("confounder").assign(
            lower=self.estimate - bias,
            upper=self.estimate + bias,
            interval_lower=self.estimate - bias - self._half_width,
            interval_upper=self.estimate + bias + self._half_width,
        )

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw contours of the bound that is nearer to zero, with the benchmarks.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure
        """
        points = {name: shares for name, shares in self._benchmarks.items() if shares[0] < 1}
        limits = [(0.02, 0.02), (2 * self.robustness_value,) * 2]
        limits += [(1.2 * treatment, 1.2 * outcome) for treatment, outcome in points.values()]
        x, y = (np.linspace(0, min(max(axis), 0.98), 200) for axis in zip(*limits, strict=True))
        bound = self.estimate - np.copysign(self._compute_bias(x, y[:, None]), self.estimate)
        return plot_contours(x, y, bound, points, self._name, ax)

    def __repr__(self) -> str:
        return self._make_summary().as_text()

    def _repr_html_(self) -> str:
        return self._make_summary().as_html()

    def _make_summary(self) -> Summary:
        title = f"{self._name} of {self.estimate:.4g} under an omitted confounder"
        note = (
            "Held fixed: the weights, the loadings, the confounders' regressions, any bias "
            "correction, and the standard error. Benchmarks are measured without estimated weights."
        )

        return Summary(title, [Table.from_frame(self.summary_frame(), "")], [note])

    @property
    def _half_width(self) -> float:
        return float(self._estimates.compute_interval(self._alpha)[1][0] - self.estimate)

    @property
    def _benchmarks(self) -> dict[str, tuple[float, float]]:
        """The shares of a confounder k times as strong as each benchmark (Cinelli and Hazlett)."""
        shares = {}
        for name, (treatment, outcome) in self._benchmark_shares.items():
            for k in _MULTIPLES:
                r2_treatment = k * treatment / (1 - treatment)
                if r2_treatment >= 1:
                    shares[f"{k}x {name}"] = (1.0, 1.0)
                    continue
                r2_benchmark = r2_treatment * treatment / (1 - k * treatment)
                multiplier = (k**0.5 + r2_benchmark**0.5) ** 2 / (1 - r2_benchmark)
                r2_outcome = min(multiplier * outcome / (1 - outcome), 1.0)
                shares[f"{k}x {name}"] = (r2_treatment, r2_outcome)
        return shares

    def _compute_bias(
        self, treatment: float | FloatArray, outcome: float | FloatArray
    ) -> FloatArray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._scale * np.sqrt(np.divide(outcome * treatment, 1.0 - treatment))

    def _compute_robustness_value(self, bias: float) -> float:
        square = (bias / max(self._scale, 1e-150)) ** 2
        return float(2 / (1 + np.sqrt(1 + 4 / square))) if square else 0.0
