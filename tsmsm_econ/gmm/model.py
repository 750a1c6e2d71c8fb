"""`DynamicGMM`: the estimators of Arellano and Bond (1991), and of Blundell and Bond (1998)."""

import bisect
import copy
import itertools
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import scipy

from .._typing import BoolArray, Column, FloatArray
from ..arrays import compute_r_factor, is_constant_by_group
from ..diagnostics import check_at_most, emit_checks
from ..dynamics.lag_recognition import find_lag_loadings
from ..exceptions import EstimationError, FormulaError, PanelError
from ..formula.expression import evaluate_column_or_term, get_caller_scope
from ..formula.formula import Design, Formula
from ..inference.clusters import choose_units
from ..inference.estimates import Estimates
from ..linear.design import LagPolynomials, LinearEquation, read_equation
from ..linear.results import LinearFit
from ..panel.sample import Sample
from ..regression.least_squares import check_outcome_varies, find_column_space
from ..validation import check_choice, check_count, check_flag, check_limit
from .design import GMMDesign, GMMTerm, list_equations, parse_instruments
from .estimator import GMMEstimator
from .results import GMMResults

_MAX_DEFAULT_INSTRUMENT_COUNT = 2000
# The jackknife estimate widens the intervals if it is this many standard errors from the GMM
# estimate, or if its own standard error is this multiple of GMM's. Past the last value, it warns.
_MAX_NEGLIGIBLE_SHIFT = 0.3
_MAX_STD_ERR_RATIO = 1.2
_MAX_SHIFT = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class DynamicGMM:
    """Difference or system GMM, for an outcome that depends on its lags and on an entity effect.

    Differencing removes the entity effect, and earlier levels instrument the differences. The
    errors must be serially uncorrelated. System GMM adds the equations in levels, instrumented by
    earlier differences, and so also assumes that those differences are uncorrelated with the entity
    effect. Construct the model with `from_formula`.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.simulate.hidden_factors(1000, 8, factors=0, effect_sd=0, seed=0).data
    >>> res = tm.DynamicGMM.from_formula(
    ...     "y ~ a + lag(a) + lag(y) + x + TimeEffects", data, entity="id", time="t", treatment="a",
    ...     instruments="gmm(y, 2, 4) + gmm(a, 1, 3) + gmm(x, 1, 3)",
    ... ).fit()
    >>> round(res.params["a"])
    1
    """

    _equation: LinearEquation
    _sample: Sample
    _design: GMMDesign
    _names: list[str]
    _polynomials: LagPolynomials
    _description: str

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
        instruments: str | None = None,
        system: bool = False,
        collapse: bool | None = None,
        subset: str | None = None,
    ) -> DynamicGMM:
        """Specify the model.

        Parameters
        ----------
        formula : str
            The equation in levels, such as ``"y ~ a + lag(y) + TimeEffects"``. Entity effects are
            implied.
        data, entity, time, treatment_type, subset
            As in `IV.from_formula`.
        treatment : str, optional
            The column whose effects `long_run` and `dynamic_effects` report.
        instruments : str, optional
            Terms ``gmm(x, first, last=None)``, for lags of x as instruments specific to each
            period. Start at 2 for the outcome or an endogenous x, and at 1 for a predetermined x.
            Other terms, and regressors whose variables are in no gmm() term, are strictly
            exogenous: their differences are instruments. Default: the outcome from lag 2 and the
            treatment from lag 1, with as many lags as keep the instruments fewer than the entities.
        system : bool
            Add the equations in levels.
        collapse : bool, optional
            Use one instrument for each lag, in all periods. Default: only if the default
            instruments would otherwise have too few lags.

        Returns
        -------
        DynamicGMM
        """
        equation = read_equation(
            formula,
            data,
            get_caller_scope(),
            entity=entity,
            time=time,
            treatment=treatment,
            treatment_type=treatment_type,
            weights=None,
            subset=subset,
        )
        if equation.first_stage or equation.structural.absorbed.has_extra_effects:
            raise FormulaError(
                "DynamicGMM takes no bracket, FixedEffects(...) or EntityTrends. Give "
                "instruments=, and write dummies as C(column)."
            )
        is_system = check_flag("system", system)
        sample, differenced = _select_samples(equation, is_system)
        matrix, is_invariant = _build_regressors(equation, sample, is_system)
        polynomials = equation.find_lag_polynomials(matrix, list(range(len(matrix.names))))
        terms, external = parse_instruments(instruments or "1", equation.structural.context)
        if instruments is None:
            terms = [GMMTerm(equation.response, 2)]
            if treatment is not None:
                terms.append(GMMTerm(evaluate_column_or_term(treatment, external.context), 1))
        is_exogenous = _mark_exogenous(equation, matrix, polynomials, terms)
        columns = matrix.evaluate_panel()
        external_columns = _evaluate_external(external, equation)
        for term in terms:
            _check_instrument(equation, str(term), term.expression.values, term.first)
        equations = list_equations(sample.panel, differenced.rows, is_level=False)
        if is_system:
            equations += list_equations(sample.panel, sample.rows, is_level=True)
        design = GMMDesign(
            panel=sample.panel,
            equations=equations,
            columns=np.column_stack([columns, equation.outcome]),
            standard=np.hstack([columns[:, is_exogenous & ~is_invariant], external_columns]),
            invariant=columns[:, is_exogenous & is_invariant],
            terms=terms,
            has_time_effects=equation.structural.time_effects,
            is_collapsed=collapse is not None and check_flag("collapse", collapse),
        )
        if instruments is None:
            min_depth = max(len(polynomials.outcome), len(polynomials.treatment)) + 1
            design = _limit_lags(design, len(sample.entities), min_depth, collapse is None)
        description = instruments or " + ".join(map(str, design.terms))
        description += ", collapsed" if design.is_collapsed else ""
        return cls(equation, sample, design, matrix.names, polynomials, description)

    def fit(
        self,
        *,
        steps: Literal[1, 2] = 1,
        cluster: Column = None,
        interval: Literal["auto", "wald"] = "auto",
    ) -> GMMResults:
        """Estimate the coefficients, with clustered standard errors.

        Parameters
        ----------
        steps : {1, 2}
            Two steps use the efficient weight matrix, and Windmeijer's correction of the errors.
            They need at least as many clusters as instruments.
        cluster : column, optional
            A grouping of the entities. Default: the entities themselves.
        interval : {"auto", "wald"}
            Many or weak instruments bias GMM. Where the jackknife estimate, which lacks that bias,
            differs, "auto" widens each interval to contain the jackknife's. It also allows for
            estimates that a few clusters dominate. "wald" does neither. `t_test` is never widened.

        Returns
        -------
        GMMResults
        """
        check_limit("steps", check_count("steps", steps, 1), 2)
        check_choice("interval", interval, ("auto", "wald"))
        sample = self._sample
        units = choose_units(sample, "entity", cluster)
        estimator = GMMEstimator(self._design, units.unit)
        second_step = estimator.second_step
        step = estimator.first_step if steps == 1 else second_step
        if step is None:
            raise EstimationError(
                f"Two steps with more instruments ({estimator.instrument_count:,}) than clusters "
                f"({units.description}) give an arbitrary estimate. Use steps=1, collapse=True, or "
                "fewer lags, as in gmm(y, 2, 4)."
            )
        cov_factor = estimator.compute_cov_factor(step)
        slope_count = len(self._names)
        df = np.full(slope_count, units.df)
        estimates = _make_estimates(step.coefficients[:slope_count], cov_factor, df)
        tests = {"autocorrelation": estimator.compute_ar_statistics(step, cov_factor)}
        is_system = self._design.is_level.any()
        table_rows: dict[str, str | float] = {
            "Fixed effects": "entity, time" if self._design.has_time_effects else "entity",
            "Standard errors": f"{('clustered', 'Windmeijer')[steps - 1]}, {units.description}",
            "Instruments": f"{estimator.instrument_count:,}",
        }
        restriction_count = estimator.instrument_count - len(step.coefficients)
        if restriction_count and not is_system:
            tests["sargan"] = np.array([estimator.compute_sargan_statistic(), restriction_count])
        if restriction_count and second_step:
            statistic = second_step.misfit @ second_step.misfit
            tests["hansen"] = np.array([statistic, restriction_count])
            table_rows["Hansen p-value"] = float(scipy.special.chdtrc(restriction_count, statistic))
        for order, statistic in enumerate(tests["autocorrelation"][:2], 1):
            if not np.isnan(statistic):
                table_rows[f"AR({order}) p-value"] = float(2 * scipy.special.ndtr(-abs(statistic)))
        kind = "System" if is_system else "Difference"
        fit = LinearFit(
            title=f"{kind} GMM, {'one step' if steps == 1 else 'two steps'}",
            outcome_name=self._equation.response.code,
            formulas=[f"Formula: {self._equation.text}", f"Instruments: {self._description}"],
            sample=sample,
            units=units,
            estimates=estimates,
            names=self._names,
            order=list(range(slope_count)),
            observed=self._equation.outcome[sample.rows],
            polynomials=self._polynomials,
            table_rows=table_rows,
            tests=tests,
            notes=[],
            checks=[],
        )
        if interval == "auto":
            # An estimate that a few clusters dominate has that many degrees of freedom.
            unit_counts = estimator.count_effective_clusters(step).clip(2, units.count)
            inflation = np.sqrt(unit_counts / (unit_counts - 1))
            jackknife = _make_estimates(*estimator.fit_jackknife(), df)
            estimates, jackknife = (
                replace(item, df=unit_counts - 1, inflation=inflation)
                for item in (estimates, jackknife)
            )
            fit = _compare_with_jackknife(replace(fit, estimates=estimates), jackknife)
        emit_checks(fit.checks)
        return GMMResults(fit)


