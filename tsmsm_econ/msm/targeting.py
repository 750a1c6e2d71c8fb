"""Rank treatment rules by their values, and entities by their effects."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._typing import BoolArray, FloatArray, IntArray, Label
from ..arrays import sum_by_group
from ..diagnostics import emit_checks
from ..dynamics.lag_polynomial import compute_responses
from ..exceptions import EstimationError, FormulaError
from ..inference.estimates import Estimates
from ..panel.treatment import apply_history
from ..regression.grouping import GroupRegression
from ..results.effect import Effect
from ..results.groups import Groups
from ..thresholds import MIN_UNITS_FOR_STD_ERR
from ..validation import check_between, check_flag, format_count
from . import estimands
from .effect_diagnostics import check_leads
from .effects import FittedModel
from .parameters import Parameters
from .policy import OBSERVED, PolicyArgument, ScenarioDesign, ScenarioRange
from .scenario import PolicyComparison, ScenarioSimulator
from .treatment_terms import encode_window
lazy from ..plots.axes import PlotSeries
lazy from ..plots.effects import plot_series


class RuleTable(pd.DataFrame):
    """A table of rules, whose `plot` draws their values."""

    def plot(
        self, *, ax: Axes | None = None, label: str | None = None, color: Any = None
    ) -> Figure:
        """Draw each rule's value with its simultaneous interval.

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
        frame = self.rename(columns={"value": "estimate"})
        name = "Gain over the observed policy"
        caption = "The intervals hold together."
        return plot_series([PlotSeries(label, frame, color)], name, 0.95, False, ax, caption)


def rank_rules(
    fit: FittedModel,
    rules: Mapping[Label, PolicyArgument],
    responses: str | Iterable[str] | None,
    scope: Mapping[str, object],
    start: Label,
    cost: float,
    maximize: bool,
) -> RuleTable:
    """Compare each rule with the observed policy. See `MSMResults.best_rule`."""
    if not isinstance(rules, Mapping) or not rules:
        raise ValueError("rules must map names to policies, as in {'never': 0, 'always': 1}.")
    cost = check_between("cost", cost, -np.inf, np.inf)
    sign = 1.0 if check_flag("maximize", maximize) else -1.0
    model = fit.outcome_model
    sample = model.sample
    design = ScenarioDesign(fit, [*rules.values(), OBSERVED], responses, scope)
    scenario_range = ScenarioRange(sample, design, scope, start)
    simulator = ScenarioSimulator(model, design, scenario_range)
    *policies, observed = design.policies
    comparisons = [PolicyComparison(fit, simulator, policy, observed) for policy in policies]
    groups = Groups.select(sample, scenario_range.averaged_mask)
    effects = [comparison._estimate_effect(groups, sign, cost) for comparison in comparisons]
    emit_checks(check for effect in effects for check in effect.checks)
    estimates = Estimates.concatenate([effect.estimates for effect in effects])
    treated = np.array(
        [comparison._compute_outcomes()[2][groups.cells] for comparison in comparisons]
    )
    columns = {"value": estimates.value, "std_err": estimates.std_err}
    columns["lower"], columns["upper"] = estimates.compute_interval(0.05, uniform=True)
    columns["treated_share"] = groups.compute_means(1.0 * (treated != sample.treatment.reference))[
        :, 0
    ]
    table = pd.DataFrame(columns, pd.Index(list(rules), name="rule", tupleize_cols=False))
    return RuleTable(table.sort_values("value", ascending=False, kind="stable"))


