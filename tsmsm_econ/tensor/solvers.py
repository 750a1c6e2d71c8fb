"""The three tensor solvers behind one interface: ALS, and the paper's two algorithms."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike
lazy import tensorly
lazy from tensorly.decomposition import parafac

from .._typing import FloatArray, IntArray
from ..exceptions import EstimationError
from ..validation import check_between, check_choice, check_count, import_optional, suggest_name
from . import als
from .als import CompletionProblem, FactorFit, minimise_by_sweeps
from .cells import Cells, Factors

_OPTION_NAMES = {
    "als": "tol max_iter",
    "pgd": "step bound tol max_iter probabilities max_minutes",
    "sketch": "epsilon bound method starts tol max_iter seed probabilities max_minutes",
}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "als": {},
    "pgd": {"tol": 1e-5, "max_iter": 500},
    "sketch": {"tol": 1e-7, "max_iter": 500},
}
# Sweeps stop when the loss decreases by less than this multiple of one cell's variance. A decrease
# of 1 changes an estimate by at most one standard error. Replicates use `_WARM_START_TOL`, which
# changes their standard deviation by about 1%.
_COLD_START_TOL = 2e-4
_WARM_START_TOL = 0.2
_MAX_ENTRY_COUNT = 20_000_000
_MIN_CELLS_PER_HISTORY = 5  # A period with fewer cells per history uses the pooled frequencies.
_PROJECTION_SWEEPS = 3
_FIRST_PROJECTION_SWEEPS = 30
_MAX_GLOBAL_VARIABLES = 10
_PROJECTED_GRADIENT_STEPS = 25


@dataclass(frozen=True)
class Options:
    """A solver and its `solver_options`. `_OPTION_NAMES` lists the options of each solver.

    Attributes
    ----------
    tol : the relative change in the loss at which to stop. If None, it scales as 1 / cell count.
    step : by default 1 / (2 max W^2), the largest step size for which the loss cannot increase.
    bound : the paper's upper bound L on each component's norm, in the outcome's units.
    method : "local" for block coordinate descent, or "global" for the SCIP solver.
    seed : the random seed of the sketches and the starting values.
    """

    solver: str = "als"
    tol: float | None = None
    max_iter: int = 2000
    step: float | None = None
    bound: float = np.inf
    epsilon: float = 0.25
    method: str = "local"
    starts: int = 5
    seed: int = 0
    probabilities: ArrayLike | None = None
    max_minutes: float = 60

    def get_sketch_size(self, rank: int) -> int:
        """Return the sketch width s. Each mode multiplies the mean loss by 1 + r / (s - r - 1)."""
        return rank + 1 + math.ceil(3 * rank / self.epsilon)


def read_options(solver: str, settings: Mapping[str, Any] | None) -> Options:
    """Validate the name `solver` and its `settings`, and return them as options."""
    check_choice("solver", solver, tuple(_OPTION_NAMES))
    names = _OPTION_NAMES[solver].split()
    for name, value in (settings or {}).items():
        if name not in names:
            raise ValueError(
                f"solver={solver!r} has no option {name!r}. {suggest_name(name, names)}"
            )
        if name in ("max_iter", "starts", "seed"):
            check_count(name, value, int(name != "seed"))
        elif name == "method":
            check_choice(name, value, ("local", "global"))
        elif name != "probabilities" and (name, value) not in (("tol", 0), ("bound", np.inf)):
            check_between(name, value, 0, np.inf)
    return Options(solver, **_DEFAULTS[solver] | dict(settings or {}))


def check_size(options: Options, shape: tuple[int, int, int], rank: int, replicates: int) -> None:
    """Reject a problem that exceeds the memory or time limit of the paper's algorithms."""
    solver = options.solver
    if solver == "als" or rank == 0:
        return
    entries = math.prod(shape)
    # The worst-case run time on one core.
    if solver == "pgd":
        iteration_seconds = 1e-3 + entries * (3e-8 + 2e-9 * rank)
        minutes = (1 + replicates) * options.max_iter * iteration_seconds / 60
    else:
        iteration_seconds = 1e-3 + 4e-5 * sum(shape[1:]) + entries * (2e-8 + 1e-9 * rank**2)
        sketch_seconds = 3e-8 * entries / min(shape) * options.get_sketch_size(rank)
        start_seconds = options.max_iter * iteration_seconds + sketch_seconds
        minutes = (options.starts + replicates) * start_seconds / 60
        if options.method == "global":
            minutes += (1 + replicates) * _estimate_global_minutes(shape, rank, options)
    size = f"{' x '.join(f'{n:,}' for n in shape)} tensor ({entries:,} entries)"
    if entries > _MAX_ENTRY_COUNT:
        raise EstimationError(
            f"solver={solver!r} stores the dense {size}; its limit is {_MAX_ENTRY_COUNT:,}. Use "
            "solver='als', which works on the observed cells alone."
        )
    if minutes > options.max_minutes:
        raise EstimationError(
            f"solver={solver!r} could take about {minutes:,.0f} minutes on this {size}, replicates "
            f"included, and the limit is {options.max_minutes:g}. Use solver='als', or "
            "cov_type=None or fewer reps, or raise solver_options={'max_minutes': ...}."
        )


