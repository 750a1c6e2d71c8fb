"""The parameters of a fit and of its replicates, from which all effects are computed."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
lazy from tensorly.cp_tensor import CPTensor

from .._typing import Array, FloatArray
from ..panel.sample import Sample
from ..tensor.cells import DoseMode, HistoryMode


def apply_jackknife(whole: FloatArray, first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the half-panel jackknife of estimates from the whole panel and from its halves."""
    return 2 * whole - (first + second) / 2


def combine_jackknife_parts(values: list[FloatArray]) -> FloatArray:
    """Combine the values from the whole panel and its halves, or return the only value."""
    return values[0] if len(values) == 1 else apply_jackknife(*values)


@dataclass(frozen=True)
class Parameters:
    """Fits stacked along the first axis: coefficients, and factors on the outcome's scale.

    Under a link, `index` holds all that the linear index needs: every column's own coefficient,
    then the entity and the time effects. Without a link it is empty, or under the jackknife holds
    the coefficients of the panel's two halves.

    `random_slopes` is empty, or holds for the entities and then for the periods: the slopes, and
    their lag weights. `transition` is the likelihood's (see `lag_polynomial`), or else empty.
    """

    coefficients: FloatArray
    entity: FloatArray
    time: FloatArray
    history: FloatArray
    index: FloatArray
    random_slopes: FloatArray
    transition: FloatArray

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Parameters:
        """Build the parameters from the entries of `arrays` that are named after the fields."""
        return cls(*(arrays[field.name] for field in fields(cls)))

    @classmethod
    def from_coefficients(
        cls, coefficients: FloatArray, index: FloatArray | None = None
    ) -> Parameters:
        """Build fits of rank 0 from (fits, reported) coefficients."""
        no_factors = np.empty((len(coefficients), 0, 0))
        empty = coefficients[:, :0]
        index = empty if index is None else index
        return cls(coefficients, no_factors, no_factors, no_factors, index, empty, empty)

    def get_random_slopes(self, dimension: int, shape: tuple[int, int]) -> list[FloatArray]:
        """Return the standardised random slopes and the lag weights of one panel dimension.

        `dimension` is 0 for the entities and 1 for the periods, and `shape` has their counts.
        """
        width = (self.random_slopes.shape[1] - sum(shape)) // 2
        start = dimension * (shape[0] + width)
        block = self.random_slopes[:, start : start + shape[dimension] + width]
        return np.split(block, [shape[dimension]], axis=1)

    def split_jackknife_fits(self) -> list[Parameters]:
        """Return the uncorrected fits of the whole panel and of its halves."""
        first, second = np.split(self.index, 2, axis=1)
        whole = (self.coefficients + (first + second) / 2) / 2
        return list(map(Parameters.from_coefficients, (whole, first, second)))

    def scale_deviations(self, others: Parameters, scale: float) -> Parameters:
        """Return self + scale * (others - self), for each fit in `others`."""
        if scale == 1:
            return others
        pairs = zip(vars(self).values(), vars(others).values(), strict=True)
        return Parameters(
            *(base + scale * (other - base) if other.size else other for base, other in pairs)
        )

    def __len__(self) -> int:
        return len(self.coefficients)

    def __getitem__(self, fit_slice: slice) -> Parameters:
        return Parameters(*(values[fit_slice] for values in vars(self).values()))

    @property
    def rank(self) -> int:
        """The number of history-dependent components."""
        return self.entity.shape[-1]


@dataclass(frozen=True, eq=False)
class TensorFactors:
    """The low-rank part of a fit, a column for each component, the largest first.

    A cell's entry is the sum over components of entity * time * history. Components with
    proportional history loadings are identified only up to rotation, so read them together. Hidden
    factors are constant in the history; with lags of the outcome, they are net of what those lags
    predict. Random slopes are not included: see `MSMResults.heterogeneity`.

    Attributes
    ----------
    entity, time : DataFrame
        Loadings with a root mean square of 1.
    history : DataFrame
        Loadings in the outcome's units, by history (oldest first) or by its treated periods. For
        a dose they are a constant, and the loadings per unit of the dose and of its lags.
    """

    entity: pd.DataFrame
    time: pd.DataFrame
    history: pd.DataFrame

    def to_tensorly(self) -> Any:
        """Return the same tensor for TensorLy.

        Returns
        -------
        tensorly.cp_tensor.CPTensor
        """
        if self.entity.shape[1] == 0:
            raise ValueError("The fit has rank 0, so there is no tensor.")
        modes = [frame.to_numpy(copy=True) for frame in (self.entity, self.time, self.history)]
        return CPTensor((np.ones(self.entity.shape[1]), modes))


def label_factors(
    parameters: Parameters, sample: Sample, mode: HistoryMode, invariant_factors: list[FloatArray]
) -> TensorFactors:
    """Normalise the components' scale, sign and order, and attach the data's labels.

    `invariant_factors` holds the history-invariant factors' entity and time loadings, if any.
    """
    entity = parameters.entity[0]
    time = parameters.time[0]
    history = parameters.history[0]
    history = mode.convert_for_report(history) if parameters.rank else history
    if invariant_factors:
        constant = np.ones((mode.size, invariant_factors[0].shape[1]))
        if isinstance(mode, DoseMode):
            constant[1:] = 0.0
        pairs = zip((*invariant_factors, constant), (entity, time, history), strict=True)
        entity, time, history = (np.hstack([new, old.reshape(len(new), -1)]) for new, old in pairs)
    columns = np.arange(entity.shape[1])

    def get_signs(loadings: FloatArray) -> FloatArray:
        """Return the sign of each column's largest entry in absolute value."""
        return np.where(loadings[np.abs(loadings).argmax(axis=0), columns] < 0, -1.0, 1.0)

    entity_scale = np.sqrt(np.mean(entity**2, axis=0)) * get_signs(time) * get_signs(history)
    time_scale = np.sqrt(np.mean(time**2, axis=0)) * get_signs(time)
    entity = entity / np.where(entity_scale, entity_scale, 1)
    time = time / np.where(time_scale, time_scale, 1)
    history = history * entity_scale * time_scale
    order = np.argsort(-np.linalg.norm(history, axis=0), kind="stable")
    components = pd.RangeIndex(1, len(columns) + 1, name="component")
    return TensorFactors(
        pd.DataFrame(entity[:, order], sample.entities, components),
        pd.DataFrame(time[:, order], sample.times, components),
        pd.DataFrame(history[:, order], pd.Index(mode.labels, name=mode.name), components),
    )
