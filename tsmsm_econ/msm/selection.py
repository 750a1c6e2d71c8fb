"""Resolve the options of `TensorMSM.fit`: select the estimator, and each "auto" option."""

import math
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd

from .._typing import BoolArray, FloatArray
from ..exceptions import EstimationError, TsmsmError
from ..formula.formula import Formula
from ..formula.syntax import quote_name
from ..inference.parallel import limit_blas_threads
from ..panel.adoption import is_permanent_treatment
from ..panel.treatment import Treatment
from ..tensor import solvers
from ..tensor.cells import DoseMode
from ..tensor.lowrank import compute_max_rank, validate_forward
from ..tensor.random_slopes import DIMENSIONS
from ..validation import check_between, check_choice, check_count, format_count
from .analysis import Analysis
from .bias_correction import check_correction
from .design import MSMDesign, Settings
from .effects import FittedModel
from .estimands import make_main_estimand
from .feedback import has_outcome_lead
from .likelihood_estimator import LikelihoodEstimator
from .likelihood_selection import select_likelihood
from .parameters import Parameters

Rank = int | Literal["auto"]
Penalty = float | Literal["auto"]
Heterogeneity = Literal["auto", "entity", "time", "both"]

DIMENSIONS_BY_HETEROGENEITY = {"entity": ("entity",), "time": ("time",), "both": DIMENSIONS}
_HELD_OUT_MULTIPLIER = 1e-12  # Zero would leave some of the weight models' frequency tables empty.
# The duration term is tested at 1%, two-sided, given `_DURATION_LAGS` lags of the outcome.
_DURATION_CRITICAL_VALUE = 2.58
_DURATION_LAGS = 2


@limit_blas_threads()
def fit_tensor_model(
    analysis: Analysis,
    *,
    rank: Rank,
    n_factors: Rank,
    heterogeneity: Heterogeneity | None,
    penalty: Penalty,
    solver: str,
    solver_options: dict[str, object] | None,
    treatment_rank: Rank,
) -> tuple[Analysis, FittedModel]:
    """Validate the options, select those that are "auto", and return the analysis and its fit."""
    is_automatic = rank == "auto" and solver == "als"
    if is_automatic:
        analysis = _add_duration_term(analysis)
    design = analysis.design
    has_factors = rank != 0 or n_factors not in ("auto", 0)
    check_correction(
        design, analysis.correction, analysis.covariance, solver, has_factors=has_factors
    )
    design.get_validated_weights()
    check_choice("heterogeneity", heterogeneity, (*get_args(Heterogeneity), None))
    settings = _read_solver_settings(analysis, rank, penalty, solver, solver_options)
    analysis = replace(analysis, settings=settings)
    requires_likelihood = check_likelihood_options(analysis, n_factors, heterogeneity)
    if not requires_likelihood:
        if not (is_automatic and design.specification.adjust):
            return _fit_least_squares(analysis, rank, penalty, treatment_rank)
        if has_outcome_lead(design.specification):
            note = "The fit is by weighted least squares, as the outcome reads later periods."
            return _fit_least_squares(analysis, rank, penalty, treatment_rank, note)

    if heterogeneity == "auto" and rank != "auto":
        heterogeneity = None
    if n_factors == "auto" and rank != "auto":  # Without `n_factors`, `rank` counts the factors.
        n_factors = rank
        rank = 0
        settings = replace(settings, rank=0)
    dimensions = DIMENSIONS_BY_HETEROGENEITY.get(heterogeneity or "", ())
    settings = replace(
        settings, slope_dimensions=dimensions, has_unshrunk_averages=bool(heterogeneity)
    )
    try:
        initial = replace(analysis, settings=settings).with_likelihood()
        assert initial.likelihood is not None
        estimator = LikelihoodEstimator(design, initial.settings, initial.likelihood)
        if treatment_rank != "auto":
            treatment_rank = _choose_treatment_rank(design, treatment_rank)
        settings, table, candidates, maximum, checks = select_likelihood(
            estimator, rank, n_factors, heterogeneity, treatment_rank
        )
    except (EstimationError, np.linalg.LinAlgError) as error:
        if requires_likelihood:
            remedy = "Give a numeric rank alone, for least squares."
            raise EstimationError(f"{error} {remedy}") from None
        note = f"The fit is the classical model, rank=0. {error}"
        return _fit_least_squares(analysis, 0, penalty, treatment_rank, note)
    analysis = replace(initial, settings=settings)
    analysis.check_weights()
    return analysis, _add_selection(analysis.run(checks, maximum), table, candidates)


