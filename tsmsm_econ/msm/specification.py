"""Evaluate the arguments of `from_formula`, and resolve the automatic `history` and `adjust`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast, get_args

import numpy as np
import pandas as pd
lazy from statsmodels.genmod import families

from .._typing import Array, BoolArray, Column, FloatArray, IntArray, Label
from ..arrays import count_distinct, is_constant_by_group
from ..exceptions import PanelError
from ..formula.checks import parse_extra_confounders
from ..formula.expression import Context, Expression
from ..formula.formula import Design, Formula, read_context
from ..formula.syntax import TIME_EFFECTS, get_left_column, get_max_lag, is_absorbed, parse_terms
from ..panel.columns import to_numeric
from ..panel.index import Panel
from ..panel.treatment import Dose, Treatment, TreatmentType
from ..regression.families import (
    GAUSSIAN,
    Family,
    GeneralisedFamily,
    NegativeBinomial,
    convert_family,
)
from ..validation import check_choice, check_count, check_flag
from ..weights.design import WeightSpec, apply_subset, make_weight_spec
from ..weights.model import IPW

FamilyName = Literal["gaussian", "binomial", "poisson", "negative-binomial"]
Structure = Literal["saturated", "count"]
type Offset = Column | pd.Series | FloatArray  # A column, or a value for each row.
type History = int | Literal["auto", "all"] | None

# With fixed effects for groups of m entities, IPW has a bias of order 1 / (m T).
_MAX_GROUP_ENTITIES = 4
# Above this autocorrelation of the treatment, a marginal numerator halves the effective sample size
# even without confounding.
_PERSISTENT_AUTOCORRELATION = 0.7


@dataclass(frozen=True, eq=False)
class Specification:
    """The model as the user specified it, with its formulas evaluated on all the panel's rows.

    A refit replaces some fields, and builds the design again.

    Attributes
    ----------
    response, outcome : the formula's left-hand side, and its (rows,) values.
    weights, weights_column : the weights to estimate, and the column of fixed weights.
    included : (rows,) the rows that `subset` keeps.
    structure : the tensor's history mode; None for `MSM`.
    offset : (rows,) the offset of the linear predictor.
    anticipation : the number of periods dropped before a switch; None to use the outcome's lead.
    exogenous : the columns that the user declares unaffected by the treatment.
    history : the outcome model's window length. `weights.history` may differ, or be the whole past.
    adjust, confounders : whether to use regression adjustment, and the formulas of its controls.
    adds_numerator : without `adjust`, whether the treatment lags in the numerator are controls.
    control_formulas : without `adjust`, the formulas whose terms are controls.
    adds_period_dummies : whether dummies for the periods are controls.
    textbook : the specification without the automatic window and controls; None if not applicable.
    sample_mask : (rows,) restricts the outcome model's sample, but not that of the weights.
    placebo : whether the outcome is a placebo, which the right-hand side may contain.
    cluster : (rows,) cluster codes; a cross-validation fold holds out whole clusters.
    """

    formula: Formula
    response: Expression
    outcome: FloatArray
    weights: WeightSpec | None
    weights_column: Column
    included: BoolArray
    structure: str | None
    family: Family
    offset: FloatArray | None
    anticipation: int | None
    exogenous: frozenset[Label] = frozenset()
    history: int | None = None
    adjust: bool = False
    confounders: list[Formula] = field(default_factory=list)
    adds_numerator: bool = False
    control_formulas: list[Formula] = field(default_factory=list)
    adds_period_dummies: bool = False
    textbook: Specification | None = None
    sample_mask: BoolArray | None = None
    placebo: bool = False
    cluster: IntArray | None = None

    @property
    def panel(self) -> Panel:
        """The panel data."""
        return self.formula.context.panel

    @property
    def treatment(self) -> Treatment:
        """The treatment, on the panel's rows."""
        return self.formula.context.treatment

    @property
    def window_length(self) -> int:
        """The length of the window; 1 if the model has none."""
        return self.history or 1

    @property
    def has_tensor(self) -> bool:
        """Whether the model is a `TensorMSM`."""
        return self.structure is not None

    @property
    def confounder_formulas(self) -> list[Formula]:
        """Every formula that names confounders, whether or not they are controls."""
        if self.adjust:
            return self.confounders
        return [self.weights.formula] if self.weights and self.weights.formula else []

    @property
    def formulas(self) -> list[Formula]:
        """The formulas of the outcome, the confounders and the weights."""
        weight_formulas = self.weights.formulas if self.weights else []
        return [self.formula, *self.confounder_formulas, *weight_formulas]

    def list_dummy_groups(self) -> list[IntArray]:
        """Return each panel row's group code, for every term that satisfies `is_dummy_term`."""
        groups = []
        for term in filter(self.is_dummy_term, self.formula.terms):
            codes = [pd.factorize(self.formula.factors[code].values)[0] + 1 for code in term]
            groups.append(pd.factorize(np.ravel_multi_index(codes, np.max(codes, axis=1) + 1))[0])
        return groups

    def is_dummy_term(self, term: tuple[str, ...]) -> bool:
        """Return whether `term` is categorical or 0/1, and reads neither treatment nor outcome.

        Such a term can be treated as fixed effects, since no causal effect needs its coefficients.
        """
        factors = [self.formula.factors[code] for code in term]
        endogenous_names = {self.treatment.name, *self.response.column_lags}
        if not factors or any(endogenous_names & factor.column_lags.keys() for factor in factors):
            return False
        if any(factor.values.ndim > 1 for factor in factors):
            return False
        if all(factor.is_categorical for factor in factors):
            return True
        observed = factors[0].values[~factors[0].missing_mask]
        return len(factors) == 1 and bool(np.isin(observed, (0, 1)).all())


