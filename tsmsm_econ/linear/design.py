"""A linear equation in a panel: its formula, instruments, sample and lag polynomials."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._typing import BoolArray, Column, FloatArray, IntArray
from ..arrays import count_distinct, is_constant_by_group
from ..dynamics.lag_recognition import find_lag_loadings, stack_loadings, tracks_lags
from ..exceptions import FormulaError
from ..formula.checks import check_outcome_not_regressor
from ..formula.expression import Context, Expression, Scope
from ..formula.formula import Design, Formula, check_infinite
from ..formula.syntax import get_max_lag, parse_terms
from ..panel.index import Panel
from ..panel.sample import Sample, read_user_weights
from ..panel.treatment import Dose, Treatment, read_treatment
from ..validation import check_choice, format_list

# A bracket such as [x ~ z1 + z2], which may itself hold one level of brackets, as in lag(z, [1,
# 2]).
_BRACKET = re.compile(r"\[((?:[^][]|\[[^][]*\])*?)~((?:[^][]|\[[^][]*\])*)\]")
_EXAMPLE = "'y ~ x + [a ~ z1 + z2] + EntityEffects + TimeEffects'"


@dataclass(frozen=True, eq=False)
class LagPolynomials:
    """The maps from coefficients to beta and rho in y(t) = beta(L) a(t) + rho(L) y(t - 1) + ...

    Attributes
    ----------
    treatment, outcome : (lags, coefficients) the maps to beta from lag 0, and to rho from lag 1.
    depends_on_outcome : (coefficients,) marks the functions of earlier outcomes, linear or not.
    error : why the treatment's effects do not follow from these polynomials; else "".
    """

    treatment: FloatArray
    outcome: FloatArray
    depends_on_outcome: BoolArray
    error: str


@dataclass(frozen=True, eq=False)
class LinearEquation:
    """An evaluated formula, with any endogenous regressors and excluded instruments.

    Attributes
    ----------
    structural : the formula with its endogenous regressors in place of the bracket.
    first_stage : the formula with its instruments in place of the bracket; None without a bracket.
    outcome, weight : (panel rows,) the left side, and the user's weights.
    filters : masks of the usable panel rows, by the reason for dropping the others.
    """

    text: str
    structural: Formula
    first_stage: Formula | None
    response: Expression
    outcome: FloatArray
    treatment: Treatment
    weight: FloatArray
    filters: dict[str, BoolArray]

    @property
    def panel(self) -> Panel:
        """The data."""
        return self.structural.context.panel

    def select_sample(self, filters: Mapping[str, BoolArray]) -> Sample:
        """Select the usable rows that also pass `filters`."""
        return Sample.from_requirements(self.panel, self.treatment, {**self.filters, **filters})

    def find_lag_polynomials(self, design: Design, columns: list[int]) -> LagPolynomials:
        """Recognise, by value, which of the `columns` of `design` are lags of either variable."""
        treatment_loadings = {}
        outcome_loadings = {}
        nonlinear_names = []
        depends_on_outcome = np.zeros(len(columns), dtype=bool)
        panel = self.panel
        for position, column in enumerate(columns):
            column_lags = design.column_lags[column]
            arguments = design.values[:, column], panel, design.rows
            max_lag = get_max_lag(column_lags)
            loading = find_lag_loadings(*arguments, self.treatment.values, max_lag, first_lag=0)
            if loading is not None:
                treatment_loadings[position] = loading
            elif (loading := find_lag_loadings(*arguments, self.outcome, max_lag)) is not None:
                outcome_loadings[position] = loading
                depends_on_outcome[position] = True
            else:
                reads_outcome = self.response.column_lags.keys() <= column_lags.keys()
                depends_on_outcome[position] = reads_outcome or tracks_lags(
                    *arguments, self.outcome, max_lag
                )
                if depends_on_outcome[position] or self.treatment.name in column_lags:
                    nonlinear_names.append(design.names[column])
        error = ""
        if not treatment_loadings:
            error = "Effects need treatment= to name a column that is a term of the formula."
        if nonlinear_names:
            error = (
                f"Effects need terms that are linear in the lags of the treatment and of "
                f"{self.response.code}, unlike {format_list(nonlinear_names)}. Read the "
                "coefficients with t_test, or write the outcome in levels."
            )
        return LagPolynomials(
            stack_loadings(treatment_loadings, len(columns)),
            stack_loadings(outcome_loadings, len(columns)),
            depends_on_outcome,
            error,
        )


def read_equation(
    text: str,
    data: pd.DataFrame,
    scope: Mapping[str, object],
    *,
    entity: Column,
    time: Column,
    treatment: str | None,
    treatment_type: str,
    weights: Column,
    subset: str | None,
) -> LinearEquation:
    """Evaluate the formula `text`. Without `treatment`, the first endogenous column is taken."""
    check_choice("treatment_type", treatment_type, ("binary", "continuous"))
    panel = Panel.from_frame(data, entity, time)
    context = Context(panel, Scope(scope))
    structural_text, first_stage_text = _split_bracket(text)
    structural = Formula(structural_text, context)
    first_stage = Formula(first_stage_text, context) if first_stage_text else None
    response, outcome = structural.evaluate_response()
    formulas = [structural, first_stage] if first_stage else [structural]
    for formula in formulas:
        check_outcome_not_regressor(formula, response)
        _check_entity_dummies(formula)
    if any(formula.max_lag for formula in formulas):
        panel.check_spacing()
    if treatment is None and first_stage:
        endogenous = [code for code in structural.factors if code not in first_stage.factors]
        treatment = next((code for code in endogenous if code in panel.frame.columns), None)
    weight = read_user_weights(panel, weights, None)
    filters = {
        "outside the subset": context.evaluate_subset(subset),
        "missing term or lag": np.all([formula.complete_row_mask for formula in formulas], axis=0),
        "missing or zero weight": weight > 0,
    }
    used_rows = np.flatnonzero(np.all(list(filters.values()), axis=0))
    check_infinite(outcome, used_rows, f"The outcome {response.code}", context)
    variable: Treatment = Dose("continuous", "", np.zeros(len(panel)), 0.0)
    if treatment is not None:
        variable = read_treatment(panel, treatment, treatment_type)
    return LinearEquation(
        text, structural, first_stage, response, outcome, variable, weight, filters
    )


def _split_bracket(text: str) -> tuple[str, str]:
    """Return the formula with each side of its bracket; the second is "" without a bracket."""
    if not isinstance(text, str):
        parse_terms(text)
    brackets = list(_BRACKET.finditer(text))
    if not brackets:
        return text, ""
    bracket = brackets[0]
    before = text[: bracket.start()]
    after = text[bracket.end() :]
    is_term = re.search(r"[~+]\s*$", before) and re.match(r"\s*([-+]|$)", after)
    if len(brackets) > 1 or not (is_term and bracket[1].strip() and bracket[2].strip()):
        raise FormulaError(
            f"{text!r} needs one bracket, added as a term, with all the endogenous regressors "
            f"before its '~' and all the instruments after it: {_EXAMPLE}."
        )
    return before + bracket[1] + after, before + bracket[2] + after


def _check_entity_dummies(formula: Formula) -> None:
    """Reject a dummy for each entity, which would escape the correction of Nickell bias."""
    entity = formula.context.panel.entity
    for code, factor in formula.factors.items():
        if factor.is_categorical and (code,) in formula.terms and not factor.missing_mask.any():
            codes: IntArray = pd.factorize(factor.values)[0]
            if is_constant_by_group(codes, entity) and count_distinct(codes) == count_distinct(
                entity
            ):
                raise FormulaError(f"{code} has a dummy for each entity. Write EntityEffects.")
