"""Simulated panels whose true effects are known exactly."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np
import pandas as pd
import scipy

from ._typing import Array, FloatArray
from .panel.treatment import TreatmentType
from .validation import MAX_DESIGN_VALUES, check_between, check_choice, check_count, check_limit

__all__ = ["Simulation", "hidden_factors", "mandal_parkes"]

_BURN_IN_PERIODS = 20
_CONFOUNDER_PERSISTENCE = 0.5

# The constants of `mandal_parkes`. Shapes are (entities, periods).
_SHAPES = {"narrow": (500, 10), "wide": (10, 500)}
_GAMMA = np.array([1, -0.5, 0.25, 0.1])  # The confounders' coefficients in the treatment model.
_TENSOR_RANK = 10
_TENSOR_HISTORY = 5
_WINDOW_LENGTH = 6  # The most periods of treatment that any structural equation depends on.


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated panel, and the true effects implied by its structural equations.

    Attributes
    ----------
    data : DataFrame
        One row for each ``id`` and ``t``, with the outcome ``y``, the treatment ``a``, the
        confounders, ``true_propensity``, and ``true_effect``: the cell's outcome with its current
        treatment at 1 minus at 0. For a dose it is the derivative of the outcome.
    propensity : str
        A propensity formula with all the observed confounders.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> tm.simulate.hidden_factors(50, 20, effect=2, effect_sd=0, seed=0).atet()
    2.0
    """

    data: pd.DataFrame
    propensity: str
    # Maps (entities, periods, m) treatments, newest first, to each cell's expected outcome.
    _outcome: Callable[[Array], FloatArray] = field(repr=False)

    def atet(self, *, cells: pd.Index | None = None, never: int | None = None) -> float:
        """Average the true effect over treated cells.

        Parameters
        ----------
        cells : MultiIndex, optional
            The (id, t) cells to use, such as ``results.cell_effects.index``. Default: all.
        never : int, optional
            Compare with no treatment in this many periods, and not only in the current one.

        Returns
        -------
        float
        """
        treated = self._pivot_column("a")
        if never is None and np.isin(treated, (0, 1)).all():
            effect = self._pivot_column("true_effect")
        else:
            length = check_count("never", never or 1, 1)
            _check_array_size("entities * periods * never", (*treated.shape, length))
            lags = [np.roll(treated, lag, axis=1) for lag in range(length)]
            history = np.stack(lags, axis=-1)
            effect = self._compute_difference(history, 0 * history)
        return self._average_cells(np.where(treated != 0, effect, np.nan), cells)

    def ate(self, *, cells: pd.Index | None = None) -> float:
        """Average ``true_effect`` over all cells.

        Parameters
        ----------
        cells : MultiIndex, optional
            As in `atet`.

        Returns
        -------
        float
        """
        return self._average_cells(self._pivot_column("true_effect"), cells)

    def contrast(
        self, h1: str | Sequence[float], h0: str | Sequence[float], *, cells: pd.Index | None = None
    ) -> float:
        """Average the true difference between two histories, including effects via confounders.

        Parameters
        ----------
        h1, h0 : str or sequence
            Histories of one length, oldest first. Earlier periods stay as observed.
        cells : MultiIndex, optional
            The (id, t) cells to use. Default: all with at least ``len(h1) - 1`` earlier periods.

        Returns
        -------
        float
        """
        is_invalid_string = [isinstance(h, str) and bool(set(h) - {"0", "1"}) for h in (h1, h0)]
        if len(h1) != len(h0) or len(h1) == 0 or any(is_invalid_string):
            raise ValueError(
                f"Histories must be 0s and 1s, or lists, of one length; got {h1!r} and {h0!r}."
            )
        shape = (*self._pivot_column("a").shape, check_count("history", len(h1), 1))
        _check_array_size("entities * periods * len(h1)", shape)
        first, second = (np.broadcast_to([float(a) for a in h[::-1]], shape) for h in (h1, h0))
        return self._average_cells(self._compute_difference(first, second), cells)

    def _compute_difference(self, first: Array, second: Array) -> FloatArray:
        difference = self._outcome(first) - self._outcome(second)
        difference[:, : first.shape[-1] - 1] = np.nan
        return difference

    def _pivot_column(self, column: str) -> FloatArray:
        return self.data.pivot(index="id", columns="t", values=column).to_numpy()

    def _average_cells(self, values: FloatArray, cells: pd.Index | None) -> float:
        if cells is not None:
            values = values[cells.get_level_values(0), cells.get_level_values(1)]
        return float(np.nanmean(values))


