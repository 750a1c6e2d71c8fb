"""Checks that reject a formula's terms, outcome or treatment."""

import math

import numpy as np

from .._typing import FloatArray, IntArray
from ..diagnostics import Diagnostic, make_diagnostic
from ..exceptions import FormulaError, PanelError
from ..panel.treatment import Treatment
from .expression import Context, Expression
from .formula import Formula
from .syntax import ColumnLags, parse_terms


def check_lead_outcome(right_sides: list[ColumnLags], outcome: Expression) -> Diagnostic:
    """Warn if a right-hand side reads the current value of a column whose lead is the outcome."""
    lead_columns = [name for name, lags in outcome.column_lags.items() if min(lags) < 0]
    mediators = [
        name for name in lead_columns if any(0 in reads.get(name, ()) for reads in right_sides)
    ]
    message = (
        f"The right side holds the current {', '.join(mediators)}. Within a period the outcome "
        f"follows the treatment, so this blocks part of the effect on {outcome.code}."
    )
    return make_diagnostic("mediator-held", mediators, message, "Use its lag().")


def check_treatment_varies(treatment: Treatment, rows: IntArray, where: str) -> None:
    """Reject a treatment that is constant in `rows`, or lacks one of its levels there."""
    values = treatment.values[rows]
    if values.min() == values.max():
        raise PanelError(
            f"{treatment.name!r} never varies: it is {treatment.format_code(values[0])} in all "
            f"{len(values):,} {where}. Check its coding, and subset=."
        )
    if absent_arms := [arm for arm, mask in treatment.mark_arms(values).items() if not mask.any()]:
        raise PanelError(
            f"The {absent_arms[0]} of {treatment.name!r} never occurs in the {len(values):,} "
            f"{where}, so its effect is unknown. Merge it with another level, make it missing, or "
            "widen subset=."
        )


def check_current_treatment(formula: Formula, treatment: str) -> None:
    """Reject a confounder formula that reads the current treatment."""
    for code, factor in formula.factors.items():
        if 0 in factor.column_lags.get(treatment, ()):
            raise FormulaError(
                f"{code} in {formula.text!r} contains the current treatment, which cannot be its "
                f"own confounder. Use its past: lag({code})."
            )


def check_outcome_not_regressor(formula: Formula, outcome: Expression) -> None:
    """Reject a right-hand side that reads the outcome's columns at its lag or a shorter one.

    Explicit leads beyond the outcome's period are allowed.
    """
    if 0 in outcome.column_lags.get(formula.context.treatment_name, ()):
        raise FormulaError(f"The outcome {outcome.code} contains the current treatment.")
    outcome_lag = min((min(lags) for lags in outcome.column_lags.values()), default=math.inf)
    outcome_columns = [
        name for name, lags in outcome.column_lags.items() if min(lags) == outcome_lag
    ]

    def has_column(reads: ColumnLags, name: str) -> bool:
        return any(lag == outcome_lag or 0 <= lag < outcome_lag for lag in reads.get(name, ()))

    # One column of a ratio such as gdp / population is a valid control; both together are not.
    if outcome_columns and all(has_column(formula.column_lags, name) for name in outcome_columns):
        name = outcome_columns[0]
        code = next(
            c for c, factor in formula.factors.items() if has_column(factor.column_lags, name)
        )
        raise FormulaError(
            f"{code} in {formula.text!r} contains the outcome, which follows the treatment and "
            f"cannot be its own confounder. Use its past: lag({code})."
        )


def check_outcome_copy(
    columns: FloatArray, names: list[str], outcome: FloatArray, label: str, cell: str = "cell"
) -> None:
    """Reject a constant outcome, and a non-binary column that is perfectly correlated with it."""
    if outcome.min() == outcome.max():
        raise PanelError(f"The outcome {label} never varies: it is {outcome[0]:g} in every {cell}.")
    centred_outcome = outcome - outcome.mean()
    for name, values in zip(names, columns.T, strict=True):
        centred_column = values - values.mean()
        norm_product = np.linalg.norm(centred_column) * np.linalg.norm(centred_outcome)
        is_copy = abs(centred_column @ centred_outcome) > (1 - 1e-12) * norm_product
        if is_copy and not np.isin(values, (0, 1)).all():
            raise FormulaError(
                f"{name} is the outcome {label} under another name, and cannot be its own "
                f"confounder. Use its past: lag({name})."
            )


def parse_extra_confounders(adjust: str, context: Context) -> Formula:
    """Evaluate the right-hand side given as `adjust`."""
    formula = Formula(adjust, context)
    if parse_terms(adjust).lhs_termlist or formula.absorbed:
        raise FormulaError(
            f"adjust={adjust!r} must be a right-hand side of confounders, such as 'x + z', "
            "without fixed effects."
        )
    check_current_treatment(formula, context.treatment_name)
    return formula
