"""Two-stage least squares (2SLS) from reduced forms that may be corrected for Nickell bias.

Let X = (W, Z) hold k exogenous regressors and m instruments, and D hold q endogenous regressors.
The reduced forms P are the regressions of D and of y on X. With A = (I, P_D), 2SLS is::

    coefficients = (A'X'XA)^-1 A'X'X P_y

Each reduced form is least squares, so the corrections for least squares apply to it. Without
instruments, m = q = 0 and the estimator is least squares.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from .._typing import Array, BoolArray, Column, FloatArray, IntArray, Label
from ..arrays import split_in_halves, sum_by_group
from ..dynamics.nickell import NickellCorrection, make_var_data
from ..exceptions import CorrectionError, EstimationError, FormulaError, PanelError
from ..formula.formula import Design
from ..inference.clusters import CovarianceOptions, Units, read_covariance_options
from ..inference.estimates import Estimates
from ..inference.sandwich import compute_cluster_correction, estimate_sandwich
from ..inference.small_sample import Adjustment, ClusterDesign
from ..inference.weak_instruments import AndersonRubin
from ..panel.index import Panel
from ..panel.sample import Sample
from ..regression.least_squares import Projection, find_column_space
from ..tensor.cells import Cells, HistoryMode
from ..tensor.lowrank import Equation
from ..validation import check_choice, format_count, format_list
from .design import LinearEquation

_MAX_VAR_ORDER = 4
_EXACT_FIT_SHARE = 1e-16


@dataclass(frozen=True, eq=False)
class TwoStageDesign:
    """The columns (W, Z, D) of an equation on a sample.

    Attributes
    ----------
    designs : the design matrices of the first stage, if there is one, and of the equation.
    column_sets : the indices of W, Z and D in the last, the first and the last of `designs`.
    """

    equation: LinearEquation
    designs: list[Design]
    column_sets: tuple[list[int], list[int], list[int]]

    @classmethod
    def from_equation(cls, equation: LinearEquation, sample: Sample) -> TwoStageDesign:
        """Build the columns, and reject an equation that they do not identify."""
        effects = equation.structural.absorbed.select_rows(sample.rows)
        formulas = [item for item in (equation.first_stage, equation.structural) if item]
        designs = [
            item.build_design(sample.rows).drop_redundant_dummies(effects) for item in formulas
        ]
        first_stage, structural = designs[0], designs[-1]
        exogenous = [i for i, name in enumerate(structural.names) if name in first_stage.names]
        endogenous = [i for i in range(len(structural.names)) if i not in exogenous]
        instruments = [
            i for i, name in enumerate(first_stage.names) if name not in structural.names
        ]
        if equation.first_stage and not endogenous:
            raise FormulaError(
                "Every regressor before the bracket's '~' is also an instrument or an exogenous "
                "term. Write each endogenous regressor only there."
            )
        if len(instruments) < len(endogenous):
            names = format_list(structural.names[i] for i in endogenous)
            raise FormulaError(
                f"There are too few instruments: {len(instruments)} for "
                f"{format_count(len(endogenous), 'endogenous regressor')} ({names}). Add "
                "instruments that are not themselves terms of the equation."
            )
        for design, role in zip(designs[::-1], ("the formula", "the instruments"), strict=False):
            space = find_column_space(design.values, effects)
            for column in range(len(design.names)):
                space.check_independent(column, design.names, effects, role)
        return cls(equation, designs, (exogenous, instruments, endogenous))

    def select_columns(self, retained: list[int]) -> TwoStageDesign:
        """Return the design with only the `retained` indices of its columns (W, Z, D)."""
        position = itertools.count()
        exogenous, instruments, endogenous = (
            [column for column in columns if next(position) in retained]
            for columns in self.column_sets
        )
        if len(retained) == next(position):
            return self
        return replace(self, column_sets=(exogenous, instruments, endogenous))

    def stack(self, first_stage: Array, structural: Array) -> Array:
        """Arrange the last axes of arrays that follow the two designs as (W, Z, D)."""
        exogenous, instruments, endogenous = self.column_sets
        blocks = (
            structural[..., exogenous],
            first_stage[..., instruments],
            structural[..., endogenous],
        )
        return np.concatenate(blocks, axis=-1)

    @cached_property
    def values(self) -> FloatArray:
        """The (cells, k + m + q) columns."""
        return self.stack(self.designs[0].values, self.designs[-1].values)

    @cached_property
    def series(self) -> list[FloatArray]:
        """The columns that vary by both entity and period, on all the panel's rows."""
        columns = self.stack(self.designs[0].evaluate_panel(), self.designs[-1].evaluate_panel())
        return list(columns.T[~self.is_deterministic])

    @cached_property
    def is_deterministic(self) -> BoolArray:
        """Mark the columns that read only functions of the entity or of the period."""
        panel = self.equation.panel
        masks = [
            np.array([all(map(panel.is_exogenous_column, reads)) for reads in design.column_lags])
            for design in self.designs
        ]
        return self.stack(masks[0], masks[-1])


