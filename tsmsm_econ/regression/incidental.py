"""The terms of the incidental-parameter bias, for linear and for generalised linear models.

Each group's intercept is estimated from a few cells, and its error biases the coefficients by the
order of 1/T.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from .._typing import FloatArray, IntArray, Matrix
from ..arrays import mark_varying_groups, renumber_codes
from .absorb import FixedEffects
from .grouping import Grouping, GroupRegression
from .least_squares import find_independent_columns

_MAX_LAG_COUNT = 256
_MAX_GAP_LENGTH = 50  # Longer gaps are truncated to this length, to limit the FFT size.
# A larger bandwidth (in lags) removes more of a persistent outcome's bias, but adds variance.
_MAX_BANDWIDTH = 6
_CELLS_PER_LAG = 3


class EntityFit(GroupRegression):
    """The per-entity regressions, and the sums behind a linear model's Nickell bias.

    W is the diagonal matrix of weights, and M the annihilator of the regressions. The *lag sum*
    c(h) adds up the entries of WM that pair a cell with its entity's cell h periods earlier, each
    scaled by the earlier cell's relative error variance.

    Where several entities share a regression, `entity` holds the groups, and `spell` numbers each
    entity's runs of cells in one group.
    """

    def __init__(
        self,
        entity: IntArray | Grouping,
        period: IntArray,
        weight: FloatArray,
        features: FloatArray,
        ridge: FloatArray | float = 0.0,
        spell: IntArray | None = None,
    ) -> None:
        super().__init__(entity, weight, features, ridge)
        self.entity = self.groups.codes
        spell = self.entity if spell is None else spell
        self._spell_count = int(spell[-1]) + 1
        elapsed = np.cumsum(np.append(0, np.clip(np.diff(period), 0, _MAX_GAP_LENGTH)))
        first_cells = np.searchsorted(spell, np.arange(self._spell_count))
        time_index = elapsed - elapsed[first_cells[spell]]
        self._period_count = int(time_index.max()) + 1
        self._grid_index = spell * self._period_count + time_index
        # This is G in WM = W - GG', so c(h) is minus the lag-h autocovariance of its columns.
        self._basis_grid = self._scatter_to_grid(np.multiply(self.basis.T, weight, order="C"))
        self._weight_sums = self.groups.compute_sums(weight)
        self._squared_norms = np.einsum("cf,cf->c", self.basis, self.basis)
        # Each entity's residual degrees of freedom: its trace of WM.
        model_df = self.groups.compute_sums(weight**2, self._squared_norms)
        self.entity_residual_df = self._weight_sums - model_df

    @property
    def degrees_of_freedom(self) -> float:
        """The trace of WM."""
        return max(float(self.entity_residual_df.sum()), 1e-6 * float(self._weight_sums.sum()))

    def compute_block_share(self, window_length: int) -> float:
        """Return the share of an entity's weight in cells whose window includes a given period."""
        later_counts = np.arange(1, max(round(len(self.entity) / self._spell_count), 2))
        affected_count = later_counts @ np.minimum(later_counts, window_length) / later_counts.sum()
        squared_weights = np.bincount(self.entity, self.weight**2)
        cell_share = np.sum(squared_weights / self._weight_sums) / self._weight_sums.sum()
        # Smooth factors correlate adjacent residuals more than an intercept does; noisy ones don't.
        intercept_basis = self.weight / self._weight_sums[self.entity] ** 0.5
        basis_product, intercept_product = (
            np.vdot(grid[..., 1:], grid[..., :-1])
            for grid in (self._basis_grid, self._scatter_to_grid(intercept_basis[None]))
        )
        share = affected_count * cell_share * basis_product / (intercept_product or 1.0)
        return float(np.clip(share, 0.0, 1.0))

    def compute_lag_sums(self, residuals: FloatArray, is_homoskedastic: bool = False) -> FloatArray:
        """Return c(h) as (lags, q), with c(0) = 0, for (cells, q) `residuals`.

        `is_homoskedastic` gives all of an entity's cells one variance.
        """
        variances = [self._estimate_variances(column, is_homoskedastic) for column in residuals.T]
        return self._sum_lags(np.array(variances))

    @cached_property
    def equal_lag_sums(self) -> FloatArray:
        """The lag sums c(h) if all cells have the same variance."""
        return self._sum_lags(np.ones((1, len(self.entity))))[:, 0]

    @cached_property
    def permanent_lag_sums(self) -> FloatArray:
        """`equal_lag_sums` for a shock that also propagates through missing periods."""
        share = self.weight / np.bincount(self.entity)[self.entity]
        sums = -np.cumsum(np.bincount(self._grid_index % self._period_count, share)[::-1])[::-1]
        return np.append(0.0, sums[1 : len(self.equal_lag_sums)])

    def _sum_lags(self, variances: FloatArray) -> FloatArray:
        """Return c(h) as (lags, q), given (q, cells) relative `variances`."""
        period_count = self._period_count
        scaled_grids = (self._basis_grid * grid for grid in self._scatter_to_grid(variances))
        if period_count > _MAX_LAG_COUNT:  # Correlate by the Fourier transform.
            length = scipy.fft.next_fast_len(2 * period_count, real=True)
            spectrum = scipy.fft.rfft(self._basis_grid, length)
            cross_spectra = [
                np.einsum("fit,fit->t", spectrum, scipy.fft.rfft(grid, length).conj())
                for grid in scaled_grids
            ]
            sums = -scipy.fft.irfft(cross_spectra, length)[:, :_MAX_LAG_COUNT].T
        else:  # Sum each subdiagonal of the (periods, periods) products.
            periods = np.arange(period_count)
            lags = np.subtract.outer(periods, periods).clip(0).ravel()
            basis_rows = self._basis_grid.reshape(-1, period_count)
            products = (basis_rows.T @ grid.reshape(-1, period_count) for grid in scaled_grids)
            sums = -np.array([np.bincount(lags, product.ravel()) for product in products]).T
        sums[0] = 0.0
        return sums

    def _estimate_variances(self, residuals: FloatArray, is_homoskedastic: bool) -> FloatArray:
        """Estimate each cell's error variance, relative to the pooled variance.

        The estimate is the entity's variance plus the excess of the cell's squared residual. It is
        very noisy, and may be negative, but c(h) sums over cells.
        """
        squares = residuals**2
        squares *= self.degrees_of_freedom / (self.weight @ squares + 1e-300)
        # The prior counts as one cell at the pooled variance.
        prior_weight = self._weight_sums / np.bincount(self.entity)
        entity_squares = self.groups.compute_sums(squares, self.weight)
        variances = (entity_squares + prior_weight) / (self.entity_residual_df + prior_weight)
        variances = variances[self.entity]
        diagonal, expected_squares, sensitivity = self._residual_moments
        if not is_homoskedastic:
            variances = variances + (squares - variances * expected_squares) / sensitivity
        if (total := diagonal @ variances) <= 0:
            return np.ones(len(self.entity))
        return variances * (self.degrees_of_freedom / total)

    @cached_property
    def _residual_moments(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The diagonal of WM; a squared residual's mean, and its slope in the cell's variance."""
        hat_values = self.weight * self._squared_norms
        model_df = (self._weight_sums - self.entity_residual_df) / self.basis.shape[1]
        fitted_variance = self._squared_norms * model_df[self.entity]
        return (
            self.weight * (1 - hat_values),
            1 - 2 * hat_values + fitted_variance,
            np.maximum(1 - hat_values, 0.5) ** 2,
        )

    def _scatter_to_grid(self, rows: FloatArray) -> FloatArray:
        """Rearrange (q, cells) `rows` as (q, spells, periods), with zeros in missing periods."""
        size = self._spell_count * self._period_count
        grid = rows
        if size != len(self.entity):
            grid = np.zeros((len(rows), size))
            grid[:, self._grid_index] = rows
        return grid.reshape(len(rows), -1, self._period_count)


def _number_spells(entity: IntArray, group: IntArray) -> IntArray:
    """Number the runs of consecutive cells that share an entity and a group."""
    return np.append(0, np.cumsum((np.diff(entity) != 0) | (np.diff(group) != 0)))


def fit_group_intercepts(
    entity: IntArray, group: IntArray, period: IntArray, weight: FloatArray
) -> EntityFit:
    """Return the fit of an intercept for each group, in place of one for each entity."""
    spell = _number_spells(entity, group)
    return EntityFit(renumber_codes(group), period, weight, np.ones((len(group), 1)), spell=spell)


@dataclass(frozen=True, eq=False)
class IncidentalEffects:
    """The sets of intercepts that bias a generalised linear model.

    With W the working weights and s the scores, the bias is the weighted regression on the model's
    columns of a term in the index. That term has two parts::

        curvature(t) = - variance of the cell's intercepts * mean''(t) / (2 mean'(t))
        feedback(t)  = - (sum of s over the entity's last L cells in the group) / (group's sum of W)

    The curvature part is zero under a log link. The feedback part, with bandwidth L, arises if
    regressors respond to earlier outcomes.

    Attributes
    ----------
    groups : each cell's group, for every set. The first set has the longest spells.
    entity : (cells,) sorted, with each entity's cells in order of time.
    feedback_lag : the longest lag at which regressors respond to the outcome; 0 if none do.
    """

    groups: list[IntArray]
    entity: IntArray
    feedback_lag: int = 0

    @cached_property
    def spell(self) -> IntArray:
        """Each cell's run of consecutive cells that share an entity and a group."""
        return _number_spells(self.entity, self.groups[0])

    def compute_variance(self, weight: FloatArray, information: FloatArray) -> FloatArray:
        """Return the sampling variance of each cell's intercepts, at a dispersion of 1."""
        variance = np.zeros(len(weight))
        for codes in self.groups:
            group_weight = np.bincount(codes, weight * information)[codes]
            variance += np.bincount(codes, weight**2 * information)[codes] / group_weight**2
        return variance

    def compute_feedback(self, score: FloatArray, working_weight: FloatArray) -> FloatArray:
        """Return the feedback term, centred within the groups of the first set."""
        codes = self.groups[0]
        group_weight = np.bincount(codes, working_weight)[codes]
        shares = np.column_stack([score, working_weight]) / group_weight[:, None]
        typical_length = len(codes) // (self.spell[-1] + 1)
        bandwidth = min(math.ceil(typical_length / _CELLS_PER_LAG), _MAX_BANDWIDTH)
        bandwidth = max(bandwidth, self.feedback_lag)
        sums = np.zeros(shares.shape)
        for lag in range(1, bandwidth + 1):
            sums[lag:] += shares[:-lag] * (self.spell[lag:] == self.spell[:-lag])[:, None]
        # Scores sum to zero in a group, which attenuates their covariance with later rows.
        attenuation = np.bincount(codes, shares[:, 1] * sums[:, 1])[codes]
        concentration = np.bincount(codes, shares[:, 1] ** 2)[codes].clip(None, 0.5)
        attenuation *= (1 + concentration) / (1 - concentration)
        term = -sums[:, 0] / (1 - attenuation.clip(None, 0.5))
        return term - np.bincount(codes, shares[:, 1] * term)[codes]


