"""Transfer the switchers' effects by horizon to entities that never switch, for a scenario."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._typing import BoolArray, FloatArray, IntArray, Label
from ..arrays import is_constant_by_group
from ..diagnostics import Diagnostic, check_at_most
from ..exceptions import PanelError
from ..inference.estimates import Estimates, map_components
from ..panel.sample import Sample
from ..results.effect import Effect
from ..results.groups import CodedGroups, Groups
from ..results.scenario import Scenario
from ..thresholds import MIN_CONTROL_COUNT
from ..validation import format_count, format_list, format_value
from .effects import (
    MAX_DROPPED_SHARE,
    UNION_NOTE,
    Imputation,
)

_ASSUMPTION_NOTE = (
    "This assumes that the switchers' mean effect at each horizon carries over to entities that "
    "never switched, and to these dates. Intervals are for that mean, not for one entity's own."
)


@dataclass(frozen=True, eq=False, repr=False)
class Transfer(Scenario):
    """The scenario that adds the switchers' mean effects to never-switchers' outcomes.

    Attributes
    ----------
    level : the treatment code that the policy assigns.
    is_requested : mask of the cells that the policy changes.
    horizon_effects : the switchers' mean effects, by status quo and horizon.
    effect_index : each cell's index in `horizon_effects`; -1 if not requested, or if no switcher is
        observed at the cell's horizon.
    """

    sample: Sample
    name: str
    outcome_name: str
    observed_outcome: FloatArray
    level: float
    is_requested: BoolArray
    averaged_mask: BoolArray
    horizon_effects: Effect
    effect_index: IntArray
    notes: list[str]
    checks: list[Diagnostic]

    def _compute_outcomes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each cell's observed outcome, and its outcome and treatment under the policy."""
        change = np.append(self.horizon_effects.estimates.value, np.nan)[self.effect_index]
        level = np.where(self.averaged_mask, self.level, np.nan)
        outcome = self.observed_outcome + np.where(self.is_requested, change, 0.0)
        return (
            self.observed_outcome,
            outcome,
            np.where(self.is_requested, level, self.sample.current_treatment),
        )

    def _compare_with_observed(self) -> Transfer:
        """Return self, since the comparison is already with the observed policy."""
        return self

    def _estimate_effect(self, groups: Groups) -> Effect:
        """Average `horizon_effects`, weighting each horizon by its share of the group's cells."""
        index = groups.index
        shares = np.zeros((len(self.horizon_effects.estimates.value) + 1, len(groups)))
        np.add.at(shares, (self.effect_index[groups.cells], groups.group), groups.share)
        shares = shares[:-1]  # Drop the row of effect_index -1: cells with no effect.

        def average_horizons(by_horizon: Estimates) -> Estimates:
            value = by_horizon.value @ shares
            if by_horizon.draws is None:
                return Estimates.without_errors(value)
            df = 1 / np.maximum(1 / by_horizon.df @ shares, 1e-9)
            estimates = Estimates.from_draws(value, np.nan_to_num(by_horizon.draws) @ shares, df)
            return estimates.mask_std_errors(np.isnan(by_horizon.std_err) @ shares > 0)

        return Effect(
            name=f"Effect of {self.name}",
            estimates=map_components(self.horizon_effects.estimates, average_horizons),
            index=index,
            counts={
                "cells": np.bincount(groups.group),
                "entities": groups.count_distinct_units(self.sample.entity),
            },
            notes=self.notes,
            checks=[
                *groups.checks,
                *self.horizon_effects.checks,
                *(check.as_note() for check in self.checks),
            ],
            over_time=index is not None and index.name == self.sample.times.name,
        )

    def _count_support(self) -> pd.DataFrame:
        """Count all cells, and the cells at horizons with few or no observed switchers."""
        switchers = self.horizon_effects.counts["switchers"][self.effect_index[self.averaged_mask]]
        counts = {
            "cells": [len(switchers)] * 2,
            "changed": [len(switchers), 0],
            "rare_history": [np.sum(switchers < MIN_CONTROL_COUNT), 0],
            "low_propensity": [None, None],
            "unreached": [np.sum(self.is_requested & ~self.averaged_mask), 0],
        }
        return pd.DataFrame(counts, ["policy", "versus"]).astype("Int64")