@dataclass(frozen=True, eq=False, repr=False)
class Targeting:
    """The entities ranked by their effects, and the gain from treating the top-ranked ones.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.simulate.hidden_factors(60, 30, factors=0, effect_sd=0, seed=0).data
    >>> data["y"] += data["a"] * (data["id"] < 15) * 4
    >>> model = tm.TensorMSM.from_formula(
    ...     "y ~ a + EntityEffects", data, entity="id", time="t", propensity="a ~ x", history=2
    ... )
    >>> targeting = model.fit(reps=0).targeting()
    >>> int(targeting.ranking.index[:15].max()), round(targeting.gain(0.25).estimate)
    (14, 3)
    """

    _ranking: pd.Series
    # The arrays cover the entities that switch treatment in both subperiods.
    _rank_share: FloatArray  # The rank by the early effect, scaled to (0, 1), the largest first.
    _later_effects: FloatArray  # The unshrunk effect in the later periods.
    _weight: FloatArray
    _cluster: IntArray
    _notes: list[str]
    _is_unconfounded: bool

    @property
    def ranking(self) -> pd.Series:
        """Each entity's effect of treatment throughout the window, the largest first.

        It uses all periods, and is shrunk toward the mean.
        """
        return self._ranking.copy()

    def gain(self, share: float) -> Effect:
        """Estimate the mean effect in the top share of the entities, minus that of all.

        They are ranked on the early periods and evaluated on the later ones, to avoid overfitting.
        The fit needs `propensity` or `adjust`.

        Parameters
        ----------
        share : float
            Over 0, and at most 1.

        Returns
        -------
        Effect
        """
        share = 1.0 if share == 1 else check_between("share", share, 0, 1)
        return self._compute_gains(np.array([share]), is_scalar=True)

    def plot(
        self, *, ax: Axes | None = None, label: str | None = None, color: Any = None
    ) -> Figure:
        """Draw the gain against the share treated: the targeting operator characteristic.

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
        shares = np.arange(1, 21) / 20
        shares = shares[shares >= self._rank_share.min()]
        return self._compute_gains(shares, is_scalar=False).plot(ax=ax, label=label, color=color)

    def __repr__(self) -> str:
        return repr(self.gain(0.5) if self._is_unconfounded else self.ranking)

    def _compute_gains(self, shares: FloatArray, *, is_scalar: bool) -> Effect:
        """Return the mean later effect in each top share of the entities, minus that of all."""
        if not self._is_unconfounded:
            raise ValueError(
                "Without a propensity model, entities' own slopes on a confounder can be mistaken "
                "for gains. Fit with propensity=, such as 'a ~ 1' for a randomised treatment a."
            )
        is_top = self._rank_share[:, None] <= shares
        if not is_top.any(axis=0).all():
            raise ValueError(
                f"share={shares.min():g} holds none of the {len(is_top):,} entities. Take a larger "
                "one."
            )
        overall = self._weight[:, None] / self._weight.sum()
        # The weights, means and effective sizes of the top group and of its complement.
        weights = [mask * overall / (overall.T @ mask + 1e-300) for mask in (is_top, ~is_top)]
        means = [self._later_effects @ weight for weight in weights]
        sizes = [1 / np.maximum((weight**2).sum(axis=0), 1e-300) for weight in weights]
        contrast = weights[0] - overall
        residuals = self._later_effects[:, None] - np.where(is_top, *means)
        residuals /= np.sqrt(1 - 1 / np.where(is_top, *sizes).clip(1.5))
        scores = sum_by_group(contrast * residuals, self._cluster)
        cluster_counts = [len(np.unique(self._cluster[mask])) for mask in is_top.T]
        unit_counts = np.minimum(np.minimum(*sizes), cluster_counts)
        df = (unit_counts - 1).clip(1)
        estimates = Estimates(self._later_effects @ contrast, scores, df)
        label = f"{shares[0]:.0%}" if is_scalar else "share"
        return Effect(
            name=f"Gain from treating the top {label}",
            estimates=estimates.mask_std_errors(unit_counts < MIN_UNITS_FOR_STD_ERR),
            index=None if is_scalar else pd.Index(shares, name="share"),
            counts={"entities": is_top.sum(axis=0)},
            notes=self._notes,
            checks=[],
            over_time=True,
        )


def rank_entities(fit: FittedModel, split: float, dose: Label) -> Targeting:
    """Split the periods at the share `split`, and estimate each entity's effect in both.

    An entity's sustained effect in a subperiod is the effect through the formula's terms plus its
    entity-specific slope. That slope is from a regression, within the entity and the subperiod, of
    the residuals plus the tensor's contribution to the effects. The subperiods therefore share no
    noise, and nothing is refitted.
    """
    model = fit.outcome_model
    info = fit.info
    sample = model.sample
    fit.check_has_effects()
    check_leads(model)
    if not model.link.is_linear:
        raise FormulaError(
            f"targeting() cannot go with the {model.link.name} link. Use ate(by='entity'), or a "
            "linear model."
        )
    if np.isinf(model.direct_lag_length) and model.history is None:
        raise FormulaError("A term such as cum(a) has no sustained effect. Give it a window.")
    length = int(model.history or max(model.direct_lag_length, 1))
    dynamic = estimands.make_dynamic_effects(replace(model, history=length), length - 1, True, dose)
    sustained = replace(dynamic, comparisons=dynamic.comparisons[-1:], index=None)
    groups = Groups.select(sample, np.ones(len(sample), dtype=bool), sample.entities.name)
    term_effects, predictors = _compute_term_effects(fit, sustained, groups)
    regressor, outcome = _build_slope_regression(fit, sustained, length)
    weight = fit.weight
    factors = info.invariant_factors[1] if info.n_factors else np.empty((len(sample.times), 0))
    features = np.column_stack([np.ones(len(sample)), factors[sample.time]])

    def estimate_slopes(mask: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return each entity's slope minus the pooled one, and its precision, in `mask`."""
        cell_weight = weight * (mask + 1e-12)
        within = GroupRegression(sample.entity, cell_weight, features)
        x, y = within.compute_residuals(np.column_stack([regressor, outcome])).T
        squares = np.bincount(sample.entity, cell_weight * x * x)
        products = np.bincount(sample.entity, cell_weight * x * y)
        is_identified = squares > 1e-5 * np.bincount(sample.entity, weight * regressor**2).mean()
        pooled_slope = products.sum() / squares.sum()
        slope = np.where(is_identified, products / (squares + 1e-300) - pooled_slope, 0.0)
        residual_df = max(mask.sum() - len(slope) * features.shape[1] - is_identified.sum(), 1)
        residual_variance = np.sum(mask * (y - slope[sample.entity] * x) ** 2) / residual_df
        score_variance = np.bincount(sample.entity, (cell_weight * x) ** 2) * residual_variance
        return slope, is_identified * squares**2 / (score_variance + 1e-300)

    def estimate_shrunk_effects(mask: BoolArray) -> FloatArray:
        """Shrink each entity's effect toward what the terms predict, using only `mask`."""
        slope, precision = estimate_slopes(mask)
        sqrt_precision = np.sqrt(precision)
        coefficients, _, rank, _ = np.linalg.lstsq(
            sqrt_precision[:, None] * predictors,
            sqrt_precision * (term_effects + slope),
            rcond=1e-8,
        )
        slope += term_effects - predictors @ coefficients
        excess = precision @ slope**2 - np.count_nonzero(precision) + rank
        signal_to_noise = precision * max(excess, 1.0) / (precision.sum() + 1e-300)
        return predictors @ coefficients + slope * signal_to_noise / (1 + signal_to_noise)

    split_index = round(check_between("split", split, 0, 1) * len(sample.times))
    is_early = sample.time < split_index
    early_effects = estimate_shrunk_effects(is_early)
    later_slopes, precision = estimate_slopes(~is_early)
    is_evaluated = (precision > 0) & (estimate_slopes(is_early)[1] > 0)
    if is_evaluated.sum() < 2 * MIN_UNITS_FOR_STD_ERR:
        raise EstimationError(
            f"Only {is_evaluated.sum()} entities switch treatment both before and after "
            f"split={split:g}, too few to judge a ranking. Move split=, or use ate(by='entity')."
        )
    notes = [
        f"Entities are ranked on the periods before {sample.times[split_index]}, and judged on the "
        "rest. Those with few switches there count for less."
    ]
    if dropped_count := int((~is_evaluated).sum()):
        notes.append(
            f"Left out: {format_count(dropped_count, 'entity')} without a switch in both parts."
        )
    if fit.is_heterogeneous:
        entity_effects = fit.estimate_effect(sustained, groups).estimates.value
    else:
        entity_effects = estimate_shrunk_effects(np.ones(len(sample), dtype=bool))
    cluster = np.arange(len(is_evaluated))
    uncertainty = fit.uncertainty
    if uncertainty is not None and uncertainty.units.mode == "entity":
        cluster[sample.entity] = uncertainty.unit
    sampling_weight = np.bincount(sample.entity, sample.sampling_weights) / np.bincount(
        sample.entity
    )
    entity_weight = sampling_weight * precision / (precision + precision[is_evaluated].mean() / 4)
    effect_series = pd.Series(entity_effects, sample.entities, name="effect")
    early_ranks = pd.Series(-early_effects[is_evaluated]).rank().to_numpy()
    return Targeting(
        _ranking=effect_series.sort_values(ascending=False),
        _rank_share=(early_ranks - 0.5) / is_evaluated.sum(),
        _later_effects=(term_effects + later_slopes)[is_evaluated],
        _weight=entity_weight[is_evaluated],
        _cluster=np.unique(cluster[is_evaluated], return_inverse=True)[1],
        _notes=notes,
        _is_unconfounded=fit.ipw is not None or model.has_adjustment or model.is_from_older_release,
    )


