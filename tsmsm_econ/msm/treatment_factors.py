"""Estimate factors in the treatment, for use as further controls (double selection).

A factor that affects treatment strongly and the outcome weakly is missed by a rank chosen to
predict the outcome, but still biases the estimate. It is detectable in the propensity residuals,
which are serially uncorrelated under a correct model, however persistent the treatment is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import FloatArray, IntArray
from ..arrays import scatter_to_matrix
from ..exceptions import EstimationError
from ..panel.treatment import Treatment
from ..regression.absorb import FixedEffects
from ..regression.least_squares import Projection
from ..regression.newton import ModelFit
from ..tensor.als import CompletionProblem, FactorFit, iterate_rank_path
from ..tensor.cells import Cells, HistoryMode
from ..tensor.lowrank import Equation, compute_penalty_scales
from ..weights.product import EstimatedWeights, compute_expected_scores
from ..weights.propensity import ProbabilityModel

# An entity follows a shared treatment schedule if the components leave under
# `_SCHEDULE_RESIDUAL_SHARE_LIMIT` of its residual variance unexplained. As controls they would
# absorb its treatment variation, so they are not used if such entities have over
# `_MAX_SCHEDULED_SHARE` of the total residual variance.
_SCHEDULE_RESIDUAL_SHARE_LIMIT = 0.25
_MAX_SCHEDULED_SHARE = 0.1
_PENALTY = 0.06
_MAX_COMPONENTS = 5
_SCREENING_PENALTY = 0.02
_SCREENING_SWEEPS = 40


@dataclass(frozen=True)
class TreatmentFit:
    """Low-rank fits of the propensity residuals, one for each of the treatment's scores.

    Attributes
    ----------
    controls : (cells, history * scores * rank) each component's loading times its factor, in every
        period of the cell's treatment window.
    propensity_fit : the fit of `TreatmentFactors.propensity_model`, if there is one.
    """

    fits: list[FactorFit]
    controls: FloatArray
    propensity_fit: ModelFit | None


@dataclass(frozen=True)
class TreatmentFactors:
    """The data for estimating factors in the propensity residuals.

    Attributes
    ----------
    rows : the panel's rows that have a residual.
    fixed_effects : those rows' entities and periods, with the effects that the outcome model
        absorbs.
    window_indices : (cells, history) each cell's window, as indices into `rows`.
    propensity_model : a separate model, used if the weights have no propensity model.
    """

    rows: IntArray
    treatment: Treatment
    fixed_effects: FixedEffects
    window_indices: IntArray
    propensity_model: ProbabilityModel | None

    @cached_property
    def cells(self) -> Cells:
        """The `rows`, as the cells of an entity x period matrix."""
        return Cells.from_effects(self.fixed_effects)

    def count_factors(self, row_count: int, weights: EstimatedWeights | None) -> int:
        """Count the factors above the noise threshold; 0 if they are shared treatment schedules."""
        regressions, _ = self._project_residuals(np.ones(row_count), weights, None)
        return max(map(self._count_score_factors, regressions))

    def _count_score_factors(self, regression: Projection) -> int:
        residuals = regression.residuals
        # The variance is p (1 - p) for propensity p. Rescale, so that heteroskedasticity is not
        # counted as a factor.
        for codes in (self.fixed_effects.entity, self.fixed_effects.time):
            variance = np.bincount(codes, residuals**2) / np.bincount(codes)
            excess = np.maximum(variance / (np.mean(residuals**2) or 1), 1)
            residuals = residuals / np.sqrt(excess)[codes]
        noise = np.mean(regression.residuals**2)
        rank = _count_significant_factors(self.cells, residuals, noise)
        if not rank:
            return 0
        fit = Equation(regression, self.cells, HistoryMode(0), rank, _PENALTY).solve(None)
        entity = self.cells.entity
        total_squares = np.bincount(entity, regression.residuals**2)
        residuals = fit.compute_residuals(regression, self.cells)
        residual_squares = np.bincount(entity, residuals**2)
        is_scheduled = residual_squares < _SCHEDULE_RESIDUAL_SHARE_LIMIT * total_squares
        scheduled_share = total_squares[is_scheduled].sum() / total_squares.sum()
        return 0 if scheduled_share > _MAX_SCHEDULED_SHARE else rank

    def fit(
        self,
        rank: int,
        multipliers: FloatArray,
        weights: EstimatedWeights | None,
        resampled: str,
        start: TreatmentFit | None,
    ) -> TreatmentFit:
        """Fit `rank` factors to each score's residuals, given a multiplier for each panel row."""
        regressions, propensity_fit = self._project_residuals(
            multipliers, weights, start.propensity_fit if start else None
        )
        cells = self.cells
        fits = []
        scales = compute_penalty_scales(cells, resampled, multipliers[self.rows])
        for i, regression in enumerate(regressions):
            equation = Equation(
                regression, cells, HistoryMode(0), rank, _PENALTY, penalty_scales=scales
            )
            fits.append(equation.solve(start.fits[i] if start else None))
        if not all(fit.factors.component_rms.all() for fit in fits):
            raise EstimationError(
                f"The treatment has fewer than {rank} factors. Lower treatment_rank."
            )
        components = [
            fit.factors.entity.take(cells.entity, 0) * fit.factors.compute_regressors(cells, 0)
            for fit in fits
        ]
        controls = np.hstack(components).take(self.window_indices, 0)
        return TreatmentFit(fits, controls.reshape(len(controls), -1), propensity_fit)

    def _project_residuals(
        self, multipliers: FloatArray, weights: EstimatedWeights | None, start: ModelFit | None
    ) -> tuple[list[Projection], ModelFit | None]:
        """Return each score's propensity residuals as a projection, and any propensity fit."""
        treatment = self.treatment
        rows = self.rows
        propensity_fit = None
        weight = multipliers[rows] / multipliers[rows].mean()
        if self.propensity_model is not None:
            log_propensity = np.zeros(len(multipliers))
            log_propensity[rows], propensity_fit = self.propensity_model.fit(weight, start)
            values = propensity_fit.fitted if propensity_fit else None
            fitted = [] if values is None else [(rows, values)]
        else:
            assert weights is not None
            log_propensity = weights.log_propensity
            fitted = weights.fitted
        expected = compute_expected_scores(treatment, log_propensity, fitted, rows)
        residuals = treatment.encode_scores(treatment.values[rows]) - expected
        regressions = [
            Projection.from_columns(column[:, None], self.fixed_effects, weight)
            for column in residuals.T
        ]
        return regressions, propensity_fit


