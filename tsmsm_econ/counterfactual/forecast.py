"""Imputation by a forecast. All regressors are lagged, which allows selection on a pre-switch dip.

A pooled autoregression converts each series to innovations. In each period, a ridge regression of
the innovation on earlier innovations then captures the hidden factors (see `recursion.py`).
Covariates and entity-specific seasonality are removed first. The covariates' coefficients b are
estimated by generalised least squares (GLS) under the same filter.

With covariates x and z(i, t) = y(i, t) - x(i, t)'b, the imputed outcome is::

    x(i, t)'b + forecast of z(i, t) from entity i's earlier z and confounders

Where entities enter the panel at different times, forecasts start from different periods.
A regression fitted on histories of one length is biased for another length. So a switcher is
forecast in a window that starts near the later of its own entry and its controls' median entry.

The forecast assumes that recent shocks have the average mix of permanent and transitory parts. If
only transitory shocks trigger switches (Ashenfelter's dip), the unbiased forecast is::

    forecast without the last three periods + its last error * root ** periods ahead

`root` is the autoregressive root of the transitory component. The two forecasts agree for a random
walk, which is purely permanent, and for an AR(1), which is purely transitory.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from .._typing import BoolArray, FloatArray, IntArray
from ..exceptions import PanelError
from .design import Grid, ImputationDesign, compute_residuals, project_series
from .estimator import (
    ImputationAnalysis,
    Imputer,
    Pipeline,
    compute_seasonal_component,
    fit_seasonal_effects,
)
from .recursion import INITIAL_BLEND, RecursiveFilter, RidgeBlend, regress_within_periods

# A mean over n switchers needs 1 / n of one cell's ridge penalty, but at least this fraction.
_MIN_RIDGE_DISCOUNT = 0.2
_GLS_ITERATIONS = 3
# In a skewed series, volatility is correlated with the level. Above this skewness, a volatility
# regressor biases low-variance entities towards the common mean by over 0.03 standard deviations.
_MAX_SKEWNESS = 0.5
# A window may start before a switcher's preferred start by this share of its pre-switch length.
_START_TOLERANCE = 0.2
# A window is at most this multiple of its entities' span. Extending every window to the last
# period would take time cubic in the length of a rotating panel.
_MAX_LENGTH_RATIO = 2
DIP_PERIODS = 3  # The assumed length of a pre-switch dip.
# If the transitory share of the variance of changes is below this value, the dip correction is
# scaled down in proportion.
_FULL_TRANSITORY_SHARE = 1 / 3
_MAX_VARIOGRAM_LAG = 8
_ROOTS = np.linspace(0, 0.9, 46)  # A higher root is indistinguishable from the random walk.


@dataclass(frozen=True)
class GlsUpdate:
    """One GLS iteration: the regression of forecast errors on filtered covariates.

    `columns` is (entities, periods, covariates + 1); the last holds the errors under `slopes`.
    """

    slopes: FloatArray
    columns: FloatArray
    usable_mask: BoolArray
    precision: FloatArray

    def solve(self, multipliers: FloatArray) -> FloatArray:
        """Return the outcome's slopes, under a multiplier for each entity."""
        weight = self.precision * multipliers[:, None]
        change = regress_within_periods(self.columns, self.usable_mask, weight)[0]
        return self.slopes + change


