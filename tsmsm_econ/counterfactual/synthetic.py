"""Synthetic difference-in-differences (Arkhangelsky and others, 2021), cohort by cohort.

A cohort's donors stay controls throughout its periods. Donor weights w make their mean path
parallel to the cohort's before the switch. Time weights v make the donors' mean over those periods
parallel to their mean afterwards. With z = y - x'b, and b from two-way fixed effects on the control
cells, a member's imputed outcome is::

    x(i, t)'b + sum_j w(j) z(j, t) + sum_s v(s) (z(i, s) - sum_j w(j) z(j, s))

Replicates fix both sets of weights, as the paper's jackknife does, and multiply the donor weights.
A missing value is interpolated from its entity's nearest observations, net of the period effects.
Before the first and after the last observation, the nearest one is repeated. From the period in
which a donor drops out of the panel, w is refitted on the remaining donors.

Each set of weights is a least-squares fit with an intercept, non-negative and summing to 1.
With A the centred columns minus the centred target, the weights w minimise::

    |A w|^2 + sum_j penalty(j) w(j)^2

The loss is homogeneous in w. So w is proportional to the u >= 0 that minimises the loss at u plus
(sum(u) - 1)^2, by non-negative least squares (NNLS). Both solvers in this module are exact.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import scipy

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import compute_r_factor
from ..exceptions import EstimationError, PanelError
from ..thresholds import MIN_UNITS_FOR_STD_ERR
from ..validation import format_list
from .design import Grid, ImputationDesign, project_series
from .estimator import ImputationAnalysis, Imputer, SyntheticWeights

# A donor must be observed in this share of its cohort's periods, both before and after the switch.
_MIN_OBSERVED_SHARE = 0.75
_TOO_FEW_DONORS = (
    "method='synthetic' needs three donors for each cohort: entities that do not switch within its "
    "periods, and are seen in three quarters of them, both before and after the switch. One "
    "of them must remain in the cohort's last period."
)
_TIE_BREAK_RIDGE = 1e-5  # Makes the solution unique.
_TIE_TOLERANCE = 1e-7  # Far above the change that this ridge makes to the loss's gradient.
_MAX_ITERATIONS = 500


@dataclass(frozen=True, eq=False)
class Cohort:
    """The entities that are first exposed in one period, their donors, and masks of its periods.

    `pre_switch_mask` and `post_switch_mask` mask the periods. `donor_stop_periods` is the period
    after each donor's last control.
    """

    members: IntArray
    donors: IntArray
    pre_switch_mask: BoolArray
    post_switch_mask: BoolArray
    donor_stop_periods: IntArray

    @property
    def lacks_donors(self) -> bool:
        """Whether there are too few donors, or none remains in the cohort's last period."""
        return len(self.donors) < MIN_UNITS_FOR_STD_ERR or bool(
            self.post_switch_mask[self.donor_stop_periods.max() :].any()
        )

    def split_by_attrition(self) -> list[tuple[int, Cohort]]:
        """Return (first period, cohort with the remaining donors) for each set of donors."""
        stages = [(0, self)]
        for stop in np.unique(self.donor_stop_periods):
            if self.post_switch_mask[stop:].any():
                remains = self.donor_stop_periods > stop
                stage = replace(
                    self,
                    donors=self.donors[remains],
                    donor_stop_periods=self.donor_stop_periods[remains],
                )
                stages.append((stop, stage))
        return stages


def _find_cohorts(grid: Grid) -> list[Cohort]:
    """Group the entities that have exposed cells by first exposed period, in ascending order."""
    control = grid.control_mask
    exposed = (grid.weight > 0) & ~grid.control_mask
    first_exposed = np.where(exposed.any(axis=1), exposed.argmax(axis=1), -1)
    cohorts = []
    stops = control.shape[1] - control[:, ::-1].argmax(axis=1)
    for start in np.unique(first_exposed[first_exposed >= 0]):
        members = np.flatnonzero(first_exposed == start)
        before = control[members].any(axis=0) & (np.arange(len(grid.period)) < start)
        after = np.asarray(exposed[members].any(axis=0))
        is_donor = ~exposed[:, before | after].any(axis=1)
        for periods in (before, after):
            is_donor &= control[:, periods].sum(axis=1) >= _MIN_OBSERVED_SHARE * periods.sum()
        cohorts.append(Cohort(members, np.flatnonzero(is_donor), before, after, stops[is_donor]))
    return cohorts


