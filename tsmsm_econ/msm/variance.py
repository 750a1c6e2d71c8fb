"""The sampling error of a fit, stored as draws of its parameters.

The bootstrap stores each replicate's parameters. A sandwich estimator stores small steps up and
down each row of a covariance factor, so that the delta method is a central difference. Either way,
any effect gets its standard error from its values under the draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from .._typing import Array, BoolArray, FloatArray, IntArray
from ..arrays import count_distinct
from ..diagnostics import Diagnostic, check_at_least, make_diagnostic
from ..inference.bootstrap import ReplicateLog, run_bootstrap
from ..inference.clusters import (
    CovarianceOptions,
    ScoreDependence,
    Units,
    count_effective_units,
    drop_singletons,
    mark_unidentified,
    suggest_resampling,
)
from ..inference.estimates import Estimates
from ..inference.parallel import Workers
from ..inference.sandwich import (
    MIN_TWO_WAY_SHARE,
    combine_two_way,
    compute_cluster_correction,
    compute_sandwich_factor,
)
from ..inference.small_sample import Adjustment, ClusterDesign, adjust_two_way, compute_factor_share
from ..panel.sample import Sample
from ..regression.families import GeneralisedFamily
from ..thresholds import (
    MIN_RESAMPLED_UNITS,
    MIN_UNITS_FOR_STD_ERR,
    MIN_VARIANCE_SHARE,
    SMALL_UNIT_COUNT,
    TARGET_VARIANCE_SHARE,
)
from ..validation import format_count
from .design import MSMDesign
from .estimator import Estimate, JointEstimator
from .likelihood_estimator import LikelihoodEstimate
from .parameters import Parameters

# A note reports a small-sample adjustment that multiplies a standard error by more than this.
_LARGE_INFLATION = 1.15
_STEP = 1e-3  # The central-difference step, in standard errors.


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Parameter draws from the bootstrap or the sandwich, over one set of sampling units.

    Attributes
    ----------
    unit : (cells,) each cell's unit.
    leverage : (2, cells, m) the linear estimator weights of the treatment's coefficients at rank 0
        (their derivatives in each cell's outcome): unweighted, then weighted.
    adjustment : the small-sample correction; None under `df_adjust=False`, and in older files.
    is_textbook : whether `df_adjust=False` was given.
    step : the draws' distance from the estimate, in standard errors; 1 for the bootstrap.
    lags : the number of Driscoll-Kraay lags, or None.
    log : the bootstrap's log. It and the next two are None for a sandwich.
    nested_coefficients : (replicates, p) the coefficients at rank 0.
    loading_error : (units, r, r) covariance factors of the resampled dimension's loadings.
    """

    units: Units
    parameter_draws: Parameters
    unit: IntArray
    leverage: FloatArray
    adjustment: Adjustment | None = None
    is_textbook: bool = False
    step: float = 1.0
    lags: int | None = None
    log: ReplicateLog | None = None
    nested_coefficients: FloatArray | None = None
    loading_error: FloatArray | None = None

    @property
    def components(self) -> list[Uncertainty]:
        """The one-way terms of the variance."""
        return [self]

    def compute_estimates(
        self,
        value: FloatArray,
        draws: FloatArray,
        gradients: FloatArray,
        *,
        is_coefficients: bool = False,
    ) -> tuple[Estimates, BoolArray]:
        """Return `value` with standard errors, and the mask of those that are set to NaN.

        `draws` are the values under `parameter_draws`. A value that one or two units determine has
        no between-unit variation, so its standard error is NaN.
        """
        masks = [
            mark_unidentified(gradients, one_way.leverage[0], one_way.unit, one_way.units.count)
            for one_way in self.components[:2]
        ]
        is_unidentified = np.logical_or.reduce(masks)
        estimates = self.attach_errors(value, draws, gradients, is_coefficients=is_coefficients)
        return estimates.mask_std_errors(is_unidentified), is_unidentified

    def attach_errors(
        self,
        value: FloatArray,
        draws: FloatArray,
        gradients: FloatArray,
        *,
        is_coefficients: bool = False,
    ) -> Estimates:
        """Return `value` with standard errors and the small-sample correction; set none to NaN.

        `gradients` cover the treatment's terms only, so `is_coefficients` supplies the controls'.
        """
        unit_count = self.units.count
        if self.log is None:
            up, down = np.split(draws, 2)
            df = np.full(len(value), self.units.df)
            estimates = Estimates(value, (up - down) / (2 * self.step), df)
        else:
            estimates = Estimates.from_units(value, draws, np.full(len(value), unit_count))
        if self.adjustment is None:
            return replace(estimates, df=self._compute_unadjusted_df(gradients), is_textbook=True)
        identity = np.eye(len(self.adjustment.design.inverse_r_factor))
        if is_coefficients:
            gradients = identity[: len(value)]
        else:
            gradients = gradients @ identity[self.adjustment.treatment_columns]
        return self.adjustment.apply(estimates, gradients, unit_count)

    def _compute_unadjusted_df(self, gradients: FloatArray) -> FloatArray:
        """Return the unit count minus 1, as in Stata, or less if few units determine a value."""
        effective_units = count_effective_units(gradients, self.leverage[1], self.unit)
        is_few = effective_units < min(SMALL_UNIT_COUNT, self.units.count / 2)
        if self.log is not None:
            return np.where(is_few, np.maximum(effective_units - 1, 1), self.units.df)
        # A sandwich has fewer only in files from before the small-sample adjustment.
        is_few &= (effective_units < MIN_UNITS_FOR_STD_ERR) & (not self.is_textbook)
        return np.where(is_few, 1.0, self.units.df)

    def draw_multipliers(self, chunk: slice, cells: IntArray) -> FloatArray | None:
        """Return the (draws, cells) bootstrap weights of a `chunk`; None for a sandwich."""
        if self.log is None:
            return None
        if self.units.mode == "cell":  # Cell-level multipliers are too large to cache.
            return self.log.draw_multipliers(chunk).take(self.unit[cells], axis=1)
        return self._all_multipliers[chunk].take(self.unit[cells], axis=1)

    @cached_property
    def _all_multipliers(self) -> FloatArray:
        assert self.log is not None
        return self.log.draw_multipliers(slice(None))

    def select_rank_zero(self) -> Uncertainty | None:
        """Return the uncertainty of the nested rank-0 model; None for a sandwich."""
        if self.nested_coefficients is None:
            return None
        return replace(self, parameter_draws=Parameters.from_coefficients(self.nested_coefficients))

    def draw_loading_noise(self) -> Parameters | None:
        """Draw for each replicate the error in the loadings that multipliers leave out."""
        if self.log is None or self.loading_error is None:
            return None
        draws = self.parameter_draws
        rng = np.random.default_rng(self.log.seed)
        normal = rng.standard_normal((len(draws), *self.loading_error.shape[:2]))
        noise = np.ascontiguousarray(np.einsum("iab,nib->nia", self.loading_error, normal))
        zeros = np.zeros_like(draws.coefficients)
        return replace(
            draws, coefficients=zeros, random_slopes=zeros[:, :0], **{self.units.mode: noise}
        )

    def diagnose_replicates(self) -> list[Diagnostic]:
        """Check the shares of replicates that failed, or did not converge."""
        remedy = "Raise solver_options={'max_iter': ...}." if self.parameter_draws.rank else ""
        logs = [one_way.log for one_way in self.components if one_way.log]
        return [check for log in logs for check in log.diagnose_replicates(remedy)]

    def diagnose_nan_std_errors(
        self, name: str, sample: Sample, gradients: FloatArray, residuals: FloatArray
    ) -> Diagnostic:
        """Explain why some standard errors are NaN, and suggest options that identify them."""
        if not len(gradients):
            return make_diagnostic("errors-withheld", False)
        remedy = (
            "No other resample= helps. Use coarser terms; or, for a few switchers among many "
            "controls, tm.Counterfactual with the same cluster=."
        )
        dependence = ScoreDependence.from_residuals(sample, self.leverage[0], residuals)
        unit_sets = [one_way.units for one_way in self.components[:2]]
        if options := suggest_resampling(
            sample, unit_sets, dependence, gradients, self.leverage[0]
        ):
            remedy = f"Fit with cov_type='bootstrap' and {options} alone, or use coarser terms."
        message = (
            f"Some standard errors are NaN ({name}): those estimates rest on switches in one or "
            f"two of the {self.units.description}, so variation between them cannot show their "
            "error."
        )
        return make_diagnostic("errors-withheld", True, message, remedy)

    def diagnose_serial_correlation(
        self, sample: Sample, residuals: FloatArray
    ) -> list[Diagnostic]:
        """Warn if serial correlation exceeds the block length or the Driscoll-Kraay lags."""
        length = self.units.block if self.lags is None else self.lags + 1
        if length is None or len(self.components) > 1:  # Entity clusters allow any length.
            return []
        dependence = ScoreDependence.from_residuals(sample, self.leverage[0], residuals)
        share = dependence.compute_captured_share(length)
        message = (
            f"The treatment and the errors are serially correlated for longer than the standard "
            f"errors ({self.label}) allow, so those show at most about {share:.0%} of the variance."
        )
        gradients = np.eye(self.leverage.shape[2])
        options = suggest_resampling(sample, [self.units], dependence, gradients, self.leverage[0])
        remedy = options and f"Fit with cov_type='bootstrap' and {options} alone."
        # Residuals understate serial correlation that lasts for a large part of the sample.
        is_long = dependence.min_block_length * MIN_RESAMPLED_UNITS > dependence.period_count
        min_share = TARGET_VARIANCE_SHARE if is_long else MIN_VARIANCE_SHARE
        return [check_at_least("errors-persist", share, min_share, message, remedy)]

    @property
    def label(self) -> str:
        """The covariance type and its units, for a table."""
        if self.lags is not None:
            return f"Driscoll-Kraay, {format_count(self.lags, 'lag')}"
        names = " and ".join(one_way.units.name for one_way in self.components[:2])
        return f"{'bootstrap' if self.log else 'clustered'}, {names}"

    def make_summary_rows(self) -> dict[str, str]:
        """Return the summary rows that describe the standard errors."""
        if self.log is not None:
            return self.log.make_summary_rows()
        clustered = f"clustered, {self.units.description}"
        return {"Standard errors": clustered if self.lags is None else self.label}

    def list_notes(self) -> list[str]:
        """Return the summary notes on what the standard errors treat as random."""
        population = "these entities as fixed, and their periods as a sample"
        if self.units.mode == "entity":
            population = "the entities as a sample from a population of entities"
        notes = [f"Standard errors treat {population}."]
        if self.adjustment is not None:
            notes.append(
                "Intervals and p-values allow for leverage and the effective degrees of freedom."
            )
        if singleton_count := count_distinct(self.unit) - self.units.count:
            singletons = format_count(singleton_count, "singleton")
            notes.append(
                f"The {self.units.description} do not count {singletons}, which the fixed effects "
                "fit exactly."
            )
        if self.log is None:
            notes.append(
                "Cluster standard errors take the weights, and the covariates averaged over, as "
                "given."
            )
        return notes

    def list_df_notes(self, name: str, estimates: Estimates, gradients: FloatArray) -> list[str]:
        """Return a note if the small-sample correction of a treatment effect is large."""
        inflation = np.full(len(estimates.df), estimates.inflation)
        is_large = estimates.df < min(SMALL_UNIT_COUNT, self.units.count / 2) - 1
        is_large |= inflation > _LARGE_INFLATION
        is_large &= gradients.any(axis=1) & ~np.isnan(estimates.std_err)
        if not is_large.any():
            return []
        return [
            f"{name}: few of the {self.units.description} carry the estimate, so tests and "
            f"intervals use as few as {estimates.df[is_large].min():.1f} degrees of freedom, and "
            f"up to {inflation[is_large].max():.2f} times the standard error."
        ]


