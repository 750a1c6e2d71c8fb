"""DGPs with staggered adoption. Each returns (entities, periods) outcomes and treatments."""

from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import linalg, special
from scipy.signal import lfilter

from tests.dgp import simulators

TUNED_ON = ("GDP", "wages", "unemployment", "turnout")
# Nothing in the estimator was chosen by looking at these.
HELD_OUT = {
    "hours": ("CPS.csv", "state", "year", "hours"),
    "Penn GDP": ("PENN.csv", "country", "year", "log_gdp"),
    "cigarettes": ("california_prop99.csv", "State", "Year", "PacksPerCapita"),
    "trade": ("dem.csv", "wbcode2", "year", "tradewb"),
}
# The synthetic DID paper's designs: its name for each, the outcome and the policy.
DESIGNS = {
    "baseline": ("CPS.csv", "log_wage", "min_wage"),
    "gun.law": ("CPS.csv", "log_wage", "open_carry"),
    "abortion": ("CPS.csv", "log_wage", "abort_ban"),
    "random": ("CPS.csv", "log_wage", None),
    "hours": ("CPS.csv", "hours", "min_wage"),
    "urate": ("CPS.csv", "urate", "min_wage"),
    "penn.democracy": ("PENN.csv", "log_gdp", "dem"),
    "penn.education": ("PENN.csv", "log_gdp", "educ"),
    "penn.random": ("PENN.csv", "log_gdp", None),
}
SWITCHING = 0.35


@cache
def load_outcome(name):
    """Load a real outcome, scaled so that its first differences have standard deviation 1."""
    if name in TUNED_ON:
        return simulators.load_real_outcome(name)
    file, entity, time, column = HELD_OUT[name]
    table = pd.read_csv(simulators.REFERENCE / file).pivot(
        index=entity, columns=time, values=column
    )
    table = table.loc[:, 1970:2009] if name == "trade" else table
    values = table.drop(index="California", errors="ignore").dropna().to_numpy()
    changes = np.diff(values)
    return values / (changes - changes.mean(axis=0)).std()


def standardise(values):
    return (values - values.mean()) / values.std()


def draw_adoption(rng, compute_score, shape, first, switchers=None):
    """From period `first`, adopt with probability proportional to exp(compute_score(t)).

    About 35% of entities switch; or a random few of them, if `switchers` says how many.
    """
    a, rate = np.zeros(shape), 1 - (1 - SWITCHING) ** (1 / (shape[1] - first))
    for t in range(first, shape[1]):
        odds, waiting = np.exp(compute_score(t)), a[:, t] == 0
        a[waiting & (rng.random(shape[0]) < rate * odds / odds[waiting].mean()), t:] = 1
    switched = np.flatnonzero(a[:, -1])
    if len(switched) < (switchers or 1):
        return draw_adoption(rng, compute_score, shape, first, switchers)
    a[rng.permutation(switched)[switchers or len(switched) :]] = 0
    return a


def simulate_placebo_adoption(rng, name, selection, switchers=None):
    """Add a placebo treatment to a real outcome. It follows a "dip", or a low early "level"."""
    y = load_outcome(name)
    first = y.shape[1] // 3

    def compute_score(t):
        change = y[:, t - 1] - y[:, t - 3]
        return -standardise(change if selection == "dip" else y[:, :first].mean(axis=1))

    return y, draw_adoption(rng, compute_score, y.shape, first, switchers)


def simulate_hidden_level(rng, past, entities=100, after=10):
    """Parallel trends, and a placebo treatment of entities whose latent level is high."""
    level = rng.normal(size=entities)
    y = level[:, None] + rng.normal(size=past + after) + rng.normal(size=(entities, past + after))
    return y, draw_adoption(rng, lambda t: level, y.shape, past)


