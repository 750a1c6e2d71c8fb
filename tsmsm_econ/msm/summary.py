"""The contents of the summary and of regression tables for a marginal structural model."""

import ast
from functools import partial

import numpy as np
import pandas as pd

from .._typing import BoolArray, IntArray
from ..arrays import mark_varying_groups
from ..formula.syntax import ENTITY_EFFECTS, TIME_EFFECTS
from ..panel.index import Panel
from ..panel.treatment import Dose
from ..regression.absorb import ENTITY_TRENDS, FixedEffectsSpec
from ..results.base import SummaryData, count_dropped_rows, describe_absorbed, describe_sampling
from ..tensor.random_slopes import DIMENSIONS
from ..validation import format_count, format_list
from ..weights.product import compute_effective_size
from .effect_diagnostics import ModelEffect
from .effects import FittedModel
from .fit_info import FitInfo

_TITLES = {"MSM": "Marginal structural model", "TensorMSM": "Tensor marginal structural model"}


def build_summary_data(fit: FittedModel) -> SummaryData:
    """Gather the effects, the model, the sample, the weights and the fit."""
    info = fit.info
    uncertainty = fit.uncertainty
    main = fit.estimate_main_effects()
    formulas = [f"Formula: {info.formula}"]
    if fit.ipw is not None and fit.ipw._formula:
        formulas.append(f"Propensity: {fit.ipw._formula}")
    variance_notes = uncertainty.list_notes() if uncertainty else []
    return SummaryData(
        title=_TITLES[info.kind],
        outcome=info.endog_names,
        effects=main,
        sections={
            "Model": _describe_model(fit),
            "Sample": _describe_sample(fit),
            "Weights": _describe_weights(fit),
            "Fit": _describe_fit(fit),
        },
        table_rows={
            "Rank": str(fit.rank),
            **({"Heterogeneity": _format_heterogeneity(info)} if info.likelihood_rows else {}),
            **describe_sampling(fit.outcome_model.sample),
            "Effective size": f"{compute_effective_size(fit.weight):,.0f}",
            "Fixed effects": describe_absorbed(info.absorbed),
            "Standard errors": uncertainty.label if uncertainty else "none",
            "Bias correction": "not needed" if info.likelihood_rows else info.correction,
            **({"Dispersion (alpha)": f"{info.dispersion:.3f}"} if info.dispersion else {}),
        },
        json_fields={
            "effective_size": compute_effective_size(fit.weight),
            "rank": fit.rank,
            "n_factors": info.n_factors,
            "uneven": info.slope_dimensions,
            "treatment_rank": info.treatment_rank,
            "bias_correction": info.correction_label,
            "penalty": info.penalty,
            "converged": info.converged,
        },
        replicate_log=uncertainty.log if uncertainty else None,
        formulas=formulas,
        notes=_list_notes(fit, main) + variance_notes + info.notes,
        checks=info.checks,
        is_heterogeneous=fit.is_heterogeneous,
        observed_outcome=info.outcome,
        compute_r_squared=partial(_compute_r_squared, fit),
    )


def _list_notes(fit: FittedModel, main_effects: list[ModelEffect]) -> list[str]:
    """List the caveats of the table of effects, and how the formula's columns were interpreted."""
    info = fit.info
    model = fit.outcome_model
    notes = list(dict.fromkeys(note for effect in main_effects for note in effect.notes))
    if (uncertainty := fit.uncertainty) is not None and not fit.is_heterogeneous:
        estimates = fit.coefficients
        gradients = fit.coefficient_gradients
        notes += uncertainty.list_df_notes("A treatment's coefficient", estimates, gradients)
    sample = model.sample
    is_always_treated = _mark_always_treated(fit)
    if fit.omits_non_switchers:
        if count := int((~sample.mark_treatment_variation(sample.entity)).sum()):
            notes.append(
                f"Averages leave out the {format_count(count, 'entity')} whose treatment never "
                "changes. Their cells get the switchers' mean slope."
            )
    elif is_always_treated.any() and _has_entity_parameters(fit):
        entities = format_list(sample.entities[is_always_treated], 10)
        notes.append(
            f"{'Treated' if sample.treatment.is_binary else 'Treated alike'} in all their cells, "
            f"so that their effects are extrapolated: {entities}."
        )
    lags = np.array(info.exog_names)[model.outcome_lags.any(axis=0)].tolist()
    if lags := lags + model.feedback.propagated_columns:
        notes.append(
            f"Read as lags of the outcome, which carry effects on: {format_list(lags, 10)}."
        )
    if term := model.feedback.added_term:
        notes.append(f"The effect changes with the time since the switch, so the fit added {term}.")
    if error := model.feedback.effects_error:
        notes.append(error.partition(" Write the function")[0])
    elif leads := model.feedback.leads:
        notes.append(f"No effects are reported, as the formula contains {format_list(leads, 10)}.")
    elif fixed_columns := model.unpropagated_columns:
        notes.append(f"Held as observed in lagged effects: {format_list(fixed_columns, 10)}.")
    return notes


