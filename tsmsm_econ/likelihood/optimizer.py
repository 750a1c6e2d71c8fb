"""Maximise the likelihood by preconditioned L-BFGS, from least-squares starting values.

SciPy's L-BFGS takes neither a preconditioner nor earlier curvature pairs. Bootstrap replicates need
both: they reuse the curvature at the full-sample maximum, and so take only one step.
"""

from typing import NamedTuple

import numpy as np

from .._typing import FloatArray
from ..arrays import compute_principal_axes
from ..exceptions import EstimationError
from .posterior import (
    SCALE_PRIOR_DF,
    EquationSystem,
    LikelihoodParameters,
    Posterior,
    select_entities,
)

_MAX_BACKTRACKS = 20
# The step counts between rebuilds of the preconditioner, which is inaccurate far from the maximum.
_RESTART_STEPS = (8, 16, 32, 64, 64, 128, 128, 256, 256)
# Iteration stops when the next step's predicted decrease in deviance is below this value.
_DEVIANCE_TOLERANCE = 0.01
# The same per cell, for fits that are only compared. Their differences grow with the panel.
_CANDIDATE_TOLERANCE = 5e-6
_LANCZOS_STEPS = 24
_DIFFERENCE_STEP = 1e-3  # The step of a numerical derivative, in approximate standard errors.
# The minimum curvature, relative to the preconditioner's. A redundant factor has almost none at the
# maximum, but much more over the distance between the estimate and a bootstrap replicate.
_MIN_CURVATURE = 0.1
_GRID_AXES = ((1, 2), (1, 2))  # Contracts two (..., entities, periods) arrays over the cells.


class Maximum(NamedTuple):
    """A fit without its posterior's arrays, which are as large as the panel."""

    equations: EquationSystem
    parameters: LikelihoodParameters
    deviance: float

    def compute_posterior(self) -> Posterior:
        """Repeat the E step."""
        return Posterior(self.equations, self.parameters)


def compute_components(equations: EquationSystem, values: FloatArray, count: int) -> FloatArray:
    """Return the (entities, count) leading principal components of a grid, with a variance of 1."""
    sqrt_weight = np.sqrt(equations.entity_weight)[:, None]
    components = values @ compute_principal_axes(values * sqrt_weight, count)
    return components / (np.sqrt(np.mean((components * sqrt_weight) ** 2, axis=0)) + 1e-12)


def remove_entity_terms(
    equations: EquationSystem, values: FloatArray, entities: slice = slice(None)
) -> FloatArray:
    """Subtract each entity's regression on its constant and trend from (..., entities, periods)."""
    terms = equations.entity_terms
    cell_weight = select_entities(equations.cell_weight, entities)
    weighted = cell_weight[..., None] * terms
    inverses = np.linalg.pinv(weighted.swapaxes(1, 2) @ terms)
    fitted = np.matvec(inverses, np.vecmat(values, weighted)) @ terms.T
    return (values - fitted) * (cell_weight > 0)