@dataclass(frozen=True, eq=False)
class TwoStageFit:
    """The reduced forms of one regression, and the estimates that follow from them.

    Attributes
    ----------
    projection : the weighted decomposition of the columns (W, Z, D, y), net of fixed effects.
    sample, options : its cells, and how to compute covariances.
    reduced_form : (k + m, q + 1) P.
    influence : (units, k + m, q + 1) the influence on P of each of the finest units.
    correction : the bias correction in P: "analytic", "jackknife" or "none".
    """

    projection: Projection
    sample: Sample
    options: CovarianceOptions
    exogenous_count: int
    reduced_form: FloatArray
    influence: FloatArray
    correction: str = "none"

    @classmethod
    def from_projection(
        cls,
        design: TwoStageDesign,
        projection: Projection,
        sample: Sample,
        options: CovarianceOptions,
    ) -> TwoStageFit:
        """Fit the reduced forms by least squares."""
        units = options.list_unit_sets(sample)[-1]
        exogenous, _, endogenous = design.column_sets
        arrays = _regress(projection, len(endogenous) + 1, units, sample.rows)
        return cls(projection, sample, options, len(exogenous), *arrays)

    def correct_bias(self, design: TwoStageDesign, method: str, step: int = 0) -> TwoStageFit:
        """Correct the reduced forms. The outcome reads at most `step` periods ahead.

        The method "auto" is the analytic correction, or the jackknife where that has no solution.
        """
        if method != "jackknife":
            try:
                return self._correct_analytically(design, step, may_fix=method == "auto")
            except CorrectionError as error:
                if method == "analytic":
                    raise EstimationError(f"{error} Use bias_correction='jackknife'.") from None
        projection = self.projection
        reduced_form = 2 * self.reduced_form
        influence = 2 * self.influence
        for is_in_half in split_in_halves(self.sample.entity):
            rows = self.sample.rows[is_in_half]
            effects = design.equation.structural.absorbed.select_rows(rows)
            columns = projection.demeaned_columns.columns[is_in_half]
            regressor_count = len(reduced_form)
            space = find_column_space(columns[:, :regressor_count], effects)
            if len(space.independent_columns) < regressor_count:
                raise EstimationError(
                    "The jackknife needs every term to vary within entities in both halves of the "
                    "panel. Drop terms, use fewer periods of lags or horizons, or give "
                    "bias_correction=None."
                )
            half = Projection.from_columns(columns, effects, projection.weight[is_in_half])
            half_form, half_influence = _regress(half, reduced_form.shape[1], self._units, rows)
            reduced_form -= half_form / 2
            influence -= half_influence / 2
        return replace(self, reduced_form=reduced_form, influence=influence, correction="jackknife")

    def _correct_analytically(
        self, design: TwoStageDesign, step: int, may_fix: bool
    ) -> TwoStageFit:
        """Set each reduced form's score to its expectation under a panel VAR of the variables."""
        equation = design.equation
        panel = equation.panel
        projection = self.projection
        rows = self.sample.rows
        lead = max(step, 0)
        depth = max(item.formula.max_lag for item in design.designs)
        order = min(max(depth, 1), _MAX_VAR_ORDER)
        treatment = equation.treatment
        if not treatment.name:  # The VAR needs a first series, which may be any regressor.
            treatment = replace(treatment, values=design.series[-1])
        var_data = make_var_data(
            panel,
            panel.find_lag_indices(-lead)[rows],
            projection.demeaned_columns.columns,
            treatment=treatment,
            outcome=equation.outcome,
            candidates=design.series,
            exogenous=list(np.flatnonzero(design.is_deterministic)),
            order=order,
            depth=max(depth, order, -step) + lead,
            balanced_periods=0,
            absorbed=equation.structural.absorbed,
            is_pooled=False,
            propensity_rows=np.empty(0, dtype=np.int64),
            group=None,
            is_classical=True,
        )
        if var_data is None:
            raise CorrectionError("The panel has too few consecutive periods for the correction.")
        regressor_count, response_count = self.reduced_form.shape
        identity = np.eye(regressor_count + response_count)
        cells = Cells.from_effects(projection.fixed_effects)
        regressions = []
        # An instrument may reproduce a regressor, whose reduced form then has no error and no bias.
        squares = projection.r_factor[:, regressor_count:] ** 2
        responses = np.flatnonzero(
            squares[regressor_count:].sum(axis=0) > _EXACT_FIT_SHARE * squares.sum(axis=0)
        )
        for response in responses:
            column_map = identity[:, [*range(regressor_count), regressor_count + response]]
            regression = projection.combine_columns(column_map)
            regressions.append(Equation(regression, cells, HistoryMode(0)))
        fits = [regression.solve(None) for regression in regressions]
        if is_permanent_switch(treatment.values, panel):  # A linear VAR would invent feedback.
            var_data = replace(var_data, exogenous_count=1)
        correction = NickellCorrection(var_data, rows, np.ones(len(panel)), None)
        var_fit = correction.fit_var(fits[-1])
        fits = list(map(correction.correct, regressions, fits, strict=True))
        is_fixed = may_fix and var_fit.is_precise(self.sample.cells_per_entity)
        influences = correction.compute_influences(
            regressions, fits, self._units.unit, is_correction_fixed=is_fixed
        )
        influence = np.zeros(self.influence.shape)
        influence[: len(influences[0]), :, responses] = np.stack(influences, axis=2)
        reduced_form = self.reduced_form.copy()
        reduced_form[:, responses] = np.column_stack([fit.coefficients for fit in fits])
        return replace(self, reduced_form=reduced_form, influence=influence, correction="analytic")

    @cached_property
    def coefficients(self) -> FloatArray:
        """The (k + q,) coefficients on W, and then on D."""
        return self._bread @ self.reduced_form[:, -1]

    @cached_property
    def scores(self) -> FloatArray:
        """The (units, k + q) influence on the coefficients, with the small-sample factor."""
        return self._moments @ self._bread.T * np.sqrt(self._variance_factor)

    def estimate_coefficients(self, columns: list[int]) -> Estimates:
        """Return the coefficients in `columns`, with their covariance and critical values."""
        estimates = self.estimate_covariance(self.coefficients[columns], self.scores[:, columns])
        return self._adjust(estimates, self._bread[columns])

    def estimate_covariance(self, value: FloatArray, scores: FloatArray) -> Estimates:
        """Attach the clustered covariance of (units, m) `scores` to `value`."""
        unit_sets = self.options.list_unit_sets(self.sample)
        clusters = []
        for units in unit_sets[:2]:
            cluster = np.zeros(len(scores), dtype=np.int64)
            cluster[self._units.unit] = units.unit
            clusters.append(cluster)
        estimates = estimate_sandwich(value, scores, clusters)
        return replace(estimates, df=np.full(len(value), self.cluster_count - 1.0))

    @cached_property
    def cluster_count(self) -> int:
        """The number of clusters; under two-way clustering, the smaller one."""
        return min(units.count for units in self.options.list_unit_sets(self.sample))

    @cached_property
    def anderson_rubin(self) -> AndersonRubin:
        """The test of the coefficients on D that is valid with weak instruments."""
        regressor_count, response_count = self.reduced_form.shape
        instrument_count = regressor_count - self.exogenous_count
        if instrument_count >= self.cluster_count:
            raise PanelError(
                f"The covariance of {format_count(instrument_count, 'instrument')} needs more "
                f"clusters than the sample's {self.cluster_count}. Use fewer instruments."
            )
        factor = np.sqrt(self._compute_variance_factor(regressor_count))
        scores = factor * self.influence.reshape(len(self.influence), -1)
        cov_factor = self.estimate_covariance(self.reduced_form.ravel(), scores).cov_factor
        cov_factor = cov_factor.reshape(-1, regressor_count, response_count)
        test = AndersonRubin(
            self.reduced_form, cov_factor, self.exogenous_count, 1.0, self.cluster_count - 1.0
        )
        if not self.options.df_adjust:
            return test
        # Hotelling's test allows for the noise in the covariance of several instruments.
        outcome = Estimates(self.reduced_form[:, -1], cov_factor[..., -1], np.empty(0))
        identity = np.eye(regressor_count)
        adjusted = self._adjust(outcome, identity)
        inflation, df = adjusted.compute_test_adjustment(identity[self.exogenous_count :])
        denominator_df = max(df - test.restriction_count + 1, 1.0)
        return replace(test, scale=denominator_df / df / inflation**2, df=denominator_df)

    def compute_hansen_statistic(self) -> float:
        """Return the minimised criterion of two-step GMM, with weights from the 2SLS residuals."""
        moments = self.reduced_form[self.exogenous_count :]
        scores = self._moments[:, self.exogenous_count :]
        cov_factor = self.estimate_covariance(moments[:, -1], scores).cov_factor
        whitened = np.linalg.lstsq(cov_factor.T, moments)[0]
        slopes = np.linalg.lstsq(whitened[:, :-1], whitened[:, -1])[0]
        return float(np.sum((whitened[:, -1] - whitened[:, :-1] @ slopes) ** 2))

    def compute_first_stage(self) -> FloatArray:
        """Return each endogenous regressor's (q, 2) clustered F statistic and partial R-squared."""
        start = self.exogenous_count
        stop = len(self.reduced_form)
        test = self.anderson_rubin
        rows = []
        for column in range(self.reduced_form.shape[1] - 1):
            estimates = Estimates(
                self.reduced_form[start:, column],
                test.cov_factor[:, start:, column],
                np.ones(stop - start),
            )
            wald = estimates.compute_wald(np.eye(stop - start))
            squares = self.projection.r_factor[start:, stop + column] ** 2
            rows.append(
                [
                    wald.chi_square / (stop - start) if wald.count else np.inf,
                    squares[: stop - start].sum() / squares.sum(),
                ]
            )
        return np.array(rows)

    @cached_property
    def _units(self) -> Units:
        """The finest units: the clusters, or the intersections of two sets of clusters."""
        return self.options.list_unit_sets(self.sample)[-1]

    @cached_property
    def _jacobian(self) -> FloatArray:
        """The (k + m, k + q) matrix A."""
        identity = np.eye(len(self.reduced_form), self.exogenous_count)
        return np.hstack([identity, self.reduced_form[:, :-1]])

    @cached_property
    def _bread(self) -> FloatArray:
        """The (k + q, k + m) map from the outcome's reduced form to the coefficients."""
        r_factor = self.projection.r_factor[: len(self.reduced_form), : len(self.reduced_form)]
        orthonormal, triangle = np.linalg.qr(r_factor @ self._jacobian)
        return scipy.linalg.solve_triangular(triangle, orthonormal.T @ r_factor)

    @cached_property
    def _moments(self) -> FloatArray:
        """Each unit's (units, k + m) term in (X'X)^-1 X'e, for the structural residuals e."""
        count = len(self.reduced_form)
        moments = self.influence @ np.append(-self.coefficients[self.exogenous_count :], 1)
        if count == len(self.coefficients):
            return moments
        # With more instruments than needed, e also has a component in the span of X.
        misfit = self.reduced_form[:, -1] - self._jacobian @ self.coefficients
        regressors = self.projection.within_columns[:, :count]
        weights = self.projection.weight * (regressors @ misfit)
        sums = sum_by_group(regressors, self._units.unit[self.sample.rows], len(moments), weights)
        r_factor = self.projection.r_factor[:count, :count]
        return moments + scipy.linalg.cho_solve((r_factor, False), sums.T).T

    @property
    def _variance_factor(self) -> float:
        return self._compute_variance_factor(len(self.coefficients))

    def _compute_variance_factor(self, slope_count: int) -> float:
        """Return fixest's small-sample factor for a regression with `slope_count` slopes."""
        if not self.options.use_correction:
            return 1.0
        unit_sets = self.options.list_unit_sets(self.sample)[:2]
        clusters = [units.unit[self.sample.rows] for units in unit_sets]
        parameter_count = slope_count + self.projection.fixed_effects.count_unnested_parameters(
            clusters
        )
        return compute_cluster_correction(self.cluster_count, len(self.sample), parameter_count)

    def _adjust(self, estimates: Estimates, gradients: FloatArray) -> Estimates:
        """Adjust critical values for leverage, given gradients in the outcome's reduced form."""
        if not self.options.df_adjust:
            return estimates
        adjustment = Adjustment(self._cluster_design, [], self._variance_factor)
        adjusted = adjustment.apply(estimates, gradients, self.cluster_count)
        return replace(adjusted, is_textbook=False)

    @cached_property
    def _cluster_design(self) -> ClusterDesign:
        projection = self.projection
        count = len(self.reduced_form)
        instrument_slopes = np.zeros(count - self.exogenous_count)
        slopes = np.insert(self.coefficients, self.exogenous_count, instrument_slopes)
        units = min(self.options.list_unit_sets(self.sample), key=lambda units: units.count)
        return ClusterDesign.from_regression(
            projection.demeaned_columns.columns[:, :count],
            projection.fixed_effects,
            projection.weight,
            projection.compute_within_residuals(slopes),
            units.unit[self.sample.rows],
        )