def _compute_term_effects(
    fit: FittedModel, sustained: estimands.Estimand, groups: Groups
) -> tuple[FloatArray, FloatArray]:
    """Return each entity's sustained effect through the formula's terms, and its predictors."""
    parameters = Parameters.from_coefficients(fit.point_estimate.coefficients)
    parameters = replace(parameters, transition=fit.point_estimate.transition)
    terms_fit = fit.with_parameters(parameters)
    values, gradients = terms_fit.average_estimand(sustained, groups)
    predictors = gradients / (np.abs(gradients).max(axis=0) + 1e-300)
    return values[0], np.column_stack([np.ones(len(groups)), predictors])


def _build_slope_regression(
    fit: FittedModel, sustained: estimands.Estimand, length: int
) -> tuple[FloatArray, FloatArray]:
    """Return a regressor and an outcome, such that an entity's slope is its sustained effect.

    Without random slopes by entity, all treatments in the window get the same lag weight.
    """
    model = fit.outcome_model
    info = fit.info
    parameters = fit.point_estimate
    sample = model.sample
    outcome = fit.resid
    if parameters.rank:
        tensor = replace(
            parameters,
            coefficients=0 * parameters.coefficients,
            random_slopes=parameters.random_slopes[:, :0],
        )
        never = (sample.treatment.reference,) * model.history_mode.length
        outcome = outcome + model.evaluate(model.build_direct_effect(0, None, never), tensor)[0]
    differences = model.list_differences(*sustained.comparisons[0])
    responses = compute_responses(model.get_transition(parameters), length)
    impulses = responses[[difference[0] for difference in differences], 0, 0]
    window = encode_window(sample.treatment, sample.get_treatment_windows(length + 1))
    contrast = np.zeros(window.shape[1])
    template = sample.get_treatment_windows(length + 1)[:1]
    for impulse, (_, first, second) in zip(impulses, differences, strict=True):
        first_window = encode_window(sample.treatment, apply_history(template, first or ()))
        second_window = encode_window(sample.treatment, apply_history(template, second or ()))
        contrast += impulse * sustained.scale * (first_window - second_window)[0]
    direct = total = 1.0 * (contrast != 0)
    if "entity" in info.slope_dimensions and info.random_slopes[0].lag_weights.any():
        random_slopes = info.random_slopes[0]
        direct = random_slopes.direct_lag_weights
        total = random_slopes.lag_weights
        outcome = outcome + random_slopes.slopes[sample.entity] * (
            window[:, : len(direct)] @ direct
        )
    return window[:, : len(direct)] @ direct / (contrast[: len(total)] @ total), outcome
