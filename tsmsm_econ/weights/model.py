"""Inverse-probability-of-treatment weights for a panel.

Let A(i, s) be entity i's treatment in period s, and X(i, s) the propensity formula's terms. Over
the last k = `history` periods, or else the whole past, a cell's stabilised weight is::

    W(i, t) = product over s = t - k + 1, ..., t of
              P(A(i, s) | earlier treatments) / P(A(i, s) | X(i, s))

P is a density for a dose. The numerator is 1 with ``stabilize=False``, and `numerator` replaces
what it conditions on. With `censoring`, each period of the whole past also contributes the same
ratio for the probability of remaining uncensored. `truncate` and `max_weight` clip the product.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from .._typing import Column, FloatArray, Label
from ..diagnostics import emit_checks
from ..exceptions import FormulaError, PanelError
from ..formula.checks import check_current_treatment
from ..formula.expression import Context, get_caller_scope
from ..formula.formula import Formula, read_context
from ..formula.syntax import get_left_column, quote_name
from ..inference.parallel import limit_blas_threads
from ..panel.columns import to_numeric
from ..panel.index import Panel, mark_previously_treated
from ..panel.treatment import Dose, TreatmentType
from ..regression.newton import OBJECTIVES
from ..validation import check_between, check_choice, check_count, check_flag, format_list
from .design import (
    Classifier,
    WeightSpec,
    make_default_spec,
    make_weight_spec,
    plan_weights,
    validate_truncate,
)
from .diagnostics import diagnose_effective_size, get_weight_advice, make_ipw_results
from .results import IPWResults


class IPW:
    """Inverse-probability weights, to fit alone or to pass to a model as `propensity`.

    A cell is one entity in one period. Its weight is the product, over its window or its past, of::

        P(treatment | earlier treatments) / P(treatment | the past)

    Build one with `from_formula` or `from_probabilities`.

    Notes
    -----
    The weights remove confounding by the formula's terms if the model is correct, and if no
    probability is 0 or 1. They do nothing about other confounders.

    References
    ----------
    Robins, Hernán and Brumback (2000), "Marginal structural models and causal inference in
    epidemiology", Epidemiology 11(5).

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.simulate.hidden_factors(200, 10, factors=0, seed=0).data
    >>> weights = tm.IPW.from_formula("a ~ lag(a) + x", data, entity="id", time="t", history=2)
    >>> round(float(weights.fit().weights.mean()), 1)  # Stabilised weights average 1.
    1.0
    """

    def __init__(self, spec: WeightSpec) -> None:
        self._spec = spec

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        entity: Column = None,
        time: Column = None,
        treatment_type: TreatmentType = "binary",
        reference: Label = None,
        history: int | Literal["all"] | None = None,
        numerator: str | None = None,
        stabilize: bool = True,
        pooled: bool = True,
        method: str | Classifier | None = None,
        absorbing: bool | None = None,
        censoring: str | None = None,
        truncate: float | None = None,
        max_weight: float | None = None,
        sampling_weights: Column = None,
        subset: str | None = None,
    ) -> IPW:
        """Model the probability of treatment.

        Parameters
        ----------
        formula : str
            The treatment on the left; its past and the confounders on the right.
        data : DataFrame
            One row for each entity and period, in any order.
        entity, time : column, optional
            May be left out when `data` has a two-level (entity, time) index.
        treatment_type : {"binary", "categorical", "ordered", "continuous"}
            Levels get a multinomial or an ordered model, and a dose a normal density.
        reference : number or level, optional
            The treatment that counts as untreated. Default: 0, or the first category.
        history : int or "all", optional
            Multiply over this many recent periods, or over the entity's whole past. Default: the
            `history` of the model that takes the weights, and in `fit` the whole past.
        numerator : str, optional
            A formula for the numerator. By default it conditions on the earlier treatments in the
            window or, over the whole past, on the last treatment. The outcome model includes the
            terms of `numerator` as controls.
        stabilize : bool
            False makes the numerator 1. A dose requires True.
        pooled : bool
            False fits one model per period, without the terms that are redundant in it.
        method : {"logit", "probit", "cbps", "firth"} or classifier, optional
            Default: a logit, which for ordered levels is multinomial if the data reject the ordered
            one. "cbps" balances the covariates exactly; "firth" stays finite under separation. A
            scikit-learn classifier is cross-fitted over five folds of entities, and recalibrated if
            a likelihood-ratio test rejects its calibration at the 1% level.
            Several categories take "logit" or a classifier, and
            ordered levels "probit" too.
        absorbing : bool, optional
            Treatment never stops: model only the periods up to its start. Default: whether some
            entity starts it and none stops.
        censoring : str, optional
            A formula for dropping out, such as ``"dropout ~ x"``. Every row of the whole past
            contributes its probability of remaining uncensored. The censoring weight's numerator
            uses the terms of `numerator` too.
        truncate : float, optional
            Clip the weights at the quantiles `truncate` and 1 - `truncate`.
        max_weight : float, optional
            Cap the weights.
        sampling_weights : column, optional
            Survey weights, for the models and the balance table. `IPWResults.weights` excludes
            `sampling_weights`; the outcome model uses the product of the two.
        subset : str, optional
            A pandas query, for the rows that get a weight. Lags and products use earlier rows too.

        Returns
        -------
        IPW
        """
        panel = Panel.from_frame(data, entity, time)
        name = get_left_column(formula, "treatment")
        scope = get_caller_scope()
        context = read_context(panel, scope, name, sampling_weights, treatment_type, reference)
        spec = replace(
            make_weight_spec(formula, context, subset),
            pooled=check_flag("pooled", pooled),
            method=method,
            absorbing=None if absorbing is None else check_flag("absorbing", absorbing),
        )
        if censoring is not None:
            indicator = get_left_column(censoring, "dropout")
            dropout = panel.read_binary_column(indicator, "dropout indicator")
            _check_dropout_indicator(panel, dropout, indicator)
            spec = replace(spec, censoring=(Formula(censoring, context), dropout))
        _check_method(spec)
        spec = _apply_options(spec, context, history, numerator, stabilize, truncate, max_weight)
        return cls(spec)

    @classmethod
    def from_probabilities(
        cls,
        data: pd.DataFrame,
        *,
        treatment: str,
        probability: str,
        entity: Column = None,
        time: Column = None,
        treatment_type: TreatmentType = "binary",
        reference: Label = None,
        history: int | Literal["all"] | None = None,
        numerator: str | None = None,
        stabilize: bool = True,
        truncate: float | None = None,
        max_weight: float | None = None,
        sampling_weights: Column = None,
        subset: str | None = None,
    ) -> IPW:
        """Use a known policy.

        Parameters
        ----------
        data : DataFrame
            One row for each entity and period, in any order.
        treatment : column
            The treatment.
        probability : column
            Each row's probability of being treated, given its past. For levels or a dose, the
            probability or density of the treatment that the row had.
        entity, time, treatment_type, reference, history
            As in `from_formula`.
        numerator, stabilize, truncate, max_weight, sampling_weights, subset
            As in `from_formula`.

        Returns
        -------
        IPW
        """
        panel = Panel.from_frame(data, entity, time)
        context = read_context(
            panel, get_caller_scope(), treatment, sampling_weights, treatment_type, reference
        )
        treated = context.treatment
        included = context.evaluate_subset(subset)
        propensity = supplied = to_numeric(
            panel.get_column(probability), f"The probability {probability!r}"
        )
        is_dose = isinstance(treated, Dose)
        is_out_of_range = (propensity < 0) | (np.isinf(propensity) if is_dose else propensity > 1)
        if treated.is_binary:
            propensity = np.where(treated.values == 0, 1 - propensity, propensity)
        is_invalid = included & (is_out_of_range | (propensity == 0) & ~np.isnan(treated.values))
        if is_invalid.any():
            requirement = "a finite density" if is_dose else "a probability, between 0 and 1"
            raise PanelError(
                f"{probability!r} must be {requirement}, and must allow the treatment observed. "
                f"It does not in {panel.describe_rows(is_invalid)}."
            )
        spec = make_default_spec(propensity, context, subset)
        if treated.is_binary and not panel.is_entity_or_time_only(supplied):
            spec = replace(spec, propensity_control=Formula(quote_name(probability), context))
        spec = _apply_options(spec, context, history, numerator, stabilize, truncate, max_weight)
        return cls(spec)

    def fit(self) -> IPWResults:
        """Estimate the weights.

        Returns
        -------
        IPWResults
        """
        spec = self._spec
        lags_by_column = spec.formula.column_lags if spec.formula else {}
        has_lags = any(lags != {0} for lags in lags_by_column.values())
        if spec.history != 1 or has_lags:
            spec.panel.check_spacing()
        with limit_blas_threads():
            weighting = plan_weights(spec)
            results = make_ipw_results(weighting, weighting.plan.estimate(np.ones(len(spec.panel))))
        sample = results._sample
        weight = results._weights * sample.sampling_weights
        checks = results._diagnostics
        checks += diagnose_effective_size(weight, sample, get_weight_advice(spec))
        emit_checks(checks)
        return results


def _apply_options(
    spec: WeightSpec,
    context: Context,
    history: int | Literal["all"] | None,
    numerator: str | None,
    stabilize: bool,
    truncate: float | None,
    max_weight: float | None,
) -> WeightSpec:
    """Validate the options that both constructors share, and set them on `spec`."""
    if isinstance(spec.treatment, Dose) and not stabilize:
        raise ValueError(
            "stabilize=False gives a dose the weight 1 / density, which has no finite variance. "
            "Keep stabilize=True (numerator='1' is the marginal density), or give the model "
            "treatment= and adjust='the confounders' in place of weights."
        )
    formula = None
    if numerator is not None:
        if not stabilize:
            raise ValueError(
                "numerator= stabilises the weights, so it cannot go with stabilize=False."
            )
        left_side = (
            isinstance(numerator, str) and "~" in numerator and numerator.split("~")[0].strip()
        )
        if left_side and get_left_column(numerator, "treatment") != context.treatment_name:
            raise FormulaError(
                f"The left side of {numerator!r} must be {context.treatment_name!r}."
            )
        formula = Formula(numerator, context)
        check_current_treatment(formula, context.treatment_name)
    context.scope.release_unused_names()
    if max_weight is not None:
        max_weight = check_between("max_weight", max_weight, 0, np.inf)
    return replace(
        spec,
        history=None if history in (None, "all") else check_count("history (or 'all')", history, 1),
        has_explicit_history=history is not None,
        numerator=formula,
        stabilize=check_flag("stabilize", stabilize),
        truncate=validate_truncate(truncate),
        max_weight=max_weight,
    )


def _check_dropout_indicator(panel: Panel, dropout: FloatArray, name: str) -> None:
    """Reject an indicator that is 1 from the start for most entities, or that returns to 0."""
    first_values = pd.Series(dropout).groupby(panel.entity).first()
    is_after_dropout = mark_previously_treated(panel, dropout)
    if first_values.mean() > 0.5 and is_after_dropout.any():
        raise PanelError(
            f"The dropout indicator {name!r} is 1 from the start for most entities, which go on "
            f"after dropping out in {panel.describe_rows(is_after_dropout)}. It must be 0 while an "
            "entity is observed and 1 after dropout. If 1 means still observed, give "
            f"censoring= 1 - {name}."
        )
    if (is_reversed := is_after_dropout & (dropout == 0)).any():
        raise PanelError(
            f"The dropout indicator {name!r} is 0 after an earlier 1 in "
            f"{panel.describe_rows(is_reversed)}. censoring= models permanent dropout: keep the "
            "indicator at 1, or end each entity's rows at its first 1."
        )


def _check_method(spec: WeightSpec) -> None:
    method = "logit" if spec.method is None else spec.method
    # A stack of classifiers has predict_proba only once it is fitted.
    is_classifier = hasattr(method, "predict_proba") or hasattr(method, "stack_method")
    if not is_classifier or isinstance(method, type):
        check_choice("method (or a classifier with predict_proba)", method, tuple(OBJECTIVES))
    kind = spec.treatment.kind
    if kind == "continuous" and spec.absorbing:
        raise ValueError("absorbing=True is for levels, not for treatment_type='continuous'.")
    if kind == "continuous" and method != "logit":
        raise ValueError("treatment_type='continuous' has a normal density. Leave out method=.")
    methods = ("logit", "probit") if kind == "ordered" else ("logit",)
    if len(spec.treatment.regressors) > 1 and isinstance(method, str) and method not in methods:
        raise ValueError(
            f"method={method!r} cannot go with treatment_type={kind!r} and more than two "
            f"levels. Use {format_list(methods)} or a classifier."
        )
    for formula in spec.formulas:
        if formula.entity_effects and not spec.pooled:
            raise FormulaError(
                "With pooled=False an entity has one row per model, so no EntityEffects."
            )
        if formula.absorbed and method not in ("logit", "probit", "cbps"):
            raise FormulaError(
                f"method={method!r} cannot absorb the fixed effects in {formula.text!r}. Write "
                "them as C(column), or use method='logit'."
            )