def to_long_frame(columns: dict[str, Array]) -> pd.DataFrame:
    """Stack (entities, periods) arrays into a frame with `id` and `t`."""
    entity, time = np.meshgrid(*map(np.arange, columns["y"].shape), indexing="ij")
    return pd.DataFrame({k: np.ravel(v) for k, v in {"id": entity, "t": time, **columns}.items()})


def hidden_factors(
    entities: int = 150,
    periods: int = 50,
    *,
    factors: int = 2,
    effect: float = 1.0,
    effect_sd: float = 1.0,
    lag_effects: tuple[float, float] = (0.5, 0.25),
    noise: float = 1.0,
    persistence: float = 0.0,
    serial_correlation: float = 0.0,
    confounding: float = 0.5,
    stickiness: float = 0.5,
    outcome_feedback: float = 0.0,
    confounder_response: tuple[float, float] = (0.5, 0.0),
    confounder_loading: float = 0.0,
    outcome_persistence: float = 0.0,
    treatment_loading: float = 0.6,
    outcome_loading: float = 1.0,
    treatment_type: TreatmentType = "binary",
    curvature: float = 0.0,
    seed: int | None = None,
) -> Simulation:
    """Simulate a panel with a time-varying confounder, hidden factors and varying effects.

    With H the sum of `factors` products of a standard normal loading and factor::

        x[t] = 0.5 x[t-1] + b1 a[t-1] + b2 a[t-2] + confounder_loading H + N(0, 1)
        P(a[t] = 1) = scipy.special.expit(stickiness (2 a[t-1] - 1) + confounding (x[t] - b1 - b2)
                            + outcome_feedback (y[t-1] - centre) + treatment_loading H)
        y[t] = rho y[t-1] + (1 - rho) entity + period + outcome_loading H + x[t]
               + (effect + effect_sd g s[t]) a[t] + c1 a[t-1] + c2 a[t-2] + error

    The fixed effects, g and s are standard normal, and `centre` is the mean outcome when half
    the cells are treated. The tensor's true rank is `factors`, plus 1 if effects vary.

    Parameters
    ----------
    entities, periods : int
        The panel's shape.
    factors : int
        The number of hidden confounding factors.
    effect, effect_sd : float
        The mean and standard deviation of the current treatment's effect over cells.
    lag_effects : pair of float
        c1 and c2: the direct effects of treatment one and two periods before.
    noise : float
        The standard deviation of the outcome's error.
    persistence, serial_correlation : float
        The autocorrelation of the hidden factors, and of the outcome's error.
    confounding, stickiness, outcome_feedback : float
        How the treatment responds to the confounder, its own past and the last outcome.
    confounder_response : pair of float
        b1 and b2: how the confounder responds to treatment one and two periods before.
    confounder_loading : float
        How the confounder responds to the hidden factors.
    outcome_persistence : float
        rho, the outcome's autoregressive coefficient. It propagates effects beyond any window.
    treatment_loading, outcome_loading : float
        The strength of the hidden factors in the treatment's log odds, and in the outcome.
    treatment_type : {"binary", "categorical", "ordered", "continuous"}
        With z the log odds above, and a[t-1] minus its middle value in place of 2 a[t-1] - 1, a
        dose is z / 2 + N(0, 1). The levels 0, 1 and 2 follow an ordered logit in z with cuts at
        -0.8 and 0.8, or a multinomial logit with indices 0, z / 2 and z.
    curvature : float
        The coefficient of a[t] ** 2 in the outcome.
    seed : int, optional
        The random seed.

    Returns
    -------
    Simulation
        With the confounder in the column ``x``.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> simulation = tm.simulate.hidden_factors(50, 20, effect_sd=0, seed=0)
    >>> simulation.propensity, round(simulation.contrast("11", "00"), 6)
    ('a ~ lag(a) + x', 2.0)
    """
    check_choice("treatment_type", treatment_type, get_args(TreatmentType))
    rng = np.random.default_rng(seed)
    shape = (
        check_count("entities", entities, 1),
        check_count("periods", periods, 1) + _BURN_IN_PERIODS,
    )
    _check_array_size("entities * periods", shape)
    factors = check_count("factors", factors, 0)
    _check_array_size("factors * max(entities, periods)", (factors, max(shape)))
    loadings = rng.normal(size=(entities, factors))
    factor_term = loadings @ _draw_ar1(rng, (factors, shape[1]), "persistence", persistence)
    cell_effect = effect + effect_sd * np.outer(*(rng.normal(size=size) for size in shape))
    rho = check_between("outcome_persistence", outcome_persistence, -1, 1)
    y = (1 - rho) * rng.normal(size=(entities, 1)) + rng.normal(size=shape[1])
    y += outcome_loading * factor_term
    y += noise * _draw_ar1(rng, shape, "serial_correlation", serial_correlation)
    x = rng.normal(size=shape) + confounder_loading * factor_term
    a = np.zeros(shape)
    propensity = np.zeros(shape)
    uniform = rng.random(shape)
    treatment_midpoint = {"binary": 0.5, "continuous": 0.0}.get(treatment_type, 1.0)
    mean_x = 2 * treatment_midpoint * sum(confounder_response)
    lag_scale = 2 if treatment_type == "binary" else 1
    centre = (mean_x + (effect + sum(lag_effects)) * treatment_midpoint) / (1 - rho)
    y[:, 1] += rho * centre
    for t in range(2, shape[1]):
        past = a[:, [t - 1, t - 2]]
        x[:, t] += _CONFOUNDER_PERSISTENCE * x[:, t - 1] + past @ confounder_response
        log_odds = (
            stickiness * lag_scale * (a[:, t - 1] - treatment_midpoint)
            + confounding * (x[:, t] - mean_x)
            + outcome_feedback * (y[:, t - 1] - centre)
            + treatment_loading * factor_term[:, t]
        )
        a[:, t], propensity[:, t] = _draw_treatment(treatment_type, log_odds, uniform[:, t])
        y[:, t] += curvature * a[:, t] ** 2
        y[:, t] += rho * y[:, t - 1] + x[:, t] + cell_effect[:, t] * a[:, t] + past @ lag_effects
    y, a, x, propensity, cell_effect = (
        v[:, _BURN_IN_PERIODS:] for v in (y, a, x, propensity, cell_effect)
    )

    def compute_outcome(history: Array) -> FloatArray:
        """Return potential outcomes under `history`, by propagating changes from the data."""
        x_change = y_change = np.zeros_like(y)
        past = [x_change, x_change]
        for lag in range(history.shape[-1] - 1, -1, -1):
            change = history[..., lag] - np.roll(a, lag, axis=1)
            x_change = _CONFOUNDER_PERSISTENCE * x_change + np.tensordot(
                confounder_response, past, 1
            )
            y_change = rho * y_change + x_change + np.tensordot(lag_effects, past, 1)
            y_change += np.roll(cell_effect, lag, axis=1) * change
            y_change += curvature * (history[..., lag] ** 2 - np.roll(a, lag, axis=1) ** 2)
            past = [change, past[0]]
        return y + y_change

    is_dose = treatment_type == "continuous"
    slope = cell_effect + curvature * (2 * a if is_dose else 1)
    columns = {"y": y, "a": a if is_dose else a.astype(int), "x": x}
    data = to_long_frame(columns | {"true_propensity": propensity, "true_effect": slope})
    formula = "a ~ lag(a) + x + lag(y)" if outcome_feedback or rho else "a ~ lag(a) + x"
    return Simulation(data, formula, compute_outcome)


