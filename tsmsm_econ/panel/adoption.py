"""Adoption timing: each entity's baseline treatment, its switches, and post-treatment rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import find_unique_codes
from ..thresholds import MIN_UNITS_FOR_STD_ERR
from .index import Panel, mark_previously_treated
from .sample import Sample
from .treatment import Dose

# Treatment is classified as permanent with one or two stops, if stops / starts is at most this.
_MAX_STOP_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class AdoptionTiming:
    """Each panel row's timing relative to its entity's treatment changes (switches).

    A spell is a run of post-treatment rows.

    Attributes
    ----------
    baseline_treatment : the baseline treatment: the given level, or the entity's first observed
        treatment; NaN if the entity has no observed treatment.
    is_exposed : mask of the rows that a switch may affect, including carryover and anticipation.
    has_unknown_exposure : mask of unexposed rows whose treatment is missing, or that an unobserved
        switch may affect. A missing treatment or row between equal values is assumed to have no
        switch.
    horizon : event time, in periods since the start of the row's spell. It is negative before the
        first switch and in rows that anticipate a spell. NaN in other rows, and in a spell that
        began before the entity was first observed.
    cohort : the index in `panel.times` of the entity's first switch; -1 if there is none.
    """

    baseline_treatment: FloatArray
    is_exposed: BoolArray
    has_unknown_exposure: BoolArray
    horizon: FloatArray
    cohort: IntArray

    @classmethod
    def from_panel(
        cls,
        panel: Panel,
        treated: FloatArray,
        carryover: int | None,
        level: float | None = None,
        anticipation: int = 0,
    ) -> AdoptionTiming:
        """Compute the timing. Effects last `carryover` periods after treatment (None: no limit)."""
        status_quo = _group_by_entity(panel, treated).transform("first").to_numpy()
        if level is not None:
            status_quo = np.where(np.isnan(status_quo), np.nan, level)
        is_observed = ~np.isnan(treated)
        max_carryover = np.inf if carryover is None else carryover
        is_treated = is_observed & (treated != status_quo)
        exposed = panel.period - _find_last_period(panel, is_treated) <= max_carryover
        has_started = _find_last_period(panel, is_observed) >= 0
        last_missing = _find_last_period(panel, _mark_possible_switches(panel, treated))
        follows_missing = panel.period - last_missing <= max_carryover
        is_ambiguous = ~exposed & ((~is_observed & has_started) | follows_missing)
        # A spell continues through a missing treatment, and ends at the first control row.
        was_exposed = _find_previous_state(panel, exposed, ~is_ambiguous & has_started)
        is_spell_start = exposed & (was_exposed == 0)
        start_periods = np.where(is_spell_start, panel.period, np.nan)
        first_start = _group_by_entity(panel, start_periods).transform("first")
        horizon = np.where(panel.period < first_start, panel.period - first_start, np.nan)
        horizon[exposed] = (panel.period - _find_last_period(panel, is_spell_start))[exposed]
        cohort = np.searchsorted(panel.period_numbers, first_start.fillna(0))
        cohort[first_start.isna().to_numpy() | (exposed & np.isnan(horizon))] = -1
        time_to_start = panel.period - _find_next_period(panel, is_spell_start)
        is_anticipating = ~exposed & ~is_ambiguous & (time_to_start >= -anticipation)
        horizon[is_anticipating] = time_to_start[is_anticipating]
        return cls(status_quo, exposed | is_anticipating, is_ambiguous, horizon, cohort)

    def select_rows(self, rows: IntArray) -> AdoptionTiming:
        """Return the timing of `rows` only."""
        return AdoptionTiming(*(values[rows] for values in vars(self).values()))


def count_periods_since_exit(
    panel: Panel, treated: FloatArray, status_quo: FloatArray, anticipation: int
) -> FloatArray:
    """Return event time relative to each return to the baseline; negative in treated rows.

    It is NaN where there is no return, where a missing treatment may hide another spell, and in
    the `anticipation` periods before a spell.
    """
    is_observed = ~np.isnan(treated)
    is_treated = is_observed & (treated != status_quo)
    was_treated = _find_previous_state(panel, is_treated, is_observed)
    is_exit = is_observed & ~is_treated & (was_treated == 1)
    last_exit = _find_last_period(panel, is_exit)
    last_missing = _find_last_period(panel, _mark_possible_switches(panel, treated))
    is_unknown = ~is_observed | (last_missing > last_exit)
    elapsed = np.where(is_unknown, np.nan, panel.period - last_exit)
    elapsed[_find_next_period(panel, is_treated) - panel.period <= anticipation] = np.nan
    return np.where(is_treated, panel.period - _find_next_period(panel, is_exit), elapsed)


def _mark_possible_switches(panel: Panel, treated: FloatArray) -> BoolArray:
    """Mark the missing treatments after an entity's first value, except between equal values."""
    previous = _group_by_entity(panel, treated).ffill().to_numpy()
    following = _group_by_entity(panel, treated).bfill().to_numpy()
    return ~np.isnan(previous) & (previous != following)


