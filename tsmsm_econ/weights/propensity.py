"""Treatment and censoring models, which give each row the log probability of its observed value."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
import scipy
lazy from sklearn.base import BaseEstimator, clone
lazy from sklearn.utils.validation import has_fit_parameter

from .._typing import Array, FloatArray, IntArray
from ..arrays import renumber_codes, sum_by_group
from ..exceptions import EstimationError, FormulaError
from ..panel.treatment import Levels, Treatment
from ..regression.absorb import FixedEffects
from ..regression.least_squares import find_independent_columns
from ..regression.newton import OBJECTIVES, Evaluation, ModelFit, Step, fit_binary, maximise_newton
from ..validation import import_optional

# Maps the rows' weights to each row's scores and the weighted information matrix.
type Derivatives = Callable[[FloatArray], tuple[FloatArray, FloatArray]]

_FOLD_COUNT = 5
MIN_PROBABILITY = 1e-3  # Tree classifiers predict zeros, whose weights would be infinite.
# The level of the tests that replace an ordered model, or recalibrate a classifier.
MISSPECIFICATION_LEVEL = 0.01


class ProbabilityModel(Protocol):
    """The interface that `WeightPlan` requires of a model."""

    @property
    def rows(self) -> IntArray:
        """The indices of the panel's rows that the model covers."""

    def fit(self, multipliers: FloatArray, start: ModelFit | None) -> tuple[FloatArray, ModelFit]:
        """Fit with a multiplier for each of `rows`; return log probabilities and a warm start."""


@dataclass(frozen=True)
class KnownProbability:
    """Probabilities supplied by the user."""

    rows: IntArray
    log_probability: FloatArray

    def fit(self, multipliers: FloatArray, start: ModelFit | None) -> tuple[FloatArray, ModelFit]:
        """Return `log_probability`, ignoring the arguments."""
        return self.log_probability, ModelFit(np.empty(0))


class BinaryRegression:
    """A binary regression on independent columns, whose QR factors are `basis` and `r_factor`."""

    def __init__(
        self,
        rows: IntArray,
        response: FloatArray,
        design: FloatArray,
        names: list[str],
        effects: FixedEffects,
        method: str,
    ) -> None:
        self.rows = rows
        self.response = response
        self.names = names
        self.fixed_effects = effects
        self.method = method
        basis, self.r_factor = np.linalg.qr(effects.demean(design, np.ones(len(rows))))
        self.basis = np.asfortranarray(basis)

    def fit(self, multipliers: FloatArray, start: ModelFit | None) -> tuple[FloatArray, ModelFit]:
        """Maximise the weighted likelihood."""
        fit = fit_binary(
            self.method, self.basis, self.response, multipliers, self.fixed_effects, start
        )
        if self.method == "cbps" and not fit.converged:
            raise EstimationError(
                "No weights balance these covariates: some combination of them separates treated "
                "from untreated rows. Drop or coarsen the term or, if treatment never stops, use "
                "absorbing=True."
            )
        log_cdf = scipy.special.log_ndtr if self.method == "probit" else scipy.special.log_expit
        return log_cdf((2 * self.response - 1) * fit.parameters), fit

    def compute_std_errors(
        self, fit: ModelFit, cluster: IntArray, weight: FloatArray
    ) -> FloatArray:
        """Return cluster-robust standard errors, uncorrected; NaN under separation."""
        if fit.separated_count or not self.names:
            return np.full(len(self.names), np.nan)
        _, slope, curvature = OBJECTIVES[self.method](fit.parameters, self.response)
        curvature = weight * curvature
        basis = self.fixed_effects.demean(self.basis, curvature)
        bread = (basis.T * curvature) @ basis @ self.r_factor
        scores = sum_by_group(basis, cluster, None, weight * slope)
        return np.linalg.norm(np.linalg.solve(bread, scores.T), axis=1)

    def get_coefficients(self, fit: ModelFit) -> FloatArray:
        """Return the coefficients of the original design's columns."""
        # `basis` is orthogonal to the fixed effects, which therefore drop out of the index.
        return np.linalg.solve(self.r_factor, fit.parameters @ self.basis)


