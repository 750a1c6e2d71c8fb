"""The interface of an imputation method, and the pipeline that runs one on a transformed outcome.

With a common growth index g and each entity's own seasonal pattern s, the method imputes z in::

    y(i, t) = x(i, t)'b + g(t) (s(i, t) + z(i, t))

Unlike a log transform, this admits zeros, and keeps effects in the outcome's units. Both g and
s are estimated on the control cells, and again in each replicate.

A cycle of P periods gives each entity P seasonal means. They are not shrunk, so the estimates are
invariant to adding a seasonal pattern to one entity.
"""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from .._typing import Array, BoolArray, FloatArray, IntArray
from ..arrays import renumber_codes
from ..exceptions import EstimationError
from ..inference.clusters import CovarianceOptions, assign_clusters
from ..inference.parallel import Workers
from ..regression.absorb import FixedEffects
from ..regression.least_squares import Projection
from ..validation import check_count, check_flag
from .design import Grid, ImputationDesign, compute_residuals, project_series

MethodName = Literal["forecast", "parallel", "factors", "synthetic"]
Scale = Literal["additive", "proportional"]

# Growth is proportional if the t statistic of the reduction in held-out error exceeds
# `_MIN_LEVEL_T_STATISTIC` in levels and `_MIN_CHANGE_T_STATISTIC` in changes.
_MIN_LEVEL_T_STATISTIC = 2.5
_MIN_CHANGE_T_STATISTIC = 1.0
# Lower bound on |sum(y)| / sum(|y|), so that at most a tenth of the total has the opposite sign.
_MIN_NET_SHARE = 0.8

_MAX_CYCLE = 60
# The seasonality test includes up to this many lags, to distinguish persistence from seasonality.
_MAX_LAG_COUNT = 4
_MIN_F_RATIO = 1.25  # Above 1, because the autoregression is only an approximation.
# A squared z score of 5, because many cycles are tested. `_COMMON_CYCLES` have a lower threshold.
_MIN_DEVIANCE = 25.0
_MIN_COMMON_DEVIANCE = 14.0
_COMMON_CYCLES = (4, 7, 12, 24, 52)
# Deviance multiplier for a single series, whose test has no error from an estimated row count.
_SINGLE_SERIES_FACTOR = 1.3
_RIDGE = 1e-8  # Shrinks a purely seasonal covariate's slope to its two-way fixed-effects estimate.


@dataclass(frozen=True, eq=False)
class SyntheticWeights:
    """The donor weights and time weights of synthetic difference-in-differences.

    Attributes
    ----------
    cohort : (entities,) each entity's cohort index; -1 for none.
    donors, times : (cohorts, entities) and (cohorts, periods); NaN where the cohort does not use
        the entity or period.
    """

    cohort: IntArray
    donors: FloatArray
    times: FloatArray


