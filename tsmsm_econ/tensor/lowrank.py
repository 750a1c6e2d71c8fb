"""One regression with or without factors, and the choice of its rank and penalty."""

import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import (
    is_constant_by_group,
    renumber_codes,
    scatter_to_matrix,
    split_into_chunks,
    to_dense,
)
from ..inference.parallel import Workers, limit_blas_threads
from ..regression.absorb import FixedEffects
from ..regression.grouping import Grouping, GroupRegression, add_intercept
from ..regression.least_squares import Projection, find_column_space
from ..thresholds import CELLS_PER_LOADING, MIN_PERIODS_FOR_LARGE_PENALTY
from . import als, solvers
from .als import CompletionProblem, FactorFit, PenaltyScales
from .cells import Cells, Factors, HistoryMode

# A first factor is added if the residuals' largest eigenvalue exceeds this multiple of the largest
# under pure noise. In simulated panels without factors the ratio was below 1.3 (audit.py).
_FIRST_FACTOR_THRESHOLD = 1.5
# After the first factor, omitting a factor is far worse than adding a redundant one (audit.py,
# 150 entities x 20 periods), so the threshold is lower.
_NEXT_FACTOR_THRESHOLD = 1.3
# A confounder's rank is selected first, so no large penalty is needed to shrink redundant factors.
_CONFOUNDER_PENALTY = 0.1
# Validation tries ranks up to `_INITIAL_MAX_RANK`, and raises the limit while the limit is chosen.
_INITIAL_MAX_RANK = 4
_RANK_INCREMENT = 3
MAX_AUTO_RANK = 10
FOLD_COUNT = 5
_PENALTIES = (0.02, 0.06, 0.15, 0.3, 0.6, 1.2)
_RANK_PATH_PENALTY = 0.3
# The median absolute residual over the standard deviation is 0.67 for normal noise, and below this
# ratio for rare events. Entities without any event are then similar, and would resemble a factor.
_RARE_EVENT_RATIO = 0.3
# With very many entities the noise spectrum is so narrow that slight misspecification exceeds it.
# So the spectrum's upper edge is set to at least this multiple of the mean eigenvalue.
_MIN_EDGE_RATIO = 1.3
_HELD_OUT_SHARE = 0.35
_VALIDATION_TOL = 3e-4
_VALIDATION_SWEEPS = 60
_PRIOR_CELLS = 15  # Pseudo-observations that shrink a row's variance towards the pooled variance.
_SERIAL_LAGS = 10  # The number of lags of serial correlation in the loadings' covariance.


