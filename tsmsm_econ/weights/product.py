"""Weights as products over time of ratios of probabilities, computed in logs.

A cell's weight is the product, over its window or its whole past, of
P(treatment | earlier treatments) / P(treatment | the past).
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from ..exceptions import EstimationError
from ..panel.treatment import Levels, Treatment
from ..regression.newton import ModelFit
from .propensity import ProbabilityModel


@dataclass(frozen=True)
class WeightFactor:
    """One model in the product. Rows that no factor covers contribute 1.

    Attributes
    ----------
    role : "numerator", or in the denominator "propensity" or "censoring".
    lag : the only lag of the window that it applies to; None for all.
    is_dropout : for a model of dropout, the mask of its rows in which an entity leaves.
    """

    model: ProbabilityModel
    role: str
    lag: int | None = None
    is_dropout: BoolArray | None = None


@dataclass(frozen=True)
class EstimatedWeights:
    """The result of `WeightPlan.estimate`.

    Attributes
    ----------
    log_weights : (cells,) the log weights.
    log_propensity : (panel rows,) the log probability of the observed treatment; 0 if unmodelled.
    fits : the fit of each of the plan's terms.
    clipped_count : the number of weights that `truncate` or `max_weight` changed.
    fitted : each propensity model's rows, and its `ModelFit.fitted`.
    log_retention : (panel rows,) each row's log factor in the censoring weights.
    """

    log_weights: FloatArray
    log_propensity: FloatArray
    fits: list[ModelFit]
    clipped_count: int
    fitted: list[tuple[IntArray, FloatArray]]
    log_retention: FloatArray
    treatment: Treatment

    @cached_property
    def expected_scores(self) -> FloatArray:
        """The (panel rows, q) expectation of `Treatment.encode_scores`, as fitted."""
        return compute_expected_scores(self.treatment, self.log_propensity, self.fitted, np.s_[:])


@dataclass(frozen=True)
class WeightPlan:
    """The models and arrays from which the weights are estimated in each replicate.

    Attributes
    ----------
    row_count : the number of rows in the panel.
    rows : (cells,) the rows that get a weight. A cell's past is the preceding rows.
    past_length : (cells,) the length of each cell's whole past.
    history : the window's length; None for the whole past, which censoring weights always use.
    sampling_weights : each panel row's sampling weight.
    entity : each panel row's entity, if every cell takes the product over all its entity's rows.
        Later treatments are then balanced too, as the within transformation requires.
    """

    treatment: Treatment
    row_count: int
    rows: IntArray
    past_length: IntArray
    history: int | None
    terms: list[WeightFactor]
    truncate: float | None = None
    max_weight: float | None = None
    sampling_weights: FloatArray | float = 1.0
    entity: IntArray | None = None

    def estimate(
        self, multipliers: FloatArray, starts: Sequence[ModelFit] | None = None
    ) -> EstimatedWeights:
        """Fit every term, with a multiplier for each of the panel's rows."""
        multipliers = multipliers * self.sampling_weights
        log_weights = np.zeros(len(self.rows))
        log_factors = np.zeros(self.row_count)  # From the terms that apply at every lag.
        log_propensity = np.zeros(self.row_count)
        log_retention = np.zeros(self.row_count)
        fits = []
        fitted = []
        for term, start in itertools.zip_longest(self.terms, starts or ()):
            rows = term.model.rows
            log_probability, fit = term.model.fit(multipliers[rows], start)
            fits.append(fit)
            if term.role == "propensity":
                log_propensity[rows] = log_probability
                if fit.fitted is not None:
                    fitted.append((rows, fit.fitted))
            power = 1 if term.role == "numerator" else -1
            if term.is_dropout is not None:
                log_uncensored = _compute_log_retention(log_probability, term.is_dropout)
                log_retention[rows] += power * log_uncensored
            elif term.lag is None:
                log_factors[rows] += power * log_probability
            else:
                lag_factors = np.zeros(self.row_count)
                lag_factors[rows] = power * log_probability
                log_weights += lag_factors[self.rows - term.lag]
        for lag in range(self.history or 0):
            log_weights += log_factors[self.rows - lag]
        if self.entity is not None:
            log_weights += np.bincount(self.entity, log_factors)[self.entity[self.rows]]
        is_cumulated = self.history is None and self.entity is None
        cumulated = log_retention + log_factors if is_cumulated else log_retention
        sums = np.cumulative_sum(cumulated, include_initial=True)
        log_weights += sums[self.rows + 1] - sums[self.rows + 1 - self.past_length]
        clipped = log_weights
        if self.truncate:
            low, high = _compute_log_quantiles(log_weights, multipliers[self.rows], self.truncate)
            clipped = clipped.clip(low, high)
        if self.max_weight:
            clipped = np.minimum(clipped, np.log(self.max_weight))
        clipped_count = int(np.count_nonzero(clipped != log_weights))
        return EstimatedWeights(
            clipped, log_propensity, fits, clipped_count, fitted, log_retention, self.treatment
        )


