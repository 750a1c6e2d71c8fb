"""Estimated inverse-probability weights, their balance and their diagnostics."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._typing import Array, BoolArray, Column, FloatArray, IntArray, Label
from ..diagnostics import Diagnostic, DiagnosticsMixin, format_check_notes
from ..panel.columns import to_numeric
from ..panel.sample import Sample
from ..panel.treatment import Dose, Levels
from ..results.groups import encode_groups
from ..tables.table import Table
from ..validation import check_flag
from .product import compute_effective_size
lazy from ..plots.diagnostics import (
    plot_balance,
    plot_dose_overlap,
    plot_level_overlap,
    plot_overlap,
    plot_weights,
)
lazy from ..tables.summary import Summary

_QUANTILES = {"min": 0, "1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99, "max": 1}
_MAX_LISTED_PERIODS = 60
_TOP_WEIGHT_COUNT = 5


def compute_standardised_difference(
    values: FloatArray, treated: BoolArray, weight: FloatArray, stratum: IntArray, is_binary: bool
) -> float:
    """Return the weighted mean difference within strata, over the pooled standard deviation.

    As in R's cobalt, the denominator is the square root of the two arms' mean unweighted variance,
    which is p (1 - p) for a binary covariate. Strata are weighted by W1 W0 / (W1 + W0), as in a
    regression with their dummies.
    """
    arms = [arm & ~np.isnan(values) for arm in (treated, ~treated)]
    if min(arm.sum() for arm in arms) < 2:
        return np.nan
    std_dev = np.sqrt(np.mean([values[arm].var(ddof=0 if is_binary else 1) for arm in arms]))
    stratum_count = int(stratum.max()) + 1
    weight_sums = np.array([np.bincount(stratum[arm], weight[arm], stratum_count) for arm in arms])
    value_sums = np.array(
        [np.bincount(stratum[arm], (weight * values)[arm], stratum_count) for arm in arms]
    )
    has_both_arms = (weight_sums > 0).all(axis=0)
    if not has_both_arms.any():
        return np.nan
    weight_sums = weight_sums[:, has_both_arms]
    means = value_sums[:, has_both_arms] / weight_sums
    difference = np.average(means[0] - means[1], weights=1 / (1 / weight_sums).sum(axis=0))
    if std_dev == 0:
        return np.nan if values[arms[0]][0] == values[arms[1]][0] else np.sign(difference) * np.inf
    return float(difference / std_dev)


def compute_correlation(
    values: FloatArray, dose: FloatArray, weight: FloatArray, control: FloatArray | None
) -> float:
    """Return the weighted correlation of `values` and `dose`, with `control` partialled out.

    Rows in which `control` is missing get a separate intercept.
    """
    is_observed = ~np.isnan(values)
    if is_observed.sum() < 3:
        return np.nan
    columns = [np.ones(len(dose))]
    if control is not None:
        columns += [np.nan_to_num(control), np.isnan(control)]
    sqrt_weight = np.sqrt(weight[is_observed] / weight[is_observed].max())[:, None]
    design = np.column_stack(columns)[is_observed] * sqrt_weight
    variables = np.column_stack([values, dose])[is_observed] * sqrt_weight
    residuals = variables - design @ np.linalg.lstsq(design, variables, rcond=None)[0]
    norms = np.linalg.norm(residuals, axis=0)
    if (norms <= 1e-9 * np.linalg.norm(variables, axis=0)).any():
        return np.nan
    return float(residuals[:, 0] @ residuals[:, 1] / norms.prod())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IPWResults(DiagnosticsMixin):
    """The results of `IPW.fit`: weights, propensities and their diagnostics.

    Series are indexed by entity and time. `IPW` gives the definitions and assumptions.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.simulate.hidden_factors(200, 10, factors=0, seed=0).data
    >>> res = tm.IPW.from_formula("a ~ lag(a) + x", data, entity="id", time="t", history=1).fit()
    >>> balance = res.balance().loc["x"]
    >>> bool(abs(balance["weighted"]) < 0.1 < balance["unweighted"])
    True
    """

    _sample: Sample
    _weights: FloatArray  # (cells,) the raw products.
    _propensity_rows: IntArray  # The panel's rows that have a propensity.
    _propensity: FloatArray
    # The scored rows' mean dose, or each level's probability; None if binary or known.
    _fitted: FloatArray | None = None
    _user_weights: FloatArray | None = None  # (cells,) the weights= of a model.
    _coefficients: pd.DataFrame
    _covariates: pd.DataFrame  # The propensity formula's columns in each cell.
    _is_pooled: bool
    _is_stabilised: bool
    _formula: str
    _summary_rows: dict[str, str]
    _notes: list[str]
    _diagnostics: list[Diagnostic]

    @property
    def _checks(self) -> list[Diagnostic]:
        return self._diagnostics

    @property
    def weights(self) -> pd.Series:
        """The raw products, not rescaled, for the cells that have a complete window."""
        return self._sample.to_series(self._weights, "weight")

    @property
    def propensity(self) -> pd.Series:
        """The probability of treatment, in every row that has one.

        For levels or a dose, it is the probability or density of the treatment that the row had.
        """
        index = self._sample.panel.make_row_index(self._propensity_rows)
        return pd.Series(self._propensity, index, name="propensity")

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The propensity model's coefficients; with ``pooled=False``, a row for each period.

        Empty for a known policy or a classifier.
        """
        table = self._coefficients.copy()
        return table["estimate"].rename(None) if self._is_pooled else table

    @property
    def ess(self) -> float:
        """Kish's effective sample size."""
        return compute_effective_size(self._weights)

    def balance(
        self, *, by: Column = None, covariates: Sequence[Label] | None = None, final: bool = False
    ) -> pd.DataFrame:
        """Compare treated and untreated cells' covariates, before and after weighting.

        Stabilised weights balance only given what their numerator conditions on, which by default
        is earlier treatment. So judge them by ``weighted_within``; ``weighted`` is right for
        unstabilised weights. Covariates in a numerator formula stay unbalanced by design. In a
        model with ``weights=``, the weighted columns use the product that the fit used.

        Parameters
        ----------
        by : {"time", "previous"} or column, optional
            A table for each period, for each value of the previous treatment, or for each group.
        covariates : list of columns, optional
            Default: the propensity formula's columns.
        final : bool
            Give every period its entity's last weight, as R's cobalt does.

        Returns
        -------
        DataFrame
            Standardised mean differences: ``unweighted`` and ``weighted``, and the same within
            the previous treatment, ``unweighted_within`` and ``weighted_within``. Each of several
            levels is compared with the others. For a dose they are correlations, and partial ones.
        """
        sample = self._sample
        weight = self._weights
        table = self._covariates
        if covariates is not None:
            names = [covariates] if isinstance(covariates, str) else covariates
            columns = {
                name: to_numeric(sample.panel.get_column(name), repr(name)) for name in names
            }
            table = pd.DataFrame({name: values[sample.rows] for name, values in columns.items()})
        if table.shape[1] == 0:
            raise ValueError("The weights have no covariates of their own. Give covariates=[...].")
        if check_flag("final", final):
            weight = pd.Series(weight).groupby(sample.entity).transform("last").to_numpy()
        if self._user_weights is not None:
            weight = weight * self._user_weights
        treatment = sample.treatment
        previous = sample.panel.lag_values(sample.panel_treatment, 1)[sample.rows]
        levels = list(treatment.labels) if isinstance(treatment, Levels) else []
        stratum = np.nan_to_num(previous, nan=len(levels)).astype(np.int64)
        if by != "previous":
            codes, labels = encode_groups(sample, by)
        elif levels:
            codes = stratum
            labels = pd.Index([*levels, "unknown"], name="previous")
        else:
            raise ValueError("by='previous' needs levels. For a dose, read weighted_within.")

        def measure_imbalance(
            name: Label, cells: IntArray, level: int, weight: FloatArray, is_within: bool
        ) -> float:
            values = table[name].to_numpy()[cells]
            current = sample.current_treatment[cells]
            if not levels:
                control = previous[cells] if is_within else None
                return compute_correlation(values, current, weight[cells], control)
            strata = stratum[cells] * is_within
            return compute_standardised_difference(
                values, current == level, weight[cells], strata, is_binary[name]
            )

        is_binary = table.nunique() <= 2
        weightings = {
            "unweighted": sample.sampling_weights,
            "weighted": weight * sample.sampling_weights,
        }
        level_labels = dict(enumerate(levels)) if levels and not treatment.is_binary else {1: ""}
        group_labels = dict(enumerate(["all"] if labels is None else labels))
        rows = {}
        for code, cells in pd.Series(codes).groupby(codes).indices.items():
            for level, name in itertools.product(level_labels, table):
                rows[group_labels.get(code, "missing"), level_labels[level], name] = {
                    kind + suffix: measure_imbalance(name, cells, level, cell_weight, bool(suffix))
                    for suffix in ("", "_within")
                    for kind, cell_weight in weightings.items()
                }
        frame = pd.DataFrame.from_dict(rows, orient="index")
        frame = frame.rename_axis([None if labels is None else labels.name, "level", "covariate"])
        if len(level_labels) == 1:
            frame = frame.droplevel(1)
        return frame.droplevel(0) if labels is None else frame

    def summary(self) -> Summary:
        """Report the propensity model, the weights by period, and the largest weights.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        sample = self._sample
        weights = self.weights
        rows = self._summary_rows | {
            "One period": sample.panel.period_description,
            "Cells": f"{len(sample):,}",
        }
        for reason, count in sample.dropped.items():
            rows[f"Rows dropped: {reason}"] = f"{count:,}"
        rows["Effective sample size"] = f"{self.ess:,.1f}"
        for arm, mask in sample.treatment.mark_arms(sample.current_treatment).items():
            effective_size = compute_effective_size(self._weights[mask])
            rows[f"  of {mask.sum():,} {arm} cells"] = f"{effective_size:,.1f}"
        sections = [
            Table.from_dict(rows, "Weights"),
            Table.from_frame(self._coefficients, "Propensity model"),
            Table.from_frame(self._tabulate_by_period(), "By period"),
            Table.from_frame(weights.nlargest(_TOP_WEIGHT_COUNT).to_frame(), "Largest weights"),
        ]
        for level, name in enumerate(("entities", "periods")):
            table = weights.groupby(level=level).agg(["mean", "max", "sum"])
            table["share of all"] = table.pop("sum") / weights.sum()
            heaviest = table.nlargest(_TOP_WEIGHT_COUNT, "mean")
            sections.append(Table.from_frame(heaviest, f"Heaviest {name}"))
        formula = [f"Propensity: {self._formula}"] if self._formula else []
        notes = formula + self._notes + format_check_notes(self._checks)
        return Summary("Inverse-probability weights", sections, notes)

    def plot_balance(
        self, *, ax: Axes | None = None, covariates: Sequence[Label] | None = None
    ) -> Figure:
        """Draw the standardised differences; for stabilised weights, within previous treatment.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        covariates : list of columns, optional
            As in `balance`.

        Returns
        -------
        Figure
        """
        is_dose = isinstance(self._sample.treatment, Dose)
        measure = "correlation with the dose" if is_dose else "standardised mean difference"
        balance = self.balance(covariates=covariates)
        return plot_balance(balance, measure, self._is_stabilised, ax)

    def plot_weights(self, *, ax: Axes | None = None) -> Figure:
        """Draw the quantiles and the mean of the weights in each period.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        sample = self._sample
        return plot_weights(_describe_weights(self.weights, sample.time).set_axis(sample.times), ax)

    def plot_overlap(self, *, ax: Axes | None = None) -> Figure:
        """Draw the distribution of the propensity among treated and among untreated rows.

        For levels, that is each level's probability in the rows that have it, and in the rest. For
        a dose, it is the observed dose against the expected one.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        treatment = self._sample.treatment
        values = treatment.values[self._propensity_rows]
        if treatment.is_binary:
            return plot_overlap(self._propensity[values == 1], self._propensity[values != 1], ax)
        if self._fitted is None:
            raise ValueError("Known densities do not cover other doses. Use plot_weights().")
        if isinstance(treatment, Levels):
            return plot_level_overlap(values, self._fitted, treatment.labels, ax)
        return plot_dose_overlap(values, self._fitted[:, 0], treatment.name, ax)

    def __repr__(self) -> str:
        return f"<IPW results: {len(self._sample):,} cells, effective size {self.ess:,.0f}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _tabulate_by_period(self) -> pd.DataFrame:
        """Describe all the weights, and then each period's, or each bin's in a long panel."""
        times = self._sample.times.astype(str)
        weights = pd.Series(self._weights)
        bin_width = -(-len(times) // _MAX_LISTED_PERIODS)
        labels = [t if bin_width == 1 else f"from {t}" for t in times[::bin_width]]
        by_period = _describe_weights(weights, self._sample.time // bin_width).set_axis(labels)
        overall = _describe_weights(weights, np.zeros(len(weights))).set_axis(["all"])
        return pd.concat([overall, by_period]).drop(columns=["25%", "75%"])


def _describe_weights(weights: pd.Series, by: Array) -> pd.DataFrame:
    groups = weights.groupby(by)
    quantiles = {name: groups.quantile(share) for name, share in _QUANTILES.items()}
    return pd.DataFrame({"mean": groups.mean()} | quantiles)
