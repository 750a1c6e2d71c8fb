"""The methods of `MSMResults` that compute effects, predictions and scenarios."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from .._typing import Column, Label
from ..diagnostics import Diagnostic, emit_checks, make_diagnostic
from ..formula.expression import get_caller_scope
from ..results.base import Results
from ..results.effect import Effect, emit_warnings
from ..results.groups import Groups
from ..results.scenario import Scenario
from ..tensor.random_slopes import DIMENSIONS
from ..validation import check_choice, check_flag
from . import estimands
from .effect_diagnostics import check_estimand, check_horizon, diagnose_estimand
from .effects import FittedModel
from .estimands import Estimand, History
from .outcome_model import LinkSimulator, OutcomeModel
from .policy import OBSERVED, PolicyArgument
from .ratios import convert_to_ratio
from .scenario import run_scenario
from .targeting import RuleTable, Targeting, rank_entities, rank_rules

Scale = Literal["difference", "ratio"]


@dataclass(frozen=True, eq=False, repr=False)
class EffectResults(Results):
    """Results that evaluate a fitted outcome model under other treatments, without a refit."""

    _fit: FittedModel

    @property
    def cell_effects(self) -> Any:
        """Each cell's outcome with the current treatment on minus off, its past as observed.

        For a dose it is the derivative. For levels it is a DataFrame: each against the reference.
        """
        sample = self._outcome_model.sample
        estimand = estimands.make_ate(self._outcome_model)
        check_estimand(self._outcome_model, estimand, self._fit.point_estimate.rank)
        columns = [
            sample.to_series(estimand.scale * self._fit.compute_difference(*pair), "effect")
            for pair in estimand.comparisons
        ]
        if estimand.index is None:
            return columns[0]
        return pd.concat(columns, axis=1).set_axis(estimand.index, axis=1)

    def atet(
        self,
        versus: Literal["current", "never"] = "current",
        *,
        per_unit: bool = True,
        scale: Scale = "difference",
        by: Column = None,
        where: str | None = None,
        weights: Column = None,
    ) -> Effect:
        """Average the effect over the treated cells: the observed treatment against the reference.

        Parameters
        ----------
        versus : {"current", "never"}
            Compare with no treatment now, the past as observed (the paper's ATET), or with none
            as far back as the model reaches. Use "never" when treatment never stops.
        per_unit : bool
            Where doses lie on both sides of the reference, divide the effects' signed sum by the
            doses' absolute sum. If False, take the simple mean, in which opposite signs cancel.
        scale : {"difference", "ratio"}
            "ratio" divides the two mean outcomes: a risk or rate ratio. Its intervals are symmetric
            on the log scale.
        by : {"entity", "time"} or column, optional
            Give one average for each group.
        where : str, optional
            A pandas query that selects the cells. The model is not refitted.
        weights : column, optional
            Weights for the average, such as population.

        Returns
        -------
        Effect
        """
        check_choice("versus", versus, ("current", "never"))
        estimand = estimands.make_atet(self._outcome_model, versus)
        per_unit = check_flag("per_unit", per_unit) and estimand.per_unit
        return self._estimate_effect(
            replace(estimand, per_unit=per_unit), by, where, weights, scale=scale
        )

    def ate(
        self,
        *,
        scale: Scale = "difference",
        by: Column = None,
        where: str | None = None,
        weights: Column = None,
    ) -> Effect:
        """Average the current treatment's effect over all cells.

        For a dose that is the derivative. For levels it is each one against the reference.

        Parameters
        ----------
        scale, by, where, weights
            As in `atet`.

        Returns
        -------
        Effect
        """
        return self._estimate_effect(
            estimands.make_ate(self._outcome_model), by, where, weights, scale=scale
        )

    def contrast(
        self,
        h1: History,
        h0: History,
        *,
        scale: Scale = "difference",
        by: Column = None,
        where: str | None = None,
        weights: Column = None,
    ) -> Effect:
        """Compare the mean outcomes under two histories, over all cells.

        Parameters
        ----------
        h1, h0 : str or sequence
            Histories of one length, oldest first: "001" is treated only now. Give doses or levels
            as lists, such as ``[2, 2]``. Earlier periods stay as observed.
        scale, by, where, weights
            As in `atet`.

        Returns
        -------
        Effect
        """
        model = self._outcome_model
        histories = [estimands.parse_history(model, history) for history in (h1, h0)]
        estimand = estimands.make_contrast(model, *histories)
        return self._estimate_effect(
            replace(estimand, is_requested=True), by, where, weights, scale=scale
        )

    def dynamic_effects(
        self,
        horizon: int | None = None,
        cumulative: bool = False,
        *,
        dose: Label = None,
        by: Column = None,
        where: str | None = None,
        weights: Column = None,
    ) -> Effect:
        """Estimate the effect at each horizon, relative to no treatment in the window.

        Parameters
        ----------
        horizon : int, optional
            The last period after treatment. Default: ``history - 1``. Horizons that the fit does
            not identify are NaN.
        cumulative : bool
            Whether treatment is sustained from horizon 0 on, and not one-off.
        dose : number or level, optional
            The treatment to compare with the reference. Without it, a continuous treatment gives
            the average derivative. It is needed where there are several levels.
        by, where, weights
            As in `atet`.

        Returns
        -------
        Effect
            Indexed by horizon, or by group and horizon.
        """
        estimand = estimands.make_dynamic_effects(self._outcome_model, horizon, cumulative, dose)
        return self._estimate_effect(estimand, by, where, weights)

    def long_run(
        self,
        *,
        dose: Label = None,
        by: Column = None,
        where: str | None = None,
        weights: Column = None,
    ) -> Effect:
        """Find the limit of a sustained treatment's effect, through the outcome's lags.

        The limit is a ratio, and its interval is Fieller's. If that is unbounded, the result is the
        effect of up to 25 periods of treatment, as its name and a ``panel-short`` warning say.

        Parameters
        ----------
        dose
            As in `dynamic_effects`.
        by, where, weights
            As in `atet`.

        Returns
        -------
        Effect
        """
        model = self._outcome_model
        estimand = estimands.make_long_run(model, dose)
        if not self._fit.is_long_run_unbounded or model.is_from_older_release:
            return self._estimate_effect(estimand, by, where, weights)
        estimand = estimands.make_finite_run(model, dose)
        message = (
            "The data do not exclude a unit root in the outcome's lags, so they do not bound the "
            f"long run. The result is instead the e{estimand.name[1:]}."
        )
        advice = "For other horizons, use dynamic_effects(cumulative=True)."
        check = make_diagnostic("panel-short", True, message, advice)
        return self._estimate_effect(estimand, by, where, weights, check)

    def dose_response(
        self,
        values: Iterable[Label] | Label = None,
        sustained: bool = False,
        *,
        reference: Label = None,
        by: Column = None,
        where: str | None = None,
        weights: Column = None,
    ) -> Effect:
        """Compare each dose or level with the reference, over all cells.

        Parameters
        ----------
        values : sequence, optional
            Default: every level, or the dose's 5th, 10th and on to its 95th percentile.
        sustained : bool
            Hold the dose through the whole window. By default the past stays as observed.
        reference : number or level, optional
            The treatment to compare with. Default: the model's `reference`.
        by, where, weights
            As in `atet`.

        Returns
        -------
        Effect
            Indexed by dose or level. A dose's plot shows where the data are.
        """
        estimand = estimands.make_dose_response(self._outcome_model, values, sustained, reference)
        return self._estimate_effect(estimand, by, where, weights)

    def predict(self, path: History | None = None) -> pd.Series:
        """Return each cell's fitted outcome, as observed or under a history.

        Parameters
        ----------
        path : str or sequence, optional
            A history, oldest first, such as "011". Earlier periods stay as observed.

        Returns
        -------
        Series
            Indexed by entity and time; NaN for a cell too early to have had the history.
        """
        fit = self._fit.to_dependent_scale()
        model = fit.outcome_model
        if path is None:
            return model.sample.to_series(fit.fitted, "predicted")
        history = estimands.parse_history(model, path)
        check_horizon(model, len(history) - 1)
        cells = np.arange(len(model.sample))
        if model.link.is_linear or model.feedback.link_lags is None:
            values = fit.fitted - fit.compute_difference(None, history)
        else:
            periods = model.list_periods(history, len(history), cells)
            values = LinkSimulator(model, fit.point_estimate).compute_means(periods)[0]
        has_history = model.mark_complete_histories(len(history))
        values[~has_history] = np.nan
        estimand = Estimand("The prediction", [(None, history)], has_history)
        emit_checks(diagnose_estimand(model, estimand, cells, fit.weight, fit.rank))
        return model.sample.to_series(values, "predicted")

    def scenario(
        self,
        policy: PolicyArgument,
        *,
        start: Label = None,
        end: Label = None,
        where: str | None = None,
        versus: PolicyArgument = OBSERVED,
        responses: str | Iterable[str] | None = None,
    ) -> Scenario:
        """Simulate the counterfactual outcomes under a treatment policy.

        Effects act through the window, through each entity's random slope, and on through the
        fit's lags. Each cell keeps its residual, which assumes that effects are additive and do
        not depend on the disturbance.

        Parameters
        ----------
        policy : level, dose, Series or str
            A level or dose is sustained. A Series by entity and time is a dated path, and cells
            that it leaves out are as observed. Other text is a rule in the formula language,
            evaluated on the simulated past, such as ``"lag(gdp) < lag(gdp, 2)"``. In a rule
            the treatment's bare name is its observed value, so ``"aid + 1"`` is a shift.
        start, end : time, optional
            The policy's first and last periods. Outside them, treatment is as observed.
        where : str, optional
            A pandas query that selects the rows in which the policy applies.
        versus : level, dose, Series or str
            The policy to compare with, in the same rows.
        responses : list of str, optional
            A regression for each time-varying column that a rule reads, such as
            ``"x ~ lag(x) + lag(a)"``, to simulate it. ``"x ~ 1"`` says that treatment does not
            affect it. Effects also run through such a column where the outcome formula has it.

        Returns
        -------
        Scenario
        """
        scope = get_caller_scope()
        return run_scenario(self._fit, policy, versus, responses, scope, start, end, where)

    def best_rule(
        self,
        rules: Mapping[Label, PolicyArgument],
        *,
        cost: float = 0.0,
        start: Label = None,
        responses: str | Iterable[str] | None = None,
        maximize: bool = True,
    ) -> RuleTable:
        """Rank some policies by their mean gain over the observed one, on the same cells.

        Parameters
        ----------
        rules : dict
            Names, and policies as in `scenario`.
        cost : float
            The cost per unit of treatment and cell, on the outcome's scale. Each category other
            than the reference is one unit.
        start, responses
            As in `scenario`.
        maximize : bool
            False if a lower outcome is the gain.

        Returns
        -------
        DataFrame
            A row for each rule, the best first: its ``value`` net of the cost, ``std_err``, 95%
            intervals from ``lower`` to ``upper`` that hold for all rules together, and
            ``treated_share``. Its `plot` method draws them.
        """
        return rank_rules(self._fit, rules, responses, get_caller_scope(), start, cost, maximize)

    def targeting(self, *, split: float = 0.5, dose: Label = None) -> Targeting:
        """Rank the entities by their sustained effects, and test the ranking.

        Parameters
        ----------
        split : float
            The share of the periods that ranks the entities for `Targeting.gain`. The later
            periods evaluate the ranking.
        dose : number or level, optional
            As in `dynamic_effects`.

        Returns
        -------
        Targeting
        """
        return rank_entities(self._fit, split, dose)

    def heterogeneity(self) -> pd.DataFrame:
        """Measure how much the current treatment's effect differs by entity, and by period.

        That is beyond any differences that the formula's terms and three-way components explain.

        Returns
        -------
        DataFrame
            Rows ``"entity"`` and ``"time"``. ``std_dev`` is that of the effects, for one unit of
            treatment, with its 95% interval from ``lower`` to ``upper``. ``pvalue`` tests that they
            are equal. A row is NaN if the effects of fewer than three units are identified.
        """
        if not (components := self._fit.info.variance_components):
            raise ValueError(
                "These results hold no measure of heterogeneity. Fit a TensorMSM whose formula "
                "has the treatment in it."
            )
        frame = pd.DataFrame(map(vars, components), pd.Index(DIMENSIONS, name="by"))
        return frame[["std_dev", "lower", "upper", "pvalue"]]

    @property
    def _outcome_model(self) -> OutcomeModel:
        return self._fit.outcome_model

    def _estimate_effect(
        self,
        estimand: Estimand,
        by: Column,
        where: str | None,
        weights: Column,
        *checks: Diagnostic,
        scale: Scale = "difference",
    ) -> Effect:
        """Estimate and warn. Only public methods may call this: `where` uses their caller."""
        scope = get_caller_scope(2) if where else {}
        model = self._outcome_model
        groups = Groups.select(
            model.sample,
            estimand.eligible_mask,
            by,
            where,
            weights,
            scope,
            allow_copy=model.is_from_older_release,
        )
        effect = self._fit.estimate_identified_effect(estimand, groups)
        check_choice("scale", scale, get_args(Scale))
        if scale == "ratio":
            effect = convert_to_ratio(self._fit, effect)
        return emit_warnings(replace(effect, checks=[*checks, *effect.checks]))