@dataclass(frozen=True, eq=False)
class TwoWay(Uncertainty):
    """Sampling error under two overlapping sets of units: V(first) + V(second) - V(both).

    The draws of the three one-way `parts` are stacked. `units` is the smaller of the two sets.

    The difference may be negative. Under the bootstrap it is noisy too, so there it is never
    taken below the larger one-way variance.
    """

    parts: list[Uncertainty] = field(kw_only=True)

    @property
    def components(self) -> list[Uncertainty]:
        """The terms of the first units, the second, and their intersection."""
        return self.parts

    def attach_errors(
        self,
        value: FloatArray,
        draws: FloatArray,
        gradients: FloatArray,
        *,
        is_coefficients: bool = False,
    ) -> Estimates:
        """Combine the three one-way covariances into the two-way one."""
        first, second, both = (
            one_way.attach_errors(value, draws[rows], gradients, is_coefficients=is_coefficients)
            for one_way, rows in self._pair_with_rows()
        )
        estimates = combine_two_way(first, second, both, 1.0 if self.log else MIN_TWO_WAY_SHARE)
        if first.is_textbook:
            return estimates
        return adjust_two_way(estimates, (first, second), self.units.df)

    def draw_multipliers(self, chunk: slice, cells: IntArray) -> FloatArray | None:
        """Stack the bootstrap weights of the components that `chunk` overlaps."""
        if self.log is None:
            return None
        blocks = []
        for one_way, rows in self._pair_with_rows():
            if rows.start < chunk.stop and chunk.start < rows.stop:
                overlap = slice(max(chunk.start - rows.start, 0), chunk.stop - rows.start)
                blocks.append(one_way.draw_multipliers(overlap, cells))
        return np.vstack([block for block in blocks if block is not None])

    def _pair_with_rows(self) -> Iterator[tuple[Uncertainty, slice]]:
        """Yield each component with its rows in the stacked draws."""
        start = 0
        for one_way in self.parts:
            stop = start + len(one_way.parameter_draws)
            yield one_way, slice(start, stop)
            start = stop

    def select_rank_zero(self) -> Uncertainty | None:
        """Combine the components' rank-0 uncertainties, if they have them."""
        parts = [nested for one_way in self.parts if (nested := one_way.select_rank_zero())]
        return combine_components(parts) if parts else None

    def make_summary_rows(self) -> dict[str, str]:
        """Return the summary rows for both sets of units and all three replicate counts."""
        summary_rows = self.parts[0].make_summary_rows()
        summary_rows["Standard errors"] += f" and {self.parts[1].units.description}"
        for name in summary_rows.keys() & {"Replicates used", "Replicates failed"}:
            counts = [component.make_summary_rows()[name] for component in self.parts]
            summary_rows[name] = " + ".join(counts)
        return summary_rows

    def list_notes(self) -> list[str]:
        """Return the summary notes on how the variances are combined."""
        floor = "" if self.log else f"{MIN_TWO_WAY_SHARE:.0%} of "
        return [
            f"Standard errors are two-way, on up to {self.units.df:.0f} degrees of freedom. Where "
            f"that variance is under {floor}the larger one-way variance, the latter is used.",
            *self.parts[0].list_notes()[1:],
        ]


