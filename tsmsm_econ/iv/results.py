"""The results of two-stage least squares."""

from dataclasses import replace

import numpy as np
import pandas as pd
import patsy

from .._typing import Restrictions
from ..exceptions import EstimationError
from ..linear.results import LinearResults
from ..results.base import SummaryData
from ..tables.table import format_number
from ..validation import check_between, check_choice


class IVResults(LinearResults):
    """The results of `IV.fit`.

    If the first-stage F is under 23.1, the intervals of the endogenous regressors are the convex
    hulls of their Anderson-Rubin sets, and the effects' intervals follow from those sets.
    """

    _kind = "iv"

    def first_stage(self) -> pd.DataFrame:
        """Measure how strongly the excluded instruments predict each endogenous regressor.

        With several such regressors, all can be predicted and yet not be identified. The summary's
        first-stage F is therefore that of the least predictable combination.

        Returns
        -------
        DataFrame
            By regressor: the clustered ``f_statistic``, and the ``partial_r_squared``.
        """
        index = pd.Index(self._endogenous_names, name="regressor")
        columns = ["f_statistic", "partial_r_squared"]
        return pd.DataFrame(self._fit.tests["first_stage"], index, columns)

    def anderson_rubin(
        self, alpha: float = 0.05, *, regressor: str | None = None
    ) -> list[tuple[float, float]]:
        """Find a coefficient's confidence set, which is valid however weak the instruments are.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        regressor : str, optional
            An endogenous regressor. Default: the treatment if it is one, and otherwise the first.

        Returns
        -------
        list of tuple
            Disjoint (lower, upper) intervals, whose bounds may be infinite. The list is empty if
            the instruments contradict each other.
        """
        test = self._fit.anderson_rubin
        assert test is not None
        names = self._endogenous_names
        if regressor is None:
            treatment_name = self._fit.sample.treatment.name
            regressor = treatment_name if treatment_name in names else names[0]
        check_choice("regressor", regressor, names)
        direction = np.eye(len(names))[names.index(regressor)]
        return test.find_set(direction, check_between("alpha", alpha, 0, 1))

    @property
    def _endogenous_names(self) -> list[str]:
        return self._fit.names[-len(self._fit.tests["first_stage"]) :]

    def _parse_constraint(self, restrictions: Restrictions) -> patsy.LinearConstraint:
        constraint = super()._parse_constraint(restrictions)
        is_endogenous = np.isin(self._coefficients.names, self._endogenous_names)
        test = self._fit.anderson_rubin
        if test and test.is_weak and constraint.coefs[:, is_endogenous].any():
            raise EstimationError(
                "The instruments are weak, so Wald tests of endogenous regressors reject too "
                "often. Use pvalues, conf_int() or anderson_rubin()."
            )
        return constraint

    def _describe(self) -> SummaryData:
        data = super()._describe()
        if not self._fit.anderson_rubin or not self._fit.anderson_rubin.is_weak:
            return data
        notes = list(data.notes)
        for name in self._endogenous_names:
            intervals = [
                f"[{format_number(lower)}, {format_number(upper)}]"
                for lower, upper in self.anderson_rubin(regressor=name)
            ]
            text = " and ".join(intervals) or "empty, so the table has the Wald interval"
            notes.append(f"The 95% Anderson-Rubin set for {name} is {text}.")
        return replace(data, notes=notes)
