"""Impulse responses and long-run effects of a dynamic model, independent of its estimator.

For one equation, y(t) = sum of beta[l] a(t - l) + sum of rho[l] y(t - l) + ..., use
`estimate_impulse_response` and `estimate_long_run`, which need only coefficients and a covariance.

The other functions handle a system of equations, for several fits at once.
The state s(t) holds the treatment-induced changes in the confounders and, last, in the outcome.
With x(t) the changes in some inputs, and d(t) the direct effect on the outcome::

    s(t) = sum over l >= 0 of  A[l] s(t - l) + B[l] x(t - l),  plus d(t) in the outcome's row

A *transition* is the (fits, states, lags, states + inputs) array of [A, B], with A[0] = 0. Least
squares has the outcome as its only state, and no inputs. The likelihood's inputs are the current
treatment's regressors, the reported terms, and the treatment's products with the moderators.
Those products make the system bilinear if treatment affects a moderator. `advance_state` handles
that case.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from .._typing import BoolArray, FloatArray, IntArray
from ..exceptions import EstimationError
from ..inference.estimates import Estimates, RatioEstimates

_MAX_ROOT = 1 - 1e-9
# Roots can leave the unit circle without changing the sign of the long-run denominator.
_MAX_EXPLOSIVE_SHARE = 0.1
# If a draw of the denominator is below this share of its estimate, a few draws dominate the
# ratio's variance.
_MIN_DENOMINATOR = 0.25


def estimate_impulse_response(
    coefficients: Estimates,
    treatment_lags: FloatArray,
    outcome_lags: FloatArray,
    horizon: int,
    cumulative: bool = False,
) -> Estimates:
    """Expand beta(L) / (1 - rho(L)) from horizon 0 to `horizon`, with delta-method errors.

    Parameters
    ----------
    treatment_lags : (lags, p) maps the p coefficients to beta, from lag 0 on.
    outcome_lags : (lags, p) maps the coefficients to rho, from lag 1 on.
    cumulative : whether to sum the responses up to each horizon.
    """
    autoregression = np.append(1.0, -outcome_lags @ coefficients.value)
    # Multiplying a series by this matrix applies the filter 1 / (1 - rho(L)).
    lag_matrix = sum(rho * np.eye(horizon + 1, k=-lag) for lag, rho in enumerate(autoregression))
    inverse = scipy.linalg.solve_triangular(lag_matrix, np.eye(horizon + 1), lower=True)
    gradients = inverse @ np.eye(horizon + 1, len(treatment_lags)) @ treatment_lags
    response = gradients @ coefficients.value
    for lag, loadings in enumerate(outcome_lags[:horizon], 1):
        gradients += np.outer(inverse[:, lag:] @ response[:-lag], loadings)
    if cumulative:
        response = response.cumsum()
        gradients = gradients.cumsum(axis=0)
    return _apply_delta_method(coefficients, response, gradients, treatment_lags)


def estimate_long_run(
    coefficients: Estimates, treatment_lags: FloatArray, outcome_lags: FloatArray
) -> Estimates:
    """Estimate sum(beta) / (1 - sum(rho)), with a delta-method error and Fieller's interval.

    The parameters are as in `estimate_impulse_response`. Raises `EstimationError` if the
    autoregression is explosive or has a unit root.
    """
    rho = outcome_lags @ coefficients.value
    _check_stable(np.abs(np.roots([1.0, *-rho])).max(initial=0))
    numerator_gradient = treatment_lags.sum(axis=0)
    denominator_gradient = -outcome_lags.sum(axis=0)
    denominator = 1 - rho.sum()
    ratio = numerator_gradient @ coefficients.value / denominator
    gradients = np.array([numerator_gradient - ratio * denominator_gradient, denominator_gradient])
    gradients /= denominator
    estimates = _apply_delta_method(coefficients, np.array([ratio]), gradients[:1], treatment_lags)
    return RatioEstimates.from_estimates(estimates, coefficients.cov_factor @ gradients.T)


def _apply_delta_method(
    coefficients: Estimates, value: FloatArray, gradients: FloatArray, treatment_lags: FloatArray
) -> Estimates:
    """Attach errors to `value`, with the critical value of the treatment's coefficients."""
    inflation, df = coefficients.compute_test_adjustment(treatment_lags)
    cov_factor = coefficients.cov_factor @ gradients.T
    return Estimates(value, cov_factor, np.full(len(value), df), inflation=inflation)