@dataclass(frozen=True)
class Equation:
    """A regression with `rank` factors, under one set of bootstrap weights."""

    projection: Projection
    cells: Cells
    mode: HistoryMode
    rank: int = 0
    penalty: float = 0.0
    options: solvers.Options = solvers.Options()  # noqa: RUF009  (it is frozen)
    penalty_scales: PenaltyScales = (1.0, 1.0)
    treatment_columns: Sequence[int] = ()

    @classmethod
    def for_confounder(
        cls, regression: Projection, cells: Cells, max_rank: int, start: FactorFit | None
    ) -> Equation:
        """Return a confounder's equation, with the rank of `start` or else a selected one.

        Latent factors that drive a confounder would otherwise bias the treatment's effect on it.
        """
        rank = 0 if start is None else start.factors.rank
        equation = cls(regression, cells.matrix_cells, HistoryMode(0), rank, _CONFOUNDER_PENALTY)
        return equation.with_selected_rank(max_rank) if start is None else equation

    def with_selected_rank(self, max_rank: int) -> Equation:
        """Raise the rank, up to `max_rank`, until no residual component exceeds the noise level.

        If no rank achieves that, choose the rank with the smallest residual component, because
        Nickell bias also leaves a residual component, which grows with the rank.
        """
        if self.rank >= max_rank:
            return self
        noise_ratios = {}
        for rank in range(self.rank, max_rank + 1):
            equation = replace(self, rank=rank)
            noise_ratios[rank] = equation.measure_residual_factor()
            if noise_ratios[rank] <= (_NEXT_FACTOR_THRESHOLD if rank else _FIRST_FACTOR_THRESHOLD):
                return equation
        return replace(self, rank=min(noise_ratios, key=noise_ratios.__getitem__))

    def measure_residual_factor(self) -> float:
        """Fit, and return the ratio of the residuals' top eigenvalue to that of pure noise."""
        projection = self.projection
        has_weight = (projection.weight > 0).astype(float)
        residuals = projection.residuals
        if self.rank:
            fit = replace(self, options=solvers.Options(tol=1e-4)).solve(None)
            residuals = fit.compute_residuals(projection, self.cells)
        residuals = projection.fixed_effects.demean(residuals[:, None], has_weight)[:, 0]
        return _compute_noise_ratio(self.cells, residuals * has_weight, self.rank)

    def solve(
        self, start: FactorFit | None, score: FloatArray | None = None, *, exact: bool = False
    ) -> FactorFit:
        """Fit by penalised least squares or, given `score`, step towards X'W residuals = `score`.

        `exact` applies the tolerance of a cold start even though `start` is given.
        """
        projection = self.projection
        if self.rank == 0:
            return FactorFit.from_fit(projection.fit(score), projection, self.mode.size)
        if score is None:
            fit, penalised = self._fit_factors(
                projection, start.warm_start if start else None, exact
            )
            return replace(fit, penalised_fit=penalised)
        # The factors are fitted with the controls' coefficients fixed, and a Gauss-Newton step then
        # updates all coefficients. A redundant factor would overfit a score term in the loss.
        assert start is not None
        assert start.inverse_hessian is not None
        free_columns = list(self.treatment_columns)
        coefficients = start.warm_start.coefficients + start.coefficient_update
        outcome_map = np.append(-coefficients, 1)  # The outcome minus the controls' terms.
        outcome_map[free_columns] = 0.0
        selector = np.eye(len(outcome_map))[:, free_columns]
        restricted = projection.combine_columns(np.column_stack([selector, outcome_map]))
        warm_start = projection.replace_coefficients(start.warm_start, coefficients)
        warm_start = replace(warm_start, coefficients=coefficients[free_columns])
        fit, penalised = (
            replace(fit, coefficients=selector[:-1] @ fit.coefficients - outcome_map[:-1])
            for fit in self._fit_factors(restricted, warm_start, exact)
        )
        residuals = fit.compute_residuals(projection, self.cells)
        excess_score = projection.compute_products(residuals[:, None])[:-1, 0] - score
        step = start.inverse_hessian @ excess_score
        fit = projection.replace_coefficients(fit, fit.coefficients + step)
        return replace(
            fit,
            score=score,
            penalised_fit=penalised,
            inverse_hessian=start.inverse_hessian,
            coefficient_update=step,
        )

    def _fit_factors(
        self, projection: Projection, start: FactorFit | None, exact: bool
    ) -> list[FactorFit]:
        """Return the fit with its shrinkage undone, and the penalised fit."""
        scale = start.scale if start else None
        problem = CompletionProblem(projection, self.cells, self.mode, scale, self.penalty_scales)
        warm_start = problem.convert_to_solution(start) if start else None
        solutions = solvers.solve_completion(
            problem, self.rank, self.penalty, self.options, warm_start, exact=exact
        )
        return [problem.convert_to_fit(solution) for solution in solutions]

    def make_unit_regressors(self, fit: FactorFit, dimension: int) -> tuple[FloatArray, FloatArray]:
        """Return the regressors and ridge penalties of the per-unit regressions for the loadings.

        The units are entities if `dimension` is 0, and periods if it is 1.
        """
        effects = self.projection.fixed_effects
        features = fit.factors.compute_regressors(self.cells, dimension)
        if dimension == 0 and effects.extra_effects:
            features = np.hstack([features, effects.entity_features])
        features = add_intercept(features, effects.by_time if dimension else effects.by_entity)
        is_penalised = np.arange(features.shape[1]) < fit.factors.rank
        return features, self.penalty * np.outer(self.penalty_scales[dimension], is_penalised)

    def compute_inverse_hessian(self, fit: FactorFit) -> FloatArray:
        """Return the (p, p) inverse Hessian of the coefficients, with effects and factors profiled.

        The fixed effects and factors are partialled out by two passes of alternating projections.
        """
        projection = self.projection
        unit_fits = []
        for dimension in (1, 0):
            features, ridge = self.make_unit_regressors(fit, dimension)
            units = projection.fixed_effects.groupings[dimension]
            unit_fits.append(GroupRegression(units, projection.weight, features, ridge))
        whitening = projection.whitening
        products = []
        for chunk in split_into_chunks(whitening.shape[1], 2**21 // len(projection.weight) + 1):
            regressors = projection.demeaned_columns @ whitening[:, chunk]
            for unit_fit in unit_fits * 2:
                regressors = unit_fit.compute_residuals(regressors)
            products.append(projection.compute_products(regressors)[:-1])
        inverse = projection.inverse_r_factor
        return inverse @ np.linalg.solve(inverse.T @ np.hstack(products), inverse.T)


def compute_penalty_scales(cells: Cells, resampled: str, multipliers: FloatArray) -> PenaltyScales:
    """Return `Equation.penalty_scales`, given the cells' bootstrap `multipliers`."""
    if resampled == "cell":
        return 1.0, 1.0
    codes = cells.entity if resampled == "entity" else cells.time
    scale = np.bincount(codes, multipliers) / np.bincount(codes) / multipliers.mean()
    return (scale, 1.0) if resampled == "entity" else (1.0, scale)


def compute_loading_covariance_factors(
    cells: Cells,
    factors: Factors,
    weight: FloatArray,
    residuals: FloatArray,
    penalty: float,
    *,
    by_entity: bool,
    intercept: bool,
) -> FloatArray:
    """Return (rows, r, r) square roots of the covariance of each row's loadings.

    A row is an entity or a period, fitted by ridge regression. The covariance is the sandwich
    estimator plus a prior term for the shrinkage bias, so that coverage is nominal on average over
    rows (Nychka, 1988). Within an entity the errors are modelled as a first-order autoregression.
    """
    rank = factors.rank
    unit = cells.entity if by_entity else cells.time
    features = factors.compute_regressors(cells, 0 if by_entity else 1)
    features = add_intercept(features, intercept)
    units = Grouping(unit)
    ridge = penalty * np.diag(np.arange(features.shape[1]) < rank)
    gram = units.compute_products(features, features, weight)
    bread = np.linalg.pinv(gram + ridge, hermitian=True)
    meat = units.compute_products(features, features, weight**2)
    if by_entity:
        lagged_residuals = residuals[:-1] * (unit[1:] == unit[:-1])
        autocorrelation = residuals[1:] @ lagged_residuals / (residuals @ residuals or 1)
        weighted = weight[:, None] * features
        lagged_sum = np.zeros_like(weighted)
        for lag in range(1, _SERIAL_LAGS + 1 if autocorrelation > 0 else 1):
            is_same_unit = unit[lag:] == unit[:-lag]
            lagged_sum[lag:] += autocorrelation**lag * weighted[:-lag] * is_same_unit[:, None]
        cross = units.compute_products(features, lagged_sum, weight)
        meat += cross + cross.transpose(0, 2, 1)
    residual_df_share = max(1 - features.shape[1] * sum(cells.shape[:2]) / len(unit), 0.1)
    squares = np.bincount(unit, residuals**2) + _PRIOR_CELLS * np.mean(residuals**2)
    variance = squares / (np.bincount(unit) + _PRIOR_CELLS) / residual_df_share
    covariance = variance[:, None, None] * bread @ (meat + ridge) @ bread
    eigenvalues, eigenvectors = np.linalg.eigh(covariance[:, :rank, :rank])
    return eigenvectors * np.sqrt(eigenvalues.clip(min=0))[:, None, :]


def _compute_noise_ratio(cells: Cells, residuals: FloatArray, rank: int) -> float:
    """Return the ratio of the largest squared singular value of `residuals` to that of pure noise.

    Serial correlation, heteroskedasticity and outliers would each resemble a factor, so they are
    removed first. `rank` is the number of components already fitted.
    """
    entity_count, period_count, _ = cells.shape
    n = entity_count - 1 - rank
    m = period_count - 1 - rank
    has_lag = (np.diff(cells.entity) == 0) & (np.diff(cells.time) == 1)
    rows_with_lag = np.flatnonzero(has_lag) + 1
    if min(n, m) < 3 or not residuals[rows_with_lag - 1].any():
        return 0.0
    whitened = residuals / residuals.std()
    if np.median(np.abs(whitened[whitened != 0])) < _RARE_EVENT_RATIO:
        return 0.0
    # The Prais-Winsten transformation.
    current = whitened[rows_with_lag]
    lagged = whitened[rows_with_lag - 1]
    autocorrelation = np.clip(current @ lagged / np.sum(lagged**2), 0, 0.99)
    whitened = whitened * np.sqrt(1 - autocorrelation**2)
    whitened[rows_with_lag] = current - autocorrelation * lagged
    for codes in (cells.entity, cells.time) * 2:
        squares = np.bincount(codes, whitened**2) + np.mean(whitened**2)
        whitened = whitened / np.sqrt(squares / (np.bincount(codes) + 1))[codes]
    whitened = whitened.clip(-3, 3)
    matrix = scatter_to_matrix(whitened, cells.entity, cells.time, cells.shape[:2])
    matrix = matrix if entity_count >= period_count else matrix.T
    eigenvalue = np.linalg.eigvalsh(to_dense(matrix.T @ matrix))[-1]
    # In an unbalanced panel, the entity and the period with the most cells set the spectrum's edge.
    max_counts = [int(np.bincount(codes).max()) for codes in (cells.entity, cells.time)]
    edge = sum(np.sqrt(max(count - 1 - rank, 1)) for count in max_counts) ** 2
    edge = max(edge, _MIN_EDGE_RATIO * max(n, m))
    variance = np.mean(whitened**2) * entity_count * period_count / (n * m)
    return float(eigenvalue / (edge * variance))


def compute_max_rank(cells: Cells) -> int:
    """Return the largest rank that leaves `CELLS_PER_LOADING` cells for each loading."""
    max_rank = int(len(cells.entity) / max(cells.shape[:2]) / CELLS_PER_LOADING)
    return min(max_rank, min(cells.shape[:2]) - 2)


def get_fold_units(effects: FixedEffects, cluster: IntArray | None) -> IntArray:
    """Return the unit that each cell is held out with: its cluster, or else its entity.

    With cluster-by-period effects the unit is the entity, because those effects absorb the
    cluster's common shocks, and are not identified if the whole cluster is held out.
    """
    if cluster is None:
        return effects.entity
    for codes in effects.extra_effects.groups:
        if is_constant_by_group(cluster, codes) and not is_constant_by_group(codes, effects.entity):
            return effects.entity
    return cluster


def assign_folds(cells: Cells, outcome: FloatArray, unit: IntArray | None = None) -> IntArray:
    """Return the fold that holds out each cell, or -1 if the cell is always in training.

    A fold holds out the end of each series in a fifth of the entities, or of their clusters. Their
    loadings come from their own past, and the period factors from the other entities. Holding out
    the middle of a series would leak: the held-out outcomes are the lagged regressors of later
    training cells, so more factors would always seem to predict better.

    `cells` must be sorted by entity and then time. Entities, or the clusters in `unit`, are
    assigned to folds in rotation, sorted by their early cells alone. So the folds depend on no
    label, seed or held-out outcome.
    """
    entity = cells.entity
    cell_counts = np.bincount(entity)
    position = np.arange(len(entity)) - np.searchsorted(entity, entity)
    early_counts = cell_counts - np.round(_HELD_OUT_SHARE * cell_counts)
    is_early = position < early_counts[entity]
    early = outcome[is_early]
    standardised = (early - early.mean()) / (early.std() or 1.0)
    history = cells.get_history_values(np.arange(float(cells.shape[2])))
    tie_breaker = (1 + history[is_early]) * np.sqrt(2 + cells.time[is_early])
    unit = entity if unit is None else renumber_codes(unit)
    sort_keys = [
        np.bincount(unit[is_early], values).round(8) for values in (standardised**2, tie_breaker)
    ]
    return np.where(is_early, -1, np.argsort(np.lexsort(sort_keys))[unit] % FOLD_COUNT)


def validate_forward(
    equation: Equation,
    rank: int | Literal["auto"],
    penalty: float | Literal["auto"],
    workers: Workers,
    max_rank: int = MAX_AUTO_RANK,
    *,
    train: Callable[[BoolArray], FloatArray] | None = None,
    cluster: IntArray | None = None,
) -> pd.DataFrame | None:
    """Tabulate the held-out loss by rank and penalty, and mark one row as `chosen`.

    `train` maps a fold's mask of held-out cells to the cells' training weights. `cluster` is each
    cell's cluster of entities, which is held out and scored as a whole. Returns None if no cell can
    be held out.
    """
    cells = equation.cells
    projection = equation.projection
    unit = get_fold_units(projection.fixed_effects, cluster)
    fold = assign_folds(cells, projection.demeaned_columns.columns[:, -1], unit)
    scored_unit = cells.entity if cluster is None else cluster
    # A penalty above `max_penalty` may predict better, which helps to select the rank. But it
    # leaves more bias than `undo_shrinkage` removes, and intervals then undercover.
    is_short = len(cells.entity) < MIN_PERIODS_FOR_LARGE_PENALTY * max(cells.shape[:2])
    max_penalty = 0.3 if is_short else 0.6
    max_rank = max(1, min(max_rank, compute_max_rank(cells)))
    top_rank = min(_INITIAL_MAX_RANK, max_rank) if rank == "auto" else int(rank)
    penalties = _PENALTIES if penalty == "auto" else (penalty,)
    while True:
        ranks = range(1, top_rank + 1) if rank == "auto" else [top_rank]
        candidates = [(0, np.nan), *itertools.product(ranks, penalties)]
        score_fold = partial(_score_fold, equation, fold, train, scored_unit, ranks, penalties)
        results = workers.map(operator.call, score_fold, range(FOLD_COUNT), "Cross-validation")
        errors, unit_weights = map(np.hstack, zip(*results, strict=True))
        if len(unit_weights) == 0:
            return None
        table = pd.DataFrame(candidates, columns=["rank", "penalty"])
        table["loss"], table["std_err"], chosen = _choose_candidate(
            table["rank"].to_numpy(), errors, unit_weights, allow_zero=rank == "auto"
        )
        if rank == "auto":
            # Validation misses a factor that acts only in the held-out periods, and a persistent
            # factor that outcome lags predict nearly as well. Either would confound, so test the
            # residuals too. The penalty is small, so that no fitted factor remains in them.
            validated = replace(equation, rank=int(table["rank"][chosen]), penalty=_PENALTIES[2])
            with limit_blas_threads():
                required_rank = validated.with_selected_rank(top_rank).rank
            chosen = int(table["loss"][table["rank"] == required_rank].idxmin())
        if penalty == "auto" and table["penalty"][chosen] > max_penalty:
            chosen = candidates.index((table["rank"][chosen], max_penalty))
        table["chosen"] = table.index == chosen
        if rank != "auto" or table["rank"][chosen] < top_rank or top_rank == max_rank:
            return table
        top_rank = min(top_rank + _RANK_INCREMENT, max_rank)


def _score_fold(
    equation: Equation,
    fold: IntArray,
    train: Callable[[BoolArray], FloatArray] | None,
    unit: IntArray,
    ranks: Sequence[int],
    penalties: Sequence[float],
    fold_index: int,
) -> tuple[FloatArray, FloatArray]:
    """Fit rank 0, then each rank at each penalty, without one fold, and predict its cells.

    Returns the (candidates, units) weighted squared errors and the (units,) weights.
    """
    cells = equation.cells
    weight = equation.projection.weight
    is_held_out = fold == fold_index
    training_weight = weight * ~is_held_out
    training_weight = train(is_held_out) if train else training_weight / training_weight.mean()
    projection, is_predictable = _project_training_cells(equation.projection, training_weight)
    problem = CompletionProblem(projection, cells, equation.mode)
    test_cells = np.flatnonzero(is_held_out & is_predictable & (weight > 0))
    if len(test_cells) == 0:
        return np.empty((1 + len(ranks) * len(penalties), 0)), np.empty(0)
    test_unit = renumber_codes(unit[test_cells])
    test_weight = weight[test_cells]

    def compute_errors(solution: FactorFit) -> FloatArray:
        residuals = problem.compute_residuals(solution, test_cells)
        return np.bincount(test_unit, test_weight * residuals**2) * problem.scale**2

    refine = partial(als.refine_solution, problem, tol=_VALIDATION_TOL, max_iter=_VALIDATION_SWEEPS)
    errors = [compute_errors(problem.make_zero_solution())]
    middle = int(np.abs(np.log(np.array(penalties) / _RANK_PATH_PENALTY)).argmin())
    for start in als.iterate_rank_path(problem, max(ranks), penalties[middle]):
        if start.factors.rank not in ranks:
            continue
        # Each other penalty is warm-started from the adjacent penalty's fit, nearer `middle`.
        fits = {middle: refine(start, penalties[middle])}
        for i in (*range(middle + 1, len(penalties)), *range(middle - 1, -1, -1)):
            fits[i] = refine(fits[i - 1 if i > middle else i + 1], penalties[i])
        errors += [compute_errors(fits[i]) for i in range(len(penalties))]
    return np.array(errors), np.bincount(test_unit, test_weight)


def _project_training_cells(full: Projection, weight: FloatArray) -> tuple[Projection, BoolArray]:
    """Return the projection under the training `weight`, without regressors collinear there.

    Also returns a mask of the cells whose prediction needs no such regressor, and no fixed effect
    of a group without training cells.
    """
    columns = full.demeaned_columns.columns
    effects = full.fixed_effects
    is_predictable = np.ones(len(columns), dtype=bool)
    for codes in (effects.entity, effects.time):
        is_predictable &= np.bincount(codes, weight)[codes] > 0
    if effects.extra_effects:
        is_predictable &= effects.extra_effects.mark_weighted_cells(weight)
    is_training = weight > 0
    space = find_column_space(columns[is_training, :-1], effects.select_cells(is_training))
    dropped = np.setdiff1d(np.arange(columns.shape[1] - 1), space.independent_columns)
    if len(dropped):
        residuals = (
            columns[:, dropped]
            - columns[:, space.independent_columns] @ space.combination[:, dropped]
        )
        residuals = effects.demean(residuals, is_training.astype(float))
        tolerance = 1e-6 * np.abs(columns[:, dropped]).max(axis=0)
        is_predictable &= (np.abs(residuals) <= tolerance).all(axis=1)
        columns = columns.take([*space.independent_columns, -1], axis=1)
    return Projection.from_columns(columns, effects, weight), is_predictable


def _choose_candidate(
    ranks: IntArray, errors: FloatArray, unit_weights: FloatArray, *, allow_zero: bool
) -> tuple[FloatArray, FloatArray, int]:
    """Choose the lowest rank that is within one standard error of the best, at its best penalty.

    Returns each candidate's mean loss, the standard error of its difference from the best, and the
    chosen candidate's index.
    """
    loss = errors.sum(axis=1) / unit_weights.sum()
    eligible_loss = np.where(allow_zero | (ranks > 0), loss, np.inf)
    best = int(eligible_loss.argmin())
    centred_differences = errors - errors[best] - np.outer(loss - loss[best], unit_weights)
    std_err = np.linalg.norm(centred_differences, axis=1) / unit_weights.sum()
    limits = loss[best] * (1 + 1e-6) + std_err
    for rank in np.unique(ranks):
        chosen = int(np.where(ranks == rank, eligible_loss, np.inf).argmin())
        if eligible_loss[chosen] <= limits[chosen]:
            break
    return loss, std_err, chosen
