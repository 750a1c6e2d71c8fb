"""Estimated effects with their standard errors, plots and hypothesis tests."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._typing import Array, FloatArray
from ..diagnostics import Diagnostic, DiagnosticsMixin, emit_checks, format_check_notes
from ..exceptions import FormulaError
from ..inference.estimates import Estimates, Interval
from ..tables.table import Table, format_number
from ..validation import format_value
lazy from ..plots.axes import PlotSeries, format_label
lazy from ..plots.effects import plot_forest, plot_series
lazy from ..tables.summary import Summary


@dataclass(frozen=True, eq=False, repr=False)
class Effect(DiagnosticsMixin):
    """An average effect, or one for each group or horizon.

    An effect is a mean over cells of the outcome under one history of treatment minus that under
    another. A cell is one entity in one period. Effects come from the results' methods and from
    `event_study`, and depend on those models' assumptions. Their members are floats for a single
    effect, and Series otherwise.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.datasets.load_union_wages()
    >>> keys = {"entity": "person", "time": "year"}
    >>> model = tm.MSM.from_formula(
    ...     "log_wage ~ union + EntityEffects", data, **keys, treatment="union"
    ... )
    >>> effect = model.fit(cov_type="cluster").atet()
    >>> round(effect.estimate, 3), round(effect.std_err, 3)
    (0.075, 0.027)
    """

    name: str
    """The name of the estimand."""
    estimates: Estimates
    index: pd.Index | None  # The estimates' labels; None for a single estimate.
    counts: dict[str, Array]  # Each estimate's numbers of cells, entities, etc., by column name.
    notes: list[str]
    checks: list[Diagnostic]
    over_time: bool = False  # Whether the last level of `index` is a horizon, period or dose.
    caption: str = ""  # The text above the effect's plot.
    doses: Array | None = None  # The sample's doses, for the histogram in a dose-response plot.
    meaning: str = ""  # For an ATET, the treatment whose effect it is, such as "current period".

    @property
    def estimate(self) -> Any:
        """The estimate."""
        return self._to_float_or_series(self.estimates.value, "estimate")

    @property
    def std_err(self) -> Any:
        """The standard error; NaN where there is none."""
        return self._to_float_or_series(self.estimates.std_err, "std_err")

    @property
    def pvalue(self) -> Any:
        """The two-sided p-value for the null hypothesis of a zero effect."""
        return self._to_float_or_series(self.estimates.pvalue, "pvalue")

    @property
    def draws(self) -> Any:
        """The bootstrap's draws, a row per replicate; None without a bootstrap."""
        draws = self.estimates.draws
        if draws is None:
            return None
        frame = pd.DataFrame(draws, columns=self._labels).rename_axis("replicate")
        return frame[self.name] if self.index is None else frame

    def cov(self) -> pd.DataFrame:
        """Return the covariance of the estimates.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(self.estimates.cov, self._labels, self._labels)

    def conf_int(
        self, alpha: float = 0.05, method: Interval = "normal", uniform: bool = False
    ) -> Any:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"normal", "percentile", "basic"}
            From the standard error and Student's t, or from the bootstrap's quantiles.
        uniform : bool
            Widen the intervals to a simultaneous confidence band.

        Returns
        -------
        tuple or DataFrame
            (lower, upper), or a frame with those columns.
        """
        lower, upper = self.estimates.compute_interval(alpha, method, uniform)
        if self.index is None:
            return float(lower[0]), float(upper[0])
        return pd.DataFrame({"lower": lower, "upper": upper}, self._labels)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effect.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            Estimates, standard errors, p-values, intervals, and the numbers of cells and entities.
        """
        columns = self.estimates.make_columns(alpha)
        return pd.DataFrame(columns | self.counts, self._labels)

    def test_equal(self) -> HypothesisTest:
        """Test that all estimates are equal; if by group and horizon, equal within each horizon.

        Returns
        -------
        HypothesisTest
            Hotelling's F, which allows for the covariance being estimated.
        """
        labels = self._labels
        horizon_count = len(labels.unique(level=-1)) if labels.nlevels > 1 else 1
        if len(labels) == horizon_count:
            raise ValueError("There is nothing to compare. Request several effects with by=.")
        identity = np.eye(len(labels))
        restriction = identity[horizon_count:] - identity[:-horizon_count]
        name = labels.names[0]
        rows = np.vstack([self.estimates.value, self.estimates.cov_factor])
        if (np.abs(rows @ restriction.T) <= 1e-10 * np.abs(rows).max()).all():
            is_curve = name in ("horizon", "dose")
            terms = "lags or powers of" if is_curve else f"C({name}) interacted with"
            raise FormulaError(
                f"The model fixes the effect to be the same for every {name}, so there is nothing "
                f"to test. Add {terms} the treatment to the formula."
            )
        null = f"the effect is the same for every {name}"
        return _run_joint_test(null, self.estimates, restriction)

    def plot(
        self,
        *,
        ax: Axes | None = None,
        alpha: float = 0.05,
        method: Interval = "normal",
        uniform: bool = False,
        label: str | None = None,
        color: Any = None,
    ) -> Figure:
        """Draw the estimates with their intervals, and an event study's switcher counts.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on.
        alpha, method
            As in `conf_int`.
        uniform : bool
            Draw the simultaneous band as well.
        label : str, optional
            The series' name in the legend.
        color : optional
            The series' colour. Default: a colour not yet used on `ax`.

        Returns
        -------
        Figure
        """
        frame = self._to_plot_frame(alpha, method)
        if uniform:
            frame["band_lower"], frame["band_upper"] = self.estimates.compute_interval(
                alpha, method, True
            )
        series = [PlotSeries(label, frame, color)]
        return plot_series(
            series, self.name, 1 - alpha, self._is_curve, ax, self.caption, self.doses
        )

    def __float__(self) -> float:
        if self.index is not None:
            raise TypeError("This effect has several estimates. Use .estimate.")
        return self.estimate

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    @property
    def _checks(self) -> list[Diagnostic]:
        return self.checks

    @property
    def _labels(self) -> pd.Index:
        return pd.Index([self.name]) if self.index is None else self.index.copy()

    @property
    def _is_curve(self) -> bool:
        """Whether a plot draws the estimates along its x axis."""
        return self.over_time and self.index is not None

    @property
    def _summary_notes(self) -> list[str]:
        return self.notes + format_check_notes(self.checks)

    def _reindex(self, index: pd.Index) -> Self:
        """Reindex to a superset of the labels, in the same order, with NaN at the new ones."""
        counts = {
            name: pd.Series(values, self.index).reindex(index, fill_value=0).to_numpy()
            for name, values in self.counts.items()
        }
        estimates = self.estimates.scatter(index.isin(self.index))
        return replace(self, estimates=estimates, index=index, counts=counts)

    def _to_float_or_series(self, values: Array, name: str) -> Any:
        if self.index is None:
            return float(values[0])
        return pd.Series(np.array(values), self._labels, name=name)

    def _to_plot_frame(self, alpha: float, method: str = "normal") -> pd.DataFrame:
        lower, upper = self.estimates.compute_interval(alpha, method)
        columns = {"estimate": self.estimates.value, "lower": lower, "upper": upper}
        return pd.DataFrame(columns | self.counts, self._labels)

    def _describe_index(self) -> str:
        """Describe the index, as "single" or "by horizon"."""
        if self.index is None:
            return "single"
        names = self.index.names[-1:] if self.over_time else self.index.names
        return f"by {' and '.join(map(str, names))}"

    def _summary(self) -> Summary:
        title = ", ".join(str(name or "") for name in self._labels.names)
        table = Table.from_frame(self.summary_frame(), title)
        return Summary(self.name, [table], self._summary_notes)


def emit_warnings(effect: Effect, known: Sequence[Diagnostic] = ()) -> Effect:
    """Emit the effect's warnings, except the codes in `known`, and return it."""
    emit_checks(effect.checks, known)
    return effect