def make_specification(
    formula: str,
    panel: Panel,
    scope: dict[str, object],
    *,
    propensity: str | IPW | None,
    history: History,
    adjust: bool | str | None,
    treatment: str | None,
    treatment_type: TreatmentType | None,
    reference: Label,
    weights_column: Column,
    sampling_weights: Column,
    subset: str | None,
    anticipation: int | None,
    exogenous: str | Iterable[str] | None,
    structure: str | None = None,
    family: object = None,
    offset: Offset = None,
    exposure: Offset = None,
) -> Specification:
    """Evaluate the arguments of `MSM.from_formula`. `scope` holds its caller's variables."""
    name = _get_treatment_name(propensity, treatment)
    if isinstance(propensity, IPW):
        treatment_type, reference = _resolve_treatment_type(propensity, treatment_type, reference)
    kind = treatment_type or "binary"
    context = read_context(panel, scope, name, sampling_weights, kind, reference)
    outcome_family = _resolve_family(family)
    weights = None
    if isinstance(propensity, IPW):
        _check_same_data(propensity._spec, context)
        context = replace(context, sampling=propensity._spec.sampling or context.sampling)
        weights = replace(propensity._spec, sampling=context.sampling)
    elif propensity is not None:
        weights = make_weight_spec(propensity, context, None)
    outcome_formula = Formula(formula, context)
    included = context.evaluate_subset(subset)
    response, outcome = outcome_formula.evaluate_response()
    if anticipation is not None:
        anticipation = check_count("anticipation", anticipation, 0)
    exogenous_names = [exogenous] if isinstance(exogenous, str) else list(exogenous or [])
    for column in exogenous_names:
        panel.get_column(column)
        if column == name or column in response.column_lags:
            raise ValueError(
                f"exogenous= takes covariates; {column!r} is the treatment or outcome."
            )
    spec = Specification(
        formula=outcome_formula,
        response=response,
        outcome=outcome,
        weights=weights and apply_subset(weights, context, subset),
        weights_column=weights_column,
        included=included,
        structure=structure,
        family=outcome_family,
        anticipation=anticipation,
        exogenous=frozenset(exogenous_names),
        offset=_compute_offset(panel, outcome_family, offset, exposure),
    )
    spec = _resolve_defaults(spec, history, adjust, isinstance(propensity, IPW))
    context.scope.release_unused_names()
    return spec