class Imputer(ABC):
    """An imputation method. `tune` sets its hyperparameters, and `fit` its parameters.

    `rank` and `levels` are the options of `Counterfactual.fit`.

    Attributes
    ----------
    assumption : the identifying assumption, for the summary's notes.
    supported_options : the names, among "rank" and "levels", of the options that the method
        accepts.
    requires_past_controls : whether an exposed cell is imputed from earlier control cells only.
    estimates_trends : whether the method infers an entity's trend from its control cells.
    detects_scale : whether scale=None tests for proportional growth.
    is_forecast : whether predictions of control cells are one-period forecasts. Such a method
        uses lags, and models seasonality itself.
    summary_rows : the hyperparameters, formatted for the summary.
    coefficients : the covariates' coefficients.
    """

    name: ClassVar[MethodName]
    assumption: ClassVar[str]
    supported_options: ClassVar[tuple[str, ...]] = ()
    requires_past_controls: ClassVar[bool] = False
    estimates_trends: ClassVar[bool] = True
    detects_scale: ClassVar[bool] = True
    is_forecast: ClassVar[bool] = False

    coefficients: FloatArray
    converged = True
    weights: SyntheticWeights | None = None

    def __init__(self, rank: int | Literal["auto"] = "auto", levels: bool | None = None) -> None:
        self.levels = None if levels is None else check_flag("levels", levels)
        self.is_rank_given = rank != "auto"
        self.rank = 0
        if rank != "auto":
            self.rank = check_count("rank (or 'auto')", rank, 0)
        self.summary_rows: dict[str, str] = {}
        if self.rank and "rank" not in self.supported_options:
            raise ValueError(
                f"rank={rank} goes with method='factors', not with method={self.name!r}."
            )
        if self.levels and "levels" not in self.supported_options:
            raise ValueError(
                f"levels=True goes with method='forecast', not with method={self.name!r}."
            )

    @property
    def is_two_way(self) -> bool:
        """Whether the method fits fixed effects and covariates alone."""
        return False

    def check_design(self, design: ImputationDesign) -> None:
        """Raise ValueError for a specification that the method cannot impute."""
        if design.is_status_quo_imposed and self.requires_past_controls:
            raise ValueError(
                f"status_quo= is not for method={self.name!r}, which needs an unbroken past under "
                "the status quo. Leave it out, or use method='parallel' or 'factors'."
            )

    @abstractmethod
    def tune(self, analysis: ImputationAnalysis) -> ImputationAnalysis:
        """Return `analysis` with a tuned copy of this method."""

    @abstractmethod
    def fit(self, grid: Grid, multipliers: FloatArray) -> FloatArray:
        """Fit under a bootstrap multiplier for each entity, and return `predict(grid)`.

        An earlier fit is the warm start. Copies share arrays, so never modify an array in place.
        """

    @abstractmethod
    def predict(self, grid: Grid) -> FloatArray:
        """Predict (entities, periods) status quo outcomes for `grid`; NaN where unavailable."""

    def predict_alternatives(
        self, analysis: ImputationAnalysis, point_fit: Pipeline
    ) -> dict[str, FloatArray]:
        """Return predictions by assumption for union intervals, starting with `point_fit`'s."""
        return {}


@dataclass(eq=False)
class Pipeline:
    """A method fitted on the outcome divided by the growth index `growth_index`, minus `seasons`.

    A `cycle` of 1 means no seasons. `predicted` is in the outcome's units.
    """

    method: Imputer
    is_proportional: bool = False
    cycle: int = 1

    def __post_init__(self) -> None:
        self.growth_index = np.ones(1)
        self.seasons: SeasonalPatterns | None = None
        self.predicted = np.empty(0)

    @property
    def is_two_way(self) -> bool:
        """Whether the fit is untransformed two-way fixed effects, whose replicates are linear."""
        is_transformed = self.is_proportional or self.cycle > 1
        return self.method.is_two_way and not is_transformed

    def fit(self, grid: Grid, multipliers: FloatArray | None = None) -> Pipeline:
        """Return a copy fitted under each entity's multiplier, warm-started from this one."""
        if multipliers is None:
            multipliers = np.ones(len(grid.weight))
        fitted = replace(self, method=copy(self.method))
        grid, pattern = fitted.transform(grid, multipliers)
        adjusted = fitted.method.fit(grid, multipliers)
        fitted.predicted = (adjusted + pattern) * fitted.growth_index
        return fitted

    def predict(self, grid: Grid) -> FloatArray:
        """Predict the entities of `grid` from their observed values, in the outcome's units."""
        grid, pattern = self.transform(grid)
        return (self.method.predict(grid) + pattern) * self.growth_index

    def transform(
        self, grid: Grid, multipliers: FloatArray | None = None
    ) -> tuple[Grid, FloatArray | float]:
        """Return the method's grid, and the outcome's seasonal pattern.

        If `multipliers` is given, first estimate `growth_index` and `seasons` with those entity
        weights.
        """
        if self.is_proportional:
            if multipliers is not None:
                self.growth_index = _estimate_growth_index(grid, multipliers)
            if not (self.growth_index > 0).all():
                raise EstimationError(
                    "scale='proportional' needs the control cells' total outcome to be nonzero, "
                    "with one sign, in every period. Use scale='additive'."
                )
            series = grid.series.copy()
            series[-1] /= self.growth_index
            covariates = grid.covariates / self.growth_index[:, None]
            grid = replace(grid, series=series, covariates=covariates)
        if self.cycle > 1 and multipliers is not None:
            self.seasons = SeasonalPatterns(grid, multipliers, self.cycle)
        if self.seasons is None:
            return grid, 0.0
        patterns = self.seasons.predict(grid)
        return replace(grid, series=grid.series - patterns), patterns[-1]


