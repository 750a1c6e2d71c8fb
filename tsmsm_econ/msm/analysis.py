"""Fit a design under given settings: the estimate, its standard errors, and its diagnostics."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics import Diagnostic, deduplicate_checks
from ..exceptions import CorrectionError, EstimationError
from ..inference.clusters import CovarianceOptions
from ..inference.parallel import Workers, limit_blas_threads
from ..likelihood.posterior import Posterior
from ..tensor.random_slopes import VarianceComponent
from ..weights.diagnostics import check_effective_size, make_ipw_results
from .bias_correction import check_correction, resolve_correction
from .compiler import build_design
from .design import MSMDesign, Settings
from .diagnostics import check_convergence, diagnose_fit, diagnose_short_factor_panel, list_notes
from .effects import FittedModel
from .estimator import Estimate, JointEstimator
from .fit_info import FitInfo, LazyVarianceComponents
from .likelihood_design import LikelihoodDesign
from .likelihood_estimator import LikelihoodEstimate, LikelihoodEstimator
from .outcome_model import OutcomeModel
from .specification import Specification
from .variance import estimate_sampling_error


@dataclass(frozen=True, eq=False)
class Analysis:
    """The inputs of a fit. Results store them, so that a refit can replace any field.

    Attributes
    ----------
    correction : the user's `bias_correction`; unresolved, since "auto" depends on a refit's rank.
    likelihood : the likelihood's equations for `design`, once they have been built.
    """

    design: MSMDesign
    settings: Settings
    covariance: CovarianceOptions
    workers: Workers
    correction: str | None
    likelihood: LikelihoodDesign | None = None

    def refit(self, **changes: Any) -> FittedModel:
        """Fit with `changes`, which are as in `with_changes`."""
        return self.with_changes(**changes).run()

    def with_changes(self, **changes: Any) -> Analysis:
        """Replace fields of the analysis, or of its `Specification`, which rebuilds the design."""
        names = changes.keys() & vars(self).keys()
        fields = {name: changes.pop(name) for name in names}
        if changes:
            spec = replace(self.design.specification, **changes)
            fields |= {"design": build_design(spec), "likelihood": None}
        return replace(self, **fields)

    def with_resampling(self, reps: int | None, n_jobs: int | None) -> Analysis:
        """Return the analysis with another number of replicates (0 for none) or of jobs."""
        covariance = self.covariance.with_reps(reps)
        return replace(self, covariance=covariance, workers=self.workers.with_jobs(n_jobs))

    def with_likelihood(self) -> Analysis:
        """Switch to the likelihood, with factors in the treatment's equations if it varies often.

        Raises an `EstimationError` if the sample is too small for the likelihood's equations.
        """
        likelihood = self._get_likelihood()
        if self.settings.uses_likelihood:
            return replace(self, likelihood=likelihood)
        has_factors = bool(likelihood.equations.has_factors[likelihood.treatment_mask].any())
        settings = replace(
            self.settings, uses_likelihood=True, treatment_rank=0, treatment_has_factors=has_factors
        )
        return replace(self, settings=settings, likelihood=likelihood)

    def check_weights(self) -> None:
        """Reject estimated weights that the fit uses, if their effective sample is too small."""
        is_weighted = not self.settings.uses_likelihood or self._get_likelihood().uses_ipw
        if self.design.weight_design is not None and is_weighted:
            check_effective_size(self.design.get_validated_weights(), self.design.sample)

    def make_estimator(self) -> JointEstimator:
        """Resolve the bias correction, and return the estimator that the settings select."""
        design = self.design
        settings = self.settings
        has_factors = settings.uses_likelihood or settings.rank > 0
        check_correction(
            design, self.correction, self.covariance, settings.solver, has_factors=has_factors
        )
        settings = resolve_correction(design, settings, self.correction)
        if settings.uses_likelihood:
            return LikelihoodEstimator(design, settings, self._get_likelihood())
        return JointEstimator(design, settings)

    @limit_blas_threads()
    def run(
        self, checks: Sequence[Diagnostic] = (), maximum: Posterior | None = None
    ) -> FittedModel:
        """Estimate the model and its standard errors, and run the diagnostics.

        `checks` and the likelihood's `maximum` are the outputs of model selection, if it was run.
        """
        design = self.design
        if self.settings != self.settings.nested_settings and self.covariance.is_sandwich:
            raise ValueError(
                "Cluster and Driscoll-Kraay standard errors are for rank 0 only. Give reps= to "
                "bootstrap."
            )
        parameter_count = len(design.names) + design.fixed_effects.parameter_count
        if self.covariance.has_errors and len(design.rows) <= parameter_count:
            raise EstimationError(
                f"The model has as many parameters as its {len(design.rows)} cells, so it fits "
                "exactly and has no standard errors. Simplify it, or use cov_type=None."
            )
        design.get_validated_weights()
        estimator = self.make_estimator()
        if isinstance(estimator, LikelihoodEstimator):
            estimate = estimator.fit() if maximum is None else estimator.make_estimate(maximum)
            return self.make_fitted_model(estimator, estimate, checks)
        checks = [*checks, *diagnose_short_factor_panel(design, self.settings)]
        try:
            return self.make_fitted_model(estimator, _fit_checked(estimator), checks)
        except CorrectionError as error:
            if self.correction == "auto":  # The jackknife replaces a failed analytic correction.
                with contextlib.suppress(ValueError, EstimationError):
                    estimator = replace(self, correction="jackknife").make_estimator()
                    return self.make_fitted_model(estimator, _fit_checked(estimator), checks)
            raise EstimationError(
                f"{error} Fit with bias_correction=None, which leaves a bias of order 1/T, or "
                "model an outcome that is not explosive, such as its log."
            ) from None

    def make_fitted_model(
        self, estimator: JointEstimator, estimate: Estimate, checks: Sequence[Diagnostic] = ()
    ) -> FittedModel:
        """Add standard errors, diagnostics and notes to an `estimate`."""
        design = self.design
        outcome_model, info = _describe_estimate(estimator, estimate)
        uncertainty = estimate_sampling_error(
            self.covariance, estimator, estimate, design.sample, self.workers
        )
        ipw = None
        if design.weight_design is not None and estimate.ipw_weights is not None:
            column = design.specification.weights_column
            user_weights = None if column is None else design.sample.panel.read_weights(column)
            ipw = make_ipw_results(design.weight_design, estimate.ipw_weights, user_weights)
        fit = FittedModel(
            outcome_model=outcome_model,
            point_estimate=estimator.get_parameters(estimate),
            uncertainty=uncertainty,
            fitted=info.outcome - estimator.compute_residuals(estimate),
            weight=estimate.weight,
            info=info,
            ipw=ipw,
        )
        checks = deduplicate_checks(diagnose_fit(design, fit, checks))
        notes = list_notes(estimator, estimate, fit)
        return replace(fit, info=replace(info, checks=checks, notes=notes))

    @limit_blas_threads()
    def _get_likelihood(self) -> LikelihoodDesign:
        return self.likelihood or LikelihoodDesign(self.design)

    def __reduce__(self) -> tuple[Any, ...]:
        options = self.settings, self.covariance, self.workers, self.correction
        return _rebuild_analysis, (self.design.specification, *options)


def _rebuild_analysis(spec: Specification, *options: Any) -> Analysis:
    """Unpickle an analysis. Its design is built again, since patsy's cannot be pickled."""
    return Analysis(build_design(spec), *options)