def build_transfer(
    imputation: Imputation,
    policy: Label,
    start: Label,
    where: str | None,
    scope: Mapping[str, object],
) -> Transfer:
    """Match each requested cell with the switchers of the same status quo and horizon."""
    sample = imputation.sample
    exposure = imputation.exposure
    panel = sample.panel
    treatment = sample.treatment
    level = _read_level(sample, policy)
    if start is None:
        raise ValueError("Give start=, the period in which the entities would have switched.")
    is_from_start = panel.mark_rows_since(start, "start")
    is_selected = panel.query(where, scope, "where")
    horizon = panel.period[sample.rows] - panel.period[is_from_start].min()
    is_from_start = is_from_start[sample.rows]
    is_selected = is_selected[sample.rows]
    switched = np.bincount(sample.entity, (exposure.cohort >= 0) | exposure.is_exposed) > 0
    is_never_switcher = ~switched[sample.entity] & (exposure.baseline_treatment != level)
    if not (is_requested := is_from_start & is_selected & is_never_switcher).any():
        raise PanelError(
            "The scenario reaches no entity that never switched and is not at "
            f"{format_value(policy)} already (start={start!r}, where={where!r}). For a switcher, "
            "use atet(where=)."
        )
    is_eligible = is_from_start & is_never_switcher
    if not is_constant_by_group(is_selected[is_eligible], sample.entity[is_eligible]):
        raise ValueError(
            f"where={where!r} must pick whole entities, as the policy lasts from start= on. To "
            "average over some periods, give where= to the scenario's effect()."
        )
    status_quo_codes = np.unique(exposure.baseline_treatment, return_inverse=True)[1]
    is_stayer = _mark_stayers(imputation, level)
    period_count = np.ptp(panel.period) + 1
    cell_horizon = np.where(is_stayer, exposure.horizon, horizon).astype(np.int64)
    keys = status_quo_codes * period_count + cell_horizon
    if not len(matched_keys := np.intersect1d(keys[is_requested], keys[is_stayer])):
        raise PanelError(
            f"No switcher went from these entities' status quo to {format_value(policy)} and "
            "stayed for any horizon that is asked for, so the effect is unknown. Ask for another "
            "level."
        )
    effect_index = np.where(np.isin(keys, matched_keys), np.searchsorted(matched_keys, keys), -1)
    by = CodedGroups(effect_index, pd.Index(matched_keys % period_count, name="horizon"))
    groups = Groups.select(sample, is_stayer & (effect_index >= 0), by)
    effects = imputation.estimate_average("The switchers' effect", groups)
    unreached = is_requested & (effect_index < 0)
    message = (
        f"No switcher stayed at {format_value(policy)} to horizon "
        f"{format_list(np.unique(horizon[unreached]))}, so the scenario leaves out "
        f"{format_count(int(unreached.sum()), 'cell')}."
    )
    share = unreached.sum() / is_requested.sum()
    advice = "Start later, to keep them all."
    check = check_at_most("cells-left-out", share, MAX_DROPPED_SHARE, message, advice)
    notes = [_ASSUMPTION_NOTE, message] if 0 < share <= MAX_DROPPED_SHARE else [_ASSUMPTION_NOTE]
    if imputation.has_union_intervals and imputation.uncertainty is not None:
        notes.append(UNION_NOTE)
    if imputation.anticipation:
        notes.append(
            "The switch is taken to be anticipated, but outcomes change only from its start."
        )
    is_unchanged = is_from_start & is_selected & ~is_never_switcher
    if unchanged_count := len(np.unique(sample.entity[is_unchanged])):
        notes.append(
            f"Left as observed: {format_count(unchanged_count, 'entity')} that switched, or had "
            "that level."
        )
    return Transfer(
        sample=sample,
        name=f"{treatment.name} = {treatment.format_code(level)} from {format_value(start)}",
        outcome_name=imputation.endog_names,
        observed_outcome=imputation.outcome,
        level=level,
        is_requested=is_requested,
        averaged_mask=is_requested & ~unreached,
        horizon_effects=effects,
        effect_index=np.where(is_requested, effect_index, -1),
        notes=notes,
        checks=[check],
    )


def _read_level(sample: Sample, policy: Label) -> float:
    if sample.treatment.kind == "continuous":
        raise ValueError(
            "scenario is not for treatment_type='continuous', where no switchers share a dose. Cut "
            "it into levels with treatment_type='ordered', or use MSM's scenario."
        )
    try:
        return sample.treatment.encode_value(policy)
    except ValueError as error:
        raise ValueError(
            f"Counterfactual's scenario takes a level; paths and rules are for MSM's. {error}"
        ) from None


def _mark_stayers(imputation: Imputation, level: float) -> BoolArray:
    """Mark the exposed cells whose observed treatment has equalled `level` since the switch."""
    sample = imputation.sample
    exposure = imputation.exposure
    panel = sample.panel
    rows = sample.rows
    is_other = ~np.isnan(sample.panel_treatment) & (sample.panel_treatment != level)
    last_other_row = np.maximum.accumulate(np.where(is_other, np.arange(len(panel)), -1))[rows]
    periods_since_other = np.where(
        last_other_row >= panel.entity_start_row[rows],
        panel.period[rows] - panel.period[last_other_row],
        np.inf,
    )
    return exposure.is_exposed & (exposure.horizon >= 0) & (periods_since_other > exposure.horizon)
