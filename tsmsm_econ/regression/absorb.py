"""Weighted least squares on fixed effects, without dummy columns.

With entity and time effects, the normal equations are block diagonal in the dimension with more
levels. Eliminating that block leaves a dense Schur complement the size of the other dimension,
which is factored once per set of weights. With extra effects, the per-entity intercepts and slopes
are eliminated, and conjugate gradients solve for the remainder, unless that is only a small
number of time effects.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy

from .._typing import Array, BoolArray, FloatArray, IntArray, Matrix
from ..arrays import (
    count_distinct,
    is_constant_by_group,
    renumber_codes,
    split_into_chunks,
    to_dense,
)
from ..exceptions import EstimationError
from .grouping import Grouping, GroupRegression, invert_positive, make_dummies

ENTITY_TRENDS = "EntityTrends"
# Fitted entity effects, time effects and extra effects, each (levels, p).
type EffectEstimates = tuple[FloatArray, FloatArray, FloatArray]

_TOLERANCE = 1e-13  # The conjugate-gradient tolerance, relative to a column's weighted norm.
_MAX_ITERATIONS = 5000
_MAX_DIRECT_PERIODS = 300  # With entity slopes, more periods need conjugate gradients.


@dataclass(frozen=True, eq=False)
class ExtraEffects:
    """Fixed effects other than entity and time effects, stacked by set in one vector.

    Attributes
    ----------
    names : the names of the sets that the formula absorbs.
    codes : (sets, cells) each cell's indices into the effect vector.
    size : the length of the effect vector.
    slopes : (0 or 1, cells) the time trend that multiplies the first set, for entity trends.
    factors : (cells, k) latent factors. The entities' loadings are first in the effect vector.
    entities : the grouping of cells by entity, if there are factors.
    """

    names: tuple[str, ...]
    codes: IntArray
    size: int
    slopes: FloatArray
    factors: FloatArray | None = None
    entities: Grouping | None = None

    @classmethod
    def from_groups(
        cls, entity: IntArray, period: IntArray | None, groups: dict[str, IntArray]
    ) -> ExtraEffects:
        """Build entity trends in `period`, unless it is None, followed by one set per group."""
        sets = dict(groups)
        slopes = np.empty((0, len(entity)))
        if period is not None:
            sets = {ENTITY_TRENDS: entity} | sets
            trend = period - (np.bincount(entity, period) / np.bincount(entity))[entity]
            slopes = trend[None] / (trend.std() or 1.0)
        codes = np.empty((len(sets), len(entity)), dtype=np.int64)
        size = 0
        for row, values in zip(codes, sets.values(), strict=True):
            row[:] = size + np.unique(values, return_inverse=True)[1]
            size = int(row.max()) + 1
        return cls(tuple(sets), codes, size, slopes)

    def __bool__(self) -> bool:
        return len(self.codes) > 0 or self.factors is not None

    @property
    def trend(self) -> FloatArray | None:
        """The (cells,) standardised time trend, or None without entity trends."""
        return self.slopes[-1] if ENTITY_TRENDS in self.names else None

    @property
    def groups(self) -> IntArray:
        """The codes of the sets that are intercepts."""
        return self.codes[len(self.slopes) :]

    def with_factors(self, entities: Grouping, factors: FloatArray) -> ExtraEffects:
        """Add entity loadings on the (cells, k) `factors`, replacing any existing loadings."""
        existing_count = 0 if self.factors is None else self.factors.shape[1]
        added_count = entities.size * (factors.shape[1] - existing_count)
        codes = self.codes + added_count
        size = self.size + added_count
        return ExtraEffects(self.names, codes, size, self.slopes, factors, entities)

    def select_cells(self, cells: Array | slice) -> ExtraEffects:
        """Return the effects restricted to `cells`."""
        subset = replace(self, codes=self.codes[:, cells], slopes=self.slopes[:, cells])
        if self.entities is None or self.factors is None:
            return subset
        entities = Grouping(self.entities.codes[cells], self.entities.size)
        return replace(subset, factors=self.factors[cells], entities=entities)

    def expand(self, effects: FloatArray) -> FloatArray:
        """Sum each cell's effects, given (size,) or (size, p) values."""
        sums = np.zeros((self.codes.shape[1], *effects.shape[1:]))
        self.subtract(-effects, sums)
        return sums

    def subtract(self, effects: FloatArray, columns: FloatArray) -> None:
        """Subtract each cell's summed `effects` from (cells,) or (cells, p) `columns`, in place."""
        if self.entities and self.factors is not None:
            shape = (self.factors.shape[1], self.entities.size, effects[0].size)
            loadings = effects[: shape[0] * shape[1]].reshape(shape).swapaxes(0, 1)
            matrix = columns if columns.ndim > 1 else columns[:, None]
            self.entities.subtract(self.factors, loadings, matrix)
        if len(self.codes):
            columns -= self._design @ effects

    def make_updater(self, weight: FloatArray) -> Callable[[FloatArray, FloatArray], None]:
        """Return a function that runs one Gauss-Seidel sweep over the sets.

        It takes (size,) effects and (cells,) residuals, and updates the effects in place.
        """

        def update_effects(effects: FloatArray, residuals: FloatArray) -> None:
            for codes, values in zip(self.codes, self._regressors, strict=True):
                weighted = weight * values
                squares = np.bincount(codes, weighted * values, self.size) + 1e-300
                update = np.bincount(codes, weighted * residuals, self.size) / squares
                effects += update
                residuals = residuals - update[codes] * values

        return update_effects

    def mark_weighted_cells(self, weight: FloatArray) -> Array:
        """Mark the cells whose group has positive total weight in every set."""
        return np.all([np.bincount(codes, weight)[codes] > 0 for codes in self.codes], axis=0)

    @cached_property
    def _regressors(self) -> FloatArray:
        return np.vstack([self.slopes, np.ones(self.groups.shape)])

    @cached_property
    def _design(self) -> Matrix:
        return make_dummies(self.codes.T, self.size, self._regressors.T)


