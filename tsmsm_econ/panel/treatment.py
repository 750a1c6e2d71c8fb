"""Treatment types: read one from a column, and parse and format its histories."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from .._typing import Array, BoolArray, FloatArray, IntArray, Label
from ..exceptions import PanelError
from ..validation import MAX_LAG_LENGTH, check_choice, format_list, format_value, to_bounded_list
from .columns import as_labels, check_missing_codes, check_stray_text, to_numeric
from .index import Panel

TreatmentType = Literal["binary", "categorical", "ordered", "continuous"]

_MAX_LEVEL_COUNT = 30


@dataclass(frozen=True)
class Shift:
    """A history element that sets each cell's dose to its observed value plus `by`."""

    by: float


# A history, newest first, of level codes, doses or shifts. Earlier periods stay as observed.
TreatmentPath = tuple[Any, ...]
HistoryPair = tuple[TreatmentPath | None, TreatmentPath]  # None is the observed history.


def apply_history(window: Array, path: TreatmentPath) -> Array:
    """Return (cells, length) treatments with the newest ones set by `path`."""
    window = window.copy()
    for lag, value in enumerate(path[: window.shape[1]]):
        window[:, lag] = window[:, lag] + value.by if isinstance(value, Shift) else value
    return window


@dataclass(frozen=True, eq=False)
class Treatment(ABC):
    """A treatment variable.

    Attributes
    ----------
    kind : its `treatment_type`.
    values : (panel rows,) doses, or level codes from 0; NaN where missing.
    reference : the value that counts as untreated.
    """

    kind: str
    name: str
    values: FloatArray
    reference: float

    @property
    def is_binary(self) -> bool:
        """Whether it was declared binary. A category with two levels is not."""
        return self.kind == "binary"

    @property
    def treated_mask(self) -> BoolArray:
        """Mark the rows whose treatment is known, and is not the reference."""
        return ~np.isnan(self.values) & (self.values != self.reference)

    @property
    def numeric_values(self) -> FloatArray:
        """The treatment on a numeric scale, on which differences are meaningful."""
        return self.values

    @abstractmethod
    def encode_value(self, value: object) -> float:
        """Convert a user's treatment value to its internal code."""

    @abstractmethod
    def decode_value(self, code: float) -> Label:
        """Convert an internal code to the user's treatment value."""

    @abstractmethod
    def build_column(self, path: TreatmentPath) -> FloatArray | pd.Categorical:
        """Return the treatment column for formulas, in sorted row order, under history `path`."""

    @property
    @abstractmethod
    def regressors(self) -> list[int | None]:
        """The treatment's regression columns: a level code for each dummy, or None for a dose."""

    @abstractmethod
    def format_suffix(self, level: int | None) -> str:
        """Return the suffix of the coefficient's name for one of the `regressors`."""

    @abstractmethod
    def mark_arms(self, values: FloatArray) -> dict[str, BoolArray]:
        """Return a mask of `values` for each treatment arm, by the arm's name."""

    @abstractmethod
    def build_windows(self, panel: Panel, rows: IntArray, length: int, first_lag: int = 0) -> Array:
        """Return (rows, length) treatments from `first_lag` back, with missing values filled."""

    @abstractmethod
    def compute_expected_scores(self, fitted: FloatArray) -> FloatArray:
        """Convert fitted propensities to the (rows, q) expectation of `encode_scores`."""

    def encode_regressors(self, values: FloatArray) -> FloatArray:
        """Encode treatment `values` as a (rows, m) matrix of the `regressors`."""
        return np.column_stack([encode_level(values, level) for level in self.regressors])

    def encode_scores(self, values: FloatArray) -> FloatArray:
        """Encode treatment `values` as the (rows, q) responses of a propensity model."""
        return self.encode_regressors(values)

    def parse_history(self, history: object) -> TreatmentPath:
        """Convert a user's history, oldest first, to a `TreatmentPath`, newest first."""
        if isinstance(history, Mapping | Set):
            raise ValueError(f"A history is a list of treatments, oldest first; got {history!r}.")
        if isinstance(history, str) or not isinstance(history, Iterable):
            return (self.encode_value(history),)
        if not (values := to_bounded_list(history, "periods in a history", MAX_LAG_LENGTH)):
            raise ValueError("A history cannot be empty.")
        return tuple(self.encode_value(value) for value in reversed(values))

    def format_history(self, path: TreatmentPath) -> str:
        """Format a history for display, oldest first."""
        return f"[{', '.join(self.format_code(code) for code in reversed(path))}]"

    def format_code(self, code: float) -> str:
        """Format one treatment code for a message or a table."""
        label = self.decode_value(code)
        return f"{label:.6g}" if isinstance(label, float) else str(label)


