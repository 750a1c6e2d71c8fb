"""Build a counterfactual model's control cells, exposed cells and arrays."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np
import pandas as pd
import scipy
lazy from scipy.sparse import csgraph

from .._typing import Array, BoolArray, FloatArray, IntArray, Label
from ..arrays import is_constant_by_group
from ..exceptions import FormulaError, PanelError
from ..formula.checks import check_outcome_copy
from ..formula.expression import Expression
from ..formula.formula import Formula, check_infinite
from ..panel.adoption import AdoptionTiming
from ..panel.index import Panel
from ..panel.sample import Sample, describe_dropped_rows
from ..panel.treatment import Treatment
from ..regression.absorb import ExtraEffects, FixedEffects, FixedEffectsSpec
from ..regression.least_squares import Projection, check_outcome_varies, find_column_space
from ..validation import format_count, format_list

Switch = Literal["on", "off"]

FEW_CONTROL_CELLS = "too few control cells in the entity"
UNCONNECTED = "no controls link the entity to the period"
FEW_CONTROLS_FOR_FACTORS = "too few controls in the period for the factors"
UNOBSERVED_SEASON = "no control cell of the entity in the same season"
UNIDENTIFIED_REASONS = (FEW_CONTROL_CELLS, UNOBSERVED_SEASON, UNCONNECTED, FEW_CONTROLS_FOR_FACTORS)


@dataclass(frozen=True, eq=False)
class Grid:
    """A panel as dense (entities, periods) arrays, with zeros at missing cells.

    Attributes
    ----------
    series : (series, entities, periods) the confounders in order, and then the outcome.
    observed_mask : mask of the values of `series` observed under the status quo. For the outcome
        these are the control cells. A confounder precedes the treatment, so its mask includes
        horizon 0.
    covariates : (entities, periods, covariates).
    weight : fixed weights times sampling weights, normalised to mean 1.
    other_fixed_effects : fixed effects other than entity and period effects.
    cell_index : each cell's row index in `other_fixed_effects`.
    period : (periods,) the integer time index, which skips periods without data.
    """

    series: FloatArray
    observed_mask: BoolArray
    covariates: FloatArray
    weight: FloatArray
    other_fixed_effects: ExtraEffects
    cell_index: IntArray
    period: IntArray

    @property
    def control_mask(self) -> BoolArray:
        """Mark the control cells."""
        return self.observed_mask[-1]

    @property
    def entity_weight(self) -> FloatArray:
        """Each entity's mean weight."""
        return self.weight.sum(axis=1) / np.count_nonzero(self.weight, axis=1)

    def select_entities(self, entities: IntArray, observed: BoolArray) -> Grid:
        """Select `entities` (repeats allowed), and intersect `self.observed` with `observed`."""
        return Grid(
            self.series[:, entities],
            self.observed_mask[:, entities] & observed,
            self.covariates[entities],
            self.weight[entities],
            self.other_fixed_effects,
            self.cell_index[entities],
            self.period,
        )

    @cached_property
    def fixed_effects(self) -> list[FixedEffects]:
        """The fixed effects of each series, on its observed cells."""
        two_way = partial(FixedEffects, by_entity=True, by_time=True)
        return [
            two_way(
                *np.nonzero(mask),
                extra=self.other_fixed_effects.select_cells(self.cell_index[mask]),
            )
            for mask in self.observed_mask
        ]

    def compute_common_component(self, slopes: FloatArray, effects: FloatArray) -> FloatArray:
        """Return x'slopes + period effect, shaped like `series`. Inputs have a row per series."""
        return np.moveaxis(self.covariates @ slopes.T, -1, 0) + effects[:, None]


def project_series(grid: Grid, weight: FloatArray) -> list[Projection]:
    """Regress each series on the covariates, with the fixed effects."""
    return [
        Projection.from_columns(
            np.column_stack([grid.covariates[observed], values[observed]]),
            effects,
            weight[observed],
        )
        for values, observed, effects in zip(
            grid.series, grid.observed_mask, grid.fixed_effects, strict=True
        )
    ]


