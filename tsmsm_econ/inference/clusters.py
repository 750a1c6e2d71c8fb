"""Validate the covariance arguments of `fit`, and choose the independent sampling units.

A unit is an entity, a cluster of entities, or a block of periods. The sandwich sums scores within
units, and the bootstrap draws one multiplier for each.
"""

import contextlib
import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np
import pandas as pd

from .._typing import Array, BoolArray, Column, FloatArray, IntArray, Label, Seed
from ..arrays import count_distinct, is_constant_by_group
from ..exceptions import PanelError
from ..panel.sample import Sample
from ..regression.absorb import FixedEffects
from ..thresholds import MIN_RESAMPLED_UNITS, MIN_UNITS_FOR_STD_ERR, TARGET_VARIANCE_SHARE
from ..validation import check_choice, check_count, check_flag, format_count

CovType = Literal["bootstrap", "cluster", "driscoll-kraay"]
Resample = Literal["auto", "entity", "time", "both"]

_KEYWORDS = {
    "bootstrap": ["block", "df_adjust"],
    "cluster": ["df_adjust", "use_correction"],
    "driscoll-kraay": ["df_adjust", "maxlags", "use_correction"],
    None: ["block", "df_adjust", "maxlags", "use_correction"],
}
# With fewer entities than this conventional minimum for cluster-robust inference, blocks of
# periods are resampled if they outnumber the entities.
_MIN_CLUSTER_ENTITIES = 30
# Entities share shocks if the periods' sums of scores have this many times the variance that
# independent ones would. Period effects alone give 1.25 among five entities.
_COMMON_SHOCK_RATIO = 2
_LAG_GRID_SIZE = 30  # Autocorrelations are computed at this many lags, and interpolated.


@dataclass(frozen=True, eq=False)
class Units:
    """The sampling units that are assumed independent: clusters, or bootstrap blocks.

    Attributes
    ----------
    mode : the panel dimension that the units group, "entity" or "time"; "cell" for neither.
    unit : (panel rows,) each row's index in `labels`.
    count : the number of units with informative cells in the sample.
    block : the number of periods in a block; None if the units are not blocks.
    name : the column that defines the units, or else a short description.
    """

    mode: str
    unit: IntArray
    labels: pd.Index
    count: int
    description: str
    block: int | None
    name: str

    @property
    def df(self) -> float:
        """The degrees of freedom of Student's t."""
        return float(self.count - 1)


@dataclass(frozen=True)
class CovarianceOptions:
    """The validated covariance arguments of `fit`.

    Attributes
    ----------
    cov_type : None for no standard errors. The units are kept for refits that request them.
    cluster : a column, a tuple of two, or None.
    block : the number of periods in a block; None for the default.
    df_adjust : whether critical values allow for leverage and the effective degrees of freedom.
    use_correction : whether a sandwich is multiplied by `compute_cluster_correction`.
    lags : the number of Driscoll-Kraay lags; None for any other `cov_type`.
    """

    cov_type: str | None
    resample: str
    cluster: Column
    block: int | None
    seed: int
    reps: int
    df_adjust: bool
    use_correction: bool
    lags: int | None

    @property
    def has_errors(self) -> bool:
        """Whether standard errors are computed."""
        return self.cov_type is not None

    @property
    def is_sandwich(self) -> bool:
        """Whether the standard errors are analytic, which rules out latent factors."""
        return self.cov_type in ("cluster", "driscoll-kraay")

    def find_units(self, sample: Sample) -> Units:
        """Return the one-way units of `sample`."""
        return choose_units(sample, self.resample, self.cluster, self.block)

    def list_unit_sets(self, sample: Sample) -> list[Units]:
        """Return the units of each variance term: one set, or two and their intersection."""
        if self.resample != "both":
            return [self.find_units(sample)]
        if isinstance(self.cluster, tuple):
            first, second = (_make_column_units(sample, name) for name in self.cluster)
        else:
            first = choose_units(sample, "entity", self.cluster)
            second = choose_units(sample, "time", block=self.block or 1)
        unit, first_codes, second_codes = encode_pairs(first.unit, second.unit)
        labels: pd.Index = pd.RangeIndex(len(first_codes))
        if not self.is_sandwich:
            # Label each pair by its hashes, so that multipliers do not depend on the row order.
            first_keys = hash_labels(first.labels)[first_codes]
            labels = pd.Index(first_keys * np.uint64(3) + hash_labels(second.labels)[second_codes])
        count = count_distinct(unit[sample.rows])
        both = Units(
            mode="cell",
            unit=unit,
            labels=labels,
            count=count,
            description=f"{count:,} cells",
            block=None,
            name="cells",
        )
        return [first, second, both]

    def find_entity_clusters(self, sample: Sample) -> IntArray | None:
        """Return each panel row's cluster if `cluster=` groups several entities; else None."""
        for name in self.cluster if isinstance(self.cluster, tuple) else [self.cluster]:
            with contextlib.suppress(PanelError):  # One of two columns may group periods.
                unit = sample.panel.entity if name is None else assign_clusters(sample, name)[0]
                if count_distinct(unit[sample.rows]) < len(sample.entities):
                    return unit
        return None

    def with_reps(self, reps: int | None) -> CovarianceOptions:
        """Return a bootstrap over the same units; `reps=0` for none, and None for no change."""
        if reps is None:
            return self
        # Blocks of lags + 1 periods match the weights of Bartlett's kernel.
        block = self.block if self.lags is None else self.lags + 1
        options = replace(self, cov_type=None, reps=0, block=block, lags=None)
        if reps == 0:
            return options
        return replace(options, cov_type="bootstrap", reps=check_count("reps", reps, 2))