def simulate_dip(rng, walk=0.15, persistence=0.0, entities=300, sign=-1, hidden=True):
    """A random walk plus an AR(1). A placebo treatment follows a large shock to the AR(1).

    If that is not `hidden`, it follows a large change of the outcome over two periods.
    """
    shocks, time = rng.normal(size=(entities, 30)), np.arange(30)
    y = lfilter([1], [1, -persistence], shocks) + walk * rng.normal(size=shocks.shape).cumsum(1)
    cause = shocks if hidden else standardise(y - np.roll(y, 2, axis=1))
    starts = (sign * np.roll(cause, 1, axis=1) > 1.5) & (time >= 15) & (time < 25)
    return y, 1.0 * np.maximum.accumulate(starts & (rng.random(y.shape) < 0.5), axis=1)


def simulate_entity_seasons(rng, cycle, cycles=5, size=1.0, persistence=0.0, entities=60):
    """Seasonality by entity. A quarter share an extra cycle, and switch as its peak starts."""
    periods, half = cycle * cycles, cycle // 2
    pattern = 0.5 * rng.normal(size=(entities, cycle))
    pattern[: entities // 4] += np.where(np.arange(cycle) >= cycle - half, 0.6, -0.6)
    y = simulators.simulate_autoregression(rng, entities, periods, persistence) + size * np.tile(
        pattern, cycles
    )
    return y, 1.0 * np.outer(
        np.arange(entities) < entities // 4, np.arange(periods) >= periods - half
    )


def simulate_skewed(rng, kind, entities=400, periods=24):
    """The scale varies by entity, and low-variance entities adopt a placebo treatment."""
    scale, shape = rng.normal(size=(entities, 1)), (entities, periods)
    if kind == "counts":
        y = rng.poisson(0.3 * np.exp(scale), shape)
    elif kind == "binary":
        y = rng.random(shape) < special.expit(scale - 1.5)
    else:
        y = (rng.random(shape) < 0.3) * rng.exponential(np.exp(scale), shape)
    return 1.0 * y, draw_adoption(rng, lambda t: -1.5 * scale[:, 0], shape, periods // 2)


def simulate_convergence(rng, entities=100, past=12, after=8):
    """A stationary AR(1) with root 0.95, and a placebo treatment of entities with a low mean."""
    shocks = rng.normal(size=(entities, past + after))
    shocks[:, 0] /= np.sqrt(1 - 0.95**2)
    y = lfilter([1], [1, -0.95], shocks)
    is_switcher = rng.random(entities) < special.expit(-3 * standardise(y[:, :past].mean(axis=1)))
    return y, 1.0 * np.outer(is_switcher, np.arange(past + after) >= past)


def simulate_growing_counts(rng, growth=0.03, entities=80, periods=24):
    """Counts with one growth rate, and a placebo treatment of a quarter, mostly large, of them."""
    log_size = rng.normal(3, 1, (entities, 1))
    noise = rng.normal(0, 0.05, (entities, periods))
    y = rng.poisson(np.exp(log_size + growth * np.arange(periods) + noise))
    compute_score = log_size + rng.normal(size=log_size.shape)
    return 1.0 * y, 1.0 * (compute_score > np.quantile(compute_score, 0.75)) * (
        np.arange(periods) >= 15
    )


def simulate_uneven_clusters(rng, treated_sizes, control_sizes, shock_sd, persistence=0.0):
    """White noise plus an AR(1) shock per cluster. Returns a long frame with the cluster `g`."""
    sizes = [*treated_sizes, *control_sizes]
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    shocks = shock_sd * simulators.simulate_autoregression(rng, len(sizes), 24, persistence)
    y = shocks[cluster] + rng.normal(size=(len(cluster), 24))
    a = np.outer(cluster < len(treated_sizes), np.arange(24) >= 16)
    return simulators.make_long_frame(y, 1.0 * a).assign(g=np.repeat(cluster, 24))


def simulate_donor_attrition(rng, entities=40, periods=32):
    """Entity trends, and four steep switchers. Half of the steep donors leave 5 periods early."""
    slope = np.append(np.full(4, 0.4), rng.uniform(-0.6, 0.6, entities - 4))[:, None]
    time = np.arange(periods)
    y = slope * time + rng.normal(0, 0.5, (entities, periods))
    leaves = (slope > 0.2) & (np.arange(entities)[:, None] >= entities // 2 + 2)
    y[leaves & (time >= periods - 5)] = np.nan
    return y, 1.0 * np.outer(np.arange(entities) < 4, time >= 12)


def simulate_noisy_switchers(rng, times, switchers=1):
    """Thirty controls, and switchers with so many `times` their noise."""
    is_switcher = np.arange(30 + switchers)[:, None] < switchers
    y = np.where(is_switcher, times, 1) * rng.normal(size=(len(is_switcher), 20))
    return y, 1.0 * (is_switcher & (np.arange(20) >= 14))


@cache
def _calibrate_design(design):
    file, column, policy = DESIGNS[design]
    data = pd.read_csv(simulators.REFERENCE / file)
    table = data.pivot(index=data.columns[0], columns="year")
    y = standardise(table[column].to_numpy(dtype=float))
    left, singular, right = np.linalg.svd(y, full_matrices=False)
    signal = left[:, :4] * singular[:4] @ right[:4]
    residuals = y - signal
    lags = np.column_stack([residuals[:, 1:-1].ravel(), residuals[:, :-2].ravel()])
    one, two = np.linalg.lstsq(lags, residuals[:, 2:].ravel(), rcond=None)[0].round(2)
    correlations = [1, one / (1 - two)]
    while len(correlations) < y.shape[1]:
        correlations.append(one * correlations[-1] + two * correlations[-2])
    correlation = linalg.toeplitz(correlations)
    scale = np.linalg.norm(residuals.T @ residuals / len(y)) / np.linalg.norm(correlation)
    probability = np.full(len(y), 0.5)
    if policy:
        adopted = table[policy].to_numpy(dtype=float)[:, -1]
        probability = sm.Logit(adopted, sm.add_constant(left[:, :4])).fit(disp=0).predict()
    return signal, np.linalg.cholesky(scale * correlation), probability


def simulate_paper_design(rng, design):
    """A draw from a design of Arkhangelsky et al. (2021). The treatment has no effect."""
    signal, root, probability = _calibrate_design(design)
    treated_indices = np.flatnonzero(rng.random(len(signal)) < probability)
    a = np.zeros(signal.shape)
    a[rng.permutation(treated_indices if len(treated_indices) else len(signal))[:10], -10:] = 1
    return signal + rng.normal(size=signal.shape) @ root.T, a


def simulate_growing_effect(rng, loading=0.0, entities=200, past=20, after=25):
    """Hidden factors, a confounder that treatment moves, and switches that dips trigger.

    Returns a long frame, and the true effect by periods since the switch. It grows for 15 periods.
    The factors move switching through the outcome and the confounder. `loading` lets the hidden
    trend move it directly too, and 20 periods reveal only about half of that trend.
    """
    periods = past + after
    steps = np.arange(periods)
    factors = np.array([steps / 10, np.sin(steps / 4), rng.normal(size=periods)])
    loadings = rng.normal(size=(entities, 3))
    hidden = loadings @ factors + rng.normal(size=(entities, 1)) + rng.normal(size=periods)
    x, shock = rng.normal(size=(2, entities, periods))
    for t in range(1, periods):
        x[:, t] += 0.7 * x[:, t - 1]
        shock[:, t] += 0.7 * shock[:, t - 1]
    x += 0.3 * loadings[:, :2] @ factors[:2]
    y = hidden + 0.6 * x + shock

    def compute_score(t):
        dip = standardise(y[:, t - 1] - y[:, t - 3])
        return -dip - 0.5 * standardise(x[:, t]) + loading * loadings[:, 0]

    a = draw_adoption(rng, compute_score, y.shape, past)
    since = a.cumsum(axis=1).astype(int) - 1
    moved, direct = 1 - 0.7 ** np.arange(periods), 2 + 0.2 * np.minimum(np.arange(periods), 14)
    truth = direct + 0.6 * moved
    data = simulators.make_long_frame(y + a * truth[since], a)
    return data.assign(x=(x + a * moved[since]).ravel()), truth
