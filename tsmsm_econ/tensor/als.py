"""Penalised alternating least squares on the observed cells. The tensor is never formed.

With cells c = (i, t, h), the loss is

    sum_c weight_c (y_c - x_c'b - alpha_i - tau_t - sum_r u_ir v_tr w_hr)^2
        + penalty (|U|^2 + |V|^2 + sqrt(NT) sum_r w_r' K^-1 w_r)

Here i is the entity, t the period, h the history and r the component. K is the prior covariance
of a history factor w = B c + d; `HistoryMode` defines these symbols. The fit also includes any
`ExtraEffects`. A sweep solves for (u_i, alpha_i), then (v_t, tau_t), then w and b jointly, and
then rebalances each component's three norms.

`minimise_by_sweeps` adds Nesterov momentum, restarted whenever the loss rises. Without it, sweeps
converge slowly along the nearly flat directions in which components mix. Momentum accelerates
those directions, and unlike Anderson acceleration it does not converge to saddle points.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import FloatArray, IntArray
from ..arrays import scatter_to_matrix, split_into_chunks
from ..regression.least_squares import Fit, Projection
from .cells import IDIOSYNCRATIC_VARIANCE, Cells, Factors, HistoryMode
lazy from . import kernels

# The multipliers of each entity's, and each period's, penalty. In a bootstrap replicate, an entity
# or period that is resampled twice is also penalised twice.
type PenaltyScales = tuple[FloatArray | float, FloatArray | float]

_RANK_PATH_TOL = 1e-3
_RANK_PATH_SWEEPS = 30
_SCREENING_SWEEPS = 3  # The sweeps used to compare the starting values of a new component.
_RELAXED_PENALTY_MULTIPLIER = 1e-3
_POWER_ITERATIONS = 8
_CHUNK_SIZE = 512  # The features of this many cells fit in the L1 cache.
_NO_DESIGN = np.empty((0, 0))
_NO_CROSS_PRODUCTS = np.empty((0, 0, 0))


@dataclass(frozen=True)
class FactorFit(Fit):
    """The parameters of a regression with fixed effects and zero or more factors.

    Attributes
    ----------
    scale : the multiplier that puts `factors` in the outcome's units.
    loss : the solver's objective, for a solution of a `CompletionProblem`.
    penalised_fit : the fit before its factors' shrinkage was undone; see `warm_start`.
    inverse_hessian : the coefficients' inverse Hessian; None unless `nickell` set it.
    coefficient_update : the last Gauss-Newton update of the coefficients, which `warm_start` does
        not include.
    """

    factors: Factors
    scale: float
    _: KW_ONLY
    loss: float = math.inf
    penalised_fit: FactorFit | None = None
    inverse_hessian: FloatArray | None = None
    coefficient_update: FloatArray | float = 0.0

    @classmethod
    def from_fit(cls, fit: Fit, projection: Projection, slice_count: int = 1) -> FactorFit:
        """Add zero factors to a `fit` of `projection`."""
        factors = Factors.empty((*projection.fixed_effects.shape, slice_count))
        fields: dict[str, Any] = vars(fit) | {"factors": factors, "scale": projection.scale}
        return cls(**fields)

    @property
    def warm_start(self) -> FactorFit:
        """The penalised fit, which is the warm start for a replicate."""
        return self.penalised_fit or self

    def evaluate_factors(self, cells: Cells) -> FloatArray:
        """Return the factors' contribution to each cell's fitted value."""
        if not self.factors.rank:
            return np.zeros(len(cells.time))
        return self.scale * self.factors.evaluate(cells)

    def compute_residuals(self, projection: Projection, cells: Cells) -> FloatArray:
        """Return the residuals in the columns of `projection`, whose weights may differ."""
        return projection.compute_residuals(self) - self.evaluate_factors(cells)


class CompletionProblem:
    """The problem of fitting factors to the residuals of `projection`, in units of `scale`.

    A *solution* is a `FactorFit` in this problem's coordinates: a difference from the rank-0 fit,
    with coefficients on the regressors after orthonormalisation under the weights.

    Attributes
    ----------
    outcome : (cells,) the scaled residuals. By default their weighted mean square is 1.
    weight : (cells,) the weights, with mean 1; a zero weight excludes a cell.
    """

    def __init__(
        self,
        projection: Projection,
        cells: Cells,
        mode: HistoryMode,
        scale: float | None = None,
        penalty_scales: PenaltyScales = (1.0, 1.0),
    ) -> None:
        self.projection = projection
        self.cells = cells
        self.mode = mode
        self.scale = scale or projection.scale
        self.penalty_scales = penalty_scales
        self.fixed_effects = projection.fixed_effects
        self.weight = projection.weight
        self.outcome = projection.residuals / self.scale

    @cached_property
    def sorted_sqrt_weights(self) -> list[FloatArray]:
        """The weights' square roots, in the order of each of `cells.layouts`."""
        sqrt_weight = np.sqrt(self.weight)
        return [sqrt_weight.take(layout.order) for layout in self.cells.sorted_layouts]

    @cached_property
    def sorted_design(self) -> FloatArray:
        """The (p, cells) orthonormal regressors, with the cells sorted by history."""
        order = self.cells.sorted_layouts[2].order
        whitening = self.projection.whitening
        design = np.empty((whitening.shape[1], len(order)))
        for chunk in split_into_chunks(len(order)) if len(design) else ():
            np.matmul(
                whitening.T, self.projection.demeaned_columns[order[chunk]].T, out=design[:, chunk]
            )
        return design

    def make_zero_solution(self) -> FactorFit:
        """Return the solution at rank 0."""
        sizes = (
            len(self.projection.inverse_r_factor),
            *self.cells.shape[:2],
            self.fixed_effects.extra_effects.size,
        )
        slopes, entity, time, extra = map(np.zeros, sizes)
        return FactorFit(slopes, entity, time, extra, Factors.empty(self.cells.shape), self.scale)

    def compute_residuals(self, solution: FactorFit, indices: IntArray | None = None) -> FloatArray:
        """Return `outcome` minus the fitted values of `solution`, at the cells in `indices`."""
        rows = slice(None) if indices is None else indices
        cells = self.cells
        cells = Cells(cells.entity[rows], cells.time[rows], cells.history[rows], cells.shape)
        fitted = solution.factors.evaluate(cells)
        fitted += solution.entity_effects[cells.entity] + solution.time_effects[cells.time]
        if solution.coefficients.any():
            source = self.projection.demeaned_columns
            slopes = self.projection.whitening @ solution.coefficients
            fitted += source @ slopes if indices is None else source[indices] @ slopes
        if self.fixed_effects.extra_effects:
            fitted += self.fixed_effects.extra_effects.expand(solution.extra_effects)[rows]
        return self.outcome[rows] - fitted

    def convert_to_fit(self, solution: FactorFit) -> FactorFit:
        """Convert `solution` to the units of the projection's columns."""
        projection = self.projection
        scale = self.scale
        coefficients = (
            projection.coefficients + scale * projection.inverse_r_factor @ solution.coefficients
        )
        entity, time, extra = projection.compute_effects(coefficients)
        return replace(
            solution,
            coefficients=coefficients,
            entity_effects=entity + scale * solution.entity_effects,
            time_effects=time + scale * solution.time_effects,
            extra_effects=extra + scale * solution.extra_effects,
        )

    def convert_to_solution(self, fit: FactorFit) -> FactorFit:
        """Convert `fit`, estimated under other weights but with this `scale`, to a warm start."""
        projection = self.projection
        slopes = projection.r_factor[:-1, :-1] @ (fit.coefficients - projection.coefficients)
        pairs = zip(fit.effect_estimates, projection.compute_effects(fit.coefficients), strict=True)
        entity, time, extra = ((fitted - base) / self.scale for fitted, base in pairs)
        return FactorFit(slopes / self.scale, entity, time, extra, fit.factors, self.scale)