def _group_by_entity(panel: Panel, values: FloatArray) -> pd.api.typing.SeriesGroupBy:
    return pd.Series(values).groupby(panel.entity)


def _find_last_period(panel: Panel, mask: BoolArray) -> FloatArray:
    """Return the period of the entity's last row in `mask`, at or before each row."""
    return _group_by_entity(panel, np.where(mask, panel.period, np.nan)).ffill().to_numpy()


def _find_next_period(panel: Panel, mask: BoolArray) -> FloatArray:
    """Return the period of the entity's first row in `mask`, at or after each row."""
    return _group_by_entity(panel, np.where(mask, panel.period, np.nan)).bfill().to_numpy()


def _find_previous_state(panel: Panel, state: BoolArray, is_observed: BoolArray) -> FloatArray:
    """Return `state` in the entity's last earlier observed row; NaN if there is none."""
    filled = _group_by_entity(panel, np.where(is_observed, state, np.nan)).ffill().to_numpy()
    return _group_by_entity(panel, filled).shift().to_numpy()


def is_permanent_treatment(sample: Sample) -> bool:
    """Return whether treatment is nearly permanent, or a dose changes rarely and monotonically."""
    panel = sample.panel
    active = sample.treatment.treated_mask
    if isinstance(sample.treatment, Dose):
        change = sample.current_treatment - panel.lag_values(sample.panel_treatment, 1)[sample.rows]
        stop_count, start_count = sorted([int((change < 0).sum()), int((change > 0).sum())])
        if (change == 0).sum() < start_count:
            return False
    else:
        previous = panel.lag_values(active + 0 * sample.panel_treatment, 1)[sample.rows]
        stop_count = int((~sample.treated_mask & (previous == 1)).sum())
        if stop_count >= MIN_UNITS_FOR_STD_ERR:
            return False
        # A stop inside a gap, or before the sample, is detectable only in the entity's later cells.
        is_stopped = mark_previously_treated(panel, active)[sample.rows] & ~sample.treated_mask
        stop_count = max(stop_count, len(find_unique_codes(sample.entity[is_stopped])))
        start_count = int((sample.treated_mask & (previous == 0)).sum())
    return bool(stop_count < MIN_UNITS_FOR_STD_ERR and stop_count <= _MAX_STOP_SHARE * start_count)


def mark_anticipating_rows(sample: Sample, period_count: int) -> BoolArray:
    """Mark the panel's rows whose treatment changes within the next `period_count` periods."""
    is_anticipating = np.zeros(len(sample.panel), dtype=bool)
    for lead in range(1, period_count + 1):
        is_anticipating |= (
            np.abs(sample.panel.lag_values(sample.panel_treatment, -lead) - sample.panel_treatment)
            > 0
        )
    return is_anticipating
