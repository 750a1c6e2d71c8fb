"""The sampling error of imputed outcomes: a Bayesian bootstrap plus placebo residuals.

Under parallel trends, an entity effect is the mean residual of its control cells, whatever its
multiplier. So each replicate solves one small linear system for the period effects and the slopes,
and each cell's draws are linear in that solution.

The bootstrap captures the switchers' idiosyncratic noise only through the variance among them,
which is zero for one switcher. So in each placebo draw, every switcher is assigned a control entity
(its donor). The donor is held out of the fit, masked like the switcher, and imputed. Its prediction
errors are scaled to the switcher's volatility. The switchers of one cluster draw from one control
cluster, unless there are cluster-by-period effects, which a held-out cluster would not identify.

Small control clusters overstate the variance of a much larger treated cluster's mean error. So its
switchers draw donors independently, plus a common error scaled by their intraclass correlation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy

from .._typing import Array, BoolArray, FloatArray, IntArray
from ..arrays import is_constant_by_group, renumber_codes, split_into_chunks
from ..exceptions import EstimationError
from ..inference.bootstrap import ReplicateLog, run_bootstrap
from ..inference.clusters import Units, drop_singletons
from ..inference.estimates import Estimates
from ..regression.absorb import FixedEffects
from ..regression.grouping import Grouping
from ..thresholds import DIAGNOSTIC_LEVEL, MIN_UNITS_FOR_STD_ERR, SMALL_UNIT_COUNT
from ..weights.product import compute_effective_size
from .design import Grid, project_series
from .estimator import ImputationAnalysis, Pipeline

_MAX_EXACT_VALUES = 50_000  # Arrays of draws with more values than this are quantised to int8.
_CHUNK_SIZE = 1_000_000  # Values per chunk.
# A quantisation step of 1/3 standard deviation inflates that deviation by 0.5%, less for a mean.
# The Monte Carlo error of 499 replicates is 3%.
_CODES_PER_STD = 3
_MAX_CODE = 127
# Above this many values, replicates are quantised as they are drawn, on a pilot run's scale.
_MAX_STORED_VALUES = 25_000_000
_PILOT_REPS = 20
_MAX_LINEAR_PERIODS = 200  # With more periods than this, or than entities, a full refit is faster.
_PLACEBO_DRAW_COUNT = 100
_FOLD_COUNT = 10
_MAX_POOL_SIZE = 1000
_HELD_OUT_MULTIPLIER = 1e-8
# A donor's overlap with the switcher's cells must be at least this share of the overlap of the
# donor ranked `_BENCHMARK_DONOR_RANK`.
_MIN_RELATIVE_OVERLAP = 0.75
_BENCHMARK_DONOR_RANK = 10
_PRIOR_CELL_COUNT = 10  # Prior sample size for shrinking a volatility to the pooled one.
_PREDICTION_CHUNK_CELLS = 500_000
_DF_PER_DIFFERENCE = 2 / 3  # Degrees of freedom per squared first difference of white noise.
_MAX_SIZE_RATIO = 1.5  # Limit on a cluster's switcher count / the median control cluster size.
_MAX_AR_ROOT = 0.85  # The long-run variance diverges at a unit root.


def split_by_size(count: int, size: int) -> list[slice]:
    """Split `count` items of `size` values each into slices of bounded memory use."""
    return split_into_chunks(count, _CHUNK_SIZE // max(size, 1) + 1)


@dataclass(frozen=True, eq=False)
class CellDraws:
    """(draws, cells) values, as each cell's `centre` plus `codes` times its `quantisation_step`."""

    codes: Array
    centre: FloatArray
    quantisation_step: FloatArray

    @classmethod
    def from_values(cls, values: FloatArray) -> CellDraws:
        """Store `values` without quantisation."""
        return cls(values, np.zeros(values.shape[-1]), np.ones(values.shape[-1]))

    @classmethod
    def from_columns(
        cls, get_columns: Callable[[slice], FloatArray], draw_count: int, cell_count: int
    ) -> CellDraws:
        """Store the draws, as int8 above `_MAX_EXACT_VALUES` values. Saving them is then lossless.

        `get_columns` returns the draws of a slice of cells.
        """
        if draw_count * cell_count <= _MAX_EXACT_VALUES:
            return cls.from_values(get_columns(slice(None)))
        return cls.quantise(get_columns, draw_count, cell_count)

    @classmethod
    def quantise(
        cls, get_columns: Callable[[slice], FloatArray], draw_count: int, cell_count: int
    ) -> CellDraws:
        """Quantise the draws to int8, one chunk of cells at a time."""
        codes = np.empty((draw_count, cell_count), np.int8)
        centre = np.empty(cell_count)
        step = np.empty(cell_count)
        for chunk in split_by_size(cell_count, draw_count):
            values = get_columns(chunk)
            centre[chunk] = values.mean(axis=0)
            values = values - centre[chunk]
            min_step = np.abs(values).max(axis=0) / _MAX_CODE
            step[chunk] = np.maximum(values.std(axis=0) / _CODES_PER_STD, min_step)
            codes[:, chunk] = _encode_int8(values, step[chunk])
        return cls(codes, centre, step)

    def __len__(self) -> int:
        return len(self.codes)

    def select(self, cells: IntArray, draws: slice) -> FloatArray:
        """Return the (draws, cells) values at the given indices."""
        return self.centre[cells] + self.codes[draws][:, cells] * self.quantisation_step[cells]