def read_covariance_options(
    sample: Sample,
    *,
    cov_type: str | None,
    cov_kwds: Mapping[str, object] | None,
    cluster: Column | list[Label],
    reps: int,
    resample: str,
    seed: Seed,
    measure_dependence: Callable[[], ScoreDependence] | None = None,
) -> CovarianceOptions:
    """Validate the covariance arguments of `fit`, and resolve ``resample="auto"`` on `sample`.

    `measure_dependence` is called only if the default would be blocks of periods.
    """
    check_choice("cov_type", cov_type, (*get_args(CovType), None))
    check_choice("resample", resample, get_args(Resample))
    keywords = dict(cov_kwds or {})
    if unknown_keys := set(keywords) - set(_KEYWORDS[cov_type]):
        raise ValueError(
            f"With cov_type={cov_type!r}, cov_kwds may hold {_KEYWORDS[cov_type]}; got "
            f"{sorted(unknown_keys)}. To choose the clusters, use cluster=."
        )
    if cov_type in ("cluster", "driscoll-kraay") and resample in ("time", "both"):
        raise ValueError(
            f"resample={resample!r} needs cov_type='bootstrap'. For two-way clusters, give "
            "cluster= two columns."
        )
    if cov_type == "driscoll-kraay" and (cluster is not None or resample != "auto"):
        raise ValueError("cov_type='driscoll-kraay' cannot go with cluster= or resample=.")
    block = None if keywords.get("block") is None else check_count("block", keywords["block"], 1)
    if isinstance(cluster, list | tuple) and len(cluster) == 1:
        cluster = cluster[0]
    if isinstance(cluster, list | tuple):
        if len(cluster) != 2 or cluster[0] == cluster[1]:
            raise ValueError(f"cluster= takes one column, or two different ones; got {cluster!r}.")
        if resample not in ("auto", "both") or block is not None:
            raise ValueError(
                "Two columns in cluster= cannot go with a block, or with one-way resample=."
            )
        cluster = tuple(cluster)
        resample = "both"
    elif cluster is not None:
        assign_clusters(sample, cluster)
    use_correction = check_flag("use_correction", keywords.get("use_correction", True))
    df_adjust = check_flag("df_adjust", keywords.get("df_adjust", use_correction))
    seed = resolve_seed(seed)
    lags = None
    if cov_type == "cluster" and resample == "auto":
        resample = "entity"
    elif cov_type == "driscoll-kraay":
        resample = "time"
        block = 1
        period_count = len(sample.times)
        default_lags = int(4 * (period_count / 100) ** (2 / 9))  # Newey and West (1994).
        lags = check_count("maxlags", keywords.get("maxlags", default_lags), 0)
        if lags >= period_count:
            raise ValueError(
                f"maxlags={lags} must be less than the sample's {period_count} periods."
            )
    options = CovarianceOptions(
        cov_type=cov_type,
        resample=resample,
        cluster=cluster,
        block=block,
        seed=seed,
        reps=0,
        df_adjust=df_adjust,
        use_correction=use_correction,
        lags=lags,
    )
    if cov_type == "bootstrap":
        options = options.with_reps(reps if reps == 0 else check_count("reps", reps, 2))
    if not options.has_errors and (resample != "auto" or cluster is not None):
        return options
    try:
        units = options.list_unit_sets(sample)[0]  # Refits on other samples keep this choice.
    except PanelError:
        if options.has_errors:
            raise
        return options
    if measure_dependence and resample == "auto" and block is None:
        units = _extend_blocks(sample, units, measure_dependence)
    if resample == "both":
        return options
    return replace(options, resample=units.mode, block=units.block)