def _get_treatment_name(propensity: str | IPW | None, treatment: str | None) -> str:
    if isinstance(propensity, IPW):
        name = propensity._spec.treatment.name
    elif isinstance(propensity, str):
        name = get_left_column(propensity, "treatment")
    elif propensity is not None:
        raise ValueError(
            f"propensity must be a formula or an unfitted IPW; got {type(propensity).__name__}. "
            "Leave out .fit(): the bootstrap estimates the weights again."
        )
    elif treatment is None:
        raise ValueError("Name the treatment: give a propensity= formula, or treatment=.")
    else:
        return treatment
    if treatment not in (None, name):
        raise ValueError(f"treatment={treatment!r}, but the propensity model is for {name!r}.")
    return name


def _resolve_treatment_type(
    ipw: IPW, kind: TreatmentType | None, reference: Label
) -> tuple[TreatmentType, Label]:
    """Return the treatment type of `ipw`, and `reference`, which defaults to that of `ipw`."""
    treatment = ipw._spec.treatment
    if kind not in (None, treatment.kind):
        raise ValueError(
            f"The IPW has treatment_type={treatment.kind!r} and the model has {kind!r}. Give "
            "both the same one, or give it to the IPW alone."
        )
    if reference is None:
        reference = treatment.decode_value(treatment.reference)
    elif ipw._spec.absorbing and treatment.encode_value(reference) != treatment.reference:
        raise ValueError("With absorbing=True, give reference= to the IPW, which depends on it.")
    return cast(TreatmentType, treatment.kind), reference


def _check_same_data(weights: WeightSpec, context: Context) -> None:
    """Reject an `IPW` whose rows, treatment or sampling weights differ from the model's."""
    first = context.sampling
    second = weights.sampling
    if first and second and not np.array_equal(first.values, second.values):
        raise ValueError("The IPW and the model have different sampling_weights. Give one.")
    labels = [
        panel.make_row_index(np.arange(len(panel))) for panel in (weights.panel, context.panel)
    ]
    has_same_treatment = np.array_equal(
        weights.treatment_values, context.treatment.values, equal_nan=True
    )
    if not (has_same_treatment and labels[0].equals(labels[1])):
        raise PanelError(
            "The IPW and the model must have the same entities, periods and treatment. Give both "
            "the same data. To drop rows from the outcome model only, set their outcome to NaN."
        )


def _resolve_family(family: object) -> Family:
    if family is None:
        return GAUSSIAN
    if not isinstance(family, str):
        return convert_family(family)
    check_choice("family (or a statsmodels family)", family, get_args(FamilyName))
    if family == "negative-binomial":
        return NegativeBinomial()
    return convert_family(getattr(families, family.title()))


def _compute_offset(panel: Panel, family: Family, offset: Any, exposure: Any) -> FloatArray | None:
    """Return offset + log(exposure). Each is a column name, or has a value for each row."""
    if offset is None and exposure is None:
        return None
    if exposure is not None and not (
        isinstance(family, GeneralisedFamily) and family.link_name == "log"
    ):
        raise ValueError("exposure= needs a family with a log link, such as Poisson's.")
    if family.is_linear:
        raise ValueError(
            "offset= needs a family. In least squares, write I(y - offset) on the left."
        )
    total = np.zeros(len(panel))
    for option, argument in (("offset", offset), ("exposure", exposure)):
        if argument is None:
            continue
        index = argument.index if isinstance(argument, pd.Series) else panel.frame.index
        if np.ndim(argument) == 0:
            column = panel.get_column(argument)
        elif len(argument) == len(panel) and panel.frame.index.equals(index):
            column = pd.Series(np.asarray(argument)[panel.order])
        else:
            raise PanelError(f"{option}= must name a column, or have the data's own rows.")
        values = to_numeric(column, f"The {option}")
        if (is_invalid := np.isinf(values) | (values <= 0) & (option == "exposure")).any():
            problem = "not positive, or infinite" if option == "exposure" else "infinite"
            raise PanelError(
                f"The {option} is {problem} in {panel.describe_rows(is_invalid)}. Correct it, or "
                "make it missing to drop those rows."
            )
        total += np.log(values) if option == "exposure" else values
    return total


