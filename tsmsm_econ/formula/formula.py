"""Formulas: patsy parses them and encodes their terms; `Expression` evaluates their factors.

patsy receives only complete float arrays and categoricals with no unused level.
"""

import ast
import copy
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._typing import Array, BoolArray, Column, FloatArray, IntArray, Label
from ..arrays import is_constant_by_group
from ..exceptions import FormulaError, PanelError
from ..panel.columns import check_stray_text
from ..panel.index import Panel
from ..panel.sample import Sampling
from ..panel.treatment import TreatmentPath, TreatmentType, read_treatment
from ..regression.absorb import ENTITY_TRENDS, FixedEffects, FixedEffectsSpec
from ..regression.least_squares import find_column_space
from ..validation import MAX_COLUMN_COUNT, MAX_DESIGN_VALUES, format_list
from .expression import Context, Expression, Scope, TreatmentCopy
from .names import merge_nested_lags
from .syntax import (
    ENTITY_EFFECTS,
    TIME_EFFECTS,
    ColumnLags,
    add_quoting_advice,
    check_ambiguous_operators,
    get_called_name,
    get_max_lag,
    is_absorbed,
    list_spellings,
    merge_column_lags,
    parse_fixed_effects,
    parse_terms,
    quote_name,
)
from .treatment_copies import CopyFinder

_NO_NA_ACTION = patsy.NAAction(NA_types=[])


def read_context(
    panel: Panel,
    scope: Mapping[str, object],
    treatment: str | None = None,
    sampling_weights: Column = None,
    treatment_type: TreatmentType = "binary",
    reference: Label = None,
) -> Context:
    """Build the evaluation context from the panel, its treatment and its sampling weights."""
    treated = None
    if treatment is not None:
        treated = read_treatment(panel, treatment, treatment_type, reference)
    return Context(panel, Scope(scope), treated, Sampling.from_panel(panel, sampling_weights))


def describe_derived_columns(formulas: Iterable[Formula]) -> list[str]:
    """Return the summary's note on the columns that were read as terms in the treatment."""
    labels = {name: c.label for formula in formulas for name, c in formula.copies.items() if c.code}
    equalities = ", ".join(f"{name} = {label}" for name, label in labels.items())
    return [f"Read as terms in the treatment: {equalities}."] if labels else []


