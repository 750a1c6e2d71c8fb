"""Turn a propensity formula and its options into a plan of arrays."""

import contextlib
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import count_distinct, is_constant_by_group, mark_varying_groups
from ..exceptions import EstimationError, PanelError
from ..formula.checks import check_current_treatment, check_treatment_varies
from ..formula.expression import Context
from ..formula.formula import Formula
from ..formula.syntax import get_left_column, get_max_lag
from ..panel.index import Panel, count_run_lengths, mark_previously_treated
from ..panel.sample import Sampling, get_sampling_weights
from ..panel.treatment import Levels, Treatment
from ..regression.least_squares import find_column_space
from ..validation import check_between, format_count
from .product import EstimatedWeights, WeightFactor, WeightPlan
from .propensity import (
    FrequencyTableModel,
    KnownProbability,
    ProbabilityModel,
    choose_level_models,
    make_covariate_model,
    make_treatment_model,
)

_MAX_LOG_WEIGHT = 300.0  # The square of a weight must not overflow either.


class Classifier(Protocol):
    """A scikit-learn classifier."""

    def predict_proba(self, features: FloatArray, /) -> FloatArray:
        """Return each row's probability of each class."""


@dataclass(frozen=True, eq=False)
class WeightSpec:
    """The user's specification of the weights, with formulas evaluated.

    Attributes
    ----------
    propensity : a formula, or (rows,) the known probability or density of each row's treatment.
    subset_mask : (rows,) the rows that `subset` keeps, which get a weight.
    population : (rows,) the rows of entities that `subset` selects, including those that drop out.
    history : the window's length; None for the whole past.
    has_explicit_history : whether the `IPW` sets `history`, so that a model cannot choose it.
    method, absorbing : None to choose them from the data.
    censoring : the formula for dropping out, and its (rows,) left side.
    has_same_prior_treatment : whether all rows had the same previous treatment, as in an event
        study.
    adjusts_for_confounders : whether the outcome model controls for the confounders too.
    extends_numerator : whether the default numerator also conditions on the treatment just before
        the window, which the model must then control for.
    is_per_entity : whether every cell takes the product over all its entity's periods.
    propensity_control : the known probability of a binary treatment, as a control for its
        confounders.
    """

    panel: Panel
    treatment: Treatment
    propensity: Formula | FloatArray
    subset_mask: BoolArray
    population: BoolArray
    history: int | None = None
    has_explicit_history: bool = False
    numerator: Formula | None = None
    stabilize: bool = True
    pooled: bool = True
    method: str | Classifier | None = None
    absorbing: bool | None = None
    censoring: tuple[Formula, FloatArray] | None = None
    truncate: float | None = None
    max_weight: float | None = None
    has_same_prior_treatment: bool = False
    adjusts_for_confounders: bool = False
    extends_numerator: bool = False
    is_per_entity: bool = False
    propensity_control: Formula | None = None
    sampling: Sampling | None = None

    @property
    def treatment_values(self) -> FloatArray:
        """Each row's treatment; NaN where missing."""
        return self.treatment.values

    @property
    def sampling_weight(self) -> FloatArray:
        """Each row's sampling weight."""
        return get_sampling_weights(self.sampling, len(self.panel))

    @property
    def formula(self) -> Formula | None:
        """The propensity formula; None for known probabilities."""
        return self.propensity if isinstance(self.propensity, Formula) else None

    @property
    def formulas(self) -> list[Formula]:
        """The propensity, numerator and censoring formulas that are given."""
        sources = [self.propensity, self.numerator, self.censoring and self.censoring[0]]
        return [formula for formula in sources if isinstance(formula, Formula)]

    @property
    def numerator_span(self) -> int:
        """The number of periods, from the current one, whose treatments the numerator involves."""
        # Within a window, the rows at risk of an absorbing treatment were untreated before it.
        lag_count = int(self.is_absorbing and self.history is not None)
        if self.numerator is not None:
            name = self.treatment.name
            lag_count = max(
                lag_count, get_max_lag({name: self.numerator.column_lags.get(name, set())})
            )
        elif not self.is_absorbing:
            lag_count = int(self.extends_numerator or self.history is None or self.is_per_entity)
        return (self.history or 1) + lag_count

    @cached_property
    def is_absorbing(self) -> bool:
        """`absorbing`; by default, whether some entity starts a treatment and none stops it."""
        if self.absorbing is not None:
            return self.absorbing
        if (
            self.has_same_prior_treatment
            or self.formula is None
            or not isinstance(self.treatment, Levels)
        ):
            return False
        was_untreated = self.panel.lag_values(self.treatment_values, 1) == self.treatment.reference
        starts = self.treatment.treated_mask & was_untreated
        stops = _mark_treatment_stops(self) & _select_model_rows(self)
        return bool(starts.any() and not stops.any())


