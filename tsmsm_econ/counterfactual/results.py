"""The results of a counterfactual model, and their data for summaries and tables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._typing import BoolArray, Column, Label
from ..diagnostics import emit_checks
from ..formula.expression import get_caller_scope
from ..inference.estimates import Estimates
from ..results.base import (
    Coefficients,
    Refits,
    Results,
    SummaryData,
    count_dropped_rows,
    describe_absorbed,
    describe_sampling,
    leave_one_out,
)
from ..results.effect import Effect, HypothesisTest, emit_warnings
from ..results.event_study import EventStudy, PlaceboTest, make_event_study
from ..results.groups import Groups
from ..results.scenario import Scenario
from ..storage.archive import SavedState
from ..validation import check_count, check_flag, check_horizons
from . import schema
from .diagnostics import EntityPlacebos, refit_on_rows, run_entity_placebos, run_placebo_test
from .effects import UNION_NOTE, Imputation
from .event_study import ImputedStudy, run_carryover_test
from .transfer import build_transfer
lazy from ..plots.diagnostics import plot_donor_weights
lazy from ..plots.effects import plot_counterfactual

_TABLE_ROW_LABELS = ("Reference", "Status quo", "Anticipation", "Scale")


def restore(version: int, state: SavedState) -> CounterfactualResults:
    """Build results from the saved state of any version."""
    return CounterfactualResults(schema.read(state))


@dataclass(frozen=True, eq=False, repr=False)
class CounterfactualResults(Results):
    """The results of `Counterfactual.fit`.

    A cell is one entity in one period. Series over cells are indexed by entity and time, with the
    data's own labels. `Counterfactual` gives the methods and their assumptions.
    """

    _fit: Imputation

    _restore = staticmethod(restore)

    @property
    def method(self) -> str:
        """The method of imputation."""
        return self._fit.method

    @property
    def rank(self) -> int:
        """The number of factors under ``method="factors"``, and otherwise 0."""
        return self._fit.rank

    @property
    def model(self) -> Imputation:
        """The `endog_names`, `exog_names` and `formula` that regression table packages read."""
        return self._fit

    @property
    def cell_effects(self) -> pd.Series:
        """Each exposed cell's observed minus imputed outcome."""
        effects = self._fit.sample.to_series(self._fit.prediction_errors, "effect")
        return effects[self._fit.exposure.is_exposed]

    def predict(self) -> pd.Series:
        """Return each cell's outcome under the status quo: imputed if exposed, otherwise fitted.

        Returns
        -------
        Series
            Under ``method="forecast"``, each entity's first cell is NaN.
        """
        return self._fit.sample.to_series(self._fit.predicted, "predicted")

    def atet(
        self,
        *,
        by: Column = None,
        where: str | None = None,
        weights: Column = None,
        per_unit: bool | None = None,
    ) -> Effect:
        """Average observed minus imputed outcomes, where the treatment is not the status quo.

        Parameters
        ----------
        by : {"entity", "time", "cohort"} or column, optional
            Give one average for each group. A cohort is the time of an entity's first switch.
        where : str, optional
            A pandas query that selects the cells. The model is not refitted.
        weights : column, optional
            Weights for the average, such as population.
        per_unit : bool, optional
            Divide by the change of dose: sum(sign(change) effect) / sum(abs(change)). Default: True
            if an average includes both dose increases and decreases, whose effects would cancel.

        Returns
        -------
        Effect
        """
        scope = get_caller_scope() if where else {}
        per_unit = None if per_unit is None else check_flag("per_unit", per_unit)
        effect = self._fit.estimate_atet(per_unit, by=by, where=where, weights=weights, scope=scope)
        return emit_warnings(effect)

    def event_study(
        self,
        horizons: Iterable[int] | None = None,
        *,
        weights: Column = None,
        by: Column = None,
        balanced: bool = False,
        per_unit: bool | None = None,
        exit: bool = False,
    ) -> EventStudy:
        """Average the effect by periods since the switch, regardless of later treatment.

        Parameters
        ----------
        horizons : sequence of int, optional
            0 is the switch. Default: from -10 to the last. Negative horizons do not test for
            pre-trends: use `EventStudy.pretrend_test`.
        weights : column, optional
            Weights for the averages.
        by : {"entity", "cohort"} or column, optional
            Return a curve for each group of switchers, without refitting.
        balanced : bool
            Keep only the switches that are observed at every horizon.
        per_unit : bool, optional
            Divide by the change of dose, as in `atet`, with the same default. Cells that are back
            at the status quo are excluded. Pre-switch cells use the change at the switch.
        exit : bool
            Count from the first period back at the status quo. Horizons beyond `carryover` are
            held out in a refit; with carryover=0, the default is three horizons.

        Returns
        -------
        EventStudy
            Effects by horizon. For each horizon, `summary_frame` gives the number of switchers and
            the minimum number of controls in any period.
        """
        study = ImputedStudy(
            self._fit,
            self._fit,
            None if horizons is None else check_horizons(horizons),
            weights=weights,
            by=by,
            balanced=check_flag("balanced", balanced),
            per_unit=per_unit is not None and check_flag("per_unit", per_unit),
        )
        study = study.align_to_exits() if check_flag("exit", exit) else study
        study = study.resolve_per_unit() if per_unit is None else study
        curve = emit_warnings(study.estimate_curve())
        return make_event_study(
            curve,
            study.reference_horizon,
            study.estimate_average,
            study.estimate_placebo,
            study.estimate_path,
        )

    def test_carryover(
        self, periods: int = 2, *, reps: int | None = None, n_jobs: int | None = None
    ) -> PlaceboTest:
        """Test that no effect remains after the treatment returns to the status quo.

        Parameters
        ----------
        periods : int
            How many periods to test: the first after any `carryover`, held out in a refit.
        reps, n_jobs : int, optional
            The refit's replicates and jobs. Default: as in the fit.

        Returns
        -------
        PlaceboTest
            Hotelling's F test, with `equivalence`. Rejection suggests a longer `carryover`.
        """
        periods = check_count("periods", periods, 1)
        fit = self._fit
        if fit.analysis is not None:
            fit = self._with_options(reps, n_jobs)
        return run_carryover_test(fit, periods, redraw=reps is not None)

    def placebo(
        self, periods: int = 3, *, reps: int | None = None, n_jobs: int | None = None
    ) -> HypothesisTest:
        """Refit without the periods just before each switch, and test that they show no effect.

        Parameters
        ----------
        periods : int
            How many periods to hold out.
        reps, n_jobs : int, optional
            The bootstrap's replicates and jobs. Default: as in the fit.

        Returns
        -------
        HypothesisTest
            Hotelling's F test. Rejection indicates a pre-trend or anticipation. Selection on a dip
            also causes rejection, although the forecast allows for it.
        """
        return run_placebo_test(
            self._with_options(reps, n_jobs), check_count("periods", periods, 1)
        )

    def leave_one_out(self, by: Column = "entity", *, n_jobs: int | None = None) -> Refits:
        """Estimate the ATET without each entity or group in turn, with the tuning fixed.

        Parameters
        ----------
        by : {"entity", "time"} or column
            The groups to leave out, such as regions.
        n_jobs : int, optional
            The number of jobs. Default: as in the fit.

        Returns
        -------
        DataFrame
            As from `MSMResults.leave_one_out`.
        """
        analysis = self._fit.get_analysis(0, n_jobs)
        main = self._fit.main_effect
        return leave_one_out(
            partial(refit_on_rows, analysis),
            analysis.design.sample,
            by,
            analysis.workers,
            main_effect=(main.name, float(main.estimates.value[0])),
            known=self._checks,
        )

    def plot_counterfactual(
        self,
        entity: Label = None,
        *,
        alpha: float = 0.05,
        ax: Axes | None = None,
        label: str | None = None,
        color: Any = None,
    ) -> Figure:
        """Plot observed and imputed status quo outcomes, with a confidence band.

        Parameters
        ----------
        entity : label, optional
            One entity. Default: the switchers' mean, by periods since the switch unless they all
            switch at once.
        alpha : float
            One minus the band's coverage in each period.
        ax : Axes, optional
            The axes to draw on.
        label, color : optional
            The imputed outcomes' name in the legend, and their colour.

        Returns
        -------
        Figure
        """
        imputation = self._fit
        sample = imputation.sample
        exposure = imputation.exposure
        among = imputation.switcher_mask
        if entity is not None:
            among = self._mark_entity_cells(entity) & ~np.isnan(imputation.predicted)
        by_time = entity is not None or np.ptp(exposure.cohort[among]) == 0

        def group_cells(cells: BoolArray) -> Groups:
            if by_time:
                return Groups.select(sample, cells, sample.times.name)
            return imputation.group_by_horizon(cells)

        groups = group_cells(among)
        columns = np.array([imputation.outcome, imputation.predicted, exposure.is_exposed])
        names = ["observed", "under the status quo", "exposed"]
        frame = pd.DataFrame(groups.compute_means(columns[:, groups.cells]).T, groups.index, names)
        if (among & exposure.is_exposed).any():
            exposed_groups = group_cells(among & exposure.is_exposed)
            effect = imputation.estimate_average("The band", exposed_groups)
            emit_checks(effect.checks)
            bounds = effect.estimates.compute_interval(alpha)
            for name, bound in zip(("upper", "lower"), bounds, strict=True):
                frame[name] = frame["observed"] - pd.Series(bound, effect.index)
        switchers = sample.entities[np.unique(sample.entity[among])]
        title = (
            str(switchers[0]) if len(switchers) == 1 else f"Mean of {len(switchers):,} switchers"
        )
        if not by_time:
            frame.index.name = "periods since the switch"
        exposed = frame.pop("exposed").round().to_numpy()
        layout = (frame, exposed, title, self._fit.endog_names, ax)
        return plot_counterfactual(
            *layout, shading_label="exposed", level=1 - alpha, label=label, color=color
        )

    def donor_weights(self, entity: Label = None) -> pd.Series:
        """Return the donors' weights, under ``method="synthetic"``.

        Parameters
        ----------
        entity : label, optional
            A switcher that identifies the cohort. Required if there are several cohorts.

        Returns
        -------
        Series
            By donor. The weights sum to 1.
        """
        return self._get_synthetic_weights(entity, "donor_weights")[0]

    def time_weights(self, entity: Label = None) -> pd.Series:
        """Return the weights of the periods before the switch, under ``method="synthetic"``.

        Parameters
        ----------
        entity : label, optional
            As in `donor_weights`.

        Returns
        -------
        Series
            By time. The weights sum to 1.
        """
        return self._get_synthetic_weights(entity, "time_weights")[1]

    def plot_weights(self, entity: Label = None, *, axes: Sequence[Axes] | None = None) -> Figure:
        """Draw the largest donor weights, and the time weights, under ``method="synthetic"``.

        Parameters
        ----------
        entity : label, optional
            As in `donor_weights`.
        axes : two Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure
        """
        donors, times = self._get_synthetic_weights(entity, "plot_weights")
        return plot_donor_weights(donors, times, axes)

    def placebo_entities(self, *, draws: int = 99, n_jobs: int | None = None) -> EntityPlacebos:
        """Leave out the switchers, and give their treatment to each control entity in turn.

        The tuning is fixed. Under `cluster`, treatment is reassigned between whole clusters. The
        statistic is the ATET divided by the root mean squared pre-switch prediction error.

        Parameters
        ----------
        draws : int
            With several switchers, how many random sets of controls to treat, under the fit's seed.
        n_jobs : int, optional
            The number of jobs. Default: as in the fit.

        Returns
        -------
        EntityPlacebos
            With `estimates`, the permutation `pvalue`, and `plot`.
        """
        analysis = self._fit.get_analysis(0, n_jobs)
        draws = check_count("draws", draws, 1)
        placebos = run_entity_placebos(analysis, self._fit, draws)
        emit_checks(placebos.warnings)
        return placebos

    def bracket(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the forecast's default interval for the ATET, regardless of the fit's `levels`.

        It is valid if switching depends on a hidden level, the observed level or a transitory dip.

        Parameters
        ----------
        alpha : float
            One minus the interval's minimum coverage.

        Returns
        -------
        tuple
            (lower, upper). For doses, the ATET is per unit.
        """
        fit = self._fit
        estimates = replace(fit, has_union_intervals=True).main_effect.estimates
        if (other := fit.other_levels_atet) is not None:
            if np.isnan(other.std_err).all():  # The oldest files did not save this standard error.
                other = Estimates(other.value, estimates.cov_factor, estimates.df)
            estimates = Estimates.concatenate([estimates, other])
        elif fit.error_shifts is None:
            raise ValueError(
                f"bracket is for method='forecast'; method={self._fit.method!r} has no levels= to "
                "choose. Use atet().conf_int()."
            )
        if np.isnan(estimates.std_err).any():
            raise ValueError(
                "bracket needs standard errors, and the ATET has none. Fit with reps=499, and with "
                "three control units or more."
            )
        lower, upper = estimates.compute_interval(alpha)
        return float(lower.min()), float(upper.max())

    def scenario(
        self, policy: Label, *, start: Label, where: str | None = None, **others: object
    ) -> Scenario:
        """Estimate the outcomes that never-switching entities would have had after a switch.

        Each cell gets the mean effect, at its horizon, of the switchers who went from the same
        status quo to `policy` and remained there. This assumes that their effects generalise to
        other entities and dates. Cells at horizons with no such switcher are excluded and counted.

        Parameters
        ----------
        policy : level
            The treatment from `start` on.
        start : time
            The period of the switch.
        where : str, optional
            A pandas query that selects the entities. Default: all that never switched.
        **others
            The other options of `MSMResults.scenario` raise ValueError.

        Returns
        -------
        Scenario
            In its `support`, ``rare_history`` counts the cells whose effect is estimated from fewer
            than five switchers, and ``unreached`` counts the excluded cells.
        """
        if others:
            raise ValueError(
                f"{next(iter(others))}= is not for Counterfactual's scenario, which compares one "
                "permanent switch with the observed policy. Give only policy, start= and where=, "
                "or use MSMResults.scenario."
            )
        scope = get_caller_scope()
        scenario = build_transfer(self._fit, policy, start, where, scope)
        emit_checks(scenario.checks)
        return scenario

    def __repr__(self) -> str:
        return f"<Counterfactual results: {self._fit.formula}; {self.nobs:,} cells, {self.method}>"

    @property
    def _coefficients(self) -> Coefficients:
        fit = self._fit
        units = fit.uncertainty.log.units if fit.uncertainty else None
        return Coefficients(fit.exog_names, fit.coefficients, fit.sample, units)

    def _describe(self) -> SummaryData:
        return _make_summary_data(self._fit)

    def _to_saved_state(self) -> SavedState:
        return schema.write(self._fit)

    def _get_synthetic_weights(self, entity: Label, name: str) -> list[pd.Series]:
        weights = self._fit.weights
        sample = self._fit.sample
        if weights is None:
            raise ValueError(
                f"{name} is for method='synthetic'; method={self._fit.method!r} imputes by "
                "regression, and keeps no weights. Fit with method='synthetic'."
            )
        cohort = 0
        if entity is not None:
            entity_codes = sample.entity[self._mark_entity_cells(entity)]
            cohort = weights.cohort[entity_codes[0]]
        if cohort < 0 or (entity is None and len(weights.times) > 1):
            example = sample.entities[weights.cohort >= 0].tolist()[0]
            raise ValueError(
                f"Each cohort has weights of its own, so {name} needs an entity that switches, "
                f"such as {example!r}; got {entity!r}."
            )
        labelled_weights = ((weights.donors, sample.entities), (weights.times, sample.times))
        return [
            pd.Series(values[cohort], labels.copy(), name="weight").dropna()
            for values, labels in labelled_weights
        ]

    def _with_options(self, reps: int | None, n_jobs: int | None) -> Imputation:
        """Return the fit, overriding `reps` and `n_jobs` for its refits."""
        return replace(self._fit, analysis=self._fit.get_analysis(reps, n_jobs))


def _make_summary_data(fit: Imputation) -> SummaryData:
    """Collect the summary's effects, effects by horizon, sample counts and fit options."""
    sample = fit.sample
    exposed = fit.exposure.is_exposed
    log = fit.uncertainty.log if fit.uncertainty else None
    switcher_count = len(np.unique(sample.entity[exposed]))
    is_after_switch = exposed & ~(fit.exposure.horizon < 0)
    has_returned = is_after_switch & (fit.dose_change == 0)
    counts = {
        "Cells used": len(sample),
        "  control": int((~exposed).sum()),
        "  exposed": int(exposed.sum()),
        "  exposed, but back at the status quo": int(has_returned.sum()),
        "Switchers": switcher_count,
        "Other entities": len(sample.entities) - switcher_count,
        "Periods": len(sample.times),
    }
    sample_rows = {label: f"{count:,}" for label, count in counts.items()}
    fit_rows = {"Method": fit.method} | fit.summary_rows
    fit_rows["Standard errors"] = "none"
    notes = list(fit.notes)
    if log is not None:
        fit_rows |= log.make_summary_rows()
        notes.append("Where switchers are few, their noise is taken from held-out controls.")
        if fit.has_union_intervals:
            notes.append(UNION_NOTE)

    effects = [fit.main_effect]
    if has_returned.any():
        groups = fit.select_groups(is_after_switch & (fit.last_dose_change != 0))
        effects.append(
            fit.estimate_average("Mean effect since the switch", groups, fit.has_dose_magnitudes)
        )
    for label, estimates in fit.alternative_atets.items():
        effects.append(replace(fit.main_effect, name=label, estimates=estimates))
    if np.isnan(fit.exposure.horizon[exposed]).all():  # No spell's start is observed.
        horizons = None
    elif fit.mixes_directions(fit.select_groups(exposed)):
        groups = fit.group_by_horizon(exposed & (fit.dose_change != 0))
        horizons = fit.estimate_average("Effect", groups, per_unit=True)
        notes.append("Doses both rise and fall, so the effects by horizon are per unit.")
    else:
        horizons = fit.estimate_average("", fit.group_by_horizon(exposed))

    table_rows = {"Switchers": f"{switcher_count:,}", "Imputation": fit.method}
    table_rows |= {
        name: text for name, text in fit.summary_rows.items() if name in _TABLE_ROW_LABELS
    }
    table_rows |= describe_sampling(sample)
    if "rank" in fit.method_type.supported_options:
        table_rows["Rank"] = str(fit.rank)
    absorbed = ["EntityEffects", "TimeEffects", *fit.other_effect_names]
    table_rows["Fixed effects"] = describe_absorbed(absorbed)
    table_rows["Standard errors"] = f"bootstrap, {log.units.name}" if log else "none"
    return SummaryData(
        title="Counterfactual imputation",
        outcome=fit.endog_names,
        effects=effects,
        event_study=horizons,
        sections={"Sample": sample_rows | count_dropped_rows(sample), "Fit": fit_rows},
        table_rows=table_rows,
        json_fields={"method": fit.method, "rank": fit.rank},
        replicate_log=log,
        formulas=[f"Formula: {fit.formula}"],
        notes=notes,
        checks=fit.checks,
        observed_outcome=fit.outcome,
    )