def compute_starting_values(
    equations: EquationSystem, loadings: FloatArray
) -> LikelihoodParameters:
    """Fit the equations by least squares, given (entities, k) loadings and no random slopes."""
    parameters = equations.unpack()
    weight = equations.weight
    column_count, _, period_count = equations.columns.shape
    raw_gram, within_gram = np.zeros((2, column_count, column_count))
    products = np.zeros((column_count, period_count, loadings.shape[1]))
    for chunk in equations.entity_chunks:
        within = remove_entity_terms(equations, equations.columns[:, chunk], chunk)
        products += (within * weight[chunk]).swapaxes(1, 2) @ loadings[chunk]
        raw_gram += _compute_gram(equations.columns[:, chunk], weight[chunk])
        within_gram += _compute_gram(within, weight[chunk])
    loading_gram = loadings.T @ (loadings * equations.entity_weight[:, None]) / len(loadings)
    factors = products / (weight.sum(axis=0)[:, None] + 1e-6) @ np.linalg.pinv(loading_gram)
    # The Gram matrix of within - loadings @ factors', from the sums above.
    period_grams = np.einsum("it,ik,il->tkl", weight, loadings, loadings, optimize=True)
    explained = np.tensordot(2 * products - np.matvec(period_grams, factors), factors, _GRID_AXES)
    partial_gram = within_gram - (explained + explained.T) / 2
    for index, dependent in enumerate(equations.dependent_columns):
        mask = equations.regressor_mask[index]
        has_factors = equations.has_factors[index]
        gram = ((partial_gram if has_factors else within_gram) + 1e-9 * raw_gram) / weight.sum()
        slopes = np.linalg.lstsq(gram[np.ix_(mask, mask)], gram[mask, dependent])[0]
        parameters.coefficients[index, mask] = slopes
        contrast = -parameters.coefficients[index]
        contrast[dependent] = 1
        parameters.period_terms[index, :, 1:] = has_factors * np.tensordot(contrast, factors, 1)
        parameters.log_variances[index] = np.log(contrast @ gram @ contrast + 1e-10)
    term_scales = np.exp(parameters.log_variances / 2).repeat(equations.entity_terms.shape[1])
    scales = np.append(term_scales, np.ones(equations.factor_count))
    np.fill_diagonal(parameters.effect_covariance_factor, scales)
    return parameters


def _compute_gram(grids: FloatArray, weight: FloatArray) -> FloatArray:
    """Return the (m, m) weighted inner products of (m, entities, periods) `grids`."""
    scaled = (grids * np.sqrt(weight)).reshape(len(grids), weight.size)
    return scaled @ scaled.T


