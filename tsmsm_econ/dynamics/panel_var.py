"""A panel vector autoregression (VAR) with fixed effects, corrected for its own Nickell bias.

The series are the treatment, the confounders and the outcome. The VAR's within score is set to its
expectation under the VAR itself (see `nickell`), which is a fixed-point problem.

The VAR has two blocks: the treatment and confounders on all lags, then the outcome on all lags and
the other current series. A latent factor enters the first block directly, and the second only
through the component that the outcome's lags do not predict, so each block has its own factors.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import compute_weighted_gram, is_constant_by_group
from ..exceptions import CorrectionError
from ..regression.absorb import FixedEffects, FixedEffectsSpec
from ..regression.grouping import Grouping, add_intercept
from ..regression.incidental import EntityFit, fit_group_intercepts
from .lag_polynomial import compute_matrix_powers

# The slopes and shock covariance of the non-outcome block, and then of the outcome's block.
type BlockFits = list[tuple[FloatArray, FloatArray]]

# A model without outcome lags is corrected only if those lags predict a regressor with a t
# statistic above this value. It is high as standard errors are approximate and corrections noisy.
_FEEDBACK_T_STATISTIC = 5
# The treatment's pooled slopes get weight 1 if the within score's mean square, in standard errors,
# is below this value. The mean square is near 1 if the pooled slopes are consistent.
_MAX_POOLED_DISAGREEMENT = 2.5
# With T cells per entity and root r, r is weakly identified within entities if T (1 - r) is below
# this value.
_MIN_WITHIN_PERIODS = 4
_MIN_PRECISE_PERIODS = 15  # From this T (1 - r) on, the correction is nearly constant.
# The between slopes also assume no entity-specific trends. They replace a stable within solution
# only if they differ from it by less than this number of least-squares standard errors.
_MAX_BETWEEN_DISTANCE = 4
_ENTITIES_PER_COLUMN = 5  # The minimum for estimating the between slopes.
_MAX_DUMMIES = 200  # The limit for the between regression, which stores dummies densely.
_MAX_ITERATIONS = 60
_MAX_CYCLES = 11
# The number of times that the cells' variances are re-estimated at the corrected slopes.
_VARIANCE_PASSES = 2


@dataclass(frozen=True, eq=False)
class VarData:
    """The series, and the map from their lags to the model's columns.

    Attributes
    ----------
    series : (panel rows, q) standardised; the treatment's scores come first, and the outcome last.
    time, period : (panel rows,) as in the panel.
    rows : the panel rows on which the autoregression can be fitted. They include the rows that
        supply the cells' lags, which are a large share of a short panel.
    order : the autoregression's number of lags.
    column_loadings : (model's columns, lags, q) each column's loadings on the series, from lag 0.
    balanced_periods : the number of periods in which the weights balance the treatment.
    fixed_effects_spec : the autoregression's fixed effects.
    is_pooled : whether there is a propensity model that has no entity effects.
    score_std_devs : the standard deviation of each of the treatment's scores.
    has_propensity : (panel rows,) the mask of the rows that have a propensity.
    group : (panel rows,) the groups whose intercepts cause the bias, if not EntityEffects.
    is_classical : whether the model has no tensor, and either no adjustment or the outcome's lags.
    exogenous_count : how many of the first series do not respond to the outcome's lags.
    """

    series: FloatArray
    time: IntArray
    period: IntArray
    rows: IntArray
    order: int
    column_loadings: FloatArray
    balanced_periods: int
    fixed_effects_spec: FixedEffectsSpec
    is_pooled: bool
    score_std_devs: FloatArray
    has_propensity: BoolArray
    group: IntArray | None
    is_classical: bool
    exogenous_count: int = 0
    _effects_cache: list[tuple[IntArray, FixedEffects]] = field(default_factory=list, init=False)

    @property
    def outcome_lag_mask(self) -> BoolArray:
        """A mask of the model's regressors that depend on lags of the outcome."""
        loadings = np.abs(self.column_loadings[:-1])
        return np.asarray(loadings[:, :, -1].sum(axis=1) > 1e-4 * loadings.sum(axis=(1, 2)))

    @cached_property
    def is_exogenous(self) -> BoolArray:
        """Mark the autoregression's columns that hold the first `exogenous_count` series."""
        return np.tile(np.arange(self.series.shape[1]) < self.exogenous_count, self.order + 1)

    def get_fixed_effects(self, rows: IntArray) -> FixedEffects:
        """Return the autoregression's fixed effects on `rows`, cached for the next replicate."""
        for cached_rows, effects in self._effects_cache:
            if np.array_equal(cached_rows, rows):
                return effects
        effects = self.fixed_effects_spec.select_rows(rows)
        self._effects_cache[:] = [(rows, effects)]
        return effects


@dataclass(frozen=True, eq=False)
class VarFit:
    """The fitted autoregression.

    Attributes
    ----------
    slopes : (q, order * q) the coefficients on the lags.
    std_errors : (q - 1, order * q) approximate standard errors of all but the outcome's slopes.
    shock_covariance : (q, q) the covariance of the innovations.
    standardised_correction : the slopes' distance from least squares in standard errors; a warm
        start for refits.
    propensity_slopes : the fitted propensity's slopes on the lags. They are the part of the
        treatment's response that the weights remove, even if the propensity model is misspecified.
    pooling_weight : the weight on the treatment's pooled slopes, from 0 to 1.
    is_homoskedastic : whether all of an entity's cells were given one variance.
    uses_between : whether the bias is estimated from the entities' means; see `_BetweenMeans`.
    """

    var_data: VarData
    slopes: FloatArray
    std_errors: FloatArray
    shock_covariance: FloatArray
    standardised_correction: FloatArray
    propensity_slopes: FloatArray
    pooling_weight: float
    is_homoskedastic: bool
    uses_between: bool

    @cached_property
    def spectral_radius(self) -> float:
        """The largest root: 0 without persistence, and 1 at a unit root."""
        series_count, width = self.slopes.shape
        companion = np.vstack([self.slopes, np.eye(width - series_count, width)])
        return float(np.abs(np.linalg.eigvals(companion)).max())

    def is_precise(self, cells_per_entity: float) -> bool:
        """Return whether the correction varies so little that its sampling error is negligible."""
        return cells_per_entity * (1 - self.spectral_radius) >= _MIN_PRECISE_PERIODS

    @property
    def has_feedback(self) -> bool:
        """Whether outcome lags are among the regressors, or significantly predict a regressor."""
        return bool(self.var_data.outcome_lag_mask.any() or self.responding_series.any())

    @property
    def responding_series(self) -> BoolArray:
        """Mark the series, other than the outcome, that the outcome's lags predict."""
        lags = np.s_[:-1, len(self.slopes) - 1 :: len(self.slopes)]
        thresholds = _FEEDBACK_T_STATISTIC * self.std_errors[:, lags[1]]
        return (np.abs(self.slopes[lags]) > thresholds).any(axis=1)

    @property
    def outcome_persistence(self) -> float:
        """The sum of the outcome's coefficients on its lags, given the other current series."""
        direct_slopes = self.slopes[-1] - self.impact_effects @ self.slopes[:-1]
        return float(direct_slopes[len(self.slopes) - 1 :: len(self.slopes)].sum())

    @cached_property
    def impact_effects(self) -> FloatArray:
        """The (q - 1,) slopes of the outcome's shock on the other series' shocks."""
        covariance = self.shock_covariance
        return np.linalg.lstsq(covariance[:-1, :-1], covariance[:-1, -1], 1e-9)[0]

    def make_companion(self, lag_count: int) -> FloatArray:
        """Return the companion matrix on `lag_count` lags, damped to a unit root if explosive.

        At a unit root the recentred score has no zero in about half of all samples. Damping gives
        the score a zero near the true value.
        """
        series_count, width = self.slopes.shape
        matrix = np.eye(lag_count * series_count, k=-series_count)
        damping = max(self.spectral_radius, 1.0) ** (1 + np.arange(width) // series_count)
        matrix[:series_count, :width] = self.slopes / damping
        return matrix


class VarMoments:
    """The autoregression's moment conditions on the panel's `rows`, under `multipliers`.

    `expected_scores` is each panel row's fitted propensity, if there are estimated weights. Each
    entity has its own slopes on any (rows, k) `factors`.

    Attributes
    ----------
    values : (rows, m) the lags and then the series, net of the fixed effects and factors.
    entity_fit : the entities' regressions on their intercepts, trends and factors.
    between_means : the entities' means, if the between slopes can be used.
    pooled_slopes : the treatment's slopes without entity effects, as in its propensity model.
    propensity_slopes : as in `VarFit`.
    """

    def __init__(
        self,
        var_data: VarData,
        rows: IntArray,
        multipliers: FloatArray,
        expected_scores: FloatArray | None = None,
        factors: FloatArray | None = None,
    ) -> None:
        self.var_data = var_data
        self.rows = rows
        self._lag_sum_cache: dict[VarFit, list[FloatArray]] = {}
        weight = multipliers[rows] / multipliers[rows].mean()
        effects = var_data.get_fixed_effects(rows)
        lags = np.array([*range(1, var_data.order + 1), 0])
        values = var_data.series.take(rows[:, None] - lags, axis=0).reshape(len(rows), -1)
        values -= weight @ values / len(rows)

        lag_width = var_data.order * var_data.series.shape[1]
        score_count = len(var_data.score_std_devs)
        periods = effects.groupings[1] if effects.by_time else Grouping(0 * effects.time)
        self.propensity_slopes = np.zeros((lag_width, score_count))
        if expected_scores is not None and (row_mask := var_data.has_propensity[rows]).any():
            propensity = expected_scores[rows] / var_data.score_std_devs
            columns = np.hstack([values[:, :lag_width], propensity])
            self.propensity_slopes = _fit_pooled_slopes(
                columns, lag_width, periods, weight * row_mask
            )
        self.pooled_slopes = None
        if var_data.is_pooled:
            columns = values[:, : lag_width + score_count]
            self.pooled_slopes = _fit_pooled_slopes(columns, lag_width, periods, weight)

        if factors is not None:
            effects = effects.with_factors(factors)
        absorbed = effects.fit(values, weight)
        self.values = effects.subtract_effects(values, absorbed, in_place=True)
        self.gram = compute_weighted_gram(values, weight)
        self.between_means = None
        period = var_data.period[rows]
        if var_data.group is not None and factors is None and not effects.by_entity:
            group = var_data.group[rows]
            self.entity_fit = fit_group_intercepts(effects.entity, group, period, weight)
            return
        features = add_intercept(effects.entity_features, effects.by_entity)
        self.entity_fit = EntityFit(effects.groupings[0], period, weight, features)
        groups = effects.extra_effects.groups
        has_period_groups = all(is_constant_by_group(effects.time, codes) for codes in groups)
        if var_data.is_classical and has_period_groups and not effects.entity_features.size:
            self.between_means = _BetweenMeans.from_means(
                absorbed[0], values[:, :lag_width], self.entity_fit, var_data.is_exogenous, groups
            )

    def solve(self, start: VarFit | None = None, change: FloatArray | None = None) -> VarFit:
        """Fit the autoregression, from a nearby `start` and after a `change` to the Gram matrices.

        Near a unit root the correction is unstable, and sampling error can raise the root to 1.
        The fallbacks are the between slopes, and then homoskedastic errors within each entity.
        """
        if start is not None:
            try:
                system = _VarSystem(self, start.is_homoskedastic, start.uses_between, change)
                if start not in self._lag_sum_cache:
                    self._lag_sum_cache[start] = system.compute_lag_sums(
                        start.standardised_correction
                    )
                tolerance = 3e-3 if change is None else 1e-6
                lag_sums = self._lag_sum_cache[start]
                step = system.iterate(
                    start.standardised_correction, lag_sums, start.pooling_weight, tolerance
                )
                return system.make_fit(step, start.pooling_weight)[0]
            except CorrectionError:  # A replicate may have no solution near `start`.
                if change is not None:
                    raise
        between = self.between_means
        try:
            fit = _VarSystem(self).solve()
        except CorrectionError:
            if between is None:
                raise
            return _VarSystem(self, uses_between=True).solve()
        is_stable = fit.spectral_radius < 1
        if (
            between
            and len(self.rows) / len(between.means) * (1 - fit.spectral_radius)
            < _MIN_WITHIN_PERIODS
        ):
            with contextlib.suppress(CorrectionError):
                between_fit = _VarSystem(self, uses_between=True).solve()
                is_near_within_fit = (
                    np.abs(between_fit.standardised_correction - fit.standardised_correction).max()
                    < _MAX_BETWEEN_DISTANCE
                )
                if not is_stable or (is_near_within_fit and between_fit.spectral_radius < 1):
                    fit = between_fit
        if fit.spectral_radius >= 1:
            with contextlib.suppress(CorrectionError):
                homoskedastic_fit = _VarSystem(self, is_homoskedastic=True).solve()
                if homoskedastic_fit.spectral_radius < 1:
                    return homoskedastic_fit
        return fit


def _fit_pooled_slopes(
    columns: FloatArray, regressor_count: int, groups: Grouping, weight: FloatArray
) -> FloatArray:
    """Regress the other columns on the first `regressor_count`, with an intercept per group."""
    sums = groups.compute_sums(columns, weight)
    gram = (
        compute_weighted_gram(columns, weight)
        - (sums.T / (groups.compute_sums(weight) + 1e-300)) @ sums
    )
    regressor_gram, products = np.hsplit(gram[:regressor_count], [regressor_count])
    return np.linalg.lstsq(regressor_gram, products, 1e-10)[0]


class _VarSystem:
    """The fixed-point problem of one estimator of the autoregression.

    The unknown is `step`: both blocks' distances from their least-squares slopes, in standard
    errors, as one vector. `change` is added to the Gram matrices, for numerical derivatives.
    """

    def __init__(
        self,
        moments: VarMoments,
        is_homoskedastic: bool = False,
        uses_between: bool = False,
        change: FloatArray | None = None,
    ) -> None:
        self.moments = moments
        self.is_homoskedastic = is_homoskedastic
        self.between = moments.between_means if uses_between else None
        width = len(moments.gram)
        changes = np.zeros(2) if change is None else change.reshape(2, width, width)
        gram = moments.gram + changes[0]
        self.between_change = changes[1]
        self.series_count = moments.var_data.series.shape[1]
        self.lag_width = width - self.series_count
        self.others = others = _VarBlock(moments, gram, self.lag_width, width - 1)
        self.outcome = _VarBlock(moments, gram, width - 1, width)
        self.split_index = others.ols_slopes.size
        self.std_errors = np.outer(others.residual_std, np.linalg.norm(others.inverse_sqrt, axis=1))
        self.score_count = count = moments.propensity_slopes.shape[1]
        self.pooled_step = np.zeros_like(moments.propensity_slopes)
        if moments.pooled_slopes is not None:
            shift = others.gram @ (others.ols_slopes[:, :count] - moments.pooled_slopes)
            self.pooled_step = others.inverse_sqrt @ shift / others.residual_std[:count]

    def solve(self) -> VarFit:
        """Fit from the least-squares slopes."""
        pooling = float(self.moments.pooled_slopes is not None)
        step = np.zeros(self.split_index + self.outcome.ols_slopes.size)
        lag_sums = self.compute_lag_sums(step)
        step = self.iterate(step, lag_sums, pooling, 1e-3)
        if pooling:
            # A persistent treatment's within slopes are noisy enough to dominate the correction.
            # Its pooled slopes confound selection on an entity's level with feedback. So weight the
            # pooled slopes by their agreement with the within score.
            within_step = self._compute_expected_steps(step, lag_sums)[0][:, : self.score_count]
            disagreement = np.mean((within_step - self.pooled_step) ** 2)
            pooling = float(max(1.0, disagreement / _MAX_POOLED_DISAGREEMENT) ** -2)
        for _ in range(_VARIANCE_PASSES):
            step = self.iterate(step, self.compute_lag_sums(step), pooling, 1e-6)
        return self.make_fit(step, pooling)[0]

    def iterate(
        self, start: FloatArray, lag_sums: list[FloatArray], pooling: float, tolerance: float
    ) -> FloatArray:
        """Return the fixed point of `step`, with `lag_sums` and `pooling` held fixed."""

        def update_step(step: FloatArray) -> FloatArray:
            other_step, outcome_step = self._compute_expected_steps(step, lag_sums)
            treatment_step = other_step[:, : self.score_count]
            treatment_step += pooling * (self.pooled_step - treatment_step)
            return np.append(other_step, outcome_step)

        return _solve_fixed_point(update_step, start, tolerance, 3 * len(self.moments.rows) ** 0.5)

    def make_fit(self, step: FloatArray, pooling: float = 0.0) -> tuple[VarFit, FloatArray]:
        """Return the autoregression, and the series' covariances with each block's shocks."""
        var_data = self.moments.var_data
        series_count = self.series_count
        (slopes, shocks), (outcome_slopes, variance) = self._fit_blocks(step)
        mixing = np.vstack([np.eye(series_count - 1), outcome_slopes[self.lag_width :].T])
        impact = np.zeros((series_count, series_count))
        impact[:, :-1] = mixing @ shocks
        impact[-1, -1] = variance[0, 0]
        shocks = impact[:, :-1] @ mixing.T
        shocks[-1, -1] += variance[0, 0]
        slopes[series_count - 1 :: series_count, : var_data.exogenous_count] = 0
        slopes = mixing @ slopes.T
        slopes[-1] += outcome_slopes[: self.lag_width, 0]
        fit = VarFit(
            var_data=var_data,
            slopes=slopes,
            std_errors=self.std_errors,
            shock_covariance=shocks,
            standardised_correction=step,
            propensity_slopes=self.moments.propensity_slopes,
            pooling_weight=pooling,
            is_homoskedastic=self.is_homoskedastic,
            uses_between=self.between is not None,
        )
        return fit, impact

    def compute_lag_sums(self, step: FloatArray) -> list[FloatArray]:
        """Return each block's c(h) from h = 1, given its residuals at `step`."""
        other_step, outcome_step = np.split(step, [self.split_index])
        other_sums = self.others.compute_lag_sums(other_step, self.is_homoskedastic)
        outcome_sums = self.outcome.compute_lag_sums(outcome_step, self.is_homoskedastic)
        if self.between:  # The between slopes omit only the bias due to unequal variances.
            between_sums = self.between.compute_lag_sums(self._fit_blocks(step))
            other_sums -= between_sums[:, :-1]
            outcome_sums -= between_sums[:, -1:]
        return [other_sums[1:], outcome_sums[1:, 0]]

    def _fit_blocks(self, step: FloatArray) -> BlockFits:
        other_fit = self.others.compute_fit(step[: self.split_index])
        return [other_fit, self.outcome.compute_fit(step[self.split_index :])]

    def _compute_expected_steps(
        self, step: FloatArray, lag_sums: list[FloatArray]
    ) -> tuple[FloatArray, FloatArray]:
        """Return each block's expected score, as a step in standard errors."""
        fit, impact = self.make_fit(step)
        other_sums, outcome_sums = lag_sums
        companion = fit.make_companion(fit.var_data.order)
        shocks = np.eye(self.lag_width, self.series_count) @ impact
        responses = compute_matrix_powers(companion, shocks, len(outcome_sums) + 1)
        other_score = np.einsum("hsq,hq->sq", responses[:-1, :, :-1], other_sums)
        current_responses = responses[1:, : self.series_count - 1, -1]
        outcome_score = outcome_sums @ np.hstack([responses[:-1, :, -1], current_responses])
        if self.between:
            score = self.between.compute_score(self._fit_blocks(step), self.between_change)
            other_score += score[: self.lag_width, :-1]
            outcome_score += score[:-1, -1]
        outcome_score[fit.var_data.is_exogenous[:-1]] = 0
        return self.others.to_step(other_score), self.outcome.to_step(outcome_score)


class _VarBlock:
    """One block of the VAR: the regressions of columns `start:stop` on columns `:start`."""

    def __init__(self, moments: VarMoments, gram: FloatArray, start: int, stop: int) -> None:
        self.regressors = moments.values[:, :start]
        self.responses = moments.values[:, start:stop]
        self.entities = moments.entity_fit
        gram = gram[:stop, :stop]
        eigenvalues, eigenvectors = np.linalg.eigh(gram[:start, :start])
        retained = np.flatnonzero(eigenvalues > 1e-10 * eigenvalues[-1])
        basis = eigenvectors[:, retained]
        self.inverse_sqrt = (basis / np.sqrt(eigenvalues[retained])) @ basis.T
        self.gram = gram[:start, :start]
        self.ols_slopes = self.inverse_sqrt @ (self.inverse_sqrt @ gram[:start, start:])
        self.squares = gram[start:, start:] - gram[start:, :start] @ self.ols_slopes
        self.residual_std = np.sqrt((np.diag(self.squares) / len(self.responses)).clip(1e-12))

    def compute_fit(self, step: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the slopes `step` standard errors from least squares, and the shocks' variance."""
        step = step.reshape(self.ols_slopes.shape)
        shift = step * self.residual_std
        # The correction raises the residual variance, which enlarges the next correction.
        # Cap the added variance at the OLS variance, so that the iteration cannot diverge.
        variance_ratio = (step**2).sum(axis=0) / len(self.responses)
        capped_shift = shift / np.sqrt(np.maximum(variance_ratio, 1.0))
        squares = self.squares + capped_shift.T @ capped_shift
        slopes = self.ols_slopes - self.inverse_sqrt @ shift
        return slopes, squares / self.entities.degrees_of_freedom

    def compute_lag_sums(self, step: FloatArray, is_homoskedastic: bool) -> FloatArray:
        """Return c(h) for each response, from its residuals at `step`."""
        residuals = self.responses - self.regressors @ self.compute_fit(step)[0]
        return self.entities.compute_lag_sums(residuals, is_homoskedastic)

    def to_step(self, score: FloatArray) -> FloatArray:
        """Convert a (regressors, responses) score to the slopes' shift in standard errors."""
        return self.inverse_sqrt @ score / self.residual_std


@dataclass(frozen=True, eq=False)
class _BetweenMeans:
    """The entities' means of an autoregression's columns, which measure the bias near a unit root.

    The within score's expectation is -n S V, for n entities and shocks of covariance V. S is the
    response of an entity's mean regressors to a permanent shock. An intercept is such a shock, so S
    is also the slope of the entities' mean regressors on their mean residuals, given initial
    values. Using that *between slope* maximises the random-effects likelihood. Near a unit root
    the slope is much more precise than the response that the autoregression implies.

    Attributes
    ----------
    means : (entities, m) residuals on the initial values, times the root of the entity's weight.
    weight : (entities,) the mean weight of each entity's cells.
    """

    means: FloatArray
    weight: FloatArray
    entities: EntityFit

    @classmethod
    def from_means(
        cls,
        means: FloatArray,
        lags: FloatArray,
        entities: EntityFit,
        is_exogenous: BoolArray,
        groups: IntArray,
    ) -> _BetweenMeans | None:
        """Build from the entities' intercepts and demeaned `lags`; None with too few entities.

        The initial values include the means of the columns in `is_exogenous` (Mundlak), and dummies
        for the (sets, cells) `groups`, whose effects leave the intercepts' level unidentified.
        """
        entity_count, column_count = means.shape
        first_cell = np.searchsorted(entities.entity, np.arange(entity_count))
        levels = np.unique(groups[:, first_cell])
        min_entity_count = _ENTITIES_PER_COLUMN * (column_count + len(levels))
        if entity_count < min_entity_count or len(levels) > _MAX_DUMMIES:
            return None
        dummies = (groups[:, first_cell, None] == levels).any(axis=0)
        total_weight = np.bincount(entities.entity, entities.weight)
        sqrt_weight = np.sqrt(total_weight)[:, None]
        first_lags = lags[first_cell] + means[:, : lags.shape[1]]
        initial = np.hstack([first_lags, means[:, is_exogenous], dummies])
        basis = scipy.linalg.orth(np.hstack([sqrt_weight, sqrt_weight * initial]), rcond=1e-7)
        residuals = sqrt_weight * means - basis @ (basis.T @ (sqrt_weight * means))
        return cls(residuals, total_weight - entities.entity_residual_df, entities)

    @cached_property
    def gram(self) -> FloatArray:
        """The (m, m) products of `means`."""
        return self.means.T @ self.means

    def compute_score(self, fits: BlockFits, change: FloatArray | float) -> FloatArray:
        """Return the (m, series) expected within products of the columns with the shocks."""
        to_residuals, covariance = self._map_to_residuals(fits)
        variances, axes = np.linalg.eigh(covariance)
        scales = np.sqrt(variances.clip(1e-10))
        whitening = to_residuals @ axes / scales
        cross = (self.gram + change) @ whitening
        ratios, vectors = np.linalg.eigh(whitening.T @ cross / self.weight.sum())
        # A ratio under 1 would give the intercepts a negative variance.
        return -cross @ (vectors / ratios.clip(1)) @ vectors.T @ (axes * scales).T

    def compute_lag_sums(self, fits: BlockFits) -> FloatArray:
        """Return the (lags, series) part of c(h) whose bias the between slopes account for.

        A mean residual includes the intercept, which also propagates through missing periods.
        """
        to_residuals, covariance = self._map_to_residuals(fits)
        total = np.diag(to_residuals.T @ self.gram @ to_residuals) / self.weight.sum()
        shock_share = (np.diag(covariance) / (total + 1e-300)).clip(0, 1)
        sums = np.column_stack([self.entities.equal_lag_sums, self.entities.permanent_lag_sums])
        return sums @ np.array([shock_share, 1 - shock_share])

    def _map_to_residuals(self, fits: BlockFits) -> tuple[FloatArray, FloatArray]:
        """Return the (m, series) map from the columns to the shocks, and their covariance."""
        maps = [np.vstack([-slopes, np.eye(slopes.shape[1])]) for slopes, _ in fits]
        to_residuals = np.vstack([maps[0], np.zeros(maps[0].shape[1])])
        covariance = np.zeros((to_residuals.shape[1] + 1,) * 2)
        covariance[:-1, :-1], covariance[-1:, -1:] = (shocks for _, shocks in fits)
        return np.hstack([to_residuals, maps[1]]), covariance


def _solve_fixed_point(
    update: Callable[[FloatArray], FloatArray], start: FloatArray, tolerance: float, bound: float
) -> FloatArray:
    """Solve x = update(x), for x in standard errors; raise if any |x| reaches `bound`.

    Damped iteration is reliable but slow near a unit root. So increasingly long runs of it
    alternate with runs of Anderson acceleration, whose result is used only if it converges.
    """
    current = start
    for cycle in range(_MAX_CYCLES):
        for _ in range(_MAX_ITERATIONS * cycle // 3):
            current = (current + 2 * update(current)) / 3
            if not np.abs(current).max() < bound:
                raise CorrectionError
        trial = current
        values = list[FloatArray]()
        residuals = list[FloatArray]()
        for _ in range(_MAX_ITERATIONS // 2):
            value = update(trial)
            if not np.abs(value).max() < bound:
                break
            if np.linalg.norm(value - trial) < tolerance:
                return value
            values = [*values[-5:], value.ravel()]
            residuals = [*residuals[-5:], (value - trial).ravel()]
            trial = value
            if len(residuals) > 2:
                differences = np.diff(residuals, axis=0).T
                mixing_weights = np.linalg.lstsq(differences, residuals[-1], 1e-8)[0]
                trial = value - (mixing_weights @ np.diff(values, axis=0)).reshape(start.shape)
    raise CorrectionError
