"""Parse a scenario: its policies, its covariates' responses, and the rows that it covers.

A policy is a sustained level, a dated path or a rule. A response is a covariate's transition
equation: its regression on the past.
"""

import ast
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._typing import Array, BoolArray, FloatArray, IntArray, Label
from ..arrays import split_in_halves
from ..exceptions import EstimationError, FormulaError, PanelError
from ..formula.expression import Context, Expression, Scope
from ..formula.formula import Formula
from ..formula.simulated import (
    SimulatedDesign,
    SimulatedExpression,
    SimulatedPaths,
    get_variable_key,
)
from ..formula.syntax import get_left_column
from ..panel.index import mark_previously_treated
from ..panel.sample import Sample, get_sampling_weights
from ..panel.treatment import Levels, Treatment
from ..regression.least_squares import Projection, find_column_space
from ..results.groups import check_dropped_cells
from ..validation import format_count, format_list
from .effect_diagnostics import check_leads
from .effects import FittedModel
from .parameters import combine_jackknife_parts

type PolicyArgument = Label | pd.Series  # A policy as a user writes it.

OBSERVED = "observed"
_MAX_POINT_MASS = 0.1  # A value in at least this share of the rows is a point mass.


@dataclass(frozen=True, eq=False)
class Policy:
    """A treatment policy.

    Attributes
    ----------
    treatment_values : (panel rows,) the treatments that it sets given the observed past; NaN if
        undefined.
    rule : the expression that sets them instead, if they depend on the simulated past.
    """

    name: str
    treatment_values: FloatArray
    rule: SimulatedExpression | None = None


