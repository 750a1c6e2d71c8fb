"""Estimate an event study's effects with their standard errors.

Among cells untreated last period, let D mark a switch and Z_h = y(t + h) - y(t - 1). The effect at
horizon h is the switchers' mean of Z_h - m_h(X), where m_h is the regression of Z_h on the
confounders among non-switchers, weighted by the odds of switching. It is consistent if either the
odds or the regression is correct. Without adjustment m_h is the weighted mean, taken by period
where the odds have period effects that weights or missing outcomes unbalance.

With p(X) the probability of switching, and w the fixed weights times the sampling weights::

    m_h minimises  sum of w (1 - D) p(X) / (1 - p(X)) (Z_h - m_h(X))^2
    effect(h)   =  sum of w D (Z_h - m_h(X)) / sum of w D

By default a control is censored when it switches, and its Z_h is that without any later switch.
For a cell at risk in period s, let Z_j(s) be y(s + j) - y(s - 1) without any switch. For a cell
with D = 0, Z_0 is observed. Then::

    U_j(s)      =  m_j(X) + (1 - D) / (1 - p) (Z_j(s) - m_j(X))
    Z_{j+1}(s)  =  y(s) - y(s - 1) + U_j(s + 1)

where m_j regresses Z_j on the confounders and period effects among cells with D = 0. These are
augmented inverse-probability-of-censoring weights: the mean of Z_j is consistent if p or m_j is.
One regression for each horizon serves all the periods.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array, BoolArray, FloatArray, IntArray
from ..arrays import count_distinct, renumber_codes
from ..diagnostics import Diagnostic, make_diagnostic
from ..inference.estimates import Estimates
from ..inference.small_sample import Adjustment, ClusterDesign
from ..regression.absorb import FixedEffects
from ..regression.newton import ModelFit
from ..thresholds import MIN_UNITS_FOR_STD_ERR, SMALL_UNIT_COUNT
from ..validation import format_count
from ..weights.product import EstimatedWeights, compute_effective_size
from .design import Censoring, SwitchComparison
from .horizons import project_horizon, project_horizons


@dataclass(frozen=True)
class CensoringFit:
    """Z_j as (steps, rows), each row's 1 / (1 - p), and the hazard's fit."""

    changes: FloatArray
    inverse_survival: FloatArray
    hazard: ModelFit | None


def _fit_censoring(
    censoring: Censoring, multipliers: FloatArray, start: CensoringFit | None
) -> CensoringFit:
    """Fit the hazard p and the regressions m_j, with a multiplier for each panel row."""
    follow_up = censoring.follow_up
    inverse_survival = np.ones(len(multipliers))
    if censoring.hazard is None:
        return CensoringFit(censoring.changes, inverse_survival, None)
    rows = censoring.hazard.rows
    log_probability, hazard = censoring.hazard.fit(
        multipliers[rows] * censoring.sampling_weight, start.hazard if start else None
    )
    inverse_survival[rows] = np.exp(-log_probability * follow_up.is_unswitched[rows])
    factor = inverse_survival * follow_up.is_unswitched
    weight = multipliers[rows] * censoring.weight * factor[rows]

    def augment(step: int, values: FloatArray) -> FloatArray:
        augmented = np.where(follow_up.is_unswitched, values, np.nan)
        if (regression := censoring.regressions[step]) is not None:
            change = (values - follow_up.baseline)[rows]
            residuals = project_horizon(regression, weight, change).residuals
            used = rows[regression.cells]
            augmented[used] = values[used] + (factor[used] - 1) * residuals
        return augmented

    changes = follow_up.propagate(follow_up.outcomes, augment) - follow_up.baseline
    return CensoringFit(changes, inverse_survival, hazard)


@dataclass(frozen=True)
class HorizonFit:
    """The estimate at one horizon.

    Attributes
    ----------
    switcher_weight : the switchers' total weight.
    cells, weight : the cells that have an outcome, and their weights.
    residuals : the cells' residuals, net of the controls' regression and the effect.
    """

    effect: float
    switcher_weight: float
    cells: IntArray
    weight: FloatArray
    residuals: FloatArray


@dataclass(frozen=True)
class ComparisonFit:
    """The fit of a `SwitchComparison`. `weight` is (cells,), and includes the controls' odds."""

    weight: FloatArray
    propensity: EstimatedWeights
    censoring: CensoringFit | None
    horizons: list[HorizonFit]


