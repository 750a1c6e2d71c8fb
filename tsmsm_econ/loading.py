"""`load`: saved results of any model."""

import os
from typing import Any

from .counterfactual import results as counterfactual
from .counterfactual.schema import KIND
from .gmm.results import GMMResults
from .iv.results import IVResults
from .msm import results as msm
from .results.base import Results
from .storage import archive
from .storage.archive import SavedState


def load(path: str | os.PathLike[str]) -> Any:
    """Read results that their `save` method wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    MSMResults, CounterfactualResults, IVResults or GMMResults
        With the summary and every effect, but not the tests and tables that refit.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.simulate.hidden_factors(40, 10, seed=0).data
    >>> res = tm.MSM.from_formula("y ~ a", data, entity="id", time="t", treatment="a").fit(reps=19)
    >>> res.save("fit.tsmsm")
    >>> tm.load("fit.tsmsm").atet().std_err == res.atet().std_err
    True
    """
    return archive.load(path, _restore_results)


def _restore_results(version: int, state: SavedState) -> Results:
    restorers = {KIND: counterfactual.restore, "iv": IVResults._restore, "gmm": GMMResults._restore}
    return restorers.get(state.get("kind", ""), msm.restore)(version, state)