def _resolve_defaults(
    spec: Specification, history: History, adjust: bool | str | None, has_ipw: bool
) -> Specification:
    """Return `spec` with its history window and controls set.

    `has_ipw` is True if `propensity` was an `IPW`, and False if it was a formula.
    """
    if isinstance(history, str | None):
        check_choice("history (or a whole number)", history, ("auto", "all", None))
    else:
        history = check_count("history", history, 1)
    if not isinstance(adjust, str | None):
        adjust = check_flag("adjust", adjust)
    if adjust is False:
        return _set_history(spec, history)
    resolved = _set_history(_add_controls(spec, history, adjust, has_ipw), history)
    if adjust is None and (weights := spec.weights) is not None:
        is_automatic = history == "auto" and not weights.has_explicit_history
        textbook = _set_history(spec, "all" if is_automatic else history)
        return replace(resolved, textbook=textbook)
    return resolved


def _set_history(spec: Specification, history: History) -> Specification:
    """Set the window of the weights, and that of the outcome model. None is the whole past."""
    name = spec.treatment.name
    weights = spec.weights
    lags = spec.formula.column_lags.get(name, set())
    formula_window = get_max_lag({name: lags}) + 1
    is_controlled = weights is None and spec.control_formulas and math.inf not in lags
    needs_window = spec.adjust or spec.has_tensor or is_controlled
    length = history if isinstance(history, int) else None
    if weights is not None and weights.has_explicit_history:
        if history != "auto" and length != weights.history:
            raise ValueError(
                f"The weights have history={weights.history or 'all'!r} and the model has "
                f"history={history!r}. Give both the same one, or give it to the model alone."
            )
        length = weights.history
    elif weights is not None and history == "auto" and math.inf not in lags:
        # An absorbing treatment was assigned once, in most cells before any short window.
        length = None if weights.is_absorbing and not needs_window else formula_window
    window = length or (formula_window if needs_window else None)
    return replace(spec, history=window, weights=weights and replace(weights, history=length))


def _add_controls(
    spec: Specification, history: History, adjust: bool | str | None, has_ipw: bool
) -> Specification:
    """Add the controls that `adjust` requests, and those for confounding left after weighting."""
    outcome = spec.formula
    weights = spec.weights
    extra_confounders = []
    if isinstance(adjust, str):
        extra_confounders.append(parse_extra_confounders(adjust, outcome.context))
    if weights is None:
        return replace(spec, adjust=adjust is not None, confounders=extra_confounders)
    # A continuous treatment's density weights rarely have a finite variance, so regression
    # adjustment replaces them.
    drops_weights = isinstance(weights.treatment, Dose) and not has_ipw
    # Stabilised weights do not remove confounding by the variables in their numerator.
    conditioning = weights.formula if drops_weights else weights.numerator
    is_by_period = weights.stabilize and not weights.pooled
    if conditioning is not None:
        outcome = _add_absorbed_terms(outcome, conditioning)
        is_by_period |= conditioning.time_effects
    spec = replace(
        spec,
        formula=outcome,
        adjust=adjust is not None,
        control_formulas=[weights.numerator] if weights.numerator else [],
        adds_numerator=weights.stabilize,
        adds_period_dummies=is_by_period and not outcome.time_effects,
    )
    confounders = _list_confounders(weights)
    is_per_entity = False
    if adjust is None:
        confounders += [weights.propensity_control] if weights.propensity_control else []
        spec, is_per_entity = _choose_adjustment(spec, confounders, history, drops_weights)
    has_earlier_period = spec.panel.periods_since_entry.max() >= _get_adjusted_window(spec, history)
    is_extended = spec.adjust or (has_earlier_period and _is_persistent(weights))
    weights = replace(
        weights,
        adjusts_for_confounders=spec.adjust,
        extends_numerator=is_extended,
        is_per_entity=is_per_entity,
    )
    confounders = confounders + extra_confounders if spec.adjust else []
    return replace(spec, weights=None if drops_weights else weights, confounders=confounders)