def _fit_checked(estimator: JointEstimator) -> Estimate:
    """Fit by least squares or under a link, and raise if the fit or its correction failed."""
    design = estimator.design
    settings = estimator.settings
    needs_var = settings.correction == "analytic" and settings.has_feedback
    if needs_var and design.family.is_linear and design.var_data is None:
        raise CorrectionError("The bias correction needs more consecutive periods per entity.")
    estimate = estimator.fit()
    check_convergence(design, estimate)
    return estimate


def _describe_estimate(
    estimator: JointEstimator, estimate: Estimate
) -> tuple[OutcomeModel, FitInfo]:
    """Return the outcome model and the `FitInfo`, whose checks and notes are still empty."""
    design = estimator.design
    settings = estimator.settings
    spec = design.specification
    column = spec.weights_column
    variance_components: Sequence[VarianceComponent] = []
    if design.treatment_window is not None and (design.treatment_columns or settings.rank):
        compute = partial(estimator.estimate_variance_components, estimate)
        variance_components = LazyVarianceComponents(compute)
    correction, corrected = _describe_correction(design, settings, estimate)
    shrinkage, slope_ratio = estimator.compute_link_corrections(estimate)
    info = FitInfo(
        kind="TensorMSM" if spec.has_tensor else "MSM",
        formula=spec.formula.text,
        endog_names=spec.response.code,
        exog_names=design.names[: design.reported_count],
        treatment=spec.treatment.name,
        absorbed=design.fixed_effects.names,
        controls=design.names[design.reported_count :],
        weights_column=None if column is None else str(column),
        outcome=design.columns[:, -1].copy(),
        family=design.family.description,
        nested_coefficients=estimate.nested_coefficients,
        penalty=settings.penalty if settings.rank and settings.solver == "als" else None,
        solver=settings.solver,
        converged=estimate.fit.converged,
        iteration_count=estimate.fit.iteration_count,
        correction=correction,
        corrected_regressions=corrected,
        treatment_factors=_tabulate_treatment_factors(design, estimate),
        dispersion=estimate.fit.dispersion,
        invariant_factors=[],
        variance_components=variance_components,
        random_slopes=[],
        moderators=[],
        likelihood_rows={},
        shrinkage=shrinkage,
        checks=[],
        notes=[],
    )
    if isinstance(estimator, LikelihoodEstimator):
        assert isinstance(estimate, LikelihoodEstimate)
        return _describe_likelihood(estimator, estimate, info)
    return replace(design.outcome_model, bias_multiplier=slope_ratio), info


