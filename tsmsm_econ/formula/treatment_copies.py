"""Recognise columns that were computed from the treatment before the fit.

A copy is a product of treatment terms, such as `lag(a)`, and of at most one multiplier made from
other columns. Candidates are screened on a small sample of rows (the probe rows) and then verified
on all rows, so rejecting a column takes only a few passes over its values. A column that matches
no candidate is tested for being some other function of the treatment.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from .._typing import Array, BoolArray, FloatArray, IntArray
from ..arrays import is_constant_by_group
from ..panel.index import count_run_lengths, mark_previously_treated
from ..panel.treatment import Dose, Levels, encode_level
from .expression import Context, Expression, TreatmentCopy
from .syntax import list_spellings, quote_name

_MAX_LAG = 36
_MAX_WINDOW = 12
_MAX_PRODUCT_LAG = 4
_MAX_PAIRED_COLUMNS = 500
_MIN_NONZERO_ROWS = 5
_MIN_VERIFIED_ROWS = 20
# A later policy can equal a lag of the treatment at one or two switches by coincidence.
_MIN_SWITCHES = 3
_PROBE_COUNT = 64
_RELATIVE_TOLERANCE = 2e-6  # The rounding error of a product of a few float32 values.
# The thresholds for an unidentified function of the treatment.
_MAX_FUNCTION_LAG = 4
_MAX_TURNING_POINTS = 4
_MIN_SUPPORTING_ROWS = 30
_MIN_ENTITIES = 3
_MAX_P_VALUE = 1e-4
_MAX_ERROR_RATE = 0.05


@dataclass(frozen=True)
class _Term:
    """An operator on `operand`, a function of the current treatment, that reads `lag` periods back.

    A "total" is the sum over the whole past, and a "cum" is the sum over a window.
    """

    operand: str
    operator: Literal["lag", "diff", "cum", "total"]
    lag: int = 0

    @property
    def is_current(self) -> bool:
        return self.operator == "lag" and self.lag == 0

    @property
    def label(self) -> str:
        if self.operator == "cum":
            return f"cum({self.operand}, {self.lag + 1})"
        if self.operator == "total":
            return f"cum({replace(self, operator='lag').label})"
        if self.is_current:
            return f"I({self.operand})" if " " in self.operand else self.operand
        return f"{self.operator}({self.operand}{f', {self.lag}' if self.lag > 1 else ''})"

    def format_code(self, key: str) -> str:
        """Return the term's code. Constant `key` holds its observed values (the lag for diff)."""
        operand = f"1.0 * ({self.operand})"
        if self.operator == "total":
            operand = f"lag({operand}, fill=0)" if self.lag else operand
            return f"cum({operand}, observed={key})"
        if self.operator == "cum":
            return f"cum({operand}, {self.lag + 1}, observed={key})"
        lagged = f"lag({operand}, {self.lag}, observed={key})"
        return f"({operand} - {lagged})" if self.operator == "diff" else lagged


@dataclass(frozen=True)
class _Multiplier:
    """An expression in other columns, and the values of the constants in its `code`."""

    code: str
    label: str
    constants: Mapping[str, object] = frozendict()


