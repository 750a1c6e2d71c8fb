"""Imputation from entity effects, period effects and `rank` hidden factors.

On the control cells, y(i, t) = x(i, t)'b + alpha(i) + tau(t) + u(i)'v(t) + noise, with covariates
x, loadings u and factors v. Rank 0 gives the estimator of Borusyak, Jaravel and Spiess, and higher
ranks give Xu's. Each confounder is imputed likewise, in order, and is a regressor of later series.
"""

from copy import copy
from typing import ClassVar

import numpy as np

from .._typing import FloatArray
from ..regression.least_squares import Projection
from ..tensor.als import FactorFit
from ..tensor.cells import Cells, HistoryMode
from ..tensor.lowrank import MAX_AUTO_RANK, Equation, validate_forward
from ..thresholds import CELLS_PER_LOADING
from .design import Grid
from .estimator import ImputationAnalysis, Imputer, MethodName

# The ridge penalty is near zero, because shrinking loadings would leave residual confounding.
_PENALTY = 0.02


class FactorImputer(Imputer):
    """One regression with `rank` factors for each series."""

    name: ClassVar[MethodName] = "factors"
    assumption = "a few hidden factors, and no selection on recent shocks"
    supported_options: ClassVar[tuple[str, ...]] = ("rank",)

    is_tuned = False
    regressions: tuple[FactorFit, ...] = ()

    @property
    def is_two_way(self) -> bool:
        """Whether there are no factors."""
        return not self.rank

    def tune(self, analysis: ImputationAnalysis) -> ImputationAnalysis:
        """Use the given rank, or the highest rank that converges, up to the cross-validated rank.

        In a refit, the previously tuned rank is the upper limit.
        """
        if self.is_rank_given:
            if self.rank >= min(analysis.design.grid.weight.shape) - 1:
                raise ValueError(f"rank={self.rank} is too high for so few entities or periods.")
            return self._with_rank(analysis, self.rank)
        max_rank = self.rank if self.is_tuned else select_rank(analysis)
        for rank in range(max_rank, 0, -1):
            candidate = self._with_rank(analysis, rank)
            if candidate.fit_pipeline().method.converged:
                return candidate
        return self._with_rank(analysis, 0)

    def _with_rank(self, analysis: ImputationAnalysis, rank: int) -> ImputationAnalysis:
        tuned = copy(self)
        tuned.is_tuned = True
        tuned.rank = rank
        tuned.summary_rows = {
            "Rank": f"{rank}" if self.is_rank_given else f"{rank} (cross-validated)"
        }
        return analysis.with_design(rank=rank).with_method(tuned)

    def fit(self, grid: Grid, multipliers: FloatArray) -> FloatArray:
        """Fit each series by least squares on its observed cells."""
        self.regressions = tuple(
            _build_equation(grid, series_index, multipliers, self.rank).solve(start)
            for series_index, start in enumerate(self.regressions or [None] * len(grid.series))
        )
        covariate_count = grid.covariates.shape[-1]
        self.coefficients = self.regressions[-1].coefficients[:covariate_count]
        self.converged = all(regression.converged for regression in self.regressions)
        return self.predict(grid)

    def predict(self, grid: Grid) -> FloatArray:
        """Fit each entity's intercept and loadings on its observed cells; predict every cell."""
        deterministic = np.ones((len(grid.period), 1))
        if grid.other_fixed_effects.trend is not None:
            trend = (grid.period - grid.period.mean()) / np.ptp(grid.period)
            deterministic = np.column_stack([deterministic, trend])
        regressors = grid.covariates
        for values, observed, fit in zip(
            grid.series, grid.observed_mask, self.regressions, strict=True
        ):
            common = regressors @ fit.coefficients + fit.time_effects
            for codes in grid.other_fixed_effects.groups:
                common += fit.extra_effects[codes[grid.cell_index]]
            weight = grid.weight * observed
            weight_sums = weight.sum(axis=1, keepdims=True)
            weight /= np.maximum(weight_sums, 1e-300)
            weight *= observed.sum(axis=1, keepdims=True)
            features = np.hstack([deterministic, fit.factors.time])
            ridge = np.append(
                [1e-300, 1e-13][: deterministic.shape[1]],
                _PENALTY / np.maximum(fit.factors.history[0] ** 2, 1e-12),
            )
            # Entities share their features, so one matrix product gives every Gram matrix.
            products = features[:, :, None] * features[:, None]
            gram = np.tensordot(weight, products, 1) + np.diag(ridge)
            moments = (weight * (values - common)) @ features
            loadings = np.linalg.solve(gram, moments[..., None])[..., 0]
            predicted = np.where(weight_sums > 0, common + loadings @ features.T, np.nan)
            regressors = np.dstack([regressors, np.where(observed, values, predicted)])
        return predicted


class ParallelImputer(FactorImputer):
    """Entity and period effects, without factors."""

    name = "parallel"
    assumption = "parallel trends"
    supported_options = ()
    estimates_trends = False
    detects_scale = False  # Parallel trends is an assumption about the formula's own scale.

    def tune(self, analysis: ImputationAnalysis) -> ImputationAnalysis:
        """Return `analysis`, since there are no hyperparameters."""
        return analysis


def select_rank(analysis: ImputationAnalysis) -> int:
    """Choose the rank by forward validation, limited by the median control cell count."""
    design = analysis.design
    grid = analysis.transform_grid()
    multipliers = np.ones(len(grid.weight))
    equation = _build_equation(grid, len(grid.series) - 1, multipliers, rank=0)
    cluster = analysis.covariance.find_entity_clusters(design.sample)
    if cluster is not None:
        cluster = cluster[design.entity_rows][equation.cells.entity]
    median_past_count = np.median(design.control_counts[design.exposure.is_exposed])
    max_rank = max(1, min(int(median_past_count / CELLS_PER_LOADING), MAX_AUTO_RANK))
    table = validate_forward(
        equation, "auto", _PENALTY, analysis.workers, max_rank, cluster=cluster
    )
    return 0 if table is None else int(table["rank"][table["chosen"]].iloc[0])


def _build_equation(grid: Grid, series_index: int, multipliers: FloatArray, rank: int) -> Equation:
    """Set up one series' regression on the covariates and the series before it."""
    observed = grid.observed_mask[series_index]
    effects = grid.fixed_effects[series_index]
    series = [values[observed] for values in grid.series[: series_index + 1]]
    columns = np.column_stack([grid.covariates[observed], *series])
    cells = Cells.from_effects(effects)
    weight = grid.weight[observed] * multipliers[effects.entity]
    weight /= weight.mean()
    entity_weight = np.bincount(cells.entity, weight) / np.bincount(cells.entity)
    penalty_scales = (entity_weight, 1.0)
    projection = Projection.from_columns(columns, effects, weight)
    return Equation(
        projection, cells, HistoryMode(0), rank, _PENALTY, penalty_scales=penalty_scales
    )