@dataclass(frozen=True, eq=False)
class WeightDesign:
    """The weights' specification, the arrays that estimate them (`plan`), and summary notes.

    `propensity_rows` lists the rows with a propensity, which is 0 or 1 where no model covers them.
    """

    spec: WeightSpec
    plan: WeightPlan
    propensity_rows: IntArray
    notes: list[str]


def plan_weights(spec: WeightSpec, *, cluster: IntArray | None = None) -> WeightDesign:
    """Decide which rows each model is fitted on, and which cells get a weight.

    `cluster` is each row's group of entities, which a classifier's folds hold out whole.
    """
    panel = spec.panel
    spec = replace(spec, history=None) if spec.is_per_entity else spec
    has_weight = spec.sampling_weight > 0
    is_available = _select_model_rows(spec) & has_weight
    spec = replace(spec, subset_mask=spec.subset_mask & has_weight, absorbing=spec.is_absorbing)
    is_usable, at_risk = _mark_usable_rows(spec, is_available)
    propensity_rows = np.flatnonzero(is_usable)
    model_rows = np.flatnonzero(is_usable & at_risk)
    if len(model_rows) == 0:
        raise PanelError(
            f"No rows are left for the propensity model: each is outside subset=, or lacks "
            f"{spec.treatment.name!r} or a term of the formula. Check for empty columns and long "
            "lags."
        )
    check_treatment_varies(spec.treatment, model_rows, "rows of the propensity model")
    builder = _FactorBuilder(spec, panel.entity if cluster is None else cluster)
    if isinstance(spec.propensity, Formula):
        model_rows = builder.drop_constant_groups(spec.propensity, model_rows)
        builder.add_regressions("propensity", spec.propensity, model_rows)
    else:
        builder.add("propensity", KnownProbability(model_rows, np.log(spec.propensity[model_rows])))
    if spec.numerator is not None:
        builder.add_regressions("numerator", spec.numerator, model_rows)
    if spec.censoring is not None:
        _add_censoring(builder, is_usable, is_available)

    run_length = count_run_lengths(panel, is_usable)
    has_default_numerator = spec.stabilize and spec.numerator is None
    if spec.history is None:
        rows = np.flatnonzero(is_usable & spec.subset_mask)
        if has_default_numerator:
            previous = panel.lag_values(spec.treatment_values, 1)[model_rows]
            # A row whose previous treatment is unknown gets a separate intercept.
            coded = np.nan_to_num(spec.treatment.encode_regressors(previous))
            lagged = np.column_stack([coded, np.isnan(previous)])
            builder.add_default_numerator(model_rows, lagged[:, :0] if spec.absorbing else lagged)
        restart_count = int((run_length == 1).sum()) - count_distinct(panel.entity[propensity_rows])
        if restart_count and not spec.is_per_entity:
            builder.notes.append(
                f"The product of weights starts again after {format_count(restart_count, 'gap')}."
            )
    else:
        observed_length = count_run_lengths(panel, ~np.isnan(spec.treatment_values))
        extra_lags = int(spec.extends_numerator and has_default_numerator)
        is_complete = (run_length >= spec.history) & (observed_length >= spec.history + extra_lags)
        rows = np.flatnonzero(is_complete & spec.subset_mask)
        if len(rows) == 0:
            raise PanelError(
                f"No cell is left with a complete window: history={spec.history} is longer than "
                f"the panel allows, whose longest run with a propensity is "
                f"{format_count(int(run_length.max()), 'period')}. Shorten history or the "
                "formulas' lags, keep the first periods with lag(x, fill=0), or widen subset=."
            )
        for lag in range(spec.history if has_default_numerator else 0):
            lag_count = spec.history - 1 - lag + extra_lags
            fit_rows = model_rows[observed_length[model_rows] > lag_count]
            lags = [spec.treatment_values[fit_rows - offset] for offset in range(1, lag_count + 1)]
            lagged = np.hstack(
                [np.empty((len(fit_rows), 0)), *map(spec.treatment.encode_regressors, lags)]
            )
            builder.add_default_numerator(fit_rows, lagged, lag)
    plan = WeightPlan(
        treatment=spec.treatment,
        row_count=len(panel),
        rows=rows,
        past_length=run_length[rows],
        history=spec.history,
        terms=builder.terms,
        truncate=spec.truncate,
        max_weight=spec.max_weight,
        sampling_weights=spec.sampling_weight,
        entity=panel.entity if spec.is_per_entity else None,
    )
    return WeightDesign(spec, plan, propensity_rows, builder.notes)


