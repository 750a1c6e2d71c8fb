"""Risk and rate ratios: the mean outcome under one history over that under another."""

from dataclasses import replace

import numpy as np

from .._typing import FloatArray
from ..exceptions import EstimationError
from ..inference.estimates import Estimates, ExponentiatedEstimates
from ..panel.treatment import HistoryPair
from .effect_diagnostics import ModelEffect
from .effects import FittedModel
from .parameters import Parameters

_CHUNK_VALUE_COUNT = 250_000


def convert_to_ratio(fit: FittedModel, effect: ModelEffect) -> ModelEffect:
    """Return `effect` as a ratio, with intervals and tests on the log scale.

    The denominator is the mean fitted outcome, minus the effect of the observed history against the
    second one. For a dose's derivative, the result is the ratio per unit.
    """
    model = fit.outcome_model
    uncertainty = fit.uncertainty
    assert effect.estimand_and_groups is not None
    estimand, groups = effect.estimand_and_groups
    if groups.doses is not None:
        raise ValueError(
            "The doses lie on both sides of the reference, and a ratio of means is not per unit. "
            "Use ate(scale='ratio'), or give per_unit=False."
        )
    if model.link.is_linear and uncertainty and not uncertainty.log:
        raise ValueError(
            "scale='ratio' needs the sampling error of the mean outcome. Fit with "
            "cov_type='bootstrap', or with a family such as 'binomial' or 'poisson'."
        )

    def compute_fitted(parameters: Parameters, _: slice) -> FloatArray:
        if model.link.is_linear:
            return np.tile(fit.info.outcome[groups.cells], (len(parameters), 1))
        return model.link.compute_mean(model.compute_fitted_index(parameters, groups.cells))

    chunk_size = _CHUNK_VALUE_COUNT // len(groups.cells) + 1
    fitted = fit.average_by_replicate(groups, compute_fitted, chunk_size)
    differences, gradients = fit.average_estimand(replace(estimand, scale=1.0), groups)
    to_second: list[HistoryPair] = [(None, second) for _, second in estimand.comparisons]
    shifts, _ = fit.average_estimand(replace(estimand, comparisons=to_second, scale=1.0), groups)
    denominators = fitted.repeat(len(to_second), axis=1) - model.bias_multiplier * shifts
    numerators = denominators + model.bias_multiplier * differences
    if (numerators <= 0).any() or (denominators <= 0).any():
        raise EstimationError(
            f"scale='ratio' needs positive means of {fit.info.endog_names} under both histories, "
            "in the fit and in every replicate. Use scale='difference', or a family with a link."
        )
    logs = np.log(numerators / denominators) * estimand.scale
    logs[:, np.isnan(effect.estimates.value)] = np.nan
    estimates = Estimates.without_errors(logs[0])
    if uncertainty:
        estimates, _ = uncertainty.compute_estimates(logs[0], logs[1:], gradients)
    return replace(
        effect,
        name=f"{effect.name} (ratio)",
        estimates=ExponentiatedEstimates.from_logarithms(estimates),
        notes=[*effect.notes, "The p-value is against a ratio of 1."],
    )
