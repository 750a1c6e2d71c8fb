"""Impute the exposed cells, and average observed minus imputed outcomes into effects."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._typing import BoolArray, Column, FloatArray, IntArray
from ..diagnostics import Diagnostic, check_at_least, make_diagnostic
from ..exceptions import EstimationError, PanelError
from ..inference.estimates import Estimates, UnionEstimates
from ..panel.adoption import AdoptionTiming
from ..panel.sample import Sample
from ..results.base import CANNOT_REFIT_MESSAGE
from ..results.effect import Effect
from ..results.event_study import make_group_horizon_index
from ..results.groups import CodedGroups, Groups
from ..thresholds import MIN_CONTROL_COUNT, MIN_UNITS_FOR_STD_ERR
from ..validation import format_count, format_list
from .estimator import ImputationAnalysis, Imputer, Pipeline, SyntheticWeights
from .factors import FactorImputer, ParallelImputer
from .forecast import ForecastImputer
from .synthetic import SyntheticImputer
from .variance import ImputationDraws, split_by_size

METHODS: frozendict[str, type[Imputer]] = frozendict(
    {m.name: m for m in (ForecastImputer, ParallelImputer, FactorImputer, SyntheticImputer)}
)
EARLIEST_HORIZON = -10
MAX_DROPPED_SHARE = 0.1  # `cells-left-out` is raised if a larger share of cells is dropped.
UNION_NOTE = (
    "Intervals and p-values hold whether switching follows a hidden level, the observed level or "
    "a transitory dip."
)


def impute(analysis: ImputationAnalysis, fit: Pipeline | None = None) -> Imputation:
    """Impute the exposed cells from `fit` (default: a new fit), and run any bootstrap."""
    design = analysis.design
    sample = design.sample
    fit = fit or analysis.fit_pipeline()
    if not fit.method.converged:
        raise EstimationError(
            f"The factors did not converge at rank={fit.method.rank}, which the control cells "
            "identify only weakly. Lower the rank, or give rank='auto'."
        )
    predicted = fit.predicted[sample.entity, sample.time]
    if not np.isfinite(predicted[design.exposure.is_exposed]).all():
        raise EstimationError("The fit failed: some imputed outcomes are not finite.")
    uncertainty = None
    slopes = fit.method.coefficients
    coefficients = Estimates.without_errors(slopes)
    if analysis.covariance.has_errors:
        cell_mask = mark_switcher_cells(sample, design.exposure, predicted)
        switcher_mask = design.to_grid(cell_mask)
        uncertainty = ImputationDraws.from_bootstrap(analysis, fit, switcher_mask)
        unit_counts = np.full(len(slopes), uncertainty.log.units.count)
        coefficients = Estimates.from_units(slopes, uncertainty.coefficients, unit_counts)
        has_few_units = unit_counts < MIN_UNITS_FOR_STD_ERR
        coefficients = coefficients.mask_std_errors(has_few_units)
    return Imputation(
        sample=sample,
        exposure=design.exposure,
        outcome=design.outcome[sample.rows],
        predicted=predicted,
        uncertainty=uncertainty,
        coefficients=coefficients,
        method=fit.method.name,
        rank=fit.method.rank,
        weights=fit.method.weights,
        formula=design.formula.text,
        endog_names=design.response.code,
        exog_names=design.covariate_names,
        other_effect_names=list(design.grid.other_fixed_effects.names),
        analysis=analysis,
    )


def refit(analysis: ImputationAnalysis, *, retune: bool = False, **changes: Any) -> Imputation:
    """Impute with `changes` to the design's fields, and the same scale and cycle.

    The method's hyperparameters are fixed too, unless `retune`.
    """
    analysis = analysis.with_design(**changes)
    return impute(analysis.method.tune(analysis) if retune else analysis)


@dataclass(frozen=True, eq=False, kw_only=True)
class Imputation:
    """A fitted model: each cell's outcome, its prediction under the status quo, and their errors.

    Attributes
    ----------
    other_effect_names : the names of the fixed effects other than entity and period effects.
    error_shifts : (assumptions, switchers' cells) the change in `prediction_errors` under
        alternative assumptions.
    has_union_intervals : whether intervals are the union over those assumptions, and p-values the
        maximum.
    detects_mixed_signs : whether averages over both dose increases and decreases default to
        per_unit=True.
    alternative_atets : the ATET under alternative assumptions, by summary label.
    other_levels_atet : in old files without `error_shifts`, the ATET under the other `levels`.
    summary_rows : the model and its tuning, for the summary.
    analysis : the inputs of refits; None after saving or pickling.
    """

    sample: Sample
    exposure: AdoptionTiming
    outcome: FloatArray
    predicted: FloatArray
    uncertainty: ImputationDraws | None
    coefficients: Estimates
    method: str
    rank: int
    weights: SyntheticWeights | None
    formula: str
    endog_names: str
    exog_names: list[str]
    other_effect_names: list[str]
    error_shifts: FloatArray | None = None
    has_union_intervals: bool = False
    detects_mixed_signs: bool = True
    alternative_atets: dict[str, Estimates] = field(default_factory=dict)
    other_levels_atet: Estimates | None = None
    summary_rows: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    checks: list[Diagnostic] = field(default_factory=list)
    analysis: ImputationAnalysis | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"analysis": None}  # Formulas may not pickle.

    def get_analysis(
        self, reps: int | None = None, n_jobs: int | None = None
    ) -> ImputationAnalysis:
        """Return `analysis`, overriding `reps` and `n_jobs`; raise ValueError if it is None."""
        if (analysis := self.analysis) is None:
            raise ValueError(CANNOT_REFIT_MESSAGE)
        covariance = analysis.covariance.with_reps(reps)
        workers = analysis.workers.with_jobs(n_jobs)
        return replace(analysis, covariance=covariance, workers=workers)

    @property
    def method_type(self) -> type[Imputer]:
        """The method's class, whose attributes describe it."""
        return METHODS.get(self.method, FactorImputer)

    @property
    def prediction_errors(self) -> FloatArray:
        """Each cell's outcome minus its prediction, which in an exposed cell is its effect."""
        return self.outcome - self.predicted

    @cached_property
    def switcher_mask(self) -> BoolArray:
        """Mask of the switchers' predicted cells, which are those with bootstrap draws."""
        return mark_switcher_cells(self.sample, self.exposure, self.predicted)

    @property
    def anticipation(self) -> int:
        """The maximum number of periods by which an exposed cell precedes its switch."""
        return -int(np.nanmin(self.exposure.horizon[self.exposure.is_exposed], initial=0))

    @property
    def status_quo_dose(self) -> FloatArray:
        """Each cell's status quo, in the treatment's units."""
        return replace(
            self.sample.treatment, values=self.exposure.baseline_treatment
        ).numeric_values

    @property
    def dose_change(self) -> FloatArray:
        """Each cell's treatment minus its status quo."""
        dose = self.sample.treatment.numeric_values[self.sample.rows]
        return dose - self.status_quo_dose

    @property
    def last_dose_change(self) -> FloatArray:
        """Each cell's `dose_change` or, back at the status quo, its last nonzero one."""
        change = pd.Series(self.dose_change).replace(0, np.nan)
        return change.groupby(self.sample.entity).ffill().fillna(0).to_numpy()

    @property
    def has_dose_magnitudes(self) -> bool:
        """Whether the treatment is ordered or continuous, so that its changes have magnitudes."""
        return self.sample.treatment.kind in ("ordered", "continuous")

    def mixes_directions(self, groups: Groups) -> bool:
        """Return whether a group has both dose increases and decreases, whose effects cancel."""
        if not (self.has_dose_magnitudes and self.detects_mixed_signs):
            return False
        change = self.last_dose_change[groups.cells]
        increases, decreases = (np.bincount(groups.group, sign * change > 0) for sign in (1, -1))
        return bool(np.any(increases * decreases))

    def check_per_unit_allowed(self) -> None:
        """Raise ValueError for a categorical treatment, which has no per-unit effect."""
        if self.sample.treatment.kind == "categorical":
            raise ValueError(
                "per_unit=True cannot go with treatment_type='categorical', whose levels have no "
                f"distances. Use by={self.sample.treatment.name!r}."
            )

    def select_groups(
        self,
        among: BoolArray,
        by: Column = None,
        where: str | None = None,
        weights: Column = None,
        scope: dict[str, object] | None = None,
    ) -> Groups:
        """Call `Groups.select`; by="cohort" is the adoption cohort unless it names a column."""
        panel = self.sample.panel
        grouping: Column | CodedGroups = by
        if isinstance(by, str) and by == "cohort" and by not in panel.frame.columns:
            labels = panel.times.rename("cohort")
            grouping = CodedGroups(self.exposure.cohort, labels)
        return Groups.select(self.sample, among, grouping, where, weights, scope)

    def group_by_horizon(self, among: BoolArray, horizons: list[int] | None = None) -> Groups:
        """Group the switchers' cells in the mask `among` by periods since the switch."""
        horizon = self.exposure.horizon
        among = among & self.switcher_mask
        is_selected = mark_horizons(horizon, horizons, among)
        return split_by_horizon(self.select_groups(is_selected), horizon)

    def estimate_atet(self, per_unit: bool | None, **selection: Any) -> Effect:
        """Average over the cells whose treatment differs from the status quo."""
        is_treated = self.exposure.is_exposed & (self.dose_change != 0)
        groups = self.select_groups(is_treated, **selection)
        if per_unit is None:
            per_unit = self.mixes_directions(groups)
        effect = self.estimate_average("ATET", groups, per_unit)
        return replace(effect, meaning="since the switch")

    @cached_property
    def main_effect(self) -> Effect:
        """The ATET that summaries and refits report; per unit for a dose."""
        return self.estimate_atet(self.has_dose_magnitudes)

    def estimate_average(self, name: str, groups: Groups, per_unit: bool = False) -> Effect:
        """Estimate each group's mean effect, or sum(sign(change) effect) / sum(abs(change))."""
        if not per_unit:
            return self.make_effect(name, groups, self.estimate_means(groups))
        self.check_per_unit_allowed()
        change = self.last_dose_change[groups.cells]
        groups = groups.reweight(np.abs(change))
        estimates = self.estimate_means(groups, 1 / change)
        return self.make_effect(f"{name} per unit", groups, estimates)

    def make_effect(self, name: str, groups: Groups, estimates: Estimates) -> Effect:
        """Add counts, notes and diagnostics to the groups' `estimates`."""
        sample = self.sample
        index = groups.index
        control_counts = np.bincount(sample.time, ~self.exposure.is_exposed)
        counts = {
            "cells": np.bincount(groups.group),
            "switchers": groups.count_distinct_units(sample.entity),
        }
        counts["controls"] = np.full(len(groups), len(sample.entities))
        np.minimum.at(counts["controls"], groups.group, control_counts[sample.time[groups.cells]])
        counts["effective_entities"] = groups.count_effective_units(sample.entity)
        checks = list(groups.checks)

        def format_groups(mask: BoolArray) -> str:
            if index is None:
                return ""
            return f" at {', '.join(map(str, index.names))} {format_list(index[mask], 8)}"

        min_control_count = int(counts["controls"].min())
        times = np.unique(sample.time[groups.cells])
        message = (
            f"{name}{format_groups(counts['controls'] < MIN_CONTROL_COUNT)}: few controls are "
            f"left, as few as {format_count(min_control_count, 'entity')} in {sample.times.name} "
            f"{format_list(sample.times[times[control_counts[times] < MIN_CONTROL_COUNT]])}."
        )
        checks.append(check_at_least("controls-few", min_control_count, MIN_CONTROL_COUNT, message))
        if self.uncertainty is not None:
            lacks_std_err = np.isnan(estimates.std_err)
            message = (
                f"{name}{format_groups(lacks_std_err)}: no standard error is given, as there are "
                f"fewer than {np.ceil(MIN_UNITS_FOR_STD_ERR):.0f} independent control units, by "
                "their weight, to estimate it from."
            )
            checks.append(
                make_diagnostic(
                    "errors-withheld", lacks_std_err.any(), message, "Add control units."
                )
            )
        notes = []
        starts = np.unique(self.exposure.baseline_treatment)
        if name and not sample.treatment.is_binary and len(starts) == 1:
            reference = sample.treatment.format_code(starts[0])
            notes.append(f"Effects are against the reference, {reference}.")
        if self.has_union_intervals and self.uncertainty is not None:
            notes.append(UNION_NOTE)
        return Effect(
            name=name,
            estimates=estimates,
            index=index,
            counts=counts,
            notes=notes,
            checks=checks,
            over_time=index is not None and index.names[-1] in ("horizon", sample.times.name),
        )

    def estimate_means(
        self,
        groups: Groups,
        scale: FloatArray | float = 1.0,
        base: IntArray | None = None,
        centre: FloatArray | float = 0.0,
    ) -> Estimates:
        """Estimate each group's mean of scale * (error - error of the `base` cell) - centre.

        An error is a cell's outcome minus its prediction. Each row of `error_shifts` reuses the
        replicates, so it changes only the switchers' component of the variance.
        """

        def compute_contrasts(get_values: Callable[[IntArray], FloatArray]) -> FloatArray:
            values = get_values(draw_index[groups.cells])
            return scale * (values if base is None else values - get_values(draw_index[base]))

        draw_index = np.cumsum(self.switcher_mask) - 1
        shifts = []
        if self.has_union_intervals and self.error_shifts is not None:
            shifts = [compute_contrasts(shift.take) for shift in self.error_shifts]
        errors = self.prediction_errors[self.switcher_mask]
        value = groups.compute_means(compute_contrasts(errors.take) - centre)
        values = [value, *(value + groups.compute_means(shift) for shift in shifts)]
        uncertainty = self.uncertainty
        if uncertainty is None:
            return UnionEstimates.from_components([Estimates.without_errors(v) for v in values])
        log = uncertainty.log
        unit = log.units.unit[self.sample.rows[groups.cells]]
        present_units, unit_codes = np.unique(unit, return_inverse=True)
        draws = []
        for chunk in split_by_size(len(uncertainty.prediction_errors), len(unit)):
            get_draws = partial(uncertainty.prediction_errors.select, draws=chunk)
            multipliers = log.draw_multipliers(chunk, present_units)[:, unit_codes]
            mean = groups.compute_means(compute_contrasts(get_draws) - centre, multipliers)
            draws.append(
                [mean, *(mean + groups.compute_means(shift, multipliers) for shift in shifts)]
            )
        placebo_errors = uncertainty.placebo_residuals.errors
        placebo_means = [
            groups.compute_means(compute_contrasts(partial(placebo_errors.select, draws=chunk)))
            for chunk in split_by_size(len(placebo_errors), len(unit))
        ]
        switchers, donors = self.count_units(groups)
        combine_draws = partial(
            uncertainty.add_placebo_variance,
            placebo_residuals=np.vstack(placebo_means),
            switchers=switchers,
            donors=donors,
        )
        components = map(combine_draws, values, np.concatenate(draws, axis=1), strict=True)
        return UnionEstimates.from_components(list(components))

    def count_units(self, groups: Groups) -> tuple[FloatArray, FloatArray]:
        """Return each group's effective counts of switching units and of donor units."""
        assert self.uncertainty is not None
        unit = self.uncertainty.log.units.unit[self.sample.rows]
        time = self.sample.time
        control = ~self.exposure.is_exposed
        shape = (unit.max() + 1, len(self.sample.times))
        has_control = np.zeros(shape, dtype=bool)
        has_control[unit[control], time[control]] = True
        draw_index = self.switcher_mask.cumsum()[groups.cells] - 1
        donors = self.uncertainty.placebo_residuals.donor_counts[draw_index]
        donors = np.minimum(donors, has_control.sum(axis=0)[time[groups.cells]])
        # A period's variance is proportional to 1 / donors, so the mean count is harmonic.
        mean_inverse = groups.compute_means(1 / np.maximum(donors, 1))
        return groups.count_effective_units(unit), 1 / mean_inverse


def mark_switcher_cells(
    sample: Sample, exposure: AdoptionTiming, predicted: FloatArray
) -> BoolArray:
    """Mark the exposed cells, and their entities' predicted cells before the first switch."""
    switches = np.bincount(sample.entity, exposure.is_exposed)[sample.entity] > 0
    return exposure.is_exposed | (switches & ~np.isnan(exposure.horizon + predicted))


def mark_horizons(horizon: FloatArray, requested: list[int] | None, among: BoolArray) -> BoolArray:
    """Mark the cells of `among` at the `requested` horizons; if None, from EARLIEST_HORIZON."""
    is_selected = among & (
        horizon >= EARLIEST_HORIZON if requested is None else np.isin(horizon, requested)
    )
    if not len(available := horizon[among & ~np.isnan(horizon)]):
        raise PanelError(
            "No cell has a horizon: no spell is seen to begin. Use exit=True, or atet."
        )
    if not is_selected.any():
        raise PanelError(
            f"No switcher has a cell at the horizons {format_list(requested or [])}. They run from "
            f"{available.min():.0f} to {available.max():.0f}."
        )
    return is_selected


def split_by_horizon(groups: Groups, horizon: FloatArray) -> Groups:
    """Split each group by its cells' horizons."""
    horizons, horizon_codes = np.unique(horizon[groups.cells].astype(np.int64), return_inverse=True)
    keys, group = np.unique(groups.group * len(horizons) + horizon_codes, return_inverse=True)
    index = make_group_horizon_index(groups.index, horizons.tolist())[keys]
    return replace(groups, group=group, index=index).reweight(np.ones(len(group)))