class ForecastImputer(Imputer):
    """Imputation by a recursive forecast; see the module docstring.

    Attributes
    ----------
    cycle : the number of seasons that each entity has; 1 for none.
    blends : each series' ridge prior.
    slopes, period_effects : (series, covariates) and (series, periods), removed before forecasting.
    filters : one recursive filter for each of `windows`.
    gls_update : the last GLS iteration. Bootstrap replicates repeat only this iteration.
    """

    name = "forecast"
    assumption = "that switching depends on the observed past, and on hidden traits that it reveals"
    supported_options = ("levels",)
    requires_past_controls = True
    is_forecast = True

    gls_update: GlsUpdate | None = None

    def check_design(self, design: ImputationDesign) -> None:
        """Also reject `carryover`, and fixed effects other than entity and period effects."""
        super().check_design(design)
        if design.formula.absorbed.has_extra_effects:
            raise ValueError(
                f"{design.grid.other_fixed_effects.names[0]} cannot go with method='forecast', "
                "which learns trends and shared shocks from the past. Leave it out, or use "
                "method='parallel' or 'factors'."
            )
        if design.carryover is not None:
            raise ValueError(
                "carryover= is not for method='forecast', which needs an unbroken past under the "
                "status quo. Leave it out, or use method='parallel' or 'factors'."
            )

    def tune(self, analysis: ImputationAnalysis) -> ImputationAnalysis:
        """Test for skewness, and choose the ridge penalties by leaving out each unit."""
        design = analysis.design
        if design.control_counts[design.exposure.is_exposed].max() < 2:
            raise PanelError(
                "There are too few periods before any switch: a forecast needs two or more, and no "
                "switcher has over one. Add earlier periods, or use method='parallel'."
            )
        tuned = ForecastImputer(levels=self.levels)
        tuned._choose_hyperparameters(
            analysis.transform_grid(), design.is_switcher, analysis.unit, design.cycle
        )
        return analysis.with_method(tuned)

    def _choose_hyperparameters(
        self, grid: Grid, switchers: BoolArray, unit: IntArray, cycle: int
    ) -> None:
        self.cycle = cycle
        windows = Windows(grid.control_mask, grid.weight > 0, switchers)
        self.windows = windows
        residuals = compute_residuals(grid)
        residuals -= compute_seasonal_component(residuals, grid.control_mask, grid.period, cycle)
        skewness = _compute_skewness(residuals, grid.control_mask)
        is_symmetric = abs(skewness) < _MAX_SKEWNESS
        self.uses_volatility = self.levels or is_symmetric
        self.blends = [INITIAL_BLEND] * len(grid.series)
        self._fit_offsets(grid, np.ones(len(unit)))
        self.gls_update = None  # The update used `INITIAL_BLEND`, so it is not a valid warm start.
        start = windows.starts[np.bincount(windows.assign(grid.control_mask[switchers])).argmax()]
        validation = self._make_filter(slice(start, None), unit)
        validation.fit(grid.series - self._compute_offsets(grid), grid.observed_mask, grid.weight)
        discount = max(1 / len(np.unique(unit[switchers])), _MIN_RIDGE_DISCOUNT)
        self.blends = [RidgeBlend.from_losses(loss, discount) for loss in validation.loss]
        self.summary_rows["Levels used"] = "yes" if self.levels else "no"
        if not self.uses_volatility:
            self.summary_rows["Volatility used"] = "no, as the outcome is skewed"
        self.summary_rows |= {
            "Decay, ridge (share)": str(self.blends[-1]),
            "Windows, for entities that enter at different times": str(len(windows.starts)),
        }

    def fit(self, grid: Grid, multipliers: FloatArray) -> FloatArray:
        """Fit the covariates, and then each window's filter."""
        self._fit_offsets(grid, multipliers)
        offsets = self._compute_offsets(grid)
        window = self.windows.assign(grid.control_mask)
        net = grid.series - offsets
        predicted = offsets[-1]
        weight = grid.weight * multipliers[:, None]
        self.filters = [self._make_filter(span) for span in self.windows.spans]
        for window_index, window_filter in enumerate(self.filters):
            in_window = window == window_index
            in_span = grid.observed_mask[..., window_filter.span]
            rows = in_window | in_span.any(axis=(0, 2))
            observed = grid.observed_mask[:, rows]
            forecasts = window_filter.fit(net[:, rows], observed, weight[rows])[0]
            predicted[in_window] += forecasts[in_window[rows]]
        return predicted

    def predict(self, grid: Grid) -> FloatArray:
        """Forecast each entity in its own window."""
        offsets = self._compute_offsets(grid)
        window = self.windows.assign(grid.control_mask)
        net = grid.series - offsets
        predicted = offsets[-1]
        for window_index in np.unique(window):
            in_window = window == window_index
            predicted[in_window] += self.filters[window_index].predict(
                net[:, in_window], grid.observed_mask[:, in_window]
            )
        return predicted

    def predict_alternatives(
        self, analysis: ImputationAnalysis, point_fit: Pipeline
    ) -> dict[str, FloatArray]:
        """Return forecasts under `levels`, under `not levels`, and under a transitory dip."""
        levels = bool(self.levels)
        other_method = ForecastImputer(levels=not levels)
        other_fit = other_method.tune(analysis).fit_pipeline()
        grid = point_fit.transform(analysis.design.grid)[0]
        deflated = point_fit.predicted / point_fit.growth_index
        change = self._compute_dip_change(grid, deflated, analysis.design.is_switcher)
        return {
            f"with levels={levels}": point_fit.predicted,
            f"with levels={not levels}": other_fit.predicted,
            "if a dip is transitory": point_fit.predicted + change * point_fit.growth_index,
        }

    def _make_filter(self, span: slice, unit: IntArray | None = None) -> RecursiveFilter:
        levels = bool(self.levels)
        return RecursiveFilter(
            span, self.blends, levels=levels, uses_volatility=self.uses_volatility, unit=unit
        )

    def _compute_offsets(self, grid: Grid) -> FloatArray:
        """Return the part of each series due to the covariates, the periods and the seasons."""
        common = grid.compute_common_component(self.slopes, self.period_effects)
        return common + compute_seasonal_component(
            grid.series - common, grid.observed_mask, grid.period, self.cycle
        )

    def _fit_offsets(self, grid: Grid, multipliers: FloatArray) -> None:
        """Fit the slopes and period effects by OLS, then refine the outcome equation by GLS."""
        weight = grid.weight * multipliers[:, None]
        fits = project_series(grid, weight)
        self.slopes = np.array([fit.coefficients for fit in fits])
        self.period_effects = np.empty((len(fits), len(grid.period)))
        for index, fit in enumerate(fits):
            column_effects = fit.effect_estimates[1]
            if self.cycle > 1:
                column_effects = fit_seasonal_effects(fit, grid.period, self.cycle)[0]
            contrast = np.append(-fit.coefficients, 1)
            self.period_effects[index] = column_effects @ contrast
        by_period = column_effects[:, :-1]  # The covariates' period effects in the control cells.
        self.coefficients = fits[-1].coefficients

        def apply_update(update: GlsUpdate) -> None:
            self.gls_update = update
            self.coefficients = update.solve(multipliers)
            change = self.coefficients - self.slopes[-1]
            self.period_effects[-1] -= by_period @ change
            self.slopes[-1] = self.coefficients

        if self.gls_update is not None:
            apply_update(self.gls_update)
            return
        for _ in range(_GLS_ITERATIONS if by_period.size else 0):
            net = grid.series - self._compute_offsets(grid)
            gls_filter = self._make_filter(slice(self.windows.starts[0], None))
            forecasts, precision = gls_filter.fit(net, grid.observed_mask, weight)
            covariates = self._remove_seasonality(grid.covariates - by_period, grid)
            errors = gls_filter.compute_errors(covariates, grid.observed_mask)
            columns = np.dstack([errors, net[-1] - forecasts])
            usable = ~np.isnan(forecasts) & grid.control_mask
            precision /= multipliers[:, None]
            apply_update(GlsUpdate(self.coefficients, columns, usable, precision))

    def _remove_seasonality(self, covariates: FloatArray, grid: Grid) -> FloatArray:
        """Remove seasonality. A purely seasonal covariate is zeroed, and keeps its slope."""
        if self.cycle == 1:
            return covariates
        columns = np.moveaxis(covariates, -1, 0)
        adjusted = columns - compute_seasonal_component(
            columns, grid.control_mask, grid.period, self.cycle
        )
        is_consecutive = grid.control_mask[:, 1:] & grid.control_mask[:, :-1]
        raw_norm, adjusted_norm = (
            np.linalg.norm(np.diff(x)[:, is_consecutive], axis=1) for x in (columns, adjusted)
        )
        return np.moveaxis(adjusted, 0, -1) * (adjusted_norm > 1e-4 * raw_norm)

    def _compute_dip_change(
        self, grid: Grid, predicted: FloatArray, switchers: BoolArray
    ) -> FloatArray:
        """Return the change in `predicted` if a transitory dip triggered each switch."""
        rows = np.flatnonzero(switchers)
        observed = grid.observed_mask[:, rows]
        control_counts = observed[-1].cumsum(axis=1)
        observed[-1] &= control_counts <= np.maximum(control_counts[:, -1:] - DIP_PERIODS, 2)
        pre_dip_forecast = self.predict(grid.select_entities(rows, observed))
        last_control = control_counts.argmax(axis=1)[:, None]
        errors = (grid.series[-1, rows] - pre_dip_forecast) * ~observed[-1]
        dip = np.take_along_axis(errors, last_control, axis=1)
        net = grid.series[-1] - self._compute_offsets(grid)[-1]
        transitory_share, root = _fit_variogram(net, grid.control_mask)
        decayed_dip = dip * root ** np.maximum(grid.period - grid.period[last_control], 0)
        change = np.zeros(predicted.shape)
        after_dip = pre_dip_forecast + decayed_dip
        change[rows] = np.nan_to_num(after_dip - predicted[rows])
        change[rows] += _compute_control_correction(
            grid, rows, change[rows], last_control[:, 0] + 1
        )
        return change * min(transitory_share / _FULL_TRANSITORY_SHARE, 1)