def _estimate_global_minutes(shape: tuple[int, ...], rank: int, options: Options) -> float:
    """Estimate the run time of one global solve; raise if `method='global'` cannot be used."""
    import_optional("pyscipopt", "global")
    if rank * sum(shape) > _MAX_GLOBAL_VARIABLES:
        raise EstimationError(
            f"A rank-{rank} fit of a {' x '.join(map(str, shape))} tensor has "
            f"{rank * sum(shape):,} unknowns, and method='global' supports at most "
            f"{_MAX_GLOBAL_VARIABLES}. Use method='local', or solver='als'."
        )
    if np.isinf(options.bound):
        raise ValueError(
            "method='global' searches a bounded region: give solver_options a 'bound'."
        )
    return 0.25 * 4.0 ** (rank * sum(shape) - 8)


def solve_completion(
    problem: CompletionProblem,
    rank: int,
    penalty: float,
    options: Options,
    start: FactorFit | None,
    *,
    exact: bool = False,
) -> tuple[FactorFit, FactorFit]:
    """Return the solution to report, and the one from which a replicate should start.

    `exact` applies the tolerance of a cold start even though the solution `start` is given.
    """
    if options.solver == "als":
        default_tol = _COLD_START_TOL if start is None or exact else _WARM_START_TOL
        tol = default_tol / len(problem.weight) if options.tol is None else options.tol
        if start is None:
            *_, start = als.iterate_rank_path(problem, rank, penalty)
        penalised = als.refine_solution(problem, start, penalty, tol, options.max_iter)
        return als.undo_shrinkage(problem, penalised, penalty), penalised
    solve = solve_by_gradient_descent if options.solver == "pgd" else solve_by_sketching
    factors, losses, converged = solve(
        Approximation.from_completion(problem, options.probabilities),
        rank,
        replace(options, bound=options.bound / problem.scale),
        start.factors if start else None,
    )
    solution = problem.make_zero_solution()
    solution = replace(solution, factors=factors, iteration_count=len(losses), converged=converged)
    return solution, solution


@dataclass(frozen=True)
class Approximation:
    """An (entities, periods, histories) target, and the weights W^2 of its squared errors.

    The paper's algorithms turn completion into approximation of a full tensor. The target is
    w Y / Pr(h) at the observed cells and 0 elsewhere, for weight w, outcome Y and history h. Its
    expectation is the tensor of potential outcomes. W^2 is Pr(h).
    """

    target: FloatArray
    weight: FloatArray

    @classmethod
    def from_completion(
        cls, problem: CompletionProblem, probabilities: ArrayLike | None = None
    ) -> Approximation:
        """Convert a completion problem, with known history probabilities or their frequencies."""
        cells = problem.cells
        entity_scale, time_scale = (
            np.broadcast_to(problem.penalty_scales[axis], cells.shape[axis]) for axis in (0, 1)
        )
        multipliers = entity_scale[cells.entity] * time_scale[cells.time]
        if probabilities is None:
            probability = _estimate_probabilities(cells, multipliers)
        else:
            probability = _validate_probabilities(cells, probabilities)
        probability = np.broadcast_to(probability, cells.shape)
        index = (cells.entity, cells.time, cells.history)
        target = np.zeros(cells.shape)
        weight = np.zeros(cells.shape)
        # A bootstrap multiplier weights a cell's squared error, and must not scale its outcome.
        target[index] = problem.weight / multipliers * problem.outcome / probability[index]
        weight[index[:2]] = multipliers[:, None] * probability[index[:2]]
        return cls(target, weight)

    def compute_loss(self, tensor: FloatArray) -> float:
        """Return the weighted squared error of the dense `tensor`."""
        return float(np.vdot(self.weight, (self.target - tensor) ** 2))