def _fit_least_squares(
    analysis: Analysis, rank: Rank, penalty: Penalty, treatment_rank: Rank, *notes: str
) -> tuple[Analysis, FittedModel]:
    """Fit by penalised least squares. The summary's notes start with `notes`."""
    treatment_rank = _choose_treatment_rank(analysis.design, treatment_rank)
    settings = replace(analysis.settings, treatment_rank=treatment_rank)
    analysis, table = cross_validate(replace(analysis, settings=settings), rank, penalty)
    analysis.check_weights()
    fit = analysis.run()
    info = replace(fit.info, notes=[*notes, *fit.info.notes])
    return analysis, replace(fit, info=info, selection=table)


def _read_solver_settings(
    analysis: Analysis, rank: Rank, penalty: Penalty, solver: str, options: dict[str, object] | None
) -> Settings:
    """Validate the rank, penalty and solver. An "auto" rank or penalty is returned as 0."""
    mode = analysis.design.history_mode
    shape = analysis.design.cells.shape
    solver_options = solvers.read_options(solver, options)
    if solver != "als" and penalty != "auto":
        raise ValueError(f"solver={solver!r} has no penalty. Its bound goes in solver_options.")
    if solver != "als" and isinstance(mode, DoseMode):
        raise ValueError(
            f"solver={solver!r} needs a slice for each history, so it cannot go with "
            "treatment_type='continuous'. Use solver='als'."
        )
    count = 0 if rank == "auto" else check_count("rank (or 'auto')", rank, 0)
    if count > min(shape[:2]) * mode.size:
        raise ValueError(f"rank={rank} is more than a tensor of shape {shape} can have.")
    ridge = 0.0
    if penalty != "auto":
        ridge = check_between("penalty (or 'auto')", penalty, 0, np.inf)
    reps = analysis.covariance.reps
    solvers.check_size(solver_options, shape, 1 if rank == "auto" else count, reps)
    return Settings(count, ridge, solver_options)


def check_likelihood_options(
    analysis: Analysis, n_factors: Rank, heterogeneity: str | None
) -> bool:
    """Return whether these options require the likelihood; raise if other options exclude it."""
    design = analysis.design
    solver = analysis.settings.solver
    if n_factors != "auto" and check_count("n_factors (or 'auto')", n_factors, 0):
        option = f"n_factors={n_factors}"
        if n_factors > (max_count := max(compute_max_rank(design.cells), 0)):
            raise ValueError(
                f"{option} leaves too few cells for each loading. This sample identifies at most "
                f"{format_count(max_count, 'factor')}."
            )
    elif heterogeneity not in ("auto", None):
        option = f"heterogeneity={heterogeneity!r}"
    else:
        return False
    conflicts = {
        f"solver={solver!r}. Use solver='als'.": solver != "als",
        "a formula without the treatment. Add the treatment to it.": not design.treatment_columns,
        "bias_correction='jackknife'. Use 'analytic'.": analysis.correction == "jackknife",
        "cluster or Driscoll-Kraay standard errors. Use cov_type='bootstrap'.": (
            analysis.covariance.is_sandwich
        ),
    }
    for conflict, applies in conflicts.items():
        if applies:
            raise ValueError(f"{option} cannot go with {conflict}")
    return True


def _add_selection(
    fit: FittedModel, table: pd.DataFrame | None, candidates: list[Parameters]
) -> FittedModel:
    """Attach `table`, with each candidate's main effect and the fit's margin of error around it."""
    if table is None:
        return fit
    estimand = make_main_estimand(fit.outcome_model)
    chosen = fit.estimate_effect(estimand).estimates
    fits = [replace(fit, point_estimate=parameters) for parameters in candidates]
    values = [candidate.compute_effect(estimand) for candidate in fits]
    estimate = np.where(table["chosen"], chosen.value, values)
    lower, upper = (estimate + bound - chosen.value for bound in chosen.compute_interval(0.05))
    return replace(fit, selection=table.assign(estimate=estimate, lower=lower, upper=upper))


def cross_validate(
    analysis: Analysis, rank: Rank, penalty: Penalty
) -> tuple[Analysis, pd.DataFrame | None]:
    """Select an "auto" rank or penalty for least squares. Also return the table of losses."""
    design = analysis.design
    settings = analysis.settings
    shape = design.cells.shape
    if rank == 0 or (rank != "auto" and (penalty != "auto" or settings.solver != "als")):
        return analysis, None
    table = None
    if min(shape[:2]) > 1:
        train = partial(compute_training_weights, design)
        equation = design.make_equation()
        table = validate_forward(
            equation, rank, penalty, analysis.workers, train=train, cluster=design.cluster
        )
    if table is None and rank != "auto":
        raise ValueError(
            "Cross-validation needs two or more entities that share two or more periods. Use "
            "rank=0, or give penalty= too."
        )
    settings = replace(settings, penalty=0.0)
    if table is not None:
        chosen = table[table["chosen"]].iloc[0]
        rank = int(chosen["rank"])
        solvers.check_size(settings.solver_options, shape, rank, analysis.covariance.reps)
        penalty = float(chosen["penalty"]) if rank else 0.0
        settings = replace(settings, rank=rank, penalty=penalty)
    return replace(analysis, settings=settings), table


