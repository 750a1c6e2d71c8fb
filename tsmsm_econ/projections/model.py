"""An event study of switchers against entities that could have switched, and its results."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd

from .._typing import Column, Seed
from ..arrays import count_distinct
from ..diagnostics import Diagnostic, emit_checks, list_warnings
from ..formula.expression import get_caller_scope
from ..formula.formula import read_context
from ..formula.syntax import get_left_column
from ..inference.bootstrap import run_bootstrap
from ..inference.clusters import CovarianceOptions, make_entity_bootstrap
from ..inference.honest import BiasRestriction
from ..inference.parallel import Workers, limit_blas_threads
from ..panel.index import Panel
from ..results.effect import Effect
from ..results.event_study import (
    STD_ERR_REQUIRED_MESSAGE,
    EventStudy,
    Placebo,
    make_event_study,
    make_group_horizon_index,
)
from ..thresholds import MIN_UNITS_FOR_STD_ERR
from ..validation import (
    check_choice,
    check_count,
    check_flag,
    check_horizons,
    format_count,
    format_list,
)
from ..weights.diagnostics import diagnose_effective_size, diagnose_weight_models
from ..weights.product import compute_effective_size
from .design import Controls, SwitchDesign, build_switch_design
from .estimator import (
    HorizonFit,
    HorizonReplicates,
    apply_censoring_weights,
    fit_comparison,
    fit_replicate,
)
from .horizons import HorizonRegression

_EXACT_FIT_NOTE = "Zero by construction, and no check of the pre-trend"
_AGAINST_NO_SWITCH = "Effects are against no switch up to each horizon; switchers may switch back."
_SELECTED_CONTROLS_NOTE = (
    f"{_AGAINST_NO_SWITCH} Later switching is assumed not to respond to outcomes."
)
_ESTIMANDS = {
    "censored": _AGAINST_NO_SWITCH,
    "any": "Effects are of switching now against not now: controls may switch later.",
    "not-yet-treated": _SELECTED_CONTROLS_NOTE,
    "never-treated": _SELECTED_CONTROLS_NOTE,
}


def event_study(
    outcome: str,
    data: pd.DataFrame,
    *,
    entity: Column = None,
    time: Column = None,
    propensity: str | None = None,
    method: Literal["logit", "probit"] = "logit",
    treatment: str | None = None,
    horizons: Iterable[int] = range(-15, 26),
    adjust: bool | str = True,
    switch: Literal["on", "off"] = "on",
    controls: Controls = "censored",
    anticipation: int | None = None,
    by: Column = None,
    balanced: bool = False,
    weights: Column = None,
    sampling_weights: Column = None,
    subset: str | None = None,
    cluster: Column = None,
    reps: int = 499,
    n_jobs: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> EventStudy:
    """Estimate the effect of switching treatment on those that switch, horizon by horizon.

    Switchers are compared with cells that had the same treatment last period and kept it, on
    y(t + h) - y(t - 1). By default, the estimand is the switchers' observed outcome minus that had
    they kept their earlier treatment through t + h. Switchers count whether or not they switch
    back. Periods without a switch are dropped and counted.

    Parameters
    ----------
    outcome : str
        A column, or a formula term such as ``"np.log(gdp)"``.
    data : DataFrame
        One row for each entity and period, in any order.
    entity, time : column, optional
        May be left out when `data` has a two-level (entity, time) index.
    propensity : str, optional
        A formula for the treatment, fitted on the cells that could switch. It may hold
        ``TimeEffects``.
    method : {"logit", "probit"}
        The propensity's link. With ``controls="any"``, the probit is fitted again on each horizon's
        cells, as in Acemoglu, Naidu, Restrepo and Robinson (2019).
    treatment : column, optional
        Without `propensity`: the treatment, for regression adjustment alone, on the confounders in
        `adjust`.
    horizons : sequence of int
        Periods since the switch. Negative ones check the pre-trend; those that the controls span
        are zero by construction, as is -1.
    adjust : bool or str
        Also regress on the propensity's terms and period effects. A right-hand side names further
        confounders.
    switch : {"on", "off"}
        The direction of the switch.
    controls : {"censored", "any", "not-yet-treated", "never-treated"}
        ``"censored"``: controls are censored when they switch, with weights and regressions that
        allow later switching to depend on the propensity's terms. ``"any"``: they stay controls, so
        the estimand is the effect of switching now against possibly switching later. The last two
        replicate Callaway and Sant'Anna, on first switches: controls have not switched by
        t + max(h, 0), or never do. They assume that later switching does not respond to outcomes.
    anticipation : int, optional
        How many periods before a switch it may affect the outcome. Default: the outcome's longest
        ``lead``, or 0. Changes are from the period before those. The formulas, `subset`, `by` and
        weights are read earlier by the periods that exceed the lead.
    by : "cohort" or column, optional
        Give a curve for each period of switching, or for each group against its own controls. Each
        has its own odds and regression.
    balanced : bool
        Keep only the switches that are seen, with a control, at every horizon.
    weights : column, optional
        Fixed weights for the cells, such as population.
    sampling_weights : column, optional
        Survey weights, which enter the odds of switching too.
    subset : str, optional
        A pandas query that picks the cells at time t. Their outcomes may lie outside it.
    cluster, n_jobs, seed, progress
        As in `MSM.fit`. The bootstrap draws entities, and estimates the odds again each time.
    reps : int
        The number of bootstrap replicates; 0 for no errors.

    Returns
    -------
    EventStudy
        By horizon. Its `summary_frame` counts the events behind each, those that have
        ``switched_back``, and the controls that are ``censored``.

    Notes
    -----
    Switching must be as good as random in each period, given the propensity formula's terms. With
    `adjust`, the estimate is consistent if either the odds of switching or the regression is right.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.simulate.hidden_factors(1000, 20, factors=0, effect_sd=0, seed=0).data
    >>> effect = tm.event_study(
    ...     "y", data, entity="id", time="t", propensity="a ~ x + lag(y)", horizons=[-1, 0], reps=0
    ... )
    >>> effect.estimate.round(1).tolist()  # The truth is 0 and then 1.
    [0.0, 1.0]
    """
    check_choice("switch", switch, ("on", "off"))
    check_choice("controls", controls, get_args(Controls))
    panel = Panel.from_frame(data, entity, time)
    check_choice("method", method, ("logit", "probit"))
    name = treatment if propensity is None else get_left_column(propensity, "treatment")
    if name is None or treatment not in (None, name) or (propensity is None and adjust is False):
        raise ValueError(
            "Give a propensity= formula whose left side is the treatment, or treatment= with "
            "adjust='the confounders'."
        )
    context = read_context(panel, get_caller_scope(), name, sampling_weights)
    if anticipation is not None:
        anticipation = check_count("anticipation", anticipation, 0)
    with limit_blas_threads():
        design = build_switch_design(
            context,
            outcome=outcome,
            propensity=propensity,
            method=method,
            horizons=check_horizons(horizons),
            adjust=adjust,
            switch=switch,
            controls=controls,
            weights=weights,
            subset=subset,
            by=by,
            balanced=check_flag("balanced", balanced),
            anticipation=anticipation,
        )
        options = make_entity_bootstrap(design.sample, cluster=cluster, reps=reps, seed=seed)
        name = f"Effect of switching {context.treatment_name} {switch}"
        study = _run_study(design, name, _ESTIMANDS[controls], options, Workers(n_jobs, progress))
    emit_checks(study.curve.checks)
    return make_event_study(
        study.curve, study.reference, study.average, study.get_placebo, study.get_path
    )


@dataclass(frozen=True, eq=False)
class SwitchStudy:
    """An event study's results. Each horizon is a change from the reference, and needs no refit."""

    curve: Effect
    replicates: HorizonReplicates
    reference: int
    estimand: str

    def average(self, horizons: list[int], equal: bool) -> Effect:
        """Average over some of the horizons, within each group."""
        assert self.curve.index is not None
        replicates = self.replicates
        has_events = self.curve.counts["events"] > 0
        labels = self.curve.index[has_events]
        is_selected = labels.get_level_values(-1).isin(horizons) & ~np.isnan(replicates.effects[0])
        selected = np.flatnonzero(is_selected)
        index_sets = [selected]
        index = None
        if labels.nlevels > 1:
            group = labels.get_level_values(0)[selected]
            index = group.unique()
            index_sets = [selected[group == label] for label in index]
        estimates, checks = replicates.average(index_sets, equal)
        event_counts = []
        switcher_counts = []
        for indices in index_sets:
            cells = np.unique(np.concatenate([replicates.horizons[i].cells for i in indices]))
            events = cells[replicates.switched[cells]]
            event_counts.append(len(events))
            switcher_counts.append(count_distinct(replicates.entity[events]))
        counts = {"events": np.array(event_counts), "switchers": np.array(switcher_counts)}
        checks += [check for check in self.curve.checks if check.code != "errors-withheld"]
        return Effect(self.curve.name, estimates, index, counts, [self.estimand], checks)

    def get_placebo(self, horizons: list[int] | None) -> Placebo:
        """Return the horizons up to the reference, with no standard error at any other."""
        curve = self._require_std_errors("pretrend_test")
        assert curve.index is not None
        horizon = curve.index.get_level_values(-1)
        is_excluded = horizon > self.reference if horizons is None else ~horizon.isin(horizons)
        estimates = curve.estimates.mask_std_errors(is_excluded)
        placebo = replace(curve, name="Placebo", estimates=estimates)
        unit_counts = np.ones((len(horizon), 2))
        unit_counts[curve.counts["events"] > 0] = [
            self.replicates.count_effective_units(fit.cells, fit.weight)
            for fit in self.replicates.horizons
        ]
        return Placebo(placebo, unit_counts[:, 0], unit_counts[:, 1], np.ones(len(horizon)))

    def get_path(self, kind: BiasRestriction, horizons: list[int]) -> Effect:
        """Return the whole curve, which is already measured from the reference."""
        return self._require_std_errors("honest")

    def _require_std_errors(self, method_name: str) -> Effect:
        if self.replicates.unit is None:
            raise ValueError(STD_ERR_REQUIRED_MESSAGE.format(method_name))
        notes = [note for note in self.curve.notes if note.startswith(_EXACT_FIT_NOTE)]
        return replace(self.curve, notes=notes)


