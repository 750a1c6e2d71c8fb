"""Forecast each value from its entity's past, period by period.

With m the mean of an entity's earlier values::

    value = m + autoregression in (values - m) + period constant + innovation

A regression in each period forecasts the innovation from the entity's earlier innovations, their
discounted sums, their volatility, its trend, and its last value minus m. An unobserved value is
replaced by its forecast in later periods' regressors. Unless `levels` is True, the forecast errors
are invariant to adding a constant to one entity's values.

For one period's innovations e, features f and weights w, the coefficients c minimise::

    sum_i w(i) (e(i) - constant - f(i)'c)^2 + sum_j penalty(j) c(j)^2

penalty(j) is the ridge parameter over feature j's prior variance, which decays with its lag.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from .._typing import BoolArray, FloatArray, IntArray
from ..thresholds import MIN_CONTROL_COUNT

# Sums of all earlier innovations under these discounts describe an entity's recent drift.
_DISCOUNTS = np.array([0.5, 0.8, 0.95])
_MAX_INNOVATION_LAGS = 60  # Older innovations enter only through the discounted sums.
_DECAYS = np.array([1.0, 0.9, 0.7])  # Candidate decay rates of the prior variance, per lag.
_RIDGES = np.geomspace(0.01, 1000, 16)  # In units of entity count times innovation variance.
# Standard deviations to which the summary features and the mean levels are scaled, relative to
# that of an innovation.
_SUMMARY_SCALE = 2.0
_LEVEL_SCALE = 3.0
# Inverse temperature of the softmax over decays: a loss 1/30 above the minimum has weight 1/e.
_INVERSE_TEMPERATURE = 30.0
_MIN_BLEND_SHARE = 0.05  # Decays with a smaller weight, relative to the best, are dropped.
_MAX_FOLD_COUNT = 20  # For clusters. Without clusters, validation is leave-one-out.
_MAX_LAG_COUNT = 4
_PRIOR_CELL_COUNT = 20  # Prior sample size for shrinking an entity's variance to the pooled one.
_WEIGHT_POWER = 0.75  # Exponent of the inverse variance; under 1 because the variance is estimated.
# A lag is added only if more than this share of the cells remains in the autoregression.
_MIN_CELL_SHARE = 0.25
# Adding a lag also requires this many degrees of freedom per coefficient. A near-exact fit has
# explosive roots and a variance near zero, by which the period regressions are scaled.
_MIN_DF_PER_COEFFICIENT = 10


class RecursiveFilter:
    """The forecast in the periods `span`, fitted on (series, entities, periods) arrays.

    The autoregression is fitted by feasible GLS on the cells whose lags are all observed. `blends`
    holds each series' ridge prior. Given `unit` (each entity's cluster), `fit` computes `loss`.

    Attributes
    ----------
    coefficients, variances : each series' autoregression, and its innovation variance.
    period_fits : (constant, intercept, slopes) by series and period in `span`.
    loss : (series, decays, ridges) the squared errors from leaving out each `unit`.
    """

    def __init__(
        self,
        span: slice,
        blends: list[RidgeBlend],
        *,
        levels: bool,
        uses_volatility: bool,
        unit: IntArray | None = None,
    ) -> None:
        self.span = span
        self.blends = blends
        self.levels = levels
        self.uses_volatility = uses_volatility
        self.unit = unit
        self.period_fits: dict[tuple[int, int], tuple[float, float, FloatArray]] = {}
        self.loss = np.zeros((len(blends), len(_DECAYS), len(_RIDGES)))

    def fit(
        self, series: FloatArray, observed: BoolArray, weight: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the outcome's (entities, periods) forecasts and inverse-variance weights."""
        span = self.span
        weights = self._fit_autoregression(series[..., span], observed[..., span], weight[:, span])
        precision = np.zeros(weight.shape)
        precision[:, span] = weights[-1]
        return self._run_recursion(series, observed, weights), precision

    def predict(self, series: FloatArray, observed: BoolArray) -> FloatArray:
        """Forecast the outcome; NaN outside `span`, and up to an entity's first value."""
        return self._run_recursion(series, observed, None)

    def compute_errors(self, columns: FloatArray, observed: BoolArray) -> FloatArray:
        """Return the forecast errors of each of (entities, periods, k) `columns` as an outcome."""
        column_count = columns.shape[-1]
        series_count, entity_count, period_count = observed.shape
        stacked = np.zeros((series_count, column_count * entity_count, period_count))
        stacked[-1] = np.moveaxis(columns, -1, 0).reshape(-1, period_count)
        # Without constants and volatility, the forecast is linear in the values.
        linear = copy(self)
        linear.uses_volatility = False
        linear.period_fits = {key: (0.0, 0.0, fit[2]) for key, fit in self.period_fits.items()}
        observed = np.tile(observed, (1, column_count, 1))
        errors = stacked[-1] - linear.predict(stacked, observed)
        return np.moveaxis(errors.reshape(column_count, entity_count, period_count), 0, -1)

    def _run_recursion(
        self, series: FloatArray, observed: BoolArray, fit_weights: list[FloatArray] | None
    ) -> FloatArray:
        """Forecast period by period. Given each series' `fit_weights`, fit each period first."""
        predicted = np.full(observed.shape[1:], np.nan)
        values = np.ascontiguousarray(series.transpose(2, 0, 1)[self.span])
        observed = np.ascontiguousarray(observed.transpose(2, 0, 1)[self.span])
        period_count, series_count, entity_count = values.shape
        # `elapsed` counts periods since entry; `gaps` counts missing periods since the last value.
        time = np.arange(period_count)[:, None]
        last_observed = np.maximum.accumulate(np.where(observed[:, -1], time, -1))
        has_entered = last_observed >= 0
        gaps = time - 1 - np.roll(last_observed, 1, axis=0)
        elapsed = (has_entered.cumsum(axis=0) - has_entered).astype(float)
        has_past = elapsed > 0
        inverse_elapsed = 1 / np.maximum(elapsed, 1)
        mean_elapsed = (elapsed - 1) / 2
        trend_scale = 1 / np.maximum(elapsed**3 - elapsed, 1)
        usable = observed & has_past[:, None]
        # Weights are lower after missing periods or a late entry.
        weights = (elapsed / np.maximum(time, 1)) ** 2 / (1 + np.maximum(gaps, 0))
        has_lag = np.arange(self.lag_count)[:, None, None] < elapsed[:, None, None]

        # Lags before the first period wrap to the last `lag_count` rows, which stay zero.
        filled = np.zeros((period_count + self.lag_count, series_count, entity_count))
        innovations = np.zeros((series_count, period_count, entity_count))
        forecasts = np.zeros((period_count, entity_count))
        discounted_sums = np.zeros((len(_DISCOUNTS), series_count, entity_count))
        discounts = _DISCOUNTS[:, None, None]
        filled[0] = values[0] * has_entered[0]
        value_sums = filled[0].copy()
        time_weighted_sums = np.zeros((series_count, entity_count))
        square_sums = np.ones((series_count, entity_count))
        square_counts = np.zeros((series_count, entity_count))
        variances = np.array(self.variances)[:, None]
        lags = np.arange(1, self.lag_count + 1)
        level_count = series_count if self.levels else 0
        for t in range(1, period_count):
            mean = value_sums * inverse_elapsed[t]
            first_period = max(1, t - _MAX_INNOVATION_LAGS)
            deviations = (filled.take(t - lags, axis=0) - mean) * has_lag[t]
            trend = (time_weighted_sums - value_sums * mean_elapsed[t]) * trend_scale[t]
            volatility = 0 * mean
            if self.uses_volatility:
                volatility = np.log(square_sums / (1 + square_counts) + 0.1)
            summaries = [*discounted_sums, trend, volatility, *deviations[:1], mean[:level_count]]
            for s in range(series_count):
                current = filled[t, :s] - mean[:s]
                columns = _stack_regressors(current, deviations, mean, self.levels)
                expected = mean[s] + self.coefficients[s] @ columns
                residuals = values[t, s] - expected
                features = np.concatenate([innovations[s, first_period:t], *summaries]).T
                if fit_weights is not None and not usable[t, s].any():
                    self.period_fits[s, t] = (0.0, 0.0, np.zeros(features.shape[1]))
                elif fit_weights is not None:
                    regression = _PeriodRegression(
                        features,
                        residuals,
                        fit_weights[s][:, t] * weights[t],
                        usable=usable[t, s],
                        has_past=has_past[t],
                        variance=self.variances[s],
                        lag_count=t - first_period,
                        level_count=level_count,
                    )
                    self.period_fits[s, t] = regression.solve(self.blends[s])
                    if self.unit is not None:
                        unit = self.unit[usable[t, s]]
                        self.loss[s] += regression.compute_held_out_error(unit)
                constant, intercept, slopes = self.period_fits[s, t]
                predicted_innovation = intercept + features @ slopes
                residuals = residuals - constant
                forecasts[t] = expected + constant + predicted_innovation
                innovations[s, t] = (
                    np.where(observed[t, s], residuals, predicted_innovation) * has_past[t]
                )
                filled[t, s] = np.where(observed[t, s], values[t, s], forecasts[t]) * has_entered[t]
            if self.uses_volatility:
                square_sums += innovations[:, t] ** 2 / variances * usable[t]
                square_counts += usable[t]
            value_sums += filled[t]
            time_weighted_sums += filled[t] * elapsed[t]
            discounted_sums = discounted_sums * discounts + innovations[:, t]
        predicted[:, self.span] = np.where(has_past, forecasts, np.nan).T
        return predicted

    def _fit_autoregression(
        self, series: FloatArray, observed: BoolArray, weight: FloatArray
    ) -> list[FloatArray]:
        """Fit each series, and return its (entities, periods) inverse-variance weights."""
        control = observed[-1]
        past_counts = control.cumsum(axis=1) - control
        mean = ((series * control).cumsum(axis=2) - series * control) / np.maximum(past_counts, 1)
        has_lags = past_counts > 0
        lag_count = 0
        while lag_count < _MAX_LAG_COUNT:
            has_next_lag = has_lags & np.roll(control, lag_count + 1, axis=1)
            has_next_lag[:, : lag_count + 1] = False
            cell_counts = (has_next_lag & control).sum(axis=0)
            if cell_counts.sum() <= _MIN_CELL_SHARE * (control & (past_counts > 0)).sum():
                break
            df = cell_counts.sum() - np.count_nonzero(cell_counts)  # Net of the period effects.
            if df < _MIN_DF_PER_COEFFICIENT * (lag_count + 1) * len(series):
                break
            has_lags = has_next_lag
            lag_count += 1
        lagged = np.array([np.roll(series, lag + 1, axis=2) - mean for lag in range(lag_count)])
        self.lag_count = lag_count
        self.coefficients: list[FloatArray] = []
        self.variances: list[float] = []
        weights = []
        for series_index, values in enumerate(series - mean):
            current = series[:series_index] - mean[:series_index]
            design = _stack_regressors(current, lagged, mean, self.levels)
            columns = np.dstack([*design, values])
            mask = has_lags & observed[series_index]
            gls_weight = weight
            for _ in range(2):
                slopes, residuals = regress_within_periods(columns, mask, gls_weight)
                relative_weight = weight * mask / (weight[mask].mean() if mask.any() else 1.0)
                mean_square = np.sum(relative_weight * residuals**2) / max(mask.sum(), 1)
                pooled_variance = max(mean_square, 1e-200)
                square_sums = np.sum(residuals**2, axis=1) + _PRIOR_CELL_COUNT * pooled_variance
                entity_variance = square_sums / (mask.sum(axis=1) + _PRIOR_CELL_COUNT)
                gls_weight = weight * (pooled_variance / entity_variance[:, None]) ** _WEIGHT_POWER
            self.coefficients.append(slopes)
            weights.append(gls_weight)
            weight_sum = gls_weight[mask].sum() or 1.0
            variance = np.sum(gls_weight * residuals**2) / weight_sum
            self.variances.append(max(variance, 1e-200))
        return weights


