"""Weighted least squares with absorbed fixed effects, and the detection of collinear columns."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from .._typing import FloatArray, IntArray
from ..arrays import compute_r_factor, compute_weighted_gram, split_into_chunks, sum_by_group
from ..exceptions import EstimationError, FormulaError, PanelError
from ..validation import format_list
from .absorb import Absorber, DemeanedColumns, EffectEstimates, FixedEffects

# Collinearity tolerance, relative to a column's norm. Rounding error is about 1e-15.
_RAW_TOLERANCE = 1e-9
# Collinearity tolerance, relative to the demeaned norm. It exceeds single-precision rounding error.
_WITHIN_TOLERANCE = 1e-7
# Collinearity tolerance for a double-precision power of another column, such as a year cubed.
_POWER_TOLERANCE = 2e-12


@dataclass(frozen=True)
class Fit:
    """The parameters of a regression with fixed effects.

    Attributes
    ----------
    iteration_count : the number of iterations.
    score : X'W residuals, if a bias correction set that score to a nonzero value; otherwise None.
    dispersion : a negative binomial's alpha, where that is estimated.
    """

    coefficients: FloatArray
    entity_effects: FloatArray
    time_effects: FloatArray
    extra_effects: FloatArray
    _: KW_ONLY
    converged: bool = True
    iteration_count: int = 0
    score: FloatArray | None = None
    dispersion: float | None = None

    @property
    def effect_estimates(self) -> EffectEstimates:
        """The entity, time and extra fixed effects."""
        return self.entity_effects, self.time_effects, self.extra_effects


@dataclass(frozen=True)
class Projection:
    """The weighted regression of a (cells, p + 1) matrix's last column on the others.

    Attributes
    ----------
    demeaned_columns : the original columns minus their fixed effects, evaluated lazily.
    column_map : an optional matrix such that `within_columns` is `source @ column_map`.
    effect_estimates : the fitted fixed effects of the p + 1 columns.
    r_factor : R in the QR decomposition of the weighted `within_columns`.
    """

    absorber: Absorber
    demeaned_columns: DemeanedColumns
    effect_estimates: EffectEstimates
    r_factor: FloatArray
    column_map: FloatArray | None = None

    @classmethod
    def from_columns(
        cls, columns: FloatArray, effects: FixedEffects, weight: FloatArray
    ) -> Projection:
        """Absorb `effects` and decompose `columns`, which must not be modified afterwards."""
        columns = np.ascontiguousarray(columns)
        absorber = Absorber(effects, weight)
        absorbed, explained_gram = absorber.fit(columns)
        source = DemeanedColumns(columns, effects, absorbed)
        gram = compute_weighted_gram(columns, weight)
        triangle = None if explained_gram is None else _try_cholesky(gram - explained_gram, gram)
        if triangle is None:
            triangle = _compute_r_factor(source, weight)
        return cls(absorber, source, absorbed, triangle)

    @property
    def fixed_effects(self) -> FixedEffects:
        """The fixed effects that are absorbed."""
        return self.absorber.fixed_effects

    @property
    def weight(self) -> FloatArray:
        """The cells' weights."""
        return self.absorber.weight

    def combine_columns(self, column_map: FloatArray) -> Projection:
        """Return the projection of `columns @ column_map`, without a pass over the cells."""
        absorbed = self._combine_effects(column_map)
        triangle = compute_r_factor(self.r_factor @ column_map)
        source_map = self._map_to_source(column_map)
        return Projection(self.absorber, self.demeaned_columns, absorbed, triangle, source_map)

    def multiply_within(self, matrix: FloatArray) -> FloatArray:
        """Return `within @ matrix`, without forming `within_columns`."""
        return self.demeaned_columns @ self._map_to_source(matrix)

    def compute_products(self, values: FloatArray) -> FloatArray:
        """Return the (p + 1, m) weighted products of `within_columns` with (cells, m) `values`."""
        weighted = self.absorber.demean(values)
        weighted *= self.weight[:, None]
        products = self.demeaned_columns.columns.T @ weighted
        return products if self.column_map is None else self.column_map.T @ products

    @property
    def within_columns(self) -> FloatArray:
        """The (cells, p + 1) columns minus their fixed effects."""
        if self.column_map is None:
            return self.fixed_effects.subtract_effects(
                self.demeaned_columns.columns, self.effect_estimates
            )
        return self.demeaned_columns @ self.column_map

    def compute_influence(self, fit: Fit, cluster: IntArray) -> FloatArray:
        """Return each cluster's (clusters, p) influence on the coefficients of `fit`."""
        estimator_weights = self.compute_estimator_weights(np.eye(len(self.inverse_r_factor)))
        residuals = self.compute_within_residuals(fit.coefficients)
        return sum_by_group(estimator_weights, cluster, None, residuals)

    @cached_property
    def inverse_r_factor(self) -> FloatArray:
        """The inverse of the regressors' (p, p) block of `r_factor`."""
        triangle = self.r_factor[:-1, :-1]
        if not (triangle.diagonal() ** 2 > 1e-24 * (triangle**2).sum(axis=0)).all():
            raise EstimationError(
                "The terms are collinear once weighted: too few cells have positive weight. Use "
                "fewer terms, or less extreme weights."
            )
        return scipy.linalg.lapack.dtrtri(triangle)[0] if triangle.size else triangle

    @cached_property
    def coefficients(self) -> FloatArray:
        """The least-squares coefficients."""
        return self.inverse_r_factor @ self.r_factor[:-1, -1]

    @property
    def residuals(self) -> FloatArray:
        """The least-squares residuals."""
        return self.compute_within_residuals(self.coefficients)

    def compute_within_residuals(self, coefficients: FloatArray) -> FloatArray:
        """Return the residuals at `coefficients`, net of fixed effects."""
        return self.multiply_within(np.append(-coefficients, 1))

    @property
    def scale(self) -> float:
        """The residuals' weighted root mean square; 1 if the fit is exact."""
        return float(abs(self.r_factor[-1, -1]) / np.sqrt(self.weight.sum())) or 1.0

    def compute_estimator_weights(self, combinations: FloatArray) -> FloatArray:
        """Return the (cells, m) derivatives in y of (p, m) `combinations` C of the coefficients.

        They are WX (X'WX)^-1 C.
        """
        estimator_weights = self.demeaned_columns @ (
            self.whitening @ (self.inverse_r_factor.T @ combinations)
        )
        estimator_weights *= self.weight[:, None]
        return estimator_weights

    @property
    def whitening(self) -> FloatArray:
        """The map from `demeaned_columns` to the regressors, made orthonormal under the weights."""
        padded = np.vstack([self.inverse_r_factor, np.zeros(len(self.inverse_r_factor))])
        return self._map_to_source(padded)

    def fit(self, score: FloatArray | None = None) -> Fit:
        """Return the fit that solves X'W residuals = `score` (by default, 0)."""
        coefficients = self.coefficients
        if score is not None:
            coefficients = coefficients - self.inverse_r_factor @ (score @ self.inverse_r_factor)
        return Fit(coefficients, *self.compute_effects(coefficients), score=score)

    def compute_residuals(self, fit: Fit) -> FloatArray:
        """Return the residuals of `fit`, which may have been estimated under other weights."""
        residuals = self.demeaned_columns.columns @ self._map_to_source(
            np.append(-fit.coefficients, 1)
        )
        return self.fixed_effects.subtract_effects(residuals, fit.effect_estimates, in_place=True)

    def compute_effects(self, coefficients: FloatArray) -> EffectEstimates:
        """Return the fixed effects that minimise the squared residuals at `coefficients`."""
        return self._combine_effects(np.append(-coefficients, 1))

    def fit_fixed_effects(self, coefficients: FloatArray) -> Fit:
        """Fit the fixed effects, holding `coefficients` fixed."""
        triangle = self.r_factor[:-1, :-1]
        return self.fit(triangle.T @ (triangle @ (self.coefficients - coefficients)))

    def replace_coefficients[F: Fit](self, fit: F, coefficients: FloatArray) -> F:
        """Return `fit` with `coefficients`, and its fixed effects adjusted to match."""
        entity, time, extra = self._combine_effects(np.append(coefficients - fit.coefficients, 0))
        return replace(
            fit,
            coefficients=coefficients,
            entity_effects=fit.entity_effects - entity,
            time_effects=fit.time_effects - time,
            extra_effects=fit.extra_effects - extra,
        )

    def _map_to_source(self, matrix: FloatArray) -> FloatArray:
        return matrix if self.column_map is None else self.column_map @ matrix

    def _combine_effects(self, column_map: FloatArray) -> EffectEstimates:
        entity, time, extra = self.effect_estimates
        return entity @ column_map, time @ column_map, extra @ column_map


