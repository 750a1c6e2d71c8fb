"""Evaluate `subset=` and `where=` queries, so that dtypes do not change the selected rows.

The operands of each comparison are coerced to a common type, and then pandas evaluates the query.
"""

import ast
import keyword
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.api import types

from .._typing import BoolArray
from ..exceptions import PanelError
from ..validation import format_list, resolve_lazy_import, suggest_name
from .columns import as_labels, parse_numbers
from .periods import to_periods

# String literals, then pandas' extensions: `a name`, @variable, and & and | for and/or.
_TOKENS = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]*)`|(@\s*\w+)|([&|])""")
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")
_ORDERING_METHODS = ("lt", "le", "gt", "ge", "between")
_EQUALITY_METHODS = ("eq", "ne", "isin")
_LABEL_METHODS = (
    "astype",
    "map",
    "apply",
    "replace",
    "fillna",
    "isna",
    "notna",
    "isnull",
    "notnull",
)


def select_rows(
    frame: pd.DataFrame,
    times: pd.Index,
    text: object,
    scope: Mapping[str, object] | None,
    option: str,
) -> BoolArray:
    """Mark the rows that satisfy a pandas query. `times` are the time labels, in order."""
    if not isinstance(text, str):
        raise PanelError(f"{option} must be a pandas query, such as 'year >= 1980'.")
    # Booleans are tried as numbers first, and as conditions if that fails.
    for keep_booleans in (False, True):
        query = _Query(frame, times, scope or {}, keep_booleans)
        try:
            mask = query.evaluate(text)
        except Exception as error:
            message = f"Cannot evaluate {option}={text!r}: {query.format_error(error, text)}"
            continue
        if isinstance(mask, pd.Series) and mask.dtype.kind == "b" and len(mask) == len(frame):
            return mask.to_numpy(dtype=bool, na_value=False)
        message = f"{option}={text!r} must be true or false for each row."
    raise PanelError(message)


class _Query(ast.NodeTransformer):
    """Rewrites a query with placeholder names.

    `values` maps each placeholder to its value, and `source_texts` to the text that it replaces.
    """

    def __init__(
        self, frame: pd.DataFrame, times: pd.Index, scope: Mapping[str, object], keep_booleans: bool
    ) -> None:
        self.columns = {str(name): name for name in frame.columns}
        self.frame = frame
        self.times = times
        self.scope = scope
        self.keep_booleans = keep_booleans
        self.values: dict[str, object] = {"index": pd.Series(range(len(frame)))}
        self.source_texts: dict[str, str] = {}
        self.hint = ""

    def evaluate(self, text: str) -> object:
        """Evaluate the query."""
        tree = ast.parse(_TOKENS.sub(self._replace_token, text).strip(), "the query", "eval")
        return self._evaluate_node(self.visit(tree.body))

    def format_error(self, error: Exception, text: str) -> str:
        """Format an error with the user's names in place of placeholders, plus any hint."""
        hint = self.hint
        bare_text = _TOKENS.sub("", text)
        if unquoted_names := [n for n in self.columns if not _is_bare_name(n) and n in bare_text]:
            hint = f"Write the column {unquoted_names[0]} as `{unquoted_names[0]}`."
        elif isinstance(error, NameError) and "'" in (reason := str(error)):
            hint = suggest_name(reason.split("'")[1], self.columns)
        reason = str(error)
        for key, source_text in reversed(self.source_texts.items()):
            reason = reason.replace(key, source_text)
        return f"{reason.rstrip('.')}. {hint}".strip()

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Look up a column."""
        return self._bind_column(node.id) if node.id in self.columns else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Coerce each pair in a chain of comparisons to a common type."""
        operands = [self.visit(operand) for operand in (node.left, *node.comparators)]
        pairs = []
        for left, operator, right in zip(operands, node.ops, operands[1:], strict=False):
            is_ordering = isinstance(operator, ast.Lt | ast.LtE | ast.Gt | ast.GtE)
            left, right = self._coerce_nodes(left, right, is_ordering)
            pairs.append(ast.Compare(left, [operator], [right]))
        return pairs[0] if len(pairs) == 1 else ast.BoolOp(ast.And(), [*pairs])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Treat methods such as x.isin(...) as comparisons, and other functions as arithmetic."""
        method = node.func
        self.generic_visit(node)
        if isinstance(method, ast.Name) and method.id in self.columns:
            node.func = method  # log(x), even if a column is named log.
        if not isinstance(method, ast.Attribute) or not self._is_column(method.value):
            node.args = [self._convert_numeric_text(argument) for argument in node.args]
        elif method.attr in _ORDERING_METHODS + _EQUALITY_METHODS:
            is_ordering = method.attr in _ORDERING_METHODS
            column = method.value
            operand_count = 2 if method.attr == "between" else 1
            for i, argument in enumerate(node.args[:operand_count]):
                method.value, node.args[i] = self._coerce_nodes(column, argument, is_ordering)
            for option in node.keywords:
                if option.arg != "inclusive":
                    method.value, option.value = self._coerce_nodes(
                        column, option.value, is_ordering
                    )
        elif method.attr not in _LABEL_METHODS:
            method.value = self._convert_numeric_text(method.value)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Convert numeric text operands to numbers, so that + does not concatenate them."""
        left, right = (
            self._convert_numeric_text(self.visit(operand)) for operand in (node.left, node.right)
        )
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        """Convert a numeric text operand to numbers."""
        return ast.UnaryOp(node.op, self._convert_numeric_text(self.visit(node.operand)))

    def _replace_token(self, match: re.Match[str]) -> str:
        text, column, variable, operator = match.groups()
        if text or operator:
            return text or {"&": " and ", "|": " or "}[operator]
        if variable is None and column not in self.columns:
            raise PanelError(f"{column!r} is not a column. {suggest_name(column, self.columns)}")
        if variable is None:
            return f" {self._bind_column(column).id} "
        if (name := variable[1:].strip()) not in self.scope:
            raise PanelError(f"the variable {name!r} is not defined")
        value = resolve_lazy_import(self.scope[name])
        return f" {self._bind_value(value, variable).id} "

    def _bind_column(self, name: str) -> ast.Name:
        column = self.frame[self.columns[name]].reset_index(drop=True)
        if name == str(self.times.name) and _needs_time_order(column, self.times):
            order = pd.CategoricalDtype(self.times.astype(object), ordered=True)
            column = column.astype(object).astype(order)
            example = format_list(self.times[:1])
            self.hint = f"Compare {name!r} with one of its own values, such as {example}."
        return self._bind_value(_widen_dtype(column, self.keep_booleans), name)

    def _bind_value(self, value: object, source_text: str) -> ast.Name:
        key = f"_q{len(self.values)}_"
        self.values[key] = value
        self.source_texts[key] = source_text
        return ast.Name(key)

    def _evaluate_node(self, node: ast.expr) -> object:
        if isinstance(node, ast.Name) and node.id in self.values:
            return self.values[node.id]
        with suppress(ValueError):
            return ast.literal_eval(node)
        scopes: dict[str, dict[str, object]] = {"local_dict": {}, "global_dict": {}}
        return pd.eval(ast.unparse(node), engine="python", resolvers=[self.values], **scopes)

    def _is_column(self, node: ast.expr) -> bool:
        return isinstance(self._evaluate_node(node), pd.Series)

    def _convert_numeric_text(self, node: ast.expr) -> ast.expr:
        """Replace a column of numeric text by its numbers; return any other node unchanged."""
        value = self.values.get(node.id) if isinstance(node, ast.Name) else None
        if isinstance(value, pd.Series) and (numbers := _parse_numeric_text(value)) is not None:
            return self._bind_value(numbers, str(value.name))
        return node

    def _coerce_nodes(
        self, left: ast.expr, right: ast.expr, is_ordering: bool
    ) -> tuple[ast.expr, ast.expr]:
        """Replace the operands of a comparison by values of a common type."""
        column = self._evaluate_node(left)
        other = self._evaluate_node(right)
        if not isinstance(column, pd.Series):
            if isinstance(other, pd.Series):
                return self._coerce_nodes(right, left, is_ordering)[::-1]
            return left, right
        new_column, new_other = self._coerce_values(column, other, is_ordering)
        return (
            left if new_column is column else self._bind_value(new_column, ast.unparse(left)),
            right if new_other is other else self._bind_value(new_other, ast.unparse(right)),
        )

    def _round_to_dtype(self, column: pd.Series, other: object) -> tuple[object, object]:
        """Round both operands to a float32 or float16 column's dtype, so its 0.1 equals 0.1."""
        names = (operand.name for operand in (column, other) if isinstance(operand, pd.Series))
        dtypes = [self.frame[name].dtype for name in names if name in self.frame.columns]
        itemsize = min((dtype.itemsize for dtype in dtypes if dtype.kind == "f"), default=8)
        if itemsize >= 8:
            return column, other

        def round_values(values: pd.Series) -> pd.Series:
            with np.errstate(over="ignore"):
                return values.astype(f"f{itemsize}").astype(float)

        if isinstance(other, pd.Series):
            return round_values(column), round_values(other)
        numbers = round_values(_as_series(other))
        return round_values(column), list(numbers) if types.is_list_like(other) else numbers[0]

    def _coerce_values(
        self, column: pd.Series, other: object, is_ordering: bool
    ) -> tuple[object, object]:
        """Convert `column` and `other` (a column, list or scalar) to a common type."""
        is_other_column = isinstance(other, pd.Series)
        operand = other if isinstance(other, pd.Series) else _as_series(other)
        if _is_numeric(operand):
            return self._round_to_dtype(_coerce_numbers(column, operand, is_ordering), other)
        if is_other_column and _is_numeric(column):
            return column, _coerce_numbers(operand, column, is_ordering)
        new_column = column
        new_operand = operand
        column_numbers = column if _is_numeric(column) else _parse_numeric_text(column)
        operand_numbers = _parse_numeric_text(operand)
        # Compared with text, '1.10' differs from '1.1', and ordered categories keep their order.
        is_numeric_order = is_ordering and not getattr(column.dtype, "ordered", False)
        if (
            operand_numbers is not None
            and column_numbers is not None
            and (column_numbers is column or is_other_column or is_numeric_order)
        ):
            new_column = column_numbers
            new_operand = operand_numbers
        elif is_other_column or _has_dates(column) or _has_dates(operand):
            with suppress(TypeError, ValueError):  # On failure, pandas compares the originals.
                new_column, new_operand = _coerce_times(column, operand, self.times.name)
        if new_operand is operand:
            return new_column, other
        if is_other_column:
            return new_column, new_operand
        return new_column, list(new_operand) if types.is_list_like(other) else new_operand.iloc[0]


def _coerce_times(left: pd.Series, right: pd.Series, time: object) -> tuple[pd.Series, pd.Series]:
    """Convert both operands to dates if either is one, or to periods if either is `time`."""
    if isinstance(left.dtype, pd.PeriodDtype):
        return left, right.astype(left.dtype)
    if _has_dates(left) or _has_dates(right):
        left_dates, right_dates = (
            pd.to_datetime(x.astype(object), format="ISO8601") for x in (left, right)
        )
        if not right_dates.dt.tz:
            right_dates = right_dates.dt.tz_localize(left_dates.dt.tz)
        return left_dates, right_dates
    if time not in (left.name, right.name):
        return left, right
    labels = pd.Index([*left.dropna().unique(), *right.dropna().unique()]).unique()
    periods = pd.Series(to_periods(labels, time)[0], labels, float)
    return left.astype(object).map(periods), right.astype(object).map(periods)


def _needs_time_order(column: pd.Series, times: pd.Index) -> bool:
    """Return whether comparing text times directly would fail or use alphabetical order."""
    is_text = len(times) > 0 and all(isinstance(label, str) for label in times)
    return is_text and (column.dtype == "category" or not times.is_monotonic_increasing)


def _has_dates(values: pd.Series) -> bool:
    return types.infer_dtype(values) in ("date", "datetime", "datetime64", "period")


def _widen_dtype(column: pd.Series, keep_booleans: bool) -> pd.Series:
    """Return numbers as float64 to avoid overflow, except integers too large to stay exact."""
    kind = types.infer_dtype(column) if column.dtype == object else ""
    if (is_boolean := kind == "boolean" or column.dtype.kind == "b") and keep_booleans:
        return column.astype("boolean")
    if not (is_boolean or column.dtype.kind in "iuf" or kind in _NUMERIC_OBJECTS):
        return column
    values = pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=column.name)
    return column if column.dtype.kind in "iu" and values.abs().max() >= 2**53 else values


def _as_series(value: object) -> pd.Series:
    values = list(value) if isinstance(value, Iterable) and types.is_list_like(value) else [value]
    return pd.Series(values, dtype=object).infer_objects()


def _is_numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf" and values.notna().any()


def _is_bare_name(name: str) -> bool:
    return name.isdecimal() or (name.isidentifier() and not keyword.iskeyword(name))


def _parse_numeric_text(column: pd.Series) -> pd.Series | None:
    """Return text or categories as numbers; None unless all parse to distinct numbers."""
    if column.dtype.kind not in "OU" or not column.notna().any():
        return None
    values = as_labels(column.astype(object))
    return values if values.dtype.kind == "f" else None


def _coerce_numbers(column: pd.Series, numbers: pd.Series, is_ordering: bool) -> pd.Series:
    """Convert `column` for comparison with `numbers`: text to numbers, and dates to years."""
    if types.is_numeric_dtype(column.dtype):
        return column
    values = parse_numbers(column) if column.dtype.kind != "M" else np.full(len(column), np.nan)
    if np.array_equal(np.isnan(values), column.isna()):
        return pd.Series(values, column.index, name=column.name)
    labels = column.astype(object)
    observed_numbers = numbers.dropna()
    unique_labels = labels.dropna().unique()
    is_years = (observed_numbers.between(1000, 9999) & (observed_numbers % 1 == 0)).all()
    if is_years and all(hasattr(label, "year") for label in unique_labels):
        return labels.map(lambda date: date.year, na_action="ignore").astype(float)
    if not is_ordering and any(map(types.is_number, unique_labels)):
        return column
    raise PanelError(
        f"it compares {column.name!r} with the number {observed_numbers.iloc[0]:.10g}, but that "
        f"column holds {format_list(unique_labels, 3)}. Compare it with such a value, in quotes"
    )
