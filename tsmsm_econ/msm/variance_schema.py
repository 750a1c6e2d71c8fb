"""The saved keys of a marginal structural model's sampling error. See `storage.schema`."""

from dataclasses import replace

import numpy as np

from ..inference.small_sample import Adjustment, ClusterDesign
from ..storage.archive import SavedState
from ..storage.schema import (
    UNITS,
    Field,
    Schema,
    Sizes,
    check_codes,
    check_consistent,
    check_kind,
    check_shape,
    read_log,
    write_log,
)
from .parameters import Parameters
from .variance import TwoWay, Uncertainty, combine_components

_MAX_CODE = int(np.iinfo(np.int32).max)
PARAMETERS = Schema(
    Parameters,
    "coefficients",
    "entity",
    "time",
    "history",
    "index",
    Field("uneven", attribute="random_slopes"),
    "transition",
)
_COMMON_FIELDS = (
    Field("leverage", "2 cells terms"),
    Field("cell_unit", "cells", attribute="unit", bound="units"),
)
_SANDWICH = Schema(Uncertainty, *_COMMON_FIELDS, "lags", size="step")
_BOOTSTRAP = Schema(
    Uncertainty,
    *_COMMON_FIELDS,
    Field("nested", "draws coefficients", attribute="nested_coefficients"),
    Field("own_error", "_ _ _", attribute="loading_error", is_optional=True),
)
_ADJUSTMENT = Schema(Adjustment, "treatment_columns", "correction", "is_bootstrap", "lags")
_DESIGN = Schema(
    ClusterDesign,
    Field("basis", "cells regressors"),
    Field("inverse", "regressors regressors", attribute="inverse_r_factor"),
    Field("weight", "cells"),
    Field("variance", "cells"),
    "correlation",
    Field("unit", "cells", bound=_MAX_CODE),
    Field("period", "cells", bound=_MAX_CODE),
    Field("absorbed", "_ cells"),
)


def write_variance(uncertainty: Uncertainty) -> SavedState:
    """Return the saved state of `uncertainty`."""
    if isinstance(uncertainty, TwoWay):
        return {"kind": "two-way", "parts": list(map(write_variance, uncertainty.parts))}
    state = {
        "units": UNITS.write(uncertainty.units),
        "alternatives": PARAMETERS.write(uncertainty.parameter_draws),
        "is_textbook": uncertainty.is_textbook,
    }
    if (adjustment := uncertainty.adjustment) is not None:
        state["adjustment"] = _ADJUSTMENT.write(adjustment) | _DESIGN.write(adjustment.design)
    if uncertainty.log is None:
        return state | _SANDWICH.write(uncertainty) | {"kind": "steps"}
    return state | _BOOTSTRAP.write(uncertainty) | write_log(uncertainty.log) | {"kind": "draws"}


def read_variance(state: SavedState, sizes: Sizes) -> Uncertainty:
    """Build and check what `write_variance` saved.

    `sizes` holds the fit's numbers of "rows", "cells", "coefficients" and "terms".
    """
    kind = check_kind(state, "standard errors", "steps", "draws", "two-way")
    if kind == "two-way":
        return combine_components([read_variance(one_way, sizes) for one_way in state["parts"]])
    units = UNITS.read(state["units"])
    check_codes("the units", units.unit, sizes["rows"], len(units.labels))
    draws = PARAMETERS.read(state["alternatives"])
    sizes = sizes | {"units": len(units.labels), "draws": len(draws)}
    fields = {
        "units": units,
        "parameter_draws": draws,
        "is_textbook": state["is_textbook"],
    }
    if kind == "steps":
        uncertainty = _SANDWICH.read(state, sizes, **fields)
    else:
        log = read_log(state)
        check_shape("the replicates", log.success_indices, len(draws))
        uncertainty = _BOOTSTRAP.read(state, sizes, **fields, log=log)
    if uncertainty.loading_error is not None:
        _, unit_count, rank = getattr(draws, units.mode).shape
        check_shape("the loadings' errors", uncertainty.loading_error, unit_count, rank, rank)
    if not (saved := state["adjustment"]):
        return uncertainty
    adjustment = _ADJUSTMENT.read(saved, design=_DESIGN.read(saved, sizes))
    valid_columns = set(adjustment.treatment_columns) & set(range(sizes["regressors"]))
    check_consistent("the treatment's columns", len(valid_columns) == sizes["terms"])
    for codes in adjustment.design.absorbed:
        check_codes("the design's groups", codes, None, _MAX_CODE)
    return replace(uncertainty, adjustment=adjustment)
