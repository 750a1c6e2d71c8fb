"""The checks of a fit, and the notes for its summary."""

from collections.abc import Sequence

import numpy as np

from .._typing import FloatArray
from ..diagnostics import Diagnostic, check_at_least
from ..exceptions import CorrectionError, EstimationError
from ..formula.checks import check_lead_outcome
from ..formula.formula import describe_derived_columns
from ..panel.adoption import is_permanent_treatment
from ..regression.families import MIN_DISPERSION
from ..thresholds import MIN_PERIODS_FOR_FACTORS
from ..validation import format_count
from ..weights.diagnostics import diagnose_effective_size, get_weight_advice
from .design import MSMDesign, Settings
from .effect_diagnostics import diagnose_short_panel
from .effects import FittedModel
from .estimator import Estimate, JointEstimator

# Residuals indicate factors if their largest eigenvalue exceeds that of pure noise by this ratio.
# It is low, since in a short panel the outcome lags absorb most of a factor. Simulated panels of
# 500 entities and 12 periods without factors were below it.
_WEAK_COMPONENT_RATIO = 1.15
# A correction of over `_MAX_CORRECTION_STD_ERRORS` standard errors is rejected if the corrected
# VAR's spectral radius exceeds `_EXPLOSIVE_ROOT`. Near a unit root, sampling error often gives a
# radius above 1, but rarely above `_EXPLOSIVE_ROOT`.
_EXPLOSIVE_ROOT = 1.1
_MAX_CORRECTION_STD_ERRORS = 2


def check_convergence(design: MSMDesign, estimate: Estimate) -> None:
    """Raise if the fit did not converge, or if a large correction makes the VAR explosive."""
    var_fit = estimate.var_fit
    if (
        var_fit
        and var_fit.spectral_radius > _EXPLOSIVE_ROOT
        and np.abs(var_fit.standardised_correction).max() > _MAX_CORRECTION_STD_ERRORS
    ):
        raise CorrectionError(
            "The bias correction's autoregression is explosive (root "
            f"{var_fit.spectral_radius:.2f})."
        )
    if estimate.fit.converged:
        return
    if design.family.is_linear:
        raise EstimationError(
            "The tensor fit did not converge in "
            f"{format_count(estimate.fit.iteration_count, 'iteration')}. Lower the rank, raise the "
            "penalty, or raise solver_options={'max_iter': ...}."
        )
    index_ranges = np.abs(estimate.fit.coefficients) * np.ptp(design.columns[:, :-1], axis=0)
    name = design.names[index_ranges.argmax()]
    raise EstimationError(
        f"The outcome model did not converge: {name} predicts some "
        "outcomes perfectly, so its coefficient is infinite. Drop or coarsen that term."
    )


def diagnose_fit(
    design: MSMDesign, fit: FittedModel, prior_checks: Sequence[Diagnostic]
) -> list[Diagnostic]:
    """Check the weights, the formulas, the standard errors and the main effects."""
    spec = design.specification
    sample = design.sample
    checks = list[Diagnostic]()
    advice = "Cap the largest values of weights=."
    if design.weight_design is not None and fit.ipw is not None:
        checks += fit.ipw._diagnostics
        advice = get_weight_advice(design.weight_design.spec)
    checks += diagnose_effective_size(fit.weight, sample, advice)
    if not spec.placebo:
        column_lags = [formula.column_lags for formula in spec.formulas]
        checks.append(check_lead_outcome(column_lags, spec.response))
    if (uncertainty := fit.uncertainty) is not None:
        nan_gradients = fit.coefficient_gradients[np.isnan(fit.coefficients.std_err)]
        checks.append(
            uncertainty.diagnose_nan_std_errors("coefficients", sample, nan_gradients, fit.resid)
        )
        checks += uncertainty.diagnose_replicates()
        checks += uncertainty.diagnose_serial_correlation(sample, fit.resid)
    checks += [check for effect in fit.estimate_main_effects() for check in effect.checks]
    # Short-panel bias affects the lag coefficients as well as lagged effects, so check at fit time.
    return [*checks, *prior_checks, *diagnose_short_panel(fit.outcome_model, fit.rank)]