@dataclass(frozen=True, eq=False)
class ImputationAnalysis:
    """The inputs of a fit or a refit. `pipeline` is tuned, and never fitted in place."""

    design: ImputationDesign
    pipeline: Pipeline
    covariance: CovarianceOptions
    workers: Workers

    @property
    def method(self) -> Imputer:
        """The imputation method."""
        return self.pipeline.method

    @property
    def unit(self) -> IntArray:
        """Each entity's cluster, or the entity itself."""
        sample = self.design.sample
        cluster = self.covariance.cluster
        unit = sample.panel.entity if cluster is None else assign_clusters(sample, cluster)[0]
        return renumber_codes(unit[self.design.entity_rows])

    def with_design(self, **changes: Any) -> ImputationAnalysis:
        """Return the analysis with its design rebuilt from `changes` to the design's fields."""
        return replace(self, design=replace(self.design, **changes))

    def with_method(self, method: Imputer) -> ImputationAnalysis:
        """Return the analysis with another `method`, under the same transforms."""
        return replace(self, pipeline=replace(self.pipeline, method=method))

    def transform_grid(self) -> Grid:
        """Return the grid on which the method is tuned and fitted."""
        grid = self.design.grid
        multipliers = np.ones(len(grid.weight))
        return copy(self.pipeline).transform(grid, multipliers)[0]

    def fit_pipeline(self) -> Pipeline:
        """Fit the method, without multipliers."""
        return self.pipeline.fit(self.design.grid)

    def tune(self, scale: Scale | None, cycle: int | None) -> ImputationAnalysis:
        """Resolve every automatic option, and keep the cells that the method can impute."""
        method = self.method
        method.check_design(self.design)
        analysis = self
        if method.requires_past_controls:
            analysis = self.with_design(requires_earlier_controls=True)
        is_proportional = scale == "proportional"
        if scale is None and method.detects_scale:
            grid = analysis.design.grid
            is_proportional = _has_proportional_growth(grid, analysis.unit)
        analysis = replace(analysis, pipeline=Pipeline(method, is_proportional))
        if cycle is None:
            switchers = analysis.design.is_switcher
            cycle = _detect_cycle(analysis.transform_grid(), switchers)
        if cycle > 1:
            removed_cycle = 1 if method.is_forecast else cycle
            pipeline = Pipeline(method, is_proportional, removed_cycle)
            analysis = replace(analysis.with_design(cycle=cycle), pipeline=pipeline)
        return method.tune(analysis)


def _estimate_growth_index(grid: Grid, multipliers: FloatArray) -> FloatArray:
    """Return the growth index: each period's control total / those entities' past deflated means.

    Without gaps this chain-ladder estimate is Poisson regression with entity and period effects.
    """
    weight = grid.weight * grid.control_mask * multipliers[:, None]
    outcome = grid.series[-1] * grid.control_mask
    index = np.ones(len(grid.period))
    outcome_sums, index_sums = np.zeros((2, len(weight)))
    for t in range(len(index)):
        has_past = index_sums > 0
        expected = weight[has_past, t] @ (outcome_sums[has_past] / index_sums[has_past])
        if expected:
            index[t] = weight[has_past, t] @ outcome[has_past, t] / expected
        elif t:
            index[t] = index[t - 1]
        outcome_sums += outcome[:, t]
        index_sums += index[t] * grid.control_mask[:, t]
    return index