def _make_estimates(slopes: FloatArray, cov_factor: FloatArray, df: FloatArray) -> Estimates:
    """Wrap `slopes`, whose covariance is in the first columns of `cov_factor`."""
    return Estimates(slopes, compute_r_factor(cov_factor[:, : len(slopes)]), df, is_textbook=True)


def _compare_with_jackknife(fit: LinearFit, jackknife: Estimates) -> LinearFit:
    """Widen the intervals if the treatment's or the lags' total differs under the jackknife."""
    totals = np.array([fit.polynomials.treatment.sum(axis=0), fit.polynomials.outcome.sum(axis=0)])
    totals = totals[totals.any(axis=1)] if totals.any() else np.eye(len(fit.names))
    std_err = np.linalg.norm(fit.estimates.cov_factor @ totals.T, axis=0)
    shift = np.max(np.abs(totals @ (jackknife.value - fit.estimates.value)) / std_err)
    ratio = np.max(np.linalg.norm(jackknife.cov_factor @ totals.T, axis=0) / std_err)
    message = (
        f"The instruments are many or weak: the jackknife estimate, which lacks the resulting "
        f"bias, differs by {shift:.1f} standard errors."
    )
    advice = "Use fewer lags or collapse=True, and compare with system=True or tm.MSM."
    checks = [check_at_most("instruments-weak", shift, _MAX_SHIFT, message, advice)]
    if shift <= _MAX_NEGLIGIBLE_SHIFT and ratio <= _MAX_STD_ERR_RATIO:
        return replace(fit, checks=checks)
    note = "Intervals and p-values also cover the jackknife IV estimate, to allow for bias."
    return replace(fit, checks=checks, notes=[note], alternative=jackknife)