def _encode_int8(values: FloatArray, step: FloatArray) -> Array:
    codes = np.round(values / np.where(step > 0, step, 1.0))
    return codes.clip(-_MAX_CODE, _MAX_CODE).astype(np.int8)


@dataclass(frozen=True, eq=False)
class LinearDraws:
    """(draws, cells) prediction errors: each cell's `centre` minus the change in its prediction.

    Attributes
    ----------
    parameter_changes : (draws, periods + covariates) the changes in the period effects and the
        slopes.
    entity, time, covariates : each cell's switcher index, period index and covariate values.
    period_weights : (switchers, periods) each period's weight in the entity's fixed effect.
    """

    centre: FloatArray
    parameter_changes: FloatArray
    entity: IntArray
    time: IntArray
    covariates: FloatArray
    period_weights: FloatArray

    def __len__(self) -> int:
        return len(self.parameter_changes)

    def select(self, cells: IntArray, draws: slice) -> FloatArray:
        """Return the (draws, cells) prediction errors at the given indices."""
        period_effects, slopes = np.split(
            self.parameter_changes[draws].T, [self.period_weights.shape[1]]
        )
        prediction_errors = (self.period_weights @ period_effects)[self.entity[cells]]
        prediction_errors -= period_effects[self.time[cells]]
        if len(slopes):
            prediction_errors -= self.covariates[cells] @ slopes
        prediction_errors += self.centre[cells, None]
        return prediction_errors.T


@dataclass(frozen=True, eq=False)
class PlaceboResiduals:
    """For the switchers' cells: (draws, cells) errors, and each cell's donor unit count."""

    errors: CellDraws
    donor_counts: FloatArray


