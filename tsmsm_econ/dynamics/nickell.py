"""The analytic correction of Nickell bias: each regression's score is set to its expectation.

An entity's effect and loadings are fitted on its whole series, whose later regressors X depend on
the current disturbance e. With W the weights and M the annihilator of that effect and those
loadings, the score X'WMe then has the nonzero expectation

    sum over h of  c(h) Cov(X(t + h), e(t)),       c(h) = sum over s of (WM)[s + h, s]

Each cell s is weighted in c(h) by its own variance. Each column of X is a combination of the lags
of a few series, so the autoregression of those series (`panel_var`) gives the covariances.
"""

import contextlib
import itertools
from dataclasses import dataclass, replace

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import (
    compute_r_factor,
    count_distinct,
    find_unique_codes,
    split_into_chunks,
    sum_by_group,
)
from ..exceptions import CorrectionError
from ..panel.index import Panel
from ..panel.treatment import Treatment
from ..regression.absorb import FixedEffectsSpec
from ..regression.incidental import EntityFit, fit_group_intercepts
from ..tensor.als import FactorFit
from ..tensor.lowrank import Equation
from .lag_polynomial import compute_matrix_powers
from .panel_var import VarData, VarFit, VarMoments

_DIFFERENCE_STEP = 1e-3  # The step of a numerical derivative, in standard errors.
# A fit with residuals under this share of the response's sum of squares is exact, and has no bias.
_EXACT_FIT_SHARE = 1e-20
_MAX_ITERATIONS = 25
# The correction has converged if one iteration changes it by under `_TOLERANCE` standard errors.
# After the last iteration, `_FINAL_TOLERANCE` separates a redundant factor's drift from divergence.
_TOLERANCE = 0.1
_FINAL_TOLERANCE = 2
# A formula without outcome lags is accepted if their coefficients sum to at most this value.
_MAX_STATIC_PERSISTENCE = 0.1
# Series beyond this count, as under a:C(country), are replaced by their projection on the others.
_MAX_SERIES = 12
_SCREENING_CELL_COUNT = 2000


