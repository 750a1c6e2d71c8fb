"""The least-squares estimator: the weights, the outcome and the confounders, fitted together."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._typing import Array, FloatArray, IntArray
from ..dynamics.nickell import NickellCorrection
from ..dynamics.panel_var import VarFit
from ..exceptions import CorrectionError, EstimationError
from ..inference.parallel import limit_blas_threads
from ..regression.families import GeneralisedFamily, Influence
from ..regression.incidental import IncidentalEffects
from ..regression.least_squares import Fit, Projection
from ..tensor.als import FactorFit, PenaltyScales
from ..tensor.cells import Factors, HistoryMode
from ..tensor.lowrank import Equation, compute_loading_covariance_factors, compute_penalty_scales
from ..tensor.random_slopes import VarianceComponent, estimate_random_slopes
from ..weights.product import EstimatedWeights
from .controls import compute_total_effects, compute_total_influence
from .design import MSMDesign, Settings
from .parameters import Parameters, apply_jackknife
from .treatment_factors import TreatmentFit


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """One fit of an `MSMDesign`: the point estimate, or a replicate.

    Attributes
    ----------
    coefficients, nested_coefficients : the reported terms' total effects, in this model and in the
        rank-0 model.
    fits : the outcome's regression on the raw columns, then each confounder's.
    weight, ipw_weights : the (cells,) regression weights, and the IPW weights that they include.
    treatment_fit : the treatment's factors, if it has any.
    nested_estimate : the fit of the rank-0 model, if the rank is above 0.
    var_fit : the VAR of the analytic correction, if that was applied.
    is_correction_fixed : whether replicates reuse this fit's expected scores.
    jackknife_fits : under the jackknife, the uncorrected fits of the whole panel and its halves.
    """

    coefficients: FloatArray
    nested_coefficients: FloatArray
    fits: list[FactorFit]
    weight: FloatArray
    ipw_weights: EstimatedWeights | None
    treatment_fit: TreatmentFit | None = None
    nested_estimate: Estimate | None = None
    var_fit: VarFit | None = None
    is_correction_fixed: bool = False
    jackknife_fits: Sequence[Estimate] = ()

    @property
    def fit(self) -> FactorFit:
        """The outcome's regression."""
        return self.fits[0]