class Approximant(NamedTuple):
    """A solver's factors, its loss after each iteration, and whether it converged."""

    factors: Factors
    losses: list[float]
    converged: bool


def _estimate_probabilities(cells: Cells, multipliers: FloatArray) -> FloatArray:
    """Return the (periods, histories) relative frequencies, weighted by `multipliers`."""
    counts = np.zeros(cells.shape[1:])
    np.add.at(counts, (cells.time, cells.history), multipliers)
    history_count = len(np.unique(cells.history))
    is_sparse = np.bincount(cells.time) < _MIN_CELLS_PER_HISTORY * history_count
    counts[is_sparse] = counts.sum(axis=0)
    return counts / counts.sum(axis=1, keepdims=True)


def _validate_probabilities(cells: Cells, probabilities: ArrayLike) -> FloatArray:
    probability = np.asarray(probabilities, dtype=float)
    shapes = [cells.shape[2:], cells.shape[1:], cells.shape]
    if probability.shape not in shapes:
        raise ValueError(
            f"probabilities must have one of the shapes {shapes}: the sample's entities, its "
            f"periods and the histories. Got {probability.shape}."
        )
    observed = np.broadcast_to(probability, cells.shape)[cells.entity, cells.time, cells.history]
    is_distribution = (probability >= 0).all() and np.allclose(probability.sum(axis=-1), 1)
    if not (is_distribution and observed.all()):
        raise ValueError(
            "probabilities must sum to 1 over histories, and be positive for each that occurs."
        )
    return probability


def solve_by_gradient_descent(
    problem: Approximation, rank: int, options: Options, start: Factors | None = None
) -> Approximant:
    """Run the paper's Algorithm 1, projected gradient descent, from `start` or the zero tensor.

    Each iteration updates the tensor T to T + 2 step W^2 (S - T), for the target S, and projects it
    on the rank-r tensors whose component norms are at most `options.bound`, by TensorLy's parafac.
    """
    max_step = 1 / (2 * problem.weight.max())
    step_sizes = 2 * (options.step or max_step) * problem.weight
    factors = start
    tensor = np.zeros_like(problem.target) if start is None else start.to_dense()
    losses = [problem.compute_loss(tensor)]
    for _ in range(options.max_iter):
        updated = tensor + step_sizes * (problem.target - tensor)
        factors = _project_to_rank(updated, rank, options.bound, factors)
        tensor = factors.to_dense()
        losses.append(problem.compute_loss(tensor))
        if not losses[-1] < 1e3 * losses[0]:
            raise EstimationError(
                f"solver='pgd' diverged. Use a step of {max_step:.3g} or less, or the default."
            )
        if abs(losses[-2] - losses[-1]) <= (options.tol or 0.0) * losses[-2]:
            return Approximant(factors, losses[1:], True)
    assert factors is not None
    return Approximant(factors, losses[1:], False)


def _project_to_rank(tensor: FloatArray, rank: int, bound: float, start: Factors | None) -> Factors:
    init = "svd" if start is None else (np.ones(rank), [mode.copy() for mode in start.modes])
    sweeps = _FIRST_PROJECTION_SWEEPS if start is None else _PROJECTION_SWEEPS
    with tensorly.backend_context("numpy", local_threadsafe=True), warnings.catch_warnings():
        # A rank above a mode's size is valid; TensorLy then pads the starting values.
        warnings.filterwarnings("ignore", "Trying to compute SVD")
        weights, (u, v, w) = parafac(
            tensor,
            rank,
            init=init,
            svd="randomized_svd" if min(tensor.shape) >= rank else "truncated_svd",
            n_iter_max=sweeps,
            tol=0,
            l2_reg=1e-12,
            random_state=0,
        )
    return Factors(u, v, w * weights).clip_norms(bound)


