"""Simulate placebo treatments on the control cells, and measure each estimator's error.

Treatment adoption is modelled by a conditional logit. Among the entities that are still controls in
the period of a real switch, entity i switches with a probability proportional to exp(z(i)'b), where
z(i) contains features of its past outcomes and b their coefficients. A placebo copies a real
switcher's treatment history to a control that is drawn with those probabilities. Only an entity
that remained a control can be drawn, so its probability is divided by that of remaining a control
through the horizons. With clusters, one cluster's histories are all copied to one other cluster.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import scipy

from .._typing import BoolArray, Column, FloatArray, IntArray
from ..arrays import renumber_codes
from ..exceptions import PanelError
from ..inference.parallel import Workers
from ..regression.absorb import FixedEffects
from .plans import CommonEstimand, EstimatorRun

BACKTEST_CAVEAT = (
    "The placebo treatments depend on past observed outcomes, as the real switches do. The "
    "backtest cannot see selection on what is unobserved. It treats the observed level or trend, "
    "noise included, as the latent one, which favours 'forecast' over 'factors' and 'parallel'. "
    "The placebos have no effect, so it does not test effect dynamics. Estimators whose rmse "
    "differs by less than twice rmse_std_err are tied."
)
_MIN_SURVIVAL = 0.2  # A floor on the probability of remaining a control for one period.


class Backtest(pd.DataFrame):
    """A table of the estimators' errors, which is printed with `BACKTEST_CAVEAT`."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{BACKTEST_CAVEAT}"

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<p>{BACKTEST_CAVEAT}</p>"