@dataclass
class NickellCorrection:
    """The correction of a model's regressions, under one set of multipliers.

    The outcome's regression must come first, as the autoregression is fitted given its factors.

    Attributes
    ----------
    rows : (cells,) the regressions' rows in the panel.
    multipliers : (panel rows,) the bootstrap weights.
    expected_scores : (panel rows, q) the fitted propensity, if there are estimated weights.
    var_fit : the latest fit of the autoregression, which is the warm start for the next.
    """

    var_data: VarData
    rows: IntArray
    multipliers: FloatArray
    expected_scores: FloatArray | None
    var_fit: VarFit | None = None

    def fit_var(self, outcome: FactorFit) -> VarFit:
        """Fit and store the autoregression, controlling for the factors of `outcome`."""
        factors = outcome.warm_start.factors.time
        self.var_fit = self._make_moments(factors if factors.size else None).solve(self.var_fit)
        return self.var_fit

    def correct(self, equation: Equation, start: FactorFit) -> FactorFit:
        """Solve with the score at its expectation, until the coefficients stop changing.

        It iterates because the correction depends on the fit.
        """
        current = start
        change = np.inf
        projection = equation.projection
        for iteration in range(_MAX_ITERATIONS):
            previous = current.coefficients
            if projection.column_map is None and iteration and equation.rank:
                self.fit_var(current)
            score = self.compute_score(equation, current.warm_start)
            whitening = projection.r_factor[:-1, :-1]  # Converts a change to standard errors.
            inverse_hessian = projection.inverse_r_factor @ projection.inverse_r_factor.T
            if equation.rank:
                inverse_hessian = equation.compute_inverse_hessian(current.warm_start)
                eigenvalues, eigenvectors = np.linalg.eigh(
                    whitening @ inverse_hessian @ whitening.T
                )
                whitening = (eigenvectors / np.sqrt(np.abs(eigenvalues))).T @ whitening
            current = replace(current, inverse_hessian=inverse_hessian)
            current = equation.solve(current, score, exact=True)
            shift = whitening @ (current.coefficients - previous)
            change = np.linalg.norm(shift) / current.scale
            if change < (_TOLERANCE if equation.rank else _TOLERANCE / 3):
                return current
        if change < _FINAL_TOLERANCE:
            return current
        raise CorrectionError

    def compute_score(self, equation: Equation, fit: FactorFit) -> FloatArray:
        """Return the expectation of a regression's score, with the disturbances of `fit`."""
        assert self.var_fit is not None
        triangle = equation.projection.r_factor
        expectation = _ScoreExpectation(self, equation, fit)
        squares = expectation.squares
        if squares <= _EXACT_FIT_SHARE * triangle[:, -1] @ triangle[:, -1]:
            return np.zeros(len(triangle) - 1)
        unit_score = expectation.compute_unit_score(self.var_fit)
        if equation.rank:
            return unit_score * squares
        # The corrected fit's sum of squares S solves S = squares + S^2 |step|^2.
        step = unit_score @ equation.projection.inverse_r_factor
        discriminant = max(1 - 4 * squares * step @ step, 0.0)
        return unit_score * 2 * squares / (1 + np.sqrt(discriminant))

    def compute_influences(
        self,
        equations: list[Equation],
        fits: list[FactorFit],
        unit: IntArray,
        *,
        is_correction_fixed: bool,
    ) -> list[FloatArray]:
        """Return each cluster's influence on corrected rank-0 fits; `unit` is each row's cluster.

        Unless `is_correction_fixed`, the result includes the influence through the autoregression.
        """
        pairs = list(zip(equations, fits, strict=True))
        if is_correction_fixed:
            var_influences = [np.zeros(len(fit.coefficients)) for fit in fits]
        else:
            var_influences = self._differentiate_scores(pairs, unit)
        cell_unit = unit[self.rows]
        influences = []
        for (equation, fit), var_influence in zip(pairs, var_influences, strict=True):
            assert fit.score is not None
            projection = equation.projection
            inverse = projection.inverse_r_factor
            residuals = projection.compute_within_residuals(fit.coefficients)
            weighted_residuals = projection.weight * residuals
            squares = np.bincount(cell_unit, weighted_residuals * residuals)
            scores = sum_by_group(
                projection.within_columns[:, :-1], cell_unit, None, weighted_residuals
            )
            scores -= np.outer(squares / squares.sum(), fit.score) + var_influence * squares.sum()
            step = fit.score @ inverse
            jacobian = np.eye(len(step)) - 2 * np.outer(step, step) / squares.sum()
            influences.append(np.linalg.solve(jacobian, (scores @ inverse).T).T @ inverse.T)
        return influences

    def _differentiate_scores(
        self, pairs: list[tuple[Equation, FactorFit]], unit: IntArray
    ) -> list[FloatArray]:
        """Return the (clusters, p) influence on `compute_unit_score` for each regression.

        The numerical derivatives are along the principal components of the clusters' moments.
        """
        assert self.var_fit is not None
        expectations = [_ScoreExpectation(self, *pair) for pair in pairs]
        moments = self._make_moments(None)

        def compute_unit_scores(change: FloatArray) -> FloatArray:
            var_fit = moments.solve(self.var_fit, change)
            return np.concatenate([item.compute_unit_score(var_fit) for item in expectations])

        unit_count = int(unit[self.rows].max()) + 1
        products = _compute_unit_products(moments, unit, unit_count, self.var_fit.uses_between)
        left_vectors, singular_values, right_vectors = np.linalg.svd(products, full_matrices=False)
        base_scores = compute_unit_scores(0 * right_vectors[0])
        influence = np.zeros((unit_count, len(base_scores)))
        for i in np.flatnonzero(singular_values > 1e-7 * singular_values[0]):
            scores = compute_unit_scores(_DIFFERENCE_STEP * singular_values[i] * right_vectors[i])
            influence += np.outer(left_vectors[:, i], (scores - base_scores) / _DIFFERENCE_STEP)
        return np.hsplit(influence, np.cumsum([len(fit.coefficients) for _, fit in pairs])[:-1])

    def _make_moments(self, factors: FloatArray | None) -> VarMoments:
        """Set up the autoregression; given (periods, k) `factors`, only in those periods."""
        time = self.var_data.time
        rows = self.var_data.rows
        if factors is not None:
            periods = find_unique_codes(time[self.rows])
            rows = rows[np.isin(time[rows], periods)]
            factors = factors[np.searchsorted(periods, time[rows])]
        return VarMoments(self.var_data, rows, self.multipliers, self.expected_scores, factors)