def split_entity_terms(
    effects: FixedEffects, row_index: IntArray, periods: IntArray
) -> tuple[FloatArray, Matrix]:
    """Return the (periods, d) terms with random coefficients, and the fixed groups' dummies.

    Groups that partition every entity's periods identically, such as seasons, are random effects
    too. As fixed effects they would reintroduce Nickell bias.
    """
    period_count = effects.shape[1]
    grid_size = math.prod(effects.shape)
    has_trends = effects.extra_effects.trend is not None
    terms = [np.ones((period_count, int(effects.by_entity or has_trends)))]
    if has_trends:
        terms.append(scipy.stats.zscore(np.unique(periods))[:, None])
    dummies = [scipy.sparse.csr_array((grid_size, 0))]
    for codes in map(renumber_codes, effects.extra_effects.groups):
        ones = np.ones(len(codes))
        incidence = scipy.sparse.csr_array((ones, (effects.time, codes)))
        components = scipy.sparse.csgraph.connected_components(incidence @ incidence.T)[1]
        pairs = effects.entity * period_count + components[effects.time]
        if (
            mark_varying_groups(effects.entity, codes).any()
            or mark_varying_groups(codes, pairs).any()
        ):
            shape = (grid_size, codes.max() + 1)
            dummies.append(scipy.sparse.csr_array((ones, (row_index, codes)), shape))
        else:
            terms.append(np.eye(components.max() + 1)[components])
    entity_terms = np.hstack(terms)
    return entity_terms[:, find_independent_columns(entity_terms)], scipy.sparse.hstack(
        dummies, "csr"
    )
