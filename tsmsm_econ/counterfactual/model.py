"""The counterfactual model: fit status quo outcomes on control cells, and impute exposed cells.

Entity i's status quo is its first observed treatment, and g(i) is the period of its first switch.
Y0(i, t) is its outcome under the status quo, which is observed in the control cells, t < g(i). An
`Imputer` learns Y0 from those cells alone, and imputes it in the exposed ones::

    effect(i, t) = Y(i, t) - imputed Y0(i, t)
    ATET = mean of effect(i, t) over the exposed cells whose treatment is not the status quo
    event study at horizon h = mean of effect(i, g(i) + h) over the switchers

With `carryover=k`, cells are controls again after k periods back at the status quo.
With `anticipation=k`, the k periods before a switch are exposed too.
"""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._typing import Column, Label, Seed
from ..diagnostics import emit_checks
from ..exceptions import FormulaError, PanelError
from ..formula.checks import check_outcome_not_regressor
from ..formula.expression import Context, Expression, count_lead_periods, get_caller_scope
from ..formula.formula import Formula, read_context
from ..formula.syntax import parse_terms
from ..inference.clusters import make_entity_bootstrap
from ..inference.estimates import get_components
from ..inference.parallel import Workers, limit_blas_threads
from ..panel.adoption import AdoptionTiming
from ..panel.index import Panel
from ..panel.sample import get_sampling_weights, read_user_weights
from ..panel.treatment import Treatment, TreatmentType
from ..validation import check_choice, check_count
from .design import ImputationDesign, Switch
from .diagnostics import diagnose_fit, make_notes, make_summary_rows
from .effects import METHODS, Imputation, impute
from .estimator import ImputationAnalysis, MethodName, Pipeline, Scale
from .factors import ParallelImputer
from .results import CounterfactualResults
lazy from ..plots.diagnostics import plot_treatment


