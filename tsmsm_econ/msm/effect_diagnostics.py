"""Whether a fit identifies an effect, what the effect assumes, and its support in the data."""

import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy

from .._typing import Array, BoolArray, FloatArray, IntArray, Label
from ..arrays import find_unique_codes, is_constant_by_group
from ..diagnostics import Diagnostic, check_at_least, check_at_most, make_diagnostic
from ..exceptions import FormulaError
from ..formula.syntax import quote_name
from ..panel.sample import SEPARATION_REASON, Sample
from ..panel.treatment import Dose, Levels, Shift, TreatmentPath, apply_history
from ..results.effect import Effect
from ..results.groups import Groups
from ..tensor.cells import MAX_SLICE_COUNT, HistoryMode
from ..tensor.random_slopes import DIMENSIONS
from ..thresholds import (
    MAX_UNSUPPORTED_SHARE,
    MIN_EFFECTIVE_SUPPORT_CELLS,
    MIN_PERIODS_FOR_FACTORS,
    MIN_SUPPORT_CELLS,
)
from ..validation import format_count, format_list
from .estimands import Estimand, get_first_lag
from .fit_info import FitInfo
from .outcome_model import OutcomeModel
from .treatment_terms import make_history_mode

# A cell supports a dose history if its doses are within `_DOSE_BANDWIDTH` standard deviations.
_DOSE_BANDWIDTH = 0.5
_DEFAULT_SUPPORT_LAGS = 3
_MAX_CHECKED_CELLS = 400


@dataclass(frozen=True, eq=False, repr=False)
class ModelEffect(Effect):
    """An effect, with the estimand and the groups that it was computed from.

    Attributes
    ----------
    is_equal_across_groups : whether the formula's terms give all its groups the same effect.
    extrapolated : by cause, the mask of the groups without identifying treatment variation.
    """

    estimand_and_groups: tuple[Estimand, Groups] | None = None
    is_equal_across_groups: bool = False
    extrapolated: dict[str, BoolArray] = field(default_factory=dict)

    def mask_estimates(self, mask: BoolArray, note: str) -> ModelEffect:
        """Replace the estimates in `mask` by NaN, and add a `note` if there are any."""
        if not mask.any():
            return self
        estimates = self.estimates.mask_std_errors(mask)
        estimates = replace(estimates, value=np.where(mask, np.nan, estimates.value))
        return replace(self, estimates=estimates, notes=[*self.notes, note])


def check_leads(model: OutcomeModel) -> None:
    """Reject all effects if the formula has a lead or an unknown function of the treatment."""
    if model.feedback.effects_error:
        raise FormulaError(model.feedback.effects_error)
    if leads := model.feedback.leads:
        raise FormulaError(
            f"The formula holds {format_list(leads)}, which the treatment or the outcome may "
            "move, so the fit gives coefficients only. For effects, fit without it."
        )


def check_horizon(model: OutcomeModel, max_lag: float) -> None:
    """Reject the effect of a treatment `max_lag` periods back, if the fit cannot identify it."""
    check_leads(model)
    history = model.history or math.inf
    if max_lag >= history and model.unconfounded_lag_count < math.inf:
        lag_length = model.terms.lag_length
        remedy = "a longer history" if math.isinf(lag_length) else f"history={lag_length:.0f}"
        raise FormulaError(
            f"This effect uses terms in treatments from before the window of history={history}, "
            f"which stay confounded. Fit with {remedy}, or ask for fewer periods."
        )
    if max_lag >= history and model.truncates_effects:
        raise FormulaError(
            f"This effect reaches beyond history={history}, where it is mediated by lags of the "
            "outcome that are only controls in this fit. Add them to the outcome formula."
        )


def check_estimand(model: OutcomeModel, estimand: Estimand, rank: int) -> None:
    """Reject a wholly unidentified estimand. `rank` counts the three-way components."""
    max_lag = math.inf if estimand.is_long_run else min(estimand.max_lags)
    check_horizon(model, 0 if estimand.is_versus_never else max_lag)
    first_lag = get_first_lag(model)
    if max_lag == 0 < first_lag and not (
        rank or estimand.is_by_horizon or model.is_from_older_release
    ):
        name = quote_name(model.sample.treatment.name)
        raise FormulaError(
            f"No term of the formula reads the current {name}, so its effect is zero by "
            f"assumption. Add {name} to the formula, or use dynamic_effects({first_lag})."
        )


