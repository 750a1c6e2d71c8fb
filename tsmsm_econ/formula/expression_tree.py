"""Convert a formula's terms in a continuous treatment (dose) to expression trees.

A tree gives a design column under any other doses. Evaluating the formula again cannot: a spline
is undefined beyond the data, each cell needs a separate history, and a saved fit has no formula.

A tree is a list of an operation's name and its arguments. It is serialisable, and evaluating it
calls only the NumPy functions in `_FUNCTIONS`.

    ["dose", lag]                   the dose `lag` periods earlier
    ["dose", lag, x]                the same, where x gives its observed values
    ["value", number or (cells,)]   a value that does not depend on the dose
    ["spline", knots, c, degree, x] a B-spline in the tree x, extrapolated linearly
    ["change", lag, x]              x minus its observed value; `lag` is the minimum lag in x
    ["sum", x, ...]                 a sum
    [name, x, ...]                  one of `_FUNCTIONS`
"""

import ast
import itertools
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
lazy from scipy.interpolate import BSpline, make_interp_spline

from .._typing import FloatArray, IntArray
from ..exceptions import FormulaError
from ..panel.index import Panel
from ..panel.treatment import Shift, TreatmentPath
from .expression import Expression
from .formula import Design
from .operators import OPERATORS
from .syntax import Periods, get_called_name, parse_lags

type ExpressionTree = list[Any]

_FUNCTION_NAMES = (
    "add subtract multiply divide floor_divide remainder power negative positive absolute fabs "
    "sign square sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan arctan sinh cosh tanh "
    "arcsinh floor ceil rint maximum minimum fmax fmin equal not_equal less less_equal greater "
    "greater_equal logical_and logical_or logical_xor logical_not isnan isfinite clip where "
    "nan_to_num reciprocal"
)
_FUNCTIONS: dict[str, Callable[..., FloatArray]] = {
    name: getattr(np, name) for name in _FUNCTION_NAMES.split()
}
_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "remainder",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Invert: "logical_not",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
    ast.BitXor: "logical_xor",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
# Functions outside `_FUNCTIONS` are interpolated at `_GRID_SIZE` evenly spaced nodes, plus
# `_GRID_SIZE` quantiles.
_GRID_SIZE = 600
_TRACE_RELATIVE_TOLERANCE = 1e-6


def evaluate_trees(
    trees: list[ExpressionTree],
    path: TreatmentPath,
    panel: Panel,
    doses: FloatArray,
    rows: IntArray,
    cells: IntArray | slice = slice(None),
) -> FloatArray:
    """Return the (cells, trees) values under the history `path`; earlier doses stay as observed.

    `doses` are the panel's observed doses, and `rows` the panel rows that the trees were traced
    on, of which `cells` selects some. An element of `path` may hold one dose for each cell.
    """

    @cache
    def get_observed(lag: int) -> FloatArray:
        lagged_rows = panel.find_lagged_rows(rows[cells], lag)
        return np.where(lagged_rows < 0, np.nan, doses[lagged_rows])

    def evaluate_node(node: ExpressionTree, path: TreatmentPath) -> Any:
        match node:
            case ["dose", lag, *values]:
                observed = evaluate_node(values[0], path) if values else get_observed(lag)
                dose = path[lag] if lag < len(path) else Shift(0.0)
                if isinstance(dose, Shift):
                    return observed + dose.by
                return observed * 0 + dose  # A missing dose stays missing.
            case ["value", value]:
                return value[cells] if np.ndim(value) else value
            case ["spline", knots, coefficients, degree, operand]:
                x = evaluate_node(operand, path)
                return _evaluate_spline(knots, coefficients, degree, x)
            case ["change", lag, operand]:
                if lag >= len(path):
                    return 0.0
                change = evaluate_node(operand, path) - evaluate_node(operand, ())
                return np.nan_to_num(change, posinf=np.inf, neginf=-np.inf)
            case ["sum", *operands]:
                return sum(evaluate_node(child, path) for child in operands)
        name, *operands = node
        arguments = [evaluate_node(child, path) for child in operands]
        return 1.0 * _FUNCTIONS[name](*arguments)

    columns = np.empty((len(rows[cells]), len(trees)))
    with np.errstate(all="ignore"):  # The caller reports values that are not finite.
        for index, tree in enumerate(trees):
            columns[:, index] = evaluate_node(tree, path)
    return columns


def _evaluate_spline(
    knots: FloatArray, coefficients: FloatArray, degree: int, x: FloatArray
) -> FloatArray:
    curve = BSpline(knots, coefficients, degree)
    clipped = np.clip(x, knots[0], knots[-1])
    return curve(clipped) + (x - clipped) * curve(clipped, nu=1)