def solve_by_sketching(
    problem: Approximation, rank: int, options: Options, start: Factors | None = None
) -> Approximant:
    """Run the paper's Algorithm 2, from `start` or from several random starts.

    In each mode, rows with the same *face* (their matrix of weights) form a group g, and the mode
    has one Gaussian sketch S. Row i of the factor is then written as

        T_i D_g S P_g' (P_g P_g')^-1

    with T_i the target's row, D_g the face, and the small r x s matrix P_g as the only unknown. As
    P_g varies, the group's rows range over the column space of its sketched target T D_g S. So with
    an orthonormal basis of that space the factor is `basis @ coordinates`, and the loss is a
    polynomial of degree six in the coordinates, under a bound on each component's norm.

    The (1 + epsilon) guarantee needs that polynomial's global minimum, which `solve_globally` finds
    for tiny problems. The default, block coordinate descent from several starts, has no guarantee.
    """
    rng = np.random.default_rng(options.seed)
    modes = reduce_problem(problem, options.get_sketch_size(rank), rng)
    starts = [start] if start else []
    for _ in range(0 if start else options.starts):
        loadings = [rng.normal(size=(size, rank)) for size in problem.target.shape]
        starts.append(Factors(*loadings))
    fits = [
        _solve_locally(problem, modes, factors.clip_norms(options.bound), options)
        for factors in starts
    ]
    best = min(fits, key=lambda fit: fit.losses[-1])
    if options.method == "global":
        return solve_globally(problem, modes, best, options)
    return best


class RowGroup(NamedTuple):
    """Rows whose weights are `scale` times a common face; `basis` spans their sketched targets."""

    rows: IntArray
    scale: FloatArray
    basis: FloatArray


class SketchedMode(NamedTuple):
    """One mode's groups, with their (groups, columns) faces and the unfolded weighted target."""

    groups: list[RowGroup]
    faces: FloatArray
    weighted_target: FloatArray


def reduce_problem(
    problem: Approximation, size: int, rng: np.random.Generator
) -> list[SketchedMode]:
    """Group each mode's rows by face, and sketch each group's target."""
    modes = []
    for axis, length in enumerate(problem.target.shape):
        target = np.moveaxis(problem.target, axis, 0).reshape(length, -1)
        weight = np.moveaxis(problem.weight, axis, 0).reshape(length, -1)
        # A row's scale cancels from its regression, so faces need only be proportional.
        scale = weight.max(axis=1)
        faces = weight / np.where(scale > 0, scale, 1)[:, None]
        rows_by_face: dict[bytes, list[int]] = {}
        for row, face in enumerate(faces):
            rows_by_face.setdefault(face.round(10).tobytes(), []).append(row)
        sketch = rng.standard_normal((target.shape[1], min(size, target.shape[1])))
        sketched = (target * np.sqrt(faces)) @ sketch
        members = [np.array(rows) for rows in rows_by_face.values()]
        groups = [
            RowGroup(rows, scale[rows], scipy.linalg.orth(sketched[rows])) for rows in members
        ]
        first_rows = [rows[0] for rows in members]
        modes.append(SketchedMode(groups, faces[first_rows], weight * target))
    return modes


def _solve_locally(
    problem: Approximation, modes: list[SketchedMode], start: Factors, options: Options
) -> Approximant:
    """Minimise the reduced loss by block coordinate descent from `start`."""
    split_points = np.cumsum([len(mode) for mode in start.modes])[:-1]
    losses = []

    def sweep(stacked: FloatArray) -> float:
        factors = np.split(stacked, split_points)
        for axis, mode in enumerate(modes):
            others = factors[:axis] + factors[axis + 1 :]
            for other in others:
                length = np.linalg.norm(other, axis=0)
                other /= np.where(length > 0, length, 1)
                factors[axis] *= length
            features = scipy.linalg.khatri_rao(*others)
            factors[axis][:] = _solve_factor(mode, features, factors[axis], options.bound)
        losses.append(problem.compute_loss(Factors(*factors).to_dense()))
        return losses[-1]

    absolute_tol = 1e-15 * problem.compute_loss(np.zeros(1))
    best, _, _, converged = minimise_by_sweeps(
        sweep, np.vstack(start.modes), options.tol or 0.0, options.max_iter, absolute_tol
    )
    factors = Factors(*np.split(best, split_points))
    return Approximant(factors, np.minimum.accumulate(losses).tolist(), converged)