@dataclass(frozen=True, eq=False)
class Levels(Treatment):
    """A binary, categorical or ordered treatment."""

    labels: tuple[Label, ...] = (0, 1)

    @classmethod
    def from_binary(cls, name: str, values: FloatArray) -> Levels:
        """Create a treatment from 0/1 `values`."""
        return cls("binary", name, values, 0)

    @property
    def is_numeric(self) -> bool:
        """Whether the labels are numbers."""
        return all(isinstance(label, numbers.Real) for label in self.labels)

    @property
    def non_reference_codes(self) -> list[int]:
        """The codes of the levels other than the reference."""
        return [code for code in range(len(self.labels)) if code != self.reference]

    @property
    def numeric_values(self) -> FloatArray:
        """The labels if they are numbers, and otherwise their ranks."""
        return self.build_column(()) if self.is_numeric else self.values

    @property
    def regressors(self) -> list[int | None]:
        """The codes of all levels except the reference."""
        return list(self.non_reference_codes)

    def encode_value(self, value: object) -> int:
        """Return the code of level `value`, or raise `ValueError` if the data lacks it."""
        if (isinstance(value, Iterable) and not isinstance(value, str)) or value not in self.labels:
            raise ValueError(
                f"{format_value(value)} is no level of {self.name!r} in the data, so its effect is "
                f"unknown. Use {format_list(self.labels, 30)}."
            )
        return self.labels.index(value)

    def decode_value(self, code: float) -> Label:
        """Return the label of level `code`."""
        return self.labels[int(code)]

    def build_column(self, path: TreatmentPath) -> FloatArray | pd.Categorical:
        """Return floats for numeric labels, so that arithmetic works, else a categorical."""
        values = self.values * 0 + path[0] if path else self.values
        codes = np.nan_to_num(values, nan=-1).astype(np.int64)
        if self.is_numeric:
            return np.array([*self.labels, np.nan], dtype=float)[codes]
        return pd.Categorical.from_codes(codes, list(self.labels), self.kind == "ordered")

    def format_suffix(self, level: int | None) -> str:
        """Return patsy's dummy suffix, such as "[T.high]"; empty for a binary treatment."""
        return "" if self.is_binary or level is None else f"[T.{self.decode_value(level)}]"

    def mark_arms(self, values: FloatArray) -> dict[str, BoolArray]:
        """Return a mask of `values` for each level."""
        if self.is_binary:
            return {"treated": values == 1, "untreated": values == 0}
        return {
            f"level {format_value(label)}": values == code for code, label in enumerate(self.labels)
        }

    def build_windows(self, panel: Panel, rows: IntArray, length: int, first_lag: int = 0) -> Array:
        """Return (rows, length) level codes, newest first; missing ones become the reference."""
        window = np.zeros((len(rows), length), dtype=np.int8)
        codes = np.nan_to_num(np.append(self.values, np.nan), nan=self.reference).astype(np.int8)
        for lag in range(length):
            window[:, lag] = codes[panel.find_lagged_rows(rows, first_lag + lag)]
        return window

    def encode_scores(self, values: FloatArray) -> FloatArray:
        """Return dummies, or the rank for an ordered treatment, whose model is single-index."""
        return values[:, None] if self.kind == "ordered" else self.encode_regressors(values)

    def compute_expected_scores(self, fitted: FloatArray) -> FloatArray:
        """Return the expectation of `encode_scores` under (rows, levels) probabilities `fitted`."""
        return fitted @ self.encode_scores(np.arange(len(self.labels), dtype=float))

    def parse_history(self, history: object) -> TreatmentPath:
        """Parse a history, also accepting text such as "011" if every level is one digit."""
        is_text = isinstance(history, str) and history not in self.labels
        digits = str(history) if is_text else ""
        if digits and set(digits) <= set(map(str, self.labels)) and self.is_numeric:
            history = [int(digit) for digit in digits]
        elif self.is_binary and (is_text or not isinstance(history, Iterable)):
            raise ValueError(f"A history is text of 0s and 1s, such as '011'; got {history!r}.")
        return super().parse_history(history)

    def format_history(self, path: TreatmentPath) -> str:
        """Format a history, oldest first; a binary one as a string of 0s and 1s."""
        return "".join(map(str, reversed(path))) if self.is_binary else super().format_history(path)


@dataclass(frozen=True, eq=False)
class Dose(Treatment):
    """A continuous treatment."""

    @cached_property
    def derivative_step(self) -> float:
        """The finite-difference step for derivatives, small enough to keep doses positive."""
        step = 1e-5 * float(np.nanstd(self.values))
        min_dose = float(np.nanmin(self.values))
        return float(np.clip(1e-3 * min_dose, 1e-4 * step, step)) if min_dose > 0 else step

    @property
    def regressors(self) -> list[int | None]:
        """One column, the dose, which None represents."""
        return [None]

    @property
    def has_reference(self) -> bool:
        """Whether the reference is within the observed range."""
        return bool(np.nanmin(self.values) <= self.reference <= np.nanmax(self.values))

    def encode_value(self, value: object) -> float:
        """Return `value` as a float, or raise `ValueError` unless it is a finite number."""
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise ValueError(
                f"A dose of {self.name!r} is a finite number, and a history a list of them such as "
                f"[2, 2]; got {value!r}."
            )
        return float(value)

    def decode_value(self, code: float) -> float:
        """Return the dose as a float."""
        return float(code)

    def build_column(self, path: TreatmentPath) -> FloatArray:
        """Return the observed doses. `formula.expression_tree` handles other doses."""
        assert not path
        return self.values

    def format_suffix(self, level: int | None) -> str:
        """Return an empty suffix, since a dose has one regressor."""
        return ""

    def mark_arms(self, values: FloatArray) -> dict[str, BoolArray]:
        """Return no arms, since a dose is continuous."""
        return {}

    def build_windows(
        self, panel: Panel, rows: IntArray, length: int, first_lag: int = 0
    ) -> FloatArray:
        """Return (rows, length) doses, newest first; missing ones become the mean dose."""
        window = np.empty((len(rows), length))
        for lag in range(length):
            window[:, lag] = panel.lag_values(self.values, first_lag + lag)[rows]
        return np.nan_to_num(window, nan=float(np.nanmean(self.values)))

    def compute_expected_scores(self, fitted: FloatArray) -> FloatArray:
        """Return `fitted`, which is already the conditional mean."""
        return fitted