def trace_design(design: Design) -> list[ExpressionTree]:
    """Return an expression tree for each of the design's `treatment_columns`.

    A factor's `code` is its source text in the formula.
    """
    factors = design.formula.factors
    treatment = design.formula.context.treatment_name
    columns = design.treatment_columns
    factor_codes = dict.fromkeys(code for column in columns for code in design.terms[column])
    factor_trees = {
        code: _Tracer(factors[code], design.rows).trace_factor()
        for code in factor_codes
        if treatment in factors[code].column_lags
    }

    def trace_basis(code: str, element: Any) -> ExpressionTree:
        """Return the tree of the column (one-hot vector) or level that `element` selects."""
        trees = factor_trees[code]
        if not factors[code].is_categorical:
            return trees[np.argmax(element)]
        levels = design.list_basis(code)
        indicators = {level: ["equal", trees[0], ["value", float(level)]] for level in levels}
        # An unobserved level gives 0 / 0 = NaN, so it is not mistaken for the base level.
        return ["divide", indicators[element], ["sum", *indicators.values()]]

    sums: dict[int, ExpressionTree] = {column: ["sum"] for column in columns}
    for element_by_factor, coefficients in design.expand_columns(columns, factor_trees):
        trees = [trace_basis(code, element) for code, element in element_by_factor.items()]
        for column, values in coefficients.items():
            if values.any():
                product = _make_constant(values)
                for tree in trees:
                    product = ["multiply", product, tree]
                sums[column].append(product)
    return list(sums.values())