class CopyFinder:
    """Finds the term that a column equals, in one context."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.panel = context.panel
        self.treatment = context.treatment

    def evaluate_factor(self, code: str) -> Expression:
        """Evaluate a factor, replacing each copy by its term, except in `I(column)`."""
        context = self.context
        factor = Expression(code, context)
        copies = {}
        for name, lags in factor.column_lags.items():
            is_as_observed = any(code == f"I({spelling})" for spelling in list_spellings(name))
            if name == context.treatment_name or is_as_observed or min(lags) < 0:
                continue
            if (column_copy := self.find_copy(name)) is not None:
                # Another history could give a categorical sum or product a level that no row has.
                is_replaceable = column_copy.is_lag or not factor.is_wrapped_in_c
                copies[name] = column_copy if is_replaceable else TreatmentCopy()
        return Expression(code, context, copies) if copies else factor

    def find_copy(self, name: str) -> TreatmentCopy | None:
        """Return the treatment term that column `name` equals, or None if it is unrelated.

        The result has empty `code` if the column is an unidentified function of the treatment.
        """
        copies = self.context.copies
        if name == self.panel.times.name:
            return None
        if name not in copies:
            copies[name] = None  # Ends the recursion through multipliers.
            with np.errstate(all="ignore"):
                copies[name] = self._match_column(name)
        return copies[name]

    def _match_column(self, name: str) -> TreatmentCopy | None:
        column = self.context.get_column(name)
        if column.dtype.kind in "fb":
            values = column.to_numpy(dtype=float)[self.panel.order]
            values[np.isinf(values)] = np.nan
            copy = self._match_numbers(name, values)
            if copy and copy.code and column.dtype.kind == "b":
                copy = replace(copy, code=f"({copy.code}) != 0")
        else:
            codes, labels = pd.factorize(column)
            values = np.where(codes < 0, np.nan, codes)[self.panel.order]
            copy = self._match_labels(name, codes[self.panel.order], list(labels))
        if copy is None and self._is_treatment_function(values):
            return TreatmentCopy()
        # A dummy for the last periods can equal a lag of the treatment once all entities adopt.
        if copy and self._is_common_to_entities(values):
            return copy if self._is_common_to_entities(self.treatment.values) else None
        return copy

    def _is_common_to_entities(self, values: FloatArray) -> bool:
        """Return whether all entities have the same value in each period."""
        is_observed = ~np.isnan(values)
        return is_constant_by_group(values[is_observed], self.panel.time[is_observed])

    @cached_property
    def _operands(self) -> dict[str, FloatArray]:
        """The functions of the current treatment that terms are built from, by their code."""
        treatment = self.treatment
        name = quote_name(self.treatment.name)
        if not isinstance(treatment, Levels):
            mean = float(np.nanmean(treatment.values))
            return {name: treatment.values, f"{name} - {mean!r}": treatment.values - mean}
        if treatment.is_binary:
            return {name: treatment.values}
        operands = {name: treatment.numeric_values} if treatment.is_numeric else {}
        for code, label in enumerate(treatment.labels):
            if type(label) in (str, int, float):
                operands[f"{name} == {label!r}"] = encode_level(treatment.values, code)
        return operands

    @cached_property
    def _run_lengths(self) -> IntArray:
        """The number of consecutive non-missing treatments that end at each row."""
        return count_run_lengths(self.panel, ~np.isnan(self.treatment.values))

    @cached_property
    def _totals(self) -> dict[str, FloatArray]:
        """Each operand's running sum over the entity's rows, across gaps too."""
        totals = {}
        for operand, values in self._operands.items():
            total = np.nancumsum(values)
            totals[operand] = total - np.append(0, total)[self.panel.entity_start_row]
        return totals

    @cached_property
    def _terms(self) -> list[_Term]:
        """The candidate terms, simplest first."""
        treatment = self.treatment
        differences = np.diff(treatment.values)[self._run_lengths[1:] > 1]
        operands = list(self._operands)
        terms = [_Term(operand, "lag") for operand in operands]
        if not differences.any():
            return terms
        lags = range(1, int(self._run_lengths.max()))
        # Under permanent treatment diff(a) and cum(lag(a)) are also functions of event time, which
        # have other values under other histories.
        is_permanent = treatment.is_binary and differences.min() >= 0
        for operand in operands[:1] if isinstance(treatment, Dose) else operands:
            terms += [_Term(operand, "lag", lag) for lag in lags[:_MAX_LAG]]
            terms += [_Term(operand, "total")]
            if not is_permanent:
                terms += [_Term(operand, "total", 1), _Term(operand, "diff", 1)]
            terms += [_Term(operand, "cum", lag) for lag in lags[: _MAX_WINDOW - 1]]
        return terms

    def _evaluate_term(self, term: _Term, rows: IntArray) -> FloatArray:
        """Evaluate a term in `rows`; NaN across a gap, where lag conventions differ."""
        operand = self._operands[term.operand]
        lagged_rows = np.maximum(rows - term.lag, 0)
        if term.operator == "total":
            return self._totals[term.operand][rows] - term.lag * operand[rows]
        if term.operator == "cum":
            totals = self._totals[term.operand]
            values = totals[rows] - totals[lagged_rows] + operand[lagged_rows]
        elif term.operator == "diff":
            values = operand[rows] - operand[lagged_rows]
        else:
            values = operand[lagged_rows]
        return np.where(self._run_lengths[rows] > term.lag, values, np.nan)

    def _match_labels(
        self, name: str, codes: IntArray, labels: list[object]
    ) -> TreatmentCopy | None:
        """Match a column of the treatment's own labels with a lag of it."""
        treatment = self.treatment
        if not (isinstance(treatment, Levels) and set(labels) <= set(treatment.labels)):
            return None
        values = np.array([*map(treatment.encode_value, labels), np.nan])[codes]
        for lag in dict.fromkeys(term.lag for term in self._terms if term.operator == "lag"):
            term = _Term(quote_name(treatment.name), "lag", lag)
            expected = np.where(self._run_lengths > lag, np.roll(treatment.values, lag), np.nan)
            if self._is_verified(values, expected, [term], expected):
                observed = np.array([*labels, np.nan], dtype=object)[codes]
                key = self._make_constant_name(name, 0)
                code = f"lag({term.operand}, {lag}, observed={key})"
                return TreatmentCopy(term.label, code, {key: observed}, is_lag=True)
        return None

    def _match_numbers(self, name: str, values: FloatArray) -> TreatmentCopy | None:
        """Match a numeric column with a product of up to three terms, or with a multiplier."""
        rows = _select_probes(values)
        probe = values[rows]
        if not probe.any():
            return None
        tolerance = _get_tolerance(probe)
        candidates = {}
        for term in self._terms:
            term_values = self._evaluate_term(term, rows)
            if term_values[np.abs(probe) > tolerance].all():  # No factor of a nonzero value is 0.
                candidates[term] = term_values
        short_terms = [t for t in candidates if t.lag <= _MAX_PRODUCT_LAG and t.operator != "cum"]
        products: dict[tuple[_Term, ...], FloatArray] = {(t,): v for t, v in candidates.items()}
        for size in (2, 3):
            for terms in itertools.combinations_with_replacement(short_terms, size):
                products[terms] = products[terms[:-1]] * candidates[terms[-1]]
        matrix = np.reshape(list(products.values()), (-1, len(rows)))
        scales = np.nansum(matrix * probe, axis=1) / np.nansum(matrix**2, axis=1)
        is_match = ~(np.abs(probe - scales[:, None] * matrix) > tolerance).any(axis=1)
        is_match &= np.abs(scales) > 0
        scales[np.abs(scales - 1) < 1e-6] = 1  # Removes the error of single precision.
        for terms, scale in itertools.compress(zip(products, scales, strict=True), is_match):
            if copy := self._build_copy(name, values, terms, float(scale)):
                return copy
        if copy := self._match_increments(name, values, rows):
            return copy
        max_size = 1 if isinstance(self.treatment, Dose) else 2
        for terms, product in products.items():
            if len(terms) > max_size or terms[0] not in short_terms:
                continue
            is_usable = (np.abs(product) > 0) & (self._run_lengths[rows] > terms[0].lag)
            arguments = rows[is_usable], probe[is_usable], product[is_usable], terms[0].lag
            for multiplier in self._propose_multipliers(name, *arguments):
                if copy := self._build_copy(name, values, terms, 1.0, multiplier):
                    return copy
        return None

    def _match_increments(
        self, name: str, values: FloatArray, rows: IntArray
    ) -> TreatmentCopy | None:
        """Match a running sum that includes rows which were dropped afterwards."""
        tolerance = _get_tolerance(values[rows])

        def compute_errors(term: _Term, rows: IntArray) -> FloatArray:
            rows = rows[self._run_lengths[rows] > 1]
            errors = values[rows] - values[rows - 1] - self._operands[term.operand][rows - term.lag]
            return np.abs(errors[~np.isnan(errors)])

        for term in self._terms:
            if term.operator != "total" or (compute_errors(term, rows) > tolerance).any():
                continue
            errors = compute_errors(term, np.arange(len(values)))
            is_varying = not is_constant_by_group(np.nan_to_num(values), self.panel.entity)
            if len(errors) >= _MIN_VERIFIED_ROWS and errors.max() <= tolerance and is_varying:
                key = self._make_constant_name(name, 0)
                return TreatmentCopy(term.label, term.format_code(key), {key: values})
        return None

    def _propose_multipliers(
        self, name: str, rows: IntArray, probe: FloatArray, product: FloatArray, lag: int
    ) -> Iterator[_Multiplier]:
        """Yield the expressions in other columns that equal `probe / product` in `rows`."""
        if not probe.any():
            return
        frame = self.panel.frame
        tolerance = _get_tolerance(probe)
        ratio = probe / product
        names, column_values = self._numeric_columns
        for shift in (0, lag or 1):
            is_usable = self._run_lengths[rows] > shift
            columns = np.column_stack([c[self.panel.order[rows - shift]] for c in column_values])
            lines = _fit_lines(columns[is_usable], ratio[is_usable], product[is_usable], tolerance)
            for index, intercept, slope in lines:
                code = _Term(quote_name(names[index]), "lag", shift).label
                label = code
                if (intercept, slope) != (0, 1):
                    label = f"I({slope:.6g} * {code} {'+-'[intercept < 0]} {abs(intercept):.6g})"
                if names[index] != name:
                    yield _Multiplier(f"{slope!r} * {code} + {intercept!r}", label)
        if np.allclose(ratio[probe != 0], 1):
            nonzero_frame = frame.iloc[self.panel.order[rows[probe != 0]]].astype(str)
            for column_name in nonzero_frame.columns[nonzero_frame.nunique(dropna=False) == 1]:
                if isinstance(column_name, str) and column_name not in (name, self.treatment.name):
                    row = self.panel.order[rows[probe != 0][0]]
                    level = self.context.get_column(column_name).iloc[row]
                    label = f"I({quote_name(column_name)} == {nonzero_frame[column_name].iloc[0]})"
                    key = self._make_constant_name(name, "level")
                    yield _Multiplier(f"{quote_name(column_name)} == {key}", label, {key: level})
        if lag == 0 and len(names) <= _MAX_PAIRED_COLUMNS:
            columns = np.column_stack([column[self.panel.order[rows]] for column in column_values])
            row = np.abs(probe).argmax()
            errors = np.abs(np.outer(columns[row], columns[row]) * product[row] - probe[row])
            for i, j in np.argwhere(np.triu(errors <= tolerance)):
                is_match = np.abs(columns[:, i] * columns[:, j] * product - probe) <= tolerance
                if is_match.all() and name not in (names[i], names[j]):
                    codes = quote_name(names[i]), quote_name(names[j])
                    yield _Multiplier(" * ".join(codes), ":".join(codes))

    @cached_property
    def _numeric_columns(self) -> tuple[list[str], list[Array]]:
        """The names and values of the numeric columns, in the frame's row order."""
        columns = {
            name: column.to_numpy() if isinstance(column.dtype, np.dtype) else column.astype(float)
            for name, column in self.panel.frame.items()
            if isinstance(name, str) and column.dtype.kind in "iufb"
        }
        return list(columns), [np.asarray(column) for column in columns.values()]

    def _build_copy(
        self,
        name: str,
        values: FloatArray,
        terms: tuple[_Term, ...],
        scale: float,
        multiplier: _Multiplier | None = None,
    ) -> TreatmentCopy | None:
        """Verify a candidate on all rows, and write it as an expression."""
        factors = [self._evaluate_term(term, np.arange(len(values))) for term in terms]
        product = np.prod(factors, axis=0)
        labels = [term.label for term in terms]
        constants = dict[str, object]()
        sources = []
        if multiplier is not None:
            constants |= multiplier.constants
            code = multiplier.code
            expression = Expression(code, self.context, {name: TreatmentCopy(constants=constants)})
            factors.append(expression.values)
            labels.append(multiplier.label)
            terms = (*terms, _Term(code, "lag"))
            sources = list(expression.column_lags)
            # Every column that is zero without treatment is the treatment times itself.
            if (product == 0).any() and not np.nan_to_num(factors[-1][product == 0]).any():
                return None
        if not self._is_verified(values, scale * np.prod(factors, axis=0), list(terms), product):
            return None
        if any(source == self.treatment.name or self.find_copy(source) for source in sources):
            return TreatmentCopy()
        codes = [repr(scale)]
        for index, term in enumerate(terms):
            # Where a factor is unknown, as before an entity's first row, the column implies it.
            cofactor = np.nan_to_num([*factors[:index], *factors[index + 1 :]], nan=1).prod(axis=0)
            implied = np.where(cofactor == 0, 0, values / (scale * cofactor))
            factors[index] = np.where(np.isnan(factors[index]), implied, factors[index])
            observed = np.where(np.isnan(values), np.nan, factors[index])
            if term.operator == "diff":
                observed = self._operands[term.operand] - observed
            key = self._make_constant_name(name, index)
            constants[key] = observed
            codes.append(term.format_code(key))
        label = ":".join(labels) if scale == 1 else f"{scale:.6g} * {':'.join(labels)}"
        is_lag = len(terms) == 1 and terms[0].operator == "lag"
        return TreatmentCopy(label, " * ".join(codes), constants, is_lag)

    def _is_verified(
        self, values: FloatArray, expected: FloatArray, terms: list[_Term], product: FloatArray
    ) -> bool:
        """Return whether a column equals `expected` where both are known, and not by coincidence.

        `product` is the product of the treatment terms, without the scale or the multiplier.
        """
        is_observed = ~np.isnan(values - expected)
        is_nonzero = np.abs(values) > 0
        verified_count = (is_observed & is_nonzero).sum()
        if verified_count < max(min(_MIN_VERIFIED_ROWS, is_nonzero.sum() / 2), 1):
            return False
        if (np.abs(values - expected) > _get_tolerance(values[is_observed])).any():
            return False
        unverified = values[np.isnan(expected)]
        if len(terms) == 1 and len(unverified) and np.isnan(unverified).all():
            return True
        if verified_count < _MIN_NONZERO_ROWS:
            return False
        if all(term.is_current for term in terms):
            return True
        is_switch = (np.abs(np.diff(product)) > 0) & (np.abs(np.diff(values)) > 0)
        switches = 1 + np.flatnonzero(is_switch & (self._run_lengths[1:] > 1))
        if self._is_common_to_entities(self.treatment.values):
            return len(np.unique(self.panel.time[switches])) >= _MIN_SWITCHES
        if len(terms) > 1:
            return len(np.unique(self.panel.entity[switches])) >= _MIN_SWITCHES
        return len(switches) > 0 or not np.nan_to_num(unverified).any()

    def _is_treatment_function(self, values: FloatArray) -> bool:
        """Return whether a column depends on the treatment or one of its first lags.

        It does if it is a piecewise monotonic function of one lag, a lag with a few miscoded
        rows, or constant in untreated rows. Each test runs on the probe rows, then on all rows.
        """
        panel = self.panel
        treatment = self.treatment
        rows = _select_probes(values)
        probe = values[rows]
        if len(np.unique(probe)) < 2:
            return False
        has_reference = (treatment.values == treatment.reference).any()
        for lag in range(_MAX_FUNCTION_LAG + 1):
            lagged_rows = panel.find_lagged_rows(rows, lag)
            doses = np.where(lagged_rows < 0, np.nan, treatment.values[lagged_rows])
            error_rate = np.mean(np.abs(probe - doses) > 0)
            is_close = lag > 0 and error_rate < _MAX_ERROR_RATE
            is_curve = _is_piecewise_monotonic(probe, doses)
            untreated_values = np.unique(probe[doses == treatment.reference])
            is_interaction = has_reference and len(untreated_values) <= 1
            if not (is_close or is_curve or is_interaction):
                continue
            if panel.is_entity_or_time_only(values):
                return False
            doses = panel.lag_values(treatment.values, lag)
            if is_close and self._is_inexact_lag(values, doses):
                return True
            if is_curve and self._is_dose_curve(values, doses):
                return True
            is_treated = np.abs(doses - treatment.reference) > 0
            if is_interaction and self._varies_only_if_treated(
                values, is_treated, ~np.isnan(doses)
            ):
                return True
        has_started = treatment.treated_mask | mark_previously_treated(
            panel, treatment.treated_mask
        )
        if has_started.all() or len(np.unique(probe[~has_started[rows]])) > 1:
            return False
        if panel.is_entity_or_time_only(values):
            return False
        is_observed = ~np.isnan(treatment.values)
        return self._varies_only_if_treated(values, has_started, is_observed)

    def _is_inexact_lag(self, values: FloatArray, doses: FloatArray) -> bool:
        """Return whether a column is the lagged treatment `doses` except in a few miscoded rows."""
        errors = np.abs(values - doses)
        is_switch = np.abs(doses - self.panel.lag_values(doses, 1)) > 0
        switch_count = (is_switch & (errors == 0)).sum()
        return (
            switch_count >= _MIN_SUPPORTING_ROWS
            and (errors > 0).sum() < _MAX_ERROR_RATE * switch_count
        )

    def _is_dose_curve(self, values: FloatArray, doses: FloatArray) -> bool:
        """Return whether a column is piecewise monotonic in `doses`, and not by coincidence."""
        if not _is_piecewise_monotonic(values, doses):
            return False
        # Rule out a dummy for a few rows or entities, which may have the most extreme doses.
        is_observed = ~np.isnan(values + doses)
        differs = is_observed & (values != np.quantile(values[is_observed], 0.5, method="lower"))
        entity_count = len(np.unique(self.panel.entity[differs]))
        return differs.sum() >= _MIN_SUPPORTING_ROWS and entity_count >= _MIN_ENTITIES

    def _varies_only_if_treated(
        self, values: FloatArray, is_treated: BoolArray, is_observed: BoolArray
    ) -> bool:
        """Return whether a column is constant outside `is_treated`, and not by coincidence.

        Only the rows in which it takes a new value count, since a persistent dummy is one event.
        """
        panel = self.panel
        is_observed = is_observed & ~np.isnan(values)
        baseline = values[is_observed & ~is_treated]
        if len(baseline) == 0 or np.ptp(baseline) > 0:
            return False
        durations = count_run_lengths(panel, is_treated)
        is_treated = is_treated & is_observed
        is_new = values != panel.lag_values(values, 1)
        onsets = np.flatnonzero(is_treated & is_new & (values != baseline[0]))
        entity_count = min(_MIN_ENTITIES, len(np.unique(panel.entity[is_treated])))
        if len(np.unique(panel.entity[onsets])) < max(entity_count, 1):
            return False
        if np.ptp(durations[onsets]) == 0:  # A dummy for event time.
            is_treated = is_observed & (durations == durations[onsets[0]])
        entity_rates, time_rates = (
            (np.bincount(codes, is_treated) / np.bincount(codes, is_observed))[codes]
            for codes in (panel.entity, panel.time)
        )
        if is_constant_by_group(is_treated[is_observed].astype(float), panel.entity[is_observed]):
            onsets = onsets[np.unique(panel.entity[onsets], return_index=True)[1]]
            entity_rates = time_rates
        return bool(np.maximum(entity_rates, time_rates)[onsets].prod() < _MAX_P_VALUE)

    def _make_constant_name(self, name: str, suffix: object) -> str:
        return f"_copy_{self.panel.frame.columns.get_loc(name)}_{suffix}"