@dataclass(frozen=True)
class NormalRegression:
    """Least squares on independent columns, with the variance RSS / n, as in R's ipw."""

    rows: IntArray
    response: FloatArray
    design: FloatArray
    names: list[str]
    fixed_effects: FixedEffects

    def fit(self, multipliers: FloatArray, start: ModelFit | None) -> tuple[FloatArray, ModelFit]:
        """Return each row's log density."""
        within = self.fixed_effects.demean(
            np.column_stack([self.design, self.response]), multipliers
        )
        weighted = within * np.sqrt(multipliers)[:, None]
        norms = np.linalg.norm(weighted[:, :-1], axis=0)
        slopes = np.linalg.lstsq(weighted[:, :-1] / norms, weighted[:, -1], 1e-13)[0] / norms
        residuals = within[:, -1] - within[:, :-1] @ slopes
        variance = np.average(residuals**2, weights=multipliers)
        if not variance > 1e-14 * self.response.var():
            raise EstimationError(
                "The dose's model fits it exactly, so there is no density and nothing to compare. "
                "Drop the term that determines the dose, or pool the periods."
            )
        mean = self.response - residuals
        log_probability = -(residuals**2 / variance + np.log(2 * np.pi * variance)) / 2
        return log_probability, ModelFit(slopes, fitted=mean[:, None])

    def get_coefficients(self, fit: ModelFit) -> FloatArray:
        """Return the coefficients."""
        return fit.parameters

    def compute_std_errors(
        self, fit: ModelFit, cluster: IntArray, weight: FloatArray
    ) -> FloatArray:
        """Return cluster-robust standard errors, uncorrected."""
        sqrt_weight = np.sqrt(weight)
        within = self.fixed_effects.demean(self.design, weight)
        basis, triangle = np.linalg.qr(within * sqrt_weight[:, None])
        scores = sum_by_group(basis, cluster, None, sqrt_weight * self.compute_residuals(fit))
        return np.linalg.norm(np.linalg.solve(triangle, scores.T), axis=1)

    def compute_residuals(self, fit: ModelFit) -> FloatArray:
        """Return the response minus its fitted mean."""
        assert fit.fitted is not None
        return self.response - fit.fitted[:, 0]


@dataclass(frozen=True)
class LevelModel(ABC):
    """A model of the treatment levels that occur in `rows`.

    Attributes
    ----------
    response : each row's level, among `labels`.
    design, terms : independent columns, and their names.
    """

    rows: IntArray
    response: Array
    design: FloatArray
    terms: list[str]
    labels: tuple[object, ...]
    link: str = "logit"

    def fit(self, multipliers: FloatArray, start: ModelFit | None) -> tuple[FloatArray, ModelFit]:
        """Maximise the weighted likelihood."""
        weight = multipliers / multipliers.sum()
        rows = np.arange(len(self.rows))

        def evaluate_parameters(parameters: FloatArray) -> Evaluation:
            probabilities, compute_derivatives = self._compute_probabilities(parameters)

            def compute_step() -> Step:
                scores, information = compute_derivatives(weight)
                information.flat[:: len(parameters) + 1] += 1e-15 * information.trace()
                gradient = weight @ scores
                step = np.linalg.solve(information, gradient)
                return step, gradient @ step < 1e-12

            likelihood = probabilities[rows, self._level_index]
            return (weight @ np.log(likelihood) if likelihood.min() > 0 else -np.inf), compute_step

        initial = self._initial_parameters if start is None else start.parameters
        result = maximise_newton(evaluate_parameters, initial)
        probabilities = self._compute_probabilities(result.solution)[0]
        fitted = np.zeros((len(rows), len(self.labels)))
        fitted[:, self._observed_levels] = probabilities
        # At a true maximum the last step is negligible. Under separation it shrinks probabilities.
        previous = self._compute_probabilities(result.solution - result.last_step)[0]
        is_vanishing = (probabilities < 0.98 * previous) & (probabilities < 1e-6)
        separated_count = int(is_vanishing.any(axis=1).sum())
        fit = ModelFit(result.solution, result.converged, separated_count, fitted)
        return np.log(probabilities[rows, self._level_index]), fit

    def get_coefficients(self, fit: ModelFit) -> FloatArray:
        """Return the coefficients that `names` lists."""
        return self._coefficient_map @ fit.parameters

    def compute_std_errors(
        self, fit: ModelFit, cluster: IntArray, weight: FloatArray
    ) -> FloatArray:
        """Return cluster-robust standard errors, uncorrected; NaN under separation."""
        if fit.separated_count:
            return np.full(len(self.names), np.nan)
        scores, information = self._compute_probabilities(fit.parameters)[1](weight)
        influence = np.linalg.solve(information, sum_by_group(scores, cluster, None, weight).T)
        return np.linalg.norm(self._coefficient_map @ influence, axis=1)

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The coefficients' names."""

    @property
    @abstractmethod
    def _initial_parameters(self) -> FloatArray: ...

    @property
    @abstractmethod
    def _coefficient_map(self) -> FloatArray:
        """The matrix that maps the optimiser's parameters to the reported coefficients."""

    @abstractmethod
    def _compute_probabilities(self, parameters: FloatArray) -> tuple[FloatArray, Derivatives]:
        """Return the (rows, levels) probabilities, and a function for their derivatives."""

    @cached_property
    def _observed_levels(self) -> IntArray:
        return np.unique(self.response).astype(np.int64)

    @cached_property
    def _level_index(self) -> IntArray:
        return np.searchsorted(self._observed_levels, self.response)


