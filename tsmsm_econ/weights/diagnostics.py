"""Build the results for estimated weights, and run their diagnostics."""

import numpy as np
import pandas as pd

from .._typing import BoolArray, FloatArray
from ..diagnostics import Diagnostic, check_at_least, check_at_most, list_warnings
from ..exceptions import EstimationError
from ..formula.formula import Formula, describe_derived_columns
from ..panel.sample import Sample
from ..panel.treatment import Dose, Levels
from ..regression.newton import ModelFit
from ..thresholds import MIN_SUPPORT_CELLS
from ..validation import format_count, format_list
from .design import WeightDesign, WeightSpec, check_overflow
from .product import EstimatedWeights, compute_effective_size, get_fitted_values
from .propensity import (
    MIN_PROBABILITY,
    BinaryRegression,
    LevelModel,
    NormalRegression,
    OrderedRegression,
    ProbabilityModel,
)
from .results import IPWResults, compute_correlation, compute_standardised_difference

# An effective size under this share of the cells triggers a warning.
_MIN_EFFECTIVE_SHARE = 0.1
# In small samples, an effective size under both this share and this size triggers it too.
_SMALL_SAMPLE_SHARE = 0.25
_SMALL_SAMPLE_SIZE = 100
# Under this effective size a model reports no estimate.
MIN_EFFECTIVE_SIZE = 10
# The customary bound on a standardised difference.
_MAX_IMBALANCE = 0.1
# A normal density cannot model a dose that has one value in this share of the rows.
_MAX_POINT_MASS_SHARE = 0.1
# A ratio of normal densities has no finite variance once the confounders explain this share of the
# numerator's residual variance. That is exact where they are normal too.
_MAX_EXPLAINED_SHARE = 0.25
_DOSE_ADVICE = "Transform the dose, or cut it into levels and use treatment_type='ordered'."


def make_ipw_results(
    weighting: WeightDesign, weights: EstimatedWeights, user_weights: FloatArray | None = None
) -> IPWResults:
    """Return the results for `weights`, with the diagnostics of their models.

    `user_weights` is each panel row's value of a model's `weights=`, which multiplies the weights.
    """
    spec = weighting.spec
    plan = weighting.plan
    propensity_rows = weighting.propensity_rows
    panel = spec.panel
    check_overflow(weighting, weights)
    observed = weights.log_propensity
    fitted = get_fitted_values(spec.treatment, observed, weights.fitted)[propensity_rows] + 0.0
    rows = np.arange(len(panel))
    sample_filters = {
        "outside the subset": spec.subset_mask,
        "missing treatment, term or lag": np.isin(rows, propensity_rows),
        "incomplete window": np.isin(rows, plan.rows),
    }
    checks = diagnose_weight_models(weighting, weights, user_weights)
    results = IPWResults(
        _sample=Sample.from_requirements(panel, spec.treatment, sample_filters, spec.sampling),
        _weights=np.exp(weights.log_weights),
        _propensity_rows=propensity_rows,
        _propensity=fitted[:, 1] if spec.treatment.is_binary else np.exp(observed[propensity_rows]),
        _fitted=fitted if spec.formula and not spec.treatment.is_binary else None,
        _coefficients=_tabulate_coefficients(weighting, weights),
        _is_pooled=spec.pooled,
        _is_stabilised=spec.stabilize,
        _covariates=_tabulate_covariates(weighting),
        _formula=spec.formula.text if spec.formula else "",
        _summary_rows=_make_summary_rows(weighting, weights),
        _notes=describe_derived_columns(weighting.spec.formulas) + weighting.notes,
        _diagnostics=checks,
        _user_weights=None if user_weights is None else np.nan_to_num(user_weights[plan.rows]),
    )
    if isinstance(spec.treatment, Dose):
        checks += _diagnose_density(weighting, weights, results)
    return results


