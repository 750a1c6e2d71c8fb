"""Evaluate one factor of a formula, on observed data or under a history of treatment."""

import ast
import builtins
import importlib
import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from .._typing import Array, BoolArray, Label
from ..exceptions import FormulaError, TsmsmError
from ..panel.columns import (
    as_labels,
    check_missing_codes,
    normalise_dtype,
    parse_numbers,
    to_numeric,
)
from ..panel.index import Panel
from ..panel.sample import Sampling
from ..panel.treatment import Levels, Treatment, TreatmentPath
from ..validation import MAX_LAG_COUNT, check_limit, resolve_lazy_import, suggest_name
from .operators import OPERATORS
from .syntax import (
    ENTITY_EFFECTS,
    TIME_EFFECTS,
    ColumnLags,
    get_called_name,
    get_operator_lags,
    get_quoting_advice,
    merge_column_lags,
    parse_lags,
    quote_name,
    replace_nodes,
)

_PATSY_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
STATEFUL_TRANSFORMS = {
    name for name, item in _PATSY_BUILTINS.items() if hasattr(item, "__patsy_stateful_transform__")
}
_NAN_AWARE_FUNCTIONS = {"isna", "isnull", "isnan", "notna", "notnull", "isfinite", "fillna"}
_NAN_AWARE_FUNCTIONS |= {"nan_to_num", "fmax", "fmin", "combine_first"}
_NAN_PROPAGATING_FUNCTIONS = {"median", "percentile", "quantile", "average"}
_ROW_ORDER_METHODS = {"shift", "diff", "cumsum", "cumprod", "cummax", "cummin", "pct_change"}
_ROW_ORDER_METHODS |= {"rolling", "roll", "ffill", "bfill", "expanding", "ewm"}

_scope_override: ContextVar[Mapping[str, object] | None] = ContextVar(
    "scope_override", default=None
)


@contextmanager
def use_scope(names: Mapping[str, object]) -> Iterator[None]:
    """Override the caller's scope with `names`, for estimators that the package calls itself."""
    token = _scope_override.set(names)
    try:
        yield
    finally:
        _scope_override.reset(token)


def get_caller_scope(depth: int = 1) -> dict[str, object]:
    """Return the names visible `depth` stack frames above the calling function."""
    if (names := _scope_override.get()) is not None:
        return dict(names)
    frame = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame.f_back if frame is not None else None
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


class Scope:
    """The caller's names. `release_unused_names` drops those that no formula has used.

    Otherwise a model would keep references to all its caller's variables, including earlier fits.
    """

    def __init__(self, names: Mapping[str, object]) -> None:
        self.visible_names = dict(names)
        self._used: set[str] = set()

    def resolve_names(self, names: Iterable[str]) -> dict[str, object]:
        """Return the caller's values of `names`, resolving lazy imports and omitting unknowns."""
        values = {
            name: resolve_lazy_import(self.visible_names[name])
            for name in names
            if name in self.visible_names
        }
        self._used.update(values)
        return values

    def release_unused_names(self) -> None:
        """Remove the names that no formula has looked up."""
        self.visible_names = self.resolve_names(self._used)

    def __getstate__(self) -> tuple[dict[str, object], dict[str, str]]:
        modules = {k: v.__name__ for k, v in self.visible_names.items() if inspect.ismodule(v)}
        return {k: v for k, v in self.visible_names.items() if k not in modules}, modules

    def __setstate__(self, state: tuple[dict[str, object], dict[str, str]]) -> None:
        self.visible_names = state[0] | {k: importlib.import_module(v) for k, v in state[1].items()}
        self._used = set(self.visible_names)


@dataclass(frozen=True, eq=False)
class TreatmentCopy:
    """A column that was computed from the treatment.

    Attributes
    ----------
    label, code : the term that it equals, for display and for evaluation; empty if unknown.
    constants : the values of the names in `code` that are not columns.
    is_lag : whether it equals one lag of the treatment, so that no history creates a new level.
    """

    label: str = ""
    code: str = ""
    constants: Mapping[str, object] = field(default_factory=dict)
    is_lag: bool = False


