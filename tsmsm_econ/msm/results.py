"""`MSMResults`: a fit's attributes, specification tests, sensitivity analyses and plots."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._typing import Column, Label
from ..formula.expression import get_caller_scope
from ..results.base import CANNOT_REFIT_MESSAGE, Coefficients, Refits, SummaryData
from ..results.effect import Effect, HypothesisTest, run_zero_test
from ..results.groups import Groups
from ..storage.archive import SavedState
from ..validation import check_between, check_choice
from ..weights.results import IPWResults
from . import estimands, schema
from .analysis import Analysis
from .bounds import ConfoundingBounds, compute_bounds
from .effect_diagnostics import check_leads
from .effect_results import EffectResults
from .estimands import Estimand, History
from .parameters import Parameters, TensorFactors, label_factors
from .refits import (
    leave_one_out,
    run_history_test,
    run_placebo_test,
    run_sensitivity,
)
from .summary import build_summary_data
lazy from ..plots.axes import PlotSeries
lazy from ..plots.diagnostics import plot_factors, plot_rank_selection, plot_stability
lazy from ..plots.effects import plot_caterpillar, plot_counterfactual


def restore(version: int, state: SavedState) -> MSMResults:
    """Build results from the saved `state` of any format `version`."""
    return MSMResults(schema.read(schema.upgrade_state(version, state)), None, None)


@dataclass(frozen=True, eq=False, repr=False)
class MSMResults(EffectResults):
    """The results of `MSM.fit` and `TensorMSM.fit`.

    Series over cells are indexed by entity and time, with the data's own labels. Tests and
    intervals use Student's t with `df_resid` degrees of freedom, or fewer where a few units
    dominate the estimate.

    A cell is one entity in one period. `MSM` and `TensorMSM` give the models and their assumptions.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> world = tm.simulate.hidden_factors(100, 20, factors=0, effect_sd=0, seed=0)
    >>> keys = {"entity": "id", "time": "t"}
    >>> res = tm.MSM.from_formula(
    ...     "y ~ a + lag(a)", world.data, **keys, propensity=world.propensity, history=2
    ... ).fit(reps=49, seed=0)
    >>> list(res.params.index), res.nobs
    (['Intercept', 'a', 'lag(a)'], 1800)
    >>> round(res.contrast("11", "00").estimate), round(world.contrast("11", "00"))
    (2, 2)
    """

    _model: Any
    _analysis: Analysis | None

    _restore = staticmethod(restore)

    @cached_property
    def model(self) -> Any:
        """The model. Loaded results keep only its `endog_names`, `exog_names` and `formula`."""
        if self._analysis is not None and self._outcome_model.feedback.added_term:
            return type(self._model)(self._analysis.design.specification)
        return self._fit.info if self._model is None else self._model

    @property
    def ipw(self) -> IPWResults | None:
        """The estimated weights; None without a propensity."""
        return self._fit.ipw

    @property
    def fittedvalues(self) -> pd.Series:
        """Each cell's fitted outcome, with fixed effects, controls and factors."""
        return self._outcome_model.sample.to_series(self._fit.fitted, "fitted")

    @property
    def resid(self) -> pd.Series:
        """Each cell's outcome minus its fitted value."""
        return self._outcome_model.sample.to_series(self._fit.resid, "resid")

    @property
    def rank(self) -> int:
        """The hidden factors and the three-way components together; 0 for the classical model."""
        return self._fit.rank

    @property
    def n_factors(self) -> int:
        """The number of hidden factors, which do not depend on the treatment history."""
        return self._fit.info.n_factors

    @property
    def treatment_rank(self) -> int:
        """The number of factors in the treatment's equation, or of its own among the controls."""
        return self._fit.info.treatment_rank

    @property
    def penalty(self) -> float | None:
        """The penalty on the factors; None where there is none to apply."""
        return self._fit.info.penalty

    @property
    def dispersion(self) -> float | None:
        """The estimate of alpha under ``family="negative-binomial"``, and otherwise None."""
        return self._fit.info.dispersion

    @property
    def converged(self) -> bool:
        """Whether the outcome model's fit converged."""
        return self._fit.info.converged

    @property
    def factors(self) -> TensorFactors:
        """The tensor's entity, time and history loadings."""
        fit = self._fit
        model = fit.outcome_model
        return label_factors(
            fit.point_estimate, model.sample, model.history_mode, fit.info.invariant_factors
        )

    @property
    def selection(self) -> pd.DataFrame | None:
        """The candidate sizes of the tensor; None if its size was given.

        Under the likelihood each number of hidden factors has a row with its ``aic``, its deviance
        per cell as ``loss``, and the summary's first effect as ``estimate``. From ``lower`` to
        ``upper`` is the fit's 95% interval, centred on that. Under least squares each rank and
        penalty has a row with its held-out ``loss``.
        """
        return None if self._fit.selection is None else self._fit.selection.copy()

    def test_factors(self) -> HypothesisTest:
        """Test whether the tensor changes the summary's first effect, the ATET.

        The statistic is the difference from the nested rank-0 model's ATET over its error, with
        both models fitted in the same replicates. The p-value is 1 if the tensor is empty.

        Returns
        -------
        HypothesisTest
        """
        fit = self._fit
        check_leads(fit.outcome_model)
        estimand = estimands.make_main_estimand(fit.outcome_model)
        null = f"the tensor does not change the {estimand.name}"
        if not (fit.rank or fit.is_heterogeneous):
            return HypothesisTest(null, 0.0, 1.0, self.df_resid, 0.0, 0.0)
        if fit.uncertainty is None or fit.uncertainty.log is None:
            raise ValueError("test_factors needs replicates. Fit with cov_type='bootstrap'.")
        nested_estimate = Parameters.from_coefficients(fit.info.nested_coefficients[None])
        nested = fit.with_parameters(nested_estimate, fit.uncertainty.select_rank_zero())
        groups = fit.select_groups(estimand)
        values, gradients = fit.average_estimand(estimand, groups)
        difference = values - nested.average_estimand(estimand, groups)[0]
        estimates, _ = fit.uncertainty.compute_estimates(difference[0], difference[1:], gradients)
        return run_zero_test(null, estimates)

    def test_history(self, *, reps: int | None = None, n_jobs: int | None = None) -> HypothesisTest:
        """Test that a treatment acts for no more than `history` periods.

        This refits with a window one period longer, the ranks fixed, and tests the total effect of
        the oldest treatment in it. Where treatment almost never stops, it also tests a slope in
        the time since the switch.

        Parameters
        ----------
        reps, n_jobs : int, optional
            The bootstrap's replicates and jobs. Default: as in the fit.

        Returns
        -------
        HypothesisTest
            If it rejects, its `note` says what the effects leave out, and what to do.
        """
        return run_history_test(self._get_test_analysis("test_history", reps, n_jobs), self._fit)

    def placebo(
        self, outcome: str | None = None, *, reps: int | None = None, n_jobs: int | None = None
    ) -> HypothesisTest:
        """Run the same analysis on an outcome that the treatment cannot have affected.

        Under entity effects or factors, an earlier outcome is taken net of the model's fit: as it
        stands it would be biased by the order of 1/T.

        Parameters
        ----------
        outcome : str, optional
            A column or a formula term. Default: the outcome from before every control and
            propensity term.
        reps, n_jobs : int, optional
            The bootstrap's replicates and jobs. Default: as in the fit.

        Returns
        -------
        HypothesisTest
            Of the placebo's ATET against zero. Rejection points to residual confounding.
        """
        analysis = self._get_test_analysis("A placebo test", reps, n_jobs)
        return run_placebo_test(analysis, self._fit.resid, outcome, get_caller_scope())

    def confounding_bounds(
        self,
        effect: str | Effect | Callable[[MSMResults], Effect] = "atet",
        benchmark: str | Iterable[Label] | None = None,
        alpha: float = 0.05,
    ) -> ConfoundingBounds:
        """Compute the strength of unmeasured confounding that would reduce an effect to zero.

        Held fixed are the weights, the entity and period loadings, the confounders' own
        regressions, any bias correction, and the standard error.

        Parameters
        ----------
        effect : {"atet", "ate", "long_run"}, function or Effect
            One effect of this fit, such as ``lambda res: res.contrast("11", "00")``. It may not run
            through lags of the outcome, and the model may have no link.
        benchmark : column or list of columns, optional
            Confounders in the outcome formula or among the controls, to measure strength against.
        alpha : float
            The level of the test behind `robustness_value_alpha`.

        Returns
        -------
        ConfoundingBounds
        """
        if isinstance(effect, str):
            check_choice("effect", effect, ("atet", "ate", "long_run"))
            effect = getattr(self, effect)()
        elif callable(effect):
            effect = effect(self)
        if not isinstance(effect, Effect):
            raise ValueError("effect must be a name, an Effect, or a function that returns one.")
        analysis = self._get_refit_analysis(0, None)
        alpha = check_between("alpha", alpha, 0, 1)
        return compute_bounds(analysis, self._fit, effect, benchmark, alpha)

    def sensitivity(
        self,
        *,
        rank: Iterable[int] | int | None = None,
        n_factors: Iterable[int] | int | None = None,
        history: Iterable[int | str | None] | int | str | None = None,
        truncate: Iterable[float | None] | float | None = None,
        heterogeneity: Iterable[str | None] | str | None = None,
        reps: int | None = None,
        n_jobs: int | None = None,
    ) -> Refits:
        """Estimate the summary's first effect under each combination of choices, on one sample.

        Parameters
        ----------
        rank, n_factors, history, truncate, heterogeneity : sequence, optional
            The values to try. The others stay as fitted, and so does the penalty if there was one.
            As in `TensorMSM.fit`, a `rank` without `n_factors` is all of the tensor.
        reps, n_jobs : int, optional
            The bootstrap's replicates (0 for no errors) and jobs. Default: as in the fit.

        Returns
        -------
        DataFrame
            A row for each combination, with its ``warnings``. Its `plot` method draws them.
        """
        analysis = self._get_refit_analysis(reps, n_jobs)
        return run_sensitivity(
            analysis, self._fit, rank, n_factors, history, truncate, heterogeneity
        )

    def leave_one_out(self, by: Column = "entity", *, n_jobs: int | None = None) -> Refits:
        """Estimate the summary's first effect without each entity or group in turn.

        The tensor's sizes and penalty stay fixed, and the weights are estimated again.

        Parameters
        ----------
        by : {"entity", "time"} or column
            What to leave out, such as a region.
        n_jobs : int, optional
            The number of jobs. Default: as in the fit.

        Returns
        -------
        DataFrame
            Each group's ``estimate``, its ``change`` from the fit's, ``nobs``, and the
            ``warnings`` that the fit itself did not have. Its `plot` method draws them.
        """
        return leave_one_out(self._get_refit_analysis(0, n_jobs), self._fit, by)

    def plot_counterfactual(
        self,
        entity: Label,
        *,
        path: History | None = None,
        ax: Axes | None = None,
        label: str | None = None,
        color: Any = None,
    ) -> Figure:
        """Draw one entity's observed and fitted outcomes, and those under another history.

        The counterfactual's band is the 95% interval of its distance from the fitted outcome.

        Parameters
        ----------
        entity : label
            The entity.
        path : str or sequence, optional
            A history, oldest first. Default: no treatment, as in ``atet(versus="never")``.
        ax : Axes, optional
            The axes to draw on.
        label : str, optional
            The counterfactual's name in the legend.
        color : optional
            The series' colour. Default: a colour not yet used in `ax`.

        Returns
        -------
        Figure
        """
        sample = self._outcome_model.sample
        check_leads(self._outcome_model)
        fit = self._fit.to_dependent_scale()
        entity_mask = self._mark_entity_cells(entity)
        if path is None:
            history = self._outcome_model.never_treated_path
            name = "untreated"
            counterfactual = fit.fitted.copy()
            cells = np.flatnonzero(entity_mask)
            counterfactual[cells] -= fit.compute_difference(None, history, cells)
        else:
            history = estimands.parse_history(self._outcome_model, path)
            name = f"under {path}"
            counterfactual = self.predict(path).to_numpy()
        columns = {"observed": fit.info.outcome, "fitted": fit.fitted, name: counterfactual}
        band = Estimand("The band", [(None, history)], entity_mask, separated_rule="none")
        periods = Groups.select(sample, entity_mask, sample.times.name)
        differences = fit.estimate_effect(band, periods).estimates
        for key, bound in zip(("upper", "lower"), differences.compute_interval(0.05), strict=True):
            columns[key] = counterfactual.copy()
            columns[key][entity_mask] += differences.value - bound
        columns["treated"] = sample.treated_mask
        time = sample.panel.time[sample.rows[entity_mask]]
        frame = pd.DataFrame(columns)[entity_mask].set_axis(time)
        frame = frame.reindex(range(time[0], time[-1] + 1))
        frame.index = sample.panel.times[frame.index]
        treated = frame.pop("treated").to_numpy()
        name = fit.info.endog_names
        return plot_counterfactual(frame, treated, str(entity), name, ax, label=label, color=color)

    def plot_selection(
        self, *, ax: Axes | None = None, label: str | None = None, color: Any = None
    ) -> Figure:
        """Draw the estimate and its interval against the number of hidden factors.

        Where that number was not chosen, draw the held-out loss against rank, for each penalty.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on.
        label : str, optional
            The series' name in the legend.
        color : optional
            The series' colour. Default: a colour not yet used in `ax`.

        Returns
        -------
        Figure
        """
        if self._fit.selection is None:
            raise ValueError("Nothing was chosen. Fit a TensorMSM with rank='auto'.")
        if "estimate" in self._fit.selection:
            name = estimands.make_main_estimand(self._outcome_model).name
            return plot_stability(PlotSeries(label, self._fit.selection, color), name, ax)
        if label is not None or color is not None:
            raise ValueError("label= and color= are for one series, and each penalty has its own.")
        return plot_rank_selection(self._fit.selection, ax)

    def plot_heterogeneity(
        self, *, ax: Axes | None = None, label: str | None = None, color: Any = None
    ) -> Figure:
        """Draw a caterpillar plot: each entity's effect with its 95% interval, in order of size.

        The effects are those of ``ate(by="entity")``, so they are shrunk toward their mean.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on.
        label : str, optional
            The series' name in the legend.
        color : optional
            The series' colour. Default: a colour not yet used in `ax`.

        Returns
        -------
        Figure
        """
        effect = self.ate(by=self._outcome_model.sample.entities.name)
        frame = effect.summary_frame().dropna(subset="estimate")
        return plot_caterpillar(PlotSeries(label, frame, color), effect.name, ax)

    def plot_factors(self, *, ax: Sequence[Axes] | None = None) -> Figure:
        """Draw the entity, time and history loadings, and those of the treatment's factors.

        Parameters
        ----------
        ax : three Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure
        """
        if self.rank == 0 and self.treatment_rank == 0:
            raise ValueError("The fit has rank 0, so there are no factors to draw.")
        factors = self.factors
        treatment_factors = self._fit.info.treatment_factors
        return plot_factors(factors.entity, factors.time, factors.history, treatment_factors, ax)

    def __repr__(self) -> str:
        info = self._fit.info
        return f"<{info.kind} results: {info.formula}; {self.nobs:,} cells, rank {self.rank}>"

    @property
    def _coefficients(self) -> Coefficients:
        fit = self._fit
        units = fit.uncertainty.units if fit.uncertainty else None
        return Coefficients(fit.info.exog_names, fit.coefficients, fit.outcome_model.sample, units)

    def _describe(self) -> SummaryData:
        return build_summary_data(self._fit)

    def _to_saved_state(self) -> SavedState:
        return schema.write(self._fit)

    def _get_test_analysis(self, test_name: str, reps: int | None, n_jobs: int | None) -> Analysis:
        analysis = self._get_refit_analysis(reps, n_jobs)
        if not analysis.covariance.has_errors:
            raise ValueError(
                f"{test_name} needs standard errors, and the fit has none. Give reps=499."
            )
        return analysis

    def _get_refit_analysis(self, reps: int | None, n_jobs: int | None) -> Analysis:
        if self._analysis is None:
            raise ValueError(CANNOT_REFIT_MESSAGE)
        check_leads(self._outcome_model)
        return self._analysis.with_resampling(reps, n_jobs)
