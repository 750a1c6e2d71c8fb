"""The base class of results: coefficients, tests, summaries, refits and saving."""

import functools
import importlib.util
import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import patsy
import scipy
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure
lazy from statsmodels.base.model import LikelihoodModelResults
lazy from statsmodels.stats.contrast import ContrastResults

from .._typing import BoolArray, Column, FloatArray, IntArray, Label, Restrictions
from ..diagnostics import (
    Diagnostic,
    DiagnosticsMixin,
    emit_checks,
    format_check_notes,
    list_warnings,
    make_diagnostic,
    to_check_rows,
)
from ..exceptions import EstimationError, FormulaError, PanelError, TsmsmError
from ..formula.names import resolve_coefficient_names
from ..inference.bootstrap import ReplicateLog
from ..inference.clusters import Units
from ..inference.estimates import Estimates, Interval
from ..inference.parallel import Workers
from ..panel.sample import Sample
from ..storage import archive
from ..storage.archive import SavedState
from ..tables.table import Table
from ..validation import format_list, format_value, suggest_name
from .effect import Effect
from .groups import encode_groups
from .notes import merge_notes
lazy from ..plots.axes import PlotSeries
lazy from ..plots.effects import plot_refits
lazy from ..tables.summary import Summary

CANNOT_REFIT_MESSAGE = "Loaded results cannot refit: they hold no formulas. Fit the model again."
_HORIZON_COLUMNS = ["estimate", "std_err", "lower", "upper", "switchers", "controls"]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A fit's named coefficients and sample, and the independent units of any standard errors."""

    names: list[str]
    estimates: Estimates
    sample: Sample
    units: Units | None


@dataclass(frozen=True, eq=False, kw_only=True)
class SummaryData:
    """The contents of a fit's summary, table column and JSON, other than its coefficients.

    Attributes
    ----------
    effects : the effects at the top of the summary. `compare` and stargazer show the first.
    event_study : the event study, if the model has one.
    sections : the summary's (name, value) rows, by section title.
    table_rows : the footer of the fit's column in `compare`. A float, such as a test statistic,
        gets the column's number format.
    json_fields : the estimator's additional JSON fields.
    replicate_log : the record of the bootstrap, if there was one.
    is_heterogeneous : whether effects are heterogeneous beyond what the coefficients describe.
    observed_outcome : each cell's outcome.
    compute_r_squared : returns R-squared statistics by row label; called only on request.
    """

    title: str
    outcome: str
    effects: Sequence[Effect] = ()
    event_study: Effect | None = None
    sections: Mapping[str, Mapping[str, str]] = frozendict()
    table_rows: Mapping[str, str | float] = frozendict()
    json_fields: Mapping[str, object] = frozendict()
    replicate_log: ReplicateLog | None = None
    formulas: Sequence[str] = ()
    notes: Sequence[str] = ()
    checks: Sequence[Diagnostic] = ()
    is_heterogeneous: bool = False
    observed_outcome: FloatArray | None = None
    compute_r_squared: Callable[[], dict[str, float]] = dict

    def join_effects(self) -> tuple[list[str], Estimates]:
        """Return a name for each estimate of the `effects`, and all those estimates."""
        names = []
        for effect in self.effects:
            if effect.index is None:
                names.append(effect.name)
            else:
                names += [f"{effect.name}, {key}" for key in effect.index]
        return names, Estimates.concatenate([effect.estimates for effect in self.effects])