class PlaceboTreatmentModel:
    """The conditional logit of treatment adoption, from which placebo treatments are drawn.

    Attributes
    ----------
    control_mask, treatment_values : (entities, periods) the control cells, and the real treatment.
    log_odds : (entities, periods) z'b; -inf where the entity is not a control at risk.
    log_survival : (entities, periods) the log probability of not switching in the period.
    switches : (switches, 3) each real switch's entity, period, and last requested period.
    unit : (entities,) each entity's cluster code, or its own index without clusters.
    """

    def __init__(self, estimand: CommonEstimand, cluster: Column = None) -> None:
        """Fit the conditional logit, with a standard normal prior so that one switch suffices."""
        panel = estimand.panel
        is_observed = estimand.control_mask & ~np.isnan(estimand.outcome)
        to_grid = panel.to_grid
        outcome = to_grid(np.where(is_observed, estimand.outcome, np.nan))
        features = _compute_history_features(outcome)
        has_past_outcome = ~np.isnan(features[..., 0])
        is_switch = (to_grid(estimand.horizon) == 0) & has_past_outcome
        control = to_grid(1.0 * estimand.control_mask) == 1
        at_risk = (control | is_switch) & has_past_outcome
        entity, period = np.nonzero(is_switch)
        if not len(entity):
            raise PanelError("A backtest needs a switcher with an outcome before its switch.")
        periods, counts = np.unique(period, return_counts=True)
        features = np.where(at_risk[..., None], features, 0)

        def compute_loss(coefficients: FloatArray) -> float:
            log_odds = np.where(at_risk[:, periods], features[:, periods] @ coefficients, -np.inf)
            switcher_log_odds = features[entity, period].sum(axis=0) @ coefficients
            normaliser = counts @ scipy.special.logsumexp(log_odds, axis=0)
            return float(normaliser - switcher_log_odds + coefficients @ coefficients / 2)

        coefficients = scipy.optimize.minimize(compute_loss, np.zeros(features.shape[2])).x
        is_requested = to_grid(1.0 * estimand.requested_mask)[entity] == 1
        last_period = (is_requested * np.arange(is_requested.shape[1])).max(axis=1)
        log_odds = np.where(at_risk, features @ coefficients, -np.inf)
        probabilities = counts * scipy.special.softmax(log_odds[:, periods], axis=0)
        self.estimand = estimand
        self.control_mask = control
        self.treatment_values = (
            pd.DataFrame(to_grid(estimand.treatment_values)).ffill(axis=1).to_numpy()
        )
        self.log_odds = np.where(control, log_odds, -np.inf)
        self.log_survival = np.zeros(control.shape)
        self.log_survival[:, periods] = np.log(np.maximum(1 - probabilities, _MIN_SURVIVAL))
        self.switches = np.column_stack([entity, period, np.maximum(last_period, period)])
        self.unit = np.arange(len(control))
        if cluster is not None:
            self.unit[panel.entity] = pd.factorize(
                panel.get_column(cluster), use_na_sentinel=False
            )[0]

    def simulate_placebo(self, rng: np.random.Generator) -> CommonEstimand:
        """Draw a placebo treatment for the same share of control units as the real one treats."""
        treated = np.where(self.control_mask, 0.0, np.nan)
        is_available = self.control_mask.sum(axis=1) > 0
        unit = self.unit
        unit_sizes = np.bincount(self.unit)
        treated_units = np.unique(unit[self.switches[:, 0]])
        is_control = self.control_mask[:, self.switches[:, 2]].any(axis=1)
        control_unit_count = len(np.unique(unit[is_control]))
        available_count = len(np.unique(unit[is_available]))
        placebo_count = round(len(treated_units) * control_unit_count / available_count)
        placebo_count = max(min(placebo_count, control_unit_count // 2), 1)
        for treated_unit in rng.permutation(treated_units)[:placebo_count]:
            switches = rng.permutation(self.switches[unit[self.switches[:, 0]] == treated_unit])
            recipients = self._draw_unit(rng, is_available, *switches[0, 1:])
            is_available &= ~np.isin(unit, unit[recipients])
            recipient_count = math.ceil(len(recipients) * len(switches) / unit_sizes[treated_unit])
            recipients = recipients[:recipient_count]
            for recipient, (entity, period, _) in zip(recipients, itertools.cycle(switches)):
                treated[recipient, period:] += self.treatment_values[entity, period:]
        panel = self.estimand.panel
        return self.estimand.with_treatment(treated[panel.entity, panel.time])

    def _draw_unit(
        self, rng: np.random.Generator, is_available: BoolArray, period: int, last_period: int
    ) -> IntArray:
        """Draw a unit by its entities' mean log odds, and return its eligible entities shuffled."""
        is_at_risk = is_available & np.isfinite(self.log_odds[:, period])
        # Eligible entities are those that remain controls longest, up to `last_period`.
        control_periods = is_at_risk * self.control_mask[:, period : last_period + 1].sum(axis=1)
        max_control_periods = max(control_periods.max(), 1)
        eligible = np.flatnonzero(control_periods == max_control_periods)
        if not len(eligible):
            return eligible
        log_survival = self.log_survival[eligible, period : last_period + 1].sum(axis=1)
        log_odds = self.log_odds[eligible, period] - log_survival
        means = pd.Series(log_odds).groupby(self.unit[eligible]).mean()
        chosen = (means + rng.gumbel(size=len(means))).idxmax()
        return rng.permutation(eligible[self.unit[eligible] == chosen])


def run_backtest(
    estimand: CommonEstimand,
    names: Sequence[str],
    options: Mapping[str, object],
    *,
    draws: int,
    reps: int,
    seed: int,
    workers: Workers,
) -> Backtest:
    """Tabulate the estimators' errors, the most accurate first."""
    model = PlaceboTreatmentModel(estimand, options.get("cluster"))
    shared = (model, names, {**options, "reps": reps}, seed)
    draw_results = np.array(workers.map(_run_draw, shared, range(draws), "Backtest"))
    errors = pd.DataFrame(draw_results[..., 0], columns=names)
    half_widths = pd.DataFrame(draw_results[..., 1], columns=names)
    # A standard error from few replicates is noisy, so use Student's t with df = reps - 1.
    half_widths *= scipy.stats.t.isf(0.025, reps - 1) / scipy.stats.norm.isf(0.025)
    rmse = (errors**2).mean() ** 0.5
    columns = {
        "bias": errors.mean(),
        "rmse": rmse,
        "rmse_std_err": (errors**2).sem() / (2 * rmse),
        "coverage": (1.0 * (errors.abs() <= half_widths)).where(half_widths.notna()).mean(),
        "failed": errors.isna().sum(),
    }
    return Backtest(pd.DataFrame(columns).rename_axis("estimator").sort_values("rmse"))


def _run_draw(
    shared: tuple[PlaceboTreatmentModel, Sequence[str], Mapping[str, object], int], draw: int
) -> FloatArray:
    """Return each estimator's estimate, and half the width of its interval."""
    model, names, options, seed = shared
    estimand = model.simulate_placebo(np.random.default_rng([seed, draw]))
    results = np.full((len(names), 2), np.nan)
    for index, name in enumerate(names):
        run = EstimatorRun(name, estimand, options)
        run.estimate_effect(estimand.requested_mask, n_jobs=1)
        if not run.failure_message:
            estimate = run.effect.estimate
            _, upper = run.effect.conf_int()
            results[index] = estimate, upper - estimate
    return results


def _compute_history_features(outcome: FloatArray) -> FloatArray:
    """Return (entities, periods, 5) features of the past outcomes, standardised by period.

    They are the mean, the trend, the last value minus the mean, and the last two changes.
    """
    entity, time = np.nonzero(~np.isnan(outcome))
    fixed_effects = FixedEffects(
        renumber_codes(entity), renumber_codes(time), by_entity=True, by_time=True
    )
    period_effects = fixed_effects.fit(outcome[entity, time][:, None], np.ones(len(entity)))[1]
    demeaned = outcome.copy()
    demeaned[entity, time] -= period_effects[fixed_effects.time, 0]
    lagged = pd.DataFrame(demeaned.T).shift()
    time_index = 0 * lagged + np.arange(len(lagged))[:, None]
    mean = lagged.expanding().mean()
    mean_time = time_index.expanding().mean()
    covariance = (lagged * time_index).expanding().mean() - mean * mean_time
    trend = covariance / time_index.expanding().var(ddof=0)
    features = []
    change = lagged.diff()
    for values in (mean, trend, lagged - mean, change, change.shift()):
        centred = values.sub(values.mean(axis=1), axis=0)
        std_dev = centred.std(axis=1)
        std_dev = std_dev.where(std_dev > 1e-9 * np.nanstd(demeaned))
        standardised = centred.div(std_dev, axis=0).fillna(0)
        features.append(standardised.where(mean.notna()).T)
    return np.stack(features, axis=2)
