"""Outcome families: least squares, and generalised linear models by Fisher scoring.

`columns` is always (cells, p + 1): the regressors, then the outcome. The *index* is the linear
predictor, x'b + fixed effects + offset.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy
lazy from statsmodels.genmod import families

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import is_constant_by_group, sum_by_group
from ..exceptions import EstimationError
from .absorb import ExtraEffects, FixedEffects
from .incidental import IncidentalEffects
from .least_squares import Fit, Projection
from .newton import Evaluation, Step, maximise_newton

# statsmodels' inverse links overflow, and loading saved results should not import statsmodels.
_INVERSE_LINKS: dict[str, Callable[[FloatArray], FloatArray]] = {
    "linear": lambda index: index,
    "identity": lambda index: index,
    "logit": lambda index: scipy.special.expit(index),
    "probit": lambda index: scipy.special.ndtr(index),
    "cloglog": lambda index: -np.expm1(-np.exp(np.minimum(index, 50))),
    "loglog": lambda index: np.exp(-np.exp(np.minimum(-index, 50))),
    "cauchy": lambda index: 0.5 + np.arctan(index) / np.pi,
    "log": np.exp,
    "logc": lambda index: -np.expm1(index),
    "sqrt": np.square,
    "inversepower": np.reciprocal,
    "inversesquared": lambda index: index**-0.5,
}

_POWER_LINKS = ("identity", "sqrt", "inversepower", "inversesquared")
_TINY = np.finfo(float).tiny ** 0.25
MIN_DISPERSION = 1e-5
_MAX_DISPERSION = 1e5
_MAX_DISPERSION_ITERATIONS = 50


@dataclass(frozen=True, eq=False)
class Link:
    """A link's name and, unless it is linear, its index's regressors, extra effects and offset."""

    name: str = "linear"
    columns: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    extra_effects: ExtraEffects | None = None
    offset: FloatArray | None = None

    @property
    def is_linear(self) -> bool:
        """Whether effects are the same on the index's scale and on the outcome's."""
        return self.name == "linear"

    def compute_mean(self, index: FloatArray) -> FloatArray:
        """Apply the inverse link to `index`."""
        return _INVERSE_LINKS[self.name](index)

    def compute_slope(self, index: FloatArray) -> FloatArray:
        """Return the inverse link's derivative at `index`, by central differences."""
        # Under a power link the index has units, so the step must be relative.
        step = 1e-5 * (np.abs(index) + _TINY if self.name in _POWER_LINKS else 1.0)
        return (self.compute_mean(index + step) - self.compute_mean(index - step)) / (2 * step)


@dataclass(frozen=True)
class Influence:
    """Each cluster's influence on the coefficients, and on all the parameters of the index.

    The influence on the index's parameters is `index @ index_map`, stored factored to save memory.
    """

    coefficients: FloatArray
    index: FloatArray
    index_map: FloatArray | None = None