@dataclass(frozen=True)
class JointEstimator:
    """The weighted least-squares (or GLM) estimator, for both the fit and its replicates."""

    design: MSMDesign
    settings: Settings

    def fit(self, multipliers: FloatArray | None = None, start: Estimate | None = None) -> Estimate:
        """Estimate the weights, the treatment's factors, the outcome and the confounders.

        A replicate has `multipliers` for the panel's rows, and takes one iteration from `start`.
        """
        system = self._make_system(self.settings, multipliers, start)
        estimate = system.solve(start)
        if self.settings.rank:
            nested = system.solve_nested(start.nested_estimate if start else None)
            estimate = replace(
                estimate, nested_coefficients=nested.coefficients, nested_estimate=nested
            )
        if not np.isfinite(estimate.coefficients).all():
            raise EstimationError("The fit failed: some coefficients are not finite.")
        return estimate

    def fit_nested(self, multipliers: FloatArray | None, start: Estimate | None) -> Estimate:
        """Estimate the weights and the nested rank-0 model alone."""
        system = self._make_system(self.settings.nested_settings, multipliers, start)
        return system.solve_nested(start)

    def fit_uncorrected(self, estimate: Estimate) -> Estimate:
        """Refit `estimate` without its bias correction, by one iteration, like a replicate."""
        estimator = JointEstimator(self.design, replace(self.settings, correction=None))
        if estimate.jackknife_fits:
            return estimator.fit()
        fits = [replace(fit, score=None) for fit in estimate.fits]
        return estimator.fit(None, replace(estimate, fits=fits, var_fit=None))

    def collect_arrays(self, estimate: Estimate) -> dict[str, Array]:
        """Return the parameters, the nested model's coefficients, and whether the fit converged."""
        fit = estimate.fit
        family = self.design.family
        index = family.get_index_parameters(fit)
        if estimate.jackknife_fits and family.is_linear:
            index = np.concatenate([half.coefficients for half in estimate.jackknife_fits[1:]])
        return {
            "coefficients": estimate.coefficients,
            "entity": np.ascontiguousarray(fit.factors.entity),
            "time": np.ascontiguousarray(fit.factors.time),
            "history": fit.scale * fit.factors.history,
            "index": index,
            "random_slopes": np.empty(0),
            "transition": np.empty(0),
            "nested": estimate.nested_coefficients,
            "converged": np.array(fit.converged),
        }

    def get_parameters(self, estimate: Estimate) -> Parameters:
        """Return one fit's parameters, with a leading replicate axis of length 1."""
        arrays = self.collect_arrays(estimate)
        return Parameters.from_arrays({name: values[None] for name, values in arrays.items()})

    def compute_residuals(self, estimate: Estimate) -> FloatArray:
        """Return each cell's outcome minus its fitted value."""
        design = self.add_treatment_controls(estimate.treatment_fit)
        fit = estimate.fit
        return design.family.compute_residuals(
            design.columns,
            design.fixed_effects,
            fit,
            estimate.weight,
            fit.evaluate_factors(design.cells),
        )

    def compute_estimator_weights(self, estimate: Estimate) -> FloatArray:
        """Return the (2, cells, m) derivatives of the treatment's coefficients by each outcome.

        They are those of the rank-0 regression: first unweighted, then weighted.
        """
        design = self.design
        weights = (np.ones(len(estimate.weight)), self.get_outcome_weight(estimate))
        selector = design.treatment_selector
        projections = map(design.project, weights)
        return np.stack([ols.compute_estimator_weights(selector) for ols in projections])

    def compute_influence(self, estimate: Estimate, unit: IntArray) -> Influence:
        """Return each cluster's influence on the coefficients and `Parameters.index`, at rank 0.

        `unit` has each panel row's cluster. The weights and treatment factors are treated as known.
        """
        return self._rebuild_system(estimate).compute_influence(estimate, unit)

    def compute_link_corrections(self, estimate: Estimate) -> tuple[FloatArray | None, float]:
        """Return `FitInfo.shrinkage` and `OutcomeModel.bias_multiplier`.

        Under a link, they remove the curvature bias and the feedback bias of incidental parameters.
        """
        design = self.design
        family = design.family
        incidental = _get_corrected_effects(design, self.settings)
        if not isinstance(family, GeneralisedFamily) or family.is_unbiased or incidental is None:
            return None, 1.0
        arguments = design.columns, design.project(estimate.weight), estimate.fit, incidental
        bias, ratio = family.compute_curvature_bias(*arguments)
        slopes = [fit.coefficients for fit in estimate.fits[1:]]
        bias = compute_total_effects(bias, design.confounder_regressions, slopes)
        shrinkage = np.append(ratio, -bias[: design.reported_count])
        if not incidental.feedback_lag:
            return shrinkage, 1.0
        return shrinkage, family.compute_slope_ratio(*arguments)

    @limit_blas_threads()
    def estimate_variance_components(self, estimate: Estimate) -> list[VarianceComponent]:
        """Estimate the variance of the treatment's effect across entities, and across periods."""
        system = self._rebuild_system(estimate)
        design = system.design
        window = design.treatment_window
        assert window is not None
        # Given the controls, estimated weights would only add noise.
        weight = system.base_weight if window.is_adjusted else estimate.weight
        residuals = estimate.fit.compute_residuals(system.projection, design.cells)
        estimates = estimate_random_slopes(
            window, design.fixed_effects, design.controls, weight, residuals, [None, None]
        )
        return [component for component, _ in estimates]

    def compute_loading_errors(self, estimate: Estimate) -> FloatArray | None:
        """Return (units, rank, rank) covariance factors of each resampled unit's loadings."""
        if self.settings.rank == 0 or self.settings.resampling_unit == "cell":
            return None
        effects = self.design.fixed_effects
        by_entity = self.settings.resampling_unit == "entity"
        factors, scale, penalty = self.get_components(estimate)
        return compute_loading_covariance_factors(
            self.design.cells,
            factors,
            self.get_outcome_weight(estimate),
            self.compute_residuals(estimate) / scale,
            penalty,
            by_entity=by_entity,
            intercept=effects.by_entity if by_entity else effects.by_time,
        )

    def get_outcome_weight(self, estimate: Estimate) -> FloatArray:
        """Return the cells' weights in the outcome's fit."""
        return estimate.weight

    def get_components(self, estimate: Estimate) -> tuple[Factors, float, float]:
        """Return the components, their multiplier to the outcome's units, and the ridge penalty."""
        return estimate.fit.factors, estimate.fit.scale, self.settings.penalty

    def add_treatment_controls(self, treatment: TreatmentFit | None) -> MSMDesign:
        """Return the design with the treatment's factors among its controls."""
        if treatment is None:
            return self.design
        return self.design.with_controls(treatment.controls)

    def _make_system(
        self, settings: Settings, multipliers: FloatArray | None, start: Estimate | None
    ) -> RegressionSystem:
        """Estimate the weights and the treatment's factors, and set up the regressions."""
        design = self.design
        if multipliers is None:
            multipliers = np.ones(design.row_count)
            weight, weights = design.full_sample_weights
        else:
            initial_weights = start.ipw_weights if start else None
            weight, weights = design.compute_cell_weights(multipliers, initial_weights)
        treatment = None
        if settings.treatment_rank and design.treatment_factors is not None:
            initial = start.treatment_fit if start else None
            treatment = design.treatment_factors.fit(
                settings.treatment_rank, multipliers, weights, settings.resampling_unit, initial
            )
        design = self.add_treatment_controls(treatment)
        return RegressionSystem(design, settings, multipliers, weight, weights, treatment)

    def _rebuild_system(self, estimate: Estimate) -> RegressionSystem:
        design = self.add_treatment_controls(estimate.treatment_fit)
        ones = np.ones(design.row_count)
        return RegressionSystem(design, self.settings, ones, estimate.weight, estimate.ipw_weights)