def _describe_model(fit: FittedModel) -> dict[str, str]:
    info = fit.info
    model = fit.outcome_model
    treatment = model.sample.treatment
    rows = {}
    if info.family:
        rows["Family"] = info.family
    if info.dispersion:
        rows["Dispersion (alpha)"] = f"{info.dispersion:.4f}"
    if not treatment.is_binary:
        rows["Treatment"] = treatment.kind
        rows["Reference"] = treatment.format_code(treatment.reference)
    length = model.history
    if length is None and fit.ipw is None and np.isfinite(model.direct_lag_length):
        length = int(model.direct_lag_length)  # Without weights, the terms set the window.
    history = "whole past" if length is None else str(length)
    return rows | {
        "History": history + (", by count" if model.history_mode.is_indexed_by_count else ""),
        "One period": model.sample.panel.period_description,
        "Absorbed": ", ".join(info.absorbed) or "none",
        "Controls added by adjustment": str(len(info.controls)),
    }


def _describe_sample(fit: FittedModel) -> dict[str, str]:
    sample = fit.outcome_model.sample
    rows = {
        "Cells used": f"{len(sample):,}",
        "Entities": f"{len(sample.entities):,}",
        "Periods": f"{len(sample.times):,}",
    }
    treatment = sample.treatment
    if isinstance(treatment, Dose):
        rows["Doses"] = (
            f"{sample.current_treatment.min():.4g} to {sample.current_treatment.max():.4g}"
        )
    else:
        rows["Treated cells"] = f"{sample.treated_mask.sum():,}"
        share = _mark_always_treated(fit)[sample.entity].sum() / sample.treated_mask.sum()
        handling = " (extrapolated)" if _has_entity_parameters(fit) else ""
        handling = " (left out)" if fit.omits_non_switchers else handling
        rows[f"  in entities that never switch{handling}"] = f"{share:.1%}"
    if not treatment.is_binary:
        for arm, mask in treatment.mark_arms(sample.current_treatment).items():
            rows[f"Cells at {arm}"] = f"{mask.sum():,}"
    return rows | count_dropped_rows(sample)


def _describe_weights(fit: FittedModel) -> dict[str, str]:
    info = fit.info
    rows = {"Kind": "none"} if fit.ipw is None else dict(fit.ipw._summary_rows)
    if (sampling := fit.outcome_model.sample.sampling) is not None:
        rows["Sampling weights"] = sampling.name
    if info.weights_column is not None:
        rows["Fixed weights"] = info.weights_column
    return rows | {
        "Effective sample size": f"{compute_effective_size(fit.weight):,.0f}",
        "Largest weight (mean 1)": f"{fit.weight.max():,.2f}",
    }


def _describe_fit(fit: FittedModel) -> dict[str, str]:
    info = fit.info
    uncertainty = fit.uncertainty
    selection = pd.DataFrame() if fit.selection is None else fit.selection

    def format_origin(column: str) -> str:
        is_validated = column in selection and selection[column].nunique() > 1
        return " (cross-validated)" if is_validated else ""

    rows = info.likelihood_rows.copy()
    rows["Rank"] = f"{fit.rank}{'' if 'estimate' in selection else format_origin('rank')}"
    if info.n_factors or "estimate" in selection:
        chosen_by = " (selected)" if "estimate" in selection else ""
        rows["  hidden factors"] = f"{info.n_factors}{chosen_by}"
        rows["  three-way components"] = str(fit.point_estimate.rank)
    for dimension, component in zip(
        DIMENSIONS, info.variance_components if info.random_slopes else (), strict=False
    ):
        size = f"s.d. {component.std_dev:.3g}" if dimension in info.slope_dimensions else "none"
        rows[f"Heterogeneity by {dimension}"] = f"{size} (p = {component.pvalue:.3f})"
    if info.kind == "TensorMSM" and not info.likelihood_rows:
        penalty = info.penalty
        rows["Penalty"] = "none" if penalty is None else f"{penalty:.3g}{format_origin('penalty')}"
    if fit.point_estimate.rank > 0 and not info.likelihood_rows:
        rows["Solver"] = f"{info.solver}, {info.iteration_count:,} iterations"
    if info.kind == "TensorMSM":
        rows["Treatment rank"] = str(info.treatment_rank)
    if not info.likelihood_rows:
        rows["Bias correction"] = info.correction_label
    rows["Converged"] = "yes" if info.converged else "NO"
    return rows | (uncertainty.make_summary_rows() if uncertainty else {"Standard errors": "none"})


