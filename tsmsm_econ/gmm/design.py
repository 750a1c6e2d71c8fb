"""The equations and the instruments of difference and system GMM, as sparse matrices.

For y(t) = x(t)'b + alpha + e(t), each period has an equation in differences and, in system GMM, one
in levels. The rows of the matrices are sorted by equation, and then by entity.

Each equation's own instruments are made orthonormal, and so are those that the equations share.
That changes no estimate, and keeps the weight matrix well conditioned.
"""

import ast
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from .._typing import BoolArray, FloatArray, IntArray
from ..exceptions import FormulaError, PanelError
from ..formula.expression import Context, Expression
from ..formula.formula import Formula, check_infinite
from ..formula.syntax import get_called_name, parse_terms
from ..panel.index import Panel
from ..validation import MAX_DESIGN_VALUES, MAX_LAG_LENGTH, check_count

MAX_INSTRUMENT_COUNT = 5000
_RANK_TOLERANCE = 1e-9  # Relative to the largest singular value of standardised instruments.


@dataclass(frozen=True, eq=False)
class GMMTerm:
    """The lags from `first` to `last` of an expression, as instruments."""

    expression: Expression
    first: int
    last: int = MAX_LAG_LENGTH

    def __str__(self) -> str:
        last = "" if self.last == MAX_LAG_LENGTH else f", {self.last}"
        return f"gmm({self.expression.code}, {self.first}{last})"


def parse_instruments(text: str, context: Context) -> tuple[list[GMMTerm], Formula]:
    """Split ``instruments=`` into its gmm() terms, and a formula of its other terms."""
    gmm_terms = []
    other_terms = ["1"]
    for term in parse_terms(text).rhs_termlist:
        codes = [factor.code for factor in term.factors]
        if len(codes) != 1 or not codes[0].startswith("gmm("):
            other_terms.append(":".join(codes) or "1")
            continue
        call = ast.parse(codes[0], mode="eval").body
        if not (isinstance(call, ast.Call) and get_called_name(call) == "gmm" and call.args):
            raise FormulaError(
                f"Cannot read {codes[0]}. Write gmm(x, first) or gmm(x, first, last)."
            )
        expression = Expression(ast.unparse(call.args[0]), context)
        values = expression.to_numeric("instrument")
        check_infinite(values, np.arange(len(values)), expression.code, context)
        args, kwargs = expression.evaluate_arguments(call)
        lags = dict(zip(("first", "last", "extra"), args, strict=False)) | kwargs
        if "first" not in lags or lags.keys() - {"first", "last"}:
            raise FormulaError(
                f"Cannot read {codes[0]}. Write gmm(x, first) or gmm(x, first, last)."
            )
        first = check_count(f"The first lag in {codes[0]}", lags["first"], 0)
        last = MAX_LAG_LENGTH if lags.get("last") is None else lags["last"]
        last = check_count(f"The last lag in {codes[0]}", last, first)
        gmm_terms.append(GMMTerm(expression, first, last))
    return gmm_terms, Formula(" + ".join(other_terms), context)


class PeriodEquation(NamedTuple):
    """One period's equation, in levels or in differences, on the panel's `rows`."""

    is_level: bool
    period: int
    rows: IntArray