def _check_groups(model: OutcomeModel, info: FitInfo, groups: Groups) -> list[str]:
    """Raise if the formula constrains `groups` to the same effect and they have no random slopes.

    Returns a note if those slopes' variance is estimated as zero.
    """
    assert groups.index is not None
    sample = model.sample
    name = groups.index.name
    components = info.variance_components if info.random_slopes else ()
    dimensions = zip(DIMENSIONS, (sample.entity, sample.time), components, strict=False)
    for dimension, codes, component in dimensions:
        if is_constant_by_group(groups.group, codes[groups.cells]):
            if dimension in info.slope_dimensions or groups.count_distinct_units(codes).max() > 1:
                return []
            return [
                f"The fit finds no differences by {name} (p = {component.pvalue:.2g}), so the "
                "estimates are equal. The intervals allow for small differences."
            ]
    raise FormulaError(
        f"No term lets the effect differ by {name}, so the groups' differences are zero by "
        f"assumption. Add {_format_interaction(sample, name)} to the formula, or leave out by=."
    )


def mask_unidentified(model: OutcomeModel, info: FitInfo, effect: ModelEffect) -> ModelEffect:
    """Replace the estimates at unidentified horizons and in extrapolated groups by NaN."""
    if model.is_from_older_release:
        return effect
    assert effect.estimand_and_groups is not None
    estimand, groups = effect.estimand_and_groups
    if effect.is_equal_across_groups:
        effect = replace(effect, notes=effect.notes + _check_groups(model, info, groups))
    if estimand.is_by_horizon:
        length = min(
            model.unconfounded_lag_count,
            math.inf if model.propagates_effects else model.direct_lag_length,
        )
        if model.truncates_effects:
            length = min(length, model.history or 1)
        last = length - 1
        note = f"The fit identifies no effect after horizon {last:.0f}, so later ones are NaN."
        effect = effect.mask_estimates(
            np.tile(np.array(estimand.max_lags) > last, len(groups)), note
        )
    if groups.index is None:
        notes = describe_extrapolated(effect.extrapolated, None)
        return replace(effect, notes=effect.notes + notes)
    for cause, mask in effect.extrapolated.items():
        count_text = format_count(int(mask.sum()), "group")
        note = f"The effect is NaN for {count_text} with cells only in {cause}."
        effect = effect.mask_estimates(np.repeat(mask, len(estimand.comparisons)), note)
    return effect


def mask_out_of_range(model: OutcomeModel, info: FitInfo, effect: ModelEffect) -> ModelEffect:
    """Replace the estimates under a link that exceed the outcome's range by NaN."""
    if model.link.is_linear or model.is_from_older_release:
        return effect
    note = (
        f"Differences that exceed the outcome's range ({info.outcome.min():,.4g} to "
        f"{info.outcome.max():,.4g}) are NaN: the {model.link.name} link explodes in some cells. "
        "The coefficients are unaffected"
    )
    ending = ", and their exponentials are ratios of means." if model.link.name == "log" else "."
    is_out_of_range = ~(np.abs(effect.estimates.value) <= np.ptp(info.outcome))
    return effect.mask_estimates(is_out_of_range, note + ending)


def describe_extrapolated(extrapolated: dict[str, BoolArray], index: pd.Index | None) -> list[str]:
    """Return a note for each cause for which estimates are extrapolated from other cells."""
    notes = []
    for cause, mask in extrapolated.items():
        labels = "" if index is None else f" for {format_list(index[mask], 10)}"
        notes.append(
            f"The effect{labels} is extrapolated from other cells, which its interval does not "
            f"allow for: the effect's cells are in {cause}."
        )
    return notes


