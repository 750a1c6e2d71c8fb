"""Checks of a fit: its notes and diagnostics, and placebo refits whose effects should be zero.

Placebos in time hold out the periods before each switch or after each exit, so their prediction
errors are out of sample, like the effects. In-sample residuals are biased towards zero.

The permutation test gives the switchers' treatments to control entities. Its statistic is::

    ATET / sqrt(sum of w(u)^2 s(u)^2)

w(u) is the share of the ATET's cells in treated unit u (an entity or cluster), and s(u)^2 is the
unit's mean squared pre-switch prediction error. The scaling prevents false rejections for units
that are noisier or smaller than the controls. Factors or a forecast can overfit one noisy unit, so
s(u)^2 is at least half the mean squared first difference of its errors under parallel trends.
"""

from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
import pandas as pd
import scipy
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._typing import BoolArray, FloatArray, IntArray
from ..diagnostics import (
    Diagnostic,
    DiagnosticsMixin,
    check_at_most,
    list_warnings,
    make_diagnostic,
)
from ..exceptions import EstimationError, PanelError, TsmsmError
from ..inference.parallel import limit_blas_threads
from ..panel.adoption import count_periods_since_exit
from ..regression.absorb import FixedEffects
from ..results.base import Refit, emit_refit_warnings
from ..results.effect import HypothesisTest, run_zero_test
from ..results.event_study import STD_ERR_REQUIRED_MESSAGE
from ..results.groups import CodedGroups, Groups
from ..thresholds import DIAGNOSTIC_LEVEL, MIN_UNITS_FOR_STD_ERR
from ..validation import format_count, format_list
from .design import FEW_CONTROLS_FOR_FACTORS, UNIDENTIFIED_REASONS, ImputationDesign
from .effects import MAX_DROPPED_SHARE, Imputation, impute, refit, split_by_horizon
from .estimator import ImputationAnalysis
from .factors import ParallelImputer
lazy from ..plots.diagnostics import plot_placebos

# A forecast retains nearly all the bias of a latent trend after 5 periods, and a tenth after 20.
# `past-short` is raised if over MAX_SHORT_PAST_SHARE of the exposed cells have fewer than
# MIN_PAST_CELLS earlier control cells.
MIN_PAST_CELLS = 10
MAX_SHORT_PAST_SHARE = 0.25
# A switcher is an outlier if it lies outside the controls' range by this share of the range.
RANGE_MARGIN = 0.5
_ROUNDING_TOLERANCE = 1e-7


def make_summary_rows(analysis: ImputationAnalysis) -> dict[str, str]:
    """Describe the model and its tuning for a summary."""
    design = analysis.design
    rows = {}
    if not design.treatment.is_binary:
        rows["Treatment"] = design.treatment.kind
    if rows and design.required_status_quo is not None:
        rows["Reference"] = design.treatment.format_code(design.required_status_quo)
    rows |= {
        "One period": design.sample.panel.period_description,
        "Exposed": "from the first switch on",
    }
    if design.carryover is not None:
        delay = format_count(design.carryover, "period")
        rows["Exposed"] = f"until {delay} after a return"
    if design.is_status_quo_imposed and design.required_status_quo is not None:
        level = design.treatment.format_code(design.required_status_quo)
        rows["Status quo"] = f"{level}, for every entity"
    if design.anticipation:
        rows["Anticipation"] = format_count(design.anticipation, "period")
    if analysis.pipeline.is_proportional:
        rows["Scale"] = "proportional to a common index"
    if design.cycle > 1:
        rows["Each entity's own seasons"] = f"a cycle of {design.cycle} periods"
    if design.grid.other_fixed_effects:
        rows["Also absorbed"] = ", ".join(design.grid.other_fixed_effects.names)
    if design.sample.sampling is not None:
        rows["Sampling weights"] = design.sample.sampling.name
    if design.weights_column is not None:
        rows["Fixed weights, in the fit alone"] = design.weights_column
    return rows | analysis.method.summary_rows