def _solve_factor(
    mode: SketchedMode, features: FloatArray, current: FloatArray, bound: float
) -> FloatArray:
    """Minimise over one mode's coordinates, the other two having columns of unit length."""
    rank = features.shape[1]
    pairs = (features[:, :, None] * features[:, None, :]).reshape(len(features), -1)
    grams = (mode.faces @ pairs).reshape(-1, rank, rank)
    moments = mode.weighted_target @ features
    inverses = np.linalg.pinv(grams, hermitian=True)
    factor = np.zeros_like(current)
    for group, inverse in zip(mode.groups, inverses, strict=True):
        if group.basis.size:
            basis_gram = (group.basis.T * group.scale) @ group.basis
            right_side = group.basis.T @ moments[group.rows] @ inverse
            factor[group.rows] = group.basis @ np.linalg.solve(basis_gram, right_side)
    if (np.linalg.norm(factor, axis=0) <= bound).all():
        return factor
    # The norm bound is active, so take projected gradient steps within each group's span.
    curvature = max(
        group.scale.max() * np.linalg.norm(gram, 2)
        for group, gram in zip(mode.groups, grams, strict=True)
    )
    factor = current.copy()
    for _ in range(_PROJECTED_GRADIENT_STEPS):
        for group, gram in zip(mode.groups, grams, strict=True):
            rows = factor[group.rows]
            updated = rows + (moments[group.rows] - group.scale[:, None] * rows @ gram) / curvature
            factor[group.rows] = group.basis @ (group.basis.T @ updated)
        factor /= np.maximum(np.linalg.norm(factor, axis=0) / bound, 1)
    return factor


def solve_globally(
    problem: Approximation, modes: list[SketchedMode], local: Approximant, options: Options
) -> Approximant:
    """Find a better solution than `local`, or prove that none is better by epsilon / 4."""
    scip = import_optional("pyscipopt", "global")
    rank = local.factors.rank
    model = scip.Model()
    model.hideOutput()
    factors: list[Any] = []
    for mode, radius in zip(modes, (1.0, 1.0, options.bound), strict=True):
        factor = np.empty((len(mode.weighted_target), rank), dtype=object)
        for index in np.ndindex(factor.shape):
            # The first two modes' signs and norms are not identified, so they are normalised.
            lower_bound = 0.0 if index[0] == 0 and len(factors) < 2 else -radius
            factor[index] = model.addVar(lb=lower_bound, ub=radius)
        for column in factor.T:
            square = scip.quicksum(x * x for x in column)
            model.addCons(square == 1 if len(factors) < 2 else square <= radius**2)
            for group in mode.groups:
                for normal in scipy.linalg.null_space(group.basis.T).T:
                    model.addCons(scip.quicksum(normal * column[group.rows]) == 0)
        factors.append(factor)
    u, v, w = factors
    squares = []
    for i, t in zip(*np.nonzero(problem.weight.any(axis=2)), strict=True):
        products = [_add_auxiliary_variable(model, u[i, r] * v[t, r]) for r in range(rank)]
        for h in np.flatnonzero(problem.weight[i, t]):
            entry = scip.quicksum(products[r] * w[h, r] for r in range(rank))
            error = _add_auxiliary_variable(model, entry - problem.target[i, t, h])
            squares.append(problem.weight[i, t, h] * error**2)
    loss = model.addVar(lb=0, ub=local.losses[-1])
    model.addCons(scip.quicksum(squares) <= loss)
    model.setObjective(loss)
    model.setObjlimit(local.losses[-1] / (1 + options.epsilon / 4))
    model.setParam("limits/gap", options.epsilon / 4)
    model.setParam("limits/time", 60 * options.max_minutes)
    # Branching dominates the run time, so prefer cheap node solves to tight relaxations.
    model.setHeuristics(scip.SCIP_PARAMSETTING.FAST)
    model.setParam("propagating/obbt/freq", -1)
    model.setSeparating(scip.SCIP_PARAMSETTING.FAST)
    model.optimize()
    is_proved = model.getStatus() in ("optimal", "gaplimit", "infeasible")
    if model.getNSols():
        solution = model.getBestSol()
        best = Factors(*(np.vectorize(lambda x: solution[x])(factor) for factor in factors))
        if (value := problem.compute_loss(best.to_dense())) < local.losses[-1]:
            return Approximant(best, [*local.losses, value], is_proved)
    return Approximant(local.factors, local.losses, is_proved)


def _add_auxiliary_variable(model: Any, expression: Any) -> Any:
    """Add a variable to `model` that is constrained to equal `expression`."""
    variable = model.addVar(lb=None)
    model.addCons(variable == expression)
    return variable