def _check_array_size(description: str, shape: tuple[int, ...], values_per_cell: int = 1) -> None:
    """Raise ValueError if an array of `shape` exceeds the limit on a simulation's memory."""
    limit = MAX_DESIGN_VALUES // 10 // values_per_cell
    check_limit(description, math.prod(shape), limit)


def _draw_treatment(kind: str, index: FloatArray, uniform: FloatArray) -> tuple[Array, FloatArray]:
    """Draw treatments, with their probabilities or densities for `IPW.from_probabilities`."""
    if kind == "binary":
        return uniform < scipy.special.expit(index), scipy.special.expit(index)
    if kind == "continuous":
        shock = scipy.special.ndtri(uniform)
        return index / 2 + shock, np.exp(-(shock**2) / 2) / np.sqrt(2 * np.pi)
    if kind == "ordered":
        probabilities = np.diff(
            scipy.special.expit(np.array([-np.inf, -0.8, 0.8, np.inf]) - index[:, None])
        )
    else:
        probabilities = scipy.special.softmax(np.outer(index, [0, 0.5, 1]), axis=1)
    level = (uniform[:, None] > probabilities.cumsum(axis=1)[:, :2]).sum(axis=1)
    return level, probabilities[np.arange(len(level)), level]


def _draw_ar1(
    rng: np.random.Generator, shape: tuple[int, int], name: str, correlation: float
) -> FloatArray:
    """Draw rows of a stationary AR(1) with unit variance. `name` is used in error messages."""
    check_between(name, correlation, -1, 1)
    values = rng.normal(size=shape)
    for t in range(1, shape[1]):
        values[:, t] = correlation * values[:, t - 1] + np.sqrt(1 - correlation**2) * values[:, t]
    return values


