"""Evaluate expressions period by period, on the simulated paths of a scenario.

An expression is compiled once into a function of panel rows and a `SimulatedPaths`. The paths
hold several fits (such as bootstrap replicates), so a value has shape (fits * rows,) or
(fits * rows, k), with the fit as the outer index.
"""

import ast
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, FloatArray, IntArray
from ..exceptions import FormulaError, TsmsmError
from .expression import STATEFUL_TRANSFORMS, Expression
from .formula import Design
from .operators import OPERATORS
from .syntax import ColumnLags, get_called_name, get_operator_lags, parse_lags, replace_nodes

_CHECKED_ROW_COUNT = 60


@dataclass(frozen=True)
class SimulatedPaths:
    """Simulated values of the treatment and of the variables that respond to it.

    Attributes
    ----------
    treatment_values : (fits, panel rows) treatments.
    changes : by variable key, (fits, panel rows) simulated minus observed values.
    """

    treatment_values: FloatArray
    changes: Mapping[str, FloatArray]

    def tile_rows(self, values: Array) -> Array:
        """Repeat (rows, ...) `values` for each fit, giving (fits * rows, ...)."""
        return np.tile(values, (len(self.treatment_values), *[1] * (values.ndim - 1)))


type Evaluator = Callable[[IntArray, SimulatedPaths], Any]


def get_variable_key(node: ast.AST) -> str:
    """Return a column's name, or the syntax dump of any other subexpression."""
    if isinstance(node, ast.Call) and get_called_name(node) == "Q":
        return str(getattr(node.args[0], "value", ""))
    return node.id if isinstance(node, ast.Name) else ast.dump(node)


