"""The results of a linear dynamic equation: its effects, tests and saved state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import scipy

from .._typing import FloatArray
from ..diagnostics import Diagnostic
from ..dynamics.lag_polynomial import estimate_impulse_response, estimate_long_run
from ..exceptions import EstimationError, FormulaError
from ..inference.clusters import Units
from ..inference.estimates import Estimates
from ..inference.weak_instruments import AndersonRubin, RobustEstimates, Transform
from ..panel.sample import Sample
from ..results.base import Coefficients, Results, SummaryData, count_dropped_rows
from ..results.effect import Effect, HypothesisTest
from ..storage import schema
from ..storage.archive import SavedState
from ..storage.schema import Field, Schema
from ..validation import MAX_LAG_LENGTH, check_count, check_flag, check_limit
from .design import LagPolynomials

_HANSEN_NULL = "every instrument is uncorrelated with the error"


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearFit:
    """Everything that a linear equation's results show and save.

    Attributes
    ----------
    estimates : the coefficients: those on exogenous regressors, and then the others.
    names, order : the coefficients' names, and their indices in the order of the formula.
    observed : (cells,) the outcome.
    table_rows : the estimator's rows in the summary and at the foot of `compare`.
    tests : the statistics of the estimator's tests, by name.
    anderson_rubin : the robust test of 2SLS; None for GMM.
    alternative : a less biased estimate whose intervals the reported ones must contain; or None.
    """

    title: str
    outcome_name: str
    formulas: list[str]
    sample: Sample
    units: Units
    estimates: Estimates
    names: list[str]
    order: list[int]
    observed: FloatArray
    polynomials: LagPolynomials
    table_rows: dict[str, str | float]
    tests: dict[str, FloatArray]
    notes: list[str]
    checks: list[Diagnostic]
    anderson_rubin: AndersonRubin | None = None
    alternative: Estimates | None = None

    def transform(self, function: Transform) -> Estimates:
        """Apply `function` to the coefficients, with intervals that allow for weak instruments."""
        if self.anderson_rubin:
            return self.anderson_rubin.transform(self.estimates, function)
        reported = function(self.estimates)
        if self.alternative is None:
            return reported
        try:
            alternative = function(self.alternative)
        except EstimationError:  # The alternative is explosive, so the data bound no long run.
            alternative = Estimates(reported.value, np.full((1, 1), np.inf), reported.df)
        return RobustEstimates.from_union([reported, alternative])


_ESTIMATES = Schema(
    Estimates,
    Field("value", "terms"),
    Field("cov_factor", "_ terms"),
    Field("df", "terms"),
    "inflation",
    "is_textbook",
)
_POLYNOMIALS = Schema(
    LagPolynomials,
    Field("treatment", "_ terms"),
    Field("outcome", "_ terms"),
    Field("depends_on_outcome", "terms"),
    "error",
)
_ANDERSON_RUBIN = Schema(
    AndersonRubin,
    Field("reduced_form", "regressors responses"),
    Field("cov_factor", "_ regressors responses"),
    "exogenous_count",
    "scale",
    "df",
)
_FIT = Schema(
    LinearFit,
    Field("names", length="terms"),
    Field("order", length="terms"),
    Field("observed", "cells"),
    Field("estimates", schema=_ESTIMATES),
    Field("alternative", schema=_ESTIMATES, is_optional=True),
    Field("polynomials", schema=_POLYNOMIALS),
    Field("anderson_rubin", schema=_ANDERSON_RUBIN, is_optional=True),
    Field("units", schema=schema.UNITS),
    *("title", "outcome_name", "formulas", "table_rows", "tests", "notes"),
)


@dataclass(frozen=True, eq=False, repr=False)
class LinearResults(Results):
    """The base of `IVResults` and `GMMResults`."""

    _fit: LinearFit
    _kind: ClassVar[str]  # It identifies the class in saved files.

    def dynamic_effects(self, horizon: int = 10, cumulative: bool = False) -> Effect:
        """Trace the effect of one unit of treatment through its lags and the outcome's.

        Other regressors are held fixed.

        Parameters
        ----------
        horizon : int
            The last period after treatment. The 25th period of treatment is horizon 24.
        cumulative : bool
            Whether treatment is sustained from horizon 0 on, and not one-off.

        Returns
        -------
        Effect
            Indexed by horizon.
        """
        horizon = check_limit("horizon", check_count("horizon", horizon, 0), MAX_LAG_LENGTH)
        is_sustained = check_flag("cumulative", cumulative)
        function = partial(estimate_impulse_response, horizon=horizon, cumulative=is_sustained)
        name = f"Effect of {'sustained' if is_sustained else 'one-off'} treatment"
        return self._estimate_effect(name, function, pd.RangeIndex(horizon + 1, name="horizon"))

    def long_run(self) -> Effect:
        """Find the limit of the effect of one sustained unit of treatment.

        The limit is a ratio. Its interval is Fieller's, which is unbounded if the data do not
        exclude a unit root; `dynamic_effects` then still bounds the effect at finite horizons.

        Returns
        -------
        Effect
        """
        return self._estimate_effect("Long-run effect", estimate_long_run, None)

    def hansen(self) -> HypothesisTest:
        """Test the overidentifying restrictions, by the minimised criterion of two-step GMM.

        Returns
        -------
        HypothesisTest
            A chi-squared test. It needs more instruments than regressors, and more clusters than
            instruments.
        """
        if "hansen" not in self._fit.tests:
            raise EstimationError(
                "Hansen's test needs more instruments than regressors, and more clusters than "
                "instruments. Change the number of instruments."
            )
        return self._make_chi_square_test("hansen")

    def __repr__(self) -> str:
        return f"<{self._fit.title} results: {self._fit.formulas[0]}; {self.nobs:,} cells>"

    def _make_chi_square_test(self, name: str) -> HypothesisTest:
        statistic, df = self._fit.tests[name].tolist()
        return HypothesisTest(
            _HANSEN_NULL, statistic, float(scipy.special.chdtrc(df, statistic)), df
        )

    def _estimate_effect(
        self, name: str, function: Callable[..., Estimates], index: pd.Index | None
    ) -> Effect:
        fit = self._fit
        polynomials = fit.polynomials
        if polynomials.error:
            raise FormulaError(polynomials.error)
        estimates = fit.transform(lambda b: function(b, polynomials.treatment, polynomials.outcome))
        counts = {"cells": np.full(len(estimates.value), self.nobs)}
        return Effect(name, estimates, index, counts, [], fit.checks, over_time=index is not None)

    @cached_property
    def _coefficients(self) -> Coefficients:
        fit = self._fit
        estimates = fit.transform(lambda coefficients: coefficients.select(fit.order))
        return Coefficients([fit.names[i] for i in fit.order], estimates, fit.sample, fit.units)

    def _describe(self) -> SummaryData:
        fit = self._fit
        sample = fit.sample
        effects = []
        notes = list(fit.notes)
        if len(fit.polynomials.outcome) and not fit.polynomials.error:
            try:
                effects.append(self.long_run())
            except EstimationError as error:
                notes.append(str(error))
        model_rows = {
            name: value if isinstance(value, str) else f"{value:.3f}"
            for name, value in fit.table_rows.items()
        }
        sample_rows = {"Cells": f"{len(sample):,}", "Entities": f"{len(sample.entities):,}"}
        return SummaryData(
            title=fit.title,
            outcome=fit.outcome_name,
            effects=effects,
            sections={"Model": model_rows, "Sample": sample_rows | count_dropped_rows(sample)},
            table_rows=fit.table_rows,
            formulas=fit.formulas,
            notes=notes,
            checks=fit.checks,
            observed_outcome=fit.observed,
        )

    def _to_saved_state(self) -> SavedState:
        panels: list[SavedState] = []
        sample = schema.write_sample(self._fit.sample, panels)
        state = _FIT.write(self._fit) | schema.write_checks(self._fit.checks)
        return state | {"kind": self._kind, "panels": panels, "sample": sample}

    @classmethod
    def _restore(cls, version: int, state: SavedState) -> Self:
        panels = [schema.PANEL.read(panel) for panel in state["panels"]]
        sample = schema.read_sample(state["sample"], panels)
        checks = schema.read_checks(state)
        return cls(_FIT.read(state, {"cells": len(sample)}, sample=sample, checks=checks))