def _describe_correction(
    design: MSMDesign, settings: Settings, estimate: Estimate
) -> tuple[str, list[str]]:
    """Return the name of the applied correction, and the names of the corrected regressions."""
    if settings.uses_likelihood:
        return "none", []
    if settings.correction != "analytic":
        return "half-panel jackknife" if settings.correction else "none", []
    outcome, *confounders = (fit.score is not None for fit in estimate.fits)
    if design.incidental_effects and not design.family.is_linear:
        has_curvature_bias = not design.family.is_unbiased
        outcome = settings.has_feedback or has_curvature_bias or estimate.fit.dispersion is not None
    is_corrected = {"outcome": outcome, "confounders": any(confounders)}
    names = [name for name, applies in is_corrected.items() if applies]
    return "analytic" if names else "none", names


def _tabulate_treatment_factors(design: MSMDesign, estimate: Estimate) -> list[pd.DataFrame]:
    factor_data = design.treatment_factors
    panel = design.sample.panel
    if factor_data is None or estimate.treatment_fit is None:
        return []
    # Each level of a categorical treatment has its own factors. Report those of the first level.
    factors = estimate.treatment_fit.fits[0].factors
    labels = (
        panel.entities[np.unique(panel.entity[factor_data.rows])],
        panel.times[np.unique(panel.time[factor_data.rows])],
    )
    signs = np.sign(factors.time[np.abs(factors.time).argmax(axis=0), np.arange(factors.rank)])
    loadings = (factors.entity * signs * np.sign(factors.history), factors.time * signs)
    return [
        pd.DataFrame(values / np.sqrt(np.mean(values**2, axis=0)), index)
        for values, index in zip(loadings, labels, strict=True)
    ]


def _describe_likelihood(
    estimator: LikelihoodEstimator, estimate: LikelihoodEstimate, info: FitInfo
) -> tuple[OutcomeModel, FitInfo]:
    """Add the moderators, the factors and the heterogeneity tests to the model and `info`."""
    likelihood = estimator.likelihood
    settings = estimator.settings
    posterior = estimate.posterior
    sample = estimator.design.sample
    names = likelihood.moderator_names if settings.has_moderators else []
    sources = [*names, "earlier treatments"] if settings.is_saturated else names
    step = "inverse-probability weights" if likelihood.uses_ipw else "overlap weights"
    has_step = estimate.ipw_weights is not None and likelihood.lag_count
    rows = {
        "Estimator": "marginal likelihood",
        "  lags of each variable": str(likelihood.lag_count),
        "  rows in the likelihood": f"{np.count_nonzero(likelihood.equations.raw_weight):,}",
        "  weighted step": step if has_step else "none",
        "  effect varies with": ", ".join(sources) or "no observed variable",
    }
    heterogeneity = estimator.estimate_heterogeneity(posterior)
    info = replace(
        info,
        variance_components=[component for component, _ in heterogeneity],
        random_slopes=[slopes for _, slopes in heterogeneity if settings.has_unshrunk_averages],
        moderators=names,
        likelihood_rows=rows,
        penalty=info.penalty or None,
    )
    if settings.n_factors:
        # Rotate to the outcome's principal components.
        loadings, r_factor = np.linalg.qr(posterior.loadings)
        factors = posterior.parameters.period_terms[:, likelihood.period_index, 1:] @ r_factor.T
        rotation = np.linalg.svd(factors[-1])[2].T
        loadings = loadings @ rotation
        factors = factors @ rotation
        info = replace(info, invariant_factors=[loadings, factors[-1] * likelihood.outcome_scale])
        if settings.treatment_has_factors and likelihood.treatment_mask.any():
            treatment_factors = factors[likelihood.treatment_mask][0]
            modes = (loadings, sample.entities), (treatment_factors, sample.times)
            scaled = [pd.DataFrame(mode / (mode.std() + 1e-300), index) for mode, index in modes]
            info = replace(info, treatment_factors=scaled)
    outcome_model = replace(
        estimator.design.outcome_model,
        moderators=likelihood.moderators[:, : len(names)],
        moderator_states=likelihood.moderator_states[: len(names)],
    )
    return outcome_model, info