@dataclass(frozen=True, eq=False)
class Context:
    """The evaluation context of formulas: a panel, the caller's names and any treatment.

    Without a treatment, every column is a covariate. `copies` caches, for each column that was
    examined, how it was computed from the treatment.
    """

    panel: Panel
    scope: Scope
    optional_treatment: Treatment | None = None
    sampling: Sampling | None = None
    copies: dict[str, TreatmentCopy | None] = field(default_factory=dict, init=False, repr=False)
    _columns: dict[str, pd.Series] = field(default_factory=dict, init=False, repr=False)

    @property
    def treatment(self) -> Treatment:
        """The treatment, for an estimator that has one."""
        assert self.optional_treatment is not None
        return self.optional_treatment

    @property
    def treatment_name(self) -> str:
        """The name of the treatment's column; empty without a treatment."""
        return self.optional_treatment.name if self.optional_treatment else ""

    def evaluate_subset(self, subset: str | None) -> BoolArray:
        """Mark the rows that `subset` keeps."""
        return self.panel.query(subset, self.scope.visible_names, "subset")

    def get_column(self, name: str, path: TreatmentPath = ()) -> pd.Series:
        """Return a column in the user's row order, with the treatment set by history `path`."""
        is_treatment = self.optional_treatment and name == self.treatment_name
        if is_treatment and (path or name not in self._columns):
            sorted_indices = np.empty_like(self.panel.order)
            sorted_indices[self.panel.order] = np.arange(len(sorted_indices))
            column = pd.Series(
                self.treatment.build_column(path)[sorted_indices], self.panel.frame.index
            )
            return column if path else self._columns.setdefault(name, column)
        if name not in self._columns:
            self._columns[name] = normalise_dtype(self.panel.frame[name])
        return self._columns[name]

    def restore_row_order(self, values: Array) -> Any:
        """Return sorted `values` in the user's row order; a vector gets the user's index."""
        result = np.empty_like(values)
        result[self.panel.order] = values
        if values.ndim > 1:
            return result
        return pd.Series(result, index=self.panel.frame.index, dtype=result.dtype)