def _try_cholesky(gram: FloatArray, raw_gram: FloatArray) -> FloatArray | None:
    """Return the upper Cholesky factor of `gram`, or None if it would be inaccurate.

    `raw_gram` is the matrix that `gram` was derived from, which sets its rounding error.
    """
    upper, error_code = scipy.linalg.lapack.dpotrf(gram)
    if error_code or not (upper.diagonal() ** 2 > 1e-5 * raw_gram.diagonal()).all():
        return None
    return upper


def _compute_r_factor(source: DemeanedColumns, weight: FloatArray) -> FloatArray:
    """Return R of the weighted demeaned columns: by Cholesky where that is accurate, else by QR."""
    chunks = split_into_chunks(len(weight))
    triangle = np.zeros((source.columns.shape[1],) * 2)
    gram = sum((compute_weighted_gram(source[chunk], weight[chunk]) for chunk in chunks), triangle)
    if (upper := _try_cholesky(gram, 10 * gram)) is not None:
        return upper
    chunk_triangles = [
        compute_r_factor(source[chunk] * np.sqrt(weight[chunk, None])) for chunk in chunks
    ]
    triangle[: len(weight)] = compute_r_factor(np.vstack(chunk_triangles))
    return triangle


@dataclass(frozen=True)
class ColumnSpace:
    """A maximal set of linearly independent columns, after removing fixed effects.

    Attributes
    ----------
    independent_columns : indices of the columns that are independent of earlier columns.
    combination : (independent, columns) each demeaned column's coefficients on
        `independent_columns`.
    norms : (columns,) norms of the demeaned columns; zero for absorbed columns.
    """

    independent_columns: list[int]
    combination: FloatArray
    norms: FloatArray

    def check_independent(
        self, column: int, names: list[str], effects: FixedEffects, where: str
    ) -> None:
        """Raise `FormulaError` if `column` is collinear, naming the columns that span it."""
        if column in self.independent_columns:
            return
        if self.norms[column] == 0:
            cause = f"is absorbed by {' and '.join(effects.names)}" if effects else "is always zero"
            raise FormulaError(
                f"In {where}, {names[column]} {cause} on the rows used, so its coefficient cannot "
                f"be estimated. Remove it{', or those effects' if effects else ''}."
            )
        contributions = np.abs(self.combination[:, column]) * self.norms[self.independent_columns]
        collinear_names = [
            names[self.independent_columns[i]]
            for i in np.flatnonzero(contributions > 1e-6 * self.norms[column])
        ]
        raise FormulaError(
            f"In {where}, {names[column]} is collinear with "
            f"{format_list(collinear_names + effects.names)} on the rows used. Remove one of them; "
            "in a polynomial, centre the variable first."
        )


