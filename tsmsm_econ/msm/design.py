"""The inputs of the marginal structural models' estimators: the arrays and the settings."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from ..arrays import split_in_halves
from ..dynamics.panel_var import VarData
from ..formula.formula import Design
from ..inference.parallel import limit_blas_threads
from ..panel.sample import Sample, are_proportional
from ..regression.absorb import FixedEffects
from ..regression.families import Family
from ..regression.incidental import IncidentalEffects
from ..regression.least_squares import Projection
from ..tensor import solvers
from ..tensor.cells import Cells, HistoryMode
from ..tensor.lowrank import Equation
from ..tensor.random_slopes import TreatmentWindow
from ..weights.design import WeightDesign, check_overflow, plan_weights
from ..weights.product import EstimatedWeights, WeightPlan
from .controls import ConfounderRegression, Control
from .outcome_model import OutcomeModel
from .specification import Specification
from .treatment_factors import TreatmentFactors

# Replicates need only arrays, and patsy's designs cannot be pickled.
_NOT_PICKLED = ("specification", "matrix", "outcome_model", "weight_design", "reported_controls")


@dataclass(frozen=True, eq=False)
class MSMDesign:
    """A marginal structural model as arrays, on the cells of its estimation sample.

    Attributes
    ----------
    matrix : the design matrix of the outcome formula, without the added controls.
    outcome_model : how the outcome depends on the history of treatment.
    weight_design : the propensity model; None without estimated weights.
    reported_controls : the controls that have a coefficient in the results.
    row_entity : (panel rows,) each row's entity.
    rows : (cells,) the sample's rows in the panel.
    columns : (cells, p + 1) the regressors, then the outcome.
    names, reported_count : the regressors' names. The first `reported_count` have a coefficient in
        the results, and the rest are controls.
    column_sources : for each regressor, the names of the data columns and formula factors that it
        uses.
    treatment_columns, exogenous_columns : the indices of the regressors that depend on the
        treatment, and of those that depend on neither treatment nor outcome.
    confounder_regressions : the regression of each confounder, most recent lag first.
    user_weight : (cells,) the product of the user's `weights` and `sampling_weights`.
    weight_estimator, weight_indices : the estimator of the IPW weights, and each cell's index among
        its rows.
    cluster : (cells,) cluster codes; a cross-validation fold holds out whole clusters.
    treatment_factors, treatment_window : the data for the propensity residuals' factors, and for
        random slopes; None unless the model is a tensor that can use them.
    incidental_effects : the sets of intercepts that have few cells each; None if there are none.
    var_data : the data of the bias correction's VAR; None where no bias could be corrected.
    added_control_count : how many of the last regressors are the treatment's fitted components.

    The fields in `_NOT_PICKLED` are None in a worker process.
    """

    specification: Specification
    matrix: Design
    outcome_model: OutcomeModel
    weight_design: WeightDesign | None
    reported_controls: list[Control]
    row_entity: IntArray
    rows: IntArray
    cells: Cells
    history_mode: HistoryMode
    fixed_effects: FixedEffects
    family: Family
    columns: FloatArray
    names: list[str]
    reported_count: int
    column_sources: list[frozenset[str]]
    treatment_columns: list[int]
    exogenous_columns: list[int]
    confounder_regressions: list[ConfounderRegression]
    user_weight: FloatArray
    weight_estimator: WeightPlan | None
    weight_indices: IntArray
    cluster: IntArray | None
    treatment_factors: TreatmentFactors | None
    treatment_window: TreatmentWindow | None
    incidental_effects: IncidentalEffects | None = None
    var_data: VarData | None = None
    added_control_count: int = 0

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | dict.fromkeys(_NOT_PICKLED)

    @property
    def sample(self) -> Sample:
        """The estimation sample."""
        return self.outcome_model.sample

    @property
    def row_count(self) -> int:
        """The number of rows in the panel."""
        return len(self.row_entity)

    @property
    def treatment_selector(self) -> FloatArray:
        """The (p, m) matrix that selects the treatment's terms from the regressors."""
        return np.eye(self.columns.shape[1] - 1)[:, self.treatment_columns]

    @property
    def controls(self) -> FloatArray:
        """The regressors that do not depend on the treatment."""
        return np.delete(self.columns[:, :-1], self.treatment_columns, axis=1)

    @cached_property
    def full_sample_weights(self) -> tuple[FloatArray, EstimatedWeights | None]:
        """The result of `compute_cell_weights` without resampling."""
        with limit_blas_threads():
            return self.compute_cell_weights(np.ones(self.row_count))

    def compute_cell_weights(
        self,
        multipliers: FloatArray,
        start: EstimatedWeights | None = None,
        cells: BoolArray | bool = True,
    ) -> tuple[FloatArray, EstimatedWeights | None]:
        """Return the (cells,) regression weights with mean 1, and the IPW weights they include.

        `multipliers` has one value for each panel row. Cells outside the mask `cells` get weight 0.
        """
        weight = self.user_weight * multipliers[self.rows] * cells
        weights = None
        if self.weight_estimator is not None:
            weights = self.weight_estimator.estimate(multipliers, start.fits if start else None)
            log_weight = np.where(cells, weights.log_weights[self.weight_indices], -np.inf)
            weight = weight * np.exp(log_weight - log_weight.max())
        return weight / weight.mean(), weights

    def get_validated_weights(self) -> FloatArray:
        """Return the (cells,) regression weights; raise if they overflow or are applied twice."""
        cell_weights, estimated_weights = self.full_sample_weights
        if self.weight_design is not None and estimated_weights is not None:
            check_overflow(self.weight_design, estimated_weights)
        if self._has_duplicate_weights:
            raise ValueError(
                f"weights={self.specification.weights_column!r} would count twice: propensity= "
                "estimates the same weights. Leave out weights=."
            )
        return cell_weights

    @cached_property
    def _has_duplicate_weights(self) -> bool:
        """Whether `weights=` is proportional to this model's IPW weights, or to textbook ones."""
        if self.weight_design is None or (name := self.specification.weights_column) is None:
            return False
        spec = self.weight_design.spec
        user_weights = spec.panel.read_weights(name)
        basic_spec = replace(spec, extends_numerator=False, is_per_entity=False)
        for variant in (spec, basic_spec, replace(basic_spec, history=None)):
            plan = plan_weights(variant).plan
            with limit_blas_threads():
                log_weights = plan.estimate(np.ones(self.row_count)).log_weights
            if are_proportional(user_weights[plan.rows], np.exp(log_weights - log_weights.max())):
                return True
        return False

    def project(self, weight: FloatArray) -> Projection:
        """Set up the weighted least squares of the outcome on the regressors."""
        return Projection.from_columns(self.columns, self.fixed_effects, weight)

    def make_equation(self) -> Equation:
        """Return the outcome's regression on the full sample, at rank 0."""
        return Equation(self.project(self.full_sample_weights[0]), self.cells, self.history_mode)

    def with_controls(self, values: FloatArray) -> MSMDesign:
        """Add (cells, m) exogenous controls, which precede every treatment."""
        count = values.shape[1]
        var_data = self.var_data
        if var_data is not None:
            outcome_index = self.columns.shape[1] - 1
            column_loadings = np.insert(
                var_data.column_loadings, [outcome_index] * count, 0.0, axis=0
            )
            var_data = replace(var_data, column_loadings=column_loadings)
        regressions = self.confounder_regressions
        return replace(
            self,
            columns=np.hstack([self.columns[:, :-1], values, self.columns[:, -1:]]),
            confounder_regressions=[regression.with_controls(count) for regression in regressions],
            var_data=var_data,
            added_control_count=count,
        )

    def select_cells(self, cells: BoolArray) -> MSMDesign:
        """Restrict the regressions to the mask `cells`. The result supports only fits of rank 0."""
        return replace(
            self,
            rows=self.rows[cells],
            fixed_effects=self.fixed_effects.select_cells(cells),
            columns=self.columns[cells],
            user_weight=self.user_weight[cells],
        )

    def mark_halves(self) -> list[BoolArray]:
        """Mark the non-separated cells in each half of the panel, for the jackknife."""
        outcome = self.columns[:, -1]
        groups = self.fixed_effects.groups
        halves = split_in_halves(self.fixed_effects.entity)
        return [self.family.drop_separated_groups(outcome, groups, half) for half in halves]