def is_permanent_switch(values: FloatArray, panel: Panel) -> bool:
    """Return whether (panel rows,) `values` are 0 or 1, and never fall within an entity."""
    is_binary = np.isin(values[~np.isnan(values)], (0, 1)).all()
    return bool(is_binary and not (values < panel.lag_values(values, 1)).any())


def read_options(
    equation: LinearEquation,
    sample: Sample,
    requested: str | None,
    cluster: Column | list[Label],
    cov_kwds: Mapping[str, object] | None,
) -> CovarianceOptions:
    """Validate the `requested` bias correction, and return the options of the covariance.

    Without a correction, which is for replication, the critical values default to fixest's.
    """
    check_choice("bias_correction", requested, ("auto", "analytic", "jackknife", None))
    absorbed = equation.structural.absorbed
    if requested not in ("auto", None) and not absorbed.by_entity:
        raise ValueError(
            f"bias_correction={requested!r} corrects the bias from EntityEffects, which the "
            "formula lacks."
        )
    if requested == "jackknife" and absorbed.has_entity_trends:
        raise ValueError("bias_correction='jackknife' is incompatible with EntityTrends.")
    defaults = {} if requested else {"df_adjust": False}
    return read_covariance_options(
        sample,
        cov_type="cluster",
        cov_kwds={**defaults, **(cov_kwds or {})},
        cluster=cluster,
        reps=0,
        resample="auto",
        seed=0,
    )


def _regress(
    projection: Projection, response_count: int, units: Units, rows: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Regress the last `response_count` columns on the others; also return the units' influence."""
    count = len(projection.r_factor) - response_count
    inverse = scipy.linalg.solve_triangular(projection.r_factor[:count, :count], np.eye(count))
    coefficients = inverse @ projection.r_factor[:count, count:]
    regressors, responses = np.hsplit(projection.within_columns, [count])
    residuals = (responses - regressors @ coefficients).T * projection.weight
    sums = [sum_by_group(regressors, units.unit[rows], len(units.labels), e) for e in residuals]
    return coefficients, np.stack([total @ inverse @ inverse.T for total in sums], axis=2)