def fit_comparison(
    comparison: SwitchComparison, multipliers: FloatArray, start: ComparisonFit | None = None
) -> ComparisonFit:
    """Estimate the odds of switching and then every horizon, with a multiplier for each row."""
    rows = comparison.rows
    switched = comparison.switched
    propensity = comparison.plan.estimate(multipliers, start.propensity.fits if start else None)
    odds = np.zeros(len(rows))
    odds[np.searchsorted(rows, comparison.plan.rows)] = np.expm1(propensity.log_weights)
    odds[switched == 1] = 1.0
    weight = multipliers[rows] * comparison.weight * odds
    censoring = None
    changes = None
    if comparison.censoring:
        censoring_start = start.censoring if start else None
        censoring = _fit_censoring(comparison.censoring, multipliers, censoring_start)
        changes = censoring.changes[:, rows]
    projections = project_horizons(comparison.regressions, weight * (1 - switched), changes)
    horizons = []
    for regression, projection in zip(comparison.regressions, projections, strict=True):
        cells = regression.cells
        event_weight = weight[cells] * switched[cells]
        residuals = np.zeros(len(cells)) if projection is None else projection.residuals
        effect = float(event_weight @ residuals / event_weight.sum())
        residuals = residuals - effect * switched[cells]
        horizons.append(
            HorizonFit(
                effect=effect,
                switcher_weight=event_weight.sum(),
                cells=cells,
                weight=weight[cells],
                residuals=residuals,
            )
        )
    return ComparisonFit(weight, propensity, censoring, horizons)


def fit_replicate(
    comparisons: list[SwitchComparison], starts: list[ComparisonFit], multipliers: FloatArray
) -> dict[str, Array]:
    """Return one replicate's effects, and the switchers' weights by which they are averaged."""
    horizons = []
    for comparison, start in zip(comparisons, starts, strict=True):
        horizons += fit_comparison(comparison, multipliers, start).horizons
    return {
        "effects": np.array([horizon.effect for horizon in horizons]),
        "switcher_weight": np.array([horizon.switcher_weight for horizon in horizons]),
    }


def apply_censoring_weights(comparison: SwitchComparison, fit: ComparisonFit) -> list[HorizonFit]:
    """Return the horizons with each control's weight times its product of 1 / (1 - p), or 0."""
    if comparison.censoring is None or fit.censoring is None:
        return fit.horizons
    products = comparison.censoring.follow_up.compute_forward_product(
        fit.censoring.inverse_survival
    )
    horizons = []
    for regression, horizon in zip(comparison.regressions, fit.horizons, strict=True):
        product = products[
            max(regression.outcome_lead, 0), comparison.rows[horizon.cells]
        ]  # 1 at step 0.
        horizons.append(replace(horizon, weight=horizon.weight * product))
    return horizons