def _compute_log_retention(log_probability: FloatArray, is_dropout: BoolArray) -> FloatArray:
    """Convert the log probabilities of the observed indicator, in place, to those of no dropout."""
    if (log_probability[is_dropout] > -1e-8).any():
        raise EstimationError(
            "The censoring model predicts that some rows were certain to drop out, so their "
            "weights are infinite. Drop or coarsen the term that separates them."
        )
    log_probability[is_dropout] = np.log(-np.expm1(log_probability[is_dropout]))
    return log_probability


def get_fitted_values(
    treatment: Treatment, log_propensity: FloatArray, fitted: list[tuple[IntArray, FloatArray]]
) -> FloatArray:
    """Return each panel row's mean dose, or its probability of each level.

    A row that no model covers gets its observed value. Arguments are as in `EstimatedWeights`.
    """
    values = treatment.values[:, None]
    if not isinstance(treatment, Levels):
        table = values.copy()
    elif len(treatment.labels) == 2:
        observed_first = np.array([np.exp(log_propensity), -np.expm1(log_propensity)])
        return np.where(treatment.values == 0, observed_first, observed_first[::-1]).T
    else:
        table = (values == np.arange(len(treatment.labels))).astype(float)
    for rows, model_values in fitted:
        table[rows] = model_values
    return table


def compute_expected_scores(
    treatment: Treatment,
    log_propensity: FloatArray,
    fitted: list[tuple[IntArray, FloatArray]],
    rows: IntArray | slice,
) -> FloatArray:
    """Return the expectation of `Treatment.encode_scores` in `rows`; see `get_fitted_values`."""
    if not treatment.is_binary:
        return treatment.compute_expected_scores(
            get_fitted_values(treatment, log_propensity, fitted)[rows]
        )
    observed = treatment.values[rows]
    return (observed + (2 * observed - 1) * np.expm1(log_propensity[rows]))[:, None]


def compute_effective_size(weights: FloatArray) -> float:
    """Return Kish's effective sample size, (sum w)^2 / sum w^2."""
    if len(weights) == 0 or weights.max() == 0:
        return 0.0
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def _compute_log_quantiles(
    log_weights: FloatArray, multipliers: FloatArray, share: float
) -> list[float]:
    """Return the logs of the weights' quantiles at `share` and 1 - `share`, under `multipliers`.

    With equal multipliers, these are the default (type 7) quantiles of NumPy and R.
    """
    order = np.argsort(log_weights)
    position = np.cumsum(multipliers[order]) - multipliers[order] / 2
    targets = position[0] + np.array([share, 1 - share]) * (position[-1] - position[0])
    bounds = []
    for index in np.interp(targets, position, np.arange(len(log_weights))):
        low = log_weights[order[int(index)]]
        high = log_weights[order[int(np.ceil(index))]]
        fraction = index % 1
        bounds.append(high + np.log(fraction + (1 - fraction) * np.exp(low - high)))
    return bounds