class _ScoreExpectation:
    """The expected score of one regression, with the factors and disturbances of a fit.

    Attributes
    ----------
    squares : the weighted sum of squared disturbances.
    column_map : the map from the model's columns to the regressors and then the response.
    """

    def __init__(self, correction: NickellCorrection, equation: Equation, fit: FactorFit) -> None:
        assert correction.var_fit is not None
        var_data = correction.var_data
        projection = equation.projection
        weight = projection.weight
        period = var_data.period[correction.rows]
        if var_data.group is not None and not equation.rank:
            group = var_data.group[correction.rows]
            entities = fit_group_intercepts(projection.fixed_effects.entity, group, period, weight)
        else:
            features, ridge = equation.make_unit_regressors(fit, 0)
            entities = EntityFit(
                projection.fixed_effects.groupings[0], period, weight, features, ridge
            )
        if equation.rank:
            residuals = fit.compute_residuals(projection, equation.cells)
            self.squares = weight @ residuals**2
        else:
            residuals = projection.compute_within_residuals(fit.coefficients)
            self.squares = projection.r_factor[-1, -1] ** 2
        is_homoskedastic = correction.var_fit.is_homoskedastic
        self.lag_sums = entities.compute_lag_sums(residuals[:, None], is_homoskedastic)[:, 0]
        self.degrees_of_freedom = entities.degrees_of_freedom
        if projection.column_map is None:  # Only the outcome's regression has estimated weights.
            self.column_map = np.eye(len(var_data.column_loadings))
            self.block_share = entities.compute_block_share(var_data.balanced_periods)
        else:
            self.column_map = projection.column_map
            self.block_share = 0.0

    def compute_unit_score(self, var_fit: VarFit) -> FloatArray:
        """Return the (regressors,) expected score, divided by `squares`."""
        var_data = var_fit.var_data
        lag_sums = self.lag_sums
        column_count, lag_count, series_count = var_data.column_loadings.shape
        loadings = self.column_map.T @ var_data.column_loadings.reshape(column_count, -1)
        transition = var_fit.make_companion(lag_count)
        shocks = np.eye(len(transition), series_count)
        responses = compute_matrix_powers(transition, shocks, len(lag_sums) + lag_count)
        # The covariance of the series' lags, accumulated over the length of the panel.
        covariance = np.tensordot(responses @ var_fit.shock_covariance, responses, ([0, 2], [0, 2]))
        # Use the slopes that the autoregression implies, because the estimated slopes are biased.
        gram = loadings @ covariance @ loadings.T
        std_dev = np.sqrt(np.diag(gram)[:-1]) + 1e-150
        correlation = gram[:-1, :-1] / np.outer(std_dev, std_dev)
        slopes = np.linalg.lstsq(correlation, gram[:-1, -1] / std_dev, 1e-10)[0]
        disturbance = np.append(-slopes / std_dev, 1) @ loadings
        impact = covariance @ disturbance

        def sum_responses(matrix: FloatArray, start: FloatArray, sums: FloatArray) -> FloatArray:
            return sums @ compute_matrix_powers(matrix, start[:, None], len(sums))[:, :, 0]

        total = unweighted_total = sum_responses(transition, impact, lag_sums)
        if self.block_share and var_data.balanced_periods:
            balanced = _remove_weighted_response(transition, var_fit)
            window = min(var_data.balanced_periods, len(lag_sums) - 1)
            total = sum_responses(transition, impact, lag_sums[window:])
            for lag in range(window - 1, -1, -1):
                total = balanced @ total + lag_sums[lag] * impact
            # Weights normalised within an entity remove only part of the treatment's response.
            balanced_total = sum_responses(balanced, impact, lag_sums)
            total += self.block_share * (unweighted_total - balanced_total)
        # If a regression omits a lag, its disturbance also includes earlier shocks.
        total = total + covariance @ sum_responses(transition.T, disturbance, lag_sums)
        squares = self.degrees_of_freedom * disturbance @ impact
        if var_data.is_classical and np.abs(var_data.column_loadings[:-1, 1, -1]).max() < 1e-6:
            # Without the outcome's first lag, as in a long difference, disturbances are serially
            # correlated, so demeaning by entity removes more of their variance.
            squares = max(squares + 2 * disturbance @ unweighted_total, squares / 10)
        return loadings[:-1] @ total / max(squares, 1e-300)