@dataclass(frozen=True, eq=False)
class ImputationDraws:
    """The replicates of the Bayesian bootstrap, and the placebo residuals.

    Attributes
    ----------
    prediction_errors : (replicates, switchers' cells) outcomes minus their predictions.
    """

    log: ReplicateLog
    prediction_errors: CellDraws | LinearDraws
    coefficients: FloatArray
    placebo_residuals: PlaceboResiduals

    @classmethod
    def from_bootstrap(
        cls, analysis: ImputationAnalysis, fit: Pipeline, switcher_mask: BoolArray
    ) -> ImputationDraws:
        """Run the replicates and the donors' fits, for the grid's cells in `switcher_mask`."""
        sample = analysis.design.sample
        grid = analysis.design.grid
        effects = FixedEffects(sample.entity, sample.time, by_entity=True, by_time=False)
        units = analysis.covariance.find_units(drop_singletons(sample, effects))
        is_linear = fit.is_two_way and not grid.other_fixed_effects and len(grid.series) == 1
        is_small = len(grid.period) <= min(len(grid.weight), _MAX_LINEAR_PERIODS)
        bootstrap = _bootstrap_linear if is_linear and is_small else _bootstrap_refits
        errors, coefficients, log = bootstrap(analysis, fit, switcher_mask, units)
        residuals = _draw_placebo_residuals(analysis, fit, switcher_mask, units)
        return cls(log, errors, coefficients, residuals)

    def add_placebo_variance(
        self,
        value: FloatArray,
        draws: FloatArray,
        placebo_residuals: FloatArray,
        *,
        switchers: FloatArray,
        donors: FloatArray,
    ) -> Estimates:
        """Add `placebo_residuals` to the bootstrap `draws` of the group means `value`.

        With G switching units, the bootstrap captures (G - 1) / (G + 1) of their noise variance, on
        G - 1 degrees of freedom. The placebo residuals supply the remainder, and Satterthwaite's
        approximation combines the two. With fewer than three `donors` the standard error is NaN.
        """
        placebo_share = 2 / (switchers + 1)
        placebo_residuals = placebo_residuals - placebo_residuals.mean(axis=0)
        placebo_residuals = placebo_residuals[np.arange(len(draws)) % len(placebo_residuals)]
        donor_df = np.maximum(donors - 1, 1)
        # The bootstrap understates the controls' variance by the analogous factor.
        draws = value + (draws - value) * np.sqrt(1 + 2 / donor_df * (1 - placebo_share))
        df = 1 / ((switchers - 1) / (switchers + 1) ** 2 + placebo_share**2 / donor_df)
        draws = draws + np.sqrt(placebo_share) * placebo_residuals
        estimates = Estimates.from_draws(value, draws, np.minimum(df, donor_df))
        return estimates.mask_std_errors(donors < MIN_UNITS_FOR_STD_ERR)


def _bootstrap_refits(
    analysis: ImputationAnalysis, fit: Pipeline, switcher_mask: BoolArray, units: Units
) -> tuple[CellDraws, FloatArray, ReplicateLog]:
    """Refit the model in each replicate; return the prediction errors, coefficients and log."""
    grid = analysis.design.grid
    entity_rows = analysis.design.entity_rows
    options = analysis.covariance
    workers = analysis.workers

    def refit(multipliers: FloatArray) -> dict[str, Array]:
        replicate = fit.fit(grid, multipliers[entity_rows])
        return {
            "errors": (grid.series[-1] - replicate.predicted)[switcher_mask],
            "coefficients": replicate.method.coefficients,
            "converged": np.array(replicate.method.converged),
        }

    value_count = options.reps * switcher_mask.sum()
    if options.reps <= 2 * _PILOT_REPS or value_count <= _MAX_STORED_VALUES:
        values, log = run_bootstrap(refit, units, options, workers)
        errors = values["errors"]
        draws = CellDraws.from_columns(lambda cells: errors[:, cells], *errors.shape)
        return draws, values["coefficients"], log
    values, _ = run_bootstrap(refit, units, options.with_reps(_PILOT_REPS), workers)
    pilot = CellDraws.quantise(lambda cells: values["errors"][:, cells], *values["errors"].shape)
    values.clear()  # Free the pilot's memory.

    def refit_and_quantise(multipliers: FloatArray) -> dict[str, Array]:
        arrays = refit(multipliers)
        codes = _encode_int8(arrays["errors"] - pilot.centre, pilot.quantisation_step)
        # The sum reveals a non-finite replicate, which the codes would hide.
        return arrays | {"errors": codes, "sum": arrays["errors"].sum()}

    values, log = run_bootstrap(refit_and_quantise, units, options, workers)
    return replace(pilot, codes=values["errors"]), values["coefficients"], log