class ScenarioDesign:
    """The policies of a scenario, and the equations that simulate its covariates.

    Attributes
    ----------
    outcome_key : the outcome's key in `SimulatedPaths`.
    responses : the transition equations that the treatment affects, by dependent variable.
    mediators : the outcome formula's columns that responses change, or None.
    mediator_indices : the indices of those columns among the coefficients.
    fixed_mediators : the columns that a past treatment may affect, but that stay as observed.
    is_defined : (panel rows,) marks the rows in which every policy and response has a value.
    gap_duration : the number of periods whose outcomes a missing row leaves unknown.
    """

    def __init__(
        self,
        fit: FittedModel,
        policies: Sequence[PolicyArgument],
        responses: str | Iterable[str] | None,
        scope: Mapping[str, object],
    ) -> None:
        model = fit.outcome_model
        sample = model.sample
        fit.check_has_effects()
        check_leads(model)
        self._fit = fit
        self._context = Context(sample.panel, Scope(scope), sample.treatment, sample.sampling)
        self.notes: list[str] = []

        # The outcome is parsed and not evaluated, since loaded results may lack its functions.
        self._outcome_code = fit.info.endog_names
        node = ast.parse(self._outcome_code.strip(), mode="eval").body
        self.outcome_key = get_variable_key(node)
        keys = {get_variable_key(child) for child in ast.walk(node)}
        self._outcome_columns = keys & set(sample.panel.frame.columns)

        self._formulas = self._parse_responses(responses)
        self.policies = [self._parse_policy(policy) for policy in policies]
        self.responses = self._fit_responses()
        rules = [policy.rule for policy in self.policies if policy.rule]
        for rule in rules:
            if self.outcome_key in rule.lags and not model.link.is_linear:
                raise FormulaError(
                    f"The rule {rule.expression.code} reads the outcome, which cannot go with the "
                    f"{model.link.name} link: effects on its mean do not say which counts or "
                    "events would have occurred. Use a dated path, or a linear model."
                )
        self.mediators: SimulatedDesign | None = None
        self.mediator_indices: list[int] = []
        self.fixed_mediators = model.unpropagated_columns
        if self._formulas and self.fixed_mediators:
            self._find_mediators()
        self._check_no_point_mass(rules)

        masks = [~np.isnan(policy.treatment_values) for policy in self.policies]
        masks += [self._formulas[name].complete_row_mask for name in self.responses]
        self.is_defined: BoolArray = np.all(masks, axis=0)
        is_recursive = model.propagates_effects or rules or self.responses
        self.gap_duration = math.inf if is_recursive else max(model.direct_lag_length, 1)

    def _parse_policy(self, policy: PolicyArgument) -> Policy:
        panel = self._context.panel
        treatment = self._context.treatment
        if isinstance(policy, pd.Series):
            return self._parse_dated_path(policy)
        labels = treatment.labels if isinstance(treatment, Levels) else ()
        if not isinstance(policy, str) or policy in labels:
            code = treatment.encode_value(policy)
            name = f"{treatment.name} = {treatment.format_code(code)}"
            return Policy(name, np.full(len(panel), float(code)))
        if policy == OBSERVED:
            return Policy(OBSERVED, treatment.values)
        try:
            constant = ast.literal_eval(policy)
        except ValueError, SyntaxError:
            if policy.isidentifier() and policy not in panel.frame.columns:
                treatment.encode_value(policy)  # Raises an error that lists the levels.
            return self._parse_rule(policy)
        return self._parse_policy(treatment.decode_value(treatment.encode_value(constant)))

    def _parse_dated_path(self, path: pd.Series) -> Policy:
        panel = self._context.panel
        treatment = self._context.treatment
        index = path.index
        names = [panel.entities.name, panel.times.name]
        if index.nlevels != 2:
            raise PanelError(
                f"A dated path is a Series indexed by {names}. Use set_index({names})."
            )
        if list(index.names) == names[::-1]:
            index = index.swaplevel()
        for level, labels in enumerate((panel.entities, panel.times)):
            given = index.get_level_values(level).unique()
            if len(unknown := given[labels.get_indexer(given) < 0]):
                raise PanelError(
                    f"The path has {labels.name}={format_list(unknown)}, which the panel lacks: it "
                    f"has {format_list(labels, 3)}. Correct those rows, or drop them."
                )
        if index.has_duplicates:
            duplicate = index[index.duplicated()][0]
            raise PanelError(f"The path gives {duplicate} twice. Keep one of them.")
        rows = panel.make_row_index(np.arange(len(panel))).get_indexer(index)
        has_value = path.notna().to_numpy()
        is_used = has_value & (rows >= 0)
        treated = treatment.values.copy()
        treated[rows[is_used]] = encode_treatments(path.to_numpy()[is_used], treatment, "The path")
        if absent_count := int((has_value & ~is_used).sum()):
            cells = format_count(absent_count, "cell")
            self.notes.append(f"The path has {cells} for which the panel has no row.")
        return Policy("the path", treated)

    def _parse_rule(self, code: str) -> Policy:
        expression = Expression(code, self._context)
        treatment = self._context.treatment
        outcome = self._outcome_code
        source = f"The rule {code}"
        if any(min(lags) < 0 for lags in expression.column_lags.values()):
            raise FormulaError(f"{source} reads the future. It may use lag(), but not lead().")
        if expression.values.ndim > 1:
            raise FormulaError(f"{source} has several columns. It must give one treatment.")
        rule = SimulatedExpression(expression, {self.outcome_key, *self._formulas})
        if rule.reads_current(self.outcome_key):
            raise FormulaError(
                f"{source} reads the period's own outcome, which follows the treatment. Use "
                f"lag({outcome})."
            )
        if names := rule.observed_columns & self._outcome_columns:
            raise FormulaError(
                f"{source} reads {min(names)}, and the model says only how {outcome} moves. "
                f"Write the outcome as the formula does: lag({outcome})."
            )
        self._check_has_responses(rule, source)
        has_value = ~expression.missing_mask
        if not has_value.any():
            raise FormulaError(f"{source} has no value in any row. Shorten its lags.")
        treated = np.full(len(has_value), np.nan)
        decisions = expression.values[has_value]
        treated[has_value] = encode_treatments(decisions, treatment, source)
        is_static = rule.lags in ({}, {treatment.name: {0}})
        return Policy(code, treated, None if is_static else rule)

    def _parse_responses(self, texts: str | Iterable[str] | None) -> dict[str, Formula]:
        """Parse the response formulas, keyed by their dependent variable."""
        context = self._context
        formulas: dict[str, Formula] = {}
        for text in [texts] if isinstance(texts, str) else texts or []:
            name = get_left_column(text, "confounder")
            if name in {*formulas, context.treatment_name, *self._outcome_columns}:
                raise FormulaError(
                    f"The response {text!r} is for the outcome, the treatment, or a column that "
                    "has one already. Give one formula for each confounder."
                )
            context.panel.get_column(name)  # Raises an error that suggests a column.
            formulas[name] = Formula(text, context)
        return formulas

    def _fit_responses(self) -> dict[str, Response]:
        """Fit the responses that the treatment affects, directly or indirectly."""
        formulas = self._formulas
        simulated_keys = {self.outcome_key, *formulas}
        affected = {self.outcome_key, self._context.treatment_name}
        undetermined = affected | set(formulas)
        inputs = {}
        for name, formula in formulas.items():
            factors = [SimulatedExpression(f, simulated_keys) for f in formula.factors.values()]
            inputs[name] = {key for factor in factors for key in factor.lags}
            for factor in factors:
                reads_undetermined = any(map(factor.reads_current, undetermined))
                if reads_undetermined or factor.observed_columns & self._outcome_columns:
                    raise FormulaError(
                        f"In the response {formula.text!r}, {factor.expression.code} is not known "
                        "yet. Within a period the order is the responses as listed, the treatment, "
                        "and the outcome. Use lag(), and write the outcome as "
                        f"{self._outcome_code}."
                    )
                self._check_has_responses(factor, f"The response {formula.text!r}")
            undetermined.remove(name)
        for _ in formulas:
            affected |= {name for name in formulas if inputs[name] & affected}
        return {
            name: Response(formula, affected, self._fit)
            for name, formula in formulas.items()
            if name in affected
        }

    def _find_mediators(self) -> None:
        """Find the outcome formula's columns that responses change, and those that stay fixed."""
        context = self._context
        model = self._fit.outcome_model
        info = self._fit.info
        rows = model.sample.rows
        formula = Formula(info.formula, context)
        absorbed = formula.absorbed.select_rows(rows)
        design = formula.build_design(rows).drop_redundant_dummies(absorbed)
        mediators = SimulatedDesign(design, set(self.responses))
        if mediators.columns and (model.feedback.link_lags or not model.link.is_linear):
            link = model.link
            cause = "products of outcome lags" if link.is_linear else f"the {link.name} link"
            raise FormulaError(
                f"responses= for a term of the outcome formula cannot go with {cause}. Put the "
                "confounder in the propensity model instead."
            )
        for name, reads in zip(design.names, design.column_lags, strict=True):
            covariates = reads.keys() - {context.treatment_name}
            varying = {
                column for column in covariates if not context.panel.is_exogenous_column(column)
            }
            if varying and varying <= self._formulas.keys():
                self.fixed_mediators = [other for other in self.fixed_mediators if other != name]
        for column in mediators.columns:
            name = design.names[column]
            index = info.exog_names.index(name)
            if model.outcome_lags[:, index].any() or name in model.feedback.propagated_columns:
                raise FormulaError(
                    f"{name} is a lag of the outcome, which a scenario carries already. Drop "
                    "its response, and write it with lag() in rules and in other responses."
                )
            self.mediators = mediators
            self.mediator_indices.append(index)

    def _check_has_responses(self, term: SimulatedExpression, source: str) -> None:
        """Reject a `term` that reads a time-varying column without a response formula."""
        treatment = self._context.treatment_name
        for name in sorted(term.observed_columns):
            if not self._context.panel.is_exogenous_column(name):
                raise FormulaError(
                    f"{source} reads {name!r}, which the treatment may move. Say how, with "
                    f"responses=['{name} ~ lag({name}) + lag({treatment})'], or that it does "
                    f"not, with responses=['{name} ~ 1']. If it is a lag, write it with lag()."
                )

    def _check_no_point_mass(self, rules: list[SimulatedExpression]) -> None:
        """Reject rules and nonlinear terms in a simulated variable that has a point mass.

        The model gives the shift in the variable's mean, which does not determine such a term.
        """
        designs = [response.design for response in self.responses.values()]
        if self.mediators:
            designs.append(self.mediators)
        terms = [term for design in designs for term in design.factors.values()]
        for term in rules + [term for term in terms if not term.is_linear]:
            for key in term.lags.keys() & {self.outcome_key, *self.responses}:
                if key == self.outcome_key:
                    name = "the outcome"
                    values = self._fit.info.outcome
                else:
                    name = key
                    values = self._formulas[key].evaluate_response()[1]
                distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
                if counts.max() >= _MAX_POINT_MASS * counts.sum():
                    raise FormulaError(
                        f"{term.expression.code} reads {name}, which has {len(distinct):,} values, "
                        f"and is {distinct[counts.argmax()]:g} in {counts.max() / counts.sum():.0%}"
                        " of the rows. The model says how its mean moves, and not which value it "
                        "takes. Use a dated path in place of a rule, and linear terms in formulas."
                    )