def compute_residuals(grid: Grid) -> FloatArray:
    """Return the outcome's (entities, periods) fixed-effects residuals; 0 outside control cells."""
    residuals = np.zeros(grid.control_mask.shape)
    residuals[grid.control_mask] = project_series(grid, grid.weight)[-1].residuals
    return residuals


@dataclass(eq=False)
class ImputationDesign:
    """A model's specification and its arrays, which `dataclasses.replace` rebuilds.

    Parameters
    ----------
    response, outcome : the formula's left-hand side, and its (rows,) values.
    timing : the adoption timing of every panel row.
    subset_mask : (rows,) the mask of `subset`.
    weight : (rows,) fixed weights times sampling weights.
    required_status_quo : the status quo that an entity must have to be included; None for any.
    is_status_quo_imposed : whether `required_status_quo` is every entity's status quo, regardless
        of its first treatment.
    rank : the number of factors. An entity's exposed cells need rank + 1 of its control cells.
    requires_earlier_controls : whether those control cells must precede the exposed cell.
    cycle : the number of seasons that each entity has; 1 for none.

    Attributes
    ----------
    sample, exposure : the control and exposed cells, and their adoption timing.
    covariate_names, confounder_names : the columns of `formula` and of `confounders`.
    redundant_column_count : the number of dummies dropped as collinear with fixed effects or
        covariates.
    dropped_entities : by reason, the entities whose cells, or exposed cells, were all dropped.
    """

    formula: Formula
    response: Expression
    outcome: FloatArray
    confounders: Formula | None
    treatment: Treatment
    timing: AdoptionTiming
    subset_mask: BoolArray
    weight: FloatArray
    weights_column: str | None
    required_status_quo: float | None
    is_status_quo_imposed: bool
    carryover: int | None
    anticipation: int
    rank: int = 0
    requires_earlier_controls: bool = False
    cycle: int = 1

    def __post_init__(self) -> None:
        """Select the cells, build the grid, and reject columns collinear in the control cells."""
        context = self.formula.context
        outcome_name = self.response.code
        filters = _build_sample_filters(self)
        exposed = self.timing.is_exposed
        self.dropped_entities = _find_dropped_entities(context.panel, exposed, filters)
        self.sample = Sample.from_requirements(
            context.panel, self.treatment, filters, context.sampling
        )
        rows = self.sample.rows
        self.exposure = self.timing.select_rows(rows)
        check_infinite(self.outcome, rows, f"The outcome {outcome_name}", context)
        effects = self.formula.absorbed.select_rows(rows)
        covariates = self.formula.build_design(rows).drop_redundant_dummies(effects)
        self.covariate_names = covariates.names
        self.redundant_column_count = covariates.redundant_column_count

        control = ~self.exposure.is_exposed
        has_confounders = control
        confounders = np.empty((len(rows), 0))
        self.confounder_names: list[str] = []
        if self.confounders is not None:
            precedes_treatment = (self.exposure.horizon == 0) & (self.anticipation == 0)
            has_confounders = self.confounders.complete_row_mask[rows] & (
                control | precedes_treatment
            )
            matrix = self.confounders.build_design(rows[has_confounders])
            self.confounder_names = matrix.names
            confounders = np.zeros((len(rows), len(matrix.names)))
            confounders[has_confounders] = matrix.values

        outcome = self.outcome[rows]
        masks = [has_confounders] * len(self.confounder_names) + [control]
        self.grid = Grid(
            series=np.stack([self.to_grid(values) for values in (*confounders.T, outcome)]),
            observed_mask=np.stack([self.to_grid(mask) for mask in masks]),
            covariates=self.to_grid(covariates.values),
            weight=self.to_grid(self.weight[rows] / self.weight[rows].mean()),
            other_fixed_effects=effects.extra_effects,
            cell_index=self.to_grid(np.arange(len(rows))),
            period=np.unique(context.panel.period[rows]),
        )
        columns = np.column_stack([covariates.values, confounders])[control]
        names = self.covariate_names + self.confounder_names
        column_space = find_column_space(columns, self.grid.fixed_effects[-1])
        try:
            for column in range(len(names)):
                column_space.check_independent(
                    column, names, self.grid.fixed_effects[-1], "the control cells"
                )
        except FormulaError:
            _check_exposed_only_levels(self.formula, rows, control)
            raise
        check_outcome_copy(columns, names, outcome[control], outcome_name, "control cell")
        check_outcome_varies(outcome, outcome_name, covariates.values, covariates.names, effects)

    def to_grid(self, values: Array) -> Array:
        """Scatter the cells' `values` to an (entities, periods, ...) array of zeros."""
        sample = self.sample
        grid = np.zeros((len(sample.entities), len(sample.times), *values.shape[1:]), values.dtype)
        grid[sample.entity, sample.time] = values
        return grid

    @property
    def is_switcher(self) -> BoolArray:
        """Mark the entities that have exposed cells."""
        return np.bincount(self.sample.entity, self.exposure.is_exposed) > 0

    @property
    def entity_rows(self) -> IntArray:
        """The index of one panel row for each entity."""
        return self.sample.rows[np.unique(self.sample.entity, return_index=True)[1]]

    @property
    def control_counts(self) -> IntArray:
        """Each cell's number of control cells in its entity, up to and including its period."""
        counts = self.grid.control_mask.cumsum(axis=1)
        return counts[self.sample.entity, self.sample.time]


