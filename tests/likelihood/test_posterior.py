"""The likelihood against dense normal algebra, numerical derivatives and statsmodels."""

from dataclasses import replace

import numpy as np
import pytest
import scipy
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tsmsm_econ.exceptions import EstimationError
from tsmsm_econ.likelihood import optimizer
from tsmsm_econ.likelihood.posterior import EquationSystem, LikelihoodParameters, Posterior, Slope

ENTITY_COUNT, PERIOD_COUNT = 12, 7
SHAPE = (ENTITY_COUNT, PERIOD_COUNT)


def make_posterior(seed=0, is_weighted=True):
    """Two equations with every kind of parameter, at arbitrary values, on a grid with gaps."""
    rng = np.random.default_rng(seed)
    direction, projector = np.array([1.0, 0]), np.diag([0.0, 1])
    kinds = [(True, False, 0.0), (False, True, 3.0), (True, True, 0.1)]
    equations = EquationSystem(
        columns=rng.normal(size=(4, *SHAPE)),
        dependent_columns=np.array([2, 3]),
        regressor_mask=np.array([[1, 1, 0, 0], [1, 1, 1, 0]], dtype=bool),
        has_factors=np.ones(2, dtype=bool),
        initial_values=rng.normal(size=(ENTITY_COUNT, 2)),
        entity_terms=np.column_stack([np.ones(PERIOD_COUNT), np.linspace(-1, 1, PERIOD_COUNT)]),
        by_time=True,
        group_dummies=scipy.sparse.csr_array(np.eye(3)[rng.integers(3, size=np.prod(SHAPE))]),
        window=rng.normal(size=(2, *SHAPE)),
        raw_weight=np.ones(SHAPE),
        factor_count=2,
        slopes=tuple(Slope(*kind[:2], direction, projector, kind[2]) for kind in kinds),
    )
    parameters = equations.unpack(0.3 * rng.normal(size=len(equations.unpack().pack())))
    parameters.coefficients[:] *= equations.regressor_mask
    weight = (rng.random(SHAPE) < 0.85) * (rng.exponential(size=SHAPE) if is_weighted else 1.0)
    return Posterior(replace(equations, raw_weight=weight), parameters)


def compute_moments(posterior, entity):
    """Return one entity's observed residuals from their marginal mean, and their covariance."""
    equations, parameters = posterior.equations, posterior.parameters
    columns = equations.columns[:, entity]
    lag_weights = np.column_stack([np.ones(3), parameters.lag_offsets[:, 1]])
    slopes = lag_weights @ equations.window[:, entity] * parameters.period_slopes
    dummies = equations.group_dummies.toarray().reshape(*SHAPE, -1)[entity]
    residuals = columns[2:] - parameters.coefficients @ columns - parameters.period_terms[..., 0]
    residuals -= parameters.group_effects @ dummies.T
    residuals[1] -= slopes[1]
    design = np.hstack(
        [
            np.kron(np.eye(2), equations.entity_terms),
            parameters.period_terms[..., 1:].reshape(-1, 2),
            np.vstack([np.zeros((PERIOD_COUNT, 2)), slopes[[0, 2]].T]),
        ]
    )
    residuals = residuals.ravel() - design @ (
        equations.initial_values[entity] @ parameters.effect_means
    )
    root = design @ parameters.effect_covariance_factor
    covariance = root @ root.T + np.diag(1 / posterior.precision.ravel())
    observed = np.tile(posterior.equations.cell_weight[entity] > 0, 2)
    return residuals[observed], covariance[np.ix_(observed, observed)]


def test_the_deviance_is_that_of_the_marginal_normal():
    posterior = make_posterior(is_weighted=False)
    for entity, deviance in enumerate(posterior.entity_deviances):
        residuals, covariance = compute_moments(posterior, entity)
        log_density = scipy.stats.multivariate_normal.logpdf(residuals, cov=covariance)
        assert_allclose(deviance, -2 * log_density - len(residuals) * np.log(2 * np.pi))