def _compute_unit_products(
    moments: VarMoments, unit: IntArray, unit_count: int, uses_between: bool
) -> FloatArray:
    """Return each unit's (units, 2 * m * m) centred cross-products, within and between."""

    def centre_products(
        values: FloatArray, weight: FloatArray | float, unit: IntArray, size: FloatArray
    ) -> FloatArray:
        sums = [sum_by_group(values, unit, unit_count, weight * column) for column in values.T]
        products = np.hstack(sums)
        share = np.bincount(unit, size, unit_count) / size.sum()
        return products - np.outer(share, products.sum(axis=0))

    unit = unit[moments.rows]
    entity = moments.entity_fit.entity
    cell_df = (moments.entity_fit.entity_residual_df / np.bincount(entity))[entity]
    within = centre_products(moments.values, moments.entity_fit.weight, unit, cell_df)
    between = np.zeros(within.shape)
    if uses_between and moments.between_means:
        entity_unit = unit[np.searchsorted(entity, np.arange(len(moments.between_means.means)))]
        between = centre_products(
            moments.between_means.means, 1.0, entity_unit, moments.between_means.weight
        )
    return np.hstack([within, between])


def _remove_weighted_response(companion: FloatArray, var_fit: VarFit) -> FloatArray:
    """Return `companion` without the treatment's response that the estimated weights remove."""
    series_count, width = var_fit.slopes.shape
    score_count = var_fit.propensity_slopes.shape[1]
    removed = np.pad(var_fit.propensity_slopes.T, ((0, 0), (0, len(companion) - width)))
    removed *= np.arange(len(companion)) % series_count >= score_count
    balanced = companion.copy()
    balanced[:score_count] -= removed
    balanced[series_count - 1] -= var_fit.impact_effects[:score_count] @ removed
    return balanced


def mark_responding_series(var_data: VarData, *, is_linear: bool) -> BoolArray:
    """Mark the series that respond to earlier outcomes; none if the autoregression fails.

    No series is marked if a linear model's errors are serially correlated. Earlier outcomes then
    confound a regressor that they predict, and removing the bias of order 1/T may not reduce error.
    """
    with contextlib.suppress(CorrectionError, np.linalg.LinAlgError):
        var_fit = VarMoments(var_data, var_data.rows, np.ones(len(var_data.time))).solve()
        is_persistent = abs(var_fit.outcome_persistence) > _MAX_STATIC_PERSISTENCE
        return var_fit.responding_series & (not (is_persistent and is_linear))
    return np.zeros(0, dtype=bool)


def make_var_data(
    panel: Panel,
    rows: IntArray,
    columns: FloatArray,
    *,
    treatment: Treatment,
    outcome: FloatArray,
    candidates: list[FloatArray],
    exogenous: list[int],
    order: int,
    depth: int,
    balanced_periods: int,
    absorbed: FixedEffectsSpec,
    is_pooled: bool,
    propensity_rows: IntArray,
    group: IntArray | None,
    is_classical: bool,
) -> VarData | None:
    """Build `VarData`, adding the `candidates` that are not linear in lags of earlier series.

    The model's `columns`, at the panel's `rows`, depend on lags of at most `depth` periods. Returns
    None if there are too few consecutive rows to fit the autoregression.
    """
    scores = treatment.encode_scores(treatment.values)
    series = [*scores.T, outcome]
    for values in candidates:
        if len(series) < _MAX_SERIES + scores.shape[1] - 1 and not is_linear_in_lags(
            panel, rows, series, depth, values[rows]
        ):
            series.insert(-1, values)
    series = [np.where(np.isfinite(values), values, np.nan) for values in series]
    series = [(values - np.nanmean(values[rows])) / np.nanstd(values[rows]) for values in series]
    stacked = np.column_stack(series)
    column_loadings = _regress_on_lags(panel, rows, series, depth, columns)[1]
    column_loadings[exogenous] = 0.0

    is_complete = ~np.isnan(sum(series))
    is_referenced = np.zeros(len(panel) + 1, dtype=bool)
    for lag in range(depth - order + 1):
        is_referenced[panel.find_lag_indices(lag)[rows]] = True
    is_usable = is_complete & is_referenced[:-1] & absorbed.complete_row_mask
    for lag in range(1, order + 1):
        is_usable &= np.append(is_complete, False)[panel.find_lag_indices(lag)]
    entity_count = count_distinct(panel.entity[is_usable])
    period_count = absorbed.by_time * count_distinct(panel.time[is_usable])
    if is_usable.sum() - entity_count - period_count < 3 * order * len(series):
        return None
    return VarData(
        series=stacked,
        time=panel.time,
        period=panel.period,
        rows=np.flatnonzero(is_usable),
        order=order,
        column_loadings=column_loadings,
        balanced_periods=balanced_periods,
        fixed_effects_spec=absorbed,
        is_pooled=is_pooled,
        score_std_devs=np.nanstd(scores[rows], axis=0),
        has_propensity=np.isin(np.arange(len(panel)), propensity_rows),
        group=group,
        is_classical=is_classical,
    )


