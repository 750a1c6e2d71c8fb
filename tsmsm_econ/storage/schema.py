"""Declarative schemas of saved records, including the records that all results share.

The saved keys define the file format, so attributes may be renamed freely. A polymorphic record
stores its "kind". A reader raises `NewerFormatError` for an unknown kind, so a new kind needs no
new format version. Nor does a new key that the upgrade step fills in when it is absent, provided
that an older reader which ignores it still gives the right numbers.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import exceptions
from .._typing import Array
from ..diagnostics import UNCLASSIFIED, Diagnostic, deduplicate_checks
from ..inference.bootstrap import ReplicateLog
from ..inference.clusters import Units
from ..panel.index import Panel
from ..panel.sample import Sample, Sampling
from ..panel.treatment import Dose, Levels, Treatment
from .archive import CorruptArchiveError, NewerFormatError, SavedState

_WARNING_TYPES = {
    name: getattr(exceptions, name) for name in exceptions.__all__ if "Warning" in name
}

Sizes = dict[str, int]  # The lengths of named axes, such as {"cells": 1800}.


@dataclass(frozen=True)
class Field:
    """One saved key, with the checks that reading applies to its value.

    A size name is bound by the first value that has it, and later values must agree.

    Attributes
    ----------
    shape : the size names of a numeric array's axes, such as "cells terms". "_" matches any size.
    attribute : the record's attribute, if its name is not `key`.
    length : the size name of a list, an index or a frame.
    bound : for integer codes, their exclusive upper limit, or its size name.
    schema : the schema of a nested record. Size names bound inside that record are local.
    is_optional : whether the value may be None.
    """

    key: str
    shape: str | None = None
    _: KW_ONLY
    attribute: str | None = None
    length: str | None = None
    bound: str | int | None = None
    schema: Schema | None = None
    is_optional: bool = False

    def write(self, record: object) -> Any:
        """Return the saved value of this field of `record`."""
        value = getattr(record, self.attribute or self.key)
        return self.schema.write(value) if self.schema and value is not None else value

    def read(self, state: SavedState, sizes: Sizes) -> Any:
        """Return the value in `state`. Raise `CorruptArchiveError` if it contradicts `sizes`."""
        value = state[self.key]
        description = repr(self.key)
        if value is None and self.is_optional:
            return None
        if self.schema:
            return self.schema.read(value, sizes.copy())
        if self.length:
            check_consistent(description, sizes.setdefault(self.length, len(value)) == len(value))
        if self.shape:
            names = self.shape.split()
            check_shape(description, value, *[None] * len(names))
            for name, size in zip(names, value.shape, strict=True):
                expected = int(name) if name.isdigit() else sizes.setdefault(name, size)
                check_consistent(description, name == "_" or size == expected)
        if self.bound is not None:
            bound = sizes[self.bound] if isinstance(self.bound, str) else self.bound
            check_codes(description, value, None, bound)
        return value


class Schema[Record]:
    """The saved keys of one class of record, for writing, reading and checking it.

    A string among `fields` is a key without checks. `renamed` maps such keys to their attributes.
    """

    def __init__(self, record_type: type[Record], /, *fields: Field | str, **renamed: str) -> None:
        self._record_type = record_type
        self._fields = [Field(field) if isinstance(field, str) else field for field in fields]
        self._fields += [Field(key, attribute=name) for key, name in renamed.items()]

    def write(self, record: Record) -> SavedState:
        """Return the record's fields by key."""
        return {field.key: field.write(record) for field in self._fields}

    def read(self, state: SavedState, sizes: Sizes | None = None, /, **other_fields: Any) -> Record:
        """Build a record from its keys in `state`, and from fields that the caller has decoded.

        The size names that its arrays bind are added to `sizes`.
        """
        sizes = {} if sizes is None else sizes
        values = {field.attribute or field.key: field.read(state, sizes) for field in self._fields}
        return self._record_type(**values, **other_fields)

    def write_list(self, record: Record) -> list[Any]:
        """Return the fields of a record that is saved as a list, in the schema's order."""
        return list(self.write(record).values())

    def read_list(self, values: list[Any], sizes: Sizes | None = None) -> Record:
        """Build a record from what `write_list` returned."""
        keys = [field.key for field in self._fields]
        return self.read(dict(zip(keys, values, strict=True)), sizes)


PANEL = Schema(
    Panel,
    Field("frame", length="rows"),
    Field("entities", length="entities"),
    Field("times", length="times"),
    Field("order", "rows", bound="rows"),
    Field("entity", "rows", bound="entities"),
    Field("time", "rows", bound="times"),
    Field("ticks", "times", bound=2**62, attribute="period_numbers"),
    period_in_words="period_description",
)
UNITS = Schema(Units, "unit", "labels", "count", "description", "block", "name", side="mode")
_LOG = Schema(
    ReplicateLog,
    Field("keys", "units"),
    "seed",
    Field("numbers", attribute="success_indices"),
    "failures",
    Field("unconverged", attribute="unconverged_count"),
)
_SAMPLE = Schema(Sample, Field("rows", bound="rows"), "dropped")
_SAMPLING = Schema(Sampling, "name", Field("values", "rows"))


def write_sample(sample: Sample, panels: list[SavedState]) -> SavedState:
    """Serialise a sample, appending its panel to `panels` unless it equals the last entry."""
    # The frame's index is not needed after loading, and its type may not be serialisable.
    frame = sample.panel.frame.reset_index(drop=True)
    if not (panels and panels[-1]["frame"].equals(frame)):  # Samples often share one panel.
        panels.append(PANEL.write(sample.panel) | {"frame": frame})
    return _SAMPLE.write(sample) | {
        "panel": len(panels) - 1,
        "treatment": _write_treatment(sample.treatment),
        "sampling": sample.sampling and _SAMPLING.write_list(sample.sampling),
    }


