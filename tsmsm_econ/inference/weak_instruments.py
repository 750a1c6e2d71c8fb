"""Confidence sets that keep their coverage when instruments are weak."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from .._typing import FloatArray
from ..exceptions import EstimationError
from .estimates import Estimates

# Maps a model's coefficients to the quantities that are reported, such as impulse responses.
type Transform = Callable[[Estimates], Estimates]

# Montiel Olea and Pflueger's (2013) critical value for a bias of 10%, with one instrument.
MIN_STRONG_F_STATISTIC = 23.1
_GRID_SIZE = 801
_EIGENVECTOR_ITERATIONS = 5
_RIDGE = 1e-20  # Keeps the variance invertible where the instruments fit a regressor exactly.


@dataclass(frozen=True)
class RobustEstimates(Estimates):
    """Estimates whose intervals and p-values do not follow from their standard errors.

    Attributes
    ----------
    compute_bounds : maps a level alpha to the (2, m) lower and upper bounds.
    robust_pvalue : (m,) the p-values against zero.
    """

    compute_bounds: Callable[[float], FloatArray] = field(kw_only=True)
    robust_pvalue: FloatArray = field(kw_only=True)

    @classmethod
    def from_estimates(
        cls, wald: Estimates, compute_bounds: Callable[[float], FloatArray], pvalue: FloatArray
    ) -> RobustEstimates:
        """Keep the values and the covariance of `wald`, and replace its inference."""
        return cls(
            wald.value,
            wald.cov_factor,
            wald.df,
            inflation=wald.inflation,
            is_textbook=wald.is_textbook,
            compute_bounds=compute_bounds,
            robust_pvalue=pvalue,
        )

    @classmethod
    def from_union(cls, components: Sequence[Estimates]) -> RobustEstimates:
        """Report the first of `components`, with the smallest interval that contains all theirs."""

        def compute_bounds(alpha: float) -> FloatArray:
            bounds = np.array([component.compute_interval(alpha) for component in components])
            return np.array([bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)])

        signs = np.sign([component.value for component in components])
        pvalue = np.max([component.pvalue for component in components], axis=0)
        pvalue[(signs != signs[0]).any(axis=0)] = 1.0
        return cls.from_estimates(components[0], compute_bounds, pvalue)

    @property
    def pvalue(self) -> FloatArray:
        """The p-values of the robust test."""
        return self.robust_pvalue

    def compute_interval(
        self, alpha: float, method: str = "normal", uniform: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Return the robust bounds; for a band, those at the sup-t band's pointwise level."""
        super().compute_interval(alpha, method)  # This validates the arguments.
        level = 2 * self._compute_uniform_tail(alpha) if uniform else alpha
        lower, upper = self.compute_bounds(level)
        return lower, upper