class SyntheticImputer(Imputer):
    """Synthetic DID. It has no hyperparameters, and later fits reuse the first fit's weights.

    Attributes
    ----------
    control_mask, outcome : (entities, periods) the fit's control mask and outcome.
    adjusted_outcome : the outcome net of covariates and `period_effects`, with missing cells
        interpolated.
    interpolator : the matrix that fills missing cells of the flattened grid.
    stages : (cohort, first period, donors, donor weights) for each set of donors.
    baseline_weights : (entities, periods) the time weights, with those of a member's missing cells
        moved to the adjacent observed cells.
    """

    name = "synthetic"
    assumption = (
        "that weighted donors and periods match the hidden factors, and no selection on recent "
        "shocks"
    )
    requires_past_controls = True

    outcome: FloatArray

    def check_design(self, design: ImputationDesign) -> None:
        """Also reject confounders, and fixed effects other than entity and period effects."""
        super().check_design(design)
        if design.formula.absorbed.has_extra_effects:
            raise ValueError(
                f"{design.grid.other_fixed_effects.names[0]} cannot go with method='synthetic', "
                "whose weights match trends and shared shocks. Leave it out, or use "
                "method='parallel' or 'factors'."
            )
        if design.confounders is not None:
            raise ValueError(
                "confounders= cannot go with method='synthetic', which weighs by the outcome "
                "alone. Leave it out, or use method='forecast'. Put a variable that the treatment "
                "does not affect in the formula."
            )

    def tune(self, analysis: ImputationAnalysis) -> ImputationAnalysis:
        """Check each cohort's donors, and count them for the summary."""
        design = analysis.design
        control = design.grid.control_mask
        times = design.sample.times
        cohorts = _find_cohorts(design.grid)
        starts = [cohort.post_switch_mask.argmax() for cohort in cohorts if cohort.lacks_donors]
        if starts:
            raise PanelError(
                f"{_TOO_FEW_DONORS} Those first exposed at {times.name} "
                f"{format_list(times[starts])} have fewer. Keep fewer periods with "
                "subset=, or use method='forecast' or 'parallel'."
            )
        is_used = np.zeros_like(control)
        counts = [len(cohort.donors) for cohort in cohorts]
        has_left = np.zeros(len(control), dtype=bool)
        for cohort in cohorts:
            has_left[np.setdiff1d(cohort.donors, cohort.split_by_attrition()[-1][1].donors)] = True
            present = np.arange(len(times)) < cohort.donor_stop_periods[:, None]
            is_used[cohort.donors] |= present & (cohort.pre_switch_mask | cohort.post_switch_mask)
            has_entered = control[cohort.members].cumsum(axis=1) > 0
            is_used[cohort.members] = has_entered & cohort.pre_switch_mask
        unused_count = np.sum(~is_used[~design.is_switcher].any(axis=1))
        rows = {
            "Cohorts": f"{len(cohorts):,}",
            "Donors for each": " to ".join(f"{n:,}" for n in sorted({min(counts), max(counts)})),
            "Other entities, too seldom seen to be donors": f"{unused_count:,}",
            "Donors that leave, after which weights are refitted": f"{has_left.sum():,}",
            "Missing cells, interpolated": f"{np.sum(is_used & ~control):,}",
        }
        tuned = copy(self)
        tuned.summary_rows = {name: text for name, text in rows.items() if text != "0"}
        return analysis.with_method(tuned)

    def fit(self, grid: Grid, multipliers: FloatArray) -> FloatArray:
        """Impute the switchers. The other entities get the fit of two-way fixed effects."""
        is_replicate = self.weights is not None
        outcome = grid.series[-1]
        self.entity_weight = multipliers * grid.entity_weight
        if not is_replicate:
            self.control_mask = grid.control_mask
            self.interpolator = _build_interpolator(grid.control_mask, grid.period)
        # Without slopes, the period effects serve only to interpolate, and replicates reuse them.
        if not is_replicate or len(self.coefficients) or not np.array_equal(self.outcome, outcome):
            fit = project_series(grid, grid.weight * multipliers[:, None])[-1]
            self.outcome = outcome
            self.coefficients = fit.coefficients
            self.period_effects = fit.effect_estimates[1] @ np.append(-fit.coefficients, 1)
            net = outcome - self._compute_offsets(grid)
            self.adjusted_outcome = _apply_flattened(self.interpolator, net)
        if not is_replicate:
            self._fit_weights(grid)
        level = np.sum(self.baseline_weights * self.adjusted_outcome, axis=1, keepdims=True)
        predicted = np.tile(level, len(grid.period))
        for cohort, first_period, donors, weights in self.stages:
            rows = cohort.members
            weights = weights * multipliers[donors]
            synthetic = np.average(self.adjusted_outcome[donors], axis=0, weights=weights)
            intercept = level[rows] - self.baseline_weights[rows] @ synthetic[:, None]
            predicted[rows, first_period:] = intercept + synthetic[first_period:]
        return self._compute_offsets(grid) + predicted

    def predict(self, grid: Grid) -> FloatArray:
        """Predict each entity as a member of the cohort with the most similar control mask.

        The weights are refitted, so that a held-out entity does not affect them. For a cohort of
        one switcher, each entity gets separate donor weights, as in the paper's placebo.
        """
        offsets = self._compute_offsets(grid)
        cohort_control = np.array(
            [self.control_mask[cohort.members].any(axis=0) for cohort in self.cohorts]
        )
        mismatch_counts = (
            1.0 * grid.control_mask @ ~cohort_control.T
            + 1.0 * ((grid.weight > 0) & ~grid.control_mask) @ cohort_control.T
        )
        cohort_codes = mismatch_counts.argmin(axis=1)
        predicted = np.full(offsets.shape, np.nan)
        for cohort_index, cohort in enumerate(self.cohorts):
            observed = grid.control_mask[:, cohort.pre_switch_mask]
            rows = np.flatnonzero((cohort_codes == cohort_index) & observed.any(axis=1))
            if not len(rows):
                continue
            interpolator = _build_interpolator(observed[rows], grid.period[cohort.pre_switch_mask])
            pre_switch_values = (grid.series[-1, rows] - offsets[rows])[:, cohort.pre_switch_mask]
            paths = (
                _apply_flattened(interpolator, pre_switch_values)
                if len(cohort.members) == 1
                else self._compute_mean_path(cohort)[None]
            )
            time_weights = self._fit_time_weights(cohort)
            for first_period, stage in cohort.split_by_attrition():
                donor_weights = self._fit_donor_weights(stage, paths)
                synthetic = donor_weights @ self.adjusted_outcome[stage.donors]
                differences = pre_switch_values - synthetic[:, cohort.pre_switch_mask]
                level = _apply_flattened(interpolator, differences) @ time_weights
                imputed = offsets[rows] + synthetic + level[:, None]
                predicted[rows, first_period:] = imputed[:, first_period:]
        return predicted

    def _compute_offsets(self, grid: Grid) -> FloatArray:
        return grid.covariates @ self.coefficients + self.period_effects

    def _fit_weights(self, grid: Grid) -> None:
        """Fit the donor weights and time weights of every cohort."""
        self.cohorts = _find_cohorts(grid)
        entity_count, period_count = grid.control_mask.shape
        self.weights = SyntheticWeights(
            cohort=np.full(entity_count, -1),
            donors=np.full((len(self.cohorts), entity_count), np.nan),
            times=np.full((len(self.cohorts), period_count), np.nan),
        )
        self.baseline_weights = grid.weight * grid.control_mask
        weight_sums = self.baseline_weights.sum(axis=1, keepdims=True)
        self.baseline_weights /= np.maximum(weight_sums, 1e-300)
        self.stages: list[tuple[Cohort, int, IntArray, FloatArray]] = []
        for cohort_index, cohort in enumerate(self.cohorts):
            past = np.ix_(cohort.members, cohort.pre_switch_mask)
            if cohort.lacks_donors:
                raise PanelError(f"{_TOO_FEW_DONORS} Use method='parallel'.")
            if not grid.control_mask[past].any(axis=1).all():
                raise PanelError("method='synthetic' needs a control cell before each switch.")
            mean_path = self._compute_mean_path(cohort)
            for first_period, stage in cohort.split_by_attrition():
                weights = self._fit_donor_weights(stage, mean_path[None])[0]
                self.stages.append((cohort, first_period, stage.donors, weights))
                if not first_period:
                    self.weights.donors[cohort_index, cohort.donors] = weights
            time_weights = self._fit_time_weights(cohort)
            self.weights.times[cohort_index, cohort.pre_switch_mask] = time_weights
            self.weights.cohort[cohort.members] = cohort_index
            periods = grid.period[cohort.pre_switch_mask]
            interpolator = _build_interpolator(grid.control_mask[past], periods)
            member_weights = np.tile(time_weights, (len(cohort.members), 1))
            self.baseline_weights[cohort.members] = 0.0
            self.baseline_weights[past] = _apply_flattened(interpolator.T, member_weights)

    def _compute_mean_path(self, cohort: Cohort) -> FloatArray:
        """Cumulate the members' mean pre-switch changes, so late entry cannot shift the level."""
        observed = self.control_mask[np.ix_(cohort.members, cohort.pre_switch_mask)]
        has_entered = (observed.cumsum(axis=1) > 0)[:, :-1]
        is_observed_later = (observed[:, ::-1].cumsum(axis=1) > 0)[:, -2::-1]
        is_within_span = has_entered & is_observed_later
        change_weight = is_within_span * self.entity_weight[cohort.members, None]
        changes = np.diff(self.adjusted_outcome[np.ix_(cohort.members, cohort.pre_switch_mask)])
        mean = np.sum(change_weight * changes, axis=0) / np.maximum(
            change_weight.sum(axis=0), 1e-300
        )
        return np.append(0.0, mean.cumsum())

    def _fit_donor_weights(self, cohort: Cohort, paths: FloatArray) -> FloatArray:
        """Return (k, donors) weights for (k, pre-switch periods) `paths`, by ridge."""
        past = self.adjusted_outcome[np.ix_(cohort.donors, cohort.pre_switch_mask)]
        entity_weight = self.entity_weight[cohort.donors]
        changes = np.diff(past + self.period_effects[cohort.pre_switch_mask])
        change_variance = (
            max(changes.var(ddof=1) if changes.size else 0.0, 1e-10 * paths.var()) or 1.0
        )
        penalty = (
            np.sqrt(len(cohort.members) * cohort.post_switch_mask.sum())
            * change_variance
            * past.shape[1]
        )
        penalties = penalty * entity_weight.mean() / entity_weight
        return np.array([fit_ridge_weights(past.T, path, penalties) for path in paths])

    def _fit_time_weights(self, cohort: Cohort) -> FloatArray:
        """Return the weights of the pre-switch periods."""
        values = self.adjusted_outcome[cohort.donors]
        post_switch_means = values[:, cohort.post_switch_mask].mean(axis=1)
        return fit_sparse_weights(
            values[:, cohort.pre_switch_mask], post_switch_means, self.entity_weight[cohort.donors]
        )


