"""The results of dynamic-panel GMM."""

import numpy as np
import scipy

from ..exceptions import EstimationError
from ..linear.results import LinearResults
from ..results.effect import HypothesisTest
from ..validation import check_count, check_limit


class GMMResults(LinearResults):
    """The results of `DynamicGMM.fit`. For difference GMM, `nobs` counts the differenced rows."""

    _kind = "gmm"

    def ar_test(self, order: int = 2) -> HypothesisTest:
        """Test the differenced errors for autocorrelation (Arellano and Bond, 1991).

        Differencing makes order 1 negative. Correlation at order 2 invalidates the outcome's second
        lag as an instrument: add lags of the outcome to the formula, or start gmm() at lag 3.

        Parameters
        ----------
        order : int
            The lag, from 1 to 10.

        Returns
        -------
        HypothesisTest
            Its statistic is standard normal under the null.
        """
        statistics = self._fit.tests["autocorrelation"]
        order = check_limit("order", check_count("order", order, 1), len(statistics))
        if np.isnan(statistic := float(statistics[order - 1])):
            raise EstimationError(
                f"There are too few periods to test order {order}: that needs differenced "
                f"residuals {order} periods apart."
            )
        null = f"the differenced errors have no autocorrelation of order {order}"
        return HypothesisTest(
            null, statistic, float(2 * scipy.special.ndtr(-abs(statistic))), np.inf
        )

    def sargan(self) -> HypothesisTest:
        """Test the overidentifying restrictions of difference GMM, assuming homoskedastic errors.

        Returns
        -------
        HypothesisTest
            A chi-squared test. Unlike `hansen`, it allows more instruments than entities.
        """
        if "sargan" not in self._fit.tests:
            raise EstimationError(
                "Sargan's test needs overidentified difference GMM. Use hansen()."
            )
        return self._make_chi_square_test("sargan")