class Family:
    """The outcome's distribution given its index.

    The base class is least squares.
    """

    is_linear = True
    name = "Gaussian"
    link_name = "identity"
    description = ""

    @property
    def is_unbiased(self) -> bool:
        """Whether fixed effects leave the coefficients of exogenous regressors unbiased."""
        return self.link_name in ("log", "identity")

    def make_link(self, columns: FloatArray, effects: FixedEffects) -> Link:
        """Return the `Link` that maps effects on the index to the outcome's scale."""
        return Link()

    def fit(
        self,
        columns: FloatArray,
        projection: Projection,
        start: Fit | None,
        incidental: IncidentalEffects | None = None,
    ) -> Fit:
        """Fit with the fixed effects and weights of `projection`."""
        return projection.fit()

    def compute_residuals(
        self,
        columns: FloatArray,
        effects: FixedEffects,
        fit: Fit,
        weight: FloatArray,
        low_rank: FloatArray | float = 0.0,
    ) -> FloatArray:
        """Return the residuals of `fit`, with its fixed effects re-estimated under `weight`.

        `low_rank` is the (cells,) part of the fitted values that is due to any factors.
        """
        residuals = columns @ np.append(-fit.coefficients, 1) - low_rank
        return effects.demean(residuals[:, None], weight)[:, 0]

    def get_index_parameters(self, fit: Fit) -> FloatArray:
        """Return the parameters of the index that effects on the outcome's scale depend on."""
        return np.empty(0)  # A linear effect does not depend on the index's level.

    def compute_influence(
        self, columns: FloatArray, projection: Projection, fit: Fit, cluster: IntArray
    ) -> Influence:
        """Return each cluster's influence on the coefficients, and on the index's parameters."""
        influence = projection.compute_influence(fit, cluster)
        return Influence(influence, influence[:, :0])

    def fit_fixed_effects(
        self, columns: FloatArray, projection: Projection, coefficients: FloatArray, start: Fit
    ) -> Fit:
        """Fit the fixed effects, holding `coefficients` fixed."""
        return projection.fit_fixed_effects(coefficients)

    def mark_out_of_range(self, outcome: FloatArray) -> BoolArray:
        """Return a mask of the outcomes outside the family's support."""
        return np.zeros(len(outcome), dtype=bool)

    def drop_separated_groups(
        self, outcome: FloatArray, groups: list[IntArray], row_mask: BoolArray
    ) -> BoolArray:
        """Return `row_mask` without the groups whose fixed effect would be infinite."""
        return row_mask

    def apply_link(self, outcome: FloatArray) -> FloatArray:
        """Apply the link to `outcome`."""
        return outcome


GAUSSIAN = Family()