def get_weight_advice(spec: WeightSpec) -> str:
    """Return the remedy for extreme weights, or "" where the default remedy applies."""
    if spec.history is None:
        return "Give a window as history=, or bound the weights with IPW's truncate=."
    return "Bound the weights with IPW's truncate=." if spec.history == 1 else ""


def diagnose_effective_size(
    weight: FloatArray, sample: Sample, advice: str = ""
) -> list[Diagnostic]:
    """Warn when the effective size is a small share of the cells, overall or in one arm."""
    checks = []
    for arm, mask in _get_arm_masks(sample).items():
        effective_size = compute_effective_size(weight[mask])
        cell_count = int(mask.sum())
        min_size = max(
            _MIN_EFFECTIVE_SHARE * cell_count,
            min(_SMALL_SAMPLE_SHARE * cell_count, _SMALL_SAMPLE_SIZE),
        )
        message = (
            f"The effective sample size is small: {effective_size:,.0f} of {cell_count:,} "
            f"{arm}cells. A few weights drive the estimate, and its standard errors may be too "
            "small."
        )
        checks.append(check_at_least("weights-extreme", effective_size, min_size, message, advice))
    return checks


def check_effective_size(weight: FloatArray, sample: Sample) -> None:
    """Reject weights that leave fewer than `MIN_EFFECTIVE_SIZE` cells, overall or in one arm."""
    for arm, mask in _get_arm_masks(sample).items():
        size = compute_effective_size(weight[mask])
        cell_count = int(mask.sum())
        if size < min(MIN_EFFECTIVE_SIZE, _SMALL_SAMPLE_SHARE * cell_count):
            largest = sample.rows[mask][weight[mask].argmax()]
            raise EstimationError(
                f"The weights leave an effective sample size of {size:.1f} in {cell_count:,} "
                f"{arm}cells, and the minimum is {MIN_EFFECTIVE_SIZE}. The largest is at "
                f"{sample.panel.describe_row(largest)}. Give treatment= and adjust='the "
                "confounders' in place of propensity=, shorten history, or bound the weights with "
                "IPW's truncate=."
            )


def _get_arm_masks(sample: Sample) -> dict[str, BoolArray]:
    """Return masks of all cells and of each arm, keyed by their prefix to "cells" in a message."""
    masks = {
        f"{arm} ": mask
        for arm, mask in sample.treatment.mark_arms(sample.current_treatment).items()
    }
    return {"": np.ones(len(sample), dtype=bool)} | masks


def diagnose_weight_models(
    weighting: WeightDesign, weights: EstimatedWeights, user_weights: FloatArray | None = None
) -> list[Diagnostic]:
    """Warn of separation and imbalance, and reject a model that otherwise did not converge."""
    spec = weighting.spec
    checks = list[Diagnostic]()
    for role in dict.fromkeys(term.role for term in weighting.plan.terms):
        fits = [fit for _, fit in _select_fits(weighting, weights, role)]
        if role != "numerator":
            separated_count = sum(fit.separated_count for fit in fits)
            checks.append(_diagnose_separation(spec, role, separated_count))
        if not all(fit.converged or fit.separated_count for fit in fits):
            raise EstimationError(
                f"The {role} model of the weights did not converge. Drop or coarsen its sparsest "
                "terms."
            )
    if any(check.code == "propensity-separated" for check in list_warnings(checks)):
        return checks  # Separation already explains any imbalance.
    # A model with a window adjusts for the imbalance that `user_weights` causes.
    return checks + _diagnose_balance(weighting, weights, None if spec.history else user_weights)


def _select_fits(
    weighting: WeightDesign, weights: EstimatedWeights, role: str = "propensity"
) -> list[tuple[ProbabilityModel, ModelFit]]:
    """Return the models that have `role`, each with its fit."""
    pairs = zip(weighting.plan.terms, weights.fits, strict=True)
    return [(term.model, fit) for term, fit in pairs if term.role == role]