def is_linear_in_lags(
    panel: Panel, rows: IntArray, series: list[FloatArray], depth: int, values: FloatArray
) -> bool:
    """Return whether (cells,) `values` are linear in the series' lags from 0 to `depth`."""
    subsets: list[IntArray | slice] = [slice(None)]
    if len(rows) > 4 * _SCREENING_CELL_COUNT:  # A subsample rejects most columns at a lower cost.
        subsets.insert(0, np.random.default_rng(0).integers(len(rows), size=_SCREENING_CELL_COUNT))
    return all(
        _regress_on_lags(panel, rows[cells], series, depth, values[cells, None])[0][0]
        for cells in subsets
    )


def _regress_on_lags(
    panel: Panel, rows: IntArray, series: list[FloatArray], depth: int, targets: FloatArray
) -> tuple[BoolArray, FloatArray]:
    """Regress (cells, p) targets on the series' lags from 0 to `depth`.

    Returns the (p,) mask of the exact fits, and the (p, depth + 1, series) coefficients.
    """
    padded = [np.append(values, np.nan) for values in series]  # Row -1 is missing.
    shifts = [panel.find_lag_indices(lag)[rows] for lag in range(depth + 1)]
    terms = [(values, lagged_rows) for lagged_rows in shifts for values in padded]

    # A lag that a column depends on is observed in every cell, or nearly all under lag(x, fill=0).
    is_observed = np.array([np.isfinite(values)[lagged_rows] for values, lagged_rows in terms])
    lag_mask = is_observed.mean(axis=1) > 0.5
    is_complete = np.isfinite(targets).all(axis=1)
    min_cell_count = 2 * (lag_mask.sum() + targets.shape[1])
    if (is_complete & is_observed[lag_mask].all(axis=0)).sum() < min_cell_count:
        lag_mask = is_observed.all(axis=1)
    used_cells = np.flatnonzero(is_complete & is_observed[lag_mask].all(axis=0))
    terms = list(itertools.compress(terms, lag_mask))
    triangles = []
    for chunk in split_into_chunks(len(used_cells)):
        cells = used_cells[chunk]
        lags = [values[lagged_rows[cells]] for values, lagged_rows in terms]
        columns = np.vstack([np.ones(len(cells)), *lags, targets[cells].T]).T
        triangles.append(compute_r_factor(columns))
    triangle = compute_r_factor(np.vstack(triangles))
    centred = triangle[1:, 1:]  # The R factor of the centred columns.
    norms = np.linalg.norm(centred, axis=0)
    norms[norms <= 1e-13 * np.linalg.norm(triangle[:, 1:], axis=0)] = np.inf
    regressors, responses = np.split(centred / norms, [lag_mask.sum()], axis=1)
    norms[np.isinf(norms)] = 1.0
    slopes = np.linalg.lstsq(regressors, responses, rcond=1e-7)[0]
    loadings = np.zeros((targets.shape[1], len(lag_mask)))
    loadings[:, lag_mask] = (slopes / norms[: len(slopes), None] * norms[len(slopes) :]).T
    is_exact = np.linalg.norm(responses - regressors @ slopes, axis=0) < 1e-5
    return is_exact, loadings.reshape(-1, depth + 1, len(series))
