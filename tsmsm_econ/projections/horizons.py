"""Build and fit any local projection of y(t + h) - y(t - 1): one regression for each horizon h."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from ..panel.index import Panel
from ..panel.sample import Sample
from ..regression.absorb import FixedEffects, FixedEffectsSpec
from ..regression.least_squares import Projection, find_column_space


@dataclass(frozen=True)
class HorizonRegression:
    """The regression at one horizon, on the `cells` that have an outcome there.

    Attributes
    ----------
    columns : (cells, p + 1) the regressors, and then the outcome's change.
    retained_columns : the indices of those regressors among the ones that were given.
    is_exact_fit : whether the regressors fit that change exactly.
    outcome_lead : the number of periods from the cells to the outcome.
    """

    cells: IntArray
    columns: FloatArray
    retained_columns: list[int]
    fixed_effects: FixedEffects
    is_exact_fit: bool
    outcome_lead: int


def compute_long_difference(panel: Panel, outcome: FloatArray, step: int) -> FloatArray:
    """Return y(t + step) - y(t - 1) for each panel row."""
    return panel.lag_values(outcome, -step) - panel.lag_values(outcome, 1)


def build_horizon(
    sample: Sample,
    regressors: FloatArray,
    change: FloatArray,
    step: int,
    absorbed: FixedEffectsSpec,
    is_fitted: BoolArray | None = None,
) -> HorizonRegression | None:
    """Select the cells whose `change` is not NaN; None if there are none.

    Regressors that are collinear among the `is_fitted` cells, by default all, are dropped.
    """
    cells = np.flatnonzero(~np.isnan(change))
    if len(cells) == 0:
        return None
    effects = absorbed.select_rows(sample.rows[cells])
    columns = np.column_stack([regressors, change])[cells]
    is_fitted = np.ones(len(cells), dtype=bool) if is_fitted is None else is_fitted[cells]
    retained = find_column_space(
        columns[is_fitted, :-1], effects.select_cells(is_fitted)
    ).independent_columns
    columns = columns[:, [*retained, -1]]
    is_exact_fit = len(retained) not in find_column_space(columns, effects).independent_columns
    return HorizonRegression(cells, columns, retained, effects, is_exact_fit, step)


def project_horizons(
    regressions: list[HorizonRegression], weight: FloatArray, changes: FloatArray | None = None
) -> Iterator[Projection | None]:
    """Yield each horizon's least squares under the sample's `weight`; None for an exact fit.

    `changes`, of shape (steps, cells), replaces the stored changes at positive steps.
    """
    for regression in regressions:
        change = None
        if changes is not None and regression.outcome_lead > 0:
            change = changes[regression.outcome_lead]
        yield None if regression.is_exact_fit else project_horizon(regression, weight, change)


def project_horizon(
    regression: HorizonRegression, weight: FloatArray, change: FloatArray | None = None
) -> Projection:
    """Regress the stored change, or else `change`. It and `weight` cover the whole sample."""
    columns = regression.columns
    if change is not None:
        columns = np.column_stack([columns[:, :-1], change[regression.cells]])
    return Projection.from_columns(columns, regression.fixed_effects, weight[regression.cells])