def encode_treatments(values: Array, treatment: Treatment, source: str) -> FloatArray:
    """Convert non-missing `values` to treatment codes. `source` names them in an error."""
    try:
        if not isinstance(treatment, Levels) and np.isfinite(doses := values.astype(float)).all():
            return doses
        inverse, distinct = pd.factorize(values, use_na_sentinel=False)
        codes = [treatment.encode_value(value) for value in distinct.tolist()]
        return np.array(codes, dtype=float)[inverse]
    except ValueError as error:
        raise ValueError(f"{source} gives a treatment that cannot be used. {error}") from None


class Response:
    """A covariate's transition equation, fitted on the sample's cells and their windows.

    Attributes
    ----------
    design : the columns that read any of the `affected` variables, which a scenario changes.
    slopes : (1 + replicates, columns) their coefficients, the point estimate first.
    row_count : the number of rows in the regression.
    """

    def __init__(self, formula: Formula, affected: set[str], fit: FittedModel) -> None:
        sample = fit.outcome_model.sample
        uncertainty = fit.uncertainty
        panel = sample.panel
        dependent = formula.evaluate_response()[1]
        rows = np.flatnonzero(formula.complete_row_mask)
        cell = sample.find_next_cell(rows)
        distance = panel.period[sample.rows[cell]] - panel.period[rows]
        weight = get_sampling_weights(sample.sampling, len(panel))[rows]
        is_used = (cell >= 0) & (distance <= (fit.outcome_model.history or 1))
        is_used &= (weight > 0) & np.isfinite(dependent[rows])
        if not is_used.any():
            raise FormulaError(f"No row has all the terms of the response {formula.text!r}.")
        absorbed = formula.absorbed.select_rows(rows[is_used])
        design = formula.build_design(rows).drop_redundant_dummies(absorbed, is_used)
        self.design = SimulatedDesign(design, affected)
        columns = np.column_stack([design.values[is_used], dependent[rows[is_used]]])
        subsets = [(np.ones(len(columns), dtype=bool), absorbed)]
        has_lags = formula.column_lags.keys() & affected - {sample.treatment.name}
        if absorbed.by_entity and has_lags:  # The half-panel jackknife removes Nickell bias.
            halves = [
                (mask, absorbed.select_cells(mask)) for mask in split_in_halves(absorbed.entity)
            ]
            spaces = [find_column_space(columns[mask, :-1], absorber) for mask, absorber in halves]
            if all(len(space.independent_columns) == columns.shape[1] - 1 for space in spaces):
                subsets += halves

        def fit_slopes(weight: FloatArray) -> FloatArray:
            try:
                fits = [
                    Projection.from_columns(columns[m], absorber, weight[m])
                    for m, absorber in subsets
                ]
            except EstimationError:
                message = f"The terms of {formula.text!r} are collinear. Drop one."
                raise FormulaError(message) from None
            return combine_jackknife_parts([fit.coefficients for fit in fits])

        slopes = [fit_slopes(weight[is_used])]
        if uncertainty is not None:
            for index in range(len(uncertainty.parameter_draws)):
                multipliers = uncertainty.draw_multipliers(slice(index, index + 1), cell[is_used])
                if multipliers is None:
                    raise ValueError(
                        "responses= cannot go with cluster or Driscoll-Kraay standard errors, which"
                        " would leave out the responses' own error. Fit with cov_type='bootstrap'."
                    )
                slopes.append(fit_slopes(weight[is_used] * multipliers[0]))
        self.slopes = np.array(slopes)[:, self.design.columns]
        self.row_count = len(columns)
        self._observed = np.zeros((len(panel), len(self.design.columns)))
        self._observed[rows] = design.values[:, self.design.columns]

    def compute_change(self, rows: IntArray, paths: SimulatedPaths, fits: slice) -> FloatArray:
        """Return the (fits, rows) simulated minus observed values of the covariate."""
        term_changes = self.design.evaluate(rows, paths) - self._observed[rows]
        return np.einsum("frk,fk->fr", term_changes, self.slopes[fits])