class Windows:
    """The fewest ranges of periods that cover every switcher. Each range has a separate forecast.

    `control` and `present` are (entities, periods) masks of the control cells and of all cells.

    Attributes
    ----------
    starts, spans : each window's first period, and its slice of periods.
    median_entry : (periods,) the median entry period of each period's control entities.
    """

    def __init__(self, control: BoolArray, present: BoolArray, switchers: BoolArray) -> None:
        period_count = control.shape[1]
        entry = control.argmax(axis=1)
        self.median_entry = np.zeros(period_count, dtype=np.int64)
        for t in range(1, period_count):
            if len(entries := np.sort(entry[control[:, t] & (entry < t)])):
                self.median_entry[t] = entries[len(entries) // 2]
        preferred_starts, control_stops = self._find_preferred_spans(control[switchers])
        starts = [preferred_starts.min()]
        for start, stop in sorted(zip(preferred_starts, control_stops, strict=True)):
            if start - starts[-1] > max(_START_TOLERANCE * (stop - starts[-1]), 1):
                starts.append(start)
        self.starts = np.array(starts)
        stops = self.starts + 1
        entity_stops = period_count - present[:, ::-1].argmax(axis=1)
        np.maximum.at(stops, self.assign(control), entity_stops)
        stops = self.starts + _MAX_LENGTH_RATIO * (stops - self.starts)
        self.spans = list(map(slice, self.starts, stops, strict=True))

    def assign(self, control: BoolArray) -> IntArray:
        """Return each entity's window index: the last to begin by its preferred start, or 0."""
        preferred_starts = self._find_preferred_spans(control)[0]
        return np.maximum(np.searchsorted(self.starts, preferred_starts, "right") - 1, 0)

    def _find_preferred_spans(self, control: BoolArray) -> tuple[IntArray, IntArray]:
        """Return each entity's preferred start, and the period after its last control cell."""
        period_count = control.shape[1]
        stops = period_count - control[:, ::-1].argmax(axis=1)
        control_entry = self.median_entry[np.minimum(stops, period_count - 1)]
        control_entry = np.minimum(control_entry, stops - 1)
        starts = np.maximum(control.argmax(axis=1), control_entry)
        return starts, stops


def _compute_skewness(residuals: FloatArray, observed: BoolArray) -> float:
    """Return the mean within-entity skewness, with the small-sample correction."""
    has_variation = (observed.sum(axis=1) > 2) & (np.abs(residuals * observed).max(axis=1) > 0)
    values = (residuals * observed)[has_variation]
    count = observed[has_variation].sum(axis=1)
    skewness = np.sum(values**3, axis=1) / np.sum(values**2, axis=1) ** 1.5
    return float(np.sum(skewness * count * np.sqrt(count - 1)) / max(np.sum(count - 2), 1))


def _compute_control_correction(
    grid: Grid, rows: IntArray, change: FloatArray, start: IntArray
) -> FloatArray:
    """Return the correction for selection bias in the period constants.

    The transitory shocks of the remaining controls sum to minus those of a switching cohort. That
    biases each forecast that spans the cohort's `start`, by the cohort's total `change` divided by
    the controls' total weight.
    """
    period_count = len(grid.period)
    is_later = np.arange(period_count) >= start[:, None]
    totals = np.zeros((period_count, period_count))
    np.add.at(totals, start, change * is_later * grid.entity_weight[rows, None])
    totals /= np.sum(grid.weight * grid.control_mask, axis=0)[:, None]
    from_start = totals[::-1].cumsum(axis=0)[::-1]
    return from_start[np.maximum(start - DIP_PERIODS + 1, 0)]


def _fit_variogram(values: FloatArray, observed: BoolArray) -> tuple[float, float]:
    """Fit a random walk plus an AR(1) to the variogram: q lag + c (1 - root ** lag), q, c >= 0.

    Returns the transitory share and `root`. The share is one minus the root of the AR(1) that
    matches the first two lags: zero for a random walk, and one for white noise.
    """
    variogram = []
    for lag in range(1, _MAX_VARIOGRAM_LAG + 1):
        changes = (values[:, lag:] - values[:, :-lag])[observed[:, lag:] & observed[:, :-lag]]
        if not changes.any():
            break
        variogram.append(np.mean(changes**2))
    if len(variogram) < 2:
        return 0.0, 1.0
    lags = np.arange(1, len(variogram) + 1)
    relative = np.array(variogram) / variogram[0]

    def compute_loss(root: float) -> float:
        columns = np.column_stack([lags, 1 - root**lags]) / relative[:, None]
        return round(scipy.optimize.nnls(columns, np.ones(len(lags)))[1], 9)

    return max(2 - relative[1], 0.0), min(_ROOTS, key=compute_loss)
