"""The description and by-products of a fit, as saved with its results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from .._typing import FloatArray
from ..diagnostics import Diagnostic
from ..tensor.random_slopes import DIMENSIONS, RandomSlopes, VarianceComponent


@dataclass(frozen=True, eq=False)
class LazyVarianceComponents(Sequence[VarianceComponent]):
    """Variance components that no estimate depends on, computed on first access."""

    compute: Callable[[], list[VarianceComponent]]

    @cached_property
    def _components(self) -> list[VarianceComponent]:
        return self.compute()

    def __len__(self) -> int:
        return len(DIMENSIONS)

    def __getitem__(self, index: Any) -> Any:
        return self._components[index]


@dataclass(frozen=True, eq=False)
class FitInfo:
    """The specification and settings of a fit. In loaded results it replaces the model.

    Attributes
    ----------
    nested_coefficients : the coefficients of the nested model of rank 0.
    absorbed, controls : the absorbed fixed effects, and the columns that adjustment added.
    correction, corrected_regressions : the Nickell bias correction, and the regressions that it was
        applied to.
    treatment_factors : the entity and period loadings of the treatment's factors; empty if none.
    invariant_factors : the same for the history-invariant factors, in the outcome's units.
    variance_components : the effects' variances by entity and by period; empty if not estimated.
    random_slopes : the slopes by entity and by period; empty unless group averages use them.
    moderators : the confounders that the likelihood interacts with the treatment.
    likelihood_rows : the summary's rows about the likelihood; empty for least squares.
    shrinkage : under a link with incidental parameters, the ratio by which the bias correction
        scales the coefficients' errors, and then its shift of each coefficient. Effects use the
        uncorrected coefficients: in an average over cells, their bias cancels the intercepts'.
    """

    kind: str
    formula: str
    endog_names: str
    exog_names: list[str]
    treatment: str
    absorbed: list[str]
    controls: list[str]
    weights_column: str | None
    outcome: FloatArray
    family: str
    nested_coefficients: FloatArray
    penalty: float | None
    solver: str
    converged: bool
    iteration_count: int
    correction: str
    corrected_regressions: list[str]
    treatment_factors: list[pd.DataFrame]
    checks: list[Diagnostic]
    notes: list[str]
    dispersion: float | None
    invariant_factors: list[FloatArray]
    variance_components: Sequence[VarianceComponent]
    random_slopes: list[RandomSlopes]
    moderators: list[str]
    likelihood_rows: dict[str, str]
    shrinkage: FloatArray | None = None

    @property
    def correction_label(self) -> str:
        """The bias correction, with the regressions that it was applied to."""
        return self.correction + (
            f" ({' and '.join(self.corrected_regressions)})" if self.corrected_regressions else ""
        )

    @property
    def n_factors(self) -> int:
        """The number of history-invariant factors."""
        return self.invariant_factors[0].shape[1] if self.invariant_factors else 0

    @property
    def slope_dimensions(self) -> list[str]:
        """The panel dimensions ("entity", "time") that have random slopes."""
        pairs = zip(DIMENSIONS, self.random_slopes, strict=False)
        return [dimension for dimension, slopes in pairs if slopes.is_fitted]

    @property
    def treatment_rank(self) -> int:
        """The number of factors in the treatment."""
        return self.treatment_factors[0].shape[1] if self.treatment_factors else 0