def minimise_by_sweeps(
    sweep: Callable[[FloatArray], float],
    start: FloatArray,
    tol: float,
    max_iter: int,
    absolute_tol: float,
) -> tuple[FloatArray, float, int, bool]:
    """Iterate `sweep`, which improves a vector in place and returns its loss.

    It stops when two consecutive sweeps each lower the loss by a fraction of at most `tol`. A
    change below `absolute_tol` counts as rounding error. Returns the best vector, its loss, the
    number of sweeps and whether they converged.
    """
    best = start
    trial = start.copy()
    loss = math.inf
    sweeps_since_restart = small_change_count = 0
    for sweep_count in range(1, max_iter + 1):
        new_loss = sweep(trial)
        if sweeps_since_restart > 1 and not new_loss <= loss + absolute_tol:
            trial = best.copy()
            sweeps_since_restart = 0
            continue
        is_small_change = loss - new_loss <= tol * new_loss + absolute_tol
        small_change_count = small_change_count + 1 if is_small_change else 0
        previous, best = best, trial
        loss = new_loss
        sweeps_since_restart += 1
        if small_change_count == 2 or not math.isfinite(loss):
            return best, loss, sweep_count, math.isfinite(loss)
        momentum = (sweeps_since_restart - 1) / sweeps_since_restart
        trial = best + momentum * (best - previous)
    return best, loss, max_iter, False