def make_notes(analysis: ImputationAnalysis) -> list[str]:
    """Return notes that state the assumptions and list the dropped entities."""
    design = analysis.design
    sample = design.sample
    exposure = design.exposure
    notes = [f"The method assumes {analysis.method.assumption}."]
    if not sample.treatment.is_binary and design.required_status_quo is None:
        notes.append(
            "Entities are compared whatever dose they start at, which assumes that the effect of a "
            "steady dose does not change with time. reference= keeps one starting dose."
        )
    if sample.treatment.is_binary and design.required_status_quo == 1:
        notes.append("The status quo is treatment, so effects are those of its removal.")
    if undated_count := int((exposure.is_exposed & np.isnan(exposure.horizon)).sum()):
        notes.append(
            f"Spells that began before the entity was first seen have no horizon, so "
            f"{format_count(undated_count, 'exposed cell')} are left out of the effects by horizon."
        )
    if design.confounder_names:
        notes.append(
            f"Confounders, taken to precede each period's treatment and imputed after the switch: "
            f"{format_list(design.confounder_names, 10)}."
        )
    if design.redundant_column_count:
        notes.append(
            f"{format_count(design.redundant_column_count, 'redundant column')} of the formula "
            "dropped."
        )
    for reason, entities in design.dropped_entities.items():
        notes.append(
            f"Left out of the effects ({reason}), {format_count(len(entities), 'entity')}: "
            f"{format_list(entities, 60)}."
        )
    previous_treatment = sample.panel.lag_values(sample.panel_treatment, 1)[sample.rows]
    is_uncertain = exposure.is_exposed & (exposure.horizon == 0) & np.isnan(previous_treatment)
    if uncertain_count := int(is_uncertain.sum()):
        notes.append(
            f"For {format_count(uncertain_count, 'switch')} the treatment just before is unknown, "
            "so horizons count from when it was first seen."
        )
    if empty_period_count := int(np.ptp(sample.panel.period[sample.rows])) + 1 - len(sample.times):
        notes.append(
            f"No entity has a cell in {format_count(empty_period_count, 'period')} within the span."
        )
    return notes


def diagnose_fit(imputation: Imputation) -> list[Diagnostic]:
    """Diagnose overlap, short pre-switch histories, dropped cells and failed replicates."""
    analysis = imputation.get_analysis()
    design = analysis.design
    method = analysis.method
    sample = design.sample
    uncertainty = imputation.uncertainty
    if method.is_forecast or design.formula.max_lag:  # Only lags need regular spacing.
        sample.panel.check_spacing()
    checks = [_diagnose_overlap(design, analysis.unit)]
    if method.estimates_trends:
        # A forecast is NaN up to its window's first cell, so adding `is_forecast` counts that cell.
        is_used = design.to_grid(~design.exposure.is_exposed & ~np.isnan(imputation.predicted))
        exposed = design.to_grid(design.exposure.is_exposed)
        past_counts = is_used.cumsum(axis=1)[exposed]
        short_share = np.mean(past_counts + method.is_forecast < MIN_PAST_CELLS)
        message = (
            f"The past is too short to reveal hidden trends: {short_share:.0%} of the exposed "
            f"cells follow fewer than {MIN_PAST_CELLS} control cells that the method can use. If "
            "switchers have entity-specific trends, most of the resulting bias remains."
        )
        checks.append(check_at_most("past-short", short_share, MAX_SHORT_PAST_SHARE, message))
    dropped_count = sum(sample.dropped.get(reason, 0) for reason in UNIDENTIFIED_REASONS)
    share = dropped_count / (dropped_count + design.exposure.is_exposed.sum())
    message = (
        f"The control cells cannot identify {format_count(dropped_count, 'exposed cell')} "
        f"({share:.0%}), so effects are averages over the rest."
    )
    advice = "Add earlier periods for the entities that the summary names."
    if FEW_CONTROLS_FOR_FACTORS in sample.dropped:
        advice = "Lower the rank."
    checks.append(check_at_most("cells-left-out", share, MAX_DROPPED_SHARE, message, advice))
    if uncertainty is not None:
        checks += uncertainty.log.diagnose_replicates("Lower the rank.")
    return checks


