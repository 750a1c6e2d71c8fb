"""Effects by horizon: their curve, its placebo tests, and its transfer to never-switchers."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from .._typing import BoolArray, Column, FloatArray, IntArray
from ..diagnostics import check_at_most, emit_checks
from ..exceptions import EstimationError, PanelError
from ..inference.estimates import Estimates
from ..inference.honest import BiasRestriction
from ..inference.parallel import limit_blas_threads
from ..panel.adoption import count_periods_since_exit
from ..panel.sample import Sample
from ..results.base import CANNOT_REFIT_MESSAGE
from ..results.effect import Effect
from ..results.event_study import (
    STD_ERR_REQUIRED_MESSAGE,
    Placebo,
    PlaceboTest,
    make_group_horizon_index,
)
from ..results.groups import Groups
from ..validation import format_count, format_list
from .diagnostics import hold_out_after_exits, hold_out_before_switches
from .effects import (
    EARLIEST_HORIZON,
    MAX_DROPPED_SHARE,
    Imputation,
    impute,
    mark_horizons,
    split_by_horizon,
)
from .forecast import DIP_PERIODS

_EXIT_PERIODS = 3
_SHORT_HOLDOUT_PERIODS = 3


@dataclass(frozen=True, eq=False)
class ImputedStudy:
    """One event study's options, applied to `imputation`, which is `fit` or a refit of `fit`.

    `requested_horizons` holds the horizons that the user passed, if any. If `is_aligned_to_exits`
    is true, horizons count from each return to the status quo.
    """

    fit: Imputation
    imputation: Imputation
    requested_horizons: list[int] | None
    weights: Column = None
    by: Column = None
    balanced: bool = False
    per_unit: bool = False
    is_aligned_to_exits: bool = False
    _refits: dict[tuple[int, bool], ImputedStudy] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_refits": {}}

    def __deepcopy__(self, memo: dict[int, object]) -> ImputedStudy:
        return self

    @property
    def reference_horizon(self) -> int:
        """The last horizon before any anticipation."""
        return -1 - self.fit.anticipation

    def resolve_per_unit(self) -> ImputedStudy:
        """Measure effects per unit if a curve has dose increases and decreases, which cancel."""
        groups = self._select_groups(self.requested_horizons)
        return replace(self, per_unit=self.imputation.mixes_directions(groups))

    def align_to_exits(self) -> ImputedStudy:
        """Count horizons from each exit, and hold out any requested cells that were controls."""
        study = replace(self, is_aligned_to_exits=True)
        exposed = self.fit.exposure.is_exposed
        if not (is_after_exit := study._horizon >= 0).any():
            raise PanelError("No entity returns to its status quo, so there is no exit to study.")
        default_horizons = [] if (exposed & is_after_exit).any() else list(range(_EXIT_PERIODS))
        horizons = self.requested_horizons or default_horizons
        if not (~exposed & np.isin(study._horizon, horizons)).any():
            return study
        if self.fit.analysis is None:
            raise ValueError(f"Those periods after an exit were controls. {CANNOT_REFIT_MESSAGE}")
        imputation = hold_out_after_exits(self.fit, horizons[-1] + 1)
        return replace(study, imputation=imputation)

    def estimate_curve(self) -> Effect:
        """Average by group and horizon; NaN where a requested horizon has no cell."""
        groups = self._select_groups(self.requested_horizons)
        horizons = np.unique(self._horizon[groups.cells]).astype(int).tolist()
        caption = ""
        if self.is_aligned_to_exits:
            caption = "0 is the first period back at the status quo."
        elif horizons[0] <= self.reference_horizon:
            errors = "residuals, which test nothing. Use pretrend_test()."
            if self.fit.method_type.is_forecast:
                errors = "one-period forecast errors. They describe selection, and test nothing."
            caption = f"Before {self.reference_horizon + 1}: {errors}"
        curve = self._estimate_by_horizon(groups)
        if caption:
            curve = replace(curve, caption=caption, notes=[caption, *curve.notes])
        index = make_group_horizon_index(groups.index, self.requested_horizons or horizons)
        return curve._reindex(index)

    def estimate_average(self, horizons: list[int], equal: bool) -> Effect:
        """Average over the cells at `horizons` or, if `equal`, over those horizons' means."""
        groups = self._select_groups(horizons)
        scale = 1 / self._dose[groups.cells]
        centre = np.zeros(len(groups.cells))
        if equal:
            horizon_groups = split_by_horizon(groups, self._horizon)
            groups = groups.reweight(horizon_groups.share / groups.share)
            # Centre by horizon, so that the multipliers cannot change the horizons' equal weights.
            errors = self.imputation.prediction_errors[groups.cells] * scale
            centre = horizon_groups.compute_means(errors)[horizon_groups.group]
            centre -= groups.compute_means(errors)[groups.group]
        return self._make_effect(
            groups, self.imputation.estimate_means(groups, scale, centre=centre)
        )

    def estimate_placebo(self, horizons: list[int] | None) -> Placebo:
        """Impute the `horizons` before each first switch from the periods before them."""
        self._check_can_refit("pretrend_test")
        self._check_holdout_length("pretrend_test", 1)
        horizons = horizons or self._list_placebo_horizons(0)
        periods = self.reference_horizon + 1 - horizons[0]
        study = self._hold_out(periods, imputes_post_switch=False)
        groups = study._select_groups(horizons, study.imputation.exposure.is_exposed)
        switchers = format_count(_count_entities(study.imputation, groups), "switcher")
        note = f"It imputes {switchers} from the periods before horizon {horizons[0]}."
        placebo = study._make_placebo(groups, note)
        if self.fit.method_type.is_forecast and horizons[-1] > self.reference_horizon - DIP_PERIODS:
            notes = [note, self._describe_dip_test(placebo)]
            placebo = replace(placebo, effect=replace(placebo.effect, notes=notes))
        return placebo

    def estimate_path(self, kind: BiasRestriction, horizons: list[int]) -> Effect:
        """Return held-out errors relative to each spell's error at the reference horizon."""
        self._check_can_refit("honest")
        reference = self.reference_horizon
        if self.fit.method_type.is_forecast and kind == "relative":
            self._check_holdout_length("honest(kind='relative')", DIP_PERIODS + 1)
            return self._estimate_forecast_path()
        self._check_holdout_length("honest", 2)
        holdout_length = max(self._choose_holdout_length(0), 2)
        study = self._hold_out(holdout_length, imputes_post_switch=True)
        bases = np.flatnonzero(study.imputation.switcher_mask & (study._horizon == reference))
        base = pd.Index(study._spell[bases]).get_indexer(study._spell)
        reported = self._horizon[self._select_groups(self.requested_horizons).cells]
        path_horizons = list(range(reference + 1 - holdout_length, int(reported.max()) + 1))
        path_horizons = [horizon for horizon in path_horizons if horizon != reference]
        groups = study._select_groups(
            path_horizons, study.imputation.exposure.is_exposed & (base >= 0)
        )
        path = study._estimate_by_horizon(groups, bases[base[groups.cells]])
        cell_count = int(np.isin(reported, horizons).sum())
        retained_count = np.isin(study._horizon[groups.cells], horizons).sum()
        dropped_count = int(cell_count - retained_count)
        message = (
            f"The bounds leave out {dropped_count:,} of the effect's {cell_count:,} cells, which "
            f"follow a later switch, or lack horizon {reference} or a control once earlier "
            "periods are held out."
        )
        advice = "Report them as bounds on the rest, or show fewer horizons before the switch."
        share = dropped_count / max(cell_count, 1)
        check = check_at_most("cells-left-out", share, MAX_DROPPED_SHARE, message, advice)
        if dropped_count:
            path = replace(path, notes=[*path.notes, message])
        return replace(path, checks=[check])

    def _estimate_forecast_path(self) -> Effect:
        """Concatenate a placebo forecast's pre-switch path and the fit's post-switch effects.

        A forecast error starts from zero and is uncorrelated with the conditioning values,
        so the covariance is block diagonal.
        """
        placebo = self.estimate_placebo(self._list_placebo_horizons(DIP_PERIODS)).effect
        curve = self.estimate_curve()
        assert placebo.index is not None
        assert curve.index is not None
        before = placebo.estimates
        after = curve.estimates
        is_post_switch = curve.index > self.reference_horizon
        count = len(before.value)
        contrast = np.eye(count, k=1) - np.eye(count)[:, -1:]
        estimates = Estimates(
            np.append(before.value @ contrast, after.value[is_post_switch]),
            scipy.linalg.block_diag(
                before.cov_factor @ contrast, after.cov_factor[:, is_post_switch]
            ),
            np.append(before.df, after.df[is_post_switch]),
        )
        index = pd.Index(
            [
                *range(self.reference_horizon - count, self.reference_horizon),
                *curve.index[is_post_switch],
            ]
        )
        horizons = format_list(placebo.index, 20)
        note = f"The earlier steps are those of a placebo forecast of {horizons}."
        return replace(placebo, estimates=estimates, index=index, notes=[note])

    def _describe_dip_test(self, placebo: Placebo) -> str:
        """Describe a second placebo test, at the last horizons before the `DIP_PERIODS` periods."""
        assert placebo.effect.index is not None
        horizon = placebo.effect.index.get_level_values(-1)
        last = self.reference_horizon - DIP_PERIODS
        mask = (horizon <= last) & (horizon > last - _SHORT_HOLDOUT_PERIODS)
        mask &= placebo.effect.estimates.std_err > 0
        note = (
            f"In the last {DIP_PERIODS} periods it detects anticipation, which biases the "
            "forecast, and selection on a dip, which the forecast allows for."
        )
        with suppress(EstimationError):  # Too few degrees of freedom for the second test.
            if mask.any():
                horizons = format_list(sorted(set(horizon[mask])))
                note += (
                    f" At {horizons} alone, the p-value is {placebo.run_test('', mask).pvalue:.3f}."
                )
        return note

    def _check_can_refit(self, method_name: str) -> None:
        """Raise ValueError unless `method_name` can hold periods out, with standard errors."""
        if self.is_aligned_to_exits:
            raise ValueError(
                f"{method_name} cannot go with exit=True. Use the results' test_carryover()."
            )
        if self.fit.analysis is None:
            raise ValueError(f"{method_name} holds periods out of the fit. {CANNOT_REFIT_MESSAGE}")
        if not self.fit.analysis.covariance.has_errors:
            raise ValueError(STD_ERR_REQUIRED_MESSAGE.format(method_name))

    @property
    def _min_retained_cells(self) -> int:
        """The minimum control cell count of a switcher in a refit: one per entity parameter."""
        design = self.fit.get_analysis().design
        parameter_count = 1 + design.rank + design.formula.absorbed.has_entity_trends
        return max(parameter_count, 2 if self.fit.method_type.estimates_trends else 1)

    def _check_holdout_length(self, call: str, length: int) -> None:
        """Raise PanelError unless a switcher has a cell to hold out `length` periods early."""
        retained_count = self._min_retained_cells
        can_hold_out = self.fit.get_analysis().design.control_counts > retained_count
        if not (
            can_hold_out & (self.fit.exposure.horizon <= self.reference_horizon + 1 - length)
        ).any():
            alternative = ", or fit with method='parallel'" if retained_count > 1 else ""
            raise PanelError(
                f"{call} needs a switcher with {retained_count + length} control periods before "
                f"its switch: {retained_count} to fit, and {length} to hold out. There is none. "
                f"Add earlier periods{alternative}."
            )

    def _choose_holdout_length(self, skipped_count: int) -> int:
        """Return how many periods to hold out, before the last `skipped_count` pre-switch ones.

        The result is the requested count, limited by the median switcher's pre-switch cell count.
        """
        is_pre_switch = ~self.fit.exposure.is_exposed & (self.fit.exposure.horizon < 0)
        counts = np.unique_counts(self.fit.sample.entity[is_pre_switch]).counts
        median_count = int(np.median(counts)) - skipped_count if len(counts) else 0
        short_count = min(median_count - self._min_retained_cells, _SHORT_HOLDOUT_PERIODS)
        available_count = max(median_count // 2, short_count, 1)
        requested_count = (
            self.reference_horizon + 1 - self.requested_horizons[0]
            if self.requested_horizons
            else 0
        )
        if requested_count <= 0:
            return min(-EARLIEST_HORIZON, available_count)
        if self.fit.method_type.estimates_trends:
            return min(requested_count, available_count)
        return requested_count

    def _list_placebo_horizons(self, skipped_count: int) -> list[int]:
        end = self.reference_horizon + 1 - skipped_count
        return list(range(end - self._choose_holdout_length(skipped_count), end))

    def _hold_out(self, periods: int, *, imputes_post_switch: bool) -> ImputedStudy:
        """Return the study of a refit without the last `periods` before each switch."""
        if (periods, imputes_post_switch) not in self._refits:
            imputation = hold_out_before_switches(
                self.fit, periods, self._min_retained_cells, imputes_post_switch=imputes_post_switch
            )
            self._refits[periods, imputes_post_switch] = replace(self, imputation=imputation)
        return self._refits[periods, imputes_post_switch]

    @cached_property
    def _horizon(self) -> FloatArray:
        """Each cell's periods since the switch, or since the exit."""
        if not self.is_aligned_to_exits:
            return self.imputation.exposure.horizon
        sample = self.imputation.sample
        panel = sample.panel
        status_quo = np.full(len(panel.entities), np.nan)
        status_quo[panel.entity[sample.rows]] = self.imputation.exposure.baseline_treatment
        return count_periods_since_exit(
            panel, sample.treatment.values, status_quo[panel.entity], self.fit.anticipation
        )[sample.rows]

    @property
    def _spell(self) -> FloatArray:
        """Each cell's spell ID, start_period * entity_count + entity, which is stable in refits."""
        panel = self.imputation.sample.panel
        rows = self.imputation.sample.rows
        start = panel.period[rows] - self._horizon
        return start * len(panel.entities) + panel.entity[rows]

    @property
    def _dose(self) -> FloatArray:
        """Each cell's divisor: 1, or if `per_unit` its dose change (at horizon 0 if earlier)."""
        imputation = self.imputation
        if not self.per_unit:
            return np.ones(len(imputation.sample))
        imputation.check_per_unit_allowed()
        if self.is_aligned_to_exits:
            return imputation.last_dose_change
        at_switch = _look_up_treatment(imputation.sample, self._spell) - imputation.status_quo_dose
        return np.where(self._horizon < 0, at_switch, imputation.dose_change)

    @cached_property
    def _balanced_spells(self) -> FloatArray:
        """The spells that have a cell at every horizon of the reported curve."""
        study = replace(
            self,
            balanced=False,
            imputation=self.imputation if self.is_aligned_to_exits else self.fit,
        )
        cells = study._select_groups(self.requested_horizons).cells
        horizons = self.requested_horizons or np.unique(study._horizon[cells]).astype(int).tolist()
        spells, count = np.unique_counts(study._spell[cells])
        if count.max() < len(horizons):
            raise PanelError(
                f"balanced=True leaves nothing: no switcher has a cell at every horizon from "
                f"{horizons[0]} to {horizons[-1]}. Give fewer horizons."
            )
        return spells[count == len(horizons)]

    def _select_groups(self, horizons: list[int] | None, among: BoolArray | bool = True) -> Groups:
        """Group the cells at `horizons` by `by`, weighted by `weights` and the change of dose."""
        imputation = self.imputation
        dose = np.abs(self._dose)
        is_selected = imputation.switcher_mask & among & (dose > 0)
        if self.is_aligned_to_exits:
            is_selected &= imputation.exposure.is_exposed
        if self.balanced:
            is_selected &= np.isin(self._spell, self._balanced_spells)
        is_selected = mark_horizons(self._horizon, horizons, is_selected)
        groups = imputation.select_groups(is_selected, self.by, weights=self.weights)
        return groups.reweight(dose[groups.cells])

    def _estimate_by_horizon(self, groups: Groups, base: IntArray | None = None) -> Effect:
        groups = split_by_horizon(groups, self._horizon)
        scale = 1 / self._dose[groups.cells]
        estimates = self.imputation.estimate_means(groups, scale, base)
        return self._make_effect(groups, estimates)

    def _make_placebo(self, groups: Groups, note: str) -> Placebo:
        effect = replace(self._estimate_by_horizon(groups), name="Placebo", notes=[note])
        groups = split_by_horizon(groups, self._horizon)
        switchers, donors = self.imputation.count_units(groups)
        return Placebo(effect, switchers, donors, (switchers - 1) / (switchers + 1))

    def _make_effect(self, groups: Groups, estimates: Estimates) -> Effect:
        name = "Effect around the exit" if self.is_aligned_to_exits else "Effect of the switch"
        name += " per unit" if self.per_unit else ""
        effect = self.imputation.make_effect(name, groups, estimates)
        sample = self.imputation.sample
        spells = np.unique(self._spell[groups.cells])
        undated = np.isnan(_look_up_treatment(sample, spells - len(sample.panel.entities)))
        note = (
            f"For {undated.sum():,} of the {len(spells):,} switches the treatment just before is "
            "unknown. Their horizons count from when the change was first seen, and may be too low."
        )
        return replace(effect, notes=[*effect.notes, note]) if undated.any() else effect


def run_carryover_test(fit: Imputation, periods: int, redraw: bool) -> PlaceboTest:
    """Test for zero effects in the first `periods` control periods after an exit.

    If all periods after exits are exposed, test from exit horizon 0, and refit only if `redraw`.
    """
    exit_horizon = ImputedStudy(fit, fit, None, is_aligned_to_exits=True)._horizon
    controls = exit_horizon[~fit.exposure.is_exposed & (exit_horizon >= 0)]
    first_horizon = int(controls.min()) if len(controls) else 0
    horizons = list(range(first_horizon, first_horizon + periods))
    study = ImputedStudy(fit, fit, horizons).align_to_exits().resolve_per_unit()
    if redraw and study.imputation is fit:
        with limit_blas_threads():
            study = replace(study, imputation=impute(fit.get_analysis()))
    if study.imputation.uncertainty is None:
        raise ValueError(STD_ERR_REQUIRED_MESSAGE.format("test_carryover"))
    groups = study._select_groups(horizons)
    entities = format_count(_count_entities(study.imputation, groups), "entity")
    placebo = study._make_placebo(groups, f"It uses the exits of {entities}.")
    if missing_horizons := np.setdiff1d(horizons, np.array(placebo.effect.index)).tolist():
        raise PanelError(
            f"No entity is seen at the horizons {format_list(missing_horizons)} from an exit. "
            "Give fewer periods=."
        )
    emit_checks(placebo.effect.checks, fit.checks if fit.analysis else [])
    null = f"no effect is left at the horizons {format_list(horizons, 20)} from an exit"
    return placebo.run_test(null, np.ones(periods, dtype=bool))


def _count_entities(imputation: Imputation, groups: Groups) -> int:
    return len(np.unique(imputation.sample.entity[groups.cells]))


def _look_up_treatment(sample: Sample, row_ids: FloatArray) -> FloatArray:
    """Return the treatment at `row_ids` (period * entity_count + entity); NaN if absent."""
    panel = sample.panel
    rows = pd.Series(
        sample.treatment.numeric_values, 1.0 * panel.period * len(panel.entities) + panel.entity
    )
    return rows.reindex(row_ids).to_numpy()