class Counterfactual:
    """Effects of a treatment that rarely switches, and whose effect may accumulate indefinitely.

    An entity's status quo is its first observed treatment, and a cell is one entity in one period.
    Cells before an entity's first switch are controls, and the rest are exposed. The outcome under
    the status quo is fitted on the control cells alone, and in an exposed cell::

        effect(i, t) = Y(i, t) - imputed Y(i, t; status quo)

    So effects may vary freely across cells. Create a model with `from_formula`.

    Notes
    -----
    No entity may affect another's outcome, or anticipate its switch by more than `anticipation`.
    Each method makes further assumptions:

    - ``"forecast"``: switching depends on the observed past, recent dips included, and on hidden
      traits that the past reveals, such as seasons. By default its intervals also cover if
      switching follows the outcome's level, or a transitory dip.
    - ``"parallel"``: parallel trends. It fits entity and period effects.
    - ``"factors"``: a few additional hidden factors, and no selection on recent shocks.
    - ``"synthetic"``: as ``"factors"``, and a weighted mean of controls matches each cohort's
      loadings. This is synthetic difference-in-differences (Arkhangelsky and others, 2021).

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.datasets.load_turnout()
    >>> model = tm.Counterfactual.from_formula(
    ...     "turnout ~ mail_in + motor", data, entity="state", time="year", treatment="edr"
    ... )
    >>> round(model.fit(method="factors", rank=2, reps=0).atet().estimate)
    5
    """

    def __init__(self, design: ImputationDesign) -> None:
        self._design = design
        self.formula = design.formula.text
        self.endog_names = design.response.code
        self.exog_names = list(design.covariate_names)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        entity: Column = None,
        time: Column = None,
        treatment: str,
        confounders: str | None = None,
        switch: Switch = "on",
        carryover: int | None = None,
        anticipation: int | None = None,
        status_quo: Label = None,
        treatment_type: TreatmentType = "binary",
        reference: Label = None,
        weights: Column = None,
        sampling_weights: Column = None,
        subset: str | None = None,
    ) -> Counterfactual:
        """Specify the model.

        Parameters
        ----------
        formula : str
            The outcome on the left. On the right, covariates that the treatment does not affect, or
            ``1``. Entity and period effects are implied. ``method="forecast"`` does not support
            ``EntityTrends`` or ``FixedEffects(region, year)``.
        data : DataFrame
            One row for each entity and period, in any order. It is not modified.
        entity, time : column, optional
            May be omitted when `data` has a two-level (entity, time) index.
        treatment : column
            A missing value or row between two equal values is assumed to contain no switch.
        confounders : str, optional
            A right-hand side of variables that the treatment affects. Each period's value must
            precede that period's treatment; otherwise write ``lag(x)``. After the switch they are
            imputed along with the outcome.
        switch : {"on", "off"}
            Study the entities that start untreated, or those that start treated. The others are
            dropped, and listed in the summary. For a binary treatment only.
        carryover : int, optional
            How many periods stay exposed after the treatment returns to the status quo. Default:
            all or, under `status_quo`, the outcome's longest lag. Not for ``method="forecast"``.
        anticipation : int, optional
            How many periods before a switch the outcome may respond. They are not controls, and
            appear as negative horizons, but not in the ATET. Default: the outcome's longest lead.
        status_quo : number or level, optional
            Make every cell at this level a control, whatever its entity's first level, as fect
            does. For ``method="parallel"`` and ``"factors"``.
        treatment_type : {"binary", "categorical", "ordered", "continuous"}
            A switch is any change from the first observed value.
        reference : number or level, optional
            Keep only the entities that start at this value. By default doses and ordered levels may
            start at any value, and categories must start at 0 or at the first category.
        weights : column, optional
            Fixed weights for the fit. Averages take their own ``weights=``.
        sampling_weights : column, optional
            Survey weights, for the fit and for every average.
        subset : str, optional
            A pandas query. The status quo and the switches are found before it is applied.

        Returns
        -------
        Counterfactual
        """
        check_choice("switch", switch, get_args(Switch))
        is_imposed = status_quo is not None
        if is_imposed and (switch == "off" or reference is not None):
            raise ValueError(
                "status_quo= cannot go with switch='off' or reference=, which keep only the "
                "entities that start at one level. Give one of them."
            )
        if is_imposed and treatment_type != "binary":
            reference = status_quo
        elif is_imposed and status_quo not in (0, 1):
            raise ValueError(f"A binary treatment's status_quo is 0 or 1; got {status_quo!r}.")
        panel = Panel.from_frame(data, entity, time)
        context = read_context(
            panel, get_caller_scope(), treatment, sampling_weights, treatment_type, reference
        )
        treated = context.treatment
        if switch == "off" and not treated.is_binary:
            raise ValueError(
                f"switch='off' cannot go with treatment_type={treatment_type!r}. Name the starting "
                "value with reference=."
            )
        allows_any_start = reference is None and treated.kind in ("ordered", "continuous")
        is_removal = switch == "off" or (treatment_type == "binary" and status_quo == 1)
        start = None if allows_any_start else treated.reference + is_removal
        carryover = None if carryover is None else check_count("carryover", carryover, 0)
        covariates = _make_two_way_formula(formula, context)
        response, outcome = covariates.evaluate_response()
        # A control cell's outcome must not depend on a period that the treatment affects.
        if anticipation is None:
            anticipation = count_lead_periods(response)
        if carryover is None and is_imposed:
            carryover = int(
                max([0, *(lag for lags in response.column_lags.values() for lag in lags)])
            )
        anticipation = check_count("anticipation", anticipation, 0)
        level = start if is_imposed else None
        timing = AdoptionTiming.from_panel(panel, treated.values, carryover, level, anticipation)
        _check_rounding(panel, treated, timing)
        confounder_formula = (
            None if confounders is None else _read_confounders(confounders, context)
        )
        for right_side in filter(None, (covariates, confounder_formula)):
            _check_pre_treatment_terms(right_side, response, treated.name)
        with limit_blas_threads():
            design = ImputationDesign(
                formula=covariates,
                response=response,
                outcome=outcome,
                confounders=confounder_formula,
                treatment=treated,
                timing=timing,
                subset_mask=context.evaluate_subset(subset),
                weight=get_sampling_weights(context.sampling, len(panel))
                * read_user_weights(panel, weights, context.sampling),
                weights_column=None if weights is None else str(weights),
                required_status_quo=start,
                is_status_quo_imposed=is_imposed,
                carryover=carryover,
                anticipation=anticipation,
            )
        context.scope.release_unused_names()
        return cls(design)

    def fit(
        self,
        *,
        method: MethodName = "forecast",
        rank: int | Literal["auto"] = "auto",
        levels: bool | None = None,
        scale: Scale | None = None,
        cycle: int | None = None,
        cluster: Column = None,
        reps: int = 499,
        n_jobs: int | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> CounterfactualResults:
        """Impute the exposed cells.

        Parameters
        ----------
        method : {"forecast", "parallel", "factors", "synthetic"}
            See the Notes of `Counterfactual`.
        rank : int or "auto"
            The number of factors under ``"factors"``; by default, chosen by forward validation.
        levels : bool, optional
            Whether the forecast uses each entity's level. True is correct if switching depends on
            the observed level, and biased if it depends on a hidden level. By default levels are
            not used, and intervals and p-values are valid in both cases and after a transitory dip.
            With True or False they are valid only under the corresponding assumption.
        scale : {"additive", "proportional"}, optional
            Whether common changes add to each entity's outcome, or multiply it. Effects are in the
            outcome's units in both. Default: chosen by held-out error among the controls, but
            additive under ``"parallel"``, which assumes additive trends.
        cycle : int, optional
            The number of seasons that each entity has; 1 for none. Default: detected.
        cluster : column, optional
            A grouping of entities, such as the state in which a law applies. Standard errors,
            diagnostics and tuning all treat its groups as the independent units.
        reps : int
            The number of bootstrap replicates, at fixed hyperparameters; 0 for no standard errors.
        n_jobs, seed, progress
            As in `MSM.fit`.

        Returns
        -------
        CounterfactualResults
        """
        workers = Workers(n_jobs, progress)
        design = self._design
        covariance = make_entity_bootstrap(design.sample, cluster=cluster, reps=reps, seed=seed)
        check_choice("method", method, get_args(MethodName))
        if scale is not None:
            check_choice("scale", scale, get_args(Scale))
        if cycle is not None:
            check_count("cycle", cycle, 1)
        pipeline = Pipeline(METHODS[method](rank, levels))
        with limit_blas_threads():
            analysis = ImputationAnalysis(design, pipeline, covariance, workers)
            analysis = analysis.tune(scale, cycle)
            imputation = _fit_model(analysis)
        emit_checks(imputation.checks)
        return CounterfactualResults(imputation)

    def plot_treatment(self, *, ax: Axes | None = None) -> Figure:
        """Plot the treatment of every entity and period, with entities sorted by treatment.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure
        """
        return plot_treatment(self._design.sample, ax)

    def __repr__(self) -> str:
        cell_count = len(self._design.sample)
        return f"<Counterfactual: {self.formula}; {cell_count:,} cells>"


def _fit_model(analysis: ImputationAnalysis) -> Imputation:
    """Impute, run the diagnostics, and estimate the ATET under alternative assumptions."""
    fit = analysis.fit_pipeline()
    imputation = impute(analysis, fit)
    checks = [*diagnose_fit(imputation), *imputation.main_effect.checks]
    name = imputation.main_effect.name
    alternatives = {}
    if predictions := fit.method.predict_alternatives(analysis, fit):
        sample = imputation.sample
        grids = np.array(list(predictions.values()))
        others = grids[1:, sample.entity, sample.time]
        shifts = imputation.predicted - others
        shifts[:, ~imputation.exposure.is_exposed] = 0.0
        shifts = shifts[:, imputation.switcher_mask]
        imputation = replace(imputation, error_shifts=shifts, has_union_intervals=True)
        components = get_components(imputation.main_effect.estimates)
        labels = [f"{name} {assumption}" for assumption in predictions]
        alternatives = dict(zip(labels, components, strict=True))
        if fit.method.levels is not None:  # The user has chosen the first assumption.
            imputation = replace(imputation, has_union_intervals=False)
            del alternatives[labels[0]]
    if fit.method.estimates_trends or fit.is_proportional:
        pipeline = Pipeline(ParallelImputer(), cycle=analysis.design.cycle)
        parallel = impute(replace(analysis, pipeline=pipeline))
        label = "additive parallel" if fit.is_proportional else "parallel"
        atet = parallel.main_effect.estimates
        alternatives[f"{name} under {label} trends"] = atet
    return replace(
        imputation,
        alternative_atets=alternatives,
        summary_rows=make_summary_rows(analysis),
        notes=make_notes(analysis),
        checks=checks,
    )


def _read_confounders(text: str, context: Context) -> Formula:
    """Evaluate `confounders`, and reject leads and additional fixed effects."""
    if not isinstance(text, str) or parse_terms(text).lhs_termlist:
        raise FormulaError(f"confounders must be a right-hand side, such as 'x + z'; got {text!r}.")
    formula = _make_two_way_formula(text, context)
    for code, factor in formula.factors.items():
        leads = [name for name, lags in factor.column_lags.items() if min(lags) < 0]
        if not all(map(context.panel.is_exogenous_column, leads)):
            raise FormulaError(
                f"{code} in confounders reads a later value, which the treatment may affect. "
                "Remove the term."
            )
    if formula.absorbed.has_extra_effects:
        raise FormulaError(
            "Put FixedEffects(...) and EntityTrends in the formula, not in confounders."
        )
    return formula


def _make_two_way_formula(text: str, context: Context) -> Formula:
    """Evaluate the formula `text`, and add entity and period effects."""
    formula = Formula(text, context)
    formula.absorbed = replace(formula.absorbed, by_entity=True, by_time=True)
    return formula


def _check_rounding(panel: Panel, treatment: Treatment, timing: AdoptionTiming) -> None:
    """Reject treatments that differ by rounding error, as 0.3 and 0.1 + 0.2 do."""
    start = replace(treatment, values=timing.baseline_treatment).numeric_values
    change = np.abs(treatment.numeric_values - start)
    if (is_rounding_error := (change > 0) & (change < 1e-6 * np.abs(start))).any():
        raise PanelError(
            f"{treatment.name!r} differs from the entity's first value by mere rounding in "
            f"{panel.describe_rows(is_rounding_error)}, which would count as a switch. Round the "
            "column."
        )


def _check_pre_treatment_terms(formula: Formula, response: Expression, treatment: str) -> None:
    """Reject factors of `formula` that read the treatment, its leads or the outcome."""
    check_outcome_not_regressor(formula, response)
    for code, factor in formula.factors.items():
        if code in formula.treatment_leads:
            raise FormulaError(
                f"{code} in {formula.text!r} is a later treatment. Remove the term, and give "
                "anticipation= the number of periods."
            )
        if treatment in factor.column_lags:
            raise FormulaError(
                f"{code} in {formula.text!r} contains the treatment. This model is for outcomes "
                "without it, and leaves effects free. Remove the term; 'y ~ 1' has no covariates."
            )
        if response.column_lags and set(response.column_lags) <= set(factor.column_lags):
            raise FormulaError(
                f"{code} in {formula.text!r} is made from the outcome, which the treatment "
                "affects. Remove it: method='forecast' uses the outcome's past already."
            )