def _diagnose_separation(spec: WeightSpec, role: str, count: int) -> Diagnostic:
    rows = format_count(count, "row")
    advice = ""
    has_levels = role == "propensity" and len(spec.treatment.regressors) > 1
    verdict = f"rules out a level in {rows}" if has_levels else f"predicts {rows} perfectly"
    message = (
        f"Separation in the {role} model: it {verdict}, so those have no counterpart and some "
        "coefficients are infinite."
    )
    if not isinstance(spec.method, str | None):
        message = (
            f"The {role} classifier gave the observed value a probability near 0 in {rows}, whose "
            f"probability was raised to {MIN_PROBABILITY}."
        )
        advice = "Regularise it."
    elif _supports_firth(spec):
        advice = "Drop or coarsen the term, or use IPW.from_formula(..., method='firth')."
    return check_at_most("propensity-separated", count, 0, message, advice)


def _supports_firth(spec: WeightSpec) -> bool:
    has_two_levels = not isinstance(spec.treatment, Dose) and len(spec.treatment.regressors) == 1
    absorbs = any(formula.absorbed for formula in spec.formulas)
    return has_two_levels and not (
        spec.has_same_prior_treatment or absorbs or spec.method == "firth"
    )


def _tabulate_coefficients(weighting: WeightDesign, weights: EstimatedWeights) -> pd.DataFrame:
    panel = weighting.spec.panel
    fitted = [
        (model, fit)
        for model, fit in _select_fits(weighting, weights)
        if isinstance(model, BinaryRegression | NormalRegression | LevelModel)
    ]
    columns = [pd.Series(model.get_coefficients(fit), model.names) for model, fit in fitted]
    if not weighting.spec.pooled:
        times = panel.times[[panel.time[model.rows[0]] for model, _ in fitted]]
        return pd.DataFrame(columns, index=times)
    if not fitted:
        return pd.DataFrame({"estimate": pd.Series(dtype=float)})
    model, fit = fitted[0]
    sampling_weight = weighting.spec.sampling_weight
    errors = model.compute_std_errors(fit, panel.entity[model.rows], sampling_weight[model.rows])
    return pd.DataFrame({"estimate": columns[0], "std err (by entity)": errors})


def _tabulate_covariates(weighting: WeightDesign) -> pd.DataFrame:
    formula = weighting.spec.propensity
    rows = weighting.plan.rows
    if not isinstance(formula, Formula):
        return pd.DataFrame()
    complete = np.flatnonzero(formula.complete_row_mask[rows])
    design = formula.build_design(rows[complete])
    table = pd.DataFrame(design.values, complete, design.names).reindex(range(len(rows)))
    return table.drop(columns="Intercept", errors="ignore")


def _make_summary_rows(weighting: WeightDesign, weights: EstimatedWeights) -> dict[str, str]:
    spec = weighting.spec
    window = "whole past"
    if spec.is_per_entity:
        window = "all the entity's periods"
    elif spec.history is not None:
        window = f"last {format_count(spec.history, 'period')}"
    fits = _select_fits(weighting, weights)
    method = "logit" if spec.method is None else spec.method
    if isinstance(spec.treatment, Dose):
        method = "normal density"
    elif not isinstance(method, str):
        method = f"{type(method).__name__}, cross-fitted"
        if any(fit.parameters.size for _, fit in fits):
            method += ", recalibrated"
    elif len(spec.treatment.regressors) > 1:
        method = (
            f"{'ordered' if isinstance(fits[0][0], OrderedRegression) else 'multinomial'} {method}"
        )
    descriptions = [method if isinstance(spec.propensity, Formula) else "known"]
    if not spec.pooled:
        descriptions.append("one per period")
    if spec.absorbing:
        descriptions.append("until treatment starts")
    summary_rows = {
        "Kind": f"{'stabilised' if spec.stabilize else 'unstabilised'}, {window}",
        "Propensity": ", ".join(descriptions),
    }
    if spec.sampling is not None:
        summary_rows["Sampling weights"] = spec.sampling.name
    if spec.censoring is not None:
        summary_rows["Censoring"] = spec.censoring[0].text
    if spec.truncate or spec.max_weight:
        summary_rows["Weights clipped"] = f"{weights.clipped_count:,}"
    return summary_rows