def _has_proportional_growth(grid: Grid, unit: IntArray) -> bool:
    """Test whether held-out controls move in proportion to their size, and not by equal amounts.

    Both levels and changes are tested. Levels alone would misclassify a random walk with drift,
    whose dispersion also grows with its mean. Each `unit` is one observation of the test.
    """
    control = grid.control_mask
    outcome = grid.series[-1] * control
    index = _estimate_growth_index(grid, np.ones(len(unit)))
    has_mixed_signs = abs(outcome.sum()) < _MIN_NET_SHARE * np.abs(outcome).sum()
    if has_mixed_signs or not (index > 0).all() or len(index) < 4:
        return False
    fit = project_series(grid, grid.weight)[-1]
    outcome[control] -= fit.within_columns[:, :-1] @ fit.coefficients
    residuals = np.zeros(control.shape)
    residuals[control] = fit.residuals
    variance = np.sum(residuals**2, axis=1) / control.sum(axis=1)
    if np.median(variance) <= 1e-12 * np.mean(outcome**2):
        return False
    # Inverse-variance weights prevent the largest entities from dominating the test. User weights,
    # such as population, are ignored for the same reason.
    weight = control / (variance + np.median(variance))[:, None]
    index_sums = (control * index).cumsum(axis=1)
    past_size = outcome.cumsum(axis=1) / np.where(index_sums > 0, index_sums, np.inf)

    size = past_size[:, -1:]
    error_reduction = _sum_held_out_squares(residuals, 1.0, weight)
    error_reduction -= _sum_held_out_squares(outcome - size * index, size, weight)
    if _compute_t_statistic(error_reduction, unit) <= _MIN_LEVEL_T_STATISTIC:
        return False

    # Changes span a quarter of the panel. Sizes use earlier periods, so their noise is independent.
    lag = len(index) // 4
    changes = outcome[:, lag + 1 :] - outcome[:, 1:-lag]
    weight = weight[:, lag + 1 :] * (control[:, 1:-lag] & (index_sums[:, : -lag - 1] > 0))
    error_reduction = _sum_held_out_squares(changes, 1.0, weight)
    error_reduction -= _sum_held_out_squares(changes, past_size[:, : -lag - 1], weight)
    return _compute_t_statistic(error_reduction, unit) > _MIN_CHANGE_T_STATISTIC


def _sum_held_out_squares(
    values: FloatArray, regressor: FloatArray | float, weight: FloatArray
) -> FloatArray:
    """Regress each period's values on one regressor, and sum each row's leave-one-out errors."""
    products = weight * regressor * values
    squares = weight * regressor**2
    other_squares = squares.sum(axis=0) - squares
    slopes = (products.sum(axis=0) - products) / np.where(other_squares > 0, other_squares, np.inf)
    return np.sum(weight * (values - slopes * regressor) ** 2, axis=1)


def _compute_t_statistic(error_reduction: FloatArray, unit: IntArray) -> float:
    """Return the self-normalised sum of `error_reduction` by `unit`: a t statistic."""
    unit_sums = np.bincount(unit, error_reduction)
    return float(unit_sums.sum() / (np.linalg.norm(unit_sums) or np.inf))


class SeasonalPatterns:
    """Each entity's seasonal pattern, measured net of the covariates and the shared effects.

    Each series is regressed on the covariates, with entity-by-season and period effects. `slopes`,
    `period_effects` and `other_fixed_effects` have a row for each series.
    """

    def __init__(self, grid: Grid, multipliers: FloatArray, cycle: int) -> None:
        self.cycle = cycle
        self.slopes = np.empty((len(grid.series), grid.covariates.shape[-1]))
        self.period_effects = np.empty((len(grid.series), len(grid.period)))
        self.other_fixed_effects = []
        for index, fit in enumerate(project_series(grid, grid.weight * multipliers[:, None])):
            by_period, adjusted = fit_seasonal_effects(fit, grid.period, cycle)
            gram = (adjusted.T * fit.weight) @ adjusted + _RIDGE * fit.r_factor.T @ fit.r_factor
            self.slopes[index] = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
            contrast = np.append(-self.slopes[index], 1)
            self.period_effects[index] = by_period @ contrast
            self.other_fixed_effects.append(fit.effect_estimates[2] @ contrast)

    def predict(self, grid: Grid) -> FloatArray:
        """Return the (series, entities, periods) seasonal patterns of the entities in `grid`."""
        common = grid.compute_common_component(self.slopes, self.period_effects)
        for codes in grid.other_fixed_effects.groups:
            common += [effects[codes[grid.cell_index]] for effects in self.other_fixed_effects]
        return compute_seasonal_component(
            grid.series - common, grid.observed_mask, grid.period, self.cycle
        )