@dataclass(frozen=True)
class Settings:
    """The estimator's settings, which bootstrap replicates hold fixed.

    Attributes
    ----------
    rank : the number of components that depend on the history.
    penalty, solver_options : the components' ridge penalty, and their solver with its options.
    resampling_unit : the unit of the bootstrap's multipliers: "entity", "time" or "cell".
    treatment_rank : the number of propensity-residual factors that least squares controls for.
    correction : the bias correction: "analytic", "jackknife" or None.
    has_feedback : whether the regressors respond to earlier outcomes.
    may_reuse_correction : whether replicates may reuse the fit's analytic correction in a long
        panel.
    corrects_nested_lags : whether the nested model's lagged effects are bias-corrected too.
    uses_likelihood : whether the estimator is the marginal likelihood, which the later fields set
        up.
    n_factors : the number of latent factors.
    treatment_has_factors : whether the latent factors enter the treatment's equations.
    slope_dimensions : the dimensions that have random slopes: "entity", "time", both or neither.
    has_unshrunk_averages : whether group averages undo the shrinkage of the random slopes.
    has_moderators : whether the treatment is interacted with the confounders.
    is_saturated : whether one component has an unrestricted effect for each treatment history.
    """

    rank: int = 0
    penalty: float = 0.0
    solver_options: solvers.Options = solvers.Options()  # noqa: RUF009  (it is frozen)
    resampling_unit: str = "entity"
    treatment_rank: int = 0
    correction: str | None = None
    has_feedback: bool = False
    may_reuse_correction: bool = False
    corrects_nested_lags: bool = False
    uses_likelihood: bool = False
    n_factors: int = 0
    treatment_has_factors: bool = False
    slope_dimensions: tuple[str, ...] = ()
    has_unshrunk_averages: bool = False
    has_moderators: bool = False
    is_saturated: bool = False

    @property
    def solver(self) -> str:
        """The solver's name."""
        return self.solver_options.solver

    @property
    def nested_settings(self) -> Settings:
        """The settings of the nested classical model: rank 0, by least squares."""
        return Settings(
            penalty=self.penalty,
            solver_options=self.solver_options,
            resampling_unit=self.resampling_unit,
            treatment_rank=self.treatment_rank,
            correction=self.correction,
            has_feedback=self.has_feedback,
            may_reuse_correction=self.may_reuse_correction,
            corrects_nested_lags=self.corrects_nested_lags,
        )