def _build_interpolator(observed: BoolArray, period: IntArray) -> scipy.sparse.csr_array:
    """Return the matrix that interpolates linearly within rows, and repeats the end values."""
    period_count = observed.shape[1]
    left = np.maximum.accumulate(np.where(observed, np.arange(period_count), -1), axis=1)
    observed_index = np.where(observed, np.arange(period_count), period_count)
    right = np.minimum.accumulate(observed_index[:, ::-1], axis=1)[:, ::-1]
    ends = np.array([np.where(left < 0, right, left), np.where(right == period_count, left, right)])
    left, right = ends.clip(0, period_count - 1)
    share = (period - period[left]) / np.maximum(period[right] - period[left], 1) * (right > left)
    columns = np.dstack([left, right]) + period_count * np.arange(len(observed))[:, None, None]
    csr_arrays = (
        np.dstack([1 - share, share]).ravel(),
        columns.ravel(),
        2 * np.arange(observed.size + 1),
    )
    return scipy.sparse.csr_array(csr_arrays, (observed.size, observed.size))


def _apply_flattened(matrix: scipy.sparse.sparray, values: FloatArray) -> FloatArray:
    return (matrix @ values.ravel()).reshape(values.shape)


def fit_sparse_weights(
    columns: FloatArray, target: FloatArray, row_weight: FloatArray
) -> FloatArray:
    """Solve for unpenalised simplex weights by NNLS (Lawson-Hanson), with `row_weight`."""
    differences = columns - target[:, None]
    column_count = columns.shape[1]
    differences = compute_r_factor(
        (differences - row_weight @ differences / row_weight.sum()) * np.sqrt(row_weight)[:, None]
    )
    scale = np.linalg.norm(differences, axis=0).min()
    if scale <= 1e-9 * np.linalg.norm(target * np.sqrt(row_weight)) or not scale:
        scale = max(np.linalg.norm(differences), np.linalg.norm(target), 1e-300)  # An exact fit.
    system = np.vstack([np.ones(column_count), differences / scale])
    is_candidate = np.ones(column_count, dtype=bool)
    if column_count > len(system):
        # The ridge adds a row for each column, so first exclude columns that cannot tie for entry.
        residual = system @ _solve_homogeneous(system)
        is_candidate = residual @ system - system[0] < _TIE_TOLERANCE
    ridge = _TIE_BREAK_RIDGE * np.eye(np.count_nonzero(is_candidate))
    weights = np.zeros(column_count)
    weights[is_candidate] = _solve_homogeneous(np.vstack([system[:, is_candidate], ridge]))
    return weights / weights.sum()


