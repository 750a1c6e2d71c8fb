"""The fitted outcome of every cell under every history, as a function of the parameters.

A comparison of two histories is a sum of `DirectEffect`s. Without lags of the outcome there is one.
With them there is one for each earlier period, which is multiplied by the impulse response. Where
those lags are inside a link or a product, effects are not additive, and `LinkSimulator` is used.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from .._typing import Array, BoolArray, FloatArray, IntArray, Matrix
from ..arrays import sum_by_group
from ..dynamics.lag_polynomial import advance_state, compute_responses, solve_for_level
from ..exceptions import EstimationError
from ..panel.sample import Sample
from ..panel.treatment import (
    HistoryPair,
    TreatmentPath,
    apply_history,
    get_reference,
)
from ..regression.families import Link
from ..tensor.cells import DoseMode, HistoryMode
from .feedback import TRANSFORMS, Feedback
from .parameters import Parameters
from .treatment_terms import TreatmentTerms, encode_window
lazy from ..tensor import kernels

_MAX_SIMULATED_PERIODS = 500
_LIMIT_TOLERANCE = 1e-10

# A lag, and the two histories' treatments that affect the period at that lag directly.
Difference = tuple[int, TreatmentPath | None, TreatmentPath]
# The cells at which one period is evaluated, and the (fits or 1, cells, m) changes in its terms.
SimulatedPeriod = tuple[IntArray, FloatArray]


@dataclass(frozen=True)
class DirectEffect:
    """The design contrast between two histories, at one lag before each cell's period.

    Attributes
    ----------
    source_cells : (cells,) the cell at which the change is evaluated.
    change : (cells, m) the change in the treatment's terms.
    base : (cells, m) those terms under the second history, minus their observed values.
    treatments : (cells, lags * m) the change in the treatment's regressors at each lag.
    first, second : (cells,) the tensor's slices under each history, as
        `HistoryMode.encode_histories`.
    """

    source_cells: IntArray
    change: FloatArray
    base: FloatArray
    treatments: FloatArray
    first: Array
    second: Array


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """How outcomes depend on the history of treatment.

    Attributes
    ----------
    outcome_lags : (lags, coefficients) maps the coefficients to the outcome's autoregression.
    fixed_mediators : columns that an earlier treatment may affect, but that are held as observed.
    has_adjustment : whether effects include mediation by the confounders, within the window only.
    separated_rows : the panel rows dropped for separation. Their fixed effect is infinite, so their
        treatment effect is zero.
    within_panel : whether outcome lags propagate only the treatments in the panel's periods. It is
        False in files from earlier releases, so that their numbers do not change.
    moderators : (cells, q) the confounders that the likelihood interacts with the treatment; None
        for a fit by least squares. `moderator_states` are as in `advance_state`.
    is_from_older_release : whether an earlier release saved it, so that no estimate is masked or
        redefined.
    reports_differences : whether effects are on the left side as written, even if that is a
        difference which `feedback` solves for the level.
    bias_multiplier : multiplies average effects under a link, to remove their feedback bias.
    """

    sample: Sample
    terms: TreatmentTerms
    history_mode: HistoryMode
    history: int | None
    outcome_lags: FloatArray
    fixed_mediators: list[str]
    has_adjustment: bool
    link: Link
    separated_rows: IntArray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    within_panel: bool = True
    moderators: FloatArray | None = None
    moderator_states: IntArray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    feedback: Feedback = field(default_factory=Feedback)
    is_from_older_release: bool = False
    reports_differences: bool = False
    bias_multiplier: float = 1.0

    @property
    def uses_likelihood(self) -> bool:
        """Whether the fit is by marginal likelihood, so that its parameters have a `transition`."""
        return self.moderators is not None

    @property
    def propagates_effects(self) -> bool:
        """Whether a direct effect reaches later periods through lags."""
        return self.has_outcome_lags or self.uses_likelihood

    @property
    def has_outcome_lags(self) -> bool:
        """Whether effects propagate through reported lags of the outcome or of its level."""
        return len(self.outcome_lags) > 0 or bool(self.feedback.propagated_columns)

    @property
    def unpropagated_columns(self) -> list[str]:
        """The `fixed_mediators` that no effect propagates through."""
        return [
            name for name in self.fixed_mediators if name not in self.feedback.propagated_columns
        ]

    @property
    def unconfounded_lag_count(self) -> float:
        """The length of the longest history that uses no term from before the window."""
        is_limited = self.feedback.exceeds_window and not self.uses_likelihood
        return self.history if self.history and is_limited else math.inf

    @property
    def truncates_effects(self) -> bool:
        """Whether the fit's controls show an autoregression that its effects leave out."""
        return self.feedback.has_unused_lags and not self.uses_likelihood

    @cached_property
    def _window(self) -> Array:
        """(cells, lags) the observed treatments in the tensor's window and one earlier period."""
        return self.sample.get_treatment_windows(
            self.history_mode.length + bool(self.history_mode.length)
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of entities and periods."""
        return len(self.sample.entities), len(self.sample.times)

    @cached_property
    def direct_lag_length(self) -> float:
        """The number of periods of treatment that affect a cell directly."""
        return max(self.terms.lag_length, self.history_mode.length)

    @property
    def never_treated_path(self) -> TreatmentPath:
        """The never-treated history, as long as the model identifies its effect."""
        length = min(
            math.inf if self.propagates_effects else self.direct_lag_length,
            self.unconfounded_lag_count,
        )
        if self.history and (self.is_from_older_release or not self.propagates_effects):
            length = self.history
        reference = get_reference(self.sample.treatment)
        return (reference,) * int(
            min(length, self.sample.panel.periods_since_entry[self.sample.rows].max() + 1)
        )

    def _get_direct_window(self, path: TreatmentPath, lag: int) -> TreatmentPath:
        """Return the treatments in `path` that affect the period at `lag` directly."""
        return path[lag : lag + int(min(self.direct_lag_length, len(path)))]

    def _get_lagged_windows(self, cells: IntArray, length: int, lag: int) -> Array:
        """Return the (cells, length) observed treatments from `lag` back."""
        sample = self.sample
        return sample.treatment.build_windows(sample.panel, sample.rows[cells], length, lag)

    def exceeds_effect_lags(self, length: int) -> bool:
        """Return whether `length` exceeds every lag at which the model allows an effect."""
        return (
            length > max(self.history or math.inf, self.direct_lag_length)
            and not self.propagates_effects
        )

    def get_min_age(self, length: int) -> float:
        """Return the minimum entity age at which a history of `length` periods is fully observed.

        Age is the number of periods since entry. Periods that do not affect a cell are ignored.
        """
        is_propagated = self.within_panel and self.propagates_effects
        return (length if is_propagated else min(length, self.terms.lag_length)) - 1

    def mark_complete_histories(self, length: int) -> BoolArray:
        """Mark the cells whose entity's age is at least `get_min_age(length)`."""
        return self.sample.panel.periods_since_entry[self.sample.rows] >= self.get_min_age(length)

    def list_differences(
        self, first: TreatmentPath | None, second: TreatmentPath
    ) -> list[Difference]:
        """List lag 0, and each lag at which the histories' direct effects differ.

        A `first` of None is the observed history.
        """
        differences = []
        for lag in range(len(second) if self.propagates_effects else 1):
            first_window = first and self._get_direct_window(first, lag)
            second_window = self._get_direct_window(second, lag)
            if lag == 0 or first_window != second_window:
                differences.append((lag, first_window, second_window))
        return differences

    def build_direct_effect(
        self,
        lag: int,
        first: TreatmentPath | None,
        second: TreatmentPath,
        cells: IntArray | None = None,
    ) -> DirectEffect:
        """Evaluate one item of `list_differences` at `cells`; by default, at every cell."""
        cells = np.arange(len(self.sample)) if cells is None else cells
        source, is_exact = (array[cells] for array in self.sample.find_lagged_cells(lag))
        first_window = self._window[source]
        first_terms = self.terms.observed[source]
        second_window = apply_history(first_window, second)
        second_terms = self.terms.evaluate_history(second)[source]
        base = second_terms - first_terms
        if first is not None:
            first_window = apply_history(first_window, first)
            first_terms = self.terms.evaluate_history(first)[source]
        if first is None and not is_exact.all():
            # Where the lagged cell is not in the sample, `source` is a substitute. Evaluate it
            # under the requesting cell's history.
            substituted = np.flatnonzero(~is_exact)
            history = self._get_lagged_windows(cells[substituted], len(second), lag)
            if self.within_panel:  # Before an entity's first period the histories do not differ.
                age = self.sample.panel.periods_since_entry[self.sample.rows[cells[substituted]]]
                is_before = lag + np.arange(len(second)) > age[:, None]
                history = np.where(is_before, apply_history(history, second), history)
            first_terms[substituted] = self.terms.evaluate_windows(source[substituted], history)
            first_window[substituted, : history.shape[1]] = history[:, : first_window.shape[1]]
        windows = (first_window, second_window)
        slices = [
            self.history_mode.encode_histories(window[:, : self.history_mode.length])
            for window in windows
        ]
        treatments = np.subtract(*(encode_window(self.sample.treatment, w) for w in windows))
        return DirectEffect(source, first_terms - second_terms, base, treatments, *slices)

    def evaluate(self, effect: DirectEffect, parameters: Parameters) -> FloatArray:
        """Return the (fits, cells) values of a direct effect."""
        coefficients = parameters.coefficients[:, self.terms.coefficient_indices]
        values = coefficients @ effect.change.T
        if not self.link.is_linear:
            index = self._compute_base_index(effect, parameters)
            return self.link.compute_mean(index + values) - self.link.compute_mean(index)
        if parameters.random_slopes.size:
            for dimension, codes in enumerate((self.sample.entity, self.sample.time)):
                random_slopes, lag_weights = parameters.get_random_slopes(dimension, self.shape)
                if random_slopes.any():
                    treatments = effect.treatments[:, : lag_weights.shape[1]]
                    cell_slopes = random_slopes.take(codes[effect.source_cells], axis=1)
                    values += cell_slopes * (lag_weights @ treatments.T)
        if parameters.rank:
            indices = (
                self.sample.entity[effect.source_cells],
                self.sample.time[effect.source_cells],
            )
            factors = (parameters.entity, parameters.time, parameters.history)
            if isinstance(self.history_mode, DoseMode):
                kernels.add_dose_differences(
                    *indices, effect.first - effect.second, *factors, values
                )
            else:
                kernels.add_differences(*indices, effect.first, effect.second, *factors, values)
        return values

    def compute_linear_changes(
        self, effect: DirectEffect, estimate: Parameters, perturbed: Parameters, averager: Matrix
    ) -> FloatArray:
        """Return the (draws, groups) first-order changes in a direct effect's means under a link.

        They are from `estimate` to each row of `perturbed`. `averager` is (groups, cells). One pass
        over the cells serves all the draws.
        """
        link = self.link
        cells = effect.source_cells
        positions = self.terms.coefficient_indices
        index = self._compute_base_index(effect, estimate)[0]
        first_slope = link.compute_slope(
            index + effect.change @ estimate.coefficients[0, positions]
        )
        slope_change = first_slope - link.compute_slope(index)
        term_gradient = averager @ (
            first_slope[:, None] * effect.change + slope_change[:, None] * effect.base
        )
        changes = (perturbed.coefficients - estimate.coefficients)[:, positions] @ term_gradient.T
        slopes, *fixed_effects, _ = self._split_index(perturbed.index - estimate.index)
        changes += slopes @ (averager @ (slope_change[:, None] * link.columns[cells])).T
        dimensions = (self.sample.entity, self.sample.time)
        for codes, effect_changes in zip(dimensions, fixed_effects, strict=True):
            shape = (len(cells), effect_changes.shape[1])
            starts = np.arange(len(cells) + 1)
            dummies = scipy.sparse.csr_array((slope_change, codes[cells], starts), shape)
            changes += (averager @ dummies @ effect_changes.T).T
        return changes

    def _split_index(self, index: FloatArray) -> list[FloatArray]:
        """Split `Parameters.index` into slopes, and the entity, time and extra fixed effects."""
        return np.split(index, np.cumsum([self.link.columns.shape[1], *self.shape]), axis=1)

    def _compute_base_index(self, effect: DirectEffect, parameters: Parameters) -> FloatArray:
        """Return the (fits, cells) linear predictor under the second history of `effect`."""
        coefficients = parameters.coefficients[:, self.terms.coefficient_indices]
        return (
            self.compute_fitted_index(parameters, effect.source_cells)
            + coefficients @ effect.base.T
        )

    def compute_fitted_index(self, parameters: Parameters, cells: IntArray | slice) -> FloatArray:
        """Return the (fits, cells) linear predictor under the observed history."""
        sample = self.sample
        link = self.link
        slopes, entity, time, extra = self._split_index(parameters.index)
        index = slopes @ link.columns[cells].T
        index += entity[:, sample.entity[cells]] + time[:, sample.time[cells]]
        if link.extra_effects:
            index += link.extra_effects.select_cells(cells).expand(extra.T).T
        if link.offset is not None:
            index += link.offset[cells]
        return index

    def get_transition(self, parameters: Parameters) -> FloatArray:
        """Return the likelihood's transition, or else that of the outcome lags' mean slopes."""
        transition = parameters.transition
        coefficients = parameters.coefficients
        if not transition.size:
            autoregression = coefficients @ self.outcome_lags.T
            if self.link.is_linear and (lags := self.feedback.link_lags) is not None:
                autoregression = lags.compute_slopes(coefficients, lags.parent_values.mean(0))[:, 0]
            transition = np.insert(autoregression, 0, 0.0, axis=1)[:, None, :, None]
        if not self.feedback.difference_lag:
            return transition
        slopes = np.zeros((*transition.shape[:3], coefficients.shape[1]))
        if parameters.transition.size:
            first_term = transition.shape[1] + len(self.sample.treatment.regressors)
            slopes += transition[..., first_term : first_term + coefficients.shape[1]]
        slopes[:, -1, 0] += coefficients
        feedback = self.feedback
        return solve_for_level(transition, slopes, feedback.level_lags, feedback.difference_lag)

    def compute_responses(self, transition: FloatArray, horizon: int) -> FloatArray:
        """Return impulse responses up to `horizon`, differenced if `reports_differences`."""
        responses = compute_responses(transition, horizon)
        lag = self.feedback.difference_lag
        if lag and self.reports_differences:
            responses[lag:] = responses[lag:] - responses[:-lag]
        return responses

    def compute_inputs(self, effect: DirectEffect) -> FloatArray:
        """Return the (cells, inputs) changes in the inputs of the likelihood's transition."""
        assert self.moderators is not None
        current = effect.treatments[:, : len(self.sample.treatment.regressors)]
        terms = np.zeros((len(current), self.outcome_lags.shape[1]))
        terms[:, self.terms.coefficient_indices] = effect.change
        interactions = self.moderators[effect.source_cells, :, None] * current[:, None]
        return np.hstack([current, terms, interactions.reshape(len(current), -1)])

    def propagate(
        self, effect: DirectEffect, parameters: Parameters, response: FloatArray
    ) -> FloatArray:
        """Return the (fits, cells) contribution of `effect`, given (fits, 1 + inputs) responses."""
        values = response[:, :1] * self.evaluate(effect, parameters)
        if response.shape[1] > 1:
            values += response[:, 1:] @ self.compute_inputs(effect).T
        return values

    def compute_difference(
        self,
        parameters: Parameters,
        first: TreatmentPath | None,
        second: TreatmentPath,
        cells: IntArray,
    ) -> FloatArray:
        """Return the outcomes of `cells` under `first` minus those under `second`, for one fit."""
        if self.feedback.link_lags is not None:
            simulator = LinkSimulator(self, parameters)
            first_means = simulator.compute_means(self.list_periods(first, len(second), cells))
            second_means = simulator.compute_means(self.list_periods(second, len(second), cells))
            return (first_means - second_means)[0]
        total = np.zeros(len(cells))
        responses = self.compute_responses(self.get_transition(parameters), len(second))
        for lag, first_window, second_window in self.list_differences(first, second):
            effect = self.build_direct_effect(lag, first_window, second_window, cells)
            total += self.propagate(effect, parameters, responses[lag])[0]
        moderation = self.compute_moderation(parameters, (first, second), cells, lambda x: x)
        return total + moderation[0]

    def list_periods(
        self, path: TreatmentPath | None, length: int, cells: IntArray
    ) -> list[SimulatedPeriod]:
        """List the `length` periods up to each of `cells`, oldest first. None is as observed."""
        periods = []
        for lag in reversed(range(length)):
            source = self.sample.find_lagged_cells(lag)[0][cells]
            columns = self.terms.evaluate_history(path[lag:] if path else ())
            periods.append((source, (columns - self.terms.observed)[None, source]))
        return periods

    def compute_moderation(
        self,
        parameters: Parameters,
        histories: HistoryPair,
        cells: IntArray,
        average: Callable[[FloatArray], FloatArray],
        extra_periods: int = 0,
    ) -> FloatArray:
        """Return the (fits, groups) part of a contrast that acts through changed moderators.

        A `DirectEffect` holds the moderators as observed, though earlier treatments change them.
        `average` maps (rows, cells) values to groups. `extra_periods` repeats the latest period, to
        reach the limit of a sustained treatment.
        """
        total = np.zeros((len(parameters), 1))
        if not parameters.transition.size or (self.moderator_states < 0).all():
            return total
        transition = self.get_transition(parameters)
        coefficients = parameters.coefficients[:, self.terms.coefficient_indices]

        def simulate_outcome(periods: list[list[FloatArray]], scale: float) -> FloatArray:
            """Return the outcome's last change. A `scale` of 0 holds the moderators fixed."""
            lagged = list[FloatArray]()
            for inputs, terms, treatments in periods:
                direct = coefficients @ terms.T
                series = advance_state(
                    transition, lagged, inputs, direct, scale * treatments, self.moderator_states
                )
                lagged = [series, *lagged[: transition.shape[2]]]
            return lagged[0][..., transition.shape[1] - 1]

        for sign, path in zip((1, -1), histories, strict=True):
            if path is None or len(path) + extra_periods == 1:
                continue
            periods = []
            for lag in reversed(range(1 if extra_periods else len(path))):
                window = self._get_direct_window(path, lag)
                effect = self.build_direct_effect(lag, None, window, cells)
                current = apply_history(self._get_lagged_windows(cells, 1, lag), path[lag:])
                treatments = encode_window(self.sample.treatment, current)
                arrays = (-self.compute_inputs(effect), -effect.change, treatments)
                periods.append([average(values.T).T for values in arrays])
            periods += periods[-1:] * extra_periods
            total = total + sign * (simulate_outcome(periods, 1) - simulate_outcome(periods, 0))
        return total


class LinkSimulator:
    """Simulates outcome lags inside a link or a product (see `LinkLags`), in several fits at once.

    A state is a (fits, cells, features) array. For a binary outcome it holds the features'
    probabilities, which follow an exact Markov chain. Otherwise it holds each feature's change
    from its observed value, and each cell keeps its residual f(y) - E f(y). That is exact in a
    linear model; under a log link it ignores changes in the variance of f(y).
    """

    def __init__(self, model: OutcomeModel, parameters: Parameters) -> None:
        assert model.feedback.link_lags is not None
        self.lags = model.feedback.link_lags
        self._model = model
        self._coefficients = parameters.coefficients
        if model.link.is_linear:  # Then means are changes from the observed outcome.
            self._fitted_index = np.zeros((1, len(model.sample)))
        else:
            self._fitted_index = model.compute_fitted_index(parameters, slice(None))
        self._fitted = fitted = model.link.compute_mean(self._fitted_index)
        self._dispersion = np.zeros(1)
        if self.lags.kind == "log1p":
            excess = ((self.lags.outcome - fitted) ** 2 - fitted).sum(axis=1, keepdims=True)
            self._dispersion = np.maximum(excess / (fitted**2).sum(axis=1, keepdims=True), 0)

    def get_initial_state(self, cells: IntArray) -> FloatArray:
        """Return the (1, cells, features) state at the observed lags."""
        observed = self.lags.observed[None, cells]
        return observed if self.lags.kind == "binary" else np.zeros_like(observed)

    @np.errstate(all="ignore")  # Explosive effects are set to NaN later.
    def advance(
        self, state: FloatArray, cells: IntArray, change: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return a period's (fits, cells) mean outcomes, and the next state."""
        link = self._model.link
        index, slopes = self._compute_index(cells, change)
        if self.lags.kind == "binary":
            # Split each state's probability by the outcome, and sum out the oldest lag.
            intercept = index - np.vecdot(slopes, self.lags.observed[cells])
            success = state * link.compute_mean(intercept[..., None] + slopes)
            joint = np.stack([state - success, success], axis=-1).reshape(*index.shape, 2, -1)
            return success.sum(axis=-1), joint[:, :, 0] + joint[:, :, 1]
        mean = link.compute_mean(index + np.vecdot(slopes, state))
        newest = self._compute_feature_mean(mean)
        newest = newest - self._compute_feature_mean(self._fitted[:, cells])
        older = np.broadcast_to(state, (*mean.shape, state.shape[-1]))[..., :-1]
        return mean, np.concatenate([newest[..., None], older], axis=-1)

    def _compute_feature_mean(self, mean: FloatArray) -> FloatArray:
        """Approximate E f(y), given E y."""
        if self.lags.kind != "log1p":
            return TRANSFORMS[self.lags.kind](mean)
        # Jensen's term for a log-normal 1 + y, with a negative binomial's variance.
        variance = mean + self._dispersion * mean**2
        return np.log1p(mean) - np.log1p(variance / (1 + mean) ** 2) / 2

    def _compute_index(self, cells: IntArray, change: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the index with the lagged outcomes as observed, and its slopes in the features."""
        positions = self._model.terms.coefficient_indices
        parents = self.lags.parent_values[None]
        if parents.shape[1] > 1:
            parent_changes = change @ np.equal.outer(positions, self.lags.parents)
            parents = parents[:, cells] + parent_changes
        direct = np.matvec(change, self._coefficients[:, positions])
        slopes = self.lags.compute_slopes(self._coefficients, parents)
        return self._fitted_index[:, cells] + direct, slopes

    def compute_means(
        self, periods: list[SimulatedPeriod], *, extrapolate: bool = False
    ) -> FloatArray:
        """Return the (fits, cells) mean outcomes in the last period, from the observed lags.

        Periods before an entity's first are skipped, unless `extrapolate` repeats its first cell.
        """
        sample = self._model.sample
        age = sample.panel.periods_since_entry[sample.rows[periods[-1][0]]]
        state = self.get_initial_state(periods[0][0])
        for lag, period in zip(reversed(range(len(periods))), periods, strict=True):
            mean, next_state = self.advance(state, *period)
            state = np.where((age >= lag)[:, None] | extrapolate, next_state, state)
        return mean

    def compute_limits(self, change: FloatArray) -> FloatArray:
        """Return the means under a sustained treatment; NaN in a fit that does not converge.

        `change` covers all cells. Each entity cycles through its cells, so that covariates vary as
        they did in the sample. A linear model has a closed form, in each entity's mean slopes.
        """
        entity = self._model.sample.entity
        cell_counts = np.bincount(entity)
        if self._model.link.is_linear:
            direct, slopes = self._compute_index(np.arange(len(entity)), change)
            sums = sum_by_group(np.broadcast_to(slopes.sum(axis=2), direct.shape).T, entity)
            persistence = sums.T / cell_counts
            if len(direct) == 1 and persistence.max() >= 1:
                raise EstimationError(
                    f"The outcome's lags sum to {persistence.max():.4f} in some entities, so the "
                    "effect has no limit. Use dynamic_effects(horizon=..., cumulative=True)."
                )
            return direct / (1 - persistence[:, entity])
        first_cells = np.cumsum(cell_counts) - cell_counts
        state = self.get_initial_state(first_cells)
        means = np.zeros(self._fitted.shape)
        stable_count = 0
        for step in range(max(_MAX_SIMULATED_PERIODS, 4 * int(cell_counts.max()))):
            cells = first_cells + step % cell_counts
            mean, state = self.advance(state, cells, change[:, cells])
            tolerance = _LIMIT_TOLERANCE * (1 + mean)
            is_unconverged = (np.abs(mean - means[:, cells]) > tolerance).any(axis=1)
            means[:, cells] = mean
            stable_count = 0 if is_unconverged.any() else stable_count + 1
            if stable_count == cell_counts.max():
                break
        return np.where(is_unconverged[:, None] | np.isinf(means), np.nan, means)


class LinkScenario:
    """Each entity's state under a policy, and under the observed treatments."""

    def __init__(self, model: OutcomeModel, parameters: Parameters) -> None:
        self._simulator = LinkSimulator(model, parameters)
        self._entity = model.sample.entity
        entity_count = model.shape[0]
        feature_count = len(self._simulator.lags.loadings)
        self._states = np.zeros((2, len(parameters), entity_count, feature_count))
        self._has_started = np.zeros(entity_count, dtype=bool)

    def advance(self, cells: IntArray, base: FloatArray, change: FloatArray) -> FloatArray:
        """Return one period's (fits, cells) effects. `base` and `change` are a `DirectEffect`'s."""
        entity = self._entity[cells]
        is_new = ~self._has_started[entity]
        self._states[:, :, entity[is_new]] = self._simulator.get_initial_state(cells[is_new])
        self._has_started[entity] = True
        means = []
        for states, terms in zip(self._states, (base + change, base), strict=True):
            mean, states[:, entity] = self._simulator.advance(states[:, entity], cells, terms)
            means.append(mean)
        return means[0] - means[1]