def diagnose_estimand(
    model: OutcomeModel, estimand: Estimand, cells: IntArray, weight: FloatArray, rank: int
) -> list[Diagnostic]:
    """Diagnose the histories' support in `cells` and, for lagged effects, the blocked mediators."""
    paths = [path for pair in estimand.comparisons for path in pair if path]
    if estimand.is_long_run:
        # A long-run estimand also sets the treatment in the period before the window.
        extra_periods = int(model.has_adjustment or model.has_outcome_lags)
        paths = [path[:1] * (len(path) + extra_periods) for path in paths]
    if isinstance(model.sample.treatment, Levels):
        checks = _diagnose_level_support(model, weight, paths, cells)
    else:
        checks = _diagnose_dose_support(model.sample, _count_support_lags(model), paths, cells)
    if estimand.is_long_run or max(estimand.max_lags) > 0:
        checks += diagnose_lagged_effect(model, rank, model.unpropagated_columns)
    return checks


def demote_support_check(check: Diagnostic) -> Diagnostic:
    """Demote a warning about support to a note without advice; return other checks unchanged."""
    if check.code != "support-histories":
        return check
    message = check.message.removesuffix(f" {check.advice} [{check.code}]")
    return replace(check.as_note(), message=message)


def diagnose_lagged_effect(
    model: OutcomeModel, rank: int, fixed_columns: list[str]
) -> list[Diagnostic]:
    """Diagnose an effect of earlier treatments, in which `fixed_columns` stay as observed."""
    mediators = [name for name in fixed_columns if name not in model.feedback.unaffected_columns]
    message = (
        f"Earlier treatment predicts {format_list(mediators)}, which the outcome formula holds "
        "as observed. That blocks the part of a lagged effect that runs through it."
    )
    return [
        make_diagnostic("mediator-held", mediators, message),
        *diagnose_short_panel(model, rank),
    ]


def diagnose_short_panel(model: OutcomeModel, rank: int) -> list[Diagnostic]:
    """Warn that lagged effects undercover in short panels with factors, under least squares."""
    cells_per_entity = model.sample.cells_per_entity
    is_adjusted = model.has_adjustment and not model.uses_likelihood
    if rank == 0 or not is_adjusted or model.history == 1:
        return []
    message = (
        f"The panel is too short ({cells_per_entity:.0f} cells per entity) to estimate lagged "
        "effects beside factors reliably. If the confounders include past outcomes or have "
        "factors, the intervals of lagged effects can cover far less than stated; the ATET is less "
        "affected."
    )
    return [check_at_least("panel-short", cells_per_entity, MIN_PERIODS_FOR_FACTORS, message)]


def list_effect_notes(
    model: OutcomeModel, info: FitInfo, rank: int, estimand: Estimand, groups: Groups, max_lag: int
) -> list[str]:
    """Note what an effect of treatments up to `max_lag` assumes, compares and averages over.

    `rank` counts the three-way components.
    """
    treatment = model.sample.treatment
    notes = []
    if model.history is not None and max_lag >= model.history and not model.uses_likelihood:
        window = format_count(model.history, "period")
        if model.exceeds_effect_lags(max_lag + 1):
            notes.append(f"The model assumes that a treatment acts for {window} only.")
        elif model.has_adjustment:
            notes.append(f"After {window}, effects run through the reported lags alone.")
    is_dynamic = model.propagates_effects and (max_lag > 0 or estimand.is_long_run)
    if is_dynamic and model.link.is_linear and "jackknife" in info.correction:
        notes.append(
            "The jackknife corrects this effect directly, so it differs from the value that the "
            "corrected coefficients imply."
        )
    if estimand.is_versus_never:
        notes.append(_describe_never_treated(model))
    if not treatment.is_binary and estimand.is_versus_reference:
        reference = treatment.format_code(treatment.reference)
        notes.append(f"Effects are against the reference, {reference}.")
    notes += _describe_group_differences(model, rank, info, groups)
    return notes + _describe_averaged_cells(model, estimand, groups)