@dataclass(frozen=True)
class _Equations:
    """The structural equations, over arrays whose last axis is the lag, newest first."""

    complex_policy: bool
    uses_authors_constants: bool

    def compute_scale(self, past: Array, t: Array | int) -> FloatArray:
        """Return the confounders' scale (U in the paper) in period t, given `past` treatments."""
        complex_lag_count = 2 if self.uses_authors_constants else 3
        lags = np.arange(complex_lag_count if self.complex_policy else 1)
        signs = 2.0 * past[..., lags] - 1
        if self.complex_policy and not self.uses_authors_constants:
            return np.where(np.asarray(t) > 0, signs.prod(axis=-1), 1.0)
        return np.where(lags < np.asarray(t)[..., None], 2 + signs / 3, 1.0).prod(axis=-1)

    def compute_log_odds(self, past: Array, risk_score: FloatArray, t: int) -> FloatArray:
        """Return the treatment's log odds. `risk_score` is confounders @ `_GAMMA`, by lag."""
        if not self.complex_policy:
            return risk_score[:, 0] - past[:, 0] + (-0.5) ** (t + 1)
        discount = np.array([1, 0.5, 0.25]) if self.uses_authors_constants else np.ones(3)
        return (risk_score[:, :3] + past[:, :3]) @ discount + (-0.5) ** (t + 1)