def _count_significant_factors(cells: Cells, residuals: FloatArray, noise: float) -> int:
    """Count the components of a matrix of `residuals` that exceed the noise threshold.

    The largest squared singular value of an n x m matrix of noise is near (sqrt(n) + sqrt(m))^2
    times the noise's variance. The threshold is higher in short panels, where a redundant factor
    biases a dynamic regression and where demeaning autocorrelates the residuals. If the variance
    `noise` exceeds that of `residuals`, it scales the threshold up in proportion.
    """
    entity_count, period_count, _ = cells.shape
    cell_count = len(residuals)
    scale = float(np.std(residuals)) or 1.0
    no_effects = FixedEffects(cells.entity, cells.time, by_entity=False, by_time=False)
    projection = Projection.from_columns(residuals[:, None], no_effects, np.ones(cell_count))
    problem = CompletionProblem(projection, cells, HistoryMode(0), scale)
    margin = max(noise / scale**2, 1.0)

    def is_significant(rank: int, explained_squares: float, total_squares: float) -> bool:
        n = entity_count - 1 - rank
        m = period_count - 1 - rank
        if min(n, m) < 3:
            return False
        residual_df = cell_count - (entity_count * period_count - n * m)
        threshold = margin * (1 + 4 / m) * (n**0.5 + m**0.5) ** 2
        return explained_squares * residual_df > threshold * total_squares

    squares = float(problem.outcome @ problem.outcome)
    if not is_significant(0, _compute_rank_one_squares(cells, problem.outcome), squares):
        return 0
    for rank, solution in enumerate(iterate_rank_path(problem, _MAX_COMPONENTS, _PENALTY)):
        next_squares = float(np.sum(problem.compute_residuals(solution) ** 2))
        if not is_significant(rank, squares - next_squares, squares):
            return rank
        squares = next_squares
    return _MAX_COMPONENTS


def _compute_rank_one_squares(cells: Cells, values: FloatArray) -> float:
    """Return the sum of squares that one nearly unpenalised component explains, without numba."""
    shape = cells.shape[:2]
    matrix = scatter_to_matrix(values, cells.entity, cells.time, shape)
    observed_mask = scatter_to_matrix(np.ones(len(values)), cells.entity, cells.time, shape)
    factor = np.cos(np.arange(shape[1]) ** 2)
    for _ in range(_SCREENING_SWEEPS):
        factor = factor / (np.sqrt(np.mean(factor**2)) or 1.0)
        loadings = matrix @ factor / (observed_mask @ factor**2 + _SCREENING_PENALTY)
        products = matrix.T @ loadings
        squares = observed_mask.T @ loadings**2
        factor = products / (squares + 1e-4 * squares.mean() + 1e-300)
    return float(factor @ (2 * products - squares * factor))