def _diagnose_density(
    weighting: WeightDesign, weights: EstimatedWeights, results: IPWResults
) -> list[Diagnostic]:
    """Warn of point masses in a dose, weights of infinite variance, and remaining imbalance."""
    spec = weighting.spec
    explained = _compute_explained_share(weighting, weights)
    checks = [_diagnose_point_masses(weighting)] if spec.formula else []
    if not (spec.truncate or spec.max_weight):
        message = (
            f"The confounders explain {explained:.0%} of the dose's variance beyond the "
            "numerator's, so the weights have no finite variance and are unreliable."
        )
        advice = "Give the model a formula as propensity=, which adjusts for its terms."
        checks.append(
            check_at_most("weights-extreme", explained, _MAX_EXPLAINED_SHARE, message, advice)
        )
    numerator_variables = set() if spec.numerator is None else set(spec.numerator.column_lags)
    has_treatment_only_numerator = numerator_variables <= {spec.treatment.name}
    if not list_warnings(checks) and has_treatment_only_numerator and results._covariates.shape[1]:
        effective_size = compute_effective_size(results._weights * results._sample.sampling_weights)
        threshold = max(_MAX_IMBALANCE, 4 / np.sqrt(effective_size))
        for quantity, correlations in (
            ("the dose", results.balance()["weighted_within"].abs()),
            ("the dose's spread", _compute_dispersion_balance(results).abs()),
        ):
            message = (
                f"After weighting, {quantity} is still correlated with "
                f"{format_list(correlations.index[correlations > threshold])} (up to "
                f"{correlations.max():.2f}), so its density is not normal with one variance."
            )
            worst = correlations.max()
            checks += [check_at_most("levels-unbalanced", worst, threshold, message, _DOSE_ADVICE)]
    return checks


def _diagnose_balance(
    weighting: WeightDesign, weights: EstimatedWeights, user_weights: FloatArray | None
) -> list[Diagnostic]:
    """Warn when a level's confounders still differ from the others' by more than chance.

    A correct model balances its terms under one period's weights, in the rows that it was fitted
    on, whatever the window and the numerator. Where a model also controls for the confounders, only
    an imbalance that the weights increase is reported.
    """
    spec = weighting.spec
    treatment = spec.treatment
    if spec.formula is None or not isinstance(treatment, Levels):
        return []
    models = [model for model, _ in _select_fits(weighting, weights)]
    rows = np.sort(np.concatenate([model.rows for model in models]))
    design = spec.formula.build_design(rows)
    sampling_weight = spec.sampling_weight[rows]
    log_weight = -weights.log_propensity[rows]
    arms = treatment.mark_arms(spec.treatment_values[rows])
    weight = sampling_weight * np.exp(log_weight - log_weight.max())
    weight *= 1.0 if user_weights is None else np.nan_to_num(user_weights[rows])
    if (
        spec.has_same_prior_treatment
    ):  # An event study weights the controls by their odds of switching.
        weight = np.where(arms["treated"], sampling_weight, sampling_weight * np.expm1(log_weight))
    imbalances = []
    for level, arm in list(arms.items())[: 1 if treatment.is_binary else None]:
        for name, values in zip(design.names, design.values.T, strict=True):
            before, after, std_err = _compute_differences(values, arm, sampling_weight, weight)
            threshold = max(
                _MAX_IMBALANCE, 3 * std_err, spec.adjusts_for_confounders * (abs(before) + std_err)
            )
            if np.isfinite(after):
                imbalances.append((abs(after) / threshold, threshold, level, name, before, after))
    if not imbalances:
        return []
    _, threshold, level, name, before, after = max(imbalances)
    advice = ""
    if isinstance(models[0], OrderedRegression):
        advice = "The levels may not follow one index: use treatment_type='categorical'."
    message = (
        f"The weights do not balance {name}: under one period's weights, "
        f"{'the treated arm' if treatment.is_binary else level} still differs from the rest by "
        f"{after:+.2f} standard deviations, against {before:+.2f} without them."
    )
    return [check_at_most("levels-unbalanced", abs(after), threshold, message, advice)]