def _solve_homogeneous(system: FloatArray) -> FloatArray:
    """Return the u >= 0 for which `system` @ u is nearest to (1, 0, ..., 0)."""
    right_side = np.append(1.0, np.zeros(len(system) - 1))
    return scipy.optimize.nnls(system, right_side, maxiter=100 * system.shape[1])[0]


def fit_ridge_weights(columns: FloatArray, target: FloatArray, penalty: FloatArray) -> FloatArray:
    """Solve for ridge-penalised simplex weights by Newton's method on the dual.

    The dual has one variable per row, whatever the number of columns. It is piecewise quadratic, so
    a full step that leaves the active set unchanged reaches the optimum.
    """
    differences = (columns - target[:, None]) / np.sqrt(penalty.min())
    column_scale = np.sqrt(penalty.min() / penalty)
    design = (
        np.vstack([differences - differences.mean(axis=0), np.ones(len(penalty))]) * column_scale
    )

    def compute_loss(dual: FloatArray) -> float:
        return float(dual @ dual + np.sum(np.maximum(dual @ design, 0) ** 2) - 2 * dual[-1])

    dual = np.zeros(len(design))
    is_active = np.ones(len(penalty), dtype=bool)
    for _ in range(_MAX_ITERATIONS):
        step = _solve_dual(design[:, is_active]) - dual
        is_optimal = np.array_equal((dual + step) @ design > 0, is_active)
        current_loss = compute_loss(dual)
        step_size = 1.0
        while (
            not is_optimal
            and step_size > 1e-12
            and compute_loss(dual + step_size * step) >= current_loss
        ):
            step_size /= 2
        dual = dual + step_size * step
        is_active = dual @ design > 0
        if (is_optimal or step_size <= 1e-12) and is_active.any():
            weights = np.maximum(dual @ design, 0) * column_scale
            return weights / weights.sum()
    raise EstimationError("The donors' weights did not converge. Use method='forecast'.")


def _solve_dual(design: FloatArray) -> FloatArray:
    """Return the last column of (I + AA')^-1, by Woodbury's identity if A = `design` is tall."""
    row_count, column_count = design.shape
    unit_vector = np.append(np.zeros(row_count - 1), 1.0)
    if row_count <= column_count:
        return np.linalg.solve(np.eye(row_count) + design @ design.T, unit_vector)
    system = np.eye(column_count) + design.T @ design
    return unit_vector - design @ np.linalg.solve(system, design[-1])