class Expression:
    """A Python expression over a panel's columns.

    Attributes
    ----------
    node : its syntax tree, without an outer C().
    column_lags : the lags at which it reads each column.
    values : (panel rows,) or (panel rows, k) the observed values: floats, or objects for labels.
    is_wrapped_in_c : whether the expression is wrapped in C().
    is_categorical : whether the values stand for categories.
    levels, contrast : the categories' order and coding, if C() gives them.
    declared_order : the order of a pandas categorical or of the treatment's levels; else None.
    copies : the columns that were computed from the treatment. Each is replaced by its `code`.
    """

    def __init__(
        self, code: str, context: Context, copies: Mapping[str, TreatmentCopy] | None = None
    ) -> None:
        self.code = code
        self.context = context
        self.copies = copies or {}
        self._transform_states: dict[int, Any] = {}
        self._categories: list[Label] | None = None
        self.levels = self.contrast = None
        with self._translate_errors():
            self.node = ast.parse(code.strip(), mode="eval").body
            self.is_wrapped_in_c = get_called_name(self.node) == "C"
            if isinstance(self.node, ast.Call) and self.is_wrapped_in_c:
                args, kwargs = self.evaluate_arguments(self.node)
                categorical_box = patsy.builtins.C([], *args, **kwargs)
                self.node = self.node.args[0]
                self.contrast = categorical_box.contrast
                if categorical_box.levels is not None:
                    self.levels = list(dict.fromkeys(categorical_box.levels))
            # In C(x), a missing-value code is a valid category.
            if not (self.is_wrapped_in_c and self._get_shifted_column(self.node)):
                for name in self.find_column_lags(self.node):
                    check_missing_codes(context.panel.frame, name)
            if self.copies:
                self.node = replace_nodes(self.node, self._parse_copy)
            self.column_lags = self.find_column_lags(self.node)
            self.values = self.evaluate(self.node)
        self.is_categorical = self.is_wrapped_in_c or self.values.dtype == object
        self.declared_order = self._categories
        treatment = context.optional_treatment
        if isinstance(treatment, Levels) and self._get_shifted_column(self.node) == treatment.name:
            self.is_categorical |= not treatment.is_binary
            codes = [treatment.reference, *treatment.non_reference_codes]
            if self.contrast:
                codes.sort()
            self.declared_order = [treatment.decode_value(level) for level in codes]

    def __reduce__(self) -> tuple[object, ...]:
        # patsy's transforms cannot be pickled, and a formula may have modified `column_lags`.
        return Expression, (self.code, self.context, self.copies), {"column_lags": self.column_lags}

    def evaluate_history(self, path: TreatmentPath) -> Array:
        """Evaluate in every row, as if its latest treatments (newest first) had been `path`."""
        with self._translate_errors():
            return self.evaluate(self.node, path)

    def evaluate_scalar(self, node: ast.expr) -> Any:
        """Evaluate a subexpression that reduces columns to a scalar, such as `x.mean()`."""
        return self.evaluate_python(*self._substitute_leaves(node, ()))

    def apply_call(self, node: ast.Call, values: Array) -> Array:
        """Evaluate call `node` with `values` as its first argument, keeping any fitted state."""
        state = self._transform_states.get(id(node))
        args, kwargs = self.evaluate_arguments(node)
        function = self.evaluate_python(node.func) if state is None else state.transform
        return np.asarray(function(pd.Series(values), *args, **kwargs), dtype=float)

    def get_spline_basis(self, node: ast.Call) -> tuple[Array, int] | None:
        """Return the knots and the degree, if a call is to bs()."""
        state = vars(self._transform_states[id(node)]) if get_called_name(node) == "bs" else {}
        return (state["_all_knots"], state["_degree"]) if "_all_knots" in state else None

    @property
    def missing_mask(self) -> BoolArray:
        """Mark the rows without a value."""
        return _mark_missing(self.values)

    def to_numeric(self, role: str) -> Array:
        """Return the observed values, which have to be one column of numbers."""
        if self.values.ndim > 1:
            raise FormulaError(f"The {role} {self.code} has several columns. It must be one.")
        return to_numeric(pd.Series(self.values), f"The {role} {self.code}")

    def get_lag_names(self) -> list[str] | None:
        """Name the columns of `lag(x, range(1, 3))` as `lag(x, 1)` and `lag(x, 2)`."""
        node = self.node
        if isinstance(node, ast.Call) and get_called_name(node) in ("lag", "diff", "lead"):
            args, kwargs = self.evaluate_arguments(node)
            k = args[0] if args else kwargs.get("k")
            if isinstance(k, Iterable) and self.values.shape[1:] == (len(parse_lags(k)),):
                return [f"{get_called_name(node)}({ast.unparse(node.args[0])}, {j})" for j in k]
        return None

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        """Convert any exception from the user's expression to a `FormulaError` that names it."""
        columns = self.context.panel.frame.columns
        try:
            yield
        except TsmsmError:
            raise
        except Exception as error:
            if advice := get_quoting_advice(self.code, columns):
                message = advice
            elif "^" in self.code and isinstance(error, TypeError):
                message = f"In {self.code}, ^ is not exponentiation. Write I(x**2)."
            elif isinstance(error, NameError) and f"{error.name}(" in self.code:
                candidates = [*OPERATORS, *_PATSY_BUILTINS, "FixedEffects"]
                candidates += ["np.log", "np.exp", "np.sqrt", "np.where"]
                message = f"The formula calls {error.name!r}, which is not a function in scope. "
                message += suggest_name(error.name, candidates)
            elif isinstance(error, NameError):
                candidates = [*columns, ENTITY_EFFECTS, TIME_EFFECTS, "EntityTrends"]
                message = f"The formula uses {error.name!r}, which is not a column of the data. "
                message += suggest_name(error.name, candidates)
            else:
                message = f"Cannot evaluate {self.code}: {error}"
            raise FormulaError(message) from error

    def _parse_copy(self, node: ast.AST) -> ast.AST | None:
        """Return the term that `node` equals if it is a copy of the treatment, else None."""
        name = self._get_column_name(node) or ""
        code = self.copies.get(name, TreatmentCopy()).code
        return ast.parse(code, "<formula>", "eval").body if code else None

    def _get_shifted_column(self, node: ast.expr) -> str | None:
        """Return the column's name if `node` is a column, or its lag(), lead() or first()."""
        if isinstance(node, ast.Call) and get_called_name(node) in ("lag", "lead", "first"):
            return self._get_shifted_column(node.args[0]) if node.args else None
        return self._get_column_name(node)

    def _get_column_name(self, node: ast.AST) -> str | None:
        frame = self.context.panel.frame
        if isinstance(node, ast.Name) and node.id in frame.columns:
            return node.id
        if isinstance(node, ast.Call) and get_called_name(node) == "Q":
            name = self.evaluate_python(node.args[0])
            if name not in frame.columns:
                raise NameError(name=name)
            return name
        return None

    def find_column_lags(self, node: ast.AST) -> ColumnLags:
        """Return the columns that subexpression `node` reads, and the lags of each."""
        if (name := self._get_column_name(node)) is not None:
            return {name: {0}}
        function_name = get_called_name(node)
        if isinstance(node, ast.Call) and function_name in OPERATORS:
            if not node.args:
                raise FormulaError(
                    f"In {self.code}, {function_name}() needs a column as first argument."
                )
            args, kwargs = self.evaluate_arguments(node)
            operator_lags = get_operator_lags(function_name, *args, **kwargs)
            return {
                name: {i + j for i in lags for j in operator_lags}
                for name, lags in self.find_column_lags(node.args[0]).items()
            }
        if function_name == "C":
            raise FormulaError(f"In {self.code}, C() must be outermost: write C(lag(x)).")
        if isinstance(node, ast.Attribute) and node.attr in _ROW_ORDER_METHODS:
            raise FormulaError(
                f"{self.code} uses .{node.attr}, which works by row and so runs across entities "
                "and gaps. Use lag(), diff() or cum(), or make the column beforehand."
            )
        children = list(ast.iter_child_nodes(node))
        if function_name:
            del children[0]  # The function's name, which a column may share.
        return merge_column_lags(self.find_column_lags(child) for child in children)

    def evaluate(self, node: ast.expr, path: TreatmentPath = ()) -> Array:
        """Evaluate subexpression `node` in sorted row order, under history `path` if given."""
        tree, leaves = self._substitute_leaves(node, path)
        for subnode in ast.walk(tree):
            name = _get_method_name(subnode)
            is_checked = name in _NAN_PROPAGATING_FUNCTIONS
            if is_checked and np.isnan(self.evaluate_python(subnode, leaves)).any():
                raise FormulaError(
                    f"In {self.code}, {name}() is NaN because some values are missing. Use "
                    "np.nanmedian, np.nanquantile or np.nanmean."
                )
        value = self.evaluate_python(tree, leaves)
        panel = self.context.panel
        if np.ndim(value) not in (1, 2) or len(value) != len(panel):
            raise FormulaError(
                f"{ast.unparse(node)} is not a column of the data, and does not give one value "
                f"for each row. {suggest_name(ast.unparse(node), panel.frame.columns)}"
            )
        if np.ndim(value) == 2:
            values = np.asarray(value, dtype=float)
        else:
            # An operator's result is normalised already, and lagged categories must stay so.
            is_operator = get_called_name(node) in OPERATORS
            column = value if is_operator else normalise_dtype(pd.Series(value))
            if isinstance(column.dtype, pd.CategoricalDtype):
                self._categories = list(column.cat.categories)
            values = column.to_numpy(dtype=float if column.dtype.kind in "fb" else object)
        values = values[panel.order]
        # NaN > 0 is False, not NaN, so missing inputs must be propagated explicitly.
        handled_leaves = {
            _make_leaf_name(descendant)
            for subnode in ast.walk(node)
            if _get_method_name(subnode) in _NAN_AWARE_FUNCTIONS
            for descendant in ast.walk(subnode)
        }
        for name in leaves.keys() - handled_leaves:
            values[_mark_missing(leaves[name])[panel.order]] = np.nan
        return values

    def _substitute_leaves(
        self, root: ast.expr, path: TreatmentPath
    ) -> tuple[ast.expr, dict[str, object]]:
        """Replace columns, operators and transforms by names; return the tree and their values."""
        context = self.context
        leaves: dict[str, object] = {}

        def replace_leaf(node: ast.AST) -> ast.AST | None:
            function_name = get_called_name(node)
            if (name := self._get_column_name(node)) is not None:
                value = context.get_column(name, path)
                is_category = self.is_wrapped_in_c and self._get_shifted_column(self.node) == name
                if is_category and name != context.treatment_name:
                    value = as_labels(context.panel.frame[name])
            elif isinstance(node, ast.Call) and function_name in OPERATORS:
                value = context.restore_row_order(self._apply_operator(node, path))
            elif isinstance(node, ast.Call) and function_name in STATEFUL_TRANSFORMS:
                value = context.restore_row_order(self._apply_transform(node, path))
            else:
                return None
            key = _make_leaf_name(node)
            leaves[key] = value
            return ast.copy_location(ast.Name(key, ast.Load()), node)

        return replace_nodes(root, replace_leaf), leaves

    def _apply_operator(self, node: ast.Call, path: TreatmentPath) -> Array:
        name = get_called_name(node)
        operand = node.args[0]
        if self.context.treatment_name not in self.find_column_lags(operand):
            path = ()
        cache: dict[TreatmentPath, Array] = {}

        def evaluate_operand(lag: int) -> Array:
            if (earlier_path := path[lag:]) not in cache:
                values = self.evaluate(operand, earlier_path)
                if values.dtype == object and name in ("diff", "cum", "since"):
                    raise FormulaError(f"In {self.code}, {name}() needs numbers, not labels.")
                cache[earlier_path] = values
            return cache[earlier_path]

        args, kwargs = self.evaluate_arguments(node)
        operator = OPERATORS[name]
        return operator(self.context.panel, evaluate_operand, len(path), *args, **kwargs)

    def _apply_transform(self, node: ast.Call, path: TreatmentPath) -> Array:
        """Apply a stateful transform, such as bs(), to complete rows. The first call fits it."""
        input_count = len(node.args) if get_called_name(node) == "te" else 1
        inputs = [self.evaluate(item, path) for item in node.args[:input_count]]
        inputs = [parse_numbers(pd.Series(x)) if x.dtype == object else x for x in inputs]
        args, kwargs = self.evaluate_arguments(node, input_count)
        for size in (*args[:1], kwargs.get("df"), kwargs.get("degree")):
            if isinstance(size, int) and get_called_name(node) in ("bs", "cr", "cc"):
                check_limit("A spline's size", size, MAX_LAG_COUNT)
        is_complete = ~np.any([_mark_missing(x) for x in inputs], axis=0)
        args = [x[is_complete] for x in inputs] + args
        if id(node) not in self._transform_states:
            transform = _PATSY_BUILTINS[get_called_name(node)]
            state = self._transform_states[id(node)] = transform.__patsy_stateful_transform__()
            state.memorize_chunk(*args, **kwargs)
            state.memorize_finish()
        state = self._transform_states[id(node)]
        values = np.asarray(state.transform(*args, **kwargs), dtype=float)
        result = np.full((len(is_complete), *values.shape[1:]), np.nan)
        result[is_complete] = values
        return result

    def evaluate_arguments(self, node: ast.Call, skip: int = 1) -> tuple[list[Any], dict[str, Any]]:
        """Evaluate a call's constant arguments, omitting the first `skip` positional ones."""
        args = [self.evaluate_python(item) for item in node.args[skip:]]
        kwargs = {str(item.arg): self.evaluate_python(item.value) for item in node.keywords}
        return args, kwargs

    def evaluate_python(self, node: Any, leaves: Mapping[str, object] = frozendict()) -> Any:
        """Evaluate `node` as plain Python, with the caller's names and the values in `leaves`."""
        used_names = {subnode.id for subnode in ast.walk(node) if isinstance(subnode, ast.Name)}
        names = {"__builtins__": builtins, "np": np, **_PATSY_BUILTINS}
        names |= self.context.scope.resolve_names(used_names - {"C", "I"})
        names |= leaves
        for column_copy in self.copies.values():
            names |= column_copy.constants
        with np.errstate(all="ignore"):  # Infinite and missing results are reported by the caller.
            return eval(compile(ast.Expression(node), "<formula>", "eval"), names)


def evaluate_column_or_term(text: str, context: Context) -> Expression:
    """Evaluate `text` as a column's unquoted name if it is one, otherwise as a formula term."""
    return Expression(quote_name(text) if text in context.panel.frame.columns else text, context)


def count_lead_periods(expression: Expression) -> int:
    """Return the longest lead in an expression, in periods; 0 if it has none."""
    return -int(min([0, *(lag for lags in expression.column_lags.values() for lag in lags)]))


def _make_leaf_name(node: ast.AST) -> str:
    """Return a variable name that is equal for structurally equal nodes."""
    return f"<{ast.dump(node)}>"


def _get_method_name(node: ast.AST) -> str:
    """Return the attribute's name if `node` is a call such as `np.log(x)`, else ""."""
    return getattr(getattr(node, "func", None), "attr", "")


def _mark_missing(values: object) -> BoolArray:
    missing = np.asarray(pd.isna(values))
    return np.asarray(missing.any(axis=1)) if missing.ndim > 1 else missing