@dataclass(frozen=True, eq=False)
class AndersonRubin:
    """Anderson and Rubin's (1949) test of the coefficients b on q endogenous regressors.

    Let P hold the reduced forms: the regressions of those regressors, and then of the outcome, on
    k exogenous regressors and m instruments. With a = (-b, 1), the last m entries of P a are zero
    at the true b, however weak the instruments are. The test is their clustered Wald test. To test
    one combination g'b, the statistic is minimised over the other directions, which leaves m - q +
    1 degrees of freedom (Guggenberger, Kleibergen, Mavroeidis and Chen, 2012).

    Attributes
    ----------
    reduced_form : (k + m, q + 1) P.
    cov_factor : (any, k + m, q + 1) a factor of the covariance of P's entries.
    exogenous_count : k. The model's coefficients are those on these regressors, and then b.
    scale, df : the Wald statistic over its restrictions, times `scale`, has an F distribution with
        `df` degrees of freedom in the denominator.
    """

    reduced_form: FloatArray
    cov_factor: FloatArray
    exogenous_count: int
    scale: float
    df: float

    @property
    def restriction_count(self) -> int:
        """The degrees of freedom m - q + 1 of a test of one combination."""
        row_count, column_count = self.reduced_form.shape
        return row_count - self.exogenous_count - column_count + 2

    @cached_property
    def rank_f_statistic(self) -> float:
        """The F statistic of the null that b is not identified; for q = 1, the first stage's."""
        normal = np.eye(self.reduced_form.shape[1])[-1:]
        return float(self._minimise(normal)[0][0] / self.restriction_count)

    @property
    def is_weak(self) -> bool:
        """Whether Wald intervals are unreliable."""
        return self.rank_f_statistic < MIN_STRONG_F_STATISTIC

    def compute_pvalues(self, direction: FloatArray, values: FloatArray) -> FloatArray:
        """Return the p-value of `direction` @ b = v, for each v in `values`."""
        statistics = self._minimise(_make_normals(direction, values))[0]
        count = self.restriction_count
        return scipy.special.fdtrc(count, self.df, self.scale * statistics / count)

    def find_set(self, direction: FloatArray, alpha: float) -> list[tuple[float, float]]:
        """Return the disjoint intervals of the values of `direction` @ b that are not rejected."""
        moments, covariance = self._standardised
        norms = self._norms
        # Put the grid's centre at an estimate, and space it by a standard error, so that a short
        # interval holds grid points. The tangent extends the grid over the whole real line.
        inverse = np.linalg.pinv(moments[:, :-1])
        slopes = inverse @ moments[:, -1]
        weights = np.append(-slopes, 1)
        gradient = direction * norms[-1] / norms[:-1]
        variance = np.einsum("j,ljmk,k->lm", weights, covariance, weights)
        spacing = np.sqrt(gradient @ inverse @ variance @ inverse.T @ gradient)
        angles = np.linspace(-np.pi / 2, np.pi / 2, _GRID_SIZE)

        def to_value(angle: FloatArray | float) -> FloatArray:
            return np.atleast_1d(gradient @ slopes + spacing * np.tan(angle))

        def compute_excess(angle: float) -> float:
            return self.compute_pvalues(direction, to_value(angle)).item() - alpha

        is_accepted = self.compute_pvalues(direction, to_value(angles)) > alpha
        endpoints = [
            to_value(scipy.optimize.brentq(compute_excess, angles[i], angles[i + 1])).item()
            for i in np.flatnonzero(np.diff(is_accepted))
        ]
        if is_accepted[0]:
            endpoints.insert(0, -np.inf)
        if is_accepted[-1]:
            endpoints.append(np.inf)
        return list(zip(endpoints[::2], endpoints[1::2], strict=True))

    def transform(self, coefficients: Estimates, function: Transform) -> Estimates:
        """Apply `function`, with intervals from the Anderson-Rubin set if instruments are weak.

        A quantity's distance to a bound combines, by Pythagoras, its change as b moves to an end of
        the set, and its margin of error given that b (Zou and Donner, 2008). For b itself this is
        the set's convex hull. A quantity that does not depend on b keeps its Wald interval, and so
        does one whose set is empty.
        """
        wald = function(coefficients)
        if not self.is_weak:
            return wald
        identity = np.eye(len(coefficients.value))
        gradients = function(Estimates(coefficients.value, identity, coefficients.df)).cov_factor
        gradients = gradients[self.exogenous_count :].T
        dependent = np.flatnonzero(gradients.any(axis=1))
        pvalue = wald.pvalue.copy()
        for i in dependent:
            null_value = gradients[i] @ coefficients.value[self.exogenous_count :] - wald.value[i]
            pvalue[i] = self.compute_pvalues(gradients[i], np.array([null_value])).item()

        def compute_bounds(alpha: float) -> FloatArray:
            bounds = np.array(wald.compute_interval(alpha))
            for i in dependent:
                if not (intervals := self.find_set(gradients[i], alpha)):
                    continue
                for side, value in enumerate((intervals[0][0], intervals[-1][1])):
                    bounds[side, i] = (-np.inf, np.inf)[side]
                    with contextlib.suppress(EstimationError):  # It is infinite, or explosive.
                        end = function(self._condition_on(gradients[i], value, coefficients.df))
                        margin = end.compute_interval(alpha)[side][i] - end.value[i]
                        distance = np.hypot(end.value[i] - wald.value[i], margin)
                        bounds[side, i] = wald.value[i] + (2 * side - 1) * distance
            return bounds

        return RobustEstimates.from_estimates(wald, compute_bounds, pvalue)

    def _condition_on(self, direction: FloatArray, value: float, df: FloatArray) -> Estimates:
        """Return the coefficients with b fixed at its best fit under `direction` @ b = `value`."""
        if np.isinf(value):
            raise EstimationError("The Anderson-Rubin set is unbounded.")
        weights = self._minimise(_make_normals(direction, np.array([value])))[1][0]
        weights = weights / weights[-1]
        count = self.exogenous_count
        coefficients = np.append(self.reduced_form[:count] @ weights, -weights[:-1])
        cov_factor = np.pad(self.cov_factor[:, :count] @ weights, ((0, 0), (0, len(direction))))
        return Estimates(coefficients, cov_factor, df)

    @cached_property
    def _norms(self) -> FloatArray:
        """The (q + 1,) scale of each reduced form. Dividing by it removes the variables' units."""
        instruments = self.reduced_form[self.exogenous_count :] / self._instrument_scales[:, None]
        return np.linalg.norm(instruments, axis=0) + 1e-300

    @cached_property
    def _instrument_scales(self) -> FloatArray:
        """The (m,) standard errors of the instruments in the outcome's reduced form."""
        return np.linalg.norm(self.cov_factor[:, self.exogenous_count :, -1], axis=0)

    @cached_property
    def _standardised(self) -> tuple[FloatArray, FloatArray]:
        """The instruments' (m, q + 1) rows of P without units, and their four-way covariance."""
        scales = np.outer(self._instrument_scales, self._norms)
        factor = self.cov_factor[:, self.exogenous_count :] / scales
        moments = self.reduced_form[self.exogenous_count :] / scales
        return moments, np.tensordot(factor, factor, (0, 0))

    def _minimise(self, normals: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Minimise the Wald statistic of P a = 0 over vectors a orthogonal to each of `normals`.

        Returns the (n,) minima and the (n, q + 1) minimisers. Each iteration fixes the covariance
        at the current a, and solves LIML's eigenvalue problem.
        """
        moments, covariance = self._standardised
        bases = np.linalg.svd((normals / self._norms)[:, None])[2][:, 1:]
        weights = bases[:, 0]

        def invert_variance(weights: FloatArray) -> FloatArray:
            variance = np.einsum("nj,ljmk,nk->nlm", weights, covariance, weights, optimize=True)
            return np.linalg.inv(variance + _RIDGE * np.eye(len(moments)))

        for _ in range(_EIGENVECTOR_ITERATIONS if bases.shape[1] > 1 else 0):
            precision = invert_variance(weights)
            noise = bases @ np.tensordot(precision, covariance, ([1, 2], [0, 2])) @ bases.mT
            signal = bases @ moments.T @ precision @ moments @ bases.mT
            whitening = np.linalg.inv(np.linalg.cholesky(signal + noise))
            eigenvectors = np.linalg.eigh(whitening @ signal @ whitening.mT)[1]
            weights = np.vecmat(eigenvectors[..., 0], whitening @ bases)
            weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        violations = weights @ moments.T
        statistics = np.vecdot(violations, np.matvec(invert_variance(weights), violations))
        return statistics, weights / self._norms


def _make_normals(direction: FloatArray, values: FloatArray) -> FloatArray:
    """Return the (n, q + 1) vectors that are orthogonal to (-b, 1) where `direction` @ b = v."""
    return np.column_stack([np.tile(direction, (len(values), 1)), values])