def _select_model_rows(spec: WeightSpec) -> BoolArray:
    """Mark the rows that the models may use: `included`, and the earlier rows in its products.

    Earlier rows are added by whole periods, since a selection on later values would bias the fit.
    """
    panel = spec.panel
    included = spec.subset_mask
    if spec.has_same_prior_treatment or is_constant_by_group(included, panel.entity):
        return included
    periods = pd.Series(panel.period).where(included)
    if spec.censoring is not None:  # An entity that drops out may have no row in the subset.
        return spec.population & (panel.period <= periods.max())
    distance = periods.groupby(panel.entity).bfill().to_numpy() - panel.period
    required = distance < (spec.history or np.inf)
    if np.array_equal(required, included):
        return included
    return np.isin(panel.entity, panel.entity[required]) & np.isin(panel.time, panel.time[required])


def _mark_treatment_stops(spec: WeightSpec) -> BoolArray:
    """Mark the rows in which a treatment that has started differs from its first value."""
    active = spec.treatment.treated_mask
    active_values = pd.Series(spec.treatment_values).where(active).groupby(spec.panel.entity)
    differs = np.abs(spec.treatment_values - active_values.transform("first").to_numpy()) > 0
    return mark_previously_treated(spec.panel, active) & differs


def _mark_usable_rows(spec: WeightSpec, available: BoolArray) -> tuple[BoolArray, BoolArray]:
    """Mark the rows that can have a factor in the product, and those at risk of treatment."""
    at_risk = np.ones(len(spec.panel), dtype=bool)
    if spec.absorbing:
        treatment = spec.treatment
        at_risk = ~mark_previously_treated(spec.panel, treatment.treated_mask)
        if (stops := _mark_treatment_stops(spec) & available).any():
            problem = (
                "is 0 after an earlier 1" if treatment.is_binary else "changes after its start"
            )
            raise PanelError(
                f"absorbing=True, but {treatment.name!r} {problem} in "
                f"{spec.panel.describe_rows(stops)}. Correct the data, or use absorbing=False."
            )
    usable = available & ~np.isnan(spec.treatment_values)
    for source in (spec.propensity, spec.numerator):
        if source is not None:
            complete = (
                source.complete_row_mask if isinstance(source, Formula) else ~np.isnan(source)
            )
            usable &= complete | ~at_risk
    if spec.censoring is not None:
        usable &= spec.censoring[0].complete_row_mask & ~np.isnan(spec.censoring[1])
        usable &= True if spec.numerator is None else spec.numerator.complete_row_mask
    return usable, at_risk