def _run_study(
    design: SwitchDesign, name: str, estimand: str, options: CovarianceOptions, workers: Workers
) -> SwitchStudy:
    """Estimate and diagnose every horizon, with standard errors if `options` has them."""
    sample = design.sample
    comparisons = design.comparisons
    fits = [fit_comparison(comparison, np.ones(len(sample.panel))) for comparison in comparisons]
    checks = list(design.checks)
    horizons = []
    for weighting, comparison, fit in zip(design.weight_designs, comparisons, fits, strict=True):
        checks += diagnose_weight_models(weighting, fit.propensity)
        horizons += apply_censoring_weights(comparison, fit)
    advice = "Simplify the propensity formula, or leave out extreme cells with subset=."
    checks += diagnose_effective_size(fits[0].weight, sample, advice)
    checks += _check_censoring_weights(design, horizons)

    effects = np.array([[horizon.effect for horizon in horizons]])
    switcher_weight = np.array([[horizon.switcher_weight for horizon in horizons]])
    unit = None
    notes = [estimand]
    if options.has_errors:
        units = options.find_units(sample)
        statistic = partial(fit_replicate, comparisons, fits)
        values, log = run_bootstrap(statistic, units, options, workers)
        effects = np.vstack([effects, values["effects"]])
        switcher_weight = np.vstack([switcher_weight, values["switcher_weight"]])
        unit = units.unit[sample.rows]
        notes.append(
            f"Bootstrap over {units.description}, seed {options.seed}: "
            f"{len(log.success_indices):,} replicates used, {len(log.failures):,} failed."
        )
        checks += log.diagnose_replicates()
    is_unsupported = np.array([_is_unsupported(design, horizon) for horizon in horizons])
    effects[:, is_unsupported] = np.nan
    replicates = HorizonReplicates(
        effects=effects,
        switcher_weight=switcher_weight,
        horizons=horizons,
        switched=sample.current_treatment == 1,
        entity=sample.entity,
        time=sample.time,
        unit=unit,
    )
    index_sets = list(np.arange(len(horizons))[:, None])
    estimates, variance_checks = replicates.average(index_sets, equal=True)

    dropped_period_count = design.period_count - len(sample.times)
    notes.append(
        f"{format_count(dropped_period_count, 'period')} dropped: no events, or nothing else."
    )
    notes += [f"Rows dropped, {reason}: {count:,}." for reason, count in sample.dropped.items()]
    notes += design.notes
    index = make_group_horizon_index(design.groups, design.horizons)
    regressions = design.regressions
    is_exact_fit = [bool(regression and regression.is_exact_fit) for regression in regressions]
    exact_fit_horizons = index[is_exact_fit].unique(level=-1)
    if len(exact_fit_horizons):
        notes.append(f"{_EXACT_FIT_NOTE}: horizons {format_list(sorted(exact_fit_horizons), 12)}.")
    is_present = np.array([regression is not None for regression in regressions])
    if len(unsupported_horizons := index[is_present][is_unsupported].unique(level=-1)):
        notes.append(
            f"No estimate at horizons {format_list(sorted(unsupported_horizons), 12)}: the "
            "effective number of uncensored control entities is under three."
        )
    reference = -1 - design.anticipation
    if design.anticipation:
        notes.append(f"To allow for anticipation, changes are from horizon {reference}.")
    count_rows = [_count_cells(design, regression) for regression in regressions]
    curve = Effect(
        name=name,
        estimates=estimates.scatter(is_present),
        index=index,
        counts={key: np.array([row[key] for row in count_rows]) for key in count_rows[0]},
        notes=notes,
        checks=checks + variance_checks,
        over_time=True,
    )
    return SwitchStudy(curve, replicates, reference, estimand)