class SimulatedExpression:
    """An expression that reads the treatment and `simulated_keys` from a `SimulatedPaths`.

    Attributes
    ----------
    lags : the lags at which it reads the treatment and each simulated variable.
    observed_columns : the columns that it reads at their observed values.
    """

    def __init__(self, expression: Expression, simulated_keys: Collection[str]) -> None:
        self.expression = expression
        self._simulated_keys = simulated_keys
        self._panel = expression.context.panel
        self._treatment = expression.context.treatment
        self.lags: ColumnLags = {}
        self.observed_columns: set[str] = set()
        self._evaluate = self._compile(expression.node, {0})
        if any(min(lags) < 0 for lags in self.lags.values()):
            raise FormulaError(
                f"{expression.code} reads the future, which the scenario changes. "
                "Fit without that lead()."
            )
        if self.lags:
            self._check_row_independence()

    def __call__(self, rows: IntArray, paths: SimulatedPaths) -> Array:
        """Evaluate in rows where the observed data give the expression a value."""
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self._evaluate(rows, paths), dtype=self.expression.values.dtype)
        except TsmsmError:
            raise
        except Exception as error:  # User-defined code can raise any exception.
            code = self.expression.code
            raise FormulaError(f"Cannot evaluate {code} in the scenario: {error}") from error

    def reads_current(self, key: str) -> bool:
        """Return whether it reads the current period's value of the variable `key`."""
        return 0 in self.lags.get(key, ())

    @property
    def is_linear(self) -> bool:
        """Whether it is a simulated variable, or only lags, differences and sums of one."""
        node = self.expression.node
        while isinstance(node, ast.Call) and get_called_name(node) in OPERATORS.keys() - {"since"}:
            node = node.args[0]
        return get_variable_key(node) in self._simulated_keys and not self.expression.is_categorical

    def _check_row_independence(self) -> None:
        """Reject an expression whose observed values change if evaluated on a subset of rows."""
        expression = self.expression
        rows = np.flatnonzero(~expression.missing_mask)
        rows = rows[:: max(len(rows) // _CHECKED_ROW_COUNT, 2)]
        actual = self(rows, SimulatedPaths(self._treatment.values[None], {}))
        expected = expression.values[rows]
        are_equal = np.array_equal if expected.dtype == object else np.allclose
        if actual.shape != expected.shape or not are_equal(actual, expected):
            raise FormulaError(
                f"{expression.code} compares each row with others, so it has no value on one "
                "entity's own past. Write a number in place of a rank or a group's mean."
            )

    def _compile(self, node: ast.expr, outer_lags: set[float]) -> Evaluator:
        """Compile `node`, which the enclosing operators read at `outer_lags`."""
        return self._compile_leaf(node, outer_lags) or self._compile_python(node, outer_lags)

    def _compile_leaf(self, node: ast.expr, outer_lags: set[float]) -> Evaluator | None:
        """Compile a variable or a call of the formula language; None for anything else."""
        key = get_variable_key(node)
        function_name = get_called_name(node)
        expression = self.expression
        if key == self._treatment.name or key in self._simulated_keys:
            self.lags.setdefault(key, set()).update(outer_lags)
            return self._compile_variable(key, expression.evaluate(node))
        if function_name == "first" or key in self._panel.frame.columns:
            if key in self._panel.frame.columns:
                self.observed_columns.add(key)
            values = expression.evaluate(node)
            return lambda rows, paths: paths.tile_rows(values[rows])
        if isinstance(node, ast.Call) and function_name in OPERATORS:
            return self._compile_operator(node, outer_lags)
        if isinstance(node, ast.Call) and function_name in STATEFUL_TRANSFORMS:
            evaluate_operand = self._compile(node.args[0], outer_lags)
            return lambda rows, paths: expression.apply_call(node, evaluate_operand(rows, paths))
        return None

    def _compile_variable(self, key: str, observed: Array) -> Evaluator:
        def evaluate_variable(rows: IntArray, paths: SimulatedPaths) -> Any:
            if key == self._treatment.name:
                return replace(
                    self._treatment, values=paths.treatment_values[:, rows].ravel()
                ).build_column(())
            change = paths.changes[key][:, rows].ravel() if key in paths.changes else 0.0
            return paths.tile_rows(observed[rows]) + change

        return evaluate_variable

    def _compile_operator(self, node: ast.Call, outer_lags: set[float]) -> Evaluator:
        """Compile a call of lag(), lead(), diff(), cum() or since()."""
        expression = self.expression
        panel = self._panel
        name = get_called_name(node)
        args, kwargs = expression.evaluate_arguments(node)
        operator_lags = get_operator_lags(name, *args, **kwargs)
        total_lags = {i + j for i in outer_lags for j in operator_lags}
        evaluate_operand = self._compile(node.args[0], total_lags)
        observed = expression.evaluate(node)
        operand = expression.evaluate(node.args[0])

        def evaluate_lag(rows: IntArray, paths: SimulatedPaths, lag: int, fallback: Array) -> Array:
            source_rows = panel.find_lagged_rows(rows, lag)
            is_available = (source_rows >= 0) & ~pd.isna(operand[source_rows])
            values = paths.tile_rows(fallback)
            if is_available.any():
                lagged = evaluate_operand(source_rows[is_available], paths)
                values[paths.tile_rows(is_available)] = lagged
            return values

        def compute_change(rows: IntArray, paths: SimulatedPaths, lag: int) -> Array:
            observed_lag = operand[panel.find_lagged_rows(rows, lag)]
            simulated_lag = evaluate_lag(rows, paths, lag, observed_lag)
            return np.nan_to_num(simulated_lag - paths.tile_rows(observed_lag))

        def evaluate_sum(rows: IntArray, paths: SimulatedPaths) -> Array:
            lag_count = len(operator_lags)
            if math.inf in operator_lags:
                lag_count = int(panel.periods_since_entry[rows].max()) + 1
            change = sum(compute_change(rows, paths, lag) for lag in range(lag_count))
            return paths.tile_rows(observed[rows]) + change

        def evaluate_since(rows: IntArray, paths: SimulatedPaths) -> Array:
            elapsed = panel.periods_since_entry[rows]
            counts = paths.tile_rows(elapsed + 0 * observed[rows])
            for lag in range(int(elapsed.max()), -1, -1):
                counts[evaluate_lag(rows, paths, lag, np.zeros(len(rows))) != 0] = lag
            return counts

        def evaluate_columns(rows: IntArray, paths: SimulatedPaths) -> Array:
            k = args[0] if args else kwargs.get("k", 1)
            observed_columns = observed.reshape(len(observed), -1)[rows].T
            columns = []
            for lag, values in zip(parse_lags(k), observed_columns, strict=True):
                if name == "diff":
                    current = paths.tile_rows(values) + compute_change(rows, paths, 0)
                    columns.append(current - compute_change(rows, paths, lag))
                else:
                    columns.append(
                        evaluate_lag(rows, paths, lag if name == "lag" else -lag, values)
                    )
            return np.column_stack(columns) if isinstance(k, Iterable) else columns[0]

        return {"cum": evaluate_sum, "since": evaluate_since}.get(name, evaluate_columns)

    def _compile_python(self, node: ast.expr, outer_lags: set[float]) -> Evaluator:
        """Compile the Python code in `node` to a function of its variables and operator calls."""
        leaves: list[Evaluator] = []

        def replace_leaf(subnode: ast.AST) -> ast.AST | None:
            if not self.expression.find_column_lags(subnode):
                return subnode
            if isinstance(subnode, ast.expr) and (leaf := self._compile_leaf(subnode, outer_lags)):
                leaves.append(leaf)
                return ast.Name(f"_leaf{len(leaves) - 1}", ast.Load())
            if not isinstance(subnode, ast.Call):
                return None
            value = np.asarray(self.expression.evaluate_scalar(subnode))
            if value.ndim:
                return None
            return ast.Constant(value.item())  # A scalar, such as an observed median.

        body = replace_nodes(node, replace_leaf)
        names = ", ".join(f"_leaf{i}" for i in range(len(leaves)))
        tree: Any = ast.parse(f"lambda {names}: 0", mode="eval").body
        tree.body = body
        ast.fix_missing_locations(tree)
        function = self.expression.evaluate_python(tree)

        def evaluate_python(rows: IntArray, paths: SimulatedPaths) -> Array:
            values = [leaf(rows, paths) for leaf in leaves]
            return np.asarray(function(*(pd.Series(v) if v.ndim == 1 else v for v in values)))

        return evaluate_python


class SimulatedDesign:
    """The `columns` of a design that read any of `simulated_keys`, on a `SimulatedPaths`.

    Attributes
    ----------
    factors : the factors that read the treatment or a simulated variable, by their code.
    """

    def __init__(self, design: Design, simulated_keys: set[str]) -> None:
        self.factors = {}
        for code, factor in design.formula.factors.items():
            if (expression := SimulatedExpression(factor, simulated_keys)).lags:
                self.factors[code] = expression
        codes = {code for code, factor in self.factors.items() if simulated_keys & set(factor.lags)}
        self.columns = [i for i, term in enumerate(design.terms) if codes & set(term)]
        self._rows = design.rows
        self._expansion = list(design.expand_columns(self.columns, self.factors))

    def evaluate(self, rows: IntArray, paths: SimulatedPaths) -> FloatArray:
        """Return the (fits, rows, columns) values in rows of the design."""
        design_indices = np.searchsorted(self._rows, rows)
        shape = (len(paths.treatment_values), len(rows))
        used_codes = {code for basis, _ in self._expansion for code in basis}
        factor_values = {code: self.factors[code](rows, paths) for code in used_codes}
        values = np.zeros((*shape, len(self.columns)))
        for basis, columns in self._expansion:
            product = np.ones(shape)
            for code, element in basis.items():
                if self.factors[code].expression.is_categorical:
                    product *= (factor_values[code] == element).reshape(shape)
                else:
                    product *= np.dot(factor_values[code], element).reshape(shape)
            for column, coefficients in columns.items():
                index = self.columns.index(column)
                values[:, :, index] += product * coefficients[design_indices]
        return values