def _add_censoring(builder: _FactorBuilder, usable: BoolArray, available: BoolArray) -> None:
    """Add the probability of remaining uncensored, for every row up to the first dropout.

    The models are fitted on the `usable` rows, unless those omit dropouts: a row in which an entity
    drops out often lacks the treatment too, and those rows are the events to predict.
    """
    spec = builder.spec
    assert spec.censoring is not None
    formula, dropout = spec.censoring
    is_complete = available & formula.complete_row_mask & ~np.isnan(dropout)
    if spec.numerator is not None:
        is_complete &= spec.numerator.complete_row_mask
    follows_usable = spec.panel.lag_values(usable, 1) == 1
    omits_dropouts = (is_complete & ~usable & follows_usable & (dropout == 1)).any()
    row_mask = is_complete if omits_dropouts else usable
    rows = np.flatnonzero(row_mask & ~mark_previously_treated(spec.panel, dropout))
    indicator = Levels.from_binary(get_left_column(formula.text, "dropout"), dropout)
    check_treatment_varies(indicator, rows, "rows of the censoring model")
    builder = replace(builder, dropout=indicator)
    rows = builder.drop_constant_groups(formula, rows)
    builder.add_regressions("censoring", formula, rows)
    if spec.numerator is not None:
        builder.add_regressions("numerator", spec.numerator, rows)
    elif spec.stabilize:
        builder.add_default_numerator(rows, np.empty((len(rows), 0)))


@dataclass(frozen=True)
class _FactorBuilder:
    """Collects the models of the treatment, or of `dropout` if that is given.

    `unit` is each row's cluster. Copies share `terms` and `notes`.
    """

    spec: WeightSpec
    unit: IntArray
    dropout: Treatment | None = None
    terms: list[WeightFactor] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def response(self) -> Treatment:
        return self.spec.treatment if self.dropout is None else self.dropout

    def add(self, role: str, model: ProbabilityModel, lag: int | None = None) -> None:
        is_dropout = None if self.dropout is None else self.dropout.values[model.rows] == 1
        self.terms.append(WeightFactor(model, role, lag, is_dropout))

    def drop_constant_groups(self, formula: Formula, rows: IntArray) -> IntArray:
        """Return `rows` without the groups whose fixed effect predicts the response perfectly."""
        response = self.response.values
        response_name = "the treatment" if self.dropout is None else "dropout"
        groupings = formula.absorbed.intercept_codes
        if not self.spec.pooled:
            groupings |= {"period": self.spec.panel.time}
        initial_rows = rows
        previous_count = None
        while len(rows) != previous_count:
            previous_count = len(rows)
            for codes in groupings.values():
                if len(rows):
                    rows = rows[mark_varying_groups(response[rows], codes[rows])[codes[rows]]]
        if len(rows) == 0:
            raise PanelError(
                f"{response_name.capitalize()} never varies within any {' or '.join(groupings)}, "
                f"so {formula.text!r} cannot be fitted."
            )
        for group_name, codes in groupings.items():
            if dropped_count := len(np.setdiff1d(codes[initial_rows], codes[rows])):
                self.notes.append(
                    f"In {format_count(dropped_count, group_name)} {response_name} never "
                    "switches. Their cells stay, with a factor of 1 in the weights, and have no "
                    "counterpart to be balanced against."
                )
        return rows

    def add_regressions(self, role: str, formula: Formula, rows: IntArray) -> None:
        """Add the regressions of the response on `formula`, as the `role` of the weights."""
        spec = self.spec
        design = formula.build_design(rows)
        if spec.pooled:
            design = design.drop_redundant_dummies(formula.absorbed.select_rows(rows))
        if design.redundant_column_count:
            self.notes.append(
                f"{format_count(design.redundant_column_count, 'redundant column')} of the {role} "
                "model dropped."
            )
        method = spec.method if role != "numerator" or spec.method == "probit" else None
        models = []
        for positions in self._split_rows(rows):
            fit_rows = rows[positions]
            effects = formula.absorbed.select_rows(fit_rows)
            space = find_column_space(design.values[positions], effects)
            for column, reads in enumerate(design.column_lags if spec.pooled else []):
                # Until it starts, the treatment's lags are constant.
                if not (
                    (spec.absorbing or spec.has_same_prior_treatment)
                    and spec.treatment.name in reads
                ):
                    space.check_independent(column, design.names, effects, repr(formula.text))
            values = design.values[positions][:, space.independent_columns]
            names = [design.names[i] for i in space.independent_columns]
            unit = self.unit[fit_rows]
            models.append(
                make_treatment_model(self.response, fit_rows, values, names, effects, method, unit)
            )
        if role == "propensity" and method is None:
            models = choose_level_models(models, spec.sampling_weight)
        for model in models:
            self.add(role, model)

    def add_default_numerator(
        self, rows: IntArray, lagged: FloatArray, lag: int | None = None
    ) -> None:
        """Add numerator models of the response on `lagged`, the coded earlier treatments."""
        make_model = (
            FrequencyTableModel if isinstance(self.response, Levels) else make_covariate_model
        )
        for positions in self._split_rows(rows):
            model = make_model(self.response, rows[positions], lagged[positions])
            self.add("numerator", model, lag)

    def _split_rows(self, rows: IntArray) -> list[IntArray]:
        """Return the positions in `rows` of each model: all if `pooled`, else one period each."""
        if self.spec.pooled:
            return [np.arange(len(rows))] if len(rows) else []
        time = self.spec.panel.time[rows]
        return [np.flatnonzero(time == period) for period in np.unique(time)]