def make_entity_bootstrap(
    sample: Sample, *, cluster: Column | list[Label], reps: int, seed: Seed
) -> CovarianceOptions:
    """Check the options of an estimator that resamples entities or clusters alone."""
    if isinstance(cluster, list | tuple) and len(cluster) > 1:
        raise ValueError(
            "Two-way clusters are for MSM and TensorMSM. Here cluster= takes one grouping of "
            "entities."
        )
    return read_covariance_options(
        sample,
        cov_type="bootstrap",
        cov_kwds=None,
        cluster=cluster,
        reps=reps,
        resample="entity",
        seed=seed,
    )


def resolve_seed(seed: Seed) -> int:
    """Return an integer seed that reproduces the run. Draw one unless `seed` is an integer."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**31))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, or a Generator; got {seed!r}.")
    return int(seed)


def hash_labels(labels: Iterable[Label]) -> Array:
    """Return a 64-bit hash of each label. The labels 7, 7.0 and "7" have the same hash."""
    texts = [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in labels]
    digests = b"".join(hashlib.blake2b(t.encode(), digest_size=8).digest() for t in texts)
    return np.frombuffer(digests, dtype="<u8").copy()


def encode_pairs(first: IntArray, second: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Encode the code pairs that occur; return each row's pair index, and each pair's codes."""
    width = int(second.max(initial=0)) + 1
    pairs, index = np.unique(first * width + second, return_inverse=True)
    return index, pairs // width, pairs % width


def drop_singletons(sample: Sample, effects: FixedEffects) -> Sample:
    """Return `sample` without the cells that `effects` fit exactly."""
    return replace(sample, rows=sample.rows[effects.informative_mask])


def choose_units(
    sample: Sample, resample: str, cluster: Column = None, block: int | None = None
) -> Units:
    """Resolve `resample`, `cluster` and the block length into sampling units."""
    panel = sample.panel
    entity_count = len(sample.entities)
    period_span = int(np.ptp(panel.period[sample.rows])) + 1
    block_length = block or round(period_span ** (1 / 3))
    if resample == "auto":
        block_count = len(sample.times) / block_length
        has_more_blocks = entity_count < min(_MIN_CLUSTER_ENTITIES, block_count)
        uses_blocks = cluster is None and (has_more_blocks or block is not None)
        resample = "time" if uses_blocks else "entity"
    if resample == "time":
        if cluster is not None:
            raise ValueError("cluster= groups entities, so it cannot go with resample='time'.")
        # Count back from the last period, so that subsets and lags do not shift the blocks.
        unit = (panel.period_numbers[-1] - panel.period) // block_length
        unit, labels = pd.factorize(unit, sort=True)
        description = name = f"blocks of {format_count(block_length, 'period')}"
    elif block is not None:
        raise ValueError("cov_kwds={'block': ...} goes with resample='time'.")
    elif cluster is None:
        unit = panel.entity
        labels = panel.entities
        description = f"entities ({panel.entities.name})"
        name = str(panel.entities.name)
    else:
        unit, labels = assign_clusters(sample, cluster)
        description = f"clusters ({cluster})"
        name = str(cluster)
    unit_count = count_distinct(unit[sample.rows])
    if unit_count < 2:
        raise PanelError(
            f"Standard errors need two or more {description}, and the sample has one. Change "
            "resample= or cluster=, or use cov_type=None."
        )
    block = block_length if resample == "time" else None
    description = f"{unit_count:,} {description}"
    return Units(
        mode=resample,
        unit=unit,
        labels=pd.Index(labels),
        count=unit_count,
        description=description,
        block=block,
        name=name,
    )