def _diagnose_overlap(design: ImputationDesign, unit: IntArray) -> Diagnostic:
    """Flag the switchers whose pre-switch level or trend is far outside the controls' range.

    The range of a few control units can be narrow by chance. So a switcher must also lie outside
    their prediction interval, with a Bonferroni correction for two comparisons per switcher.
    """
    grid = design.grid
    exposed = design.to_grid(design.exposure.is_exposed)
    control = grid.control_mask
    switchers = np.flatnonzero(design.is_switcher)
    two_way = FixedEffects(*np.nonzero(control), by_entity=True, by_time=True)
    effects = two_way.fit(grid.series[-1][control, None], grid.weight[control])
    net = grid.series[-1] - effects[1].T
    start = exposed.argmax(axis=1)
    is_outlier = np.zeros((2, len(control)), dtype=bool)
    past_counts = control.cumsum(axis=1) - control
    tail_probability = DIAGNOSTIC_LEVEL / (4 * len(switchers))
    tolerance = 1e-9 * np.abs(net[control]).max()
    for period in np.unique(start[switchers]):
        cohort = switchers[start[switchers] == period]
        has_comparable_past = 2 * past_counts[:, period] >= past_counts[cohort, period].max()
        is_peer = control[:, period] & has_comparable_past
        peers = np.flatnonzero(is_peer)
        statistics = (
            _fit_level_and_trend(net[rows, :period], control[rows, :period])
            for rows in (cohort, peers)
        )
        for outlier_mask, cohort_values, peer_values in zip(is_outlier, *statistics, strict=True):
            is_defined = ~np.isnan(peer_values)
            if (df := len(np.unique(unit[peers[is_defined]])) - 1) > 1:
                peer_values = peer_values[is_defined]
                margin = RANGE_MARGIN * np.ptp(peer_values) + tolerance
                quantile = -scipy.special.stdtrit(df, tail_probability)
                half_width = quantile * peer_values.std() * np.sqrt(1 + 2 / df)
                is_below = cohort_values < peer_values.min() - margin
                is_above = cohort_values > peer_values.max() + margin
                is_significant = np.abs(cohort_values - peer_values.mean()) > half_width
                outlier_mask[cohort] = (is_below | is_above) & is_significant
    statistic_names = " or ".join(np.array(["level", "trend"])[is_outlier.any(axis=1)])
    outliers = design.sample.entities[is_outlier.any(axis=0)]
    message = (
        f"The outcome's {statistic_names} before the switch is far outside the controls' range in "
        f"{format_list(outliers, 10)}. No control is comparable, so those imputed outcomes are "
        "extrapolated."
    )
    return check_at_most("controls-unlike", len(outliers), 0, message)