class Formula:
    """A formula with its factors evaluated in every row of a panel.

    As in patsy, a factor is one Python expression, and a term is an interaction of factors.

    Attributes
    ----------
    terms : the right-hand terms that are not absorbed, as tuples of their factors' source code.
    factors : each factor's `Expression`, by its code.
    absorbed : the fixed effects and entity trends.
    column_lags : the lags at which the right-hand side reads each column.
    treatment_leads : the factors that read later treatments. No history sets leads, so these keep
        their observed values, and their `column_lags` omit the treatment.
    """

    def __init__(self, text: str, context: Context) -> None:
        self.text = text
        self.context = context
        with add_quoting_advice(text, context.panel.frame.columns):
            self._read_terms(text, context)

    def _read_terms(self, text: str, context: Context) -> None:
        description = parse_terms(text)
        self._left_terms = [[f.code for f in term.factors] for term in description.lhs_termlist]
        terms = [tuple(f.code for f in term.factors) for term in description.rhs_termlist]
        absorbed = [term[0] for term in terms if len(term) == 1 and is_absorbed(term[0])]
        self.absorbed = _read_absorbed(absorbed, context)
        self.terms = [term for term in terms if len(term) != 1 or term[0] not in absorbed]
        self.factors: dict[str, Expression] = {}
        self.treatment_leads: list[str] = []
        finder = context.optional_treatment and CopyFinder(context)
        for code in dict.fromkeys(code for term in self.terms for code in term):
            if is_absorbed(code):
                raise FormulaError(
                    f"{code} cannot be part of an interaction in {text!r}. Interact with "
                    "C(column) instead, or write FixedEffects(region, year) or EntityTrends."
                )
            factor = finder.evaluate_factor(code) if finder else Expression(code, context)
            self.factors[code] = factor
            if self._reads_later_treatment(factor):
                self.treatment_leads.append(code)
                del factor.column_lags[context.treatment_name]
            if (
                factor.is_categorical
                and not factor.is_wrapped_in_c
                and factor.declared_order is None
            ):
                check_stray_text(pd.Series(factor.values), code)
        self.column_lags = merge_column_lags(factor.column_lags for factor in self.factors.values())
        numeric = {code for code, factor in self.factors.items() if not factor.is_categorical}
        check_ambiguous_operators(text, context.panel.frame.columns, numeric)

    def _reads_later_treatment(self, factor: Expression) -> bool:
        """Return whether a factor reads a lead of the treatment; only outcome formulas may."""
        code = factor.code
        name = factor.context.treatment_name
        leads = (node for node in ast.walk(factor.node) if get_called_name(node) == "lead")
        if not any(name in factor.find_column_lags(node) for node in leads):
            return False
        if max(factor.column_lags[name]) >= 0:
            raise FormulaError(
                f"{code} mixes later treatments, which stay as observed, with those that a "
                "history sets. Write them as separate factors, as in "
                f"{quote_name(name)}:lead({quote_name(name)})."
            )
        if not self._left_terms or self._left_terms[0][0] in list_spellings(name):
            raise FormulaError(
                f"{code} is a later treatment, which cannot be a confounder. It belongs in the "
                "outcome's formula; an event study takes anticipation=."
            )
        return True

    @property
    def copies(self) -> dict[str, TreatmentCopy]:
        """The columns that were computed from the treatment."""
        return {name: c for factor in self.factors.values() for name, c in factor.copies.items()}

    @property
    def effects_error(self) -> str:
        """The error message if treatment effects cannot be computed from the formula, else ""."""
        names = [name for name, column_copy in self.copies.items() if not column_copy.code]
        if not names:
            return ""
        return (
            f"Effects are not available: {format_list(names)} is a function of the treatment "
            f"{self.context.treatment_name!r}, with unknown values under other treatments. Write "
            "the function in the formula, as in a:x, cum(a) or np.log(a); to hold the column as "
            f"observed, write I({quote_name(names[0])})."
        )

    @property
    def entity_effects(self) -> bool:
        """Whether entity fixed effects are absorbed."""
        return self.absorbed.by_entity

    @property
    def time_effects(self) -> bool:
        """Whether time fixed effects are absorbed."""
        return self.absorbed.by_time

    def select_terms(self, terms: list[tuple[str, ...]]) -> Formula:
        """Return the same formula with only some of its terms, and no fixed effects."""
        subformula = copy.copy(self)
        subformula.terms = terms
        subformula.absorbed = _read_absorbed([], self.context)
        subformula.factors = {code: self.factors[code] for term in terms for code in term}
        subformula.column_lags = merge_column_lags(
            factor.column_lags for factor in subformula.factors.values()
        )
        return subformula

    def evaluate_response(self) -> tuple[Expression, FloatArray]:
        """Evaluate the left side, as one column of numbers."""
        if len(self._left_terms) != 1 or len(self._left_terms[0]) != 1:
            raise FormulaError(
                f"{self.text!r} needs one outcome on the left of '~'. Put arithmetic inside I()."
            )
        with add_quoting_advice(self.text.partition("~")[0], self.context.panel.frame.columns):
            outcome = Expression(self._left_terms[0][0], self.context)
        return outcome, outcome.to_numeric("outcome")

    @property
    def max_lag(self) -> int:
        """The longest finite lag that the right-hand side reads."""
        return get_max_lag(self.column_lags)

    @property
    def complete_row_mask(self) -> BoolArray:
        """Mark the rows in which every term has a value."""
        complete = self.absorbed.complete_row_mask
        for factor in self.factors.values():
            complete &= ~factor.missing_mask
        return complete

    def build_design(self, rows: IntArray) -> Design:
        """Build the design matrix on complete `rows`, without an intercept if it is absorbed."""
        has_fixed_effects = bool(self.absorbed)
        levels = {
            code: _find_levels(f, rows) for code, f in self.factors.items() if f.is_categorical
        }
        self._check_column_count(levels, len(rows))
        codes = [(), *(term for term in self.terms if term)] if has_fixed_effects else self.terms
        if not any(codes):
            names = ["Intercept"] if codes and not has_fixed_effects else []
            ones = np.ones((len(rows), len(names)))
            return Design(ones, names, [()] * len(names), rows, self, None, {})
        lookups = {}
        for code, factor in self.factors.items():
            lookups[code] = patsy.LookupFactor(code, factor.is_categorical, factor.contrast)
            if not factor.is_categorical:
                check_infinite(factor.values, rows, code, self.context)
        data = _convert_for_patsy({c: f.values[rows] for c, f in self.factors.items()}, levels)
        try:
            terms = [patsy.Term([lookups[code] for code in term]) for term in codes]
            info = patsy.design_matrix_builders([terms], lambda: iter([data]), 0, _NO_NA_ACTION)[0]
            if has_fixed_effects:
                info = info.subset([term for term in info.terms if term.factors])
            values = _build_matrix(info, data)
        except MemoryError:
            raise
        except Exception as error:  # A user-defined contrast can raise any exception.
            reason = error.message if isinstance(error, patsy.PatsyError) else error
            raise FormulaError(f"Cannot code the terms of {self.text!r}: {reason}") from error
        names = self._rename_lag_columns(info.column_names)
        column_terms = [_get_codes(t) for t in info.terms for _ in names[info.term_slices[t]]]
        return Design(values, names, column_terms, rows, self, info, levels)

    def _check_column_count(self, levels: dict[str, list[Label]], row_count: int) -> None:
        factor_widths = {code: factor.values[:1].size for code, factor in self.factors.items()}
        factor_widths |= {code: len(labels) for code, labels in levels.items()}
        widths = {term: math.prod(factor_widths[code] for code in term) for term in self.terms}
        limit = min(MAX_COLUMN_COUNT, MAX_DESIGN_VALUES // max(row_count, 1))
        if (column_count := sum(widths.values())) > limit:
            raise FormulaError(
                f"The formula has about {column_count:,} columns, and on {row_count:,} rows the "
                f"limit is {limit:,}. The widest term is "
                f"{':'.join(max(widths, key=widths.__getitem__))}: absorb categories with "
                "FixedEffects(...), or check that it is meant as categories."
            )

    def _rename_lag_columns(self, names: list[str]) -> list[str]:
        """Rename `lag(x, range(1, 3))[0]` as `lag(x, 1)`, and `lag(lag(x))` as `lag(x, 2)`."""
        for code, factor in self.factors.items():
            lag_names = factor.get_lag_names() or []
            for index, lag_name in enumerate(lag_names):
                patsy_name = f"{code}[{index}]" if len(lag_names) > 1 else code
                names = [name.replace(patsy_name, lag_name) for name in names]
        merged = list(map(merge_nested_lags, names))
        return merged if len(set(merged)) == len(set(names)) else names


@dataclass(frozen=True, eq=False)
class Design:
    """A formula's design matrix on selected panel rows.

    Attributes
    ----------
    values : (rows, columns) the matrix.
    names, terms : each column's name, and the code of the factors in its term.
    redundant_column_count : the number of columns that `drop_redundant_dummies` dropped.
    """

    values: FloatArray
    names: list[str]
    terms: list[tuple[str, ...]]
    rows: IntArray
    formula: Formula
    _info: patsy.DesignInfo
    _levels: dict[str, list[Label]]
    redundant_column_count: int = 0

    @cached_property
    def column_lags(self) -> list[ColumnLags]:
        """For each design column, the lags at which it reads each data column."""
        return [
            merge_column_lags(self.formula.factors[c].column_lags for c in term)
            for term in self.terms
        ]

    @property
    def treatment_columns(self) -> list[int]:
        """The indices of the columns that depend on the treatment."""
        treatment = self.formula.context.treatment_name
        return [i for i, reads in enumerate(self.column_lags) if treatment in reads]

    def drop_redundant_dummies(
        self, effects: FixedEffects, rows: Array | slice = slice(None)
    ) -> Design:
        """Drop categorical terms' columns that `effects` and earlier such columns span.

        An example is the last region's trend with time effects. The caller must reject any other
        collinear column.
        """
        factors = self.formula.factors
        treatment_columns = self.treatment_columns
        dummy_columns = [
            column
            for column, term in enumerate(self.terms)
            if not term
            or (column not in treatment_columns and any(factors[c].is_categorical for c in term))
        ]
        if not any(self.terms[column] for column in dummy_columns):
            return self
        space = find_column_space(self.values[rows][:, dummy_columns], effects)
        dropped_columns = set(dummy_columns) - {dummy_columns[i] for i in space.independent_columns}
        retained_columns = sorted(set(range(len(self.names))) - dropped_columns)
        return replace(
            self,
            values=self.values[:, retained_columns],
            names=[self.names[column] for column in retained_columns],
            terms=[self.terms[column] for column in retained_columns],
            redundant_column_count=len(dropped_columns),
        )

    def evaluate_history(self, path: TreatmentPath) -> FloatArray:
        """Return the `treatment_columns` as if each row's last treatments had been `path`."""
        if not self.treatment_columns:
            return np.empty((len(self.rows), 0))
        factors = self.formula.factors
        treatment = self.formula.context.treatment
        factor_values = {
            c: f.evaluate_history(path)[self.rows]
            for c, f in factors.items()
            if treatment.name in f.column_lags
        }
        columns = self._rebuild_terms(
            {self.terms[i] for i in self.treatment_columns}, factor_values
        )
        is_finite = np.isfinite(columns).all(axis=0)
        if not is_finite.all():
            name = self.names[self.treatment_columns[int(is_finite.argmin())]]
            raise FormulaError(
                f"{name} has no finite value under the history {treatment.format_history(path)!r}. "
                "Use a term that is defined for every history."
            )
        return columns

    def evaluate_panel(self) -> FloatArray:
        """Return the columns on all the panel's rows; NaN for a missing value or a new level."""
        formula = self.formula
        factor_values = {}
        missing = {}
        if self._info is None:
            return np.ones((len(formula.context.panel), len(self.names)))
        for code, factor in formula.factors.items():
            values = factor.values
            missing[code] = factor.missing_mask
            if (levels := self._levels.get(code)) is not None:
                missing[code] = ~pd.Index(values, dtype=object, tupleize_cols=False).isin(levels)
                values = values[np.where(missing[code], self.rows[0], np.arange(len(values)))]
            factor_values[code] = values
        data = _convert_for_patsy(factor_values, self._levels)
        names = formula._rename_lag_columns(self._info.column_names)
        with np.errstate(invalid="ignore"):
            columns = _build_matrix(self._info, data)[:, [names.index(name) for name in self.names]]
        for column, term in zip(columns.T, self.terms, strict=True):
            column[np.any([np.isinf(column), *(missing[code] for code in term)], axis=0)] = np.nan
        return columns

    def expand_columns(
        self, columns: Iterable[int], codes: Collection[str]
    ) -> Iterator[tuple[dict[str, Any], dict[int, FloatArray]]]:
        """Write `columns` as multilinear functions of the factors in `codes`.

        Yield each term's combinations of its factors' `list_basis` elements, by factor, with the
        (rows,) coefficients of their product, by column.
        """
        for term in dict.fromkeys(self.terms[column] for column in columns):
            term_columns = [i for i, other in enumerate(self.terms) if other == term]
            bases = {code: self.list_basis(code) for code in term if code in codes}
            for elements in itertools.product(*bases.values()):
                basis = dict(zip(bases, elements, strict=True))
                overrides = {c: np.repeat([v], len(self.rows), axis=0) for c, v in basis.items()}
                coefficients = self._rebuild_terms({term}, overrides)
                yield basis, dict(zip(term_columns, coefficients.T, strict=True))

    def list_basis(self, code: str) -> Iterable[Any]:
        """List a categorical factor's levels, or a numeric factor's unit vectors."""
        factor = self.formula.factors[code]
        values = factor.values[self.rows]
        if factor.is_categorical:
            return pd.unique(values) if values.dtype == object else np.unique(values)
        return np.eye(values.shape[1]) if values.ndim > 1 else [1.0]

    def _rebuild_terms(
        self, terms: set[tuple[str, ...]], overrides: dict[str, Array]
    ) -> FloatArray:
        """Return the columns of `terms`, with the factors' values replaced by `overrides`."""
        info = self._info.subset([t for t in self._info.terms if _get_codes(t) in terms])
        factors = self.formula.factors
        codes = [lookup.name() for lookup in info.factor_infos]
        values = {code: factors[code].values[self.rows] for code in codes} | overrides
        return _build_matrix(info, _convert_for_patsy(values, self._levels))


def _get_codes(term: patsy.Term) -> tuple[str, ...]:
    return tuple(factor.name() for factor in term.factors)


def _build_matrix(info: patsy.DesignInfo, data: dict[str, Any]) -> FloatArray:
    return np.asarray(patsy.build_design_matrices([info], data, NA_action=_NO_NA_ACTION)[0])


def _find_levels(factor: Expression, rows: IntArray) -> list[Label]:
    """Return the levels of a categorical factor that occur in `rows`, in coding order."""
    if factor.values.ndim > 1:
        raise FormulaError(f"{factor.code} has several columns of categories. Write one term each.")
    # Write 1990.0 as 1990, so that a column's dtype does not show in the names of its dummies.
    labels = list(pd.unique(factor.values[rows]))
    present = [int(v) if isinstance(v, float) and v.is_integer() else v for v in labels]
    if factor.levels is not None and (undeclared := set(present) - set(factor.levels)):
        omitted = format_list(sorted(undeclared, key=str))
        raise FormulaError(f"{factor.code} leaves {omitted} out of its levels.")
    order = factor.levels or factor.declared_order or []
    if set(present) <= set(order):
        return [level for level in order if level in set(present)]
    try:
        return sorted(present)
    except TypeError:
        return sorted(present, key=str)


def _convert_for_patsy(
    factor_values: dict[str, Array], levels: dict[str, list[Label]]
) -> dict[str, Any]:
    """Convert the values of the factors that have `levels` to categoricals."""
    data: dict[str, Any] = dict(factor_values)
    for code, values in factor_values.items():
        if code not in levels:
            continue
        categories = pd.Index(levels[code], dtype=object, tupleize_cols=False)
        indices = categories.get_indexer(pd.Index(values, dtype=object, tupleize_cols=False))
        if (indices < 0).any():
            raise FormulaError(
                f"Under this history {code} takes the value "
                f"{format_list(pd.unique(values[indices < 0]))}, which no cell of the sample has, "
                "so its effect is unknown. Use a numeric term."
            )
        data[code] = pd.Categorical.from_codes(indices, categories)
    return data


def _read_absorbed(codes: list[str], context: Context) -> FixedEffectsSpec:
    """Evaluate absorbed terms. Trends and groups nested in entities imply entity effects."""
    panel = context.panel
    has_trends = ENTITY_TRENDS in codes
    by_entity = has_trends or ENTITY_EFFECTS in codes
    by_time = TIME_EFFECTS in codes
    groups = {}
    movable_terms = []
    for code in (code for code in codes if code.endswith(")")):
        group, is_movable = _encode_groups(code, context)
        if is_movable:
            movable_terms.append(code)
        has_group = group >= 0
        is_complete = has_group.all()
        if has_group.any() and is_constant_by_group(panel.entity[has_group], group[has_group]):
            by_entity = True
            if is_complete and is_constant_by_group(group, panel.entity):
                continue
        is_within_period = is_complete and is_constant_by_group(panel.time, group)
        if is_within_period and is_constant_by_group(group, panel.time):
            by_time = True
        else:
            groups[code] = group
    return FixedEffectsSpec(
        panel.entity,
        panel.time,
        panel.period,
        by_entity=by_entity,
        by_time=by_time,
        has_entity_trends=has_trends,
        groups=groups,
        time_varying_terms=tuple(movable_terms),
    )


def _encode_groups(code: str, context: Context) -> tuple[IntArray, bool]:
    """Return each row's group for FixedEffects(...), and whether entities can change group.

    A group is a combination of the arguments' values, or -1 if one is missing. Entities can
    change group if an argument is a function of neither the entity alone nor the time alone.
    """
    group = np.zeros(len(context.panel), dtype=np.int64)
    is_movable = False
    for text in parse_fixed_effects(code):
        factor = Expression(text if text.startswith("C(") else f"C({text})", context)
        if context.treatment_name in factor.column_lags or factor.values.ndim > 1:
            raise FormulaError(
                f"In {code}, {text} must be one column that does not contain the treatment."
            )
        indices, labels = pd.factorize(factor.values)
        is_movable |= not context.panel.is_entity_or_time_only(
            np.where(indices < 0, np.nan, indices)
        )
        combined = pd.factorize(group * len(labels) + indices)[0]
        group = np.where((group < 0) | (indices < 0), -1, combined)
    return group, is_movable


def check_infinite(values: Array, rows: IntArray, name: str, context: Context) -> None:
    """Reject infinite `values` in `rows`."""
    is_infinite = np.zeros(len(values), dtype=bool)
    is_infinite[rows] = np.isinf(values[rows]).reshape(len(rows), -1).any(axis=1)
    if is_infinite.any():
        raise PanelError(
            f"{name} is infinite in {context.panel.describe_rows(is_infinite)}. Correct the values "
            "(the log of zero is a common cause), or make them missing to drop those rows."
        )