def _check_exposed_only_levels(formula: Formula, rows: IntArray, control: BoolArray) -> None:
    """Reject a covariate with a category, or any variation, that no `control` cell has."""
    for code, factor in formula.factors.items():
        if factor.values.ndim > 1:
            continue
        values = pd.Series(factor.values[rows])
        levels = values[~values.isin(values[control])].unique()
        if len(levels) and (factor.is_categorical or values[control].nunique() == 1):
            finding = f"is {format_list(levels)}" if factor.is_categorical else "varies"
            raise FormulaError(
                f"{code} {finding} only in exposed cells, so no control cell "
                "separates its coefficient from the effect. Leave those cells out with subset=, "
                "or remove the term if the treatment causes it."
            ) from None


def _build_sample_filters(design: ImputationDesign) -> dict[str, BoolArray]:
    """Map each reason for dropping a row to the rows that are kept."""
    timing = design.timing
    panel = design.formula.context.panel
    exposed = timing.is_exposed
    rank = design.rank
    filters = {"outside the subset": design.subset_mask}
    if design.is_status_quo_imposed:
        is_status_quo = design.treatment.values == design.required_status_quo
        has_status_quo = np.bincount(panel.entity, is_status_quo) > 0
        filters["entity is never at the status quo"] = has_status_quo[panel.entity]
    elif design.required_status_quo is not None:
        start_label = "away from the reference"
        if design.treatment.is_binary:
            start_label = "treated" if design.required_status_quo == 0 else "untreated"
        starts_elsewhere = np.abs(timing.baseline_treatment - design.required_status_quo) > 0
        filters[f"entity starts {start_label}"] = ~starts_elsewhere
    filters |= {
        "missing treatment": ~np.isnan(design.treatment.values),
        "after a missing treatment": ~timing.has_unknown_exposure,
        "missing outcome": ~np.isnan(design.outcome),
        "missing term or lag in the formula": design.formula.complete_row_mask,
    }
    if design.confounders is not None:
        filters["missing confounder"] = design.confounders.complete_row_mask | exposed
    filters["missing or zero weight"] = design.weight > 0
    usable = np.all(list(filters.values()), axis=0)
    control = usable & ~exposed
    _check_no_switchers(design, filters, usable)
    describe_dropped = partial(describe_dropped_rows, dict(filters))

    cumulative_count = np.cumsum(control) - control
    control_counts = cumulative_count - cumulative_count[panel.entity_start_row]
    if not design.requires_earlier_controls:
        control_counts = np.bincount(panel.entity, control).astype(np.int64)[panel.entity]
    filters[FEW_CONTROL_CELLS] = ~exposed | (control_counts > rank)
    if not (usable & exposed & filters[FEW_CONTROL_CELLS]).any():
        raise PanelError(
            f"There are too few periods before any switch: no switcher has the "
            f"{format_count(rank + 1, 'control cell')} that this fit needs. Add "
            "earlier periods, widen subset=, or lower the rank or the anticipation."
            f"{describe_dropped(~exposed & (timing.horizon < 0))}"
        )
    usable &= filters[FEW_CONTROL_CELLS]
    if design.cycle > 1:
        season = panel.entity * design.cycle + panel.period % design.cycle
        filters[UNOBSERVED_SEASON] = ~exposed | np.isin(season, season[control])
        usable &= filters[UNOBSERVED_SEASON]
        if not (usable & exposed).any():
            raise PanelError(
                f"Entities have their own seasons, in a cycle of {design.cycle} periods, and no "
                "switcher has a control cell in the season of an exposed one. Add earlier periods, "
                "or give cycle=1 to ignore the seasons."
            )
    if len(uncovered_periods := np.setdiff1d(panel.time[usable], panel.time[control])):
        cause = describe_dropped(~exposed & np.isin(panel.time, uncovered_periods)) or (
            " Every entity has switched by then, so the counterfactual is not identified. "
            "Add entities that have not switched."
        )
        raise PanelError(
            f"There are no control cells at {panel.times.name} "
            f"{format_list(panel.times[uncovered_periods])}.{cause} Or leave those periods out "
            "with subset=."
        )
    filters[UNCONNECTED] = _mark_connected_rows(panel, control)
    absorbed = design.formula.absorbed
    if absorbed.has_extra_effects:
        filters[UNCONNECTED] &= _mark_identified_rows(absorbed, rank, usable, control)
    if not (usable & exposed & filters[UNCONNECTED]).any():
        raise PanelError(
            "No control entity is observed both before and after any switch, so the two cannot be "
            "compared. Add entities that span the switch, or absorb fewer "
            f"effects.{describe_dropped(~exposed)}"
        )
    usable &= filters[UNCONNECTED]
    if rank:
        has_support = _mark_factor_support(absorbed, rank, control)
        filters[FEW_CONTROLS_FOR_FACTORS] = ~exposed | has_support
        usable &= filters[FEW_CONTROLS_FOR_FACTORS]
        if not (usable & exposed).any():
            raise PanelError(
                f"No period after a switch has enough control entities for "
                f"{format_count(rank, 'factor')}. Lower the rank, or add entities that do not "
                "switch."
            )
    filters["singleton, which informs nothing"] = _mark_non_singletons(absorbed, usable)
    return filters