def _select_samples(equation: LinearEquation, is_system: bool) -> tuple[Sample, Sample]:
    """Return the reported sample, and the rows that have a differenced equation."""
    has_outcome = ~np.isnan(equation.outcome)
    filters = {"missing outcome": has_outcome}
    levels = equation.select_sample(filters)
    is_usable = has_outcome & equation.structural.complete_row_mask
    if is_system:  # Both periods' effects are estimated from the equations in levels.
        is_usable = np.isin(np.arange(len(is_usable)), levels.rows)
    has_previous = equation.panel.lag_values(is_usable, 1) == 1
    if not has_previous[levels.rows].any():
        raise PanelError(
            f"There are too few periods: differencing needs {equation.structural.max_lag + 2} "
            "consecutive ones in an entity, and none has them. Use fewer lags."
        )
    differenced = equation.select_sample(
        filters | {"no previous period to difference": has_previous}
    )
    return levels if is_system else differenced, differenced


def _build_regressors(
    equation: LinearEquation, sample: Sample, is_system: bool
) -> tuple[Design, BoolArray]:
    """Build the regressors in levels, reject collinear ones, and mark the time-invariant ones."""
    formula = copy.copy(equation.structural)
    formula.absorbed = replace(formula.absorbed, by_entity=not is_system)
    previous_rows = sample.panel.find_lag_indices(1)[sample.rows]
    rows = sample.rows if is_system else np.union1d(sample.rows, previous_rows)
    effects = formula.absorbed.select_rows(rows)
    matrix = formula.build_design(rows).drop_redundant_dummies(effects)
    if not matrix.names:
        raise FormulaError(f"{equation.text!r} has no regressor.")
    space = find_column_space(matrix.values, effects)
    for column in range(len(matrix.names)):
        space.check_independent(column, matrix.names, effects, "the formula")
    label = equation.response.code
    check_outcome_varies(equation.outcome[rows], label, matrix.values, matrix.names, effects)
    return matrix, np.array(
        [is_constant_by_group(column, effects.entity) for column in matrix.values.T]
    )