def _get_adjusted_window(spec: Specification, history: History) -> int:
    return _set_history(replace(spec, adjust=True), history).window_length


def _choose_adjustment(
    spec: Specification, confounders: list[Formula], history: History, drops_weights: bool
) -> tuple[Specification, bool]:
    """Set the controls where weights alone are biased. Also return `WeightSpec.is_per_entity`."""
    weights = spec.weights
    formula = spec.formula
    assert weights is not None
    has_entity_effects = _has_entity_effects(formula)
    # User weights can unbalance confounders, and a classifier's error biases IPW at first order.
    is_biased = spec.weights_column is not None or not isinstance(weights.method, str | None)
    if not (is_biased or has_entity_effects or drops_weights):
        return spec, False
    window = _get_adjusted_window(spec, history)
    period_count = int(weights.panel.periods_since_entry.max()) + 1
    is_short = period_count <= window + has_entity_effects
    controlled = replace(spec, control_formulas=confounders)
    has_no_window = is_short and has_entity_effects
    has_no_window |= _needs_full_history(spec, confounders, history)
    if has_no_window and not (drops_weights or _depends_on_outcome(spec, [formula])):
        # Without a window, controls would block the paths of lagged effects.
        is_static = formula.column_lags.get(weights.treatment.name) == {0}
        return controlled if is_static else spec, has_entity_effects
    if not (weights.formula or weights.propensity_control):
        return spec, False
    if is_short and has_entity_effects and (window > 1 or not drops_weights):
        raise PanelError(
            f"Adjustment with entity effects needs {window + 2} periods per entity, and the "
            f"longest has {period_count}. Shorten history or the lags."
        )
    # If no period precedes the window, only the variables inside the window are controls.
    is_observed = ~np.isnan(weights.treatment_values)
    is_assigned_once = is_constant_by_group(
        weights.treatment_values[is_observed], spec.panel.entity[is_observed]
    )
    return replace(controlled, adjust=not (is_short or is_assigned_once)), False


def _needs_full_history(spec: Specification, confounders: list[Formula], history: History) -> bool:
    """Return whether a finite window would truncate effects that the coefficients include.

    That holds for `cum(a)`, and for an absorbing treatment, whose coefficient averages over the
    time since adoption. An absorbing treatment still needs a window if the confounders mediate its
    lagged effects.
    """
    weights = _set_history(spec, history).weights
    if weights is None or weights.history is not None:
        return False
    lags = spec.formula.column_lags.get(weights.treatment.name, set())
    if math.inf in lags or not weights.is_absorbing:
        return math.inf in lags
    if lags == {0}:
        return not _depends_on_outcome(spec, confounders)
    return all(
        all(classify_exogeneity(formula.build_design(np.flatnonzero(formula.complete_row_mask))))
        for formula in confounders
    )


def _depends_on_outcome(spec: Specification, formulas: list[Formula]) -> bool:
    return any(
        formula.column_lags.keys() & spec.response.column_lags.keys() for formula in formulas
    )


def _list_confounders(weights: WeightSpec) -> list[Formula]:
    """List the propensity formula, and the numerator's terms that it lacks."""
    formulas = [weights.formula] if weights.formula else []
    if weights.numerator is not None:
        existing = [term for formula in formulas for term in formula.terms]
        if terms := [term for term in weights.numerator.terms if term and term not in existing]:
            formulas.append(weights.numerator.select_terms(terms))
    return formulas