def _stack_regressors(
    current: FloatArray, lagged: FloatArray, mean: FloatArray, levels: bool
) -> FloatArray:
    """Stack the autoregression's regressors along the first axis.

    `current` holds this period's values of the preceding series, and `lagged` is
    (lags, series, ...). Both are already net of `mean`, which is a regressor too if `levels`.
    """
    blocks = [current, lagged.reshape(-1, *mean.shape[1:])]
    if levels:
        blocks.append(mean)
    return np.concatenate(blocks)


def regress_within_periods(
    columns: FloatArray, mask: BoolArray, weight: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Regress the last of (entities, periods, k) `columns` on the others, with period effects.

    Returns the minimum-norm slopes, and the residuals, which are zero outside `mask`.
    """
    weight = weight * mask
    columns = np.where(mask[..., None], columns, 0.0)
    weight_sums = weight.sum(axis=0)[:, None]
    columns -= np.einsum("it,itp->tp", weight, columns) / np.where(weight_sums > 0, weight_sums, 1)
    flat = columns.reshape(weight.size, -1)
    gram = (flat.T * weight.ravel()) @ flat
    norms = np.sqrt(np.diag(gram))[:-1]
    norms = np.where(norms > 0, norms, 1)
    scaled = gram[:-1, :-1] / np.outer(norms, norms)
    slopes = np.linalg.pinv(scaled, 1e-10, hermitian=True) @ (gram[:-1, -1] / norms) / norms
    return slopes, (columns @ np.append(-slopes, 1)) * mask


@dataclass(frozen=True)
class RidgeBlend:
    """A mixture of ridge priors: each component's decay, ridge penalty and mixture weight."""

    decays: FloatArray
    ridges: FloatArray
    mixture_weights: FloatArray

    @classmethod
    def from_losses(cls, loss: FloatArray, discount: float) -> RidgeBlend:
        """Weight the decays by a softmax of the (decays, ridges) validation `loss`.

        Each decay's ridge penalty is `discount` times the penalty that minimises its loss.
        """
        min_loss = loss.min(axis=1)
        excess_loss = (min_loss - min_loss.min()) / (min_loss.min() or 1.0)
        shares = np.exp(-_INVERSE_TEMPERATURE * excess_loss)
        is_retained = shares >= _MIN_BLEND_SHARE
        # Break ties in favour of the largest penalty.
        is_optimal = loss <= min_loss[:, None] * (1 + 1e-9)
        ridges = discount * np.where(is_optimal, _RIDGES, 0).max(axis=1)
        shares = shares[is_retained]
        return cls(_DECAYS[is_retained], ridges[is_retained], shares / shares.sum())

    @cached_property
    def prior_variances(self) -> FloatArray:
        """The mean prior variance of a slope, for the innovations from oldest to newest."""
        return self.mixture_weights / self.ridges @ _compute_decay_weights(self.decays)

    def __str__(self) -> str:
        components = zip(self.decays, self.ridges, self.mixture_weights, strict=True)
        return "; ".join(
            f"{decay:g}, {ridge:.3g} ({share:.0%})" for decay, ridge, share in components
        )


INITIAL_BLEND = RidgeBlend(_DECAYS[1:2], np.ones(1), np.ones(1))


class _PeriodRegression:
    """One period's ridge regression of the autoregression's `residuals`, among `usable` entities.

    The (entities, k) `features` are the last `lag_count` innovations, oldest first; summaries of
    the whole past; and `level_count` mean levels. `has_past` marks the entities to forecast.

    `design` and `response` are centred and multiplied by sqrt(weight / innovation variance), with
    weights that sum to 1. `scales` are the squared multipliers of the features after the lags.
    """

    def __init__(
        self,
        features: FloatArray,
        residuals: FloatArray,
        weight: FloatArray,
        *,
        usable: BoolArray,
        has_past: BoolArray,
        variance: float,
        lag_count: int,
        level_count: int,
    ) -> None:
        rows = np.flatnonzero(usable)
        self.lag_count = lag_count
        self.weight = weight.take(rows)
        self.weight /= self.weight.sum()
        self.design = features.take(rows, axis=0)
        response = residuals.take(rows)
        self.centre = self.weight @ self.design
        self.constant = float(self.weight @ response)
        self.design -= self.centre
        summary_means = self.centre[lag_count:]
        squares = self.weight @ self.design[:, lag_count:] ** 2
        if len(rows) < MIN_CONTROL_COUNT:
            # A few controls can have nearly equal features by chance. Scaling by their variance
            # alone would remove the penalty, and extrapolate without bound to other entities.
            deviations = features[has_past, lag_count:] - summary_means
            squares = np.maximum(squares, np.mean(deviations**2, axis=0))
        squares[squares <= 1e-20 * summary_means**2] = np.inf  # Constant up to rounding error.
        self.scales = variance * _SUMMARY_SCALE**2 / squares
        if level_count:
            self.scales[-level_count:] *= (_LEVEL_SCALE / _SUMMARY_SCALE) ** 2
        row_scale = np.sqrt(self.weight / variance)
        self.design *= row_scale[:, None]
        self.response = (response - self.constant) * row_scale

    def solve(self, blend: RidgeBlend) -> tuple[float, float, FloatArray]:
        """Return (constant, intercept, slopes), from the smaller of the primal and dual forms."""
        prior_std = self._compute_prior_std(blend.prior_variances)
        design = self.design * prior_std
        is_wide = len(design) < len(prior_std)
        system = design @ design.T if is_wide else design.T @ design
        system.flat[:: len(system) + 1] += 1
        right_side = self.response if is_wide else self.response @ design
        solution = scipy.linalg.lapack.dposv(system, right_side)[1]
        slopes = prior_std * (solution @ design if is_wide else solution)
        return self.constant, -self.centre @ slopes, slopes

    def compute_held_out_error(self, unit: IntArray) -> FloatArray:
        """Return the (decays, ridges) squared errors from leaving out each `unit` in turn."""
        row_count = len(self.weight)
        loss = np.zeros((len(_DECAYS), len(_RIDGES)))
        labels, unit = np.unique(unit, return_inverse=True)
        if len(labels) < row_count:
            return row_count * self._compute_fold_error(unit) if len(labels) > 2 else loss
        if row_count <= 2:
            return loss
        gram = self.design.T @ self.design
        for decay_index, prior in enumerate(_compute_decay_weights(_DECAYS)):
            prior_std = self._compute_prior_std(prior)
            eigenvalues, eigenvectors = np.linalg.eigh(gram * np.outer(prior_std, prior_std))
            components = self.design @ (eigenvectors * prior_std[:, None])
            inverses = 1 / (eigenvalues[:, None] + _RIDGES)
            fitted = components @ (inverses * (self.response @ components)[:, None])
            residuals = self.response[:, None] - fitted
            one_minus_leverage = 1 - components**2 @ inverses - self.weight[:, None]
            loss[decay_index] = row_count * np.sum(
                (residuals / np.maximum(one_minus_leverage, 1e-12)) ** 2, axis=0
            )
        return loss

    def _compute_fold_error(self, unit: IntArray) -> FloatArray:
        """Cross-validate over folds of clusters, assigned independently of their labels."""
        square_sums = np.bincount(unit, np.sum(self.design**2, axis=1) + self.response**2)
        fold = np.argsort(np.argsort(square_sums))[unit] % _MAX_FOLD_COUNT
        columns = np.column_stack([self.design, self.response])
        sqrt_weight = np.sqrt(self.weight)
        gram = columns.T @ columns
        loss = np.zeros((len(_DECAYS), len(_RIDGES)))
        for is_held_out in (fold == index for index in np.unique(fold)):
            test_columns = columns[is_held_out]
            train_weight = self.weight[~is_held_out].sum()
            # The data are centred, so the mean of the other folds is -shift.
            shift = sqrt_weight[is_held_out] @ test_columns / train_weight
            train_gram = (
                gram - test_columns.T @ test_columns - train_weight * np.outer(shift, shift)
            )
            test_columns = test_columns + np.outer(sqrt_weight[is_held_out], shift)
            for index, prior in enumerate(_compute_decay_weights(_DECAYS)):
                prior_std = self._compute_prior_std(prior)
                eigenvalues, eigenvectors = np.linalg.eigh(
                    train_gram[:-1, :-1] * np.outer(prior_std, prior_std)
                )
                eigenvectors = eigenvectors * prior_std[:, None]
                slopes = eigenvectors @ (
                    (train_gram[-1, :-1] @ eigenvectors)[:, None] / (eigenvalues[:, None] + _RIDGES)
                )
                loss[index] += np.sum(
                    (test_columns[:, -1:] - test_columns[:, :-1] @ slopes) ** 2, axis=0
                )
        return loss

    def _compute_prior_std(self, prior: FloatArray) -> FloatArray:
        """Return each feature's prior standard deviation, from the innovations' `prior`."""
        return np.sqrt(
            np.concatenate(
                [prior[_MAX_INNOVATION_LAGS - self.lag_count :], prior[-1] * self.scales]
            )
        )


def _compute_decay_weights(decays: FloatArray) -> FloatArray:
    """Return (decays, lags) weights decay ** (lag - 1), from the oldest innovation to the last."""
    return decays[:, None] ** np.arange(_MAX_INNOVATION_LAGS - 1, -1, -1)
