"""The results of statsmodels, linearmodels and pyfixest, converted for `compare`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._typing import FloatArray


@dataclass(frozen=True, eq=False)
class ExternalFit:
    """Another package's fit.

    Attributes
    ----------
    names : the coefficients' names.
    table : (coefficients, 5) estimates, standard errors, p-values, and lower and upper bounds.
    statistics, optional_statistics : the footer's default rows, and those shown only on request.
    """

    names: list[str]
    table: FloatArray
    statistics: dict[str, str | float]
    optional_statistics: dict[str, str | float]


def convert_external_fit(fit: Any, column_name: str, alpha: float) -> ExternalFit:
    """Read `fit` with intervals of coverage 1 - `alpha`, or raise ValueError with `column_name`."""
    try:
        if hasattr(fit, "bse"):
            return _convert_statsmodels(fit, alpha)
        if hasattr(fit, "std_errors"):
            return _convert_linearmodels(fit, alpha)
        if hasattr(fit, "confint"):
            return _convert_pyfixest(fit, alpha)
        raise TypeError("it has no standard errors")
    except Exception as error:  # Other packages compute these attributes lazily.
        raise ValueError(
            f"compare cannot read the column {column_name!r}, of type {type(fit).__name__}: "
            f"{str(error).rstrip('.')}. It takes fitted results of this package, statsmodels, "
            "linearmodels or pyfixest."
        ) from error


def _convert_statsmodels(fit: Any, alpha: float) -> ExternalFit:
    if np.ndim(fit.params) != 1:
        raise ValueError("it has several equations, and a column holds one")
    model = fit.model
    names = fit.params.index if isinstance(fit.params, pd.Series) else model.data.param_names
    r_squared = getattr(fit, "rsquared", None)
    # Except in least squares, `model.weights` are the last iteration's working weights.
    weights = None if r_squared is None else getattr(model, "weights", None)
    return _make_fit(
        names,
        [fit.params, fit.bse, fit.pvalues, fit.conf_int(alpha)],
        outcome=model.endog_names,
        cell_count=getattr(fit, "nobs", len(model.endog)),
        cov_type=getattr(fit, "cov_type", ""),
        mean=np.average(model.endog, weights=weights),
        r_squared=r_squared,
    )


def _convert_linearmodels(fit: Any, alpha: float) -> ExternalFit:
    dependent = fit.model.dependent
    is_panel = hasattr(dependent, "vars")
    return _make_fit(
        fit.params.index,
        [fit.params, fit.std_errors, fit.pvalues, fit.conf_int(1 - alpha)],
        outcome=(dependent.vars if is_panel else dependent.cols)[0],
        cell_count=fit.nobs,
        cov_type=str(fit._cov_type).lower(),
        # A panel's R-squared excludes the fixed effects, unlike the other columns'.
        r_squared=getattr(fit, "rsquared_inclusive", None) if is_panel else fit.rsquared,
    )


def _convert_pyfixest(fit: Any, alpha: float) -> ExternalFit:
    return _make_fit(
        fit.coef().index,
        [fit.coef(), fit.se(), fit.pvalue(), fit.confint(alpha=alpha)],
        outcome=fit._depvar,
        cell_count=fit._N,
        cov_type=fit._vcov_type,
        r_squared=getattr(fit, "_r2", None),
    )


def _make_fit(
    names: Any,
    columns: list[Any],
    *,
    outcome: object,
    cell_count: float,
    cov_type: object,
    mean: float | None = None,
    r_squared: float | None = None,
) -> ExternalFit:
    table = np.column_stack(columns).astype(float)
    if table.shape != (len(names), 5):
        raise ValueError(f"it has {len(names)} names for {len(table)} coefficients")
    optional = {"Mean outcome": mean, "R-squared": r_squared}
    return ExternalFit(
        list(map(str, names)),
        table,
        {"Outcome": str(outcome), "Cells": f"{cell_count:,.0f}", "Standard errors": str(cov_type)},
        {label: float(value) for label, value in optional.items() if value is not None},
    )