def encode_level(values: FloatArray, level: int | None) -> FloatArray:
    """Return the 0/1 indicator of `level`, or `values` if it is None; NaN where missing."""
    if level is None:
        return values
    indicator = (values == level).astype(float)
    if values.dtype.kind == "f":
        indicator[np.isnan(values)] = np.nan
    return indicator


def get_reference(treatment: Treatment) -> float:
    """Return the reference treatment, rejecting a reference dose outside the observed range."""
    if isinstance(treatment, Dose) and not treatment.has_reference:
        values = treatment.values
        raise PanelError(
            f"This effect compares with reference={treatment.reference:g}, but {treatment.name!r} "
            f"runs from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}. Give from_formula a "
            "reference= within that range, or use ate() or contrast()."
        )
    return treatment.reference


def read_treatment(
    panel: Panel, name: str, kind: str = "binary", reference: Label | None = None
) -> Treatment:
    """Read and validate column `name` as a treatment of type `kind`."""
    check_choice("treatment_type", kind, get_args(TreatmentType))
    check_missing_codes(panel.frame, name)
    treatment: Treatment
    if kind == "binary":
        if reference is not None and reference != 0:
            raise ValueError(
                f"A binary treatment's reference is 0. For reference={format_value(reference)}, "
                "give treatment_type='categorical'."
            )
        return Levels.from_binary(name, panel.read_binary_column(name))
    if kind == "continuous":
        values = to_numeric(panel.get_column(name), f"The continuous treatment {name!r}")
        if np.isinf(values).any():
            raise PanelError(
                f"The treatment {name!r} is infinite in {panel.describe_rows(np.isinf(values))}. "
                "Correct the values (the log of zero is a common cause), or make them missing."
            )
        treatment = Dose(kind, name, values, 0.0)
    else:
        treatment = _read_levels(panel.get_column(name), name, kind, reference)
    if reference is None:
        return treatment
    return replace(treatment, reference=treatment.encode_value(reference))


def _read_levels(column: pd.Series, name: str, kind: str, reference: Label | None) -> Levels:
    column = as_labels(column)
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_categorical:
        categories = list(column.cat.categories)
    elif column.dtype.kind in "fb":
        column = column.astype(float)
        categories = sorted(column.dropna().unique())
    else:
        if column.dtype == object and not column.dropna().astype(str).str.isdigit().all():
            check_stray_text(column, name)
        categories = sorted(column.dropna().unique(), key=str)
    codes = pd.Categorical(column, categories).codes
    used_codes = np.unique(codes[codes >= 0])
    categories = [_normalise_label(label) for label in categories]
    labels = tuple(categories[code] for code in used_codes)
    if len(labels) > _MAX_LEVEL_COUNT:
        raise PanelError(
            f"The treatment {name!r} has {len(labels):,} levels, and the limit is "
            f"{_MAX_LEVEL_COUNT}. Merge levels, or use treatment_type='continuous'."
        )
    default_reference = 0 if 0 in categories else next(iter(categories), None)
    if reference is None and labels and default_reference not in labels:
        raise PanelError(
            f"The reference level {format_value(default_reference)} of {name!r} never occurs; the "
            f"data has {format_list(labels)}. Check the coding, or name one of those with "
            "reference=."
        )
    treatment = Levels(
        kind,
        name,
        np.where(codes < 0, np.nan, np.searchsorted(used_codes, codes)),
        labels.index(0) if 0 in labels else 0,
        labels,
    )
    if kind == "ordered" and not (treatment.is_numeric or (is_categorical and column.cat.ordered)):
        raise PanelError(
            f"The levels of {name!r} ({format_list(labels)}) have no order. Give them one with "
            f"pd.Categorical(data[{name!r}], [lowest, ..., highest], ordered=True)."
        )
    return treatment


def _normalise_label(label: Label) -> Label:
    """Write 2.0 as 2, so that a column's dtype does not affect coefficient names."""
    if isinstance(label, numbers.Real | np.bool_):
        return int(float(label)) if float(label).is_integer() else float(label)
    return label