def combine_components(components: list[Uncertainty]) -> Uncertainty:
    """Return the only one-way component, or the two-way uncertainty of three."""
    first = components[0]
    if len(components) == 1:
        return first
    coarser = min(components[:2], key=lambda one_way: one_way.units.count)
    arrays = [vars(one_way.parameter_draws).values() for one_way in components]
    stacked = Parameters(*map(np.concatenate, zip(*arrays, strict=True)))
    return TwoWay(
        units=coarser.units,
        parameter_draws=stacked,
        unit=coarser.unit,
        leverage=coarser.leverage,
        step=first.step,
        log=first.log,
        parts=components,
    )


def estimate_sampling_error(
    options: CovarianceOptions,
    estimator: JointEstimator,
    estimate: Estimate,
    sample: Sample,
    workers: Workers,
) -> Uncertainty | None:
    """Run the bootstrap or compute the sandwich; None if `options` has no standard errors."""
    if not options.has_errors:
        return None
    if options.is_sandwich:
        return combine_components(_compute_sandwich(options, estimator, estimate, sample))
    leverage = estimator.compute_estimator_weights(estimate)
    components = []
    for units in options.list_unit_sets(drop_singletons(sample, estimator.design.fixed_effects)):
        estimator = replace(
            estimator, settings=replace(estimator.settings, resampling_unit=units.mode)
        )
        statistic = partial(_fit_replicate, estimator, estimate)
        values, log = run_bootstrap(statistic, units, options, workers)
        one_way = Uncertainty(
            units=units,
            parameter_draws=Parameters.from_arrays(values),
            unit=units.unit[sample.rows],
            leverage=leverage,
            log=log,
            nested_coefficients=values["nested"],
            loading_error=estimator.compute_loading_errors(estimate),
        )
        correction = (units.count + 1) / (units.count - 1)  # As in `Estimates.from_units`.
        components.append(_add_adjustment(one_way, options, estimator, estimate, correction))
    return combine_components(components)