def _evaluate_external(formula: Formula, equation: LinearEquation) -> FloatArray:
    """Return the (panel rows, m) instruments that are not gmm() terms."""
    rows = np.flatnonzero(formula.complete_row_mask)
    matrix = formula.build_design(rows)
    is_term = np.array(list(map(bool, matrix.terms)))
    for name, column in zip(matrix.names, matrix.values.T, strict=True):
        if name != "Intercept" and is_constant_by_group(column, equation.panel.entity[rows]):
            raise FormulaError(f"The instrument {name} is absorbed by EntityEffects. Remove it.")
    columns = matrix.evaluate_panel()[:, is_term]
    for name, column in zip(itertools.compress(matrix.names, is_term), columns.T, strict=True):
        _check_instrument(equation, name, column, 0)
    return columns


def _check_instrument(equation: LinearEquation, name: str, values: FloatArray, lag: int) -> None:
    """Reject `values` whose `lag` reads the outcome of either period of a differenced equation."""
    rows = np.flatnonzero(~np.isnan(values))
    loadings = find_lag_loadings(
        values[rows], equation.panel, rows, equation.outcome, 0, first_lag=0
    )
    if loadings is not None and loadings[: max(2 - lag, 0)].any():
        raise FormulaError(
            f"The instrument {name} is correlated with the differenced error. Start at lag 2 of "
            "the outcome."
        )


def _mark_exogenous(
    equation: LinearEquation, matrix: Design, polynomials: LagPolynomials, terms: list[GMMTerm]
) -> BoolArray:
    """Mark the regressors that instrument themselves."""
    variables = [term.expression.column_lags.keys() for term in terms]
    is_exogenous = np.array(
        [not any(columns <= reads.keys() for columns in variables) for reads in matrix.column_lags]
    )
    if {equation.treatment.name} in variables:
        is_exogenous &= ~polynomials.treatment.any(axis=0)  # They may be precomputed lags.
    return is_exogenous & ~polynomials.depends_on_outcome


def _limit_lags(
    design: GMMDesign, entity_count: int, min_depth: int, may_collapse: bool
) -> GMMDesign:
    """Keep as many lags of each term as leave fewer instruments than entities."""

    def limit_depth(depth: int) -> GMMDesign:
        terms = [replace(term, last=term.first + depth - 1) for term in design.terms]
        return replace(design, terms=terms)

    limit = min(entity_count - 1, _MAX_DEFAULT_INSTRUMENT_COUNT)
    depths = range(1, max(len(design.panel.times), min_depth) + 1)
    depth = bisect.bisect(depths, limit, key=lambda depth: limit_depth(depth).count_instruments())
    if depth < min_depth and may_collapse:
        return _limit_lags(replace(design, is_collapsed=True), entity_count, min_depth, False)
    return limit_depth(max(depth, min_depth if design.is_collapsed else 1))