def _mark_connected_rows(panel: Panel, control: BoolArray) -> BoolArray:
    """Mark the rows whose entity and period are connected in the graph of `control` cells."""
    node_count = len(panel.entities) + len(panel.times)
    period_node = len(panel.entities) + panel.time
    edges = (panel.entity[control], period_node[control])
    graph = scipy.sparse.coo_array((np.ones(control.sum()), edges), shape=(node_count, node_count))
    component = csgraph.connected_components(graph, directed=False)[1]
    return component[panel.entity] == component[period_node]


def _mark_identified_rows(
    absorbed: FixedEffectsSpec, rank: int, usable: BoolArray, control: BoolArray
) -> BoolArray:
    """Mark the rows whose fixed effects and loadings the control cells identify.

    Draw random effects and loadings, and test whether a fit on `control` recovers their sum.
    """
    rows = np.flatnonzero(usable)
    rng = np.random.default_rng(0)
    effects = absorbed.select_rows(rows)
    effects = effects.with_factors(rng.normal(size=(effects.shape[1], rank))[effects.time])
    entity, time, extra = (
        rng.normal(size=(n, 2)) for n in (*effects.shape, effects.extra_effects.size)
    )
    simulated = effects.subtract_effects(np.zeros((len(rows), 2)), (entity, time, extra))
    identified = np.ones(len(usable), dtype=bool)
    identified[rows] = np.abs(effects.demean(simulated, 1.0 * control[rows])).max(axis=1) < 1e-6
    return identified


