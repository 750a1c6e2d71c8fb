"""`IV`: two-stage least squares on a panel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import scipy

from .._typing import Column, Label
from ..diagnostics import check_at_least, emit_checks
from ..exceptions import FormulaError
from ..formula.expression import get_caller_scope
from ..inference.clusters import CovarianceOptions
from ..inference.parallel import limit_blas_threads
from ..inference.weak_instruments import MIN_STRONG_F_STATISTIC
from ..linear.design import LinearEquation, read_equation
from ..linear.results import LinearFit
from ..linear.two_stage import TwoStageDesign, TwoStageFit, read_options
from ..panel.sample import Sample
from ..regression.least_squares import Projection, check_outcome_varies
from ..results.base import describe_absorbed
from ..validation import check_choice
from .results import IVResults


@dataclass(frozen=True, eq=False, repr=False)
class IV:
    """Two-stage least squares (2SLS) with absorbed fixed effects and clustered errors.

    The instruments must predict the endogenous regressors, and affect the outcome only through
    them. Where effects differ, 2SLS averages them over the cells that the instruments move.
    Construct the model with `from_formula`.

    Examples
    --------
    >>> import numpy as np
    >>> import tsmsm_econ as tm
    >>> data = tm.simulate.hidden_factors(200, 10, seed=0).data[["id", "t"]]
    >>> z, confounder, noise = np.random.default_rng(0).normal(size=(3, len(data)))
    >>> data = data.assign(z=z, a=z + confounder, y=2 * z + 3 * confounder + noise)
    >>> res = tm.IV.from_formula("y ~ [a ~ z] + EntityEffects", data, entity="id", time="t").fit()
    >>> round(res.params["a"])  # Least squares gives 2.5.
    2
    """

    _design: TwoStageDesign
    _sample: Sample

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        entity: Column = None,
        time: Column = None,
        treatment: str | None = None,
        treatment_type: Literal["binary", "continuous"] = "continuous",
        weights: Column = None,
        subset: str | None = None,
    ) -> IV:
        """Specify the model.

        Parameters
        ----------
        formula : str
            As for `MSM`, plus one bracket with the endogenous regressors and their instruments:
            ``"y ~ lag(y) + [a + w ~ z1 + z2] + EntityEffects + TimeEffects"``.
        data : DataFrame
            One row for each entity and period, in any order.
        entity, time : column, optional
            May be left out when `data` has a two-level (entity, time) index.
        treatment : str, optional
            The column whose effects `long_run` and `dynamic_effects` report. Default: the first
            endogenous column.
        treatment_type : {"continuous", "binary"}
            Effects are per unit in both cases; "binary" also checks that the values are 0 or 1.
        weights : column, optional
            Regression weights, such as population or sampling weights.
        subset : str, optional
            A pandas query that selects the rows. Their lags may lie outside it.

        Returns
        -------
        IV
        """
        equation = read_equation(
            formula,
            data,
            get_caller_scope(),
            entity=entity,
            time=time,
            treatment=treatment,
            treatment_type=treatment_type,
            weights=weights,
            subset=subset,
        )
        if equation.first_stage is None:
            raise FormulaError(
                f"{formula!r} has no instruments. Add a bracket such as [a ~ z], or use tm.MSM."
            )
        sample = _select_sample(equation)
        return cls(TwoStageDesign.from_equation(equation, sample), sample)

    def fit(
        self,
        *,
        bias_correction: Literal["auto", "analytic", "jackknife"] | None = "auto",
        cov_type: Literal["cluster"] = "cluster",
        cluster: Column | list[Label] = None,
        cov_kwds: Mapping[str, object] | None = None,
    ) -> IVResults:
        """Estimate the coefficients.

        Parameters
        ----------
        bias_correction : {"auto", "analytic", "jackknife", None}
            By default, Nickell bias is corrected if the formula has ``EntityEffects`` and lags of
            the outcome. None is plain 2SLS, with fixest's critical values.
        cov_type : {"cluster"}
            Standard errors are always clustered.
        cluster : column or list of two columns, optional
            Default: the entities.
        cov_kwds : dict, optional
            ``use_correction`` and ``df_adjust``, as in `MSM.fit`.

        Returns
        -------
        IVResults
        """
        check_choice("cov_type", cov_type, ("cluster",))
        equation = self._design.equation
        options = read_options(equation, self._sample, bias_correction, cluster, cov_kwds)
        results = self._estimate(options, bias_correction)
        emit_checks(results.warnings)
        return results

    @limit_blas_threads()
    def _estimate(self, options: CovarianceOptions, bias_correction: str | None) -> IVResults:
        design = self._design
        equation = design.equation
        sample = self._sample
        exogenous, instruments, endogenous = design.column_sets
        structural = design.designs[-1]
        columns = exogenous + endogenous
        names = [structural.names[column] for column in columns]
        polynomials = equation.find_lag_polynomials(structural, columns)
        effects = equation.structural.absorbed.select_rows(sample.rows)
        outcome = equation.outcome[sample.rows]
        label = equation.response.code
        check_outcome_varies(outcome, label, structural.values, structural.names, effects)
        weight = equation.weight[sample.rows]
        stacked = np.column_stack([design.values, outcome])
        projection = Projection.from_columns(stacked, effects, weight / weight.mean())
        fit = TwoStageFit.from_projection(design, projection, sample, options)
        assert equation.first_stage is not None
        reads_outcome = (
            equation.response.column_lags.keys() <= equation.first_stage.column_lags.keys()
        )
        is_dynamic = reads_outcome or polynomials.depends_on_outcome.any()
        if bias_correction and (bias_correction != "auto" or (is_dynamic and effects.by_entity)):
            fit = fit.correct_bias(design, bias_correction)
        test = fit.anderson_rubin
        unit_sets = options.list_unit_sets(sample)[:2]
        tests = {"first_stage": fit.compute_first_stage()}
        table_rows: dict[str, str | float] = {
            "Fixed effects": describe_absorbed(effects.names),
            "Standard errors": "clustered, " + " and ".join(item.description for item in unit_sets),
            "Bias correction": fit.correction,
            "Instruments": str(len(instruments)),
            "First-stage F": test.rank_f_statistic,
        }
        if df := len(instruments) - len(endogenous):
            tests["hansen"] = np.array([fit.compute_hansen_statistic(), df])
            table_rows["Hansen p-value"] = float(scipy.special.chdtrc(df, tests["hansen"][0]))
        message = (
            f"The instruments are weak: the first-stage F is {test.rank_f_statistic:.3g}, under "
            f"{MIN_STRONG_F_STATISTIC}. The intervals and p-values of endogenous regressors and of "
            "effects are Anderson and Rubin's."
        )
        check = check_at_least(
            "instruments-weak", test.rank_f_statistic, MIN_STRONG_F_STATISTIC, message
        )
        estimates = fit.estimate_coefficients(list(range(len(names))))
        return IVResults(
            LinearFit(
                title="Two-stage least squares",
                outcome_name=label,
                formulas=[f"Formula: {equation.text}"],
                sample=sample,
                units=min(unit_sets, key=lambda units: units.count),
                estimates=replace(
                    estimates, adjust_test=None
                ),  # A saved file cannot hold a function.
                names=names,
                order=np.argsort(columns).tolist(),
                observed=outcome,
                polynomials=polynomials,
                table_rows=table_rows,
                tests=tests,
                notes=[],
                checks=[check],
                anderson_rubin=test,
            )
        )


def _select_sample(equation: LinearEquation) -> Sample:
    """Select the rows with an outcome, except those that the fixed effects fit exactly."""
    filters = {"missing outcome": ~np.isnan(equation.outcome)}
    rows = equation.select_sample(filters).rows
    is_informative = np.zeros(len(equation.panel), dtype=bool)
    is_informative[rows] = equation.structural.absorbed.select_rows(rows).informative_mask
    return equation.select_sample(filters | {"alone in its fixed effect": is_informative})