def format_effect_name(
    model: OutcomeModel, estimand: Estimand, groups: Groups, max_lag: int
) -> str:
    """Return the estimand's name, with the scale of the treatment and of a differenced outcome."""
    name = estimand.name
    if groups.doses is not None:
        name = name.replace("ATET", "ATET per unit")
    if max_lag > 0 and model.feedback.difference_lag and not model.reports_differences:
        return f"{name}, on the level"
    if max_lag > 0 and (model.feedback.difference_lag or model.feedback.is_outcome_differenced):
        return f"{name}, on the change"
    return name


def _describe_averaged_cells(model: OutcomeModel, estimand: Estimand, groups: Groups) -> list[str]:
    """Note how an average's cells, periods or scale differ from the estimation sample's."""
    sample = model.sample
    notes = []
    if count := len(model.separated_rows):
        notes.append(
            f"Where the outcome never varies in an entity, period or group "
            f"({format_count(count, 'row')}), averages count the effect as zero."
        )
    elif SEPARATION_REASON in sample.dropped:  # In the files of earlier releases.
        notes.append("Effects omit entities, periods or groups whose outcome never varies.")
    if (ratio := model.bias_multiplier) != 1:
        notes.append(f"The bias correction multiplies average effects by {ratio:.3f}.")
    length = estimand.length
    needs_history = estimand.separated_rule == "complete history"
    if needs_history and estimand.separated_mask is None and model.propagates_effects:
        has_history = model.mark_complete_histories(length)
        if not has_history[groups.cells].all():
            notes.append("The last horizons lie beyond the panel, and are extrapolated from lags.")
        elif not has_history.all():
            notes.append(
                f"Effects omit {format_count(int((~has_history).sum()), 'cell')} too early for a "
                f"history of {format_count(length, 'period')}."
            )
    return notes


def are_equal_by_assumption(model: OutcomeModel, groups: Groups, gradients: FloatArray) -> bool:
    """Say whether the formula's terms give every one of several groups the same effect."""
    if len(groups) < 2 or not model.link.is_linear:
        return False
    by_group = gradients.reshape(len(groups), -1)
    tolerance = 1e-9 * np.abs(by_group).max(initial=1e-3)
    return np.allclose(by_group, by_group[0], rtol=1e-7, atol=tolerance)


def _describe_group_differences(
    model: OutcomeModel, rank: int, info: FitInfo, groups: Groups
) -> list[str]:
    """Note which terms let the effects of `groups` differ. `rank` counts three-way components."""
    sample = model.sample
    if groups.index is None:
        if rank or not groups.has_selection or not model.link.is_linear:
            return []
        sources = "their entities, their periods and " if info.random_slopes else ""
        sources = f"their confounders, {sources or 'and '}" if info.moderators else sources
        return [
            f"These cells' effect differs from the rest only through {sources}the formula's terms."
        ]
    if (
        rank == 0
        or info.random_slopes
        or groups.index.name in (sample.entities.name, sample.times.name)
    ):
        return []
    term = _format_interaction(sample, groups.index.name)
    return [
        "The penalty shrinks differences between groups that only three-way components model. To "
        f"estimate them freely, put {term} in the formula."
    ]


def _format_interaction(sample: Sample, column: Label) -> str:
    return f"{quote_name(sample.treatment.name)}:C({quote_name(str(column))})"


def _describe_never_treated(model: OutcomeModel) -> str:
    """Return a note on the number of untreated periods in the never-treated history."""
    sample = model.sample
    length = len(model.never_treated_path)
    periods = f"last {format_count(length, 'period')}"
    if length > sample.panel.periods_since_entry[sample.rows].max():
        periods = "whole past"
    elif model.history is None:
        periods += ", all that the formula reads"
    else:
        periods += "; earlier treatment stays as observed"
    return f"The effect against never compares with no treatment in the {periods}."