def _bootstrap_linear(
    analysis: ImputationAnalysis, fit: Pipeline, switcher_mask: BoolArray, units: Units
) -> tuple[LinearDraws, FloatArray, ReplicateLog]:
    """Bootstrap two-way fixed effects; return the prediction errors, coefficients and log.

    Each replicate regresses the fit's residuals on period effects and covariates, within entities.
    """
    grid = analysis.design.grid
    entity_rows = analysis.design.entity_rows
    control_weight = grid.weight * grid.control_mask
    shares = control_weight / control_weight.sum(axis=1, keepdims=True)
    projection = project_series(grid, control_weight)[-1]
    entity_effects, period_effects = projection.effect_estimates[:2]
    covariates = grid.covariates - entity_effects[:, None, :-1] - period_effects[:, :-1]
    whitening = projection.inverse_r_factor
    # (entities, periods, covariates + 1): the orthonormal covariates, and then the residuals.
    columns = np.dstack([covariates @ whitening, grid.series[-1] - fit.predicted])
    coefficients = fit.method.coefficients

    def solve_changes(multipliers: FloatArray) -> dict[str, Array]:
        weight = control_weight * multipliers[entity_rows, None]
        weighted = columns * weight[..., None]
        cross_products = weighted.sum(axis=0)
        gram = weighted.reshape(weight.size, -1).T @ columns.reshape(weight.size, -1)
        # The period effects are identified up to a constant that cancels; a small ridge selects it.
        period_gram = np.diag(weight.sum(axis=0) * (1 + 1e-11)) - weight.T @ shares
        system = np.block([[period_gram, cross_products], [cross_products.T, gram]])
        steps = np.linalg.solve(system[:-1, :-1], system[:-1, -1])
        return {
            "steps": steps,
            "coefficients": coefficients + whitening @ steps[len(cross_products) :],
        }

    values, log = run_bootstrap(solve_changes, units, analysis.covariance, analysis.workers)
    entity, time = np.nonzero(switcher_mask)
    cell_columns = columns[switcher_mask]
    draws = LinearDraws(
        centre=cell_columns[:, -1],
        parameter_changes=values["steps"],
        entity=renumber_codes(entity),
        time=time,
        covariates=cell_columns[:, :-1],
        period_weights=shares[switcher_mask.any(axis=1)],
    )
    return draws, values["coefficients"], log