class Multinomial(LevelModel):
    """A multinomial logit, with the first level as its base."""

    @property
    def names(self) -> list[str]:
        """A name for each pair of a level other than the base, and a term."""
        codes = self._observed_levels[1:]
        return [f"{self.labels[code]}: {term}" for code in codes for term in self.terms]

    @cached_property
    def _qr_factors(self) -> tuple[FloatArray, FloatArray]:
        return np.linalg.qr(self.design)

    @property
    def _initial_parameters(self) -> FloatArray:
        return np.zeros(len(self.names))

    @property
    def _coefficient_map(self) -> FloatArray:
        return np.kron(np.eye(len(self._observed_levels) - 1), np.linalg.inv(self._qr_factors[1]))

    def _compute_probabilities(self, parameters: FloatArray) -> tuple[FloatArray, Derivatives]:
        basis = self._qr_factors[0]
        levels = np.arange(1, len(self._observed_levels))
        index = np.vstack([np.zeros(len(basis)), parameters.reshape(len(levels), -1) @ basis.T])
        probabilities = scipy.special.softmax(index, axis=0)

        def compute_derivatives(weight: FloatArray) -> tuple[FloatArray, FloatArray]:
            blocks = [basis * probability[:, None] for probability in probabilities[1:]]
            diagonal = scipy.linalg.block_diag(*((block.T * weight) @ basis for block in blocks))
            expected = np.hstack(blocks)
            observed = np.hstack([basis * (self._level_index == i)[:, None] for i in levels])
            return observed - expected, diagonal - (expected.T * weight) @ expected

        return probabilities.T, compute_derivatives