class FixedEffects:
    """The absorbed effects, with each cell's entity and period code.

    With `extra_effects` effects the cells must be sorted by entity. `offset` is each cell's known
    term in a GLM's linear predictor. `groupings` holds the groupings by entity and by period.
    """

    def __init__(
        self,
        entity: IntArray,
        time: IntArray,
        *,
        by_entity: bool,
        by_time: bool,
        extra: ExtraEffects | None = None,
        offset: FloatArray | None = None,
    ) -> None:
        self.entity = entity
        self.time = time
        self.offset = offset
        self.by_entity = by_entity
        self.by_time = by_time
        self.extra_effects = ExtraEffects.from_groups(entity, None, {}) if extra is None else extra
        self.shape = (int(entity.max()) + 1, int(time.max()) + 1)
        self.groupings = (Grouping(entity, self.shape[0]), Grouping(time, self.shape[1]))

    @classmethod
    def empty(cls, cell_count: int) -> FixedEffects:
        """Return an instance that absorbs nothing, not even a constant."""
        codes = np.zeros(cell_count, dtype=np.int64)
        return cls(codes, codes, by_entity=False, by_time=False)

    def __bool__(self) -> bool:
        return self.by_entity or self.by_time or bool(self.extra_effects)

    @property
    def names(self) -> list[str]:
        """The absorbed effects' names in the formula language."""
        names = ["EntityEffects"] if self.by_entity else []
        if self.by_time:
            names.append("TimeEffects")
        return [*names, *self.extra_effects.names]

    @property
    def groups(self) -> list[IntArray]:
        """Each cell's group in every set of intercepts."""
        groups = [self.entity] if self.by_entity else []
        if self.by_time:
            groups.append(self.time)
        return [*groups, *self.extra_effects.groups]

    @property
    def parameter_count(self) -> int:
        """The degrees of freedom in a connected panel; a lower bound with `extra_effects`."""
        if self.extra_effects:
            sizes = [count_distinct(codes) for codes in self.groups]
            return max(*sizes, self.entity_regressors.shape[1] * self.shape[0] * self.by_entity)
        return self.by_entity * self.shape[0] + self.by_time * (self.shape[1] - self.by_entity)

    def count_unnested_parameters(self, clusters: list[IntArray]) -> int:
        """Count parameters as fixest does: a constant, plus effects not nested in `clusters`."""
        effect_sets = [(codes, 1) for codes in self.groups]
        if self.extra_effects.trend is not None:
            effect_sets.append((self.entity, 0))
        return bool(self) + sum(
            count_distinct(codes) - redundant_count
            for codes, redundant_count in effect_sets
            if not any(is_constant_by_group(cluster, codes) for cluster in clusters)
        )

    @cached_property
    def entity_features(self) -> FloatArray:
        """(cells, f) the regressors with entity-specific slopes, including nested groups."""
        columns = []
        for codes in self.extra_effects.groups:
            if is_constant_by_group(self.entity, codes):
                keys = self.entity * self.extra_effects.size + codes
                _, group_index = np.unique(keys, return_inverse=True)
                first_cells = np.searchsorted(self.entity, np.arange(self.shape[0]))
                group_index -= np.minimum.reduceat(group_index, first_cells)[self.entity]
                columns += [1.0 * (group_index == i) for i in range(1, group_index.max() + 1)]
        slopes = self.entity_regressors[:, int(self.by_entity) :]
        return np.column_stack([slopes, *columns]) if columns else slopes

    @cached_property
    def entity_regressors(self) -> FloatArray:
        """(cells, f) the absorbed per-entity regressors: constant, latent factors and trend."""
        factors = [] if self.extra_effects.factors is None else [self.extra_effects.factors]
        constant = np.ones((len(self.entity), int(self.by_entity)))
        return np.column_stack([constant, *factors, *self.extra_effects.slopes])

    def with_factors(self, factors: FloatArray) -> FixedEffects:
        """Return these effects plus entity-specific loadings on (cells, k) latent `factors`."""
        if not factors.shape[1]:
            return self
        if self.extra_effects.factors is not None:
            factors = np.hstack([factors, self.extra_effects.factors])
        extra = self.extra_effects.with_factors(self.groupings[0], factors)
        effects = FixedEffects(
            self.entity, self.time, by_entity=self.by_entity, by_time=self.by_time, extra=extra
        )
        effects.groupings = self.groupings
        return effects

    def select_cells(self, cells: Array | slice) -> FixedEffects:
        """Return the effects restricted to `cells`, without renumbering the codes."""
        return FixedEffects(
            self.entity[cells],
            self.time[cells],
            by_entity=self.by_entity,
            by_time=self.by_time,
            extra=self.extra_effects.select_cells(cells),
            offset=None if self.offset is None else self.offset[cells],
        )

    def fit(self, columns: FloatArray, weights: FloatArray) -> EffectEstimates:
        """Regress (cells, p) columns on the effects, and return (levels, p) coefficients."""
        return Absorber(self, weights).fit(columns)[0]

    def subtract_effects(
        self, columns: FloatArray, effects: EffectEstimates, *, in_place: bool = False
    ) -> FloatArray:
        """Subtract fitted effects from (cells,) or (cells, p) columns."""
        result = columns if in_place else columns.copy()
        if self.extra_effects:
            self.extra_effects.subtract(effects[2], result)
        for chunk in split_into_chunks(len(result), 2**17 // (math.prod(result.shape[1:]) + 1)):
            if self.by_entity:
                result[chunk] -= effects[0].take(self.entity[chunk], axis=0)
            if self.by_time:
                result[chunk] -= effects[1].take(self.time[chunk], axis=0)
        return result

    def demean(self, columns: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the residuals of (cells, p) columns."""
        return (
            self.subtract_effects(columns, self.fit(columns, weights)) if self else columns.copy()
        )

    @cached_property
    def informative_mask(self) -> BoolArray:
        """Mark the cells that are not singletons; every cell, if all are.

        The fixed effects fit a singleton exactly, as for an entity with one observation, so it does
        not inform any coefficient.
        """
        noise = np.random.default_rng(0).random((len(self.entity), 2))
        is_informative = np.abs(self.demean(noise, np.ones(len(noise)))) @ np.ones(2) > 1e-7
        return is_informative | ~is_informative.any()

    @cached_property
    def crossed_codes(self) -> IntArray:
        """(cells, sets) each cell's dummy index in each non-entity effect; periods come last."""
        code_columns = [*self.extra_effects.groups]
        if self.by_time and not any(
            is_constant_by_group(self.time, codes) for codes in code_columns
        ):
            code_columns.append(self.extra_effects.size + self.time)
        return np.column_stack([np.empty((len(self.time), 0), dtype=np.int64), *code_columns])


@dataclass(frozen=True)
class DemeanedColumns:
    """Columns minus their fitted fixed effects, evaluated lazily for rows or products."""

    columns: FloatArray
    fixed_effects: FixedEffects
    effect_estimates: EffectEstimates

    def __matmul__(self, matrix: FloatArray) -> FloatArray:
        entity, time, extra = (coefficients @ matrix for coefficients in self.effect_estimates)
        return self.fixed_effects.subtract_effects(
            self.columns @ matrix, (entity, time, extra), in_place=True
        )

    def __getitem__(self, cells: IntArray | slice) -> FloatArray:
        effects = self.fixed_effects
        if isinstance(cells, slice):
            return effects.select_cells(cells).subtract_effects(
                self.columns[cells], self.effect_estimates
            )
        if len(cells) == len(self.columns):  # A permutation, which must keep entities contiguous.
            return effects.subtract_effects(self.columns, self.effect_estimates).take(cells, axis=0)
        return effects.select_cells(cells).subtract_effects(
            self.columns.take(cells, 0), self.effect_estimates, in_place=True
        )


class Absorber:
    """The effects' normal equations under one set of weights, factored once.

    Let Q be a weighted-orthonormal basis of the eliminated effects, D the dummies of the remaining
    effects, and W the weights. With C = Q'WD, the remaining effects b of a column y solve
    (D'WD - C'C) b = D'Wy - C'Q'Wy.
    """

    def __init__(self, effects: FixedEffects, weight: FloatArray) -> None:
        self.fixed_effects = effects
        self.weight = weight
        entity_count, period_count = effects.shape
        extra = effects.extra_effects
        has_more_periods = entity_count < period_count or not effects.by_entity
        # The eliminated dimension: 0 for entities, 1 for periods.
        self._dimension = int(not extra and effects.by_time and has_more_periods)
        self._remaining_groups = effects.groupings[1 - self._dimension]
        features = effects.entity_regressors if extra else None
        self._eliminated = GroupRegression(
            effects.groupings[self._dimension], weight, features, None
        )
        self._dummies = None
        self._cross_products = None
        if len(extra.groups) or (extra and effects.by_time and period_count > _MAX_DIRECT_PERIODS):
            self._dummies = make_dummies(effects.crossed_codes, extra.size + period_count)
            self._cross_products = self._eliminated.project_sparse(self._dummies)
        elif effects.by_time and (effects.by_entity or extra):
            self._cross_products = self._eliminated.project_dummies(self._remaining_groups)
            weight_sums = self._remaining_groups.compute_sums(weight)
            weight_sums = np.where(weight_sums > 0, weight_sums, 1.0)
            explained = to_dense(self._cross_products.T @ self._cross_products)
            self._schur_complement = np.diag(weight_sums) - explained
            regularised = self._schur_complement + np.diag(1e-11 * weight_sums)
            self._cholesky, failed = scipy.linalg.lapack.dpotrf(regularised)
            if failed:
                raise np.linalg.LinAlgError("The fixed effects' equations are singular.")

    def fit(self, columns: FloatArray) -> tuple[EffectEstimates, FloatArray | None]:
        """Return the effects of (cells, p) columns, and their (p, p) explained cross-products.

        The cross-products are None unless they are accurate to near machine precision.
        """
        effects = self.fixed_effects
        cross_products = self._cross_products
        column_count = columns.shape[1]
        sizes = (*effects.shape, effects.extra_effects.size)
        entity, time, extra = (np.zeros((size, column_count)) for size in sizes)
        fitted = (entity, time, extra)
        if not effects or not column_count:
            return fitted, np.zeros((column_count, column_count))
        projections = self._eliminated.project(columns)
        explained = projections.T @ projections
        if self._dummies is not None:
            solution = self._solve_iteratively(columns, projections)
            extra[:], time[:] = np.split(solution, [len(extra)])
        elif cross_products is not None:
            group_sums = self._remaining_groups.compute_sums(columns, self.weight)
            right_side = group_sums - cross_products.T @ projections
            solution = self._solve_directly(right_side)
            fitted[1 - self._dimension][:] = solution
            explained += right_side.T @ solution
        if cross_products is not None:
            projections -= cross_products @ solution
        coefficients = self._eliminated.to_coefficients(projections).swapaxes(0, 1)
        if effects.by_entity or self._dimension:
            fitted[self._dimension][:] = coefficients[0]
            coefficients = coefficients[1:]
        stride = effects.extra_effects.entities.size if effects.extra_effects.entities else 0
        for index, slopes in enumerate(coefficients):
            extra[index * stride :][: len(slopes)] = slopes
        is_accurate = self._eliminated.is_well_conditioned and self._dummies is None
        return fitted, explained if is_accurate else None

    def demean(self, columns: FloatArray, *, in_place: bool = False) -> FloatArray:
        """Return the residuals of (cells, p) columns."""
        return self.fixed_effects.subtract_effects(columns, self.fit(columns)[0], in_place=in_place)

    def _solve_directly(self, right_side: FloatArray) -> FloatArray:
        """Solve the Schur complement system by its Cholesky factor.

        The system has a null vector for each connected component of the panel. A tiny ridge selects
        one solution; all give the same fitted values. One step of iterative refinement removes the
        ridge's bias.
        """
        solution = scipy.linalg.lapack.dpotrs(self._cholesky, right_side)[0]
        residual = right_side - self._schur_complement @ solution
        return solution + scipy.linalg.lapack.dpotrs(self._cholesky, residual)[0]

    def _solve_iteratively(self, columns: FloatArray, projections: FloatArray) -> FloatArray:
        """Solve the Schur complement system by conjugate gradients, with a Jacobi preconditioner.

        All columns are solved at once; SciPy's solver takes one at a time.
        """
        dummies = self._dummies
        cross_products = self._cross_products
        assert dummies is not None
        assert cross_products is not None
        codes = self.fixed_effects.crossed_codes
        set_count = codes.shape[1]
        weighted_dummies = make_dummies(codes, dummies.shape[1], self.weight.repeat(set_count)).T
        diagonal = weighted_dummies.sum(axis=1)[:, None]
        preconditioner = invert_positive(diagonal)
        transposed = cross_products.T
        tolerance = _TOLERANCE**2 * np.einsum("c,cp,cp->p", self.weight, columns, columns)

        residual = weighted_dummies @ columns - transposed @ projections
        solution = np.zeros(residual.shape)
        direction = preconditioner * residual
        squared_norm = np.einsum("sp,sp->p", residual, direction)
        for _ in range(_MAX_ITERATIONS):
            if not (is_active := squared_norm > tolerance).any():
                return solution
            if set_count == 1:
                product = diagonal * direction
            else:
                product = weighted_dummies @ (dummies @ direction)
            product -= transposed @ (cross_products @ direction)
            curvature = np.einsum("sp,sp->p", direction, product)
            step = is_active * squared_norm * invert_positive(curvature)
            solution += step * direction
            residual -= step * product
            preconditioned = preconditioner * residual
            previous_norm = squared_norm
            squared_norm = (step > 0) * np.einsum("sp,sp->p", residual, preconditioned)
            direction = preconditioned + squared_norm * invert_positive(previous_norm) * direction
        raise EstimationError(
            f"The fixed effects did not converge in {_MAX_ITERATIONS:,} iterations: their groups "
            "are barely connected. Use fewer or coarser sets of effects."
        )


@dataclass(frozen=True, eq=False)
class FixedEffectsSpec:
    """A formula's fixed effects: each panel row's entity, time, period and group codes.

    A missing group has code -1. `time_varying_terms` names the terms in which an entity's group can
    change over time, possibly because of the treatment.
    """

    entity: IntArray
    time: IntArray
    period: IntArray
    by_entity: bool = False
    by_time: bool = False
    has_entity_trends: bool = False
    groups: dict[str, IntArray] = field(default_factory=dict)
    time_varying_terms: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.by_entity or self.by_time or self.has_extra_effects

    @property
    def has_extra_effects(self) -> bool:
        """Whether trends, or groups other than entities and periods, are absorbed."""
        return self.has_entity_trends or bool(self.groups)

    @property
    def complete_row_mask(self) -> BoolArray:
        """A mask of the rows with no missing group code."""
        complete = np.ones(len(self.entity), dtype=bool)
        for group in self.groups.values():
            complete &= group >= 0
        return complete

    @property
    def intercept_codes(self) -> dict[str, IntArray]:
        """Each row's group, in every set of intercepts."""
        code_sets = {"entity": self.entity} if self.by_entity else {}
        if self.by_time:
            code_sets["period"] = self.time
        return code_sets | {f"{name} group": codes + 1 for name, codes in self.groups.items()}

    def select_rows(self, rows: IntArray, offset: FloatArray | None = None) -> FixedEffects:
        """Return the `FixedEffects` of panel `rows`, with the codes renumbered from 0."""
        entity = renumber_codes(self.entity[rows])
        period = self.period[rows] if self.has_entity_trends else None
        groups = {name: codes[rows] for name, codes in self.groups.items()}
        return FixedEffects(
            entity,
            renumber_codes(self.time[rows]),
            by_entity=self.by_entity,
            by_time=self.by_time,
            extra=ExtraEffects.from_groups(entity, period, groups),
            offset=None if offset is None else offset[rows],
        )


def compute_unit_means(effects: FixedEffects, dimension: int, values: FloatArray) -> FloatArray:
    """Average (rows, p) `values` by entity if `dimension` is 0, and by period if it is 1."""
    grouping = effects.groupings[dimension]
    return grouping.compute_sums(values) / np.bincount(grouping.codes)[:, None]


def scatter_to_grid(values: Array, effects: FixedEffects) -> FloatArray:
    """Rearrange (rows,) or (rows, p) values as ([p,] entities, periods), with zeros elsewhere."""
    grid = np.zeros((*values.shape[1:], *effects.shape))
    grid[..., effects.entity, effects.time] = values.T
    return grid
