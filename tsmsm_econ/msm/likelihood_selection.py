"""Select the likelihood's number of factors, and its sources of effect heterogeneity."""

import itertools
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy

from .._typing import FloatArray
from ..arrays import compute_principal_axes
from ..diagnostics import Diagnostic, make_diagnostic
from ..exceptions import EstimationError
from ..likelihood.optimizer import Maximum
from ..likelihood.posterior import EquationSystem, Posterior
from ..tensor.lowrank import FOLD_COUNT, MAX_AUTO_RANK, assign_folds, get_fold_units
from ..tensor.random_slopes import DIMENSIONS
from ..validation import format_count
from .design import Settings
from .likelihood_estimator import LikelihoodEstimator, multiply_columns
from .parameters import Parameters

type FitsByCount = dict[int, Maximum]  # The maximum at each number of factors.

# Factors beyond the criterion's choice are added only given this many periods and entities per
# factor; otherwise they inflate the variance too much.
_PERIODS_PER_FACTOR = 6
_ENTITIES_PER_FACTOR = 8
# Beyond both this count and one per `_PERIODS_PER_FACTOR` periods, factors fit single high-variance
# entities.
_BASE_FACTOR_LIMIT = 4
# Undetected factors confound if they change the estimate by this number of standard errors.
_MIN_SHIFT_STD_ERRORS = 1.5
_WEAK_FACTOR_COUNT = 5
# The level is strict, since interactions are not shrunk and a false one adds noise to cell effects.
_MODERATOR_TEST_LEVEL = 0.01
# The minimum t statistic with which a new three-way component must predict held-out effects.
_MIN_HELD_OUT_SCORE = 3
# An entity follows a shared schedule if factors leave under this share of its treatment's variance.
_SCHEDULE_RESIDUAL_SHARE = 0.05
# Such entities have no comparison cells. Above this share of the treatment's variance in such
# entities, the treatment's equations get no factors.
_MAX_SCHEDULED_SHARE = 0.1
_FIT_ERRORS = (EstimationError, np.linalg.LinAlgError)


def select_likelihood(
    estimator: LikelihoodEstimator,
    rank: int | Literal["auto"],
    n_factors: int | Literal["auto"],
    heterogeneity: str | None,
    treatment_rank: int | Literal["auto"],
) -> tuple[Settings, pd.DataFrame | None, list[Parameters], Posterior, tuple[Diagnostic, ...]]:
    """Count the factors, select the sources of heterogeneity, and count the factors again.

    Returns the settings, a table of the factor counts tried, the parameters of each of its rows,
    the likelihood's maximum, and the diagnostics.
    """
    min_count = 0
    if treatment_rank != "auto":
        min_count = treatment_rank
        estimator = estimator.with_settings(treatment_has_factors=min_count > 0)
    elif estimator.settings.treatment_has_factors and _has_shared_schedules(estimator):
        estimator = estimator.with_settings(treatment_has_factors=False)

    count, fits = _count_factors(estimator, min_count) if n_factors == "auto" else (n_factors, {})
    estimator = estimator.with_settings(n_factors=count)
    if heterogeneity == "auto":
        estimator = _select_random_slopes(estimator)
    if rank == "auto":
        estimator = _select_three_way(_select_saturation(estimator))
    if heterogeneity == "auto":
        estimator = _select_moderation(estimator)
        settings = estimator.settings
        if settings.rank or settings.is_saturated or settings.has_moderators:
            estimator = _select_random_slopes(estimator.with_settings(slope_dimensions=()))
    if n_factors != "auto":
        return estimator.settings, None, [], estimator.maximize(), ()

    count, fits = _count_factors(estimator, min_count)
    estimator = estimator.with_settings(n_factors=count)
    settings = estimator.settings
    is_at_limit = 0 < _minimize_criterion(fits) == _get_max_factor_count(fits[0].equations)
    message = (
        f"The likelihood selects {format_count(count, 'hidden factor')}, the most "
        "that this panel can identify. If there are more, some confounding remains."
    )
    posterior = estimator.maximize()
    fits[count] = Maximum(posterior.equations, posterior.parameters, posterior.deviance)
    counts = np.array(list(fits))
    table = pd.DataFrame(
        {
            "rank": counts + settings.rank + settings.is_saturated,
            "loss": [fit.deviance / fit.equations.weight.sum() for fit in fits.values()],
            "aic": [_compute_criterion(fit, 2) for fit in fits.values()],
            "chosen": counts == count,
            "n_factors": counts,
        }
    )
    weights = estimator.design.full_sample_weights
    candidates = [
        estimator.compute_parameters(fit.compute_posterior(), *weights) for fit in fits.values()
    ]
    check = make_diagnostic("panel-short", is_at_limit, message)
    return settings, table, candidates, posterior, (check,)