class OrderedRegression(LevelModel):
    """P(level <= l) = F(cut l - x'b), with a logistic or a normal F. The design has no constant."""

    @property
    def names(self) -> list[str]:
        """The terms, and then the cuts."""
        labels = [self.labels[code] for code in self._observed_levels]
        return self.terms + [f"cut {low}|{high}" for low, high in itertools.pairwise(labels)]

    @cached_property
    def _qr_factors(self) -> tuple[FloatArray, FloatArray]:
        return np.linalg.qr(self.design - self.design.mean(axis=0))

    @property
    def _initial_parameters(self) -> FloatArray:
        shares = np.cumsum(np.bincount(self._level_index))[:-1] / len(self.rows)
        cuts = scipy.special.ndtri(shares) if self.link == "probit" else scipy.special.logit(shares)
        return np.append(np.zeros(len(self.terms)), cuts)

    @property
    def _coefficient_map(self) -> FloatArray:
        inverse = np.linalg.inv(self._qr_factors[1])
        term_count = len(self.terms)
        matrix = scipy.linalg.block_diag(inverse, np.eye(len(self._observed_levels) - 1))
        matrix[term_count:, :term_count] = self.design.mean(axis=0) @ inverse
        return matrix

    @cached_property
    def _bound_jacobians(self) -> list[FloatArray]:
        """The Jacobians of the lower and upper bounds of each row's latent interval."""
        cuts = np.arange(len(self._observed_levels) - 1)
        return [
            np.hstack([-self._qr_factors[0], cuts == self._level_index[:, None] - shift])
            for shift in (1, 0)
        ]

    def _compute_probabilities(self, parameters: FloatArray) -> tuple[FloatArray, Derivatives]:
        slopes, cuts = np.split(parameters, [len(self.terms)])
        bounds = np.concatenate([[-1e6], cuts, [1e6]]) - (self._qr_factors[0] @ slopes)[:, None]
        is_probit = self.link == "probit"
        tail = (scipy.special.ndtr if is_probit else scipy.special.expit)(-np.abs(bounds))
        # Differences of tail probabilities stay accurate at extreme bounds.
        zero_crossing = np.diff(bounds > 0) * np.sign(np.diff(bounds))
        probabilities = np.diff(np.where(bounds > 0, -tail, tail)) + zero_crossing

        def compute_derivatives(weight: FloatArray) -> tuple[FloatArray, FloatArray]:
            rows = np.arange(len(bounds))
            likelihood = probabilities[rows, self._level_index]
            scores = np.zeros((len(rows), len(parameters)))
            curvature_sum = np.zeros((len(parameters), len(parameters)))
            for shift, jacobian in enumerate(self._bound_jacobians):
                bound = bounds[rows, self._level_index + shift]
                bound_tail = tail[rows, self._level_index + shift]
                if is_probit:
                    density = np.exp(-(bound**2) / 2) / np.sqrt(2 * np.pi)
                else:
                    density = bound_tail * (1 - bound_tail)
                slope = (2 * shift - 1) * density / likelihood
                scores += jacobian * slope[:, None]
                curvature = weight * slope * (bound if is_probit else np.tanh(bound / 2))
                curvature_sum += (jacobian.T * curvature) @ jacobian
            return scores, (scores.T * weight) @ scores + curvature_sum

        return probabilities, compute_derivatives