class GeneralisedFamily(Family):
    """A generalised linear model, given by a statsmodels family and its link."""

    is_linear = False

    def __init__(self, family: Any) -> None:
        self.family = family
        self.name = type(family).__name__
        self.link_name = type(family.link).__name__.lower().replace("_", "")
        self.description = f"{self.name}, {self.link_name} link"

    def make_link(self, columns: FloatArray, effects: FixedEffects) -> Link:
        """Return a `Link` with the regressors, since an effect depends on the whole index."""
        return Link(self.link_name, columns[:, :-1], effects.extra_effects or None, effects.offset)

    def fit(
        self,
        columns: FloatArray,
        projection: Projection,
        start: Fit | None,
        incidental: IncidentalEffects | None = None,
    ) -> Fit:
        """Maximise the weighted likelihood, correcting the feedback bias of `incidental`."""
        feedback = incidental if incidental and incidental.feedback_lag else None
        return self._maximise_likelihood(columns, projection, start, feedback=feedback)

    def compute_curvature_bias(
        self, columns: FloatArray, projection: Projection, fit: Fit, incidental: IncidentalEffects
    ) -> tuple[FloatArray, float]:
        """Return the coefficients' bias, and the ratio of the corrected index to the fitted one."""
        weight = projection.weight
        outcome = columns[:, -1]
        index = self._compute_bounded_index(columns, projection, fit)
        mean, slope, variance = self._compute_moments(index)
        slope = _bound_away_from_zero(slope)
        information = slope**2 / variance
        intercept_variance = incidental.compute_variance(weight, information)
        if not np.isin(outcome, (0, 1)).all():  # Estimate the dispersion.
            expected = variance * (1 - intercept_variance * information).clip(0)
            intercept_variance *= weight @ (outcome - mean) ** 2 / (weight @ expected)
        bias_term = -intercept_variance * self.family.link.inverse_deriv2(index) / (2 * slope)
        working = np.column_stack([columns[:, :-1], bias_term])
        regression = Projection.from_columns(
            working, projection.fixed_effects, weight * information
        )
        bias = regression.r_factor[:-1, :-1] @ regression.coefficients
        fitted = regression.r_factor[:-1, :-1] @ fit.coefficients
        index_ratio = np.clip(1 - bias @ fitted / (fitted @ fitted), 0.5, 1)
        return regression.coefficients, float(index_ratio)

    def compute_slope_ratio(
        self, columns: FloatArray, projection: Projection, fit: Fit, incidental: IncidentalEffects
    ) -> float:
        """Return the ratio of the inverse link's mean slope without and with its feedback bias.

        An intercept's error is correlated with the later regressors, which inflates the index's
        variance and so attenuates every average effect.
        """
        weight = projection.weight
        index = self._compute_bounded_index(columns, projection, fit)
        mean, slope, variance = self._compute_moments(index)
        score_weight = weight * slope / variance
        information = np.maximum(score_weight * slope, _TINY)
        bias_term = incidental.compute_feedback(score_weight * (columns[:, -1] - mean), information)
        slope_change = self.family.link.inverse_deriv2(index) * bias_term
        return float(1 + weight @ slope_change / (weight @ slope))

    def fit_fixed_effects(
        self, columns: FloatArray, projection: Projection, coefficients: FloatArray, start: Fit
    ) -> Fit:
        """Maximise the likelihood over the fixed effects, holding `coefficients` fixed."""
        start = replace(start, coefficients=coefficients)
        fit = self._maximise_likelihood(columns, projection, start, fixed_coefficients=coefficients)
        return replace(fit, converged=fit.converged and start.converged)

    def _maximise_likelihood(
        self,
        columns: FloatArray,
        projection: Projection,
        start: Fit | None,
        fixed_coefficients: FloatArray | None = None,
        feedback: IncidentalEffects | None = None,
    ) -> Fit:
        """Run Fisher scoring. `converged` is False if a coefficient diverges."""
        effects = projection.fixed_effects
        offset = 0.0 if effects.offset is None else effects.offset
        fits: list[Fit] = []
        if start is None:
            initial_index = self.family.link(self.family.starting_mu(columns[:, -1]))
        else:
            initial_index = _compute_index(columns, effects, start)
        # Under a power link the index has the outcome's units, or their inverse.
        index_scale = float(np.abs(initial_index).mean()) if self.link_name in _POWER_LINKS else 1.0

        def compute_step(index: FloatArray) -> Step:
            mean, slope, variance = self._compute_moments(index)
            slope = _bound_away_from_zero(slope)
            weight = projection.weight * slope**2 / variance
            working_residuals = (columns[:, -1] - mean) / slope
            if feedback and (fits or start):
                working_residuals -= feedback.compute_feedback(weight * working_residuals, weight)
            working = np.column_stack([columns[:, :-1], index - offset + working_residuals])
            regression = Projection.from_columns(working, effects, weight)
            if fixed_coefficients is None:
                fits.append(regression.fit())
            else:
                fits.append(regression.fit_fixed_effects(fixed_coefficients))
            change = _compute_index(columns, effects, fits[-1]) - index
            is_last = len(fits) > 1 and weight @ change**2 < 1e-12 * index_scale**2 * weight.sum()
            return change, is_last

        def evaluate_index(index: FloatArray) -> Evaluation:
            return 0.0 if self._is_valid(index) else -np.inf, lambda: compute_step(index)

        # Steps are capped, because a long step from poor starting values can diverge.
        with np.errstate(over="ignore"):  # Separation causes overflow; the caller reports it.
            result = maximise_newton(evaluate_index, initial_index, max_step=10 * index_scale)
        if not self._is_valid(_compute_index(columns, effects, fits[-1])):
            raise EstimationError(
                f"Under the {self.link_name} link the fitted means are outside the range of the "
                f"{self.name} family. Use a log or logit link."
            )
        drift = np.abs(fits[-1].coefficients - fits[-2].coefficients) * columns[:, :-1].std(axis=0)
        converged = bool(result.converged and (drift < 1e-3 * index_scale).all())
        return replace(fits[-1], converged=converged, iteration_count=result.iterations)

    def compute_residuals(
        self,
        columns: FloatArray,
        effects: FixedEffects,
        fit: Fit,
        weight: FloatArray,
        low_rank: FloatArray | float = 0.0,
    ) -> FloatArray:
        """Return the outcome minus its fitted mean."""
        return columns[:, -1] - self.family.link.inverse(_compute_index(columns, effects, fit))

    def get_index_parameters(self, fit: Fit) -> FloatArray:
        """Return every regressor's coefficient, then the fixed effects."""
        return np.concatenate([fit.coefficients, *fit.effect_estimates])

    def compute_influence(
        self, columns: FloatArray, projection: Projection, fit: Fit, cluster: IntArray
    ) -> Influence:
        """Return each cluster's influence, from the observed information."""
        family = self.family
        effects = projection.fixed_effects
        index = _compute_index(columns, effects, fit)
        mean, slope, variance = self._compute_moments(index)
        residuals = columns[:, -1] - mean
        variance_term = slope**2 * family.variance.deriv(mean) / variance
        # This is zero under the canonical link. Otherwise `curvature` may be negative in a cell.
        noncanonical_term = family.link.inverse_deriv2(index) - variance_term
        curvature = projection.weight * (slope**2 - residuals * noncanonical_term) / variance
        score = projection.weight * residuals * slope / variance
        if not effects.extra_effects and is_constant_by_group(cluster, effects.entity):
            return _compute_two_way_influence(columns[:, :-1], effects, score, curvature, cluster)
        if not curvature.min() > 0:  # Use the expected information.
            curvature = projection.weight * slope**2 / variance
        return _compute_profiled_influence(columns[:, :-1], effects, score, curvature, cluster)

    def mark_out_of_range(self, outcome: FloatArray) -> BoolArray:
        """Mask negative outcomes, shares above 1, and zeros, where the family excludes them."""
        is_invalid = (outcome < 0) & (self.name != "Gaussian")
        is_invalid |= (outcome > 1) & (self.name == "Binomial")
        return is_invalid | (outcome == 0) & (self.name in ("Gamma", "InverseGaussian"))

    def drop_separated_groups(
        self, outcome: FloatArray, groups: list[IntArray], row_mask: BoolArray
    ) -> BoolArray:
        """Repeatedly drop from `row_mask` the groups whose outcomes all equal one bound."""
        retained = row_mask.copy()
        bounds = {"Binomial": (0, 1), "Gaussian": ()}.get(self.name, (0,))
        while self.link_name not in ("identity", "sqrt"):
            previous_count = retained.sum()
            for codes, bound in itertools.product(groups, bounds):
                retained &= np.bincount(codes, retained & (outcome != bound))[codes] > 0
            if retained.sum() == previous_count:
                break
        return retained

    def apply_link(self, outcome: FloatArray) -> FloatArray:
        """Apply the link to `outcome`."""
        with np.errstate(all="ignore"):
            return self.family.link(outcome)

    def _compute_moments(self, index: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the mean, its derivative in `index`, and the variance function (at least tiny)."""
        mean = self.family.link.inverse(index)
        variance = np.maximum(self.family.variance(mean), _TINY)
        return mean, self.family.link.inverse_deriv(index), variance

    def _compute_bounded_index(
        self, columns: FloatArray, projection: Projection, fit: Fit
    ) -> FloatArray:
        """Clip a binomial's index, which diverges where an entity's trend separates its cells."""
        index = _compute_index(columns, projection.fixed_effects, fit)
        if self.name != "Binomial":
            return index
        return index.clip(*np.sort(self.family.link(np.array([1e-9, 1 - 1e-9]))))

    def _is_valid(self, index: FloatArray) -> bool:
        with np.errstate(all="ignore"):
            mean = _INVERSE_LINKS[self.link_name](index)
        return bool(np.isfinite(mean).all() and not self.mark_out_of_range(mean).any())


def _bound_away_from_zero(values: FloatArray) -> FloatArray:
    return np.copysign(np.maximum(np.abs(values), _TINY), values)


def _compute_two_way_influence(
    design: FloatArray,
    effects: FixedEffects,
    score: FloatArray,
    curvature: FloatArray,
    cluster: IntArray,
) -> Influence:
    """Return the influence of clusters of whole entities, under entity and time effects alone.

    `score` and `curvature` are each cell's first and negated second derivative of the likelihood
    in its index. Time effects span clusters and have sampling error, so they enter as dummies. To
    keep the dummies sparse, entity effects are partialled out of their cross-products only.
    """
    column_count = design.shape[1]
    period_count = effects.shape[1]
    periods = np.arange(effects.by_entity, period_count * effects.by_time)

    def sum_by_period(values: FloatArray, codes: IntArray, size: int) -> FloatArray:
        sums = scipy.sparse.csc_array((values, (codes, effects.time)), (size, period_count))
        return sums[:, periods].toarray()

    dummy_curvature = sum_by_period(curvature, effects.entity, effects.shape[0])
    dummy_scores = sum_by_period(score, cluster, int(cluster.max()) + 1)
    means = np.zeros((effects.shape[0], column_count + len(periods)))
    within = design
    if effects.by_entity:
        means = np.hstack([sum_by_group(design, effects.entity, None, curvature), dummy_curvature])
        means /= np.bincount(effects.entity, curvature)[:, None]
        within = design - means[effects.entity, :column_count]
    cross = sum_by_group(within, effects.time, None, curvature)[periods]
    dummy_gram = np.diag(dummy_curvature.sum(axis=0)) - dummy_curvature.T @ means[:, column_count:]
    information = np.block([[(within.T * curvature) @ within, cross.T], [cross, dummy_gram]])
    # An entity's scores sum to zero, so demeaning would not change `dummy_scores`.
    scores = np.hstack([sum_by_group(within, cluster, None, score), dummy_scores])
    influence = _solve_influence(information, scores)
    identity = np.eye(len(information))
    time_map = identity[:, column_count:] @ (periods[:, None] == np.arange(period_count))
    index_map = np.hstack([identity[:, :column_count], -means.T, time_map])
    return Influence(influence[:, :column_count], influence, index_map)


def _compute_profiled_influence(
    design: FloatArray,
    effects: FixedEffects,
    score: FloatArray,
    curvature: FloatArray,
    cluster: IntArray,
    nuisance: tuple[FloatArray, FloatArray, float] | None = None,
) -> Influence:
    """Return the influence of any clusters, with the fixed effects profiled out.

    The fixed effects depend on the coefficients, and have a common shift from a cluster's total
    score. Their individual errors nearly cancel in an average, and are omitted. `nuisance` adds a
    parameter: its scores by cell, its cross curvatures with the index, and its own curvature.
    """
    column_count = design.shape[1]
    if nuisance is not None:
        nuisance_score, cross_curvature, nuisance_curvature = nuisance
        design = np.column_stack([design, cross_curvature / curvature])
    absorbed = effects.fit(design, curvature)
    within = effects.subtract_effects(design, absorbed)
    information = (within.T * curvature) @ within
    scores = sum_by_group(within, cluster, None, score)
    if nuisance is not None:
        information[-1, -1] += nuisance_curvature - cross_curvature @ design[:, -1]
        scores[:, -1] += np.bincount(cluster, nuisance_score - design[:, -1] * score)
    influence = _solve_influence(information, scores)
    index_map = np.hstack([np.eye(design.shape[1], column_count), *(-fit.T for fit in absorbed)])
    intercept_map = np.zeros(index_map.shape[1])
    intercept_map[column_count : column_count + effects.shape[0]] = bool(effects) / curvature.sum()
    index = np.column_stack([influence, np.bincount(cluster, score)])
    return Influence(influence[:, :column_count], index, np.vstack([index_map, intercept_map]))


def _solve_influence(information: FloatArray, scores: FloatArray) -> FloatArray:
    """Return (clusters, p) `scores` times the inverse of `information`, equilibrated first."""
    scale = np.sqrt(np.abs(np.diag(information)))
    return np.linalg.solve(information / np.outer(scale, scale), (scores / scale).T).T / scale


def _compute_index(columns: FloatArray, effects: FixedEffects, fit: Fit) -> FloatArray:
    absorbed = fit.entity_effects[effects.entity] + fit.time_effects[effects.time]
    if effects.extra_effects:
        absorbed += effects.extra_effects.expand(fit.extra_effects)
    offset = 0 if effects.offset is None else effects.offset
    return columns[:, :-1] @ fit.coefficients + absorbed + offset


def convert_family(family: object) -> Family:
    """Validate a statsmodels family, or its class, and wrap it as a `Family`."""
    family = family() if isinstance(family, type) else family
    wrapped = GeneralisedFamily(family) if isinstance(family, families.Family) else None
    if wrapped is None or wrapped.link_name not in _INVERSE_LINKS:
        raise ValueError(
            "family must be a name such as 'poisson', or a statsmodels family such as "
            f"sm.families.Binomial(), with one of the links {', '.join(list(_INVERSE_LINKS)[1:])}."
        )
    is_linear = isinstance(family, families.Gaussian) and wrapped.link_name == "identity"
    return GAUSSIAN if is_linear else wrapped


class NegativeBinomial(GeneralisedFamily):
    """A negative binomial with variance mean + alpha mean^2, and an estimated dispersion alpha."""

    def __init__(self) -> None:
        super().__init__(families.NegativeBinomial(alpha=1.0))

    def fit(
        self,
        columns: FloatArray,
        projection: Projection,
        start: Fit | None,
        incidental: IncidentalEffects | None = None,
    ) -> Fit:
        """Fit the coefficients and alpha alternately, since they are nearly orthogonal."""
        alpha = start.dispersion if start and start.dispersion else 1.0
        for _ in range(_MAX_DISPERSION_ITERATIONS):
            start = _make_negative_binomial(alpha).fit(columns, projection, start, incidental)
            mean = np.exp(_compute_index(columns, projection.fixed_effects, start))
            previous_alpha = alpha
            alpha = _estimate_dispersion(columns[:, -1], mean, projection.weight, incidental)
            if converged := abs(np.log(alpha / previous_alpha)) < 1e-7:
                break
        assert start is not None
        return replace(start, dispersion=alpha, converged=start.converged and converged)

    def fit_fixed_effects(
        self, columns: FloatArray, projection: Projection, coefficients: FloatArray, start: Fit
    ) -> Fit:
        """Fit the fixed effects, holding `coefficients` and the alpha of `start` fixed."""
        family = _make_negative_binomial(start.dispersion or 1.0)
        fit = family.fit_fixed_effects(columns, projection, coefficients, start)
        return replace(fit, dispersion=start.dispersion)

    def compute_influence(
        self, columns: FloatArray, projection: Projection, fit: Fit, cluster: IntArray
    ) -> Influence:
        """Return each cluster's influence, with alpha's error if alpha > `MIN_DISPERSION`."""
        y = columns[:, -1]
        alpha = fit.dispersion or 1.0
        weight = projection.weight
        mean = np.exp(_compute_index(columns, projection.fixed_effects, fit))
        inflation = 1 + alpha * mean
        nuisance = None
        if alpha > MIN_DISPERSION:
            score_above = weight @ _compute_alpha_score(y, mean, alpha * (1 + 1e-4))
            score_below = weight @ _compute_alpha_score(y, mean, alpha * (1 - 1e-4))
            nuisance = (
                weight * _compute_alpha_score(y, mean, alpha),
                weight * mean * (y - mean) / inflation**2,
                (score_below - score_above) / (2e-4 * alpha),
            )
        curvature = weight * mean * (1 + alpha * y) / inflation**2 + 1e-300
        score = weight * (y - mean) / inflation
        return _compute_profiled_influence(
            columns[:, :-1], projection.fixed_effects, score, curvature, cluster, nuisance
        )


def _make_negative_binomial(alpha: float) -> GeneralisedFamily:
    return GeneralisedFamily(families.NegativeBinomial(alpha=alpha))


def _compute_alpha_score(y: FloatArray, mean: FloatArray, alpha: float) -> FloatArray:
    """Return each cell's derivative of the negative binomial log-likelihood in `alpha`."""
    digamma = scipy.special.digamma
    log_terms = np.log1p(alpha * mean) - digamma(y + 1 / alpha) + digamma(1 / alpha)
    return log_terms / alpha**2 + (y - mean) / (alpha * (1 + alpha * mean))


def _estimate_dispersion(
    y: FloatArray, mean: FloatArray, weight: FloatArray, incidental: IncidentalEffects | None
) -> float:
    """Maximise over alpha the log-likelihood minus half the log information of `incidental`."""

    def compute_total_score(log_alpha: float) -> float:
        score = _compute_alpha_score(y, mean, np.exp(log_alpha))
        if incidental:
            information = mean / (1 + np.exp(log_alpha) * mean)
            score += incidental.compute_variance(weight, information) * information**2 / 2
        return float(weight @ score)

    lower, upper = np.log([MIN_DISPERSION, _MAX_DISPERSION])
    if compute_total_score(lower) <= 0:
        return MIN_DISPERSION
    if compute_total_score(upper) >= 0:
        return _MAX_DISPERSION
    return float(np.exp(scipy.optimize.brentq(compute_total_score, lower, upper, xtol=1e-10)))
