"""Data-generating processes, independent of `tm.simulate`: outcomes, and treatments to add."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import tsmsm_econ as tm

REFERENCE = Path(__file__).resolve().parents[3] / "shared" / "reference" / "csv"
# The treatment's effect at lags 0 and 1, in standard deviations of a shock.
EFFECTS = (1.0, 0.5)
BURN_IN = 30
_OUTCOMES = {
    "wages": ("CPS.csv", "state", "year", "log_wage"),
    "unemployment": ("CPS.csv", "state", "year", "urate"),
    "hours": ("CPS.csv", "state", "year", "hours"),
    "cigarettes": ("california_prop99.csv", "State", "Year", "PacksPerCapita"),
    "Penn": ("PENN.csv", "country", "year", "log_gdp"),
}
WIDE_OUTCOMES = REFERENCE.with_name("outcomes")


def simulate_autoregression(rng, entities, periods, persistence, noise="normal"):
    """Entity and period effects plus an AR(1) whose shocks have variance 1 on average."""
    shape = (entities, periods + BURN_IN)
    shocks = rng.standard_t(3, shape) / 3**0.5 if noise == "heavy tails" else rng.normal(size=shape)
    if noise == "heteroskedastic":
        shocks *= np.exp(0.7 * rng.normal(size=(entities, 1)) - 0.49)
    for t in range(1, shape[1]):
        shocks[:, t] += persistence * shocks[:, t - 1]
    return shocks[:, BURN_IN:] + rng.normal(size=(entities, 1)) + rng.normal(size=periods)


@cache
def load_real_outcome(name):
    """Load an (entities, periods) array, scaled so that its first differences have s.d. 1."""
    if name == "turnout":
        table = tm.datasets.load_turnout().pivot(index="state", columns="year", values="turnout")
    elif name == "GDP":
        data = pd.read_csv(REFERENCE / "dem.csv").query("1970 <= year <= 2009")
        table = data.pivot(index="wbcode2", columns="year", values="y")
    elif name not in _OUTCOMES:
        table = pd.read_csv(WIDE_OUTCOMES / f"{name}.csv", header=None)
    else:
        file, entity, time, column = _OUTCOMES[name]
        table = pd.read_csv(REFERENCE / file).pivot(index=entity, columns=time, values=column)
    values = table.dropna().to_numpy()
    changes = np.diff(values)
    return values / (changes - changes.mean(axis=0)).std()


def add_treatment(rng, outcome, assignment):
    """Add a simulated treatment and its effect to `outcome`, and return the long frame.

    Under "coin flip" each cell is treated with probability 1/2. Under "dips" about 5% of cells
    switch, and a fall in the last observed outcome, treatment effect included, raises the odds
    of treatment by a factor of e per standard deviation.
    """
    y, (entities, periods) = outcome.copy(), outcome.shape
    changes = np.diff(outcome)
    change_sd = (changes - changes.mean(axis=0)).std()
    a = np.zeros((entities, periods))
    previous_treatment = rng.integers(2, size=entities)
    for t in range(periods):
        change = y[:, t - 1] - y[:, t - 2] if t > 1 else np.zeros(entities)
        odds = 3.4 * (2 * previous_treatment - 1) - (change - change.mean()) / change_sd
        a[:, t] = rng.random(entities) < (expit(odds) if assignment == "dips" else 0.5)
        y[:, t] += EFFECTS[0] * a[:, t] + EFFECTS[1] * previous_treatment
        previous_treatment = a[:, t]
    return make_long_frame(y, a)


def split_factors(outcome, count=2):
    """Remove both means, and return the `count` leading components and the remainder."""
    within = outcome - outcome.mean(axis=0)
    within -= within.mean(axis=1, keepdims=True)
    left, sizes, right = np.linalg.svd(within, full_matrices=False)
    components = left[:, :count] * sizes[:count] @ right[:count]
    return components, within - components


def simulate_fitted_ar2(rng, values):
    """Draw again from the pooled AR(2) of an (entities, periods) array."""
    lags = np.column_stack([values[:, 1:-1].ravel(), values[:, :-2].ravel()])
    slopes, squares = np.linalg.lstsq(lags, values[:, 2:].ravel())[:2]
    series = (
        rng.normal(size=(len(values), values.shape[1] + BURN_IN)) * (squares / len(lags)) ** 0.5
    )
    for t in range(2, series.shape[1]):
        series[:, t] += slopes[0] * series[:, t - 1] + slopes[1] * series[:, t - 2]
    return series[:, BURN_IN:]


def resample_errors(rng, values):
    """Draw from the pooled AR(3) of an array, with each entity's residuals and random signs."""
    lags = np.stack([values[:, 3 - lag : -lag] for lag in (1, 2, 3)], axis=-1)
    slopes = np.linalg.lstsq(lags.reshape(-1, 3), values[:, 3:].ravel())[0]
    residuals = values[:, 3:] - lags @ slopes
    shape = (len(values), values.shape[1] + BURN_IN)
    series = np.take_along_axis(residuals, rng.integers(residuals.shape[1], size=shape), axis=1)
    series *= rng.choice([-1, 1], size=shape)
    for t in range(3, shape[1]):
        series[:, t] += series[:, [t - 1, t - 2, t - 3]] @ slopes
    return series[:, BURN_IN:]