class CrossFittedClassifier:
    """A cross-fitted classifier: each unit's probabilities come from a fit without its rows."""

    def __init__(
        self,
        rows: IntArray,
        response: FloatArray,
        features: FloatArray,
        names: list[str],
        unit: IntArray,
        classifier: BaseEstimator,
        level_count: int,
    ) -> None:
        """Assign units to folds in rotation, sorted by mean treatment, to stratify the folds."""
        if not names:
            raise FormulaError(
                "A classifier needs a term to learn from. Use method='logit' for 'a ~ 1'."
            )
        unit = renumber_codes(unit)
        row_counts = np.bincount(unit)
        sort_keys = [np.bincount(unit, v) / row_counts for v in (features.sum(axis=1), response)]
        self.fold = np.argsort(np.lexsort(sort_keys))[unit] % _FOLD_COUNT
        classifier = import_optional("sklearn.base", "learn").clone(classifier)
        settings = classifier.get_params()
        seeds = {k: 0 for k, v in settings.items() if k.endswith("random_state") and v is None}
        self.classifier = classifier.set_params(**seeds)
        estimators = [classifier, *(value for value in settings.values() if hasattr(value, "fit"))]
        # A wrapper may accept weights that the estimators within it ignore.
        self.takes_weights = all(has_fit_parameter(inner, "sample_weight") for inner in estimators)
        # Only a ColumnTransformer needs names, and some learners reject a formula's.
        needs_names = any(hasattr(estimator, "transformers") for estimator in estimators)
        self.features = pd.DataFrame(features, columns=names) if needs_names else features
        self.rows = rows
        self.response = response.astype(np.int64)
        self.level_count = level_count

    def fit(self, multipliers: FloatArray, start: ModelFit | None) -> tuple[FloatArray, ModelFit]:
        """Predict each fold, and apply Platt scaling if a likelihood-ratio test calls for it.

        Class weights and resampling, at any depth of a pipeline, shift the log odds, and
        overfitting inflates them. A replicate keeps the decision of `start`. The fit's parameters
        are those of the scaling, if any, and its `separated_count` that of clipped probabilities.
        """
        probabilities = self._predict_held_out(multipliers)
        observed = (np.arange(len(self.rows)), self.response)
        parameters = np.empty(0)
        if start is None or start.parameters.size:
            logs = np.log(probabilities.clip(MIN_PROBABILITY))
            design = np.column_stack([np.ones(len(logs)), logs[:, 1:] - logs[:, :1]])
            design = design[:, find_independent_columns(design)]
            terms = [""] * design.shape[1]
            levels = tuple(range(self.level_count))
            scaling = Multinomial(self.rows, self.response, design, terms, levels)
            calibrated, fit = scaling.fit(multipliers, None)
            deviance = _compute_deviance(calibrated - logs[observed], multipliers)
            is_rejected = _is_rejected(deviance, len(fit.parameters)) and not fit.separated_count
            if start is not None or is_rejected:
                assert fit.fitted is not None
                probabilities = fit.fitted
                parameters = fit.parameters
        clipped_count = int((probabilities[observed] < MIN_PROBABILITY).sum())
        fitted = probabilities if self.level_count > 2 else None
        fit = ModelFit(parameters, separated_count=clipped_count, fitted=fitted)
        return np.log(probabilities[observed].clip(MIN_PROBABILITY)), fit

    def _predict_held_out(self, multipliers: FloatArray) -> FloatArray:
        """Return (rows, levels) probabilities, from a copy of the classifier for each fold."""
        features = self.features
        indexer = features.iloc if isinstance(features, pd.DataFrame) else features
        probabilities = np.zeros((len(self.rows), self.level_count))
        for fold_index in np.unique(self.fold):
            train = np.flatnonzero(self.fold != fold_index)
            options = {}
            if self.takes_weights:
                options = {"sample_weight": multipliers[train]} if np.ptp(multipliers) else {}
            else:  # Repeat rows in proportion to their multipliers.
                cumulative_counts = np.floor(np.cumsum(multipliers[train]) + 0.5).astype(np.int64)
                train = np.repeat(train, np.diff(cumulative_counts, prepend=0))
            if len(np.unique(self.response[train])) < len(np.unique(self.response)):
                raise EstimationError(
                    "Too few entities or clusters have some level of the treatment to cross-fit "
                    "a classifier. Use method='logit'."
                )
            held_out = np.flatnonzero(self.fold == fold_index)
            try:
                model = clone(self.classifier)
                model.fit(indexer[train], self.response[train], **options)
                predicted = model.predict_proba(indexer[held_out])
                probabilities[np.ix_(held_out, model.classes_)] = predicted
            except (ValueError, TypeError, KeyError, AttributeError) as error:
                raise EstimationError(
                    f"The classifier {type(self.classifier).__name__} failed: {error}. It gets the "
                    "formula's columns, by their names in the formula, and must have predict_proba."
                ) from error
        return probabilities


class FrequencyTableModel:
    """A model of discrete treatment on (rows, m) 0/1 `indicators`, fitted to a frequency table.

    `pattern` is each row's entry in the table, and `stratum` each entry's pattern of indicators.
    """

    def __init__(self, treatment: Treatment, rows: IntArray, indicators: FloatArray) -> None:
        if len(treatment.regressors) > 1 and np.ptp(treatment.values[rows]) == 0:
            treatment = Levels.from_binary("", np.zeros(len(treatment.values)))
        coded = treatment.encode_regressors(treatment.values[rows])
        first_rows, pattern = _find_patterns(np.hstack([indicators, coded]))
        self.rows = rows
        self.pattern = pattern.astype(np.min_scalar_type(len(first_rows)))
        self.stratum = _find_patterns(indicators[first_rows])[1]
        self.model = make_covariate_model(treatment, rows[first_rows], indicators[first_rows])

    def fit(self, multipliers: FloatArray, start: ModelFit | None) -> tuple[FloatArray, ModelFit]:
        """Maximise the weighted likelihood; for a saturated logit, in closed form."""
        model = self.model
        counts = np.bincount(self.pattern, multipliers)
        totals = np.bincount(self.stratum, counts)
        if (
            isinstance(model, BinaryRegression)
            and len(counts) == 2 * len(totals) == 2 * len(model.names)
            and counts.min() > 1e-6 * totals.sum()
        ):
            shares = counts / totals[self.stratum]
            index = (2 * model.response - 1) * scipy.special.logit(shares)
            return np.log(shares).take(self.pattern), ModelFit(index)
        log_probability, fit = model.fit(counts, start)
        return log_probability.take(self.pattern), fit