class _Tracer:
    """Converts a factor's syntax tree to expression trees, one for each of its columns.

    In every method, `outer_lag` is the total lag of the operators that enclose `node`, and
    `observed`, if given, holds the operator's observed values from a precomputed column.
    """

    def __init__(self, factor: Expression, rows: IntArray) -> None:
        self.factor = factor
        self.rows = rows
        self.panel = factor.context.panel
        self.treatment = factor.context.treatment

    def trace_factor(self) -> list[ExpressionTree]:
        """Return the factor's trees, after checking that they reproduce its observed values."""
        try:
            trees = self._trace_node(self.factor.node, 0)
            actual = evaluate_trees(trees, (), self.panel, self.treatment.values, self.rows)
            expected = self.factor.values[self.rows].astype(float).reshape(actual.shape)
            scale = np.ptp(expected, axis=0) + 1e-6 * np.abs(expected).max(axis=0)
            is_close = (
                np.abs(actual - expected) <= _TRACE_RELATIVE_TOLERANCE * scale
            )  # False for NaN.
            if not is_close.all():
                raise ValueError("The trees do not reproduce the observed values.")
        except (ValueError, TypeError, IndexError, KeyError) as error:
            raise FormulaError(
                f"{self.factor.code} cannot be evaluated at other doses. Build it from the cell's "
                "own doses with arithmetic, comparisons such as I(a > 1), NumPy's functions or "
                "splines. Write a number in place of a mean or a quantile."
            ) from error
        return trees

    def _trace_node(self, node: Any, outer_lag: int) -> list[ExpressionTree]:
        factor = self.factor
        name = get_called_name(node)
        if not self._reads_treatment(node):
            return self._trace_constant(node, outer_lag)
        if isinstance(node, ast.Name) or name == "Q":
            return [["dose", outer_lag]]
        if name == "I":
            return self._trace_node(node.args[0], outer_lag)
        if name == "since":
            raise FormulaError(f"In {factor.code}, since() needs a discrete treatment, not a dose.")
        if name in OPERATORS:
            args, kwargs = factor.evaluate_arguments(node)
            return getattr(self, f"_trace_{name}")(node, outer_lag, *args, **kwargs)
        match node:
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._trace_function(_ARITHMETIC[type(op)], [left, right], outer_lag)
            case ast.UnaryOp(op, operand):
                return self._trace_function(_ARITHMETIC[type(op)], [operand], outer_lag)
            case ast.Call(ast.Attribute(receiver, "astype")):
                return self._trace_node(receiver, outer_lag)
            case ast.Call(ast.Attribute(receiver, "clip" | "abs" as method), args, []) if (
                self._reads_treatment(receiver)
            ):
                name = method.replace("abs", "absolute")
                return self._trace_function(name, [receiver, *args], outer_lag)
            case ast.Call(function, args, keywords) if not self._reads_treatment(function):
                callee = factor.evaluate_python(function)
                for name, candidate in (*_FUNCTIONS.items(), ("absolute", abs)):
                    if candidate is callee and not keywords:
                        return self._trace_function(name, args, outer_lag)
                return self._trace_spline(node, outer_lag)
        raise ValueError(f"{ast.unparse(node)} has no expression tree.")

    def _reads_treatment(self, node: ast.expr) -> bool:
        return self.treatment.name in self.factor.find_column_lags(node)

    def _trace_constant(self, node: ast.expr, outer_lag: int) -> list[ExpressionTree]:
        """Return the observed values of `node` as constant trees."""
        reads_column = self.factor.find_column_lags(node)
        if not reads_column and np.ndim(value := self.factor.evaluate_python(node)) == 0:
            return [["value", None if value is None else float(value)]]
        try:
            values = self.factor.evaluate(node)
        except FormulaError:
            if not isinstance(node, ast.Call) or get_called_name(node):
                raise
            # The call gives a scalar, as x.mean() does.
            return [["value", float(self.factor.evaluate_scalar(node))]]
        values = self.panel.lag_values(values.astype(float), outer_lag)[self.rows]
        return [_make_constant(column) for column in values.reshape(len(self.rows), -1).T]

    def _trace_function(
        self, name: str, nodes: list[ast.expr], outer_lag: int
    ) -> list[ExpressionTree]:
        operands = [self._trace_node(node, outer_lag) for node in nodes]
        return [
            [name, *(columns[i % len(columns)] for columns in operands)]
            for i in range(max(map(len, operands)))
        ]

    def _trace_spline(self, node: ast.Call, outer_lag: int) -> list[ExpressionTree]:
        """Represent a univariate function as a spline: exactly for bs(), else by interpolation."""
        (operand,) = self._trace_node(node.args[0], outer_lag)
        if any(
            self.factor.find_column_lags(argument) for argument in [*node.args[1:], *node.keywords]
        ):
            raise ValueError("Only the first argument of a function may read a column.")
        inputs = self.factor.evaluate(node.args[0])
        inputs = inputs[np.isfinite(inputs)]
        quantiles = np.linspace(0, 1, _GRID_SIZE)
        if (basis := self.factor.get_spline_basis(node)) is not None:
            knots, degree = basis
            column_count = self.factor.apply_call(node, inputs[:1]).shape[1]
            coefficients = np.eye(len(knots) - degree - 1)[:, -column_count:]
        else:
            even_grid = inputs.min() + np.ptp(inputs) * quantiles
            grid = np.union1d(np.quantile(inputs, quantiles), even_grid)
            grid = grid[np.diff(grid, prepend=-np.inf) > 1e-7 * np.ptp(inputs)]
            values = self.factor.apply_call(node, grid).reshape(len(grid), -1)
            knots, coefficients, degree = make_interp_spline(grid, values).tck
        return [["spline", knots, column.copy(), int(degree), operand] for column in coefficients.T]

    def _trace_lag(
        self,
        node: ast.Call,
        outer_lag: int,
        k: Periods = 1,
        fill: float | None = None,
        observed: FloatArray | None = None,
    ) -> list[ExpressionTree]:
        if observed is not None and k != 0:
            total_lag = outer_lag + parse_lags(k)[0]
            return [["dose", total_lag, *self._trace_constant(node, outer_lag)]]
        trees = []
        periods_since_entry = self.panel.periods_since_entry[self.rows] - outer_lag
        for lag in parse_lags(k):
            for tree in self._trace_node(node.args[0], outer_lag + lag):
                filled = ["where", _make_constant(periods_since_entry < lag), ["value", fill], tree]
                trees.append(tree if fill is None else filled)
        return trees

    def _trace_diff(self, node: ast.Call, outer_lag: int, k: Periods = 1) -> list[ExpressionTree]:
        current = self._trace_node(node.args[0], outer_lag)
        lagged = self._trace_lag(node, outer_lag, k)
        return [["subtract", x, y] for x, y in zip(itertools.cycle(current), lagged)]

    def _trace_cum(
        self,
        node: ast.Call,
        outer_lag: int,
        window: int | None = None,
        observed: FloatArray | None = None,
    ) -> list[ExpressionTree]:
        lags = range(
            outer_lag,
            self.panel.periods_since_entry.max() + 1 if window is None else outer_lag + window,
        )
        trees_by_lag = self._trace_operand_lags(node, lags)
        if window is not None and observed is None:
            return [["sum", *trees_by_lag.values()]]
        changes = [["change", lag, tree] for lag, tree in trees_by_lag.items()]
        return [["sum", *self._trace_constant(node, outer_lag), *changes]]

    def _trace_first(self, node: ast.Call, outer_lag: int) -> list[ExpressionTree]:
        panel = self.panel
        is_finite = np.isfinite(self.factor.evaluate(node.args[0]))
        start = np.full(len(panel.entities), panel.period.max())
        np.minimum.at(start, panel.entity[is_finite], panel.period[is_finite])
        elapsed = (panel.period - start[panel.entity])[self.rows]
        lags = np.unique(elapsed[elapsed >= outer_lag]).tolist()
        changes = [
            ["change", lag, ["multiply", _make_constant(elapsed == lag), tree]]
            for lag, tree in self._trace_operand_lags(node, lags).items()
        ]
        return [["sum", *self._trace_constant(node, outer_lag), *changes]]

    def _trace_operand_lags(self, node: ast.Call, lags: Iterable[int]) -> dict[int, ExpressionTree]:
        return {lag: self._trace_node(node.args[0], lag)[0] for lag in lags}


def _make_constant(values: Any) -> ExpressionTree:
    """Return a constant tree, stored as a scalar if all `values` are equal."""
    return ["value", float(values[0]) if (values == values[0]).all() else np.array(values)]