class InverseHessian:
    """A preconditioner, updated by BFGS with (pairs, parameters) steps and gradient changes.

    `coupling` is the inverse of the upper triangle of steps @ changes.T.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.preconditioner = Preconditioner(posterior)
        self.steps = self.changes = np.empty((0, len(posterior.parameters.pack())))
        self.coupling = np.empty((0, 0))

    def update(self, step: FloatArray, change: FloatArray) -> None:
        """Add a `step` and its gradient `change`, unless their inner product is not positive."""
        if (curvature := step @ change) <= 0:
            return
        change = change / np.sqrt(curvature)
        coupling = np.eye(len(self.steps) + 1)
        coupling[:-1, :-1] = self.coupling
        coupling[:-1, -1] = -self.coupling @ (self.steps @ change)
        self.coupling = coupling
        self.steps = np.vstack([self.steps, step / np.sqrt(curvature)])
        self.changes = np.vstack([self.changes, change])

    def __call__(self, gradient: FloatArray) -> FloatArray:
        """Return the quasi-Newton step: the two-loop recursion, in matrix form."""
        step_weights = self.coupling @ (self.steps @ gradient)
        direction = self.preconditioner(gradient - step_weights @ self.changes)
        correction = (step_weights - self.changes @ direction) @ self.coupling
        return direction + correction @ self.steps


def maximize(
    equations: EquationSystem, start: LikelihoodParameters, tolerance: float = _DEVIANCE_TOLERANCE
) -> Posterior:
    """Iterate to convergence, or raise an `EstimationError`."""
    posterior = Posterior(equations, start)
    for step_count in _RESTART_STEPS:
        inverse_hessian = InverseHessian(posterior)
        posterior, converged = take_steps(posterior, inverse_hessian, step_count, tolerance)
        if converged:
            return posterior
    raise EstimationError(
        f"The likelihood with n_factors={equations.factor_count} did not converge in "
        f"{sum(_RESTART_STEPS):,} steps."
    )


def maximize_roughly(equations: EquationSystem, start: LikelihoodParameters) -> Maximum:
    """Iterate until the deviance is accurate enough for model selection."""
    tolerance = _CANDIDATE_TOLERANCE * np.count_nonzero(equations.raw_weight)
    posterior = maximize(equations, start, max(float(tolerance), _DEVIANCE_TOLERANCE))
    return Maximum(equations, posterior.parameters, posterior.deviance)


def fit_factors(equations: EquationSystem, values: FloatArray) -> Maximum:
    """Maximise from loadings that are the principal components of (entities, n) `values`."""
    loadings = compute_components(equations, values, equations.factor_count)
    start = compute_starting_values(equations, loadings)
    return maximize_roughly(equations, _update_effect_distribution(Posterior(equations, start)))


def _update_effect_distribution(posterior: Posterior) -> LikelihoodParameters:
    """Take an EM step in the random effects' mean and covariance.

    The initial values predict most of the loadings. Quasi-Newton steps from a mean of zero are slow
    to find that, as the curvature changes by orders of magnitude on the way.
    """
    equations = posterior.equations
    sqrt_weight = np.sqrt(equations.entity_weight)[:, None]
    predictors = equations.initial_values * sqrt_weight
    effects = posterior.random_effects * sqrt_weight
    means = np.linalg.lstsq(predictors, effects)[0]
    deviations = effects - predictors @ means
    covariance = deviations.T @ deviations + posterior.sum_over_entities(posterior.covariance)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / len(effects))
    factor = eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T
    return posterior.parameters._replace(effect_means=means, effect_covariance_factor=factor)


def measure_curvature(posterior: Posterior) -> InverseHessian:
    """Approximate the inverse Hessian at a maximum, by Lanczos's method.

    It refines the preconditioner in the low-curvature directions of the outcome's coefficients.
    """
    equations = posterior.equations
    inverse_hessian = InverseHessian(posterior)
    vector = posterior.parameters.pack()
    gradient = posterior.compute_gradient().pack()
    start = equations.unpack()
    start.coefficients[-1] = equations.regressor_mask[-1]
    product = start.pack()
    # Each direction is the preconditioner times its dual, and directions @ duals.T is the identity.
    directions, duals, products = np.zeros((3, _LANCZOS_STEPS, len(vector)))
    for index in range(_LANCZOS_STEPS):
        dual = product - (directions @ product) @ duals
        dual -= (directions @ dual) @ duals
        direction = inverse_hessian.preconditioner(dual)
        if not direction @ dual > 1e-12:  # The Krylov subspace is exhausted.
            break
        length = np.sqrt(direction @ dual)
        directions[index] = direction / length
        duals[index] = dual / length
        perturbed = equations.unpack(vector + _DIFFERENCE_STEP * directions[index])
        change = gradient - Posterior(equations, perturbed).compute_gradient().pack()
        products[index] = product = change / _DIFFERENCE_STEP
    curvatures, rotation = np.linalg.eigh(directions @ products.T)
    curvatures = curvatures.clip(min=_MIN_CURVATURE)
    for curvature, mixture in zip(curvatures, rotation.T, strict=True):
        inverse_hessian.update(mixture @ directions, curvature * mixture @ duals)
    return inverse_hessian


def take_steps(
    posterior: Posterior,
    inverse_hessian: InverseHessian,
    max_steps: int,
    tolerance: float = _DEVIANCE_TOLERANCE,
) -> tuple[Posterior, bool]:
    """Take quasi-Newton steps with backtracking; return the posterior and whether it converged.

    `inverse_hessian` is updated between steps, so a single step leaves it unchanged.
    """
    equations = posterior.equations
    vector = posterior.parameters.pack()
    gradient = posterior.compute_gradient().pack()
    for remaining in reversed(range(max_steps)):
        step = inverse_hessian(gradient)
        if step @ gradient < tolerance:
            return posterior, True
        for _ in range(_MAX_BACKTRACKS):
            with np.errstate(all="ignore"):
                trial = Posterior(equations, equations.unpack(vector + step))
                deviance = trial.deviance
            if deviance < posterior.deviance - 1e-4 * (step @ gradient):
                break
            step /= 3
        else:
            return posterior, False
        posterior = trial
        vector = vector + step
        if remaining:
            previous = gradient
            gradient = posterior.compute_gradient().pack()
            inverse_hessian.update(step, previous - gradient)
    return posterior, False


class Preconditioner:
    """An approximate inverse of the Fisher information, which scales the optimiser's steps.

    It has one block for each type of parameter, and zero rows for the parameters that are fixed.

    The factors are nearly collinear with the lags, so separate steps in either block would be far
    too short. Each step in the coefficients therefore also updates the period terms, as a joint
    Gauss-Newton step would.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.equations = equations = posterior.equations
        weight = equations.weight
        entity_count = len(weight)
        self.period_information = posterior.precision * (weight.sum(axis=0) + 1e-6)
        self._build_period_blocks(posterior)

        information = posterior.information
        marginal = information - information @ posterior.covariance @ information
        self.effect_inverse = _invert(posterior.sum_over_entities(marginal), 1e-3)
        reliability = np.eye(equations.effect_count)
        reliability -= posterior.sum_over_entities(posterior.inner_inverse) / entity_count
        self.reliability_inverse = np.linalg.inv(2 * reliability + 0.1 * np.eye(len(reliability)))

        self.variance_inverse = 2 / weight.sum()
        scale_information = (weight.sum(axis=0) + SCALE_PRIOR_DF) / 2
        self.scale_inverse = equations.has_factors[:, None] / scale_information
        # Dividing the steps by `overlap` prevents overshooting when a cell is in several groups.
        overlap = max(equations.group_dummies.sum(axis=1).max(), 1)
        group_weights = overlap * (weight.ravel() @ equations.group_dummies) + 1e-6
        self.group_inverse = 1 / np.outer(posterior.precision.mean(axis=1), group_weights)
        self._build_slope_blocks(posterior)

    def __call__(self, vector: FloatArray) -> FloatArray:
        """Multiply a packed gradient by the inverse information."""
        gradient = self.equations.unpack(vector)
        packed = np.empty_like(vector)
        step = self.equations.unpack(packed)
        period_gradient = gradient.period_terms.reshape(len(self.period_coefficients), -1)
        indirect = np.matvec(self.period_coefficients, period_gradient)
        step.coefficients[:] = np.matvec(self.coefficient_inverse, gradient.coefficients - indirect)
        induced = np.vecmat(step.coefficients, self.period_coefficients)
        step.period_terms[:] = gradient.period_terms @ self.period_inverse
        step.period_terms[:] /= self.period_information[..., None]
        step.period_terms[:] -= induced.reshape(step.period_terms.shape)
        step.group_effects[:] = gradient.group_effects * self.group_inverse
        step.effect_means[:] = gradient.effect_means @ self.effect_inverse
        scaled = self.effect_inverse @ gradient.effect_covariance_factor
        step.effect_covariance_factor[:] = scaled @ self.reliability_inverse
        step.log_variances[:] = gradient.log_variances * self.variance_inverse
        step.log_scales[:] = gradient.log_scales * self.scale_inverse
        step.period_slopes[:] = gradient.period_slopes * self.period_slope_inverse
        step.lag_offsets[:] = np.matvec(self.lag_inverse, gradient.lag_offsets)
        return packed

    def _build_period_blocks(self, posterior: Posterior) -> None:
        """Regress each column on the loadings by period, and then on the entities' design."""
        equations = posterior.equations
        loadings = equations.loading_slice
        features = np.insert(posterior.loadings, 0, 1, axis=1)
        gram = features.T @ (features * equations.entity_weight[:, None])
        gram[1:, 1:] += 0.2 * posterior.sum_over_entities(posterior.covariance)[loadings, loadings]
        gram /= len(features)
        products = np.zeros((len(equations.columns), equations.weight.shape[1], len(gram)))
        for chunk in equations.entity_chunks:
            weighted = equations.columns[:, chunk] * equations.weight[chunk]
            products += weighted.swapaxes(1, 2) @ features[chunk]
        products /= equations.weight.sum(axis=0)[:, None] + 1e-6

        equation_count, column_count = equations.regressor_mask.shape
        self.period_inverse = np.zeros((equation_count, *gram.shape))
        self.period_coefficients = np.zeros((equation_count, column_count, products[0].size))
        self.coefficient_inverse = np.zeros((equation_count, column_count, column_count))
        for index, regressors in enumerate(equations.regressor_mask):
            is_estimated = np.full(len(gram), equations.has_factors[index])
            is_estimated[0] = equations.by_time
            block = np.ix_(is_estimated, is_estimated)
            self.period_inverse[index][block] = _invert(gram[block])
            slopes = products[regressors] @ self.period_inverse[index]
            self.period_coefficients[index, regressors] = slopes.reshape(-1, products[0].size)
            information = np.zeros((len(slopes), len(slopes)))
            for chunk in equations.entity_chunks:
                partial = equations.columns[regressors, chunk]
                partial -= features[chunk] @ slopes.swapaxes(1, 2)
                information += _compute_marginal_information(posterior, index, partial, chunk)
            self.coefficient_inverse[index][np.ix_(regressors, regressors)] = _invert(information)

    def _build_slope_blocks(self, posterior: Posterior) -> None:
        equations = posterior.equations
        window = equations.window
        self.period_slope_inverse = np.zeros_like(posterior.parameters.period_slopes)
        self.lag_inverse = np.zeros((len(equations.slopes), len(window), len(window)))
        effects = iter(posterior.slope_effects.T)
        for index, slope in enumerate(equations.slopes):
            weight = equations.weight * posterior.precision[-1]
            if slope.by_entity:
                weight = weight * next(effects)[:, None] ** 2
            information = np.einsum("it,it->t", weight, posterior.exposures[index] ** 2)
            information += slope.period_precision + 0.1 * information.mean() + 1e-6
            self.period_slope_inverse[index] = slope.by_time / information
            weight = weight * posterior.parameters.period_slopes[index] ** 2
            products = np.tensordot(window * weight, window, _GRID_AXES)
            products = slope.basis.T @ products @ slope.basis
            self.lag_inverse[index] = np.linalg.inv(products + np.eye(len(window)))