@dataclass(frozen=True, eq=False, repr=False)
class Results(DiagnosticsMixin, ABC):
    """The base of every estimator's results.

    A subclass supplies `_coefficients`, `_describe`, `_to_saved_state`, and `_restore`, which
    rebuilds the results from a format version and a saved state. The other members use these four.
    """

    use_t = True
    _restore: ClassVar[Callable[..., Results]]

    def __post_init__(self) -> None:
        _register_with_stargazer(type(self))

    @property
    def params(self) -> pd.Series:
        """The coefficients of the formula's terms, and of any treatment lags that `adjust` adds."""
        return self._to_series(self._coefficients.estimates.value)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._to_series(self._coefficients.estimates.std_err)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients divided by their standard errors."""
        return self._to_series(self._coefficients.estimates.tvalue)

    @property
    def pvalues(self) -> pd.Series:
        """The coefficients' two-sided p-values."""
        return self._to_series(self._coefficients.estimates.pvalue)

    @property
    def nobs(self) -> int:
        """The number of cells used."""
        return len(self._coefficients.sample)

    @property
    def df_resid(self) -> float:
        """The number of independent units minus 1. A test can have fewer degrees of freedom."""
        units = self._coefficients.units
        return np.nan if units is None else units.df

    def conf_int(self, alpha: float = 0.05, *, method: Interval = "normal") -> pd.DataFrame:
        """Return the coefficients' confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"normal", "percentile", "basic"}
            As in `Effect.conf_int`.

        Returns
        -------
        DataFrame
            Lower and upper bounds in columns 0 and 1, as in statsmodels.
        """
        bounds = np.column_stack(self._coefficients.estimates.compute_interval(alpha, method))
        return pd.DataFrame(bounds, self.params.index)

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' covariance.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(self._coefficients.estimates.cov, self.params.index, self.params.index)

    def t_test(self, r_matrix: Restrictions) -> ContrastResults:
        """Test linear restrictions on the coefficients, one at a time.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in statsmodels, such as ``"a + lag(a) = 1"``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        estimates = self._coefficients.estimates
        names = self._coefficients.names
        constraint = self._parse_constraint(r_matrix)
        model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
        tester = LikelihoodModelResults(model, estimates.value, np.nan_to_num(estimates.cov))
        adjustments = [estimates.compute_test_adjustment(row[None]) for row in constraint.coefs]
        inflation, df = np.squeeze(adjustments).T
        tester.df_resid = np.min(df)
        # Pass arrays: statsmodels' formulaic engine cannot parse patsy's term names, such as a:x.
        test = tester.t_test((constraint.coefs, constraint.constants), use_t=True)
        test.dist_args = (df, 0, inflation)  # Student's t with a scale, which `conf_int` reads.
        test.pvalue = np.squeeze(2 * test.dist.sf(np.abs(test.tvalue), *test.dist_args))
        return test

    def wald_test(
        self, r_matrix: Restrictions, *, use_f: bool = True, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions on the coefficients jointly.

        This is Hotelling's test, which allows for the covariance being estimated from few clusters
        or replicates. After ``cov_kwds={"df_adjust": False}`` it is the unadjusted Wald test of
        statsmodels and Stata.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in statsmodels, such as ``"a = 0, lag(a) = 0"``.
        use_f : bool
            If False, report the chi-square statistic that has the same p-value; or, under
            ``df_adjust=False``, the unadjusted statistic.
        scalar : bool
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        estimates = self._coefficients.estimates
        constraint = self._parse_constraint(r_matrix)
        wald = estimates.compute_wald(constraint.coefs, constraint.constants.ravel())
        restriction_count = max(wald.count, 1)
        statistic = wald.chi_square / restriction_count
        chi_square = wald.chi_square
        df = wald.df
        if not estimates.is_textbook:
            statistic, pvalue, df = wald.compute_hotelling_test()
            chi_square = scipy.special.chdtri(restriction_count, pvalue)
        shape = () if scalar else (1, 1)
        if use_f is None or use_f:
            return ContrastResults(
                F=np.full(shape, statistic)[()], df_denom=df, df_num=restriction_count
            )
        chi2 = np.full(shape, chi_square)[()]
        return ContrastResults(
            chi2=chi2,
            statistic=chi2,
            df_denom=restriction_count,
            distribution="chi2",
            distargs=(restriction_count,),
        )

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Report the effects, the coefficients, the model specification and any warnings.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With `as_text`, `as_latex`, `as_html` and `as_csv`.
        """
        data = self._summary_data
        coefficients = self._coefficients
        tables = []
        if data.effects:
            title = f"Effect of {coefficients.sample.treatment.name} on {data.outcome}"
            tables.append(_make_estimate_table(*data.join_effects(), alpha, title))
        if data.event_study is not None:
            frame = data.event_study.summary_frame(alpha)[_HORIZON_COLUMNS]
            tables.append(Table.from_frame(frame, "Periods since the switch"))
        tables.append(
            _make_estimate_table(coefficients.names, coefficients.estimates, alpha, "Coefficient")
        )
        tables += [Table.from_dict(rows, title) for title, rows in data.sections.items()]
        notes = [*data.formulas, *merge_notes(data.notes), *format_check_notes(data.checks)]
        return Summary(data.title, tables, notes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to one file, which `load` reads in any later release.

        The file contains the replicates and the data's columns, so that every effect can be
        recomputed. It contains no code, so loaded results cannot refit.

        Parameters
        ----------
        path : str or path
            The output file. An existing file is replaced only after the new one is complete.
        """
        archive.save(path, self._to_saved_state(), self._restore)

    def __reduce__(self) -> tuple[Callable[[int, SavedState], Results], tuple[int, SavedState]]:
        return self._restore, (archive.VERSION, self._to_saved_state())

    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return replace(self)  # Results are immutable, and their members return copies.

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    @abstractmethod
    def _coefficients(self) -> Coefficients: ...

    @abstractmethod
    def _describe(self) -> SummaryData: ...

    @abstractmethod
    def _to_saved_state(self) -> SavedState: ...

    @cached_property
    def _summary_data(self) -> SummaryData:
        return self._describe()

    @property
    def _checks(self) -> Sequence[Diagnostic]:
        return self._summary_data.checks

    def _to_series(self, values: FloatArray) -> pd.Series:
        # Create a new index on each call, because table packages rename the index in place.
        return pd.Series(values, pd.Index(list(self._coefficients.names)))

    def _mark_entity_cells(self, entity: Label) -> BoolArray:
        sample = self._coefficients.sample
        if not isinstance(entity, Hashable) or entity not in sample.entities:
            raise PanelError(
                f"The sample has no entity {entity!r}. {suggest_name(entity, sample.entities)}"
            )
        return sample.entity == sample.entities.get_loc(entity)

    def _parse_constraint(self, restrictions: Restrictions) -> patsy.LinearConstraint:
        coefficients = self._coefficients
        if coefficients.units is None:
            raise ValueError("Tests need standard errors, and this fit has none.")
        constraint = _parse_restrictions(restrictions, coefficients.names)
        lacks_std_err = constraint.coefs.any(axis=0) & np.isnan(coefficients.estimates.std_err)
        if lacks_std_err.any():
            names = format_list(self.params.index[lacks_std_err])
            raise EstimationError(
                f"The test needs a standard error for {names}, which is estimated from too few "
                "units to have one. Fit with another resample=, or use coarser terms."
            )
        return constraint


def _parse_restrictions(restrictions: Any, names: list[str]) -> patsy.LinearConstraint:
    """Parse `restrictions`, whose strings may spell a name with other spaces or lag syntax."""
    parse = patsy.DesignInfo(names).linear_constraint
    with suppress(patsy.PatsyError):
        return parse(restrictions)
    if not isinstance(restrictions, str):
        restrictions = ", ".join(restrictions)
    try:
        return parse(resolve_coefficient_names(restrictions, names))
    except patsy.PatsyError as error:
        raise FormulaError(
            f"Cannot read the restriction {restrictions!r}: {error.message}. Write linear "
            "equations in the coefficients' names, separated by commas."
        ) from None


def to_json_dict(results: Results) -> dict[str, object]:
    """Return the main statistics as JSON-serialisable types, with None for missing values."""
    data = results._summary_data
    coefficients = results._coefficients
    log = data.replicate_log
    numbers: dict[str, object] = {
        "effects": _to_json_rows(*data.join_effects()) if data.effects else {}
    }
    if data.event_study is not None:
        names = list(data.event_study._labels.astype(str))
        numbers["event_study"] = _to_json_rows(names, data.event_study.estimates)
    return numbers | {
        "coefficients": _to_json_rows(coefficients.names, coefficients.estimates),
        "nobs": results.nobs,
        "entities": len(coefficients.sample.entities),
        "dropped": coefficients.sample.dropped,
        **data.json_fields,
        "replicates": len(log.success_indices) if log else 0,
        "replicates_failed": len(log.failures) if log else 0,
        "seed": log.seed if log else None,
        "warnings": [check.message for check in results.warnings],
        "diagnostics": to_check_rows(data.checks),
        "notes": list(data.notes),
    }


def count_dropped_rows(sample: Sample) -> dict[str, str]:
    """Count the rows that were dropped, in total and by reason."""
    reasons = {f"  {reason}": f"{count:,}" for reason, count in sample.dropped.items()}
    return {"Rows dropped": f"{sum(sample.dropped.values()):,}"} | reasons


def describe_sampling(sample: Sample) -> dict[str, str]:
    """Return the summary row that names the sampling weights, if there are any."""
    return {} if sample.sampling is None else {"Sampling weights": sample.sampling.name}


def describe_absorbed(terms: list[str]) -> str:
    """Format absorbed terms for a table, such as "entity, entity trends, region x year"."""
    labels = {"EntityEffects": "entity", "TimeEffects": "time", "EntityTrends": "entity trends"}
    crossed = (term.removeprefix("FixedEffects(")[:-1].replace(", ", " x ") for term in terms)
    return ", ".join(map(labels.get, terms, crossed, strict=True)) or "none"


def _to_json_rows(names: list[str], estimates: Estimates) -> dict[str, dict[str, float | None]]:
    frame = pd.DataFrame(estimates.make_columns(0.05), names)
    return frame.astype(object).where(np.isfinite(frame), None).to_dict(orient="index")


def _make_estimate_table(names: list[str], estimates: Estimates, alpha: float, title: str) -> Table:
    lower, upper = estimates.compute_interval(alpha)
    columns = {
        "estimate": estimates.value,
        "std err": estimates.std_err,
        "t": estimates.tvalue,
        "P>|t|": estimates.pvalue,
        f"[{alpha / 2:g}": lower,
        f"{1 - alpha / 2:g}]": upper,
    }
    return Table.from_frame(pd.DataFrame(columns, names), title, tests=("t", "P>|t|"))


@functools.cache
def _register_with_stargazer(results_class: type) -> None:
    """Register a stargazer translator for `results_class`, if stargazer is installed."""
    if importlib.util.find_spec("stargazer") is None:
        return
    try:
        import stargazer.stargazer  # noqa: F401  (must be imported before its translators)
        from stargazer.translators import register_class
    except ImportError:  # An outdated or broken stargazer must not make the fit fail.
        return
    register_class(results_class, _to_stargazer_fields)


def _to_stargazer_fields(results: Results) -> dict[str, object]:
    data = results._summary_data
    estimates = results._coefficients.estimates
    names = list(results._coefficients.names)
    for effect in data.effects[:1]:
        if not np.isclose(estimates.value, effect.estimates.value[0], 1e-9, 0).any():
            estimates = Estimates.concatenate([effect.estimates, estimates])
            names.insert(0, effect.name)
    lower, upper = estimates.compute_interval(0.05)
    missing_keys = ["r2", "r2_adj", "pseudo_r2", "f_p_value", "f_statistic", "resid_std_err"]
    return dict.fromkeys([*missing_keys, "degree_freedom", "degree_freedom_resid"]) | {
        "dependent_variable": data.outcome,
        "cov_names": pd.Index(names).to_numpy(),
        "cov_values": pd.Series(estimates.value, names),
        "cov_std_err": pd.Series(estimates.std_err, names),
        "p_values": pd.Series(estimates.pvalue, names),
        "conf_int_low_values": pd.Series(lower, names),
        "conf_int_high_values": pd.Series(upper, names),
        "nobs": results.nobs,
    }


class Refits(pd.DataFrame):
    """A DataFrame with a row for each refit, whose `plot` compares them with the original fit."""

    def plot(
        self, *, ax: Axes | None = None, label: str | None = None, color: Any = None
    ) -> Figure:
        """Draw each refit's estimate.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on.
        label : str, optional
            The series' name in the legend.
        color : optional
            The series' colour. Default: a colour not yet used on `ax`.

        Returns
        -------
        Figure
        """
        varied, estimate, estimand = (self.attrs[k] for k in ("varied", "estimate", "estimand"))
        return plot_refits(
            PlotSeries(label, pd.DataFrame(self), color), varied, estimate, estimand, ax
        )


class Refit(NamedTuple):
    """The results of one refit: a row of `Refits`."""

    estimate: float
    nobs: int
    converged: bool
    checks: list[Diagnostic]
    error: str = ""


def leave_one_out(
    refit: Callable[[BoolArray], Refit],
    sample: Sample,
    by: Column,
    workers: Workers,
    *,
    main_effect: tuple[str, float],
    known: Sequence[Diagnostic],
) -> Refits:
    """Refit without each group in turn, and emit the warnings that the original fit did not.

    `refit` takes a mask of the panel rows to keep. `main_effect` is the name and estimate of the
    original fit's main effect, and `known` contains that fit's checks.
    """
    codes, labels = encode_groups(replace(sample, rows=np.arange(len(sample.panel))), by)
    groups = np.setdiff1d(codes[sample.rows], [-1])
    if labels is None or len(groups) < 2:
        raise ValueError(f"by={by!r} must split the sample into two or more groups.")
    fits = workers.map(_refit_without_group, (refit, codes), list(groups), "Leaving out")
    new_warnings = [list_warnings(fit.checks, known) for fit in fits]
    table = pd.DataFrame(fits, labels[groups]).drop(columns="checks")
    table["warnings"] = [" ".join(map(str, checks)) for checks in new_warnings]
    table.insert(1, "change", table["estimate"] - main_effect[1])
    failed_groups = table.index[table["error"] != ""]
    message = f"The model cannot be fitted without {format_list(failed_groups)}."
    advice = "The table's error column gives the cause."
    emit_checks([make_diagnostic("replicates-failed", len(failed_groups), message, advice)])
    group_names = map(format_value, table.index)
    emit_refit_warnings(dict(zip(group_names, new_warnings, strict=True)), "without")
    return make_refits_table(table, [], *main_effect)


def _refit_without_group(shared: tuple[Callable[[BoolArray], Refit], IntArray], code: int) -> Refit:
    refit, codes = shared
    try:
        return refit(codes != code)
    except TsmsmError as error:
        return Refit(np.nan, 0, True, [], str(error))


def emit_refit_warnings(refits: dict[str, list[Diagnostic]], preposition: str) -> None:
    """Emit one warning per warning code, naming the first refit that produced the code."""
    counts = Counter(check.code for checks in refits.values() for check in checks)
    prefixed_checks = []
    for label, checks in refits.items():
        for check in checks:
            suffix = f" and {counts[check.code] - 1:,} more" if counts[check.code] > 1 else ""
            prefixed_checks.append(check.with_prefix(f"In the refit {preposition} {label}{suffix}"))
    emit_checks(prefixed_checks)


def make_refits_table(
    frame: pd.DataFrame, varied: list[str], estimand: str, estimate: float
) -> Refits:
    """Wrap `frame` in `Refits`, recording the varied options and the original estimate."""
    refits = Refits(frame)
    refits.attrs = {"varied": varied, "estimand": estimand, "estimate": estimate}
    return refits