def _get_panel_shape(equations: EquationSystem) -> tuple[int, float]:
    """Return the number of entities, and their mean number of periods."""
    entity_count = len(equations.weight)
    return entity_count, np.count_nonzero(equations.weight) / entity_count


def _get_max_factor_count(equations: EquationSystem) -> int:
    """Return the maximum number of factors that the entities and their periods can identify."""
    entity_count, period_count = _get_panel_shape(equations)
    return int(min((period_count - 0.5) // 2, (entity_count - 1) // 4, MAX_AUTO_RANK))


def _count_factors(estimator: LikelihoodEstimator, min_count: int) -> tuple[int, FitsByCount]:
    """Return one more factor than the criterion's choice and at least two, if the panel allows.

    Persistent factors can each be too weak to detect given the outcome's lags, but still confound.
    Weak factors are estimated imprecisely, so several estimated factors are needed to span them.
    """
    entity_count, period_count = _get_panel_shape(estimator.likelihood.equations)
    precision_limit = min(period_count / _PERIODS_PER_FACTOR, entity_count / _ENTITIES_PER_FACTOR)
    fits = _fit_factor_counts(estimator, min_count)
    best = _minimize_criterion(fits)
    limit = max(min(precision_limit, max(best + 1, 2)), best)
    count = max(candidate for candidate in fits if candidate <= limit)
    count = max(count, min(min_count, max(fits)))
    weak_count = int(min(precision_limit, _WEAK_FACTOR_COUNT))
    if best < 2 and weak_count > count and _has_confounding_factors(estimator, fits, count):
        fits = _fit_factor_counts(estimator, weak_count)
        count = max(candidate for candidate in fits if candidate <= weak_count)
    return count, fits


def _fit_factor_counts(estimator: LikelihoodEstimator, min_count: int) -> FitsByCount:
    """Fit 0, 1, ... factors until two in a row raise the criterion. Skip fits that fail.

    Counts up to 3 are always tried: several weak factors may lower the criterion only jointly.
    """
    equations = estimator.likelihood.equations
    _, period_count = _get_panel_shape(equations)
    limit = max(_BASE_FACTOR_LIMIT, int(period_count / _PERIODS_PER_FACTOR), min_count)
    fits = {0: estimator.with_settings(n_factors=0).find_maximum()}
    for count in range(1, min(_get_max_factor_count(equations), limit) + 1):
        if count > max(_minimize_criterion(fits) + 2, 3, min_count):
            break
        try:
            fits[count] = estimator.with_settings(n_factors=count).find_maximum()
        except _FIT_ERRORS:
            continue
    return fits


def _minimize_criterion(fits: FitsByCount) -> int:
    """Return the number of factors that minimises the information criterion.

    The AIC's penalty of 2 per parameter misses weak factors that still confound. The penalty here
    is the decrease in deviance from a pure-noise factor, at the upper edge of the Marchenko-Pastur
    distribution. It decreases from 2 toward 1 as the ratio of periods to entities grows.
    """
    entity_count, period_count = _get_panel_shape(fits[0].equations)
    ratio = fits[0].equations.has_factors.sum() * period_count / entity_count
    edge = (1 + np.sqrt(ratio)) ** 2
    penalty = (edge - 1 - np.log(edge)) / ratio
    return min(fits, key=lambda count: _compute_criterion(fits[count], penalty))


def _compute_criterion(maximum: Maximum, penalty: float) -> float:
    """Return the deviance plus `penalty` times the number of factor parameters.

    That count is inflated for few entities, and by Kish's design effect for unequal weights.
    """
    equations = maximum.equations
    entity_count, period_count = equations.weight.shape
    initial_count = equations.initial_values.shape[1]
    factor_count = equations.factor_count
    parameter_count = factor_count * (equations.has_factors.sum() * period_count + initial_count)
    parameter_count -= factor_count * (factor_count - 1) / 2
    inflation = entity_count / max(entity_count - initial_count - factor_count - 2, 1)
    inflation *= np.sum(equations.weight**2) / equations.weight.sum()
    return float(maximum.deviance + penalty * parameter_count * inflation)


def _has_confounding_factors(estimator: LikelihoodEstimator, fits: FitsByCount, count: int) -> bool:
    """Return whether `count` factors change the treatment's coefficient, and so confound it."""
    if not estimator.settings.treatment_has_factors:
        return False
    likelihood = estimator.likelihood
    fit = fits[count].compute_posterior()
    weight = fit.equations.weight
    mask = likelihood.treatment_mask
    terms = slice(len(likelihood.constant_combination))
    change = (fit.parameters.coefficients - fits[0].parameters.coefficients)[-1]
    change = likelihood.mean_term_slopes[: mask.sum()] @ (change[terms] / likelihood.scales[terms])
    squares = (fit.residuals**2 * weight).sum(axis=(1, 2))
    std_err = np.sqrt(squares[-1] / np.count_nonzero(weight) / squares[mask])
    std_err /= likelihood.scales[fit.equations.dependent_columns[mask]]
    return not (np.abs(change) < _MIN_SHIFT_STD_ERRORS * std_err).all()


def _has_shared_schedules(estimator: LikelihoodEstimator) -> bool:
    """Return whether factors reproduce the treatment, as where it is assigned to a few groups."""
    homogeneous = estimator.with_settings(rank=0, slope_dimensions=())
    fits = _fit_factor_counts(homogeneous, estimator.settings.n_factors).values()
    mask = estimator.likelihood.treatment_mask
    weight = estimator.likelihood.equations.weight
    residuals = (fit.compute_posterior().residuals[mask] for fit in fits)
    squares = [np.vecdot(values**2, weight).sum(axis=0) for values in residuals]
    is_scheduled = np.min(squares, axis=0) < _SCHEDULE_RESIDUAL_SHARE * squares[0]
    return bool(squares[0] @ is_scheduled > _MAX_SCHEDULED_SHARE * squares[0].sum())


def _try_settings(estimator: LikelihoodEstimator, **changes: Any) -> LikelihoodEstimator:
    """Return `estimator` with `changes` to its settings, or unchanged if that fit fails."""
    candidate = estimator.with_settings(**changes)
    try:
        candidate.find_maximum()
    except _FIT_ERRORS:
        return estimator
    return candidate


def _select_random_slopes(estimator: LikelihoodEstimator) -> LikelihoodEstimator:
    """Add random slopes in the dimensions where a heteroskedasticity-robust test rejects."""
    estimates = estimator.estimate_heterogeneity(estimator.find_maximum().compute_posterior())
    is_significant = [component.is_significant for component, _ in estimates]
    dimensions = tuple(itertools.compress(DIMENSIONS, is_significant))
    return _try_settings(estimator, slope_dimensions=dimensions)


def _select_moderation(estimator: LikelihoodEstimator) -> LikelihoodEstimator:
    """Interact the treatment with the confounders if a score test rejects."""
    moderators = estimator.likelihood.moderators
    return _try_settings(estimator, has_moderators=_test_moderators(estimator, moderators))


def _select_saturation(estimator: LikelihoodEstimator) -> LikelihoodEstimator:
    """Add an effect for each history, if the current treatment interacts with earlier ones."""
    if estimator.likelihood.history_codes is None:
        return estimator
    mode = estimator.design.history_mode
    level_count = len(estimator.treatment_window.direction)
    earlier = estimator.treatment_window.window[:, level_count : mode.length * level_count]
    if mode.is_indexed_by_count:
        earlier = earlier.reshape(len(earlier), -1, level_count).sum(axis=1)
    # Each value is under `mode.length`, so a row is the digits of one number in that base.
    digit_values = float(mode.length) ** np.arange(earlier.shape[1])[::-1]
    codes = np.unique(earlier @ digit_values, return_inverse=True)[1]
    dummies = np.eye(codes.max() + 1)[codes, 1:]
    return _try_settings(estimator, is_saturated=_test_moderators(estimator, dummies))


def _select_three_way(estimator: LikelihoodEstimator) -> LikelihoodEstimator:
    """Add three-way components while each further one passes forward validation."""
    max_rank = _get_max_factor_count(estimator.likelihood.equations)
    for rank in range(estimator.settings.rank + 1, max_rank + 1):
        if _validate_component(estimator) < _MIN_HELD_OUT_SCORE:
            break
        estimator = _try_settings(estimator, rank=rank)
        if estimator.settings.rank < rank:
            break
    return estimator


def _compute_current_moments(
    estimator: LikelihoodEstimator,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the weighted step's instruments and treatments at lag 0, and their IV residuals."""
    weights = estimator.design.full_sample_weights
    posterior = estimator.find_maximum().compute_posterior()
    *windows, residuals = estimator.make_moment_conditions(posterior, *weights)
    level_count = len(estimator.treatment_window.direction)
    instruments, treatments = (window[:, :level_count] for window in windows)
    step = np.linalg.lstsq(instruments.T @ treatments, residuals @ instruments)[0]
    return instruments, treatments, residuals - treatments @ step


def _test_moderators(estimator: LikelihoodEstimator, moderators: FloatArray) -> bool:
    """Return whether a robust score test finds that (cells, q) `moderators` change the effect."""
    if not moderators.size:
        return False
    instruments, treatments, residuals = _compute_current_moments(estimator)
    inverse = np.linalg.pinv(instruments.T @ treatments)
    interactions = multiply_columns(moderators, instruments)
    interactions -= instruments @ (interactions.T @ treatments @ inverse).T
    scores = interactions * residuals[:, None]
    scores /= np.linalg.norm(scores, axis=0) + 1e-100
    slopes, _, rank, _ = np.linalg.lstsq(scores, np.ones(len(scores)), rcond=1e-8)
    pvalue = scipy.special.chdtrc(rank, np.sum(scores @ slopes)) if rank else 1.0
    return bool(pvalue < _MODERATOR_TEST_LEVEL)


def _validate_component(estimator: LikelihoodEstimator) -> float:
    """Return the t statistic with which a further component predicts held-out effects.

    The treatment's innovation times the outcome's residual measures a cell's remaining effect.
    A factor that is constant in the history adds only noise to that product. Each fold holds out
    the last cells of some entities. The period slopes are estimated from the other entities, and
    the entity loadings from the earlier cells.
    """
    design = estimator.design
    cells = design.cells
    instruments, _, residuals = _compute_current_moments(estimator)
    scores = instruments @ estimator.treatment_window.direction * residuals
    unit = get_fold_units(design.fixed_effects, design.cluster)
    folds = assign_folds(cells, design.columns[:, -1], unit)
    grid = np.zeros(cells.shape[:2])
    grid[cells.entity, cells.time] = scores
    # Rescale, or a high-variance entity would be the leading component.
    norms = np.linalg.norm(grid, axis=1)
    grid /= np.maximum(norms, norms.mean())[:, None] + 1e-300
    products = np.zeros(len(scores))
    for fold in range(FOLD_COUNT):
        held_out = cells.entity[folds == fold], cells.time[folds == fold]
        training = grid.copy()
        training[held_out] = 0
        other_entities = np.delete(grid, held_out[0], axis=0)
        period_slopes = compute_principal_axes(other_entities, 1).sum(axis=1)
        predicted = np.outer(training @ period_slopes, period_slopes)
        products[folds == fold] = predicted[held_out] * grid[held_out]
    if design.cluster is not None:
        products = np.bincount(unit * cells.shape[1] + cells.time, products)
    # Two entities' held-out cells each predict the other's, which doubles the sum's variance.
    return float(products.sum() / np.sqrt(2 * products @ products + 1e-300))