def refine_solution(
    problem: CompletionProblem, start: FactorFit, penalty: float, tol: float, max_iter: int
) -> FactorFit:
    """Sweep from the solution `start`, of rank 1 or more, until the loss converges."""
    sweep = _make_sweep(problem, start.factors.rank, penalty)
    absolute_tol = 1e-14 * float(problem.weight.sum())
    vector, loss, sweep_count, converged = minimise_by_sweeps(
        sweep, sweep.pack(start), tol, max_iter, absolute_tol
    )
    solution = sweep.update_solution(start, vector)
    return replace(solution, loss=loss, iteration_count=sweep_count, converged=converged)


def undo_shrinkage(problem: CompletionProblem, solution: FactorFit, penalty: float) -> FactorFit:
    """Undo the components' shrinkage, because shrunken components leave residual confounding.

    The entity and time loadings keep their penalised values. The slopes and the history factors
    are re-estimated with almost no penalty on c, the constant and additive parts in w = B c + d.
    Each history's idiosyncratic deviation d stays penalised.
    """
    sweep = _make_sweep(problem, solution.factors.rank, penalty)
    vector = sweep.pack(solution)
    *parameters, extra = sweep.unpack(vector)
    sweep.subtract_extra_effects(extra)
    sweep.update_histories(*parameters, penalty_multiplier=_RELAXED_PENALTY_MULTIPLIER)
    return sweep.update_solution(solution, vector)


def iterate_rank_path(
    problem: CompletionProblem, max_rank: int, penalty: float
) -> Iterator[FactorFit]:
    """Yield approximate solutions of rank 1 to `max_rank`, each warm-started from the previous.

    A new component starts from the residuals' leading singular vectors. Its history factor is the
    best of `HistoryMode.initial_factors`: constant, as for a latent confounder, or treated minus
    untreated, as for a heterogeneous effect.
    """
    histories = problem.mode.initial_factors
    solution = problem.make_zero_solution()
    for _ in range(max_rank):
        weighted_residuals = problem.weight * problem.compute_residuals(solution)
        starts = [
            _add_component(problem, solution, weighted_residuals, history) for history in histories
        ]
        if len(starts) > 1:
            starts = [
                refine_solution(problem, start, penalty, _RANK_PATH_TOL, _SCREENING_SWEEPS)
                for start in starts
            ]
        best_start = min(starts, key=lambda start: start.loss)
        solution = refine_solution(problem, best_start, penalty, _RANK_PATH_TOL, _RANK_PATH_SWEEPS)
        yield solution


def _add_component(
    problem: CompletionProblem,
    solution: FactorFit,
    weighted_residuals: FloatArray,
    history: FloatArray,
) -> FactorFit:
    """Append a component with the factor `history`, and a time factor from power iteration."""
    cells = problem.cells
    entity_count, period_count, _ = cells.shape
    factors = solution.factors
    # The starting value is deterministic and by period, so it is invariant to entity labels.
    time_factor = np.cos(np.arange(period_count) ** 2 + factors.rank)
    matrix = scatter_to_matrix(
        weighted_residuals * cells.get_history_values(history),
        cells.entity,
        cells.time,
        cells.shape[:2],
    )
    for _ in range(_POWER_ITERATIONS):
        time_factor = matrix.T @ (matrix @ time_factor)
        time_factor /= np.sqrt(time_factor @ time_factor + 1e-300)
    # A sweep solves for the entity loadings first, so they need no starting values.
    extended = Factors(
        np.column_stack([factors.entity, np.zeros(entity_count)]),
        np.column_stack([factors.time, time_factor * (entity_count * period_count) ** 0.25]),
        np.column_stack([factors.history, history]),
    )
    return replace(solution, factors=extended)