def compute_seasonal_component(
    values: FloatArray, observed: BoolArray, period: IntArray, cycle: int
) -> FloatArray:
    """Return the seasonal component of (..., periods) `values`, fitted where `observed`.

    The regression includes a linear trend for each row, which would otherwise bias the seasonal
    means. A season without observations gets zero.
    """
    if cycle == 1:
        return np.zeros(values.shape)
    time = np.broadcast_to(period - period.mean(), values.shape)
    means, times = (
        _compute_season_means(array, observed, period % cycle) for array in (values, time)
    )
    within = (time - times) * observed
    slope = _divide_or_zero(np.sum(within * values, axis=-1), np.sum(within**2, axis=-1))
    pattern = means - slope[..., None] * times
    is_season_observed = _compute_season_means(np.ones(values.shape), observed, period % cycle) > 0
    return (pattern - _compute_season_means(pattern, observed, 0 * period)) * is_season_observed


def fit_seasonal_effects(
    fit: Projection, period: IntArray, cycle: int
) -> tuple[FloatArray, FloatArray]:
    """Add entity-by-season effects to `fit`. Return its columns' period effects and residuals.

    Otherwise the seasonality of entities that switch or drop out would bias the period effects.
    """
    entity = fit.fixed_effects.entity
    time = fit.fixed_effects.time
    within = fit.within_columns
    season = entity * cycle + period[time] % cycle
    effects = FixedEffects(season, time, by_entity=True, by_time=True)
    absorbed = effects.fit(within, fit.weight)
    return fit.effect_estimates[1] + absorbed[1], effects.subtract_effects(within, absorbed)


def _detect_cycle(grid: Grid, switchers: BoolArray) -> int:
    """Return the cycle length of the outcome's fixed-effects residuals; 1 for no seasons."""
    residuals = compute_residuals(grid)
    if np.abs(residuals).max() <= 1e-6 * np.ptp(grid.series[-1]):
        return 1
    return _find_cycle(residuals, grid.control_mask, grid.period, switchers)