def _is_persistent(weights: WeightSpec) -> bool:
    """Return whether the treatment is persistent, and the propensity model reads its lags."""
    if weights.formula is None or weights.treatment.name not in weights.formula.column_lags:
        return False
    previous = weights.panel.lag_values(weights.treatment_values, 1)
    pairs = pd.DataFrame({"current": weights.treatment_values, "previous": previous})
    return bool(pairs.corr().to_numpy()[0, 1] > _PERSISTENT_AUTOCORRELATION)


def _has_entity_effects(formula: Formula) -> bool:
    """Return whether entities or small groups of them have effects, absorbed or as `C(id)`."""
    if formula.entity_effects:
        return True
    panel = formula.context.panel
    groupings = list(formula.absorbed.groups.values())
    for factor in formula.factors.values():
        if factor.is_categorical and factor.values.ndim == 1:
            groupings.append(pd.factorize(factor.values)[0])
    max_group_size = min(_MAX_GROUP_ENTITIES, len(panel.entities) / 2)
    for codes in groupings:
        group = codes[codes >= 0]
        entity = panel.entity[codes >= 0]
        pair_count = len(np.unique(group * len(panel.entities) + entity))
        # The second bound excludes groupings that change within entities, such as periods.
        if 0 < pair_count <= min(max_group_size * count_distinct(group), len(group) / 2):
            return True
    return False


def _add_absorbed_terms(outcome: Formula, source: Formula) -> Formula:
    """Add the absorbed terms of `source` that `outcome` lacks, apart from `TimeEffects`.

    Period dummies replace `TimeEffects`, so that a trend in the formula keeps its coefficient.
    """
    existing, required = (
        [factor.code for term in parse_terms(formula.text).rhs_termlist for factor in term.factors]
        for formula in (outcome, source)
    )
    missing = [
        code for code in required if is_absorbed(code) and code not in (*existing, TIME_EFFECTS)
    ]
    return Formula(" + ".join([outcome.text, *missing]), outcome.context) if missing else outcome


def classify_exogeneity(matrix: Design) -> list[str]:
    """Return for each column the dimension within which its non-treatment variables are constant.

    The label is "entity", "time", "both" (some variables of each kind, as in a regional trend), or
    "" if earlier treatment may affect the column. The whole panel is used, since in a one-period
    sample every variable is constant within entities.
    """
    context = matrix.formula.context
    panel = context.panel

    def classify_values(values: Array | pd.Series) -> str:
        is_observed = np.asarray(pd.notna(values))
        observed = np.asarray(values)[is_observed]
        if observed.dtype != float:
            observed = pd.factorize(observed)[0]
        for dimension, codes in (("entity", panel.entity), ("time", panel.time)):
            group = codes[is_observed]
            is_constant = len(group) and is_constant_by_group(observed, group)
            if is_constant and (np.bincount(group)[group] > 1).mean() >= 0.5:
                return dimension
        return ""

    dimensions_by_factor = {}
    for code, factor in matrix.formula.factors.items():
        dimensions = {
            "entity" if lags == {math.inf} else classify_values(panel.get_column(name))
            for name, lags in factor.column_lags.items()
            if name != context.treatment_name
        }
        if not factor.column_lags or (
            "" in dimensions and context.treatment_name not in factor.column_lags
        ):
            dimensions = set(map(classify_values, factor.values.reshape(len(panel), -1).T))
        dimensions_by_factor[code] = dimensions
    labels = []
    for term in matrix.terms:
        dimensions = {dimension for code in term for dimension in dimensions_by_factor[code]}
        has_both_dimensions = dimensions == {"entity", "time"}
        labels.append("both" if has_both_dimensions else min(dimensions, default="entity"))
    return labels