class _Sweep:
    """One sweep over all the parameters, packed into a vector, with preallocated workspace.

    The unpacked `entity` and `time` matrices hold r loadings and then the fixed effect.
    """

    def __init__(self, problem: CompletionProblem, rank: int, penalty: float) -> None:
        self.problem = problem
        self.rank = rank
        cells = problem.cells
        entity_count, period_count, slice_count = cells.shape
        column_count = len(problem.projection.inverse_r_factor)
        self.shapes = [
            (entity_count, rank + 1),
            (period_count, rank + 1),
            (slice_count, rank),
            (column_count,),
            (problem.fixed_effects.extra_effects.size,),
        ]
        offsets = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        self.segments = list(itertools.starmap(slice, itertools.pairwise(offsets)))
        self.entity_ridge = np.full(entity_count, penalty) * problem.penalty_scales[0]
        self.time_ridge = np.full(period_count, penalty) * problem.penalty_scales[1]
        self.history_ridge = penalty * float(np.sqrt(entity_count * period_count))
        self.systems = [np.empty((size, rank + 2, rank + 1)) for size in cells.shape]
        self.design_products = np.empty((slice_count, rank, column_count))
        self.elimination_workspace = np.empty((slice_count, 2 * rank + column_count + 1, rank))
        self.feature_buffer = np.empty((rank + 1, _CHUNK_SIZE))
        table_length = len(cells.time) if cells.is_dose else slice_count
        self.history_table = np.zeros((table_length, rank + 1))
        self.history_penalties = np.empty(rank)
        self.outcome = problem.outcome  # The outcome minus the extra effects.
        self.target = problem.outcome.copy()  # `self.outcome` minus the regressors' term x'b.

    def pack(self, solution: FactorFit) -> FloatArray:
        factors = solution.factors
        entity = np.column_stack([factors.entity, solution.entity_effects])
        time = np.column_stack([factors.time, solution.time_effects])
        arrays = (entity, time, factors.history, solution.coefficients, solution.extra_effects)
        return np.concatenate([array.ravel() for array in arrays])

    def unpack(self, vector: FloatArray) -> list[FloatArray]:
        pairs = zip(self.segments, self.shapes, strict=True)
        return [vector[segment].reshape(shape) for segment, shape in pairs]

    def __call__(self, vector: FloatArray) -> float:
        problem = self.problem
        cells = problem.cells
        effects = problem.fixed_effects
        entity, time, history, slopes, extra = self.unpack(vector)
        linear_term = self.compute_linear_term(slopes) if len(slopes) else 0.0
        if effects.extra_effects:
            self.subtract_extra_effects(extra)
            factors = Factors(entity[:, :-1], time[:, :-1], history)
            residuals = self.outcome - linear_term - factors.evaluate(cells)
            residuals -= entity[:, -1].take(cells.entity) + time[:, -1].take(cells.time)
            effects.extra_effects.make_updater(problem.weight)(extra, residuals)
            self.subtract_extra_effects(extra)
        if len(slopes) or effects.extra_effects:
            np.subtract(self.outcome, linear_term, out=self.target)
        self.history_table[:, :-1] = cells.get_history_values(history) if cells.is_dose else history
        updates = (
            (entity, time, self.entity_ridge, effects.by_entity),
            (time, entity, self.time_ridge, effects.by_time),
        )
        for axis, (updated_loadings, fixed_loadings, ridge, has_effects) in enumerate(updates):
            system = self.systems[axis]
            system.fill(0)
            kernels.fill_normal_equations(
                *cells.sorted_layouts[axis],
                problem.sorted_sqrt_weights[axis],
                self.target,
                _NO_DESIGN,
                fixed_loadings,
                self.history_table,
                self.feature_buffer,
                system,
                _NO_CROSS_PRODUCTS,
            )
            kernels.solve_rows(system, ridge, self.rank + has_effects, updated_loadings)
        loss = self.update_histories(entity, time, history, slopes, penalty_multiplier=1.0)
        return loss + kernels.rebalance_components(
            entity, time, history, self.entity_ridge, self.time_ridge, self.history_penalties
        )

    def compute_linear_term(self, slopes: FloatArray) -> FloatArray:
        """Return x'b for each cell."""
        values = slopes @ self.problem.sorted_design
        return values.take(self.problem.cells.inverse_history_order)

    def subtract_extra_effects(self, extra: FloatArray) -> None:
        """Set `outcome` to the problem's outcome minus the `extra` effects."""
        if effects := self.problem.fixed_effects.extra_effects:
            self.outcome = self.problem.outcome - effects.expand(extra)

    def update_histories(self, *parameters: FloatArray, penalty_multiplier: float) -> float:
        """Solve in place for the history factors and slopes; return the loss with their penalty.

        `penalty_multiplier` multiplies the penalty on the factors' constant and additive parts.
        """
        problem = self.problem
        entity, time, history, slopes = parameters
        gram = self.systems[2]
        gram.fill(0)
        self.design_products.fill(0)
        total_squares = kernels.fill_normal_equations(
            *problem.cells.sorted_layouts[2],
            problem.sorted_sqrt_weights[2],
            self.outcome,
            problem.sorted_design,
            entity,
            time,
            self.feature_buffer,
            gram,
            self.design_products,
        )
        unknown_count = len(slopes) + self.rank * problem.mode.basis.shape[1]
        return total_squares - kernels.solve_histories(
            gram,
            self.design_products,
            problem.mode.basis,
            penalty_multiplier * self.history_ridge,
            self.history_ridge / IDIOSYNCRATIC_VARIANCE,
            history,
            slopes,
            self.history_penalties,
            np.zeros((unknown_count + 1, unknown_count)),
            self.elimination_workspace,
        )

    def update_solution(self, solution: FactorFit, vector: FloatArray) -> FactorFit:
        """Return `solution` with the parameters in `vector`."""
        entity, time, history, slopes, extra = self.unpack(vector)
        return replace(
            solution,
            coefficients=slopes,
            entity_effects=entity[:, -1],
            time_effects=time[:, -1],
            extra_effects=extra,
            factors=Factors(entity[:, :-1], time[:, :-1], history),
        )