def _fit_lines(
    columns: FloatArray, ratio: FloatArray, product: FloatArray, tolerance: float
) -> list[tuple[int, float, float]]:
    """List the index, intercept and slope of each column in which `ratio` is exactly linear."""
    # The multiplier may be missing where the column was set to zero.
    is_used = ~(np.isnan(columns) & (ratio == 0)[:, None])
    weights = is_used * product[:, None] ** 2
    weights /= weights.sum(axis=0)
    columns = np.where(is_used, columns, 0)
    means = (weights * columns).sum(axis=0)
    ratio_means = ratio @ weights
    centered = columns - means
    targets = ratio[:, None] - ratio_means
    slopes = (weights * centered * targets).sum(axis=0) / (weights * centered**2).sum(axis=0)
    errors = np.abs(is_used * product[:, None] * (targets - slopes * centered))
    is_varying = (np.abs(is_used * product[:, None] * targets) > tolerance).any(axis=0)
    lines: list[tuple[int, float, float]] = []
    for index in np.flatnonzero((errors <= tolerance).all(axis=0) & is_varying):
        intercept = ratio_means[index] - slopes[index] * means[index]
        if np.allclose(columns[:, index] * product, ratio * product, 0, tolerance):
            lines.insert(0, (int(index), 0.0, 1.0))
        else:
            lines.append((int(index), float(intercept), float(slopes[index])))
    return lines