def _draw_placebo_residuals(
    analysis: ImputationAnalysis, fit: Pipeline, switcher_mask: BoolArray, units: Units
) -> PlaceboResiduals:
    """Draw placebo residuals for the grid's cells in `switcher_mask`."""
    design = analysis.design
    grid = design.grid
    exposed = design.to_grid(design.exposure.is_exposed)
    unit = units.unit[design.entity_rows]
    rng = np.random.default_rng(analysis.covariance.seed)
    switchers = np.flatnonzero(exposed.any(axis=1))
    cluster = renumber_codes(unit)
    is_absorbed = _has_cluster_period_effects(grid, cluster)
    unit = np.arange(len(unit)) if is_absorbed else cluster
    is_oversized = _find_oversized_clusters(unit, switchers)
    drawn_donors, donor_counts = _draw_donors(
        grid.control_mask, exposed, switchers, unit, is_oversized, rng
    )
    # Switchers with the same observed mask share their donors' imputations.
    patterns = grid.observed_mask[:, switchers].transpose(1, 0, 2).reshape(len(switchers), -1)
    _, pattern_example, pattern = np.unique(
        patterns, return_index=True, return_inverse=True, axis=0
    )
    pair_keys, pair_index = np.unique(pattern * len(unit) + drawn_donors, return_inverse=True)
    mask_source = switchers[pattern_example[pair_keys // len(unit)]]
    donor = pair_keys % len(unit)

    order = rng.permutation(np.unique(unit[donor]))
    fold = np.full(unit.max() + 1, -1)
    fold[order] = np.arange(len(order)) % _FOLD_COUNT
    shared = (grid, fit, fold[unit], mask_source, donor)
    errors = np.full((len(pair_keys), exposed.shape[1]), np.nan)
    folds = range(min(_FOLD_COUNT, len(order)))
    errors_by_fold = analysis.workers.map(_compute_fold_errors, shared, folds, "Donors")
    for fold_index, fold_errors in enumerate(errors_by_fold):
        errors[fold[unit[donor]] == fold_index] = fold_errors

    residuals = np.where(grid.control_mask, grid.series[-1] - fit.predicted, np.nan)
    pooled_variance = _compute_difference_variance(residuals)
    pre_switch_errors = np.where(grid.control_mask[mask_source], errors, np.nan)
    volatility = _estimate_volatility(pre_switch_errors, pooled_variance)[:, None]
    # Carry a donor's last error forward over its missing periods.
    errors = pd.DataFrame(errors / volatility).ffill(axis=1).fillna(0.0).to_numpy()
    scale = _estimate_volatility(residuals[switchers], pooled_variance)
    excess_volatility = _estimate_excess_volatility(residuals, switchers)
    # After shrinkage, the donors' standardised differences do not have unit variance.
    donor_std = np.sqrt(_compute_difference_variance(pre_switch_errors / volatility)) or 1.0
    scale = np.where(excess_volatility > 0, np.maximum(excess_volatility / donor_std, scale), scale)
    scale *= donor_counts > 0
    switcher, period = np.nonzero(switcher_mask[switchers])
    pair_index = pair_index.reshape(drawn_donors.shape)
    _, cluster_first, cluster_index = np.unique(
        cluster[switchers], return_index=True, return_inverse=True
    )
    control_counts = Grouping(cluster).compute_sums(1.0 * grid.control_mask)
    correlation = np.zeros(len(switchers))
    for oversized_unit in np.flatnonzero(is_oversized):
        members = unit[switchers] == oversized_unit
        correlation[members] = _estimate_correlation(residuals, exposed, unit, switchers[members])

    def compute_columns(cells: slice) -> FloatArray:
        cell_switcher = switcher[cells]
        cell_period = period[cells]
        donor_errors = errors[pair_index[:, cell_switcher], cell_period] * scale[cell_switcher]
        if not (is_absorbed or correlation.any()):
            return donor_errors
        # The common error of a cluster is the previous draw of its first switcher.
        first_switcher = cluster_first[cluster_index[cell_switcher]]
        common = errors[np.roll(pair_index[:, first_switcher], 1, axis=0), cell_period]
        if is_absorbed:  # A cluster's switchers share the mean noise of its controls.
            size = np.maximum(control_counts[cluster[switchers[cell_switcher]], cell_period], 1)
            return donor_errors + common * np.sqrt(pooled_variance / size)
        share = correlation[cell_switcher]
        return donor_errors * np.sqrt(1 - share) + common * scale[cell_switcher] * np.sqrt(share)

    counts = np.minimum(donor_counts[switcher], _count_effective_controls(grid, cluster)[period])
    draws = CellDraws.from_columns(compute_columns, _PLACEBO_DRAW_COUNT, len(switcher))
    return PlaceboResiduals(draws, counts)


def _count_effective_controls(grid: Grid, cluster: IntArray) -> FloatArray:
    """Return each period's Kish count of control clusters; inf if `SMALL_UNIT_COUNT` or more."""
    cluster_weights = Grouping(cluster).compute_sums(grid.weight * grid.control_mask)
    counts = np.array([compute_effective_size(weights) for weights in cluster_weights.T]).round(9)
    return np.where(counts < SMALL_UNIT_COUNT, counts, np.inf)


def _has_cluster_period_effects(grid: Grid, cluster: IntArray) -> bool:
    """Return whether some absorbed groups are nested in cluster-periods and span entities."""
    entity, time = np.nonzero(grid.control_mask)
    return any(
        is_constant_by_group(cluster[entity] * len(grid.period) + time, codes)
        and not is_constant_by_group(entity, codes)
        for codes in grid.fixed_effects[-1].extra_effects.groups
    )


def _draw_donors(
    control: BoolArray,
    exposed: BoolArray,
    switchers: IntArray,
    unit: IntArray,
    is_oversized: BoolArray,
    rng: np.random.Generator,
) -> tuple[IntArray, IntArray]:
    """Return (draws, switchers) donor entities, and each switcher's count of eligible units."""
    pool = np.sort(rng.permutation(len(control))[:_MAX_POOL_SIZE])
    pool = pool[np.argsort(unit[pool], kind="stable")]
    cells = control[pool].astype(float)
    drawn_donors = np.tile(switchers, (_PLACEBO_DRAW_COUNT, 1))
    donor_counts = np.zeros(len(switchers), dtype=np.int64)
    members_by_unit = pd.Series(unit[switchers]).groupby(unit[switchers]).indices
    for treated_unit, members in members_by_unit.items():
        period_shares = [mask[switchers[members]].mean(axis=0) for mask in (control, exposed)]
        overlap = np.min([cells @ shares / shares.sum() for shares in period_shares], axis=0)
        overlap[unit[pool] == treated_unit] = 0
        if not overlap.any():
            continue
        benchmark = np.sort(overlap[overlap > 0])[-_BENCHMARK_DONOR_RANK:][0]
        eligible = pool[overlap >= _MIN_RELATIVE_OVERLAP * benchmark]
        _, unit_starts, unit_sizes = np.unique(
            unit[eligible], return_index=True, return_counts=True
        )
        unit_order = rng.permutation(len(unit_starts))
        drawn_units = rng.permutation(np.resize(unit_order, _PLACEBO_DRAW_COUNT))[:, None]
        if is_oversized[treated_unit]:
            drawn_units = rng.integers(len(unit_starts), size=(_PLACEBO_DRAW_COUNT, len(members)))
        member_offsets = rng.integers(unit_sizes[drawn_units]) + np.arange(len(members))
        donor_index = unit_starts[drawn_units] + member_offsets % unit_sizes[drawn_units]
        drawn_donors[:, members] = eligible[donor_index]
        donor_counts[members] = len(unit_starts)
    return drawn_donors, donor_counts


def _compute_fold_errors(
    shared: tuple[Grid, Pipeline, IntArray, IntArray, IntArray], fold_index: int
) -> FloatArray:
    """Fit without one fold, and return its donors' errors; NaN where they have no control cell."""
    grid, fit, fold, mask_source, donor = shared
    is_held_out = fold == fold_index
    mask_source = mask_source[is_held_out[donor]]
    donor = donor[is_held_out[donor]]
    multipliers = np.where(is_held_out, _HELD_OUT_MULTIPLIER, 1.0)
    try:
        imputer = fit.fit(grid, multipliers)
    except EstimationError, np.linalg.LinAlgError:
        imputer = fit  # Some coefficient is not identified without this fold.
    is_trained_period = grid.control_mask[~is_held_out].any(axis=0)
    chunk_size = _PREDICTION_CHUNK_CELLS // grid.control_mask.shape[1] + 1
    chunk_errors = []
    for chunk in split_into_chunks(len(donor), chunk_size):
        donor_grid = grid.select_entities(donor[chunk], grid.observed_mask[:, mask_source[chunk]])
        errors = donor_grid.series[-1] - imputer.predict(donor_grid)
        chunk_errors.append(
            np.where(grid.control_mask[donor[chunk]] & is_trained_period, errors, np.nan)
        )
    return np.vstack(chunk_errors)


def _count_differences(residuals: FloatArray) -> IntArray:
    """Count each row's non-missing first differences."""
    return np.sum(~np.isnan(np.diff(residuals)), axis=1)


def _compute_difference_variance(residuals: FloatArray) -> float:
    """Return the mean squared first difference, pooled over all rows."""
    return np.nansum(np.diff(residuals) ** 2) / max(_count_differences(residuals).sum(), 1)


def _estimate_volatility(residuals: FloatArray, pooled_variance: float) -> FloatArray:
    """Return each row's root mean squared first difference, shrunk to `pooled_variance`.

    Unlike the standard deviation of a persistent series, it does not grow with the row's length.
    """
    squares = np.nansum(np.diff(residuals) ** 2, axis=1) + _PRIOR_CELL_COUNT * pooled_variance
    return np.sqrt(
        np.maximum(squares / (_count_differences(residuals) + _PRIOR_CELL_COUNT), 1e-200)
    )


def _estimate_excess_volatility(residuals: FloatArray, switchers: IntArray) -> FloatArray:
    """Return each switcher's volatility if an F test finds it above other entities', or else 0.

    Shrinkage to the pooled volatility would make intervals too narrow. Switchers are tested
    jointly and individually. The estimate is inflated to the standard deviation of Student's t.
    """
    squares = np.nansum(np.diff(residuals) ** 2, axis=1)
    difference_counts = _count_differences(residuals)

    def estimate_if_significant(
        switcher_squares: FloatArray, switcher_counts: IntArray
    ) -> FloatArray:
        other_counts = np.maximum(difference_counts.sum() - switcher_counts, 1)
        variance = switcher_squares / np.maximum(switcher_counts, 1)
        df = _DF_PER_DIFFERENCE * np.maximum(switcher_counts, 1)
        critical_ratio = scipy.special.fdtri(
            df, _DF_PER_DIFFERENCE * other_counts, 1 - DIAGNOSTIC_LEVEL / 2 / len(switcher_squares)
        )
        other_variance = (squares.sum() - switcher_squares) / other_counts
        is_above = variance > critical_ratio * other_variance
        is_above &= switcher_counts < difference_counts.sum()
        inflation = 1 + 2 / np.maximum(df * len(switcher_squares) - 2, 1)
        return np.sqrt(variance * inflation) * is_above

    switcher_squares = squares[switchers]
    switcher_counts = difference_counts[switchers]
    individual = estimate_if_significant(switcher_squares, switcher_counts)
    joint = estimate_if_significant(
        switcher_squares.sum(keepdims=True), switcher_counts.sum(keepdims=True)
    )
    shrunk = _estimate_volatility(residuals[switchers], joint[0] ** 2) * (joint > 0)
    return np.where(individual > 0, individual, shrunk)


def _find_oversized_clusters(unit: IntArray, switchers: IntArray) -> BoolArray:
    """Mark treated units much larger than the median control unit, if few are treated."""
    sizes = np.bincount(unit)
    switcher_counts = np.bincount(unit[switchers], minlength=len(sizes))
    control_sizes = sizes[switcher_counts == 0]
    if not len(control_sizes) or compute_effective_size(1.0 * switcher_counts) >= SMALL_UNIT_COUNT:
        return np.zeros(len(sizes), dtype=bool)
    return switcher_counts > _MAX_SIZE_RATIO * np.median(control_sizes)


def _estimate_correlation(
    residuals: FloatArray, exposed: BoolArray, unit: IntArray, members: IntArray
) -> float:
    """Estimate the intraclass correlation of the entities `members`.

    `residuals` is (entities, periods), with NaN outside the control cells. The members' pre-switch
    residuals estimate a small correlation precisely, but not its persistence. The control clusters
    capture persistence, but detect only a large correlation. The largest estimate is returned.
    """
    frame = pd.DataFrame(residuals)
    # A large cluster influences the period effects, which would absorb part of its common shocks.
    frame -= frame.drop(index=members).mean()
    member_residuals = frame.iloc[members].to_numpy()
    rows, periods = np.nonzero(~np.isnan(member_residuals))
    short_run = _correlate_within_groups(member_residuals[rows, periods], periods)[0]
    mean = frame.iloc[members].mean().to_numpy()
    ratio = _compute_long_run_factor(mean[None]) / _compute_long_run_factor(member_residuals)
    long_run = (short_run + (1 - short_run) / len(members)) * ratio - 1 / len(members)

    is_control = ~exposed.any(axis=1)
    post_switch_means = frame.loc[is_control, exposed[members].any(axis=0)].mean(axis=1).dropna()
    among_controls, std_err = _correlate_within_groups(
        post_switch_means.to_numpy(), unit[post_switch_means.index]
    )
    return float(np.clip(max(short_run, long_run, among_controls - std_err), 0, 1))


def _correlate_within_groups(values: FloatArray, group: IntArray) -> tuple[float, float]:
    """Return the mean within-group pair correlation, and its standard error under independence."""
    sizes = np.bincount(group)
    pair_count = sizes @ (sizes - 1) / 2
    if not pair_count or not values.any():
        return 0.0, 0.0
    products = (np.sum(np.bincount(group, values) ** 2) - values @ values) / 2
    return float(products / pair_count / np.mean(values**2)), float(1 / np.sqrt(pair_count))


def _compute_long_run_factor(series: FloatArray) -> float:
    """Return the rows' long-run variance over their variance, under an AR(1)."""
    squares = np.nansum(series**2)
    if not squares:
        return 1.0
    root = np.nansum(series[:, 1:] * series[:, :-1]) / squares
    root += (1 + 3 * root) / np.mean(np.sum(~np.isnan(series), axis=1))  # Kendall's correction.
    root = np.clip(root, 0, _MAX_AR_ROOT)
    return float((1 + root) / (1 - root))
