import numpy as np
import pytest
from scipy import optimize

from tests.support import assert_close, make_panel, make_tensor_msm
from tsmsm_econ.exceptions import EstimationError
from tsmsm_econ.regression.absorb import FixedEffects
from tsmsm_econ.regression.least_squares import Projection
from tsmsm_econ.tensor import solvers
from tsmsm_econ.tensor.als import CompletionProblem
from tsmsm_econ.tensor.cells import Cells, Factors, HistoryMode
from tsmsm_econ.tensor.solvers import Approximant, Approximation, read_options, solve_globally

PROBABILITY = np.array([0.1, 0.2, 0.3, 0.4])


def draw_factors(shape, rank, rng):
    return Factors(*(rng.standard_normal((size, rank)) for size in shape))


def solve_by_pgd(problem, rank, **options):
    return solvers.solve_by_gradient_descent(problem, rank, read_options("pgd", options))


def make_grouped_problem(shape, rank, noise, seed):
    """A noisy low-rank target, whose weights have two groups of entities and two of periods."""
    rng = np.random.default_rng(seed)
    truth = draw_factors(shape, rank, rng).to_dense()
    faces = rng.dirichlet(np.full(shape[2], 3), size=(2, 2))
    weight = faces[np.arange(shape[0])[:, None] % 2, np.arange(shape[1]) % 2]
    return Approximation(truth + noise * rng.normal(size=shape), weight), truth


def compute_norms(factors):
    return np.prod([np.linalg.norm(mode, axis=0) for mode in factors.modes], axis=0)


def compute_reference_loss(problem, rank, starts=2):
    """SciPy's least squares on all the factors, with no sketch."""
    shape, rng = problem.target.shape, np.random.default_rng(0)

    def compute_errors(vector):
        modes = np.split(vector.reshape(-1, rank), np.cumsum(shape)[:-1])
        return (
            np.sqrt(problem.weight) * (np.einsum("ir,tr,hr->ith", *modes) - problem.target)
        ).ravel()

    tries = (
        optimize.least_squares(compute_errors, rng.normal(size=rank * sum(shape)), max_nfev=25)
        for _ in range(starts)
    )
    return 2 * min(solution.cost for solution in tries)


def test_the_observation_tensor_is_unbiased_for_the_potential_outcomes():
    rng, truth = np.random.default_rng(0), np.array([3.0, -1, 2, 5])
    entity, time = (v.ravel() for v in np.indices((4000, 2)))
    history = rng.choice(4, size=8000, p=PROBABILITY)
    cells = Cells(entity, time, history, (4000, 2, 4))
    effects = FixedEffects(entity, time, by_entity=False, by_time=False)
    projection = Projection.from_columns(truth[history, None], effects, np.ones(8000))
    problem = CompletionProblem(projection, cells, HistoryMode(2), scale=1.0)
    assert_close(Approximation.from_completion(problem).target.mean(axis=0), [truth, truth])
    approximation = Approximation.from_completion(problem, PROBABILITY)
    assert_close(approximation.weight[7, 1], PROBABILITY)
    assert_close(approximation.target.sum(axis=2).ravel(), (truth / PROBABILITY)[history])
    with pytest.raises(ValueError, match="sum to 1"):
        Approximation.from_completion(problem, 2 * PROBABILITY)


def test_algorithm_1_descends_and_recovers_an_exact_expectation():
    problem, truth = make_grouped_problem((20, 15, 4), 2, 0.0, 0)
    solution = solve_by_pgd(problem, 2, max_iter=300)
    assert (np.diff(solution.losses) <= 1e-12).all()
    assert np.abs(solution.factors.to_dense() - truth).max() < 1e-4


def test_algorithm_1_takes_the_papers_step_and_obeys_its_bound_and_stop():
    truth = draw_factors((6, 5, 4), 1, np.random.default_rng(0))
    problem = Approximation(truth.to_dense(), np.broadcast_to(PROBABILITY, (6, 5, 4)))
    one = solve_by_pgd(problem, 1, step=0.02, max_iter=1)
    assert_close(one.factors.to_dense(), 2 * 0.02 * PROBABILITY * problem.target, rtol=1e-6)
    assert not one.converged
    assert_close(compute_norms(solve_by_pgd(problem, 1, bound=0.5).factors), [0.5])
    losses = solve_by_pgd(make_grouped_problem((9, 8, 4), 2, 0.5, 0)[0], 2, tol=0.01).losses
    changes = -np.diff(losses) / losses[:-1]
    assert changes[-1] <= 0.01 < changes[:-1].min()