class _DoseSweep(_Sweep):
    """A sweep for a dose, whose history factors are w = B c with d = 0; see `DoseMode`."""

    def __init__(self, problem: CompletionProblem, rank: int, penalty: float) -> None:
        super().__init__(problem, rank, penalty)
        self.sqrt_weight = np.sqrt(problem.weight)
        self.design = problem.projection.demeaned_columns @ problem.projection.whitening
        self.features = np.empty((len(problem.weight), problem.mode.size * rank + 1))

    def compute_linear_term(self, slopes: FloatArray) -> FloatArray:
        return self.design @ slopes

    def update_histories(self, *parameters: FloatArray, penalty_multiplier: float) -> float:
        entity, time, history, slopes = parameters
        cells = self.problem.cells
        features = self.features
        ridge = penalty_multiplier * self.history_ridge
        cell_data = (cells.entity, cells.time, cells.history, self.sqrt_weight, self.outcome)
        kernels.fill_dose_features(*cell_data, entity, time, features)
        gram = features.T @ features
        cross = self.design.T @ (self.sqrt_weight[:, None] * features[:, :-1])
        system = gram[:-1, :-1] - cross.T @ cross + ridge * np.eye(history.size)
        loadings = np.linalg.solve(system, gram[:-1, -1])
        history[:] = loadings.reshape(history.shape)
        slopes[:] = -cross @ loadings
        self.history_penalties[:] = ridge * np.sum(history**2, axis=0)
        return float(gram[-1, -1] - gram[:-1, -1] @ loadings)


def _make_sweep(problem: CompletionProblem, rank: int, penalty: float) -> _Sweep:
    sweep_type = _DoseSweep if problem.cells.is_dose else _Sweep
    return sweep_type(problem, rank, penalty)