@dataclass(frozen=True)
class LongRunDenominator:
    """The denominator D = det(I - sum of A), for the point estimate and then for each draw.

    A long-run effect is a ratio N / D. D is 1 without lags, and 0 at a unit root. The ratio's draws
    have heavy tails if D is imprecise, while those of N and D do not.

    Attributes
    ----------
    values : (fits,) D, divided by its point estimate.
    is_stable : (fits,) whether all characteristic roots lie inside the unit circle.
    """

    values: FloatArray
    is_stable: BoolArray

    @classmethod
    def from_transitions(cls, transitions: list[FloatArray]) -> LongRunDenominator:
        """Compute D from `transitions[0]`. Raise if any point estimate is explosive."""
        roots = np.max([compute_long_run(transition)[1] for transition in transitions], axis=0)
        _check_stable(roots[0])
        autoregression = _split_transition(transitions[0])[0].sum(axis=0)
        values = np.linalg.det(np.eye(autoregression.shape[1]) - autoregression)
        return cls(values / values[0], roots < _MAX_ROOT)

    @property
    def is_often_explosive(self) -> bool:
        """Whether the share of explosive draws exceeds `_MAX_EXPLOSIVE_SHARE`."""
        return bool(np.mean(~self.is_stable[1:]) > _MAX_EXPLOSIVE_SHARE)

    def linearise_ratios(self, ratios: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the draws for the standard errors of (fits, m) `ratios`, and for Fieller's test.

        The draws for Fieller's test are (draws, m + 1): the linearised ratios, and then D.
        """
        value = ratios[0]
        denominators = self.values[1:, None]
        # An explosive draw has no long-run limit, so it uses the point estimate's numerator.
        numerators = np.where(self.is_stable[1:, None], ratios[1:] * denominators, value)
        linearised = value + numerators - value * denominators
        is_regular = self.is_stable.all() and self.values.min() > _MIN_DENOMINATOR
        return ratios[1:] if is_regular else linearised, np.hstack([linearised, denominators])


def compute_responses(transition: FloatArray, horizon: int) -> FloatArray:
    """Return the outcome's (horizon + 1, fits, 1 + inputs) responses to d, and to each input."""
    autoregression, impacts = _split_transition(transition)
    responses = np.zeros((horizon + 1, *impacts.shape[1:]))
    responses[: len(impacts)] = impacts[: horizon + 1]
    for period in range(1, horizon + 1):
        for lag in range(1, min(period + 1, len(autoregression))):
            responses[period] += autoregression[lag] @ responses[period - lag]
    return responses[:, :, -1]


def compute_long_run(transition: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the (fits, 1 + inputs) sums of the responses, and each fit's largest root.

    The sums exist only where that root is under 1.
    """
    autoregression, impacts = _split_transition(transition)
    lag_count, fit_count, state_count, _ = autoregression.shape
    size = (lag_count - 1) * state_count
    companion = np.tile(np.eye(size, k=-state_count), (fit_count, 1, 1))
    if size:
        companion[:, :state_count] = np.concatenate(autoregression[1:], axis=2)
    multipliers = np.linalg.pinv(np.eye(state_count) - autoregression.sum(axis=0))
    largest_roots = np.abs(np.linalg.eigvals(companion)).max(axis=1, initial=0)
    return (multipliers @ impacts.sum(axis=0))[:, -1], largest_roots


def advance_state(
    transition: FloatArray,
    lagged: Sequence[FloatArray],
    inputs: FloatArray,
    direct: FloatArray,
    treatments: FloatArray,
    moderator_states: IntArray,
) -> FloatArray:
    """Return one period's (fits, n, states + inputs) deviations from the observed values.

    Parameters
    ----------
    lagged : this function's results for earlier periods, the latest first.
    inputs, direct : (fits, n, inputs) x, with the moderators as observed; (fits, n) d.
    treatments : (fits, n, m) the treatment's regressors, which multiply a moderator's change.
    moderator_states : each moderator's index among the states; -1 if it is not a state.
    """
    state_count = transition.shape[1]
    series = np.zeros((*direct.shape, transition.shape[3]))
    series[..., state_count:] = inputs
    for lag, values in enumerate([series.copy(), *lagged][: transition.shape[2]]):
        series[..., :state_count] += values @ transition[:, :, lag].swapaxes(1, 2)
    series[..., state_count - 1] += direct
    if len(moderator_states):
        moderator_changes = series[..., moderator_states] * (moderator_states >= 0)
        products = (moderator_changes[..., None] * treatments[..., None, :]).reshape(
            *direct.shape, -1
        )
        series[..., -products.shape[2] :] += products
        series[..., state_count - 1] += np.matvec(
            products, transition[:, -1, 0, -products.shape[2] :]
        )
    return series


def solve_for_level(
    transition: FloatArray, slopes: FloatArray, level_lags: FloatArray, difference_lag: int
) -> FloatArray:
    """Replace an outcome L(t) - L(t - k) by its level L, where k is `difference_lag`.

    `slopes` are the (fits, states, lags, p) coefficients on p columns, and `level_lags` are those
    columns' (lags, p) loadings on the lags of L, from 1 on.
    """
    outcome = transition.shape[1] - 1
    lag_count = transition.shape[2]
    added_count = max(difference_lag, len(level_lags))
    result = np.pad(transition, ((0, 0), (0, 0), (0, added_count), (0, 0)))
    result[:, :, difference_lag : difference_lag + lag_count, outcome] -= transition[..., outcome]
    result[:, outcome, difference_lag, outcome] += 1
    for lag, loadings in enumerate(level_lags, 1):
        result[:, :, lag : lag + slopes.shape[2], outcome] += slopes @ loadings
    return result


def _split_transition(transition: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return A, and B with a first column for d, each with the lag as its first axis."""
    state_count = transition.shape[1]
    by_lag = transition.transpose(2, 0, 1, 3)
    impacts = np.insert(by_lag[..., state_count:], 0, 0.0, axis=3)
    impacts[0, :, -1, 0] = 1
    return by_lag[..., :state_count], impacts


def _check_stable(largest_root: float) -> None:
    if largest_root >= _MAX_ROOT:
        raise EstimationError(
            f"The outcome's lags are explosive or have a unit root ({largest_root:.4f}), so the "
            "effect has no limit. Use dynamic_effects(horizon=..., cumulative=True)."
        )


def compute_matrix_powers(matrix: FloatArray, start: FloatArray, count: int) -> FloatArray:
    """Return matrix^h @ start for h from 0 to count - 1, by doubling."""
    products = start
    while products.shape[1] < count * start.shape[1]:
        products = np.concatenate((products, matrix @ products), axis=1)
        matrix = matrix @ matrix
    return products.reshape(len(start), -1, start.shape[1]).transpose(1, 0, 2)[:count]