def test_the_leverage_gives_the_residual_conditional_on_all_other_cells():
    posterior = make_posterior(is_weighted=False)
    left_out = posterior.residuals[-1] / (1 - posterior.compute_leverage())
    for entity, observed in enumerate(posterior.equations.cell_weight > 0):
        residuals, covariance = compute_moments(posterior, entity)
        precision = np.linalg.inv(covariance)
        expected = (precision @ residuals / precision.diagonal())[observed.sum() :]
        assert_allclose(left_out[entity, observed], expected)


@pytest.mark.parametrize("field", LikelihoodParameters._fields)
def test_the_gradient_is_the_numerical_derivative(field):
    posterior = make_posterior()
    equations, vector = posterior.equations, posterior.parameters.pack()
    direction = equations.unpack()
    field_values = getattr(direction, field)
    field_values[:] = np.random.default_rng(1).normal(size=field_values.shape)
    direction.coefficients[:] *= equations.regressor_mask
    step = 1e-6 * direction.pack()
    lower, upper = (
        Posterior(equations, equations.unpack(vector + sign * step)).deviance for sign in (-1, 1)
    )
    assert_allclose(posterior.compute_gradient().pack() @ step, (lower - upper) / 4, rtol=1e-5)


def make_random_intercepts():
    rng, shape = np.random.default_rng(0), (60, 5)
    x = rng.normal(size=shape) + rng.normal(size=(shape[0], 1))
    y = 0.5 + 2 * x + rng.normal(size=(shape[0], 1)) + rng.normal(size=shape)
    return EquationSystem(
        columns=np.array([np.ones(shape), x, y]),
        dependent_columns=np.array([2]),
        regressor_mask=np.array([[True, True, False]]),
        has_factors=np.array([False]),
        initial_values=np.empty((shape[0], 0)),
        entity_terms=np.ones((shape[1], 1)),
        by_time=False,
        group_dummies=scipy.sparse.csr_array((y.size, 0)),
        window=np.empty((0, *shape)),
        raw_weight=np.ones(shape),
    )


def maximize_likelihood(equations):
    return optimizer.fit_factors(equations, equations.columns[-1]).compute_posterior()


def test_random_intercepts_agree_with_statsmodels():
    equations = make_random_intercepts()
    posterior, columns = maximize_likelihood(equations), equations.columns.reshape(3, -1)
    expected = sm.MixedLM(columns[2], columns[:2].T, np.arange(60).repeat(5)).fit(reml=False)
    assert_allclose(posterior.deviance + 300 * np.log(2 * np.pi), -2 * expected.llf, atol=0.02)
    error = posterior.parameters.coefficients[0, :2] - expected.fe_params
    assert np.abs(error / expected.bse_fe).max() < 0.1


def test_an_entitys_weight_counts_as_copies_of_it():
    equations = make_random_intercepts()
    counts = 1 + np.arange(60) % 3
    weighted = maximize_likelihood(replace(equations, raw_weight=np.outer(counts, np.ones(5))))
    copies = replace(
        equations,
        columns=equations.columns.repeat(counts, axis=1),
        initial_values=np.empty((120, 0)),
        group_dummies=scipy.sparse.csr_array((600, 0)),
        window=np.empty((0, 120, 5)),
        raw_weight=np.ones((120, 5)),
    )
    expected = maximize_likelihood(copies)
    assert_allclose(2 * weighted.deviance, expected.deviance, atol=0.05)
    assert abs(weighted.deviance - maximize_likelihood(equations).deviance) > 1


def test_a_fit_that_does_not_converge_raises(monkeypatch):
    monkeypatch.setattr(optimizer, "_RESTART_STEPS", (1,))
    with pytest.raises(EstimationError, match="did not converge"):
        maximize_likelihood(make_random_intercepts())