def _find_patterns(indicators: Array) -> tuple[IntArray, IntArray]:
    """Return the first row with each distinct pattern of 0/1 columns, and each row's pattern."""
    pattern = np.zeros(len(indicators), dtype=np.int64)
    for column in indicators.T:
        pattern = renumber_codes(2 * pattern + column.astype(np.int64))
    first_rows = np.full(pattern.max(initial=0) + 1, len(indicators))
    np.minimum.at(first_rows, pattern, np.arange(len(indicators)))
    return first_rows, pattern


def make_treatment_model(
    treatment: Treatment,
    rows: IntArray,
    design: FloatArray,
    names: list[str],
    effects: FixedEffects,
    method: object = None,
    unit: IntArray | None = None,
) -> ProbabilityModel:
    """Return a model of the treatment in `rows`, on the linearly independent columns of `design`.

    `unit` is each row's cluster, which a classifier's folds hold out whole (default: its entity).
    """
    response = treatment.values[rows]
    method = "logit" if method is None else method
    if not isinstance(treatment, Levels):
        return NormalRegression(rows, response, design, names, effects)
    if not isinstance(method, str):
        features = design[:, [name != "Intercept" for name in names]]
        names = [name for name in names if name != "Intercept"]
        unit = effects.entity if unit is None else unit
        return CrossFittedClassifier(
            rows, response, features, names, unit, method, len(treatment.labels)
        )
    if len(treatment.labels) == 2:
        return BinaryRegression(rows, response, design, names, effects, method)
    if effects.by_entity or effects.extra_effects:
        raise FormulaError(
            f"A propensity model with treatment_type={treatment.kind!r} cannot absorb "
            f"{effects.names[-1] if effects.extra_effects else 'EntityEffects'}. Write a few "
            "groups as C(column), or use the entities' traits."
        )
    if effects.by_time:
        dummies = effects.time[:, None] == np.arange(effects.shape[1])
        design = np.hstack([design, dummies])
        names = names + [f"period {i + 1}" for i in range(effects.shape[1])]
    if treatment.kind != "ordered":
        return Multinomial(rows, response, design, names, treatment.labels)
    # The cut points replace the intercept.
    retained = [
        i - 1 for i in find_independent_columns(np.column_stack([np.ones(len(rows)), design]))[1:]
    ]
    names = [names[i] for i in retained]
    return OrderedRegression(rows, response, design[:, retained], names, treatment.labels, method)


def choose_level_models(
    models: list[ProbabilityModel], sampling_weight: FloatArray
) -> list[ProbabilityModel]:
    """Replace ordered models by multinomial ones if a likelihood-ratio test rejects them.

    `sampling_weight` has a value for each panel row. Other model types are returned unchanged.
    """
    alternatives: list[ProbabilityModel] = []
    deviance = 0.0
    df = 0
    for model in models:
        if not isinstance(model, OrderedRegression):
            return models
        design = np.column_stack([np.ones(len(model.rows)), model.design])
        terms = ["Intercept", *model.terms]
        weight = sampling_weight[model.rows]
        alternative = Multinomial(model.rows, model.response, design, terms, model.labels)
        log_probability, fit = alternative.fit(weight, None)
        if fit.separated_count or not fit.converged:
            return models
        deviance += _compute_deviance(log_probability - model.fit(weight, None)[0], weight)
        df += len(alternative.names) - len(model.names)
        alternatives.append(alternative)
    return alternatives if df > 0 and _is_rejected(deviance, df) else models


def _compute_deviance(log_ratios: FloatArray, weight: FloatArray) -> float:
    """Return the likelihood-ratio statistic of the rows' `log_ratios`, on Kish's effective size."""
    return 2 * (weight @ log_ratios) * weight.sum() / (weight @ weight)


def _is_rejected(deviance: float, df: int) -> bool:
    return bool(scipy.special.chdtrc(df, max(deviance, 0)) < MISSPECIFICATION_LEVEL)


def make_covariate_model(
    treatment: Treatment, rows: IntArray, columns: FloatArray
) -> ProbabilityModel:
    """Model the treatment on a constant and the linearly independent `columns`."""
    design = np.column_stack([np.ones(len(rows)), columns])
    retained = find_independent_columns(design)
    names = [str(column) for column in retained]
    effects = FixedEffects.empty(len(rows))
    return make_treatment_model(treatment, rows, design[:, retained], names, effects)
