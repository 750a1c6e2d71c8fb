"""Maximum likelihood by Newton's method with step halving, and binary regressions that use it.

A binary regression's design is orthonormal, so no tolerance depends on the units of a covariate.
It iterates on the linear index, which includes any fixed effects.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from .._typing import FloatArray
from .absorb import FixedEffects

# A Newton step, and whether it is small enough to be the last.
type Step = tuple[FloatArray, bool]
# An objective's value, and a function that computes the Newton step from there.
type Evaluation = tuple[float, Callable[[], Step]]
# Each row's objective, its derivative in the index, and minus its second derivative.
type RowTerms = tuple[FloatArray, FloatArray, FloatArray]

# From a warm start, Newton steps up to `_MAX_UNCHECKED_STEP` increase a logit's likelihood, whose
# third derivative is at most its second. Skipping the likelihood saves 25% of a bootstrap's time.
_UNCHECKED_STEP_COUNT = 10
_MAX_UNCHECKED_STEP = 1.5
# At a finite maximum the steps tend to 0. Under separation the last step exceeds this in some rows.
_MIN_DIVERGING_STEP = 0.02


@dataclass(frozen=True)
class NewtonResult:
    """The maximiser, the last Newton step, and the number of iterations."""

    solution: FloatArray
    last_step: FloatArray
    converged: bool
    iterations: int


@dataclass(frozen=True)
class ModelFit:
    """A fitted probability model.

    Attributes
    ----------
    parameters : a warm start for a refit; for a binary response, each row's linear index.
    separated_count : the number of rows whose index diverges.
    fitted : each row's mean, or its probability of each level; None for a binary response.
    """

    parameters: FloatArray
    converged: bool = True
    separated_count: int = 0
    fitted: FloatArray | None = None


def maximise_newton(
    evaluate: Callable[[FloatArray], Evaluation],
    start: FloatArray,
    *,
    max_step: float = np.inf,
    max_iter: int = 100,
) -> NewtonResult:
    """Maximise an objective from `start`. No step changes an element by more than `max_step`."""
    current = start
    value, compute_step = evaluate(current)
    for iteration in range(1, max_iter + 1):
        step, is_last = compute_step()
        if is_last:
            return NewtonResult(current + step, step, True, iteration)
        min_value = value - 1e-13 * (1 + abs(value))
        step_size = 1.0
        if max_step < np.inf:
            step_size = min(1.0, max_step / (np.abs(step).max() or 1.0))
        while True:
            candidate = current + step_size * step
            value, compute_step = evaluate(candidate)
            if value >= min_value or step_size < 1e-12:
                break
            step_size /= 2
        current = candidate
    return NewtonResult(current, step, False, max_iter)


def _evaluate_logit(index: FloatArray, y: FloatArray) -> RowTerms:
    """Evaluate the logistic log-likelihood. `y` may be a share."""
    return scipy.special.log_expit(index) - (1 - y) * index, *_differentiate_logit(index, y)


def _differentiate_logit(index: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    p = 1 / (1 + np.exp(np.minimum(-index, 700)))
    return y - p, p * (1 - p) + 1e-16


def _evaluate_probit(index: FloatArray, y: FloatArray) -> RowTerms:
    """Evaluate the probit log-likelihood."""
    sign = 2 * y - 1
    value = scipy.special.log_ndtr(sign * index)
    inverse_mills = np.exp(-(index**2) / 2 - value) / np.sqrt(2 * np.pi)
    return value, sign * inverse_mills, inverse_mills * (inverse_mills + sign * index) + 1e-16


def _evaluate_cbps(index: FloatArray, y: FloatArray) -> RowTerms:
    """Evaluate the objective whose slope is y / p - (1 - y) / (1 - p), for a logistic p.

    Its maximum balances every column exactly: Imai and Ratkovic's just-identified estimator.
    """
    sign = 2 * y - 1
    odds_against = np.exp(np.minimum(-sign * index, 200))
    return sign * index - odds_against, sign * (1 + odds_against), odds_against + 1e-16


OBJECTIVES = {
    "logit": _evaluate_logit,
    "probit": _evaluate_probit,
    "cbps": _evaluate_cbps,
    "firth": _evaluate_logit,
}


def fit_binary(
    method: str,
    design: FloatArray,
    y: FloatArray,
    weight: FloatArray,
    effects: FixedEffects,
    start: ModelFit | None,
) -> ModelFit:
    """Maximise the weighted objective of `method`, a key of `OBJECTIVES`."""
    index = np.zeros(len(y)) if start is None else start.parameters
    if method == "firth":
        return _fit_firth(design, y, weight, index)
    weight = weight / weight.sum()

    def compute_step(slope: FloatArray, curvature: FloatArray) -> Step:
        score = weight * slope
        step = _solve_newton_step(design, score, weight * curvature, effects)
        return step, score @ step < 1e-11

    def evaluate_index(index: FloatArray) -> Evaluation:
        value, slope, curvature = OBJECTIVES[method](index, y)
        return weight @ value, lambda: compute_step(slope, curvature)

    for _ in range(_UNCHECKED_STEP_COUNT if method == "logit" and start else 0):
        step, is_last = compute_step(*_differentiate_logit(index, y))
        if np.abs(step).max() > (_MIN_DIVERGING_STEP if is_last else _MAX_UNCHECKED_STEP):
            break
        index = index + step
        if is_last:
            return ModelFit(index)
    result = maximise_newton(evaluate_index, index)
    if result.converged:
        is_diverging = np.abs(result.last_step) > _MIN_DIVERGING_STEP
    else:
        is_diverging = np.abs(result.solution) > 30
    return ModelFit(result.solution, result.converged, int(is_diverging.sum()))


def _fit_firth(
    design: FloatArray, y: FloatArray, weight: FloatArray, start: FloatArray
) -> ModelFit:
    """Maximise the logit's likelihood under Jeffreys' prior, which keeps estimates finite."""

    def evaluate_index(index: FloatArray) -> Evaluation:
        value, slope, curvature = _evaluate_logit(index, y)
        information = (design.T * (weight * curvature)) @ design

        def compute_step() -> Step:
            index_variance = np.sum(design * np.linalg.solve(information, design.T).T, axis=1)
            hat_values = weight * curvature * index_variance
            score = (weight * slope + hat_values * (0.5 - (y - slope))) @ design
            hessian = information + (design.T * (hat_values * curvature)) @ design
            step = np.linalg.solve(hessian, score)
            return design @ step, score @ step < 1e-16

        return weight @ value + np.linalg.slogdet(information)[1] / 2, compute_step

    result = maximise_newton(evaluate_index, start, max_step=5, max_iter=500)
    return ModelFit(result.solution, result.converged)


def _solve_newton_step(
    design: FloatArray, score: FloatArray, curvature: FloatArray, effects: FixedEffects
) -> FloatArray:
    """Return the index's step: the curvature-weighted fit of score / curvature on the design."""
    absorbed: FloatArray | float = 0.0
    if effects:
        working = score / curvature
        within = effects.demean(np.column_stack([design, working]), curvature)
        design = within[:, :-1]
        absorbed = working - within[:, -1]
    hessian = (design.T * curvature) @ design
    diagonal = np.einsum("aa->a", hessian)
    diagonal += 1e-16 * diagonal.sum() + 1e-300
    return design @ np.linalg.solve(hessian, score @ design) + absorbed
