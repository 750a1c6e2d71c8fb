"""The cells that an effect averages over: `by`, `where` and `weights`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from .._typing import BoolArray, Column, FloatArray, IntArray
from ..arrays import renumber_codes, sum_by_group
from ..diagnostics import Diagnostic, check_at_most
from ..exceptions import PanelError
from ..panel.sample import Sample, are_proportional, get_sampling_weights
from ..validation import format_count

_MAX_DROPPED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class CodedGroups:
    """A grouping that is not a data column: `codes` gives each cell's index into `labels`."""

    codes: IntArray
    labels: pd.Index

    def __repr__(self) -> str:
        return repr(self.labels.name)


@dataclass(frozen=True, eq=False)
class Groups:
    """Weighted groups of a sample's cells.

    Attributes
    ----------
    cells : the indices of the selected cells in the sample.
    group, share : each selected cell's group, and its share of that group's weight.
    index : the groups' labels; None for a single average.
    checks : diagnostics for cells dropped because of missing values.
    by : the `by` argument.
    row_weights : each panel row's weight; 0 or NaN for excluded rows.
    eligible_mask : the mask of eligible cells.
    has_filter : whether `where` or `weights` was given.
    doses : the selected cells' treatment minus the reference, if means are per unit of dose.
    """

    cells: IntArray
    group: IntArray
    share: FloatArray
    index: pd.Index | None
    checks: list[Diagnostic]
    by: Column | CodedGroups
    row_weights: FloatArray
    eligible_mask: BoolArray | bool = True
    has_filter: bool = False
    doses: FloatArray | None = None

    @classmethod
    def select(
        cls,
        sample: Sample,
        among: BoolArray,
        by: Column | CodedGroups = None,
        where: str | None = None,
        weights: Column = None,
        scope: Mapping[str, object] | None = None,
        *,
        allow_copy: bool = False,
    ) -> Groups:
        """Group the cells that are in the mask `among` and satisfy `where`.

        `weights` may be proportional to the sampling weights only if `allow_copy` is true.
        """
        panel = sample.panel
        where_mask = panel.query(where, scope, "where")
        retained_mask = among & where_mask[sample.rows]
        codes, labels = encode_groups(sample, by)
        user_weights = np.ones(len(panel)) if weights is None else panel.read_weights(weights)
        sampling = sample.sampling
        if sampling and not allow_copy and are_proportional(user_weights, sampling.values):
            raise ValueError(
                f"weights={weights!r} would count twice: averages use the sampling weights "
                f"{sampling.name!r} already. Leave out weights=."
            )
        weight = get_sampling_weights(sample.sampling, len(panel)) * user_weights
        cell_weights = weight[sample.rows]
        requested_count = int(retained_mask.sum())
        retained_mask &= (codes >= 0) & ~np.isnan(cell_weights)
        cells = np.flatnonzero(retained_mask & (cell_weights > 0))
        if len(cells) == 0:
            raise PanelError(
                f"No cells are left to average over (where={where!r}, by={by!r}, "
                f"weights={weights!r}). The ATET needs treated cells, and a history needs cells "
                "with so long a past."
            )
        present_codes = np.flatnonzero(np.bincount(codes[cells]))
        group = renumber_codes(codes[cells])
        share = cell_weights[cells] / np.bincount(group, cell_weights[cells])[group]
        index = None if labels is None else labels[present_codes]
        has_filter = where is not None or weights is not None
        checks = []
        if by is not None or weights is not None:
            dropped_count = requested_count - int(retained_mask.sum())
            cause = by if (codes < 0).any() else weights
            message = f"{format_count(dropped_count, 'cell')} left out: missing {cause}."
            checks.append(check_dropped_cells(dropped_count, requested_count, message))
        return cls(cells, group, share, index, checks, by, weight * where_mask, among, has_filter)

    @property
    def has_selection(self) -> bool:
        """Whether `by`, `where` or `weights` was given."""
        return self.has_filter or self.index is not None

    def reweight(self, weights: FloatArray) -> Groups:
        """Return the same groups, with each selected cell's weight multiplied by `weights`."""
        weights = weights * self.share
        return replace(self, share=weights / np.bincount(self.group, weights)[self.group])

    def restrict(self, mask: BoolArray) -> Groups:
        """Keep the cells in the (cells,) `mask`. A group with no cell in `mask` keeps all cells."""
        among = self.eligible_mask & mask
        mask = mask[self.cells]
        mask = mask | (np.bincount(self.group, mask) == 0)[self.group]
        subset = replace(
            self, cells=self.cells[mask], group=self.group[mask], share=self.share[mask]
        )
        return replace(subset, eligible_mask=among).reweight(np.ones(len(subset.cells)))

    def __len__(self) -> int:
        return 1 if self.index is None else len(self.index)

    @cached_property
    def averaging_matrix(self) -> scipy.sparse.csr_array:
        """The (groups, selected cells) matrix of shares; with `doses`, signed and per unit dose."""
        share = self.share
        if self.doses is not None:
            mean_dose = np.bincount(self.group, share * np.abs(self.doses))
            share = share * np.sign(self.doses) / mean_dose[self.group]
        return scipy.sparse.csr_array((share, (self.group, np.arange(len(self.cells)))))

    def compute_means(
        self, values: FloatArray, multipliers: FloatArray | None = None
    ) -> FloatArray:
        """Average (fits, selected cells) `values` by group, weighted also by any `multipliers`."""
        if multipliers is None:
            return (self.averaging_matrix @ values.T).T
        denominators = multipliers if self.doses is None else multipliers * self.doses
        return self.compute_means(values * multipliers) / self.compute_means(denominators)

    def count_distinct_units(self, unit: IntArray) -> IntArray:
        """Count each group's distinct units, given the `unit` code of every cell in the sample."""
        unit_count = int(unit.max()) + 1
        return np.bincount(np.unique(self.group * unit_count + unit[self.cells]) // unit_count)

    def count_effective_units(self, unit: IntArray) -> FloatArray:
        """Return each group's Kish effective number of units, given each cell's `unit`."""
        unit_count = int(unit.max()) + 1
        pairs, pair_index = np.unique(
            self.group * unit_count + unit[self.cells], return_inverse=True
        )
        return 1 / sum_by_group(np.bincount(pair_index, self.share) ** 2, pairs // unit_count)


def check_dropped_cells(
    dropped_count: int, total: int, message: str, advice: str = ""
) -> Diagnostic:
    """Warn if over `_MAX_DROPPED_SHARE` of `total` cells are dropped; add a note if any are."""
    share = dropped_count / max(total, 1)
    check = check_at_most("cells-left-out", share, _MAX_DROPPED_SHARE, message, advice)
    is_note = dropped_count > 0 and check.status == "passed"
    return replace(check, status="note", message=message) if is_note else check


def encode_groups(sample: Sample, by: Column | CodedGroups) -> tuple[IntArray, pd.Index | None]:
    """Return each cell's group code, and the labels. Missing values form the last group."""
    panel = sample.panel
    if by is None:
        return np.zeros(len(sample), dtype=np.int64), None
    if isinstance(by, CodedGroups):
        return by.codes, by.labels
    # A column named "entity" or "time" takes precedence over the alias.
    aliases = [None if alias in panel.frame.columns else alias for alias in ("entity", "time")]
    for names in ((panel.entities.name, panel.times.name), aliases):
        if isinstance(by, str | int) and by in names:
            return (
                (sample.entity, sample.entities) if by == names[0] else (sample.time, sample.times)
            )
    codes, labels = pd.factorize(
        panel.get_column(by).iloc[sample.rows], sort=True, use_na_sentinel=False
    )
    return codes, pd.Index(list(labels), name=by, tupleize_cols=False)