def _compute_marginal_information(
    posterior: Posterior, equation: int, columns: FloatArray, entities: slice
) -> FloatArray:
    """Return X'V^-1 X, for some `entities`' (m, entities, periods) `columns` X of an `equation`.

    V is the covariance of an entity's errors and random effects. `columns` is overwritten.
    """
    equations = posterior.equations
    precision = select_entities(equations.cell_weight, entities) * posterior.precision[equation]
    entity_weight = equations.entity_weight[entities, None]
    information = _compute_gram(columns, precision * entity_weight)
    columns *= precision
    projected = (columns @ posterior.design[equation]).transpose(1, 2, 0)
    if equation == len(posterior.design) - 1:
        by_slope = np.vecdot(columns[:, None], posterior.slope_design[:, entities])
        projected[:, equations.loading_slice.stop :] = by_slope.T
    shrunk = select_entities(posterior.covariance, entities) @ projected * entity_weight[..., None]
    return information - np.tensordot(projected, shrunk, ((0, 1), (0, 1)))


def _invert(matrix: FloatArray, floor: float = 1e-7) -> FloatArray:
    """Invert a positive semidefinite matrix, with a floor on its correlations' eigenvalues."""
    scales = np.sqrt(np.abs(matrix.diagonal()) + 1e-12 * np.abs(matrix.trace()) + 1e-12)
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    eigenvectors = eigenvectors / scales[:, None]
    return eigenvectors / eigenvalues.clip(min=floor) @ eigenvectors.T