def qualify_label(name: str, meaning: str) -> str:
    """Append any `meaning` to `name`, as in "ATET (current period)"."""
    return f"{name} ({meaning})" if meaning else name


def plot_effects(
    effects: Mapping[Any, Effect], *, ax: Axes | None = None, alpha: float = 0.05
) -> Figure:
    """Draw several effects together, each in its own colour and marker.

    Single effects make a forest plot, with a row for each. Effects by horizon, period, dose or
    group share one axis, with a legend. If ATETs differ in meaning, each label has its meaning.

    Parameters
    ----------
    effects : dict
        `Effect`s by name: all single, or all indexed by the same variable. Horizons may differ.
    ax : Axes, optional
        The axes to draw on.
    alpha : float
        One minus the intervals' coverage.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.datasets.load_union_wages()
    >>> keys = {"entity": "person", "time": "year", "treatment": "union"}
    >>> formulas = {"Pooled": "log_wage ~ union", "Within": "log_wage ~ union + EntityEffects"}
    >>> effects = {
    ...     name: tm.MSM.from_formula(formula, data, **keys).fit(cov_type="cluster").atet()
    ...     for name, formula in formulas.items()
    ... }
    >>> [row.get_text() for row in tm.plot_effects(effects).axes[0].get_yticklabels()]
    ['Pooled', 'Within']
    """
    if (
        not isinstance(effects, Mapping)
        or not effects
        or not all(isinstance(effect, Effect) for effect in effects.values())
    ):
        raise ValueError(
            "plot_effects takes Effects by name: plot_effects({'Tensor': res.atet()})."
        )
    kinds = {effect._describe_index(): key for key, effect in effects.items()}
    if len(kinds) > 1:
        description = ", and ".join(f"{format_value(key)} is {kind}" for kind, key in kinds.items())
        raise ValueError(f"These effects cannot share an axis: {description}. Plot each alone.")
    first, *others = effects.values()
    name = first.name if all(effect.name == first.name for effect in others) else "Effect"
    meanings_differ = len({effect.meaning for effect in effects.values()} - {""}) > 1
    series = []
    captions: dict[str, list[str]] = {}
    for key, effect in effects.items():
        label = qualify_label(format_label(key), effect.meaning if meanings_differ else "")
        series.append(PlotSeries(label, effect._to_plot_frame(alpha)))
        captions.setdefault(effect.caption, []).append(label)
    if first.index is None:
        return plot_forest(series, name, 1 - alpha, ax)
    caption = "\n".join(f"{', '.join(names)}. {text}" for text, names in captions.items() if text)
    return plot_series(series, name, 1 - alpha, first._is_curve, ax, caption, first.doses)


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test's statistic and p-value.

    Attributes
    ----------
    null : str
        The hypothesis tested.
    statistic, pvalue : float
        Student's t for one restriction, or F for several.
    df : float or tuple of float
        The statistic's degrees of freedom.
    estimate, std_err : float or None
        For one restriction, the quantity that is zero under the null.
    note : str
        The interpretation of the result for the model; may be empty.
    """

    null: str
    statistic: float
    pvalue: float
    df: float | tuple[float, float]
    estimate: float | None = None
    std_err: float | None = None
    note: str = ""

    def __repr__(self) -> str:
        line = f"statistic {self.statistic:.3f}, p-value {self.pvalue:.3f}"
        if self.estimate is not None:
            std_err = format_number(self.std_err)
            line = f"estimate {format_number(self.estimate)} ({std_err}), {line}"
        return "\n".join([f"Null: {self.null}", line, *textwrap.wrap(self.note, 78)])


def run_zero_test(null: str, estimates: Estimates) -> HypothesisTest:
    """Test that the estimates are all zero."""
    if (count := len(estimates.value)) > 1:
        return _run_joint_test(null, estimates, np.eye(count))
    columns = (estimates.tvalue, estimates.pvalue, estimates.df, estimates.value, estimates.std_err)
    statistic, pvalue, df, value, std_err = (float(column[0]) for column in columns)
    return HypothesisTest(null, statistic, pvalue, df, value, std_err)


def _run_joint_test(null: str, estimates: Estimates, restriction: FloatArray) -> HypothesisTest:
    """Test, by Hotelling's T-squared, that `restriction` times the estimates is zero."""
    wald = estimates.compute_wald(restriction)
    statistic, pvalue, df = wald.compute_hotelling_test()
    return HypothesisTest(null, statistic, pvalue, (wald.count, df))