def compute_training_weights(design: MSMDesign, held_out: BoolArray) -> FloatArray:
    """Return the (cells,) training weights of a fold, which are 0 in the mask `held_out`.

    The propensity model is fitted only on each entity's rows before its first held-out cell.
    """
    entity = design.row_entity
    rows = design.rows[held_out]
    first_held_out = np.full(entity[-1] + 1, design.row_count)
    np.minimum.at(first_held_out, entity[rows], rows)
    is_training = np.arange(design.row_count) < first_held_out[entity]
    multipliers = np.where(is_training, 1.0, _HELD_OUT_MULTIPLIER)
    start = design.full_sample_weights[1]
    try:
        return design.compute_cell_weights(multipliers, start, ~held_out)[0]
    except EstimationError, np.linalg.LinAlgError:
        # The training rows cannot support the propensity model, so omit the estimated weights.
        design = replace(design, weight_estimator=None)
        return design.compute_cell_weights(multipliers, None, ~held_out)[0]


def _choose_treatment_rank(design: MSMDesign, requested: Rank) -> int:
    """Validate a numeric `treatment_rank`, or for "auto" count the treatment's factors."""
    factors = design.treatment_factors
    if requested == "auto":
        # With an absorbing treatment, a shared adoption date would be mistaken for a factor.
        if factors is None or is_permanent_treatment(design.sample):
            return 0
        return factors.count_factors(design.row_count, design.full_sample_weights[1])
    if (rank := check_count("treatment_rank (or 'auto')", requested, 0)) == 0:
        return 0
    if factors is None:
        raise ValueError(
            "The treatment's factors are controls, so treatment_rank cannot go with adjust=False."
        )
    if rank > min(factors.fixed_effects.shape) - 2:
        raise ValueError(
            f"treatment_rank={rank} is more than {factors.fixed_effects.shape[0]:,} entities and "
            f"{factors.fixed_effects.shape[1]:,} periods can identify. Lower it."
        )
    return rank


def format_duration_term(treatment: Treatment) -> str:
    """Return the formula term that counts treated periods, or that sums a dose over time."""
    name = quote_name(treatment.name)
    if treatment.is_binary or treatment.kind == "continuous":
        return f"cum({name})"
    return f"cum(1 * ({name} != {treatment.decode_value(treatment.reference)!r}))"


def _add_duration_term(analysis: Analysis) -> Analysis:
    """Add the time since a permanent switch to an adjusted model, if it has a significant slope.

    Without that term, hidden factors absorb an effect that grows with the time since the switch.
    """
    spec = analysis.design.specification
    model = analysis.design.outcome_model
    is_adoption = spec.adjust and is_permanent_treatment(model.sample)
    if not is_adoption or math.isinf(model.direct_lag_length):
        return analysis
    term = format_duration_term(spec.treatment)
    try:
        formula = Formula(f"{spec.formula.text} + {term}", spec.formula.context)
        design = analysis.with_changes(formula=formula).design
    except TsmsmError:  # The term is collinear with the window, or missing in all rows due to gaps.
        return analysis
    if not abs(_compute_duration_t_stat(design)) > _DURATION_CRITICAL_VALUE:
        return analysis
    model = design.outcome_model
    model = replace(model, feedback=replace(model.feedback, added_term=term))
    return replace(analysis, design=replace(design, outcome_model=model))


def _compute_duration_t_stat(design: MSMDesign) -> float:
    """Return the duration term's t-statistic, controlling for lags of the outcome.

    The variance is the larger of the heteroskedasticity-robust and the entity-clustered one.
    """
    sample = design.sample
    outcome = design.specification.outcome
    lags = [sample.panel.lag_values(outcome, lag + 1)[sample.rows] for lag in range(_DURATION_LAGS)]
    is_missing = np.isnan(lags)
    columns = np.column_stack([*np.nan_to_num(lags), *is_missing, design.columns])
    weight = design.user_weight
    columns = design.fixed_effects.demean(columns, weight) * np.sqrt(weight)[:, None]
    treatment_lags = [reads.get(sample.treatment.name, ()) for reads in design.matrix.column_lags]
    index = [math.inf in column_lags for column_lags in treatment_lags].index(True)
    indices = [2 * _DURATION_LAGS + index, -1]
    controls = np.delete(columns, indices, axis=1)
    tested = columns[:, indices]
    duration, response = (tested - controls @ np.linalg.lstsq(controls, tested)[0]).T
    slope = duration @ response / (duration @ duration + 1e-300)
    scores = duration * (response - slope * duration)
    variance = max(np.sum(scores**2), np.sum(np.bincount(sample.entity, scores) ** 2))
    return float(duration @ response / np.sqrt(variance + 1e-300))