class ScenarioRange:
    """The rows that a scenario sets, simulates and averages over.

    An entity's scenario begins at its first row in which `design.is_defined`. After that, each
    undefined or absent row is a gap, which leaves `design.gap_duration` outcomes unknown.

    Attributes
    ----------
    policy_mask : (panel rows,) marks the rows in which the policy sets the treatment.
    requested_mask : (panel rows,) those from `start` on that `where` selects.
    periods : for each period, the rows whose outcomes the policy may change.
    start_mask, where_mask : (cells,) those from `start` on, and those that `where` selects.
    gap_mask : (cells,) marks the cells whose outcomes depend on a missing row, treatment or term.
    averaged_mask : (cells,) marks the cells that the effect averages over.
    gap_check : the diagnostic of the cells that gaps exclude.
    """

    def __init__(
        self,
        sample: Sample,
        design: ScenarioDesign,
        scope: Mapping[str, object],
        start: Label,
        end: Label = None,
        where: str | None = None,
    ) -> None:
        panel = sample.panel
        all_rows = np.arange(len(panel))
        from_start = panel.mark_rows_since(start, "start")
        until_end = panel.mark_rows_since(end, "end", reverse=True)
        if not (from_start & until_end).any():
            raise PanelError(f"end={end!r} is before start={start!r}.")
        is_selected = panel.query(where, scope, "where")
        is_requested = from_start & is_selected
        has_treatment = ~np.isnan(sample.panel_treatment)
        is_usable = design.is_defined & has_treatment
        was_usable = mark_previously_treated(panel, is_usable)
        has_enough_lags = is_usable | was_usable
        has_policy = is_requested & until_end & has_enough_lags
        has_begun = has_policy | mark_previously_treated(panel, has_policy)
        if not (has_begun & is_requested)[sample.rows].any():
            raise PanelError(
                f"The scenario reaches none of the model's cells ({start=}, {end=}, {where=})."
            )
        follows_absent = (panel.find_lag_indices(1) < 0) & was_usable
        follows_absent &= has_begun & (panel.period > panel.period[from_start].min())
        is_gap = has_begun & ~np.where(has_policy, is_usable, has_treatment)
        is_recursive = math.isinf(design.gap_duration)
        if is_recursive:
            is_gap |= has_begun & ~is_usable
        last_gap = np.maximum.accumulate(np.where(is_gap | follows_absent, all_rows, -1))
        periods_since_gap = panel.period - panel.period[last_gap] + ~is_gap[last_gap]
        is_unknown = (last_gap >= panel.entity_start_row) & (
            periods_since_gap < design.gap_duration
        )
        precedes_cell = sample.find_next_cell(all_rows) >= 0
        rows = np.flatnonzero(has_begun & ~is_unknown & ~is_gap & precedes_cell)
        rows = rows[np.argsort(panel.period[rows], kind="stable")]

        self._sample = sample
        self.policy_mask = has_policy & is_usable & ~is_unknown
        self.requested_mask = is_requested
        period_starts = np.flatnonzero(np.diff(panel.period[rows])) + 1
        self.periods = np.split(rows, period_starts)
        self.start_mask = from_start[sample.rows]
        self.where_mask = is_selected[sample.rows]
        self.gap_mask = is_unknown[sample.rows]
        self.averaged_mask = self.start_mask & self.where_mask & ~self.gap_mask

        self.notes = []
        if early_count := int((is_requested & until_end & has_treatment & ~has_enough_lags).sum()):
            early_rows = format_count(early_count, "row")
            self.notes.append(f"Treatment is as observed in {early_rows}, too early for the lags.")
        if is_recursive and (outside_count := len(np.setdiff1d(rows, sample.rows))):
            self.notes.append(
                f"The effect runs through {format_count(outside_count, 'row')} outside the sample. "
                "There, the entity's next cell stands in for the covariates and the period."
            )
        is_dropped = np.zeros(len(panel), dtype=bool)
        is_dropped[sample.rows] = (is_unknown & is_requested)[sample.rows]
        message = (
            "The scenario cannot cross a missing row, treatment or term, so it leaves out the "
            f"cells that depend on one: {panel.describe_rows(is_dropped)}."
        )
        requested_count = int(is_requested[sample.rows].sum())
        advice = "Fill in those rows, or start after them."
        dropped_count = int(is_dropped.sum())
        self.gap_check = check_dropped_cells(dropped_count, requested_count, message, advice)
        if not self.averaged_mask.any():
            raise FormulaError(self.gap_check.message)

    def count_lags(self, cells: Array) -> int:
        """Count the periods from the scenario's first to the last of `cells`."""
        period = self._sample.panel.period
        first = period[self.periods[0][0]]
        last = period[self._sample.rows[cells]].max()
        return max(int(last - first), 0)