def read_sample(state: SavedState, panels: list[Panel]) -> Sample:
    """Build and check the sample that `write_sample` serialised."""
    panel = panels[state["panel"]]
    sizes = {"rows": len(panel.frame)}
    treatment = _read_treatment(state["treatment"])
    check_shape("the treatment", treatment.values, sizes["rows"])
    check_levels("the treatment's levels", treatment)
    sampling = state["sampling"] and _SAMPLING.read_list(state["sampling"], sizes)
    return _SAMPLE.read(state, sizes, panel=panel, treatment=treatment, sampling=sampling)


def _write_treatment(treatment: Treatment) -> SavedState:
    state: SavedState = {"kind": treatment.kind, "name": treatment.name, "values": treatment.values}
    if not treatment.is_binary:
        state["reference"] = treatment.reference
        if isinstance(treatment, Levels):
            state["labels"] = list(treatment.labels)
    return state


def _read_treatment(state: SavedState) -> Treatment:
    kind = check_kind(state, "a treatment", "binary", "categorical", "ordered", "continuous")
    if kind == "binary":
        return Levels.from_binary(state["name"], state["values"])
    common_fields = (kind, state["name"], state["values"], state["reference"])
    if kind == "continuous":
        return Dose(*common_fields)
    return Levels(*common_fields, tuple(state["labels"]))


def write_log(log: ReplicateLog) -> SavedState:
    """Serialise a bootstrap's replicate log."""
    return _LOG.write(log) | {"units": UNITS.write(log.units)}


def read_log(state: SavedState) -> ReplicateLog:
    """Restore a bootstrap's replicate log."""
    units = UNITS.read(state["units"])
    check_consistent("the replicates' numbers", min(state["numbers"], default=0) >= 0)
    return _LOG.read(state, {"units": len(units.labels)}, units=units)


def write_checks(checks: list[Diagnostic]) -> SavedState:
    """Serialise the diagnostics, one per code."""
    return {
        "diagnostics": [
            [c.code, c.message, c.category.__name__, c.status, c.advice, c.value, c.threshold]
            for c in deduplicate_checks(checks)
        ],
    }


def read_checks(state: SavedState) -> list[Diagnostic]:
    """Build the diagnostics that `write_checks` serialised."""
    checks = []
    for code, message, category, *other_fields in state["diagnostics"]:
        warning_type = _WARNING_TYPES.get(category, exceptions.TsmsmWarning)
        checks.append(Diagnostic(code, message, warning_type, *other_fields))
    return deduplicate_checks(checks)  # This also rejects an unknown status.


def upgrade_shared_keys(state: Any) -> Any:
    """Add the keys that older files lack in samples, units and diagnostics, at any depth."""
    if isinstance(state, list):
        return [upgrade_shared_keys(item) for item in state]
    if not isinstance(state, dict):
        return state
    defaults: SavedState = {}
    if {"panel", "rows", "dropped"} <= state.keys():
        defaults["sampling"] = None
    if {"unit", "labels", "description"} <= state.keys():
        # Version 2 has the units' name only in their description.
        unit_type = state["description"].partition(" ")[2]
        defaults["name"] = unit_type.partition(" (")[2][:-1] or unit_type
    if "warnings" in state:  # These are [category, message] pairs, without codes.
        pairs = state["warnings"]
        defaults["diagnostics"] = [[UNCLASSIFIED, text, category] for category, text in pairs]
    return defaults | {key: upgrade_shared_keys(value) for key, value in state.items()}


def check_kind(state: SavedState, description: str, *supported_kinds: str) -> str:
    """Return state["kind"]; raise NewerFormatError unless it is one of `supported_kinds`."""
    if state["kind"] not in supported_kinds:
        raise NewerFormatError(f"{description} of the kind {state['kind']!r}")
    return str(state["kind"])


def check_levels(description: str, treatment: Treatment) -> None:
    """Check that a treatment with levels holds only their codes."""
    if isinstance(treatment, Levels):
        values = np.append(treatment.values[~np.isnan(treatment.values)], treatment.reference)
        check_consistent(description, np.isin(values, range(len(treatment.labels))).all())


def check_units(units: Units, sample: Sample) -> None:
    """Raise DamageError unless `units` has a valid code for each panel row of `sample`."""
    check_codes("the units", units.unit, len(sample.panel), len(units.labels))


def check_consistent(description: str, condition: object) -> None:
    """Raise DamageError unless `condition` is true."""
    if not condition:
        raise CorruptArchiveError(f"{description} and the other arrays do not match")


def check_shape(description: str, values: Array, *shape: int | None) -> None:
    """Raise DamageError unless `values` is a numeric array of `shape`; None matches any size."""
    check_consistent(description, isinstance(values, np.ndarray) and values.ndim == len(shape))
    check_consistent(description, values.dtype.kind in "biuf")
    for expected, actual in zip(shape, values.shape, strict=True):
        check_consistent(description, expected in (None, actual))


def check_codes(description: str, values: Array, length: int | None, bound: int) -> None:
    """Raise DamageError unless `values` is a non-empty vector of integers in [0, bound)."""
    check_shape(description, values, length)
    check_consistent(description, values.dtype.kind == "i" and len(values))
    check_consistent(description, values.min() >= 0 and values.max() < bound)