def _format_heterogeneity(info: FitInfo) -> str:
    """List the modelled sources of effect heterogeneity, apart from three-way components."""
    return (
        ", ".join(
            [*info.slope_dimensions, "confounders"] if info.moderators else info.slope_dimensions
        )
        or "none"
    )


def _has_entity_parameters(fit: FittedModel) -> bool:
    """Return whether entity effects or loadings absorb a treatment that is constant over time."""
    return bool(fit.rank) or ENTITY_EFFECTS in fit.info.absorbed


def _mark_always_treated(fit: FittedModel) -> BoolArray:
    """Mark the entities with a constant non-reference treatment in all their cells' windows."""
    sample = fit.outcome_model.sample
    rows = np.flatnonzero(~np.isnan(sample.panel_treatment))
    cells = sample.find_next_cell(rows)
    lags = sample.panel.period[sample.rows[cells]] - sample.panel.period[rows]
    max_lag = 0 if fit.omits_non_switchers else max(fit.outcome_model.direct_lag_length - 1, 0)
    is_in_window = (cells >= 0) & (lags <= max_lag)
    switches = mark_varying_groups(
        sample.panel_treatment[rows[is_in_window]], sample.entity[cells[is_in_window]]
    )
    return ~switches & (np.bincount(sample.entity, sample.treated_mask) > 0)


def _compute_r_squared(fit: FittedModel) -> dict[str, float]:
    """Return the weighted R-squared, overall and within the fixed effects; none under a link."""
    if not fit.outcome_model.link.is_linear:
        return {}
    sample = fit.outcome_model.sample
    panel = sample.panel
    terms = fit.info.absorbed
    outcome = fit.info.outcome
    weight = fit.weight
    centred = outcome - np.average(outcome, weights=weight)
    totals = {"R-squared": weight @ centred**2}
    groups = {term: _encode_fixed_effects(term, panel) for term in terms if term.endswith(")")}
    encoded = {term: codes for term, codes in groups.items() if codes is not None}
    if terms and len(encoded) == len(groups):
        absorbed = FixedEffectsSpec(
            panel.entity,
            panel.time,
            panel.period,
            by_entity=ENTITY_EFFECTS in terms,
            by_time=TIME_EFFECTS in terms,
            has_entity_trends=ENTITY_TRENDS in terms,
            groups=encoded,
        )
        within = absorbed.select_rows(sample.rows).demean(centred[:, None], weight)[:, 0]
        totals["Within R-squared"] = weight @ within**2
    residual_sum = weight @ fit.resid**2
    return {name: float(1 - residual_sum / total) for name, total in totals.items() if total > 0}


def _encode_fixed_effects(term: str, panel: Panel) -> IntArray | None:
    """Return each row's group code for a FixedEffects(...) `term` whose arguments are columns.

    Returns None for other arguments, since code from a loaded file must not be evaluated.
    """
    call = ast.parse(term, mode="eval").body
    names = []
    for node in call.args if isinstance(call, ast.Call) else []:
        while isinstance(node, ast.Call) and ast.unparse(node.func) in ("C", "Q") and node.args:
            node = node.args[0]
        names.append(node.value if isinstance(node, ast.Constant) else getattr(node, "id", None))
    if not names or not set(names) <= set(panel.frame.columns):
        return None
    codes = np.column_stack([pd.factorize(panel.frame[name])[0] for name in names])
    return np.unique(codes, axis=0, return_inverse=True)[1][panel.order]