def simulate_adoption(rng, outcome, trigger):
    """Let entities adopt permanently, after a "dip", by early "level" or by a latent "trend"."""
    entity_count, period_count = outcome.shape
    y, a = outcome.copy(), np.zeros(outcome.shape)
    driver = y[:, : period_count // 4].mean(axis=1)
    if trigger == "trend":
        driver = rng.normal(size=entity_count)
        y += 0.15 * np.outer(driver, np.arange(period_count))
    driver = (driver - driver.mean()) / driver.std()
    for t in range(period_count // 4, period_count):
        change = y[:, t - 1] - y[:, t - 2]
        log_odds = np.log(1 / period_count) + (
            change.mean() - change if trigger == "dip" else driver
        )
        a[:, t] = np.maximum(a[:, t - 1], rng.random(entity_count) < expit(log_odds))
        y[:, t] += EFFECTS[0] * a[:, t] + EFFECTS[1] * a[:, t - 1]
    return make_long_frame(y, a).assign(effect=1.0)


def simulate_nonlinear_confounder(rng, entity_count, period_count):
    """The propensity is logistic in x, and the outcome is not linear in it."""
    y = simulate_autoregression(rng, entity_count, period_count, 0.5)
    x, a = rng.normal(size=y.shape), np.zeros(y.shape)
    for t in range(period_count):
        a[:, t] = rng.random(entity_count) < expit(a[:, t - 1] - 2 + 1.2 * x[:, t])
        y[:, t] += x[:, t] + x[:, t] ** 2 / 2 + EFFECTS[0] * a[:, t] + EFFECTS[1] * a[:, t - 1]
    return make_long_frame(y, a).assign(x=x.ravel(), effect=1.0)


def add_confounded_treatment(
    rng,
    outcome,
    factors=0.0,
    effect_sd=0.0,
    selection_on_gains=0.0,
    coin=False,
    persistence=2,
    intercept_sd=0.0,
):
    """Add a persistent treatment, driven by `factors`, outcome declines and entities' effects.

    The column `effect` is the effect at lag 0: 1 + `effect_sd` times a standard normal for
    each entity. Half of it recurs in the next period.
    """
    y, a, standard_slopes = outcome.copy(), np.zeros(outcome.shape), rng.normal(size=len(outcome))
    standard_slopes = (standard_slopes - standard_slopes.mean()) / standard_slopes.std()
    effect, previous_treatment = 1 + effect_sd * standard_slopes, rng.integers(2, size=len(y))
    confounding = np.broadcast_to(
        factors / (np.std(factors) or 1) + selection_on_gains * standard_slopes[:, None], y.shape
    )
    if intercept_sd:
        confounding = confounding + intercept_sd * rng.normal(size=(len(y), 1))
    for t in range(y.shape[1]):
        change = y[:, t - 1] - y[:, t - 2] if t > 1 else 0.0
        odds = persistence * (previous_treatment - 0.5) + confounding[:, t] - 0.7 * change
        a[:, t] = rng.random(len(y)) < (0.5 if coin else expit(odds))
        y[:, t] += effect * (EFFECTS[0] * a[:, t] + EFFECTS[1] * previous_treatment)
        previous_treatment = a[:, t]
    return make_long_frame(y, a).assign(effect=effect.repeat(y.shape[1]))


def simulate_weak_factor(rng, entities, periods, strength, feedback):
    """One factor drives treatment strongly, and the outcome with `strength`."""
    factor = np.outer(rng.normal(size=entities), rng.normal(size=periods))
    y = simulate_autoregression(rng, entities, periods, 0) + strength * factor
    a, previous_treatment, last = (
        np.zeros(y.shape),
        rng.integers(2, size=entities),
        np.zeros(entities),
    )
    for t in range(periods):
        odds = (
            1.7 * factor[:, t]
            + 0.5 * (2 * previous_treatment - 1)
            - 0.25 * feedback * (last - 0.75)
        )
        a[:, t] = rng.random(entities) < expit(odds)
        y[:, t] += EFFECTS[0] * a[:, t] + EFFECTS[1] * previous_treatment
        previous_treatment, last = a[:, t], y[:, t]
    return make_long_frame(y, a)


def simulate_dynamic(rng, entities, periods, persistence, factors, factor_autocorrelation):
    """Simulate an AR(1) outcome, and a persistent treatment that a low outcome makes likelier.

    The hidden factors, whose autocorrelation is `factor_autocorrelation`, drive both.
    """
    length = periods + BURN_IN
    series = rng.normal(size=(factors, length))
    for t in range(1, length):
        series[:, t] = (
            factor_autocorrelation * series[:, t - 1]
            + np.sqrt(1 - factor_autocorrelation**2) * series[:, t]
        )
    hidden = rng.normal(size=(entities, factors)) @ series
    level = (1 - persistence) * (rng.normal(size=(entities, 1)) + rng.normal(size=length))
    y, a = level + hidden + rng.normal(size=hidden.shape), np.zeros(hidden.shape)
    centre = sum(EFFECTS) / 2 / (1 - persistence)
    for t in range(1, length):
        odds = 2 * a[:, t - 1] - 1 - 0.3 * (y[:, t - 1] - centre) + 0.6 * hidden[:, t]
        a[:, t] = rng.random(entities) < expit(odds)
        y[:, t] += persistence * y[:, t - 1] + EFFECTS[0] * a[:, t] + EFFECTS[1] * a[:, t - 1]
    return make_long_frame(y[:, BURN_IN:], a[:, BURN_IN:])


def _draw_dose(rng, kind, index):
    """A dose around the index, or a level from 0 to 2 that rises with it."""
    if kind == "continuous":
        return index / 2 + rng.normal(size=len(index))
    if kind == "ordered":
        return np.digitize(index + rng.logistic(size=len(index)), [-0.7, 0.7])
    return (np.outer(index, [-0.5, 0, 0.5]) + rng.gumbel(size=(len(index), 3))).argmax(axis=1)


def simulate_doses(rng, kind, entities=150, periods=50):
    """Two hidden factors, slopes that vary by cell around 1, and a confounder that doses move.

    Half of a dose's later effect runs through the confounder.
    """
    hidden = rng.normal(size=(entities, 2)) @ rng.normal(size=(2, periods))
    slope = EFFECTS[0] + 0.7 * np.outer(rng.normal(size=entities), rng.normal(size=periods))
    y, x = (
        simulate_autoregression(rng, entities, periods, 0) + hidden,
        rng.normal(size=hidden.shape),
    )
    a, middle = np.zeros(y.shape), float(kind != "continuous")
    previous_treatment = np.full(entities, middle)
    for t in range(periods):
        x[:, t] += EFFECTS[1] / 2 * (previous_treatment - middle)
        a[:, t] = _draw_dose(
            rng, kind, 0.7 * (previous_treatment - middle + x[:, t] + hidden[:, t])
        )
        y[:, t] += x[:, t] + slope[:, t] * a[:, t] + EFFECTS[1] / 2 * previous_treatment
        previous_treatment = a[:, t]
    return make_long_frame(y, a).assign(x=x.ravel())


def add_doses(rng, outcome, kind, assignment):
    """As `add_treatment`, for a dose or three levels, persistent and reactive under "dips"."""
    y, a, middle = outcome.copy(), np.zeros(outcome.shape), float(kind != "continuous")
    previous_treatment = np.full(len(y), middle)
    for t in range(y.shape[1]):
        change = y[:, t - 1] - y[:, t - 2] if t > 1 else np.zeros(len(y))
        index = 1.5 * (previous_treatment - middle) - 0.4 * (change - change.mean())
        a[:, t] = _draw_dose(rng, kind, index * (assignment == "dips"))
        y[:, t] += EFFECTS[0] * a[:, t] + EFFECTS[1] * previous_treatment
        previous_treatment = a[:, t]
    return make_long_frame(y, a)


def make_long_frame(y, a):
    entity, time = (codes.ravel() for codes in np.indices(y.shape))
    return pd.DataFrame({"id": entity, "t": time, "y": y.ravel(), "a": a.ravel()})