def estimate_score_dependence(design: MSMDesign, sample: Sample) -> ScoreDependence:
    """Estimate the scores' dependence before the fit, by least squares without IPW weights."""
    projection = design.project(design.user_weight / design.user_weight.mean())
    # Given its lags, a term's weights are barely autocorrelated. Long-run effects depend on the
    # treatment's level, so include it.
    centred = sample.current_treatment[:, None] - sample.current_treatment.mean()
    level = design.fixed_effects.demean(centred, projection.weight)
    leverage = np.hstack([projection.compute_estimator_weights(design.treatment_selector), level])
    return ScoreDependence.from_residuals(sample, leverage, projection.residuals)


def _fit_replicate(
    estimator: JointEstimator, estimate: Estimate, multipliers: FloatArray
) -> dict[str, Array]:
    return estimator.collect_arrays(estimator.fit(multipliers, estimate))


def _compute_sandwich(
    options: CovarianceOptions, estimator: JointEstimator, estimate: Estimate, sample: Sample
) -> list[Uncertainty]:
    """Return each one-way covariance, as steps up and then down the rows of its factor."""
    design = estimator.design
    is_informative = design.fixed_effects.informative_mask
    rows = sample.rows[is_informative]
    unit_sets = options.list_unit_sets(replace(sample, rows=rows))
    correction = 1.0
    if options.use_correction:
        nesting = [units.unit[rows] for units in unit_sets[:2] if options.lags is None]
        absorbed_count = design.fixed_effects.select_cells(
            is_informative
        ).count_unnested_parameters(nesting)
        parameter_count = len(estimate.fit.coefficients) + absorbed_count
        unit_count = min(units.count for units in unit_sets)
        correction = compute_cluster_correction(unit_count, len(rows), parameter_count)
    finest = unit_sets[-1]
    # Every panel row has a unit, but only those up to the sample's last have any influence.
    influence = estimator.compute_influence(estimate, finest.unit)
    scores = np.hstack([influence.coefficients, influence.index])
    centre = estimator.get_parameters(estimate)
    leverage = estimator.compute_estimator_weights(estimate)
    components = []
    for units in unit_sets:
        cluster = np.zeros(len(finest.labels), dtype=np.int64)
        cluster[finest.unit] = units.unit if options.lags is None else sample.panel.period
        factor = compute_sandwich_factor(scores, cluster[: len(scores)], options.lags or 0)
        steps = _STEP * np.sqrt(correction) * np.vstack([factor, -factor])
        slopes, index = np.split(steps, [design.reported_count], axis=1)
        if influence.index_map is not None:
            index = index @ influence.index_map
        draws = Parameters.from_coefficients(centre.coefficients + slopes, centre.index + index)
        unit = units.unit[sample.rows]
        one_way = Uncertainty(
            units=units,
            parameter_draws=draws,
            unit=unit,
            leverage=leverage,
            step=_STEP,
            lags=options.lags,
        )
        components.append(_add_adjustment(one_way, options, estimator, estimate, correction))
    return components