@dataclass(frozen=True, eq=False)
class HorizonReplicates:
    """Bootstrap replicates of the horizons that have estimates, with the data to average them.

    Attributes
    ----------
    effects, switcher_weight : (1 + replicates, horizons); row 0 is the point estimate.
    horizons : the point fits, with the censoring weights.
    switched, entity, time, unit : (cells,); `unit` is None without a bootstrap.
    """

    effects: FloatArray
    switcher_weight: FloatArray
    horizons: list[HorizonFit]
    switched: BoolArray
    entity: IntArray
    time: IntArray
    unit: IntArray | None

    def average(
        self, index_sets: list[IntArray], equal: bool
    ) -> tuple[Estimates, list[Diagnostic]]:
        """Average each set of horizon indices, equally or by the switchers' total weight."""
        share = np.ones(self.switcher_weight.shape) if equal else self.switcher_weight
        means = np.column_stack(
            [np.average(self.effects[:, indices], 1, share[:, indices]) for indices in index_sets]
        )
        if self.unit is None:
            return Estimates.without_errors(means[0]), []
        unit_counts = np.zeros(len(index_sets))
        inflation = np.ones(len(index_sets))
        df = np.ones(len(index_sets))
        for i, indices in enumerate(index_sets):
            horizons = [self.horizons[index] for index in indices]
            weights = [
                horizon.weight * horizon_share / horizon.switcher_weight
                for horizon, horizon_share in zip(horizons, share[0, indices], strict=True)
            ]
            cells = np.concatenate([horizon.cells for horizon in horizons])
            # Use Kish's effective count if it is small in either arm, else the switching units.
            unit_counts[i] = min(self.count_effective_units(cells, np.concatenate(weights)))
            if unit_counts[i] >= SMALL_UNIT_COUNT:
                unit_counts[i] = count_distinct(self.unit[cells[self.switched[cells]]])
            if unit_counts[i] >= MIN_UNITS_FOR_STD_ERR:
                inflation[i], df[i] = self._compute_inflation(horizons, weights, unit_counts[i])
        has_few_units = unit_counts < MIN_UNITS_FOR_STD_ERR
        estimates = Estimates.from_units(
            means[0], means[1:], np.maximum(unit_counts, MIN_UNITS_FOR_STD_ERR)
        )
        estimates = replace(estimates, df=df, inflation=inflation)
        message = (
            f"{format_count(int(has_few_units.sum()), 'horizon')} with events, or controls, in "
            f"fewer than {math.ceil(MIN_UNITS_FOR_STD_ERR)} units in effect: no standard error is "
            "given."
        )
        check = make_diagnostic(
            "errors-withheld", has_few_units.any(), message, "Ask for nearer horizons."
        )
        return estimates.mask_std_errors(has_few_units), [check]

    def count_effective_units(self, cells: IntArray, weight: FloatArray) -> list[float]:
        """Return Kish's counts of switching units and of control units among weighted `cells`."""
        assert self.unit is not None
        unit = self.unit[cells]
        arms = (self.switched[cells], ~self.switched[cells])
        return [compute_effective_size(np.bincount(unit[arm], weight[arm])) for arm in arms]

    def _compute_inflation(
        self, horizons: list[HorizonFit], weights: list[FloatArray], unit_count: float
    ) -> tuple[float, float]:
        """Return the inflation and the degrees of freedom that the units' leverages imply.

        They are those of a difference of two weighted means, in which each period's controls have
        the total weight of its switchers. Absorbed period effects would overstate the leverage of
        switchers, which do not estimate them.
        """
        assert self.unit is not None
        balanced = []
        for horizon, weight in zip(horizons, weights, strict=True):
            time = self.time[horizon.cells]
            switched = self.switched[horizon.cells]
            switcher_sums = np.bincount(time, weight * switched)[time]
            control_sums = np.bincount(time, weight * ~switched)[time].clip(1e-300)
            balanced.append(np.where(switched, weight, weight / control_sums * switcher_sums))
        weight = np.concatenate(balanced)
        is_used = weight > 0
        cells = np.concatenate([horizon.cells for horizon in horizons])[is_used]
        residuals = np.concatenate([horizon.residuals for horizon in horizons])[is_used]
        unit = self.unit[cells]
        switched = self.switched[cells]
        entity = renumber_codes(self.entity[cells])
        time = renumber_codes(self.time[cells])
        effects = FixedEffects(entity, time, by_entity=False, by_time=False)
        regressors = np.column_stack([switched, np.ones(len(cells))])
        design = ClusterDesign.from_regression(
            regressors, effects, weight[is_used], residuals, unit
        )
        correction = (unit_count + 1) / (unit_count - 1)
        adjustment = Adjustment(design, [0], correction, is_bootstrap=True)
        share, df = design.compute_moments(np.eye(1, 2))
        inflation, df = adjustment.compute_inflation(share, df, count_distinct(unit[switched]))
        return inflation.item(), df.item()