def _find_cycle(
    residuals: FloatArray,
    observed: BoolArray,
    period: IntArray,
    switchers: BoolArray,
    base_cycle: int = 1,
) -> int:
    """Return the most significant multiple of `base_cycle` in (entities, periods) residuals.

    All entities, the switchers alone, and the switchers' mean are each tested. The search recurses
    until no multiple is significant.
    """
    max_cell_count = int(observed.sum(axis=1).max())
    cycles = np.arange(2 * base_cycle, min(max_cell_count // 2, _MAX_CYCLE) + 1, base_cycle)
    # Two repetitions also fit a slow oscillation, so cycles outside `_COMMON_CYCLES` need three.
    cycles = cycles[np.isin(cycles, _COMMON_CYCLES) | (3 * cycles <= max_cell_count)]
    lag_count = int(np.clip(max_cell_count // 6, 1, _MAX_LAG_COUNT))
    values = _demean_by_season(residuals, observed, period % base_cycle)
    if not len(cycles) or not values.any():
        return base_cycle
    mask = np.asarray(_stack_lags(observed, lag_count).all(axis=0))
    history = _stack_lags(values, lag_count)
    # Unweighted period means would transmit one entity's outliers to all other entities.
    variance = _divide_or_zero(np.sum(values**2, axis=1), observed.sum(axis=1))
    weight = mask / (variance + np.median(variance[variance > 0]))[:, None]
    history -= _divide_or_zero(np.sum(weight * history, axis=1), weight.sum(axis=0))[:, None]
    innovations = _compute_innovations(history, mask, 0 * period)
    count = mask[switchers].sum(axis=0, keepdims=True)
    mean = _divide_or_zero(innovations[switchers].sum(axis=0, keepdims=True), np.sqrt(count))
    std_dev = np.sqrt(_divide_or_zero(np.sum(innovations**2, axis=1), mask.sum(axis=1) - 1))
    history = _divide_or_zero(history, std_dev[:, None])
    deviances = [
        _compute_deviances(history, mask, period, cycles),
        _compute_deviances(history[:, switchers], mask[switchers], period, cycles),
        _compute_deviances(mean[None], count > 0, period, cycles) * _SINGLE_SERIES_FACTOR,
    ]
    max_deviances = np.max(deviances, axis=0)
    max_deviances *= max_deviances > np.where(
        np.isin(cycles, _COMMON_CYCLES), _MIN_COMMON_DEVIANCE, _MIN_DEVIANCE
    )
    if not max_deviances.any():
        return base_cycle
    cycle = int(cycles[max_deviances.argmax()])
    return _find_cycle(residuals, observed, period, switchers, cycle)


def _compute_deviances(
    history: FloatArray, mask: BoolArray, period: IntArray, cycles: IntArray
) -> FloatArray:
    """Return each cycle's deviance, from an F test of its dummies in an autoregression.

    `history` is (1 + lags, rows, periods). The deviance is on the scale of a squared z score.
    Rows that share a factor are not independent, so the degrees of freedom count effective rows:
    one over the mean squared correlation between nearby periods.
    """
    total_squares = np.sum(_compute_innovations(history, mask, 0 * period) ** 2)
    row_count = mask.any(axis=1).sum()
    deviances = np.zeros(len(cycles))
    for index, cycle in enumerate(cycles if total_squares else ()):
        mean_count = np.count_nonzero(mask @ np.eye(cycle)[period % cycle])
        if not row_count < mean_count <= mask.sum() - 2 * row_count:
            continue
        innovations = _compute_innovations(history, mask, period % cycle)
        squares = np.sum(innovations**2, axis=0)
        cross_products = sum(
            np.sum(np.sum(innovations[:, k:] * innovations[:, :-k], axis=0) ** 2) for k in (1, 2, 3)
        )
        max_cross_products = sum(squares[k:] @ squares[:-k] for k in (1, 2, 3))
        effective_share = (
            min(max_cross_products / cross_products / row_count, 1.0) if cross_products else 1.0
        )
        between_df = effective_share * (mean_count - row_count)
        within_df = effective_share * (mask.sum() - mean_count) - (len(history) - 1)
        residual_variance = max(squares.sum(), 1e-12 * total_squares) / max(within_df, 1)
        f_ratio = (total_squares / residual_variance - within_df) / between_df
        df = between_df + within_df
        if within_df >= 2 and f_ratio > _MIN_F_RATIO:
            log_variance_ratio = np.log(total_squares / residual_variance / df)
            deviances[index] = df * log_variance_ratio - between_df * np.log(f_ratio)
    return deviances


def _compute_innovations(history: FloatArray, mask: BoolArray, season: IntArray) -> FloatArray:
    """Return the residuals of `history[0]` on its lags and row-by-season dummies."""
    columns = _demean_by_season(history, mask, season)
    gram = np.tensordot(columns, columns, ((1, 2), (1, 2)))
    slopes = np.linalg.pinv(gram[1:, 1:], 1e-10) @ gram[1:, 0]
    return np.tensordot(np.append(1, -slopes), columns, 1)


def _compute_season_means(values: FloatArray, observed: BoolArray, season: IntArray) -> FloatArray:
    """Return, for each cell, the mean of its row's observed values in the same season."""
    dummies = np.eye(season.max() + 1)[season]
    means = _divide_or_zero(np.where(observed, values, 0.0) @ dummies, observed @ dummies)
    return means[..., season]


def _demean_by_season(values: FloatArray, observed: BoolArray, season: IntArray) -> FloatArray:
    return np.where(observed, values - _compute_season_means(values, observed, season), 0.0)


def _stack_lags(values: Array, lag_count: int) -> Array:
    """Stack the values and their lags, with zeros before the first period."""
    padded = np.pad(values, ((0, 0), (lag_count, 0)))
    periods = values.shape[1]
    return np.array([padded[:, lag_count - lag :][:, :periods] for lag in range(lag_count + 1)])


def _divide_or_zero(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    return numerator / np.where(denominator > 0, denominator, np.inf)