def find_extrapolated(
    model: OutcomeModel, info: FitInfo, rank: int, groups: Groups
) -> dict[str, BoolArray]:
    """Map each cause to a mask of the groups that have no identifying treatment variation."""
    sample = model.sample
    has_loadings = rank or info.n_factors or info.slope_dimensions
    masks = {}
    for dimension, codes, cause in (
        ("Entity", sample.entity, "entities that never switch treatment"),
        ("Time", sample.time, "periods in which all entities have one treatment"),
    ):
        has_switch = sample.mark_treatment_variation(codes)
        mask = np.bincount(groups.group, has_switch[codes[groups.cells]]) == 0
        if (has_loadings or f"{dimension}Effects" in info.absorbed) and mask.any():
            masks[cause] = mask
    return masks


def bin_into_terciles(sample: Sample) -> Sample:
    """Cut a dose at its terciles, so that its histories can be counted. Levels stay as they are."""
    treatment = sample.treatment
    if not isinstance(treatment, Dose):
        return sample
    cuts = np.unique(np.quantile(sample.current_treatment, [1 / 3, 2 / 3]))
    edges = [np.nanmin(treatment.values), *cuts, np.nanmax(treatment.values)]
    labels = tuple(f"{low:.3g} to {high:.3g}" for low, high in itertools.pairwise(edges))
    codes = np.searchsorted(cuts, treatment.values) + 0 * treatment.values
    return replace(sample, treatment=Levels("ordered", treatment.name, codes, 0, labels))


def count_history_support(sample: Sample, weight: FloatArray, mode: HistoryMode) -> pd.DataFrame:
    """Count the cells, entities and effective cells of each history."""
    cell_counts, effective_counts = _count_cells(sample, weight, mode)
    has_window = sample.mark_complete_windows(mode.length)
    slices = mode.encode_histories(sample.get_treatment_windows(mode.length))
    pairs = find_unique_codes((sample.entity * mode.size + slices)[has_window])
    entity_counts = np.bincount(pairs % mode.size, minlength=mode.size)
    table = {"cells": cell_counts, "entities": entity_counts, "ess": effective_counts}
    return pd.DataFrame(table, pd.Index(mode.labels, name=mode.name))


def _count_cells(
    sample: Sample, weight: FloatArray, mode: HistoryMode
) -> tuple[IntArray, FloatArray]:
    """Return each history's cell count and Kish effective sample size."""
    has_window = sample.mark_complete_windows(mode.length)
    slices = mode.encode_histories(sample.get_treatment_windows(mode.length))[has_window]
    weight = weight[has_window] / weight.max()
    sums = np.bincount(slices, weight, mode.size)
    squares = np.bincount(slices, weight**2, mode.size)
    return np.bincount(slices, minlength=mode.size), sums**2 / np.where(squares > 0, squares, 1)


def _count_support_lags(model: OutcomeModel) -> int:
    """Return the number of periods over which support is checked."""
    lag_length = model.direct_lag_length
    return int(model.history or _DEFAULT_SUPPORT_LAGS if math.isinf(lag_length) else lag_length)


def _find_rare_histories(
    model: OutcomeModel, weight: FloatArray
) -> tuple[HistoryMode, BoolArray, FloatArray]:
    """Return the histories of a discrete treatment, a low-support mask and effective counts."""
    sample = model.sample
    length = _count_support_lags(model)
    by_count = model.history_mode.is_indexed_by_count
    assert isinstance(sample.treatment, Levels)
    max_length = math.log(MAX_SLICE_COUNT + 0.5, len(sample.treatment.labels))
    if by_count and model.history_mode.level_count > 2:
        length = min(length, model.history_mode.length)
    mode = make_history_mode(sample, int(length if by_count else min(length, max_length)), by_count)
    cell_counts, effective_counts = _count_cells(sample, weight, mode)
    is_rare = (cell_counts < MIN_SUPPORT_CELLS) | (effective_counts < MIN_EFFECTIVE_SUPPORT_CELLS)
    return mode, is_rare, effective_counts