def _is_unsupported(design: SwitchDesign, horizon: HorizonFit) -> bool:
    """Return whether censoring leaves too few control entities at `horizon`, by Kish's count."""
    if design.follow_up is None or horizon.weight.all():
        return False
    control_weight = horizon.weight * (design.sample.current_treatment[horizon.cells] == 0)
    entity_weight = np.bincount(design.sample.entity[horizon.cells], control_weight)
    return compute_effective_size(entity_weight) < MIN_UNITS_FOR_STD_ERR


def _check_censoring_weights(design: SwitchDesign, horizons: list[HorizonFit]) -> list[Diagnostic]:
    """Return the warning of the first horizon whose uncensored effective size is small."""
    sample = design.sample
    advice = "Few controls stay untreated for so long. Ask for nearer horizons."
    for regression, horizon in zip(filter(None, design.regressions), horizons, strict=True):
        if design.follow_up and regression.outcome_lead > 0 and not horizon.weight.all():
            is_uncensored = horizon.weight > 0
            uncensored = replace(sample, rows=sample.rows[horizon.cells[is_uncensored]])
            checks = diagnose_effective_size(horizon.weight[is_uncensored], uncensored, advice)
            if warnings := list_warnings(checks):
                return [
                    warnings[0].with_prefix(
                        f"At horizon {regression.outcome_lead - design.anticipation}"
                    )
                ]
    return []


def _count_cells(design: SwitchDesign, regression: HorizonRegression | None) -> dict[str, float]:
    """Return one horizon's row of the counts in `summary_frame`."""
    sample = design.sample
    cells = regression.cells if regression else np.empty(0, dtype=np.int64)
    events = cells[sample.current_treatment[cells] == 1]
    entity_weight = np.bincount(sample.entity[events], design.comparisons[0].weight[events])
    switched_back = 0
    censored = 0
    if regression and regression.outcome_lead > 0:
        later = sample.panel.find_lagged_rows(sample.rows[events], -regression.outcome_lead)
        switched_back = int(np.sum(sample.panel_treatment[later[later >= 0]] == 0))
        if design.follow_up:
            controls = sample.rows[cells[sample.current_treatment[cells] == 0]]
            censored = int(
                np.sum(~design.follow_up.is_uncensored[regression.outcome_lead, controls])
            )
    return {
        "events": len(events),
        "cells": len(cells),
        "effective_entities": compute_effective_size(entity_weight),
        "periods_dropped": design.period_count - count_distinct(sample.time[cells]),
        "switchers": count_distinct(sample.entity[events]),
        "switched_back": switched_back,
        "censored": censored,
    }