def _compute_differences(
    values: FloatArray, arm: BoolArray, sampling_weight: FloatArray, weight: FloatArray
) -> tuple[float, float, float]:
    """Return the standardised difference before and after weighting, and the latter's error."""
    masks = (arm, ~arm)
    stratum = np.zeros(len(arm), dtype=np.int64)
    if not all(mask.sum() > 1 and weight[mask].any() for mask in masks):
        return np.nan, np.nan, np.nan
    if not (pooled_variance := np.mean([values[mask].var() for mask in masks])):
        return np.nan, np.nan, np.nan
    before = compute_standardised_difference(values, arm, sampling_weight, stratum, is_binary=False)
    after = compute_standardised_difference(values, arm, weight, stratum, is_binary=False)
    variance = 0.0
    for mask in masks:
        share = weight[mask] / weight[mask].sum()
        # Large weights tend to occur at extreme values, which Kish's effective size ignores.
        squares = (values[mask] - share @ values[mask]) ** 2
        variance += max(share @ share * values.var(), share**2 @ squares) / pooled_variance
    return before, after, float(np.sqrt(variance))


def _compute_dispersion_balance(results: IPWResults) -> pd.Series:
    """Correlate each confounder with the absolute residual of the dose on its first lag."""
    sample = results._sample
    weight = results._weights * sample.sampling_weights
    previous = sample.panel.lag_values(sample.panel_treatment, 1)[sample.rows]
    design = np.column_stack([np.ones(len(sample)), np.nan_to_num(previous), np.isnan(previous)])
    sqrt_weight = np.sqrt(weight / weight.max())
    slopes = np.linalg.lstsq(design * sqrt_weight[:, None], sample.current_treatment * sqrt_weight)[
        0
    ]
    absolute_residuals = np.abs(sample.current_treatment - design @ slopes)
    return results._covariates.apply(
        lambda x: compute_correlation(x.to_numpy(), absolute_residuals, weight, previous)
    )


def _diagnose_point_masses(weighting: WeightDesign) -> Diagnostic:
    """Warn if the dose, or its change from the last period, has a point mass."""
    spec = weighting.spec
    rows = weighting.propensity_rows
    doses = spec.treatment_values[rows]
    name = spec.treatment.name
    values, counts = np.unique(doses, return_counts=True)
    unchanged_count = int((doses == spec.panel.lag_values(spec.treatment_values, 1)[rows]).sum())
    point_mass = (
        f"is exactly {values[counts.argmax()]:g} in {counts.max() / len(rows):.0%} of the rows"
        if counts.max() >= _MAX_POINT_MASS_SHARE * len(rows)
        else f"stays as it was last period in {unchanged_count / len(rows):.0%} of the rows"
    )
    message = (
        f"The dose {name!r} {point_mass}, which no normal density describes: the weights are wrong."
    )
    limit = max(_MAX_POINT_MASS_SHARE, (MIN_SUPPORT_CELLS - 1) / len(rows))
    share = max(int(counts.max()), unchanged_count) / len(rows)
    return check_at_most("levels-unbalanced", share, limit, message, _DOSE_ADVICE)


def _compute_explained_share(weighting: WeightDesign, weights: EstimatedWeights) -> float:
    """Return the share of the numerator model's residual variance that the denominator explains."""
    squares: dict[str, list[float]] = {"propensity": [], "numerator": []}
    for term, fit in zip(weighting.plan.terms, weights.fits, strict=True):
        if isinstance(term.model, NormalRegression) and not term.lag:
            squares[term.role].extend(term.model.compute_residuals(fit) ** 2)
    if not all(squares.values()):
        return 0.0
    return float(1 - np.mean(squares["propensity"]) / np.mean(squares["numerator"]))