def diagnose_short_factor_panel(design: MSMDesign, settings: Settings) -> list[Diagnostic]:
    """Warn where past outcomes are regressors, and the panel is too short for its factors."""
    cells_per_entity = design.sample.cells_per_entity
    is_short = cells_per_entity < MIN_PERIODS_FOR_FACTORS
    has_lags = design.var_data is not None and design.var_data.outcome_lag_mask.any()
    if not (is_short and has_lags and design.treatment_factors):
        return []
    if settings.rank:
        evidence = "the model has factors"
    elif design.make_equation().measure_residual_factor() < _WEAK_COMPONENT_RATIO:
        return []
    else:
        evidence = "the residuals show signs of factors"
    message = (
        f"The panel is too short ({cells_per_entity:.0f} cells per entity) to tell hidden factors "
        f"from the outcome's lags, and {evidence}. Confounding and Nickell bias remain, and "
        "intervals can cover far less than stated."
    )
    return [check_at_least("panel-short", cells_per_entity, MIN_PERIODS_FOR_FACTORS, message)]


def list_notes(estimator: JointEstimator, estimate: Estimate, fit: FittedModel) -> list[str]:
    """List the notes for the summary: limitations of the fit that need no action."""
    design = estimator.design
    settings = estimator.settings
    spec = design.specification
    outcome_model = design.outcome_model
    sample = design.sample
    weighting = design.weight_design
    notes = []
    if fit.info.correction != "none":
        uncorrected = estimator.fit_uncorrected(estimate).coefficients
        notes += _describe_correction_size(design, fit, uncorrected)
    formulas = [spec.formula, *spec.confounders]
    notes += describe_derived_columns(formulas + (weighting.spec.formulas if weighting else []))
    notes += weighting.notes if weighting else []
    if is_permanent_treatment(sample):
        notes.append("Treatment is (almost) absorbing: tm.Counterfactual is made for such designs.")
    if design.matrix.redundant_column_count:
        notes.append(
            f"{format_count(design.matrix.redundant_column_count, 'redundant column')} dropped."
        )
    if spec.offset is not None:
        notes.append("The index includes an offset, or the log of an exposure.")
    if estimate.fit.dispersion == MIN_DISPERSION:
        notes.append("There is no overdispersion, so the fit is approximately Poisson.")
    if (
        settings.rank
        or settings.slope_dimensions
        or settings.has_moderators
        or settings.is_saturated
    ):
        notes.append("Effects vary from cell to cell: report them, not the coefficient.")
    if zero_count := int((estimate.fit.factors.component_rms < 1e-6).sum()):
        notes.append(f"The penalty shrank {format_count(zero_count, 'component')} to zero.")
    if settings.rank > 0 and settings.solver != "als":
        notes.append(f"solver={settings.solver!r} can be severely biased: report solver='als'.")
    if max_rank := max((regression.factors.rank for regression in estimate.fits[1:]), default=0):
        notes.append(
            f"The confounders' own regressions have up to {format_count(max_rank, 'factor')}."
        )
    var_fit = None if settings.uses_likelihood else estimate.var_fit
    if var_fit is not None and var_fit.is_homoskedastic:
        notes.append(
            "The bias correction assumes a constant variance within entities. Cell-specific "
            "variances would give a unit root, so persistence may be understated."
        )
    if var_fit is not None and estimate.is_correction_fixed:
        notes.append("The panel is long, so replicates keep the fit's bias correction.")
    max_dimension = max(len(sample.entities), len(sample.times))
    if (
        outcome_model.history_mode.size > max_dimension
        and outcome_model.history_mode.name == "history"
    ):
        notes.append(
            f"There are more histories ({outcome_model.history_mode.size:,}) than entities or "
            "periods, where the estimator is not proved consistent."
        )
    has_earlier_lags = spec.history and outcome_model.terms.lag_length > spec.history
    if spec.weights and has_earlier_lags and not settings.uses_likelihood:
        notes.append("Treatments from before the window are only controls, and stay confounded.")
    singleton_count = int((np.bincount(sample.entity) == 1).sum())
    if spec.formula.entity_effects and singleton_count:
        notes.append(
            f"With one cell each, {format_count(singleton_count, 'entity')} cannot inform "
            "coefficients."
        )
    if not outcome_model.link.is_linear:
        notes.append("Effects are on the outcome's scale, and coefficients on the link's.")
    return notes


def _describe_correction_size(
    design: MSMDesign, fit: FittedModel, uncorrected: FloatArray
) -> list[str]:
    """Report `uncorrected` coefficients if the correction of any exceeds its standard error."""
    corrected = fit.coefficients
    is_listed = ~(np.abs(corrected.value - uncorrected) <= corrected.std_err)
    # Exogenous columns are left out, since dummies would fill the summary.
    is_listed[[column for column in design.exogenous_columns if column < design.reported_count]] = (
        False
    )
    if not is_listed.any():
        return []
    is_listed[design.treatment_columns] = True
    terms = [f"{design.names[i]} {uncorrected[i]:.4g}" for i in np.flatnonzero(is_listed)]
    return [f"Without the bias correction: {', '.join(terms)}."]