def _extend_blocks(
    sample: Sample, units: Units, measure_dependence: Callable[[], ScoreDependence]
) -> Units:
    """Switch to entities or longer blocks if serial correlation exceeds the default blocks."""
    if units.block is None:
        return units
    dependence = measure_dependence()
    if dependence.min_block_length <= units.block:
        return units
    if len(sample.entities) >= MIN_RESAMPLED_UNITS and not dependence.is_cross_correlated:
        return choose_units(sample, "entity")
    block_length = min(dependence.min_block_length, len(sample.times) // MIN_RESAMPLED_UNITS)
    return choose_units(sample, "time", block=max(block_length, units.block))


def assign_clusters(sample: Sample, cluster: Column) -> tuple[IntArray, pd.Index]:
    """Return each panel row's cluster code, and the labels. A cluster must nest whole entities."""
    panel = sample.panel
    codes, labels = pd.factorize(panel.get_column(cluster))
    entity_cluster = np.full(len(panel.entities), -1)
    np.maximum.at(entity_cluster, panel.entity, codes)
    unit = entity_cluster[panel.entity]
    if (is_inconsistent := (codes >= 0) & (codes != unit)).any():
        raise PanelError(
            f"cluster={cluster!r} must group whole entities, but changes within one in "
            f"{panel.describe_rows(is_inconsistent)}. For dependence across entities give two "
            f"columns, such as cluster=[{panel.entities.name!r}, {panel.times.name!r}], or use "
            "resample='time'."
        )
    if (is_missing := np.isin(np.arange(len(panel)), sample.rows) & (unit < 0)).any():
        raise PanelError(
            f"cluster={cluster!r} is missing in {panel.describe_rows(is_missing)}. Fill it in, or "
            "leave those entities out with subset=."
        )
    return np.where(unit < 0, len(labels), unit), pd.Index([*labels, "(no cluster)"], dtype=object)


def _make_column_units(sample: Sample, name: Label) -> Units:
    """Return the clusters that column `name` defines, which need not nest entities."""
    panel = sample.panel
    if name == panel.entities.name:
        return choose_units(sample, "entity")
    codes, labels = pd.factorize(panel.get_column(name))
    if (is_missing := np.isin(np.arange(len(panel)), sample.rows) & (codes < 0)).any():
        raise PanelError(
            f"The cluster {name!r} is missing in {panel.describe_rows(is_missing)}. Fill it in."
        )
    if (count := count_distinct(codes[sample.rows])) < 2:
        raise PanelError(f"Standard errors need two or more clusters, and {name!r} has one.")
    mode = "entity" if is_constant_by_group(codes[sample.rows], sample.entity) else "time"
    description = f"{count:,} clusters ({name})"
    return Units(
        mode=mode,
        unit=codes.clip(0),
        labels=pd.Index(labels),
        count=count,
        description=description,
        block=None,
        name=str(name),
    )


def count_effective_units(
    gradients: FloatArray, leverage: FloatArray, unit: IntArray
) -> FloatArray:
    """Return Kish's effective number of units for each row of (estimates, m) `gradients`.

    It is 1 / sum(s^2), where s is a unit's share of the variance under homoskedastic errors.
    `leverage` holds the (cells, m) linear estimator weights, and `unit` each cell's unit.
    """
    unique_gradients, inverse = np.unique(gradients, return_inverse=True, axis=0)
    counts = np.full(len(unique_gradients), np.inf)
    for i, gradient in enumerate(unique_gradients):
        if (shares := np.bincount(unit, (leverage @ gradient) ** 2)).any():
            counts[i] = 1 / np.sum((shares / shares.sum()) ** 2)
    return counts[inverse]


def mark_unidentified(
    gradients: FloatArray, leverage: FloatArray, unit: IntArray, unit_count: int
) -> BoolArray:
    """Mark the estimates that have too few effective units for a standard error."""
    effective_units = count_effective_units(gradients, leverage, unit).clip(0, unit_count)
    # One treated unit and its controls count as at most two, even with few controls.
    return effective_units < np.clip(unit_count / 3, 2 + 1e-6, MIN_UNITS_FOR_STD_ERR)


def suggest_resampling(
    sample: Sample,
    unit_sets: list[Units],
    dependence: ScoreDependence,
    gradients: FloatArray,
    leverage: FloatArray,
) -> str:
    """Return `fit` options that identify the standard errors and allow for `dependence`.

    `unit_sets` are the fit's current units. The result is empty if no options qualify.
    """
    candidates = []
    entity_units = [units for units in unit_sets if units.mode == "entity"]
    if entity_units and not is_constant_by_group(sample.entity, entity_units[0].unit[sample.rows]):
        candidates.append((entity_units[0], f"cluster={entity_units[0].name!r}"))
    elif len(sample.entities) >= MIN_RESAMPLED_UNITS and not dependence.is_cross_correlated:
        candidates.append((choose_units(sample, "entity"), "resample='entity'"))
    with contextlib.suppress(PanelError):
        blocks = choose_units(sample, "time")
        options = "resample='time'"
        if (block_length := dependence.min_block_length) > (blocks.block or 1):
            blocks = choose_units(sample, "time", block=block_length)
            options += f", cov_kwds={{'block': {block_length}}}"
        if blocks.count >= MIN_RESAMPLED_UNITS:
            candidates.append((blocks, options))
    for units, options in candidates:
        if not mark_unidentified(gradients, leverage, units.unit[sample.rows], units.count).any():
            return options
    return ""


@dataclass(frozen=True)
class ScoreDependence:
    """The dependence among the scores, to compare with a block length or a number of lags.

    An estimate's error is a sum of scores: each cell's linear estimator weight times its error. If
    r(k) is their autocorrelation, its variance is proportional to 1 + 2 sum r(k). Blocks of b
    periods, and the Bartlett kernel with b - 1 lags, weight r(k) by only 1 - k / b.

    Attributes
    ----------
    autocorrelations : those at lags 1, 2, ... for as long as they are positive.
    is_cross_correlated : whether entities share shocks, which an entity bootstrap misses.
    period_count : the number of periods that the sample spans.
    """

    autocorrelations: FloatArray
    is_cross_correlated: bool
    period_count: int

    @classmethod
    def from_residuals(cls, sample: Sample, leverage: FloatArray, residuals: FloatArray) -> Self:
        """Estimate the dependence from (cells, m) estimator weights and (cells,) `residuals`.

        At each lag, the most persistent of the columns of `leverage` and their sum is used.
        """
        entity = sample.entity
        period = sample.panel.period[sample.rows]
        period = period - period.min()
        total_leverage = leverage.sum(axis=1)
        leverage = np.column_stack([leverage, total_leverage])
        period_scores = np.bincount(period, total_leverage * residuals)
        cell_counts = np.bincount(entity)
        squared_sums = np.bincount(entity, residuals**2)
        standardised = residuals / np.sqrt(squared_sums / cell_counts + 1e-300)[entity]
        variance_shares = np.bincount(entity, total_leverage**2) * squared_sums / cell_counts
        variance_shares /= variance_shares.sum() + 1e-300
        squared_norms = np.sum(leverage**2, axis=0) + 1e-300
        score_sum_of_squares = period_scores @ period_scores + 1e-300
        period_count = len(period_scores)
        lags = [0]
        autocorrelations = [1.0]
        for lag in np.unique(np.geomspace(1, period_count, _LAG_GRID_SIZE).astype(int)):
            # The errors' autocorrelation times the leverage's is far less noisy than the scores'.
            lagged_cell, has_lag = sample.find_lagged_cells(lag)
            pair_counts = np.bincount(entity, has_lag)
            products = np.bincount(entity, standardised * standardised[lagged_cell] * has_lag)
            pooled = products.sum() / max(pair_counts.sum(), 1)
            # The influential entities' autocorrelation, and that of the period sums, count only by
            # their excess over two standard errors.
            weighted = variance_shares @ (products / pair_counts.clip(1))
            weighted -= 2 * np.sqrt(variance_shares**2 @ (1 / cell_counts))
            aggregate = period_scores[lag:] @ period_scores[:-lag] / score_sum_of_squares
            aggregate -= 2 / np.sqrt(period_count)
            persistence = (has_lag @ (leverage * leverage[lagged_cell]) / squared_norms).max()
            lags.append(lag)
            autocorrelations.append(max(persistence * max(pooled, weighted, 0.0), aggregate, 0.0))
            if not autocorrelations[-1]:
                break
        lagged_cell, has_lag = sample.find_lagged_cells(1)
        shocks = total_leverage * (residuals - residuals[lagged_cell]) * has_lag
        period_variance = np.sum(np.bincount(period, shocks) ** 2)
        is_cross_correlated = bool(period_variance > _COMMON_SHOCK_RATIO * (shocks @ shocks))
        interpolated = np.interp(np.arange(1, lags[-1]), lags, autocorrelations)
        return cls(interpolated, is_cross_correlated, period_count)

    def compute_captured_share(self, block_length: int) -> float:
        """Return the share of the long-run variance that blocks of `block_length` capture."""
        kernel = (1 - np.arange(1, len(self.autocorrelations) + 1) / block_length).clip(0)
        captured = 1 + 2 * kernel @ self.autocorrelations
        return float(captured / (1 + 2 * self.autocorrelations.sum()))

    @property
    def min_block_length(self) -> int:
        """The shortest block that captures `TARGET_VARIANCE_SHARE`; at most `period_count`."""
        for block_length in range(1, self.period_count):
            if self.compute_captured_share(block_length) >= TARGET_VARIANCE_SHARE:
                return block_length
        return self.period_count