def _select_probes(values: FloatArray) -> IntArray:
    """Select evenly spaced rows among a column's nonzero values, and among its zeros."""
    groups = np.flatnonzero(np.abs(values) > 0), np.flatnonzero(values == 0)
    # Fractional spacing keeps the probes of a balanced panel from sharing one period.
    fractions = np.arange(_PROBE_COUNT) * 0.618_033_988_7 % 1
    probes = [rows[(fractions * len(rows)).astype(int)] for rows in groups if len(rows)]
    return np.unique(np.concatenate([np.empty(0, np.int64), *probes]))


def _get_tolerance(values: FloatArray) -> float:
    """Return the largest difference from `values` that counts as rounding."""
    return _RELATIVE_TOLERANCE * float(np.abs(values).max(initial=0))


def _is_piecewise_monotonic(values: FloatArray, doses: FloatArray) -> bool:
    """Return whether `values` is a function of `doses` with few turning points."""
    is_observed = ~np.isnan(values + doses)
    order = np.argsort(doses[is_observed])
    values = values[is_observed][order]
    doses = doses[is_observed][order]
    differences = np.diff(values)
    is_change = np.abs(differences) > _get_tolerance(values)
    if not is_change.any() or (np.diff(doses)[is_change] == 0).any():
        return False
    return bool(np.count_nonzero(np.diff(differences[is_change] > 0)) <= _MAX_TURNING_POINTS)
