"""`triangulate`, the study that it returns, and its HTML report."""

import base64
import html
import io
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
lazy from matplotlib import pyplot
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._typing import BoolArray, Column, Seed
from .._version import __version__
from ..atomic_write import write_atomic
from ..exceptions import EstimationError
from ..formula.expression import get_caller_scope
from ..inference.clusters import resolve_seed
from ..inference.parallel import Workers
from ..msm.results import MSMResults
from ..results.effect import Effect, plot_effects
from ..tables.table import Table
from ..validation import check_choice, check_count, format_count, format_list
from .backtest import BACKTEST_CAVEAT, Backtest, run_backtest
from .plans import (
    ESTIMATORS,
    CommonEstimand,
    Estimator,
    EstimatorRun,
    FittedResults,
    estimate_all,
    read_estimand,
)
lazy from ..plots.diagnostics import plot_treatment
lazy from ..tables.summary import Summary

_ESTIMATE_COLUMNS = ["estimate", "std_err", "pvalue", "lower", "upper", "cells"]
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<h1>{title}</h1>
{body}
<p><small>Made with tsmsm_econ {version}.</small></p>
</body>
</html>
"""
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 50rem; margin: 0 auto; padding: 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; line-height: 1.2 }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
img { max-width: 100% }
.wide, pre { overflow-x: auto }
table { white-space: nowrap; font-variant-numeric: tabular-nums }
pre { background: #f4f4f4; padding: 0.7rem; font-size: 0.85rem }
.warning { border-left: 4px solid #d55e00; padding-left: 0.7rem }
summary { cursor: pointer }
"""
_BALANCE_NOTE = (
    "Standardised differences between treated and untreated cells, before and after the marginal "
    "structural models' weights. Those within the previous treatment should be near zero after "
    "weighting."
)