def _fit_level_and_trend(values: FloatArray, observed: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Return each row's mean and OLS slope over its observed cells; NaN if too few."""
    with np.errstate(invalid="ignore"):
        count = observed.sum(axis=1)
        time = np.arange(observed.shape[1]) * observed
        time = (time - (time.sum(axis=1) / count)[:, None]) * observed
        slope = (values * time).sum(axis=1) / (time**2).sum(axis=1)
        return (values * observed).sum(axis=1) / count, slope


def refit_on_rows(analysis: ImputationAnalysis, row_mask: BoolArray) -> Refit:
    """Estimate the ATET on the panel rows in `row_mask`."""
    included = analysis.design.subset_mask & row_mask
    imputation = refit(analysis, subset_mask=included)
    effect = imputation.main_effect
    checks = [*diagnose_fit(imputation), *effect.checks]
    return Refit(
        estimate=effect.estimates.value[0],
        nobs=len(imputation.sample),
        converged=True,
        checks=checks,
    )


def run_placebo_test(fit: Imputation, periods: int) -> HypothesisTest:
    """Hold out `periods` periods before each switch, and test for zero mean errors."""
    analysis = fit.get_analysis()
    if not analysis.covariance.has_errors:
        raise ValueError(STD_ERR_REQUIRED_MESSAGE.format("A placebo test"))
    imputation = hold_out_before_switches(fit, periods, min_retained_cells=0)
    end = -analysis.design.anticipation
    groups = imputation.group_by_horizon(
        imputation.exposure.is_exposed, list(range(end - periods, end))
    )
    effect = imputation.estimate_average("Placebo", groups)
    emit_refit_warnings({"the last periods": list_warnings(effect.checks, fit.checks)}, "without")
    last = f"the last {-end} before " if end else ""
    span = format_count(periods, "period")
    null = f"there is no effect in the {span} before {last}the switch"
    entities = np.unique(imputation.sample.entity[groups.cells])
    switchers = format_count(len(entities), "switcher")
    note = f"The test uses the {switchers} with enough pre-switch periods."
    return replace(run_zero_test(null, effect.estimates), note=note)


def hold_out_before_switches(
    fit: Imputation, periods: int, min_retained_cells: int, *, imputes_post_switch: bool = False
) -> Imputation:
    """Refit with the last `periods` control periods before each first switch held out.

    Each switcher retains its first `min_retained_cells` control cells. Cells from the switch on are
    imputed too if `imputes_post_switch`, and are otherwise dropped.
    """
    design = fit.get_analysis().design
    timing = design.timing
    lead_count = periods + design.anticipation
    is_held_out = (timing.horizon < 0) & (timing.horizon >= -lead_count)
    is_held_out &= ~timing.is_exposed & ~timing.has_unknown_exposure
    can_hold_out = design.control_counts > min_retained_cells
    is_held_out[design.sample.rows] &= can_hold_out
    included = design.subset_mask
    if not imputes_post_switch:
        time = design.sample.panel.time
        is_before_switch = (timing.cohort < 0) | (time < timing.cohort)
        included = included & is_before_switch & ~timing.is_exposed
    exposed = is_held_out | (timing.is_exposed & imputes_post_switch)
    description = f"the {format_count(periods, 'period')} before each switch"
    return _hold_out(
        fit,
        description,
        is_held_out,
        exposed=exposed,
        included=included,
        anticipation=lead_count,
    )


def hold_out_after_exits(fit: Imputation, periods: int) -> Imputation:
    """Refit with the first `periods` periods after each return to the status quo held out."""
    design = fit.get_analysis().design
    timing = design.timing
    exit_horizon = count_periods_since_exit(
        design.sample.panel, design.treatment.values, timing.baseline_treatment, design.anticipation
    )
    is_held_out = (exit_horizon >= 0) & (exit_horizon < periods) & ~timing.has_unknown_exposure
    exposed = is_held_out | timing.is_exposed
    description = f"the {format_count(periods, 'period')} after each exit"
    return _hold_out(
        fit,
        description,
        is_held_out,
        exposed=exposed,
        included=design.subset_mask,
        anticipation=design.anticipation,
    )


def _hold_out(
    fit: Imputation,
    description: str,
    is_held_out: BoolArray,
    *,
    exposed: BoolArray,
    included: BoolArray,
    anticipation: int,
) -> Imputation:
    """Refit on the `included` rows of periods that retain a control, and emit any new warnings."""
    analysis = fit.get_analysis()
    time = fit.sample.panel.time
    control_rows = fit.sample.rows[(included & ~exposed)[fit.sample.rows]]
    included = included & np.isin(time, time[control_rows])
    timing = replace(analysis.design.timing, is_exposed=exposed)
    try:
        if not (included & is_held_out).any():
            raise PanelError("No switcher has cells to hold out in a period with a control.")
        with limit_blas_threads():  # Retune, because the pre-switch histories are now shorter.
            imputation = refit(
                analysis,
                retune=True,
                timing=timing,
                subset_mask=included,
                anticipation=anticipation,
            )
    except PanelError as error:
        raise PanelError(
            f"Without {description}, the model cannot be fitted. Give fewer periods=, or nearer "
            f"horizons. {error}"
        ) from None
    warnings = list_warnings(diagnose_fit(imputation), fit.checks)
    warnings = [check for check in warnings if check.code != "past-short"]
    emit_refit_warnings({description: warnings}, "without")
    return imputation


@dataclass(frozen=True, eq=False, repr=False)
class EntityPlacebos(DiagnosticsMixin):
    """The ATET, and the placebo ATETs of control units given the switchers' treatment.

    Attributes
    ----------
    estimate : float
        The ATET of the original fit.
    estimates : Series
        The placebos' ATETs: by control entity or cluster, or by draw for several switchers. NaN
        where the fit failed.
    statistic : float
        The ATET over the switchers' root mean squared prediction error before the switch. It is
        the ATET itself if those errors are all zero, as with one earlier period.
    statistics : Series
        The `statistic` of each placebo.
    path : Series
        The switchers' observed minus imputed outcomes, by periods since the switch.
    paths : DataFrame
        The `path` of each placebo, one per column.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.simulate.hidden_factors(20, 16, factors=0, effect_sd=0, seed=0).data
    >>> data["law"] = (data["id"] == 3) & (data["t"] >= 12)
    >>> data["y"] += 10 * data["law"]
    >>> keys = {"entity": "id", "time": "t", "treatment": "law"}
    >>> model = tm.Counterfactual.from_formula("y ~ 1", data, **keys)
    >>> model.fit(method="parallel", reps=0).placebo_entities().pvalue
    0.05
    """

    estimate: float
    estimates: pd.Series
    statistic: float
    statistics: pd.Series
    path: pd.Series
    paths: pd.DataFrame
    _outcome: str
    _diagnostics: list[Diagnostic]

    @property
    def pvalue(self) -> float:
        """The share of statistics, including `statistic`, at least as large in magnitude."""
        return _compute_pvalue(self.statistic, self.statistics)

    @property
    def unscaled_pvalue(self) -> float:
        """The permutation p-value of the unscaled ATETs, which assumes equal error variances."""
        return _compute_pvalue(self.estimate, self.estimates)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Plot the switchers' effects by horizon over those of the placebos.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure
        """
        return plot_placebos(self.path, self.paths, self._outcome, self.pvalue, ax)

    def __repr__(self) -> str:
        placebos = format_count(int(self.estimates.count()), "placebo")
        return f"<ATET {self.estimate:.4g} against {placebos}: p = {self.pvalue:.3f}>"

    @property
    def _checks(self) -> list[Diagnostic]:
        return self._diagnostics


def run_entity_placebos(
    analysis: ImputationAnalysis, imputation: Imputation, draws: int
) -> EntityPlacebos:
    """Treat each control unit in turn or, for several treated units, `draws` random sets."""
    design = analysis.design
    unit = analysis.unit
    covariance = analysis.covariance
    treated = np.unique(unit[design.is_switcher])
    switched = (design.exposure.cohort >= 0) | design.exposure.is_exposed
    controls = np.setdiff1d(unit, unit[design.sample.entity[switched]])
    if len(controls) - len(treated) < MIN_UNITS_FOR_STD_ERR:
        kind = "entity" if covariance.cluster is None else "cluster"
        raise PanelError(
            f"placebo_entities needs a control in the place of each treated {kind}, and three to "
            f"spare; there are {len(controls):,} for {len(treated):,}. Use atet().pvalue."
        )
    if len(treated) == 1:
        placebo_units = list(controls[:, None])
        units = covariance.find_units(design.sample)
        rows = design.entity_rows[np.unique(unit, return_index=True)[1]]
        labels = units.labels[units.unit[rows[controls]]]
    else:
        rng = np.random.default_rng(covariance.seed)
        placebo_units = [rng.choice(controls, len(treated), replace=False) for _ in range(draws)]
        labels = pd.RangeIndex(draws, name="draw")
    shared = (analysis, treated, controls)
    values, scales, paths, errors = zip(
        *analysis.workers.map(_fit_placebo, shared, placebo_units, "Placebos"), strict=True
    )
    failures = list(filter(None, errors))
    message = (
        f"{format_count(len(failures), 'placebo')} could not be fitted. {''.join(failures[:1])}"
    )
    if len(failures) == len(placebo_units):
        raise EstimationError(message)
    estimate = float(imputation.main_effect.estimates.value[0])
    estimates = pd.Series(values, labels, name="estimate")
    scale = _compute_error_scale(imputation)
    return EntityPlacebos(
        estimate,
        estimates,
        estimate / (scale or 1),
        (estimates / (np.array(scales) if scale else 1)).rename("statistic"),
        _compute_effect_path(imputation),
        pd.concat(paths, axis=1).set_axis(labels, axis=1).sort_index(),
        design.response.code,
        [make_diagnostic("replicates-failed", failures, message, "The p-value is over the rest.")],
    )


def _fit_placebo(
    shared: tuple[ImputationAnalysis, IntArray, IntArray], placebo_units: IntArray
) -> tuple[float, float, pd.Series, str]:
    """Fit on the control units, with `placebo_units` given the treated units' treatment.

    Returns the ATET, its error scale, its path by horizon, and an error message (empty on success).
    """
    analysis, treated, controls = shared
    design = analysis.design
    unit = analysis.unit
    sample = design.sample
    row = design.to_grid(sample.rows + 1) - 1  # Panel row indices; -1 at missing cells.
    source_entity = np.arange(len(unit))
    for placebo_unit, treated_unit in zip(placebo_units, treated, strict=True):
        members = np.flatnonzero(unit == treated_unit)
        members = members[np.argsort(~design.is_switcher[members], kind="stable")]
        for entity, member in zip(np.flatnonzero(unit == placebo_unit), cycle(members)):
            source_entity[entity] = member
    # Each cell copies the treatment of its source entity in the same period.
    source = np.arange(len(sample.panel))
    included = np.zeros(len(sample.panel), dtype=bool)
    source[sample.rows] = row[source_entity[sample.entity], sample.time]
    included[sample.rows] = np.isin(unit, controls)[sample.entity] & (source[sample.rows] >= 0)
    values = design.treatment.values[source]
    treatment = replace(design.treatment, values=values)
    timing = design.timing.select_rows(source)
    try:
        placebo = refit(analysis, treatment=treatment, timing=timing, subset_mask=included)
        estimate = float(placebo.main_effect.estimates.value[0])
        scale = _compute_error_scale(placebo)
        path = _compute_effect_path(placebo)
        return estimate, scale, path, ""
    except TsmsmError as error:
        empty_path = pd.Series(dtype=float, index=pd.Index([], int, name="horizon"))
        return np.nan, np.nan, empty_path, str(error)


def _compute_error_scale(imputation: Imputation) -> float:
    """Return the statistic's denominator; 0 if no prediction error exceeds rounding error."""
    analysis = imputation.get_analysis(reps=0)
    sample = imputation.sample
    unit = analysis.unit[sample.entity]
    parallel = impute(analysis.with_method(ParallelImputer()))
    variances = (_average_errors(imputation, unit) ** 2).mean()
    floors = (_average_errors(parallel, unit).diff() ** 2).mean() / 2
    variances = variances.combine(floors, np.fmax)
    is_treated = imputation.exposure.is_exposed & (imputation.dose_change != 0)
    treated_weight = pd.Series(sample.sampling_weights[is_treated]).groupby(unit[is_treated]).sum()
    scale = np.sqrt((treated_weight**2 * variances).sum()) / treated_weight.sum()
    return float(scale) if scale > _ROUNDING_TOLERANCE * np.std(imputation.outcome) else 0.0


def _average_errors(imputation: Imputation, unit: IntArray) -> pd.DataFrame:
    """Return the (periods, units) mean prediction errors of the switchers' unexposed cells."""
    sample = imputation.sample
    exposed = imputation.exposure.is_exposed
    errors = imputation.prediction_errors
    is_used = np.isin(sample.entity, sample.entity[exposed]) & ~exposed & np.isfinite(errors)
    if not is_used.any():
        return pd.DataFrame(dtype=float)
    unit_count = unit.max() + 1
    periods = range(len(sample.times))
    labels = pd.MultiIndex.from_product([periods, range(unit_count)])
    by = CodedGroups(sample.time * unit_count + unit, labels)
    groups = Groups.select(sample, is_used, by)
    means = groups.compute_means(errors[groups.cells])
    return pd.Series(means, groups.index).unstack()


def _compute_pvalue(observed: float, placebos: pd.Series) -> float:
    fitted = placebos.dropna()
    return float((1 + (fitted.abs() >= abs(observed)).sum()) / (1 + len(fitted)))


def _compute_effect_path(imputation: Imputation) -> pd.Series:
    """Return the switchers' mean prediction error by horizon."""
    cells = imputation.switcher_mask & ~np.isnan(imputation.exposure.horizon)
    groups = split_by_horizon(Groups.select(imputation.sample, cells), imputation.exposure.horizon)
    means = groups.compute_means(imputation.prediction_errors[groups.cells])
    return pd.Series(means, groups.index, name="effect")