@dataclass(frozen=True, eq=False)
class GMMDesign:
    """The stacked equations.

    Attributes
    ----------
    columns : (panel rows, k + 1) the regressors and then the outcome, in levels.
    standard : (panel rows, m) the variables whose differences instrument all differenced equations.
    invariant : (panel rows, any) the time-invariant regressors, which instrument those in levels.
    """

    panel: Panel
    equations: list[PeriodEquation]
    columns: FloatArray
    standard: FloatArray
    invariant: FloatArray
    terms: list[GMMTerm]
    has_time_effects: bool
    is_collapsed: bool

    @cached_property
    def rows(self) -> IntArray:
        """The panel row of each stacked row."""
        return np.concatenate([equation.rows for equation in self.equations])

    @cached_property
    def equation_index(self) -> IntArray:
        """The index in `equations` of each stacked row."""
        sizes = [len(equation.rows) for equation in self.equations]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def is_level(self) -> BoolArray:
        """Mark the stacked rows that are in levels."""
        return np.array([equation.is_level for equation in self.equations])[self.equation_index]

    @cached_property
    def values(self) -> FloatArray:
        """The (stacked rows, k + 1) regressors and outcome."""
        return np.where(self.is_level[:, None], self.columns[self.rows], self._diff(self.columns))

    @cached_property
    def period_dummies(self) -> scipy.sparse.csr_array:
        """The (stacked rows, any) regressors for the period effects."""
        count = len(self.equations)
        loadings = np.eye(count, count * self.has_time_effects)
        if self.has_time_effects and self.is_level.any():
            periods = np.array([equation.period for equation in self.equations])
            is_level = np.array([equation.is_level for equation in self.equations])
            lags = periods[:, None] - periods[is_level]
            loadings = (lags == 0) - (lags == 1) * ~is_level[:, None] * 1.0
        return scipy.sparse.csr_array(loadings)[self.equation_index]

    def count_instruments(self) -> int:
        """Count the instruments, including period dummies, before dropping collinear ones."""
        keys = [key for equation in self.equations for key in self._list_lags(equation)]
        count = len(set(keys)) if self.is_collapsed else len(keys)
        return (
            count + self.standard.shape[1] + self.invariant.shape[1] + self.period_dummies.shape[1]
        )

    def build_instruments(self) -> tuple[scipy.sparse.csr_array, FloatArray]:
        """Return the instruments Z, and Z'HZ, with H the errors' covariance for white noise e."""
        count = self.count_instruments()
        if count > MAX_INSTRUMENT_COUNT:
            raise PanelError(
                f"There are {count:,} instruments, and the limit is {MAX_INSTRUMENT_COUNT:,}. Give "
                "collapse=True, or a last lag, as in gmm(y, 2, 4)."
            )
        shared = self._build_shared_instruments()
        blocks = []
        indices = []
        start = shared.shape[1]
        is_system = self.is_level.any()
        row_counts = [len(equation.rows) for equation in self.equations]
        shared_blocks = np.split(shared, np.cumsum(row_counts)[:-1])
        for equation, shared_block in zip(self.equations, shared_blocks, strict=True):
            has_dummy = self.has_time_effects and equation.is_level == is_system
            columns = [np.ones((len(equation.rows), int(has_dummy)))]
            if not self.is_collapsed:
                columns += [values for _, values in self._evaluate_lags(equation)]
            basis = _orthonormalise(np.column_stack(columns))
            blocks.append(np.hstack([shared_block, basis]))
            indices.append(np.r_[: shared.shape[1], start : start + basis.shape[1]])
            start += basis.shape[1]
        gram = np.zeros((start, start))
        for first, second, covariance in self._list_covariances():
            entities = [self.panel.entity[self.equations[i].rows] for i in (first, second)]
            _, left, right = np.intersect1d(entities[0], entities[1], return_indices=True)
            products = blocks[first][left].T @ blocks[second][right]
            gram[np.ix_(indices[first], indices[second])] += covariance * products
        data = np.concatenate([block.ravel() for block in blocks])
        column_indices = np.concatenate(list(map(np.tile, indices, row_counts, strict=True)))
        row_starts = np.append(0, np.repeat(list(map(len, indices)), row_counts).cumsum())
        shape = (len(self.rows), start)
        return scipy.sparse.csr_array((data, column_indices, row_starts), shape), gram

    def _diff(self, columns: FloatArray) -> FloatArray:
        """Return the stacked rows' first differences of (panel rows, any) `columns`."""
        return columns[self.rows] - self.panel.lag_values(columns, 1)[self.rows]

    def _list_covariances(self) -> Iterator[tuple[int, int, float]]:
        """Yield the index pairs of equations with correlated errors, and the entry of H."""
        loadings: dict[int, list[tuple[int, int]]] = {}  # Each equation's sign on e(t), by t.
        for index, equation in enumerate(self.equations):
            loadings.setdefault(equation.period, []).append((index, 1))
            if not equation.is_level:
                loadings.setdefault(equation.period - 1, []).append((index, -1))
        for signs in loadings.values():
            for (first, first_sign), (second, second_sign) in itertools.product(signs, repeat=2):
                yield first, second, first_sign * second_sign

    def _list_lags(self, equation: PeriodEquation) -> list[tuple[bool, int, int]]:
        """List an equation's instruments as (is a difference, index in `terms`, lag)."""
        keys = []
        for index, term in enumerate(self.terms):
            available = equation.period - self._first_periods[index] - equation.is_level
            lags = (
                [max(term.first - 1, 0)]
                if equation.is_level
                else range(term.first, min(term.last, available) + 1)
            )
            keys += [(equation.is_level, index, lag) for lag in lags if lag <= available]
        return keys

    def _evaluate_lags(
        self, equation: PeriodEquation
    ) -> Iterator[tuple[tuple[bool, int, int], FloatArray]]:
        """Yield the values of each of `_list_lags`, with 0 where they are missing."""
        entity = self.panel.entity[equation.rows]
        for key in self._list_lags(equation):
            is_difference, index, lag = key
            period = equation.period - lag
            values = self._grids[index][period, entity]
            if is_difference:
                values = values - self._grids[index][period - 1, entity]
            yield key, np.where(np.isnan(values), 0.0, values)

    @cached_property
    def _grids(self) -> list[FloatArray]:
        """Each term's (periods, entities) values."""
        panel = self.panel
        grids = np.full((len(self.terms), panel.period.max() + 1, len(panel.entities)), np.nan)
        for grid, term in zip(grids, self.terms, strict=True):
            grid[panel.period, panel.entity] = term.expression.values
        return list(grids)

    @cached_property
    def _first_periods(self) -> list[int]:
        """The first period in which each term has a value."""
        period = self.panel.period
        return [
            int(period[~term.expression.missing_mask].min(initial=2**62)) for term in self.terms
        ]

    def _build_shared_instruments(self) -> FloatArray:
        """Return an orthonormal basis of the instruments that span several equations."""
        is_level = self.is_level[:, None]
        columns = [self._diff(self.standard) * ~is_level, self.invariant[self.rows] * is_level]
        if self.is_collapsed:
            if len(self.rows) * self.count_instruments() > MAX_DESIGN_VALUES:
                raise PanelError("There are too many instruments. Give gmm() terms a last lag.")
            collapsed: dict[tuple[bool, int, int], FloatArray] = {}
            start = 0
            for equation in self.equations:
                for key, values in self._evaluate_lags(equation):
                    if key not in collapsed:
                        collapsed[key] = np.zeros(len(self.rows))
                    collapsed[key][start : start + len(values)] = values
                start += len(equation.rows)
            columns += collapsed.values()
        return _orthonormalise(np.nan_to_num(np.column_stack(columns)))


def list_equations(panel: Panel, rows: IntArray, is_level: bool) -> list[PeriodEquation]:
    """Split the panel's `rows` into an equation for each period."""
    rows = rows[np.argsort(panel.period[rows], kind="stable")]
    periods, starts = np.unique(panel.period[rows], return_index=True)
    pairs = zip(periods.tolist(), np.split(rows, starts[1:]), strict=True)
    return [PeriodEquation(is_level, period, period_rows) for period, period_rows in pairs]


def _orthonormalise(columns: FloatArray) -> FloatArray:
    norms = np.linalg.norm(columns, axis=0)
    return scipy.linalg.orth(columns[:, norms > 0] / norms[norms > 0], _RANK_TOLERANCE)