def test_algorithm_2_comes_within_epsilon_of_the_best_known_loss():
    ratios = []
    for seed in range(10):
        problem, _ = make_grouped_problem((40, 6, 4), 2, 0.5, seed)
        solution = solvers.solve_by_sketching(
            problem, 2, read_options("sketch", {"epsilon": 0.5, "seed": seed})
        )
        ratios.append(
            problem.compute_loss(solution.factors.to_dense()) / compute_reference_loss(problem, 2)
        )
    assert sum(ratio <= 1.5 for ratio in ratios) >= 9
    assert min(ratios) > 1.001  # The sketch does restrict the search.


def test_algorithm_2_writes_each_group_through_its_sketch():
    problem, _ = make_grouped_problem((40, 6, 4), 2, 0.5, 0)
    options = read_options("sketch", {"epsilon": 1.0, "bound": 5.0})
    modes = solvers.reduce_problem(
        problem, options.get_sketch_size(2), np.random.default_rng(options.seed)
    )
    assert [len(mode.groups) for mode in modes] == [2, 2, 4]
    solution = solvers.solve_by_sketching(problem, 2, options).factors
    gaussian = np.random.default_rng(options.seed).standard_normal((24, 9))
    sketched = (problem.target * np.sqrt(problem.weight)).reshape(40, 24)[::2] @ gaussian
    assert_close(
        sketched @ np.linalg.lstsq(sketched, solution.entity[::2], rcond=None)[0],
        solution.entity[::2],
    )
    assert compute_norms(solution).max() == pytest.approx(5.0)


def test_the_global_solver_improves_on_a_bad_local_solution():
    pytest.importorskip("pyscipopt")
    problem, _ = make_grouped_problem((3, 2, 2), 1, 0.5, 1)
    options = read_options(
        "sketch", {"epsilon": 0.2, "bound": 10.0, "method": "global", "max_minutes": 1}
    )
    modes = solvers.reduce_problem(problem, options.get_sketch_size(1), np.random.default_rng(0))
    zero = Factors(*(np.zeros((size, 1)) for size in (3, 2, 2)))
    solution = solve_globally(
        problem, modes, Approximant(zero, [problem.compute_loss(zero.to_dense())], True), options
    )
    assert solution.converged
    assert (
        solution.losses[-1]
        <= 1.06 * compute_reference_loss(problem, 1)
        < problem.compute_loss(zero.to_dense())
    )
    assert solvers.solve_by_sketching(problem, 1, options).converged


@pytest.mark.parametrize("solver", ["pgd", "sketch"])
def test_both_give_the_usual_results_and_recover_a_constant_effect(solver):
    data = make_panel(300, 6, factors=0, confounding=0, stickiness=0).assign(
        y=lambda d: 4 + 2 * d.a
    )
    model = make_tensor_msm(data, "y ~ 0", adjust=False, history=1)
    results = model.fit(rank=1, solver=solver, reps=4, seed=0)
    assert type(results) is type(model.fit(rank=1, penalty=0.1, cov_type=None))
    assert results.ate().estimate == pytest.approx(2, abs=1)
    assert results.ate().std_err > 0
    assert f"solver={solver!r}" in str(results.summary())
    bounded = model.fit(rank=1, solver=solver, solver_options={"bound": 7}, cov_type=None)
    assert_close(np.linalg.norm(bounded.factors.to_tensorly().to_tensor()), 7, rtol=1e-6)


@pytest.mark.parametrize("solver", ["pgd", "sketch"])
def test_both_reject_what_they_cannot_hold_or_finish(solver):
    with pytest.raises(EstimationError, match="200 x 48 x 4,096.*solver='als'"):
        make_tensor_msm(make_panel(200, 60, confounding=0), history=12).fit(rank=2, solver=solver)
    with pytest.raises(EstimationError, match="minutes.*solver='als'"):
        make_tensor_msm(make_panel(200, 60, confounding=0), history=8).fit(rank=2, solver=solver)
    with pytest.raises(ValueError, match="Did you mean 'max_iter'"):
        make_tensor_msm(make_panel()).fit(rank=2, solver=solver, solver_options={"maxiter": 3})


def test_the_global_solver_rejects_all_but_tiny_problems():
    pytest.importorskip("pyscipopt")
    with pytest.raises(EstimationError, match="59 unknowns"):
        make_tensor_msm(make_panel()).fit(
            rank=1, solver="sketch", solver_options={"method": "global"}
        )