def mandal_parkes(
    world: Literal["narrow", "wide"] = "narrow",
    policy: Literal["simple", "complex"] = "simple",
    *,
    constants: Literal["text", "authors"] = "text",
    entities: int | None = None,
    periods: int | None = None,
    seed: int | None = None,
) -> Simulation:
    """Simulate one of the four settings of Mandal and Parkes (2019).

    The outcome is 250, minus 10 for each of the last three treatments, plus delta'L for each of the
    last three periods, plus a rank-10 tensor over five periods of history. L is a period's four
    confounders, and delta their coefficients.

    Parameters
    ----------
    world : {"narrow", "wide"}
        500 entities by 10 periods, or 10 by 500.
    policy : {"simple", "complex"}
        Treatment responds to one period of confounders and treatment, or to three.
    constants : {"text", "authors"}
        The paper's text, or the authors' published panels. The panels have delta = (27.4, 13.7,
        13.7, 13.7) and no noise, leave the first period's treatment and confounders out of every
        outcome, and under the complex policy discount lags by halves and scale the confounders
        by two earlier treatments. In the text the complex policy's scale is always 1 or -1.
    entities, periods : int, optional
        Override the shape that `world` sets.
    seed : int, optional
        The random seed.

    Returns
    -------
    Simulation
        With the confounders in the columns ``x1`` to ``x4``.

    References
    ----------
    Mandal and Parkes (2019), arXiv:1902.04646.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> len(tm.simulate.mandal_parkes("wide", "complex", seed=0).data)
    5000
    """
    check_choice("world", world, tuple(_SHAPES))
    check_choice("policy", policy, ("simple", "complex"))
    check_choice("constants", constants, ("text", "authors"))
    shape = (
        _SHAPES[world][0] if entities is None else check_count("entities", entities, 1),
        _SHAPES[world][1] if periods is None else check_count("periods", periods, 1),
    )
    _check_array_size("entities * periods", shape, values_per_cell=_TENSOR_RANK)
    equations = _Equations(policy == "complex", constants == "authors")
    rng = np.random.default_rng(seed)
    modes = [rng.random((size, _TENSOR_RANK)) for size in (*shape, 2**_TENSOR_HISTORY)]
    u, v, w = (mode / np.linalg.norm(mode, axis=0) for mode in modes)
    w = w * rng.uniform(50, 200, _TENSOR_RANK)
    draws = rng.normal(size=(*shape, 4))
    noise = rng.normal(size=shape) * (not equations.uses_authors_constants)
    delta = np.array([27.4, 13.7, 13.7, 13.7]) if equations.uses_authors_constants else _GAMMA

    def make_confounders(standard: FloatArray, scale: FloatArray) -> FloatArray:
        scaled = standard * scale[..., None]
        return np.concatenate([scaled[..., :2], np.abs(scaled[..., 2:])], axis=-1)

    x = np.empty_like(draws)
    propensity = np.empty(shape)
    observed = np.zeros((*shape, _WINDOW_LENGTH), dtype=int)
    past = np.zeros((shape[0], _WINDOW_LENGTH), dtype=int)
    risk_score = np.zeros((shape[0], 3))
    for t in range(shape[1]):
        x[:, t] = make_confounders(draws[:, t], equations.compute_scale(past, t))
        risk_score = np.column_stack([x[:, t] @ _GAMMA, risk_score[:, :-1]])
        propensity[:, t] = scipy.special.expit(equations.compute_log_odds(past, risk_score, t))
        past = np.column_stack([rng.random(shape[0]) < propensity[:, t], past[:, :-1]])
        observed[:, t] = past

    def compute_outcome(history: Array) -> FloatArray:
        treatments = observed.copy()
        times = np.arange(shape[1])
        treatments[..., : history.shape[-1]] = history[..., :_WINDOW_LENGTH]
        history_loadings = w[treatments[..., :_TENSOR_HISTORY] @ 2 ** np.arange(_TENSOR_HISTORY)]
        result = 250 + noise + np.einsum("ir,tr,itr->it", u, v, history_loadings)
        for lag in range(3):
            scale = equations.compute_scale(treatments[..., lag + 1 :], times - lag)
            term = (
                make_confounders(np.roll(draws, lag, axis=1), scale) @ delta
                - 10 * treatments[..., lag]
            )
            result += np.where(times - lag >= equations.uses_authors_constants, term, 0)
        return result

    columns = {"y": compute_outcome(observed), "a": observed[..., 0]}
    columns |= {f"x{j + 1}": x[..., j] for j in range(4)}
    effect = compute_outcome(np.ones((*shape, 1))) - compute_outcome(np.zeros((*shape, 1)))
    data = to_long_frame(columns | {"true_propensity": propensity, "true_effect": effect})
    terms = ["lag(a, fill=0)", "x1", "x2", "x3", "x4"]
    for lag in (1, 2) if equations.complex_policy else ():
        terms += [f"lag(a, {lag + 1}, fill=0)", *(f"lag(x{j}, {lag}, fill=0)" for j in range(1, 5))]
    return Simulation(data, "a ~ " + " + ".join(terms), compute_outcome)