def find_column_space(columns: FloatArray, effects: FixedEffects) -> ColumnSpace:
    """Select independent (cells, p) columns from left to right, by Gram-Schmidt."""
    raw_norms = np.sqrt(np.einsum("cp,cp->p", columns, columns))
    triangle = compute_r_factor(effects.demean(columns, np.ones(len(columns))))
    within_norms = np.linalg.norm(triangle, axis=0)
    within_norms[within_norms <= _RAW_TOLERANCE * raw_norms] = 0
    basis = np.empty((len(triangle), 0))
    independent: list[int] = []
    combination = np.zeros((columns.shape[1], columns.shape[1]))
    for column in np.flatnonzero(within_norms):
        residual = triangle[:, column]
        for _ in range(2):
            residual = residual - basis @ (basis.T @ residual)
        residual_norm = np.linalg.norm(residual)
        threshold = max(
            _RAW_TOLERANCE * raw_norms[column], _WITHIN_TOLERANCE * within_norms[column]
        )
        is_above_rounding = residual_norm > _POWER_TOLERANCE * raw_norms[column]
        if residual_norm > threshold or (is_above_rounding and _is_power(columns, int(column))):
            combination[len(independent), column] = 1
            independent.append(int(column))
            basis = np.column_stack([basis, residual / residual_norm])
        else:
            combination[: len(independent), column] = np.linalg.solve(
                basis.T @ triangle[:, independent], basis.T @ triangle[:, column]
            )
    return ColumnSpace(independent, combination[: len(independent)], within_norms)


def find_independent_columns(columns: FloatArray) -> list[int]:
    """Return the indices of the (rows, p) columns that are independent of earlier columns."""
    return find_column_space(columns, FixedEffects.empty(len(columns))).independent_columns


def _is_power(columns: FloatArray, column: int) -> bool:
    """Return whether a column is a power of another column, in the rows where it is nonzero."""
    rows = np.flatnonzero(columns[:, column])
    rows = rows[:: len(rows) // 50 + 1]
    values = columns[rows, column, None]
    bases = columns[rows]
    bases = bases[:, (bases != values).any(axis=0)]
    with np.errstate(over="ignore"):
        return any(np.isclose(bases**k, values, 1e-14, 0).all(axis=0).any() for k in (2, 3, 4, 5))


def check_outcome_varies(
    outcome: FloatArray, label: str, columns: FloatArray, names: list[str], effects: FixedEffects
) -> None:
    """Raise if the fixed effects and the non-treatment `columns` fit the outcome exactly.

    The treatment effect and its standard error would both be rounding error.
    """
    column_count = len(names)
    stacked = np.column_stack([np.ones(len(outcome)), columns, outcome - outcome.mean()])
    space = find_column_space(stacked, effects)
    if column_count + 1 in space.independent_columns:
        return
    contributions = np.abs(space.combination[:, -1]) * space.norms[space.independent_columns]
    used_names = [
        names[column - 1]
        for column, contribution in zip(space.independent_columns, contributions, strict=True)
        if column and contribution > 1e-6 * space.norms[-1]
    ]
    regressors = format_list(used_names + effects.names) or "a constant"
    raise PanelError(
        f"The outcome {label} does not vary beyond {regressors} "
        "on the rows used, so no effect on it can be estimated. Check that it is measured for each "
        "entity in each period, and is not computed from those terms."
    )
