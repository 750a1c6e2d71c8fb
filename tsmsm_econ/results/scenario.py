"""Counterfactual outcomes under a treatment policy."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._typing import BoolArray, Column, FloatArray, Label
from ..exceptions import PanelError
from ..formula.expression import get_caller_scope
from ..panel.sample import Sample
from ..validation import format_list, format_value
from .effect import Effect, emit_warnings
from .groups import Groups
lazy from ..plots.effects import plot_counterfactual


class Scenario(ABC):
    """Outcomes under a policy and a baseline policy, from the results' `scenario` method.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> simulation = tm.simulate.hidden_factors(100, 20, factors=0, effect_sd=0, seed=0)
    >>> keys = {"entity": "id", "time": "t"}
    >>> res = tm.MSM.from_formula(
    ...     "y ~ a + lag(a)", simulation.data, **keys, propensity=simulation.propensity, history=2
    ... ).fit(reps=49, seed=0)
    >>> scenario = res.scenario(1, start=18, versus=0)
    >>> scenario.effect(by="time").estimate.round().tolist()
    [1.0, 2.0]
    """

    # An estimator's subclass supplies these attributes and the abstract methods.
    name: str  # The display label of the two policies.
    outcome_name: str
    sample: Sample
    averaged_mask: BoolArray  # The cells that the effect averages over.

    def effect(
        self, *, by: Column = None, where: str | None = None, weights: Column = None
    ) -> Effect:
        """Average the outcome under the policy minus that under `versus`.

        The average is over cells with period >= `start` that match the `where` of `scenario()`.

        Parameters
        ----------
        by : {"entity", "time"} or column, optional
            Give one average for each group.
        where : str, optional
            A pandas query that selects a subset of those cells.
        weights : column, optional
            Weights for the average, such as population.

        Returns
        -------
        Effect
        """
        scope = get_caller_scope() if where else {}
        groups = Groups.select(self.sample, self.averaged_mask, by, where, weights, scope)
        return emit_warnings(self._estimate_effect(groups))

    @property
    def outcomes(self) -> pd.DataFrame:
        """Each cell's ``observed`` outcome, and its ``scenario`` outcome and ``treatment``.

        The last two are missing if the model cannot compute the cell's outcome under the policy,
        for example after a gap in the entity's data.
        """
        sample = self.sample
        observed, outcome, treatment_values = self._compute_outcomes()
        labels = replace(sample.treatment, values=treatment_values).build_column(())
        columns = {"observed": observed, "scenario": outcome, "treatment": labels}
        return pd.DataFrame(columns, sample.panel.make_row_index(sample.rows))

    def support(self) -> pd.DataFrame:
        """Count the cells in which the scenario extrapolates from the data.

        Returns
        -------
        DataFrame
            A row for ``"policy"`` and for ``"versus"``. ``cells`` counts the effect's cells,
            ``changed`` those whose window of treatments differs from the observed window, and
            ``rare_history`` the changed cells whose new window has low support in the data.
            ``low_propensity`` counts the departures from the observed treatment that had a
            probability under 1%; it is missing without a propensity model.
        """
        return self._count_support()

    def plot(
        self,
        entity: Label = None,
        *,
        ax: Axes | None = None,
        label: str | None = None,
        color: Any = None,
    ) -> Figure:
        """Draw the observed outcome and the scenario's, with the 95% band of their difference.

        Parameters
        ----------
        entity : label, optional
            Default: the mean over the scenario's entities.
        ax : Axes, optional
            The axes to draw on.
        label : str, optional
            The scenario's name in the legend.
        color : optional
            The scenario's colour. Default: a colour not yet used on `ax`.

        Returns
        -------
        Figure
        """
        scenario = self._compare_with_observed()
        sample = self.sample
        observed, outcome, treatment_values = scenario._compute_outcomes()
        codes = np.unique(sample.entity[scenario.averaged_mask])
        if entity is not None:
            if entity not in (available := sample.entities[codes]):
                raise PanelError(
                    f"{format_value(entity)} is not in the scenario: "
                    f"it has {format_list(available)}."
                )
            codes = codes[available == entity]
        cells = np.isin(sample.entity, codes) & ~np.isnan(outcome)
        groups = Groups.select(sample, cells, sample.times.name)
        is_subset = len(codes) < len(sample.entities)
        differences = scenario._estimate_effect(replace(groups, has_filter=is_subset)).estimates
        is_treated = treatment_values != sample.treatment.reference
        observed, treated_share = groups.compute_means(
            np.array([observed, is_treated])[:, groups.cells]
        )
        lower, upper = differences.compute_interval(0.05)
        columns = {"observed": 0.0, "scenario": differences.value, "lower": lower, "upper": upper}
        frame = pd.DataFrame(columns, groups.index).add(observed, axis=0)
        title = f"Mean of {len(codes):,} entities" if len(codes) > 1 else sample.entities[codes[0]]
        return plot_counterfactual(
            frame,
            treated_share,
            str(title),
            self.outcome_name,
            ax,
            shading_label="treated in the scenario",
            label=label,
            color=color,
        )

    @abstractmethod
    def _estimate_effect(self, groups: Groups) -> Effect:
        """Estimate the difference in the outcome, within groups of cells."""

    @abstractmethod
    def _compute_outcomes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each cell's observed outcome, and its outcome and treatment under the policy."""

    @abstractmethod
    def _count_support(self) -> pd.DataFrame:
        """Return the table of `support`."""

    @abstractmethod
    def _compare_with_observed(self) -> Scenario:
        """Return this policy with the observed policy as baseline, on the scale of `outcomes`."""

    def __repr__(self) -> str:
        return f"<Scenario: {self.name}; {self.averaged_mask.sum():,} cells>"