def mark_rare_windows(model: OutcomeModel, weight: FloatArray, windows: Array) -> BoolArray:
    """Mark the (count, lags) `windows` with low support. Doses are compared over two periods."""
    sample = model.sample
    if isinstance(sample.treatment, Levels):
        mode, is_rare, _ = _find_rare_histories(model, weight)
        padding = max(mode.length - windows.shape[1], 0)
        padded = np.pad(windows, ((0, 0), (0, padding)), "edge")
        return is_rare[mode.encode_histories(padded[:, : mode.length])]
    length = min(max(_count_support_lags(model), 1), 2, windows.shape[1])
    tree = scipy.spatial.KDTree(sample.get_treatment_windows(length))
    distance = tree.query(windows[:, :length], [MIN_SUPPORT_CELLS], p=np.inf)[0][:, 0]
    return distance > _DOSE_BANDWIDTH * sample.current_treatment.std()


def _diagnose_level_support(
    model: OutcomeModel, weight: FloatArray, paths: list[TreatmentPath], cells: IntArray
) -> list[Diagnostic]:
    """Warn if `paths` give over `MAX_UNSUPPORTED_SHARE` of `cells` a low-support history."""
    sample = model.sample
    mode, is_rare, effective_counts = _find_rare_histories(model, weight)
    if not is_rare.any():
        return [check_at_most("support-histories", 0, MAX_UNSUPPORTED_SHARE, "")]
    observed = sample.get_treatment_windows(mode.length)[cells]
    unsupported = set()
    max_share = 0.0
    for path in {path[: mode.length] for path in paths}:
        slices = mode.encode_histories(apply_history(observed, path))
        share = is_rare[slices].mean()
        max_share = max(max_share, share)
        if share > MAX_UNSUPPORTED_SHARE:
            unsupported |= set(slices[is_rare[slices]])
    rare = pd.Series(effective_counts, mode.labels).iloc[sorted(unsupported)].round(1)
    message = (
        f"This effect extrapolates: it depends on histories with little or no support, "
        f"{mode.name} {format_list(rare.index, 4)} (effective cells: {format_list(rare, 4)})."
    )
    return [check_at_most("support-histories", max_share, MAX_UNSUPPORTED_SHARE, message)]


def _diagnose_dose_support(
    sample: Sample, length: int, paths: list[TreatmentPath], cells: IntArray
) -> list[Diagnostic]:
    """Check the support of the doses in `paths`, and then of their consecutive pairs."""
    # An infinitesimal shift of the observed dose needs no check.
    paths = list(dict.fromkeys(p for p in paths if not isinstance(p[0], Shift) or p[-1] != p[0]))
    doses = np.unique([d for path in paths for d in path if not isinstance(d, Shift)])
    if len(doses) == 0:
        return []
    window = sample.get_treatment_windows(max(length, 2))
    name = sample.treatment.name
    observed = np.sort(sample.current_treatment)
    radius = _DOSE_BANDWIDTH * sample.current_treatment.std()
    low, high = window[:, : max(length, 1)].min(), window[:, : max(length, 1)].max()
    lower, upper = np.searchsorted(observed, [doses - radius, doses + radius])
    neighbour_counts = upper - lower
    unsupported = doses[(neighbour_counts < MIN_SUPPORT_CELLS) | (doses < low) | (doses > high)]
    if len(unsupported):
        message = (
            f"This effect extrapolates: few or no cells have {name} near "
            f"{format_list(float(f'{d:.4g}') for d in unsupported)}. It ranges from {low:.4g} to "
            f"{high:.4g}, so the estimate there depends only on the functional form."
        )
        return [make_diagnostic("support-histories", True, message)]
    tree = scipy.spatial.KDTree(window[:, :2])
    subsample = window[cells[:: len(cells) // _MAX_CHECKED_CELLS + 1]]

    def has_low_support(path: TreatmentPath) -> bool:
        windows = apply_history(subsample, path)
        for lag in range(min(len(path), length - 1)):
            distance = tree.query(windows[:, lag : lag + 2], [MIN_SUPPORT_CELLS], p=np.inf)[0]
            if np.mean(distance > radius) > MAX_UNSUPPORTED_SHARE:
                return True
        return False

    message = (
        f"This effect extrapolates: it needs {name} to move from one period to the next in ways "
        "that few or no cells have."
    )
    return [make_diagnostic("support-histories", any(map(has_low_support, paths)), message)]