@dataclass(frozen=True, eq=False)
class RegressionSystem:
    """The outcome's regression and each confounder's, under one set of weights.

    `multipliers` has each panel row's bootstrap weight. The later fields are as in `Estimate`.
    """

    design: MSMDesign
    settings: Settings
    multipliers: FloatArray
    weight: FloatArray
    ipw_weights: EstimatedWeights | None
    treatment_fit: TreatmentFit | None = None

    @cached_property
    def projection(self) -> Projection:
        """The outcome's weighted least squares."""
        return self.design.project(self.weight)

    @cached_property
    def confounder_projections(self) -> list[Projection]:
        """Each confounder's weighted least squares.

        The estimated weights depend on the confounders. The resulting bias vanishes in a pooled
        regression, but not within an entity, nor if the propensity model omits hidden factors. So
        with entity effects or factors, these regressions omit the estimated weights.
        """
        design = self.design
        regressions = design.confounder_regressions
        is_within = self.settings.rank or self.settings.treatment_rank or design.incidental_effects
        has_mediators = any(regression.follows_treatment for regression in regressions)
        omits_weights = is_within and has_mediators and design.weight_estimator is not None
        projection = design.project(self.base_weight) if omits_weights else self.projection
        return [projection.combine_columns(regression.column_map) for regression in regressions]

    @property
    def base_weight(self) -> FloatArray:
        """The (cells,) user's weights times the multipliers, without the estimated weights."""
        weight = self.design.user_weight * self.multipliers[self.design.rows]
        return weight / weight.mean()

    def solve(self, start: Estimate | None) -> Estimate:
        """Fit all the regressions; for a replicate, by one iteration from the fit `start`."""
        if self.settings.correction == "jackknife":
            return self._solve_jackknife(start)
        return self._solve(self.settings, start)

    def solve_nested(self, start: Estimate | None) -> Estimate:
        """Fit the nested rank-0 model, with the same bias correction if that converges.

        That model is only a comparison, so by default replicates reuse its correction.
        """
        nested = self.settings.nested_settings
        with contextlib.suppress(CorrectionError):
            estimate = self._solve(nested, start, corrects_lags=nested.corrects_nested_lags)
            return replace(estimate, is_correction_fixed=nested.may_reuse_correction)
        return self._solve(replace(nested, correction=None), None)

    def compute_influence(self, estimate: Estimate, unit: IntArray) -> Influence:
        """Return each cluster's influence on the total effects and `Parameters.index`."""
        if estimate.jackknife_fits:
            pairs = zip((self, *self._split_in_halves()), estimate.jackknife_fits, strict=True)
            totals = [system.compute_influence(fit, unit).coefficients for system, fit in pairs]
            unit_count = max(map(len, totals))  # A half may lack the last units.
            totals = [np.pad(values, ((0, unit_count - len(values)), (0, 0))) for values in totals]
            return Influence(apply_jackknife(*totals), np.hstack(totals[1:]))
        design = self.design
        fits = estimate.fits
        cell_unit = unit[design.rows]
        projections = [self.projection, *self.confounder_projections]
        outcome = design.family.compute_influence(
            design.columns, self.projection, fits[0], cell_unit
        )
        influences = [outcome.coefficients]
        influences += [
            projections[i].compute_influence(fits[i], cell_unit) for i in range(1, len(fits))
        ]
        if corrected := [i for i, fit in enumerate(fits) if fit.score is not None]:
            replacements = self._make_correction(estimate.var_fit).compute_influences(
                [
                    Equation(projections[i], design.cells.matrix_cells, HistoryMode(0))
                    for i in corrected
                ],
                [fits[i] for i in corrected],
                unit,
                is_correction_fixed=estimate.is_correction_fixed,
            )
            for i, influence in zip(corrected, replacements, strict=True):
                influences[i] = influence
        direct, *slopes = (fit.coefficients for fit in fits)
        total = compute_total_influence(
            direct, influences[0], design.confounder_regressions, slopes, influences[1:]
        )
        return replace(outcome, coefficients=total[:, : design.reported_count])

    def _solve(
        self, settings: Settings, start: Estimate | None, corrects_lags: bool = True
    ) -> Estimate:
        """Fit the regressions, and apply the analytic correction to those that are biased.

        The confounders' regressions affect only lagged effects; `corrects_lags` corrects them too.
        """
        design = self.design
        equations = self._make_equations(settings.rank, start)
        if start is not None:
            return self._solve_replicate(equations, start)
        fits = [self._solve_outcome(equations[0])]
        fits += [equation.solve(None) for equation in equations[1:]]
        regressions = design.confounder_regressions
        if not (
            settings.correction
            and design.var_data is not None
            and (settings.rank or design.incidental_effects)
            and (design.family.is_linear or regressions)
            and design.columns.shape[1] > 1
        ):
            return self._make_estimate(fits)
        correction = self._make_correction(None)
        var_fit = correction.fit_var(fits[0])
        is_biased = [var_fit.has_feedback and design.family.is_linear]
        is_biased += [corrects_lags and regression.follows_treatment for regression in regressions]
        for i, equation in enumerate(equations):
            has_loadings = equation.rank or design.incidental_effects
            if is_biased[i] and has_loadings and len(fits[i].coefficients):
                fits[i] = correction.correct(equation, fits[i])
        estimate = self._make_estimate(fits)
        if all(fit.score is None for fit in estimate.fits):
            return estimate
        assert correction.var_fit is not None
        cells_per_entity = len(design.rows) / design.cells.shape[0]
        is_fixed = settings.may_reuse_correction and correction.var_fit.is_precise(cells_per_entity)
        return replace(estimate, var_fit=correction.var_fit, is_correction_fixed=is_fixed)

    def _make_equations(self, rank: int, start: Estimate | None) -> list[Equation]:
        """Return the outcome's regression at `rank`, then the confounders' at their own ranks."""
        design = self.design
        settings = self.settings
        cells = design.cells
        scales: PenaltyScales = (1.0, 1.0)
        if rank:
            scales = compute_penalty_scales(
                cells, settings.resampling_unit, self.multipliers[design.rows]
            )
        outcome = Equation(
            self.projection,
            cells,
            design.history_mode,
            rank,
            settings.penalty,
            settings.solver_options,
            scales,
            design.treatment_columns,
        )
        equations = [outcome]
        for i, projection in enumerate(self.confounder_projections):
            follows_treatment = design.confounder_regressions[i].follows_treatment
            max_rank = rank + 2 if rank and follows_treatment else 0
            start_fit = start.fits[i + 1] if start else None
            equation = Equation.for_confounder(projection, cells, max_rank, start_fit)
            equations.append(replace(equation, penalty_scales=scales))
        return equations

    def _solve_replicate(self, equations: list[Equation], start: Estimate) -> Estimate:
        """Run one iteration from the fit `start`, correcting the regressions corrected there."""
        correction = None
        if start.var_fit is not None and not start.is_correction_fixed:
            correction = self._make_correction(start.var_fit)
            correction.fit_var(start.fits[0])
        fits = [] if self.design.family.is_linear else [self._fit_glm(start.fit)]
        pairs = list(zip(equations, start.fits, strict=True))
        for equation, start_fit in pairs[len(fits) :]:
            score = start_fit.score
            if score is not None and correction is not None:
                score = correction.compute_score(equation, start_fit.warm_start)
            fits.append(equation.solve(start_fit, score))
        return self._make_estimate(fits)

    def _solve_outcome(self, equation: Equation) -> FactorFit:
        """Solve the outcome's equation without a warm start.

        The treatment's factors absorb most of a factor that they share with the outcome, and the
        remainder can be mistaken for a heterogeneous effect. So the tensor is first fitted without
        the treatment's factors.
        """
        if not self.design.family.is_linear:
            return self._fit_glm(None)
        added_count = self.design.added_control_count
        if not (added_count and equation.rank and self.settings.solver == "als"):
            return equation.solve(None)
        identity = np.eye(self.design.columns.shape[1])
        column_map = np.delete(identity, np.s_[-1 - added_count : -1], axis=1)
        restricted = replace(equation, projection=self.projection.combine_columns(column_map))
        fit = restricted.solve(None).warm_start
        fit = replace(fit, coefficients=np.pad(fit.coefficients, (0, added_count)))
        return equation.solve(fit, exact=True)

    def _fit_glm(self, start: Fit | None) -> FactorFit:
        design = self.design
        incidental = _get_corrected_effects(design, self.settings)
        fit = design.family.fit(design.columns, self.projection, start, incidental)
        return FactorFit.from_fit(fit, self.projection)

    def _solve_jackknife(self, start: Estimate | None) -> Estimate:
        """Take twice the estimate, minus the mean of those from each half of the panel.

        A bias of order 1/T is twice as large in half a panel, so it cancels.
        """
        design = self.design
        whole = self._solve_uncorrected(start.jackknife_fits[0].fit if start else None)
        halves = [half._solve_uncorrected(whole.fit) for half in self._split_in_halves()]
        if whole.fit.converged and not all(half.fit.converged for half in halves):
            raise CorrectionError("The outcome model did not converge in half of the panel.")
        estimates = [whole, *halves]
        direct, *slopes = (
            apply_jackknife(*(fit.coefficients for fit in fits))
            for fits in zip(*(estimate.fits for estimate in estimates), strict=True)
        )
        fits = [design.family.fit_fixed_effects(design.columns, self.projection, direct, whole.fit)]
        fits += map(Projection.fit_fixed_effects, self.confounder_projections, slopes, strict=True)
        total = apply_jackknife(*(estimate.coefficients for estimate in estimates))
        return replace(
            whole,
            coefficients=total,
            nested_coefficients=total,
            fits=[FactorFit.from_fit(fit, self.projection) for fit in fits],
            jackknife_fits=estimates,
        )

    def _solve_uncorrected(self, start: Fit | None) -> Estimate:
        fits = [self.design.family.fit(self.design.columns, self.projection, start)]
        fits += [projection.fit() for projection in self.confounder_projections]
        return self._make_estimate([FactorFit.from_fit(fit, self.projection) for fit in fits])

    def _split_in_halves(self) -> list[RegressionSystem]:
        return [
            replace(self, design=self.design.select_cells(half), weight=self.weight[half])
            for half in self.design.mark_halves()
        ]

    def _make_correction(self, var_fit: VarFit | None) -> NickellCorrection:
        design = self.design
        assert design.var_data is not None
        scores = self.ipw_weights.expected_scores if self.ipw_weights else None
        return NickellCorrection(design.var_data, design.rows, self.multipliers, scores, var_fit)

    def _make_estimate(self, fits: list[FactorFit]) -> Estimate:
        """Combine the regressions' coefficients into total effects."""
        direct, *slopes = (fit.coefficients for fit in fits)
        total = compute_total_effects(direct, self.design.confounder_regressions, slopes)
        total = total[: self.design.reported_count]
        return Estimate(
            coefficients=total,
            nested_coefficients=total,
            fits=fits,
            weight=self.weight,
            ipw_weights=self.ipw_weights,
            treatment_fit=self.treatment_fit,
        )


def _get_corrected_effects(design: MSMDesign, settings: Settings) -> IncidentalEffects | None:
    """Return the intercepts whose bias the analytic correction removes under a link."""
    incidental = design.incidental_effects
    if incidental is None or settings.correction != "analytic":
        return None
    feedback_lag = max(incidental.feedback_lag, settings.has_feedback)
    return replace(incidental, feedback_lag=int(feedback_lag))
