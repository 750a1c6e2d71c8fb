import numpy as np
import pytest
from scipy import optimize

from tests.support import assert_close
from tsmsm_econ.regression.absorb import FixedEffects
from tsmsm_econ.regression.least_squares import Projection
from tsmsm_econ.tensor.als import CompletionProblem, FactorFit
from tsmsm_econ.tensor.cells import Cells, Factors, HistoryMode
from tsmsm_econ.tensor.solvers import Options, solve_completion

TIGHT = Options(tol=1e-13, max_iter=5000)


def make_completion_problem(shape, mode, noise, effects, seed=0):
    rng = np.random.default_rng(seed)
    entity, time = (v.ravel() for v in np.indices(shape))
    # The last history is never observed.
    cells = Cells(entity, time, rng.integers(mode.size - 1, size=len(time)), (*shape, mode.size))
    history = np.column_stack([np.ones(mode.size), mode.contrast_matrix[:, 0]])
    truth = Factors(rng.normal(size=(shape[0], 2)), rng.normal(size=(shape[1], 2)), history)
    x = rng.normal(size=(len(time), 2))
    y = truth.evaluate(cells) + x @ [1, -2] + noise * rng.normal(size=len(time))
    absorbed = FixedEffects(entity, time, by_entity=effects, by_time=effects)
    projection = Projection.from_columns(
        np.column_stack([x, y]), absorbed, rng.uniform(0.5, 1.5, len(y))
    )
    return CompletionProblem(projection, cells, mode, 1.0), truth


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("counted", [False, True])
def test_the_solution_minimises_the_penalised_loss_as_written(effects, counted):
    mode = HistoryMode(3, counted)
    problem, _ = make_completion_problem((9, 8), mode, 0.3, effects)
    problem.penalty_scales = (np.linspace(0.5, 2, 9), 1.0)
    signs = mode.contrast_matrix
    kernel = 1 + 0.3 * signs @ signs.T / signs.shape[1] + 0.02 * np.eye(mode.size)
    _, solution = solve_completion(problem, 2, 0.1, TIGHT, None)
    arrays = [
        *vars(solution.factors).values(),
        solution.coefficients,
        solution.entity_effects,
        solution.time_effects,
    ]

    def compute_loss(vector):
        pieces = np.split(vector, np.cumsum([array.size for array in arrays])[:-1])
        u, v, w, slopes, alpha, tau = (
            x.reshape(p.shape) for x, p in zip(pieces, arrays, strict=True)
        )
        errors = problem.compute_residuals(
            FactorFit(slopes, effects * alpha, effects * tau, np.empty(0), Factors(u, v, w), 1)
        )
        size = problem.penalty_scales[0] @ (u**2).sum(axis=1) + (v**2).sum()
        return problem.weight @ errors**2 + 0.1 * (
            size + 72**0.5 * np.sum(w * np.linalg.solve(kernel, w))
        )

    vector = np.concatenate([array.ravel() for array in arrays])
    assert_close(solution.loss, compute_loss(vector), rtol=1e-9)
    assert (
        optimize.minimize(compute_loss, vector, options={"maxiter": 10}).fun > solution.loss - 1e-6
    )


def test_a_noiseless_tensor_is_completed_unseen_history_included():
    problem, truth = make_completion_problem((40, 30), HistoryMode(3), 0.0, False)
    solution = solve_completion(problem, 2, 1e-3, TIGHT, None)[0].factors
    full = [np.einsum("ir,tr,hr->ith", *vars(f).values()) for f in (solution, truth)]
    assert np.abs(full[0] - full[1])[..., :-1].max() < 0.02
    assert np.corrcoef(full[0][..., -1].ravel(), full[1][..., -1].ravel())[0, 1] > 0.99


def test_relaxing_undoes_shrinkage():
    problem, truth = make_completion_problem((60, 40), HistoryMode(2), 0.5, False)
    relaxed, shrunk = solve_completion(problem, 2, 4.0, TIGHT, None)
    target = truth.evaluate(problem.cells)
    slopes = [
        s.factors.evaluate(problem.cells) @ target / (target @ target) for s in (shrunk, relaxed)
    ]
    assert slopes[0] < 0.92
    assert abs(slopes[1] - 1) < 0.03