def triangulate(
    formula: str,
    data: pd.DataFrame,
    *,
    entity: Column = None,
    time: Column = None,
    treatment: str,
    confounders: str | None = None,
    horizons: Iterable[int] | None = None,
    estimators: Iterable[Estimator] | None = None,
    sampling_weights: Column = None,
    cluster: Column = None,
    reps: int = 199,
    n_jobs: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> Triangulation:
    """Estimate one estimand with several estimators, on the same cells.

    A cell is one entity in one period. The cells are those within `horizons` of the first switch of
    an entity that started untreated. The estimand is their mean of::

        observed outcome - outcome had the entity stayed untreated

    Estimators that agree under different assumptions support one another. Each row keeps its own
    warnings, which the summary prints; they are not emitted as Python warnings.

    Parameters
    ----------
    formula : str
        The outcome on the left. On the right, covariates that the treatment does not affect, or
        ``1``. Entity and period effects are implied.
    data : DataFrame
        One row for each entity and period, in any order. It is not modified.
    entity, time : column, optional
        May be omitted when `data` has a two-level (entity, time) index.
    treatment : column
        1 in the periods of treatment, and otherwise 0. It may switch on and off repeatedly.
    confounders : str, optional
        A right-hand side of variables that affect the treatment and respond to earlier treatment,
        measured before the treatment. "two-way" and "dynamic" omit them.
    horizons : sequence of int, optional
        Periods since the switch, which is 0. Default: all.
    estimators : list of str, optional
        Some of "two-way", "dynamic", "msm", "tensor", "parallel", "factors", "synthetic" and
        "forecast". Default: all.
    sampling_weights : column, optional
        Survey weights, for every estimator.
    cluster : column, optional
        A grouping of entities, which are then the independent units.
    reps, n_jobs, seed, progress
        As in `MSM.fit`, for every estimator.

    Returns
    -------
    Triangulation

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> keys = {"entity": "state", "time": "year", "treatment": "edr"}
    >>> data, names = tm.datasets.load_turnout(), ["two-way", "forecast"]
    >>> study = tm.triangulate("turnout ~ 1", data, **keys, estimators=names, reps=0)
    >>> study.summary_frame()["estimate"].round().tolist()
    [1.0, 4.0]
    """
    estimand = read_estimand(
        formula,
        data,
        entity=entity,
        time=time,
        treatment=treatment,
        confounders=confounders,
        horizons=horizons,
        sampling_weights=sampling_weights,
        scope=get_caller_scope(),
    )
    requested = [estimators] if isinstance(estimators, str) else estimators
    names = list(dict.fromkeys(ESTIMATORS if requested is None else requested))
    for name in names or [""]:
        check_choice("Each of estimators", name, ESTIMATORS)
    options: dict[str, object] = {"reps": check_count("reps", reps, 0), "seed": resolve_seed(seed)}
    if cluster is not None:
        estimand.panel.get_column(cluster)
        options["cluster"] = cluster
    runs = [EstimatorRun(name, estimand, options) for name in names]
    workers = Workers(n_jobs, progress)
    common_mask = estimate_all(runs, estimand, workers)
    if all(run.failure_message for run in runs):
        reasons = {run.failure_message: run.name for run in reversed(runs)}
        details = " ".join(f"{name}: {reason}" for reason, name in reasons.items())
        raise EstimationError(f"Every estimator failed. {details}")
    return Triangulation(estimand, common_mask, runs, options, workers)


@dataclass(eq=False, repr=False)
class Triangulation:
    """Several estimators' estimates of one estimand, as `triangulate` returns them.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> keys = {"entity": "state", "time": "year", "treatment": "edr"}
    >>> data = tm.datasets.load_turnout()
    >>> study = tm.triangulate("turnout ~ 1", data, **keys, estimators=["parallel"], reps=0)
    >>> study.results["parallel"].method
    'parallel'
    """

    _estimand: CommonEstimand
    _common_mask: BoolArray
    _runs: list[EstimatorRun]
    _options: Mapping[str, object]
    _workers: Workers
    _backtest: Backtest | None = None

    @property
    def results(self) -> dict[str, FittedResults]:
        """The results object of each estimator that gave an estimate."""
        return {run.name: run.results for run in self._runs if run.results is not None}

    @property
    def effects(self) -> dict[str, Effect]:
        """Each estimator's estimate, in the form that `compare` and `plot_effects` accept."""
        return {run.name: run.effect for run in self._runs if not run.failure_message}

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the data, with the added columns that `code` reads."""
        return self._estimand.make_frame(self._common_mask)

    def code(self, name: str) -> str:
        """Return source code that computes one estimator's ``effect`` from ``data = study.data``.

        Parameters
        ----------
        name : str
            The estimator.

        Returns
        -------
        str
        """
        runs = {run.name: run for run in self._runs if not run.failure_message}
        check_choice("name", name, list(runs))
        return runs[name].format_code(self._estimand.list_horizons(self._common_mask))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates.

        Parameters
        ----------
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.

        Returns
        -------
        DataFrame
            By estimator: ``estimate``, ``std_err``, ``pvalue``, ``lower``, ``upper``, ``cells``,
            ``assumes`` and ``warnings``. The last has the warning codes, or the failure message.
        """
        rows = {name: effect.summary_frame(alpha).iloc[0] for name, effect in self.effects.items()}
        names = pd.Index([run.name for run in self._runs], name="estimator")
        frame = pd.DataFrame.from_dict(rows, "index").reindex(names, columns=_ESTIMATE_COLUMNS)
        return frame.assign(
            cells=frame["cells"].fillna(0).astype(int),
            assumes=[run.assumptions for run in self._runs],
            warnings=[
                run.failure_message or ", ".join(w.code for w in run.warnings) for run in self._runs
            ],
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table, the estimand, and each estimator's model, assumptions and warnings.

        Parameters
        ----------
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.

        Returns
        -------
        Summary
            With `as_text`, `as_latex`, `as_html` and `as_csv`.
        """
        notes = self._describe_estimand()
        names_by_warning: dict[str, list[str]] = {}  # So that a shared warning is printed once.
        for run in self._runs:
            if run.failure_message:
                notes.append(f"{run.name}: no estimate. {run.failure_message}")
            else:
                notes.append(f"{run.name}: {run.describe_model()}. It assumes: {run.assumptions}.")
            for warning in run.warnings:
                names_by_warning.setdefault(warning.message, []).append(run.name)
        for message, names in names_by_warning.items():
            notes.append(f"Warning ({', '.join(names)}): {message}")
        return Summary(self._title, [self._make_table(alpha)], notes)

    def plot(
        self, *, by_horizon: bool = False, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """Draw the estimates as a forest plot.

        Parameters
        ----------
        by_horizon : bool
            Draw each estimator's event study instead.
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.
        ax : Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure
        """
        event_studies = {
            run.name: run.effect_by_horizon for run in self._runs if not run.failure_message
        }
        return plot_effects(event_studies if by_horizon else self.effects, alpha=alpha, ax=ax)

    def backtest(
        self, draws: int = 50, seed: Seed = None, *, reps: int = 19, n_jobs: int | None = None
    ) -> Backtest:
        """Simulate placebo treatments on the control cells, and run each estimator on them.

        The placebos have no effect. They are drawn from a model of the real switches, given the
        outcome's past level, trend and dips, so the test cannot detect selection on unobservables.

        Parameters
        ----------
        draws : int
            The number of simulated panels.
        seed : int or Generator, optional
            Seeds the placebo treatments.
        reps : int
            Bootstrap replicates in each fit, for the coverage; 0 for none, which is much faster.
        n_jobs : int, optional
            The number of jobs. Default: as in `triangulate`.

        Returns
        -------
        DataFrame
            By estimator, the most accurate first: ``bias``, ``rmse``, its ``rmse_std_err``, the
            ``coverage`` of 95% intervals, and the number of draws that ``failed``.
        """
        self._backtest = run_backtest(
            self._estimand,
            list(self.results),
            self._options,
            draws=check_count("draws", draws, 2),
            reps=check_count("reps", reps, 2 if reps else 0),
            seed=resolve_seed(seed),
            workers=self._workers.with_jobs(n_jobs),
        )
        return Backtest(self._backtest.copy())

    def as_report(self) -> str:
        """Return the page that `save_report` writes.

        Returns
        -------
        str
        """
        fits = list(self.results.values())
        treatment_plot = plot_treatment(fits[0]._coefficients.sample, None)
        lines = [
            "<h2>Estimates</h2>",
            *map(_format_paragraph, self._describe_estimand()),
            _format_table(self._make_table(0.05)),
            _format_image(self.plot(), "The estimates"),
            "<h2>Who is treated when</h2>",
            _format_image(treatment_plot, "The treatment by entity and period"),
            "<h2>Event studies</h2>",
            _format_image(self.plot(by_horizon=True), "The estimates by periods since the switch"),
        ]
        if weights := [fit.ipw for fit in fits if isinstance(fit, MSMResults) and fit.ipw]:
            table = Table.from_frame(weights[0].balance(), "term")
            lines += ["<h2>Balance</h2>", _format_paragraph(_BALANCE_NOTE), _format_table(table)]
        if self._backtest is not None:
            table = Table.from_frame(self._backtest, "estimator")
            lines += ["<h2>Backtest</h2>", _format_table(table), _format_paragraph(BACKTEST_CAVEAT)]
        lines.append("<h2>Estimators</h2>")
        lines.append("<p>To run the code, import tsmsm_econ as tm and set data = study.data.</p>")
        for run in self._runs:
            lines += [f"<h3>{run.name}</h3>", *self._format_run(run)]
        title = html.escape(self._title)
        return _PAGE.format(title=title, style=_STYLE, body="\n".join(lines), version=__version__)

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page that needs no other file.

        It shows the treatment by entity and period, the estimates, event studies, balance, the
        checks, the backtest if one was run, and the code of each fit.

        Parameters
        ----------
        path : str or Path
            The output file. An existing file is replaced only after the new one is complete.
        """
        write_atomic(path, lambda stream: stream.write(self.as_report().encode()))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _title(self) -> str:
        return f"The effect of {self._estimand.treatment_name} on {self._estimand.outcome_name}"

    def _make_table(self, alpha: float) -> Table:
        frame = self.summary_frame(alpha)[_ESTIMATE_COLUMNS]
        frame["warnings"] = [len(run.warnings) for run in self._runs]
        return Table.from_frame(frame, "estimator", tests=["pvalue"])

    def _describe_estimand(self) -> list[str]:
        estimand = self._estimand
        common_mask = self._common_mask
        horizons = estimand.list_horizons(common_mask)
        entities = estimand.panel.entity
        horizon_text = format_list(horizons)
        if len(horizons) == horizons[-1] - horizons[0] + 1 > 1:
            horizon_text = f"{horizons[0]} to {horizons[-1]}"
        notes = [
            "Every row is the mean of the observed outcome less that without treatment, over the "
            f"same {format_count(common_mask.sum(), 'cell')}: those of "
            f"{format_count(len(np.unique(entities[common_mask])), 'switcher')}, {horizon_text} "
            "periods after the first switch."
        ]
        if estimand.lead:
            notes.append(
                f"Horizons count to the period that {estimand.outcome_name} reads, so they are "
                f"{estimand.lead} higher than those requested."
            )
        if (dropped := estimand.requested_mask & ~common_mask).any():
            notes.append(
                "Left out, as some estimator cannot reach them: "
                f"{estimand.panel.describe_rows(dropped)}."
            )
        if count := len(np.unique(entities[estimand.timing.baseline_treatment == 1])):
            notes.append(
                f"{count:,} of the entities start treated. They are not among the switchers, and "
                "inform only the regressions and the marginal structural models."
            )
        return notes

    def _format_run(self, run: EstimatorRun) -> list[str]:
        """Write the report's lines on one estimator."""
        if run.results is None:
            return [_format_paragraph(f"No estimate. {run.failure_message}")]
        checks = run.results.diagnostics()
        checks.index = checks["code"] + ": " + checks["status"]
        return [
            _format_paragraph(f"It assumes: {run.assumptions}."),
            *(f'<p class="warning">{html.escape(check.message)}</p>' for check in run.warnings),
            f"<pre><code>{html.escape(self.code(run.name))}</code></pre>",
            f"<details><summary>The fit's {len(checks)} checks</summary>",
            _format_table(Table.from_frame(checks[["value", "threshold"]], "check")),
            "</details>",
        ]


def _format_paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def _format_table(table: Table) -> str:
    return f'<div class="wide">{table._format_html_element()}</div>'


def _format_image(figure: Figure, description: str) -> str:
    """Embed the figure as a PNG, and close it."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    pyplot.close(figure)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'