def make_weight_spec(text: str, context: Context, subset: str | None) -> WeightSpec:
    """Evaluate a propensity formula, with every option at its default."""
    formula = Formula(text, context)
    check_current_treatment(formula, context.treatment_name)
    return make_default_spec(formula, context, subset)


def make_default_spec(
    propensity: Formula | FloatArray, context: Context, subset: str | None
) -> WeightSpec:
    """Specify weights from a formula or known probabilities, with every option at its default."""
    all_rows = context.evaluate_subset(None)
    spec = WeightSpec(context.panel, context.treatment, propensity, all_rows, all_rows)
    return apply_subset(replace(spec, sampling=context.sampling), context, subset)


def apply_subset(spec: WeightSpec, context: Context, subset: str | None) -> WeightSpec:
    """Restrict `included` to `subset`, and `population` to its clauses that select entities."""
    included, population = context.evaluate_subset(subset), spec.population
    for clause in re.split(r"\band\b|&", subset) if subset else []:
        with contextlib.suppress(PanelError):  # The split fell inside parentheses or a string.
            mask = context.evaluate_subset(clause.strip())
            if is_constant_by_group(mask, spec.panel.entity) and mask[included].all():
                population = population & mask
    return replace(spec, subset_mask=spec.subset_mask & included, population=population)


def validate_truncate(truncate: float | None) -> float | None:
    """Validate the quantile `truncate`; 0 means no truncation."""
    return None if truncate in (None, 0) else check_between("truncate", truncate, 0, 0.5)


def check_overflow(weighting: WeightDesign, weights: EstimatedWeights) -> None:
    """Raise `EstimationError` if the weights or their squares would overflow or underflow."""
    if not np.abs(weights.log_weights).max() < _MAX_LOG_WEIGHT:
        worst = int(np.abs(weights.log_weights).argmax())
        raise EstimationError(
            f"The product of weights reaches 1e{weights.log_weights[worst] / np.log(10):.0f} at "
            f"{weighting.spec.panel.describe_row(weighting.plan.rows[worst])}, which is too large. "
            "Multiply over a window of recent periods with history=, and keep stabilize=True."
        )