def _mark_factor_support(absorbed: FixedEffectsSpec, rank: int, control: BoolArray) -> BoolArray:
    """Mark the rows whose period has a control entity per factor and period-specific effect.

    An entity counts only if it has more control cells than entity-specific parameters.
    """
    time = absorbed.time
    period_count = absorbed.time.max() + 1
    cell_counts = np.bincount(absorbed.entity, control)[absorbed.entity]
    is_informative = control & (cell_counts > rank + 1 + absorbed.has_entity_trends)
    effect_counts = np.ones(period_count)
    for codes in absorbed.groups.values():
        if is_informative.any() and is_constant_by_group(
            time[is_informative], codes[is_informative]
        ):
            first_rows = np.unique(codes[is_informative], return_index=True)[1]
            group_counts = np.bincount(time[is_informative][first_rows], minlength=period_count)
            effect_counts += np.maximum(group_counts - 1, 0)
    return (np.bincount(time, is_informative) >= rank + effect_counts)[time]


def _mark_non_singletons(absorbed: FixedEffectsSpec, usable: BoolArray) -> BoolArray:
    """Mark the rows of entities that the fixed effects do not fit exactly (non-singletons).

    Exposed cells are included, to retain an entity that is their only connection to the controls.
    """
    rows = np.flatnonzero(usable)
    noise = np.random.default_rng(0).normal(size=(len(rows), 2))
    has_residual = (
        np.abs(absorbed.select_rows(rows).demean(noise, np.ones(len(rows)))).max(axis=1) > 1e-6
    )
    return np.isin(absorbed.entity, absorbed.entity[rows[has_residual]])


def _check_no_switchers(
    design: ImputationDesign, filters: dict[str, BoolArray], usable: BoolArray
) -> None:
    timing = design.timing
    name = design.treatment.name
    has_changed = design.treatment.values != timing.baseline_treatment
    is_treated = timing.is_exposed & has_changed
    has_switch = (timing.horizon[timing.is_exposed] >= 0).any()
    if (usable & (is_treated if has_switch else timing.is_exposed)).any():
        return
    if not is_treated.any():
        raise PanelError(
            f"There are no switchers: no entity's {name!r} ever leaves its first observed value. "
            "It must be 0 before an entity's switch and 1 from then on, not a group indicator."
        )
    reasons = [reason for reason, passes in filters.items() if (is_treated & ~passes).any()]
    raise PanelError(
        f"There are no switchers left: every cell after a switch of {name!r} is dropped "
        f"({'; '.join(reasons)}). Check subset=, switch= and the missing values."
    )


def _find_dropped_entities(
    panel: Panel, exposed: BoolArray, filters: dict[str, BoolArray]
) -> dict[str, list[Label]]:
    """Map each filter to the entities whose last row it drops.

    For an entity that switches, only exposed rows count.
    """
    is_retained = np.ones(len(panel), dtype=bool)
    dropped_entities: dict[str, list[Label]] = {}
    was_dropped = np.zeros(len(panel.entities), dtype=bool)
    is_switcher = np.bincount(panel.entity, exposed) > 0
    for reason, passes in filters.items():
        is_retained &= passes
        is_counted = is_retained & (exposed | ~is_switcher[panel.entity])
        is_dropped = np.bincount(panel.entity, is_counted) == 0
        if (is_dropped & ~was_dropped).any():
            dropped_entities[reason] = list(panel.entities[is_dropped & ~was_dropped])
        was_dropped |= is_dropped
    return dropped_entities