def _add_adjustment(
    uncertainty: Uncertainty,
    options: CovarianceOptions,
    estimator: JointEstimator,
    estimate: Estimate,
    correction: float,
) -> Uncertainty:
    """Attach the small-sample correction, based on the rank-0 regression.

    Under a link, that is the last IRLS step. `correction` is the factor that the variance includes.
    """
    if not options.df_adjust or uncertainty.units.mode == "cell":
        return replace(uncertainty, is_textbook=not options.df_adjust)
    design = estimator.design
    weight = estimator.get_outcome_weight(estimate)
    residuals = estimator.compute_residuals(estimate)
    precisions = []
    if isinstance(design.family, GeneralisedFamily):
        family = design.family.family
        mean = design.columns[:, -1] - residuals
        alpha = estimate.fit.dispersion
        slope = family.link.deriv(mean)
        variance = mean + alpha * mean**2 if alpha else family.variance(mean)
        precisions = [1 / (slope**2 * variance).clip(1e-150, 1e150)]
        weight = weight * precisions[0]
        residuals = residuals * slope
    cluster_design = ClusterDesign.from_regression(
        design.columns[:, :-1],
        design.fixed_effects,
        weight,
        residuals,
        uncertainty.unit,
        precisions,
    )
    if isinstance(estimate, LikelihoodEstimate) and uncertainty.units.mode == "entity":
        loadings = estimate.posterior.loadings
        influence = uncertainty.leverage[0].sum(axis=1)
        share = compute_factor_share(loadings, influence, design.fixed_effects, uncertainty.unit)
        # The replicates include the cubed share by entity. Convert it to that by cluster.
        correction *= share**3
    columns = list(design.treatment_columns)
    adjustment = Adjustment(
        design=cluster_design,
        treatment_columns=columns,
        correction=correction,
        is_bootstrap=not options.is_sandwich,
        lags=options.lags or 0,
    )
    return replace(uncertainty, adjustment=adjustment)
